"""Results in printed text: the last line, files of assignments, JSON, and entries of `results`."""

import json
import math
import random
import re
import tomllib
from pathlib import Path

import numpy as np
import pytest

from blsflow._errors import InputError
from blsflow._problem.result_reader import checked_reader
from blsflow._readers import result_search
from blsflow._readers.printed_text import blocks_from_end
from blsflow._readers.results import AmbiguousResultsError

NAN = math.nan
INPUTS = ["x", "D"]


def reader_of(results):
    return checked_reader("results", results, Path(), INPUTS)


def result_of(text, results=None, file="stdout.txt"):
    Path(file).write_bytes(text if isinstance(text, bytes) else text.encode())
    return reader_of(results).read(Path(), INPUTS)


def assert_reads(result, expected):
    """Compare with a dict, or with the list of the values of results that have no names."""
    if isinstance(expected, list):
        assert result.names == ()
        np.testing.assert_equal(result.values.ravel().tolist(), expected)
    else:
        np.testing.assert_equal(result.named(), expected)


def shown_setting(error):
    return tomllib.loads(str(error).splitlines()[-1].strip())["results"]


LAST_LINES = [
    ("After 3 iterations, drag = 1.14.", {"drag": 1.14}),
    ("After 2.5 s, L/D = 11!", {"L/D": 11}),
    ("The result is 4.5.", [4.5]),
    ("u = 1.5 2.5 3.5.", [1.5, 2.5, 3.5]),
    ("CL = 101.5 Cl = -0.0015", {"CL": 101.5, "Cl": -0.0015}),
    ("L/D = 11.1 CD = 1.14", {"L/D": 11.1, "CD": 1.14}),
    ("D = 2 L / D = 11.1 max-D = 3 Δx = 4", {"L / D": 11.1, "max-D": 3, "Δx": 4}),
    ("v(2) = 1.5 u[1] = 2", {"v(2)": 1.5, "u[1]": 2}),
    ("2024-01-05 12:30:01,123 INFO step 7 drag = 1.5", {"drag": 1.5}),
    ("2.5 0.1234-100", [2.5, 0.1234e-100]),
    ("1.0E+00-2.0E+00 3.0", [1, -2, 3]),
    ("0.12-100-0.56+100-1.50", [0.12e-100, -0.56e100, -1.5]),
    ("1.5D+00 2.5Q-01 2*3.5 0x1.8p+1 1.5 x 10^3", [1.5, 0.25, 3.5, 3.5, 3, 1500]),
    ("1.50****** NA -nan(ind) -1.#IND00 2", [1.5, NAN, NAN, NAN, NAN, 2]),
    ("1.#INF -Infinity", [math.inf, -math.inf]),
    ("drag = ****** lift = 2", {"drag": NAN, "lift": 2}),
    ("\x1b[32mdrag = −1.5\x1b[0m\r\n\x1b[0m", {"drag": -1.5}),
    ("10%\r50%\r–1.5", [-1.5]),
    ("1 (1.5 2.5 3.5)", [1, 1.5, 2.5, 3.5]),
    ("[1] 4", [4]),
    ('[1] "drag = 1.5"', {"drag": 1.5}),
    ("[1] 9\n[1] 1 2 3\n[4] 4 5 6\n[7] 7", [1, 2, 3, 4, 5, 6, 7]),
    (f"{'a':>30}{'b':>30} \n{1:30}{2:30} \n  c \n3.5 ", [1, 2, 3.5]),
    ("[9.]\n[1. 2. 3.\n 4. 5.]", [1, 2, 3, 4, 5]),
    ("array([[1., 2.],\n   [3., 4.]], dtype=float32)", [1, 2, 3, 4]),
    ('{\n "drag": "1.5",\n "id": "12"\n}', {"drag": 1.5}),
    ("tensor(1.5, device='cuda:0')", [1.5]),
    ("ans =\n\n   1.0e+03 *\n\n    1.2341    0.0025\n", [1234.1, 2.5]),
    (
        "  1.0e-03 *\n\n Columns 1 through 2\n\n  1.5  2.5\n\n Column 3\n\n  2.0",
        [15e-4, 25e-4, 2e-3],
    ),
    ("  1.0e+03 *\n\n  1.5\n\nb =\n\n  2.5", [2.5]),
]

