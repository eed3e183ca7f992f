"""Interpolating a series on a fixed grid, so that runs with different steps can be compared."""

import math
from decimal import Decimal
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from blscore._internal import Floats

from .series import Grid, is_monotonic

_FLOAT_ERROR = 1e-9  # relative; what adding up steps, or a name of 10 digits, may lose
_MAX_ROUNDING = 1e-3  # of the series' range, since a printed 1 hardly stands for 1.4


def grid_points(grid: Grid) -> Floats:
    """Return evenly spaced points, each the float nearest to its decimal value: 0.3, and 0."""
    start, stop = (Fraction(repr(float(end))) for end in grid[:2])
    n_steps = int(grid[2]) - 1
    return np.array([float(start + (stop - start) * k / n_steps) for k in range(n_steps + 1)])


def rising_order(positions: Floats) -> NDArray[np.intp] | None:
    """Sort the rows of one sweep, or of two that do not overlap, as XFOIL's up and down from 0.

    Return None for any other series that turns back, which has several values at one position.
    """
    rows = np.arange(len(positions))
    sweeps = [rows]
    if not is_monotonic(positions):
        directions = np.sign(np.diff(positions))
        turn = np.flatnonzero(directions == -directions[directions != 0][0])[0] + 1
        sweeps = [rows[:turn], rows[turn:]]
        if not is_monotonic(positions[turn:]):
            return None
    sweeps = [s if positions[s[0]] <= positions[s[-1]] else s[::-1] for s in sweeps]
    sweeps.sort(key=lambda sweep: (positions[sweep[0]], positions[sweep[-1]]))
    order = np.concatenate(sweeps)
    return order if (np.diff(positions[order]) >= 0).all() else None


def covers(positions: Floats, end: int, printed: str, point: float) -> bool:
    """Say whether rising positions reach a point at their end 0 or -1, within its rounding."""
    shortfall = point - positions[-1] if end else positions[0] - point
    span = positions[-1] - positions[0]
    end_step = abs(positions[end] - positions[-2 if end else 1]) if len(positions) > 1 else 0
    rounding = min(_rounding(printed), _MAX_ROUNDING * span, end_step / 2)
    return bool(shortfall <= rounding + _FLOAT_ERROR * max(abs(point), span))


def _rounding(printed: str) -> float:
    """Return half a unit in a number's last place, or 0 for an unusual form."""
    try:
        exponent = Decimal(printed.lower().replace("d", "e").replace(",", ".")).as_tuple().exponent
    except ArithmeticError:
        return 0
    return 0.5 * math.pow(10, min(int(exponent), 300))


def interpolated(positions: Floats, values: Floats, points: Floats) -> Floats:
    """Interpolate the columns of `values` linearly. The positions rise, and may repeat.

    A repeated position is a jump, and a point on it gets the value on the upper side. A NaN
    affects only the points in the two steps beside it.
    """
    points = np.clip(points, positions[0], positions[-1])
    left = np.searchsorted(positions, points, side="right") - 1
    right = np.minimum(left + 1, len(positions) - 1)
    step = positions[right] - positions[left]
    weight = np.divide(points - positions[left], step, out=np.zeros(len(points)), where=step > 0)
    weight = weight[:, None]
    blended = values[left] + weight * (values[right] - values[left])
    blended = np.where(np.isnan(blended) & (weight > 1 - _FLOAT_ERROR), values[right], blended)
    return np.where(np.isnan(blended) & (weight < _FLOAT_ERROR), values[left], blended)
