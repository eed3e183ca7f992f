"""Workers from a batch queue, through dask-jobqueue's job classes.

Its cluster classes are not used: they do not resubmit a job that the queue has killed, and
they report a refused submission only to a log.

A launch lists its jobs in the logs' folder, where the next launch on the same output finds them.
"""

import contextlib
import hashlib
import itertools
import json
import math
import shlex
import shutil
import tempfile
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from distributed import Client, LocalCluster, Security

from blscore._internal import counted, replace_file

from .._errors import RunError, printable
from .._progress import duration, say
from .._runner.clock import running_time
from .._runner.task import JOB_BEGAN
from .._signals import interrupted_by_signals, signals_held
from .cluster_file import ClusterFile
from .job_environment import inherited_lines
from .schedulers import QueuedJob, RefusalError, cancel_job, job_presence

_CHECK_SECONDS = 2.0
_FIRST_LISTING_SECONDS = 5.0  # between questions to the queue: often at first, then rarely
_MAX_LISTING_SECONDS = 120.0
_ABSENCE_SECONDS = 20.0  # long enough for a nanny to restart a crashed worker
_MAX_FALSE_STARTS = 3  # jobs in a row that end before a worker of theirs connects
_SURPLUS_SECONDS = 5.0  # before a job is released, since a pause between two rounds is shorter
_TURN_SECONDS = 1.0  # for the queue's commands, after which the workers get their turn
_UNCONNECTED_JOBS = "jobs"  # the file that lists them, in a launch's folder of keys


@dataclass
class _WorkerJob:
    """A submitted job, and the signs that it is still alive."""

    queued: QueuedJob
    last_seen: float | None = None  # when it last had a connected worker
    times_unlisted: int = 0  # in a row, in the queue's own list


