"""Subsampling: keep as few points as stability allows."""

import numpy as np
from numpy.typing import ArrayLike

from .. import _arguments
from .._arguments import Floats, Ints, Seed, bad_value
from .._design_options import DELTA, EFFORT
from .._errors import warn, warn_of
from .._spaces.space import Space, basis_of
from .._surrogate.design import aimed_delta, uncertain_z_diagnostics, weighted_design
from .._surrogate.stability import z_of_rows
from .exchange import exchange
from .greedy import greedy

GREEDY_RULES = ("fast", "exact")
MAX_EFFORT = 10**9
# A step's Z comes from an updated matrix. This margin keeps the recomputed Z below δ.
_ROUNDING = 1e-12


def subsample(
    space: Space,
    points: ArrayLike,
    *,
    method: str,
    delta: float = DELTA,
    n_min: int | None = None,
    budget: int | None = None,
    effort: int = EFFORT,
    rng: Seed = None,
) -> Ints:
    """Return the indices, in increasing order, of a small subset of `points` with Z ≤ `delta`.

    Parameters
    ----------
    space
        The space of the fit.
    points
        The (n, d) points to choose from.
    method
        ``"exact"`` removes, at each step, the point whose loss leaves the least Z.
        ``"fast"`` compares only two likely points. It is cheaper, and in several dimensions
        it usually ends with fewer points. ``"exchange"`` also swaps points back in, and
        keeps the fewest.
    delta
        The bound on Z; 0.9 by default.
    n_min
        Stop at this many points. The default, and always a floor, is the dimension of the
        space.
    budget
        Return exactly this many points, stable or not. By default, as few as stay stable.
    effort
        The swaps that ``"exchange"`` tries at one size before giving up on it; 1000 by
        default.
    rng
        A seed or a generator for ``"exchange"``, which by default draws afresh. The greedy
        methods make no random choice.

    Examples
    --------
    >>> import blscore as bls
    >>> space = bls.PolynomialSpace({"low": -1, "high": 1}, 2)
    >>> len(bls.subsample(space, space.sample_optimal(100, rng=0), method="fast"))
    3
    """
    basis = basis_of(space)
    points = basis.inputs.checked(points)
    method = _arguments.choice("method", method, (*GREEDY_RULES, "exchange"))
    delta = _arguments.fraction("delta", delta)
    effort = _arguments.integer("effort", effort, 0, MAX_EFFORT)
    rng = _arguments.generator(rng)
    min_size = smallest_size(space.dim, n_min, budget)
    if len(points) < min_size:
        cause = "n_min" if min_size > space.dim else "the space's dimension"
        if budget:
            cause = "budget"
        raise ValueError(f"points must have at least {min_size} rows ({cause}), got {len(points)}")
    rows = basis.rows(points)
    goal = aimed_delta(basis, delta, may_change=method == "exchange")
    kept = thin(rows, method, min_size, None if budget else goal, effort, rng)
    if basis.orthonormality_error:
        warn_of(uncertain_z_diagnostics(weighted_design(space, points[kept], None, delta)))
    if not budget and len(kept) == len(rows):
        z = z_of_rows(rows)
        if z > delta:
            warn(
                f"no point was removed: the points have Z = {z:.3g}, above delta = {delta}. "
                "Start from more points, or raise delta"
            )
    return kept


def smallest_size(m: int, n_min: int | None, budget: int | None) -> int:
    """Check `n_min` and `budget`, and return the size at which removal must stop."""
    min_size = m if n_min is None else max(m, _arguments.integer("n_min", n_min, 1))
    if budget is None:
        return min_size
    if _arguments.point_count("budget", budget, m) < min_size:
        raise bad_value("budget", f"must be at least n_min = {n_min}, got {budget}")
    return int(budget)


def thin(
    rows: Floats,
    method: str,
    min_size: int,
    delta: float | None,
    effort: int,
    rng: np.random.Generator,
    n_fixed: int = 0,
) -> Ints:
    """Return the indices of as few rows as keep Z ≤ `delta`, but at least `min_size` of them.

    With no `delta`, exactly `min_size` rows remain. The first `n_fixed` rows always stay.
    """
    limit = None if delta is None else delta - _ROUNDING
    if method == "exchange":
        return exchange(rows, min_size, limit, effort, rng, n_fixed)
    return greedy(rows, min_size, limit, n_fixed, exact=method == "exact")
