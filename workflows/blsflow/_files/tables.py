"""Reading and writing tables, as delimited text or as Excel workbooks.

A file is read according to its content, and written according to its suffix. Text may have any
usual delimiter, and titles or comments above its header. Only a workbook imports openpyxl.
"""

import contextlib
import csv
import dataclasses
import io
import itertools
import math
import re
import sys
import warnings
import zipfile
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any, BinaryIO

from blscore._internal import Diagnostic, Labels, warning_on_error

from .._errors import InputError, printable
from .names import name_key
from .sheet import Sheet, has_names, is_number_or_gap
from .text import escape_formula, read_text
from .underlines import is_drawn_line, with_names_quoted

Row = Sequence[float | str]

_MAX_BYTES = 200_000_000
_MAX_UNPACKED_BYTES = 10 * _MAX_BYTES  # of a workbook, whose cells are verbose XML
_HEADER_SEARCH_LINES = 100
_DELIMITERS = ",;\t| "
_COMMENT_MARK = re.compile(r"^\s*(?:[#%]+\s*)")
_ZIP_SIGNATURE = b"PK\x03\x04"
_UNREADABLE = {b"\xd0\xcf\x11\xe0": "an old or encrypted Excel file", b"PAR1": "a Parquet file"}
_UNWRITABLE_SUFFIX = re.compile(r"\.(xls|xlsm|xlsb|ods|parquet|json|npy|npz|h5|mat)")


def read_table(
    path: Path, required: Sequence[str], labels: Mapping[str, Labels] | None = None
) -> Sheet:
    """Read the table under the first header that has all the `required` names.

    `labels` gives the labels of the columns that hold labels in place of numbers.
    """
    signature = b""
    with contextlib.suppress(OSError):  # reading it as text says why
        if path.is_file() and path.stat().st_size <= _MAX_BYTES:
            with path.open("rb") as file:
                signature = file.read(4)
    if signature in _UNREADABLE and path.suffix.lower() != ".csv":
        raise InputError(f"{path} is {_UNREADABLE[signature]}; save it as .xlsx or as CSV")
    labels = labels or {}
    if signature == _ZIP_SIGNATURE:
        sheet = _read_workbook(path, required)
    else:
        sheet = _read_csv(path, required, labels.keys())
    with warning_on_error(sheet.diagnostics):
        sheet = dataclasses.replace(sheet, labels=labels).without_row_of_units()
        diagnostics = [*sheet.diagnostics, *sheet.spelling_diagnostics()]
    return dataclasses.replace(sheet, diagnostics=diagnostics)


def save_table(path: str, names: Sequence[str], rows: Sequence[Row]) -> None:
    """Write a table to a new file, or to stdout if `path` is "-"."""
    if path == "-":
        sys.stdout.write(_csv_text(names, rows))
        return
    is_workbook = Path(path).suffix.lower() == ".xlsx"
    data = _workbook_bytes(Path(path), names, rows) if is_workbook else csv_bytes(names, rows)
    with open(path, "xb") as file:
        file.write(data)


def suffix_diagnostics(path: str) -> list[Diagnostic]:
    """Diagnose a file name that promises a format which `save_table` does not write."""
    if not _UNWRITABLE_SUFFIX.fullmatch(Path(path).suffix.lower()):
        return []
    message = f"{path} holds CSV, whatever its name; for a workbook, end the name in .xlsx"
    return [Diagnostic("misleading_suffix", message)]


def require_new(path: str) -> None:
    """Check that `save_table` can create `path`, so that a command fails before its work."""
    if path != "-" and Path(path).exists():
        raise InputError(f"{path} exists, and may hold results; choose another name with -o")
    if not Path(path).parent.is_dir():
        raise InputError(f"{path}: there is no folder {Path(path).parent}")
    if Path(path).suffix.lower() == ".xlsx":
        _import_openpyxl(Path(path))


def _missing_column(path: Path, required: Sequence[str], tried: Iterable[list[str]]) -> InputError:
    """Make the error for a file in which no line that was tried has all the `required` names."""
    wanted = set(map(name_key, required))

    def likeness(names: list[str]) -> tuple[int, bool]:
        return len(wanted & set(map(name_key, names))), len(names) >= len(wanted)

    likeliest = max(tried, key=likeness, default=[])
    keys = set(map(name_key, likeliest))
    absent = next((name for name in required if name_key(name) not in keys), required[0])
    present = [name.strip()[:40] for name in likeliest if name.strip()]
    hint = f"; the likeliest header has {', '.join(present[:12])}" if present else ""
    return InputError(f"{path}: no header line has a column {absent!r}{hint}")


