"""Recurrences in closed form, for scipy.stats distributions at loc = 0 and scale = 1.

Each takes the degrees k = 0, 1, ... and the shape parameters, and returns a_k and b_k².
"""

from collections.abc import Callable

import numpy as np

from .._arguments import Floats

Recurrence = Callable[..., tuple[Floats, Floats]]


def _jacobi(k: Floats, a: float, b: float) -> tuple[Floats, Floats]:
    """On [0, 1]. The general terms are 0 / 0 at the start for some shapes."""
    s = 2 * k + a + b - 2
    with np.errstate(divide="ignore", invalid="ignore"):
        centre = 0.5 + (a - b) * (a + b - 2) / (2 * s * (s + 2))
        square = k * (k + a - 1) * (k + b - 1) * (k + a + b - 2) / (s**2 * (s + 1) * (s - 1))
    centre[0], square[0] = a / (a + b), 0
    square[1:2] = a * b / ((a + b) ** 2 * (a + b + 1))
    return centre, square


def _laguerre(k: Floats, a: float = 1.0) -> tuple[Floats, Floats]:
    return 2 * k + a, k * (k + a - 1)


def _chi_squared(k: Floats, df: float) -> tuple[Floats, Floats]:
    centre, square = _laguerre(k, df / 2)
    return 2 * centre, 4 * square


def _krawtchouk(k: Floats, n: float, p: float) -> tuple[Floats, Floats]:
    return p * (n - k) + k * (1 - p), k * (n - k + 1) * p * (1 - p)


def _meixner(k: Floats, n: float, p: float) -> tuple[Floats, Floats]:
    return (k + (k + n) * (1 - p)) / p, k * (k + n - 1) * (1 - p) / p**2


def _discrete_chebyshev(k: Floats, low: float, high: float) -> tuple[Floats, Floats]:
    square = k**2 * ((high - low) ** 2 - k**2) / (4 * np.abs(4 * k**2 - 1))
    return np.full_like(k, (low + high - 1) / 2), square


CLOSED_FORMS: dict[str, Recurrence] = {
    "beta": _jacobi,
    "arcsine": lambda k: _jacobi(k, 0.5, 0.5),
    "powerlaw": lambda k, a: _jacobi(k, a, 1.0),
    "gamma": _laguerre,
    "erlang": _laguerre,
    "expon": _laguerre,
    "chi2": _chi_squared,
    "logistic": lambda k: (0 * k, (np.pi * k**2) ** 2 / np.abs(4 * k**2 - 1)),
    "poisson": lambda k, mu: (k + mu, k * mu),
    "binom": _krawtchouk,
    "nbinom": _meixner,
    "randint": _discrete_chebyshev,
}


def closed_form(
    name: str | None, shapes: tuple[float, ...], degree: int
) -> tuple[Floats, Floats] | None:
    if name not in CLOSED_FORMS:
        return None
    a, squares = CLOSED_FORMS[name](np.arange(degree + 1.0), *shapes)
    return a, np.sqrt(squares)
