"""No evaluation wasted: `keep`, and `approximate`."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import GAUSSIAN, UNIFORM, z_of
from scipy import stats
from spaces import SPACES

import blscore as bls


@given(
    st.sampled_from(list(SPACES)),
    st.sampled_from(["x-bls", "s-bls"]),
    st.integers(0, 30),
    st.integers(0, 99),
)
def test_kept_points_come_first_in_a_stable_design(name, method, count, seed):
    space = SPACES[name]
    old = space.sample_inputs(count, rng=seed)
    design = bls.build_design(space, method, keep=old, effort=20, rng=seed)
    np.testing.assert_array_equal(design.points[:count], old)
    assert z_of(space, design.points) <= 0.9
    assert len(bls.build_design(space, method, keep=design.points).points) == len(design.points)
    larger = bls.build_design(space, method, keep=old, budget=count + space.dim, effort=5, rng=seed)
    assert len(larger.points) == count + space.dim


def test_a_crowd_of_old_points_is_diluted_by_about_the_least_number():
    """k copies of one point give G an eigenvalue of at least k m / n, which must be at most 1.9."""
    design = bls.build_design(SPACES["legendre"], keep=np.full(40, 0.3), rng=0)
    assert design.stable
    assert 40 * 6 / 1.9 <= len(design.points) <= 1.05 * 40 * 6 / 1.9


@pytest.mark.slow
def test_raising_the_degree_costs_little_more_than_starting_afresh():
    """In the median: one run's cost is set by where its first designs happened to fall."""
    reused, fresh = [], []
    for seed in range(5):
        points, rng = np.empty((0, 2)), np.random.default_rng(seed)
        for degree in 4, 9, 14, 19:
            space = bls.PolynomialSpace([UNIFORM] * 2, degree, index_set="hyperbolic_cross")
            points = bls.build_design(space, keep=points, rng=rng).points
        reused.append(len(points))
        fresh.append(len(bls.build_design(space, rng=rng).points))
    assert np.median(reused) <= 1.2 * np.median(fresh)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "owls", "keep": [0.0]}, "keep needs method"),
        ({"keep": [2.0]}, "keep must lie within"),
        ({"keep": np.zeros(9), "budget": 8}, "budget counts the kept points"),
    ],
)
def test_bad_uses_of_keep_are_named(options, words):
    with pytest.raises(ValueError, match=words):
        bls.build_design(SPACES["legendre"], **options)


class Counted:
    def __init__(self, function):
        self.function, self.seen = function, []

    def __call__(self, x):
        self.seen += map(tuple, x)
        assert len(set(self.seen)) == len(self.seen), "a point was evaluated twice"
        return self.function(x)


@pytest.mark.parametrize(
    ("function", "inputs"),
    [
        (lambda x: np.cos(3 * x[:, 0]), UNIFORM),
        pytest.param(
            lambda x: np.exp(x[:, 0] + 0.01 * x[:, 1:].sum(axis=1)),
            [UNIFORM] * 5,
            marks=pytest.mark.slow,
        ),
        pytest.param(
            lambda x: np.column_stack([x[:, 0] * np.sin(x[:, 1]), x[:, 1]]),
            [stats.randint(0, 3), GAUSSIAN],
            marks=pytest.mark.slow,
        ),
    ],
    ids=["even", "anisotropic", "discrete with two outputs"],
)
def test_a_tolerance_is_met_by_the_true_error(function, inputs):
    counted = Counted(function)
    result = bls.approximate(counted, inputs, tolerance=1e-3, rng=0)
    x = result.surrogate.space.sample_inputs(20_000, rng=1)
    assert result.converged
    assert (np.std(result(x) - function(x), axis=0) <= 1e-3 * np.std(function(x), axis=0)).all()
    assert list(map(tuple, result.points)) == counted.seen
    assert result.surrogate.z <= 0.9


@pytest.mark.parametrize(
    "budget",
    [4, pytest.param(17, marks=pytest.mark.slow), pytest.param(60, marks=pytest.mark.slow)],
)
def test_a_budget_is_never_exceeded(budget):
    counted = Counted(lambda x: np.abs(x).sum(axis=1))
    with pytest.warns(bls.BlsWarning, match="was not reached"):
        result = bls.approximate(counted, [UNIFORM] * 2, tolerance=1e-6, budget=budget, rng=0)
    assert 0.7 * budget <= len(counted.seen) <= budget
    assert not result.converged


def test_a_function_of_few_values_ends_exact():
    result = bls.approximate(
        Counted(lambda x: 2 ** x.sum(axis=1)), [stats.randint(0, 2)] * 3, tolerance=1e-9, rng=0
    )
    assert (len(result.points), result.converged) == (8, True)
    assert result.surrogate.mean == pytest.approx(1.5**3)


def test_failed_runs_are_replaced():
    flaky = Counted(lambda x: np.where(x[:, 0] * 1e4 % 1 < 0.15, np.nan, np.exp(x[:, 0])))
    with pytest.warns(bls.BlsWarning, match="gave NaN"):
        result = bls.approximate(flaky, UNIFORM, tolerance=1e-9, rng=0)
    assert result.surrogate.mean == pytest.approx(np.sinh(1), rel=1e-9)


@pytest.mark.slow
def test_an_exception_carries_the_evaluations_to_resume_from():
    def crashing(x):
        if len(counted.seen) > 10:
            raise OSError("licence lost")
        return counted(x)

    counted = Counted(lambda x: np.exp(x.sum(axis=1)))
    with pytest.raises(OSError, match="licence") as caught:
        bls.approximate(crashing, [UNIFORM] * 2, tolerance=1e-4, rng=0)
    known = caught.value.known
    assert len(known[0]) == len(counted.seen)
    result = bls.approximate(counted, [UNIFORM] * 2, tolerance=1e-4, known=known, rng=0)
    assert result.surrogate.mean == pytest.approx(np.sinh(1) ** 2, rel=1e-4)
