"""The loop behind `learn` and `approximate`, and its result.

The loop asks a *strategy* for points, evaluates the user's function there, and tests the tolerance.
It warns of the strategy's diagnostics before it evaluates more points, since those may be costly.
The *allowance* is the number of runs left in the budget.
"""

import functools
import math
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from .. import _arguments
from .._arguments import Floats, Ints
from .._errors import Diagnostic, warn_of
from .._surrogate.display import html_table
from .._surrogate.surrogate import Surrogate, with_failed_runs
from .rng_parameter import StochasticFunction, requires_rng
from .runs import Runs
from .tolerance import (
    ToleranceTest,
    Verdict,
    final_error,
    is_test_due,
    next_batch_size,
    shortfall_diagnostic,
)

_FIRST_REPORT_SECONDS = 2.0  # so that a quick call stays silent


@dataclass(frozen=True, eq=False)
class Approximation:
    """What `learn` and `approximate` return. Call it on points to get the surrogate's predictions.

    Attributes
    ----------
    surrogate
        The last fit. The points of a fit from `approximate` have Z ≤ delta, unless there was a
        warning.
    points, values
        The point and the values of every run. A failed run has NaN values.
    error
        The estimated RMS error, divided by the output's standard deviation. It includes any noise
        in the values. With several outputs, it is the largest of their errors.
    converged
        Whether the tolerance was met, and then confirmed on at least 64 fresh points.
    outliers
        The rows of `points` that the fit left out as outliers. `approximate` finds none.

    Examples
    --------
    >>> import blscore as bls
    >>> result = bls.learn(lambda x: x[:, 0] ** 2, {"low": 0, "high": 1}, budget=12, rng=0)
    >>> len(result.points), result([0.5]).round(6)
    (12, array([0.25]))
    """

    surrogate: Surrogate
    points: Floats = field(repr=False)
    values: Floats = field(repr=False)
    error: float
    converged: bool
    outliers: Ints = field(default_factory=lambda: np.empty(0, np.int64), repr=False)

    def __call__(self, x: ArrayLike) -> Floats:
        return self.surrogate(x)

    def _repr_html_(self) -> str:
        title = "Approximation, converged" if self.converged else "Approximation"
        row = [f"{len(self.points):,}", f"{self.error:.2g}"]
        table = html_table(title, ["runs", "relative error"], [row])
        return table + self.surrogate._repr_html_()


class Strategy(Protocol):
    """A method that chooses points and fits them. It reads the `Runs` that the loop adds to."""

    @property
    def surrogate(self) -> Surrogate | None: ...

    @property
    def error(self) -> float: ...

    @property
    def rough_error(self) -> float:
        """A quicker estimate of `error`, which is good enough to steer by."""

    @property
    def outliers(self) -> Ints: ...

    @property
    def caveats(self) -> list[Diagnostic]:
        """What the runs cannot show, and which of them the fit has set aside."""

    @property
    def flaws(self) -> list[Diagnostic]:
        """Reasons why the surrogate can meet no tolerance, whatever its error."""

    def next_points(self, allowance: float) -> Floats:
        """Return points of which at most `allowance` are new; none if more would not help."""

    def update(self, rows: Ints) -> None:
        """Take account of these rows of the runs, which have just received their values."""

    def pop_diagnostics(self) -> list[Diagnostic]:
        """Return the diagnostics of all fits since the last call."""


