"""The quantity that a plot shows: one of the estimates of `summarize`, in each cell of a sweep."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from .. import _values
from .._analysis.probabilities import built_in_variables
from .._analysis.ranking import variable_names
from .._analysis.summary import compute_summary
from .._analysis.tables import SUFFIXES
from .._store.tally import checked_results
from .._study.events import is_error
from .._study.precision import INSTABILITY
from .._symbols import event_with_symbols
from .cells import with_sizes_in_order
from .style import axis_label, literal

_QUANTILE = re.compile(r"(.+)_q(\d{1,2}(?:\.\d+)?)")  # as in the columns of `bls summary`
_SPREAD = (0.1, 0.9)
_COMPANIONS = ("n", "best_error")  # whose medians a plot of any quantity may need
_STABLE_EVENTS = ("z<=delta", "delta>=z")
_UNSTABLE_EVENTS = ("z>delta", "delta<z", "notstable")
_WIDE_RANGE_VARIABLES = ("n", "condition", "error_ratio")  # get a log scale, if they need one
# These are only for our own records, since a user's statistic may have one of their names.
_RECORD_LABELS = {
    "lambda_min": "least eigenvalue of G",
    "lambda_max": "largest eigenvalue of G",
    "condition": "condition number of G",
    "max_error": "largest error on test points",
}


class Quantity(NamedTuple):
    """An estimate in each cell, with what it takes to draw it.

    `cells` has the estimate as `_value`, and the counts `done`, `failed` and `pending`. Where they
    exist, it also has the ends `_confidence_low` and `_confidence_high` of the interval, the ends
    `_spread_low` and `_spread_high` over trials, and the medians `n` and `best_error`.
    Names that plots add start with _, as no swept key's may.
    """

    cells: xr.Dataset
    label: str
    variable: str = ""  # of which it is a quantile or the mean
    event: str = ""  # of which it is the probability
    is_counted: bool = False  # whether it is the share of trials in which the event happened
    is_median: bool = False
    is_difference: bool = False

    @property
    def is_stability(self) -> bool:
        """Whether it is P(Z ≤ δ)."""
        return self.event.replace(" ", "").lower() in _STABLE_EVENTS

    @property
    def is_instability(self) -> bool:
        """Whether it is P(Z > δ), by splitting or by counting."""
        return self.event.replace(" ", "").lower() in _UNSTABLE_EVENTS

    @property
    def is_logarithmic(self) -> bool:
        """Whether it is best shown on a logarithmic scale."""
        if self.is_instability:
            return True
        values = self.cells["_value"].values
        values = values[np.isfinite(values)]
        if not (values > 0).any() or self.variable.startswith("log10_"):
            return False
        if self.variable in _WIDE_RANGE_VARIABLES:
            return bool(values.max() > 10 * values.min() > 0)
        return is_error(self.variable) or self.variable == "seconds"


def read_quantity(
    source: Any,
    key: str,
    name: str,
    events: Mapping[str, str] | None = None,
    versus: str | None = None,
) -> Quantity:
    """Estimate the quantity `name` from results, or read it from their summary.

    `key` is the argument that gave the name. `events` and `versus` are those of `summarize`.
    """
    name = _values.text(key, name)
    if isinstance(source, xr.Dataset) and "status" not in source and "done" in source:
        if events is not None or versus is not None:
            raise ValueError(
                "events and versus cannot be used with a summary; pass them to summarize instead"
            )
        return _from_summary(source, key, name)
    results = checked_results(source)
    if name not in results and re.search(r"[<>= ]", name):  # a formula, which stands for its event
        if events is not None:
            raise ValueError(f"events has no use, since {key} is a formula itself; leave it out")
        events = {"event_": name}
        name = "p_event_"
    levels = {0.5, *_SPREAD}
    if name not in results and (match := _QUANTILE.fullmatch(name)):
        levels.add(_values.fraction(key, float(match[2]) / 100))
    # Read only the variables of use; for an unknown name all, so that its error lists them.
    related = [variable for variable in variable_names(results) if name.startswith(variable)]
    if name.startswith("p_"):
        related.append("p_stable")
    only = [*related, *_COMPANIONS] if related else None
    summary = compute_summary(results, sorted(levels), versus=versus, events=events, only=only)
    quantity = _from_summary(summary, key, name)
    if events and not any(name.startswith(f"p_{event}") for event in events):
        raise ValueError(
            f"events has no use, unless {key} is one of them: 'p_{next(iter(events))}'"
        )
    if versus is not None and not quantity.is_difference:
        raise ValueError(f"versus has no use, unless {key} is a difference, such as 'z_diff'")
    return quantity


def _from_summary(summary: xr.Dataset, key: str, name: str) -> Quantity:
    summary = with_sizes_in_order(summary)
    if name == INSTABILITY and name in built_in_variables(summary):
        name = f"{name}_mean"  # each trial's value is unbiased, so their median is too low
    levels = np.atleast_1d(summary["quantile"]).tolist()
    level = levels[0] if len(levels) == 1 else 0.5
    if name not in summary and (match := _QUANTILE.fullmatch(name)):
        name = match[1]
        level = float(match[2]) / 100
    if name not in summary.data_vars:
        ends = ("_low", "_high", "_trials")
        _values.choice(key, name, [str(k) for k in summary if not str(k).endswith(ends)])

    def at_level(name: str, level: float) -> xr.DataArray:
        positions = np.flatnonzero(np.isclose(levels, level))
        if not len(positions):
            raise ValueError(
                f"{key} needs the quantile {level:g}, and the summary has {levels}; add it to the "
                "quantiles of summarize"
            )
        values = summary[name].isel(quantile=positions[0], missing_dims="ignore")
        return values.drop_vars("quantile", errors="ignore")

    is_quantile = f"{name}_mean" in summary or "quantile" in summary[name].dims
    if not is_quantile:
        level = levels[0]  # any will do
    cells = summary[["done", "failed", "pending"]].drop_vars("quantile", errors="ignore")
    for target, suffix in zip(
        ("_value", "_confidence_low", "_confidence_high"), SUFFIXES, strict=True
    ):
        if name + suffix in summary:
            cells[target] = at_level(name + suffix, level)
    for variable in [k for k in _COMPANIONS if k in summary]:
        mean = f"{variable}_mean"
        cells[variable] = at_level(variable, 0.5) if 0.5 in levels else at_level(mean, levels[0])
    quantity = _described(summary, cells, name, level if is_quantile else None)
    if quantity.variable and set(_SPREAD) <= set(levels):
        cells["_spread_low"] = at_level(quantity.variable, _SPREAD[0])
        cells["_spread_high"] = at_level(quantity.variable, _SPREAD[1])
    return quantity


def _described(summary: xr.Dataset, cells: xr.Dataset, name: str, level: float | None) -> Quantity:
    """Say what kind of estimate a summary's variable is. `level` is that of a quantile."""
    if event := summary[name].attrs.get("event"):
        label = literal(f"P({event_with_symbols(event)})")
        return Quantity(cells, label, event=event, is_counted=name != f"{INSTABILITY}_mean")
    if level is not None:
        label = _variable_label(summary, name)
        if level == 0.5:
            return Quantity(cells, label, variable=name, is_median=True)
        return Quantity(cells, f"{label}, {100 * level:g}% quantile", variable=name)
    variable, _, statistic = name.rpartition("_")
    if statistic == "mean":
        return Quantity(cells, f"mean {_variable_label(summary, variable)}", variable=variable)
    if statistic == "diff":
        baseline = literal(summary.attrs.get("versus", "the baseline"))
        label = f"{_variable_label(summary, variable)},\nminus {baseline}"
        return Quantity(cells, label, is_difference=True)
    return Quantity(cells, literal(name))


def _variable_label(summary: xr.Dataset, variable: str) -> str:
    if variable.startswith("log10_"):
        return f"log₁₀ {_variable_label(summary, variable.removeprefix('log10_'))}"
    if variable in _RECORD_LABELS and variable in built_in_variables(summary):
        return _RECORD_LABELS[variable]
    return axis_label(variable)
