"""Turning the trials that remain into jobs: packed when light, split when heavy."""

import functools
from collections import deque

import numpy as np

from .._dispatch import BATCH_SECONDS, Job, Source, SplitSearch, Units
from .._study import CheckedStudy
from .._trial import Records, Remarks, Trials, Work, failure
from ._check import Check
from ._ledger import Ledger
from ._overseer import Overseer

_FIRST_TRIALS = 4  # of a cell whose speed is not known yet


class Batches(Source):
    """A unit is cell × trials + trial. Finished records collect in `arrived`."""

    def __init__(
        self, study: CheckedStudy, ledger: Ledger, overseer: Overseer, check: Check
    ) -> None:
        self._recipe, self._size, self.timeout = study.recipe, study.trials, study.recipe.timeout
        self._ledger, self._overseer, self._check = ledger, overseer, check
        self.arrived: list[Records] = []
        self._ready: deque[int] = deque()  # units that go alone
        self._searches: dict[int, SplitSearch] = {}  # by unit, while they last
        self._searched: dict[int, SplitSearch] = {}
        self._most_trials = 1  # starts small, as one trial of the user's may take an hour
        for cell, trial in check.pending:
            if ledger.is_heavy_cell(cell):
                self._begin_search(cell, trial)
            else:
                self._ready.append(cell * self._size + trial)

    @property
    def has_searches(self) -> bool:
        return bool(self._searches)

    def next_job(self, threads: int) -> Job | None:
        if self._ready:
            return Job(self, np.array([self._ready.popleft()]))
        for search in self._searches.values():
            job = search.next_job()
            if job:
                return job
        if not self._ledger.open_cells:
            return None
        if self._ledger.is_heavy[self._ledger.open_cells[0]]:
            cell, trials = self._ledger.take(1)
            return self._begin_search(cell, int(trials[0])).next_job()
        return Job(self, self._pack(threads))

    def seconds_left(self) -> float:
        """Of computing, over all workers."""
        searched = sum(
            (1 - search.fraction_left) * self._ledger.seconds_each(unit // self._size)
            for unit, search in self._searches.items()
        )
        return max(self._ledger.seconds_left(to_the_stop=True) - searched, 0.0)

    def work(self, units: Units) -> list[Work]:
        work: list[Work] = []
        for part in np.split(units, 1 + np.flatnonzero(np.diff(units // self._size))):
            cell, search = int(part[0] // self._size), self._searched.get(int(part[0]))
            trials = Trials(self._recipe, cell, self._ledger.cells[cell], part % self._size)
            if search:
                trials.winners, trials.search_seconds = search.winners, search.seconds
            work.append(trials)
        return work

    def receive(self, packed: tuple[Records, Remarks]) -> None:
        records, remarks = packed
        self._overseer.take_note(remarks)
        self._most_trials = min(self._most_trials + 3 * len(records.trials), 100_000)
        self._arrive(records)

    def fail(self, unit: int, message: str) -> None:
        self._arrive(failure(*divmod(unit, self._size), message))

    def usual_seconds(self, unit: int) -> float:
        cell = unit // self._size
        return self._ledger.seconds_each(cell) * self._ledger.is_measured(cell)

    def is_overdue(self, unit: int, seconds: float) -> bool:
        cell, trial = divmod(unit, self._size)
        judge = self._check if (cell, trial) in self._check.chosen else self._overseer
        return judge.is_overdue(cell, trial, seconds)

    def _arrive(self, records: Records) -> None:
        cell, trial = records.cell, int(records.trials[0])
        self._searched.pop(cell * self._size + trial, None)
        if (cell, trial) in self._check.chosen:
            self._check.compare(records)
        else:
            self.arrived.append(records)

    def _pack(self, threads: int) -> Units:
        ledger, room = self._ledger, self._most_trials
        parts: list[Units] = []
        # Batches shrink toward the end, so that all workers finish together.
        seconds = min(max(ledger.seconds_left() / (3 * max(threads, 1)), 0.1), BATCH_SECONDS)
        while ledger.open_cells and room:
            cell = ledger.open_cells[0]
            count = int(seconds / max(ledger.seconds_each(cell), 1e-5))
            if ledger.is_heavy[cell] or (parts and count < 1):
                break
            count = min(max(count, 1), room, room if ledger.is_measured(cell) else _FIRST_TRIALS)
            _, trials = ledger.take(count)
            parts.append(cell * self._size + trials)
            seconds -= len(trials) * ledger.seconds_each(cell)
            room -= len(trials)
        return np.concatenate(parts)

    def _begin_search(self, cell: int, trial: int) -> SplitSearch:
        experiment, unit = self._ledger.experiment(cell), cell * self._size + trial
        plan = experiment.plan(trial)
        assert plan is not None
        on_end = functools.partial(self._end_search, unit)
        self._searches[unit] = SplitSearch(plan, experiment.space, on_end)
        return self._searches[unit]

    def _end_search(self, unit: int, search: SplitSearch) -> None:
        del self._searches[unit]
        if search.failure:
            self.fail(unit, search.failure)
        else:
            self._searched[unit] = search
            self._ready.append(unit)
