"""Tables that programs write as their results are read exactly, or refused with a working entry."""

import re
import shutil
import subprocess
import tomllib
from math import nan

import numpy as np
import pytest

from blsflow._errors import InputError
from blsflow._problem.result_reader import checked_reader
from blsflow._readers.result_tables import read_result_table
from blsflow._readers.results import AmbiguousResultsError
from blsflow._readers.series import former_name, is_series_step, series_advice

POLAR = """
       XFOIL         Version 6.99

 Calculated polar for: NACA 0012

 1 1 Reynolds number fixed          Mach number fixed

 xtrf =   1.000 (top)        1.000 (bottom)
 Mach =   0.000     Re =     1.000 e 6     Ncrit =   9.000

   alpha    CL        CD       CDp
  ------ -------- --------- ---------
"""
PROBES = "# Probe 0 (0.1 0 0)\n# Probe 1 (0.2 0 0)\n"
MATLAB = (
    "x =\n\n   1.0e+03 *\n\n  Columns 1 through 2\n\n  1.2345  0\n\n  Column 3\n\n  -0.0021\n\n"
)


@pytest.fixture
def read(tmp_path):
    def read(text, **keys):
        (tmp_path / "out.txt").write_text(text, "utf-8")
        return read_result_table(tmp_path / "out.txt", **keys)

    return read


def numbered(*values):
    return {f"y{k}": value for k, value in enumerate(values, 1)}


def assert_named(result, expected):
    np.testing.assert_equal(list(result.named().items()), list(expected.items()))


