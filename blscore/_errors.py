"""The package's own warning and error classes."""

import inspect
import warnings


class BlsWarning(UserWarning):
    """A result was returned, but there is reason to doubt it."""


class ConditioningError(RuntimeError):
    """No candidate sample reached Z ≤ δ within the cap on rounds."""


def warn(message: str) -> None:
    """Warn at the first line of the call stack that is the user's."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__package__") == __package__:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, BlsWarning, stacklevel=level)
