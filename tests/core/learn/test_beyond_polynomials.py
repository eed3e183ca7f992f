"""Learned surrogates that are more than their expansion: all that is read from one must agree."""

import dataclasses
import functools
import pickle

import numpy as np
import pytest
from scipy import stats
from scipy.stats import qmc

import blscore as bls

UNIT = {"low": 0, "high": 1}
X = qmc.LatinHypercube(3, seed=0).random(80)
NEW = qmc.Sobol(3, seed=99).random_base2(16)

with_a_peak = pytest.mark.filterwarnings("ignore:.* runs carry")


def surrogate_of(x, y, inputs=None, **options):
    learner = bls.Learner(inputs or [UNIT] * x.shape[1], rng=0, **options)
    learner.tell(x, y)
    return learner.surrogate


def cusp(x):
    return np.exp(-np.abs(x - 0.4) @ [6, 3, 1])


def three(x):
    ridge = np.abs(x[:, 0] - x[:, 1]) - 0.3 + 0.3 * x[:, 2]
    return np.column_stack([cusp(x), ridge, np.clip(2 * x[:, 0] + x[:, 1] - 1, 0, 1)])


@pytest.fixture(scope="module")
def surrogate():
    return surrogate_of(X, three(X), output_bounds=([None, None, 0], [None, None, 1]))


def test_its_coefficients_are_its_expansion(surrogate):
    x = NEW[:4096]
    basis, values = surrogate.space(x), surrogate(x)
    projection = basis @ np.linalg.lstsq(basis, values, rcond=None)[0]
    assert ((basis @ surrogate.coefficients - projection).std(0) < 0.05 * values.std(0)).all()
    np.testing.assert_array_equal(surrogate.coefficients[0], surrogate.mean)


def bump(x):
    a, b = (8 * x - 2).T
    return a * np.exp(-a * a - b * b)


def kinked(x):
    return ((np.abs(4 * x - 2) + np.arange(16) / 4) / (1 + np.arange(16) / 4)).prod(axis=1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("f", "d", "rival"),
    [
        (bump, 2, -1.32),
        (lambda x: np.exp(-np.abs(x - 0.4) @ [6, 4, 2, 1]), 4, -2.03),
        (kinked, 16, -0.70),
    ],
)
def test_rough_functions_are_fitted_as_well_as_by_a_process_made_for_them(f, d, rival):
    """`rival` is log10 of the relative error of a lone process with the product kernel."""
    new, errors = np.random.default_rng(99).random((5000, d)), []
    for seed in range(3):
        x = qmc.LatinHypercube(d, seed=seed).random(200)
        errors.append(surrogate_of(x, f(x)).validate(new, f(new)).rms_error / f(new).std())
    assert np.log10(np.median(errors)) < rival + 0.1


@with_a_peak
def test_moments_quantiles_and_bounds_are_those_of_its_predictions(surrogate):
    values, moments = surrogate(NEW), surrogate.moments()
    assert (np.abs(moments.mean - values.mean(axis=0)) < 3e-4 * values.std(axis=0)).all()
    np.testing.assert_allclose([surrogate.variance, moments.variance], [values.var(0)] * 2, 2e-3)
    with pytest.warns(bls.BlsWarning, match="use exceedance"):
        quantiles = surrogate.quantile([0.01, 0.5, 0.99], n_samples=2**15)
    np.testing.assert_allclose(quantiles, np.quantile(values, [0.01, 0.5, 0.99], axis=0), 0.03)
    assert quantiles[[0, 2], 2].tolist() == [values[:, 2].min(), values[:, 2].max()] == [0, 1]


