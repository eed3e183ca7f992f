"""Files written by released versions. They are never regenerated."""

import json
import shutil
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import blscore
import blsflow
from blsflow._study.trial_spec import REVISIONS

FORMATS = Path(__file__).parents[1] / "formats"


@pytest.mark.filterwarnings("ignore:.* one unchecked Gauss rule")
def test_a_store_of_format_1_opens_whole(bls):
    results = blsflow.open_results(FORMATS / "store-1.zarr").load()
    assert dict(results.status.sizes) == {"degree": 2, "method": 3, "trial": 3}
    assert results.m.values.tolist() == [3, 5]
    assert np.bincount(results.status.values.ravel()).tolist() == [0, 14, 4]
    assert (
        blsflow.failures(FORMATS / "store-1.zarr").message.str.contains("ConditioningError").all()
    )
    for place in np.argwhere(results.status.values == 1):
        cell = results.isel(dict(zip(results.status.dims, place, strict=True)))
        space = blscore.PolynomialSpace(stats.uniform(-1, 2), int(cell.degree))
        assert blscore.stability(space, cell.points.dropna("point").values) == pytest.approx(
            float(cell.z)
        )
    assert bls("report", FORMATS / "store-1.zarr")[0] == 0


@pytest.mark.filterwarnings("ignore:.* trials? failed")
@pytest.mark.filterwarnings("ignore:.* one unchecked Gauss rule")
def test_a_store_of_format_1_extends_and_its_seed_still_gives_its_numbers(run):
    shutil.copytree(FORMATS / "store-1.zarr", "old.zarr")
    old = blsflow.open_results("old.zarr").load()
    xr.testing.assert_equal(
        run(FORMATS / "store-1.toml", "old.zarr", trials=4).isel(trial=[0, 1, 2]), old
    )
    # Not x-bls: its search may take another path where a processor rounds differently.
    again, old = (
        each.drop_vars("seconds").drop_sel({"method": "x-bls"})
        for each in (run(FORMATS / "store-1.toml"), old)
    )
    xr.testing.assert_allclose(again, old, rtol=1e-7)


def test_a_surrogate_of_format_1_opens_whole():
    """It was fitted to a + b * log(c) + k and to a², which lie in its space."""
    surrogate = blscore.load(FORMATS / "surrogate-1.npz")
    assert surrogate.space.input_names == ("a", "b", "c", "k")
    assert surrogate.output_names == ("y", "a squared")
    np.testing.assert_allclose(surrogate([[0.5, 2, 3, 4]]), [[4.5 + 2 * np.log(3), 0.25]])
    np.testing.assert_allclose(surrogate.mean, [0.5 + 7 / 3, 0.75 / 18 + 0.25])
    assert surrogate.z <= 0.9
    assert (surrogate.loo_error < 1e-9).all()


def test_a_surrogate_of_format_1_with_a_misread_shift_opens_and_says_so(tmp_path):
    """It was fitted to x², for x from geom(0.2, loc=0.1)."""
    with pytest.warns(blscore.BlsWarning, match="without some values of x1.*fit it again"):
        surrogate = blscore.load(FORMATS / "surrogate-1-shifted.npz")
    surrogate.save(tmp_path / "again.npz")
    with pytest.warns(blscore.BlsWarning, match="fit it again"):
        np.testing.assert_allclose(blscore.load(tmp_path / "again.npz")([1.1, 4.1]), [1.21, 16.81])


def test_a_surrogate_of_format_2_opens_whole():
    """It was fitted to log10(rate) + depth + count, and does not depend on its two data columns."""
    surrogate = blscore.load(FORMATS / "surrogate-2.npz")
    assert surrogate.space.input_names == ("rate", "depth", "count", "u", "v")
    np.testing.assert_allclose(surrogate([[0.01, 1, 1.4, 10, 10]]), [0.4])
    assert surrogate.mean == pytest.approx(-3 + np.sqrt(2 / np.pi) + 0.7)


