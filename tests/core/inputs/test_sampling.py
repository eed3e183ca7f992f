import numpy as np
import pytest
from numpy.polynomial import hermite_e, legendre
from oracles import GAUSSIAN, UNIFORM
from scipy import special, stats

import blscore as bls

TAILS = np.logspace(-15, -3, 60)
LEVELS = np.sort(np.concatenate([[0], TAILS, 1 - TAILS, np.random.default_rng(0).random(3000)]))


def polynomials(law, degrees, t):
    """Return a column of orthonormal values for each degree, from one pass of the recurrence."""
    k = np.asarray(degrees)
    if law is UNIFORM:
        return legendre.legvander(t, k.max())[:, k] * np.sqrt(2 * k + 1)
    return hermite_e.hermevander(t, k.max())[:, k] * np.exp(-special.gammaln(k + 1) / 2)


def induced_cdf(law, degrees, x):
    """The CDF of the average of p_k² dμ at the sorted x, by Gauss quadrature between them."""
    low, high = (-1, 1) if law is UNIFORM else (-37.5, 37.5)
    edges = np.union1d(x, np.linspace(low, high, 3000))
    widths = np.diff(edges)
    masses = np.zeros_like(widths)
    for node, weight in zip(*special.roots_legendre(12), strict=True):
        t = edges[:-1] + widths * (node + 1) / 2
        values = polynomials(law, degrees, t) * np.sqrt(law.pdf(t))[:, None]
        masses += weight * widths / 2 * np.mean(values**2, axis=1)
    cdf = np.concatenate([[0], np.cumsum(masses)])
    return cdf[np.searchsorted(edges, x)]


class ChosenUniforms(np.random.Generator):
    """Feeds the sampler known numbers, which turns it into a quantile function."""

    def __init__(self, *columns):
        super().__init__(np.random.PCG64(0))
        self.columns = columns

    def random(self, size):
        return np.column_stack(np.broadcast_arrays(*self.columns)).reshape(size)


@pytest.mark.parametrize("law", [UNIFORM, GAUSSIAN])
@pytest.mark.parametrize("degree", [0, 1, 5, 40, 200])
def test_one_input_matches_the_cdf_from_quadrature(law, degree):
    x = bls.PolynomialSpace(law, degree).sample_optimal(len(LEVELS), ChosenUniforms(LEVELS))[:, 0]
    assert (np.diff(x) >= 0).all()
    assert np.abs(induced_cdf(law, range(degree + 1), x) - LEVELS).max() <= 1e-8


@pytest.mark.parametrize("law", [UNIFORM, GAUSSIAN])
def test_each_component_matches_the_cdf_from_quadrature(law):
    degrees = [0, 1, 2, 7, 40, 199, 200]
    space = bls.PolynomialSpace([law, UNIFORM], 200, index_set=[[k, 0] for k in degrees])
    for row, degree in enumerate(degrees):
        rng = ChosenUniforms(LEVELS, 0.5, (row + 0.5) / len(degrees))
        x = space.sample_optimal(len(LEVELS), rng)[:, 0]
        assert np.abs(induced_cdf(law, [degree], x) - LEVELS).max() <= 1e-8


def test_the_highest_gaussian_degree_does_not_overflow_in_the_tails():
    space = bls.PolynomialSpace(GAUSSIAN, 250)
    x = space.sample_optimal(len(LEVELS) - 1, ChosenUniforms(LEVELS[1:]))
    assert (space.weight(x) > 0).all()
    assert np.isfinite(bls.stability(space, x))


def test_input_draws_follow_scipy():
    laws = [stats.uniform(3, 0.5), stats.norm(-7, 20)]
    x = bls.PolynomialSpace(laws, 1).sample_inputs(20_000, rng=0)
    for law, column in zip(laws, x.T, strict=True):
        assert stats.kstest(column, law.cdf).pvalue > 1e-4


def test_draws_stay_on_the_support():
    space = bls.PolynomialSpace(stats.uniform(0.1, 0.2), 30)
    x = space.sample_optimal(2, ChosenUniforms([0, 1 - 2**-53]))
    assert x.min() >= 0.1
    assert x.max() <= 0.1 + 0.2
