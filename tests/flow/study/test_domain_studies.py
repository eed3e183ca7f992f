"""Studies under constraints and on clouds, run on real workers."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from harness import assert_same_values

import blscore
import blsflow
from blsflow import Study
from blsflow._execution import window
from blsflow._report.sweep_section import study_file
from blsflow._store.layout import stored_study
from blsflow._store.warning_flags import summarize_warnings

pytestmark = pytest.mark.filterwarnings("ignore:a surrogate with the constraint")
FORMATS = Path(__file__).parents[2] / "formats"
SQUARE = {"a": {"low": 0, "high": 1}, "b": {"low": 0, "high": 1}}
ROWS = np.random.default_rng(0).random((40, 2))
WEIGHTS = np.arange(1, 41) / 820


def only_on_the_triangle(x):
    assert (x.sum(axis=1) <= 1).all()
    return x[:, 0] * x[:, 1]


def wave(x):
    return np.sin(3 * x[:, 0]) + x[:, 1] ** 2


@pytest.mark.slow
def test_no_method_or_record_leaves_the_domain(run):
    methods = ["owls", "c-bls", "s-bls", "x-bls", "lhs", "sobol", "learn", "approximate"]
    study = Study(
        function=only_on_the_triangle,
        inputs=SQUARE,
        constraints="a + b <= 1",
        sweep={"degree": 1, "budget": 8, "method": methods, "n_test": 20},
        record=["best_error", "points"],
        trials=1,
    )
    results = run(study)
    assert (results.status == 1).all()
    assert results.points.sum("input").max() <= 1
    # On the triangle, ab has the variance 1/240, of which a and b explain 1/450.
    best = results.best_error.values[0, 0]
    assert best == pytest.approx(np.sqrt(1 / 240 - 1 / 450), rel=0.01)


@pytest.mark.slow
def test_a_function_as_a_constraint_follows_a_sweep_of_the_dimension(run):
    study = Study(
        inputs={"x": {"low": -1, "high": 1}},
        constraints=lambda x: np.linalg.norm(x, axis=1) >= 0.9,
        sweep={"n_inputs": [1, 3], "degree": 1, "method": "owls", "n": 30},
        record=["points"],
        trials=1,
    )
    results = run(study)
    assert results.m.values.ravel().tolist() == [2, 4]
    assert (results.points**2).sum("input").min() >= 0.81


@pytest.mark.parametrize("estimator", ["least_squares", "learn"])
def test_errors_on_a_small_cloud_are_exact_sums(estimator):
    study = Study(
        function=wave,
        inputs=blscore.PointCloud(ROWS, weights=WEIGHTS),
        sweep={"degree": 1, "budget": 6, "estimator": estimator},
        record=["quadrature_error", "relative_error"],
        trials=1,
    )
    experiment = blsflow._study.experiment.Experiment(study._checked.spec, {})
    trial, record = blsflow._study.study.replay_with_record(experiment, 0)
    error = np.sqrt(WEIGHTS @ (wave(ROWS) - trial.surrogate(ROWS)) ** 2)
    std = np.sqrt(np.cov(wave(ROWS), aweights=WEIGHTS, bias=True))
    assert [record["error"], record["quadrature_error"]] == pytest.approx([error, error])
    assert record["relative_error"] == pytest.approx(error / std)


def test_sizes_follow_a_reduced_m_and_each_trial_keeps_the_warning(run):
    angles = np.linspace(0, 6, 50)
    circle = blscore.PointCloud(np.column_stack([np.cos(angles), np.sin(angles)]))
    with pytest.warns(blscore.BlsWarning, match="reduced from 10 to 7"):
        study = Study(inputs=circle, sweep={"degree": 3, "method": "owls", "n": "9m"}, trials=3)
    with pytest.warns(blscore.BlsWarning, match="in some trials"):
        results = run(study)
    assert (results.m.item(), results.n.values.tolist()) == (7, [63] * 3)
    assert summarize_warnings(results).counts[0].n_trials == 3


def test_trials_keep_the_warning_of_a_z_that_is_too_close_to_delta(run):
    options = {"inputs": SQUARE, "constraints": "a + b <= 1", "trials": 1}
    sweep = {"degree": 2, "method": "owls", "n": 100}
    design = blsflow.replay(Study(sweep=sweep, **options), 0).design
    points = design.points
    delta = design.z + design.space.orthonormality_error / 2

    def same_points(space, *, rng):
        return points

    sweep = {"degree": 2, "method": same_points, "delta": delta}
    with pytest.warns(blscore.BlsWarning, match="uncertain by"):
        results = run(Study(sweep=sweep, **options))
    assert "uncertain by" in summarize_warnings(results).counts[0].message


@pytest.mark.slow
def test_a_cloud_reaches_workers_without_its_file_and_outside_the_tasks(run, monkeypatch):
    rows = np.random.default_rng(0).random((5000, 2))
    np.savetxt("cloud.csv", rows, delimiter=",", header="a,b")
    problems = {"mesh": {"function": "franke", "points": "cloud.csv"}}
    study = Study(problems=problems, sweep={"degree": 1, "method": "owls"}, trials=12)
    Path("cloud.csv").unlink()
    sizes = []
    delayed = window.delayed
    monkeypatch.setattr(
        window, "delayed", lambda call, **k: sizes.append(len(call.args[1])) or delayed(call, **k)
    )
    results = run(study)
    assert results.error[0, 7] == pytest.approx(blsflow.replay(study, 7).error)
    assert max(sizes) < rows.nbytes / 10


def test_a_search_on_a_cloud_is_spread_over_workers(client, monkeypatch):
    monkeypatch.setattr("blsflow._execution.batch_size.is_heavy", lambda plan, space: True)
    space = blscore.PolynomialSpace(blscore.PointCloud(ROWS), 1)
    options = {"n": 6, "n_resamples": 300, "rng": 0}
    spread = blsflow.build_design(space, "bls", client=client, **options)
    assert np.array_equal(spread.points, blscore.build_design(space, "bls", **options).points)


@pytest.fixture
def stored():
    for name in "store-5.toml", "store-5.csv", "store_5_shapes.py":
        shutil.copy(FORMATS / name, ".")
    shutil.copytree(FORMATS / "store-5.zarr", "old.zarr")
    return blsflow.open_results("old.zarr").load()


def edit(name, old, new):
    assert old in Path(name).read_text()
    Path(name).write_text(Path(name).read_text().replace(old, new))


def test_a_store_of_format_5_extends_although_its_cloud_has_moved(stored, run, bls):
    assert json.loads(Path("old.zarr/zarr.json").read_text())["attributes"]["format_version"] == 5
    Path("store-5.csv").rename("moved.csv")
    edit("store-5.toml", "store-5.csv", "moved.csv")
    assert "only at the 12 rows of moved.csv" in bls("run", "store-5.toml", "--dry-run")[2]
    extended = run("store-5.toml", "old.zarr", trials=3)
    xr.testing.assert_equal(extended.isel(trial=[0, 1]), stored)
    assert "came out the same" in extended.attrs["history"]
    Path("again.toml").write_text(study_file(stored_study(extended.attrs)))
    again = run("again.toml").drop_vars("seconds")
    xr.testing.assert_allclose(again, extended.drop_vars("seconds"), rtol=1e-6)


@pytest.mark.parametrize(
    ("file", "old", "new", "words"),
    [
        ("store-5.toml", "a + b <= 1", "a + b <= 0.9", "triangle.constraints.1 was"),
        ("store-5.toml", "n_nodes = 4096", "n_nodes = 8192", "n_nodes was 4096"),
        ("store-5.toml", "rcond = 1e-9", "rcond = 1e-8", "rcond was 1e-09"),
        ("store-5.csv", "0.35,", "0.36,", "mesh.points was 12 rows with the digest"),
        ("store_5_shapes.py", "<= 1", "<= 0.9", "frame.constraints.1: the source"),
    ],
)
def test_a_store_refuses_another_domain(stored, bls, file, old, new, words):
    edit(file, old, new)
    status, _, err = bls("run", "store-5.toml", "-o", "old.zarr")
    assert (status, words in err) == (2, True), err


@pytest.mark.slow
def test_shards_merge_and_stores_combine_only_on_one_domain(stored, bls):
    for shard in "1/2", "2/2":
        assert bls("run", "store-5.toml", "--shard", shard, "-o", f"{shard[0]}.zarr")[0] == 0
    assert bls("merge", "1.zarr", "2.zarr", "-o", "all.zarr")[0] == 0
    assert_same_values(blsflow.open_results("all.zarr")[["n", "seconds"]], stored[["n", "seconds"]])
    edit("store-5.csv", "0.35,", "0.36,")
    assert bls("run", "store-5.toml", "--shard", "2/2", "-o", "other.zarr")[0] == 0
    status, _, err = bls("merge", "1.zarr", "other.zarr", "-o", "mixed.zarr")
    assert (status, "mesh.points was" in err) == (2, True)
    with pytest.raises(ValueError, match=r"mesh\.points was"):
        blsflow.combine(["all.zarr", "other.zarr"])
