"""What a runner and its worker share, and how a runner is stopped.

The two talk over a connection, and both see the runner's folder. A *task* is a series of
*attempts*, each known by its *position* in the task. A *lasting* attempt saves its own result, and
so goes on if the driver is killed. A runner is first interrupted as by Ctrl-C, so that the user's
own cleanup runs, and then killed.
"""

import contextlib
import enum
import mmap
import os
import pickle
import shutil
import signal
import struct
import sys
import time
from collections import defaultdict
from collections.abc import Iterable, Mapping
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NamedTuple

import psutil

from .clock import running_time
from .orphans import boot_time, end_orphans_of_attempt

IDLE_SECONDS = 600.0  # after which a runner ends by itself, in case its driver was killed
EXIT_SECONDS = 10.0  # for a runner to exit, with its atexit handlers
_INTERRUPT_SECONDS = 2.0  # for an interrupted runner to leave its attempt
_STATUS_FORMAT = "<ii"  # a phase and a position
_BEGAN_FORMAT = "<d"  # after the status: the `boot_time` at which the attempt or its loading began
_BEGAN_OFFSET = struct.calcsize(_STATUS_FORMAT)
_STDERR_BYTES = 400  # the most of stderr that a message quotes
_STDERR_LINES = 5


class Phase(enum.IntEnum):
    """What a runner is doing."""

    IDLE = 0
    LOADING = 1
    ATTEMPTING = 2
    EXITING = 3  # from the middle of a task
    LASTING = 4  # in a lasting attempt


class Stop(enum.Enum):
    """The reason why an attempt ended its runner."""

    TIMEOUT = enum.auto()
    CRASH = enum.auto()  # or a MemoryError
    KILL = enum.auto()  # by SIGKILL or SIGTERM, of the runner or of a program that it ran


class Ending(NamedTuple):
    """An attempt that ended its runner."""

    position: int
    stop: Stop
    message: str


class ResultBatch(NamedTuple):
    """The results of consecutive attempts, which follow those of the previous batch."""

    attempts: int
    pickled: bytes


class RunnerFolder:
    """The files that show a runner's state, even while it holds the GIL or after it has crashed."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.status_file = path / "board"
        self.stderr_file = path / "stderr"  # with a pipe, talkative code would wait for a reader
        self.deadline_file = path / "deadline"  # of a lasting attempt, in `running_time`

    def create_files(self) -> None:
        status = struct.pack(_STATUS_FORMAT, Phase.IDLE, 0)
        self.status_file.write_bytes(status + struct.pack(_BEGAN_FORMAT, 0))
        self.stderr_file.touch()

    def remove(self) -> None:
        shutil.rmtree(self.path, ignore_errors=True)

    def status(self) -> tuple[int, int]:
        """Return the runner's phase, and the position of its attempt."""
        try:
            return struct.unpack_from(_STATUS_FORMAT, self.status_file.read_bytes())
        except OSError:
            return Phase.IDLE, 0

    def unfinished_since(self) -> float | None:
        """Return the `boot_time` at which an unfinished attempt began, or None if there is none."""
        with contextlib.suppress(OSError):
            if self.status()[0] != Phase.IDLE:
                data = self.status_file.read_bytes()
                return struct.unpack_from(_BEGAN_FORMAT, data, _BEGAN_OFFSET)[0]
        return None

    def is_busy(self) -> bool:
        phase, _ = self.status()
        return phase in (Phase.LOADING, Phase.ATTEMPTING, Phase.LASTING)

    def is_lasting(self) -> bool:
        phase, _ = self.status()
        return phase == Phase.LASTING

    def is_before_deadline(self) -> bool:
        """Say whether a lasting attempt has time left. Only the fork server's clock can tell."""
        with contextlib.suppress(OSError, ValueError):
            return running_time() < float(self.deadline_file.read_text())
        return False

    def stderr_since(self, start: int) -> str:
        """Return the end of the runner's stderr, from no earlier than the byte `start`."""
        with contextlib.suppress(OSError), self.stderr_file.open("rb") as file:
            size = file.seek(0, os.SEEK_END)
            file.seek(max(start, size - _STDERR_BYTES))
            return file.read().decode(errors="replace")
        return ""


