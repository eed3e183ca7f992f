"""The check of an edited Python function: one finished run is made again, and must agree.

The check comes before the launch is recorded, and writes nothing. So it uses no budget, replaces no
run, and may be killed at any time.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from blscore._internal import Diagnostic, Floats

from .._errors import InputError, printable
from .._execution.jobs import Job, Units, WorkSource
from .._execution.window import TaskWindow
from .._execution.workers import Workers
from .._files.failed_values import is_failed_value
from .._problem.code import Code
from .._problem.code_change import CodeChange
from .._problem.model_function import ModelFunction
from .._problem.program_code import ProgramCode
from .._progress import say
from .._readers.results import Result
from .._study.attempts import AttemptOutcome, Work
from .._study.work import value_at
from .admission import ACCEPT_FLAG, ResumeOptions, code_change, has_good_runs
from .run_log import GIVEN, Run, RunLog, model_of
from .task import LearningTask, run_seeds

# Rounding may move a result by this share of its size, and of its spread over the runs. The second
# is for a result that is the small difference of large terms.
_ROUNDING_OF_SIZE = 1e-12
_ROUNDING_OF_SPREAD = 1e-10


class Repetition(NamedTuple):
    """A finished run that is to be made again."""

    run: Run
    stored: Result
    spreads: dict[str, float]  # of each result over the folder's runs
    change: CodeChange

    @property
    def reason(self) -> str:
        if self.change is CodeChange.EDITED:
            return "the function has been edited"
        return "the folder's record of the function could have missed an edit"


class _RepeatableRun(NamedTuple):
    run: Run
    result: Result
    seconds: float


def plan_repetition(task: LearningTask, log: RunLog, options: ResumeOptions) -> Repetition | None:
    """Choose the run that checks an admitted folder's function, if a check is due and possible."""
    change = code_change(task, log.session)
    if isinstance(task.code, ProgramCode) or options.accept_changes or not change.needs_check:
        return None
    if not has_good_runs(task, log):  # there is nothing to mix up
        return None
    ended = [(run, run.outcome) for run in log.with_status("done", "failed") if run.kind != GIVEN]
    candidates = [
        _RepeatableRun(run, outcome.result, outcome.seconds)
        for run, outcome in [*ended, *log.finished_meanwhile()]
        if outcome and outcome.result
    ]
    if task.problem.spaces.has_domain:
        candidates = [each for each in candidates if task.may_run(each.run.point)]
        if not candidates:  # the surrogate uses none of the runs either
            return None
    # Runs from before an accepted change need not agree with the function that followed them.
    model = model_of(log.session)
    candidates = [each for each in candidates if model_of(each.run.session) == model] or candidates
    named = [each.result.named() for each in candidates]
    names = list(dict.fromkeys(name for values in named for name in values))
    table = np.array([[values.get(name, np.nan) for name in names] for values in named])
    table[is_failed_value(table, task.failed_values)] = np.nan
    points = np.array([task.point_of(each.run.point) for each in candidates])
    best = candidates[most_telling(points, table, [each.seconds for each in candidates])]
    spreads = dict(zip(names, map(_spread, table.T), strict=True))
    return Repetition(best.run, best.result, spreads, change)


def most_telling(points: Floats, values: Floats, seconds: Sequence[float]) -> int:
    """Return the row of the run that would best show an edit, and of such runs the quickest.

    A result tells little if it is absent, 0, or the same in another run, as where it is clipped.
    An input may switch terms off if it is 0 or at an end of its range.
    """
    is_dull = ~np.isfinite(values) | (values == 0)
    for column, dull in zip(values.T, is_dull.T, strict=True):
        _, group, counts = np.unique(column, return_inverse=True, return_counts=True)
        dull |= counts[group] > 1
    is_at_end = (points == points.min(axis=0)) | (points == points.max(axis=0))
    n_zeros = (points == 0).sum(axis=1)
    order = np.lexsort([seconds, is_at_end.sum(axis=1), n_zeros, is_dull.sum(axis=1)])
    return int(order[0])


