"""Plots of results, with matplotlib."""

from ._charts import against, bounds, error, error_ratio, points, z_density

__all__ = ["against", "bounds", "error", "error_ratio", "points", "z_density"]