def offered_results(error, folder, inputs=()):
    """Read the folder by each entry that a refusal shows, as if it were pasted into a file."""
    settings = [tomllib.loads(line) for line in re.findall(r"results = .*", str(error))]
    readers = [checked_reader("results", each["results"], folder, inputs) for each in settings]
    return [reader.read(folder, inputs).named() for reader in readers]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        # Fortran
        ("2.5 0.1234-100\n", numbered(2.5, 1.234e-101)),
        ("a b c\n1.0E+00-2.0E+00 3.0\n", {"a": 1, "b": -2, "c": 3}),
        ("a b c\n1.5******* Infinity\n", {"a": 1.5, "b": nan, "c": nan}),
        ("z\n (  1.00000000    ,  2.00000000    )\n", {"z_1": 1, "z_2": 2}),
        # OpenFOAM
        ("1 (1.5 2.5 3.5)\n", numbered(1, 1.5, 2.5, 3.5)),
        (PROBES + "# Time U\n7  (1 2 3)\n", {"Time": 7, "U_x": 1, "U_y": 2, "U_z": 3}),
        (PROBES + "#  Probe 0 1\n#  Time\n0.5 1 2\n", numbered(0.5, 1, 2)),
        ("# Time\t(f_x f_y f_z)\n7\t(1 2 3)\n", {"Time": 7, "f_x": 1, "f_y": 2, "f_z": 3}),
        (
            "# Time f(p v) m\n7\t((1 2 3) (4 5 6)) (8 9)\n",
            {"Time": 7, "f_p_x": 1, "f_p_y": 2, "f_p_z": 3}
            | {"f_v_x": 4, "f_v_y": 5, "f_v_z": 6, "m_1": 8, "m_2": 9},
        ),
        # XFOIL and Dakota
        (POLAR + " 2.0 0.22 0.005 0.001\n", {"alpha": 2, "CL": 0.22, "CD": 0.005, "CDp": 0.001}),
        ("CL Cl\n101.5 -0.0015\n", {"CL": 101.5, "Cl": -0.0015}),
        ("%eval_id interface f\n1 NO_ID 9\n2 NO_ID 8\n", {"eval_id=1": 9, "eval_id=2": 8}),
        # MATLAB, R and NumPy
        ("   1.0e+03 *\n\n    1.2345    0.0020\n", numbered(1234.5, 2)),
        (MATLAB, numbered(1234.5, 0, -2.1)),
        ("a =\n\n 1.5\n\nb =\n 1.0e-03 *\n 1 2\n", {"a": 1.5, "b_1": 0.001, "b_2": 0.002}),
        ("[1] 4\n", {"[1]": 4}),
        ("[1] 7 8\n[3] 9\n", {"y2 [1]": 7, "y3 [1]": 8, "y4 [1]": 9}),
        ("     [,1] [,2]\n[1,]  1.5    4\n     [,3]\n[1,]    7\n", numbered(1.5, 4, 7)),
        ("    t  u\n1 0.0  5\n2 0.5 NA\n", {"t=0": 5, "t=0.5": nan}),
        ('"t" "u"\n"1" 0 5\n"2" 0.5 4\n', {"t=0": 5, "t=0.5": 4}),
        ('"a" "b"\n"wing" 1 2\n', {"a": 1, "b": 2}),
        ("a b \n1 2 \nc \n3 \n", {"a": 1, "b": 2, "c": 3}),
        ("   Min. 1st Qu. \n      1       2 \n", {"Min.": 1, "1st Qu.": 2}),
        ("[1. 2. 3.]\n", numbered(1, 2, 3)),
        # Repeated names, and pages
        ("t u t v\n0 1 0 2\n1 3 1 4\n", {"u t=0": 1, "u t=1": 3, "v t=0": 2, "v t=1": 4}),
        ("a,b\n#DIV/0!,2\n", {"a": nan, "b": 2}),
        ("a,a\n1,2\n", {"a_1": 1, "a_2": 2}),
        ("t u\n0 1\n\f\nt u\n1 2\n", {"t=0": 1, "t=1": 2}),
        # Decimal commas, units, lists of names and values, and no header
        ("t u\n0,5 1,5\n1,0 2,5\n", {"t=0.5": 1.5, "t=1": 2.5}),
        ('a,b,c\n"1,234.5",5%,NA\n', {"a": 1234.5, "b": 0.05, "c": nan}),
        ("time [s] u [m]\n0 1\n1 2\n", {"time [s]=0": 1, "time [s]=1": 2}),
        ("| a | b |\n|---|---|\n| 1 | 2 |\n", {"a": 1, "b": 2}),
        ("state ok\ndrag 1.5\nsolver gmres\nlift 2\nconverged yes\n", {"drag": 1.5, "lift": 2}),
        ("A long title here\n100 1.5\n200 2.5\n", {"at 100": 1.5, "at 200": 2.5}),
        ("1.00000000001 5\n1.00000000002 6\n", {"at 1.00000000001": 5, "at 1.00000000002": 6}),
    ],
)
def test_real_formats_are_read_whole(read, text, expected):
    assert_named(read(text), expected)


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("100 1.5\n200 2.5\n", ["t=100", "t=200"]),
        ("-1e-7,1,3\n2,2,4\n", ["y2 t=-1e-07", "y2 t=2", "y3 t=-1e-07", "y3 t=2"]),
        ("# time u\n0\t1\n1\t2\n", ["t=0", "t=1"]),
        ("Solver v2, build 7\nResults\nwing 1 2 3\n", ["y2 wing", "y3 wing", "y4 wing"]),
        ("3 1\n2 5\n", ["y1 1", "y1 2", "y2 1", "y2 2"]),
        ("part,a,b\nwing,1,2\ntail,3,4\n", ["a wing", "a tail", "b wing", "b tail"]),
        ("Version 2.1\nname value\ndrag 1\nlift 2\n", ["drag", "lift"]),
        (",t,u\n0,0.0,5\n1,0.5,4\n", ["t y1=0", "t y1=1", "u y1=0", "u y1=1"]),
        ("when,case,mesh,a\n2024-01-01 12:00:01,NACA 0012,m_2.msh,1\n", ["a"]),
        ("nx = 10\nny = 20\nt u\n0 1\n1 2\n", ["t=0", "t=1"]),
    ],
)
def test_the_names_of_the_last_release_can_be_had(read, text, names):
    result = read(text)
    assert list(map(former_name, result.names)) == names
    assert not result.notes


