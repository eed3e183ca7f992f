"""The covariance of a Gaussian process, as a function of points in the unit cube."""

import functools
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np

from .._arguments import Floats
from .._inputs import Inputs

_TAIL = 1e-4  # of an input's probability, at each end, that may lie outside the cube


class Cube(NamedTuple):
    """The box of working coordinates that kernels see as [0, 1]ᵈ."""

    inputs: Inputs
    low: Floats
    width: Floats

    @classmethod
    @functools.lru_cache(maxsize=16)
    def of(cls, inputs: Inputs) -> "Cube":
        levels = np.tile([[_TAIL], [1 - _TAIL]], len(inputs))
        low, high = inputs.to_working(inputs.from_uniforms(levels))
        return cls(inputs, low, np.where(high > low, high - low, 1.0))

    def place(self, points: Floats) -> Floats:
        return (self.inputs.to_working(points) - self.low) / self.width


class Parameter(NamedTuple):
    """One that each input has, with its Gaussian prior and its range."""

    mean: float
    spread: float
    low: float
    high: float


@dataclass(frozen=True, eq=False)
class Kernel(ABC):
    """It is 1 where two points coincide. Saved models hold a kernel's name: never change it."""

    parameters: Floats  # a row for each of PARAMETERS, and a column for each input

    NAME: ClassVar[str]
    PARAMETERS: ClassVar[tuple[Parameter, ...]]

    @classmethod
    @abstractmethod
    def starts(cls, d: int) -> list[Self]:
        """From which to search for the parameters."""

    @abstractmethod
    def matrix(self, a: Floats, b: Floats) -> Floats:
        """A new array, with a row for each point of `a`."""

    @abstractmethod
    def slopes(self, a: Floats, matrix: Floats, pull: Floats) -> Floats:
        """Of Σ pull · matrix(a, a), by each parameter. `pull` is symmetric."""

    @abstractmethod
    def gradient(self, a: Floats, b: Floats, weights: Floats) -> Floats:
        """The (n, d, k) derivatives of matrix(a, b) @ weights, by the coordinates of `a`."""
