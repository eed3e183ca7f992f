"""Weighted points, their Z, the least-squares fit from them, and what is read from a fit."""

from ._best import BestApproximation, best_approximation
from ._design import Design, fit, weighted_design
from ._least_squares import least_squares, leave_one_out, solve
from ._stability import MAX_RESAMPLES, chernoff_rate, sample_size, stability, z_of_rows
from ._surrogate import LeaveOneOut, SobolIndices, Surrogate, load
from ._weights import mixture_weights, share_from_inputs, warn_if_unsuited

__all__ = [
    "MAX_RESAMPLES",
    "BestApproximation",
    "Design",
    "LeaveOneOut",
    "SobolIndices",
    "Surrogate",
    "best_approximation",
    "chernoff_rate",
    "fit",
    "least_squares",
    "leave_one_out",
    "load",
    "mixture_weights",
    "sample_size",
    "share_from_inputs",
    "solve",
    "stability",
    "warn_if_unsuited",
    "weighted_design",
    "z_of_rows",
]
