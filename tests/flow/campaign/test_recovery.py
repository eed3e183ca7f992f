"""Damaged journals and renamed folders. The oracle is the program's formula, and its calls."""

import shutil
from pathlib import Path

import pytest
import simulators
from simulators import calls, rows, write_simulator
from test_rereading import (
    FORMATS,
    KILONEWTONS,
    NEWTONS,
    Session,
    contents,
    n_calls,
    scales,
    write_problem,
    write_solver,
)

import blscore
from blsflow._campaign.folder import RunFolder
from blsflow._campaign.recovery import open_log

JOURNAL = Path("sim-runs/log/journal.jsonl")
POINTS = [0.1, 0.2, 0.3, 0.4]


@pytest.fixture
def first():
    write_solver()
    write_problem(KILONEWTONS)
    return Session().run(*POINTS[:2])


def done_runs(folder="sim-runs"):
    log = open_log(RunFolder(Path(folder)))
    pairs = [(run, run.outcome) for run in log.with_status("done")] + log.finished_meanwhile()
    return {run.number: (run.point, outcome.result.values.tolist()) for run, outcome in pairs}


def damaged_versions(data):
    lines = data.splitlines(keepends=True)
    for k, line in enumerate(lines):
        before, after = b"".join(lines[:k]), b"".join(lines[k + 1 :])
        yield before
        yield before + line[:15]
        yield before + b"\0" * len(line + after)
        yield before + b"\xff" + line[9:] + after
        yield before + b'{"event": "end"}\n' + after


def test_no_damage_to_any_line_loses_a_run_or_frees_its_number(first):
    Session().run(*POINTS[2:])
    whole = done_runs()
    assert len(whole) == 4
    for data in damaged_versions(JOURNAL.read_bytes()):
        JOURNAL.write_bytes(data)
        assert done_runs() == whole, data
        assert open_log(first.log.folder).next_number == 5


