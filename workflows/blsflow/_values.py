"""Checks on the values of a settings file. Every message names the key."""

import difflib
import math
import numbers
from collections.abc import Collection, Mapping
from typing import Any

from ._errors import InputError


def suggestion(word: object, choices: Collection[str]) -> str:
    """The nearest valid spelling, or else the valid ones."""
    by_lower_case = {choice.lower(): choice for choice in choices}
    near = difflib.get_close_matches(str(word).lower()[:100], by_lower_case, n=1)
    if near:
        return f"did you mean {by_lower_case[near[0]]!r}?"
    return f"choose from {', '.join(list(choices)[:30])}" + (", ..." if len(choices) > 30 else "")


def table(
    key: str, value: Any, known: Collection[str] | None = None, required: Collection[str] = ()
) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        raise InputError(f"{key} must be a table of keys and values, got {value!r}")
    prefix = f"{key}." if key else ""
    for name in value:
        if known is not None and name not in known:
            raise InputError(f"unknown key {prefix + str(name)!r}; {suggestion(name, known)}")
    for name in required:
        if name not in value:
            raise InputError(f"{prefix}{name} is missing")
    return dict(value)


def whole(value: Any) -> Any:
    """People write a million as 1e6, which TOML reads as a float."""
    is_whole = isinstance(value, float) and value.is_integer() and abs(value) < 2**63
    return int(value) if is_whole else value


def integer(key: str, value: Any, low: int, high: int) -> int:
    value = whole(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise InputError(f"{key} must be an integer, got {value!r}")
    if not low <= int(value) <= high:
        raise InputError(f"{key} must be between {low:,} and {high:,}, got {value}")
    return int(value)


def seed(key: str, value: Any) -> int:
    return integer(key, value, 0, 2**63 - 1)


def number(key: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{key} must be a finite number, got {value!r}")
    return float(value) + 0.0  # and -0.0 becomes 0.0


def positive(key: str, value: Any) -> float:
    if number(key, value) <= 0:
        raise InputError(f"{key} must be positive, got {value}")
    return float(value)


def fraction(key: str, value: Any) -> float:
    if not 0 < number(key, value) < 1:
        raise InputError(f"{key} must lie strictly between 0 and 1, got {value}")
    return float(value)


def boolean(key: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{key} must be true or false, got {value!r}")
    return value


def text(key: str, value: Any) -> str:
    if not isinstance(value, str) or not value.strip() or not value.isprintable():
        raise InputError(f"{key} must be one line of text, got {value!r}")
    if len(value) > 1000:
        raise InputError(f"{key} must be at most 1,000 characters long, got {len(value):,}")
    return str(value)


def choice(key: str, value: Any, choices: Collection[str]) -> str:
    if text(key, value) not in choices:
        raise InputError(f"{key} cannot be {value!r}; {suggestion(value, choices)}")
    return str(value)
