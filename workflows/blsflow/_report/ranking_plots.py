"""Plots that set competitors, which are methods or estimators, against each other."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colors, ticker
from matplotlib.axes import Axes
from matplotlib.image import AxesImage
from matplotlib.lines import Line2D

from blscore._internal import Floats, warn_of

from .. import _values
from .._analysis.ranking import PairedResults, duplicate_diagnostics
from .._store.tally import checked_results
from .._symbols import setting_text
from .cells import with_sizes_in_order
from .panels import add_legend, dash_entries, one_axes
from .style import competitor_look, literal, set_log_ticks, styled

_PROFILE_STEPS = 400
_MAX_LISTED_PAIRS = 4  # of a method and an estimator, that get a legend entry each
_MAX_ROWS = 60  # of the heat map
_DARKEST_RATIO = 100  # beyond which the heat map's colour stays the same


def ranking(
    results: xr.Dataset,
    kind: str = "profile",
    *,
    of: str = "error",
    higher_is_better: bool = False,
    ax: Any = None,
    **style: Any,
) -> Axes:
    """Plot how far each competitor is from the best.

    The competitors, and any warnings, are those of `blsflow.rank`.

    Parameters
    ----------
    results
        A dataset from `open_results` or `combine`, or a selection from one.
    kind
        ``"profile"``, the default, is the performance profile of Dolan and Moré (2002). It shows
        the share of trials in which a competitor is within a given factor of the best. A failed
        trial is within no factor. ``"heatmap"`` shows the geometric mean of that factor, with a
        row for each problem. If there is only one problem, each cell gets a row.
    of
        The variable; ``"error"`` by default. If it is ever negative, as R² may be, the plots show
        its distance from the best in place of a factor.
    higher_is_better
        Whether the variable is a score; False by default.
    ax
        The axes to draw on; by default, those of a new figure.
    style
        Keywords for matplotlib's lines, or for its image, such as ``cmap``.

    Examples
    --------
    >>> import blsflow
    >>> results = blsflow.open_results("quickstart.zarr")
    >>> blsflow.plot.ranking(results, "heatmap", of="n").figure.savefig("points.png")
    """
    kind = _values.choice("kind", kind, ("profile", "heatmap"))
    higher_is_better = _values.boolean("higher_is_better", higher_is_better)
    paired = PairedResults(with_sizes_in_order(checked_results(results)), of, higher_is_better)
    warn_of(duplicate_diagnostics(results) + paired.diagnostics())
    axes = one_axes(ax)
    if kind == "profile":
        draw_profile(paired, results, ax=axes, **style)
        return axes
    if ax is None:
        axes.figure.set_size_inches(heat_map_size(paired))  # type: ignore[union-attr]
    draw_heat_map(paired, ax=axes, **style)
    return axes


def draw_profile(paired: PairedResults, results: xr.Dataset, *, ax: Axes, **style: Any) -> None:
    """Draw the performance profile, in which every cell has the same weight."""
    losses = paired.log_ratios() if paired.has_ratios else paired.gaps()
    finite = losses[np.isfinite(losses)]
    # The axis ends at a quantile, or a few exact fits would squeeze all else into the left edge.
    end = 1.05 * float(np.quantile(finite, 0.97)) if len(finite) else 1.0
    end = float(np.clip(end, 0.01, 4)) if paired.has_ratios else end or finite.max() or 1.0
    steps = np.linspace(0, end, _PROFILE_STEPS)
    places = 10**steps if paired.has_ratios else steps
    trials_by_cell = (~np.isnan(losses[0])).sum(axis=1)
    weights = np.broadcast_to(1 / trials_by_cell[:, None], losses[0].shape)
    for k in _best_first(paired):
        is_compared = ~np.isnan(losses[k])
        bins = np.searchsorted(steps, losses[k][is_compared])
        counts = np.bincount(bins, weights[is_compared], len(steps))
        shares = counts[: len(steps)].cumsum() / len(weights)
        look = competitor_look(results, paired.labels, k)
        look.update(label=literal(paired.names[k]), markevery=(0.03 * k, 0.25), markersize=5)
        ax.plot(places, shares, **styled(look, style, Line2D))
    measure = "factor" if paired.has_ratios else "distance"
    ax.set(xlim=places[[0, -1]], ylim=(0, 1.02), ylabel=f"share of trials within the {measure}")
    side = "below" if paired.higher_is_better else "over"
    ax.set_xlabel(f"{measure} {side} the best {_variable_label(paired)}")
    ax.grid(alpha=0.25)
    if paired.has_ratios:
        ax.set_xscale("log")
        set_log_ticks(ax.xaxis)
    ax.yaxis.set_major_formatter(ticker.PercentFormatter(1))
    _add_profile_legend(paired, ax)


def draw_heat_map(paired: PairedResults, *, ax: Axes, **style: Any) -> None:
    """Draw each competitor's mean distance from the best in each row: a factor, if it can be."""
    rows = _heat_map_rows(paired)
    order = _best_first(paired)
    losses = paired.bounded_log_ratios() if paired.has_ratios else paired.bounded_gaps()
    by_cell = np.nanmean(losses, axis=2)[order]
    table = np.array([by_cell[:, cells].mean(axis=1) for cells in rows.values()])
    scale = colors.Normalize(0, table.max() or 1)
    title = "distance below" if paired.higher_is_better else "distance over"
    if paired.has_ratios:
        table = 10**table
        scale = colors.LogNorm(1, float(np.clip(table.max(), 2, _DARKEST_RATIO)), clip=True)
        title = "factor below" if paired.higher_is_better else "factor over"
    look = {"cmap": "YlOrBr", "norm": scale, "aspect": "auto", "interpolation": "nearest"}
    image = ax.imshow(table, **styled(look, style, AxesImage))
    for (row, column), loss in np.ndenumerate(table):
        red, green, blue, _ = image.cmap(image.norm(loss))
        is_dark = 0.3 * red + 0.6 * green + 0.1 * blue < 0.5
        ax.text(
            column,
            row,
            _ratio_text(loss) if paired.has_ratios else f"{loss:.2g}",
            color="white" if is_dark else "black",
            fontweight="bold" if loss == table[row].min() else "normal",
            fontsize="small",
            ha="center",
            va="center",
        )
    names = [literal(paired.names[k]) for k in order]
    ax.set_xticks(range(len(names)), names, rotation=40, ha="right", rotation_mode="anchor")
    ax.set_yticks(range(len(rows)), list(map(literal, rows)))
    ax.set_title(f"{title} the best {_variable_label(paired)}", fontsize="medium")
    ax.tick_params(length=0, labelsize="small")
    ax.grid(visible=False)


