"""A worker's pool of runners, and the worker's end of the fork server that starts them.

A runner serves one of the driver's task windows, and one of the worker's threads at a time. The
fork server loads libraries and kernels once for all its runners; serving.py is its program.
"""

import contextlib
import functools
import os
import signal
import socket
import subprocess
import sys
import sysconfig
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from multiprocessing import reduction
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import psutil

from .._errors import RunError
from .clock import running_time
from .link import EXIT_SECONDS, IDLE_SECONDS, RunnerFolder, is_alive, stop_all
from .orphans import WORK_VARIABLE
from .serving import Compiling, EndWork, Preload, Prepare, Reap, Start
from .shared import keep_shared

CAN_FORK = sys.platform == "linux"  # elsewhere, forking a process with libraries loaded is unsafe
CORES_PER_RUN = "BLS_CORES_PER_RUN"  # set by a job script, since Dask resets the thread counts
KILLED = -9  # the exit status after SIGKILL, which is assumed where the real one is lost
_SIGNALLED = {KILLED, -signal.SIGTERM, 128 - KILLED, 128 + signal.SIGTERM}  # a shell adds 128
_ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "1")
_THREAD_COUNTS = [*_ONE_THREAD, "NUMEXPR_NUM_THREADS", "NUMBA_NUM_THREADS", "JULIA_NUM_THREADS"]
_HASH_SEED = {"PYTHONHASHSEED": "6640"}  # as Dask sets it, so that sets keep one order
# Dask's default returns memory to the system so eagerly that small arrays cost page faults.
_ALLOCATOR = {"MALLOC_TRIM_THRESHOLD_": str(2**28), "MALLOC_MMAP_THRESHOLD_": str(2**25)}
_SERVER_SCRIPT = """\
import atexit, os, sys
last_at_exit = []
atexit.register(lambda: [call() for call in last_at_exit])
from multiprocessing.connection import Connection
control = Connection(int(sys.argv.pop()))
if os.name == "posix":
    os.set_inheritable(control.fileno(), False)
sys.path[:] = control.recv()
from blsflow._runner.serving import main
main(control, last_at_exit)
"""


class ServerEndedError(Exception):
    """A signal ended the fork server while it was starting a runner."""


def was_signalled(status: int) -> bool:
    """Say whether an exit status is that of a process which SIGKILL or SIGTERM ended."""
    return status in _SIGNALLED


class ForkServer:
    """The process of a fork server, and the connection that controls it."""

    def __init__(self, environment: dict[str, str]) -> None:
        self._control, server_end = _connected_pair()
        self._lock = threading.Lock()
        self._has_forked = False
        handle = server_end.fileno()
        passing: dict[str, Any] = {"pass_fds": [handle]}
        if sys.platform == "win32":
            os.set_handle_inheritable(handle, True)
            passing = {"close_fds": False}
        with server_end:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-c", _SERVER_SCRIPT, str(handle)],  # -P: no "" in sys.path
                stdin=subprocess.DEVNULL,
                env=environment,
                # Only the driver should hear the terminal's signals. A new session would do that
                # too, but PBS kills and accounts for a job by its session.
                process_group=0,
                **passing,
            )
        # The standard library goes first, so that a file of the user's hides none of its modules.
        self._control.send(sorted(sys.path, key=lambda entry: not _is_standard_library(entry)))

    @property
    def is_alive(self) -> bool:
        return self._process.poll() is None

    @property
    def is_suspended(self) -> bool:
        """Whether a signal has stopped the server. Without fork, the user's code may have."""
        with contextlib.suppress(psutil.Error):
            return CAN_FORK and psutil.Process(self._process.pid).status() == psutil.STATUS_STOPPED
        return False

    def preload(self, target: str) -> None:
        self._control.send(Preload(target))

    def start(
        self, preparation: bytes, request: Start, on_compiling: Callable[[], None]
    ) -> tuple[int, Connection]:
        """Prepare the server, start a runner, and return its process id and its connection."""
        try:
            with self._lock:
                self._control.send(Prepare(preparation))
                answer = self._control.recv()
                while isinstance(answer, Compiling):
                    on_compiling()
                    answer = self._control.recv()
                if answer is not None:
                    raise RunError(f"a worker could not load blscore: {answer}")
                return self._start_runner(request)
        except (EOFError, ConnectionError):
            status = self._process.wait()
        if was_signalled(status):
            raise ServerEndedError
        raise RunError(f"a worker could not load blscore: its process ended with {status}")

    def reap(self, pid: int, unfinished_since: float | None) -> int:
        """Return the exit status of a runner that has been stopped."""
        if pid == self._process.pid:
            return self._process.wait()
        with self._lock, contextlib.suppress(EOFError, OSError):
            self._control.send(Reap(pid, unfinished_since))
            return self._control.recv()
        return KILLED

    def end_work(self, window_id: str) -> None:
        """End the daemons that the runners of a task window have left."""
        if self._has_forked:
            with self._lock, contextlib.suppress(EOFError, OSError):
                self._control.send(EndWork(window_id))
                self._control.recv()

    def close(self) -> None:
        """Let the server stop all that it has started. If that is nothing, kill it at once."""
        if self._has_forked:
            self._process.terminate()
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._process.wait(2 * EXIT_SECONDS)
        self._process.kill()
        self._process.wait()

    def _start_runner(self, request: Start) -> tuple[int, Connection]:
        self._control.send(request)
        if not request.forks:
            return self._control.recv(), self._control
        worker_end, runner_end = _connected_pair()
        with runner_end:
            reduction.send_handle(self._control, runner_end.fileno(), self._process.pid)
        self._has_forked = True
        return self._control.recv(), worker_end


