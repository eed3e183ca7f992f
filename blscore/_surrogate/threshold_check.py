"""Whether a surrogate's own distribution can stand for that of new runs, at some thresholds.

`probability` and `quantile` count the surrogate's predictions alone. This check is far cheaper than
`exceedance`. It finds the surrogate's error and the noise where the predictions are near a
threshold, and sees how much they would change the smaller of the two tails.
"""

import numpy as np
from scipy import special

from .._arguments import Floats, evenly_spaced
from .._errors import Diagnostic
from .._inputs.joint import JointDistribution
from .accuracy import Accuracy, is_large_error
from .predictive_std import ENOUGH_SPARE, PredictiveStd
from .predictor import Predictor
from .sampling import sobol_levels

MATERIAL_CHANGE = 0.25  # of a tail's probability. benchmarks/reliability.py has the false alarms
_ROUNDING = 1e-9  # of the largest value
_N_POINTS = 2**15
_N_NEAR = 32  # points, over which the deviations near a threshold are averaged
_LEAST_COUNT = 4  # of the points, by which a tail must change
_MOST_OUTPUTS = 8  # that are checked: those with the largest errors
_MOST_THRESHOLDS = 9  # of an output, from its least to its largest
_ADVICE = "For a probability with an interval that allows for this, use exceedance"


def threshold_diagnostics(
    predictor: Predictor,
    inputs: JointDistribution,
    accuracy: Accuracy,
    thresholds: Floats,
    variances: Floats,
    labels: list[str],
) -> list[Diagnostic]:
    """Report the first reason to doubt the tails at these (n, k) thresholds, and failed runs."""
    stds = np.sqrt(variances)
    errors = np.nan_to_num(accuracy.error.ravel())
    outputs = np.flatnonzero(np.isfinite(thresholds).any(axis=0))
    outputs = outputs[np.argsort(-errors[outputs] / (stds[outputs] + 1e-300))][:_MOST_OUTPUTS]
    points, weights = inputs.exact_rule() or _sobol_rule(inputs)
    deviations = accuracy.deviations
    if deviations is not None and deviations.spare < ENOUGH_SPARE:
        deviations = None  # they are only a guess
    doubts = []
    least_tail = 1.0
    for k in outputs.tolist():
        values = predictor.of_outputs(k, 1).values(points)[:, 0]
        name = f" of {labels[k]}" if len(labels) > 1 else ""
        if is_large_error(errors[k], stds[k], values.mean()) and not accuracy.has_too_few_runs:
            doubts.append(
                f"the surrogate's error{name}, about {errors[k]:.2g}, is large beside its standard "
                f"deviation, {stds[k]:.2g}, so the distribution of new runs may be far wider"
            )
        finite = np.unique(thresholds[np.isfinite(thresholds[:, k]), k])
        for threshold in finite[evenly_spaced(len(finite), _MOST_THRESHOLDS)]:
            distances = values - threshold
            if weights @ (distances > 0) > 0.5:
                distances = -distances
            least_tail = min(least_tail, float(weights @ (distances > 0)))
            if deviations is not None and not doubts:
                near = points[np.argsort(np.abs(distances))[:_N_NEAR]]
                error, noise = _local_deviations(deviations, predictor, near, k)
                is_rounding = max(error, noise) <= _ROUNDING * np.abs(values).max()
                cause = None if is_rounding else _cause_of_change(distances, weights, error, noise)
                if cause:
                    doubts.append(f"near the value {threshold:.4g}{name}, {cause}")
    diagnostics = [Diagnostic("large_error", f"{doubt}. {_ADVICE}") for doubt in doubts[:1]]
    failures = accuracy.failure_map(inputs)
    if failures and failures.masses(inputs, 0.95)[1] > MATERIAL_CHANGE * least_tail:
        message = f"{failures.describe()}. This figure trusts the predictions there. {_ADVICE}"
        diagnostics.append(Diagnostic("failed_runs", message))
    return diagnostics


def _sobol_rule(inputs: JointDistribution) -> tuple[Floats, Floats]:
    (levels,) = sobol_levels(len(inputs), 0, _N_POINTS, _N_POINTS)
    return inputs.from_uniforms(levels), np.full(_N_POINTS, 1 / _N_POINTS)


def _local_deviations(
    deviations: PredictiveStd, predictor: Predictor, points: Floats, k: int
) -> tuple[float, float]:
    """Return the RMS of the surrogate's error and of the noise over some points, for output k."""
    errors, noises = deviations.error_and_noise(points, predictor.values(points))
    root_count = np.sqrt(len(points))
    return np.hypot.reduce(errors[:, k]) / root_count, np.hypot.reduce(noises[:, k]) / root_count


def _cause_of_change(distances: Floats, weights: Floats, error: float, noise: float) -> str | None:
    """Say what would materially change the mass of the positive distances, if anything would."""
    tail = float(weights @ (distances > 0))
    allowed = max(MATERIAL_CHANGE * tail, _LEAST_COUNT / _N_POINTS)
    with np.errstate(over="ignore"):
        with_noise = float(weights @ special.ndtr(distances / (noise + 1e-300))) if noise else tail
    if abs(with_noise - tail) > allowed:
        return (
            f"the runs scatter by about {noise:.2g}, which this figure leaves out. With the "
            f"scatter, the tail holds about {with_noise:.2g} of new runs, and not {tail:.2g}"
        )
    low, high = (float(weights @ (distances > shift)) for shift in (error, -error))
    if max(tail - low, high - tail) > allowed:
        return (
            f"the surrogate's own error is about {error:.2g}, which this figure leaves out. The "
            f"tail's probability could be anywhere from {low:.2g} to {high:.2g}, or beyond"
        )
    return None
