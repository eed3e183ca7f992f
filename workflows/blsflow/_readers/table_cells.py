"""Splitting a line of a program's table into cells, and finding the names of those cells.

A *field* is what lies between two delimiters. It is one *cell*, unless it holds several numbers: a
vector such as (1 2 3), or Fortran's numbers that touch.
"""

import csv
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from .._files.sheet import is_number
from .printed_numbers import DECIMAL, numbers_in_word, read_number

_GROUP = r"\((?:[^()]|\([^()]*\))*+\)|\[[^][]*+\]"  # vectors may be nested once
_SPACED_FIELD = re.compile(rf'"(?:[^"]|"")*"(?!\S)|(?:{_GROUP}|\S)++')
_COMMA_FIELD = re.compile(rf"((?:{_GROUP}|[^,])*+),")
_DECIMAL = re.compile(DECIMAL)
_PLAIN_ROW = re.compile(rf"(?:\s*+{DECIMAL}(?!\S))++\s*")
_DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d+(?:[ed][-+]?\d+)?", re.IGNORECASE)
_UNIT = re.compile(r"[-–]|[\[(].*[])]")
_R_COLUMN = re.compile(r"\[,\d+\]")
_STATES = {"yes", "no", "true", "false", "ok"}  # values, which name no column


class CellNames(NamedTuple):
    """A name for each cell of a row. A cell that has none has an empty one."""

    names: list[str]
    vectors: list[str]  # for each cell, the name of the vector that it is a part of, or its own
    has_row_names: bool = False  # in a first column, as R, pandas and ngspice's Index have them


def delimiter_of(row: str, above: str) -> str:
    """Choose the delimiter of a table from one of its rows, and the line above that row."""
    row, above = (re.sub(_GROUP, "0", line) for line in (row, above))
    words = row.split()
    are_numbers = len(words) > 1 and all(map(_is_spaced_number, words))
    if are_numbers and not all(is_value(field.strip() or "0") for field in row.split("\t")):
        row = " ".join(words)  # it has both tabs and spaces, as OpenFOAM's forces do
    # Between numbers that spaces separate, a comma is a decimal mark, unless the header has commas.
    is_under_commas = "," in above and not all(map(_is_spaced_number, above.split()))
    marks = ";\t|" if are_numbers and not is_under_commas else ";\t|,"
    for mark in marks:
        if mark in row.strip(" "):
            return mark
    if len(words) > 1:
        return " "
    # The row may be cut short before its first delimiter.
    return next((mark for mark in marks if mark in above), " ")


def _is_spaced_number(word: str) -> bool:
    return bool(_DECIMAL_COMMA.fullmatch(word)) or read_number(word) is not None


def split_fields(line: str, delimiter: str) -> list[str]:
    """Split a line, without the empty fields that a delimiter at its end, or a frame, leaves."""
    line = line.strip(" ")
    has_groups = "(" in line or "[" in line
    if delimiter == " ":
        if not has_groups and '"' not in line:
            return line.split()
        return [field.strip('"') for field in _SPACED_FIELD.findall(line)]
    if delimiter == "|":
        line = line.removeprefix("|")
    if '"' in line:
        fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    elif has_groups and delimiter == ",":
        fields = _COMMA_FIELD.findall(line + ",")
    else:
        fields = line.split(delimiter)
    if len(fields) > 1 and line.endswith(delimiter):
        fields.pop()
    return [field.strip() for field in fields]


def split_cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " " and _PLAIN_ROW.fullmatch(line):  # only for speed
        return line.split()
    return [cell for field in split_fields(line, delimiter) for cell in _cells_of(field)]


def _cells_of(field: str) -> list[str]:
    """Split a field into the numbers that it holds, or leave it whole."""
    if _DECIMAL.fullmatch(field) or is_number(field):
        return [field]
    if re.fullmatch(_GROUP, field):
        words = re.split(r"[][(),\s]+", field)[1:-1]
        # (2.45) may be negative, and (2,45) may be a single number.
        if len(words) < 2 or _DECIMAL_COMMA.fullmatch(field[1:-1]):
            return [field]
    else:
        words = field.removesuffix(",").split()  # ngspice puts a comma after a real part
    cells: list[str] = []
    for word in words:
        values = numbers_in_word(word)
        if not values:
            return [field]
        cells += [word] if len(values) == 1 else map(repr, values)
    return cells or [field]


def is_value(cell: str) -> bool:
    """Say whether a cell is a number, as a program or a spreadsheet writes one, or NaN."""
    return read_number(cell) is not None or is_number(cell)


