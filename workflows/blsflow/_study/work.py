"""The three kinds of `Work`, and the setting up of a process that does them.

The kinds are a cell's trials, a piece of a design's search, and a simulator's runs.
"""

from __future__ import annotations  # evaluating them would import the core

import contextlib
import functools
import importlib.metadata
import itertools
import platform
import re
import sys
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

import blscore
from blscore import _internal
from blscore._internal import Diagnostic, Floats

from .._problem.code import Code
from .._problem.data_files import watched_files
from .._problem.generator_watch import GeneratorWatch
from .._problem.model_function import ModelFunction
from .._problem.program_code import ProgramCode
from .._problem.program_process import ProgramError
from .._readers.results import Result, result_of
from .._runner.clock import running_time
from .._runner.version import require_version, version
from .attempts import AttemptOutcome, Work
from .experiment import Experiment, TrialData, Winners
from .recorder import Recorder
from .settings import Cell
from .trial_spec import TrialSpec
from .trial_warnings import (
    Warnings,
    divert_warnings,
    take_warnings,
    unrecorded_warnings,
    warnings_of,
)

_LIBRARIES = ("numpy", "scipy", "numba")  # whose versions go into a store's history


class Records(NamedTuple):
    """The outcome of some trials of one cell."""

    cell: int
    trials: NDArray[np.intp]
    failed: NDArray[np.bool_]
    columns: dict[str, Floats]  # for the trials that did not fail
    messages: list[str]  # for those that did
    seconds: float
    entries: dict[str, list[str]]  # as in a `Recorder`: by statistic, the keys of its dicts
    warnings: Mapping[int, Warnings] = {}  # by the number of each trial that gave any
    booleans: frozenset[str] = frozenset()  # the variables that were returned as True or False

    def part(self, is_chosen: NDArray[np.bool_]) -> Records:
        """Return the records of the chosen trials, as they would have come alone."""
        rows = is_chosen[~self.failed]
        columns = {name: column[rows] for name, column in self.columns.items() if rows.any()}
        entries = {
            name: [key for key in keys if not np.isnan(columns.get(key, np.nan)).all()]
            for name, keys in self.entries.items()
        }
        absent_keys = set().union(*self.entries.values()).difference(*entries.values())
        return Records(
            cell=self.cell,
            trials=self.trials[is_chosen],
            failed=self.failed[is_chosen],
            columns={name: column for name, column in columns.items() if name not in absent_keys},
            messages=list(itertools.compress(self.messages, is_chosen[self.failed])),
            seconds=self.seconds * is_chosen.mean(),
            entries={name: keys for name, keys in entries.items() if rows.any()},
            warnings=self.warnings,
            booleans=self.booleans,
        )


def failed_record(cell: int, trial: int, message: str) -> Records:
    trials = np.array([trial])
    failed = np.array([True])
    return Records(cell, trials, failed, columns={}, messages=[message], seconds=0.0, entries={})


class Checksum(NamedTuple):
    """A weighted mean of the values that a trial fitted, by which an edit of the function shows.

    A trial's error cannot show every edit: it is the same for -f, and for f plus a polynomial.
    """

    cell: Cell
    trial: int
    value: float
    scale: float  # the largest absolute value


class Remarks(NamedTuple):
    """What a runner tells the driver beside its records."""

    undeclared: set[str]  # data files that the user's code opened
    warnings: Warnings  # those of ours that no stored value would show
    platform: tuple[str, str]  # the versions, and the processor
    checksum: Checksum | None  # of the work's first trial, if that has a function and succeeded


