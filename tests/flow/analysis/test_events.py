"""Probabilities of events, their digits, and cells with n < m, against SciPy and counts by hand."""

import csv
import io
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import blscore
import blsflow
from blsflow._analysis.tables import (
    event_tables,
    format_probability,
    format_probability_estimate,
    render_latex,
    stability_table,
)
from blsflow._study.intervals import quantiles


def results_of(status=1, **variables):
    """A dataset of two methods with m = 4, from arrays that broadcast to (method, trial)."""
    variables = {"z": 0.5, "n": 8, "error": 0.1, "status": status} | variables
    arrays = np.broadcast_arrays(np.zeros((2, 1)), *variables.values())[1:]
    data = {name: (("method", "trial"), a) for name, a in zip(variables, arrays, strict=True)}
    return xr.Dataset(data, {"method": ["a", "b"], "delta": 0.9, "m": 4})


def estimate(summary, name, cell=0):
    return [summary[name + end].values[cell] for end in ("", "_low", "_high")]


def exact(count, trials, confidence=0.95):
    test = stats.binomtest(int(count), trials)
    return pytest.approx([test.statistic, *test.proportion_ci(confidence)], abs=1e-9)


@settings(max_examples=15)
@given(st.integers(1, 80), st.floats(0, 1), st.floats(0.5, 0.99))
def test_events_and_booleans_get_the_exact_interval(trials, limit, confidence):
    z, error = np.random.default_rng(trials).random((2, 2, trials))
    happened = (error <= limit) & (z <= 0.9)
    results = results_of(z=z, error=error, good=happened).transpose("trial", ...)
    events = {"close": f"error <= {limit!r} and stable and n == 2*m"}
    summary = blsflow.summarize(results, events=events, confidence=confidence)
    for name in "p_close", "p_good", "good_mean":
        assert estimate(summary, name, 1) == exact(happened[1].sum(), trials, confidence)


def test_booleans_that_always_agree_still_have_an_interval_on_their_difference():
    summary = blsflow.summarize(results_of(good=np.zeros(60), rounds=1))
    reach = stats.binomtest(0, 60).proportion_ci(0.975).high
    assert estimate(summary, "good_diff", 1) == pytest.approx([0, -reach, reach])
    assert "p_rounds" not in summary


def test_no_fit_is_an_infinite_error_and_other_gaps_are_left_out_aloud():
    # A good fit, a bad one, no fit, a failure, a pending trial, and a fit that has no score.
    results = results_of(
        status=[1, 1, 1, 2, 0, 1],
        n=[8, 8, 3, 8, 8, 8],
        error=[0.01, 1, np.nan, 0, 0, 0.01],
        score=[2, -1, np.nan, 2, 2, np.nan],
    )
    events = {"small": "error < 0.1", "large": "log10_error > -1", "high": "score > 0"}
    with pytest.warns(blscore.BlsWarning) as caught:
        summary = blsflow.summarize(results, events=events)
    assert "leaves out 2 trials (2 failed)" in str(caught[0].message)
    assert "4 trials (2 failed and 2 without a value" in str(caught[2].message)
    assert estimate(summary, "p_small") == exact(2, 4)
    assert estimate(summary, "p_large") == exact(2, 4)
    assert estimate(summary, "p_high") == exact(1, 3)
    assert [table.rows[0][-1] for table in event_tables(summary)] == ["1", "1", "2"]


@pytest.mark.parametrize(
    ("events", "words"),
    [
        ({"a": "eror < 1"}, "did you mean 'error'"),
        ({"a": "error"}, "not true or false"),
        ({"a": "open('made', 'w') == 1"}, "the event 'a'"),
        ({"stable": "z < 1"}, "already has p_stable"),
        ({"a": "z < 1", "a_low": "z < 2"}, "already has p_a_low"),
        ({"a b": "z < 1"}, "name must be"),
        ("z < 1", "must be a dict"),
    ],
)
def test_a_bad_event_is_refused(events, words):
    with pytest.raises(ValueError, match=words):
        blsflow.summarize(results_of(), events=events)
    assert not Path("made").exists()


@given(st.floats(1e-300, 1, exclude_max=True) | st.floats(-15, -1).map(lambda x: 1 - 10**x))
def test_a_printed_probability_keeps_its_distance_from_both_ends(p):
    printed = float(format_probability(p))
    assert abs(printed - p) <= 0.051 * min(p, 1 - p)


