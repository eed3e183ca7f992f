"""Shards and their merge, against a run of the whole study."""

import json
import os
import shutil
import signal
from pathlib import Path

import pytest
import xarray as xr
from harness import assert_same_values, count_done, started, wait_until, write_model, write_study

import blsflow
from blsflow._store import location, merge

PRECISION = '[precision]\nof = "{}"\nwithin = {}\nrule = "calibrated"'
STATISTICS = """
def spread(trial):
    extra = {"odd": 1.0} if trial.number % 3 == 1 else {}
    return {"widest": float(trial.design.points.max())} | extra
"""


def run_shards(bls, count, *more, numbers=None, study="study.toml", status=0):
    for number in numbers or range(1, count + 1):
        found, _, err = bls("run", study, "--shard", f"{number}/{count}", *more)
        assert found == status, err


def merged(bls, *more):
    return bls("merge", "small-shards", "-o", "small.zarr", *more)


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def assert_as_unsharded(run, **options):
    whole = run("study.toml", "whole.zarr", **options)
    results = blsflow.open_results("small.zarr")
    assert_same_values(results, whole)
    assert json.loads(results.attrs["study"]) == json.loads(whole.attrs["study"])
    assert results.attrs["format_version"] == whole.attrs["format_version"]
    return results


@pytest.mark.slow
def test_a_merge_names_what_is_missing_and_ends_as_an_unsharded_run(bls, run):
    write_study(trials=7, top='record = ["points"]')
    run_shards(bls, 3, numbers=[1, 3])
    status, out, _ = bls("status", "small.zarr")
    assert (status, out.count("finished"), out.count("not started")) == (1, 2, 1)
    done = count_done("small-shards/1-of-3.zarr") + count_done("small-shards/3-of-3.zarr")
    assert f"{done} done, 0 failed, {28 - done} pending" in out
    assert bls("status", "small-shards/1-of-3.zarr")[0] == 0
    status, _, err = merged(bls)
    assert (status, "1 shard, 2/3" in err, count_done("small.zarr")) == (1, True, done)
    run_shards(bls, 3, numbers=[2])
    before = contents("small-shards")
    assert (merged(bls)[0], bls("status", "small-shards")[0]) == (0, 0)
    assert contents("small-shards") == before
    assert_as_unsharded(run)
    assert_same_values(xr.open_zarr("small.zarr"), xr.open_zarr("whole.zarr"))
    write_study(trials=9, degree=[3, 2, 4], top='record = ["points"]')
    run("study.toml", "small.zarr")
    assert_as_unsharded(run)


@pytest.mark.slow
def test_a_grown_study_computes_only_what_the_merged_store_lacks(bls, run):
    calls = Path("calls").resolve()
    model = write_model(f"open({str(calls)!r}, 'a').write('x')\nreturn abs(x[:, 0])")
    fields = {"function": model, "problem": "n_test = 0"}
    write_study(**fields, trials=10)
    run_shards(bls, 2)
    assert (merged(bls)[0], len(calls.read_text())) == (0, 40)
    write_study(**fields, trials=11, degree=[1, 2, 4], method=["s-bls", "owls"])
    run_shards(bls, 3)
    assert merged(bls)[0] == 0
    assert len(calls.read_text()) == 66 + 3  # each shard checks one stored trial
    assert_as_unsharded(run)


@pytest.mark.slow
def test_estimators_dicts_and_a_forgotten_statistic_are_merged(bls, run):
    Path("mine.py").write_text(STATISTICS)
    text = (
        'name = "small"\ntrials = 4\nrecord = [{}]\n[problems.a]\nfunction = "runge"\n'
        '[problems.b]\nfunction = "franke"\n[sweep]\ndegree = 1\nbudget = 8\nmethod = "owls"\n'
        'estimator = ["least_squares", "learn"]'
    )
    for record in "", '"mine.py:spread"':
        Path("study.toml").write_text(text.format(record))
        run_shards(bls, 3)
        assert merged(bls)[0] == 0
    results = blsflow.open_results("small.zarr")
    assert_same_values(results, whole := run("study.toml"))
    assert (results.odd.notnull() == (results.trial == 1)).all()
    assert json.loads(results.attrs["revisions"]) == json.loads(whole.attrs["revisions"])
    assert "added" not in json.loads(results.attrs["study"])