def find_header(
    above: Sequence[str], row: str, delimiter: str, *, is_comment: bool, is_lenient: bool
) -> CellNames | None:
    """Take the names of a row's cells from the last of the lines above, or from above its units.

    The lines have lost their comment marks. `is_lenient` also accepts a header that is split in
    another way than its rows are. Release 0.3.0 passed over such a header, and its names stay.
    """
    fields = split_fields(row, delimiter)
    names = split_fields(above[-1], delimiter)
    if len(above) > 1 and any(map(_UNIT.fullmatch, names)):
        upper = split_fields(above[-2], delimiter)
        if len(upper) == len(fields) and not all(map(_R_COLUMN.fullmatch, names)):
            return CellNames(upper, upper)
    is_statement = len(names) == 2 and names[1].lower() in _STATES
    if not is_comment and (any(map(is_value, names)) or is_statement):
        return None
    is_spice = above[-1].startswith("Index  ") and delimiter == "\t"
    candidates = [names]
    if is_lenient or is_spice or (delimiter == " " and not is_comment) or "(" in row:
        candidates += _other_splits(above[-1], row)
    for candidate in candidates:
        if header := _header_of(candidate, fields, is_spice):
            return header
        if len(candidate) == len(fields) - 1 and _leaves_row_names(above[-1], row):
            return _header_of(["", *candidate], fields, True)
    if len(names) > len(fields) and not is_comment:
        return CellNames(names, names)  # the row lacks its last cells
    return None


def _other_splits(line: str, row: str) -> Iterator[list[str]]:
    """Split a header at spaces, allowing for names that have spaces in them."""
    words = split_fields(line, " ")
    yield words
    with_units: list[str] = []
    for word in words:
        if with_units and _UNIT.fullmatch(word):
            with_units[-1] += f" {word}"
        else:
            with_units.append(word)
    yield with_units
    yield re.split(r"\s{2,}|\t", line.strip())
    ends = _word_ends(row)
    if set(ends) <= set(_word_ends(line)) and ends[-1] == len(line.rstrip()):
        yield [line[start:end].strip() for start, end in zip([0, *ends], ends, strict=False)]


def _word_ends(line: str) -> list[int]:
    return [word.end() for word in re.finditer(r"\S+", line)]


def _leaves_row_names(line: str, row: str) -> bool:
    """Tell a header that has no name for the first column from a title of as many words."""
    is_quoted = line.startswith('"') and row.startswith('"')
    return is_quoted or (line.startswith(" ") and _word_ends(line) == _word_ends(row)[1:])


def _header_of(names: list[str], fields: list[str], has_row_names: bool) -> CellNames | None:
    """Match names to a row's cells, or to its fields, or return None if they match neither."""
    names = ["" if _R_COLUMN.fullmatch(name) else " ".join(name.split()) for name in names]
    cells = [_cells_of(field) for field in fields]
    if has_row_names:
        names = _repeated_for_pairs(names, fields)
    if len(names) == sum(map(len, cells)):
        return CellNames(names, names, has_row_names)
    if len(names) != len(fields):
        return None
    header = CellNames([], [], has_row_names)
    for name, field, parts in zip(names, fields, cells, strict=True):
        if len(parts) > 1 and not re.fullmatch(_GROUP, field):
            return None
        stem = name.partition("(")[0] if len(parts) > 1 else ""
        header.names.extend(_component_names(name, len(parts)))
        header.vectors.extend([stem or name] * len(parts))
    return header


def _repeated_for_pairs(names: list[str], fields: list[str]) -> list[str]:
    """Repeat the name of a complex number, which ngspice prints as two fields with a comma."""
    repeated = list(names)
    for k, field in enumerate(fields):
        if field.endswith(",") and k < len(repeated):
            repeated.insert(k, repeated[k])
    return repeated


def _component_names(name: str, count: int) -> list[str]:
    """Name the parts of a vector. OpenFOAM's headers have U, (a_x a_y a_z), and F(left right)."""
    if count == 1:
        return [name]
    listed = re.fullmatch(r"(\w*)\((.+)\)", name)
    if listed:
        parts = [f"{listed[1]}_{word}".lstrip("_") for word in listed[2].split()]
        if len(parts) == count:
            return parts
        if len(parts) > 1 and 3 * len(parts) == count:
            return [f"{part}_{axis}" for part in parts for axis in "xyz"]
    suffixes = "xyz" if count == 3 else range(1, count + 1)
    return [f"{name}_{suffix}" for suffix in suffixes]
