"""The true probability that an optimal sample is unstable, from independent replicates.

A *replicate* is one unbiased estimate from `tail_splitting.py`. `instability` averages replicates
until it is precise enough, and a study stores one for each trial.
"""

import math
import sys

import numpy as np
from scipy import special

from .. import _arguments
from .._arguments import Seed, bad_value
from .._design_options import DELTA
from .._errors import Diagnostic, UnrecordedWarning, warn, warn_of
from .._spaces.basis import Basis
from .._spaces.space import Space, basis_of
from .._surrogate.estimate import Estimate
from .._surrogate.stability import chernoff_bound
from .tail_splitting import (
    LEAST_PROBABILITY,
    MAX_SAMPLE_ENTRIES,
    Ladder,
    climb,
    pilot_ladder,
    sample_entries,
)

_PRECISION = 0.2  # the share of the estimate within which its 95% interval should lie
_LEAST_REPLICATES = 20  # fewer would stop too often on a spread that is small by chance
_MOST_REPLICATES = 400


def instability(
    space: Space, n: int, *, delta: float = DELTA, confidence: float = 0.95, rng: Seed = None
) -> Estimate:
    """The probability that `n` independent optimal draws have Z > `delta`, even if it is tiny.

    `bounds.failure_probability` is the theorem's bound on the same number. This function samples
    until the 95% interval lies within 20% of the estimate, and warns if it stops short of that.
    Below about 1e-30 it warns, and returns 0 with the theorem's bound as `high`.

    Parameters
    ----------
    space
        The space of the fit.
    n
        The number of points in a sample.
    delta
        The bound on Z; 0.9 by default. A Z within 1e-9 of it counts as stable.
    confidence
        The level of the interval; 0.95 by default. It does not change the estimate.
    rng
        A seed or a ``numpy.random.Generator``. By default, each call draws afresh.

    Examples
    --------
    >>> import blscore as bls
    >>> space = bls.PolynomialSpace({"low": -1, "high": 1}, 5)
    >>> n = bls.sample_size(space.dim, eta=0.01)
    >>> estimate = bls.instability(space, n, rng=0)
    >>> 4e-6 < estimate.low < estimate.value < estimate.high < 1e-5
    True
    """
    basis = basis_of(space)
    n = _arguments.integer("n", n, 1)
    delta = _arguments.fraction("delta", delta)
    confidence = _arguments.fraction("confidence", confidence)
    rng = _arguments.generator(rng)
    exact = _exact_probability(basis.dim, n)
    if exact is not None:
        return Estimate(exact, exact, exact)
    ladder = _ladder(basis, n, delta)
    if ladder is None:
        warn_of(instability_diagnostics(space, n, delta))
        return Estimate(0.0, 0.0, _proved_bound(basis.dim, n, delta))

    replicates = [climb(basis, n, ladder, rng) for _ in range(_LEAST_REPLICATES)]
    while not _is_precise(replicates, ladder) and len(replicates) < _MOST_REPLICATES:
        replicates.append(climb(basis, n, ladder, rng))
    if not _is_precise(replicates, ladder):
        warn(
            f"instability stopped short of ±{_PRECISION:.0%} after {len(replicates)} replicates, "
            'and its interval may be too narrow. For more replicates, record "instability" in a '
            "study"
        )
    if not any(replicates):
        return Estimate(0.0, 0.0, _proved_bound(basis.dim, n, delta))
    return _estimate(replicates, ladder, confidence)


def instability_replicate(space: Space, n: int, delta: float, rng: np.random.Generator) -> float:
    """Return one unbiased estimate of P(Z > δ), or 0 where `instability_diagnostics` says why."""
    basis = basis_of(space)
    exact = _exact_probability(basis.dim, n)
    if exact is not None:
        return exact
    ladder = _ladder(basis, n, delta)
    return 0.0 if ladder is None else climb(basis, n, ladder, rng)


def instability_diagnostics(space: Space, n: int, delta: float) -> list[Diagnostic]:
    """Report a probability that is not 0, but is too small for splitting to reach."""
    basis = basis_of(space)
    if _exact_probability(basis.dim, n) is not None or _ladder(basis, n, delta) is not None:
        return []
    message = (
        f"the probability of Z > {delta} with n = {n:,} and m = {basis.dim:,} is too small to "
        f"reach, since splitting stops near {LEAST_PROBABILITY:.0e}. It is given as 0, but is "
        f"positive; the theorem bounds it by {_proved_bound(basis.dim, n, delta):.2g}"
    )
    return [Diagnostic("unreached_probability", message, UnrecordedWarning)]


def _exact_probability(m: int, n: int) -> float | None:
    """Return P(Z > δ) if it is 0 or 1 for every δ between 0 and 1."""
    if n < m:  # G is singular
        return 1.0
    if m == 1:  # the optimal weights make G = 1
        return 0.0
    return None


def _proved_bound(m: int, n: int, delta: float) -> float:
    """Return the theorem's bound on P(Z > δ), kept from underflowing to 0."""
    return max(chernoff_bound(m, n, delta), sys.float_info.min)


def _ladder(basis: Basis, n: int, delta: float) -> Ladder | None:
    """Return the levels that lead to δ, or None if its probability is too small to reach."""
    if _proved_bound(basis.dim, n, delta) < LEAST_PROBABILITY:
        return None
    entries = sample_entries(basis, n)
    if entries > MAX_SAMPLE_ENTRIES:
        raise bad_value(
            "n",
            f"times the number of inputs, plus m², must be at most {MAX_SAMPLE_ENTRIES:,} for "
            f"instability, got {entries:,} with n = {n:,} and m = {basis.dim:,}",
        )
    return pilot_ladder(basis, n, delta)


def _is_precise(replicates: list[float], ladder: Ladder) -> bool:
    if not any(replicates):
        return False
    estimate = _estimate(replicates, ladder, 0.95)
    half_width = max(estimate.high - estimate.value, estimate.value - estimate.low)
    return half_width <= _PRECISION * estimate.value


def _estimate(replicates: list[float], ladder: Ladder, confidence: float) -> Estimate:
    """Return the mean of replicates, of which some are positive, with its interval."""
    mean = float(np.mean(replicates))
    tail = (1 - confidence) / 2
    if not ladder.rungs:
        # The replicates only counted, so Clopper and Pearson's interval holds, even if all failed.
        total = len(replicates) * ladder.size
        failed = round(mean * total)
        low = special.betaincinv(failed, total - failed + 1, tail)
        high = special.betaincinv(failed + 1, total - failed, 1 - tail) if failed < total else 1
        return Estimate(mean, float(low), float(high))
    # Student's interval for the logarithm of the mean, since replicates are skewed to the right.
    relative_error = np.std(replicates, ddof=1) / mean / math.sqrt(len(replicates))
    factor = math.exp(-special.stdtrit(len(replicates) - 1, tail) * relative_error)
    return Estimate(mean, mean / factor, min(mean * factor, 1.0))
