"""The main program of a fork server, and so of each runner that it forks.

multiprocessing's own fork server will not do: it imports from the current folder, its children
skip atexit, and the user's program shares it.
"""

import contextlib
import ctypes
import functools
import gc
import io
import itertools
import os
import pickle
import pkgutil
import signal
import sys
import warnings
from collections.abc import Callable
from multiprocessing.connection import Connection
from multiprocessing.reduction import recv_handle
from pathlib import Path
from typing import NamedTuple

import psutil

from .clock import running_time
from .link import IDLE_SECONDS, Link, RunnerFolder, is_alive, stop_after_lasting_attempts, stop_all
from .orphans import (
    RUNNER_VARIABLE,
    adopt_orphans,
    end_all_orphans,
    end_orphans_of_attempt,
    end_orphans_of_work,
    reap_orphans,
)

_LibraryCallback = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_size_t, ctypes.c_void_p)


class Preload(NamedTuple):
    """A request to import something ahead of its use. It gets no answer."""

    target: str  # "module", or "module:name" for a name that the module loads only on first use


class Prepare(NamedTuple):
    """A request to call a function. The answer is the text of any error, or None.

    The function's one argument is a callback, by which it can announce that it is `Compiling`.
    """

    pickled: bytes


class Compiling:
    """The server's message, ahead of its answer to `Prepare`, that it is compiling kernels."""


class Start(NamedTuple):
    """A request to become a runner, or to fork one. The answer is the runner's process id."""

    forks: bool  # if so, the handle of the runner's connection is sent next
    folder: Path
    environment: dict[str, str]
    sys_path: list[str]
    current_folder: str | None


class Reap(NamedTuple):
    """A request to wait for a runner's process. The answer is its exit status."""

    pid: int
    unfinished_since: float | None  # as its `RunnerFolder` had it


class EndWork(NamedTuple):
    """A request to end what the runners of a task window have left. The answer is None."""

    window_id: str


class _Inheritance(NamedTuple):
    """What the fork server had loaded when it forked a runner."""

    modules: frozenset[str]
    last_module: str
    n_libraries: int


def main(control: Connection, last_at_exit: list[Callable[[], None]]) -> None:
    """Serve the worker's requests on `control`, and go on as a runner in each forked child.

    The functions in `last_at_exit` are called after every other atexit handler.
    """
    if os.name == "posix":  # handle signals as a program that is started from a terminal does
        signal.pthread_sigmask(signal.SIG_SETMASK, [])
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)
        # The kernel sends SIGHUP to a suspended server whose worker dies. Its runs should last.
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
        _give_up_terminal()
    running_time()  # starts the clock that the runners share
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    runners: dict[int, tuple[psutil.Process, RunnerFolder]] = {}
    try:
        start, connection, inheritance = _serve_until_runner(control, runners)
    except (EOFError, ConnectionError, KeyboardInterrupt) as reason:
        worker_has_died = not isinstance(reason, KeyboardInterrupt)
        if worker_has_died:
            with contextlib.suppress(KeyboardInterrupt):
                stop_after_lasting_attempts(dict(runners.values()))
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        stop_all(dict(runners.values()))
        end_all_orphans()
        for _, folder in runners.values():
            folder.remove()
        os._exit(0 if worker_has_died else 128 + signal.SIGTERM)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    if os.name == "posix":
        signal.signal(signal.SIGHUP, signal.SIG_DFL)
    _adopt_environment(start)
    Link(connection, RunnerFolder(start.folder)).serve()
    if inheritance:
        last_at_exit.append(functools.partial(_exit_without_freeing, inheritance))


def _give_up_terminal() -> None:
    """Leave any terminal, which would stop a program that read it, but stay in the session."""
    if sys.platform == "win32":
        return
    import fcntl
    import termios

    with contextlib.suppress(OSError), open("/dev/tty", "rb", buffering=0) as terminal:
        fcntl.ioctl(terminal, termios.TIOCNOTTY)


