"""Precisions that are relative, or of events, or of cells that have no value."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from harness import assert_same_values
from scipy import stats

import blsflow
from blsflow._study.precision import LOOKS, Precision, per_look

FORMATS = Path(__file__).parents[2] / "formats"


def stop_of(rule, values):
    return rule.trials_wanted(values, np.zeros(len(values), bool), len(values))


def study(precision, record=(), trials=2000, **sweep):
    sweep = {"degree": 2, "method": "owls", "n": [2, 6], "n_test": 20} | sweep
    return blsflow.Study(
        function="runge", sweep=sweep, trials=trials, record=record, precision=precision
    )


@pytest.mark.parametrize(("of", "quantile"), [("z", 0.9), ("z_mean", None), ("instability", None)])
def test_a_relative_precision_does_not_depend_on_the_unit(of, quantile):
    rule = Precision(of, quantile, 0.1, 0.95, "calibrated", relative=True)
    values = np.random.default_rng(0).lognormal(-8, 1, 5000)
    stop = stop_of(rule, values)
    assert 300 < stop == stop_of(rule, 1e-12 * values) < 5000
    value, low, high = rule.estimate(values[:stop], np.nan)
    assert 0.07 * value < max(value - low, high - value) <= 0.1 * value


@pytest.mark.parametrize("of", ["instability", "flag_mean", "p_flag", "z > 1", "error_mean"])
def test_a_run_of_zeros_meets_no_relative_precision(of):
    rule = Precision(of, None, 0.5, 0.95, relative=True)
    assert not rule.is_met(np.zeros(1000))


@pytest.mark.parametrize("of", ["instability", "flag_mean", "p_flag", "z > 1"])
def test_a_run_of_zeros_has_the_exact_upper_end(of):
    rule = Precision(of, None, 0.5, 0.95)
    high = stats.binomtest(0, 60).proportion_ci(per_look(0.95)).high
    assert rule.estimate(np.zeros(60), np.nan) == pytest.approx((0, 0, high))


@pytest.mark.slow
def test_skewed_replicates_with_zeros_are_covered_where_they_stop():
    rng = np.random.default_rng(0)
    runs = 1e-9 * rng.lognormal(0, 1, (150, 1500)) * (rng.random((150, 1500)) < 0.3)
    truth = 0.3e-9 * np.exp(0.5)
    rule = Precision("instability", None, 0.5, 0.9, "calibrated", relative=True)
    _, low, high = np.transpose([rule.estimate(row[: stop_of(rule, row)], np.nan) for row in runs])
    assert np.mean((low <= truth) & (truth <= high)) >= 0.9
    _, low, _ = rule.estimate(runs[:, :5], np.nan)
    assert (low >= 0).all()


def positive(trial):
    return trial.surrogate.mean > 0


def test_an_event_stops_at_the_first_look_that_is_precise(run, bls):
    asked = {"of": "z > delta or n < m", "within": 0.3, "relative": True}
    results = run(study(asked))
    summary = blsflow.summarize(results)
    for cell, n_done in enumerate(summary.done.values):
        failed = results.z.values[cell] > 0.9
        is_precise = []
        for n in LOOKS[: LOOKS.index(n_done) + 1]:
            test = stats.binomtest(int(failed[:n].sum()), n)
            ends = np.array(test.proportion_ci(per_look(0.95)))
            is_precise.append(np.abs(ends - test.statistic).max() <= 0.3 * test.statistic)
        assert is_precise.index(True) == len(is_precise) - 1
        assert summary.p_event_high[cell] == pytest.approx(ends[1])
    assert bls("status", "out.zarr")[0] == 0
    assert "to within 30% of itself" in bls("summary", "out.zarr")[1]
    assert results.attrs["format_version"] == 4


@pytest.mark.parametrize(
    ("of", "relative", "ending"),
    [
        ("log10_error", False, "- no error"),
        pytest.param("positive_mean", False, "- no value", marks=pytest.mark.slow),
        pytest.param("p_positive", True, "0 [0, 0.205] no fit", marks=pytest.mark.slow),
        pytest.param("p_stable", True, "0 [0, 0.205] no fit", marks=pytest.mark.slow),
    ],
)
def test_a_cell_with_too_few_points_stops_at_once(run, bls, of, relative, ending):
    results = run(study({"of": of, "within": 0.4, "relative": relative}, [positive]))
    assert (results.status.sel(sample_size=2) == 1).sum() == LOOKS[0]
    status, out, err = bls("summary", "out.zarr")
    assert (status, err) == (0, "")
    assert " ".join(out.splitlines()[-2].split()).endswith(ending)
    assert bls("status", "out.zarr")[0] == 0


def test_instability_means_its_mean_unless_it_is_the_users():
    def instability(trial):
        return trial.design.z

    for record, of in ("instability", "instability"), ("instability", "instability_mean"):
        precision = study({"of": of, "within": 0.2}, [record])._checked.precision
        assert precision.target_text == "P(Z > delta)"
    precision = study({"of": "instability", "within": 0.2}, [instability])._checked.precision
    assert precision.target_text == "the 50% quantile of instability"


@pytest.mark.parametrize(
    ("precision", "words"),
    [
        ({"of": "p_stable", "versus": "owls"}, "'p_stable' is a probability; leave versus out"),
        ({"of": "eror < 1"}, "did you mean 'error'"),
        ({"of": "z + 1"}, "precision.of"),
        ({"of": "seconds < 1"}, "each launch would stop at another trial"),
        ({"of": "m < 3"}, "no value that a trial records"),
        ({"of": "z < 1", "quantile": 0.5}, "has no meaning"),
        ({"relative": True, "within": 20}, "for 20%, write 0.2"),
        ({"relative": "yes"}, "precision.relative"),
    ],
)
def test_a_bad_precision_is_refused(precision, words):
    with pytest.raises(ValueError, match=words):
        study({"within": 0.1} | precision)


def test_a_stored_relative_precision_opens_and_extends(run):
    shutil.copytree(FORMATS / "store-4-precision.zarr", "old.zarr")
    old = blsflow.open_results("old.zarr").load()
    assert json.loads(old.attrs["study"])["precision"]["relative"]
    xr.testing.assert_equal(xr.open_zarr("old.zarr").z.load(), old.z)
    assert blsflow.summarize(old).p_event == np.mean(old.z.values[: LOOKS[0]] > 0.9)
    assert_same_values(run(FORMATS / "store-4-precision.toml", "old.zarr"), old)