class AdaptiveLoop:
    """Runs a strategy until a tolerance is confirmed, the budget is spent, or it gives up."""

    def __init__(
        self,
        evaluator: "Evaluator",
        tolerance: float | None,
        budget: int | None,
        progress: bool | None,
        rng: np.random.Generator,
    ) -> None:
        if tolerance is None and budget is None:
            raise ValueError("tolerance or budget must be given, to say when to stop")
        self._evaluator = evaluator
        self._runs = evaluator.runs
        self._rng = rng
        self._tolerance = None if tolerance is None else _arguments.fraction("tolerance", tolerance)
        self._allowance = math.inf if budget is None else _arguments.integer("budget", budget, 1)
        self._progress = _ProgressLines(progress, self._allowance)
        self._n_passed = 0  # fresh points that passed a test which the budget then cut short

    def run(self, strategy: Strategy, known: Any) -> Approximation:
        """Start from the user's `known` runs. An exception carries all runs, to resume from."""
        runs = self._runs
        known_rows = self._add_known(known)
        try:
            if len(known_rows):
                strategy.update(known_rows)
            confirmed_error = self._iterate(strategy)
            surrogate = strategy.surrogate
            warn_of(strategy.pop_diagnostics())
            if surrogate is None:
                raise RuntimeError(
                    f"f gave no result to fit: {runs.failure_map().describe()}; narrow the "
                    "inputs to where it works"
                )
        except BaseException as failure:
            failure.known = runs.points, runs.values  # type: ignore[attr-defined]
            failure.add_note(
                "The runs so far are in this exception's attribute `known`. "
                "To resume, pass it as known=."
            )
            raise
        error = final_error(strategy.error, confirmed_error)
        warn_of(strategy.pop_diagnostics())
        self._progress.finish(error)
        warn_of(runs.failure_map().diagnostics() + runs.fill_value_diagnostics() + strategy.flaws)
        if self._tolerance is not None and confirmed_error is None:
            shortfall = shortfall_diagnostic(
                self._tolerance, error, len(runs), self._allowance, self._n_passed
            )
            warn_of([shortfall])
        warn_of(strategy.caveats)
        if not runs.is_good.all():
            surrogate = with_failed_runs(surrogate, runs.points, ~runs.is_good)
        return Approximation(
            surrogate=runs.with_output_names(surrogate),
            points=_arguments.read_only(runs.points),
            values=_arguments.read_only(runs.values),
            error=error,
            converged=confirmed_error is not None,
            outliers=_arguments.read_only(strategy.outliers),
        )

    def _iterate(self, strategy: Strategy) -> float | None:
        """Add runs until the loop ends. Return the error that confirmed the tolerance, if any."""
        while True:
            if self._progress.is_on:
                self._progress.error = strategy.rough_error
            confirmed_error = self._test_if_due(strategy, has_stalled=False)
            if confirmed_error is not None or not self._allowance:
                return confirmed_error
            points = strategy.next_points(self._allowance)
            if not len(points):
                return self._test_if_due(strategy, has_stalled=True)
            strategy.update(self._evaluate(points, strategy))

    def _test_if_due(self, strategy: Strategy, *, has_stalled: bool) -> float | None:
        """Test the tolerance if the estimate is near it. Return the error that confirms it."""
        tolerance = self._tolerance
        runs = self._runs
        if tolerance is None or strategy.flaws:
            return None
        estimate = strategy.rough_error
        is_due = is_test_due(estimate, tolerance, self._allowance, has_stalled=has_stalled)
        if not is_due or strategy.surrogate is None:
            return None
        if runs.knows_every_value:
            return strategy.error
        test = ToleranceTest.of(strategy.surrogate, tolerance, len(runs))
        rows = self._run_test(test, strategy)
        if not len(rows):
            return None
        strategy.update(rows)
        passing_error = test.passing_error(runs.points[rows], runs.values[rows])
        verdict = Verdict.of(passing_error, len(rows), test.n_required)
        if verdict.n_passed:
            self._n_passed = verdict.n_passed
        return verdict.confirmed_error

    def _run_test(self, test: ToleranceTest, strategy: Strategy) -> Ints:
        """Evaluate batches until the test ends, and return the rows of its successful runs."""
        runs = self._runs
        rows = np.empty(0, np.int64)
        queue = runs.draw_test_points(test.n_required, self._rng)
        while len(rows) < test.n_required:
            batch = queue[: next_batch_size(len(rows), test.n_required, self._allowance)]
            if not len(batch) or test.is_refuted(runs.points[rows], runs.values[rows]):
                break
            queue = queue[len(batch) :]
            new_rows = self._evaluate(batch, strategy)
            rows = np.append(rows, new_rows[runs.is_good[new_rows]])
        return rows

    def _add_known(self, known: Any) -> Ints:
        if known is None:
            return np.empty(0, np.int64)
        if not isinstance(known, tuple | list) or len(known) != 2:
            raise TypeError(f"known must be a pair, (points, values), got {type(known).__name__}")
        new_runs = self._runs.check(known[0], known[1], "known")
        warn_of(new_runs.diagnostics)
        rows = self._runs.add(new_runs)
        self._runs.has_unrequested = bool(len(rows))
        return rows

    def _evaluate(self, points: Floats, strategy: Strategy) -> Ints:
        """Evaluate those of the points that have not been run, and return the rows of all."""
        warn_of(strategy.pop_diagnostics())
        for count in self._evaluator.evaluate(self._runs.unseen(points)):
            self._allowance -= count
            self._progress.advance(count)
        return self._runs.rows_of(points)


