"""The learner on noisy planes and quadratics, against plain regression on the same runs."""

import itertools

import numpy as np
import pytest
from oracles import UNIFORM
from scipy import special

import blscore as bls
from blscore._learn.low_degree import LowDegreeRegression, _Estimates, _RidgeFit, _SpikeAndSlab
from blscore._spaces.space import basis_of


def monomials(x, degree):
    factors = np.column_stack([np.ones(len(x)), x]).T
    products = itertools.combinations_with_replacement(factors, degree)
    return np.column_stack([np.prod(chosen, axis=0) for chosen in products])


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def inputs_of(d):
    return basis_of(bls.PolynomialSpace([UNIFORM] * d, 1)).inputs


@pytest.mark.filterwarnings("ignore::blscore.BlsWarning")
@pytest.mark.parametrize(
    ("degree", "d", "n", "constraints"),
    [
        pytest.param(1, 30, 150, None, marks=pytest.mark.slow),
        (1, 21, 60, None),
        (2, 7, 100, None),
        pytest.param(1, 15, 70, ["a + b < 0.5"], marks=pytest.mark.slow),
    ],
)
def test_the_learner_is_as_good_as_regression_and_knows_its_error(degree, d, n, constraints):
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (4000, d))
    if constraints:
        x = x[x[:, 0] + x[:, 1] < 0.5]
    terms = monomials(x, degree)
    exact = terms @ rng.normal(size=terms.shape[1])
    y = exact + 0.3 * exact.std() * rng.normal(size=len(x))
    names = ["a", "b", *(f"x{k}" for k in range(2, d))]
    learner = bls.Learner(dict.fromkeys(names, UNIFORM), constraints=constraints, rng=0)
    learner.tell(x[:n], y[:n])
    predicted, stds = learner.surrogate.predict(x[n:], return_std=True)
    regression = terms[n:] @ np.linalg.lstsq(terms[:n], y[:n])[0]
    assert rms(predicted - exact[n:]) < 1.15 * rms(regression - exact[n:])
    assert np.mean(np.abs(y[n:] - predicted) < 1.96 * stds) > 0.9
    assert learner.surrogate.loo_error == pytest.approx(rms(y[n:] - predicted), rel=0.3)


@pytest.mark.filterwarnings("ignore::blscore.BlsWarning")
def test_many_noisy_outputs_know_their_error():
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (560, 12))
    y = x @ rng.normal(0, 0.5, (12, 40)) + rng.normal(0, 0.3, (560, 40))
    learner = bls.Learner([UNIFORM] * 12, rng=0)
    learner.tell(x[:60], y[:60])
    true_error = rms(y[60:] - learner.surrogate(x[60:]))
    assert rms(learner.surrogate.loo_error) == pytest.approx(true_error, rel=0.15)


def test_a_wave_on_a_noisy_plane_is_not_taken_for_noise():
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (1100, 4))
    wave = 0.4 * np.sin(6 * x[:, 0])
    exact = x.sum(axis=1) + wave
    learner = bls.Learner([UNIFORM] * 4, rng=0)
    learner.tell(x[:100], exact[:100] + rng.normal(0, 0.15, 100))
    assert rms(learner.surrogate(x[100:]) - exact[100:]) < 0.5 * rms(wave)


@pytest.mark.parametrize("n_that_matter", [3, 20])
def test_the_noise_is_found_and_idle_inputs_cost_little(n_that_matter):
    rng = np.random.default_rng(0)
    noises = []
    ratios = []
    for _ in range(20):
        x = rng.uniform(-1, 1, (560, 20))
        exact = x[:, :n_that_matter].sum(axis=1, keepdims=True) * np.sqrt(3 / n_that_matter)
        y = exact[:60] + rng.normal(0, 0.3, (60, 1))
        fit = LowDegreeRegression.of(inputs_of(20), x[:60], y)
        regression = monomials(x[60:], 1) @ np.linalg.lstsq(monomials(x[:60], 1), y)[0]
        noises.append(fit.noise)
        ratios.append(rms(fit.predict(x[60:])[0] - exact[60:]) / rms(regression - exact[60:]))
    assert np.sqrt(np.mean(noises)) == pytest.approx(0.3, rel=0.08)
    assert np.median(ratios) < (0.6 if n_that_matter == 3 else 1.05)


@pytest.mark.parametrize("n", [8, 40])
def test_the_loss_of_ridge_regression_is_that_of_a_gaussian_density(n):
    rng = np.random.default_rng(0)
    basis = basis_of(bls.PolynomialSpace([UNIFORM] * 3, 2))
    x = rng.uniform(-1, 1, (n, 3))
    y = np.exp(x[:, :1]) + rng.normal(0, 0.2, (n, 1))
    fit = _RidgeFit.of(basis, x, y)
    scaled = basis.values(x) * fit.posterior.prior_stds
    covariance = scaled @ scaled.T + fit.posterior.noise * np.eye(n)
    twice_loss = np.linalg.slogdet(covariance)[1] + y[:, 0] @ np.linalg.solve(covariance, y[:, 0])
    assert fit.loss == pytest.approx(twice_loss / 2)


def test_the_matching_variances_give_the_means_of_the_sparse_prior():
    estimates = np.array([1.0, 0.05, 0.4, -0.7, 2.0])
    error, share, slab = 0.06, 0.3, 0.8
    prior = _SpikeAndSlab(np.array([0, 1, 1, 1, 1]), np.array([0.5, share]), np.array([1, slab]))
    variances = prior.matching_variances(_Estimates(estimates**2, np.full(5, error)))
    grid = np.linspace(-8, 8, 4001)
    masses = share * special.softmax(-(grid**2) / (2 * slab))
    masses[2000] += 1 - share
    posterior = masses * np.exp(-np.square(estimates[:, None] - grid) / (2 * error))
    means = posterior @ grid / posterior.sum(axis=1)
    np.testing.assert_allclose((estimates * variances / (variances + error))[1:], means[1:])
