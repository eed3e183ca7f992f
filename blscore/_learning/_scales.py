"""The scales on which an output is fitted: its own, and that of its logarithm.

Products and ratios become sums in the logarithm, so they take far fewer runs there.
"""

from typing import NamedTuple

import numpy as np

from .._arguments import Floats
from .._predictors import Exponential, Sum

_FARTHEST = 30.0  # the mean, in standard deviations; beyond, the logarithm is nearly straight
_BELOW, _ABOVE = 5.0, 0.5  # by which a prediction may pass the runs' logarithms, of their range
_SMALL = 0.3  # of the values' RMS; from 0.1 to 1 did alike on benchmarks/rough.py


class PlainScale(NamedTuple):
    mean: float = 0.0
    unit: float = 1.0

    def standard(self, values: Floats) -> Floats:
        return (values - self.mean) / self.unit

    def values(self, standard: Floats) -> Floats:
        return self.mean + self.unit * standard

    def slope(self, values: Floats) -> Floats:
        """Of each row of values, by its standard form."""
        return np.full(len(values), self.unit)

    def with_noise(self, variance: float) -> "PlainScale":
        return self


class LogScale(NamedTuple):
    sign: float
    mean: float
    unit: float
    least: float
    most: float
    small: float
    shift: float = 0.0  # of a prediction's logarithm

    @classmethod
    def of(cls, values: Floats) -> "LogScale | None":
        """None unless they keep one sign, and vary enough for it to matter."""
        if not ((values > 0).all() or (values < 0).all()):
            return None
        logs, top = np.log(np.abs(values)), np.abs(values).max()
        sizes, reach = np.abs(values) / top, np.ptp(logs)
        if sizes.mean() >= _FARTHEST * sizes.std():
            return None
        least = max(logs.min() - _BELOW * reach, -700)
        most = logs.max() + min(_ABOVE * reach, 50)
        small = _SMALL * top * np.sqrt(np.square(sizes).mean())
        return cls(np.sign(values.flat[0]), logs.mean(), logs.std(), least, most, small)

    def standard(self, values: Floats) -> Floats:
        return (np.log(np.abs(values)) - self.mean) / self.unit

    def values(self, standard: Floats) -> Floats:
        return self.sign * np.exp(
            np.clip(self.mean + self.shift + self.unit * standard, self.least, self.most)
        )

    def slope(self, values: Floats) -> Floats:
        return self.unit * values[:, 0]

    def with_noise(self, variance: float) -> "LogScale":
        """A fit of the logarithm gives the median of noisy values. This gives their mean."""
        return self._replace(shift=self.unit**2 * variance / 2)

    def exponential(self, output: int, standard: Sum, share: float) -> Exponential:
        mean = Sum.constant(standard.basis.inputs, np.array([self.mean + self.shift]))
        exponent = Sum.of([mean, standard.scaled(self.unit)])
        return Exponential(output, exponent, self.sign, self.least, self.most, share, self.small)


Scale = PlainScale | LogScale
