"""The joint distribution of the inputs: its support, draws from it, and rules to integrate over it.

It consists of one marginal for each input, and perhaps a Gaussian copula; `restricted.py` adds a
domain. Only code that forms products of univariate polynomials, or that describes what the user
declared, should read the marginals.

A basis is built in *working* coordinates, which are independent. They are the inputs themselves,
unless one is transformed or some are correlated. *Standard* values are working coordinates
without their shift and scale, such as those in [-1, 1] for a uniform input. An input's
*optimal measure* for degree k is its marginal times the mean square of its polynomials 0 to k.
"""

import contextlib
import copy
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import linalg
from scipy.stats import qmc

from .. import _arguments
from .._arguments import Floats, Ints, Mask, at_fault
from .._errors import Diagnostic, warn_of, warning_on_error
from .constraints import Constraint
from .diagnostics import input_diagnostics
from .inverse_cdf import inverse_cdf
from .marginals import STANDARD_PLACEMENT, Marginal, marginal_of
from .point_cloud import PointCloud
from .spellings import GivenInput, given_inputs, read_correlation, read_input

MAX_INPUTS = 1000
MAX_NODES = 2_000_000  # in a tensor Gauss rule
_MAX_NODES_PER_INPUT = 4000
_DEFAULT_NODES = 250_000  # the default rule stays near or below this size
_TAIL = 1e-4  # of an input's probability, at each end, that lies beyond its `working_range`


