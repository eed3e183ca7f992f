"""A fitted function."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from . import _checks
from ._checks import Floats
from ._space import Space


@dataclass(frozen=True, eq=False)
class Surrogate:
    """A fitted function. Call it on (n, d) points to get (n,) or (n, k) values.

    Attributes
    ----------
    space
        The space that it belongs to.
    coefficients
        Its (m,) or (m, k) coordinates in the orthonormal basis.
    z
        ‖G - I‖₂ for the points and weights of the fit.
    """

    space: Space
    coefficients: Floats = field(repr=False)
    z: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "coefficients", _checks.read_only(self.coefficients))

    def __call__(self, x: ArrayLike) -> Floats:
        points = _checks.points(x, self.space.n_inputs, "x")
        values = np.empty((len(points), *self.coefficients.shape[1:]))
        for block, basis in self.space._blocks(points):
            np.matmul(basis, self.coefficients, out=values[block])
        return values
