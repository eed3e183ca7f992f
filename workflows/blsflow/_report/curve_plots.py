"""Plots of an estimate against a swept key, and of the paper's bounds on the error."""

from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

import blscore
from blscore import _internal
from blscore._internal import Diagnostic, Floats, warn_of

from .. import _values
from .._analysis.least_n import size_dimension
from .._store.tally import checked_results, precision_of
from .._study import intervals
from .._symbols import setting_text
from .cells import cell_dimensions, is_numeric, is_ordered, space_dimensions, varying_dimensions
from .panels import Facets, PanelLayout, Series, add_legend, dimension, one_axes
from .quantities import Quantity, read_quantity
from .style import (
    Keywords,
    axis_label,
    cost_dimension,
    label_categories,
    literal,
    round_ticks,
    set_log_ticks,
    styled,
)
from .theorem import COVERED_METHODS, failure_bound

_MAX_SHADED = 12  # lines in a panel; more get bars, since their bands would blend
# What may stand beside a probability: the label and the look of each.
_SIDE_CURVES: dict[str, tuple[str, Keywords]] = {
    "_bound": ("theorem's bound", {"linestyle": ":", "marker": "_", "linewidth": 1.2}),
    "_ceiling": ("upper limit", {"linestyle": "none", "marker": "v", "fillstyle": "none"}),
}
_TOO_FEW_TRIALS = Diagnostic(
    "too_few_trials",
    "some cells have too few trials for a confidence band, and are drawn without one; raise trials",
)


class Default(str):
    """The default of an argument, which may give way where the user's own choice may not."""


_DEFAULT_M = Default("m")
_DEFAULT_RESAMPLES = Default("n_resamples")
_DEFAULT_SPREAD = Default("spread")


def error(
    results: xr.Dataset,
    x: str = _DEFAULT_M,
    *,
    hue: str | None = None,
    row: str | None = None,
    col: str | None = None,
    band: str | None = "spread",
    ax: Any = None,
    sharey: bool | str | None = None,
    **style: Any,
) -> Any:
    """Plot the median error, against the dimension of the space, the runs or a swept key.

    The plot shows ``quadrature_error`` if it was recorded, and otherwise the error on test points.
    A plot against m also shows ``best_error``, if it was recorded.

    Parameters
    ----------
    results
        A dataset from `open_results`, or a selection from one.
    x
        ``"m"`` by default, ``"n"`` for the number of runs, or a swept key. If no swept number
        changes m, the default is another swept key. If the budget is swept and the degree is not,
        or if the budget is swept for an adaptive method, the default is n.
    hue, row, col, band, ax, sharey, style
        As for `against`, with the same defaults: `band` is ``"spread"``.

    Examples
    --------
    >>> import blsflow
    >>> ax = blsflow.plot.error(blsflow.open_results("quickstart.zarr"), x="n")
    >>> ax.figure.savefig("error.png")
    """
    y = error_variable(checked_results(results))
    if y not in results:
        raise ValueError("results has no variable 'error'; use plot.against for another variable")
    if x is _DEFAULT_M and cost_dimension(results) == "budget":
        x = "n"
    layout = PanelLayout(hue=hue, row=row, col=col, ax=ax, sharey=sharey)
    quantity = read_quantity(results, "y", y)
    axes, diagnostics = draw_curves(quantity, x, layout, band, style, with_best=True)
    warn_of(diagnostics)
    return axes