class Evaluator:
    """Calls the user's function and adds its values to the runs, so that none is lost."""

    def __init__(
        self,
        f: Callable[..., ArrayLike],
        runs: Runs,
        vectorized: bool,
        batch: int | None,
        rng: np.random.Generator,
    ) -> None:
        if not callable(f):
            raise TypeError(f"f must be a function, got {f!r}")
        self._f = f
        if requires_rng(f):
            entropy = rng.integers(2**32, size=4).tolist()
            self._f = functools.partial(self._call_with_rng, StochasticFunction(f), entropy)
        self.runs = runs
        self._vectorized = _arguments.boolean("vectorized", vectorized)
        self._batch = batch if vectorized else 1

    def evaluate(self, points: Floats) -> Iterator[int]:
        """Run the points in batches, and yield the size of each batch once it has been added."""
        size = max(len(points), 1) if self._batch is None else self._batch
        for start in range(0, len(points), size):
            batch = points[start : start + size]
            self.runs.add(self.runs.check(batch, self._call(batch)))
            yield len(batch)

    def _call_with_rng(self, f: StochasticFunction, entropy: list[int], x: Floats) -> Any:
        """Seed a call by the count of runs, so that one resumed from `known` repeats no draws."""
        return f(x, np.random.default_rng([*entropy, len(self.runs)]))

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
                self.runs.add(self.runs.check(points[is_done], finished[is_done]))
            raise
        if values.shape[:1] != (n,):
            raise ValueError(
                f"values must have shape ({n},) or ({n}, k), got {values.shape}: f is given {n} "
                "points at once, with input k in x[:, k]. If f takes one point at a time, pass "
                "vectorized=False"
            )
        return result if _arguments.output_names(result) else values


class _ProgressLines:
    """Prints the number of runs and the `error` on stderr, at growing intervals."""

    def __init__(self, progress: bool | None, budget: float) -> None:
        is_watched = sys.stderr is not None and (
            sys.stderr.isatty() or "ipykernel" in type(sys.stderr).__module__
        )
        self.is_on = is_watched if progress is None else _arguments.boolean("progress", progress)
        self.error = math.inf
        self._n_spent = 0
        self._of_budget = "" if budget == math.inf else f"/{budget:,}"
        self._start = time.monotonic()
        self._due = 0.0 if progress else _FIRST_REPORT_SECONDS  # seconds after the start
        self._has_printed = False

    def advance(self, count: int) -> None:
        self._n_spent += count
        elapsed = time.monotonic() - self._start
        if not self.is_on or elapsed < self._due:
            return
        self._due = elapsed + min(max(1, elapsed / 10), 600)
        self._has_printed = True
        spent = f"{self._n_spent:,}{self._of_budget} runs"
        estimate = f", error about {self.error:.2g}" if math.isfinite(self.error) else ""
        print(f"{spent}{estimate}, {elapsed:.0f} s", file=sys.stderr, flush=True)

    def finish(self, error: float) -> None:
        """Print the last line, unless the whole loop was too quick for any."""
        self.error = error
        if self._has_printed:
            self._due = 0.0
        self.advance(0)
