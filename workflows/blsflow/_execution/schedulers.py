"""The batch systems Slurm, PBS, Grid Engine and LSF: how they differ, and calls to their commands.

dask-jobqueue writes the scripts. It does not submit them, as it takes the first digits in the
answer for the job's number, and discards what LSF has to say.
"""

import os
import re
import subprocess
import tempfile
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

_COMMAND_SECONDS = 120
# Inside a job, variables with these prefixes describe that job, and sbatch would hand them on to
# the next one. Only the user's own settings among them are kept.
_JOB_PREFIXES = ("SLURM_", "SLURMD_", "SRUN_", "PMI_", "PMIX_")
_USERS_SETTINGS = re.compile(
    r"SLURM_(CONF|CONF_SERVER|JWT|CLUSTERS|ACCOUNT|MPI_TYPE|HINT|EXPORT_ENV|TIME_FORMAT)"
    r"|PMIX_MCA_.*"
)
_BARE_NUMBER = r"^\s*(?P<id>\d+)(?:;(?P<cluster>\S+))?\s*$"
_PBS_JOB_ENDED = re.compile(r"Unknown Job Id\D*(\d+)|(\d+)\S* Job has finished")


class ArraySyntax(NamedTuple):
    """A system's job arrays, from the manuals of Slurm, OpenPBS, Grid Engine 8.1 and LSF 10.1."""

    directive: str  # {} is the indices
    throttled: tuple[str, ...]  # in its place, to run at most {1} of the indices {0} at once
    pattern: str  # which finds any such directive
    variable: str  # which holds an element's index
    after: str  # the directive to wait until the jobs {} have ended, in whatever way
    id_separator: str  # between those jobs
    show_limits: tuple[str, ...]  # the command that prints the limit on an array's size
    limit_pattern: str
    default_limit: int  # the most elements, if the command does not tell
    log_name: str = ""
    takes_lists: bool = False  # of any length, and not only one range
    min_elements: int = 1
    id_suffix: str = ""  # which follows the number of an array

    def wait_for(self, ids: Sequence[str]) -> str:
        """Return the directive by which a job waits until all these jobs have ended."""
        return self.after.format(self.id_separator.join(ids))


class BatchSystem(NamedTuple):
    """The commands and directives of one batch system."""

    job_class: str  # in dask-jobqueue
    account_option: str  # that class's name for the account
    submit: str
    accepted: tuple[str, ...]  # patterns for the answer to `submit`, best first
    cancel: str
    hold: str  # the directive that keeps a job from starting, until `release`
    release: tuple[str, ...]
    list_jobs: tuple[str, ...]
    log_directives: tuple[str, ...]  # {} is the quoted log path
    log_name: str
    arrays: ArraySyntax
    starts_at_home: bool = False  # and not in the folder that it was submitted from