@pytest.mark.slow
@pytest.mark.parametrize(("of", "within"), [("z", 0.02), ("log10_error_diff", 0.03)])
def test_with_a_precision_each_cell_stops_where_it_would_unsharded(bls, run, of, within):
    rest = "n = 30\n" + PRECISION.format(of, within)
    write_study(trials=5000, degree=[1, 2, 3], method=["owls", "sls"], rest=rest)
    run_shards(bls, 4, numbers=[2, 3, 4])
    status, _, err = merged(bls)
    assert (status, "1 shard, 1/4" in err) == (1, True)
    run_shards(bls, 4, numbers=[1])
    assert (merged(bls)[0], bls("status", "small-shards")[0]) == (0, 0)
    done = (assert_as_unsharded(run).status == 1).sum("trial")
    assert 50 < done.max() < 5000


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.* trials? failed")
def test_failures_keep_their_messages_until_a_retry_succeeds(bls, run):
    down = Path("down").resolve()
    down.touch()
    body = f"assert x[0, 0] < 0.3 or not os.path.exists({str(down)!r}), 'down'\nreturn x[:, 0]"
    write_study(function=write_model(body))
    run_shards(bls, 2, status=1)
    assert merged(bls)[0] == 1
    assert_as_unsharded(run)
    assert blsflow.failures("small.zarr").equals(blsflow.failures("whole.zarr"))
    down.unlink()
    run_shards(bls, 2, "--retry-failed")
    assert merged(bls)[0] == 0
    assert_as_unsharded(run, retry_failed=True)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"seed": 2}, "seed was 1, is now 2"),
        pytest.param({"function": "model.py:f"}, "problem.function was", marks=pytest.mark.slow),
        pytest.param(
            {"top": 'record = ["best_error"]'},
            "record lists best_error too",
            marks=pytest.mark.slow,
        ),
        pytest.param(
            {"rest": PRECISION.format("z", 0.1)}, "precision was not set", marks=pytest.mark.slow
        ),
    ],
)
def test_shards_of_another_study_are_refused_before_anything_is_written(bls, change, words):
    write_model("return x[:, 0]")
    for number, fields in (1, {}), (2, change):
        write_study(trials=2, method="'owls'", **fields)
        assert bls("run", "study.toml", "--shard", f"{number}/2")[0] in (0, 1)
    status, _, err = merged(bls)
    assert (status, words in err, Path("small.zarr").exists()) == (2, True, False)


@pytest.mark.slow
def test_a_model_that_changed_behind_its_digest_is_caught_where_stores_overlap(bls):
    scale = Path("scale").resolve()
    write_study(function=write_model(f"return abs(x[:, 0]) * os.path.getsize({str(scale)!r})"))
    for count in 1, 2:
        scale.write_text("x" * count)
        run_shards(bls, count, numbers=[1])
    status, _, err = merged(bls)
    assert (status, "has another error for degree=" in err) == (2, True)
    assert count_done("small.zarr") == 0


def test_a_shards_store_takes_nothing_else_and_is_never_the_output(bls):
    write_study(method="'owls'")
    assert bls("run", "study.toml", "--shard", "1/2", "-o", "one.zarr")[0] == 0
    before = contents("one.zarr")
    shutil.copytree("one.zarr", "copy.zarr")
    Path("link.zarr").symlink_to("one.zarr")
    for command, words in [
        ("run study.toml --shard 2/2 -o one.zarr", "run as shard 1/2, and now as shard 2/2"),
        ("run study.toml -o one.zarr", "bls merge joins shards"),
        ("run study.toml --shard 0/2", "K from 1 to N"),
        ("run study.toml --shard 3", "must be K/N"),
        ("merge one.zarr -o link.zarr --overwrite", "never alters its source"),
        ("merge one.zarr -o one.zarr/z", "never alters its source"),
        ("merge copy.zarr -o one.zarr", "run as shard 1/2"),
        ("merge one.zarr two.zarr -o all.zarr", "two.zarr: no such store"),
    ]:
        status, _, err = bls(*command.split())
        assert (status, words in err) == (2, True), err
    assert contents("one.zarr") == before


def test_a_damaged_shard_is_named_and_lends_no_value(bls):
    write_study(method="'owls'")
    run_shards(bls, 2)
    shutil.rmtree("small-shards/2-of-2.zarr/error/c")
    status, _, err = merged(bls)
    assert (status, "1 shard, 2/2" in err, count_done("small.zarr")) == (1, True, 6)


@pytest.mark.slow
def test_a_merge_that_is_cut_at_any_write_shows_no_wrong_value_and_resumes(bls, run, monkeypatch):
    write_study(trials=3, method="'owls'")
    run_shards(bls, 2)
    whole, real, left = run("study.toml", "whole.zarr"), location.GuardedStore.set, [0]

    async def cut(self, key, value):
        left[0] -= 1
        if left[0] < 0:
            raise OSError("cut")
        await real(self, key, value)

    monkeypatch.setattr(location.GuardedStore, "set", cut)
    for writes in range(99):
        shutil.rmtree("small.zarr", ignore_errors=True)
        left[0] = writes
        if merged(bls)[0] == 0:
            break
        if count_done("small.zarr"):
            assert_same_values(blsflow.open_results("small.zarr"), whole)
        left[0] = 10**6
        assert merged(bls)[0] == 0
        assert_same_values(blsflow.open_results("small.zarr"), whole)
    assert 20 < writes < 98


@pytest.mark.slow
def test_slabs_join_up_and_a_killed_shard_resumes(bls, run, monkeypatch):
    write_study(function=None, trials=9000, degree=[1, 2], method="'owls'", rest="n = 4")
    with started("run", "study.toml", "--shard", "2/2", "--workers", 1) as shard:
        wait_until(lambda: count_done("small-shards/2-of-2.zarr"))
        os.killpg(shard.pid, signal.SIGKILL)
    run_shards(bls, 2)
    monkeypatch.setattr(merge, "_SLAB_VALUES", 1)
    assert merged(bls)[0] == 0
    assert_as_unsharded(run)
    assert_same_values(blsflow.combine("small-shards"), blsflow.open_results("small.zarr"))
