"""A table of text cells, and how to read the numbers in it as spreadsheets really write them.

A *gap* is a cell that stands for a missing value, such as a blank, "n/a" or "#DIV/0!". A number's
*rounding* is half a unit in its last place. Some rows hold no run: a row of units below the header,
and at the end a summary of the other rows, or a line that was cut short.
"""

import contextlib
import dataclasses
import functools
import math
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from blscore._internal import (
    Diagnostic,
    Floats,
    Labels,
    position_of,
    suggestion,
    unknown_label_message,
    warning_on_error,
)

from .._errors import InputError
from .labels import position_by_spelling
from .names import NameIndex, name_key

Mask = NDArray[np.bool_]

_GAPS = {"", "-", "--", "–", "—", "?", "na", "n/a", "nan", "-nan", "none", "null", "failed"}
_GAPS_OR_LABELS = {"na", "n/a", "none", "null"}
_SPREADSHEET_ERROR = re.compile(r"#[^\W\d][\w/.]*[!?]?|err:\d+")
_MAX_NUMERIC_LABELS = 12  # distinct numbers that may be labels, if there is a word among them
_NUMBER = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?", re.ASCII)
_WITH_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}(?:([ ',.’])\d{3})(?:\1\d{3})*(?:(?!\1)[.,]\d*)?")
_DECIMAL_OR_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # such as 1,234
# What is not read as a number, yet may be one. The first two are negative in accountants' tables.
_ACCOUNTING = re.compile(r"[$€£]?\s*\d[\d.,' ]*%?-|\(\s*[$€£]?\s*\.?\d[\d.,' ]*%?\)")
_NUMBER_LIKE = re.compile(
    r"""(?:[a-z][\w.]*\()?  # as in np.float64(2.5)
    [-+–—±(\[{<>=≤≥~≈*$€£¥\s]* [.,]?\d
    (?: [-+–±×·*/^()\]}.,'\d\s] | [edx](?=\s?[-+\d]) )*  # as in 1/2, 2.5(3) or 0.1234-100
    (?: [^\d\s_:]{1,8} (?:[23]\)?)? )?  # a unit
    | [-+]?(?:inf|infinity|∞) | \*{3,}
    """,
    re.VERBOSE,
)
_SCALED_UNIT = re.compile(r"[\[(]?(?:10*(?![.,\d]*\d)|10*(?=[ed^])).*")  # 1/s, [1] or 10^3 kg
_WITH_UNIT = re.compile(  # "load [N]", "load (N)", "load / N" or "load, N"
    r"(.+?)\s*(?:\[([^][]*)\]|\(((?:[^()]|\([^()]*\))*)\)|(?:\s/|,)\s([^\s,;]+))"
)
_NO_UNIT = {"", "-", "–", "—", "1"}

_SUMMARY_WORD = re.compile(
    r"(?:grand |sub)?(?:mean|average|avg|median|sum|total|count|min|minimum|max|maximum|std|stdev"
    r"|stddev|std dev|sd|standard deviation|variance|mittelwert|summe|moyenne|somme)s?[.:]?"
)
_STATISTICS: dict[str, Callable[..., Any]] = {
    "means": np.mean,
    "sums": np.sum,
    "standard deviations": np.std,
    "sample standard deviations": functools.partial(np.std, ddof=1),
}
# A real run may well be at these, so they count only beside a row that holds one of _STATISTICS.
_ORDER_STATISTICS: dict[str, Callable[..., Any]] = {
    "medians": np.median,
    "minima": np.min,
    "maxima": np.max,
}
_MAX_NAMED_LINES = 20  # in a message
_MAX_SUMMARY_ROWS = 8
_MIN_RUNS = 4  # above a row, for it to be judged by comparison with them
_MAX_ROUNDING = 0.02  # the most that rounding may explain, in a column's standard deviations


@dataclass(frozen=True)
class Sheet:
    """A table as it was read from a file. Columns are asked for by name."""

    path: Path
    names: list[str]
    rows: list[list[str]]
    lines: list[int]  # where each row stands in the file
    delimiter: str
    short_lines: Collection[int] = ()  # the lines that lack a cell, in a table split by spaces
    n_unterminated_cells: int | None = None  # in the last row, if no line break follows it
    uncomputed: Mapping[int, str] = field(default_factory=dict)  # by column, a formula's address
    units: Sequence[str] = ()  # from a row below the header
    labels: Mapping[str, Labels] = field(default_factory=dict)  # of the inputs that have them
    diagnostics: Sequence[Diagnostic] = ()  # from reading it, for the caller to warn of

    def sliced(self, rows: slice) -> "Sheet":
        return dataclasses.replace(self, rows=self.rows[rows], lines=self.lines[rows])

    def filtered(self, is_kept: Iterable[bool]) -> "Sheet":
        kept = [i for i, keeps in enumerate(is_kept) if keeps]
        rows = [self.rows[i] for i in kept]
        return dataclasses.replace(self, rows=rows, lines=[self.lines[i] for i in kept])

    def without_row_of_units(self) -> "Sheet":
        """Take the first row as units, if it has words above numbers, and no number but a 1.

        A 1 means "no unit" only beside at least two units. Otherwise the row is a run.
        """
        if len(self.rows) < 2:
            return self
        for k, labels in self.labels_by_column().items():
            if _label_position(labels, self.rows[0][k]) is not None:
                return self
        columns = [list(map(_normalized, cells)) for cells in zip(*self.rows[:20], strict=False)]
        tops = [top for top, *below in columns if _is_numeric(top) or not _are_words(below)]
        stated = [cell for cell in tops if cell not in _NO_UNIT and not _is_gap(cell)]
        is_run = not all(map(_may_be_unit, stated)) or ("1" in tops and len(stated) < 2)
        if is_run or not stated:
            return self
        units = [cell.strip().strip("[]()").strip() for cell in self.rows[0]]
        return dataclasses.replace(self.sliced(slice(1, None)), units=units)

    @functools.cached_property
    def _columns(self) -> "_ColumnIndex":
        return _ColumnIndex(self.names)

    def has(self, name: str) -> bool:
        return bool(self._columns.matches(name))

    def find(self, name: str) -> int:
        """Return the index of a column, whose header may add a unit to the name: "load [N]"."""
        matches = self._columns.matches(name)
        if len(matches) == 1:
            return matches[0]
        headers = list(dict.fromkeys(self.names[k] for k in matches))
        if not headers:
            cause = f"is missing; {suggestion(name, self.names)}"
        elif len(headers) == 1:
            cause = "is there twice; rename or delete one"
        else:
            cause = f"is there twice, as {headers[0]!r} and {headers[1]!r}; name one exactly"
        raise InputError(f"{self.path}: the column {name!r} {cause}")

    def find_all(self, names: Sequence[str]) -> list[int]:
        """Return the indices of columns, and refuse two names for one, such as CL and Cl."""
        columns = [self.find(name) for name in names]
        first_names: dict[int, str] = {}
        for name, k in zip(names, columns, strict=True):
            if first_names.setdefault(k, name) != name:
                raise InputError(
                    f"{self.path}: {first_names[k]!r} and {name!r} need a column each, but there "
                    f"is only {self.names[k]!r}; add the missing column"
                )
        return columns

    def own_columns(self, name: str, taken: Sequence[str]) -> list[str]:
        """List the name of a column that `bls design` adds, unless it is absent or in `taken`.

        Other programs may rewrite the underscores of a header.
        """
        spellings = [name.replace("_", mark) for mark in ("_", " ", "-", ".", "")]
        for spelling in filter(self.has, spellings):
            if self.find(spelling) not in self.find_all(taken):
                return [spelling]
        return []

    def labels_by_column(self) -> dict[int, Labels]:
        return {self.find(name): labels for name, labels in self.labels.items()}

    def unit_of(self, name: str) -> str | None:
        """Return the unit that the table gives a column, unless it is a part of `name` itself."""
        k = self.find(name)
        unit = self.units[k] if k < len(self.units) else ""
        if name_key(self.names[k]) != name_key(name):
            _, unit = _name_and_unit(self.names[k])
        return None if unit in _NO_UNIT else unit

    def has_percentages(self, name: str) -> bool:
        return name not in self.labels and any("%" in cell for cell in self.texts(name))

    def texts(self, name: str) -> list[str]:
        """Return a column's cells, without the quoting that keeps them text in a spreadsheet."""
        k = self.find(name)
        return [_unquoted(row[k]) for row in self.rows]

    def holds_numbers(self, name: str) -> bool:
        """Say whether a column has any number, or a formula that was never computed."""
        k = self.find(name)
        return k in self.uncomputed or any(is_number(row[k]) for row in self.rows)

    def has_number_in(self, names: Sequence[str]) -> Mask:
        """Mark the rows that have a number in any of these columns."""
        columns = [self.find(name) for name in names]
        return np.array([any(is_number(row[k]) for k in columns) for row in self.rows], bool)

    def numbers(self, names: Sequence[str]) -> tuple[Floats, Floats]:
        """Return the values and roundings of columns. A gap is NaN, and a label is its position."""
        columns = self.find_all(names)
        uncomputed = self.uncomputed.keys() & columns
        if uncomputed:
            raise InputError(
                f"{self.path}: the formula in {self.uncomputed[uncomputed.pop()]} has never been "
                "computed; open the workbook in a spreadsheet program, and save it"
            )
        named_columns = list(zip(names, columns, strict=True))
        cells = [
            ["" if name in self.labels else _normalized(row[k]) for name, k in named_columns]
            for row in self.rows
        ]
        mark = self._decimal_mark(cells, names)
        values, rounding = np.full((2, len(cells), len(names)), np.nan)
        for i, row in enumerate(cells):
            for k, cell in enumerate(row):
                if _is_gap(cell):
                    continue
                number = _parse_number(cell, mark)
                if number is None:
                    hint = f"write numbers like 1234{mark}5, and leave a failed run blank"
                    if _ACCOUNTING.fullmatch(cell):
                        hint = (
                            f"write numbers like 1234{mark}5, and negative ones like -1234{mark}5"
                        )
                    raise self.error(i, f"{names[k]} is {self.rows[i][columns[k]][:50]!r}; {hint}")
                values[i, k], rounding[i, k] = number
        for k, name in enumerate(names):
            if name in self.labels:
                values[:, k] = self._label_positions(name)
                rounding[:, k] = 0
        return values, rounding

    def spelling_diagnostics(self) -> list[Diagnostic]:
        """Name the cells that are taken for a label which is spelled otherwise, once a column."""
        diagnostics = []
        for name, labels in self.labels.items():
            cells = self.texts(name)
            respelled = {}
            for cell in dict.fromkeys(cells):
                position = _label_position(labels, cell)
                # A spreadsheet makes 1 of 01, and TRUE of true, which leaves no doubt.
                is_plain = is_number(cell) or cell.lower() in ("true", "false")
                if position is not None and not is_plain and cell != labels[position].strip():
                    respelled[cell] = labels[position]
            if respelled:
                pairs = [f"{cell!r} is taken as {label!r}" for cell, label in respelled.items()]
                message = (
                    f"in {name}, {', '.join(pairs[:5])}{', ...' if len(pairs) > 5 else ''}. If "
                    "they are different labels, list each of them in the problem file"
                )
                row = cells.index(next(iter(respelled)))
                diagnostics.append(self.diagnostic("label_respelled", row, message))
        return diagnostics

    def place_of(self, rows: Iterable[int]) -> str:
        """Name the file and the lines of some rows, as in "runs.csv, lines 4, 9"."""
        lines = [str(self.lines[row]) for row in rows]
        n_more = len(lines) - _MAX_NAMED_LINES
        more = f" and {n_more:,} more" if n_more > 0 else ""
        noun = "line" if len(lines) == 1 else "lines"
        return f"{self.path}, {noun} {', '.join(lines[:_MAX_NAMED_LINES])}{more}"

    def error(self, row: int, message: str) -> InputError:
        """Make an error that names the file and the line of a row."""
        return InputError(f"{self.path}, line {self.lines[row]}: {message}")

    def diagnostic(self, code: str, row: int, message: str) -> Diagnostic:
        """Make a diagnostic that names the file and the line of a row."""
        return Diagnostic(code, str(self.error(row, message)))

    def _label_positions(self, name: str) -> list[float]:
        labels = self.labels[name]
        k = self.find(name)
        cached_position = functools.cache(functools.partial(_label_position, labels))
        positions = []
        for i, row in enumerate(self.rows):
            position = cached_position(row[k])
            if position is None and not is_blank(row[k]):
                message = unknown_label_message(name, labels, row[k].strip())
                if row[k].strip() and sum(other[k] == row[k] for other in self.rows) > 2:
                    message += " (to keep the runs of a former label, list it with probability 0)"
                raise self.error(i, message)
            positions.append(math.nan if position is None else position)
        return positions

    def _decimal_mark(self, cells: list[list[str]], names: Sequence[str]) -> str:
        """Choose one mark for the whole file, from a number that can be read in only one way."""
        first_ambiguous: tuple[int, int] | None = None
        for i, row in enumerate(cells):
            for k, cell in enumerate(row):
                if _DECIMAL_OR_THOUSANDS.fullmatch(cell.removesuffix("%").rstrip()):
                    if first_ambiguous is None and ("," in cell or self.delimiter == ";"):
                        first_ambiguous = i, k
                elif "," in cell or "." in cell:
                    marks = [mark for mark in ".," if _parse_number(cell, mark)]
                    if len(marks) == 1:
                        return marks[0]
        if first_ambiguous is None:
            return "."
        i, k = first_ambiguous
        cause = f"{names[k]} is {cells[i][k]}, which may be a decimal or may be in the thousands"
        raise self.error(i, f"{cause}; save it with more decimals, and no thousands separator")


class _ColumnIndex:
    """Finds a table's columns by name, in constant time. A column may add a unit to its name."""

    def __init__(self, names: Sequence[str]) -> None:
        self._whole = NameIndex(names)
        self._without_units = NameIndex(_name_and_unit(name)[0] for name in names)

    def matches(self, name: str) -> list[int]:
        """List the columns that match best: in the same case first, and then with no unit."""
        return (
            self._whole.exact_matches(name)
            or self._without_units.exact_matches(name)
            or self._whole.matches(name)
            or self._without_units.matches(name)
        )


def has_names(names: Sequence[str], required: Sequence[str], *, with_units: bool = True) -> bool:
    """Say whether a header has all the `required` names. `with_units` lets a unit follow each."""
    keys = set(map(name_key, names))
    if with_units:
        keys.update(map(_key_without_unit, names))
    return set(map(name_key, required)) <= keys


def _name_and_unit(header: str) -> tuple[str, str]:
    match = _WITH_UNIT.fullmatch(header.strip()) if len(header) < 200 else None
    if match is None:
        return header, ""
    unit = match[2] or match[3] or match[4] or ""
    return match[1], unit.strip()


@functools.lru_cache(maxsize=2**16)
def _key_without_unit(header: str) -> str:
    return name_key(_name_and_unit(header)[0])


def is_blank(cell: str) -> bool:
    """Say whether a cell holds nothing but spaces and dashes."""
    return not cell.strip(" -–—")


def is_number(cell: str) -> bool:
    return _is_numeric(_normalized(cell))


def is_number_or_gap(cell: str) -> bool:
    return _is_gap(_normalized(cell)) or is_number(cell)


def may_be_number(cell: str) -> bool:
    """Say whether a cell is a number, or looks like one that is not read, such as (2.45) or 3 m."""
    return is_number(cell) or (len(cell) < 100 and bool(_NUMBER_LIKE.fullmatch(_normalized(cell))))


def has_unread_numbers(cells: list[str]) -> bool:
    """Say whether a column is one of numbers, of which some are in a form that is not read.

    A few repeated cells such as 2D and 3D, or 5 mm and 8 mm, are labels instead.
    """
    filled = [cell for cell in cells if not _is_gap(_normalized(cell))]
    distinct = set(filled)
    numbers = set(filter(may_be_number, distinct))
    unread = [cell for cell in numbers if not is_number(cell)]
    if not unread or 2 * len(numbers) < len(distinct):
        return False
    negatives = [cell for cell in unread if _ACCOUNTING.fullmatch(_normalized(cell))]
    if negatives and (len(unread) < len(numbers) or re.search("[.,]", "".join(negatives))):
        return True
    return len(distinct) > min(_MAX_NUMERIC_LABELS, max(0.9 * len(filled), 4))


def has_labels(cells: list[str]) -> bool:
    """Say whether a column has words, beyond typos or gaps among numbers. "NA" may be one."""
    if has_unread_numbers(cells):
        return False
    counts = Counter(cells)
    n_numbers = sum(map(is_number, counts))
    n_words = sum(not is_number_or_gap(cell) for cell in counts)
    if n_words >= max(n_numbers, 1):
        return True
    has_few_levels = n_numbers <= _MAX_NUMERIC_LABELS and 2 * len(counts) <= len(cells)
    repeats_na = any(_normalized(cell) in _GAPS_OR_LABELS and n > 1 for cell, n in counts.items())
    return has_few_levels and (n_words > 0 or repeats_na)


def _label_position(labels: Labels, cell: str) -> int | None:
    position = position_of(labels, cell)
    if position is None:
        position = position_of(labels, _unquoted(cell))
    if position is None:
        position = position_by_spelling(labels, _unquoted(cell))
    return position


def _unquoted(cell: str) -> str:
    """Strip the apostrophe of '=1+2, or the ="..." around a text."""
    match = re.fullmatch(r"'(\s*[-+=@\d].*)|=\"(.*)\"", cell.strip())
    if match:
        cell = match[1] or match[2]
    return cell.strip()


def _normalized(cell: str) -> str:
    """Put a cell in lower case and unquote it. The next five functions take such cells."""
    if not cell.isascii():
        cell = name_key(cell).replace("−", "-")
    return cell.strip().lower().removeprefix("'").removeprefix('="').removesuffix('"')


def _are_words(cells: list[str]) -> bool:
    return not any(map(_is_numeric, cells)) and not all(map(_is_gap, cells))


def _may_be_unit(cell: str) -> bool:
    if _is_numeric(cell) or (_ACCOUNTING.fullmatch(cell) and cell != "(1)"):
        return False
    return not may_be_number(cell) or bool(_SCALED_UNIT.fullmatch(cell))


def _is_gap(cell: str) -> bool:
    return cell in _GAPS or bool(_SPREADSHEET_ERROR.fullmatch(cell))


@functools.lru_cache(maxsize=2**12)  # a column is judged several times in a row
def _is_numeric(cell: str) -> bool:
    return bool(_parse_number(cell, ".") or _parse_number(cell, ","))


def _parse_number(cell: str, mark: str) -> tuple[float, float] | None:
    """Return a cell's value and rounding, or None if it is no number with this decimal mark."""
    is_percentage = cell.endswith("%")
    cell = cell.removesuffix("%").rstrip()
    thousands = _WITH_THOUSANDS.fullmatch(cell)
    if thousands and thousands[1] != mark:
        cell = cell.replace(thousands[1], "")
    if mark == "," and "." in cell:
        return None
    cell = cell.replace(mark, ".").replace("d", "e")  # Fortran writes 1.0D+03
    if not _NUMBER.fullmatch(cell) or len(cell) > 400 or not math.isfinite(float(cell)):
        return None
    mantissa, _, exponent = cell.partition("e")
    power = int(exponent or 0)
    if is_percentage:  # dividing by 100 would round a second time
        power -= 2
        cell = f"{mantissa}e{power}"
    last_place = power - len(mantissa.partition(".")[2])
    return float(cell), 0.5 * 10.0 ** max(min(last_place, 300), -300)


def without_trailing_non_runs(sheet: Sheet, inputs: Sequence[str]) -> Sheet:
    """Drop a last line that was cut short, and rows of summaries. Each adds a diagnostic."""
    diagnostics = []
    cause = why_cut_short(sheet)
    if cause:
        advice = "If the line is complete, end the file with a line break"
        message = f"this line looks cut short, as {cause}, and is left out. {advice}"
        diagnostics.append(sheet.diagnostic("row_cut_short", -1, message))
        sheet = sheet.sliced(slice(-1))
    with warning_on_error(diagnostics):
        summaries = _summary_rows(sheet, inputs)
    for row, evidence in summaries.items():
        message = f"this row {evidence}, so it is taken for a summary and left out"
        diagnostics.append(sheet.diagnostic("summary_row", row, message))
    if summaries:
        sheet = sheet.sliced(slice(min(summaries)))
    return dataclasses.replace(sheet, diagnostics=[*sheet.diagnostics, *diagnostics])


def why_cut_short(sheet: Sheet) -> str | None:
    """Say why the last row looks cut short, or return None. A final line break rules that out."""
    n_cells = sheet.n_unterminated_cells
    above = sheet.rows[:-1]
    if n_cells is None or not above:
        return None
    if n_cells < len(sheet.names):
        n_longer_rows = sum(bool(row[n_cells].strip()) for row in above)
        if 2 * n_longer_rows > len(above):
            return f"it ends before {sheet.names[n_cells] or 'its last column'}"
    column = n_cells - 1
    if column in map(sheet.find, sheet.labels):
        return None
    cell = sheet.rows[-1][column].strip()
    if re.fullmatch(r"[+-]?\d[\d.,]*[ed][+-]?", cell.lower()):
        return f"it ends in {cell}"
    if _has_too_few_digits(cell, [row[column] for row in above]):
        return f"{cell} has fewer digits than any number above it"
    return None


def _has_too_few_digits(cell: str, cells_above: list[str]) -> bool:
    counts = _digit_counts(cell)
    counts_above = np.array(list(filter(None, map(_digit_counts, cells_above))))
    if counts is None or len(counts_above) < _MIN_RUNS:
        return False
    decimals, exponent_digits = counts
    decimals_above, exponent_digits_above = counts_above.T
    # Full precision takes 15 to 17 digits, or fewer by chance. A fixed format always takes as many.
    is_fixed_format = np.ptp(decimals_above) == 0 and len(counts_above) >= 2 * _MIN_RUNS
    min_decimals = decimals_above.min() - (0 if is_fixed_format else 2)
    lacks_decimals = decimals < min_decimals and exponent_digits == 0
    return exponent_digits < exponent_digits_above.min() or lacks_decimals


def _digit_counts(cell: str) -> tuple[int, int] | None:
    """Count a number's digits after the decimal mark, and in the exponent."""
    match = re.fullmatch(r"[+-]?\d*(?:[.,](\d*))?(?:[ed][+-]?(\d+))?", cell.strip().lower())
    if match is None or not re.search(r"\d", cell):
        return None
    return len(match[1] or ""), len(match[2] or "")


def _summary_rows(sheet: Sheet, inputs: Sequence[str]) -> dict[int, str]:
    """Find the longest ending in which every row is a summary, and give each row's evidence."""
    n_rows = len(sheet.rows)
    last_rows = range(max(n_rows - _MAX_SUMMARY_ROWS, 1), n_rows)
    words = {row: _summary_word(sheet, row) for row in last_rows}
    end = n_rows  # of the rows that no word marks as a summary
    while words.get(end - 1):
        end -= 1
    labelled = {row: f"is labelled {words[row]!r}" for row in range(end, n_rows)}
    if end <= _MIN_RUNS:
        return labelled
    values, rounding, is_input = _numeric_columns(sheet.sliced(slice(end)), inputs)
    for start in range(max(end - _MAX_SUMMARY_ROWS, _MIN_RUNS), end):
        names = {
            row: _matching_statistic(values[:start], values[row], rounding[row], is_input)
            for row in range(start, end)
        }
        if all(names.values()) and any(name in _STATISTICS for name in names.values()):
            matched = {row: f"holds the {name} of the rows above" for row, name in names.items()}
            return matched | labelled
    return labelled


def _summary_word(sheet: Sheet, row: int) -> str | None:
    """Find a word such as "Average" in a row, in a column that does not have it further up."""
    labels = sheet.labels_by_column()
    for k, cell in enumerate(sheet.rows[row]):
        if cell.strip() in labels.get(k, ()) or not _SUMMARY_WORD.fullmatch(name_key(cell)):
            continue
        is_new = all(above[k] != cell for above in sheet.rows[:row])
        has_numbers_above = not re.search(r"[^\W\de]", sheet.rows[0][k].lower())
        if is_new and (has_numbers_above or k == 0):
            return cell.strip()
    return None


def _numeric_columns(sheet: Sheet, inputs: Sequence[str]) -> tuple[Floats, Floats, Mask]:
    """Return the values and roundings of the inputs and a few other columns, and which are inputs.

    A column that cannot be read raises nothing here. It is reported when it is used.
    """
    input_columns = {sheet.find(name) for name in inputs}
    others = [name for k, name in enumerate(sheet.names) if name and k not in input_columns]
    inputs = [name for name in inputs if name not in sheet.labels]
    try:
        blocks = [sheet.numbers(inputs)]
    except InputError:
        no_columns = np.empty((len(sheet.rows), 0))
        return no_columns, no_columns, np.empty(0, bool)
    for name in others[:: max(len(others) // 8, 1)]:
        with contextlib.suppress(InputError):
            # An input beside it may show the decimal mark.
            values, rounding = sheet.numbers([name, *inputs[:1]])
            blocks.append((values[:, :1], rounding[:, :1]))
    values, rounding = map(np.hstack, zip(*blocks, strict=True))
    return values, rounding, np.arange(values.shape[1]) < len(inputs)


def _matching_statistic(runs: Floats, row: Floats, rounding: Floats, is_input: Mask) -> str | None:
    """Name a statistic of `runs` that `row` holds for every input, and for half of the rest."""
    table = np.ma.masked_invalid(runs)
    std = table.std(axis=0).filled(0)
    is_compared = (std > 0) & ~np.isnan(row)
    inputs = is_compared & is_input
    others = is_compared & ~is_input
    if not (inputs.any() and others.any()):
        return None
    tolerance = np.minimum(2 * rounding, _MAX_ROUNDING * std) + 1e-9 * np.abs(row)
    for name, statistic in (_STATISTICS | _ORDER_STATISTICS).items():
        expected = [statistic(column.compressed()) for column in table.T[is_compared]]
        agrees = np.zeros(len(row), bool)
        agrees[is_compared] = np.abs(row[is_compared] - expected) <= tolerance[is_compared]
        if agrees[inputs].all() and 2 * agrees[others].sum() >= others.sum():
            return name
    return None
