"""The zarr store: its layout, its lock, and writing, reading and extending it."""

from ._extension import differences
from ._history import RunEntry
from ._layout import is_committed, read_root, stored_study
from ._location import Location, StorePath, reachable
from ._lock import describe_lease, is_alive, read_lease
from ._results import failure_groups, failures, open_results, open_tally, readable
from ._revisions import mixed_revisions
from ._selection import checked_results, swept_dimensions, with_selected_dimensions, with_strategy
from ._tally import Tally, counts, precision_of
from ._writer import Writer, open_writer, target

__all__ = [
    "Location",
    "RunEntry",
    "StorePath",
    "Tally",
    "Writer",
    "checked_results",
    "counts",
    "describe_lease",
    "differences",
    "failure_groups",
    "failures",
    "is_alive",
    "is_committed",
    "mixed_revisions",
    "open_results",
    "open_tally",
    "open_writer",
    "precision_of",
    "reachable",
    "read_lease",
    "read_root",
    "readable",
    "stored_study",
    "swept_dimensions",
    "target",
    "with_selected_dimensions",
    "with_strategy",
]
