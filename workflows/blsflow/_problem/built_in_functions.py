"""The test functions that a study can name, with their usual inputs.

They are the paper's examples, the usual engineering functions from their published formulas, and
the six families of Genz (1984) on [0, 1]^d, with scales a and shifts u drawn at random.

Genz's scales sum to the difficulties that Novak and Ritter (1996) use in ten dimensions. There are
two departures. The product peak is divided by its height, which would underflow in many dimensions.
And the shifts keep 0.1 from the edges, so that the discontinuous function is never almost zero.

The functions' names enter stored digests, and must not change: see frozen_names.py.
"""

from __future__ import annotations  # evaluating them would import the core

import functools
import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np
import scipy  # its submodules load on first use

import blscore
from blscore._internal import Floats

from . import earlier_functions
from .diffusion import diffusion

_SHIFT_MARGIN = 0.1  # between Genz's shifts and the edges of the cube
_WELCH_SLOPES = [0, 5, 8, 0, 100, -3, 3, 0, -9, -1, -7, 0, 0, -4, 6, 0, -1, -3, -500, 0]  # × 100
_CENTRED = {"low": -1, "high": 1}
_NORMAL = {"distribution": "norm", "mean": 0, "std": 1}


class BuiltIn(NamedTuple):
    """A built-in function, and the inputs that it has by default."""

    function: Callable[..., Any]
    inputs: dict[str, Any]  # by name; or the one distribution of all, if `n_inputs` is None
    n_inputs: int | None = None
    # If set, `function` is not approximated, but draws this anew for each trial.
    draws: Literal["function", "space and function"] | None = None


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
    """The function of Ishigami and Homma (1990), with a = 7 and b = 0.1."""
    return np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2


def borehole(x: Floats) -> Floats:
    """The flow of water between two aquifers, in m³ a year. Harper and Gupta (1983).

    The uniform inputs are those of Morris, Mitchell and Ylvisaker (1993).
    """
    radius, reach, upper_flow, upper_head, lower_flow, lower_head, length, conductivity = x.T
    log_ratio = np.log(reach / radius)
    friction = 2 * length * upper_flow / (log_ratio * radius**2 * conductivity)
    resistance = log_ratio * (1 + friction + upper_flow / lower_flow)
    return 2 * np.pi * upper_flow * (upper_head - lower_head) / resistance


def wing_weight(x: Floats) -> Floats:
    """A light aircraft's wing, in pounds; the sweep is in degrees. Forrester et al. (2008)."""
    area, fuel, aspect, sweep, pressure, taper, thickness, load, gross, paint = x.T
    cosine = np.cos(np.radians(sweep))
    shape = (aspect / cosine**2) ** 0.6 * taper**0.04 * (100 * thickness / cosine) ** -0.3
    duty = fuel**0.0035 * pressure**0.006 * (load * gross) ** 0.49
    return 0.036 * area**0.758 * shape * duty + area * paint


def piston(x: Floats) -> Floats:
    """The seconds that a piston takes for a cycle. Ben-Ari and Steinberg (2007)."""
    mass, area, volume, spring, pressure, ambient, filling = x.T
    force = pressure * area + 19.62 * mass - spring * volume / area
    gas = pressure * volume * ambient / filling
    final_volume = area / (2 * spring) * (np.sqrt(force**2 + 4 * spring * gas) - force)
    return 2 * np.pi * np.sqrt(mass / (spring + area**2 * gas / final_volume**2))


def otl_circuit(x: Floats) -> Floats:
    """The midpoint voltage of a push-pull circuit. Ben-Ari and Steinberg (2007)."""
    rb1, rb2, rf, rc1, rc2, gain = x.T
    base = 12 * rb2 / (rb1 + rb2)
    load = gain * (rc2 + 9)
    return ((base + 0.74) * load + 11.35 * rf + 0.74 * rf * load / rc1) / (load + rf)


def robot_arm(x: Floats) -> Floats:
    """The distance from shoulder to tip of a plane arm of four segments. An and Owen (2001)."""
    segments = x[:, :4] * np.exp(1j * np.cumsum(x[:, 4:], axis=1))
    return np.abs(segments.sum(axis=1))


