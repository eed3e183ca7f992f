"""The signals that ask a driver to stop. Each becomes a KeyboardInterrupt, so it cleans up."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any

STOPS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


@contextlib.contextmanager
def interrupted_by_signals() -> Iterator[None]:
    """Raise KeyboardInterrupt in the block when a signal asks the process to stop.

    A signal that is handled or ignored already, as under nohup, is left alone.
    """
    unhandled = [number for number in STOPS if signal.getsignal(number) == signal.SIG_DFL]

    def interrupt(number: int, frame: object) -> None:
        for other in unhandled:  # a logout sends several, and the next would cut the cleanup short
            signal.signal(other, signal.SIG_IGN)
        raise KeyboardInterrupt

    with _handled_by(interrupt, unhandled):
        yield


@contextlib.contextmanager
def signals_held() -> Iterator[None]:
    """Put off Ctrl-C and the other stop signals until the end of the block."""
    held: list[int] = []
    handled = [number for number in (signal.SIGINT, *STOPS) if callable(signal.getsignal(number))]
    try:
        with _handled_by(lambda number, frame: held.append(number), handled):
            yield
    finally:
        if held:
            signal.raise_signal(held[0])


@contextlib.contextmanager
def _handled_by(handler: Callable[[int, Any], None], numbers: list[int]) -> Iterator[None]:
    """Send these signals to `handler` during the block."""
    with contextlib.ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():  # no other may set handlers
            for number in numbers:
                previous = signal.signal(number, handler)
                stack.callback(signal.signal, number, previous)
        yield
