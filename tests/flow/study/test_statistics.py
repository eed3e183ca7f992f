from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from harness import assert_same_values, write_study
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import blscore
import blsflow
from blsflow._study.intervals import binomial_quantile, quantiles
from blsflow._study.precision import LOOKS, Precision, per_look


def results_of(values):
    """A dataset of two methods, in which NaN marks a failed trial."""
    dims = ("method", "trial")
    status = np.where(np.isnan(values), 2, 1)
    variables = {"z": (dims, values), "error": (dims, values), "status": (dims, status)}
    return xr.Dataset(variables, {"method": ["a", "b"], "delta": 0.9})


@given(st.integers(12, 200), st.floats(0.05, 0.95), st.floats(0.5, 0.99))
def test_summaries_equal_scipy_on_the_finished_trials(n, level, confidence):
    values = np.random.default_rng(n).lognormal(size=(2, n))
    values[0, :2] = values[1, 1:4] = np.nan
    summary = blsflow.summarize(results_of(values), quantiles=level, confidence=confidence)
    cell, done = summary.isel(method=1, quantile=0), values[1][~np.isnan(values[1])]
    assert (cell.done, cell.failed, cell.pairs) == (n - 3, 3, n - 4)

    def check(name, value, interval):
        ours = np.array([cell[name + end] for end in ("", "_low", "_high")])
        np.testing.assert_allclose(np.where(np.isinf(ours), np.nan, ours), [value, *interval])

    test = stats.quantile_test(done, p=level)
    check("z", np.quantile(done, level), test.confidence_interval(confidence))
    check("z_mean", done.mean(), stats.ttest_1samp(done, 0).confidence_interval(confidence))
    test = stats.binomtest((done <= 0.9).sum(), len(done))
    check("p_stable", test.statistic, test.proportion_ci(confidence))
    a, b = np.log10(values[:, 4:])
    check("log10_error_diff", np.mean(b - a), stats.ttest_rel(b, a).confidence_interval(confidence))


def test_too_few_trials_leave_the_ends_open():
    summary = blsflow.summarize(results_of(np.array([[np.nan], [0.5]])))
    assert np.isneginf(summary.z_low).all()
    assert np.isposinf(summary.z_high).all()
    assert np.isposinf(summary.z_mean_high).all()
    np.testing.assert_array_equal(summary.z.sel(quantile=0.5), [np.nan, 0.5])
    np.testing.assert_allclose(summary.p_stable_low, [0, 0.025])


@pytest.mark.parametrize(("law", "level"), [(stats.cauchy(), 0.5), (stats.expon(), 0.9)])
@pytest.mark.slow
def test_the_stopping_rule_keeps_its_coverage_in_simulation(law, level):
    rng, cap, runs = np.random.default_rng(0), 4000, 400
    rule = Precision("z", level, within=0.35, confidence=0.8)
    values = law.rvs((runs, cap), random_state=rng)
    stops = [rule.trials_wanted(row, np.zeros(cap, bool), cap) for row in values]
    assert len(set(stops)) > 1
    assert max(stops) < cap
    errors = [
        np.quantile(row[:n], level) - law.ppf(level) for row, n in zip(values, stops, strict=True)
    ]
    assert np.mean(np.abs(errors) <= 0.35) >= 0.8
    # What the rule rests on: the intervals of all looks hold at once.
    intervals = [quantiles(values[:, :n], [level], per_look(0.8)) for n in LOOKS[:12]]
    holds = [(low <= law.ppf(level)) & (law.ppf(level) <= high) for _, low, high in intervals]
    assert np.all(holds, axis=0).mean() >= 0.8


@pytest.mark.slow
def test_each_cell_stops_by_itself_wherever_it_was_interrupted(run, bls):
    study = write_study(degree=4, trials=100_000, rest="[precision]\nwithin = 0.04")
    results = run(study)
    summary = blsflow.summarize(results, quantiles=0.5)
    owls, s_bls = summary.done.values
    assert owls == LOOKS[0] < s_bls < 5000
    assert (summary.log10_error_high - summary.log10_error <= 0.04).all()
    assert (summary.log10_error - summary.log10_error_low <= 0.04).all()
    assert bls("status", "out.zarr")[0] == 0
    with pytest.warns(blscore.BlsWarning, match="1 cell reached the cap"):
        run(study, "steps.zarr", trials=50)
    assert_same_values(run(study, "steps.zarr"), results)


