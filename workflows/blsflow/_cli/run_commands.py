"""The commands that run trials: run, submit and replay."""

import contextlib
import math
import pdb
import re
import shlex
import traceback
from argparse import Namespace
from pathlib import Path
from typing import NamedTuple

import xarray as xr

from blscore._internal import counted, warn_of

from .. import _values
from .._analysis.ranking import PairedResults, main_error, ranking, ranking_table
from .._analysis.summary import precision_table, summarize
from .._analysis.tables import TextTable, main_table
from .._errors import InputError, printable
from .._execution.cluster_file import ClusterFile, driver_script, read_cluster_file
from .._execution.code_check import say_if_check_is_due
from .._execution.driver import drive, left_out_message, read_results_after_run
from .._execution.forecast import CellForecast, forecast, read_state, store_bytes
from .._execution.receipts import Receipts
from .._execution.workers import Workers
from .._files.shipped import study_group
from .._files.text import read_toml
from .._problem.program_code import ProgramCode
from .._progress import duration, say
from .._store.comparison import ChangedProblemsError
from .._store.growth import admit_study
from .._store.layout import read_root
from .._store.location import Location
from .._store.merge import shard_path
from .._store.statistic_streams import with_stored_behaviour
from .._store.tally import Tally
from .._study.checked import CheckedStudy
from .._study.experiment import Experiment
from .._study.problem_file import is_problem_file
from .._study.reading import load_study_file
from .._study.settings import entries_array
from .._study.study import replay_with_record
from .._study.sweep import MAX_RECORDS, parse_shard
from .._symbols import value_text
from .shard_commands import submit_array

_MAX_CELLS = 40  # in a table on the screen
_PROBLEM_FLAGS = {
    "budget": "--budget",
    "tolerance": "--tolerance",
    "have": "--have",
    "outputs": "--columns",
    "accept_changes": "--accept-changes",
    "reread": "--reread",
}


class _AdmittedStudy(NamedTuple):
    """A study and its store. `refusal` names any problems that it left out, as they differ."""

    study: CheckedStudy
    location: Location
    refusal: ChangedProblemsError | None


def run(arguments: Namespace) -> int:
    """Run a study or a group of studies, or with --dry-run only forecast the work."""
    receipts = Receipts.of_this_job()
    studies = _admitted_studies(arguments)
    options = {"retry_failed": arguments.retry_failed, "overwrite": arguments.overwrite}
    status = 0
    refusals = [refusal for _, _, refusal in studies]
    with Workers(**arguments.worker_options) as workers:
        for study, location, refusal in studies:
            _say_inputs(study)
            if refusal:
                say(left_out_message(refusal.names))
            if arguments.dry_run:
                state = read_state(study, location, **options)
                warn_of(state.diagnostics)
                say_if_check_is_due(study, location, overwrite=arguments.overwrite)
                _print_forecast(study, location, forecast(study, state))
                _rehearse(study)
                continue
            with workers.keeping_jobs(study is not studies[-1].study):
                shortfall = drive(
                    study, location, workers, progress=True, receipts=receipts, **options
                )
            refusals.append(shortfall.refusal)
            results, diagnostics = read_results_after_run(location.name)
            warn_of(diagnostics)
            if study.shard:
                say(f"Shard {study.shard} is in {location}; bls merge joins it with the others")
            else:
                print(_closing_tables(results, study.name, location.name), flush=True)
                say(f"Results are in {location}")
            advice = f"see: bls status {shlex.quote(location.name)}"
            for diagnostic in shortfall.diagnostics(results, location.name, advice):
                say(printable(f"bls: {diagnostic.message}"))
                status = 1
    for refusal in refusals:
        if refusal:
            raise refusal
    if len(studies) > 1 and not (arguments.dry_run or arguments.shard):
        folder = studies[0].location.name.rpartition("/")[0]
        say(f"To see them all on one page: bls report {shlex.quote(folder)}")
    return status


def submit(arguments: Namespace) -> int:
    """Queue `bls run` as a job or an array, or `bls learn` if the file is a problem file."""
    if arguments.at_once is not None and arguments.array is None:
        raise InputError("--at-once needs --array; otherwise, set `jobs` in the cluster file")
    if Path(arguments.study).is_file() and is_problem_file(read_toml(Path(arguments.study))):
        _submit_problem(arguments)
    else:
        _submit_study(arguments)
    return 0


