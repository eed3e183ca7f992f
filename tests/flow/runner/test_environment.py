"""What a model finds around it, on any kind of worker, and what it leaves behind."""

import json
import os
import shutil
import signal
import subprocess
import sys
import sysconfig
from pathlib import Path

import numpy as np
import psutil
import pytest
from distributed import Client
from harness import (
    LOOPBACK,
    assert_same_values,
    count_done,
    is_alive,
    started,
    wait_until,
    write_model,
    write_study,
)

import blscore
import blsflow
from blsflow._runner import runners

ONE_CELL = {"degree": 2, "method": "'owls'"}
BLS = Path(sysconfig.get_path("scripts"), "bls")


@pytest.fixture
def scratch(monkeypatch):
    """The temporary folder of the processes that a test starts."""
    Path("scratch").mkdir()
    monkeypatch.setenv("TMPDIR", str(Path("scratch").resolve()))
    return Path("scratch")


@pytest.mark.slow
def test_a_cold_threaded_worker_runs_studies_and_loads_none_of_their_code(run, cold_client):
    study = blsflow.Study.from_file("quickstart")
    for store in "first.zarr", "second.zarr":
        results = blsflow.run(study, store, trials=3, progress=False).load()
    assert_same_values(results, run(study, trials=3))
    (modules,) = cold_client.run(lambda: list(sys.modules)).values()
    assert "blsflow._runner" in modules
    assert not {"numba", "blsflow._study.work"} & set(modules)


@pytest.mark.slow
def test_a_plain_dask_worker_serves_the_command(bls):
    with Client(n_workers=0, set_as_default=False, **LOOPBACK) as own:
        address, program = own.scheduler.address, ("-m", "dask", "worker")
        loopback = "--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"
        with started(address, *loopback, program=program):
            assert bls("run", "quickstart", "--trials", 2, "--scheduler", address)[0] == 0
    assert count_done("quickstart.zarr") == 24


@pytest.mark.slow
def test_the_threads_of_a_worker_share_no_folder_stderr_filter_or_thread_limit(cold_client):
    def model(x):
        import os
        import subprocess
        import tempfile
        import time
        import warnings

        from threadpoolctl import threadpool_info, threadpool_limits

        number = int(x[0])
        folder = os.path.realpath(tempfile.mkdtemp(dir=here))
        os.chdir(folder)
        warnings.filterwarnings("ignore", f"run {number}")
        threadpool_limits(1 + number % 2)
        time.sleep(0.5)
        assert os.getcwd() == folder
        assert warnings.filters[0][1].pattern == f"run {number}"
        assert {each["num_threads"] for each in threadpool_info()} == {1 + number % 2}
        try:
            subprocess.run(f"echo {number} >&2; sleep 0.3; exit 1", shell=True, check=True)
        except subprocess.CalledProcessError:
            if number == 2:
                raise
        return os.getpid()

    here, before = os.getcwd(), cold_client.run(os.getcwd)
    with pytest.warns(blscore.BlsWarning, match=r"1 of 8 runs failed.*its stderr ends: 2$"):
        processes = blsflow.evaluate(model, np.arange(8), vectorized=False)
    assert len(set(np.delete(processes, 2))) == 4
    assert cold_client.run(os.getcwd) == before


def test_a_model_sees_its_workers_surroundings_as_they_are_now(cold_client):
    def move(folder, value):
        os.chdir(folder)
        os.environ["LEVEL"] = value

    def model(x):
        import os

        import neighbour

        return [float(os.environ["LEVEL"]), neighbour.K, os.path.getsize("neighbour.py")]

    for k in 1, 22:
        Path(str(k)).mkdir()
        size = Path(str(k), "neighbour.py").write_text(f"K = {k}")
        cold_client.run(move, str(Path(str(k)).resolve()), str(k))
        assert blsflow.evaluate(model, [0], vectorized=False).tolist() == [[k, k, size]]


