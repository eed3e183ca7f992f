"""The weighted least-squares fit, with gaps in the values."""

import functools
import math
from typing import Any

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from .._arguments import Floats
from .._errors import warn
from .._spaces import Space
from ._leave_one_out import groups_of_outputs, leave_one_out, weighted_basis
from ._stability import z_of_rows
from ._surrogate import Surrogate

_EPSILON = float(np.finfo(float).eps)
# What programs write in place of a result that they do not have.
_FILL_VALUES = (999.0, 9999.0, 99999.0, 999999.0, 1e20, 1e30, 1e99, 9.969209968386869e36)


def least_squares(
    space: Space, points: Floats, weights: Floats, values: Floats, z: float, delta: float
) -> Surrogate:
    """`z` is that of all the points."""
    table = values.reshape(len(values), -1)
    _warn_of_fill_values(table)
    rows, roots = weighted_basis(space, points, weights)
    groups = groups_of_outputs(table)
    if not isinstance(groups[0][0], slice):
        z = _z_with_gaps(rows, groups, delta)
    coefficients = np.empty((space.dim, table.shape[1]))
    for has_value, outputs in groups:
        targets = (table[:, outputs] * roots[:, None])[has_value]
        coefficients[:, outputs] = solve(rows[has_value], targets)
    if not z <= delta:
        rank = min(_rank(rows[has_value], z) for has_value, _ in groups)
        warn(_unstable(z, delta, rank, space.dim, weights))
    coefficients = coefficients.reshape(space.dim, *values.shape[1:])
    loo = functools.partial(leave_one_out, space, points, weights, values.copy(), coefficients)
    return Surrogate(space, coefficients, z, (), loo)


def solve(rows: Floats, targets: Floats) -> Floats:
    """By pivoted QR: the normal equations would square the condition of an unstable fit.

    LAPACK is called directly, since for a small fit scipy's wrapper costs more than the solve.
    """
    n, m = rows.shape
    if n < m or not (np.isfinite(rows).all() and np.isfinite(targets).all()):
        return linalg.lstsq(rows, targets, lapack_driver="gelsy")[0]
    work = int(lapack.dgelsy_lwork(n, m, targets.shape[1], _EPSILON)[0])
    return lapack.dgelsy(rows, targets, np.zeros(m, np.int32), _EPSILON, work)[1][:m]


def _rank(rows: Floats, z: float) -> int:
    """Not the solver's own count, which takes rounding for rank on some processors."""
    return rows.shape[1] if z < 1 - 1e-9 else int(np.linalg.matrix_rank(rows))


def _z_with_gaps(rows: Floats, groups: list[tuple[Any, Any]], delta: float) -> float:
    """The largest over the outputs; and over the complete rows too, if those are stable."""
    n, m = rows.shape
    fewest = min(int(has_value.sum()) for has_value, _ in groups)
    if fewest < m:
        raise ValueError(
            f"values has NaN in {n - fewest} of {n} rows, which leaves fewer than the {m} that a "
            "fit needs; build_design(space, keep=...) with the other points gives replacements"
        )
    z = max(z_of_rows(rows[has_value]) for has_value, _ in groups)
    is_complete = np.logical_and.reduce([has_value for has_value, _ in groups])
    dropped = f"{n - is_complete.sum()} of {n} rows for a missing value"
    if len(groups) == 1:
        warn(f"dropped {dropped}; the rest have Z = {z:.3g}")
        return z
    of_complete = z_of_rows(rows[is_complete]) if is_complete.any() else math.inf
    z = max(z, of_complete) if of_complete <= delta else z
    warn(f"dropped {dropped}, each only from the outputs that lack it; Z is at most {z:.3g}")
    return z


def _unstable(z: float, delta: float, rank: int, m: int, weights: Floats) -> str:
    lost = f", and they determine only {rank} of {m} coefficients" if rank < m else ""
    advice = "use more points, a lower degree, or a stable design from build_design"
    if math.isclose(weights.sum(), 1, rel_tol=1e-6) and len(weights) > 1:
        advice = "the weights sum to 1, where Z needs them to average 1"
    return f"the fit may be unstable: its points have Z = {z:.3g}, above {delta}{lost}; {advice}"


def _warn_of_fill_values(table: Floats) -> None:
    sizes = np.abs(table)
    largest = np.fmax.reduce(sizes, axis=0)
    for k, size in enumerate(largest.tolist()):
        if size in _FILL_VALUES:
            others = sizes[sizes[:, k] < size, k]
            if len(others) > 2 and others.max() < size / 10:
                row = int(np.nanargmax(sizes[:, k]))
                warn(
                    f"row {row} has the value {table[row, k]:g}, far from all others, and it is "
                    "fitted like them; if it marks a failed run, replace it with NaN"
                )
                return
