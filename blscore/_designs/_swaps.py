"""Lowering Z at a fixed size, by swapping one kept point for one of the pool.

A swap is chosen to maximise det(G - low I) det(high I - G), with barriers just outside the
spectrum. With R = (G - barrier I)⁻¹, taking out a and putting in b multiplies a determinant by
(1 + bᵀRb)(1 - aᵀRa) + (aᵀRb)², so one pass over a table of aᵀRb scores every pair.

Each round draws the two barriers' distances anew, over two orders of magnitude. Near barriers
press on the extreme eigenvalues, far ones rearrange the rest, and a dead end for one choice is
seldom a dead end for the next.
"""

import math
from collections import Counter

import numpy as np
from numpy.typing import NDArray

from .._arguments import Floats, Ints
from .._jit import kernel
from ._progress import report

Singles = NDArray[np.float32]

_LOG_MARGINS = math.log(0.001), math.log(0.15)
_FORCED, _MOST = 10, 100  # swaps in a round: even if they lose, and even if they still gain
_WORTHWHILE = 1.2
_TABU = 3  # swaps for which a point that moved stays put
_TRAPPED = 3  # visits to one subset, after which a random swap breaks the cycle
_MAX_PAIRS = 4_000_000  # beyond this, each round sees a random part of the pool
_LARGE = 160  # the m from which the table holds only a shortlist
_SHORTLIST, _LIFE = 3, 8  # its rows for each one that is kept, and the rounds that it serves


