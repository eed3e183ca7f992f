"""A bounded window of delayed tasks on a Dask client."""

import contextlib
import functools
import math
import time
import uuid
from collections.abc import Callable
from concurrent.futures import CancelledError
from typing import Any, NamedTuple

from dask.delayed import delayed
from distributed import Client, Future, KilledWorker, as_completed

from .. import _trial
from .._errors import RunError
from .._progress import duration, say
from .._trial import Running, Ticket
from ._deaths import Death, Starts
from ._patrol import running_trials, ttl_kills

_POLL_SECONDS, _CENSUS_SECONDS, _REFETCH_SECONDS = 0.02, 2.0, 60.0
_PATROL_SECONDS = 2.0  # less than a worker takes to restart, so its task is withdrawn in time
_LONG_SECONDS = 12.0  # a task that has been out for this long is asked what it is doing


class Job(NamedTuple):
    """A function of `_trial`, its arguments, and what the driver does with each outcome."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    on_result: Callable[[Any], None]
    on_death: Callable[[Death], None]
    is_guarded: bool = False
    is_overdue: Callable[[Running], bool] | None = None  # asked while a trial runs for long


class _Task(NamedTuple):
    job: Job
    name: str
    submitted: float


class Window:
    """Keeps each worker thread two tasks deep, so the scheduler never holds a large graph."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._tasks: dict[Future[Any], _Task] = {}
        # Results are fetched in the background: a blocking fetch hangs if its worker has gone.
        self._finished = as_completed(loop=client.loop, with_results=True, raise_errors=False)
        self._threads: dict[str, int] = {}
        self._counted = -math.inf
        self._stragglers: set[Future[Any]] = set()
        self._fetched = self._patrolled = time.monotonic()
        self._overdue: set[str] = set()
        self._blocked: set[str] = set()  # workers, all of whose threads are on overdue trials
        self._check_workers()
        self._earlier_ttl_kills, self._guards_all = set(ttl_kills(client)), False
        self._starts, self._topic = Starts(), f"bls-{uuid.uuid4().hex}"
        client.subscribe_topic(self._topic, self._starts.hear)

    def __enter__(self) -> "Window":
        return self

    def __exit__(self, *exception: object) -> None:
        for future in self._tasks:
            future.release()
        with contextlib.suppress(Exception):  # the connection may be what failed
            self._client.unsubscribe_topic(self._topic)

    def __len__(self) -> int:
        return len(self._tasks)

    @property
    def is_compiling(self) -> bool:
        return self._starts.is_compiling

    @property
    def n_overdue(self) -> int:
        return len(self._overdue)

    @property
    def threads(self) -> int:
        if time.monotonic() > self._counted + _CENSUS_SECONDS:
            self._require_scheduler()
            try:
                self._threads = self._client.nthreads()
            except OSError as error:
                raise RunError(f"lost the connection to the Dask scheduler: {error}") from error
            self._counted = time.monotonic()
        return sum(self._threads.values())

    @property
    def has_room(self) -> bool:
        return len(self._tasks) - self.n_overdue < 2 * max(self.threads - self.n_overdue, 1)

    def submit(self, job: Job) -> None:
        name = f"{job.function.__name__}-{uuid.uuid4().hex}"
        ticket = Ticket(name, _trial.version(), self._topic, job.is_guarded or self._guards_all)
        # As a partial, the arguments are opaque, and Dask does not search them for collections.
        call = functools.partial(job.function, ticket, *job.arguments)
        task = delayed(call, name=name, traverse=False)(dask_key_name=f"call-{name}")
        free = sorted(self._threads.keys() - self._blocked) if self._blocked else []
        placing = {"workers": free, "allow_other_workers": True} if free else {}
        future = self._client.compute(task, optimize_graph=False, **placing)
        self._tasks[future] = _Task(job, name, time.monotonic())
        self._finished.add(future)

    def fill(self, next_job: Callable[[], Job | None]) -> None:
        """Submit jobs until the window is full, or there is none to give."""
        while self.has_room:
            job = next_job()
            if job is None:
                return
            self.submit(job)

    def collect(self, timeout: float) -> None:
        """Wait for at least one task or for `timeout`, and act on all that have finished."""
        deadline = time.monotonic() + timeout
        while not self._finished.has_ready() and time.monotonic() < deadline:
            time.sleep(_POLL_SECONDS)
        errors = []
        for future, result in self._finished.next_batch(block=False):
            task = self._tasks.get(future)
            if task is None:
                continue
            error = result[1] if _is_exception_info(result) else result
            death = self._starts.death(task.name)
            self._drop(future)
            if isinstance(error, KilledWorker):
                self._notice_ttl_kills()
                task.job.on_death(death)
            elif isinstance(error, BaseException):
                errors.append(error)
            else:
                task.job.on_result(result)
        self._fetch_stragglers()
        self._patrol()
        if errors:
            self._raise(errors[0])

    def _drop(self, future: Future[Any]) -> Job:
        task = self._tasks.pop(future)
        future.release()
        self._starts.forget(task.name)
        if task.name in self._overdue:
            self._overdue.remove(task.name)
            self._blocked.clear()
        return task.job

    def _patrol(self) -> None:
        now = time.monotonic()
        if now < self._patrolled + _PATROL_SECONDS:
            return
        self._patrolled = now
        ages = {task.name: now - task.submitted for task in self._tasks.values()}
        if max(ages.values(), default=0) > 2 * _PATROL_SECONDS:
            self._notice_ttl_kills()
        old = {
            each.name: each.job
            for each in self._tasks.values()
            if ages.get(each.name, 0) > _LONG_SECONDS
        }
        if not old:
            return
        for running in running_trials(self._client, list(old)):
            ask = old[running.task].is_overdue
            if ask and ask(running):
                self._overdue.add(running.task)
        if self._overdue:
            self._move_from_blocked_workers()

    def _move_from_blocked_workers(self) -> None:
        placed = {
            worker: {str(key).removeprefix("call-") for key in keys}
            for worker, keys in self._client.processing().items()
        }
        self._blocked = {
            worker
            for worker, names in placed.items()
            if len(names & self._overdue) >= self._threads.get(worker, 1)
        }
        if self._threads.keys() - self._blocked:
            waiting = set().union(*(placed[worker] for worker in self._blocked)) - self._overdue
            for future in [future for future, task in self._tasks.items() if task.name in waiting]:
                self.submit(self._drop(future))

    def _notice_ttl_kills(self) -> None:
        kills = (
            set() if self._guards_all else set(ttl_kills(self._client)) - self._earlier_ttl_kills
        )
        if not kills:
            return
        self._guards_all = True
        say(
            f"The scheduler ended a worker that was silent for {duration(max(kills)[1])}, as one "
            "is whose model holds the GIL. Raise distributed.scheduler.worker-ttl on your cluster, "
            "or set it to null. Meanwhile your code runs in a process beside each worker."
        )
        for future in [future for future in self._tasks if not future.done()]:
            self.submit(self._drop(future))

    def _fetch_stragglers(self) -> None:
        """as_completed loses a future for good if the connection breaks while it fetches."""
        if time.monotonic() > self._fetched + _REFETCH_SECONDS:
            finished = {future for future in self._tasks if future.done()}
            self._finished.update(finished & self._stragglers)
            self._stragglers, self._fetched = finished, time.monotonic()

    def _raise(self, error: BaseException) -> None:
        if isinstance(error, RunError):
            raise error
        self._require_scheduler()
        if isinstance(error, CancelledError):
            raise RunError(f"the Dask scheduler cancelled a task: {error}")
        self._check_workers()
        raise RunError(f"a task could not run: {type(error).__name__}: {error}") from error

    def _require_scheduler(self) -> None:
        if self._client.status != "running":
            raise RunError("lost the connection to the Dask scheduler")

    def _check_workers(self) -> None:
        """Refuse other versions at once. Each task checks too, for workers that join later."""

        def installed() -> str:  # local, so that it travels by value to workers without us
            try:
                import blscore
            except ImportError:
                return "missing"
            try:
                from blsflow._trial import version
            except ImportError:  # a release that keeps it elsewhere
                return blscore.__version__
            return version()

        self._require_scheduler()
        answers = {}
        with contextlib.suppress(TimeoutError):  # a worker that is stuck must not hold up the rest
            answers = self._client.run(installed, on_error="ignore", callback_timeout=20)
        for found in answers.values():
            _trial.require_version(found, _trial.version())


def _is_exception_info(result: Any) -> bool:
    return isinstance(result, tuple) and len(result) == 3 and isinstance(result[1], BaseException)
