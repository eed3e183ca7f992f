"""The named columns of numbers in a program's table, and the cells that cannot be read."""

import dataclasses
import itertools
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from blscore._internal import Floats

from .._errors import InputError
from .._files.sheet import Sheet, is_number, is_number_or_gap
from .printed_numbers import doubt_about, read_number, split_words
from .table_cells import is_value
from .table_layout import PrintedTable

_SPREADSHEET_ERROR = re.compile(r"#[\w/.]+[!?]?")


@dataclass(frozen=True)
class Column:
    """One column of a table. A column of text has no values."""

    name: str  # empty without a header
    vector: str  # the name that chooses it together with the other parts of its vector
    position: int  # counted from 1, for the name y2
    cells: list[str]
    values: Floats | None = None
    faults: dict[int, str] = dataclasses.field(default_factory=dict)  # by row: why it is not read

    @property
    def label(self) -> str:
        return self.name or f"y{self.position}"

    @property
    def rises(self) -> bool:
        return self.values is not None and bool((np.diff(self.values) > 0).all())

    def first_fault(self, first_row: int) -> int | None:
        """Return the first row from `first_row` on whose cell cannot be read, if there is one."""
        return min((row for row in self.faults if row >= first_row), default=None)


def columns_of(table: PrintedTable, *, skips_row_numbers: bool) -> list[Column]:
    """Read a table's columns, without row numbers or a first column's repeats.

    Row numbers under a blank name, as R's write.csv leaves them, go only with `skips_row_numbers`.
    """
    header = table.header
    names, vectors = (header.names, header.vectors) if header else ([], [])
    cells = itertools.zip_longest(*(row.cells for row in table.rows), fillvalue="")
    blank = [""] * len(table.rows)
    columns = [
        Column(name, vector, position, list(texts or blank))
        for position, (name, vector, texts) in enumerate(
            itertools.zip_longest(names, vectors, cells, fillvalue=""), 1
        )
    ]
    may_skip = header and (header.has_row_names or (skips_row_numbers and not columns[0].name))
    if may_skip and len(columns) > 1 and _counts_rows(columns[0]):
        columns = [dataclasses.replace(c, position=c.position - 1) for c in columns[1:]]
    columns = _with_distinct_names(_without_repeated_scale(columns))
    return _with_values(columns, table)


def row_labels(columns: list[Column]) -> list[str] | None:
    """Return the first column, if it is text that tells the rows apart."""
    if columns[0].values is not None:
        return None
    labels = [cell.rstrip(":= ") for cell in columns[0].cells]
    return labels if all(labels) and len(set(labels)) == len(labels) else None


def _counts_rows(column: Column) -> bool:
    count = len(column.cells)
    return any(column.cells == list(map(str, range(first, first + count))) for first in (0, 1))


def _without_repeated_scale(columns: list[Column]) -> list[Column]:
    """Drop the copies of the first column that ngspice's wrdata puts before each vector."""
    first, *others = columns
    if not first.name:
        return columns
    return [first, *(c for c in others if c.name != first.name or c.cells != first.cells)]


def _with_distinct_names(columns: list[Column]) -> list[Column]:
    """Number the columns that share a name. Over frequency, two neighbours are a complex number."""
    counts = Counter(column.name for column in columns)
    taken = set(counts)
    seen: Counter[str] = Counter()
    renamed = []
    for k, column in enumerate(columns):
        name = column.name
        seen[name] += 1
        if name and counts[name] > 1:
            is_first = seen[name] == 1
            is_pair = counts[name] == 2 and columns[k + 1 if is_first else k - 1].name == name
            if is_pair and columns[0].name == "frequency":
                name += "_re" if is_first else "_im"
            else:
                name += f"_{seen[name]}"
            while name in taken:
                name += "_"
            taken.add(name)
        renamed.append(dataclasses.replace(column, name=name))
    return renamed


def _with_values(columns: list[Column], table: PrintedTable) -> list[Column]:
    """Read each cell as programs print numbers, and the rest as spreadsheets write them."""
    # The decimal mark of a table with commas or semicolons is decided from all of its numbers.
    is_local = table.delimiter == ";" or any("," in "".join(column.cells) for column in columns)
    read = []
    for column in columns:
        printed = [read_number(cell) for cell in column.cells]
        values = np.array(printed, float)
        others = [i for i, value in enumerate(printed) if value is None]
        if len(others) == len(printed) and not _holds_results(column.cells):
            read.append(dataclasses.replace(column, faults=_doubts_about_text(column.cells)))
            continue
        values[np.isinf(values)] = np.nan
        unread = [i for i in others if not is_number_or_gap(column.cells[i])]
        faults = {i: doubt_about(column.cells[i]) or "is not a number" for i in unread}
        read.append(dataclasses.replace(column, values=values, faults=faults))
    _read_local_numbers(read, table, is_local)
    return read


def _holds_results(cells: list[str]) -> bool:
    """Tell a column of numbers, or of results that are all missing, from one of text."""
    are_missing = (not cell.strip("*") or _SPREADSHEET_ERROR.fullmatch(cell) for cell in cells)
    return any(map(is_value, cells)) or all(are_missing)


def _doubts_about_text(cells: list[str]) -> dict[int, str]:
    """Find the cells of a column of text that may hold a number all the same, as 2.45- does."""
    doubts = {}
    for cell in set(cells):
        words = [word for word in split_words(cell) if not word.is_text]
        is_clock = re.search(r"\d:\d\d:\d\d", cell)
        is_phrase = re.fullmatch(r"[^\W\d][^=:.]*", cell)  # such as "case 3" or "NACA 0012"
        is_r_position = re.fullmatch(r"\[\d+\]", cell)
        if words and not (is_clock or is_phrase or is_r_position):
            doubts[cell] = words[0].doubt or "has a number among other characters"
    return {i: doubts[cell] for i, cell in enumerate(cells) if cell in doubts}


def _read_local_numbers(columns: list[Column], table: PrintedTable, is_local: bool) -> None:
    """Fill in the values that have decimal commas, groups of digits or percent signs."""
    places = []
    for column in columns:
        if column.values is not None:
            rows = np.flatnonzero(np.isnan(column.values) | is_local).tolist()
            places += [(column, i) for i in rows if is_number(column.cells[i])]
    if not places:
        return
    try:
        values = _local_values([column.cells[i] for column, i in places], table.delimiter)
    except InputError:
        # Without one mark that fits every number, only those that need none are certain.
        for column, i in places:
            if re.search("[.,]", column.cells[i]):
                column.faults[i] = "has a mark that may be a decimal mark or a thousands separator"
        places = [(column, i) for column, i in places if i not in column.faults]
        values = _local_values([column.cells[i] for column, i in places], table.delimiter)
    for (column, i), value in zip(places, values, strict=True):
        assert column.values is not None
        column.values[i] = value


def _local_values(cells: list[str], delimiter: str) -> Floats:
    sheet = Sheet(Path(), ["value"], [[cell] for cell in cells], [0] * len(cells), delimiter)
    values, _ = sheet.numbers(["value"])
    return values[:, 0]
