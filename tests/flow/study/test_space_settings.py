"""`anisotropy`, `n_inputs` and index functions, from a study's keys to its store."""

import math
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from harness import assert_same_values, write_model

import blsflow
from blsflow import Study
from blsflow._report.sweep_section import study_file
from blsflow._store.layout import stored_study
from blsflow._study.problem_file import load_problem_file

FORMATS = Path(__file__).parents[2] / "formats"
UNIT = {"low": 0, "high": 1}
NORMAL = {"distribution": "norm"}
OWLS = {"method": "owls", "n": "3m"}
SETS = """
def axes(n_inputs, degree):
    rows = [[p * (j == k) for j in range(n_inputs)] for k in range(n_inputs) for p in {powers}]
    return [[0] * n_inputs, *rows]
"""


def total(x):
    return np.exp(x.sum(axis=1))


def write_sets(powers="range(1, degree + 1)", path="sets.py"):
    Path(path).write_text(SETS.replace("{powers}", powers))
    return f"{path}:axes"


def assert_same_trial(ours, theirs):
    np.testing.assert_array_equal(ours.design.space.indices, theirs.design.space.indices)
    np.testing.assert_array_equal(ours.design.points, theirs.design.points)
    np.testing.assert_equal(ours.error, theirs.error)


THREE = {"a": UNIT, "b": NORMAL, "c": UNIT}
CORRELATED = {"function": total, "correlation": {"a": {"b": 0.5}}}


@pytest.mark.parametrize(
    ("swept", "fixed"),
    [
        ({"function": "genz_gaussian"}, {"function": "genz_gaussian", "n_inputs": 2}),
        ({"function": total, "inputs": UNIT}, {"function": total, "inputs": [UNIT, UNIT]}),
        ({"inputs": {"x": NORMAL}}, {"inputs": {"x": NORMAL}, "n_inputs": 2}),
        (
            CORRELATED | {"inputs": THREE, "anisotropy": [1, 2, 1]},
            CORRELATED | {"inputs": {"a": UNIT, "b": NORMAL}, "anisotropy": [1, 2]},
        ),
    ],
)
def test_a_cell_of_n_inputs_gives_the_trial_of_a_study_with_those_inputs(swept, fixed):
    sweep = {"degree": 2, **OWLS}
    expected = blsflow.replay(Study(**fixed, sweep=sweep, trials=1), 4)
    for n_inputs, cell in ([1, 2, 3], {"n_inputs": 2}), (2, {}):
        study = Study(**swept, sweep=sweep | {"n_inputs": n_inputs}, trials=1)
        assert_same_trial(blsflow.replay(study, 4, **cell), expected)


def test_a_cell_of_anisotropy_gives_the_trial_of_a_study_with_those_weights():
    problem = {"function": "franke", "trials": 1}
    sweep = {"degree": 2, **OWLS}
    swept = Study(**problem, sweep=sweep | {"anisotropy": np.array([[1, 1], [1, 2]])})
    weighted = blsflow.replay(Study(**problem, sweep=sweep, anisotropy=[1, 2]), 0)
    assert weighted.design.space.indices.tolist() == [[0, 0], [1, 0], [0, 1], [2, 0]]
    for spelling in [1.0, 2], "[1,2]":
        assert_same_trial(blsflow.replay(swept, 0, anisotropy=spelling), weighted)
    plain = blsflow.replay(Study(**problem, sweep=sweep), 0)
    assert_same_trial(blsflow.replay(swept, 0, anisotropy=[1, 1]), plain)


def test_an_index_function_gives_its_trials_wherever_it_stands():
    def axes(n_inputs, degree):
        return [[0, 0], [1, 0], [2, 0], [0, 1], [0, 2]]

    problem = {"function": "franke", "trials": 1}
    sweep = {"degree": 2, **OWLS}
    swept = Study(**problem, sweep=sweep | {"index_set": ["tensor", axes]})
    expected = blsflow.replay(swept, 0, index_set="axes")
    assert expected.design.space.indices.tolist() == axes(2, 2)
    in_file = Study(**problem, sweep=sweep, index_set=write_sets())
    assert_same_trial(blsflow.replay(in_file, 0), expected)


