"""What is read from a surrogate, against closed forms and brute force."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import UNIFORM
from scipy import stats

import blscore as bls

SPACE = bls.PolynomialSpace(dict.fromkeys("abcd", UNIFORM), 3)
DESIGN = bls.build_design(SPACE, "c-bls", rng=0)
LINE = bls.build_design(bls.PolynomialSpace([stats.norm()] * 2, 1), "owls", rng=0)
GAUSSIAN = LINE.fit(LINE.points @ [3, 4])  # with deviation 5
SERIES = LINE.fit(LINE.points @ [[3, 0, 0], [4, 1, 0]] + [0, 0, 7])


def closed_share(surrogate, inputs):
    """Var E[u | inputs] / Var u, by a tensor Gauss rule."""
    points, weights = SPACE.quadrature(4)
    keys = np.unique(points[:, list(inputs)], axis=0, return_inverse=True)[1].ravel()
    centred = surrogate(points) - weights @ surrogate(points)
    return (np.bincount(keys, weights * centred) ** 2 / np.bincount(keys, weights)).sum() / (
        weights @ centred**2
    )


@given(
    st.integers(0, 10**6),
    st.lists(st.sets(st.integers(0, 3), min_size=1, max_size=3), min_size=2, max_size=3),
)
def test_grouped_indices_are_those_of_conditional_expectations(seed, groups):
    surrogate = DESIGN.fit(np.random.default_rng(seed).normal(size=len(DESIGN.points)))
    sobol = surrogate.sobol_indices(groups=[sorted(each) for each in groups])
    first = [closed_share(surrogate, each) for each in groups]
    total = [1 - closed_share(surrogate, {0, 1, 2, 3} - each) for each in groups]
    np.testing.assert_allclose([sobol.first_order, sobol.total_order], [first, total], atol=1e-12)
    for i, j in itertools.permutations(range(len(groups)), 2):
        shared = closed_share(surrogate, groups[i] & groups[j]) if groups[i] & groups[j] else 0
        both = closed_share(surrogate, groups[i] | groups[j]) - first[i] - first[j] + shared
        assert sobol.second_order[i, j] == pytest.approx(both, abs=1e-12)


def test_indices_of_several_outputs_aggregate_by_their_variance():
    a, b, c, _ = DESIGN.points.T
    sobol = DESIGN.fit(np.column_stack([a * b, 2 * c, 0 * a + 5])).sobol_indices()
    assert sobol.second_order.shape == (4, 4, 3)
    np.testing.assert_allclose(sobol.second_order[0, 1], [1, 0, 0], atol=1e-12)
    pooled = sobol.aggregated  # the variances are 1/9 and 12/9
    np.testing.assert_allclose(pooled.total_order, np.array([1, 1, 12, 0]) / 13, atol=1e-12)
    assert pooled.second_order[1, 0] == pytest.approx(1 / 13)
    assert pooled.first_order_low is None


@pytest.mark.parametrize(
    ("groups", "words"),
    [
        ({"g": ["a", "e"]}, "must be one of 'a'"),
        ({"g": []}, "empty"),
        ({"g": [4]}, "at most 3"),
        (["a", "b"], "must be a dict"),
    ],
)
def test_bad_groups_are_refused(groups, words):
    with pytest.raises((ValueError, TypeError), match=words):
        DESIGN.fit(DESIGN.points[:, 0]).sobol_indices(groups=groups)


@pytest.mark.parametrize(("noise", "most_width"), [(0.0, 0.02), (0.05, 0.03)])
def test_intervals_cover_the_closed_forms_and_are_not_wide(noise, most_width):
    """exp(a + b / 2), in a space that does not hold it."""
    rates, space = np.array([1, 0.5]), bls.PolynomialSpace([UNIFORM] * 2, 3)
    means, squares = np.sinh(rates) / rates, np.sinh(2 * rates) / (2 * rates)
    variance = squares.prod() - means.prod() ** 2
    first = (squares / means**2 - 1) * means.prod() ** 2 / variance
    rng, held, widths = np.random.default_rng(0), [], []
    for _ in range(200):
        design = bls.build_design(space, "c-bls", n=100, n_resamples=1, rng=rng)
        fit = design.fit(np.exp(design.points @ rates) + rng.normal(0, noise, 100))
        moments, sobol = fit.moments(0.9), fit.sobol_indices(confidence=0.9)
        held.append(
            [
                moments.mean_low <= means.prod() <= moments.mean_high,
                moments.variance_low <= variance <= moments.variance_high,
                sobol.first_order_low[0] <= first[0] <= sobol.first_order_high[0],
                sobol.total_order_low[0] <= 1 - first[1] <= sobol.total_order_high[0],
                sobol.second_order_low[0, 1] <= 1 - first.sum() <= sobol.second_order_high[0, 1],
            ]
        )
        widths.append(sobol.first_order_high[0] - sobol.first_order_low[0])
    assert np.mean(held, axis=0).min() >= stats.binom.ppf(0.001, 200, 0.9) / 200
    assert np.mean(held, axis=0)[0] < 0.98
    assert np.median(widths) < most_width


def test_without_a_spare_point_the_intervals_are_open():
    design = bls.build_design(bls.PolynomialSpace([UNIFORM] * 2, 2), rng=0)
    fit = design.fit(np.exp(design.points.sum(axis=1)))
    with pytest.warns(bls.BlsWarning, match="no point to spare"):
        moments, sobol = fit.moments(), fit.sobol_indices(confidence=0.9)
    assert (moments.mean_low, moments.variance_low, moments.std_high) == (-np.inf, 0, np.inf)
    assert (sobol.total_order_low.tolist(), sobol.total_order_high.tolist()) == ([0, 0], [1, 1])


def test_quantiles_and_probabilities_are_the_gaussians_within_their_stated_error():
    levels = np.array([0.001, 0.3, 0.5, 0.99])
    exact = 5 * stats.norm.ppf(levels)
    value, error = GAUSSIAN.quantile(levels, return_error=True)
    assert (np.abs(value - exact) < 4 * error).all()
    chance, error = GAUSSIAN.probability(below=exact, return_error=True)
    assert (np.abs(chance - levels) < 4 * error).all()
    assert (error < 0.002 * np.sqrt(levels * (1 - levels))).all()
    assert GAUSSIAN.quantile(0.99) == value[-1]
    assert GAUSSIAN.probability(above=-5, below=5) == pytest.approx(0.68269, abs=5e-4)


def test_each_output_has_its_own_quantile_and_threshold():
    np.testing.assert_allclose(SERIES.quantile([0.5, 0.9])[1], [6.408, 1.2816, 7], atol=5e-3)
    with pytest.warns(bls.BlsWarning, match="above 8, in output 2"):
        chances = SERIES.probability(above=[5, 0, 8])
    np.testing.assert_allclose(chances, [0.15866, 0.5, 0], atol=5e-4)


def test_the_law_is_that_of_discrete_and_correlated_inputs():
    counts = bls.build_design(bls.PolynomialSpace(stats.poisson(3), 1), rng=0)
    fit = counts.fit(counts.points[:, 0])
    assert fit.quantile(0.9) == pytest.approx(stats.poisson(3).ppf(0.9))
    assert fit.probability(above=4.5) == pytest.approx(stats.poisson(3).sf(4), abs=1e-4)
    linked = bls.PolynomialSpace([stats.norm()] * 2, 1, correlation=[[1, 0.62], [0.62, 1]])
    design = bls.build_design(linked, rng=0)
    assert design.fit(design.points.sum(axis=1)).quantile(0.975) == pytest.approx(3.528, abs=5e-3)


@pytest.mark.parametrize(
    ("ask", "words"),
    [
        (lambda: GAUSSIAN.probability(above=25), "0 of 262,144 samples meet"),
        (lambda: GAUSSIAN.quantile(1 - 1e-6), "raise n_samples"),
        (lambda: DESIGN.fit(np.sin(9 * DESIGN.points[:, 0])).quantile(0.9), "far wider"),
        (lambda: GAUSSIAN.validate(LINE.points[:5], np.ones(5)), "5 of these 5 runs were used"),
        (lambda: GAUSSIAN.validate([[0, 1], [1, 1]], [np.nan, 7]), "1 of 2 runs lack a value"),
    ],
)
def test_a_doubtful_finding_warns(ask, words):
    with pytest.warns(bls.BlsWarning, match=words):
        ask()


@pytest.mark.parametrize(
    ("ask", "words"),
    [
        (lambda: GAUSSIAN.quantile(99), "between 0 and 1"),
        (lambda: GAUSSIAN.probability(), "above or below"),
        (lambda: GAUSSIAN.probability(above=2, below=1), "two tails"),
        (lambda: GAUSSIAN.probability(above=np.nan), "must be a number"),
        (lambda: SERIES.probability(above=[1, 2]), "each of the 3 outputs"),
        (lambda: SERIES.validate([[0, 1]], [1]), r"shape \(1, 3\)"),
        (lambda: GAUSSIAN.moments(95), "confidence"),
    ],
)
def test_bad_arguments_are_refused(ask, words):
    with pytest.raises(ValueError, match=words):
        ask()


def test_validation_is_the_plain_arithmetic_with_columns_matched_by_name():
    rng = np.random.default_rng(0)
    fit = LINE.fit(pd.DataFrame({"up": LINE.points[:, 0], "down": -LINE.points[:, 1]}))
    x, errors = rng.normal(size=(30, 2)), rng.normal(0, 0.1, (30, 2))
    actual = x * [1, -1] + errors
    check = fit.validate(x, pd.DataFrame({"down": actual[:, 1], "up": actual[:, 0]}))
    np.testing.assert_allclose(check.rms_error, np.sqrt(np.mean(errors**2, axis=0)))
    np.testing.assert_allclose(check.max_error, np.abs(errors).max(axis=0))
    np.testing.assert_allclose(check.q2, 1 - np.mean(errors**2, axis=0) / actual.var(axis=0))


def test_without_runs_each_is_predicted_by_the_fit_that_lacks_it():
    values = np.exp(LINE.points[:, 0] / 3)
    expected = [
        bls.fit(LINE.space, np.delete(LINE.points, k, 0), np.delete(values, k))(LINE.points[[k]])[0]
        for k in range(len(values))
    ]
    np.testing.assert_allclose(LINE.fit(values).validate().predicted, expected)


@pytest.mark.parametrize("outputs", [1, pytest.param(5, marks=pytest.mark.slow)])
def test_a_learned_surrogate_keeps_its_findings_when_saved_or_pickled(outputs, tmp_path):
    def f(x):
        return np.exp(np.outer(x @ [1, 0.5], np.arange(1, outputs + 1) / outputs)) + x[:, :1]

    fit = bls.learn(f, [UNIFORM] * 2, budget=30, rng=0).surrogate
    assert (fit.validate().q2 > 0.9).all()
    assert (fit.validate().q2 < 1).all()
    assert fit.moments().mean_low[-1] < 2 * np.sinh(1) * np.sinh(0.5) < fit.moments().mean_high[-1]
    fit.save(tmp_path / "model.npz")
    for copy in bls.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(fit)):
        np.testing.assert_array_equal(copy.validate().predicted, fit.validate().predicted)
        np.testing.assert_array_equal(copy.moments().std_high, fit.moments().std_high)


def test_names_stay_text_in_a_notebook():
    design = bls.build_design(bls.PolynomialSpace({"<i>": UNIFORM}, 2), "owls", rng=0)
    fit = design.fit(design.points[:, 0])
    named = design.fit(pd.DataFrame({"<i>y": design.points[:, 0]}))
    for each in design, fit, fit.sobol_indices(confidence=0.9), named.moments(), named.validate():
        assert "&lt;i&gt;" in each._repr_html_()
        assert "<i>" not in each._repr_html_()


def test_learned_outputs_keep_their_names_in_any_order_of_columns():
    def f(x):
        table = pd.DataFrame({"up": x[:, 0], "down": -2 * x[:, 0]})
        return table.iloc[:, ::-1] if x[0, 0] > 0 else table

    for method in bls.learn, bls.approximate:
        fit = method(f, UNIFORM, budget=20, rng=0).surrogate
        predicted = dict(zip(fit.output_names, fit([1.0])[0], strict=True))
        assert predicted == pytest.approx({"up": 1, "down": -2})


@pytest.mark.parametrize("scale", [1e-100, 1e100])
def test_intervals_do_not_depend_on_the_outputs_unit(scale):
    design = bls.build_design(bls.PolynomialSpace([UNIFORM] * 2, 2), "owls", rng=0)
    values = np.exp(design.points @ [1, 0.5])
    plain, scaled = design.fit(values), design.fit(scale * values)
    assert scaled.moments().std_low / scale == pytest.approx(plain.moments().std_low)
    expected, found = (each.sobol_indices(confidence=0.9) for each in (plain, scaled))
    np.testing.assert_allclose(found.total_order_low, expected.total_order_low)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::blscore.BlsWarning")
@pytest.mark.parametrize(
    ("factor", "n"),
    [(lambda t: 1 / (1 + (6 * t - 3) ** 2), 25), (lambda t: 2 + np.sin(200 * np.pi * t), 80)],
    ids=["a peak that the prior shrinks", "ripples that no fit resolves"],
)
def test_the_learners_intervals_cover_the_moments_from_quadrature(factor, n):
    """With 95% coverage, fewer than 34 of 40 has a chance of 0.3%."""
    nodes = factor((np.arange(10**5) + 0.5) / 10**5)
    mean, held = nodes.mean() ** 3, []
    variance = np.square(nodes).mean() ** 3 - mean**2
    for seed in range(40):
        x = np.random.default_rng(seed).random((n, 3))
        learner = bls.Learner([{"low": 0, "high": 1}] * 3, rng=0)
        learner.tell(x, factor(x).prod(axis=1))
        m = learner.surrogate.moments()
        held.append(
            [m.mean_low <= mean <= m.mean_high, m.variance_low <= variance <= m.variance_high]
        )
    assert np.sum(held, axis=0).min() >= 34
