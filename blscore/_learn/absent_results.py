"""Results that are absent from some runs: which have enough runs, and what is said of the others.

A *partial* run has succeeded, but lacks some results, which are NaN in its row. The driver of
`bls learn` imports this module, so importing it must not load SciPy or numba.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from .._arguments import Floats, Ints
from .._errors import Diagnostic

_MIN_RUNS = 5  # of a result that some runs lack; fewer say nothing of its error
_RARE_SHARE = 0.25  # of the runs that the commonest result has
_MAX_NAMED = 4
Mask = NDArray[np.bool_]


def run_counts(values: Floats) -> Ints:
    """Count the runs that have each result, in (n, k) values."""
    return np.count_nonzero(~np.isnan(values), axis=0)


def has_enough_runs(values: Floats) -> Mask:
    """Mark the results that can be fitted. The commonest always can."""
    counts = run_counts(values)
    return counts >= min(_MIN_RUNS, counts.max(initial=0))


def is_rare(values: Floats) -> Mask:
    """Mark the results that so few runs have that `bls learn` does not go on for their sake."""
    counts = run_counts(values)
    return counts < _RARE_SHARE * counts.max(initial=0)


def absence_patterns(is_absent: Mask) -> list[Ints]:
    """Group the columns that are absent from the same rows, in the order of their first columns."""
    by_pattern: dict[bytes, list[int]] = {}
    for k, column in enumerate(is_absent.T):
        by_pattern.setdefault(column.tobytes(), []).append(k)
    return [np.array(columns) for columns in by_pattern.values()]


def gap_diagnostics(values: Floats, names: Sequence[str]) -> list[Diagnostic]:
    """Name the results that some of these runs lack. Few runs cannot show why they are absent."""
    counts = run_counts(values)
    with_gaps = np.flatnonzero(counts < len(values)).tolist()
    if not with_gaps:
        return []
    descriptions = [f"{names[k]} (in {counts[k]:,} of {len(values):,})" for k in with_gaps]
    listed = listed_results(descriptions)
    message = (
        f"some runs lack a result, which is fitted on the runs that have it: {listed}. Check "
        "whether the runs without it lie in one region. If so, the surrogate extrapolates there, "
        "and the result's error and intervals may be too small"
    )
    return [Diagnostic("absent_results", message)]


def listed_results(descriptions: Sequence[str]) -> str:
    """Join the first few results' names or descriptions, and count the rest."""
    named = ", ".join(descriptions[:_MAX_NAMED])
    n_more = len(descriptions) - _MAX_NAMED
    return f"{named}, and {n_more:,} more" if n_more > 0 else named