# What release 0.3.0 read from these lines. Folders of runs hold the names.
RELEASED_LINES = [
    ("step 3 drag = 1.14", [3, 1.14]),
    ("[12] loss = 0.5", [12, 0.5]),
    ("v(out) = 1.5", [1.5]),
    ("f(0.5) = 1.25", [0.5, 1.25]),
    ("drag [1/s] = 1.5", [1.5]),
    ("σ = 1.5", [1.5]),
    ("a = 1 a = 2", [1, 2]),
    ("dp/dt = 1 dT/dt = 2", [1, 2]),
    ("drag = np.float64(1.5)", [1.5]),
    ("1,2,3", [1, 2, 3]),
    ("[100,200,300]", [100, 200, 300]),
    ('{"drag":1.5,"u":[1,2]}', [1.5, 1, 2]),
    ("2024-01-05 3D result 1.5 (took 2s)", [1.5]),
    ("max-stress = 3 Pa, total energy: 2 1/s", {"stress": 3, "energy": 2}),
    ("x = 0.5 PM2.5 = 3 converged = yes", {"PM2.5": 3}),
    ("*** Solver v2.1: drag = 1.5 ***", {"drag": 1.5}),
    ("[100%] epoch=3/10 loss=0.12 time=3.2s mesh=64x64 version=1.2.3", {"loss": 0.12}),
]


@pytest.mark.parametrize(("text", "expected"), LAST_LINES + RELEASED_LINES)
def test_the_last_line_is_read_exactly(text, expected):
    assert_reads(result_of(f"starting 1 of 2\n{text}\n"), expected)


def test_a_word_that_is_left_out_has_a_remark_and_makes_no_result_absent():
    for text, results, left_out in [
        ("loss=0.12 time=3.2s", None, "time=#s"),
        ("loss = 0.12 +- 0.01", "stdout.txt", "+- #"),
        ('{"loss": 0.12, "time": "3 ms"}', "stdout.txt", "time: # ms"),
    ]:
        result = result_of(text, results)
        assert result.remarks == (f"{left_out!r} in stdout.txt is not read as a result",)
        assert result.notes == ()


def test_the_titles_of_a_table_that_has_no_rows_are_no_results():
    with pytest.raises(InputError):
        result_of("Mach = 0.0 Ncrit = 9\n\n alpha  CL\n ----- ----\n", "out", "out")


def test_names_choose_among_the_columns_of_a_table():
    assert result_of("log\n\ndrag lift\n1.5 2\n", {"names": ["lift"]}).named() == {"lift": 2}


def test_a_line_of_five_megabytes_is_whole():
    values = np.random.default_rng(0).normal(size=20_000)
    line = "".join(f"{value!r:>250}" for value in values.tolist())
    assert_reads(result_of(f"log\n{line}\n"), values.tolist())


FILES = [
    ("drag = 1\nconverged = yes\nlift = 2", {"drag": 1, "lift": 2}),
    ("Solver 2.1 results\n[out]\ndrag=1.5 N # at 3 m/s\nlift: 2; ! 4", {"drag": 1.5, "lift": 2}),
    ("drag [N] ..... = 1.5\nx = 3\nL/D = 11.", {"drag": 1.5, "L/D": 11}),
    ("max drag = 1\nmax lift = 2, m = 3", {"max drag": 1, "max lift": 2, "m": 3}),
    ("Drag coefficient: 0.5\nLift coefficient: 1.2", {"Drag": 0.5, "Lift": 1.2}),
    ("x max = 1\ny max = 2", {"x max": 1, "y max": 2}),
    ("date = 2024-01-05\ntime = 12:30:01\nversion = 1.2.3\ndrag = 1", {"drag": 1}),
    (" &OUT\n DRAG=  1.5   ,\n U= 2*0.5  ,\n /", {"DRAG": 1.5, "U_1": 0.5, "U_2": 0.5}),
    ("u = [[1], [2]]\nv = np.float64(3)", {"u_1": 1, "u_2": 2, "v": 3}),
    ("drag = *****\nlift = failed\nm = 2", {"drag": NAN, "m": 2}),
    ("drag =\n\n   1.5\n", {"drag": 1.5}),
    ("Re = 1e6\ndrag,lift\n1.5,2", {"drag": 1.5, "lift": 2}),
    ('{"a": "1.5", "b": 2, "b": 2, "version": "1.2", "by": "nancy"}', {"a": 1.5, "b": 2}),
    ('{"a": NaN, "b": -nan, "c": inf, "d": null}', {"a": NAN, "b": NAN, "c": math.inf, "d": NAN}),
]


