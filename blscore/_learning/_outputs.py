"""Which outputs get a model of their own, and how the others become principal components.

A component mixes the outputs, so whatever is hard in one of them spoils the fit of all. That does
no harm among outputs that are alike, as those of a time series are.
"""

import math

import numpy as np
from numpy.typing import NDArray

from .._arguments import Floats

_ALWAYS_APART, _MOST_APART = 8, 32  # outputs; each costs a model, where a series costs three
_COMPONENTS = slice(0, 1), slice(1, 3), slice(3, None)
_FEWEST_RUNS, _MOST_RUNS = 16, 2000
# Of an output's variance that the others leave. Set on damped oscillations and decays of 12 to
# 1,000 times, with and without a step beside them.
_NOTABLE, _STANDING_OUT, _UNRELATED = 1e-3, 100.0, 0.1


def outputs_apart(values: Floats) -> NDArray[np.bool_]:
    """Of (n, k) values: all of a few, and of many those that the others do not explain."""
    k, complete = values.shape[1], _complete(values)
    is_apart = np.full(k, k <= _ALWAYS_APART)
    varies = np.ptp(complete, axis=0) > 0 if len(complete) >= _FEWEST_RUNS else is_apart & False
    if k <= _ALWAYS_APART or not varies.any():
        return is_apart
    columns = complete[:, varies] - complete[:, varies].mean(axis=0)
    own, floor = _uniqueness(columns / np.linalg.norm(columns, axis=0))
    if np.median(own) > _UNRELATED and 2 * k <= len(complete) and k <= _MOST_APART:
        return np.ones(k, bool)
    limit = max(_NOTABLE, _STANDING_OUT * max(float(np.median(own)), floor))
    leading = np.argsort(-own)[:_ALWAYS_APART]
    is_apart[np.flatnonzero(varies)[leading]] = own[leading] > limit
    return is_apart


def component_loadings(standard: Floats, is_shared: NDArray[np.bool_]) -> list[Floats]:
    """For each model of the shared outputs, from its columns to all outputs."""
    complete = _complete(standard[:, is_shared])
    if not complete.any():
        return []
    _, strengths, directions = np.linalg.svd(
        complete / math.sqrt(len(complete)), full_matrices=False
    )
    loadings = np.zeros((len(strengths), len(is_shared)))
    loadings[:, is_shared] = strengths[:, None] * directions
    loadings = loadings[strengths > 1e-13 * strengths[0]]
    return [loadings[part] for part in _COMPONENTS]


def _complete(values: Floats) -> Floats:
    return values[~np.isnan(values).any(axis=1)][-_MOST_RUNS:]


def _uniqueness(columns: Floats) -> tuple[Floats, float]:
    """What a ridge regression on the other columns leaves of each, and the ridge.

    With as many outputs as runs, plain regression would explain anything.
    """
    _, strengths, directions = np.linalg.svd(columns, full_matrices=False)
    squares, shares = np.square(strengths), np.square(directions)
    ridge = max(squares[len(columns) // 2 :].max(initial=0), 1e-10)
    inverse = shares.T @ (1 / (squares + ridge)) + np.maximum(1 - shares.sum(axis=0), 0) / ridge
    return 1 / inverse, ridge
