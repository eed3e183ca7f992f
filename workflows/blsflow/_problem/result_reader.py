"""A program's `results` setting: its checks, and the reading of a run's folder by it."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .._errors import InputError, located
from .._files.text import read_text
from .._readers.result_assignments import read_assignments
from .._readers.result_entry import LAST_LINE, ResultEntry, checked_entries
from .._readers.result_json import read_json
from .._readers.result_lines import read_last_line
from .._readers.result_search import search_file, unmentioned_note
from .._readers.result_tables import has_columns, read_result_table
from .._readers.results import MAX_FILE_BYTES, AmbiguousResultsError, Found, Result, result_of
from .._readers.run_paths import STDOUT
from .code import Code, code_from

# The names that a reader makes up, which do not say what they measure: y, y2, t=0.5, y1 3.
_MADE_UP_NAME = re.compile(r"y\d*(?: .*)?|[^ =]*=.*|\d+")


@dataclass(frozen=True)
class ResultReader:
    """Reads the results that a run has left in its folder."""

    source: tuple[ResultEntry, ...] | Code | None  # None is for the last line of stdout

    @property
    def files(self) -> list[str]:
        """The files that the setting names, in a run's folder."""
        return list(dict.fromkeys(entry.file for entry in self._entries))

    @property
    def declared_names(self) -> tuple[str, ...]:
        """The results that `names` and `pattern` declare, in their order."""
        return tuple(name for entry in self._entries for name in entry.declared_names)

    @property
    def is_python(self) -> bool:
        return isinstance(self.source, Code)

    @property
    def _entries(self) -> tuple[ResultEntry, ...]:
        return self.source if isinstance(self.source, tuple) else ()

    def identity(self) -> Any:
        """Return the plain data whose digest stores and folders of runs keep."""
        return self.source.digest if isinstance(self.source, Code) else self.describe()

    def describe(self) -> Any:
        """Return the setting in its shortest form, or None for the default."""
        if isinstance(self.source, Code):
            return self.source.label
        tables = [entry.as_table() for entry in self._entries]
        if len(tables) == 1 and tables[0].keys() == {"file"}:
            return tables[0]["file"]
        return tables or None

    def read(self, folder: Path, inputs: Sequence[str]) -> Result:
        """Read a run's results, without any that only repeats one of the `inputs`."""
        if isinstance(self.source, Code):
            function = self.source.load()
            return _without_inputs(result_of(function(folder)), inputs)
        if self.source is None:
            return _read_entry(folder, LAST_LINE, inputs)
        if len(self.source) == 1:
            return _read_entry(folder, self.source[0], inputs)
        return _read_entries(folder, self.source, inputs)


def checked_reader(
    key: str, results: Any, folder: Path, inputs: Collection[str] = ()
) -> ResultReader:
    """Check the `results` setting. The path of a Python reader starts at `folder`."""
    if results is None or results == "stdout":
        return ResultReader(None)
    if callable(results) or (isinstance(results, str | Path) and ".py:" in str(results)):
        with located(key):
            function = code_from(results, folder)
            function.require_one_argument("the run's folder")
        return ResultReader(function)
    entries = checked_entries(key, results, inputs)
    return ResultReader(None if entries == (LAST_LINE,) else entries)


def _read_entries(folder: Path, entries: Sequence[ResultEntry], inputs: Sequence[str]) -> Result:
    """Read several entries. One that fails leaves a note, and the results of the others count."""
    results = {}
    notes: list[str] = []
    refusal = None
    for entry in entries:
        try:
            results[entry] = _read_entry(folder, entry, inputs)
            notes += results[entry].notes
        except AmbiguousResultsError as error:
            refusal = refusal or error
        except InputError as error:
            notes.append(str(error))
    found = Found(_merged(entries, results), notes)
    if refusal:
        refusal.rest = found.as_result() if found.values else None
        raise refusal
    return found.as_result(remark for result in results.values() for remark in result.remarks)


