"""Running the user's simulator: learn, and the checks before it is queued."""

import os
import shlex
import tempfile
from argparse import Namespace
from pathlib import Path

from blscore._internal import counted, warn_of

from .._campaign.admission import ResumeOptions, admit, run_folder
from .._campaign.learn import learn_into
from .._campaign.old_runs import OldRuns
from .._campaign.repetition import plan_repetition
from .._campaign.rereading import plan_rereading
from .._campaign.run_log import RunLog
from .._campaign.task import LearningTask, build_task
from .._errors import InputError, located, printable
from .._execution.receipts import Receipts
from .._execution.workers import Workers
from .._files.text import read_toml
from .._problem.program_code import ProgramCode
from .._progress import say
from .model_commands import (
    describe_stability,
    print_findings,
    read_and_show_problem,
    read_runs,
    wider_runs_for,
)


def learn(arguments: Namespace) -> int:
    """Run the simulator and learn a surrogate of it, or with --dry-run only prepare one run."""
    task, folder, old_runs = _read_task(arguments.problem, arguments)
    workers = Workers(**arguments.worker_options)
    if arguments.dry_run:
        if workers.is_local:
            task.require_program()
        _rehearse(task, _checked_log(task, folder, arguments))
        return 0
    options = _resume_options(arguments)
    receipts = Receipts.of_this_job()
    result, log = learn_into(
        task, folder, workers, old_runs, options, progress=True, receipts=receipts
    )
    n_failed = sum(log.runs[number].status == "failed" for number in log.finish["runs"])
    runs = counted(len(result.points) - n_failed, "run")
    if n_failed:
        runs += f" and {counted(n_failed, 'failed one')}"
    if task.problem.is_learned:
        met = f", which confirms the tolerance of {task.tolerance:g}" if result.converged else ""
        headline = f"{runs}. The error is about {result.error:.2g} of the standard deviation{met}."
    else:
        headline = f"{runs}, {describe_stability(task.problem, result.surrogate.z)}"
    advice = f"run this again with --budget {2 * result.surrogate.space.dim}"
    print_findings(result.surrogate, [headline], "table", advice)
    table = Path(folder, "runs.csv")
    model = shlex.quote(str(Path(folder, "model.npz")))
    ending = f"For plots and intervals: bls report {model}"
    if reason := task.problem.spaces.unsaveable_reason:
        ending = f"The surrogate was not saved: {reason}."
    say(printable(f"The runs are in {table}. {ending}"))
    return 0


def command_to_queue(arguments: Namespace) -> tuple[list[str], str]:
    """Return the arguments of `bls learn` for those of `bls submit`, and the folder of its runs.

    The checks that would otherwise fail hours later are made first.
    """
    task, folder, _ = _read_task(arguments.study, arguments)
    _checked_log(task, folder, arguments)
    command = ["learn", f"--cluster={arguments.cluster}", f"--output={folder}"]
    for name in "budget", "tolerance":
        if (value := getattr(arguments, name)) is not None:
            command.append(f"--{name}={value}")
    command += [f"--have={table}" for table in arguments.have or ()]
    command += [f"--columns={name}" for name in arguments.outputs or ()]
    command += ["--retry-failed"] if arguments.retry_failed else []
    command += ["--accept-changes"] if arguments.accept_changes else []
    command += ["--reread"] if arguments.reread else []
    return [*command, "--", arguments.study], folder


def _resume_options(arguments: Namespace) -> ResumeOptions:
    return ResumeOptions(**{name: getattr(arguments, name) for name in ResumeOptions._fields})


def _checked_log(task: LearningTask, folder: str, arguments: Namespace) -> RunLog:
    """Make the checks with which `bls learn` begins, without changing the folder."""
    options = _resume_options(arguments)
    log = admit(task, run_folder(folder), options)
    warn_of(log.damage)
    rereading, diagnostics = plan_rereading(task, log, options)
    warn_of(diagnostics)
    if rereading:
        say(f"{rereading.summary} The new values are not stored yet.")
    if repetition := plan_repetition(task, log, options):
        name = log.folder.of_run(repetition.run.number).name
        say(f"Before any new run, {name} will be repeated, since {repetition.reason}.")
    return log


def _read_task(file: str, arguments: Namespace) -> tuple[LearningTask, str, OldRuns | None]:
    """Return the problem file's task, the folder for its runs, and any runs from --have."""
    problem = read_and_show_problem(file)
    path = Path(file)
    document = read_toml(path)
    name = str(document.get("name", path.stem))
    folder = arguments.output or f"{path.stem}-runs"
    goal = {"budget": arguments.budget, "tolerance": arguments.tolerance}
    with located(file):
        task, diagnostics = build_task(
            name,
            problem,
            document,
            path.parent,
            columns=arguments.outputs,
            output=Path(folder),
            **goal,
        )
    warn_of(diagnostics)
    old_runs = None
    if arguments.have:
        paths = list(dict.fromkeys(map(os.path.normpath, arguments.have)))
        table = read_runs(
            paths,
            problem.space,
            arguments.outputs,
            cloud=problem.spaces.cloud,
            wider_runs=wider_runs_for(problem),
        )
        if not table.names:
            raise InputError(
                f"{arguments.have[0]} has no results: no column beside the inputs holds a number"
            )
        files = tuple(place.rpartition(", line ")[0] for place in table.places)
        old_runs = OldRuns(table.points, table.values, tuple(table.names), files)
    return task, folder, old_runs


def _rehearse(task: LearningTask, log: RunLog) -> None:
    """Show how one run would be made, and for a program prepare that run's folder."""
    runs = counted(log.count("done", "failed"), "run")
    say(f"{log.folder.path} holds {runs}. Nothing was run.")
    point = task.rehearsal_point()
    if not isinstance(task.code, ProgramCode):
        print(printable(f"{task.code.label} would be called with points such as {point.tolist()}"))
        return
    log.folder.path.mkdir(parents=True, exist_ok=True)
    folder = Path(tempfile.mkdtemp(prefix="dry-run-", dir=log.folder.path))
    say("One folder is ready. To try it by hand:")
    print(printable(task.code.rehearsal(point, folder)))