def improve(
    rows: Floats, kept: Ints, fixed: int, goal: float, steps: int, rng: np.random.Generator
) -> tuple[Ints, float, int]:
    """Swap until Z ≤ goal or the steps are spent. Returns the best subset, its Z, and the steps.

    The first `fixed` entries of `kept` never move.
    """
    best, best_z, used = kept, np.inf, 0
    visits: Counter[int] = Counter()
    is_large, singles = rows.shape[1] >= _LARGE, rows.astype(np.float32)
    shortlist, rounds = kept, 0
    while True:
        chosen = rows[kept]
        spectrum, vectors = np.linalg.eigh(chosen.T @ chosen / len(kept))
        z = float(max(spectrum[-1] - 1, 1 - spectrum[0]))
        if z < best_z:
            best, best_z = kept, z
        if z <= max(goal, 1e-9) or used >= steps or len(kept) in (fixed, len(rows)):
            return best, best_z, used
        report(
            f"exchanging among {len(kept):,} points, for m = {rows.shape[1]:,}; Z = {best_z:.3g}"
        )
        margins = np.exp(rng.uniform(*_LOG_MARGINS, size=2)) * min(z, 1)
        barriers = np.array([max(1 - z, 0) - margins[0], 1 + z + margins[1]])
        diagonals, is_whole = (
            1 / (spectrum - barriers[:, None]),
            not is_large or rounds % _LIFE == 0,
        )
        if is_whole:
            others = rng.permutation(np.delete(np.arange(len(rows)), kept))
            others = others[: max(_MAX_PAIRS // len(kept), len(kept))]
        else:
            others = np.setdiff1d(shortlist, kept)
        active, rounds = np.concatenate([kept, others]), rounds + 1
        # In the eigenbasis of G, both inverses start out diagonal.
        pool = singles[active] @ (vectors / np.sqrt(len(kept))).astype(np.float32)
        if is_large and is_whole:
            let_in = _shortlist(pool, len(kept), diagonals)
            shortlist = active = active[let_in]
            pool = pool[let_in]
        slots, made = _round(pool, len(kept), fixed, diagonals, steps - used)
        kept, used = active[slots], used + max(made, 1)
        state = hash(frozenset(kept.tolist()))
        visits[state] += 1
        if visits[state] % _TRAPPED == 0:
            kept[rng.integers(fixed, len(kept))] = rng.choice(np.delete(active, slots))


def _shortlist(pool: Singles, k: int, diagonals: Floats) -> Ints:
    """The first k rows, and the others that would gain most in place of one of them."""
    singles = diagonals.astype(np.float32)
    leverages = singles @ np.square(pool).T
    cross = ((pool[:k] * singles[:, None]).reshape(2 * k, -1) @ pool[k:].T).reshape(2, k, -1)
    gains = _best_gains(cross, 1 - leverages[:, :k], 1 + leverages[:, k:])
    return np.concatenate([np.arange(k), k + np.argsort(-gains)[: _SHORTLIST * k]])


@kernel(reorder=True)
def _best_gains(cross: Singles, staying: Singles, entering: Singles) -> Singles:
    zero, best = np.float32(0), np.zeros(cross.shape[2], np.float32)
    for slot in range(cross.shape[1]):
        lows, highs = cross[0, slot], cross[1, slot]
        for j in range(len(best)):
            low = max(entering[0, j] * staying[0, slot] + lows[j] * lows[j], zero)
            best[j] = max(best[j], low * (entering[1, j] * staying[1, slot] + highs[j] * highs[j]))
    return best


def _round(pool: Singles, k: int, fixed: int, diagonals: Floats, steps: int) -> tuple[Ints, int]:
    """Swaps between the first k rows and the rest. Axis 0 of most arrays is the barrier."""
    inverses = diagonals[:, :, None] * np.eye(pool.shape[1])
    singles = diagonals.astype(np.float32)
    leverages = singles @ np.square(pool).T
    cross = ((pool[:k] * singles[:, None]).reshape(2 * k, -1) @ pool.T).reshape(2, k, -1)
    slots, thaws = np.arange(k), np.zeros(len(pool))
    thaws[:fixed] = np.inf
    by_slot, by_row = np.zeros((2, 2, k), np.float32), np.zeros((2, 2, len(pool)), np.float32)
    forced = max(_FORCED, pool.shape[1] // 16)  # a round costs O(m³) to set up
    for step in range(min(_MOST, steps)):
        may_enter = (thaws <= step).astype(np.float32)
        may_enter[slots] = 0
        staying = np.ascontiguousarray(1 - leverages[:, slots])
        slot, new, gain = best_swap(
            cross, by_slot, by_row, staying, 1 + leverages, thaws[slots] <= step, may_enter
        )
        if slot < 0 or (step >= forced and gain < _WORTHWHILE):
            return slots, step
        pair = pool[[new, slots[slot]]].astype(float)
        solved = pair @ inverses
        cores = np.diag([1.0, -1.0]) + solved @ pair.T
        ratios = -np.linalg.det(cores)
        if ratios.min() <= 0 or abs(ratios.prod() - gain) > 0.05 * gain:
            return slots, step  # the single-precision table has drifted, and needs a new round
        thaws[[new, slots[slot]]], slots[slot] = step + _TABU, new
        # Woodbury's formula; the kernel applies it to `cross` on its next pass.
        cores = np.linalg.inv(cores)
        inverses -= solved.transpose(0, 2, 1) @ (cores @ solved)
        by_row[:, 1] = cross[:, slot]
        by_row[:, 0] = cross[:, slot] = [pool @ each for each in solved[:, 0].astype(np.float32)]
        changes = cores.astype(np.float32) @ by_row
        leverages -= (changes * by_row).sum(axis=1)
        by_slot = np.ascontiguousarray(changes[:, :, slots])
    return slots, min(_MOST, steps)


@kernel()
def best_swap(
    cross: Singles,
    by_slot: Singles,
    by_row: Singles,
    staying: Singles,
    entering: Singles,
    may_leave: NDArray[np.bool_],
    may_enter: Singles,
) -> tuple[int, int, float]:
    """Subtract by_slotᵀ by_row from `cross`, and find the pair with the largest gain."""
    zero = np.float32(0)
    best, best_slot, best_row = zero, -1, -1
    gains = np.empty(len(may_enter), np.float32)
    for slot in range(len(may_leave)):
        for side in range(2):
            table, first, second = cross[side, slot], by_row[side, 0], by_row[side, 1]
            u, v, stay = by_slot[side, 0, slot], by_slot[side, 1, slot], staying[side, slot]
            enter = entering[side]
            if side == 0:
                for j in range(len(gains)):
                    table[j] = value = table[j] - u * first[j] - v * second[j]
                    gains[j] = may_enter[j] * max(enter[j] * stay + value * value, zero)
            else:
                for j in range(len(gains)):
                    table[j] = value = table[j] - u * first[j] - v * second[j]
                    gains[j] *= enter[j] * stay + value * value
        beaten = False  # a test vectorises, where a running maximum would not
        for j in range(len(gains)):
            beaten |= gains[j] > best
        if beaten and may_leave[slot]:
            for j in range(len(gains)):
                if gains[j] > best:
                    best, best_slot, best_row = gains[j], slot, j
    return best_slot, best_row, float(best)
