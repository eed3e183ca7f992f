"""`bls learn`. What the simulator itself noted is the oracle for what was run."""

import contextlib
import os
import shutil
import signal
import subprocess
from pathlib import Path

import numpy as np
import psutil
import pytest
from harness import started, wait_until
from simulators import calls, exact, points_of, rows, write_simulator

import blscore
import blsflow

X = np.random.default_rng(0).random((2000, 2))
INPUTS = {name: {"low": 0, "high": 1} for name in "ab"}
pytestmark = pytest.mark.filterwarnings("ignore:.* gave NaN", "ignore:.* runs failed")


@pytest.fixture
def learn(bls, client):
    def learn(*arguments, file="sim.toml"):
        return bls("learn", file, "--scheduler", client.scheduler.address, *arguments)

    return learn


def true_error(model):
    return np.sqrt(np.mean((model(X) - exact(X)) ** 2)) / exact(X).std()


@pytest.mark.slow
def test_one_command_gives_a_table_and_a_model_and_a_larger_budget_goes_on(learn, bls):
    write_simulator()
    assert learn("--budget", 12)[0] == 0
    first, model = rows(), Path("sim-runs/model.npz").read_bytes()
    assert learn("--budget", 12)[0] == 0
    assert (len(calls("start")), Path("sim-runs/model.npz").read_bytes()) == (12, model)
    status, out, _ = learn("--budget", 30)
    assert (status, out.startswith("30 runs. The error is")) == (0, True)
    assert rows()[:12] == first
    assert sorted(points_of(rows("done"))) == sorted(calls("start"))
    values = [float(row["y"]) for row in rows()]
    np.testing.assert_allclose(values, exact(np.array(points_of(rows()))), rtol=1e-15)
    assert true_error(blscore.load("sim-runs/model.npz")) < 0.01
    assert (
        Path("sim-runs", first[3]["folder"], "deck.in").read_text().startswith(f"a={first[3]['a']}")
    )
    status, out, _ = bls("status", "sim-runs")
    assert (status, out.splitlines()[0]) == (
        0,
        "sim: 30 done, 0 failed, of a budget of 30 (finished)",
    )
    status, out, err = bls("fit", "sim.toml", "sim-runs/runs.csv")
    assert (status, out.startswith("30 runs"), "Left out" in err) == (0, True, False)


def test_a_dry_run_prepares_a_folder_in_which_its_command_works(learn):
    write_simulator()
    status, out, _ = learn("--budget", 5, "--dry-run")
    assert (status, calls("start")) == (0, [])
    subprocess.run(["sh", "-ec", out], check=True)
    assert len(list(Path("sim-runs").glob("*/out.json"))) == 1
    assert learn("--budget", 5)[0] == 0


@pytest.mark.slow
def test_old_runs_count_once_toward_the_budget(learn):
    write_simulator()
    np.savetxt("old.csv", np.c_[X[:9], exact(X[:9])], header="a,b,Y", delimiter=",")
    for _ in range(2):
        assert learn("--budget", 14, "--have", "old.csv")[0] == 0
    assert (len(rows("done")), len(calls("start"))) == (14, 5)


@pytest.mark.slow
def test_a_change_is_refused_until_it_is_accepted(learn):
    write_simulator()
    learn("--budget", 5)
    for name in "solver", "deck.in", "mesh.dat":
        text = Path(name).read_text()
        Path(name).write_text(text + "# changed\n")
        status, _, err = learn("--budget", 6)
        assert (status, f"{name}, and was left" in err, "--accept-changes" in err) == (
            2,
            True,
            True,
        )
        Path(name).write_text(text)
    Path("mesh.dat").write_text("2")
    assert learn("--budget", 6, "--accept-changes")[0] == 0
    assert (learn("--budget", 7)[0], len(calls("start"))) == (0, 7)


@pytest.mark.slow
def test_a_file_that_changes_during_the_work_stops_it(learn):
    write_simulator("[ $(wc -l < HOME/calls) -gt 8 ] && echo 2 > HOME/mesh.dat")
    status, _, err = learn("--budget", 40)
    assert (status, "mesh.dat has changed" in err, rows("failed")) == (1, True, [])
    assert 0 < len(rows("done")) < len(calls("end")) < 10


