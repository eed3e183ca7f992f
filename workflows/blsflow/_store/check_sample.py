"""The stored trials that are computed again to check edited code. This only reads a store.

For each piece of code, the sample has a trial with every swept value that the code has met, and so
with each problem, method and estimator. Each problem also gets a trial whose checksum the history
has. Quick trials are added to those, from all cells in turn.
"""

import itertools
import json
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import zarr
from numpy.typing import NDArray

from blscore._internal import Floats

from .._problem.code_change import CodeChange
from .._study.checked import CheckedStudy, recorded_variables
from .._study.settings import DEFAULTS, DONE, FAILED, STANDARD_VARIABLES, Cell
from .._study.sweep import cell_text
from . import layout
from .comparison import CodeCheck
from .unchecked_errors import unchecked_at

Place = tuple[tuple[int, ...], int]  # a cell's index in the store's arrays, and a trial

CHECKSUM = "the checksum of its values"  # among a trial's variables, none of which has such a name
# Limits on the trials that are added. They are a user's patience, and were not tuned.
_MAX_TRIALS = 200
_MAX_SECONDS = 10.0  # summed, as the store has recorded them


class StoredCell(NamedTuple):
    """A cell of the store that has finished trials."""

    indices: tuple[int, ...]  # in the store's arrays
    values: Cell
    trials: NDArray[np.intp]  # in the order in which to take them
    seconds: float  # of the first of them
    lacks_error: bool  # in that trial, which then shows little of the function


class StoredTrial(NamedTuple):
    """One trial of the sample, with what the store holds of it."""

    cell: Cell
    number: int
    values: dict[str, Floats]  # by variable

    def __str__(self) -> str:
        return cell_text(self.cell | {"trial": self.number})


