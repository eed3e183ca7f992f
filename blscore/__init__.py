"""Boosted optimal weighted least squares: where to evaluate an expensive function.

>>> import blscore as bls
>>> from scipy import stats
>>> space = bls.PolynomialSpace(stats.uniform(-1, 2), degree=3)
>>> design = bls.build_design(space, rng=0)
>>> surrogate = design.fit(design.points[:, 0] ** 3)
>>> surrogate([0.5]).round(12)
array([0.125])
"""

from typing import TYPE_CHECKING

from ._lazy import lazy_getattr

if TYPE_CHECKING:
    from . import bounds
    from ._designs.instability import instability
    from ._designs.plan import DesignPlan, build_design
    from ._designs.subsample import subsample
    from ._errors import BlsWarning, ConditioningError
    from ._inputs.point_cloud import PointCloud
    from ._learn.approximate import approximate
    from ._learn.learner import Learner, learn
    from ._learn.loop import Approximation
    from ._spaces.function_space import FunctionSpace
    from ._spaces.polynomial import PolynomialSpace
    from ._spaces.space import Space, Subspace
    from ._surrogate.accuracy import Validation
    from ._surrogate.best_approximation import BestApproximation, best_approximation
    from ._surrogate.design import Design, fit
    from ._surrogate.estimate import Estimate
    from ._surrogate.output_distribution import Moments
    from ._surrogate.sobol import SobolIndices
    from ._surrogate.stability import sample_size, stability
    from ._surrogate.surrogate import Surrogate, load
else:
    # Commands that only read a file or a store need neither SciPy nor numba.
    __getattr__ = lazy_getattr(__name__)

__all__ = [
    "Approximation",
    "BestApproximation",
    "BlsWarning",
    "ConditioningError",
    "Design",
    "DesignPlan",
    "Estimate",
    "FunctionSpace",
    "Learner",
    "Moments",
    "PointCloud",
    "PolynomialSpace",
    "SobolIndices",
    "Space",
    "Subspace",
    "Surrogate",
    "Validation",
    "approximate",
    "best_approximation",
    "bounds",
    "build_design",
    "fit",
    "instability",
    "learn",
    "load",
    "sample_size",
    "stability",
    "subsample",
]
__version__ = "0.4.0"


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
