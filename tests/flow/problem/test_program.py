"""Programs: their folders, templates and results, in `evaluate` and in studies."""

import json
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from harness import assert_same_values, is_alive
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from simulators import calls, exact, write_simulator

import blscore
import blsflow
from blscore._errors import warn_of
from blsflow import Program
from blsflow._problem.problem import problem_from_table
from blsflow._problem.program import program_from_table
from blsflow._problem.program_process import ProgramError

UNIT = {"low": 0, "high": 1}


def code_of(command=("true", "{{ x }}"), inputs=("x",), **more):
    table = {"command": list(command), **more}
    code, diagnostics = program_from_table("", table, inputs, Path(), {})
    warn_of(diagnostics)
    return code


def read(text, name="out"):
    Path(name or "stdout.txt").write_bytes(text if isinstance(text, bytes) else text.encode())
    return code_of(results=name).read(Path()).named()


@settings(max_examples=50, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.floats(allow_nan=False, allow_infinity=False))
def test_a_value_keeps_every_digit(value):
    assert float(code_of().words[1].filled({"x": value})) == value


def test_a_folder_has_filled_templates_and_links_and_all_else_is_kept_byte_for_byte():
    Path("case/system").mkdir(parents=True)
    Path("case/system/dict.j2").write_bytes(
        b'\xb5 ${#list} {{ "%.2f" | format(x) }}\r\nn = {{ inputs["n steps"] }}\r\n\r\n'
    )
    Path("case/mesh").mkdir()
    Path("case/mesh/points").write_text("1")
    Path("run").mkdir()
    listed = {"templates": ["case/system/dict.j2"], "files": ["case/mesh"]}
    code = code_of(["echo", "$HOME; {{ x }}"], ["x", "n steps"], **listed)
    assert code.prepare(np.array([0.126, 3]), Path("run")) == ["echo", "$HOME; 0.126"]
    assert Path("run/case/system/dict").read_bytes() == b"\xb5 ${#list} 0.13\r\nn = 3\r\n\r\n"
    assert Path("run/case/mesh/points").readlink() == Path("case/mesh/points").resolve()


@pytest.mark.parametrize(
    ("template", "words"),
    [
        ("{{ chrod }}", "deck: 'chrod' is not an input; did you mean 'chord'"),
        ("{% if chord > 9 %}{{ lod }}{% endif %}", "'lod' is not an input"),
        ("\n{{ chord:.3f }}", "deck, line 2.*A format is written as"),
        ("{{ chord | format('.3f') }}", "A format is written as"),
        ("{{ chord.__class__.__mro__ }}", "unsafe"),
        ("{{ inputs['cord'] }}", "cord"),
        ("{{ chord | rond }}", "rond"),
    ],
)
def test_a_fault_in_a_template_is_found_before_any_run(template, words):
    Path("deck").write_text(template)
    with pytest.raises(ValueError, match=words):
        code_of(["true"], ["chord"], templates=["deck"])


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({"command": "./solver deck"}, r'a list of words, such as \["./solver", "deck"\]'),
        ({"command": ["./absent"]}, "there is no program"),
        ({"command": ["./plain"]}, "not executable"),
        ({"command": ["./dos"]}, "Windows line ends"),
        ({"command": ["{{ x }}"]}, "must start with a program"),
        ({"results": "plain", "files": ["plain"]}, "each run has a plain of its own"),
        ({"results": "../out"}, "inside the run's folder"),
        ({"templates": ["absent"]}, "cannot be read"),
        ({"files": ["absent"]}, "there is no absent"),
    ],
)
def test_a_fault_in_a_program_is_named(table, words):
    Path("plain").write_text("1")
    Path("dos").write_bytes(b"#!/bin/sh\r\necho 1\r\n")
    Path("dos").chmod(0o755)
    with pytest.raises(ValueError, match=words):
        program_from_table(
            "",
            {"command": ["true", "{{ x }}"]} | table,
            [] if "command" in table else ["x"],
            Path(),
            {},
        )


