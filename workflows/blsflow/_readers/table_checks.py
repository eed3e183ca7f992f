"""Checks that a program's table is whole, and that its layout can be read in only one way."""

import dataclasses
import re
from pathlib import Path

from .._errors import InputError
from .._files.sheet import Sheet, why_cut_short
from .matrix_displays import Line
from .printed_numbers import read_number, split_words
from .result_entry import ResultEntry
from .table_cells import CellNames, is_value, split_cells
from .table_layout import PrintedTable, Row
from .table_refusals import UnclearTableError

_N_ROWS_COMPARED = 200  # with a last row that may be cut short
_LAST_NUMBER = re.compile(r"(?:\d+[.,]?\d*|\.\d+)(?:[eEdD][-+]?\d*)?$")
_CUT_EXPONENT = re.compile(r"^[-+.,\d]*\d[eEdD][-+]?$|\.\d+(?:[eEdD][-+]?|[-+]\d{0,2})$")
_DECIMAL_COMMA = re.compile(r"\s*[-+]?\d+(?:,\d+(?:[eE][-+]?\d+)?)?\s*")


def require_table(tables: list[PrintedTable], lines: list[Line], entry: ResultEntry) -> None:
    """Fail if there is no table, unless a line may hold a number in a form that is not known."""
    if tables and not (tables[-1].is_prose and tables[-1].messages):
        return
    if any(not table.is_prose and table.header for table in tables):
        return
    if not tables and lines and not lines[-1].text.lstrip().startswith(("#", "%")):
        for word in split_words(lines[-1].text):
            if not word.is_text:
                cause = f"{word.text[:50]!r} {word.doubt or 'is not in a row of a table'}"
                raise UnclearTableError(cause, lines[-1])
    raise InputError(f"{entry.file} does not end in a row of numbers")


def require_whole(table: PrintedTable, open_line: Line | None, entry: ResultEntry) -> None:
    """Fail if the file ends in the middle of a line. `open_line` is one without a line break."""
    if open_line is None:
        return
    last = table.rows[-1]
    cause = None
    if open_line.text.strip() in ("-", "+", "."):
        cause = f"it ends in {open_line.text.strip()}"
    elif last.line.text == open_line.text:
        cause = _why_row_is_cut(table, is_strict=bool(entry.row or entry.grid))
    if cause:
        advice = "if the file is complete, end it with a line break"
        raise InputError(f"{entry.file} is cut short, as {cause}; {advice}")


def _why_row_is_cut(table: PrintedTable, *, is_strict: bool) -> str | None:
    """Compare the last row with those above. `is_strict` needs fewer of them to suspect a cut."""
    *above, last = table.rows[-_N_ROWS_COMPARED:]
    if last.line.text.count("(") > last.line.text.count(")"):
        return "its last bracket is not closed"
    if _CUT_EXPONENT.search(last.cells[-1]):
        return f"it ends in {last.cells[-1]}"
    n_cells = len(last.cells)
    n_longer = sum(any(row.cells[n_cells:]) for row in above)
    names = table.header.names if table.header and table.delimiter == " " and not above else []
    n_names = len(names[0].split()) if len(names) == 1 else len(names)
    if 2 * n_longer > len(above) or n_names > n_cells:
        return "its last row has too few cells"
    numbers = [_last_number(row, table.delimiter) for row in [*above, last]]
    if not above or not all(numbers[-2:]):
        return None
    if is_strict and _is_shorter(numbers[-1], list(filter(None, numbers[:-1]))):
        return f"{numbers[-1]} has fewer digits than the number above it"
    rows = [[number] for number in numbers]
    sheet = Sheet(Path(), ["last"], rows, [0] * len(rows), table.delimiter, n_unterminated_cells=1)
    return why_cut_short(sheet)


def _last_number(row: Row, delimiter: str) -> str:
    """Return the digits that end a row as they were printed, even if its fields touch."""
    text = row.line.text.rstrip()[-40:]
    match = _LAST_NUMBER.search(text.rpartition(",")[2] if delimiter == "," else text)
    return match[0] if match else ""


def _is_shorter(number: str, above: list[str]) -> bool:
    """Say whether a number lacks the exponent of the one above, or the decimals of all above."""
    if re.search("[eEdD]", above[-1]) and not re.search("[eEdD]", number):
        return True
    *fractions, fraction = (re.sub(r"^\d*", "", text) for text in [*above, number])
    lengths = set(map(len, fractions))
    return len(lengths) == 1 and len(fraction) < min(lengths)


