"""`learn` against sparse chaos and a Gaussian process; how honest its error is; and its cost.

python benchmarks/learning.py [race] [peers] [honesty] [cost]    (needs the `bench` extra)

Errors are log10 of the RMS error over the standard deviation, on 5,000 random points: the median
of five seeds. Every method sees uniform inputs on [-1, 1], and all others as normal scores.
"""

import multiprocessing
import resource
import statistics
import sys
import time
import warnings

import numpy as np
from scipy import stats
from scipy.stats import qmc
from threadpoolctl import threadpool_limits

import blscore as bls

SEEDS = range(5)
UNIFORM = stats.uniform(-1, 2)
NAMES = [
    "Ishigami",
    "Borehole",
    "WingWeight",
    "Piston",
    "OTLCircuit",
    "Franke1",
    "Welch20D",
    "DampedOscillator",
]


def problem(name):
    import uqtestfuns

    function = getattr(uqtestfuns, name)()
    marginals = function.prob_input.marginals
    laws = [UNIFORM if each.distribution == "uniform" else stats.norm() for each in marginals]

    def f(x):
        levels = [np.clip(law.cdf(t), 1e-15, 1 - 1e-15) for law, t in zip(laws, x.T, strict=True)]
        columns = [each.icdf(u) for each, u in zip(marginals, levels, strict=True)]
        return np.ravel(function(np.column_stack(columns)))

    return f, laws


def true_error(model, f, laws):
    rng = np.random.default_rng(99)
    x = np.column_stack([law.rvs(5000, random_state=rng) for law in laws])
    return np.sqrt(np.mean((model(x) - f(x)) ** 2)) / f(x).std()


def learned(laws, x, y):
    learner = bls.Learner(laws, rng=0)
    learner.tell(x, y)
    return learner.surrogate


def sparse_chaos(laws, x, y):
    """LARS with corrected leave-one-out, at whichever degree its own error estimate prefers."""
    import openturns as ot

    ot.Log.Show(ot.Log.NONE)
    flat, fits = [law.dist.name == "uniform" for law in laws], []
    joint = ot.JointDistribution([ot.Uniform(-1, 1) if each else ot.Normal() for each in flat])
    order = ot.HyperbolicAnisotropicEnumerateFunction(len(laws), 0.75)
    families = [ot.LegendreFactory() if each else ot.HermiteFactory() for each in flat]
    basis = ot.OrthogonalProductPolynomialFactory(families, order)
    selection = ot.LeastSquaresMetaModelSelectionFactory(ot.LARS(), ot.CorrectedLeaveOneOut())
    for size in map(order.getBasisSizeFromTotalDegree, range(2, 15)):
        if size > 1200:
            break
        strategies = ot.FixedStrategy(basis, size), ot.LeastSquaresStrategy(selection)
        algorithm = ot.FunctionalChaosAlgorithm(x, y[:, None], joint, *strategies)
        algorithm.run()
        fits.append(algorithm.getResult())
    model = min(fits, key=lambda fit: min(fit.getErrorHistory())).getMetaModel()
    return lambda x: np.ravel(model(x))


def process(laws, x, y):
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    smooth = kernels.ConstantKernel(1, (1e-3, 1e7)) * kernels.RBF([2.0] * len(laws), (1e-2, 1e4))
    kernel = smooth + kernels.WhiteKernel(1e-4, (1e-12, 1))
    return GaussianProcessRegressor(kernel, normalize_y=True).fit(x, y).predict


FROM_SOBOL = {"learn on Sobol'": learned, "LARS": sparse_chaos, "process": process}


def one_run(method, name, n, seed):
    """The true error, and the method's own estimate."""
    f, laws = problem(name)
    if method in FROM_SOBOL:
        levels = qmc.Sobol(len(laws), seed=seed).random(n)
        x = np.column_stack([law.ppf(u) for law, u in zip(laws, levels.T, strict=True)])
        return true_error(FROM_SOBOL[method](laws, x, f(x)), f, laws), np.nan
    result = getattr(bls, method)(f, laws, budget=n, rng=seed)
    return true_error(result, f, laws), result.error


def table(methods):
    rows = [(name, n) for name in NAMES for n in (50, 100, 200) if (name, n) != ("Welch20D", 50)]
    runs = [(method, *row, seed) for row in rows for method in methods for seed in SEEDS]
    with multiprocessing.Pool(2) as pool:
        found = np.log10(pool.starmap(one_run, runs, 1)).reshape(len(rows), len(methods), -1, 2)
    print(*methods, sep=", ")
    for row, medians in zip(rows, np.median(found[..., 0], axis=2), strict=True):
        print(*row, *medians.round(2), flush=True)
    return found