class JobQueue:
    """Keeps as many jobs queued or running as the work can use, up to the cluster file's `jobs`."""

    def __init__(self, file: ClusterFile) -> None:
        self._file = file
        self._job_class = file.job_class()
        file.require_submit_command()
        self._security = Security.temporary() if file.tls else None
        self.walltime = file.walltime
        self.capacity = file.jobs * file.runs_per_job
        self.keeps_jobs = False  # even those that the work cannot use
        self._jobs: dict[str, _WorkerJob] = {}  # by name
        self._job_name_of: dict[str, str] = {}  # by worker address
        self._numbers = itertools.count()
        self._false_starts = 0
        self._has_submitted = False
        self._next_check = self._next_listing = self._all_needed_at = 0.0
        self._listing_seconds = _FIRST_LISTING_SECONDS

    def scheduler_options(self) -> dict[str, Any]:
        """Return the arguments of `LocalCluster` with which the jobs can reach the scheduler."""
        file = self._file
        host = file.host or "0.0.0.0"
        place = {"interface": file.interface} if file.interface else {"host": host}
        security = {"protocol": "tls" if file.tls else "tcp", "security": self._security}
        return {**place, **security, "scheduler_port": file.port}

    @contextlib.contextmanager
    def running(self, cluster: LocalCluster, output: str | None) -> Iterator[None]:
        """Allow jobs for `cluster` during the block, and cancel all of them at its end."""
        self._cluster = cluster
        self._file.logs.mkdir(parents=True, exist_ok=True)
        for diagnostic in self._file.diagnostics(has_driver_job=False, has_remote_store=False):
            say(printable(f"Note: {diagnostic.message}."))
        with interrupted_by_signals(), _new_keys_folder(self._file, output) as keys:
            self._keys = Path(keys)
            self._worker_arguments = self._prepare_worker_arguments()
            try:
                yield
            finally:
                with signals_held():
                    for name in list(self._jobs):
                        self._cancel(name)

    def maintain(
        self, client: Client, workers: Collection[str], demand: Callable[[], float], waited: float
    ) -> None:
        """Replace the jobs that have ended, and keep no more than `demand` tasks can use.

        `workers` are addresses, and `waited` is the time without any.
        """
        now = running_time()
        has_new_worker = any(address not in self._job_name_of for address in workers)
        if now < self._next_check and not has_new_worker:
            return
        self._next_check = now + _CHECK_SECONDS
        if has_new_worker:
            self._job_name_of |= dict.fromkeys(workers, "") | _job_names_by_worker(client)
        for name in {self._job_name_of[address] for address in workers} & self._jobs.keys():
            self._jobs[name].last_seen = now
            self._false_starts = 0
        if has_new_worker:
            self._save_unconnected_jobs()
        if now >= self._next_listing and any(job.last_seen != now for job in self._jobs.values()):
            self._check_listing(now)
        wanted = max(math.ceil(min(demand(), self.capacity) / self._file.runs_per_job), 1)
        self._drop_ended_jobs(now, wanted)
        self._raise_if_hopeless(waited, wanted)
        if len(self._jobs) <= wanted or self.keeps_jobs:
            self._all_needed_at = now
            self._top_up(wanted)
        elif now > self._all_needed_at + _SURPLUS_SECONDS:
            self._release(client, len(self._jobs) - wanted)

    def describe_wait(self) -> str:
        """Say which jobs the driver is waiting for, and where their logs go."""
        ids = ", ".join(job.queued.id for job in itertools.islice(self._jobs.values(), 5))
        jobs_are = counted(len(self._jobs), "job", f"({ids}) is", f"({ids}) are")
        address = self._cluster.scheduler_address
        return f"{jobs_are} queued, or cannot reach {address}; their logs go to {self._file.logs}"

    def _check_listing(self, now: float) -> None:
        """Read the queue's own list, which alone shows a job that ends before it connects."""
        self._next_listing = now + self._listing_seconds
        self._listing_seconds = min(1.2 * self._listing_seconds, _MAX_LISTING_SECONDS)
        presence = job_presence(self._file.system, [job.queued for job in self._jobs.values()])
        for job in self._jobs.values():
            is_present = presence[job.queued]
            if is_present is not None:
                job.times_unlisted = 0 if is_present else job.times_unlisted + 1

    def _drop_ended_jobs(self, now: float, wanted: int) -> None:
        """Cancel jobs whose workers have been gone a while, or that two listings have lacked."""
        for name, job in list(self._jobs.items()):
            has_left = job.last_seen is not None and now - job.last_seen > _ABSENCE_SECONDS
            if has_left or (job.times_unlisted > 1 and job.last_seen != now):
                if job.last_seen is None:
                    self._false_starts += 1
                self._cancel(name)
                another = "; submitting another" if len(self._jobs) < wanted else ""
                say(f"Job {job.queued.id} has ended{another}.")
                self._listing_seconds = _FIRST_LISTING_SECONDS

    def _raise_if_hopeless(self, waited: float, wanted: int) -> None:
        """Give up if there is no worker after too many false starts, or too long a wait."""
        if waited and self._false_starts >= max(_MAX_FALSE_STARTS, wanted):
            raise RunError(
                f"no workers arrived: {self._false_starts} jobs in a row ended without reaching "
                f"{self._cluster.scheduler_address}. Their logs are in {self._file.logs}; "
                f"check setup, python and interface in {self._file.path}. If the nodes cannot "
                "reach this one, send a study with: bls submit --array N"
            )
        if waited > self._file.wait:
            raise RunError(
                f"no workers arrived in {duration(waited)}: {self.describe_wait()}. "
                f"To wait longer, raise `wait` in {self._file.path}"
            )

    def _prepare_worker_arguments(self) -> list[str]:
        """Write the workers' TLS keys, and return the arguments of their command."""
        file = self._file
        # The queue enforces memory. Dask's own limit would pause a worker, and stall the work.
        arguments = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0", "--memory-limit", "0"]
        if file.cores_per_run > 1:
            arguments += ["--nthreads", "1"]
        if file.worker_ports:
            arguments += ["--worker-port", file.worker_ports]
        if file.interface:
            arguments += ["--interface", file.interface]
        elif file.is_loopback:
            arguments += ["--host", "127.0.0.1"]
        if self._security is not None:  # the folder of keys is readable by its owner alone
            for name, text in self._security.get_tls_config_for_role("worker").items():
                if name != "ciphers":
                    (self._keys / name).write_text(text)
                    arguments += [f"--tls-{name.replace('_', '-')}", str(self._keys / name)]
            arguments += ["--protocol", "tls"]
        return list(map(shlex.quote, arguments))

    def _job_options(self) -> dict[str, Any]:
        file = self._file
        options = file.job_options(file.worker, "bls-worker")
        prologue = [f"export {JOB_BEGAN}=$(date +%s)", *inherited_lines(file.scheduler)]
        prologue += file.setup_for_runs()
        if file.cores_per_run > 1:
            options["processes"] = file.runs_per_job
        if file.system.starts_at_home:  # unless `setup` has gone somewhere on purpose
            prologue.append(f'[ ! . -ef "$HOME" ] || cd {shlex.quote(str(Path.cwd()))}')
        return options | {"job_script_prologue": prologue}

    def _top_up(self, wanted: int) -> None:
        """Submit jobs until there are `wanted`, or the turn is over."""
        options = self._job_options()
        begun = running_time()
        while len(self._jobs) < wanted and self._turn_goes_on(begun):
            name = f"job{next(self._numbers)}"
            address = shlex.quote(self._cluster.scheduler_address)
            job = self._job_class(
                address, name=name, worker_extra_args=self._worker_arguments, **options
            )
            # The pipe keeps the job alive for as long as a run that has outlasted its worker.
            script = job.job_script().rstrip("\n") + " | cat\n"
            try:
                with signals_held():  # or a job could be queued, and not be on our list
                    self._jobs[name] = _WorkerJob(self._file.send(script))
                    self._save_unconnected_jobs()
            except RefusalError as error:
                if not self._has_submitted:
                    raise self._file.refusal(error) from None
                # Queues have outages and quotas; the jobs that are running carry on.
                say(f"{self._file.refusal(error)}\nTrying again in a minute.")
                self._next_check = running_time() + 60
                return
            self._has_submitted = True

    def _release(self, client: Client, surplus: int) -> None:
        """Cancel up to `surplus` jobs, newest first: those not yet connected, then idle ones."""
        begun = running_time()
        tasks = client.processing()
        results = client.has_what()
        workers_of = defaultdict(list)
        for address, name in _job_names_by_worker(client).items():
            workers_of[name].append(address)
        # A task that waits behind another may move to an idle worker at any moment.
        may_move = any(len(keys) > 1 for keys in tasks.values())
        newest_first = list(self._jobs)[::-1]
        for name in sorted(newest_first, key=lambda name: name in workers_of):
            addresses = workers_of.get(name, [])
            is_busy = any(may_move or tasks.get(k, True) or results.get(k) for k in addresses)
            if is_busy or not surplus or not self._turn_goes_on(begun):
                continue
            if addresses:
                client.retire_workers(addresses)
            self._cancel(name)
            surplus -= 1
        self._save_unconnected_jobs()

    def _turn_goes_on(self, begun: float) -> bool:
        """Return whether there is time for a command. If not, the next `maintain` acts at once."""
        if running_time() < begun + _TURN_SECONDS:
            return True
        self._next_check = 0.0
        return False

    def _save_unconnected_jobs(self) -> None:
        """List the jobs that a later launch must cancel. A connected one ends by itself."""
        unconnected = (job.queued for job in self._jobs.values() if not job.last_seen)
        save_jobs(self._keys / _UNCONNECTED_JOBS, unconnected)

    def _cancel(self, name: str) -> None:
        cancel_job(self._file.system, self._jobs.pop(name).queued)


