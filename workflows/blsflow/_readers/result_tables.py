"""Results in a table that a program writes: one row, or a series.

Every cell that may hold a number is read, or left out by `names`, or is the reason for a refusal.
Only comments, and the titles above a table, are passed over.
"""

import csv
import dataclasses
import functools
import itertools
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np

from blscore._internal import Floats

from .._errors import InputError
from .._files.names import NameIndex
from .._files.text import read_text
from .matrix_displays import Line, without_display_marks
from .printed_numbers import plain_text
from .result_entry import ResultEntry
from .results import MAX_FILE_BYTES, MAX_RESULTS, Result, result_of_row
from .series import Grid, step_labels
from .series_grid import covers, grid_points, interpolated, rising_order
from .table_checks import (
    require_even_rows,
    require_only_table,
    require_table,
    require_whole,
    with_commas_settled,
)
from .table_columns import Column, columns_of, row_labels
from .table_layout import PrintedTable, find_tables
from .table_refusals import UnclearTableError, explained, likely_entries


def read_result_table(
    path: Path,
    *,
    row: str | None = None,
    grid: Grid | None = None,
    names: Sequence[str] | None = None,
    file: str | None = None,
    inputs: Collection[str] = (),
) -> Result:
    """Read the results in a table, by the checked keys of its entry of `results`.

    A refusal suggests an entry. That calls the table `file`, and names none of the `inputs`.
    """
    entry = ResultEntry(file or path.name, tuple(names or ()), row=row, grid=grid)
    output = _Output(path, entry.file)
    try:
        return _read(output, entry)
    except UnclearTableError as error:
        likely = likely_entries(output.tables(is_lenient=True), entry, inputs)
        raise explained(error, entry, path, likely, functools.partial(_read, output)) from None


def has_columns(path: Path, names: Sequence[str]) -> bool:
    """Say whether any of the names is that of a column, or of a row's label, in a file."""
    try:
        tables = _Output(path, path.name).tables(is_lenient=True)
    except InputError:
        return False
    if len(tables) > 1:  # as in a log, whose sentences have no columns
        tables = [table for table in tables if not table.is_prose]
    return any(_n_found(table, names) for table in tables)


class _Output:
    """The lines of a file, and the tables among them."""

    def __init__(self, path: Path, file: str) -> None:
        text = plain_text(read_text(path, MAX_FILE_BYTES))
        lines = [Line(n, line) for n, line in enumerate(text.split("\n"), 1) if line.strip()]
        self.open_line = lines[-1] if lines and not text[-1].isspace() else None  # no break follows
        self.lines = without_display_marks(lines, file)
        self._file = file
        self._tables: dict[bool, list[PrintedTable]] = {}

    def tables(self, *, is_lenient: bool) -> list[PrintedTable]:
        if is_lenient not in self._tables:
            try:
                self._tables[is_lenient] = find_tables(self.lines, is_lenient=is_lenient)
            except csv.Error as error:
                raise InputError(f"{self._file}: not a valid table ({error})") from None
        return self._tables[is_lenient]


def _read(output: _Output, entry: ResultEntry) -> Result:
    # Release 0.3.0 had no entries with keys, so those need not keep its names.
    has_keys = bool(entry.names or entry.row or entry.grid)
    tables = output.tables(is_lenient=has_keys)
    require_table(tables, output.lines, entry)
    table = tables[-1]
    if entry.names and len(tables) > 1:
        table = max(reversed(tables), key=lambda table: _n_found(table, entry.names))
    require_whole(table, output.open_line, entry)
    require_only_table(table, tables, entry)
    table = with_commas_settled(table, entry)
    require_even_rows(table, entry)
    return _result_of(table, columns_of(table, skips_row_numbers=has_keys), entry)


def _result_of(table: PrintedTable, columns: list[Column], entry: ResultEntry) -> Result:
    if entry.grid:
        return _series_on_grid(table, columns, entry, entry.grid)
    labels = row_labels(columns)
    if labels and len(_numeric(columns)) == 1 and not set(labels).isdisjoint(entry.names):
        return _last_row(table, _as_one_row(columns, labels), entry)
    is_one_named_value = labels and not _has_header(columns) and not columns[0].faults
    if entry.row or (len(table.rows) == 1 and not is_one_named_value):
        return _last_row(table, columns, entry)
    return _series(table, columns, entry)


# Choosing columns


