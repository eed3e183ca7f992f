"""Results that an entry's `names` or `pattern` find in a log, and entries for refusals."""

import dataclasses
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from .._errors import printable
from .printed_numbers import (
    DECIMAL,
    DECIMAL_COMMA,
    SPACED_EXPONENT,
    Word,
    read_number,
    read_stated_number,
    split_words,
)
from .printed_text import blocks_from_end
from .result_entry import ResultEntry
from .results import AmbiguousResultsError, Found

_MAX_PATTERN_BYTES = 500_000_000  # a pattern may span lines, so it needs the whole text at once
_MAX_VALUE_CHARACTERS = 2000  # after a name, that are split into words
_MAX_SHOWN_WORDS = 24  # of a line that a suggested pattern spells out

# A name is whole if it follows none of these. So D is not in L/D, nor stress in max-stress.
_INSIDE_A_NAME = re.compile(r"(?:\w|[\w)\]](?:[-./^*+]| / ))\Z")
_NAME_START = r"(?<![\w./-])"
# A unit, or a row of dots, may stand between a name and its sign.
_AFTER_NAME = r"""["']?(?: *\[[^][\n]*[^][\n\d][^][\n]*\]| +\([^()\n]*\))?[ \t.]*(?::?=>?|:)"""
_OPENING = re.compile(r"[ \t]*(?:(?:np\.\w+|array|tensor)\()?[(\[]*")  # before a value
_ALONE_ON_NEXT_LINE = re.compile(r"\s*\n *(\S+(?: +\*)?) *$", re.MULTILINE)  # as MATLAB prints
_FAILED_MEASURE = r"(?i:^ *\.?meas\w* +\w+ +{name} .*failed)"  # as ngspice prints
_NUMBER_IN_PATTERN = r"[-+]?[.,\d]*\d(?:[eEdD][-+]?\d+)?"
_DECIMAL_COMMA_IN_PATTERN = r"[-+]?\d+(?:,\d+)?(?:[eEdD][-+]?\d+)?"


class _UnreadableError(Exception):
    """A value cannot be read. `entries` are those that may read it."""

    def __init__(self, cause: str, entries: Iterable[ResultEntry]) -> None:
        super().__init__(cause)
        self.entries = list(entries)


def search_file(path: Path, entry: ResultEntry) -> Found:
    """Find the results that an entry's `names` and `pattern` declare."""
    if entry.pattern and path.stat().st_size > _MAX_PATTERN_BYTES:
        limit = f"{_MAX_PATTERN_BYTES / 1e6:.0f} MB"
        cause = f"{entry.file} is larger than the {limit} that a pattern can search"
        raise AmbiguousResultsError(f"{cause}; use the key names, which has no limit")
    try:
        return _search(blocks_from_end(path), entry)
    except _UnreadableError as error:
        raise refusal(str(error), error.entries, path) from None


def refusal(cause: str, entries: Iterable[ResultEntry], path: Path) -> AmbiguousResultsError:
    """Make a refusal that shows the first of `entries` which finds all its results in the file."""
    for entry in entries:
        found = _tried(entry, path)
        if found and not found.notes:
            values = [f"{name} = {value:.12g}" for name, value in found.values.items()]
            shown = ", ".join(values[:6]) + (", ..." if len(values) > 6 else "")
            message = f"{cause}. This setting reads {shown}:\n  {entry.as_setting()}"
            return AmbiguousResultsError(printable(message))
    advice = "Print plain numbers with a decimal point, or write a Python reader"
    return AmbiguousResultsError(printable(f"{cause}. {advice}"))


def _tried(entry: ResultEntry, path: Path) -> Found | None:
    """Return what a suggested entry finds, or None if it would be refused in its turn."""
    try:
        return _search(blocks_from_end(path), entry)
    except (_UnreadableError, re.error):
        return None


def _search(blocks: Iterable[str], entry: ResultEntry) -> Found:
    if not entry.pattern:
        return _find_names(blocks, entry)
    text = "".join(reversed(list(blocks)))
    named = _find_names([text], entry)
    matched = _find_groups(text, entry.pattern, entry)
    return Found(named.values | matched.values, named.notes + matched.notes)


