"""The runs that each method needs for the error of x-bls, and for a stable design.

python benchmarks/gain.py
"""

import functools
import math
import warnings

import numpy as np
from scipy import stats
from threadpoolctl import threadpool_limits

import blscore as bls

UNIFORM = stats.uniform(-1, 2)
CHANCE = 0.95
# A space, a function, and the draws of each method at each budget.
CASES = {
    "Runge, degree 10": (
        bls.PolynomialSpace(UNIFORM, 10),
        lambda x: 1 / (1 + 5 * x[:, 0] ** 2),
        {"x-bls": 200, "bls": 400, "owls": 2000},
    ),
    "The paper's example 4, two inputs": (
        bls.PolynomialSpace([UNIFORM] * 2, 29, index_set="hyperbolic_cross"),
        lambda x: 1 / (1 - x.mean(axis=1) / 4),
        {"x-bls": 20, "bls": 100, "owls": 400},
    ),
}


def least_budget(is_enough, m):
    """By bisection, to within 2%."""
    low, high = m - 1, 40 * m
    while high > max(low + 1, 1.02 * low):
        middle = min(max(round(math.sqrt(low * high)), low + 1), high - 1)
        low, high = (low, middle) if is_enough(middle) else (middle, high)
    return high


def compare(name, space, function, draws):
    best = bls.best_approximation(space, function)

    @functools.cache
    def measured(method, budget):
        """The median error by quadrature, the share of stable designs, and their sizes."""
        designs = [
            bls.build_design(space, method, budget=budget, rng=seed)
            for seed in range(draws[method])
        ]
        errors = [best.error_of(each.fit(function(each.points))) for each in designs]
        sizes = [len(each.points) for each in designs]
        return np.median(errors), np.mean([each.stable for each in designs]), np.median(sizes)

    error, stable, size = measured("x-bls", None)
    print(f"{name}, m = {space.dim}")
    print(
        f"  x-bls: {size:g} runs, {error / best.error:.2f} × the least error, {stable:.0%} stable"
    )
    for method in "bls", "owls":
        accurate = least_budget(lambda n, method=method: measured(method, n)[0] <= error, space.dim)
        safe = least_budget(lambda n, method=method: measured(method, n)[1] >= CHANCE, space.dim)
        print(
            f"  {method}: {accurate} runs for that error ({measured(method, accurate)[1]:.0%} "
            f"stable), and {safe} to be stable in {CHANCE:.0%} of draws",
            flush=True,
        )


if __name__ == "__main__":
    threadpool_limits(1)
    warnings.simplefilter("ignore", bls.BlsWarning)
    for name, case in CASES.items():
        compare(name, *case)
