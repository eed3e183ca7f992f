"""What a launch says of results that some runs lack, and when a design replaces such runs.

Each function takes the values of runs that are done, in which a NaN is an absent result.
"""

from __future__ import annotations  # evaluating them would import the core

from collections.abc import Iterator
from typing import Any

import numpy as np

import blscore
from blscore import _internal
from blscore._internal import (
    Diagnostic,
    Floats,
    Ints,
    absence_patterns,
    gap_diagnostics,
    is_rare,
    listed_results,
    run_counts,
)

_SPARE_REPLACED = 10  # a design replaces this many partial runs more than it has functions
_TO_LEAVE_OUT = "To leave it out, name the other results in --columns"
_TO_GET_MORE = "To get more runs of it, name it alone in --columns, or give a larger --budget"


def absence_diagnostics(values: Floats, names: list[str], is_modelled: Any) -> list[Diagnostic]:
    """Say which results some runs lack, and which have too few runs to be fitted."""
    modelled_names = [names[k] for k in np.flatnonzero(is_modelled)]
    diagnostics = gap_diagnostics(values[:, is_modelled], modelled_names)
    if not is_modelled.all():
        counts = run_counts(values)
        rows = np.flatnonzero(~is_modelled)
        listed = listed_results([f"{names[k]} (in {counts[k]:,} of {len(values):,})" for k in rows])
        message = (
            f"a result that too few runs have is not in the surrogate: {listed}. "
            f"{_TO_LEAVE_OUT}. {_TO_GET_MORE}"
        )
        diagnostics.append(Diagnostic("too_few_values", message))
    return diagnostics


def unconfirmed_diagnostic(tolerance: float, errors: dict[str, float]) -> Diagnostic:
    """Say that a test has passed, but that it cannot vouch for the results with these errors."""
    listed = listed_results([f"{name} (error about {error:.2g})" for name, error in errors.items()])
    message = (
        f"tolerance {tolerance} is confirmed except for a result that is absent from most runs, or "
        f"from a whole region: {listed}. No more runs are made for it. {_TO_LEAVE_OUT}. To keep "
        "it, narrow the inputs to where it exists"
    )
    return Diagnostic("tolerance_not_reached", message)


def uncertified_diagnostics(
    design: blscore.Design, values: Floats, names: list[str]
) -> list[Diagnostic]:
    """Name the results whose own runs are not a stable design, with their Z."""
    if not np.isnan(values).any():
        return []
    z_by_result = np.empty(len(names))
    for columns, z in _z_by_pattern(design, values):
        z_by_result[columns] = z
    is_stable = z_by_result <= design.delta
    if is_stable.all() or not is_stable.any():  # the fit itself reports the latter
        return []
    unstable = [f"{names[k]} (Z = {z_by_result[k]:.3g})" for k in np.flatnonzero(~is_stable)]
    message = (
        "a result whose own runs are not a stable design has no certificate: "
        f"{listed_results(unstable)}. The surrogate extrapolates it where it is absent. The "
        f"others have Z ≤ {z_by_result[is_stable].max():.3g}. {_TO_LEAVE_OUT}. {_TO_GET_MORE}"
    )
    return [Diagnostic("uncertified_results", message)]


def rows_to_complete(design: blscore.Design, values: Floats) -> Any:
    """Mark the runs of the next result that needs more of them for a stable design, or give None.

    Where a result is absent from a region, its design may never become stable. So there is a limit
    on the runs that are replaced, and none is replaced for a rare result.
    """
    values = values[:, ~is_rare(values)]
    n_partial = np.isnan(values).any(axis=1).sum()
    if not 0 < n_partial <= design.space.dim + _SPARE_REPLACED:
        return None
    columns, z = max(_z_by_pattern(design, values), key=lambda pair: pair[1])
    return None if z <= design.delta else ~np.isnan(values[:, columns[0]])


def _z_by_pattern(design: blscore.Design, values: Floats) -> Iterator[tuple[Ints, float]]:
    """Yield each set of results that the same runs have, with the Z of those runs."""
    for columns in absence_patterns(np.isnan(values)):
        rows = ~np.isnan(values[:, columns[0]])
        own, _ = _internal.design_from_points(
            design.space, design.points[rows], design.weights[rows], design.delta, least=1
        )
        yield columns, own.z