class CheckSampler:
    """Chooses from a store's finished trials those that `study` can compute again.

    The store's cells count even if the study no longer sweeps their values.
    """

    def __init__(
        self, root: zarr.Group, study: CheckedStudy, history: list[layout.LaunchEntry]
    ) -> None:
        tables = [table for entry in history for table in entry.checksums.values()]
        self._checksums = {key: value for table in tables for key, value in table.items()}
        self._root = root
        self._study = study
        self.stored = layout.stored_study(root.attrs)
        status, _ = layout.verified_status(root, self.stored)
        self.n_failed = int(np.count_nonzero(status == FAILED))
        self._is_done = status == DONE
        self._lacks = {
            name: layout.trials_lacking(root, self.stored, name, status)
            for name in self.stored.get("added", ())
        }
        self._seconds = np.nan_to_num(layout.read_array(root, "seconds"))
        self._lacks_error = np.isnan(layout.read_array(root, "error"))
        self._revisions = layout.recorded_revisions(root.attrs)
        self._cells = list(self._finished_cells())

    def has_trials(self, check: CodeCheck) -> bool:
        """Say whether any finished trial has run this code."""
        return any(self.runs(check, cell.values) for cell in self._cells)

    def runs(self, check: CodeCheck, cell: Cell) -> bool:
        """Say whether a cell's trials run this code."""
        part = check.part
        return part is None or part.kind == "record" or self._label(part.kind, cell) == part.label

    def sample(self, checks: list[CodeCheck]) -> list[StoredTrial]:
        """Choose the trials for these checks: first of cells with an error, the quickest first."""
        usable = [cell for cell in self._cells if self._can_compute(cell.values)]
        usable.sort(key=lambda cell: (cell.lacks_error, cell.seconds))
        chosen: dict[Place, Cell] = {}
        for check in checks:
            met: set[tuple[int, int]] = set()  # axes, and positions along them
            for cell in usable:
                positions = set(enumerate((*cell.indices, 0)))
                if self.runs(check, cell.values) and not positions <= met:
                    chosen[cell.indices, int(cell.trials[0])] = cell.values
                    met |= positions
        cells = [cell for cell in usable if any(self.runs(each, cell.values) for each in checks)]
        chosen |= self._with_checksums(cells)
        seconds = sum(self._seconds[*index, trial] for index, trial in chosen)
        for cell, trial in _in_turn(cells):
            if len(chosen) >= _MAX_TRIALS:
                break
            cost = self._seconds[*cell.indices, trial]
            if (cell.indices, trial) not in chosen and seconds + cost <= _MAX_SECONDS:
                chosen[cell.indices, trial] = cell.values
                seconds += cost
        is_edited = any(check.change is CodeChange.EDITED for check in checks)
        return self._read(chosen, is_edited=is_edited)

    def _with_checksums(self, cells: list[StoredCell]) -> dict[Place, Cell]:
        """Find, for each problem, the first of these cells that has a trial with a checksum."""
        numbers = sorted({json.loads(key)[1] for key in self._checksums})
        stored_numbers = [number for number in numbers if number < self._is_done.shape[-1]]
        by_problem: dict[str, tuple[Place, Cell]] = {}
        for cell, trial in itertools.product(cells, stored_numbers):
            problem = self._label("problem", cell.values)
            is_wanted = problem not in by_problem and self._is_done[*cell.indices, trial]
            if is_wanted and layout.trial_key(cell.values, trial) in self._checksums:
                by_problem[problem] = (cell.indices, trial), cell.values
        return dict(by_problem.values())

    def _finished_cells(self) -> Iterator[StoredCell]:
        axes = {}
        for key, values in self.stored["sweep"].items():
            by_label = dict(zip(layout.coordinate_labels(values), values, strict=True))
            labels = layout.recorded_axes(self._root).get(key)
            labels = labels or layout.stored_labels(self._root, key)
            axes[key] = dict(enumerate(map(by_label.get, labels)))
        for index in map(tuple, np.argwhere(self._is_done.any(axis=-1)).tolist()):
            cell = {key: axes[key].get(k) for key, k in zip(axes, index, strict=True)}
            trials = np.flatnonzero(self._is_done[index])
            for lacks in self._lacks.values():  # a trial that has an added statistic shows more
                having = trials[~lacks[index][trials]]
                trials = having if len(having) else trials
            # The first and the last come first: other launches or code may have made them.
            ordered = np.concatenate([trials[:1], trials[1:][::-1][:_MAX_TRIALS]])
            first = (*index, trials[0])
            seconds = float(self._seconds[first])
            yield StoredCell(index, cell, ordered, seconds, bool(self._lacks_error[first]))

    def _label(self, kind: str, cell: Cell) -> str:
        return str((DEFAULTS | self.stored["fixed"] | cell).get(kind))

    def _can_compute(self, cell: Cell) -> bool:
        """Say whether the study has all parts of a cell, in the revision that made its trials."""
        if None in cell.values():  # its label is lost
            return False
        for kind in cell.keys() & {"problem", "method", "estimator"}:
            if cell[kind] not in self._study.sweep.values(kind):
                return False
        dropped_functions = self.stored.get("index_sets", {}).keys() - self._study.spec.index_sets
        if cell.get("index_set") in dropped_functions:
            return False
        revision = self._study.spec.revision(cell)
        stored = self._revisions.get(cell_text(cell), [layout.FIRST_REVISION])
        return revision is None or stored == [revision]

    def _read(self, chosen: dict[Place, Cell], *, is_edited: bool) -> list[StoredTrial]:
        """Read the chosen trials, without the statistics that they still lack."""
        names = [*STANDARD_VARIABLES, *recorded_variables(self.stored)]
        places = [(*index, trial) for index, trial in chosen]
        columns = {}
        for name in names:
            if places and name in self._root:
                array = layout.get_array(self._root, name)
                if name == "points":
                    columns[name] = np.array([array[place] for place in places])
                else:
                    selection = tuple(np.transpose(places))
                    columns[name] = np.asarray(array.get_coordinate_selection(selection))
        trials = []
        for row, (place, cell) in enumerate(zip(places, chosen.values(), strict=True)):
            lacking = [name for name, lacks in self._lacks.items() if lacks[place]]
            absent = recorded_variables(self.stored | {"record": lacking})
            values = {name: column[row] for name, column in columns.items() if name not in absent}
            key = layout.trial_key(cell, place[-1])
            if key in self._checksums:
                values[CHECKSUM] = np.array(self._checksums[key])
            # An unchecked error may differ anyway, so it counts only as the sole sign of an edit.
            if not is_edited or CHECKSUM in values or not np.isnan(values["error"]):
                for name in unchecked_at(self._root, place):
                    values.pop(name, None)
            trials.append(StoredTrial(cell, place[-1], values))
        return trials


def _in_turn(cells: list[StoredCell]) -> Iterator[tuple[StoredCell, int]]:
    """Yield the first trial of each cell, then the second of each, and so on."""
    for trials in itertools.zip_longest(*(cell.trials.tolist() for cell in cells)):
        for cell, trial in zip(cells, trials, strict=True):
            if trial is not None:
                yield cell, trial
