"""The lock on a run's subfolder, which admits one attempt at that run at a time.

Each attempt creates the next numbered *claim* file, and only it writes there. The attempt with the
highest number owns the run. A new attempt first waits for the one before it:

- On the same machine, the claim names the runner and its program, and the wait is for those two.
  Whatever else the program has started, such as a daemon, holds nothing up.
- On another machine, the wait lasts while the runner holds the kernel's lock. Some filesystems have
  no locks between machines, so it also lasts while the runner keeps touching its claim.

An attempt that has fallen silent may be only suspended. Its successor therefore works under another
path, and the silent attempt gives up when it wakes.

The locked file is apart from the claims. CIFS refuses to read a locked file through any other
descriptor (flock(2), "CIFS details"), while NFS shows what is new only in a file opened anew.
"""

import contextlib
import json
import math
import os
import signal
import socket
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from .._files.file_lock import Locking, try_lock
from .._problem.processes import ProcessId, this_machine
from .._runner.clock import running_time

HEARTBEAT_SECONDS = 1.0  # between two touches of a claim by its owner
_ABANDONED_SECONDS = 20.0  # for which a claim of another machine's must stay untouched
_POLL_SECONDS = 0.1
# The states of an attempt.
RUNNING = "running"
EXITED = "exited"  # the program has ended well, and its results are being read
STOPPED = "stopped"


class Claim(NamedTuple):
    """What an attempt has said of itself. A claim that was only just created says nothing."""

    stamp: str = ""  # empty unless the attempt has begun to run
    state: str = ""
    folder: str = ""  # the name of the subfolder in which it works
    host: str = ""
    machine: str = ""  # on which its process ids are valid
    runner: ProcessId | None = None
    program: ProcessId | None = None
    is_released: bool = False
    touched: float = 0.0  # the file's time of modification

    def living_process(self) -> ProcessId | None:
        """Return the runner or else the program, if it is alive on this machine."""
        processes = [self.runner, self.program] if self.machine == this_machine() else []
        return next((process for process in processes if process and process.is_alive()), None)

    def has_surely_ended(self) -> bool:
        return self.is_released or (self.machine == this_machine() and not self.living_process())


