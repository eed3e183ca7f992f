"""What runs in a runner: one cell's settings, its trials, and the other kinds of work."""

from ._attempts import Outcome, Work, attempt_all
from ._experiment import Experiment, Trial
from ._process import prepare
from ._recipe import ADAPTIVE_METHODS, Method, Recipe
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
from ._variables import DONE, FAILED, MEANINGS, OPTIONAL, PENDING, RESERVED_NAMES
from ._work import Piece, Points, Records, Remarks, Trials, failure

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
    "Cell",
    "Experiment",
    "Method",
    "Outcome",
    "Piece",
    "Points",
    "Recipe",
    "Records",
    "Remarks",
    "Settings",
    "Size",
    "Trial",
    "Trials",
    "Work",
    "attempt_all",
    "checked_setting",
    "dimension_name",
    "failure",
    "prepare",
]
