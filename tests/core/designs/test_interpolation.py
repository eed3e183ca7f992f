import numpy as np
import pytest
from numpy.polynomial import legendre
from oracles import GAUSSIAN, UNIFORM, gauss_rule
from scipy import special, stats
from spaces import SPACES

import blscore as bls

RIVALS = ["gauss", "leja", "fekete", "magic"]


def nodes(law, degree, method):
    return bls.build_design(bls.PolynomialSpace(law, degree), method).points[:, 0]


@pytest.mark.parametrize("law", [UNIFORM, GAUSSIAN])
def test_gauss_points_are_scipys_and_have_z_zero(law):
    design = bls.build_design(bls.PolynomialSpace(law, 30), "gauss")
    np.testing.assert_allclose(np.sort(design.points[:, 0]), gauss_rule(law, 31)[0], atol=1e-12)
    assert design.z < 1e-12


def test_fekete_points_are_the_known_maximisers():
    """Gauss-Lobatto points on an interval; Hermite zeros for the weight exp(-x² / 4)."""
    lobatto = [-1, *legendre.Legendre.basis(12).deriv().roots(), 1]
    np.testing.assert_allclose(np.sort(nodes(UNIFORM, 12, "fekete")), lobatto, atol=2e-3)
    hermite = special.roots_hermite(13)[0] * np.sqrt(2)
    np.testing.assert_allclose(np.sort(nodes(GAUSSIAN, 12, "fekete")), hermite, atol=2e-2)


@pytest.mark.parametrize(("law", "reach"), [(UNIFORM, 1), (GAUSSIAN, 12)])
def test_each_leja_point_maximises_the_weighted_product_of_distances(law, reach):
    sequence, grid = nodes(law, 15, "leja"), np.linspace(-reach, reach, 50_001)
    assert abs(sequence[0]) < 1e-12
    for k in range(1, 16):
        x = np.append(grid, sequence[k])
        score = np.sqrt(law.pdf(x)) * np.abs(x[:, None] - sequence[:k]).prod(axis=1)
        assert score[-1] >= score.max() * (1 - 1e-3)


def test_magic_points_follow_the_largest_interpolation_error():
    space = SPACES["rotated"]
    points, grid = bls.build_design(space, "magic").points, np.linspace(-9, 9, 20_001)[:, None]
    x = np.concatenate([points, grid])
    errors = space(x) * np.exp(-(x**2) / 4)
    for k in range(space.dim):
        assert np.abs(errors[k]).max() >= np.abs(errors).max() * (1 - 1e-3)
        function = np.abs(errors[k]).argmax()
        errors -= np.outer(errors[:, function], errors[k] / errors[k, function])


@pytest.mark.filterwarnings("ignore::blscore.BlsWarning")
@pytest.mark.parametrize("method", RIVALS)
@pytest.mark.parametrize("name", ["constant", "legendre", "hermite", "mixed", "rotated"])
def test_interpolation_recovers_members_from_m_points(method, name):
    space = SPACES[name]
    design, coefficients = bls.build_design(space, method), np.arange(1.0, space.dim + 1)
    assert len(design.points) == space.dim
    fitted = design.fit(space(design.points) @ coefficients)
    np.testing.assert_allclose(fitted.coefficients, coefficients, rtol=1e-8)


@pytest.mark.parametrize("method", RIVALS)
def test_sparse_grids_stay_well_conditioned(method):
    """In their natural order, Gauss and Fekete points give a singular matrix here."""
    space = bls.PolynomialSpace([UNIFORM] * 2, 29, index_set="hyperbolic_cross")
    design = bls.build_design(space, method)
    assert np.linalg.cond(space(design.points) * np.sqrt(design.weights)[:, None]) < 1e3


def test_what_cannot_be_interpolated_is_refused():
    with pytest.raises(ValueError, match="downward-closed"):
        bls.build_design(SPACES["gappy"], "leja")
    with pytest.raises(ValueError, match="budget must be 4"):
        bls.build_design(bls.PolynomialSpace(stats.norm(), 3), "gauss", budget=5)
