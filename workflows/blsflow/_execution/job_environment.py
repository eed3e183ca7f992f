"""Environment variables: those that change a submission, and those that a job needs."""

import os
import re
import shlex
from collections.abc import Iterable

from blscore._internal import Diagnostic

# Each would break any of our jobs: by making it an array, by keeping sbatch from returning, or by
# hiding every directive from qsub.
_ALWAYS_IGNORED = {"SBATCH_ARRAY_INX", "SBATCH_WAIT", "PBS_DPREFIX"}
# The options that settle the same matter as a variable, from the manuals of sbatch, qsub and bsub.
# Any other SBATCH_SOME_NAME stands for --some-name.
_MEMORY_OPTIONS = "--mem --mem-per-cpu --mem-per-gpu"
_OPTIONS_OF = {
    "slurm": {
        "SBATCH_ACCOUNT": "-A --account",
        "SBATCH_CLUSTERS": "-M --clusters",
        "SBATCH_CONSTRAINT": "-C --constraint",
        "SBATCH_CORE_SPEC": "-S --core-spec",
        "SBATCH_DISTRIBUTION": "-m --distribution",
        "SBATCH_ERROR": "-e --error -o",  # a job's log holds both of its streams
        "SBATCH_EXCLUSIVE": "--exclusive -s --oversubscribe",
        "SBATCH_GPUS": "-G --gpus",
        "SBATCH_INPUT": "-i --input",
        "SBATCH_JOB_NAME": "-J --job-name",
        "SBATCH_MEM_PER_CPU": _MEMORY_OPTIONS,
        "SBATCH_MEM_PER_GPU": _MEMORY_OPTIONS,
        "SBATCH_MEM_PER_NODE": _MEMORY_OPTIONS,
        "SBATCH_NO_KILL": "-k --no-kill",
        "SBATCH_NO_REQUEUE": "--requeue --no-requeue",
        "SBATCH_OUTPUT": "-o --output",
        "SBATCH_OVERCOMMIT": "-O --overcommit",
        "SBATCH_PARTITION": "-p --partition",
        "SBATCH_QOS": "-q --qos",
        "SBATCH_REQUEUE": "--requeue --no-requeue",
        "SBATCH_REQ_SWITCH": "--switches",
        "SBATCH_TIMELIMIT": "-t --time",
        "SBATCH_WAIT4SWITCH": "--switches",
        "SLURM_CLUSTERS": "-M --clusters",
        "SLURM_HINT": "--hint",
    },
    "pbs": {"PBS_ACCOUNT": "-A", "PBS_DEFAULT": "", "PBS_DPREFIX": ""},
    "sge": {},
    "lsf": {
        "LSB_DEFAULTPROJECT": "-P",
        "LSB_DEFAULTQUEUE": "-q",
        "LSB_DEFAULT_JOBGROUP": "-g",
        "LSB_DEFAULT_USERGROUP": "-G",
    },
}
# These begin other options of sbatch, but are not abbreviations of them.
_WHOLE_OPTIONS = {"--mem", "--gpus", "--gres", "--wait"}

_CLEAN_START = ("pbs", "sge")  # whose jobs do not inherit the submitter's environment
_PASSED_ON = (
    "PYTHONPATH",
    "AWS_PROFILE",
    "AWS_REGION",
    "AWS_DEFAULT_REGION",
    "AWS_ENDPOINT_URL",
    "AWS_CONFIG_FILE",
    "AWS_SHARED_CREDENTIALS_FILE",
    "GOOGLE_APPLICATION_CREDENTIALS",  # the path of a file
    "PBS_ACCOUNT",
    "PBS_DEFAULT",
)
_STORAGE_PREFIXES = ("AWS_", "AZURE_STORAGE_", "FSSPEC_")
_URL_WITH_SECRET = re.compile(r"://.*[@?]")


