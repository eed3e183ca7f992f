import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from harness import assert_same_values, write_model, write_study
from scipy import stats

import blscore
import blsflow
from blsflow._report.sweep_section import study_file
from blsflow._store.layout import stored_study

PROBLEM = """
[problem]
degree = 3
[problem.inputs]
angle = { distribution = "uniform", low = -3.141592653589793, high = 3.141592653589793 }
"Température" = { distribution = "norm", mean = 1500, std = 20 }
"""


def simulate(points="points.csv", results="results.csv"):
    table = pd.read_csv(points)
    table["lift"] = table.angle**2 + table["Température"] / 10
    table.to_csv(results, index=False)
    return table


@pytest.fixture
def table(bls):
    Path("problem.toml").write_text(PROBLEM, encoding="utf-8")
    assert bls("design", "problem.toml", "--n-min", "2m")[0] == 0
    return simulate()


def test_design_fit_and_predict_recover_a_polynomial(bls, table):
    status, out, _ = bls("fit", "problem.toml", "results.csv")
    assert status == 0
    variances = np.array([4 * np.pi**4 / 45, 4])
    assert f"{np.pi**2 / 3 + 150:.6g}  {variances.sum() ** 0.5:.6g}" in out
    assert f"{variances[1] / variances.sum():.4f}" in out
    Path("new.csv").write_text("TEMPÉRATURE;note;angle\n1510,5;a;2\n", encoding="cp1252")
    predicted = pd.read_csv(io.StringIO(bls("predict", "model.npz", "new.csv")[1]))
    assert predicted.lift.tolist() == pytest.approx([155.05])


SAVINGS = {
    "utf-16 with tabs": lambda t: t.to_csv(sep="\t", index=False).encode("utf-16"),
    "german excel": lambda t: t.to_csv(
        sep=";", decimal=",", index=False, lineterminator="\r\n"
    ).encode("cp1252"),
    "quoted decimal commas": lambda t: t.to_csv(decimal=",", index=False).encode("utf-8-sig"),
    "title and blank rows": lambda t: (
        f"Runs of angle,,\n,,\n{t.to_csv(index=False)},,\n\n".encode()
    ),
    "sep line": lambda t: f"sep=;\n{t.to_csv(sep=';', index=False)}".encode(),
    "pandas index and notes": lambda t: t.assign(note="ok, fine").to_csv().encode(),
    "shuffled": lambda t: (
        t.iloc[::-1, ::-1].rename(columns={"angle": " ANGLE "}).to_csv(index=False).encode()
    ),
    "thousands": lambda t: t.map("{:,.15f}".format).to_csv(index=False).encode(),
    "spaces": lambda t: t.map(repr).to_string(index=False).encode(),
}


@pytest.mark.parametrize("save", SAVINGS.values(), ids=SAVINGS)
def test_a_table_as_really_saved_gives_the_same_model(bls, table, save):
    Path("saved.csv").write_bytes(save(table))
    bls("fit", "problem.toml", "results.csv", "-o", "clean.npz")
    assert bls("fit", "problem.toml", "saved.csv")[0] == 0
    clean, saved = blscore.load("clean.npz"), blscore.load("model.npz")
    np.testing.assert_allclose(saved.coefficients, clean.coefficients, atol=1e-11)
    assert saved.output_names == ("lift",)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("angle,Température,y\n1,1500,12 kN", "line 2: y is '12 kN'"),
        ("angle,Température,y\n1,1500,1\n1,,2", "line 3: Température has no value"),
        ("angle,Température,y\n1,5,1500,2", "line 2: there are more values"),
        ("angle;Température;y\n1;1.500;2", "line 2: Température is 1.500, which may be"),
        ("angle;Température;y\n0,5;1500;2\n0.5;1500;2", "line 3: angle is '0.5'"),
        ("angle,Température,y\n3.3,1500,1", "line 2: angle is 3.3, outside"),
        ("angle,Temp,y\n1,1500,1", "no header line has a column 'Température'"),
        ("angle,Température,y,y\n1,1500,1,2", "is there twice"),
        ("angle,Température\n1,1500", "no column beside the inputs"),
        ("angle,Température,y\n1,1500,1", "get the missing points with: bls design"),
    ],
)
def test_a_doubtful_table_is_refused_with_its_row_and_cause(bls, text, words):
    Path("problem.toml").write_text(PROBLEM, encoding="utf-8")
    Path("results.csv").write_text(text + "\n0,1500,1" * ("kN" in text), encoding="utf-8")
    status, _, err = bls("fit", "problem.toml", "results.csv")
    assert status == 2
    assert words in err


def test_failed_and_rounded_runs_are_topped_up(bls, table):
    table.loc[0, "angle"] = np.pi  # and 3.1416 lies beyond the input's range
    table["lift"] = table.angle**2 + table["Température"] / 10
    table.loc[8:, "lift"] = np.nan
    table.drop(index=19).round(4).to_csv("results.csv", index=False, na_rep="#N/A")
    assert bls("design", "problem.toml", "--have", "results.csv", "-o", "more.csv")[0] == 0
    more = simulate("more.csv", "more-results.csv")
    assert 2 <= len(more) < 10
    assert not np.isin(more.angle, table.angle).any()
    status, out, err = bls("fit", "problem.toml", "results.csv", "more-results.csv")
    assert (status, "11 of" in err, ": stable" in out) == (0, True, True)
    assert blscore.load("model.npz").mean == pytest.approx(np.pi**2 / 3 + 150, abs=1e-3)
    _, _, err = bls(
        "design", "problem.toml", "--have", "results.csv", "more-results.csv", "-o", "x"
    )
    assert "No more points are needed" in err


