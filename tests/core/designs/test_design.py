import dataclasses
import itertools
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import GAUSSIAN, UNIFORM, z_of
from spaces import SPACES

import blscore as bls
from blscore._designs import interface
from blscore._spaces.space import basis_of

METHODS = ["sls", "owls", "bls", "c-bls", "s-bls", "x-bls"]
SPACE = SPACES["legendre"]


@pytest.mark.parametrize(
    ("m", "single", "boosted"), [(6, 134, 48), (16, 405, 176), (41, 1157, 572), (153, 4946, 2763)]
)
def test_sample_sizes_are_the_papers(m, single, boosted):
    assert (bls.sample_size(m), bls.sample_size(m, n_resamples=100)) == (single, boosted)


@pytest.mark.parametrize("law", [UNIFORM, GAUSSIAN])
@pytest.mark.parametrize(
    ("n_resamples", "quantiles"),
    [
        (1, [0.236, 0.350, 0.494]),
        pytest.param(10, [0.168, 0.220, 0.273], marks=pytest.mark.slow),
        pytest.param(100, [0.125, 0.159, 0.187], marks=pytest.mark.slow),
    ],
)
def test_quantiles_of_z_match_an_independent_implementation(law, n_resamples, quantiles):
    space, rng, trials = bls.PolynomialSpace(law, 5), np.random.default_rng(0), 1000
    options = {"n": 100, "n_resamples": n_resamples, "rng": rng}
    z = [bls.build_design(space, "bls", **options).z for _ in range(trials)]
    # The reference holds to 0.005 for both measures; ranks get four standard errors.
    for level, reference in zip([0.1, 0.5, 0.9], quantiles, strict=True):
        slack = 4 * np.sqrt(level * (1 - level) / trials)
        low, high = np.quantile(z, [level - slack, level + slack])
        assert low - 0.005 <= reference <= high + 0.005


@pytest.mark.parametrize("method", METHODS)
class TestEveryMethod:
    def test_z_is_the_spectral_norm_for_its_own_weights(self, method):
        design = bls.build_design(SPACE, method, rng=0)
        rows = SPACE(design.points) * np.sqrt(design.weights)[:, None]
        assert design.z == pytest.approx(np.linalg.norm(rows.T @ rows / len(rows) - np.eye(6), 2))
        assert design.stable == (design.z <= 0.9)
        assert design.n_drawn == (134 if method in ("sls", "owls") else 48)

    def test_a_seed_fixes_the_design(self, method):
        first, again, other = (
            bls.build_design(SPACE, method, rng=rng).points
            for rng in (3, np.random.default_rng(3), 4)
        )
        np.testing.assert_array_equal(first, again)
        assert first[0] != other[0]

    @pytest.mark.parametrize("budget", [6, 9, 200])
    def test_a_budget_is_met_exactly(self, method, budget):
        assert bls.build_design(SPACE, method, budget=budget, rng=0).points.shape == (budget, 1)

    @pytest.mark.parametrize("n_min", [20, 200])
    def test_n_min_is_a_floor(self, method, n_min):
        assert len(bls.build_design(SPACE, method, n_min=n_min, rng=0).points) >= n_min

    def test_the_result_is_immutable(self, method):
        design = bls.build_design(SPACE, method, rng=0)
        with pytest.raises(ValueError, match="read-only"):
            design.points[0] = 0
        with pytest.raises(dataclasses.FrozenInstanceError):
            design.z = 0


@given(st.integers(0, 2**32), st.floats(0.3, 0.95), st.sampled_from(list(SPACES)))
def test_s_bls_is_a_stable_subset_of_c_bls(seed, delta, name):
    options = {"delta": delta, "n_resamples": 3, "rng": seed}
    pool, design = (bls.build_design(SPACES[name], m, **options) for m in ("c-bls", "s-bls"))
    assert set(map(tuple, design.points)) <= set(map(tuple, pool.points))
    assert z_of(SPACES[name], design.points) <= delta


@given(st.sets(st.integers(1, 499), max_size=6), st.sampled_from(["legendre", "gappy", "rotated"]))
def test_any_split_of_a_round_finds_the_same_winner(cuts, name):
    plan = bls.DesignPlan(SPACES[name], "bls", n=10, n_resamples=500, rng=len(cuts))
    pieces = itertools.pairwise([0, *sorted(cuts), 500])
    assert min(plan.search(2, *piece) for piece in pieces) == plan.search(2, 0, 500)


