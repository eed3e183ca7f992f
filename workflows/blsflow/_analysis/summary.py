"""Statistics of each cell, with confidence intervals, and whether each cell met its precision."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from blscore._internal import Diagnostic, Floats, counted, warn_of

from .. import _values
from .._errors import InputError
from .._store.tally import (
    Tally,
    checked_results,
    finished_values,
    precision_of,
    swept_dimensions,
    trial_counts,
    with_strategy,
)
from .._study import intervals
from .._study.events import Event, is_error
from .._study.intervals import IntervalEstimate, values_of
from .._study.precision import INSTABILITY, Precision
from .._study.precision_reading import baseline_among
from .._study.reading import COMPETING_KEYS
from .._study.settings import DONE
from .._study.sweep import cell_text
from .._symbols import value_text
from .probabilities import (
    boolean_variables,
    built_in_variables,
    checked_events,
    event_probability,
    left_out_diagnostics,
)
from .ranking import duplicate_diagnostics, variable_names
from .tables import (
    SUFFIXES,
    TextTable,
    format_probability_estimate,
    main_variable,
    rows_of,
    shown_counts,
)

_MOST_NAMED_CELLS = 5
_MeanEstimator = Callable[[Floats, float], IntervalEstimate]


def summarize(
    results: xr.Dataset,
    *,
    quantiles: float | Sequence[float] = (0.1, 0.5, 0.9),
    confidence: float = 0.95,
    versus: str | None = None,
    events: Mapping[str, str] | None = None,
) -> xr.Dataset:
    """Compute statistics over the finished trials of each cell, with confidence intervals.

    The dataset that is returned holds the counts ``done``, ``failed`` and ``pending``, and
    ``p_stable``, which is P(Z ≤ δ). For ``log10_error`` and for each recorded variable v, it holds:

    - ``v``: the `quantiles` of v, along the dimension ``quantile``.
    - ``v_mean``: the mean of v.
    - ``v_diff``: the mean difference from the method or estimator `versus`, trial by trial.
      ``pairs`` counts the trials that both finished.

    Each of `events`, and each statistic that returns booleans, gives ``p_NAME``. This is the
    event's probability over ``p_NAME_trials`` trials, with an exact interval. Failed trials are
    left out, with a warning if `events` is given. A trial that has no fit because n < m counts as
    having an infinite error.

    If ``instability`` was recorded, ``instability_mean`` estimates P(Z > δ). If
    ``quadrature_error`` and ``best_error`` were recorded, ``error_ratio`` is their squared ratio.

    The variables that end in ``_low`` and ``_high`` are the ends of each estimate's interval. An
    end is infinite if there are too few trials to fix it. In a study with a precision, the
    intervals are widened to allow for the interim analyses. Duplicate trials give a warning.
    For a short table of the main statistics, use `overview`.

    Parameters
    ----------
    results
        A dataset from `open_results`, or a selection from one.
    quantiles
        The levels of the quantiles; (0.1, 0.5, 0.9) by default.
    confidence
        The level of the intervals; 0.95 by default.
    versus
        The method or estimator that the others are compared with. The default is the one that the
        study's precision names, or else the first method. If there is only one method, the
        default is the first estimator.
    events
        Formulas by name, such as ``{"good": "z <= 0.5 and n <= 2*m"}``; none by default. A
        formula may use the variables, ``m``, ``delta`` and swept numbers. It is never run as
        Python.

    Examples
    --------
    >>> import blsflow
    >>> summary = blsflow.summarize(blsflow.open_results("quickstart.zarr"), quantiles=0.5)
    >>> float(summary.p_stable.sel(strategy="s-bls", degree=10))
    1.0
    """
    results = checked_results(results)
    levels = sorted({_values.fraction("quantiles", q) for q in np.atleast_1d(quantiles).tolist()})
    confidence = _values.fraction("confidence", confidence)
    warn_of(duplicate_diagnostics(results))
    summary = compute_summary(results, levels, confidence, versus, events)
    warn_of(_event_diagnostics(summary, events or {}))
    return summary


def _event_diagnostics(summary: xr.Dataset, events: Mapping[str, str]) -> list[Diagnostic]:
    n_failed = int(summary["failed"].sum())
    n_ended = int(summary["done"].sum()) + n_failed
    diagnostics = []
    for name, text in events.items():
        n_left_out = n_ended - int(summary[f"p_{name}_trials"].sum())
        diagnostics += left_out_diagnostics(text, n_left_out, n_failed)
    return diagnostics


def overview(results: xr.Dataset, *, confidence: float = 0.95) -> pd.DataFrame:
    """Return a data frame of the main statistics, with a row for each cell.

    - ``m`` is the dimension of the space, and ``done`` counts the finished trials.
    - ``n``, ``z`` and ``log10_error`` are medians over the trials.
    - ``low`` and ``high`` are the ends of the interval on the median of ``log10_error``.
    - ``p_stable`` is P(Z ≤ δ).

    ``failed`` and ``pending`` appear if there are such trials. The mean of ``instability`` appears
    if it was recorded. For any other statistic, use `summarize`.

    Parameters
    ----------
    results
        A dataset from `open_results`, or a selection from one.
    confidence
        The level of the interval; 0.95 by default.

    Examples
    --------
    >>> import blsflow
    >>> table = blsflow.overview(blsflow.open_results("quickstart.zarr"))
    >>> list(table)
    ['m', 'done', 'n', 'z', 'log10_error', 'low', 'high', 'p_stable']
    >>> float(table.loc[(5, "c-bls"), "n"])
    48.0
    """
    summary = summarize(results, quantiles=0.5, confidence=confidence)
    main = main_variable(summary)
    headings = {name: name for name in ("m", *shown_counts(summary))}
    headings |= {f"{name}_q50": name for name in ("n", "z", main)}
    headings |= {f"{main}_q50_low": "low", f"{main}_q50_high": "high", "p_stable": "p_stable"}
    if INSTABILITY in built_in_variables(results):
        headings[f"{INSTABILITY}_mean"] = INSTABILITY
    table = pd.DataFrame(rows_of(summary))
    if keys := swept_dimensions(results):
        table = table.set_index(keys)
    return table.filter(headings).rename(columns=headings)


def compute_summary(
    results: xr.Dataset,
    levels: Sequence[float] = (0.1, 0.5, 0.9),
    confidence: float = 0.95,
    versus: str | None = None,
    events: Mapping[str, str] | None = None,
    *,
    only: Collection[str] | None = None,
) -> xr.Dataset:
    """Compute the dataset of `summarize`, for the sorted quantile `levels`, with no warning.

    Each probability in it has the attribute `event`, which is the text of its event. If `only` is
    given, no other variables get quantiles and means, and `p_stable` must be named in it too.
    """
    asked_events = checked_events(events, results)
    precision = precision_of(results.attrs)
    level = precision.level(confidence) if precision else confidence
    baseline = _baseline(results, versus, precision)
    is_done = (results["status"] == DONE).transpose(..., "trial").compute()
    dims = is_done.dims[:-1]
    summary = trial_counts(results).assign_coords(quantile=list(levels))
    booleans = boolean_variables(results)
    probabilities = {name: name for name in booleans}  # the variables whose means are of events
    if INSTABILITY in built_in_variables(results):
        probabilities[INSTABILITY] = "Z > delta"
    estimates: dict[str, Any] = {}

    def add(name: str, estimate: Sequence[Floats], event: str | None = None) -> None:
        own_dims = dims if estimate[0].ndim == len(dims) else (*dims, "quantile")
        for suffix, values in zip(SUFFIXES, estimate, strict=True):
            attributes = {"event": event} if event and not suffix else {}
            estimates[name + suffix] = own_dims, values, attributes

    if "z" in results and (only is None or "p_stable" in only):
        if (is_done & results["z"].isnull()).any():
            raise InputError(
                "the results are damaged: some finished trials have no value of z; open the store "
                "with blsflow.open_results, which counts them as pending"
            )
        n_stable = (is_done & (results["z"] <= results["delta"])).sum("trial").transpose(*dims)
        stable = intervals.proportion(n_stable.values, summary["done"].values, level)
        add("p_stable", stable, "Z <= delta")
    if baseline:
        summary["pairs"] = (is_done & is_done.sel(baseline, drop=True)).sum("trial")
    for name in variable_names(results):  # one at a time, so that only one is ever in memory
        if only is not None and name not in only:
            continue
        values = is_done.copy(data=values_of(name, partial(finished_values, results)))
        add(name, intervals.quantiles(values.values, list(levels), level))
        mean, difference = _mean_estimators(name, booleans, probabilities, precision)
        add(f"{name}_mean", mean(values.values, level), probabilities.get(name))
        if baseline:
            differences = values - values.sel(baseline, drop=True)
            add(f"{name}_diff", difference(differences.values, level))
    for name, event in (_events_of_study(booleans, precision) | asked_events).items():
        keys = {f"p_{name}{suffix}" for suffix in (*SUFFIXES, "_trials")}
        if keys.isdisjoint(estimates):
            found = event_probability(results, event, level)
            add(f"p_{name}", [found[f"p{suffix}"].values for suffix in SUFFIXES], event.text)
            estimates[f"p_{name}_trials"] = dims, found["trials"].values
        elif name in asked_events:
            raise InputError(f"the summary already has p_{name}; give that event another name")
    summary = summary.assign(estimates)
    summary.attrs = {"confidence": confidence}
    if "study" in results.attrs:
        summary.attrs["study"] = results.attrs["study"]
    if versus := next(iter(baseline.values()), None):
        summary.attrs["versus"] = versus
    return with_strategy(summary)


def _mean_estimators(
    name: str,
    booleans: Collection[str],
    probabilities: Collection[str],
    precision: Precision | None,
) -> tuple[_MeanEstimator, _MeanEstimator]:
    """Choose the intervals on a variable's mean, and on the mean of its paired differences."""
    mean: _MeanEstimator = intervals.mean
    difference: _MeanEstimator = intervals.mean
    if name in booleans:
        mean = intervals.share_of_ones
        difference = intervals.binary_difference
    elif name in probabilities:
        mean = intervals.replicated_probability
    if precision and precision.is_mean:  # the summary shows the interval by which a cell stopped
        if precision.of == f"{name}_mean":
            mean = precision.estimate_mean
        elif precision.of == f"{name}_diff":
            difference = precision.estimate_mean
    return mean, difference


