"""What a fit knows of its own error, and its validation on runs that it was not fitted to."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from .. import _arguments
from .._arguments import Floats, Ints, Mask
from .._errors import Diagnostic, counted
from .._inputs.joint import JointDistribution
from .._spaces.basis import Basis, IndexedBasis
from .display import table_of_outputs
from .failure_map import FailureMap
from .predictive_std import PredictiveStd

_MOST_HELD_BACK = 300  # runs whose predictions a surrogate keeps
_MOST_VALUES = 20_000  # of its runs, that a surrogate keeps
_LARGE_ERROR = 0.3  # of the standard deviation: this much shows in the output's distribution
ROUNDING_OF_ZERO = 1e-142  # far above the unit that the learner gives to an output that is always 0


@dataclass(frozen=True)
class Accuracy:
    """A fit's error estimates. Arrays have an axis for the outputs only if its coefficients do."""

    error: Floats  # absolute RMS; NaN if it cannot be estimated
    has_too_few_runs: bool = False  # for that estimate to mean much
    coefficient_errors: Floats | None = None  # standard errors
    # The error variance along the fit itself, over what independent coefficients would give.
    inflation: Floats | None = None
    degrees_of_freedom: float = 5.0  # behind these estimates; the default is for an unknown number
    held_back: Floats | None = None  # (n, 2, ...): values of runs, and predictions without them
    run_digests: Ints | None = None  # of the points that were fitted
    caveats: tuple[str, ...] = ()  # what the runs cannot show, and which were set aside
    tail_caveat: str | None = None  # why the interval on the variance may not hold
    distribution_caveat: str | None = None  # that the inputs' distribution was only assumed
    n_runs: int | None = None
    run_values: Floats | None = None  # (n, k): some of the runs' values, which show any plateau
    # (n, d + 1): the points of the runs, and 1 for each that failed. It is None if none did.
    failures: Floats | None = None
    extrapolated: tuple[int, ...] = ()  # the outputs that are absent from a region of the inputs
    limits: Floats | None = None  # (2, k): from a problem file, for the commands and the report
    find_deviations: Callable[[], PredictiveStd] | None = None

    @functools.cached_property
    def deviations(self) -> PredictiveStd | None:
        """The standard deviations of predictions, which are worked out on first use."""
        return self.find_deviations() if self.find_deviations else None

    @property
    def known_values(self) -> Floats:
        """The (n, k) values of some runs. An old file has only those that were held back."""
        if self.run_values is not None:
            return self.run_values
        held_back = np.empty((0, 1)) if self.held_back is None else self.held_back[:, 0]
        return held_back.reshape(len(held_back), self.error.size)

    def failure_map(self, inputs: JointDistribution) -> FailureMap | None:
        if self.failures is None:
            return None
        return FailureMap(inputs, self.failures[:, :-1], self.failures[:, -1] > 0)


class CoefficientUncertainty(NamedTuple):
    """How far a fit may be from the function, at some confidence, with a column for each output."""

    variances: Floats  # of the coefficients
    outside: Floats  # the most that the function's variance outside the space may be
    inflation: Floats  # as in `Accuracy`, but at least 1
    critical_value: float  # standard errors from an estimate to each end of its interval

    @classmethod
    def of(cls, accuracy: Accuracy, m: int, confidence: float) -> "CoefficientUncertainty":
        """Split a fit's squared error between its m coefficients and what the space lacks."""
        squared_error = np.square(accuracy.error).ravel()
        if accuracy.coefficient_errors is None:  # either may be all of the error
            variances = np.tile(squared_error / m, (m, 1))
            outside = squared_error
        else:
            variances = np.square(accuracy.coefficient_errors).reshape(m, -1)
            outside = np.maximum(squared_error - variances.sum(axis=0), squared_error / 4)
        tail = (1 - confidence) / 2
        freedom = accuracy.degrees_of_freedom
        to_upper_limit = freedom / special.chdtri(freedom, 1 - tail)  # of an estimated variance
        inflation = np.ones(1) if accuracy.inflation is None else np.fmax(accuracy.inflation, 1)
        critical_value = -special.stdtrit(freedom, tail)
        return cls(variances, to_upper_limit * outside, inflation.ravel(), critical_value)

    def in_products(self, basis: Basis) -> "CoefficientUncertainty":
        """Convert to the coefficients of `basis.as_products`."""
        if isinstance(basis, IndexedBasis):
            return self
        products = basis.as_products(np.eye(basis.dim))
        assert products is not None
        return self._replace(variances=np.square(products[1]) @ self.variances)

    def of_outputs(self, outputs: slice) -> "CoefficientUncertainty":
        inflation = np.broadcast_to(self.inflation, self.outside.shape)
        return self._replace(
            variances=self.variances[:, outputs],
            outside=self.outside[outputs],
            inflation=inflation[outputs],
        )

    def in_units(self, units: Floats) -> "CoefficientUncertainty":
        """Divide the outputs by `units`, so that fourth powers neither overflow nor vanish."""
        squares = np.square(units)
        return self._replace(variances=self.variances / squares, outside=self.outside / squares)

    def variances_of_squares(self, coefficients: Floats) -> Floats:
        """Return the variance of each coefficient's square."""
        return self.variances * (4 * self.inflation * np.square(coefficients) + 2 * self.variances)


def units_of(columns: Floats) -> Floats:
    """Return a power of two near each output's size, by which it divides without rounding."""
    _, exponents = np.frexp(np.abs(columns).max(axis=0))
    return np.ldexp(1.0, exponents.clip(-500, 500))


