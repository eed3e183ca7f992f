"""The section of a report that is about a surrogate.

What is doubtful goes on the page once, among the caveats, so the diagnostics that the tables and
plots would repeat are dropped.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

import blscore
from blscore._internal import (
    MOST_FAMILIES,
    NORMAL_95,
    FittedModel,
    Floats,
    JointDistribution,
    counted,
    model_of,
    representative_outputs,
)

from .._analysis.conditional_means import weighted_sample
from .._analysis.findings import Findings
from .._analysis.models import share_within, validation_deviations
from .._analysis.tables import TextTable
from .._errors import located
from .._problem.problem import describe_distribution
from .output_selection import OutputSelection
from .section import CaptionedPlot, Image, Section, render_plots
from .sensitivity_plots import draw_effects, draw_sobol, inputs_that_matter
from .surrogate_plots import N_TABLE_SAMPLES, draw_distribution, draw_validation, scored_q2

HeldOut = tuple[ArrayLike, ArrayLike]  # points and values

_MAX_ROWS = 60  # of a table
_MAX_SOBOL_ROWS = 30
_MAX_EFFECTS = 9
_FEW_FAMILIES = 3  # results or series; more get fewer main effects each
_MAX_EFFECTS_OF_MANY = 3
_ADVICE_FOR_THE_REST = (
    "To plot those results, pass output= to a function of blsflow.plot, or fit them with --columns."
)
_MAX_NAMED_INPUTS = 12  # in the opening sentence
_MAX_CORRELATIONS = 5  # that are listed for one input
_MAX_LABELS = 12  # that are listed for an input of a cloud
_QUANTILE_LEVELS = 0.01, 0.05, 0.5, 0.95, 0.99


class _ValidatedRuns(NamedTuple):
    """A validation, worked out once for the table and all the plots."""

    check: blscore.Validation
    deviations: Floats | None  # of its predictions
    is_held_out: bool  # if not, the runs are the fit's own
    caveats: list[str]  # about held-out runs


def surrogate_section(
    surrogate: blscore.Surrogate, title: str, held_out: HeldOut | None
) -> Section:
    """Report on a surrogate, which is validated on the `held_out` runs, or else on its own."""
    model = model_of(surrogate)
    findings = Findings(surrogate)
    tables = [findings.moments_table(_MAX_ROWS, intervals=True)]
    caveats = findings.remarks("fit the surrogate to twice as many runs as it has basis functions.")
    paragraphs = [*_introduction(model), *_describe_domain(model.inputs), *findings.on_sobol]
    if findings.exceedance:
        paragraphs.insert(1, str(findings.exceedance))
    elif failures := model.accuracy.failure_map(model.inputs):  # the estimate has its own remark
        caveats.append(f"{failures.describe()}.")
    paragraphs += findings.on_families(MOST_FAMILIES, _ADVICE_FOR_THE_REST)
    runs = _validate(surrogate, held_out)
    if runs:
        tables.append(_validation_table(model, runs))
        caveats += runs.caveats
    else:
        paragraphs.append(
            "To test the surrogate on runs that were held out, use bls report --validate RESULTS."
        )
    tables += [_quantile_table(model), *_input_tables(model.inputs)]
    if model.diagnostics.is_unstable:
        caveats.append(
            f"The fit may be unstable: its points have Z = {model.z:.3g}. Add runs, or lower the "
            "degree."
        )
    families = findings.shown_families(MOST_FAMILIES)
    n_effects = _MAX_EFFECTS if len(families) <= _FEW_FAMILIES else _MAX_EFFECTS_OF_MANY
    parts = []
    for family in families:
        outputs = OutputSelection(surrogate, family)
        draw = functools.partial(_images, outputs, findings.sobol, runs, n_effects)
        parts.append(Section(family.name, [], [], [], draw=draw))
        if findings.sobol:
            parts[-1].tables.append(findings.sobol_table(family, _MAX_SOBOL_ROWS, intervals=True))
    of_parts = [table for part in parts for table in part.tables]
    all_tables = [tables[0], *of_parts, *tables[1:]]
    if len(parts) == 1:  # which needs no heading
        draw_all = parts[0].draw
        return Section(title, all_tables, paragraphs, caveats, draw=draw_all, opens_on_tables=True)
    return Section(
        title,
        tables,
        paragraphs,
        caveats,
        latex_tables=all_tables,
        opens_on_tables=True,
        parts=parts,
    )


def _introduction(model: FittedModel) -> list[str]:
    """Say what the surrogate is, and what its bars and bands show."""
    space = model.space
    accuracy = model.accuracy
    n_runs = accuracy.n_runs
    if not n_runs and accuracy.run_digests is not None:
        n_runs = len(accuracy.run_digests)
    n_failed = 0 if accuracy.failures is None else int(accuracy.failures[:, -1].sum())
    failed = f" and {counted(n_failed, 'failed one')}" if n_failed else ""
    origin = f" from {counted(n_runs, 'run')}{failed}" if n_runs else ""
    inputs = f"{space.n_inputs} inputs"
    if space.n_inputs <= _MAX_NAMED_INPUTS:
        inputs = ", ".join(space.input_names)
    basis = counted(space.dim, "basis function")
    kind = f"It is a least-squares fit in {basis}, and its points have Z = {model.z:.3g}."
    if model.diagnostics.is_learned:
        kind = "It was learned, so its error is an estimate with no certificate."
    bands = (
        f"Bars and bands on predictions are ±{NORMAL_95} standard deviations, including any noise."
        if accuracy.deviations
        else "The surrogate has no standard deviations of predictions. To get them, fit it again."
    )
    return [f"This surrogate{origin} is a function of {inputs}. {kind}", bands]


def _describe_domain(inputs: JointDistribution) -> list[str]:
    """Say what the statistics are over, unless it is the whole box."""
    if inputs.domain is None:
        return []
    if inputs.cloud is None:
        share = _percentage(inputs.domain_probability)
        domain = (
            f"The domain is where the constraints hold. It has about {share} of the probability "
            "that the inputs have without the constraints."
        )
    else:
        weights = weighted_sample(inputs).weights
        kind = "equal" if np.ptp(weights) <= 1e-9 * weights.max() else "unequal"
        meeting = " that meet the constraints" if inputs.constraints else ""
        points = counted(len(weights), "point")
        domain = f"The domain is a cloud of {points}{meeting}, with {kind} weights."
    return [
        f"{domain} Moments, quantiles and plots are over the domain. A main effect is the mean "
        "given one input, so it includes the effects of the inputs that are tied to that one."
    ]


def _percentage(share: float) -> str:
    """Write a share to two digits, or to more if it would otherwise read as 100%."""
    return f"{100 * share:.2g}%" if share < 0.99 else f"{100 * share:.4g}%"


def _validate(surrogate: blscore.Surrogate, held_out: HeldOut | None) -> _ValidatedRuns | None:
    """Validate on the held-out runs, or on the fit's own; return None if it has kept none."""
    model = model_of(surrogate)
    if held_out:
        with located("the held-out runs"):
            check, diagnostics = model.validate(*held_out)
        deviations = validation_deviations(surrogate, held_out[0])
        caveats = [f"In the validation, {diagnostic.message}." for diagnostic in diagnostics]
        return _ValidatedRuns(check, deviations, is_held_out=True, caveats=caveats)
    try:
        check, _ = model.validate()
    except ValueError:
        return None
    deviations = validation_deviations(surrogate, None)
    return _ValidatedRuns(check, deviations, is_held_out=False, caveats=[])


