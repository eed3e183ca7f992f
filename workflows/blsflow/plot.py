"""Plots of a sweep, from `open_results`, and of a surrogate.

Each function draws on `ax`, or on a new figure, and returns the axes. Any keyword that a function
does not know goes to matplotlib, for the lines or bars.

In a plot of a sweep, `hue` names the swept key that sets the colour, by default the method. `row`
and `col` name keys that get a panel for each value. With either, the function returns a
two-dimensional array of axes, which share one legend. Each problem of a study gets a panel, unless
you give ``"problem"`` another role. Any other swept keys set the dashes, except in `phase`, where
they get panels too. To draw less, select first: ``plot.error(results.sel(strategy="s-bls"))``.
"""

from ._report.curve_plots import against, bounds, error, error_ratio
from ._report.density_plots import points, z_density
from ._report.phase_plot import phase
from ._report.ranking_plots import ranking
from ._report.sensitivity_plots import effects, sobol
from ._report.surrogate_plots import distribution, validation

__all__ = [
    "against",
    "bounds",
    "distribution",
    "effects",
    "error",
    "error_ratio",
    "phase",
    "points",
    "ranking",
    "sobol",
    "validation",
    "z_density",
]
