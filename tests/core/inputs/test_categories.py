"""Inputs with labels, against one-hot regression, closed forms, and the same labels reordered."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import blscore as bls

EFFECTS = {"steel": 1.0, "NA": -2.0, "1": 0.3, "glass": 3.0, "foam": -0.5}
LABELS, UNIT = list(EFFECTS), {"low": 0, "high": 1}
SPACE = bls.PolynomialSpace({"x": UNIT, "material": {"labels": LABELS}}, 2)


def function_for(labels):
    effects = np.array([EFFECTS[each] for each in labels])
    return lambda p: np.abs(np.sin(2 * p[:, 0] + effects[p[:, 1].astype(int)]))


@given(st.integers(1, 200), st.integers(0, 99))
def test_the_contrasts_are_orthonormal_and_all_of_degree_one(count, seed):
    chances = np.random.default_rng(seed).lognormal(0, 2, count)
    chances /= chances.sum()
    table = {"labels": [f"kind {k}" for k in range(count)], "probabilities": chances}
    values = bls.PolynomialSpace({"kind": table}, 1)(np.arange(count))
    np.testing.assert_allclose(values.T * chances @ values, np.eye(count), atol=1e-8)


@pytest.mark.parametrize(
    ("index_set", "allows"),
    [
        ("total_degree", lambda *p: sum(p) <= 3),
        ("hyperbolic_cross", lambda *p: np.prod(np.add(p, 1)) <= 4),
        ("tensor", lambda *p: True),
    ],
)
def test_an_index_set_is_that_of_brute_force(index_set, allows):
    inputs = {"a": {"labels": list("pqrs")}, "x": UNIT, "b": {"labels": list("uvw")}}
    every = itertools.product(range(4), range(4), range(3))
    expected = [(a, x, b) for a, x, b in every if allows(min(a, 1), x, min(b, 1))]
    found = bls.PolynomialSpace(inputs, 3, index_set=index_set).indices
    assert sorted(map(tuple, found.tolist())) == expected


def test_a_fit_is_that_of_one_hot_regression():
    x, new = np.split(SPACE.sample_inputs(400, rng=0), [300])
    y = function_for(LABELS)(x)

    def features(p):
        hot = np.eye(5)[p[:, 1].astype(int)]
        return np.hstack([hot, hot * p[:, :1], p[:, :1] ** 2])

    expected = features(new) @ np.linalg.lstsq(features(x), y)[0]
    np.testing.assert_allclose(bls.fit(SPACE, x, y, weights="uniform")(new), expected, atol=1e-10)


def test_an_input_with_labels_has_one_index_of_the_closed_form():
    chances, effects = np.array([0.4, 0.3, 0.1, 0.1, 0.1]), np.array([*EFFECTS.values()])
    inputs = {"x": UNIT, "material": {"labels": LABELS, "probabilities": chances}}

    def f(p):
        return p[:, 0] * effects[p[:, 1].astype(int)]

    mean, square = chances @ effects, chances @ effects**2
    variance = square / 3 - mean**2 / 4
    first = np.array([mean**2 / 12, (square - mean**2) / 4]) / variance
    design = bls.build_design(bls.PolynomialSpace(inputs, 2), rng=0)
    for surrogate in design.fit(f(design.points)), bls.learn(f, inputs, budget=40, rng=0).surrogate:
        sobol = surrogate.sobol_indices()
        assert sobol.names == ("x", "material")
        np.testing.assert_allclose(
            [*sobol.first_order, *sobol.total_order], [*first, *1 - first[::-1]], atol=1e-6
        )


@pytest.mark.parametrize(
    "method", [pytest.param(bls.learn, marks=pytest.mark.slow), bls.approximate]
)
def test_the_order_of_the_labels_changes_nothing(method, tmp_path):
    frame, found = pd.DataFrame({"material": LABELS * 4, "x": np.linspace(0, 1, 20)}), []
    for labels in LABELS, [LABELS[k] for k in (3, 0, 4, 2, 1)]:
        inputs = {"x": UNIT, "material": {"labels": labels}}
        method(function_for(labels), inputs, budget=60, rng=0).surrogate.save(tmp_path / "m.npz")
        surrogate = bls.load(tmp_path / "m.npz")
        assert surrogate.space.input_labels == {"material": tuple(labels)}
        found.append(surrogate.predict(frame, return_std=True))
    np.testing.assert_allclose(*found, rtol=1e-6)
    exact = np.abs(np.sin(2 * frame.x + frame.material.map(EFFECTS)))
    assert np.median(np.abs(found[0][0] - exact)) < 0.05


@pytest.mark.slow
def test_a_learned_gradient_is_that_of_differences_and_zero_for_the_label():
    inputs = {"material": {"labels": LABELS}, "x": {"low": 0, "high": 2}}
    model = bls.learn(lambda p: function_for(LABELS)(p[:, ::-1]), inputs, budget=50, rng=0)
    x, step = np.column_stack([np.arange(5), np.linspace(0.2, 1.8, 5)]), np.array([0, 1e-5])
    expected = np.column_stack([np.zeros(5), (model(x + step) - model(x - step)) / 2e-5])
    np.testing.assert_allclose(model.surrogate.gradient(x), expected, atol=1e-4)


@pytest.mark.parametrize(
    "points",
    [
        pd.DataFrame({"material": ["NA", "1"], "x": [0.2, 0.4]}),
        pd.DataFrame({"x": [0.2, 0.4], "Material": pd.Categorical([" na", "1.0"])}),
        pd.DataFrame([[0.2, "NA"], [0.4, 1]]),
        {"x": [0.2, 0.4], "material": np.array(["NA", "1"])},
        [{"x": 0.2, "material": "NA"}, {"x": 0.4, "material": 1}],
        [[0.2, "NA"], [0.4, "1"]],
        np.array([(0.2, "NA"), (0.4, "1")], [("x", float), ("material", "U2")]),
    ],
)
def test_tables_hold_labels_and_arrays_positions(points):
    np.testing.assert_array_equal(SPACE(points), SPACE(np.array([[0.2, 1], [0.4, 2]])))


@pytest.mark.parametrize(
    ("points", "words"),
    [
        ({"x": [0, 0], "material": ["steel", "steal"]}, "row 1 .* 'steal'.* did you mean 'steel'"),
        ({"x": [0], "material": [3.0]}, "'3', which is not one of its labels"),
        ({"x": [0], "material": [np.nan]}, "no label; pandas reads 'NA' as a gap"),
        ([[0, 5]], "material = 5, but an array holds the position"),
        ([[0, -1]], "material = -1, but"),
        ([[0, 0.5]], "material = 0.5, but"),
    ],
)
def test_an_unknown_label_is_named(points, words):
    with pytest.raises(ValueError, match=words):
        SPACE(points)


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({"labels": "ab"}, "must be a list"),
        ({"labels": ["a", "a "]}, "'a' twice"),
        ({"labels": [1, "1"]}, "'1' twice"),
        ({"labels": ["a", ""]}, "one line of text"),
        ({"labels": ["a", "b"], "probabilities": [1.5, -0.5]}, "a positive number for each"),
        ({"labels": ["a", "b"], "probabilities": [0.5, 0.4]}, "sum to 1"),
        ({"labels": ["a", "b"], "log": True}, "no logarithm"),
        ({"values": ["a", "b"]}, "for words, write labels"),
    ],
)
def test_a_bad_table_is_refused(table, words):
    with pytest.raises(ValueError, match=words):
        bls.PolynomialSpace({"kind": table}, 1)


def test_labels_cannot_be_correlated():
    with pytest.raises(ValueError, match="needs continuous inputs"):
        bls.PolynomialSpace({"x": UNIT, "k": {"labels": LABELS}}, 1, correlation={"x": {"k": 0.5}})


def test_a_column_of_words_is_an_input_with_its_frequencies():
    space = bls.PolynomialSpace(pd.DataFrame({"kind": ["b", "a", "b", None, "b"]}), 1)
    assert space.input_labels == {"kind": ("a", "b")}
    assert space.quadrature()[1] == pytest.approx([0.25, 0.75])


@pytest.mark.slow
def test_a_label_without_runs_is_named_and_is_unsure():
    learner, f = (
        bls.Learner({"x": UNIT, "material": {"labels": LABELS}}, rng=0),
        function_for(LABELS),
    )
    x = SPACE.sample_inputs(60, rng=0)
    x = x[x[:, 1] != 3]
    learner.tell(x, f(x))
    with pytest.warns(bls.BlsWarning, match="do not cover material = glass"):
        surrogate = learner.surrogate
    new = np.column_stack([np.linspace(0, 1, 50), np.full(50, 3)])
    mean, std = surrogate.predict(new, return_std=True)
    assert np.mean(np.abs(mean - f(new)) < 1.96 * std) > 0.9


@pytest.mark.parametrize(
    "missing", [*(pytest.param((k,), marks=pytest.mark.slow) for k in range(5)), (1, 3)]
)
def test_a_label_without_runs_gets_students_interval_and_the_others_stay_sure(missing, tmp_path):
    inputs = {"material": {"labels": LABELS}, "x": UNIT, "solver": {"labels": ["b", "a"]}}
    effects = np.array([*EFFECTS.values()])
    grid = np.array([*itertools.product(range(5), np.linspace(0, 1, 8), range(2))])
    values = np.outer(effects[grid[:, 0].astype(int)] + grid[:, 1] + grid[:, 2], [1, 100])
    is_new, learner = np.isin(grid[:, 0], missing), bls.Learner(inputs, rng=0)
    learner.tell(grid[~is_new], values[~is_new])
    with pytest.warns(bls.BlsWarning, match="do not cover material"):
        learner.surrogate.save(tmp_path / "m.npz")
    with pytest.warns(bls.BlsWarning, match="do not cover material"):
        std = bls.load(tmp_path / "m.npz").predict(grid, return_std=True)[1] / [1, 100]
    seen = np.delete(effects, missing)
    half_width = stats.t.ppf(0.975, len(seen) - 1) * seen.std(ddof=1) * np.sqrt(1 + 1 / len(seen))
    assert (half_width <= 1.96 * std[is_new]).all()
    assert (1.96 * std[is_new] < 2 * half_width).all()
    assert std[~is_new].max() < 1e-6


def test_a_label_that_always_fails_is_named_and_avoided():
    def f(p):
        return np.where(p[:, 1] == 2, np.nan, function_for(LABELS)(p))

    with pytest.warns(bls.BlsWarning, match="with material = 1, where none succeeded"):
        result = bls.learn(f, {"x": UNIT, "material": {"labels": LABELS}}, budget=60, rng=0)
    assert np.isnan(result.values).sum() < 60 / 5
