"""What a run would do, with nothing written and none of the user's functions called."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from .. import _dispatch
from .._store import Location, is_committed, open_results, read_root, target
from .._study import CheckedStudy
from .._trial import DONE, PENDING, Cell, Experiment, dimension_name


class CellForecast(NamedTuple):
    cell: Cell
    m: int
    stored: int
    lacking: int
    seconds: float  # for all that it lacks
    is_measured: bool
    points: int  # at most, in one design


def forecast(
    study: CheckedStudy, location: Location, *, retry_failed: bool, overwrite: bool
) -> list[CellForecast]:
    _, replace = target(location, study, overwrite=overwrite)
    root = None if replace else read_root(location)
    results = open_results(location.name) if root is not None and is_committed(root) else None
    return [_for_cell(study, cell, results, retry_failed) for cell in study.sweep]


def store_bytes(study: CheckedStudy) -> float:
    """Counts compress to little, and other numbers hardly at all."""
    recipe = study.recipe
    numbers = 2 + (recipe.function is not None) + len(recipe.statistics)
    numbers += recipe.max_points * recipe.spaces.n_inputs
    return 30_000 + len(study.sweep) * study.trials * (7 * numbers + 1)


def _for_cell(
    study: CheckedStudy, cell: Cell, results: xr.Dataset | None, retry_failed: bool
) -> CellForecast:
    experiment = Experiment(study.recipe, cell)
    plan = experiment.plan(0)
    each = _dispatch.trial_seconds(experiment, plan)
    status, values = np.zeros(study.trials, np.int8), np.full(study.trials, np.nan)
    found = _selected(results, cell)
    if found is not None:
        found = found.isel(trial=slice(study.trials))
        status[: found.sizes["trial"]] = found["status"].values
        if study.precision:
            values[: found.sizes["trial"]] = found[study.precision.variable].values
        if (status == DONE).any():
            each = float(np.nanmean(found["seconds"].values))
    is_lacking = status != DONE if retry_failed else status == PENDING
    if study.precision:
        wanted = study.precision.trials_wanted(
            values, is_lacking, study.trials, experiment.settings.delta
        )
        is_lacking &= is_lacking[:wanted].any()
    lacking = int(is_lacking.sum())
    return CellForecast(
        cell=cell,
        m=experiment.space.dim,
        stored=int(np.count_nonzero(status)),
        lacking=lacking,
        seconds=lacking * each,
        is_measured=bool((status == DONE).any()),
        points=experiment.options.get("budget", plan.n if plan else experiment.space.dim)
        + experiment.settings.n_test,
    )


def _selected(results: xr.Dataset | None, cell: Cell) -> xr.Dataset | None:
    if results is None:
        return None
    places = {}
    for key, value in cell.items():
        stored = list(map(str, results[dimension_name(key)].values.tolist()))
        if str(value) not in stored:
            return None
        places[dimension_name(key)] = stored.index(str(value))
    return results.isel(places)