@pytest.mark.parametrize(
    ("text", "words", "offered"),
    [
        ("a,b\n1,2.45-\n", "b is '2.45-'", [{"a": 1}]),
        ("x,a,b\n0,1,(2.45)\n", "b is '(2.45)'", [{"a": 1}]),
        ("a b\n1.5kN 2\n", "a is '1.5kN'", [numbered(1.5, 2), {"b": 2}]),
        ("drag\n1.5kN\n", "'1.5kN'", [{"y": 1.5}]),
        ("lift 2kN\ndrag 1.5\n", "'2kN'", [{"drag": 1.5}]),
        ("t,u,v\n0,1,2\n1,oops,3\n", "line 3: u is 'oops'", [{"v t=0": 2, "v t=1": 3}]),
        ("t u\n0 1\nx 3\n1 2\n", "t is 'x'", [{"u 1": 1, "u 2": 3, "u 3": 2}]),
        ("t u\n~0 1\n1 2\n", "t is '~0'", [{"u 1": 1, "u 2": 2}]),
        ("drag\n[N]\n1,5\n", "decimal mark", [{"drag": 1.5}, numbered(1, 5)]),
        ("t u\n0 1\n1 2\nTook 3.5 s\n", "Took 3.5 s", [{"t=0": 1, "t=1": 2}]),
        ("t u\n0 1\nWarning: cut\n1 2\n", "Warning: cut", [{"t=0": 1, "t=1": 2}]),
        ("t u\n0 1\n1 2\nf g\n9 5\n10 6\n", "more than one table", [{"f=9": 5, "f=10": 6}]),
        ("t u v\n0 1\n2 4 5\n", "2 of 3 cells", [{"t": 2, "u": 4, "v": 5}]),
        ("drag 1.5\n0 1\n1 2\n", "may be a title", [{"at 0": 1, "at 1": 2}]),
        ("t,u,t,v\n0,1,0,2\n1,3,2,4\n", "t twice", [{"t_1": 1, "u": 3, "t_2": 2, "v": 4}]),
    ],
)
def test_a_refusal_shows_entries_that_work(read, tmp_path, text, words, offered):
    with pytest.raises(AmbiguousResultsError, match=re.escape(words)) as caught:
        read(text, inputs=["x"])
    assert offered_results(caught.value, tmp_path, ["x"]) == offered


@pytest.mark.parametrize(
    ("text", "keys", "words"),
    [
        (POLAR, {}, "does not end in a row"),
        ("a b\n1.5 2e-", {}, "cut short"),
        ("a b\n1.5", {}, "cut short"),
        ("a b\n1 2\n3 4\n-", {}, "cut short"),
        ("t u v\n0 1 2\n1 3\n", {}, "cut short"),
        ("t U\n1 (1 2 3)\n2 (1 2 3", {}, "cut short"),
        (MATLAB.partition("  Column 3")[0], {}, "cut short"),
        ("a b c\n1.5**************\n", {}, "overflow"),
        ("k,r\n1,0.500\n2,0.2", {"row": "last"}, "cut short"),
        ("k r\n1 0.5\n2 2.5e-05\n3 1.25", {"row": "last"}, "cut short"),
        ("k,r,s\n1,0.5,1\n2,0.2\n", {"row": "last", "names": ["r"]}, "cut short"),
        ("t u\n0 1\n1 2\n", {"grid": (0, 1.4, 3)}, "ends early: t goes from 0 to 1,"),
        ("t u\n0.000 1\n3.140 2\n", {"grid": (0, np.pi, 3)}, "ends early"),
        ("t u\n3 1\n1 2\n", {"grid": (0, 3, 3)}, "ends early"),
        ("t u\n0 1\nnan 2\n", {"grid": (0, 1, 3)}, "t is not a number"),
    ],
)
def test_a_table_that_is_not_whole_is_a_failed_run(read, text, keys, words):
    with pytest.raises(InputError, match=words) as caught:
        read(text, **keys)
    assert not isinstance(caught.value, AmbiguousResultsError)


