"""Plots of which inputs matter to a surrogate, and how: Sobol indices and main effects.

The *main effect* of an input is the mean of the output, given that input's value.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle

import blscore
from blscore._internal import Floats, Labels, basis_of, warn_of

from .. import _values
from .._analysis.conditional_means import MainEffect, binned_effect, weighted_sample
from .output_selection import Output, OutputSelection, draw_each, select_outputs, side_by_side
from .panels import LEGEND_ABOVE, add_legend, axes_grid, one_axes, wrapped_shape
from .style import PALETTE, Keywords, colours_of, dashes, literal, styled
from .surrogate_plots import interval_95

_MAX_BARS = 15  # inputs whose Sobol indices are shown, of one output
_MAX_LINES = 8  # inputs whose Sobol indices are shown, of a series of outputs
_MAX_EFFECTS = 12  # inputs whose effects are shown by default
_MAX_TICKS = 14  # on the axis of an input with labels
_LOG_AXIS_RATIO = 100  # of an input's ends, from which it may get a logarithmic axis
_N_SAMPLES = 20_000  # of the inputs, for their quantiles
_N_POSITIONS = 41  # along an input, at which an exact effect is taken
_MAX_NAME_LENGTH = 24  # of a label, or of a group of constrained inputs
_N_AVERAGED = 4000  # points, shared among the inputs, over which a remainder is averaged
_N_FOR_BAND = 32  # points at each position, over which the deviations are averaged


def sobol(
    surrogate: blscore.Surrogate,
    *,
    output: Output = None,
    groups: Mapping[str, Sequence[str | int]] | None = None,
    confidence: float | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Plot first-order and total Sobol indices: as bars for one output, as lines for a series.

    Bars show the 15 inputs that matter most, and lines show 8. Inputs that constraints tie together
    count as one group. A point cloud has no Sobol indices, and raises an error.

    Parameters
    ----------
    surrogate
        A `blscore.Surrogate`, or a result of `blscore.learn`.
    output
        As for `validation`; by default each output or series gets a panel.
    groups, confidence
        As for `blscore.Surrogate.sobol_indices`; by default none.
    ax, style
        As for `validation`, but the keywords are for the bars or lines.

    Examples
    --------
    >>> import blscore, blsflow
    >>> blsflow.plot.sobol(blscore.load("model.npz"), confidence=0.95).get_xlabel()
    'share of the variance of y'
    """
    selections = select_outputs(surrogate, output)
    indices = selections[0].surrogate.sobol_indices(groups=groups, confidence=confidence)
    return draw_each(selections, ax, lambda each, panel: draw_sobol(each, indices, style, panel))


def effects(
    surrogate: blscore.Surrogate,
    *,
    output: Output = None,
    inputs: Sequence[str] | None = None,
    ax: Any = None,
    **style: Any,
) -> Any:
    """Plot each input's main effect: the mean of the output, given that input's value.

    The result is a flat array of axes, one for each input, that share their y axis. The curves are
    exact for a `blscore.PolynomialSpace` of independent inputs, and otherwise means over a sample.
    With constraints or a point cloud, a mean is over the part of the domain that has that value. A
    curve then spans only the values that the domain has, and is broken at a gap.

    A band is ±1.96 standard deviations of a prediction, as an RMS over the other inputs. It shows
    how far one new run may lie from the surrogate. The curve is a mean, so its own error is less.

    Parameters
    ----------
    surrogate
        A `blscore.Surrogate`, or a result of `blscore.learn`.
    output
        As for `validation`. A series is shown by four evenly spaced steps. By default, up to eight
        outputs, whose units may differ, are compared in standard deviations from their means.
    inputs
        The names of the inputs to show. By default, the 12 whose effects are largest.
    ax
        An axes for each input; by default, those of a new figure. On a single axes, the effects of
        one output are drawn together, against the quantile of each input.
    style
        Keywords for matplotlib's lines.

    Examples
    --------
    >>> import blscore, blsflow
    >>> [ax.get_xlabel() for ax in blsflow.plot.effects(blscore.load("model.npz"))]
    ['a', 'b']
    """
    outputs, diagnostics = side_by_side(select_outputs(surrogate, output))
    warn_of(diagnostics)
    names = outputs.model.space.input_names
    if inputs is None:
        chosen = inputs_that_matter(outputs, _MAX_EFFECTS)
    else:
        wanted = np.atleast_1d(inputs).tolist()
        chosen = [names.index(_values.choice("inputs", name, names)) for name in wanted]
    return draw_effects(outputs, chosen, style, ax)