def _validation_table(model: FittedModel, runs: _ValidatedRuns) -> TextTable:
    check = runs.check
    names = model.output_labels
    rms_errors, max_errors = map(np.ravel, (check.rms_error, check.max_error))
    q2 = scored_q2(model, check)
    actual = check.actual.reshape(-1, len(names))
    predicted = check.predicted.reshape(-1, len(names))
    header = ["result", "RMS error", "largest error", "Q²"]
    if runs.deviations is not None:
        header.append(f"share within ±{NORMAL_95} std")
    rows = []
    for k in representative_outputs(model.output_families, _MAX_ROWS):
        row = [names[k], f"{rms_errors[k]:.3g}", f"{max_errors[k]:.3g}"]
        row.append("-" if np.isnan(q2[k]) else f"{q2[k]:.6f}")
        if runs.deviations is not None:
            share = share_within(actual[:, k], predicted[:, k], runs.deviations[:, k])
            row.append("-" if np.isnan(share) else f"{share:.2f}")
        rows.append(row)
    if runs.is_held_out:
        which = "held-out runs"
    elif model.diagnostics.is_learned:
        which = "runs, as predicted before they were fitted, and so by a surrogate of fewer runs"
    else:
        which = "runs, each as predicted by the fit without it"
    title = f"Errors on {len(actual):,} {which}{_some_results(len(rows), model)}"
    return TextTable(title, header, rows, "validation", 1)


