"""Writing trial records into a store. Only the driver does, so no two writers share a chunk."""

import contextlib
import functools
import json
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray

from blscore._arguments import Floats

from .._errors import RunError, located
from .._study import CheckedStudy, Description, cell_text
from .._trial import DEFAULTS, DONE, FAILED, Records
from . import _layout
from ._damage import sound_status
from ._extension import differences, extended, is_unconfirmed
from ._growth import grow
from ._guarded import GuardedStore
from ._history import HISTORY, RunEntry, history_text, read_history
from ._location import Location
from ._lock import LEASE, WriterLock
from ._results import readable
from ._revisions import FIRST, recorded_revisions

_CODE_KEYS = ("function", "basis", "record")  # code that every trial runs


class Writer:
    """A locked store, seen as (cell, trial) tables whose cells are the study's, in its order."""

    def __init__(
        self, location: Location, study: CheckedStudy, lock: WriterLock, *, overwrite: bool
    ) -> None:
        self._location, self._lock, self._trials = location, lock, study.trials
        self._written: list[str] = []  # keys, since the lease was last known to be ours
        self._is_growing = True
        for file in location.files():
            if file.endswith(".partial") and not file.startswith(LEASE):  # from a killed run
                location.fs.rm_file(location / file)
        # Checked again: another run may have changed the store before the lock was ours.
        self._study, replace = target(location, study, overwrite=overwrite)
        store = GuardedStore(location.zarr_store(read_only=False), self._before_write)
        axes = grow(location, store, self._study, study.recipe.spaces, replace=replace)
        lock.check()
        self._is_growing = False
        self._root = zarr.open_group(store, mode="r+")
        self._array = functools.cache(functools.partial(_layout.array, self._root))
        self._history = read_history(location)
        places = {key: {value: i for i, value in enumerate(axis)} for key, axis in axes.items()}
        cells = [[places[key][cell[key]] for key in axes] for cell in study.sweep]
        self._cells = np.array(cells, dtype=np.intp).reshape(len(cells), len(axes))
        self._described = study.describe()
        # Groups of cells, in each of which a trial must come out the same before `confirm_code`.
        self.unconfirmed = _cells_of_unconfirmed_code(self._study, study)
        self._adaptive = _adaptive_cells(study, list(axes))
        self._revisions = recorded_revisions(self._root.attrs)

    def is_of_another_revision(self, cell: int) -> bool:
        """Of a cell that has trials."""
        text, revision = self._adaptive.get(cell, ("", None))
        return revision is not None and self._revisions.get(text, [FIRST]) != [revision]

    def note_revisions(self, has_trials: NDArray[np.bool_], gets_more: NDArray[np.bool_]) -> None:
        """Before any trial is added, so that a killed run has left its mark too."""
        before = dict(self._revisions)
        for cell, (text, revision) in self._adaptive.items():
            if gets_more[cell]:
                earlier = before.get(text, [FIRST]) if has_trials[cell] else []
                self._revisions[text] = sorted({*earlier, revision})
        if self._revisions != before:
            self._update_root("revisions", self._revisions)

    def confirm_code(self) -> None:
        """From now on, know the study's code by its newest digest."""
        if self.unconfirmed:
            methods = self._study["methods"] | self._described["methods"]
            code = {key: self._described[key] for key in _CODE_KEYS}
            self._study, self.unconfirmed = self._study | code | {"methods": methods}, []
            self._update_root("study", self._study)

    def status(self) -> tuple[NDArray[np.int8], int, int]:
        """Of the study's trials; and how many in the whole store are finished, and lost."""
        with readable(self._location):
            whole, lost = sound_status(self._root, self._study)
        ours = whole[..., : self._trials][tuple(self._cells.T)].reshape(-1, self._trials)
        return ours, int(np.count_nonzero(whole)), lost

    def require_lease(self) -> None:
        self._lock.check_if_late()

    def read_cell(self, name: str, cell: int, stop: int, start: int = 0) -> Floats:
        where = (*self._cells[cell].tolist(), slice(start, stop))
        return np.asarray(self._array(name)[where])

    def record(self, entry: RunEntry) -> None:
        """Put this run into the history, in place of any earlier entry for it."""
        with _saving(self._location):
            self._lock.check()
            self._location.write(HISTORY, history_text([*self._history, entry]).encode())

    def write(self, batches: Sequence[Records]) -> None:
        with _saving(self._location):
            self._lock.check()
            self._written.clear()
            try:
                self._write(batches)
                self._lock.check()
            except RunError:
                self._withdraw()
                raise

    def _update_root(self, name: str, value: Any) -> None:
        with _saving(self._location):
            self._lock.check()
            self._root.update_attributes({name: json.dumps(value)})

    def _before_write(self, key: str) -> None:
        if self._is_growing:
            self._lock.check()
        else:
            self._lock.check_if_late()
        self._written.append(key)

    def _withdraw(self) -> None:
        """If the run that took over replaced the study, our last values are another study's."""
        root = _layout.read_root(self._location)
        if root is not None and root.attrs.get("id") != self._root.attrs.get("id"):
            for key in self._written:
                with contextlib.suppress(OSError):
                    self._location.fs.rm_file(self._location / key)

    def _write(self, batches: Sequence[Records]) -> None:
        """Values first and status last: a trial counts only once all of it is stored."""
        cells = np.concatenate([np.full(len(each.trials), each.cell) for each in batches])
        trials = np.concatenate([each.trials for each in batches])
        failed = np.concatenate([each.failed for each in batches])
        where = np.column_stack([self._cells[cells], trials])
        done = [each for each in batches if each.columns]
        names = done[0].columns.keys() - {"points"} if done else set()
        for name in names:
            self._put(name, where[~failed], np.concatenate([b.columns[name] for b in done]))
        for each in done:
            points = each.columns.get("points")
            if points is not None:
                rows = (*self._cells[each.cell].tolist(), each.trials[~each.failed])
                self._array("points").oindex[*rows, : points.shape[1], :] = points
        if failed.any():
            messages = [message for each in batches for message in each.messages]
            self._put(_layout.MESSAGE, where[failed], np.array(messages, dtype=object))
        self._put("status", where, np.where(failed, FAILED, DONE).astype(np.int8))

    def _put(self, name: str, where: NDArray[Any], values: NDArray[Any]) -> None:
        self._array(name).set_coordinate_selection(tuple(where.T), values)


