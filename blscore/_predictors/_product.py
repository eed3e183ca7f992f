"""A kernel for cusps, notches and swings: each input has a weight, a length and a warp.

k(x, x') = Π [1 - w + w matern(|u - u'| / length)], over the inputs. Small weights make it nearly
additive, as in the ANOVA kernels of Durrande et al. (2013). u is a Kumaraswamy warp of x, as in
Snoek et al. (2014), which lets one end of a range vary faster than the other.
"""

import math
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from .._arguments import Floats
from .._jit import kernel
from ._kernel import Kernel, Parameter

_MARGIN = 1e-4  # keeps the warp's slope finite at the ends
_FAR = 300.0  # in lengths; exp(2 * this) is still finite


class _Warped(NamedTuple):
    """Each has a row for each input."""

    places: Floats  # in units of length / √5
    by_x: Floats  # their derivatives
    by_log_a: Floats
    by_log_b: Floats


class WarpedProduct(Kernel):
    NAME = "warped product"
    # Set on the tuning problems of benchmarks/rough.py.
    PARAMETERS = (
        Parameter(0.0, 3.0, -12.0, 12.0),  # the log odds of the weight
        Parameter(-0.3, 1.5, -5.0, 5.7),  # the log length
        Parameter(0.0, 0.4, -1.6, 1.6),  # the logs of the warp's two powers
        Parameter(0.0, 0.4, -1.6, 1.6),
    )

    @classmethod
    def starts(cls, d: int) -> list[Self]:
        return [cls(np.tile([[w], [length], [0], [0]], d)) for w, length in ((2, -0.3), (-1.2, -2))]

    def matrix(self, a: Floats, b: Floats) -> Floats:
        out = np.empty((len(a), len(b)))
        ours = _table(self._warp(a).places)
        _fill(ours, ours if b is a else _table(self._warp(b).places), self._weights, out)
        return out

    def slopes(self, a: Floats, matrix: Floats, pull: Floats) -> Floats:
        warped, weights = self._warp(a), self._weights
        by_weight, by_place = np.empty((2, *warped.places.shape))
        _fill_slopes(_table(warped.places), weights, pull * matrix, by_weight, by_place)
        moves = -warped.places, warped.by_log_a, warped.by_log_b
        by_others = [2 * (by_place * each).sum(axis=1) for each in moves]
        return np.array([by_weight.sum(axis=1) * weights * (1 - weights), *by_others])

    def gradient(self, a: Floats, b: Floats, weights: Floats) -> Floats:
        matrix, ours, theirs, along = self.matrix(a, b), self._warp(a), self._warp(b), []
        for k, w in enumerate(self._weights):
            gap = ours.places[k, :, None] - theirs.places[k]
            r = np.abs(gap)
            decay = w * np.exp(-r)
            relative = -gap * (1 + r) * decay / 3 / (1 - w + (1 + r + r * r / 3) * decay)
            along.append(ours.by_x[k, :, None] * ((matrix * relative) @ weights))
        return np.stack(along, axis=1)

    @property
    def _weights(self) -> Floats:
        return special.expit(self.parameters[0])

    def _warp(self, points: Floats) -> _Warped:
        """It goes on straight beyond the cube."""
        length, a, b = np.exp(self.parameters[1:, :, None])
        inside = np.clip(points.T, 0, 1)
        x = _MARGIN + (1 - 2 * _MARGIN) * inside
        power = x**a
        rest, scale = (1 - power) ** b, math.sqrt(5) / length
        by_power = scale * b * rest / (1 - power)
        by_x = np.where(inside == points.T, (1 - 2 * _MARGIN) * by_power * a * power / x, scale)
        places = np.clip(scale * (0.5 - rest + (points.T - inside)), -_FAR, _FAR)
        by_log_b = -scale * b * rest * np.log1p(-power)
        return _Warped(places, by_x, by_power * a * power * np.log(x), by_log_b)


def _table(places: Floats) -> Floats:
    """With these, exp(-|s - t|) is the smaller of two products, and the loops need no exp."""
    return np.ascontiguousarray(np.stack([places, np.exp(places), np.exp(-places)], axis=1))


@kernel()
def _fill(a: Floats, b: Floats, weights: Floats, out: Floats) -> None:
    for i in range(len(out)):
        row = out[i]
        for j in range(len(row)):
            row[j] = 1.0
        for k in range(len(weights)):
            w, place, up, down = weights[k], a[k, 0, i], a[k, 1, i], a[k, 2, i]
            places, ups, downs = b[k, 0], b[k, 1], b[k, 2]
            for j in range(len(row)):
                r, decay = abs(place - places[j]), min(up * downs[j], down * ups[j])
                row[j] *= 1 - w + w * (1 + r * (1 + r * (1 / 3))) * decay


@kernel(reorder=True)
def _fill_slopes(
    a: Floats, weights: Floats, pulled: Floats, by_weight: Floats, by_place: Floats
) -> None:
    """For each input and row, the sums of `pulled` times the slopes of the factor's logarithm."""
    for i in range(len(pulled)):
        row = pulled[i]
        for k in range(len(weights)):
            w, place, up, down = weights[k], a[k, 0, i], a[k, 1, i], a[k, 2, i]
            places, ups, downs = a[k, 0], a[k, 1], a[k, 2]
            along_weight = along_place = 0.0
            for j in range(len(row)):
                gap, decay = place - places[j], min(up * downs[j], down * ups[j])
                r = abs(gap)
                matern = (1 + r * (1 + r * (1 / 3))) * decay
                others = row[j] / (1 - w + w * matern)
                along_weight += others * (matern - 1)
                along_place -= others * gap * (1 + r) * decay
            by_weight[k, i], by_place[k, i] = along_weight, along_place * w / 3
