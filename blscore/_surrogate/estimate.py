"""`Estimate`, a number with a confidence interval."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Estimate:
    """A number with a confidence interval. Made by `instability` and `Surrogate.exceedance`.

    Attributes
    ----------
    value
        The estimate.
    low, high
        The ends of the interval. They equal `value` only if the estimate is exact.

    Examples
    --------
    >>> import blscore as bls
    >>> bls.instability(bls.PolynomialSpace({"low": -1, "high": 1}, 5), 4)
    Estimate(value=1.0, low=1.0, high=1.0)
    """

    value: float
    low: float
    high: float
