"""What `bls fit` says of a surrogate."""

import numpy as np

import blscore

from .._analysis import Findings, Table, as_csv, as_json
from .._progress import say

_SCREEN = 16  # lines for the tables, which with the rest make one screen
_MOST_RESULTS, _MOST_INPUTS = 5, 10


def verdict(space: blscore.Space, z: float, delta: float) -> str:
    return f"m = {space.dim}, Z = {z:.4g}: {'stable' if z <= delta else 'NOT stable'}"


def weights_in_words(design: blscore.Design) -> str:
    if (design.weights == 1).all():
        return "Weights: uniform, as the points follow the inputs' own distribution."
    if np.array_equal(design.weights, design.space.weight(design.points)):
        return "Weights: optimal, as the points may well come from a design."
    return "Weights: mixed, as some points are designed and others follow the inputs' distribution."


def print_findings(findings: Findings, headline: list[str], form: str) -> None:
    """As data, stdout gets nothing else."""
    if form == "table":
        print(*headline, *(f"\n{table}" for table in _one_screen(findings)), sep="\n", flush=True)
        return
    say("\n".join(headline))
    print(
        as_csv(findings.rows()).rstrip("\n") if form == "csv" else as_json(findings.rows()),
        flush=True,
    )


def _one_screen(findings: Findings) -> list[Table]:
    count, d = len(findings.names), findings.surrogate.space.n_inputs
    moments = findings.moments_table(_MOST_RESULTS)
    tables = [moments]
    if findings.sobol and (count == 1 or count * (d + 4) + 3 <= _SCREEN + 3):
        tables += [findings.sobol_table(k, _MOST_INPUTS) for k in range(count)]
    elif findings.sobol:
        tables.append(findings.sobol_table(None, _SCREEN - len(moments.rows) - 4))
    return tables