SYSTEMS = {
    "slurm": BatchSystem(
        job_class="SLURMJob",
        account_option="account",
        submit="sbatch",
        accepted=(
            r"Submitted batch job (?P<id>\d+)(?: on cluster (?P<cluster>\S+))?",
            _BARE_NUMBER,
        ),
        cancel="scancel",
        hold="--hold",
        release=("scontrol", "release"),
        list_jobs=("squeue", "--me", "--all", "-h", "-o", "%i"),
        log_directives=("-o {}",),
        log_name="%x-%j.log",
        arrays=ArraySyntax(
            directive="--array={}",
            throttled=("--array={0}%{1}",),
            pattern=r"--ar(r|ra|ray)?[=\s]|-a\s*\d",
            variable="SLURM_ARRAY_TASK_ID",
            after="--dependency=afterany:{}",
            id_separator=":",
            show_limits=("scontrol", "show", "config"),
            limit_pattern=r"(MaxArraySize|max_array_tasks)\s*=\s*(\d+)",
            default_limit=1000,
            log_name="%x-%A_%a.log",
            takes_lists=True,
        ),
    ),
    "pbs": BatchSystem(
        job_class="PBSJob",
        account_option="account",
        submit="qsub",
        accepted=(r"^\s*(?P<id>\d+(\[\])?\.[A-Za-z][\w.-]*)\s*$", r"^\s*(?P<id>\d+(\[\])?)\s*$"),
        cancel="qdel",
        hold="-h",
        release=("qrls",),
        list_jobs=("qstat",),
        log_directives=("-o {}", "-j oe"),
        log_name="",
        arrays=ArraySyntax(
            directive="-J {}",
            throttled=("-J {0}", "-W max_run_subjobs={1}"),
            pattern=r"-[Jt]\s*\d",
            variable="PBS_ARRAY_INDEX",
            after="-W depend=afterany:{}",
            id_separator=":",
            show_limits=("qstat", "-Bf"),
            limit_pattern=r"(max_array_size)\s*=\s*(\d+)",
            default_limit=10_000,
            min_elements=2,
            id_suffix="[]",
        ),
        starts_at_home=True,
    ),
    "sge": BatchSystem(
        job_class="SGEJob",
        account_option="project",
        submit="qsub",
        accepted=(r"Your job(-array)? (?P<id>\d+)", r"^\s*(?P<id>\d+)(\.\d+-\d+:\d+)?\s*$"),
        cancel="qdel",
        hold="-h",
        release=("qrls",),
        list_jobs=("qstat",),
        log_directives=("-o {}",),
        log_name="",
        arrays=ArraySyntax(
            directive="-t {}",
            throttled=("-t {0}", "-tc {1}"),
            pattern=r"-t\s+\d",
            variable="SGE_TASK_ID",
            after="-hold_jid {}",
            id_separator=",",
            show_limits=("qconf", "-sconf"),
            limit_pattern=r"(max_aj_tasks)\s+([1-9]\d*)",  # 0 stands for no limit
            default_limit=75_000,
        ),
    ),
    "lsf": BatchSystem(
        job_class="LSFJob",
        account_option="project",
        submit="bsub",
        accepted=(r"Job <(?P<id>\d+)> is submitted",),
        cancel="bkill",
        hold="-H",
        release=("bresume",),
        list_jobs=("bjobs", "-w"),
        log_directives=("-o {}",),
        log_name="bls-%J.log",
        arrays=ArraySyntax(
            directive='-J "bls-shard[{}]"',
            throttled=('-J "bls-shard[{0}]%{1}"',),
            pattern=r"-J\s*\S*\[",
            variable="LSB_JOBINDEX",
            after='-w "ended({})"',
            id_separator=") && ended(",
            show_limits=("bparams", "-a"),
            limit_pattern=r"(MAX_JOB_ARRAY_SIZE)\s*=\s*(\d+)",
            default_limit=1000,
            log_name="bls-%J_%I.log",
        ),
    ),
}


class QueuedJob(NamedTuple):
    """A job that a batch system has accepted."""

    id: str  # whole, as its commands want it: on PBS, such as 77[].server
    cluster: str | None  # if Slurm sent it to another

    @property
    def number(self) -> str:
        return re.split(r"\D", self.id)[0]


class RefusalError(Exception):
    """The batch system did not accept a job."""


def submit_script(system: BatchSystem, script: str, hidden: Collection[str] = ()) -> QueuedJob:
    """Submit a job script without the variables in `hidden`, or raise `RefusalError`."""
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "bls.sh")
        file.write_text(script)
        try:
            if system.submit == "bsub":  # which reads directives only from its standard input
                process = _call([system.submit], script, hidden)
            else:
                process = _call([system.submit, str(file)], hidden=hidden)
        except subprocess.TimeoutExpired as error:  # sbatch keeps trying while its queue is full
            said = os.fsdecode(error.stderr or b"").strip()
            raise RefusalError(
                f"{system.submit} did not answer within {_COMMAND_SECONDS} s. Check with "
                f"{system.list_jobs[0]} that it queued no job. {said}".strip()
            ) from None
        except (OSError, subprocess.SubprocessError) as error:
            raise RefusalError(str(error)) from None
    output = "\n".join(filter(None, [process.stderr.strip(), process.stdout.strip()]))
    if process.returncode:
        raise RefusalError(output)
    for pattern in system.accepted:
        answers = list(re.finditer(pattern, process.stdout, re.MULTILINE))
        if answers:  # a wrapper's banner comes first
            return QueuedJob(answers[-1]["id"], answers[-1].groupdict().get("cluster"))
    raise RefusalError(f"the answer of {system.submit} names no job: {output}")


def cancel_job(system: BatchSystem, job: QueuedJob) -> None:
    _try_call([system.cancel, *_cluster_option(job.cluster), job.id])


