import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from instability_oracles import counted, multinomial_law, tilted, z_of_stack
from oracles import GAUSSIAN, UNIFORM, gauss_rule, z_of
from scipy import stats
from spaces import SPACES

import blscore as bls
from blscore._designs import instability, tail_splitting
from blscore._spaces.compiled import exchanged_grams, z_reaches
from blscore._spaces.space import basis_of

LEGENDRE = SPACES["legendre"]
SURE = 0.9999  # the confidence of an interval that a test relies on


def discrete(m):
    """A space of full degree in an input with m values, which are not equally likely."""
    return bls.PolynomialSpace(stats.binom(m - 1, 0.3), m - 1)


def assert_agrees(estimate, expected, standard_error=0.0):
    assert estimate.low - 3 * standard_error <= expected <= estimate.high + 3 * standard_error
    assert estimate.high < 3 * estimate.low


@given(st.integers(1, 12), st.floats(0.05, 1.5), st.integers(0, 1000))
def test_the_cholesky_test_agrees_with_eigenvalues(m, bar, seed):
    rows = np.random.default_rng(seed).normal(size=(30, 8 * m, m))
    grams = rows.transpose(0, 2, 1) @ rows / (8 * m)
    np.testing.assert_array_equal(z_reaches(grams, bar), z_of_stack(grams) >= bar)


@given(st.integers(1, 4), st.integers(1, 9), st.integers(0, 1000))
def test_exchanged_points_give_the_z_of_the_new_sample(count, block, seed):
    old, new = LEGENDRE.sample_optimal(2 * count * 9, seed).reshape(2, count, 9)
    new[:, block:] = old[:, block:]
    rows = basis_of(LEGENDRE).rows(old.reshape(-1, 1)).reshape(count, 9, 6)
    values = LEGENDRE(np.hstack([new[:, :block], old[:, :block]]).ravel())
    grams = exchanged_grams(rows.transpose(0, 2, 1) @ rows / 9, np.ascontiguousarray(values.T), 9)
    np.testing.assert_allclose(z_of_stack(grams), [z_of(LEGENDRE, x) for x in new], atol=1e-12)


def test_the_multinomial_law_is_that_of_all_samples():
    counts = np.array([np.bincount(x, minlength=3) for x in itertools.product(range(3), repeat=6)])
    expected = np.mean(np.abs(counts - 2).max(axis=1) > 1)
    assert multinomial_law(3, 6, 0.5) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("m", "n", "delta"),
    [
        pytest.param(6, 300, 0.9, marks=pytest.mark.slow),  # about 1e-9, and Z = δ at a count of 95
        (2, 20, 0.9),  # Z = δ is twenty times as likely as Z > δ
        (2, 30, 0.95),  # only the two samples of one repeated value fail
        (3, 600, 0.2),  # the bottom eigenvalue fails about as often as the top one
        (8, 16, 0.9),  # near 1, and mostly by the bottom eigenvalue
    ],
)
def test_it_agrees_with_the_multinomial_law(m, n, delta):
    estimate = bls.instability(discrete(m), n, delta=delta, confidence=SURE, rng=0)
    assert_agrees(estimate, multinomial_law(m, n, delta))


@pytest.mark.slow
def test_a_replicate_is_unbiased_with_ties_and_a_population_of_three():
    basis = basis_of(discrete(2))
    ladder = tail_splitting.pilot_ladder(basis, 10, 0.6)._replace(size=3)
    rng = np.random.default_rng(0)
    replicates = [tail_splitting.climb(basis, 10, ladder, rng) for _ in range(2500)]
    assert len(ladder.rungs) >= 2
    assert np.mean(replicates) == pytest.approx(22 / 1024, abs=4 * stats.sem(replicates))
    assert stats.sem(replicates) < 0.06 * np.mean(replicates)


KINDS = {
    "subspace": SPACES["rotated"],
    "functions": bls.FunctionSpace(UNIFORM, lambda x: np.exp(x * [0, 1, 2]), n_nodes=1024),
    "labelled": bls.PolynomialSpace([{"labels": ["a", "b", "c"]}, UNIFORM], 1),
    "correlated": bls.PolynomialSpace([UNIFORM, GAUSSIAN], 1, correlation=[[1, 0.7], [0.7, 1]]),
}


