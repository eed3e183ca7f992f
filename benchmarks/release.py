"""This checkout against a release: do the same seeds give the same numbers, and how fast?

Run it on an idle machine: python benchmarks/release.py [COMMIT]
"""

import hashlib
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

RELEASE = "72b8782"
RUNS = 5
METHODS = ["sls", "owls", "bls", "c-bls", "s-bls", "x-bls", "gauss", "leja", "fekete", "magic"]


def digest(*arrays) -> str:
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()


def numbers() -> dict[str, str]:
    """Every method on every kind of space and input, and a study through a store."""
    import numpy as np
    from scipy import stats

    import blscore
    import blsflow

    uniform, polynomials = stats.uniform(-1, 2), blscore.PolynomialSpace
    spaces = {
        "uniform": polynomials(uniform, 7),
        "gaussian": polynomials(stats.norm(2, 3), 15),
        "mixed": polynomials([stats.beta(2, 5), stats.lognorm(0.5), stats.gumbel_r()], 3),
        "discrete": polynomials([stats.poisson(3), [1, 2, 2, 7, 9], 4.0], 2),
        "correlated": polynomials([uniform, stats.gamma(3)], 3, correlation=[[1, 0.5], [0.5, 1]]),
        "subspace": blscore.Subspace(polynomials(uniform, 4), np.tri(5, 3)),
        "functions": blscore.FunctionSpace(uniform, lambda x: np.exp(x * [0, 1, 2])),
    }
    found = {}
    for name, space in spaces.items():
        for method in METHODS:
            if (name, method) != ("discrete", "gauss"):
                design = blscore.build_design(space, method, rng=1)
                fit = design.fit(np.cos(design.points.sum(axis=1)))
                found[f"{name} {method}"] = digest(design.points, design.weights, fit.coefficients)
    labelled = {"exact": {"method": "s-bls", "greedy": "exact", "n_min": "1.5m", "delta": 0.8}}
    sweep = {"degree": [2, 5], "method": [*METHODS, "exact"], "noise": [0, 0.1], "eta": 0.1}
    study = blsflow.Study(function="runge", inputs=uniform, sweep=sweep, methods=labelled, trials=3)
    with tempfile.TemporaryDirectory() as folder:
        results = blsflow.run(study, f"{folder}/s.zarr", workers=2, progress=False)
        for name in "z", "n", "n_drawn", "rounds", "error":
            found[f"study {name}"] = digest(results[name].values)
    return found


def seconds() -> dict[str, float]:
    from scipy import stats

    import blscore
    import blsflow

    uniform = stats.uniform(-1, 2)
    small = blscore.PolynomialSpace(uniform, 5)
    large = blscore.PolynomialSpace([uniform] * 2, 19, index_set="hyperbolic_cross")
    design = blscore.build_design(large, "owls", rng=0)
    surrogate, x = design.fit(design.points[:, 0]), large.sample_inputs(2 * 10**6, rng=0)
    sweep = {"degree": 5, "method": "c-bls"}
    study = blsflow.Study(function="runge", inputs=uniform, sweep=sweep, trials=8000)

    def run_study():
        with tempfile.TemporaryDirectory() as folder:
            blsflow.run(study, f"{folder}/s.zarr", workers=2, progress=False)

    work = {
        "boosting, m = 6": lambda: blscore.build_design(
            small, "bls", n=10, n_resamples=10**6, rng=0
        ),
        "small designs": lambda: [blscore.build_design(small, "owls", rng=k) for k in range(3000)],
        "s-bls, m = 66": lambda: blscore.build_design(large, "s-bls", rng=0),
        "x-bls, m = 66": lambda: blscore.build_design(large, rng=0),
        "a surrogate's values": lambda: surrogate(x),
        "a study, launch to end": run_study,
    }
    blscore.build_design(large, effort=5, rng=0)
    blscore.build_design(small, "s-bls", rng=0)
    timings = {}
    for name, function in work.items():
        begun = time.perf_counter()
        function()
        timings[name] = time.perf_counter() - begun
    return timings


def measured(what: str, site: str) -> dict:
    """In a process of its own, which finds the packages in `site` first."""
    environment = os.environ | {"PYTHONPATH": site, "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, __file__, f"--{what}"]
    return json.loads(subprocess.check_output(command, env=environment))


def main(commit: str) -> None:
    with tempfile.TemporaryDirectory() as site:
        source = f"git+file://{Path(__file__).resolve().parents[1]}@{commit}"
        install = ["pip", "install", "--quiet", "--no-deps", "--target", site, source]
        subprocess.run([sys.executable, "-m", *install], check=True, stderr=subprocess.DEVNULL)
        old, new = measured("numbers", site), measured("numbers", "")
        differing = [name for name in old if old[name] != new[name]]
        print(f"{len(old) - len(differing)} of {len(old)} results are the same, bit for bit")
        print(*differing, sep="\n")
        runs = [(measured("seconds", site), measured("seconds", "")) for _ in range(RUNS)]
    print(f"Times as fast as {commit}: median and range of {RUNS} runs")
    for name in runs[0][0]:
        ratios = [old[name] / new[name] for old, new in runs]
        print(f"{name}: {statistics.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    argument = sys.argv[1] if len(sys.argv) > 1 else RELEASE
    probes = {"--numbers": numbers, "--seconds": seconds}
    if argument in probes:
        print(json.dumps(probes[argument]()))
    else:
        main(argument)
