"""The public face of a study."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from .._trial import Trial
from ._checked import CheckedStudy
from ._reading import read_study, read_study_file


class Study:
    """A sweep of design methods over one problem, repeated for many trials.

    The arguments are the keys of a study file, with those of its ``[problem]`` table spread
    out. Here `inputs` may also be what `blscore.PolynomialSpace` takes, and a plain callable
    may stand wherever a file has ``"file.py:name"``.

    >>> from scipy import stats
    >>> Study(
    ...     "cubic",
    ...     trials=20,
    ...     function=lambda x: x[:, 0] ** 3,
    ...     inputs=stats.norm(),
    ...     sweep={"degree": [2, 3], "method": ["owls", "s-bls"]},
    ... )
    <Study 'cubic': 4 cells of 20 trials>
    """

    def __init__(
        self,
        name: str = "study",
        *,
        inputs: Any,
        sweep: Mapping[str, Any],
        function: str | Callable[..., Any] | None = None,
        vectorized: bool = True,
        index_set: Any = None,
        correlation: Any = None,
        basis: str | Callable[..., Any] | None = None,
        seed: int = 0,
        trials: int | None = None,
        methods: Mapping[str, Mapping[str, Any]] | None = None,
        record: Sequence[str | Callable[[Trial], float]] = (),
        precision: Mapping[str, Any] | None = None,
        description: str | None = None,
        files: Sequence[str | os.PathLike[str]] | None = None,
        timeout: float | None = None,
    ) -> None:
        problem = {
            "function": function,
            "vectorized": vectorized,
            "files": files,
            "inputs": inputs,
            "correlation": correlation,
            "basis": basis,
            "index_set": index_set,
        }
        document = {
            "name": name,
            "description": description,
            "seed": seed,
            "trials": trials,
            "timeout": timeout,
            "record": record,
            "problem": _without_none(problem),
            "sweep": sweep,
            "methods": methods,
            "precision": precision,
        }
        self._checked = read_study(_without_none(document), Path(), source=None)

    @classmethod
    def from_file(cls, path: str | os.PathLike[str]) -> "Study":
        """The study in a TOML file, or a shipped one by name, such as ``"quickstart"``."""
        study = cls.__new__(cls)
        study._checked = read_study_file(path)  # noqa: SLF001
        return study

    def __repr__(self) -> str:
        trials = f"{'up to ' if self._checked.precision else ''}{self.trials:,} trials"
        return f"<Study {self.name!r}: {len(self._checked.sweep):,} cells of {trials}>"

    @property
    def name(self) -> str:
        return self._checked.name

    @property
    def seed(self) -> int:
        return self._checked.recipe.seed

    @property
    def trials(self) -> int:
        """The trials in each cell; with a precision, the most that a cell may take."""
        return self._checked.trials


def checked_study(study: Any) -> CheckedStudy:
    """The package's way into a study, which keeps `CheckedStudy` off the public surface."""
    if not isinstance(study, Study):
        raise TypeError(f"study must be a Study, such as Study.from_file(...), got {study!r}")
    return study._checked  # noqa: SLF001


def _without_none(given: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in given.items() if value is not None}
