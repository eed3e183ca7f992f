"""How many functions of a growing list are worth fitting."""

import bisect

import numpy as np
from scipy import linalg, special

from .._arguments import Floats
from .._fits import z_of_rows

_LEVEL = 1e-3  # at which later functions must explain more than noise would
_SPARE_RUNS = 8
_MOST_KEPT = 0.7  # of the functions; dropping fewer gains little, and the test is weak there


def useful_size(rows: Floats, targets: Floats, n_distinct: int) -> tuple[int, Floats]:
    """The shortest start of the columns that no longer one improves on, by F tests.

    Also the mean squared residual of that fit for each output, or 0 if no run is spare.
    """
    m = rows.shape[1]
    q = linalg.qr(rows, mode="economic")[0]
    gains = q.T @ targets
    last = np.square(targets - q @ gains).sum(axis=0) + 1e-28 * np.square(targets).sum(axis=0)
    # Row k: the squared residual with k functions.
    left = last + 1e-300 + np.pad(np.square(gains)[::-1].cumsum(axis=0)[::-1], [(0, 1), (0, 0)])
    size = m
    for k in range(1, min(int(_MOST_KEPT * m), n_distinct - _SPARE_RUNS) + 1):
        if not _improves(left, k, n_distinct):
            size = k
            break
    spare = n_distinct - size
    return size, left[size] / spare if spare > 0 else 0 * last


def stable_size(rows: Floats, delta: float) -> int:
    """The longest start of the columns that has Z ≤ delta. A shorter start never has more."""
    m = rows.shape[1]
    if z_of_rows(rows) <= delta:
        return m
    return bisect.bisect(range(1, m), delta, key=lambda size: z_of_rows(rows[:, :size]))


def _improves(left: Floats, k: int, n: int) -> bool:
    longer = np.arange(k + 1, min(len(left), n))
    added, spare = (longer - k)[:, None], (n - longer)[:, None]
    ratios = (left[k] - left[longer]) / added / (left[longer] / spare)
    return bool((special.fdtrc(added, spare, ratios) < _LEVEL / left.shape[1]).any())