def _submit_problem(arguments: Namespace) -> None:
    from .simulator_commands import command_to_queue  # which a study should not wait for

    if arguments.array is not None:
        raise InputError(f"--array is for a study, and {arguments.study} is a problem file")
    for flag in "trials", "overwrite":
        if getattr(arguments, flag):
            raise InputError(f"--{flag} is for a study, and {arguments.study} is a problem file")
    file = read_cluster_file(Path(arguments.cluster))
    command, folder = command_to_queue(arguments)
    warn_of(file.diagnostics(has_driver_job=True, has_remote_store=False))
    _queue_driver(file, command, shlex.quote(folder), dry_run=arguments.dry_run)


def _submit_study(arguments: Namespace) -> None:
    for name, flag in _PROBLEM_FLAGS.items():
        if getattr(arguments, name):
            raise InputError(f"{flag} is for a problem file, and {arguments.study} is a study")
    studies = _admitted_studies(arguments)  # now, and not after hours in the queue
    flags = [f"--trials={arguments.trials}"] if arguments.trials else []
    flags += ["--retry-failed"] if arguments.retry_failed else []
    flags += ["--overwrite"] if arguments.overwrite else []
    file = read_cluster_file(Path(arguments.cluster))
    for study, _, refusal in studies:
        if refusal:  # nobody would be there to read it
            raise refusal
        _say_inputs(study)
    is_remote = any(location.folder is None for _, location, _ in studies)
    warn_of(file.diagnostics(has_driver_job=True, has_remote_store=is_remote))
    if arguments.array is not None:
        submit_array(arguments, file, [(study, location) for study, location, _ in studies], flags)
        return
    output = [f"--output={arguments.output}"] if arguments.output else []
    command = ["run", f"--cluster={arguments.cluster}", *output, *flags, "--", arguments.study]
    stores = [str(location) for _, location, _ in studies]
    # The stores of a group of studies are in one folder.
    followed = stores[0] if len(stores) == 1 else stores[0].rpartition("/")[0]
    _queue_driver(file, command, shlex.quote(followed), dry_run=arguments.dry_run)


def _queue_driver(file: ClusterFile, command: list[str], output: str, *, dry_run: bool) -> None:
    """Submit a job that runs `bls` with the arguments in `command`, or only print its script."""
    script = driver_script(file, command)
    if dry_run:
        print(script, end="")
    else:
        print(file.submit(script).id)
        say(f"Submitted. Logs go to {file.logs}; to see the progress: bls status {output}")


def replay(arguments: Namespace) -> int:
    """Run one trial in this process as it would run for its store, and print its values."""
    study, diagnostics = load_study_file(arguments.study)
    warn_of(diagnostics)
    pairs = (text.partition("=") for text in arguments.cell)
    cell = {key: value for key, _, value in pairs}
    number = cell.pop("trial", "")
    if not number.isdecimal():
        raise InputError("name the trial and its cell, as in: trial=3 degree=5 method=owls")
    trial = _values.integer("trial", int(number), 0, MAX_RECORDS)
    store = Location(arguments.output or _default_store(study))
    if arguments.output and read_root(store) is None:
        raise InputError(f"no such store: {store}")
    study = with_stored_behaviour(study, [store])
    experiment = Experiment(study.spec, study.sweep.find(cell))
    try:
        _, record = replay_with_record(experiment, trial)
    except Exception as error:
        traceback.print_exc()
        if arguments.pdb:
            pdb.post_mortem(error.__traceback__)
        return 1
    absent = [k for k in ("error", *study.spec.statistics) if record.get(entries_array(k)) == 0]
    for name, value in record.items():
        if name.isidentifier() and name not in absent:
            print(f"{name} = {value}")
    if absent:
        print(f"This trial has no value of {', '.join(absent)}.")
    return 0


def _admitted_studies(arguments: Namespace) -> list[_AdmittedStudy]:
    """Read every study and check it against its store, before the first one starts."""
    names = study_group(arguments.study)
    shard_text = getattr(arguments, "shard", None)  # `bls submit` has no such flag
    shard = None if shard_text is None else parse_shard(shard_text)
    studies = []
    for name in names:
        study, diagnostics = load_study_file(name)
        warn_of(diagnostics)
        study = study.with_trials(arguments.trials)
        store = _default_store(study)
        if names != [arguments.study]:
            folder = arguments.output or f"{arguments.study.rstrip('/')}-results"
            store = f"{folder}/{store}"
        if shard:
            study = study.as_shard(*shard)
            store = shard_path(store, *shard)
        location = Location(arguments.output if arguments.output and len(names) == 1 else store)
        study, refusal = admit_study(location, study, overwrite=arguments.overwrite)
        if refusal and shard:  # without a problem, the others' trials would fall to other shards
            raise refusal
        studies.append(_AdmittedStudy(study, location, refusal))
    return studies


