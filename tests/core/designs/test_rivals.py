"""Volume sampling and the barrier method: their laws, and what their theory promises."""

import itertools
import math
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import UNIFORM
from scipy import stats
from spaces import SPACES

import blscore as bls
from blscore._designs.barrier import KAPPA, barrier_sample, barrier_step
from blscore._spaces.space import basis_of

VALUES = np.array([0.0, 1, 2, 4, 7])
CHANCES = np.array([0.1, 0.4, 0.25, 0.2, 0.05])
DISCRETE = bls.PolynomialSpace({"values": VALUES.tolist(), "probabilities": CHANCES.tolist()}, 2)
# The orthonormal basis at the five values, found without the package.
PHI = np.linalg.qr(np.vander(VALUES, 3) * np.sqrt(CHANCES)[:, None])[0] / np.sqrt(CHANCES)[:, None]
EVERY_KIND = [
    *SPACES.values(),
    DISCRETE,
    bls.PolynomialSpace([UNIFORM, stats.gamma(2)], 2, correlation=[[1, 0.6], [0.6, 1]]),
    bls.PolynomialSpace([{"labels": ["a", "b", "c"]}, UNIFORM], 2),
    # Most points are outside the support of most of these functions.
    bls.FunctionSpace(UNIFORM, lambda x: np.floor(4 * x) == np.arange(-3, 3), n_nodes=4096),
]


def gram(design):
    values = design.space(design.points)
    return values.T @ (values * design.weights[:, None]) / len(values)


def positions(points):
    return tuple(np.searchsorted(VALUES, points[:, 0]).tolist())


def p_value(counts, law):
    """Test counts against a law. Outcomes that are expected under five times are pooled."""
    assert all(law[outcome] > 1e-12 for outcome in counts)
    observed = np.array([counts[outcome] for outcome in law])
    expected = np.array(list(law.values())) * observed.sum() / sum(law.values())
    groups = np.where(expected < 5, expected.argmax(), np.arange(len(law)))
    observed, expected = np.bincount(groups, observed), np.bincount(groups, expected)
    return stats.chisquare(observed[expected > 0], expected[expected > 0]).pvalue


def test_a_volume_sample_has_the_law_of_optimal_draws_times_det_g():
    weights = 3 / np.square(PHI).sum(axis=1)
    law = Counter()
    for rows in map(list, itertools.product(range(5), repeat=4)):
        determinant = np.linalg.det(PHI[rows].T @ (PHI[rows] * weights[rows, None]))
        law[tuple(sorted(rows))] += np.prod(CHANCES[rows] / weights[rows]) * abs(determinant)
    designs = (bls.build_design(DISCRETE, "volume", budget=4, rng=seed) for seed in range(2000))
    counts = Counter(tuple(sorted(positions(design.points))) for design in designs)
    assert p_value(counts, law) > 1e-3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the fit may be unstable")
def test_the_volume_fit_is_unbiased_where_that_of_owls_is_not():
    space = bls.PolynomialSpace(UNIFORM, 1)
    best = [1 / 3, 0]  # the coefficients of x², by hand

    def bias_in_standard_errors(method):
        designs = (bls.build_design(space, method, budget=4, rng=seed) for seed in range(1500))
        fits = np.array([each.fit(each.points[:, 0] ** 2).coefficients for each in designs])
        return np.abs((fits.mean(axis=0) - best) / stats.sem(fits)).max()

    assert bias_in_standard_errors("volume") < 3.5
    assert bias_in_standard_errors("owls") > 6


def gains(total, barrier, step):
    """Return the gain of each of the five values, by plain inverses."""
    before = np.linalg.inv(total - barrier * np.eye(3))
    after = np.linalg.inv(total - (barrier + step) * np.eye(3))
    return np.diag(PHI @ (after @ after / np.trace(after - before) - after) @ PHI.T)


