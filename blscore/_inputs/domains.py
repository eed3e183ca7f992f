"""Domains: the joint distribution of the inputs that constraints, or a cloud, tie together.

The *box* is the distribution of those inputs as they were declared. A domain is the box, given that
all constraints hold. Its points have a column for each input of the box, and for no other.
"""

import functools
import hashlib
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import spatial
from scipy.stats import qmc

from .._arguments import Floats, Ints, Mask, bad_value
from .constraints import Constraint
from .joint import JointDistribution
from .point_cloud import distinct_rows

# Every point takes 1 / probability trials, so a quantile takes a minute or so at this limit.
MIN_PROBABILITY = 2e-4
_PILOT_POINTS = 4096  # inside a region, which fix its probability and its range to about 2%
_PILOT_TRIALS = 2**22  # at most
_BATCH_ENTRIES = 2**17  # coordinates of the trials in one batch, which stay in the cache
_MOST_CACHED_POINTS = 2**14
_MOST_LISTED = 250_000  # points of a discrete box, beyond which rejection is quicker
_NEIGHBOURS = 12  # the distance to this neighbour is a cloud's spacing around one of its rows
_LEAST_WIDTH = 0.01  # of a cloud in any direction, in its columns' standard deviations


class Domain(ABC):
    """The distribution of `box`, given its `constraints`. `probability` is that they all hold."""

    probability: float
    size = math.inf  # the number of possible points

    def __init__(self, box: JointDistribution, constraints: tuple[Constraint, ...]) -> None:
        self.box = box
        self.constraints = constraints

    @abstractmethod
    def draw(self, n: int, rng: np.random.Generator) -> Floats:
        """Return n independent draws."""

    @abstractmethod
    def from_uniforms(self, uniforms: Floats) -> Floats:
        """Return a point for each row of uniform numbers. Even numbers give even points."""

    @property
    @abstractmethod
    def spanning_points(self) -> Floats:
        """Points whose range in each input is that of the domain, or nearly so."""

    @functools.cached_property
    def ranges(self) -> Floats:
        """The width of the domain along each input."""
        return np.ptp(self.spanning_points, axis=0)

    def contains(self, points: Floats) -> Mask:
        """Whether each of these points of the box can be drawn."""
        return self.meets_constraints(points)

    def meets_constraints(self, points: Floats) -> Mask:
        is_met = np.ones(len(points), bool)
        for constraint in self.constraints if len(points) else ():
            is_met &= self.meets(constraint, points)
        return is_met

    def meets(self, constraint: Constraint, points: Floats) -> Mask:
        box = self.box
        positions = {name: box.names.index(name) for name in constraint.names}
        columns = {name: points[:, k] for name, k in positions.items()}
        # With discrete values, as in 0.1 + 0.2 <= 0.3, much of the probability may be on the edge.
        has_ties = self.size < math.inf or not box.is_continuous[list(positions.values())].all()
        return constraint.holds(columns, allows_rounding=has_ties)

    def _too_small(self, trials: Floats, finding: str) -> ValueError:
        """Make the error for a domain that these `trials` hardly or never reach."""
        unmet = [each for each in self.constraints if not self.meets(each, trials).any()]
        if unmet and len(self.constraints) > 1:
            finding += f". The constraint {unmet[0].describe()} holds nowhere, even by itself"
        return bad_value(
            "constraints",
            f"{finding}. Check the constraints, and narrow the inputs' ranges to where they hold. "
            "For an equality such as a + b + c == 1, or a very thin domain, list the possible "
            "points in a PointCloud (in a file, problem.points)",
        )


class Region(Domain):
    """A domain that is sampled by rejection: trials come from the box, and those outside go."""

    def __init__(self, box: JointDistribution, constraints: tuple[Constraint, ...]) -> None:
        super().__init__(box, constraints)
        self._batch_size = _power_of_two(_BATCH_ENTRIES / len(box))
        self._pilot, self.probability = self._run_pilot()

    @property
    def spanning_points(self) -> Floats:
        return self._pilot

    def draw(self, n: int, rng: np.random.Generator) -> Floats:
        return self.collect(n, lambda count: self._inside(self.box.draw(count, rng)))

    def from_uniforms(self, uniforms: Floats) -> Floats:
        """Deal out a quasi-random sample, in the order of the first column of `uniforms`.

        A region has no inverse CDF. The numbers also seed the sample, so that independent numbers
        give independent samples, and the spread of replicates shows all of their error.
        """
        digest = hashlib.sha256(uniforms.tobytes()).digest()
        seed = int.from_bytes(digest[:8])
        sample_of = _cached_sample if len(uniforms) <= _MOST_CACHED_POINTS else Region.sobol_sample
        points = np.empty(uniforms.shape)
        points[np.argsort(uniforms[:, 0], kind="stable")] = sample_of(self, len(uniforms), seed)
        return points

    def sobol_sample(self, n: int, seed: int) -> Floats:
        """Return the first n points of a scrambled Sobol' sequence that are inside, in order."""
        engine = qmc.Sobol(len(self.box), seed=seed, bits=52)

        def next_inside(count: int) -> Floats:
            return self._inside(self.box.from_uniforms(engine.random(count)))

        points = self.collect(n, next_inside)
        return points[_spatial_order(points)] if n else points

    def collect(self, n: int, next_inside: Callable[[int], Floats]) -> Floats:
        """Return the first n points that `next_inside` finds, in batches of a power of two."""
        batch_size = min(_power_of_two(2 * (n + 2) / self.probability), self._batch_size)
        found = [next_inside(batch_size)]
        n_found = len(found[0])
        while n_found < n:
            if len(found) * batch_size > 100 * (n_found + 1) / self.probability + _PILOT_TRIALS:
                raise bad_value(
                    "constraints",
                    "hold at far fewer points than they did at first; each must give the same "
                    "answer for a point in every call",
                )
            found.append(next_inside(batch_size))
            n_found += len(found[-1])
        return np.concatenate(found)[:n]

    def _inside(self, trials: Floats) -> Floats:
        return trials[self.contains(trials)]

    def _run_pilot(self) -> tuple[Floats, float]:
        """Return some points inside and their share of the trials, or refuse too thin a region."""
        engine = qmc.Sobol(len(self.box), seed=0, bits=52)
        found = []
        n_found = 0
        while n_found < _PILOT_POINTS and engine.num_generated < _PILOT_TRIALS:
            trials = self.box.from_uniforms(engine.random(self._batch_size))
            found.append(self._inside(trials))
            n_found += len(found[-1])
        probability = n_found / engine.num_generated
        if probability < MIN_PROBABILITY:
            count = f"{n_found:,}" if n_found else "none"
            finding = (
                f"hold at {count} of {engine.num_generated:,} points of the inputs, and must hold "
                f"at {MIN_PROBABILITY:.2%} of them or more"
            )
            raise self._too_small(trials, finding)
        return np.concatenate(found), probability


