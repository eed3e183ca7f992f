"""The cluster file, which describes a batch queue, and the scripts of jobs that run `bls`."""

import importlib
import ipaddress
import math
import os
import re
import shlex
import shutil
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dask.utils import parse_bytes, parse_timedelta

from blscore._internal import Diagnostic

from .. import _values
from .._errors import InputError, located
from .._files.text import read_toml
from .._runner.clock import suspended_seconds
from .job_environment import (
    inherited_lines,
    overruled_variables,
    storage_diagnostics,
    submit_diagnostics,
)
from .receipts import Receipts
from .run_share import lines_before_setup, srun_wrapper_line, srun_wrapper_path, write_srun_wrapper
from .schedulers import (
    SYSTEMS,
    BatchSystem,
    QueuedJob,
    RefusalError,
    submit_script,
    walltime_seconds,
)

_JOB_ENDS = "BLS_JOB_ENDS"  # the environment variable with the time at which a driver's job ends
_END_MARGIN_SECONDS = 10
_DEFAULT_WALLTIME = "00:30:00"  # as in dask-jobqueue
_MEMORY_DIRECTIVE = re.compile(r"--mem(-per-cpu|-per-gpu)?[= ]")
_DIRECTIVE = re.compile(r"#(SBATCH|PBS|\$|BSUB) ")
_MAX_PORT = 65535
_JOB_KEYS = ["cores", "memory", "walltime", "queue", "account", "resources", "directives"]
_KEYS = ["scheduler", "jobs", *_JOB_KEYS, "setup", "python", "logs", "driver"]
_KEYS += ["host", "interface", "port", "worker_ports", "tls", "wait", "cores_per_run"]
_KEYS += ["max_array_size"]


