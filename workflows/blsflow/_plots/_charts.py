"""The functions of `blsflow.plot`."""

import json
from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
import xarray as xr
from matplotlib.axes import Axes

import blscore

from .. import _statistics, _values
from .._problem import Spaces
from .._store import stored_study
from . import _style


def error(results: xr.Dataset, x: str = "m", *, ax: Axes | None = None) -> Axes:
    """The median error, in a band from 10% to 90%, against ``"m"`` or the evaluations ``"n"``.

    If the best possible error was recorded, it is drawn against m, and the error by quadrature
    is preferred to the one on test points. If the budget is what was swept, x is always n.
    """
    name = "quadrature_error" if "quadrature_error" in results else "error"
    x = _values.choice("x", x, ["m", "n"])
    x = "n" if _style.cost_dimension(results) == "budget" else x
    ax = against(results, name, x, ax=ax)
    if "best_error" in results and x == "m" and "index_set" not in results.dims:
        others = [dim for dim in results["best_error"].dims if dim != "degree"]
        values = results["best_error"].stack(all=others).transpose(..., "all").values
        best, m = _quantiles(np.atleast_2d(values), 0.5)[:, 0], np.atleast_1d(results["m"])
        ax.plot(np.sort(m), best[np.argsort(m)], color="0.5", linewidth=1, label="best possible")
        _legend(ax)
    return ax


def against(
    results: xr.Dataset, y: str = "z", x: str = "n_resamples", *, ax: Axes | None = None
) -> Axes:
    """The median of any variable `y`, in a band from 10% to 90%, by default against M.

    `x` is a swept key with numbers as values; or ``"m"`` or ``"n"``, along a swept degree.
    """
    variables = [str(k) for k, v in results.data_vars.items() if v.dims == results["status"].dims]
    numeric = [str(dim) for dim in results["status"].dims if results[dim].dtype.kind in "if"]
    _values.choice("y", y, [name for name in variables if name != "status"])
    _values.choice("x", x, ["m", "n", *(dim for dim in numeric if dim != "trial")])
    ax, along = _axes(ax), {"m": "degree", "n": _style.cost_dimension(results)}.get(x, x)
    for each in _style.series(results, {along}):
        low, middle, high = _quantiles(_by_trial(each.results[y]), [0.1, 0.5, 0.9]).T
        if x == "n":
            places = _quantiles(_by_trial(each.results["n"]), 0.5)[:, 0]
        else:
            places = np.atleast_1d(each.results[x])
        order = [i for i in np.argsort(places) if np.isfinite(middle[i])]
        places, low, middle, high = places[order], low[order], middle[order], high[order]
        style = {"color": each.colour, "marker": each.marker, "linestyle": each.dashes}
        ax.plot(places, middle, **style, markersize=5, label=each.label)
        if len(order) == 1:
            ax.vlines(places, low, high, color=each.colour)
        else:
            ax.fill_between(places, low, high, color=each.colour, alpha=0.15, linewidth=0)
    ax.set(xlabel=_style.axis_label(x), ylabel=_style.axis_label(y).replace(" (median)", ""))
    drawn = np.concatenate([np.asarray(line.get_xydata()) for line in ax.lines])
    if (drawn[:, 1] > 0).any() and (y.endswith("error") or y == "seconds"):
        ax.set_yscale("log")
    if len(drawn) and x != "m" and drawn[:, 0].max() > 30 * drawn[:, 0].min() > 0:
        ax.set_xscale("log")
    return _legend(ax)


