"""The phase diagram: a heat map of one quantity over two swept keys, usually m and n."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import matplotlib
import numpy as np
import xarray as xr
from matplotlib import colors, patheffects
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from blscore._internal import Diagnostic, Floats, counted, warn_of

from .. import _values
from .._analysis.least_n import ABOVE, BELOW, NOT_MONOTONE, compute_least_n, size_dimension
from .._analysis.probabilities import built_in_variables
from .._store.tally import checked_results
from .._study.events import STABLE
from .._symbols import event_with_symbols
from .cells import (
    SIZE_DIMENSIONS,
    cell_dimensions,
    is_numeric,
    point_counts,
    space_dimensions,
    varying_dimensions,
    with_sizes_in_order,
)
from .panels import PanelLayout, Panels, add_legend, dimension
from .quantities import Quantity, read_quantity
from .style import (
    Keywords,
    axis_label,
    label_categories,
    literal,
    round_ticks,
    set_log_ticks,
    styled,
)
from .theorem import COVERED_METHODS, sufficient_size

PROBABILITY = 0.95  # that of `least_n`
_MAX_TICKS = 8  # an axis with no more values has a tick at each
_WIDE_DECADES = {"x": 2.2, "y": 3.3}  # up to which a log axis has room for ticks at 2 and 5
# Colours end here, or a few nearly singular designs would leave all others in one shade.
_COLOUR_LIMITS = {"z": 2.0, "condition": 1e4}
_SIZE_LABELS = {"sample_size": "points drawn, n", "budget": "budget of points, n"}
_OUTLINE = [patheffects.withStroke(linewidth=3, foreground="white")]  # shows on any colour
_LEAST_N_COLOUR = "#CC3311"


class PhaseAxis(NamedTuple):
    """One axis of a phase diagram: the dimension along it, and where on it each cell stands."""

    dim: str
    label: str
    positions: xr.DataArray
    categories: list[str] | None = None  # the names of the positions 0, 1, 2..., for a key of text


def phase(
    results: xr.Dataset,
    x: str = "m",
    y: str = "n",
    of: str = "p_stable",
    *,
    events: Mapping[str, str] | None = None,
    versus: str | None = None,
    probability: float | None = None,
    theorem: bool | None = None,
    row: str | None = None,
    col: str | None = None,
    ax: Any = None,
    sharey: bool | str | None = None,
    **style: Any,
) -> Any:
    """Plot a phase diagram: a heat map of a probability, or of any other estimate, over two keys.

    If one axis is n and the colour is a share of trials, the plot also has the curve of
    `blsflow.least_n`, with its 95% intervals. A triangle marks a least n beyond the swept sizes.
    Cells with no value are grey, and cells with pending or failed trials are hatched. Any other
    swept keys get panels, and the result is then a two-dimensional array of axes.

    Parameters
    ----------
    results
        A dataset from `open_results` or `combine`, or a selection from one.
    x, y
        Swept keys; ``"m"`` and ``"n"`` by default. ``"m"`` goes along the key that changes the
        space, and ``"n"`` along the swept ``budget`` or ``n``. A size such as ``"2*m*log(m)"``
        is drawn at the number of points that it gives in each column.
    of
        What the colour shows, named as `y` is in `against`; ``"p_stable"`` by default.
    probability
        The probability that the curves mark; 0.95 by default. If `of` is not a probability, curves
        are drawn only if you give this argument or `theorem`. They are then the curves of Z ≤ δ.
    theorem
        Whether to draw the n from which Z ≤ δ is proved to have that probability. By default it is
        drawn when the plot is about Z ≤ δ or Z > δ, for the methods that the theorem covers.
    events, versus, row, col, ax, sharey
        As for `against`.
    style
        ``cmap``, ``norm``, ``vmin`` and ``vmax``, or other keywords for a ``PolyCollection``.

    Examples
    --------
    >>> import blsflow
    >>> sweep = {"degree": [1, 3], "method": "owls", "n": ["m", "4m", "16m"]}
    >>> study = blsflow.Study(inputs={"low": -1, "high": 1}, sweep=sweep, trials=20)
    >>> results = blsflow.run(study, "phase.zarr", progress=False)
    >>> blsflow.plot.phase(results).figure.savefig("phase.pdf")
    """
    quantity = read_quantity(checked_results(results), "of", of, events, versus)
    if probability is not None:
        probability = _values.fraction("probability", probability)
    if theorem is not None:
        theorem = _values.boolean("theorem", theorem)
    layout = PanelLayout(hue=None, row=row, col=col, ax=ax, sharey=sharey)
    diagram = PhaseDiagram(results, quantity, x, y, probability, theorem)
    axes = diagram.draw(layout, style)
    warn_of(layout.diagnostics() + diagram.diagnostics)
    return axes


class PhaseDiagram:
    """The numbers behind a phase diagram, from the checked arguments of `phase`."""

    def __init__(
        self,
        results: xr.Dataset,
        quantity: Quantity,
        x: str = "m",
        y: str = "n",
        probability: float | None = None,
        theorem: bool | None = None,
    ) -> None:
        self.diagnostics: list[Diagnostic] = []
        self._quantity = quantity
        cells = quantity.cells
        if x == "m":  # it takes whichever key of the space the other axis leaves
            self._y = _phase_axis(cells, "y", y, None)
            self._x = _phase_axis(cells, "x", x, self._y.dim)
        else:
            self._x = _phase_axis(cells, "x", x, None)
            self._y = _phase_axis(cells, "y", y, self._x.dim)
        if self._x.dim == self._y.dim:
            raise ValueError(f"x and y must be different keys, got {x!r} and {y!r}")
        self._cells = cells.assign(_x=self._x.positions, _y=self._y.positions)
        # The variable that holds the sizes, if they are on an axis.
        self._size_axis = {self._x.dim: "_x", self._y.dim: "_y"}.get(size_dimension(cells) or "")
        self._probability = probability or PROBABILITY
        is_of_z = quantity.is_stability or quantity.is_instability or not quantity.event
        self._event = STABLE if is_of_z else quantity.event
        if self._size_axis is None and (probability or theorem):
            raise ValueError("probability and theorem need the swept n or budget on an axis")
        has_curves = self._size_axis is not None and bool(quantity.event or probability or theorem)
        # The few trials that splitting needs would give a count that contradicts the colours.
        if has_curves and (quantity.is_counted or not quantity.event):
            self._add_least_n(results)
        if theorem or (has_curves and is_of_z and theorem is None):
            self._cells["_theorem"] = sufficient_size(cells, self._probability)
        if theorem and self._cells["_theorem"].isnull().all():
            raise ValueError(f"theorem has no use here: it covers only {COVERED_METHODS}")

    def draw(self, layout: PanelLayout, style: Keywords) -> Any:
        """Draw every panel, on one scale of colour, and return the axes or their array."""
        style = dict(style)
        scale, extend = _colour_scale(self._quantity, style)
        panels = self._panels(layout)
        curves: list[Artist] = []
        marks: list[Artist] = []
        for ax, part in panels.panels():
            part = part.squeeze([d for d in part.dims if d not in (self._x.dim, self._y.dim)])
            ax.grid(visible=False)
            self._set_up_axis(ax.xaxis, self._x, part["_x"])
            self._set_up_axis(ax.yaxis, self._y, part["_y"])
            marks += self._draw_cells(ax, part, scale, style)
            curves += self._draw_curves(ax, part) if self._size_axis else []
        panels.label_outer()
        entries = {artist.get_label(): artist for artist in [*curves, *marks]}
        add_legend(panels.axes, list(entries.values()), may_cover=False)
        figure = panels.axes[0, 0].figure
        label = self._quantity.label
        bar = figure.colorbar(scale, ax=panels.axes, label=label, extend=extend, aspect=25)
        if isinstance(scale.norm, colors.LogNorm):
            set_log_ticks(bar.ax.yaxis)
        return panels.returned_axes

    def _add_least_n(self, results: xr.Dataset) -> None:
        cells = self._cells
        table, _ = compute_least_n(with_sizes_in_order(results), self._event, self._probability)
        keys = [dim for dim in cell_dimensions(cells) if dim != size_dimension(cells)]
        shape = [cells.sizes[key] for key in keys]
        is_falling = table["note"] == NOT_MONOTONE
        columns = {
            f"_least_{name}": table[name].mask(is_falling) for name in ("n", "n_low", "n_high")
        }
        columns |= {"_is_above": table["note"] == ABOVE, "_is_below": table["note"] == BELOW}
        for name, column in columns.items():
            cells[name] = keys, column.to_numpy().reshape(shape)
        if is_falling.any():
            places = counted(int(is_falling.sum()), "place")
            message = f"the least n is left out in {places}, where the probability falls as n grows"
            self.diagnostics.append(Diagnostic("least_n", message))

    def _panels(self, layout: PanelLayout) -> Panels:
        """Give each key that is on neither axis a row or a column of panels."""
        roles = layout.dimensions(self._cells)
        placed = [self._x.dim, self._y.dim, *roles.values()]
        if len(set(placed)) < len(placed):
            raise ValueError(f"x, y, row and col must be different keys, got {', '.join(placed)}")
        others = [dim for dim in varying_dimensions(self._cells) if dim not in placed]
        wraps = not roles and len(others) == 1 and layout.ax is None
        rows = [roles["row"]] if "row" in roles else []
        columns = [roles["col"]] if "col" in roles else others[-1:]
        rows += [dim for dim in others if dim not in columns]
        unshared = space_dimensions(self._cells)
        return Panels(self._cells, rows, columns, layout, wraps=wraps, unshared=unshared)

    def _is_logarithmic(self, axis: PhaseAxis) -> bool:
        """Choose a log scale for values that spread unevenly, or lie far below the theorem's n."""
        distinct = _distinct(axis.positions)
        if axis.categories or distinct[0] <= 0 or len(distinct) < 2:
            return False
        has_theorem = "_theorem" in self._cells and axis.dim == size_dimension(self._cells)
        if has_theorem and (self._cells["_theorem"] > 3 * distinct[-1]).any():
            return True
        gaps = np.diff(distinct)
        return bool(distinct[-1] >= 5 * distinct[0] and gaps.max() > 2 * gaps.min())

    def _set_up_axis(self, axis: Axis, shown: PhaseAxis, positions: xr.DataArray) -> None:
        axis.set_label_text(shown.label)
        if shown.categories:
            label_categories(axis, shown.categories)
            return
        distinct = _distinct(positions)
        is_whole = bool((distinct % 1 == 0).all())
        if self._is_logarithmic(shown):
            name = "x" if shown is self._x else "y"
            axis.axes.set(**{f"{name}scale": "log"})
            set_log_ticks(axis, _WIDE_DECADES[name])
        else:
            axis.set_major_locator(round_ticks(integer=is_whole))
        if len(distinct) <= _MAX_TICKS and shown.dim not in SIZE_DIMENSIONS:
            axis.set_ticks(distinct)

    def _draw_cells(
        self, ax: Axes, part: xr.Dataset, scale: ScalarMappable, style: Keywords
    ) -> list[Artist]:
        """Draw a rectangle for each cell, and return the legend's entries for any marks on them."""
        dims = self._x.dim, self._y.dim
        grid = {
            name: part[name].broadcast_like(part["done"]).transpose(*dims).values
            for name in ("_x", "_y", "_value", "failed", "pending")
        }
        x_ends = np.array([_extents(line, ax.get_xscale()) for line in grid["_x"].T])
        y_ends = np.array([_extents(line, ax.get_yscale()) for line in grid["_y"]])
        corner_x = x_ends.transpose(1, 0, 2)[..., [0, 1, 1, 0]]
        corner_y = y_ends[..., [0, 0, 1, 1]]
        rectangles = np.stack([corner_x, corner_y], axis=-1)
        is_placed = np.isfinite(rectangles).all(axis=(2, 3))
        has_value = ~np.isnan(grid["_value"])
        look: Keywords = {"edgecolor": "face", "linewidth": 0.6}  # edges hide seams in a PDF
        look |= {"cmap": scale.cmap, "norm": scale.norm}
        is_shown = is_placed & has_value
        heat_map = PolyCollection(rectangles[is_shown], **styled(look, style, PolyCollection))
        heat_map.set_array(_within_reach(grid["_value"][is_shown], scale.norm))
        ax.add_collection(heat_map)
        hatched: Keywords = {"facecolor": "none", "edgecolor": "0.45", "linewidth": 0}
        marks: list[tuple[str, Any, Keywords]] = [
            ("no value", ~has_value, {"facecolor": "0.88", "edgecolor": "face", "linewidth": 0.3}),
            ("unfinished", grid["pending"] > 0, hatched | {"hatch": "////"}),
            ("has failed trials", grid["failed"] > 0, hatched | {"hatch": "xxxx"}),
        ]
        entries: list[Artist] = []
        for label, is_marked, look in marks:
            if (is_marked & is_placed).any():
                marked = rectangles[is_marked & is_placed]
                ax.add_collection(PolyCollection(marked, label=label, **look))
                look["edgecolor"] = "0.45"
                entries.append(Patch(label=label, **look))
        if is_placed.any():  # the axes end with the cells, unless a curve goes further
            heat_map.sticky_edges.x[:] = corner_x[is_placed].min(), corner_x[is_placed].max()
            heat_map.sticky_edges.y[:] = corner_y[is_placed].min(), corner_y[is_placed].max()
        ax.autoscale_view()
        return entries

    def _draw_curves(self, ax: Axes, part: xr.Dataset) -> list[Artist]:
        """Draw the sizes of note across the columns, and return them for the legend."""
        is_upright = self._size_axis == "_y"
        across, along = (self._x, self._y) if is_upright else (self._y, self._x)
        place = "_x" if is_upright else "_y"
        part = part.sortby(place)
        places = part[place].values
        smallest = part[self._size_axis].min(along.dim)
        largest = part[self._size_axis].max(along.dim)
        drawn: list[Artist] = []

        def in_columns(sizes: xr.DataArray) -> Floats:
            return np.broadcast_to(sizes.values, places.shape).astype(float)

        def draw(sizes: xr.DataArray, label: str, **look: Any) -> None:
            values = in_columns(sizes)
            if across.categories or np.isfinite(values).sum() == 1:  # there is nothing to join
                look = {"marker": "_" if is_upright else "|", "markersize": 14} | look
            if across.categories:
                look["linestyle"] = "none"
            if np.isfinite(values).any():
                points = (places, values) if is_upright else (values, places)
                drawn.extend(ax.plot(*points, label=label, path_effects=_OUTLINE, **look))

        goal = f"≥ {self._probability:.12g}"
        if "_least_n" in part:
            event = "z <= delta" if self._event == STABLE else self._event
            label = literal(f"least n for P({event_with_symbols(event)}) {goal}")
            look: Keywords = {"color": _LEAST_N_COLOUR, "markersize": 4}
            draw(part["_least_n"], label, marker="o", zorder=3, **look)
            # An open end goes as far as the column does.
            low = in_columns(part["_least_n_low"].clip(smallest, largest))
            high = in_columns(part["_least_n_high"].clip(smallest, largest))
            draw_bars = ax.vlines if is_upright else ax.hlines
            draw_bars(places, low, high, color=_LEAST_N_COLOUR, linewidth=1, path_effects=_OUTLINE)
            look |= {"linestyle": "none", "markersize": 6}
            above, below = "^v" if is_upright else "><"
            draw(largest.where(part["_is_above"]), "least n is larger", marker=above, **look)
            draw(smallest.where(part["_is_below"]), "least n is no larger", marker=below, **look)
        if "_theorem" in part:
            label = "theorem's n" if self._event == STABLE else f"theorem's n for P(Z ≤ δ) {goal}"
            draw(part["_theorem"], label, color="black", linestyle="--", linewidth=1.3)
        if (smallest < part["m"]).any():
            m = in_columns(part["m"])
            points = (places, m) if is_upright else (m, places)
            line = Line2D(*points, color="0.6", linewidth=1, label="n = m")
            drawn.append(ax.add_artist(line))  # which, unlike plot, leaves the limits alone
        return drawn


