"""Sobol indices of correlated inputs, against closed forms and quadrature."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import GAUSSIAN, UNIFORM, gauss_rule
from scipy import stats

import blscore as bls

PAIRED = np.array([[1, 0, -0.7, 0], [0, 1, 0, 0], [-0.7, 0, 1, 0], [0, 0, 0, 1]])


def fitted(inputs, correlation, f, degree=2):
    design = bls.build_design(
        bls.PolynomialSpace(inputs, degree, correlation=correlation), "owls", rng=0
    )
    return design.fit(f(design.points))


def linear_indices(slopes, covariance, group):
    def explained(known):
        shared = covariance[known] @ slopes
        return shared @ np.linalg.solve(covariance[np.ix_(known, known)], shared)

    variance = slopes @ covariance @ slopes
    return explained(group) / variance, 1 - explained(~group) / variance


@settings(max_examples=10)
@given(st.integers(2, 5), st.integers(0, 2**32))
def test_a_linear_model_of_gaussians_has_its_closed_forms(d, seed):
    rng = np.random.default_rng(seed)
    correlation = np.corrcoef(rng.normal(size=(d, d + 3)))
    slopes, scales = rng.normal(size=d), rng.uniform(0.5, 2, d)
    surrogate = fitted([stats.norm(9, s) for s in scales], correlation, lambda x: x @ slopes, 1)
    groups = [[k] for k in range(d)] + [[0, d - 1]]
    sobol, covariance = (
        surrogate.sobol_indices(groups=groups),
        correlation * np.outer(scales, scales),
    )
    first, total = np.transpose(
        [linear_indices(slopes, covariance, np.isin(range(d), group)) for group in groups]
    )
    np.testing.assert_allclose([sobol.first_order, sobol.total_order], [first, total], atol=2e-3)


def test_independent_groups_are_exact_and_the_others_errors_are_honest():
    """In x0 x2 + x0 + x1 x3 + x1, the two halves are independent."""
    inputs, rho = [GAUSSIAN, UNIFORM, GAUSSIAN, UNIFORM], PAIRED[0, 2]
    surrogate = fitted(inputs, PAIRED, lambda x: (x[:, :2] * (x[:, 2:] + 1)).sum(axis=1))
    pair, rest = 2 + rho**2, 1 / 9 + 1 / 3
    sobol, variance = surrogate.sobol_indices(groups=[[0, 2], [1], [3], [0], [2]]), pair + rest
    first = np.array([pair, 1 / 3, 0, 2 * rho**2 + 1, 3 * rho**2]) / variance
    total = np.array([pair, rest, 1 / 9, 2 * (1 - rho**2), 1 - rho**2]) / variance
    for order, truth in ("first_order", first), ("total_order", total):
        values, errors = getattr(sobol, order), getattr(sobol, f"{order}_error")
        np.testing.assert_allclose(values[:3], truth[:3], atol=1e-12)
        assert (errors[:3] == 0).all()
        assert (np.abs(values - truth)[3:] < 4 * errors[3:]).all()
        assert (errors < 0.005).all()
    assert sobol.second_order[1, 2] == pytest.approx(1 / 9 / variance)
    assert np.isnan(sobol.second_order[[3, 1], [1, 3]]).all()


@pytest.mark.slow
def test_a_learned_model_of_other_laws_agrees_with_nested_quadrature():
    laws, rho = [stats.uniform(), stats.gamma(3)], 0.6

    def f(x):
        return np.sin(2 * x[..., 0]) * np.sqrt(x[..., 1])

    nodes, weights = gauss_rule(GAUSSIAN, 14)
    known, explained = np.repeat(nodes[:, None], 14, axis=1), []
    other = rho * known + np.sqrt(1 - rho**2) * nodes
    for scores in (known, other), (other, known):
        y = f(np.stack([k.isf(GAUSSIAN.sf(z)) for k, z in zip(laws, scores, strict=True)], -1))
        mean = weights @ y @ weights
        explained.append(
            weights @ (y @ weights - mean) ** 2 / (weights @ (y - mean) ** 2 @ weights)
        )
    model = bls.learn(f, laws, budget=80, correlation=[[1, rho], [rho, 1]], rng=0).surrogate
    sobol = model.sobol_indices()
    np.testing.assert_allclose(sobol.first_order, explained, atol=0.01)
    np.testing.assert_allclose(sobol.total_order, 1 - np.array(explained[::-1]), atol=0.01)
    assert (sobol.total_order < sobol.first_order).all()


@pytest.mark.slow
def test_intervals_hold_the_indices_of_a_noisy_function():
    space, slopes = bls.PolynomialSpace([GAUSSIAN] * 4, 2, correlation=PAIRED), np.arange(1.0, 5)
    truth = np.transpose([linear_indices(slopes, PAIRED, each) for each in np.eye(4, dtype=bool)])
    held, rng = [], np.random.default_rng(0)
    for _ in range(40):
        design = bls.build_design(space, n_min=60, rng=rng, effort=20)
        values = design.points @ slopes + rng.normal(size=len(design.points))
        sobol = design.fit(values).sobol_indices(confidence=0.9)
        lows = np.array([sobol.first_order_low, sobol.total_order_low])
        highs = np.array([sobol.first_order_high, sobol.total_order_high])
        held.append((lows <= truth) & (truth <= highs))
        assert (highs - lows).max() < 0.4
    assert np.mean(held, axis=0).min() >= 0.85