def z_density(results: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Histograms of Z, as densities. Values beyond 2 count toward the area but are not shown."""
    ax = _axes(ax)
    for each in _style.series(results, set()):
        z = each.results["z"].values
        z = z[~np.isnan(z)]
        shown = z[z <= 2]
        label = each.label + (
            f" ({1 - len(shown) / len(z):.0%} beyond 2)" if len(shown) < len(z) else ""
        )
        style = {"color": each.colour, "linestyle": each.dashes, "label": label}
        if len(shown) and np.ptp(shown) < 1e-9:  # a deterministic design
            ax.axvline(shown[0], **style)
        else:
            counts, edges = np.histogram(shown, bins=int(np.clip(np.sqrt(len(shown)), 5, 60)))
            ax.stairs(counts / np.diff(edges) / max(len(z), 1), edges, linewidth=1.5, **style)
    for delta in np.unique(results["delta"]):
        ax.axvline(delta, color="0.6", linewidth=0.8)
        ax.annotate(" δ", (delta, 0.94), xycoords=("data", "axes fraction"), color="0.4")
    ax.set(xlabel=_style.axis_label("z"), ylabel="density", xlim=(0, None))
    return _legend(ax)


def points(results: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """For one cell: the density of the smallest point, the second smallest, and so on.

    It needs ``record = ["points"]``. Dots mark the Gauss points. Of several inputs, it shows the
    first.
    """
    if "points" not in results:
        raise ValueError('results must come from a study with record = ["points"]')
    sizes = results["status"].sizes
    swept = [str(dim) for dim, size in sizes.items() if size > 1 and dim != "trial"]
    if swept:
        raise ValueError(f"results must be one cell; select along {' and '.join(swept)} first")
    ax, study = _axes(ax), stored_study(results.attrs)
    table = results["points"].isel(input=0).transpose(..., "point").values
    ranks = [x[~np.isnan(x)] for x in table.reshape(-1, table.shape[-1]).T if np.isfinite(x).any()]
    if ranks:
        edges = np.histogram_bin_edges(np.concatenate(ranks), bins=100)
        colours = matplotlib.colormaps["viridis"](np.linspace(0, 0.9, len(ranks)))
        for x, colour in zip(ranks, colours, strict=True):
            ax.stairs(
                np.histogram(x, edges, density=True)[0], edges, fill=True, color=colour, alpha=0.6
            )
        line = Spaces(json.dumps(study["inputs"][:1])).of_degree(0)
        gauss = line.quadrature(min(len(ranks), 200))[0][:, 0]
        ax.plot(gauss, 0 * gauss, "ko", markersize=5, clip_on=False, zorder=3, label="Gauss points")
    name = _style.literal(study["inputs"][0]["name"])
    ax.set(xlabel=name, ylabel="density of each sorted point", ylim=(0, None))
    return _legend(ax)


def error_ratio(results: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """The measured E‖u − Qu‖² / ‖u − Pu‖² against M, beside the theorem's constant.

    It needs a swept ``n_resamples``, and ``quadrature_error`` and ``best_error`` recorded. Bars
    are 95% intervals. The constant is drawn for c-BLS, wherever n is large enough for it to hold.
    """
    if not ({"quadrature_error", "best_error"} <= set(results) and "n_resamples" in results.dims):
        raise ValueError(
            "results must sweep n_resamples and record quadrature_error and best_error"
        )
    ax = _axes(ax)
    for each in _style.series(results.sortby("n_resamples"), {"n_resamples"}):
        cell, counts = each.results, each.results["n_resamples"].values
        ratio = (cell["quadrature_error"] / cell["best_error"].where(cell["best_error"] > 0)) ** 2
        mean, low, high = _statistics.mean(_by_trial(ratio), 0.95)
        bars = np.where(np.isfinite(low), [mean - low, high - mean], np.nan)
        style = {"color": each.colour, "marker": each.marker, "linestyle": each.dashes}
        ax.errorbar(counts, mean, bars, **style, label=f"{each.label}, measured")
        if _style.method_of(cell)[1] == "c-bls":
            sizes = _quantiles(_by_trial(cell["n"]), 0.5)[:, 0]
            constants = [
                _constant(cell, n, int(count)) for n, count in zip(sizes, counts, strict=True)
            ]
            ax.plot(counts, constants, ":", color=each.colour, label=f"{each.label}, theorem")
    ax.set(xlabel=_style.axis_label("n_resamples"), ylabel="E‖u − Qu‖² / ‖u − Pu‖²", xscale="log")
    if results["best_error"].max() > 0:
        ax.set_yscale("log")
    return _legend(ax)


def bounds(
    *,
    n_resamples: Sequence[int] = (100,),
    ceilings: Sequence[float] = (2.0,),
    delta: float = 0.5,
    ax: Axes | None = None,
) -> Axes:
    """The c-BLS bound (dashed) and the improved one, for each M and each ceiling L (1 + c_m)."""
    ax, best = _axes(ax), np.logspace(-7, 0, 80)
    colours = iter(
        matplotlib.colormaps["viridis"](np.linspace(0, 0.85, len(n_resamples) * len(ceilings)))
    )
    for count in n_resamples:
        options: dict[str, Any] = {"delta": delta, "n_resamples": count}
        for ceiling in ceilings:
            curve = [blscore.bounds.improved(a, sup_norm=ceiling, m=0, **options) for a in best]
            label = f"improved, M = {count:,}, L(1 + c) = {ceiling:g}"
            (line,) = ax.loglog(best, curve, color=next(colours), label=label)
        colour = line.get_color() if len(ceilings) == 1 else "black"
        first = best * blscore.bounds.c_bls(**options)
        ax.loglog(best, first, "--", color=colour, linewidth=1, label=f"first bound, M = {count:,}")
    ax.set(xlabel="‖u − Pu‖²", ylabel="bound on E‖u − Qu‖²")
    return _legend(ax)


def _constant(cell: xr.Dataset, n: float, count: int) -> float:
    if np.isnan(n):
        return np.nan
    options: dict[str, Any] = {"delta": float(cell["delta"]), "n_resamples": count}
    eta = blscore.bounds.failure_probability(int(cell["m"]), int(n), **options)
    return blscore.bounds.c_bls(eta=eta, **options) if eta < 1 else np.nan


def _by_trial(values: xr.DataArray) -> Any:
    return np.atleast_2d(values.transpose(..., "trial").values)


def _quantiles(values: Any, levels: Any) -> Any:
    return _statistics.quantiles(values, np.atleast_1d(levels), 0.95)[0]


def _axes(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    ax.grid(alpha=0.25)
    return ax


def _legend(ax: Axes) -> Axes:
    entries = len(ax.get_legend_handles_labels()[0])
    if entries > 5:
        ax.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    elif entries:
        ax.legend(fontsize="small")
    return ax