@pytest.mark.parametrize("command", [[BLS], [sys.executable, "-m", "blsflow"]])
@pytest.mark.slow
def test_files_in_the_current_folder_hide_no_module(command):
    for name in "numbers", "platform", "random", "signal", "socket", "numpy", "psutil":
        Path(f"{name}.py").write_text("open('executed', 'w'); raise SystemExit(9)")
    Path("code").mkdir()
    study = write_study(function=write_model("return x[:, 0]", "code/model.py"), trials=1)
    done = subprocess.run(
        [*command, "run", study, "--workers", "1"], capture_output=True, text=True
    )
    assert (done.returncode, Path("executed").exists()) == (0, False), done.stderr


FORKING = """
import atexit, multiprocessing, os, signal, subprocess, sys, tempfile, json
import numpy as np

SCRATCH = tempfile.mkdtemp(prefix="model-")
atexit.register(os.rmdir, SCRATCH)
SIGNALS = (
    "import signal; print(len(signal.pthread_sigmask(0, [])), "
    "signal.getsignal(signal.SIGINT) is signal.default_int_handler)"
)

def draw(_):
    return np.random.random()

def f(x):
    assert subprocess.check_output([sys.executable, "-c", SIGNALS]).split() == [b"0", b"True"]
    np.random.seed(5)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return pool.map(draw, [0])[0] * abs(x[:, 0])
"""


@pytest.mark.slow
def test_a_model_runs_as_it_does_in_the_foreground_and_leaves_nothing(scratch):
    Path("model.py").write_text(FORKING)
    study = write_study(function="model.py:f", trials=3, **ONE_CELL)
    with started("run", study, "--workers", 2) as driver:
        assert driver.wait(120) == 0, driver.stderr.read()
    assert [each.name for each in scratch.iterdir() if "dask" not in each.name] == []
    replayed = subprocess.check_output([BLS, "replay", study, "trial=1"], text=True)
    assert f"error = {blsflow.open_results('small.zarr').error[1].item()}\n" in replayed


def test_a_process_that_a_model_forks_may_exit_as_in_a_script(client):
    model = write_model(
        "import sys\npid = os.fork()\nif not pid: sys.exit(int(x[0, 0]))\n"
        "return [os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])]"
    )
    assert blsflow.evaluate(model, [0, 3, 7], client=client).tolist() == [0, 3, 7]


UNCLOSED = """
import ctypes, os, tempfile

class Licence:
    def __del__(self, open=open):
        open(HERE + "/returned", "w").close()

def f(x):
    global LOG, SCRATCH, LICENCE
    LOG, LICENCE = open(HERE + "/log", "w"), Licence()
    SCRATCH = tempfile.TemporaryDirectory(dir=HERE)
    LOG.write("from Python")
    c = ctypes.CDLL(None)
    c.fopen.restype = ctypes.c_void_p
    c.fputs(b"from C", ctypes.c_void_p(c.fopen(os.fsencode(HERE + "/c-log"), b"w")))
    return x[:, 0]
"""


def test_what_a_model_leaves_open_is_closed_by_the_end_of_the_call(client):
    Path("model.py").write_text(f"HERE = {os.getcwd()!r}\n{UNCLOSED}")
    blsflow.evaluate("model.py:f", [0], client=client)
    left = {path.name: path.read_text() for path in Path().iterdir() if path.suffix != ".py"}
    assert left == {"log": "from Python", "c-log": "from C", "returned": ""}


HANGING = """
import atexit, os, subprocess

def f(x):
    atexit.register(lambda: open(HERE + "/cleaned", "w").close())
    program = subprocess.Popen("trap '' INT; sleep 999", shell=True, start_new_session=True)
    with open(HERE + "/pids.part", "w") as file:
        print([os.getpid(), os.getppid(), program.pid], file=file)
    os.rename(HERE + "/pids.part", HERE + "/pids")
    program.wait()
"""


