import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import UNIFORM

import blscore as bls
from blscore import bounds


def test_constants_worked_by_hand():
    options = {"delta": 0.5, "eta": 0.2}
    assert bounds.owls(2, **options) == pytest.approx(2 * 3.5)
    assert bounds.c_bls(n_resamples=10, **options) == pytest.approx(26)
    assert bounds.s_bls(n=30, n_min=10, n_resamples=10, **options) == pytest.approx(76)
    noisy = bounds.noisy(1, noise=0.1, m=5, n=30, n_min=10, n_resamples=10, **options)
    assert noisy == pytest.approx(151 + 2 * 0.01 * 5 * 30 / 100 * 4 / 0.8 * 10)
    assert bounds.conditional(2, norm=3, **options) == pytest.approx(6 + 1.8)
    assert bounds.sup_norm_constant(0.75) == 3


@given(st.floats(-12, 0), st.floats(0.1, 10), st.integers(0, 50), st.integers(1, 10**6))
def test_the_improved_term_is_the_least_over_a_fine_grid(power, sup_norm, m, count):
    best, ends = 10.0**power, np.logspace(-13, -1, 4000)
    eps = np.concatenate([ends, np.linspace(0.1, 0.9, 4000), 1 - ends])
    constant = count * ((1 - eps) / (count - eps)) ** (1 - eps)
    grid = constant * (sup_norm * (1 + m)) ** (2 - 2 * eps) * best**eps
    options = {"sup_norm": sup_norm, "m": m, "n_resamples": count}
    assert bounds.improved_term(best, **options) == pytest.approx(grid.min(), rel=1e-4)
    assert bounds.improved(best, **options) <= bounds.c_bls(best, n_resamples=count) * (1 + 1e-12)


@given(st.integers(1, 500), st.floats(0.05, 0.99), st.integers(1, 1000))
def test_least_delta_and_failure_probability_invert_sample_size(m, delta, count):
    n = bls.sample_size(m, delta=delta, n_resamples=count)
    least = bounds.least_delta(m, n, n_resamples=count)
    assert bls.sample_size(m, delta=least * (1 + 1e-10), n_resamples=count) == n
    assert bls.sample_size(m, delta=least * (1 - 1e-10), n_resamples=count) == n + 1
    chances = [bounds.failure_probability(m, k, delta=delta, n_resamples=count) for k in (n, n - 1)]
    assert chances[0] <= 0.01 < chances[1]


def test_too_few_points_guarantee_no_delta():
    with pytest.raises(ValueError, match="n must be at least 111"):
        bounds.least_delta(6, 110)
    assert bounds.least_delta(6, 111) < 1


def test_the_conditional_projection_is_zero_when_unstable():
    space = bls.PolynomialSpace(UNIFORM, 5)
    for delta, expected in (0.9, 1), (0.01, 0):
        design = bls.build_design(space, "owls", n=200, delta=delta, rng=0)
        surrogate = bounds.conditional_projection(design, np.ones(200))
        assert surrogate([0.3]) == pytest.approx(expected)
