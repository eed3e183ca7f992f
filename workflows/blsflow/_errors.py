"""The two ways in which a command stops without a traceback, and words for their messages."""

import contextlib
import difflib
from collections.abc import Collection, Iterator


class InputError(ValueError):
    """The user's file, store or argument is at fault. Exit status 2."""


class RunError(RuntimeError):
    """The work could not be finished. Exit status 1."""


@contextlib.contextmanager
def located(where: object) -> Iterator[None]:
    """Report a bad value, ours or the core's, as the user's mistake at `where`."""
    try:
        yield
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{where}: {error}") from error.__cause__


def nearest(word: object, choices: Collection[str]) -> str | None:
    by_lower_case = {choice.lower(): choice for choice in choices}
    near = difflib.get_close_matches(str(word).lower()[:100], by_lower_case, n=1)
    return by_lower_case[near[0]] if near else None


def suggestion(word: object, choices: Collection[str]) -> str:
    """The nearest valid spelling, or else the valid ones."""
    near = nearest(word, choices)
    if near is not None:
        return f"did you mean {near!r}?"
    return f"choose from {', '.join(list(choices)[:30])}" + (", ..." if len(choices) > 30 else "")


def printable(text: str) -> str:
    """`text` with control characters spelled out, so that it cannot drive a terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)
