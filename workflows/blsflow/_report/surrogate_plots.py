"""Plots of how well a surrogate predicts, and of how its output is distributed.

A public function checks its arguments and warns. A ``draw_`` function does the drawing, for it and
for a report, and never warns.
"""

import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.lines import Line2D
from matplotlib.patches import StepPatch
from matplotlib.ticker import ScalarFormatter
from numpy.typing import ArrayLike

import blscore
from blscore import Validation
from blscore._internal import (
    NORMAL_95,
    Diagnostic,
    FittedModel,
    Floats,
    by_output,
    evenly_spaced,
    series_maxima,
    warn_of,
)

from .. import _values
from .._analysis.models import share_within, validation_deviations
from .._symbols import typeset
from .output_selection import Output, OutputSelection, draw_each, select_outputs
from .panels import add_legend, one_axes
from .style import PALETTE, Keywords, colours_of, literal, styled

N_TABLE_SAMPLES = 2**16  # for a report's quantiles
_THIN_DOMAIN = 0.02  # a probability below which a density takes no more samples than those
_MAX_DOTS = 3000  # in a validation
_MAX_ERROR_BARS = 500
_MAX_NAMED_OUTPUTS = 6  # more get colours that follow their order, and a legend of only three


def validation(
    surrogate: blscore.Surrogate,
    points: ArrayLike | None = None,
    values: ArrayLike | None = None,
    *,
    output: Output = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Plot predicted against actual values, with the line on which they would agree.

    Bars are ±1.96 standard deviations of each prediction, so about 95% should reach the line.

    Parameters
    ----------
    surrogate
        A `blscore.Surrogate`, or a result of `blscore.learn`.
    points, values
        Held-out runs. By default, the surrogate's own runs, each predicted by a fit without it.
    output
        The name or position of one output; the name of a series, such as ``"u"`` for ``u t=0.5``
        and so on; or a list or slice of outputs in one unit, to draw as a series. By default, each
        output or series gets a panel. A series is drawn in colours that follow its order.
    ax
        The axes to draw on; by default, those of a new figure. If there are several panels, one
        axes is divided among them, and the first panel is returned. You may also give an axes for
        each panel.
    style
        Keywords for matplotlib's ``scatter``.

    Examples
    --------
    >>> import blscore, blsflow
    >>> surrogate = blscore.load("model.npz")
    >>> x = surrogate.space.sample_inputs(50, rng=1)
    >>> blsflow.plot.validation(surrogate, x, x[:, 0] * x[:, 1]).get_ylabel()
    'predicted y'
    """
    selections = select_outputs(surrogate, output)
    surrogate = selections[0].surrogate
    check = surrogate.validate(points, values)
    deviations = validation_deviations(surrogate, points)
    return draw_each(
        selections, ax, lambda each, panel: draw_validation(each, check, deviations, style, panel)
    )


def distribution(
    surrogate: blscore.Surrogate,
    *,
    output: Output = None,
    threshold: float | Mapping[str, float] | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Plot each output's density; or, for a series, the quantiles along it.

    Parameters
    ----------
    surrogate
        A `blscore.Surrogate`, or a result of `blscore.learn`.
    output
        As for `validation`; by default all.
    threshold
        A value to mark, or a dict of them by output; by default none. Beside a density, the legend
        gives the chance of exceeding it.
    ax, style
        As for `validation`, but the keywords are for the histogram, or the median's line.

    Examples
    --------
    >>> import blscore, blsflow
    >>> blsflow.plot.distribution(blscore.load("model.npz"), threshold=0.8).get_ylabel()
    'density'
    """
    selections = select_outputs(surrogate, output)
    model = selections[0].model
    if threshold is not None and not isinstance(threshold, Mapping) and not np.ndim(threshold):
        threshold = _values.number("threshold", threshold)
    given = by_output("threshold", threshold, math.nan, model.output_names, (model.n_outputs,))
    if given.numbers.shape not in ((), (model.n_outputs,)):
        raise ValueError(f"threshold must be a number, or one for each output, got {threshold!r}")
    thresholds = np.broadcast_to(given.numbers, model.n_outputs)
    diagnostics = given.diagnostics

    def draw(outputs: OutputSelection, panel: Axes) -> None:
        diagnostics.extend(draw_distribution(outputs, thresholds, style, panel))

    first_panel = draw_each(selections, ax, draw)
    warn_of(list(dict.fromkeys(diagnostics)))
    return first_panel


def draw_validation(
    outputs: OutputSelection, check: Validation, deviations: Floats | None, style: Keywords, ax: Any
) -> Axes:
    """Draw a validation, with bars if there are `deviations` of its predictions."""
    ax = one_axes(ax)
    shown = outputs.family.outputs.tolist()
    actual = outputs.on_one_axis(outputs.columns(check.actual)[:, shown], shown)
    predicted = outputs.on_one_axis(outputs.columns(check.predicted)[:, shown], shown)
    if len(shown) > _MAX_NAMED_OUTPUTS:
        colours = colours_of(range(len(shown)))
        in_legend = [shown[column] for column in evenly_spaced(len(shown), 3)]
    else:
        colours = PALETTE[: len(shown)]
        in_legend = shown if len(shown) > 1 else []
    step = 1 + actual.size // _MAX_DOTS
    for column, k in enumerate(shown):
        label = literal(outputs.names[k]) if k in in_legend else None
        look: Keywords = {"s": 14, "alpha": 0.7, "linewidth": 0, "label": label}
        if "c" not in style:  # matplotlib refuses both
            look["color"] = colours[column]
        dots = np.s_[column % step :: step, column]
        ax.scatter(actual[dots], predicted[dots], **styled(look, style, PathCollection))
    share = math.nan
    if outputs.is_constant and not outputs.model.has_large_error[shown].any():
        limits = outputs.limits_of_constant()  # so that rounding does not look like error
        ax.set(xlim=limits, ylim=limits)
    elif deviations is not None:
        ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())  # one long bar must not shrink the rest
        deviations = deviations[:, shown] / outputs.units(shown)
        _draw_error_bars(ax, actual, predicted, deviations, colours)
        share = share_within(actual, predicted, deviations)
    centre = float(np.mean(ax.get_xlim()))
    ax.axline((centre, centre), slope=1, color="0.4", linewidth=0.8, zorder=0.5)
    scores = _describe_scores(outputs, check, share)
    ax.annotate(scores, (0.97, 0.03), xycoords="axes fraction", ha="right", fontsize="small")
    ax.set(xlabel=f"actual {outputs.label}", ylabel=f"predicted {outputs.label}")
    _shorten_ticks(ax)
    if in_legend:
        ax.legend(loc="upper left", fontsize="small")
    return ax


