import os
import shlex
import signal
from pathlib import Path

import numpy as np
import psutil
import pytest
from harness import (
    assert_same_values,
    count_done,
    is_alive,
    runners_of,
    started,
    wait_until,
    write_model,
    write_study,
)

import blscore
import blsflow

UNLUCKY = "len(x) < 1000 and x[0, 0] > 0.9"


def unlucky_trials(path):
    """Which trials meet UNLUCKY. A design does not depend on the function."""
    study = blsflow.Study.from_file(write_study("plain.toml", None, **path))
    points = [blsflow.replay(study, trial).design.points for trial in range(study.trials)]
    unlucky = np.array([x[0, 0] > 0.9 for x in points])
    assert 0 < unlucky.sum() < len(unlucky)
    return unlucky


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("raise OSError('no licence')", "OSError: no licence (model.py, line 6)"),
        pytest.param("raise SystemExit(4)", "SystemExit: 4", marks=pytest.mark.slow),
        pytest.param(
            "return x[:, 0] * np.nan",
            "the function returned nan at x = [0.9",
            marks=pytest.mark.slow,
        ),
        pytest.param("return None", "must return", marks=pytest.mark.slow),
        pytest.param(
            "import subprocess; subprocess.run('echo a >&2; echo no mesh >&2; exit 3', shell=True, "
            "check=True)",
            "status 3. (model.py, line 6); its stderr ends: a | no mesh",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_failed_trial_is_kept_and_can_be_retried(run, fault, message):
    settings = {"degree": 2, "method": "'owls'", "trials": 40}
    flag = Path("broken").resolve()
    flag.touch()
    model = write_model(
        f"if {UNLUCKY} and os.path.exists({str(flag)!r}):\n    {fault}\nreturn abs(x[:, 0])"
    )
    unlucky, study = unlucky_trials(settings), write_study(function=model, **settings)
    with pytest.warns(
        blscore.BlsWarning, match=rf"{unlucky.sum()} trials failed.*failures.*first: \w+"
    ):
        results = run(study)
    np.testing.assert_array_equal(results.status, 1 + unlucky)
    np.testing.assert_array_equal(results.z.isnull(), unlucky)
    failures = blsflow.failures("out.zarr")
    assert failures.trial.tolist() == np.flatnonzero(unlucky).tolist()
    assert all(message in text for text in failures.message)
    flag.unlink()
    with pytest.warns(blscore.BlsWarning):
        assert_same_values(run(study), results)
    assert_same_values(run(study, retry_failed=True), run(study, "fresh.zarr"))
    assert blsflow.failures("out.zarr").empty


def test_status_prints_a_replay_command_that_reproduces_the_failure(bls):
    write_study(
        function=write_model(f"assert not ({UNLUCKY}), 'diverged'\nreturn x[:, 0]"), trials=20
    )
    assert bls("run", "study.toml")[0] == 1
    status, out, _ = bls("status", "small.zarr")
    assert status == 1
    command = next(line for line in out.splitlines() if "bls replay" in line).partition("bls ")[2]
    status, _, err = bls(*shlex.split(command))
    assert status == 1
    assert "Traceback" in err
    assert "AssertionError: diverged" in err


@pytest.mark.slow
def test_only_the_trial_that_kills_its_worker_is_blamed(bls):
    settings = {"degree": 2, "method": "'owls'", "trials": 30}
    study = blsflow.Study.from_file(write_study(**settings))
    fatal = blsflow.replay(study, 20).design.points[0, 0]
    write_study(
        function=write_model(f"if x[0, 0] == {fatal}: os._exit(1)\nreturn x[:, 0]"), **settings
    )
    assert bls("run", "study.toml", "--workers", 1)[0] == 1
    (failure,) = blsflow.failures("small.zarr").itertuples()
    assert (failure.trial, failure.message[:12]) == (20, "KilledWorker")
    assert count_done("small.zarr") == 29


def test_a_function_that_fails_everywhere_stops_the_run(bls):
    write_study(function=write_model("return 1 / 0"), trials=100_000)
    status, _, err = bls("run", "study.toml")
    assert status == 1
    assert "ZeroDivisionError" in err
    assert (blsflow.open_results("small.zarr").status == 2).mean() < 0.01


def test_an_impossible_cell_does_not_stop_the_others(run):
    study = write_study(degree=4, method="'c-bls'", trials=12, rest="n = 9\ndelta = [0.001, 0.9]")
    with pytest.warns(blscore.BlsWarning, match="12 trials failed"):
        assert run(study).status.values.tolist() == [[2] * 12, [1] * 12]


@pytest.mark.slow
def test_a_run_survives_every_kind_of_interruption(run, bls):
    """One study meets a dead worker, Ctrl-C, SIGTERM and kill -9, and is extended on the way."""
    slow = Path("slow").resolve()
    slow.touch()
    model = write_model(f"time.sleep(0.05 * os.path.exists({str(slow)!r}))\nreturn abs(x[:, 0])")
    stored = 0
    for step, sign in enumerate([signal.SIGINT, signal.SIGTERM, signal.SIGKILL, signal.SIGKILL]):
        write_study(function=model, trials=200 + step, degree=[2, 4, 3, 1][: step + 1])
        with started("run", "study.toml", "--workers", 2) as driver:
            wait_until(lambda stored=stored: count_done("small.zarr") > stored)
            children = psutil.Process(driver.pid).children(recursive=True)
            if step == 0:
                assert "running as process" in bls("status", "small.zarr")[1]
                assert bls("run", "study.toml")[0] == 2
                sockets = [
                    c for p in (psutil.Process(driver.pid), *children) for c in p.net_connections()
                ]
                assert {c.laddr.ip for c in sockets if c.status == "LISTEN"} == {"127.0.0.1"}
                runners_of(driver)[0].kill()
            stored = count_done("small.zarr")
            (os.killpg if sign == signal.SIGINT else os.kill)(driver.pid, sign)
            _, err = driver.communicate(timeout=60)  # ends once no worker holds the pipes
            wait_until(lambda children=children: not any(map(is_alive, children)))
        if sign != signal.SIGKILL:
            assert driver.returncode == 1
            assert "the same command resumes" in err
            assert "Traceback" not in err
        assert count_done("small.zarr") >= stored
        stored = count_done("small.zarr")
    slow.unlink()
    assert_same_values(run("study.toml", "small.zarr"), run("study.toml", "fresh.zarr"))
