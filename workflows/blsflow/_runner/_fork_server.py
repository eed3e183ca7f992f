"""The worker's end of a fork server, which loads libraries and kernels once for all its runners."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
import sysconfig
import threading
from collections.abc import Callable
from multiprocessing import reduction
from multiprocessing.connection import Connection
from typing import Any

from .._errors import RunError
from ._serving import Compiling, Preload, Prepare, Reap, Start
from ._stopping import EXIT_SECONDS

_MAIN = """\
import atexit, os, sys
last_at_exit = []
atexit.register(lambda: [call() for call in last_at_exit])
from multiprocessing.connection import Connection
control = Connection(int(sys.argv.pop()))
if os.name == "posix":
    os.set_inheritable(control.fileno(), False)
sys.path[:] = control.recv()
from blsflow._runner._serving import main
main(control, last_at_exit)
"""
KILLED = -9  # the exit status after SIGKILL, which is assumed where the real one is lost
_SIGNALLED = {KILLED, -signal.SIGTERM, 128 - KILLED, 128 + signal.SIGTERM}


class ServerEndedError(Exception):
    pass


def was_signalled(status: int) -> bool:
    """Whether an exit status says that something else ended the process."""
    return status in _SIGNALLED


class ForkServer:
    def __init__(self, environment: dict[str, str]) -> None:
        self._control, theirs = _connected_pair()
        self._turn, self._runners = threading.Lock(), 0
        handle = theirs.fileno()
        passing: dict[str, Any] = {"pass_fds": [handle]}
        if sys.platform == "win32":
            os.set_handle_inheritable(handle, True)
            passing = {"close_fds": False}
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-c", _MAIN, str(handle)],  # -P: not the current folder
                stdin=subprocess.DEVNULL,
                env=environment,
                start_new_session=True,  # only the driver should hear the terminal's signals
                **passing,
            )
        self._control.send(sorted(sys.path, key=lambda entry: not _is_standard(entry)))

    @property
    def is_alive(self) -> bool:
        return self._process.poll() is None

    def preload(self, module: str) -> None:
        self._control.send(Preload(module))

    def start(
        self, preparation: bytes, request: Start, on_compiling: Callable[[], None]
    ) -> tuple[int, Connection]:
        """A new runner's process number, and the connection to it."""
        try:
            with self._turn:
                self._control.send(Prepare(preparation))
                answer = self._control.recv()
                while isinstance(answer, Compiling):
                    on_compiling()
                    answer = self._control.recv()
                if answer is not None:
                    raise RunError(f"a worker could not load blscore: {answer}")
                return self._started(request)
        except (EOFError, ConnectionError):
            status = self._process.wait()
        if was_signalled(status):
            raise ServerEndedError
        raise RunError(f"a worker could not load blscore: its process ended with {status}")

    def reap(self, pid: int) -> int:
        """The exit status of a runner that has been stopped."""
        if pid == self._process.pid:
            return self._process.wait()
        with self._turn, contextlib.suppress(EOFError, OSError):
            self._control.send(Reap(pid))
            status, self._runners = self._control.recv(), self._runners - 1
            return status
        return KILLED

    def close(self) -> None:
        """It stops the runners that are left. Without any, it may be in the middle of compiling."""
        if self._runners:
            self._process.terminate()
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._process.wait(2 * EXIT_SECONDS)
        self._process.kill()
        self._process.wait()

    def _started(self, request: Start) -> tuple[int, Connection]:
        self._control.send(request)
        if not request.forks:
            return self._control.recv(), self._control
        ours, theirs = _connected_pair()
        with theirs:
            reduction.send_handle(self._control, theirs.fileno(), self._process.pid)
        self._runners += 1
        return self._control.recv(), ours


def _connected_pair() -> tuple[Connection, Connection]:
    ours, theirs = socket.socketpair()
    for each in ours, theirs:
        each.setblocking(True)
    return Connection(ours.detach()), Connection(theirs.detach())


def _is_standard(entry: str) -> bool:
    """These go first, so that a file of the user's hides none of Python's own modules."""
    return entry.startswith(sysconfig.get_path("stdlib")) and "-packages" not in entry
