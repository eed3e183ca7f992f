"""Tables with units, percentages, and rows that are not runs. Each gives what a clean one gives."""

import contextlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xlsxwriter
from hypothesis import given
from hypothesis import strategies as st

import blscore
from blsflow._cli import main
from blsflow._files.sheet import without_trailing_non_runs
from blsflow._files.tables import read_table

X = np.random.default_rng(0).random((12, 2))
RUNS = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "y": np.exp(X @ [1, 2])})
CLEAN = RUNS.to_csv(index=False)
BODY = CLEAN.partition("\n")[2]


def write_problem(a="low = 0, high = 1", degree="degree = 1"):
    Path("p.toml").write_text(
        f"[problem]\n{degree}\ninputs.a = {{ {a} }}\ninputs.b = {{ low = 0, high = 1 }}"
    )


@pytest.fixture
def fitted(bls):
    def fitted(text, *flags):
        Path("runs.csv").write_text(text, encoding="utf-8")
        status, _, err = bls("fit", "p.toml", "runs.csv", *flags)
        assert status == 0, err
        return blscore.load("model.npz").coefficients, err

    write_problem()
    return fitted


@pytest.fixture(scope="module")
def clean_coefficients(tmp_path_factory):
    with contextlib.chdir(tmp_path_factory.mktemp("clean")):
        write_problem()
        Path("runs.csv").write_text(CLEAN, encoding="utf-8")
        assert main(["fit", "p.toml", "runs.csv"]) == 0
        return blscore.load("model.npz").coefficients


def line(values, form="{!r}"):
    return ",".join(form.format(float(each)) for each in values) + "\n"


def numbered(*endings):
    rows = [f"{k},{row}" for k, row in enumerate(BODY.splitlines(True), 1)]
    return "run,a,b,y\n" + "".join(rows) + "".join(endings)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (CLEAN + line(RUNS.mean()), "line 14: this row holds the means"),
        (CLEAN + ",,\n" + line(RUNS.mean(), "{:.3f}"), "line 15: this row holds the means"),
        (CLEAN + line(RUNS.sum()), "holds the sums"),
        (CLEAN + "".join(line(RUNS.agg(f)) for f in ("min", "max", "mean", "std")), "line 17"),
        (numbered("6.5," + line(RUNS.mean())), "holds the means"),
        (numbered("Average:," + line(RUNS.mean()), "Max,,,9\n"), "labelled 'Max'"),
        (CLEAN + "Total,,52.1\n", "labelled 'Total'"),
        (CLEAN + "0.123456789012345,0.4", "14: this line looks cut short, as it ends before y"),
        (CLEAN + "0.123456789012345,0.423456789012345,1", "1 has fewer digits"),
        (CLEAN + "0.123456789012345,0.423456789012345,2.5e-", "ends in 2.5e-"),
        (CLEAN.rstrip(), "Saved"),
        ("a [m],b (kg/(m s)),y\n" + BODY, "a in m, b in kg/(m s)"),
        ("Study of a (first)\na / mm;b, K;y\n" + BODY.replace(",", ";"), "a in mm, b in K"),
        ("a,b,y\nm,-,[1/s]\n" + BODY, "a in m, y in 1/s"),
        (CLEAN + "1.5,0.5,99\n-1,0.5,99\n", "line 14: a is 1.5, outside [0, 1]. Rows outside"),
    ],
)
def test_a_table_as_people_have_it_gives_the_clean_ones_model(
    fitted, clean_coefficients, text, words
):
    found, err = fitted(text)
    assert words in err
    np.testing.assert_array_equal(found, clean_coefficients)


def test_an_exponent_that_was_cut_off_is_noticed(fitted):
    whole = RUNS.assign(y=RUNS.y / 1e5).to_csv(index=False, float_format="%.6e")
    expected = fitted("".join(whole.splitlines(True)[:-1]))[0]
    for cut in range(2, 12):
        np.testing.assert_array_equal(fitted(whole[:-cut])[0], expected)