# Names


def _find_names(blocks: Iterable[str], entry: ResultEntry) -> Found:
    """Read what follows the last mention of each name. An earlier mention is never used."""
    mentions = _last_mentions(blocks, entry.names)
    found = Found({}, [])
    unreadable = {}
    for name in entry.names:
        if name not in mentions:
            found.notes.append(unmentioned_note(entry.file, name))
            continue
        spelling, after = mentions[name]
        words = value_words(after)
        if not words:
            found.notes.append(f"the last {name} in {entry.file} is {after.strip()[:40]!r}")
        elif len(words) == 1 and len(words[0].values) == 1:
            found.values[name] = words[0].values[0]
        else:
            unreadable[spelling] = after[: words[-1].end]
    if unreadable:
        name, value = next(iter(unreadable.items()))
        doubt = next((w.doubt for w in value_words(value) if w.doubt), "is more than one number")
        readable = [name for name in entry.names if name in found.values]
        cause = f"in {entry.file}, {name} is {value.strip()[:100]!r}, which {doubt}"
        raise _UnreadableError(cause, entries_for_named(entry.file, readable, unreadable))
    return found


def unmentioned_note(file: str, name: str) -> str:
    return f"{file} has no '{name} = NUMBER'"


def _last_mentions(blocks: Iterable[str], names: Sequence[str]) -> dict[str, tuple[str, str]]:
    """Return each name's spelling, and the text after the sign at its last mention.

    Case and spacing are ignored for a name that is never spelled exactly, if the text has just one
    such spelling, and that is not another of the `names`.
    """
    exact: dict[str, tuple[str, str]] = {}
    similar: dict[str, dict[str, str]] = {name: {} for name in names}
    for block in blocks:
        for name in [name for name in names if name not in exact]:
            mentions = _mentions(block, re.escape(name))
            if mentions:
                exact[name] = name, mentions[name]
                continue
            loose = r"[ \t]+".join(map(re.escape, name.split()))
            similar[name] = _mentions(block, f"(?i:{loose})") | similar[name]
        if len(exact) == len(names):
            break
    for name in names:
        spellings = list(similar[name])
        if name not in exact and len(spellings) == 1 and spellings[0] not in names:
            exact[name] = spellings[0], similar[name][spellings[0]]
    return exact


def _mentions(text: str, name_pattern: str) -> dict[str, str]:
    """Return the text after the sign, at the last mention of each spelling of a name."""
    ends = {}
    for match in re.finditer(f"({name_pattern}){_AFTER_NAME}", text):
        if not _INSIDE_A_NAME.search(text, max(match.start() - 4, 0), match.start()):
            ends[match[1]] = match.end()
    mentions = {}
    for spelling, end in ends.items():
        after = text[end : end + _MAX_VALUE_CHARACTERS]
        below = _ALONE_ON_NEXT_LINE.match(after)
        mentions[spelling] = below[1].replace(" ", "") if below else after.partition("\n")[0]
        failure = re.compile(_FAILED_MEASURE.format(name=re.escape(spelling)), re.MULTILINE)
        has_failed_since = text.find("failed", end) >= 0 and failure.search(text, end)
        if has_failed_since or mentions[spelling].rstrip().endswith("failed!"):
            mentions[spelling] = "failed"
    return mentions


def value_words(text: str) -> list[Word]:
    """Return the numbers and doubtful words with which the text after a name's sign begins."""
    opening = _OPENING.match(text)
    assert opening
    words = list(split_words(text))
    words = [word for word in words if word.start >= opening.end()]
    if len(words) > 1 and words[0].text in ("-", "+") and not words[1].is_text:
        signed = text[words[0].start : words[1].end]
        return [Word(signed, words[0].start, words[1].end, doubt="has a space after its sign")]
    if not words or words[0].is_text or text[opening.end() : words[0].start].strip():
        return []
    value = words[:1]
    separators = " \t,;[]()" if opening[0].strip() else " \t,;"
    for word, following in zip(words[1:], [*words[2:], None], strict=False):
        gap = text[value[-1].end : word.start]
        begins_phrase = gap == ", " and following is not None and following.is_text
        if word.is_text or gap.strip(separators) or begins_phrase or is_decoration(word):
            break
        value.append(word)
    return value


