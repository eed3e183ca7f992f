"""The distribution of a predictor's output: its moments, quantiles and probabilities."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .. import _arguments
from .._arguments import Floats
from .._errors import Diagnostic
from .._inputs.joint import JointDistribution
from .._named_outputs import by_output
from .accuracy import CoefficientUncertainty, units_of
from .display import table_of_outputs
from .predictor import Predictor, output_blocks
from .sampling import ExpandedPredictor, node_errors, sobol_levels, standard_error

N_SAMPLES = 2**18
_MOST_SAMPLES = 2**27
_REPLICATES = 16  # independent scramblings, whose spread gives the sampling error
_BLOCK = 2**12  # points at a time
_MOST_VALUES = 2**25  # held at once, unless a single output has more
_FEW_SAMPLES = 25  # in a tail, for which even plain counting is uncertain by 20%
_SUM_ROUNDING = 1e-10  # of an exact sum over a finite domain


@dataclass(frozen=True, eq=False)
class Moments:
    """A surrogate's moments, with intervals for the function's own. Made by `Surrogate.moments`.

    Each attribute is a number, or an array with one entry for each output. If the surrogate has no
    error estimate, the intervals are unbounded.

    Attributes
    ----------
    mean, mean_low, mean_high
        The mean, and the ends of its interval.
    variance, variance_low, variance_high
        The variance, and the ends of its interval.
    confidence
        The level of the intervals.

    Examples
    --------
    >>> import blscore as bls
    >>> design = bls.build_design(bls.PolynomialSpace({"low": 0, "high": 1}, 3), "owls", rng=0)
    >>> moments = design.fit(design.points[:, 0] ** 4).moments()
    >>> bool(moments.mean_low < 1 / 5 < moments.mean_high), round(float(moments.std), 2)
    (True, 0.27)
    """

    mean: Any
    mean_low: Any
    mean_high: Any
    variance: Any
    variance_low: Any
    variance_high: Any
    confidence: float
    _outputs: list[str] = field(repr=False)

    def _repr_html_(self) -> str:
        names = "mean", "mean_low", "mean_high", "std", "std_low", "std_high"
        title = f"Moments, with {100 * self.confidence:g}% intervals"
        return table_of_outputs(title, self._outputs, {name: getattr(self, name) for name in names})

    @property
    def std(self) -> Any:
        """The standard deviation."""
        return np.sqrt(self.variance)

    @property
    def std_low(self) -> Any:
        """The lower end of the interval on `std`."""
        return np.sqrt(self.variance_low)

    @property
    def std_high(self) -> Any:
        """The upper end of the interval on `std`."""
        return np.sqrt(self.variance_high)


def moments_of(
    expanded: ExpandedPredictor,
    uncertainty: CoefficientUncertainty,
    confidence: float,
    output_shape: tuple[int, ...],
    output_labels: list[str],
) -> Moments:
    """Compute a predictor's moments, with intervals for those of the function behind it."""
    basis, coefficients, _ = expanded.expansion
    means = basis.means
    mean, variance = mean_and_variance(means, coefficients)
    critical_value = uncertainty.critical_value

    mean_margin = critical_value * np.sqrt(np.square(means) @ uncertainty.variances)
    mean_margin += np.sqrt(_constant_outside(means) * uncertainty.outside)
    mean_margin = np.where(np.isnan(mean_margin), np.inf, mean_margin + 1e-14 * np.abs(mean))

    basis_variances = 1 - np.square(means)
    variance_error = np.empty(len(mean))
    for outputs in output_blocks(len(mean)):
        units = units_of(coefficients[:, outputs])
        centred = (coefficients[:, outputs] - np.multiply.outer(means, mean[outputs])) / units
        of_squares = uncertainty.of_outputs(outputs).in_units(units).variances_of_squares(centred)
        variance_error[outputs] = np.sqrt(basis_variances @ of_squares) * np.square(units)
    if expanded.sampled:
        variance = expanded.sampled.variance
        variance_error += expanded.sampled.variance_error
        mean_margin += critical_value * expanded.sampled.mean_error
    bias = basis_variances @ uncertainty.variances
    variance_margin = critical_value * variance_error + bias + 1e-14 * variance
    if basis.inputs.domain is not None and basis.orthonormality_error > _SUM_ROUNDING:
        of_nodes = node_errors(expanded.predictor, basis.inputs, mean, variance, critical_value)
        mean_margin += of_nodes[0]
        variance_margin += of_nodes[1]
    variance_margin = np.where(np.isnan(variance_margin), np.inf, variance_margin)

    def read_only(values: Floats) -> Any:
        return _arguments.read_only(values.reshape(output_shape))[()]

    return Moments(
        mean=read_only(mean),
        mean_low=read_only(mean - mean_margin),
        mean_high=read_only(mean + mean_margin),
        variance=read_only(variance),
        variance_low=read_only(np.maximum(variance - variance_margin, 0)),
        variance_high=read_only(variance + variance_margin + np.nan_to_num(uncertainty.outside)),
        confidence=confidence,
        _outputs=output_labels,
    )


