"""Confidence intervals, and the rule that stops a cell once they are narrow enough."""

from ._intervals import Estimate, log10, mean, proportion, quantiles
from ._precision import Precision, per_look

__all__ = ["Estimate", "Precision", "log10", "mean", "per_look", "proportion", "quantiles"]