def heat_map_size(paired: PairedResults) -> tuple[float, float]:
    """The width and height, in inches, of a figure that has room for the heat map's labels."""
    rows = _heat_map_rows(paired)
    longest_name = max(map(len, paired.names))
    longest_label = max(*map(len, rows), longest_name)
    width = 0.4 + 0.075 * longest_label + 0.42 * len(paired.names)
    height = 0.7 + 0.05 * longest_name + 0.24 * max(len(rows), 4)
    return max(width, 4.2), height


def _add_profile_legend(paired: PairedResults, ax: Axes) -> None:
    """List the lines; or, of many pairs, each method's colour and each estimator's dashes."""
    if len(paired.labels[0]) < 2 or len(paired.labels) <= _MAX_LISTED_PAIRS:
        add_legend(ax)
        return
    labels = [paired.labels[k] for k in _best_first(paired)]
    drawn = zip(labels, ax.lines[-len(labels) :], strict=True)
    marks = {label["method"]: (line.get_color(), line.get_marker()) for label, line in drawn}
    if len(set(marks.values())) < len(marks):  # the dashes tell methods apart too
        add_legend(ax)
        return
    method_entries = [
        Line2D([], [], color=colour, marker=marker, markersize=5, label=literal(method))
        for method, (colour, marker) in marks.items()
    ]
    estimators = dict.fromkeys(label["estimator"] for label in paired.labels)
    add_legend(ax, method_entries, dash_entries(list(map(literal, estimators))))


def _heat_map_rows(paired: PairedResults) -> dict[str, list[int]]:
    """Group the compared cells under rows' labels. The last keys are dropped until rows are few."""
    cells = [paired.cells[k] for k in np.flatnonzero(paired.is_compared)]
    keys = ["problem"] if len({cell.get("problem") for cell in cells}) > 1 else paired.keys
    for n_keys in range(len(keys), -1, -1):
        rows: dict[str, list[int]] = {}
        for number, cell in enumerate(cells):
            label = ", ".join(setting_text(key, cell[key]) for key in keys[:n_keys])
            rows.setdefault(label or "all", []).append(number)
        if len(rows) <= _MAX_ROWS:
            break
    return rows


def _best_first(paired: PairedResults) -> list[int]:
    """The competitors' positions, in the order of their mean ranks."""
    mean_ranks: Floats = np.nanmean(paired.ranks(), axis=2).mean(axis=1)
    return np.argsort(mean_ranks, kind="stable").tolist()


def _variable_label(paired: PairedResults) -> str:
    name = "Z" if paired.of == "z" else literal(paired.of.replace("_", " "))
    return name if paired.unequal_sizes is None else f"{name} (n differs)"


def _ratio_text(ratio: float) -> str:
    """Write a ratio in about three characters, such as 1.5, 120 or 2e4."""
    if ratio < 9.95:
        return f"{ratio:.1f}"
    if ratio < 999.5:
        return f"{ratio:.0f}"
    return f"{ratio:.0e}".replace("e+0", "e").replace("e+", "e")
