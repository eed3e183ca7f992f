"""Plots of how Z, and the points themselves, are distributed over the trials of a sweep."""

import json
from typing import Any

import matplotlib
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import StepPatch

from blscore._internal import Floats, warn_of

from .._problem.problem import Spaces, has_domain
from .._store.layout import stored_study
from .._store.tally import checked_results
from .._study.checked import problems_of
from .._study.intervals import proportion
from .._study.trial_spec import SOLE_PROBLEM
from .cells import varying_dimensions
from .curve_plots import checked_band
from .panels import Facets, PanelLayout, Series
from .style import Keywords, axis_label, literal, styled

_MAX_OVERLAID = 6  # curves in a panel; beyond that, they stand in rows
_ROW_HEIGHT = 0.85  # of a curve in a row, where rows are 1 apart
_MAX_Z = 2.0  # the largest that is shown
_MAX_STEPS = 1000  # of a cumulative curve


def z_density(
    results: xr.Dataset,
    *,
    cumulative: bool = False,
    hue: str | None = None,
    row: str | None = None,
    col: str | None = None,
    band: str | None = None,
    ax: Any = None,
    sharey: bool | str | None = None,
    **style: Any,
) -> Any:
    """Plot histograms of Z, as densities. Values beyond 2 count toward the area but are not shown.

    If a panel would have more than six curves, they are drawn in rows. There is a row for each
    combination of the swept keys that set neither the colour nor the panel.

    Parameters
    ----------
    results
        A dataset from `open_results`, or a selection from one.
    cumulative
        Draw the share of trials at or below each Z, which needs no bins and so suits few trials.
        False by default.
    band
        For a cumulative plot, ``"confidence"`` adds the 95% interval of each share. The default is
        None. ``"spread"`` adds nothing, because the curve itself shows the spread.
    hue, row, col, ax, sharey, style
        As for `against`.

    Examples
    --------
    >>> import blsflow
    >>> results = blsflow.open_results("quickstart.zarr")
    >>> blsflow.plot.z_density(results, cumulative=True, col="degree").shape
    (1, 3)
    """
    has_band = checked_band(band) == "confidence"
    if has_band and not cumulative:
        raise ValueError('band="confidence" needs cumulative=True')
    layout = PanelLayout(hue=hue, row=row, col=col, ax=ax, sharey=sharey)
    facets = Facets(checked_results(results), None, layout)
    in_rows = facets.n_series > _MAX_OVERLAID and len(facets.variants) > 1
    height = _ROW_HEIGHT if in_rows else None
    for panel, part in facets.panels():
        for series in facets.series(part):
            z = series.results["z"].values
            z = z[~np.isnan(z)]
            look = _density_look(series, z, in_rows=in_rows)
            base = -series.variant if in_rows else 0
            if cumulative:
                _draw_cumulative(panel, z, base, height or 1, look, style, has_band=has_band)
            else:
                _draw_histogram(panel, z, base, height, look, style)
        _mark_deltas(panel, part)
        panel.set(xlabel=axis_label("z"), ylabel="share of trials" if cumulative else "density")
        if in_rows:
            bases = -np.arange(len(facets.variants))
            panel.set_yticks(bases, facets.variant_labels(), va="bottom", fontsize="small")
    for panel, _ in facets.panels():  # only now, since a limit stops shared axes from growing
        panel.set_xlim(left=0)
    warn_of(layout.diagnostics())
    return facets.finish([], style | {"marker": "none"}, lists_dashes=not in_rows)


def points(
    results: xr.Dataset,
    *,
    row: str | None = None,
    col: str | None = None,
    ax: Any = None,
    sharey: bool | str | None = None,
    **style: Any,
) -> Any:
    """Plot where a design's points fall: the density of the smallest, the second, and so on.

    Each panel shows one cell. Dots mark the Gauss points. If there are several inputs, the first
    is shown. A problem with constraints or a point cloud has no Gauss points, and gets no dots.

    Parameters
    ----------
    results
        From a study with ``record = ["points"]``.
    row, col, ax, sharey, style
        As for `against`. Select along any swept key that is neither `row` nor `col`.

    Examples
    --------
    >>> import blsflow
    >>> results = blsflow.open_results("recorded.zarr").sel(strategy="c-bls")
    >>> blsflow.plot.points(results, col="n_resamples").shape
    (1, 2)
    """
    if "points" not in checked_results(results):
        raise ValueError('results must come from a study with record = ["points"]')
    layout = PanelLayout(hue=None, row=row, col=col, ax=ax, sharey=sharey)
    in_panels = layout.dimensions(results).values()
    swept = [dim for dim in varying_dimensions(results) if dim not in in_panels]
    if swept:
        raise ValueError(
            f"results must be one cell; select along {' and '.join(swept)} first, or give row and "
            "col"
        )
    facets = Facets(results, None, layout)
    gauss_marks: list[Line2D] = []
    for panel, part in facets.panels():
        if marks := _draw_sorted_points(panel, part, style):
            gauss_marks = marks
    warn_of(layout.diagnostics())
    return facets.finish(gauss_marks, {})


