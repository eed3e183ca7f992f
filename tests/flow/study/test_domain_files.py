"""Constraints and clouds as a study or a problem file states them."""

import json
from pathlib import Path

import numpy as np
import openpyxl
import pytest

import blscore
from blsflow import Study
from blsflow._study.problem_file import load_problem_file

SQUARE = "inputs = { a = { low = 0, high = 1 }, b = { low = 0, high = 1 } }"
CLOUD = "x,y,kind\n0.5,1.25,steel\n1.5,-2,wood\n2.25,0.75,steel\n"
POINTS = [[0.5, 1.25, 0], [1.5, -2, 1], [2.25, 0.75, 0]]


def read(*lines):
    Path("p.toml").write_text("\n".join(["# points, constraints", "[problem]", *lines]))
    return load_problem_file(Path("p.toml"))


def read_cloud(text, points='"cloud.csv"'):
    Path("cloud.csv").write_text(text, encoding="utf-8")
    problem, diagnostics = read(f"points = {points}")
    return problem.spaces, [each.message for each in diagnostics]


@pytest.mark.parametrize(
    ("text", "first_line"),
    [
        (CLOUD, 2),
        ("\ufeff" + CLOUD.replace(",", ";").replace(".", ",").replace("\n", "\r\n"), 2),
        ("Nodes of the mesh,,\n\n" + CLOUD, 4),
        ("Nodes of the mesh\n" + CLOUD.replace(",", "\t"), 3),
        ("# made by hand\n# " + CLOUD, 3),
        (",x,y,kind\n0,0.5,1.25,steel\n1,1.5,-2,wood\n2,2.25,0.75,steel\n", 2),
    ],
)
def test_a_cloud_is_the_same_however_it_was_saved(text, first_line):
    columns = {"x": [0.5, 1.5, 2.25], "y": [1.25, -2, 0.75], "kind": ["steel", "wood", "steel"]}
    study = Study(inputs=blscore.PointCloud(columns), sweep={"degree": 0}, trials=1)
    spaces, messages = read_cloud(text)
    assert (spaces.names, spaces.labels) == (["x", "y", "kind"], {"kind": ("steel", "wood")})
    assert spaces.cloud.points.points.tolist() == POINTS
    assert (spaces.cloud.lines[0], messages) == (first_line, [])
    assert spaces.cloud.digest == study._checked.describe()["points"]["digest"]


@pytest.mark.parametrize(
    "title",
    ["Mesh", "Points of the wing mesh", "Export of run 12", "Wing mesh, left side\nBy hand"],
)
def test_a_cloud_separated_by_spaces_may_have_a_title_of_many_words(title):
    spaces, messages = read_cloud(f"{title}\nx y z\n0.5  1.25 3\n1.5 -2    1\n2.25 0.75 2\n")
    assert (spaces.names, messages) == (["x", "y", "z"], [])
    assert spaces.cloud.points.points.tolist() == [[0.5, 1.25, 3], [1.5, -2, 1], [2.25, 0.75, 2]]


def test_a_workbook_may_have_a_title():
    book = openpyxl.Workbook()
    for row in ["Catalogue"], ["x", "y"], [0.5, 1.25], [1.5, -2]:
        book.active.append(row)
    book.save("cloud.xlsx")
    problem, _ = read('points = "cloud.xlsx"')
    assert problem.spaces.cloud.points.points.tolist() == [[0.5, 1.25], [1.5, -2]]


def test_chosen_columns_and_weights_are_read_and_shown():
    text = "id,y,area,x\n1,0,1,5\n2,1,3,6\n"
    spaces, _ = read_cloud(text, '{ file = "cloud.csv", columns = ["x", "y"], weights = "area" }')
    assert spaces.cloud.points.points.tolist() == [[5, 0], [6, 1]]
    assert spaces.cloud.points.weights.tolist() == [0.25, 0.75]
    assert spaces.describe_inputs().splitlines()[1:] == [
        "  x: numbers from 5 to 6",
        "  y: numbers from 0 to 1",
        "  only at the 2 rows of cloud.csv, weighted by area; not read: id",
    ]
    assert read_cloud(text, '{ file = "cloud.csv", weights = "area" }')[0].names == ["id", "y", "x"]


