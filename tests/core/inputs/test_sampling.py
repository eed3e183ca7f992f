import numpy as np
import pytest
from oracles import GAUSSIAN, UNIFORM, induced_cdf
from scipy import stats

import blscore as bls

TAILS = np.logspace(-15, -3, 60)
LEVELS = np.sort(np.concatenate([[0], TAILS, 1 - TAILS, np.random.default_rng(0).random(3000)]))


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
