"""The package's own warning and error classes."""

import inspect
import types
import warnings


class BlsWarning(UserWarning):
    """A result was returned, but there is reason to doubt it."""


class HiddenDoubt(BlsWarning):
    """One that the result's own numbers do not show, so a study must pass it on."""


class ConditioningError(RuntimeError):
    """No candidate sample reached Z ≤ δ within the cap on rounds."""


def warn(message: str, kind: type[BlsWarning] = BlsWarning) -> None:
    """Warn at the first line of the call stack that is the user's."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and _is_ours(frame):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, kind, stacklevel=level)


def _is_ours(frame: types.FrameType) -> bool:
    package = frame.f_globals.get("__package__") or ""
    return package.partition(".")[0] in ("blscore", "blsflow")
