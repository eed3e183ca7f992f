"""Test functions that a study can name."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


class BuiltIn(NamedTuple):
    function: Callable[..., Any]
    n_inputs: int | None  # None takes any number


def gaussian_bump(x: Floats) -> Floats:
    """exp(-(x - 1)² / 4), the paper's example 1."""
    return np.exp(-((x[:, 0] - 1) ** 2) / 4)


def runge(x: Floats) -> Floats:
    """1 / (1 + 5 x²), the paper's example 2."""
    return 1 / (1 + 5 * x[:, 0] ** 2)


def rational(x: Floats) -> Floats:
    """1 / (1 - mean(x) / 4), the paper's example 4."""
    return 1 / (1 - x.mean(axis=1) / 4)


FUNCTIONS = {
    each.function.__name__: each
    for each in (BuiltIn(gaussian_bump, 1), BuiltIn(runge, 1), BuiltIn(rational, None))
}
