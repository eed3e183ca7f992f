"""The methods of Haberstich, Nouy and Perrin, which sample the optimal measure in three steps.

1. Resampling draws a round of M candidate samples, whose winner is the one with the least Z.
2. Conditioning repeats the round until its winner has Z ≤ δ.
3. Subsampling removes points from that winner while Z ≤ δ holds.

Each candidate has its own stretch of its round's random stream, so the winner does not depend on
how a round is divided among threads or tasks.
"""

import functools
import math
import sys
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import ClassVar

import numpy as np

from .._arguments import Floats
from .._design_options import DesignOptions
from .._errors import ConditioningError, Diagnostic
from .._spaces.basis import Basis, Stream
from .._spaces.compiled import SCREEN_ROUNDING
from .._spaces.products import ProductBasis
from .._surrogate.design import Design, unsuited_weights_diagnostics, weighted_design
from .._surrogate.stability import z_of_rows
from .interface import (
    MAX_MATRIX_ENTRIES,
    BuildState,
    DesignMethod,
    DesignRequest,
    Winner,
    report_progress,
)
from .splitting import split_winner
from .subsample import thin

# Conditioning gives up only after both this many rounds and this many candidates.
_MIN_ROUNDS = 10
_MIN_CANDIDATES = 10_000
_SUBSAMPLING_ROUND = -1  # a stream that no round of candidates uses
_MANY_KEPT = 50  # with fewer kept points, a bias from their weights is lost in the sampling error
_WORK_PER_PIECE = 2**29  # operations, which take some tens of milliseconds


class OptimalSampling(DesignMethod):
    """One sample from the optimal measure, with the optimal weights."""

    allows_fewer_than_m = True
    error_bound: ClassVar[str | None] = "owls"

    def build(self, request: DesignRequest, state: BuildState) -> Design:
        points = self.choose_points(request, state)
        weights, rows = request.basis.weights_and_rows(points)
        z = z_of_rows(rows)
        rounds = max(len(state.winners), 1)
        return Design(request.space, points, weights, z, request.delta, request.n, rounds)

    def choose_points(self, request: DesignRequest, state: BuildState) -> Floats:
        """Search the rounds that are still needed, and return the best of their winners."""
        winners = state.winners
        while self.needs_round(request, winners):
            winners.append(self.search(request, state, len(winners), range(request.n_candidates)))
        if not winners:  # a single candidate needs no search
            return _candidate(request, 0, 0)
        best = min(winners)
        return _candidate(request, winners.index(best), best[1])

    def search(
        self, request: DesignRequest, state: BuildState, round_number: int, candidates: range
    ) -> Winner:
        if not request.uses_splitting:
            return _search_in_pieces(request, round_number, candidates, state.threads)
        points, diagnostics = _split_round(request, round_number)
        state.diagnostics += diagnostics
        return z_of_rows(request.basis.rows(points)), 0

    def suits_cohort(self, request: DesignRequest) -> bool:
        return not (self.removes_points or request.uses_splitting)

    def first_winners(self, request: DesignRequest, keys: Sequence[int]) -> Floats:
        basis = request.basis
        assert isinstance(basis, ProductBasis)
        if request.n_candidates == 1:
            shape = (request.n, basis.uniforms_per_point)
            uniforms = np.concatenate([Stream(key, 0).at(0).random(shape) for key in keys])
            return basis.from_uniforms(uniforms).reshape(len(keys), request.n, -1)
        winners = []
        for key in keys:
            candidates = basis.candidates(Stream(key, 0), request.n, 0, request.n_candidates)
            index, next_start = basis.screen(candidates)(0, math.inf)
            if next_start < len(candidates):  # else the screen left no rival, and no Z is needed
                _, index = _best_in_batch(basis, candidates, math.inf)
            winners.append(candidates[index].copy())
        return np.array(winners)


