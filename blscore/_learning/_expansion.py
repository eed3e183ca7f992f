"""A stack's coefficients in a dictionary of polynomials, from cheap evaluations of it."""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from .._arguments import Floats
from .._predictors import Sum
from .._spaces import ProductBasis
from ._decay import Decay
from ._stack import Stack

_TERMS, _POINTS = 1000, 4000
_RIDGE = 1e-6
_ASTRAY = 0.25  # of the variance: a polynomial that misses by more is no place to start from
_WILD = 10.0  # nor is one whose own variance is this many times the sample's
_STANDING_OUT = 2.0  # standard errors, below which a change is mostly what other terms leave


def expansion_of(stack: Stack) -> Sum:
    """In its standard units."""
    plain, exponential, scale = stack.plain(), stack.exponential(0), stack.scale
    if plain is not None and not plain.kernels and exponential is None:
        return plain

    def standard(points: Floats) -> Floats:
        values = np.zeros((len(points), 1)) if plain is None else plain.values(points)
        if exponential is None:
            return values
        return scale.standard(exponential.blend(points, scale.values(values[:, 0])))[:, None]

    return _least_squares(standard, stack.decay)


def _least_squares(function: Callable[[Floats], Floats], decay: Decay) -> Sum:
    """Only its difference from the mean of `decay` is fitted, in the least certain terms."""
    inputs, rng = decay.basis.inputs, np.random.default_rng(0)
    points = inputs.draw(_POINTS // 2, rng)
    values = function(points)
    missed = np.square(values - decay.mean.values(points)).mean()
    in_the_tails = np.square(decay.posterior.coefficients[1:]).sum(axis=0).mean() / _WILD
    if max(missed / _ASTRAY, in_the_tails) > values.var():
        decay = Decay.start(inputs)
    basis, coefficients = decay.basis, decay.posterior.coefficients + 0 * values[0]
    doubtful = np.argsort(-decay.posterior.variances)[:_TERMS]
    part = ProductBasis(basis.inputs, basis.indices[doubtful])
    more = part.draw_optimal(_POINTS // 2, rng)
    points, values = np.vstack([points, more]), np.vstack([values, function(more)])
    rows = part.values(points)
    roots = np.sqrt(2 / (1 + np.square(rows).mean(axis=1, keepdims=True)))
    rows *= roots
    gaps = (values - basis.combine(points, coefficients)) * roots
    gram = rows.T @ rows + _RIDGE * _POINTS * np.eye(len(doubtful))
    change = linalg.cho_solve(linalg.cho_factor(gram), rows.T @ gaps)
    errors = np.linalg.norm(gaps - rows @ change, axis=0) / (_POINTS - len(doubtful))
    coefficients[doubtful] += np.where(np.abs(change) > _STANDING_OUT * errors, change, 0)
    return Sum(basis, coefficients)
