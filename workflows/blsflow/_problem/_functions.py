"""Test functions that a study can name."""

from __future__ import annotations  # evaluating them would import the core

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy  # its submodules load on first use

import blscore
from blscore._arguments import Floats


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
    rotation = scipy.stats.ortho_group.rvs(parent.dim, random_state=rng)
    coefficients = rotation @ np.exp(-np.arange(1, parent.dim + 1) / 2)
    return blscore.Subspace(parent, rotation[:, :m]), lambda x: parent(x) @ coefficients


def ishigami(x: Floats) -> Floats:
    """sin x1 + 7 sin² x2 + 0.1 x3⁴ sin x1, usually on [-π, π]³."""
    return np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2


def borehole(x: Floats) -> Floats:
    """The flow of water through a borehole between two aquifers, in m³ a year."""
    radius, reach, upper_flow, upper_head, lower_flow, lower_head, length, conductivity = x.T
    log_ratio = np.log(reach / radius)
    friction = 2 * length * upper_flow / (log_ratio * radius**2 * conductivity)
    resistance = log_ratio * (1 + friction + upper_flow / lower_flow)
    return 2 * np.pi * upper_flow * (upper_head - lower_head) / resistance


def wing_weight(x: Floats) -> Floats:
    """The weight of a light aircraft's wing, in pounds; the sweep is in degrees."""
    area, fuel, aspect, sweep, pressure, taper, thickness, load, gross, paint = x.T
    cosine = np.cos(np.radians(sweep))
    shape = (aspect / cosine**2) ** 0.6 * taper**0.04 * (100 * thickness / cosine) ** -0.3
    duty = fuel**0.0035 * pressure**0.006 * (load * gross) ** 0.49
    return 0.036 * area**0.758 * shape * duty + area * paint


FUNCTIONS = {
    each.function.__name__: each
    for each in (
        BuiltIn(gaussian_bump, 1),
        BuiltIn(runge, 1),
        BuiltIn(rotated_series, 1, is_random=True),
        BuiltIn(rational, None),
        BuiltIn(ishigami, 3),
        BuiltIn(borehole, 8),
        BuiltIn(wing_weight, 10),
    )
}
