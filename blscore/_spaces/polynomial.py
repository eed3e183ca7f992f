"""`PolynomialSpace`, and the sets of multi-indices that choose its basis functions.

A multi-index gives one basis function's degree in each input. A named set is built one input at a
time, so that the cost follows its size.
"""

import inspect
import itertools
from collections.abc import Callable, Iterator, Set
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .. import _arguments
from .._arguments import Floats, Ints, at_fault, bad_value
from .._errors import counted, warn_of
from .._inputs.joint import JointDistribution
from .._inputs.restricted import RestrictedDistribution, joint_distribution
from .basis import IndexedBasis
from .domain_basis import domain_basis
from .products import ProductBasis
from .space import Space

MAX_DEGREE = 1000
MAX_DIM = 200_000
MAX_ENTRIES = 50_000_000  # in the (m, d) array of indices
# Added to the degree, so that rounding loses no index on a set's edge, as with 100 * 0.07 ≤ 7.
_ROUNDING = 1e-9

IndexFunction = Callable[..., Any]  # (n_inputs, degree) -> rows of degrees


class _IndexRule(NamedTuple):
    """How an input of some weight draws on the degree that the earlier inputs have `allowed`."""

    highest: Callable[[Any, float], Any]  # the highest degree that it may take
    left: Callable[[Any, Ints, float], Any]  # what it allows later inputs, once it has `spent` one


_RULES = {
    "total_degree": _IndexRule(
        highest=lambda allowed, weight: allowed / weight,
        left=lambda allowed, spent, weight: allowed - weight * spent,
    ),
    "hyperbolic_cross": _IndexRule(
        highest=lambda allowed, weight: (allowed + 1) ** (1 / weight) - 1,
        left=lambda allowed, spent, weight: (allowed + 1) / (spent + 1) ** weight - 1,
    ),
    "tensor": _IndexRule(
        highest=lambda allowed, weight: allowed / weight,
        left=lambda allowed, spent, weight: allowed,
    ),
}
NAMED_INDEX_SETS = tuple(_RULES)


