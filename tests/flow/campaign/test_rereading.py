"""Reading runs again. The oracle is the formula of the program, and its own list of calls."""

import os
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
from harness import started, wait_until
from simulators import rows

import blscore
import blsflow
from blsflow._campaign.admission import ResumeOptions, admit, run_folder
from blsflow._campaign.attempt import read_outcome
from blsflow._campaign.folder import RunOutcome
from blsflow._campaign.old_runs import OldRuns
from blsflow._campaign.rereading import plan_rereading
from blsflow._campaign.run_diagnostics import run_diagnostics
from blsflow._campaign.run_source import RunSource
from blsflow._campaign.runs_csv import RunsCsv
from blsflow._campaign.session import resume
from blsflow._campaign.task import build_task
from blsflow._files.text import read_toml
from blsflow._study.problem_file import problem_file_from_table

FORMATS = Path(__file__).parents[2] / "formats"
SOLVER = """\
#!/bin/sh
echo $1 >> {home}/calls
awk "BEGIN {{ a = $1; printf \\"kN = %.17g\\nN = %.17g\\n\\", 2 + a, 1000 * (2 + a) }}" > out.txt
{more}
"""
KILONEWTONS = "[{ file = 'out.txt', pattern = '^kN = (?P<force>\\S+)' }]"
NEWTONS = "[{ file = 'out.txt', pattern = '^N = (?P<force>\\S+)' }]"
BOTH = "[{ file = 'out.txt', pattern = '^kN = (?P<force>\\S+)\\nN = (?P<exact>\\S+)' }]"
AMBIGUOUS = "echo 'force = 1,234' > comma.txt"


def write_solver(more=""):
    Path("solver").write_text(SOLVER.format(home=Path.cwd(), more=more))
    Path("solver").chmod(0o755)
    Path("calls").touch()


def write_problem(results, more=""):
    Path("sim.toml").write_text(
        f"[problem]\ncommand = ['./solver', '{{{{ a }}}}']\nresults = {results}\n{more}\n"
        "inputs = { a = { low = 0, high = 1 } }\n"
    )


def n_calls():
    return len(Path("calls").read_text().split())


def scales(folder="sim-runs", name="force"):
    """The distinct factors between the values in runs.csv and the force in kN."""
    table = [row for row in rows(folder=folder) if row[name]]
    return {round(float(row[name]) / (2 + float(row["a"])), 6) for row in table}


def contents(folder="sim-runs"):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


class Session:
    """The start of `bls learn`, and then runs in this process, with no workers and no fit."""

    def __init__(self, file="sim.toml", folder="sim-runs", old=None, **flags):
        path = Path(file)
        document = read_toml(path)
        problem, _ = problem_file_from_table(document, path.parent, in_file=True)
        self.task, _ = build_task("sim", problem, document, path.parent, budget=99, tolerance=None)
        options = ResumeOptions(**flags)
        self.log = admit(self.task, run_folder(folder), options)
        rereading, diagnostics = plan_rereading(self.task, self.log, options)
        self.warnings = " ".join(each.message for each in diagnostics)
        self.log.folder.log.mkdir(parents=True, exist_ok=True)
        self.source = RunSource(self.task, self.log, verbose=False)
        resume(self.task, self.log, self.source, old, options, rereading, verbose=False)
        self.run()

    def start(self, a):
        """Run the program to its end, without telling the driver."""
        (run,) = self.source.add(np.array([[a]]))
        self.source.start(run)
        folder = self.log.folder.of_run(run.number)
        folder.mkdir()
        self.task.code.execute(np.array([a]), folder, run.number)
        outcome = read_outcome(self.task.code, folder)
        self.log.folder.save_outcome(run.number, self.log.stamp(run), outcome, self.log.origin(run))
        return run, outcome

    def run(self, *points):
        for a in points:
            self.source.end(*self.start(a))
        RunsCsv(self.log, self.task.inputs).update()
        return self

    @property
    def statuses(self):
        return [run.status for run in self.log.runs.values()]


@pytest.fixture
def first():
    """A session of three runs that were read in kN."""
    write_solver(AMBIGUOUS)
    write_problem(KILONEWTONS)
    return Session().run(0.1, 0.2, 0.3)


@pytest.mark.parametrize("flag", ["reread", "accept_changes"])
def test_a_changed_reader_is_refused_and_then_gives_every_run_its_new_value(first, flag):
    first.start(0.4)  # which ends after its driver
    write_problem(NEWTONS)
    with pytest.raises(ValueError, match="--reread"):
        Session()
    session = Session(**{flag: True}).run(0.5)
    assert (session.statuses, scales(), n_calls()) == (["done"] * 5, {1000}, 5)
    assert ("gave force = 2.1, and now" in session.warnings) == (flag == "accept_changes")


