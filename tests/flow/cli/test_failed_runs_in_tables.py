"""Failed runs as tables mark them: by a number such as -1, by a status, or by a blank."""

import re
import shlex
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import blscore
from blsflow._campaign.run_tables import read_run_sheet, run_table
from blsflow._files.failed_values import checked_failed_values, is_failed_value

INPUTS = {name: {"low": 0, "high": 1} for name in "ab"}
SPACE = blscore.PolynomialSpace(INPUTS, 1)


def runs(n):
    """Runs whose results have the means 0.82 and -0.5."""
    table = pd.DataFrame(np.random.default_rng(0).random((n, 2)), columns=["a", "b"])
    return table.assign(f=0.72 + 0.1 * (table.a + table.b), g=table.a - 4 * table.b + 1)


def write_problem(lines="degree = 1"):
    inputs = "inputs = { a = { low = 0, high = 1 }, b = { low = 0, high = 1 } }"
    Path("problem.toml").write_text(f"[problem]\n{inputs}\n{lines}\n")
    return "problem.toml"


def write_dakota(n, mark):
    table = runs(n)
    table.loc[::3, ["f", "g"]] = mark
    table.insert(0, "interface", "NO_ID")
    table.rename_axis("%eval_id").to_csv("dakota.dat", sep=" ")
    return "dakota.dat"


@pytest.mark.parametrize("mark", [-1, -9999, -1e30, float(np.float32(-999.9))])
def test_a_mark_is_named_once_with_a_flag_that_gives_the_true_mean(bls, mark):
    command = "fit", write_problem(), write_dakota(300, mark)
    err = bls(*command)[2]
    (warning,) = (line for line in err.splitlines() if "warning" in line)
    assert "in every result, 100 of 300 runs hold" in warning
    assert not re.search("raise the degree|add runs|bls design", err)
    status, _, err = bls(*command, *shlex.split(warning.partition(", give ")[2]))
    assert (status, "stands out" in err, "in 100 rows" in err) == (0, False, True)
    np.testing.assert_allclose(blscore.load("model.npz").mean, [0.82, -0.5])


@pytest.mark.slow
def test_a_bare_table_keeps_its_doubt_in_the_model_and_its_flag_in_the_problem_file(bls):
    command = "fit", write_dakota(36, -1), "--columns", "f"
    err = bls(*command, "g")[2]
    assert err.count("--failed-values -1") == 1
    assert not re.search("add runs|next batch", err)
    with pytest.warns(blscore.BlsWarning) as caught:
        blscore.load("model.npz").moments()
    assert any("marks of failed runs" in str(each.message) for each in caught)
    err = bls(*command, "--failed-values", -1, 1e30)[2]
    assert "since it marks the same failed runs: 'g'" in err
    problem = tomllib.loads(Path("dakota-problem-2.toml").read_text())["problem"]
    assert (problem["failed_values"], list(problem["inputs"])) == ([-1, 1e30], ["a", "b"])
    middle = blscore.load("model.npz")([[0.5, 0.5]])
    assert middle.item() == pytest.approx(0.82)


@pytest.mark.slow
def test_design_and_report_know_of_marks(bls):
    table = write_dakota(30, -9999)
    design = "design", "problem.toml", "--have", table, "--n-min", 30, "-o", "-"
    write_problem()
    assert "set failed_values = [-9999] under [problem]" in bls(*design)[2]
    assert bls("fit", "problem.toml", table)[0] == 0
    assert "blank those cells" in bls("report", "model.npz", "--validate", table)[2]
    page = Path("report.html").read_text("utf-8")
    assert ("--failed-values -9999" in page, "raise the degree" in page) == (True, False)
    write_problem("degree = 1\nfailed_values = -9999")
    assert "to add to 20 runs" in bls(*design)[2]


def test_a_mark_matches_through_single_precision_and_no_further():
    single = [float(f"{np.float32(x):.9g}") for x in (1e30, -999.9)]
    values = np.array([*single, -1, 0, 1.00001e30, -999.901, -1.00000001, 1e-50, np.nan, 1e300])
    marks = checked_failed_values("key", [1e30, -999.9, -1, 0, 1e99])
    assert is_failed_value(values, marks).tolist() == [True] * 4 + [False] * 6


@pytest.mark.parametrize(
    "value", ['"-1"', "[true]", "[nan]", "[[1]]", "{ y = 1 }", "1" + "0" * 400]
)
def test_failed_values_must_be_finite_numbers(bls, value):
    status, _, err = bls("design", write_problem(f"failed_values = {value}"))
    assert (status, "problem.failed_values must be" in err) == (2, True)


