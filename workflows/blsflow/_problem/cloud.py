"""The point cloud of a problem: a table in a file, or a `PointCloud` from Python."""

from __future__ import annotations  # evaluating them would import the core

import dataclasses
import hashlib
import json
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

import blscore
from blscore._internal import Diagnostic, Floats, Ints, Plain, counted

from .. import _values
from .._errors import InputError, located
from .._files.header_search import find_column_names
from .._files.names import name_key
from .._files.sheet import Sheet, has_labels, is_blank, is_number_or_gap, without_trailing_non_runs
from .._files.tables import read_table

# The names of a table's column that says which point of a cloud each row is.
LINE_COLUMN = "bls_line_in_cloud"
ROW_COLUMN = "cloud_row"
# The rows by which a column's kind, and a table's ending, are judged. A word among the numbers of
# other rows is refused with its line.
_JUDGED_ROWS = 10_000
_MIN_COUNTED_ROWS = 8  # in which consecutive numbers are no longer likely to be an input's levels
_NAMES_OF_WEIGHTS = ("weight", "weights", "probability")


@dataclass(frozen=True)
class Cloud:
    """A point cloud, which is known by the digest of its contents, and where it came from."""

    digest: str
    points: blscore.PointCloud = field(compare=False)
    file: str | None = field(default=None, compare=False)  # as the user wrote it
    weights_column: str | None = field(default=None, compare=False)
    lines: Ints | None = field(default=None, compare=False)  # of each row, in the file
    unused_columns: tuple[str, ...] = field(default=(), compare=False)

    @classmethod
    def of(cls, points: blscore.PointCloud, **origin: Any) -> Cloud:
        """Digest a cloud. Stores hold the digest, so what it covers must not change."""
        labels = [points.input_labels.get(name) for name in points.input_names]
        digest = hashlib.sha256(json.dumps([points.input_names, labels]).encode())
        for array in points.points, points.weights:
            digest.update(np.ascontiguousarray(array, "<f8").data)
        return cls(digest.hexdigest(), points, **origin)

    def columns(self) -> list[Plain]:
        """Describe each column, in place of an input's plain form: by its labels or its range."""
        columns = []
        for name, values in zip(self.points.input_names, self.points.points.T, strict=True):
            parameters: dict[str, Any] = {"low": float(values.min()), "high": float(values.max())}
            if name in self.points.input_labels:
                parameters = {"labels": list(self.points.input_labels[name])}
            columns.append({"name": name, "parameters": parameters})
        return columns

    def places(self) -> tuple[str, Ints]:
        """Return a column's name, and each row's line in the file, or else its number from 1."""
        if self.lines is None:
            return ROW_COLUMN, np.arange(1, len(self.points.points) + 1)
        return LINE_COLUMN, self.lines

    def describe(self) -> dict[str, Any]:
        """Return the plain data that a store keeps. Only the digest identifies the cloud."""
        return {
            "digest": self.digest,
            "rows": len(self.points.points),
            "file": self.file,
            "weights": self.weights_column,
        }

    def describe_rows(self) -> str:
        """Tell the user which rows were read, and how they are weighted."""
        text = f"the {counted(len(self.points.points), 'row')} of {self.file or 'a point cloud'}"
        if self.weights_column:
            text += f", weighted by {self.weights_column}"
        else:
            text += ", with weights" if np.ptp(self.points.weights) else ", equally likely"
        if self.unused_columns:
            text += f"; not read: {', '.join(self.unused_columns[:12])}"
        return text


def read_cloud(key: str, value: Any, folder: Path) -> tuple[Cloud, list[Diagnostic]]:
    """Read `points`, which is a file's name, or a table of its `file`, `columns` and `weights`."""
    if isinstance(value, blscore.PointCloud):
        return Cloud.of(value), []
    if not isinstance(value, str | os.PathLike | Mapping):
        raise InputError(f'{key} must name a file with a row for each point, such as "cloud.csv"')
    table = value if isinstance(value, Mapping) else {"file": value}
    table = _values.table(key, table, ["file", "columns", "weights"], ["file"])
    file = table["file"]
    file = _values.text(f"{key}.file", os.fspath(file) if isinstance(file, os.PathLike) else file)
    weights = _values.text(f"{key}.weights", table["weights"]) if "weights" in table else None
    columns = _checked_columns(f"{key}.columns", table["columns"]) if "columns" in table else None
    with located(key):
        path = folder / Path(file.replace("\\", "/")).expanduser()
        return _read_file(path, file, columns, weights)


def _checked_columns(key: str, value: Any) -> list[str]:
    if not isinstance(value, list | tuple) or not value:
        raise InputError(f'{key} must list the inputs, such as ["x", "y"], got {value!r}')
    names = [_values.text(key, name) for name in value]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"{key} lists {repeated[0]} twice; remove one")
    return names