@pytest.mark.parametrize("flag", ["reread", "accept_changes"])
def test_an_added_result_is_read_from_the_kept_folders(first, flag):
    shutil.rmtree("sim-runs/run-0002")
    write_problem(BOTH)
    session = Session(**{flag: True}).run(0.5)
    assert (session.statuses, scales(), scales(name="exact")) == (["done"] * 4, {1}, {1000})
    assert [bool(row["exact"]) for row in rows()] == [True, False, True, True]
    assert "1 run could not be read again" in session.warnings


def test_a_run_that_ends_under_the_old_reader_after_the_rereading_is_read_again(first):
    run, outcome = first.start(0.4)
    Path("sim-runs/run-0004/bls-outcome.json").unlink()  # as its runner is still at work
    write_problem(NEWTONS)
    Session(reread=True).log.folder.save_outcome(run.number, first.log.stamp(run), outcome)
    assert (Session().statuses, scales()) == (["done"] * 4, {1000})


def test_runs_that_cannot_be_read_again_are_stale_until_they_can(first):
    old = OldRuns(np.array([[0.9]]), np.array([[2.9]]), ("force",))
    Session(old=old)
    Path("sim-runs/run-0002").rename("elsewhere")
    Path("sim-runs/run-0003/out.txt").unlink()
    write_problem(NEWTONS)
    for _ in range(2):
        assert Session(old=old, reread=True).statuses == ["done", "stale", "stale", "stale"]
    assert scales() == {1000}
    assert "2.9" in Path("sim-runs/log/earlier/runs-before-reread-1.csv").read_text()
    Path("elsewhere").rename("sim-runs/run-0002")
    corrected = old._replace(values=1000 * old.values)
    session = Session(old=corrected, reread=True, retry_failed=True)
    assert (session.statuses, scales()) == (["done", "done", "pending", "done"], {1000})


@pytest.mark.parametrize(
    ("results", "words"),
    [
        ("'comma.txt'", "are refused"),
        ("'absent.txt'", "no run can be read"),
        ("[{ file = 'out.txt', names = ['absent'] }]", "absent"),
    ],
)
def test_a_reader_that_is_refused_or_reads_nothing_changes_nothing(first, results, words):
    first.start(0.4)
    before = contents()
    write_problem(results)
    with pytest.raises(ValueError, match=words):
        Session(reread=True)
    assert contents() == before


def test_rereading_does_not_excuse_a_changed_program(first):
    write_solver("# changed")
    write_problem(NEWTONS)
    with pytest.raises(ValueError, match="--reread covers only"):
        Session(reread=True)
    # The new reader may be meant for the new program alone.
    assert "keep their old values" in Session(accept_changes=True).warnings
    assert scales() == {1}
    with pytest.raises(ValueError, match="is for a program"):
        blsflow.learn(np.sin, {"a": {"low": 0, "high": 1}}, "other", budget=5, reread=True)


@pytest.mark.parametrize("is_same_program", [True, False])
def test_failures_that_were_taken_back_return_once_they_can_be_read(is_same_program):
    write_solver()
    write_problem("'misspelt.txt'")
    Session().run(0.1, 0.2).source.end_outage()
    assert Session().run(0.1).statuses == ["failed"]
    write_solver("" if is_same_program else "# changed")
    write_problem(NEWTONS)
    assert Session().statuses == ["done"] * 2 * is_same_program


def test_a_program_that_failed_is_not_recovered_although_it_left_results(first):
    run, _ = first.start(0.4)
    first.source.end(run, RunOutcome(None, "it changed a linked file"))
    assert Session(reread=True).statuses == ["done"] * 3 + ["failed"]


def test_a_later_refusal_fails_only_its_run_and_can_be_read_again():
    write_solver("case $1 in 0.2) echo 'force = 2,200';; *) echo 'force = 2100';; esac > f.txt")
    write_problem("'f.txt'")
    session = Session().run(0.1, 0.2)
    assert (session.statuses, session.source.halt_reason) == (["done", "failed"], "")
    write_problem(NEWTONS)
    assert (Session(reread=True).statuses, scales()) == (["done"] * 2, {1000})


def test_steps_that_differ_stop_the_work_and_the_advice_reads_the_paid_runs():
    write_solver('printf "time,u\\n0,0\\n$1,$1\\n1,1\\n" > curve.csv')
    write_problem("'curve.csv'")
    refusal = Session().run(0.3, 0.4).source.halt_reason
    (advice,) = [line for line in refusal.splitlines() if "results = [" in line]
    write_problem(advice.partition("results = ")[2])
    assert (Session().statuses, n_calls()) == (["done"] * 2, 2)
    assert [float(row["time=0.5"]) for row in rows()] == pytest.approx([0.5, 0.5])


