"""Where a launch's tasks go: the user's client, a scheduler, a job queue, or local workers."""

import contextlib
import importlib.util
import json
import logging
import math
import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import dask.config
import dask.system
from distributed import Client, LocalCluster

from .. import _values
from .._errors import InputError, RunError
from .._files.text import read_text
from .._progress import duration, say
from .._runner.clock import running_time
from .._runner.runners import RunnerPool, using_pool
from .._runner.version import require_version, version
from .cluster_file import read_cluster_file
from .job_queue import JobQueue

MAX_LOCAL_WORKERS = 1024
_FIRST_NOTICE_SECONDS = 30.0  # without any worker, before the user is told
_RECOUNT_SECONDS = 2.0  # between counts of the workers' threads
_FIRST_RECOUNT_SECONDS = 0.5  # while there is no worker
_FILE_SECONDS = 10.0  # for a scheduler that was started a moment ago to write its file

_DASK_CONFIG = {
    "distributed.scheduler.allowed-failures": 0,  # the window retries, and knows whom to blame
    "distributed.scheduler.worker-ttl": None,  # after Ctrl-Z, every worker would seem lost
    "distributed.worker.profile.enabled": False,
    "distributed.admin.large-graph-warning-threshold": "1GB",
    "distributed.admin.tick.interval": "200ms",
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.worker.memory.monitor-interval": "5s",
    "distributed.admin.system-monitor.gil.enabled": False,
}


