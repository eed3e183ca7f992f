"""Confidence intervals along the last axis. NaN marks a missing value; an open end is ±inf."""

import numpy as np
import scipy  # its submodules load on first use
from numpy.typing import ArrayLike

from blscore._arguments import Floats

Estimate = tuple[Floats, Floats, Floats]  # the value, and the two ends of its interval


def log10(values: Floats) -> Floats:
    """Floored, so that an error of exactly zero does not turn statistics into NaN."""
    return np.log10(np.maximum(values, 1e-300))


def quantiles(values: Floats, levels: ArrayLike, confidence: float) -> Estimate:
    """Quantiles along a new last axis, between order statistics that hold for any distribution."""
    ordered = np.sort(values, axis=-1)
    n = np.count_nonzero(~np.isnan(values), axis=-1, keepdims=True)
    levels, tail = np.asarray(levels, dtype=float), (1 - confidence) / 2

    def at(rank: Floats) -> Floats:  # counted from 1
        index = np.clip(rank - 1, 0, np.maximum(n - 1, 0)).astype(int)
        return np.take_along_axis(ordered, index, axis=-1)

    position = (n - 1) * levels + 1
    below, above = at(np.floor(position)), at(np.ceil(position))
    with np.errstate(invalid="ignore"):
        value = np.where(below == above, below, below + (above - below) * (position % 1))
    low_rank = binomial_quantile(tail, n, levels)
    high_rank = binomial_quantile(1 - tail, n, levels) + 1
    low = np.where(low_rank >= 1, at(low_rank), -np.inf)
    return value, low, np.where(high_rank <= n, at(high_rank), np.inf)


def binomial_quantile(level: float, n: ArrayLike, chances: Floats) -> Floats:
    """The least k whose CDF reaches `level`. scipy.stats has it, but takes a second to import."""
    n, chances = np.broadcast_arrays(n, chances)
    k = np.clip(np.nan_to_num(np.ceil(scipy.special.bdtrik(level, n, chances))) - 1, 0, n)
    for _ in range(2):  # the inverse above is rounded, so begin one below it and climb
        k = k + ((k < n) & (scipy.special.betaincc(k + 1, n - k, chances) < level))
    return k


def mean(values: Floats, confidence: float) -> Estimate:
    """Student's interval: exact for Gaussian values, and otherwise only for many of them."""
    n = np.count_nonzero(~np.isnan(values), axis=-1)
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        centre = np.nansum(values, axis=-1) / n
        variance = np.nansum((values - centre[..., None]) ** 2, axis=-1) / (n - 1)
        half = scipy.special.stdtrit(n - 1, (1 + confidence) / 2) * np.sqrt(variance / n)
        low, high = centre - half, centre + half
    return centre, np.where(n > 1, low, -np.inf), np.where(n > 1, high, np.inf)


def skewed_mean(values: Floats, confidence: float) -> Estimate:
    """Student's interval, with the side of a long tail stretched by Cornish and Fisher's term."""
    centre, low, high = mean(values, confidence)
    n, z = np.count_nonzero(~np.isnan(values), axis=-1), scipy.special.ndtri((1 + confidence) / 2)
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        gaps = values - centre[..., None]
        skew = np.nan_to_num(np.nansum(gaps**3, axis=-1) / np.nansum(gaps**2, axis=-1) ** 1.5)
        stretch = skew * (2 * z**2 + 1) / (6 * z)
        low = centre - (centre - low) * (1 + np.maximum(-stretch, 0))
        high = centre + (high - centre) * (1 + np.maximum(stretch, 0))
    return centre, np.where(n > 1, low, -np.inf), np.where(n > 1, high, np.inf)


def proportion(successes: ArrayLike, n: ArrayLike, confidence: float) -> Estimate:
    """The exact binomial interval of Clopper and Pearson."""
    k, n, tail = np.asarray(successes), np.asarray(n), (1 - confidence) / 2
    low = np.where(k > 0, scipy.special.betaincinv(k, n - k + 1, tail), 0.0)
    high = np.where(k < n, scipy.special.betaincinv(k + 1, n - k, 1 - tail), 1.0)
    return np.where(n > 0, k / np.maximum(n, 1), np.nan), low, high
