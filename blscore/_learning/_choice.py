"""The points that lower the expected error most, one after another."""

import math

import numpy as np

from .._arguments import Floats, Ints
from ._decay import Decay


class Gains:
    """For each candidate, how much a run there would lower one model's expected squared error."""

    def __init__(self, decay: Decay, candidates: Floats, most: int) -> None:
        posterior = decay.posterior
        self._factor = np.hstack(posterior.unexplained(decay.basis.values(candidates)))
        self._covariances = (
            self._factor[:, : decay.basis.dim] * posterior.sizes
        )  # with coefficients
        self._variances = np.einsum("ij,ij->i", self._factor, self._factor) + posterior.noise
        self._squares = np.einsum("ij,ij->i", self._covariances, self._covariances)
        self._floor, self._noise = 1e-10 * self._variances, posterior.noise
        self._by_point, self._by_function = (
            np.empty((most, len(candidates))),
            np.empty((most, decay.basis.dim)),
        )
        self._taken = 0

    @property
    def values(self) -> Floats:
        return np.maximum(self._squares, 0) / np.maximum(self._variances, self._floor)

    def take(self, row: int) -> None:
        """Condition on a run at this candidate: an update of rank one, kept in factors."""
        by_point, by_function = self._by_point[: self._taken], self._by_function[: self._taken]
        root = math.sqrt(max(self._variances[row], self._floor[row]))
        shared = (self._factor @ self._factor[row] - by_point[:, row] @ by_point) / root
        gained = (self._covariances[row] - by_point[:, row] @ by_function) / root
        overlap = self._covariances @ gained - (by_function @ gained) @ by_point
        self._squares -= shared * (2 * overlap - shared * (gained @ gained))
        self._variances -= shared**2
        self._by_point[self._taken], self._by_function[self._taken] = shared, gained
        self._taken += 1


def best_rows(
    models: list[tuple[float, Decay]], candidates: Floats, n_pending: int, count: int
) -> Ints:
    """Of `candidates`, whose first `n_pending` are being run already. Each model has a weight."""
    gains = [(weight, Gains(decay, candidates, n_pending + count)) for weight, decay in models]
    chosen: list[int] = []
    for row in range(n_pending + count):
        if row >= n_pending:
            total = np.sum([weight * each.values for weight, each in gains], axis=0)
            total[chosen] = -1
            row = int(total.argmax())
        chosen.append(row)
        for _, each in gains:
            each.take(row)
    return np.array(chosen[n_pending:], dtype=np.int64)
