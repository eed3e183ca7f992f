"""The two kinds of work: a cell's trials, and a simulator's runs."""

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

    def __init__(self, recipe: Recipe, cell: Cell, winners: Winners) -> None:
        self._recipe, self._cell, self._winners = recipe, cell, winners
        self.is_users = bool(recipe.codes)

    def load(self) -> None:
        for file in self._recipe.files:
            file.require_unchanged()
        self._experiment = Experiment(self._recipe, self._cell)
        self._experiment.load()

    def attempt(self, number: int) -> dict[str, Any]:
        return self._experiment.record(self._experiment.run(number, self._winners))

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
