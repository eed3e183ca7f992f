"""How many points x-bls keeps, and what that costs in error, time and memory.

python benchmarks/sizes.py [table] [harder] [others] [reuse] [large]
"""

import resource
import sys
import time

import numpy as np
from scipy import stats
from threadpoolctl import threadpool_limits

import blscore as bls

UNIFORM = stats.uniform(-1, 2)
# Inputs, degree, and the size to reach.
ROWS = [
    (1, 40, 41),
    (2, 9, 28),
    (2, 14, 48),
    (2, 19, 76),
    (2, 29, 140),
    (4, 7, 74),
    (4, 10, 125),
    (4, 13, 215),
]


def cross(d, degree, law=UNIFORM):
    return bls.PolynomialSpace([law] * d, degree, index_set="hyperbolic_cross")


def example_4(x):
    return 1 / (1 - x.mean(axis=1) / 4)


def timed_designs(space, n_seeds):
    """Return a design for each seed, and the median of their times in seconds."""
    designs = []
    seconds = []
    for seed in range(n_seeds):
        begun = time.perf_counter()
        designs.append(bls.build_design(space, rng=seed))
        seconds.append(time.perf_counter() - begun)
    return designs, np.median(seconds)


def table():
    for d, degree, target in ROWS:
        space = cross(d, degree)
        designs, seconds = timed_designs(space, n_seeds=10)
        sizes = [len(each.points) for each in designs]
        assert all(each.stable for each in designs)
        line = f"d = {d}, m = {space.dim}: n = {np.median(sizes):g} (target {target}), "
        line += f"from {min(sizes)} to {max(sizes)}, {seconds:.2g} s"
        if d > 1:
            best = bls.best_approximation(space, example_4)
            errors = [best.error_of(each.fit(example_4(each.points))) for each in designs]
            loss = np.log10(np.median(errors) / best.error)
            line += f", error {loss:.2f} above the best (at most 0.35)"
        print(line)


def harder():
    """One seed each."""
    for d, degree in (2, 19), (2, 29), (4, 7), (4, 10), (4, 13):
        space = cross(d, degree)
        pool = bls.sample_size(space.dim, n_resamples=100)
        sizes = [
            len(bls.build_design(space, rng=0, **more).points)
            for more in ({"effort": 8000}, {"n": 4 * pool})
        ]
        print(
            f"d = {d}, m = {space.dim}: {sizes[0]} with 8 times the effort, "
            f"{sizes[1]} with 4 times the pool"
        )


def others():
    """Spaces on which nothing was tried while the search was designed. One seed each."""
    spaces = {
        "Gaussian, d = 1, degree 60": bls.PolynomialSpace(stats.norm(), 60),
        "Gaussian, d = 3, total degree 6": bls.PolynomialSpace([stats.norm()] * 3, 6),
        "uniform, d = 2, tensor degree 8": bls.PolynomialSpace(
            [UNIFORM] * 2, 8, index_set="tensor"
        ),
        "uniform, d = 12, total degree 2": bls.PolynomialSpace([UNIFORM] * 12, 2),
    }
    for name, space in spaces.items():
        sizes = [
            len(bls.build_design(space, method, rng=0).points) for method in ("x-bls", "s-bls")
        ]
        print(f"{name}, m = {space.dim}: x-bls {sizes[0]}, s-bls {sizes[1]}")


def reuse():
    reused, fresh = [], []
    for seed in range(20):
        points, rng = np.empty((0, 2)), np.random.default_rng(seed)
        for degree in 4, 9, 14, 19:
            points = bls.build_design(cross(2, degree), keep=points, rng=rng).points
        reused.append(len(points))
        fresh.append(len(bls.build_design(cross(2, 19), rng=rng).points))
    print(f"through degrees 4, 9, 14, 19: {np.median(reused):g} points, from {min(reused)} to")
    print(f"{max(reused)}, against {np.median(fresh):g} afresh (at most 1.2 times)")


def large():
    """Spaces of uniform inputs with a total degree, three seeds each."""
    for d, degree in (20, 2), (3, 10), (8, 4):
        space = bls.PolynomialSpace([UNIFORM] * d, degree)
        designs, seconds = timed_designs(space, n_seeds=3)
        size = np.median([len(each.points) for each in designs])
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
        print(
            f"d = {d}, degree {degree}, m = {space.dim}: n = {size:g}, {seconds:.0f} s, "
            f"peak so far {peak:.2f} GB"
        )


if __name__ == "__main__":
    threadpool_limits(1)
    bls.build_design(cross(1, 20), rng=0)
    parts = {part.__name__: part for part in (table, harder, others, reuse, large)}
    for name in sys.argv[1:] or parts:
        parts[name]()
