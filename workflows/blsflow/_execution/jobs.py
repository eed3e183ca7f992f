"""Jobs, their sources, and the policies for work that comes back unfinished or is overdue.

A *unit* is whatever a source numbers: a trial, a piece of a search, or a simulator's run. A `Job`
is the units of one Dask task. The job of a batch queue, which holds workers, is a *queue job* here.

A unit that was never begun is queued again. One that was cut short is repeated alone, in a new
runner. Each such end is a *strike*, worth a fraction, and the unit fails when its strikes sum to 1.
A worker's death counts only against a unit that had the queue job to itself from the start, since
the unit might otherwise fit in a fresh one.
"""

import abc
import dataclasses
import math
import pickle
from collections import deque
from collections.abc import Hashable
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from .._progress import duration, say
from .._runner.link import Stop
from .._runner.task import Notice, TaskReport
from .._study.attempts import Work

Units = NDArray[np.intp]

_MAX_ATTEMPTS = {Stop.TIMEOUT: 1, Stop.CRASH: 2, Stop.KILL: 3}
_MAX_ATTEMPTS_IF_EARLY = 9  # a queue job that ended early was probably cancelled or pre-empted
_START_UP_SECONDS = 30.0  # in which a new worker imports and connects
_MAX_PARTS = 16  # into which the rest of a job is split
_OVERDUE_FACTOR = 10  # times the usual duration
_MIN_OVERDUE_SECONDS = 15.0
TOO_LONG = (
    "KilledWorker: the job kept ending during this trial or run, even when the job was new; raise "
    "the job's walltime or memory"
)


class WorkSource(abc.ABC):
    """The owner of some units, which turns them into work and takes their results."""

    task_prefix = "attempt"  # of its tasks' keys, by which Dask's dashboard groups them
    timeout: float | None = None  # seconds, for one attempt

    @abc.abstractmethod
    def work(self, units: Units) -> list[Work]:
        """Return the work of these units, with one attempt for each, in their order."""

    @abc.abstractmethod
    def receive(self, packed: Any) -> None:
        """Take the results of some attempts, as `Work.packed` returned them."""

    @abc.abstractmethod
    def fail(self, unit: int, message: str) -> None:
        """Record that a unit was cut short too often to be repeated."""

    def shared_objects(self) -> list[Any]:
        """Return the large objects in the work, which are to travel to each worker only once."""
        return []

    def ties(self, units: Units) -> Units:
        """Label the units. Neighbours with the same label share work, and stay in one job."""
        return units

    def usual_seconds(self, unit: int) -> float:
        """Return the usual duration of such a unit, or 0 if that is unknown."""
        return 0.0

    def note_seconds(self, unit: int, seconds: float) -> None:  # noqa: B027
        """Hear how long a unit has run so far, by its worker's clock. Short ones go unheard."""

    def is_overdue(self, unit: int, seconds: float) -> bool:
        """Return whether other work should stop waiting for a unit that has run this long."""
        return False


@dataclass(eq=False)
class Job:
    """The units of one Dask task."""

    source: WorkSource
    units: Units
    strikes: Fraction | None = None  # None unless the job is a repeat
    overdue: int | None = None  # the position that it is stuck on; the other units have moved
    seconds: float = 0.0  # of work that it was packed for
    longest: float = 0.0  # the usual seconds of its slowest unit

    def with_units(self, units: Units, strikes: Fraction | None) -> "Job":
        return dataclasses.replace(self, units=units, strikes=strikes, overdue=None)

    def unmoved(self) -> NDArray[np.bool_]:
        """Mark the units that have not moved to other jobs."""
        if self.overdue is None:
            return np.ones(len(self.units), bool)
        ties = self.source.ties(self.units)
        return ties == ties[self.overdue]


class JobSupply(Protocol):
    """The object from which a `TaskWindow` takes its jobs."""

    def next_job(self) -> Job | None: ...

    def tasks_left(self) -> float:
        """Return how many more workers the jobs that are still to come could keep busy."""


