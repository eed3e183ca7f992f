"""Which trials a run still has to do, and how long they will take."""

from collections import deque

import numpy as np
from numpy.typing import NDArray

from .. import _dispatch
from .._store import Writer
from .._study import CheckedStudy
from .._trial import DONE, FAILED, PENDING, Experiment, Records


class Ledger:
    """Trial counts by cell. With a precision, a cell opens its trials one look at a time."""

    def __init__(self, study: CheckedStudy, writer: Writer, *, retry_failed: bool) -> None:
        self._study, self._writer = study, writer
        self.cells = list(study.sweep)
        self.status, self.stored, self.lost = writer.status()
        if retry_failed:
            self.status[self.status == FAILED] = PENDING
        size = len(self.cells)
        self._wanted, self._cursor = np.zeros(size, int), np.zeros(size, int)
        self.left = np.zeros(size, int)  # wanted and not stored yet, whether handed out or not
        self.open_cells: deque[int] = deque()
        self.done, self.failed = (int((self.status == code).sum()) for code in (DONE, FAILED))
        self._guess, self._measured = np.zeros(size), np.full(size, np.nan)
        self._slowdown = 1.0
        self._beyond = np.zeros(size, int)  # trials that a precision is likely to want as well
        self.is_heavy = np.zeros(size, bool)
        for cell in range(size):
            self._open(cell)
            if self.left[cell]:
                experiment = self.experiment(cell)
                plan = experiment.plan(0)
                self._guess[cell] = _dispatch.trial_seconds(experiment, plan)
                self.is_heavy[cell] = _dispatch.is_heavy(plan, experiment.space)

    def experiment(self, cell: int) -> Experiment:
        return Experiment(self._study.recipe, self.cells[cell])

    def seconds_each(self, cell: int) -> float:
        measured = self._measured[cell]
        return float(self._guess[cell] * self._slowdown if np.isnan(measured) else measured)

    @property
    def likely_left(self) -> int:
        return int(self.left.sum() + self._beyond.sum())

    def seconds_left(self, *, to_the_stop: bool = False) -> float:
        """For the trials that are wanted now, or for all that a precision is likely to want."""
        each = np.where(np.isnan(self._measured), self._guess * self._slowdown, self._measured)
        return float(each @ (self.left + to_the_stop * self._beyond))

    def is_heavy_cell(self, cell: int) -> bool:
        """Unlike `is_heavy`, also of a cell that has nothing left to do."""
        experiment = self.experiment(cell)
        return _dispatch.is_heavy(experiment.plan(0), experiment.space)

    @property
    def has_any_measure(self) -> bool:
        return not np.isnan(self._measured).all()

    def is_measured(self, cell: int) -> bool:
        return not np.isnan(self._measured[cell])

    def take(self, count: int) -> tuple[int, NDArray[np.intp]]:
        """Up to `count` trials of the cell whose turn it is, so that all cells fill together."""
        cell = self.open_cells.popleft()
        start, stop = self._cursor[cell], self._wanted[cell]
        found: NDArray[np.intp] = np.empty(0, np.intp)
        while start < stop and len(found) <= count:  # in steps: a row can be 10^8 long
            end = min(start + count + 2**16, stop)
            found = np.append(
                found, start + np.flatnonzero(self.status[cell, start:end] == PENDING)
            )
            start = end
        if len(found) > count:
            self._cursor[cell] = found[count]
            self.open_cells.append(cell)
        return cell, found[:count].copy()

    def store(self, batches: list[Records]) -> None:
        self._writer.write(batches)
        for records in batches:
            cell, count, failed = records.cell, len(records.trials), len(records.messages)
            self.status[cell, records.trials] = np.where(records.failed, FAILED, DONE)
            self.done, self.failed = self.done + count - failed, self.failed + failed
            self.left[cell] -= count
            # One trial that ran far too long must not become the measure of the others.
            is_outlier = count == 1 and records.seconds > 10 * self._measured[cell] + 10
            if records.seconds and not is_outlier:
                self._measured[cell] = records.seconds / count
            if self.left[cell] == 0:
                self._open(cell)
        known = ~np.isnan(self._measured)
        if known.any():
            self._slowdown = float(np.median(self._measured[known] / self._guess[known]))

    def _open(self, cell: int) -> None:
        wanted, pending = self._study.trials, self.status[cell] == PENDING
        precision = self._study.precision
        if precision:
            stored = int(pending.argmax()) if pending.any() else wanted
            values = self._writer.read_cell(precision.variable, cell, stored)
            values = np.where(self.status[cell, :stored] == DONE, values, np.nan)
            delta, cap = self.experiment(cell).settings.delta, wanted
            wanted = precision.trials_wanted(values, pending, cap, delta, self._wanted[cell])
            likely = precision.projected(values, delta, cap) if wanted > stored else wanted
            self._beyond[cell] = max(likely - wanted, 0)
        self._wanted[cell], self.left[cell] = wanted, pending[:wanted].sum()
        if self.left[cell]:
            self._cursor[cell] = pending.argmax()
            self.open_cells.append(cell)
