"""The points that lower the expected error most, one after another (Cohn 1996)."""

import math

import numpy as np

from .._arguments import Floats, Ints
from ._member import Covariances, Member


class Gains:
    """For each candidate, how much a run there would lower one model's expected squared error."""

    def __init__(self, given: Covariances, most: int) -> None:
        self._with_candidate, self._covariances = given.with_candidate, given.with_targets
        self._variances = given.variances + given.noise
        self._squares = np.einsum("ij,ij->i", self._covariances, self._covariances)
        self._floor = 1e-10 * self._variances
        self._by_point, self._by_function = (
            np.empty((most, length)) for length in self._covariances.shape
        )
        self._taken = 0

    @property
    def values(self) -> Floats:
        return np.maximum(self._squares, 0) / np.maximum(self._variances, self._floor)

    def take(self, row: int) -> None:
        """Condition on a run at this candidate: an update of rank one, kept in factors."""
        by_point, by_function = self._by_point[: self._taken], self._by_function[: self._taken]
        root = math.sqrt(max(self._variances[row], self._floor[row]))
        shared = (self._with_candidate(row) - by_point[:, row] @ by_point) / root
        gained = (self._covariances[row] - by_point[:, row] @ by_function) / root
        overlap = self._covariances @ gained - (by_function @ gained) @ by_point
        self._squares -= shared * (2 * overlap - shared * (gained @ gained))
        self._variances -= shared**2
        self._by_point[self._taken], self._by_function[self._taken] = shared, gained
        self._taken += 1


def best_rows(
    models: list[tuple[float, Member]], candidates: Floats, n_pending: int, count: int
) -> Ints:
    """Of `candidates`, whose first `n_pending` are being run already. Each model has a weight."""
    most = n_pending + count
    gains = [(weight, Gains(each.covariances(candidates), most)) for weight, each in models]
    chosen: list[int] = []
    for row in range(most):
        if row >= n_pending:
            total = np.sum([weight * each.values for weight, each in gains], axis=0)
            total[chosen] = -1
            row = int(total.argmax())
        chosen.append(row)
        for _, each in gains:
            each.take(row)
    return np.array(chosen[n_pending:], dtype=np.int64)
