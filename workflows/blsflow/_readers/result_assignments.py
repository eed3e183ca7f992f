"""Results in a file whose lines are "name = value" or "name: value"."""

import re
from collections import Counter
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

from .._errors import InputError
from .line_values import FAILURE_WORD, line_values
from .printed_numbers import Word, plain_text, read_number, split_words
from .result_entry import ResultEntry
from .result_search import entries_for_named, refusal, value_words
from .results import Found, Result, left_out_remarks, result_of

_COMMENT = re.compile(r"^\s*(?:[#%!]|//).*|\s(?:[#!]|//).*")
_ASSIGNMENT = re.compile(
    r"""[\s*>-]*+["']?(?P<name>(?:[^][\t=:,;|()"']|\([^()]*\)|\[[^][]*\]){1,200}?)["']?"""
    r"[\s.]*+(?::?=|:)(?!\d\d:\d\d|[,;]\s*[-+.\d])"
)
_VALUE_ON_NEXT_LINE = re.compile(r"= *\n\s*+(?=[^\s=:]+ *$)", re.MULTILINE)  # as MATLAB prints
# A table that has no rows, such as XFOIL's polar without a converged point, ends in its header.
_UNDERLINED_HEADER_AT_END = re.compile(r"^[^=:\n]+\n *--++(?: +--++)+\s*\Z", re.MULTILINE)
_UNIT = re.compile(r"\s+(?:\[[^][]*\]|\([^()]*\))$")


class _Assignment(NamedTuple):
    name: str
    text: str  # all that follows the sign, up to the next name
    value: list[Word]  # the words with which that text begins, unless they are text

    @property
    def numbers(self) -> list[float]:
        return [number for word in self.value for number in word.values]

    @property
    def doubt(self) -> str:
        """Why the value cannot be read, unless it is no result, as a version is not."""
        doubt = next((word.doubt for word in self.value if word.doubt), "")
        is_remark = doubt and any(
            v.is_remark for v in line_values(f"{self.name} = {self.text}")[:1]
        )
        return "" if is_remark else doubt

    @property
    def unread_text(self) -> str:
        """What follows the numbers, or the whole assignment if it has none."""
        return self.text[self.value[-1].end :] if self.numbers else f"{self.name} ={self.text}"


class _Lines(NamedTuple):
    assignments: list[_Assignment]
    titles: list[str]  # sentences with numbers, above the first assignment
    others: list[str]  # any other line that has numbers and no name


def read_assignments(path: Path, file: str, text: str, inputs: Collection[str]) -> Result | None:
    """Read a file of assignments, or return None if it is a table.

    `file` is the file's name in the run's folder, and `text` is its content.
    """
    if not re.search("[=:]", text) or _UNDERLINED_HEADER_AT_END.search(text[-5000:]):
        return None
    lines = _sorted_lines(text)
    if lines is None:
        return None
    assignments = lines.assignments
    numeric = [assignment for assignment in assignments if assignment.value]
    if not assignments or _is_labelled_table(numeric):
        return None
    _require_one_reading(path, file, assignments, inputs)
    for line in lines.others:
        numbers = [value.word for value in line_values(line) if not value.is_remark]
        if not all(word.text.isdecimal() for word in numbers):
            shown = line.strip()[:100]
            cause = f"{file} has named results, and also the line {shown!r}, which names no result"
            names = tuple(dict.fromkeys(each.name for each in numeric if each.name not in inputs))
            raise refusal(cause, [ResultEntry(file, names)], path)
    values = _values_of(assignments, inputs)
    if not values:
        raise InputError(f"{file} has no 'name = NUMBER': it ends in {text.strip()[-100:]!r}")
    failed = [each for each in assignments if FAILURE_WORD.fullmatch(each.text.strip())]
    notes = [f"{each.name} in {file} is {each.text.strip()!r}" for each in failed]
    unread = [each.unread_text for each in assignments if line_values(each.unread_text)]
    remarks = left_out_remarks(file, unread + lines.others + lines.titles)
    return Found(values, notes).as_result(remarks)


