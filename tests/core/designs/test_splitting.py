import numpy as np
import pytest
from oracles import GAUSSIAN, UNIFORM, z_of
from scipy import stats
from spaces import SPACES

import blscore as bls
from blscore._designs import splitting
from blscore._errors import UnrecordedWarning

CASES = {
    "uniform": (bls.PolynomialSpace(UNIFORM, 3), 6),
    "gaussian": (bls.PolynomialSpace(GAUSSIAN, 3), 6),
    "discrete": (bls.PolynomialSpace(stats.poisson(6), 3), 6),
    "two inputs": (bls.PolynomialSpace([UNIFORM, GAUSSIAN], 1), 5),
}


@pytest.mark.filterwarnings(
    "ignore::blscore._errors.UnrecordedWarning"
)  # as a few do, between a discrete law's values
@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_its_law_is_that_of_the_full_search(name):
    (space, n), rng = CASES[name], np.random.default_rng(0)
    full, split = (
        [
            bls.build_design(space, "bls", n=n, n_resamples=20_000, search=search, rng=rng).z
            for _ in range(100)
        ]
        for search in ("exhaustive", "splitting")
    )
    assert stats.ks_2samp(np.round(full, 9), np.round(split, 9), method="asymp").pvalue > 1e-3


def test_it_finds_a_z_far_below_that_of_a_full_search():
    """The power law of the next test puts it at a thousandth."""
    space = bls.PolynomialSpace(UNIFORM, 2)
    full = bls.build_design(space, "bls", n=8, n_resamples=10**5, search="exhaustive", rng=0)
    split = bls.build_design(space, "bls", n=8, n_resamples=10**17, search="splitting", rng=0)
    assert split.z < full.z / 100


@pytest.mark.slow
def test_far_beyond_any_search_z_follows_its_power_law():
    """Near I, G has a density in its 2 (m - 1) free moments, so P(Z < z) grows like z to that."""
    space, rng = bls.PolynomialSpace(UNIFORM, 2), np.random.default_rng(0)

    def median_log_z(count, search):
        options = {"n": 8, "n_resamples": count, "search": search, "rng": rng}
        return np.median([np.log10(bls.build_design(space, "bls", **options).z) for _ in range(40)])

    expected = median_log_z(10**5, "exhaustive") - (17 - 5) / 4
    assert median_log_z(10**17, "splitting") == pytest.approx(expected, abs=0.15)


@pytest.mark.parametrize("method", ["bls", "c-bls", "s-bls", "x-bls"])
def test_z_is_exact_and_a_seed_repeats(method):
    space, options = SPACES["legendre"], {"n": 12, "n_resamples": 10**9, "search": "splitting"}
    design = bls.build_design(space, method, **options, rng=3)
    assert design.z == pytest.approx(z_of(space, design.points), abs=1e-12)
    plan = bls.DesignPlan(space, method, **options, rng=3)
    np.testing.assert_array_equal(plan.build([plan.search(0, 0, 1)]).points, design.points)


@pytest.mark.parametrize("degree", [0, 1])
def test_it_ends_where_z_can_fall_no_further(degree):
    coin = bls.PolynomialSpace(stats.bernoulli(0.5), degree)
    design = bls.build_design(coin, "bls", n=3, n_resamples=10**18, search="splitting", rng=0)
    assert design.z == pytest.approx(degree / 3, abs=1e-9)


def test_chains_that_cannot_move_are_reported(monkeypatch):
    monkeypatch.setattr(splitting, "_MOST_SWEEPS", 2)
    monkeypatch.setattr(splitting, "_ACCEPTANCE", 2.0)  # so the steps shrink to nothing
    with pytest.warns(UnrecordedWarning, match="did not mix"):
        bls.build_design(
            SPACES["legendre"], "bls", n=10, n_resamples=10**9, search="splitting", rng=1
        )


def test_the_kernel_takes_the_moves_that_eigenvalues_allow():
    space, size, n, level = SPACES["legendre"], 40, 30, 0.7
    points = space.sample_optimal(2 * size * n, rng=0)
    rows = space(points) * np.sqrt(space.weight(points) / n)[:, None]
    rows, tried = np.ascontiguousarray(rows).reshape(2, size, n, -1)

    def is_inside(sample):
        return np.abs(np.linalg.eigvalsh(sample.T @ sample) - 1).max() < level

    expected = rows.copy()
    for sample, moves in zip(expected, tried, strict=True):
        for i in range(n * is_inside(sample)):
            old, sample[i] = sample[i].copy(), moves[i]
            sample[i] = moves[i] if is_inside(sample) else old
    is_taken = splitting.metropolis(rows, tried, rows.transpose(0, 2, 1) @ rows, level)
    np.testing.assert_array_equal(rows, expected)
    assert 0.2 < is_taken.mean() < 0.9


@pytest.mark.parametrize(
    ("space", "options", "words"),
    [
        ("legendre", {"n_resamples": 10**13}, 'search="splitting" reaches further'),
        ("legendre", {"n_resamples": 10**19, "search": "splitting"}, "n_resamples"),
        ("legendre", {"search": "spliting"}, "splitting"),
        ("rotated", {"search": "splitting"}, "needs a PolynomialSpace"),
    ],
)
def test_what_cannot_be_searched_is_refused(space, options, words):
    with pytest.raises(ValueError, match=words):
        bls.build_design(SPACES[space], "bls", **options)