class PolynomialSpace(Space):
    """Polynomials of the inputs, orthonormal for their joint distribution.

    Parameters
    ----------
    inputs
        One input, a list of them, a dict of them by name, a data frame, or a SALib problem. An
        input is a ``scipy.stats`` distribution, a column of observed data, a constant, or a table
        such as ``{"low": 0, "high": 1}`` or ``{"labels": ["steel", "wood"]}``. If its tails are too
        heavy for polynomials, the space warns, and uses polynomials in a transformed variable.
        ``{"distribution": ..., "log": True}`` asks for polynomials in its logarithm. A `PointCloud`
        stands for all inputs together.
    degree
        The p of the index set. It may be None when `index_set` is an array.
    index_set
        ``"total_degree"`` (Σ i_k ≤ p; the default), ``"hyperbolic_cross"`` (Π (i_k + 1) ≤ p + 1),
        ``"tensor"`` (every i_k ≤ p), or an (m, d) integer array of degrees. It may also be a
        function, ``index_set(n_inputs, degree)``, that returns the rows of such an array.

        An input with k values has degrees up to k - 1 only. An input with k labels has k - 1
        basis functions beside the constant, its contrasts. An array numbers them from 1, and a
        named set counts each as degree 1.
    anisotropy
        A positive weight w_k for each input, in their order or by name; by default all are 1. An
        input of larger weight gets lower degrees. The named sets become Σ w_k i_k ≤ p,
        Π (i_k + 1)^w_k ≤ p + 1, and every w_k i_k ≤ p. A function gets the weights as its
        keyword `anisotropy`.
    correlation
        The (d, d) correlation matrix of a Gaussian copula, if the inputs are not independent.
        A data frame, or a dict of dicts, is matched to the inputs by name. By default there is
        none.
    constraints
        Formulas in the inputs' names, such as ``["a + b <= 1"]``, or functions from (n, d) points
        to booleans. The distribution is then that of the inputs, given that all of them hold. By
        default there are none.
    n_nodes
        Under constraints, about how many nodes the polynomials are made orthonormal on. By default
        the number follows from m, and is raised if `orthonormality_error` is large.

    Examples
    --------
    >>> from scipy import stats
    >>> import blscore as bls
    >>> bls.PolynomialSpace([stats.uniform(-1, 2), stats.norm()], 9, index_set="hyperbolic_cross")
    <PolynomialSpace: 27 functions of x1, x2>
    >>> bls.PolynomialSpace([stats.norm(), stats.norm()], 2, anisotropy=[1, 2]).indices.tolist()
    [[0, 0], [1, 0], [0, 1], [2, 0]]
    >>> bls.PolynomialSpace([{"low": 0, "high": 1}] * 2, 3, constraints=["x1 + x2 <= 1"])
    <PolynomialSpace: 10 functions of x1, x2, under 1 constraint>
    """

    _basis: IndexedBasis

    def __init__(
        self,
        inputs: Any,
        degree: int | None,
        *,
        index_set: str | ArrayLike | IndexFunction = "total_degree",
        anisotropy: Any = None,
        correlation: Any = None,
        constraints: Any = None,
        n_nodes: int | None = None,
    ) -> None:
        joint = joint_distribution(inputs, correlation, constraints)
        warn_of(joint.diagnostics)
        warn_of(_arguments.column_diagnostics(joint.names, index_set, "index_set"))
        if _arguments.output_names(index_set):
            index_set = _arguments.order_columns(joint.names, index_set, "index_set")
        weights = None if anisotropy is None else _checked_weights(joint, anisotropy)
        indices = checked_indices(joint, degree, index_set, weights)
        warn_of(_arguments.column_diagnostics(joint.names, anisotropy, "anisotropy"))
        super().__init__(_polynomial_basis(joint, indices, weights, n_nodes))
        warn_of([*self._basis.diagnostics, *joint.tail_diagnostics()])

    @property
    def variables(self) -> tuple[str, ...]:
        """The variables of the polynomials: each input's name, or its transformation in words."""
        return self._inputs.variables()

    @property
    def indices(self) -> Ints:
        """The (m, d) degrees of the basis functions, in the order of their coefficients.

        On a domain, a function also holds the constrained inputs' terms that come before its own.
        """
        return self._basis.indices


def polynomial_space(basis: IndexedBasis) -> PolynomialSpace:
    """Return the space of a basis that is already built."""
    space = PolynomialSpace.__new__(PolynomialSpace)
    Space.__init__(space, basis)
    return space


def _polynomial_basis(
    inputs: JointDistribution, indices: Ints, weights: Floats | None, n_nodes: int | None
) -> IndexedBasis:
    if n_nodes is not None:
        n_nodes = _arguments.integer("n_nodes", n_nodes, 1)
        if inputs.cloud is not None or not inputs.constraints:
            raise bad_value(
                "n_nodes", "has no meaning without constraints, or on a PointCloud; leave it out"
            )
    if isinstance(inputs, RestrictedDistribution):
        return domain_basis(inputs, indices, weights, n_nodes)
    return ProductBasis(inputs, indices)


def total_degree_indices(inputs: JointDistribution, degree: int) -> Ints:
    return _named_indices(inputs, "total_degree", degree, None)


def count_total_degree(inputs: JointDistribution, degree: int) -> float:
    """Return how many `total_degree_indices` there are, without listing them."""
    return _count_indices(_RULES["total_degree"], *_caps_and_contrasts(inputs), degree)


