"""Estimators, the user's own options, and what is relative to a function's spread."""

import functools
from pathlib import Path

import numpy as np
import pytest
from harness import assert_same_values, write_model
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression, Ridge

import blscore
import blsflow
from blsflow import Study
from blsflow._execution import batch_size

LINE = {"x": {"low": -1, "high": 1}}
MINE = """
import os
import numpy as np

def by_hand(space, points, values, *, weights, rng):
    roots = np.sqrt(weights)
    c = np.linalg.lstsq(space(points) * roots[:, None], values * roots)[0]
    points[:] = values[:] = weights[:] = 0
    return lambda x: (space(x) @ c)[:, None]

def ridge(space, points, values, *, weights, rng, alpha):
    a = space(points)
    c = np.linalg.solve(a.T @ a + alpha * np.eye(space.dim), a.T @ values)
    return lambda x: space(x) @ c

def crash(space, points, values, *, weights, rng):
    os._exit(1)

def grid(space, *, rng, budget, reach=1.0):
    return np.linspace(-reach, reach, budget), "uniform"
"""
# A file of its own, as each process that loads it spends a second on importing scikit-learn.
NEIGHBOURS = """
from sklearn.neighbors import KNeighborsRegressor

near = KNeighborsRegressor(1)
"""


@pytest.fixture(autouse=True)
def mine(in_empty_folder):
    Path("mine.py").write_text(MINE)


def study(function="runge", trials=4, record=(), **sweep):
    usual = {"degree": 3, "method": "owls", "budget": 12}
    sweep = {key: value for key, value in (usual | sweep).items() if value is not None}
    return Study(function=function, inputs=LINE, sweep=sweep, trials=trials, record=record)


def counted():
    """A function that notes how many points each call has."""
    log = Path("calls").resolve()
    log.write_text("")
    body = f"os.system(f'echo {{len(x)}} >> {log}')\nreturn np.exp(x[:, 0])"
    return write_model(body), lambda: sorted(map(int, log.read_text().split()))


def test_estimators_share_the_design_and_its_noisy_values(run):
    estimators = ["mine.py:by_hand", "least_squares"]
    errors = ["quadrature_error"]
    results = run(study(estimator=estimators, method=["owls", "s-bls"], noise=0.1, record=errors))
    for name in "error", "quadrature_error", "z":
        np.testing.assert_allclose(*results[name].transpose("estimator", ...), rtol=1e-9)
    alone = run(study(method=["owls", "s-bls"], noise=0.1, record=errors), "alone.zarr")
    assert_same_values(results.sel(estimator="least_squares", drop=True), alone)


