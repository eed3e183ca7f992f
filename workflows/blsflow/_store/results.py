"""Reading a store: its results as a dataset, its progress, and its failures.

The dataset reads values on demand, in the process that asks. It holds no Dask arrays, since those
would be read by the workers of any default client, which may not see the store.

The `read_` functions return diagnostics, of which the public functions warn. Their codes are
"damaged", "trials_disagree", "mixed_revisions", "missing_statistic", "unchecked" and
"earlier_formula". The last two are also attributes of the dataset.
"""

import contextlib
import functools
import json
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
import zarr
from xarray.backends import BackendArray, BackendEntrypoint
from xarray.core import indexing

from blscore._internal import Diagnostic, Floats, counted, warn_of, warning_on_error

from .._errors import InputError
from .._study.settings import DONE, FAILED, STANDARD_VARIABLES, dimension_name, entries_array
from .._study.sweep import replay_command, shard_of
from . import layout
from .earlier_formulas import describe_earlier_formulas
from .layout import Status, dimensions_of, get_array, read_array, stored_study
from .location import GuardedStore, Location, StorePath
from .tally import Tally, precision_of, with_strategy
from .unchecked_errors import describe_unchecked
from .warning_flags import TABLE_ATTRIBUTE, TrialWarnings, WarningSummary


def open_results(store: StorePath) -> xr.Dataset:
    """Return the results in a store, as a lazy dataset. Pending and failed trials are NaN.

    A store may be opened while a study is writing to it. The dataset then shows the trials that
    were finished at that moment. A damaged store gives a warning, and the trials that lost their
    values count as pending.

    Select a method with ``.sel(strategy="s-bls")``. Do not write ``.sel(method=...)``: xarray reads
    that keyword as an option of its own, and returns every method.

    Parameters
    ----------
    store
        A path or an fsspec URL.

    Examples
    --------
    >>> import blsflow
    >>> results = blsflow.open_results("quickstart.zarr")
    >>> float(results.n.sel(strategy="c-bls", degree=5).mean())
    48.0
    """
    results, diagnostics = read_results(store)
    warn_of(diagnostics)
    return results


def failures(store: StorePath) -> pd.DataFrame:
    """Return a table with a row for each failed trial: its cell, its number and its `message`.

    Parameters
    ----------
    store
        A path or an fsspec URL.

    Examples
    --------
    >>> import blsflow
    >>> list(blsflow.failures("quickstart.zarr"))
    ['degree', 'method', 'trial', 'message']
    """
    failed, diagnostics = read_failures(store)
    warn_of(diagnostics)
    return failed


def read_results(store: StorePath) -> tuple[xr.Dataset, list[Diagnostic]]:
    """Return the dataset of `open_results`, and the store's diagnostics."""
    snapshot = _take_snapshot(Location(store))
    attributes, diagnostics = _attributes_and_diagnostics(snapshot)
    with warning_on_error(diagnostics), readable(snapshot.location):
        results = xr.open_dataset(snapshot, engine=_SnapshotBackend)  # type: ignore[arg-type]
        results = with_strategy(results)
        snapshot.warnings.attach_to(results)
    results.attrs = attributes
    orders = _study_order(snapshot.root)
    reordered = {dim: order for dim, order in orders.items() if order != sorted(order)}
    return results.isel(reordered), diagnostics


def read_tally(store: StorePath) -> tuple[Tally, WarningSummary, dict[str, Any], list[Diagnostic]]:
    """Return the tally, warnings, attributes and diagnostics of `read_results`, much faster."""
    snapshot = _take_snapshot(Location(store))
    attributes, diagnostics = _attributes_and_diagnostics(snapshot)
    root = snapshot.root
    precision = precision_of(attributes)
    with warning_on_error(diagnostics), readable(snapshot.location):
        dims = dimensions_of(root, "status")[:-1]
        orders = _study_order(root)
        cells = np.ix_(*(orders[dim] for dim in dims))
        labels = {dim: read_array(root, dim)[orders[dim]].tolist() for dim in dims}

        def read(name: str) -> Floats | None:
            if name in layout.COORDINATE_KEYS:
                return snapshot.for_each_cell(name)[cells][..., None]
            values = snapshot.values(name)
            return None if values is None else values[cells]

        deltas = snapshot.for_each_cell("delta")[cells] if precision else np.empty(0)
        shard = shard_of(stored_study(attributes))
        n_trials = snapshot.status.shape[-1]
        share = shard.share(labels, np.arange(n_trials, dtype=np.int32)) if shard else None
        tally = Tally(labels, snapshot.status[cells], precision, read, deltas, share)
        warnings = snapshot.warnings.summary(snapshot.status)
    return tally, warnings, attributes, diagnostics