class JointDistribution:
    """The distribution of all inputs. `joint_distribution` makes one from users' arguments.

    This class is for a box. `RestrictedDistribution` is for a domain, and sets the attributes here.
    """

    domain: object = None
    constraints: tuple[Constraint, ...] = ()
    cloud: PointCloud | None = None
    domain_probability = 1.0  # that the constraints hold
    has_sobol_indices = True
    of_points: "JointDistribution | None" = None  # what `as_working` has made this one from

    def __init__(
        self, names: Sequence[str], marginals: Sequence[Marginal], correlation: Floats | None
    ) -> None:
        self.names = tuple(names)
        self.correlation = correlation
        self.diagnostics: list[Diagnostic] = []  # the reasons to doubt the user's arguments
        self.is_constrained: Mask = np.zeros(len(names), bool)
        self._correlated = _correlated_inputs(correlation)
        if correlation is not None:
            block = correlation[np.ix_(self._correlated, self._correlated)]
            self._cholesky = np.linalg.cholesky(block)
        self.marginals = tuple(marginals)
        self.labels = tuple(marginal.labels for marginal in marginals)  # empty for a number
        self.is_labelled = np.array([bool(labels) for labels in self.labels])
        self.n_values = tuple(marginal.family.n_values for marginal in marginals)
        self.is_continuous = np.isinf(self.n_values)
        self.is_discrete = not self.is_continuous.any()  # whether all inputs are
        self.bounds = _arguments.read_only(np.array([(m.low, m.high) for m in marginals]))
        self.is_bounded = np.array([math.isfinite(m.high - m.low) for m in marginals])
        self._transforms = [(k, m.transform) for k, m in enumerate(marginals) if m.transform]
        self._value_tests = [(k, m.is_value) for k, m in enumerate(marginals) if m.is_value]
        self._excluded_labels = {
            k: np.flatnonzero(np.equal(marginal.label_probabilities, 0))
            for k, marginal in enumerate(marginals)
            if not all(marginal.label_probabilities)
        }
        self._low, self._high = self.bounds.T
        finite_bounds = np.nan_to_num(self.bounds, posinf=0, neginf=0)
        self._slack = 1e-14 * np.abs(finite_bounds).max(axis=1)  # loc + scale is itself rounded

    def __len__(self) -> int:
        return len(self.names)

    @property
    def declared(self) -> "JointDistribution":
        """The distribution before any domain restricts it."""
        return self

    def select(self, is_chosen: Mask) -> "JointDistribution":
        """Return the distribution of some inputs, which must be independent of the others."""
        chosen = np.flatnonzero(is_chosen)
        correlation = None
        if self.correlation is not None and np.isin(chosen, self._correlated).any():
            correlation = self.correlation[np.ix_(chosen, chosen)]
        names = [self.names[k] for k in chosen]
        return JointDistribution(names, [self.marginals[k] for k in chosen], correlation)

    @property
    def support_size(self) -> float:
        """The number of possible points, which is infinite unless all inputs are discrete."""
        return math.prod(self.n_values)

    def as_points(self, points: Any, name: str = "points") -> Floats:
        """Check the user's argument `name`, and return it as an (n, d) array."""
        return _arguments.points(points, self.names, self.labels, name)

    def checked(self, points: Any, name: str = "points") -> Floats:
        """Return `as_points` of a public function's argument, and warn of misnamed columns."""
        warn_of(_arguments.column_diagnostics(self.names, points, name))
        return self.as_points(points, name)

    def usable_degrees(self, degrees: Sequence[int]) -> list[int]:
        """Lower each input's degree to where its polynomials exist and are orthonormal."""
        pairs = zip(self.marginals, degrees, strict=True)
        return [marginal.usable_degree(degree) for marginal, degree in pairs]

    def degrees(self, indices: Ints) -> Ints:
        """Return the degrees of multi-indices. Labels have no order, so theirs are at most 1."""
        return np.where(self.is_labelled, np.minimum(indices, 1), indices)

    @functools.cached_property
    def one_hot_labels(self) -> list[tuple[int, int]]:
        """The input and the label's position for each indicator of `one_hot`, alphabetically."""
        return [(k, int(i)) for k, labels in enumerate(self.labels) for i in np.argsort(labels)]

    def one_hot(self, points: Floats, coordinates: Floats | None = None) -> Floats:
        """Return the numeric inputs, or other `coordinates` of them, then a 0 or 1 per label."""
        numbers = points if coordinates is None else coordinates
        if not self.one_hot_labels:
            return numbers
        columns, positions = np.transpose(self.one_hot_labels)
        return np.hstack([numbers[:, ~self.is_labelled], points[:, columns] == positions])

    def describe_point(self, point: Floats, most: int) -> str:
        """Write the first `most` inputs of a point, as in "a = 0.5, b = steel"."""
        parts = []
        for name, labels, x in zip(self.names[:most], self.labels, point, strict=False):
            parts.append(f"{name} = {labels[int(x)]}" if labels else f"{name} = {x:.4g}")
        return ", ".join(parts) + (", ..." if len(self) > most else "")

    def variables(self) -> tuple[str, ...]:
        """Name each working coordinate, as in "log(x)"."""
        variables = list(self.names)
        for k, transform in self._transforms:
            variables[k] = transform.describe(self.names[k])
            if self.is_correlated(k):
                variables[k] += ", decorrelated"
        return tuple(variables)

    def tail_diagnostics(self, *, only_missing_moments: bool = False) -> list[Diagnostic]:
        """Report the inputs whose heavy tails force a transform, or leave them few moments."""
        diagnostics = []
        for name, marginal in zip(self.names, self.marginals, strict=True):
            remarks = marginal.tail_remarks(name, only_missing_moments=only_missing_moments)
            if remarks:
                message = f"the tails of {name} " + "; and they ".join(remarks)
                diagnostics.append(Diagnostic("heavy_tails", message))
        return diagnostics

    # One input at a time

    @functools.cached_property
    def frame(self) -> Floats:
        """The (2, d) centres and scales, in working coordinates, of each input's polynomials."""
        return np.array([(marginal.centre, marginal.scale) for marginal in self.marginals]).T.copy()

    @functools.cached_property
    def working_range(self) -> Floats:
        """The (2, d) low and high working coordinates, between which nearly all points lie."""
        levels = np.tile([[_TAIL], [1 - _TAIL]], len(self))
        return self.to_working(self.from_uniforms(levels))

    def landmarks(self, k: int) -> tuple[Floats, Floats]:
        """Return values that divide an input's probability into parts, and its CDF at them."""
        return self.marginals[k].landmarks

    def label_probabilities(self, k: int) -> tuple[float, ...]:
        return self.marginals[k].label_probabilities

    # Changes of coordinates

    def to_working(self, points: Floats) -> Floats:
        """Return working coordinates in a new array, in the C order that compiled kernels take."""
        working = np.array(points, order="C")
        for k, transform in self._transforms:
            working[:, k] = transform.forward(working[:, k])
        if len(self._correlated):
            scores = working[:, self._correlated].T
            independent = linalg.solve_triangular(self._cholesky, scores, lower=True)
            working[:, self._correlated] = independent.T
        return working

    def from_working(self, working: Floats) -> Floats:
        """Turn working coordinates into points, in place."""
        if len(self._correlated):
            # Not a matrix product, whose rounding would depend on the size of the batch.
            columns = zip(self._correlated, self._cholesky.T, strict=True)
            scores = sum(np.outer(working[:, k], column) for k, column in columns)
            working[:, self._correlated] = scores
        for k, transform in self._transforms:
            working[:, k] = np.clip(transform.backward(working[:, k]), self._low[k], self._high[k])
        return working

    def place(self, standard: Sequence[Floats]) -> Floats:
        """Return the points with these standard values, of which each input has one column."""
        points = np.empty((len(standard[0]), len(self)))
        for k, marginal in enumerate(self.marginals):
            points[:, k] = marginal.place(standard[k])
        return self.from_working(points)

    def pull_back(self, points: Floats, gradient: Floats) -> Floats:
        """Turn an (n, d, k) gradient in working coordinates into one in the inputs, in place."""
        correlated = self._correlated
        if len(correlated):
            inverse = np.linalg.inv(self._cholesky)
            gradient[:, correlated] = np.einsum("ji,njk->nik", inverse, gradient[:, correlated])
        for k, transform in self._transforms:
            gradient[:, k] *= transform.slope(points[:, k])[:, None]
        return gradient

    def as_working(self) -> "JointDistribution":
        """Return the distribution of the working coordinates, only to draw from and evaluate at."""
        assert self.domain is None
        working = copy.copy(self)
        vars(working).update(_transforms=[], _correlated=self._correlated[:0], correlation=None)
        working.of_points = self
        return working

    # Correlation

    def is_correlated(self, k: int) -> bool:
        return k in self._correlated

    def with_dependent(self, groups: Mask) -> Mask:
        """Widen each group, a row of d flags, by the inputs that correlations or a domain join."""
        while self.correlation is not None:
            wider = groups @ (self.correlation != 0)
            if (wider == groups).all():
                break
            groups = wider
        return groups

    def determined_part(self, group: Mask, working: Floats) -> Floats:
        """Project (n, d) working coordinates on the part that the inputs of `group` determine."""
        determined = working * group
        rows = self._cholesky[group[self._correlated]]
        directions = np.linalg.qr(rows.T)[0] if len(rows) else rows.T
        determined[:, self._correlated] = working[:, self._correlated] @ directions @ directions.T
        return determined

    # Sampling and integration

    def draw(self, n: int, rng: np.random.Generator) -> Floats:
        return self.place([marginal.family.draw(n, rng) for marginal in self.marginals])

    def from_uniforms(self, uniforms: Floats, degrees: Sequence[int] | None = None) -> Floats:
        """Return the points at these (n, d) levels of the working coordinates' CDFs.

        With `degrees`, the CDFs are those of each input's optimal measure for its degree.
        """
        standard = self._standard_quantiles(uniforms, degrees or [0] * len(self))
        return self.place(list(standard.T))

    def from_batches(self, next_uniforms: Callable[[int], Floats], n: int) -> Floats:
        """Return n points from batches of uniform numbers, less any that fall outside a region."""
        return self.from_uniforms(next_uniforms(n))

    def moved_into_domain(self, points: Floats, uniforms: Floats) -> Floats:
        """Replace the points' constrained inputs, if any, by those that `from_uniforms` gives."""
        return points

    def trial_points(self, uniforms: Floats, degrees: Sequence[int]) -> tuple[Floats, Floats]:
        """Return points at these levels of the optimal measures for `degrees`, and their weights.

        The weights make up for the measures, up to a common factor. They are 0 outside a region.
        """
        standard = self._standard_quantiles(uniforms, degrees)
        weights = np.ones(len(uniforms))
        for k in np.flatnonzero(degrees).tolist():
            family = self.marginals[k].family
            terms = family.polynomials(degrees[k], standard[:, k], np.ones_like(weights))
            weights *= (degrees[k] + 1) / sum(map(np.square, terms))
        return self.place(list(standard.T)), weights

    def _standard_quantiles(self, uniforms: Floats, degrees: Sequence[int]) -> Floats:
        """Invert the CDF of each input's optimal measure for its degree; 0 gives its own CDF."""
        standard = np.empty_like(uniforms)
        no_rows = np.empty(0, np.int64)
        for k, marginal in enumerate(self.marginals):
            table = inverse_cdf(marginal.family, tuple(range(degrees[k] + 1)), pooled=True)
            table.draw(STANDARD_PLACEMENT, no_rows, uniforms, k, standard)
        return standard

    @property
    def reference_points(self) -> Floats:
        """A fixed set of 512 quasi-random points that stands for the distribution."""
        return _reference_points(self)

    @property
    def most_gauss_nodes(self) -> int:
        """The most nodes that a Gauss rule may have for each input."""
        return min(_MAX_NODES_PER_INPUT, *(4 * each.family.max_degree for each in self.marginals))

    def gauss_counts(self, degrees: list[int], n_nodes: int | None) -> list[int]:
        """Return each input's number of nodes in `gauss_rule`, however large that would be."""
        if n_nodes is None:
            # With only degree + 1 nodes, an error of the next degree would vanish at all of them.
            per_input = int(_DEFAULT_NODES ** (1 / len(self)))
            counts = [max(min(2 * degree + 100, per_input), degree + 3) for degree in degrees]
        else:
            most = self.most_gauss_nodes
            counts = [_arguments.integer("n_nodes", n_nodes, max(degrees) + 1, most)] * len(self)
        for k in np.flatnonzero(~self.is_continuous):
            counts[k] = int(self.n_values[k])
        return counts

    def gauss_rule(self, degrees: list[int], n_nodes: int | None) -> tuple[Floats, Floats]:
        """Return the points and weights of a tensor Gauss rule that resolves these degrees.

        A continuous input has `n_nodes` nodes, and a discrete input uses all its values.
        """
        families = [marginal.family for marginal in self.marginals]
        counts = self.gauss_counts(degrees, n_nodes)
        if math.prod(counts) > MAX_NODES:
            shape = " x ".join(map(str, counts[:8])) + (" x ..." if len(counts) > 8 else "")
            raise ValueError(
                f"quadrature in {len(self)} inputs needs {shape} nodes, above the limit of "
                f"{MAX_NODES:,}; measure the error on test points instead"
            )
        rules = [family.rule(count) for family, count in zip(families, counts, strict=True)]
        nodes, weights = zip(*rules, strict=True)
        points = self.place([grid.ravel() for grid in np.meshgrid(*nodes, indexing="ij")])
        return points, np.ravel(functools.reduce(np.multiply.outer, weights))

    def exact_rule(self) -> tuple[Floats, Floats] | None:
        """Return all points of a finite domain and their probabilities, unless it is too large."""
        return None

    def is_gauss_rule(self, points: Floats, degrees: list[int]) -> bool:
        """Whether these points are the nodes of a `gauss_rule` for these degrees."""
        n_combinations = math.prod(count for count in self.n_values if count < math.inf)
        n_continuous = max(int(self.is_continuous.sum()), 1)
        for n_nodes in None, round((len(points) / n_combinations) ** (1 / n_continuous)):
            with contextlib.suppress(ValueError):
                if np.array_equal(points, self.gauss_rule(degrees, n_nodes)[0]):
                    return True
        return False

    def sobol_rule(self, power: int, seed: int) -> tuple[Floats, Floats]:
        """Return 2^power Sobol' points, and weights that sum to 1, to integrate with.

        The points follow the optimal measure for `sobol_rule_degrees`, which reaches further into
        the tails than the distribution does. The weights make up for that.
        """
        uniforms = qmc.Sobol(len(self), seed=seed, bits=52).random_base2(power)
        points, weights = self.trial_points(uniforms, self.sobol_rule_degrees())
        return points, weights / weights.sum()

    def sobol_rule_degrees(self) -> list[int]:
        """Return the degrees of `sobol_rule`: 0 in many inputs, whose weights would compound."""
        wanted = [20 // len(self) ** 2] * len(self)
        return [max(degree, 0) for degree in self.usable_degrees(wanted)]

    # The support

    def contains(self, points: Floats) -> Mask:
        """Whether each of these points, which lie within the ranges, is strictly in the domain."""
        return np.ones(len(points), bool)

    def is_outside_domain(self, points: Floats, *, of_runs: bool) -> Mask:
        """Whether each point breaks a constraint beyond rounding, or is far from a cloud's rows."""
        return np.zeros(len(points), bool)

    def is_drawable(self, points: Floats) -> Mask:
        """Whether each point is exactly one that `draw` can give, if all inputs are discrete."""
        is_value = [
            np.isin(column, marginal.from_standard(marginal.family.grid(0)))
            for column, marginal in zip(points.T, self.marginals, strict=True)
        ]
        return np.all(is_value, axis=0)

    def is_out_of_range(self, points: Floats, *, of_runs: bool) -> Mask:
        """Whether each value is beyond its bounds, or is a label of probability 0.

        `of_runs` allows for rounding in a table.
        """
        low = self._low
        high = self._high
        if of_runs:
            low, high = _arguments.rounded_bounds(low, high)
        is_outside = (points < low - self._slack) | (points > high + self._slack)
        for k, positions in self._excluded_labels.items():
            is_outside[:, k] |= np.isin(points[:, k], positions)
        return is_outside

    def describe_first_outside(self, points: Floats, *, of_runs: bool = False) -> str | None:
        """Describe the first value that its input cannot take, if there is one."""
        for start in range(0, len(points), 2**16):
            block = points[start : start + 2**16]
            is_outside = self.is_out_of_range(block, of_runs=of_runs)
            is_between = np.zeros_like(is_outside)
            for k, is_value in self._value_tests:
                is_between[:, k] = ~is_value(block[:, k]) & ~is_outside[:, k]
            if is_outside.any() or is_between.any():
                row, k = np.argwhere(is_outside | is_between)[0]
                if self.labels[k]:
                    value = f"{self.names[k]} = {self.labels[k][int(block[row, k])]}"
                    return f"row {start + row} has {value}, whose probability is 0"
                place = f"row {start + row} has {self.names[k]} = {block[row, k]:.15g}"
                if is_between[row, k]:
                    return f"{place}, which is not one of its values"
                return f"{place}, outside [{self._low[k]:.15g}, {self._high[k]:.15g}]"
        return None

    def require_inside(self, name: str, points: Floats) -> None:
        """Refuse the argument `name` if one of its runs lies outside the support."""
        outside = self.describe_first_outside(points, of_runs=True)
        if outside:
            raise ValueError(f"{name} must lie within the declared inputs, but {outside}")

    def describe_first_far_out(self, points: Floats, degrees: Sequence[int]) -> str | None:
        """Describe a point so far in a tail that no design of these degrees would come near it."""
        ranges = _design_ranges(self, tuple(degrees))
        if not len(points) or not ranges:
            return None
        working = self.to_working(points) if len(self._correlated) else points
        for k, (low, high) in ranges.items():
            column = working[:, k] if self.is_correlated(k) else points[:, k]
            if column.min() >= low and column.max() <= high:
                continue
            row = int(np.argmax((column < low) | (column > high)))
            place = f"row {row} has {self.names[k]} = {points[row, k]:.6g}, far out in a tail"
            if self.is_correlated(k):
                return f"{place}, given the inputs that it is correlated with"
            return f"{place}; designs stay within [{low:.4g}, {high:.4g}]"
        return None


def declared_distribution(inputs: Any, correlation: Any) -> JointDistribution:
    """Read the distribution of a box. Its `diagnostics` are warned of only on an error."""
    with at_fault("inputs"):
        parsed = [read_input(given) for given in _named_inputs(inputs)]
    names = [entry.given.name for entry in parsed]
    matrix = None
    diagnostics: list[Diagnostic] = []
    if correlation is not None:
        with at_fault("correlation"):
            stated, diagnostics = read_correlation(correlation, names)
            with warning_on_error(diagnostics):
                matrix = _checked_correlation(stated, len(names))
    correlated = _correlated_inputs(matrix)
    with warning_on_error(diagnostics), at_fault("inputs", "correlation"):
        marginals = [
            marginal_of(entry, as_normal_score=k in correlated) for k, entry in enumerate(parsed)
        ]
    diagnostics += input_diagnostics(parsed, has_correlation=correlation is not None, in_file=False)
    distribution = JointDistribution(names, marginals, matrix)
    distribution.diagnostics = diagnostics
    return distribution


def _correlated_inputs(correlation: Floats | None) -> Ints:
    if correlation is None:
        return np.empty(0, np.intp)
    return np.flatnonzero(np.count_nonzero(correlation, axis=1) > 1)


def _named_inputs(inputs: Any) -> list[GivenInput]:
    """Split the argument into its inputs, and check their number and their names."""
    named = given_inputs(inputs)
    if not 1 <= len(named) <= MAX_INPUTS:
        raise ValueError(f"inputs must hold 1 to {MAX_INPUTS:,} distributions, got {len(named)}")
    names = [given.name for given in named]
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f"inputs must have strings as names, got {names!r}")
    return named


