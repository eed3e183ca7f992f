"""The panels of a figure and their one legend, and how a sweep's keys are spread over them."""

import itertools
import math
from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from blscore._internal import Diagnostic

from .. import _values
from .._study.reading import COMPETING_KEYS
from .._study.trial_spec import ADAPTIVE_METHODS
from .._symbols import setting_text
from .cells import (
    cell_dimensions,
    is_ordered,
    space_dimensions,
    varying_dimensions,
    with_sizes_in_order,
)
from .style import (
    PALETTE,
    Keywords,
    built_in_method,
    colours_of,
    dashes,
    literal,
    method_label,
    method_look,
    styled,
)

LEGEND_ABOVE: Keywords = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "borderaxespad": 0.2}
_PANELS_PER_ROW = 4  # at most, where they wrap
_MAX_PANELS = 48
_MAX_SERIES = 24  # in one panel
_PANEL_WIDTH = 2.9  # inches
_PANEL_HEIGHT = 2.4
_SMALL_WIDTH = 4.5  # inches of a figure in which a legend would hide the data
_MAX_INSIDE = 4  # entries that a legend may have, and still stand inside its axes


class PanelLayout(NamedTuple):
    """The arguments that lay out a plot of a sweep, as `against` documents them."""

    hue: str | None
    row: str | None
    col: str | None
    ax: Any
    sharey: bool | str | None

    def dimensions(self, results: xr.Dataset) -> dict[str, str]:
        """The dimensions that the user has given a role, by the roles "hue", "row" and "col"."""
        keys = {"hue": self.hue, "row": self.row, "col": self.col}
        chosen = {role: key for role, key in keys.items() if key is not None}
        return {role: dimension(results, role, key) for role, key in chosen.items()}

    def diagnostics(self) -> list[Diagnostic]:
        """Report any argument that can have no effect."""
        if self.ax is None or self.sharey is None:
            return []
        message = "sharey has no effect on axes that are given as ax; set it when you create them"
        return [Diagnostic("unused_argument", message)]


class Series(NamedTuple):
    """The results behind one line of a panel."""

    results: xr.Dataset
    method: str  # the built-in one, or ""
    look: Keywords  # for a Line2D, with its label
    hue: int  # its position among the colours
    variant: int  # its position among the variants


class Panels:
    """A grid of axes, with a row for each cell of the keys `rows`, and likewise for `columns`.

    A single row that `wraps` goes on in further rows. Panels share their axes, unless they differ
    in an `unshared` key.
    """

    def __init__(
        self,
        results: xr.Dataset,
        rows: list[str],
        columns: list[str],
        layout: PanelLayout,
        *,
        wraps: bool,
        unshared: Collection[str],
    ) -> None:
        if layout.sharey not in (None, True, False, "row", "col"):
            raise ValueError(f'sharey must be True, False, "row" or "col", got {layout.sharey!r}')
        self._results = results
        self._dims = [*rows, *columns]
        self._names_m = "m" in (layout.hue, layout.row, layout.col)
        self.is_grid = bool(self._dims)
        n_rows = math.prod(results.sizes[dim] for dim in rows)
        n_columns = math.prod(results.sizes[dim] for dim in columns)
        self._n_panels = n_rows * n_columns
        shape = wrapped_shape(self._n_panels) if wraps else (n_rows, n_columns)
        rows_differ = any(dim in unshared for dim in rows)
        columns_differ = any(dim in unshared for dim in columns)
        sharex: bool | str = "row" if rows_differ else True
        if columns_differ:
            sharex = False if wraps or rows_differ else "col"
        sharey = sharex if layout.sharey is None else layout.sharey
        self._shares_all = sharex is True and sharey is True and layout.ax is None
        self.axes = axes_grid(layout.ax, shape, sharex=sharex, sharey=sharey)
        for spare in self.axes.flat[self._n_panels :]:
            spare.set_visible(False)

    @property
    def returned_axes(self) -> Any:
        """What a plot returns: the array of axes if there are rows or columns, or else the one."""
        return self.axes if self.is_grid else self.axes[0, 0]

    def panels(self) -> Iterator[tuple[Axes, xr.Dataset]]:
        """Give each panel its title, and yield it with its part of the results."""
        cells = itertools.product(*(self._results[dim].values.tolist() for dim in self._dims))
        for ax, values in zip(self.axes.flat, cells, strict=False):
            selection = dict(zip(self._dims, values, strict=True))
            if selection:
                ax.set_title(self.cell_label(selection), fontsize="medium")
            yield ax, self._results.sel(selection)

    def cell_label(self, cell: dict[str, Any]) -> str:
        """Name a cell. If the user has asked for m, that stands for the one key that sets it."""
        texts = {key: setting_text(key, value) for key, value in cell.items()}
        keys_of_m = space_dimensions(self._results) if self._names_m else []
        if len(keys_of_m) == 1 and (key := keys_of_m[0]) in cell:
            texts[key] = setting_text("m", self._results["m"].sel({key: cell[key]}).max().item())
        return literal(", ".join(filter(None, texts.values())))

    def label_outer(self) -> None:
        """Remove the inner panels' labels, and their tick labels too if all axes are shared."""
        width = self.axes.shape[1]
        for k, ax in enumerate(self.axes.flat):
            is_lowest = k + width >= self._n_panels
            if self._shares_all:
                ax.tick_params(labelleft=k % width == 0, labelbottom=is_lowest)
            if k % width:
                ax.set_ylabel("")
            if not is_lowest:
                ax.set_xlabel("")


