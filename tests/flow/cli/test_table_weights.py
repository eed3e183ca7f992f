"""A design's own weights, on their way from `bls design` through a spreadsheet to `bls fit`."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import blscore
import blsflow

COLUMN = "bls_log_weight"
PROBLEM = """
[problem]
degree = 9
function = "gaussian_bump"
inputs.weight = { distribution = "norm" }
"""
SPACE = blscore.PolynomialSpace({"distribution": "norm"}, 9)


@pytest.fixture
def runs(bls):
    """A barrier design with its results. Its input is called weight, and its weights vary much."""
    Path("plain.toml").write_text(PROBLEM)
    Path("p.toml").write_text(f'{PROBLEM}[design]\nmethod = "barrier"\nbudget = "4m"')
    status, _, err = bls("design", "p.toml")
    assert status == 0
    assert f"Keep the column {COLUMN}" in err
    table = pd.read_csv("points.csv")
    return table.assign(y=np.abs(table.weight - 0.3))


@pytest.fixture
def fit(bls):
    def fit(table, *flags, problem="p.toml", **form):
        table.to_csv("runs.csv", index=False, **form)
        return bls("fit", problem, "runs.csv", *flags)

    return fit


def assert_is_fit_to(table, tolerance=1e-9):
    """Compare the saved model with plain weighted least squares."""
    table = table.dropna()
    roots = np.exp(table[COLUMN].to_numpy() / 2)
    rows = SPACE(table.weight.to_numpy()) * roots[:, None]
    expected = np.linalg.lstsq(rows, table.y * roots, rcond=None)[0]
    model = blscore.load("model.npz")
    assert model.output_names == ("y",)
    np.testing.assert_allclose(model.coefficients[:, 0], expected, atol=tolerance)
    z = np.linalg.norm(rows.T @ rows / len(rows) - np.eye(10), 2)
    assert model.z == pytest.approx(z, abs=10 * tolerance)


def test_the_table_holds_the_design_of_python(runs):
    design = blscore.build_design(SPACE, "barrier", budget=40, rng=np.random.default_rng([0]))
    np.testing.assert_allclose(runs.weight, design.points[:, 0])
    np.testing.assert_allclose(np.exp(runs[COLUMN]), design.weights)


@pytest.mark.parametrize("problem", ["p.toml", "plain.toml"])
@pytest.mark.parametrize(
    "edit",
    [
        lambda table: table,
        lambda table: table.sort_values("y").iloc[:, ::-1],
        lambda table: table.drop(index=[3, 17]),
        lambda table: pd.concat([table, table[:5]]),
        lambda table: table.assign(y=table.y.mask(table.index < 2)),
        lambda table: table.assign(**{k: table[k].mask(table.index < 2) for k in ("y", COLUMN)}),
    ],
)
def test_each_row_keeps_its_weight(runs, fit, edit, problem):
    status, out, err = fit(edit(runs), problem=problem)
    assert status == 0, err
    assert f"Weights: the design's own, from the column {COLUMN}" in out
    assert_is_fit_to(edit(runs))


def test_three_decimals_and_a_decimal_comma_keep_even_the_smallest_weights(runs, fit):
    assert np.exp(runs[COLUMN]).min() < 1e-4
    assert fit(runs, sep=";", decimal=",", float_format="%.3f")[0] == 0
    assert_is_fit_to(runs, tolerance=2e-3)


def test_a_header_in_words_still_names_the_weights(runs, fit):
    assert fit(runs.rename(columns={COLUMN: "Bls Log Weight"}), problem="plain.toml")[0] == 0
    assert_is_fit_to(runs)


def test_a_workbook_keeps_the_weights(runs, bls):
    bls("design", "p.toml", "-o", "points.xlsx")
    pd.read_excel("points.xlsx").assign(y=runs.y).to_excel("runs.xlsx")
    assert bls("fit", "p.toml", "runs.xlsx")[0] == 0
    assert_is_fit_to(runs)


def test_rows_that_are_left_out_take_their_weights_along(runs, fit):
    runs.loc[5, COLUMN] = -1  # which is no failure here
    table = runs.assign(status=["RUNNING", "FAILED"] + ["COMPLETED"] * 38)
    table.loc[2, "y"] = -1
    assert fit(table, "--failed-values", "-1")[0] == 0
    assert_is_fit_to(runs[3:])


def test_the_advice_for_more_runs_gives_a_second_design_that_joins_the_first(runs, fit, bls):
    err = fit(runs[:11])[2]
    bls(*err.partition("together with these runs: bls ")[2].splitlines()[0].split())
    more = pd.read_csv("more.csv")
    more = more.assign(y=np.abs(more.weight - 0.3))
    assert not set(more.weight.round(9)) & set(runs.weight.round(9))
    more.to_csv("second.csv", index=False)
    assert bls("fit", "p.toml", "runs.csv", "second.csv")[0] == 0
    assert_is_fit_to(pd.concat([runs[:11], more]))


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (lambda table: table.drop(columns=COLUMN), "the weights of 'barrier' are missing"),
        (lambda table: table.assign(**{COLUMN: np.nan}), "the weights of 'barrier' are missing"),
        (lambda table: table.assign(**{COLUMN: table[COLUMN][1:]}), "line 2: this run has no"),
        (lambda table: table.assign(**{COLUMN: 1e6 * table[COLUMN]}), "too far from 0"),
    ],
)
def test_lost_weights_are_refused(runs, fit, edit, words):
    status, _, err = fit(edit(runs))
    assert status == 2
    assert words in err


def test_weights_that_are_rounded_away_give_a_warning(runs, fit):
    assert "only whole numbers" in fit(runs.round({COLUMN: 0}))[2]
    assert "only whole numbers" not in fit(runs.round({COLUMN: 1}))[2]


def test_no_command_takes_other_weights_in_silence(runs, bls):
    runs.to_csv("runs.csv", index=False)
    runs.drop(columns=COLUMN).to_csv("bare.csv", index=False)
    for arguments, words in [
        (("fit", "plain.toml", "bare.csv", "runs.csv"), "bare.csv, line 2: this run has no"),
        (("design", "plain.toml", "--have", "runs.csv", "-o", "-"), "--have cannot add"),
        (("design", "p.toml", "--have", "bare.csv", "-o", "-"), "--have cannot add"),
        (("learn", "p.toml", "--dry-run"), "cannot keep the weights of 'barrier'"),
    ]:
        status, _, err = bls(*arguments)
        assert status == 2
        assert words in err
    runs[:12].to_csv("few.csv", index=False)
    assert f"{COLUMN} is not used" in bls("fit", "few.csv", "--columns", "y")[2]
    assert blscore.load("model.npz").space.input_names == ("weight",)


@pytest.mark.parametrize(
    ("name", "flags"), [("Weight", ()), ("weights", ()), (COLUMN, ("--columns", COLUMN))]
)
def test_a_result_that_is_named_like_weights_stays_a_result(runs, fit, name, flags):
    table = runs[["weight"]].assign(**{name: runs.y})
    status, out, _ = fit(table, *flags, problem="plain.toml")
    assert status == 0
    assert "Weights: optimal" in out
    assert blscore.load("model.npz").output_names == (name,)


def test_an_unweighted_method_says_how_to_add_to_its_runs(runs, bls):
    runs[:5].drop(columns=COLUMN).to_csv("runs.csv", index=False)
    Path("lhs.toml").write_text(f'{PROBLEM}[design]\nmethod = "lhs"')
    status, _, err = bls("design", "lhs.toml", "--have", "runs.csv", "-o", "-")
    assert status == 2
    assert "Remove design.method" in err
    assert bls("design", "plain.toml", "--have", "runs.csv", "-o", "-")[0] == 0


@pytest.mark.parametrize("method", ["sls", "lhs", "sobol"])
@pytest.mark.parametrize("n_runs", [5, 12])  # too few for a fit, and too few for a stable one
def test_the_advice_for_more_unweighted_runs_can_be_followed(bls, method, n_runs):
    Path("p.toml").write_text(f'{PROBLEM}[design]\nmethod = "{method}"')
    bls("design", "p.toml")
    first = pd.read_csv("points.csv")[:n_runs]
    first.assign(y=np.sin(first.weight)).to_csv("runs.csv", index=False)
    err = bls("fit", "p.toml", "runs.csv")[2]
    advice = err.rpartition("bls design ")[2].splitlines()[0]
    assert bls("design", *advice.split())[0] == 0
    assert not set(pd.read_csv("more.csv").weight) & set(first.weight)


def test_a_volume_design_needs_no_column_and_can_be_made_stable(bls):
    Path("p.toml").write_text(f'{PROBLEM}[design]\nmethod = "volume"')
    bls("design", "p.toml", "--budget", "11")
    table = pd.read_csv("points.csv")
    assert list(table) == ["weight"]
    table.assign(y=np.exp(table.weight / 2)).to_csv("runs.csv", index=False)
    _, out, err = bls("fit", "p.toml", "runs.csv")
    assert "Weights: optimal" in out
    status, _, err = bls(*err.partition("make it stable: bls ")[2].splitlines()[0].split())
    assert status == 0
    assert "volume cannot add to runs, so x-bls chooses the new points" in err
    both = pd.concat([table, pd.read_csv("more.csv")])
    assert blscore.stability(SPACE, both.weight.to_numpy()) <= 0.9


@pytest.mark.parametrize("name", ["volume", "barrier"])
def test_a_study_keeps_its_own_method_of_a_rivals_name(name):
    Path("mine.py").write_text(
        f"def {name}(space, *, rng):\n    return [-0.7, 0.0, 0.7], [0.9, 1.0, 1.1]\n"
    )
    head = '[problem]\nfunction = "runge"\n[sweep]\ndegree = 1\n'
    for label, table in [
        (f"mine.py:{name}", ""),
        (name, f'[methods.{name}]\nmethod = "mine.py:{name}"'),
    ]:
        Path("s.toml").write_text(f'trials = 1\n{head}method = "{label}"\n{table}')
        design = blsflow.replay(blsflow.Study.from_file("s.toml"), 0).design
        assert design.weights.tolist() == [0.9, 1, 1.1]
    Path("s.toml").write_text(
        f'trials = 1\n{head}method = "{name}"\n[methods.{name}]\nmethod = "gauss"'
    )
    assert blsflow.replay(blsflow.Study.from_file("s.toml"), 0).design.z < 1e-12
