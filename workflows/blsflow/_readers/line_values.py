"""The values on one line of text, each with the name that stands before it, if one does."""

import itertools
import re
from typing import NamedTuple

from .printed_numbers import Word, split_words
from .result_search import is_decoration

_MAX_LABEL_CHARACTERS = 300
_NAME_CHARACTER = r"""[^][\s,;:=(){}|"']"""
_LABEL = re.compile(
    rf"""
    (?<!{_NAME_CHARACTER})
    (?P<name>
        {_NAME_CHARACTER}++(?:[ ]/[ ]{_NAME_CHARACTER}++)?
        (?:\([\d, ]+\)|\[[\d, ]+\]|\([^\W\d][^()]*\))?
    )
    (?P<unit>[ ]*[(\[](?![-+\d.,eE ]*[])])[^][()=]*[])])?
    ["']?\s*(?P<sign>[=:])\s*
    (?P<opening>(?:(?:np\.\w+|array|tensor)\()?[(\[]*\s*)\Z
    """,
    re.VERBOSE,
)
_TIMING = re.compile(
    r"(?:(?:wall|cpu|run|elapsed|total)_?)?time|elapsed|wall|cpu|eta|duration|took|in|after",
    re.IGNORECASE,
)
# After such a name, digits in quotes, or in a word such as 3fa4b, identify something.
IDENTIFYING_NAME = re.compile(
    r"(?:.*[_ .-])?(?:version|id|name|label|date|commit|hash|file|path|host)", re.IGNORECASE
)
FAILURE_WORD = re.compile(r"fail\w*|error|n/a|none|null|undefined", re.IGNORECASE)
_PROGRESS_NAME = re.compile(r"epoch|step|iter(?:ation)?|progress|mem(?:ory)?", re.IGNORECASE)
_DURATION = re.compile(r"(?:[\d.]+(?:[mnuµ]?s|secs?|m|min|h))+|\d+:\d\d:[\d.,]+")
_TIME_UNIT = re.compile(r" (?:[mnuµ]?s|secs?|seconds?|min|minutes?|h|hours?)\b")
_VERSION = re.compile(r"\d{1,2}\.\d{1,2}\.\d{1,2}")


class LineValue(NamedTuple):
    """A word that is no text, and its place in a line."""

    word: Word
    name: str = ""  # as in "name = 1.5" or "name: 1.5"
    name_start: int = 0
    is_plainly_named: bool = False  # with no unit, argument or bracket between name and value
    continues: bool = False  # it directly follows the value before it, as in "u = 1 2"
    is_remark: bool = False  # it is no result, but a version, a label or the run's duration


def line_values(line: str) -> list[LineValue]:
    """List the numbers and the doubtful words of a line, without those that are parts of names."""
    words = list(split_words(line))
    has_text = any(word.is_text for word in words)
    is_banner = has_text and line.lstrip().startswith("**")
    values: list[LineValue] = []
    for previous, unchecked in itertools.pairwise([Word("", 0, 0), *words]):
        if unchecked.is_text:
            continue
        word = _in_context(line, unchecked, previous, has_text)
        label = _label_before(line, word, previous, values)
        if label:
            while values and values[-1].word.start >= label.start():
                values.pop()  # an index or a unit, which is a part of the name
            is_quoted = line[word.start] in "\"'"
            if not (is_quoted and IDENTIFYING_NAME.fullmatch(label["name"])):
                values.append(_named_value(line, word, label))
            continue
        if word.text.startswith("**") and (is_banner or (has_text and is_decoration(word))):
            continue
        continues = not previous.is_text and line[previous.end : word.start].strip() in ("", ",")
        is_remark = previous.is_text and _is_remark(line, word, previous.text)
        values.append(LineValue(word, continues=continues, is_remark=is_remark))
    return values


def _in_context(line: str, word: Word, previous: Word, has_text: bool) -> Word:
    """Make a word doubtful if its line gives it a second reading."""
    if previous.text in ("-", "+") and line[: previous.start].rstrip().endswith(("=", ":")):
        signed = line[previous.start : word.end]
        return Word(signed, previous.start, word.end, doubt="has a space after its sign")
    if has_text and len(word.values) > 1 and re.fullmatch(r"[\d.]+[-+][\d.]+", word.text):
        return word._replace(values=(), doubt="may be a range, or numbers with no space between")
    return word


def _named_value(line: str, word: Word, label: re.Match[str]) -> LineValue:
    name = label["name"]
    return LineValue(
        word=word,
        name=name,
        name_start=label.start(),
        is_plainly_named=not (label["unit"] or label["opening"]),
        is_remark=_is_remark(line, word, name) or _is_no_quantity(word, name),
    )


def _label_before(
    line: str, word: Word, previous: Word, values: list[LineValue]
) -> re.Match[str] | None:
    """Match the name and the sign before a word, if they are there."""
    gap = line[previous.end : word.start]
    if "=" not in gap and ":" not in gap and "(" not in gap and previous.text not in ("-", "+"):
        return None
    label = _LABEL.search(line, max(word.start - _MAX_LABEL_CHARACTERS, 0), word.start)
    if label is None or not re.search(r"[^\W\d]", label["name"]):
        return None
    if not values or values[-1].word.start != label.start():
        return label
    # The name itself may be a number. It is a name only as in "PM2.5 = 3".
    is_value = values[-1].name or values[-1].word.values or label["sign"] == ":"
    return None if is_value else label


def _is_remark(line: str, word: Word, word_before: str) -> bool:
    """Say whether a word is the run's duration, as in "took 2 s", or a version."""
    if _TIMING.fullmatch(word_before):
        return bool(_DURATION.fullmatch(word.text) or _TIME_UNIT.match(line, word.end))
    return bool(word_before and _VERSION.fullmatch(word.text))


def _is_no_quantity(word: Word, name: str) -> bool:
    """Say whether a named word is plainly no result: "id = 3fa4b", "out_0.5", "64x64"."""
    if not word.doubt or "," in word.text:
        return False
    is_bookkeeping = IDENTIFYING_NAME.fullmatch(name) or _PROGRESS_NAME.fullmatch(name)
    return bool(is_bookkeeping or re.match(r"[./]*[^\W\d]|[1-9]\d*(?:x\d+)+$", word.text))