def _events_of_study(booleans: list[str], precision: Precision | None) -> dict[str, Event]:
    """Name the events that a summary has unasked: the boolean statistics, and a precision's."""
    events = {name: Event(name, name) for name in booleans}
    if precision and precision.event:
        events[precision.event.text if precision.event.is_name else "event"] = precision.event
    return events


def _baseline(
    results: xr.Dataset, versus: str | None, precision: Precision | None
) -> dict[str, str]:
    """Return the selection of the competitor that differences are from, or an empty one.

    The selection is a dict since, as a keyword, `method` would be an option of `sel` itself.
    """
    labels = {dim: results[dim].values.tolist() for dim in COMPETING_KEYS if dim in results.dims}
    if versus is None:
        if precision and precision.along and precision.versus in labels.get(precision.along, ()):
            return {precision.along: str(precision.versus)}
        labels = {dim: names for dim, names in labels.items() if len(names) > 1}
    elif not labels:
        raise InputError("versus needs a study that sweeps method or estimator")
    return dict([baseline_among("versus", labels, versus)]) if labels else {}


def precision_table(tally: Tally) -> TextTable | None:
    """Tabulate what the study's precision asks for, and each cell's verdict. None without one."""
    precision = tally.precision
    if precision is None:
        return None
    rows = []
    for index, cell in tally.cells():
        n_done = int(tally.counts["done"][index])
        interval = _format_target(precision, *_observed(tally, index))
        verdict = _verdict(tally, precision, index)
        rows.append([*map(value_text, cell.values()), str(n_done), interval, verdict])
    level = f"{100 * precision.confidence:g}%"
    within = f"{precision.within:g}"
    if precision.relative:
        within = f"{100 * precision.within:g}% of itself"
    title = f"{precision.target_text}, asked to within {within} at {level}"
    header = [*tally.labels, "done", "estimate", "precision"]
    return TextTable(title, header, rows, label="precision", n_keys=len(tally.labels))


