"""Which plots a report shows for a store, as images to embed."""

import base64
import functools
import io
import itertools
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import matplotlib
import xarray as xr
from matplotlib.figure import Figure

from .. import _plots
from .._plots import cost_dimension
from .._study import cell_text

_MOST_PANELS, _MOST_LINES = 8, 10
_BAND = "median, and 10% to 90%"


class Image(NamedTuple):
    caption: str
    source: str


def for_results(results: xr.Dataset) -> Iterator[Image]:
    dims = set(results["status"].dims)
    error = "quadrature_error" if "quadrature_error" in results else "error"
    has_error = bool(results[error].notnull().any())
    if "points" in results:
        yield from _panels(results, set(), 1, "Sorted points", _plots.points)
        return
    if has_error and cost_dimension(results) == "budget":
        yield from _panels(
            results, {"budget"}, _MOST_LINES, f"Error for its cost: {_BAND}", _plots.error
        )
        return
    if "degree" in dims:
        if has_error:
            yield from _panels(results, {"degree"}, _MOST_LINES, f"Error: {_BAND}", _plots.error)
        n = results["n"]
        sizes_differ = bool((n != results["m"]).where(n.notnull(), False).any())
        if has_error and sizes_differ:
            draw = functools.partial(_plots.error, x="n")
            yield from _panels(
                results, {"degree"}, _MOST_LINES, f"Error for its cost: {_BAND}", draw
            )
        others = [] if has_error else ["n", "z"]
        if "greedy" in dims:
            others = ["n", "z", "seconds"]
        for y in others:
            draw = functools.partial(_plots.against, y=y, x="m")
            yield from _panels(results, {"degree"}, _MOST_LINES, f"{y}: {_BAND}", draw)
    else:
        yield from _panels(results, set(), 8, "Density of Z", _plots.z_density)
    for x in (str(dim) for dim in results["status"].dims if results[dim].dtype.kind in "if"):
        if x == "n_resamples" or (x != "trial" and "degree" not in dims):
            for y in ["z", error] if has_error else ["z"]:
                draw = functools.partial(_plots.against, y=y, x=x)
                yield from _panels(results, {x}, _MOST_LINES, f"{y}: {_BAND}", draw)
    if "n_resamples" in dims and {"quadrature_error", "best_error"} <= set(results):
        caption = "The measured loss beside the theorem's constant"
        yield from _panels(results, {"n_resamples"}, _MOST_LINES, caption, _plots.error_ratio)


def for_bounds() -> list[Image]:
    by_ceiling = functools.partial(_plots.bounds, ceilings=[1.1, 2, 10])
    by_count = functools.partial(_plots.bounds, n_resamples=[10, 1000, 100_000])
    return [
        _image("The two bounds for c-BLS at δ = 0.5, as the sup norm varies", by_ceiling),
        _image("The two bounds for c-BLS at δ = 0.5, as M varies", by_count),
    ]


def _panels(
    results: xr.Dataset, along: set[str], most_lines: int, caption: str, draw: Callable[..., Any]
) -> Iterator[Image]:
    """Swept keys move from the legend to separate panels until the lines are few enough."""
    dims = [str(dim) for dim in results["status"].dims if dim not in along | {"trial"}]
    dims.sort(key=lambda dim: dim != "method")
    split: list[str] = []
    while math.prod(results.sizes[dim] for dim in dims) > most_lines:
        split.insert(0, dims.pop())
    cells = list(itertools.product(*(results[dim].values.tolist() for dim in split)))
    for values in cells[:_MOST_PANELS]:
        cell = dict(zip(split, values, strict=True))
        text = f"{caption} ({cell_text(cell)})" if cell else caption
        if len(cells) > _MOST_PANELS:
            text += f"; one of {len(cells)} panels, of which {_MOST_PANELS} are shown"
        yield _image(text, functools.partial(draw, results.sel(cell)))


def _image(caption: str, draw: Callable[..., Any]) -> Image:
    figure, data = Figure(figsize=(6.4, 4), layout="constrained"), io.BytesIO()
    # Text stays text, so the browser finds glyphs that matplotlib's own font lacks.
    style: Any = {"svg.fonttype": "none", "svg.hashsalt": "blscore", "text.usetex": False}
    with matplotlib.rc_context(style), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|constrained_layout", UserWarning)
        draw(ax=figure.subplots())
        figure.savefig(data, format="svg", metadata={"Date": None})
    return Image(caption, "data:image/svg+xml;base64," + base64.b64encode(data.getvalue()).decode())
