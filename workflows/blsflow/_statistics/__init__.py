"""Confidence intervals, and the rule that stops a cell once they are narrow enough."""

from ._intervals import Estimate, log10, mean, proportion, quantiles, skewed_mean
from ._precision import RULES, Precision

__all__ = [
    "RULES",
    "Estimate",
    "Precision",
    "log10",
    "mean",
    "proportion",
    "quantiles",
    "skewed_mean",
]
