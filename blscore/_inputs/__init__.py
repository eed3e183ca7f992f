"""The law of the inputs: each one's orthonormal polynomials, change of variable and sampler."""

from ._families import Family
from ._inputs import Inputs
from ._inverse_cdf import InverseCdf, inverse_cdf
from ._measures import rebuilt

__all__ = ["Family", "Inputs", "InverseCdf", "inverse_cdf", "rebuilt"]
