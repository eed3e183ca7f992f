"""The design methods: resampling, conditioning and subsampling, composed."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from . import _checks
from ._checks import Floats, Seed
from ._design import Design
from ._errors import ConditioningError
from ._interpolation import INTERPOLATIONS, check_interpolable, interpolation_points
from ._resample import resample
from ._space import Space, checked_space
from ._stability import DELTA, ETA, MAX_RESAMPLES, N_RESAMPLES, sample_size, z_of_rows
from ._streams import Stream, draw_key
from ._subsample import EFFORT, GREEDY_RULES, MAX_EFFORT, smallest_size, thin

MAX_MATRIX_ENTRIES = 5 * 10**8  # n * m, which is 4 GB
_MIN_ROUNDS, _MIN_CANDIDATES = 10, 10_000  # conditioning gives up only after both
_SUBSAMPLING_ROUND = -1  # a stream that no round of candidates uses


class _Steps(NamedTuple):
    optimal: bool = True
    interpolates: bool = False
    resamples: bool = False
    conditions: bool = False
    subsamples: bool = False


_METHODS = {
    "sls": _Steps(optimal=False),
    "owls": _Steps(),
    "bls": _Steps(resamples=True),
    "c-bls": _Steps(resamples=True, conditions=True),
    "s-bls": _Steps(resamples=True, conditions=True, subsamples=True),
    "x-bls": _Steps(resamples=True, conditions=True, subsamples=True),
    **dict.fromkeys(INTERPOLATIONS, _Steps(optimal=False, interpolates=True)),
}


def build_design(
    space: Space,
    method: str = "x-bls",
    *,
    n: int | None = None,
    budget: int | None = None,
    n_min: int | None = None,
    delta: float = DELTA,
    eta: float = ETA,
    n_resamples: int = N_RESAMPLES,
    greedy: str = "fast",
    effort: int = EFFORT,
    keep: ArrayLike | None = None,
    rng: Seed = None,
) -> Design:
    """Choose where to evaluate a function that is to be approximated in `space`.

    Parameters
    ----------
    method
        ``"sls"``: one sample from the inputs' distribution, unweighted.
        ``"owls"``: one sample from the optimal measure.
        ``"bls"``: the best of `n_resamples` such samples.
        ``"c-bls"``: the same, redrawn until Z ≤ `delta`.
        ``"s-bls"``: the same, then points are removed while Z ≤ `delta` holds.
        ``"x-bls"``: the same, but points are also exchanged, so that fewer remain.
        ``"gauss"``, ``"leja"``, ``"fekete"``, ``"magic"``: m interpolation points, with no
        guarantee on Z. In several dimensions they form a sparse grid.
    n
        The size of each candidate sample; by default `sample_size`.
    budget
        Return exactly this many points, stable or not.
    n_min
        Return at least this many points.
    delta
        The bound on Z = ‖G - I‖₂.
    eta
        The probability that a round of the default size misses `delta`, at most.
    n_resamples
        The number M of candidates in a round.
    greedy
        ``"fast"`` or ``"exact"``: how ``"s-bls"`` picks the point to remove.
    effort
        The swaps that ``"x-bls"`` tries at one size before giving up on it.
    keep
        Points that are already evaluated, for ``"x-bls"`` or ``"s-bls"``. They come first in the
        design, then as few new ones as it takes. `budget` and `n_min` count them too.
    rng
        A seed or a ``numpy.random.Generator``.

    Raises
    ------
    ConditioningError
        If 10 rounds, and 10,000 candidates in all, bring none with Z ≤ `delta`.
    """
    # Every argument goes to the plan under its own name, so each is declared only here.
    return DesignPlan(**locals()).build()


class DesignPlan:
    """The work of `build_design`, checked and seeded, in parts that can run anywhere.

    It takes the same arguments. Splitting a round changes nothing in the result:

    >>> from scipy import stats
    >>> from blscore import PolynomialSpace
    >>> plan = DesignPlan(PolynomialSpace(stats.norm(), 5), "c-bls", n=10, rng=0)
    >>> winners = []
    >>> while plan.needs_round(winners):
    ...     halves = plan.search(len(winners), 0, 50), plan.search(len(winners), 50, 100)
    ...     winners.append(min(halves))
    >>> plan.build(winners).z == plan.build().z
    True

    Attributes
    ----------
    n
        The size of each candidate.
    n_candidates
        The number of candidates in a round: 1 for a method that does not resample.
    """

    def __init__(self, space: Space, method: str | None = None, **options: Any) -> None:
        defaults: dict[str, Any] = build_design.__kwdefaults__ or {}
        for name in options.keys() - defaults.keys():
            _checks.choice("an option's name", name, defaults)
        given = defaults | options
        self._space = checked_space(space)
        (default_method,) = build_design.__defaults__ or ()
        method = _checks.choice("method", default_method if method is None else method, _METHODS)
        self._method, self._steps = method, _METHODS[method]
        self._delta = _checks.fraction("delta", given["delta"])
        greedy = _checks.choice("greedy", given["greedy"], GREEDY_RULES)
        self._rule = "exchange" if method == "x-bls" else greedy
        self._effort = _checks.integer("effort", given["effort"], 0, MAX_EFFORT)
        self._floor = smallest_size(space.dim, given["n_min"], given["budget"])
        self._has_budget = given["budget"] is not None
        n_resamples = _checks.integer("n_resamples", given["n_resamples"], 1, MAX_RESAMPLES)
        self.n_candidates = n_resamples if self._steps.resamples else 1
        self.n = self._candidate_size(given["n"], _checks.fraction("eta", given["eta"]))
        self._keep = self._checked_keep(given["keep"])
        self._key = draw_key(given["rng"])

    def search(self, round_number: int, start: int, stop: int) -> tuple[float, int]:
        """(Z, index) of the best of a round's candidates start to stop - 1."""
        stream = Stream(self._key, _checks.integer("round_number", round_number, 0))
        stop = _checks.integer("stop", stop, 1, self.n_candidates)
        start = _checks.integer("start", start, 0, stop - 1)
        if not self._steps.optimal:
            return self.build().z, 0
        return resample(self._space, stream, self.n, start, stop)

    def needs_round(self, winners: Sequence[tuple[float, int]]) -> bool:
        """Whether to search another round, given the winner of each round so far."""
        if not winners:
            return self._steps.resamples
        cap = max(_MIN_ROUNDS, math.ceil(_MIN_CANDIDATES / self.n_candidates))
        return self._steps.conditions and winners[-1][0] > self._delta and len(winners) < cap

    def build(self, winners: Sequence[tuple[float, int]] = ()) -> Design:
        """The design. Rounds that `winners` does not cover are searched here."""
        space = self._space
        if self._steps.interpolates:
            points = interpolation_points(space, self._method)
            return Design.from_points(space, points, delta=self._delta)
        if not self._steps.optimal:
            points = space._inputs.draw(self.n, Stream(self._key, 0).at(0))
            z = z_of_rows(space._basis(points))
            return Design(space, points, np.ones(self.n), z, self._delta, self.n, 1)
        if len(self._keep) >= self._floor:
            design = Design.from_points(space, self._keep, delta=self._delta)
            if design.stable or self._has_budget:
                return design
        points, rounds = self._condition(list(winners))
        if self._steps.subsamples:
            points = self._subsample(points)
        z = z_of_rows(space._rows(points))
        return Design(space, points, space.weight(points), z, self._delta, self.n, rounds)

    def _condition(self, winners: list[tuple[float, int]]) -> tuple[Floats, int]:
        """Resample until the winner is stable. Returns its points, and the number of rounds."""
        while self.needs_round(winners):
            winners.append(self.search(len(winners), 0, self.n_candidates))
        z, index = best = min(winners, default=(math.nan, 0))
        if self._steps.conditions and z > self._delta and not self._has_budget:
            raise ConditioningError(
                f"no sample of n = {self.n} points reached delta = {self._delta} in "
                f"{len(winners):,} rounds of {self.n_candidates:,}; the best had Z = {z:.4g}. "
                "Raise n (or leave it out, for a size that is sure to do), delta or "
                "n_resamples, or use method 'bls' to accept the best sample found"
            )
        stream = Stream(self._key, winners.index(best) if winners else 0)
        return self._space._candidates(stream, self.n, index, index + 1)[0], max(1, len(winners))

    def _subsample(self, pool: Floats) -> Floats:
        space, kept = self._space, len(self._keep)
        delta = None if self._has_budget else self._delta
        rng = Stream(self._key, _SUBSAMPLING_ROUND).at(0)
        points = np.concatenate([self._keep, pool])
        rows = space._rows(points)
        # Old points that crowd together can outweigh the pool. Enough new ones dilute them.
        while kept and delta and z_of_rows(rows) > delta:
            if 2 * rows.size > MAX_MATRIX_ENTRIES:
                raise ConditioningError(
                    f"the points in keep are so crowded that {len(points) - kept:,} new ones do "
                    f"not bring Z down to {delta}; keep fewer of them"
                )
            points = np.concatenate([points, space._draw_optimal(len(points) - kept, rng)])
            rows = space._rows(points)
        floor = max(self._floor, kept)
        return points[thin(rows, self._rule, floor, delta, self._effort, rng, kept)]

    def _checked_keep(self, keep: ArrayLike | None) -> Floats:
        points = _checks.points([] if keep is None else keep, self._space.n_inputs, "keep").copy()
        if keep is None:
            return points
        if not self._steps.subsamples:
            raise ValueError(f"keep needs method 'x-bls' or 's-bls', got {self._method!r}")
        if self._has_budget and self._floor < len(points):
            raise ValueError(
                f"budget counts the kept points, so it must be at least {len(points)}, "
                f"got {self._floor}"
            )
        self._space._inputs.require_inside("keep", points)
        return points

    def _candidate_size(self, n: int | None, eta: float) -> int:
        m, floor = self._space.dim, self._floor
        if self._steps.interpolates:
            check_interpolable(self._space, self._method)
            for name, size in ("n", n or m), ("budget" if self._has_budget else "n_min", floor):
                if size != m:
                    raise ValueError(
                        f"{name} must be {m}, the dimension of the space, or be left out, for "
                        f"interpolation at {self._method} points, got {size}"
                    )
            n = m
        is_final = self._has_budget and not self._steps.subsamples
        if n is not None:
            n = _checks.point_count("n", n, m)
            if is_final and n != floor:
                raise ValueError(
                    f"n must equal budget = {floor}, or be left out, for a method that "
                    f"removes no points, got {n}"
                )
            if n < floor:
                name = "budget" if self._has_budget else "n_min"
                raise ValueError(f"n must be at least {name} = {floor}, got {n}")
        elif is_final:
            n = floor
        else:
            n = max(
                floor, sample_size(m, delta=self._delta, eta=eta, n_resamples=self.n_candidates)
            )
        if n * m > MAX_MATRIX_ENTRIES:
            raise ValueError(
                f"n = {n:,} points for m = {m:,} functions need {8 * n * m / 1e9:,.0f} GB, above "
                f"the limit of {8 * MAX_MATRIX_ENTRIES / 1e9:.0f} GB; lower the degree or n, "
                "raise delta, or use a sparser index_set"
            )
        return n
