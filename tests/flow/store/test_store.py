import contextlib
import itertools
import json
import shutil
import time
from pathlib import Path

import fsspec
import numpy as np
import pytest
import xarray as xr
import zarr
from harness import assert_same_values, run_or_copy, write_model, write_study

import blsflow
from blsflow._problem.fingerprint import fingerprint
from blsflow._store import location, lock
from blsflow._store.location import Location
from blsflow._store.writer import open_writer
from blsflow._study.reading import load_study_file

LARGER = {"trials": 9, "degree": [1, 2, 3, 4], "method": ["a-longer-label", "owls", "s-bls"]}
LARGER["rest"] = "[methods.a-longer-label]\nmethod = 'bls'\ndelta = 0.5"


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    "store", ["out.zarr", pytest.param("memory://stores/extended.zarr", marks=pytest.mark.slow)]
)
def test_an_extension_computes_only_what_is_missing(run, store):
    first = run(write_study(), store)
    extended = run(write_study(**LARGER), store)
    assert_same_values(extended, run("study.toml", "fresh.zarr"))
    # Timings would differ if anything had been run again.
    xr.testing.assert_equal(extended.sel({dim: first[dim] for dim in first.dims}), first)


def test_a_smaller_study_leaves_the_rest_in_place(run):
    whole = run_or_copy(run)
    xr.testing.assert_equal(run(write_study(degree=[2], trials=2)), whole)
    assert run(write_study(degree=[5], method=["owls"])).status.sum("trial").values.tolist() == [
        [6, 0],
        [6, 6],
        [6, 6],
    ]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"seed": 2}, "seed was 1, is now 2"),
        ({"function": "rational"}, 'problem.function was "runge", is now "rational"'),
        ({"inputs": "x = { distribution = 'uniform', low = -1, high = 2 }"}, "scale was 2.0"),
        ({"rest": "delta = 0.5"}, "delta was 0.9, is now 0.5"),
        ({"rest": "delta = [0.9, 0.5]"}, "only a list can take more values"),
        ({"rest": "[methods.owls]\nmethod = 'sls'"}, 'methods.owls.method was "owls"'),
        ({"problem": "n_test = 10"}, "n_test was 1000"),
    ],
)
def test_a_change_of_meaning_is_refused_with_the_store_untouched(run, changes, words):
    run_or_copy(run, trials=1)
    before = contents("out.zarr")
    with pytest.raises(ValueError, match=words):
        run(write_study(**changes))
    assert contents("out.zarr") == before


@pytest.mark.slow
def test_a_model_may_move_or_change_line_ends_but_not_change(run):
    run(write_study(function=write_model("return x[:, 0]"), trials=1))
    Path("moved.py").write_bytes(Path("model.py").read_bytes().replace(b"\n", b"\r\n"))
    assert (run(write_study(function="moved.py:f", trials=2)).status == 1).all()
    with pytest.raises(ValueError, match=r'the source of "model\.py:f".* has changed'):
        run(write_study(function=write_model("return -x[:, 0]")))


def test_a_fingerprint_follows_code_and_data_but_not_position():
    def made(source):
        namespace = {"__name__": "__main__", "np": np}
        exec(source, namespace)
        return fingerprint(namespace["f"]).digest

    source = "A = np.ones(9)\ndef g(x): return A * x\ndef f(x, k=1): return g(x) + k * 2"
    assert made(source) == made("\n\nB = 3\n" + source + "  # a comment")
    edits = [("ones", "zeros"), ("A * x", "A + x"), ("k=1", "k=2"), ("* 2", "* 3")]
    assert len({made(source), *(made(source.replace(*edit)) for edit in edits)}) == 5