def _sorted_lines(text: str) -> _Lines | None:
    """Sort a file's lines, or return None once they turn out to be a table.

    A table may have assignments above it, as titles. A single line such as "moment 2.5", above or
    among assignments, makes no table.
    """
    lines = _Lines([], [], [])
    follows_assignment = False
    for whole_line in _VALUE_ON_NEXT_LINE.sub("= ", plain_text(text)).split("\n"):
        line = _COMMENT.sub("", whole_line)
        on_line = _assignments_on(line)
        lines.assignments.extend(on_line)
        words = list(split_words(line))
        n_text = sum(word.is_text for word in words)
        if not on_line and n_text < len(words):
            is_row = 2 * n_text <= len(words)
            is_first = not lines.assignments and not lines.others
            if n_text == 0 or (is_row and not follows_assignment and not is_first):
                return None
            (lines.others if is_row or lines.assignments else lines.titles).append(line)
        if words:
            follows_assignment = bool(on_line)
    return lines


def _assignments_on(line: str) -> list[_Assignment]:
    """Split a line that begins with a name. A further name counts only if a value follows it."""
    first = _ASSIGNMENT.match(line)
    if first is None or not re.search(r"[^\W\d]", first["name"]):
        return []
    if read_number(line.split()[0]) is not None:
        return []  # a row of a table, with a remark
    name = _UNIT.sub("", " ".join(first["name"].split()))
    rest = line[first.end() :]
    names = [name]
    texts = []
    position = 0
    for value in line_values(rest):
        is_in_brackets = rest.count("(", 0, value.name_start) > rest.count(")", 0, value.name_start)
        if value.name and not is_in_brackets:
            names.append(value.name)
            texts.append(rest[position : value.name_start])
            sign = re.compile("[=:]").search(rest, value.name_start + len(value.name))
            assert sign
            position = sign.end()
    texts.append(rest[position:])
    return [_Assignment(n, text, value_words(text)) for n, text in zip(names, texts, strict=True)]


def _is_labelled_table(assignments: list[_Assignment]) -> bool:
    """Say whether the lines are rows such as "u: 1 2 3", all of one length."""
    lengths = {len(assignment.value) for assignment in assignments}
    has_doubt = any(word.doubt for assignment in assignments for word in assignment.value)
    has_brackets = any("[" in assignment.text for assignment in assignments)
    is_rectangular = len(assignments) > 1 and len(lengths) == 1 and lengths != {1}
    return is_rectangular and not has_doubt and not has_brackets


def _result_names(assignments: list[_Assignment], inputs: Collection[str]) -> dict[str, str]:
    """Map each name to that of its result, which folders of runs store.

    Names of equally many words are cut to their first words, if those tell them apart.
    """
    words = {assignment.name: assignment.name.split() for assignment in assignments}
    firsts = {name: parts[0] for name, parts in words.items()}
    are_alike = len({len(parts) for parts in words.values()}) == 1
    are_distinct = len(set(firsts.values()) - set(inputs)) == len(firsts)
    has_operator = any("/" in parts for parts in words.values())
    return firsts if are_alike and are_distinct and not has_operator else {n: n for n in words}


def _values_of(assignments: list[_Assignment], inputs: Collection[str]) -> dict[str, float]:
    """Return the numbers by name. Several after one name become name_1, name_2 and so on."""
    numeric = [assignment for assignment in assignments if assignment.numbers]
    names = _result_names(numeric, inputs)
    by_name = {names[assignment.name]: assignment.numbers for assignment in numeric}
    return result_of(by_name).named() if by_name else {}


def _require_one_reading(
    path: Path, file: str, assignments: list[_Assignment], inputs: Collection[str]
) -> None:
    """Refuse a value that is doubtful, and a name that has a number and is given again."""
    counts = Counter(assignment.name for assignment in assignments)
    causes = []
    for each in assignments:
        if each.name in inputs:
            continue
        if each.doubt:
            value = each.text.strip()[:100]
            causes.append(f"in {file}, {each.name} is {value!r}, which {each.doubt}")
        elif each.numbers and counts[each.name] > 1:
            causes.append(f"{file} gives {each.name} {counts[each.name]} times")
    if not causes:
        return
    readable = []
    unreadable = {}
    for name, last in {each.name: each for each in assignments if each.name not in inputs}.items():
        if last.doubt or len(last.numbers) > 1:
            unreadable[name] = last.text[: last.value[-1].end]
        elif last.numbers:
            readable.append(name)
    raise refusal(causes[0], entries_for_named(file, readable, unreadable), path)
