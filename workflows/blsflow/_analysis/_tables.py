"""Summaries as text: aligned tables, LaTeX, CSV and JSON."""

import csv
import io
import json
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from .._errors import printable
from .._files import inert

Row = dict[str, Any]
_LATEX = str.maketrans(
    {c: f"\\{c}" for c in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {c: f"${c}$" for c in "<>|"}
)


class Table(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]

    def __str__(self) -> str:
        lines = [[printable(cell) for cell in line] for line in (self.header, *self.rows)]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        aligned = ["  ".join(map(str.rjust, line, widths)) for line in lines]
        return "\n".join([printable(self.title), *aligned])

    def latex(self) -> str:
        # The braces keep a row that starts with [ or * from being read as an option of \\.
        head, *body = (
            " & ".join(f"{{{cell.translate(_LATEX)}}}" for cell in line) + r" \\"
            for line in (self.header, *self.rows)
        )
        lines = [
            r"\begin{table}\centering\footnotesize",
            rf"\caption{{{self.title.translate(_LATEX)}}}",
            rf"\begin{{tabular}}{{{'r' * len(self.header)}}}",
            *(r"\hline", head, r"\hline", *body, r"\hline"),
            r"\end{tabular}\end{table}",
        ]
        return "\n".join(map(printable, lines))


def rows_of(summary: xr.Dataset) -> Iterator[Row]:
    """One flat row for each cell. A quantile's name ends in its percentage, as in z_q10."""
    cells = summary["done"]
    names = [*cells.dims, *(name for name in ("m", "delta") if name in cells.coords)]
    columns = {str(name): summary.variables[name] for name in names}
    for name, values in summary.data_vars.items():
        if "quantile" not in values.dims:
            columns[str(name)] = values.variable
        elif f"{name}_low" in summary:
            for index, level in enumerate(summary["quantile"].values):
                for end in "", "_low", "_high":
                    at_level = summary[f"{name}{end}"].variable.isel(quantile=index)
                    columns[f"{name}_{_q(level)}{end}"] = at_level
    flat = [v.set_dims(dict(cells.sizes)).values.ravel() for v in columns.values()]
    for row in zip(*(column.tolist() for column in flat), strict=True):
        yield dict(zip(columns, row, strict=True))


def main_variable(summary: xr.Dataset) -> str:
    errors = ("log10_error", "log10_quadrature_error")
    return next((name for name in errors if name in summary and summary[name].notnull().any()), "z")


def overview(summary: xr.Dataset, name: str) -> Table:
    """The paper's layout: each cell's lowest and highest quantile of the error, n and Z."""
    low, high = summary["quantile"].values[[0, -1]]
    shown = list(dict.fromkeys([main_variable(summary), "n", "z"]))
    keys = _keys(summary) + ["done"] + [k for k in ("failed", "pending") if summary[k].any()]
    rows = [
        [str(row[key]) for key in keys]
        + [span(v, row[f"{v}_{_q(low)}"], row[f"{v}_{_q(high)}"]) for v in shown]
        for row in rows_of(summary)
    ]
    title = f"{name}: [{100 * low:g}%, {100 * high:g}%] quantiles over trials"
    return Table(title, [*keys, *(_heading(v) for v in shown)], rows)


def detail(summary: xr.Dataset, variable: str) -> Table:
    """Quantiles, the mean and the paired difference of one variable, with their intervals."""
    columns = {f"{100 * q:g}%": f"{variable}_{_q(q)}" for q in summary["quantile"].values}
    columns["mean"] = f"{variable}_mean"
    if "versus" in summary.attrs:
        columns[f"minus {summary.attrs['versus']}"] = f"{variable}_diff"
    return _estimates(summary, _heading(variable), variable, columns)


def stability(summary: xr.Dataset) -> Table:
    return _estimates(summary, "stability", "p_stable", {"P(Z <= delta)": "p_stable"})


def as_csv(rows: Iterable[Row]) -> str:
    rows, text = list(rows), io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for line in [list(rows[0]), *(list(row.values()) for row in rows)]:
        writer.writerow([_csv_cell(cell) for cell in line])
    return text.getvalue()


def as_json(rows: Iterable[Row]) -> str:
    """JSON has no NaN or infinity: a missing value and an open end are both null."""
    cleaned = [
        {k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in row.items()}
        for row in rows
    ]
    return json.dumps(cleaned, indent=1)


def _csv_cell(cell: Any) -> Any:
    if isinstance(cell, str):
        return inert(cell)
    return cell if math.isfinite(cell) else ""


def _estimates(summary: xr.Dataset, title: str, variable: str, columns: dict[str, str]) -> Table:
    keys = _keys(summary)
    rows = [
        [str(row[key]) for key in keys]
        + [
            _estimate(variable, [row[c + end] for end in ("", "_low", "_high")])
            for c in columns.values()
        ]
        for row in rows_of(summary)
    ]
    confidence = f"{100 * summary.attrs['confidence']:g}%"
    return Table(f"{title}, with {confidence} confidence intervals", [*keys, *columns], rows)


def _keys(summary: xr.Dataset) -> list[str]:
    keys = list(map(str, summary["done"].dims))
    if summary["m"].notnull().any():  # a study of learned spaces has none
        keys.insert(keys.index("degree") + 1 if "degree" in keys else 0, "m")
    return keys


def _q(level: float) -> str:
    return f"q{100 * level:.10g}"


def _heading(variable: str) -> str:
    return "Z" if variable == "z" else variable.replace("log10_", "log10 ")


def _number(variable: str, value: float) -> str:
    if variable in ("n", "n_drawn", "rounds"):
        return f"{value:.1f}".removesuffix(".0")
    if variable.startswith("log10_"):
        return f"{value:.2f}"
    return f"{value:.3f}" if variable in ("z", "p_stable") and abs(value) < 1e3 else f"{value:.3g}"


def span(variable: str, low: float, high: float) -> str:
    if np.isnan(low):
        return "-"
    if variable == "n":
        low, high = round(low), round(high)
        if low == high:
            return str(low)
    return f"[{_number(variable, low)}, {_number(variable, high)}]"


def _estimate(variable: str, values: Sequence[float]) -> str:
    value, low, high = (_number(variable, each) for each in values)
    return "-" if np.isnan(values[0]) else f"{value} [{low}, {high}]"