@pytest.mark.parametrize("is_split", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_function_is_evaluated_once_for_all_estimators(run, monkeypatch, is_split):
    function, calls = counted()
    if is_split:
        monkeypatch.setattr(batch_size, "search_seconds", lambda plan, space: 10.0)
    sweep = {"estimator": ["least_squares", "mine.py:ridge"], "options": {"alpha": [0.1, 1]}}
    run(study(function, trials=9, method="bls", **sweep))
    assert calls() == [12] * 9 + [1000] * 9


@pytest.mark.slow
def test_slow_estimators_still_share_one_evaluation(run):
    def slow(space, points, values, *, weights, rng, wait):
        __import__("time").sleep(wait)
        return np.cos

    function, calls = counted()
    run(study(function, trials=1, estimator=slow, options={"wait": [4.2, 0]}))
    assert calls() == [12, 1000]


def test_an_estimator_that_crashes_fails_alone(run):
    with pytest.warns(blscore.BlsWarning, match="2 trials failed"):
        results = run(study(trials=2, estimator=["mine.py:crash", "least_squares"]))
    assert results.status.values.tolist() == [[2, 2], [1, 1]]


@pytest.mark.slow
def test_a_new_estimator_extends_the_store(run):
    run(study(estimator=["least_squares"], trials=2))
    both = study(estimator=["least_squares", "mine.py:ridge"], options={"alpha": 0.5})
    assert_same_values(run(both), run(both, "fresh.zarr"))
    with pytest.raises(ValueError, match=r"estimators\.mine\.py:ridge\.alpha was 0\.5, is now 1"):
        run(study(estimator=["least_squares", "mine.py:ridge"], options={"alpha": 1}))


def test_a_regressor_may_be_an_instance_a_class_or_in_a_file(run):
    Path("knn.py").write_text(NEIGHBOURS)
    estimators = ["least_squares", LinearRegression(), "sklearn.linear_model:LinearRegression"]
    results = run(study(method="sobol", degree=1, estimator=[*estimators, "knn.py:near"]))
    assert results.estimator.values[1] == "LinearRegression()"
    np.testing.assert_allclose(results.error[:3], results.error[[0, 0, 0]])
    trial = blsflow.replay(study(method="sobol", degree=1, estimator="knn.py:near"), 0)
    nearest = np.abs(trial.test_points - trial.design.points.T).argmin(axis=1)
    by_hand = np.sqrt(np.mean((trial.values[nearest] - trial.test_values) ** 2))
    assert results.error[3, 0] == pytest.approx(by_hand)


@pytest.mark.slow
def test_a_regressor_is_seeded_and_takes_options(run):
    forest = study(estimator=RandomForestRegressor(), options={"n_estimators": [2, 3]}, trials=2)
    assert len(blsflow.replay(forest, 0, n_estimators=3).surrogate.estimators_) == 3
    assert_same_values(run(forest), run(forest, "again.zarr"))
    assert blsflow.replay(study(estimator=Ridge, options={"alpha": 7}), 0).surrogate.alpha == 7


@pytest.mark.slow
def test_learn_needs_no_degree_and_certifies_nothing(run):
    results = run(study(method=["sobol", "learn"], degree=None, estimator="learn", trials=1))
    assert results.m.isnull().all()
    assert np.isinf(results.z).all()
    assert (results.error < 0.02).all()


def test_fewer_points_than_m_leave_only_least_squares_without_an_error(run):
    sweep = {"degree": 9, "budget": [6, 12], "method": ["owls", "lhs", "mine.py:grid"]}
    estimators = ["least_squares", "mine.py:ridge"]
    results = run(study(estimator=estimators, options={"alpha": 1}, **sweep))
    is_short = (results.budget == 6) & (results.estimator == "least_squares")
    assert (results.status == 1).all()
    assert (results.error.isnull() == is_short).all()
    assert (results.n == results.budget).all()
    with pytest.warns(blscore.BlsWarning, match="x-bls cannot choose 6 points.*in 1 cell"):
        study(estimator=estimators, options={"alpha": 1}, **sweep | {"method": "x-bls"})


@pytest.mark.filterwarnings("ignore:the fit may be unstable")
def test_an_option_goes_to_whatever_names_it(run):
    def power(x, *, reach, is_odd):
        return reach * x[:, 0] ** (2 + is_odd)

    options = {"reach": [1], "is_odd": [False, True]}
    run(study(power, method="mine.py:grid", degree=2, options=options))
    wider = study(power, method="mine.py:grid", degree=2, options=options | {"reach": [1, 0.5]})
    results = run(wider)
    assert results.reach.values.tolist() == [1, 0.5]
    assert results.error.sel(is_odd=False).max() < 1e-12 < results.error.sel(is_odd=True).min()
    trial = blsflow.replay(wider, 0, reach="0.5", is_odd="true")
    assert (trial.design.points.max(), trial.values.max()) == (0.5, 0.5**4)


def test_callables_stand_in_the_sweep(run):
    def grid(space, *, rng, budget, reach=1.0):
        return np.linspace(-reach, reach, budget), "uniform"

    results = run(study(method=[grid, functools.partial(grid, reach=0.5), "mine.py:grid"]))
    assert results.method.values.tolist() == ["grid", "grid(reach=0.5)", "mine.py:grid"]
    assert (results.error[0] == results.error[2]).all()
    assert (results.error[0] != results.error[1]).all()


def test_relative_noise_and_error_do_not_depend_on_units(run):
    def scaled(x, unit):
        return unit * (5 + x[:, 0])

    options = {"degree": 1, "budget": 400, "method": "sls", "options": {"unit": [1e-3, 1e6]}}
    noisy = study(scaled, trials=200, relative_noise=0.2, record=["relative_error"], **options)
    results = run(noisy).relative_error
    np.testing.assert_allclose(*results, rtol=1e-6)
    # Least squares has a mean squared error of σ² m / n, and chi-squared(2) / 2 a deviation of 1.
    assert (results[0] ** 2).mean() == pytest.approx(0.2**2 * 2 / 400, rel=4 / np.sqrt(200))


@pytest.mark.parametrize(
    ("sweep", "words"),
    [
        ({"estimator": "lern"}, "did you mean 'learn'"),
        ({"estimator": "mine.py:grid"}, r"must take \(space, points, values, \*, weights, rng\)"),
        ({"estimator": "mine.py:ridge"}, "alpha"),
        ({"estimator": "learn", "function": None}, "needs problem.function"),
        ({"estimator": "learn", "degree": None}, "degree is missing, which 'owls' needs"),
        ({"method": "sobol", "degree": None}, "for the estimator least_squares"),
        ({"method": "lhs", "degree": None, "estimator": "learn", "budget": "2m"}, "number of runs"),
        ({"method": [lambda s, rng: 0, lambda s, rng: 1]}, "two entries called <lambda>"),
        ({"options": {"alhpa": 1}}, "alhpa is not named"),
        ({"options": {"degree": 1}}, "one of the sweep's own keys"),
        ({"options": {"error": 1}}, "name is taken"),
        ({"options": {"a": [[1, 2]]}}, "must be a finite number"),
        ({"options": {"a": float("nan")}}, "must be a finite number"),
        ({"options": {"a": [1, 1.0]}}, "twice"),
        ({"options": {"a": [True, 2]}}, "cannot mix"),
        ({"relative_noise": 0.1, "n_test": 0}, "needs test points"),
    ],
)
def test_a_fault_is_found_before_any_work(sweep, words):
    with pytest.raises(ValueError, match=words):
        study(**sweep)


@pytest.mark.parametrize(
    ("model", "words"),
    [(None, "a callable or an object with predict"), (np.sum, "must return 1000 real values")],
)
def test_a_model_of_the_wrong_kind_is_named(model, words):
    with pytest.raises((TypeError, ValueError), match=words):
        blsflow.replay(study(estimator=lambda *_, weights, rng: model), 0)
