"""Spaces spanned by the user's own functions, orthonormalised on weighted nodes."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from .. import _arguments
from .._arguments import Floats, bad_value
from .._errors import Diagnostic, warn_of
from .._inputs.joint import MAX_NODES, JointDistribution
from .._inputs.restricted import joint_distribution
from . import domain_basis, nodes
from .basis import Basis
from .quadrature import TOLERANCE
from .space import Space

_MAX_ENTRIES = 2**27  # nodes times functions, which is 1 GB
_NOTABLE_ERROR = 0.02  # the orthonormality error on a box above which the user is told
_PILOT_RCOND = 1e-10  # the first few nodes may not tell all functions apart
_MOST_DEGREE = 10  # of the polynomials that are taken to resolve the functions
_RCOND_ADVICE = "; to keep only their numerical span, give rcond, such as 1e-10"


class FunctionSpace(Space):
    """The span of any functions, orthonormalised for the inputs.

    The inputs' distribution is replaced by `n_nodes` weighted points, the nodes, which reach far
    into its tails. The basis is orthonormal on the nodes, and designs are drawn from them. Every
    guarantee therefore holds in the nodes' norm. `orthonormality_error` tells how far that norm is
    from the true one.

    Parameters
    ----------
    inputs, correlation, constraints
        As for `PolynomialSpace`; by default the inputs are independent, and unconstrained.
    functions
        A list of functions from (n, d) points to (n,) real values, or one that returns (n, m).
    n_nodes
        About how many nodes; 65536 by default. A `PointCloud` is its own nodes.
    rcond
        Drop the directions whose singular value is below this share of the largest, which leaves
        the numerical span of redundant functions. By default, dependent functions are refused.

    Examples
    --------
    >>> import numpy as np
    >>> import blscore as bls
    >>> bls.FunctionSpace({"low": 0, "high": 3}, lambda x: np.exp(-x * [0, 1, 2]))
    <FunctionSpace: 3 functions of x1>
    >>> bls.FunctionSpace({"low": 0, "high": 3}, lambda x: np.exp(-x * [0, 1, 1]), rcond=1e-10)
    <FunctionSpace: 2 functions of x1>
    """

    def __init__(
        self,
        inputs: Any,
        functions: Callable[[Floats], ArrayLike] | Sequence[Callable[[Floats], ArrayLike]],
        *,
        correlation: Any = None,
        n_nodes: int = 2**16,
        constraints: Any = None,
        rcond: float | None = None,
    ) -> None:
        joint = joint_distribution(inputs, correlation, constraints)
        # No surrogate of this space can be saved, whatever its constraints.
        warn_of(each for each in joint.diagnostics if each.code != "callable_constraint")
        super().__init__(FunctionBasis(joint, functions, n_nodes, rcond))
        warn_of(self._basis.diagnostics)


class _Combinations(NamedTuple):
    """Combinations of the user's functions, with their means and the nodes' leverages."""

    functions: list[Callable[[Floats], ArrayLike]]
    matrix: Floats
    means: Floats
    leverages: Floats

    def values(self, points: Floats) -> Floats:
        return _function_values(self.functions, points) @ self.matrix


def _orthonormal_combinations(
    functions: list[Any], rcond: float | None, points: Floats, weights: Floats
) -> tuple[_Combinations, Floats]:
    """Orthonormalise in order, or keep the leading singular directions. Also return leverages."""
    roots = np.sqrt(weights)
    rows = _function_values(functions, points) * roots[:, None]
    if rcond is None:
        if len(rows) < rows.shape[1]:
            raise ValueError(
                f"functions must be no more in number than the {len(rows):,} points{_RCOND_ADVICE}"
            )
        q, r = _arguments.independent_qr("functions", rows, _RCOND_ADVICE)
        matrix = linalg.solve_triangular(r, np.eye(len(r)))
    else:
        _, singular_values, directions = linalg.svd(np.linalg.qr(rows, mode="r"), False)
        if not singular_values[0]:
            raise ValueError("functions must not all be zero")
        is_kept = singular_values >= rcond * singular_values[0]
        matrix = directions[is_kept].T / singular_values[is_kept]
        # The weakest directions have lost digits. A second pass makes up for most of that.
        q, r = _arguments.independent_qr("functions", rows @ matrix, "; raise rcond")
        matrix = linalg.solve_triangular(r, matrix.T, trans="T").T
    leverages = np.square(q).sum(axis=1)
    return _Combinations(functions, matrix, roots @ q, leverages), leverages


def _function_values(functions: list[Any], points: Floats) -> Floats:
    """Return the checked (n, m) values of the user's functions, each called on its own copy."""
    n = len(points)
    columns = []
    for function in functions:
        result = function(np.array(points))
        if np.iscomplexobj(result):
            raise TypeError(
                "functions must be real, but give complex values; give their real and imaginary "
                "parts as separate functions, with rcond=1e-10 if some of those repeat"
            )
        values = _arguments.finite_array("the values of functions", result)
        if values.ndim > 2 or (values.ndim and len(values) != n):
            raise ValueError(f"functions must return shape ({n},) or ({n}, m), got {values.shape}")
        columns.append(values if values.ndim else np.full(n, values))
    return np.column_stack(columns)


