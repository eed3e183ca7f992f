"""`approximate` on functions that hide, fail or are noisy, against their true errors."""

import numpy as np
import pytest
from oracles import UNIFORM
from scipy import stats

import blscore as bls

UNIT = stats.uniform()


def rms_error(result, f):
    x = result.surrogate.space.sample_inputs(20_000, rng=1)
    return np.sqrt(np.mean((result(x) - f(x)) ** 2))


def growth(x):
    return np.exp(x.sum(axis=1))


@pytest.mark.parametrize(
    ("f", "law", "mean"),
    [
        (lambda x: x[:, 0] + 5 * np.maximum(x.sum(axis=1) - 1.2, 0), UNIFORM, 5 * 0.8**3 / 24),
        (lambda x: 1.0 * (x.sum(axis=1) > 1.6), UNIT, 0.08),
    ],
    ids=["kink", "step"],
)
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_a_corner_that_the_first_points_miss_is_found(f, law, mean, seed):
    with pytest.warns(bls.BlsWarning, match="was not reached"):
        result = bls.approximate(f, [law] * 2, tolerance=0.01, budget=200, rng=seed)
    assert not result.converged
    assert result.error > 0.01
    assert result.surrogate.mean == pytest.approx(mean, abs=0.03)


def test_a_tolerance_is_claimed_only_after_its_test():
    result = bls.approximate(lambda x: x[:, 0], [UNIFORM] * 2, tolerance=0.01, rng=0)
    assert result.converged
    assert 64 < len(result.points) < 80
    with pytest.warns(bls.BlsWarning, match="not reached for certain.*fresh points"):
        assert not bls.approximate(lambda x: x[:, 0], UNIFORM, tolerance=0.01, budget=30).converged


@pytest.mark.parametrize("budget", [3, 10, 47, 400])
@pytest.mark.slow
def test_a_budget_alone_is_spent(budget):
    assert (
        len(bls.approximate(lambda x: x[:, 0], [UNIFORM] * 2, budget=budget, rng=0).points)
        == budget
    )


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_a_failing_edge_is_named_and_avoided(seed):
    def f(x):
        return np.where(x[:, 0] > 0.97, np.nan, growth(x))

    with pytest.warns(bls.BlsWarning, match=r"gave NaN.* with x1 ≥ 0\.9[789]"):
        result = bls.approximate(f, [UNIT] * 2, budget=300, rng=seed)
    assert result.surrogate.mean == pytest.approx((np.e - 1) ** 2, abs=1e-4)
    assert result.surrogate.z <= 0.9
    assert np.isnan(result.values).sum() < 20


def test_without_a_stable_design_the_best_fit_comes_back_flagged():
    def f(x):
        return np.ma.masked_where(x[:, 0] > 0.2, x @ [1, 2])

    with pytest.warns(bls.BlsWarning) as caught:
        result = bls.approximate(f, [UNIT] * 2, tolerance=0.01, rng=0)
    assert any("no stable design" in str(each.message) for each in caught)
    assert (result.converged, result.surrogate.z > 0.9) == (False, True)
    assert result.surrogate.mean == pytest.approx(1.5)
    with pytest.raises(RuntimeError, match="no result to fit") as failure:
        bls.approximate(lambda x: x[:, 0] * np.nan, UNIT, budget=99, rng=0)
    assert len(failure.value.known[0]) > 0


@pytest.mark.slow
def test_noise_is_not_fitted():
    """A linear fit of n runs has an RMS error of about σ √(3 / n), which is 0.052."""
    rng, errors = np.random.default_rng(0), []

    def noisy(x):
        return x @ [1, 2] + rng.normal(0, 0.3, len(x))

    for _ in range(5):
        result = bls.approximate(noisy, [UNIFORM] * 2, budget=100, rng=rng)
        errors.append(rms_error(result, lambda x: x @ [1, 2]))
    assert np.median(errors) < 0.07
    with pytest.warns(bls.BlsWarning, match="No more runs are added"):
        result = bls.approximate(noisy, [UNIFORM] * 2, tolerance=0.01, rng=rng)
    assert result.error == pytest.approx(0.3 / np.sqrt(5 / 3), rel=0.3)


@pytest.mark.slow
def test_detail_at_a_high_degree_is_not_taken_for_noise():
    result = bls.approximate(lambda x: np.cos(40 * x[:, 0]), UNIFORM, tolerance=1e-4, rng=0)
    assert result.converged
    assert rms_error(result, lambda x: np.cos(40 * x[:, 0])) < 1e-4
