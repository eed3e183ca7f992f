"""Turning the trials that remain into tasks: packed when light, split when heavy."""

import functools
import math
from collections import deque
from typing import NamedTuple

from .. import _trial
from .._dispatch import BATCH_SECONDS, Job, SplitSearch
from .._trial import Recipe, Records, Segment
from ._ledger import Ledger

_DEATHS_BEFORE_ISOLATION = 2
_FIRST_TRIALS = 4  # of a cell whose speed is not known yet


class _Batch(NamedTuple):
    segments: list[Segment]
    deaths: int = 0


class Batches:
    """The source of a run's jobs. Finished records collect in `arrived`.

    A dying worker takes down every task queued on it, and walltime kills workers too. So a
    batch that dies is cut smaller and run again, and a trial is blamed only when it dies as
    the sole task of the run.
    """

    def __init__(self, recipe: Recipe, ledger: Ledger) -> None:
        self._recipe, self._ledger = recipe, ledger
        self.arrived: list[Records] = []
        self._again: deque[_Batch] = deque()
        self._suspects: deque[_Batch] = deque()
        self._is_isolating = False
        self._searches: dict[SplitSearch, Segment] = {}
        self._most_trials = 1  # starts small, as one trial of the user's may take an hour

    @property
    def has_searches(self) -> bool:
        return bool(self._searches)

    def next_job(self, in_flight: int, threads: int) -> Job | None:
        if self._suspects or self._is_isolating:
            if in_flight:
                return None
            self._is_isolating = bool(self._suspects)
            if self._suspects:
                return self._job(self._suspects.popleft(), isolated=True)
        if self._again:
            return self._job(self._again.popleft())
        for search in self._searches:
            job = search.next_job()
            if job:
                return job
        if not self._ledger.open_cells:
            return None
        if self._ledger.is_heavy[self._ledger.open_cells[0]]:
            return self._begin_search().next_job()
        return self._job(self._pack(threads))

    def seconds_left(self) -> float:
        """Of computing, over all workers."""
        searched = sum(
            (1 - search.fraction_left) * self._ledger.seconds_each(segment.cell)
            for search, segment in self._searches.items()
        )
        return max(self._ledger.seconds_left() - searched, 0.0)

    def _pack(self, threads: int) -> _Batch:
        ledger, room = self._ledger, self._most_trials
        segments: list[Segment] = []
        # Batches shrink toward the end, so that all workers finish together.
        seconds = min(max(ledger.seconds_left() / (3 * max(threads, 1)), 0.1), BATCH_SECONDS)
        while ledger.open_cells and room:
            cell = ledger.open_cells[0]
            if ledger.is_heavy[cell]:
                break
            count = int(seconds / max(ledger.seconds_each(cell), 1e-5))
            if segments and count < 1:
                break
            count = min(max(count, 1), room, room if ledger.is_measured(cell) else _FIRST_TRIALS)
            _, trials = ledger.take(count)
            segments.append(Segment(cell, ledger.cells[cell], trials))
            seconds -= len(trials) * ledger.seconds_each(cell)
            room -= len(trials)
        return _Batch(segments)

    def _begin_search(self) -> SplitSearch:
        cell, trials = self._ledger.take(1)
        experiment = self._ledger.experiment(cell)
        plan = experiment.plan(int(trials[0]))
        assert plan is not None
        search = SplitSearch(plan, experiment.space, self._end_search)
        self._searches[search] = Segment(cell, experiment.cell, trials)
        return search

    def _end_search(self, search: SplitSearch) -> None:
        segment = self._searches.pop(search)
        if search.failure:
            self.arrived.append(_trial.failure(segment.cell, segment.trials[0], search.failure))
        else:
            segment = segment._replace(winners=search.winners, search_seconds=search.seconds)
            self._again.append(_Batch([segment]))

    def _job(self, batch: _Batch, *, isolated: bool = False) -> Job:
        return Job(
            _trial.run_batch,
            (self._recipe, batch.segments, 2 * BATCH_SECONDS),
            functools.partial(self._receive, batch),
            functools.partial(self._blame if isolated else self._requeue, batch),
        )

    def _receive(self, batch: _Batch, results: list[Records]) -> None:
        self.arrived += results
        self._most_trials = min(4 * self._most_trials, 100_000)
        last = batch.segments[len(results) - 1]
        rest = [last._replace(trials=last.trials[len(results[-1].trials) :])]
        rest += batch.segments[len(results) :]
        self._again += [_Batch(part, batch.deaths) for part in _divide(rest)]

    def _requeue(self, batch: _Batch) -> None:
        parts = _divide(batch.segments)
        if len(parts) == 1 and batch.deaths + 1 >= _DEATHS_BEFORE_ISOLATION:
            self._suspects.append(batch)
        else:
            self._again.extendleft(_Batch(part, batch.deaths + 1) for part in parts)

    def _blame(self, batch: _Batch) -> None:
        (segment,) = batch.segments
        message = (
            "KilledWorker: the trial killed its worker each time that it ran; "
            "look for a crash, a lack of memory, or a trial longer than the walltime"
        )
        self.arrived.append(_trial.failure(segment.cell, segment.trials[0], message))


def _divide(segments: list[Segment], parts: int = 16) -> list[list[Segment]]:
    """Up to `parts` batches of about equal size, none of them empty."""
    size = math.ceil(sum(len(segment.trials) for segment in segments) / parts)
    divided: list[list[Segment]] = []
    room = 0
    for segment in segments:
        trials = segment.trials
        while len(trials):
            if room == 0:
                divided.append([])
                room = size
            taken, trials = trials[:room], trials[room:]
            divided[-1].append(segment._replace(trials=taken))
            room -= len(taken)
    return divided
