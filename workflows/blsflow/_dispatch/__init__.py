"""Work as Dask tasks: a bounded window of them, a split search, and a simulator's runs."""

from ._cost import BATCH_SECONDS, is_heavy, trial_seconds
from ._deaths import STRIKES, TOO_LONG, Death
from ._evaluate import evaluate
from ._split import SplitSearch, build_design
from ._window import Job, Window

__all__ = [
    "BATCH_SECONDS",
    "STRIKES",
    "TOO_LONG",
    "Death",
    "Job",
    "SplitSearch",
    "Window",
    "build_design",
    "evaluate",
    "is_heavy",
    "trial_seconds",
]
