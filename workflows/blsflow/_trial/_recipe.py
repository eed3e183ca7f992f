"""What a study sends to its workers."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from .._code import Code, DataFile
from .._problem import Spaces
from ._settings import DESIGN_KEYS

# Raise one whenever a release changes the numbers that a seed gives. No other method's may change.
REVISIONS = {"learn": 2, "approximate": 2}
ADAPTIVE_METHODS = tuple(REVISIONS)


@dataclass(frozen=True)
class Method:
    name: str  # one of build_design's, or that of the user's function
    options: dict[str, Any] = field(default_factory=dict)
    code: Code | None = None
    accepts: frozenset[str] = frozenset(DESIGN_KEYS)

    @property
    def is_adaptive(self) -> bool:
        """Whether it chooses its own space, from the function's values."""
        return self.code is None and self.name in ADAPTIVE_METHODS

    @property
    def revision(self) -> int | None:
        return REVISIONS[self.name] if self.is_adaptive else None

    def describe(self) -> dict[str, Any]:
        return {"method": self.code.describe() if self.code else self.name, **self.options}


@dataclass(frozen=True)
class Recipe:
    """All that a worker needs, besides a cell and a trial number."""

    seed: int
    spaces: Spaces
    vectorized: bool
    function: Code | str | None
    fixed: dict[str, Any]
    methods: dict[str, Method]
    statistics: dict[str, Code | None]  # None for a built-in one
    files: tuple[DataFile, ...]
    timeout: float | None  # seconds for one trial
    folder: Path  # of the study
    made: float  # when, so that files which the model writes later can be told from its data
    max_points: int = 0  # the room for each design, if points are recorded

    @property
    def codes(self) -> list[Code]:
        """All that is the user's."""
        methods = [each.code for each in self.methods.values()]
        parts = [self.function, self.spaces.basis, *methods, *self.statistics.values()]
        return [each for each in parts if isinstance(each, Code)]

    @property
    def folders(self) -> list[Path]:
        """Where the user's data files would be."""
        return [*(code.folder for code in self.codes if code.folder), self.folder]
