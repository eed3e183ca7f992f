"""Where a result is absent from a whole region of the inputs, so that its fit extrapolates.

Runs that lack a result here and there only leave it fewer runs, which its error already shows. The
runs that lack it form a *region* if they lie together beyond chance: at an end of an input, around
one point, or along a trend in the inputs. So do those with a label that no run of the result has.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, spatial, special, stats

from .._arguments import Floats, Ints
from .._errors import Diagnostic
from .._inputs.joint import JointDistribution
from .._surrogate.surrogate import Surrogate, model_of
from .absent_results import absence_patterns, listed_results
from .runs import Runs

_FALSE_ALARM_RATE = 0.001  # of each of the three tests, over all results whose gaps are random
_MAX_NEIGHBOURS = 32  # runs around one point
_MAX_DISTINCT_REGIONS = 32  # that each get a term in the deviations of predictions
Mask = NDArray[np.bool_]


class AbsentRegion(NamedTuple):
    """A part of the inputs' distribution from which some outputs are absent."""

    outputs: Ints
    is_absent: Mask  # at each of the points of `AbsentRegions`
    mass: float  # its probability
    place: str


class AbsentRegions(NamedTuple):
    """The regions from which outputs are absent. By default there are none."""

    points: Floats = np.empty((0, 1))  # the distinct points of the good runs
    regions: tuple[AbsentRegion, ...] = ()

    @property
    def outputs(self) -> list[int]:
        return sorted(k for region in self.regions for k in region.outputs.tolist())

    def hidden_errors(self, stds_in_runs: Floats, stds_of_fit: Floats) -> Floats:
        """Return the RMS error that its region may add to each output, as `DesignGaps` does."""
        masses = np.zeros(len(stds_in_runs))
        for region in self.regions:
            masses[region.outputs] = region.mass
        return np.sqrt(masses / self.points.shape[1]) * np.maximum(stds_in_runs, stds_of_fit)

    def errors_by_points(self, errors: Floats) -> list[tuple[Floats, Floats]]:
        """Pair the points outside each region with its outputs' `errors`, and 0 for the others.

        Of very many regions, the least alike each stand for those that are nearest to them.
        """
        if not self.regions:
            return []
        patterns = np.array([region.is_absent for region in self.regions])
        chosen = [int(patterns.sum(axis=1).argmax())]
        distances = [(patterns != patterns[chosen[0]]).sum(axis=1)]
        while len(chosen) < min(len(patterns), _MAX_DISTINCT_REGIONS):
            chosen.append(int(np.min(distances, axis=0).argmax()))
            distances.append((patterns != patterns[chosen[-1]]).sum(axis=1))
        split = np.zeros((len(chosen), len(errors)))
        for region, nearest in zip(self.regions, np.argmin(distances, axis=0), strict=True):
            split[nearest, region.outputs] = errors[region.outputs]
        return [(self.points[~patterns[j]], row) for j, row in zip(chosen, split, strict=True)]

    def diagnostic(self, runs: Runs, errors_at_runs: Floats) -> Diagnostic:
        """Describe the largest region. `errors_at_runs` are over the standard deviations."""
        largest = max(self.regions, key=lambda region: region.mass)
        names = listed_results([runs.output_name(k) for k in largest.outputs])
        message = (
            f"runs {largest.place} give no value of {names}; that region has about "
            f"{max(largest.mass, 0.01):.0%} of the inputs' probability"
        )
        others = np.setdiff1d(self.outputs, largest.outputs)
        if len(others):
            other_names = listed_results([runs.output_name(k) for k in others])
            message += f". Other regions give no value of {other_names}"
        message += (
            ". The surrogate extrapolates a result where it is absent, so its error is a guess, "
            "and its moments and indices may mean little. More runs will not help; narrow the "
            "inputs to where the result exists"
        )
        at_runs = errors_at_runs[self.outputs].max()
        if math.isfinite(at_runs):
            message += f". Where it exists, its error is {at_runs:.2g} of the standard deviation"
        return Diagnostic("absent_region", message)


def find_absent_regions(runs: Runs) -> AbsentRegions:
    """Test each pattern of absence among the good runs for a region."""
    if not runs.is_partial.any():
        return AbsentRegions()
    is_good = runs.is_good
    points, point_ids = np.unique(runs.points[is_good], axis=0, return_inverse=True)
    table = runs.values.reshape(len(runs), -1)[is_good]
    is_absent = np.ones((len(points), table.shape[1]), bool)
    np.logical_and.at(is_absent, point_ids.ravel(), np.isnan(table))
    counts = is_absent.sum(axis=0)
    patterns = [ks for ks in absence_patterns(is_absent) if 0 < counts[ks[0]] < len(points)]
    if not patterns:
        return AbsentRegions()
    tests = _ClusterTests(runs.inputs, points, _FALSE_ALARM_RATE / len(patterns))
    regions = []
    for outputs in patterns:
        pattern = is_absent[:, outputs[0]]
        if place := tests.place(pattern):
            regions.append(AbsentRegion(outputs, pattern, tests.mass(pattern), place))
    return AbsentRegions(points, tuple(regions))