@dataclass(eq=False)
class Runner:
    """A runner, as its worker sees it."""

    window_id: str  # of the task window that it serves
    server: ForkServer
    process: psutil.Process
    connection: Connection
    folder: RunnerFolder
    is_new: bool = True  # until it has finished a task
    is_recalled: bool = False  # by its driver, so that even a lasting attempt is ended
    last_used: float = field(default_factory=time.monotonic)
    forwarded_bytes: int = 0  # of its stderr
    shared_keys: set[str] = field(default_factory=set)  # of the shared objects that it has

    def send(self, request: bytes, shared: Mapping[str, bytes]) -> None:
        """Send a request, after those of its pickled `shared` objects that the runner lacks."""
        for key in shared.keys() - self.shared_keys:
            self.connection.send(functools.partial(keep_shared, key, shared[key]))
            self.connection.recv()
            self.shared_keys.add(key)
        self.connection.send_bytes(request)

    def forward_stderr(self) -> None:
        """Copy what is new in the runner's stderr to that of this process."""
        with contextlib.suppress(OSError), self.folder.stderr_file.open("rb") as file:
            file.seek(self.forwarded_bytes)
            output = file.read()
            self.forwarded_bytes += len(output)
            with open(2, "wb", closefd=False) as stderr:
                stderr.write(output)


