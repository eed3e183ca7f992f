"""The error bounds of Haberstich, Nouy and Perrin.

Unless it says otherwise, a function returns a bound on E‖u - Qu‖², the mean *squared* error of
the fit. Here u is the function, Qu is the fit, and Pu is the best approximation in the space.
`best` is ‖u - Pu‖². With `best` left at 1, a function returns the constant of its bound.

A round is a set of M candidate samples. `eta` is the probability that no candidate of a round has
Z ≤ δ, which the paper writes η^M. The bounds hold for samples of at least `sample_size` points.

Examples
--------
>>> from blscore import bounds
>>> round(bounds.owls(), 1), round(bounds.c_bls(n_resamples=100), 1)
(11.1, 1011.1)
"""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, special

from . import _arguments
from ._design_options import DELTA, ETA, N_RESAMPLES
from ._surrogate.design import Design
from ._surrogate.stability import MAX_RESAMPLES, chernoff_bound, chernoff_rate
from ._surrogate.surrogate import Surrogate

__all__ = [
    "c_bls",
    "conditional",
    "conditional_projection",
    "failure_probability",
    "improved",
    "improved_term",
    "least_delta",
    "noisy",
    "owls",
    "s_bls",
    "sup_norm_constant",
]


def owls(best: float = 1.0, *, delta: float = DELTA, eta: float = ETA) -> float:
    """Bound the error of one optimal sample, given that it has Z ≤ δ.

    Parameters
    ----------
    best
        ‖u - Pu‖², the least squared error in the space; 1.0 by default.
    delta
        The bound on Z; 0.9 by default.
    eta
        η, the probability that a whole round misses `delta`; 0.01 by default.

    Examples
    --------
    >>> from blscore import bounds
    >>> round(bounds.owls(), 3)
    11.101
    """
    return c_bls(best, delta=delta, eta=eta, n_resamples=1)


def c_bls(
    best: float = 1.0, *, delta: float = DELTA, eta: float = ETA, n_resamples: int = N_RESAMPLES
) -> float:
    """Bound the error of c-BLS, by (1 + M / ((1 - δ)(1 - η))) best.

    Parameters
    ----------
    best
        ‖u - Pu‖², the least squared error in the space; 1.0 by default.
    delta
        The bound on Z; 0.9 by default.
    eta
        η, the probability that a whole round misses `delta`; 0.01 by default.
    n_resamples
        M, the candidates in a round; 100 by default.

    Examples
    --------
    >>> from blscore import bounds
    >>> round(bounds.c_bls(n_resamples=10), 3)
    102.01
    """
    return s_bls(best, n=1, n_min=1, delta=delta, eta=eta, n_resamples=n_resamples)


def s_bls(
    best: float = 1.0,
    *,
    n: int,
    n_min: int,
    delta: float = DELTA,
    eta: float = ETA,
    n_resamples: int = N_RESAMPLES,
) -> float:
    """Bound the error of any subset of a c-BLS sample with Z ≤ δ and at least `n_min` points.

    Parameters
    ----------
    best
        ‖u - Pu‖², the least squared error in the space; 1.0 by default.
    n
        The size of a sample.
    n_min
        The fewest points that are kept.
    delta
        The bound on Z; 0.9 by default.
    eta
        η, the probability that a whole round misses `delta`; 0.01 by default.
    n_resamples
        M, the candidates in a round; 100 by default.

    Examples
    --------
    >>> from blscore import bounds
    >>> round(bounds.s_bls(n=48, n_min=6), 3)
    8081.808
    """
    factor = _conditioning_factor(n, n_min, delta, eta) * _checked_resamples(n_resamples)
    return (1 + factor) * _non_negative("best", best)


