"""runs.csv, which shows the state of every run to people and to `bls fit`."""

import contextlib
import hashlib
import math
import time
from collections.abc import Sequence

from blscore._internal import Diagnostic, atomic_write

from .._errors import printable
from .._files.names import name_key
from .._files.tables import csv_lines, encoded_csv
from .._problem.cloud import Cloud
from .folder import RunOutcome
from .run_log import GIVEN, Run, RunLog
from .task import LearningTask

_LAST_COLUMNS = ["status", "took", "folder", "reason"]
# A write takes time in proportion to the rows, and so does the pause after it, for a large table.
_MAX_ROWS_WITHOUT_PAUSE = 200
_PAUSE_SECONDS_PER_ROW = 0.001


class CloudRows:
    """The column that says which row of a cloud each run is: by its line, if it is in a file."""

    def __init__(self, task: LearningTask, cloud: Cloud) -> None:
        self._task = task
        self._cloud = cloud
        self.column, self._places = cloud.places()

    def of_run(self, run: Run) -> float:
        """Return a run's row or line, or NaN if the cloud no longer offers its point."""
        if not self._task.may_run(run.point):
            return math.nan
        (row,) = self._cloud.points.rows(self._task.point_of(run.point)[None])
        return int(self._places[row])


class RunsCsv:
    """Keeps runs.csv up with the log. Only the rows of runs that have changed are made anew."""

    def __init__(
        self, log: RunLog, inputs: Sequence[str], cloud_rows: CloudRows | None = None
    ) -> None:
        self._log = log
        self._cloud_rows = cloud_rows
        self._inputs = inputs
        self._lines: dict[int, str] = {}  # of the table, by the runs' numbers
        self._names: list[str] | None = None  # of the results in those lines
        self._n_changes_seen = 0
        self._n_changes_written = -1
        self._next_write = -math.inf

    def update(self, *, now: bool = False) -> list[Diagnostic]:
        """Write the table if it is out of date. A large one waits its turn, unless `now`."""
        start = time.monotonic()
        n_changes = len(self._log.changed_runs)
        if self._n_changes_written == n_changes or (start < self._next_write and not now):
            return []
        folder = self._log.folder
        diagnostics = []
        with contextlib.suppress(OSError):  # as while a spreadsheet holds it; we try again later
            data = self.to_bytes()
            old_digest = _digest(folder.table.read_bytes()) if folder.table.exists() else ""
            diagnostics = self._set_aside_if_edited(old_digest)
            # Both digests go first, so that either table counts as ours if a kill comes between.
            # Neither file is synced, since the journal can make both again.
            digests = f"{old_digest} {_digest(data)}"
            for path, contents in (folder.table_digests, digests.encode()), (folder.table, data):
                with atomic_write(path, scratch=folder.log, sync=False) as file:
                    file.write(contents)
            self._n_changes_written = n_changes
        if len(self._lines) > _MAX_ROWS_WITHOUT_PAUSE:
            self._next_write = time.monotonic() + _PAUSE_SECONDS_PER_ROW * len(self._lines)
        return diagnostics

    def to_bytes(self) -> bytes:
        names = [*self._inputs, *self._log.judge.names]
        taken = set(map(name_key, names))
        first_columns = ["run", self._cloud_rows.column] if self._cloud_rows else ["run"]
        first = [f"bls_{key}" if key in taken else key for key in first_columns]
        last = [f"bls_{key}" if key in taken else key for key in _LAST_COLUMNS]
        self._update_lines()
        lines = map(self._lines.__getitem__, self._log.runs)
        return encoded_csv(csv_lines([[*first, *names, *last]]) + "".join(lines))

    def _update_lines(self) -> None:
        log = self._log
        numbers = set(log.changed_runs[self._n_changes_seen :])
        self._n_changes_seen = len(log.changed_runs)
        if self._names != log.judge.names:
            self._names = list(log.judge.names)
            numbers.update(log.runs)
        for number in numbers & log.runs.keys():
            self._lines[number] = csv_lines([self._row(log.runs[number])])

    def _row(self, run: Run) -> list[float | str]:
        log = self._log
        outcome = run.outcome or RunOutcome(None)
        seconds = outcome.seconds if run.end_line else math.nan
        reason = run.fault or "; ".join(filter(None, [run.note, outcome.caveat]))
        return [
            run.number,
            *([self._cloud_rows.of_run(run)] if self._cloud_rows else []),
            *(run.point[name] for name in self._inputs),
            *log.judge.all_values(run.number).tolist(),
            run.status,
            "" if math.isnan(seconds) else f"{seconds:.1f} s",  # a number would read as a result
            "" if run.kind == GIVEN else log.folder.of_run(run.number).name,
            printable(" ".join(reason.split()))[:500],
        ]

    def _set_aside_if_edited(self, digest: str) -> list[Diagnostic]:
        """Rename the table that is there, if its `digest` shows that someone has edited it."""
        path = self._log.folder.table
        digests = self._log.folder.table_digests
        if not digest or not digests.exists() or digest in digests.read_text():
            return []
        edited = path.with_name(f"runs-edited-{digest[:8]}.csv")
        path.rename(edited)
        message = (
            f"{path} was edited, and is now {edited.name}. Edits do not reach the surrogate; to "
            "fit the edited table, use bls fit"
        )
        return [Diagnostic("table_edited", message)]


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()
