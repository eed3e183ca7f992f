"""Changes of variable, for inputs in which polynomials themselves would not do."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy import special, stats

from .._arguments import Floats
from ._continuous import far_in_the_tails


class Warp(ABC):
    """An increasing map from the input x to the variable t of the polynomials."""

    def __init__(self, law: Any) -> None:
        self._law = law

    @abstractmethod
    def describe(self, name: str) -> str: ...

    @abstractmethod
    def forward(self, x: Floats) -> Floats: ...

    @abstractmethod
    def backward(self, t: Floats) -> Floats: ...

    @abstractmethod
    def slope(self, x: Floats) -> Floats: ...

    def _quantile(self, tail: Floats, is_upper: Any) -> Floats:
        """Each tail from its own side, where its probability is not lost to rounding."""
        x = np.empty_like(tail)
        with far_in_the_tails():
            x[is_upper], x[~is_upper] = (
                self._law.isf(tail[is_upper]),
                self._law.ppf(tail[~is_upper]),
            )
        return x


class NormalScore(Warp):
    """t = Φ⁻¹(F(x)), which is standard Gaussian."""

    def describe(self, name: str) -> str:
        is_lognormal = self._law.dist.name == "lognorm" and self._law.support()[0] == 0
        return f"log({name})" if is_lognormal else f"the normal score of {name}"

    def forward(self, x: Floats) -> Floats:
        with far_in_the_tails():
            below, above = self._law.cdf(x), self._law.sf(x)
        tail = np.minimum(below, above)
        # A point that rounding has put on the edge of the support counts as just inside it.
        return special.ndtri(np.where(tail > 0, tail, 1e-17)) * np.where(below > above, -1, 1)

    def backward(self, t: Floats) -> Floats:
        return self._quantile(special.ndtr(-np.abs(t)), t > 0)

    def slope(self, x: Floats) -> Floats:
        with far_in_the_tails():
            return np.exp(self._law.logpdf(x) - stats.norm.logpdf(self.forward(x)))


class Rank(Warp):
    """t = 2 F(x) - 1, which is uniform. It asks for less extreme points than a normal score."""

    def describe(self, name: str) -> str:
        return f"the CDF of {name}"

    def forward(self, x: Floats) -> Floats:
        with far_in_the_tails():
            return 2 * self._law.cdf(x) - 1

    def backward(self, t: Floats) -> Floats:
        return self._quantile(np.maximum((1 - np.abs(t)) / 2, 1e-16), t > 0)

    def slope(self, x: Floats) -> Floats:
        return 2 * self._law.pdf(x)


class Table(Warp):
    """A piecewise linear map through given pairs, constant beyond them."""

    def __init__(self, x: Floats, t: Floats) -> None:
        self._x, self._t = x, t

    def describe(self, name: str) -> str:
        return f"the CDF of {name}, with values above {self._x[-1]:g} counted as that one"

    def forward(self, x: Floats) -> Floats:
        return np.interp(x, self._x, self._t)

    def backward(self, t: Floats) -> Floats:
        return np.interp(t, self._t, self._x)

    def slope(self, x: Floats) -> Floats:
        return np.interp(x, self._x, np.gradient(self._t, self._x))