def is_large_error(error: Any, std: Any, mean: Any) -> Any:
    """Tell whether an RMS error is large beside the standard deviation, and more than rounding."""
    return error > _LARGE_ERROR * std + 1e-9 * np.abs(mean) + ROUNDING_OF_ZERO


def run_digests(points: Floats) -> Ints:
    """Hash each point, so as to know it again. Saved files hold the hashes: never change them."""
    digests = np.zeros(len(points), np.uint64)
    for column in (points + 0.0).T:  # the sum turns -0.0 into 0.0
        bits = np.ascontiguousarray(column).view(np.uint64)
        digests = (digests ^ bits) * np.uint64(0x9E3779B97F4A7C15)
        digests ^= digests >> np.uint64(32)
    return digests.view(np.int64)


def held_back_rows(n: int) -> slice:
    """Choose evenly spaced rows out of n, few enough to keep in a saved surrogate."""
    return slice(None, None, max(1, math.ceil(n / _MOST_HELD_BACK)))


def thinned(rows: Floats) -> Floats:
    """Return the rows that `held_back_rows` chooses."""
    return rows[held_back_rows(len(rows))]


@dataclass(frozen=True, eq=False)
class Validation:
    """How well a surrogate predicts runs that it has not seen. Made by `Surrogate.validate`.

    `rms_error`, `max_error` and `q2` are numbers, or arrays with one entry for each output.

    Attributes
    ----------
    rms_error, max_error
        The root mean square and the largest of the absolute errors.
    q2
        One minus the mean squared error over the variance of the values. 1 is perfect, and 0 is
        no better than their mean. It is NaN if the values are all the same.
    actual, predicted
        The runs' (n,) or (n, k) values, and the surrogate's predictions of them.

    Examples
    --------
    >>> import blscore as bls
    >>> design = bls.build_design(bls.PolynomialSpace({"low": 0, "high": 1}, 1), rng=0)
    >>> check = design.fit(design.points[:, 0]).validate([0.0, 0.5, 1.0], [0.0, 0.5, 1.3])
    >>> round(float(check.max_error), 3), round(float(check.q2), 3)
    (0.3, 0.895)
    """

    rms_error: Any
    max_error: Any
    q2: Any
    actual: Floats = field(repr=False)
    predicted: Floats = field(repr=False)
    _outputs: list[str] = field(repr=False)

    def _repr_html_(self) -> str:
        columns = {"RMS error": self.rms_error, "largest error": self.max_error, "Q²": self.q2}
        title = f"Validation on {counted(len(self.actual), 'run')}"
        return table_of_outputs(title, self._outputs, columns)


def sampled_values(table: Floats) -> Floats:
    """Return those of (n, k) values that a surrogate keeps."""
    return table[_arguments.evenly_spaced(len(table), max(_MOST_VALUES // table.shape[1], 20))]


def failures_of(points: Floats, has_failed: Mask) -> Floats | None:
    """Return the `Accuracy.failures` of some runs."""
    return np.column_stack([points, has_failed]) if has_failed.any() else None


def validation_of(actual: Floats, predicted: Floats, output_labels: list[str]) -> Validation:
    """Compare values with their predictions. A NaN leaves a run out of that output's figures."""
    values = np.ma.masked_where(np.isnan(actual - predicted), actual).reshape(len(actual), -1)
    errors = np.abs(values - predicted.reshape(values.shape))
    mean_square = np.square(errors).mean(axis=0)
    variance = np.ma.masked_where(np.ma.ptp(values, axis=0) == 0, values.var(axis=0))
    figures = np.ma.stack([np.ma.sqrt(mean_square), errors.max(axis=0), 1 - mean_square / variance])
    rms, largest, q2 = _arguments.read_only(figures.filled(np.nan).reshape(3, *actual.shape[1:]))
    actual = _arguments.read_only(actual)
    predicted = _arguments.read_only(predicted)
    return Validation(rms, largest, q2, actual, predicted, output_labels)


def held_out_values(values: Any, names: tuple[str, ...], shape: tuple[int, ...]) -> Floats:
    """Check a user's values against the predictions' `shape`, and match columns to `names`."""
    ordered = _arguments.order_columns(names, values, "values") if names else values
    actual = _arguments.values(ordered, shape[0], gaps=True)
    if actual.size != np.prod(shape):
        raise ValueError(
            f"values must have shape {shape}, as the surrogate's do, got {actual.shape}"
        )
    if np.isnan(actual).all():
        raise ValueError("values must hold at least one number, got only NaN")
    return actual.reshape(shape)


def held_out_diagnostics(
    inputs: JointDistribution, points: Floats, values: Floats, fitted_digests: Ints | None
) -> list[Diagnostic]:
    """Report held-out runs that lack a value, or that were in fact fitted."""
    diagnostics = []
    n = len(points)
    n_failed = np.isnan(values).reshape(n, -1).any(axis=1).sum()
    if n_failed:
        message = (
            f"{n_failed} of {n} runs lack a value, and are left out for the outputs that they lack"
        )
        diagnostics.append(Diagnostic("missing_values", message))
    if fitted_digests is None or inputs.is_discrete:  # where new runs may well repeat old ones
        return diagnostics
    n_fitted = np.isin(run_digests(points), fitted_digests).sum()
    if n_fitted:
        message = (
            f"{n_fitted} of these {n} runs were used in the fit, so the errors are too low; "
            "validate on runs that were held out"
        )
        diagnostics.append(Diagnostic("fitted_runs", message))
    return diagnostics
