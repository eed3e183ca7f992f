"""The few points that make a larger space stable, given those that are already evaluated."""

import numpy as np

from .._arguments import Floats, Ints
from .._designs import thin
from .._fits import mixture_weights, z_of_rows
from .._spaces import Basis
from ._failures import FailureMap

_EFFORT = 150  # each step's points are used again by the next, so the last few matter little
_POOL = 12  # candidates for each function; fewer in a large space, where they are slow to search
_LEAST_EIGENVALUE = 0.2  # of a pool's G, for which a subset with Z ≤ 0.9 is still easy to find


class Pool:
    """Optimal draws for a basis, less those where the function is likely to fail."""

    def __init__(
        self, basis: Basis, n_kept: int, failures: FailureMap, rng: np.random.Generator
    ) -> None:
        size = max(min(_POOL * basis.dim, 2000 + 3 * basis.dim), min(2 * n_kept, 4000), 400)
        drawn = basis.draw_optimal(size, rng)
        self.points = drawn[failures.is_promising(drawn)]
        self.basis, self._drawn, self._rng = basis, size, rng

    def supported(self, first: int) -> Ints:
        """The functions before `first`, and the later ones that failures leave stable."""
        m = self.basis.dim
        if len(self.points) == self._drawn or not len(self.points):
            return np.arange(m)
        rows = self.basis.rows(self.points)
        # Eliminating in order shows whether each function keeps G above the least eigenvalue.
        gap = rows.T @ rows / len(rows) - _LEAST_EIGENVALUE * np.eye(m)
        chosen = []
        for j in range(m):
            if gap[j, j] > 1e-9:
                gap[j + 1 :, j + 1 :] -= np.outer(gap[j + 1 :, j], gap[j, j + 1 :]) / gap[j, j]
            if gap[j, j] > 1e-9 or j < first:
                chosen.append(j)
        return np.array(chosen)

    def completing(self, kept: Floats, least: int, share: float, delta: float) -> Floats | None:
        """At least `least` points that bring `kept` to Z ≤ delta; None if there are none.

        `share` says which weights: see `mixture_weights`.
        """
        floor = max(len(kept) + least, self.basis.dim)
        points = np.concatenate([kept, self.points])
        is_tight = floor < 1.4 * self.basis.dim
        if len(points) <= floor:
            return None
        rows = weighted_rows(self.basis, points, share)[0]
        if z_of_rows(rows[:floor]) > delta or floor < 3 * self.basis.dim:
            effort = _EFFORT if is_tight else _EFFORT // 10
            chosen = thin(rows, "exchange", floor, delta, effort, self._rng, len(kept))
        else:
            chosen = np.arange(floor)
        return points[chosen[len(kept) :]] if z_of_rows(rows[chosen]) <= delta else None


def weighted_rows(basis: Basis, points: Floats, share: float) -> tuple[Floats, Floats]:
    """The basis times the roots of the weights, and the weights."""
    weights = mixture_weights(basis.weights(points), share)
    return basis.values(points) * np.sqrt(weights)[:, None], weights
