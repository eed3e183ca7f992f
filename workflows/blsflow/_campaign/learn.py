"""`blsflow.learn` and the driver of `bls learn`, which makes a task's runs in a folder.

The driver checks that the folder suits the task, and records the runs that ended since the last
launch. It then starts a run whenever a worker is free. At the end, the surrogate is saved.
"""

from __future__ import annotations  # evaluating them would import the core

import contextlib
import hashlib
import math
import os
import signal
import threading
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from distributed import Client
from numpy.typing import ArrayLike

import blscore
from blscore import _internal
from blscore._internal import Diagnostic, counted, read_only, warn, warn_of

from .._errors import InputError, RunError, located
from .._execution.cluster_file import is_near_walltime
from .._execution.jobs import Job
from .._execution.receipts import NO_RECEIPTS, Receipts
from .._execution.window import TaskWindow
from .._execution.workers import Workers
from .._files.failed_values import failed_value_diagnostics
from .._problem.code_change import CodeChange
from .._problem.program import Program
from .._progress import Progress
from .._store.location import Location
from .._store.lock import WriterLock
from .._study.problem_file import problem_file_from_table
from .admission import ResumeOptions, admit, run_folder
from .folder import finite_or_none, missing_folder_error
from .folder_tracker import FolderTracker
from .old_runs import OldRuns
from .planner import Planner, PlannerSetup
from .point_scheduler import PointScheduler
from .repetition import plan_repetition, repeat
from .rereading import plan_rereading
from .run_diagnostics import run_diagnostics
from .run_log import RunLog
from .run_source import RunSource
from .runs_csv import CloudRows, RunsCsv
from .session import FunctionCheck, resume
from .task import LearningTask, build_task

_MONITOR_SECONDS = 1.0  # between checks of the progress and of overdue runs
_POLL_SECONDS = 0.5  # of each wait for the planner


