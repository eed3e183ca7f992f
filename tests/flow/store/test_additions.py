"""Statistics that return dicts, and those that are added to a store later."""

import os
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr
from harness import assert_same_values, run_or_copy, started, wait_until, write_model, write_study

import blscore
import blsflow

MINE = """
import time
import numpy as np

def misses(trial):
    gaps = np.abs(trial.surrogate(trial.test_points) - trial.test_values)
    return {"rms": np.sqrt(np.mean(gaps**2)), "max_error": gaps.max()}

def terms(trial):
    return {f"c{k}": c for k, c in enumerate(trial.surrogate.coefficients)}

def spread(trial):
    return np.ptp(trial.design.points)

def fussy(trial):
    return 1 / (trial.number % 2)

def slow(trial):
    time.sleep(0.3)
    return trial.number

def relative_error(trial):
    return 7
"""


def recording(*names, **changes):
    Path("mine.py").write_text(MINE)
    listed = [name if name in ("points", "best_error") else f"mine.py:{name}" for name in names]
    return write_study(top=f"record = {listed}", **changes)


@pytest.mark.slow
def test_a_dict_gives_a_variable_for_each_key(run, bls):
    results = run(recording("misses"))
    np.testing.assert_allclose(results.rms, results.error)
    assert set(xr.open_zarr("out.zarr").data_vars) == set(results.data_vars)
    assert "misses" not in results
    assert "log10_max_error_diff" in blsflow.summarize(results)
    for name in "r.html", "r.tex":
        assert "rms, with 95" in blsflow.report("out.zarr", name).read_text()
    assert r"max\_error, with" in bls("summary", "out.zarr", "--format", "latex")[1]


@pytest.mark.slow
def test_keys_may_differ_between_cells_and_a_lost_one_is_still_noticed(run):
    run(recording("terms", degree=[2]))
    results = run(recording("terms", degree=[2, 4]))
    assert results.c4.notnull().all(["method", "trial"]).values.tolist() == [False, True]
    shutil.rmtree("out.zarr/c4/c")
    with pytest.warns(blscore.BlsWarning, match="12 finished trials have lost values"):
        blsflow.open_results("out.zarr")
    assert_same_values(run("study.toml"), results)


@pytest.mark.parametrize(
    "entries", [{"error": 1}, {"degree": 1}, {"a": 1, "a_low": 2}, {"a/b": 1}, {"a": "x"}, {}]
)
def test_a_dict_that_cannot_be_stored_says_so(entries):
    def mine(trial):
        return entries

    study = blsflow.Study(function="runge", sweep={"degree": [2]}, trials=1, record=[mine])
    with pytest.raises(ValueError, match="mine"):
        blsflow.replay(study, 0)


def test_a_statistic_may_keep_a_name_that_is_now_built_in(run):
    assert (run(recording("relative_error")).relative_error == 7).all()


@pytest.mark.parametrize(
    "names",
    [
        ["spread"],
        pytest.param(["points", "best_error"], marks=pytest.mark.slow),
        pytest.param(["terms", "misses"], marks=pytest.mark.slow),
    ],
)
def test_a_forgotten_statistic_is_replayed_and_changes_nothing(run, names):
    before = run_or_copy(run)
    after = run(recording(*names), trials=2)
    xr.testing.assert_equal(after[list(before.data_vars)], before)
    fresh = run(recording(*names), "fresh.zarr")
    assert_same_values(after, fresh)
    assert after.attrs["format_version"] == fresh.attrs["format_version"]


@pytest.mark.slow
def test_a_trial_that_replays_differently_gets_no_value(run):
    before = run(recording())
    zarr.open_group("out.zarr")["error"][0, 0, 1] = 5.0
    with pytest.warns(blscore.BlsWarning, match="1 finished trial still lacks spread.*error = 5"):
        after = run(recording("spread"))
    assert np.argwhere(after.spread.isnull().values).tolist() == [[0, 0, 1]]
    assert after.error[0, 0, 1] == 5
    xr.testing.assert_equal(after.status, before.status)
    with pytest.warns(blscore.BlsWarning, match="1 finished trial lacks spread"):
        blsflow.open_results("out.zarr")


def test_a_new_statistic_that_fails_costs_no_trial(run, bls):
    before = run(recording())
    status, _, err = bls("run", recording("fussy"), "-o", "out.zarr")
    assert (status, "12 finished trials still lack fussy" in err, "Zero" in err) == (1, True, True)
    with pytest.warns(blscore.BlsWarning, match="lack fussy"):
        xr.testing.assert_equal(blsflow.open_results("out.zarr").drop_vars("fussy"), before)


@pytest.mark.slow
def test_one_that_never_worked_may_be_dropped_but_not_one_that_did(run):
    before = run(recording("spread"))
    Path("more.py").write_text("def broken(trial):\n    return trial.nothing\n")
    with pytest.raises(RuntimeError, match="replays so far failed: AttributeError"):
        run(write_study(top='record = ["mine.py:spread", "more.py:broken"]'))
    xr.testing.assert_equal(run(recording("spread")), before)
    with pytest.raises(ValueError, match="record no longer lists spread"):
        run(recording())


@pytest.mark.slow
def test_a_killed_replay_loses_nothing_and_resumes(run):
    before = run(recording())
    with started("run", recording("slow"), "-o", "out.zarr", "--workers", 1) as driver:
        wait_until(Path("out.zarr/slow/c").exists)
        os.killpg(driver.pid, signal.SIGKILL)
    with pytest.warns(blscore.BlsWarning, match="lack slow"):
        xr.testing.assert_equal(blsflow.open_results("out.zarr").drop_vars("slow"), before)
    after = run("study.toml")
    assert (after.slow == after.trial).all()


@pytest.mark.slow
def test_a_second_method_in_the_same_file_extends_the_store(run):
    first = "import numpy as np\n\ndef even(space, *, rng):\n    return np.linspace(-1, 1, 9)\n"
    Path("mine.py").write_text(first)
    function = write_model("return x[:, 0] ** 5")
    run(write_study(function=function, method=["mine.py:even"]))
    second = "\n# Mine too.\ndef linspace(space, *, rng):\n    return rng.uniform(-1, 1, 9)\n"
    Path("mine.py").write_text(first + second)
    Path("model.py").write_text("# A quintic.\n\n" + Path("model.py").read_text())
    both = write_study(function=function, method=["mine.py:even", "mine.py:linspace"])
    assert_same_values(run(both), run(both, "fresh.zarr"))
