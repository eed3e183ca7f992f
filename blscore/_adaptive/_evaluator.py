"""Calling the user's function so that no value it has given is lost, and saying how far that is."""

import math
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _arguments
from .._arguments import Floats
from ._runs import Runs

_FIRST_REPORT = 2.0  # seconds, so that a quick run stays silent


class Evaluator:
    def __init__(
        self, f: Callable[..., ArrayLike], runs: Runs, vectorized: bool, batch: int | None
    ) -> None:
        if not callable(f):
            raise TypeError(f"f must be a function, got {f!r}")
        self._f, self._runs = f, runs
        self._vectorized = _arguments.boolean("vectorized", vectorized)
        self._batch = batch if vectorized else 1

    def evaluate(self, points: Floats) -> Iterator[int]:
        """Adds them to the runs. Yields the number in each call, once it has returned."""
        for start in range(0, len(points), self._batch or len(points) or 1):
            part = points[start : start + (self._batch or len(points))]
            self._runs.add(part, self._call(part), "points")
            yield len(part)

    def _call(self, points: Floats) -> Any:
        n = len(points)
        if not self._vectorized:
            return _arguments.real_array("the value of f", self._f(points[0].copy()))[None]
        try:
            result = self._f(points.copy())
            values = _arguments.real_array("the values of f", result)
        except BaseException as failure:
            finished = getattr(failure, "values", None)  # as `blsflow.evaluate` leaves them
            if isinstance(finished, np.ndarray) and finished.shape[:1] == (n,):
                is_done = ~np.isnan(finished.reshape(n, -1)).all(axis=1)
                self._runs.add(points[is_done], finished[is_done], "points")
            raise
        if values.shape[:1] != (n,):
            raise ValueError(
                f"values must have shape ({n},) or ({n}, k), got {values.shape}: f is given {n} "
                "points at once, with input k in x[:, k]; if it takes one, pass vectorized=False"
            )
        return result if _arguments.output_names(result) else values


class Reporter:
    """A line on stderr now and then."""

    def __init__(self, progress: bool | None, budget: float) -> None:
        is_watched = sys.stderr is not None and (
            sys.stderr.isatty() or "ipykernel" in type(sys.stderr).__module__
        )
        self.is_on = is_watched if progress is None else _arguments.boolean("progress", progress)
        self._begun, self._budget = time.monotonic(), budget
        self._next = 0.0 if progress else _FIRST_REPORT
        self._has_spoken = False

    def report(self, spent: int, error: float, *, is_last: bool = False) -> None:
        elapsed = time.monotonic() - self._begun
        if not self.is_on or (elapsed < self._next and not (is_last and self._has_spoken)):
            return
        self._next, self._has_spoken = elapsed + min(max(1, elapsed / 10), 600), True
        count = f"{spent:,}" if self._budget == math.inf else f"{spent:,}/{self._budget:,}"
        estimate = f", error about {error:.2g}" if math.isfinite(error) else ""
        print(f"{count} evaluations{estimate}, {elapsed:.0f} s", file=sys.stderr, flush=True)
