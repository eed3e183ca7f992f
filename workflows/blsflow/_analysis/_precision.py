"""What a study asked to know, how well each cell knows it, and which cells fell short."""

import math
from typing import NamedTuple

import numpy as np
import xarray as xr

from .._statistics import Precision
from .._store import counts, deltas_of, precision_of
from .._study import cell_text
from .._trial import PENDING, Cell
from ._tables import Table

_MOST_NAMED = 5


class _Reached(NamedTuple):
    cell: Cell
    trials: int
    estimate: tuple[float, float, float]
    verdict: str


def precision_table(results: xr.Dataset) -> Table | None:
    precision = precision_of(results)
    if precision is None:
        return None
    reached = _reached(results, precision)
    digits = int(np.clip(1 - math.floor(math.log10(precision.within)), 0, 15))
    rows = [
        [
            *map(str, each.cell.values()),
            str(each.trials),
            "{:.{d}f} [{:.{d}f}, {:.{d}f}]".format(*each.estimate, d=digits)
            if each.trials
            else "-",
            each.verdict,
        ]
        for each in reached
    ]
    level = f"{100 * precision.confidence:g}%"
    title = f"{precision.in_words}, asked to within {precision.within:g} at {level}"
    return Table(title, [*reached[0].cell, "done", "estimate", "precision"], rows)


def missed_precision(results: xr.Dataset) -> str | None:
    precision = precision_of(results)
    reached = _reached(results, precision) if precision else []
    missed = [
        cell_text(each.cell) or "the only one" for each in reached if each.verdict == "MISSED"
    ]
    if not missed:
        return None
    named = "; ".join(missed[:_MOST_NAMED]) + "; ..." * (len(missed) > _MOST_NAMED)
    return (
        f"{len(missed):,} cells reached the cap on trials before their precision: {named}. "
        "Raise trials, and run again"
    )


def _reached(results: xr.Dataset, precision: Precision) -> list[_Reached]:
    tally = counts(results)
    dims = tally["done"].dims
    values = results[precision.variable].transpose(*dims, "trial").values
    deltas, done, pending = deltas_of(results, dims), tally["done"].values, tally["pending"].values
    is_pending = results["status"].transpose(*dims, "trial").values == PENDING
    labels, reached = [results[dim].values.tolist() for dim in dims], []
    for place in np.ndindex(done.shape):
        delta = float(deltas[place])
        stop = precision.trials_wanted(values[place], is_pending[place], values.shape[-1], delta)
        seen = values[place][:stop]
        verdict = "met" if precision.is_met(seen, delta) else "MISSED"
        value, low, high = map(float, precision.estimate(seen, delta))
        cell = {str(dim): each[k] for dim, each, k in zip(dims, labels, place, strict=True)}
        reached.append(
            _Reached(
                cell, int(done[place]), (value, low, high), "pending" if pending[place] else verdict
            )
        )
    return reached
