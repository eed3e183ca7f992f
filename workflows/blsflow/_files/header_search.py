"""Finding a table's header when none of its names is known.

The header is the first line that names every column of the rows below it. A title fills fewer
cells than that, and a row of data has numbers.
"""

import csv
import re
import statistics
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from .._errors import InputError
from .sheet import is_number
from .tables import read_table
from .text import read_text

Rows = list[list[str]]

_MAX_BYTES = 200_000_000
_N_LINES = 200  # that are looked at
_DELIMITERS = ";\t|, "  # the last two may also stand inside a number or a name
_COMMENT_MARK = re.compile(r"^\s*[#%]+\s*")


def find_column_names(path: Path) -> list[str]:
    """Return the names in a table's header."""
    headers = list(filter(None, map(_header_of, _first_rows(path))))
    if not headers:
        raise InputError(f"{path}: no line names every column; put their names above the first row")
    return next((names for names in headers if len(names) > 1), headers[0])


def _first_rows(path: Path) -> Iterator[Rows]:
    """Yield the first rows of each worksheet, or of a text as each delimiter splits it."""
    if zipfile.is_zipfile(path):
        try:
            yield from _first_rows_of_worksheets(path)
        except Exception:
            read_table(path, [])  # which names the cause: damage, or the lack of openpyxl
            raise
        return
    lines = read_text(path, _MAX_BYTES).split("\n", _N_LINES)[:_N_LINES]
    # NumPy puts a comment mark before the header. Of several such lines, only the last can be it.
    is_marked = [bool(_COMMENT_MARK.match(line)) for line in [*lines, ""]]
    plain = [line for k, line in enumerate(lines) if not is_marked[k]]
    unmarked = [_COMMENT_MARK.sub("", line) for k, line in enumerate(lines) if not is_marked[k + 1]]
    for candidate in plain, unmarked:
        # A delimiter that leaves most lines whole comes last, as it may only be a title's comma.
        yield from sorted(_splits(candidate), key=lambda rows: _usual_length(rows) == 1)


def _splits(lines: list[str]) -> Iterator[Rows]:
    """Yield the lines as each delimiter splits them."""
    for delimiter in _DELIMITERS:
        texts = [line.strip() if delimiter == " " else line for line in lines]
        try:
            rows = list(csv.reader(texts, delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            continue
        if delimiter == " ":  # each word of a title is then a cell, so try without titles first
            length = _usual_length(rows)
            yield [row for row in rows if len(row) == length]
        yield rows


def _usual_length(rows: Rows) -> int:
    """Return the commonest number of cells in a row. A tie goes to the lowest row."""
    lengths = [len(row) for row in reversed(rows) if row]
    return statistics.mode(lengths) if lengths else 0


def _first_rows_of_worksheets(path: Path) -> list[Rows]:
    import openpyxl

    tables = []
    with path.open("rb") as file, warnings.catch_warnings(action="ignore", category=UserWarning):
        for worksheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
            if worksheet.sheet_state == "visible":
                worksheet.reset_dimensions()  # some programs state a wrong size
                rows = worksheet.iter_rows(1, _N_LINES, values_only=True)
                tables.append([["" if cell is None else str(cell) for cell in row] for row in rows])
    return tables


def _header_of(rows: Rows) -> list[str]:
    """Return the names above the usual columns of these rows, or none if no row has them all.

    The first of several columns may lack a name, as the index of a data frame does.
    """
    filled = [frozenset(k for k, cell in enumerate(row) if cell.strip()) for row in rows]
    counts = Counter(filter(None, reversed(filled)))  # so that a tie goes to the lowest row
    if not counts:
        return []
    usual, _ = counts.most_common(1)[0]
    required = usual - {0} if len(usual) > 2 else usual
    for row, columns in zip(rows, filled, strict=True):
        if required <= columns:
            names = [" ".join(row[k].split()) for k in sorted(columns)]
            has_number = any(is_number(part) for name in names for part in re.split("[,;]", name))
            return [] if has_number else names
    return []