def _on_nodes(
    inputs: JointDistribution, functions: list[Any], n_nodes: int, rcond: float | None
) -> nodes.OnNodes[_Combinations]:
    m = _function_values(functions, inputs.reference_points[:2]).shape[1]
    process = functools.partial(_orthonormal_combinations, functions, rcond)
    exact_rule = inputs.exact_rule()
    if exact_rule is not None and len(exact_rule[0]) * m > _MAX_ENTRIES:
        most = _MAX_ENTRIES // len(exact_rule[0])
        raise bad_value(
            "functions", f"must be at most {most:,} on {len(exact_rule[0]):,} points, got {m:,}"
        )
    power = (n_nodes - 1).bit_length()
    if exact_rule is None and not m <= 2**power <= _MAX_ENTRIES // m:
        raise ValueError(f"n_nodes must be between {m} and {_MAX_ENTRIES // m:,} for {m} functions")
    if inputs.domain is None and rcond is None:  # released designs come from these very nodes
        rule = inputs.sobol_rule(power, seed=0)
        return nodes.checked(process(*rule)[0], rule, inputs.sobol_rule(power, seed=1))
    pilot_process = functools.partial(_orthonormal_combinations, functions, rcond or _PILOT_RCOND)
    return nodes.orthonormalise(inputs, process, m, min(m, _MOST_DEGREE), n_nodes, pilot_process)


class FunctionBasis(Basis):
    """The user's functions, orthonormalised on about `n_nodes` weighted nodes."""

    def __init__(
        self, inputs: JointDistribution, functions: Any, n_nodes: int, rcond: float | None
    ) -> None:
        self.inputs = inputs
        listed = list(functions) if isinstance(functions, Sequence) else [functions]
        if not listed or not all(map(callable, listed)):
            raise TypeError(f"functions must be a function or a list of them, got {functions!r}")
        n_nodes = _arguments.integer("n_nodes", n_nodes, 16, nodes.MAX_NODES)
        rcond = None if rcond is None else _arguments.fraction("rcond", rcond)
        on_nodes = _on_nodes(inputs, listed, n_nodes, rcond)
        self._combinations = on_nodes.functions
        self._has_sobol_nodes = inputs.domain is None and rcond is None
        self._nodes = on_nodes.nodes
        self._weights = on_nodes.weights
        self._cdf = np.cumsum(on_nodes.functions.leverages)
        self._cdf /= self._cdf[-1]
        self.orthonormality_error = on_nodes.error
        advice = "raise n_nodes, and check that the square of each function has a finite mean"
        if rcond is not None:
            advice += ". Rounding adds about 1e-16 / rcond to that figure"
        notable = _NOTABLE_ERROR if inputs.domain is None else domain_basis.NOTABLE_ERROR
        self.diagnostics = tuple(nodes.error_diagnostics(on_nodes.error, notable, advice))

    @property
    def dim(self) -> int:
        return len(self.means)

    @property
    def means(self) -> Floats:
        return self._combinations.means

    @property
    def degrees(self) -> list[int]:
        return [min(self.dim, _MOST_DEGREE)] * len(self.inputs)

    @functools.cached_property
    def sampled_degrees(self) -> list[int]:
        return self.inputs.sobol_rule_degrees() if self._has_sobol_nodes else self.degrees

    def gauss_rule(self, n_nodes: int | None) -> tuple[Floats, Floats, list[Diagnostic]]:
        """Return a Gauss rule, by default one with enough nodes to keep the basis orthonormal."""
        inputs = self.inputs
        if inputs.domain is not None:
            return self._nodes, self._weights, []
        count = n_nodes
        while True:
            points, weights = inputs.gauss_rule(self.degrees, count)
            error = np.linalg.norm(self.gram(points, weights) - np.eye(self.dim), 2)
            if inputs.is_discrete or error <= TOLERANCE + self.orthonormality_error:
                return points, weights, []
            counts = np.array(inputs.gauss_counts(self.degrees, count))[inputs.is_continuous]
            count = min(2 * int(counts.max()), inputs.most_gauss_nodes)
            size = math.prod(inputs.gauss_counts(self.degrees, count))
            if n_nodes is not None or count == counts.max() or size > MAX_NODES:
                break
        message = (
            f"the basis is orthonormal only to {error:.2g} on this Gauss rule of {len(weights):,} "
            "points, which is too coarse for it; best_approximation uses finer rules"
        )
        return points, weights, [Diagnostic("coarse_rule", message)]

    def values(self, points: Floats) -> Floats:
        return self._combinations.values(points)

    def draw_optimal(self, n: int, rng: np.random.Generator) -> Floats:
        return self._nodes[np.searchsorted(self._cdf, rng.random(n), side="right")]

    def gradient(self, points: Floats, coefficients: Floats) -> Floats:
        """Take central differences, or one-sided ones at the edge of the support.

        In a corner of a region where an input cannot move at all, its derivative is NaN.
        """
        gradient = np.zeros((len(points), len(self.inputs), coefficients.shape[1]))
        upper_quartiles, lower_quartiles = np.quantile(self._nodes, [0.75, 0.25], axis=0)
        steps = 1e-5 * (upper_quartiles - lower_quartiles)
        for k in np.flatnonzero(steps * ~self.inputs.is_labelled):
            low, high = self.inputs.bounds[k]
            x = points[:, k]
            left = points.copy()
            right = points.copy()
            left[:, k] = np.maximum(x - steps[k], np.minimum(low, x))
            right[:, k] = np.minimum(x + steps[k], np.maximum(high, x))
            if self.inputs.cloud is None:  # the functions may be undefined outside a region
                is_usable = self.inputs.contains(left) | self.inputs.contains(right)
                for side in left, right:
                    is_outside = is_usable & ~self.inputs.contains(side)
                    side[is_outside] = points[is_outside]
            change = (self.values(right) - self.values(left)) @ coefficients
            widths = (right - left)[:, [k]]
            gradient[:, k] = change / np.where(widths > 0, widths, np.nan)
        return gradient
