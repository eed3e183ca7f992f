"""Writing into a store, under its lock. Only the driver writes, so no two writers share a chunk."""

import contextlib
import functools
import json
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.core.sync import sync

from blscore._internal import Floats

from .._errors import RunError
from .._problem.code_change import CodeChange
from .._study.checked import CheckedStudy, recorded_variables, variables_of
from .._study.recorder import MAX_ENTRIES
from .._study.settings import DONE, FAILED, PENDING, entries_array
from .._study.sweep import cell_text
from .._study.trial_warnings import CHECKED_VARIABLES, Warnings
from .._study.work import Records
from . import layout
from .comparison import CodeCheck, code_checks, with_code
from .growth import StoreContents, cells_of, grow, plan_growth, study_attributes
from .layout import FIRST_REVISION, LaunchEntry, Status, trials_lacking, verified_status
from .location import GuardedStore, Location
from .lock import LEASE, WriterLock
from .results import readable
from .unchecked_errors import unchecked_at
from .warning_flags import TABLE_ATTRIBUTE, WarningTable

_Store = TypeVar("_Store", bound="LockedStore")


class LockedStore:
    """A store that has been grown to take `contents`, and that only this process may write.

    `study` is what the store holds, `axes` has each swept key's values in the order of the arrays,
    and `array(name)` gives an array of `root`.
    """

    def __init__(
        self, location: Location, contents: StoreContents, lock: WriterLock, *, overwrite: bool
    ) -> None:
        self._location = location
        self._lock = lock
        self._dimension_of = contents.dimension_of
        self._written: list[str] = []  # keys, since the lease was last known to be ours
        self._is_growing = True
        for file in location.files():
            if file.endswith(".partial") and not file.startswith(LEASE):  # left by a kill
                location.fs.rm_file(location / file)
        # Planned again: another launch may have changed the store before the lock was ours.
        plan = plan_growth(location, contents, overwrite=overwrite)
        self.study = plan.study
        self._store = GuardedStore(location.zarr_store(read_only=False), self._before_write)
        for part in plan.redefined:  # their failures were those of other code
            root = zarr.open_group(self._store, mode="r+")
            if part.kind != "record":
                layout.get_array(root, "status")[cells_of(root, part)] = PENDING
        old = layout.read_root(location)
        if old is not None and TABLE_ATTRIBUTE not in old.attrs:  # see `read_flags`
            sync(self._store.delete_dir(layout.WARNING_FLAGS))
        self.axes = self._grow(replace=plan.replaces)
        self.warning_table = WarningTable.of_store(self.root)
        if TABLE_ATTRIBUTE not in self.root.attrs:
            self.update_root(self.warning_table.attributes())
        self._history = layout.read_history(location)

    @property
    def added(self) -> list[str]:
        """The statistics that were added to `record` later, which some finished trials may lack."""
        return self.study.get("added", [])

    @property
    def variables(self) -> list[str]:
        return recorded_variables(self.study)

    def set_added(self, names: list[str]) -> None:
        """Record which statistics some trials still lack. The others become ordinary ones."""
        if names != self.added:
            self.study = {key: value for key, value in self.study.items() if key != "added"}
            if names:
                self.study["added"] = names
            self.update_root(study_attributes(self.study))

    def add_booleans(self, variables: Iterable[str]) -> None:
        """Record that a statistic has returned these variables as True or False."""
        before = self.study.get("booleans", [])
        booleans = sorted({*before, *variables})
        if booleans != before:
            self.study = self.study | {"booleans": booleans}
            self.update_root(study_attributes(self.study))

    def add_warning_kinds(self, given: Iterable[Warnings]) -> None:
        """Put new kinds of warning on record, which must come before any flag of theirs."""
        if self.warning_table.extend(given):
            self.update_root(self.warning_table.attributes())

    def require_lease(self) -> None:
        """Raise if another launch has taken the store over."""
        self._lock.check_if_late()

    def record(self, entry: LaunchEntry) -> None:
        """Put this launch into the history, in place of any earlier entry for it."""
        with _writable(self._location):
            self._lock.check()
            text = layout.history_text([*self._history, entry])
            self._location.write(layout.HISTORY, text.encode())

    def update_root(self, attributes: dict[str, Any]) -> None:
        with _writable(self._location):
            self._lock.check()
            self.root.update_attributes(attributes)

    @contextlib.contextmanager
    def writing(self) -> Iterator[None]:
        """Guard a block that writes values, by checking the lease before and after it."""
        with _writable(self._location):
            self._lock.check()
            self._written.clear()
            try:
                yield
                self._lock.check()
            except RunError:
                self._withdraw()
                raise

    def make_room(self, new: Iterable[Mapping[str, list[str]]], plain: Container[str]) -> None:
        """Add an array for each new key of the dicts that statistics return.

        Each item of `new` lists such keys, by statistic. The statistics in `plain` have also
        returned plain numbers, which are kept under the statistic's own name. Whatever `new` names
        gets an array for the counts of its entries, even with no keys.
        """
        before = self.study.get("entries", {})
        entries = {name: dict.fromkeys(keys) for name, keys in before.items()}
        for keys_by_statistic in new:
            for name, keys in keys_by_statistic.items():
                entries.setdefault(name, {}).update(dict.fromkeys(keys))
        for name in entries:
            if name in plain or (name not in before and self.array(name).nchunks_initialized):
                entries[name][name] = None
        study = self.study | {"entries": {name: list(keys) for name, keys in entries.items()}}
        if study["entries"] == before:
            return
        names = recorded_variables(study)
        if len(set(names)) < len(names) or max(map(len, entries.values())) > MAX_ENTRIES:
            raise RunError(
                f"a statistic may return {MAX_ENTRIES} keys at most over all trials, and no key "
                f"that another statistic returns. But {', '.join(entries)} gave "
                f"{', '.join(names[:10])} and so on; return fewer keys, or rename them"
            )
        self.study = study
        with _writable(self._location):
            self._grow()

    def _grow(self, *, replace: bool = False) -> dict[str, list[Any]]:
        self._is_growing = True
        axes = grow(self._location, self._store, self.study, self._dimension_of, replace=replace)
        self._lock.check()
        self._is_growing = False
        self.root = zarr.open_group(self._store, mode="r+")
        self.array = functools.cache(functools.partial(layout.get_array, self.root))
        self._array_names = set(self.root.array_keys())
        return axes

    def _before_write(self, key: str) -> None:
        if self._is_growing:
            self._lock.check()
        else:
            self._lock.check_if_late()
        self._written.append(key)

    def _withdraw(self) -> None:
        """Delete our last writes, if the launch that took over has stored another study."""
        root = layout.read_root(self._location)
        if root is not None and root.attrs.get("id") != self.root.attrs.get("id"):
            for key in self._written:
                with contextlib.suppress(OSError):
                    self._location.fs.rm_file(self._location / key)