def checked_indices(
    inputs: JointDistribution, degree: int | None, index_set: Any, weights: Floats | None = None
) -> Ints:
    """Return the (m, d) indices that the arguments ask for, if the inputs allow them."""
    if isinstance(index_set, str):
        degree = _arguments.integer("degree", degree, 0, MAX_DEGREE)
        with at_fault("degree", "index_set"):
            indices = _named_indices(inputs, index_set, degree, weights)
    elif callable(index_set):
        degree = _arguments.integer("degree", degree, 0)
        rows = _rows_from(index_set, len(inputs), degree, weights)
        with at_fault("index_set"):
            ordered = _arguments.order_columns(inputs.names, rows, "index_set")
            indices = _listed_indices(ordered, len(inputs), MAX_DEGREE, "must return")
    elif weights is not None:
        raise bad_value("anisotropy", "has no meaning for an index_set that lists its rows")
    else:
        if degree is not None:
            degree = _arguments.integer("degree", degree, 0)
        with at_fault("index_set"):
            ordered = _arguments.order_columns(inputs.names, index_set, "index_set")
            indices = _listed_indices(ordered, len(inputs), degree, "must be a name or")
    highest = indices.max(axis=0).tolist()
    for k, usable in enumerate(inputs.usable_degrees(highest)):
        if usable < highest[k]:
            raise bad_value(
                "degree",
                f"must be at most {usable} for {inputs.names[k]}, got {highest[k]}: its "
                "polynomials of higher degree do not exist, or are not orthonormal in double "
                "precision",
            )
    return indices


def _checked_weights(inputs: JointDistribution, anisotropy: Any) -> Floats:
    with at_fault("anisotropy"):
        ordered = _arguments.order_columns(inputs.names, anisotropy, "anisotropy")
        weights = _arguments.real_array("anisotropy", ordered)
    if weights.shape not in ((len(inputs),), (1, len(inputs))):
        count = counted(len(inputs), "weight")
        raise bad_value("anisotropy", f"must list {count}, one for each input, got {anisotropy!r}")
    if not (np.isfinite(weights).all() and (weights > 0).all()):
        raise bad_value("anisotropy", f"must hold positive, finite weights, got {anisotropy!r}")
    return weights.ravel()


def _rows_from(function: IndexFunction, n_inputs: int, degree: int, weights: Floats | None) -> Any:
    """Call the user's function for an index set."""
    keywords = {} if weights is None else {"anisotropy": weights.copy()}
    signature = inspect.signature(function)
    try:
        signature.bind(n_inputs, degree, **keywords)
    except TypeError:
        wanted = "(n_inputs, degree, anisotropy)" if keywords else "(n_inputs, degree)"
        raise bad_value("index_set", f"must take {wanted}, but takes {signature}") from None
    return collected_rows(function(n_inputs, degree, **keywords))


def collected_rows(rows: Any) -> Any:
    """Put into a list the rows that a function has yielded, or has returned as a set."""
    if isinstance(rows, Iterator):
        return list(itertools.islice(rows, MAX_DIM + 1))
    return sorted(rows) if isinstance(rows, Set) else rows


