"""Stopping a cell once a quantile is known well enough.

The cell looks at its first n trials for each n of a fixed schedule. Every look gets an equal
share of the error probability, so all the intervals hold at once, and so does the one at which
the cell stops. A look needs all trials before it, which makes their order of arrival irrelevant.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from . import _intervals, _values
from ._errors import InputError
from ._functions import Floats
from ._sweep import MAX_RECORDS
from ._variables import MEANINGS

# The same for every study, so that raising the cap on trials moves no earlier decision.
LOOKS = [n for k in range(64) if (n := math.ceil(32 * 1.5**k)) < MAX_RECORDS]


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


def parse_precision(table: Any, has_error: bool, recorded: list[str]) -> Precision | None:
    if table is None:
        return None
    given = _values.table(
        "precision", table, ["of", "quantile", "within", "confidence"], ["within"]
    )
    # Not seconds: a rule that read the clock would not give the same store twice.
    choices = ["log10_error", *(name for name in MEANINGS if name != "seconds"), *recorded]
    choices = [name for name in choices if name != "points"]
    of = _values.choice(
        "precision.of", given.get("of", "log10_error" if has_error else "z"), choices
    )
    if of in ("error", "log10_error") and not has_error:
        raise InputError(f"precision.of = {of!r} needs problem.function and test points")
    return Precision(
        of,
        _values.fraction("precision.quantile", given.get("quantile", 0.5)),
        _values.positive("precision.within", given["within"]),
        _values.fraction("precision.confidence", given.get("confidence", 0.95)),
    )