def test_a_series_that_crashed_early_stops_the_work_only_until_others_agree():
    write_solver('seq 1 $(case $1 in 0.9*) echo 3;; *) echo 5;; esac) | sed "s/.*/&,$1/" > u.csv')
    write_problem("'u.csv'")
    session = Session().run(0.9, 0.1)
    assert 'row = "last"' in session.source.halt_reason
    assert session.run(0.2).source.halt_reason == ""
    assert session.statuses == ["failed", "done", "done"]


def test_a_column_that_looks_misspelt_stops_the_work_but_an_absent_one_does_not(first):
    first.log.record(first.log.session | {"columns": ["force", "moment"]})
    with pytest.warns(blscore.BlsWarning, match="goes on with the others"):
        first.source.check_columns()
    assert first.source.halt_reason == ""
    first.log.record(first.log.session | {"columns": ["froce"]})
    first.source.check_columns()
    assert "did you mean 'force'" in first.source.halt_reason


def test_a_word_that_the_reader_leaves_out_is_named_at_the_end():
    write_solver('echo "force = $1 time=3.2s"')
    write_problem("'stdout'")
    Session().run(0.1, 0.2)
    (diagnostic,) = run_diagnostics(Session().log)
    assert "time" in diagnostic.message


def test_failed_values_apply_to_earlier_runs_and_are_no_outage():
    write_solver("case $1 in 0.9*) echo 'kN = -1' > out.txt;; esac")
    write_problem(KILONEWTONS)
    Session().run(0.1, 0.91, 0.92, 0.93, 0.94, 0.95)
    write_problem(KILONEWTONS, "failed_values = [-1]")
    session = Session()
    assert (session.statuses, session.log.suspects_outage) == (["done"] + ["failed"] * 5, False)


@pytest.mark.parametrize(("results", "holds"), [(NEWTONS, False), (BOTH, True)])
def test_a_verdict_holds_only_for_the_values_that_were_tested(first, results, holds):
    test = {"event": "test", "number": 1, "tolerance": 0.1, "names": ["force"]}
    first.log.record(test, {"event": "verdict", "error": 0.05, "tested": 64, "at": 3})
    write_problem(results)
    assert (Session(reread=True).log.test["error"] is not None) == holds


def test_a_kill_at_any_write_leaves_old_or_new_values_and_the_same_command_finishes(
    first, monkeypatch
):
    first.start(0.4)
    shutil.rmtree("sim-runs/run-0002")
    Path("sim-runs/model.npz").write_text("of the old values")
    write_problem(NEWTONS)
    copies = []

    def copying_first(write):
        def copy_and_write(*arguments):
            copies.append(shutil.copytree("sim-runs", f"killed-{len(copies)}"))
            return write(*arguments)

        return copy_and_write

    with monkeypatch.context() as patch:
        for name in "fsync", "replace":
            patch.setattr(os, name, copying_first(getattr(os, name)))
        Session(reread=True)
    seen = set()
    for copy in copies:
        log = admit(first.task, run_folder(copy), ResumeOptions(accept_changes=True))
        done = log.with_status("done")
        (scale,) = {round(log.values(run, ["force"])[0] / (2 + run.point["a"])) for run in done}
        seen.add(scale)
        assert len(scales(copy)) == 1
        assert scale == 1 or not Path(copy, "model.npz").exists()
        assert Session(folder=copy, reread=True).statuses == ["done", "stale", "done", "done"]
        assert scales(copy) == {1000}
    assert seen == {1, 1000}


# Folders of earlier releases


def copy_of(name):
    shutil.copytree(FORMATS / name, "sim-runs")
    shutil.copy(FORMATS / "runs_solver.sh", ".")
    shutil.copy(FORMATS / f"{name}.toml", "sim.toml")


def test_a_folder_that_0_3_0_misread_is_refused_until_it_is_read_again():
    copy_of("runs-1-sentence")
    before = contents()
    with pytest.raises(ValueError, match=r"(?s)gave y = 3, and now.*--reread"):
        Session()
    assert contents() == before
    with Path("sim.toml").open("a") as file:
        file.write("results = [{ file = 'stdout.txt', names = ['drag'] }]\n")
    Session(reread=True)
    # The program failed in run 3, and timed out in 4. Run 5 failed only in its reading.
    assert [row["run"] for row in rows("failed")] == ["3", "4"]
    for row in rows("done"):
        assert float(row["drag"]) == pytest.approx(1 + float(row["a"]), abs=1e-6)