def draw_sobol(
    outputs: OutputSelection, indices: blscore.SobolIndices, style: Keywords, ax: Axes | None
) -> Axes:
    """Draw the indices of the inputs that matter most, with their intervals if they have any."""
    ax = one_axes(ax)
    if outputs.is_constant:
        text = f"{literal(outputs.family.name)} is constant,\nso no input matters"
        ax.text(0.5, 0.5, text, ha="center", va="center", transform=ax.transAxes)
        ax.set(xticks=[], yticks=[])
        return ax
    # These have axes for the estimate and any ends of its interval, the inputs, and the outputs.
    suffixes = ("", "_low", "_high") if indices.confidence else ("",)
    first = outputs.columns(np.array([getattr(indices, f"first_order{s}") for s in suffixes]))
    total = outputs.columns(np.array([getattr(indices, f"total_order{s}") for s in suffixes]))
    first = first[..., outputs.family.outputs]
    total = total[..., outputs.family.outputs]
    names = [_group_label(outputs, name) for name in indices.names]
    sizes = np.maximum(first[0], total[0])  # of a correlated input, the first may be larger
    if outputs.family.size > 1:
        order = np.argsort(-sizes.mean(axis=1), kind="stable")[:_MAX_LINES]
        shown = [names[k] for k in order]
        _draw_sobol_lines(ax, outputs, shown, first[:, order], total[:, order], style)
        return ax
    order = np.argsort(-sizes[:, 0], kind="stable")[:_MAX_BARS]
    shown = [names[k] for k in order]
    selection = np.s_[:, order, 0]
    _draw_sobol_bars(ax, shown, first[selection], total[selection], style)
    ax.set_xlabel(f"share of the variance of {outputs.label}")
    shows_all = len(shown) == len(names)
    ax.set_ylabel("input" if shows_all else f"the largest {len(shown)} of {len(names)}")
    return ax


def _group_label(outputs: OutputSelection, name: str) -> str:
    """Label an input or a group. That of the constrained inputs says why they are one."""
    inputs = outputs.model.inputs
    tied = [inputs.names[k] for k in np.flatnonzero(inputs.is_constrained)]
    if len(tied) < 2 or name != "+".join(tied):
        return literal(name)
    return f"{literal(_shortened(name))}\n(tied by\nconstraints)"


def _shortened(name: str) -> str:
    return name if len(name) <= _MAX_NAME_LENGTH else f"{name[:_MAX_NAME_LENGTH]}…"


def _draw_sobol_bars(
    ax: Axes, names: list[str], first: Floats, total: Floats, style: Keywords
) -> None:
    kinds = ("first order", first, -0.2, PALETTE[0]), ("total", total, 0.2, PALETTE[1])
    for label, (estimate, *interval), shift, colour in kinds:
        y = np.arange(len(names)) + shift
        look = {"height": 0.4, "color": colour, "label": label}
        ax.barh(y, estimate, **styled(look, style, Rectangle))
        if interval:
            ax.hlines(y, interval[0], interval[1], color="black", linewidth=1)
    ax.set_yticks(range(len(names)), names)
    ax.set(xlim=(0, None), ylim=(len(names) - 0.5, -0.5))
    ax.grid(False, axis="y")
    ax.legend(**LEGEND_ABOVE, ncols=2, fontsize="small", frameon=False)  # bars reach any corner


def _draw_sobol_lines(
    ax: Axes,
    outputs: OutputSelection,
    names: list[str],
    first: Floats,
    total: Floats,
    style: Keywords,
) -> None:
    x = outputs.lay_along_x(ax)
    # A constant output has no variance to share.
    is_constant = outputs.model.is_constant[outputs.family.outputs]
    first = np.where(is_constant, np.nan, first)
    total = np.where(is_constant, np.nan, total)
    marker = "o" if len(x) < 8 else "none"
    handles = []
    for k, name in enumerate(names):
        look = styled({"color": PALETTE[k], "label": name, "marker": marker}, style, Line2D)
        colour = look["color"]
        handles += ax.plot(x, total[0, k], **look)
        ax.plot(x, first[0, k], color=colour, linestyle="--", linewidth=1)
        if len(total) > 1:
            ax.fill_between(x, total[1, k], total[2, k], color=colour, alpha=0.15, linewidth=0)
    handles.append(Line2D([], [], color="0.3", label="total"))
    handles.append(Line2D([], [], color="0.3", linestyle="--", linewidth=1, label="first order"))
    of_stem = f" of {literal(outputs.family.stem)}" if outputs.family.stem else ""
    ax.set(ylabel=f"share of the variance{of_stem}", ylim=(0, 1.02))
    add_legend(ax, handles)


