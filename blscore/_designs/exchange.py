"""Subsampling by exchange: thin the pool, swap points until Z ≤ δ, drop a few more, and repeat.

Choose it when runs are expensive. It takes longer than the fast greedy, but in several
dimensions it keeps far fewer points. Each point is a weighted row of basis values.

A swap puts a row of the pool in the *slot* of a kept one. It is chosen to maximise
det(G - low I) det(high I - G), with two *barriers*, low and high, just outside the spectrum. With
R = (G - barrier I)⁻¹, taking out a and putting in b multiplies a determinant by
(1 + bᵀRb)(1 - aᵀRa) + (aᵀRb)², so one pass over a table of aᵀRb scores every pair. Here aᵀRa is a
row's *leverage*, and the *gain* of a swap is the product of its two factors.

Each round of swaps draws the two barriers' distances anew, over two orders of magnitude. Near
barriers press on the extreme eigenvalues, far ones rearrange the rest, and a dead end for one
choice is seldom a dead end for the next.
"""

import math
from collections import Counter

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from .._arguments import Floats, Ints
from .._blas import Singles, matmul_single
from .._jit import kernel
from .._surrogate.stability import z_of_rows
from .interface import report_progress

_POLISHING_SWAPS = 8  # for each basis function, to lower Z once no point can go
_MAX_BLOCK = 400  # rows that thinning removes at once, at a cost of their number squared
_LOG_MARGINS = (math.log(0.001), math.log(0.15))  # from the spectrum to a barrier, over Z
_FORCED_SWAPS = 10  # in a round, even if they lose
_MAX_SWAPS = 100  # in a round, even if they still gain
_MIN_GAIN = 1.2  # of a swap that is not forced
_TABU_SWAPS = 3  # for which a point that moved stays put
_CYCLE_VISITS = 3  # to one subset, after which a random swap breaks the cycle
_SINGLE_ROUNDING = 2e-5  # above the error in a Z from single precision
# In a large space, a table of all pairs is too slow.
_MAX_PAIRS = 4_000_000  # beyond this, each round sees a random part of the pool
_LARGE_DIMENSION = 160  # the m from which the table holds only a shortlist of the pool
_SHORTLIST_RATIO = 3  # its rows for each kept one
_SHORTLIST_ROUNDS = 12  # that it serves
_MOVABLE_FRACTION = 0.4  # of the kept rows, that may then leave in one round
_MIN_OVERSAMPLING = 1.3  # kept rows over m, below which leverage does not tell which should leave


