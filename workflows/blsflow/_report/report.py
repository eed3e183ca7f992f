"""`report`: one self-contained page, or a file of LaTeX tables, on sweeps and surrogates."""

from __future__ import annotations  # evaluating them would import the core

import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import jinja2
import xarray as xr

import blscore
from blscore._internal import Diagnostic, warn_of, warning_on_error

from .._analysis.models import is_model_file, read_model_file
from .._analysis.published import RULE
from .._analysis.tables import render_latex
from .._errors import InputError
from .._store.location import Location, reachable
from .._store.results import read_results, readable
from .._store.tally import checked_results
from .section import Section, page_table
from .surrogate_section import HeldOut, surrogate_section
from .sweep_section import bound_images, sweep_section, verdict_table

_MARK = "Written by bls report"  # near the start of a file, it shows that the file may be replaced
_MAX_ROWS = 500  # of a table on a page
_MAX_MESSAGES = 20  # of a sweep's failures


def report(
    stores: Any,
    path: str | os.PathLike[str] = "report.html",
    *,
    held_out: HeldOut | None = None,
) -> Path:
    """Write one HTML page of tables and plots, about sweeps or surrogates, and return its path.

    The report of a sweep also lists its failures, and says how to run the study again. The paper's
    studies are shown beside the published figures. An earlier report at `path` is replaced. Any
    other file there is kept, and raises an error.

    Parameters
    ----------
    stores
        A store, a folder of stores, a dataset from `open_results` or `combine`, a selection, a
        `blscore.Surrogate` or its file; or a list of any of those.
    path
        ``"report.html"`` by default. A name that ends in ``.tex`` gives the main tables in LaTeX.
    held_out
        A pair of points and values, on which to validate a surrogate. By default, the surrogate is
        validated on its own runs, each predicted by a fit without that run.

    Examples
    --------
    >>> import blsflow
    >>> results = blsflow.open_results("quickstart.zarr")
    >>> blsflow.report(results.sel(strategy=["c-bls", "s-bls"]), "two.html").name
    'two.html'
    """
    file = Location(path)
    if not _may_replace(file):
        raise InputError(f"{file} exists and is not a report; choose another name")
    is_one = isinstance(stores, str | xr.Dataset | xr.DataArray) or not isinstance(stores, Iterable)
    sections = []
    for subject in [stores] if is_one else stores:
        for section, diagnostics in _sections(subject, held_out):
            warn_of(diagnostics)
            sections.append(section)
    if not sections:
        raise InputError("stores must name at least one store")
    if held_out and all(section.provenance for section in sections):
        raise InputError("held_out is for a surrogate, and there is none in this report")
    if file.name.endswith(".tex"):
        text, diagnostics = _latex(sections)
        warn_of(diagnostics)
    else:
        text = _page(sections)
    file.write(None, text.encode())
    return Path(path)


def _sections(subject: Any, held_out: HeldOut | None) -> Iterator[tuple[Section, list[Diagnostic]]]:
    """Make the section for one of `report`'s stores; for a folder, one for each store in it."""
    if isinstance(subject, xr.Dataset):
        yield sweep_section(checked_results(subject), None)
    elif not isinstance(subject, str | os.PathLike):
        surrogate = getattr(subject, "surrogate", subject)
        if not isinstance(surrogate, blscore.Surrogate):
            raise TypeError(
                f"stores must be paths, datasets or surrogates, got {type(subject).__name__}"
            )
        yield surrogate_section(surrogate, "Surrogate", held_out), []
    elif is_model_file(subject):
        surrogate, diagnostics = read_model_file(subject)
        with warning_on_error(diagnostics):
            section = surrogate_section(surrogate, Path(subject).name, held_out)
        yield section, diagnostics
    else:
        for store in Location(subject).stores_inside() or [os.fspath(subject)]:
            with readable(store):
                results, diagnostics = read_results(store)
                with warning_on_error(diagnostics):
                    section, duplicates = sweep_section(results, store)
            yield section, diagnostics + duplicates


def _may_replace(file: Location) -> bool:
    """Whether there is nothing at a location, or an earlier report."""
    with reachable(file):
        if not file.fs.isfile(file.path):
            return not file.fs.exists(file.path)
        return _MARK.encode() in file.fs.cat_file(file.path, 0, 200)


def _latex(sections: list[Section]) -> tuple[str, list[Diagnostic]]:
    verdicts = verdict_table(sections)
    tables = [verdicts] if verdicts else []
    for section in sections:
        first, *others = section.latex_tables or section.tables
        if section.notes:
            notes = " ".join(f"({k}) {note}" for k, note in enumerate(section.notes, 1))
            first = first._replace(title=f"{first.title}. Notes: {notes}")
        tables += [first, *others]
    text, diagnostics = render_latex(tables)
    return f"% {_MARK}\n{text}\n", diagnostics


def _page(sections: list[Section]) -> str:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    is_from_paper = any(section.provenance.get("is_from_paper") for section in sections)
    return environment.get_template("report.html").render(
        mark=_MARK,
        version=blscore.__version__,
        sections=sections,
        page_table=page_table,
        verdicts=verdict_table(sections),
        rule=RULE,
        bounds=bound_images() if is_from_paper else [],
        max_rows=_MAX_ROWS,
        max_messages=_MAX_MESSAGES,
    )