@pytest.mark.parametrize(
    ("command", "words"),
    [
        (["true"], "never gets x"),
        (["cat", "{{ x }}", ">"], "no shell"),
        (["cat", "{{ x }}", "a"], "will not find; list it under files"),
    ],
)
def test_a_doubtful_command_warns(command, words):
    Path("a").touch()
    with pytest.warns(blscore.BlsWarning, match=words):
        code_of(command)


def test_a_problem_gives_its_diagnostics_in_order_and_does_not_warn():
    table = {"inputs": {"x": [0, 1], "y": UNIT}, "command": ["cat", "{{ x }}", ">"]}
    _, diagnostics = problem_from_table("problem", table, {}, frozenset(), Path())
    assert [each.code for each in diagnostics] == ["pair_as_data", "unused_input", "shell_operator"]


@pytest.mark.parametrize(
    ("table", "warning", "error"),
    [
        ({"inputs": {"x": [0, 1]}, "basis": "absent.py:f"}, "data", "there is no file"),
        ({"inputs": {"x": [0, 1], "y": UNIT}, "n_inputs": 3}, "data", "the problem has 2"),
        ({"inputs": {"x": UNIT}, "command": ["./absent"]}, "never gets x", "no program"),
        ({"inputs": {"x": UNIT}, "command": ["true"], "vectorized": 2}, "never gets x", "vector"),
    ],
)
def test_a_faulty_problem_warns_once_before_its_error(table, warning, error):
    with (
        pytest.warns(blscore.BlsWarning, match=warning) as caught,
        pytest.raises(ValueError, match=error),
    ):
        problem_from_table("problem", table, {}, frozenset(), Path())
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("text", "name", "expected"),
    [
        ("2.5", "out.json", {"y": 2.5}),
        ("[1, 2]", "out.json", {"y1": 1, "y2": 2}),
        (
            '{"x": 9, "u": [1, 2], "f": {"d": 3}, "ok": true, "by": "me"}',
            "o",
            {"u_1": 1, "u_2": 2, "f.d": 3},
        ),
        ("drag,lift\n1.5,2\n", "o", {"drag": 1.5, "lift": 2}),
        ("\ufeffdrag;lift\r\n1,5;2,25\r\n\r\n", "o", {"drag": 1.5, "lift": 2.25}),
        ("Solver 2.1, results\n# drag lift\n  1.5D+00   2\n", "o", {"drag": 1.5, "lift": 2}),
        ("drag,lift\n[N],-\n1.5,2\n,\n", "o", {"drag": 1.5, "lift": 2}),
        ("drag lift\n---- ----\n1.5 2\n", "o", {"drag": 1.5, "lift": 2}),
        ("drag\n1.5", "o", {"drag": 1.5}),
        ("1.5 2\n", "o", {"y1": 1.5, "y2": 2}),
        ("1.5\n", "o", {"y": 1.5}),
        ("drag = 1.5\nlift = 2\n", "o", {"drag": 1.5, "lift": 2}),
        ("name,value\ndrag,1.5\n", "o", {"value": 1.5}),
        ("t,u\n0,5\n0.5,4\n", "o", {"t=0": 5, "t=0.5": 4}),
        ("t\tu\tv\n0\t5\t1\n1\t4\t2\n", "o", {"u t=0": 5, "u t=1": 4, "v t=0": 1, "v t=1": 2}),
        ("u\n5\n4\n", "o", {"u 1": 5, "u 2": 4}),
        ("step 1 of 2\n1e-3 -2\n\n", None, {"y1": 1e-3, "y2": -2}),
        ("cl2 = 1.5, cd: 2D0\n", None, {"cl2": 1.5, "cd": 2}),
        ('{"drag": 1.5}', None, {"drag": 1.5}),
        ("the result is 4.5", None, {"y": 4.5}),
    ],
)
def test_results_are_read_as_programs_write_them(text, name, expected):
    assert read(text, name) == expected


