"""A correlation matrix as people give it: by position, as a data frame, or as pairs by name."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .. import _arguments
from .._arguments import Floats


def correlation_matrix(given: Any, names: Sequence[str]) -> Floats:
    """In the order of `names`. Its values are not checked."""
    if isinstance(given, Mapping):
        return _from_pairs(given, names)
    matrix = _arguments.real_array("correlation", given)
    columns = _arguments.named_columns(given)
    if columns is None or matrix.shape != (len(columns), len(columns)):
        return matrix
    labels = list(columns)
    keys = _arguments.matching_keys(names, labels, "correlation")
    if keys is None:
        return matrix
    rows = list(getattr(given, "index", labels))
    rows = rows if set(rows) == set(labels) else labels
    return matrix[np.ix_([rows.index(key) for key in keys], [labels.index(key) for key in keys])]


def _from_pairs(pairs: Mapping[str, Any], names: Sequence[str]) -> Floats:
    """Pairs that are left out have no correlation."""
    stated = np.full((len(names), len(names)), np.nan)
    for first, row in _arguments.table("correlation", pairs, names).items():
        key = f"correlation.{first}"
        for second, value in _arguments.table(key, row, names).items():
            place = names.index(first), names.index(second)
            stated[place] = _arguments.finite(f"{key}.{second}", value)
    stated = np.where(np.isnan(stated), stated.T, stated)
    return np.where(np.isnan(stated), np.eye(len(names)), stated)
