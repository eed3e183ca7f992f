"""The section of a report that is about a sweep: its tables, its plots, and how to run it again."""

import functools
import itertools
import json
import math
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import tomli_w
import xarray as xr

from blscore._internal import Diagnostic, counted

from .._analysis import published
from .._analysis.least_n import compute_least_n, least_n_table, size_dimension
from .._analysis.probabilities import built_in_variables
from .._analysis.published import VERDICTS, compare_with_paper, is_from_paper
from .._analysis.ranking import (
    PairedResults,
    duplicate_diagnostics,
    main_error,
    ranking,
    ranking_table,
    side_by_side_table,
)
from .._analysis.summary import compute_summary, missed_precision, precision_table
from .._analysis.tables import (
    TextTable,
    main_table,
    main_variable,
    stability_table,
    statistic_tables,
    variable_table,
)
from .._errors import InputError
from .._problem.earlier_functions import name_in_study
from .._store.combine import run_command
from .._store.layout import describe_mixed_revisions, stored_study
from .._store.results import failure_groups
from .._store.tally import Tally, with_selected_dimensions
from .._store.warning_flags import summarize_warnings
from .._study.checked import Description, problems_of, recorded_variables
from .._study.events import STABLE
from .._study.precision import INSTABILITY
from .._study.settings import DEFAULTS, OPTIONAL_VARIABLES, PROBLEM_KEYS
from .._study.sweep import shard_of
from .._study.trial_spec import SOLE_PROBLEM
from .._symbols import setting_text, symbol
from . import curve_plots
from .cells import is_ordered, space_dimensions, varying_dimensions, with_sizes_in_order
from .curve_plots import against, error_variable, influence
from .density_plots import points, z_density
from .panels import PanelLayout
from .phase_plot import PROBABILITY, PhaseDiagram
from .quantities import read_quantity
from .ranking_plots import draw_heat_map, draw_profile, heat_map_size
from .section import Image, Section, render_plots
from .style import cost_dimension

_MAX_LOADED_BYTES = 2e8  # smaller results are loaded at once, as each plot reads them many times
_MAX_PANELS = 9  # of one plot
_MAX_PROBLEM_PANELS = 24  # of one plot, if it has a panel for each problem
_MAX_LINES = 6  # in a panel, where both colours and dashes tell them apart
_MAX_COLOURED_LINES = 12  # in a panel, where colours alone do
_NOTABLE_INFLUENCE = 0.1  # a change in the logarithm of a median that is worth a plot
_MIN_HISTOGRAM_TRIALS = 100
_CAPTIONS = {"n": "Runs", "z": "Z", "error": "Error", "quadrature_error": "Error"}
_RECORD_CAPTIONS = {  # of the built-in records that always get a plot
    "lambda_min": "The least eigenvalue",
    "lambda_max": "The largest eigenvalue",
    "condition": "The condition number",
    "max_error": "The largest error",
    INSTABILITY: "P(Z > δ) by splitting, with 95% intervals and the theorem's bound,",
}


