"""The column in which a table carries a design's own weights, from `bls design` to `bls fit`.

It holds their natural logarithms. Weights may span many powers of ten, so a spreadsheet that keeps
a few decimals would turn the small ones into 0. Rounding a logarithm changes every weight by the
same small share at most.
"""

from collections.abc import Sequence

import numpy as np

from blscore._internal import LOG_WEIGHT_COLUMN, Diagnostic, Floats

from .._errors import InputError
from .._files.sheet import Mask, Sheet

_MAX_LOG_WEIGHT = 700  # beyond which a weight overflows, or vanishes


def checked_weights(sheet: Sheet, log_weights: Floats) -> tuple[Floats, list[Diagnostic]]:
    """Turn the numbers of a sheet's column into weights, with NaN for a gap."""
    for row in np.flatnonzero(np.abs(log_weights) > _MAX_LOG_WEIGHT).tolist():
        cause = f"{LOG_WEIGHT_COLUMN} is {log_weights[row]:g}, too far from 0 for a log weight"
        raise sheet.error(row, f"{cause}; check its decimal mark")
    diagnostics = []
    distinct = np.unique(log_weights[~np.isnan(log_weights)])
    if len(distinct) > 1 and (distinct % 1 == 0).all():
        message = (
            f"{sheet.path}: {LOG_WEIGHT_COLUMN} has only whole numbers. If they were rounded, the "
            "weights are off by up to 65%; save the column with three decimals or more"
        )
        diagnostics.append(Diagnostic("rounded_weights", message))
    return np.exp(log_weights), diagnostics


def weights_for_fit(weights: Floats, is_failed: Mask, places: Sequence[str]) -> Floats:
    """Check that every run with a result has a weight. A failed run needs none, and gets 0."""
    for row in np.flatnonzero(np.isnan(weights) & ~is_failed).tolist():
        raise InputError(
            f"{places[row]}: this run has no {LOG_WEIGHT_COLUMN}, but other runs have one, and "
            "two kinds of weights cannot be mixed. Copy the value from the design's table, or "
            "leave the run out"
        )
    return np.nan_to_num(weights)
