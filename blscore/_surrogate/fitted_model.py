"""The inside of a `Surrogate`, which does its work and returns diagnostics instead of warning.

A `FittedModel` has three parts: a *predictor*, which is only a function; the distribution of the
inputs, under which statistics are taken; and an estimate of its *accuracy*.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .. import _arguments
from .._arguments import Floats, Mask
from .._design_options import DELTA
from .._errors import Diagnostic, counted, warning_on_error
from .._named_outputs import output_labels
from .._spaces.space import Space, basis_of
from .accuracy import (
    ROUNDING_OF_ZERO,
    Accuracy,
    CoefficientUncertainty,
    Validation,
    held_out_diagnostics,
    held_out_values,
    is_large_error,
    validation_of,
)
from .estimate import Estimate
from .exceedance import exceedance_of
from .fill_values import CAVEAT_START
from .limits import limit_array, read_limits
from .output_distribution import (
    N_SAMPLES,
    Moments,
    SampledValue,
    mean_and_variance,
    moments_of,
    output_sample,
)
from .output_families import OutputFamily, output_families, series_maxima
from .predictive_std import ENOUGH_SPARE
from .predictor import LinearCombination, Predictor
from .sampling import ExpandedPredictor
from .sobol import Groups, SobolIndices, VarianceDecomposition, checked_groups
from .threshold_check import threshold_diagnostics


class SurrogateDiagnostics(NamedTuple):
    """The reasons to distrust a surrogate, whatever is asked of it."""

    is_learned: bool  # and so without a certificate
    is_unstable: bool  # whether it has a Z, and that is above the default bound
    has_error_estimate: bool
    has_too_few_runs: bool  # for the estimate to mean much
    caveats: tuple[Diagnostic, ...]  # coded "runs", "fill_value", "tails" or "assumed_distribution"

    @property
    def is_error_unreliable(self) -> bool:
        return self.has_too_few_runs or not self.has_error_estimate


@dataclass(eq=False)
class FittedModel:
    """A predictor, with the distribution that it is judged under and its accuracy.

    `Surrogate` describes the first four fields, and the methods of the same names. Only `validate`
    checks its points.
    """

    space: Space
    coefficients: Floats
    z: float
    output_names: tuple[str, ...] = ()
    find_accuracy: Callable[[], Accuracy] | None = None  # called on first use
    learned: ExpandedPredictor | None = None  # if the predictor is more than the coefficients
    original: "FittedModel | None" = None  # as it was fitted, if that was under other inputs

    def __post_init__(self) -> None:
        self.basis = basis_of(self.space)
        self.inputs = self.basis.inputs
        self.output_shape = self.coefficients.shape[1:]
        if self.learned:
            self.predictor = self.learned.predictor
        else:
            columns = self.coefficients.reshape(len(self.coefficients), -1)
            self.predictor = Predictor(LinearCombination(self.basis, columns))

    @functools.cached_property
    def expanded(self) -> ExpandedPredictor:
        """The predictor beside its expansion in the basis, from which the statistics come."""
        if self.learned:
            return self.learned
        return ExpandedPredictor(self.predictor, self.predictor.plain)

    @functools.cached_property
    def accuracy(self) -> Accuracy:
        if self.find_accuracy is None:
            return Accuracy(np.full(self.output_shape, np.nan))
        return self.find_accuracy()

    @property
    def n_outputs(self) -> int:
        return self.coefficients[0].size

    @property
    def output_labels(self) -> list[str]:
        return output_labels(self.output_names, self.n_outputs)

    @functools.cached_property
    def output_families(self) -> list[OutputFamily]:
        return output_families(self.output_labels)

    def of_output(self, k: int) -> "FittedModel":
        """Return the fit of one output, without its accuracy."""
        column = _arguments.read_only(self.expanded.expansion.coefficients[:, k])
        learned = self.learned.of_output(k) if self.learned else None
        return FittedModel(self.space, column, self.z, learned=learned)

    # Predictions

    def values(self, points: Floats) -> Floats:
        return self.predictor.values(points).reshape(len(points), *self.output_shape)

    def predict(self, points: Floats, *, return_std: bool) -> tuple[Any, list[Diagnostic]]:
        values = self.values(points)
        if not return_std:
            return values, []
        deviations = self.deviations(points, values)
        if deviations is None:
            raise ValueError(
                "this surrogate has no standard deviations, as it was saved by a release before "
                "0.3.0 or was not fitted to runs; fit it again from its runs"
            )
        return (values, deviations.reshape(values.shape)), self.deviation_diagnostics()

    def gradient(self, points: Floats) -> Floats:
        gradient = np.empty((len(points), len(self.inputs), self.n_outputs))
        cost = self.basis.dim if self.predictor.is_polynomial else self.predictor.cost
        size = max(16, 2**19 // cost)
        for start in range(0, len(points), size):
            block = slice(start, start + size)
            gradient[block] = self.predictor.gradient(points[block])
        return gradient if self.coefficients.ndim == 2 else gradient[:, :, 0]

    def deviations(self, points: Floats, values: Floats | None = None) -> Floats | None:
        """Return the (n, k) standard deviations of predictions, or None if there are none.

        A caller that has the `values` at the points can pass them, to save time.
        """
        if self.accuracy.deviations is None:
            return None
        if values is None:
            values = self.values(points)
        return self.accuracy.deviations.at(points, values.reshape(len(points), self.n_outputs))

    def validate(
        self, points: ArrayLike | None = None, values: ArrayLike | None = None
    ) -> tuple[Validation, list[Diagnostic]]:
        if (points is None) != (values is None):
            raise TypeError("points and values must be given together")
        if points is None:
            return self.validate_on_held_back_runs(), self.error_diagnostics()
        diagnostics = _arguments.row_order_diagnostics(points, values)
        diagnostics += _arguments.column_diagnostics(self.inputs.names, points, "points")
        with warning_on_error(diagnostics):
            points = self.inputs.as_points(points, "points")
            diagnostics += self.point_diagnostics(points)
            predicted = self.values(points)
            if self.output_names:
                diagnostics += _arguments.column_diagnostics(self.output_names, values, "values")
            actual = held_out_values(values, self.output_names, predicted.shape)
        diagnostics += held_out_diagnostics(self.inputs, points, actual, self.accuracy.run_digests)
        return validation_of(actual, predicted, self.output_labels), diagnostics

    def validate_on_held_back_runs(self) -> Validation:
        held_back = self.accuracy.held_back
        if held_back is None or np.isnan(held_back[:, 1]).all():
            raise ValueError("this surrogate kept no runs to validate on; give points and values")
        return validation_of(held_back[:, 0], held_back[:, 1], self.output_labels)

    # Statistics over the inputs' distribution

    @property
    def mean(self) -> Any:
        return self.basis.means @ self.coefficients

    @property
    def variance(self) -> Any:
        sampled = self.expanded.sampled
        if sampled is None:
            return mean_and_variance(self.basis.means, self.coefficients)[1]
        return sampled.variance.reshape(self.output_shape).copy()[()]

    @functools.cached_property
    def is_constant(self) -> Mask:
        """Whether each output's predictions vary by no more than rounding."""
        stds = np.sqrt(np.ravel(self.variance))
        return stds <= 1e-12 * self._magnitudes + ROUNDING_OF_ZERO

    @functools.cached_property
    def rounded_means(self) -> Floats:
        """Each output's mean, with 0 for what is only the rounding of 0."""
        is_zero = np.abs(self.mean) <= 1e-12 * self._magnitudes + ROUNDING_OF_ZERO
        return np.where(is_zero, 0, self.mean)

    @functools.cached_property
    def has_large_error(self) -> Mask:
        """Whether each output's error is large beside its own standard deviation."""
        stds = np.sqrt(np.ravel(self.variance))
        return np.asarray(is_large_error(np.ravel(self.accuracy.error), stds, self._magnitudes))

    @functools.cached_property
    def is_exactly_constant(self) -> Mask:
        """Whether each output is constant, and is known to err by no more than rounding."""
        return self.is_constant & ~self.has_large_error & ~np.isnan(np.ravel(self.accuracy.error))

    @property
    def _magnitudes(self) -> Floats:
        """The size against which each output's rounding is judged. A series has one for all."""
        return series_maxima(self.output_families, np.hypot(self.mean, np.sqrt(self.variance)))

    def moments(self, confidence: float = 0.95) -> tuple[Moments, list[Diagnostic]]:
        uncertainty = self._uncertainty(confidence)
        labels = self.output_labels
        moments = moments_of(self.expanded, uncertainty, confidence, self.output_shape, labels)
        return moments, self._interval_diagnostics() + self._caveats("assumed_distribution")

    def quantile(
        self, q: ArrayLike, *, n_samples: int = N_SAMPLES, checks_tails: bool = True
    ) -> tuple[SampledValue, list[Diagnostic]]:
        """Return the quantiles. Without `checks_tails`, doubts are sought only near the mean."""
        diagnostics = self._caveats("assumed_distribution")
        with warning_on_error(diagnostics):
            sample = output_sample(self.predictor, self.inputs, self.output_shape, n_samples)
            estimate, of_sample = sample.quantile(q)
        thresholds = estimate.value if checks_tails else self.mean
        return estimate, diagnostics + self._threshold_diagnostics(thresholds) + of_sample

    def probability(
        self,
        *,
        above: ArrayLike | None = None,
        below: ArrayLike | None = None,
        n_samples: int = N_SAMPLES,
    ) -> tuple[SampledValue, list[Diagnostic]]:
        diagnostics = self._caveats("assumed_distribution")
        with warning_on_error(diagnostics):
            sample = output_sample(self.predictor, self.inputs, self.output_shape, n_samples)
            estimate, of_sample = sample.probability(above, below, self.output_names)
            thresholds = np.array(sample.checked_thresholds(above, below, self.output_names)[:2])
        return estimate, diagnostics + self._threshold_diagnostics(thresholds) + of_sample

    def exceedance(
        self, limits: Any, confidence: float = 0.95
    ) -> tuple[Estimate, list[Diagnostic]]:
        ends = limit_array(read_limits(limits), self.output_labels)
        confidence = _arguments.fraction("confidence", confidence)
        accuracy = self.accuracy
        estimate, diagnostics = exceedance_of(
            self.predictor, self.inputs, accuracy, ends, confidence
        )
        if self.diagnostics.is_unstable:
            diagnostics += self._interval_diagnostics()[:1]
        diagnostics += self.deviation_diagnostics()
        return estimate, diagnostics + list(self.diagnostics.caveats)

    def sobol_indices(
        self, *, groups: Groups | None = None, confidence: float | None = None
    ) -> tuple[SobolIndices, list[Diagnostic]]:
        expanded = self.expanded.in_products()
        if expanded is None:
            raise ValueError(f"Sobol indices need a space of polynomials, got {self.space!r}")
        if not self.inputs.has_sobol_indices:
            raise ValueError(
                "Sobol indices have no meaning on a PointCloud, whose rows tie all inputs together"
            )
        diagnostics = self._caveats("assumed_distribution")
        uncertainty = None
        with warning_on_error(diagnostics):
            names, masks = checked_groups(groups, self.inputs)
            if confidence is not None:
                uncertainty = self._uncertainty(confidence).in_products(self.basis)
                diagnostics += self._interval_diagnostics()
        decomposition = VarianceDecomposition(
            expanded, masks, uncertainty, self.output_shape, self.output_families, self.is_constant
        )
        return decomposition.result(names, confidence), diagnostics

    def _uncertainty(self, confidence: float) -> CoefficientUncertainty:
        level = _arguments.fraction("confidence", confidence)
        return CoefficientUncertainty.of(self.accuracy, self.basis.dim, level)

    # Diagnostics

    @functools.cached_property
    def diagnostics(self) -> SurrogateDiagnostics:
        accuracy = self.accuracy
        caveats = [
            Diagnostic("fill_value" if caveat.startswith(CAVEAT_START) else "runs", caveat)
            for caveat in accuracy.caveats
        ]
        if accuracy.tail_caveat:
            caveats.append(Diagnostic("tails", accuracy.tail_caveat))
        if accuracy.distribution_caveat:
            caveats.append(Diagnostic("assumed_distribution", accuracy.distribution_caveat))
        return SurrogateDiagnostics(
            is_learned=self.z == np.inf,
            is_unstable=DELTA < self.z < np.inf,
            has_error_estimate=not np.isnan(accuracy.error).any(),
            has_too_few_runs=accuracy.has_too_few_runs,
            caveats=tuple(caveats),
        )

    def point_diagnostics(self, points: Floats, *, of_runs: bool = False) -> list[Diagnostic]:
        """Report the first point that is outside the inputs' support, or far out in a tail.

        `of_runs` allows for rounding in a table.
        """
        if self.original:
            return self.original.point_diagnostics(points, of_runs=of_runs)
        outside = self.inputs.describe_first_outside(points, of_runs=of_runs)
        if outside is None:
            outside = self.basis.describe_first_far_out(points)
        if outside is None:
            return []
        return [Diagnostic("extrapolation", f"the surrogate is extrapolating: {outside}")]

    def error_diagnostics(self) -> list[Diagnostic]:
        """Report an error estimate that is missing, or that means little."""
        m = (self.original or self).basis.dim
        if not self.diagnostics.has_error_estimate:
            message = (
                "there is no leave-one-out error, since the fit has no point to spare; "
                f"use more than m = {m} points, such as n_min={2 * m}"
            )
            return [Diagnostic("no_error_estimate", message)]
        if self.diagnostics.has_too_few_runs:
            message = (
                f"the leave-one-out error means little with so few more points than m = {m}, and "
                f"can be many times too high; for a useful one, add points with n_min={2 * m}"
            )
            return [Diagnostic("too_few_runs", message)]
        return []

    def deviation_diagnostics(self) -> list[Diagnostic]:
        """Report standard deviations of predictions that rest on too few residuals."""
        deviations = self.accuracy.deviations
        if deviations is None or deviations.spare >= ENOUGH_SPARE:
            return []
        m = (self.original or self).basis.dim
        spare = f"only {counted(deviations.spare, 'point')}" if deviations.spare else "no point"
        message = (
            f"the standard deviations are a guess, and may miss any noise, since the fit has "
            f"{spare} to spare; add points, such as with n_min={2 * m + ENOUGH_SPARE}"
        )
        return [Diagnostic("guessed_std", message)]

    def _interval_diagnostics(self) -> list[Diagnostic]:
        diagnostics = []
        if self.diagnostics.is_unstable:
            cause = f"the fit's points have Z = {self.z:.3g}"
            message = (
                f"the intervals may be far too narrow, since {cause}; add points until Z is at "
                f"most {DELTA:g}, or lower the degree"
            )
            diagnostics.append(Diagnostic("narrow_intervals", message))
        return diagnostics + self._caveats("tails") + self.error_diagnostics()

    def _threshold_diagnostics(self, thresholds: ArrayLike) -> list[Diagnostic]:
        """Report what could materially change the tails at thresholds with the outputs' shape."""
        table = np.reshape(thresholds, (-1, self.n_outputs))
        table = np.where(self.is_exactly_constant, np.nan, table)  # which has no tails to doubt
        variances = np.ravel(self.variance)
        return threshold_diagnostics(
            self.predictor, self.inputs, self.accuracy, table, variances, self.output_labels
        )

    def _caveats(self, code: str) -> list[Diagnostic]:
        return [caveat for caveat in self.diagnostics.caveats if caveat.code == code]
