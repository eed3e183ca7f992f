"""Approximation spaces: their bases, their optimal measures, and quadrature in them."""

from ._basis import Basis
from ._function_space import FunctionSpace
from ._kernels import SCREEN_ROUNDING
from ._polynomial import PolynomialSpace, polynomial_space
from ._products import ProductBasis
from ._space import Space, basis_of
from ._streams import Stream, draw_key
from ._subspace import CombinedBasis, Subspace

__all__ = [
    "SCREEN_ROUNDING",
    "Basis",
    "CombinedBasis",
    "FunctionSpace",
    "PolynomialSpace",
    "ProductBasis",
    "Space",
    "Stream",
    "Subspace",
    "basis_of",
    "draw_key",
    "polynomial_space",
]
