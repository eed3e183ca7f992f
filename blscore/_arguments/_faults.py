"""Errors that say which argument is at fault, so that a caller can point to its own key for it."""

import contextlib
from collections.abc import Iterator
from typing import Any


class ArgumentError(Exception):
    """Its message starts with the name of the argument."""

    has_suggestion = False  # whether the message already offers another spelling

    def __init__(self, argument: str, message: str) -> None:
        super().__init__(message)
        self.argument = argument

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.argument, str(self)), vars(self)


class ArgumentValueError(ArgumentError, ValueError):
    pass


class ArgumentTypeError(ArgumentError, TypeError):
    pass


def bad_value(argument: str, complaint: str) -> ArgumentValueError:
    return ArgumentValueError(argument, f"{argument} {complaint}")


def bad_type(argument: str, complaint: str) -> ArgumentTypeError:
    return ArgumentTypeError(argument, f"{argument} {complaint}")


@contextlib.contextmanager
def at_fault(argument: str, *others: str) -> Iterator[None]:
    """Blame `argument` for any bad value in the block, but for those that blame one of `others`."""
    try:
        yield
    except ArgumentError as error:
        if error.argument not in others:
            error.argument = argument
        raise
    except ValueError as error:
        raise ArgumentValueError(argument, str(error)) from error.__cause__
    except TypeError as error:
        raise ArgumentTypeError(argument, str(error)) from error.__cause__
