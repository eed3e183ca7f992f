"""Measured results beside the paper's tables, with a verdict for each cell.

published.csv holds the figures of Haberstich, Nouy and Perrin (2022): the 10% and 90% quantiles,
over 10 trials, of log10 of the error and of the sample size.
"""

import functools
import math
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr

from .._files.shipped import shipped_folder, shipped_studies
from .._store.comparison import differences
from .._study.checked import Description
from .._study.reading import load_study_file
from .tables import Row, TextTable, format_range, rows_of

AGREES = "agrees"
BETTER = "better"
WORSE = "worse"
NOT_COMPARABLE = "not comparable"
VERDICTS = (AGREES, BETTER, WORSE, NOT_COMPARABLE)
ERROR_TOLERANCE = 0.25  # in log10
SIZE_TOLERANCE = 0.1  # relative
RULE = (
    f"An error agrees if our median lies within {ERROR_TOLERANCE} of the published interval, in "
    "log10. The errors of OWLS and BLS at n = m are too scattered for that rule, and agree if our "
    "interval overlaps the published one. A sample size agrees if it is within one point of the "
    f"published one or, for s-BLS, if our median is within {SIZE_TOLERANCE:.0%} of the published "
    "interval. A value that does not agree is better if it is lower, and worse if it is higher. "
    "Errors are not comparable in example 4, or at degree 40 of example 3. The misprinted sample "
    "sizes of the noisy table are not comparable either."
)

# The causes of a difference, which become the notes of a table.
_OTHER_FUNCTION = (
    "The published errors of example 4 do not belong to its printed function: they lie far above "
    "its best approximation."
)
_OTHER_NOISE = "The noisy table also behaves as if the noise had standard deviation σ²; we use σ."
_ROUNDING = "The function lies in the space, so only rounding error is left."
_WEIGHTED = "Our points are weighted by the root of the Gaussian density."
_LEJA = (
    "Leja points come in nearly symmetric pairs, and at an odd degree the last pair is half "
    "empty. The published column shows no such dips: it equals the Fekete column to 0.1."
)
_AT_BEST = "Our error is the best possible one. We do not know why the published one is higher."
_CEILING = "The formula for n, rounded up, gives one point more."
_MISPRINT = "The table prints the sample size of M = 1 under M = 100."
_UNKNOWN = "No cause is known."


class PaperComparison(NamedTuple):
    """One cell, measured and published, with the verdicts on its `error` and its sample `size`."""

    ours: Row
    theirs: Any  # a row of published.csv
    error: str
    size: str
    causes: list[str]


def is_from_paper(study: Description) -> bool:
    """Whether a store holds a shipped study of the paper, with any seed and number of trials."""
    file = shipped_studies().get(f"paper/{study['name']}")
    if file is None or "combined" in study:
        return False
    shipped, _ = load_study_file(file)
    return not differences(shipped.describe() | {"seed": study["seed"]}, study)


def compare_with_paper(study: Description, summary: xr.Dataset) -> list[PaperComparison]:
    """Compare each finished cell that the paper has too, by the 10%, 50% and 90% quantiles."""
    example, _, regime = study["name"].removeprefix("example").rpartition("-")
    published = _published_cells().get((example, regime))
    has_keys = {"degree", "method"} <= set(summary.dims)  # a selection may have dropped one
    if published is None or not has_keys or not is_from_paper(study):
        return []
    comparisons = []
    for ours in rows_of(summary):
        theirs = published.get((ours["degree"], ours.get("noise", 0.0), ours["method"]))
        if theirs is not None and ours["done"]:
            error = _error_verdict(ours, theirs)
            size = _size_verdict(ours, theirs)
            causes = _causes(ours, theirs, error, size)
            comparisons.append(PaperComparison(ours, theirs, error, size, causes))
    return comparisons


