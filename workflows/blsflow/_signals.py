"""The signals that ask a run to stop. Each becomes a KeyboardInterrupt, so that it cleans up."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any

STOPS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


@contextlib.contextmanager
def interrupted_by_signals() -> Iterator[None]:
    """A signal that is handled or ignored already, as under nohup, is left alone."""
    ours = [each for each in STOPS if signal.getsignal(each) == signal.SIG_DFL]

    def interrupt(number: int, frame: object) -> None:
        for each in ours:  # a logout sends several, and the next would cut the cleaning short
            signal.signal(each, signal.SIG_IGN)
        raise KeyboardInterrupt

    with _handled_by(interrupt, ours):
        yield


@contextlib.contextmanager
def signals_held() -> Iterator[None]:
    """Until the end of the block."""
    held: list[int] = []
    live = [each for each in (signal.SIGINT, *STOPS) if callable(signal.getsignal(each))]
    try:
        with _handled_by(lambda number, frame: held.append(number), live):
            yield
    finally:
        if held:
            signal.raise_signal(held[0])


@contextlib.contextmanager
def _handled_by(handler: Callable[[int, Any], None], numbers: list[int]) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():  # no other may set handlers
            for number in numbers:
                stack.callback(signal.signal, number, signal.signal(number, handler))
        yield