def release_job(system: BatchSystem, job: QueuedJob) -> bool:
    """Let a held job start, and return whether the system agreed."""
    command, *arguments = system.release
    return _try_call([command, *_cluster_option(job.cluster), *arguments, job.id]).returncode == 0


def array_limit(system: BatchSystem) -> int:
    """Return the most elements that an array may have, with indices from 1."""
    syntax = system.arrays
    settings = re.findall(syntax.limit_pattern, _try_call(list(syntax.show_limits)).stdout)
    # Slurm's indices stay below its MaxArraySize.
    limits = [int(value) - 1 if name == "MaxArraySize" else int(value) for name, value in settings]
    return max(min(limits, default=syntax.default_limit), 1)


def job_presence(system: BatchSystem, jobs: Sequence[QueuedJob]) -> dict[QueuedJob, bool | None]:
    """Say of each job whether it is queued or running. None means that the system did not tell."""
    presence: dict[QueuedJob, bool | None] = {}
    for cluster in {job.cluster for job in jobs}:
        asked = [job for job in jobs if job.cluster == cluster]
        ids = _ids_to_list(system, asked)
        process = _try_call([*system.list_jobs, *_cluster_option(cluster), *ids])
        # Only the numbers are compared, since qstat cuts a long id short.
        listed = set(re.findall(r"^\s*(\d+)", process.stdout, re.MULTILINE))
        # PBS fails if any job that it is asked for has ended, and LSF if it has none to list.
        ended = {"".join(groups) for groups in _PBS_JOB_ENDED.findall(process.stderr)}
        is_empty = re.search(r"No (unfinished )?job found", process.stderr + process.stdout)
        for job in asked:
            if job.number in listed:
                presence[job] = True
            elif process.returncode == 0 or is_empty or job.number in ended:
                presence[job] = False
            else:
                presence[job] = None
    return presence


def _ids_to_list(system: BatchSystem, jobs: Sequence[QueuedJob]) -> list[str]:
    """Return the ids that PBS must be asked for, as its plain list covers only its default server.

    Release 0.3.0 saved bare numbers, each of which may be an array's.
    """
    suffix = system.arrays.id_suffix
    if not suffix:
        return []
    return [job.id for job in jobs] + [job.id + suffix for job in jobs if job.id == job.number]


def walltime_seconds(scheduler: str, text: str) -> float | None:
    """Read a walltime in the scheduler's notation, or return None if it is not understood."""
    if not re.fullmatch(r"(\d+-)?\d+(:\d+){0,2}", text):
        return None
    days, _, clock = text.rpartition("-")
    fields = list(map(int, clock.split(":")))
    if days or (scheduler == "lsf" and len(fields) == 2):
        units = [3600, 60, 1][: len(fields)]
    elif scheduler in ("slurm", "lsf") and len(fields) == 1:
        units = [60]
    else:
        units = [3600, 60, 1][-len(fields) :]
    return 86400 * int(days or 0) + sum(a * b for a, b in zip(fields, units, strict=True))


def _cluster_option(cluster: str | None) -> list[str]:
    return [f"--clusters={cluster}"] if cluster else []


def _try_call(command: list[str]) -> subprocess.CompletedProcess[str]:
    """Run a command. One that is absent or hangs counts as one that failed."""
    try:
        return _call(command)
    except (OSError, subprocess.SubprocessError):
        return subprocess.CompletedProcess(command, returncode=1, stdout="", stderr="")


def _call(
    command: list[str], stdin: str = "", hidden: Collection[str] = ()
) -> subprocess.CompletedProcess[str]:
    """Run a command out of reach of the terminal's signals and of the user's squeue filters."""
    inherited = _JOB_PREFIXES if "SLURM_JOB_ID" in os.environ else ()
    dropped = ("SQUEUE_", "SCANCEL_", *inherited)
    environment = {
        name: value
        for name, value in os.environ.items()
        if name not in hidden and (not name.startswith(dropped) or _USERS_SETTINGS.fullmatch(name))
    }
    return subprocess.run(
        command,
        input=stdin,
        capture_output=True,
        text=True,
        errors="replace",
        timeout=_COMMAND_SECONDS,
        env=environment,
        process_group=0,  # and not a new session, which would leave a PBS job
        check=False,
    )
