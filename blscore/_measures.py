"""One input's distribution, seen through the recurrence of its orthonormal polynomials.

A new distribution needs a `Family` and a branch in `measure_of`; nothing else changes.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import stats

from ._checks import Floats


class Family(ABC):
    """A distribution in standard position. Instances are hashable, so tables can be shared."""

    max_degree: ClassVar[int]

    @abstractmethod
    def recurrence(self, degree: int) -> tuple[Floats, Floats]:
        """Arrays a, b of length degree + 1: t p[k] = b[k+1] p[k+1] + a[k] p[k] + b[k] p[k-1]."""

    @abstractmethod
    def root_density(self, t: Floats) -> Floats:
        """The square root of the density, which underflows much later than the density."""

    @abstractmethod
    def grid(self, degree: int) -> Floats:
        """Cell edges that resolve the polynomials and hold all but 1e-16 of their mass."""

    @abstractmethod
    def draw(self, n: int, rng: np.random.Generator) -> Floats:
        """Independent draws from the distribution itself."""

    def polynomials(self, degree: int, t: Floats, factor: Floats) -> Iterator[Floats]:
        """factor * p_k(t) for k = 0 to degree. A small factor keeps the terms from overflowing."""
        a, b = self.recurrence(degree)
        previous, current = np.zeros_like(t), factor
        yield current
        for k in range(degree):
            previous, current = current, ((t - a[k]) * current - b[k] * previous) / b[k + 1]
            yield current


@dataclass(frozen=True)
class Legendre(Family):
    """Uniform on [-1, 1]."""

    max_degree = 1000

    def recurrence(self, degree: int) -> tuple[Floats, Floats]:
        k = np.arange(degree + 1.0)
        return np.zeros_like(k), k / np.sqrt(np.abs(4 * k**2 - 1))

    def root_density(self, t: Floats) -> Floats:
        return np.full_like(t, math.sqrt(0.5))

    def grid(self, degree: int) -> Floats:
        return -np.cos(np.linspace(0, np.pi, 4 * degree + 17))

    def draw(self, n: int, rng: np.random.Generator) -> Floats:
        return rng.uniform(-1, 1, n)


@dataclass(frozen=True)
class Hermite(Family):
    """Standard Gaussian."""

    # Weights fall like exp(-2 degree), and would underflow not far beyond this.
    max_degree = 250

    def recurrence(self, degree: int) -> tuple[Floats, Floats]:
        k = np.arange(degree + 1.0)
        return np.zeros_like(k), np.sqrt(k)

    def root_density(self, t: Floats) -> Floats:
        return np.exp(-(t**2) / 4) / (2 * np.pi) ** 0.25

    def grid(self, degree: int) -> Floats:
        reach = 2 * math.sqrt(degree + 1) + 7 / (degree + 1) ** (1 / 12)
        return np.linspace(-reach, reach, 8 * degree + 65)

    def draw(self, n: int, rng: np.random.Generator) -> Floats:
        return rng.standard_normal(n)


@dataclass(frozen=True)
class Measure:
    """The law of x = centre + scale * t, with t drawn from `family`."""

    family: Family
    centre: float
    scale: float
    low: float = -math.inf
    high: float = math.inf

    def place(self, t: Floats) -> Floats:
        """Standard values in the user's units; rounding never takes them off the support."""
        return np.clip(self.centre + self.scale * t, self.low, self.high)


def measure_of(name: str, distribution: Any) -> Measure:
    """The measure of a frozen scipy.stats distribution; `name` is for error messages."""
    kind = getattr(distribution, "dist", None)
    if not isinstance(kind, stats.rv_continuous | stats.rv_discrete):
        raise TypeError(
            f"{name} must be a frozen scipy.stats distribution, such as stats.norm(0, 1) "
            f"or stats.uniform(-1, 2), got {distribution!r}"
        )
    if kind.name not in ("uniform", "norm"):
        raise ValueError(f"{name} must be uniform or Gaussian (norm), got {kind.name}")
    given = dict(zip(("loc", "scale"), distribution.args, strict=False)) | distribution.kwds
    loc, scale = given.get("loc", 0.0), given.get("scale", 1.0)
    if np.ndim(loc) or np.ndim(scale):
        raise ValueError(f"{name} must have scalar parameters; give one distribution per input")
    loc, scale = float(loc), float(scale)
    if not (math.isfinite(loc + scale) and scale > 0):
        raise ValueError(
            f"{name} must have a finite location and a positive scale, got {loc} and {scale}"
        )
    if scale < 1e-12 * abs(loc):
        raise ValueError(
            f"{name} has scale {scale} at location {loc}, too narrow for double precision; "
            "shift the input nearer to zero"
        )
    if kind.name == "norm":
        return Measure(Hermite(), loc, scale)
    return Measure(Legendre(), loc + scale / 2, scale / 2, loc, loc + scale)
