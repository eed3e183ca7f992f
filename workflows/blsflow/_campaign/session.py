"""The start of a launch: what a driver records in an admitted folder before its first run.

The journal's event for a launch is called `session`, and so are the variables that hold one.
"""

import enum
import shutil
import time
import uuid

from blscore._internal import counted, warn_of

from .._progress import say
from .admission import ResumeOptions, changes, criteria_of, has_good_runs
from .folder import DOMAIN_FORMAT_VERSION, FORMAT_VERSION, Event, finite_or_none
from .old_runs import OldRuns, new_runs
from .rereading import Rereading, set_old_values_aside
from .run_log import FUNCTION, GIVEN, READER, RunLog, end_event, model_of
from .run_source import RunSource
from .task import LearningTask


class FunctionCheck(enum.Enum):
    """What has become of the check of a Python function against the folder's runs."""

    NOT_DUE = enum.auto()
    PASSED = enum.auto()
    PUT_OFF = enum.auto()  # until there is a run to make


def resume(
    task: LearningTask,
    log: RunLog,
    source: RunSource,
    old: OldRuns | None,
    options: ResumeOptions,
    rereading: Rereading | None,
    *,
    check: FunctionCheck = FunctionCheck.NOT_DUE,
    verbose: bool,
) -> None:
    """Record the runs that ended meanwhile and the new launch, and take back outdated failures."""
    had_good_runs = has_good_runs(task, log)
    had_columns = log.judge.criteria.columns
    events = _take_up_runs(log, source, rereading, verbose=verbose)
    source.halt_reason = ""  # those runs were judged by the last launch's criteria
    _clear_away(task, log)
    changed = changes(task, log.session)
    if check is FunctionCheck.PASSED:
        changed = [name for name in changed if name != FUNCTION]
    if _is_other_model(changed) and not (had_good_runs or options.accept_changes):
        _drop_begun_runs(log)
    if changed and not had_good_runs:  # the failures were another simulator's
        reread = rereading.numbers if rereading else set()
        failures = [run for run in log.with_status("failed") if run.kind != GIVEN]
        source.take_back([run for run in failures if run.number not in reread])
    is_reread = bool(rereading and rereading.numbers)
    if rereading and is_reread:
        set_old_values_aside(log, task.inputs)
        events.append(rereading.event())
    n_rereads = log.n_rereads + is_reread
    place = {"number": log.session.get("number", 0) + 1, "rereads": n_rereads}
    events.append(_session_event(task, log, changed, check) | place)
    # The surrogate that an unfinished test was trying is lost, unless it is in a file.
    lacks_tested_model = "tested" not in log.test and not log.folder.tested_model.exists()
    if log.test and (lacks_tested_model or _tests_something_else(task, log, changed, rereading)):
        events.append({"event": "verdict", "error": None, "tested": 0, "at": 0})
    log.record(*events, at_once=is_reread)
    if rereading and verbose:
        say(rereading.summary)
    if old:
        _add_old_runs(task, log, old, options, verbose=verbose)
    source.end_outage()
    if options.retry_failed:
        failures = [run for run in log.with_status("failed", "stale") if run.kind != GIVEN]
        source.take_back([run for run in failures if task.may_run(run.point)])
    _drop_impossible_runs(task, log)  # again, as failures have become pending
    if had_good_runs and log.judge.criteria.columns != had_columns:
        source.check_columns()


def _take_up_runs(
    log: RunLog, source: RunSource, rereading: Rereading | None, *, verbose: bool
) -> list[Event]:
    """Record the runs that ended meanwhile. Return the ends that must wait for the rereading."""
    finished = log.finished_meanwhile()
    if finished and verbose:
        say(f"Taking up {counted(len(finished), 'run')} that ended after the last launch stopped.")
    reread = rereading.numbers if rereading else set()
    for run, outcome in finished:
        if run.number not in reread:
            source.end(run, outcome)
    return [end_event(run.number, outcome) for run, outcome in finished if run.number in reread]