def _read_csv(path: Path, required: Sequence[str], labelled: Collection[str]) -> Sheet:
    text = read_text(path, _MAX_BYTES)
    try:
        delimiter, n_skipped, header = _find_header(path, text, required, labelled)
        sheet = _parse_csv(path, text, header, delimiter, n_skipped)
    except csv.Error as error:
        raise InputError(f"{path}: not a valid table ({error}); look for a stray quote") from None
    last_named = max(k for k, name in enumerate(sheet.names) if name)
    for i, row in enumerate(sheet.rows):
        if "".join(row[last_named + 1 :]).strip():
            message = "there are more values than the header has names; name every column"
            hint = ", and use a decimal point" if delimiter == "," else ""
            raise sheet.error(i, message + hint)
    return sheet


def _find_header(
    path: Path, text: str, required: Sequence[str], labelled: Collection[str]
) -> tuple[str, int, str]:
    """Return the header's delimiter, the number of lines above it, and its text.

    NumPy and Dakota put a comment mark before the header. Such lines are tried after the plain
    ones, and from the bottom up, since the lines above a header are titles.
    """
    lines = text.split("\n", _HEADER_SEARCH_LINES)[:_HEADER_SEARCH_LINES]
    plain = [(n, line) for n, line in enumerate(lines) if not line.startswith(("# ", "%eval_id"))]
    marked = [
        (n, _COMMENT_MARK.sub("", line))
        for n, line in enumerate(lines)
        if _COMMENT_MARK.match(line)
    ]
    numeric = [name for name in required if name not in labelled]
    tried = []
    # Names with units are tried last, since a title may look like a name with a unit.
    candidates = itertools.product((False, True), plain + marked[::-1], _DELIMITERS)
    for with_units, (number, line), delimiter in candidates:
        below = lines[number + 1 :]
        header = line
        if delimiter == " " and below:  # the columns stay where a comment mark put them
            header = with_names_quoted(line.rjust(len(lines[number])), below[0]).lstrip()
        try:
            names = _split_line(header, delimiter)
            if delimiter == " " and not _heads_spaced_table(names, below, numeric):
                continue
        except csv.Error:  # with the wrong delimiter, a wide table's line is too long for a cell
            continue
        if has_names(names, required, with_units=with_units):
            if len(names) == 1:  # with no delimiter, a comma can only be a part of a number
                delimiter = "\t"
            return delimiter, number, header
        tried.append(names)
    raise _missing_column(path, required, tried)


def _heads_spaced_table(names: list[str], below: list[str], numeric: Sequence[str]) -> bool:
    """Tell the header of a table that is split by spaces from a title that has a name in it."""
    rows = (line for line in below if not is_drawn_line(line, under_header=True))
    first_row = next((line for line in rows if line.strip() and not line.startswith("# ")), "")
    cells = _split_line(first_row.strip(), " ")
    names = [name for name in names if name]
    if len(names) < 2 or not 1 <= len(cells) <= len(names):
        return False
    if len(cells) < len(names) and sum(len(line.split()) == len(names) for line in below) < 2:
        return False
    wanted = set(map(name_key, numeric))
    columns = [k for k, name in enumerate(names) if name_key(name) in wanted]
    if numeric and not columns:
        columns = [len(cells) - 1]
    return all(k < len(cells) and is_number_or_gap(cells[k]) for k in columns)