def side_by_side(name: str, comparisons: list[PaperComparison]) -> tuple[TextTable, list[str]]:
    """Tabulate the comparisons, and return too the notes that the last column numbers."""
    notes = list(dict.fromkeys(cause for cell in comparisons for cause in cell.causes))
    keys = [key for key in ("degree", "m", "noise", "method") if key in comparisons[0].ours]
    rows = [
        [
            *(str(ours[key]) for key in keys),
            f"[{theirs.log10_error_q10:.1f}, {theirs.log10_error_q90:.1f}]",
            f"{ours['log10_error_q50']:.2f} "
            + format_range("log10_error", ours["log10_error_q10"], ours["log10_error_q90"]),
            f"{ours['log10_best_error_q50']:.2f}",
            error,
            format_range("n", theirs.n_q10, theirs.n_q90),
            format_range("n", ours["n_q10"], ours["n_q90"]),
            size,
            ", ".join(str(notes.index(cause) + 1) for cause in causes),
        ]
        for ours, theirs, error, size, causes in comparisons
    ]
    header = [*keys, "published error", "measured", "best possible", "error verdict"]
    header += ["published n", "measured n", "n verdict", "notes"]
    title = f"{name}: log10 error and n, published and measured"
    return TextTable(title, header, rows, label=f"{name} published", n_keys=len(keys)), notes


@functools.cache
def _published_cells() -> dict[tuple[str, str], dict[tuple[int, float, str], Any]]:
    """Read published.csv: by example and regime, each row by its degree, noise and method."""
    frame = pd.read_csv(shipped_folder() / "paper" / "published.csv", dtype={"example": str})
    return {
        key: {(row.degree, row.sigma, row.method): row for row in group.itertuples()}
        for key, group in frame.fillna({"sigma": 0.0}).groupby(["example", "regime"])
    }


def _verdict(low: float, high: float, their_low: float, their_high: float) -> str:
    """Compare two intervals of a quantity of which less is better."""
    if high < their_low:
        return BETTER
    return WORSE if low > their_high else AGREES


def _error_verdict(ours: Row, theirs: Any) -> str:
    if theirs.example.startswith("4") or (theirs.example, theirs.degree) == ("3", 40):
        return NOT_COMPARABLE
    published = theirs.log10_error_q10, theirs.log10_error_q90
    if theirs.regime == "interpolation" and theirs.method in ("owls", "bls-100"):
        return _verdict(ours["log10_error_q10"], ours["log10_error_q90"], *published)
    median = ours["log10_error_q50"]
    return _verdict(median - ERROR_TOLERANCE, median + ERROR_TOLERANCE, *published)


def _size_verdict(ours: Row, theirs: Any) -> str:
    if (theirs.example, theirs.method) == ("4-noisy", "c-bls-100"):
        return NOT_COMPARABLE
    n = ours["n_q50"]
    if theirs.method == "s-bls-100":
        their_low = theirs.n_q10 * (1 - SIZE_TOLERANCE)
        their_high = theirs.n_q90 * (1 + SIZE_TOLERANCE)
        return _verdict(n, n, their_low, their_high)
    return _verdict(n - 1, n + 1, theirs.n_q10, theirs.n_q90)


def _causes(ours: Row, theirs: Any, error: str, size: str) -> list[str]:
    """List the notes that explain a cell's two verdicts."""
    causes = []
    if theirs.example.startswith("4"):
        causes += [_OTHER_FUNCTION, _OTHER_NOISE] if theirs.sigma else [_OTHER_FUNCTION]
    elif error == NOT_COMPARABLE:
        causes.append(_ROUNDING)
    elif error == BETTER and theirs.example != "2" and theirs.method in ("leja", "fekete", "magic"):
        causes.append(_WEIGHTED)
    elif error == WORSE and theirs.method == "leja" and theirs.degree % 2:
        causes.append(_LEJA)
    elif error == BETTER and ours["log10_error_q50"] < ours["log10_best_error_q50"] + 0.1:
        causes.append(_AT_BEST)
    elif error != AGREES:
        causes.append(_UNKNOWN)
    if size == NOT_COMPARABLE:
        causes.append(_MISPRINT)
    elif size != AGREES:
        causes.append(_UNKNOWN)
    elif theirs.method != "s-bls-100" and math.isclose(ours["n_q50"], theirs.n_q10 + 1):
        causes.append(_CEILING)
    return list(dict.fromkeys(causes))
