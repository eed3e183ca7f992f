"""What runs on a worker: one cell's settings, its trials, and the tasks that hold them."""

from ._board import Running, board_reader
from ._experiment import Experiment, Trial
from ._recipe import ADAPTIVE_METHODS, Method, Recipe
from ._sandbox import serve
from ._settings import (
    DEFAULTS,
    DESIGN_KEYS,
    MAX_TEST_COORDINATES,
    PROBLEM_KEYS,
    Cell,
    Settings,
    Size,
    checked_setting,
    dimension_name,
)
from ._tasks import (
    BatchResult,
    Records,
    Segment,
    Ticket,
    evaluate_points,
    failure,
    run_batch,
    search_piece,
)
from ._variables import DONE, FAILED, MEANINGS, OPTIONAL, PENDING, RESERVED_NAMES
from ._version import require_version, version

__all__ = [
    "ADAPTIVE_METHODS",
    "DEFAULTS",
    "DESIGN_KEYS",
    "DONE",
    "FAILED",
    "MAX_TEST_COORDINATES",
    "MEANINGS",
    "OPTIONAL",
    "PENDING",
    "PROBLEM_KEYS",
    "RESERVED_NAMES",
    "BatchResult",
    "Cell",
    "Experiment",
    "Method",
    "Recipe",
    "Records",
    "Running",
    "Segment",
    "Settings",
    "Size",
    "Ticket",
    "Trial",
    "board_reader",
    "checked_setting",
    "dimension_name",
    "evaluate_points",
    "failure",
    "require_version",
    "run_batch",
    "search_piece",
    "serve",
    "version",
]
