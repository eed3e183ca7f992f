"""Merging and combining stores whose code was edited between their runs."""

import itertools
import json
import shutil
from pathlib import Path

import pytest
from harness import assert_same_values, write_study

import blsflow
from blsflow._store.code_versions import StoreRecord, unify_code
from blsflow._store.comparison import code_checks

MODEL = """
import numpy as np

rng = np.random.default_rng(0)

def make(n):
    return rng.normal(size=n)

{}
C = make(2)

def f(x):
    return {}np.exp(C[0] * x[:, 0]) + C[1] * abs(x[:, 0])
"""


def edit(line="", sign=""):
    Path("model.py").write_text(MODEL.format(line, sign))
    return write_study(function="model.py:f", trials=2, method="'owls'")


def merge(bls, *stores):
    return bls("merge", *(stores or ["small-shards"]), "-o", "small.zarr")


@pytest.mark.slow
def test_the_shards_of_two_models_are_never_joined(bls):
    assert bls("run", edit(), "--shard", "1/2")[0] == 0
    assert bls("run", edit("OTHER = make(5)"), "--shard", "2/2")[0] == 0
    for _ in range(2):
        status, _, err = merge(bls)
        assert (status, "run the study again" in err, Path("small.zarr").exists()) == (
            2,
            True,
            False,
        )
        with pytest.raises(ValueError, match=r"has changed.*run the study again"):
            blsflow.combine("small-shards")
        assert bls("run", "study.toml", "--shard", "1/2")[0] == 2


@pytest.mark.slow
def test_a_harmless_edit_merges_once_any_store_has_checked_it(bls, run):
    assert bls("run", edit(), "--shard", "1/3")[0] == 0
    assert bls("run", edit("NOTE = 'read only'  # a comment"), "--shard", "2/3")[0] == 0
    assert merge(bls)[0] == 1
    shutil.move("small.zarr", "before.zarr")
    assert bls("run", edit("OTHER = np.ones(5)"), "--shard", "3/3")[0] == 0
    assert merge(bls)[0] == 2
    shutil.copytree("before.zarr", "small.zarr")
    status, _, err = merge(bls, "small-shards/3-of-3.zarr")
    assert (status, "run the study again" in err) == (2, True)
    assert bls("run", "study.toml", "--shard", "2/3")[0] == 0
    assert merge(bls)[0] == 0
    whole = run("study.toml")
    assert_same_values(blsflow.open_results("small.zarr"), whole)
    assert_same_values(blsflow.combine("small-shards"), whole)
    assert "Computing" not in bls("run", "study.toml")[2]


@pytest.mark.slow
def test_trials_that_two_stores_share_decide_on_an_edit(bls, run):
    old = run(edit(), "old.zarr")
    harmless = run(edit("OTHER = np.ones(5)"), "harmless.zarr", trials=3)
    assert_same_values(blsflow.combine([old, harmless]), harmless)
    assert merge(bls, "old.zarr", "harmless.zarr")[0] == 0
    assert_same_values(blsflow.open_results("small.zarr"), harmless)
    changed = run(edit("OTHER = make(5)"), "changed.zarr")
    mirrored = run(edit(sign="-C[1] * 2 * abs(x[:, 0]) - "), "mirrored.zarr")
    assert mirrored.error.values == pytest.approx(old.error.values)
    apart = old.sel(degree=[2]), harmless.sel(degree=[4])
    for pair in (old, changed), (old, mirrored), apart:
        with pytest.raises(ValueError, match="has changed"):
            blsflow.combine(pair)


@pytest.mark.filterwarnings("ignore:.* one unchecked Gauss rule")
def test_an_older_digest_does_not_link_two_versions_of_a_helper():
    old = {"label": "m.py:f", "name": "f", "sha256": "a", "digest": "b", "fingerprint": "c"}
    new = [old | {"live_code": version, "helpers": ["h.py"]} for version in "12"]

    def no_trials():
        results = blsflow.open_results(Path(__file__).parents[2] / "formats/store-1.zarr")
        return results.assign(status=0 * results.status)

    for codes in itertools.permutations([old, *new]):
        study = json.loads(no_trials().attrs["study"])
        stores = [StoreRecord("", study | {"function": code}, no_trials) for code in codes]
        studies, diagnostics = unify_code(stores)
        assert [each["function"] for each in studies] == list(codes)
        assert (len(diagnostics), bool(code_checks(*studies[:2]))) == (2, True)


@pytest.mark.slow
def test_the_order_of_shards_with_more_files_does_not_matter(bls):
    def run_shard(number, files, text):
        Path("data").write_text(text)
        write_study(problem=f"files = {files}", trials=2, method="'owls'")
        store = f"{len(files)}-{text}.zarr"
        assert bls("run", "study.toml", "--shard", f"{number}/2", "-o", store)[0] == 0
        return store

    bare, one, two = run_shard(1, [], "a"), run_shard(2, ["data"], "a"), run_shard(2, ["data"], "b")
    for stores in (bare, one), (one, bare):
        assert merge(bls, *stores, "--overwrite")[0] == merge(bls, bare)[0] == 0
        for results in blsflow.open_results("small.zarr"), blsflow.combine(stores):
            assert list(json.loads(results.attrs["study"])["files"]) == ["data"]
    for stores in itertools.permutations([bare, one, two]):
        assert "data has changed" in merge(bls, *stores, "--overwrite")[2]
        with pytest.raises(ValueError, match="data has changed"):
            blsflow.combine(stores)
