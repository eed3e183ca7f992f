"""A study's trials as jobs: packed together when light, and split into pieces when heavy.

Finished trials are computed again for two reasons. A `ReproducibilityCheck` takes a few, to see
that the study is still the one that made them. A `ReplayQueue` takes all those that lack a
statistic which was added to `record` after they ran.
"""

import dataclasses
import functools
import itertools
import json
import math
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from blscore._internal import Diagnostic, Floats

from .._errors import printable
from .._store.comparison import CAUSES_OF_DISAGREEMENT
from .._store.layout import LaunchEntry, trial_key
from .._store.writer import TrialWriter
from .._study.attempts import Work
from .._study.checked import CheckedStudy
from .._study.experiment import Winners
from .._study.settings import DONE, PENDING, STANDARD_VARIABLES, agree
from .._study.sweep import cell_text, replay_command
from .._study.trial_spec import SOLE_PROBLEM
from .._study.work import Records, Remarks, TrialWork, failed_record
from .jobs import Job, StragglerMonitor, Units, WorkSource
from .split_search import SplitSearch
from .trial_queue import TrialQueue

_FIRST_TRIALS = 4  # in a job, of a cell whose speed is not known yet
_FIRST_OVERDUE_SECONDS = 600.0  # while no trial has ended
_MAX_CHECKSUMS = 3  # that a launch records for each problem
_MAX_CHECK_CELLS = 50  # among which the quickest trial is chosen for a check


