"""Settings that belong to the whole process, for as long as any of our tasks runs in it."""

import contextlib
import functools
import multiprocessing
import os
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from threadpoolctl import threadpool_limits

import blscore
from blscore._errors import HiddenDoubt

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
    warm_up("owls")  # which loads every BLAS, so that the limit reaches them all
    stack.enter_context(threadpool_limits(1))
    stack.enter_context(warnings.catch_warnings())
    warnings.simplefilter("ignore", blscore.BlsWarning)
    warnings.simplefilter("always", HiddenDoubt)
    show = warnings.showwarning

    def divert(message: Warning | str, category: type[Warning], *where: Any) -> None:
        if issubclass(category, blscore.BlsWarning):
            DOUBTS[threading.get_ident()] = str(message)
        else:
            show(message, category, *where)

    warnings.showwarning = divert  # type: ignore[assignment]


def _for_users_code(stack: contextlib.ExitStack) -> StderrCopy | None:
    process = multiprocessing.current_process()
    stack.callback(setattr, process, "daemon", process.daemon)
    process.daemon = False  # Dask's workers are daemons by default, which may not start a Pool
    # Not in the user's own process, whose stderr may be showing our progress.
    if os.name == "posix" and (multiprocessing.parent_process() or IS_SANDBOX in os.environ):
        with contextlib.suppress(OSError):
            return stack.enter_context(contextlib.closing(StderrCopy()))
    return None


DOUBTS: dict[int, str] = {}  # by thread: a warning that the stored values would not show
IS_SANDBOX = "BLS_SANDBOX"
FOR_TRIALS, FOR_USERS_CODE = SharedSettings(_for_trials), SharedSettings(_for_users_code)


@functools.cache
def warm_up(method: str) -> None:
    """Load the kernels that a method needs, so that no trial's time includes compiling them."""
    method = method if method in ("bls", "c-bls", "s-bls", "x-bls") else "owls"
    for degree in 2, 12:
        space = blscore.PolynomialSpace({"low": 0, "high": 1}, degree)
        blscore.build_design(space, method, n_resamples=2, effort=3, rng=0)


@contextlib.contextmanager
def saying_if_it_compiles(tell: Callable[[bool], None]) -> Iterator[None]:
    from numba.core import event

    heard: list[Any] = []

    class Listener(event.Listener):
        def on_start(self, what: Any) -> None:
            if not heard:
                tell(True)
            heard.append(what)

        def on_end(self, what: Any) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        yield
    if heard:
        tell(False)
