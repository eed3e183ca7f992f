"""The joint distribution on a domain, and the choice between that and a plain one.

The *constrained* inputs are those in any constraint, with all that are correlated with them, or
else all the columns of a cloud. They follow a `Domain`. The others are *free*, and independent of
them.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .. import _arguments
from .._arguments import Floats, Mask, at_fault, bad_value
from .._errors import Diagnostic, counted, warning_on_error
from .constraints import Constraint, read_constraints
from .domains import Domain, FiniteDomain, Region, constrained_domain
from .joint import MAX_NODES, JointDistribution, declared_distribution
from .point_cloud import PointCloud

_MOST_LEVELS = 20  # of a cloud's column, for which polynomials are those of its own values
_FRAME_MARGIN = 0.05  # of a sample's range, for the tips of a region that the sample has missed
_MARGINAL_POINTS = 2**13  # from which one input's distribution is taken, to about 0.5%
_WRITTEN_DIGITS = range(9, 2, -1)  # to which a table may have rounded a run's inputs
_MOST_ROUNDING = 3e-3  # of an input's range in the domain


class RestrictedDistribution(JointDistribution):
    """The `declared` distribution, with its constrained inputs taken from a domain.

    Its `marginals`, `bounds` and working coordinates are still the declared ones.
    """

    domain: Domain

    def __init__(
        self, declared: JointDistribution, domain: Domain, cloud: PointCloud | None = None
    ) -> None:
        super().__init__(declared.names, declared.marginals, declared.correlation)
        self.diagnostics = list(declared.diagnostics)
        self._declared = declared
        self.domain = domain
        self.cloud = cloud
        self.constraints = domain.constraints
        self.domain_probability = domain.probability
        self.is_constrained = np.isin(self.names, domain.box.names)
        self.has_sobol_indices = cloud is None
        if cloud is not None:
            self.is_discrete = True

    @property
    def declared(self) -> JointDistribution:
        return self._declared

    @functools.cached_property
    def constrained_part(self) -> "RestrictedDistribution":
        """The distribution of the constrained inputs alone."""
        if self.is_constrained.all():
            return self
        return RestrictedDistribution(self.domain.box, self.domain)

    @functools.cached_property
    def _free_part(self) -> JointDistribution:
        return self._declared.select(~self.is_constrained)

    @property
    def support_size(self) -> float:
        if isinstance(self.domain, Region):
            return math.inf  # even if it is discrete, it is far too large to run in full
        return self.domain.size * math.prod(np.array(self.n_values)[~self.is_constrained].tolist())

    def describe_domain(self) -> str:
        if self.cloud is not None:
            return f"on a cloud of {counted(self.domain.size, 'point')}"
        return f"under {counted(len(self.constraints), 'constraint')}"

    def with_dependent(self, groups: Mask) -> Mask:
        touches_domain = (groups & self.is_constrained).any(axis=1, keepdims=True)
        return super().with_dependent(groups) | (touches_domain & self.is_constrained)

    # One input at a time

    @functools.cached_property
    def frame(self) -> Floats:
        """Shift and scale each constrained input's polynomials to its range in the domain."""
        frame = self._declared.frame.copy()
        declared_low, declared_high = self._declared.working_range
        low, high = self.working_range
        is_moved = self.is_constrained & self.is_continuous
        stretch = (high - low)[is_moved] / (declared_high - declared_low)[is_moved]
        frame[0, is_moved] = low[is_moved] + stretch * (frame[0] - declared_low)[is_moved]
        frame[1, is_moved] *= stretch
        return frame

    @functools.cached_property
    def working_range(self) -> Floats:
        working = self.domain.box.to_working(self.domain.spanning_points)
        low = working.min(axis=0)
        high = working.max(axis=0)
        ranges = self._declared.working_range.copy()
        declared_low, declared_high = ranges[:, self.is_constrained]
        margin = _FRAME_MARGIN * (high - low)
        narrowed = [
            np.maximum(low - margin, np.minimum(low, declared_low)),
            np.minimum(high + margin, np.maximum(high, declared_high)),
        ]
        ranges[:, self.is_constrained] = np.where(
            high > low, narrowed, [declared_low, declared_high]
        )
        return ranges

    def landmarks(self, k: int) -> tuple[Floats, Floats]:
        if not self.is_constrained[k]:
            return super().landmarks(k)
        edges, _ = super().landmarks(k)
        column = np.sort(self._marginal_sample[:, k])
        if not self.labels[k]:
            edges = np.unique(column[_arguments.evenly_spaced(len(column), 21)[1:-1]])
        return edges, column.searchsorted(edges, "right") / len(column)

    def label_probabilities(self, k: int) -> tuple[float, ...]:
        if not self.is_constrained[k]:
            return super().label_probabilities(k)
        points, weights = self.exact_rule() or (self._marginal_sample, None)
        masses = np.bincount(points[:, k].astype(int), weights, len(self.labels[k]))
        return tuple((masses / masses.sum()).tolist())

    @functools.cached_property
    def _marginal_sample(self) -> Floats:
        return self.from_uniforms(np.random.default_rng(0).random((_MARGINAL_POINTS, len(self))))

    # Sampling and integration

    def draw(self, n: int, rng: np.random.Generator) -> Floats:
        points = self._declared.draw(n, rng)
        points[:, self.is_constrained] = self.domain.draw(n, rng)
        return points

    def from_uniforms(self, uniforms: Floats, degrees: Sequence[int] | None = None) -> Floats:
        """Return points of the domain. The constrained inputs' numbers are not CDF levels."""
        assert degrees is None or not np.array(degrees)[self.is_constrained].any()
        return self.moved_into_domain(self._declared.from_uniforms(uniforms, degrees), uniforms)

    def moved_into_domain(self, points: Floats, uniforms: Floats) -> Floats:
        points[:, self.is_constrained] = self.domain.from_uniforms(uniforms[:, self.is_constrained])
        return points

    def from_batches(self, next_uniforms: Callable[[int], Floats], n: int) -> Floats:
        if not isinstance(self.domain, Region):
            return super().from_batches(next_uniforms, n)

        def next_inside(count: int) -> Floats:
            trials = self._declared.from_uniforms(next_uniforms(count))
            return trials[self.contains(trials)]

        return self.domain.collect(n, next_inside)

    def trial_points(self, uniforms: Floats, degrees: Sequence[int]) -> tuple[Floats, Floats]:
        if isinstance(self.domain, Region):
            points, weights = self._declared.trial_points(uniforms, degrees)
            return points, weights * self.contains(points)
        of_free_inputs = np.where(self.is_constrained, 0, degrees).tolist()
        points, weights = self._declared.trial_points(uniforms, of_free_inputs)
        return self.moved_into_domain(points, uniforms), weights

    def gauss_counts(self, degrees: list[int], n_nodes: int | None) -> list[int]:
        """Count the domain's points for the first constrained input, and 1 for the others."""
        counts = np.ones(len(self), np.int64)
        is_free = ~self.is_constrained
        if is_free.any():
            free_degrees = np.array(degrees)[is_free].tolist()
            counts[is_free] = self._free_part.gauss_counts(free_degrees, n_nodes)
        # A region has no rule, which is to say that its rule is too large.
        counts[self.is_constrained.argmax()] = min(self.domain.size, 2**62)
        return counts.tolist()

    def gauss_rule(self, degrees: list[int], n_nodes: int | None) -> tuple[Floats, Floats]:
        if not isinstance(self.domain, FiniteDomain):
            raise ValueError("there is no Gauss rule under constraints; leave n_nodes out")
        return self.product_rule(self.domain.points, self.domain.weights, degrees, n_nodes)

    def product_rule(
        self, nodes: Floats, weights: Floats, degrees: list[int], n_nodes: int | None
    ) -> tuple[Floats, Floats]:
        """Combine a rule for the constrained inputs with a Gauss rule for the free ones."""
        is_free = ~self.is_constrained
        if not is_free.any():
            return nodes, weights
        free = self._free_part
        free_degrees = np.array(degrees)[is_free].tolist()
        default_size = len(nodes) * math.prod(free.gauss_counts(free_degrees, None))
        if n_nodes is None and default_size > MAX_NODES:
            n_nodes = max(free_degrees) + 1  # the fewest that keep the polynomials orthonormal
        free_nodes, free_weights = free.gauss_rule(free_degrees, n_nodes)
        if len(nodes) * len(free_nodes) > MAX_NODES:
            raise ValueError(
                f"quadrature needs {len(nodes):,} x {len(free_nodes):,} nodes, above the limit of "
                f"{MAX_NODES:,}; measure the error on test points instead"
            )
        points = np.empty((len(nodes), len(free_nodes), len(self)))
        points[:, :, self.is_constrained] = nodes[:, None]
        points[:, :, is_free] = free_nodes
        return points.reshape(-1, len(self)), np.outer(weights, free_weights).ravel()

    def exact_rule(self) -> tuple[Floats, Floats] | None:
        if self.cloud is None and self.support_size > MAX_NODES:
            return None
        return self.gauss_rule([0] * len(self), None)

    # The support

    def contains(self, points: Floats) -> Mask:
        return self.domain.contains(points[:, self.is_constrained])

    def is_drawable(self, points: Floats) -> Mask:
        is_inside = self.contains(points)
        return is_inside if self.cloud else is_inside & super().is_drawable(points)

    def is_outside_domain(self, points: Floats, *, of_runs: bool) -> Mask:
        domain = self.domain
        # A constraint may be undefined beyond the ranges, which are tested apart.
        part = np.clip(points, *self.bounds.T)[:, self.is_constrained]
        is_outside = ~domain.meets_constraints(part)
        broken = part[is_outside]
        is_on_edge = np.zeros(len(broken), bool)
        slack = self._rounding(broken, of_runs=of_runs)
        for axis in np.eye(len(domain.box))[domain.box.is_continuous]:
            for moved in broken - axis * slack, broken + axis * slack:
                is_on_edge |= domain.meets_constraints(np.clip(moved, *domain.box.bounds.T))
        is_outside[is_outside] = ~is_on_edge
        if self.cloud is not None:
            assert isinstance(domain, FiniteDomain)
            is_outside |= domain.is_far(part)
        return is_outside

    def describe_first_outside(self, points: Floats, *, of_runs: bool = False) -> str | None:
        out_of_range = super().describe_first_outside(points, of_runs=of_runs)
        if out_of_range:
            return out_of_range
        rows = np.flatnonzero(self.is_outside_domain(points, of_runs=of_runs))
        if not len(rows):
            return None
        point = points[rows[:1]][:, self.is_constrained]
        place = f"row {rows[0]} has {self.domain.box.describe_point(point[0], 8)}"
        for constraint in self.constraints:
            if not self.domain.meets(constraint, point)[0]:
                return f"{place}, which breaks the constraint {constraint.describe()}"
        return f"{place}, which is far from every point of the cloud"

    def _rounding(self, part: Floats, *, of_runs: bool) -> Floats:
        """Return the step in any one constrained input that undoes the rounding of all of them.

        A run's input counts as rounded to its last digit, if it has few.
        """
        ranges = self.domain.ranges
        sizes = np.maximum(np.abs(part), 1e-300)
        errors = np.maximum(sizes, ranges) * (1e-7 if of_runs else 1e-14)  # 1e-7: single precision
        for digits in _WRITTEN_DIGITS if of_runs else ():
            unit = 10 ** (np.floor(np.log10(sizes)) + 1 - digits)
            in_units = sizes / unit
            is_rounded = np.abs(in_units - np.rint(in_units)) < 1e-6
            errors = np.where(is_rounded, np.maximum(errors, unit / 2), errors)
        relative = (errors / np.where(ranges > 0, ranges, np.inf)).sum(axis=1, keepdims=True)
        return np.minimum(relative, _MOST_ROUNDING) * ranges


