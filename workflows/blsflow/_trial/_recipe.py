"""What a study sends to its workers."""

from dataclasses import dataclass, field
from typing import Any

from .._code import Code
from .._problem import Spaces
from ._settings import DESIGN_KEYS


@dataclass(frozen=True)
class Method:
    name: str  # one of build_design's, or that of the user's function
    options: dict[str, Any] = field(default_factory=dict)
    code: Code | None = None
    accepts: frozenset[str] = frozenset(DESIGN_KEYS)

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
    max_points: int = 0  # the room for each design, if points are recorded
