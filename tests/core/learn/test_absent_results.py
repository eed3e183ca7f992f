"""Runs that lack some results, which only the inner learner can be told of."""

import numpy as np
import pytest
from scipy.stats import qmc

import blscore as bls
from blscore._internal import (
    ActiveLearner,
    ToleranceTest,
    basis_of,
    has_enough_runs,
    read_surrogate,
)
from blscore._learn.absent_regions import find_absent_regions
from blscore._learn.output_layout import APART, POOLED, output_roles
from blscore._learn.polynomial_chaos import BayesianPolynomialChaos
from blscore._learn.pooled_outputs import condition_on_own_runs
from blscore._learn.runs import Runs, without_copied_values

SPACE = bls.PolynomialSpace([{"low": 0, "high": 1}] * 2, 0)
FRESH = SPACE.sample_inputs(400, rng=99)


def pair(x):
    return np.column_stack([np.sin(3 * x[:, 0] + x[:, 1]), np.cos(2 * x[:, 0]) * (x[:, 1] - 0.3)])


def lacking_second(values, is_absent):
    return np.where(np.outer(is_absent, [False, True]), np.nan, values)


def tell(learner, points, values):
    learner.tell(learner.runs.check(points, values, is_partial=np.ones(len(points), bool)))


def learner_of(points, values, space=SPACE):
    learner = ActiveLearner.for_space(space, None, np.random.default_rng(0))
    tell(learner, points, values)
    return learner


def rms(errors):
    return np.sqrt(np.square(errors).mean(axis=0))


def test_only_a_marked_run_without_an_infinity_is_partial():
    runs = ActiveLearner.for_space(SPACE, None, np.random.default_rng(0)).runs
    values = [[1, 2], [1, np.nan], [1, np.nan], [np.nan, np.inf]]
    runs.add(runs.check(FRESH[:4], values, is_partial=np.array([True, True, False, True])))
    assert runs.is_partial.tolist() == [False, True, False, False]
    assert runs.is_good.tolist() == [True, True, False, False]


def test_a_region_without_a_result_is_not_avoided_and_is_reported(tmp_path):
    learner = ActiveLearner.for_space(SPACE, None, np.random.default_rng(0))
    for _ in range(4):
        x = learner.ask(10)
        tell(learner, x, lacking_second(pair(x), x[:, 0] > 0.6))
    assert 0.25 < np.mean(learner.runs.points[10:, 0] > 0.6) < 0.6
    assert learner.runs.failure_map().is_promising(FRESH).all()
    assert learner.extrapolated_outputs == [1]
    assert learner.reducible_error < 0.05 < 0.3 < learner.error

    learner.surrogate.save(tmp_path / "model.npz")
    surrogate, [caveat] = read_surrogate(tmp_path / "model.npz")
    assert "x1 above 0.5" in caveat.message
    assert "no value of output 1" in caveat.message
    predicted, stds = surrogate.predict(FRESH, return_std=True)
    assert rms(predicted - pair(FRESH))[0] < 1e-3
    assert stds[:, 0].max() < 0.02
    assert np.median(stds[FRESH[:, 0] < 0.5, 1]) < 0.01 < 0.1 < stds[FRESH[:, 0] > 0.9, 1].min()


@pytest.mark.parametrize(
    "is_in_region",
    [
        lambda x: x[:, 1] < 0.15,
        lambda x: x.sum(axis=1) > 1.8,
        lambda x: np.linalg.norm(x - 0.5, axis=1) < 0.4,
        lambda x: (x[:, 0] - 0.5) * (x[:, 1] - 0.5) > 0.03,
    ],
    ids=["end", "diagonal", "ball", "two corners"],
)
def test_a_region_of_any_shape_is_found_with_its_probability(is_in_region):
    space = bls.PolynomialSpace([{"low": 0, "high": 1}] * 3, 0)
    x = space.sample_inputs(120, rng=0)
    learner = learner_of(x, lacking_second(pair(x), is_in_region(x)), space)
    [region] = find_absent_regions(learner.runs).regions
    assert abs(region.mass - is_in_region(space.sample_inputs(10_000, rng=1)).mean()) < 0.1


def test_random_gaps_are_no_region():
    rng = np.random.default_rng(0)
    n_alarms = 0
    for _ in range(100):
        x = rng.random((rng.integers(10, 150), 2))
        values = lacking_second(pair(x), rng.random(len(x)) < rng.uniform(0.02, 0.8))
        runs = Runs(basis_of(SPACE).inputs)
        runs.add(runs.check(x, values, is_partial=np.ones(len(x), bool)))
        n_alarms += len(find_absent_regions(runs).regions)
    assert n_alarms <= 2  # 0.3 are expected at most


def test_a_label_without_the_result_is_a_region_however_few_its_runs():
    space = bls.PolynomialSpace({"a": {"low": 0, "high": 1}, "b": {"labels": ["p", "q"]}}, 0)
    x = np.column_stack([np.linspace(0, 1, 12), np.arange(12) == 5])
    learner = learner_of(x, lacking_second(pair(x), x[:, 1] == 1), space)
    assert [region.place for region in find_absent_regions(learner.runs).regions] == ["with b = q"]


