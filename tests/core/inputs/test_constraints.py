"""The distribution of inputs under constraints, and how constraints are read."""

import itertools

import numpy as np
import pandas as pd
import pytest
from domain_cases import CENTRED, DISC, TRIANGLE, UNIT, simplex_moment
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import blscore as bls
from blscore._inputs.constraints import read_constraints
from blscore._inputs.restricted import joint_distribution
from blscore._inputs.strata import Strata

LABELS = {"material": ("steel", "wood", "1"), "lid": ("wood", "tin")}
NAMES = ["material", "lid", "wall width", "t"]


def holds(text, **columns):
    (constraint,) = read_constraints(text, NAMES, LABELS)
    arrays = {name.replace("_", " "): np.array(column, float) for name, column in columns.items()}
    return constraint.holds(arrays, allows_rounding=False).tolist()


def test_draws_have_the_marginals_of_the_simplex_and_of_the_disc():
    simplex = joint_distribution([UNIT] * 3, None, "x1 + x2 + x3 <= 1")
    x = simplex.draw(20_000, np.random.default_rng(0))
    assert x.sum(axis=1).max() <= 1
    assert stats.kstest(x[:, 1], stats.beta(1, 3).cdf).pvalue > 1e-3
    assert simplex.domain_probability == pytest.approx(1 / 6, rel=0.02)
    y = bls.PolynomialSpace(degree=0, **DISC).sample_inputs(20_000, rng=0)
    assert stats.kstest(np.square(y).sum(axis=1), "uniform").pvalue > 1e-3


def test_a_constraint_conditions_the_inputs_that_are_correlated_with_its_own():
    normal = stats.norm()
    joint = joint_distribution(dict.fromkeys("abc", normal), {"a": {"b": 0.6}}, "a > 0")
    assert joint.is_constrained.tolist() == [True, True, False]
    x = joint.draw(40_000, np.random.default_rng(0))
    expected = np.sqrt(2 / np.pi) * np.array([1, 0.6, 0])
    np.testing.assert_allclose(x.mean(axis=0), expected, atol=4 / np.sqrt(len(x)))


def test_independent_uniform_numbers_give_independent_points():
    joint = joint_distribution(**TRIANGLE)
    rng = np.random.default_rng(0)
    first, second = (joint.from_uniforms(rng.random((2000, 2))) for _ in range(2))
    assert not np.isin(first[:, 0], second[:, 0]).any()
    assert abs(np.corrcoef(first[:, 0], second[:, 0])[0, 1]) < 4 / np.sqrt(2000)


def test_strata_are_unbiased_however_they_are_refined():
    joint = joint_distribution(**TRIANGLE)
    rng = np.random.default_rng(0)
    strata = Strata.whole_cube(2).with_trials(256)
    first = strata.sample(joint, [0, 0], rng)
    strata = strata.refined(first.cells, rng.uniform(0, 30, len(first.cells)), rng)
    assert np.ldexp(1.0, -strata.depths).sum() == 1
    samples = [strata.sample(joint, [0, 0], rng) for _ in range(300)]
    means = [each.weights @ (each.points[:, 0] ** 3 * each.points[:, 1]) for each in samples]
    assert abs(np.mean(means) - simplex_moment(3, 1)) < 4 * stats.sem(means)


def test_formulas_compare_labels_by_their_text():
    three = [0, 1, 2]
    assert holds('material == "wood"', material=three) == [False, True, False]
    assert holds("steel != material", material=three) == [False, True, True]
    assert holds("material == 1", material=three) == [False, False, True]
    assert holds("material == lid", material=[1, 1, 0], lid=[0, 1, 0]) == [True, False, False]
    assert holds("material != 'wood' or `wall width` > 2", material=[1, 1], wall_width=[1, 3]) == [
        False,
        True,
    ]


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        ("material == 'stell'", "not a label of material; did you mean 'steel'"),
        ("material > 0", "uses material as a number"),
        ("material == t", "uses material as a number"),
        ("t == 'steel'", "has the label 'steel' where a number is needed"),
        ("wall width < 1", "backticks"),
        ("tt < 1", "did you mean 't'"),
        ("t + 1", "a number where a condition is needed"),
        ("1 < 2", "names no input"),
        ("__import__('os').getpid() > t", "cannot hold"),
        ([3], "must hold formulas"),
    ],
)
def test_a_bad_constraint_is_refused_with_its_cause(constraints, message):
    with pytest.raises((ValueError, TypeError), match=message):
        read_constraints(constraints, NAMES, LABELS)


