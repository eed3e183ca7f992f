"""Sobol indices: the shares of an output's variance that are due to groups of inputs.

A polynomial's indices are sums of its squared coefficients (Sudret 2008). Their intervals carry the
coefficients' errors through that ratio by the delta method (Oehlert 1992), and are widened by the
variance that may lie outside the space. Other predictors, and correlated inputs, are sampled.

A group is *independent* here if none of its inputs is correlated with an input outside it. On a
domain, a group has all of the constrained inputs or none of them.
"""

import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _arguments
from .._arguments import Floats, Mask
from .._blas import matmul_single
from .._inputs.joint import JointDistribution
from . import sampling
from .accuracy import CoefficientUncertainty, units_of
from .display import MOST_ROWS, Share, html_note, html_table
from .output_families import MOST_FAMILIES, OutputFamily, listed_families
from .predictor import output_blocks
from .sampling import ExpandedPredictor, GroupMasks, SampledIndices, terms_within, unknown_indices

Groups = Mapping[str, Sequence[str | int]] | Sequence[Sequence[str | int]]
_ESTIMATE, _ERROR, _LOW, _HIGH = range(4)  # the rows of a `VarianceDecomposition`'s results
_CORRELATION_NOTE = "The inputs are correlated, so a total index may be below a first-order one."
_UNITS_NOTE = "These averages mean something only if all the outputs have one unit."