def learn(
    function: str | Callable[..., Any] | Program,
    inputs: Any,
    folder: str | os.PathLike[str],
    *,
    budget: int | None = None,
    tolerance: float | None = None,
    known: tuple[ArrayLike, ArrayLike] | None = None,
    degree: int | None = None,
    index_set: Any = None,
    correlation: Any = None,
    constraints: Any = None,
    output_bounds: tuple[ArrayLike | None, ArrayLike | None] | None = None,
    limits: Any = None,
    vectorized: bool = True,
    columns: Sequence[str] | None = None,
    files: Sequence[str | os.PathLike[str]] = (),
    failed_values: float | Sequence[float] = (),
    timeout: float | None = None,
    retries: int = 0,
    seed: int = 0,
    client: Client | None = None,
    workers: int | None = None,
    cluster: str | os.PathLike[str] | None = None,
    retry_failed: bool = False,
    accept_changes: bool = False,
    reread: bool = False,
    progress: bool = True,
) -> blscore.Approximation:
    """Learn a surrogate on many workers, and keep every run on disk, as ``bls learn`` does.

    A run is one evaluation of the function at one point. A worker gets a new point as soon as it
    is free, so the points depend on the order in which runs end. Repeat the call to resume after
    an interruption. Repeat it with a larger budget to add runs.

    Parameters
    ----------
    function
        A callable, ``"file.py:name"``, or a `Program`. A callable may return a dict of results.
    inputs, correlation, constraints, output_bounds, limits, tolerance
        As for `blscore.learn`, with the same defaults. If a constraint is a callable, the
        surrogate is returned, but cannot be saved.
    folder
        Where to keep ``runs.csv``, ``model.npz``, and a subfolder for each run.
    budget
        The total number of runs, including failed runs, the folder's earlier runs and those in
        `known`. By default there is no limit, and then a `tolerance` or a `degree` is needed.
    known
        Runs that were made elsewhere, as a pair ``(points, values)``; by default none.
    degree, index_set
        As for `blscore.PolynomialSpace`. They fix the space, so the runs follow a certified
        design, whose failed points are replaced. By default, the space is learned.
    vectorized
        True by default; False if a callable takes one point, of shape (d,).
    columns
        The names of the results to fit; by default all.
    files
        Data files that the function depends on; by default none.
    failed_values
        Numbers, such as -9999, that mark a failed run; by default none.
    timeout, retries
        As for `evaluate`: by default, no limit and 0.
    seed
        The seed for the choice of points; 0 by default.
    client, workers, cluster
        Where the runs are made, as for `blsflow.run`; by default on every core of this machine.
    retry_failed
        Run the failed points again; False by default.
    accept_changes
        Keep using the folder's runs although the function or program, its files or the inputs
        have changed; False by default. If False, an edited function is run again at one finished
        point, and must give the same results.
    reread
        First read a program's results again from the runs' folders; False by default.
    progress
        Whether to show progress on stderr. True by default.

    Raises
    ------
    ValueError
        If another launch is using the folder, or its runs are from another function or program.
    RuntimeError
        If runs keep failing, even where they worked before. Every finished run is kept.

    Examples
    --------
    >>> import blsflow
    >>> inputs = {"a": {"low": 0, "high": 1}}
    >>> result = blsflow.learn(lambda x: x[:, 0] ** 2, inputs, "square", budget=12, progress=False)
    >>> len(result.points), round(float(result.surrogate.mean), 4)
    (12, 0.3333)
    """
    table = {
        "function": function,
        "inputs": inputs,
        "correlation": correlation,
        "constraints": constraints,
        "degree": degree,
        "index_set": index_set,
        "vectorized": vectorized,
        "files": files,
        "failed_values": failed_values,
        "limits": limits,
    }
    table = {key: value for key, value in table.items() if value is not None}
    document = {"seed": seed, "timeout": timeout, "retries": retries, "problem": table}
    problem, diagnostics = problem_file_from_table(document, Path(), in_file=False)
    warn_of(diagnostics)
    if output_bounds is not None and not problem.is_learned:
        raise InputError("output_bounds is for a learned surrogate; leave degree out")
    _internal.OutputBounds(output_bounds)
    if isinstance(columns, str):
        columns = [columns]
    elif columns:
        columns = list(columns)
    task, diagnostics = build_task(
        Path(folder).name,
        problem,
        document,
        Path(),
        budget=budget,
        tolerance=tolerance,
        columns=columns,
        bounds=output_bounds,
        output=Path(folder),
    )
    warn_of(diagnostics)
    approximation, _ = learn_into(
        task,
        os.fspath(folder),
        Workers(client=client, workers=workers, cluster=cluster),
        None if known is None else _checked_known(task, known),
        ResumeOptions(retry_failed=retry_failed, accept_changes=accept_changes, reread=reread),
        progress=progress,
    )
    return approximation


def learn_into(
    task: LearningTask,
    path: str,
    workers: Workers,
    old: OldRuns | None,
    options: ResumeOptions,
    *,
    progress: bool,
    receipts: Receipts = NO_RECEIPTS,
) -> tuple[blscore.Approximation, RunLog]:
    """Make a task's runs in a folder, with warnings. The workers close when the last run ends."""
    folder = run_folder(path)
    if receipts.has(Location(path)):  # a requeued job only resumes
        options = ResumeOptions()
    admit(task, folder, options)
    if workers.is_local:
        task.require_program()
    columns = list(task.columns) if task.columns else None
    setup = PlannerSetup(task.problem, task.tolerance, task.bounds, columns, folder)
    with WriterLock(Location(path)) as lock, Planner(setup) as planner, workers:
        log = admit(task, folder, options)  # again, now that it is ours
        warn_of(log.damage)
        log.tracker = lock.enter_context(FolderTracker(folder))
        rereading, diagnostics = plan_rereading(task, log, options)
        warn_of(diagnostics)
        workers.output = Location(path).path
        check = _check_function(task, log, workers, old, options)
        lock.check_if_late()
        source = RunSource(task, log, verbose=progress)
        resume(task, log, source, old, options, rereading, check=check, verbose=progress)
        receipts.add(Location(path))
        loop = DriverLoop(task, log, source, planner, workers)
        if _is_finished(task, log):
            log.record(log.finish)  # nothing is new, so the surrogate stays as it is
            loop.update_table(now=True)
        else:
            with Progress(task.name, enabled=progress, unit="runs") as bar:
                with workers:
                    loop.run(lock, bar)
                loop.finish()
                loop.show_progress(bar, 0, is_last=True)
        for message in log.finish["doubts"]:
            warn(message)
        return _approximation(task, log, loop.unsaved_surrogate), log