def draw_effects(outputs: OutputSelection, inputs: list[int], style: Keywords, ax: Any) -> Any:
    """Draw the main effects of the inputs at these positions, and return the axes."""
    curves = _main_effects(outputs, inputs)
    if isinstance(ax, Axes) and len(inputs) > 1:
        _draw_effects_together(one_axes(ax), outputs, curves, style)
        return ax
    if ax is None:
        axes = axes_grid(None, wrapped_shape(len(inputs)), sharey=True).ravel()
        for spare in axes[len(inputs) :]:
            spare.remove()
        axes = axes[: len(inputs)]
    else:
        axes = axes_grid(ax, (1, len(inputs)))[0]
    for panel, k in zip(axes, inputs, strict=True):
        _draw_effect(panel, outputs, k, curves[k], style)
        if outputs.is_constant and not outputs.model.has_large_error[outputs.representatives].any():
            panel.set_ylim(outputs.limits_of_constant())
        slot = panel.get_subplotspec()
        panel.set_ylabel(f"mean of {outputs.label}" if not slot or slot.is_first_col() else "")
    if len(outputs.representatives) > 1:
        add_legend(axes)
    return axes


def _draw_effect(
    ax: Axes, outputs: OutputSelection, k: int, effect: MainEffect, style: Keywords
) -> None:
    shown = outputs.representatives
    name = outputs.model.space.input_names[k]
    labels = outputs.model.space.input_labels.get(name)
    x = effect.positions
    deviations = _deviations_at(outputs, effect.typical_points)
    is_ordered = outputs.is_ordered and len(shown) > 1
    colours = colours_of(range(len(shown))) if is_ordered else PALETTE[: len(shown)]
    for column, (output, colour) in enumerate(zip(shown, colours, strict=True)):
        look: Keywords = {"color": colour, "label": literal(outputs.names[output])}
        if labels or len(x) < 20 or np.isnan(effect.means).any():  # a dot may stand between gaps
            look |= {"marker": "o", "markersize": 4}
        if labels:
            look["linestyle"] = "none"
        (line,) = ax.plot(x, effect.means[:, column], **styled(look, style, Line2D))
        if deviations is None:
            continue
        low, high = interval_95(effect.means[:, column], deviations[:, column])
        band: Keywords = {"color": line.get_color(), "alpha": 0.25}
        if labels:
            ax.vlines(x, low, high, linewidth=min(60 / len(labels), 9), **band)
        else:
            ax.fill_between(x, low, high, linewidth=0, **band)
    median = np.interp(0.5, effect.levels, x)
    if labels:
        _tick_labels(ax, labels)
    elif x[0] > 0 and x[-1] > _LOG_AXIS_RATIO * x[0] and median < x[-1] / 10:
        ax.set_xscale("log")
    ax.set_xlabel(literal(name))


def _tick_labels(ax: Axes, labels: Labels) -> None:
    """Put an input's labels on the x axis, or some of many, cut to a length."""
    ticks = range(0, len(labels), math.ceil(len(labels) / _MAX_TICKS))
    texts = [literal(_shortened(labels[tick])) for tick in ticks]
    is_crowded = len(ticks) * max(map(len, texts)) > 24
    slant: Keywords = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(ticks, texts, **(slant if is_crowded else {}))
    ax.set_xlim(-0.5, len(labels) - 0.5)


def _draw_effects_together(
    ax: Axes, outputs: OutputSelection, curves: dict[int, MainEffect], style: Keywords
) -> None:
    """Draw every effect on the last representative output, against the inputs' quantiles."""
    names = outputs.model.space.input_names
    for number, (k, effect) in enumerate(curves.items()):
        pattern, colour = divmod(number, len(PALETTE))
        look = {"color": PALETTE[colour], "linestyle": dashes(pattern), "label": literal(names[k])}
        ax.plot(effect.levels, effect.means[:, -1], **styled(look, style, Line2D))
    output = literal(outputs.names[outputs.representatives[-1]])
    if not outputs.family.has_one_unit:
        output += ", in stds"
    ax.set(xlabel="quantile of the input", ylabel=f"mean of {output}")
    add_legend(ax)