def undamped_oscillator(x: Floats) -> Floats:
    """The margin of a spring under a rectangular pulse. Gayton, Bourinet and Lemaire (2003)."""
    mass, first, second, reach, force, duration = x.T
    stiffness = first + second
    swing = 2 * force / stiffness * np.sin(np.sqrt(stiffness / mass) * duration / 2)
    return 3 * reach - np.abs(swing)


def damped_oscillator(x: Floats) -> Floats:
    """The RMS displacement of a secondary spring in noise. Igusa and Der Kiureghian (1985)."""
    mass_p, mass_s, spring_p, spring_s, damping_p, damping_s, intensity = x.T
    omega_p = np.sqrt(spring_p / mass_p)
    omega_s = np.sqrt(spring_s / mass_s)
    omega = (omega_p + omega_s) / 2
    damping = (damping_p + damping_s) / 2
    tuning = (omega_p - omega_s) / omega
    coupling = damping_p * damping_s * (4 * damping**2 + tuning**2) + mass_s / mass_p * damping**2
    alone = np.pi * intensity / (4 * damping_s * omega_s**3)
    shared = (damping_p * omega_p**3 + damping_s * omega_s**3) * omega_p / (4 * damping * omega**4)
    return np.sqrt(alone * damping * damping_s / coupling * shared)


def friedman(x: Floats) -> Floats:
    """The function of Friedman, Grosse and Stuetzle (1983). Its sixth input has no effect."""
    wave = 10 * np.sin(np.pi * x[:, 0] * x[:, 1])
    return wave + 20 * (x[:, 2] - 0.5) ** 2 + 10 * x[:, 3] + 5 * x[:, 4]


def franke(x: Floats) -> Floats:
    """Two peaks and a dip. Franke (1979)."""
    u, v = 9 * x.T
    return (
        0.75 * np.exp(-((u - 2) ** 2 + (v - 2) ** 2) / 4)
        + 0.75 * np.exp(-((u + 1) ** 2) / 49 - (v + 1) / 10)
        + 0.5 * np.exp(-((u - 7) ** 2 + (v - 3) ** 2) / 4)
        - 0.2 * np.exp(-((u - 4) ** 2) - (v - 7) ** 2)
    )


def welch(x: Floats) -> Floats:
    """The screening function of Welch et al. (1992). Six of its twenty inputs matter."""
    curved = 5 * (x[:, 3] - x[:, 19]) ** 2 + 40 * x[:, 18] ** 3 + 0.25 * x[:, 12] ** 2
    return 5 * x[:, 11] / (1 + x[:, 0]) + curved + x @ _WELCH_SLOPES / 100


def _oscillatory(a: Floats, u: Floats, x: Floats) -> Floats:
    return np.cos(2 * np.pi * u[0] + x @ a)


def _product_peak(a: Floats, u: Floats, x: Floats) -> Floats:
    return 1 / np.prod(1 + (a * (x - u)) ** 2, axis=1)


def _corner_peak(a: Floats, u: Floats, x: Floats) -> Floats:
    return (1 + x @ a) ** -(len(a) + 1.0)


def _gaussian(a: Floats, u: Floats, x: Floats) -> Floats:
    return np.exp(-((x - u) ** 2) @ a**2)


def _continuous(a: Floats, u: Floats, x: Floats) -> Floats:
    return np.exp(-np.abs(x - u) @ a)


def _discontinuous(a: Floats, u: Floats, x: Floats) -> Floats:
    return np.exp(x @ a) * (x[:, :2] <= u[:2]).all(axis=1)


def _draw_genz(
    family: Callable[..., Floats], difficulty: float, d: int, rng: np.random.Generator
) -> Callable[[Floats], Floats]:
    """Draw one function of d inputs from a family of Genz's."""
    a, u = 1 - rng.random((2, d))
    scales = a * difficulty / a.sum()
    shifts = _SHIFT_MARGIN + (1 - 2 * _SHIFT_MARGIN) * u
    return functools.partial(family, scales, shifts)