def overruled_variables(scheduler: str, directives: Iterable[str]) -> set[str]:
    """Return the variables that the submit command must not see, so that `directives` hold."""
    from_variable = f"#PBS -A {os.environ.get('PBS_ACCOUNT')}"  # as dask-jobqueue writes it
    text = " ".join(line for line in directives if line != from_variable)
    unquoted = re.sub(r'"[^"]*"', "", text)
    given = [word for word in unquoted.split() if word.startswith("-")]
    overruled = set()
    for name, options in _submit_variables(scheduler).items():
        is_settled = any(_is_option(word, option) for word in given for option in options)
        if is_settled or name in _ALWAYS_IGNORED:
            overruled.add(name)
    return overruled


def submit_diagnostics(scheduler: str, headers: list[list[str]]) -> list[Diagnostic]:
    """Say which variables are ignored and which apply, in jobs with each of these headers."""
    overruled = [overruled_variables(scheduler, directives) for directives in headers]
    ignored = set.union(*overruled)
    applied = _submit_variables(scheduler).keys() - set.intersection(*overruled)
    diagnostics = []
    if ignored:
        message = (
            "these variables are ignored in jobs for which the cluster file or bls sets the same "
            "option: " + ", ".join(sorted(ignored))
        )
        diagnostics.append(Diagnostic("ignored_variables", message))
    if applied:
        settings = ", ".join(map(_describe, sorted(applied)))
        message = f"these variables apply to the jobs, beside the cluster file: {settings}"
        diagnostics.append(Diagnostic("applied_variables", message))
    return diagnostics


def storage_diagnostics(scheduler: str, own_lines: list[str]) -> list[Diagnostic]:
    """Name the storage settings that a job will lack, unless its directives or setup give them."""
    words = set(re.findall(r"[\w-]+", " ".join(own_lines)))
    if scheduler not in _CLEAN_START or "-V" in words:
        return []
    settings = {name for name in os.environ if name.startswith(_STORAGE_PREFIXES)}
    lacking = sorted(settings - words - _passed_variables().keys())
    if not lacking:
        return []
    message = (
        f"{scheduler} jobs will not get {', '.join(lacking)}, since a job script must hold no "
        "secret. Keep the store's keys in a file such as ~/.aws/credentials, or have the queue "
        f'pass them on, with directives = ["-v {",".join(lacking)}"]'
    )
    return [Diagnostic("lacking_variables", message)]


def inherited_lines(scheduler: str) -> list[str]:
    """Return the shell lines that give a job those of our variables that are safe to write down."""
    if scheduler not in _CLEAN_START:
        return []
    return [f"export {name}={shlex.quote(value)}" for name, value in _passed_variables().items()]


def _submit_variables(scheduler: str) -> dict[str, list[str]]:
    """Return the variables that are set and that change a submission, each with its options."""
    variables = {}
    for name in os.environ:
        if name in _OPTIONS_OF[scheduler]:
            variables[name] = _OPTIONS_OF[scheduler][name].split()
        elif scheduler == "slurm" and name.startswith("SBATCH_"):
            variables[name] = ["--" + name.removeprefix("SBATCH_").lower().replace("_", "-")]
    return variables


def _is_option(word: str, option: str) -> bool:
    """Return whether a word gives an option, perhaps abbreviated or with its value attached."""
    if not option.startswith("--"):
        return word.startswith(option)
    name = word.partition("=")[0]
    is_abbreviation = len(name) > len("--") and name not in _WHOLE_OPTIONS
    return name == option or (is_abbreviation and option.startswith(name))


def _describe(name: str) -> str:
    """Show a variable with its value, but not the values that SBATCH_EXPORT gives to others."""
    value, equals, _ = os.environ[name].partition("=")
    return f"{name}={value}{'=...' if equals else ''}"


def _passed_variables() -> dict[str, str]:
    values = {name: os.environ[name] for name in _PASSED_ON if name in os.environ}
    return {name: value for name, value in values.items() if not _URL_WITH_SECRET.search(value)}
