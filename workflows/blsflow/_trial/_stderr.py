"""A copy of the process's stderr, for the programs that a model starts without capturing theirs."""

import contextlib
import os
import tempfile
import threading

_FORWARD_SECONDS = 0.5


class StderrCopy:
    """Sends file descriptor 2 to a file, and from there on to where it went before.

    With a pipe, a model that holds the GIL and writes much would block for ever.
    """

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile("a+b", buffering=0)  # noqa: SIM115
        self._original, self._forwarded = os.dup(2), 0
        os.dup2(self._file.fileno(), 2)
        self._closed = threading.Event()
        self._forwarder = threading.Thread(target=self._keep_forwarding, daemon=True)
        self._forwarder.start()

    def position(self) -> int:
        return os.lseek(self._file.fileno(), 0, os.SEEK_END)

    def since(self, position: int) -> str:
        start = max(position, self.position() - 2000)
        return os.pread(self._file.fileno(), 2000, start).decode(errors="replace")

    def close(self) -> None:
        os.dup2(self._original, 2)
        self._closed.set()
        self._forwarder.join()
        self._forward()
        os.close(self._original)
        self._file.close()

    def _keep_forwarding(self) -> None:
        while not self._closed.wait(_FORWARD_SECONDS):
            self._forward()

    def _forward(self) -> None:
        with contextlib.suppress(OSError):  # as when the terminal has gone
            while self._forwarded < self.position():
                data = os.pread(self._file.fileno(), 2**16, self._forwarded)
                self._forwarded += os.write(self._original, data)
