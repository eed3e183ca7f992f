"""The paper's three steps: resampling, conditioning and subsampling."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from .._arguments import Floats
from .._errors import ConditioningError
from .._fits import z_of_rows
from .._spaces import ProductBasis, Stream
from ._request import MAX_MATRIX_ENTRIES, Request
from ._resample import best_candidate, winner_among
from ._splitting import split_winner
from ._subsample import thin

Winner = tuple[float, int]  # the least Z of a round, and the candidate that has it

_MIN_ROUNDS, _MIN_CANDIDATES = 10, 10_000  # conditioning gives up only after both
_SUBSAMPLING_ROUND = -1  # a stream that no round of candidates uses


def boosted_points(request: Request, winners: Sequence[Winner], threads: int) -> tuple[Floats, int]:
    """The points, and the rounds that they took. `winners` are those of rounds already searched."""
    points, rounds = condition(request, list(winners), threads)
    if request.steps.subsamples:
        points = remove_points(request, points)
    return points, rounds


def first_winners(request: Request, keys: Sequence[int]) -> Floats:
    """The winner of the first round for each of these keys, as one (k, n, d) array."""
    basis, n, count = request.basis, request.n, request.n_candidates
    assert isinstance(basis, ProductBasis)
    if count == 1:
        shape = n, basis.uniforms_per_point
        uniforms = np.concatenate([Stream(key, 0).at(0).random(shape) for key in keys])
        return basis.from_uniforms(uniforms).reshape(len(keys), n, -1)
    streams = [Stream(key, 0) for key in keys]
    return np.array([winner_among(basis, basis.candidates(each, n, 0, count)) for each in streams])


def resample(
    request: Request, round_number: int, start: int, stop: int, threads: int = 1
) -> Winner:
    """Step 1: the best of a round's candidates start to stop - 1."""
    if request.splits:
        return z_of_rows(request.basis.rows(_by_splitting(request, round_number))), 0
    stream = functools.partial(Stream, request.key, round_number)
    return best_candidate(request.basis, stream, request.n, range(start, stop), threads)


def condition(request: Request, winners: list[Winner], threads: int) -> tuple[Floats, int]:
    """Step 2: resample until the winner has Z ≤ δ."""
    while needs_round(request, winners):
        winners.append(resample(request, len(winners), 0, request.n_candidates, threads))
    if not winners:  # a method that takes its first sample unseen
        return _candidate(request, 0, 0), 1
    best = min(winners)
    z, index = best
    if request.steps.conditions and z > request.delta and not request.has_budget:
        raise _never_stable(request, len(winners), z)
    return _candidate(request, winners.index(best), index), len(winners)


def remove_points(request: Request, pool: Floats) -> Floats:
    """Step 3: keep as few points as leave Z ≤ δ, or as many as the budget says."""
    rng = Stream(request.key, _SUBSAMPLING_ROUND).at(0)
    points, rows = _with_kept(request, pool, rng)
    kept = len(request.keep)
    delta = None if request.has_budget else request.delta
    floor = max(request.floor, kept)
    return points[thin(rows, request.removal_rule, floor, delta, request.effort, rng, kept)]


def needs_round(request: Request, winners: Sequence[Winner]) -> bool:
    if not winners:
        return request.steps.resamples
    most_rounds = max(_MIN_ROUNDS, math.ceil(_MIN_CANDIDATES / request.n_candidates))
    is_stable = winners[-1][0] <= request.delta
    return request.steps.conditions and not is_stable and len(winners) < most_rounds


def _by_splitting(request: Request, round_number: int) -> Floats:
    assert isinstance(request.basis, ProductBasis)
    return _split(request.basis, request.n, request.n_candidates, request.key, round_number)


@functools.lru_cache(maxsize=_MIN_ROUNDS)  # the winner's Z is wanted first, and its points later
def _split(basis: ProductBasis, n: int, n_candidates: int, key: int, round_number: int) -> Floats:
    return split_winner(basis, n, n_candidates, Stream(key, round_number).at(0))


def _candidate(request: Request, round_number: int, index: int) -> Floats:
    if request.splits:
        return _by_splitting(request, round_number)
    stream = Stream(request.key, round_number)
    return request.basis.candidates(stream, request.n, index, index + 1)[0]


def _with_kept(request: Request, pool: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """The kept points, then the pool; and their rows.

    Old points that crowd together can outweigh the pool. Enough new ones dilute them.
    """
    basis, kept = request.basis, len(request.keep)
    points = np.concatenate([request.keep, pool])
    rows = basis.rows(points)
    if not kept or request.has_budget:
        return points, rows
    while z_of_rows(rows) > request.delta:
        if 2 * rows.size > MAX_MATRIX_ENTRIES:
            raise ConditioningError(
                f"the points in keep are so crowded that {len(points) - kept:,} new ones do "
                f"not bring Z down to {request.delta}; keep fewer of them"
            )
        points = np.concatenate([points, basis.draw_optimal(len(points) - kept, rng)])
        rows = basis.rows(points)
    return points, rows


def _never_stable(request: Request, rounds: int, z: float) -> ConditioningError:
    return ConditioningError(
        f"no sample of n = {request.n} points reached delta = {request.delta} in "
        f"{rounds:,} rounds of {request.n_candidates:,}; the best had Z = {z:.4g}. "
        "Raise n (or leave it out, for a size that is sure to do), delta or "
        "n_resamples, or use method 'bls' to accept the best sample found"
    )