def sweep_section(results: xr.Dataset, store: str | None) -> tuple[Section, list[Diagnostic]]:
    """Report on a sweep, and return the diagnostics to warn of, which the page shows too.

    `store` is None for a dataset of the user's, which may be a selection.
    """
    study = stored_study(results.attrs)
    name = study["name"]
    warnings = summarize_warnings(results)
    results = with_sizes_in_order(with_selected_dimensions(results))
    if results.nbytes < _MAX_LOADED_BYTES:
        results = results.compute()
    summary = compute_summary(results)
    duplicates = duplicate_diagnostics(results)
    tally = Tally.of(results)
    precision = precision_table(tally)
    precision_tables = [precision] if precision else []
    statistics = statistic_tables(summary, study)
    derived = [k for k in ("error_ratio", "log10_relative_error") if f"{k}_mean" in summary]
    details = [variable_table(summary, variable) for variable in (main_variable(summary), *derived)]
    tables = [*precision_tables, main_table(summary, name), *details, *statistics]
    tables.append(stability_table(summary))
    if size_dimension(results) and _has_stability(results):
        least_n, _ = compute_least_n(results, STABLE, PROBABILITY)  # its notes hold the doubts
        tables.append(least_n_table(least_n, "Z <= delta", PROBABILITY, 0.95))
    n_done = int(tally.counts["done"].sum())
    description = [study["description"]] if study.get("description") else []
    section = Section(
        title=name,
        tables=tables,
        paragraphs=[*description, f"{counted(n_done, 'trial')} done."],
        provenance=_provenance(results, store) | {"warnings": warnings},
        caveats=_caveats(results, tally, duplicates),
        latex_tables=[tables[0], *statistics],
        comparisons=compare_with_paper(study, summary),
    )
    if warnings.n_warned:
        trials = counted(warnings.n_warned, "trial")
        section.caveats.append(f"{trials} gave warnings, which are listed below.")
    paired = None if section.comparisons else _paired_results(results)
    if section.comparisons:
        beside_the_paper, section.notes = published.side_by_side(name, section.comparisons)
        section.tables = [beside_the_paper, *tables]
        section.latex_tables = [beside_the_paper, *statistics]
    elif paired:
        ranked = ranking_table(paired, ranking(paired, results, 0.95), name, 0.95)
        side_by_side = side_by_side_table(paired, name)
        section.opens_on_ranking = results.sizes.get("problem", 1) > 1
        if section.opens_on_ranking:
            section.tables = [ranked, side_by_side, *tables]
            section.latex_tables = [ranked, side_by_side, *precision_tables, *statistics]
            section.caveats += [f"{diagnostic.message}." for diagnostic in paired.diagnostics()]
        else:
            section.tables = [*tables, ranked, side_by_side]
            section.latex_tables = [tables[0], side_by_side, *statistics]
    if n_done and paired and section.opens_on_ranking:
        section.draw = functools.partial(_ranking_images, results, summary, paired)
    elif n_done:
        section.draw = functools.partial(_sweep_images, results, summary)
    return section, duplicates


def verdict_table(sections: list[Section]) -> TextTable | None:
    """Count the cells that agree with the paper's tables, or not, if any section has such cells."""
    groups = [(section.title, section.comparisons) for section in sections if section.comparisons]
    if not groups:
        return None
    groups.append(("all", [cell for section in sections for cell in section.comparisons]))
    rows = []
    for name, cells in groups:
        of_errors = Counter(cell.error for cell in cells)
        of_sizes = Counter(cell.size for cell in cells)
        counts = [counter[verdict] for counter in (of_errors, of_sizes) for verdict in VERDICTS]
        rows.append([name, str(len(cells)), *map(str, counts)])
    header = [f"{kind}: {verdict}" for kind in ("error", "n") for verdict in VERDICTS]
    title = "Cells of the paper's tables, by verdict"
    return TextTable(title, ["study", "cells", *header], rows, "verdicts", 1)


def _paired_results(results: xr.Dataset) -> PairedResults | None:
    try:
        return PairedResults(results, main_error(results))
    except InputError:  # there is nothing to rank
        return None


def _caveats(results: xr.Dataset, tally: Tally, duplicates: list[Diagnostic]) -> list[str]:
    """List, as sentences, the reasons to doubt the results."""
    study = stored_study(results.attrs)
    caveats = []
    if shard := shard_of(study):
        caveats.append(
            f"This is only shard {shard} of the study; bls merge joins it with the others."
        )
    caveats += [f"{diagnostic.message}." for diagnostic in duplicates]
    if failed := int(tally.counts["failed"].sum()):
        caveats.append(
            f"{counted(failed, 'trial')} failed. A failed trial is a loss in a ranking, and is "
            "left out of all other statistics."
        )
    pending = int(tally.counts["pending"].sum())
    if pending and "combined" in study:
        caveats.append(
            f"{counted(pending, 'trial', 'is', 'are')} pending, or in none of the stores."
        )
    elif pending:
        caveats.append(
            f"Unfinished: {counted(pending, 'trial', 'is', 'are')} pending. Run the study "
            "again to finish it."
        )
    if lacking := results.attrs.get("lacking"):
        caveats.append(f"{lacking}.")
    if missed := missed_precision(tally):
        caveats.append(f"{missed}.")
    if damage := results.attrs.get("damage"):
        caveats.append(f"The store is damaged: {damage}.")
    if mixed := describe_mixed_revisions(results.attrs):
        caveats.append(f"The store {mixed}.")
    notices = [results.attrs.get(key) for key in ("unchecked", "earlier_formula")]
    caveats += [f"The store {notice}." for notice in notices if notice]
    for launch in json.loads(results.attrs.get("history", "[]")):
        if launch["differs"]:
            caveats.append(
                f"The store mixes trials that disagree. In the launch of {launch['started']}, "
                f"{launch['check']}."
            )
    return caveats


