"""Writing trial records into a store. Only the driver does, so no two writers share a chunk."""

import contextlib
import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray

from blscore._arguments import Floats

from .._errors import RunError, located
from .._study import CheckedStudy, Description
from .._trial import DONE, FAILED, Records
from . import _layout
from ._extension import extended
from ._location import Location
from ._lock import WriterLock
from ._results import readable


class Writer:
    """A locked store, seen as (cell, trial) tables whose cells are the study's, in its order."""

    def __init__(self, location: Location, study: CheckedStudy, lock: WriterLock) -> None:
        self._location, self._lock, self._trials = location, lock, study.trials
        for file in location.files():
            if file.endswith(".partial"):  # from a run that was killed in mid-write
                location.fs.rm_file(location / file)
        # Checked again: another run may have changed the store before the lock was ours.
        axes = _layout.grow(location, target(location, study), study.recipe.spaces)
        root = zarr.open_group(location.zarr_store(read_only=False), mode="r+")
        self._array = functools.cache(functools.partial(_layout.array, root))
        places = {key: {value: i for i, value in enumerate(axis)} for key, axis in axes.items()}
        cells = [[places[key][cell[key]] for key in axes] for cell in study.sweep]
        self._cells = np.array(cells, dtype=np.intp).reshape(len(cells), len(axes))

    def read(self, name: str) -> NDArray[Any]:
        with readable(self._location):
            whole = np.asarray(self._array(name)[..., : self._trials])
        return whole[tuple(self._cells.T)].reshape(len(self._cells), self._trials)

    def read_cell(self, name: str, cell: int, stop: int) -> Floats:
        where = (*self._cells[cell].tolist(), slice(stop))
        return np.asarray(self._array(name)[where])

    def write(self, batches: Sequence[Records]) -> None:
        """Values first and status last: a trial counts only once all of it is stored."""
        self._lock.check()
        cells = np.concatenate([np.full(len(each.trials), each.cell) for each in batches])
        trials = np.concatenate([each.trials for each in batches])
        failed = np.concatenate([each.failed for each in batches])
        where = np.column_stack([self._cells[cells], trials])
        done = [each for each in batches if each.columns]
        with _saving(self._location):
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


def target(location: Location, study: CheckedStudy) -> Description:
    """What the store will hold once it takes `study`. Refuses without touching anything."""
    root = _layout.read_root(location)
    if root is None:
        return study.describe()
    with located(location):
        return extended(_layout.stored_study(root.attrs), study.describe())


@contextlib.contextmanager
def open_writer(location: Location, study: CheckedStudy) -> Iterator[Writer]:
    target(location, study)
    with contextlib.ExitStack() as stack:
        with _saving(location):
            writer = Writer(location, study, stack.enter_context(WriterLock(location)))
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