def test_indices_are_those_of_its_predictions_on_a_grid(surrogate):
    axis = (np.arange(48) + 0.5) / 48
    values = surrogate(np.stack(np.meshgrid(axis, axis, axis, indexing="ij"), -1).reshape(-1, 3))

    def within(*inputs):
        means = values.reshape(48, 48, 48, 3).mean(axis=tuple({0, 1, 2} - set(inputs)))
        return means.reshape(-1, 3).var(axis=0) / values.var(axis=0)

    sobol, close = surrogate.sobol_indices(), {"atol": 4e-3}
    np.testing.assert_allclose(sobol.first_order, [within(k) for k in range(3)], **close)
    totals = [1 - within(*{0, 1, 2} - {k}) for k in range(3)]
    np.testing.assert_allclose(sobol.total_order, totals, **close)
    pair = within(0, 1) - within(0) - within(1)
    np.testing.assert_allclose(sobol.second_order[1, 0], pair, **close)
    assert (sobol.first_order <= sobol.total_order).all()
    assert (sobol.first_order.sum(axis=0) <= 1 + 1e-12).all()


def test_the_gradient_is_the_finite_difference_of_its_predictions(surrogate):
    x, steps = 0.01 + 0.98 * NEW[:30], 1e-5 * np.eye(3)
    differences = np.stack([(surrogate(x + h) - surrogate(x - h)) / 2e-5 for h in steps], axis=1)
    np.testing.assert_allclose(surrogate.gradient(x), differences, atol=1e-3)


@with_a_peak
def test_it_is_the_same_when_saved_or_pickled_and_damage_is_noticed(surrogate, tmp_path):
    surrogate.save(tmp_path / "model.npz")
    for copy in bls.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(surrogate)):
        np.testing.assert_array_equal(copy(X), surrogate(X))
        np.testing.assert_array_equal(copy.moments().variance_low, surrogate.moments().variance_low)
    arrays = dict(np.load(tmp_path / "model.npz"))
    for name, spoil in ("centres", lambda a: a[:, :2]), ("weights", lambda a: 2 * a):
        spoilt = {key: spoil(a) if key.endswith(name) else a for key, a in arrays.items()}
        np.savez(tmp_path / "spoilt.npz", **spoilt)
        with pytest.raises(ValueError, match="is damaged"):
            bls.load(tmp_path / "spoilt.npz")


def test_with_other_coefficients_it_is_their_polynomial(surrogate):
    doubled = dataclasses.replace(surrogate, coefficients=2 * surrogate.coefficients)
    np.testing.assert_allclose(doubled(X), 2 * surrogate.space(X) @ surrogate.coefficients)


@pytest.mark.slow
def test_a_process_follows_correlated_and_transformed_inputs():
    inputs = [stats.lognorm(0.8), stats.norm(5, 2), stats.poisson(3)]
    options = {"correlation": [[1, 0.6, 0], [0.6, 1, 0], [0, 0, 1]]}
    x = bls.PolynomialSpace(inputs, 0, **options).sample_inputs(40_000, rng=0)
    y = np.abs(np.log(x[:, 0])) + np.tanh(x[:, 1] - 5) + x[:, 2] / 5
    surrogate = surrogate_of(x[:100], y[:100], inputs, **options)
    assert surrogate.validate(x[100:], y[100:]).q2 > 0.98
    assert surrogate.mean == pytest.approx(surrogate(x).mean(), abs=4 * y.std() / 200)
    step = np.array([1e-5, 0, 0])
    difference = (surrogate(x[:20] + step) - surrogate(x[:20] - step)) / 2e-5
    np.testing.assert_allclose(surrogate.gradient(x[:20])[:, 0], difference, atol=1e-3)


@pytest.mark.parametrize(
    ("sign", "noise"), [pytest.param(1, 0, marks=pytest.mark.slow), (-1, 0.05)]
)
def test_a_life_that_spans_decades_has_its_low_quantile(sign, noise):
    def life(x):
        return 1e12 * (0.5 + 1.5 * x[:, 1]) / (50 + 250 * x[:, 0]) ** (3 + x[:, 2])

    y = sign * life(X[:60]) * np.exp(np.random.default_rng(0).normal(0, noise, 60))
    found = surrogate_of(X[:60], y).quantile(0.5 - 0.49 * sign, n_samples=2**16)
    assert found == pytest.approx(sign * np.quantile(life(NEW), 0.01), rel=0.02 + 3 * noise)