def _phase_axis(cells: xr.Dataset, role: str, key: str, taken: str | None) -> PhaseAxis:
    """Lay the key of the argument `role` along an axis. `taken` is the other axis's dimension."""
    if key == "m":
        dims = [dim for dim in space_dimensions(cells) if dim != taken]
        if not dims:
            swept = ", ".join(varying_dimensions(cells)) or "none"
            raise ValueError(
                f"{role} is 'm', which no swept key changes here; choose a swept key ({swept}), or "
                "draw a single curve with plot.against"
            )
        return PhaseAxis(dims[0], axis_label("m"), cells["m"].astype(float))
    dim = (size_dimension(cells) if key == "n" else None) or dimension(cells, role, key)
    if dim in SIZE_DIMENSIONS:
        return PhaseAxis(dim, _SIZE_LABELS.get(dim, dim), point_counts(cells, dim))
    if is_numeric(cells[dim]):
        return PhaseAxis(dim, axis_label(dim), cells[dim].astype(float))
    names = [literal(str(value)) for value in cells[dim].values]
    return PhaseAxis(dim, axis_label(dim), xr.DataArray(np.arange(len(names)), dims=dim), names)


def _distinct(positions: xr.DataArray) -> Floats:
    values = np.unique(positions.values)
    return values[~np.isnan(values)]