@given(
    st.integers(0, 2**32),
    st.integers(5, 40),
    st.sampled_from([None, "%.2f", "%.6e", "%g"]),
    st.booleans(),
)
@pytest.mark.slow
def test_a_whole_table_loses_no_row(seed, n, form, is_grid):
    rng = np.random.default_rng(seed)
    x = np.stack(np.divmod(np.arange(n), 3), 1) if is_grid else rng.random((n, 2))
    table = pd.DataFrame({"a": x[:, 0], "b": x[:, 1], "y": np.sqrt(2 + x @ [np.pi, 1 / 3])})
    Path("runs.csv").write_text(table.to_csv(index=False, float_format=form).rstrip())
    sheet = without_trailing_non_runs(read_table(Path("runs.csv"), "ab"), "ab")
    assert len(sheet.rows) == n
    assert not sheet.diagnostics


def test_a_row_that_is_left_out_gives_a_diagnostic_and_no_warning():
    Path("runs.csv").write_text(CLEAN + line(RUNS.mean()) + "0.123456789012345,0.4")
    sheet = without_trailing_non_runs(read_table(Path("runs.csv"), "ab"), "ab")
    assert len(sheet.rows) == len(RUNS)
    assert [each.code for each in sheet.diagnostics] == ["row_cut_short", "summary_row"]


def test_percentages_are_fractions_unless_the_problem_says_otherwise(fitted, bls):
    rounded = RUNS.round(4)
    written = rounded.assign(a=[f"{100 * each:.2f} %" for each in rounded.a]).to_csv(index=False)
    expected, (found, err) = fitted(rounded.to_csv(index=False))[0], fitted(written)
    np.testing.assert_array_equal(found, expected)
    assert "50% is 0.5: a" in err
    write_problem("low = 0, high = 100")
    status, _, err = bls("fit", "p.toml", "runs.csv")
    assert (status, "declare it as a fraction" in err) == (2, True)


def test_a_result_is_found_without_its_unit_and_two_units_are_refused(fitted, bls):
    found = fitted("a [m],b,y [N]\n" + BODY, "--columns", "y")[0]
    np.testing.assert_array_equal(found, fitted(CLEAN)[0])
    Path("m.csv").write_text("a [m],b,y\n" + BODY)
    Path("mm.csv").write_text("a,b,y\nmm,,\n" + BODY)
    status, _, err = bls("fit", "p.toml", "m.csv", "mm.csv")
    assert (status, "a is in m in m.csv and in mm in mm.csv" in err) == (2, True)


@pytest.mark.parametrize("degree", ["degree = 1", ""])
@pytest.mark.parametrize(("bound", "value"), [(0.6667, 2 / 3), (0.667, 2 / 3), (2 / 3, 0.6666)])
def test_a_bound_may_be_rounded_on_either_side(bound, value, degree, bls):
    write_problem(f"low = {bound}, high = 1", degree)
    a = np.linspace(value, 1, len(X))
    RUNS.assign(a=a, y=3 * a).to_csv("runs.csv", index=False)
    status, out, err = bls("fit", "p.toml", "runs.csv")
    assert (status, "12 runs" in out, "outside" in err) == (0, True, False)
    assert blscore.load("model.npz")([[0.8, 0.5]]).item() == pytest.approx(2.4)


@pytest.mark.parametrize("is_computed", [False, True])
def test_formulas_that_xlsxwriter_left_at_zero_are_refused(is_computed, fitted, bls):
    with xlsxwriter.Workbook("runs.xlsx") as book:
        page = book.add_worksheet()
        page.write_row(0, 0, ["a", "b", "y", "twice"])
        for row, (a, b, y) in enumerate(RUNS.to_numpy(), 1):
            page.write_row(row, 0, [a, b, y])
            page.write_formula(row, 3, f"=2*C{row + 1}", value=2 * y * is_computed)
    status, _, err = bls("fit", "p.toml", "runs.xlsx")
    assert (status, "D2 has never been computed" in err) == (
        (0, False) if is_computed else (2, True)
    )
    assert bls("fit", "p.toml", "runs.xlsx", "--columns", "y")[0] == 0
    np.testing.assert_allclose(blscore.load("model.npz").coefficients, fitted(CLEAN)[0])


def test_a_line_cut_short_is_warned_of_even_if_the_table_is_refused(bls):
    write_problem()
    Path("runs.csv").write_text("a,b,a,y\n" + "0.5,0.5,0.5,1\n" * 8 + "0.5,0.5")
    status, _, err = bls("fit", "p.toml", "runs.csv")
    assert status == 2
    assert "'a' is there twice" in err
    assert err.count("looks cut short") == 1
