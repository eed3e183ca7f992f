"""Kernels of the distance between points, with a length for each input.

See Rasmussen and Williams (2006), Gaussian Processes for Machine Learning.
"""

import math
from abc import abstractmethod
from typing import Self

import numpy as np
from scipy.spatial import distance

from .._arguments import Floats
from ._blas import matmul
from ._kernel import Kernel, Parameter


class Radial(Kernel):
    PARAMETERS = (Parameter(0.5, 3.0, -5.0, 7.0),)  # the log length; the prior is nearly flat

    @classmethod
    def starts(cls, d: int) -> list[Self]:
        return [cls(np.full((1, d), math.log(each * math.sqrt(d)))) for each in (0.6, 0.15)]

    @staticmethod
    @abstractmethod
    def profile(squares: Floats) -> Floats:
        """The kernel, at these squared distances."""

    @staticmethod
    @abstractmethod
    def fall(squares: Floats, profile: Floats) -> Floats:
        """-2 times the profile's derivative."""

    def matrix(self, a: Floats, b: Floats) -> Floats:
        return self.profile(self._squares(a, b))

    def slopes(self, a: Floats, matrix: Floats, pull: Floats) -> Floats:
        weighted, scaled = pull * self.fall(self._squares(a, a), matrix), a / self._lengths
        pulled = weighted.sum(axis=1, keepdims=True) * scaled - matmul(weighted, scaled)
        return 2 * (scaled * pulled).sum(axis=0, keepdims=True)

    def gradient(self, a: Floats, b: Floats, weights: Floats) -> Floats:
        squares = self._squares(a, b)
        fall = self.fall(squares, self.profile(squares))
        along = [(fall * (b[:, k] - a[:, k, None])) @ weights for k in range(a.shape[1])]
        return np.stack(along, axis=1) / np.square(self._lengths)[:, None]

    @property
    def _lengths(self) -> Floats:
        return np.exp(self.parameters[0])

    def _squares(self, a: Floats, b: Floats) -> Floats:
        return distance.cdist(a / self._lengths, b / self._lengths, "sqeuclidean")


class SquaredExponential(Radial):
    """For smooth bumps."""

    NAME = "squared exponential"

    @staticmethod
    def profile(squares: Floats) -> Floats:
        return np.exp(-np.minimum(squares, 400) / 2)  # subnormal numbers would be slow

    @staticmethod
    def fall(squares: Floats, profile: Floats) -> Floats:
        return profile


class Matern(Radial):
    """Of smoothness 5/2, for ridges and edges that do not follow the axes."""

    NAME = "Matern 5/2"

    @staticmethod
    def profile(squares: Floats) -> Floats:
        r = np.sqrt(5 * np.minimum(squares, 8000))
        return (1 + r * (1 + r / 3)) * np.exp(-r)

    @staticmethod
    def fall(squares: Floats, profile: Floats) -> Floats:
        r = np.sqrt(5 * squares)
        return profile * (5 / 3) * (1 + r) / (1 + r * (1 + r / 3))