def target(location: Location, study: CheckedStudy, *, overwrite: bool) -> tuple[Description, bool]:
    """What the store will hold once it takes `study`, and whether that replaces what it holds.

    It refuses without touching anything.
    """
    location.require_writable()
    root = _layout.read_root(location)
    if root is None or overwrite or "replacing" in root.attrs:
        return study.describe(), root is not None
    with located(location):
        stored = _layout.stored_study(root.attrs)
        if any(differences(stored, study.describe())) and not _has_success(root):
            return study.describe(), True
        return extended(stored, study.describe()), False


def _adaptive_cells(study: CheckedStudy, keys: list[str]) -> dict[int, tuple[str, int]]:
    """By number: each one's text, with its keys in the store's order, and its method's revision."""
    methods, found = study.recipe.methods, {}
    is_any = any(each.revision for each in methods.values())
    for number, cell in enumerate(study.sweep if is_any else ()):
        revision = methods[(DEFAULTS | study.recipe.fixed | cell)["method"]].revision
        if revision:
            found[number] = cell_text({key: cell[key] for key in keys}), revision
    return found


def _cells_of_unconfirmed_code(stored: Description, study: CheckedStudy) -> list[list[int]]:
    labels = [label for label, method in stored["methods"].items() if is_unconfirmed(method)]
    by_method: dict[str, list[int]] = {label: [] for label in labels}
    for number, cell in enumerate(study.sweep if labels else ()):
        by_method.get(cell.get("method", stored["fixed"].get("method")), []).append(number)
    groups = [cells for cells in by_method.values() if cells]
    if any(is_unconfirmed(stored[key]) for key in _CODE_KEYS):
        groups.append(list(range(len(study.sweep))))
    return groups


def _has_success(root: zarr.Group) -> bool:
    """By the values too, in case it is the status that was lost."""
    if "status" not in root or "z" not in root:
        return False
    is_marked = (np.asarray(_layout.array(root, "status")[...]) == DONE).any()
    return bool(is_marked or _layout.array(root, "z").nchunks_initialized)


@contextlib.contextmanager
def open_writer(
    location: Location, study: CheckedStudy, *, overwrite: bool = False
) -> Iterator[Writer]:
    target(location, study, overwrite=overwrite)
    with contextlib.ExitStack() as stack:
        with _saving(location):
            lock = stack.enter_context(WriterLock(location))
            writer = Writer(location, study, lock, overwrite=overwrite)
        yield writer


@contextlib.contextmanager
def _saving(location: Location) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise RunError(
            f"cannot write to {location}: {error.strerror or error}. Anything stored before is "
            "safe; fix the cause, then run the same command to resume"
        ) from error
