"""Error against the number of evaluations, on three engineering functions.

Every method in a row gets the same number of points. The figure is log10 of the RMS error over
the standard deviation, on 20,000 random points; the median of five seeds.

python benchmarks/accuracy.py [borehole] [ishigami] [wing_weight]    (needs the `bench` extra)
"""

import sys
import warnings

import numpy as np
import openturns as ot
from scipy import stats
from scipy.stats import qmc
from threadpoolctl import threadpool_limits

import blscore as bls
from blsflow._problem import FUNCTIONS

SEEDS = range(5)
# The range of each uniform input, and the total degrees to try.
PROBLEMS = {
    "borehole": (
        [(0.05, 0.15), (100, 50_000), (63_070, 115_600), (990, 1110),
         (63.1, 116), (700, 820), (1120, 1680), (9855, 12_045)],
        [2, 3],
    ),
    "ishigami": ([(-np.pi, np.pi)] * 3, [4, 6, 8]),
    "wing_weight": (
        [(150, 200), (220, 300), (6, 10), (-10, 10), (16, 45), (0.5, 1),
         (0.08, 0.18), (2.5, 6), (1700, 2500), (0.025, 0.08)],
        [2, 3],
    ),
}  # fmt: skip


def sparse_chaos(ranges, x, y):
    """LARS with corrected leave-one-out, at whichever degree its own error estimate prefers."""
    d, fits = len(ranges), []
    law = ot.JointDistribution([ot.Uniform(*map(float, each)) for each in ranges])
    order = ot.HyperbolicAnisotropicEnumerateFunction(d, 0.75)
    basis = ot.OrthogonalProductPolynomialFactory([ot.LegendreFactory()] * d, order)
    selection = ot.LeastSquaresMetaModelSelectionFactory(ot.LARS(), ot.CorrectedLeaveOneOut())
    for degree in range(2, 15):
        if (size := order.getBasisSizeFromTotalDegree(degree)) > 1200:
            break
        strategies = ot.FixedStrategy(basis, size), ot.LeastSquaresStrategy(selection)
        algorithm = ot.FunctionalChaosAlgorithm(x, y[:, None], law, *strategies)
        algorithm.run()
        fits.append(algorithm.getResult())
    model = min(fits, key=lambda fit: min(fit.getErrorHistory())).getMetaModel()
    return lambda x: np.ravel(model(x))


def surrogates(f, ranges, degree, seed):
    laws = [stats.uniform(low, high - low) for low, high in ranges]
    space = bls.PolynomialSpace(laws, degree)
    design = bls.build_design(space, rng=seed)
    n, made = len(design.points), {"x-bls": design.fit(f(design.points))}
    for name, engine in ("Latin", qmc.LatinHypercube), ("Sobol", qmc.Sobol):
        x = qmc.scale(engine(len(laws), seed=seed).random(n), *np.transpose(ranges))
        made[name] = bls.fit(space, x, f(x), weights="uniform")
    made["OpenTURNS"] = sparse_chaos(ranges, x, f(x))  # on the Sobol points
    made["approximate"] = bls.approximate(f, laws, budget=n, rng=seed)
    return space, n, made


def main(name):
    f, (ranges, degrees) = FUNCTIONS[name].function, PROBLEMS[name]
    x = np.random.default_rng(99).uniform(*np.transpose(ranges), size=(20_000, len(ranges)))
    for degree in degrees:
        sizes, errors = [], []
        for seed in SEEDS:
            space, n, made = surrogates(f, ranges, degree, seed)
            sizes.append(n)
            errors.append(
                [np.sqrt(np.mean((each(x) - f(x)) ** 2)) / f(x).std() for each in made.values()]
            )
        medians = np.log10(np.median(errors, axis=0))
        figures = ", ".join(
            f"{method} {value:.2f}" for method, value in zip(made, medians, strict=True)
        )
        print(f"{name}, degree {degree}, m = {space.dim}, n = {np.median(sizes):g}: {figures}")


if __name__ == "__main__":
    threadpool_limits(1)
    warnings.simplefilter("ignore")  # the rivals' fits are unstable, and n is no power of two
    ot.Log.Show(ot.Log.NONE)
    for name in sys.argv[1:] or PROBLEMS:
        main(name)