def against(
    results: xr.Dataset,
    y: str = "z",
    x: str = _DEFAULT_RESAMPLES,
    *,
    hue: str | None = None,
    row: str | None = None,
    col: str | None = None,
    band: str | None = _DEFAULT_SPREAD,
    events: Mapping[str, str] | None = None,
    versus: str | None = None,
    theorem: bool | None = None,
    ax: Any = None,
    sharey: bool | str | None = None,
    **style: Any,
) -> Any:
    """Plot a variable's median, or any other estimate of `blsflow.summarize`, against a swept key.

    Parameters
    ----------
    results
        A dataset from `open_results`, `combine` or `summarize`, or a selection from one.
    y
        What to plot; ``"z"`` by default. A variable's name gives its median. Other estimates have
        names such as ``"p_stable"``, ``"z_mean"``, ``"log10_error_diff"`` and ``"z_q90"``. An
        event, such as ``"condition <= 3"``, gives its probability. ``"instability"`` gives
        P(Z > δ), on a log axis.
    x
        A swept key, ``"m"``, or ``"n"`` for the number of runs. The default is ``"n_resamples"``,
        which is M. If M was not swept, the default is the swept number that changes `y` most.
        That number is also used, with a warning, if you ask for m or M and it is constant, or
        varies only with `hue`, `row` or `col`.
    hue
        The swept key that sets the colour; by default the method.
    row, col
        Swept keys that get a panel for each value; by default none. With either, the result is a
        two-dimensional array of axes.
    band
        ``"spread"`` for the 10% to 90% quantiles over trials; ``"confidence"`` for the 95%
        interval of the estimate; or None. The default is ``"spread"`` for a median, and
        ``"confidence"`` for any other estimate.
    events, versus
        As for `blsflow.summarize`. Give `events` only if `y` is the ``p_NAME`` of one of them, and
        `versus` only if `y` is a difference.
    theorem
        Whether to draw the theorem's bound on P(Z > δ) or P(Z ≤ δ), for the methods that it covers.
        By default it is drawn beside P(Z > δ).
    ax
        The axes to draw on, or an array of them; by default, those of a new figure.
    sharey
        Whether the panels of a new figure share their y axis, as in matplotlib. By default
        they do, unless they are of different problems.
    style
        Keywords for matplotlib's lines, such as ``linewidth``.

    Examples
    --------
    >>> import blsflow
    >>> results = blsflow.open_results("quickstart.zarr")
    >>> blsflow.plot.against(results, "n", "degree", col="strategy", band="confidence").shape
    (1, 4)
    """
    quantity = read_quantity(results, "y", y, events, versus)
    if theorem is not None:
        theorem = _values.boolean("theorem", theorem)
    layout = PanelLayout(hue=hue, row=row, col=col, ax=ax, sharey=sharey)
    axes, diagnostics = draw_curves(quantity, x, layout, band, style, theorem=theorem)
    warn_of(diagnostics)
    return axes


def error_ratio(
    results: xr.Dataset,
    *,
    hue: str | None = None,
    row: str | None = None,
    col: str | None = None,
    band: str | None = "confidence",
    ax: Any = None,
    sharey: bool | str | None = None,
    **style: Any,
) -> Any:
    """Plot the measured E‖u − Qu‖² / ‖u − Pu‖² against M, beside the theorem's constant.

    Here u is the function, Qu the fit, and Pu the best approximation in the space. The constant is
    drawn for c-BLS, wherever n is large enough for the theorem to hold.

    Parameters
    ----------
    results
        From a study that sweeps ``n_resamples``, and records ``quadrature_error`` and
        ``best_error``.
    band
        What the bars show: ``"confidence"``, the default, for the 95% interval of the mean;
        ``"spread"`` for the 10% to 90% quantiles over trials; or None.
    hue, row, col, ax, sharey, style
        As for `against`.

    Examples
    --------
    >>> import blsflow
    >>> blsflow.plot.error_ratio(blsflow.open_results("recorded.zarr")).get_xlabel()
    'candidates, M'
    """
    has_errors = {"quadrature_error", "best_error"} <= set(checked_results(results))
    if not (has_errors and "n_resamples" in results.dims):
        raise ValueError(
            "results must sweep n_resamples and record quadrature_error and best_error"
        )
    band = checked_band(band)
    layout = PanelLayout(hue=hue, row=row, col=col, ax=ax, sharey=sharey)
    facets = Facets(results.sortby("n_resamples"), "n_resamples", layout)
    extra = []
    for panel, part in facets.panels():
        for series in facets.series(part):
            look = styled(series.look | {"markersize": 5}, style, Line2D)
            _draw_ratio(panel, series.results, band, look)
            if _internal.design_method(series.method).error_bound == "c_bls":
                label = f"{look['label']}, theorem"
                counts = series.results["n_resamples"]
                constants = _theorem_constants(series.results)
                panel.plot(counts, constants, ":", color=look["color"], label=label)
                extra = [Line2D([], [], color="0.3", linestyle=":", label="theorem")]
        panel.set(xlabel=axis_label("n_resamples"), ylabel="E‖u − Qu‖² / ‖u − Pu‖²", xscale="log")
    if max(panel.dataLim.ymax for panel in facets.axes.flat) > 10:
        for panel in facets.axes.flat:
            panel.set_yscale("log")
            set_log_ticks(panel.yaxis)
    warn_of(layout.diagnostics())
    lists_every_line = len(facets.variants) <= 1 and facets.axes.size == 1
    return facets.finish([] if lists_every_line else extra, style)


