"""Checks on the values of a settings file: the core's, and those that only a file needs."""

from collections.abc import Callable, Collection, Mapping
from typing import Any, TypeVar

from blscore import _arguments
from blscore._arguments import ArgumentError

from ._errors import InputError, suggestion

_Value = TypeVar("_Value")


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


def integer(key: str, value: Any, low: int, high: int) -> int:
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**63:
        value = int(value)  # people write a million as 1e6, which TOML reads as a float
    whole = _by_core(_arguments.integer, key, value)
    if not low <= whole <= high:
        raise InputError(f"{key} must be between {low:,} and {high:,}, got {whole}")
    return whole


def seed(key: str, value: Any) -> int:
    return integer(key, value, 0, 2**63 - 1)


def number(key: str, value: Any) -> float:
    return _by_core(_arguments.finite, key, value) + 0.0  # and -0.0 becomes 0.0


def positive(key: str, value: Any) -> float:
    if number(key, value) <= 0:
        raise InputError(f"{key} must be positive, got {value}")
    return float(value)


def fraction(key: str, value: Any) -> float:
    number(key, value)
    return _by_core(_arguments.fraction, key, value)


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


def _by_core(check: Callable[[str, Any], _Value], key: str, value: Any) -> _Value:
    """In a file, a value of the wrong type is bad input like any other."""
    try:
        return check(key, value)
    except ArgumentError as error:
        raise InputError(str(error)) from None
