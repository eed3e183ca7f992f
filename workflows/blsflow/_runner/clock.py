"""A clock that stands still while its process is suspended.

A queue suspends a job by SIGSTOP or by freezing its cgroup, and a laptop sleeps. None of these can
be caught, so a thread ticks, and a long gap between two ticks is taken for a suspension. The first
half second of each gap still counts, so the clock advances on any machine that runs at all.

The user's code may hold the GIL or stop its own process, and neither is a suspension. So a forked
runner does not tick, but reads the clock of its fork server, which runs no code of the user's.
"""

import mmap
import os
import threading
import time

_TICK_SECONDS = 0.1
MAX_GAP_SECONDS = 0.5  # far above the delay with which a loaded machine wakes a thread
_SUSPENDED, _LIMIT = range(2)  # the places of the two shared numbers


class _Clock:
    """The seconds suspended so far, and the limit that the time may reach before the next tick.

    Both are in memory that forked processes share. Only the ticking thread writes them.
    """

    def __init__(self, suspended: float = 0.0) -> None:
        self.owner = os.getpid()
        self._shared = memoryview(mmap.mmap(-1, 16)).cast("d")
        self._shared[_SUSPENDED] = suspended
        self._shared[_LIMIT] = time.perf_counter() - suspended + MAX_GAP_SECONDS
        threading.Thread(target=self._tick, name="bls-clock", daemon=True).start()

    @property
    def suspended(self) -> float:
        return self._shared[_SUSPENDED]

    def read(self) -> tuple[float, bool]:
        """Return the running time, and whether a tick is overdue."""
        # In this order, a tick or a suspension between two of the steps does no harm.
        limit = self._shared[_LIMIT]
        suspended = self._shared[_SUSPENDED]
        now = time.perf_counter() - suspended
        return (limit, True) if now > limit else (now, False)

    def _tick(self) -> None:
        while True:
            processor_start = time.process_time()
            time.sleep(_TICK_SECONDS)
            now = time.perf_counter() - self.suspended
            # A process that computed was not suspended: another thread has held the GIL.
            computed = time.process_time() - processor_start
            gap = max(now - self._shared[_LIMIT] - computed, 0.0)
            self._shared[_SUSPENDED] += gap
            self._shared[_LIMIT] = now - gap + MAX_GAP_SECONDS


_clock: _Clock | None = None
_starting = threading.Lock()


def running_time() -> float:
    """Return seconds from an arbitrary start, as `time.monotonic` does, but without suspensions.

    Times compare only within one process, or among a fork server and its runners.
    """
    clock = _clock or _start_clock(None)
    now, is_tick_overdue = clock.read()
    if is_tick_overdue and clock.owner not in (os.getpid(), os.getppid()):  # its owner has died
        now, _ = _start_clock(clock).read()
    return now


def suspended_seconds() -> float:
    """Return how long this process has been suspended since its clock was first read."""
    now = running_time()
    return time.perf_counter() - now


def _start_clock(replaced: _Clock | None) -> _Clock:
    """Give this process a clock of its own, unless another thread has just done so."""
    global _clock
    with _starting:
        if _clock is None or _clock is replaced:
            _clock = _Clock(replaced.suspended if replaced else 0.0)
        return _clock