def _parse_csv(path: Path, text: str, header: str, delimiter: str, n_skipped: int) -> Sheet:
    """Split the table below `n_skipped` lines. `header` is its first line, less a comment mark."""
    text = text.split("\n", n_skipped)[-1]
    first_line, _, body = text.partition("\n")
    reader = _csv_reader(f"{header}\n{body}", delimiter)
    names = list(map(_column_name, next(reader)))
    headers = [list(map(name_key, cells)) for cells in (names, _split_line(first_line, delimiter))]
    header_starts = {keys[0] for keys in headers}
    rows = []
    lines = []
    short_lines = []
    n_last_cells = None
    for row in reader:
        n_last_cells = None
        is_comment = len(row) == 1 and row[0].startswith("# ")
        if not "".join(row).strip() or is_comment or (delimiter == " " and row[0] == "#"):
            continue
        if is_drawn_line(delimiter.join(row), under_header=reader.line_num == 2):
            continue
        if name_key(row[0]) in header_starts and list(map(name_key, row)) in headers:
            continue  # two files joined end to end
        rows.append(row + [""] * (len(names) - len(row)))
        lines.append(n_skipped + reader.line_num)
        n_last_cells = min(len(row), len(names))
        if delimiter == " " and sum(map(bool, row)) < sum(map(bool, names)):
            short_lines.append(lines[-1])
    unterminated = None if text[-1:].isspace() else n_last_cells
    return Sheet(path, names, rows, lines, delimiter, short_lines, unterminated)


def _split_line(line: str, delimiter: str) -> list[str]:
    return next(_csv_reader(line, delimiter, strict=False), [])


def _csv_reader(text: str, delimiter: str, *, strict: bool = True) -> Any:
    lines = io.StringIO(text.replace("\t", " ") if delimiter == " " else text)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _column_name(cell: Any) -> str:
    return "" if cell is None else " ".join(str(cell).split())


def csv_bytes(names: Sequence[str], rows: Iterable[Row]) -> bytes:
    """Encode a table as CSV."""
    return encoded_csv(_csv_text(names, rows))


def encoded_csv(text: str) -> bytes:
    """Encode the text of a table. Beyond ASCII it gets a byte order mark, which Excel needs."""
    return text.encode("utf-8" if text.isascii() else "utf-8-sig", "backslashreplace")


def csv_lines(rows: Iterable[Row]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(_csv_cell, row) for row in rows)
    return text.getvalue()


def _csv_text(names: Sequence[str], rows: Iterable[Row]) -> str:
    return csv_lines([names, *rows])


def _csv_cell(value: float | str) -> str:
    """Write a number with every digit, NaN as a blank, and text so that it is no formula."""
    if isinstance(value, str):
        return escape_formula(value)
    return "" if math.isnan(value) else repr(value).removesuffix(".0")


def _read_workbook(path: Path, required: Sequence[str]) -> Sheet:
    """Read the first visible worksheet that has a row with all the `required` names."""
    openpyxl = _import_openpyxl(path)
    with _reporting_damage(path), path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # openpyxl's, on styles that it does not know
        needs_computing = _inspect_archive(path, file)
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        headers = _find_workbook_headers(path, book, required)
        worksheet, header_row, names = headers[0]
        first_row = header_row + 1
        rows = list(worksheet.iter_rows(min_row=first_row, max_col=len(names), values_only=True))
        filled = {n: row for n, row in enumerate(rows, first_row) if set(row) - {None}}
        # A script that writes formulas leaves their values empty, or 0 with a request to compute.
        placeholders = (None, 0) if needs_computing else (None,)
        uncomputed = {}
        if any(cell in placeholders for row in filled.values() for cell in row):
            formulas = openpyxl.load_workbook(file, read_only=True)[worksheet.title]
            uncomputed = _uncomputed_formulas(formulas, first_row, rows, placeholders)
    cells = [list(map(_workbook_cell_text, row)) for row in filled.values()]
    diagnostics = []
    if len(headers) > 1:
        cause = f"{len(headers)} sheets have the columns; only {worksheet.title!r} is read"
        advice = "To use the others, save each as a file of its own"
        diagnostics.append(Diagnostic("several_sheets", f"{path}: {cause}. {advice}"))
    lines = list(filled)
    return Sheet(path, names, cells, lines, "\t", uncomputed=uncomputed, diagnostics=diagnostics)


def _inspect_archive(path: Path, file: BinaryIO) -> bool:
    """Refuse a workbook that is too large, and say whether it asks to be computed on opening."""
    with zipfile.ZipFile(file) as archive:
        if sum(member.file_size for member in archive.infolist()) > _MAX_UNPACKED_BYTES:
            limit = f"{_MAX_UNPACKED_BYTES / 1e9:g} GB"
            raise InputError(f"{path}: unpacks to more than {limit}; save the runs' sheet as CSV")
        # openpyxl reports this flag as set even where it is absent.
        return "xl/workbook.xml" in archive.namelist() and bool(
            re.search(rb'fullCalcOnLoad="(?:1|true)"', archive.read("xl/workbook.xml"))
        )


