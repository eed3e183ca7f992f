"""The least n, against curves whose answer is known."""

import itertools

import numpy as np
import pytest
import xarray as xr
from scipy import special, stats

import blscore
import blsflow
from blsflow._analysis.least_n import SuccessCurve, find_least_n


def results_of(sizes, counts, trials=200, m=5):
    """A sweep of budgets in which this many trials of each are stable, and have a small error."""
    values = np.where(np.arange(trials) < np.array(counts)[:, None], 0.5, 2.0)
    dims = "budget", "trial"
    status = np.ones(values.shape, int)
    variables = {"z": (dims, values), "error": (dims, values), "status": (dims, status)}
    return xr.Dataset(variables, {"budget": sizes, "delta": 0.9, "m": m})


def row_of(*arguments, event="stable", **options):
    return blsflow.least_n(results_of(*arguments, **options), event=event).iloc[0]


@pytest.mark.parametrize("may_pool", [False, True])
@pytest.mark.parametrize("first_enough", range(4))
def test_each_end_is_wrong_no_more_often_than_allowed(may_pool, first_enough):
    """Sum over every outcome, for the hardest curves: those that all but touch the probability."""
    sizes = np.array([10, 20, 30])
    trials = np.array([9, 3, 6])
    is_enough = np.arange(3) >= first_enough
    truth = 10 * first_enough + 5
    too_low = too_high = 0
    for counts in itertools.product(*(range(count + 1) for count in trials)):
        curve = SuccessCurve(sizes, np.array(counts), trials)
        found = find_least_n(curve, 0.6, 0.8, may_pool=may_pool)
        if found.n_high < truth:
            too_low += stats.binom.pmf(counts, trials, np.where(is_enough, 1, 0.5999)).prod()
        if found.n_low > truth:
            too_high += stats.binom.pmf(counts, trials, np.where(is_enough, 0.6, 0)).prod()
    assert max(too_low, too_high) <= 0.1
    assert too_low + too_high > 0.02  # the intervals are not idly wide


def test_a_logistic_curve_is_interpolated_between_sizes_in_m():
    labels = ["12m", "m^2", "40", "8*m", "m+75"]  # 60, 25, 40 twice, and 80
    counts = np.round(20_000 * special.expit((np.array([60, 25, 40, 40, 80]) - 30) / 6))
    row = row_of(labels, counts, 20_000)
    assert (row.n, row.n_low, row.n_high, row.note) == (np.ceil(30 + 6 * np.log(19)), 41, 60, "")


def test_few_trials_are_pooled_only_where_the_sizes_are_independent():
    sweep = [10, 20, 30, 40, 50], [0, 30, 30, 30, 30], 30
    assert row_of(*sweep).n_high == 40  # three sizes have the 72 trials that it takes
    row = row_of(*sweep, event="error < 1")
    assert (row.n_low, row.n_high) == (11, np.inf)
    assert "more trials" in row.note


@pytest.mark.parametrize(
    ("counts", "words", "ends"),
    [([0, 50, 120], "sweep larger sizes", (31, np.inf)), ([200] * 3, "sweep smaller", (1, 10))],
)
def test_an_answer_outside_the_sweep_is_said_to_be(counts, words, ends):
    with pytest.warns(blscore.BlsWarning, match=words):
        row = row_of([10, 20, 30], counts)
    assert np.isnan(row.n)
    assert (row.n_low, row.n_high) == ends


def test_a_fall_is_reported_and_noise_is_not():
    with pytest.warns(blscore.BlsWarning, match="falls as n grows"):
        assert row_of([10, 20, 30, 40], [0, 200, 100, 200]).note == "not monotone in n"
    assert row_of([10, 20, 30, 40], [0, 180, 172, 200]).note == ""


def test_bad_arguments_are_named():
    results = results_of([10, 20], [0, 200])
    with pytest.raises(ValueError, match="sweep n or budget"):
        blsflow.least_n(results.sel(budget=10))
    with pytest.raises(ValueError, match="probability"):
        blsflow.least_n(results, probability=95)
    with pytest.raises(ValueError, match="did you mean 'stable'"):
        blsflow.least_n(results, event="stabel")


@pytest.mark.slow
def test_a_study_finds_the_coupon_collectors_number(run):
    """On m equally likely values at full degree, G is regular once each has been drawn."""
    problems = {
        str(m): {"inputs": {"x": {"values": list(range(m))}}, "degree": m - 1} for m in (3, 6)
    }
    sweep = {"method": "owls", "n": ["m-1", "m", "2m", "3m", "5m", "8m"]}
    results = run(blsflow.Study(problems=problems, sweep=sweep, record=["lambda_min"], trials=150))
    options = {"event": "lambda_min > 1e-6", "probability": 0.8, "confidence": 0.99}
    with pytest.warns(blscore.BlsWarning, match="the inputs are discrete"):
        blsflow.least_n(results.sel(problem="3"), **options)
    with pytest.warns(blscore.BlsWarning, match="in 2 of 2 rows .* the inputs are discrete"):
        table = blsflow.least_n(results, **options)
    assert table.m.tolist() == [3, 6]
    for row in table.itertuples():
        missed = np.arange(row.m + 1)[:, None]
        terms = (-1) ** missed * special.comb(row.m, missed) * (1 - missed / row.m) ** np.arange(99)
        truth = np.argmax(terms.sum(axis=0) >= 0.8)
        assert row.m < row.n_low <= truth <= row.n_high < 8 * row.m
        assert row.n == pytest.approx(truth, rel=0.2)