def _shorten_ticks(ax: Axes) -> None:
    """Take a power of ten out of labels such as 0.00095, which would run together."""
    for axis in ax.xaxis, ax.yaxis:
        formatter = axis.get_major_formatter()
        if isinstance(formatter, ScalarFormatter):
            formatter.set_powerlimits((-2, 4))


def _draw_error_bars(
    ax: Axes, actual: Floats, predicted: Floats, deviations: Floats, colours: list[Any]
) -> None:
    step = 1 + np.count_nonzero(np.isfinite(deviations)) // _MAX_ERROR_BARS
    for k, colour in enumerate(colours):
        rows = np.flatnonzero(np.isfinite(deviations[:, k] + actual[:, k]))[k % step :: step]
        if len(rows):
            low, high = interval_95(predicted[rows, k], deviations[rows, k])
            x = actual[rows, k]
            ax.vlines(x, low, high, color=colour, alpha=0.35, linewidth=0.8, zorder=0.8)


def interval_95(values: Floats, deviations: Floats) -> tuple[Floats, Floats]:
    """The ends of normal 95% intervals."""
    return values - NORMAL_95 * deviations, values + NORMAL_95 * deviations


def scored_q2(model: FittedModel, check: Validation) -> Floats:
    """Each output's Q², or NaN for a constant whose values differ from it only by rounding."""
    magnitudes = series_maxima(model.output_families, np.abs(model.mean))
    is_rounding = model.is_constant & (np.ravel(check.max_error) <= 1e-9 * magnitudes)
    return np.where(is_rounding, np.nan, np.ravel(check.q2))


def _describe_scores(outputs: OutputSelection, check: Validation, share: float) -> str:
    """Give the worst Q² and error of the outputs, and any `share` of bars that reach the line."""
    shown = outputs.family.outputs.tolist()
    q2 = np.fmin.reduce(scored_q2(outputs.model, check)[shown])
    rms_error = np.fmax.reduce(np.ravel(check.rms_error)[shown] / outputs.units(shown))
    worst = "worst " if len(shown) > 1 else ""
    lines = [] if math.isnan(q2) else [f"{worst}Q² = {q2:.5g}"]
    if not math.isnan(rms_error):
        lines.append(f"{worst}RMS error = {rms_error:.2g}")
    if not math.isnan(share):
        lines.append(f"{share:.0%} within ±{NORMAL_95} std")
    return "\n".join(lines).replace("= -", "= −")