def _density_look(series: Series, z: Floats, *, in_rows: bool) -> Keywords:
    """A series' look without markers, whose label gives the share of Z that is not shown."""
    look: Keywords = series.look | {"linewidth": 1.5}
    del look["marker"]
    n_beyond = int((z > _MAX_Z).sum())
    if n_beyond:
        look["label"] += f" ({n_beyond / len(z):.0%} beyond 2)"
    if in_rows:
        look["linestyle"] = "-"
    return look


def _draw_histogram(
    ax: Axes, z: Floats, base: float, height: float | None, look: Keywords, style: Keywords
) -> None:
    """Draw the density of Z above `base`, scaled to `height` if there is one."""
    shown = z[z <= _MAX_Z]
    if not len(shown):  # as where n < m leaves no design; the legend still lists it
        ax.plot([], [], color=look["color"], label=look["label"])
        return
    if np.ptp(shown) < 1e-9:  # a deterministic design
        if height:
            ax.plot(shown[[0, 0]], [base, base + height], **styled(look, style, Line2D))
        else:
            ax.axvline(shown[0], **styled(look, style, Line2D))
        return
    counts, edges = np.histogram(shown, bins=int(np.clip(np.sqrt(len(shown)), 5, 60)))
    density = counts / np.diff(edges) / max(len(z), 1)
    if height:
        density = density * height / max(density.max(), 1e-300)
    ax.stairs(base + density, edges, baseline=base, **styled(look, style, StepPatch))


def _draw_cumulative(
    ax: Axes,
    z: Floats,
    base: float,
    height: float,
    look: Keywords,
    style: Keywords,
    *,
    has_band: bool,
) -> None:
    """Draw the empirical CDF of Z, from `base` up to `base + height`."""
    shown = np.sort(z[z <= _MAX_Z])
    n_steps = _MAX_STEPS if len(shown) else 0
    counts = np.unique(np.linspace(0, len(shown), n_steps).round().astype(int))
    steps = shown[np.maximum(counts - 1, 0)]
    share, low, high = base + height * np.array(proportion(counts, len(z), 0.95))
    (line,) = ax.step(steps, share, where="post", **styled(look, style, Line2D))
    if has_band:
        colour = line.get_color()
        ax.fill_between(steps, low, high, step="post", color=colour, alpha=0.15, linewidth=0)


def _mark_deltas(ax: Axes, results: xr.Dataset) -> None:
    for delta in np.unique(results["delta"]):
        ax.axvline(delta, color="0.6", linewidth=0.8)
        ax.annotate(" δ", (delta, 0.02), xycoords=("data", "axes fraction"), color="0.4")


def _draw_sorted_points(ax: Axes, results: xr.Dataset, style: Keywords) -> list[Line2D]:
    """Draw a histogram for each rank of the first input, and return the Gauss points' marks."""
    name = results["problem"].item() if "problem" in results.coords else SOLE_PROBLEM
    problem = problems_of(stored_study(results.attrs))[name]
    first_input = problem["inputs"][0]
    ax.set(xlabel=literal(first_input["name"]), ylabel="density of each sorted point")
    table = results["points"].isel(input=0).transpose(..., "point").values
    columns = table.reshape(-1, table.shape[-1]).T
    by_rank = [x[~np.isnan(x)] for x in columns if np.isfinite(x).any()]
    if not by_rank:
        return []
    edges = np.histogram_bin_edges(np.concatenate(by_rank), bins=100)
    colours = matplotlib.colormaps["viridis"](np.linspace(0, 0.9, len(by_rank)))
    for x, colour in zip(by_rank, colours, strict=True):
        look = styled({"fill": True, "color": colour, "alpha": 0.6}, style, StepPatch)
        ax.stairs(np.histogram(x, edges, density=True)[0], edges, **look)
    if has_domain(problem):
        return []
    space = Spaces(json.dumps([first_input])).of_degree(0)
    nodes, _ = space.quadrature(min(len(by_rank), 200))
    gauss = nodes[:, 0]
    look = {"markersize": 4, "clip_on": False, "zorder": 3, "label": "Gauss points"}
    return ax.plot(gauss, 0 * gauss, "ko", transform=ax.get_xaxis_transform(), **look)
