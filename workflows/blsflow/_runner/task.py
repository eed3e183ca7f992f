"""The one Dask task: hand a request to a runner, watch it, and report. It retries nothing."""

import asyncio
import math
import os
import time
from typing import Any, NamedTuple

import psutil

from .._errors import RunError
from .clock import running_time, suspended_seconds
from .link import Ending, Phase, ResultBatch, Stop, is_alive, stderr_ending
from .runners import KILLED, Runner, ServerEndedError, pool_of, was_signalled
from .version import require_version, version

JOB_BEGAN = "BLS_JOB_BEGAN"  # the variable in which a job script puts the time of its start
_POLL_SECONDS = 0.25
_JOB_END_SECONDS = 5.0  # within which a cluster job that kills a runner also kills its worker
# A notice is renewed after this time, or after this share of its seconds if that is longer.
_MIN_RENEWAL_SECONDS = 5.0
_RENEWAL_SHARE = 0.25
_experienced_workers: set[str] = set()  # the addresses of workers that have finished a task


class TaskSpec(NamedTuple):
    """What a worker must know of a task, apart from the request that it relays."""

    task: str  # its key in Dask
    window_id: str  # which is also the topic of the events that the driver hears
    driver_version: str
    preparation: bytes  # a pickled function for the fork server
    timeout: float | None  # for one attempt
    notice_after: float  # seconds of one attempt, beyond which it is the task's last
    is_repeat: bool  # if so, it gets a new runner
    watch_interval: float
    shared_keys: tuple[str, ...] = ()  # of the shared objects that the request refers to


class Notice(NamedTuple):
    """The event that tells the driver of a long or repeated attempt, in case its worker dies.

    Its times leave out suspensions. It is renewed while the task runs, since the driver cannot
    see whether a worker is suspended.
    """

    task: str
    worker: str
    position: int
    seconds: float  # that the attempt has taken so far
    worker_age: float  # when the attempt began
    is_first: bool  # whether the worker had finished nothing before
    job_age: float | None = None  # when the attempt began, if the job is one of ours

    @property
    def renewal_seconds(self) -> float:
        """The running time after which the next notice is sent."""
        return max(_MIN_RENEWAL_SECONDS, _RENEWAL_SHARE * self.seconds)


class TaskReport(NamedTuple):
    """What a task returns: its finished attempts, and any attempt that ended the runner."""

    results: list[ResultBatch]
    ending: Ending | None
    ending_seconds: float = 0.0  # for which that attempt was seen to run


def run_task(spec: TaskSpec, request: bytes, *shared: bytes) -> TaskReport:
    """Have a runner of this Dask worker answer `request`, a pickled function of its `Link`.

    `shared` has the pickle of each of the spec's shared objects.
    """
    from distributed import get_worker

    require_version(version(), spec.driver_version)
    shared_by_key = dict(zip(spec.shared_keys, shared, strict=True))
    return _TaskSupervisor(spec, get_worker(), shared_by_key).run(request)


async def end_window(window_id: str, dask_worker: Any) -> None:
    """End a worker's runners of one task window. Dask fills in `dask_worker`, by that name."""
    await asyncio.to_thread(pool_of(dask_worker.address).end_window, window_id)


