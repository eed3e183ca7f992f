"""A bounded window of delayed tasks on a Dask client."""

import contextlib
import functools
import math
import pickle
import time
import uuid
from collections import Counter
from collections.abc import Callable, Iterable
from concurrent.futures import CancelledError
from dataclasses import dataclass
from typing import Any

from dask.delayed import Delayed, delayed
from distributed import Future, KilledWorker, as_completed

from .._errors import RunError
from .._runner.task import Notice, TaskSpec, end_window, run_task
from .._runner.version import version
from .._study.attempts import Limits, attempt_all
from .._study.work import prepare
from .batch_size import BATCH_SECONDS, BatchSizer
from .jobs import Job, JobSupply, Retries
from .shared_objects import SharedObjects
from .workers import Workers

_POLL_SECONDS = 0.02
_WAIT_SECONDS = 0.5  # at most, in one call of `advance`
_OVERDUE_SECONDS = 2.0  # between checks for overdue units, and the least that can be overdue
_REFETCH_SECONDS = 60.0
_CLEAN_UP_SECONDS = 30  # for the runners, at the end
_SENDING_SECONDS = 0.25  # between a runner's messages with results
_MAX_WATCH_SECONDS = 3.0  # between a worker's checks on its runner
_MAX_AT_ONCE = 100  # tasks sent before those that have come back get their turn
_NOTICE_FACTOR = 5  # the driver hears of an attempt at 5 times its usual seconds; 10 is overdue


@dataclass
class _SentTask:
    """A submitted job, and the last notice of a long or repeated attempt in it."""

    job: Job
    sent_at: float
    notice: Notice | None = None
    noticed_at: float = 0.0

    def current_notice(self) -> Notice | None:
        """Return the notice, with its seconds counted up to the present.

        The count stops when the next notice is due, since the worker may then be suspended.
        """
        if self.notice is None:
            return None
        waited = min(time.monotonic() - self.noticed_at, self.notice.renewal_seconds)
        return self.notice._replace(seconds=self.notice.seconds + waited)


