"""What `bls fit` says of a surrogate."""

import math
import warnings

import numpy as np

import blscore

from .._analysis import Table

_POOR = 0.3  # of the standard deviation: an error this large shows in the moments


def verdict(space: blscore.Space, z: float, delta: float) -> str:
    return f"m = {space.dim}, Z = {z:.4g}: {'stable' if z <= delta else 'NOT stable'}"


def weights_in_words(design: blscore.Design) -> str:
    if (design.weights == 1).all():
        return "Weights: uniform, as the points follow the inputs' own distribution."
    if np.array_equal(design.weights, design.space.weight(design.points)):
        return "Weights: optimal, as the points may well come from a design."
    return "Weights: mixed, as some points are designed and others follow the inputs' distribution."


def findings(surrogate: blscore.Surrogate, more: str) -> tuple[list[Table], list[str]]:
    """Tables, and remarks to follow them. `more` is the command that designs further runs."""
    with warnings.catch_warnings(record=True) as doubts:  # said below, in the command's own terms
        warnings.simplefilter("always", blscore.BlsWarning)
        errors = surrogate.loo_error
    deviations, remarks = np.sqrt(surrogate.variance), []
    is_learned = surrogate.z == math.inf
    if np.isnan(errors).any():
        remarks.append(f"No error estimate: no run can be spared. For one, run: {more} --n-min 2m")
    elif doubts:
        remarks.append(
            "The error estimate means little with so few more runs than m = "
            f"{surrogate.space.dim}, and can be many times too high. For a useful one, run: {more} "
            "--n-min 2m"
        )
    elif (errors > _POOR * deviations + 1e-9 * np.abs(surrogate.mean)).any():
        remarks.append(
            "The error is large beside the standard deviation, which is therefore too low, and the "
            "indices rough. Unless the results are noisy, "
            + ("add runs." if is_learned else "raise the degree.")
        )
    mark = " (means little)" if doubts else ""
    columns = zip(surrogate.output_names, surrogate.mean, deviations, errors, strict=True)
    rows = [
        [name, f"{mean:.6g}", f"{std:.6g}", "-" if math.isnan(error) else f"{error:.3g}{mark}"]
        for name, mean, std, error in columns
    ]
    heading = f"{'estimated' if is_learned else 'leave-one-out'} RMS error"
    tables = [Table("Moments", ["result", "mean", "std", heading], rows)]
    try:
        sobol = surrogate.sobol_indices()
    except ValueError as error:
        return tables, [*remarks, str(error)]
    for k, name in enumerate(surrogate.output_names):
        shares = zip(sobol.names, sobol.first_order[:, k], sobol.total_order[:, k], strict=True)
        rows = [[each, f"{first:.4f}", f"{total:.4f}"] for each, first, total in shares]
        tables.append(Table(f"Sobol indices of {name}", ["input", "first order", "total"], rows))
    return tables, remarks
