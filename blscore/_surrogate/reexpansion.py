"""The expansion of a predictor in polynomials that are orthonormal for other inputs than its own.

The expansion is an optimal weighted least-squares fit to cheap values of the predictor. If the
predictor is a polynomial of the new working coordinates, and has few enough terms, that is exact.
"""

import itertools
from collections.abc import Callable, Iterator

import numpy as np
from scipy import linalg

from .._arguments import Floats, Ints, Mask
from .._inputs.joint import JointDistribution
from .._spaces.basis import IndexedBasis
from .._spaces.dictionary import dictionary_of
from .._spaces.polynomial import count_total_degree
from .._spaces.products import ProductBasis
from .predictor import LinearCombination, Predictor
from .sampling import ExpandedPredictor, sobol_levels

_MOST_EXACT_TERMS = 1500
_MOST_TERMS = 400  # of an expansion that cannot be exact
_MOST_CONSTRAINED_TERMS = 250
_FEW_CONSTRAINED_TERMS = 100  # of an expansion that cannot be exact
_NODES = 2**16  # on a region
_EXTRA_DEGREES = 4  # in each input alone, for an expansion that cannot be exact
_POINTS_PER_TERM = 4
_LEAST_POINTS = 4000
_ROUNDING = 1e-11  # of the values' spread, and of their size over 100

Index = tuple[int, ...]


class WeightedProjection:
    """Least squares in a basis, at a fixed sample of its optimal measure."""

    def __init__(self, basis: IndexedBasis) -> None:
        self.basis = basis
        count = max(_POINTS_PER_TERM * basis.dim, _LEAST_POINTS)
        if basis.inputs.support_size <= 2 * count:  # of which draws would miss some
            self._points, weights = basis.inputs.gauss_rule(basis.degrees, None)
        else:
            self._points = _optimal_sample(basis, count)
            weights = basis.weights(self._points)
        values = basis.values(self._points)
        self._weighted = values.T * weights
        self._inverse_gram = linalg.pinvh(self._weighted @ values)

    def coefficients(self, function: Callable[[Floats], Floats]) -> Floats:
        """Return the (m, k) coefficients of a function. The basis starts with the constant."""
        values = function(self._points)
        offset = values[0]  # so that a large mean costs the other terms no digits
        coefficients = self._inverse_gram @ (self._weighted @ (values - offset))
        coefficients[0] += offset
        return coefficients

    def expansion(self, predictor: Predictor) -> LinearCombination:
        blocks = [self.coefficients(block.values) for _, block in predictor.blocks()]
        return LinearCombination(self.basis, np.hstack(blocks))


def _optimal_sample(basis: IndexedBasis, count: int) -> Floats:
    """Draw at least `count` points, and on a box quasi-random ones, which alias less."""
    if not isinstance(basis, ProductBasis):
        return basis.draw_optimal(count, np.random.default_rng(0))
    size = 1 << (count - 1).bit_length()
    (levels,) = sobol_levels(basis.uniforms_per_point, 0, size, size)
    return basis.from_uniforms(levels)