def test_a_surrogate_of_format_3_opens_whole():
    """It has kernels, an exponential, bounds and a caveat. The table has what it predicted."""
    with pytest.warns(blscore.BlsWarning, match="set aside as an outlier"):
        surrogate = blscore.load(FORMATS / "surrogate-3.npz")
    points, values = np.hsplit(np.loadtxt(FORMATS / "surrogate-3.csv", delimiter=","), [2])
    np.testing.assert_allclose(surrogate(points[1:]), values[1:], rtol=1e-6, atol=1e-7)
    np.testing.assert_allclose(surrogate.variance, values[0])
    assert surrogate.output_names == ("cusp", "ridge", "bump", "ramp")


def test_streams_of_other_inputs_and_digests_of_files_are_those_of_format_1(run):
    shutil.copytree(FORMATS / "store-1-inputs.zarr", "old.zarr")
    old = blsflow.open_results("old.zarr").load().drop_vars("seconds")
    xr.testing.assert_allclose(
        run(FORMATS / "store-1-inputs.toml").drop_vars("seconds"), old, rtol=1e-7
    )
    extended = run(FORMATS / "store-1-inputs.toml", "old.zarr", trials=3)
    assert (extended.status == 1).all()
    assert "came out the same" in extended.attrs["history"]


def test_a_surrogate_with_its_accuracy_opens_whole():
    """It was fitted to exp(a) + b and to b⁴, at the 40 runs of the CSV file beside it."""
    surrogate = blscore.load(FORMATS / "surrogate-1-accuracy.npz")
    runs = np.loadtxt(FORMATS / "surrogate-1-accuracy.csv", delimiter=",")
    again = blscore.fit(surrogate.space, runs[:, :2], runs[:, 2:])
    np.testing.assert_allclose(surrogate.moments().std_low, again.moments().std_low)
    np.testing.assert_allclose(surrogate.validate().predicted, again.validate().predicted)
    with pytest.warns(blscore.BlsWarning, match="40 of these 40 runs were used in the fit"):
        surrogate.validate(runs[:, :2], runs[:, 2:])


def test_an_older_surrogate_still_has_intervals():
    moments = blscore.load(FORMATS / "surrogate-1.npz").moments()
    np.testing.assert_allclose([moments.mean_low[0], moments.mean_high[0]], 0.5 + 7 / 3)


def test_an_old_store_of_learn_extends_and_every_reader_names_its_mixed_cells(run, bls):
    shutil.copytree(FORMATS / "store-1-learn.zarr", "old.zarr")
    old, text = (
        blsflow.open_results("old.zarr").load(),
        (FORMATS / "store-1-learn.toml").read_text(),
    )
    Path("new.toml").write_text(text.replace("[6, 9]", "[6, 9, 7]"))
    run("new.toml", "old.zarr")
    Path("new.toml").write_text(text.replace("[6, 9]", "[9, 7]"))
    words = "in these cells: budget=9 method=learn. The revisions"
    with pytest.warns(blscore.BlsWarning, match=words):
        extended = run("new.toml", "old.zarr", trials=3)
    xr.testing.assert_equal(extended.sel(budget=[6, 9], trial=[0, 1]), old)
    for command in "status", "summary", "report":
        assert words in bls(command, "old.zarr")[2]
    assert words in Path("report.html").read_text("utf-8")
    assert (run("new.toml", "old.zarr", overwrite=True).status == 1).all()


def test_a_store_of_format_2_opens_whole_extends_and_is_what_its_seed_gives(run):
    shutil.copytree(FORMATS / "store-2.zarr", "old.zarr")
    old = blsflow.open_results("old.zarr").load()
    assert (old.attrs["format_version"], old.m.values.tolist()) == (2, [2, 3])
    assert (old.status == 1).sum() == 32
    assert (old.high_1.notnull() == (old.problem == "peak")).all()
    extended = run(FORMATS / "store-2.toml", "old.zarr", trials=3)
    xr.testing.assert_equal(extended.isel(trial=[0, 1]), old)
    again = run(FORMATS / "store-2.toml")
    xr.testing.assert_allclose(again.drop_vars("seconds"), old.drop_vars("seconds"), rtol=1e-7)