def test_what_is_not_our_store_is_refused_and_untouched(run):
    Path("folder").mkdir()
    Path("folder/thesis.tex").write_text("years of work")
    zarr.create_group("foreign.zarr")
    run(write_study(trials=1), "newer.zarr")
    shutil.copytree("newer.zarr", "damaged.zarr")
    zarr.open_group("newer.zarr").update_attributes({"format_version": 99})
    Path("damaged.zarr/zarr.json").write_text("{")
    before = contents(".")
    for store, words in [
        ("folder", "not a result store"),
        ("study.toml", "not a result store"),
        ("foreign.zarr", "not one of study results"),
        ("newer.zarr", "upgrade blscore"),
        ("damaged.zarr", "damaged"),
    ]:
        with pytest.raises(ValueError, match=words):
            run("study.toml", store)
        with pytest.raises(ValueError, match=words):
            blsflow.open_results(store)
    assert contents(".") == before


@pytest.mark.parametrize(
    "store", ["out.zarr", pytest.param("memory://stores/locked.zarr", marks=pytest.mark.slow)]
)
def test_a_store_in_use_is_refused_but_can_be_read(run, store):
    study = load_study_file(write_study())[0]
    with open_writer(Location(store), study):
        with pytest.raises(ValueError, match="in use by process"):
            run("study.toml", store)
        assert blsflow.open_results(store).z.isnull().all()
    assert (run("study.toml", store).status == 1).all()


@pytest.mark.slow
def test_a_lease_from_another_machine_counts_only_while_it_is_renewed(run, monkeypatch):
    monkeypatch.setattr(lock, "_PATIENCE_SECONDS", 1.0)
    store = "memory://stores/leased.zarr"
    run(write_study(trials=1), store)

    def renew(seconds=0):
        lease = {"host": "elsewhere", "pid": 1, "started": 0, "token": "t", "time": time.time()}
        fsspec.filesystem("memory").pipe_file(f"{store}/log/lease", json.dumps(lease).encode())

    renew()
    with monkeypatch.context() as patch:
        patch.setattr(lock.time, "sleep", renew)
        with pytest.raises(ValueError, match="in use by process 1 on elsewhere"):
            run(write_study(), store)
    assert (run(write_study(), store).status == 1).all()


@contextlib.contextmanager
def disk_full_after(count, monkeypatch):
    """Every write from the count-th on fails: the state that a kill at that moment leaves."""
    real, numbers = location.replace_file, itertools.count()

    def replace_file(path, data):
        if next(numbers) >= count:
            raise OSError(28, "No space left on device")
        real(path, data)

    with monkeypatch.context() as patch:
        patch.setattr(location, "replace_file", replace_file)
        yield


@pytest.mark.parametrize("is_new", [True, False], ids=["creation", "extension"])
@pytest.mark.slow
def test_a_stop_after_any_single_write_is_repaired(run, monkeypatch, is_new):
    first = run(write_study(trials=2), "first.zarr")
    study = load_study_file(write_study(**LARGER))[0]

    def grow():
        with open_writer(Location("out.zarr"), study):
            pass

    expected = None
    for count in itertools.chain([10**6], itertools.count()):
        shutil.rmtree("out.zarr", ignore_errors=True)
        if not is_new:
            shutil.copytree("first.zarr", "out.zarr")
        with disk_full_after(count, monkeypatch), contextlib.suppress(RuntimeError):
            grow()
            if expected is not None:
                break
            expected = blsflow.open_results("out.zarr").load()
        if not is_new:
            seen = xr.open_zarr("out.zarr").sel({dim: first[dim].values for dim in first.dims})
            np.testing.assert_array_equal(seen.error, first.error)
        grow()
        xr.testing.assert_equal(blsflow.open_results("out.zarr"), expected)
    assert count > 10


@pytest.mark.parametrize("count", [0, 3, 6, 9])
@pytest.mark.slow
def test_a_full_disk_stops_the_run_and_loses_nothing(run, monkeypatch, count):
    run(write_study(), trials=1)
    with open_writer(Location("out.zarr"), load_study_file("study.toml")[0]):
        pass
    with disk_full_after(count, monkeypatch), pytest.raises(RuntimeError, match="No space left"):
        run("study.toml")
    partial = blsflow.open_results("out.zarr")
    assert (partial.z.notnull() == (partial.status == 1)).all()
    assert_same_values(run("study.toml"), run("study.toml", "fresh.zarr"))