@pytest.mark.parametrize(("text", "expected"), FILES)
def test_a_file_of_names_and_values_is_read_exactly(text, expected):
    assert_reads(result_of(f"{text}\n", "out", "out"), expected)


def test_json_whose_names_collide_is_not_read():
    with pytest.raises(InputError, match=r"both be named 'a\.b'"):
        result_of('{"a": {"b": 1}, "a.b": 2}', "out", "out")


BY_NAME = {"file": "stdout.txt", "names": ["drag"]}
REFUSALS = [
    ("1,5 2,5", None, {"y1": 1.5, "y2": 2.5}),
    ("1,234.5", None, {"y": 1234.5}),
    ("drag = 1,234 lift = 2", None, {"drag": 1.234, "lift": 2}),
    ("drag = 1.234,5", None, {"drag": 1234.5}),
    ("fc = 1.5k gain = 2", None, {"fc": 1.5, "gain": 2}),
    ("1.5 2ms 12%", None, {"y1": 1.5, "y2": 2, "y3": 12}),
    ("drag = - 1.5", None, {"drag": -1.5}),
    ("z = 1.0-2.0i", None, {"z_1": 1, "z_2": -2}),
    ("[1] 1+2i", None, {"y1": 1, "y2": 2}),
    ("0.14-2630.95D+82", None, {"y1": 0.14e-263, "y2": 0.95e82}),
    ("12:30:01 1.5 1.2.3", None, {"y": 1.5}),
    ("100.000200.000 3.0", None, {"y1": 100, "y2": 200, "y3": 3}),
    ("1.0E+002.0E+00", None, {"y1": 1, "y2": 2}),
    ("Lift is 2.5 and drag = 1.14.", None, {"drag": 1.14}),
    ("[1] 1 2\n[7] 1.5", None, {"y": 1.5}),
    ("     [,1] [,2]\n[1,] 1 2\n[2,] 3 4", None, {"y1": 3, "y2": 4}),
    (" Columns 1 through 2\n 1 2\n 3 4\n Column 3\n 5\n 6", None, {"y": 6}),
    pytest.param("1 " * 100_001 + "2", None, {"y": 2}, id="too many numbers"),
    ("drag = 1,5", "stdout.txt", {"drag": 1.5}),
    ("drag [N] = 1,5\nlift = 2,25\nn = 3", "stdout.txt", {"drag": 1.5, "lift": 2.25, "n": 3}),
    ("moment 2.5\nx = 1\nlift = 2", "stdout.txt", {"lift": 2}),
    ("res = 1\nres = 0.5", "stdout.txt", {"res": 0.5}),
    ("drag = 1\nmoment 2.5\nlift = 2", "stdout.txt", {"drag": 1, "lift": 2}),
    ('{"a": 1, "a": 2}', "out.json", {"a": 2}),
    ('{"a": 1}\n{"a": 2}', "out.json", {"a": 2}),
    ('{"a": "1,5", "b": 2}', "out.json", {"a": 1.5}),
    ("drag = 1\ndrag = 1.5m", BY_NAME, {"drag": 1.5}),
    ("drag =  1.000 e 6  n = 9", BY_NAME, {"drag": 1e6}),
    ("drag = 1 2", BY_NAME, {"drag_1": 1, "drag_2": 2}),
    ("drag 1.5k", {"pattern": r"drag (?P<drag>\S+)"}, {"drag": 1.5}),
    ("drag 1.5e-3", {"pattern": r"drag (?P<drag>[\d.]+)"}, {"drag": 1.5e-3}),
    ("drag -12.5", {"pattern": r"drag.*(?P<drag>\d+\.\d+)"}, {"drag": -12.5}),
]


@pytest.mark.parametrize(("text", "results", "expected"), REFUSALS)
def test_a_refusal_shows_a_setting_that_works(text, results, expected):
    file = results if isinstance(results, str) else "stdout.txt"
    with pytest.raises(AmbiguousResultsError) as caught:
        result_of(f"{text}\n", results, file)
    assert_reads(reader_of(shown_setting(caught.value)).read(Path(), INPUTS), expected)


def test_an_array_that_numpy_has_shortened_is_refused():
    for text in str(np.arange(2000.0)), repr(np.ones((50, 50))):
        with pytest.raises(AmbiguousResultsError, match="shortened"):
            result_of(text)


