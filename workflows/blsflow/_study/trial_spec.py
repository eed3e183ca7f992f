"""What a study sends to its workers: its problems, design methods, estimators and statistics.

An estimator fits a surrogate to a design's values: least squares, the learner, or the user's own.
"""

from __future__ import annotations  # evaluating them would import the core

import dataclasses
import functools
import json
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import blscore
from blscore import _internal
from blscore._internal import Floats

from .._problem.cloud import Cloud
from .._problem.code import Code, is_regressor
from .._problem.data_files import DataFile
from .._problem.problem import Problem, Spaces
from .regressors import fit_regressor
from .settings import DEFAULTS, DESIGN_KEYS, LEAST_SQUARES, Cell

Fit = Callable[..., Any]  # (space, points, values, *, weights, rng) -> a surrogate

# The revision of each adaptive method, to be raised whenever a release changes the numbers that a
# seed gives. The numbers of the other methods may never change.
REVISIONS = {"learn": 3, "approximate": 2}
ADAPTIVE_METHODS = tuple(REVISIONS)
ESTIMATORS = (LEAST_SQUARES, "learn")
SOLE_PROBLEM = ""  # the name of the problem in [problem]


@dataclass(frozen=True)
class TrialSpec:
    """Everything that a worker needs for a trial, besides its cell and its number."""

    seed: int
    problems: dict[str, Problem]
    fixed: dict[str, Any]  # settings, and the user's options
    methods: dict[str, StudyMethod]
    estimators: dict[str, Estimator]
    statistics: dict[str, Code | None]  # None for a built-in one
    timeout: float | None  # seconds for one trial
    folder: Path  # of the study
    created_at: float  # so that files which the function writes can be told from its data
    max_points: int = 0  # the room for each design, if points are recorded
    sharing_rng: tuple[str, ...] = ()  # the statistics that share one stream, as in an older store
    index_sets: dict[str, Code] = field(default_factory=dict)  # the user's functions, by label
    options: frozenset[str] = frozenset()  # the keys of [sweep.options]
    largest_n_inputs: int | None = None  # if [sweep] has that key

    def problem_of(self, cell: Cell) -> Problem:
        """Return a cell's problem, with the inputs, weights and index function of that cell."""
        problem = self.problems[cell.get("problem", SOLE_PROBLEM)]
        settings = {k: v for k, v in self._as_written(cell).items() if k not in self.options}
        spaces = problem.spaces.with_n_inputs(settings.get("n_inputs", problem.spaces.n_inputs))
        if "anisotropy" in settings:
            weights = json.loads(settings["anisotropy"])[: settings.get("n_inputs")]
            spaces = dataclasses.replace(spaces, anisotropy=tuple(weights))
        if code := self.index_function(cell):
            spaces = dataclasses.replace(spaces, index_function=code)
        return problem if spaces is problem.spaces else dataclasses.replace(problem, spaces=spaces)

    def index_function(self, cell: Cell) -> Code | None:
        """Return the user's function that gives a cell's index set, if it has one."""
        label = self._as_written(cell).get("index_set")
        return self.index_sets.get(label) if isinstance(label, str) else None

    def stated_values(self, cell: Cell) -> dict[str, Any]:
        """Return the settings and options that the study states for a cell, without defaults.

        An index function goes by its name, so that no seed depends on the place of its file.
        """
        code = self.index_function(cell)
        return self._as_written(cell) | ({"index_set": code.name} if code else {})

    def _as_written(self, cell: Cell) -> dict[str, Any]:
        return self.fixed | self.problems[cell.get("problem", SOLE_PROBLEM)].fixed | cell

    def value(self, cell: Cell, setting: str) -> Any:
        """Return the value of a setting in a cell, or its default."""
        return self.stated_values(cell).get(setting, DEFAULTS[setting])

    def revision(self, cell: Cell) -> int | None:
        """Return the revision of the cell's adaptive method, or else of its learner, or None."""
        method = self.methods[self.value(cell, "method")]
        estimator = self.estimators[self.value(cell, "estimator")]
        if method.is_adaptive:
            return REVISIONS[method.name]
        return None if estimator.code else REVISIONS.get(estimator.name)

    def for_problem(self, name: str) -> TrialSpec:
        """Drop the other problems, so that a task does not carry their code and data."""
        return dataclasses.replace(self, problems={name: self.problems[name]})

    def records(self, built_in: str) -> bool:
        """Return whether the study records this built-in statistic."""
        return built_in in self.statistics and self.statistics[built_in] is None

    @property
    def sampling_options(self) -> set[str]:
        """The user's options that a function or a method takes, and so change a trial's data."""
        of_functions = {name for problem in self.problems.values() for name in problem.takes}
        return of_functions.union(*(method.takes for method in self.methods.values()))

    @property
    def most_inputs(self) -> int:
        listed = max(problem.spaces.n_inputs for problem in self.problems.values())
        return self.largest_n_inputs or listed

    @property
    def files(self) -> tuple[DataFile, ...]:
        return tuple(file for problem in self.problems.values() for file in problem.files)

    @property
    def clouds(self) -> list[Cloud]:
        return [each.spaces.cloud for each in self.problems.values() if each.spaces.cloud]

    @property
    def codes(self) -> list[Code]:
        """All of the user's code: of the problems, index sets, methods, estimators and records."""
        parts: list[Code | str | None] = []
        for problem in self.problems.values():
            parts += [problem.function, *problem.spaces.codes]
        parts += self.index_sets.values()
        parts += [method.code for method in self.methods.values()]
        parts += [estimator.code for estimator in self.estimators.values()]
        parts += self.statistics.values()
        return [part for part in parts if isinstance(part, Code)]

    @property
    def folders(self) -> list[Path]:
        """The folders in which the user's data files would be."""
        return [*(code.folder for code in self.codes if code.folder), self.folder]


