"""Checks on a table of keys and values, which may have come from a file."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from ._checks import finite
from ._faults import ArgumentValueError, bad_value
from ._suggestions import suggestion


def table(
    key: str, value: Any, known: Collection[str] | None = None, required: Collection[str] = ()
) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        raise bad_value(key, f"must be a table of keys and values, got {value!r}")
    prefix = f"{key}." if key else ""
    for name in value:
        if known is not None and name not in known:
            message = f"unknown key {prefix + str(name)!r}; {suggestion(name, known)}"
            raise ArgumentValueError(key, message)
    for name in required:
        if name not in value:
            raise bad_value(f"{prefix}{name}", "is missing")
    return dict(value)


def positive(key: str, value: Any) -> float:
    if finite(key, value) <= 0:
        raise bad_value(key, f"must be positive, got {value}")
    return float(value)


def boolean(key: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise bad_value(key, f"must be true or false, got {value!r}")
    return bool(value)


def text(key: str, value: Any) -> str:
    if not isinstance(value, str) or not value.strip() or not value.isprintable():
        raise bad_value(key, f"must be one line of text, got {value!r}")
    if len(value) > 1000:
        raise bad_value(key, f"must be at most 1,000 characters long, got {len(value):,}")
    return str(value)


def one_of(key: str, value: Any, choices: Collection[str]) -> str:
    """Like `choice`, for choices that are too many to list."""
    if text(key, value) not in choices:
        raise bad_value(key, f"cannot be {value!r}; {suggestion(value, choices)}")
    return str(value)