@dataclass(frozen=True, eq=False, repr=False)
class SobolIndices:
    """Shares of the output's variance. Made by `Surrogate.sobol_indices`.

    Arrays have shape (d,), or (d, k) for k outputs, in the order of `names`. An output without
    variance has all indices 0.

    Attributes
    ----------
    names
        The names of the inputs, or of the groups.
    first_order
        The share of the variance that each input or group explains alone.
    total_order
        The share that the other inputs cannot explain without this one. With correlated inputs,
        it may be less than `first_order`.
    confidence
        The level of the intervals. If it is None, the `_low` and `_high` arrays are None too.

    Examples
    --------
    >>> import blscore as bls
    >>> space = bls.PolynomialSpace([{"low": -1, "high": 1}] * 2, degree=2)
    >>> design = bls.build_design(space, rng=0)
    >>> a, b = design.points.T
    >>> sobol = design.fit(a + a * b).sobol_indices()
    >>> sobol.first_order.round(3), sobol.total_order.round(3), sobol.second_order[0].round(3)
    (array([0.75, 0.  ]), array([1.  , 0.25]), array([0.  , 0.25]))
    """

    names: tuple[str, ...]
    first_order: Floats
    total_order: Floats
    confidence: float | None
    _decomposition: "VarianceDecomposition"
    _weights: Floats | None  # of the outputs, if their indices are averaged

    def __repr__(self) -> str:
        arrays = f"first_order={self.first_order!r}, total_order={self.total_order!r}"
        return f"SobolIndices(names={self.names!r}, {arrays})"

    def _repr_html_(self) -> str:
        decomposition = self._decomposition
        families = decomposition.families
        if self.first_order.ndim == 1 and decomposition.is_constant.size > 1:
            title = "Sobol indices, with the outputs weighted by variance"
            is_one_series = len(families) == 1 and families[0].is_series
            return self._html_table(title, [] if is_one_series else [_UNITS_NOTE])
        varying = [each for each in families if not decomposition.is_constant[each.outputs].all()]
        tables = [
            indices_of_family(self, family)._html_table(  # noqa: SLF001
                f"Sobol indices of {family.sobol_subject}", []
            )
            for family in varying[:MOST_FAMILIES]
        ]
        constant = [each for each in families if decomposition.is_constant[each.outputs].all()]
        for reason, others in ("Not shown", varying[MOST_FAMILIES:]), ("Constant", constant):
            if others:
                tables.append(html_note(f"{reason}: {listed_families(others)}."))
        return "".join(tables)

    def _html_table(self, title: str, notes: list[str]) -> str:
        """Tabulate indices that have no axis for the outputs."""
        sizes = np.maximum(self.total_order, self.first_order)
        shown = np.argsort(-sizes, kind="stable")[:MOST_ROWS]
        header = ["input"]
        rows: list[list[Any]] = [[self.names[k]] for k in shown]
        for heading, estimates, lows, highs in (
            ("first order", self.first_order, self.first_order_low, self.first_order_high),
            ("total", self.total_order, self.total_order_low, self.total_order_high),
        ):
            header.append(heading)
            if self.confidence:
                header.append(f"{100 * self.confidence:g}% interval")
            for row, k in zip(rows, shown, strict=True):
                row.append(Share(estimates[k]))
                if self.confidence:
                    row.append(f"[{lows[k]:.3f}, {highs[k]:.3f}]")
        if len(shown) < len(self.names):
            notes.append(f"The largest {len(shown)} of {len(self.names):,}.")
        if not self._decomposition.is_independent.all():
            notes.append(_CORRELATION_NOTE)
        return html_table(title, header, rows, " ".join(notes))

    @property
    def second_order(self) -> Floats:
        """The share that each pair explains only together. The shape is (d, d) or (d, d, k).

        The diagonal is 0. An entry is NaN if either input, or group, is correlated with an input
        outside it.
        """
        return self._read("second", _ESTIMATE)

    @property
    def aggregated(self) -> "SobolIndices":
        """The indices of all outputs as one, each weighted by its variance. They have shape (d,).

        This average suits outputs that have one unit, such as a time series.
        """
        weights = self._decomposition.variances
        return self._decomposition.result(self.names, self.confidence, weights)

    @property
    def first_order_error(self) -> Floats:
        """The standard error of `first_order` from sampling the surrogate; 0 where it is exact."""
        return self._read("first", _ERROR)

    @property
    def total_order_error(self) -> Floats:
        """The standard error of `total_order` from sampling the surrogate; 0 where it is exact."""
        return self._read("total", _ERROR)

    @property
    def first_order_low(self) -> Any:
        """The lower end of the interval on `first_order`."""
        return self._read("first", _LOW)

    @property
    def first_order_high(self) -> Any:
        """The upper end of the interval on `first_order`."""
        return self._read("first", _HIGH)

    @property
    def total_order_low(self) -> Any:
        """The lower end of the interval on `total_order`."""
        return self._read("total", _LOW)

    @property
    def total_order_high(self) -> Any:
        """The upper end of the interval on `total_order`."""
        return self._read("total", _HIGH)

    @property
    def second_order_low(self) -> Any:
        """The lower end of the interval on `second_order`."""
        return self._read("second", _LOW)

    @property
    def second_order_high(self) -> Any:
        """The upper end of the interval on `second_order`."""
        return self._read("second", _HIGH)

    def _read(self, order: str, row: int) -> Any:
        if row in (_LOW, _HIGH) and self.confidence is None:
            return None
        indices = getattr(self._decomposition, order)[row]
        return self._decomposition.for_user(indices, self._weights)


def indices_of_family(indices: SobolIndices, family: OutputFamily) -> SobolIndices:
    """Average a family's indices: by variance if it has one unit, and else with equal weights."""
    decomposition = indices._decomposition  # noqa: SLF001
    sizes = decomposition.variances if family.is_series else ~decomposition.is_constant
    weights = np.zeros(len(sizes))
    weights[family.outputs] = sizes[family.outputs]
    return decomposition.result(indices.names, indices.confidence, weights)