def _checked_correlation(matrix: Floats, d: int) -> Floats | None:
    """Check a correlation matrix, and return it exactly symmetric, or None for the identity."""
    _arguments.finite_array("correlation", matrix)
    if matrix.shape != (d, d):
        raise ValueError(f"correlation must have shape ({d}, {d}), got {matrix.shape}")
    rule = "correlation must be symmetric, with ones on its diagonal"
    if np.abs(matrix.diagonal() - 1).max() > 1e-12:
        raise ValueError(f"{rule}; a covariance must be divided by the standard deviations")
    if np.abs(matrix - matrix.T).max() > 1e-12:
        raise ValueError(rule)
    least = np.linalg.eigvalsh(matrix)[0]
    if least < 1e-8:
        raise ValueError(
            f"correlation must be positive definite, but has eigenvalue {least:.3g}; look for "
            "pairs that contradict each other, or that are at or beyond ±1"
        )
    return _arguments.read_only((matrix + matrix.T) / 2) if np.count_nonzero(matrix) > d else None


@functools.lru_cache(maxsize=16)
def _reference_points(inputs: JointDistribution) -> Floats:
    return inputs.from_uniforms(qmc.Sobol(len(inputs), seed=0).random(512) + 2.0**-31)


@functools.lru_cache(maxsize=64)
def _design_ranges(inputs: JointDistribution, degrees: tuple[int, ...]) -> dict[int, Floats]:
    """Return the range that designs stay within, for each input that has a tail beyond it.

    The range of a correlated input is in working coordinates.
    """
    ranges = {}
    for k, (marginal, degree) in enumerate(zip(inputs.marginals, degrees, strict=True)):
        if marginal.labels:
            continue
        standard_range = marginal.design_range(degree)
        if inputs.is_correlated(k):
            ranges[k] = standard_range
            continue
        low, high = marginal.from_standard(standard_range)
        slack = 1e-9 * (high - low) if inputs.is_bounded[k] else 0
        if low - slack > marginal.low or high + slack < marginal.high:
            ranges[k] = np.array([low - slack, high + slack])
    return ranges
