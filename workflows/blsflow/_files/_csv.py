"""Tables of numbers, as spreadsheets really save them."""

import csv
import io
import itertools
import math
import re
import sys
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._errors import InputError, suggestion
from ._text import inert, read_text

_Floats = NDArray[np.float64]  # not the core's, which `bls list` would then have to import

MAX_BYTES = 200_000_000
_DELIMITERS = ",;\t| "
_HEADER_SEARCH = 100  # lines
_GAPS = {"", "-", "--", "–", "—", "?", "na", "n/a", "nan", "-nan", "none", "null", "failed"}
_SPREADSHEET_ERROR = re.compile(r"#[\w/.]+[!?]?|err:\d+")
_NUMBER = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(?:([ ',.’])\d{3})(?:\1\d{3})*(?:(?!\1)[.,]\d*)?")
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


def name_key(name: str) -> str:
    """What two spellings of one column's name have in common."""
    text = unicodedata.normalize("NFKC", name).casefold()
    visible = "".join(c for c in text if unicodedata.category(c) != "Cf")
    return " ".join(visible.split()).lstrip("'")


@dataclass(frozen=True)
class Sheet:
    path: Path
    names: list[str]
    rows: list[list[str]]
    lines: list[int]  # where each row stands in the file
    delimiter: str

    def find(self, name: str) -> int:
        found = [k for k, each in enumerate(self.names) if name_key(each) == name_key(name)]
        if len(found) != 1:
            cause = "is there twice" if found else f"is missing; {suggestion(name, self.names)}"
            raise InputError(f"{self.path}: the column {name!r} {cause}")
        return found[0]

    def holds_numbers(self, name: str) -> bool:
        k = self.find(name)
        return any(_is_numeric(_plain(row[k])) for row in self.rows)

    def numbers(self, names: Sequence[str]) -> tuple[_Floats, _Floats]:
        """These columns, with NaN for a gap; and half a unit in each number's last place."""
        columns = [self.find(name) for name in names]
        cells = [[_plain(row[k]) for k in columns] for row in self.rows]
        mark = self._decimal_mark(cells, names)
        values, rounding = np.full((2, len(cells), len(names)), np.nan)
        for i, row in enumerate(cells):
            for k, cell in enumerate(row):
                if cell in _GAPS or _SPREADSHEET_ERROR.fullmatch(cell):
                    continue
                number = _parse(cell, mark)
                if number is None:
                    hint = f"write numbers like 1234{mark}5, and leave a failed run blank"
                    raise self.error(i, f"{names[k]} is {self.rows[i][columns[k]][:50]!r}; {hint}")
                values[i, k], rounding[i, k] = number
        return values, rounding

    def error(self, row: int, message: str) -> InputError:
        return InputError(f"{self.path}, line {self.lines[row]}: {message}")

    def _decimal_mark(self, cells: list[list[str]], names: Sequence[str]) -> str:
        """One mark for the whole file, taken from a number that can be read only one way."""
        doubtful: tuple[int, int] | None = None
        for i, row in enumerate(cells):
            for k, cell in enumerate(row):
                if _EITHER_WAY.fullmatch(cell):
                    if "," in cell or self.delimiter == ";":
                        doubtful = doubtful or (i, k)
                elif "," in cell or "." in cell:
                    marks = [mark for mark in ".," if _parse(cell, mark)]
                    if len(marks) == 1:
                        return marks[0]
        if doubtful is None:
            return "."
        i, k = doubtful
        cause = f"{names[k]} is {cells[i][k]}, which may be a decimal or may be in the thousands"
        raise self.error(i, f"{cause}; save it with more decimals, and no thousands separator")


def read_sheet(path: Path, required: Sequence[str]) -> Sheet:
    """The table whose header is the first line that has all the `required` names."""
    text = read_text(path, MAX_BYTES)
    try:
        delimiter, skipped = _find_header(path, text, required)
        reader = _reader(text.split("\n", skipped)[-1], delimiter)
        names = [" ".join(name.split()) for name in next(reader)]
        header, rows, lines = list(map(name_key, names)), [], []
        for row in reader:
            if not "".join(row).strip() or (len(row) == 1 and row[0].startswith("# ")):
                continue
            if name_key(row[0]) == header[0] and list(map(name_key, row)) == header:
                continue  # two files joined end to end
            rows.append(row + [""] * (len(names) - len(row)))
            lines.append(skipped + reader.line_num)
    except csv.Error as error:
        raise InputError(f"{path}: not a valid table ({error}); look for a stray quote") from None
    sheet = Sheet(path, names, rows, lines, delimiter)
    last = max(k for k, name in enumerate(names) if name)
    for i, row in enumerate(rows):
        if "".join(row[last + 1 :]).strip():
            hint = "name every column" + ", and use a decimal point" * (delimiter == ",")
            raise sheet.error(i, f"there are more values than the header has names; {hint}")
    return sheet


def write_table(path: str, names: Sequence[str], rows: Iterable[Sequence[float]]) -> None:
    """To a new file, or to stdout for "-". Numbers keep every digit."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(inert, names))
    writer.writerows(map(_cell_text, row) for row in rows)
    if path == "-":
        sys.stdout.write(text.getvalue())
        return
    # Without the mark, Excel reads anything beyond ASCII in a legacy code page.
    data = text.getvalue().encode("utf-8" if "".join(names).isascii() else "utf-8-sig")
    with open(path, "xb") as file:
        file.write(data)


def require_new(path: str) -> None:
    """Before the work, not after it."""
    if path != "-" and Path(path).exists():
        raise InputError(f"{path} exists, and may hold results; choose another name with -o")
    if not Path(path).parent.is_dir():
        raise InputError(f"{path}: there is no folder {Path(path).parent}")


def _cell_text(value: float) -> str:
    return "" if math.isnan(value) else repr(value).removesuffix(".0")


def _reader(text: str, delimiter: str, *, strict: bool = True) -> Any:
    lines = io.StringIO(text)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _find_header(path: Path, text: str, required: Sequence[str]) -> tuple[str, int]:
    wanted, nearest = set(map(name_key, required)), (-1.0, [""])
    lines = text.split("\n", _HEADER_SEARCH)[:_HEADER_SEARCH]
    for (number, line), delimiter in itertools.product(enumerate(lines), _DELIMITERS):
        if delimiter == " " and not _is_spaced(lines[number:]):
            continue
        names: list[str] = next(_reader(line, delimiter, strict=False), [])
        found = len(wanted & set(map(name_key, names)))
        if found == len(wanted):
            # A lone column has no delimiter, so a comma in it can only be part of a number.
            return "\t" if len(names) == 1 else delimiter, number
        nearest = max(
            nearest, (found + 0.5 * (len(names) >= len(wanted)), names), key=lambda n: n[0]
        )
    absent = next(name for name in required if name_key(name) not in map(name_key, nearest[1]))
    present = [name.strip()[:40] for name in nearest[1] if name.strip()]
    hint = f"; the likeliest header has {', '.join(present[:12])}" if present else ""
    raise InputError(f"{path}: no header line has a column {absent!r}{hint}")


def _is_spaced(lines: list[str]) -> bool:
    """Whether these start a table split by spaces, rather than a title that has a name in it."""
    below = lines[1].split() if len(lines) > 1 else []
    return len(below) == len(lines[0].split()) > 1 and all(
        _NUMBER.fullmatch(_plain(c)) for c in below
    )


def _plain(cell: str) -> str:
    if not cell.isascii():
        cell = name_key(cell).replace("−", "-")
    return cell.strip().lower().removeprefix("'").removeprefix('="').removesuffix('"')


def _is_numeric(cell: str) -> bool:
    return bool(_parse(cell, ".") or _parse(cell, ","))


def _parse(cell: str, mark: str) -> tuple[float, float] | None:
    grouped = _GROUPED.fullmatch(cell)
    if grouped and grouped[1] != mark:
        cell = cell.replace(grouped[1], "")
    if mark == "," and "." in cell:
        return None
    cell = cell.replace(mark, ".").replace("d", "e")  # Fortran writes 1.0D+03
    if not _NUMBER.fullmatch(cell) or len(cell) > 400 or not math.isfinite(float(cell)):
        return None
    digits, _, exponent = cell.partition("e")
    place = int(exponent or 0) - len(digits.partition(".")[2])
    return float(cell), 0.5 * 10.0 ** max(min(place, 300), -300)