class Workers(contextlib.ExitStack):
    """A launch's Dask workers. Nothing starts until `client` is needed, and only that is stopped.

    Local workers are the threads of one Dask worker in this process, since the work itself is done
    in other processes, the `runners`.
    """

    def __init__(
        self,
        *,
        client: Client | None = None,
        workers: int | None = None,
        scheduler: str | None = None,
        scheduler_file: str | None = None,
        cluster: str | os.PathLike[str] | None = None,
        dashboard: bool = False,
        runners: RunnerPool | None = None,
    ) -> None:
        super().__init__()
        places = {"client": client, "workers": workers, "scheduler": scheduler, "cluster": cluster}
        chosen = [name for name, value in places.items() if value is not None]
        if len(chosen) > 1:
            raise InputError(f"give only one of {' and '.join(chosen)}")
        if client is not None and not isinstance(client, Client):
            raise TypeError(f"client must be a distributed.Client, got {client!r}")
        if not chosen and scheduler_file is None:
            with contextlib.suppress(ValueError):
                client = Client.current()
        if workers is not None:
            workers = _values.integer("workers", workers, 1, MAX_LOCAL_WORKERS)
        self.is_local = all(arg is None for arg in (client, scheduler, scheduler_file, cluster))
        self._client = client
        self._n_local = workers or dask.system.CPU_COUNT
        self._scheduler = scheduler
        self._scheduler_file = scheduler_file
        self._has_dashboard = dashboard
        self._queue = None if cluster is None else JobQueue(read_cluster_file(Path(cluster)))
        self._last_seen = running_time()  # when there last was a worker
        self._notice_after = _FIRST_NOTICE_SECONDS
        self._runners = runners or RunnerPool(is_local=True)
        self._threads_of: dict[str, int] = {}
        self._counted_at = -math.inf
        self.arrivals: dict[str, float] = {}  # when each worker was first seen
        self.output: str | None = None  # the store or folder whose lock the launch holds

    @property
    def client(self) -> Client:
        if self._client is None:
            file = self._scheduler_file
            address = _read_address(Path(file)) if file else self._scheduler
            self._client = self._connect(address) if address else self._start()
            self._last_seen = running_time()
            if self._has_dashboard:
                say(f"The dashboard is at {self._client.dashboard_link}")
                if not address and not importlib.util.find_spec("bokeh"):
                    say('The dashboard needs bokeh; install it with pip install ".[dashboard]"')
        return self._client

    @property
    def walltime(self) -> float | None:
        """The seconds that a worker's job may last, if this launch submits such jobs."""
        return self._queue.walltime if self._queue else None

    @property
    def capacity(self) -> int:
        """The number of threads to expect, found without starting any."""
        if self._queue:
            return self._queue.capacity
        return self._n_local if self.is_local else self.threads

    @property
    def threads_of(self) -> dict[str, int]:
        """The number of threads at each worker's address, as recently counted."""
        pause = _RECOUNT_SECONDS if self._threads_of else _FIRST_RECOUNT_SECONDS
        if time.monotonic() > self._counted_at + pause:
            self.require_scheduler()
            try:
                self._threads_of = self.client.nthreads()
            except OSError as error:
                raise RunError(f"lost the connection to the Dask scheduler: {error}") from error
            self._counted_at = time.monotonic()
            self.arrivals = dict.fromkeys(self._threads_of, self._counted_at) | self.arrivals
        return self._threads_of

    @property
    def threads(self) -> int:
        return sum(self.threads_of.values())

    def require_scheduler(self) -> None:
        if self.client.status != "running":
            raise RunError("lost the connection to the Dask scheduler")

    def require_same_version(self) -> None:
        """Refuse workers with another version. Each task checks too, for those that join later."""

        def installed() -> str:  # local, so that it travels by value to workers without us
            try:
                import blscore
            except ImportError:
                return "missing"
            try:
                from .._runner.version import version
            except ImportError:  # a release that keeps it elsewhere
                return blscore.__version__
            return version()

        self.require_scheduler()
        answers = {}
        with contextlib.suppress(TimeoutError):  # a worker that is stuck must not hold up the rest
            answers = self.client.run(installed, on_error="ignore", callback_timeout=20)
        for worker_version in answers.values():
            require_version(worker_version, version())

    @contextlib.contextmanager
    def keeping_jobs(self, is_wanted: bool = True) -> Iterator[None]:
        """Keep the queue's idle jobs during the block, so that later work need not queue again."""
        if not (self._queue and is_wanted) or self._queue.keeps_jobs:
            yield
            return
        self._queue.keeps_jobs = True
        try:
            yield
        finally:
            self._queue.keeps_jobs = False

    def maintain(self, demand: Callable[[], float]) -> None:
        """Fit the queue's jobs to `demand` tasks, and say so if no worker comes. Call it often."""
        if self.threads:
            self._last_seen = running_time()
            self._notice_after = _FIRST_NOTICE_SECONDS
        waited = running_time() - self._last_seen
        if self._queue:
            self._queue.maintain(self.client, self._threads_of, demand, waited)
        if waited > self._notice_after:
            self._notice_after *= 2
            why = self._queue.describe_wait() if self._queue else "start some, or press Ctrl-C"
            say(f"No workers for {duration(waited)}: {why}")

    def _connect(self, address: str) -> Client:
        # A lost scheduler is reported in one line; Dask would log tracebacks as well.
        log = logging.getLogger("distributed.client")
        self.callback(log.setLevel, log.level)
        log.setLevel(logging.CRITICAL + 1)
        try:
            return self.enter_context(Client(address, set_as_default=False, timeout=10))
        except (OSError, ValueError, TypeError) as error:
            raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from None

    def _start(self) -> Client:
        """Start a scheduler in this process, with local workers or with those of the queue."""
        self.enter_context(dask.config.set(_DASK_CONFIG))
        options: dict[str, Any] = {
            "host": "127.0.0.1",
            "protocol": "tcp",
            "scheduler_port": 0,
            "processes": False,
            "n_workers": 1,
            "threads_per_worker": self._n_local,
            "memory_limit": 0,  # a paused worker would stall the work without a word
            "worker_dashboard_address": "127.0.0.1:0",
        }
        if self._queue:
            options = {"n_workers": 0, **self._queue.scheduler_options()}
        try:
            cluster = LocalCluster(
                **options,
                dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": self._has_dashboard},
                silence_logs=logging.CRITICAL + 1,
            )
        except RuntimeError as error:
            port = options["scheduler_port"]
            if not port:
                raise
            cause: BaseException = error
            while cause.__cause__:
                cause = cause.__cause__
            raise InputError(
                f"the scheduler cannot listen on port {port}: {cause}. Set another port in the "
                "cluster file"
            ) from None
        self.enter_context(cluster)
        if self._queue:
            self.enter_context(self._queue.running(cluster, self.output))
        else:
            self.enter_context(using_pool(cluster.workers[0].address, self._runners))
        return self.enter_context(Client(cluster, set_as_default=False))


def _read_address(file: Path) -> str:
    """Return the address in a Dask scheduler file, after a short wait for the file to appear."""
    deadline = time.monotonic() + _FILE_SECONDS
    while not (file.is_file() and file.stat().st_size) and time.monotonic() < deadline:
        time.sleep(0.2)
    try:
        return str(json.loads(read_text(file, 10**8))["address"])
    except (json.JSONDecodeError, KeyError, TypeError):
        raise InputError(f"{file} is not a Dask scheduler file: it has no address") from None