class _TaskSupervisor:
    """The work of a worker's thread for one task."""

    def __init__(self, spec: TaskSpec, worker: Any, shared: dict[str, bytes]) -> None:
        self._spec = spec
        self._shared = shared
        self._worker = worker
        self._pool = pool_of(worker.address)
        self._results: list[ResultBatch] = []
        self._noticed_position: int | None = None
        self._notice: Notice | None = None  # the last one sent
        self._notified_at = 0.0
        self._attempt_seconds = 0.0
        self._task_seconds = 0.0  # for which the runner has run on this task
        self._counted_at = 0.0

    def run(self, request: bytes) -> TaskReport:
        try:
            ending = self._supervise(self._take_runner(), request)
        except ServerEndedError:
            ending = _death(0, KILLED, "")
        if ending and ending.stop is Stop.KILL:  # the job may be ending, and the worker be next
            deadline = running_time() + _JOB_END_SECONDS
            while running_time() < deadline and not self._is_withdrawn():
                time.sleep(_POLL_SECONDS)
        _experienced_workers.add(self._worker.address)
        return TaskReport(self._results, ending, self._attempt_seconds)

    def _take_runner(self) -> Runner:
        spec = self._spec
        runner = self._pool.take_idle(spec.window_id)
        if runner and not spec.is_repeat:
            return runner
        if runner:
            self._pool.end(runner)
        if spec.is_repeat:
            self._notify(0, 0.0)
        is_compiling = False

        def on_compiling() -> None:
            nonlocal is_compiling
            is_compiling = True
            self._worker.log_event(spec.window_id, {"is_compiling": True})

        try:
            return self._pool.start(spec.window_id, spec.preparation, on_compiling)
        finally:
            if is_compiling:
                self._worker.log_event(spec.window_id, {"is_compiling": False})

    def _supervise(self, runner: Runner, request: bytes) -> Ending | None:
        """Send the request, and wait. Give the runner back if all went well, or else end it."""
        try:
            runner.send(request, self._shared)
            answer = self._wait_for_answer(runner)
        except (EOFError, ConnectionError):
            return self._after_death(runner)
        if answer is None and not self._is_withdrawn():
            self._pool.give_back(runner)
            return None
        self._pool.end(runner)
        if isinstance(answer, RunError):
            raise answer
        return answer

    def _wait_for_answer(self, runner: Runner) -> Ending | RunError | None:
        """Collect results until the runner answers, an attempt times out, or the task is withdrawn.

        An attempt is timed from when it is first seen, so none is ended early.
        """
        timeout = self._spec.timeout
        interval = min(self._spec.watch_interval, (timeout or math.inf) / 20)
        last_status = (-1, -1)
        since = 0.0
        self._counted_at = running_time()
        while not self._is_withdrawn() or (runner.folder.is_lasting() and not runner.is_recalled):
            if runner.connection.poll(interval):
                message = runner.connection.recv()
                if not isinstance(message, ResultBatch):
                    return message
                self._results.append(message)
                continue
            if not (is_alive(runner.process) or runner.connection.poll()):
                raise EOFError  # a process that it forked holds the connection open
            runner.forward_stderr()
            self._count_time(runner)
            self._renew_notice()
            status = runner.folder.status()
            if status != last_status:
                last_status = status
                since = self._task_seconds
            phase, position = status
            if phase not in (Phase.ATTEMPTING, Phase.LASTING):
                continue
            seconds = self._task_seconds - since
            self._attempt_seconds = seconds
            if timeout and seconds > timeout:
                message = f"Timeout: it was ended after timeout = {timeout:g} s"
                return Ending(position, Stop.TIMEOUT, message)
            if seconds > self._spec.notice_after and position != self._noticed_position:
                self._noticed_position = position
                self._notify(position, seconds)
        return None

    def _count_time(self, runner: Runner) -> None:
        """Add the time since the last count, unless the runners are suspended without their worker.

        SIGTSTP does that, which Slurm sends two seconds before SIGSTOP, and LSF in place of it.
        """
        now = running_time()
        if not runner.server.is_suspended:
            self._task_seconds += now - self._counted_at
        self._counted_at = now

    def _after_death(self, runner: Runner) -> Ending:
        """Blame a runner's death on its attempt, or raise if it could not even load the code."""
        phase, position = runner.folder.status()
        stderr = stderr_ending(runner.folder.stderr_since(0))
        (status,) = self._pool.end(runner)
        is_first_load = runner.is_new and not self._results and phase in (Phase.IDLE, Phase.LOADING)
        if is_first_load and not was_signalled(status):
            cause = f"its process ended with {status}{stderr}"
            raise RunError(f"a worker could not load your code: {cause}")
        return _death(position, status, stderr)

    def _notify(self, position: int, seconds: float) -> None:
        attempt_began = time.time() - suspended_seconds() - seconds
        job_began = os.environ.get(JOB_BEGAN, "")
        notice = Notice(
            task=self._spec.task,
            worker=self._worker.address,
            position=position,
            seconds=seconds,
            worker_age=attempt_began - psutil.Process().create_time(),
            is_first=self._worker.address not in _experienced_workers and position == 0,
            job_age=attempt_began - int(job_began) if job_began.isdecimal() else None,
        )
        self._send(notice)

    def _renew_notice(self) -> None:
        notice = self._notice
        elapsed = self._task_seconds - self._notified_at
        if notice and elapsed > notice.renewal_seconds:
            self._send(notice._replace(seconds=notice.seconds + elapsed))

    def _send(self, notice: Notice) -> None:
        self._notice = notice
        self._notified_at = self._task_seconds
        self._worker.log_event(self._spec.window_id, {"notice": tuple(notice)})

    def _is_withdrawn(self) -> bool:
        """Say whether the driver has cancelled the task, or the worker is closing."""
        state = self._worker.state.tasks.get(self._spec.task)
        is_closing = self._worker.status.name in ("closing", "closed")
        return is_closing or state is None or state.state == "cancelled"


def _death(position: int, status: int, stderr: str) -> Ending:
    """Describe an attempt during which the runner ended with this exit status."""
    how = f"signal {-status}" if status < 0 else f"exit status {status}"
    message = (
        f"KilledWorker: the process that ran the code ended with {how}; the code crashed, or ran "
        "out of memory"
    )
    return Ending(position, Stop.KILL if was_signalled(status) else Stop.CRASH, message + stderr)