@pytest.mark.parametrize(
    ("constraints", "finding"),
    [
        ("a + b == 1", "hold at none"),
        ("a + b < 0.002", "must hold at 0.02%"),
        (["a < b", "a > 2"], "constraint 'a > 2' holds nowhere"),
    ],
)
def test_an_empty_or_far_too_thin_domain_points_to_a_cloud(constraints, finding):
    with pytest.raises(ValueError, match=f"{finding}.*PointCloud"):
        bls.Learner({"a": UNIT, "b": UNIT}, constraints=constraints)


def test_a_function_must_return_booleans():
    with pytest.raises(ValueError, match=r"True or False.*float64"):
        bls.PolynomialSpace([UNIT] * 2, 1, constraints=lambda x: x.sum(axis=1) - 1)


@given(st.integers(1, 10), st.sampled_from(["a + b + c == {}", "a + b + c - {} == 0"]))
def test_an_equality_of_discrete_inputs_loses_no_point_to_rounding(tenths, formula):
    levels = {"values": [k / 10 for k in range(11)]}
    joint = joint_distribution(dict.fromkeys("abc", levels), None, formula.format(tenths / 10))
    by_counting = sum(sum(row) == tenths for row in itertools.product(range(11), repeat=3))
    assert joint.support_size == by_counting


def test_a_run_is_outside_only_by_more_than_its_own_rounding():
    joint = joint_distribution(**DISC)
    on_edge = np.array([[np.cos(0.3), np.sin(0.3)]])
    written = np.array([[0.7072, 0.7071]])
    points = np.vstack([on_edge, written, on_edge * (1 + 1e-5), [[0.71, 0.72]]])
    assert joint.is_outside_domain(points, of_runs=True).tolist() == [False, False, True, True]
    assert joint.is_outside_domain(points, of_runs=False).tolist() == [False, True, True, True]


def test_plainly_dependent_columns_point_to_a_cloud():
    rng = np.random.default_rng(0)
    box = rng.uniform(-1, 1, (3000, 2))
    radii = np.linalg.norm(box, axis=1)
    annulus = box[(radii > 0.5) & (radii < 1)]
    for rows in annulus, box[box[:, 0] < box[:, 1]], rng.dirichlet(np.ones(15), 100).round(2):
        with pytest.warns(bls.BlsWarning, match="PointCloud"):
            bls.PolynomialSpace(pd.DataFrame(rows).add_prefix("c"), 1)


@pytest.mark.parametrize(
    ("points", "options", "message"),
    [
        ([[0, np.nan], [1, 2]], {}, "column x2 of points must be finite, got nan in row 0"),
        ({"a": [1, 2], "b": [1]}, {}, "columns of one length"),
        (np.empty((0, 2)), {}, "must have shape"),
        ([[0], [1]], {"weights": [1, -1]}, "must not be negative"),
        ([[0], [1]], {"weights": [1]}, "one for each row"),
        ({"id": [f"p{k}" for k in range(300)]}, {}, "only names the rows"),
    ],
)
def test_a_bad_cloud_is_refused_with_its_cause(points, options, message):
    with pytest.raises(ValueError, match=message):
        bls.PointCloud(points, **options)


def test_a_cloud_knows_its_rows():
    frame = pd.DataFrame({"size": [1, 2, 1, 3.5], "kind": ["b", "a", "b", "a"]})
    cloud = bls.PointCloud(frame)
    assert cloud.input_labels == {"kind": ("a", "b")}
    assert cloud.rows(frame.iloc[::-1, ::-1]).tolist() == [3, 0, 1, 0]
    with pytest.raises(ValueError, match="row 1 is none of them"):
        cloud.rows([[1, 1], [1, 0]])
    with pytest.raises(ValueError, match="correlation has no meaning"):
        bls.PolynomialSpace(cloud, 1, correlation=np.eye(2))


def test_a_cloud_draws_its_rows_by_weight_among_those_that_meet_the_constraints():
    cloud = bls.PointCloud([[0, 0], [0, 1], [0, 1], [1, 0], [1, 1]], weights=[1, 1, 2, 0, 5])
    x = bls.PolynomialSpace(cloud, 0, constraints="x1 + x2 < 2").sample_inputs(4000, rng=0)
    counts = np.bincount(cloud.rows(x), minlength=5)
    assert counts[2:].sum() == 0
    assert stats.binomtest(int(counts[0]), 4000, 1 / 4).pvalue > 1e-3


def test_without_constraints_nothing_changes():
    plain = bls.PolynomialSpace([CENTRED] * 2, 3)
    empty = bls.PolynomialSpace([CENTRED] * 2, 3, constraints=[])
    assert np.array_equal(plain.sample_optimal(5, rng=0), empty.sample_optimal(5, rng=0))
    with pytest.raises(ValueError, match="n_nodes has no meaning"):
        bls.PolynomialSpace(CENTRED, 3, n_nodes=1000)