def test_two_failures_in_fifty_thousand_show():
    summary = blsflow.summarize(results_of(z=1.0 * (np.arange(50_000) < 2)))
    table = stability_table(summary)
    assert table.rows[0][-1] == "0.999960 [0.99986, 0.9999952]"
    assert r"$0.999960\ [0.99986, 0.9999952]$" in render_latex([table])[0]
    assert format_probability_estimate(1e-9, 8e-10, 1.3e-9) == "1.00e-09 [8.0e-10, 1.30e-09]"
    assert format_probability_estimate(0.5, 0.4997, 0.5003) == "0.50000 [0.49970, 0.50030]"


@pytest.mark.parametrize("infinity", [np.inf, -np.inf])
@pytest.mark.parametrize("trials", [1, 2, 11, 31])
def test_infinite_values_rank_beyond_all_others(trials, infinity):
    """Row k has k infinite values. NumPy's quantiles are right if huge values stand in for them."""
    numbers = np.arange(trials)
    values = np.where(numbers < np.arange(trials + 1)[:, None], infinity, numbers)
    levels = np.linspace(0.05, 0.95, 19)
    expected = np.quantile(np.clip(values, -1e6, 1e6), levels, axis=1).T
    expected[np.abs(expected) > 100] = infinity
    np.testing.assert_allclose(quantiles(values, levels, 0.95)[0], expected, atol=1e-6)


def test_one_infinite_value_makes_the_mean_infinite():
    summary = blsflow.summarize(results_of(condition=[2, 3, np.inf]))
    assert estimate(summary, "condition_mean") == [np.inf] * 3


def close(trial):
    return trial.error < 0.3


def score(trial):
    return 1 - (trial.error / np.std(trial.test_values)) ** 2


@pytest.fixture(scope="module")
def store(tmp_path_factory, client):
    path = tmp_path_factory.mktemp("events") / "sizes.zarr"
    sweep = {"degree": 3, "method": ["owls", "sls"], "n": ["m-1", "m", "8m"], "n_test": 50}
    record = ["condition", close, score]
    study = blsflow.Study(function="runge", sweep=sweep, record=record, trials=20)
    blsflow.run(study, path, client=client, progress=False)
    return path


def test_the_command_gives_events_of_a_store_with_short_cells(store, bls):
    options = "--event", "good=condition <= 10", "--event", "error > 0.3"
    status, out, err = bls("summary", store, *options, "--format", "csv")
    assert (status, err) == (0, "")
    results = blsflow.open_results(store)
    rows = list(csv.DictReader(io.StringIO(out)))
    assert len(rows) == 6
    for row in rows:
        cell = results.sel(strategy=row["method"], sample_size=row["sample_size"])
        assert float(row["p_good"]) == np.mean(cell.condition.values <= 10)
        assert float(row["p_close"]) == np.mean(cell.error.values < 0.3)
        assert float(row["p_close"]) + float(row["p_event2"]) == pytest.approx(1)
        if row["sample_size"] == "m-1":
            assert (row["failed"], row["condition_q50"], row["error_q50"]) == ("0", "inf", "")
    status, out, err = bls("summary", store, *options)
    assert (status, err, "nan" in out) == (0, "", False)
    for words in (
        "P(condition <= 10)",
        "P(close)",
        "a cell with no measured error",
        "inf [inf, inf]",
    ):
        assert words in out


def test_the_command_ranks_a_score_and_finds_the_least_n(store, bls):
    status, out, err = bls("summary", store, "--rank", "--of", "score", "--higher-is-better")
    assert (status, err) == (0, "")
    assert "higher is better; without 1 cell where n < m" in out
    medians = blsflow.open_results(store).score.sel(sample_size="8m").median("trial")
    assert f"*{float(medians.max()):.3g}" in out.splitlines()[-1]
    status, out, _ = bls("summary", store, "--least-n", 0.5, "--event", "close", "--format", "csv")
    table = blsflow.least_n(blsflow.open_results(store), event="error < 0.3", probability=0.5)
    assert [float(row["n"]) for row in csv.DictReader(io.StringIO(out))] == table.n.tolist()
    assert bls("summary", store, "--higher-is-better")[0] == 2
