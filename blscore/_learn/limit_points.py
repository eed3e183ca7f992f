"""The choice of runs that sharpen the chance of breaking some limits.

AK-MCS (Echard, Gayton and Lemaire 2011) runs the one point whose side of the limit is least sure.
Here each point is the one that most lowers the error over all unsure points, weighted by their
probability, and the points of a batch allow for each other.

A fit can be sure, and wrong, about a region where no run has been. So some runs go as far out as
the likeliest breaks are, in whichever directions are furthest from all runs.
"""

import math

import numpy as np
from scipy import spatial, special

from .._arguments import Floats, Ints
from .._surrogate.exceedance import WIDE, DoubtfulPoints, LimitState, SampleSizes
from .._surrogate.kernels import UnitCubeMap
from .._surrogate.rare_events import points_at
from .runs import Runs

# These were set on the tuning problems of benchmarks/reliability.py.
_EXPLORING_SHARE = 0.25  # of the runs
_EXTRA_DISTANCE = 0.5  # in normal scores, beyond the plane that would have the estimated chance
_SIZES = SampleSizes(n_walking=800, n_sampled=2**12, n_doubtful=600)
_N_DIRECTIONS = 500
_MOST_DISTANCE = 5.5  # for a chance of 2e-8; inputs further out may well be absurd
_MOST_PENDING = 200


def limit_points(
    state: LimitState, runs: Runs, pending: Floats, count: int, rng: np.random.Generator
) -> Floats:
    """Return up to `count` new points. There are fewer if the surrogate is sure enough."""
    if not state.can_break:
        return pending[:0]
    sample = state.sample(runs.inputs, _SIZES, rng)
    is_promising = runs.failure_map().is_promising(sample.points, is_wary=True)
    sample = sample._replace(weights=sample.weights * is_promising)
    margins = state.margins(sample.points)
    n_before = len(runs) + len(pending)
    n_exploring = int(_EXPLORING_SHARE * (n_before + count)) - int(_EXPLORING_SHARE * n_before)
    chance = float(sample.weights @ margins.chances(0))
    exploring = _exploring_points(runs, pending, chance, n_exploring, rng)

    busy = np.vstack([pending, exploring])
    doubtful = DoubtfulPoints.of(sample, margins, max(_SIZES.n_doubtful, 3 * count))
    sharpening = _sharpening_points(state, doubtful, busy[-_MOST_PENDING:], count - len(exploring))
    return runs.unseen(np.vstack([sharpening, exploring]), pending)


def _exploring_points(
    runs: Runs, pending: Floats, chance: float, count: int, rng: np.random.Generator
) -> Floats:
    """Return points far from all runs, of those at which a break would add about this chance."""
    inputs = runs.inputs
    distance = min(_EXTRA_DISTANCE - special.ndtri(min(chance, 0.1)), _MOST_DISTANCE)
    scores = rng.standard_normal((max(_N_DIRECTIONS, 2 * count), len(inputs)))
    # In many inputs, a typical point is further out than that.
    radius = max(distance, math.sqrt(len(inputs)))
    pool, is_inside = points_at(inputs, radius * scores / np.linalg.norm(scores, axis=1)[:, None])
    pool = runs.unseen(pool[is_inside > 0], pending)
    pool = pool[runs.failure_map().is_promising(pool, is_wary=True)]
    cube = UnitCubeMap.of(inputs)
    taken = cube.place(np.vstack([runs.points, pending]))
    return pool[farthest_rows(cube.place(pool), taken, count)]


def farthest_rows(pool: Floats, taken: Floats, count: int) -> Ints:
    """Choose rows of a pool one after another, each the furthest from all that are taken."""
    distances = spatial.KDTree(taken).query(pool)[0]
    rows = []
    for _ in range(min(count, len(pool))):
        rows.append(int(distances.argmax()))
        distances = np.minimum(distances, np.linalg.norm(pool - pool[rows[-1]], axis=1))
    return np.array(rows, dtype=np.int64)


def _sharpening_points(
    state: LimitState, doubtful: DoubtfulPoints, busy: Floats, count: int
) -> Floats:
    """Choose among the doubtful points, given that the `busy` ones will have been run."""
    n = len(doubtful.points)
    if not n or not count:
        return busy[:0]
    points = np.vstack([doubtful.points, busy])
    distances, errors, noises, _, outputs = state.margins(points)
    errors = errors[:, 0] + 1e-300
    covariance = state.correlations(points, outputs)  # in units of each point's present error
    noise = np.square(np.minimum(noises[:, 0] / errors, 1e6)) + 1e-8
    blur = np.hypot(WIDE * errors, noises[:, 0])[:n]
    wrong_side = special.ndtr(-np.abs(distances[:n, 0]) / blur)
    stakes = doubtful.weights * wrong_side * errors[:n] / blur

    def assume_run(row: int) -> None:
        column = covariance[row] / math.sqrt(max(covariance[row, row], 0) + noise[row])
        covariance[:] -= np.outer(column, column)

    for row in range(n, len(points)):
        assume_run(row)
    rows: list[int] = []
    for _ in range(min(count, n)):
        variances = np.maximum(covariance.diagonal()[:n], 1e-8)
        gains = (stakes / np.sqrt(variances)) @ np.square(covariance[:n, :n])
        gains /= variances + noise[:n]
        gains[rows] = 0
        if not gains.max() > 0:
            break
        rows.append(int(gains.argmax()))
        assume_run(rows[-1])
    return doubtful.points[rows]
