"""`exceedance` against closed forms, and the warnings that point to it."""

import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import blscore as bls

FORMATS = Path(__file__).parents[2] / "formats"
UNIT = {"low": 0, "high": 1}
NORMAL = stats.norm()


def fitted(f, inputs, degree=1, n=None, seed=0, **arguments):
    space = bls.PolynomialSpace(inputs, degree, **arguments)
    design = bls.build_design(space, "owls", n=n or 8 * space.dim, rng=seed)
    return design.fit(f(design.points))


def told(x, y):
    learner = bls.Learner([UNIT] * x.shape[1], rng=0)
    learner.tell(x, y)
    return learner.surrogate


def holds(estimate, truth):
    return estimate.low <= truth <= estimate.high


def noisy_plane(seed, n=150):
    rng = np.random.default_rng(seed)
    return fitted(lambda x: x @ [3, 1] + rng.normal(0, 0.25, len(x)), [UNIT] * 2, n=n, seed=seed)


def chance_of_noisy_plane(limit):
    return integrate.dblquad(lambda a, b: NORMAL.sf((limit - 3 * a - b) / 0.25), 0, 1, 0, 1)[0]


@pytest.fixture(scope="module")
def two_scores():
    return fitted(lambda x: x, [NORMAL] * 2)


@pytest.mark.parametrize(("d", "chance"), [(1, 0.3), (3, 1e-3), (10, 1e-7)])
def test_a_sum_of_normal_inputs(d, chance):
    surrogate = fitted(lambda x: x.sum(axis=1), [NORMAL] * d)
    estimate = surrogate.exceedance((None, np.sqrt(d) * NORMAL.isf(chance)), confidence=0.999)
    assert holds(estimate, chance)
    assert estimate.high / estimate.low < 1.25


def test_a_break_all_around_the_centre():
    surrogate = fitted(lambda x: np.square(x).sum(axis=1), [NORMAL] * 3, degree=2, n=200)
    estimate = surrogate.exceedance((None, stats.chi2(3).isf(1e-6)), confidence=0.999)
    assert holds(estimate, 1e-6)
    assert estimate.high / estimate.low < 1.25


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.floats(-5, -1), st.floats(0, 5), st.floats(0, 5))
def test_limits_on_independent_results_multiply(two_scores, low, high, other_high):
    kept = (NORMAL.cdf(high) - NORMAL.cdf(low)) * NORMAL.cdf(other_high)
    estimate = two_scores.exceedance({"y2": (None, other_high), 0: (low, high)})
    assert estimate.value == pytest.approx(1 - kept, rel=0.05)


def test_a_rare_corner_of_a_domain():
    surrogate = fitted(lambda x: x.sum(axis=1), [UNIT] * 2, constraints="x1 + x2 <= 1")
    assert surrogate.exceedance((1e-3, None)).value == pytest.approx(1e-6, rel=0.05)


def test_a_cloud_is_counted_exactly():
    rows = np.random.default_rng(0).random((400, 2))
    surrogate = fitted(lambda x: x @ [1, 2], bls.PointCloud(rows))
    share = np.mean(rows @ [1, 2] > 2.5)
    estimate = surrogate.exceedance((None, 2.5))
    assert [estimate.low, estimate.value, estimate.high] == pytest.approx([share] * 3)


def test_noise_alone_breaks_a_limit_that_the_plane_never_reaches():
    truth = chance_of_noisy_plane(4.1)
    estimate = noisy_plane(0, n=3000).exceedance((None, 4.1))
    assert holds(estimate, truth)
    assert estimate.value == pytest.approx(truth, rel=0.25)


@pytest.mark.slow
def test_noise_counts_and_the_intervals_hold():
    truth = chance_of_noisy_plane(3.9)
    estimates = [noisy_plane(seed).exceedance((None, 3.9)) for seed in range(8)]
    assert np.median([each.value for each in estimates]) == pytest.approx(truth, rel=0.25)
    assert sum(holds(each, truth) for each in estimates) >= 7
    from_many = noisy_plane(0, n=3000).exceedance((None, 3.9))
    assert holds(from_many, truth)
    assert from_many.high - from_many.low < min(each.high - each.low for each in estimates)