def _check_function(
    task: LearningTask, log: RunLog, workers: Workers, old: OldRuns | None, options: ResumeOptions
) -> FunctionCheck:
    """Repeat a run if reading cannot show the function to be the folder's. Raise if it is not."""
    repetition = plan_repetition(task, log, options)
    if repetition is None:
        return FunctionCheck.NOT_DUE
    has_news = old or options.retry_failed or log.finished_meanwhile()
    if repetition.change is CodeChange.UNCONFIRMED and _is_finished(task, log) and not has_news:
        return FunctionCheck.PUT_OFF
    warn_of(repeat(task, log, repetition, workers))
    return FunctionCheck.PASSED


def _is_finished(task: LearningTask, log: RunLog) -> bool:
    """Say whether the folder has its surrogate, and nothing new to run or to fit."""
    return log.finish.get("key") == _state_key(task, log) and log.folder.model.exists()


class DriverLoop:
    """The driver's loop over the workers and the planner, and the `JobSupply` of its window."""

    def __init__(
        self, task: LearningTask, log: RunLog, source: RunSource, planner: Planner, workers: Workers
    ) -> None:
        self._task = task
        self._log = log
        self._source = source
        self._planner = planner
        self._workers = workers
        self._scheduler = PointScheduler(task, log, source, planner)
        cloud = task.problem.spaces.cloud
        self._table = RunsCsv(log, task.inputs, CloudRows(task, cloud) if cloud else None)
        self.unsaved_surrogate: blscore.Surrogate | None = None  # if no file can hold the last one
        self._monitored_at = 0.0
        self._n_overdue = 0
        self._first_path = log.folder.path

    def run(self, lock: WriterLock, bar: Progress) -> None:
        """Work until nothing is under way or can start. Workers start only if there is work."""
        window = None
        with contextlib.ExitStack() as stack:
            stack.callback(self.update_table, now=True)
            while True:
                self._follow_folder(lock)
                lock.check_if_late()
                self._source.look_for_outage()
                threads = self._workers.threads if window else 0
                try:
                    self._scheduler.advance(threads or max(self._workers.capacity, 1))
                except RunError as error:  # the planner's, which must not cost the runs under way
                    self._source.halt(str(error))
                self.update_table()
                self._monitor(bar, threads)
                if self._source.running or self._scheduler.has_next():
                    if window is None:
                        window = stack.enter_context(TaskWindow(self._workers, depth=1))
                    window.advance(self, self._planner.has_response)
                elif self._planner.request:
                    self._planner.has_response(within=_POLL_SECONDS)
                else:
                    return

    def next_job(self) -> Job | None:
        run = self._scheduler.next_run() if self._workers.threads else None
        if run is None:
            return None
        job = self._source.start(run)
        self.update_table()
        return job

    def tasks_left(self) -> float:
        task = self._task
        n_started = self._log.count("done", "failed") + len(self._source.running)
        is_fixed = math.isinf(task.budget) and not task.problem.is_learned
        total = len(self._log.runs) if is_fixed else task.budget  # a design is added all at once
        return max(total - n_started, int(self._scheduler.has_next()))

    def update_table(self, *, now: bool = False) -> None:
        warn_of(self._table.update(now=now))

    def show_progress(self, bar: Progress, threads: int, *, is_last: bool = False) -> None:
        has_budget = math.isfinite(self._task.budget)
        total = int(self._task.budget) if has_budget else len(self._log.runs)
        n_done = self._log.count("done")
        n_failed = self._log.count("failed")
        n_left = 0 if is_last else max(total - n_done - n_failed, 1)
        seconds_left = 0.0
        if threads and has_budget and self._task.tolerance is None:
            seconds_left = n_left * self._source.usual_seconds() / min(threads, n_left or 1)
        notes = [] if is_last else [f"{len(self._source.running):,} running"]
        if math.isfinite(self._scheduler.error):
            notes.append(f"error about {self._scheduler.error:.2g}")
        bar.show(n_done, n_failed, n_left, seconds_left or None, self._n_overdue, notes)

    def finish(self) -> None:
        """Save the surrogate and record the end. Raise if the launch was halted, or gave none."""
        log = self._log
        source = self._source
        log.follow_folder()
        if log.folder.path != self._first_path:
            raise RunError(
                f"stopped, as {self._first_path} was moved. Every run that has ended is kept. To "
                f"go on, run this again with the folder's new name: {log.folder.path}"
            )
        if log.unconfirmed_failures and (log.suspects_outage or not log.has_worked):
            source.halt(source.describe_outage())
            source.end_outage()
            self.update_table(now=True)
        n_done = log.count("done")
        good_runs_are = counted(n_done, "good run", "is", "are")
        if source.halt_reason:
            with contextlib.suppress(RunError):  # which would hide the reason for halting
                self._save_final_model()
            kept = f"{good_runs_are} kept. " if n_done else ""
            if n_done > 1:
                kept = f"All {kept}"
            advice = "Fix the cause, and run this again."
            if source.is_halted_by_reader:
                kept = ""
                advice = (
                    "Correct problem.results, and run this again: the runs are then read again."
                )
            raise RunError(f"stopped, as {source.halt_reason}\n{kept}{advice}")
        self._save_final_model()
        response = self._scheduler.response
        if response is None or not response.is_saved:
            warn_of(run_diagnostics(log))
            raise RunError(
                f"{good_runs_are} too few for a surrogate, and {log.count('failed'):,} failed. "
                f"{log.folder.table} says why any failed. Fix the cause, or raise the budget"
            )
        self.unsaved_surrogate = response.surrogate
        settled = self._scheduler.settled.runs
        conclusion = self._scheduler.conclusion(response)
        outliers = sorted(settled[row].number for row in response.outliers)
        diagnostics = [each for each in response.diagnostics if each.code != "fill_value"]
        diagnostics += conclusion.diagnostics + run_diagnostics(log)
        diagnostics += self._look_for_fill_values()
        messages = [diagnostic.message for diagnostic in diagnostics]
        messages += [f"run {number} is set aside as an outlier" for number in outliers]
        event = {
            "event": "finished",
            "key": _state_key(self._task, log),
            "runs": sorted(run.number for run in settled),
            "outliers": outliers,
            "error": finite_or_none(conclusion.error),
            "converged": conclusion.is_converged,
            "doubts": [*dict.fromkeys(messages), *self._shortfalls(response.error)],
        }
        log.record(event)

    def _follow_folder(self, lock: WriterLock) -> None:
        """Let the runs under way end in a folder that was renamed, and start no others."""
        log = self._log
        log.follow_folder()
        if not log.folder.log.is_dir():
            raise missing_folder_error(log.folder)
        if log.folder.path != self._first_path:
            self._source.halt("the folder was moved")
            lock.follow(Location(str(log.folder.path)))

    def _save_final_model(self) -> None:
        self._scheduler.request_final_model()
        while not self._scheduler.take_response():
            self._planner.has_response(within=_POLL_SECONDS)

    def _look_for_fill_values(self) -> list[Diagnostic]:
        """Diagnose values that look like marks of failed runs, and note them in the surrogate."""
        log = self._log
        names = log.fitted_names
        done = [run for run in self._scheduler.settled.runs if run.status == "done"]
        points = np.array([self._task.point_of(run.point) for run in done])
        values = np.array([log.values(run, names) for run in done])
        diagnostics = failed_value_diagnostics(points, values, names, self._task.failed_values)
        for diagnostic in diagnostics:
            if unsaved := self.unsaved_surrogate:
                self.unsaved_surrogate = _internal.with_fill_value_caveat(
                    unsaved, diagnostic.message
                )
                continue
            surrogate, _ = _internal.read_surrogate(log.folder.model)
            surrogate = _internal.with_fill_value_caveat(surrogate, diagnostic.message)
            model = _internal.model_of(surrogate)
            _internal.write_model(model, log.folder.model, scratch=log.folder.log)
        return diagnostics

    def _shortfalls(self, error: float) -> list[str]:
        """Say if the surrogate leaves runs out, and if it misses the tolerance."""
        scheduler = self._scheduler
        tolerance = self._task.tolerance
        n_fitted = len(scheduler.settled.runs)
        messages = []
        if n_outside := self._log.count("done", "failed") - n_fitted:
            runs_are = counted(n_outside, "run", "is", "are")
            region = "domain" if self._task.problem.spaces.has_domain else "ranges"
            messages.append(f"{runs_are} outside the inputs' {region}, and left out of the fit")
        if tolerance is not None and scheduler.tests.confirmed_error is None:
            n_passed = self._log.test.get("tested", 0)
            left = scheduler.allowance
            shortfall = _internal.shortfall_diagnostic(tolerance, error, n_fitted, left, n_passed)
            messages.append(shortfall.message)
        return messages

    def _monitor(self, bar: Progress, threads: int) -> None:
        """Now and then, show the progress, and look for overdue runs and for our own walltime."""
        if time.monotonic() <= self._monitored_at + _MONITOR_SECONDS:
            return
        self._monitored_at = time.monotonic()
        self._n_overdue = self._source.count_overdue()
        self.show_progress(bar, threads)
        if is_near_walltime() and threading.current_thread() is threading.main_thread():
            # The end of our own job is then like a kill, after which the runs under way finish.
            signal.signal(signal.SIGTERM, signal.SIG_DFL)