def _serve_until_runner(
    control: Connection, runners: dict[int, tuple[psutil.Process, RunnerFolder]]
) -> tuple[Start, Connection, _Inheritance | None]:
    """Answer requests, and keep `runners` up to date. Only a process that is a runner returns."""
    parent = os.getppid()
    while True:
        used_at = running_time()
        while not control.poll(1.0):
            reap_orphans(runners)
            if any(map(is_alive, _processes(runners))):
                used_at = running_time()
            elif running_time() > used_at + IDLE_SECONDS:  # a killed driver never ends its work
                end_all_orphans(_processes(runners))
                used_at = running_time()
            if os.getppid() != parent:  # a fork of the worker may be holding the connection open
                raise EOFError
        request = control.recv()
        if isinstance(request, Preload):
            with contextlib.suppress(Exception):  # the first task meets it again, and reports it
                pkgutil.resolve_name(request.target)
        elif isinstance(request, Prepare):
            control.send(_prepare(request, control))
        elif isinstance(request, Reap):
            del runners[request.pid]
            _, status = os.waitpid(request.pid, 0)
            if request.unfinished_since:
                end_orphans_of_attempt(request.pid, request.unfinished_since, _processes(runners))
            control.send(os.waitstatus_to_exitcode(status))
        elif isinstance(request, EndWork):
            end_orphans_of_work(request.window_id, _processes(runners))
            control.send(None)
        elif not request.forks:
            control.send(os.getpid())
            return request, control, None
        else:
            connection = Connection(recv_handle(control))
            inheritance = _list_loaded(len(sys.modules))  # in the child it would copy pages
            gc.freeze()  # a collection would copy every shared page, and slow the runner's exit
            adopt_orphans()
            # Python warns of a fork beside any thread, but the clock's thread holds no lock.
            with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
                pid = os.fork()
            if pid == 0:
                control.close()
                os.setpgid(0, 0)  # a group of its own, by which all that it starts is signalled
                os.set_inheritable(connection.fileno(), False)
                return request, connection, inheritance
            connection.close()
            runners[pid] = psutil.Process(pid), RunnerFolder(request.folder)
            control.send(pid)


def _processes(runners: dict[int, tuple[psutil.Process, RunnerFolder]]) -> list[psutil.Process]:
    return [process for process, _ in runners.values()]


def _prepare(request: Prepare, control: Connection) -> str | None:
    try:
        function = pickle.loads(request.pickled)
        function(lambda: control.send(Compiling()))
    except Exception as error:
        return f"{type(error).__name__}: {error}"
    return None


def _adopt_environment(start: Start) -> None:
    """Take the worker's variables, import path and folder, which may be newer than the server's."""
    os.environ.clear()
    os.environ.update(start.environment)
    os.environ[RUNNER_VARIABLE] = str(os.getpid())
    sys.path[:] = start.sys_path
    if start.current_folder:
        with contextlib.suppress(OSError):
            os.chdir(start.current_folder)
        sys.path.append(start.current_folder)  # last, so that it hides no installed module
    if "numpy.random" in sys.modules:  # or all runners would draw alike from its global stream
        sys.modules["numpy.random"].seed()


def _exit_without_freeing(inheritance: _Inheritance) -> None:
    """End a forked runner, finalising only what it made: freeing the rest would first copy it."""
    files = [item for item in gc.get_objects() if issubclass(type(item), io.IOBase)]
    for file in *files, sys.stdout:
        with contextlib.suppress(Exception):
            file.flush()
    del files
    newest = list(itertools.takewhile(inheritance.last_module.__ne__, reversed(sys.modules)))
    for name in newest:
        if name not in inheritance.modules:
            del sys.modules[name]
    gc.collect()
    with contextlib.suppress(Exception):
        sys.stdout.flush()
    libc = ctypes.PyDLL(None)
    if _count_libraries() != inheritance.n_libraries:
        libc.exit(0)  # C's own exit, at which the user's compiled libraries close their files
    libc.fflush(None)  # our libraries have no files, and LLVM's destructors take 20 ms
    os._exit(0)


@functools.lru_cache(maxsize=1)
def _list_loaded(n_modules: int) -> _Inheritance:
    """List what this process has loaded. `n_modules` only tells the cache when to look again."""
    return _Inheritance(frozenset(sys.modules), next(reversed(sys.modules)), _count_libraries())


def _count_libraries() -> int:
    """Count the shared libraries that this process has loaded."""
    counter = itertools.count()

    def visit(*arguments: object) -> int:
        next(counter)
        return 0  # go on to the next library

    ctypes.PyDLL(None).dl_iterate_phdr(_LibraryCallback(visit), None)
    return next(counter)
