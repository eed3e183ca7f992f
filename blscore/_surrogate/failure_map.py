"""Where a function fails, as far as its failed runs show."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import optimize, spatial, special

from .._arguments import Floats, Mask
from .._errors import Diagnostic
from .._inputs.joint import JointDistribution
from .rare_events import sample_around

_FALSE_EDGE_RATE = 0.005  # the chance that failures scattered at random are taken for an edge
_N_POINTS = 2**15  # on which the mass of a region is counted
_MAX_NEIGHBOURS = 5000  # the latest runs, among which a point's nearest are sought


class _Edge(NamedTuple):
    """A limit on one column of the points: every run with sign * x[column] ≥ limit has failed."""

    column: int
    sign: int
    limit: float
    last_good: float  # the largest sign * x[column] of a good run
    n_failed: int


class FailureMap:
    """Predicts where the function fails, so that no more runs are wasted there.

    Any of three classifiers can rule a point out: an edge along one input, a logistic regression,
    and the two nearest runs. Each label counts as an input that is 0 or 1.
    """

    def __init__(self, inputs: JointDistribution, points: Floats, has_failed: Mask) -> None:
        self._inputs = inputs
        self._run_points = points
        self._points = inputs.one_hot(points)
        self._failed = has_failed
        self._can_classify = self._failed.any() and not self._failed.all()
        self._edges: list[_Edge] = []
        if not self._can_classify:
            return
        self._sorted = np.sort(self._points, axis=0)
        self._edges = list(self._find_edges())
        # What the edges explain must not bend the other two classifiers.
        is_inner = ~self._is_beyond_edges(self._points)
        ranks = self._ranks(self._points[is_inner])
        self._inner_failed = self._failed[is_inner]
        self._slopes = _logistic_regression(_quadratic_features(ranks), self._inner_failed)
        self._tree = spatial.KDTree(ranks[-_MAX_NEIGHBOURS:])

    @property
    def has_edge(self) -> bool:
        return bool(self._edges)

    def is_promising(self, points: Floats, *, is_wary: bool = False) -> Mask:
        """Mark the points where a run should succeed.

        `is_wary` keeps a distance from failures, for a search that favours unexplored places.
        """
        if not self._can_classify:
            return np.ones(len(points), bool)
        points = self._inputs.one_hot(points)
        will_fail = self._is_beyond_edges(points)
        if self._inner_failed.sum() >= 2:
            ranks = self._ranks(points)
            neighbours = self._tree.query(ranks, k=2)[1]
            will_fail |= self._inner_failed[-_MAX_NEIGHBOURS:][neighbours].all(axis=1)
            overall_log_odds = special.logit(self._inner_failed.mean())
            threshold = min(overall_log_odds + 0.7, 0) if is_wary else 0
            will_fail |= _quadratic_features(ranks) @ self._slopes > threshold
        return ~will_fail

    def _may_fail(self, points: Floats) -> Mask:
        """Mark the points that any sign tells against, even one failed run that is the nearest."""
        if not self._can_classify:
            return np.full(len(points), self._failed.any())
        coordinates = self._inputs.one_hot(points)
        nearest = spatial.KDTree(self._ranks(self._points)).query(self._ranks(coordinates))[1]
        is_doubtful = self._failed[nearest] | ~self.is_promising(points, is_wary=True)
        for edge in self._edges:
            is_doubtful |= edge.sign * coordinates[:, edge.column] > edge.last_good
        return is_doubtful

    def masses(self, inputs: JointDistribution, confidence: float) -> tuple[float, float]:
        """Return the probability of the region where runs fail, and the most that it may be.

        The probability is as uncertain as a share that rests on so many failures.
        """
        rule = inputs.exact_rule()
        points, weights = rule or sample_around(inputs, [], _N_POINTS, np.random.default_rng(0))[:2]
        likely = min(float(weights @ ~self.is_promising(points)), 1.0)
        possible = min(float(weights @ self._may_fail(points)), 1.0)
        counting_error = possible * math.sqrt((1 - possible) / max(self._failed.sum(), 1))
        by_counting = likely + special.ndtri((1 + confidence) / 2) * counting_error
        return likely, min(max(possible, float(by_counting)), 1.0)

    def diagnostics(self) -> list[Diagnostic]:
        return [Diagnostic("failed_runs", self.describe())] if self._failed.any() else []

    def describe(self) -> str:
        """Say how many runs failed, and where."""
        n_failed = int(self._failed.sum())
        count = f"{n_failed} of {len(self._failed)} runs gave NaN, and were left out"
        if self._failed.all():
            return count
        places = [f"{edge.n_failed} with {self._describe_edge(edge)}" for edge in self._edges[:3]]
        if places:
            return (
                f"{count}: {', and '.join(places)}, where none succeeded. The surrogate "
                "extrapolates there, and its error is unknown"
            )
        example = self._inputs.describe_point(self._run_points[self._failed.argmax()], 8)
        return f"{count}; the first was at {example}. The error is unknown where runs fail"

    def _describe_edge(self, edge: _Edge) -> str:
        inputs = self._inputs
        numeric = np.flatnonzero(~inputs.is_labelled)
        if edge.column >= len(numeric):
            k, position = inputs.one_hot_labels[edge.column - len(numeric)]
            return f"{inputs.names[k]} = {inputs.labels[k][position]}"
        relation = "≥" if edge.sign > 0 else "≤"
        return f"{inputs.names[numeric[edge.column]]} {relation} {edge.sign * edge.limit:.4g}"

    def _find_edges(self) -> Iterator[_Edge]:
        n, d = self._points.shape
        n_failed = int(self._failed.sum())
        for column, sign in itertools.product(range(d), (1, -1)):
            if sign < 0 and column >= np.count_nonzero(~self._inputs.is_labelled):
                continue  # each of the other labels has an edge of its own
            x = sign * self._points[:, column]
            last_good = x[~self._failed].max()
            beyond = x[x > last_good]
            p_value = math.prod((n_failed - k) / (n - k) for k in range(len(beyond)))
            if len(beyond) >= 2 and p_value * 2 * d < _FALSE_EDGE_RATE:
                yield _Edge(column, sign, beyond.min(), last_good, len(beyond))

    def _is_beyond_edges(self, points: Floats) -> Mask:
        is_beyond = np.zeros(len(points), bool)
        for edge in self._edges:
            is_beyond |= edge.sign * points[:, edge.column] > (edge.limit + edge.last_good) / 2
        return is_beyond

    def _ranks(self, points: Floats) -> Floats:
        """Map each input to its rank among the runs, from -1 to 1, whatever its units and tails."""
        levels = np.linspace(-1, 1, len(self._sorted))
        columns = zip(points.T, self._sorted.T, strict=True)
        return np.column_stack([np.interp(x, in_runs, levels) for x, in_runs in columns])


def _quadratic_features(ranks: Floats) -> Floats:
    return np.column_stack([np.full(len(ranks), 5.0), ranks, ranks**2 - 1 / 3])


def _logistic_regression(features: Floats, failed: Mask) -> Floats:
    """Fit the log odds of failing, with a ridge so that scattered failures mark no region."""

    def loss(slopes: Floats) -> tuple[float, Floats]:
        log_odds = features @ slopes
        value = np.logaddexp(0, log_odds).sum() - log_odds @ failed + slopes @ slopes / 8
        return value, (special.expit(log_odds) - failed) @ features + slopes / 4

    return optimize.minimize(loss, np.zeros(features.shape[1]), jac=True, method="L-BFGS-B").x
