"""The weighted least-squares fit, and its leave-one-out accuracy.

A *table* is the (n, k) values of the runs. A NaN in it marks a failed run, and each output is
fitted to the rows that it has.
"""

import functools
import math
from typing import Any

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from .._arguments import Floats
from .._errors import Diagnostic, warning_on_error
from .._spaces.basis import Basis
from .._spaces.space import Space, basis_of
from .accuracy import Accuracy, failures_of, held_back_rows, run_digests, sampled_values, thinned
from .fill_values import fill_value_diagnostics
from .predictive_std import OutputGroups, fitted_deviations
from .stability import z_of_rows
from .surrogate import Surrogate

_EPSILON = float(np.finfo(float).eps)
_RUNS_FOR_LOO = 1.5  # for each function, below which leaving one out ruins the fit


def fit_least_squares(
    space: Space, points: Floats, weights: Floats, values: Floats, z: float, delta: float
) -> tuple[Surrogate, list[Diagnostic]]:
    """Fit checked values. `z` is that of all the points, and `delta` the bound on it."""
    table = values.reshape(len(values), -1)
    diagnostics = fill_value_diagnostics(points, table)
    rows, roots = _weighted_basis(basis_of(space), points, weights)
    groups = _output_groups(table)
    has_gaps = not isinstance(groups[0][0], slice)
    if has_gaps:
        with warning_on_error(diagnostics):
            z, dropped = _z_with_gaps(rows, groups, delta)
        diagnostics.append(dropped)
    coefficients = np.empty((space.dim, table.shape[1]))
    for has_value, outputs in groups:
        targets = (table[:, outputs] * roots[:, None])[has_value]
        coefficients[:, outputs] = solve(rows[has_value], targets)
    if not z <= delta:
        rank = min(_rank(rows[has_value], z) for has_value, _ in groups)
        diagnostics.append(_instability(z, delta, rank, space.dim, weights))
    coefficients = coefficients.reshape(space.dim, *values.shape[1:])
    return least_squares_surrogate(space, points, weights, values, coefficients, z), diagnostics


def least_squares_surrogate(
    space: Space, points: Floats, weights: Floats, values: Floats, coefficients: Floats, z: float
) -> Surrogate:
    """Make the surrogate of a finished fit, whose accuracy is worked out on first use."""
    accuracy = functools.partial(leave_one_out, space, points, weights, values.copy(), coefficients)
    return Surrogate(space, coefficients, z, _find_accuracy=accuracy)


def solve(rows: Floats, targets: Floats) -> Floats:
    """Solve by pivoted QR: the normal equations would square the condition of an unstable fit.

    LAPACK is called directly, since for a small fit scipy's wrapper costs more than the solve.
    """
    n, m = rows.shape
    if n < m or not (np.isfinite(rows).all() and np.isfinite(targets).all()):
        return linalg.lstsq(rows, targets, lapack_driver="gelsy")[0]
    work = int(lapack.dgelsy_lwork(n, m, targets.shape[1], _EPSILON)[0])
    return lapack.dgelsy(rows, targets, np.zeros(m, np.int32), _EPSILON, work)[1][:m]


def leave_one_out(
    space: Space, points: Floats, weights: Floats, values: Floats, coefficients: Floats
) -> Accuracy:
    """Estimate a fit's accuracy from how each run is predicted by the fit without it.

    The residual of that fit is the run's own residual over one minus its leverage.
    """
    basis = basis_of(space)
    output_shape = values.shape[1:]
    table = values.reshape(len(values), -1)
    n, k = table.shape
    columns = coefficients.reshape(basis.dim, k)
    constant_part = np.multiply.outer(basis.means, basis.means @ coefficients)
    centred = (coefficients - constant_part).reshape(basis.dim, k)
    rows, roots = _weighted_basis(basis, points, weights)
    residuals = table * roots[:, None] - rows @ columns

    loo_residuals = np.full((n, k), np.nan)
    errors = np.full(k, np.nan)
    coefficient_errors = np.full((basis.dim, k), np.nan)
    inflation = np.ones(k)
    n_distinct = np.full(k, np.inf)
    groups = _output_groups(table)
    for has_value, outputs in groups:
        # A point's repeats must leave with it, or they would vouch for it.
        point_numbers = np.unique(points[has_value], axis=0, return_inverse=True)[1].ravel()
        q, r = linalg.qr(rows[has_value], mode="economic")
        leverages = np.bincount(point_numbers, np.square(q).sum(axis=1))[point_numbers]
        if not (1 - leverages).min() >= 1e-9:  # some point cannot be left out
            continue
        left_out = residuals[has_value][:, outputs] / (1 - leverages)[:, None]
        loo_residuals[np.ix_(np.arange(n)[has_value], np.arange(k)[outputs])] = left_out
        errors[outputs] = np.sqrt(np.square(left_out).mean(axis=0))
        squares: Any = np.bincount(point_numbers)[point_numbers, None] * np.square(left_out)
        jackknife = _jackknife(q, r, squares, centred[:, outputs])
        coefficient_errors[:, outputs], inflation[outputs] = jackknife
        n_distinct[outputs] = point_numbers.max() + 1

    # The estimate errs on the high side, so one at the level of rounding holds with any runs.
    is_above_rounding = errors > 1e-9 * np.nanmax(np.abs(table), axis=0)
    predicted = table - loo_residuals / np.where(roots > 0, roots, np.nan)[:, None]
    find_deviations = functools.partial(
        fitted_deviations, basis, points, weights, table, columns, groups, held_back_rows(n)
    )
    return Accuracy(
        error=errors.reshape(output_shape),
        has_too_few_runs=bool((is_above_rounding & (n_distinct < _RUNS_FOR_LOO * basis.dim)).any()),
        coefficient_errors=coefficient_errors.reshape(coefficients.shape),
        inflation=inflation.reshape(output_shape),
        degrees_of_freedom=float(np.clip(n_distinct.min() - basis.dim, 1, n)),
        held_back=thinned(np.stack([table, predicted], axis=1)).reshape(-1, 2, *output_shape),
        run_digests=np.unique(run_digests(points)),
        n_runs=int(np.count_nonzero(~np.isnan(table).all(axis=1))),
        run_values=sampled_values(table[np.unique(points, axis=0, return_index=True)[1]]),
        failures=failures_of(points, np.asarray(np.isnan(table).all(axis=1))),
        find_deviations=find_deviations,
    )


