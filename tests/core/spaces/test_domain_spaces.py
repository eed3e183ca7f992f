"""Bases on constrained domains, on clouds, and of redundant functions."""

import math
import pickle

import numpy as np
import pytest
from domain_cases import (
    ANNULUS,
    CENTRED,
    DISC,
    L_SHAPE,
    TRIANGLE,
    UNIT,
    annulus_rule,
    gram,
    l_shape_rule,
    triangle_rule,
    true_z,
)
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial import legendre
from scipy import stats

import blscore as bls
from blscore._designs.methods import METHODS
from blscore._spaces.space import basis_of

SHAPES = {
    "annulus": (ANNULUS, annulus_rule()),
    "triangle": (TRIANGLE, triangle_rule()),
    "L": (L_SHAPE, l_shape_rule()),
}
MIXED = {
    "inputs": {"a": UNIT, "z": stats.norm(), "b": UNIT, "kind": {"labels": ["p", "q", "r"]}},
    "constraints": ["a + b <= 1", 'kind != "q" or a > 0.5'],
}


def smooth(x):
    return np.exp(x[:, 0] * x[:, 1]) * np.cos(2 * x[:, 0] + x[:, 1])


def deviation(matrix):
    return np.abs(np.linalg.eigvalsh(matrix) - 1).max()


@pytest.fixture(scope="module")
def mixed():
    return bls.PolynomialSpace(degree=3, **MIXED)


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["annulus", "triangle"])
def test_degree_30_is_orthonormal_on_its_nodes_and_converges(shape):
    with pytest.warns(bls.BlsWarning, match="orthonormal only to"):  # on so few nodes
        space = bls.PolynomialSpace(degree=30, n_nodes=6000, **SHAPES[shape][0])
    assert space.dim == 496
    assert deviation(gram(space, *space.quadrature())) < 1e-8
    points = space.sample_optimal(3000, rng=0)
    weights = np.sqrt(space.weight(points))
    fitted = np.linalg.lstsq(space(points) * weights[:, None], smooth(points) * weights, None)[0]
    fresh = SHAPES[shape][1][0]
    assert np.abs(space(fresh) @ fitted - smooth(fresh)).max() < 1e-10


@pytest.mark.parametrize(
    "shape", ["annulus", *(pytest.param(k, marks=pytest.mark.slow) for k in ("triangle", "L"))]
)
def test_the_stated_error_covers_the_true_one_and_x_bls_is_truly_stable(shape):
    domain, rule = SHAPES[shape]
    space = bls.PolynomialSpace(degree=10, **domain)
    true_error = deviation(gram(space, *rule))
    assert true_error / 2 < space.orthonormality_error < 0.02
    design = bls.build_design(space, rng=0)
    assert true_z(design, rule) <= 0.9
    assert len(design.points) <= 1.25 * space.dim


@pytest.mark.parametrize("method", ["s-bls", "x-bls"])
def test_designs_leave_room_for_the_error_of_few_nodes(method):
    space = bls.PolynomialSpace(degree=5, n_nodes=2000, **ANNULUS)
    design = bls.build_design(space, method, delta=0.5, rng=0)
    assert 0.4 < design.z <= 0.5 - space.orthonormality_error < 0.495
    assert true_z(design, annulus_rule()) <= 0.5


def test_the_disc_has_the_basis_and_the_optimal_measure_of_zernike():
    space = bls.PolynomialSpace(degree=2, **DISC)
    x = space.sample_optimal(20_000, rng=0)
    np.testing.assert_allclose(space(x[:50])[:, 1:3], 2 * x[:50], atol=1e-3)
    s = np.square(x).sum(axis=1)
    christoffel = 1 + 4 * s + 3 * (2 * s - 1) ** 2 + 6 * s**2
    np.testing.assert_allclose(space.weight(x), 6 / christoffel, rtol=2e-3)
    assert stats.kstest(s, lambda s: (4 * s - 4 * s**2 + 6 * s**3) / 6).pvalue > 1e-3


def test_optimal_draws_make_the_gram_matrix_the_identity_on_average(mixed):
    x = mixed.sample_optimal(40_000, rng=0)
    assert deviation(gram(mixed, x, mixed.weight(x) / len(x))) < 3 * math.sqrt(mixed.dim / len(x))
    assert deviation(basis_of(mixed).gram(*mixed.quadrature(4))) < 1e-10


