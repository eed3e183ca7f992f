"""One entry of the `results` setting, which says where in one file some results are."""

import json
import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import Any

from .. import _values
from .._errors import InputError
from .results import MAX_RESULTS
from .run_paths import STDOUT, checked_file_names, name_in_run

_KEYS = ["file", "names", "pattern", "row", "grid"]


@dataclass(frozen=True)
class ResultEntry:
    """A checked entry. With only a file, that file's content decides how it is read."""

    file: str = STDOUT
    names: tuple[str, ...] = ()
    pattern: str | None = None
    row: str | None = None
    grid: tuple[float, float, int] | None = None
    is_last_line: bool = False  # of stdout, which the setting calls "stdout"

    @property
    def declared_names(self) -> tuple[str, ...]:
        """The names of the results, if the entry states them. A grid's have their steps too."""
        if self.grid:
            return ()
        groups = re.compile(self.pattern).groupindex if self.pattern else {}
        return (*self.names, *groups)

    def as_table(self) -> dict[str, Any]:
        """Return the keys that are set, as plain data. Stored digests depend on it."""
        if self.is_last_line:
            return {"file": "stdout"}
        table = {key: getattr(self, key) for key in _KEYS if getattr(self, key)}
        return {key: list(v) if isinstance(v, tuple) else v for key, v in table.items()}

    def as_setting(self) -> str:
        """Write the line of a problem file that has only this entry."""
        pairs = [f"{key} = {_toml_value(value)}" for key, value in self.as_table().items()]
        return f"results = [{{ {', '.join(pairs)} }}]"


LAST_LINE = ResultEntry(is_last_line=True)


def checked_entries(key: str, results: Any, inputs: Collection[str]) -> tuple[ResultEntry, ...]:
    """Check a list of entries and file names, or a single one of those."""
    if not isinstance(results, list | tuple):
        entries = [_checked_entry(key, results)]
    elif not results:
        raise InputError(f"{key} is empty; leave it out to read the last line of stdout")
    else:
        entries = [_checked_entry(f"{key}[{k}]", item) for k, item in enumerate(results, 1)]
    for entry, count in Counter(entries).items():
        if count > 1:
            raise InputError(f"{key} has the same entry for {entry.file} twice; remove one")
    for name, count in Counter(n for entry in entries for n in entry.declared_names).items():
        if count > 1 or name in inputs:
            cause = "twice" if count > 1 else "as a result, but that is an input"
            advice = "a pattern can give a result any name, as in (?P<other_name>\\S+)"
            raise InputError(f"{key} names {name!r} {cause}; {advice}")
    return tuple(entries)


def _checked_entry(key: str, entry: Any) -> ResultEntry:
    if entry in ("stdout", {"file": "stdout"}, {}):
        return LAST_LINE
    if not isinstance(entry, Mapping):
        return ResultEntry(_checked_file(key, entry))
    table = _values.table(key, entry, _KEYS)
    for first, second in ("row", "grid"), ("pattern", "row"), ("pattern", "grid"):
        if first in table and second in table:
            raise InputError(f"{key} has both {first} and {second}; give each an entry of its own")
    return ResultEntry(
        file=_checked_file(f"{key}.file", table.get("file", STDOUT)),
        names=_checked_names(f"{key}.names", table["names"]) if "names" in table else (),
        pattern=_checked_pattern(f"{key}.pattern", table["pattern"])
        if "pattern" in table
        else None,
        row=_values.choice(f"{key}.row", table["row"], ["last"]) if "row" in table else None,
        grid=_checked_grid(f"{key}.grid", table["grid"]) if "grid" in table else None,
    )


def _checked_file(key: str, file: Any) -> str:
    if callable(file) or (isinstance(file, str) and ".py:" in file):
        advice = 'write it alone, as in results = "file.py:name"'
        raise InputError(f"{key} is a Python reader, which cannot be part of a list; {advice}")
    (name,) = checked_file_names(key, [file])
    if name_in_run(name) != str(PurePosixPath(name)):
        reason = "All runs would share a file that is outside their folders"
        raise InputError(f"{key} must be inside the run's folder, got {name!r}. {reason}")
    return STDOUT if file == "stdout" else name_in_run(name)


def _checked_names(key: str, names: Any) -> tuple[str, ...]:
    if isinstance(names, str):
        names = [names]
    if not isinstance(names, Sequence) or not names:
        raise InputError(f'{key} must be a list of names, such as ["drag"], got {names!r}')
    stripped = [_values.text(key, name).strip() for name in names]
    for name in stripped:
        if not name or not name.isprintable() or name.endswith(("=", ":")):
            raise InputError(f"{key} must hold bare names, without = or :, got {name!r}")
    return tuple(stripped)


def _checked_pattern(key: str, pattern: Any) -> str:
    if isinstance(pattern, re.Pattern):
        raise InputError(f"{key} must be text, not a compiled pattern; write flags as in (?i)")
    example = r"as in 'drag = (?P<drag>\S+)'"
    if not isinstance(pattern, str):
        raise InputError(f"{key} must be text, {example}, got {pattern!r}")
    if "\b" in pattern:
        advice = "write the pattern in single quotes in TOML, or as a raw string in Python"
        raise InputError(f"{key} has a backspace where \\b was probably meant; {advice}")
    try:
        groups = re.compile(pattern).groupindex
    except (re.error, OverflowError, RecursionError) as error:
        cause = f"{key} is not a regular expression that Python accepts: {error}"
        raise InputError(f"{cause}; a result is a named group, {example}") from None
    if not groups:
        raise InputError(f"{key} needs a named group for each result, {example}")
    return pattern


def _checked_grid(key: str, grid: Any) -> tuple[float, float, int]:
    if not isinstance(grid, list | tuple) or len(grid) != 3:
        raise InputError(f"{key} must be [start, stop, count], got {grid!r}")
    start = float(_values.number(f"{key}'s start", grid[0]))
    stop = float(_values.number(f"{key}'s stop", grid[1]))
    count = _values.integer(f"{key}'s count", grid[2], 2, MAX_RESULTS)
    if start == stop:
        raise InputError(f"{key} must have a stop that differs from its start, got {grid!r}")
    return start, stop, count


def _toml_value(value: Any) -> str:
    """Write a value in TOML. Text with a backslash gets single quotes, which keep it readable."""
    if isinstance(value, str) and "\\" in value and "'" not in value and value.isprintable():
        return f"'{value}'"
    return json.dumps(value, ensure_ascii=False)