@pytest.mark.parametrize(
    ("text", "name", "words"),
    [
        ('{"drag": 1.', "out.json", "cut short"),
        ("", "out.json", "is empty"),
        ("drag,lift\n", "o", "does not end in a row of numbers"),
        ("t,u\n0,1.25\n1,1.35\n2,1.45\n3,1.55\n4", "o", "cut short"),
        ("t,u\n" + "".join(f"{k},1.234567e-01\n" for k in range(9)) + "9,1.23", "o", "cut short"),
        ("1.5\ndone\n", None, "has no number: 'done'"),
    ],
)
def test_results_that_are_not_whole_fail(text, name, words):
    with pytest.raises(ProgramError, match=words):
        read(text, name)


@pytest.mark.parametrize(
    "text", ["drag,lift\n1.5\n", "drag,lift\n1.5,NaN\n", "drag lift\n1.5 ****\n"]
)
def test_a_missing_cell_is_a_gap(text):
    np.testing.assert_equal(read(text), {"drag": 1.5, "lift": np.nan})


def simulator(**more):
    return Program(["./solver"], templates=["deck.in"], results="out.json", **more)


def test_evaluate_runs_a_program_and_names_the_folder_of_a_failure(client):
    write_simulator('[ "$a" = 0.5 ] && { echo diverged >&2; exit 4; }')
    x = np.array([[0.1, 1 / 3], [0.5, 0.2], [0.9, 0.7]])
    with pytest.warns(blscore.BlsWarning, match=r"bls-runs/.*solver exited with 4.*diverged"):
        values = blsflow.evaluate(simulator(), {"b": x[:, 1], "a": x[:, 0]}, client=client)
    np.testing.assert_allclose(values, exact(x) * [1, np.nan, 1], rtol=1e-15)
    assert len(list(Path("bls-runs").glob("*/stderr.txt"))) == 3


def test_a_reader_of_your_own_gets_the_folder_and_keys_are_matched_by_name(client):
    def reader(folder):
        x = float((folder / "stdout.txt").read_text())
        return {"u": x, "v": -x} if x == 1 else {"v": -x, "u": x}

    values = blsflow.evaluate(Program(["echo", "{{ x1 }}"], results=reader), [1, 2], client=client)
    assert values.tolist() == [[1, -1], [2, -2]]


@pytest.mark.slow
def test_a_timeout_ends_all_that_a_run_started_and_a_retry_mends_it(client, capsys):
    write_simulator("[ -e HOME/pid ] || { (setsid sleep 99 & echo $! > HOME/pid); sleep 99; }")
    options = {"timeout": 2, "retries": 1, "progress": True, "client": client}
    values = blsflow.evaluate(simulator(), {"a": [0.5], "b": [0.5]}, **options)
    assert values == pytest.approx(exact(np.array([[0.5, 0.5]])))
    assert len(calls("start")) == 2
    pid = int(Path("pid").read_text())
    assert not (psutil.pid_exists(pid) and is_alive(psutil.Process(pid)))
    assert "evaluate: 1/1 runs" in capsys.readouterr().err


def test_evaluate_times_a_function_out(client):
    with pytest.warns(blscore.BlsWarning, match="1 of 2 runs failed.*timeout = 1 s"):
        values = blsflow.evaluate(
            lambda x: time.sleep(x[0, 0]) or x[0], [0, 60], timeout=1, client=client
        )
    np.testing.assert_equal(values, [0, np.nan])


def test_a_study_of_a_program_is_that_of_its_function(run, bls):
    Path("square.py").write_text("import sys\nprint(float(sys.argv[1]) ** 4)\n")
    command = json.dumps([sys.executable, "-S", "square.py", "{{ x }}"])
    Path("s.toml").write_text(
        f"trials = 2\n[problem]\ncommand = {command}\ninputs.x = {{ low = 0, high = 1 }}\n"
        "[sweep]\ndegree = 1\nmethod = 'owls'\nn = 4\nn_test = 3\n"
    )
    sweep = {"degree": 1, "method": "owls", "n": 4, "n_test": 3}
    twin = blsflow.Study(
        function=lambda x: float(x[0]) ** 4, vectorized=False, inputs=UNIT, sweep=sweep, trials=2
    )
    assert_same_values(run("s.toml"), run(twin, "twin.zarr"))
    assert not list(Path("bls-runs").iterdir())
    assert "square.py 0." in bls("run", "s.toml", "--dry-run")[1]
    assert "square.py" in blsflow.report("out.zarr").read_text()
    Path("square.py").write_text("print(1)\n")
    with pytest.raises(ValueError, match=r"square\.py has changed"):
        run("s.toml")