def bounds(
    *,
    n_resamples: Sequence[int] = (100,),
    ceilings: Sequence[float] = (2.0,),
    delta: float = 0.5,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Plot the c-BLS bound (dashed) and the improved one, against the least squared error.

    Parameters
    ----------
    n_resamples
        The values of M; (100,) by default.
    ceilings
        The values of L (1 + c_m), as in `blscore.bounds.improved`; (2.0,) by default.
    delta
        The bound on Z; 0.5 by default.
    ax, style
        As for `against`.

    Examples
    --------
    >>> import blsflow
    >>> len(blsflow.plot.bounds(n_resamples=[10, 1000]).lines)
    4
    """
    ax = one_axes(ax)
    best = np.logspace(-7, 0, 80)
    shades = np.linspace(0, 0.85, len(n_resamples) * len(ceilings))
    colours = iter(matplotlib.colormaps["viridis"](shades))
    for count in n_resamples:
        options: Keywords = {"delta": delta, "n_resamples": count}
        setting = setting_text("n_resamples", count)
        for ceiling in ceilings:
            curve = [blscore.bounds.improved(a, sup_norm=ceiling, m=0, **options) for a in best]
            look = {"color": next(colours), "label": f"improved, {setting}, L(1 + c) = {ceiling:g}"}
            (line,) = ax.loglog(best, curve, **styled(look, style, Line2D))
        colour = line.get_color() if len(ceilings) == 1 else "black"
        first = best * blscore.bounds.c_bls(**options)
        ax.loglog(best, first, "--", color=colour, linewidth=1, label=f"first bound, {setting}")
    ax.set(xlabel="‖u − Pu‖²", ylabel="bound on E‖u − Qu‖²")
    add_legend(ax)
    return ax


def error_variable(results: xr.Dataset) -> str:
    """The name of the error to plot: the one by quadrature, if that was recorded."""
    return "quadrature_error" if "quadrature_error" in results else "error"


def checked_band(band: str | None) -> str | None:
    return None if band is None else _values.choice("band", band, ("spread", "confidence"))


def influence(values: xr.DataArray, dim: str) -> float:
    """How much a key changes the cells' values: the mean range of their logarithm.

    If any value is not positive, the range is taken relative to the largest in size.
    """
    table = values.transpose(dim, ...).values
    is_positive = not (table <= 0).any()
    scale = np.nanmax(np.abs(table), initial=1e-300, where=np.isfinite(table))
    with np.errstate(invalid="ignore"):
        sizes = np.ma.masked_invalid(np.log(table) if is_positive else table / scale)
    return float(np.ma.filled(np.ma.ptp(sizes, axis=0).mean(), 0.0))


def draw_curves(
    quantity: Quantity,
    x: str,
    layout: PanelLayout,
    band: str | None,
    style: Keywords,
    *,
    theorem: bool | None = None,
    with_best: bool = False,
) -> tuple[Any, list[Diagnostic]]:
    """Draw a quantity for each series. `with_best` adds the best possible error."""
    band = _band_of(quantity, band)
    cells = _with_bound(quantity, theorem)
    if quantity.is_instability:  # a log axis has no 0, so the interval's upper end stands for it
        is_zero = cells["_value"] == 0
        ceiling = cells["_confidence_high"].where(is_zero)
        cells = cells.assign(_value=cells["_value"].where(~is_zero), _ceiling=ceiling)
    shown_x, along = _x_axis(quantity, x, layout)
    diagnostics = layout.diagnostics()
    if x in ("m", "n_resamples") and shown_x != x and not isinstance(x, Default):
        message = (
            f"x is {x!r}, which is constant or varies only with hue, row or col, so the axis shows "
            f"{shown_x}"
        )
        diagnostics.append(Diagnostic("unused_argument", message))
    if band == "confidence":
        is_open = np.isinf(cells["_confidence_low"]) | np.isinf(cells["_confidence_high"])
        if (is_open & np.isfinite(cells["_value"])).any():
            diagnostics.append(_TOO_FEW_TRIALS)
    facets = Facets(cells, along, layout)
    extra: dict[str, Line2D] = {}
    for panel, part in facets.panels():
        for series in facets.series(part):
            positions = _positions(panel, facets, series, shown_x)
            line = _draw_series(panel, facets, series, shown_x, positions, band, style)
            for name in _SIDE_CURVES:
                if name in cells and series.results[name].notnull().any():
                    extra[name] = _draw_side_curve(panel, series, name, positions, line)
        if with_best and shown_x == "m" and "best_error" in part:
            keys_of_best = {*varying_dimensions(part)} & {*part["m"].dims}
            if keys_of_best <= {along} - {"problem"}:  # one curve serves the whole panel
                extra["best"] = _draw_best_error(panel, part, along)
        panel.set(xlabel=axis_label(shown_x), ylabel=quantity.label)
    _set_scales(facets.axes, quantity, shown_x)
    is_simple = facets.n_series <= len(facets.hues) and facets.axes.size == 1
    lists_every_line = is_simple and (facets.n_series == 1 or not extra.keys() & _SIDE_CURVES)
    return facets.finish([] if lists_every_line else list(extra.values()), style), diagnostics


def _band_of(quantity: Quantity, band: str | None) -> str | None:
    """Check that a quantity has the band that was asked for, or choose the one that suits it."""
    bands = [name for name in ("spread", "confidence") if f"_{name}_low" in quantity.cells]
    if isinstance(band, Default):
        suitable = [name for name in bands if quantity.is_median or name == "confidence"]
        return next(iter(suitable), None)
    if checked_band(band) not in (*bands, None):
        choices = " or ".join(map(repr, [*bands, None]))
        raise ValueError(f"band must be {choices} for {quantity.label}, got {band!r}")
    return band


def _with_bound(quantity: Quantity, theorem: bool | None) -> xr.Dataset:
    """Return the cells, with the theorem's `_bound` on the quantity if that is to be drawn."""
    cells = quantity.cells
    if not (quantity.is_instability if theorem is None else theorem):
        return cells
    if not (quantity.is_instability or quantity.is_stability):
        raise ValueError(
            f"theorem bounds only P(Z > δ) and P(Z ≤ δ), and not {quantity.label}; leave it out"
        )
    bound = failure_bound(cells, cells["n"]).where(cells["_value"].notnull())
    if theorem and bound.isnull().all():
        raise ValueError(f"theorem has no use here: it covers only {COVERED_METHODS}")
    return cells.assign(_bound=bound.where(bound > 0) if quantity.is_instability else 1 - bound)


def _x_axis(quantity: Quantity, x: str, layout: PanelLayout) -> tuple[str, str | None]:
    """Choose what the x axis shows, and the dimension along which that varies.

    m and M give way to another key, if no key that is free of other roles changes them.
    """
    cells = quantity.cells
    if x not in ("m", "n", "n_resamples"):
        along = dimension(cells, "x", x)
        return along, along
    taken = layout.dimensions(cells).values()
    free = [dim for dim in varying_dimensions(cells) if dim not in taken]
    if x == "n":
        return x, _dimension_of_n(quantity, free)
    own = ["degree", *space_dimensions(cells)] if x == "m" else ["n_resamples"]
    if isinstance(x, Default):  # which leaves each problem its panel
        own = [dim for dim in own if dim in cells.dims and is_numeric(cells[dim])]
    if changing := [dim for dim in own if dim in free]:
        return x, changing[0]
    if ordered := [dim for dim in free if is_ordered(cells[dim])]:
        along = max(ordered, key=lambda dim: influence(cells["_value"], dim))
        return along, along
    if free:
        along = next((dim for dim in reversed(free) if dim != "problem"), "problem")
        return along, along
    if unvaried := [dim for dim in own if dim in cell_dimensions(cells) and dim not in taken]:
        return x, unvaried[0]
    return "m", None


def _dimension_of_n(quantity: Quantity, free: list[str]) -> str | None:
    """Choose the key along which a line goes through growing numbers of runs."""
    cells = quantity.cells
    size = size_dimension(cells)
    cost = cost_dimension(cells)
    # A probability depends on the size within one space. Other quantities converge as m grows.
    if size in free and (quantity.event or cost not in free or not influence(cells["n"], cost)):
        return size
    if cost in free:
        return cost
    ordered = [dim for dim in free if is_ordered(cells[dim])]
    return max(ordered, key=lambda dim: influence(cells["n"], dim), default=None)


def _is_categorical(cells: xr.Dataset, x: str) -> bool:
    return x not in ("m", "n") and not is_numeric(cells[x])


def _positions(ax: Axes, facets: Facets, series: Series, x: str) -> Floats:
    """Return where a series' cells stand along x, and name the positions if they are categories."""
    cells = series.results
    if not _is_categorical(cells, x):
        return np.broadcast_to(cells[x].values, np.atleast_1d(cells["_value"]).shape)
    labels = [literal(str(value)) for value in cells[x].values]
    label_categories(ax.xaxis, labels)
    ax.set_xlim(-0.5, len(labels) - 0.5)
    if is_ordered(cells[x]):
        return np.arange(len(labels), dtype=float)
    # The series stand side by side, over half the distance between two categories.
    slot = (series.hue * len(facets.variants) + series.variant) % facets.n_series
    return np.arange(len(labels)) + 0.5 * (slot + 0.5) / facets.n_series - 0.25


def _draw_series(
    ax: Axes,
    facets: Facets,
    series: Series,
    x: str,
    positions: Floats,
    band: str | None,
    style: Keywords,
) -> Line2D:
    """Draw the cells that have a finite value, as a line within a band or with bars."""
    cells = series.results
    look = series.look | {"markersize": 5}
    is_unordered = _is_categorical(cells, x) and not is_ordered(cells[x])
    if is_unordered and len(facets.variants) <= 1:
        look["linestyle"] = "none"
    is_finite = np.isfinite(np.atleast_1d(cells["_value"]))
    order = [k for k in np.argsort(positions, kind="stable") if is_finite[k]]
    positions = positions[order]

    def in_order(name: str) -> Floats:
        values = np.atleast_1d(cells[name])[order]
        return np.where(np.isinf(values), np.nan, values)

    (line,) = ax.plot(positions, in_order("_value"), **styled(look, style, Line2D))
    if band is None:
        return line
    low = in_order(f"_{band}_low")
    high = in_order(f"_{band}_high")
    if is_unordered or len(order) == 1 or facets.n_series > _MAX_SHADED:
        ax.vlines(positions, low, high, color=line.get_color(), alpha=0.5)
    else:
        alpha = 0.18 if facets.n_series <= 4 else 0.1
        ax.fill_between(positions, low, high, color=line.get_color(), alpha=alpha, linewidth=0)
    return line


def _draw_side_curve(
    ax: Axes, series: Series, name: str, positions: Floats, line: Line2D
) -> Line2D:
    """Draw one of `_SIDE_CURVES` in the colour of a series' line, and return its legend entry."""
    label, look = _SIDE_CURVES[name]
    entry = Line2D([], [], color="0.3", label=label, **look)
    if line.get_linestyle() == "None":
        look = look | {"linestyle": "none"}
    order = np.argsort(positions, kind="stable")
    heights = np.atleast_1d(series.results[name])[order]
    label = f"{line.get_label()}, {label}"
    ax.plot(positions[order], heights, color=line.get_color(), label=label, **look)
    return entry


def _draw_best_error(ax: Axes, cells: xr.Dataset, along: str | None) -> Line2D:
    m = np.ravel(cells["m"])
    errors = cells["best_error"].transpose(along, ...) if along else cells["best_error"]
    best = _quantile(errors.values.reshape(len(m), -1), 0.5)
    order = np.argsort(m)
    return ax.plot(m[order], best[order], color="0.5", linewidth=1, label="best possible")[0]


def _set_scales(axes: Any, quantity: Quantity, x: str) -> None:
    """Make an axis logarithmic if it shows errors or a wide range, and choose the x ticks."""
    drawn = np.concatenate([[], *(line.get_xdata() for ax in axes.flat for line in ax.lines)])
    drawn = drawn[np.isfinite(drawn)]
    if not len(drawn):
        return
    cells = quantity.cells
    swept: Any = cells[x].values if x in cells.dims and is_numeric(cells[x]) else []
    is_wide = drawn.max() > 30 * drawn.min() > 0
    is_log_x = x != "m" and is_wide and (len(swept) > 0 or x == "n")
    for ax in filter(Axes.get_visible, axes.flat):
        if quantity.is_logarithmic:
            ax.set_yscale("log")
            set_log_ticks(ax.yaxis)
        elif quantity.event:
            ax.set_ylim(-0.03, 1.03)
        if is_log_x:
            ax.set_xscale("log")
            set_log_ticks(ax.xaxis)
        elif 0 < len(swept) <= 6:
            ax.set_xticks(swept)
        elif x == "m":
            ax.xaxis.set_major_locator(round_ticks(integer=True))


def _draw_ratio(ax: Axes, results: xr.Dataset, band: str | None, look: Keywords) -> None:
    best = results["best_error"].where(results["best_error"] > 0)
    ratios = ((results["quadrature_error"] / best) ** 2).transpose(..., "trial").values
    counts = results["n_resamples"].values
    mean, low, high = intervals.mean(ratios, _confidence(results))
    if band == "spread":
        low = _quantile(ratios, 0.1)
        high = _quantile(ratios, 0.9)
    ax.plot(counts, mean, **look)
    if band:
        low, high = np.where(np.isfinite(low), [low, high], np.nan)
        ax.vlines(counts, low, high, color=look["color"])


def _theorem_constants(results: xr.Dataset) -> list[float]:
    """The constant of the c-BLS bound for each M, at the median n; NaN where n is too small."""
    sizes = _quantile(results["n"].transpose(..., "trial").values, 0.5)
    constants = []
    for n, count in zip(sizes, results["n_resamples"].values.tolist(), strict=True):
        options: Keywords = {"delta": float(results["delta"]), "n_resamples": count}
        eta = 1.0
        if not np.isnan(n):
            eta = blscore.bounds.failure_probability(int(results["m"]), int(n), **options)
        constants.append(blscore.bounds.c_bls(eta=eta, **options) if eta < 1 else np.nan)
    return constants


def _confidence(results: xr.Dataset) -> float:
    """The level at which to make a 95% interval, given the rule by which the cells were stopped."""
    precision = precision_of(results.attrs)
    return precision.level(0.95) if precision else 0.95


def _quantile(values: Any, level: float) -> Any:
    """One quantile over the last axis, which holds the trials."""
    return intervals.quantiles(values, [level], 0.95)[0][..., 0]