def _genz_built_in(family: Callable[..., Floats]) -> BuiltIn:
    draw = functools.partial(_draw_genz, family, _GENZ_DIFFICULTIES[family])
    return BuiltIn(draw, {"low": 0, "high": 1}, draws="function")


def _ranges(**ends: tuple[float, float]) -> dict[str, Any]:
    return {name: {"low": low, "high": high} for name, (low, high) in ends.items()}


def _numbered(count: int, low: float, high: float, stem: str = "x") -> dict[str, Any]:
    return _ranges(**{f"{stem}{k + 1}": (low, high) for k in range(count)})


def _by_moments(table: dict[str, Any], **moments: tuple[float, float]) -> dict[str, Any]:
    return {name: table | {"mean": mean, "std": std} for name, (mean, std) in moments.items()}


_ENGINEERING_INPUTS = {
    ishigami: _numbered(3, -math.pi, math.pi),
    borehole: _ranges(
        radius=(0.05, 0.15),
        reach=(100, 50_000),
        upper_flow=(63_070, 115_600),
        upper_head=(990, 1110),
        lower_flow=(63.1, 116),
        lower_head=(700, 820),
        length=(1120, 1680),
        conductivity=(9855, 12_045),
    ),
    wing_weight: _ranges(
        area=(150, 200),
        fuel=(220, 300),
        aspect=(6, 10),
        sweep=(-10, 10),
        pressure=(16, 45),
        taper=(0.5, 1),
        thickness=(0.08, 0.18),
        load=(2.5, 6),
        gross=(1700, 2500),
        paint=(0.025, 0.08),
    ),
    piston: _ranges(
        mass=(30, 60),
        area=(0.005, 0.02),
        volume=(0.002, 0.01),
        spring=(1000, 5000),
        pressure=(90_000, 110_000),
        ambient=(290, 296),
        filling=(340, 360),
    ),
    otl_circuit: _ranges(
        rb1=(50, 150), rb2=(25, 70), rf=(0.5, 3), rc1=(1.2, 2.5), rc2=(0.25, 1.2), gain=(50, 300)
    ),
    robot_arm: _numbered(4, 0, 1, "length") | _numbered(4, 0, 2 * math.pi, "angle"),
    undamped_oscillator: _by_moments(
        {"distribution": "norm"},
        mass=(1, 0.05),
        first_spring=(1, 0.1),
        second_spring=(0.1, 0.01),
        reach=(0.5, 0.05),
        force=(1, 0.2),
        duration=(1, 0.2),
    ),
    damped_oscillator: _by_moments(
        {"distribution": "lognorm", "log": True},
        mass_p=(1.5, 0.15),
        mass_s=(0.01, 0.001),
        spring_p=(1, 0.2),
        spring_s=(0.01, 0.002),
        damping_p=(0.05, 0.02),
        damping_s=(0.02, 0.01),
        intensity=(100, 10),
    ),
    friedman: _numbered(6, 0, 1),
    franke: _numbered(2, 0, 1),
    welch: _numbered(20, -0.5, 0.5),
}
_GENZ_DIFFICULTIES = {
    _oscillatory: 9.0,
    _product_peak: 7.25,
    _corner_peak: 1.85,
    _gaussian: 7.03,
    _continuous: 2.04,
    _discontinuous: 4.3,
}
FUNCTIONS = {
    "gaussian_bump": BuiltIn(gaussian_bump, {"x": _NORMAL}, 1),
    "runge": BuiltIn(runge, {"x": _CENTRED}, 1),
    "rotated_series": BuiltIn(rotated_series, {"x": _NORMAL}, 1, "space and function"),
    "rational": BuiltIn(rational, _CENTRED),
    "diffusion": BuiltIn(diffusion, _CENTRED),
    **{f.__name__: BuiltIn(f, inputs, len(inputs)) for f, inputs in _ENGINEERING_INPUTS.items()},
    "franke_squared": BuiltIn(earlier_functions.franke, _ENGINEERING_INPUTS[franke], 2),
    **{f"genz{family.__name__}": _genz_built_in(family) for family in _GENZ_DIFFICULTIES},
}
