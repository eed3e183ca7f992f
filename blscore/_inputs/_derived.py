"""Laws made from other laws or from data, with the few methods that families and warps call."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from .._arguments import Floats, Ints

_KNOT_SPACING = 0.2  # in normal scores


class LogOf:
    """The law of log x."""

    def __init__(self, law: Any) -> None:
        self._law = law

    def support(self) -> Floats:
        with np.errstate(divide="ignore"):
            return np.log(np.array(self._law.support(), dtype=float))

    def median(self) -> float:
        return math.log(self._law.median())

    def ppf(self, level: ArrayLike) -> Floats:
        return np.log(self._law.ppf(level))

    def cdf(self, t: Floats) -> Floats:
        return self._law.cdf(np.exp(t))

    def sf(self, t: Floats) -> Floats:
        return self._law.sf(np.exp(t))

    def logpdf(self, t: Floats) -> Floats:
        return self._law.logpdf(np.exp(t)) + t

    def rvs(self, size: int, random_state: np.random.Generator) -> Floats:
        return np.log(self._law.rvs(size=size, random_state=random_state))


class Smoothed:
    """Data as a continuous law, for a copula: its CDF, straight between some of its quantiles.

    Joining every value to the next would leave a density that is all noise.
    """

    def __init__(self, values: Floats, counts: Ints) -> None:
        levels = (np.cumsum(counts) - counts / 2) / counts.sum()
        scores = np.floor(special.ndtri(levels[1:-1]) / _KNOT_SPACING)
        inner = 1 + np.unique(scores, return_index=True)[1]
        self._x = np.concatenate([values[:1], values[inner], values[-1:]])
        self._below = np.concatenate([[0], levels[inner], [1]])

    def support(self) -> Floats:
        return self._x[[0, -1]]

    def cdf(self, x: Floats) -> Floats:
        return np.interp(x, self._x, self._below)

    def sf(self, x: Floats) -> Floats:
        return np.interp(-x, -self._x[::-1], 1 - self._below[::-1])

    def logcdf(self, x: Floats) -> Floats:
        return np.log(self.cdf(x))

    def logsf(self, x: Floats) -> Floats:
        return np.log(self.sf(x))

    def ppf(self, level: Floats) -> Floats:
        return np.interp(level, self._below, self._x)

    def isf(self, level: Floats) -> Floats:
        return np.interp(level, 1 - self._below[::-1], self._x[::-1])

    def logpdf(self, x: Floats) -> Floats:
        cell = np.clip(np.searchsorted(self._x, x) - 1, 0, len(self._x) - 2)
        return np.log(np.diff(self._below) / np.diff(self._x))[cell]


@dataclass(frozen=True)
class MisreadShift:
    """A discrete law with a fractional loc, less the values at which scipy finds no mass.

    Surrogates saved by release 0.1.0 may have their basis in it.
    """

    law: Any

    def lost_mass(self) -> float:
        low, high = self.law.ppf([1e-12, 1 - 1e-12])
        return float(1 - self.law.pmf(low + np.arange(min(high - low + 1, 10**6))).sum())