@dataclass(frozen=True)
class StudyMethod:
    """A way to choose points: one of `build_design`'s, an adaptive one, or the user's `code`."""

    name: str
    options: dict[str, Any] = field(default_factory=dict)  # from its table in [methods]
    code: Code | None = None
    accepts: frozenset[str] = frozenset(DESIGN_KEYS)  # the design options that it may be passed
    takes: frozenset[str] = frozenset()  # the keys of [sweep.options] that its signature names

    @property
    def is_adaptive(self) -> bool:
        """Whether it chooses its own space, from the function's values."""
        return self.code is None and self.name in ADAPTIVE_METHODS

    @property
    def design_method(self) -> _internal.DesignMethod:
        """The core's method, or one with default attributes if it is adaptive or the user's."""
        if self.code:
            return _internal.DesignMethod(self.name)
        return _internal.design_method(self.name)

    def describe(self) -> dict[str, Any]:
        return {"method": self.code.describe() if self.code else self.name, **self.options}


@dataclass(frozen=True)
class Estimator:
    """A way to fit a design's values: one of `ESTIMATORS`, or the user's `code`."""

    name: str
    code: Code | None = None
    takes: frozenset[str] = frozenset()  # the keys of [sweep.options] that its signature names

    @property
    def is_least_squares(self) -> bool:
        return self.code is None and self.name == LEAST_SQUARES

    def describe(self) -> dict[str, Any]:
        return {"estimator": self.code.describe() if self.code else self.name}


def fit_function(loaded: Any, spaces: Spaces, options: dict[str, Any]) -> Fit:
    """Return the function that fits with the user's loaded estimator, or for None the learner."""
    if loaded is None:
        return functools.partial(_fit_learner, spaces)
    if is_regressor(loaded):
        return functools.partial(fit_regressor, loaded, options)
    return functools.partial(loaded, **options)


def _fit_learner(
    spaces: Spaces, space: Any, points: Floats, values: Floats, *, weights: Any, rng: Any
) -> blscore.Surrogate:
    learner = blscore.Learner(**spaces.distribution_arguments(), rng=rng)
    learner.tell(points, values)
    return learner.surrogate
