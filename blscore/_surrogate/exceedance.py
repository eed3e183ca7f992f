"""The chance that a new run breaks a limit, with an interval for the surrogate's error.

A new run is the prediction, plus the *surrogate's error*, plus *noise*. Noise is drawn anew for
each run, so it belongs in the probability. The surrogate's error is one unknown function, so it
belongs in the interval. Each *scenario* draws that function from the surrogate's posterior, and
gives one probability. The interval holds the middle of those probabilities.

A posterior is too sure where the function has a kink, or where no run has been. So each scenario
also draws the size of the error, and the share of its variance that is the same at all points.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from .._arguments import Floats, Ints, Mask
from .._errors import Diagnostic
from .._inputs.joint import JointDistribution
from .accuracy import Accuracy
from .estimate import Estimate
from .posterior import inverse_root
from .predictive_std import PredictiveStd
from .predictor import Predictor
from .rare_events import (
    LEAST_PROBABILITY,
    ImportanceSample,
    sample_around,
    walk_to_event,
)

# These three were set on the tuning problems of benchmarks/reliability.py.
_ERROR_SPREAD = 0.6  # the deviation of the logarithm of the error's size in a scenario
_NOISE_SPREAD = 0.1  # that of the noise's logarithm, beyond what the number of runs leaves open
WIDE = 2.5  # a size of the error that few scenarios exceed, for which points are sampled

_N_SCENARIOS = 2000
_MOST_ENDS = 4  # the limits nearest to a point's predictions, which alone decide its chance
_PLATEAU_RUNS = 3  # with just the same value
_PLATEAU_DEVIATIONS = 2.0  # within which a prediction cannot be told from a plateau
_BLOCK = 1000  # points at a time


class SampleSizes(NamedTuple):
    """How many points each stage takes."""

    n_walking: int = 2000  # in each level of a walk by the predictions; with their errors, half
    n_sampled: int = 2**16
    n_doubtful: int = 1000  # at which a scenario draws the surrogate's error


class Margins(NamedTuple):
    """How far some points' predictions are inside their nearest limits, in a column for each."""

    distances: Floats
    errors: Floats  # the standard deviation of the surrogate's error
    noises: Floats  # and that of the noise
    is_at_plateau: Mask  # whether the limit has moved to the edge of a band around a plateau
    outputs: Ints  # of the nearest limit

    def chances(self, error_size: float) -> Floats:
        """Return each point's chance of a break, treating the error as noise of this size."""
        return _chance_of_any(self.distances, np.hypot(self.noises, error_size * self.errors))

    def of_rows(self, rows: Ints) -> "Margins":
        return Margins._make(part[rows] for part in self)


