"""Finding the tables in a program's output: their rows, their headers, and what lies between.

If any line is mostly numbers, and starts with one, then all rows start so, and a line that starts
with a word is a title or a message. Otherwise rows start with labels, and any line with a number is
a row. The pages of one table are put together, whether they continue it downwards or sideways.
"""

import re
from dataclasses import dataclass, field
from typing import NamedTuple

from .._files.sheet import is_number_or_gap
from .matrix_displays import Line
from .printed_numbers import doubt_about
from .table_cells import CellNames, delimiter_of, find_header, is_value, split_cells

_COMMENT_MARK = re.compile(r"^\s*+(?!#(?:N/A|[A-Z/0]+[!?])(?:\W|$))[#%]+\s*")  # unlike #DIV/0!
_RULE = re.compile(r"[-=+_|,;:\s]*")
_LIKE_A_NUMBER = re.compile(r"[-+(]*(?:[.,]?\d|\*\*|(?:nan|inf|na)\b|infinity)", re.IGNORECASE)
_MESSAGE = re.compile(r"(?i:warning|error|note)\b.*|.*(?:[:!]|\.\.\.)\s*")


class Row(NamedTuple):
    """The cells of a row, and the line that has them."""

    line: Line
    cells: list[str]


class _RowShape(NamedTuple):
    """What the rows of a file are like."""

    delimiter: str
    width: int  # in cells
    has_labels: bool  # or else they begin with numbers


@dataclass
class PrintedTable:
    """A table's cells as text, with the lines that hold something else."""

    header: CellNames | None
    delimiter: str
    titles: list[Line]  # the lines above it, with its header and without comments
    rows: list[Row]
    messages: list[Line] = field(default_factory=list)  # among its rows, or below the last table

    @property
    def only_name(self) -> str:
        """The last title that is no unit, which names the column if the table has only one."""
        titles = (line.text.strip() for line in reversed(self.titles))
        return next((title for title in titles if not title.startswith(("[", "("))), "")

    @property
    def is_prose(self) -> bool:
        """Whether it is only lines of text that have numbers in them, as many titles do."""
        after_labels = (cell for row in self.rows for cell in row.cells[1:] or row.cells)
        return self.header is None and not all(map(is_value, after_labels))


def find_tables(lines: list[Line], *, is_lenient: bool) -> list[PrintedTable]:
    """List the tables in some lines. `is_lenient` is that of `find_header`."""
    lines = [_without_remark(line) for line in lines if not _RULE.fullmatch(line.text)]
    shape = _shape_of_rows(lines)
    if shape is None:
        return []
    tables: list[PrintedTable] = []
    between: list[Line] = []
    for line in lines:
        cells = [] if _is_comment(line) else split_cells(line.text, shape.delimiter)
        follows_row = bool(tables) and not between
        if shape.has_labels:
            is_row = _is_labelled_row(cells)
        else:
            touches_row = follows_row and line.number <= tables[-1].rows[-1].line.number + 1
            is_row = _is_numeric_row(line, cells, shape.width, touches_row=touches_row)
        if not is_row:
            between.append(line)
        elif follows_row:
            tables[-1].rows.append(Row(line, cells))
        else:
            table = _new_table(between, Row(line, cells), shape.delimiter, is_lenient)
            if tables and _continues(tables[-1], table, has_labels=shape.has_labels):
                _append_page(tables[-1], table, has_labels=shape.has_labels)
            else:
                tables.append(table)
            between = []
    if tables:
        is_list = shape.has_labels and len(tables[-1].rows[-1].cells) == 2
        for line in between:
            if not (_is_comment(line) or (is_list and _is_text_entry(line, shape.delimiter))):
                tables[-1].messages.append(line)
    for table in tables:
        _drop_wide_title(table)
    return _joined_sideways(tables)


def _shape_of_rows(lines: list[Line]) -> _RowShape | None:
    """Describe the last line that is mostly numbers, or else the last that has any."""
    backwards = [k for k in reversed(range(len(lines))) if not _is_comment(lines[k])]
    numeric = next((k for k in backwards if _is_mostly_numbers(lines[k].text)), None)
    with_number = (k for k in backwards if any(map(is_value, _words(lines[k].text))))
    sample = next(with_number, None) if numeric is None else numeric
    if sample is None:
        return None
    delimiter = delimiter_of(lines[sample].text, lines[sample - 1].text if sample else "")
    width = len(split_cells(lines[sample].text, delimiter))
    return _RowShape(delimiter, width, has_labels=numeric is None)


def _new_table(above: list[Line], row: Row, delimiter: str, is_lenient: bool) -> PrintedTable:
    """Begin a table at its first row, or at a row above it whose first cell is at fault."""
    rows = [row]
    header = _header_above(above, row, delimiter, is_lenient)
    if header is None and above and not _is_comment(above[-1]):
        odd_row = Row(above[-1], split_cells(above[-1].text, delimiter))
        if _differs_in_first_cell(odd_row, row):
            header = _header_above(above[:-1], row, delimiter, is_lenient)
        if header:
            rows = [odd_row, row]
            above = above[:-1]
    return PrintedTable(header, delimiter, [line for line in above if not _is_comment(line)], rows)


def _differs_in_first_cell(candidate: Row, row: Row) -> bool:
    """Say whether a line would be a row like another, if it began with a number."""
    is_as_wide = len(candidate.cells) == len(row.cells)
    return is_as_wide and all(map(is_value, candidate.cells[1:]))


