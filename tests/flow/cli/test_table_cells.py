"""Underlined headers, numbers in odd forms, labels' spellings, and very wide tables."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import blscore
from blsflow._campaign.assumptions import AssumedProblem
from blsflow._campaign.run_tables import read_run_sheet, run_table
from blsflow._errors import InputError
from blsflow._files.labels import with_commonest_spellings
from blsflow._files.names import NameIndex
from blsflow._files.tables import read_table

SPACE = blscore.PolynomialSpace({"x": {"low": 0, "high": 1}}, 1)
XFOIL = """\
 Calculated polar for: NACA 0012

 Mach =   0.000     Re =     1.000 e 6     Ncrit =   9.000

   alpha    CL     Top Xtr  Bot Xtr
  ------ -------- -------- --------
   1.000   0.1000   0.5000   0.7000
   2.000  -0.2000   0.4000   0.8000
"""


def sheet_of(text, names, labels=None):
    Path("runs.csv").write_text(text, "utf-8")
    return read_table(Path("runs.csv"), names, labels)


def assumed_inputs(**columns):
    pd.DataFrame(columns).to_csv("runs.csv", index=False)
    assumed = AssumedProblem(["runs.csv"], ["y"], Path())
    return assumed.problem.space, [each.code for each in assumed.diagnostics]


@pytest.mark.parametrize(
    "text",
    [
        XFOIL,
        XFOIL.replace("Top Xtr  Bot Xtr", "Top_Xtr  Bot_Xtr"),
        "alpha CL\n========\n1 0.1\n2 -0.2\n========\n",
        "# alpha  CL\n#-----  --\n1 0.1\n2 -0.2\n",
        "alpha,CL\n-----,--\n1,0.1\n2,-0.2\n",
        "alpha\tCL\n=====\t==\n1\t0.1\n2\t-0.2\n",
        "| alpha | CL |\n|:-|--:|\n| 1 | 0.1 |\n| 2 | -0.2 |\n",
        "+-------+----+\n| alpha | CL |\n+===+===+\n| 1 | 0.1 |\n+---+\n| 2 | -0.2 |\n+---+",
        "alpha  CL\n─────  ──\n1 0.1\n2 -0.2\n",
    ],
)
def test_an_underlined_header_is_read(text):
    sheet = sheet_of(text, ["alpha", "CL"])
    assert sheet.numbers(["alpha", "CL"])[0].tolist() == [[1, 0.1], [2, -0.2]]
    assert text.split("\n")[sheet.lines[1] - 1].strip("| ").startswith("2")


def test_rows_of_plus_and_minus_are_no_underlines():
    labels = dict.fromkeys("abc", ("-", "+"))
    sheet = sheet_of("a,b,c\n-,-,-\n+,-,-\n", list(labels), labels)
    assert sheet.numbers(list(labels))[0].tolist() == [[0, 0, 0], [1, 0, 0]]


FORMS = ["{}-", "({})", "{} mm", "${}", "<{}", "{}±0.1", "{}-100", "np.float64({})", "[{}]", "{}*"]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("n_plain", [0, 3, 19])
def test_a_column_that_may_be_numbers_is_refused_at_its_line(form, n_plain):
    x = np.random.default_rng(0).random(20).round(4)
    cells = [str(2 + value) if k < n_plain else form.format(value) for k, value in enumerate(x)]
    with pytest.raises(InputError, match=f"line {n_plain + 2}: z is"):
        assumed_inputs(x=x, z=cells, y=x**2)
    with pytest.raises(InputError, match=f"line {n_plain + 2}: z is"):
        run_table([read_run_sheet("runs.csv", SPACE)], SPACE, None)


def test_a_few_levels_are_labels_unless_they_are_negative_numbers():
    y = np.linspace(0, 1, 12)
    with pytest.raises(InputError, match=r"line 3: z is '2\.45-'.*negative"):
        assumed_inputs(z=["1.5", "2.45-"] * 6, y=y)
    space, codes = assumed_inputs(mesh=["2D", "3D"] * 6, size=["#1", "#2", "#3"] * 4, y=y)
    assert (space.input_labels, codes) == ({"mesh": ("2D", "3D"), "size": ("#1", "#2", "#3")}, [])
    assert assumed_inputs(z=["1", "2", "3 m"] * 4, y=y)[1] == ["numbers_as_labels"]


def test_names_dates_and_times_are_still_bookkeeping():
    days = range(10, 22)
    forms = {"arm": "{}_0", "day": "2026/01/{}", "duration": "0 days 00:00:{}", "case": "{}b"}
    books = {name: list(map(form.format, days)) for name, form in forms.items()}
    x = np.linspace(0, 1, 12)
    assert assumed_inputs(x=x, **books, y=x)[0].input_names == ("x",)
    assert run_table([read_run_sheet("runs.csv", SPACE)], SPACE, None).names == ["y"]


@pytest.mark.parametrize(
    ("row", "is_units"),
    [("(0.5),(2)", False), ("0.5-,3 m", False), ("inf,inf", False), ("1/s,[10^3 N]", True)],
)
def test_a_first_row_that_may_be_numbers_is_no_row_of_units(row, is_units):
    assert len(sheet_of(f"x,y\n{row}\n1,2\n3,4\n", ["x"]).rows) == (2 if is_units else 3)


def test_numbers_without_a_name_are_not_left_out_in_silence():
    Path("runs.csv").write_text(",x,,y\n0,0.1,5.5,1\n1,0.2,6.5,2\n")
    (diagnostic,) = run_table([read_run_sheet("runs.csv", SPACE)], SPACE, None).diagnostics
    assert "line 2: column 3 holds numbers but has no name" in diagnostic.message


def test_only_spellings_of_one_label_are_merged():
    spellings = ["cast iron"] * 2 + ["cast iron.", "Cast-Iron", "cast_iron;", "cast  iron"]
    assert set(with_commonest_spellings(spellings)) == {"cast iron"}
    distinct = ["Co", "CO", "A", "A+", "A-", "A*", "A'", "1.5", "15", "1-5", "-15", "x-1", "?", "!"]
    assert with_commonest_spellings(distinct) == distinct


@pytest.mark.slow
def test_a_trailing_period_changes_no_fit_and_is_noted(bls):
    table = pd.DataFrame({"skin": ["smooth", "rough"] * 6, "x": np.linspace(0, 1, 12)})
    table["y"] = table.x + (table.skin == "rough")
    table.to_csv("clean.csv", index=False)
    table.loc[[3, 5], "skin"] = "rough."
    table.to_csv("typed.csv", index=False)
    clean = bls("fit", "clean.csv", "--columns", "y")[1]
    for problem in [], ["clean-problem.toml"]:
        _, out, err = bls("fit", *problem, "typed.csv", "--columns", "y")
        assert (out, err.count("line 5: in skin, 'rough.' is taken as 'rough'")) == (clean, 1)
    assert "'rough.' is taken as 'rough'" in bls("predict", "model.npz", "typed.csv")[2]
    problem = Path("clean-problem.toml")
    problem.write_text(problem.read_text().replace('"rough"', '"rough", "rough."'))
    err = bls("fit", problem, "typed.csv")[2]
    assert "skin has the labels 'rough' and 'rough.', which are fitted as different" in err
    assert "is taken as" not in err


def test_names_match_exactly_first():
    index = NameIndex(["CL", "Cl", "Drag "])
    assert [index.position(name) for name in ("CL", "Cl", "cl", "drag")] == [0, 1, None, 2]
    assert NameIndex(["Cl"]).positions(["CL", "Cl"]) == [None, 0]
    sheet = sheet_of("T [K],t,CL,Cl\n1,2,3,4\n", ["T"])
    assert sheet.numbers(["T", "t", "Cl", "CL"])[0].tolist() == [[1, 2, 4, 3]]
    with pytest.raises(InputError, match="as 'CL' and 'Cl'"):
        sheet.find("cl")
    with pytest.raises(InputError, match="need a column each"):
        sheet_of("Cl,x\n1,2\n", ["x"]).numbers(["CL", "Cl"])
    x = np.linspace(0, 1, 12)
    assert assumed_inputs(D=x, d=x[::-1] ** 1.1, Y=x**1.2, y=x)[0].input_names == ("D", "d", "Y")


def write_wide(n_columns, n_rows=6, **options):
    values = np.random.default_rng(0).random((n_rows, n_columns + 1))
    names = [f"pressure_at_{k}" for k in range(n_columns)]
    pd.DataFrame(values, columns=["x", *names]).to_csv("wide.csv", index=False, **options)
    return names


def count_calls(function):
    calls = []
    sys.setprofile(lambda frame, event, argument: calls.append(event == "call"))
    try:
        function()
    finally:
        sys.setprofile(None)
    return sum(calls)


def test_reading_takes_steps_in_proportion_to_the_columns():
    def calls(n_columns):
        names = write_wide(n_columns)

        def read():
            AssumedProblem(["wide.csv"], names, Path())
            assert run_table([read_run_sheet("wide.csv", SPACE)], SPACE, None).names == names

        return count_calls(read)

    assert calls(400) < 4.4 * calls(100)


def test_a_header_may_be_longer_than_a_cell():
    write_wide(9000, 2, sep=";")
    assert len(read_table(Path("wide.csv"), ["x"]).names) == 9001


def test_too_many_inputs_are_refused_with_the_likely_cause(bls):
    write_wide(1500, 20)
    status, _, err = bls("fit", "wide.csv", "--columns", "pressure_at_0")
    assert (status, "limit is 1,000 inputs" in err, "name every result" in err) == (2, True, True)
    lines = [f"x{k} = {{ low = 0, high = 1 }}" for k in range(1500)]
    Path("wide.toml").write_text("\n".join(["[problem.inputs]", *lines]))
    assert "1,500 entries, and the limit is 1,000" in bls("fit", "wide.toml", "wide.csv")[2]
    write_wide(30)
    (diagnostic,) = AssumedProblem(["wide.csv"], ["pressure_at_0"], Path()).diagnostics
    assert "30 inputs, and only 6 runs" in diagnostic.message
