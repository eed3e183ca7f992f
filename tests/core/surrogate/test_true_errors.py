"""Errors by quadrature, against closed forms and integrals that know where a function is rough."""

import itertools
import math
import pickle
import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import GAUSSIAN, UNIFORM, polynomial
from scipy import interpolate, special, stats

import blscore as bls

UNIT = {"low": 0, "high": 1}


def fine_rule(law, breaks=()):
    """A composite Gauss rule for one input, with an edge at each break."""
    reach = 1 if law is UNIFORM else 20
    edges = np.union1d(np.linspace(-reach, reach, 1001), breaks)
    nodes, weights = np.polynomial.legendre.leggauss(8)
    halves = np.diff(edges)[:, None] / 2
    x = (edges[:-1, None] + halves * (nodes + 1)).ravel()
    return x, (halves * weights).ravel() * law.pdf(x)


def expansion(law, function, degree, breaks=()):
    """Return a function's coefficients in one input's polynomials, and its squared norm."""
    x, weights = fine_rule(law, breaks)
    values = function(x)
    coefficients = [weights @ (values * polynomial(law, k, x)) for k in range(degree + 1)]
    return np.array(coefficients), weights @ values**2


def least_error(law, function, degree, breaks=()):
    coefficients, square = expansion(law, function, degree, breaks)
    return math.sqrt(square - coefficients @ coefficients)


def fourier(x):
    angles = 2 * np.pi * x * np.arange(1, 101)
    return np.hstack([np.ones_like(x), np.cos(angles), np.sin(angles)])


def splines(x):
    knots = np.r_[[0] * 3, np.linspace(0, 1, 65), [1] * 3]
    return interpolate.BSpline.design_matrix(x[:, 0], knots, 3).toarray()


@pytest.fixture(scope="module")
def spline_space():
    return bls.FunctionSpace(UNIT, splines, n_nodes=2**13)


@pytest.mark.slow
def test_a_function_among_201_fourier_functions_has_no_error():
    space = bls.FunctionSpace(UNIT, fourier, n_nodes=2**13)
    assert bls.best_approximation(space, lambda x: np.cos(2 * np.pi * x)).error < 1e-12


def test_a_line_has_no_error_in_splines_and_a_noisy_fit_has_its_own(spline_space):
    best = bls.best_approximation(spline_space, lambda x: x[:, 0])
    assert best.error < 1e-12
    x = np.linspace(0, 1, 400)[:, None]
    fit = bls.fit(spline_space, x, x[:, 0] + np.random.default_rng(0).normal(0, 0.1, 400))
    grid = (np.arange(20_000) + 0.5) / 20_000
    assert best.error_of(fit) == pytest.approx(np.sqrt(np.mean((fit(grid) - grid) ** 2)), rel=0.01)


def test_a_basis_that_is_far_from_orthonormal_still_gives_true_errors():
    with pytest.warns(bls.BlsWarning, match="orthonormal only to"):
        space = bls.FunctionSpace(UNIFORM, lambda x: x ** np.arange(8), n_nodes=16)
    best = bls.best_approximation(space, np.abs)
    assert best.error == pytest.approx(least_error(UNIFORM, np.abs, 7), rel=0.01)
    x, weights = fine_rule(UNIFORM)
    for coefficients in np.eye(8):
        other = bls.Surrogate(space, coefficients, 0.0)
        expected = math.sqrt(weights @ (other(x) - np.abs(x)) ** 2)
        assert best.error_of(other) == pytest.approx(expected, rel=0.01)


def test_the_default_gauss_rule_resolves_a_users_basis_and_a_coarse_one_warns(spline_space):
    points, weights = spline_space.quadrature()
    gram = spline_space(points).T * weights @ spline_space(points)
    assert np.linalg.norm(gram - np.eye(67), 2) < 0.02
    with pytest.warns(bls.BlsWarning, match="120 points, which is too coarse"):
        spline_space.quadrature(120)


def test_a_peak_along_one_of_seven_inputs():
    def peak(x):
        return 1 / (1 + 25 * x**2)

    space = bls.PolynomialSpace([UNIFORM] * 7, 4, index_set="hyperbolic_cross")
    best = bls.best_approximation(space, lambda x: peak(x[:, 0]))
    assert best.error == pytest.approx(least_error(UNIFORM, peak, 4), rel=0.01)