@pytest.mark.parametrize("damage", ["halved", "deleted"])
def test_status_reports_the_damage_and_learn_repairs_it_once(first, bls, damage):
    Session().run(*POINTS[2:])
    data = JOURNAL.read_bytes()[: JOURNAL.stat().st_size // 2]
    JOURNAL.write_bytes(data) if damage == "halved" else shutil.rmtree(JOURNAL.parent)
    before = contents()
    status, out, _ = bls("status", "sim-runs")
    assert (status, "4 done" in out, "are recovered" in out) == (1, True, True)
    assert contents() == before
    assert (Session().run(0.5).statuses, scales(), n_calls()) == (["done"] * 5, {1}, 5)
    kept = [path.read_bytes() for path in Path("sim-runs/log/earlier").glob("journal*")]
    assert kept == ([data] if damage == "halved" else [])
    assert not Session().log.damage


def test_a_run_without_a_folder_is_reported_and_keeps_its_number(first):
    older = JOURNAL.read_bytes()
    first.run(*POINTS[2:])
    shutil.rmtree("sim-runs/run-0004")
    JOURNAL.write_bytes(older)
    log = Session().run(0.5).log
    assert (list(log.runs), "1 other run" in log.damage[0].message) == ([1, 2, 3, 5], True)


@pytest.mark.parametrize("is_cut", [True, False])
def test_a_lost_rereading_must_be_repeated(first, is_cut):
    n_lines = first.log.n_lines
    write_problem(NEWTONS)
    Session(reread=True).run(0.3)
    lines = JOURNAL.read_bytes().splitlines(keepends=True)
    rest = [] if is_cut else [b"?\n", *lines[n_lines + 1 :]]
    JOURNAL.write_bytes(b"".join(lines[:n_lines] + rest))
    for results in KILONEWTONS, NEWTONS:
        write_problem(results)
        with pytest.warns(blscore.BlsWarning), pytest.raises(ValueError, match="--reread"):
            Session()
    Session(reread=True)
    assert (Session().statuses, scales(), n_calls()) == (["done"] * 3, {1000}, 3)
    assert not Session().log.damage


def test_a_lost_change_of_the_model_is_restored_and_named(first):
    older = JOURNAL.read_bytes()
    write_solver("# changed")
    Session(accept_changes=True).run(0.3)
    JOURNAL.write_bytes(older)
    write_solver()
    with (
        pytest.warns(blscore.BlsWarning, match="from after a change to .*solver"),
        pytest.raises(ValueError, match="--accept-changes"),
    ):
        Session()


def test_another_folders_run_is_not_taken(first):
    Session(folder="other").run(0.7, 0.8, 0.9)
    shutil.copytree("other/run-0003", "sim-runs/run-0003")
    assert list(Session().run(0.5).log.runs) == [1, 2, 4]


def test_a_folder_of_format_1_is_recovered_by_its_table_and_stamps():
    shutil.copytree(FORMATS / "runs-1", "sim-runs")
    whole = done_runs()
    JOURNAL.write_bytes(b"".join(JOURNAL.read_bytes().splitlines(keepends=True)[:7]))
    assert done_runs() == whole
    damage = open_log(RunFolder(Path("sim-runs"))).damage
    assert "did not record their simulator" in damage[0].message
    JOURNAL.write_bytes(b"")
    with pytest.raises(ValueError, match="--have"):
        done_runs()


@pytest.fixture
def learn(bls, client):
    return lambda *more: bls("learn", "sim.toml", "--scheduler", client.scheduler.address, *more)


@pytest.mark.slow
def test_a_folder_that_is_renamed_during_work_pays_for_no_run_twice(learn):
    # A cold worker may not yet have begun an earlier run, so the fourth waits for three to end.
    waiting = "until [ $(grep -c end HOME/calls) -ge 3 ]; do sleep 0.1; done"
    write_simulator(f"[ $RUN = 4 ] && {waiting} && mv HOME/sim-runs HOME/moved; sleep 0.3")
    status, _, err = learn("--budget", 8)
    assert (status, "was moved" in err, Path("sim-runs").exists()) == (1, True, False)
    assert len(rows("done", "moved")) == len(calls("end")) >= 4
    assert learn("--budget", 8, "-o", "moved")[0] == 0
    assert sorted(simulators.points_of(rows("done", "moved"))) == sorted(calls("end"))
    assert len(calls("end")) == 8


@pytest.mark.slow
def test_a_project_that_is_renamed_during_work_pays_for_no_run_twice(bls, client):
    write_simulator("[ $RUN = 3 ] && mv HOME/project HOME/moved; sleep 0.3")
    Path("project").mkdir()
    for name in "sim.toml", "solver", "deck.in", "mesh.dat":
        shutil.move(name, "project")
    flags = ["--scheduler", client.scheduler.address, "--budget", 6]
    status, _, err = bls("learn", "project/sim.toml", "-o", "project/runs", *flags)
    assert (status, "was moved" in err, Path("project").exists()) == (1, True, False), err
    assert bls("learn", "moved/sim.toml", "-o", "moved/runs", *flags)[0] == 0
    assert sorted(simulators.points_of(rows("done", "moved/runs"))) == sorted(calls("end"))


@pytest.mark.slow
def test_a_folder_that_is_deleted_during_work_is_not_called_safe(learn):
    write_simulator("[ $RUN = 3 ] && mv HOME/sim-runs HOME/gone && rm -rf HOME/gone")
    status, _, err = learn("--budget", 8)
    assert (status, "was deleted" in err, "safe" in err) == (1, True, False)
    assert not Path("sim-runs").exists()


@pytest.mark.slow
def test_a_last_run_that_changes_a_linked_file_and_times_out_stops_the_work(learn):
    write_simulator("[ $RUN = 3 ] && { sleep 1; echo 2 > mesh.dat; sleep 60; }", top="timeout = 4")
    status, _, err = learn("--budget", 3)
    assert (status, "mesh.dat" in err) == (1, True)