def exchange(
    rows: Floats,
    min_size: int,
    limit: float | None,
    effort: int,
    rng: np.random.Generator,
    n_fixed: int = 0,
) -> Ints:
    """Return a small subset of the rows with Z below `limit`, or all if none is found.

    With no limit, return the `min_size` rows with the least Z found. The first `n_fixed` stay.
    """
    rows = np.ascontiguousarray(rows)
    m = rows.shape[1]
    order = _by_coherence(rows, min_size, n_fixed)
    search = _SwapSearch(rows, n_fixed, rng)
    if limit is None:
        return np.sort(search.improve(order[:min_size], 0.0, effort)[0])
    kept, z, _ = search.improve(_stable_prefix(rows, order, min_size, limit), limit, effort)
    if z > limit:
        return np.arange(len(rows))
    least_drop = max(1, m // 200)
    drop = max(least_drop, (len(kept) - min_size) // 4)
    while len(kept) > min_size:
        size = max(min_size, len(kept) - drop)
        thinned = kept[_by_coherence(rows[kept], size, n_fixed)[:size]]
        # A large drop that does not succeed soon is cheaper to retract than to pursue.
        max_swaps = effort if drop == least_drop else max(1, effort // 8)
        improved, z, n_swaps = search.improve(thinned, limit, max_swaps)
        if z <= limit:
            kept = improved
        elif drop == least_drop:
            return np.sort(kept)
        if z > limit or n_swaps > max_swaps / 4:
            drop = max(least_drop, drop // 2)
    return np.sort(search.improve(kept, 0.0, min(_POLISHING_SWAPS * m, effort))[0])


def _stable_prefix(rows: Floats, order: Ints, min_size: int, limit: float) -> Ints:
    """Return a short prefix of `order` with Z below the limit, or else the one with the least Z."""
    sizes = np.unique(np.geomspace(min_size, len(rows), 16).round().astype(int))
    z_values = []
    for size in sizes:
        z_values.append(z_of_rows(rows[order[:size]]))
        if z_values[-1] <= limit:
            break
    return order[: sizes[np.argmin(z_values)]]


def _by_coherence(rows: Floats, size: int, n_fixed: int) -> Ints:
    """Order the rows: those that thinning to `size` keeps, then the others, last removed first.

    Thinning removes the row with the largest coherence Σ_j (a_i · a_j)², which lowers ‖G - I‖_F
    most. Rows go in blocks, so that the work is in matrix products.
    """
    live = rows.astype(np.float32)
    labels = np.arange(len(rows))
    scores = _coherence(live, live).astype(float)
    scores[:n_fixed] = -np.inf
    removed: list[int] = []
    while len(labels) > size:
        count = min(max(1, (len(labels) - size) // 40), _MAX_BLOCK)
        leaders = np.argsort(-scores, kind="stable")[: 6 * count]
        overlaps = np.square(live[leaders] @ live[leaders].T)
        leader_scores = scores[leaders]
        stays = np.ones(len(labels), dtype=bool)
        for _ in range(count):
            worst = leader_scores.argmax()
            leader_scores -= overlaps[worst]
            leader_scores[worst] = -np.inf
            stays[leaders[worst]] = False
            removed.append(labels[leaders[worst]])
        scores = (scores - _coherence(live, live[~stays]))[stays]
        live = live[stays]
        labels = labels[stays]
    return np.concatenate([labels, np.array(removed[::-1], dtype=np.int64)])


def _coherence(rows: Singles, others: Singles) -> Singles:
    """Return Σ_j (row · other_j)² for each row, by the smaller of two products."""
    if len(others) < others.shape[1]:
        return np.square(matmul_single(rows, others.T)).sum(axis=1)
    return np.einsum("ij,ij->i", rows @ (others.T @ others), rows)


class _SwapSearch:
    """A search for subsets of `rows` with a low Z. The first `n_fixed` of a subset never move."""

    def __init__(self, rows: Floats, n_fixed: int, rng: np.random.Generator) -> None:
        self._rows = rows
        self._singles = rows.astype(np.float32)
        self._n_fixed = n_fixed
        self._rng = rng
        self._shortlist = np.arange(0)
        self._shortlist_rounds = 0  # that it has yet to serve

    def improve(self, kept: Ints, goal: float, max_swaps: int) -> tuple[Ints, float, int]:
        """Swap until Z ≤ goal, within `max_swaps`. Return the best subset, its Z and the swaps."""
        rng = self._rng
        n_rows, m = self._rows.shape
        best = kept
        best_z = np.inf
        n_swaps = 0
        visits: Counter[int] = Counter()
        while True:
            z, spectrum, vectors = _spectrum(self._rows[kept], goal)
            if z < best_z:
                best = kept
                best_z = z
            if z <= max(goal, 1e-9) or n_swaps >= max_swaps or len(kept) in (self._n_fixed, n_rows):
                return best, best_z, n_swaps
            report_progress(
                f"exchanging among {len(kept):,} points, for m = {m:,}; Z = {best_z:.3g}"
            )
            margins = np.exp(rng.uniform(*_LOG_MARGINS, size=2)) * min(z, 1)
            barriers = np.array([max(1 - z, 0) - margins[0], 1 + z + margins[1]])
            # In the eigenbasis of G, each barrier's R starts out diagonal.
            diagonals = 1 / (spectrum - barriers[:, None])
            active, pool = self._next_pool(kept, vectors, diagonals)
            chosen, count = _round(pool, len(kept), self._n_fixed, diagonals, max_swaps - n_swaps)
            kept = active[chosen]
            n_swaps += max(count, 1)
            subset = hash(frozenset(kept.tolist()))
            visits[subset] += 1
            if visits[subset] % _CYCLE_VISITS == 0:
                entering = rng.choice(np.delete(active, chosen))
                kept[rng.integers(self._n_fixed, len(kept))] = entering

    def _next_pool(self, kept: Ints, vectors: Floats, diagonals: Floats) -> tuple[Ints, Singles]:
        """Return the numbers of a round's rows, kept ones first, and the rows in G's eigenbasis."""
        k = len(kept)
        if self._shortlist_rounds:
            others = np.setdiff1d(self._shortlist, kept)
        else:
            others = self._rng.permutation(np.delete(np.arange(len(self._rows)), kept))
            others = others[: max(_MAX_PAIRS // k, k)]
        active = np.concatenate([kept, others])
        pool = self._singles[active] @ (vectors / np.sqrt(k)).astype(np.float32)
        if self._shortlist_rounds:
            self._shortlist_rounds -= 1
        elif pool.shape[1] >= _LARGE_DIMENSION:
            shortlisted = _shortlist(pool, k, self._n_fixed, diagonals)
            self._shortlist = active = active[shortlisted]
            self._shortlist_rounds = _SHORTLIST_ROUNDS - 1
            pool = pool[shortlisted]
        return active, pool


def _spectrum(rows: Floats, goal: float) -> tuple[float, Floats, Floats]:
    """Return Z and the eigenpairs of G; in single precision, if G is large and misses the goal."""
    gram = rows.T @ rows / len(rows)
    if len(gram) >= _LARGE_DIMENSION:
        spectrum, vectors, _ = lapack.ssyevd(gram)
        z = float(max(spectrum[-1] - 1, 1 - spectrum[0]))
        if z > max(goal + _SINGLE_ROUNDING, 0.1):
            return z, spectrum.astype(float), vectors
    spectrum, vectors = np.linalg.eigh(gram)
    return float(max(spectrum[-1] - 1, 1 - spectrum[0])), spectrum, vectors


def _shortlist(pool: Singles, k: int, n_fixed: int, diagonals: Floats) -> Ints:
    """Return the first k rows, and the others that would gain most in place of one of them."""
    singles = diagonals.astype(np.float32)
    leverages = singles @ np.square(pool).T
    slots = _movable_rows(leverages[:, :k], n_fixed, pool.shape[1])
    leaving = np.ascontiguousarray(1 - leverages[:, slots])
    gains = _best_gains(_pair_table(pool[slots], pool[k:], singles), leaving, 1 + leverages[:, k:])
    return np.concatenate([np.arange(k), k + np.argsort(-gains)[: _SHORTLIST_RATIO * k]])


def _movable_rows(leverages: Singles, n_fixed: int, m: int) -> Ints:
    """Return the kept rows that may leave. In a large table, those that G would miss least."""
    k = leverages.shape[1]
    fraction = 1 if m < _LARGE_DIMENSION or k < _MIN_OVERSAMPLING * m else _MOVABLE_FRACTION
    count = max(min(int(fraction * k), _MAX_PAIRS // k), 1)
    if count >= k - n_fixed:
        return np.arange(n_fixed, k)
    removal_gains = (1 - leverages[:, n_fixed:]).prod(axis=0)
    return n_fixed + np.argsort(-removal_gains)[:count]


def _pair_table(leaving: Singles, entering: Singles, diagonals: Singles) -> Singles:
    """Return aᵀRb, by barrier, leaving row a, and entering row b."""
    scaled = (leaving * diagonals[:, None]).reshape(2 * len(leaving), -1)
    return matmul_single(scaled, entering.T).reshape(2, len(leaving), -1)


def _round(
    pool: Singles, k: int, n_fixed: int, diagonals: Floats, max_swaps: int
) -> tuple[Ints, int]:
    """Swap between the first k rows and the rest. Return the k rows then kept, and the swaps made.

    Axis 0 of most arrays is the barrier.
    """
    n_rows, m = pool.shape
    # Each R is its diagonal, less leftᵀ right, to which a swap adds two rows.
    left, right = np.empty((2, 2, 2 * _MAX_SWAPS, m))
    singles = diagonals.astype(np.float32)
    leverages = singles @ np.square(pool).T
    kept = np.arange(k)
    movable = _movable_rows(leverages[:, :k], n_fixed, m)
    slots = movable.copy()  # the row that each slot holds
    table = _pair_table(pool[movable], pool, singles)
    # The factors of the last swap's change to the table, which `_best_swap` applies.
    by_slot = np.zeros((2, 2, len(slots)), np.float32)
    by_row = np.zeros((2, 2, n_rows), np.float32)
    tabu_until = np.zeros(n_rows)
    n_forced = max(_FORCED_SWAPS, m // 16)  # a round costs O(m³) to set up
    for step in range(min(_MAX_SWAPS, max_swaps)):
        may_leave = tabu_until[slots] <= step
        may_enter = (tabu_until <= step).astype(np.float32)
        may_enter[kept] = 0
        leaving = np.ascontiguousarray(1 - leverages[:, slots])
        slot, new, gain = _best_swap(
            table, by_slot, by_row, leaving, 1 + leverages, may_leave, may_enter
        )
        if slot < 0 or (step >= n_forced and gain < _MIN_GAIN):
            return kept, step
        pair = pool[[new, slots[slot]]].astype(float)
        rank = 2 * step
        solved = pair * diagonals[:, None] - pair @ left[:, :rank].mT @ right[:, :rank]
        capacitance = np.diag([1.0, -1.0]) + solved @ pair.T  # the 2 × 2 matrix of Woodbury
        ratios = -np.linalg.det(capacitance)
        if ratios.min() <= 0 or abs(ratios.prod() - gain) > 0.05 * gain:
            return kept, step  # the single-precision table has drifted, and needs a new round
        tabu_until[[new, slots[slot]]] = step + _TABU_SWAPS
        slots[slot] = kept[movable[slot]] = new
        inverse = np.linalg.inv(capacitance)
        left[:, rank : rank + 2] = solved
        right[:, rank : rank + 2] = inverse @ solved
        by_row[:, 1] = table[:, slot]
        entering = solved[:, 0].astype(np.float32)
        if m >= _LARGE_DIMENSION:
            by_row[:, 0] = _products(pool, entering)
        else:  # a small pool stays in the cache
            by_row[:, 0] = [matmul_single(pool, vector) for vector in entering]
        table[:, slot] = by_row[:, 0]
        changes = inverse.astype(np.float32) @ by_row
        leverages -= (changes * by_row).sum(axis=1)
        by_slot = np.ascontiguousarray(changes[:, :, slots])
    return kept, min(_MAX_SWAPS, max_swaps)


@kernel()
def _best_swap(
    table: Singles,
    by_slot: Singles,
    by_row: Singles,
    leaving: Singles,
    entering: Singles,
    may_leave: NDArray[np.bool_],
    may_enter: Singles,
) -> tuple[int, int, float]:
    """Subtract by_slotᵀ by_row from the table, and return the slot and row with the largest gain.

    `leaving` holds 1 - aᵀRa for each slot, and `entering` holds 1 + bᵀRb for each row.
    """
    best = zero = np.float32(0)
    best_slot = best_row = -1
    gains = np.empty(len(may_enter), np.float32)
    for slot in range(len(may_leave)):
        for side in range(2):
            line = table[side, slot]
            first = by_row[side, 0]
            second = by_row[side, 1]
            u = by_slot[side, 0, slot]
            v = by_slot[side, 1, slot]
            leave = leaving[side, slot]
            enter = entering[side]
            if side == 0:
                for j in range(len(gains)):
                    line[j] = value = line[j] - u * first[j] - v * second[j]
                    gains[j] = may_enter[j] * max(enter[j] * leave + value * value, zero)
            else:
                for j in range(len(gains)):
                    line[j] = value = line[j] - u * first[j] - v * second[j]
                    gains[j] *= enter[j] * leave + value * value
        is_beaten = False  # a test vectorises, where a running maximum would not
        for j in range(len(gains)):
            is_beaten |= gains[j] > best
        if is_beaten and may_leave[slot]:
            for j in range(len(gains)):
                if gains[j] > best:
                    best = gains[j]
                    best_slot = slot
                    best_row = j
    return best_slot, best_row, float(best)


@kernel(reorder=True)
def _best_gains(table: Singles, leaving: Singles, entering: Singles) -> Singles:
    """Return each entering row's largest gain over the slots. Arguments are as in `_best_swap`."""
    zero = np.float32(0)
    best = np.zeros(table.shape[2], np.float32)
    for slot in range(table.shape[1]):
        lows = table[0, slot]
        highs = table[1, slot]
        for j in range(len(best)):
            low = max(entering[0, j] * leaving[0, slot] + lows[j] * lows[j], zero)
            best[j] = max(best[j], low * (entering[1, j] * leaving[1, slot] + highs[j] * highs[j]))
    return best


@kernel(reorder=True)
def _products(pool: Singles, pair: Singles) -> Singles:
    """Return pair poolᵀ, in one pass over the pool. BLAS takes two, or first copies it."""
    out = np.empty((2, len(pool)), np.float32)
    for i in range(len(pool)):
        first = second = np.float32(0)
        for j in range(pool.shape[1]):
            first += pool[i, j] * pair[0, j]
            second += pool[i, j] * pair[1, j]
        out[0, i] = first
        out[1, i] = second
    return out