def noisy(
    best: float,
    *,
    noise: float,
    m: int,
    n: int,
    n_min: int | None = None,
    delta: float = DELTA,
    eta: float = ETA,
    n_resamples: int = N_RESAMPLES,
) -> float:
    """Bound the error as `s_bls` does, with independent noise on the values.

    The noise term has (1 - δ)² where the paper has 1 - δ, since Z ≤ δ bounds ‖G⁻¹‖, and not its
    square, by 1 / (1 - δ).

    Parameters
    ----------
    best
        ‖u - Pu‖², the least squared error in the space.
    noise
        The standard deviation σ of the noise.
    m
        The dimension of the space.
    n
        The size of a sample.
    n_min
        The fewest points that are kept; by default all n.
    delta
        The bound on Z; 0.9 by default.
    eta
        η, the probability that a whole round misses `delta`; 0.01 by default.
    n_resamples
        M, the candidates in a round; 100 by default.

    Examples
    --------
    >>> from blscore import bounds
    >>> round(bounds.noisy(1e-6, noise=0.01, m=6, n=48), 3)
    0.255
    """
    n_min = n if n_min is None else n_min
    factor = 2 * _conditioning_factor(n, n_min, delta, eta) * _checked_resamples(n_resamples)
    noise = _non_negative("noise", noise)
    variance = noise**2 * _arguments.integer("m", m, 1) / (n_min * (1 - delta))
    return (1 + factor) * _non_negative("best", best) + factor * variance


def improved(
    best: float,
    *,
    sup_norm: float,
    m: float,
    n: int = 1,
    n_min: int | None = None,
    delta: float = DELTA,
    eta: float = ETA,
    n_resamples: int = N_RESAMPLES,
) -> float:
    """Bound the error as `c_bls` does, with `improved_term` in place of M best.

    The bound needs a bounded function, and stays finite as M grows. Given `n` and `n_min`, it
    improves on `s_bls` in the same way.

    Parameters
    ----------
    best
        ‖u - Pu‖², the least squared error in the space.
    sup_norm
        L, a bound on √w |u|.
    m
        A bound on c_m, the norm of the projection in that weighted sup norm. The dimension of the
        space is always such a bound. Give a smaller one if you know it.
    n
        The size of the sample before points were removed; 1 by default, for c-BLS.
    n_min
        The fewest points that are kept; by default all n.
    delta
        The bound on Z; 0.9 by default.
    eta
        η, the probability that a whole round misses `delta`; 0.01 by default.
    n_resamples
        M, the candidates in a round; 100 by default.

    Examples
    --------
    >>> from blscore import bounds
    >>> round(bounds.improved(0.1, sup_norm=1, m=1), 3)
    40.395
    """
    factor = _conditioning_factor(n, n if n_min is None else n_min, delta, eta)
    return best + factor * improved_term(best, sup_norm=sup_norm, m=m, n_resamples=n_resamples)


def improved_term(
    best: float, *, sup_norm: float, m: float, n_resamples: int = N_RESAMPLES
) -> float:
    """Return the paper's D(M, L, m, α), minimised over ε numerically.

    Parameters
    ----------
    best
        ‖u - Pu‖², the least squared error in the space.
    sup_norm
        L, a bound on √w |u|.
    m
        A bound on c_m, the norm of the projection in that weighted sup norm. The dimension of the
        space is always such a bound. Give a smaller one if you know it.
    n_resamples
        M, the candidates in a round; 100 by default.

    Examples
    --------
    >>> from blscore import bounds
    >>> round(bounds.improved_term(0.1, sup_norm=1, m=1), 3)
    3.989
    """
    count = _checked_resamples(n_resamples)
    ceiling = _non_negative("sup_norm", sup_norm) * (1 + _non_negative("m", m))  # L (1 + c_m)
    if _non_negative("best", best) == 0 or ceiling == 0:
        return 0.0

    def log_term(t: float) -> float:  # t is 1 - ε; convex, so it has one minimum
        constant = special.xlogy(t, t) - special.xlogy(t, count - 1 + t)
        return math.log(count * best) + constant + t * (2 * math.log(ceiling) - math.log(best))

    interior = optimize.minimize_scalar(log_term, bounds=(0, 1), options={"xatol": 1e-12}).fun
    return math.exp(min(interior, log_term(0), log_term(1)))


def conditional(best: float, *, norm: float, delta: float = DELTA, eta: float = ETA) -> float:
    """Bound the error of `conditional_projection` from one optimal sample.

    Parameters
    ----------
    best
        ‖u - Pu‖², the least squared error in the space.
    norm
        ‖u‖, not squared.
    delta
        The bound on Z; 0.9 by default.
    eta
        η, the probability that a whole round misses `delta`; 0.01 by default.

    Examples
    --------
    >>> from blscore import bounds
    >>> round(bounds.conditional(0.01, norm=1), 3)
    0.12
    """
    constant = 1 + 1 / (1 - _arguments.fraction("delta", delta))
    if_stable = constant * _non_negative("best", best)
    return if_stable + _checked_eta(eta) * _non_negative("norm", norm) ** 2


