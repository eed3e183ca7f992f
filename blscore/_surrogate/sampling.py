"""A predictor under a distribution: its moments and Sobol indices, from scrambled Sobol' points.

The *expansion* of a predictor approximates it in a basis that is orthonormal for the distribution.
The expansion's statistics are exact, so it serves as a control variate: only the difference is
sampled. The indices use the estimators of Saltelli et al. (2010). A *replicate* is one scrambling
of the points, and each sampling error is the spread of independent replicates.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.stats import qmc

from .._arguments import Floats
from .._blas import matmul_single
from .._inputs.joint import JointDistribution
from .._spaces.basis import IndexedBasis
from .predictor import LinearCombination, Predictor

_REPLICATES = 8
_WORK_FOR_MOMENTS = 6e8  # the most, in units of a predictor's `cost`
WORK_FOR_INDICES = 8e9
_MAX_GAP = 0.5  # of the standard deviation: an expansion that is further off is no control variate
_PRECISION = 4e-4  # of an index, beyond which more points are not worth their time
_MOST_VALUES = 2**20  # of all outputs at a block of points, which bounds the memory
_MOST_PAIRED = 8  # groups whose pairs are sampled; the other pairs have the expansion's indices

GroupMasks = NDArray[np.bool_]  # which inputs a group has, or a row of that for each group
# The change in the values at the sample A, when a group of inputs is taken from the sample B.
_Change = Callable[[GroupMasks], Floats]
# From a `_Change` and the values at B, terms whose means over the points are parts of the variance.
_Estimator = Callable[[_Change, Floats], Iterator[Floats]]


class SampledMoments(NamedTuple):
    """What sampling a predictor has shown, for each output. Saved files hold it in this order."""

    variance: Floats
    mean_error: Floats  # the standard error from the sampling
    variance_error: Floats
    gap: Floats  # the RMS difference from the expansion, over the standard deviation


@dataclass(frozen=True, eq=False)
class ExpandedPredictor:
    """A predictor, and its expansion for the distribution `expansion.basis.inputs`.

    The expansion has the predictor's mean. If the two are the same function, all statistics are
    exact, and `sampled` is None.
    """

    predictor: Predictor
    expansion: LinearCombination
    sampled: SampledMoments | None = None
    _indices: dict[bytes, "SampledIndices"] = field(default_factory=dict, kw_only=True)

    @classmethod
    def by_sampling(cls, predictor: Predictor, expansion: LinearCombination) -> "ExpandedPredictor":
        """Sample the predictor's moments, and correct the expansion's constant to its mean."""
        coefficients = expansion.coefficients.copy()
        largest = np.abs(coefficients[1:]).max(axis=0, initial=0)
        unit = largest + 1e-16 * np.abs(coefficients[0]) + 1e-150
        means, variances = _replicate_moments(predictor, expansion, unit)
        of_predictor, _, of_difference = np.maximum(variances.mean(axis=1), 0)
        gap = np.sqrt(of_difference / np.maximum(of_predictor, 1e-30))
        is_control = gap < _MAX_GAP
        exact_variance = np.square(coefficients[1:] / unit).sum(axis=0)
        mean = means[0] - is_control * means[1]
        variance = variances[0] - is_control * (variances[1] - exact_variance)
        coefficients[0] = predictor.clip(coefficients[0] + unit * mean.mean(axis=0))
        sampled = SampledMoments(
            variance=np.square(unit) * np.maximum(variance.mean(axis=0), 0),
            mean_error=unit * standard_error(mean),
            variance_error=np.square(unit) * standard_error(variance),
            gap=gap,
        )
        return cls(predictor, expansion._replace(coefficients=coefficients), sampled)

    @property
    def variance(self) -> Floats:
        """The variance of each output of a predictor that was sampled."""
        assert self.sampled is not None
        return self.sampled.variance

    def of_output(self, k: int) -> "ExpandedPredictor":
        expansion = self.expansion._replace(coefficients=self.expansion.coefficients[:, [k]])
        sampled = None if self.sampled is None else SampledMoments(*np.array(self.sampled)[:, [k]])
        return ExpandedPredictor(self.predictor.of_outputs(k, 1), expansion, sampled)

    def in_products(self) -> "ExpandedPredictor | None":
        """Rewrite the expansion in products of polynomials, or return None if it is not one."""
        basis, coefficients, _ = self.expansion
        if isinstance(basis, IndexedBasis):
            return self
        products = basis.as_products(coefficients)
        if products is None:
            return None
        expansion = LinearCombination(*products)
        return ExpandedPredictor(Predictor(expansion), expansion)

    def sampled_indices(self, groups: GroupMasks) -> "SampledIndices | None":
        """Return the groups' Sobol indices, or None if those of the expansion are exact."""
        if self.sampled is None:
            return None
        key = groups.tobytes()
        if key not in self._indices:
            self._indices[key] = SampledIndices(self, self.sampled, groups)
        return self._indices[key]