def test_a_function_with_the_name_of_a_set_does_not_take_its_place():
    def tensor(n_inputs, degree):
        return [[0, 0]]

    study = Study(function="franke", sweep={"degree": 1, "index_set": ["tensor", tensor]}, trials=1)
    trials = [blsflow.replay(study, 0, index_set=label) for label in ("tensor", "tensor()")]
    assert [trial.design.space.dim for trial in trials] == [4, 1]


@pytest.mark.parametrize(
    ("keys", "sweep", "words"),
    [
        ({"function": "ishigami"}, {"n_inputs": [3, 4]}, "n_inputs is 4, but the function 'ishi"),
        ({"inputs": THREE}, {"n_inputs": [3, 4]}, "sweep.n_inputs is 4, but the problem lists 3"),
        ({"inputs": UNIT}, {"n_inputs": [0]}, "sweep.n_inputs must be between 1 and 1,000"),
        ({"inputs": UNIT, "n_inputs": 2}, {"n_inputs": [2]}, "also set as problem.n_inputs"),
        ({"inputs": UNIT, "n_inputs": [2, 3]}, {}, r"to sweep it, move it to \[sweep\]"),
        ({"inputs": THREE}, {"anisotropy": [1, 2]}, "sweep.anisotropy must list 3 weights"),
        ({"inputs": THREE, "anisotropy": [1] * 4}, {}, "problem.anisotropy must list 3 weights"),
        ({"inputs": UNIT}, {"anisotropy": [-1]}, "sweep.anisotropy must be positive"),
        ({"inputs": UNIT}, {"anisotropy": 2}, "must list a weight for each input"),
        ({"inputs": UNIT}, {"anisotropy": [[1], [1.0]]}, r"lists \[1\] twice"),
        ({"inputs": UNIT, "basis": np.cos}, {"anisotropy": [2]}, "no meaning with a basis"),
        ({"inputs": UNIT}, {"anisotropy": [2], "options": {"anisotropy": 1}}, "setting in use"),
        ({"inputs": UNIT, "index_set": "absent.py:f"}, {}, "problem.index_set: there is no file"),
        ({"inputs": UNIT, "index_set": lambda d, p: [][d]}, {}, "index_set <lambda>: IndexError"),
        (
            {"inputs": UNIT, "index_set": lambda d, p: np.random.default_rng().permutation(20)},
            {},
            "must return the same rows on every call",
        ),
    ],
)
def test_a_mistake_is_named(keys, sweep, words):
    with pytest.raises(ValueError, match=words):
        Study(**keys, sweep={"degree": 2} | sweep, trials=1)


def test_a_problem_file_takes_weights_and_an_index_function():
    head = "[problem]\ninputs.x = { low = 0, high = 1 }\nn_inputs = 2\ndegree = 2\n"
    Path("weighted.toml").write_text(f"{head}anisotropy = [2, 1]\n")
    Path("axes.toml").write_text(f"{head}index_set = '{write_sets()}'\n")
    weighted, axes = (load_problem_file(Path(name))[0] for name in ("weighted.toml", "axes.toml"))
    # A folder of runs tells by the settings whether it has anything new to do.
    assert weighted.settings.index_set == [[0, 0], [1, 0], [0, 1], [0, 2]]
    assert (axes.space.dim, axes.space.input_names) == (5, ("x1", "x2"))


def dimensions(**sweep):
    sweep = {"degree": [1, 2], **OWLS, "n_test": 10} | sweep
    return Study(function=total, inputs={"x": UNIT}, sweep=sweep, record=["points"], trials=2)