class LimitState:
    """A predictor with its deviations, and limits on its outputs."""

    def __init__(
        self, predictor: Predictor, deviations: PredictiveStd, ends: Floats, values: Floats
    ) -> None:
        """`ends` has the (2, k) limits, and `values` the (n, k) values of the fitted runs."""
        self._deviations = deviations
        self._predictor = predictor
        is_reachable = np.isfinite(ends)
        if predictor.bounds is not None:
            is_reachable &= [ends[0] > predictor.bounds[0], ends[1] < predictor.bounds[1]]
        sides, self._outputs = np.nonzero(is_reachable)
        self._signs = 2.0 * sides - 1  # with which every limit is an upper one
        self._limits = self._signs * ends[sides, self._outputs]
        signed = self._signs * values[:, self._outputs]
        plateaus = [_plateaus_beside(*pair) for pair in zip(self._limits, signed.T, strict=True)]
        self._plateau_below, self._plateau_above = np.reshape(plateaus, (-1, 2)).T
        spreads = np.ma.masked_invalid(signed).std(axis=0).filled(0)
        self._units = np.where(spreads > 0, spreads, 1.0)

    @property
    def can_break(self) -> bool:
        return bool(len(self._outputs))

    def margins(self, points: Floats) -> Margins:
        blocks = np.array_split(points, math.ceil(len(points) / _BLOCK))
        return Margins(*map(np.concatenate, zip(*map(self._margins_of_block, blocks), strict=True)))

    def correlations(self, points: Floats, outputs: Ints) -> Floats:
        """Return the correlations of the prediction errors at these points, each in one output."""
        return self._deviations.error_correlations(points, self._predictor.values(points), outputs)

    def sample(
        self, inputs: JointDistribution, sizes: SampleSizes, rng: np.random.Generator
    ) -> ImportanceSample:
        """Return points that are dense both where limits are broken and where they may be."""
        exact_rule = inputs.exact_rule()
        if exact_rule is not None:
            return ImportanceSample(*exact_rule, is_exact=True)
        walks = [
            walk_to_event(inputs, self._predicted_margins, sizes.n_walking, rng),
            walk_to_event(inputs, self._possible_margins, sizes.n_walking // 2, rng),
        ]
        return sample_around(inputs, walks, sizes.n_sampled, rng)

    def _predicted_margins(self, points: Floats, normals: Floats) -> Floats:
        signed = self._signs * self._predictor.values(points)[:, self._outputs]
        return np.asarray(((self._limits - signed) / self._units).min(axis=1))

    def _possible_margins(self, points: Floats, normals: Floats) -> Floats:
        distances, errors, noises, _, _ = self._all_margins(points)
        shifted = distances - normals[:, None] * np.hypot(noises, WIDE * errors)
        return np.asarray((shifted / self._units).min(axis=1))

    def _all_margins(self, points: Floats) -> Margins:
        """Return margins that have a column, and an entry of `outputs`, for every limit."""
        predicted = self._predictor.values(points)
        errors, noises = self._deviations.error_and_noise(points, predicted)
        errors = errors[:, self._outputs]
        noises = noises[:, self._outputs]
        signed = self._signs * predicted[:, self._outputs]
        # On a plateau, a prediction wavers about the one true value. A limit inside that band moves
        # to its edge, and the doubt is then only where that edge is.
        band = _PLATEAU_DEVIATIONS * np.hypot(errors, noises)
        limits = np.maximum(self._limits, self._plateau_below + band)
        limits = np.minimum(limits, self._plateau_above - band)
        is_between = np.isfinite(self._plateau_below) & np.isfinite(self._plateau_above)
        middles = np.where(is_between, self._plateau_below, 0) / 2
        middles += np.where(is_between, self._plateau_above, 0) / 2
        is_moved = (limits != self._limits) & ~is_between
        errors = np.where(is_moved, band / _PLATEAU_DEVIATIONS, errors)
        noises = np.where(is_moved, 0, noises)
        distances = np.where(is_between, middles, limits) - signed
        return Margins(distances, errors, noises, is_moved, self._outputs)

    def _margins_of_block(self, points: Floats) -> Margins:
        margins = self._all_margins(points)
        scores = margins.distances / (np.hypot(margins.noises, WIDE * margins.errors) + 1e-300)
        nearest = np.argsort(scores, axis=1)[:, :_MOST_ENDS]
        columns = [np.take_along_axis(part, nearest, axis=1) for part in margins[:-1]]
        return Margins._make([*columns, margins.outputs[nearest[:, 0]]])


def _plateaus_beside(limit: float, values: Floats) -> tuple[float, float]:
    """Return the nearest values that several runs share: at or below an upper limit, and above it.

    Each is infinite if there is none. If other values lie between the two, only the nearer counts.
    """
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    shared = distinct[counts >= _PLATEAU_RUNS]
    below = shared[shared <= limit].max(initial=-np.inf)
    above = shared[shared > limit].min(initial=np.inf)
    if not ((below < distinct) & (distinct < above)).any():
        return below, above
    return (below, np.inf) if limit - below < above - limit else (-np.inf, above)


def _chance_of_any(distances: Floats, stds: Floats) -> Floats:
    """Return the chance that any of the independent normal numbers on the last axis passes."""
    with np.errstate(over="ignore"):
        scores = np.where(
            distances == 0, np.where(stds > 0, 0, np.inf), distances / (stds + 1e-300)
        )
    return np.asarray(-np.expm1(special.log_ndtr(scores).sum(axis=-1)))


class DoubtfulPoints(NamedTuple):
    """Some points of a sample whose outcome is open, and the mass that surely breaks."""

    points: Floats
    weights: Floats
    margins: Margins
    sure_mass: float

    @classmethod
    def of(cls, sample: ImportanceSample, margins: Margins, count: int) -> "DoubtfulPoints":
        """Keep about `count` points, as likely to break by the predictions as by a wide error."""
        widely = margins.chances(WIDE)
        is_sure = widely > 1 - 1e-3
        masses = sample.weights * ~is_sure * [margins.chances(0.5), widely, np.sqrt(widely)]
        shares = (masses / (masses.sum(axis=1, keepdims=True) + 1e-300)).mean(axis=0)
        chances = np.minimum(count * shares, 1)
        # Systematic sampling, in the order of the margins, keeps their distribution closely.
        order = np.argsort(widely)
        rows = order[np.diff(np.floor(np.cumsum(chances[order]) + 0.5), prepend=0) > 0]
        weights = sample.weights[rows] / chances[rows]
        sure_mass = float(sample.weights @ is_sure)
        return cls(sample.points[rows], weights, margins.of_rows(rows), sure_mass)


def scenario_probabilities(
    state: LimitState, doubtful: DoubtfulPoints, n_runs: int, rng: np.random.Generator
) -> Floats:
    """Return the probability of a break in each scenario."""
    points, weights, (distances, errors, noises, is_at_plateau, outputs), sure_mass = doubtful
    if not len(points):
        return np.full(_N_SCENARIOS, sure_mass)
    whitener = inverse_root(state.correlations(points, outputs), 1e-6)
    white = rng.standard_normal((len(points), _N_SCENARIOS))
    fields = linalg.solve_triangular(whitener, white, lower=True).T
    common, of_error, of_noise = rng.standard_normal((3, _N_SCENARIOS, 1))
    common_shares = rng.random((_N_SCENARIOS, 1))
    fields = np.sqrt(1 - common_shares) * fields + np.sqrt(common_shares) * common
    fields *= np.exp(_ERROR_SPREAD * of_error)
    noise_sizes = np.exp(math.hypot(_NOISE_SPREAD, (2 * n_runs) ** -0.5) * of_noise)
    # The band around a plateau already holds the error. It is the band's width that is in doubt.
    of_band = -_PLATEAU_DEVIATIONS * np.expm1(_ERROR_SPREAD * common)
    shifted = distances - np.where(is_at_plateau, of_band[:, :, None], fields[:, :, None]) * errors
    return sure_mass + _chance_of_any(shifted, noise_sizes[:, :, None] * noises) @ weights


def estimate_exceedance(
    state: LimitState, sample: ImportanceSample, n_runs: int, confidence: float
) -> Estimate:
    """Estimate the mass of a sample's points at which a new run breaks a limit."""
    margins = state.margins(sample.points)
    by_predictions = margins.chances(0)
    value = float(sample.weights @ by_predictions)
    doubtful = DoubtfulPoints.of(sample, margins, SampleSizes().n_doubtful)
    probabilities = scenario_probabilities(state, doubtful, n_runs, np.random.default_rng(0))
    tail = (1 - confidence) / 2
    low, high = np.quantile(probabilities, [tail, 1 - tail])
    margin = -special.ndtri(tail) * sample.standard_error(by_predictions)
    if not sample.is_exact:
        margin += LEAST_PROBABILITY
    low = value - math.hypot(max(value - low, 0), margin)
    high = value + math.hypot(max(high - value, 0), margin)
    return Estimate(min(value, 1.0), max(low, 0.0), min(high, 1.0))


def exceedance_of(
    predictor: Predictor,
    inputs: JointDistribution,
    accuracy: Accuracy,
    ends: Floats,
    confidence: float,
) -> tuple[Estimate, list[Diagnostic]]:
    """Estimate the chance that a new run fails, or breaks one of the (2, k) limits."""
    deviations = accuracy.deviations
    if deviations is None:
        raise ValueError(
            "this surrogate does not know its own error, as it was saved by a release before "
            "0.3.0 or was not fitted to runs; fit it again from its runs"
        )
    if not np.isfinite(deviations.floor[np.isfinite(ends).any(axis=0)]).all():
        raise ValueError("this surrogate has too few runs to know its own error; add runs")
    state = LimitState(predictor, deviations, ends, accuracy.known_values)
    failures = accuracy.failure_map(inputs)
    estimate = Estimate(0.0, 0.0, 0.0)
    if state.can_break:
        sample = state.sample(inputs, SampleSizes(), np.random.default_rng(0))
        if failures:  # no prediction counts where runs fail
            sample = sample._replace(weights=sample.weights * failures.is_promising(sample.points))
        estimate = estimate_exceedance(state, sample, accuracy.n_runs or 1, confidence)
    if failures is None:
        return estimate, []
    likely, possible = failures.masses(inputs, confidence)
    message = (
        f"{failures.describe()}. A failed run counts as breaking the limits, which adds "
        f"{likely:.2g} to the estimate and {possible:.2g} to the high end of its interval. If the "
        "failures have nothing to do with the inputs, run those points again, or leave them out"
    )
    value = min(estimate.value + likely, 1.0)
    high = min(estimate.high + possible, 1.0)
    return Estimate(value, estimate.low, high), [Diagnostic("failed_runs", message)]
