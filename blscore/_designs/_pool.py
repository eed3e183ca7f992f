"""Which pairs of points an exchange looks at. In a large space, a table of all is too slow."""

import numpy as np

from .._arguments import Floats, Ints
from .._jit import kernel
from .._singles import Singles, product

_MAX_PAIRS = 4_000_000  # beyond this, each round sees a random part of the pool
LARGE = 160  # the m from which the table holds only a shortlist
_SHORTLIST, _LIFE = 3, 12  # its rows for each one that is kept, and the rounds that it serves
_MOVABLE = 0.4  # the share of the kept rows that may then leave in one round
_SPARE = 1.3  # kept rows for each function, below which leverage does not tell which should leave


class Pool:
    """It gives each round its rows: the kept ones, then those that may enter."""

    def __init__(self, rows: Floats, rng: np.random.Generator) -> None:
        self.rows, self.rng = rows, rng
        self._singles, self._is_large = rows.astype(np.float32), rows.shape[1] >= LARGE
        self._shortlist, self._rounds_left = np.arange(0), 0

    def next_pool(
        self, kept: Ints, fixed: int, vectors: Floats, diagonals: Floats
    ) -> tuple[Ints, Singles]:
        """Their numbers, and their coordinates in the basis `vectors`."""
        k = len(kept)
        if self._rounds_left:
            others = np.setdiff1d(self._shortlist, kept)
        else:
            others = self.rng.permutation(np.delete(np.arange(len(self._singles)), kept))
            others = others[: max(_MAX_PAIRS // k, k)]
        active = np.concatenate([kept, others])
        pool = self._singles[active] @ (vectors / np.sqrt(k)).astype(np.float32)
        if self._rounds_left:
            self._rounds_left -= 1
        elif self._is_large:
            let_in = _shortlist(pool, k, fixed, diagonals)
            active, pool = active[let_in], pool[let_in]
            self._shortlist, self._rounds_left = active, _LIFE - 1
        return active, pool


def movable_rows(leverages: Singles, fixed: int, m: int) -> Ints:
    """The kept rows that get a line in the table: in a large one, those that G would miss least."""
    k = leverages.shape[1]
    share = 1 if m < LARGE or k < _SPARE * m else _MOVABLE
    count = max(min(int(share * k), _MAX_PAIRS // k), 1)
    if count >= k - fixed:
        return np.arange(fixed, k)
    spared = (1 - leverages[:, fixed:]).prod(axis=0)
    return fixed + np.argsort(-spared)[:count]


def _shortlist(pool: Singles, k: int, fixed: int, diagonals: Floats) -> Ints:
    """The first k rows, and the others that would gain most in place of one of them."""
    singles = diagonals.astype(np.float32)
    leverages = singles @ np.square(pool).T
    slots = movable_rows(leverages[:, :k], fixed, pool.shape[1])
    staying = np.ascontiguousarray(1 - leverages[:, slots])
    gains = _best_gains(pair_table(pool[slots], pool[k:], singles), staying, 1 + leverages[:, k:])
    return np.concatenate([np.arange(k), k + np.argsort(-gains)[: int(_SHORTLIST * k)]])


def pair_table(leaving: Singles, entering: Singles, diagonals: Singles) -> Singles:
    """aᵀRb, for each barrier."""
    scaled = (leaving * diagonals[:, None]).reshape(2 * len(leaving), -1)
    return product(scaled, entering.T).reshape(2, len(leaving), -1)


@kernel(reorder=True)
def _best_gains(cross: Singles, staying: Singles, entering: Singles) -> Singles:
    zero, best = np.float32(0), np.zeros(cross.shape[2], np.float32)
    for slot in range(cross.shape[1]):
        lows, highs = cross[0, slot], cross[1, slot]
        for j in range(len(best)):
            low = max(entering[0, j] * staying[0, slot] + lows[j] * lows[j], zero)
            best[j] = max(best[j], low * (entering[1, j] * staying[1, slot] + highs[j] * highs[j]))
    return best