def race():
    found = table(["learn", "learn on Sobol'", "approximate"])
    true, estimate = found[:, 0, :, 0], found[:, 0, :, 1]
    is_near = np.abs(estimate - true) <= np.log10(2)
    print(f"learn's error is within a factor of 2 in {is_near.sum()} of {is_near.size} runs,")
    print(f"and in {is_near[true > -11].sum()} of the {(true > -11).sum()} that are above rounding")


def peers():
    table(["LARS", "process"])


ROUGH = {
    "kink": (lambda x: x[:, 0] + 5 * np.maximum(x.sum(axis=1) - 1.2, 0), 2),
    "cone": (lambda x: np.linalg.norm(x - 0.2, axis=1), 3),
    "sum of kinks": (lambda x: np.abs(x - 0.3) @ [1, 0.5, 0.2, 0.1], 4),
    "step": (lambda x: 1.0 * (x.sum(axis=1) > 0.3), 2),
    "small step": (lambda x: np.exp(x[:, 0]) + 0.3 * (x[:, 1] + x[:, 2] > 1), 3),
    "peak": (lambda x: 1 / (1 + 4 * np.square(x).sum(axis=1)), 3),
}


def one_claim(name, tolerance, seed):
    f, d = ROUGH[name]
    result = bls.learn(f, [UNIFORM] * d, tolerance=tolerance, budget=300, rng=seed)
    true = true_error(result, f, [UNIFORM] * d)
    return result.converged, result.converged and true > tolerance, result.error / true


def one_noisy(seed):
    rng = np.random.default_rng(seed)

    def f(x):
        return x[:, 0] * x[:, 1] + np.exp(x[:, 2])

    result = bls.learn(
        lambda x: f(x) + rng.normal(0, 0.2, len(x)), [UNIFORM] * 4, budget=150, rng=rng
    )
    x = rng.uniform(-1, 1, (5000, 4))
    return np.sqrt(np.mean((result(x) - f(x)) ** 2))


def honesty():
    runs = [
        (name, tolerance, seed)
        for name in ROUGH
        for tolerance in (0.3, 0.1, 0.03)
        for seed in SEEDS
    ]
    with multiprocessing.Pool(2) as pool:
        claimed, wrong, ratios = np.transpose(pool.starmap(one_claim, runs, 1))
        noisy = pool.map(one_noisy, SEEDS)
    print(
        f"kinks and steps, {len(runs)} runs: {claimed.sum():g} converged, {wrong.sum():g} wrongly"
    )
    print(f"the error is under half the truth in {(ratios < 0.5).sum()},", end=" ")
    print(f"and over twice it in {(ratios > 2).sum()}")
    print(f"with noise of 0.2, the RMS error is {np.median(noisy):.3f}, of {np.round(noisy, 3)}")


def fading(x):
    return np.exp(np.sin(x[:, :10] @ 0.7 ** np.arange(10)))


def one_cost(d, n, is_table, seed):
    x, begun = np.random.default_rng(seed).uniform(-1, 1, (n, d)), time.perf_counter()
    laws = [UNIFORM] * d
    model = learned(laws, x, fading(x)) if is_table else bls.learn(fading, laws, budget=n, rng=seed)
    seconds = time.perf_counter() - begun
    return (
        seconds,
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6,
        true_error(model, fading, laws),
    )


def cost():
    for case in (10, 200, False), (10, 1000, False), (10, 20_000, True), (100, 500, True):
        with multiprocessing.Pool(1, maxtasksperchild=1) as pool:
            runs = pool.starmap(one_cost, [(*case, seed) for seed in range(3)], 1)
        seconds, memory, error = map(statistics.median, zip(*runs, strict=True))
        kind = "a table" if case[2] else "learn"
        print(
            f"{kind}, {case[0]} inputs, {case[1]:,} runs: {seconds:.1f} s, {memory:.2f} GB, error "
            f"{error:.2g}",
            flush=True,
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    bls.learn(fading, [UNIFORM] * 10, budget=8)
    threadpool_limits(1)
    parts = {part.__name__: part for part in (race, peers, honesty, cost)}
    for name in sys.argv[1:] or parts:
        parts[name]()