@dataclass
class TrialWork(Work):
    """Trials of cells that differ only in their estimators.

    An attempt is one trial of one cell. Those of one trial come in a row, and share its data.
    """

    spec: TrialSpec
    values: dict[int, Cell]  # by the cell's number
    cells: NDArray[np.intp]  # of each attempt
    trials: NDArray[np.intp]
    winners: Winners = ()  # of a single trial, whose search was spread over other tasks
    search_seconds: float = 0.0

    def __len__(self) -> int:
        return len(self.trials)

    def load(self) -> None:
        for problem in self.spec.problems.values():
            if not isinstance(problem.function, ProgramCode):  # which checks its own, at each run
                for file in problem.files:
                    file.require_unchanged()
        self._watch = watched_files() if self.spec.codes else None
        divert_warnings()
        self._experiments = {k: Experiment(self.spec, cell) for k, cell in self.values.items()}
        for experiment in self._experiments.values():
            experiment.load()
        self._recorders = {cell: Recorder(each) for cell, each in self._experiments.items()}
        self._generators = GeneratorWatch(
            each for experiment in self._experiments.values() for each in experiment.loaded
        )
        divert_warnings()  # again, as the user's modules may have set filters of their own
        _limit_threads(len(sys.modules))
        self._cell_list = self.cells.tolist()  # lists are faster to index
        self._trial_list = self.trials.tolist()
        self._cohort: dict[int, Any] = {}  # designs that were made ahead, by trial
        self._cohort_seconds = 0.0  # for each of its trials
        self._data: TrialData | BaseException
        self._data_seconds = 0.0
        self._checksum: Checksum | None = None
        self._data_warnings: Warnings = {}
        self._warnings: dict[int, dict[int, Warnings]] = {cell: {} for cell in self.values}
        take_warnings()  # those of importing are no trial's

    def continues(self, number: int) -> bool:
        return number > 0 and self._trial_list[number] == self._trial_list[number - 1]

    def attempt(self, number: int) -> dict[str, Any]:
        """Run one trial of one cell, and return its record.

        Its `seconds` is a correction to the attempt's time, so that shared data count in full.
        """
        experiment = self._experiments[self._cell_list[number]]
        drawing_seconds = 0.0
        if not self.continues(number):
            start = running_time()
            try:
                self._draw_data(experiment, number)
            except BaseException as error:  # every estimator of the trial fails with it
                self._data = error
            drawing_seconds = running_time() - start
            self._data_warnings = take_warnings()
            if experiment.space_diagnostics and not experiment.method.is_adaptive:
                self._data_warnings |= warnings_of(experiment.space_diagnostics)
        try:
            if isinstance(self._data, BaseException):
                raise self._data
            trial = experiment.run(self._trial_list[number], self._data)
            record = self._recorders[self._cell_list[number]].record(trial)
        finally:
            if given := take_warnings() | self._data_warnings:
                self._warnings[self._cell_list[number]][self._trial_list[number]] = given
        if number == 0 and self._data.values is not None:
            self._checksum = _checksum(experiment.cell, trial.number, self._data.values)
        return record | {"seconds": self._data_seconds - drawing_seconds}

    def packed(self, first: int, outcomes: list[AttemptOutcome]) -> tuple[list[Records], Remarks]:
        self._note_repeated_draws(range(first, first + len(outcomes)))
        cells = self.cells[first : first + len(outcomes)]
        records = []
        for cell in dict.fromkeys(cells.tolist()):
            positions = np.flatnonzero(cells == cell)
            trials = self.trials[first + positions]
            records.append(self._records(cell, trials, [outcomes[k] for k in positions]))
        spec = self.spec
        undeclared: set[str] = set()
        if self._watch:
            undeclared = self._watch.undeclared(spec.folders, spec.files, spec.created_at)
        return records, Remarks(
            undeclared, unrecorded_warnings, _describe_platform(), self._checksum
        )

    def _note_repeated_draws(self, attempts: range) -> None:
        """Count the watch's warnings for a whole batch: a check after each trial would be slow."""
        if given := warnings_of(self._generators.diagnostics()):
            for number in attempts:
                by_trial = self._warnings[self._cell_list[number]]
                trial = self._trial_list[number]
                by_trial[trial] = by_trial.get(trial, {}) | given

    def _draw_data(self, experiment: Experiment, number: int) -> None:
        """Make a trial's data. The time of a cohort of designs is shared equally by its trials."""
        trial = self._trial_list[number]
        size = experiment.cohort_size
        if size and trial not in self._cohort:
            start = running_time()
            upcoming = self._trial_list[number : number + size * len(self.values)]
            trials = list(dict.fromkeys(upcoming))[:size]
            self._cohort = dict(zip(trials, experiment.cohort(trials), strict=True))
            self._cohort_seconds = (running_time() - start) / len(trials)
        start = running_time()
        self._data = experiment.sample(trial, self.winners, self._cohort.pop(trial, None))
        self._data_seconds = running_time() - start + self._cohort_seconds

    def _records(
        self, cell: int, trials: NDArray[np.intp], outcomes: list[AttemptOutcome]
    ) -> Records:
        done = [outcome for outcome in outcomes if outcome.message is None]
        results = [outcome.result for outcome in done]
        recorder = self._recorders[cell]
        entries = recorder.entries
        # Results all have the same keys, unless a statistic returns dicts, or a value is absent.
        names = dict.fromkeys(itertools.chain.from_iterable(results if entries else results[:1]))
        columns = {
            name: np.array([row.get(name, np.nan) for row in results], float) for name in names
        }
        if done:
            attempt_seconds = np.array([outcome.seconds for outcome in done])
            columns["seconds"] += attempt_seconds + self.search_seconds
        total_seconds = sum(outcome.seconds for outcome in outcomes)
        unsent = self._warnings[cell]
        return Records(
            cell=cell,
            trials=trials,
            failed=np.array([outcome.message is not None for outcome in outcomes]),
            columns=columns,
            messages=[outcome.message for outcome in outcomes if outcome.message is not None],
            seconds=total_seconds + self.search_seconds / len(self.values),
            entries={name: list(keys) for name, keys in entries.items()},
            warnings={k: unsent.pop(k) for k in unsent.keys() & trials.tolist()},
            booleans=frozenset(recorder.booleans),
        )


