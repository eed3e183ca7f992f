"""Subsampling: keep as few points as stability allows."""

import numpy as np
from numpy.typing import ArrayLike

from . import _checks
from ._checks import Floats, Ints, Seed
from ._errors import warn
from ._exchange import exchange
from ._greedy import greedy
from ._space import Space, checked_space
from ._stability import DELTA, z_of_rows

GREEDY_RULES = ("fast", "exact")
EFFORT, MAX_EFFORT = 1000, 10**9
# A step's Z comes from an updated matrix; this keeps the recomputed Z on the safe side of δ.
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
    """The indices, in increasing order, of a small subset of `points` that has Z ≤ `delta`.

    Parameters
    ----------
    method
        ``"exact"`` removes, at each step, the point whose loss leaves the least Z. ``"fast"``
        compares only two likely points. It is cheaper, and in several dimensions it usually
        ends with fewer points. ``"exchange"`` also swaps points back in, and keeps the fewest.
    n_min
        Stop at this many points. The dimension of the space is always a floor.
    budget
        Return exactly this many points, stable or not.
    effort
        For ``"exchange"``: the swaps to try at one size before giving up on it.
    rng
        For ``"exchange"``; the greedy methods make no random choice.
    """
    points = _checks.points(points, checked_space(space).n_inputs)
    method = _checks.choice("method", method, (*GREEDY_RULES, "exchange"))
    delta = _checks.fraction("delta", delta)
    effort, rng = _checks.integer("effort", effort, 0, MAX_EFFORT), _checks.generator(rng)
    floor = smallest_size(space.dim, n_min, budget)
    if len(points) < floor:
        name = "budget" if budget else "n_min" if floor > space.dim else "the space's dimension"
        raise ValueError(f"points must have at least {floor} rows ({name}), got {len(points)}")
    rows = space._rows(points)
    kept = thin(rows, method, floor, None if budget else delta, effort, rng)
    if not budget and len(kept) == len(rows) and (z := z_of_rows(rows)) > delta:
        warn(f"no point was removed: the points have Z = {z:.3g}, above delta = {delta}")
    return kept


def smallest_size(m: int, n_min: int | None, budget: int | None) -> int:
    """The size at which removal must stop."""
    floor = m if n_min is None else max(m, _checks.integer("n_min", n_min, 1))
    if budget is None:
        return floor
    if _checks.point_count("budget", budget, m) < floor:
        raise ValueError(f"budget must be at least n_min = {n_min}, got {budget}")
    return int(budget)


def thin(
    rows: Floats,
    method: str,
    floor: int,
    delta: float | None,
    effort: int,
    rng: np.random.Generator,
    fixed: int = 0,
) -> Ints:
    """As few rows as keep Z ≤ `delta`, but at least `floor`; with no `delta`, exactly `floor`.

    The first `fixed` rows always stay.
    """
    limit = None if delta is None else delta - _ROUNDING
    if method == "exchange":
        return exchange(rows, floor, limit, effort, rng, fixed)
    return greedy(rows, floor, limit, fixed, exact=method == "exact")