class Retries:
    """Settles each job that comes back, and collects the jobs to run again in `waiting`."""

    def __init__(self, walltime: float | None) -> None:
        self._walltime = walltime
        self.waiting: deque[Job] = deque()

    def after_report(self, job: Job, report: TaskReport) -> None:
        """Pass a task's results to their source, and repeat or requeue the other units."""
        is_open = job.unmoved()
        n_attempted = 0
        for results in report.results:
            span = slice(n_attempted, n_attempted + results.attempts)
            if is_open[span].all():
                job.source.receive(pickle.loads(results.pickled))
                is_open[span] = False
            n_attempted = span.stop
        ending = report.ending
        if ending and is_open[ending.position]:
            is_open[ending.position] = False
            job.source.note_seconds(int(job.units[ending.position]), report.ending_seconds)
            strike = Fraction(1, _MAX_ATTEMPTS[ending.stop])
            self._repeat(job, ending.position, strike, ending.message)
        # If the task only ran out of time, each part gets half as many units as it attempted.
        n_parts = _MAX_PARTS if ending else math.ceil(2 * is_open.sum() / max(n_attempted, 1))
        self._requeue(job, is_open, min(n_parts, _MAX_PARTS))

    def after_death(self, job: Job, notice: Notice | None, *, was_waiting: bool = False) -> None:
        """Repeat the unit that was under way when a worker died, and requeue the others.

        `notice` has the seconds up to the death. `was_waiting` says whether the task had been
        submitted before its worker arrived.
        """
        is_open = job.unmoved()
        message = TOO_LONG
        if notice and is_open[notice.position]:
            position = notice.position
            strike = self._strike_for_death(job, notice, was_waiting)
            start_up = notice.worker_age if notice.job_age is None else notice.job_age
            lifetime = duration(start_up + notice.seconds)
            message += f". The last job lasted {lifetime}, and needed {duration(start_up)} to start"
        elif is_open.sum() == 1:
            position = int(is_open.argmax())
            strike = Fraction(0)
        else:
            self._requeue(job, is_open)
            return
        is_open[position] = False
        self._repeat(job, position, strike, message)
        self._requeue(job, is_open)

    def move_all_but(self, job: Job, position: int) -> None:
        """Requeue a running job's units, except the overdue one and those tied to it."""
        if job.overdue is None:
            job.overdue = position
            self._requeue(job, ~job.unmoved())

    def _strike_for_death(self, job: Job, notice: Notice, was_waiting: bool) -> Fraction:
        """Return a unit's strike: none unless its worker was fresh, and small for an early end."""
        max_fresh_age = 0.1 * notice.seconds
        if notice.is_first:
            max_fresh_age += math.inf if was_waiting else _START_UP_SECONDS
        if notice.worker_age > max_fresh_age:
            return Fraction(0)
        usual = job.source.usual_seconds(int(job.units[notice.position]))
        lifetime = notice.seconds + (notice.job_age or 0)
        is_early = notice.seconds < usual or lifetime < (self._walltime or 0) / 2
        return Fraction(1, _MAX_ATTEMPTS_IF_EARLY if is_early else _MAX_ATTEMPTS[Stop.KILL])

    def _repeat(self, job: Job, position: int, strike: Fraction, message: str) -> None:
        """Add a strike to one unit. Queue it alone and first, or at 1 fail it with `message`."""
        strikes = (job.strikes or 0) + strike
        if strikes >= 1:
            job.source.fail(int(job.units[position]), message)
        else:
            self.waiting.appendleft(job.with_units(job.units[[position]], strikes))

    def _requeue(self, job: Job, is_chosen: NDArray[np.bool_], n_parts: int = _MAX_PARTS) -> None:
        """Queue the chosen units as up to `n_parts` jobs, without separating tied units."""
        units = job.units[is_chosen]
        tie_starts = np.flatnonzero(np.diff(job.source.ties(units), prepend=-1))
        cuts = [starts[0] for starts in np.array_split(tie_starts, max(n_parts, 1)) if len(starts)]
        parts = np.split(units, cuts)[1:]  # nothing comes before the first cut
        self.waiting.extend(job.with_units(part, job.strikes) for part in parts)


class StragglerMonitor:
    """Reports work that takes far longer than usual: at once, and each time the wait doubles.

    The limit and the message suit a simulator's runs. A subclass adapts both to trials.
    """

    def __init__(self, timeout: float | None) -> None:
        self._timeout = timeout
        self._next_report: dict[Hashable, float] = {}

    def is_overdue(self, name: Hashable, seconds: float, usual: float) -> bool:
        """Return whether the named work is overdue after `seconds`, and say so if that is due."""
        limit = self._limit(name, usual, max(_OVERDUE_FACTOR * usual, _MIN_OVERDUE_SECONDS))
        if seconds >= max(limit, self._next_report.get(name, 0)):
            self._next_report[name] = 2 * seconds
            delay = f"it has run for {duration(seconds)}, where {usual:.2g} s is usual"
            say(self._message(name, delay))
        return seconds >= limit

    def _limit(self, name: Any, usual: float, standard: float) -> float:
        """Return the `standard` limit, or a longer one if the usual duration is uncertain."""
        return standard if usual else math.inf  # `usual` is 0 until a run has ended

    def _message(self, name: Any, delay: str) -> str:
        remedy = "" if self._timeout else " To end such runs, set timeout."
        return f"{name} is overdue: {delay}.{remedy}"
