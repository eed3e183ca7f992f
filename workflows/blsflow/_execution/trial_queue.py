"""Which trials a launch still has to do, and how long they will take.

A *cell* is one combination of the swept values. The cells of a *group* differ only in their
estimators, and hand out each trial together. A study with a precision decides how many trials it
wants at interim analyses. The cells of a *family* are analysed together: whole groups, and the
cells that a difference pairs. A *unit* is cell × trials + trial.
"""

from collections import OrderedDict, defaultdict

import numpy as np
from numpy.typing import NDArray

from blscore._internal import Floats, suggestion

from .._errors import InputError
from .._store.writer import TrialWriter
from .._study.checked import CheckedStudy
from .._study.events import STABLE
from .._study.experiment import Experiment
from .._study.intervals import VariableReader, values_of
from .._study.precision import CELL_CONSTANTS, Precision
from .._study.settings import DONE, FAILED, PENDING
from .._study.work import Records
from .batch_size import BATCH_SECONDS, is_heavy, trial_seconds

Indices = NDArray[np.intp]
_ELSEWHERE = -1  # the status of another shard's trial, which no store holds
_MAX_PROJECTION = 30  # trials handed out ahead of an analysis, over those that have been seen


class TrialQueue:
    """Hands out a study's pending trials, and counts them by cell as they arrive and are stored.

    Later trials that are likely to be wanted are handed out too, so that an interim analysis holds
    up no worker. Their records are held back until they are wanted.

    `status` has a row for each cell, and changes as trials arrive. `done`, `failed` and `left`
    change as they are stored.
    """

    def __init__(self, study: CheckedStudy, writer: TrialWriter, status: NDArray[np.int8]) -> None:
        self._study = study
        self._writer = writer
        self.status = status
        self.cells = list(study.sweep)
        if study.shard:
            status[(status == PENDING) & ~study.share()] = _ELSEWHERE
        self._groups = study.sweep.grouped(study.estimator_keys)
        self._families = study.sweep.grouped(study.family_keys)
        self.group_of = _row_of_each_cell(self._groups)
        self._family_of = _row_of_each_cell(self._families)
        precision = study.precision
        self._analyses = InterimAnalyses(study, precision, writer) if precision else None
        self._open_groups: OrderedDict[int, None] = OrderedDict()  # with trials to hand out
        self.unwritten: list[Records] = []
        self._held: dict[int, list[Records]] = defaultdict(list)
        self.done = int((status == DONE).sum())
        self.failed = int((status == FAILED).sum())

        size = len(self.cells)
        self._wanted = np.zeros(size, np.intp)  # the trials before this one are wanted
        self._allowed = np.zeros(size, np.intp)  # the trials before this one may be handed out
        self._sent = np.zeros(size, np.intp)  # the trials before this one have been handed out
        self.left = np.zeros(size, int)  # how many are wanted and not stored yet
        self._n_awaited = np.zeros(size, int)  # wanted, and not arrived yet
        self._n_unsent = np.zeros(size, int)  # allowed, and not handed out yet
        self._n_likely_later = np.zeros(size, int)  # likely to be wanted after later analyses
        self._guessed_seconds = np.zeros(size)
        self._measured_seconds = np.full(size, np.nan)
        self._slowdown = 1.0  # the median ratio of measured to guessed seconds
        self.is_heavy = np.zeros(size, bool)  # whether a trial's search is split into tasks
        for family in self._families:
            self._open_trials(family)

    def experiment(self, cell: int) -> Experiment:
        return Experiment(self._study.spec, self.cells[cell])

    @property
    def next_cell(self) -> int | None:
        """A cell of the group whose turn it is. Groups take turns, so that all fill together."""
        if not self._open_groups:
            return None
        cells = self._groups[next(iter(self._open_groups))]
        return int(cells[self._n_unsent[cells].argmax()])

    def group_seconds(self, cell: int) -> float:
        """Return the expected seconds for one trial of the cell's whole group."""
        return float(self._seconds(self._groups[self.group_of[cell]]).sum())

    @property
    def likely_left(self) -> int:
        return int(self.left.sum() + self._n_likely_later.sum())

    def seconds_left(self) -> float:
        """Return the expected seconds for all the trials that are likely to be wanted."""
        return float(self._seconds() @ (self.left + self._n_likely_later))

    def seconds_unsent(self) -> float:
        return float(self._seconds() @ self._n_unsent)

    def tasks_left(self) -> float:
        """Estimate the tasks that the unsent trials would fill. An untimed trial may fill one."""
        later = self._wanted + self._n_likely_later - np.maximum(self._allowed, self._sent)
        counts = self._n_unsent + np.maximum(later, 0)
        trials = counts[self._groups].max(axis=1)
        batches = (self._seconds() * counts)[self._groups].sum(axis=1) / BATCH_SECONDS
        is_untimed = (np.isnan(self._measured_seconds) & (counts > 0))[self._groups].any(axis=1)
        tasks = np.where(is_untimed, trials, np.minimum(trials, batches))
        return float(np.where(self.is_heavy[self._groups].any(axis=1), batches, tasks).sum())

    def is_heavy_cell(self, cell: int) -> bool:
        """Return whether a cell's search is split. `is_heavy` covers only cells with work left."""
        experiment = self.experiment(cell)
        return is_heavy(experiment.plan(0), experiment.space)

    @property
    def has_all_arrived(self) -> bool:
        return not self._n_awaited.any()

    @property
    def is_any_measured(self) -> bool:
        return not np.isnan(self._measured_seconds).all()

    def is_measured(self, cell: int) -> bool:
        return not np.isnan(self._measured_seconds[cell])

    def take(self, count: int) -> tuple[Indices, int]:
        """Hand out up to `count` trials of the next group. Return their units and number."""
        group, _ = self._open_groups.popitem(last=False)
        cells = self._groups[group]
        start = self._sent[cells][self._n_unsent[cells] > 0].min()
        stop = self._allowed[cells].max()
        step = count + 2**8
        trials: Indices = np.empty(0, np.intp)
        while start < stop and len(trials) < count:  # in steps: a row can be 10^8 long
            scanned = np.arange(start, min(start + step, stop))
            trials = np.append(trials, scanned[self._is_unsent(cells, scanned).any(axis=1)])
            start += len(scanned)
            step = min(2 * step, 2**20)
        trials = trials[:count]
        is_taken = self._is_unsent(cells, trials)
        reached = np.minimum(trials[-1] + 1, self._allowed[cells])
        self._sent[cells] = np.maximum(self._sent[cells], reached)
        self._n_unsent[cells] -= is_taken.sum(axis=0)
        if self._n_unsent[cells].any():
            self._open_groups[group] = None
        units = cells * self.status.shape[1] + trials[:, None]
        return units[is_taken], len(trials)

    def receive(self, records: Records) -> None:
        """Take finished trials, and analyse their family again if it awaits no others."""
        cell = records.cell
        count = len(records.trials)
        # One trial that ran far too long must not become the measure of the others.
        is_outlier = count == 1 and records.seconds > 10 * self._measured_seconds[cell] + 10
        if records.seconds and not is_outlier:
            self._measured_seconds[cell] = records.seconds / count
        self.status[cell, records.trials] = np.where(records.failed, FAILED, DONE)
        n_awaited = np.count_nonzero(records.trials < self._wanted[cell])
        self._n_awaited[cell] -= n_awaited
        self.left[cell] -= n_awaited  # `_queue_or_hold` counts them again, as unwritten
        self._queue_or_hold(records)
        if self._analyses:
            self._analyses.add(records)
            family = self._families[self._family_of[cell]]
            if n_awaited and not self._n_awaited[family].any():
                self._open_trials(family)

    def write(self, batches: list[Records]) -> list[Records]:
        """Store records, and return them for `count_written`. This runs in another thread."""
        self._writer.write(batches)
        return batches

    def count_written(self, written: list[Records]) -> None:
        for records in written:
            n_failed = len(records.messages)
            self.done += len(records.trials) - n_failed
            self.failed += n_failed
            self.left[records.cell] -= len(records.trials)
            # A replay may fail as late as when it is written.
            self.status[records.cell, records.trials[records.failed]] = FAILED
        is_measured = ~np.isnan(self._measured_seconds)
        if is_measured.any():
            ratios = self._measured_seconds[is_measured] / self._guessed_seconds[is_measured]
            self._slowdown = float(np.median(ratios))

    def _queue_or_hold(self, records: Records) -> None:
        """Queue the wanted trials for writing, and hold back the others."""
        wanted = self._wanted[records.cell]
        if records.trials[-1] < wanted:
            self.unwritten.append(records)
            self.left[records.cell] += len(records.trials)
        elif records.trials[0] >= wanted:
            self._held[records.cell].append(records)
        else:
            self._queue_or_hold(records.part(records.trials < wanted))
            self._queue_or_hold(records.part(records.trials >= wanted))

    def _seconds(self, cells: Indices | slice = slice(None)) -> Floats:
        """Return the seconds of one trial in each cell: measured, or else guessed."""
        measured = self._measured_seconds[cells]
        return np.where(np.isnan(measured), self._guessed_seconds[cells] * self._slowdown, measured)

    def _is_unsent(self, cells: Indices, trials: Indices) -> NDArray[np.bool_]:
        """Mark what may be handed out, with a row for each trial and a column for each cell."""
        rows = trials[:, None]
        is_open = (self._sent[cells] <= rows) & (rows < self._allowed[cells])
        return is_open & (self.status[cells, rows] == PENDING)

    def _open_trials(self, family: Indices) -> None:
        """Let a family's trials be handed out: all of them, or those that its analysis allows."""
        is_pending = self.status[family] == PENDING
        wanted = allowed = likely = np.full(len(family), is_pending.shape[1])
        # A family that ended in an earlier launch needs no analysis.
        if self._analyses and (is_pending.any() or self._wanted[family].any()):
            targets = self._analyses.analyse(family, self.status[family], self._wanted[family])
            wanted, allowed, likely = targets
        self._wanted[family] = wanted
        self._allowed[family] = allowed
        self._n_likely_later[family] = likely - wanted
        for cell, row in zip(family.tolist(), is_pending, strict=True):
            self._n_awaited[cell] = row[: self._wanted[cell]].sum()
            self.left[cell] += self._n_awaited[cell]
            if row[: self._allowed[cell]].any():
                self._guess_cost(cell)
                self._sent[cell] = max(self._sent[cell], row.argmax())
            if self.is_heavy[cell]:  # one search can fill all workers
                self._allowed[cell] = self._wanted[cell]
            self._n_unsent[cell] = row[self._sent[cell] : self._allowed[cell]].sum()
            for records in self._held.pop(cell, ()):
                self._queue_or_hold(records)
        for group in dict.fromkeys(self.group_of[family].tolist()):
            if self._n_unsent[self._groups[group]].any():
                self._open_groups.setdefault(group)
            else:
                self._open_groups.pop(group, None)

    def _guess_cost(self, cell: int) -> None:
        if not self._guessed_seconds[cell]:
            experiment = self.experiment(cell)
            plan = experiment.plan(0)
            self._guessed_seconds[cell] = trial_seconds(experiment, plan)
            self.is_heavy[cell] = is_heavy(plan, experiment.space)


