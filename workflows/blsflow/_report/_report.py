"""One self-contained page about some stores."""

import json
import os
import shlex
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jinja2
import tomli_w
import xarray as xr

import blscore

from .. import _analysis
from .._analysis import missed_precision, precision_table, summarize
from .._errors import InputError
from .._store import (
    Location,
    StorePath,
    Tally,
    failure_groups,
    open_results,
    reachable,
    readable,
    stored_study,
)
from .._study import Description
from .._trial import DEFAULTS, PROBLEM_KEYS
from . import _figures

_MARK = "Written by bls report"
_MOST_ROWS, _MOST_MESSAGES = 500, 20


@dataclass(frozen=True)
class _Section:
    store: str
    study: Description
    results: xr.Dataset
    counts: dict[str, int]
    tables: list[_analysis.Table]
    notes: list[str]
    comparisons: list[_analysis.Comparison]


def report(
    stores: StorePath | Iterable[StorePath], path: str | os.PathLike[str] = "report.html"
) -> Path:
    """Write tables, plots, failures and how to run each study again, as one HTML page.

    A folder of stores stands for all of them. The paper's studies are set beside the published
    figures. If `path` ends in ``.tex``, it gets only the tables, in LaTeX. An earlier report is
    replaced, but no other file is.
    """
    file = Location(path)
    if not _may_replace(file):
        raise InputError(f"{file} exists and is not a report; choose another name")
    listed = [stores] if isinstance(stores, str | os.PathLike) else list(stores)
    sections = [
        _section(store)
        for each in listed
        for store in Location(each).stores_inside() or [os.fspath(each)]
    ]
    if not sections:
        raise InputError("stores must name at least one store")
    text = _latex(sections) if file.name.endswith(".tex") else _page(sections)
    file.write(None, text.encode())
    return Path(path)


def study_file(study: Description) -> str:
    """A study file that gives the same store."""

    def reference(code: Any) -> Any:
        return code["label"] if isinstance(code, dict) else code

    fixed = {key: value for key, value in study["fixed"].items() if value is not None}
    problem = {
        key: reference(study[key]) for key in ("function", "basis", "correlation") if study[key]
    }
    problem |= {"files": list(study["files"])} if study.get("files") else {}
    problem |= {} if study["vectorized"] else {"vectorized": False}
    problem |= {key: fixed.pop(key) for key in PROBLEM_KEYS if key in fixed}
    problem["inputs"] = {
        each["name"]: {
            key: value for key, value in each.items() if key not in ("name", "parameters")
        }
        | each["parameters"]
        for each in study["inputs"]
    }
    methods = {
        label: method | {"method": reference(method["method"])}
        for label, method in study["methods"].items()
    }
    document = {
        **{key: study[key] for key in ("name", "seed", "trials")},
        "timeout": study.get("timeout"),
        "record": [reference(code) or name for name, code in study["record"].items()],
        "problem": problem,
        "sweep": study["sweep"]
        | {k: v for k, v in fixed.items() if k == "method" or v != DEFAULTS[k]},
        "methods": {label: each for label, each in methods.items() if each != {"method": label}},
        "precision": {k: v for k, v in (study["precision"] or {}).items() if v is not None},
    }
    return tomli_w.dumps(
        {key: value for key, value in document.items() if value not in (None, [], {})}
    )


def _may_replace(file: Location) -> bool:
    with reachable(file):
        if not file.fs.isfile(file.path):
            return not file.fs.exists(file.path)
        return _MARK.encode() in file.fs.cat_file(file.path, 0, 200)


def _section(store: str) -> _Section:
    results = open_results(store)
    study = stored_study(results.attrs)
    with readable(store):
        if results.nbytes < 2e8:  # each plot reads it many times
            results.load()
        summary = summarize(results)
    tables = [
        _analysis.overview(summary, study["name"]),
        _analysis.detail(summary, _analysis.main_variable(summary)),
        _analysis.stability(summary),
    ]
    extra = [name for name in ("error_ratio", *study["record"]) if f"{name}_mean" in summary]
    tables += [_analysis.detail(summary, name) for name in extra if not name.endswith("_error")]
    asked = precision_table(Tally.of(results))
    tables = [asked, *tables] if asked else tables
    notes: list[str] = []
    comparisons = _analysis.compare(study, summary)
    if comparisons:
        side_by_side, notes = _analysis.side_by_side(study["name"], comparisons)
        tables.insert(0, side_by_side)
    counts = {name: int(summary[name].sum()) for name in ("done", "failed", "pending")}
    return _Section(store, study, results, counts, tables, notes, comparisons)


def _tally(sections: list[_Section]) -> _analysis.Table | None:
    groups = [(each.study["name"], each.comparisons) for each in sections if each.comparisons]
    if not groups:
        return None
    rows = []
    for name, cells in [*groups, ("all", [cell for each in sections for cell in each.comparisons])]:
        errors, sizes = Counter(c.error for c in cells), Counter(c.size for c in cells)
        counts = [tally[verdict] for tally in (errors, sizes) for verdict in _analysis.VERDICTS]
        rows.append([name, *map(str, [len(cells), *counts])])
    header = [f"{kind}: {verdict}" for kind in ("error", "n") for verdict in _analysis.VERDICTS]
    return _analysis.Table(
        "Cells of the paper's tables, by verdict", ["study", "cells", *header], rows
    )


def _latex(sections: list[_Section]) -> str:
    parts, tally = [f"% {_MARK}"], _tally(sections)
    if tally:
        parts.append(tally.latex())
    for section in sections:
        parts.append(section.tables[0].latex())
        parts += [f"% note {number}: {note}" for number, note in enumerate(section.notes, 1)]
    return "\n\n".join(parts) + "\n"


def _page(sections: list[_Section]) -> str:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    is_paper = any(_analysis.is_from_paper(each.study) for each in sections)
    return environment.get_template("_report.html").render(
        mark=_MARK,
        version=blscore.__version__,
        sections=[vars(each) | _details(each) for each in sections],
        tally=_tally(sections),
        rule=_analysis.RULE,
        bounds=_figures.for_bounds() if is_paper else [],
        most_rows=_MOST_ROWS,
        most_messages=_MOST_MESSAGES,
    )


def _details(section: _Section) -> dict[str, Any]:
    study, source = section.study, section.study["source"] or "study.toml"
    versions = json.loads(section.results.attrs.get("versions", "{}"))
    has_results = section.counts["done"] > 0
    return {
        "images": list(_figures.for_results(section.results)) if has_results else [],
        "failures": failure_groups(section.store, source),
        "command": shlex.join(
            ["bls", "run", source, "-o", section.store, "--trials", str(study["trials"])]
        ),
        "study_file": study_file(study),
        "missed": missed_precision(Tally.of(section.results)),
        "damage": section.results.attrs.get("damage"),
        "history": json.loads(section.results.attrs.get("history", "[]")),
        "versions": ", ".join(f"{name} {version}" for name, version in versions.items()),
    }