@pytest.mark.parametrize("n", [37, 301])
@pytest.mark.parametrize("name", ["legendre", "gappy", "hermite", "mixed"])
def test_the_screen_passes_the_best_candidate_and_none_above_the_bar(name, n):
    space = SPACES[name]
    candidates = space.sample_optimal(300 * n, rng=0).reshape(300, n, -1)
    z = np.array([z_of(space, candidate) for candidate in candidates])
    next_contender = basis_of(space).screen(candidates)
    for bar in np.quantile(z, [0.02, 0.5, 0.9]):
        slack = 1e-3 if space.dim > 12 else 0  # the margin for single precision
        for start in range(0, 300, 7):
            passed, (found, after) = [], next_contender(start, bar)
            while found < 300:
                passed.append(found)
                found, after = next_contender(after, bar)
            assert (z[passed] < bar + slack).all()
            assert z[start:].min() >= bar or start + z[start:].argmin() in passed


@pytest.mark.slow
def test_rounds_are_geometric_with_the_chance_of_one_round():
    rng, options = np.random.default_rng(0), {"n": 14, "n_resamples": 1}
    chance = np.mean([z_of(SPACE, SPACE.sample_optimal(14, rng)) <= 0.9 for _ in range(4000)])
    rounds = [bls.build_design(SPACE, "c-bls", **options, rng=rng).rounds for _ in range(1000)]
    assert np.mean(rounds) == pytest.approx(1 / chance, rel=0.15)  # four standard errors


def test_an_unreachable_delta_reports_the_best_z():
    options = {"n": 6, "delta": 0.01, "rng": 0}
    best = bls.build_design(SPACE, "c-bls", budget=6, **options)
    assert (best.rounds, best.stable) == (100, False)
    with pytest.raises(bls.ConditioningError, match=f"best had Z = {best.z:.4g}. Raise n"):
        bls.build_design(SPACE, "c-bls", **options)


def test_memory_does_not_grow_with_the_number_of_candidates(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")  # each thread holds a batch of its own
    peaks = []
    for n_resamples in (10**4, 10**4, 10**6):
        tracemalloc.start()
        bls.build_design(SPACE, "bls", n=10, n_resamples=n_resamples, rng=0)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.5 * peaks[1]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "cbls"}, "did you mean 'c-bls'"),
        ({"n": 5}, "n must be at least the dimension of the space, 6"),
        ({"n": 10.0}, "n must be an integer"),
        ({"n": 10**12}, "GB"),
        ({"budget": 5}, "budget must be at least the dimension"),
        ({"budget": 20, "n": 10}, "n must be at least budget"),
        ({"method": "owls", "budget": 20, "n": 30}, "n must equal budget"),
        ({"budget": 8, "n_min": 9}, "budget must be at least n_min"),
        ({"delta": 1}, "delta must lie strictly between 0 and 1"),
        ({"delta": 1e-300}, "delta must be at least"),
        ({"eta": float("nan")}, "eta must lie"),
        ({"n_resamples": 0}, "n_resamples must be at least 1"),
        ({"greedy": "quick"}, "greedy must be one of"),
        ({"rng": -1}, "rng must be"),
    ],
)
def test_bad_options_are_named(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        bls.build_design(SPACE, **options)


@pytest.mark.parametrize("name", ["legendre", pytest.param("mixed", marks=pytest.mark.slow)])
def test_threads_find_the_winner_of_one_thread(name):
    space = SPACES[name]
    options = {"n": space.dim + 4, "n_resamples": 4_000_000 // space.dim, "rng": 0}
    plan = bls.DesignPlan(space, "bls", **options)
    pieces = [
        plan.search(0, k, min(k + 999, plan.n_candidates)) for k in range(0, plan.n_candidates, 999)
    ]
    threaded = bls.build_design(space, "bls", **options)
    np.testing.assert_array_equal(threaded.points, plan.build([min(pieces)]).points)


def test_only_a_long_design_says_how_far_it_is(monkeypatch, capsys):
    bls.build_design(SPACE, "s-bls", rng=0)
    assert not capsys.readouterr().err
    monkeypatch.setattr(interface, "_FIRST_REPORT", 0.0)
    bls.build_design(SPACE, "s-bls", rng=0)
    assert "down to 48 points" in capsys.readouterr().err
