"""How each model predicted runs before it was fitted to them, and the weight that this earns it.

The tests are prequential (Dawid 1984), and the weights those of stacked regression (Breiman 1996).
The constants were set on the tuning problems of benchmarks/rough.py.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from .._arguments import Floats

_MEMORY = 0.5  # the weight left to earlier tests, once the runs have grown by a quarter
_MOST_RATIO = 30.0  # a great surprise changes the next fit, so it says little of that one
_FIRST_RATIO, _FIRST_RUNS = 2.0, 2  # before any test, and the runs that this counts for
# The powers of a model's two errors in its handicap. They add up to 2, not 1, since a few large
# misses hide how much better the best model is.
_TESTED, _LEFT_OUT = 1.25, 0.75
_LEAST_SHARE = 0.03


class Score(NamedTuple):
    """Sums over the runs that a model was tested on, in which earlier ones fade."""

    runs: float = 0.0
    lags: float = 0.0  # the log of its RMS miss over that of the best model
    ratios: float = 0.0  # its squared misses over those that it expected

    def faded(self, growth: float) -> "Score":
        """`growth` is the number of runs now, over that before."""
        weight = _MEMORY ** (math.log(growth) / math.log(1.25))
        return Score(*(weight * each for each in self))

    def plus(self, runs: int, lag: float, ratio: float) -> "Score":
        ratios = self.ratios + runs * min(ratio, _MOST_RATIO)
        return Score(self.runs + runs, self.lags + runs * lag, ratios)

    @property
    def ratio(self) -> float:
        """The true squared error, over the one that the model expects."""
        return (self.ratios + _FIRST_RATIO * _FIRST_RUNS) / (self.runs + _FIRST_RUNS)

    def log_handicap(self, left_out: Floats) -> float:
        """Leaving one run out is up to date, but flatters a prior that was fitted to all."""
        if not self.runs:
            return math.inf
        typical = float(np.abs(left_out).mean()) + 1e-300
        return _TESTED * self.lags / self.runs + _LEFT_OUT * math.log(typical)


def correlations_of(misses: Floats) -> Floats:
    """Of the rows. With few runs, models look more different from each other than they are."""
    scaled = misses / (np.abs(misses).max(axis=1, keepdims=True) + 1e-300)
    scaled /= np.linalg.norm(scaled, axis=1, keepdims=True) + 1e-300
    correlations = scaled @ scaled.T
    np.fill_diagonal(correlations, 1 + 1 / (misses.shape[1] + 1))
    return correlations / correlations[0, 0]


def shares_of(log_handicaps: Floats, correlations: Floats) -> Floats:
    """The mix that would miss least. The first model has it all, until one has been tested."""
    if np.isinf(log_handicaps).all():
        return np.eye(len(log_handicaps))[0]
    merits, root = np.exp(log_handicaps.min() - log_handicaps), linalg.cholesky(correlations)
    weights = merits * optimize.nnls(root, linalg.solve_triangular(root, merits, trans="T"))[0]
    weights[weights < _LEAST_SHARE * weights.sum()] = 0
    return weights / weights.sum()
