"""How runs scale: many light trials, one heavy trial, and the driver's cost for each batch.

Run it on an idle machine: python benchmarks/scaling.py [million] [light] [heavy] [driver]
"""

import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
from scipy import stats
from threadpoolctl import threadpool_limits

import blscore
import blsflow
from blsflow._cluster import _workers
from blsflow._dispatch import _cost
from blsflow._driver import _batches, _ledger

STUDY = """
trials = {trials}
[problem]
{function}
inputs.x = {{ distribution = "uniform", low = -1, high = 1 }}
[sweep]
degree = 5
{sweep}
"""
SPACE = blscore.PolynomialSpace(stats.uniform(-1, 2), 5)


def command_line(folder: Path, **fields) -> tuple[float, float, float, int]:
    """Seconds from launch to exit, peak MB of the driver and of a worker, and files stored."""
    study, store = folder / "study.toml", Path(tempfile.mkdtemp(dir=folder))
    study.write_text(STUDY.format(**{"function": ""} | fields))
    command = [sys.executable, "-m", "blsflow", "run", study, "-o", store, "--workers", "2"]
    begun, peaks = time.perf_counter(), [0, 0]
    driver = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    while True:
        try:
            assert driver.wait(0.2) == 0
            break
        except psutil.TimeoutExpired:
            peaks[0] = max(peaks[0], peak_megabytes(driver))
            peaks[1] = max([peaks[1], *map(peak_megabytes, driver.children(recursive=True))])
    seconds = time.perf_counter() - begun
    return seconds, *peaks, sum(path.is_file() for path in store.rglob("*"))


def peak_megabytes(process: psutil.Process) -> float:
    try:
        status = Path(f"/proc/{process.pid}/status").read_text()
        return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6
    except (OSError, IndexError):  # it has just ended
        return 0


def million(folder: Path) -> None:
    for what, function in ("Z alone", ""), ("with a fit and an error", 'function = "runge"'):
        fields = {"trials": 10**6, "function": function, "sweep": 'method = "owls"'}
        seconds, driver, _, files = command_line(folder, **fields)
        print(f"10^6 trials, {what}: {seconds:.1f} s, driver {driver:.0f} MB, {files} files")


def compare(name: str, bare_seconds: float, folder: Path, **fields) -> None:
    seconds, driver, worker, _ = command_line(folder, **fields)
    with _workers.Workers(workers=2) as workers:
        study = blsflow.Study.from_file(folder / "study.toml")
        warm_up = blsflow.Study.from_file("quickstart")
        blsflow.run(warm_up, folder / "warm.zarr", client=workers.client, trials=20, progress=False)
        begun = time.perf_counter()
        blsflow.run(study, folder / "timed.zarr", client=workers.client, progress=False)
        warm = time.perf_counter() - begun
    print(
        f"{name}: bare loop {bare_seconds:.1f} s; two workers {bare_seconds / warm:.2f} times as "
        f"fast once started, {bare_seconds / seconds:.2f} from launch to exit; "
        f"driver {driver:.0f} MB, worker {worker:.0f} MB"
    )


def light(folder: Path) -> None:
    for method, trials in ("c-bls", 90_000), ("x-bls", 8000):
        fields = {"function": 'function = "runge"', "sweep": f'method = "{method}"'}
        place = Path(tempfile.mkdtemp(dir=folder))
        compare(
            f"{trials:,} {method} trials", bare_loop(method, trials), place, trials=trials, **fields
        )
    with multiprocessing.get_context("fork").Pool(2) as pool:
        alone = pool.apply(bare_loop, ("c-bls", 10_000))
        together = max(pool.starmap(bare_loop, [("c-bls", 10_000)] * 2))
    print(
        f"the machine's ceiling: two bare loops do {2 * alone / together:.2f} times the work of one"
    )


def bare_loop(method: str, trials: int) -> float:
    rng, begun = np.random.default_rng(0), time.perf_counter()
    for _ in range(trials):
        design = blscore.build_design(SPACE, method, rng=rng)
        surrogate = design.fit(1 / (1 + 5 * design.points[:, 0] ** 2))
        x = SPACE.sample_inputs(1000, rng)
        np.linalg.norm(surrogate(x) - 1 / (1 + 5 * x[:, 0] ** 2))
    return time.perf_counter() - begun


def heavy(folder: Path, n_resamples: int = 35 * 10**7) -> None:
    sweep = 'method = "bls"\nn = 10\nn_resamples = {}'
    for count in 10**7, 10**8:
        seconds, driver, worker, _ = command_line(folder, trials=1, sweep=sweep.format(count))
        print(f"M = {count:.0e}: {seconds:.1f} s, driver {driver:.0f} MB, worker {worker:.0f} MB")
    begun = time.perf_counter()
    blscore.build_design(SPACE, "bls", n=10, n_resamples=n_resamples, rng=0)
    bare = time.perf_counter() - begun
    compare(f"M = {n_resamples:.2g}", bare, folder, trials=1, sweep=sweep.format(n_resamples))


def driver(folder: Path) -> None:
    """Processor time of the driver's process, which also holds the scheduler."""
    batches, writes = timed(_batches.Batches, "work"), timed(_ledger.Ledger, "store")
    sweep = {"degree": 5, "method": "owls"}
    study = blsflow.Study(inputs=stats.norm(), sweep=sweep, trials=150_000)
    with _workers.Workers(workers=2) as workers:
        blsflow.run(study, folder / "warm.zarr", client=workers.client, trials=9, progress=False)
        batches.clear()
        writes.clear()
        begun = time.process_time()
        blsflow.run(study, folder / "timed.zarr", client=workers.client, progress=False)
        cost = (time.process_time() - begun - sum(writes)) / len(batches)
    print(f"driver: {1000 * cost:.0f} ms for each of {len(batches)} batches, idling included,")
    print(f"and {1000 * np.mean(writes):.0f} ms for a write, which waiting batches share:")
    print(f"enough for about {_cost.BATCH_SECONDS / cost:.0f} workers")


def timed(owner: type, name: str) -> list[float]:
    """The processor time of each call to a method, from now on."""
    method, seconds = getattr(owner, name), []

    def wrapper(*arguments):
        begun = time.process_time()
        result = method(*arguments)
        seconds.append(time.process_time() - begun)
        return result

    setattr(owner, name, wrapper)
    return seconds


if __name__ == "__main__":
    threadpool_limits(1)
    os.environ["OMP_NUM_THREADS"] = "1"  # for the full search
    blscore.build_design(SPACE, rng=0)
    parts = {part.__name__: part for part in (million, light, heavy, driver)}
    for name in sys.argv[1:] or parts:
        with tempfile.TemporaryDirectory() as folder:
            parts[name](Path(folder))