def fortran_e(value, digits, letter):
    """Print as Ew.d or Dw.d does. test_real_programs.py uses gfortran itself."""
    mantissa, exponent = f"{abs(value):.{digits - 1}e}".split("e")
    power = int(exponent) + 1
    ending = f"{letter}{power:+03d}" if abs(power) < 100 else f"{power:+04d}"
    return f"{'-' if value < 0 else ''}0.{mantissa.replace('.', '')}{ending}"


def printed_row(rng):
    """Print a few numbers in some format. Return the text, and the numbers as they were rounded."""
    digits = rng.randint(2, 16)
    style = rng.choice(["e", "G", "f", "a", "comma", "grouped", "E", "D", "F", "R"])
    largest = 6 if style in ("f", "F", "grouped", "comma") else rng.choice([5, 300])
    values = [
        rng.uniform(-10, 10) * 10.0 ** rng.randint(-largest, largest)
        for _ in range(rng.randint(1, 7))
    ]
    if style == "a":
        return " ".join(value.hex() for value in values), values
    kind = {"e": "e", "G": "G", "R": "g", "E": "e", "D": "e"}.get(style, "f")
    cells = [f"{value:.{digits - (style in 'ED')}{kind}}" for value in values]
    rounded = [float(cell) for cell in cells]
    if style == "R":
        starts = range(0, len(cells), 3)
        return "\n".join(f"[{k + 1}] {' '.join(cells[k : k + 3])}" for k in starts), rounded
    if style in ("E", "D"):
        cells = [fortran_e(value, digits, style) for value in values]
    if style in ("E", "D", "F"):  # in fields of one width, which may touch
        width = max(map(len, cells)) + rng.randint(0, 1)
        return "".join(cell.rjust(width) for cell in cells), rounded
    if style == "comma":
        return " ".join(cells).replace(".", ","), rounded
    if style == "grouped":
        return " ".join(f"{value:,.{digits}f}" for value in values), rounded
    return rng.choice([" ", ", ", ",", "\t", ";"]).join(cells) + rng.choice(["", "."]), rounded


def test_printed_numbers_come_back_exactly_or_are_refused():
    rng = random.Random(0)
    n_refused = 0
    for _ in range(800):
        text, expected = printed_row(rng)
        try:
            values = result_of(f"{text}\n").values
        except AmbiguousResultsError:
            n_refused += 1
            assert re.search(r"\d,\d|\.[^\s,;]*\.\d", text), text  # a comma, or fields that touch
        else:
            assert values.ravel().tolist() == expected, text
    assert 0 < n_refused < 250


SPICE_LOG = """\
Doing analysis at TEMP = 27.000000 and TNOM = 27.000000
fc                  =  1.000000e+00
gone                =  1.000000e+00
lost                =  1.000000e+00
fc                  =  1.591549e+03
xfc = 1 fc_2 = 2 a/fc = 3 low-fc = 4 v(fc) = 5
trise               =  2.197212e-03 targ=  2.302579e-03 trig=  1.053663e-04
a_very_long_name_of_a_measure=  6.321194e-01
v(out) [V]: 2.5 V, CL = 1 Cl = 2 Cd = 3
gone                =   failed
 meas ac lost when v(in)=2 failed!
Total elapsed time (seconds) = 0.018
"""


def test_names_take_the_last_whole_mention_and_never_an_earlier_one():
    present = {"fc": 1591.549, "TRise": 2.197212e-3, "a_very_long_name_of_a_measure": 0.6321194}
    present |= {"v(out)": 2.5, "CL": 1, "Cd": 3}
    absent = ["gone", "lost", "never", "v(in)", "cl", "CD"]
    result = result_of(SPICE_LOG, [{"names": [*present, *absent]}])
    assert result.named() == present
    assert all(name in note for name, note in zip(absent, result.notes, strict=True))


def test_a_pattern_takes_the_last_match_of_each_alternative():
    text = "a 1 b 2\nc 3\na 4\nd failed\n"
    pattern = r"^a (?P<a>\S+)(?: b (?P<b>\S+))?$|^c (?P<c>\S+)|^d (?P<d>\S+)"
    result = result_of(text, {"pattern": pattern})
    assert result.named() == {"a": 4, "c": 3}
    assert len(result.notes) == 2
    fields = result_of("12345678", {"pattern": "(?P<a>.{4})(?P<b>.{4})"})
    assert fields.named() == {"a": 1234, "b": 5678}


