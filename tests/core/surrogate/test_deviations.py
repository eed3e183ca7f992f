"""Standard deviations of predictions, against the textbook, scikit-learn, and fresh runs."""

import pickle
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

import blscore as bls
from blscore._spaces.space import basis_of
from blscore._surrogate.kernels import Matern, UnitCubeMap
from blscore._surrogate.predictive_std import KernelPrior, PolynomialPrior

UNIT = {"low": 0, "high": 1}
X = np.random.default_rng(99).random((3000, 2))


def learned(x, y):
    learner = bls.Learner([UNIT] * x.shape[1], rng=0)
    with warnings.catch_warnings(action="ignore", category=bls.BlsWarning):
        learner.tell(x, y)
        return learner.surrogate


def fitted(x, y, degree=4):
    with warnings.catch_warnings(action="ignore", category=bls.BlsWarning):
        return bls.fit(bls.PolynomialSpace([UNIT] * x.shape[1], degree), x, y, weights="uniform")


def std_of(surrogate, x):
    return surrogate.predict(x, return_std=True)[1]


def coverage(surrogate, x, y):
    mean, std = surrogate.predict(x, return_std=True)
    return np.mean(np.abs(mean - y) <= 1.96 * std, axis=0)


def wave(x):
    return np.sin(4 * x[:, 0]) + x[:, 0] * x[:, -1]


def test_a_kernel_leaves_the_variance_that_scikit_learn_finds():
    cube = UnitCubeMap(basis_of(bls.PolynomialSpace([UNIT] * 2, 0)).inputs, np.zeros(2), np.ones(2))
    ours = KernelPrior(cube, Matern(np.log([[0.3, 0.7]])), 2.0, 0.01).conditioned_on(X[:20], 1.0)
    kernel = 2 * (kernels.Matern([0.3, 0.7], nu=2.5) + kernels.WhiteKernel(0.01))

    def theirs(runs, new):
        process = GaussianProcessRegressor(kernel, optimizer=None).fit(runs, runs[:, 0])
        return process.predict(new, return_std=True)[1] ** 2

    np.testing.assert_allclose(ours.at(X[20:50]), theirs(X[:20], X[20:50]), rtol=1e-6)
    np.testing.assert_allclose(ours.loo[0], theirs(X[1:20], X[:1]), rtol=1e-6)


@given(st.integers(2, 25), st.floats(1e-4, 1))
def test_polynomials_leave_the_variance_of_the_normal_equations(n, noise):
    space = bls.PolynomialSpace([UNIT] * 2, 3)
    sizes = 0.5 ** space.indices.sum(axis=1)
    ours = PolynomialPrior(basis_of(space), sizes, noise).conditioned_on(X[:n], 1.0)

    def direct(runs, new):
        covariance = np.linalg.inv(space(runs).T @ space(runs) / noise + np.diag(sizes**-2))
        return np.einsum("ij,jk,ik->i", space(new), covariance, space(new)) + noise

    np.testing.assert_allclose(ours.at(X[-9:]), direct(X[:n], X[-9:]), rtol=1e-6)
    np.testing.assert_allclose(ours.loo[0], direct(X[1:n], X[:1]), rtol=1e-6)


@pytest.mark.parametrize(
    "n", [6, pytest.param(12, marks=pytest.mark.slow), pytest.param(100, marks=pytest.mark.slow)]
)
def test_a_noisy_line_gets_students_prediction_interval(n):
    """On average over samples, since each also estimates how the noise varies."""
    rng, ratios, held = np.random.default_rng(n), [], []
    for _ in range(150):
        x, new = rng.random((n, 1)), rng.random((40, 1))
        y = 2 * x[:, 0] + 0.1 * rng.standard_normal(n)
        surrogate = fitted(x, y, 1)
        s = np.sqrt(np.square(y - surrogate(x)).sum() / (n - 2))
        leverage = 1 / n + (new[:, 0] - x.mean()) ** 2 / (n * x.var())
        textbook = stats.t.ppf(0.975, n - 2) * s * np.sqrt(1 + leverage)
        ratios.append(np.median(1.96 * std_of(surrogate, new) / textbook))
        held.append(coverage(surrogate, new, 2 * new[:, 0] + 0.1 * rng.standard_normal(40)))
    assert np.median(ratios) == pytest.approx(1, abs=0.1)
    assert np.mean(held) == pytest.approx(0.95, abs=0.03)


CASES = {
    "smooth": lambda x, rng: 1 / (1 + 3 * np.square(x - 0.3).sum(axis=1)),
    "rough": lambda x, rng: np.abs(x[:, 0] - x[:, 1]) + (x[:, 0] > 0.7),
    "noisy": lambda x, rng: wave(x) + 0.1 * rng.standard_normal(len(x)),
    "noisy decades": lambda x, rng: np.exp(6 * x[:, 0] + 0.1 * rng.standard_normal(len(x))),
}


@pytest.mark.parametrize("make", [pytest.param(learned, marks=pytest.mark.slow), fitted])
@pytest.mark.parametrize("name", CASES)
def test_most_fresh_runs_lie_within_the_interval(name, make):
    rng, held = np.random.default_rng(0), []
    for _ in range(3):
        x = rng.random((60, 2))
        held.append(coverage(make(x, CASES[name](x, rng)), X, CASES[name](X, rng)))
    assert 0.88 <= np.mean(held) <= 0.995


@pytest.mark.parametrize("make", [learned, fitted])
def test_it_grows_away_from_the_runs(make):
    x = np.linspace(0, 0.5, 12)[:, None]
    std = std_of(make(x, np.abs(x[:, 0] - 0.2) ** 1.5), [0.25, 0.6, 0.8, 1])
    assert (np.diff(std) > 0).all()
    assert std[-1] > 20 * std[0]


