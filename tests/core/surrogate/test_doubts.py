"""Fits and predictions that would be wrong in silence, against closed forms."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import GAUSSIAN, UNIFORM
from scipy import stats
from scipy.stats import qmc
from spaces import SPACES

import blscore as bls

LINE = bls.PolynomialSpace(GAUSSIAN, 1)
TABLES = {
    "monte carlo": lambda: LINE.sample_inputs(10_000, rng=0),
    "latin": lambda: GAUSSIAN.ppf(qmc.LatinHypercube(1, seed=0).random(10_000)),
    "sobol": lambda: GAUSSIAN.ppf(qmc.Sobol(1, seed=0).random_base2(13)),
    "mixed": lambda: np.vstack([LINE.sample_inputs(6000, rng=0), LINE.sample_optimal(4000, rng=1)]),
}


def fitted(space, f=lambda x: x[:, 0]):
    design = bls.build_design(space, effort=50, rng=0)
    return design.fit(f(design.points))


@pytest.mark.parametrize(
    "name",
    [name if name == "mixed" else pytest.param(name, marks=pytest.mark.slow) for name in TABLES],
)
def test_weights_follow_the_law_of_the_points(name):
    x = TABLES[name]()
    y = np.exp(x[:, 0])
    # The residual has a standard deviation of 1.4, so 0.06 is four standard errors.
    assert bls.fit(LINE, x, y, weights="auto").mean == pytest.approx(np.exp(0.5), abs=0.06)
    with pytest.warns(bls.BlsWarning, match='look drawn from .* weights="auto"'):
        assert bls.fit(LINE, x, y).mean < 1.5
    with pytest.warns(bls.BlsWarning, match="with those in keep"):
        bls.build_design(LINE, keep=x)
    result = bls.approximate(np.exp, GAUSSIAN, known=(x, y), budget=1, rng=0)
    assert result.surrogate.mean == pytest.approx(np.exp(0.5), abs=0.06)


@given(
    st.sampled_from(list(SPACES)),
    st.sampled_from(["owls", "c-bls", "s-bls", "x-bls"]),
    st.sampled_from([None, 300]),
    st.integers(0, 2**32),
)
def test_our_own_designs_keep_their_weights(name, method, n_min, seed):
    design = bls.build_design(SPACES[name], method, n_min=n_min, effort=20, rng=seed)
    again = bls.Design.from_points(SPACES[name], design.points, weights="auto")
    np.testing.assert_array_equal(again.weights, design.weights)


def test_points_from_a_third_law_warn_although_they_are_stable():
    x = np.linspace(-1, 1, 4000) ** 3
    with pytest.warns(bls.BlsWarning, match="do not follow the inputs"):
        assert bls.fit(bls.PolynomialSpace(UNIFORM, 1), x, x**2, weights="auto").z < 0.9


def test_a_gap_in_one_output_costs_the_other_nothing():
    design = bls.build_design(SPACES["legendre"], "owls", rng=0)
    y = np.abs(design.points[:, 0])
    with pytest.warns(bls.BlsWarning, match="only from the outputs that lack it"):
        both = design.fit(np.column_stack([y, np.where(np.arange(len(y)) < 9, np.nan, y)]))
    np.testing.assert_allclose(both.coefficients[:, 0], design.fit(y).coefficients)
    assert both.loo_error[0] == pytest.approx(design.fit(y).loo_error)


@pytest.mark.parametrize(
    "law",
    [
        stats.bernoulli(0.3, loc=0.4),
        stats.geom(0.2, loc=0.1),
        stats.binom(9, 0.5, loc=-0.7),
        stats.poisson(3, loc=1e3 / 3),
    ],
)
def test_a_fractional_shift_loses_no_value(law, tmp_path):
    fitted(bls.PolynomialSpace(law, 3)).save(tmp_path / "model.npz")
    surrogate = bls.load(tmp_path / "model.npz")
    assert (surrogate.mean, surrogate.variance) == pytest.approx(law.stats())
    typed = round(law.support()[0] + 1, 12)
    np.testing.assert_allclose(surrogate([typed]), [typed])


@pytest.mark.filterwarnings("ignore:the tails")
@pytest.mark.parametrize(
    ("law", "far"),
    [
        (stats.norm(0.05, 0.005), 50),
        (stats.norm(), -12),
        (stats.lognorm(0.1, scale=40), 4000),
        (stats.lognorm(0.1, scale=40), 0),
        (stats.gumbel_r(), -5),
        (stats.beta(200, 900), 0.9),
        (stats.poisson(3), 60),
        (stats.cauchy(), 1e15),
        (stats.zipf(3), 10**7),
    ],
)
def test_far_out_in_a_tail_warns_and_no_design_does(law, far):
    space = bls.PolynomialSpace(law, 4)
    surrogate = fitted(space)
    with pytest.warns(bls.BlsWarning, match="row 1 .* far out in a tail"):
        surrogate([law.median(), far])
    for x in space.sample_optimal(50_000, rng=0), space.sample_inputs(50_000, rng=0):
        surrogate(x)


def test_nothing_is_clipped_and_a_correlation_makes_tails_of_its_own():
    x = [4e3, 4e6]
    with pytest.warns(bls.BlsWarning):
        values = fitted(bls.PolynomialSpace(stats.lognorm(0.1, scale=40), 1), np.log)(x)
    np.testing.assert_allclose(values[:, 0], np.log(x))
    linked = fitted(bls.PolynomialSpace([GAUSSIAN] * 2, 2, correlation=[[1, 0.99], [0.99, 1]]))
    with pytest.warns(bls.BlsWarning, match="correlated with"):
        linked([[2, -2]])
    with pytest.warns(bls.BlsWarning, match="check the units"):
        bls.fit(LINE, [-1, 0, 1, 1000], [1, 2, 3, 4])


@pytest.mark.parametrize(
    ("law", "order"),
    [(stats.pareto(1.5), 1.5), (stats.t(5), 5), (stats.cauchy(), 1), (stats.zipf(3), 2)],
)
def test_missing_moments_are_announced_also_on_loading(law, order, tmp_path):
    words = f"no moments of order {order} or more.* may not exist"
    with pytest.warns(bls.BlsWarning, match=words):
        fitted(bls.PolynomialSpace(law, 3)).save(tmp_path / "model.npz")
    with pytest.warns(bls.BlsWarning, match=words):
        bls.load(tmp_path / "model.npz")


@pytest.mark.parametrize("law", [stats.lognorm(3), stats.weibull_min(0.4)])
def test_a_heavy_tail_with_every_moment_is_not_said_to_lack_any(law):
    with pytest.warns(bls.BlsWarning, match="too heavy") as caught:
        bls.PolynomialSpace(law, 3)
    assert "no moments" not in str(caught[0].message)


def test_a_leave_one_out_error_from_few_spare_runs_says_so_also_when_saved(tmp_path):
    design = bls.build_design(bls.PolynomialSpace([UNIFORM] * 2, 4), budget=17, rng=0)
    surrogate = design.fit(np.exp(design.points.sum(axis=1)))
    surrogate.save(tmp_path / "model.npz")
    for each in surrogate, bls.load(tmp_path / "model.npz"):
        with pytest.warns(bls.BlsWarning, match="means little.*n_min=30"):
            assert each.loo_error > 0


def test_each_threshold_and_each_output_is_judged_for_rarity():
    design = bls.build_design(bls.PolynomialSpace({"low": 0, "high": 2}, 1), rng=0)
    one, two = design.fit(design.points[:, 0]), design.fit(design.points * [1, 0.1])
    with pytest.warns(bls.BlsWarning, match=r"only 0 of .*\(above 5\)"):
        assert one.probability(above=[1, 5]) == pytest.approx([0.5, 0], abs=1e-4)
    with pytest.warns(bls.BlsWarning, match="above 1, in output 1"):
        two.probability(above=1)
    assert two.probability(above=[1, 0.1]) == pytest.approx([0.5, 0.5], abs=1e-4)


@pytest.mark.parametrize("variation", [0.01, 0.1])
def test_a_narrow_lognormal_is_not_called_heavy(variation):
    space = bls.PolynomialSpace(stats.lognorm(variation, scale=200), 3)
    assert space.variables == ("log(x1)",)


@pytest.mark.parametrize("seed", range(10))
def test_repeats_are_no_evidence_of_another_law(seed):
    space = bls.PolynomialSpace([{"low": 0, "high": 1}] * 2, 1)
    plain = space.sample_inputs(30, rng=seed)
    drawn = bls.build_design(space, "owls", n=30, rng=seed).points
    for points, weights in (plain, "uniform"), (drawn, "optimal"):
        design = bls.Design.from_points(space, np.repeat(points, 40, axis=0), weights=weights)
        assert design.z == pytest.approx(bls.Design.from_points(space, points, weights=weights).z)
