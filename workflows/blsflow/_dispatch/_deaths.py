"""How much a worker's death counts against the work that it was doing.

Work whose worker dies runs again in a sandbox, where a crash of its own is seen directly. If the
worker dies then too, it is its job that ended. That counts only if the work had the job to itself
from the start, since it might otherwise fit in a fresh one.
"""

import time
from typing import Any, NamedTuple

_START_UP = 30.0  # seconds, in which a new worker imports and connects
STRIKES = 2.0  # at which the work is blamed
TOO_LONG = (
    "KilledWorker: its job kept ending although it had the job to itself; it is longer than the "
    "walltime, or takes more memory than the job has"
)


class Death(NamedTuple):
    ran: float  # seconds, of sandboxed work that had started
    was_fresh: bool  # whether nothing much had run on the worker before it

    def strike(self, usual_seconds: float, walltime: float | None) -> float:
        """A job that ended early was probably cancelled or pre-empted, and counts for little."""
        if not self.was_fresh:
            return 0.0
        is_early = self.ran < max(usual_seconds, (walltime or 0) / 2)
        return 0.25 if is_early else 1.0


class Starts:
    """What workers report: the starts of sandboxed tasks, and when they compile."""

    def __init__(self) -> None:
        self._heard: dict[str, tuple[float, dict[str, Any]]] = {}
        self.is_compiling = False

    def hear(self, event: tuple[float, dict[str, Any]]) -> None:
        if "is_compiling" in event[1]:
            self.is_compiling = event[1]["is_compiling"]
            return
        self._heard[event[1]["task"]] = time.monotonic(), event[1]

    def forget(self, task: str) -> None:
        self._heard.pop(task, None)

    def death(self, task: str) -> Death:
        if task not in self._heard:  # it was only queued there
            return Death(0.0, was_fresh=False)
        heard, start = self._heard[task]
        ran = time.monotonic() - heard
        return Death(
            ran, was_fresh=start["age"] < 0.1 * ran + (_START_UP if start["is_first"] else 0)
        )