def reexpanded(
    fitted: ExpandedPredictor, inputs: JointDistribution
) -> tuple[ExpandedPredictor, WeightedProjection]:
    """Expand a predictor for other inputs. Also return the projection that did so."""
    predictor = fitted.predictor
    ranked = _ranked_terms(fitted)
    if predictor.is_polynomial:
        basis = _spanning_basis(inputs, ranked, _MOST_EXACT_TERMS, _MOST_CONSTRAINED_TERMS)
        projection = WeightedProjection(basis)
        expansion = projection.expansion(predictor)
        if _is_exact(predictor, expansion):
            return ExpandedPredictor(predictor, expansion), projection
    linear = np.eye(len(inputs), dtype=np.int64)
    alone = np.diag(ranked.max(axis=0) + _EXTRA_DEGREES)
    ranked = np.vstack([linear, ranked[: _MOST_TERMS // 2], alone, ranked])
    most = max(_MOST_TERMS, 2 * len(inputs))
    projection = WeightedProjection(_spanning_basis(inputs, ranked, most, _FEW_CONSTRAINED_TERMS))
    return ExpandedPredictor.by_sampling(predictor, projection.expansion(predictor)), projection


def _ranked_terms(fitted: ExpandedPredictor) -> Ints:
    """Return the multi-indices of a polynomial, or else of its expansion, the largest first."""
    function = fitted.predictor.plain if fitted.predictor.is_polynomial else fitted.expansion
    products = function.basis.as_products(function.coefficients)
    assert products is not None
    basis, coefficients = products
    sizes = np.abs(coefficients) * basis.indices.any(axis=1, keepdims=True)
    sizes /= np.maximum(sizes.max(axis=0), 1e-300)
    return basis.indices[np.argsort(-sizes.max(axis=1), kind="stable")]


def _spanning_basis(
    inputs: JointDistribution, ranked: Ints, most: int, most_constrained: int
) -> IndexedBasis:
    """Return a basis that spans the leading terms, however the inputs were shifted or mixed."""
    highest = np.where(inputs.is_labelled, inputs.n_values, ranked.sum(axis=1).max())
    caps = _usable_degrees(inputs, highest.astype(int).tolist())
    is_mixed = np.array([inputs.is_correlated(k) for k in range(len(inputs))])
    spanning = _terms_within(np.minimum(ranked, caps), caps, inputs.is_labelled, is_mixed)
    indices = np.array(list(itertools.islice(spanning, most)), np.int64)
    indices = indices[
        (indices <= _usable_degrees(inputs, indices.max(axis=0).tolist())).all(axis=1)
    ]
    needed = _count_constrained_terms(inputs, indices)
    dictionary = dictionary_of(inputs, min(needed, most_constrained), _NODES)
    indices = dictionary.in_order(indices)[:most]
    return dictionary.basis(indices[np.argsort(indices.sum(axis=1), kind="stable")])


def _usable_degrees(inputs: JointDistribution, degrees: list[int]) -> list[int]:
    """Lower degrees until they pass their own check, which loading a file repeats."""
    while (usable := inputs.usable_degrees(degrees)) != degrees:
        degrees = usable
    return degrees


def _count_constrained_terms(inputs: JointDistribution, indices: Ints) -> int:
    """Count the polynomials of the constrained inputs, up to their total degree in the indices."""
    if inputs.domain is None:
        return 1
    degree = inputs.degrees(indices)[:, inputs.is_constrained].sum(axis=1).max()
    box = inputs.declared.select(inputs.is_constrained)
    return int(min(count_total_degree(box, int(degree)), _MOST_CONSTRAINED_TERMS))


def _terms_within(
    ranked: Ints, caps: list[int], is_labelled: Mask, is_mixed: Mask
) -> Iterator[Index]:
    """Yield the constant, and then for each ranked term those that it may turn into, lowest first.

    A shift lowers a degree, a correlation moves it to another input, and other probabilities turn
    a contrast among labels into any other.
    """
    mixed = np.flatnonzero(is_mixed).tolist()

    def neighbours(index: Index) -> Iterator[Index]:
        for k in np.flatnonzero(index).tolist():
            degrees = range(caps[k] + 1) if is_labelled[k] else [index[k] - 1]
            yield from (_with_degree(index, k, degree) for degree in degrees)
            lower = _with_degree(index, k, index[k] - 1)
            for j in mixed if is_mixed[k] else ():
                if lower[j] < caps[j]:
                    yield _with_degree(lower, j, lower[j] + 1)

    constant = (0,) * len(caps)
    seen = {constant}
    yield constant
    for term in map(tuple, ranked.tolist()):
        found = [] if term in seen else [term]
        seen.add(term)
        for index in found:  # which grows meanwhile
            if len(found) > _MOST_EXACT_TERMS:
                break
            new = set(neighbours(index)) - seen
            seen |= new
            found += sorted(new)
        yield from sorted(found, key=sum)


def _with_degree(index: Index, k: int, degree: int) -> Index:
    return (*index[:k], degree, *index[k + 1 :])


def _is_exact(predictor: Predictor, expansion: LinearCombination) -> bool:
    """Compare the two functions at fresh points, which reach into the tails and rare labels."""
    basis = expansion.basis
    points = basis.draw_optimal(256, np.random.default_rng(1))
    points = np.vstack([points, basis.inputs.reference_points])
    roots = np.sqrt(basis.weights(points))[:, None]
    for outputs, block in predictor.blocks():
        coefficients = expansion.coefficients[:, outputs]
        residuals = roots * (block.values(points) - basis.combine(points, coefficients))
        size = np.linalg.norm(coefficients[1:], axis=0) + np.abs(coefficients[0]) / 100
        if (np.sqrt(np.square(residuals).mean(axis=0)) > _ROUNDING * size).any():
            return False
    return True