def mean_and_variance(means: Floats, coefficients: Floats) -> tuple[Any, Any]:
    """Return the exact moments of a combination of orthonormal functions with these `means`."""
    mean = means @ coefficients
    # Not E[u²] - mean², which loses a small variance beside a large mean.
    centred = coefficients - np.multiply.outer(means, mean)
    return mean, np.square(centred).sum(axis=0) + _constant_outside(means) * mean**2


def _constant_outside(means: Floats) -> float:
    """Return the squared distance from the constant 1 to the space."""
    outside = float(1 - means @ means)
    return outside if outside > 1e-12 else 0.0


class SampledValue(NamedTuple):
    """A quantile or a probability, and its standard error from the sampling."""

    value: Any
    error: Any


class OutputSample:
    """A predictor's values at scrambled Sobol' points of a distribution, the same at every use."""

    def __init__(
        self,
        predictor: Predictor,
        inputs: JointDistribution,
        output_shape: tuple[int, ...],
        n_samples: int,
    ) -> None:
        self._predictor = predictor
        self._inputs = inputs
        self._output_shape = output_shape
        self._n_outputs = math.prod(output_shape)
        wanted = _arguments.integer("n_samples", n_samples, 2**8, _MOST_SAMPLES)
        self._count = 1 << (wanted - 1).bit_length()

    def quantile(self, q: ArrayLike) -> tuple[SampledValue, list[Diagnostic]]:
        """Estimate quantiles. Their error is that of the CDF, carried back through the sample."""
        q = _checked_levels(q)
        levels = q.ravel()
        results = np.empty((2, len(levels), self._n_outputs))
        for k, replicates in enumerate(self._sorted_replicates()):
            ordered = np.sort(replicates, axis=None)
            quantiles = self._at_levels(ordered, levels)
            margin = 2 * self._standard_error(_empirical_cdfs(replicates, quantiles, "right"))
            low = self._at_levels(ordered, levels - margin)
            high = self._at_levels(ordered, levels + margin)
            results[:, :, k] = quantiles, (high - low) / 4
        estimate = SampledValue(*results.reshape(2, *q.shape, *self._output_shape))
        n_beyond = int(np.minimum(levels, 1 - levels).min(initial=1) * self._count)
        if n_beyond >= _FEW_SAMPLES:
            return estimate, []
        return estimate, [self._few_samples(n_beyond, "lie beyond this quantile")]

    def probability(
        self, above: ArrayLike | None, below: ArrayLike | None, output_names: Sequence[str] = ()
    ) -> tuple[SampledValue, list[Diagnostic]]:
        """Estimate the probability that the output lies strictly between two thresholds.

        It is NaN for an output to which thresholds by name give none.
        """
        lows, highs, diagnostics = self.checked_thresholds(above, below, output_names)
        shape = lows.shape
        lows = lows.reshape(-1, self._n_outputs)
        highs = highs.reshape(-1, self._n_outputs)
        results = self._probabilities(lows, highs)
        results[:, np.isnan(lows)] = np.nan
        diagnostics += self._rare_event_diagnostics(results[0], lows, highs, output_names)
        return SampledValue(*results.reshape(2, *shape)), diagnostics

    def _probabilities(self, lows: Floats, highs: Floats) -> Floats:
        """Stack the probabilities between (n, k) thresholds, and their standard errors."""
        results = np.empty((2, *lows.shape))
        for k, replicates in enumerate(self._sorted_replicates()):
            below_high = _empirical_cdfs(replicates, highs[:, k], "left")
            between = below_high - _empirical_cdfs(replicates, lows[:, k], "right")
            results[:, :, k] = between.mean(axis=0), self._standard_error(between)
        return results

    def checked_thresholds(
        self, above: ArrayLike | None, below: ArrayLike | None, output_names: Sequence[str]
    ) -> tuple[Floats, Floats, list[Diagnostic]]:
        """Return thresholds of one shape, which are both NaN for an output that has neither."""
        if above is None and below is None:
            raise ValueError("above or below must be given, as in probability(above=1.5)")
        low = by_output("above", above, -np.inf, output_names, self._output_shape)
        high = by_output("below", below, np.inf, output_names, self._output_shape)
        try:
            lows, highs, _ = np.broadcast_arrays(
                low.numbers, high.numbers, np.empty(self._output_shape)
            )
        except ValueError:
            raise ValueError(
                f"above and below must be numbers, or have one for each of the {self._n_outputs} "
                f"outputs, got shapes {low.numbers.shape} and {high.numbers.shape}"
            ) from None
        if not (lows < highs).all():
            raise ValueError(
                "above must be a number less than below, since the output must lie between them, "
                f"got above={above!r} and below={below!r}; for two tails, add two probabilities"
            )
        lows, highs = np.where(low.is_given | high.is_given, [lows, highs], np.nan)
        return lows, highs, low.diagnostics + high.diagnostics

    def _sorted_replicates(self) -> Iterator[Floats]:
        """Yield each output's values, with every replicate in a sorted row."""
        size = self._count // _REPLICATES
        block = min(size, _BLOCK)
        most_outputs = max(1, _MOST_VALUES // self._count)
        for first in range(0, self._n_outputs, most_outputs):
            n_outputs = min(most_outputs, self._n_outputs - first)
            predictor = self._predictor.of_outputs(first, n_outputs)
            values = np.empty((n_outputs, _REPLICATES, size))
            for seed in range(_REPLICATES):
                for j, levels in enumerate(sobol_levels(len(self._inputs), seed, size, block)):
                    points = self._inputs.from_uniforms(levels)
                    values[:, seed, j * block : (j + 1) * block] = predictor.values(points).T
            values.sort()
            yield from values

    def _at_levels(self, ordered: Floats, levels: Floats) -> Floats:
        ranks = np.ceil(levels * self._count).astype(int) - 1
        return ordered[np.clip(ranks, 0, self._count - 1)]

    def _standard_error(self, probabilities: Floats) -> Floats:
        """Return an error of at least half a sample, since the replicates may agree by chance."""
        return np.hypot(standard_error(probabilities), 0.5 / self._count)

    def _rare_event_diagnostics(
        self, probabilities: Floats, lows: Floats, highs: Floats, output_names: Sequence[str]
    ) -> list[Diagnostic]:
        hits = np.round(probabilities * self._count)
        rare = np.argwhere(hits < _FEW_SAMPLES)
        if not len(rare):
            return []
        j, k = rare[0]
        ends = {"above": lows[j, k], "below": highs[j, k]}
        case = " and ".join(f"{word} {end:g}" for word, end in ends.items() if np.isfinite(end))
        if self._n_outputs > 1:
            case += f", in {output_names[k]}" if output_names else f", in output {k}"
        if len(rare) > 1:
            case += f", and likewise in {len(rare) - 1} more cases"
        return [self._few_samples(int(hits[j, k]), f"meet the condition ({case})")]

    def _few_samples(self, n: int, predicate: str) -> Diagnostic:
        message = (
            f"only {n} of {self._count:,} samples {predicate}, too few for a reliable estimate; "
            "use exceedance, which reaches far smaller chances, or raise n_samples, up to 2**27"
        )
        return Diagnostic("few_samples", message)


class ExactOutputs(OutputSample):
    """A predictor's values at all points of a finite domain, whose sums have no sampling error."""

    def quantile(self, q: ArrayLike) -> tuple[SampledValue, list[Diagnostic]]:
        q = _checked_levels(q)
        quantiles = []
        for values, weights in self._weighted_values():
            order = np.argsort(values)
            ranks = np.cumsum(weights[order]).searchsorted(q * (1 - _SUM_ROUNDING))
            quantiles.append(values[order[np.minimum(ranks, len(values) - 1)]])
        exact = np.stack(quantiles, axis=-1).reshape(*q.shape, *self._output_shape, 1)[..., 0]
        return SampledValue(exact[()], np.zeros_like(exact)[()]), []

    def _probabilities(self, lows: Floats, highs: Floats) -> Floats:
        results = np.zeros((2, *lows.shape))
        for k, (values, weights) in enumerate(self._weighted_values()):
            for j, (low, high) in enumerate(zip(lows[:, k], highs[:, k], strict=True)):
                results[0, j, k] = min(weights[(low < values) & (values < high)].sum(), 1)
        return results

    def _rare_event_diagnostics(self, *_: Any) -> list[Diagnostic]:
        return []

    def _weighted_values(self) -> Iterator[tuple[Floats, Floats]]:
        """Yield each output's values, with the points' probabilities."""
        exact_rule = self._inputs.exact_rule()
        assert exact_rule is not None
        points, weights = exact_rule
        most_outputs = max(1, _MOST_VALUES // len(points))
        for first in range(0, self._n_outputs, most_outputs):
            count = min(most_outputs, self._n_outputs - first)
            for values in self._predictor.of_outputs(first, count).values(points).T:
                yield values, weights


def output_sample(
    predictor: Predictor, inputs: JointDistribution, output_shape: tuple[int, ...], n_samples: int
) -> OutputSample:
    """Return the exact distribution of the outputs if the domain is finite, and else a sample."""
    kind = OutputSample if inputs.exact_rule() is None else ExactOutputs
    return kind(predictor, inputs, output_shape, n_samples)


def _checked_levels(q: ArrayLike) -> Floats:
    levels = _arguments.finite_array("q", q)
    for level in levels.ravel().tolist():
        _arguments.fraction("q", level)
    return levels


def _empirical_cdfs(
    replicates: Floats, thresholds: Floats, side: Literal["left", "right"]
) -> Floats:
    """Return the share of each sorted row below each threshold; with "right", at or below it."""
    counts = np.array([row.searchsorted(thresholds, side) for row in replicates])
    return counts / replicates.shape[1]