@pytest.mark.parametrize("degree", ["", "degree = 6"])
@pytest.mark.slow
def test_an_outage_stops_the_work_and_costs_no_budget(learn, degree):
    down = '[ ! -e HOME/up ] && [ $RUN -gt 12 ] && { echo "no licence" >&2; exit 1; }'
    write_simulator(down, problem=degree)
    status, _, err = learn("--budget", 40)
    assert (status, "even where runs worked before" in err, "no licence" in err) == (1, True, True)
    assert len(calls("start")) - len(calls("end")) <= 10
    assert rows("failed") == []
    Path("up").touch()
    status, _, err = learn("--budget", 40)
    assert (status, len(rows("done")), len(rows()), "NaN" in err) == (0, 40, 40, False)
    assert sorted(points_of(rows())) == sorted(calls("end"))


@pytest.mark.slow
def test_a_region_that_fails_is_no_outage_and_is_avoided(learn):
    write_simulator('awk "BEGIN { exit ($a > 0.6) }" || exit 1')
    assert learn("--budget", 60)[0] == 0
    assert len(rows()) == 60
    assert all(a > 0.6 for a, _ in points_of(rows("failed")))
    assert 0 < len(rows("failed")) < 0.4 * 60
    assert "solver exited with 1" in rows("failed")[0]["reason"]


@pytest.mark.slow
def test_a_simulator_that_never_worked_stops_early_and_may_be_mended(learn):
    write_simulator("exit 0")
    status, _, err = learn("--budget", 50)
    assert (status, "run left no out.json" in err, len(calls("start")) < 12) == (1, True, True)
    write_simulator()
    assert (learn("--budget", 6)[0], len(rows("done")), len(rows())) == (0, 6, 6)


@pytest.mark.slow
def test_retries_and_a_timeout(learn):
    first_try = """
        if mkdir HOME/seen-$RUN 2> /dev/null; then
            echo '{"y": 9}' > out.json
            [ $RUN = 2 ] && sleep 99
            exit 1
        fi"""
    write_simulator(first_try, top="timeout = 3\nretries = 1")
    assert learn("--budget", 6)[0] == 0
    assert (len(rows("done")), len(calls("start"))) == (6, 12)
    assert len(list(Path("sim-runs/log/earlier").iterdir())) == 6


@pytest.mark.slow
def test_a_run_with_fewer_results_than_most_has_failed_even_if_it_came_first(client):
    def series(x):
        try:
            Path(first).mkdir()
        except FileExistsError:
            return x[0] * np.arange(4)
        return x[0] * np.arange(3)

    first = Path("first").resolve()
    result = blsflow.learn(series, INPUTS, "sim-runs", budget=8, vectorized=False, client=client)
    assert result.values.shape == (8, 4)
    assert [row["reason"] for row in rows("failed")] == ["it returned shape (3,), and others (4,)"]


@pytest.mark.slow
def test_a_certified_design_replaces_its_failed_points(learn):
    write_simulator("[ $(($RUN % 5)) = 2 ] && exit 1", problem="degree = 4")
    status, out, _ = learn()
    space = blscore.PolynomialSpace(INPUTS, 4)
    assert (status, ": stable" in out, len(rows("failed")) >= 2) == (0, True, True)
    assert blscore.stability(space, points_of(rows("done"))) <= 0.9
    assert len(rows("done")) < 2 * space.dim


@pytest.mark.slow
def test_a_tolerance_is_confirmed_on_fresh_points_and_not_twice(client):
    options = {"tolerance": 1e-3, "client": client, "progress": False}
    result = blsflow.learn(exact, INPUTS, "out", **options)
    assert result.converged
    assert max(true_error(result), result.error) <= 1e-3
    assert 64 + 15 < len(result.points) < 200
    np.testing.assert_array_equal(
        blsflow.learn(exact, INPUTS, "out", **options).points, result.points
    )
    with pytest.warns(blscore.BlsWarning, match="not reached for certain"):
        assert not blsflow.learn(exact, INPUTS, "short", budget=50, **options).converged


