"""Speed against baseline.py, as ratios from one run, on one thread, after warm-up.

Run it on an idle machine: python benchmarks/speed.py [boosting] [greedy] [surrogate] [startup]
"""

import os
import subprocess
import sys
import tempfile
import time
import tracemalloc

import baseline
import numpy as np
from scipy import stats
from threadpoolctl import threadpool_info, threadpool_limits

import blscore as bls


def spaces(d, degree):
    ours = bls.PolynomialSpace([stats.uniform(-1, 2)] * d, degree, index_set="hyperbolic_cross")
    bls.build_design(ours, "bls", n_resamples=2, rng=0)
    return ours, baseline.Space("uniform", d, degree)


def race(*calls, repeats=5):
    """The seconds and the last result of each call. They take turns, to share any drift."""
    seconds, results = np.empty((repeats, len(calls))), [None] * len(calls)
    for repeat, k in np.ndindex(seconds.shape):
        begun = time.perf_counter()
        results[k] = calls[k]()
        seconds[repeat, k] = time.perf_counter() - begun
    return seconds.T, results


def spread(values):
    return f"{np.median(values):.3g} ({min(values):.3g} to {max(values):.3g})"


def boosting():
    cases = [
        (1, 5, 10, 200_000, 35),
        (1, 5, 100, 20_000, 20),
        (1, 40, 572, 1000, 12),
        (4, 13, 2763, 100, None),
    ]
    for case in cases:
        boost(*case)


def boost(d, degree, n, count, target):
    (ours, theirs), rng = spaces(d, degree), np.random.default_rng(0)
    rows = theirs.rows(theirs.sample_optimal(n, rng)).copy(order="C")

    def gram_products():
        for _ in range(count if ours.dim > 6 else 0):
            rows.T @ rows

    (fast, slow, gram), _ = race(
        lambda: bls.build_design(ours, "bls", n=n, n_resamples=count, rng=rng),
        lambda: baseline.boost(theirs, n, count, rng),
        gram_products,
    )
    line = f"boosting, m = {ours.dim}, n = {n}, M = {count:,}: "
    line += f"{1e6 * np.median(fast) / count:.3g} µs each, {spread(slow / fast)} times the baseline"
    line += f" (target {target})" if target else ""
    print(line + (f", {np.median(fast / gram):.2f} of its Gram products" if ours.dim > 6 else ""))


def greedy():
    for case in (1, 40, "exact", 300), (2, 29, "fast", 5):
        remove(*case)


def remove(d, degree, method, target):
    ours, theirs = spaces(d, degree)
    points = bls.build_design(ours, "c-bls", rng=0).points
    (fast, slow), (kept, expected) = race(
        lambda: bls.subsample(ours, points, method=method),
        lambda: baseline.greedy(theirs, points, exact=method == "exact"),
    )
    same = "the same" if np.array_equal(kept, expected) else "DIFFERENT"
    print(
        f"{method} greedy, m = {ours.dim}: {np.median(fast):.3g} s, {spread(slow / fast)} times "
        f"the baseline (target {target}), with {same} {len(kept)} points"
    )


def surrogate():
    import tensap

    space, _ = spaces(2, 29)
    design = bls.build_design(space, "owls", rng=0)
    ours = design.fit(np.exp(design.points.sum(axis=1)))
    line = tensap.PolynomialFunctionalBasis(tensap.LegendrePolynomials(), range(30))
    bases = tensap.FunctionalBases.duplicate(line, 2)
    basis = tensap.SparseTensorProductFunctionalBasis(
        bases, tensap.MultiIndices(space.indices.copy())
    )
    theirs = tensap.FunctionalBasisArray(ours.coefficients.copy(), basis)
    x = space.sample_inputs(10**6, rng=0)
    (fast, slow), (a, b) = race(
        lambda: ours(x),
        lambda: np.concatenate([theirs.eval(part) for part in np.split(x, 200)]),
    )
    np.testing.assert_allclose(a, b.ravel(), rtol=1e-8)
    tracemalloc.start()
    ours(x)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    print(
        f"surrogate at 10^6 points, m = 111: {np.median(fast):.3g} s, {spread(slow / fast)} "
        f"times tensap (target 5), {peak / 1e6:.0f} MB with the result (at most 100)"
    )


def startup():
    script = (
        "import blscore as b, scipy.stats as s; space = b.PolynomialSpace([s.norm()] * 2, 5); "
        "[b.build_design(space, method, effort=20) for method in ('s-bls', 'x-bls')]"
    )
    first, second, helping = np.median([cold_start(script) for _ in range(3)], axis=0)
    print(
        f"first use {first:.1f} s (at most 20), second {second:.1f} s, bls --help {helping:.2f} s"
    )


def cold_start(script):
    """Time a script with an empty cache, then the same script again, and then `bls --help`."""
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}

        def python(*arguments):
            command = [sys.executable, *arguments]
            return lambda: subprocess.run(command, env=environment, check=True, capture_output=True)

        calls = python("-c", script), python("-c", script), python("-m", "blsflow", "--help")
        seconds, _ = race(*calls, repeats=1)
    return seconds[:, 0]


if __name__ == "__main__":
    threadpool_limits(1)
    os.environ["OMP_NUM_THREADS"] = "1"  # for the full search
    print("BLAS:", {(each["internal_api"], each.get("architecture")) for each in threadpool_info()})
    bls.build_design(spaces(1, 5)[0], rng=0)
    parts = {part.__name__: part for part in (boosting, greedy, surrogate, startup)}
    for name in sys.argv[1:] or parts:
        parts[name]()