def _checked_known(task: LearningTask, known: Any) -> OldRuns:
    """Check the argument `known` of `learn`, as `blscore.learn` does."""
    if not isinstance(known, tuple | list) or len(known) != 2:
        raise TypeError(f"known must be a pair, (points, values), got {type(known).__name__}")
    with located("known"):
        learner = blscore.Learner(**task.problem.spaces.distribution_arguments())
        learner.tell(*known)  # which checks them, and fits nothing
    points = learner.points
    values = learner.values.reshape(len(points), -1) if len(points) else points
    return OldRuns(points, values, _internal.output_names(known[1]))


def _state_key(task: LearningTask, log: RunLog) -> str:
    """A digest that stays the same for as long as there is nothing new to run or to fit.

    The journal stores it, so all that it is made from must keep its `repr`.
    """
    goal = task.budget, task.tolerance, task.columns, task.bounds, task.inputs, task.identity()
    runs = [(run.number, run.end_line) for run in log.runs.values()]
    state = [goal, task.problem.settings, task.problem.bounds, runs]
    # Release 0.3.0 had neither of these, and failed the runs whose results had other names.
    own = [run.outcome.result for run in log.ended_runs() if not run.is_given]
    has_varying_names = len({result.names for result in own if result}) > 1
    if task.failed_values or log.n_rereads or has_varying_names:
        state += [task.failed_values, log.n_rereads]
    if task.problem.limits:
        state.append(task.problem.limits)
    return hashlib.sha256(repr(state).encode()).hexdigest()


def _approximation(
    task: LearningTask, log: RunLog, surrogate: blscore.Surrogate | None
) -> blscore.Approximation:
    """Read the result of a finished folder. Pass the `surrogate` if no file can hold it."""
    finish = log.finish
    if surrogate is None:
        surrogate, _ = _internal.read_surrogate(log.folder.model)  # the journal has its diagnostics
    names = list(surrogate.output_names or log.fitted_names)
    runs = [log.runs[number] for number in finish["runs"]]
    values = np.array([log.values(run, names) for run in runs])
    return blscore.Approximation(
        surrogate=surrogate,
        points=read_only(np.array([task.point_of(run.point) for run in runs])),
        values=read_only(values[:, 0] if len(names) == 1 else values),
        error=math.inf if finish["error"] is None else finish["error"],
        converged=finish["converged"],
        outliers=read_only(np.flatnonzero(np.isin(finish["runs"], finish["outliers"]))),
    )