class RunnerPool:
    """The runners of one worker, which its threads take and give back.

    `is_local` is for the local workers that we start. They fill the cores, so their runners get one
    BLAS thread each, whatever counts the user has exported.
    """

    def __init__(self, *, is_local: bool) -> None:
        self._overrides = _ALLOCATOR | (_ONE_THREAD if is_local else {})
        self._server: ForkServer | None = None
        self._lock = threading.Lock()
        self._is_closed = False
        self._idle: list[Runner] = []
        self._living: set[Runner] = set()

    def preload(self, target: str) -> None:
        """Have the fork server import "module" or "module:name", while the driver goes on."""
        if CAN_FORK:
            self._fork_server().preload(target)

    def take_idle(self, window_id: str) -> Runner | None:
        """Take the window's idle runner that was used last, after ending those that idled long."""
        oldest = time.monotonic() - IDLE_SECONDS / 2
        self._end_idle(lambda runner: runner.last_used < oldest)
        while True:
            with self._lock:
                runner = next(
                    (idle for idle in reversed(self._idle) if idle.window_id == window_id), None
                )
                if runner is None:
                    return None
                self._idle.remove(runner)
            if is_alive(runner.process):
                return runner
            self.end(runner)

    def start(self, window_id: str, preparation: bytes, on_compiling: Callable[[], None]) -> Runner:
        """Start a runner, once the fork server has called the pickled function `preparation`."""
        server = self._fork_server()
        folder = RunnerFolder(Path(tempfile.mkdtemp(prefix="bls-runner-")))
        try:
            folder.create_files()
            environment = self._environment() | {WORK_VARIABLE: window_id}
            request = Start(CAN_FORK, folder.path, environment, sys.path, _current_folder())
            pid, connection = server.start(preparation, request, on_compiling)
            runner = Runner(window_id, server, psutil.Process(pid), connection, folder)
        except BaseException:
            folder.remove()
            raise
        with self._lock:
            self._living.add(runner)
        return runner

    def give_back(self, runner: Runner) -> None:
        """Make a runner idle, and empty the file of its stderr."""
        runner.forward_stderr()
        if runner.forwarded_bytes:
            with contextlib.suppress(OSError):
                os.truncate(runner.folder.stderr_file, 0)
                runner.forwarded_bytes = 0
        runner.is_new = False
        runner.last_used = time.monotonic()
        with self._lock:
            self._idle.append(runner)

    def end(self, *runners: Runner) -> list[int]:
        """Stop runners, and return their exit statuses."""
        for runner in runners:
            runner.connection.close()
        stop_all({runner.process: runner.folder for runner in runners})
        statuses = []
        for runner in runners:
            unfinished_since = runner.folder.unfinished_since()
            runner.forward_stderr()
            runner.folder.remove()
            statuses.append(runner.server.reap(runner.process.pid, unfinished_since))
        with self._lock:
            self._living.difference_update(runners)
        return statuses

    def end_window(self, window_id: str) -> None:
        """End a window's idle runners and its daemons. Each busy runner is ended by its thread."""
        deadline = running_time() + EXIT_SECONDS + 1
        while running_time() < deadline:
            self._end_idle(lambda runner: runner.window_id == window_id)
            with self._lock:
                busy = [runner for runner in self._living if runner.window_id == window_id]
            if not busy:
                break
            for runner in busy:  # whose thread will see that its task was withdrawn
                runner.is_recalled = True
            time.sleep(0.02)
        if self._server:
            self._server.end_work(window_id)

    def close(self) -> None:
        self._end_idle(lambda runner: True)
        with self._lock:
            self._is_closed = True
        if self._server:
            self._server.close()

    def _end_idle(self, is_chosen: Callable[[Runner], bool]) -> None:
        with self._lock:
            chosen = list(filter(is_chosen, self._idle))
            for runner in chosen:
                self._idle.remove(runner)
        self.end(*chosen)

    def _fork_server(self) -> ForkServer:
        """Return the pool's server. Without fork, return a new one, which will be the runner."""
        with self._lock:
            if self._is_closed:
                raise RunError("the workers have been stopped")
            if not CAN_FORK:
                return ForkServer(self._environment())
            if self._server is None or not self._server.is_alive:
                self._server = ForkServer(self._environment())
            return self._server

    def _environment(self) -> dict[str, str]:
        cores = os.environ.get(CORES_PER_RUN)
        threads = dict.fromkeys(_THREAD_COUNTS, cores) if cores else {}
        return _ONE_THREAD | _HASH_SEED | dict(os.environ) | self._overrides | threads


_default_pool = RunnerPool(is_local=False)
_pools: dict[str, RunnerPool] = {}  # by worker address


def pool_of(worker_address: str) -> RunnerPool:
    return _pools.get(worker_address, _default_pool)


@contextlib.contextmanager
def using_pool(worker_address: str, pool: RunnerPool) -> Iterator[None]:
    """Give a worker in this process a pool of its own, and close that afterwards."""
    _pools[worker_address] = pool
    try:
        yield
    finally:
        pool.close()
        del _pools[worker_address]


def _connected_pair() -> tuple[Connection, Connection]:
    first, second = socket.socketpair()
    first.setblocking(True)
    second.setblocking(True)
    return Connection(first.detach()), Connection(second.detach())


def _is_standard_library(entry: str) -> bool:
    return entry.startswith(sysconfig.get_path("stdlib")) and "-packages" not in entry


def _current_folder() -> str | None:
    try:
        return os.getcwd()
    except OSError:  # it has been removed
        return None