def _checksum(cell: Cell, trial: int, values: Floats) -> Checksum:
    values = values.ravel()
    weights = (2 + np.cos(np.arange(len(values)))) / (3 * len(values))  # stored: never change them
    return Checksum(cell, trial, float(weights @ values), float(np.abs(values).max()))


@dataclass
class SearchWork(Work):
    """The search of candidates `start` to `stop - 1`, in one round of a design."""

    plan: blscore.DesignPlan
    round_number: int
    start: int
    stop: int

    def __len__(self) -> int:
        return 1

    def load(self) -> None:
        divert_warnings()
        _limit_threads(len(sys.modules))

    def attempt(self, number: int) -> tuple[float, int]:
        return self.plan.search(self.round_number, self.start, self.stop)

    def packed(self, first: int, outcomes: list[AttemptOutcome]) -> tuple[int, AttemptOutcome]:
        return self.stop - self.start, outcomes[0]


class Evaluations(NamedTuple):
    """The outcome of some runs of `evaluate`."""

    outcomes: dict[int, Result | str]  # by row: a result, or a failure's message
    seconds: float  # of them all
    diagnostics: list[Diagnostic]


@dataclass
class EvaluationWork(Work):
    """Runs of a simulator, one point at a time, so that one failure costs no other run."""

    code: Code
    rows: list[int]
    points: Floats
    vectorized: bool

    def __len__(self) -> int:
        return len(self.rows)

    def load(self) -> None:
        self._model = ModelFunction(self.code)
        self._generators = GeneratorWatch([self._model.loaded])
        self._diagnostics: list[Diagnostic] = []

    def attempt(self, number: int) -> Result:
        if not isinstance(self.code, ProgramCode):
            function = self._model.of_run(self.rows[number] + 1)
            return value_at(function, self.points[number], vectorized=self.vectorized)
        result, folder, diagnostics = self.code.run(self.points[number], self.rows[number] + 1)
        self._diagnostics += diagnostics
        if not np.isfinite(result.values).any():
            raise ProgramError(f"in {folder}: its results are not finite")
        return result._replace(notes=tuple(f"in {folder}: {note}" for note in result.notes))

    def packed(self, first: int, outcomes: list[AttemptOutcome]) -> Evaluations:
        results = {}
        for row, outcome in zip(self.rows[first:], outcomes, strict=False):
            results[row] = outcome.message if outcome.message else outcome.result
        seconds = sum(outcome.seconds for outcome in outcomes)
        return Evaluations(results, seconds, self._diagnostics + self._generators.diagnostics())


def value_at(function: Callable[[Floats], Any], point: Floats, *, vectorized: bool) -> Result:
    """Call the user's function at one point, and check what it returns."""
    returned = function(np.array([point] if vectorized else point))
    if isinstance(returned, Mapping):
        return result_of(returned)
    values = np.array(_internal.real_array("the function's values", returned))
    is_one_row = values.ndim <= 1
    if vectorized:
        is_one_row = values.ndim in (1, 2) and len(values) == 1
    if returned is None or not is_one_row:
        raise ValueError(f"the function returned {returned!r} for one point")
    return Result(values[0] if vectorized else values, _internal.output_names(returned))


def prepare(
    driver_version: str, methods: Collection[str], on_compiling: Callable[[], None]
) -> None:
    """Load the methods' kernels in a fork server, so that no trial's time includes compiling."""
    require_version(version(), driver_version)
    if not methods:
        return  # without importing the core
    from numba.core import event

    from blscore._internal import Cohorts, warm_up  # noqa: F401  (runners need both)

    class CompileListener(event.Listener):
        def on_start(self, what: Any) -> None:
            on_compiling()

        def on_end(self, what: Any) -> None:
            pass

    with event.install_listener("numba:compile", CompileListener()):
        for method in methods:
            warm_up(method)
    # Each runner would otherwise spend tens of milliseconds on these.
    _describe_platform()
    _thread_pools(len(sys.modules))


@functools.cache
def _describe_platform() -> tuple[str, str]:
    """Return the versions and the processor, for a store's history."""
    versions = [f"blscore {version()}", f"Python {platform.python_version()}"]
    versions += [f"{name} {importlib.metadata.version(name)}" for name in _LIBRARIES]
    processor = platform.processor() or platform.machine()
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as file:
        if match := re.search(r"model name\s*: (.*)", file.read(4000)):
            processor = match[1]
    return ", ".join(versions), processor


@functools.cache
def _limit_threads(n_modules: int) -> None:
    """Limit every loaded library to one thread, since more would round differently.

    That takes milliseconds, so it is cached by the number of modules, and redone after an import.
    """
    _thread_pools(n_modules).limit(limits=1)


@functools.cache
def _thread_pools(n_modules: int) -> ThreadpoolController:
    return ThreadpoolController()
