"""Test functions that a study can name."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import stats

import blscore

Floats = NDArray[np.float64]


class BuiltIn(NamedTuple):
    function: Callable[..., Any]
    n_inputs: int | None  # None takes any number
    # If so, `function` draws a space and a function for each trial, like rotated_series.
    is_random: bool = False


def gaussian_bump(x: Floats) -> Floats:
    """exp(-(x - 1)² / 4), the paper's example 1."""
    return np.exp(-((x[:, 0] - 1) ** 2) / 4)


def runge(x: Floats) -> Floats:
    """1 / (1 + 5 x²), the paper's example 2."""
    return 1 / (1 + 5 * x[:, 0] ** 2)


def rational(x: Floats) -> Floats:
    """1 / (1 - mean(x) / 4), the paper's example 4."""
    return 1 / (1 - x.mean(axis=1) / 4)


def rotated_series(
    polynomials: Callable[[int], blscore.Space], m: int, rng: np.random.Generator
) -> tuple[blscore.Space, Callable[[Floats], Floats]]:
    """The paper's example 3: Σ exp(-i / 2) ψ_i over i = 1 to 41, in the span of the first m.

    ψ is a random rotation of the polynomials up to degree 40.
    """
    parent = polynomials(40)
    if m > parent.dim:
        raise ValueError(f"degree must be at most 40 for 'rotated_series', got {m - 1}")
    rotation = stats.ortho_group.rvs(parent.dim, random_state=rng)
    coefficients = rotation @ np.exp(-np.arange(1, parent.dim + 1) / 2)
    return blscore.Subspace(parent, rotation[:, :m]), lambda x: parent(x) @ coefficients


FUNCTIONS = {
    each.function.__name__: each
    for each in (
        BuiltIn(gaussian_bump, 1),
        BuiltIn(runge, 1),
        BuiltIn(rotated_series, 1, is_random=True),
        BuiltIn(rational, None),
    )
}
