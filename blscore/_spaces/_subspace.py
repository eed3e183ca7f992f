"""Spaces spanned by combinations of another space's basis."""

import functools
import math

import numpy as np
from numpy.typing import ArrayLike

from .. import _arguments
from .._arguments import Floats, Ints
from ._basis import Basis
from ._space import Space, basis_of


class Subspace(Space):
    """The span of m combinations of the basis of `parent`.

    Sampling is exact, by rejection from the parent's optimal measure. A point takes
    parent.dim / m draws on average.

    Parameters
    ----------
    parent
        Any space.
    combinations
        A (parent.dim, m) array, whose column j holds the coefficients of function j. The
        columns are orthonormalised in order, so orthonormal ones stay as they are.

    Examples
    --------
    >>> import blscore as bls
    >>> space = bls.PolynomialSpace({"low": -1, "high": 1}, 2)
    >>> bls.Subspace(space, [[1, 0], [0, 1], [0, 1]])
    <Subspace: 2 functions in <PolynomialSpace: 3 functions of x1>>
    """

    def __init__(self, parent: Space, combinations: ArrayLike) -> None:
        parent_basis = basis_of(parent, "parent")
        matrix = _arguments.finite_array("combinations", combinations)
        if matrix.ndim != 2 or len(matrix) != parent.dim or not 1 <= matrix.shape[1] <= parent.dim:
            raise ValueError(
                f"combinations must have shape ({parent.dim}, m), with m from 1 to {parent.dim}, "
                f"got {matrix.shape}"
            )
        orthonormal, _ = _arguments.independent_qr("combinations", matrix)
        super().__init__(CombinedBasis(parent_basis, orthonormal))
        self._parent = parent

    def __repr__(self) -> str:
        return f"<Subspace: {self.dim} functions in {self._parent!r}>"


class CombinedBasis(Basis):
    """Function j has column j of the orthonormal `combinations` as coefficients in `parent`."""

    def __init__(self, parent: Basis, combinations: Floats) -> None:
        self.parent, self.inputs = parent, parent.inputs
        self.combinations = _arguments.read_only(combinations)

    @property
    def dim(self) -> int:
        return self.combinations.shape[1]

    @property
    def degrees(self) -> list[int]:
        return self.parent.degrees

    @property
    def means(self) -> Floats:
        return self.parent.means @ self.combinations

    @functools.cached_property
    def sampled_degrees(self) -> list[int]:
        return self.parent.sampled_degrees

    def values(self, points: Floats) -> Floats:
        return self.parent.values(points) @ self.combinations

    def gradient(self, points: Floats, coefficients: Floats) -> Floats:
        return self.parent.gradient(points, self.combinations @ coefficients)

    def as_products(self, coefficients: Floats) -> tuple[Ints, Floats] | None:
        return self.parent.as_products(self.combinations @ coefficients)

    def draw_optimal(self, n: int, rng: np.random.Generator) -> Floats:
        parent, missing = self.parent, n
        accepted = [np.empty((0, len(self.inputs)))]
        while missing > 0:
            count = math.ceil((missing + 2 * math.sqrt(missing)) * parent.dim / self.dim)
            points = parent.draw_optimal(min(count, max(64, 2**20 // parent.dim)), rng)
            # A projection is never longer than the vector, so this is a probability.
            chance = np.square(parent.rows(points) @ self.combinations).sum(axis=1) / parent.dim
            accepted.append(points[rng.random(len(points)) < chance])
            missing -= len(accepted[-1])
        return np.concatenate(accepted)[:n]
