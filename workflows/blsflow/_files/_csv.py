"""Tables as text, with any separator, and with whatever stands above the header."""

import csv
import io
import itertools
import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from .._errors import InputError
from ._sheet import HEADER_SEARCH, Sheet, has_names, is_number_or_gap, missing_column, name_key
from ._text import inert, read_text

_DELIMITERS = ",;\t| "
_COMMENT_MARK = re.compile(r"^\s*(?:[#%]+\s*)")


def read_csv(path: Path, required: Sequence[str], max_bytes: int) -> Sheet:
    """The table whose header is the first line that has all the `required` names."""
    text = read_text(path, max_bytes)
    try:
        delimiter, skipped, header = _find_header(path, text, required)
        sheet = _sheet(path, header, text.split("\n", skipped)[-1], delimiter, skipped)
    except csv.Error as error:
        raise InputError(f"{path}: not a valid table ({error}); look for a stray quote") from None
    last = max(k for k, name in enumerate(sheet.names) if name)
    for i, row in enumerate(sheet.rows):
        if "".join(row[last + 1 :]).strip():
            hint = "name every column" + ", and use a decimal point" * (delimiter == ",")
            raise sheet.error(i, f"there are more values than the header has names; {hint}")
    return sheet


def csv_text(names: Sequence[str], rows: Iterable[Sequence[float]]) -> str:
    """Numbers keep every digit."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(inert, names))
    writer.writerows(map(_cell_text, row) for row in rows)
    return text.getvalue()


def _sheet(path: Path, header: str, text: str, delimiter: str, skipped: int) -> Sheet:
    """`header` stands in for the first line of `text`, which may have a comment mark."""
    first, _, body = text.partition("\n")
    reader = _reader(f"{header}\n{body}", delimiter)
    names = [" ".join(name.split()) for name in next(reader)]
    repeats = [list(map(name_key, each)) for each in (names, _cells(first, delimiter))]
    starts = {each[0] for each in repeats}
    rows, lines, shifted, count = [], [], [], None
    for row in reader:
        count = None
        is_comment = len(row) == 1 and row[0].startswith("# ")
        if not "".join(row).strip() or is_comment or (delimiter == " " and row[0] == "#"):
            continue
        if name_key(row[0]) in starts and list(map(name_key, row)) in repeats:
            continue  # two files joined end to end
        rows.append(row + [""] * (len(names) - len(row)))
        lines.append(skipped + reader.line_num)
        count = min(len(row), len(names))
        if delimiter == " " and sum(map(bool, row)) < sum(map(bool, names)):
            shifted.append(lines[-1])
    return Sheet(
        path, names, rows, lines, delimiter, shifted, None if text[-1:].isspace() else count
    )


def _cell_text(value: float) -> str:
    return "" if math.isnan(value) else repr(value).removesuffix(".0")


def _reader(text: str, delimiter: str, *, strict: bool = True) -> Any:
    lines = io.StringIO(text.replace("\t", " ") if delimiter == " " else text)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _cells(line: str, delimiter: str) -> list[str]:
    return next(_reader(line, delimiter, strict=False), [])


def _find_header(path: Path, text: str, required: Sequence[str]) -> tuple[str, int, str]:
    """Its delimiter, the lines above it, and the line itself.

    NumPy and Dakota put a comment mark before it. Such a line counts only if no plain one does,
    and then the last of them, since those above it are titles.
    """
    lines = text.split("\n", HEADER_SEARCH)[:HEADER_SEARCH]
    plain = [(n, line) for n, line in enumerate(lines) if not line.startswith(("# ", "%eval_id"))]
    marked = [
        (n, _COMMENT_MARK.sub("", line))
        for n, line in enumerate(lines)
        if _COMMENT_MARK.match(line)
    ]
    tried = []
    # Names with units last, since a title may look like one.
    ways = itertools.product((False, True), plain + marked[::-1], _DELIMITERS)
    for with_units, (number, line), delimiter in ways:
        names = _cells(line, delimiter)
        if delimiter == " " and not _is_spaced(names, lines[number + 1 :], required):
            continue
        if has_names(names, required, with_units=with_units):
            # A lone column has no delimiter, so a comma in it can only be part of a number.
            return "\t" if len(names) == 1 else delimiter, number, line
        tried.append(names)
    raise missing_column(path, required, tried)


def _is_spaced(names: list[str], below: list[str], required: Sequence[str]) -> bool:
    """Whether these head a table split by spaces, rather than a title that has a name in it."""
    first = next((line for line in below if line.strip() and not line.startswith("# ")), "")
    cells, names = _cells(first.strip(), " "), [name for name in names if name]
    if len(names) < 2 or not 1 <= len(cells) <= len(names):
        return False
    wanted = set(map(name_key, required))
    places = [k for k, name in enumerate(names) if name_key(name) in wanted] or [len(cells) - 1]
    is_whole = (
        len(cells) == len(names) or sum(len(line.split()) == len(names) for line in below) > 1
    )
    return is_whole and all(k < len(cells) and is_number_or_gap(cells[k]) for k in places)
