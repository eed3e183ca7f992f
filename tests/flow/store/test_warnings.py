"""The counts of trials' warnings. The oracle is a stored value that shows which trials warn."""

import json
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr
from harness import write_model, write_study

import blsflow
from blsflow._store import writer
from blsflow._store.warning_flags import TrialWarnings, WarningTable, summarize_warnings
from blsflow._study.trial_warnings import OUR_PREFIX, kind_of

FORMATS = Path(__file__).parents[2] / "formats"
STATISTICS = """
import warnings

def first(trial):
    x = float(trial.design.points[0, 0])
    for _ in range(2 * (x > 0)):
        warnings.warn(f"<b>{x}</b> is \\x1b[31mpositive")
    return x

def third(trial):
    if trial.number % 3 == 0:
        warnings.warn("a third", RuntimeWarning)
    return 0
"""


def counts(results):
    """Count the trials by the category of their warnings."""
    if not isinstance(results, xr.Dataset):
        results = blsflow.open_results(results)
    summary = summarize_warnings(results)
    assert summary.n_unknown == 0
    return {count.message.partition(":")[0]: count.n_trials for count in summary.counts}


def expected(results):
    return {"UserWarning": int((results["first"] > 0).sum())}


@pytest.fixture(autouse=True)
def statistics(in_empty_folder):
    Path("mine.py").write_text(STATISTICS)


def test_messages_that_differ_only_in_their_numbers_are_of_one_kind():
    rng = np.random.default_rng(0)
    values = [np.nan, -np.inf, 3, -2.5e-30, "1,200", *rng.normal(size=20)]
    assert len({kind_of(f"step {v} of run{abs(hash(v))} at {object()}") for v in values}) == 1
    arrays = [rng.normal(size=n) * 10.0 ** rng.integers(-9, 9) for n in range(1, 40)]
    assert len({kind_of(f"at {' '.join(str(array).split())} it stopped") for array in arrays}) == 1
    assert kind_of("alpha=1 is too high") != kind_of("beta=1 is too high")


def test_a_full_table_counts_the_rest_together_and_keeps_room_for_our_warnings():
    given = {trial: {f"kind {trial}": f"message {trial}"} for trial in range(500)}
    table = WarningTable()
    table.extend(given.values())
    given[500] = {OUR_PREFIX: "ours"}
    table.extend(given.values())
    flags = table.flags_of(np.arange(502), given)
    summary = TrialWarnings(table, flags, {"trial": range(502)}).summary(np.ones(502, np.int8))
    found = {count.message: count.n_trials for count in summary.counts}
    assert (len(found), sum(found.values()), found["ours"]) == (48, 501, 1)
    assert (summary.n_warned, summary.n_unknown) == (501, 0)


def test_flags_keep_their_meaning_in_another_table():
    rng = np.random.default_rng(0)
    kinds = [f"{OUR_PREFIX}{k}" for k in range(62)]
    one, other = (WarningTable({k: k for k in rng.permutation(kinds).tolist()}) for _ in range(2))
    given = {trial: dict.fromkeys(rng.choice(kinds, trial).tolist()) for trial in range(50)}
    trials = np.arange(50)
    translated = other.translate(one.flags_of(trials, given), one)
    np.testing.assert_array_equal(translated, other.flags_of(trials, given))


