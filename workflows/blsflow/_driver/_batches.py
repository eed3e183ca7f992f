"""Turning the trials that remain into tasks: packed when light, split when heavy."""

import functools
import math
from collections import deque
from dataclasses import dataclass

from .. import _trial
from .._dispatch import BATCH_SECONDS, STRIKES, TOO_LONG, Death, Job, SplitSearch
from .._trial import BatchResult, Recipe, Records, Running, Segment
from ._ledger import Ledger
from ._overseer import Overseer

_FIRST_TRIALS = 4  # of a cell whose speed is not known yet


@dataclass(eq=False)
class _Batch:
    segments: list[Segment]
    is_guarded: bool = False  # once its worker has died
    strikes: float = 0.0
    overdue: Segment | None = None  # the trial that it is stuck on; the others have been moved


class Batches:
    """The source of a run's jobs. Finished records collect in `arrived`."""

    def __init__(
        self, recipe: Recipe, ledger: Ledger, overseer: Overseer, walltime: float | None
    ) -> None:
        self._recipe, self._ledger = recipe, ledger
        self._overseer, self._walltime = overseer, walltime
        self.arrived: list[Records] = []
        self._again: deque[_Batch] = deque()
        self._searches: dict[SplitSearch, Segment] = {}
        self._most_trials = 1  # starts small, as one trial of the user's may take an hour

    @property
    def has_searches(self) -> bool:
        return bool(self._searches)

    def next_job(self, threads: int) -> Job | None:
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
        return max(self._ledger.seconds_left(to_the_stop=True) - searched, 0.0)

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

    def _job(self, batch: _Batch) -> Job:
        return Job(
            _trial.run_batch,
            (self._recipe, batch.segments, 2 * BATCH_SECONDS),
            functools.partial(self._receive, batch),
            functools.partial(self._requeue, batch),
            batch.is_guarded,
            functools.partial(self._is_overdue, batch),
        )

    def _receive(self, batch: _Batch, result: BatchResult) -> None:
        self._overseer.take_note(result)
        self._most_trials = min(4 * self._most_trials, 100_000)
        if batch.overdue:
            final = result.records[-1]  # the batch ended on that trial, being past its time
            self.arrived.append(final.only(final.trials == batch.overdue.trials[0]))
            return
        self.arrived += result.records
        count = len(result.records)
        last = batch.segments[count - 1]
        rest = [last._replace(trials=last.trials[len(result.records[-1].trials) :])]
        rest += batch.segments[count:]
        self._again += [_Batch(part, batch.is_guarded) for part in _divide(rest)]

    def _requeue(self, batch: _Batch, death: Death) -> None:
        parts = _divide([batch.overdue] if batch.overdue else batch.segments)
        segment, strikes = parts[0][0], 0.0
        if len(parts) == 1:
            usual = self._ledger.seconds_each(segment.cell) * self._ledger.is_measured(segment.cell)
            strikes = batch.strikes + death.strike(usual, self._walltime)
        if strikes >= STRIKES:
            self.arrived.append(_trial.failure(segment.cell, segment.trials[0], TOO_LONG))
        else:
            self._again.extendleft(_Batch(part, is_guarded=True, strikes=strikes) for part in parts)

    def _is_overdue(self, batch: _Batch, running: Running) -> bool:
        if not self._overseer.is_overdue(running):
            return False
        if batch.overdue is None:
            others = []
            for segment in batch.segments:
                is_stuck = (segment.trials == running.trial) & (segment.cell == running.cell)
                others.append(segment._replace(trials=segment.trials[~is_stuck]))
                if is_stuck.any():
                    batch.overdue = segment._replace(trials=segment.trials[is_stuck])
            self._again += [_Batch(part, batch.is_guarded) for part in _divide(others)]
        return True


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
