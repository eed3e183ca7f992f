"""What a learned surrogate computes: a sum, blended with exponentials of sums, within bounds."""

from typing import NamedTuple

import numpy as np

from .._arguments import Floats
from ._sum import Sum


class Exponential(NamedTuple):
    """One output, as fitted on the scale of its logarithm, and blended with its plain fit.

    The plain fit's error does not shrink with the value. So its share fades where the value is
    small, which then keeps its sign and its digits.
    """

    output: int
    exponent: Sum
    sign: float
    least: float  # limits on the exponent
    most: float
    share: float  # where the value is large
    small: float  # the size at which the plain fit has half of its share

    def blend(self, points: Floats, plain: Floats) -> Floats:
        own, largeness = self._value_and_largeness(self.exponent.values(points)[:, 0])
        return own + (1 - self.share) * largeness * (plain - own)

    def gradient(self, points: Floats, plain: Floats, plain_gradient: Floats) -> Floats:
        logs = self.exponent.values(points)
        own, largeness = self._value_and_largeness(logs)
        others = (1 - self.share) * largeness
        by_log = own * (1 - others) + 2 * others * (1 - largeness) * (plain[:, None] - own)
        by_log *= (self.least < logs) & (logs < self.most)
        return by_log * self.exponent.gradient(points)[:, :, 0] + others * plain_gradient

    def _value_and_largeness(self, logs: Floats) -> tuple[Floats, Floats]:
        size = np.exp(np.clip(logs, self.least, self.most))
        return self.sign * size, np.square(size / np.hypot(size, self.small))


def unbounded(k: int) -> Floats:
    return np.tile([[-np.inf], [np.inf]], k)


class Predictor(NamedTuple):
    plain: Sum
    exponentials: tuple[Exponential, ...]
    bounds: Floats  # (2, k), infinite where there is none

    def values(self, points: Floats) -> Floats:
        """(n, k)."""
        return np.clip(self._blended(points, self.plain.values(points)), *self.bounds)

    def gradient(self, points: Floats) -> Floats:
        """(n, d, k)."""
        plain, gradient = self.plain.values(points), self.plain.gradient(points)
        for each in self.exponentials:
            k = each.output
            gradient[:, :, k] = each.gradient(points, plain[:, k], gradient[:, :, k])
        values = self._blended(points, plain)
        return gradient * ((self.bounds[0] <= values) & (values <= self.bounds[1]))[:, None]

    def of_outputs(self, first: int, count: int) -> "Predictor":
        plain = self.plain.times(np.eye(self.bounds.shape[1], count, -first))
        moved = (each._replace(output=each.output - first) for each in self.exponentials)
        kept = tuple(each for each in moved if 0 <= each.output < count)
        return Predictor(plain, kept, self.bounds[:, first : first + count])

    @property
    def is_polynomial(self) -> bool:
        return not (self.plain.kernels or self.exponentials or np.isfinite(self.bounds).any())

    @property
    def cost(self) -> int:
        return self.plain.cost + sum(each.exponent.cost for each in self.exponentials)

    def _blended(self, points: Floats, plain: Floats) -> Floats:
        """In place."""
        for each in self.exponentials:
            plain[:, each.output] = each.blend(points, plain[:, each.output])
        return plain