def test_a_barrier_sample_has_the_law_and_the_weights_of_its_definition():
    step = math.sqrt(2 / 4)
    law = {}
    own_weights = {}
    for rows in itertools.product(range(5), repeat=4):
        total = np.zeros((3, 3))
        law[rows] = 1.0
        own_weights[rows] = []
        for k, row in enumerate(rows):
            gain = gains(total, k * step - 3, step)
            masses = CHANCES * gain * (gain >= KAPPA * (1 - step) / step)
            law[rows] *= masses[row] / masses.sum()
            if not law[rows]:
                break
            own_weights[rows].append(1 / gain[row])
            total += np.outer(PHI[row], PHI[row]) / gain[row]
    designs = [bls.build_design(DISCRETE, "barrier", budget=4, rng=seed) for seed in range(1500)]
    assert p_value(Counter(positions(design.points) for design in designs), law) > 1e-3
    for design in designs[:50]:
        ratios = design.weights / own_weights[positions(design.points)]
        np.testing.assert_allclose(ratios, ratios[0])


@given(st.sampled_from(EVERY_KIND), st.integers(0, 30), st.integers(0, 2**32))
def test_the_least_eigenvalue_stays_above_the_barrier(space, n_spare, seed):
    m = space.dim
    n = m + n_spare
    step = barrier_step(m, n)
    rng = np.random.default_rng(seed)
    points, weights, _ = barrier_sample(basis_of(space), n, step, KAPPA, rng)
    values = space(points)
    totals = np.cumsum(np.einsum("i,ij,ik->ijk", weights, values, values), axis=0)
    barriers = step * np.arange(1, n + 1) - m
    distances = np.linalg.eigvalsh(totals) - barriers[:, None]
    assert distances.min() >= 1 - 1e-9
    np.testing.assert_allclose((1 / distances).sum(axis=1), 1)


@given(st.sampled_from(EVERY_KIND), st.integers(0, 30), st.integers(0, 2**32))
def test_a_barrier_design_has_its_bound_and_the_least_z_of_any_scale(space, n_spare, seed):
    n = space.dim + n_spare
    design = bls.build_design(space, "barrier", budget=n, rng=seed)
    spectrum = np.linalg.eigvalsh(gram(design))
    floor = KAPPA * (1 - math.sqrt((space.dim - 1) / n)) ** 2
    assert spectrum[0] >= 0.999 * floor * design.weights.max()
    condition = spectrum[-1] / spectrum[0]
    assert design.z == pytest.approx((condition - 1) / (condition + 1), abs=1e-9)


@pytest.mark.filterwarnings("ignore:the fit may be unstable")
@pytest.mark.parametrize("method", ["volume", "barrier"])
@pytest.mark.parametrize("space", EVERY_KIND, ids=repr)
def test_m_points_determine_a_function_of_any_space(method, space):
    design = bls.build_design(space, method, budget=space.dim, rng=0)
    coefficients = np.arange(1.0, space.dim + 1)
    fit = design.fit(space(design.points) @ coefficients)
    np.testing.assert_allclose(fit.coefficients, coefficients, rtol=1e-7)


@pytest.mark.parametrize("method", ["volume", "barrier"])
def test_a_basis_that_has_changed_gives_an_error_and_no_endless_search(method):
    powers = [0, 1, 2]
    space = bls.FunctionSpace(UNIFORM, lambda x: x**powers, n_nodes=4096)
    powers[:] = 0, 0, 0
    with pytest.raises(RuntimeError, match="not orthonormal"):
        bls.build_design(space, method, budget=4, rng=0)


def test_a_table_with_its_own_weights_is_not_fitted_with_others_in_silence():
    space = SPACES["legendre"]
    design = bls.build_design(space, "barrier", budget=30, rng=0)
    table = pd.DataFrame({"x1": design.points[:, 0], "bls_log_weight": np.log(design.weights)})
    values = np.abs(table.x1)
    with pytest.warns(bls.BlsWarning, match="own weights, but the 'optimal' ones are used"):
        bls.fit(space, table, values)
    fit = bls.fit(space, table, values, weights=np.exp(table["bls_log_weight"]))
    np.testing.assert_allclose(fit.coefficients, design.fit(values).coefficients)
