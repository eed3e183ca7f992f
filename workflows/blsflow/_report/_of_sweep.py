"""The part of a report that is about a sweep."""

import functools
import json
import shlex
from collections import Counter
from typing import Any

import xarray as xr

from .. import _analysis
from .._analysis import Table, missed_precision, precision_table, summarize
from .._store import Tally, failure_groups, mixed_revisions, stored_study, with_selected_dimensions
from . import _figures
from ._section import Section
from ._study_file import study_file


def sweep_section(results: xr.Dataset, store: str | None) -> Section:
    """`store` is None for a dataset of the user's, which may be a selection."""
    study, results = stored_study(results.attrs), with_selected_dimensions(results)
    if results.nbytes < 2e8:  # each plot reads it many times
        results = results.compute()
    summary, tally = summarize(results), Tally.of(results)
    tables = [
        *filter(None, [precision_table(tally)]),
        _analysis.main_table(summary, study["name"]),
        _analysis.detail(summary, _analysis.main_variable(summary)),
        _analysis.stability(summary),
    ]
    extra = [name for name in ("error_ratio", *study["record"]) if f"{name}_mean" in summary]
    tables += [_analysis.detail(summary, name) for name in extra if not name.endswith("_error")]
    section = Section(study["name"], tables, provenance=_provenance(results, store))
    section.comparisons = _analysis.compare(study, summary)
    if section.comparisons:
        side_by_side, section.notes = _analysis.side_by_side(study["name"], section.comparisons)
        tables.insert(0, side_by_side)
    done = int(tally.counts["done"].sum())
    section.said = [*filter(None, [study.get("description")]), f"{done:,} trials done."]
    section.doubts = _doubts(results, tally)
    if done:
        section.draw = functools.partial(_figures.for_results, results)
    return section


def verdict_table(sections: list[Section]) -> Table | None:
    groups = [(each.title, each.comparisons) for each in sections if each.comparisons]
    if not groups:
        return None
    rows = []
    for name, cells in [*groups, ("all", [cell for each in sections for cell in each.comparisons])]:
        errors, sizes = Counter(c.error for c in cells), Counter(c.size for c in cells)
        counts = [tally[verdict] for tally in (errors, sizes) for verdict in _analysis.VERDICTS]
        rows.append([name, *map(str, [len(cells), *counts])])
    header = [f"{kind}: {verdict}" for kind in ("error", "n") for verdict in _analysis.VERDICTS]
    title = "Cells of the paper's tables, by verdict"
    return Table(title, ["study", "cells", *header], rows, "verdicts", 1)


def _doubts(results: xr.Dataset, tally: Tally) -> list[str]:
    failed, pending = (int(tally.counts[name].sum()) for name in ("failed", "pending"))
    missed, damage = missed_precision(tally), results.attrs.get("damage")
    mixed = mixed_revisions(results.attrs)
    doubts = [
        failed and f"{failed:,} failed, and are left out of all statistics.",
        pending and f"Unfinished: {pending:,} are pending.",
        missed and f"{missed}.",
        damage and f"The store is damaged: {damage}.",
        mixed and f"It {mixed}.",
    ]
    for run in json.loads(results.attrs.get("history", "[]")):
        if run["differs"]:
            doubts.append(
                f"It mixes trials that disagree. In the run of {run['started']}, {run['check']}."
            )
    return [str(each) for each in doubts if each]


def _provenance(results: xr.Dataset, store: str | None) -> dict[str, Any]:
    study = stored_study(results.attrs)
    source, versions = (
        study["source"] or "study.toml",
        json.loads(results.attrs.get("versions", "{}")),
    )
    output = ["-o", store] if store else []
    return {
        "is_from_paper": _analysis.is_from_paper(study),
        "failures": failure_groups(store, source) if store else [],
        "command": shlex.join(["bls", "run", source, *output, "--trials", str(study["trials"])]),
        "study_file": study_file(study),
        "history": json.loads(results.attrs.get("history", "[]")),
        "versions": ", ".join(f"{name} {version}" for name, version in versions.items()),
    }