def _new_keys_folder(file: ClusterFile, output: str | None) -> tempfile.TemporaryDirectory[str]:
    """Make a private folder for a launch's keys, and clear away earlier launches' jobs and keys.

    The caller holds the lock of `output`, so the earlier launches on it are dead.
    """
    prefix = ".keys-"
    if output:
        prefix += f"{output_digest(output)}-"
        for folder in file.logs.glob(f"{prefix}*"):
            for job in load_jobs(folder / _UNCONNECTED_JOBS):
                cancel_job(file.system, job)
            shutil.rmtree(folder, ignore_errors=True)
    return tempfile.TemporaryDirectory(prefix=prefix, dir=file.logs, ignore_cleanup_errors=True)


def output_digest(output: str) -> str:
    return hashlib.sha256(output.encode()).hexdigest()[:12]


def save_jobs(path: Path, jobs: Iterable[QueuedJob]) -> None:
    with contextlib.suppress(OSError):
        replace_file(path, json.dumps(list(jobs)).encode())


def load_jobs(path: Path) -> list[QueuedJob]:
    try:
        return [QueuedJob(*job) for job in json.loads(path.read_text())]
    except (OSError, ValueError, TypeError):
        return []


def _job_names_by_worker(client: Client) -> dict[str, str]:
    workers = client.scheduler_info(n_workers=-1)["workers"]
    return {address: str(info["name"]).partition("-")[0] for address, info in workers.items()}
