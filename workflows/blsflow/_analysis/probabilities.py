"""The probabilities of events in each cell of a dataset of results, with exact intervals."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from blscore._internal import Diagnostic, counted

from .. import _values
from .._errors import InputError
from .._store.layout import stored_study
from .._store.tally import finished_values
from .._study.events import STABLE, Event
from .._study.intervals import is_binary, proportion, values_of
from .._study.settings import DONE, PENDING, STANDARD_VARIABLES
from .ranking import variable_names


def event_probability(
    results: xr.Dataset, event: str | Event, confidence: float = 0.95
) -> xr.Dataset:
    """Estimate an event's probability in each cell, as `p`, `p_low` and `p_high`.

    The event happened in `count` of `trials` trials. Those that are `left_out` have ended with no
    outcome: they failed, or lack a value.
    """
    if not isinstance(event, Event):
        event = checked_event("event", event, results)
    status = results["status"].transpose(..., "trial")
    outcomes = event.outcomes(functools.partial(finished_values, results))
    outcomes = np.where(status.values == DONE, outcomes, np.nan)
    count = np.count_nonzero(outcomes == 1, axis=-1)
    trials = np.count_nonzero(~np.isnan(outcomes), axis=-1)
    p, low, high = proportion(count, trials, confidence)
    arrays = {"p": p, "p_low": low, "p_high": high, "count": count, "trials": trials}
    arrays["left_out"] = np.count_nonzero(status.values != PENDING, axis=-1) - trials
    coordinates = {k: v.variable for k, v in status.coords.items() if "trial" not in v.dims}
    variables = {name: (status.dims[:-1], array) for name, array in arrays.items()}
    return xr.Dataset(variables, coordinates, {"event": event.text})


def checked_event(key: str, text: Any, results: xr.Dataset) -> Event:
    """Read a formula in the variables and numeric coordinates, or a name such as "p_stable"."""
    numeric = [str(name) for name, values in results.coords.items() if values.dtype.kind in "biuf"]
    names = [*variable_names(results), *numeric]
    text = _values.text(key, text)
    if text not in names and text.removeprefix("p_") in (*names, STABLE):
        text = text.removeprefix("p_")
    event = Event(key, text, names)
    if event.is_name:
        values = values_of(event.text, functools.partial(finished_values, results))
        if values is not None and not (np.isnan(values).all() or is_binary(values.ravel())):
            raise InputError(
                f"{key}: {event.text} is a number, and not true or false; write a comparison, such "
                f"as '{event.text} <= 1'"
            )
    return event


def checked_events(events: Mapping[str, str] | None, results: xr.Dataset) -> dict[str, Event]:
    """Check the argument `events` of `summarize`."""
    if events is None:
        return {}
    if not isinstance(events, Mapping):
        raise InputError(f'events must be a dict, such as {{"good": "z <= 0.5"}}, got {events!r}')
    checked = {}
    for name, text in events.items():
        if not (isinstance(name, str) and f"p_{name}".isidentifier() and name):
            raise InputError(f"an event's name must be letters, digits and _, got {name!r}")
        checked[name] = checked_event(f"the event {name!r}", text, results)
    return checked


def built_in_variables(results: xr.Dataset) -> set[str]:
    """Name the stored variables that are ours. A user's statistic may have a newer one's name."""
    record = stored_study(results.attrs)["record"] if "study" in results.attrs else {}
    return {*STANDARD_VARIABLES, *(name for name, code in record.items() if code is None)}


def boolean_variables(results: xr.Dataset) -> list[str]:
    """Name the user's variables whose values are all 0 or 1, which is how booleans are stored.

    One that has no values here counts if the store lists it as boolean.
    """
    study = stored_study(results.attrs) if "study" in results.attrs else {}
    built_in = built_in_variables(results)
    names = []
    for name in variable_names(results):
        if name in built_in or name not in results or not name.isidentifier():
            continue
        values = np.asarray(finished_values(results, name)).ravel()
        is_listed = name in study.get("booleans", ())
        if is_binary(values) or (is_listed and np.isnan(values).all()):
            names.append(name)
    return names


def left_out_diagnostics(event: str, n_left_out: int, n_failed: int) -> list[Diagnostic]:
    """Report the trials that have no outcome of an event, of which `n_failed` failed."""
    if not n_left_out:
        return []
    causes = {"failed": n_failed, "without a value that the event uses": n_left_out - n_failed}
    listed = " and ".join(f"{count:,} {cause}" for cause, count in causes.items() if count)
    message = (
        f"P({event}) leaves out {counted(n_left_out, 'trial')} ({listed}). The estimate is biased "
        "if those trials differ from the others"
    )
    return [Diagnostic("trials_left_out", message)]
