"""`evaluate`: a function's or a program's values at many points, computed on a cluster."""

import os
from collections import Counter, deque
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from distributed import Client
from numpy.typing import ArrayLike

from blscore import _internal
from blscore._internal import Diagnostic, Floats, Labels, observed_labels, warn_of

from .. import _values
from .._errors import located
from .._problem.code import Code, code_from
from .._problem.model_function import checked_model
from .._problem.program import Program, program_from_table
from .._problem.program_code import ProgramCode
from .._progress import Progress
from .._readers.results import Result, mismatch, result_of_row, typical_result
from .._study.attempts import Work
from .._study.work import Evaluations, EvaluationWork
from .jobs import Job, StragglerMonitor, Units, WorkSource
from .window import TaskWindow
from .workers import Workers

_MAX_TASKS = 1000
_MAX_RETRIES = 100


def evaluate(
    function: str | Callable[..., Any] | Program,
    points: ArrayLike,
    *,
    vectorized: bool = True,
    client: Client | None = None,
    workers: int | None = None,
    cluster: str | os.PathLike[str] | None = None,
    timeout: float | None = None,
    retries: int = 0,
    progress: bool | None = None,
) -> Floats:
    """Return the (n,) or (n, k) values of `function` at `points`, computed in parallel.

    A run is one evaluation at one point. A run that raises, crashes or times out gives NaN and a
    warning, and the other runs are kept. If a run lacks only some results, those results are NaN.

    Each point is a task of its own, unless there are more than 1,000 points. A repeated point is
    run only once, unless the function requires an ``rng``, or the program uses ``{{ seed }}`` or
    ``{{ run }}``.

    If the work is interrupted, the exception's attribute ``values`` holds the values so far. To
    have runs saved on disk and resumed, use `learn`.

    Parameters
    ----------
    function
        A callable, ``"file.py:name"``, or a `Program`, whose runs get folders in ``bls-runs``.
    points
        (n, d) points. For a program, the columns of a data frame or the keys of a dict name the
        inputs. Otherwise they are called x1, x2 and so on. A program gets words as text.
    vectorized
        True by default. Set it to False if the function takes one point, of shape (d,).
    client, workers, cluster
        As for `run`, with the same default.
    timeout
        Seconds after which a run is ended, with every process that it started. By default, there
        is no limit.
    retries
        How many more times to try a run that has failed or timed out; 0 by default.
    progress
        Whether to show progress on stderr. By default, it is shown only in a terminal or a
        notebook.

    Raises
    ------
    RuntimeError
        If a program's output can be read in several ways, or one of its files changes.

    Examples
    --------
    >>> import blsflow
    >>> blsflow.evaluate(lambda x: x[0] * x[1], [[1, 2], [3, 4]], vectorized=False)
    array([ 2., 12.])
    """
    with located("points"):
        columns, labels = _program_columns(points, is_program=isinstance(function, Program))
        table = np.column_stack(list(columns.values())) if columns else points
        array = _internal.real_array("points", table)
        if array.ndim not in (1, 2) or not array.size or not np.isfinite(array).all():
            raise ValueError(f"expected finite numbers of shape (n, d), got shape {array.shape}")
    array = array.reshape(len(array), -1)
    names = list(columns) or [f"x{k + 1}" for k in range(array.shape[1])]
    with located("function"):
        settings = {"function": function}
        program, diagnostics = program_from_table(
            "", settings, names, Path(), labels, lambda: array
        )
        warn_of(diagnostics)
        code = code_from(function, Path()) if program is None else program
        code = checked_model(code, "the points")
    timeout, retries = checked_limits(timeout, retries)
    if code.is_seeded:  # a repeated point is a replicate, and a run's number is that of its row
        distinct = array
        rows = np.arange(len(array))
    else:
        distinct, rows = np.unique(array, axis=0, return_inverse=True)
    source = _PointSource(code, distinct, vectorized, timeout, retries)
    try:
        with (
            Workers(client=client, workers=workers, cluster=cluster) as pool,
            TaskWindow(pool) as window,
            Progress("evaluate", enabled=progress, unit="runs") as bar,
        ):
            while len(source.outcomes) < len(distinct):
                window.advance(source)
                source.show_progress(bar, pool.threads, window.n_overdue)
    except BaseException as error:
        error.values = source.values()[rows]  # type: ignore[attr-defined]
        raise
    values = source.values()[rows]
    warn_of(source.diagnostics())
    return values


def checked_limits(timeout: Any, retries: Any) -> tuple[float | None, int]:
    """Check the user's `timeout` and `retries`, and return them as numbers."""
    seconds = None if timeout is None else min(_values.positive("timeout", timeout), 1e8)
    return seconds, _values.integer("retries", retries, 0, _MAX_RETRIES)


def _program_columns(points: Any, *, is_program: bool) -> tuple[dict[str, Any], dict[str, Labels]]:
    """Return the named columns, with positions in place of labels, and each column's labels.

    A function knows no names, so it gets no columns, and labels are refused.
    """
    columns = {}
    labels = {}
    for key, column in (_internal.named_columns(points) or {}).items():
        name = str(key)
        labelled = observed_labels(column)
        if labelled and not is_program:
            raise ValueError(
                f"{name} has labels, but a Python function needs numbers; replace each label "
                "with its position, counted from 0"
            )
        if labelled:
            labels[name] = tuple(labelled["labels"])
            column = _internal.label_positions("points", name, labels[name], column)
        columns[name] = column
    return (columns if is_program else {}), labels