def is_decoration(word: Word) -> bool:
    """Say whether a word is a few asterisks, too few for a field that has overflowed."""
    return word.text in ("**", "***")


# Patterns


def _find_groups(text: str, pattern: str, entry: ResultEntry) -> Found:
    matches = _last_matches(text, pattern)
    found = Found({}, [])
    for name in re.compile(pattern).groupindex:
        if name not in matches:
            found.notes.append(f"the pattern finds no {name} in {entry.file}")
            continue
        value = _group_value(matches[name], name, entry)
        if value is None:
            found.notes.append(f"the last {name} in {entry.file} is {matches[name][name][:40]!r}")
        else:
            found.values[name] = value
    return found


def _last_matches(text: str, pattern: str) -> dict[str, re.Match[str]]:
    """Return the last match for each group. Each alternative, as in a|b, has its own last match.

    A match is superseded by any later one that shares a group with it. So an optional group that
    the last match lacks does not take an earlier value.
    """
    last_by_groups = {}
    for match in re.finditer(pattern, text, re.MULTILINE):
        groups = frozenset(name for name, part in match.groupdict().items() if part is not None)
        last_by_groups[groups] = match
    matches: dict[str, re.Match[str]] = {}
    for groups, match in sorted(last_by_groups.items(), key=lambda item: -item[1].start()):
        if groups.isdisjoint(matches):
            matches |= dict.fromkeys(groups, match)
    return matches


def _group_value(match: re.Match[str], name: str, entry: ResultEntry) -> float | None:
    """Read a group as one number, or return None if it is text."""
    captured = match[name].strip().rstrip(",;")
    words = value_words(captured[:_MAX_VALUE_CHARACTERS])
    value = read_stated_number(captured)
    if value is None and len(words) == 1:
        value = read_stated_number(words[0].text)
    if value is None and r",\d+" in match.re.pattern and re.fullmatch(DECIMAL_COMMA, captured):
        value = read_number(captured.replace(",", "."))  # any number of digits follow, so 1,234 too
    if value is None and not words:
        return None
    whole = _number_around(match, name)
    if value is None:
        doubt = next((word.doubt for word in words if word.doubt), "is more than one number")
        replacement = _spelled_out(captured, _group_names(name, captured))
    elif whole and read_number(whole) != value:
        doubt = f"is only a part of the number {whole}"
        replacement = rf"(?<![-+.\d])(?P<{name}>{_NUMBER_IN_PATTERN})"
    else:
        return value
    corrected = re.sub(rf"\(\?P<{name}>[^()]*\)", lambda _: replacement, match.re.pattern)
    cause = f"in {entry.file}, the pattern's {name} is {captured[:100]!r}, which {doubt}"
    raise _UnreadableError(cause, [dataclasses.replace(entry, pattern=corrected)])


def _number_around(match: re.Match[str], name: str) -> str | None:
    """Return the longer number of which a group has a part, unless another group shares it."""
    start, end = match.span(name)
    before = re.search(r"[-+.\w]*\Z", match.string[max(start - 40, 0) : start])
    after = re.match(r"[-+.\w]*", match.string[end : end + 40])
    assert before
    assert after
    if not before[0] and not after[0]:
        return None
    for other in match.re.groupindex.keys() - {name}:
        if match.start(other) < end + len(after[0]) and match.end(other) > start - len(before[0]):
            return None
    whole = (before[0] + match[name] + after[0]).strip().rstrip(".")
    return whole if re.fullmatch(DECIMAL, whole) or read_number(whole) else None


# Entries to suggest


def entries_for_named(
    file: str, readable: Sequence[str], unreadable: dict[str, str]
) -> Iterator[ResultEntry]:
    """Suggest entries that take the `readable` names, and spell out the text after the others."""
    for after_name in "", r"""["']?\s*(?:[(\[].*?[])])?[ .]*""":
        alternatives = []
        for name, value in unreadable.items():
            spelled = _spelled_out(value.strip(), _group_names(name, value))
            label = _NAME_START + _escaped(name) + after_name
            alternatives.append(rf"{label}\s*[=:]\s*{spelled}(?!\w)")
        yield ResultEntry(file, tuple(readable), "|".join(alternatives) or None)