@pytest.mark.slow
def test_a_function_needs_no_shared_folder_and_a_program_says_that_it_does(client, monkeypatch):
    from blsflow._campaign import run_source
    from blsflow._campaign.attempt import Attempt
    from blsflow._campaign.folder import RunFolder

    def elsewhere(**fields):
        return Attempt(**fields | {"folder": RunFolder(Path("/no/such/folder"))})

    monkeypatch.setattr(run_source, "Attempt", elsewhere)
    named = blsflow.learn(lambda x: {"u": x[0, 0], "v": 2}, INPUTS, "out", budget=6, client=client)
    assert named.surrogate.output_names == ("u", "v")
    program = blsflow.Program(["echo", "{{ a }}", "{{ b }}"])
    with pytest.raises(RuntimeError, match="a program needs that folder on a filesystem"):
        blsflow.learn(program, INPUTS, "other", budget=6, client=client)


@pytest.mark.slow
def test_text_stays_text_in_the_table_and_an_edit_is_kept(learn):
    write_simulator('[ $RUN = 3 ] && { printf "a,\\"b\\n\\033[2J" >&2; exit 1; }')
    learn("--budget", 6, "--columns", "y")
    assert rows("failed")[0]["reason"].endswith('a,"b | \\x1b[2J')
    Path("sim-runs/runs.csv").write_text("my notes")
    assert "was edited" in learn("--budget", 7)[2]
    assert [each.read_text() for each in Path("sim-runs").glob("runs-edited*")] == ["my notes"]
    assert len(rows()) == 7


@pytest.mark.parametrize(
    ("arguments", "problem", "words"),
    [
        ([], "", "give a budget or a tolerance"),
        (["--budget", 0], "", "budget must be between"),
        (["--tolerance", 0.1], "degree = 2", "a tolerance is for a learned surrogate"),
        (["--budget", 5], "degree = 2", "at least m = 6"),
        (["--budget", 5], "timeout = 5", "put it above"),
        (["--budget", 5], "function = 'franke'", "both given"),
        (["--budget", 5, "-o", "solver"], "", "is a file"),
        (["--budget", 5, "-o", "theirs"], "", "not from bls learn"),
    ],
)
def test_bad_input_runs_nothing(learn, arguments, problem, words):
    write_simulator(problem=problem)
    Path("theirs").mkdir()
    Path("theirs/runs.csv").write_text("mine")
    status, _, err = learn(*arguments)
    assert (status, words in err, calls("start")) == (2, True, [])
    assert not Path("sim-runs").exists()


WAITING = "[ ${RUN:-0} -gt 4 ] && until [ -e HOME/go ]; do sleep 0.05; done"


def blocked_driver(driver):
    """Once both of its workers are in runs that wait for the file `go`. Returns its processes."""
    wait_until(lambda: len(calls("start")) - len(calls("end")) == 2 and len(calls("start")) > 5)
    return psutil.Process(driver.pid).children(recursive=True)


@pytest.mark.parametrize("waits", [False, True])
@pytest.mark.slow
def test_runs_outlast_a_killed_driver_and_are_taken_up(bls, waits):
    command = "learn", write_simulator(WAITING), "--budget", 10, "--workers", 2
    with started(*command) as driver:
        family = blocked_driver(driver)
        assert "2 running" in bls("status", "sim-runs")[1]
        assert (bls(*command)[0], len(rows("running"))) == (2, 2)
        assert bls("fit", "sim.toml", "sim-runs/runs.csv")[1].startswith("4 runs")
        os.killpg(driver.pid, signal.SIGKILL)
    if waits:
        Path("go").touch()
        assert not psutil.wait_procs(family, 60)[1]
        assert "2 ended after the driver stopped" in bls("status", "sim-runs")[1]
    with started(*command) as driver:
        if not waits:
            wait_until(lambda: Path("sim-runs/log/journal.jsonl").read_text().count('"start"') == 8)
            Path("go").touch()
        assert driver.wait(120) == 0
    assert sorted(calls("start")) == sorted(points_of(rows("done")))
    assert len(rows()) == 10


@pytest.mark.slow
def test_ctrl_c_ends_the_runs_and_they_are_no_failures(learn):
    with started("learn", write_simulator(WAITING), "--budget", 8, "--workers", 2) as driver:
        family = blocked_driver(driver)
        driver.send_signal(signal.SIGINT)
        assert driver.wait(60) == 1
        assert not psutil.wait_procs(family, 30)[1]
    Path("go").touch()
    assert (learn("--budget", 8)[0], len(rows("done")), len(calls("end"))) == (0, 8, 8)


