import json
import subprocess
import sys
from pathlib import Path

import pytest
from harness import write_study

BASE = 'cores = 2\nmemory = "4GB"\nwalltime = "01:00"\nqueue = "short"\naccount = "lab"\n'


@pytest.mark.parametrize(
    ("scheduler", "lines"),
    [
        ("slurm", ["#SBATCH -p short", "#SBATCH -t 48:00", "#SBATCH --cpus-per-task=1"]),
        ("pbs", ["#PBS -q short", "#PBS -l walltime=48:00", "#PBS -A lab"]),
        ("sge", ["#$ -q short", "#$ -l h_rt=48:00", "#$ -P lab"]),
        ("lsf", ["#BSUB -q short", "#BSUB -W 48:00", "#BSUB -n 1"]),
    ],
)
def test_the_driver_script_passes_awkward_names_as_text(bls, scheduler, lines):
    echo = Path("not python").resolve()
    echo.write_text(f"#!{sys.executable}\nimport json, sys\nprint(json.dumps(sys.argv[1:]))")
    echo.chmod(0o755)
    text = f'scheduler = "{scheduler}"\npython = "{echo}"\n{BASE}[driver]\nwalltime = "48:00"'
    Path("a cluster.toml").write_text(text)
    study, store = write_study("it's; touch x.toml"), "$(touch y) `touch z`.zarr"
    before = set(Path().iterdir())
    status, script, _ = bls(
        "submit", study, "--cluster", "a cluster.toml", "-o", store, "--dry-run"
    )
    assert status == 0
    assert set(lines) <= set(script.splitlines())
    received = json.loads(subprocess.check_output(["bash", "-c", script]))
    assert received[3:] == ["run", "--cluster=a cluster.toml", f"--output={store}", "--", study]
    assert set(Path().iterdir()) == before


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("slurm", "slrum", "did you mean 'slurm'"),
        ("walltime", "waltime", "did you mean 'walltime'"),
        ('"4GB"', '"4"', "memory needs a unit"),
        ('"4GB"', '"lots"', "memory must be like"),
        ('"short"', '"short\\necho hello"', "queue must be one line"),
        ('"lab"', '"lab --nodes=9"', "account may hold only"),
        ("cores = 2", "", "cores is missing"),
        ("cores = 2", "cores = 2\nport = 70000", "port must be"),
        ("cores = 2", 'cores = 2\nport = 1\nhost = "head:2"', "only once"),
        ("cores = 2", 'cores = 2\nworker_ports = "9000:9000"', "each of a job's 2 workers"),
    ],
)
def test_a_bad_cluster_file_is_named(bls, old, new, words):
    Path("cluster.toml").write_text(f'scheduler = "slurm"\n{BASE}'.replace(old, new))
    status, _, err = bls("submit", "quickstart", "--cluster", "cluster.toml", "--dry-run")
    assert status == 2
    assert err.startswith("bls: cluster.toml: ")
    assert words in err


@pytest.mark.parametrize(
    ("arguments", "followed"),
    [
        (["quickstart"], "quickstart.zarr"),
        (["quickstart", "-o", "my store.zarr"], "'my store.zarr'"),
        (["large-m"], "large-m-results"),
    ],
)
def test_a_submission_names_the_store_to_follow(bls, program, arguments, followed):
    program("sbatch", "echo Submitted batch job 7")
    Path("slurm.toml").write_text('scheduler = "slurm"\ncores = 1\nmemory = "1GB"\n')
    status, _, err = bls("submit", *arguments, "--cluster", "slurm.toml")
    assert status == 0
    assert err.endswith(f"bls status {followed}\n")
