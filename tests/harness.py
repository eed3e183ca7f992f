"""Small studies, and ways to start and watch real runs of them."""

import contextlib
import logging
import os
import signal
import subprocess
import sys
import textwrap
import time
from pathlib import Path
from unittest import mock

import fsspec
import psutil
import xarray as xr

import blsflow

LOOPBACK = {
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
    "worker_dashboard_address": "127.0.0.1:0",
    "scheduler_kwargs": {"dashboard": False},
    "silence_logs": 60,
}
STUDY = """\
name = "small"
seed = {seed}
trials = {trials}
{top}

[problem]
{function}
{problem}

[problem.inputs]
{inputs}

[sweep]
degree = {degree}
method = {method}
{rest}
"""
DEFAULTS = {
    "seed": 1,
    "trials": 6,
    "top": "",
    "problem": "",
    "inputs": 'x = { distribution = "uniform", low = -1, high = 1 }',
    "degree": [2, 4],
    "method": ["owls", "s-bls"],
    "rest": "",
}
FINISHED_STORES = {}  # the files of each store, by the text of its study


def write_study(path="study.toml", function="runge", **changes):
    line = f"function = '{function}'" if function else ""
    Path(path).write_text(STUDY.format(**DEFAULTS | changes, function=line), encoding="utf-8")
    return path


def write_model(body, path="model.py"):
    head = "import os, time\nimport numpy as np\n\ndef f(x):\n"
    Path(path).write_text(head + textwrap.indent(textwrap.dedent(body), "    ") + "\n")
    return f"{path}:f"


def run_or_copy(run, **changes):
    """Write a study of a built-in function and its finished `out.zarr`, and return the results.

    Only a process's first call for a study runs it. Later calls get a copy of that store.
    """
    study = Path(write_study(**changes)).read_text("utf-8")
    if study in FINISHED_STORES:
        for path, data in FINISHED_STORES[study].items():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(data)
    else:
        run("study.toml", "out.zarr")
        files = filter(Path.is_file, Path("out.zarr").rglob("*"))
        FINISHED_STORES[study] = {path: path.read_bytes() for path in files}
    return blsflow.open_results("out.zarr").load()


def assert_same_values(a, b):
    """Plain xarray reads no `strategy`, which only repeats `method`."""
    a, b = (each.drop_vars("seconds").drop_vars("strategy", errors="ignore") for each in (a, b))
    xr.testing.assert_equal(a, b)


@contextlib.contextmanager
def started(*arguments, program=("-m", "blsflow")):
    """`bls` as a process group of its own, which is gone by the end."""
    command = [sys.executable, *program, *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, start_new_session=True, **pipes) as process:
        try:
            yield process
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


@contextlib.contextmanager
def local_s3():
    """moto on loopback, with a bucket called `results`. Yields its filesystem."""
    from moto.server import ThreadedMotoServer

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = ThreadedMotoServer("127.0.0.1", port=0, verbose=False)
    server.start()
    endpoint = "http://{}:{}".format(*server.get_host_and_port())
    settings = {
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
    }
    try:
        with mock.patch.dict(os.environ, settings):
            files = fsspec.filesystem("s3", use_listings_cache=False)
            files.call_s3("create_bucket", Bucket="results")
            yield files
    finally:
        server.stop()


def runners_of(driver):
    """Of `bls run`, they are the children of its fork server."""
    return [
        runner for child in psutil.Process(driver.pid).children() for runner in child.children()
    ]


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def wait_until(condition, seconds=120):
    """A costly condition is asked less often, to leave the cores to what it waits for."""
    deadline, spent = time.monotonic() + seconds, time.process_time()
    while not (result := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(min(0.1 + 10 * (time.process_time() - spent), 1))
        spent = time.process_time()
    return result


def count_done(store):
    try:
        return int((blsflow.open_results(store)["status"] == 1).sum())
    except ValueError as error:
        if "no such store" in str(error) or "no results yet" in str(error):
            return 0
        raise
