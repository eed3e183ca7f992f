"""Reading a store."""

import contextlib
import shlex
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
import zarr

from .._errors import InputError
from .._statistics import Precision
from .._trial import DONE, FAILED, PENDING, dimension_name
from . import _layout
from ._location import Location, StorePath


def open_results(store: StorePath) -> xr.Dataset:
    """The results in a store, as a lazy dataset. Pending and failed trials are NaN.

    It shows the trials that were finished when it was opened, even while a run adds more.
    """
    location = Location(store)
    study = _layout.stored_study(_committed_root(location).attrs)
    with readable(location):
        results = xr.open_zarr(location.zarr_store(read_only=True), consolidated=True)
        results = results.assign_coords(
            {k: v.variable.compute() for k, v in results.coords.items() if k not in results.dims}
        )
        # Read now: read later, a status could be newer than the values beside it.
        status = results["status"].compute().chunk(results["status"].chunksizes)
    masked = {name: values.where(status == DONE) for name, values in results.data_vars.items()}
    results = results.assign(masked | {"status": status})
    for key, values in study["sweep"].items():  # an extension appends; show the study's order
        name = dimension_name(key)
        stored = results[name].values.tolist()
        if isinstance(stored[0], str):
            results = results.assign_coords({name: np.array(stored, dtype=object)})
        if len(set(stored) & set(_layout.labels(values))) < len(stored) or (results["m"] < 1).any():
            raise InputError(f"{location} is damaged: its coordinates are not those of its study")
        place = {label: i for i, label in enumerate(stored)}
        order = [place[label] for label in _layout.labels(values) if label in place]
        if order != sorted(order):
            results = results.isel({name: order})
    return results


def failures(store: StorePath) -> pd.DataFrame:
    """One row for each failed trial: its cell, its number and the error's `message`."""
    location = Location(store)
    root = _committed_root(location)
    with readable(location):
        status = _layout.array(root, "status")
        where = np.nonzero(np.asarray(status[...]) == FAILED)
        dims: Any = getattr(status.metadata, "dimension_names", ())
        columns = {
            dim: np.asarray(_layout.array(root, dim)[:])[index].tolist()
            for dim, index in zip(dims, where, strict=True)
        }
        messages: Any = _layout.array(root, _layout.MESSAGE).vindex[where] if len(where[0]) else []
    return pd.DataFrame(columns | {"message": np.asarray(messages).tolist()})


def failure_groups(store: StorePath, source: str | None) -> list[tuple[int, str, str]]:
    """Each message, commonest first, with its count and a command that replays one case."""
    failed = failures(store)
    tally, groups = failed["message"].value_counts(), []
    for first in failed.drop_duplicates("message").to_dict("records"):
        message = first.pop("message")
        command = ["bls", "replay", source or "STUDY", *(f"{k}={v}" for k, v in first.items())]
        groups.append((int(tally[message]), message, shlex.join(command)))
    return sorted(groups, key=lambda group: -group[0])


def counts(results: xr.Dataset) -> xr.Dataset:
    """Done, failed and pending trials of each cell. One that met its precision needs no more."""
    status = results["status"].transpose(..., "trial").compute()
    pending = status.values == PENDING
    precision = precision_of(results)
    if precision:
        values = results[precision.variable].transpose(*status.dims).values
        for cell in np.ndindex(status.shape[:-1]):
            wanted = precision.trials_wanted(values[cell], pending[cell], status.shape[-1])
            pending[cell][wanted:] = False
    flags = {
        "done": status == DONE,
        "failed": status == FAILED,
        "pending": status.copy(data=pending),
    }
    return xr.Dataset({name: flag.sum("trial").drop_attrs() for name, flag in flags.items()})


def precision_of(results: xr.Dataset) -> Precision | None:
    asked = "study" in results.attrs and _layout.stored_study(results.attrs).get("precision")
    return Precision(**asked) if asked else None


@contextlib.contextmanager
def readable(location: object) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, RuntimeError) as error:
        raise InputError(f"{location} is damaged: {type(error).__name__}: {error}") from error


def _committed_root(location: Location) -> zarr.Group:
    root = _layout.read_root(location)
    if root is None and not location.fs.exists(location.path):
        raise InputError(f"{location}: no such store")
    if root is None or not _layout.is_committed(root):
        raise InputError(f"{location} holds no results yet; run its study to set it up")
    return root