def _clear_away(task: LearningTask, log: RunLog) -> None:
    """Remove half-written files, and drop the runs that the task cannot make."""
    for leftover in [*log.folder.log.glob("*.partial"), *log.folder.log.glob("tmp*")]:
        if leftover.is_dir():
            shutil.rmtree(leftover)
        else:
            leftover.unlink()
    if log.session and set(log.session["inputs"]) != set(task.inputs):
        log.record({"event": "drop", "runs": list(log.runs)})  # none has a result
    _drop_impossible_runs(task, log)
    if task.problem.spaces.unsaveable_reason:  # so no new surrogate will replace an earlier one
        log.folder.tested_model.unlink(missing_ok=True)
        if log.folder.model.exists():
            log.folder.earlier.mkdir(exist_ok=True)
            name = f"model-of-session-{log.session.get('number', 0)}.npz"
            log.folder.model.replace(log.folder.earlier / name)


def _drop_impossible_runs(task: LearningTask, log: RunLog) -> None:
    """Drop the unfinished runs that have lost a label, or that lie outside the inputs."""
    waiting = log.with_status("pending", "running")
    if impossible := [run.number for run in waiting if not task.may_run(run.point)]:
        log.record({"event": "drop", "runs": impossible})


def _is_other_model(changed: list[str]) -> bool:
    return bool(set(changed) - {"the inputs", READER})


def _drop_begun_runs(log: RunLog) -> None:
    """Drop the runs that an earlier simulator has begun, since its runners may yet finish them."""
    begun = [run.number for run in log.with_status("running", "pending") if run.session]
    if begun:
        log.record({"event": "drop", "runs": begun})


def _session_event(
    task: LearningTask, log: RunLog, changed: list[str], check: FunctionCheck
) -> Event:
    # Whether some runs were chosen for other distributions of the inputs than the task's.
    has_moved = bool(log.runs) and ("the inputs" in changed or log.session.get("has_moved", False))
    criteria = criteria_of(task, log)._asdict()
    event = {
        "event": "session",
        "format_version": DOMAIN_FORMAT_VERSION
        if task.problem.spaces.has_domain
        else FORMAT_VERSION,
        "time": time.strftime("%Y-%m-%d %H:%M UTC", time.gmtime()),
        "name": task.name,
        "inputs": task.inputs,
        "identity": task.identity(),
        "changed": changed,
        "has_moved": has_moved,
        "budget": finite_or_none(task.budget),
        "tolerance": task.tolerance,
    }
    if task.python_code:
        is_same_model = log.session and not _is_other_model(changed)
        event["model"] = model_of(log.session) if is_same_model else uuid.uuid4().hex[:16]
        event["seed"] = task.problem.seed
        if check is not FunctionCheck.PUT_OFF:
            event["code"] = task.python_code.describe()
        elif "code" in log.session:
            event["code"] = log.session["code"]
    return event | {key: value for key, value in criteria.items() if value}


def _tests_something_else(
    task: LearningTask, log: RunLog, changed: list[str], rereading: Rereading | None
) -> bool:
    """Say whether the latest test of a tolerance was of other values than the task's."""
    if list(task.failed_values) != list(log.judge.criteria.failed_values):
        return True
    if rereading is None:
        return bool(changed)
    return not rereading.keeps_values or changed not in ([], [READER])


def _add_old_runs(
    task: LearningTask, log: RunLog, old: OldRuns, options: ResumeOptions, *, verbose: bool
) -> None:
    new = new_runs(task, log, old, accept_changes=options.accept_changes)
    log.record(*new.events)
    if new.n_copies and verbose:
        share = f"{new.n_copies:,} of {counted(len(old.points), 'old run')}"
        say(f"Recognised {share} as already in the folder or in another table. Each counts once.")
    warn_of(new.diagnostics)
