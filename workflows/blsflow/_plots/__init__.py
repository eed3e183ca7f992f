"""Plots of results, with matplotlib."""

from ._charts import against, bounds, error, error_ratio, points, z_density
from ._style import cost_dimension

__all__ = ["against", "bounds", "cost_dimension", "error", "error_ratio", "points", "z_density"]
