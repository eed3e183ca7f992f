"""Settings that belong to the whole process, for as long as any of our tasks runs in it."""

import contextlib
import functools
import multiprocessing
import os
import threading
import warnings
from collections.abc import Callable
from typing import Any

from scipy import stats
from threadpoolctl import threadpool_limits

import blscore

from ._stderr import StderrCopy


class SharedSettings:
    """The first task in applies them, and the last one out puts them back."""

    def __init__(self, apply: Callable[[contextlib.ExitStack], Any]) -> None:
        self._apply, self._applied = apply, None
        self._guard, self._stack, self._running = threading.Lock(), contextlib.ExitStack(), 0

    def __enter__(self) -> Any:
        with self._guard:
            if not self._running:
                self._applied = self._apply(self._stack)
            self._running += 1
        return self._applied

    def __exit__(self, *exception: object) -> None:
        with self._guard:
            self._running -= 1
            if not self._running:
                self._stack.close()


def _for_trials(stack: contextlib.ExitStack) -> None:
    """One BLAS thread, and no warning for each unstable fit, since Z is recorded."""
    _warm_up()
    stack.enter_context(threadpool_limits(1))
    stack.enter_context(warnings.catch_warnings())
    warnings.simplefilter("ignore", blscore.BlsWarning)


def _for_users_code(stack: contextlib.ExitStack) -> StderrCopy | None:
    process = multiprocessing.current_process()
    stack.callback(setattr, process, "daemon", process.daemon)
    process.daemon = False  # Dask's workers are daemons by default, which may not start a Pool
    # Not in the user's own process, whose stderr may be showing our progress.
    if os.name == "posix" and (multiprocessing.parent_process() or IS_SANDBOX in os.environ):
        with contextlib.suppress(OSError):
            return stack.enter_context(contextlib.closing(StderrCopy()))
    return None


IS_SANDBOX = "BLS_SANDBOX"
FOR_TRIALS, FOR_USERS_CODE = SharedSettings(_for_trials), SharedSettings(_for_users_code)


@functools.cache
def _warm_up() -> None:
    """Load the kernels, so that no trial's time includes compiling them."""
    for degree, method in (2, "s-bls"), (12, "x-bls"):
        blscore.build_design(blscore.PolynomialSpace(stats.uniform(), degree), method, rng=0)
