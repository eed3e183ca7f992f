"""Spaces spanned by combinations of another space's basis."""

import math

import numpy as np
from numpy.typing import ArrayLike

from . import _checks
from ._checks import Floats, Ints
from ._space import Space, checked_space


class Subspace(Space):
    """The span of m combinations of the basis of `parent`.

    Column j of the (parent.dim, m) array `combinations` holds the coefficients of function j.
    The columns are orthonormalised in order, so orthonormal ones stay as they are.

    Sampling is exact, by rejection from the parent's optimal measure. A point takes
    parent.dim / m draws on average.

    >>> from scipy import stats
    >>> from blscore import PolynomialSpace
    >>> Subspace(PolynomialSpace(stats.norm(), 2), [[1, 0], [0, 1], [0, 1]])
    <Subspace: 2 functions in <PolynomialSpace: 3 functions of x1>>
    """

    def __init__(self, parent: Space, combinations: ArrayLike) -> None:
        self._parent = checked_space(parent, "parent")
        matrix = _checks.finite_array("combinations", combinations)
        if matrix.ndim != 2 or len(matrix) != parent.dim or not 1 <= matrix.shape[1] <= parent.dim:
            raise ValueError(
                f"combinations must have shape ({parent.dim}, m), with m from 1 to {parent.dim}, "
                f"got {matrix.shape}"
            )
        self._combinations = _checks.read_only(_checks.independent_qr("combinations", matrix)[0])
        self._inputs = parent._inputs

    def __repr__(self) -> str:
        return f"<Subspace: {self.dim} functions in {self._parent!r}>"

    @property
    def dim(self) -> int:
        return self._combinations.shape[1]

    @property
    def _degrees(self) -> list[int]:
        return self._parent._degrees

    @property
    def _means(self) -> Floats:
        return self._parent._means @ self._combinations

    def _basis(self, points: Floats) -> Floats:
        return self._parent._basis(points) @ self._combinations

    def _gradient(self, points: Floats, coefficients: Floats) -> Floats:
        return self._parent._gradient(points, self._combinations @ coefficients)

    def _as_products(self, coefficients: Floats) -> tuple[Ints, Floats]:
        return self._parent._as_products(self._combinations @ coefficients)

    def _draw_optimal(self, n: int, rng: np.random.Generator) -> Floats:
        parent, accepted = self._parent, [np.empty((0, self.n_inputs))]
        while (missing := n - sum(map(len, accepted))) > 0:
            count = math.ceil((missing + 2 * math.sqrt(missing)) * parent.dim / self.dim)
            points = parent._draw_optimal(min(count, max(64, 2**20 // parent.dim)), rng)
            # A projection is never longer than the vector, so this is a probability.
            chance = np.square(parent._rows(points) @ self._combinations).sum(axis=1) / parent.dim
            accepted.append(points[rng.random(len(points)) < chance])
        return np.concatenate(accepted)[:n]