@pytest.mark.parametrize("kind", KINDS)
def test_it_agrees_with_counting_in_every_kind_of_space(kind):
    space = KINDS[kind]
    n = 4 * space.dim
    share, error = counted(space, n, 0.9, 10_000, np.random.default_rng(1))
    assert 0.01 < share < 0.4  # counting is precise here, and instability splits
    assert_agrees(bls.instability(space, n, confidence=SURE, rng=0), share, error)


def test_it_agrees_with_importance_sampling_far_beyond_counting():
    rng = np.random.default_rng(1)
    expected, error, _ = tilted(LEGENDRE, 240, 0.9, gauss_rule(UNIFORM, 100), 10_000, rng)
    estimate = bls.instability(LEGENDRE, 240, rng=0)
    assert expected < 2e-9
    assert 0.8 * estimate.value <= estimate.low < estimate.high <= 1.2 * estimate.value
    assert estimate.value == pytest.approx(expected, abs=0.35 * expected + 2 * error)


@pytest.mark.parametrize(
    ("m", "n", "delta"), [pytest.param(2, 8, 0.5, marks=pytest.mark.slow), (3, 6, 0.4)]
)
def test_intervals_hold_as_often_as_they_say(m, n, delta):
    """One case splits and one only counts. `benchmarks/instability.py` has the rare ones."""
    space, exact = discrete(m), multinomial_law(m, n, delta)
    estimates = [bls.instability(space, n, delta=delta, rng=seed) for seed in range(200)]
    assert 180 <= sum(each.low <= exact <= each.high for each in estimates) < 200


def test_only_a_sure_result_has_an_interval_of_no_width():
    assert bls.instability(LEGENDRE, 5) == bls.Estimate(1, 1, 1)
    assert bls.instability(SPACES["constant"], 3) == bls.Estimate(0, 0, 0)
    nearly_sure = bls.instability(discrete(20), 20, rng=0)
    assert nearly_sure.value == nearly_sure.high == 1
    assert 0.99 < nearly_sure.low < multinomial_law(20, 20, 0.9)
    rng = np.random.default_rng(0)
    assert instability.instability_replicate(LEGENDRE, 5, 0.9, rng) == 1
    assert instability.instability_replicate(SPACES["constant"], 3, 0.9, rng) == 0
    assert instability.instability_diagnostics(SPACES["constant"], 10**6, 0.9) == []


@pytest.mark.parametrize("n", [1200, 10**4, 10**12])  # only the first needs the pilot to tell
def test_a_probability_out_of_reach_is_bounded_and_reported(n):
    with pytest.warns(bls.BlsWarning, match="too small to reach"):
        estimate = bls.instability(LEGENDRE, n, rng=0)
    assert estimate.low == estimate.value == 0 < estimate.high
    assert estimate.high == pytest.approx(bls.bounds.failure_probability(6, n), abs=1e-300)
    assert instability.instability_replicate(LEGENDRE, n, 0.9, np.random.default_rng(0)) == 0


def test_stopping_short_is_reported(monkeypatch):
    monkeypatch.setattr(instability, "_PRECISION", 0.01)
    monkeypatch.setattr(instability, "_MOST_REPLICATES", 25)
    with pytest.warns(bls.BlsWarning, match="stopped short of ±1% after 25 replicates"):
        estimate = bls.instability(discrete(2), 10, delta=0.6, confidence=SURE, rng=0)
    assert_agrees(estimate, 22 / 1024)


def test_a_seed_repeats_whatever_the_confidence_and_the_cached_pilot():
    first = bls.instability(LEGENDRE, 40, rng=5)
    tail_splitting.pilot_ladder.cache_clear()
    wider = bls.instability(LEGENDRE, 40, confidence=0.99, rng=5)
    assert wider.low < first.low < first.value == wider.value < first.high < wider.high
    assert bls.instability(LEGENDRE, 40, rng=6).value != first.value


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"n": 0}, "n must be at least 1"),
        ({"n": 10.5}, "n must be an integer"),
        ({"n": 10, "delta": 1}, "delta must lie strictly between"),
        ({"n": 10, "confidence": 95}, "confidence must lie strictly between"),
        ({"n": 10**7, "delta": 0.001}, "at most 1,000,000"),
    ],
)
def test_bad_arguments_are_refused(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        bls.instability(LEGENDRE, **options)
