"""A queue may run a job's script again. Each test does so, with the script that was submitted."""

import functools
import json
import os
import re
import subprocess
from pathlib import Path
from unittest import mock

import pytest
from harness import count_done, write_model, write_study
from simulators import calls, write_simulator

import blsflow
from blsflow._cli import main
from blsflow._execution import driver
from blsflow._store.location import GuardedStore

MODEL = (
    "open({calls!r}, 'a').write('.')\n"
    "if os.path.exists({broken!r}): raise ValueError\n"
    "return x[:, 0]"
)


@pytest.fixture
def submit(bls, program, client):
    """Return each job as a function that runs the `bls` of its script in this process."""
    program("python", 'printf "%s\\n" "$BLS_RECEIPTS" "${@:4}"')
    Path("c.toml").write_text('scheduler = "slurm"\ncores = 1\nmemory = "1GB"\npython = "python"')

    def start(script, index=1):
        script = f"SLURM_ARRAY_TASK_ID={index}\n{script}"
        receipts, *words = subprocess.check_output(["bash", "-c", script], text=True).splitlines()
        here = f"--scheduler={client.scheduler.address}"
        words = [re.sub(r"^--(cluster|workers)=.*", here, word) for word in words]
        with mock.patch.dict(os.environ, BLS_RECEIPTS=receipts):
            return main(words)

    def submit(*arguments):
        out = bls("submit", *arguments, "--cluster", "c.toml", "--dry-run")[1]
        return [functools.partial(start, script) for script in re.split(r"(?m)^(?=#!)", out)[1:]]

    return submit


@pytest.fixture
def study():
    paths = {name: str(Path(name).resolve()) for name in ("calls", "broken")}
    model = write_model(MODEL.format(**paths))
    return write_study(function=model, problem="n_test = 0", degree=1, method="'owls'", trials=4)


def store_id(store):
    return json.loads(Path(store, "zarr.json").read_text())["attributes"]["id"]


@pytest.mark.slow
def test_a_driver_erases_once_even_if_it_is_stopped_while_it_erases(bls, submit, study):
    bls("run", study)
    old = store_id("small.zarr")
    (job,) = submit(study, "--overwrite")
    assert (store_id("small.zarr"), count_done("small.zarr")) == (old, 4)
    with mock.patch.object(GuardedStore, "delete", side_effect=OSError):
        assert job() == 1
    assert job() == 0
    new = store_id("small.zarr")
    assert (job(), store_id("small.zarr"), count_done("small.zarr")) == (0, new, 4)
    assert new != old
    (later_job,) = submit(study, "--overwrite")
    assert (later_job(), store_id("small.zarr") != new) == (0, True)


@pytest.mark.slow
def test_a_requeued_shard_takes_no_old_trial_back_and_the_merge_erases_once(bls, submit, study):
    for shard in "1/2", "2/2":
        bls("run", study, "--shard", shard)
    bls("merge", "small-shards", "-o", "small.zarr")
    element, merge = submit(study, "--array", 2, "--overwrite")
    assert (merge(), count_done("small.zarr")) == (2, 4)
    with mock.patch.object(driver, "TrialQueue", side_effect=KeyboardInterrupt):
        assert element(1) == 1
    Path("broken").touch()
    assert (element(1), count_done("small-shards/1-of-2.zarr")) == (1, 0)
    assert (merge(), count_done("small.zarr")) == (1, 0)  # shard 2 is from before
    merged = store_id("small.zarr")
    Path("broken").unlink()
    assert element(2) == 0
    assert (merge(), count_done("small.zarr"), store_id("small.zarr")) == (1, 2, merged)


def test_each_failed_trial_is_retried_once(bls, submit, study):
    Path("broken").touch()
    bls("run", study)
    (job,) = submit(study, "--retry-failed")
    Path("calls").write_text("")
    with mock.patch.object(driver, "TrialQueue", side_effect=KeyboardInterrupt):
        job()
    for _ in range(2):
        assert (job(), Path("calls").read_text()) == (1, "....")
    assert len(blsflow.failures("small.zarr")) == 4


@pytest.mark.slow
def test_a_requeued_learner_accepts_no_later_change_and_retries_nothing_again(submit, capsys):
    write_simulator("[ $RUN != 2 ] || exit 1")
    (job,) = submit("sim.toml", "--budget", 6, "--accept-changes", "--retry-failed", "--reread")
    assert job() == 0
    n_calls = len(calls("start"))
    assert (job(), len(calls("start"))) == (0, n_calls)
    Path("solver").write_text(Path("solver").read_text().replace("sin(3", "sin(4"))
    assert job() != 0
    assert "--accept-changes" in capsys.readouterr().err