@pytest.mark.parametrize("form", ["%.3e", "%.4f"])
@pytest.mark.parametrize("delimiter", " ,")
def test_no_cut_of_a_history_gives_a_value_that_was_not_printed(read, form, delimiter):
    rows = [[f"{k}", form % (-1 / k), form % (k / 7)] for k in range(1, 5)]
    text = "".join(delimiter.join(row) + "\n" for row in [["k", "r", "s"], *rows])
    n_read = 0
    for end in range(text.index("\n2") + 2, len(text) + 1):
        try:
            result = read(text[:end], row="last")
        except InputError:
            continue
        assert result.values.tolist() in np.array(rows, float).tolist()
        n_read += 1
    assert n_read == 6  # each of three whole rows, with and without its line break


def test_the_last_row_needs_nothing_of_the_rows_above(read):
    history = "# iter step residual\n0 -\n1 ??? 0.5\n2 0.1 0.25\n"
    assert_named(read(history, row="last"), {"iter": 2, "step": 0.1, "residual": 0.25})


def test_names_choose_columns_and_tables(read):
    text = "t U p\n0 (1 2 3) 4\n1 (5 6 7) 8\nf CL Cl\n0 1.5 2.45-\nbye\n"
    assert_named(read(text, names=["U"], row="last"), {"U_x": 5, "U_y": 6, "U_z": 7})
    assert_named(read(text, names=["P"]), {"p t=0": 4, "p t=1": 8})
    partly = read(text, names=["CL", "CM"])
    assert_named(partly, {"CL": 1.5})
    assert partly.notes == ("out.txt has no number for CM",)
    with pytest.raises(AmbiguousResultsError, match="no results named 'cl', but has f, CL, Cl"):
        read(text, names=["cl"])
    with pytest.raises(AmbiguousResultsError, match="may be a message"):
        read("t u\n0 1\n1 1\nrestarting solver\n2 2\n", names=["u"], row="last")


@pytest.mark.parametrize(
    ("text", "grid", "expected"),
    [
        ("t u\n2 4\n0 0\n", (0, 2, 3), {"t=0": 0, "t=1": 2, "t=2": 4}),
        ("0 0\n1 1\n1 5\n2 7\n", (0.5, 1.5, 3), {"at 0.5": 0.5, "at 1": 5, "at 1.5": 6}),
        ("a u\n0 0\n2 2\n0 0\n-2 -4\n", (-1, 1, 2), {"a=-1": -2, "a=1": 1}),
        ("t u\n0.000 1\n6.283 2\n", (0, 6.2832, 2), {"t=0": 1, "t=6.2832": 2}),
        ("t u\n0 0\n1 1\n2 nan\n3 3\n", (0, 3, 4), {"t=0": 0, "t=1": 1, "t=2": nan, "t=3": 3}),
        ("t,u,v\n0,,0\n2,1,2\n", (1, 2, 2), {"u t=1": nan, "u t=2": 1, "v t=1": 1, "v t=2": 2}),
        ('"","t","u"\n"1",0,5\n"2",4,1\n', (1, 2, 2), {"t=1": 4, "t=2": 3}),
        (
            "0 0 0 4\n2 2 2 6\n",
            (0, 1, 2),
            {"y2 at 0": 0, "y2 at 1": 1, "y4 at 0": 4, "y4 at 1": 5},
        ),
    ],
)
def test_a_grid_interpolates_along_the_first_column(read, text, grid, expected):
    assert_named(read(text, grid=grid), expected)