def _extents(positions: Floats, scale: str) -> Floats:
    """Return the two ends of the cell at each position, halfway to its neighbours on that scale.

    Cells at one position share its room, as "2m" and "m+6" do at m = 6.
    """
    centres = np.log(positions) if scale == "log" else positions
    ends = np.full((len(centres), 2), np.nan)
    distinct = np.unique(centres[~np.isnan(centres)])
    gaps = np.diff(distinct) if len(distinct) > 1 else np.array([0.5 if scale == "log" else 1.0])
    for k, centre in enumerate(distinct):
        low = centre - gaps[max(k - 1, 0)] / 2
        high = centre + gaps[min(k, len(gaps) - 1)] / 2
        sharing = np.flatnonzero(centres == centre)
        cuts = np.linspace(low, high, len(sharing) + 1)
        ends[sharing] = np.column_stack([cuts[:-1], cuts[1:]])
    return np.exp(ends) if scale == "log" else ends


def _colour_scale(quantity: Quantity, style: Keywords) -> tuple[ScalarMappable, str]:
    """Choose the colours, and say at which ends values pass them. Takes its keys out of `style`."""
    values = quantity.cells["_value"].values
    finite = values[np.isfinite(values)]
    positive = finite[finite > 0]
    cmap = "viridis"
    norm = colors.Normalize(0, 1)
    if quantity.is_instability:
        cmap = "viridis_r"  # stable cells stay light
        norm = colors.LogNorm(positive.min(initial=0.1), 1)
    elif quantity.is_difference:
        cmap = "RdBu_r"
        norm = colors.CenteredNorm(0, np.abs(finite).max(initial=0) or 1)
    elif len(finite) and not quantity.event:
        shown = positive if quantity.is_logarithmic else finite
        limit = _COLOUR_LIMITS.get(quantity.variable, np.inf)
        is_cut = limit > shown.min() and quantity.variable in built_in_variables(quantity.cells)
        top = min(shown.max(), limit) if is_cut else shown.max()
        cmap = "viridis_r"
        norm = (colors.LogNorm if quantity.is_logarithmic else colors.Normalize)(shown.min(), top)
    scale = ScalarMappable(
        style.pop("norm", norm), matplotlib.colormaps.get_cmap(style.pop("cmap", cmap))
    )
    scale.set_clim(style.pop("vmin", None), style.pop("vmax", None))
    scale.norm.autoscale_None(finite)
    is_under = bool((values < scale.norm.vmin).any())
    is_over = bool((values > scale.norm.vmax).any())
    return scale, ("neither", "min", "max", "both")[is_under + 2 * is_over]


def _within_reach(values: Floats, norm: Any) -> Floats:
    """Replace infinities, and zeros on a log scale, which matplotlib would leave uncoloured."""
    return np.clip(values, 1e-300 if isinstance(norm, colors.LogNorm) else -1e300, 1e300)
