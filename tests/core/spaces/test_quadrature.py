import numpy as np
import pytest
from oracles import GAUSSIAN, UNIFORM, polynomial
from scipy import integrate, special, stats

import blscore as bls


@pytest.mark.parametrize("degree", [2, 8])
def test_the_best_error_for_an_exponential_is_the_tail_of_its_hermite_series(degree):
    space = bls.PolynomialSpace(stats.norm(3, 2), degree)
    best = bls.best_approximation(space, lambda x: np.exp((x[:, 0] - 3) / 2))
    squares = np.e / special.factorial(np.arange(60))
    np.testing.assert_allclose(best.surrogate.coefficients**2, squares[: degree + 1])
    assert best.error**2 == pytest.approx(squares[degree + 1 :].sum())


@pytest.mark.parametrize(
    ("d", "degree", "expected"), [(2, 4, -2.82), (2, 29, -9.16), (4, 13, -4.36)]
)
def test_best_errors_of_example_4_match_an_independent_computation(d, degree, expected):
    space = bls.PolynomialSpace([UNIFORM] * d, degree, index_set="hyperbolic_cross")
    best = bls.best_approximation(space, lambda x: 1 / (1 - x.mean(axis=1) / 4))
    assert np.log10(best.error) == pytest.approx(expected, abs=0.005)


def test_the_error_of_a_fit_matches_adaptive_quadrature():
    space = bls.PolynomialSpace(UNIFORM, 4)
    design = bls.build_design(space, rng=0)
    surrogate = design.fit(np.sin(3 * design.points[:, 0]))
    expected = integrate.quad(lambda x: (surrogate(x)[0] - np.sin(3 * x)) ** 2 / 2, -1, 1)[0]
    best = bls.best_approximation(space, lambda x: np.sin(3 * x[:, 0]))
    assert best.error_of(surrogate) ** 2 == pytest.approx(expected)
    with pytest.raises(ValueError, match="other must be a surrogate"):
        bls.best_approximation(bls.PolynomialSpace(GAUSSIAN, 4), np.sin).error_of(surrogate)


def test_quadrature_in_many_inputs_is_refused():
    with pytest.raises(ValueError, match="test points instead"):
        bls.PolynomialSpace([UNIFORM] * 20, 2).quadrature()


def test_a_subspace_draws_from_its_own_density():
    space = bls.Subspace(bls.PolynomialSpace(GAUSSIAN, 6), np.array([[0, 3, 0, 0, 0, 0, 4]]).T)
    grid = np.linspace(-10, 10, 20_001)
    function = 0.6 * polynomial(GAUSSIAN, 1, grid) + 0.8 * polynomial(GAUSSIAN, 6, grid)
    np.testing.assert_allclose(space(grid)[:, 0], function, atol=1e-9)
    cdf = integrate.cumulative_trapezoid(function**2 * GAUSSIAN.pdf(grid), grid, initial=0)
    draws = space.sample_optimal(100_000, rng=0)[:, 0]
    assert stats.kstest(draws, lambda x: np.interp(x, grid, cdf)).pvalue > 1e-4


def test_dependent_combinations_are_refused():
    with pytest.raises(ValueError, match="column 1 follows"):
        bls.Subspace(bls.PolynomialSpace(GAUSSIAN, 2), [[1, 2], [1, 2], [0, 0]])
