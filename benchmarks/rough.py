"""The learner against scikit-learn's Matérn process, on rough functions and on real tables.

python benchmarks/rough.py [FOLDER]    (needs the `bench` extra)

Each figure is log10 of the RMS error over the standard deviation, from 200 given runs: the median
of three seeds. FOLDER has yacht.csv, energy.csv and naval.csv, from the UCI repository.
"""

import multiprocessing
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import qmc
from threadpoolctl import threadpool_limits

import blscore as bls

RUNS, SEEDS = 200, range(3)


def lone_bump(x):
    """Gramacy and Lee (2008)."""
    a, b = (8 * x - 2).T
    return a * np.exp(-a * a - b * b)


def notches(x):
    return (np.sin(np.pi * x) * np.sin([1, 2] * np.square(x) * np.pi) ** 20).sum(axis=1)


def kinked_product(x):
    """Sobol's g function."""
    shifts = np.arange(x.shape[1]) / 4
    return ((np.abs(4 * x - 2) + shifts) / (1 + shifts)).prod(axis=1)


def ackley(x):
    t = 4 * x - 2
    bowl, ripples = np.sqrt(np.square(t).mean(axis=1)), np.cos(2 * np.pi * t).mean(axis=1)
    return -20 * np.exp(-0.2 * bowl) - np.exp(ripples)


def robot_arm(x):
    angles = np.cumsum(2 * np.pi * x[:, :4], axis=1)
    return np.abs((x[:, 4:] * np.exp(1j * angles)).sum(axis=1))


# The learner's constants were set on these, on the problems of learning.py, and on noisy copies.
TUNING = {
    "lone bump": (2, lone_bump),
    "chirp": (5, lambda x: np.sin(14 * x[:, 0] ** 6) + x[:, 1] * x[:, 2] + x[:, 3] / 2),
    "notches": (2, notches),
    "cusp": (4, lambda x: np.exp(-np.abs(x - 0.4) @ [6, 4, 2, 1])),
    "kinked product": (16, kinked_product),
    "slanted step": (3, lambda x: (x @ [1, 0.7, 0.3] > 1.1) + x[:, 2] / 2),
    "yacht": ("yacht.csv", range(6), "resistance"),
    "energy, heating": ("energy.csv", range(8), "heating"),
    "naval, fuel": ("naval.csv", [1, 16, 17], "fuel_flow"),
    "naval, compressor": (
        "naval.csv",
        [1, 2, 3, 4, 5, 7, 9, 10, 12, 13, 14, 15],
        "compressor_decay",
    ),
}
HELD_OUT = {
    "cliff": (2, lambda x: np.tanh(18 * (x[:, 1] - x[:, 0] ** 2))),
    "Ackley": (3, ackley),
    "robot arm": (8, robot_arm),
    "cut corner": (4, lambda x: np.exp(x @ [1, 0.5, 1, 2]) * (x[:, 0] < 0.7) * (x[:, 1] < 0.6)),
    "roots": (6, lambda x: np.sqrt(x) @ 0.7 ** np.arange(6) + np.sqrt(x[:, 0] * x[:, 1])),
    "weakest link": (5, lambda x: (x + np.arange(5) / 8).min(axis=1)),
    "sawtooth": (4, lambda x: (3 * x[:, 0] % 1) * (1 + x[:, 1]) + x[:, 2] ** 2),
    "Doppler": (3, lambda x: np.sin(2.5 / (x[:, 0] + 0.12)) * np.sqrt(x[:, 0]) + x[:, 1] / 2),
    "product peak": (5, lambda x: (1 / (np.arange(1, 6) / 60 + (x - 0.35) ** 2)).prod(axis=1)),
    "ring": (2, lambda x: np.exp(-200 * (np.hypot(*(x - 0.45).T) - 0.3) ** 2)),
    "energy, cooling": ("energy.csv", range(8), "cooling"),
    "naval, turbine": ("naval.csv", [1, 2, 3, 4, 5, 7, 9, 10, 12, 13, 14, 15], "turbine_decay"),
}


def runs_of(case, seed, folder):
    """The first `RUNS` are to fit, and the others to test on."""
    if len(case) == 2:
        d, f = case
        given, tests = qmc.LatinHypercube(d, seed=seed), np.random.default_rng(99)
        x = np.vstack([given.random(RUNS), tests.random((5000, d))])
        return x, f(x)
    file, inputs, result = case
    table = pd.read_csv(Path(folder, file)).sample(frac=1, random_state=seed)
    x = table.iloc[:, list(inputs)].to_numpy(float)
    return (x - x.min(axis=0)) / np.ptp(x, axis=0), table[result].to_numpy()


def learner(x, y):
    model = bls.Learner([{"low": 0, "high": 1}] * x.shape[1], rng=0)
    model.tell(x, y)
    return model.surrogate


def matern(x, y):
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    shape = kernels.Matern([0.5] * x.shape[1], (1e-2, 1e3), nu=2.5)
    kernel = kernels.ConstantKernel(1, (1e-3, 1e6)) * shape + kernels.WhiteKernel(1e-2, (1e-10, 1))
    return GaussianProcessRegressor(kernel, normalize_y=True).fit(x, y).predict


def score(name, fit, seed, folder):
    x, y = runs_of((TUNING | HELD_OUT)[name], seed, folder)
    misses = fit(x[:RUNS], y[:RUNS])(x[RUNS:]) - y[RUNS:]
    return np.log10(np.sqrt(np.mean(misses**2)) / y[RUNS:].std())


def table(cases, fits, folder, seeds=SEEDS):
    with multiprocessing.Pool(2) as pool:
        for name, case in cases.items():
            if folder or len(case) == 2:
                runs = [(name, fit, seed, folder) for fit in fits for seed in seeds]
                found = np.reshape(pool.starmap(score, runs, 1), (len(fits), -1))
                print(f"{name:18}", *(f"{each:7.2f}" for each in np.median(found, 1)), flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    threadpool_limits(1)
    for title, cases in ("Tuned on", TUNING), ("Held out", HELD_OUT):
        print(f"{title:18} Learner  Matérn")
        table(cases, [learner, matern], sys.argv[1] if sys.argv[1:] else None)
