"""Turning what MATLAB, Octave, R and NumPy show at their prompts into plain rows of numbers.

A line keeps its number in the file, for messages. Lines of any other kind pass unchanged.
"""

import re
from collections.abc import Iterator
from decimal import Decimal
from typing import NamedTuple

from .._errors import InputError
from .printed_numbers import read_number
from .results import AmbiguousResultsError

_VARIABLE = re.compile(r"\s*([A-Za-z]\w*) =\s*")
_COMMON_FACTOR = re.compile(r"\s*1(?:\.0*)?e([-+]\d{1,3})\s+\*(\s.*)?")
_COLUMNS = re.compile(r"\s*Columns? (\d+)(?: (?:through|and) (\d+))?:?\s*")
_R_POSITION = re.compile(r"\s*\[(\d+)\](\s.*)")
_R_ROW = re.compile(r"\s*\[(\d+),\](?=\s)")
_BRACKETED_ROW = re.compile(r"\s*\[+(?!,)([^][]*)\]+,?\s*")


class Line(NamedTuple):
    """A line that is not blank, and its number in the file."""

    number: int
    text: str
    is_as_printed: bool = True  # or else it was put together here


class _MatlabValue(NamedTuple):
    """A matrix as MATLAB or Octave displays it."""

    name: str
    number: int  # of its first line
    rows: list[list[str]]


def without_display_marks(lines: list[Line], file: str) -> list[Line]:
    """Apply common factors, join rows that were wrapped, and remove brackets around rows."""
    parts = list(_matlab_values(lines, file))
    values = [part for part in parts if isinstance(part, _MatlabValue)]
    if len(values) > 1 and len(values) == len(parts):
        return _one_row_of(values)
    plain = []
    for part in parts:
        if isinstance(part, Line):
            plain.append(_without_brackets(part))
        elif part.name and [len(row) for row in part.rows] == [1]:
            plain += _one_row_of([part])
        else:
            plain += [Line(part.number, " ".join(row), False) for row in part.rows]
    return _with_r_vectors_joined(plain)


def _matlab_values(lines: list[Line], file: str) -> Iterator[Line | _MatlabValue]:
    """Yield each displayed matrix in place of its lines, and every other line as it is."""
    start = 0
    while start < len(lines):
        end = _end_of_display(lines, start)
        if end == start:
            yield lines[start]
        else:
            yield _matlab_value(lines[start:end], file)
        start = max(end, start + 1)


def _end_of_display(lines: list[Line], start: int) -> int:
    """Return where the display that begins at `start` ends, or `start` if none begins there."""
    end = start
    if _VARIABLE.fullmatch(lines[end].text):
        end += 1
    has_factor = end < len(lines) and bool(_COMMON_FACTOR.fullmatch(lines[end].text))
    if has_factor:
        end += 1
    elif end == start and not _COLUMNS.fullmatch(lines[start].text):
        return start
    first_row = end
    while end < len(lines) and _continues_display(lines[end].text):
        end += 1
    return end if has_factor or end > first_row else start


def _continues_display(text: str) -> bool:
    if _COMMON_FACTOR.fullmatch(text):
        return False
    return bool(_COLUMNS.fullmatch(text)) or read_number(text.split()[0]) is not None


def _matlab_value(lines: list[Line], file: str) -> _MatlabValue:
    name = ""
    exponent = 0
    blocks: list[list[list[str]]] = [[]]  # of columns, which stand one below the other
    n_columns = None
    for line in lines:
        text = line.text
        if variable := _VARIABLE.fullmatch(text):
            name = variable[1]
            continue
        if columns := _COLUMNS.fullmatch(text):
            n_columns = int(columns[2] or columns[1])
            blocks.append([])
            continue
        if factor := _COMMON_FACTOR.fullmatch(text):
            exponent = int(factor[1])
            text = factor[2] or ""
        if text.strip():
            blocks[-1].append([_scaled(word, exponent, line, file) for word in text.split()])
    blocks = [block for block in blocks if block]
    rows = [[word for part in parts for word in part] for parts in zip(*blocks, strict=False)]
    is_whole = len(set(map(len, blocks))) == 1 and len(rows[-1]) >= (n_columns or 0)
    has_only_first_block = n_columns is not None and len(blocks) == 1
    if not is_whole or has_only_first_block:
        cause = f"a part of the matrix on line {lines[0].number} is missing"
        raise InputError(f"{file} is cut short, as {cause}")
    return _MatlabValue(name, lines[0].number, rows)


def _scaled(word: str, exponent: int, line: Line, file: str) -> str:
    """Multiply a number by a power of ten, without rounding it."""
    if exponent == 0 or re.fullmatch(r"NaN|NA|-?Inf", word):
        return word
    if not re.fullmatch(r"-?\d+(\.\d*)?", word):
        cause = f"{word!r} stands below a common factor of 1e{exponent}, but is not a real number"
        advice = "write the results with fprintf or writematrix, and complex ones as two parts"
        raise AmbiguousResultsError(f"{file}, line {line.number}: {cause}; {advice}")
    return str(Decimal(f"{word}e{exponent}"))


def _one_row_of(values: list[_MatlabValue]) -> list[Line]:
    """Make a header and a row from variables. The entries of a matrix are numbered row by row."""
    names = []
    cells = []
    for k, value in enumerate(values, 1):
        name = value.name or f"y{k}"
        entries = [word for row in value.rows for word in row]
        names += [name] if len(entries) == 1 else [f"{name}_{i + 1}" for i in range(len(entries))]
        cells += entries
    return [Line(values[0].number, " ".join(words), False) for words in (names, cells)]


def _without_brackets(line: Line) -> Line:
    """Turn R's [2,] into a row name of the same width, and NumPy's [1 2] into its numbers."""
    if "[" not in line.text:
        return line
    if row := _R_ROW.match(line.text):
        return Line(line.number, row[1].ljust(row.end()) + line.text[row.end() :], False)
    bracketed = _BRACKETED_ROW.fullmatch(line.text)
    words = bracketed[1].replace(",", " ").split() if bracketed else []
    if bracketed and words and read_number(words[0]) is not None:
        return Line(line.number, " ".join(words), False)
    return line


def _with_r_vectors_joined(lines: list[Line]) -> list[Line]:
    """Append a line that begins with R's [8] to the line of seven values that began with [1]."""
    joined: list[tuple[Line, list[str]]] = []
    next_position = None
    for line in lines:
        match = _R_POSITION.fullmatch(line.text)
        if match and int(match[1]) == next_position:
            joined[-1][1].append(match[2])
        else:
            joined.append((line, []))
        is_vector = match is not None and int(match[1]) in (1, next_position)
        next_position = int(match[1]) + len(match[2].split()) if match and is_vector else None
    return [
        Line(line.number, line.text + "".join(more), False) if more else line
        for line, more in joined
    ]
