"""The orthogonal projection of a function, and exact errors, by quadrature."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from . import _checks
from ._checks import Floats
from ._space import Space, checked_space
from ._surrogate import Surrogate


@dataclass(frozen=True, eq=False)
class BestApproximation:
    """The function of a space that is nearest to f, as a `surrogate`, and its RMS `error`."""

    surrogate: Surrogate
    error: float

    def error_of(self, other: Surrogate) -> float:
        """The RMS error of another surrogate in the same space, without evaluating f again."""
        ours = self.surrogate
        probe = ours.space.sample_inputs(3, rng=0) if other.space is not ours.space else None
        if other.coefficients.shape != ours.coefficients.shape or (
            probe is not None and not np.allclose(other.space(probe), ours.space(probe))
        ):
            raise ValueError(f"other must be a surrogate of one output in {ours.space!r}")
        return math.hypot(self.error, float(np.linalg.norm(other.coefficients - ours.coefficients)))


def best_approximation(
    space: Space, f: Callable[[Floats], ArrayLike], *, n_nodes: int | None = None
) -> BestApproximation:
    """Project `f` on `space`, by ``space.quadrature(n_nodes)``.

    Unlike random test points, this sees the tails of a Gaussian input. It evaluates `f` at up to
    two million points, so it is for cheap functions of few inputs. If `f` is not smooth, check
    that a larger `n_nodes` gives the same answer.

    >>> from scipy import stats
    >>> from blscore import PolynomialSpace
    >>> best = best_approximation(PolynomialSpace(stats.norm(), 1), lambda x: x[:, 0] ** 2)
    >>> round(best.error**2, 10)
    2.0
    """
    points, weights = checked_space(space).quadrature(n_nodes)
    values = _checks.finite_array("f's values", f(points.copy()))
    if values.shape not in (weights.shape, (len(weights), 1)):
        raise ValueError(f"f must return shape {weights.shape}, got {values.shape}")
    values, coefficients = values.ravel(), np.zeros(space.dim)
    for block, basis in space._blocks(points):
        coefficients += (weights[block] * values[block]) @ basis
    surrogate = Surrogate(space, coefficients, 0.0)
    error = np.linalg.norm(np.sqrt(weights) * (values - surrogate(points)))
    return BestApproximation(surrogate, float(error))