@pytest.mark.parametrize("line_end", [b"\n", b"\r\n", b"\r"])
def test_a_long_log_is_searched_in_blocks_that_lose_nothing(line_end, monkeypatch):
    lines = [b"first = 1 \xff\0", *(b"step = %d" % k for k in range(99)), b""]
    monkeypatch.setattr(result_search, "blocks_from_end", lambda path: blocks_from_end(path, 50))
    entry = {"names": ["first", "step"], "pattern": r"= 41\n+step = (?P<next>\d+)"}
    assert result_of(line_end.join(lines), entry).named() == {"first": 1, "step": 98, "next": 42}
    assert result_of(line_end.join(lines), {"names": ["first"]}).named() == {"first": 1}
    with pytest.raises(AmbiguousResultsError, match="has a line of more than"):
        result_of("1 " * 99, {"names": ["first"]})


def test_names_choose_among_the_keys_of_json():
    text = json.dumps({"a": {"b": 1}, "b": 2, "u": [3, 4], "other": "1,5"})
    result = result_of(text, {"file": "out", "names": ["b", "u", "c"]}, "out")
    assert result.named() == {"b": 2, "u_1": 3, "u_2": 4}
    assert result.notes == ("out has no number for c",)


def test_entries_keep_clashing_results_apart_and_survive_a_missing_file():
    Path("a.json").write_text('{"drag": 2}')
    Path("b.json").write_text("3")
    entries = [{"names": ["drag"]}, "a.json", "b.json", "c.json"]
    result = result_of("drag = 1\n", entries)
    assert result.named() == {"drag": 1, "a.json: drag": 2, "b.json: y": 3}
    assert result.notes == ("the run left no c.json",)
    assert result_of("log 1\nlift = 1\n", ["stdout", "a.json"]).named() == {"lift": 1, "drag": 2}
    with pytest.raises(AmbiguousResultsError) as caught:
        result_of("drag = 1,5\n", entries)
    assert list(caught.value.rest.named().values()) == [2, 3]
    with pytest.raises(
        InputError, match=r"has no 'drag = NUMBER'; the run left no c\.json"
    ) as caught:
        result_of("nothing\n", [{"names": ["drag"]}, "c.json"])
    assert caught.type is InputError


@pytest.mark.parametrize(
    ("results", "words"),
    [
        ([], "is empty"),
        ([{"name": ["a"]}], r"results\[1\]\.name'; did you mean 'names'"),
        ([3], "line of text"),
        ({"file": "../out"}, "inside the run's folder"),
        (["out", "read.py:f"], "cannot be part of a list"),
        (["out", {"file": "out"}], "twice"),
        ([{"names": ["a"]}, {"pattern": "(?P<a>.)"}], "names 'a' twice"),
        ({"names": ["D"]}, "that is an input"),
        ({"names": []}, "list of names"),
        ({"names": ["a ="]}, "without = or :"),
        ({"pattern": r"a = (\S+)"}, "needs a named group"),
        ({"pattern": r"(?<a>\S+)"}, "not a regular expression"),
        ({"pattern": "\b(?P<a>.)"}, "single quotes"),
        ({"row": "lats"}, "did you mean 'last'"),
        ({"row": "last", "grid": [0, 1, 5]}, "both row and grid"),
        ({"grid": [0, 1]}, r"\[start, stop, count\]"),
        ({"grid": [0, math.inf, 5]}, "stop"),
        ({"grid": [0, 1, 0.1]}, "count"),
        ({"grid": [1, 1, 5]}, "differs from its start"),
    ],
)
def test_a_faulty_setting_is_refused_before_any_run(results, words):
    with pytest.raises(InputError, match=words):
        reader_of(results)


def test_a_setting_has_one_identity_however_it_is_spelled():
    for results in None, "stdout", ["stdout"]:
        assert reader_of(results).identity() is None
    for results in "./out", Path("out"), ["out"], [{"file": "out"}]:
        assert reader_of(results).identity() == "out"
    reader = reader_of([{"pattern": "(?P<b>.)", "names": "a"}, {"file": "u", "grid": [0, 1, 5.0]}])
    assert json.dumps(reader.identity()) == json.dumps(
        [
            {"file": "stdout.txt", "names": ["a"], "pattern": "(?P<b>.)"},
            {"file": "u", "grid": [0.0, 1.0, 5]},
        ]
    )
    assert reader.declared_names == ("a", "b")
