"""Reading a store."""

import contextlib
import warnings
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
import zarr

import blscore
from blscore._arguments import Floats

from .._errors import InputError
from .._statistics import Precision
from .._study import replay_command
from .._trial import DONE, FAILED, PENDING, dimension_name
from . import _layout
from ._damage import sound_status
from ._guarded import GuardedStore
from ._history import history_text, read_history
from ._lazy import Snapshot
from ._location import Location, StorePath


def open_results(store: StorePath) -> xr.Dataset:
    """The results in a store, as a lazy dataset. Pending and failed trials are NaN.

    It shows the trials that were finished when it was opened, even while a run adds more. If the
    store is damaged, it warns, and the trials that lost their values count as pending.
    """
    location = Location(store)
    snapshot, damage = _snapshot(location)
    study = _layout.stored_study(snapshot.root.attrs)
    with readable(location):
        results = snapshot.dataset()
    history = read_history(location)
    results.attrs |= {"history": history_text(history)} | ({"damage": damage} if damage else {})
    for entry in history:
        if entry.differs:
            _warn(
                f"{location} mixes trials that disagree: in the run of {entry.started}, "
                f"{entry.check}"
            )
            break
    for key, values in study["sweep"].items():  # an extension appends; show the study's order
        name = dimension_name(key)
        place = {label: i for i, label in enumerate(results[name].values.tolist())}
        order = [place[label] for label in _layout.labels(values) if label in place]
        if order != sorted(order):
            results = results.isel({name: order})
    return results


def failures(store: StorePath) -> pd.DataFrame:
    """One row for each failed trial: its cell, its number and the error's `message`."""
    location = Location(store)
    snapshot, _ = _snapshot(location)
    root = snapshot.root
    with readable(location):
        where = np.nonzero(snapshot.status == FAILED)
        columns = {
            dim: np.asarray(_layout.array(root, dim)[:])[index].tolist()
            for dim, index in zip(
                _layout.dimensions(_layout.array(root, "status")), where, strict=True
            )
        }
        messages: Any = _layout.array(root, _layout.MESSAGE).vindex[where] if len(where[0]) else []
    return pd.DataFrame(columns | {"message": np.asarray(messages).tolist()})


def failure_groups(store: StorePath, source: str | None) -> list[tuple[int, str, str]]:
    """Each message, commonest first, with its count and a command that replays one case."""
    failed = failures(store)
    tally, groups = failed["message"].value_counts(), []
    for first in failed.drop_duplicates("message").to_dict("records"):
        message = first.pop("message")
        groups.append((int(tally[message]), message, replay_command(source, first)))
    return sorted(groups, key=lambda group: -group[0])


def counts(results: xr.Dataset) -> xr.Dataset:
    """Done, failed and pending trials of each cell. One that met its precision needs no more."""
    status = results["status"].transpose(..., "trial").compute()
    pending = status.values == PENDING
    precision = precision_of(results)
    if precision:
        values = results[precision.variable].transpose(*status.dims).values
        deltas = deltas_of(results, status.dims[:-1])
        for cell in np.ndindex(status.shape[:-1]):
            wanted = precision.trials_wanted(
                values[cell], pending[cell], status.shape[-1], float(deltas[cell])
            )
            pending[cell][wanted:] = False
    flags = {
        "done": status == DONE,
        "failed": status == FAILED,
        "pending": status.copy(data=pending),
    }
    return xr.Dataset({name: flag.sum("trial").drop_attrs() for name, flag in flags.items()})


def deltas_of(results: xr.Dataset, dims: Sequence[Hashable]) -> Floats:
    """One for each cell."""
    return results["delta"].variable.set_dims({dim: results.sizes[dim] for dim in dims}).values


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


def _snapshot(location: Location) -> tuple[Snapshot, str | None]:
    """And words on any damage, of which it warns."""
    store = GuardedStore(location.zarr_store(read_only=True))
    root = _committed_root(location, store)
    with readable(location):
        study = _layout.stored_study(root.attrs)
        if not _layout.has_sound_coordinates(root, study):
            raise InputError(
                f"{location} is damaged: its coordinates are not those of its study. Running the "
                "study again mends that, if the store has a record of them"
            )
        status, lost = sound_status(root, study)
    damage = None
    if lost or any(key.startswith("status/") for key in store.unreadable):
        what = (
            f"{lost:,} finished trials have lost values" if lost else "a part of it is unreadable"
        )
        damage = f"{what}. They count as pending; run the study again to recompute them"
        _warn(f"{location} is damaged: {damage}")
    return Snapshot(location, root, status), damage


def _warn(message: str) -> None:
    warnings.warn(message, blscore.BlsWarning, stacklevel=4)


def _committed_root(location: Location, store: GuardedStore) -> zarr.Group:
    root = _layout.read_root(location, store)
    if root is None and not location.fs.exists(location.path):
        raise InputError(f"{location}: no such store")
    if root is None or not _layout.is_committed(root):
        raise InputError(f"{location} holds no results yet; run its study to set it up")
    return root