@pytest.mark.slow
def test_a_sweep_of_n_inputs_extends_and_combines(run):
    whole = run(dimensions(n_inputs=[1, 2, 3]), "whole.zarr")
    assert whole.m.transpose("n_inputs", "degree").values.tolist() == [
        [math.comb(d + p, p) for p in (1, 2)] for d in (1, 2, 3)
    ]
    assert (whole.n == 3 * whole.m).all()
    assert whole.input.values.tolist() == ["x1", "x2", "x3"]
    assert (whole.points.isel(point=0).count("input") == whole.n_inputs).all()
    run(dimensions(n_inputs=[1]), "grown.zarr")
    assert_same_values(run(dimensions(n_inputs=[2, 3]), "grown.zarr").sortby("n_inputs"), whole)
    parts = [run(dimensions(n_inputs=d), f"{d}.zarr") for d in (2, 3)]
    combined = blsflow.combine(parts).transpose(*whole.points.dims)
    for name in "error", "m", "points":
        np.testing.assert_array_equal(combined[name], whole[name].sel(n_inputs=[2, 3]))
    with pytest.raises(ValueError, match="n_inputs was 2, is now 3"):
        run(dimensions(n_inputs=3), "2.zarr")
    with pytest.raises(ValueError, match=r"anisotropy was not set, is now .\[1, 2\]"):
        run(dimensions(n_inputs=2, anisotropy=[1, 2]), "2.zarr")


@pytest.mark.slow
def test_an_edited_index_function_is_not_mixed_in(run):
    def study(labels):
        sweep = {"degree": 2, "index_set": labels, **OWLS}
        return Study(function="model.py:f", inputs=[UNIT, UNIT], sweep=sweep, trials=2)

    label = write_sets()
    write_model("return np.exp(x[:, 0])")
    run(study([label, "tensor"]))
    write_model("return 1 * np.exp(x[:, 0])")  # which is checked without the dropped function
    first = run(study(["total_degree"]))
    assert first.m.sel(index_set=label) == 5
    write_sets("[1, 2][:degree]")  # the same rows
    assert (run(study([label]), trials=3).sel(index_set=label).status == 1).all()
    write_sets("[1, 3]")  # as many rows, but others
    with pytest.raises(ValueError, match=r"index_set: the source of .sets\.py:axes"):
        run(study([label]), trials=4)
    with pytest.raises(ValueError, match=r"cannot be joined.*sets\.py:axes"):
        blsflow.combine([first, run(study([label]), "edited.zarr")])


def test_options_and_statistics_keep_the_names_of_the_new_settings(run):
    def function(x, n_inputs, anisotropy):
        return np.full(len(x), n_inputs * anisotropy + x.shape[1])

    def mean(trial):
        return trial.values.mean()

    def counts(trial):
        return {"anisotropy": 1, "n_inputs": 2}

    sweep = {"degree": 1, **OWLS}
    options = {"options": {"n_inputs": [5, 7], "anisotropy": 2}}
    results = run(
        Study(function=function, inputs=UNIT, sweep=sweep | options, record=[mean], trials=1)
    )
    assert results["mean"].values.ravel().tolist() == [11, 15]
    assert results.m.dims == blsflow.combine([results]).m.dims == ()
    assert results.attrs["format_version"] < 4
    results = run(Study(inputs=UNIT, sweep=sweep, record=[counts], trials=1), "counts.zarr")
    assert (results.anisotropy.item(), results.n_inputs.item()) == (1, 2)


def test_shards_and_the_study_file_of_a_report_give_the_stored_sample_of_format_4(run, bls):
    for name in "store-4-spaces.toml", "store_4_sets.py":
        shutil.copy(FORMATS / name, name)
    stored = blsflow.open_results(FORMATS / "store-4-spaces.zarr").load()
    assert stored.attrs["format_version"] == 4
    m = stored.m.sel(n_inputs=3).transpose("index_set", "anisotropy")
    assert m.values.tolist() == [[10, 4], [7, 4]]
    Path("again.toml").write_text(study_file(stored_study(stored.attrs)))
    for shard in "1/2", "2/2":
        assert bls("run", "again.toml", "--shard", shard)[0] == 0
    assert bls("merge", "store-4-spaces-shards", "-o", "merged.zarr")[0] == 0
    shutil.copytree(FORMATS / "store-4-spaces.zarr", "old.zarr")
    extended = run("store-4-spaces.toml", "old.zarr", trials=3)
    assert (extended.status == 1).all()
    for results in blsflow.open_results("merged.zarr"), extended.isel(trial=[0, 1]):
        xr.testing.assert_allclose(results[["z", "n", "error"]], stored[["z", "n", "error"]])
