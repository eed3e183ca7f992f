"""One space of each kind, for the tests that every space must pass."""

import numpy as np
from oracles import GAUSSIAN, UNIFORM
from scipy import stats

import blscore as bls

SPACES = {
    "rotated": bls.Subspace(
        bls.PolynomialSpace(GAUSSIAN, 8), np.random.default_rng(0).normal(size=(9, 4))
    ),
    "constant": bls.PolynomialSpace(UNIFORM, 0),
    "legendre": bls.PolynomialSpace(UNIFORM, 5),
    "hermite": bls.PolynomialSpace(stats.norm(10, 0.1), 17),
    "mixed": bls.PolynomialSpace([stats.uniform(2, 5), GAUSSIAN], 9, index_set="hyperbolic_cross"),
    "gappy": bls.PolynomialSpace([UNIFORM] * 3, 3, index_set=[[1, 0, 3], [2, 1, 1], [0, 2, 0]]),
}
