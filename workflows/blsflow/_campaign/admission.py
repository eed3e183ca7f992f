"""Whether a folder may take a task, so that two simulators' runs are never mixed unnoticed."""

import json
from pathlib import Path
from typing import NamedTuple

from blscore._internal import warning_on_error

from .._errors import InputError
from .._problem.code_change import CodeChange, compare_code
from .._problem.program_code import ProgramCode
from .folder import Event, RunFolder
from .judging import Criteria, EndedRun, RunJudge
from .recovery import open_log
from .run_log import FUNCTION, READER, RunLog, abridged, is_of_format_1
from .task import LearningTask

_RESERVED_NAMES = ("runs.csv", "model.npz", "run-0001", "zarr.json")  # a new folder has none
REREAD_FLAG = "--reread (in Python, reread=True)"
ACCEPT_FLAG = "--accept-changes (in Python, accept_changes=True)"


class ResumeOptions(NamedTuple):
    """What the user wants done with the runs that a folder has already."""

    retry_failed: bool = False
    accept_changes: bool = False
    reread: bool = False


def run_folder(path: str) -> RunFolder:
    """Check that a path is one on a disk, and not a URL."""
    if "://" in path or not path:
        raise InputError(f"the runs need a folder on a disk, got {path!r}")
    return RunFolder(Path(path).expanduser().absolute())


def admit(task: LearningTask, folder: RunFolder, options: ResumeOptions) -> RunLog:
    """Return a folder's log, or refuse the folder if it may not take the task. This only reads."""
    is_program = isinstance(task.code, ProgramCode)
    if options.reread and not is_program:
        raise InputError(
            f"{REREAD_FLAG} is for a program. A Python function leaves no files to read again, so "
            "leave it out"
        )
    path = folder.path
    if path.exists() and not path.is_dir():
        raise InputError(f"{path} is a file, and not a folder; give the runs another path")
    log = open_log(folder)
    with warning_on_error(log.damage):  # which may explain a refusal
        return _admitted(task, log, options)


def _admitted(task: LearningTask, log: RunLog, options: ResumeOptions) -> RunLog:
    is_program = isinstance(task.code, ProgramCode)
    path = log.folder.path
    in_the_way = [name for name in _RESERVED_NAMES if (path / name).exists()]
    if in_the_way and not log.n_lines:
        raise InputError(
            f"{path} has a {in_the_way[0]} that is not from bls learn; use another folder"
        )
    has_good = has_good_runs(task, log)
    has_own = has_good or bool(log.finished_meanwhile())
    if not (has_own or log.count("done", "stale")):  # there is nothing to mix up
        return log
    if set(log.session["inputs"]) != set(task.inputs):
        raise InputError(
            f"{path} holds runs of other inputs ({', '.join(log.session['inputs'][:10])}); use "
            "another folder"
        )
    changed = changes(task, log.session)
    if options.accept_changes or not changed:
        return log
    if changed == [_python_part(task)]:  # which is checked, by a run or by reading the kept ones
        return log
    parts = " and ".join(changed)
    refusal = f"{path} holds runs from before a change to {parts}, and was left as it is."
    if has_own and (changed != [READER] or not is_program):
        advice = (
            f"If the runs are still valid, go on with {ACCEPT_FLAG}. If not, use another folder"
        )
        if options.reread:
            advice = f"--reread covers only a change to the results. {advice}"
        elif is_program and READER in changed:
            advice += ". To read the runs' results again, add --reread too"
        raise InputError(f"{refusal} {advice}")
    if has_good and not options.reread and not log.judge.series_advice():
        raise InputError(
            f"{refusal} To read the runs again from their folders, which runs nothing, go on with "
            f"{REREAD_FLAG}"
        )
    return log


def changes(task: LearningTask, session: Event) -> list[str]:
    """Name the parts of the simulator that have changed since a launch. A new part is no change."""
    changed = _differing_digests(task, session)
    part = _python_part(task)
    if part is None or part not in session.get("identity", {}):
        return changed
    others = [name for name in changed if name != part]
    return [*others, part] if code_change(task, session) is CodeChange.EDITED else others


def code_change(task: LearningTask, session: Event) -> CodeChange:
    """Compare the task's function, or its program's reader in Python, with that of a launch."""
    part = _python_part(task)
    if task.python_code is None or part not in session.get("identity", {}):
        return CodeChange.SAME
    if part == FUNCTION and list(session["inputs"]) != list(task.inputs):
        return CodeChange.EDITED  # it takes its inputs by their order
    if "code" not in session:
        is_edited = part in _differing_digests(task, session)
        return CodeChange.EDITED if is_edited else CodeChange.UNCONFIRMED
    change = compare_code(session["code"], task.python_code.describe())
    return CodeChange.EDITED if change is CodeChange.OTHER else change  # it has another name


def _python_part(task: LearningTask) -> str | None:
    """Name the part of the task's identity that is Python code, if there is one."""
    if task.python_code is None:
        return None
    return READER if isinstance(task.code, ProgramCode) else FUNCTION


def _differing_digests(task: LearningTask, session: Event) -> list[str]:
    before = session.get("identity", {})
    now = json.loads(json.dumps(task.identity()))
    if before.get("the command") == now.get("the command"):
        # A program on the PATH need not be found on every machine.
        executable = task.code.label.split()[0]
        now.setdefault(executable, before.get(executable))
    return [name for name in before if abridged(now.get(name)) != abridged(before[name])]


def criteria_of(task: LearningTask, log: RunLog) -> Criteria:
    """Return the criteria by which this launch judges the folder's runs."""
    program = task.code if isinstance(task.code, ProgramCode) else None
    has_former_names = log.judge.criteria.former_names
    if program and is_of_format_1(log.session):
        has_former_names = any(name.rpartition(" ")[2].startswith("t=") for name in log.judge.names)
    return Criteria(
        columns=list(task.columns or ()),
        failed_values=list(task.failed_values),
        declared=list(program.reader.declared_names) if program else [],
        former_names=has_former_names,
    )


def has_good_runs(task: LearningTask, log: RunLog) -> bool:
    """Say whether any of the folder's own runs is done, or would be in this launch."""
    if log.has_worked:
        return True
    meanwhile = [EndedRun(run.number, outcome) for run, outcome in log.finished_meanwhile()]
    return RunJudge(criteria_of(task, log), [*log.ended_runs(), *meanwhile]).n_done > 0