@dataclass(frozen=True)
class ClusterFile:
    """The checked contents of a cluster file."""

    path: Path
    scheduler: str
    jobs: int
    worker: dict[str, Any]  # what a worker's job asks for, under `_JOB_KEYS`
    driver: dict[str, Any]  # what a driver's job asks for
    setup: list[str]
    python: str
    logs: Path
    host: str | None
    interface: str | None
    port: int  # 0 for any
    worker_ports: str | None
    tls: bool
    wait: float  # seconds without any worker, after which the driver gives up
    cores_per_run: int
    max_array_size: int | None  # None to ask the scheduler

    @property
    def system(self) -> BatchSystem:
        return SYSTEMS[self.scheduler]

    @property
    def walltime(self) -> float | None:
        """The seconds that a worker's job may last."""
        return walltime_seconds(self.scheduler, self.walltime_text(self.worker))

    def walltime_text(self, job: dict[str, Any]) -> str:
        return job.get("walltime") or self._walltime_variable or _DEFAULT_WALLTIME

    @property
    def _walltime_variable(self) -> str | None:
        return os.environ.get("SBATCH_TIMELIMIT") if self.scheduler == "slurm" else None

    @property
    def runs_per_job(self) -> int:
        return self.worker["cores"] // self.cores_per_run

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host or "").is_loopback
        except ValueError:
            return self.host == "localhost"

    def job_class(self) -> Any:
        """Import and return dask-jobqueue's class for this scheduler's jobs."""
        try:
            module = importlib.import_module(f"dask_jobqueue.{self.scheduler}")
            if self.tls:
                importlib.import_module("cryptography")
        except ImportError as error:
            raise InputError(
                f'job queues need {error.name}: install the extra, with pip install ".[cluster]"'
            ) from None
        return getattr(module, self.system.job_class)

    def job_options(self, job: dict[str, Any], name: str, log_name: str = "") -> dict[str, Any]:
        """Return the arguments for dask-jobqueue, which pastes text into its scripts as it is."""
        log = f"{self.logs}/{log_name or self.system.log_name}"
        directives = list(job.get("directives", []))
        if self.scheduler == "sge" and not any(line.startswith("-S ") for line in directives):
            directives.insert(0, "-S /bin/bash")  # or the queue's shell runs it, often csh
        log_directives = [line.format(f'"{log}"') for line in self.system.log_directives]
        skipped = ["--mem="] if _states_memory(job) else []
        if self._walltime_variable and "walltime" not in job:  # it takes our default's place
            skipped.append("#SBATCH -t ")
        options = {
            "cores": job["cores"],
            "processes": job["cores"],
            "memory": job.get("memory", "1GB"),  # if it is left out, so is its line
            "job_directives_skip": skipped,
            "job_name": name,
            "python": f"{shlex.quote(self.python)} -P",  # or the user's files would hide modules
            "job_script_prologue": self.setup,
            "job_extra_directives": log_directives + directives,
        }
        renamed = {"account": self.system.account_option, "resources": "resource_spec"}
        for key in job.keys() & {"walltime", "queue", "account", "resources"}:
            options[renamed.get(key, key)] = shlex.quote(job[key])
        return options

    @property
    def _srun_wrapper(self) -> Path | None:
        is_needed = self.scheduler == "slurm" and self.cores_per_run > 1
        return srun_wrapper_path(self.logs) if is_needed else None

    def setup_for_runs(self) -> list[str]:
        """Return `setup`, amid the lines that give each run its share of a worker's job."""
        lines = lines_before_setup(self.scheduler, self.worker["cores"], self.cores_per_run)
        lines += self.setup
        if self._srun_wrapper:  # last, since `setup` may put Slurm on the PATH
            lines.append(srun_wrapper_line(self._srun_wrapper))
        return lines

    def header(self, options: dict[str, Any]) -> list[str]:
        """Return the first lines of a job's script: its shell and its directives."""
        job = self.job_class()(name="bls", **options)
        header = job.job_header.splitlines()
        if options["job_name"] is None:  # dask-jobqueue has written its default
            header = [line for line in header if not line.endswith(f" {job.job_name}")]
        return [job.shebang, *header]

    def diagnostics(self, *, has_driver_job: bool, has_remote_store: bool) -> list[Diagnostic]:
        """Say how this process's variables change the jobs, and which of them the jobs lack."""
        jobs = [self.worker, self.driver] if has_driver_job else [self.worker]
        headers = [self.header(self.job_options(job, "bls")) for job in jobs]
        diagnostics = submit_diagnostics(self.scheduler, headers)
        if has_remote_store:
            own_lines = self.setup + self.driver.get("directives", [])
            diagnostics += storage_diagnostics(self.scheduler, own_lines)
        return diagnostics

    def submit(self, script: str) -> QueuedJob:
        self.require_submit_command()
        self.logs.mkdir(parents=True, exist_ok=True)
        try:
            return self.send(script)
        except RefusalError as error:
            raise self.refusal(error) from None

    def send(self, script: str) -> QueuedJob:
        """Submit a script so that no variable overrides it, or raise `RefusalError`."""
        if self._srun_wrapper:
            write_srun_wrapper(self._srun_wrapper)
        directives = filter(_DIRECTIVE.match, script.splitlines())
        return submit_script(self.system, script, overruled_variables(self.scheduler, directives))

    def require_submit_command(self) -> None:
        if shutil.which(self.system.submit) is None:
            raise InputError(
                f"{self.path}: there is no {self.system.submit} here; run this on a login node. If "
                "your cluster does not let jobs submit jobs, send the study with: bls submit "
                "--array N"
            )

    def refusal(self, error: RefusalError) -> InputError:
        """Return the error that tells the user of a refused job."""
        return InputError(f"{self.path}: {self.scheduler} refused the job: {error}")


