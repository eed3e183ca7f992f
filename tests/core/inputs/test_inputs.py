"""Inputs as they really are, against closed forms and scipy's own moments."""

import contextlib

import numpy as np
import pandas as pd
import pytest
from oracles import GAUSSIAN, UNIFORM
from scipy import integrate, special, stats

import blscore as bls
from blscore._inputs.families import CLOSED_FORMS, closed_form, lanczos

LIGHT = {
    "far gaussian": stats.norm(10, 0.1),
    "narrow truncated": stats.truncnorm(-2, 3, loc=1e5, scale=0.01),
    "one-sided truncated": stats.truncnorm(8, np.inf),
    "loosely truncated": stats.truncnorm(-1e6, 1e6),
    "tiny uniform": stats.uniform(1e-12, 1e-12),
    "u-shaped beta": stats.beta(0.5, 0.7, loc=3, scale=2),
    "peaked beta": stats.beta(200, 900),
    "gamma with a pole": stats.gamma(0.4, scale=1e6),
    "triangular": stats.triang(0.3),
    "laplace": stats.laplace(5, 2),
    "gumbel": stats.gumbel_r(1e4, 300),
    "weibull": stats.weibull_min(1.7),
    "skewed": stats.skewnorm(8),
    "log-uniform": stats.loguniform(1, 1000),
    "one period": stats.vonmises_line(2, loc=1),
    "poisson": stats.poisson(3.5, loc=10),
    "binomial": stats.binom(40, 0.2),
    "geometric": stats.geom(0.3),
    "hypergeometric": stats.hypergeom(50, 20, 15),
    "listed": stats.rv_discrete(values=([0.5, 1, 7], [0.2, 0.5, 0.3]))(),
}


def fitted(space, f):
    design = bls.build_design(space, effort=50, rng=0)
    return design.fit(f(design.points))


@pytest.mark.parametrize("law", LIGHT.values(), ids=LIGHT)
def test_the_input_itself_has_scipys_moments(law):
    surrogate = fitted(bls.PolynomialSpace(law, 8), lambda x: x[:, 0])
    std = law.std()  # which SciPy may find by slow quadrature
    assert surrogate.mean == pytest.approx(law.mean(), abs=1e-7 * std)
    assert np.sqrt(surrogate.variance) == pytest.approx(std, rel=1e-7)


@pytest.mark.parametrize("law", LIGHT.values(), ids=LIGHT)
def test_optimal_draws_have_identity_gram_within_the_chernoff_bound(law):
    space = bls.PolynomialSpace(law, 8)
    points = space.sample_optimal(bls.sample_size(space.dim, delta=0.05, eta=1e-6), rng=0)
    assert bls.stability(space, points) <= 0.05


@pytest.mark.parametrize("name", ["triangular", "laplace", "weibull"])
def test_a_discretised_basis_is_orthonormal_under_adaptive_quadrature(name):
    law = LIGHT[name]
    space, (low, high) = bls.PolynomialSpace(law, 12), np.clip(law.support(), -400, 400)

    def integrand(x):
        return np.outer(space(x), space(x)) * law.pdf(x)

    gram = integrate.quad_vec(integrand, low, high, points=[0.3, 5], epsabs=1e-10)[0]
    np.testing.assert_allclose(gram, np.eye(13), atol=1e-8)


def test_draws_beside_a_pole_follow_the_gamma_cdf():
    """With one function of degree 0 the optimal measure is the input's own."""
    law = stats.gamma(0.4)
    x = bls.PolynomialSpace(law, 0).sample_optimal(5000, rng=np.random.default_rng(1))[:, 0]
    np.testing.assert_allclose(law.cdf(x), np.random.default_rng(1).random(5000), rtol=0, atol=1e-8)


SHAPES = {"beta": (2, 3.5), "powerlaw": (3,), "gamma": (2.5,), "erlang": (3,), "chi2": (5,)}
SHAPES |= {"poisson": (4,), "binom": (12, 0.3), "nbinom": (3, 0.6), "randint": (2, 14)}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_closed_forms_equal_the_discretised_procedure(name):
    law = getattr(stats, name)(*SHAPES.get(name, ()))
    if hasattr(law, "pmf"):
        nodes = np.arange(200.0)
        weights = law.pmf(nodes)
    else:  # the trapezoidal rule in the normal score converges very fast
        scores = np.linspace(-20, 20, 2001)
        nodes = np.where(
            scores < 0, law.ppf(stats.norm.cdf(scores)), law.isf(stats.norm.sf(scores))
        )
        weights = stats.norm.pdf(scores)
    expected = lanczos(nodes, weights, 6)
    np.testing.assert_allclose(closed_form(name, SHAPES.get(name, ()), 6), expected, atol=1e-8)


