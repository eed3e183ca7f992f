"""What a launch would do, with nothing written and none of the user's functions called."""

import functools
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from blscore._internal import Diagnostic, Floats

from .._store.growth import StoreContents, plan_growth
from .._store.layout import is_committed, read_root
from .._store.location import Location
from .._store.results import read_results
from .._study.checked import CheckedStudy
from .._study.experiment import Experiment
from .._study.settings import DONE, PENDING, Cell, dimension_name
from .batch_size import trial_seconds


class CellForecast(NamedTuple):
    """The trials that one cell has and lacks, and what the lacking ones would cost."""

    cell: Cell
    m: int | None
    stored: int
    lacking: int
    seconds: float  # for all that it lacks
    is_measured: bool
    points: int  # at most, in one design and its test


class StudyState(NamedTuple):
    """A study's trials as a launch would find them. The arrays have a row for each cell."""

    results: xr.Dataset | None  # None if the launch would start a new store
    status: NDArray[np.int8]
    is_lacking: NDArray[np.bool_]  # whether the launch may compute the trial
    diagnostics: list[Diagnostic]  # of the store


def read_state(
    study: CheckedStudy, location: Location, *, retry_failed: bool, overwrite: bool
) -> StudyState:
    """Find which of a study's trials a launch would keep, and which it may compute."""
    growth = plan_growth(location, StoreContents.of(study), overwrite=overwrite)
    root = None if growth.replaces else read_root(location)
    has_results = root is not None and is_committed(root)
    results, diagnostics = read_results(location.name) if has_results else (None, [])
    read = functools.partial(_read_variable, study, results)
    stored_status = read("status")
    status = np.zeros((len(study.sweep), study.trials), np.int8)
    status[...] = PENDING if stored_status is None else np.nan_to_num(stored_status)
    for kind, label in growth.redefined:
        if kind != "record":
            status[[cell.get(kind, label) == label for cell in study.sweep]] = PENDING
    is_lacking = status != DONE if retry_failed else status == PENDING
    precision = study.precision
    if precision and (values := precision.values_from(read)) is not None:
        baselines = precision.baselines(study.sweep.swept)
        deltas = np.array([Experiment(study.spec, cell).settings.delta for cell in study.sweep])
        observed = precision.observed(values, baselines)
        stops = precision.stops(observed, is_lacking, deltas, baselines)
        is_lacking &= (is_lacking.argmax(axis=1) < stops)[:, None]
    if growth.study.get("added"):
        is_lacking |= status == DONE  # they are replayed
    return StudyState(results, status, is_lacking & study.share(), diagnostics)


def forecast(study: CheckedStudy, state: StudyState) -> list[CellForecast]:
    """Estimate each cell's remaining time, from its stored trials or else from a guess."""
    seconds = _read_variable(study, state.results, "seconds")
    forecasts = []
    for k, cell in enumerate(study.sweep):
        experiment = Experiment(study.spec, cell)
        plan = experiment.plan(0)
        is_done = state.status[k] == DONE
        if seconds is not None and is_done.any():
            mean_seconds = seconds[k][is_done].mean()
        else:
            mean_seconds = trial_seconds(experiment, plan)
        n_lacking = state.is_lacking[k].sum()
        design_size = experiment.size or (plan.n if plan else experiment.space.dim)
        cell_forecast = CellForecast(
            cell=experiment.cell,
            m=experiment.space.dim if experiment.has_space else None,
            stored=int(np.count_nonzero(state.status[k])),
            lacking=int(n_lacking),
            seconds=n_lacking * float(mean_seconds),
            is_measured=bool(is_done.any()),
            points=design_size + experiment.settings.n_test,
        )
        forecasts.append(cell_forecast)
    return forecasts


def store_bytes(study: CheckedStudy) -> float:
    """Estimate the store's size. Counts compress to little, and other numbers hardly at all."""
    spec = study.spec
    has_error = any(problem.function is not None for problem in spec.problems.values())
    per_trial = 2 + has_error + len(spec.statistics) + spec.max_points * spec.most_inputs
    return 30_000 + int(study.share().sum()) * (7 * per_trial + 1)


def _read_variable(study: CheckedStudy, results: xr.Dataset | None, name: str) -> Floats | None:
    """Read a stored variable, with a row for each of the study's cells, and NaN where it lacks."""
    if results is None or name not in results:
        return None
    swept = {}
    for key, values in study.sweep.swept.items():
        is_text = results[dimension_name(key)].dtype.kind in "OU"
        swept[dimension_name(key)] = np.array(values, str if is_text else None)
    status = results["status"]
    values = results[name].variable.set_dims(dict(status.sizes)).values  # m has fewer dimensions
    variable = status.copy(data=values.astype(float)).reset_coords(drop=True)
    variable = variable.reindex({"trial": np.arange(study.trials), **swept})
    return variable.transpose(*swept, "trial").values.reshape(-1, study.trials)
