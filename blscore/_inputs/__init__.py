"""The law of the inputs: each one's orthonormal polynomials, change of variable and sampler."""

from ._derived import MisreadShift
from ._families import Family
from ._inputs import Inputs
from ._inverse_cdf import InverseCdf, inverse_cdf
from ._measures import Measure

__all__ = ["Family", "Inputs", "InverseCdf", "Measure", "MisreadShift", "inverse_cdf"]