def _find_workbook_headers(
    path: Path, book: Any, required: Sequence[str]
) -> list[tuple[Any, int, list[str]]]:
    """List each visible worksheet that has a header, with that row's number and its names."""
    tried = []
    visible = []
    for worksheet in book.worksheets:
        worksheet.reset_dimensions()  # some programs state a wrong size
        rows = worksheet.iter_rows(1, _HEADER_SEARCH_LINES, values_only=True)
        top_rows = [list(map(_column_name, row)) for row in rows]
        tried += top_rows
        if worksheet.sheet_state == "visible":
            visible.append((worksheet, top_rows))
    for with_units in False, True:
        headers = []
        for worksheet, top_rows in visible:
            for number, names in enumerate(top_rows, 1):
                if has_names(names, required, with_units=with_units):
                    headers.append((worksheet, number, names))
                    break
        if headers:
            return headers
    raise _missing_column(path, required, tried)


def _uncomputed_formulas(
    formulas: Any, first_row: int, rows: list[tuple[Any, ...]], placeholders: tuple[int | None, ...]
) -> dict[int, str]:
    """Return the first formula's address in each column whose formulas all lack a value."""
    formulas.reset_dimensions()
    formula_rows = formulas.iter_rows(min_row=first_row, max_col=len(rows[0]))
    addresses: dict[int, str] = {}
    computed = set()
    for cells, values in zip(formula_rows, rows, strict=False):
        for k, (cell, value) in enumerate(zip(cells, values, strict=False)):
            if cell.data_type == "f":
                addresses.setdefault(k, cell.coordinate)
                if value not in placeholders:
                    computed.add(k)
    if computed and placeholders == (None,):  # all were computed, so a blank is a formula's result
        return {}
    return {k: address for k, address in addresses.items() if k not in computed}


def _workbook_cell_text(cell: Any) -> str:
    """Turn a cell into text. A number gets no decimal mark, so it suits that of any text cell."""
    if not isinstance(cell, float) or not math.isfinite(cell):
        return "" if cell is None else str(cell)
    is_negative, digits, exponent = Decimal(repr(cell)).as_tuple()
    sign = "-" if is_negative else ""
    return f"{sign}{''.join(map(str, digits))}e{exponent}"


def _workbook_bytes(path: Path, names: Sequence[str], rows: Sequence[Row]) -> bytes:
    openpyxl = _import_openpyxl(path)
    if len(rows) >= 2**20 or len(names) > 2**14:
        limit = "a sheet holds 1,048,575 rows of 16,384 columns"
        raise InputError(f"{path}: {limit}; write a CSV file")
    book = openpyxl.Workbook()
    worksheet = book.active

    def to_cell(value: float | str) -> Any:
        if not isinstance(value, str):
            if not math.isfinite(value):
                return None
            # openpyxl would keep 16 digits, which can move a point off its cloud or its domain.
            cell = openpyxl.cell.Cell(worksheet, value=_csv_cell(value))
            cell.data_type = "n"
            return cell
        cell = openpyxl.cell.Cell(worksheet, value=printable(value))
        cell.data_type = "s"  # or a text that starts with = would be a formula
        return cell

    for row in names, *rows:
        worksheet.append(list(map(to_cell, row)))
    worksheet.freeze_panes = "A2"
    data = io.BytesIO()
    book.save(data)
    return data.getvalue()


def _import_openpyxl(path: Path) -> Any:
    try:
        import openpyxl
    except ImportError:
        advice = 'install the extra, with pip install ".[excel]"'
        raise InputError(f"{path}: workbooks need openpyxl: {advice}") from None
    return openpyxl


@contextlib.contextmanager
def _reporting_damage(path: Path) -> Iterator[None]:
    """Report any error as a damaged workbook: openpyxl passes on whatever its readers raise."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        cause = f"{type(error).__name__}: {error}"
        raise InputError(f"{path}: not an .xlsx workbook, or a damaged one ({cause})") from None