class InterimAnalyses:
    """Analyses the values for a precision as they arrive, without waiting for the store."""

    def __init__(self, study: CheckedStudy, precision: Precision, writer: TrialWriter) -> None:
        self._study = study
        self._precision = precision
        self._writer = writer
        self._cells = list(study.sweep)
        self._baselines = precision.baselines(study.sweep.swept)
        self._values: dict[int, Floats] = {}  # by cell, until its family has stopped
        self._names = set(writer.variables)
        self._unseen = set(precision.variables) - {*CELL_CONSTANTS, STABLE}  # in any trial so far
        self._constants: dict[int, dict[str, Floats]] = {}  # by cell
        self._short_cells: set[int] = set()  # whose statistics may return nothing

    def add(self, records: Records) -> None:
        """Keep these trials' values of the precision's target."""
        self._names.update(name for keys in records.entries.values() for name in keys)
        if records.cell in self._values and not records.failed.all():
            values = self._read_values(records.cell, records.columns.get)
            row = self._padded_row(records.cell, records.trials[-1] + 1)
            row[records.trials[~records.failed]] = values

    def analyse(
        self, cells: Indices, status: NDArray[np.int8], after: Indices
    ) -> tuple[Indices, ...]:
        """Analyse a family, given its rows of the status. It did not stop before `after`.

        Return three numbers of trials for each cell: wanted, worth computing already, and projected
        to be wanted in the end.
        """
        precision = self._precision
        is_pending = status == PENDING
        cap = status.shape[1]
        values = self._values_so_far(cells, status, is_pending)
        baselines = None
        if self._baselines is not None:
            baselines = np.searchsorted(cells, self._baselines[cells])
        observed = precision.observed(values, baselines)
        deltas = np.array([self._constants[cell]["delta"] for cell in cells.tolist()])
        wanted = precision.stops(observed, is_pending, deltas, baselines, after)

        allowed = wanted.copy()
        likely = wanted.copy()
        is_lacking = is_pending if baselines is None else is_pending | is_pending[baselines]
        unfinished = [k for k in range(len(cells)) if is_lacking[k, : wanted[k]].any()]
        for k in unfinished:
            seen = observed[k][~is_lacking[k, : values.shape[1]]]
            needed = max(precision.needed(seen, deltas[k]), wanted[k])
            likely[k] = precision.look_from(needed, cap)
            furthest = precision.look_from(_MAX_PROJECTION * len(seen), cap)
            allowed[k] = max(min(likely[k], furthest), wanted[k])
        if baselines is not None:  # a baseline goes on for as long as any cell needs it
            np.maximum.at(allowed, baselines, allowed.copy())
            np.maximum.at(likely, baselines, likely.copy())
        if not unfinished:
            for cell in cells.tolist():
                del self._values[cell]
        return wanted, allowed, likely

    def _values_so_far(
        self, cells: Indices, status: NDArray[np.int8], is_pending: NDArray[np.bool_]
    ) -> Floats:
        """Return a row of values for each cell, up to the last trial that any of them has had."""
        ends = [0 if row.all() else len(row) - int(row[::-1].argmin()) for row in is_pending]
        for cell, row, end in zip(cells.tolist(), status, ends, strict=True):
            if cell not in self._values:
                self._describe_cell(cell)
                self._values[cell] = self._stored_row(cell, row[:end])
            if cell not in self._short_cells and (row == DONE).any():
                self._require_variables()
        length = max(ends)
        return np.array([self._padded_row(cell, length)[:length] for cell in cells.tolist()])

    def _padded_row(self, cell: int, length: int) -> Floats:
        """Return a cell's values, grown with NaN to at least this length."""
        row = self._values[cell]
        if len(row) < length:
            growth = max(length - len(row), len(row) // 4)
            self._values[cell] = np.pad(row, (0, growth), constant_values=np.nan)
        return self._values[cell]

    def _stored_row(self, cell: int, status: NDArray[np.int8]) -> Floats:
        if not (status == DONE).any():
            return np.empty(0)
        values = self._read_values(
            cell, lambda name: self._writer.read_cell(name, cell, len(status))
        )
        return np.where(status == DONE, values, np.nan)

    def _describe_cell(self, cell: int) -> None:
        experiment = Experiment(self._study.spec, self._cells[cell])
        m = experiment.space.dim if experiment.has_space else np.nan
        self._constants[cell] = {"m": np.array(m), "delta": np.array(experiment.settings.delta)}
        if experiment.is_short:
            self._short_cells.add(cell)

    def _read_values(self, cell: int, read_variable: VariableReader) -> Floats:
        """Read the target's values in some trials of a cell, and note the variables they have."""
        constants = self._constants[cell]

        def read(name: str) -> Floats | None:
            return constants[name] if name in constants else read_variable(name)

        self._unseen = {name for name in self._unseen if values_of(name, read) is None}
        values = self._precision.values_from(read)
        assert values is not None
        return values

    def _require_variables(self) -> None:
        """Refuse a target that uses a name which is no statistic, and no key of a dict so far."""
        statistics = self._study.spec.statistics
        built_in = {name for name, code in statistics.items() if code is None}
        unknown = self._unseen - built_in
        if not unknown:
            return
        variable = min(unknown)
        hint = suggestion(variable, ["log10_error", *sorted(self._names)])
        if (key := variable.removeprefix("p_")) != variable and key in self._names:
            hint = f"for the probability that this key of a dict is true, write '{key} == 1'"
        raise InputError(f"precision.of: no statistic has returned {variable!r}; {hint}")


def _row_of_each_cell(table: Indices) -> Indices:
    """Return the row in which each cell's number stands, in a table that holds each one once."""
    return np.argsort(table, axis=None) // table.shape[1]