@pytest.mark.slow
def test_after_all_is_killed_only_a_result_written_later_is_taken_up(learn):
    write_simulator("echo '{\"y\": 9}' > out.json\n" + WAITING)
    with started("learn", "sim.toml", "--budget", 8, "--workers", 2) as driver:
        family = [psutil.Process(driver.pid), *blocked_driver(driver)]
        for number in (signal.SIGSTOP, signal.SIGKILL):
            for each in family:
                with contextlib.suppress(psutil.NoSuchProcess):  # A `sleep` of the solver ends.
                    each.send_signal(number)
    with Path("sim-runs/log/journal.jsonl").open("a") as journal:
        journal.write('{"event": "en')
    Path("go").touch()
    by_hand = Path("sim-runs", rows("running")[0]["folder"])
    subprocess.run(f"sleep 1.2; {Path.cwd()}/solver", shell=True, cwd=by_hand, check=True)
    status, _, err = learn("--budget", 8)
    assert (status, "nothing saw how the program exited" in err) == (0, True)
    assert sorted(calls("end")) == sorted(points_of(rows("done")))
    assert "9" not in [row["y"] for row in rows()]


@pytest.mark.slow
def test_code_that_is_upgraded_as_the_driver_starts_stops_it_with_the_reason(learn, monkeypatch):
    monkeypatch.setattr("blsflow._campaign.planner.version", lambda: "0.0.1")
    write_simulator(WAITING)
    status, _, err = learn("--budget", 8)
    assert status == 1
    assert "0.0.1" in err


def test_a_folder_of_format_1_opens_whole_and_goes_on(bls, client):
    formats = Path(__file__).parents[2] / "formats"
    shutil.copytree(formats / "runs-1", "runs")
    before = rows(folder="runs")
    assert bls("status", "runs")[1].startswith("runs-1: 8 done, 2 failed, of a budget of 10")
    status, *_ = bls(
        "learn",
        formats / "runs-1.toml",
        "-o",
        "runs",
        "--budget",
        12,
        "--scheduler",
        client.scheduler.address,
    )
    assert (status, rows(folder="runs")[:10], len(rows(folder="runs"))) == (0, before, 12)
    journal = Path("runs/log/journal.jsonl")
    journal.write_text(journal.read_text().replace('"format_version": 2', '"format_version": 9'))
    assert "upgrade blscore" in bls("status", "runs")[2]


@pytest.mark.parametrize(
    ("columns", "words"), [(None, "no finite value of r"), (["drga"], "'drag'")]
)
@pytest.mark.slow
def test_runs_that_failed_only_by_the_choice_of_columns_are_not_lost(client, columns, words):
    def model(x):
        return {"drag": x[0, 0], "r": None}

    with pytest.raises(RuntimeError, match=words):
        blsflow.learn(model, INPUTS, "sim-runs", budget=12, columns=columns, client=client)
    before = points_of(rows("failed"))
    blsflow.learn(model, INPUTS, "sim-runs", budget=12, columns=["drag"], client=client)
    assert before
    assert points_of(rows("done"))[: len(before)] == before


@pytest.mark.slow
def test_a_tolerance_test_goes_on_after_a_stop_and_discrete_inputs_run_out(client):
    def model(x):
        if is_down.exists() and len(list(folder.glob("run-*"))) > 60:
            raise OSError("down")
        return x[:, 0] * x[:, 1]

    is_down, folder = Path("down").resolve(), Path("out").resolve()
    is_down.touch()
    with pytest.raises(RuntimeError, match="down"):
        blsflow.learn(model, INPUTS, "out", tolerance=0.01, client=client)
    is_down.unlink()
    assert blsflow.learn(model, INPUTS, "out", tolerance=0.01, client=client).converged
    assert Path("out/log/journal.jsonl").read_text().count('"event": "test"') == 1
    grid = blsflow.learn(model, [{"values": [1, 2, 3]}] * 2, "grid", budget=30, client=client)
    assert len(grid.points) == 9


@pytest.mark.slow
def test_a_run_that_outlasts_its_driver_still_ends_at_its_timeout():
    with started(
        "learn", write_simulator(WAITING, "timeout = 8"), "--budget", 9, "--workers", 2
    ) as driver:
        family = blocked_driver(driver)
        os.killpg(driver.pid, signal.SIGKILL)
    assert not psutil.wait_procs(family, 60)[1]
    assert len(calls("end")) == 4
