"""The stability measure Z, and the sample size that makes it small."""

import math

import numpy as np
from numpy.typing import ArrayLike

from .. import _arguments
from .._arguments import Floats, bad_value
from .._design_options import DELTA, ETA
from .._spaces.space import Space, basis_of

MAX_RESAMPLES = 10**18


def sample_size(m: int, *, delta: float = DELTA, eta: float = ETA, n_resamples: int = 1) -> int:
    """The number of points for which the best of `n_resamples` samples has Z ≤ `delta`.

    The bound holds with probability at least 1 - `eta`, in any space of dimension `m`.
    A single sample may miss it with probability ``eta ** (1 / n_resamples)``.

    Parameters
    ----------
    m
        The dimension of the space.
    delta
        The bound on Z; 0.9 by default.
    eta
        η, the probability that a whole round misses `delta`; 0.01 by default.
    n_resamples
        The number M of candidates in a round; here 1 by default.

    Examples
    --------
    >>> import blscore as bls
    >>> bls.sample_size(6), bls.sample_size(6, n_resamples=100)
    (134, 48)
    """
    m = _arguments.integer("m", m, 1)
    delta = _arguments.fraction("delta", delta)
    eta = _arguments.fraction("eta", eta)
    n_resamples = _arguments.integer("n_resamples", n_resamples, 1, MAX_RESAMPLES)
    if delta < 1e-6:
        raise bad_value("delta", f"must be at least 1e-06 for a sample size to exist, got {delta}")
    return math.ceil(m * (math.log(2 * m) - math.log(eta) / n_resamples) / chernoff_rate(delta))


def stability(space: Space, points: ArrayLike) -> float:
    """Z = ‖G - I‖₂, where G is the Gram matrix of the basis at `points`, optimally weighted.

    The smaller Z is, the more stable the fit. If Z < 1, the least-squares fit is unique and its
    error is bounded.

    Parameters
    ----------
    space
        The space of the fit.
    points
        (n, d) points.

    Examples
    --------
    >>> import blscore as bls
    >>> space = bls.PolynomialSpace({"low": -1, "high": 1}, 2)
    >>> round(bls.stability(space, space.quadrature(3)[0]), 9)  # Gauss points are ideal
    0.0
    """
    basis = basis_of(space)
    points = basis.inputs.checked(points)
    if not len(points):
        raise ValueError("points must have at least one row, got none")
    return z_of_rows(basis.rows(points))


def chernoff_rate(delta: float) -> float:
    """Return d_δ of Haberstich, Nouy and Perrin: the rate in the Chernoff bound on P(Z > δ)."""
    return (1 + delta) * math.log1p(delta) - delta


def chernoff_bound(m: int, n: int, delta: float, n_resamples: int = 1) -> float:
    """Return the Chernoff bound on the chance that all of `n_resamples` samples have Z > δ."""
    log_per_sample = math.log(2 * m) - n * chernoff_rate(delta) / m
    return math.exp(n_resamples * min(log_per_sample, 0))


def z_of_rows(rows: Floats) -> float:
    """Return Z from the basis times the roots of the weights, with a row for each point."""
    n, m = rows.shape
    gram = (rows.T @ rows if n >= m else rows @ rows.T) / n
    if not math.isfinite(gram.trace()):
        return math.inf
    spectrum = np.linalg.eigvalsh(gram)
    least = spectrum[0] if n >= m else 0  # G is singular with fewer points than functions
    return float(max(spectrum[-1] - 1, 1 - least))