class Facets(Panels):
    """A figure in which the swept keys of some results set the panels, colours and dashes.

    `along` is the dimension that the x axis shows, if any. One key is the *hue*, and two may make
    rows and columns of panels. Each combination of the other keys is a *variant*, with its dashes.
    """

    def __init__(self, results: xr.Dataset, along: str | None, layout: PanelLayout) -> None:
        self._results = results = with_sizes_in_order(results)
        self._along = along
        roles = layout.dimensions(results)
        row = roles.get("row")
        col = roles.get("col")
        if along in roles.values() or (row and row == col):
            raise ValueError(
                f"x, row and col must be different keys, and hue must differ from x; got x along "
                f"{along}, and {roles}"
            )
        swept = varying_dimensions(results)
        wraps = False
        # Problems that have no role get a panel each.
        if "problem" in swept and "problem" not in (along, *roles.values()) and layout.ax is None:
            wraps = not (row or col)
            if not col:
                col = "problem"
            elif not row:
                row = "problem"
        free = [dim for dim in swept if dim not in (along, row, col)]
        default_hue = next((dim for dim in (*COMPETING_KEYS, *free) if dim in free), None)
        self._hue = roles.get("hue", default_hue)
        self._variant_dims = [dim for dim in free if dim != self._hue]
        self.hues = self._coordinates(self._hue)
        self.variants = list(itertools.product(*map(self._coordinates, self._variant_dims)))
        self.n_series = len(self.variants) * (len(self.hues) if self._hue in free else 1)
        if self.n_series > _MAX_SERIES:
            raise ValueError(
                f"results would give {self.n_series} lines, more than {_MAX_SERIES}; give "
                f"{' or '.join(free)} as row or col, or select along them first, with results.sel"
            )
        self._hue_looks = self._looks_of_hues()
        rows = [row] if row else []
        columns = [col] if col else []
        super().__init__(results, rows, columns, layout, wraps=wraps, unshared=["problem"])
        self._was_drawn_on = any(ax.get_legend_handles_labels()[0] for ax in self.axes.flat)

    def series(self, part: xr.Dataset) -> Iterator[Series]:
        """Split a panel's part of the results into its lines."""
        lone = [d for d in cell_dimensions(part) if part.sizes[d] == 1 and d != self._along]
        part = part.squeeze(lone)
        pairs = itertools.product(enumerate(self.hues), enumerate(self.variants))
        for (hue, hue_value), (variant, variant_values) in pairs:
            cell = dict(zip(self._variant_dims, variant_values, strict=True))
            if self._hue in part.dims:
                cell = {str(self._hue): hue_value} | cell
            elif self._hue and part[self._hue].item() != hue_value:
                continue
            selected = part.sel(cell)
            label = "" if self._along == "method" else method_label(selected)
            method = built_in_method(selected, label)
            # An adaptive method ignores the degree, so it is drawn for the first degree only.
            degree = cell.pop("degree", None) if method in ADAPTIVE_METHODS else None
            if degree is not None and degree != part["degree"].values[0]:
                continue
            look = method_look(selected, label) if label else {"color": PALETTE[0], "marker": "o"}
            look["linestyle"] = dashes(variant)
            look |= self._hue_looks[hue]
            look["label"] = self.cell_label({"method": label} | cell)
            yield Series(selected, method, look, hue, variant)

    def variant_labels(self) -> list[str]:
        cells = (dict(zip(self._variant_dims, values, strict=True)) for values in self.variants)
        return list(map(self.cell_label, cells))

    def finish(self, extra: list[Line2D], style: Keywords, *, lists_dashes: bool = True) -> Any:
        """Add the legend, and return the axes, or their array if there are rows or columns.

        A simple plot lists its lines. Any other lists colours, dashes and the `extra` entries.
        """
        if self.is_grid:
            self.label_outer()
        is_simple = not self.is_grid and not self._variant_dims and not extra
        if is_simple or self._was_drawn_on or "label" in style:
            add_legend(self.axes)
        else:
            labels = self.variant_labels() if self._variant_dims and lists_dashes else []
            add_legend(self.axes, self._hue_entries(style), [*dash_entries(labels), *extra])
        return self.returned_axes

    def _coordinates(self, dim: str | None) -> list[Any]:
        return self._results[dim].values.tolist() if dim else [None]

    def _looks_of_hues(self) -> list[Keywords]:
        if self._hue is None:
            return [{}]
        if self._hue != "method":
            colours = colours_of(self.hues, are_ordered=is_ordered(self._results[self._hue]))
            return [{"color": colour} for colour in colours]
        looks = []
        used: list[str] = []
        for label in self.hues:
            look = method_look(self._results, label)
            colour = look["color"]
            repeats = used.count(colour)  # two labels may stand for one method
            if repeats and self._variant_dims:  # the dashes are taken
                look["color"] = PALETTE[(len(used) - len(set(used))) % len(PALETTE)]
            elif repeats:
                look["linestyle"] = dashes(repeats)
            looks.append(look)
            used.append(colour)
        return looks

    def _hue_entries(self, style: Keywords) -> list[Line2D]:
        """Make a legend entry for each colour, with any colour or marker that the user has set."""
        style = styled({}, style, Line2D)
        overrides = {key: style[key] for key in ("color", "marker") if key in style}
        if not self._hue:
            return []
        return [
            Line2D(
                [], [], **look | overrides, markersize=5, label=self.cell_label({self._hue: value})
            )
            for value, look in zip(self.hues, self._hue_looks, strict=True)
        ]


