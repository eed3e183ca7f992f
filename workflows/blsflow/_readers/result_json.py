"""Results in a JSON file."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from .._errors import InputError
from .._files.names import NameIndex
from .line_values import FAILURE_WORD, IDENTIFYING_NAME
from .printed_numbers import doubt_about, plain_text, read_number
from .result_entry import ResultEntry
from .result_search import entries_for_named, refusal
from .results import AmbiguousResultsError, Found, Result, left_out_remarks, result_of

# A text in quotes, or else what C and Fortran write for a number that is not finite.
_TEXT_OR_NOT_FINITE = re.compile(
    r'("(?:[^"\\]|\\.)*+")|(?<![\w.])([-+]?(?:nan|inf(?:inity)?))\b', re.IGNORECASE
)
_WITH_COMMA = re.compile(r"[-+]?[\d.]+,[\d.,]+(?:[eE][-+]?\d+)?")


class _Pairs(list[tuple[str, Any]]):
    """An object's keys and values in their order, with any key that is repeated."""


def read_json(path: Path, entry: ResultEntry, text: str) -> Result:
    """Read the numbers in a file's JSON `text`, also those in quotes.

    An entry with `names` takes only those, each from the last object or key that has it.
    """
    documents = _parse(entry.file, text)
    converter = _Converter(path, entry)
    content = converter.converted("", documents[-1])
    remarks = left_out_remarks(entry.file, converter.left_out)
    try:
        result = result_of(content)
    except (TypeError, ValueError) as error:
        raise InputError("; ".join([f"{entry.file}: {error}", *remarks])) from None
    if entry.names:
        return _chosen(result, entry)
    if len(documents) > 1 or converter.repeated_keys:
        repeated = converter.repeated_keys
        what = f"gives {repeated[0]} twice" if repeated else f"holds {len(documents)} documents"
        setting = ResultEntry(entry.file, tuple(result.named())[:20]).as_setting()
        advice = f"This setting reads the last:\n  {setting}"
        raise AmbiguousResultsError(f"{entry.file} {what}. {advice}")
    return result._replace(remarks=remarks)


def _parse(file: str, text: str) -> list[Any]:
    """Parse one document, or several in a row, as in JSON Lines."""
    text = _TEXT_OR_NOT_FINITE.sub(lambda match: match[1] or f'"{match[2]}"', text)
    decoder = json.JSONDecoder(object_pairs_hook=_Pairs, parse_int=float)
    next_document = re.compile(r"\S")
    documents = []
    end = 0
    try:
        while start := next_document.search(text, end):
            document, end = decoder.raw_decode(text, start.start())
            documents.append(document)
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"{file} is cut short, or is not JSON: {error}") from None
    return documents


@dataclass
class _Converter:
    """Turns parsed JSON into dicts and lists, in which a number in quotes is a number."""

    path: Path
    entry: ResultEntry
    left_out: list[str] = field(default_factory=list)
    repeated_keys: list[str] = field(default_factory=list)  # whose numbers differ

    def converted(self, key: str, value: Any) -> Any:
        if isinstance(value, _Pairs):
            return self._converted_object(value)
        if isinstance(value, list):
            return [self.converted(key, item) for item in value]
        is_label = IDENTIFYING_NAME.fullmatch(key) and key not in self.entry.names
        return (
            self._converted_text(key, value) if isinstance(value, str) and not is_label else value
        )

    def _converted_object(self, pairs: _Pairs) -> dict[str, Any]:
        content: dict[str, Any] = {}
        for key, item in pairs:
            value = self.converted(key, item)
            earlier = content.get(key, value)
            are_text = isinstance(earlier, str) and isinstance(value, str)
            if earlier is not value and earlier != value and not are_text:
                self.repeated_keys.append(key)
            content[key] = value
        return content

    def _converted_text(self, key: str, text: str) -> float | str:
        word = plain_text(text).strip()
        number = read_number(word)
        if number is not None:
            return number
        file = self.entry.file
        if _WITH_COMMA.fullmatch(word) and (key in self.entry.names or not self.entry.names):
            cause = f"in {file}, {key or 'a result'} is {text!r}, which {doubt_about(word)}"
            raise refusal(cause, entries_for_named(file, [], {key: f'"{text}"'}), self.path)
        if doubt_about(word) or FAILURE_WORD.fullmatch(word):
            self.left_out.append(f"{key}: {text}" if key else text)
        return text


def _chosen(result: Result, entry: ResultEntry) -> Result:
    """Keep the results that an entry names. A list's or an object's name takes all in it."""
    named = result.named()
    keys = list(named)
    found = Found({}, [])
    for name, position in zip(entry.names, NameIndex(keys).positions(entry.names), strict=True):
        parts = _parts_of(name, keys)
        if position is not None:
            found.values[name] = named[keys[position]]
        elif parts:
            found.values.update({key: named[key] for key in parts})
        else:
            found.notes.append(f"{entry.file} has no number for {name}")
    return found.as_result()


def _parts_of(name: str, keys: Sequence[str]) -> list[str]:
    is_part = re.compile(rf"{re.escape(name)}(?:\.|_\d+\b)").match
    return [key for key in keys if is_part(key)]