def read_failures(store: StorePath) -> tuple[pd.DataFrame, list[Diagnostic]]:
    """Return the data frame of `failures`, and the diagnostic of any damage."""
    snapshot = _take_snapshot(Location(store))
    root = snapshot.root
    with readable(snapshot.location):
        failed = np.nonzero(snapshot.status == FAILED)
        indices = zip(dimensions_of(root, "status"), failed, strict=True)
        columns = {dim: read_array(root, dim)[index].tolist() for dim, index in indices}
        messages: Any = get_array(root, layout.MESSAGE).vindex[failed] if len(failed[0]) else []
    columns["message"] = np.asarray(messages).tolist()
    return pd.DataFrame(columns), snapshot.damage_diagnostics()


def failure_groups(store: StorePath, source: str | None) -> list[tuple[int, str, str]]:
    """List the count, the message and a replay command of each kind of failure, commonest first."""
    failed, _ = read_failures(store)  # callers have read the results, and with them any damage
    counts = failed["message"].value_counts()
    groups = []
    for first in failed.drop_duplicates("message").to_dict("records"):
        message = first.pop("message")
        groups.append((int(counts[message]), message, replay_command(source, first)))
    return sorted(groups, key=lambda group: -group[0])


@contextlib.contextmanager
def readable(location: object) -> Iterator[None]:
    """Turn the errors that come of reading a damaged store into an `InputError` that says so."""
    try:
        yield
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, RuntimeError) as error:
        raise InputError(f"{location} is damaged: {type(error).__name__}: {error}") from error


@dataclass(frozen=True)
class Snapshot:
    """A store as it was when it was opened. `damage` describes any that was found."""

    location: Location
    root: zarr.Group
    status: Status
    damage: str | None

    def damage_diagnostics(self) -> list[Diagnostic]:
        if not self.damage:
            return []
        return [Diagnostic("damaged", f"{self.location} is damaged: {self.damage}")]

    @functools.cached_property
    def warnings(self) -> TrialWarnings:
        return TrialWarnings.of_store(self.root)

    def values(self, name: str) -> Floats | None:
        """Read all of a variable, or return None if the store has no such one."""
        if name not in self.root:
            return None
        return _LazyVariable(self, name).read((slice(None),) * self.status.ndim)

    def for_each_cell(self, name: str) -> Floats:
        """Read a coordinate, and spread it over the swept dimensions that it does not depend on."""
        dims = dimensions_of(self.root, "status")[:-1]
        coordinate_dims = dimensions_of(self.root, name)
        order = [coordinate_dims.index(dim) for dim in dims if dim in coordinate_dims]
        values = read_array(self.root, name).transpose(order)
        other_axes = [axis for axis, dim in enumerate(dims) if dim not in coordinate_dims]
        return np.broadcast_to(np.expand_dims(values, other_axes), self.status.shape[:-1])

    def require_same_store(self) -> None:
        try:
            attributes = json.loads(self.location.read("zarr.json") or "")["attributes"]
        except (ValueError, KeyError):
            attributes = None
        if attributes is None or attributes.get("id") != self.root.attrs.get("id"):
            raise InputError(
                f"{self.location} has been replaced or removed since it was opened, or cannot be "
                "seen from here; open it again, and use .load() before sending results elsewhere"
            )


class _LazyVariable(BackendArray):
    """One variable of a snapshot, read on demand, with NaN for the trials that were not done."""

    def __init__(self, snapshot: Snapshot, name: str) -> None:
        self._snapshot = snapshot
        self._name = name
        self._array = get_array(snapshot.root, name)
        self.shape = self._array.shape
        self.dtype = self._array.dtype

    def __getitem__(self, key: Any) -> Any:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self.read)

    def read(self, key: tuple[Any, ...]) -> Floats:
        snapshot = self._snapshot
        snapshot.require_same_store()
        values = np.array(self._array[key])
        is_done = snapshot.status[key[: snapshot.status.ndim]] == DONE
        values[~is_done] = np.nan
        study = stored_study(snapshot.root.attrs)
        always_stored = {*STANDARD_VARIABLES, *(study["record"].keys() - study.get("entries", ()))}
        always_stored -= {"points", *study.get("added", ())}
        if self._name not in always_stored:
            return values
        is_lost = is_done & np.isnan(values)
        if self._name == "error":
            has_error = layout.cells_with_error(snapshot.root, study)
            is_lost &= np.broadcast_to(has_error[..., None], self.shape)[key]
            if entries_array("error") in snapshot.root:  # a trial without a fit has none
                is_lost &= read_array(snapshot.root, entries_array("error"), key) != 0
        if is_lost.any():
            raise InputError(
                f"{snapshot.location} has been damaged since it was opened; open it again"
            )
        return values