def _provenance(results: xr.Dataset, store: str | None) -> dict[str, Any]:
    """Gather what report.html shows of the sweep's failures, its history and its origin."""
    study = stored_study(results.attrs)
    versions = json.loads(results.attrs.get("versions", "{}"))
    return {
        "is_from_paper": is_from_paper(study),
        "failures": failure_groups(store, study["source"] or "study.toml") if store else [],
        "command": "\n".join(study.get("combined") or [run_command(study, store)]),
        "study_file": None if "combined" in study else study_file(study),
        "history": json.loads(results.attrs.get("history", "[]")),
        "versions": ", ".join(f"{name} {version}" for name, version in versions.items()),
    }


def study_file(study: Description) -> str:
    """Write the study that a store records as a study file, which gives the same store."""
    fixed = {key: value for key, value in study["fixed"].items() if value is not None}
    problems = {name: _problem_table(problem) for name, problem in problems_of(study).items()}
    if SOLE_PROBLEM in problems:
        problems[SOLE_PROBLEM] |= {key: fixed.pop(key) for key in PROBLEM_KEYS if key in fixed}
    sweep = {key: values for key, values in study["sweep"].items() if key != "problem"}
    sweep |= {k: v for k, v in fixed.items() if k == "method" or v != DEFAULTS.get(k)}
    options = {key: sweep.pop(key) for key in study.get("options", ()) if key in sweep}
    if options:
        sweep["options"] = options
    methods = {
        label: entry | {"method": _reference(entry["method"])}
        for label, entry in study["methods"].items()
    }
    precision = study["precision"] or {}
    document = {
        "name": study["name"],
        "seed": study["seed"],
        "trials": study["trials"],
        "timeout": study.get("timeout"),
        "record": [_reference(code) or name for name, code in study["record"].items()],
        "problem": problems.pop(SOLE_PROBLEM, None),
        "problems": problems,
        "sweep": sweep,
        "methods": {label: entry for label, entry in methods.items() if entry != {"method": label}},
        "precision": {k: v for k, v in precision.items() if v is not None and k != "along"},
    }
    return tomli_w.dumps({k: v for k, v in document.items() if v not in (None, [], {})})


def _problem_table(problem: Description) -> dict[str, Any]:
    """Turn a problem that a store records into its table in a study file."""
    problem = problem | {"function": name_in_study(problem["function"])}
    keys = "function", "basis", "correlation", "rcond", "n_nodes"
    table = {key: _reference(problem[key]) for key in keys if problem.get(key)}
    if "constraints" in problem:
        table["constraints"] = list(map(_reference, problem["constraints"].values()))
    if isinstance(problem["function"], dict) and "program" in problem["function"]:
        del table["function"]
        table |= problem["function"]["program"]
    if linked := [name for name in problem.get("files", ()) if name not in table.get("copy", ())]:
        table["files"] = linked
    if "failed_values" in problem:
        table["failed_values"] = problem["failed_values"]
    if not problem["vectorized"]:
        table["vectorized"] = False
    return table | problem.get("fixed", {}) | _inputs_table(problem)


def _inputs_table(problem: Description) -> dict[str, Any]:
    """Return the key `inputs` of a problem's table, or else its `points`."""
    if cloud := problem.get("points"):
        points = {
            "file": cloud["file"] or f"a PointCloud of {cloud['rows']:,} rows, from Python",
            "columns": [entry["name"] for entry in problem["inputs"]],
            "weights": cloud["weights"],
        }
        return {"points": {key: value for key, value in points.items() if value}}
    inputs = {}
    for entry in problem["inputs"]:
        options = {k: v for k, v in entry.items() if k not in ("name", "parameters")}
        inputs[entry["name"]] = options | entry["parameters"]
    return {"inputs": inputs}


def _reference(code: Any) -> Any:
    """How a study file refers to the user's code that a store records. Other values stay."""
    return code["label"] if isinstance(code, dict) else code


def bound_images() -> list[Image]:
    """Plot the paper's two bounds, as the sup norm varies and as M does."""
    by_ceiling = functools.partial(curve_plots.bounds, ceilings=[1.1, 2, 10])
    by_count = functools.partial(curve_plots.bounds, n_resamples=[10, 1000, 100_000])
    caption = "The two bounds for c-BLS at δ = 0.5, as {} varies"
    plots = [(caption.format("the sup norm"), by_ceiling), (caption.format("M"), by_count)]
    return render_plots(plots)


