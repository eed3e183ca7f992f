"""The user's work as numbered attempts, each of which ends in a result or a message."""

import contextlib
import threading
import time
from typing import Any, NamedTuple, Protocol

from .._code import Watch
from .._errors import RunError
from ._messages import failed_program, failure_message
from ._process import DOUBTS, FOR_TRIALS, FOR_USERS_CODE
from ._stderr import StderrCopy

_SIGNALLED = {-15, -9, 143, 137}  # the exit codes of a program that something else ended
JOB_END_SECONDS = 5.0  # by when a job that is ending has taken its worker too


class Outcome(NamedTuple):
    result: Any
    message: str | None  # if it failed
    seconds: float
    is_out_of_memory: bool = False
    doubt: str | None = None


class Work(Protocol):
    """It must be picklable until `load` is called."""

    @property
    def is_users(self) -> bool:
        """Whether any of the user's code runs in it."""

    @property
    def is_trial(self) -> bool: ...

    def load(self) -> None:
        """Import the user's code."""

    def attempt(self, number: int) -> Any: ...

    def undeclared(self, watch: Watch) -> set[str]: ...


class Runner(contextlib.ExitStack):
    """Runs attempts in this process. `Sandbox` has the same methods."""

    def __init__(self, work: Work) -> None:
        super().__init__()
        self._work, self._watch = work, Watch()
        self._stderr: StderrCopy | None = None
        with contextlib.ExitStack() as stack:
            if work.is_trial:
                stack.enter_context(FOR_TRIALS)
            if work.is_users:
                self._stderr = stack.enter_context(FOR_USERS_CODE)
                stack.enter_context(self._watch)
            try:
                work.load()
            except RunError:
                raise
            except (Exception, SystemExit) as error:  # the worker's fault, and no attempt's
                message = failure_message(error)
                raise RunError(f"a worker could not load your code: {message}") from None
            self.push(stack.pop_all())

    def attempt(self, number: int, *, is_repeat: bool = False) -> Outcome:
        position = self._stderr.position() if self._stderr else 0
        begun = time.perf_counter()
        try:
            result = self._work.attempt(number)
            doubt = DOUBTS.pop(threading.get_ident(), None)
            return Outcome(result, None, time.perf_counter() - begun, doubt=doubt)
        except (Exception, SystemExit) as error:
            message = failure_message(error, self._stderr.since(position) if self._stderr else "")
            was_signalled = getattr(failed_program(error), "returncode", 0) in _SIGNALLED
            failed = Outcome(
                None, message, time.perf_counter() - begun, isinstance(error, MemoryError)
            )
        if was_signalled and not is_repeat:  # a job's end reaches its programs first
            time.sleep(JOB_END_SECONDS)
            return self.attempt(number, is_repeat=True)
        return failed

    def undeclared(self) -> set[str]:
        return self._work.undeclared(self._watch)