@pytest.mark.parametrize(
    ("law", "of", "level", "within", "truth"),
    [
        (stats.lognorm(1), "z", 0.9, 0.5, stats.lognorm(1).ppf(0.9)),
        (stats.t(3), "z", 0.5, 0.1, 0.0),
        (stats.dweibull(3), "z", 0.5, 0.6, 0.0),
        (stats.expon(), "z_mean", None, 0.09, 1.0),
        (stats.uniform(), "p_stable", None, 0.035, 0.3),
    ],
)
@pytest.mark.slow
def test_the_calibrated_rule_covers_with_far_fewer_trials(law, of, level, within, truth):
    cap, values = 4000, law.rvs((400, 4000), random_state=np.random.default_rng(0))
    proved, rule = (Precision(of, level, within, 0.9, name) for name in ("proved", "calibrated"))
    stops = [rule.trials_wanted(row, np.zeros(cap, bool), cap, 0.3) for row in values]
    _, low, high = np.transpose(
        [rule.estimate(v[:n], 0.3) for v, n in zip(values, stops, strict=True)]
    )
    assert np.mean((low <= truth) & (truth <= high)) >= 0.9
    longer = [proved.trials_wanted(row, np.zeros(cap, bool), cap, 0.3) for row in values[:50]]
    is_in_a_gap = law.pdf(truth) == 0  # where it falls back on the proved rule
    assert is_in_a_gap or np.median(stops) < 0.5 * np.median(longer)


@pytest.mark.parametrize(("of", "within"), [("z", 0.01), ("z_mean", 0.008), ("p_stable", 0.05)])
@pytest.mark.slow
def test_a_missed_precision_is_named_everywhere_until_it_is_met(of, within, run, bls):
    rest = f"n = 40\ndelta = 0.5\n[precision]\nof = '{of}'\nwithin = {within}\nrule = 'calibrated'"
    study = write_study(degree=[4], method=["owls"], trials=100_000, rest=rest)
    status, out, err = bls("run", study, "-o", "steps.zarr", "--trials", 60)
    assert (status, "MISSED" in out, "degree=4" in err) == (1, True, True)
    status, out, _ = bls("status", "steps.zarr")
    assert (status, "short of its precision" in out, "degree=4" in out) == (1, True, True)
    assert "degree=4" in bls("summary", "steps.zarr")[2]
    bls("report", "steps.zarr")
    assert "MISSED" in Path("report.html").read_text("utf-8")
    results = run(study, "steps.zarr")
    assert_same_values(results, run(study, "whole.zarr"))
    assert bls("status", "steps.zarr")[0] == 0
    z = results.z.values[~np.isnan(results.z.values)]
    expected = {"z": np.median(z), "z_mean": z.mean(), "p_stable": np.mean(z <= 0.5)}[of]
    assert f"{expected:.{3 + (within < 0.01)}f} [" in bls("summary", "steps.zarr")[1]


@pytest.mark.slow
def test_a_study_by_splitting_goes_past_the_full_search(run):
    rest = "n = 8\nsearch = 'splitting'\nn_resamples = [1e4, 1e18]"
    results = run(write_study(degree=3, method=["bls"], trials=4, rest=rest))
    assert results.n_resamples.values.tolist() == [10**4, 10**18]
    assert results.z.sel(n_resamples=10**18).max() < 0.05 * results.z.sel(n_resamples=10**4).min()


@pytest.mark.slow
def test_the_projected_stop_is_near_the_true_one():
    rule, cap = Precision("z", 0.5, 0.05, 0.95, "calibrated"), 20_000
    values = np.random.default_rng(0).normal(size=(30, cap))
    stops = [rule.trials_wanted(row, np.zeros(cap, bool), cap) for row in values]
    projected = [rule.look_from(rule.needed(row[:500], np.nan), cap) for row in values]
    assert np.median(projected) == pytest.approx(np.median(stops), rel=0.35)
    assert np.median(stops) > 2500


@pytest.mark.parametrize("level", [1e-7, 0.00066, 0.025, 0.1, 0.9, 0.975, 0.99934])
def test_the_ranks_of_an_interval_are_those_of_scipy_stats(level):
    n = np.concatenate([np.arange(300), np.geomspace(300, 9e7, 60).astype(int)])[:, None]
    chances = np.array([0.001, 0.013, 0.05, 0.25, 0.5, 0.77, 0.95, 0.999])
    np.testing.assert_array_equal(
        binomial_quantile(level, n, chances), stats.binom.ppf(level, n, chances)
    )


@pytest.mark.parametrize(
    ("of", "level", "rule", "least"),
    [
        ("z_mean", None, "proved", 200),
        ("z_mean", None, "calibrated", 200),
        ("z", 0.5, "calibrated", 50),
    ],
)
def test_failed_trials_do_not_count_toward_the_least_number(of, level, rule, least):
    precision, values = Precision(of, level, 0.1, 0.95, rule), np.full(1000, np.nan)
    values[: least - 1] = np.linspace(1, 1.001, least - 1)
    assert not precision.is_met(values)
    values[-1] = 1
    assert precision.is_met(values)


def test_the_verdict_on_a_cell_is_open_met_or_missed():
    precision = Precision("z_diff", None, 0.1, 0.95, versus="owls", along="method")
    values = np.random.default_rng(0).normal(size=300)
    assert precision.verdict(values, values + 1, 1000, 0.9) == (False, False)
    assert precision.verdict(values, -values, 1000, 0.9) == (True, False)
    assert precision.verdict(values, -values, 300, 0.9) == (False, True)