def draw_distribution(
    outputs: OutputSelection, thresholds: Floats | None, style: Keywords, ax: Axes | None
) -> list[Diagnostic]:
    """Draw one output's density, or a series' quantiles, and return the estimates' diagnostics.

    There is a threshold for each of the surrogate's outputs, which is NaN if none is to be marked.
    """
    ax = one_axes(ax)
    shown = outputs.family.outputs
    marks = np.full(len(shown), np.nan) if thresholds is None else thresholds[shown]
    if len(shown) == 1:
        diagnostics = _draw_density(ax, outputs, float(marks[0]), style)
    else:
        diagnostics = _draw_fan(ax, outputs, marks, style)
    add_legend(ax)
    return diagnostics


def _draw_density(
    ax: Axes, outputs: OutputSelection, threshold: float, style: Keywords
) -> list[Diagnostic]:
    model = outputs.model.of_output(outputs.family.outputs[0])
    ax.set(xlabel=outputs.label, ylabel="density")
    _shorten_ticks(ax)
    if outputs.is_constant:
        value = outputs.model.rounded_means[outputs.family.outputs[0]]
        ax.axvline(value, color=PALETTE[0], linewidth=3, label=f"always {typeset(f'{value:.6g}')}")
        ax.set(xlim=outputs.limits_of_constant(), yticks=[])
        return []
    levels = (np.arange(2000) + 0.5) / 2000  # evenly spaced quantiles make a smooth histogram
    is_thin = model.inputs.domain_probability < _THIN_DOMAIN
    estimate, diagnostics = model.quantile(
        levels, n_samples=N_TABLE_SAMPLES if is_thin else 2**18, checks_tails=False
    )
    sample = estimate.value
    low, median, high = np.interp([0.01, 0.5, 0.99], levels, sample)
    if np.ptp(sample) <= 1e-12 * np.abs(sample).max():  # a constant, but for rounding
        sample = np.full_like(sample, sample[0])
    counts, edges = np.histogram(sample, bins=50)
    look = styled({"fill": True, "color": PALETTE[0], "alpha": 0.6}, style, StepPatch)
    ax.stairs(counts / np.diff(edges) / len(levels), edges, **look)
    ax.axvline(median, color="0.2", linewidth=1, label="median")
    ax.axvline(low, color="0.2", linewidth=1, linestyle=":", label="1% and 99%")
    ax.axvline(high, color="0.2", linewidth=1, linestyle=":")
    if (limits := outputs.model.accuracy.limits) is not None:
        ends = limits[:, outputs.family.outputs[0]]
        for k, end in enumerate(ends[np.isfinite(ends)]):
            ax.axvline(end, color=PALETTE[5], linestyle="--", label=None if k else "limit")
    if not math.isnan(threshold):
        probability, probability_diagnostics = model.probability(above=threshold)
        diagnostics += probability_diagnostics
        label = f"P(above {typeset(f'{threshold:g}')}) = {probability.value:.2g}"
        ax.axvline(threshold, color=PALETTE[1], label=label)
    return diagnostics


def _draw_fan(
    ax: Axes, outputs: OutputSelection, thresholds: Floats, style: Keywords
) -> list[Diagnostic]:
    x = outputs.lay_along_x(ax)
    quantiles, diagnostics = _fan_quantiles(outputs.model)
    q01, q10, median, q90, q99 = quantiles[:, outputs.family.outputs]
    look = styled({"color": PALETTE[0], "label": "median"}, style, Line2D)
    (line,) = ax.plot(x, median, **look)
    colour = line.get_color()
    ax.fill_between(x, q10, q90, color=colour, alpha=0.35, linewidth=0, label="10% to 90%")
    ax.fill_between(x, q01, q99, color=colour, alpha=0.15, linewidth=0, label="1% to 99%")
    if (thresholds == thresholds[0]).all():
        ax.axhline(thresholds[0], color=PALETTE[1], label="threshold")
    elif not np.isnan(thresholds).all():
        ax.plot(x, thresholds, "_", color=PALETTE[1], label="threshold")
    ax.set_ylabel(literal(outputs.family.stem) or "value")
    return diagnostics


@functools.lru_cache(maxsize=1)  # one sample serves every series of a surrogate
def _fan_quantiles(model: FittedModel) -> tuple[Floats, list[Diagnostic]]:
    levels = [0.01, 0.1, 0.5, 0.9, 0.99]
    estimate, diagnostics = model.quantile(levels, n_samples=2**15, checks_tails=False)
    return estimate.value, diagnostics
