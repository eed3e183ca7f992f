"""Multi-index sets, built one input at a time so that the cost follows their size."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from . import _checks
from ._checks import Ints

MAX_DIM = 200_000
MAX_ENTRIES = 50_000_000

# The highest degree left for later inputs, once this input has used `spent` out of `allowed`.
_RULES: dict[str, Callable[[Ints, Ints], Ints]] = {
    "total_degree": lambda allowed, spent: allowed - spent,
    "hyperbolic_cross": lambda allowed, spent: (allowed + 1) // (spent + 1) - 1,
    "tensor": lambda allowed, spent: allowed,
}


def named_indices(name: str, n_inputs: int, degree: int) -> Ints:
    """The (m, d) indices of a named set, by increasing total degree."""
    rule = _RULES[_checks.choice("index_set", name, _RULES)]
    size = _count(rule, n_inputs, degree)
    limit = min(MAX_DIM, MAX_ENTRIES // n_inputs)
    if size > limit:
        raise ValueError(
            f"degree {degree} with {n_inputs} inputs and index_set {name!r} gives "
            f"m = {size:,.7g} basis functions, above the limit of {limit:,}; "
            "lower the degree, or use fewer inputs or a sparser index_set"
        )
    allowed, steps = np.array([degree]), []
    for _ in range(n_inputs):
        parent, spent = _extensions(allowed)
        allowed = rule(allowed[parent], spent)
        steps.append((parent, spent))
    indices = np.empty((len(allowed), n_inputs), dtype=np.int64)
    rows = np.arange(len(allowed))[::-1]
    for column, (parent, spent) in reversed(list(enumerate(steps))):
        indices[:, column], rows = spent[rows], parent[rows]
    return indices[np.argsort(indices.sum(axis=1), kind="stable")]


def given_indices(value: ArrayLike, n_inputs: int, degree: int | None) -> Ints:
    """The user's own indices, checked and left in their order."""
    rule = f"index_set must be a name or an integer array of shape (m, {n_inputs})"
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


def _extensions(allowed: Ints) -> tuple[Ints, Ints]:
    """Every pair of a row of `allowed` and a degree from 0 up to its value."""
    parent = np.repeat(np.arange(len(allowed)), allowed + 1)
    first = np.cumsum(allowed + 1) - (allowed + 1)
    return parent, np.arange(len(parent)) - first[parent]


def _count(rule: Callable[[Ints, Ints], Ints], n_inputs: int, degree: int) -> float:
    allowed, spent = _extensions(np.arange(degree + 1))
    transitions = np.zeros((degree + 1, degree + 1))
    np.add.at(transitions, (allowed, rule(allowed, spent)), 1)
    completions = np.ones(degree + 1)
    for _ in range(n_inputs):
        completions = transitions @ completions
        if completions[degree] > 1e300:
            return np.inf
    return float(completions[degree])