def inputs_that_matter(outputs: OutputSelection, count: int) -> list[int]:
    """The positions of the `count` inputs with the largest main effects, in ascending order."""
    curves = _main_effects(outputs, range(outputs.model.space.n_inputs))
    ranked = sorted(curves, key=lambda k: -np.nanvar(curves[k].means, axis=0).sum())
    return sorted(ranked[:count])


def _main_effects(outputs: OutputSelection, inputs: Iterable[int]) -> dict[int, MainEffect]:
    """Work out the effects on the representative outputs, in units that one axis can show."""
    return {
        k: effect._replace(means=outputs.on_one_axis(effect.means, outputs.representatives))
        for k, effect in _effects_in_own_units(outputs, inputs).items()
    }


def _effects_in_own_units(outputs: OutputSelection, inputs: Iterable[int]) -> dict[int, MainEffect]:
    """Work out effects from the expansion, if the space allows that, and else as binned means."""
    model = outputs.model
    space = model.space
    shown = outputs.representatives
    joint = model.inputs
    is_independent = joint.correlation is None and joint.domain is None
    if not (is_independent and isinstance(space, blscore.PolynomialSpace)):
        weighted = weighted_sample(joint)
        return {k: binned_effect(joint, weighted, outputs.sampled_values, k) for k in inputs}
    sample = space.sample_inputs(_N_SAMPLES, rng=0)

    def predicted(points: Floats) -> Floats:
        return outputs.columns(model.values(points))[:, shown]

    coefficients = outputs.columns(model.coefficients)[:, shown]
    curves = {k: _effect_of_expansion(space, coefficients, sample, k) for k in inputs}
    if model.learned is None:
        return curves
    # Add the remainder that the expansion leaves out, averaged over the other inputs.
    others = sample[: _N_AVERAGED // max(len(curves), 8) + 16]
    for k, effect in curves.items():
        remainders = []
        for position in effect.positions:
            points = np.where(np.arange(space.n_inputs) == k, position, others)
            remainders.append((predicted(points) - space(points) @ coefficients).mean(axis=0))
        curves[k] = effect._replace(means=effect.means + np.array(remainders))
    return curves


def _effect_of_expansion(
    space: blscore.PolynomialSpace, coefficients: Floats, sample: Floats, k: int
) -> MainEffect:
    """Sum the terms in input k alone. That is exact, as terms in any other input have mean 0."""
    labels = space.input_labels.get(space.input_names[k])
    if labels:  # each possible one, however rare, at the middle of its step in the CDF
        positions = np.flatnonzero(basis_of(space).inputs.label_probabilities(k)).astype(float)
        below = np.mean(sample[:, [k]] < positions, axis=0)
        levels = (below + np.mean(sample[:, [k]] <= positions, axis=0)) / 2
    else:
        levels = np.linspace(0.005, 0.995, _N_POSITIONS)
        quantiles = np.quantile(sample[:, k], levels, method="nearest")
        positions, first = np.unique(quantiles, return_index=True)
        levels = levels[first]
    points = np.tile(sample[0], (len(positions), 1))
    points[:, k] = positions
    is_alone = space.indices.sum(axis=1) == space.indices[:, k]
    means = space(points)[:, is_alone] @ coefficients[is_alone]
    typical_points = np.tile(space.sample_inputs(_N_FOR_BAND, rng=0), (len(positions), 1, 1))
    typical_points[:, :, k] = positions[:, None]
    return MainEffect(levels, positions, means, typical_points)


def _deviations_at(outputs: OutputSelection, points: Floats) -> Floats | None:
    """The RMS of the predictions' deviations over each row of (positions, n, d) points."""
    n_positions, n_points, n_inputs = points.shape
    deviations = outputs.model.deviations(points.reshape(-1, n_inputs))
    if deviations is None or not np.isfinite(deviations).all():
        return None
    deviations = deviations[:, outputs.representatives].reshape(n_positions, n_points, -1)
    return (
        np.hypot.reduce(deviations, axis=1) / n_points**0.5 / outputs.units(outputs.representatives)
    )