@pytest.mark.parametrize(
    ("law", "degree"), [(stats.beta(2, 5), 150), (stats.expon(), 80), (stats.triang(0.5), 100)]
)
def test_high_degrees_work(law, degree):
    space = bls.PolynomialSpace(law, degree)
    design = bls.build_design(space, "owls", rng=0)
    assert design.stable
    assert design.fit(design.points[:, 0]).variance == pytest.approx(law.var())


def test_a_degree_that_cannot_be_trusted_is_refused():
    with pytest.raises(ValueError, match=r"degree must be at most \d+ for x1, got 190"):
        bls.PolynomialSpace(stats.expon(), 190)


def warns_if(is_expected, words):
    """Otherwise a warning is an error, as in every test."""
    return pytest.warns(bls.BlsWarning, match=words) if is_expected else contextlib.nullcontext()


@pytest.mark.parametrize("s", [0.05, 1.5])
def test_a_lognormal_gets_polynomials_in_its_logarithm(s):
    law = stats.lognorm(s, scale=7)
    with warns_if(s > 0.2, r"polynomials in log\(r\)"):
        space = bls.PolynomialSpace({"r": law}, 25)
    assert space.variables == ("log(r)",)
    surrogate = fitted(space, lambda x: x[:, 0])
    assert (surrogate.mean, surrogate.variance) == pytest.approx(law.stats(), rel=1e-6)
    np.testing.assert_allclose(surrogate.gradient([5, 9]), 1, rtol=1e-5)


def test_cauchy_gets_polynomials_in_its_cdf():
    with pytest.warns(bls.BlsWarning, match="CDF of x1"):
        surrogate = fitted(bls.PolynomialSpace(stats.cauchy(), 4), lambda x: np.arctan(x[:, 0]))
    assert surrogate.variance == pytest.approx(np.pi**2 / 12)
    np.testing.assert_allclose(surrogate.gradient([2.0]), 1 / 5)


@pytest.mark.parametrize("law", [stats.t(5), stats.t(200), stats.pareto(3), stats.weibull_min(0.4)])
def test_other_heavy_tails_are_never_given_plain_polynomials(law):
    with warns_if(law.args != (200,), "too heavy"):  # that one is all but Gaussian
        space = bls.PolynomialSpace(law, 6)
    assert space.variables != ("x1",)
    surrogate = fitted(space, lambda x: special.ndtri(np.minimum(law.cdf(x), law.sf(x)))[:, 0] ** 2)
    assert (surrogate.mean, surrogate.variance) == pytest.approx((1, 2), rel=1e-6)


def test_a_heavy_discrete_tail_is_transformed_too():
    with pytest.warns(bls.BlsWarning, match="CDF of x1"):
        space = bls.PolynomialSpace(stats.zipf(3), 3)
    values = np.arange(1, 10**6)
    rows = space(values) * np.sqrt(stats.zipf(3).pmf(values))[:, None]
    np.testing.assert_allclose(rows.T @ rows, np.eye(4), atol=1e-8)
    assert (space.sample_optimal(100, rng=0) % 1 == 0).all()


def test_a_histogram_is_a_distribution():
    law = stats.rv_histogram(([1, 0, 5, 2], [0, 1, 2.5, 3, 7]), density=False)
    surrogate = fitted(bls.PolynomialSpace(law, 6), lambda x: x[:, 0])
    assert (surrogate.mean, surrogate.variance) == pytest.approx((law.mean(), law.var()))


def test_observed_data_is_its_own_distribution():
    frame = pd.DataFrame({"load": np.random.default_rng(0).gamma(2, size=500).round(2) + 1e4})
    space = bls.PolynomialSpace(frame, 7)
    basis = space(frame.to_numpy())
    np.testing.assert_allclose(basis.T @ basis / 500, np.eye(8), atol=1e-9)
    assert np.isin(space.sample_optimal(100, rng=0), frame.load).all()
    assert space.input_names == ("load",)