@pytest.mark.parametrize(
    ("law", "degree", "function", "breaks"),
    [
        (GAUSSIAN, 39, np.abs, []),
        (GAUSSIAN, 5, lambda x: (x > 3.3) * 1.0, [3.3]),
        (GAUSSIAN, 3, lambda x: np.exp(3 * x), []),
        (UNIFORM, 60, lambda x: np.sign(x - 0.3), [0.3]),
        (UNIFORM, 4, lambda x: np.sin(x) + np.exp(-(((x - 0.4321) / 0.002) ** 2)), []),
        (UNIFORM, 4, lambda x: np.cos(400 * x), []),
        # It vanishes at all 108 nodes of the Gauss rule.
        (UNIFORM, 4, lambda x: special.eval_legendre(108, x), []),
    ],
    ids=["kink", "far jump", "growth", "jump", "narrow peak", "fast wave", "zero on the nodes"],
)
def test_a_rough_function_of_one_input(law, degree, function, breaks):
    best = bls.best_approximation(bls.PolynomialSpace(law, degree), function)
    assert best.error == pytest.approx(least_error(law, function, degree, breaks), rel=0.01)


@settings(max_examples=8)
@given(st.floats(-0.9, 0.9), st.sampled_from([0, 1]), st.integers(20, 40), st.integers(0, 99))
def test_any_error_in_the_space_is_right_and_not_below_the_best(corner, power, degree, seed):
    def function(x):
        return (x > corner) * (x - corner) ** power

    space = bls.PolynomialSpace(UNIFORM, degree)
    best = bls.best_approximation(space, function)
    coefficients, square = expansion(UNIFORM, function, degree, [corner])
    least = math.sqrt(square - coefficients @ coefficients)
    direction = np.random.default_rng(seed).normal(size=degree + 1)
    for distance in 0, 1e-9, least, 100 * least:
        change = distance * direction / np.linalg.norm(direction)
        error = best.error_of(bls.Surrogate(space, coefficients + change, 0.0))
        assert error == pytest.approx(math.hypot(least, distance), rel=0.01)
        assert error >= best.error


def test_thirty_inputs_need_no_tensor_rule():
    space = bls.PolynomialSpace([UNIFORM] * 30, 1)
    best = bls.best_approximation(space, lambda x: np.abs(x).sum(axis=1))
    assert best.error == pytest.approx(math.sqrt(30 / 12), rel=0.01)


def test_correlated_inputs():
    """With unit variances and a correlation of 0.5, x1 + x2 is normal with variance 3."""
    space = bls.PolynomialSpace([GAUSSIAN] * 2, 3, correlation=[[1, 0.5], [0.5, 1]])
    best = bls.best_approximation(space, lambda x: np.abs(x.sum(axis=1)))
    assert best.error == pytest.approx(math.sqrt(3) * least_error(GAUSSIAN, np.abs, 3), rel=0.01)


def test_discrete_and_labelled_inputs_are_summed_exactly():
    counts = stats.binom(12, 0.3)
    space = bls.PolynomialSpace([counts, {"labels": ["a", "b", "c"]}], 2)
    sizes = []

    def function(x):
        sizes.append(len(x))
        return (x[:, 0] % 3 == x[:, 1]) * 1.0

    best = bls.best_approximation(space, function)
    assert sum(sizes) < 50
    points = np.array(list(itertools.product(range(13), range(3))), float)
    roots = np.sqrt(counts.pmf(points[:, 0]) / 3)
    _, square, _, _ = np.linalg.lstsq(space(points) * roots[:, None], function(points) * roots)
    assert best.error**2 == pytest.approx(square[0], rel=1e-12)


def test_a_kink_that_only_a_rare_label_has():
    labels = {"labels": ["usual", "rare"], "probabilities": [1 - 1e-6, 1e-6]}
    space = bls.PolynomialSpace([UNIFORM, labels], 20, index_set="tensor")
    best = bls.best_approximation(space, lambda x: np.abs(x[:, 0]) * x[:, 1])
    assert best.error == pytest.approx(1e-3 * least_error(UNIFORM, np.abs, 20), rel=0.01)