def _named_indices(
    inputs: JointDistribution, name: str, degree: int, weights: Floats | None
) -> Ints:
    """Return the (m, d) indices of a named set, by increasing total degree.

    An input with k values is capped at degree k - 1. An input with k labels is capped at degree 1,
    but has k - 1 contrasts of that degree, where any other input has one.
    """
    rule = _RULES[_arguments.choice("index_set", name, _RULES)]
    caps, contrasts = _caps_and_contrasts(inputs)
    limit = min(MAX_DIM, MAX_ENTRIES // len(inputs))
    this_set = f"degree {degree} with {len(inputs)} inputs and index_set {name!r}"
    remedy = "lower the degree, or use fewer inputs or a sparser index_set"
    if weights is None:
        weights = np.ones(len(inputs))
        size = _count_indices(rule, caps, contrasts, degree)
        if size > limit:
            raise ValueError(
                f"{this_set} gives m = {size:,.7g} basis functions, above the limit of {limit:,}. "
                f"A design would need at least {8e-9 * size * size:,.3g} GB; {remedy}"
            )
    # Grow a tree with a level for each input, and then read each index from its leaf upwards.
    allowed = np.array([degree + _ROUNDING])
    levels = []
    for cap, count, weight in zip(caps, contrasts, weights, strict=True):
        with np.errstate(over="ignore"):
            tops = np.clip(rule.highest(allowed, weight), 0, cap).astype(np.int64)
        if tops.max() > MAX_DEGREE:
            raise ValueError(
                f"degree {degree} with a weight of {weight:g} exceeds {MAX_DEGREE:,}, the highest "
                "degree of an input; raise the weight, or lower the degree"
            )
        if (tops * count + 1).sum() > limit:  # no later level is smaller
            raise ValueError(f"{this_set} gives over {limit:,} basis functions; {remedy}")
        parent, spent = _extensions(tops * count)
        allowed = rule.left(allowed[parent], np.minimum(spent, cap), weight)
        levels.append((parent, spent))
    indices = np.empty((len(allowed), len(inputs)), dtype=np.int64)
    rows = np.arange(len(allowed))[::-1]
    for column, (parent, spent) in reversed(list(enumerate(levels))):
        indices[:, column] = spent[rows]
        rows = parent[rows]
    total_degrees = np.minimum(indices, caps).sum(axis=1)
    return indices[np.argsort(total_degrees, kind="stable")]


def _caps_and_contrasts(inputs: JointDistribution) -> tuple[list[int], list[int]]:
    """Return each input's highest degree, and how many polynomials it has of each degree."""
    highest = np.where(inputs.is_labelled, 1, MAX_DEGREE + 1).tolist()
    caps = [int(min(top, count - 1)) for top, count in zip(highest, inputs.n_values, strict=True)]
    n_labels = np.where(inputs.is_labelled, inputs.n_values, 0).astype(int).tolist()
    return caps, [max(count - 1, 1) for count in n_labels]


def _extensions(allowed: Ints) -> tuple[Ints, Ints]:
    """Return every pair of a position in `allowed` and a degree from 0 up to the value there."""
    parent = np.repeat(np.arange(len(allowed)), allowed + 1)
    first = np.cumsum(allowed + 1) - (allowed + 1)
    return parent, np.arange(len(parent)) - first[parent]


def _count_indices(rule: _IndexRule, caps: list[int], contrasts: list[int], degree: int) -> float:
    """Return the size of an isotropic set without building it; infinity if it is astronomical."""
    completions = np.ones(degree + 1)  # the ways to index the later inputs, by the degree allowed
    for cap, count in zip(caps[::-1], contrasts[::-1], strict=True):
        allowed, spent = _extensions(np.minimum(np.arange(degree + 1), cap) * count)
        left = rule.left(allowed, np.minimum(spent, cap), 1).astype(np.int64)
        completions = np.bincount(allowed, completions[left]).astype(float)
        if completions[degree] > 1e150:
            return np.inf
    return float(completions[degree])


def _listed_indices(value: ArrayLike, n_inputs: int, degree: int | None, must: str) -> Ints:
    """Check the user's own indices, and leave them in their order. `must` words the errors."""
    rule = f"index_set {must} an integer array of shape (m, {n_inputs})"
    try:
        indices = np.asarray(value)
    except ValueError:
        raise ValueError(f"{rule}, got rows of different lengths") from None
    if indices.ndim == 1 and n_inputs == 1:
        indices = indices[:, None]
    if indices.ndim != 2 or indices.shape[1] != n_inputs or not len(indices):
        raise ValueError(f"{rule}, got shape {indices.shape}")
    if indices.dtype.kind not in "iu":
        raise TypeError(f"{rule}, got values of type {indices.dtype}")
    if len(indices) > MAX_DIM:
        raise ValueError(f"index_set must have at most {MAX_DIM:,} rows, got {len(indices):,}")
    if indices.min() < 0:
        raise ValueError(f"index_set must not be negative, got {indices.min()}")
    if degree is not None and indices.max() > degree:
        raise ValueError(f"index_set must not exceed degree {degree}, got {indices.max()}")
    distinct, counts = np.unique(indices, axis=0, return_counts=True)
    if counts.max() > 1:
        raise ValueError(f"index_set must not repeat a row, got {distinct[counts.argmax()]} twice")
    return indices.astype(np.int64)
