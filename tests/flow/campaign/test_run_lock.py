"""The lock on a run's folder, with real runners that are killed or suspended."""

import contextlib
import fcntl
import os
import signal
import subprocess
import sys
import threading
from pathlib import Path

import psutil
import pytest
from harness import wait_until

from blsflow._campaign import run_lock
from blsflow._campaign.run_lock import RunFolderLock
from blsflow._problem.processes import ProcessId
from blsflow._runner.link import is_alive

# One attempt at run 1, as a runner makes it. "far" stands for another machine, on a filesystem
# without locks between machines.
RUNNER = """
import sys
from pathlib import Path
import numpy as np
from blsflow._campaign import run_lock
from blsflow._campaign.attempt import Attempt
from blsflow._campaign.folder import RunFolder
from blsflow._campaign.task import build_task
from blsflow._study.problem_file import problem_file_from_table

run_lock._ABANDONED_SECONDS = 0.5
run_lock.HEARTBEAT_SECONDS = 0.1
if sys.argv[1] == "far":
    run_lock.this_machine = lambda: "far"
    run_lock.try_lock = lambda *_: run_lock.Locking.UNSUPPORTED
table = {"command": ["sh", "solver", "{{ a }}"], "files": ["solver"], "results": "out.json"}
document = {"problem": table | {"inputs": {"a": {"low": 0, "high": 1}}}}
problem, _ = problem_file_from_table(document, Path(), in_file=False)
task, _ = build_task("runs", problem, document, Path(), budget=5, tolerance=None)
folder = RunFolder(Path("runs").absolute())
attempt = Attempt(task.code, True, (), None, folder, "id", 1, "stamp", np.array([0.5]))
attempt.load()
outcome = attempt.attempt(0)
print(outcome if isinstance(outcome, str) else outcome.result.values.item())
"""
# Each try waits for its own signal, and writes its number by the full path that it began with.
SOLVER = """
echo $$ >> ../../programs
N=$(wc -l < ../../programs)
HERE=$PWD
HOME=$(dirname $(dirname $PWD))
setsid sleep 99 & echo $! >> $HOME/daemons
until [ -e $HOME/go$N ]; do sleep 0.05; done
echo "{\\"y\\": $N}" > $HERE/out.json
touch $HOME/written$N
"""
LOCK = Path("runs/log/claims/1")


def processes(file):
    found = []
    for pid in Path(file).read_text().split():
        with contextlib.suppress(psutil.Error):
            found.append(psutil.Process(int(pid)))
    return found


@pytest.fixture
def start_runner():
    Path("runs/log").mkdir(parents=True)
    Path("runs/log/journal.jsonl").write_text("id\n")
    Path("solver").write_text(SOLVER)
    Path("programs").touch()
    Path("daemons").touch()
    runners = []

    def start(place="here", n_programs=0):
        command = [sys.executable, "-c", RUNNER, place]
        runners.append(subprocess.Popen(command, stdout=subprocess.PIPE, text=True))
        wait_until(lambda: len(Path("daemons").read_text().split()) >= n_programs, 40)
        return runners[-1]

    yield start
    for process in [*runners, *processes("programs"), *processes("daemons")]:
        with contextlib.suppress(psutil.Error):
            process.kill()
    for runner in runners:
        runner.communicate()


def acquiring(lock):
    thread = threading.Thread(target=lock.acquire, daemon=True)
    thread.start()
    return thread


@pytest.mark.slow
def test_a_program_that_outlives_its_runner_is_waited_for_and_its_daemon_is_not(start_runner):
    runner = start_runner(n_programs=1)
    wait_until(lambda: "program" in Path(f"{LOCK}.1").read_text())
    runner.kill()
    runner.wait()
    (program,) = processes("programs")
    with RunFolderLock(LOCK) as lock:
        assert f"still running as process {program.pid} " in lock.awaited()
        thread = acquiring(lock)
        thread.join(0.5)
        assert thread.is_alive()
        Path("go1").touch()
        thread.join(60)
        assert (lock.number, lock.previous.stamp, lock.is_contested) == (2, "stamp", False)
    assert is_alive(processes("daemons")[0])


@pytest.mark.slow
def test_a_program_without_a_runner_is_ended_at_its_timeout(start_runner, monkeypatch):
    monkeypatch.setattr(run_lock, "_ABANDONED_SECONDS", 0.1)
    runner = start_runner(n_programs=1)
    wait_until(lambda: "program" in Path(f"{LOCK}.1").read_text())
    runner.kill()
    (program,) = processes("programs")
    with RunFolderLock(LOCK, timeout=0.3) as lock:
        lock.acquire()
        assert lock.previous.stamp == ""  # so its half-written files are not read
    wait_until(lambda: not is_alive(program))


@pytest.mark.slow
def test_a_suspended_try_on_another_machine_cannot_mix_its_files_with_the_next(start_runner):
    first = start_runner("far", n_programs=1)
    first.send_signal(signal.SIGSTOP)
    second = start_runner(n_programs=2)
    Path("runs/run-0001").mkdir()  # as a program does that makes its own output folder
    Path("go1").touch()
    wait_until(Path("written1").exists)
    assert not Path("runs/try-2-run-0001/out.json").exists()
    Path("go2").touch()
    assert second.stdout.read() == "2.0\n"
    first.send_signal(signal.SIGCONT)
    assert "has taken over run-0001" in first.stdout.read()
    assert sorted(os.listdir("runs")) == ["log", "run-0001"]
    assert "2" in Path("runs/run-0001/out.json").read_text()
    assert '"values": [2.0]' in Path("runs/run-0001/bls-outcome.json").read_text()


def test_a_silent_owner_on_another_machine_is_waited_for_while_it_has_the_lock(monkeypatch):
    LOCK.parents[1].mkdir(parents=True)
    monkeypatch.setattr(run_lock, "_ABANDONED_SECONDS", 0.0)
    monkeypatch.setattr(run_lock, "HEARTBEAT_SECONDS", 99)
    with RunFolderLock(LOCK) as second:
        with RunFolderLock(LOCK) as first:
            first.acquire()
            monkeypatch.setattr(run_lock, "this_machine", lambda: "far")
            assert f"attempt (process {os.getpid()} on " in second.awaited()
            thread = acquiring(second)
            thread.join(0.4)
            assert not first.is_lost()
        thread.join(60)
        assert second.number == 2


def test_a_process_id_that_was_used_again_is_neither_awaited_nor_killed():
    with subprocess.Popen(["sleep", "99"]) as stranger:
        now = ProcessId.of(stranger.pid)
        earlier = now._replace(started=now.started - 1)
        earlier.kill_with_descendants()
        assert (earlier.is_alive(), now.is_alive()) == (False, True)
        stranger.terminate()
        assert stranger.wait() == -signal.SIGTERM


def test_the_lock_of_an_earlier_release_is_waited_for_and_read():
    LOCK.parent.mkdir(parents=True)
    LOCK.write_text("stamp exited somewhere")
    with RunFolderLock(LOCK) as lock:
        with LOCK.open() as held:
            fcntl.flock(held, fcntl.LOCK_EX)
            assert str(LOCK) in lock.awaited()
            thread = acquiring(lock)
            thread.join(0.3)
            assert thread.is_alive()
        thread.join(60)
        assert (lock.previous.stamp, lock.previous.state) == ("stamp", "exited")
