"""The chance that a run breaks a surrogate's limits, as the commands and the report state it."""

from __future__ import annotations  # evaluating them would import the core

import math
from typing import NamedTuple

import numpy as np

from blscore import _internal
from blscore._internal import Diagnostic, listed_results


class Exceedance(NamedTuple):
    """An estimate with its 95% interval. A folder's journal stores the fields by name."""

    value: float
    low: float
    high: float
    limits: str

    def __str__(self) -> str:
        return (
            f"The chance that a run breaks the limits ({self.limits}) is "
            f"{_format_chance(self.value)}, with a 95% interval from {_format_chance(self.low)} to "
            f"{_format_chance(self.high)}."
        )


def exceedance_of(model: _internal.FittedModel) -> tuple[Exceedance | None, list[Diagnostic]]:
    """Estimate the chance of breaking a surrogate's limits, or say why there is no estimate.

    The diagnostics leave out the surrogate's caveats, which hold for all its findings.
    """
    ends = model.accuracy.limits
    if ends is None:
        return None, []
    limited = np.flatnonzero(np.isfinite(ends).any(axis=0)).tolist()
    try:
        estimate, diagnostics = model.exceedance({k: ends[:, k] for k in limited})
    except ValueError as error:
        return None, [no_estimate_diagnostic(str(error))]
    names = model.output_labels
    limits = listed_results([_describe_limit(names[k], *ends[:, k]) for k in limited])
    exceedance = Exceedance(
        float(estimate.value), float(estimate.low), float(estimate.high), limits
    )
    return exceedance, [each for each in diagnostics if each not in model.diagnostics.caveats]


def no_estimate_diagnostic(reason: str) -> Diagnostic:
    return Diagnostic("no_exceedance", f"the chance of breaking the limits is unknown: {reason}")


def _describe_limit(name: str, low: float, high: float) -> str:
    if math.isinf(high):
        return f"{name} >= {low:.10g}"
    return f"{name} <= {high:.10g}" if math.isinf(low) else f"{low:.10g} <= {name} <= {high:.10g}"


def _format_chance(chance: float) -> str:
    """Write three digits, and more of a chance that would otherwise read as 1."""
    n_nines = int(-math.log10(1 - chance)) if chance < 1 else 0
    return f"{chance:.{3 + n_nines}g}"