_cached_sample = functools.lru_cache(maxsize=256)(Region.sobol_sample)


class FiniteDomain(Domain):
    """A domain of distinct `points` with positive `weights`, over which every mean is a sum."""

    def __init__(
        self,
        box: JointDistribution,
        constraints: tuple[Constraint, ...],
        points: Floats,
        weights: Floats,
    ) -> None:
        """Keep those of the `points` that meet the constraints. The `weights` sum to 1."""
        super().__init__(box, constraints)
        self.size = len(points)
        is_kept = (weights > 0) & self.meets_constraints(points)
        if not is_kept.any():
            raise self._too_small(points, f"hold at none of the {len(points):,} possible points")
        kept = points[is_kept]
        first_rows, numbers = distinct_rows(kept)
        masses = np.bincount(numbers, weights[is_kept])
        self.probability = min(float(masses.sum()), 1.0)
        self.points = kept[first_rows]
        self.weights = masses / masses.sum()
        self.size = len(self.points)

    def __getstate__(self) -> dict[str, Any]:
        derived = ("_cdf", "_spatial_cdf", "_whitening", "_tree")
        return {key: value for key, value in vars(self).items() if key not in derived}

    @property
    def spanning_points(self) -> Floats:
        return self.points

    def draw(self, n: int, rng: np.random.Generator) -> Floats:
        return self.points[inverse_discrete_cdf(self._cdf, rng.random(n))]

    def from_uniforms(self, uniforms: Floats) -> Floats:
        order, cdf = self._spatial_cdf
        return self.points[order[inverse_discrete_cdf(cdf, uniforms[:, 0])]]

    def contains(self, points: Floats) -> Mask:
        _, nearest = self._tree.query(self._whitened(points))
        return np.asarray((self.points[nearest] == points).all(axis=1))

    def is_far(self, points: Floats) -> Mask:
        """Whether each point is further from its nearest row than the rows' spacing there."""
        distances, nearest = self._tree.query(self._whitened(points))
        is_far = distances > 1e-9
        neighbour = min(_NEIGHBOURS + 1, len(self.points))  # a row is its own first neighbour
        spacings, _ = self._tree.query(self._tree.data[nearest[is_far]], [neighbour])
        is_far[is_far] = distances[is_far] > spacings[:, 0]
        return is_far

    @functools.cached_property
    def _cdf(self) -> Floats:
        return np.cumsum(self.weights)

    @functools.cached_property
    def _spatial_cdf(self) -> tuple[Ints, Floats]:
        order = _spatial_order(self.points)
        return order, np.cumsum(self.weights[order])

    @functools.cached_property
    def _whitening(self) -> tuple[Floats, Floats]:
        """A centre and a matrix that make the cloud round, so that a step off a flat one is far."""
        coordinates = self.box.one_hot(self.points)
        centre = coordinates.mean(axis=0)
        stds = coordinates.std(axis=0)
        stds[np.ptp(coordinates, axis=0) == 0] = 1
        standard = (coordinates - centre) / stds
        variances, directions = np.linalg.eigh(standard.T @ standard / len(standard))
        widths = np.sqrt(np.maximum(variances, _LEAST_WIDTH**2))
        return centre, directions / widths / stds[:, None]

    def _whitened(self, points: Floats) -> Floats:
        centre, matrix = self._whitening
        return (self.box.one_hot(points) - centre) @ matrix

    @functools.cached_property
    def _tree(self) -> spatial.KDTree:
        return spatial.KDTree(self._whitened(self.points))


def constrained_domain(box: JointDistribution, constraints: tuple[Constraint, ...]) -> Domain:
    """List the points of a discrete box that meet the constraints, or else sample by rejection."""
    if box.support_size > _MOST_LISTED:
        return Region(box, constraints)
    return FiniteDomain(box, constraints, *box.gauss_rule([0] * len(box), None))


def inverse_discrete_cdf(cumulative: Floats, uniforms: Floats) -> Ints:
    """Return the position that each uniform number picks, given the cumulative sums of masses."""
    positions = np.searchsorted(cumulative, uniforms * cumulative[-1], side="right")
    return np.minimum(positions, len(cumulative) - 1)


def _spatial_order(points: Floats) -> Ints:
    """Order the points as the leaves of a k-d tree, so that neighbours tend to stay together."""
    ranges = np.ptp(points, axis=0)
    return spatial.KDTree(points / np.where(ranges > 0, ranges, 1.0), leafsize=1).indices


def _power_of_two(most: float) -> int:
    return 2 ** int(math.log2(most))
