"""Constraints and point clouds, on their way through bls design, fit and predict."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import blscore
from blscore._internal import joint_distribution
from blsflow._campaign.tied_columns import tied_columns
from blsflow._files.tables import read_table, save_table

LINE = "bls_line_in_cloud"
TRIANGLE = """
[problem]
constraints = ["a + b <= 1"]
inputs.a = { low = 0, high = 1 }
inputs.b = { low = 0, high = 1 }
"""


def named_lines(err, words):
    (warning,) = (line for line in err.splitlines() if words in line)
    return list(map(int, re.search(r"lines? ([\d, ]+):", warning)[1].split(",")))


@pytest.fixture
def mesh():
    """A weighted cloud whose file has a title and a blank line, and its first design."""
    rng = np.random.default_rng(0)
    mesh = pd.DataFrame(rng.dirichlet([1, 1, 1], 400)[:, :2], columns=["a", "b"])
    lines = mesh.to_csv(index=False).splitlines()
    Path("mesh.csv").write_text("\n".join(["A mesh", *lines[:100], "", *lines[100:], ""]))
    Path("p.toml").write_text('[problem]\ndegree = 2\npoints = "mesh.csv"\n')
    return mesh


@pytest.fixture
def runs(bls, mesh):
    assert bls("design", "p.toml", "--n-min", "3m")[0] == 0
    table = pd.read_csv("points.csv")
    return table.assign(y=table.a * table.b)


@pytest.mark.parametrize("degree", ["degree = 2", pytest.param("", marks=pytest.mark.slow)])
def test_runs_outside_the_constraints_are_named_and_left_out(bls, degree):
    Path("p.toml").write_text(TRIANGLE + degree)
    assert bls("design", "p.toml", "--budget", 24)[0] == 0
    table = pd.read_csv("points.csv")
    assert list(table) == ["a", "b"]
    assert (table.a + table.b <= 1).all()
    table["y"] = table.a * table.b
    table.loc[[3, 10]] = [[0.9, 0.8, 50], [0.5, 0.6, -70]]
    table.to_csv("runs.csv", index=False)
    status, out, err = bls("fit", "p.toml", "runs.csv")
    assert status == 0
    assert named_lines(err, "outside the domain") == [5, 12]
    assert "22 runs" in out
    assert "constraints tie all inputs" in err
    assert blscore.load("model.npz").mean == pytest.approx(1 / 12, abs=1e-3)
    status, out, err = bls("predict", "model.npz", "runs.csv")
    assert (status, len(out.splitlines())) == (0, 25)
    assert named_lines(err, "extrapolating") == [5, 12]


@pytest.mark.slow
def test_a_callable_constraint_is_known_before_any_run(bls):
    Path("rule.py").write_text("def holds(x):\n    return x.sum(axis=1) <= 1\n")
    Path("p.toml").write_text(TRIANGLE.replace("a + b <= 1", "rule.py:holds"))
    status, _, err = bls("design", "p.toml")
    assert status == 0
    assert err.index("cannot save the surrogate") < err.index("Wrote")


def test_a_design_names_each_points_line_in_the_file(runs):
    lines = Path("mesh.csv").read_text().splitlines()
    for a, b, line in zip(runs.a, runs.b, runs[LINE], strict=True):
        assert list(map(float, lines[line - 1].split(","))) == pytest.approx([a, b], abs=1e-14)


@pytest.mark.parametrize(("decimals", "dropped"), [(1, []), (4, [LINE])])
def test_rounded_rows_get_the_clouds_digits_again(bls, mesh, runs, decimals, dropped):
    rounded = runs.round({"a": decimals, "b": decimals}).drop(columns=dropped)
    rounded[::-1].to_csv("runs.csv", index=False, sep=";", decimal=",")
    status, _, err = bls("fit", "p.toml", "runs.csv")
    assert status == 0
    assert "warning" not in err
    model = blscore.load("model.npz")
    assert model.output_names == ("y",)
    np.testing.assert_allclose(model.mean, (mesh.a * mesh.b).mean(), rtol=1e-10)
    assert "No more points" in bls("design", "p.toml", "--have", "runs.csv", "-o", "more.csv")[2]


def test_a_line_that_contradicts_its_inputs_is_reported(bls, mesh, runs):
    runs.loc[2, LINE] += 1
    runs.loc[4, ["a", "b", "y", LINE]] = 0.9, 0.9, 7, np.nan
    runs.to_csv("runs.csv", index=False)
    err = bls("fit", "p.toml", "runs.csv")[2]
    assert named_lines(err, "sorted alone") == [4]
    assert named_lines(err, "outside the domain") == [6]
    np.testing.assert_allclose(blscore.load("model.npz").mean, (mesh.a * mesh.b).mean())


def test_predictions_on_a_cloud_are_at_the_points_as_given(bls, runs):
    runs.to_csv("runs.csv", index=False)
    assert bls("fit", "p.toml", "runs.csv")[0] == 0
    points = runs[["a", "b"]].round(3)
    points.loc[1] = 0.9, 0.9
    points.to_csv("new.csv", index=False)
    assert named_lines(bls("predict", "model.npz", "new.csv", "-o", "y.csv")[2], "outside") == [3]
    np.testing.assert_allclose(pd.read_csv("y.csv").y, points.a * points.b, atol=1e-12)


def test_a_workbook_keeps_every_digit():
    numbers = np.random.default_rng(0).random((50, 1))
    save_table("t.xlsx", ["x"], numbers.tolist())
    np.testing.assert_array_equal(read_table(Path("t.xlsx"), ["x"]).numbers(["x"])[0], numbers)


@pytest.mark.slow
def test_a_bare_table_of_mixtures_points_to_a_domain(bls):
    shares = np.random.default_rng(0).dirichlet([1, 1, 1], 15).round(3)
    table = pd.DataFrame(shares, columns=list("abc")).assign(y=shares @ [1, 2, 4])
    table.assign(**{LINE: np.arange(15) ** 2}).to_csv("runs.csv", index=False)
    err = bls("fit", "runs.csv", "--columns", "y")[2]
    assert re.search(r"depend on each other.*problem.constraints.*problem.points", err)
    with pytest.warns(blscore.BlsWarning) as caught:
        blscore.load("model.npz").moments()
    assert any("not the data's" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("holds", "expected"),
    [
        (lambda a, b, kind: abs(np.hypot(a - 0.5, b - 0.5) - 0.375) < 0.125, ["a", "b"]),
        (lambda a, b, kind: a < b - 0.1, ["a", "b"]),
        (lambda a, b, kind: (kind == 1) | (b > 0.5), ["kind", "b"]),
        (lambda a, b, kind: a > 0.5, []),
    ],
)
def test_an_empty_region_ties_just_its_columns(holds, expected):
    unit = {"low": 0, "high": 1}
    inputs = joint_distribution({"kind": {"labels": ["x", "y"]}, "a": unit, "b": unit, "c": unit})
    points = inputs.draw(1000, np.random.default_rng(0))
    kind, a, b, _ = points.T
    assert tied_columns(inputs, points[holds(a, b, kind)][:150]) == expected


def test_grids_and_heavy_tails_tie_nothing():
    inputs = joint_distribution([{"low": 0, "high": 1}] * 3)
    assert not tied_columns(inputs, np.indices([12, 12, 12]).reshape(3, -1).T / 11)
    tables = np.random.default_rng(0).lognormal(0, 3, (100, 12, 3))
    assert not any(tied_columns(inputs, table) for table in tables)
