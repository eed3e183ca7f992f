"""Plots and reports of surrogates on a domain, against closed forms and sums over a cloud."""

import html
import re
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest

import blscore
import blsflow
from blsflow import plot

matplotlib.use("agg")
UNIT = {"low": 0, "high": 1}


def fitted(inputs, function, constraints=None):
    space = blscore.PolynomialSpace(inputs, 2, constraints=constraints)
    design = blscore.build_design(space, n_min=2 * space.dim, rng=0)
    return design.fit(function(*design.points.T))


def curves(surrogate):
    return [ax.lines[0].get_xydata().T for ax in plot.effects(surrogate)]


def page_of(surrogate):
    return blsflow.report(surrogate).read_text("utf-8")


@pytest.fixture(scope="module")
def triangle():
    return fitted(dict.fromkeys("abc", UNIT), lambda a, b, c: b + a * c, "a + b <= 1")


def test_effects_are_conditional_means_on_a_triangle(triangle):
    (a, of_a), (b, of_b), (c, of_c) = curves(triangle)
    # The thinnest bins have 100 points. Given a, the output's deviation there is 0.29.
    np.testing.assert_allclose(of_a, (1 - a) / 2 + a / 2, atol=3 * 0.29 / 10)
    np.testing.assert_allclose(of_b, b + (1 - b) / 4, atol=0.02)
    np.testing.assert_allclose(of_c, 1 / 3 + c / 3, atol=0.02)


def test_the_thin_tip_of_a_simplex_has_no_bin_of_a_few_points():
    inputs = dict.fromkeys("abcde", UNIT)
    surrogate = fitted(inputs, lambda a, b, c, d, e: e, "a + b + c + d <= 1")
    for _, mean in curves(surrogate)[:4]:
        np.testing.assert_allclose(mean, 0.5, atol=3 * 0.29 / 10)


def test_a_curve_spans_the_domain_and_is_broken_at_its_gap():
    inputs = {"x": {"low": -5, "high": 5}, "y": UNIT}
    (x, mean), _ = curves(fitted(inputs, lambda x, y: x, "1 <= x^2 <= 4"))
    assert np.isnan(mean).sum() == 1
    assert np.abs(x[np.isnan(mean)]) < 1
    drawn = x[~np.isnan(mean)]
    assert ((np.abs(drawn) >= 1) & (np.abs(drawn) <= 2)).all()
    assert np.ptp(drawn) > 3.8
    np.testing.assert_allclose(mean[~np.isnan(mean)], drawn, atol=1e-9)


def test_effects_on_a_cloud_are_its_weighted_means():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.integers(0, 9, 300) / 2, "y": rng.random(300)})
    table["y"] += table.x
    weights = table.y**2
    surrogate = fitted(blscore.PointCloud(table, weights=weights), lambda x, y: x * y)
    (x, mean), _ = curves(surrogate)
    sums = (weights * table.x * table.y).groupby(table.x).sum()
    np.testing.assert_array_equal(x, sums.index)
    np.testing.assert_allclose(mean, sums / weights.groupby(table.x).sum(), atol=1e-9)
    page = page_of(surrogate)
    assert "cloud of 300 points, with unequal weights" in page
    assert page.count("Sobol") == page.count("A point cloud has no Sobol indices") == 1


def test_constrained_inputs_are_one_bar(triangle):
    labels = [label.get_text().split() for label in plot.sobol(triangle).get_yticklabels()]
    assert labels == [["a+b", "(tied", "by", "constraints)"], ["c"]]


@pytest.mark.slow
def test_a_report_states_the_constraints_as_text():
    rule = 'kind == "<b>x</b>" or t < 0.5'
    inputs = {"kind": {"labels": ["<b>x</b>", "y"]}, "t": UNIT, "u": UNIT}
    page = page_of(fitted(inputs, lambda kind, t, u: kind + t + u, rule))
    assert "<b>" not in page
    assert rule in html.unescape(page)
    assert re.search(r"about 75% of the probability", page)
    assert "treat kind and t as one group" in page


def test_recorded_points_on_a_domain_have_no_gauss_points(run):
    Path("s.toml").write_text(
        'trials = 3\nrecord = ["points"]\n[problem]\ndegree = 1\nconstraints = ["a + b <= 1"]\n'
        "inputs.a = { low = 0, high = 1 }\ninputs.b = { low = 0, high = 1 }\n"
    )
    ax = plot.points(run("s.toml"))
    assert ax.patches
    assert not ax.lines