class _PointSource(WorkSource):
    """The runs of `evaluate`. A unit is a row of the points."""

    task_prefix = "points"

    def __init__(
        self, code: Code, points: Floats, vectorized: bool, timeout: float | None, retries: int
    ) -> None:
        self._code = code
        self._points = points
        self._vectorized = vectorized
        self.timeout = timeout
        self._retries = retries
        self._stragglers = StragglerMonitor(timeout)
        self._waiting = deque(np.array_split(np.arange(len(points)), min(len(points), _MAX_TASKS)))
        self._n_failures = Counter[int]()
        self._total_seconds = 0.0
        self._run_diagnostics: dict[str, Diagnostic] = {}  # the first of each code
        self.outcomes: dict[int, Result | str] = {}  # by row: a result, or a failure's message

    def next_job(self) -> Job | None:
        return Job(self, self._waiting.popleft()) if self._waiting else None

    def tasks_left(self) -> float:
        return len(self._waiting)

    def work(self, units: Units) -> list[Work]:
        return [EvaluationWork(self._code, units.tolist(), self._points[units], self._vectorized)]

    def receive(self, packed: Evaluations) -> None:
        self._total_seconds += packed.seconds
        for diagnostic in packed.diagnostics:
            self._run_diagnostics.setdefault(diagnostic.code, diagnostic)
        for row, outcome in packed.outcomes.items():
            self._keep_or_retry(row, outcome)

    def fail(self, unit: int, message: str) -> None:
        self._code.require_unchanged_files()
        self._keep_or_retry(unit, message)

    def usual_seconds(self, unit: int) -> float:
        return self._total_seconds / max(len(self.outcomes), 1)

    def is_overdue(self, unit: int, seconds: float) -> bool:
        name = f"The run at {np.array2string(self._points[unit], threshold=8)}"
        return self._stragglers.is_overdue(name, seconds, self.usual_seconds(unit))

    def show_progress(self, bar: Progress, threads: int, n_overdue: int) -> None:
        if bar.enabled:
            failed = sum(isinstance(outcome, str) for outcome in self.outcomes.values())
            left = len(self._points) - len(self.outcomes)
            seconds_left = left * self.usual_seconds(0) / max(min(threads, left), 1)
            bar.show(len(self.outcomes) - failed, failed, left, seconds_left or None, n_overdue)

    def values(self) -> Floats:
        """Return a row for each point, and fail any run whose outputs do not match the rest."""
        results = {row: value for row, value in self.outcomes.items() if not isinstance(value, str)}
        declared = self._code.reader.declared_names if isinstance(self._code, ProgramCode) else ()
        typical = _expected_result([results[row] for row in sorted(results)], declared)
        values = np.full((len(self._points), *typical.values.shape), np.nan)
        for row, result in results.items():
            if result.notes and set(result.named()) <= set(typical.names):
                named = result.named()
                gapped = [named.get(name, np.nan) for name in typical.names]
                values[row] = np.reshape(gapped, typical.values.shape)
            elif fault := mismatch(result, typical):
                self.outcomes[row] = fault
            else:
                values[row] = result.ordered_like(typical)
        return values

    def diagnostics(self) -> list[Diagnostic]:
        """Describe the runs that failed, those that lack a result, and the runs' other doubts."""
        outcomes = self.outcomes.values()
        failures = [outcome for outcome in outcomes if isinstance(outcome, str)]
        notes = [each.notes[0] for each in outcomes if isinstance(each, Result) and each.notes]
        of_runs = f"of {len(self._points)} runs"
        diagnostics = []
        if failures:
            message = f"{len(failures)} {of_runs} failed, and give NaN: {failures[0]}"
            diagnostics.append(Diagnostic("failed_runs", message))
        if notes:
            message = f"{len(notes)} {of_runs} lack some results, which are NaN: {notes[0]}"
            diagnostics.append(Diagnostic("absent_results", message))
        return diagnostics + list(self._run_diagnostics.values())

    def _keep_or_retry(self, row: int, outcome: Result | str) -> None:
        has_failed = isinstance(outcome, str) or np.isnan(outcome.values).all()
        self._n_failures[row] += bool(has_failed)
        if has_failed and self._n_failures[row] <= self._retries:
            self._waiting.append(np.array([row]))
        else:
            self.outcomes[row] = outcome


def _expected_result(results: list[Result], declared: Sequence[str]) -> Result:
    """Return a result with the names and the shape that each run should have given.

    `declared` has the names that a program's `results` asks for, which every run may lack.
    """
    typical = typical_result(result for result in results if not result.notes)
    if typical:
        return typical
    fullest_first = sorted(results, key=lambda result: -result.values.size)
    names = list(dict.fromkeys(name for result in fullest_first for name in result.named()))
    if set(names) <= set(declared):
        names = list(declared)
    if not names:
        return Result(np.array(np.nan))
    return result_of_row(np.full(len(names), np.nan), names)