def _format_target(precision: Precision, values: Floats, delta: float) -> str:
    """Write a cell's estimate and interval, with the digits that its precision asks for."""
    estimate = [float(number) for number in precision.estimate(values, delta)]
    if math.isnan(estimate[0]):
        return "-"
    if precision.is_probability(values):
        return format_probability_estimate(*estimate)
    digits = int(np.clip(1 - math.floor(math.log10(precision.within)), 0, 15))
    form = f"#.{digits + 1}g" if precision.relative else f".{digits}f"
    value, low, high = (format(number, form).removesuffix(".") for number in estimate)
    return f"{value} [{low}, {high}]"


def missed_precision(tally: Tally) -> str | None:
    """Write a message that names the cells which reached the cap on trials first, if any did."""
    precision = tally.precision
    if precision is None:
        return None
    missed = {
        index: cell_text(cell) or "the only one"
        for index, cell in tally.cells()
        if _verdict(tally, precision, index) == "MISSED"
    }
    if not missed:
        return None
    named = "; ".join(list(missed.values())[:_MOST_NAMED_CELLS])
    if len(missed) > _MOST_NAMED_CELLS:
        named += "; ..."
    advice = "Raise trials, and run the study again"
    if precision.relative and any(precision.estimate(*_observed(tally, k))[0] == 0 for k in missed):
        advice += ". A relative precision is never met while the estimate is 0"
    return (
        f"{counted(len(missed), 'cell')} reached the cap on trials before the precision: {named}. "
        f"{advice}"
    )


def _observed(tally: Tally, index: tuple[int, ...]) -> tuple[Floats, float]:
    """Return a cell's values up to the trial at which it stops, and its δ."""
    return tally.values[index][: tally.stops[index]], float(tally.deltas[index])


def _verdict(tally: Tally, precision: Precision, index: tuple[int, ...]) -> str:
    if tally.is_baseline[index]:
        return "baseline"
    if tally.counts["pending"][index]:
        return "pending"
    values, delta = _observed(tally, index)
    if not precision.is_futile(values):
        return "met" if precision.is_met(values, delta) else "MISSED"
    estimate, _, _ = precision.estimate(values, delta)
    if estimate == 0:
        return "no fit"
    return "no error" if is_error(precision.variable) else "no value"
