"""A bounded window of delayed tasks on a Dask client."""

import functools
import time
import uuid
from collections.abc import Callable
from concurrent.futures import CancelledError
from typing import Any, NamedTuple

from dask.delayed import delayed
from distributed import Client, Future, KilledWorker, as_completed

from .. import _trial
from .._errors import RunError

_POLL_SECONDS, _CENSUS_SECONDS, _REFETCH_SECONDS = 0.02, 2.0, 60.0


class Job(NamedTuple):
    """A function of `_trial`, its arguments, and what the driver does with either outcome."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    on_result: Callable[[Any], None]
    on_death: Callable[[], None]


class Window:
    """Keeps each worker thread two tasks deep, so the scheduler never holds a large graph."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._jobs: dict[Future[Any], Job] = {}
        # Results are fetched in the background: a blocking fetch hangs if its worker has gone.
        self._finished = as_completed(loop=client.loop, with_results=True, raise_errors=False)
        self._threads, self._counted = 0, -_CENSUS_SECONDS
        self._stragglers: set[Future[Any]] = set()
        self._fetched = time.monotonic()
        self._check_workers()

    def __enter__(self) -> "Window":
        return self

    def __exit__(self, *exception: object) -> None:
        for future in self._jobs:
            future.release()

    def __len__(self) -> int:
        return len(self._jobs)

    @property
    def threads(self) -> int:
        if time.monotonic() > self._counted + _CENSUS_SECONDS:
            self._require_scheduler()
            try:
                self._threads = sum(self._client.nthreads().values())
            except OSError as error:
                raise RunError(f"lost the connection to the Dask scheduler: {error}") from error
            self._counted = time.monotonic()
        return self._threads

    @property
    def has_room(self) -> bool:
        return len(self._jobs) < 2 * max(self.threads, 1)

    def submit(self, job: Job) -> None:
        # As a partial, the arguments are opaque, and Dask does not search them for collections.
        call = functools.partial(job.function, _trial.version(), *job.arguments)
        task = delayed(call, name=f"{job.function.__name__}-{uuid.uuid4().hex}", traverse=False)()
        future = self._client.compute(task, optimize_graph=False)
        self._jobs[future] = job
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
            job = self._jobs.pop(future, None)
            if job is None:
                continue
            error = result[1] if _is_exception_info(result) else result
            future.release()
            if isinstance(error, KilledWorker):
                job.on_death()
            elif isinstance(error, BaseException):
                errors.append(error)
            else:
                job.on_result(result)
        self._fetch_stragglers()
        if errors:
            self._raise(errors[0])

    def _fetch_stragglers(self) -> None:
        """as_completed loses a future for good if the connection breaks while it fetches."""
        if time.monotonic() > self._fetched + _REFETCH_SECONDS:
            finished = {future for future in self._jobs if future.done()}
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
        for found in self._client.run(installed, on_error="ignore").values():
            _trial.require_version(found, _trial.version())


def _is_exception_info(result: Any) -> bool:
    return isinstance(result, tuple) and len(result) == 3 and isinstance(result[1], BaseException)
