"""The mean and the spread of an output, with intervals."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .. import _arguments
from .._arguments import Floats
from .._predictors import Expanded
from ._accuracy import Doubt, units_of
from ._display import table_of_outputs


@dataclass(frozen=True, eq=False)
class Moments:
    """A surrogate's moments, with intervals for the function's own. Made by `Surrogate.moments`.

    Each is a number, or one for each output. Without an error estimate, the intervals are open.

    Attributes
    ----------
    mean, mean_low, mean_high
        The mean, and the ends of its interval.
    variance, variance_low, variance_high
        The same for the variance.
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
        """The lower end of its interval."""
        return np.sqrt(self.variance_low)

    @property
    def std_high(self) -> Any:
        """The upper end of its interval."""
        return np.sqrt(self.variance_high)


def mean_and_variance(means: Floats, coefficients: Floats) -> tuple[Any, Any]:
    """`means` are those of the basis functions."""
    mean = means @ coefficients
    # Not E[u²] - mean², which loses a small variance beside a large mean.
    centred = coefficients - np.multiply.outer(means, mean)
    return mean, np.square(centred).sum(axis=0) + _missing(means) * mean**2


def moments_of(
    means: Floats,
    coefficients: Floats,
    expanded: Expanded | None,
    doubt: Doubt,
    confidence: float,
    outputs: list[str],
) -> Moments:
    columns = coefficients.reshape(len(means), -1)
    mean, variance = mean_and_variance(means, columns)
    margin = doubt.reach * np.sqrt(np.square(means) @ doubt.variances)
    margin += np.sqrt(_missing(means) * doubt.outside)
    margin = np.where(np.isnan(margin), np.inf, margin + 1e-14 * np.abs(mean))
    varying = 1 - np.square(means)
    centred = columns - np.multiply.outer(means, mean)
    units = units_of(columns)
    error = np.sqrt(varying @ doubt.in_units(units).of_squares(centred / units)) * np.square(units)
    if expanded:
        variance, error = expanded.variance, error + expanded.variance_error
        margin += doubt.reach * expanded.mean_error
    slack = doubt.reach * error + varying @ doubt.variances + 1e-14 * variance
    slack = np.where(np.isnan(slack), np.inf, slack)
    low, high = np.maximum(variance - slack, 0), variance + slack + np.nan_to_num(doubt.outside)
    found = np.array([mean, mean - margin, mean + margin, variance, low, high])
    mean, mean_low, mean_high, variance, low, high = _arguments.read_only(
        found.reshape(6, *coefficients.shape[1:])
    )
    return Moments(mean, mean_low, mean_high, variance, low, high, confidence, outputs)


def _missing(means: Floats) -> float:
    """The part of the constants that lies outside the space."""
    missing = float(1 - means @ means)
    return missing if missing > 1e-12 else 0.0