class TrialWriter(LockedStore):
    """A locked store as a driver sees it: tables with a row for each cell of the study."""

    def __init__(
        self, location: Location, study: CheckedStudy, lock: WriterLock, *, overwrite: bool
    ) -> None:
        super().__init__(location, StoreContents.of(study), lock, overwrite=overwrite)
        self._n_trials = study.trials
        axes = self.axes
        positions = {key: {value: i for i, value in enumerate(axis)} for key, axis in axes.items()}
        indices = [[positions[key][cell[key]] for key in axes] for cell in study.sweep]
        self._cell_indices = np.array(indices, dtype=np.intp).reshape(len(indices), len(axes))
        self._described = study.describe()
        self._adaptive_cells = _adaptive_cells(study, list(axes))
        self._revisions = layout.recorded_revisions(self.root.attrs)

    def is_of_another_revision(self, cell: int) -> bool:
        """Whether another revision of its method computed any of the trials that a cell has."""
        text, revision = self._adaptive_cells.get(cell, ("", None))
        return revision is not None and self._revisions.get(text, [FIRST_REVISION]) != [revision]

    def note_revisions(self, has_trials: NDArray[np.bool_], gets_more: NDArray[np.bool_]) -> None:
        """Record each cell's revision before it gets trials, so that a kill cannot lose it."""
        before = dict(self._revisions)
        for cell, (text, revision) in self._adaptive_cells.items():
            if gets_more[cell]:
                earlier = before.get(text, [FIRST_REVISION]) if has_trials[cell] else []
                self._revisions[text] = sorted({*earlier, revision})
        if self._revisions != before:
            self.update_root({"revisions": json.dumps(self._revisions)})

    def confirm_code(self, passed: list[CodeCheck]) -> None:
        """Record the new digests of the code that has passed its check."""
        study = self.study
        for check in code_checks(study, self._described):
            found = [c for c in passed if c.path == check.path and _is_alike(c.old, check.old)]
            if found:
                study = with_code(study, check.path, found[0].confirmed)
            elif check.change is CodeChange.EDITED:
                raise RunError(
                    f"another launch changed {self._location} while this one was starting; run the "
                    "same command again"
                )
        if study != self.study:
            self.study = study
            self.update_root(study_attributes(study))

    def status(self) -> tuple[Status, int, int]:
        """Return the study's status, and how many of the store's trials are finished, and lost."""
        with readable(self._location):
            status, n_lost = verified_status(self.root, self.study)
        return self._by_cell(status[..., : self._n_trials]), int(np.count_nonzero(status)), n_lost

    def reset_failed(self) -> None:
        """Make the study's failed trials pending."""
        cells, trials = np.nonzero(self.status()[0] == FAILED)
        if len(trials):
            indices = np.column_stack([self._cell_indices[cells], trials])
            with self.writing():
                self._put("status", indices, np.full(len(trials), PENDING, np.int8))

    def lacking_added(self) -> NDArray[np.bool_]:
        """Mark the finished trials, up to the store's last, that lack any statistic in `added`.

        A statistic that no trial of the store lacks is also dropped from `added`.
        """
        with readable(self._location):
            status, _ = verified_status(self.root, self.study)
            masks = {k: trials_lacking(self.root, self.study, k, status) for k in self.added}
        self.set_added([name for name in self.added if masks[name].any()])
        is_lacking = functools.reduce(np.logical_or, masks.values(), np.zeros(status.shape, bool))
        return self._by_cell(is_lacking)

    def read_cell(self, name: str, cell: int, stop: int, start: int = 0) -> Floats | None:
        """Read a variable in some trials of a cell, or return None if the store lacks it."""
        index = (*self._cell_indices[cell].tolist(), slice(start, stop))
        return np.asarray(self.array(name)[index]) if name in self._array_names else None

    def unchecked_variables(self, cell: int, trial: int) -> list[str]:
        """Name the errors of a trial that an earlier release took from one unchecked rule."""
        return unchecked_at(self.root, (*self._cell_indices[cell].tolist(), trial))

    def read(self, name: str, batches: Sequence[Records]) -> Floats:
        """Read what is stored for the trials of these batches."""
        indices = self._trial_indices(batches)
        return np.asarray(self.array(name).get_coordinate_selection(tuple(indices.T)))

    def write(self, batches: Sequence[Records], *, only_added: bool = False) -> None:
        """Store trials. With `only_added`, they are stored already, and get only what they lack."""
        plain = {name for batch in batches for name in batch.columns}
        self.make_room([batch.entries for batch in batches], plain)
        self.add_booleans(name for batch in batches for name in batch.booleans)
        self.add_warning_kinds(given for batch in batches for given in batch.warnings.values())
        with self.writing():
            # Values first and status last: a trial counts only once all of it is stored.
            indices = self._trial_indices(batches)
            failed = np.concatenate([batch.failed for batch in batches])
            self._write_warnings(batches, indices, failed, only_added)
            self._write_values(batches, indices[~failed], only_added)
            if only_added:
                return
            if failed.any():
                messages = [message for batch in batches for message in batch.messages]
                self._put(layout.MESSAGE, indices[failed], np.array(messages, dtype=object))
            self._put("status", indices, np.where(failed, FAILED, DONE).astype(np.int8))

    def _write_warnings(
        self,
        batches: Sequence[Records],
        indices: NDArray[np.intp],
        failed: NDArray[np.bool_],
        only_added: bool,
    ) -> None:
        """Write the trials' flags. A replay adds to the stored flags, unless it failed."""
        table = self.warning_table
        flags = np.concatenate([table.flags_of(batch.trials, batch.warnings) for batch in batches])
        if only_added:
            flags[failed] = 0
            flags &= ~table.marks(set(CHECKED_VARIABLES) - set(self.added))  # their values stay
            flags |= self.read(layout.WARNING_FLAGS, batches).astype(np.uint64)
        self._put(layout.WARNING_FLAGS, indices, flags)

    def _write_values(
        self, batches: Sequence[Records], indices: NDArray[np.intp], only_added: bool
    ) -> None:
        """Write the variables of the trials that succeeded, which lie at `indices`."""
        batches = [batch for batch in batches if batch.columns]
        names = {name for batch in batches for name in batch.columns}
        if only_added:
            variables = {variable for k in self.added for variable in variables_of(self.study, k)}
            names &= {*variables, *map(entries_array, self.added)}
        for name in names - {"points"}:
            columns = [b.columns.get(name, np.full(len(b.columns["z"]), np.nan)) for b in batches]
            self._put(name, indices, np.concatenate(columns))
        if "points" in names:
            for batch in batches:
                _, n_points, n_inputs = batch.columns["points"].shape
                rows = (*self._cell_indices[batch.cell].tolist(), batch.trials[~batch.failed])
                self.array("points").oindex[*rows, :n_points, :n_inputs] = batch.columns["points"]

    def _by_cell(self, array: NDArray[Any]) -> NDArray[Any]:
        """Take from an array in the store's layout a row for each of the study's cells."""
        return array[tuple(self._cell_indices.T)].reshape(-1, array.shape[-1])

    def _trial_indices(self, batches: Sequence[Records]) -> NDArray[np.intp]:
        """Return a row for each trial of these batches, with its index in the store's arrays."""
        cells = np.concatenate([np.full(len(batch.trials), batch.cell) for batch in batches])
        trials = np.concatenate([batch.trials for batch in batches])
        return np.column_stack([self._cell_indices[cells], trials])

    def _put(self, name: str, indices: NDArray[Any], values: NDArray[Any]) -> None:
        self.array(name).set_coordinate_selection(tuple(indices.T), values)