def test_few_values_cap_the_degree_and_a_constant_explains_nothing():
    space = bls.PolynomialSpace({"switch": stats.bernoulli(0.25), "g": 9.81, "x": UNIFORM}, 4)
    assert space.indices.max(axis=0).tolist() == [1, 0, 4]
    surrogate = fitted(space, lambda x: x[:, 1] * x[:, 0] + x[:, 2])
    parts = np.array([9.81**2 * 0.1875, 0, 1 / 3])
    np.testing.assert_allclose(
        surrogate.sobol_indices().total_order, parts / parts.sum(), atol=1e-12
    )
    with pytest.raises(ValueError, match=r"switch = 0\.5, which is not one of its values"):
        bls.fit(space, np.tile([0.5, 9.81, 0], (20, 1)), np.ones(20))


def test_a_gaussian_copula_has_its_closed_form_moments():
    correlation = [[1, 0, 0.6], [0, 1, 0], [0.6, 0, 1]]
    space = bls.PolynomialSpace(
        [stats.norm(1, 2), UNIFORM, stats.lognorm(0.5)], 2, correlation=correlation
    )
    surrogate = fitted(space, lambda x: (x[:, 0] - 1) * np.log(x[:, 2]) + x[:, 1])
    assert (surrogate.mean, surrogate.variance) == pytest.approx((0.6, 1 + 0.36 + 1 / 3))
    np.testing.assert_allclose(surrogate.gradient([[3, 0, 4]]), [[np.log(4), 1, 0.5]])
    x = space.sample_inputs(50_000, rng=0)
    assert stats.spearmanr(x[:, 0], x[:, 2])[0] == pytest.approx(
        6 / np.pi * np.arcsin(0.3), abs=0.015
    )
    assert surrogate.sobol_indices().total_order[1] == pytest.approx(1 / 3 / surrogate.variance)


@pytest.mark.parametrize(
    ("second", "correlation", "words"),
    [
        (GAUSSIAN, [[1, 1], [1, 1]], "positive definite"),
        (GAUSSIAN, [[1, 0.2], [0.3, 1]], "symmetric"),
        (GAUSSIAN, [[1]], "shape"),
        (stats.poisson(2), [[1, 0.2], [0.2, 1]], "continuous inputs"),
        (stats.beta(-1, 1), None, "does not allow"),
        (stats.randint(0, 10**9), None, "as a continuous input"),
        ([1, np.nan], None, "finite"),
    ],
)
def test_bad_inputs_are_named(second, correlation, words):
    with pytest.raises(ValueError, match=words):
        bls.PolynomialSpace([GAUSSIAN, second], 2, correlation=correlation)


def test_own_functions_are_orthonormalised_as_well_as_stated():
    knots = np.linspace(0, 2, 6)
    hats = [lambda x, k=k: np.interp(x[:, 0], knots, np.eye(6)[k]) for k in range(6)]
    space = bls.FunctionSpace(stats.uniform(0, 2), hats)
    x = (np.arange(200_000) + 0.5) / 100_000
    assert np.linalg.norm(space(x).T @ space(x) / len(x) - np.eye(6), 2) < 1e-3
    assert space.orthonormality_error < 1e-3
    surrogate = fitted(space, lambda x: np.abs(x[:, 0] - 0.8))
    np.testing.assert_allclose(surrogate([0, 0.8, 2]), [0.8, 0, 1.2], atol=1e-12)
    np.testing.assert_allclose(surrogate.gradient([0, 0.5, 2])[:, 0], [-1, -1, 1], atol=1e-8)
    assert (surrogate.mean, surrogate.variance) == pytest.approx(
        (0.52, 1.12 / 3 - 0.52**2), abs=1e-4
    )


def test_own_functions_that_make_no_basis_are_refused_or_doubted():
    with pytest.raises(ValueError, match="column 2 follows"):
        bls.FunctionSpace(UNIFORM, [np.sin, np.cos, lambda x: np.sin(x + 1)])
    with pytest.warns(bls.BlsWarning, match="orthonormal only to"):
        bls.FunctionSpace(UNIFORM, [lambda x: 1, lambda x: 1 / x])


def test_a_space_too_large_to_design_for_is_refused_with_its_size():
    with pytest.raises(ValueError, match=r"m = 5,151 functions need 6 GB.*lower the degree"):
        bls.build_design(bls.PolynomialSpace([UNIFORM] * 100, 2))
