"""`learn` and `approximate` under constraints and on clouds."""

import numpy as np
import pytest
from domain_cases import ANNULUS, DISC, TRIANGLE, UNIT, annulus_rule, simplex_moment

import blscore as bls
from blscore._inputs.restricted import joint_distribution
from blscore._learn.design_gaps import find_design_gaps
from blscore._surrogate.surrogate import model_of

BOTH = pytest.mark.parametrize("method", [bls.learn, bls.approximate])


@pytest.mark.parametrize(
    "method", [pytest.param(bls.learn, marks=pytest.mark.slow), bls.approximate]
)
def test_no_run_is_outside_the_domain_not_even_to_test_a_tolerance(method):
    def f(x):
        squares = np.square(x).sum(axis=1)
        assert ((squares >= 0.25) & (squares <= 1)).all()
        return np.exp(x[:, 0]) * np.sin(x[:, 1] + 1)

    result = method(f, tolerance=1e-3, rng=0, **ANNULUS)
    points, weights = annulus_rule()
    truth = f(points)
    mean = weights @ truth
    variance = weights @ (truth - mean) ** 2
    assert result.converged
    assert weights @ (result(points) - truth) ** 2 < 1e-6 * variance
    moments, _ = model_of(result.surrogate).moments()
    assert moments.mean_low < mean < moments.mean_high < mean + 3e-3
    assert moments.variance_low < variance < moments.variance_high < 1.01 * variance


def test_a_learned_model_has_the_indices_and_the_file_of_its_domain(tmp_path):
    inputs = {"a": UNIT, "b": UNIT, "c": UNIT}
    result = bls.learn(
        lambda x: x[:, 0] * (1 + x[:, 2]), inputs, constraints="a + b <= 1", budget=20, rng=0
    )
    result.surrogate.save(tmp_path / "model.npz")
    surrogate = bls.load(tmp_path / "model.npz")
    variance = simplex_moment(2, 0) * 7 / 3 - 1 / 4
    assert surrogate.variance == pytest.approx(variance, rel=1e-3)
    expected = np.array([2.25 / 18, 1 / 108]) / variance
    np.testing.assert_allclose(surrogate.sobol_indices().first_order, expected, atol=1e-3)
    x = surrogate.space.sample_inputs(10, rng=0)
    np.testing.assert_allclose(surrogate.space(x) @ surrogate.coefficients, result(x), atol=1e-8)


@pytest.mark.slow
def test_a_small_corner_is_learned_as_well_as_the_whole_triangle():
    def error(size):
        def f(x):
            return np.sin(3 * x[:, 0] / size) * np.exp(x[:, 1] / size)

        learner = bls.Learner(TRIANGLE["inputs"], constraints=f"a + b <= {size}", rng=0)
        learner.tell(size * runs, f(size * runs))
        return np.std(learner.surrogate(size * fresh) - f(size * fresh))

    runs, fresh = np.split(bls.PolynomialSpace(degree=0, **TRIANGLE).sample_inputs(240, 0), [40])
    assert error(0.2) < 3 * error(1)


def test_old_runs_outside_are_left_out_with_a_notice():
    x = np.random.default_rng(0).random((40, 2))
    is_inside = x.sum(axis=1) <= 1
    learner = bls.Learner(rng=0, **TRIANGLE)
    with pytest.warns(bls.BlsWarning, match=f"outside the domain .*: {(~is_inside).sum()} of 40"):
        learner.tell(x, np.where(is_inside, x[:, 0], 1e6))
    assert learner.surrogate.mean == pytest.approx(1 / 3, abs=1e-4)


def test_a_corner_that_the_domain_lacks_is_no_gap():
    inputs = joint_distribution([UNIT] * 2, None, "abs(x1 - x2) < 0.2")
    assert not find_design_gaps(inputs, inputs.draw(300, np.random.default_rng(0))).descriptions


def test_a_corner_that_the_domain_has_and_the_runs_lack_is_a_gap():
    x = bls.PolynomialSpace(degree=0, **DISC).sample_inputs(130, rng=0)
    x = x[(x < 0).any(axis=1)]
    learner = bls.Learner(rng=0, **DISC)
    learner.tell(x, x[:, 0])
    with pytest.warns(bls.BlsWarning, match=r"x above .* together with y above .* has 2\d%"):
        learner.surrogate  # noqa: B018


def test_a_callable_constraint_warns_before_the_first_run():
    def f(x):
        assert len(caught) == 1
        return x[:, 0]

    with pytest.warns(bls.BlsWarning, match="cannot be saved") as caught:
        bls.learn(f, [UNIT] * 2, constraints=lambda x: x[:, 0] < x[:, 1], budget=4, rng=0)


@BOTH
def test_on_a_cloud_only_rows_are_run_and_the_mean_is_their_sum(method):
    rng = np.random.default_rng(0)
    cloud = bls.PointCloud(rng.dirichlet([1, 2, 3], 3000), weights=rng.random(3000))

    def f(x):
        return np.sin(x[:, 0] + 2 * x[:, 1] * x[:, 2])

    result = method(f, cloud, budget=30, rng=0)
    assert len(set(cloud.rows(result.points))) == 30
    predicted = result(cloud.points)
    assert np.std(predicted - f(cloud.points)) < 0.01 * np.std(predicted)
    mean = cloud.weights @ predicted
    assert result.surrogate.mean == pytest.approx(mean, rel=1e-12)
    assert result.surrogate.variance == pytest.approx(cloud.weights @ (predicted - mean) ** 2)


@BOTH
def test_a_small_grid_with_a_constraint_is_learned_exactly(method):
    inputs = [{"values": [0, 1, 2, 3]}] * 2
    result = method(
        lambda x: np.exp(x @ [1, 0.5]), inputs, constraints="x1 + x2 <= 4", rng=0, budget=30
    )
    values = [np.exp(a + b / 2) for a in range(4) for b in range(4) if a + b <= 4]
    assert result.surrogate.mean == pytest.approx(np.mean(values), rel=1e-4)


@BOTH
@pytest.mark.parametrize("n_rows", [1, 12])
def test_a_cloud_smaller_than_the_budget_is_run_once(method, n_rows):
    rows = np.random.default_rng(0).random((n_rows, 2))
    result = method(lambda x: np.exp(x.sum(axis=1)), bls.PointCloud(rows), budget=30, rng=0)
    assert len(result.points) == n_rows
    assert result.surrogate.mean == pytest.approx(np.exp(rows.sum(axis=1)).mean(), rel=1e-4)