@pytest.mark.parametrize("make", [pytest.param(learned, marks=pytest.mark.slow), fitted])
def test_it_includes_the_noise_and_follows_its_size(make):
    x = X[:250]
    noise = 0.05 * np.exp(2 * x[:, 1]) * np.random.default_rng(0).standard_normal(250)
    std = std_of(make(x, wave(x) + noise), [[0.5, 0.1], [0.5, 0.9]])
    np.testing.assert_allclose(std, 0.05 * np.exp([0.2, 1.8]), rtol=0.5)


def test_an_exact_fit_to_runs_along_the_axes_is_unsure_of_the_corners():
    line = np.linspace(-0.5, 0.5, 15)[:, None]
    x = 0.5 + np.vstack([line * [1, 0], line * [0, 1]])

    def f(x):
        return x.sum(axis=1) + 2 * (x - 0.5).prod(axis=1)

    surrogate = learned(x, f(x))
    assert coverage(surrogate, X, f(X)) > 0.85
    assert std_of(surrogate, [[0.3, 0.5]]) < 1e-9


@pytest.mark.parametrize("make", [learned, fitted])
@pytest.mark.parametrize("k", [2, pytest.param(12, marks=pytest.mark.slow)])
def test_each_output_has_its_own_also_with_gaps_and_after_saving(make, k, tmp_path):
    rng, sizes = np.random.default_rng(1), 10.0 ** np.linspace(-120, 120, k)
    y = (wave(X)[:, None] + 0.2 * rng.standard_normal((len(X), k))) * sizes
    runs = y[:70].copy()
    runs[np.arange(k), np.arange(k)] = np.nan
    surrogate = make(X[:70], runs)
    mean, std = surrogate.predict(X[70:], return_std=True)
    np.testing.assert_array_equal(mean, surrogate(X[70:]))
    np.testing.assert_allclose(np.median(std / sizes, axis=0), 0.25, rtol=0.45)
    surrogate.save(tmp_path / "model.npz")
    for again in bls.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(surrogate)):
        np.testing.assert_allclose(std_of(again, X[70:]), std, rtol=1e-9)
    assert std_of(surrogate, X[:0]).shape == (0, k)


def test_copies_of_runs_make_it_no_surer():
    x = X[:30]
    once, thrice = (fitted(np.tile(x, (k, 1)), np.tile(wave(x), k)) for k in (1, 3))
    np.testing.assert_allclose(std_of(thrice, X[30:60]), std_of(once, X[30:60]), rtol=1e-4)


def test_noise_is_told_from_what_the_space_lacks_in_the_tails():
    space, rng, held = bls.PolynomialSpace([stats.norm()] * 2, 5), np.random.default_rng(0), []

    def f(x):
        return np.exp(x @ [0.4, 0.2]) + 0.05 * rng.standard_normal(len(x))

    for _ in range(10):
        x, new = space.sample_optimal(10 * space.dim, rng), space.sample_inputs(500, rng)
        with warnings.catch_warnings(action="ignore", category=bls.BlsWarning):
            held.append(coverage(bls.fit(space, x, f(x)), new, f(new)))
    assert np.mean(held) == pytest.approx(0.95, abs=0.03)


def test_an_interpolation_warns_that_it_guesses():
    design = bls.build_design(bls.PolynomialSpace([UNIT] * 2, 5), budget=21, rng=0)
    with pytest.warns(bls.BlsWarning, match="a guess.* no point to spare"):
        mean, std = design.fit(wave(design.points)).predict(X, return_std=True)
    assert 0.3 < np.median(std) / np.std(mean - wave(X)) < 30


@pytest.mark.parametrize("make", [learned, fitted])
def test_a_polynomial_or_a_constant_is_sure_down_to_rounding(make):
    for f in (lambda x: 3 + x[:, 0] * x[:, 1]), (lambda x: 0 * x[:, 0] + 3):
        surrogate = make(X[:40], f(X[:40]))
        assert coverage(surrogate, X, f(X)) > 0.95
        assert std_of(surrogate, X).max() < 1e-9


@pytest.mark.slow
def test_a_series_that_is_exact_at_the_runs_knows_that_it_swings_between_them():
    def runge(x):
        return 1 / (1 + 5 * (2 * x[:, 0] - 1) ** 2)

    ratios = []
    for seed in range(4):
        x = stats.qmc.LatinHypercube(1, seed=seed).random(50)
        surrogate = learned(x, runge(x))
        mean, std = surrogate.predict(X[:, :1], return_std=True)
        true = np.sqrt(np.mean((mean - runge(X)) ** 2))
        ratios.append([surrogate.loo_error / true, np.sqrt(np.mean(std**2)) / true])
    assert np.abs(np.log10(ratios)).max() < 2


def test_a_projection_has_none():
    best = bls.best_approximation(bls.PolynomialSpace(UNIT, 2), wave).surrogate
    assert best.predict([0.5]) == best([0.5])
    with pytest.raises(ValueError, match="no standard deviations"):
        best.predict([0.5], return_std=True)


@pytest.mark.slow
def test_a_large_table_is_conditioned_on_some_of_its_runs_and_still_covers():
    rng = np.random.default_rng(0)
    x = rng.random((1700, 2))
    surrogate = learned(x, CASES["noisy"](x, rng))
    assert coverage(surrogate, X, CASES["noisy"](X, rng)) == pytest.approx(0.95, abs=0.02)