def difference(old: Result, new: Result | str, spreads: dict[str, float]) -> str:
    """Say how a new result, or a failure's message, differs beyond rounding; or return ""."""
    if isinstance(new, str):
        return f"has now failed: {new}"
    before = old.named()
    after = new.named()
    if lost := [name for name in before if name not in after]:
        return f"gave a result {lost[0]!r}, and now does not"
    if gained := [name for name in after if name not in before]:
        return f"gave no result {gained[0]!r}, and now does"
    for name, value in before.items():
        allowed = _ROUNDING_OF_SIZE * abs(value) + _ROUNDING_OF_SPREAD * spreads.get(name, 0.0)
        are_both_missing = not (np.isfinite(value) or np.isfinite(after[name]))
        if not (are_both_missing or abs(after[name] - value) <= allowed < np.inf):
            return f"gave {name} = {value!r}, and now gives {after[name]!r}"
    return ""


def repeat(
    task: LearningTask, log: RunLog, repetition: Repetition, workers: Workers
) -> list[Diagnostic]:
    """Make the run again on a worker, and refuse the folder if the result differs."""
    run = repetition.run
    name = log.folder.of_run(run.number).name
    say(printable(f"Repeating {name} to check it, since {repetition.reason}. This uses no budget."))
    code = task.code.with_seeds(run_seeds(run.session.get("seed", task.problem.seed)))
    point = task.point_of(run.point)
    with workers.keeping_jobs():
        (new,) = _results_of(_Calls(code, task.vectorized, run.number, point, 1), task, workers)
        found = difference(repetition.stored, new, repetition.spreads)
        if not found:
            say(f"{name} gave the same result again, so the work goes on.")
            return []
        if repetition.change is CodeChange.UNCONFIRMED and isinstance(new, Result):
            say(f"{name} differs. Making it twice more, to see whether the function is noisy.")
            twice = _Calls(code, task.vectorized, run.number, point, 2)
            results = [new, *_results_of(twice, task, workers)]
            good = [result for result in results if isinstance(result, Result)]
            if any(difference(new, result, repetition.spreads) for result in good):
                message = (
                    f"the work goes on unchecked: {repetition.reason}, and {name} gives another "
                    "result each time. If you have changed the function, use another folder"
                )
                return [Diagnostic("unchecked_function", message)]
    raise InputError(
        f"{log.folder.path} holds runs from before a change to the function, and was left as it "
        f"is: {name} {found}\nUse another folder for a changed function. If the runs are still "
        f"valid, as when the difference is only noise, go on with {ACCEPT_FLAG}. A noisy function "
        "passes this check if it draws its noise from an argument rng"
    )


def _spread(values: Floats) -> float:
    """Return the median distance from the median, which a few huge values do not raise."""
    finite = values[np.isfinite(values)]
    return float(np.median(abs(finite - np.median(finite)))) if len(finite) else 0.0


@dataclass
class _Calls(Work):
    """One attempt, which calls the function as a run did, once or more."""

    code: Code
    vectorized: bool
    run: int
    point: Floats
    n_calls: int

    def __len__(self) -> int:
        return 1

    def load(self) -> None:
        self._function = ModelFunction(self.code)

    def attempt(self, number: int) -> list[Result]:
        functions = [self._function.of_run(self.run) for _ in range(self.n_calls)]
        return [value_at(each, self.point, vectorized=self.vectorized) for each in functions]

    def packed(self, first: int, outcomes: list[AttemptOutcome]) -> list[Result | str]:
        return outcomes[0].result or [outcomes[0].message]


class _CallSource(WorkSource):
    """The source and the `JobSupply` of a window that has only these calls to make."""

    task_prefix = "repeat"

    def __init__(self, calls: _Calls, timeout: float | None) -> None:
        self.timeout = timeout and timeout * calls.n_calls
        self.results: list[Result | str] = []
        self._calls = calls
        self._jobs = [Job(self, np.array([calls.run]))]

    def next_job(self) -> Job | None:
        return self._jobs.pop() if self._jobs else None

    def tasks_left(self) -> float:
        return len(self._jobs)

    def work(self, units: Units) -> list[Work]:
        return [self._calls]

    def receive(self, packed: list[Result | str]) -> None:
        self.results = packed

    def fail(self, unit: int, message: str) -> None:
        self.results = [message]


def _results_of(calls: _Calls, task: LearningTask, workers: Workers) -> list[Result | str]:
    """Make the calls on a worker, with the task's retries. A failure gives only its message."""
    with TaskWindow(workers, depth=1) as window:
        for _ in range(task.retries + 1):
            source = _CallSource(calls, task.timeout)
            while not source.results:
                window.advance(source)
            if isinstance(source.results[0], Result):
                break
    return source.results