def read(**columns):
    """Read eight runs with further columns. Return each run's fate, and the diagnostics' codes."""
    table = runs(8).assign(**{name: np.resize(cells, 8) for name, cells in columns.items()})
    table.to_csv("runs.csv", index=False)
    found = run_table([read_run_sheet("runs.csv", SPACE)], SPACE, None)
    assert found.names == ["f", "g"]
    fates = dict(zip(found.points[:, 0], np.where(found.is_failed, "F", "."), strict=True))
    return "".join(fates.get(a, "-") for a in table.a), [each.code for each in found.diagnostics]


@pytest.mark.parametrize(
    ("name", "cells", "fates"),
    [
        ("trial_status", ["COMPLETED", "FAILED", "ABANDONED", "RUNNING"], ".FF-"),
        ("state", ["COMPLETE", "FAIL", "PRUNED", "WAITING"], ".F--"),
        ("state", ["TrialState.COMPLETE", "TrialState.FAIL"], ".F.F"),
        ("State", ["COMPLETED", "CANCELLED by 1001", "TIMEOUT", "OUT_OF_MEMORY"], ".FFF"),
        ("flag", ["ok", "Error: no mesh"], ".F.F"),
        ("solver", ["converged", "diverged", "not converged", "Converged."], ".FF."),
        ("SolverStatus", ["ended with no errors", "completed with errors"], ".F.F"),
        ("status", ["", "failed"], ".F.F"),
        ("converged", [True, False], ".F.F"),
        ("converged", [1.0, 0.0], ".F.F"),
    ],
)
def test_a_status_decides_which_runs_failed(name, cells, fates):
    assert read(**{name: cells}) == (2 * fates, ["results_discarded"])


@pytest.mark.parametrize(
    ("name", "cells"),
    [("check", ["pass", "fail"]), ("success", [True, False]), ("status", ["ok", "MESH_17"])],
)
def test_a_doubtful_status_keeps_the_results_and_warns(name, cells):
    assert read(**{name: cells}) == ("........", ["failed_run_has_results"])


@pytest.mark.parametrize(
    "cells", [["walking", "running"], ["converging", "diverging"], ["optimal"] * 3 + ["naive"]]
)
def test_other_words_are_no_status(cells):
    assert read(state=cells) == ("........", [])


def test_a_status_is_no_input_until_its_line_in_the_problem_file_makes_it_one(bls):
    table = runs(24).assign(valve=["ok", "ok", "failed"] * 8).drop(columns="g")
    table.loc[table.valve == "failed", "f"] += 5
    table.to_csv("runs.csv", index=False)
    _, out, err = bls("fit", "runs.csv", "--columns", "f")
    assert (out[:7], "valve" in out) == ("16 runs", False)
    assert "'valve' is taken as the runs' status: 8 rows are failed runs (failed)" in err
    assert "line 4: valve is failed, so its results are not used" in err
    file = Path("runs-problem.toml")
    file.write_text(file.read_text().replace("# valve =", "valve ="))
    _, out, err = bls("fit", file, "runs.csv")
    assert (out[:7], "valve" in out, "status" in err) == ("24 runs", True, False)


@pytest.mark.slow
def test_the_table_of_bls_learn_keeps_its_failed_runs_and_its_partial_ones(bls):
    table = runs(16).assign(status="done", took="1.0 s", folder="run", reason="")
    table.loc[2, ["f", "status", "reason"]] = 50, "failed", "error"
    table.loc[[3, 4], ["f", "g", "status"]] = [
        [np.nan, np.nan, each] for each in ("running", "stale")
    ]
    table.loc[5:9, "g"] = np.nan
    table.rename_axis("run").to_csv("runs.csv")
    _, out, err = bls("fit", write_problem(""), "runs.csv")
    assert out.startswith("13 runs")
    assert "1 of 14 rows lack a result" in err
    assert "5 rows lack only some results" in err
    with pytest.warns(blscore.BlsWarning, match=r"g \(in 8 of 13\)"):
        surrogate = blscore.load("model.npz")
    np.testing.assert_allclose(surrogate.mean, [0.82, -0.5], atol=1e-6)
    assert "to add to 13 runs" in bls("design", "problem.toml", "--have", "runs.csv")[2]


def test_a_result_is_fitted_to_the_rows_that_another_lacks(bls):
    table = runs(30).assign(f=lambda t: t.a**2, rare=np.nan)
    table.loc[table.a > 0.4, "g"] = np.nan
    table.loc[table.a > 0.4, "f"] += (table.a - 0.4) ** 2  # which the complete rows do not show
    table.loc[:1, "rare"] = 1, 2
    table.to_csv("runs.csv", index=False)
    assert "too few values: 'rare'" in bls("fit", write_problem(""), "runs.csv")[2]
    with pytest.warns(blscore.BlsWarning, match="give no value of g"):
        model = blscore.load("model.npz")
    assert model([[0.9, 0.5]])[0, 0] == pytest.approx(1.06, abs=0.02)
    status, _, err = bls("fit", "problem.toml", "runs.csv", "--columns", "f", "rare")
    assert (status, "only 2 rows have a value of rare" in err) == (2, True)