class TrialSource(WorkSource):
    """Makes jobs from the units of a `TrialQueue`, and from the trials that are to be checked.

    The records for the check collect in `checked`. `batch_seconds` maps the seconds of work
    that are still to be handed out to those of the next task.
    """

    task_prefix = "trials"

    def __init__(
        self,
        study: CheckedStudy,
        queue: TrialQueue,
        remarks: "RemarkLog",
        check: "ReproducibilityCheck",
        batch_seconds: Callable[[float], float],
    ) -> None:
        self._n_trials = study.trials
        self.timeout = study.spec.timeout
        self._spec_for_problem = functools.cache(study.spec.for_problem)
        self._clouds = study.spec.clouds
        self._queue = queue
        self._remarks = remarks
        self._check = check
        self._stragglers = _TrialMonitor(study, queue)
        self._batch_seconds = batch_seconds
        self.checked: list[Records] = []
        self._single_trials: deque[Units] = deque()  # each gets a job of its own
        self.searches: dict[int, SplitSearch] = {}  # by their first unit, while they last
        self._search_results: dict[int, tuple[Winners, float]] = {}  # by a trial's label in `ties`
        self._max_trials = 1  # in a job; it starts small, as one of the user's may take an hour
        for cell, trial in check.pending:
            units = np.array([cell * self._n_trials + trial])
            if queue.is_heavy_cell(cell):
                self._begin_search(units)
            else:
                self._single_trials.append(units)

    def next_job(self) -> Job | None:
        if self._single_trials:
            return Job(self, self._single_trials.popleft())
        for search in self.searches.values():
            if job := search.next_job():
                return job
        cell = self._queue.next_cell
        if cell is None:
            return None
        if self._queue.is_heavy[cell]:
            units, _ = self._queue.take(1)
            return self._begin_search(units).next_job()
        return self._pack_job()

    def tasks_left(self) -> float:
        in_searches = sum(search.tasks_left() for search in self.searches.values())
        return len(self._single_trials) + in_searches + self._queue.tasks_left()

    def seconds_left(self) -> float:
        """Estimate the computing time that is left, summed over all workers."""
        searched = sum(
            (1 - search.fraction_left) * self._queue.group_seconds(unit // self._n_trials)
            for unit, search in self.searches.items()
        )
        return max(self._queue.seconds_left() - searched, 0.0)

    def shared_objects(self) -> list[Any]:
        return self._clouds

    def ties(self, units: Units) -> Units:
        cells, trials = np.divmod(units, self._n_trials)
        return self._queue.group_of[cells] * self._n_trials + trials

    def work(self, units: Units) -> list[Work]:
        work: list[Work] = []
        groups = self._queue.group_of[units // self._n_trials]
        for part in np.split(units, 1 + np.flatnonzero(np.diff(groups))):
            cells, trials = np.divmod(part, self._n_trials)
            values = {cell: self._queue.cells[cell] for cell in np.unique(cells).tolist()}
            spec = self._spec_for_problem(values[cells[0]].get("problem", SOLE_PROBLEM))
            tie = int(self.ties(part[:1])[0])
            winners, search_seconds = self._search_results.get(tie, ((), 0.0))
            work.append(TrialWork(spec, values, cells, trials, winners, search_seconds))
        return work

    def receive(self, packed: tuple[list[Records], Remarks]) -> None:
        batches, remarks = packed
        self._remarks.add(remarks)
        self._max_trials = min(self._max_trials + 3 * len(batches[0].trials), 100_000)
        for records in batches:
            self._route(records)

    def fail(self, unit: int, message: str) -> None:
        cell, trial = divmod(unit, self._n_trials)
        problem_name = self._queue.cells[cell].get("problem", SOLE_PROBLEM)
        for code in self._spec_for_problem(problem_name).codes:
            code.require_unchanged_files()
        self._route(failed_record(cell, trial, message))

    def usual_seconds(self, unit: int) -> float:
        cell = unit // self._n_trials
        return self._queue.group_seconds(cell) if self._queue.is_measured(cell) else 0.0

    def is_overdue(self, unit: int, seconds: float) -> bool:
        cell, trial = divmod(unit, self._n_trials)
        if (cell, trial) in self._check.chosen:
            return self._check.is_overdue(cell, trial, seconds)
        return self._stragglers.is_overdue((cell, trial), seconds, self._queue.group_seconds(cell))

    def _route(self, records: Records) -> None:
        """Keep a check's records in `checked`, and give all others to the queue."""
        if (records.cell, int(records.trials[0])) in self._check.chosen:
            self.checked.append(records)
        else:
            self._queue.receive(records)

    def _pack_job(self) -> Job:
        """Fill a job with light trials, from one group after another."""
        queue = self._queue
        parts: list[Units] = []
        free_trials = self._max_trials
        planned = free_seconds = self._next_batch_seconds(0.0)
        longest = 0.0
        while free_trials and (cell := queue.next_cell) is not None:
            seconds = queue.group_seconds(cell)
            count = int(free_seconds / max(seconds, 1e-5))
            if queue.is_heavy[cell] or (parts and count < 1):
                break
            if queue.is_measured(cell):
                longest = max(longest, seconds)
            else:
                count = min(count, _FIRST_TRIALS)
            units, n_taken = queue.take(min(max(count, 1), free_trials))
            parts.append(units)
            free_seconds -= n_taken * seconds
            free_trials -= n_taken
        return Job(self, np.concatenate(parts), seconds=planned, longest=longest)

    def _next_batch_seconds(self, unsent_search_seconds: float) -> float:
        return self._batch_seconds(self._queue.seconds_unsent() + unsent_search_seconds)

    def _begin_search(self, units: Units) -> SplitSearch:
        """Start the split search for the design of one trial, whose units these are."""
        cell, trial = divmod(int(units[0]), self._n_trials)
        experiment = self._queue.experiment(cell)
        plan = experiment.plan(trial)
        assert plan is not None
        on_end = functools.partial(self._end_search, units)
        search = SplitSearch(plan, experiment.space, self._next_batch_seconds, on_end)
        self.searches[int(units[0])] = search
        return search

    def _end_search(self, units: Units, search: SplitSearch) -> None:
        del self.searches[int(units[0])]
        if search.failure:
            for unit in units.tolist():
                self.fail(unit, search.failure)
        else:
            self._search_results[int(self.ties(units)[0])] = (search.winners, search.seconds)
            self._single_trials.append(units)


class _TrialMonitor(StragglerMonitor):
    """The monitor of overdue trials, each of which is named by its cell and its number."""

    def __init__(self, study: CheckedStudy, queue: TrialQueue) -> None:
        super().__init__(study.spec.timeout)
        self._study = study
        self._queue = queue

    def _limit(self, name: tuple[int, int], usual: float, standard: float) -> float:
        cell, _ = name
        if self._queue.is_measured(cell):
            return standard
        if self._queue.is_any_measured:
            return 2 * standard
        return max(standard, _FIRST_OVERDUE_SECONDS)

    def _message(self, name: tuple[int, int], delay: str) -> str:
        cell, trial = name
        remedy = "" if self._timeout else " To end such trials, set timeout in the study."
        command = replay_command(self._study.source, self._queue.cells[cell] | {"trial": trial})
        return printable(
            f"Trial {trial} is overdue: {delay}. Other trials go on wherever a worker is free."
            f"{remedy}\n  to debug it: {command}"
        )


class RemarkLog:
    """Collects what runners report beside their results.

    Their platforms and a few checksums go into the launch's `entry` in the store's history. Their
    warnings, and the first undeclared files, become one diagnostic each.
    """

    def __init__(self, entry: LaunchEntry) -> None:
        self._entry = entry
        self._seen_warnings: set[str] = set()
        self._has_seen_files = False
        self._diagnostics: list[Diagnostic] = []

    def pop_diagnostics(self) -> list[Diagnostic]:
        """Return the diagnostics that have come since the last call."""
        diagnostics = self._diagnostics
        self._diagnostics = []
        return diagnostics

    def add(self, remarks: Remarks) -> None:
        versions, processor = remarks.platform
        self._entry.versions = sorted({*self._entry.versions, versions})
        self._entry.processors = sorted({*self._entry.processors, processor})
        if checksum := remarks.checksum:
            kept = self._entry.checksums.setdefault(checksum.cell.get("problem", SOLE_PROBLEM), {})
            if len(kept) < _MAX_CHECKSUMS:
                kept[trial_key(checksum.cell, checksum.trial)] = checksum.value
        for kind in sorted(remarks.warnings.keys() - self._seen_warnings):
            self._seen_warnings.add(kind)
            warning = remarks.warnings[kind]
            self._diagnostics.append(Diagnostic("trial_warning", f"in some trials, {warning}"))
        if remarks.undeclared and not self._has_seen_files:
            self._has_seen_files = True
            files = json.dumps(sorted(remarks.undeclared)[:10], ensure_ascii=False)
            message = (
                "your code uses files that the study does not declare, so a change to them would "
                f"go unnoticed. Add files = {files} to [problem], or to Study(...)"
            )
            self._diagnostics.append(Diagnostic("undeclared_files", message))


class ReproducibilityCheck:
    """Compares a few stored trials with the same trials computed again.

    A launch that adds trials checks a quick one of each problem, if possible of a method whose path
    does not depend on rounding. Edited code has a stricter check, in `code_check`.
    `chosen` and `pending` hold pairs of a cell and a trial.
    """

    def __init__(
        self,
        study: CheckedStudy,
        queue: TrialQueue,
        writer: TrialWriter,
        entry: LaunchEntry,
        *,
        is_wanted: bool,
    ) -> None:
        self._spec = study.spec
        self._queue = queue
        self._writer = writer
        self._entry = entry
        by_problem = study.sweep.grouped(study.sweep.swept.keys() - {"problem"})
        groups = [cells.tolist() for cells in by_problem if queue.left[cells].any()]
        self.chosen = set(filter(None, map(self._quickest_trial, groups))) if is_wanted else set()
        self.pending = set(self.chosen)
        self._outdated = {cell for cell, _ in self.chosen if writer.is_of_another_revision(cell)}

    def is_overdue(self, cell: int, trial: int, seconds: float) -> bool:
        """Return whether a trial takes far longer than it did, and if so stop waiting for it."""
        is_late = seconds > 60 + 10 * self._stored("seconds", cell, trial)
        if is_late:
            self._conclude(cell, trial, "took too long when computed again")
        return is_late

    def compare(self, records: Records) -> list[Diagnostic]:
        """Judge one recomputed trial, and return a diagnostic if it shows a change."""
        cell = records.cell
        trial = int(records.trials[0])
        skipped = ["seconds", "points", *self._writer.unchecked_variables(cell, trial)]
        names = [name for name in records.columns if name not in skipped]
        pairs = {k: (self._stored(k, cell, trial), records.columns[k][0]) for k in names}
        changed = [k for k, (old, new) in pairs.items() if not (math.isnan(old) or agree(old, new))]
        if records.messages:
            outcome = "failed when computed again"
        elif not changed:
            return self._conclude(cell, trial, "came out the same")
        elif cell in self._outdated:
            outcome = "is of an earlier revision of its method, so it could not be compared"
        elif self._took_another_path(cell, pairs):
            outcome = "took another path in its search, so it could not be compared"
        else:
            old, new = pairs[changed[0]]
            outcome = f"had {changed[0]} = {old:.7g}, and gave {new:.7g} when computed again"
            return self._conclude(cell, trial, outcome, differs=True)
        return self._conclude(cell, trial, outcome)

    def _conclude(
        self, cell: int, trial: int, outcome: str, *, differs: bool = False
    ) -> list[Diagnostic]:
        """Record a trial's outcome, and return a diagnostic if it differs."""
        if (cell, trial) not in self.pending:
            return []
        self.pending.remove((cell, trial))
        finding = f"{cell_text(self._queue.cells[cell] | {'trial': trial})} {outcome}"
        if not self._entry.differs:
            self._entry.check = finding
            self._entry.differs = differs
        if differs:
            self._writer.record(self._entry)
            message = (
                f"the new trials differ from the stored ones: {finding}. {CAUSES_OF_DISAGREEMENT}. "
                "To start again, use --overwrite (in Python, overwrite=True)"
            )
            return [Diagnostic("trials_differ", message)]
        return []

    def _quickest_trial(self, cells: list[int]) -> tuple[int, int] | None:
        """Choose the finished trial of these cells that is best to compute again, if any."""
        is_done = self._queue.status[cells] == DONE
        begun = np.flatnonzero(is_done.any(axis=1)).tolist()
        # A cell with fewer points than m has no error, by which a changed function would show.
        telling = (row for row in begun if not self._queue.experiment(cells[row]).is_short)
        rows = list(itertools.islice(telling, _MAX_CHECK_CELLS)) or begun[:_MAX_CHECK_CELLS]
        trials = [(cells[row], int(is_done[row].argmax())) for row in rows]
        trials = [pair for pair in trials if not self._queue.is_heavy_cell(pair[0])]
        return min(trials, key=self._rank, default=None)

    def _rank(self, pair: tuple[int, int]) -> tuple[bool, float]:
        """Sort trials that do not depend on rounding first, and then by their stored seconds."""
        cell, trial = pair
        return self._depends_on_rounding(cell), self._stored("seconds", cell, trial)

    def _depends_on_rounding(self, cell: int) -> bool:
        method = self._queue.experiment(cell).method
        return method.design_method.depends_on_rounding or self._learns(cell)

    def _learns(self, cell: int) -> bool:
        return self._spec.revision(self._queue.cells[cell]) is not None

    def _took_another_path(self, cell: int, pairs: dict[str, tuple[float, float]]) -> bool:
        """Return whether rounding alone could explain the change from the old values to the new."""
        if self._learns(cell):  # its choices follow the values
            low, high = sorted(pairs["error"])
            return not high > 10 * low
        return self._depends_on_rounding(cell) and not agree(*pairs["z"])

    def _stored(self, name: str, cell: int, trial: int) -> float:
        values = self._writer.read_cell(name, cell, trial + 1, trial)
        return math.nan if values is None else float(values[0])


class ReplayQueue(TrialQueue):
    """The finished trials that lack an added statistic.

    A trial gets its new values only if it comes out as it is stored, and stays done either way.
    Here a failed trial is one that still lacks them, and `first_fault` says why the first one does.
    """

    def __init__(
        self, study: CheckedStudy, writer: TrialWriter, is_lacking: NDArray[np.bool_]
    ) -> None:
        n_trials = is_lacking.shape[1]
        self.study = dataclasses.replace(study, trials=n_trials, precision=None, part=None)
        super().__init__(self.study, writer, np.where(is_lacking, PENDING, DONE).astype(np.int8))
        self.done = 0
        self.first_fault = ""
        self._first_fault_at = (len(self.cells), 0)  # its cell and trial

    def write(self, batches: list[Records]) -> list[Records]:
        names = [name for name in STANDARD_VARIABLES if name != "seconds"]
        cuts = np.cumsum([len(records.trials) for records in batches])[:-1]
        stored = {name: np.split(self._writer.read(name, batches), cuts) for name in names}
        for k, records in enumerate(batches):
            batches[k] = self._fail_changed(records, {name: stored[name][k] for name in names})
        self._writer.write(batches, only_added=True)
        return batches

    def _fail_changed(self, records: Records, stored: dict[str, Floats]) -> Records:
        """Return the records, with each trial that differs from the store turned into a failure."""
        rows = np.flatnonzero(~records.failed)
        faults = dict(zip(np.flatnonzero(records.failed).tolist(), records.messages, strict=True))
        if len(rows):
            for name, stored_values in stored.items():
                old = stored_values[rows]
                new = records.columns[name]
                for k in np.flatnonzero(~agree(old, new)):
                    fault = f"it had {name} = {old[k]:.7g}, and gave {new[k]:.7g} when replayed"
                    faults.setdefault(int(rows[k]), fault)
        if faults:
            trial = records.trials[min(faults)]
            if (records.cell, trial) < self._first_fault_at:
                self._first_fault_at = (records.cell, trial)
                place = cell_text(self.cells[records.cell] | {"trial": trial})
                self.first_fault = f"{place}: {faults[min(faults)]}"
        failed = np.isin(np.arange(len(records.trials)), list(faults))
        columns = {name: values[~failed[rows]] for name, values in records.columns.items()}
        messages = [faults[row] for row in sorted(faults)]
        return records._replace(
            failed=failed, columns={} if failed.all() else columns, messages=messages
        )