def read_cluster_file(path: Path) -> ClusterFile:
    document = read_toml(path)
    with located(path):
        _values.table("", document, _KEYS, ["scheduler", "cores"])
        scheduler = _values.choice("scheduler", document["scheduler"], SYSTEMS)
        worker_table = {key: document[key] for key in _JOB_KEYS if key in document}
        worker = _checked_job("", worker_table, scheduler)
        driver_table = _values.table("driver", document.get("driver", {}), _JOB_KEYS)
        driver = _checked_job("driver.", driver_table, scheduler)
        if "memory" not in worker and not _states_memory(worker):
            raise InputError('memory is missing; give the memory of one job, as in memory = "8GB"')
        inherited = {key: value for key, value in worker.items() if key != "resources"}
        logs_text = _values.text("logs", document.get("logs", "bls-logs"))
        logs = (path.parent / Path(logs_text).expanduser()).resolve()
        if re.search(r'["\\%$`]', str(logs)) or not str(logs).isprintable():
            raise InputError(f'logs must be a folder without " \\ % $ or ` in its path, got {logs}')
        per_run = _values.integer("cores_per_run", document.get("cores_per_run", 1), 1, 1024)
        if worker["cores"] % per_run:
            raise InputError(
                f"cores must be a multiple of cores_per_run = {per_run}, got {worker['cores']}"
            )
        if "host" in document and "interface" in document:
            raise InputError("give only one of host and interface")
        host, port = _host_and_port(document)
        max_array_size = document.get("max_array_size")
        if max_array_size is not None:
            max_array_size = _values.integer("max_array_size", max_array_size, 1, 2**31)
        return ClusterFile(
            path=path,
            scheduler=scheduler,
            jobs=_values.integer("jobs", document.get("jobs", 1), 1, 10_000),
            worker=worker,
            driver=inherited | {"cores": 1, "memory": "2GB"} | driver,
            setup=_lines("setup", document.get("setup", [])),
            python=_values.text("python", document.get("python", sys.executable)),
            logs=logs,
            host=host,
            port=port,
            worker_ports=_port_range(document.get("worker_ports"), worker["cores"] // per_run),
            interface=_optional_word(document, "interface"),
            tls=_values.boolean("tls", document.get("tls", True)),
            wait=_quantity("wait", document.get("wait", "24h"), parse_timedelta, "30 minutes"),
            cores_per_run=per_run,
            max_array_size=max_array_size,
        )


def _checked_job(prefix: str, table: dict[str, Any], scheduler: str) -> dict[str, Any]:
    """Check what a job asks for. In messages, each key follows `prefix`."""
    job: dict[str, Any] = {}
    for name, value in table.items():
        key = prefix + name
        if name == "cores":
            job[name] = _values.integer(key, value, 1, 1024)
        elif name == "memory":
            if _quantity(key, value, parse_bytes, "4GB") < 1e7:
                raise InputError(f'{key} needs a unit, as in "4GB", got {value!r}')
            job[name] = value
        elif name == "directives":
            job[name] = _lines(key, value)
            _refuse_array(key, job[name], SYSTEMS[scheduler])
        elif name == "resources" and scheduler not in ("pbs", "sge"):
            raise InputError(f"{key} is for pbs and sge; for {scheduler}, use directives")
        else:
            job[name] = _word(key, str(value) if name == "walltime" else value)
    if scheduler == "lsf" and job.get("walltime", "").count(":") == 2:  # LSF has no seconds
        minutes = math.ceil((walltime_seconds(scheduler, job["walltime"]) or 0) / 60)
        if minutes:
            job["walltime"] = f"{minutes // 60}:{minutes % 60:02}"
    return job


def _refuse_array(key: str, directives: list[str], system: BatchSystem) -> None:
    for line in directives:
        if re.search(rf"(^|\s)({system.arrays.pattern})", line):
            raise InputError(
                f"{key} cannot make a job array, got {line!r}. For more workers, raise jobs; to "
                "run a study as an array, use: bls submit --array N"
            )


def _host_and_port(document: dict[str, Any]) -> tuple[str | None, int]:
    host = _optional_word(document, "host")
    port = document.get("port")
    with_port = re.fullmatch(r"([^:]+):(\d+)", host or "")
    if with_port and port is not None:
        raise InputError("give the port only once, in port or in host")
    if with_port:
        host = with_port[1]
        port = int(with_port[2])
    return host, _values.integer("port", port or 0, 0, _MAX_PORT)


def _port_range(value: Any, workers: int) -> str | None:
    if value is None:
        return None
    if match := re.fullmatch(r"(\d+)[:-](\d+)", str(value)):
        first, last = map(int, match.groups())
        if first > 0 and first + workers - 1 <= last <= _MAX_PORT:
            return f"{match[1]}:{match[2]}"
    raise InputError(
        f'worker_ports must be like "9000:9100", with a port for each of a job\'s {workers} '
        f"workers, got {value!r}"
    )


def _states_memory(job: dict[str, Any]) -> bool:
    """Return whether a directive asks for memory. Slurm takes only one such option."""
    return any(_MEMORY_DIRECTIVE.search(line) for line in job.get("directives", []))


def _word(key: str, value: Any) -> str:
    """Check text that must need no quotes, since schedulers disagree on those in a directive."""
    if not re.fullmatch(r"\w[\w@+=:,./-]*", _values.text(key, value), re.ASCII):
        raise InputError(f"{key} may hold only letters, digits and @+=:,./-_, got {value!r}")
    return str(value)


def _optional_word(document: dict[str, Any], key: str) -> str | None:
    return _word(key, document[key]) if key in document else None


def _lines(key: str, value: Any) -> list[str]:
    return [_values.text(key, line) for line in (value if isinstance(value, list) else [value])]


def _quantity(key: str, value: Any, parse: Any, example: str) -> float:
    """Read a positive number with a unit, such as `example`."""
    try:
        return _values.positive(key, parse(_values.text(key, value)))
    except (ValueError, KeyError, IndexError):
        raise InputError(f'{key} must be like "{example}", got {value!r}') from None


def driver_script(file: ClusterFile, arguments: list[str]) -> str:
    """Return the script of a job that runs `bls` with these arguments, in the current folder."""
    seconds = walltime_seconds(file.scheduler, file.walltime_text(file.driver))
    prologue = Receipts.for_submission(file.logs, arguments).script_lines()
    if seconds and arguments[0] == "learn":
        prologue.append(f"export {_JOB_ENDS}=$(($(date +%s) + {seconds:.0f}))")
    options = file.job_options(file.driver, "bls-driver")
    # The driver submits the workers' jobs, for which a variable that it was denied may still apply.
    worker_header = file.header(file.job_options(file.worker, "bls-worker"))
    denied = overruled_variables(file.scheduler, file.header(options))
    for name in sorted(denied - overruled_variables(file.scheduler, worker_header)):
        prologue.append(f"export {name}={shlex.quote(os.environ[name])}")
    command = f"exec {bls_command(file)} {shlex.join(arguments)}"
    return job_script(file, options, prologue + file.setup, [command])


def is_near_walltime() -> bool:
    """Return whether this process's job is about to end, if `driver_script` wrote that job."""
    now = time.time() - suspended_seconds()  # a suspension uses up no walltime
    return now > float(os.environ.get(_JOB_ENDS, "inf")) - _END_MARGIN_SECONDS


def bls_command(file: ClusterFile) -> str:
    return shlex.join([file.python, "-P", "-m", "blsflow"])


def job_script(
    file: ClusterFile, options: dict[str, Any], prologue: list[str], body: list[str]
) -> str:
    """Join the directives, `prologue`, and `body`, which runs in the current folder."""
    inherited = inherited_lines(file.scheduler)
    move = f"cd {shlex.quote(str(Path.cwd()))} || exit 1"
    lines = [*file.header(options), "", *inherited, *prologue, move, *body, ""]
    return "\n".join(lines)