def dimension(results: xr.Dataset, role: str, key: str) -> str:
    """The dimension that a swept key, or a synonym for one, stands for as the argument `role`."""
    dims = cell_dimensions(results)
    if not dims:
        raise ValueError(f"{role} must name a swept key, but these results have none, got {key!r}")
    synonyms = {"strategy": "method", "n": "sample_size" if "sample_size" in dims else "budget"}
    synonyms["m"] = next(iter(space_dimensions(results)), "degree") if key == "m" else "degree"
    names = {dim: dim for dim in dims} | {k: dim for k, dim in synonyms.items() if dim in dims}
    return names[_values.choice(role, key, names)]


def wrapped_shape(n_panels: int) -> tuple[int, int]:
    """The rows and columns of a grid that holds the panels in few rows of even length."""
    n_rows = math.ceil(n_panels / _PANELS_PER_ROW)
    return n_rows, math.ceil(n_panels / n_rows)


def axes_grid(ax: Any, shape: tuple[int, int], **sharing: Any) -> Any:
    """A two-dimensional array of axes: the user's, or those of a new figure."""
    n_panels = math.prod(shape)
    if n_panels > _MAX_PANELS:
        raise ValueError(
            f"the figure would have {n_panels} panels, more than {_MAX_PANELS}; select fewer first"
        )
    if ax is None:
        from matplotlib import pyplot

        size = max(_PANEL_WIDTH * shape[1] + 0.6, 5), _PANEL_HEIGHT * shape[0] + 0.9
        figure = pyplot.figure(figsize=None if shape == (1, 1) else size, layout="constrained")
        ax = figure.subplots(*shape, **sharing)
    grid = np.array(ax, dtype=object)
    if grid.size != n_panels or not all(isinstance(panel, Axes) for panel in grid.flat):
        raise ValueError(f"ax must be {shape[0]} by {shape[1]} matplotlib axes, got {grid.size}")
    for panel in grid.flat:
        panel.grid(alpha=0.25)
        panel.set_axisbelow(True)
    return grid.reshape(shape)


