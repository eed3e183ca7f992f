"""Which plots a report shows for a sweep: first, those of what varies most."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import xarray as xr

from .. import _plots
from .._plots import cost_dimension, influence, plotted_variables
from .._store import stored_study, swept_dimensions
from .._symbols import setting_text, symbol
from ._images import Image, images

_MOST_PANELS, _MOST_LINES = 9, 6
_NOTABLE = 0.1  # a change in the logarithm of a median that is worth a plot
_FEW_TRIALS = 100  # too few for a histogram
_NAMES = {"n": "Evaluations", "z": "Z", "error": "Error", "quadrature_error": "Error"}


def for_results(results: xr.Dataset) -> Iterator[Image]:
    if "points" in results:
        yield from _panels(results, None, "Sorted points", _plots.points, apart=True)
    error = "quadrature_error" if "quadrature_error" in results else "error"
    swept = [dim for dim in swept_dimensions(results) if results.sizes[dim] > 1]
    recorded = [
        name for name in stored_study(results.attrs)["record"] if not name.endswith("_error")
    ]
    wanted = [error, "n", "z", *recorded, *["seconds"] * ("greedy" in swept)]
    variables = [
        y for y in wanted if y in plotted_variables(results) and results[y].notnull().any()
    ]
    cost = cost_dimension(results)
    if cost in swept and error in variables:
        yield from _errors(results, cost)
        variables = [y for y in variables if y != error or set(swept) - {cost, "method"}]
    shown = 0
    for y, x in _by_influence(results, variables, swept):
        axis = "m" if x == "degree" else x
        draw = functools.partial(_plots.against, y=y, x=axis)
        if not (y == error and x == cost):
            yield from _panels(results, x, f"{_NAMES.get(y, y)} against {symbol(axis)}", draw)
            shown += 1
    if "n_resamples" in swept and {"quadrature_error", "best_error"} <= set(results):
        caption = "The mean loss, with 95% intervals, beside any constant of the theorem"
        yield from _panels(results, "n_resamples", caption, _plots.error_ratio)
    if "z" in results and (cost not in swept or not shown):
        is_few = results.sizes["trial"] < _FEW_TRIALS
        draw = functools.partial(_plots.z_density, cumulative=is_few)
        yield from _panels(results, None, "The distribution of Z", draw, share_y=False)


def for_bounds() -> list[Image]:
    by_ceiling = functools.partial(_plots.bounds, ceilings=[1.1, 2, 10])
    by_count = functools.partial(_plots.bounds, n_resamples=[10, 1000, 100_000])
    caption = "The two bounds for c-BLS at δ = 0.5, as {} varies"
    return images([(caption.format("the sup norm"), by_ceiling), (caption.format("M"), by_count)])


def _errors(results: xr.Dataset, cost: str) -> Iterator[Image]:
    if cost == "degree":
        yield from _panels(results, cost, "Error against m", _plots.error)
    n = results["n"]
    if cost == "budget" or (n != results["m"]).where(n.notnull(), False).any():
        draw = functools.partial(_plots.error, x="n")
        yield from _panels(results, cost, "Error against the evaluations", draw)


def _by_influence(
    results: xr.Dataset, variables: list[str], swept: list[str]
) -> list[tuple[str, str]]:
    """Each variable that varies, against the number that changes it most; the most varied first."""
    keys = [dim for dim in swept if results[dim].dtype.kind in "if"] or swept
    ranked = [max((influence(results, y, x), y, x) for x in keys) for y in variables if keys]
    ranked.sort(key=lambda each: -each[0])
    return [(y, x) for place, (size, y, x) in enumerate(ranked) if size > _NOTABLE or not place]


def _panels(
    results: xr.Dataset,
    along: str | None,
    caption: str,
    draw: Callable[..., Any],
    *,
    apart: bool = False,
    share_y: bool = True,
) -> list[Image]:
    """Swept keys move from the legend to separate panels until the lines are few enough."""
    dims = [dim for dim in swept_dimensions(results) if dim != along and results.sizes[dim] > 1]
    dims.sort(key=lambda dim: dim != "method")
    split: list[str] = []
    while dims and (apart or _are_too_many(results, dims)):
        split.insert(0, dims.pop())
    cells = list(itertools.product(*(results[dim].values.tolist() for dim in split)))
    plots = []
    for values in cells[:_MOST_PANELS]:
        cell = dict(zip(split, values, strict=True))
        text = ", ".join([caption, *itertools.starmap(setting_text, cell.items())])
        if len(cells) > _MOST_PANELS:
            text += f"; one of {len(cells)} panels, of which {_MOST_PANELS} are shown"
        plots.append((text, functools.partial(draw, results.sel(cell))))
    return images(plots, share_y=share_y and not apart)


def _are_too_many(results: xr.Dataset, dims: list[str]) -> bool:
    """Colours alone tell more lines apart than colours and dashes do."""
    return math.prod(results.sizes[dim] for dim in dims) > _MOST_LINES * (1 + (len(dims) == 1))
