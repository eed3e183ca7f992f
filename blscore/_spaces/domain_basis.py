"""Orthonormal polynomials on a domain.

The free inputs are independent of the constrained ones. So each function is a polynomial of the
constrained inputs, which is orthonormal on nodes, times a product of the free inputs' own
polynomials. The nodes then have few dimensions, and all that concerns a free input stays exact.

A multi-index has a *constrained* and a *free* half. The constrained halves that go with one free
half span a set of polynomials. Each such set is the first functions of some *part*: a result of
`ArnoldiProcess`. For a total degree, one part serves them all.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._arguments import Floats, Ints, bad_value
from .._errors import Diagnostic
from .._inputs.domains import inverse_discrete_cdf
from .._inputs.restricted import RestrictedDistribution
from .arnoldi import ArnoldiPolynomials, ArnoldiProcess
from .basis import IndexedBasis
from .nodes import OnNodes, error_diagnostics, orthonormalise
from .products import ProductBasis

Part = OnNodes[ArnoldiPolynomials]

MAX_PART_DIM = 3000
MAX_ENTRIES = 2**29  # nodes times functions, which is 4 GB
NOTABLE_ERROR = 0.09  # of orthonormality. Designs make up for less, by aiming below δ
_THIN = 1e-3  # a cloud that is flatter than this was probably rounded off a surface
_BLOCK_ENTRIES = 2**18


class DomainBasis(IndexedBasis):
    """A basis whose function j has the free half of indices[j], and joint function columns[j].

    The *joint* functions are the constant, and then those of each part in turn.
    """

    inputs: RestrictedDistribution

    def __init__(
        self, inputs: RestrictedDistribution, indices: Ints, parts: Sequence[Part], columns: Ints
    ) -> None:
        super().__init__(inputs, indices)
        self.parts = tuple(parts)
        self.columns = columns
        self.free_factors = ProductBasis(inputs.declared, indices * ~inputs.is_constrained)
        self.orthonormality_error = max((part.error for part in parts), default=0.0)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_samplers"}

    @functools.cached_property
    def _block_size(self) -> int:
        return max(256, _BLOCK_ENTRIES // self.dim)  # each step has a cost, however few the points

    def values(self, points: Floats) -> Floats:
        values = np.empty((self.dim, len(points)))
        for start in range(0, len(points), self._block_size):
            block = slice(start, start + self._block_size)
            values[:, block] = self._joint_values(points[block])
        if not self.inputs.is_constrained.all():
            values *= self.free_factors.values(points).T
        return values.T

    def _joint_values(self, points: Floats) -> Floats:
        """Return the (m, n) values of each function's joint factor."""
        constrained = points[:, self.inputs.is_constrained]
        tables = [part.functions.values(constrained).T for part in self.parts]
        return np.vstack([np.ones((1, len(points))), *tables])[self.columns]

    def gradient(self, points: Floats, coefficients: Floats) -> Floats:
        is_constrained = self.inputs.is_constrained
        constrained = points[:, is_constrained]
        by_part = [part.functions.gradient(constrained) for part in self.parts]
        of_joint = np.concatenate([np.zeros((*constrained.shape, 1)), *by_part], axis=2)
        free_values = self.free_factors.values(points)
        gradient = np.empty((len(points), len(self.inputs), self.dim))
        if not is_constrained.all():
            of_free = self.free_factors.gradient(points, np.eye(self.dim))
            gradient = of_free * self._joint_values(points).T[:, None]
        gradient[:, is_constrained] = of_joint[:, :, self.columns] * free_values[:, None]
        return gradient @ coefficients

    def draw_optimal(self, n: int, rng: np.random.Generator) -> Floats:
        """Pick a function for each point, and draw both halves from the squares of its factors."""
        inputs = self.inputs
        uniforms = rng.random((n, len(inputs) + 1))
        points = np.empty((n, len(inputs)))
        if not inputs.is_constrained.all():
            points = self.free_factors.from_uniforms(uniforms)
        samplers, sampler_numbers = self._samplers
        picked = sampler_numbers[(uniforms[:, -1] * self.dim).astype(np.int64)]
        for number in np.unique(picked):
            rows = np.flatnonzero(picked == number)
            if samplers[number] is None:
                constrained = inputs.domain.draw(len(rows), rng)
            else:
                nodes, cumulative = samplers[number]
                constrained = nodes[inverse_discrete_cdf(cumulative, rng.random(len(rows)))]
            points[np.ix_(rows, inputs.is_constrained)] = constrained
        return points

    @functools.cached_property
    def _samplers(self) -> tuple[list[Any], Ints]:
        """The nodes and cumulative masses for each set of joint functions, and each function's set.

        A set has the joint functions of one free half. That of the constant alone is None.
        """
        free_halves = np.unique(self.free_factors.indices, axis=0, return_inverse=True)[1].ravel()
        sets: dict[tuple[int, ...], int] = {}
        numbers = np.empty(self.dim, np.int64)
        for half in range(free_halves.max() + 1):
            is_member = free_halves == half
            columns = tuple(np.sort(self.columns[is_member]).tolist())
            numbers[is_member] = sets.setdefault(columns, len(sets))
        return [self._sampler(np.array(columns)) for columns in sets], numbers

    def _sampler(self, columns: Ints) -> tuple[Floats, Floats] | None:
        if not columns.any():
            return None
        starts = part_starts(self.parts)
        number = int(np.searchsorted(starts, columns.max(), side="right")) - 1
        functions, nodes, weights, _ = self.parts[number]
        own = columns - starts[number]
        leading = functions.leading(own.max() + 1)
        blocks = np.array_split(nodes, len(nodes) // self._block_size + 1)
        squares = [np.square(leading.values(block).T[own]).sum(axis=0) for block in blocks]
        return nodes, np.cumsum(weights * np.concatenate(squares))

    def gauss_rule(self, n_nodes: int | None) -> tuple[Floats, Floats, list[Diagnostic]]:
        """Return the nodes of the largest part, times a Gauss rule for the free inputs."""
        inputs = self.inputs
        part = self.parts[0] if self.parts else build_part(inputs, _constant(inputs), None, None)
        return *inputs.product_rule(part.nodes, part.weights, self.degrees, n_nodes), []


def part_starts(parts: Sequence[Part]) -> Ints:
    """Return the number of each part's first function, among the joint functions."""
    return np.cumsum([1, *(len(part.functions.indices) for part in parts)])[:-1]


def domain_basis(
    inputs: RestrictedDistribution, indices: Ints, anisotropy: Floats | None, n_nodes: int | None
) -> DomainBasis:
    """Orthonormalise the polynomials of these indices, less any that depend on the others."""
    is_constrained = inputs.is_constrained
    weights = None if anisotropy is None else anisotropy[is_constrained]
    rows_by_free_half = defaultdict(list)
    for row, index in enumerate(indices):
        rows_by_free_half[index[~is_constrained].tobytes()].append(row)
    parts: list[Part] = []
    orders: list[list[bytes]] = []  # the indices that each part was asked for, level by level
    columns = np.zeros(len(indices), np.int64)
    for rows in sorted(rows_by_free_half.values(), key=len, reverse=True):
        halves = indices[rows][:, is_constrained]
        if not halves.any():
            continue
        _require_downward_closed(inputs, halves)
        number = _part_that_starts_with(halves, orders)
        if number is None:
            number = len(parts)
            parts.append(build_part(inputs, halves, weights, n_nodes))
            orders.append(list(map(bytes, _in_levels(inputs, halves, weights)[0])))
        kept = parts[number].functions.indices
        column_of = {bytes(half): j for j, half in enumerate(kept, part_starts(parts)[number])}
        columns[rows] = [column_of.get(bytes(half), -1) for half in halves]
    is_kept = columns >= 0
    basis = DomainBasis(inputs, indices[is_kept], parts, columns[is_kept])
    basis.diagnostics = tuple(_diagnostics(basis, len(indices)))
    return basis


def build_part(
    inputs: RestrictedDistribution, halves: Ints, weights: Floats | None, n_nodes: int | None
) -> Part:
    """Orthonormalise the polynomials of the constrained inputs that have these indices."""
    m = len(halves)
    size = n_nodes or 0 if inputs.domain.size == np.inf else inputs.domain.size
    if m > MAX_PART_DIM or m * size > MAX_ENTRIES:
        most = int(min(MAX_PART_DIM, MAX_ENTRIES / max(size, 1)))
        raise bad_value(
            "degree",
            f"gives {m:,} polynomials of the inputs {inputs.describe_domain()}, above the limit "
            f"of {most:,} there; lower the degree",
        )
    constrained = inputs.constrained_part
    process = ArnoldiProcess(constrained, *_in_levels(inputs, halves, weights))
    return orthonormalise(constrained, process, m, int(halves.max()), n_nodes)


def _constant(inputs: RestrictedDistribution) -> Ints:
    return np.zeros((1, len(inputs.domain.box)), np.int64)


def _in_levels(
    inputs: RestrictedDistribution, halves: Ints, weights: Floats | None
) -> tuple[Ints, Floats]:
    """Sort indices into levels, and return them with the key of each one's level.

    The key is the weighted total degree. A tensor set goes input by input instead, since only in
    that order do its products stay in the span. That is no concern if it has every function of
    discrete inputs, and a `Dictionary` needs such a set in the order of its smaller ones.
    """
    degrees = inputs.domain.box.degrees(halves)
    keys = degrees.sum(axis=1) if weights is None else (degrees @ weights).round(9)
    is_tensor = (degrees == degrees.max(axis=0)).all(axis=1).any()
    if is_tensor and len(halves) < math.prod(inputs.domain.box.n_values):
        last_input = np.where(degrees > 0, np.arange(degrees.shape[1]), 0).max(axis=1)
        keys = last_input * (degrees.max() + 1) + degrees[np.arange(len(degrees)), last_input]
    order = np.lexsort([*-halves.T[::-1], keys])
    return halves[order], keys[order].astype(float)


def _part_that_starts_with(halves: Ints, orders: list[list[bytes]]) -> int | None:
    wanted = set(map(bytes, halves))
    for number, order in enumerate(orders):
        if wanted == set(order[: len(wanted)]):
            return number
    return None


def _require_downward_closed(inputs: RestrictedDistribution, halves: Ints) -> None:
    """Refuse a set with gaps, since which polynomials it names would depend on the box."""
    box = inputs.domain.box
    members = set(map(tuple, halves.tolist()))
    for index in members:
        for k in np.flatnonzero(index):
            needed = range(int(box.n_values[k])) if box.labels[k] else [index[k] - 1]
            if any((*index[:k], other, *index[k + 1 :]) not in members for other in needed):
                raise bad_value(
                    "index_set",
                    f"must be downward closed {inputs.describe_domain()}: with each row, it must "
                    f"have the rows of lower degree in {box.names[k]}, and all contrasts of an "
                    "input with labels",
                )


def _diagnostics(basis: DomainBasis, n_asked: int) -> list[Diagnostic]:
    inputs = basis.inputs
    is_finite = inputs.domain.size < np.inf
    diagnostics = []
    if basis.dim < n_asked:
        cause = "the others are combinations of these there, exactly or to within rounding"
        if inputs.cloud is not None:
            cause += ", as happens on a curve, a surface or a few points"
        if not is_finite and inputs.domain.box.is_continuous.all():
            cause = (
                "the others are lost to rounding. Lower the degree, or use a total degree, which "
                "is the most stable index_set"
            )
        message = (
            f"m is reduced from {n_asked:,} to {basis.dim:,} polynomials "
            f"{inputs.describe_domain()}: {cause}"
        )
        diagnostics.append(Diagnostic("reduced_dimension", message))
    thinness = min((part.functions.thinness for part in basis.parts), default=1.0)
    if inputs.cloud is not None and thinness < _THIN:
        message = (
            f"the cloud lies close to a surface, within {thinness:.1g} of its size, but not on it, "
            "so the space keeps polynomials that are nearly redundant. If the rows were only "
            "rounded, give them seven digits or more, or leave out a column that follows from the "
            "others"
        )
        diagnostics.append(Diagnostic("nearly_flat_cloud", message))
    advice = "lower the degree" if is_finite else "raise n_nodes, or lower the degree"
    return diagnostics + error_diagnostics(basis.orthonormality_error, NOTABLE_ERROR, advice)
