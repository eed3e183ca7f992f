"""A design method for fewest-points.toml, and an example of adding one."""

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

import blscore


def pivoted_qr(space: blscore.Space, *, rng: np.random.Generator) -> NDArray[np.float64]:
    """The m points of a c-BLS sample that a column-pivoted QR factorisation takes first."""
    points = blscore.build_design(space, "c-bls", rng=rng).points
    rows = space(points) * np.sqrt(space.weight(points))[:, None]
    pivots = linalg.qr(rows.T, mode="r", pivoting=True)[1]
    return points[pivots[: space.dim]]
