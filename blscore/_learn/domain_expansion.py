"""The expansion of a learned predictor in polynomials that are orthonormal on its domain."""

import numpy as np

from .._arguments import Ints
from .._inputs.joint import JointDistribution
from .._spaces.dictionary import Dictionary, dictionary_of
from .._surrogate.least_squares import solve
from .._surrogate.predictor import LinearCombination, Predictor

_CONSTRAINED_TERMS = 100  # at most. Orthonormalising them takes a second
_NODES = 2**16  # which a saved surrogate holds
_MOST_TERMS = 500  # in all inputs
_POINTS_PER_TERM = 10


def learner_dictionary(inputs: JointDistribution) -> Dictionary:
    """Return the one dictionary in which the learner draws candidates and expands its fits."""
    return dictionary_of(inputs, _CONSTRAINED_TERMS, _NODES)


def domain_expansion(
    predictor: Predictor, inputs: JointDistribution, ranked: Ints
) -> LinearCombination:
    """Fit the leading terms to cheap values of the predictor, by optimal weighted least squares.

    `ranked` has the terms of the box's polynomials that matter, the largest first.
    """
    dictionary = learner_dictionary(inputs)
    constant = np.zeros_like(ranked[:1])
    indices = dictionary.in_order(np.vstack([constant, ranked]))[:_MOST_TERMS]
    basis = dictionary.basis(indices[np.argsort(indices.sum(axis=1), kind="stable")])
    count = _POINTS_PER_TERM * max(basis.dim, _CONSTRAINED_TERMS)
    exact_rule = inputs.exact_rule()
    if exact_rule is not None and len(exact_rule[0]) <= 2 * count:
        points, weights = exact_rule
    else:
        points = basis.draw_optimal(count, np.random.default_rng(0))
        weights = basis.weights(points)
    roots = np.sqrt(weights)[:, None]
    coefficients = solve(basis.values(points) * roots, predictor.values(points) * roots)
    return LinearCombination(basis, coefficients)
