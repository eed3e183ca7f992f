"""Stopping a cell once a quantile is known well enough.

The cell looks at its first n trials for each n of a fixed schedule. Every look gets an equal
share of the error probability, so all the intervals hold at once, and so does the one at which
the cell stops. A look needs all trials before it, which makes their order of arrival irrelevant.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from blscore._arguments import Floats

from . import _intervals

# The same for every study, so that raising the cap on trials moves no earlier decision.
LOOKS = [math.ceil(32 * 1.5**k) for k in range(37)]  # to 70 million


@dataclass(frozen=True)
class Precision:
    of: str
    quantile: float
    within: float
    confidence: float

    @property
    def variable(self) -> str:
        return "error" if self.of == "log10_error" else self.of

    def is_met(self, values: Floats) -> bool:
        """Whether the interval from these values of `variable` is within ± `within`."""
        values = _intervals.log10(values) if self.of == "log10_error" else values
        value, low, high = _intervals.quantiles(values, [self.quantile], per_look(self.confidence))
        with np.errstate(invalid="ignore"):
            return bool(value - low <= self.within and high - value <= self.within)

    def trials_wanted(self, values: Floats, is_pending: Any, cap: int) -> int:
        """The look at which a cell stops, or else the first one that lacks trials."""
        for n in LOOKS:
            if n < cap and (is_pending[:n].any() or self.is_met(values[:n])):
                return n
        return cap


def per_look(confidence: float) -> float:
    """The level for each look. One more share is kept for the last look, at the cap."""
    return 1 - (1 - confidence) / (len(LOOKS) + 1)
