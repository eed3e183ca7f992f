"""The commands that run trials: run, submit and replay."""

import pdb
import re
import shlex
import traceback
from argparse import Namespace
from pathlib import Path

from .. import _analysis, _values
from .._analysis import summarize
from .._cluster import Workers, driver_job, read_cluster_file, submit_job
from .._driver import drive
from .._errors import InputError, printable
from .._files import study_group
from .._progress import say
from .._store import Location, open_results, target
from .._study import MAX_RECORDS, CheckedStudy, read_study_file, replay_with_record
from .._trial import Experiment


def run(arguments: Namespace) -> int:
    studies, status = _checked_studies(arguments), 0
    where = {name: getattr(arguments, name) for name in ("workers", "scheduler", "cluster")}
    with Workers(**where) as workers:
        for study, location in studies:
            say(printable(study.recipe.spaces.in_words()))
            outcome = drive(
                study, location, workers, retry_failed=arguments.retry_failed, progress=True
            )
            summary = summarize(open_results(location.name), quantiles=[0.1, 0.9])
            print(_analysis.overview(summary, study.name), flush=True)
            say(f"Results are in {location}")
            for doubt in outcome.doubts():
                say(f"bls: {doubt}; see: bls status {shlex.quote(location.name)}")
                status = 1
    if len(studies) > 1:
        folder = studies[0][1].name.rpartition("/")[0]
        say(f"To see them all on one page: bls report {shlex.quote(folder)}")
    return status


def submit(arguments: Namespace) -> int:
    studies = _checked_studies(arguments)  # now, and not after hours in the queue
    command = ["run", f"--cluster={arguments.cluster}"]
    command += [f"--output={arguments.output}"] if arguments.output else []
    command += [f"--trials={arguments.trials}"] if arguments.trials else []
    command += ["--retry-failed"] if arguments.retry_failed else []
    file = read_cluster_file(Path(arguments.cluster))
    job = driver_job(file, [*command, "--", arguments.study])
    for study, _ in studies:
        say(printable(study.recipe.spaces.in_words()))
    if arguments.dry_run:
        print(job.job_script(), end="")
    else:
        print(submit_job(file, job))
        say(f"Submitted. Logs go to {file.logs}; follow the run with: bls status STORE")
    return 0


def replay(arguments: Namespace) -> int:
    study = read_study_file(arguments.study)
    cell = dict(pair.partition("=")[::2] for pair in arguments.cell)
    number = cell.pop("trial", "")
    if not number.isdecimal():
        raise InputError("name the trial and its cell, as in: trial=3 degree=5 method=owls")
    trial = _values.integer("trial", int(number), 0, MAX_RECORDS)
    experiment = Experiment(study.recipe, study.sweep.find(cell))
    try:
        _, record = replay_with_record(experiment, trial)
    except Exception as error:
        traceback.print_exc()
        if arguments.pdb:
            pdb.post_mortem(error.__traceback__)
        return 1
    for name, value in record.items():
        print(f"{name} = {value}")
    return 0


def _checked_studies(arguments: Namespace) -> list[tuple[CheckedStudy, Location]]:
    """Each study with its store, all checked before the first one starts."""
    names, studies = study_group(arguments.study), []
    for name in names:
        study = read_study_file(name).with_trials(arguments.trials)
        store = re.sub(r"[^\w.+-]+", "-", study.name).strip("-.")[:100] + ".zarr"
        if names != [arguments.study]:
            store = f"{arguments.output or arguments.study.rstrip('/') + '-results'}/{store}"
        location = Location(arguments.output if arguments.output and len(names) == 1 else store)
        target(location, study)
        studies.append((study, location))
    return studies