def _quantile_table(model: FittedModel) -> TextTable:
    estimate, _ = model.quantile(_QUANTILE_LEVELS, n_samples=N_TABLE_SAMPLES)
    quantiles = estimate.value.reshape(len(_QUANTILE_LEVELS), -1)
    stds = np.sqrt(np.ravel(model.variance))
    names = model.output_labels
    rows = []
    for k in representative_outputs(model.output_families, _MAX_ROWS):
        # Values that are large beside their spread need more digits to differ.
        ratio = np.abs(quantiles[:, k]).max() / max(stds[k], 1e-300)
        digits = int(np.clip(3 + np.log10(max(ratio, 1)), 3, 8))
        cells = [f"{value:.{digits}g}" for value in quantiles[:, k]]
        if model.is_constant[k]:
            cells = [f"{model.rounded_means[k]:.6g}"] * len(cells)
        rows.append([names[k], *cells])
    header = ["result", *(f"{level:.0%}" for level in _QUANTILE_LEVELS)]
    region = "the inputs' distribution" if model.inputs.domain is None else "the domain"
    title = f"Quantiles, over {region}{_some_results(len(rows), model)}"
    return TextTable(title, header, rows, "quantiles", 1)


def _some_results(n_rows: int, model: FittedModel) -> str:
    """End the title of a table that has no row for some results."""
    return f"; {n_rows} of the {model.n_outputs:,} results" if n_rows < model.n_outputs else ""


def _input_tables(inputs: JointDistribution) -> list[TextTable]:
    """Tabulate the inputs, and then any constraints."""
    table = _distribution_table(inputs) if inputs.cloud is None else _cloud_table(inputs)
    if len(inputs) > _MAX_ROWS:
        table = table._replace(title=f"{table.title}; the first {_MAX_ROWS} of {len(inputs):,}")
    if not inputs.constraints:
        return [table]
    rows = [[constraint.text or "a Python function"] for constraint in inputs.constraints]
    title = "The constraints"
    if inputs.cloud is None:
        title += f", which keep about {_percentage(inputs.domain_probability)} of the probability"
    return [table, TextTable(title, ["constraint"], rows, "constraints", 1)]


def _cloud_table(inputs: JointDistribution) -> TextTable:
    points, weights, _ = weighted_sample(inputs)
    rows = []
    for name, labels, column in zip(
        inputs.names[:_MAX_ROWS], inputs.labels, points.T, strict=False
    ):
        if labels:
            shares = np.bincount(column.astype(int), weights, len(labels))
            commonest = np.argsort(-shares, kind="stable")[: np.count_nonzero(shares)]
            parts = [f"{labels[k]} ({_percentage(shares[k])})" for k in commonest]
            if len(parts) > _MAX_LABELS:
                parts = [*parts[:_MAX_LABELS], "..."]
            rows.append([name, ", ".join(parts)])
        else:
            extent = f"from {column.min():.6g} to {column.max():.6g}"
            rows.append([name, f"{extent}, with mean {weights @ column:.6g}"])
    title = f"The inputs, in a cloud of {counted(len(points), 'point')}"
    return TextTable(title, ["input", "values"], rows, "inputs", 1)


def _distribution_table(inputs: JointDistribution) -> TextTable:
    title = "The inputs' distributions"
    if inputs.constraints:
        title += ", before the constraints"
    rows = []
    for k, name in enumerate(inputs.names[:_MAX_ROWS]):
        description = describe_distribution(inputs.marginals[k].plain)
        row = np.zeros(len(inputs)) if inputs.correlation is None else inputs.correlation[k]
        links = [f"{row[j]:.3g} with {inputs.names[j]}" for j in np.flatnonzero(row) if j != k]
        if len(links) > _MAX_CORRELATIONS:
            links = [*links[:_MAX_CORRELATIONS], "..."]
        if links:
            description += f"; correlation {', '.join(links)}"
        rows.append([name, description])
    return TextTable(title, ["input", "distribution"], rows, "inputs", 1)


def _images(
    outputs: OutputSelection,
    indices: blscore.SobolIndices | None,
    runs: _ValidatedRuns | None,
    n_effects: int,
) -> Iterator[Image]:
    """Draw the validation, indices, distribution and main effects of one output or series."""
    of_output = f" of {outputs.family.name}"
    plots: list[CaptionedPlot] = []
    if runs:
        which = "on held-out runs" if runs.is_held_out else "each predicted without that run"
        caption = f"Predicted against actual values{of_output}, {which}"
        draw = functools.partial(draw_validation, outputs, runs.check, runs.deviations, {})
        plots.append((caption, draw))
    if indices:
        intervals = ", with 95% intervals" if indices.confidence else ""
        caption = f"Sobol indices{of_output}{intervals}"
        plots.append((caption, functools.partial(draw_sobol, outputs, indices, {})))
    caption = f"The distribution{of_output}"
    plots.append((caption, functools.partial(draw_distribution, outputs, None, {})))
    yield from render_plots(plots)
    names = outputs.model.space.input_names
    plots = [
        (f"The main effect of {names[k]}", functools.partial(draw_effects, outputs, [k], {}))
        for k in inputs_that_matter(outputs, n_effects)
    ]
    yield from render_plots(plots, share_y=True)