def _merged(entries: Sequence[ResultEntry], results: dict[ResultEntry, Result]) -> dict[str, float]:
    """Join the entries' results. Those whose names may clash are named "file: name".

    A name that an entry declares stays as it is. Made-up names get their file whenever two
    entries could give them, so that they do not change in a run which lacks one file.
    """
    declared = {name for entry in entries for name in entry.declared_names}
    n_undeclared = sum(not entry.declared_names for entry in entries)
    counts = Counter(name for result in results.values() for name in result.named())
    merged: dict[str, float] = {}
    for entry, result in results.items():
        named = result.named()
        clashes = any(counts[name] > 1 or name in declared for name in named)
        may_clash = n_undeclared > 1 and any(map(_MADE_UP_NAME.fullmatch, named))
        if not entry.declared_names and (clashes or may_clash):
            named = {f"{entry.file}: {name}": value for name, value in named.items()}
        repeated = next((name for name in named if name in merged), None)
        if repeated:
            advice = "use the key names in those entries, so that each reads different results"
            raise AmbiguousResultsError(f"two entries of results give {repeated!r}; {advice}")
        merged |= named
    return merged


def _read_entry(folder: Path, entry: ResultEntry, inputs: Sequence[str]) -> Result:
    path = _existing(folder, entry.file)
    if entry.is_last_line:
        result = read_last_line(path, inputs)
    elif entry.row or entry.grid:
        result = _read_table(path, entry, inputs)
    elif entry.pattern:
        result = search_file(path, entry).as_result()
    elif entry.names:
        result = _read_names(path, entry, inputs)
    else:
        result = _read_whole_file(path, entry, inputs)
    return _without_inputs(result, inputs)


def _existing(folder: Path, file: str) -> Path:
    if not (folder / file).is_file():
        raise InputError(f"the run left no {file}")
    return folder / file


def _read_table(path: Path, entry: ResultEntry, inputs: Sequence[str]) -> Result:
    return read_result_table(
        path, row=entry.row, grid=entry.grid, names=entry.names, file=entry.file, inputs=inputs
    )


def _read_names(path: Path, entry: ResultEntry, inputs: Sequence[str]) -> Result:
    """Find names among the keys of JSON, or before an equals sign, or else above columns."""
    if _is_json(path):
        return read_json(path, entry, _whole_text(path, entry))
    found = search_file(path, entry)
    is_unmentioned = found.notes == [unmentioned_note(entry.file, name) for name in entry.names]
    if is_unmentioned and has_columns(path, entry.names):
        return _read_table(path, entry, inputs)
    return found.as_result()


def _read_whole_file(path: Path, entry: ResultEntry, inputs: Sequence[str]) -> Result:
    """Read JSON, lines of "name = value", or a table."""
    text = _whole_text(path, entry)
    if _is_json(path) or text.lstrip().startswith("{"):
        return read_json(path, entry, text)
    return read_assignments(path, entry.file, text, inputs) or _read_table(path, entry, inputs)


def _is_json(path: Path) -> bool:
    """Say whether a file is JSON by its name, or by its start. A log may only begin as JSON."""
    if path.suffix.lower() == ".json":
        return True
    with path.open("rb") as file:
        return path.name != STDOUT and re.match(rb'\s*\{\s*"', file.read(100)) is not None


def _whole_text(path: Path, entry: ResultEntry) -> str:
    if path.stat().st_size > MAX_FILE_BYTES:
        cause = f"{entry.file} is over {MAX_FILE_BYTES / 1e6:.0f} MB, too large to be read whole"
        raise AmbiguousResultsError(f"{cause}; find its results with a pattern, or with names")
    text = read_text(path, MAX_FILE_BYTES)
    if not text.strip():
        raise InputError(f"{entry.file} is empty")
    return text


def _without_inputs(result: Result, inputs: Sequence[str]) -> Result:
    if set(result.names).isdisjoint(inputs):
        return result
    values = {name: value for name, value in result.named().items() if name not in inputs}
    if not values:
        raise InputError(f"the run's output only repeats its inputs: {', '.join(result.names[:5])}")
    return Found(values, list(result.notes)).as_result(result.remarks)