class TaskWindow:
    """Keeps each worker thread up to `depth` tasks deep, so that Dask's graph stays small.

    `methods` names the design methods whose kernels the work needs.
    """

    def __init__(self, workers: Workers, methods: Iterable[str] = (), depth: int = 2) -> None:
        self._depth = depth
        self._workers = workers
        self._client = workers.client
        self._id = f"bls-{uuid.uuid4().hex}"
        self._retries = Retries(workers.walltime)
        self._sizer = BatchSizer(workers.walltime)
        self._shared = SharedObjects(self._client)
        self._has_finished_any = False
        self._preparation = pickle.dumps(functools.partial(prepare, version(), sorted(methods)))
        self._futures: dict[str, Future[Any]] = {}
        self._tasks: dict[str, _SentTask] = {}
        # Results are fetched in the background: a blocking fetch hangs if its worker has gone.
        self._finished = as_completed(loop=self._client.loop, with_results=True, raise_errors=False)
        self._unfetched: set[Future[Any]] = set()  # done but not collected, at the last refetch
        self._refetched_at = self._overdue_checked_at = time.monotonic()
        self._blocked: set[str] = set()  # workers whose threads are all on overdue units
        self.is_compiling = False
        self.n_overdue = 0
        workers.require_same_version()
        self._client.subscribe_topic(self._id, self._on_event)

    def __enter__(self) -> "TaskWindow":
        return self

    def __exit__(self, *exception: object) -> None:
        for future in self._futures.values():
            future.release()
        self._shared.release()
        with contextlib.suppress(Exception):  # the connection may be what failed
            self._workers.require_scheduler()
            self._client.unsubscribe_topic(self._id)
            self._client.run(
                end_window, self._id, on_error="ignore", callback_timeout=_CLEAN_UP_SECONDS
            )

    def batch_seconds(self, unsent: float) -> float:
        """Return the seconds of work for the next task, with `unsent` still to be handed out."""
        return self._sizer.seconds(self._workers.threads, unsent)

    def advance(self, supply: JobSupply, wakes: Callable[[], bool] = lambda: False) -> None:
        """Fill the window, wait a moment for a task or for `wakes`, and settle finished tasks."""
        waiting = self._retries.waiting
        jobs = []
        for _ in range(min(self._free_places(), _MAX_AT_ONCE)):
            job = waiting.popleft() if waiting else supply.next_job()
            if job is None:
                break
            jobs.append(job)
        self._submit(jobs)
        self._workers.maintain(lambda: len(self._tasks) + len(waiting) + supply.tasks_left())
        deadline = time.monotonic() + (_WAIT_SECONDS if len(jobs) < _MAX_AT_ONCE else 0)
        while not (self._finished.has_ready() or wakes()) and time.monotonic() < deadline:
            time.sleep(_POLL_SECONDS)
        self._collect()
        self._refetch_lost_results()
        self._work_around_overdue()

    def _free_places(self) -> int:
        """Return how many more tasks to submit. An overdue task's thread counts as lost."""
        threads = self._workers.threads
        depth = 1.0  # the first tasks only measure
        if self._has_finished_any:  # tasks that wait only have to bridge the driver's delay
            depth += (self._depth - 1) * min(BATCH_SECONDS / self._sizer.longest(threads), 1)
        wanted = math.ceil(depth * max(threads - self.n_overdue, 1))
        return wanted + self.n_overdue - len(self._tasks)

    def _submit(self, jobs: list[Job]) -> None:
        if not jobs:
            return
        free = sorted(self._workers.threads_of.keys() - self._blocked) if self._blocked else []
        placement = {"workers": free, "allow_other_workers": True} if free else {}
        tasks = list(map(self._delayed, jobs))
        futures = self._client.compute(tasks, optimize_graph=False, traverse=False, **placement)
        for job, future in zip(jobs, futures, strict=True):
            self._tasks[future.key] = _SentTask(job, time.monotonic())
            self._futures[future.key] = future
        self._finished.update(futures)
        self._sizer.count(len(jobs))

    def _delayed(self, job: Job) -> Delayed:
        work = job.source.work(job.units)
        pickled, shared = self._shared.dumps(work, job.source.shared_objects())
        key = f"{job.source.task_prefix}-{uuid.uuid4().hex}"
        task_limit = 2 * max(job.seconds, BATCH_SECONDS)
        attempt_limit = min(task_limit, max(2 * BATCH_SECONDS, _NOTICE_FACTOR * job.longest))
        sending_interval = _SENDING_SECONDS
        if job.seconds:  # long batches spare the driver only if their messages are rarer too
            sending_interval += max(self._sizer.longest(self._workers.threads) - BATCH_SECONDS, 0)
        spec = TaskSpec(
            task=key,
            window_id=self._id,
            driver_version=version(),
            preparation=self._preparation,
            timeout=job.source.timeout,
            notice_after=attempt_limit,
            is_repeat=job.strikes is not None,
            watch_interval=min(sending_interval, _MAX_WATCH_SECONDS),
            shared_keys=tuple(shared),
        )
        limits = Limits(task_limit, attempt_limit, sending_interval)
        request = pickle.dumps(functools.partial(attempt_all, pickled, limits))
        # As a partial, the arguments are opaque, and Dask does not search them for collections.
        call = functools.partial(run_task, spec, request)
        return delayed(call, name=f"call-{key}", traverse=False)(
            *shared.values(), dask_key_name=key
        )

    def _collect(self) -> None:
        """Settle every task that has ended, and then raise the first error among them."""
        errors = []
        for future, result in self._finished.next_batch(block=False):
            if future.key not in self._tasks:
                continue
            task = self._withdraw(future.key)
            self._has_finished_any = True
            self._sizer.count(1)
            outcome = result[1] if _is_exception_info(result) else result
            if isinstance(outcome, KilledWorker):
                notice = task.current_notice()
                arrived = self._workers.arrivals.get(notice.worker, 0.0) if notice else 0.0
                self._retries.after_death(task.job, notice, was_waiting=task.sent_at < arrived)
            elif isinstance(outcome, BaseException):
                errors.append(outcome)
            else:
                self._retries.after_report(task.job, outcome)
        if errors:
            self._raise_run_error(errors[0])

    def _withdraw(self, key: str) -> _SentTask:
        """Take a task out of the window and out of Dask's graph."""
        self._futures.pop(key).release()
        task = self._tasks.pop(key)
        if task.job.overdue is not None:
            self.n_overdue -= 1
            self._blocked.clear()
        return task

    def _on_event(self, event: tuple[float, dict[str, Any]]) -> None:
        """Record a worker's message. Dask calls this in the client's own thread."""
        _, message = event
        self.is_compiling = message.get("is_compiling", self.is_compiling)
        if "notice" in message:
            notice = Notice(*message["notice"])
            if task := self._tasks.get(notice.task):
                task.noticed_at = time.monotonic()
                task.notice = notice

    def _work_around_overdue(self) -> None:
        """Move other work out from behind the units that are overdue."""
        if time.monotonic() < self._overdue_checked_at + _OVERDUE_SECONDS:
            return
        self._overdue_checked_at = time.monotonic()
        threads_of = self._workers.threads_of
        n_stuck: Counter[str] = Counter()
        for task in self._tasks.values():
            notice = task.current_notice()
            if not notice or notice.seconds < _OVERDUE_SECONDS or notice.worker not in threads_of:
                continue
            unit = int(task.job.units[notice.position])
            task.job.source.note_seconds(unit, notice.seconds)
            if task.job.source.is_overdue(unit, notice.seconds):
                self._retries.move_all_but(task.job, notice.position)
                n_stuck[notice.worker] += 1
        self.n_overdue = sum(task.job.overdue is not None for task in self._tasks.values())
        self._blocked = {worker for worker in n_stuck if n_stuck[worker] >= threads_of[worker]}
        if self._blocked and threads_of.keys() - self._blocked:
            for keys in self._client.processing(list(self._blocked)).values():
                for key in self._tasks.keys() & set(keys):
                    if self._tasks[key].job.overdue is None:
                        self._submit([self._withdraw(key).job])

    def _refetch_lost_results(self) -> None:
        """Ask again for results, since `as_completed` loses one if the connection breaks."""
        if time.monotonic() > self._refetched_at + _REFETCH_SECONDS:
            finished = {future for future in self._futures.values() if future.done()}
            self._finished.update(finished & self._unfetched)
            self._unfetched = finished
            self._refetched_at = time.monotonic()

    def _raise_run_error(self, error: BaseException) -> None:
        """Raise a `RunError` that names the likeliest cause of a task's error."""
        if isinstance(error, RunError):
            raise error
        self._workers.require_scheduler()
        if isinstance(error, CancelledError):
            raise RunError(f"the Dask scheduler cancelled a task: {error}")
        self._workers.require_same_version()
        raise RunError(f"a task could not run: {type(error).__name__}: {error}") from error


def _is_exception_info(result: Any) -> bool:
    return isinstance(result, tuple) and len(result) == 3 and isinstance(result[1], BaseException)
