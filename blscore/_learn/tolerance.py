"""The rules by which `learn`, `approximate` and `bls learn` confirm a tolerance.

A *test* tries one fixed surrogate on fresh Sobol' points of the inputs' distribution. Errors are
RMS errors over the standard deviation. The *allowance* is the number of runs left in the budget.
Each output is judged on the runs that have it.

The driver of `bls learn` imports this module, so importing it must not load SciPy or numba.
"""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._arguments import Floats
from .._errors import Diagnostic, counted

if TYPE_CHECKING:
    from .._surrogate.surrogate import Surrogate

_TEST_RUNS = 64  # so a region with 5% of the probability is missed at most 4% of the time
_FIRST_BATCH = 16  # runs, which are enough to refute most surrogates that miss the tolerance
_RETEST_GROWTH = 1.25  # the factor by which the runs of `bls learn` grow between two tests


class ToleranceTest(NamedTuple):
    """The hypothesis that a surrogate meets a tolerance, which `n_required` good runs decide."""

    surrogate: "Surrogate"
    tolerance: float
    n_required: int

    @classmethod
    def of(cls, surrogate: "Surrogate", tolerance: float, n_runs: int) -> "ToleranceTest":
        """Size the test of a surrogate that was fitted to `n_runs` runs."""
        n_required = max(_TEST_RUNS, n_runs // 8)
        if np.any(np.sqrt(surrogate.variance) <= 1e-12 * np.abs(surrogate.mean)):
            n_required *= 4  # an output that has never changed may be a rare event
        return cls(surrogate, tolerance, n_required)

    def is_refuted(self, points: Floats, values: Floats) -> bool:
        """Whether these runs fail the test, whatever the remaining ones may give."""
        if not len(points):
            return False
        squares = self._squared_errors(points, values)
        is_absent = np.isnan(values).reshape(squares.shape)
        # While the test waits for an output that some runs lack, the others get more than it needs.
        n_runs = np.maximum((~is_absent).sum(axis=0), self.n_required)
        totals = np.where(is_absent, 0, squares).sum(axis=0)
        return not (totals <= n_runs * self.tolerance**2).all()

    def passing_error(self, points: Floats, values: Floats) -> float | None:
        """Return the error at these runs, if it passes with a margin of two standard errors."""
        squares = self._squared_errors(points, values)
        is_present = ~np.isnan(values).reshape(squares.shape)
        n_runs = np.maximum(is_present.sum(axis=0), 1)
        mean = np.where(is_present, squares, 0).sum(axis=0) / n_runs
        variance = np.where(is_present, np.square(squares - mean), 0).sum(axis=0) / n_runs
        margin = 2 * np.sqrt(variance / n_runs)
        if np.max(mean + margin) > self.tolerance**2:
            return None
        return math.sqrt(mean.max())

    def _squared_errors(self, points: Floats, values: Floats) -> Floats:
        """Return the (n, k) squared errors, as fractions of each output's variance."""
        from .._surrogate.surrogate import model_of

        residuals = values - model_of(self.surrogate).values(points)
        with np.errstate(over="ignore"):
            squares = np.square(residuals) / floored_variance(self.surrogate)
        return np.minimum(squares, 1e100).reshape(len(points), -1)


class Verdict(NamedTuple):
    """The outcome of a test that has ended."""

    confirmed_error: float | None  # None unless the test was complete, and passed
    n_passed: int  # the runs of a test that passed as far as it went; 0 if it failed

    @classmethod
    def of(cls, passing_error: float | None, n_good: int, n_required: int) -> "Verdict":
        """Judge a test by the `passing_error` of its `n_good` successful runs."""
        if passing_error is None:
            return cls(None, 0)
        return cls(passing_error if n_good >= n_required else None, n_good)

    def retest_baseline(self, n_runs: int) -> int:
        """Return the `baseline` of `is_retest_due`. A test that was cut short causes no wait."""
        return 0 if self.n_passed else n_runs


def is_test_due(estimate: float, tolerance: float, allowance: float, *, has_stalled: bool) -> bool:
    """Whether the estimate of the error is low enough to start a test.

    The estimate may be too high, so a test starts early at the last chance: when more runs would
    not help, or when the allowance is enough for only one test.
    """
    if has_stalled:
        return estimate <= 3 * tolerance
    if _TEST_RUNS <= allowance < 2 * _TEST_RUNS:
        return estimate <= 2 * tolerance
    return estimate <= tolerance


def is_retest_due(n_runs: int, baseline: int) -> bool:
    """Whether `bls learn` has made enough runs since its last test to start another."""
    return n_runs >= _RETEST_GROWTH * baseline


def next_batch_size(n_good: int, n_required: int, allowance: float) -> int:
    """Return the size of a test's next batch. Batches double, so that a failure shows early."""
    return int(min(max(_FIRST_BATCH, n_good), n_required - n_good, allowance))


def started_runs_limit(n_judged: int, n_running: int, n_required: int) -> int:
    """Return how many of a test's runs may be done or running, where they do not go in batches."""
    return min(max(_FIRST_BATCH, 2 * n_judged, n_judged + 2 * n_running + 1), n_required)


def final_error(estimate: float, confirmed_error: float | None) -> float:
    """Return the error to report. The last fit has the test's runs too, so it may be better."""
    return estimate if confirmed_error is None else min(confirmed_error, estimate)


def shortfall_diagnostic(
    tolerance: float, error: float, n_runs: int, allowance: float, n_passed: int
) -> Diagnostic:
    """Say why a tolerance was not confirmed. `n_passed` comes from a test's `Verdict`."""
    estimate = f"the estimated error is {error:.2g}, after {counted(n_runs, 'run')}"
    if error <= tolerance and not allowance:
        message = (
            f"tolerance {tolerance} was not reached for certain: {estimate}. Confirming it needs "
            f"at least {_TEST_RUNS} fresh points, and the budget left {n_passed}; raise the budget"
        )
    else:
        message = f"tolerance {tolerance} was not reached: {estimate}"
    if allowance:
        message += (
            ". No more runs are added, as happens when noise, a jump or a kink keeps the error "
            "from falling. Raise the tolerance, or give a budget alone to go on"
        )
    elif error > tolerance:
        message += "; raise the budget or the tolerance"
    return Diagnostic("tolerance_not_reached", message)


def relative_errors(surrogate: "Surrogate") -> Floats:
    """Return each output's estimated RMS error over its standard deviation."""
    from .._surrogate.surrogate import model_of

    return np.ravel(model_of(surrogate).accuracy.error / np.sqrt(floored_variance(surrogate)))


def floored_variance(surrogate: "Surrogate") -> Any:
    """Return the variance of each output, kept above zero for an output that is constant."""
    from .._surrogate.accuracy import ROUNDING_OF_ZERO

    return np.maximum(surrogate.variance, 1e-16 * np.square(surrogate.mean) + ROUNDING_OF_ZERO**2)
