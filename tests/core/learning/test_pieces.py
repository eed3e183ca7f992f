"""The learner's algebra, against plain NumPy, finite differences and brute force."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import GAUSSIAN, UNIFORM
from scipy import optimize

import blscore as bls
from blscore._learning._choice import best_rows
from blscore._learning._decay import Decay, _compressed, _Objective
from blscore._learning._posterior import Posterior
from blscore._learning._prior import Prior
from blscore._learning._smooth import Smooth
from blscore._spaces import ProductBasis, basis_of

SPACE = bls.PolynomialSpace([UNIFORM, GAUSSIAN], 25)
INPUTS = basis_of(SPACE).inputs


def covariance(basis, sizes, noise):
    return np.linalg.inv(np.diag(sizes**-2.0) + basis.T @ basis / noise)


@given(st.integers(1, 12), st.integers(1, 12), st.integers(0, 2**32))
def test_the_posterior_is_that_of_the_normal_equations(n, m, seed):
    rng = np.random.default_rng(seed)
    basis, sizes, y = rng.normal(size=(n, m)), rng.uniform(0.1, 2, m), rng.normal(size=(n, 2))
    fit, expected = Posterior(basis.copy(), sizes, 0.3, y), covariance(basis, sizes, 0.3)
    np.testing.assert_allclose(fit.coefficients, expected @ basis.T @ y / 0.3, atol=1e-9)
    np.testing.assert_allclose(fit.variances, expected.diagonal(), atol=1e-9)
    new = rng.normal(size=(3, m))
    factor = np.hstack(fit.unexplained(new))
    np.testing.assert_allclose(factor @ factor.T, new @ expected @ new.T, atol=1e-9)


@pytest.mark.parametrize("n", [8, 60])
def test_the_likelihoods_slope_is_its_finite_difference(n):
    prior, x = Prior([5, 5]), SPACE.sample_inputs(n, rng=0)
    prior.choose_indices(15)
    basis = ProductBasis(INPUTS, np.vstack([[0, 0], prior.indices]))
    objective = _Objective(prior, _compressed(basis, x, np.sin(x)), -3.0)
    at = objective.start + np.random.default_rng(0).normal(0, 0.1, len(objective.start))
    differences = optimize.approx_fprime(at, lambda u: objective._value(u)[0], 1e-7)
    np.testing.assert_allclose(objective._value(at)[1], differences, atol=1e-3)


def test_the_dictionary_is_the_brute_force_one_for_a_decaying_prior():
    prior = Prior([9, 9, 9])
    prior.effects += np.random.default_rng(0).normal(0, 0.1, len(prior.effects))
    prior.choose_indices(60)
    every = np.array(list(itertools.product(range(10), repeat=3))[1:])
    best = every[np.argsort(-(prior.features(every) @ prior.effects))[:60]]
    assert set(map(tuple, prior.indices)) == set(map(tuple, best))


def test_each_chosen_point_lowers_the_expected_error_most():
    decay, x = Decay(INPUTS, [4, 4]), SPACE.sample_inputs(46, rng=0)
    decay.fit(x[:6], np.sin(x[:6, :1]), 0, 24)
    fit, rows = decay.posterior, decay.basis.values(x)
    taken = [*range(6), 6]
    for row in best_rows([(1.0, decay)], x[6:], n_pending=1, count=5) + 6:
        left = {
            k: covariance(rows[[*taken, k]], fit.sizes, fit.noise).trace()
            for k in range(46)
            if k not in taken
        }
        assert row == min(left, key=left.get)
        taken.append(row)


def test_the_smooth_opinion_interpolates_through_its_expansion():
    smooth, x = Smooth(INPUTS), SPACE.sample_inputs(30, rng=0)
    y = np.sin(x.sum(axis=1, keepdims=True) / 2)
    smooth.fit(x, y, 40)
    np.testing.assert_allclose(SPACE(x) @ smooth.coefficients(SPACE.indices), y, atol=1e-3)