@pytest.mark.parametrize(
    "options",
    [
        {"degree": 6, "index_set": "hyperbolic_cross"},
        {"degree": 3, "index_set": "tensor"},
        {"degree": 5, "anisotropy": [1, 1.5, 1.7]},
        {"degree": None, "index_set": [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1], [0, 1, 1]]},
    ],
)
def test_every_index_set_spans_just_its_own_monomials(options):
    inputs = [UNIT, UNIT, CENTRED]
    space = bls.PolynomialSpace(inputs, constraints="x1 + x2 <= 1", n_nodes=4000, **options)
    assert np.array_equal(space.indices, bls.PolynomialSpace(inputs, **options).indices)
    x = space.sample_inputs(5 * space.dim, rng=0)
    monomials = np.prod(x[:, None] ** space.indices, axis=2)
    q = np.linalg.qr(space(x))[0]
    assert np.abs(monomials - q @ (q.T @ monomials)).max() < 1e-11


def test_a_set_with_gaps_is_refused():
    with pytest.raises(ValueError, match="downward closed"):
        bls.PolynomialSpace(degree=None, index_set=[[0, 0], [2, 0]], **TRIANGLE)


def test_gradients_match_differences(mixed):
    coefficients = np.random.default_rng(0).normal(size=mixed.dim)
    surrogate = bls.Surrogate(mixed, coefficients, 0.0)
    x = np.array([[0.6, -0.4, 0.2, 1], [0.1, 1.0, 0.3, 2]])
    for k, step in enumerate(1e-6 * np.eye(4)[:3]):
        by_difference = (surrogate(x + step) - surrogate(x - step)) / 2e-6
        np.testing.assert_allclose(surrogate.gradient(x)[:, k], by_difference, rtol=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_every_random_method_stays_inside_and_the_others_are_refused(mixed, method):
    if method in ("gauss", "leja", "fekete", "magic"):
        with pytest.raises(ValueError, match="would leave the domain"):
            bls.build_design(mixed, method)
        return
    a, _, b, kind = bls.build_design(mixed, method, n_resamples=2, rng=0).points.T
    assert ((a + b <= 1) & ((kind != 1) | (a > 0.5))).all()


def test_a_space_travels_and_is_built_again_the_same(mixed):
    expected = mixed.sample_optimal(20, rng=0)
    for other in pickle.loads(pickle.dumps(mixed)), bls.PolynomialSpace(degree=3, **MIXED):
        assert np.array_equal(other.sample_optimal(20, rng=0), expected)


def test_a_z_within_its_uncertainty_of_delta_is_not_stable_without_a_word():
    space = bls.PolynomialSpace(degree=3, n_nodes=500, **TRIANGLE)
    points = space.sample_optimal(200, rng=0)
    z = bls.stability(space, points)
    with pytest.warns(bls.BlsWarning, match="uncertain by about"):
        design = bls.Design.from_points(space, points, delta=z + space.orthonormality_error / 2)
    assert "perhaps not" in repr(design)
    assert bls.Design.from_points(space, points, delta=z + 2 * space.orthonormality_error).stable


@pytest.mark.slow
def test_a_domain_with_a_thousandth_of_the_box_works():
    space = bls.PolynomialSpace([UNIT] * 2, 3, constraints="x1 + x2 <= 0.0448", n_nodes=4000)
    design = bls.build_design(space, rng=0)
    assert design.points.sum(axis=1).max() <= 0.0448
    assert design.fit(design.points[:, 0]).mean == pytest.approx(0.0448 / 3, rel=1e-3)


def test_constrained_gaussians_get_nodes_far_in_their_tails():
    space = bls.PolynomialSpace(stats.norm(), 8, constraints="x1 > 0")
    t, w = legendre.leggauss(200)
    x = 7 * (t + 1)
    assert deviation(gram(space, x[:, None], 14 * w * stats.norm.pdf(x))) < 1e-3


def test_the_constants_alone_have_a_rule():
    points, weights = bls.PolynomialSpace(degree=0, **TRIANGLE).quadrature()
    assert weights @ points[:, 0] == pytest.approx(1 / 3, abs=1e-3)


# Clouds


def on_sphere(d, n=1500):
    x = np.random.default_rng(0).normal(size=(n, d))
    return x / np.linalg.norm(x, axis=1, keepdims=True)


@pytest.mark.parametrize(
    ("rows", "degree", "m"),
    [
        (on_sphere(2), 20, 41),
        (on_sphere(3), 7, 64),
        (on_sphere(3).astype(np.float32), 5, 36),
        (np.random.default_rng(0).dirichlet([1, 1, 1], 500), 6, 28),
        (np.random.default_rng(0).random((25, 2)), 8, 25),
    ],
)
def test_a_cloud_on_a_surface_spans_fewer_polynomials(rows, degree, m):
    with pytest.warns(bls.BlsWarning, match=f"m is reduced from .* to {m} polynomials"):
        space = bls.PolynomialSpace(bls.PointCloud(rows), degree)
    assert len(space.indices) == m
    assert deviation(gram(space, rows, np.full(len(rows), 1 / len(rows)))) < 1e-10


def test_a_cloud_on_a_helix_keeps_only_what_rounding_allows():
    t = np.linspace(0, 2 * np.pi, 1000)
    rows = np.column_stack([np.cos(t), np.sin(t), t])
    with pytest.warns(bls.BlsWarning, match="m is reduced"):
        space = bls.PolynomialSpace(bls.PointCloud(rows), 9)
    assert deviation(gram(space, rows, np.full(1000, 1e-3))) < 1e-5
    assert bls.best_approximation(space, lambda x: np.exp(x[:, 0] + x[:, 2] / 6)).error < 1e-5


def test_rounded_mixtures_are_said_to_be_nearly_flat():
    rows = np.random.default_rng(0).dirichlet([1, 1, 1], 500).round(4)
    with pytest.warns(bls.BlsWarning, match="only rounded"):
        bls.PolynomialSpace(bls.PointCloud(rows), 1)


@given(st.integers(0, 10**6), st.integers(1, 3), st.integers(1, 3))
def test_the_best_approximation_on_a_cloud_is_plain_least_squares(seed, d, degree):
    rng = np.random.default_rng(seed)
    rows = rng.lognormal(size=(80, d))
    cloud = bls.PointCloud(rows, weights=rng.random(80))
    space = bls.PolynomialSpace(cloud, degree)
    best = bls.best_approximation(space, lambda x: np.sin(x.sum(axis=1)))
    roots = np.sqrt(cloud.weights)
    matrix = np.prod(rows[:, None] ** space.indices, axis=2) * roots[:, None]
    squares = np.linalg.lstsq(matrix, np.sin(rows.sum(axis=1)) * roots, None)[1]
    assert best.error == pytest.approx(np.sqrt(squares[0]), rel=1e-8)


def test_the_order_of_a_clouds_rows_changes_no_design():
    rows = np.random.default_rng(0).random((300, 2))
    spaces = [bls.PolynomialSpace(bls.PointCloud(each), 3) for each in (rows, rows[::-1])]
    first, second = (bls.build_design(space, "s-bls", rng=0).points for space in spaces)
    assert np.array_equal(first, second)


# The user's own functions


def frame(x):
    polynomials = legendre.legvander(2 * x[:, 0] - 1, 19)
    return np.hstack([polynomials, np.sqrt(x) * polynomials])


def test_rcond_keeps_the_numerical_span_of_a_frame():
    with pytest.raises(ValueError, match="give rcond"):
        bls.FunctionSpace(UNIT, frame)
    space = bls.FunctionSpace(UNIT, frame, rcond=1e-10)
    t, w = legendre.leggauss(100)
    root = (t + 1) / 2  # in which every product of two of the functions is a polynomial
    singular_values = np.linalg.svd(frame(root[:, None] ** 2) * np.sqrt(w * root)[:, None])[1]
    assert space.dim == np.count_nonzero(singular_values >= 1e-10 * singular_values[0])
    assert deviation(gram(space, root**2, w * root)) < 1e-3

    def f(x):
        return np.exp(x) + np.sqrt(x) * np.cos(3 * x)

    design = bls.build_design(space, rng=0)
    x = np.linspace(0, 1, 200)
    assert np.abs(design.fit(f(design.points[:, 0]))(x) - f(x)).max() < 1e-8


def test_a_complex_basis_is_refused_with_advice():
    with pytest.raises(TypeError, match="real and imaginary parts"):
        bls.FunctionSpace(UNIT, lambda x: np.exp(2j * np.pi * x * [0, 1, 2]))


def test_own_functions_are_never_called_outside_the_domain():
    def functions(x):
        with np.errstate(invalid="raise"):
            return np.sqrt(1 - x.sum(axis=1, keepdims=True)) ** [0, 2, 4]

    space = bls.FunctionSpace(functions=functions, n_nodes=4000, **TRIANGLE)
    assert deviation(gram(space, *triangle_rule())) < 0.01
    design = bls.build_design(space, rng=0)
    surrogate = design.fit(design.points.sum(axis=1))
    np.testing.assert_allclose(surrogate.gradient([[0.5, 0.5], [0, 0.2]]), 1, rtol=1e-6)
    assert np.isnan(surrogate.gradient([[0.0, 1.0]])[0, 0])  # where `a` cannot move at all