def entries_for_last_line(file: str, line: str, prefix: str = "") -> list[ResultEntry]:
    """Suggest a pattern for a last line, after a `prefix` that holds no result.

    The pattern takes every number of a short line, and the last word of a long one.
    """
    if len(list(itertools.islice(split_words(line), _MAX_SHOWN_WORDS + 1))) > _MAX_SHOWN_WORDS:
        before = r"\s" if re.search(r"\s", line.strip()) else ","
        return [ResultEntry(file, pattern=rf"{before}(?P<y>[^]{before}]+)\]*\s*\Z")]
    start = re.sub(r"\d+", r"\\d+", _escaped(prefix))
    spelled = _spelled_out(line.strip(), _group_names("y", line, separator=""))
    return [ResultEntry(file, pattern=rf"^[ \t]*{start}{spelled}\s*\Z")]


def _group_names(name: str, text: str, separator: str = "_") -> Iterator[str]:
    """Name the groups for the numbers in a text: `name` for one, or else name_1, name_2, ..."""
    stem = re.sub(r"\W+", "_", name).strip("_")
    if not stem.isidentifier():
        stem = f"y_{stem}"
    numbered = (f"{stem}{separator}{k}" for k in itertools.count(1))
    n_groups = _spelled_out(text, itertools.repeat("y")).count("(?P<")
    return iter([stem]) if n_groups == 1 else numbered


def _spelled_out(text: str, names: Iterator[str]) -> str:
    """Turn a text into a pattern, in which each number is a group, and the rest must recur."""
    parts = []
    position = 0
    for word in split_words(text):
        if word.start == 0 and word.text in ("-", "+"):
            return rf"(?P<{next(names)}>[-+]?\s*{_NUMBER_IN_PATTERN})"
        parts.append(_escaped(text[position : word.start]))
        parts.append(_word_pattern(text[word.start : word.end], word, names))
        position = word.end
    parts.append(_escaped(text[position:]))
    return "".join(parts)


def _word_pattern(text: str, word: Word, names: Iterator[str]) -> str:
    if word.is_text or re.fullmatch(r"\d+(?:\.\d\.\d+|:\d\d:[\d.,]+)", word.text):
        return re.sub(r"\d+", r"\\d+", _escaped(text))  # a date, a time or a version
    if len(word.values) == 1 and not re.fullmatch(DECIMAL, word.text) and " " not in word.text:
        return rf"(?P<{next(names)}>\S+)"
    number = _NUMBER_IN_PATTERN
    if re.match(DECIMAL_COMMA + r"(?![.,]\d)", word.text):
        number = _DECIMAL_COMMA_IN_PATTERN
    elif re.fullmatch(SPACED_EXPONENT, word.text):
        number = SPACED_EXPONENT
    elif word.text.count(".") > 1:
        number = _field_pattern(word.text) or number
    between = [_escaped(piece) for piece in re.split(number, text)]
    return between[0] + "".join(f"(?P<{next(names)}>{number}){piece}" for piece in between[1:])


def _field_pattern(word: str) -> str | None:
    """Return the pattern of the fields that touch in a word, which have as many decimals each."""
    last_field = re.search(r"\.(\d+)[^.]*$", word)
    if last_field is None:
        return None
    decimals = rf"\.\d{{{len(last_field[1])}}}"
    candidates = [
        rf"-?\d?{decimals}(?:[eEdD][-+]\d\d|[-+]\d{{3}})",  # Fortran's E and D
        rf"-?\d{decimals}[eE][-+]\d{{2,3}}(?=-|\d\.|\s|$)",  # C's %e
        rf"-?\d*{decimals}",
    ]
    return next((field for field in candidates if re.fullmatch(f"(?:{field})+", word)), None)


def _escaped(text: str) -> str:
    """Escape text for a pattern, in which any amount of white space matches any other."""
    return r"\s+".join(map(re.escape, re.split(r"\s+", text)))