@pytest.mark.slow
def test_each_trial_counts_once_through_a_cut_an_extension_and_a_replay(run, bls, monkeypatch):
    write_study(top="record = ['mine.py:first']")
    put = writer.TrialWriter._put

    def cut_before_the_status(self, name, *arguments):
        if name == "status":
            raise OSError("cut")
        put(self, name, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(writer.TrialWriter, "_put", cut_before_the_status)
        assert bls("run", "study.toml")[0] == 1
    assert counts("small.zarr") == {}
    results = run("study.toml", "small.zarr")
    assert counts(results) == expected(results)
    write_study(top="record = ['mine.py:first', 'mine.py:third']", trials=9, degree=[3, 2, 4])
    results = run("study.toml", "small.zarr")
    assert counts(results) == expected(results) | {"RuntimeWarning": 18}
    selection = results.sel(degree=3, trial=[1, 2, 4, 5, 7, 8])
    assert counts(selection) == expected(selection)

    status, out, _ = bls("status", "small.zarr")
    assert (status, "\x1b" in out, "not kept" in out) == (0, False, False)
    assert "18 x RuntimeWarning: a third\n  in 6 of 6 cells: degree=2 method=owls (3), " in out
    page = blsflow.report(selection).read_text("utf-8")
    assert f"{expected(selection)['UserWarning']} × UserWarning: &lt;b&gt;" in page
    assert set(xr.open_zarr("small.zarr").data_vars) == set(results.data_vars)
    results.to_netcdf("small.nc")


@pytest.mark.slow
def test_a_trial_in_several_stores_counts_once(run, bls):
    study = write_study(top="record = ['mine.py:first', 'mine.py:third']")
    whole = run(study, "whole.zarr")
    wanted = expected(whole) | {"RuntimeWarning": 8}
    for shard in "1/2", "2/2", "2/3":
        assert bls("run", study, "--shard", shard)[0] == 0
    assert "trials in these stores gave warnings" in bls("status", "small-shards")[1]
    for _ in range(2):
        assert bls("merge", "small-shards", "-o", "small.zarr")[0] == 0
        assert counts("small.zarr") == wanted
    combined = blsflow.combine(["small-shards", whole.sel(degree=2)])
    assert counts(combined) == counts(blsflow.combine([combined, whole])) == wanted
    other = run(write_study(top="record = ['mine.py:first', 'mine.py:third']", seed=2), "2.zarr")
    pooled = blsflow.combine([other, combined])
    assert counts(pooled) == expected(pooled) | {"RuntimeWarning": 16}


@pytest.mark.filterwarnings("ignore:.* trials? failed")
@pytest.mark.slow
def test_a_retry_replaces_the_warnings_of_a_failure(run, bls):
    down = Path("down").resolve()
    down.touch()
    model = write_model(
        f"if len(x) < 1000 and x[0, 0] > 0 and os.path.exists({str(down)!r}):\n"
        "    return np.log(-x[:, 0] ** 2)\nreturn x[:, 0]"
    )
    results = run(write_study(function=model))
    assert counts(results) == {"RuntimeWarning": int((results.status == 2).sum())}
    shutil.copytree("out.zarr", "failed.zarr")
    down.unlink()
    assert counts(run("study.toml", retry_failed=True)) == {}
    assert counts(blsflow.combine(["failed.zarr", "out.zarr", "failed.zarr"])) == {}
    assert bls("merge", "out.zarr", "-o", "failed.zarr")[0] == 0
    assert counts("failed.zarr") == {}


def test_work_that_trials_share_warns_for_each_of_them(run, bls):
    """Only `a` warns, on its design, and only `b` on the quadrature, which a runner keeps."""
    for name, condition in ("a", "len(x) == 8"), ("b", "len(x) not in (8, 1000)"):
        body = f"import warnings\nif {condition}: warnings.warn('{name}')\nreturn x[:, 0]"
        write_model(body, f"{name}.py")
    line = {"x": {"low": -1, "high": 1}}
    problems = {name: {"function": f"{name}.py:f", "inputs": line} for name in "ab"}
    Path("fits.py").write_text("def zero(*data, weights, rng):\n    return lambda x: 0 * x[:, 0]\n")
    sweep = {"degree": 1, "n": 8, "method": "owls", "estimator": ["least_squares", "fits.py:zero"]}
    run(blsflow.Study(problems=problems, sweep=sweep, trials=20, record=["quadrature_error"]))
    out = bls("status", "out.zarr")[1]
    for name in "ab":
        assert (
            f"40 x UserWarning: {name}\n  in 1 of 2 problems: problem={name} (40); in 2 of 4" in out
        )


def test_the_stored_form_of_warnings_opens_whole():
    results = blsflow.open_results(FORMATS / "store-1-warnings.zarr")
    assert counts(results) == expected(results) | {"RuntimeWarning": 2}


@pytest.mark.filterwarnings("ignore:.* trials? failed")
@pytest.mark.filterwarnings("ignore:.* one unchecked Gauss rule")
def test_an_old_store_says_that_its_warnings_were_not_kept(run, bls):
    shutil.copytree(FORMATS / "store-1.zarr", "old.zarr")
    note = "The warnings of 18 earlier trials, if any, were not kept."
    assert note in bls("status", "old.zarr")[1]
    run(FORMATS / "store-1.toml", "old.zarr", trials=4)
    bls("merge", "old.zarr", "-o", "merged.zarr")
    assert note in bls("status", "merged.zarr")[1]
    assert summarize_warnings(blsflow.combine(["old.zarr", "merged.zarr"])).n_unknown == 18


@pytest.mark.slow
def test_flags_that_an_old_release_left_behind_are_ignored(run):
    """Its --overwrite writes a new root, and deletes only the arrays that it knows."""
    run(write_study(top="record = ['mine.py:third']", degree=2), "before.zarr")
    run(write_study())
    shutil.rmtree("out.zarr/log/warnings")
    shutil.copytree("before.zarr/log/warnings", "out.zarr/log/warnings")
    root = json.loads(Path("out.zarr/zarr.json").read_text())
    del root["attributes"]["warning_kinds"]
    Path("out.zarr/zarr.json").write_text(json.dumps(root))
    with warnings.catch_warnings(action="ignore"):  # zarr's, of the files in log
        zarr.consolidate_metadata("out.zarr")
    assert summarize_warnings(blsflow.open_results("out.zarr")) == ([], 0, 24)
    assert summarize_warnings(run("study.toml", trials=7)) == ([], 0, 24)