def _adaptive_cells(study: CheckedStudy, keys: list[str]) -> dict[int, tuple[str, int]]:
    """Map each adaptive cell's number to its text, with `keys` in order, and its revision."""
    cells = {}
    for number, cell in enumerate(study.sweep):
        if revision := study.spec.revision(cell):
            cells[number] = cell_text({key: cell[key] for key in keys}), revision
    return cells


def _is_alike(code: dict[str, Any], other: dict[str, Any]) -> bool:
    """Say whether two descriptions of code differ at most in where its file is."""
    return code | {"label": ""} == other | {"label": ""}


def open_writer(
    location: Location, study: CheckedStudy, *, overwrite: bool = False
) -> contextlib.AbstractContextManager[TrialWriter]:
    """Lock a store and grow it for a study. A refusal comes before the lock touches anything."""
    plan_growth(location, StoreContents.of(study), overwrite=overwrite)
    return _locked(location, functools.partial(TrialWriter, location, study, overwrite=overwrite))


def open_locked(
    location: Location, contents: StoreContents, *, overwrite: bool
) -> contextlib.AbstractContextManager[LockedStore]:
    """Lock a store and grow it for a merge. As in `open_writer`, a refusal comes first."""
    plan_growth(location, contents, overwrite=overwrite)
    open_store = functools.partial(LockedStore, location, contents, overwrite=overwrite)
    return _locked(location, open_store)


@contextlib.contextmanager
def _locked(location: Location, open_store: Callable[[WriterLock], _Store]) -> Iterator[_Store]:
    with contextlib.ExitStack() as stack:
        with _writable(location):
            store = open_store(stack.enter_context(WriterLock(location)))
        yield store


@contextlib.contextmanager
def _writable(location: Location) -> Iterator[None]:
    """Turn a failure to write into a `RunError` that says how to resume."""
    try:
        yield
    except OSError as error:
        raise RunError(
            f"cannot write to {location}: {error.strerror or error}. Anything stored before is "
            "safe; fix the cause, then run the same command to resume"
        ) from error