def require_only_table(table: PrintedTable, tables: list[PrintedTable], entry: ResultEntry) -> None:
    """Refuse other tables and lines of text, unless `names` has said which table is meant."""
    position = next(k for k, other in enumerate(tables) if other is table)
    if entry.names:
        for below in tables[position + 1 : position + 2]:
            if _goes_on(table, below):
                line = below.titles[-1] if below.titles else below.rows[0].line
                raise UnclearTableError(
                    "the line may be a message inside one table, or the title of another", line
                )
        return
    if table.messages:
        raise UnclearTableError("the line is not a row of the table", table.messages[0])
    for other in tables[:position]:
        is_title = table.header and not other.header and not is_value(other.rows[0].cells[0])
        if not (other.is_prose or is_title):
            raise UnclearTableError("the file has more than one table", other.rows[-1].line)
    if table.header is None and table.titles:
        title = table.titles[-1]
        if any(
            is_value(cell) and _has_digit(cell) for cell in split_cells(title.text, table.delimiter)
        ):
            raise UnclearTableError("the line may be a title, or hold results", title)


def _goes_on(table: PrintedTable, below: PrintedTable) -> bool:
    """Say whether the first column of one table rises on into the next, which may be its rest."""
    last = table.rows[-1].cells
    first = below.rows[0].cells
    if below.is_prose or (below.header and len(first) != len(last)):
        return False
    before = read_number(last[0])
    after = read_number(first[0])
    return before is not None and after is not None and before < after


def with_commas_settled(table: PrintedTable, entry: ResultEntry) -> PrintedTable:
    """Refuse rows such as 1,5 that have no header of two names, unless the entry decides.

    `names` with the title of the single column, or with y, makes the comma a decimal mark.
    """
    if table.delimiter != "," or table.header:
        return table
    if not all(_DECIMAL_COMMA.fullmatch(row.line.text) for row in table.rows):
        return table
    title = table.only_name
    if entry.names in ((title,), ("y",)):
        name = title if entry.names == (title,) else ""
        rows = [Row(row.line, [row.line.text.strip()]) for row in table.rows]
        return dataclasses.replace(
            table, header=CellNames([name], [name]), delimiter=";", rows=rows
        )
    if entry.names or entry.grid:
        return table
    decimal = dataclasses.replace(entry, names=(title or "y",))
    parted = dataclasses.replace(entry, names=("y1", "y2"))
    cause = "the comma may be a decimal mark, or separate two numbers"
    raise UnclearTableError(cause, table.rows[-1].line, decimal, parted)


def require_even_rows(table: PrintedTable, entry: ResultEntry) -> None:
    """Check that every cell which is read is certain to stand under its own name."""
    last = table.rows[-1]
    rows = [last] if entry.row else table.rows
    n_columns = _n_columns_of_numbers(table)
    if table.header:
        n_names = len(table.header.names)
        long = next((row for row in rows if any(map(_has_digit, row.cells[n_names:]))), None)
        if long:
            raise UnclearTableError("the row has more cells than the header has names", long.line)
        n_columns = min(n_columns, n_names)
    if table.delimiter != " " and not entry.row:
        return  # the delimiters show which cells are empty
    short = [row for row in rows if len(row.cells) < n_columns]
    if not short:
        return
    line = short[0].line
    cause = f"the row has {len(short[0].cells)} of {n_columns} cells"
    is_known_table = bool(table.header or entry.row or entry.grid)
    if "***" in line.text:
        overflow = "some numbers overflow their fields, and are printed as ****; widen the format"
        raise InputError(f"{entry.file}, line {line.number}: {overflow}")
    if short == [last] and len(table.rows) > 1 and is_known_table:
        raise InputError(f"{entry.file} is cut short, as on line {line.number} {cause}")
    raise UnclearTableError(cause, line)


def _has_digit(cell: str) -> bool:
    return any(map(str.isdigit, cell))


def _n_columns_of_numbers(table: PrintedTable) -> int:
    """Count the columns, without any last ones of text, such as a remark that some rows lack."""
    width = max(len(row.cells) for row in table.rows)
    if table.header and table.delimiter == " " and len(table.header.names) > width:
        return len(table.header.names)
    return max(map(_n_cells_to_last_value, table.rows))


def _n_cells_to_last_value(row: Row) -> int:
    return next((k for k in range(len(row.cells), 0, -1) if is_value(row.cells[k - 1])), 0)
