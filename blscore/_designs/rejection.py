"""Exact draws from a density that is a multiple, at most 1, of the optimal measure's."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._arguments import Floats
from .._spaces.basis import Basis

# Both methods accept at least one in 4 m² draws, so this many times m² never all fail by chance.
_MAX_DRAWS_FACTOR = 1000


class Draw(NamedTuple):
    """One point, its optimal weight, and the basis there times the root of that weight."""

    point: Floats
    weight: float
    row: Floats  # of norm √m


def draw_by_rejection(
    basis: Basis,
    chances: Callable[[Floats, Floats], Floats],
    batch_size: int,
    rng: np.random.Generator,
) -> Draw:
    """Draw from the optimal measure, in batches, until a point is accepted.

    `chances` takes the optimal weights and the rows of a batch, and returns each point's
    probability of being accepted. The size of a batch affects the time, not the distribution.
    """
    for _ in range(math.ceil(_MAX_DRAWS_FACTOR * basis.dim**2 / batch_size)):
        points = basis.draw_optimal(batch_size, rng)
        weights, rows = basis.weights_and_rows(points)
        is_accepted = rng.random(batch_size) < chances(weights, rows)
        if is_accepted.any():
            first = is_accepted.argmax()
            return Draw(points[first].copy(), weights[first], rows[first].copy())
    raise RuntimeError(
        "no point was accepted, so the basis is not orthonormal for the inputs; check that its "
        "functions give the same values in every call"
    )
