"""How studies scale: many light trials, one heavy trial, and a merge's memory and time.

Run it on an idle machine: python benchmarks/scaling.py [million] [light] [heavy] [merge] [points]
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
from blsflow._execution.workers import Workers
from blsflow._store.location import Location
from blsflow._store.writer import open_writer
from blsflow._study.settings import STANDARD_VARIABLES
from blsflow._study.study import checked_study
from blsflow._study.work import Records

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
    figures = watched(["run", study, "-o", store, "--workers", "2"])
    return *figures, sum(path.is_file() for path in store.rglob("*"))


def watched(arguments: list) -> tuple[float, float, float]:
    command = [sys.executable, "-m", "blsflow", *arguments]
    begun, peaks = time.perf_counter(), [0, 0]
    driver = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    while True:
        try:
            assert driver.wait(0.2) == 0
            break
        except psutil.TimeoutExpired:
            peaks[0] = max(peaks[0], peak_megabytes(driver))
            peaks[1] = max([peaks[1], *map(peak_megabytes, driver.children(recursive=True))])
    return time.perf_counter() - begun, *peaks


def peak_megabytes(process: psutil.Process) -> float:
    try:
        status = Path(f"/proc/{process.pid}/status").read_text()
        return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6
    except (OSError, IndexError):  # it has just ended
        return 0


def million(folder: Path) -> None:
    for what, function in ("Z alone", ""), ("with a fit and an error", 'function = "runge"'):
        fields = {"trials": 10**6, "function": function, "sweep": 'method = "owls"'}
        repeats = [command_line(folder, **fields) for _ in range(3)]
        seconds, driver, _, files = np.median(repeats, axis=0)
        print(f"10^6 trials, {what}: {seconds:.1f} s, driver {driver:.0f} MB, {files:.0f} files")


def compare(name: str, bare_seconds: float, folder: Path, **fields) -> None:
    seconds, driver, worker, _ = command_line(folder, **fields)
    with Workers(workers=2) as workers:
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


def write_shards(study: blsflow.Study, folder: Path) -> None:
    """Write four shards, which are filled with random numbers in place of trials."""
    rng = np.random.default_rng(0)
    for number in range(1, 5):
        shard = checked_study(study).as_shard(number, 4)
        with open_writer(Location(folder / f"{number}.zarr"), shard) as writer:
            for trials in np.array_split(np.arange(shard.trials), 1 + shard.trials // 10**5):
                batches = []
                for cell, is_own in enumerate(shard.share()):
                    own = trials[is_own[trials]]
                    columns = dict.fromkeys(STANDARD_VARIABLES, rng.random(len(own)))
                    if shard.spec.records("points"):
                        columns["points"] = rng.random((len(own), shard.spec.max_points, 1))
                    batches.append(Records(cell, own, np.zeros(len(own), bool), columns, [], 0, {}))
                writer.write(batches)


def merge(folder: Path) -> None:
    for trials in 10**5, 10**6, 10**7:
        study = blsflow.Study(inputs=stats.norm(), sweep={"degree": 5}, trials=trials)
        write_shards(study, folder / str(trials))
        command = ["merge", folder / str(trials), "-o", folder / "all.zarr", "--overwrite"]
        runs = [watched(command)[:2] for _ in range(3)]
        print("merge of {:,} trials: {:.1f} s, {:.0f} MB".format(trials, *np.median(runs, axis=0)))


def points(folder: Path) -> None:
    """Compare the CPU time of merges with and without recorded points, 20 for each trial."""
    for cells, trials in (1, 200_000), (40, 1000):
        sweep = {"degree": 5, "method": "bls", "n": 20, "n_resamples": list(range(1, cells + 1))}
        seconds = []
        for record in [], ["points"]:
            shards = folder / f"{cells}-{len(record)}"
            study = blsflow.Study(inputs=stats.norm(), sweep=sweep, trials=trials, record=record)
            write_shards(study, shards)
            before = os.times()
            _, megabytes, _ = watched(["merge", shards, "-o", f"{shards}.zarr"])
            after = os.times()
            seconds.append(after.children_user - before.children_user)
            seconds[-1] += after.children_system - before.children_system
        without, with_points = seconds
        print(
            f"merge of {cells} x {trials:,} trials: {without:.1f} s of CPU; with points "
            f"{with_points:.1f} s, or {with_points / without:.1f} times that; {megabytes:.0f} MB"
        )


if __name__ == "__main__":
    threadpool_limits(1)
    os.environ["OMP_NUM_THREADS"] = "1"  # for the full search
    blscore.build_design(SPACE, rng=0)
    parts = {part.__name__: part for part in (million, light, heavy, merge, points)}
    for name in sys.argv[1:] or parts:
        with tempfile.TemporaryDirectory() as folder:
            parts[name](Path(folder))