def _ranking_images(
    results: xr.Dataset, summary: xr.Dataset, paired: PairedResults
) -> Iterator[Image]:
    """Plot a comparison over several problems."""
    name = paired.of.replace("_", " ")
    caption = f"Performance profile: how often a competitor is within a factor of the best {name}"
    yield from render_plots([(caption, functools.partial(draw_profile, paired, results))])
    caption = f"The {name} divided by the best of its trial, as a geometric mean"
    heat_map = functools.partial(draw_heat_map, paired)
    yield from render_plots([(caption, heat_map)], size=heat_map_size(paired))
    cost = cost_dimension(results)
    if paired.of != "z" and results.sizes.get(cost, 1) > 1:
        draw = functools.partial(against, y=paired.of, x="n")
        yield from _panels(summary, [cost], name.capitalize(), draw, max_lines=_MAX_COLOURED_LINES)
    yield from _phase_images(results)
    yield from _record_images(summary)


def _sweep_images(results: xr.Dataset, summary: xr.Dataset) -> Iterator[Image]:
    """Plot any phase diagram, the error against the cost, and then what varies, the most first."""
    yield from _phase_images(results)
    if "points" in results:
        yield from _panels(results, [], "Sorted points", points, by_cell=True, share_y=False)
    error = error_variable(results)
    cost = cost_dimension(results)
    swept = varying_dimensions(results)
    recorded = recorded_variables(stored_study(results.attrs))
    shown_elsewhere = {*OPTIONAL_VARIABLES, *_records_of(summary)}
    wanted = [error, "n", "z", *(name for name in recorded if name not in shown_elsewhere)]
    wanted = [f"p_{y}" if f"p_{y}_trials" in summary else y for y in wanted]  # of booleans
    if "greedy" in swept:
        wanted.append("seconds")
    variables = [y for y in wanted if y in summary and np.isfinite(summary[y]).any()]
    if cost in swept and error in variables:
        yield from _error_images(results, summary, cost)
        if set(swept) <= {cost, "method"}:
            variables = [y for y in variables if y != error]
    removes_points = "n_drawn" in results and (results["n"] < results["n_drawn"]).any()
    if size_dimension(results) and not removes_points:
        variables = [y for y in variables if y != "n"]  # it only repeats the swept size
    pairs = _notable_pairs(summary, variables)
    pairs = [pair for pair in pairs if pair not in ((error, cost), ("n", "budget"))]
    for y, along in pairs:
        yield from _images_against(summary, y, along, _CAPTIONS.get(y, y))
    yield from _record_images(summary)
    if "n_resamples" in swept and {"quadrature_error", "best_error"} <= set(results):
        caption = "The squared error over the least possible: means, with 95% intervals"
        yield from _panels(results, ["n_resamples"], caption, curve_plots.error_ratio)
    if "z" in variables and (cost not in swept or not pairs):
        has_few_trials = results.sizes["trial"] < _MIN_HISTOGRAM_TRIALS
        draw = functools.partial(z_density, cumulative=has_few_trials)
        yield from _panels(results, [], "The distribution of Z", draw, share_y=False)


def _has_stability(results: xr.Dataset) -> bool:
    """Say whether any design has a space, and so a finite Z."""
    return "z" in results and bool(np.isfinite(results["z"]).any())


def _phase_images(results: xr.Dataset) -> list[Image]:
    """Plot P(Z ≤ δ) over m and n, if the study sweeps both the space and the size."""
    size = size_dimension(results)
    spaces = [dim for dim in space_dimensions(results) if dim != "problem"]
    if not (size and spaces and _has_stability(results)):
        return []

    def draw(part: xr.Dataset, ax: Any) -> None:
        # A problem with a basis of its own has one m, whatever the key's value.
        x = "m" if space_dimensions(part) else spaces[0]
        layout = PanelLayout(hue=None, row=None, col=None, ax=ax, sharey=None)
        PhaseDiagram(part, read_quantity(part, "of", "p_stable"), x).draw(layout, {})

    caption = "Phase diagram of stability"
    return _panels(results, [spaces[0], size], caption, draw, by_cell=True, share_y=False)


def _records_of(summary: xr.Dataset) -> list[str]:
    """List the built-in records that always get a plot, where the study has any value of them."""
    recorded = [name for name in _RECORD_CAPTIONS if name in built_in_variables(summary)]
    return [name for name in recorded if name in summary and np.isfinite(summary[name]).any()]


