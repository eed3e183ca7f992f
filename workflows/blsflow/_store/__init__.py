"""The zarr store: its layout, its lock, and writing, reading and extending it."""

from ._extension import differences
from ._layout import stored_study
from ._location import Location, StorePath, replace_file
from ._lock import describe_lease, is_alive, read_lease
from ._results import counts, failure_groups, failures, open_results, precision_of, readable
from ._writer import Writer, open_writer, target

__all__ = [
    "Location",
    "StorePath",
    "Writer",
    "counts",
    "describe_lease",
    "differences",
    "failure_groups",
    "failures",
    "is_alive",
    "open_results",
    "open_writer",
    "precision_of",
    "read_lease",
    "readable",
    "replace_file",
    "stored_study",
    "target",
]