@pytest.mark.filterwarnings("ignore:the tails of")
def test_heavy_tails_give_the_error_or_else_a_warning_with_both_figures():
    space = bls.PolynomialSpace(stats.t(5), 0)
    assert bls.best_approximation(space, lambda x: x).error ** 2 == pytest.approx(5 / 3, rel=0.02)
    with pytest.warns(bls.BlsWarning, match="best error by quadrature is uncertain") as caught:
        best = bls.best_approximation(bls.PolynomialSpace(stats.cauchy(), 0), lambda x: x)
    given_as, other = re.search(r"as (\S+), .* gives (\S+)\.", str(caught[-1].message)).groups()
    assert float(given_as) == pytest.approx(best.error, rel=1e-3)
    assert float(other) != pytest.approx(best.error, rel=0.01)
    with pytest.warns(bls.BlsWarning, match="the error by quadrature is uncertain"):
        best.error_of(best.surrogate)


@pytest.mark.filterwarnings("ignore:the tails of")
def test_tails_that_only_the_gauss_rule_reaches_are_not_dropped_in_silence():
    with pytest.warns(bls.BlsWarning, match="best error by quadrature is uncertain"):
        bls.best_approximation(bls.PolynomialSpace(stats.pareto(2.1), 0), lambda x: x)


@pytest.mark.filterwarnings("ignore:the tails of")
def test_an_input_whose_far_quantiles_scipy_gives_as_infinite():
    law = stats.f(5, 12)
    best = bls.best_approximation(bls.PolynomialSpace(law, 0), lambda x: x)
    assert best.error == pytest.approx(law.std(), rel=0.01)


@pytest.mark.parametrize("scale", [0, 1e-120, 1, 1e120])
def test_no_error_at_all_needs_no_refinement_and_no_warning_at_any_scale(scale):
    sizes = []

    def function(x):
        sizes.append(len(x))
        return scale * x[:, 0] ** 3 * (x[:, 1] - 1000)

    space = bls.PolynomialSpace([GAUSSIAN, stats.uniform(1000, 1)], 6)
    best = bls.best_approximation(space, function)
    assert sum(sizes) < 40_000
    assert best.error_of(best.surrogate) <= 1e-12 * scale


def test_the_error_of_several_outputs_is_that_of_their_euclidean_norm():
    space = bls.PolynomialSpace(UNIFORM, 3)
    best = bls.best_approximation(space, lambda x: np.hstack([np.abs(x), np.sign(x), x]))
    expected = math.hypot(least_error(UNIFORM, np.abs, 3), least_error(UNIFORM, np.sign, 3))
    assert best.error == pytest.approx(expected, rel=0.01)
    zero = bls.Surrogate(space, np.zeros((4, 3)), 0.0)
    assert best.error_of(zero) == pytest.approx(math.sqrt(5 / 3), rel=0.01)
    with pytest.raises(ValueError, match="a surrogate of 3 outputs"):
        best.error_of(bls.Surrogate(space, np.zeros(4), 0.0))


def test_a_smooth_function_is_cheap_and_is_not_needed_afterwards():
    sizes = []
    space = bls.PolynomialSpace(UNIFORM, 5)
    best = bls.best_approximation(space, lambda x: sizes.append(len(x)) or np.exp(x))
    assert sum(sizes) < 6000
    zero = bls.Surrogate(space, np.zeros(6), 0.0)
    copy = pickle.loads(pickle.dumps(best))  # which would refuse the lambda
    assert copy.error_of(zero) ** 2 == pytest.approx(math.sinh(2) / 2, rel=1e-12)


@pytest.mark.filterwarnings("ignore:(?!.*quadrature):blscore.BlsWarning")
def test_a_learned_surrogate_is_judged_by_its_predictions_and_not_its_expansion():
    learned = bls.load(Path(__file__).parents[2] / "formats" / "surrogate-3.npz")
    shift = np.array([0, 3e-6, 4e-6, 0])
    best = bls.best_approximation(learned.space, lambda x: learned(x) + shift)
    assert best.error > 1e-4
    assert best.error_of(learned) == pytest.approx(5e-6)