def small_study(function, trials=6, **problem):
    problems = {"p": {"function": function, "inputs": UNIT, **problem}}
    sweep = {"degree": 0, "method": "owls", "n": 1, "n_test": 0}
    return blsflow.Study(problems=problems, sweep=sweep, trials=trials, record=["points"])


def test_a_refusal_stops_evaluate_and_a_study_with_its_message(client, run):
    program = Program(["sh", "-c", "echo 1,5", "{{ x1 }}"])
    with pytest.raises(RuntimeError, match=r"^in .*bls-runs.*1,5"):
        blsflow.evaluate(program, np.arange(40), client=client)
    with pytest.raises(RuntimeError, match=r"^in .*bls-runs.*1,5"):
        run(small_study(program, trials=40))
    assert len(list(Path("bls-runs").iterdir())) < 20
    assert not blsflow.open_results("out.zarr").status.any()


def test_in_evaluate_an_absent_result_is_nan_and_the_others_count(client):
    script = "[ $0 = 1 ] || echo a = $0; [ $0 = 2 ] || echo c = -$0"
    entries = [{"file": "stdout.txt", "names": ["a", "b", "c"]}]
    program = Program(["sh", "-c", script, "{{ x1 }}"], results=entries)
    with pytest.warns(blscore.BlsWarning, match="3 of 3 runs lack some results.*bls-runs"):
        values = blsflow.evaluate(program, [1, 2, 3], client=client)
    np.testing.assert_equal(values, [[np.nan, np.nan, -1], [2, np.nan, np.nan], [3, np.nan, -3]])
    with pytest.raises(ProgramError, match="a study needs every result that the results setting"):
        blsflow.replay(small_study(program), 0, problem="p")


def test_in_evaluate_a_file_that_most_runs_lack_keeps_its_columns(client):
    script = "echo a = $0 > one; [ $0 != 2 ] || echo b = 5 > two"
    program = Program(["sh", "-c", script, "{{ x1 }}"], results=[{"file": "two"}, {"file": "one"}])
    with pytest.warns(blscore.BlsWarning, match="2 of 3 runs lack some results.*left no two"):
        values = blsflow.evaluate(program, [1, 2, 3], client=client)
    np.testing.assert_equal(values, [[np.nan, 1], [5, 2], [np.nan, 3]])
    with pytest.raises(ProgramError, match="left no two"):
        blsflow.replay(small_study(program), 0, problem="p")


@pytest.mark.filterwarnings("ignore:.*trials failed")
def test_a_failed_value_fails_a_trial_and_is_a_part_of_the_problem(run):
    function = Program(["awk", "BEGIN { print ({{ x1 }} > 0.5 ? -9999 : 1) }"])
    plain = run(small_study(function), "plain.zarr")
    is_marked = plain.points.values.ravel() > 0.5
    marked = run(small_study(function, failed_values=[-9999]))
    assert 0 < is_marked.sum() < 6
    assert np.isnan(marked.z.values.ravel()).tolist() == is_marked.tolist()
    assert "one of failed_values" in blsflow.failures("out.zarr").to_string()
    assert len(list(Path("bls-runs").iterdir())) == is_marked.sum()
    assert "failed_values" not in plain.attrs["study"]
    with pytest.raises(ValueError, match=r"failed_values was not set, is now \[-9999.0\]"):
        run(small_study(function, failed_values=[-9999]), "plain.zarr")


def test_a_failed_value_of_a_function_fails_a_trial():
    study = small_study(lambda x: np.full(len(x), 1e30, np.float32), failed_values=1e30)
    with pytest.raises(ValueError, match="one of failed_values, at x ="):
        blsflow.replay(study, 0, problem="p")


def test_evaluate_warns_of_a_word_that_the_reader_left_out(client):
    program = Program(["echo", "drag = {{ x1 }} time=3.2s"])
    with pytest.warns(blscore.BlsWarning, match="time"):
        assert blsflow.evaluate(program, [2], client=client).tolist() == [2]
