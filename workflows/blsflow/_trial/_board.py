"""A small file in which a worker thread shows the trial that it is on.

The worker's nanny can read it even while a model holds the GIL.
"""

import contextlib
import mmap
import struct
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

_FORMAT = "<qqd"  # the cell, the trial, and when it began


class Running(NamedTuple):
    task: str
    cell: int
    trial: int
    seconds: float


class Board(contextlib.ExitStack):
    def __init__(self, task: str) -> None:
        super().__init__()
        self._memory: Any = bytearray(struct.calcsize(_FORMAT))
        with contextlib.suppress(OSError):  # without one, a stall just goes unnamed
            path = Path(tempfile.gettempdir(), f"bls-board-{task}")
            path.unlink(missing_ok=True)
            self.callback(path.unlink, missing_ok=True)
            with path.open("x+b", buffering=0) as file:
                file.write(self._memory)
                self._memory = self.enter_context(mmap.mmap(file.fileno(), 0))

    def show(self, cell: int, trial: int) -> None:
        struct.pack_into(_FORMAT, self._memory, 0, cell, trial, time.time())


def board_reader(tasks: list[str]) -> Callable[[], list[tuple[str, int, int, float]]]:
    """A function to run on a node. It travels by value, so a nanny need not import this package."""
    layout = _FORMAT

    def read() -> list[tuple[str, int, int, float]]:
        found = []
        for task in tasks:
            with contextlib.suppress(OSError, struct.error):
                data = Path(tempfile.gettempdir(), f"bls-board-{task}").read_bytes()
                cell, trial, begun = struct.unpack(layout, data)
                if begun:
                    found.append((task, cell, trial, time.time() - begun))
        return found

    return read
