"""A process beside the worker, in which an attempt can be ended, or crash, at no cost to it."""

import contextlib
import ctypes
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import time
from typing import Any

import cloudpickle
import psutil

from .._errors import RunError
from ._attempts import JOB_END_SECONDS, Outcome, Runner, Work
from ._process import IS_SANDBOX

_SERVE = """
import pickle, sys
sys.path[:] = pickle.load(sys.stdin.buffer)
from blsflow._trial import serve
serve()
"""
_GONE: Any = object()


class _Child:
    def __init__(self) -> None:
        self.process = subprocess.Popen(
            [sys.executable, "-c", _SERVE],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | {IS_SANDBOX: "1"},
            start_new_session=True,
        )
        self.attempts = 0
        self._replies: queue.SimpleQueue[Any] = queue.SimpleQueue()
        for listener in self._listen, self._report_exit:
            threading.Thread(target=listener, daemon=True).start()
        self.ask(sys.path)

    def ask(self, request: Any, timeout: float | None = None) -> Any:
        """The reply, or `_GONE`. Raises `queue.Empty` if it takes too long."""
        self._send(request)
        reply = self._replies.get(timeout=timeout)
        if isinstance(reply, RunError):
            raise reply
        return reply

    def end(self) -> int:
        """Kill it, and every program that it started, in its group or in its tree."""
        family = []
        with contextlib.suppress(psutil.Error):
            family = psutil.Process(self.process.pid).children(recursive=True)
        if os.name == "posix":
            with contextlib.suppress(OSError):
                os.killpg(self.process.pid, signal.SIGKILL)
        for each in family:
            with contextlib.suppress(psutil.Error):
                each.kill()
        self.process.kill()
        with contextlib.suppress(OSError):
            assert self.process.stdin is not None
            self.process.stdin.close()
        return self.process.wait()

    def _send(self, message: Any) -> None:
        assert self.process.stdin is not None
        with contextlib.suppress(OSError):  # its death shows in the replies
            self.process.stdin.write(cloudpickle.dumps(message))
            self.process.stdin.flush()

    def _listen(self) -> None:
        assert self.process.stdout is not None
        with self.process.stdout, contextlib.suppress(EOFError, OSError, pickle.UnpicklingError):
            while True:
                self._replies.put(pickle.load(self.process.stdout))

    def _report_exit(self) -> None:
        """Not at the end of its pipe, which a process that it forked may hold open."""
        self.process.wait()
        self._replies.put(_GONE)


_children: dict[int, _Child] = {}  # by thread. Starting one takes seconds, so each is kept.


class Sandbox(contextlib.ExitStack):
    """Runs attempts in this thread's child, with the methods of a `Runner`."""

    def __init__(self, work: Work, timeout: float | None) -> None:
        super().__init__()
        self._work, self._timeout = work, timeout
        self._loaded: _Child | None = None

    def attempt(self, number: int, *, is_repeat: bool = False) -> Outcome:
        child = self._child()
        child.attempts += 1
        begun = time.perf_counter()
        try:
            outcome = child.ask(("attempt", number), self._timeout)
        except queue.Empty:
            self._end()
            message = f"Timeout: the trial was ended after timeout = {self._timeout:g} s"
            return Outcome(None, message, time.perf_counter() - begun)
        if outcome is not _GONE and not outcome.is_out_of_memory:
            return outcome
        status = self._end()
        was_signalled = outcome is _GONE and status in (-signal.SIGTERM, -9)
        # Earlier attempts may have used up or spoiled the process, and a job's end may be near.
        if not is_repeat and (child.attempts > 1 or was_signalled):
            time.sleep(JOB_END_SECONDS * was_signalled)
            return self.attempt(number, is_repeat=True)
        if outcome is not _GONE:
            return outcome
        how = f"signal {-status}" if status < 0 else f"exit status {status}"
        message = (
            f"KilledWorker: the run killed its worker, with {how}; it crashed, or lacks memory"
        )
        return Outcome(None, message, time.perf_counter() - begun)

    def undeclared(self) -> set[str]:
        found = self._loaded.ask(("undeclared", None)) if self._loaded else _GONE
        return set() if found is _GONE else found

    def _child(self) -> _Child:
        if self._loaded is None:
            child = _children.get(threading.get_ident())
            if child is None or child.process.poll() is not None:
                child = _children[threading.get_ident()] = _Child()
            if child.process.poll() is not None or child.ask(("load", self._work)) is _GONE:
                status = self._end()
                time.sleep(JOB_END_SECONDS)
                raise RunError(
                    f"a worker could not load your code: its process ended with {status}"
                )
            self._loaded = child
        return self._loaded

    def _end(self) -> int:
        self._loaded = None
        return _children.pop(threading.get_ident()).end()


def serve() -> None:
    """The child's main function. The model's own output goes to stderr."""
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    if sys.platform == "linux":  # die with the worker, even while a model holds the GIL
        ctypes.CDLL(None).prctl(1, signal.SIGKILL)
    pickle.dump(None, replies)
    replies.flush()
    runner: Runner | None = None
    while requests.peek(1):
        kind, argument = pickle.load(requests)
        reply: Any = None
        if kind == "load":
            try:
                if runner:
                    runner.close()
                runner = Runner(argument)
            except RunError as error:
                reply = error
        elif runner:
            reply = runner.attempt(argument) if kind == "attempt" else runner.undeclared()
        replies.write(cloudpickle.dumps(reply))
        replies.flush()