class BoostedSampling(OptimalSampling):
    """The winner of one round: step 1."""

    allows_fewer_than_m = False
    resamples = True
    error_bound: ClassVar[str | None] = None
    needs_warm_up = True

    def needs_round(self, request: DesignRequest, winners: Sequence[Winner]) -> bool:
        return not winners

    def extra_seconds(self, m: int, n: int, options: DesignOptions) -> float:
        if options["search"] != "splitting":
            return 0.0
        levels = math.log2(options["n_resamples"])
        return levels * n * (3e-4 + 1e-6 * m**2)


class ConditionedSampling(BoostedSampling):
    """The first winner with Z ≤ δ: steps 1 and 2. With a budget, failing that, the best one."""

    error_bound = "c_bls"

    def needs_round(self, request: DesignRequest, winners: Sequence[Winner]) -> bool:
        if not winners:
            return True
        if winners[-1][0] <= request.goal:
            return False
        return len(winners) < max(_MIN_ROUNDS, math.ceil(_MIN_CANDIDATES / request.n_candidates))

    def choose_points(self, request: DesignRequest, state: BuildState) -> Floats:
        points = super().choose_points(request, state)
        z, _ = min(state.winners)
        if z > request.delta and not request.has_budget:
            raise ConditioningError(
                f"no sample of n = {request.n} points reached delta = {request.delta} in "
                f"{len(state.winners):,} rounds of {request.n_candidates:,}; the best had "
                f"Z = {z:.4g}. Raise n, delta or n_resamples, or leave n out to get a size that "
                "is large enough. To accept the best sample found, use method 'bls'"
            )
        return points


class Subsampling(ConditionedSampling):
    """The fewest points that leave Z ≤ δ, or as many as the budget says: steps 1 to 3."""

    removes_points = True
    error_bound = "s_bls"

    def removal_rule(self, request: DesignRequest) -> str:
        """Return the `method` of `subsample` that removes the points."""
        raise NotImplementedError

    def build(self, request: DesignRequest, state: BuildState) -> Design:
        design = _design_of_kept_points(request)
        if design is None:
            design = super().build(request, state)
        if len(request.keep) >= _MANY_KEPT:
            advice = 'fit the values with blscore.fit(space, points, values, weights="auto")'
            what = "points, with those in keep,"
            state.diagnostics += unsuited_weights_diagnostics(design.weights, what, advice)
        return design

    def choose_points(self, request: DesignRequest, state: BuildState) -> Floats:
        winner = super().choose_points(request, state)
        rng = Stream(request.key, _SUBSAMPLING_ROUND).at(0)
        pool, rows = _pool_with_kept_points(request, winner, rng)
        n_kept = len(request.keep)
        min_size = max(request.min_size, n_kept)
        delta = None if request.has_budget else request.goal
        rule = self.removal_rule(request)
        return pool[thin(rows, rule, min_size, delta, request.effort, rng, n_kept)]


class GreedySubsampling(Subsampling):
    """The paper's subsampling, which removes one point at a time."""

    def removal_rule(self, request: DesignRequest) -> str:
        return request.greedy

    def extra_seconds(self, m: int, n: int, options: DesignOptions) -> float:
        return super().extra_seconds(m, n, options) + n * (4e-5 + 2.5e-8 * m**2)


class ExchangeSubsampling(Subsampling):
    """Subsampling that also swaps points back in, and so keeps fewer."""

    depends_on_rounding = True

    def removal_rule(self, request: DesignRequest) -> str:
        return "exchange"

    def extra_seconds(self, m: int, n: int, options: DesignOptions) -> float:
        return super().extra_seconds(m, n, options) + 1.5e-4 * m**2


def _candidate(request: DesignRequest, round_number: int, index: int) -> Floats:
    """Return the points of one candidate, by drawing it again."""
    if request.uses_splitting:
        return _split_round(request, round_number)[0]
    stream = Stream(request.key, round_number)
    return request.basis.candidates(stream, request.n, index, index + 1)[0]