def test_columns_that_look_like_no_input_warn():
    text = "node,x,weight\n" + "".join(f"{k},{k**2},{1 + k % 3}\n" for k in range(10))
    _, (counter, weights) = read_cloud(text)
    assert "'node' is taken as an input, but only numbers the rows" in counter
    assert 'weights = "weight"' in weights


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("x,y\n1,2\n3,\n4,5\n", "line 3: y has no value"),
        ("x,y\n1,a\n3,b\n4,\n", "line 4: y has no value"),
        ("x,y\n1,2\n3,4\n5,6\n7,oops\n", "line 5: y is 'oops'"),
        ("0.1,0.2\n0.3,0.4\n", "no line names every column"),
        ("x,y\n", "has no points"),
        ("", "no line names every column"),
    ],
)
def test_a_faulty_cloud_is_refused_with_its_line(text, words):
    with pytest.raises(ValueError, match=rf"p\.toml, line 3: problem\.points: cloud\.csv.*{words}"):
        read_cloud(text)


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        ([SQUARE, 'constraints = "a + c <= 1"'], "line 4: problem.constraints.*c"),
        ([SQUARE, 'constraints = "a + b <= -1"'], "line 4: problem.constraints.*PointCloud"),
        ([SQUARE, "constraints = 3"], "line 4: problem.constraints must be a formula"),
        ([SQUARE, 'constraints = "shape.py:bad"'], "line 4: problem.constraints.*ZeroDivision"),
        ([SQUARE, "rcond = 1e-8"], "line 4: problem.rcond is for a basis"),
        ([SQUARE, "degree = 1", "n_nodes = 500"], "line 5: problem.n_nodes is for a basis"),
        ([SQUARE, 'points = "cloud.csv"'], "line 4: problem.points and problem.inputs are both"),
        (['points = "none.csv"'], "line 3: problem.points: none.csv: cannot be read"),
        (['points = "cloud.csv"', "correlation = 0.5"], "correlation has no meaning"),
        (['points = { file = "cloud.csv", weights = "y" }'], "line 3: y is -2, and a weight"),
    ],
)
def test_a_faulty_domain_names_its_key_and_line(lines, words):
    Path("cloud.csv").write_text(CLOUD)
    Path("shape.py").write_text("def bad(x):\n    return 1 / 0\n")
    with pytest.raises(ValueError, match=words):
        read(*lines)


def test_the_line_is_that_of_the_right_problem():
    tables = [f'[problems.{name}]\n{SQUARE}\nconstraints = "a <= {name}"' for name in "bc"]
    Path("s.toml").write_text("\n".join(["trials = 1\nsweep.degree = 0", *tables]))
    with pytest.raises(ValueError, match=r"s\.toml, line 8: problems\.c\.constraints"):
        Study.from_file("s.toml")


def test_two_spellings_of_a_label_warn_in_a_study():
    Path("cloud.csv").write_text(CLOUD + "3,4,Steel\n")
    with pytest.warns(blscore.BlsWarning, match="'Steel' and 'steel'"):
        Study(problems={"p": {"points": "cloud.csv"}}, sweep={"degree": 0}, trials=1)


def test_a_cloud_cannot_change_its_number_of_inputs():
    with pytest.raises(ValueError, match="n_inputs has no meaning"):
        Study(inputs=blscore.PointCloud(np.eye(3)), sweep={"degree": 1, "n_inputs": [2]}, trials=1)


def test_a_large_cloud_stays_out_of_the_description():
    cloud = blscore.PointCloud(np.random.default_rng(0).random((20_000, 2)))
    study = Study(inputs=cloud, sweep={"degree": 1}, trials=1)
    assert len(json.dumps(study._checked.describe())) < 2000