def one_axes(ax: Axes | None) -> Axes:
    """The user's axes, or those of a new figure."""
    return axes_grid(ax, (1, 1))[0, 0]


def dash_entries(labels: Sequence[str]) -> list[Line2D]:
    """Make a grey legend entry for each label, with the dashes of its position."""
    return [
        Line2D([], [], color="0.3", linestyle=dashes(k), label=label)
        for k, label in enumerate(labels)
    ]


def add_legend(
    axes: Any,
    entries: Sequence[Artist] | None = None,
    second_line: Sequence[Artist] = (),
    *,
    may_cover: bool = True,
) -> None:
    """Add one legend to one or more axes, by default of the labelled artists of the first.

    A few entries stand inside a lone axes, if they `may_cover` it. Otherwise they go above, where
    they take no width. The entries of `second_line` are of another kind, and get a line of their
    own if they can.
    """
    first = np.ravel(axes)[0]
    if entries is None:
        entries = first.get_legend_handles_labels()[0]
    handles = [*entries, *second_line]
    if not handles:
        return
    options: Keywords = {"fontsize": "small", "handlelength": 2.6, "columnspacing": 1.2}
    figure: Figure = first.figure
    inches = figure.bbox.width / figure.dpi
    is_lone = np.size(axes) == 1
    if is_lone and may_cover and len(handles) <= (_MAX_INSIDE if inches > _SMALL_WIDTH else 1):
        first.legend(handles=handles, **options)
        return
    if is_lone:
        inches *= first.get_position().width + 0.05
    longest = max(len(str(handle.get_label())) for handle in handles)
    max_columns = int(np.clip(inches / (0.55 + 0.065 * longest), 1, len(handles)))
    longer_line = max(len(entries), len(second_line))
    if entries and second_line and longer_line <= max_columns < len(handles):
        # matplotlib fills a legend by columns.
        blank = Line2D([], [], linestyle="none", label="")
        columns = itertools.zip_longest(entries, second_line, fillvalue=blank)
        handles = list(itertools.chain.from_iterable(columns))
        n_columns = longer_line
    else:
        n_lines = math.ceil(len(handles) / max_columns)
        n_columns = math.ceil(len(handles) / n_lines)
    options |= {"handles": handles, "ncols": n_columns, "frameon": False}
    if is_lone:
        first.legend(**options, **LEGEND_ABOVE)
    else:
        is_managed = figure.get_layout_engine() is not None
        figure.legend(**options, loc="outside upper center" if is_managed else "upper center")