def _search_in_pieces(
    request: DesignRequest, round_number: int, candidates: range, threads: int
) -> Winner:
    """Return the least Z of these candidates and the first that has it, whatever the threads."""
    basis = request.basis
    piece_size = max(1, _WORK_PER_PIECE // (request.n * (basis.dim + 10) ** 2))
    if len(candidates) <= piece_size:
        return _search_piece(request, round_number, candidates)
    best = _search_piece(request, round_number, candidates[:1])
    starts = candidates[1::piece_size]

    def search_from(start: int) -> Winner:
        piece = range(start, min(start + piece_size, candidates.stop))
        return _search_piece(request, round_number, piece, z_to_beat=best[0])

    # Only polynomials: the user's own functions may not be safe to call from two threads.
    is_threaded = threads > 1 and isinstance(basis, ProductBasis)
    with ThreadPoolExecutor(threads) as pool:
        apply = pool.map if is_threaded else map
        for first in range(0, len(starts), 4 * threads):
            batch = starts[first : first + 4 * threads]
            best = min(best, *apply(search_from, batch))
            report_progress(f"{batch[-1] / candidates.stop:.0%} of the candidates searched")
    return best


def _search_piece(
    request: DesignRequest, round_number: int, piece: range, z_to_beat: float = math.inf
) -> Winner:
    """Return the best candidate below `z_to_beat`, or else that Z with an index that loses ties."""
    basis = request.basis
    stream = Stream(request.key, round_number)
    start = piece.start
    best_z = z_to_beat
    best_index = start if z_to_beat == math.inf else sys.maxsize
    while start < piece.stop and best_z > 0:
        indices, candidates, start = basis.contenders(stream, request.n, start, piece.stop, best_z)
        z, position = _best_in_batch(basis, candidates, best_z)
        if z < best_z:
            best_z = z
            best_index = int(indices[position])
    return best_z, best_index


def _best_in_batch(basis: Basis, candidates: Floats, z_to_beat: float) -> Winner:
    """Return the least Z below `z_to_beat` and its position in the batch, or (z_to_beat, 0).

    The basis's screen rounds differently, so near ties pass it, and `z_of_rows` alone decides.
    """
    best_z = z_to_beat
    best_position = 0
    next_contender = basis.screen(candidates)
    position, next_start = next_contender(0, best_z + SCREEN_ROUNDING)
    while position < len(candidates) and best_z > 0:
        z = z_of_rows(basis.rows(candidates[position]))
        if z < best_z:
            best_z = z
            best_position = position
        position, next_start = next_contender(next_start, best_z + SCREEN_ROUNDING)
    return best_z, best_position


def _split_round(request: DesignRequest, round_number: int) -> tuple[Floats, list[Diagnostic]]:
    assert isinstance(request.basis, ProductBasis)
    return _cached_split(request.basis, request.n, request.n_candidates, request.key, round_number)


@functools.lru_cache(maxsize=_MIN_ROUNDS)  # the winner's Z is wanted first, and its points later
def _cached_split(
    basis: ProductBasis, n: int, n_candidates: int, key: int, round_number: int
) -> tuple[Floats, list[Diagnostic]]:
    return split_winner(basis, n, n_candidates, Stream(key, round_number).at(0))


def _design_of_kept_points(request: DesignRequest) -> Design | None:
    """Return the design of the kept points alone, or None if it needs new ones."""
    if len(request.keep) < request.min_size:
        return None
    design = weighted_design(request.space, request.keep, None, request.delta)
    return design if design.z <= request.goal or request.has_budget else None


def _pool_with_kept_points(
    request: DesignRequest, new_points: Floats, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Return the kept points followed by new ones, and their weighted rows.

    Kept points that crowd together can spoil Z. The new ones are then doubled until Z ≤ δ.
    """
    basis = request.basis
    points = np.concatenate([request.keep, new_points])
    rows = basis.rows(points)
    if not len(request.keep) or request.has_budget:
        return points, rows
    while z_of_rows(rows) > request.goal:
        n_new = len(points) - len(request.keep)
        if 2 * rows.size > MAX_MATRIX_ENTRIES:
            raise ConditioningError(
                f"the points in keep are so crowded that {n_new:,} new ones do "
                f"not bring Z down to {request.delta}; keep fewer of them"
            )
        points = np.concatenate([points, basis.draw_optimal(n_new, rng)])
        rows = basis.rows(points)
    return points, rows