class _SnapshotBackend(BackendEntrypoint):
    """The xarray backend that opens a `Snapshot`."""

    def open_dataset(self, filename_or_obj: Any, *, drop_variables: Any = None) -> xr.Dataset:
        snapshot: Snapshot = filename_or_obj
        variables = {}
        coordinates = {}
        for name, array in sorted(snapshot.root.arrays()):
            dims = dimensions_of(snapshot.root, name)
            attributes = {key: value for key, value in array.attrs.items() if key != "coordinates"}
            if name == "status":
                variables[name] = xr.Variable(dims, snapshot.status, attributes)
            elif "trial" in dims and name != "trial":
                lazy = indexing.LazilyIndexedArray(_LazyVariable(snapshot, name))
                variables[name] = xr.Variable(dims, lazy, attributes)
            else:
                values = np.asarray(array[...])
                is_text = values.dtype.kind == "T"
                coordinates[name] = dims, values.astype(object) if is_text else values
        return xr.Dataset(variables, coordinates, dict(snapshot.root.attrs))


def _take_snapshot(location: Location) -> Snapshot:
    store = GuardedStore(location.zarr_store(read_only=True))
    root = _committed_root(location, store)
    with readable(location):
        study = stored_study(root.attrs)
        if not layout.has_sound_coordinates(root, study):
            raise InputError(
                f"{location} is damaged: its coordinates are not those of its study. Run the "
                "study again, which restores them if the store still has a copy"
            )
        status, n_lost = layout.verified_status(root, study)
    if n_lost and _committed_root(location, store).attrs["study"] != root.attrs["study"]:
        return _take_snapshot(location)  # a driver has just made room for a statistic's entries
    remedy = "The affected trials count as pending; run the study again to recompute them"
    damage = None
    if n_lost:
        damage = f"{counted(n_lost, 'finished trial', 'has', 'have')} lost values. {remedy}"
    elif any(key.startswith("status/") for key in store.unreadable):
        damage = f"a part of it is unreadable. {remedy}"
    return Snapshot(location, root, status, damage)


def _committed_root(location: Location, store: GuardedStore) -> zarr.Group:
    root = layout.read_root(location, store)
    if root is None and not location.fs.exists(location.path):
        raise InputError(f"{location}: no such store")
    if root is None or not layout.is_committed(root):
        raise InputError(f"{location} holds no results yet; run its study to set it up")
    return root


def _attributes_and_diagnostics(snapshot: Snapshot) -> tuple[dict[str, Any], list[Diagnostic]]:
    location = snapshot.location
    history = layout.read_history(location)
    attributes = dict(snapshot.root.attrs) | {"history": layout.history_text(history)}
    attributes.pop(TABLE_ATTRIBUTE, None)  # it travels with its flags
    if snapshot.damage:
        attributes["damage"] = snapshot.damage
    diagnostics = snapshot.damage_diagnostics()
    if launch := next((entry for entry in history if entry.differs), None):
        message = (
            f"{location} mixes trials that disagree: in the launch of {launch.started}, "
            f"{launch.check}. For consistent trials, run the study into a new store"
        )
        diagnostics.append(Diagnostic("trials_disagree", message))
    if mixed := layout.describe_mixed_revisions(snapshot.root.attrs):
        diagnostics.append(Diagnostic("mixed_revisions", f"{location} {mixed}"))
    with warning_on_error(diagnostics), readable(location):
        missing = _describe_missing_statistics(snapshot)
        caveats = {
            "unchecked": describe_unchecked(snapshot.warnings, snapshot.status, snapshot.values),
            "earlier_formula": describe_earlier_formulas(stored_study(attributes)),
        }
    for code, caveat in caveats.items():
        if caveat:
            attributes[code] = caveat
            diagnostics.append(Diagnostic(code, f"{location} {caveat}"))
    if missing:
        attributes["lacking"] = missing
        diagnostics.append(Diagnostic("missing_statistic", f"in {location}, {missing}"))
    return attributes, diagnostics


def _describe_missing_statistics(snapshot: Snapshot) -> str | None:
    study = stored_study(snapshot.root.attrs)
    clauses = []
    for name in study.get("added", ()):
        if count := layout.trials_lacking(snapshot.root, study, name, snapshot.status).sum():
            clauses.append(f"{counted(count, 'finished trial', 'lacks', 'lack')} {name}")
    return f"{'; '.join(clauses)}, which was added to record after they ran" if clauses else None


def _study_order(root: zarr.Group) -> dict[str, list[int]]:
    """Return, for each swept dimension, the indices that put its labels in the study's order.

    The two orders can differ, since an extension appends its values wherever the study has them.
    """
    orders = {}
    for key, values in stored_study(root.attrs)["sweep"].items():
        stored = read_array(root, dimension_name(key)).tolist()
        position = {label: i for i, label in enumerate(stored)}
        order = [position[label] for label in layout.coordinate_labels(values) if label in position]
        orders[dimension_name(key)] = order if order != sorted(order) else list(range(len(stored)))
    return orders
