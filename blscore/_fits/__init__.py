"""Weighted points, their Z, the least-squares fit from them, and what is read from a fit."""

from ._best import BestApproximation, best_approximation
from ._design import Design, fit
from ._stability import MAX_RESAMPLES, chernoff_rate, sample_size, stability, z_of_rows
from ._surrogate import SobolIndices, Surrogate, load

__all__ = [
    "MAX_RESAMPLES",
    "BestApproximation",
    "Design",
    "SobolIndices",
    "Surrogate",
    "best_approximation",
    "chernoff_rate",
    "fit",
    "load",
    "sample_size",
    "stability",
    "z_of_rows",
]
