"""How often a surrogate's intervals hold the truth, and how honest its sampling errors are.

python benchmarks/intervals.py [fits] [learned] [sampling]
"""

import sys
import warnings

import numpy as np
from scipy import stats
from threadpoolctl import threadpool_limits

import blscore as bls

LEVELS = 0.8, 0.95


def product(factors, laws):
    """Π g_k(x_k), whose moments and indices follow from those of each factor."""
    means = np.array([law.expect(g) for g, law in zip(factors, laws, strict=True)])
    squares = np.array(
        [law.expect(lambda x, g=g: g(x) ** 2) for g, law in zip(factors, laws, strict=True)]
    )
    variance, ratios = squares.prod() - means.prod() ** 2, squares / means**2 - 1
    first = ratios * means.prod() ** 2 / variance
    total = (1 - means**2 / squares) * squares.prod() / variance
    truth = [means.prod(), variance, first, total, first[0] * ratios[1]]
    return laws, lambda x: np.prod([g(t) for g, t in zip(factors, x.T, strict=True)], 0), truth


def ishigami():
    one, two, both = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.08 * np.pi**8 / 225
    variance = one + two + both
    first, total = np.array([[one, two, 0], [one + both, two, both]]) / variance

    def f(x):
        return np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2

    return [stats.uniform(-np.pi, 2 * np.pi)] * 3, f, [3.5, variance, first, total, 0.0]


def problems():
    unit, normal = stats.uniform(), stats.norm()
    smooth = product([lambda x, a=a: 1 / (a + x) for a in (0.5, 1, 2, 4)], [unit] * 4)
    tails = product(
        [lambda x, a=a: np.exp(a * np.clip(x, -30, 30)) for a in (0.5, 0.3, 0.1)], [normal] * 3
    )
    kinks = product([lambda x, a=a: abs(4 * x - 2) + a for a in (0, 1, 4)], [unit] * 3)
    laws = [stats.beta(2, 3), unit, stats.triang(0.3), stats.beta(5, 2), unit]
    waves = product([lambda x, a=a: 2 + np.sin(a * x) for a in (5, 4, 3, 2, 1)], laws)
    return {  # with the degree of a fixed space, and the noise
        "smooth": (*smooth, 3, 0.0),
        "noisy": (*smooth, 3, 0.02),
        "Gaussian": (*tails, 4, 0.0),
        "kinks": (*kinks, 4, 0.0),
        "Ishigami": (*ishigami(), 6, 0.0),
        "waves": (*waves, 3, 0.0),
    }


def intervals(surrogate, level):
    moments, sobol = surrogate.moments(level), surrogate.sobol_indices(confidence=level)
    return [
        (moments.mean_low, moments.mean, moments.mean_high),
        (moments.variance_low, moments.variance, moments.variance_high),
        (sobol.first_order_low, sobol.first_order, sobol.first_order_high),
        (sobol.total_order_low, sobol.total_order, sobol.total_order_high),
        (sobol.second_order_low[0, 1], sobol.second_order[0, 1], sobol.second_order_high[0, 1]),
    ]


def measure(name, make, runs):
    for problem, (laws, f, truth, degree, noise) in problems().items():
        rng = np.random.default_rng(0)

        def noisy(x, f=f, noise=noise, rng=rng):
            return f(x) + noise * rng.standard_normal(len(x))

        surrogates, line = [make(laws, noisy, degree, rng) for _ in range(runs)], ""
        for level in LEVELS:
            found = zip(*(intervals(each, level) for each in surrogates), strict=True)
            held, widths = [], []
            for ends, true in zip(found, truth, strict=True):
                low, value, high = np.moveaxis(np.array(ends), 1, 0)
                held.append(np.mean((low - 1e-12 <= true) & (true <= high + 1e-12)))
                needed = np.quantile(np.abs(value - true), level) + 1e-12
                widths.append(np.median(high - low) / 2 / needed)
            line += f" | {level:.0%}: " + " ".join(f"{each:.0%}" for each in held)
        print(
            f"{name}, {problem}{line} | width " + " ".join(f"{w:.1f}" for w in widths), flush=True
        )


def fits():
    def designed(method, factor):
        def make(laws, f, degree, rng):
            space = bls.PolynomialSpace(laws, degree)
            budget = int(factor * space.dim)
            design = bls.build_design(
                space, method, budget=budget, effort=30, n_resamples=1, rng=rng
            )
            return design.fit(f(design.points))

        return make

    def table(laws, f, degree, rng):
        space = bls.PolynomialSpace(laws, degree)
        x = space.sample_inputs(10 * space.dim, rng)
        return bls.fit(space, x, f(x), weights="uniform")

    measure("x-bls, n = 1.2 m", designed("x-bls", 1.2), 100)
    measure("x-bls, n = 2 m", designed("x-bls", 2), 100)
    measure("owls, n = 10 m", designed("owls", 10), 100)
    measure("Monte Carlo, n = 10 m", table, 100)


def learned():
    for method in bls.learn, bls.approximate:

        def make(laws, f, degree, rng, method=method):
            return method(f, laws, budget=60, rng=rng).surrogate

        measure(f"{method.__name__}, 60 runs", make, 30)


def sampling():
    """Sums of Gaussian inputs with random weights, whose law is known."""
    rng, scores = np.random.default_rng(0), []
    for d in [1, 2, 3, 5, 10, 30] * 30:
        design = bls.build_design(bls.PolynomialSpace([stats.norm()] * d, 1), "owls", rng=rng)
        weights = rng.standard_normal(d)
        surrogate = design.fit(design.points @ weights / np.linalg.norm(weights))
        levels = 1 - 10 ** -rng.uniform(0.3, 3.5, 5)
        value, error = surrogate.quantile(levels, return_error=True)
        chance, its_error = surrogate.probability(below=stats.norm.ppf(levels), return_error=True)
        scores.append([(value - stats.norm.ppf(levels)) / error, (chance - levels) / its_error])
    within = (np.abs(scores) <= 2).mean(axis=(0, 2))
    print(
        f"within two standard errors: {within[0]:.0%} of quantiles, {within[1]:.0%} of "
        "probabilities"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    bls.build_design(bls.PolynomialSpace(stats.norm(), 2), rng=0)
    threadpool_limits(1)
    print("Coverage of the mean, the variance, and first-order, total and second-order indices;")
    print("then their half-widths at 95%, over the 95% quantile of the true errors.")
    parts = {part.__name__: part for part in (fits, learned, sampling)}
    for name in sys.argv[1:] or parts:
        parts[name]()