@pytest.mark.slow
def test_noise_in_proportion_to_the_value_does_not_lower_the_mean():
    """The median of this noise is 0.73 of its mean, and the mean's standard error 0.05 of it."""
    rng = np.random.default_rng(0)
    x = rng.random((400, 2))
    y = np.exp(6 * x[:, 0]) * rng.lognormal(-0.32, 0.8, 400)
    assert surrogate_of(x, y).mean == pytest.approx(np.expm1(6) / 6, rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_the_interval_on_a_resonance_holds_or_says_why_it_may_not(seed, recwarn):
    def gain(x):
        r = (0.4 + 0.6 * x[:, 0]) / (0.95 + 0.35 * x[:, 1])
        return 1 / np.hypot(1 - r**2, 2 * (0.02 + 0.04 * x[:, 2]) * r)

    x = np.random.default_rng(seed).random((60, 3))
    moments = surrogate_of(x, gain(x)).moments()
    is_said = any("of the 60 runs carry" in str(each.message) for each in recwarn)
    assert is_said or moments.std_low <= gain(NEW).std() <= moments.std_high


def runs_with_five_far_out(function, noise, seed):
    """As the learner places them for normal inputs."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((100, 2))
    x[:5, 0] = [4.6, -4.6, 4.3, -4.3, 4]
    y = function(x[:, 0]) + noise * rng.standard_normal(100)
    squares = np.sort(np.square(y - y.mean()))
    assert squares[-5:].sum() > 0.4 * squares.sum()
    return surrogate_of(x, y, [stats.norm()] * 2)


@pytest.mark.parametrize("seed", [0, *(pytest.param(k, marks=pytest.mark.slow) for k in (1, 2))])
def test_runs_far_out_are_no_peak_where_a_close_fit_has_light_tails(seed, recwarn):
    moments = runs_with_five_far_out(lambda t: t, 0.05, seed).moments()
    assert not recwarn.list
    assert moments.std_low <= 1 <= moments.std_high


@pytest.mark.parametrize(
    ("function", "noise"),
    [(np.square, 0.15), (lambda t: t, 0.3)],
    ids=["heavy tails", "a fit too loose to tell"],
)
def test_a_few_runs_with_much_of_the_variance_are_doubted(function, noise):
    with pytest.warns(bls.BlsWarning, match="5 of the 100 runs carry"):
        runs_with_five_far_out(function, noise, 0).moments()


@functools.cache
def steep_surrogate(scale):
    return surrogate_of(X[:20], scale * np.exp(8 * X[:20, 0] + X[:20, 1] ** 2))


@with_a_peak
@pytest.mark.parametrize("scale", [1e-140, 1e150])
def test_the_outputs_unit_changes_nothing(scale):
    plain = steep_surrogate(1)
    scaled = steep_surrogate(scale)
    assert scaled.moments().std / scale == pytest.approx(plain.moments().std, rel=1e-3)
    np.testing.assert_allclose(scaled(X) / scale, plain(X), rtol=1e-3)


@pytest.mark.parametrize(
    ("bounds", "words"),
    [
        (0, "must be a pair"),
        ((1, 0), "low below high"),
        ((np.nan, 1), "low below high"),
        (("a", None), "real numbers"),
        (([0, 0], [1, 1, 1]), "one for each output"),
        (([0, 0], None), "one for each of the 1 outputs"),
    ],
)
def test_bad_bounds_are_named(bounds, words):
    with pytest.raises((TypeError, ValueError), match=f"output_bounds .*{words}"):
        surrogate_of(X[:5], X[:5, 0], output_bounds=bounds)


def test_runs_beyond_the_bounds_warn_and_learn_keeps_within_them():
    with pytest.warns(bls.BlsWarning, match="outside output_bounds"):
        result = bls.learn(lambda x: x[:, 0], UNIT, budget=12, output_bounds=(None, 0.5), rng=0)
    np.testing.assert_allclose(result([0.25, 0.75]), [0.25, 0.5])
    assert result.surrogate.mean == pytest.approx(0.375, abs=1e-4)
