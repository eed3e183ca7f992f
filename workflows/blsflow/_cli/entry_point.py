"""The `bls` command: its arguments, how it ends, and the small commands `list` and `new`.

This module imports no NumPy, so that --help is instant.
"""

import argparse
import atexit
import contextlib
import gc
import importlib
import json
import os
import re
import shlex
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import blscore

from .._errors import InputError, RunError, printable
from .._files.text import read_toml
from .._signals import interrupted_by_signals

AddCommand = Callable[[str, str, str], argparse.ArgumentParser]
_RESUMABLE = {"run": "trials", "merge": "trials", "learn": "runs"}  # what each command stores
_PRELOADED = {"run": "blsflow._preload", "learn": "blsflow._campaign.attempt"}  # by local runners


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status: 0 done, 1 failed, 2 bad input."""
    parser = _parser()
    arguments = parser.parse_args(argv)
    if "handler" not in arguments:
        parser.print_help()
        return 2
    for stream in sys.stdout, sys.stderr:
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    atexit.register(gc.freeze)  # collecting the imported libraries at exit takes a second
    try:
        module, name = arguments.handler.split(":")
        with interrupted_by_signals(), _worker_options(arguments), warnings.catch_warnings():
            warnings.filterwarnings("default", category=UserWarning)
            warnings.showwarning = _show_warning
            handler = getattr(importlib.import_module(f".{module}", __package__), name)
            status = handler(arguments)
        sys.stdout.flush()
        return status
    except BrokenPipeError:  # as in `bls summary | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (InputError, RunError, OSError) as error:
        print(f"bls: {printable(str(error))}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        unit = _RESUMABLE.get(arguments.command)
        resume = f" Finished {unit} are stored; the same command resumes." if unit else ""
        with contextlib.suppress(OSError):  # after a logout
            print(f"\nbls: interrupted.{resume}", file=sys.stderr)
        return 1


def list_studies(arguments: argparse.Namespace) -> int:
    from .._files.shipped import shipped_studies

    shipped = shipped_studies()
    width = max(map(len, shipped))
    for name, file in shipped.items():
        print(f"{name:{width}}  {read_toml(file).get('description', '')}")
    return 0


def new(arguments: argparse.Namespace) -> int:
    """Copy a shipped study to a new file, and name the study after that file."""
    from .._files.shipped import find_study

    path = Path(arguments.file if arguments.file.endswith(".toml") else f"{arguments.file}.toml")
    template = find_study(arguments.template).read_text(encoding="utf-8")
    name_line = f"name = {json.dumps(path.stem, ensure_ascii=False)}"
    text = re.sub(r"(?m)^name = .*", lambda _: name_line, template, count=1)
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
    except OSError as error:
        raise InputError(f"{path}: not written: {error.strerror}") from None
    print(f"Wrote {path}. Edit it, then: bls run {shlex.quote(str(path))}")
    return 0


@contextlib.contextmanager
def _worker_options(arguments: argparse.Namespace) -> Iterator[None]:
    """Set `arguments.worker_options` to the keywords for `Workers`.

    Local workers' runners start here, so that their libraries load while the driver's do.
    """
    flags = vars(arguments)
    remote = ("scheduler", "scheduler_file", "cluster")
    arguments.worker_options = {name: flags.get(name) for name in ("workers", "dashboard", *remote)}
    if arguments.command not in _PRELOADED or arguments.dry_run or any(map(flags.get, remote)):
        yield
        return
    from .._runner.runners import RunnerPool

    with contextlib.closing(RunnerPool(is_local=True)) as runners:
        runners.preload(_PRELOADED[arguments.command])
        arguments.worker_options["runners"] = runners
        yield


def _show_warning(message: Warning | str, *where: Any, **more: Any) -> None:
    print(f"bls: warning: {printable(str(message))}", file=sys.stderr)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="bls",
        description="Boosted optimal weighted least squares: designs, surrogates and studies.",
        epilog="Start with: bls run quickstart. Exit status: 0 done, 1 failed, 2 bad input.",
    )
    parser.add_argument("--version", action="version", version=f"bls {blscore.__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")

    def command(name: str, handler: str, summary: str) -> argparse.ArgumentParser:
        """Add a command. `handler` is "module:function", and is imported only to be run."""
        # No abbreviations: one that works today could become ambiguous with a later flag.
        sub = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        sub.set_defaults(handler=handler)
        return sub

    _add_run_commands(command)
    _add_store_commands(command)
    _add_model_commands(command)
    return parser


def _add_run_commands(command: AddCommand) -> None:
    study_help = "a study file, or a name from `bls list`"
    run = command("run", "run_commands:run", "run, resume or extend a study")
    submit = command("submit", "run_commands:submit", "queue `bls run` or `bls learn` as a job")
    learn = command("learn", "simulator_commands:learn", "run a simulator, and fit a surrogate")
    for sub in run, submit:
        more = "; or a problem file of `bls learn`" if sub is submit else ""
        sub.add_argument("study", metavar="STUDY", help=study_help + more)
        more = "; for a problem file, the folder of its runs" if sub is submit else ""
        sub.add_argument(
            "-o",
            "--output",
            metavar="STORE",
            help="path or URL of the store (default: NAME.zarr)" + more,
        )
        sub.add_argument(
            "--trials",
            type=int,
            metavar="N",
            help="trials in each cell, in place of the study's number",
        )
        sub.add_argument("--retry-failed", action="store_true", help="run failed trials again")
        sub.add_argument("--overwrite", action="store_true", help="replace what the store holds")
    run.add_argument(
        "--dry-run",
        action="store_true",
        help="run nothing; list the missing trials, and forecast their cost",
    )
    run.add_argument(
        "--shard",
        metavar="K/N",
        help="run only the Kth of N shares of the trials, into a store of its own",
    )
    submit.add_argument(
        "--array",
        type=int,
        metavar="N",
        help="queue the study as N shards, and a job that merges them",
    )
    submit.add_argument("--at-once", type=int, metavar="K", help="run at most K shards together")
    learn.add_argument("problem", metavar="PROBLEM", help="a TOML file with a [problem] table")
    learn.add_argument(
        "-o",
        "--output",
        metavar="FOLDER",
        help="the folder for the runs and the surrogate (default: PROBLEM-runs)",
    )
    learn.add_argument("--retry-failed", action="store_true", help="attempt failed runs again")
    learn.add_argument(
        "--dry-run",
        action="store_true",
        help="run nothing; check the problem, and prepare the folder of one run",
    )
    for sub in learn, submit:
        many: dict[str, Any] = {"nargs": "+", "action": "extend"}
        sub.add_argument(
            "--budget",
            type=int,
            metavar="N",
            help="the total number of runs of the simulator, old ones included",
        )
        sub.add_argument(
            "--tolerance",
            type=float,
            metavar="T",
            help="stop once the RMS error is confirmed to be below T standard deviations",
        )
        sub.add_argument("--have", **many, metavar="RESULTS", help="tables of old runs to include")
        sub.add_argument(
            "--columns", dest="outputs", **many, metavar="NAME", help="the results to fit"
        )
        sub.add_argument(
            "--accept-changes",
            action="store_true",
            help="keep the old runs although the simulator or its inputs have changed",
        )
        sub.add_argument(
            "--reread",
            action="store_true",
            help="read the results of finished runs again, from their folders",
        )
    for sub in run, learn:
        sub.add_argument(
            "--dashboard", action="store_true", help="serve Dask's dashboard, to this machine only"
        )
        where = sub.add_mutually_exclusive_group()
        where.add_argument(
            "--workers",
            type=int,
            metavar="N",
            help="the number of workers on this machine (default: one for each core)",
        )
        where.add_argument("--scheduler", metavar="ADDRESS", help="use a running Dask scheduler")
        where.add_argument(
            "--scheduler-file",
            metavar="FILE",
            help="use the Dask scheduler that this file names, as dask-mpi writes it",
        )
        where.add_argument(
            "--cluster",
            metavar="FILE",
            help="start workers through the job queue that this file describes",
        )
    submit.add_argument(
        "--cluster", metavar="FILE", required=True, help="the file that describes the job queue"
    )
    submit.add_argument("--dry-run", action="store_true", help="only print the job script")

    replay = command("replay", "run_commands:replay", "run one trial in this process, to debug it")
    replay.add_argument("study", metavar="STUDY", help=study_help)
    replay.add_argument(
        "cell", nargs="+", metavar="KEY=VALUE", help="trial=N, and the value of each swept key"
    )
    replay.add_argument(
        "-o",
        "--output",
        metavar="STORE",
        help="the study's store, which is only read (default: NAME.zarr)",
    )
    replay.add_argument("--pdb", action="store_true", help="open the debugger if the trial fails")

    command("list", "entry_point:list_studies", "list the shipped studies")
    new = command("new", "entry_point:new", "write a study file to start from")
    new.add_argument(
        "file", nargs="?", default="study.toml", help="the file to write (default: study.toml)"
    )
    new.add_argument(
        "--from",
        dest="template",
        default="quickstart",
        metavar="NAME",
        help="the shipped study to copy (default: quickstart)",
    )


def _add_store_commands(command: AddCommand) -> None:
    status = command("status", "store_commands:status", "show what is done, failed and pending")
    status.add_argument(
        "store",
        metavar="STORE",
        help="a store, a folder of stores or shards, or the folder of `bls learn`",
    )

    merge = command("merge", "shard_commands:merge_shards", "join a study's shards into one store")
    merge.add_argument(
        "stores", nargs="+", metavar="STORE", help="the shards' stores, or a folder of them"
    )
    merge.add_argument(
        "-o", "--output", required=True, metavar="STORE", help="path or URL of the merged store"
    )
    merge.add_argument("--overwrite", action="store_true", help="replace what that store holds")

    summary = command("summary", "store_commands:summary", "print statistics of each cell")
    summary.add_argument("store", metavar="STORE", help="path or URL of a study's store")
    summary.add_argument(
        "--of",
        nargs="+",
        metavar="VARIABLE",
        help="the variables to show (default: log10_error, or z if there is no error)",
    )
    summary.add_argument(
        "--quantiles",
        nargs="+",
        type=float,
        default=[0.1, 0.5, 0.9],
        metavar="Q",
        help="the quantiles to show (default: 0.1 0.5 0.9)",
    )
    summary.add_argument(
        "--confidence",
        type=float,
        default=0.95,
        metavar="LEVEL",
        help="the level of the intervals (default: 0.95)",
    )
    summary.add_argument(
        "--versus",
        metavar="METHOD",
        help="the method or estimator that paired differences are taken from",
    )
    summary.add_argument("--rank", action="store_true", help="rank the methods and estimators")
    summary.add_argument(
        "--higher-is-better",
        action="store_true",
        help="with --rank, put the highest value of --of first, as for a score such as r2",
    )
    summary.add_argument(
        "--event",
        action="append",
        metavar="[NAME=]FORMULA",
        help="add the probability of an event, such as 'good=condition <= 3'; may be repeated",
    )
    summary.add_argument(
        "--least-n",
        nargs="?",
        type=float,
        const=0.95,
        metavar="P",
        help="find the n at which the event, or Z <= delta, has probability P (default: 0.95)",
    )
    formats = ["table", "csv", "json", "latex"]
    summary.add_argument("--format", choices=formats, default="table", help="default: table")

    report = command("report", "report_command:report", "write a report on stores or surrogates")
    report.add_argument(
        "stores", nargs="+", metavar="STORE", help="stores, a folder of stores, or saved surrogates"
    )
    report.add_argument(
        "--validate",
        nargs="+",
        metavar="RESULTS",
        help="test a surrogate on these tables of runs, which it was not fitted to",
    )
    report.add_argument(
        "--inputs",
        metavar="PROBLEM",
        help="analyse a surrogate under the input distributions of this problem file",
    )
    report.add_argument(
        "-o",
        "--output",
        metavar="FILE",
        default="report.html",
        help="the file to write (default: report.html); FILE.tex gives the tables in LaTeX",
    )


def _add_model_commands(command: AddCommand) -> None:
    problem_help = "a TOML file with a [problem] table"
    design = command("design", "model_commands:design", "write the points for a simulator's runs")
    design.add_argument("problem", metavar="PROBLEM", help=problem_help)
    design.add_argument(
        "-o",
        "--output",
        default="points.csv",
        metavar="FILE",
        help="the table to write (default: points.csv); - is stdout",
    )
    design.add_argument(
        "--have",
        nargs="+",
        metavar="RESULTS",
        help="tables of old runs; write only the points to add to them",
    )
    design.add_argument(
        "--budget",
        metavar="N",
        help="exactly this many points, old runs included, such as 50 or 2m",
    )
    design.add_argument("--n-min", metavar="N", help="at least this many points, old runs included")
    design.add_argument("--seed", type=int, help="the seed, in place of the problem file's")

    fit = command("fit", "model_commands:fit", "fit a surrogate to a table of results")
    problem_help += "; or, with --columns, a table of runs"
    fit.add_argument("problem", metavar="PROBLEM", help=problem_help)
    tables = fit.add_argument("results", nargs="+", metavar="RESULTS", help="tables of runs")
    tables.required = False  # with nargs="*", they could no longer follow an option
    fit.add_argument(
        "-o",
        "--output",
        default="model.npz",
        metavar="FILE",
        help="the file for the surrogate (default: model.npz)",
    )
    fit.add_argument(
        "--format",
        choices=["table", "csv", "json"],
        default="table",
        help="how to print the findings (default: table); csv and json list every result",
    )
    fit.add_argument(
        "--failed-values",
        nargs="+",
        action="extend",
        type=float,
        metavar="X",
        help="numbers that mark a failed run, such as -1 or 1e30",
    )
    # Before Python 3.14, argparse takes -1e30 for a flag, and has no public setting for that.
    fit._negative_number_matcher = re.compile(r"-\.?\d")  # noqa: SLF001
    for sub in design, fit:
        sub.add_argument(
            "--columns",
            dest="outputs",
            nargs="+",
            metavar="NAME",
            help="the columns that hold results (default: all numeric columns but the inputs)",
        )

    predict = command("predict", "model_commands:predict", "evaluate a saved surrogate")
    predict.add_argument(
        "model", metavar="MODEL", help="a surrogate that `bls fit` or `bls learn` saved"
    )
    predict.add_argument("points", metavar="POINTS", help="a table with a column for each input")
    predict.add_argument("--std", action="store_true", help="add each value's standard deviation")
    predict.add_argument(
        "-o", "--output", default="-", metavar="FILE", help="the table to write (default: stdout)"
    )
