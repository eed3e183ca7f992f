"""Boosted optimal weighted least squares: where to evaluate an expensive function.

>>> import blscore as bls
>>> from scipy import stats
>>> space = bls.PolynomialSpace(stats.uniform(-1, 2), degree=3)
>>> design = bls.build_design(space, rng=0)
>>> surrogate = design.fit(design.points[:, 0] ** 3)
>>> surrogate([0.5]).round(12)
array([0.125])
"""

from . import bounds
from ._adaptive import Approximation, approximate
from ._designs import DesignPlan, build_design, subsample
from ._errors import BlsWarning, ConditioningError
from ._fits import (
    BestApproximation,
    Design,
    SobolIndices,
    Surrogate,
    best_approximation,
    fit,
    load,
    sample_size,
    stability,
)
from ._spaces import FunctionSpace, PolynomialSpace, Space, Subspace

__all__ = [
    "Approximation",
    "BestApproximation",
    "BlsWarning",
    "ConditioningError",
    "Design",
    "DesignPlan",
    "FunctionSpace",
    "PolynomialSpace",
    "SobolIndices",
    "Space",
    "Subspace",
    "Surrogate",
    "approximate",
    "best_approximation",
    "bounds",
    "build_design",
    "fit",
    "load",
    "sample_size",
    "stability",
    "subsample",
]
__version__ = "0.1.0"