def test_a_shard_of_format_2_keeps_its_share_and_merges_with_a_new_one(bls):
    shutil.copytree(FORMATS / "store-2-shard.zarr", "old.zarr")
    old, study = blsflow.open_results("old.zarr").load(), FORMATS / "store-2-shard.toml"
    assert old.status.values.tolist() == [[1, 0, 1], [0, 1, 0]]
    assert bls("status", "old.zarr")[0] == 0
    assert bls("run", study, "--shard", "2/2", "-o", "new.zarr")[0] == 0
    assert bls("merge", "old.zarr", "new.zarr", "-o", "all.zarr")[0] == 0
    xr.testing.assert_equal(blsflow.open_results("all.zarr").z.where(old.status == 1), old.z)


@pytest.mark.parametrize("added", ["\n\n# More.\ndef g(x):\n    return x\n", "\nabs = round\n"])
def test_a_store_of_format_1_takes_a_file_that_has_grown_and_a_new_statistic(run, added):
    shutil.copytree(FORMATS / "store-1-inputs.zarr", "old.zarr")
    old = blsflow.open_results("old.zarr").load()
    Path("store_1_model.py").write_text((FORMATS / "store_1_model.py").read_text() + added)
    study = Path("study.toml")
    study.write_text(
        "record = ['relative_error']\n" + (FORMATS / "store-1-inputs.toml").read_text()
    )
    if "abs" in added:
        with pytest.raises(ValueError, match="has changed"):
            run(study, "old.zarr")
        return
    results = run(study, "old.zarr")
    assert results.relative_error.notnull().all()
    xr.testing.assert_equal(results.drop_vars("relative_error"), old)


@pytest.mark.parametrize("name", ["surrogate-4", "surrogate-1-deviations"])
def test_a_surrogate_with_deviations_gives_those_that_it_gave(name):
    """The first is learned, with labels and a blind spot. The tables have what they predicted."""
    with warnings.catch_warnings(action="ignore"):
        surrogate = blscore.load(FORMATS / f"{name}.npz")
    table = pd.read_csv(FORMATS / f"{name}.csv", keep_default_na=False)
    found = np.hstack(surrogate.predict(table, return_std=True))
    np.testing.assert_allclose(found, table[["u", "v", "u_std", "v_std"]], rtol=1e-4)


def test_a_surrogate_keeps_its_limits_and_its_extrapolated_outputs():
    """`bls fit` made it from u = a + b, limited to 1.5, and v = a - b, absent for a > 0.6."""
    with pytest.warns(blscore.BlsWarning, match="no value of v"):
        surrogate = blscore.load(FORMATS / "surrogate-1-limits.npz")
    accuracy = blscore._internal.model_of(surrogate).accuracy
    assert accuracy.limits.tolist() == [[-np.inf, -np.inf], [1.5, np.inf]]
    assert accuracy.extrapolated == (1,)
    np.testing.assert_allclose(surrogate([[0.2, 0.3]]), [[0.5, -0.1]])


@pytest.mark.parametrize(
    "name",
    [
        pytest.param("surrogate-1", marks=pytest.mark.slow),
        "surrogate-1-accuracy",
        pytest.param("surrogate-2", marks=pytest.mark.slow),
    ],
)
def test_an_older_surrogate_says_that_it_has_no_deviations(bls, name):
    surrogate = blscore.load(FORMATS / f"{name}.npz")
    x = surrogate.space.sample_inputs(2, rng=0)
    pd.DataFrame(x, columns=surrogate.space.input_names).to_csv("new.csv")
    np.testing.assert_array_equal(surrogate.predict(x), surrogate(x))
    status, _, err = bls("predict", FORMATS / f"{name}.npz", "new.csv", "--std")
    assert (status, "before 0.3.0" in err, "fit it again" in err) == (2, True, True)
    assert bls("report", FORMATS / f"{name}.npz")[0] == 0
    assert "has no standard deviations" in Path("report.html").read_text("utf-8")