class VarianceDecomposition:
    """The Sobol indices of some groups of inputs, for a predictor that is expanded in products.

    `first`, `total` and `second` each stack the estimates, their sampling errors and, given an
    `uncertainty`, the ends of their intervals. Their last axis is for the outputs.
    """

    def __init__(
        self,
        expanded: ExpandedPredictor,
        groups: GroupMasks,
        uncertainty: CoefficientUncertainty | None,
        output_shape: tuple[int, ...],
        families: list[OutputFamily],
        is_constant: Mask,
    ) -> None:
        self.families = families
        self.is_constant = is_constant  # too nearly to be shown, although it may have indices
        expansion = expanded.expansion
        inputs = expansion.basis.inputs
        self._output_shape = output_shape
        self._node_error = expansion.basis.orthonormality_error
        self._groups = inputs.with_dependent(groups)
        self.is_independent: Any = (self._groups == groups).all(axis=1)
        self._sampled: SampledIndices | CorrelatedIndices | None
        if inputs.correlation is None:
            self._sampled = expanded.sampled_indices(groups)
        else:
            self._sampled = CorrelatedIndices(expanded, groups, self.is_independent)

        varies = np.asarray(expansion.indices.any(axis=1))
        self._involves = (expansion.indices[varies] > 0).astype(np.float32)  # by term and input
        self._touches = matmul_single(self._groups, self._involves.T) > 0  # by group and term
        self._within = terms_within(self._groups, self._involves)

        self._units = units_of(expansion.coefficients)
        self._critical_value = uncertainty.critical_value if uncertainty else None
        self._outside = uncertainty.outside / np.square(self._units) if uncertainty else 0.0
        self._terms, mean_squares = _terms(expansion.coefficients, self._units, varies, uncertainty)
        self._totals = self._terms.sum(axis=1, keepdims=True)
        if expanded.sampled:
            self._totals[0, 0] = expanded.sampled.variance / np.square(self._units)
        # A variance at the level of rounding is none, and its shares would be noise.
        self._has_no_variance = self._totals[0, 0] <= 1e-28 * mean_squares

    @functools.cached_property
    def first(self) -> Floats:
        sampled = self._sampled.first_and_total[0] if self._sampled else None
        return self._indices(self._within @ self._terms, sampled)

    @functools.cached_property
    def total(self) -> Floats:
        sampled = self._sampled.first_and_total[1] if self._sampled else None
        return self._indices(self._touches @ self._terms, sampled)

    @functools.cached_property
    def second(self) -> Floats:
        """The indices of the terms that lie within two groups together, and in neither alone."""
        rows = []
        outsiders = (~self._groups).astype(np.float32)
        for group, outside in enumerate(outsiders):
            terms = np.flatnonzero(self._touches[group] & ~self._within[group])
            is_in_pair = matmul_single(outsiders, (self._involves[terms] * outside).T) == 0
            sums = (is_in_pair & ~self._within[:, terms]) @ self._terms[:, terms]
            indices = self._indices(sums, self._sampled.second[:, group] if self._sampled else None)
            indices[:, ~(self.is_independent & self.is_independent[group])] = np.nan
            indices[:, group] = 0
            rows.append(indices)
        return np.stack(rows, axis=1)

    @property
    def variances(self) -> Floats:
        return np.asarray(self._totals[0, 0] * np.square(self._units) * ~self._has_no_variance)

    def result(
        self, names: tuple[str, ...], confidence: float | None, weights: Floats | None = None
    ) -> SobolIndices:
        first = self.for_user(self.first[_ESTIMATE], weights)
        total = self.for_user(self.total[_ESTIMATE], weights)
        return SobolIndices(names, first, total, confidence, self, weights)

    def for_user(self, indices: Floats, weights: Floats | None) -> Floats:
        """Give indices the outputs' shape, or average them over the outputs with these weights."""
        if weights is None:
            return _arguments.read_only(indices.reshape(*indices.shape[:-1], *self._output_shape))
        return _arguments.read_only(indices @ (weights / max(weights.sum(), 1e-300)))

    def _indices(self, sums: Floats, sampled: Floats | None) -> Floats:
        """Turn each group's sums of terms into indices, or take the `sampled` ones unless NaN."""
        sampling_error = np.zeros_like(sums[0])
        if sampled is not None:
            sums[0] = np.where(np.isnan(sampled[0]), sums[0], sampled[0] * self._totals[0])
            sampling_error = sampled[1] * ~self._has_no_variance
        variance = np.where(self._has_no_variance, np.inf, self._totals[0])
        index = sums[0] / variance
        if self._node_error:  # each part of the variance may be off by up to that share
            sampling_error = np.hypot(sampling_error, self._node_error * index * (1 - index))
        if self._critical_value is None:
            return np.stack([index, sampling_error])

        part, bias, spread = sums
        _, other_bias, other_spread = np.maximum(self._totals - sums, 0)
        # A correlated group has no terms of its own. Any error may fall on either side of it.
        is_independent = self.is_independent[:, None]
        other_bias = np.where(is_independent, other_bias, self._totals[1])
        spread = np.where(is_independent, spread, index * self._totals[2])
        other_spread = np.where(is_independent, other_spread, (1 - index) * self._totals[2])
        # The coefficients' errors add to each sum of squares. What lies outside the space may
        # belong to this set of terms, or to the others.
        outside = self._outside
        low = np.maximum(part - bias, 0) / (variance + outside + other_bias)
        high = (part + bias + outside) / (variance + bias + outside)
        error = np.sqrt((1 - index) ** 2 * spread + index**2 * other_spread) / variance
        margin = self._critical_value * (error + sampling_error)
        interval = [np.fmax(low - margin, 0), np.fmin(high + margin, 1)]
        return np.stack([index, sampling_error, *interval])