def with_extrapolated_outputs(surrogate: Surrogate, points: Floats, values: Floats) -> Surrogate:
    """Return a least-squares fit that knows which of its (n, k) values a whole region lacks."""
    is_partial = np.asarray(np.isnan(values).any(axis=1) & ~np.isnan(values).all(axis=1))
    if not is_partial.any():
        return surrogate
    model = model_of(surrogate)
    runs = Runs(model.inputs)
    runs.add(runs.check(points, values, is_partial=is_partial))
    outputs = tuple(find_absent_regions(runs).outputs)
    find_accuracy = functools.partial(dataclasses.replace, model.accuracy, extrapolated=outputs)
    return dataclasses.replace(surrogate, _find_accuracy=find_accuracy)


class _ClusterTests:
    """Tests of whether some of these points lie together, each with a false-alarm rate `level`."""

    def __init__(self, inputs: JointDistribution, points: Floats, level: float) -> None:
        self._inputs = inputs
        self._points = points
        self._level = level
        n = len(points)
        columns = inputs.one_hot(points)
        ranks = stats.rankdata(columns, axis=0) / n  # which suit any units and tails
        tree = spatial.KDTree(ranks)
        self._neighbours = tree.query(ranks, list(range(1, min(_MAX_NEIGHBOURS, n) + 1)))[1]
        reference = inputs.one_hot(inputs.reference_points)
        reference_ranks = [
            np.interp(x, np.sort(in_runs), np.sort(rank))
            for x, in_runs, rank in zip(reference.T, columns.T, ranks.T, strict=True)
        ]
        self._nearest_to_reference = tree.query(np.column_stack(reference_ranks))[1]
        features = np.hstack([ranks, np.square(ranks)])
        self._trends = linalg.orth(features - features.mean(axis=0), rcond=1e-9)

    def place(self, is_absent: Mask) -> str:
        """Say where the marked points lie, or return "" if they may lie at random."""
        return self._label(is_absent) or self._end(is_absent) or self._cluster(is_absent)

    def mass(self, is_absent: Mask) -> float:
        """Estimate the probability of the part of the inputs that is nearest to marked points."""
        n_nearest = max(int(is_absent[self._nearest_to_reference].sum()), 1)
        return n_nearest / len(self._nearest_to_reference)

    def _label(self, is_absent: Mask) -> str:
        for k in np.flatnonzero(self._inputs.is_labelled).tolist():
            lost = np.setdiff1d(self._points[is_absent, k], self._points[~is_absent, k])
            if len(lost):
                return f"with {self._inputs.names[k]} = {self._inputs.labels[k][int(lost[0])]}"
        return ""

    def _end(self, is_absent: Mask) -> str:
        """Describe the end of an input that has most of the marked points, and no others."""
        points = self._points
        low = points[~is_absent].min(axis=0)
        high = points[~is_absent].max(axis=0)
        counts = np.array([(points < low).sum(axis=0), (points > high).sum(axis=0)])
        side, k = np.unravel_index(counts.argmax(), counts.shape)
        if counts.size * _chance_of_only_marked(is_absent, counts.max()) >= self._level:
            return ""
        limit = f"above {high[k]:.4g}" if side else f"below {low[k]:.4g}"
        is_all = counts.max() == np.count_nonzero(is_absent)
        return f"with {self._inputs.names[k]} {limit}{'' if is_all else ', and some others,'}"

    def _cluster(self, is_absent: Mask) -> str:
        """Name a point amid the marked ones, if they surround it or follow a trend."""
        sizes = np.logical_and.accumulate(is_absent[self._neighbours], axis=1).sum(axis=1)
        chance_of_ball = len(sizes) * _chance_of_only_marked(is_absent, sizes.max())
        # The score test of a logistic regression on the ranks and their squares.
        score = np.square(is_absent @ self._trends).sum() / is_absent.var()
        chance_of_trend = special.chdtrc(self._trends.shape[1], score)
        if min(chance_of_ball, chance_of_trend) >= self._level:
            return ""
        return f"around ({self._inputs.describe_point(self._points[sizes.argmax()], 4)})"


def _chance_of_only_marked(marks: Mask, count: int) -> float:
    """Return the chance that `count` given points are all marked, if the marks fall at random."""
    drawn = np.arange(count)
    return float(np.prod((np.count_nonzero(marks) - drawn) / (len(marks) - drawn)))
