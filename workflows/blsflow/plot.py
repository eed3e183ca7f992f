"""Plots of a dataset from `open_results`, finished or not.

Each function draws on `ax`, or on a new figure, and returns the axes. A method has the same
colour and marker everywhere; other swept values change the dashes. To draw fewer lines, select
first: ``plot.error(results.sel(noise=0.1))``.
"""

from ._plots import against, bounds, error, error_ratio, points, z_density

__all__ = ["against", "bounds", "error", "error_ratio", "points", "z_density"]
