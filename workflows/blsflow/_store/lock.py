"""One writer to a store at a time.

On one machine the kernel's file lock settles it, and dies with its process. Object stores and
some cluster filesystems have no lock that spans machines, so the writer also keeps a lease: a
small file that it rewrites every few seconds. A lease that stays unchanged has no owner.

A driver that is suspended in the middle of a renewal finishes it on waking, over any successor's
lease. So after a silence it also reads the claim, a file that each owner writes only once.

The locked file stays empty, and nothing may read it: on CIFS that would fail with EACCES.
"""

import contextlib
import json
import os
import socket
import sys
import threading
import time
import uuid
from typing import Any

import psutil

from .._errors import InputError, RunError
from .._files.file_lock import Locking, try_lock
from .._runner.clock import running_time
from .location import Location

LEASE = "log/lease"
_LOCK = "log/lock"
_CLAIM = "log/lease-claim"
_RENEWAL_SECONDS = 3.0
_PATIENCE_SECONDS = 20.0  # for which a lease must stay unchanged before it is taken over


class WriterLock(contextlib.ExitStack):
    """The right to write to a location, taken when this is made and given up when it is closed."""

    def __init__(self, location: Location) -> None:
        super().__init__()
        self._location = location
        self._owner = {
            "host": socket.gethostname(),
            "pid": os.getpid(),
            "started": psutil.Process().create_time(),
            "token": uuid.uuid4().hex,
        }
        self._claim = json.dumps(self._owner).encode()
        self._released = threading.Event()
        self._mutex = threading.RLock()
        self._confirmed_at = 0.0  # when the lease was last known to be ours
        self._loss_message: str | None = None
        try:
            self._acquire()
        except BaseException:
            self.close()
            raise

    def check(self) -> None:
        """Raise if another launch took over during a suspension, even one that has since ended."""
        with self._mutex:
            if self._loss_message is None:
                asked_at = time.time()
                lease = read_lease(self._location)
                is_ours = lease is not None and lease["token"] == self._owner["token"]
                if is_ours and (not self._is_late() or self._location.read(_CLAIM) == self._claim):
                    self._confirmed_at = asked_at
                    return
                who = describe_lease(lease) if lease and not is_ours else "another launch"
                self._loss_message = (
                    f"{self._location} was taken over by {who}, or its file {LEASE} was removed, "
                    "so this launch has stopped. Run the same command again to compute whatever "
                    "is missing"
                )
        raise RunError(self._loss_message)

    def follow(self, location: Location) -> None:
        """Keep the lock on a folder that has been renamed, where the next check finds the lease."""
        with self._mutex:
            self._location = location
            self._loss_message = None

    def check_if_late(self) -> None:
        """Do `check`, unless the lease was confirmed too recently to have been taken over."""
        if self._loss_message or self._is_late():
            self.check()

    def _is_late(self) -> bool:
        """Whether a renewal is overdue. No launch takes over from one that has renewed on time."""
        return time.time() - self._confirmed_at > _RENEWAL_SECONDS + 1

    def _acquire(self) -> None:
        is_locked = self._lock_file()
        lease = read_lease(self._location)
        if lease and not (is_locked and lease["host"] == self._owner["host"]):
            self._wait_for_expiry(lease)
        self._renew()
        if not is_locked:  # of two launches that start together, the later writer wins
            time.sleep(0.5)
            lease = read_lease(self._location)
            if lease and lease["token"] != self._owner["token"]:
                raise self._in_use_error()
        self._location.write(_CLAIM, self._claim)
        renewer = threading.Thread(target=self._keep_renewing, daemon=True)
        renewer.start()
        self.callback(self._release, renewer)

    def _lock_file(self) -> bool:
        """Take the kernel's file lock, and return whether this filesystem has one."""
        if self._location.folder is None:
            return False
        (self._location.folder / "log").mkdir(parents=True, exist_ok=True)
        file = self.enter_context((self._location.folder / _LOCK).open("a"))
        locking = try_lock(file.fileno(), self)
        if locking is Locking.BUSY:
            raise self._in_use_error()
        return locking is Locking.HELD

    def _wait_for_expiry(self, lease: dict[str, Any]) -> None:
        """Return once it is clear that a lease's owner is gone, or raise if it is not."""
        if lease["host"] == self._owner["host"]:
            if is_alive(lease):
                raise self._in_use_error()
            return
        print(
            f"Checking whether {describe_lease(lease)} still writes to the store...",
            file=sys.stderr,
        )
        deadline = running_time() + _PATIENCE_SECONDS
        while running_time() < deadline:
            time.sleep(0.5)
            if read_lease(self._location) not in (lease, None):
                raise self._in_use_error()

    def _in_use_error(self) -> InputError:
        lease = read_lease(self._location)
        who = describe_lease(lease) if lease else "another launch"
        return InputError(f"{self._location} is in use by {who}; wait for it, or stop it")

    def _renew(self) -> None:
        lease = json.dumps(self._owner | {"time": time.time()})
        self._location.write(LEASE, lease.encode())

    def _keep_renewing(self) -> None:
        while not self._released.wait(_RENEWAL_SECONDS):
            with self._mutex, contextlib.suppress(Exception):  # the next write reports it
                self.check()
                self._renew()

    def _release(self, renewer: threading.Thread) -> None:
        self._released.set()
        renewer.join()
        with contextlib.suppress(OSError, RunError):
            self.check()
            for key in _CLAIM, LEASE:
                self._location.fs.rm_file(self._location / key)


def read_lease(location: Location) -> dict[str, Any] | None:
    """Read a store's lease, or return None if it has no readable one."""
    for _ in range(3):  # a lease that is being rewritten reads as empty for a moment
        try:
            lease = json.loads(location.fs.cat_file(location / LEASE))
            return {key: lease[key] for key in ("host", "pid", "started", "token", "time")}
        except FileNotFoundError:
            break
        except (ValueError, KeyError, TypeError):
            time.sleep(0.05)
    return None


def is_alive(lease: dict[str, Any]) -> bool:
    """Whether a lease's owner is running. On another machine, the lease's age must tell."""
    if lease["host"] != socket.gethostname():
        return time.time() - lease["time"] < _PATIENCE_SECONDS
    try:
        process = psutil.Process(lease["pid"])
        is_same = abs(process.create_time() - lease["started"]) < 2
        return is_same and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False


def describe_lease(lease: dict[str, Any]) -> str:
    return f"process {lease['pid']} on {lease['host']}"
