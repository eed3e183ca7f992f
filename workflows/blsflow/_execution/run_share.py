"""Giving each run its share of a job: its threads, and on Slurm the CPUs and memory of its steps.

A Slurm job of ours is one task with all the CPUs. Left alone, a program's `srun` would take them
all, and all the memory, so that the job's other runs would wait.
"""

import hashlib
import os
import shlex
from pathlib import Path

from blscore._internal import replace_file

from .._runner.runners import CORES_PER_RUN

# No variable tells Slurm to give a step a number of CPUs in all. So this script stands ahead of
# srun on the PATH, and works out the CPUs per task. The user's own options follow, and so win.
_SRUN_WRAPPER = f"""\
#!/bin/bash
# Written by bls: divides a run's cores among the tasks of its step, and calls the real srun.
PATH=:$PATH:
PATH=${{PATH//":${{0%/*}}:"/:}}
PATH=${{PATH:1:-1}}
[ "${{SLURM_NTASKS:-1}}" = 1 ] || exec srun "$@"  # the cluster file has laid out tasks of its own
tasks=1
previous=
for word in "$@"; do
    if [[ "$previous $word" =~ (^|\\ )(-n|--ntasks|--ntasks-per-node)[=\\ ]?([1-9][0-9]*)$ ]]; then
        tasks=${{BASH_REMATCH[3]}}
        break
    fi
    # A word that is no option, nor the value of one, is the program. Its arguments are its own.
    [[ $word == -* || $previous =~ ^(-.|--[^=]+)$ ]] || break
    previous=$word
done
cores=${CORES_PER_RUN}
cpus=${{SRUN_CPUS_PER_TASK:-$((cores > tasks ? cores / tasks : 1))}}
for name in $(compgen -e -X '!*_NUM_THREADS'); do
    [ "${{!name}}" != "$cores" ] || export "$name=$cpus"
done
exec srun --cpus-per-task="$cpus" "$@"
"""


def lines_before_setup(scheduler: str, cores: int, cores_per_run: int) -> list[str]:
    """Return the shell lines that set a run's share, which the user's `setup` may then change."""
    if cores_per_run > 1:
        lines = [f"export {CORES_PER_RUN}={cores_per_run}"]
    else:  # PBS counts all the job's CPUs, and Dask keeps a count that is already set
        lines = ["export OMP_NUM_THREADS=1 MKL_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1"]
    n_runs = cores // cores_per_run
    if scheduler == "slurm" and n_runs > 1:
        memory = "SLURM_MEM_PER_NODE"  # memory that is given for each CPU divides itself
        lines += [
            f"export SLURM_EXACT=1 SLURM_CPUS_PER_TASK={cores_per_run}",
            "unset SLURM_TRES_PER_TASK",  # where newer versions repeat the job's CPUs per task
            f'[ -z "${{{memory}:-}}" ] || export {memory}=$(({memory} / {n_runs}))',
        ]
    return lines


def srun_wrapper_path(logs: Path) -> Path:
    """Name the wrapper after its text, so that no release changes that of another's jobs."""
    digest = hashlib.sha256(_SRUN_WRAPPER.encode()).hexdigest()[:8]
    return logs / f".bin-{digest}" / "srun"


def srun_wrapper_line(path: Path) -> str:
    return f'export PATH={shlex.quote(str(path.parent))}:"$PATH"'


def write_srun_wrapper(path: Path) -> None:
    if not os.access(path, os.X_OK):
        replace_file(path, _SRUN_WRAPPER.encode())
        path.chmod(0o755)
