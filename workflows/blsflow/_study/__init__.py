"""Study and problem files: read, checked in full, and described for a store."""

from ._checked import CheckedStudy, Description
from ._problem_file import Problem, read_problem
from ._reading import read_study_file
from ._replay import replay, replay_with_record
from ._study import Study, checked_study
from ._sweep import MAX_RECORDS, cell_text, check_size, replay_command

__all__ = [
    "MAX_RECORDS",
    "CheckedStudy",
    "Description",
    "Problem",
    "Study",
    "cell_text",
    "check_size",
    "checked_study",
    "read_problem",
    "read_study_file",
    "replay",
    "replay_command",
    "replay_with_record",
]