def conditional_projection(design: Design, values: ArrayLike) -> Surrogate:
    """Return ``design.fit(values)`` if the design is stable, and otherwise the zero function.

    Parameters
    ----------
    design
        Any design.
    values
        The function's values at the design's points.

    Examples
    --------
    >>> import blscore as bls
    >>> space = bls.PolynomialSpace({"low": -1, "high": 1}, 2)
    >>> design = bls.Design.from_points(space, [0.1, 0.2, 0.3])
    >>> bls.bounds.conditional_projection(design, [1, 2, 3]).coefficients
    array([0., 0., 0.])
    """
    if design.stable:
        return design.fit(values)
    outputs = _arguments.values(values, len(design.points)).shape[1:]
    return Surrogate(design.space, np.zeros((design.space.dim, *outputs)), design.z)


def sup_norm_constant(delta: float = DELTA) -> float:
    """Return C in ‖u - Qu‖ ≤ C min sup √w |u - v|, which holds for *any* points with Z ≤ δ.

    The weight function w must give 1 / w a mean of at most 1, as the optimal weight and w = 1 do.

    Parameters
    ----------
    delta
        The bound on Z; 0.9 by default.

    Examples
    --------
    >>> from blscore import bounds
    >>> round(bounds.sup_norm_constant(), 3)
    4.162
    """
    return 1 + (1 - _arguments.fraction("delta", delta)) ** -0.5


def failure_probability(m: int, n: int, *, delta: float = DELTA, n_resamples: int = 1) -> float:
    """Return the `eta` that n points guarantee: a bound on the chance that a round misses δ.

    `blscore.instability` estimates the true chance for one sample.

    Parameters
    ----------
    m
        The dimension of the space.
    n
        The size of a sample.
    delta
        The bound on Z; 0.9 by default.
    n_resamples
        M, the candidates in a round; here 1 by default.

    Examples
    --------
    >>> from blscore import bounds
    >>> round(bounds.failure_probability(6, 134), 3)
    0.01
    """
    m = _arguments.integer("m", m, 1)
    n = _arguments.integer("n", n, 1)
    delta = _arguments.fraction("delta", delta)
    return chernoff_bound(m, n, delta, _checked_resamples(n_resamples))


def least_delta(m: int, n: int, *, eta: float = ETA, n_resamples: int = 1) -> float:
    """Return the least δ for which `sample_size` is at most n.

    Parameters
    ----------
    m
        The dimension of the space.
    n
        The size of a sample.
    eta
        η, the probability that a whole round misses `delta`; 0.01 by default.
    n_resamples
        M, the candidates in a round; here 1 by default.

    Examples
    --------
    >>> from blscore import bounds
    >>> round(bounds.least_delta(6, 1000), 3)
    0.306
    """
    m = _arguments.integer("m", m, 1)
    n = _arguments.integer("n", n, 1)
    log_per_sample = math.log(_arguments.fraction("eta", eta)) / _checked_resamples(n_resamples)
    needed = m * (math.log(2 * m) - log_per_sample)  # the least n times the rate
    if needed / n >= chernoff_rate(1):
        least = math.floor(needed / chernoff_rate(1)) + 1
        raise ValueError(f"n must be at least {least} to guarantee any delta below 1, got {n}")
    return optimize.brentq(lambda delta: chernoff_rate(delta) - needed / n, 0, 1, xtol=1e-15)


def _conditioning_factor(n: int, n_min: int, delta: float, eta: float) -> float:
    """Return (n / n_min) / ((1 - δ)(1 - η)), from checked arguments."""
    n = _arguments.integer("n", n, 1)
    thinning = n / _arguments.integer("n_min", n_min, 1, n)
    return thinning / ((1 - _arguments.fraction("delta", delta)) * (1 - _checked_eta(eta)))


def _checked_resamples(n_resamples: int) -> int:
    return _arguments.integer("n_resamples", n_resamples, 1, MAX_RESAMPLES)


def _checked_eta(eta: float) -> float:
    return 0.0 if eta == 0 else _arguments.fraction("eta", eta)


def _non_negative(name: str, value: Any) -> float:
    number = _arguments.finite_array(name, value)
    if number.ndim or number < 0:
        raise ValueError(f"{name} must be a number that is not negative, got {value!r}")
    return float(number)