class RunFolderLock(contextlib.ExitStack):
    """The lock of one run, whose file is `path`. `acquire` takes it, and closing releases it.

    With a `timeout`, an attempt that lives on in silence is not waited for beyond that.
    """

    def __init__(self, path: Path, timeout: float | None = None) -> None:
        super().__init__()
        self._path = path
        self._patience = max(timeout or math.inf, _ABANDONED_SECONDS)
        self._descriptor: int | None = None
        self._locking = Locking.BUSY
        self._claim = Claim()
        self.number = 0  # of this attempt, once it has the lock
        self.previous = Claim()  # of the last attempt that began, if its files may be read
        self.is_contested = False  # whether an earlier attempt may wake, and write in its folder

    def acquire(self) -> None:
        """Wait for any earlier attempt, and become the run's owner, unless this one already is."""
        while not self.number:
            claims = self._wait()
            try:
                file = self._claim_file(len(claims) + 1).open("xb", buffering=0)
            except FileExistsError:  # another attempt was quicker
                continue
            self._file = self.enter_context(file)  # kept open, in case the folder is renamed
            self.number = len(claims) + 1
            self._announce()
            self._look_back(claims or [self._claim_of_format_1()])

    def awaited(self) -> str:
        """Say what a new attempt would wait for, or return "" if nothing. This does not wait."""
        claims = self._claims()
        if not claims:
            if self._path.exists() and self._try_lock() is Locking.BUSY:
                return f"whatever process has locked {self._path}"
            return ""
        claim = claims[-1]
        if claim.has_surely_ended():
            return ""
        if process := claim.living_process():
            return f"its earlier attempt, still running as process {process.pid} on {claim.host}"
        owner = f"process {claim.runner.pid} on {claim.host}" if claim.runner else "another machine"
        return f"its earlier attempt ({owner}) to end, or to show no sign of life"

    def is_lost(self) -> bool:
        """Say whether a later attempt has taken over, as it may while this one is suspended."""
        return self._read(self.number + 1) is not None

    def begin(self, stamp: str, folder: Path) -> None:
        self._write(stamp=stamp, state=RUNNING, folder=folder.name)

    def set_state(self, state: str) -> None:
        self._write(state=state)

    @contextlib.contextmanager
    def running_program(self) -> Iterator[Callable[[int], None]]:
        """Yield the function that records a program's process id, once the program has started.

        SIGTERM, as at a job's end, marks the attempt as stopped, which voids the program's output.
        """

        def on_sigterm(number: int, frame: object) -> None:
            self.set_state(STOPPED)
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)

        old_handler = signal.signal(signal.SIGTERM, on_sigterm)
        try:
            yield lambda pid: self._write(program=ProcessId.of(pid))
        finally:
            signal.signal(signal.SIGTERM, old_handler)

    def _wait(self) -> list[Claim]:
        """Wait until the last attempt has ended or been silent too long, and return all claims."""
        claims: list[Claim] = []
        changed_at = running_time()
        while True:
            is_locked_out = self._try_lock() is Locking.BUSY
            before = claims
            claims = self._claims()
            if claims != before:
                changed_at = running_time()
            if claims[-1].has_surely_ended() if claims else not is_locked_out:
                return claims
            is_alive = is_locked_out or claims[-1].living_process()
            if running_time() - changed_at > (self._patience if is_alive else _ABANDONED_SECONDS):
                return claims
            time.sleep(_POLL_SECONDS)

    def _try_lock(self) -> Locking:
        if self._descriptor is None:
            self._path.parent.mkdir(exist_ok=True)
            file = self.enter_context(self._path.open("a+b", buffering=0))
            self._descriptor = file.fileno()
        if self._locking is Locking.BUSY:
            self._locking = try_lock(self._descriptor, self)
        return self._locking

    def _announce(self) -> None:
        """Fill in this attempt's claim, and touch it until the lock is released."""
        runner = ProcessId.of(os.getpid())
        self._write(host=socket.gethostname(), machine=this_machine(), runner=runner)
        released = threading.Event()
        threading.Thread(target=self._heartbeat, args=[released], daemon=True).start()
        self.callback(self._release, released)

    def _release(self, released: threading.Event) -> None:
        released.set()
        with contextlib.suppress(OSError):  # the outcome must still reach the driver
            self._write(state=STOPPED, is_released=True)

    def _look_back(self, claims: list[Claim]) -> None:
        """Find what earlier attempts have left, and end a program that has outlasted its time."""
        begun = [claim for claim in claims if claim.stamp]
        is_locked_out = self._locking is Locking.BUSY
        self.is_contested = is_locked_out or not all(claim.has_surely_ended() for claim in begun)
        if not begun:
            return
        last = begun[-1]
        survivor = None if last.is_released else last.living_process()
        if survivor is None:
            self.previous = last
        elif survivor == last.program:  # it has no runner to end it
            survivor.kill_with_descendants()

    def _heartbeat(self, released: threading.Event) -> None:
        while not released.wait(HEARTBEAT_SECONDS):
            with contextlib.suppress(OSError):
                os.utime(self._claim_file(self.number))  # NFS also sends what was written by now
                if self._claim.program and self.is_lost():
                    self._claim.program.kill_with_descendants()

    def _claim_file(self, number: int) -> Path:
        return self._path.with_name(f"{self._path.name}.{number}")

    def _claims(self) -> list[Claim]:
        claims: list[Claim] = []
        while claim := self._read(len(claims) + 1):
            claims.append(claim)
        return claims

    def _write(self, **fields: Any) -> None:
        """Add fields to this attempt's claim, as a line of JSON."""
        self._claim = self._claim._replace(**fields)
        self._file.write(f"{json.dumps(fields)}\n".encode())

    def _read(self, number: int) -> Claim | None:
        try:
            with self._claim_file(number).open("rb") as file:
                lines = file.readlines()
                claim = Claim(touched=os.fstat(file.fileno()).st_mtime)
        except FileNotFoundError:
            return None
        for line in lines:
            with contextlib.suppress(ValueError, TypeError):  # a line that a kill has cut short
                fields = json.loads(line)
                for key in {"runner", "program"} & set(fields):
                    fields[key] = fields[key] and ProcessId(*fields[key])
                claim = claim._replace(**fields)
        return claim

    def _claim_of_format_1(self) -> Claim:
        """Read the stamp, state and host that release 0.3.0 kept in the locked file itself."""
        if self._descriptor is None or self._locking is Locking.BUSY:
            return Claim()
        os.lseek(self._descriptor, 0, os.SEEK_SET)
        words = os.read(self._descriptor, 1000).decode(errors="replace").split()
        stamp, state, host = [*words, "", "", ""][:3]
        has_ended = state != RUNNING or host == socket.gethostname()
        touched = os.fstat(self._descriptor).st_mtime
        return Claim(stamp=stamp, state=state, is_released=has_ended, touched=touched)