def _terms(
    coefficients: Floats,
    units: Floats,
    varies: GroupMasks,
    uncertainty: CoefficientUncertainty | None,
) -> tuple[Floats, Floats]:
    """Return the square of each term that `varies`, and each output's mean square, in `units`.

    The squares have shape (1, terms, k). An `uncertainty` stacks their bias and variance on that.
    """
    # The terms' axis comes first in memory, so that sums over it add whole rows.
    by_term = np.empty((np.count_nonzero(varies), 3 if uncertainty else 1, len(units)))
    terms = by_term.swapaxes(0, 1)
    mean_squares = np.empty(len(units))
    for outputs in output_blocks(len(units)):
        scaled = coefficients[:, outputs] / units[outputs]
        squares = np.square(scaled)
        mean_squares[outputs] = squares.sum(axis=0)
        terms[0, :, outputs] = squares[varies]
        if uncertainty:
            block = uncertainty.of_outputs(outputs).in_units(units[outputs])
            terms[1, :, outputs] = block.variances[varies]
            terms[2, :, outputs] = block.variances_of_squares(scaled)[varies]
    return terms, mean_squares


class CorrelatedIndices:
    """Sampled indices of correlated inputs, as Kucherenko, Tarantola and Annoni (2012) define them.

    A group's first-order index is Var E[Y | group] / Var Y, and its total index is
    E Var[Y | the other inputs] / Var Y. Under a Gaussian copula, to know a group is to know one
    orthogonal projection of the working coordinates. So two samples can share just that.

    The results are laid out as in `SampledIndices`. They are NaN for a polynomial's independent
    groups, whose indices are exact.
    """

    def __init__(
        self, expanded: ExpandedPredictor, groups: GroupMasks, is_independent: GroupMasks
    ) -> None:
        expansion = expanded.expansion
        self._inputs = expansion.basis.inputs
        self._groups = groups
        self._is_independent = is_independent
        self._of_independent = None
        if is_independent.any():
            self._of_independent = expanded.sampled_indices(groups[is_independent])
        self._predictor = expanded.predictor
        self._has_domain = self._inputs.domain is not None
        if not self._has_domain:
            # Working coordinates spare every sample the inputs' quantile functions.
            self._predictor = self._predictor.in_coordinates(self._inputs.as_working())
        varies = expansion.indices.any(axis=1)
        self._mean = expansion.coefficients[~varies].sum(axis=0)
        self._unit = np.abs(expansion.coefficients[varies]).max(axis=0, initial=0) + 1e-150

    @functools.cached_property
    def second(self) -> Floats:
        indices = unknown_indices(len(self._groups), len(self._groups), len(self._unit))
        if self._of_independent:
            rows, columns = np.ix_(self._is_independent, self._is_independent)
            indices[:, rows, columns] = self._of_independent.second
        return indices

    @functools.cached_property
    def first_and_total(self) -> Floats:
        indices = np.stack([unknown_indices(len(self._groups), len(self._unit))] * 2)
        if self._of_independent:
            indices[:, :, self._is_independent] = self._of_independent.first_and_total
        groups = self._groups[~self._is_independent]
        if len(groups):
            affordable = sampling.WORK_FOR_INDICES / (2 * len(groups) + 2) / self._predictor.cost
            count = sampling.sample_count(affordable, 2**17)
            samples = self._working_samples(count)
            of_block = functools.partial(self._estimates, groups)
            estimates = sampling.means_by_replicate(of_block, samples, len(self._unit))
            sampled = sampling.indices_with_errors(estimates[:, 1:], estimates[:, :1])
            sampled[0] = sampled[0].clip(0, 1)
            indices[:, :, ~self._is_independent] = sampled[:, ::2], sampled[:, 1::2]
        return indices

    def _working_samples(self, count: int) -> Iterator[list[Floats]]:
        if not self._has_domain:
            return sampling.replicates(self._inputs.as_working(), count, 2)
        samples = sampling.replicates(self._inputs, count, 2)
        return ([self._inputs.to_working(points) for points in pair] for pair in samples)

    def _estimates(self, groups: GroupMasks, a: Floats, b: Floats) -> list[Floats]:
        """Estimate the variance, and then each group's first-order and total part of it."""
        at_a = self._values(a)
        at_b = self._values(b)
        step = b - a
        estimates = [(at_a**2 + at_b**2).mean(axis=0) / 2]
        for group in groups:
            with_group_of_b = self._values(a + self._inputs.determined_part(group, step))
            with_others_of_a = self._values(b - self._inputs.determined_part(~group, step))
            estimates.append((at_b * (with_group_of_b - at_a)).mean(axis=0))
            estimates.append(np.square(with_others_of_a - at_a).mean(axis=0) / 2)
        return estimates

    def _values(self, working: Floats) -> Floats:
        points = self._inputs.from_working(working.copy()) if self._has_domain else working
        return (self._predictor.values(points) - self._mean) / self._unit


