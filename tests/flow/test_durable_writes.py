"""Data is on disk before it is renamed into place, or counted as done.

The real commands run with a `sitecustomize` module that wraps `os.fsync` and `os.replace`. The
driver, its workers and their runners all append those calls to one trace, in the order in which
they happen.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from harness import write_model, write_study

pytestmark = pytest.mark.skipif(os.name != "posix", reason="only POSIX can sync a folder")
SHARES_LEARNING = pytest.mark.xdist_group("learning")  # so that only one process makes that fixture

RECORDER = """\
import json
import os

real_fsync = os.fsync
real_replace = os.replace


def note(**event):
    with open(os.environ["WRITE_TRACE"], "ab", buffering=0) as trace:
        trace.write(json.dumps(event).encode() + b"\\n")


def state_of(file):
    status = os.stat(file)
    return {"inode": status.st_ino, "size": status.st_size, "modified": status.st_mtime_ns}


def fsync(descriptor):
    state = state_of(descriptor)
    real_fsync(descriptor)
    note(call="sync", state=state)


def replace(source, target, **options):
    if options:  # the paths are relative to descriptors
        return real_replace(source, target, **options)
    state = state_of(source)
    with open(source, "rb") as file:
        rows_done = file.read().count(b",done,")
    note(call="rename", state=state, target=os.path.realpath(target), rows_done=rows_done)
    real_replace(source, target)


os.fsync = fsync
os.replace = replace
"""
MODEL = """\
import sitecustomize
sitecustomize.note(call="model")
return np.exp(x[:, 0])
"""
PROBLEM = """\
[problem]
function = "model.py:f"
inputs = { a = { low = 0, high = 1 } }
"""
SAVE = """\
import numpy as np
import blscore

space = blscore.PolynomialSpace({"low": 0, "high": 1}, 1)
points = np.linspace(0, 1, 20)[:, None]
blscore.fit(space, points, points[:, 0], weights="uniform").save("model.npz")
"""
BUDGET = 4


class Trace:
    """The calls of one Python process and its children, which ran in `folder`."""

    def __init__(self, folder, *arguments):
        site = folder / "site"
        site.mkdir(exist_ok=True)
        (site / "sitecustomize.py").write_text(RECORDER)
        log = site / "trace.jsonl"
        log.write_text("")
        paths = filter(None, [str(site), os.environ.get("PYTHONPATH")])
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(paths), "WRITE_TRACE": str(log)}
        command = [sys.executable, *map(str, arguments)]
        subprocess.run(command, cwd=folder, env=environment, check=True, timeout=300)
        self.folder = folder.resolve()
        self.events = [json.loads(line) for line in log.read_text().splitlines()]

    def times_of(self, call):
        return [time for time, event in enumerate(self.events) if event["call"] == call]

    def renames_to(self, path):
        times = self.times_of("rename")
        return [time for time in times if self.events[time]["target"] == str(path)]

    def syncs_of(self, path):
        """Return when the file or folder that is now at `path` was synced."""
        inode = path.stat().st_ino
        times = self.times_of("sync")
        return [time for time in times if self.events[time]["state"]["inode"] == inode]

    def assert_synced_before_each_rename(self, path):
        renames = self.renames_to(path)
        assert renames, f"{path} was written in place"
        for time in renames:
            sync = {"call": "sync", "state": self.events[time]["state"]}
            assert sync in self.events[:time], f"{path} was renamed before all of it was synced"

    def assert_durable(self, path):
        self.assert_synced_before_each_rename(path)
        last_rename = self.renames_to(path)[-1]
        last_sync = max(self.syncs_of(path.parent), default=-1)
        assert last_sync > last_rename, f"the folder of {path} was not synced after the rename"


@pytest.fixture(scope="module")
def learning(tmp_path_factory):
    folder = tmp_path_factory.mktemp("learning")
    write_model(MODEL, folder / "model.py")
    (folder / "sim.toml").write_text(PROBLEM)
    return Trace(folder, "-m", "blsflow", "learn", "sim.toml", "--budget", BUDGET, "--workers", 1)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    write_study(folder / "study.toml", trials=2, degree=[2], method=["owls"])
    return Trace(folder, "-m", "blsflow", "run", "study.toml", "-o", "out.zarr", "--workers", 1)


def synced_journal(trace, time):
    """Return the kinds of the journal's events that a power cut at `time` would have left."""
    journal = trace.folder / "sim-runs/log/journal.jsonl"
    syncs = [sync for sync in trace.syncs_of(journal) if sync < time]
    size = trace.events[syncs[-1]]["state"]["size"] if syncs else 0
    lines = journal.read_bytes()[:size].splitlines()
    return [json.loads(line)["event"] for line in lines]