def test_probability_and_quantile_warn_of_noise_in_a_tail_alone():
    surrogate = noisy_plane(0)
    with pytest.warns(bls.BlsWarning, match="the runs scatter by about 0.2.*use exceedance"):
        surrogate.probability(above=3.9)
    with pytest.warns(bls.BlsWarning, match="use exceedance"):
        surrogate.quantile(0.999)
    with warnings.catch_warnings(action="error"):
        assert surrogate.probability(above=2) == pytest.approx(0.5, abs=0.03)


def test_a_limit_on_a_plateau():
    x = np.random.default_rng(0).random((100, 3))
    surrogate = told(x, np.maximum(x @ [1, 0.6, 0.3] - 1.1, 0))
    truth = np.mean(np.random.default_rng(1).random((10**6, 3)) @ [1, 0.6, 0.3] > 1.1)
    estimate = surrogate.exceedance((None, 0))
    assert holds(estimate, truth)
    assert estimate.value == pytest.approx(truth, rel=0.2)
    with pytest.warns(bls.BlsWarning, match="use exceedance"):
        surrogate.probability(above=0)


def save_with_failures(path):
    x = np.random.default_rng(0).random((50, 3))
    with warnings.catch_warnings(action="ignore"):
        told(x, np.where(x[:, 0] > 0.78, np.nan, x.sum(axis=1))).save(path)


@pytest.mark.parametrize("is_new", [True, False])
def test_a_saved_model_remembers_where_runs_failed(tmp_path, is_new):
    path = FORMATS / "surrogate-1-failures.npz"
    if is_new:
        path = tmp_path / "model.npz"
        save_with_failures(path)
    loaded = bls.load(path)
    with pytest.warns(bls.BlsWarning, match="of 50 runs gave NaN.*counts as breaking"):
        estimate = loaded.exceedance((None, 2.85))
    assert holds(estimate, 0.22)
    assert estimate.value == pytest.approx(0.22, abs=0.05)
    with pytest.warns(bls.BlsWarning, match="of 50 runs gave NaN.*use exceedance"):
        loaded.probability(below=2.85)


def test_failures_far_out_in_a_tail_count_by_their_probability():
    scores = np.random.default_rng(0).uniform(-5.5, 5.5, (120, 2))
    learner = bls.Learner([NORMAL] * 2, rng=0)
    with warnings.catch_warnings(action="ignore"):
        learner.tell(scores, np.where(scores[:, 0] > 4.3, np.nan, scores[:, 1]))
        estimate = learner.surrogate.exceedance((None, 6))
    assert holds(estimate, NORMAL.sf(4.3))
    assert 1e-6 < estimate.value < 2 * NORMAL.sf(4.3)
    assert estimate.high < 1e-3


@pytest.mark.parametrize(
    "method", [pytest.param(bls.learn, marks=pytest.mark.slow), bls.approximate]
)
def test_an_adaptive_method_hands_its_failed_runs_to_the_model(method):
    def f(x):
        return np.where(x[:, 0] > 0.7, np.nan, np.exp(x).sum(axis=1))

    with warnings.catch_warnings(action="ignore"):
        surrogate = method(f, [UNIT] * 2, budget=30, rng=0).surrogate
    with pytest.warns(bls.BlsWarning, match="gave NaN.*counts as breaking"):
        assert holds(surrogate.exceedance((None, 9)), 0.3)


@pytest.mark.parametrize(
    ("limits", "error", "message"),
    [
        ((0, 1), ValueError, "which of 2 results"),
        ({"y3": (0, 1)}, ValueError, "'y3', which is none of the results"),
        ({2: (0, 1)}, ValueError, "a position in limits"),
        ({0: (1, 0)}, ValueError, "low at or below high"),
        ({0: (np.nan, 0)}, ValueError, "low at or below high"),
        ({0: (None, None)}, ValueError, "a number at one end"),
        ({0: 1.5}, TypeError, "must be a pair"),
        ({0: ("0", 1)}, TypeError, "must be a pair"),
        ({}, ValueError, "at least one entry"),
    ],
)
def test_bad_limits_are_refused(two_scores, limits, error, message):
    with pytest.raises(error, match=message):
        two_scores.exceedance(limits)
