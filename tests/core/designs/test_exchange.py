import ctypes
import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import UNIFORM, z_of
from spaces import SPACES

import blscore as bls
from blscore._designs.exchange import _by_coherence, _round


def unit_rows(n, m, seed):
    rows = np.random.default_rng(seed).normal(size=(n, m))
    return rows * np.sqrt(m / (rows**2).sum(axis=1, keepdims=True))


@given(st.integers(2, 6), st.integers(0, 2**32))
def test_thinning_removes_the_most_coherent_row_at_each_step(m, seed):
    rows = unit_rows(30, m, seed)
    order = _by_coherence(rows, m + 1, n_fixed=0)
    for size in range(30, m + 1, -1):
        scores = ((rows[order[:size]] @ rows[order[:size]].T) ** 2).sum(axis=1)
        assert scores[-1] == pytest.approx(scores.max(), rel=1e-4)


@given(st.integers(2, 5), st.integers(0, 2), st.integers(0, 2**32))
def test_each_swap_has_the_largest_product_of_determinants(m, fixed, seed):
    k = m + 4
    pool = unit_rows(25, m, seed) / np.sqrt(k)
    spectrum, vectors = np.linalg.eigh(pool[:k].T @ pool[:k])
    pool, barriers = pool @ vectors, np.array([spectrum[0] - 0.1, spectrum[-1] + 0.1])

    def product(slots):
        values = np.linalg.eigvalsh(pool[slots].T @ pool[slots])
        return np.prod(np.maximum(values - barriers[0], 0) * np.maximum(barriers[1] - values, 0))

    before, moved, diagonals = np.arange(k), set(range(fixed)), 1 / (spectrum - barriers[:, None])
    for steps in 1, 2, 3:  # the later ones rest on updated tables
        after, _ = _round(pool.astype(np.float32), k, fixed, diagonals, steps)
        pairs = itertools.product(set(before) - moved, set(range(25)) - set(before) - moved)
        best = max(product(np.where(before == old, new, before)) for old, new in pairs)
        assert product(after) == pytest.approx(best, rel=1e-3)
        before, moved = after, moved | (set(after) ^ set(before))


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(k, marks=pytest.mark.slow) for k in range(1, 5))]
)
def test_a_budget_finds_the_brute_force_optimum_of_a_small_pool(seed):
    space = bls.PolynomialSpace([UNIFORM] * 2, 1)
    points = space.sample_optimal(14, rng=seed)
    least = min(
        z_of(space, points[list(subset)]) for subset in itertools.combinations(range(14), 4)
    )
    kept = bls.subsample(space, points, method="exchange", budget=4, rng=seed)
    assert z_of(space, points[kept]) == pytest.approx(least)


@given(
    st.integers(0, 2**32), st.floats(0.3, 0.95), st.sampled_from(list(SPACES)), st.integers(0, 40)
)
def test_x_bls_meets_the_conditions_of_the_theorem(seed, delta, name, effort):
    space = SPACES[name]
    options = {"delta": delta, "n_resamples": 3, "effort": effort, "n_min": space.dim + seed % 3}
    pool, design = (bls.build_design(space, m, **options, rng=seed) for m in ("c-bls", "x-bls"))
    assert set(map(tuple, design.points)) <= set(map(tuple, pool.points))
    assert z_of(space, design.points) <= delta
    assert len(design.points) >= options["n_min"]
    np.testing.assert_array_equal(design.weights, space.weight(design.points))


@pytest.mark.parametrize(
    ("d", "degree", "most"),
    [
        (1, 40, 41),
        (2, 9, 28),
        pytest.param(2, 14, 48, marks=pytest.mark.slow),
        pytest.param(4, 7, 74, marks=pytest.mark.slow),
    ],
)
def test_the_default_keeps_far_fewer_points_than_the_paper(d, degree, most):
    space = bls.PolynomialSpace([UNIFORM] * d, degree, index_set="hyperbolic_cross")
    assert np.median([len(bls.build_design(space, rng=seed).points) for seed in range(3)]) <= most


def test_a_stable_subset_is_found_inside_an_unstable_cluster():
    space = SPACES["legendre"]
    points = np.concatenate([np.full((200, 1), 0.5), space.sample_optimal(40, rng=0)])
    kept = bls.subsample(space, points, method="exchange", rng=0)
    assert z_of(space, points[kept]) <= 0.9 < z_of(space, points)
    with pytest.warns(bls.BlsWarning, match="no point was removed"):
        bls.subsample(space, points[:200], method="exchange", effort=20, rng=0)


def test_a_table_of_all_pairs_is_not_made_for_a_long_list_of_old_runs():
    """It would take 40 GB."""
    space = SPACES["legendre"]
    old = space.sample_optimal(50_000, rng=0)
    design = bls.build_design(space, keep=old, budget=50_005, effort=5, rng=1)
    np.testing.assert_array_equal(design.points[:-5], old)
    assert design.z == pytest.approx(z_of(space, design.points))


@pytest.mark.parametrize("n", [30, 31])
def test_what_lies_on_the_stack_neither_warns_nor_changes_a_design(n):
    """Five columns, and 4k + 2 or 4k + 3 rows, is where OpenBLAS with AVX-512 reads from there."""

    class SignallingNans(ctypes.Structure):
        _fields_ = [("words", ctypes.c_uint32 * 20_000)]

    litter, call = SignallingNans(), ctypes.CDLL(None).getpid
    litter.words[:], call.argtypes = [0x7FA00000] * 20_000, [SignallingNans]

    class Littering(np.ndarray):
        def __matmul__(self, other):
            left, right = np.asarray(self), np.asarray(other)
            call(litter)  # passed by value, so it stays behind on the stack
            return left @ right

    pool = (unit_rows(n, 5, 0) / np.sqrt(8)).astype(np.float32)
    spectrum, vectors = np.linalg.eigh(pool[:8].T @ pool[:8])
    pool, diagonals = pool @ vectors, 1 / (spectrum - [[spectrum[0] - 0.1], [spectrum[-1] + 0.1]])
    clean, swaps = _round(pool, 8, 0, diagonals, 20)
    assert swaps > 0
    np.testing.assert_array_equal(_round(pool.view(Littering), 8, 0, diagonals, 20)[0], clean)