class Link:
    """A runner's end of its link to the worker. Making one sends stderr to the runner's folder."""

    def __init__(self, connection: Connection, folder: RunnerFolder) -> None:
        self.folder = folder
        self._connection = connection
        self._pid = os.getpid()
        with folder.status_file.open("r+b") as file:
            self._status = mmap.mmap(file.fileno(), 0)
        with folder.stderr_file.open("ab") as file:
            self._stderr = os.dup(file.fileno())
        os.dup2(self._stderr, 2)

    def serve(self) -> None:
        """Call each request, a pickled function, with this link, and send back what it returns."""
        try:
            while self._connection.poll(IDLE_SECONDS):
                request = self._connection.recv_bytes()
                self.mark_loading(0)
                answer = pickle.loads(request)(self)
                _flush_stdout()
                self._set_status(Phase.EXITING if isinstance(answer, Ending) else Phase.IDLE, 0)
                self._connection.send(answer)
        except (EOFError, ConnectionError, KeyboardInterrupt):  # how a runner is told to end
            pass
        finally:
            phase, position = struct.unpack_from(_STATUS_FORMAT, self._status)
            self._set_status(Phase.IDLE if phase == Phase.IDLE else Phase.EXITING, position)

    def end_if_forked(self, error: BaseException | None = None) -> None:
        """Exit in a process that the user's code forked, which must not become a second runner."""
        if os.getpid() != self._pid:
            status = error.code if isinstance(error, SystemExit) else error
            _flush_stdout()
            os._exit(status if isinstance(status, int) else int(status is not None))

    def mark_loading(self, position: int) -> None:
        self._set_status(Phase.LOADING, position)

    def mark_attempt(self, position: int, lasting_seconds: float) -> int:
        """Show that an attempt begins, and return the number of bytes written to stderr so far."""
        if lasting_seconds:
            self.folder.deadline_file.write_text(str(running_time() + lasting_seconds))
        self._set_status(Phase.LASTING if lasting_seconds else Phase.ATTEMPTING, position)
        return os.lseek(self._stderr, 0, os.SEEK_END)

    def send(self, attempts: int, results: Any) -> None:
        self._connection.send(ResultBatch(attempts, pickle.dumps(results)))

    def _set_status(self, phase: Phase, position: int) -> None:
        if phase != Phase.EXITING:
            self._status[_BEGAN_OFFSET:] = struct.pack(_BEGAN_FORMAT, boot_time())
        self._status[:_BEGAN_OFFSET] = struct.pack(_STATUS_FORMAT, phase, position)


def _flush_stdout() -> None:
    with contextlib.suppress(OSError, ValueError):  # the user's code may have closed it
        sys.stdout.flush()


def stderr_ending(stderr: str) -> str:
    """Quote the last lines of stderr, as a clause to append to a message."""
    lines = stderr[-_STDERR_BYTES:].strip().splitlines()
    ending = " | ".join(lines[-_STDERR_LINES:])
    return f"; its stderr ends: {ending}" if ending else ""


def stop_all(runners: Mapping[psutil.Process, RunnerFolder]) -> None:
    """Stop runners, and all that they started. An idle one needs its connection closed first."""
    trees = _process_trees(runners)
    start = running_time()
    for process, folder in runners.items():
        if folder.is_busy():
            _signal_group(process, "SIGINT")
            _signal_group(process, "SIGCONT")  # for a program that has stopped itself
    for process, folder in runners.items():
        while is_alive(process) and running_time() < start + _grace_seconds(folder):
            time.sleep(0.005)
        current_tree = _process_trees([process])[process]
        for member in trees[process] + current_tree:
            with contextlib.suppress(psutil.Error):
                member.kill()
        _signal_group(process, "SIGKILL")  # a program whose parent has ended is in no tree


def stop_after_lasting_attempts(runners: Mapping[psutil.Process, RunnerFolder]) -> None:
    """Stop each runner, but one in a lasting attempt only once that has ended or timed out."""
    waiting = dict(runners)
    while waiting:
        finished = {}
        for process in list(waiting):
            folder = waiting[process]
            if not (is_alive(process) and folder.is_lasting() and folder.is_before_deadline()):
                finished[process] = waiting.pop(process)
        stop_all(finished)
        for process, folder in finished.items():
            if began := folder.unfinished_since():
                end_orphans_of_attempt(process.pid, began, waiting)
        if waiting:
            time.sleep(0.1)


def is_alive(process: psutil.Process) -> bool:
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False


def _grace_seconds(folder: RunnerFolder) -> float:
    return _INTERRUPT_SECONDS if folder.is_busy() else EXIT_SECONDS


def _process_trees(roots: Iterable[psutil.Process]) -> dict[psutil.Process, list[psutil.Process]]:
    """List each root and its descendants, in one scan. `Process.children` would scan for each."""
    trees = {root: [root] if is_alive(root) else [] for root in roots}
    if not any(trees.values()):
        return trees
    children = defaultdict(list)
    for pid in psutil.pids():
        with contextlib.suppress(psutil.Error):
            process = psutil.Process(pid)
            children[process.ppid()].append(process)
    for tree in trees.values():
        for member in tree:  # the loop also visits the children that it appends
            with contextlib.suppress(psutil.Error):
                created = member.create_time()  # on Windows, a parent's number may be reused
                candidates = children.pop(member.pid, ())
                tree += [child for child in candidates if child.create_time() >= created]
    return trees


def _signal_group(process: psutil.Process, name: str) -> None:
    if os.name == "posix":
        with contextlib.suppress(OSError):
            os.killpg(process.pid, getattr(signal, name))