def test_a_grid_has_tidy_names(read):
    names = read("t u\n-1 0\n1 1\n", grid=(-0.3, 0.4, 8)).names
    assert names == tuple(
        f"t={t}" for t in ["-0.3", "-0.2", "-0.1", "0", "0.1", "0.2", "0.3", "0.4"]
    )


def test_a_series_that_cannot_fit_the_grid_is_refused(read, tmp_path):
    with pytest.raises(AmbiguousResultsError, match="does not reach 0") as caught:
        read("f u\n10 1\n20 2\n", grid=(0, 20, 3))
    assert offered_results(caught.value, tmp_path) == [{"f=10": 1, "f=20": 2}]
    with pytest.raises(AmbiguousResultsError, match="turns back"):
        read("x u\n0 0\n1 1\n2 2\n1 5\n0 4\n", grid=(0, 2, 3))


def test_random_steps_on_a_grid_agree_with_the_function(read):
    rng = np.random.default_rng(0)
    points = np.linspace(0, 3, 16)
    for _ in range(20):
        t = np.sort(np.r_[0, rng.uniform(0, 3, rng.integers(20, 200)), 3])[:: rng.choice([1, -1])]
        text = "t line wave\n" + "".join(f"{a} {2 * a + 1} {np.sin(a)}\n" for a in t)
        result = read(text, grid=(0, 3, 16))
        line, wave = result.values.reshape(2, -1)
        assert result.names[:16] == tuple(f"line t={point:g}" for point in points)
        np.testing.assert_allclose(line, 2 * points + 1, rtol=1e-12)
        assert np.abs(wave - np.sin(points)).max() <= np.abs(np.diff(t)).max() ** 2 / 8


@pytest.mark.parametrize(
    ("first", "second", "advice"),
    [
        ("t u\n0 1\n0.3 2\n1 3\n", "t u\n0.1 1\n0.4 2\n1.5 3\n", "grid = [0.1, 1, 3]"),
        ("0 1 1\n3e-7 2 2\n", "0 1 1\n1e-7 1 1\n2e-7 2 2\n", "grid = [0, 2e-07, 2]"),
        ("t u\n0 1\n0.5 2\n0.5 3\n1 4\n", "t u\n0 1\n0 2\n1 3\n", "grid = [0, 1, 3]"),
        ("k r\n1 0.5\n2 0.2\n", "k r\n1 0.4\n2 0.3\n3 0.1\n", 'row = "last"'),
        ("k r\n1 0.5\n", "k r\n1 0.4\n2 0.3\n", 'row = "last"'),
        ("r\n0.5\n0.2\n", "r\n0.4\n0.3\n0.1\n", 'row = "last"'),
        ("t u\n0 1\n1 2\n", "t u\n0 3\n1 4\n", None),
        ("a b\n1 2\n", "a\n1\n", None),
        ("t u v\n0 1 1\n1 2 2\n", "t u w\n0 1 1\n1 2 2\n", None),
    ],
)
def test_the_advice_gives_two_series_the_same_names(read, first, second, advice):
    assert series_advice(read(first), read(second)) == advice
    if advice:
        keys = tomllib.loads(advice)
        assert read(first, **keys).names == read(second, **keys).names


def test_steps_are_told_from_other_names():
    assert all(map(is_series_step, ["t=0.5", "v(out) time=1e-11", "at -3", "y2 at 100", "u 3"]))
    assert not any(map(is_series_step, ["drag", "y2", "fc_1", "L/D", "drag wing"]))


def fortran_e(value):
    """Print as E11.4 does, whose negative numbers fill the field."""
    mantissa, exponent = f"{abs(value):.3e}".split("e")
    power = int(exponent) + 1
    text = f"{'-' if value < 0 else ' '}0.{mantissa.replace('.', '')}"
    return text + (f"E{power:+03d}" if abs(power) < 100 else f"{power:+d}")


