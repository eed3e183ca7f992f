"""Which outputs get a model of their own, and how the others become principal components.

A component mixes the outputs, so whatever is hard in one of them spoils the fit of all. That does
no harm among outputs that are alike, as those of a time series are.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._arguments import Floats

_ALWAYS_APART, _MOST_APART = 8, 32  # outputs; each costs a model, where a series costs three
_COMPONENTS = slice(0, 1), slice(1, 3), slice(3, None)
_FEWEST_RUNS, _MOST_RUNS = 16, 2000
# Of an output's variance that the others leave. Set on damped oscillations and decays of 12 to
# 1,000 times, with and without a step beside them.
_NOTABLE, _STANDING_OUT, _UNRELATED = 1e-3, 100.0, 0.1


class Group(NamedTuple):
    """The outputs that one stack serves."""

    name: str
    loading: Floats  # from the stack's columns to the standardised outputs
    own: int | None  # an output that has the stack to itself, which takes its values as they are
    is_minor: bool = False  # whether it has principal components after the first

    @property
    def weights(self) -> Floats:
        """Of the stack's squared error, in each output's."""
        return np.square(self.loading).sum(axis=0)


class Layout(NamedTuple):
    """Each output's scale, and the groups of those that have varied."""

    mean: Floats
    unit: Floats
    is_known: NDArray[np.bool_]  # whether it has enough runs for an error
    groups: list[Group]

    @classmethod
    def of(cls, values: Floats, is_apart: NDArray[np.bool_]) -> "Layout":
        present, has_gap = np.ma.masked_invalid(values), np.isnan(values[:, ~is_apart]).any(axis=1)
        present[np.outer(has_gap, ~is_apart)] = np.ma.masked
        mean, deviation = present.mean(axis=0).filled(0), present.std(axis=0).filled(0)
        varies = deviation > 1e-14 * np.abs(mean)
        unit = np.where(varies, deviation, np.maximum(1e-16 * np.abs(mean), 1e-150))
        own = np.flatnonzero(is_apart & varies).tolist()
        groups = [Group(f"output {k}", np.eye(1, len(mean), k), k) for k in own]
        shared = enumerate(_component_loadings((values - mean) / unit * varies, ~is_apart))
        groups += [Group(f"components {j}", each, None, j > 0) for j, each in shared if each.size]
        return cls(mean, unit, present.count(axis=0) > 2, groups)

    def columns(self, group: Group, values: Floats) -> tuple[NDArray[np.bool_], Floats]:
        """The rows in which a group has all its outputs, and its stack's columns there."""
        used = np.flatnonzero(group.loading.any(axis=0))
        rows = ~np.asarray(np.isnan(values[:, used]).any(axis=1))
        columns = values[np.ix_(rows, used)]
        if group.own is not None:
            return rows, columns
        standard = (columns - self.mean[used]) / self.unit[used]
        return rows, standard @ group.loading[:, used].T / np.square(group.loading).sum(axis=1)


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


def _component_loadings(standard: Floats, is_shared: NDArray[np.bool_]) -> list[Floats]:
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
