"""The three kinds of work: a cell's trials, the pieces of a search, and a simulator's runs."""

from __future__ import annotations  # evaluating them would import the core

import time
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

import blscore
from blscore import _arguments
from blscore._arguments import Floats

from .._code import Code, watched_files
from ._attempts import Outcome
from ._experiment import Experiment, Winners
from ._platform import platform_in_words
from ._process import DOUBTS, divert_warnings, limit_threads
from ._recipe import Recipe
from ._settings import Cell


class Records(NamedTuple):
    """The outcome of some trials of one cell."""

    cell: int
    trials: NDArray[np.intp]
    failed: NDArray[np.bool_]
    columns: dict[str, Floats]  # for the trials that did not fail
    messages: list[str]  # for those that did
    seconds: float


class Remarks(NamedTuple):
    undeclared: set[str]  # data files that the user's code opened
    doubts: set[str]
    platform: tuple[str, str]


def failure(cell: int, trial: int, message: str) -> Records:
    return Records(cell, np.array([trial]), np.array([True]), {}, [message], 0.0)


@dataclass
class Trials:
    recipe: Recipe
    cell: int
    values: Cell
    trials: NDArray[np.intp]
    winners: Winners = ()  # of a single trial, whose search was spread over other tasks
    search_seconds: float = 0.0

    def __len__(self) -> int:
        return len(self.trials)

    def load(self) -> None:
        for file in self.recipe.files:
            file.require_unchanged()
        self._watch = watched_files() if self.recipe.codes else None
        divert_warnings()
        self._experiment = Experiment(self.recipe, self.values)
        self._experiment.load()
        divert_warnings()  # again, as the user's modules may have set filters of their own
        limit_threads()
        self._numbers, self._share = self.trials.tolist(), 0.0
        self._members: dict[int, Any] = {}

    def attempt(self, number: int) -> dict[str, Any]:
        """Its `seconds` adds to the attempt's own, so that a cohort's time is shared equally."""
        experiment, trial, spent = self._experiment, self._numbers[number], 0.0
        if experiment.cohort_size and trial not in self._members:
            begun, cohort = (
                time.perf_counter(),
                self._numbers[number : number + experiment.cohort_size],
            )
            self._members = dict(zip(cohort, experiment.cohort(cohort), strict=True))
            spent = time.perf_counter() - begun
            self._share = spent / len(cohort)
        made = experiment.run(trial, self.winners, self._members.pop(trial, None))
        return experiment.record(made) | {"seconds": self._share - spent}

    def packed(self, first: int, outcomes: list[Outcome]) -> tuple[Records, Remarks]:
        done = [each for each in outcomes if each.message is None]
        names = done[0].result if done else ()
        columns = {name: np.array([each.result[name] for each in done], float) for name in names}
        if done:
            columns["seconds"] += np.array([each.seconds for each in done]) + self.search_seconds
        records = Records(
            self.cell,
            self.trials[first : first + len(outcomes)],
            np.array([each.message is not None for each in outcomes]),
            columns,
            [each.message for each in outcomes if each.message is not None],
            sum(each.seconds for each in outcomes) + self.search_seconds,
        )
        recipe, watch = self.recipe, self._watch
        files = watch.undeclared(recipe.folders, recipe.files, recipe.made) if watch else set()
        return records, Remarks(files, DOUBTS, platform_in_words())


@dataclass
class Piece:
    """Some candidates of one round."""

    plan: blscore.DesignPlan
    round_number: int
    start: int
    stop: int

    def __len__(self) -> int:
        return 1

    def load(self) -> None:
        divert_warnings()
        limit_threads()

    def attempt(self, number: int) -> tuple[float, int]:
        return self.plan.search(self.round_number, self.start, self.stop)

    def packed(self, first: int, outcomes: list[Outcome]) -> tuple[int, Outcome]:
        return self.stop - self.start, outcomes[0]


@dataclass
class Points:
    """One at a time, so that one failure costs no other run."""

    code: Code
    rows: list[int]
    points: Floats
    vectorized: bool

    def __len__(self) -> int:
        return len(self.rows)

    def load(self) -> None:
        self._function = self.code.load()

    def attempt(self, number: int) -> Floats:
        point = self.points[number]
        result = self._function(np.array([point] if self.vectorized else point))
        values = np.array(_arguments.real_array("the function's values", result))
        is_one_row = values.shape[:1] == (1,) or not self.vectorized
        if result is None or values.ndim > 1 + self.vectorized or not is_one_row:
            raise ValueError(f"the function returned {result!r} for one point")
        return values[0] if self.vectorized else values

    def packed(self, first: int, outcomes: list[Outcome]) -> dict[int, Floats | str]:
        """For each row, its values, or the message of its failure."""
        pairs = zip(self.rows[first:], outcomes, strict=False)
        return {row: each.message or each.result for row, each in pairs}
