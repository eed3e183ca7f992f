"""Kill the driver 50 times at random moments, and check that nothing is lost or changed.

Every other run extends the study first, and is killed while the store is being resized.
"""

import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
import xarray as xr

import blsflow

KILLS = 50
STUDY = """
seed = 1
trials = {trials}
[problem]
function = "runge"
inputs.x = {{ distribution = "uniform", low = -1, high = 1 }}
[sweep]
degree = {degrees}
method = ["owls", "s-bls"]
"""


def start(study: Path, store: Path) -> subprocess.Popen:
    command = [sys.executable, "-m", "blsflow", "run", study, "-o", store, "--workers", "2"]
    return subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)


def wait_for_change(driver: subprocess.Popen, file: Path) -> None:
    def stamp():
        return file.stat().st_mtime_ns if file.exists() else None

    before = stamp()
    while stamp() == before and driver.poll() is None:
        time.sleep(0.002)


def is_half_grown(store: Path) -> bool:
    study = blsflow.Study.from_file(store.with_name("study.toml"))
    return xr.open_zarr(store).sizes["trial"] < study.trials


def main(folder: Path) -> None:
    rng, study, store = random.Random(0), folder / "study.toml", folder / "killed.zarr"
    degrees, trials, seen = [6, 3], 600, None
    study.write_text(STUDY.format(trials=2, degrees=degrees))
    start(study, store).wait()
    in_resize = orphans = kills = 0
    while kills < KILLS:
        if is_extension := kills % 2 == 0:
            trials += 50
            degrees += [len(degrees) + 5] if kills % 10 == 0 else []
            study.write_text(STUDY.format(trials=trials, degrees=sorted(degrees)))
        driver = start(study, store)
        wait_for_change(driver, store / ("zarr.json" if is_extension else "log/lease"))
        time.sleep(rng.uniform(0, 0.15 if is_extension else 7))
        if driver.poll() is not None:
            raise SystemExit(f"the run ended by itself, with status {driver.returncode}")
        children = psutil.Process(driver.pid).children(recursive=True)
        driver.kill()
        driver.wait()
        kills += 1
        alive = psutil.wait_procs(children, timeout=10)[1]
        orphans += sum(child.status() != psutil.STATUS_ZOMBIE for child in alive)
        in_resize += is_half_grown(store)
        now = blsflow.open_results(store).load()
        if seen is not None:  # with `seconds`, so a trial that was run again would show too
            again = now.sel({dim: seen[dim] for dim in seen.dims})
            xr.testing.assert_equal(again.where(seen.status == 1), seen.where(seen.status == 1))
        seen = now
    stored = int(np.sum(seen.status == 1))
    for each in store, folder / "clean.zarr":
        assert start(study, each).wait() == 0
    killed, clean = (blsflow.open_results(folder / f"{name}.zarr") for name in ("killed", "clean"))
    xr.testing.assert_equal(killed.drop_vars("seconds"), clean.drop_vars("seconds"))
    print(f"{kills} kills, {in_resize} of them with the store half resized; {orphans} orphans")
    print(
        f"the store opened after each; {stored:,} of {killed.z.size:,} trials came from killed runs"
    )
    print("the finished study equals an uninterrupted one")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder))