def test_printed_tables_come_back_exactly(read):
    rng = np.random.default_rng(1)
    for _ in range(60):
        shape = rng.integers(1, 6), rng.integers(2, 6)
        powers = rng.integers(-120, 120, shape) // rng.choice([1, 40])
        drawn = rng.normal(size=shape) * 10.0**powers
        values = np.vectorize(lambda value: float(f"{value:.3e}"))(drawn)
        values[:, 0] = np.sort(values[:, 0])[::-1]  # so that it is a result, and labels no rows
        names = [f"c{k}" for k in range(shape[1])]
        c_format = rng.choice(["%g", "%.17g", "%+.3E", "%14.5e"])
        delimiter = rng.choice([" ", "\t", ",", ", ", "|"])
        in_c = [delimiter.join(c_format % value for value in row) for row in values]
        in_fortran = ["".join(map(fortran_e, row)) for row in values]
        in_r = [f'"{i}" ' + " ".join(f"{v:.15g}" for v in row) for i, row in enumerate(values, 1)]
        in_german = [";".join(f"{v:.4e}".replace(".", ",") for v in row) for row in values]
        for lines in (
            [delimiter.join(names), *in_c],
            [" ".join(names), *in_fortran],
            in_fortran,
            [" ".join(f'"{name}"' for name in names), *in_r],
            [";".join(names), *in_german],
        ):
            result = read("\n".join(lines) + "\n")
            np.testing.assert_array_equal(result.values, values.T.ravel(), str(lines))


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("ngspice"), reason="needs ngspice")
def test_ngspices_tables_agree_with_the_circuit(tmp_path):
    (tmp_path / "rc.cir").write_text(
        "2 parts\nV1 in 0 dc 0 ac 1 pulse(0 1 0 1n 1n 1 2)\nR1 in out 1k\nC1 out 0 1u\n.control\n"
        "tran 10u 3m\nwrdata bare.txt v(in) v(out)\nset wr_vecnames\n"
        "wrdata named.txt v(in) v(out)\nprint v(in) i(v1) v(in,out) v(out)\n"
        "ac dec 1 10 10k\nwrdata ac.txt v(in) v(out)\nprint v(out) > ac.print\nquit\n.endc\n.end\n"
    )
    log = subprocess.run(["ngspice", "-b", "rc.cir"], cwd=tmp_path, capture_output=True, check=True)
    (tmp_path / "log").write_bytes(log.stdout)
    charge = 1 - np.exp(-np.arange(1, 4))
    for file, names in ("bare.txt", None), ("named.txt", None), ("log", ["v(in)", "v(out)"]):
        result = read_result_table(tmp_path / file, grid=(1e-3, 3e-3, 3), names=names)
        np.testing.assert_allclose(result.values, [1, 1, 1, *charge], rtol=1e-4)
    gain = 1 / (1 + 2j * np.pi * 1e-3 * 10.0 ** np.arange(1, 5))
    for file in "ac.txt", "ac.print":
        result = read_result_table(tmp_path / file, names=["v(out)"])
        assert result.names[::4] == ("v(out)_re frequency=10", "v(out)_im frequency=10")
        np.testing.assert_allclose(result.values, [*gain.real, *gain.imag], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R")
def test_rs_displays_are_read_in_order(tmp_path):
    script = (
        "m <- matrix(40:1 / 8, 2); save <- function(x, f) writeLines(capture.output(x), f); "
        'save(c(m), "vector"); save(m, "matrix"); save(data.frame(m), "frame"); '
        'write.table(m, "table")'
    )
    subprocess.run(["Rscript", "-e", script], cwd=tmp_path, check=True)
    for file in "vector", "matrix", "frame", "table":
        values = read_result_table(tmp_path / file).values
        np.testing.assert_array_equal(values, np.arange(40, 0, -1) / 8, file)
