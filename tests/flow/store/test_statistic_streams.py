"""`trial.rng`. Both stores are of store-3.toml, and release 0.3.0 made store-1-shared-rng."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import blscore
import blsflow

FORMATS = Path(__file__).parents[2] / "formats"
OLD = FORMATS / "store-1-shared-rng.zarr"
NEW = FORMATS / "store-3.zarr"


def study_file(*names):
    shutil.copy(FORMATS / "store_3_statistics.py", ".")
    lines = (FORMATS / "store-3.toml").read_text().splitlines()
    lines[1] = f"record = {[f'store_3_statistics.py:{name}' for name in names]}"
    Path("study.toml").write_text("\n".join(lines))
    return "study.toml"


def shared_draws(trials):
    """Return what the first and the second statistic draw from one stream."""
    study = blsflow.Study.from_file(FORMATS / "store-3.toml")
    return np.transpose([blsflow.replay(study, k).rng.random(2) for k in range(trials)])


def test_a_statistic_has_its_stream_whatever_else_is_recorded(run):
    stored = blsflow.open_results(NEW).load()
    assert stored.attrs["format_version"] == 3
    again = run(study_file("third", "second", "first"))
    names = ["first", "second", "z"]
    xr.testing.assert_equal(again[names], stored[names])
    assert len(np.unique(again[["first", "second", "third"]].to_array())) == 6
    shutil.copytree(NEW, "copy.zarr")
    extended = run("study.toml", "copy.zarr")
    xr.testing.assert_equal(extended.drop_vars("seconds"), again.drop_vars("seconds"))


def test_an_old_store_keeps_its_numbers_in_another_order_and_with_an_addition(run):
    shutil.copytree(OLD, "old.zarr")
    assert run(study_file("first", "second"), "old.zarr", trials=3).attrs["format_version"] == 1
    run(study_file("third", "second", "first"), "old.zarr", trials=4)
    extended = run("study.toml", "old.zarr", trials=5)
    np.testing.assert_array_equal([extended["first"], extended["second"]], shared_draws(5))
    assert extended.attrs["format_version"] == 3
    fresh = run("study.toml", "old.zarr", trials=5, overwrite=True)
    xr.testing.assert_equal(extended["third"], fresh["third"])
    xr.testing.assert_equal(fresh["first"][:2], blsflow.open_results(NEW)["first"])


def test_a_replay_gives_the_numbers_of_its_store(bls):
    study = study_file("first", "second")
    shutil.copytree(OLD, "study.zarr")
    for store, flags in (OLD, []), (NEW, ["-o", NEW]):
        stored = float(blsflow.open_results(store)["second"][1])
        assert f"second = {stored}\n" in bls("replay", study, "trial=1", *flags)[1]
    assert "no such store" in bls("replay", study, "trial=1", "-o", "absent.zarr")[2]


@pytest.mark.slow
def test_shards_take_the_streams_of_their_merged_store_and_any_mixture_warns(bls):
    shutil.copytree(OLD, "study.zarr")
    study = study_file("second", "first")
    assert bls("run", study, "--trials", 4, "--shard", "1/1")[0] == 0
    status, _, err = bls("merge", "study-shards", "-o", "study.zarr")
    assert (status, "streams" in err) == (0, False)
    merged = blsflow.open_results("study.zarr")
    np.testing.assert_array_equal([merged["first"], merged["second"]], shared_draws(4))

    Path(study).write_text(Path(study).read_text().replace('"owls"', '["owls"]'))
    Path("other.toml").write_text(Path(study).read_text().replace('"owls"', '"sls"'))
    assert bls("run", "other.toml")[0] == 0
    with pytest.warns(blscore.BlsWarning, match="different random streams to first, second"):
        blsflow.combine([OLD, "other.zarr"])


def test_a_merge_of_an_old_shard_and_a_new_one_warns(bls):
    old = FORMATS / "store-2-shared-rng.zarr"  # shard 1/2
    assert bls("run", FORMATS / "store-3.toml", "--shard", "2/2", "-o", "new.zarr")[0] == 0
    status, _, err = bls("merge", old, "new.zarr", "-o", "all.zarr")
    assert (status, "different random streams to first, second" in err) == (0, True)