def _replicate_moments(
    predictor: Predictor, expansion: LinearCombination, unit: Floats
) -> tuple[Floats, Floats]:
    """Sample the predictor and the expansion, each less the expansion's mean and over `unit`.

    Return means and variances with three axes: the predictor, the expansion and their difference;
    the replicates; and the outputs.
    """
    count = sample_count(_WORK_FOR_MOMENTS / (predictor.cost + expansion.cost), 2**16)

    def powers(points: Floats) -> Floats:
        values = np.array([predictor.values(points), expansion.values(points)])
        values = (values - expansion.coefficients[0]) / unit
        values = np.concatenate([values, values[:1] - values[1:]])
        return np.array([values, np.square(values)])

    by_replicate = _means_of(powers, expansion.basis.inputs, count, len(unit))
    means, squares = np.moveaxis(by_replicate, 0, 2)
    overall_means = means.mean(axis=1, keepdims=True)
    variances = squares - 2 * means * overall_means
    variances += np.square(overall_means)
    return means, variances


def _means_of(
    function: Callable[[Floats], Floats], inputs: JointDistribution, count: int, n_outputs: int
) -> Floats:
    """Stack each replicate's means of a function, whose last two axes are points and outputs.

    On a finite domain there are two equal replicates, each the exact sum.
    """
    exact_rule = inputs.exact_rule()
    if exact_rule is None:
        samples = replicates(inputs, count, 1)
        return means_by_replicate(lambda x: function(x).mean(axis=-2), samples, n_outputs)
    points, weights = exact_rule
    size = max(min(_MOST_VALUES // n_outputs, 2**14), 1)
    blocks = [slice(start, start + size) for start in range(0, len(points), size)]
    total = sum(weights[block] @ function(points[block]) for block in blocks)
    return np.array([total, total])


def node_errors(
    predictor: Predictor, inputs: JointDistribution, mean: Floats, variance: Floats, factor: float
) -> tuple[Floats, Floats]:
    """Bound the errors of a mean and a variance that rest on a region's nodes, by sampling anew.

    Each bound is the gap between the two figures, plus `factor` standard errors of the sample's.
    """
    unit = np.sqrt(variance) + 1e-150

    def powers(points: Floats) -> Floats:
        values = (predictor.values(points) - mean) / unit
        return np.array([values, np.square(values) - variance / np.square(unit)])

    count = sample_count(_WORK_FOR_MOMENTS / predictor.cost, 2**16)
    gaps = _means_of(powers, inputs, count, len(mean))
    bounds = np.abs(gaps.mean(axis=0)) + factor * standard_error(gaps)
    return unit * bounds[0], np.square(unit) * bounds[1]


class SampledIndices:
    """The Sobol indices of a predictor, for groups that are independent of all other inputs.

    Each order is an array of the indices and then their sampling errors. `first_and_total` holds
    two such arrays.
    """

    def __init__(
        self, expanded: ExpandedPredictor, moments: SampledMoments, groups: GroupMasks
    ) -> None:
        self._predictor = expanded.predictor
        self._expansion = expanded.expansion
        self._groups = groups
        self._gap = moments.gap
        self._is_control = moments.gap < _MAX_GAP
        self._unit = np.sqrt(moments.variance) + 1e-150
        squares = np.square(self._expansion.coefficients / self._unit) * self._is_control
        self._squares = squares[1:]  # of each term but the constant
        self._involves = self._expansion.indices[1:] > 0

    @functools.cached_property
    def second(self) -> Floats:
        """The indices of pairs among the groups that interact most, and NaN for other pairs."""
        groups = self._groups
        first, total = self.first_and_total[:, 0]
        leading = np.argsort((first - total).sum(axis=1))[:_MOST_PAIRED]
        pairs = list(itertools.combinations(sorted(leading), 2))

        def estimator(change: _Change, at_b: Floats) -> Iterator[Floats]:
            alone = {j: change(groups[j]) for j in leading}
            for i, j in pairs:
                together = change(groups[i] | groups[j]) + change(groups[i] & groups[j])
                yield at_b * (together - alone[i] - alone[j])

        indices = unknown_indices(len(groups), len(groups), len(self._unit))
        if pairs:
            exact = [self._exact_interaction(groups[i], groups[j]) for i, j in pairs]
            rows, columns = np.transpose(pairs)
            sampled = self._estimate(estimator, np.array(exact), len(pairs) + len(leading))
            room = np.minimum((total - first)[rows], (total - first)[columns])
            is_disjoint = ~(groups[rows] & groups[columns]).any(axis=1, keepdims=True)
            sampled[0] = np.clip(sampled[0], 0, np.where(is_disjoint, room, 1))
            indices[:, rows, columns] = indices[:, columns, rows] = sampled
        return indices

    @functools.cached_property
    def first_and_total(self) -> Floats:
        groups = self._groups

        def estimator(change: _Change, at_b: Floats) -> Iterator[Floats]:
            for step in map(change, groups):
                yield at_b * step
                yield np.square(step) / 2

        whole = self._exact_variance(np.ones(groups.shape[1], bool))
        exact = [[self._exact_variance(g), whole - self._exact_variance(~g)] for g in groups]
        indices = self._estimate(estimator, np.concatenate(exact), len(groups))
        first = indices[:, ::2]
        total = indices[:, 1::2]
        first[0], total[0] = _make_consistent(first[0], total[0], groups)
        return np.stack([first, total])

    def _exact_variance(self, group: GroupMasks) -> Floats:
        """Return the expansion's variance in the terms that involve no input outside a group."""
        return terms_within(group[None], self._involves)[0] @ self._squares

    def _exact_interaction(self, one: GroupMasks, other: GroupMasks) -> Floats:
        together = self._exact_variance(one | other) + self._exact_variance(one & other)
        return together - self._exact_variance(one) - self._exact_variance(other)

    def _estimate(self, estimator: _Estimator, exact: Floats, evaluations: int) -> Floats:
        """Estimate indices, given the expansion's `exact` values of what `estimator` samples."""
        cost = self._predictor.cost + self._expansion.cost
        affordable = WORK_FOR_INDICES / (evaluations + 2) / cost
        count = sample_count(min(affordable, (self._gap.max() / _PRECISION) ** 2), 2**16)
        samples = replicates(self._expansion.basis.inputs, count, 2)
        of_block = functools.partial(self._differences, estimator)
        differences = means_by_replicate(of_block, samples, len(self._unit))
        parts = differences[:, 1:] + exact
        whole = differences[:, :1] + self._squares.sum(axis=0)
        return indices_with_errors(parts, whole)

    def _differences(self, estimator: _Estimator, a: Floats, b: Floats) -> Floats:
        """Return the predictor's estimates less the expansion's: the variance, then its parts."""
        at_a = self._values(a)
        at_b = self._values(b)

        def change(group: GroupMasks) -> Floats:
            return self._values(np.where(group, b, a)) - at_a if group.any() else 0 * at_a

        terms = itertools.chain([(at_a**2 + at_b**2) / 2], estimator(change, at_b))
        means = np.array([term.mean(axis=1) for term in terms])
        if not self._is_control.any():
            return means[:, 0]
        return means[:, 0] - self._is_control * means[:, 1]

    def _values(self, points: Floats) -> Floats:
        """Stack the standardised values of the predictor, and of the expansion if it is of use."""
        values = [self._predictor.values(points)]
        if self._is_control.any():
            values.append(self._expansion.values(points))
        return (np.array(values) - self._expansion.coefficients[0]) / self._unit


def _make_consistent(first: Floats, total: Floats, groups: GroupMasks) -> tuple[Floats, Floats]:
    """Move indices within their sampling errors, to obey the inequalities of true indices."""
    total = np.clip(total, 0, 1)
    memberships = groups.sum(axis=0)
    if memberships.min() > 0:  # the groups cover the inputs, so the totals add up to at least 1
        total /= np.where(total.any(axis=0), np.minimum(total.sum(axis=0), 1), 1)
        first = np.maximum(first, 1 - (total.sum(axis=0) - total))
    first = np.clip(first, 0, total)
    if memberships.max() == 1:  # they are disjoint, so the first orders add up to at most 1
        first = first / np.maximum(first.sum(axis=0), 1)
    return first, total


def terms_within(groups: GroupMasks, involves: NDArray[Any]) -> NDArray[np.bool_]:
    """Tell for each group and term whether the term `involves` no input outside the group."""
    return matmul_single(~groups, involves.T) == 0


def unknown_indices(*shape: int) -> Floats:
    """Return indices of NaN, for which the expansion's will be used, and sampling errors of 0."""
    return np.stack([np.full(shape, np.nan), np.zeros(shape)])


def indices_with_errors(parts: Floats, whole: Floats) -> Floats:
    """Return the ratios of means over the replicates, and their standard errors."""
    variance = np.where(whole.mean(axis=0) > 0, whole.mean(axis=0), np.inf)
    indices = parts.mean(axis=0) / variance
    return np.stack([indices, standard_error(parts - indices * whole) / variance])


def standard_error(estimates: Floats) -> Floats:
    """Return the standard error of the mean over the replicates, which are the rows."""
    return estimates.std(axis=0, ddof=1) / math.sqrt(len(estimates))


def sample_count(wanted: float, most: int) -> int:
    """Round a number of points down to a power of two, from 2048 to `most`."""
    return 2 ** int(math.log2(min(max(wanted, 2**11), most)))


def replicates(inputs: JointDistribution, count: int, copies: int) -> Iterator[list[Floats]]:
    """Yield `copies` independent samples for each replicate. The replicates share `count` rows."""
    size = count // _REPLICATES
    for seed in range(_REPLICATES):
        (levels,) = sobol_levels(copies * len(inputs), seed, size, size)
        columns = (np.ascontiguousarray(levels[:, k::copies]) for k in range(copies))
        yield [inputs.from_uniforms(uniforms) for uniforms in columns]


def means_by_replicate(
    means_at: Callable[..., ArrayLike], samples: Iterable[list[Floats]], n_outputs: int
) -> Floats:
    """Stack the means that `means_at` takes over the points of each replicate's samples.

    With many outputs, it gets the points in equal blocks, whose means are then averaged.
    """
    most_points = max(_MOST_VALUES // n_outputs, 1)
    block = 2 ** int(math.log2(most_points))  # which divides a replicate, or holds it whole
    means = []
    for copies in samples:
        starts = range(0, len(copies[0]), block)
        blocks = ([points[start : start + block] for points in copies] for start in starts)
        total = sum(np.array(means_at(*points)) for points in blocks)
        means.append(total / len(starts))
    return np.array(means)


def sobol_levels(dim: int, seed: int, count: int, block: int) -> Iterator[Floats]:
    """Yield one replicate of `count` points in the open unit cube, `block` points at a time."""
    engine = qmc.Sobol(dim, seed=seed)
    for _ in range(0, count, block):
        yield engine.random(block) + 2.0**-31  # never 0