def _jackknife(q: Floats, r: Floats, squares: Floats, centred: Floats) -> tuple[Floats, Floats]:
    """Return an `Accuracy`'s coefficient errors and inflation, from how each point moves the fit.

    `q` and `r` factor the weighted basis, `squares` are the squared leave-one-out residuals, and
    `centred` are the coefficients of the fit less its mean.
    """
    if not r.diagonal().all():
        return np.full(centred.shape, np.nan), np.ones(centred.shape[1])
    influences = linalg.solve_triangular(r, q.T, check_finite=False)
    variances = np.square(influences) @ squares
    direction = centred / np.maximum(np.linalg.norm(centred, axis=0), 1e-300)
    along_fit = (np.square(influences.T @ direction) * squares).sum(axis=0)
    if_independent = (np.square(direction) * variances).sum(axis=0)
    return np.sqrt(variances), along_fit / np.maximum(if_independent, 1e-300)


def _weighted_basis(basis: Basis, points: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Return the basis at the points times the roots of their weights, and those roots."""
    # Where every basis function is zero the weight is infinite, and the point says nothing.
    roots = np.sqrt(np.where(np.isfinite(weights), weights, 0))
    return basis.values(points) * roots[:, None], roots


def _output_groups(table: Floats) -> OutputGroups:
    """Group the outputs that have values in the same rows. A full table gives a pair of slices."""
    has_value = ~np.isnan(table)
    if has_value.all():
        return [(slice(None), slice(None))]
    patterns, pattern_of_output = np.unique(has_value, axis=1, return_inverse=True)
    return [(rows, pattern_of_output.ravel() == j) for j, rows in enumerate(patterns.T)]


def _rank(rows: Floats, z: float) -> int:
    """Find the rank anew, since the solver takes rounding for rank on some processors."""
    return rows.shape[1] if z < 1 - 1e-9 else int(np.linalg.matrix_rank(rows))


def _z_with_gaps(rows: Floats, groups: OutputGroups, delta: float) -> tuple[float, Diagnostic]:
    """Return the largest Z over the outputs, and over the complete rows too if those are stable."""
    n, m = rows.shape
    masks = [has_value for has_value, _ in groups]
    fewest = min(int(mask.sum()) for mask in masks)
    if fewest < m:
        raise ValueError(
            f"values has NaN in {n - fewest} of {n} rows, which leaves fewer than the {m} that a "
            "fit needs; for replacements, pass the good points to build_design(space, keep=...)"
        )
    z = max(z_of_rows(rows[mask]) for mask in masks)
    is_complete = np.logical_and.reduce(masks)
    dropped = f"dropped {n - is_complete.sum()} of {n} rows for a missing value"
    if len(groups) == 1:
        return z, Diagnostic("missing_values", f"{dropped}; the rest have Z = {z:.3g}")
    z_of_complete = z_of_rows(rows[is_complete]) if is_complete.any() else math.inf
    if z_of_complete <= delta:
        z = max(z, z_of_complete)
    message = f"{dropped}, each only from the outputs that lack it; Z is at most {z:.3g}"
    return z, Diagnostic("missing_values", message)


def _instability(z: float, delta: float, rank: int, m: int, weights: Floats) -> Diagnostic:
    message = f"the fit may be unstable: its points have Z = {z:.3g}, above {delta}"
    if rank < m:
        message += f", and they determine only {rank} of {m} coefficients"
    if math.isclose(weights.sum(), 1, rel_tol=1e-6) and len(weights) > 1:
        message += "; the weights sum to 1, but must average 1, so multiply them by their number"
    else:
        message += "; use more points, a lower degree, or a stable design from build_design"
    return Diagnostic("unstable_fit", message)