def test_a_point_run_again_for_a_result_counts_once_for_the_others():
    x = FRESH[:12]
    twice = np.vstack([x, x])
    values = np.vstack([lacking_second(pair(x), np.ones(12, bool)), pair(x)])
    np.testing.assert_array_equal(
        np.isnan(without_copied_values(twice, values)), np.repeat([[0, 1], [1, 0]], 12, axis=0)
    )
    learner = learner_of(twice, values)
    assert not learner.extrapolated_outputs
    # A value that differs shows the output to be random, so the equal ones are repeats after all.
    tell(learner, x[:1], pair(x[:1]) + 0.05)
    assert learner.error < 1
    assert not np.isnan(without_copied_values(learner.runs.points, learner.runs.values)[12:]).any()


def test_pooled_outputs_are_each_conditioned_on_just_their_own_runs():
    rng = np.random.default_rng(0)
    prior = BayesianPolynomialChaos.start(learner_of(FRESH[:1], [1.0]).runs.inputs).prior
    x = FRESH[:30]
    values = np.where(rng.random((30, 5)) < 0.3, np.nan, rng.normal(size=(30, 5)))
    coefficients, _, _ = condition_on_own_runs(prior, x, values)
    for column, found in zip(values.T, coefficients.T, strict=True):
        rows = prior.basis.values(x[~np.isnan(column)])
        covariance = rows * prior.stds**2 @ rows.T + prior.noise * np.eye(len(rows))
        expected = prior.stds**2 * (np.linalg.solve(covariance, column[~np.isnan(column)]) @ rows)
        np.testing.assert_allclose(found, expected, atol=1e-8)


def curves(x, count):
    t = np.linspace(0.1, 2, count)
    return np.exp(-(0.3 + x[:, :1]) * t) * np.cos((1 + x[:, 1:]) * t)


def test_the_number_of_ensembles_is_bounded_whatever_the_gaps():
    rng = np.random.default_rng(0)
    values = curves(FRESH[:40], 1000)
    values[:5, 100:200] = np.nan
    values[5:9, 200] = np.nan
    roles = output_roles(values, np.zeros(1000, bool), has_absent=True)
    assert roles[[0, 100, 199, 200, 999]].tolist() == [0, 100, 100, APART, 0]
    values[:, 300:][rng.random((40, 700)) < 0.2] = np.nan
    roles = output_roles(values, np.zeros(1000, bool), has_absent=True)
    assert set(roles[:200]) == {0, 100}
    assert set(roles[300:]) == {POOLED}


@pytest.mark.slow
def test_many_results_are_fitted_although_no_run_has_them_all():
    x = FRESH[:30]
    is_absent = np.random.default_rng(0).random((30, 200)) < 0.1
    assert is_absent.any(axis=1).all()
    learner = learner_of(x, np.where(is_absent, np.nan, curves(x, 200)))
    truth = curves(FRESH[30:], 200)
    predicted, stds = learner.surrogate.predict(FRESH[30:], return_std=True)
    errors = rms(predicted - truth)
    assert (errors < 0.02 * truth.std(axis=0)).all()
    assert 0.5 < np.median(learner.surrogate.loo_error / errors) < 10
    assert np.mean(np.abs(predicted - truth) < 1.96 * stds) > 0.85
    assert len(learner.ask(3)) == 3


def test_a_tolerance_is_judged_on_the_runs_that_have_each_result():
    space = bls.PolynomialSpace([{"low": 0, "high": 1}] * 2, 1)
    surrogate = bls.fit(space, FRESH, FRESH, weights="uniform")
    test = ToleranceTest(surrogate, 0.1, 64)
    x = FRESH[:128]
    for error, passes in (0.09, True), (0.11, False):
        values = lacking_second(x + np.array([0.08, error]) / 12**0.5, np.arange(128) % 2 == 0)
        assert test.is_refuted(x, values) != passes
        assert test.passing_error(x, values) == (pytest.approx(error) if passes else None)


def test_a_result_needs_five_runs_unless_none_has_more():
    values = np.where(np.arange(9)[:, None] < [9, 5, 4, 0], 1.0, np.nan)
    assert has_enough_runs(values).tolist() == [True, True, False, False]
    assert has_enough_runs(values[:3]).tolist() == [True, True, True, False]


def test_a_hard_result_does_not_draw_the_new_points_to_where_it_is_absent():
    x = qmc.Sobol(2, seed=0).random(32)
    values = np.column_stack([x.sum(axis=1), np.sin(7 * x[:, 0] + 4 * x[:, 1] ** 2)])
    learner = learner_of(x, lacking_second(values, x[:, 0] > 0.6))
    assert np.mean(learner.ask(12)[:, 0] > 0.6) <= 0.5


def test_a_saved_model_remembers_gaps_that_are_too_few_to_show_a_region(tmp_path):
    x = FRESH[:12]
    learner = learner_of(x, lacking_second(pair(x), np.argsort(x.sum(axis=1)).argsort() < 2))
    assert not find_absent_regions(learner.runs).regions
    learner.surrogate.save(tmp_path / "model.npz")
    _, [caveat] = read_surrogate(tmp_path / "model.npz")
    assert "output 1 (in 10 of 12)" in caveat.message
    assert "may be too small" in caveat.message