def joint_distribution(
    inputs: Any, correlation: Any = None, constraints: Any = None
) -> JointDistribution:
    """Read the arguments of these names, as `PolynomialSpace` takes them.

    The result's `diagnostics` are the reasons to doubt them. Those are warned of only on an error.
    """
    cloud = inputs if isinstance(inputs, PointCloud) else None
    if cloud is None:
        declared = declared_distribution(inputs, correlation)
    elif correlation is None:
        declared = _box_around(cloud)
    else:
        raise bad_value(
            "correlation",
            "has no meaning for a PointCloud, whose rows already tie the inputs together; leave "
            "it out",
        )
    return constrained(declared, constraints, cloud)


def constrained(
    declared: JointDistribution, constraints: Any, cloud: PointCloud | None = None
) -> JointDistribution:
    """Restrict a distribution to a cloud, and to the argument `constraints`, if there are any."""
    labels = {
        name: each for name, each in zip(declared.names, declared.labels, strict=True) if each
    }
    with warning_on_error(declared.diagnostics):
        checked = read_constraints(constraints, declared.names, labels)
        domain: Domain
        if cloud is not None:
            domain = FiniteDomain(declared, checked, cloud.points, cloud.weights)
        elif checked:
            is_named = np.isin(declared.names, [name for each in checked for name in each.names])
            box = declared.select(declared.with_dependent(is_named[None])[0])
            domain = constrained_domain(box, checked)
        else:
            return declared
    restricted = RestrictedDistribution(declared, domain, cloud)
    restricted.diagnostics += unsavable_diagnostics(checked)
    return restricted


def unsavable_diagnostics(constraints: tuple[Constraint, ...]) -> list[Diagnostic]:
    """Report a constraint that no saved surrogate can hold."""
    functions = [each for each in constraints if each.text is None]
    if not functions:
        return []
    message = (
        f"a surrogate with the constraint {functions[0].describe()} cannot be saved, since that "
        "is a function, and the file holds no code; write it as a formula, such as 'a + b <= 1', "
        "if you need to save it"
    )
    return [Diagnostic("callable_constraint", message)]


def _box_around(cloud: PointCloud) -> JointDistribution:
    """Return independent inputs that span a cloud's columns, to build polynomials in."""
    spellings: dict[str, Any] = {}
    for name, column in zip(cloud.input_names, cloud.points.T, strict=True):
        values = np.unique(column)
        if name in cloud.input_labels:
            spellings[name] = {"labels": list(cloud.input_labels[name])}
        elif len(values) <= _MOST_LEVELS:
            spellings[name] = {"data": values, "log": False}
        else:
            spellings[name] = {"low": float(values[0]), "high": float(values[-1])}
    with at_fault("inputs"):
        box = declared_distribution(spellings, None)
    box.diagnostics = []  # they would be about the box, which the user never gave
    return box
