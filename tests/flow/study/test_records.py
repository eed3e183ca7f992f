"""The built-in records, trials without a fit, and statistics that return booleans."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr
from harness import assert_same_values
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.polynomial import legendre
from scipy import stats

import blscore
import blsflow
from blscore._designs.methods import METHODS
from blsflow import Study
from blsflow._execution import batch_size
from blsflow._store.check_sample import CheckSampler
from blsflow._store.comparison import CodeCheck
from blsflow._study.experiment import Experiment
from blsflow._study.study import checked_study, replay_with_record

pytestmark = pytest.mark.filterwarnings("ignore:the fit may be unstable")

FORMATS = Path(__file__).parents[2] / "formats"
LINE = {"x": {"low": -1, "high": 1}}
OF_G = ["lambda_min", "lambda_max", "condition"]
STATISTICS = """
def is_tight(trial):
    return trial.design.z < 0.6

def mean(trial):
    return trial.surrogate.mean

def both(trial):
    return {"is_close": trial.error < 0.2, "twice": 2 * trial.error}
"""
PHASES = """
trials = 4
record = {record}
problem.function = "runge"
sweep = {{ degree = 3, budget = [2, 9], method = ["owls", "s-bls"] }}
"""
ALL = [*OF_G, "max_error", "points", "mine.py:is_tight", "mine.py:mean", "mine.py:both"]


def study(record, function=None, inputs=LINE, trials=3, **sweep):
    return Study(function=function, inputs=inputs, sweep=sweep, record=record, trials=trials)


def recorded(study, number=0, **cell):
    """Return a trial, and what a store would keep of it."""
    checked = checked_study(study)
    return replay_with_record(Experiment(checked.spec, checked.sweep.find(cell)), number)


def legendre_eigenvalues(x, weights, degree):
    values = legendre.legvander(x, degree) * np.sqrt(2 * np.arange(degree + 1) + 1)
    return np.linalg.eigvalsh(values.T @ (weights[:, None] * values) / len(x))


def uneven(space, *, rng, n):
    return rng.uniform(-1, 1, n), rng.uniform(0.5, 2, n)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.sampled_from(["sls", "owls", "lhs", uneven]), st.integers(0, 4), st.integers(1, 30))
@pytest.mark.filterwarnings("ignore::blscore.BlsWarning")
def test_the_eigenvalues_are_those_of_the_weighted_gram_matrix(method, degree, n):
    trial, record = recorded(study(OF_G, method=method, degree=degree, n=n))
    expected = legendre_eigenvalues(trial.design.points[:, 0], trial.design.weights, degree)
    assert record["lambda_min"] == pytest.approx(expected[0], abs=1e-12)
    assert record["lambda_max"] == pytest.approx(expected[-1])
    assert record["z"] == pytest.approx(max(record["lambda_max"] - 1, 1 - record["lambda_min"]))
    if n <= degree:
        assert (record["lambda_min"], record["condition"]) == (0, np.inf)
    else:
        assert record["condition"] == record["lambda_max"] / record["lambda_min"]


def test_a_condition_number_beyond_the_precision_of_g_is_right():
    def pair(space, *, rng):
        return np.array([-1e-10, 1e-10]), "uniform"

    _, record = recorded(study(OF_G, inputs={"low": -1, "high": 3}, method=pair, degree=1))
    # The basis is 1 and √3 (x - 1) / 2, so G has trace 7/4 and determinant 3/4 * 1e-20.
    assert record["condition"] == pytest.approx((7 / 4) ** 2 / 0.75e-20, rel=1e-4)


def test_g_is_singular_exactly_when_a_discrete_input_repeats_a_value():
    dice = study(OF_G, "runge", stats.randint(0, 3), method="owls", degree=2, n="m", n_test=20)
    n_singular = 0
    for number in range(25):
        trial, record = recorded(dice, number)
        is_singular = len(np.unique(trial.design.points)) < 3
        assert record["lambda_min"] == (0 if is_singular else pytest.approx(1))
        assert record["condition"] == (np.inf if is_singular else pytest.approx(1))
        assert np.isfinite(record["error"])
        n_singular += is_singular
    assert 0 < n_singular < 25


def test_the_maximum_error_is_over_the_test_points():
    def zero(space, points, values, *, weights, rng):
        return lambda x: np.zeros(len(x))

    cubic = study(["max_error"], lambda x: x[:, 0] ** 3 - 1, degree=1, estimator=zero)
    trial, record = recorded(cubic)
    assert record["max_error"] == 1 - trial.test_points.min() ** 3
    # Interpolating x² at the two Gauss points leaves x² - 1/3.
    square = study(["max_error"], lambda x: x[:, 0] ** 2, degree=1, method="gauss")
    trial, record = recorded(square)
    assert record["max_error"] == pytest.approx(np.max(trial.test_points**2) - 1 / 3)


@pytest.mark.parametrize(
    ("record", "changes", "message"),
    [
        ("max_error", {}, "max_error needs problem.function"),
        ("max_error", {"function": "runge", "n_test": 0}, "max_error needs test points"),
        ("condition", {"function": "runge", "method": "learn", "budget": 9}, "a given space"),
        ("instability", {"method": ["sls", "c-bls"]}, "only for the method owls"),
        ("condition", {"method": "x-bsl", "budget": 2}, "did you mean 'x-bls'"),
        ("condition", {"method": "s-bls", "budget": [2], "greedy": "slow"}, "greedy"),
    ],
)
def test_a_study_that_cannot_record_it_is_refused(record, changes, message):
    with pytest.raises(ValueError, match=message):
        study([record], degree=3, **changes)


def test_a_users_statistic_key_or_option_keeps_a_name_that_is_now_built_in():
    def max_error(trial):
        return 7

    def spectrum(trial):
        return {"condition": 8, "instability": 9}

    def scaled(x, *, lambda_min):
        return lambda_min * x[:, 0]

    options = {"options": {"lambda_min": [2]}, "degree": 1}
    _, record = recorded(study([max_error, spectrum], scaled, **options))
    assert (record["max_error"], record["condition"], record["instability"]) == (7, 8, 9)
    with pytest.raises(ValueError, match="'condition' of spectrum is taken"):
        recorded(study([spectrum, "condition"], degree=1))
    with pytest.raises(ValueError, match="lambda_min"):
        study(["lambda_min"], scaled, **options)


def test_a_split_search_records_the_winner(run, monkeypatch):
    monkeypatch.setattr(batch_size, "search_seconds", lambda plan, space: 4.0)
    search = study(OF_G, trials=1, method="bls", degree=3, n=9, n_resamples=40)
    results = run(search)
    _, record = recorded(search)
    assert [results[name].item() for name in OF_G] == [record[name] for name in OF_G]


def quintic(x):
    return x**5


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("key", ["n", "budget"])
def test_every_method_is_unstable_and_has_no_error_below_m(method, key):
    errors = ["relative_error", "max_error", "quadrature_error"]
    with pytest.warns(blscore.BlsWarning, match="every cell has fewer points than m"):
        short = study([*OF_G, *errors, "best_error"], quintic, degree=4, method=method, **{key: 3})
    trial, record = recorded(short)
    assert (record["n"], record["lambda_min"], record["condition"]) == (3, 0, np.inf)
    assert record["z"] >= 1
    assert trial.surrogate is None
    assert np.isnan([record[name] for name in ["error", *errors]]).all()
    assert record["best_error"] == pytest.approx(8 / 63 / np.sqrt(11))  # x⁵ is 8/63 P₅ + ...
    assert len(trial.design.points) == (3 if METHODS[method].allows_fewer_than_m else 0)


def test_a_users_method_that_falls_short_unasked_is_named():
    def two(space, *, rng):
        return np.array([-0.5, 0.5])

    with pytest.warns(blscore.BlsWarning, match="two returned 2 points for m = 4"):
        assert np.isnan(blsflow.replay(study([], "runge", degree=3, method=two), 0).error)


def test_a_statistic_that_raises_fails_only_a_trial_that_has_a_fit():
    def inverse(trial):
        return np.linalg.inv(trial.design.space(trial.design.points)).max()

    phases = study([inverse], "runge", degree=3, method="owls", n=[2, 9])
    assert "inverse" not in recorded(phases, n=2)[1]
    with pytest.raises(np.linalg.LinAlgError):
        recorded(phases, n=9)


def write_phases(record=ALL):
    Path("mine.py").write_text(STATISTICS)
    Path("phases.toml").write_text(PHASES.format(record=json.dumps(record)))
    return "phases.toml"


@pytest.fixture(scope="module")
def phases_store(client, tmp_path_factory):
    folder = tmp_path_factory.mktemp("phases")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        blsflow.run(Study.from_file(write_phases()), "out.zarr", client=client, progress=False)
    return folder / "out.zarr"


@pytest.fixture
def phases(phases_store):
    return blsflow.open_results(phases_store).load()


def booleans_of(results):
    return json.loads(results.attrs["study"])["booleans"]


def test_short_cells_are_done_and_lack_only_what_needs_a_fit(phases, phases_store, bls):
    assert (phases.status == 1).all()
    is_short = phases.budget == 2
    for name in "error", "max_error", "mean", "twice":
        assert (phases[name].isnull() == is_short).all()
    for name in "lambda_max", "is_tight", "is_close":
        assert (phases[name].isnull() == (is_short & (phases.method == "s-bls"))).all()
    assert (phases.n == phases.budget).all()
    assert booleans_of(phases) == ["is_close", "is_tight"]
    assert xr.open_zarr(phases_store).condition.attrs["long_name"] == "condition number of G"
    summary = blsflow.summarize(phases).sel(budget=2)
    assert (summary.done.values.tolist(), summary.p_stable.values.tolist()) == ([4, 4], [0, 0])
    status, _, err = bls("status", phases_store)
    assert (status, err) == (0, "")


def test_cohorts_record_what_a_replay_does(phases, bls):
    cell = {"budget": 9, "method": "owls"}
    _, record = recorded(Study.from_file(write_phases()), 3, **cell)
    for name in [*OF_G, "max_error"]:
        assert phases[name].sel(cell | {"trial": 3}) == pytest.approx(record[name], rel=1e-10)
    _, out, _ = bls("replay", "phases.toml", "trial=0", "budget=2", "method=owls")
    assert "condition = inf" in out
    assert "no value of error, max_error, mean." in out


@pytest.mark.parametrize("array", ["error", "log/entries-error", "mean"])
def test_a_lost_value_is_told_from_an_absent_one(phases_store, array):
    shutil.copytree(phases_store, "out.zarr")
    shutil.rmtree(f"out.zarr/{array}/c")
    with pytest.warns(blscore.BlsWarning, match="8 finished trials have lost values"):
        results = blsflow.open_results("out.zarr")
    lost_budget = 2 if array.startswith("log") else 9
    assert ((results.status == 0) == (results.budget == lost_budget)).all()


@pytest.mark.slow
def test_records_can_be_added_to_a_store_with_short_cells(phases, run):
    run(write_phases([]))
    extended = run(write_phases())
    assert_same_values(extended, phases)
    assert booleans_of(extended) == booleans_of(phases)
    assert "added" not in json.loads(extended.attrs["study"])


@pytest.mark.slow
def test_shards_with_short_cells_merge_and_combine(phases, bls):
    for shard in "1/2", "2/2":
        assert bls("run", write_phases(), "--shard", shard)[0] == 0
    assert bls("merge", "phases-shards", "-o", "phases.zarr")[0] == 0
    merged = blsflow.open_results("phases.zarr").load()
    assert_same_values(merged, phases)
    combined = blsflow.combine("phases-shards")
    np.testing.assert_array_equal(combined.error, phases.error)
    assert booleans_of(merged) == booleans_of(combined) == booleans_of(phases)


def test_a_precision_does_not_chase_the_error_of_a_short_cell(run):
    sweep = {"degree": 3, "n": [2, 40], "method": "owls", "n_test": 50}
    precision = {"within": 0.5}
    results = run(Study(function="runge", sweep=sweep, precision=precision, trials=500))
    assert (results.status == 1).sum("trial").max() < 100


def test_a_store_of_format_4_opens_whole_and_extends(run):
    shutil.copytree(FORMATS / "store-4.zarr", "old.zarr")
    old = blsflow.open_results("old.zarr").load()
    assert (old.attrs["format_version"], booleans_of(old)) == (4, ["is_close"])
    assert (old.status == 1).all()
    assert (old.error.isnull() == (old.budget == 2)).all()
    extended = run(FORMATS / "store-4.toml", "old.zarr", trials=3)
    assert (extended.status == 1).all()
    # Only a cell with an error could show that the function has changed.
    assert "budget=6 method=" in extended.attrs["history"]
    assert "came out the same" in extended.attrs["history"]
    xr.testing.assert_equal(extended.isel(trial=[0, 1]), old)


def test_a_check_of_edited_code_begins_with_trials_that_have_an_error():
    checked = checked_study(Study.from_file(FORMATS / "store-4.toml"))
    sampler = CheckSampler(zarr.open_group(FORMATS / "store-4.zarr", mode="r"), checked, [])
    code = sampler.stored["record"]["is_close"]
    sample = sampler.sample([CodeCheck(("record", "is_close"), code, code)])
    assert [trial.cell["budget"] for trial in sample[:3]] == [6, 6, 2]


def test_instability_is_unbiased_and_only_for_optimal_draws(run):
    # Two values at full degree: Z = |2 K / n - 1| for K ~ Binomial(n, 1/2).
    coin = {"inputs": stats.randint(0, 2), "degree": 1, "n": [1, 30], "delta": 0.7, "trials": 20}
    with pytest.warns(blscore.BlsWarning, match="only for the method owls.*NaN in 2 cells"):
        mixed = study(["instability"], method=["owls", "sls"], **coin)
    results = run(mixed)
    assert (results.status == 1).all()
    assert results.instability.sel(strategy="sls").isnull().all()
    short, estimates = results.instability.sel(strategy="owls").values
    assert (short == 1).all()
    exact = 2 * stats.binom.cdf(4, 30, 0.5)
    assert abs(estimates.mean() - exact) < 4 * stats.sem(estimates) < exact
    plain = study([], method=["owls", "sls"], **coin)
    assert blsflow.replay(plain, 5, n=30, method="owls").design.z == pytest.approx(
        results.z.sel(strategy="owls", sample_size=30, trial=5).item()
    )