def noise(x):
    return np.sin(300 * x.sum(axis=1))


NOISY_FUNCTIONS = {
    "smooth": lambda x: np.sin(2 * x[:, 0] + x[:, 1]) + x[:, 1] ** 2 + 0.1 * noise(x),
    "kinked": lambda x: np.abs(x[:, 0] - 0.2) + 0.5 * np.abs(x[:, 1]) + 0.1 * noise(x),
    "positive": lambda x: np.exp(3 * x[:, 0] + np.sin(3 * x[:, 1])) * (1 + 0.2 * noise(x)),
}


def adaptive_numbers(method, function, n_known, budget):
    """Run `learn` or `approximate` from a fixed seed, and return some numbers of its result."""
    f = NOISY_FUNCTIONS[function]
    x = np.random.default_rng(0).uniform(-1, 1, (n_known, 2))
    known = (x, f(x)) if n_known else None
    inputs = [stats.uniform(-1, 2)] * 2
    result = getattr(blscore, method)(f, inputs, budget=budget, known=known, rng=0)
    return {
        "predictions": result.surrogate([[-0.7, 0.4], [0.1, -0.8], [0.6, 0.5]]).tolist(),
        "variance": float(result.surrogate.variance),
        "error": float(result.error),
        "mean point": result.points.mean(axis=0).tolist(),
    }


@pytest.mark.filterwarnings("ignore::blscore.BlsWarning")
@pytest.mark.parametrize(
    ("method", "function", "n_known", "budget"),
    [
        ("learn", "smooth", 0, 14),
        pytest.param("learn", "smooth", 23, 4, marks=pytest.mark.slow),
        pytest.param("learn", "kinked", 24, 4, marks=pytest.mark.slow),
        pytest.param("learn", "positive", 24, 4, marks=pytest.mark.slow),
        ("approximate", "smooth", 60, 1),
        pytest.param("approximate", "smooth", 30, 20, marks=pytest.mark.slow),
        pytest.param("approximate", "kinked", 60, 1, marks=pytest.mark.slow),
        pytest.param("approximate", "positive", 60, 1, marks=pytest.mark.slow),
    ],
)
def test_an_adaptive_method_gives_the_numbers_of_its_revision(method, function, n_known, budget):
    """A change to these numbers needs a new revision, with a file of its own.

    The cases are well conditioned: other BLAS kernels move their numbers by less than 1e-7.
    Without noise, rounding moves those of `learn` by several percent. `approximate` starts from
    known runs, since its exchange of points takes another path where a processor rounds otherwise.
    """
    case = f"{function}, {n_known} known runs, budget {budget}"
    found = adaptive_numbers(method, function, n_known, budget)
    path = FORMATS / f"{method}-revision-{REVISIONS[method]}.json"
    recorded = json.loads(path.read_text()) if path.exists() else {}
    assert case in recorded, f"Add to {path.name}: {json.dumps({case: found})}"
    advice = f"The numbers of {method} have changed: raise its entry in REVISIONS."
    for name, expected in recorded[case].items():
        np.testing.assert_allclose(found[name], expected, rtol=1e-5, err_msg=advice)


def test_a_store_whose_program_was_misread_is_not_extended_with_other_values(bls):
    shutil.copytree(FORMATS / "store-2-programs.zarr", "old.zarr")
    status, _, err = bls("run", FORMATS / "store-2-programs.toml", "-o", "old.zarr", "--trials", 3)
    assert status == 2
    assert "problems.misread.function: the release that wrote the store may have read" in err
    n_done = (blsflow.open_results("old.zarr").status == 1).sum("trial")
    assert n_done.to_series().to_dict() == {"plain": 3, "misread": 2}
