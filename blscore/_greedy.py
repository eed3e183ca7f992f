"""Greedy removal of points, one at a time.

Removing a point changes G by a matrix of rank one. In the eigenbasis of G, whether the new
spectrum lies within 1 ± z is the sign of a secular function, which costs O(m).
"""

from collections.abc import Iterator

import numpy as np

from ._checks import Floats, Ints
from ._jit import kernel

_REFRESH = 256  # steps between recomputations of G, so that rounding does not pile up


def removals(rows: Floats, *, exact: bool) -> Iterator[tuple[int, float]]:
    """Yield the row to remove next, and Z without it, until one row is left.

    The exact greedy tries every row. The fast one tries two: the row most aligned with the top
    eigenvector of G, and the row least aligned with the bottom one.
    """
    live, labels = np.array(rows, order="C"), np.arange(len(rows))
    for n in range(len(rows), 1, -1):
        live = live[:n]
        if (len(rows) - n) % _REFRESH == 0:
            total = live.T @ live
        spectrum, vectors = np.linalg.eigh(total)
        if exact:
            row, z = best_removal(spectrum, live @ vectors, n - 1)
        else:
            tried = _two_candidates(live, vectors)
            choice, z = best_removal(spectrum, live[tried] @ vectors, n - 1)
            row = tried[choice]
        yield int(labels[row]), z
        total -= np.outer(live[row], live[row])
        live[row], labels[row] = live[-1], labels[n - 1]


def _two_candidates(rows: Floats, vectors: Floats) -> Ints:
    low, high = np.abs(vectors.T[[0, -1]] @ rows.T)
    return np.array([high.argmax(), low.argmin()])


@kernel()
def best_removal(spectrum: Floats, coordinates: Floats, n_left: int) -> tuple[int, float]:
    """The row c that minimises ‖(diag(spectrum) - c cᵀ) / n_left - I‖₂, and that minimum."""
    best, best_z = 0, 2 + spectrum[-1] / n_left
    for row in range(len(coordinates)):
        if _is_within(spectrum, coordinates, row, n_left, best_z):
            best, below = row, 0.0
            while best_z - below > 1e-15 * max(best_z, 1.0):
                middle = (below + best_z) / 2
                if _is_within(spectrum, coordinates, row, n_left, middle):
                    best_z = middle
                else:
                    below = middle
    return best, best_z


@kernel(reorder=True)
def _is_within(spectrum: Floats, coordinates: Floats, row: int, n_left: int, z: float) -> bool:
    low, high, m = n_left * (1 - z), n_left * (1 + z), len(spectrum)
    # Eigenvalues only fall, and the top one no further than the second.
    if spectrum[0] <= low or (m > 1 and spectrum[m - 2] >= high):
        return False
    if spectrum[m - 1] > high:
        pull = 0.0
        for j in range(m):
            pull += coordinates[row, j] ** 2 / (spectrum[j] - high)
        if pull <= 1:
            return False
    pull = 0.0
    for j in range(m):
        pull += coordinates[row, j] ** 2 / (spectrum[j] - low)
    return pull < 1