def _record_images(summary: xr.Dataset) -> Iterator[Image]:
    """Plot each of those records against the size, or else against the key that changes it most."""
    for name in _records_of(summary):
        cells = summary
        if "method" in summary.dims:  # instability, for one, is recorded only for owls
            has_values = summary[name].notnull().any(set(summary[name].dims) - {"method"})
            cells = summary.isel({"method": has_values.values})
        caption = _RECORD_CAPTIONS[name]
        if size := size_dimension(cells):
            yield from _images_against_size(cells, name, size, f"{caption} against n")
            continue
        for _, along in _notable_pairs(cells, [name]):
            yield from _images_against(cells, name, along, caption)


def _images_against_size(summary: xr.Dataset, y: str, size: str, caption: str) -> list[Image]:
    """Plot against the number of runs. If the space is swept, a panel has a line for each space."""
    spaces = [dim for dim in space_dimensions(summary) if dim != "problem"]
    if not spaces or summary.sizes[spaces[0]] > _MAX_COLOURED_LINES:
        return _panels(summary, [size], caption, functools.partial(against, y=y, x="n"))

    def draw(part: xr.Dataset, ax: Any) -> None:
        against(part, y, "n", hue="m" if space_dimensions(part) else spaces[0], ax=ax)

    return _panels(summary, [size, spaces[0]], caption, draw, by_cell=True)


def _images_against(summary: xr.Dataset, y: str, along: str, caption: str) -> list[Image]:
    x = "m" if along == "degree" else along
    caption = f"{caption} against {symbol(x)}"
    if "event" in summary[y].attrs:
        caption += ", with 95% intervals"
    return _panels(summary, [along], caption, functools.partial(against, y=y, x=x))


def _error_images(results: xr.Dataset, summary: xr.Dataset, cost: str) -> Iterator[Image]:
    """Plot the error against m, and against n too unless the two are always equal."""
    if cost == "degree":
        yield from _panels(results, [cost], "Error against m", curve_plots.error)
    n = results["n"]
    size = size_dimension(results)
    caption = "Error against the number of runs"
    if size and cost == "degree" and not influence(summary["n_mean"], cost):
        yield from _images_against_size(summary, error_variable(results), size, caption)
    elif cost == "budget" or (n != results["m"]).where(n.notnull(), False).any():
        yield from _panels(results, [cost], caption, functools.partial(curve_plots.error, x="n"))


def _notable_pairs(summary: xr.Dataset, variables: list[str]) -> list[tuple[str, str]]:
    """Pair each variable that varies with the key that changes it most, an ordered one if any is.

    The most varied comes first, and is kept however little it varies.
    """
    swept = varying_dimensions(summary)
    keys = [dim for dim in swept if is_ordered(summary[dim])] or swept
    if not keys:
        return []
    medians = summary.sel(quantile=0.5)
    ranked = [max((influence(medians[y], x), y, x) for x in keys) for y in variables]
    ranked.sort(key=lambda entry: -entry[0])
    return [(y, x) for k, (size, y, x) in enumerate(ranked) if size > _NOTABLE_INFLUENCE or k == 0]


def _panels(
    results: xr.Dataset,
    on_axes: list[str],
    caption: str,
    draw: Callable[..., Any],
    *,
    by_cell: bool = False,
    share_y: bool = True,
    max_lines: int = _MAX_LINES,
) -> list[Image]:
    """Draw one plot in panels: swept keys leave the legend until the lines are few enough.

    `results` may be a summary. Each problem has its own panels.
    With `by_cell`, so has each value of every key.
    """

    def has_too_many_lines(dims: list[str]) -> bool:
        limit = _MAX_COLOURED_LINES if len(dims) == 1 else max_lines
        return math.prod(results.sizes[dim] for dim in dims) > limit

    in_legend = [dim for dim in varying_dimensions(results) if dim not in on_axes]
    in_legend.sort(key=lambda dim: (dim != "method", dim != "estimator", dim == "problem"))
    in_panels: list[str] = []
    while in_legend and (by_cell or "problem" in in_legend or has_too_many_lines(in_legend)):
        in_panels.insert(0, in_legend.pop())
    max_panels = _MAX_PROBLEM_PANELS if "problem" in in_panels else _MAX_PANELS
    cells = list(itertools.product(*(results[dim].values.tolist() for dim in in_panels)))
    plots = []
    for values in cells[:max_panels]:
        cell = dict(zip(in_panels, values, strict=True))
        text = ", ".join([caption, *itertools.starmap(setting_text, cell.items())])
        if len(cells) > max_panels:
            text += f"; one of {len(cells)} panels, of which {max_panels} are shown"
        plots.append((text, functools.partial(draw, results.sel(cell))))
    return render_plots(plots, share_y=share_y and "problem" not in in_panels, keep_empty=False)
