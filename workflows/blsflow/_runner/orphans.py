"""The processes that runners leave behind, which a fork server adopts and ends.

A daemon leaves both its runner's process group and its tree of processes. On Linux the fork server
then becomes its parent, and tells whose it is by two variables in its environment.

A daemon ends with its attempt if that is cut short. Otherwise it lasts until the driver's work
ends, since it may be a server that later runs use.
"""

import contextlib
import ctypes
import os
import sys
import time
from collections.abc import Callable, Collection
from pathlib import Path

import psutil

Runners = Collection[psutil.Process]

RUNNER_VARIABLE = "BLS_RUNNER"  # holds a runner's process id, for all that it starts
WORK_VARIABLE = "BLS_WORK"  # holds the id of the task window that the runner serves
_START_FIELD = 19  # of /proc/PID/stat, counted from the one after the command's name; see proc(5)
_PR_SET_CHILD_SUBREAPER = 36  # an option of Linux's prctl


def adopt_orphans() -> None:
    """Become the parent of each descendant whose own parent ends. Only Linux can do that."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)


def reap_orphans(runner_ids: Collection[int]) -> None:
    """Clear away the orphans that have exited, but leave each runner's exit status to be read."""
    if sys.platform != "linux":
        return
    with contextlib.suppress(ChildProcessError):
        while child := os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOHANG | os.WNOWAIT):
            if child.si_pid in runner_ids:
                return
            os.waitpid(child.si_pid, 0)


def boot_time() -> float:
    """Return the seconds since the boot, by the clock on which Linux notes a process's start."""
    return time.clock_gettime(time.CLOCK_BOOTTIME) if sys.platform == "linux" else 0.0


def start_ticks(pid: int) -> int:
    """Return a process's start on Linux, in ticks since the boot. psutil's date can shift."""
    fields = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()
    return int(fields[_START_FIELD])


def end_orphans_of_attempt(runner_id: int, began: float, runners: Runners) -> None:
    """Kill what an ended runner has started since `began`, a `boot_time`. `runners` are left."""

    def is_of_attempt(orphan: psutil.Process) -> bool:
        if start_ticks(orphan.pid) < int(began * os.sysconf("SC_CLK_TCK")):
            return False
        owner = _variable_of(orphan, RUNNER_VARIABLE)
        return owner == str(runner_id) if owner else _is_older_than(orphan, runners)

    _end_orphans(is_of_attempt, runners)


def end_orphans_of_work(window_id: str, runners: Runners) -> None:
    """Kill what was started for one task window. `runners` are those of other windows."""

    def is_of_work(orphan: psutil.Process) -> bool:
        owner = _variable_of(orphan, WORK_VARIABLE)
        return owner == window_id if owner else _is_older_than(orphan, runners)

    _end_orphans(is_of_work, runners)


def end_all_orphans(runners: Runners = ()) -> None:
    _end_orphans(lambda orphan: True, runners)


def _end_orphans(is_chosen: Callable[[psutil.Process], bool], runners: Runners) -> None:
    """Kill the chosen ones among this process's children, but none of `runners`."""
    seen = set(runners)
    while True:  # the children of a killed orphan are adopted in their turn
        children = set(psutil.Process().children()) - seen
        killed = []
        for child in children:
            with contextlib.suppress(psutil.Error, OSError):
                if is_chosen(child):
                    child.kill()
                    killed.append(child)
        if not killed:
            return
        psutil.wait_procs(killed, timeout=1.0)
        seen |= children


def _variable_of(orphan: psutil.Process, name: str) -> str | None:
    try:
        return orphan.environ().get(name)
    except psutil.AccessDenied:  # as for ssh-agent, which hides its memory
        return None


def _is_older_than(orphan: psutil.Process, runners: Runners) -> bool:
    """Say whether none of the runners can have started a process that has cleared its variables."""
    return all(orphan.create_time() < runner.create_time() for runner in runners)