def _is_text_entry(line: Line, delimiter: str) -> bool:
    """Say whether a line in a list of names and values is like "solver gmres"."""
    cells = split_cells(line.text, delimiter)
    if len(cells) != 2 or _MESSAGE.fullmatch(line.text.strip()):
        return False
    return cells[1].lower() not in ("value", "result") and not re.search(r"\d", cells[1])


def _drop_wide_title(table: PrintedTable) -> None:
    """Take a header with more words than several rows have cells as a title."""
    if table.header is None or table.delimiter != " " or len(table.rows) == 1:
        return
    if all(len(row.cells) < len(table.header.names) for row in table.rows):
        table.header = None


def _is_comment(line: Line) -> bool:
    return bool(_COMMENT_MARK.match(line.text))


def _without_remark(line: Line) -> Line:
    if " # " not in line.text or _is_comment(line):
        return line
    text = line.text.partition(" # ")[0]
    return Line(line.number, text) if _is_mostly_numbers(text) else line


def _words(text: str) -> list[str]:
    """Split a line at every delimiter, to judge it before the table's own is known."""
    return split_cells(re.sub(r'[,;|()"]', " ", text), " ")


def _is_mostly_numbers(text: str) -> bool:
    are_values = [is_value(word) for word in _words(text)]
    return 2 * sum(are_values) > len(are_values) and are_values[0]


def _is_labelled_row(cells: list[str]) -> bool:
    """Tell a row from a title, in a file whose rows start with labels."""
    if len(cells) == 2 and _LIKE_A_NUMBER.match(cells[1]) and doubt_about(cells[1]):
        return True
    return any(is_value(cell) or (cell.strip("-–") and is_number_or_gap(cell)) for cell in cells)


def _is_numeric_row(line: Line, cells: list[str], width: int, *, touches_row: bool) -> bool:
    """Tell a row from a title, in a file whose last row of numbers has `width` cells."""
    if not cells:
        return False
    starts_like_number = bool(_LIKE_A_NUMBER.match(cells[0]))
    if touches_row and starts_like_number:
        return True
    is_banner = width > 1 and len(cells) == 1 and not cells[0].strip("*")
    if is_banner or not (starts_like_number or is_number_or_gap(cells[0])):
        return False
    if len(cells) == width and (touches_row or any(map(is_value, cells))):
        return True
    are_odd_numbers = all(_LIKE_A_NUMBER.match(cell) and "." in cell for cell in cells)
    return are_odd_numbers or _is_mostly_numbers(line.text)


def _header_above(
    lines: list[Line], row: Row, delimiter: str, is_lenient: bool
) -> CellNames | None:
    if not lines:
        return None
    texts = [_COMMENT_MARK.sub("", line.text) for line in lines[-2:]]
    return find_header(
        texts, row.line.text, delimiter, is_comment=_is_comment(lines[-1]), is_lenient=is_lenient
    )


def _continues(table: PrintedTable, below: PrintedTable, *, has_labels: bool) -> bool:
    """Say whether rows that some other lines separate from a table still belong to that table."""
    if not below.titles and below.header is None:
        return True  # only comments lie between
    last = table.rows[-1].cells
    first = below.rows[0].cells
    if len(first) != len(last):
        return False
    if table.is_prose and list(map(is_value, first)) != list(map(is_value, last)):
        return False
    if below.header in (None, table.header) or not (below.titles or table.header):
        return True
    if has_labels:
        return bool(below.titles) and _is_text_entry(below.titles[-1], table.delimiter)
    return bool(below.titles and _MESSAGE.fullmatch(below.titles[-1].text.strip()))


def _append_page(table: PrintedTable, page: PrintedTable, *, has_labels: bool) -> None:
    """Add a page to a table, with the lines above it that do not repeat the table's titles."""
    repeated = {line.text for line in table.titles}
    for line in page.titles:
        if line.text in repeated or (has_labels and not re.search(r"\d", line.text)):
            continue
        odd_row = Row(line, split_cells(line.text, table.delimiter))
        if _differs_in_first_cell(odd_row, table.rows[-1]):
            table.rows.append(odd_row)  # a refusal will name that cell
        else:
            table.messages.append(line)
    table.rows += page.rows


def _joined_sideways(tables: list[PrintedTable]) -> list[PrintedTable]:
    """Join the blocks of columns into which R and ngspice break a table that is too wide."""
    joined = tables[:1]
    are_single_rows = all(len(table.rows) == 1 and len(table.titles) == 1 for table in tables[1:])
    for table in tables[1:]:
        left = joined[-1]
        if not (left.header and table.header and len(left.rows) == len(table.rows)):
            joined.append(table)
            continue
        have_row_names = left.header.has_row_names and table.header.has_row_names
        pairs = list(zip(left.rows, table.rows, strict=True))
        have_same_rows = have_row_names and all(a.cells[0] == b.cells[0] for a, b in pairs)
        results = filter(None, left.header.names[2:])  # each of ngspice's blocks has Index and time
        are_distinct = set(results).isdisjoint(table.header.names)
        if not are_distinct or not (have_same_rows or (are_single_rows and not have_row_names)):
            joined.append(table)
            continue
        start = 1 if have_same_rows else 0
        names = left.header.names + table.header.names[start:]
        vectors = left.header.vectors + table.header.vectors[start:]
        left.header = CellNames(names, vectors, left.header.has_row_names)
        left.rows = [Row(b.line, a.cells + b.cells[start:]) for a, b in pairs]
        left.messages += table.messages
    return joined