@pytest.mark.parametrize("where", ["local", "cluster"])
@pytest.mark.parametrize("sign", [signal.SIGINT, signal.SIGKILL])
@pytest.mark.slow
def test_the_end_of_a_driver_ends_the_model_with_its_cleanup(sign, where, scratch, request):
    Path("model.py").write_text(f"HERE = {os.getcwd()!r}\n{HANGING}")
    study = write_study(function="model.py:f", trials=1, **ONE_CELL)
    workers = ["--workers", 1]
    if where == "cluster":
        workers = ["--scheduler", request.getfixturevalue("client").scheduler.address]
    with started("run", study, *workers) as driver:
        wait_until(Path("pids").exists)
        runner, server, program = map(psutil.Process, json.loads(Path("pids").read_text()))
        os.killpg(driver.pid, sign)
        ours = [runner, program, *[server] * (where == "local")]
        wait_until(lambda: not any(map(is_alive, ours)), 30)
    assert Path("cleaned").exists()
    assert not list(scratch.glob("bls-runner-*"))


@pytest.mark.slow
def test_a_fork_server_that_is_killed_costs_no_run():
    def model(x):
        import os

        if x[0] == 0:
            os.kill(os.getppid(), 9)
        if x[0] == 1 and not os.path.exists("crashed"):
            open("crashed", "w").close()
            os._exit(1)
        return x[0]

    assert blsflow.evaluate(model, [0, 1, 2], vectorized=False, workers=1).tolist() == [0, 1, 2]


@pytest.mark.slow
def test_runners_that_cannot_be_forked_give_the_same_trials(run, monkeypatch):
    monkeypatch.setattr(runners, "CAN_FORK", False)
    study = blsflow.Study.from_file(write_study(function=write_model("return abs(x[:, 0])")))
    before = set(psutil.Process().children())
    started_afresh = blsflow.run(study, "afresh.zarr", workers=2, progress=False)
    assert set(psutil.Process().children()) <= before
    assert_same_values(started_afresh, run(study))


@pytest.mark.slow
def test_what_a_model_prints_reaches_the_user():
    model = write_model("print('to stdout'); os.write(2, b'to stderr')\nreturn x[:, 0]")
    with started("run", write_study(function=model, trials=1, **ONE_CELL)) as driver:
        out, err = driver.communicate(timeout=120)
    assert (out.count("to stdout"), err.count("to stderr")) == (2, 2)


def test_a_model_that_crashes_only_as_a_worker_loads_it_fails_no_trial(run):
    crash = f"if os.getpid() != {os.getpid()}: os.write(2, b'no such instruction'); os._exit(7)"
    Path("model.py").write_text(f"import os\n{crash}\ndef f(x): return x[:, 0]")
    with pytest.raises(RuntimeError, match=r"could not load your code.* 7.*no such instruction"):
        run(write_study(function="model.py:f"))
    assert (blsflow.open_results("out.zarr").status == 0).all()


@pytest.mark.slow
@pytest.mark.parametrize("attempt", range(4))
def test_a_users_threads_may_be_the_first_to_use_either_package(attempt):
    """Without a lock, about half of such processes fail."""
    script = """if True:
        from concurrent.futures import ThreadPoolExecutor
        import blscore, blsflow
        unit = {"low": 0, "high": 1}
        def use(k):
            if k % 2:
                return blscore.learn(lambda x: x[:, 0], unit, budget=5, rng=0)
            return blscore.build_design(blscore.PolynomialSpace(unit, 3), "c-bls", rng=0)
        with ThreadPoolExecutor(6) as pool:
            list(pool.map(use, range(6)))
            list(pool.map(lambda name: getattr(blsflow, name), blsflow.__all__))
    """
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_a_models_own_library_gets_its_destructors(client):
    source = (
        'int creat(const char*, int);\n__attribute__((destructor)) void f() {creat("%s", 0600);}'
    )
    command = ["cc", "-shared", "-fPIC", "-xc", "-", "-o", "own.so"]
    subprocess.run(command, input=source % Path("ended").resolve(), text=True, check=True)
    model = write_model(
        f"import ctypes; ctypes.CDLL({os.path.abspath('own.so')!r}); return x[:, 0]"
    )
    blsflow.evaluate(model, [0], client=client)
    assert Path("ended").exists()