@SHARES_LEARNING
@pytest.mark.slow
def test_a_start_is_synced_to_the_journal_before_the_model_runs(learning):
    calls = learning.times_of("model")
    assert len(calls) == BUDGET
    for count, time in enumerate(calls, 1):
        assert synced_journal(learning, time).count("start") >= count


@SHARES_LEARNING
@pytest.mark.slow
def test_an_end_is_synced_to_the_journal_before_the_table_shows_it(learning):
    tables = learning.renames_to(learning.folder / "sim-runs/runs.csv")
    assert learning.events[tables[-1]]["rows_done"] == BUDGET
    for time in tables:
        assert synced_journal(learning, time).count("end") >= learning.events[time]["rows_done"]


@SHARES_LEARNING
@pytest.mark.slow
def test_the_whole_journal_is_synced_when_the_command_ends(learning):
    lines = (learning.folder / "sim-runs/log/journal.jsonl").read_bytes().splitlines()
    assert len(synced_journal(learning, len(learning.events))) == len(lines)


@SHARES_LEARNING
@pytest.mark.slow
def test_an_outcome_is_durable_before_the_journal_counts_it(learning):
    outcomes = list(learning.folder.glob("sim-runs/*/bls-outcome.json"))
    assert len(outcomes) == BUDGET
    for outcome in outcomes:
        learning.assert_durable(outcome)
    times = sorted(learning.syncs_of(outcome.parent)[-1] for outcome in outcomes)
    for earlier_outcomes, time in enumerate(times):
        assert synced_journal(learning, time).count("end") <= earlier_outcomes


@SHARES_LEARNING
@pytest.mark.slow
def test_a_learned_model_is_synced_before_it_is_renamed(learning):
    learning.assert_synced_before_each_rename(learning.folder / "sim-runs/model.npz")


def test_every_array_of_a_store_is_durable(study):
    store = study.folder / "out.zarr"
    arrays = [path.parent for path in store.glob("*/zarr.json")]
    assert {"status", "z"} <= {array.name for array in arrays}
    study.assert_durable(store / "zarr.json")
    for array in arrays:
        chunks = filter(Path.is_file, array.glob("c/**/*"))
        for path in [array / "zarr.json", *chunks]:
            study.assert_durable(path)


def test_the_values_of_trials_are_durable_before_their_status(study):
    store = study.folder / "out.zarr"
    (status,) = filter(Path.is_file, store.glob("status/c/**/*"))
    (values,) = filter(Path.is_file, store.glob("z/c/**/*"))
    counted = study.renames_to(status)[-1]
    assert study.syncs_of(values.parent)[-1] < counted


@pytest.mark.slow
def test_a_report_is_durable(study):
    trace = Trace(study.folder, "-m", "blsflow", "report", "out.zarr", "-o", "report.html")
    trace.assert_durable(trace.folder / "report.html")


def test_a_saved_surrogate_is_synced_before_it_is_renamed(tmp_path):
    trace = Trace(tmp_path, "-c", SAVE)
    trace.assert_durable(trace.folder / "model.npz")
