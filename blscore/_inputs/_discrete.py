"""Distributions on finitely many values: discrete ones, observed data, and constants."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._arguments import Floats
from ._continuous import LOG_NEGLIGIBLE
from ._families import Family, lanczos
from ._recurrences import closed_form
from ._tails import far_in_the_tails

MAX_VALUES = 1_000_000
_ROUNDING = 1e-14  # relative; a spreadsheet keeps 15 digits


class Discrete(Family):
    max_degree = 200

    def __init__(
        self,
        values: Floats,
        masses: Floats,
        name: str | None = None,
        shapes: tuple[float, ...] = (),
    ) -> None:
        self.values, self.masses = values, masses / masses.sum()
        self.n_values, self._name, self._shapes = len(values), name, shapes
        self._recurrences: dict[int, tuple[Floats, Floats]] = {}

    def recurrence(self, degree: int) -> tuple[Floats, Floats]:
        if degree not in self._recurrences:
            exact = closed_form(self._name, self._shapes, degree)
            self._recurrences[degree] = exact or lanczos(self.values, self.masses, degree)
        return self._recurrences[degree]

    def root_density(self, t: Floats) -> Floats:
        return np.sqrt(np.interp(t, self.values, self.masses))

    def grid(self, degree: int) -> Floats:
        return self.values

    def draw(self, n: int, rng: np.random.Generator) -> Floats:
        return rng.choice(self.values, size=n, p=self.masses)

    def rule(self, n: int) -> tuple[Floats, Floats]:
        """The values themselves: a function need not be defined between them."""
        return self.values, self.masses

    def pivots(self, degree: int, size: int) -> Floats:
        return self.values


def atoms(law: Any) -> tuple[Floats, Floats] | None:
    """The values and masses of a light-tailed scipy distribution; None if there are too many."""
    low, high = law.support()
    with far_in_the_tails():
        centre, reach = law.median(), 64
        while True:
            values = np.arange(max(low, centre - reach), min(high, centre + reach) + 1.0)
            if len(values) > 2 * MAX_VALUES:
                return None
            logs = law.logpmf(values)
            is_felt = logs > LOG_NEGLIGIBLE
            if (values[0] == low or not is_felt[0]) and (values[-1] == high or not is_felt[-1]):
                break
            reach *= 2
    return (values[is_felt], np.exp(logs[is_felt])) if is_felt.sum() <= MAX_VALUES else None


def is_shifted_count(counted: Any, shift: float, x: Floats) -> NDArray[np.bool_]:
    """Whether x is `shift` plus a value of the scipy distribution `counted`, up to rounding."""
    counts = np.round(x - shift)
    is_whole = np.abs(x - shift - counts) <= _ROUNDING * np.maximum(np.abs(x), abs(shift))
    return is_whole & ~np.isneginf(counted.logpmf(counts))


def is_listed(values: Floats, x: Floats) -> NDArray[np.bool_]:
    """Whether x is one of the sorted `values`, up to rounding."""
    above = np.minimum(np.searchsorted(values, x), len(values) - 1)
    gaps = np.minimum(np.abs(x - values[above]), np.abs(x - values[above - 1]))
    return gaps <= _ROUNDING * np.abs(x)