def test_no_command_overwrites_results(bls, table):
    bls("fit", "problem.toml", "results.csv")
    before = Path("results.csv").read_bytes()
    for command in (
        ["design", "problem.toml"],
        ["fit", "problem.toml", "results.csv"],
        ["predict", "model.npz", "points.csv"],
    ):
        assert bls(*command, "-o", "results.csv")[0] == 2
    assert Path("results.csv").read_bytes() == before
    assert bls("fit", "problem.toml", "results.csv")[0] == 0


def test_no_name_becomes_a_formula(bls):
    Path("problem.toml").write_text(PROBLEM.replace("angle", '"=1+1"'), encoding="utf-8")
    bls("design", "problem.toml")
    pd.read_csv("points.csv").assign(**{"@y": 1.0}).to_csv("results.csv", index=False)
    bls("fit", "problem.toml", "results.csv")
    assert bls("predict", "model.npz", "points.csv")[1].startswith("'=1+1,Température,'@y\n")


def test_real_inputs_work_in_a_study(run):
    Path("site.csv").write_text("day;Wind\n1;2,5\n2;#N/A\n3;4,5\n4;11\n")
    inputs = """
    wind = { data = "site.csv" }
    g = 9.81
    a = { distribution = "lognorm", mean = 3, std = 1 }
    b = { distribution = "truncnorm", mean = 0, std = 1, low = -1, high = 2 }
    mode = { values = [1, 2], probabilities = [0.25, 0.75] }
    """
    correlation = np.eye(5)
    correlation[2, 3] = correlation[3, 2] = 0.4
    problem = f"vectorized = false\ncorrelation = {correlation.tolist()}"
    model = write_model("return x[0] * x[4] + x[1] * np.log(x[2])")
    write_study(function=model, inputs=inputs, problem=problem, degree=[1, 2], method="'owls'")
    results = run("study.toml")
    assert (results.error.sel(degree=2) < 1e-10).all()
    assert (results.error.sel(degree=1) > 1).all()
    surrogate = blsflow.replay(blsflow.Study.from_file("study.toml"), 0, degree=2).surrogate
    assert surrogate.mean == pytest.approx(6 * 1.75 + 9.81 * (np.log(3) - np.log(10 / 9) / 2))
    Path("again.toml").write_text(study_file(stored_study(results.attrs)))
    assert_same_values(run("again.toml", "again.zarr"), results)
    Path("site.csv").write_text("wind\n1\n2\n3")
    with pytest.raises(ValueError, match=r"problem\.inputs\.wind"):
        run("study.toml")


@pytest.mark.slow
def test_an_own_basis_works_in_a_study(run):
    def waves(x, degree):
        return np.cos(x * np.arange(degree + 1))

    options = {"inputs": stats.uniform(0, np.pi), "sweep": {"degree": [1, 2]}, "trials": 4}
    results = run(blsflow.Study(function=lambda x: np.sin(x[:, 0]) ** 2, basis=waves, **options))
    assert results.m.values.tolist() == [2, 3]
    assert (results.error < 1e-12).all("trial").values.tolist() == [False, True]


@pytest.mark.slow
def test_evaluations_are_spread_and_failures_become_nan(client):
    def one_point(x):
        import os

        if x[0] == 3:
            raise OSError("mesh failed")
        return [x[0] * x[1], os.getpid()]

    points = np.column_stack([np.arange(60) % 50, np.full(60, 2)])
    with pytest.warns(blscore.BlsWarning, match="1 of 50 runs failed.*mesh failed"):
        values = blsflow.evaluate(one_point, points, vectorized=False, client=client)
    np.testing.assert_array_equal(
        values[:, 0], np.where(points[:, 0] == 3, np.nan, 2 * points[:, 0])
    )
    assert len(set(values[4:50, 1])) == 2
    result = blscore.approximate(
        lambda x: blsflow.evaluate(np.exp, x, client=client), stats.uniform(), tolerance=1e-6, rng=0
    )
    assert result.surrogate.mean == pytest.approx(np.e - 1)


def test_an_evaluation_that_kills_its_worker_costs_no_other():
    model = write_model("if x[0, 0] == 1: os._exit(1)\nreturn x[:, 0]")
    with pytest.warns(blscore.BlsWarning, match="the code crashed"):
        np.testing.assert_array_equal(blsflow.evaluate(model, [0, 1, 2], workers=1), [0, np.nan, 2])


@pytest.mark.parametrize(
    ("name", "point", "expected"),
    [
        ("ishigami", [np.pi / 2, np.pi / 2, 1], 8.1),
        ("borehole", [0.1, 25050, 89335, 1050, 89.55, 760, 1400, 10950], 70.8729),
        ("wing_weight", [175, 260, 8, 0, 30.5, 0.75, 0.13, 4.25, 2100, 0.0525], 267.6247),
    ],
)
def test_engineering_functions_have_their_known_central_values(name, point, expected):
    from blsflow._problem.built_in_functions import FUNCTIONS

    assert FUNCTIONS[name].function(np.array([point], float)) == pytest.approx(expected, abs=1e-4)