def _n_found(table: PrintedTable, names: Sequence[str]) -> int:
    """Count the names that a table has, above its columns or before its rows."""
    columns = columns_of(dataclasses.replace(table, rows=table.rows[-2:]), skips_row_numbers=True)
    labels = {row.cells[0].rstrip(":= ") for row in table.rows if len(_numeric(columns)) == 1}
    if table.delimiter == "," and not table.header:  # it may be one column, with decimal commas
        labels |= {table.only_name, "y"}
    return sum(bool(found) or name in labels for name, found in _matches(columns, names).items())


def _matches(columns: list[Column], names: Sequence[str]) -> dict[str, list[Column]]:
    """Find each name's column, or all the parts of its vector. Any column also answers to y2."""
    positions = NameIndex(column.label for column in columns).positions(names)
    others: dict[str, list[Column]] = {}
    if len(columns) == 1 and not _has_header(columns):
        others["y"] = list(columns)
    for column in columns:
        others.setdefault(column.vector, []).append(column)
    by_position = {f"y{column.position}": [column] for column in columns}
    return {
        name: (others.get(name) or by_position.get(name, [])) if k is None else [columns[k]]
        for name, k in zip(names, positions, strict=True)
    }


def _chosen(
    columns: list[Column], entry: ResultEntry, axis: Column | None = None
) -> tuple[list[Column], tuple[str, ...]]:
    """Return the columns of results beside any `axis`, and a note for each that is absent."""
    if not entry.names:
        return [column for column in columns if column is not axis], ()
    matches = _matches(columns, entry.names)
    found = {c.position: c for parts in matches.values() for c in parts if c is not axis}
    absent = [name for name, parts in matches.items() if not parts]
    if not found:
        present = ", ".join(column.label for column in columns[:12])
        cause = f"the table has no results named {entry.names[0]!r}, but has {present}"
        raise UnclearTableError(cause)
    absent += [column.label for column in found.values() if column.values is None]
    notes = tuple(f"{entry.file} has no number for {name}" for name in absent)
    return list(found.values()), notes


def _values(table: PrintedTable, columns: list[Column], first_row: int = 0) -> Floats:
    """Return the columns that are not text, from a row on. Refuse any cell that was not read."""
    for column in columns:
        row = column.first_fault(first_row)
        if row is not None:
            cause = f"{column.label} is {column.cells[row][:50]!r}, which {column.faults[row]}"
            line = table.rows[row].line if len(column.cells) == len(table.rows) else None
            may_be_negative = column.cells[row].endswith(("-", ")"))  # a pattern would lose that
            suits_pattern = len(column.cells) == first_row + 1 and not may_be_negative
            raise UnclearTableError(cause, line, suits_pattern=suits_pattern)
    numeric = [column.values[first_row:] for column in columns if column.values is not None]
    if not numeric:
        raise UnclearTableError("no column of results has a number", table.rows[-1].line)
    return np.column_stack(numeric)


def _numeric(columns: list[Column]) -> list[Column]:
    return [column for column in columns if column.values is not None]


def _has_header(columns: list[Column]) -> bool:
    return any(column.name for column in columns)


# One row


def _last_row(table: PrintedTable, columns: list[Column], entry: ResultEntry) -> Result:
    chosen, notes = _chosen(columns, entry)
    (values,) = _values(table, chosen, len(columns[0].cells) - 1)
    has_names = _has_header(columns) or (entry.names and len(columns) > 1)
    names = [column.label for column in _numeric(chosen)] if has_names else []
    return result_of_row(values, names)._replace(notes=notes)


def _as_one_row(columns: list[Column], labels: list[str]) -> list[Column]:
    """Make a column of each row in a list of names and values, for `names` to choose among."""
    (column,) = _numeric(columns)
    assert column.values is not None
    turned = []
    for i, label in enumerate(labels):
        faults = {0: column.faults[i]} if i in column.faults else {}
        row = slice(i, i + 1)
        turned.append(Column(label, label, i + 1, column.cells[row], column.values[row], faults))
    return turned


# A series