def _read_file(
    path: Path, file: str, columns: list[str] | None, weights_column: str | None
) -> tuple[Cloud, list[Diagnostic]]:
    """Read a cloud whose inputs are `columns`, or by default all but that of the weights."""
    names = columns or find_column_names(path)
    of_weights = [weights_column] if weights_column else []
    sheet = _without_ending(_read_sheet(path, names + of_weights), names)
    if weights_column and not columns:
        names = [name for name in names if sheet.find(name) != sheet.find(weights_column)]
    if not (sheet.rows and names):
        raise InputError(f"{path} has no points")
    used = sheet.find_all(names + of_weights)
    numeric = [name for name in names if not _holds_labels(sheet, name)]
    numbers = _numbers(sheet, numeric + of_weights)
    weights = _checked_weights(sheet, weights_column, numbers) if weights_column else None
    table = {name: numbers[name] if name in numeric else _labels(sheet, name) for name in names}
    unused = [name or "a column without a name" for name in _filled_columns(sheet, used)]
    cloud = Cloud.of(
        blscore.PointCloud(table, weights=weights),
        file=file,
        weights_column=weights_column,
        lines=np.array(sheet.lines),
        unused_columns=tuple(unused),
    )
    doubts = [] if columns else _doubts_of_inputs(path, {name: numbers[name] for name in numeric})
    if not (columns or numeric) and len(names) == 1:
        doubts += _doubts_of_sole_column(path, names[0], sheet.texts(names[0]))
    return cloud, [*sheet.diagnostics, *doubts]


def _read_sheet(path: Path, names: list[str]) -> Sheet:
    """Read a cloud's table, and name the cause if words keep its header from being found.

    Where spaces separate the columns, only the numbers below a header tell it from a title.
    """
    try:
        return read_table(path, names)
    except InputError:
        sheet = read_table(path, names, labels=dict.fromkeys(names, ()))  # which allows words
        for name in names:
            for row, cell in enumerate(sheet.texts(name)):
                if not is_number_or_gap(cell):
                    message = (
                        f"{name} is {cell[:50]!r}, but words cannot be read from a point cloud "
                        "whose columns are separated by spaces. Separate the columns with commas "
                        "or tabs, or list only columns of numbers in points.columns"
                    )
                    raise sheet.error(row, message) from None
        raise


def _without_ending(sheet: Sheet, names: list[str]) -> Sheet:
    """Drop a last line that was cut short, and rows of summaries, each with a diagnostic."""
    last_rows = sheet.sliced(slice(-_JUDGED_ROWS, None))
    kept = without_trailing_non_runs(last_rows, names)
    n_rows = len(sheet.rows) - len(last_rows.rows) + len(kept.rows)
    return dataclasses.replace(sheet.sliced(slice(n_rows)), diagnostics=kept.diagnostics)


def _filled_columns(sheet: Sheet, skipped: list[int]) -> list[str]:
    """Name the other columns that have a name, or a value in the first row."""
    pairs = enumerate(zip(sheet.names, sheet.rows[0], strict=False))
    return [name for k, (name, cell) in pairs if k not in skipped and (name or cell.strip())]


def _holds_labels(sheet: Sheet, name: str) -> bool:
    step = 1 + len(sheet.rows) // _JUDGED_ROWS
    cells = sheet.sliced(slice(None, None, step)).texts(name)
    return has_labels(cells) and not all(map(is_number_or_gap, cells))


def _numbers(sheet: Sheet, names: list[str]) -> dict[str, Floats]:
    values, _ = sheet.numbers(names)
    if np.isnan(values).any():
        row, column = np.argwhere(np.isnan(values))[0]
        raise _gap_error(sheet, row, names[column])
    return dict(zip(names, values.T, strict=True))


def _labels(sheet: Sheet, name: str) -> list[str]:
    cells = sheet.texts(name)
    if blanks := [cells.index(cell) for cell in set(cells) if is_blank(cell)]:
        raise _gap_error(sheet, min(blanks), name)
    return cells


def _gap_error(sheet: Sheet, row: int, name: str) -> InputError:
    advice = "fill it in, delete the row, or leave the column out of points.columns"
    return sheet.error(row, f"{name} has no value; {advice}")


def _checked_weights(sheet: Sheet, name: str, numbers: dict[str, Floats]) -> Floats:
    weights = numbers[name]
    if (weights < 0).any():
        row = int(np.argmax(weights < 0))
        raise sheet.error(row, f"{name} is {weights[row]:g}, and a weight cannot be negative")
    return weights


def _doubts_of_sole_column(path: Path, name: str, labels: list[str]) -> list[Diagnostic]:
    """Diagnose a single column of labels that may be several columns, separated by spaces."""
    n_words = len(name.split())
    if n_words == 1 or any(len(label.split()) < n_words for label in labels):
        return []
    message = (
        f"{path}: {name!r} is taken as a single input, with labels such as {labels[0][:50]!r}. If "
        "the file has several columns, separate them with commas or tabs"
    )
    return [Diagnostic("doubtful_input", message)]


def _doubts_of_inputs(path: Path, columns: dict[str, Floats]) -> list[Diagnostic]:
    """Name the columns that became inputs by default, and look like something else."""
    diagnostics = []
    for name, values in columns.items():
        if len(values) >= _MIN_COUNTED_ROWS and len(columns) > 1 and (np.diff(values) == 1).all():
            doubt = "only numbers the rows. To choose the inputs, write"
            keys = "columns = [...]"
        elif name_key(name) in _NAMES_OF_WEIGHTS:
            doubt = "may hold the rows' weights. If it does, write"
            keys = f"weights = {json.dumps(name)}"
        else:
            continue
        message = (
            f"{path}: {name!r} is taken as an input, but {doubt} "
            f"points = {{ file = {json.dumps(path.name)}, {keys} }}"
        )
        diagnostics.append(Diagnostic("doubtful_input", message))
    return diagnostics
