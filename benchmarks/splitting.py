"""The search by splitting against the full one: how far their results differ, and how fast it is.

python benchmarks/splitting.py [speed] [gap]    (speed needs an idle machine)
"""

import multiprocessing
import sys
import time
import warnings

import numpy as np
from scipy import stats
from threadpoolctl import threadpool_limits

import blscore as bls

UNIFORM = stats.uniform(-1, 2)
SPACES = {
    "uniform": bls.PolynomialSpace(UNIFORM, 5),
    "Gaussian": bls.PolynomialSpace(stats.norm(), 5),
    "discrete": bls.PolynomialSpace(stats.poisson(6), 5),
    "two inputs": bls.PolynomialSpace([UNIFORM, stats.norm()], 2),
}
TRIALS = 100


def f(x):
    return 1 / (1 + np.square(x).sum(axis=1) / 4)


def design(name, count, search, seed):
    options = {"n": 10, "n_resamples": count, "search": search, "rng": seed}
    return bls.DesignPlan(SPACES[name], "bls", **options).build()  # on one thread


def trials(name, count, search):
    """Z, the error over the least possible, and how many trials warned."""
    best = bls.best_approximation(SPACES[name], f)
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        designs = [design(name, count, search, seed) for seed in range(TRIALS)]
    errors = [best.error_of(each.fit(f(each.points))) / best.error for each in designs]
    return [each.z for each in designs], errors, len(heard)


def gap():
    cases = [(name, count) for name in SPACES for count in (10**4, 10**6)]
    runs = [(*case, search) for case in cases for search in ("exhaustive", "splitting")]
    with multiprocessing.Pool(2) as pool:
        found = pool.starmap(trials, runs, 1)
    for (name, count), full, split in zip(cases, found[::2], found[1::2], strict=True):
        words = [
            f"{label} {np.median(a):.3f}, {np.median(b):.3f} (p = "
            f"{stats.ks_2samp(a, b).pvalue:.2f})"
            for label, a, b in zip(("Z", "error"), full, split, strict=False)
        ]
        print(f"{name}, M = {count:.0e}, full then splitting:", *words, f"{split[2]} warned")


def seconds(count, search, runs):
    times = []
    for seed in range(runs):
        begun = time.perf_counter()
        design("uniform", count, search, seed)
        times.append(time.perf_counter() - begun)
    return np.median(times)


def speed():
    full, split = seconds(10**8, "exhaustive", 3), seconds(10**8, "splitting", 5)
    print(
        f"M = 1e8: {full:.1f} s in full, {split:.2f} s by splitting, {full / split:.0f} times less"
    )
    for count in 10**15, 10**18:
        print(f"M = {count:.0e}: {seconds(count, 'splitting', 5):.2f} s")


if __name__ == "__main__":
    threadpool_limits(1)
    seconds(10**4, "splitting", 1), seconds(10**4, "exhaustive", 1)
    parts = {part.__name__: part for part in (speed, gap)}
    for name in sys.argv[1:] or parts:
        parts[name]()
