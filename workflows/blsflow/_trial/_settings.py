"""The settings of one cell of a sweep: which there are, their defaults and their spelling."""

import inspect
import math
import re
from fractions import Fraction
from typing import Any

import numpy as np

import blscore

from . import _values
from ._errors import InputError

MAX_TEST_POINTS, MAX_TEST_COORDINATES = 10**7, 10**8

_signature = inspect.signature(blscore.build_design).parameters
# Read from the core, so that a new option of build_design can be swept with no change here.
DESIGN_DEFAULTS = {
    name: parameter.default
    for name, parameter in _signature.items()
    if parameter.kind is parameter.KEYWORD_ONLY and name not in ("rng", "keep")
}
PROBLEM_DEFAULTS = {"degree": None, "index_set": "total_degree", "noise": 0.0, "n_test": 1000}
DEFAULTS: dict[str, Any] = {
    **PROBLEM_DEFAULTS,
    "method": _signature["method"].default,
    **DESIGN_DEFAULTS,
}
_SIZES = ("n", "budget", "n_min")
_MULTIPLE_OF_M = re.compile(r"(\d{1,6}(?:\.\d{1,6})?)? ?\*? ?m")


def dimension_name(key: str) -> str:
    """A swept n cannot be called n: the store has a variable of that name."""
    return "sample_size" if key == "n" else key


def checked(key: str, name: str, value: Any) -> Any:
    """One value in its single spelling, so that 0 and 0.0 are the same cell.

    The rules on design options are the core's, and are applied when each cell is planned.
    """
    value = value.item() if isinstance(value, np.generic) else value
    if name == "n_test":
        return _values.integer(key, value, 0, MAX_TEST_POINTS)
    if name == "noise" and _values.number(key, value) < 0:
        raise InputError(f"{key} is a standard deviation and cannot be negative, got {value}")
    if isinstance(DEFAULTS[name], float):
        return _values.number(key, value)
    if isinstance(DEFAULTS[name], str):
        return _values.text(key, value)
    if name in _SIZES and isinstance(value, str):
        if not _MULTIPLE_OF_M.fullmatch(value):
            raise InputError(
                f'{key} must be an integer, "m" or a multiple like "2m", got {value!r}'
            )
        return value
    return _values.integer(key, value, 0, 2**62)


def with_sizes(options: dict[str, Any], m: int) -> dict[str, Any]:
    """`options`, with "m" and its multiples turned into numbers."""
    sized = dict(options)
    for name in _SIZES:
        if match := _MULTIPLE_OF_M.fullmatch(str(options.get(name))):
            sized[name] = math.ceil(Fraction(match[1] or 1) * m)
    return sized