def _default_store(study: CheckedStudy) -> str:
    return re.sub(r"[^\w.+-]+", "-", study.name).strip("-.")[:100] + ".zarr"


def _say_inputs(study: CheckedStudy) -> None:
    if description := study.describe_inputs():
        say(printable(description))


def _closing_tables(results: xr.Dataset, name: str, store: str) -> str:
    """Summarise a study on one screen: by a ranking, if it has many cells or several problems."""
    n_cells = math.prod(results["status"].shape[:-1])
    precision = precision_table(Tally.of(results))
    max_rows = _MAX_CELLS // 2 if precision and n_cells > _MAX_CELLS // 2 else _MAX_CELLS
    tables = [precision.shortened(max_rows)] if precision else []
    quoted = shlex.quote(store)
    pointer = printable(f"All {n_cells:,} cells: bls summary {quoted}, or bls report {quoted}")
    if n_cells > _MAX_CELLS or "problem" in results.dims:
        with contextlib.suppress(InputError):  # there is nothing to rank
            paired = PairedResults(results, main_error(results))
            ranked = ranking(paired, results, 0.95)
            table = ranking_table(paired, ranked, name, 0.95)
            caveats = [f"Note: {diagnostic.message}." for diagnostic in paired.diagnostics()]
            return "\n\n".join([table.shortened(max_rows), *tables, *caveats, pointer])
    summary = summarize(_first_cells(results, max_rows))
    tables.insert(0, str(main_table(summary, name)))
    if n_cells > max_rows:
        tables.append(pointer)
    return "\n\n".join(tables)


def _first_cells(results: xr.Dataset, max_cells: int) -> xr.Dataset:
    """Cut the sweep down to at most `max_cells`, keeping its last dimensions whole if possible."""
    for dim in reversed(results["status"].dims[:-1]):
        results = results.isel({dim: slice(max_cells)})
        max_cells //= results.sizes[dim]
    return results


def _print_forecast(study: CheckedStudy, location: Location, cells: list[CellForecast]) -> None:
    header = [*study.sweep.swept, "m", "stored", "to run", "core time"]
    rows = []
    for cell in cells[:_MAX_CELLS]:
        counts = [str(cell.m or "-"), f"{cell.stored:,}", f"{cell.lacking:,}"]
        rows.append([*map(value_text, cell.cell.values()), *counts, duration(cell.seconds)])
    print(TextTable(f"{study.name}: {counted(len(cells), 'cell')}, to {location}", header, rows))
    if len(cells) > _MAX_CELLS:
        print(f"and {counted(len(cells) - _MAX_CELLS, 'more cell')}")
    trials = counted(sum(cell.lacking for cell in cells), "trial")
    hours = sum(cell.seconds for cell in cells) / 3600
    print(
        f"{'At most ' if study.precision else ''}{trials} to run, in about {hours:.2g} core-hours. "
        f"The store will take about {store_bytes(study) / 1e6:.2g} MB."
    )
    evaluations = sum(cell.lacking * cell.points for cell in cells if not cell.is_measured)
    unknown = ["the time for instability"] if study.spec.records("instability") else []
    if study.spec.codes:
        unknown.append(f"your own code's time, for up to {evaluations:,} runs")
    if evaluations and unknown:
        print(
            f"The forecast leaves out {', and '.join(unknown)}. To have it measured, first run the "
            "study with --trials 1."
        )


def _rehearse(study: CheckedStudy) -> None:
    """Prepare one run's folder for each program, and print the command that would run there."""
    for problem in study.spec.problems.values():
        if isinstance(problem.function, ProgramCode):
            point = problem.spaces.of_degree(0).sample_inputs(1, rng=study.spec.seed)[0]
            command = problem.function.rehearsal(point, problem.function.new_folder())
            print(printable(f"One folder is ready. To try it by hand:\n{command}"))
