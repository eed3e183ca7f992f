"""Axes to draw on, and the one legend that they share."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

MAX_PANELS = 48
ABOVE: dict[str, Any] = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "borderaxespad": 0.2}
_PANEL = 2.9, 2.4  # inches
_SMALL = 4.5  # inches of a figure in which a legend would hide the data
_INSIDE = 4  # entries that a legend may have, and still stand inside its axes


def axes_grid(ax: Any, shape: tuple[int, int], **sharing: Any) -> Any:
    """A two-dimensional array of axes: the user's, or those of a new figure."""
    if math.prod(shape) > MAX_PANELS:
        raise ValueError(
            f"that would be {math.prod(shape)} panels, more than {MAX_PANELS}; select first"
        )
    if ax is None:
        from matplotlib import pyplot

        size = max(_PANEL[0] * shape[1] + 0.6, 5), _PANEL[1] * shape[0] + 0.9
        figure = pyplot.figure(figsize=None if shape == (1, 1) else size, layout="constrained")
        ax = figure.subplots(*shape, **sharing)
    grid = np.array(ax, dtype=object)
    if grid.size != math.prod(shape) or not all(isinstance(each, Axes) for each in grid.flat):
        raise ValueError(f"ax must be {shape[0]} by {shape[1]} matplotlib axes, got {grid.size}")
    for each in grid.flat:
        each.grid(alpha=0.25)
        each.set_axisbelow(True)
    return grid.reshape(shape)


def one_axes(ax: Axes | None) -> Axes:
    return axes_grid(ax, (1, 1))[0, 0]


def add_legend(
    axes: Any, entries: Sequence[Artist] | None = None, more: Sequence[Artist] = ()
) -> None:
    """Few entries stand inside a lone axes. Otherwise they go above, where they take no width.

    `more` are of another kind, and get a line of their own if they can.
    """
    first = np.ravel(axes)[0]
    entries = first.get_legend_handles_labels()[0] if entries is None else entries
    handles = [*entries, *more]
    if not handles:
        return
    options = {"handles": handles, "fontsize": "small", "handlelength": 2.6, "columnspacing": 1.2}
    figure: Figure = first.figure
    inches = figure.bbox.width / figure.dpi
    if np.size(axes) == 1 and len(handles) <= (_INSIDE if inches > _SMALL else 1):
        first.legend(**options)
        return
    if np.size(axes) == 1:
        inches *= first.get_position().width + 0.05
    longest = max(len(str(each.get_label())) for each in handles)
    most = int(np.clip(inches / (0.55 + 0.065 * longest), 1, len(handles)))
    options |= {"ncols": math.ceil(len(handles) / math.ceil(len(handles) / most)), "frameon": False}
    if entries and more and max(len(entries), len(more)) <= most < len(handles):
        pairs = list(
            itertools.zip_longest(
                entries, more, fillvalue=Line2D([], [], linestyle="none", label="")
            )
        )
        options |= {"handles": list(itertools.chain(*pairs)), "ncols": len(pairs)}
    if np.size(axes) == 1:
        first.legend(**options, **ABOVE)
    else:
        is_managed = figure.get_layout_engine() is not None
        figure.legend(**options, loc="outside upper center" if is_managed else "upper center")
