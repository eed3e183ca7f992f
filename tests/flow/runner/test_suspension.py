"""Suspended time is not running time, and a job's processes stay where its queue can reach them."""

import contextlib
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest
from harness import is_alive, started, wait_until, write_model, write_study
from simulators import calls, rows, write_simulator

from blsflow._execution.window import _SentTask
from blsflow._runner.task import Notice

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's signals and fork")

# Its first number is the running time across a step, and its second the time on the wall.
TIMED_STEP = """
import ctypes, os, signal, sys, time
from blsflow._runner.clock import running_time
start, wall_start = running_time(), time.perf_counter()
{step}
time.sleep(0.2)
print(running_time() - start, time.perf_counter() - wall_start)
"""
IN_A_FORK = "if child := os.fork(): {parent}; os._exit(0)\n"
WAIT_FOR_GO = "until [ -e HOME/go ]; do sleep 0.1; done; sleep 0.5"


def uncounted_seconds(step, pause=0.0):
    """Return how much of a step the clock left out. A stopped process goes on after `pause`."""
    with started(program=("-c", TIMED_STEP.format(step=step))) as process:
        if pause:
            os.waitpid(process.pid, os.WUNTRACED)
            time.sleep(pause)
            process.send_signal(signal.SIGCONT)
        running, wall = map(float, process.communicate(timeout=60)[0].split())
    return wall - running


def session_of(leader):
    members = []
    for process in psutil.process_iter():
        with contextlib.suppress(OSError):
            if os.getsid(process.pid) == leader.pid and is_alive(process):
                members.append(process)
    return members


def signal_all(processes, number):
    for process in processes:
        with contextlib.suppress(psutil.NoSuchProcess):
            process.send_signal(number)


@contextlib.contextmanager
def suspended(leader, number=signal.SIGSTOP):
    """Stop a session, as PBS does. The second pass finds what was forked during the first."""
    try:
        for _ in range(2):
            signal_all(session_of(leader), number)
        yield
    finally:
        signal_all(session_of(leader), signal.SIGCONT)


def noted_processes(name):
    path = Path(name)
    return [psutil.Process(int(pid)) for pid in path.read_text().split()] if path.exists() else []


def test_the_clock_leaves_out_a_suspension():
    assert uncounted_seconds("os.kill(os.getpid(), signal.SIGSTOP)", pause=1.5) >= 0.9


@pytest.mark.slow
@pytest.mark.parametrize(
    "step",
    [
        IN_A_FORK.format(parent="os.wait()") + "ctypes.PyDLL(None).sleep(2)",  # holds the GIL
        IN_A_FORK.format(parent="pass") + "time.sleep(2)",  # outlives the process that ticks
    ],
)
def test_the_clock_counts_what_only_looks_like_a_suspension(step):
    assert uncounted_seconds(step) < 1


def test_the_driver_counts_no_further_than_a_workers_next_notice():
    notice = Notice("task", "worker", 0, seconds=4.0, worker_age=0.0, is_first=True)
    task = _SentTask(None, 0.0, notice, noticed_at=time.monotonic() - 3600)
    assert task.current_notice().seconds == 4 + notice.renewal_seconds == 9


@pytest.mark.slow
def test_suspended_runs_neither_time_out_nor_count_the_wait():
    """SIGTSTP leaves the driver running, since it leads its session, as a job's worker does."""
    write_simulator(WAIT_FOR_GO, top="timeout = 4")
    with started("learn", "sim.toml", "--budget", 4, "--workers", 2) as driver:
        wait_until(lambda: len(calls("start")) == 2)
        with suspended(driver, signal.SIGTSTP):
            time.sleep(4.5)
            with suspended(driver):
                Path("go").touch()
                time.sleep(4.5)
        _, err = driver.communicate(timeout=120)
    assert len(rows("done")) == len(calls("start")) == 4, err
    assert all(0.5 <= float(row["took"].removesuffix(" s")) < 4 for row in rows())


@pytest.mark.slow
def test_a_run_outlasts_a_driver_that_is_killed_while_it_is_suspended():
    write_simulator(WAIT_FOR_GO, top="timeout = 4")
    with started("learn", "sim.toml", "--budget", 4, "--workers", 1) as driver:
        wait_until(lambda: calls("start"))
        with suspended(driver):
            time.sleep(4.5)
            driver.kill()
            driver.wait()
        Path("go").touch()
        wait_until(lambda: not session_of(driver))
    assert calls("end") == calls("start")


@pytest.mark.parametrize(
    "hang",
    [
        "import ctypes; ctypes.PyDLL(None).sleep(1000)",
        pytest.param("import signal; os.killpg(0, signal.SIGSTOP)", marks=pytest.mark.slow),
    ],
)
def test_a_model_that_holds_the_gil_or_stops_itself_times_out_with_its_daemon(run, hang):
    daemon = f"os.system('setsid sleep 1000 & echo $! > {Path('daemon').resolve()}')"
    model = write_model(f"{daemon}\n{hang}")
    write_study(function=model, trials=1, degree=2, method='"owls"', top="timeout = 1")
    with pytest.warns(match="Timeout"):
        run("study.toml")
    # A killed process keeps its number until the fork server clears it away, once a second.
    wait_until(lambda: not psutil.pid_exists(int(Path("daemon").read_text())), 10)


@pytest.mark.slow
def test_a_killed_runner_takes_its_daemons_along_and_a_killed_session_leaves_nothing():
    daemons = "setsid sleep 1000 & echo $! >> HOME/daemons-$RUN"
    write_simulator(f"{daemons}; echo $$ > HOME/program-$RUN; {WAIT_FOR_GO}")
    with started("learn", "sim.toml", "--budget", 4, "--workers", 2) as driver:
        wait_until(lambda: noted_processes("program-1") and noted_processes("program-2"))
        (doomed,), (spared,) = noted_processes("daemons-1"), noted_processes("daemons-2")
        family = psutil.Process(driver.pid).children(recursive=True)
        strangers = set(filter(is_alive, family)) - set(session_of(driver))
        assert set(filter(is_alive, strangers)) == {doomed, spared}

        noted_processes("program-1")[0].parent().kill()
        wait_until(lambda: not is_alive(doomed), 30)
        assert is_alive(spared)

        family = psutil.Process(driver.pid).children(recursive=True)
        signal_all(session_of(driver), signal.SIGTERM)  # as qdel does
        wait_until(lambda: not any(map(is_alive, family)), 60)


@pytest.mark.slow
def test_a_program_that_asks_the_terminal_finds_none():
    write_simulator("(true < /dev/tty) && touch HOME/found; head -n 1 /dev/tty")
    with_terminal = (
        "import os, pty, sys\n"
        "sys.exit(os.waitstatus_to_exitcode(pty.spawn([sys.executable, *sys.argv[1:]])))"
    )
    command = [sys.executable, "-c", with_terminal, "-m", "blsflow", "learn", "sim.toml"]
    options = {"stdin": subprocess.DEVNULL, "capture_output": True, "timeout": 120}
    subprocess.run([*command, "--budget=4", "--workers=1"], check=False, **options)
    assert (len(rows("done")), Path("found").exists()) == (4, False)