def test_a_folder_that_0_3_0_read_correctly_extends_under_its_names():
    copy_of("runs-1-sweep")
    before = rows()
    for a in 0.25, 0.75:
        assert Session().run(a).warnings == ""
    assert rows()[:5] == before
    assert [(row["t=200"], row["status"]) for row in rows()[5:]] == [
        ("50", "done"),
        ("150", "done"),
    ]
    # That line is all that 0.3.0 looks at before it asks to be upgraded.
    assert '"format_version": 2' in Path("sim-runs/log/journal.jsonl").read_text().split("\n")[0]


def test_an_old_folder_that_cannot_be_checked_says_so():
    copy_of("runs-1-sentence")
    for folder in Path("sim-runs").glob("run-*"):
        shutil.rmtree(folder)
    assert "folders are gone" in Session().warnings


def test_a_folder_of_format_2_opens_whole_and_goes_on(bls):
    copy_of("runs-2")
    before = rows()
    assert "7 done, 0 failed, 1 stale" in bls("status", "sim-runs")[1]
    assert Session().run(0.5).statuses[-1] == "done"
    assert rows()[:-1] == before
    assert {bool(row["lift"]) for row in rows("done")} == {True, False}


# With workers and fits


@pytest.fixture
def learn(bls, client):
    return lambda *flags: bls("learn", "sim.toml", "--scheduler", client.scheduler.address, *flags)


@pytest.mark.slow
def test_a_refusal_stops_at_once_and_its_runs_count_once_it_is_settled(learn, bls):
    write_solver(AMBIGUOUS)
    write_problem("'comma.txt'")
    Path("sim.toml").write_text("retries = 2\n" + Path("sim.toml").read_text())
    status, _, err = learn("--budget", 8)
    n_paid = n_calls()
    assert (status, "1,234" in err, "pattern" in err, n_paid <= 2) == (1, True, True, True)
    assert (learn("--budget", 8)[0], n_calls()) == (2, n_paid)
    write_problem(KILONEWTONS)
    assert (learn("--budget", 8)[0], n_calls(), scales()) == (0, 8, {1})
    write_problem(NEWTONS)
    Path("queue.toml").write_text(
        "scheduler = 'slurm'\njobs = 1\nwalltime = '01:00:00'\ncores = 1\nmemory = '1GB'\n"
    )
    queue = "submit", "sim.toml", "--cluster", "queue.toml", "--budget", 8, "--dry-run"
    assert "--reread" in bls(*queue, "--reread")[1]
    assert (learn("--budget", 8, "--reread")[0], n_calls(), scales()) == (0, 8, {1000})
    assert blscore.load("sim-runs/model.npz").mean == pytest.approx(2500, rel=1e-3)


@pytest.mark.slow
def test_absent_measures_and_undeclared_failed_values_are_warned_of(learn):
    write_solver(
        """awk "BEGIN { if ($1 < 0.7) print \\"lift =\\", 3 * $1 }" >> out.txt
        case $PWD in *[27]) echo 'kN = -9999' >> out.txt;; esac"""
    )
    results = "[{ file = 'out.txt', names = ['kN', 'lift', 'moment'] }]"
    write_problem(results)
    status, _, err = learn("--budget", 24)
    n_with_lift = sum(float(row["a"]) < 0.7 for row in rows("done"))
    assert (status, len(rows("done")), f"lift (in {n_with_lift} of 24)" in err) == (0, 24, True)
    assert "not in the surrogate: moment" in err
    assert "failed_values = [-9999]" in err
    write_problem(results, "failed_values = [-9999]")
    status, out, err = learn("--budget", 24)
    assert (out.startswith("19 runs and 5 failed"), n_calls(), "-9999]" in err) == (True, 24, False)
    with pytest.warns(blscore.BlsWarning, match="no value of lift.* extrapolates"):
        model = blscore.load("sim-runs/model.npz")
    np.testing.assert_allclose(model([[0.5]]), [[2.5, 1.5]], rtol=1e-3)


@pytest.mark.slow
def test_a_driver_that_is_killed_amid_the_reading_has_changed_nothing(first):
    first.run(0.4, 0.5, 0.6)
    before = rows()
    Path("reader.py").write_text(
        "import time\n"
        "def read(folder):\n"
        "    if folder.name == 'run-0004' and not (folder / 'seen').exists():\n"
        "        (folder / 'seen').touch()\n"
        "        time.sleep(600)\n"
        "    return {'force': float((folder / 'out.txt').read_text().split()[-1])}\n"
    )
    write_problem("'reader.py:read'")
    with started("learn", "sim.toml", "--budget", 6, "--reread", "--workers", 1) as driver:
        wait_until(Path("sim-runs/run-0004/seen").exists)
        os.killpg(driver.pid, signal.SIGKILL)
        driver.wait()
    assert rows() == before
    with pytest.raises(ValueError, match="--reread"):
        Session()
    assert (Session(reread=True).statuses, scales(), n_calls()) == (["done"] * 6, {1000}, 6)