def _series(table: PrintedTable, columns: list[Column], entry: ResultEntry) -> Result:
    """Read every row. The first column labels the rows if it is text, or rises."""
    labels = row_labels(columns)
    axis = columns[0] if labels else None
    numeric = _numeric(columns)
    if not labels and len(numeric) > 1 and numeric[0].rises and entry.names != (numeric[0].label,):
        axis = numeric[0]
        name = axis.label if _has_header(columns) else ""
        labels = step_labels(name, _values(table, [axis])[:, 0])
    chosen, notes = _chosen(columns, entry, axis)
    if axis is columns[0]:
        _require_one_scale(table, columns, chosen)
    values = _values(table, chosen)
    if labels:
        names = _step_names(columns, axis, chosen, labels, entry)
    else:
        counts = range(1, len(values) + 1)
        names = [f"{column.label} {k}" for column in _numeric(chosen) for k in counts]
    if values.size > MAX_RESULTS:
        limit = f"a run may give at most {MAX_RESULTS:,}"
        raise UnclearTableError(f"the table has {values.size:,} numbers, but {limit}")
    return result_of_row(values.T.ravel(), names)._replace(notes=notes)


def _step_names(
    columns: list[Column],
    axis: Column | None,
    chosen: list[Column],
    labels: list[str],
    entry: ResultEntry,
) -> list[str]:
    """Name each chosen column's steps. The labels suffice if the table has no other results."""
    n_results = sum(column is not axis for column in _numeric(columns))
    if n_results == 1 and len(set(entry.names) - {axis.label if axis else ""}) <= 1:
        return labels
    return [f"{column.label} {label}" for column in _numeric(chosen) for label in labels]


def _series_on_grid(
    table: PrintedTable, columns: list[Column], entry: ResultEntry, grid: Grid
) -> Result:
    axis = columns[0]
    if axis.values is None or len(_numeric(columns)) < 2:
        cause = "a grid needs a first column of numbers, and another of results"
        raise UnclearTableError(cause, table.rows[-1].line)
    if not entry.names:
        columns = _without_unnamed_copies(columns)
    chosen, notes = _chosen(columns, entry, axis)
    _require_one_scale(table, columns, chosen)
    positions = _values(table, [axis])[:, 0]
    values = _values(table, chosen)
    if np.isnan(positions).any():
        line = table.rows[int(np.isnan(positions).argmax())].line
        raise InputError(f"{entry.file}, line {line.number}: {axis.label} is not a number")
    order = rising_order(positions)
    if order is None:
        raise UnclearTableError(
            f"{axis.label} turns back, so the series has several values at one grid point"
        )
    points = grid_points(grid)
    if len(set(points)) < len(points):
        raise UnclearTableError("the points of the grid are too close to tell apart")
    _require_coverage(axis, order.tolist(), points, entry)
    on_grid = interpolated(positions[order], values[order], points)
    if on_grid.size > MAX_RESULTS:
        limit = f"a run may give at most {MAX_RESULTS:,}"
        raise UnclearTableError(f"the grid gives {on_grid.size:,} numbers, but {limit}")
    names = _step_names(columns, axis, chosen, step_labels(axis.name, points), entry)
    return result_of_row(on_grid.T.ravel(), names)._replace(notes=notes)


def _without_unnamed_copies(columns: list[Column]) -> list[Column]:
    """Drop the copies of the first column that stand between two vectors of ngspice's wrdata."""
    kept = columns[:2]
    for before, column in itertools.pairwise(columns[1:]):
        is_copy = not column.name and column.cells == columns[0].cells
        if not (is_copy and kept[-1] is before and column is not columns[-1]):
            kept.append(column)
    return kept


def _require_one_scale(table: PrintedTable, columns: list[Column], chosen: list[Column]) -> None:
    """Refuse results that stand after a second column of time, which differs from the first."""
    scale = columns[0].vector
    second = next((c for c in columns[1:] if scale and c.vector == scale), None)
    if second and any(column.position >= second.position for column in chosen):
        cause = f"the table has {scale} twice, with different values"
        raise UnclearTableError(cause, table.rows[-1].line)


def _require_coverage(axis: Column, order: list[int], points: Floats, entry: ResultEntry) -> None:
    """Refuse a grid that begins before the series. A series that ends early is a failed run."""
    assert axis.values is not None
    positions = axis.values[order]
    for end, point in (0, points.min()), (-1, points.max()):
        if covers(positions, end, axis.cells[order[end]], point):
            continue
        extent = f"{axis.label} goes from {axis.values[0]:.10g} to {axis.values[-1]:.10g}"
        cause = f"{extent}, and does not reach {point:.10g} on the grid"
        if order[end] == 0 and len(order) > 1:
            raise UnclearTableError(cause)
        raise InputError(f"{entry.file} ends early: {cause}")
