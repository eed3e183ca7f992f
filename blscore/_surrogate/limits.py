"""Limits on a function's outputs: the argument `limits`, and its ends as an array."""

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .. import _arguments
from .._arguments import Floats, bad_type, bad_value

Ends = tuple[float, float]
Limits = dict[str | int | None, Ends]  # by an output's name or position; None is a sole output


def read_limits(value: Any) -> Limits:
    """Check the argument `limits`, as far as can be done without knowing the outputs."""
    if not isinstance(value, Mapping):
        return {None: _checked_ends("limits", value)}
    if not value:
        raise bad_value("limits", "must have at least one entry")
    for key in value:
        if isinstance(key, bool) or not isinstance(key, str | numbers.Integral):
            raise bad_type("limits", f"must have results' names or positions as keys, got {key!r}")
    return {key: _checked_ends(f"limits[{key!r}]", ends) for key, ends in value.items()}


def limit_array(limits: Limits, labels: Sequence[str]) -> Floats:
    """Return the (2, k) low and high limits of the outputs with these labels. Some are infinite."""
    ends = np.tile([[-np.inf], [np.inf]], len(labels))
    for key, (low, high) in limits.items():
        k = _position(key, labels)
        ends[:, k] = max(ends[0, k], low), min(ends[1, k], high)
    return ends


def _position(key: str | int | None, labels: Sequence[str]) -> int:
    if key is None:
        if len(labels) > 1:
            example = f"{{{labels[0]!r}: (low, high)}}"
            which = f"which of {len(labels):,} results it applies to"
            raise bad_value("limits", f"must say {which}, as in {example}")
        return 0
    if not isinstance(key, str):
        return _arguments.integer("a position in limits", key, -len(labels), len(labels) - 1)
    matched = _arguments.matching_keys([key], list(labels))
    if matched is None:
        hint = _arguments.suggestion(key, labels)
        raise bad_value("limits", f"has {key!r}, which is none of the results; {hint}")
    return labels.index(matched[0])


def _checked_ends(name: str, value: Any) -> Ends:
    ends = value.tolist() if isinstance(value, np.ndarray) else value
    is_pair = isinstance(ends, tuple | list) and len(ends) == 2
    if not is_pair or not all(end is None or isinstance(end, numbers.Real) for end in ends):
        raise bad_type(name, f"must be a pair (low, high), such as (None, 1.2), got {value!r}")
    low = -math.inf if ends[0] is None else float(ends[0])
    high = math.inf if ends[1] is None else float(ends[1])
    if not low <= high or math.inf in (low, -high):
        raise bad_value(name, f"must have low at or below high, got {value!r}")
    if math.isinf(low) and math.isinf(high):
        raise bad_value(name, f"must have a number at one end or both, got {value!r}")
    return low, high
