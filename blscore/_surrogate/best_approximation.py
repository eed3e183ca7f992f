"""The orthogonal projection of a function, and true errors, by checked quadrature."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from .. import _arguments
from .._arguments import Floats
from .._errors import counted, warn_of
from .._spaces.projection import Projection, project
from .._spaces.quadrature import Quadrature
from .._spaces.space import Space, basis_of
from .surrogate import Surrogate, model_of


@dataclass(frozen=True, eq=False)
class BestApproximation:
    """The function of a space that is nearest to f, as a `surrogate`, and its RMS `error`.

    Examples
    --------
    >>> import blscore as bls
    >>> space = bls.PolynomialSpace({"low": -1, "high": 1}, 2)
    >>> best = bls.best_approximation(space, lambda x: x[:, 0] ** 3)
    >>> round(best.error, 4), best.surrogate([1.0]).round(4)
    (0.1512, array([0.6]))
    """

    surrogate: Surrogate
    error: float
    _projection: Projection | None = field(default=None, repr=False)
    _quadrature: Quadrature | None = field(default=None, repr=False)

    def error_of(self, other: Surrogate) -> float:
        """The RMS error of another surrogate in the same space, without evaluating f again.

        The error is checked by a second quadrature rule. If the two differ by more than 1%, a
        warning gives both figures.

        Parameters
        ----------
        other
            A surrogate with as many outputs as f.

        Examples
        --------
        >>> import blscore as bls
        >>> space = bls.PolynomialSpace({"low": -1, "high": 1}, 2)
        >>> best = bls.best_approximation(space, lambda x: x[:, 0] ** 3)
        >>> round(best.error_of(bls.fit(space, [-0.8, 0, 0.8], [-0.512, 0, 0.512])), 4)
        0.1529
        """
        best = self.surrogate
        has_same_shape = other.coefficients.shape == best.coefficients.shape
        if not (has_same_shape and _is_same_space(other.space, best.space)):
            outputs = counted(best.coefficients[0].size, "output")
            raise ValueError(f"other must be a surrogate of {outputs} in {best.space!r}")
        if self._projection is None or self._quadrature is None:  # the user has built this record
            distance = np.linalg.norm(other.coefficients - best.coefficients)
            return math.hypot(self.error, float(distance))
        model = model_of(other)
        if model.learned is None:
            error, diagnostics = self._projection.error_of(other.coefficients)
        else:  # a learned surrogate that is more than its coefficients
            error, diagnostics = self._quadrature.error_of(model.values)
        warn_of(diagnostics)
        return error


def best_approximation(
    space: Space, f: Callable[[Floats], ArrayLike], *, n_nodes: int | None = None
) -> BestApproximation:
    """Project `f` on `space`, by quadrature that is checked to 1%.

    Unlike random test points, quadrature covers the tails of a Gaussian input. For k outputs, the
    error is the RMS of the Euclidean norm.

    A tensor Gauss rule is used if a Sobol' rule confirms it. Otherwise the Sobol' rule grows until
    its eight scramblings agree. If they never agree, a warning gives both figures. Under
    constraints, only the Sobol' rule is used. The sum is exact over a `PointCloud`, and over
    discrete inputs with up to two million combinations of values.

    A smooth `f` is evaluated at a few thousand points in one input, and at about 300,000 in three
    to six. No `f` is evaluated at more than 3.4 million. A peak that is narrower than the spacing
    of the first two rules may go unseen; a larger `n_nodes` makes both of them finer.

    Parameters
    ----------
    space
        The space to project on.
    f
        Maps (n, d) points to (n,) or (n, k) values.
    n_nodes
        The Gauss rule's number of nodes for each input; by default as for `Space.quadrature` of
        polynomials.

    Examples
    --------
    >>> import blscore as bls
    >>> space = bls.PolynomialSpace({"low": -1, "high": 1}, 2)
    >>> best = bls.best_approximation(space, lambda x: x[:, 0] ** 3)
    >>> round(best.error**2 * 175, 9)
    4.0
    """
    quadrature = Quadrature(basis_of(space), functools.partial(_checked_values, f), n_nodes)
    projection = project(quadrature)
    error, diagnostics = projection.best_error()
    warn_of(diagnostics)
    coefficients = projection.coefficients
    surrogate = Surrogate(
        space, coefficients if quadrature.n_outputs > 1 else coefficients[:, 0], 0.0
    )
    return BestApproximation(surrogate, error, projection, quadrature.finished())


def _checked_values(f: Callable[[Floats], ArrayLike], points: Floats) -> Floats:
    """Return a copy of f's values. It gets a copy of the points, which it may change."""
    values = _arguments.finite_array("f's values", f(points.copy()))
    n = len(points)
    if values.ndim not in (1, 2) or len(values) != n or not values.size:
        raise ValueError(f"f must return shape ({n},) or ({n}, k), got {values.shape}")
    return values.copy()


def _is_same_space(one: Space, other: Space) -> bool:
    """Tell whether two spaces have the same basis, judging by a few points."""
    if one is other:
        return True
    probes = other.sample_inputs(3, rng=0)
    return np.allclose(one(probes), other(probes))
