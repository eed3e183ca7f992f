"""The loop that hands a study's trials to workers, and stores what comes back."""

from ._run import drive, run

__all__ = ["drive", "run"]