def checked_groups(
    groups: Groups | None, inputs: JointDistribution
) -> tuple[tuple[str, ...], GroupMasks]:
    """Return the names of the groups, and which inputs each has.

    By default each free input is a group, and the constrained ones are one together.
    """
    is_constrained = inputs.is_constrained
    if groups is not None:
        names, masks = _read_groups(groups, inputs.names)
    else:
        masks = np.eye(len(inputs), dtype=bool)
        masks[is_constrained] = is_constrained
        masks = np.delete(masks, np.flatnonzero(is_constrained)[1:], axis=0)
        names = _joined_names(masks, inputs.names)
    for name, members in zip(names, masks[:, is_constrained], strict=True):
        if members.any() and not members.all():
            tied = ", ".join(np.array(inputs.names)[is_constrained])
            raise ValueError(
                f"groups must keep together the inputs that constraints tie ({tied}), since one "
                f"of them cannot vary alone, but {name!r} has only some"
            )
    return names, masks


def _joined_names(masks: GroupMasks, inputs: tuple[str, ...]) -> tuple[str, ...]:
    return tuple("+".join(inputs[k] for k in np.flatnonzero(mask)) for mask in masks)


def _read_groups(groups: Groups, inputs: tuple[str, ...]) -> tuple[tuple[str, ...], GroupMasks]:
    is_listed = isinstance(groups, list | tuple) and not any(isinstance(g, str) for g in groups)
    if not (isinstance(groups, Mapping) or is_listed) or not groups:
        raise TypeError(
            "groups must be a dict from each group's name to a list of its inputs, such as "
            f"{{'first': [{inputs[0]!r}]}}, got {groups!r}"
        )
    listed = list(groups.values() if isinstance(groups, Mapping) else groups)
    masks = np.zeros((len(listed), len(inputs)), bool)
    for mask, group in zip(masks, listed, strict=True):
        members = np.atleast_1d(np.array(group, dtype=object))
        mask[[_position(member, inputs) for member in members]] = True
        if not mask.any():
            raise ValueError("groups must each have at least one input, got an empty one")
    if isinstance(groups, Mapping):
        return tuple(map(str, groups)), masks
    return _joined_names(masks, inputs), masks


def _position(member: Any, inputs: tuple[str, ...]) -> int:
    if isinstance(member, str):
        return inputs.index(_arguments.choice("an input in groups", member, inputs))
    return _arguments.integer("an input's position in groups", member, 0, len(inputs) - 1)
