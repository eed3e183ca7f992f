"""The two kinds of work: a cell's trials, and a simulator's runs."""

import time
from typing import Any

import numpy as np

from blscore import _arguments
from blscore._arguments import Floats

from .._code import Code, Watch
from ._experiment import Experiment, Winners
from ._recipe import Recipe
from ._settings import Cell


class Trials:
    is_trial = True

    def __init__(self, recipe: Recipe, cell: Cell, winners: Winners, numbers: list[int]) -> None:
        self._recipe, self._cell, self._winners, self._numbers = recipe, cell, winners, numbers
        self.is_users = bool(recipe.codes)

    def load(self) -> None:
        for file in self._recipe.files:
            file.require_unchanged()
        self._experiment = Experiment(self._recipe, self._cell)
        self._experiment.load()
        self._places = {number: place for place, number in enumerate(self._numbers)}
        self._members: dict[int, Any] = {}
        self._share = 0.0

    def attempt(self, number: int) -> dict[str, Any]:
        """Its `seconds` adds to the attempt's own, so that a cohort's time is shared equally."""
        experiment, spent = self._experiment, 0.0
        if experiment.cohort_size and number not in self._members:
            begun, place = time.perf_counter(), self._places[number]
            numbers = self._numbers[place : place + experiment.cohort_size]
            self._members = dict(zip(numbers, experiment.cohort(numbers), strict=True))
            spent = time.perf_counter() - begun
            self._share = spent / len(numbers)
        trial = experiment.run(number, self._winners, self._members.pop(number, None))
        return experiment.record(trial) | {"seconds": self._share - spent}

    def undeclared(self, watch: Watch) -> set[str]:
        return watch.undeclared(self._recipe.folders, self._recipe.files, self._recipe.made)


class Points:
    """One at a time, so that one failure costs no other run."""

    is_trial, is_users = False, True

    def __init__(self, code: Code, points: Floats, vectorized: bool) -> None:
        self._code, self._points, self._vectorized = code, points, vectorized

    def load(self) -> None:
        self._function = self._code.load()

    def attempt(self, number: int) -> Floats:
        point = self._points[number]
        result = self._function(np.array([point] if self._vectorized else point))
        values = np.array(_arguments.real_array("the function's values", result))
        is_one_row = values.shape[:1] == (1,) or not self._vectorized
        if result is None or values.ndim > 1 + self._vectorized or not is_one_row:
            raise ValueError(f"the function returned {result!r} for one point")
        return values[0] if self._vectorized else values

    def undeclared(self, watch: Watch) -> set[str]:
        return set()
