"""Numbers as programs print them.

Every word is one of three things. It is one or more numbers, which are read exactly. Or it is text.
Or it is *doubtful*: it may be a number, and cannot be read in just one way. A reader never passes
over a doubtful word in silence. It refuses the output, or says that it has left the word out.
"""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

_MAX_REPEATS = 100_000

_TERMINAL_CODE = re.compile(r"\x1b(?:\[[0-?]*[ -/]*[@-~]|\][^\x07\x1b\n]*(?:\x07|\x1b\\)|\(B)")

# Possessive quantifiers keep the time linear in the length of a word.
DECIMAL = r"[-+]?(?:\d++(?:\.\d*+)?|\.\d++)(?:[eEdDqQ][-+]?\d++)?"
_DECIMAL = re.compile(DECIMAL)
# Fortran drops the E of an exponent that has three digits.
_BARE_EXPONENT = r"[-+]?\d?\.\d{2,}+[-+][1-9]\d\d(?![\d.])"
_POWER_OF_TEN = re.compile(r"([-+]?\d++(?:\.\d++)?) ?[x×*·] ?10(?:\^|\*\*)([-+]?\d{1,3})")
SPACED_EXPONENT = r"[-+]?\d*\.\d+(?:[ ][eE][ ]?|[eE][ ])[-+]?\d+"  # XFOIL's 1.000 e 6
_HEXADECIMAL = re.compile(r"[-+]?0x[\da-f]++(?:\.[\da-f]*+)?p[-+]?\d{1,4}", re.IGNORECASE)
_INFINITY = re.compile(r"[-+]?(?:inf(?:inity)?|1\.#(?:INF|J|IO)0*(?:e\+0+)?|∞)", re.IGNORECASE)
_NAN = re.compile(
    r"(?i:[-+]?(?:[qs]?nan[qs]?(?:\(\w*\))?|1\.#(?:IND|[QS]NAN|QO|R)0*(?:e\+0+)?))|NA|\*{2,}"
)
# Fields of fixed width may touch. They can be told apart where a sign or asterisks begin the next.
_FIELD = re.compile(
    rf"{_BARE_EXPONENT}|[-+]?(?:\d++\.\d*+|\.\d++)(?:[eEdDqQ][-+]?\d++)?(?!\.)"
    r"|\*{3,}|[-+]?(?:Inf(?:inity)?|NaN|inf|nan)"
)
# 0.14-2630.95 is 0.14 and -2630.95, or else 0.14E-263 and 0.95.
_EXPONENT_OR_FIELD = re.compile(r"(?<!\d\d)\.\d{2,}+[-+][1-3]\d\d(?:\d\.|\.\d++[-+eEdD])")
_REPEATED = re.compile(r"([1-9]\d{0,5})\*([^*]*\.[^*]*)")  # Fortran's list-directed output

DECIMAL_COMMA = r"[-+]?\d++,\d++(?:[eEdD][-+]?\d++)?"
_GROUPED = r"[-+]?[1-9]\d{0,2}(?:(?:,\d{3})++(?:\.\d++)?|(?:\.\d{3})++,\d++)"
_CLOCK = r"\d\d?:[0-5]\d:[0-5]\d(?:[.,]\d+)?"
_DATE = (
    r"(?:(?:19|20)\d\d(?:-[01]\d-|/[01]\d/)[0-3]\d|[0-3]?\d(?:/[0-3]?\d/|\.[01]\d\.)(?:19|20)\d\d)"
    rf"(?:[T ]{_CLOCK}(?:Z|[-+]\d\d:?\d\d)?)?"
)
_LETTER_OR_SIGN = r"""[^][\s,;:=(){}|"']"""
_WORD = re.compile(
    rf"""
      (?P<spaces>\s{{2,}}+)  # passed over in one step, which is faster
    | (?P<quote>["'])[^\s"'=,]++(?P=quote)
    | (?:{_DATE}|{_CLOCK})(?!\d)
    | (?<!\d,)(?:{_GROUPED}|{DECIMAL_COMMA})(?!\d|[.,][-+]?\d){_LETTER_OR_SIGN}*+
    | {DECIMAL}[ ]?[x×*·][ ]?10(?:\^|\*\*|(?=[⁻⁰¹²³⁴-⁹])){_LETTER_OR_SIGN}*+  # 1.5 x 10^3
    | {DECIMAL}\(\d[^()\n]{{0,200}}\){_LETTER_OR_SIGN}*+  # 1.234(5), or a list after its length
    | {SPACED_EXPONENT}(?![.\w])
    | [-+]?(?i:nan)\(\w*\)
    | (?:{_LETTER_OR_SIGN}++|(?<=\d)['\u00a0\u2009\u202f](?=\d{{3}}))++
    """,
    re.VERBOSE,
)
_CERTAIN_TEXT = re.compile(rf"{_DATE}|\d+(?:st|nd|rd|th)|[123]-?[dD]|[vV]\d[\d.]*|1/[^\W\d]+")
_MAY_BE_NUMBER = re.compile(r"^[\W_]*+\d|\d\.\d++(?:[eEdD][-+]?\d++)?$")
_DOUBTS = [
    (_GROUPED, "has a comma that may be a decimal mark, group digits, or separate two numbers"),
    (rf"{DECIMAL_COMMA}.*", "has a comma that may be a decimal mark, or separate two numbers"),
    (SPACED_EXPONENT, "may be one number, or two"),
    (_CLOCK, "may be a time, or three numbers"),
    (r"[-+]?\d*+(?:\.\d++){2,}", "may be a version, or numbers with no space between"),
    (rf"(?:{DECIMAL})?{DECIMAL}(?:[ijIJ]|im)", "is a complex number"),
    (rf"{DECIMAL}(?:[^\W\d]|[%°/])++", "ends in a unit or a suffix that may scale the number"),
]


class Word(NamedTuple):
    """A word of a line. It is text if it has neither values nor a doubt."""

    text: str  # without quotes, or the punctuation that ends a sentence
    start: int
    end: int  # after any such quote or punctuation
    values: tuple[float, ...] = ()  # several, for fields that touch or a repeat count
    doubt: str = ""  # why it cannot be read, in words that follow the quoted text

    @property
    def is_text(self) -> bool:
        return not self.values and not self.doubt


def plain_text(text: str) -> str:
    """Remove a terminal's colour codes, and give text plain minus signs and Unix line ends."""
    text = _TERMINAL_CODE.sub("", text)
    if "–" in text:  # a dash is a minus sign at the start of a number, and a range within one
        text = re.sub(r"(?<![\w.])–(?=\.?\d)", "-", text)
    return text.replace("−", "-").replace("\r\n", "\n").replace("\r", "\n")


def split_words(line: str) -> Iterator[Word]:
    """Split a line of `plain_text` at spaces, brackets, quotes, and any of , ; : = |.

    A comma that may be a part of a number splits nothing, and makes its word doubtful.
    """
    for match in _WORD.finditer(line):
        if match["spaces"]:
            continue
        text = match[0][1:-1] if match["quote"] else match[0]
        if not _DECIMAL.fullmatch(text):
            text = text.rstrip(".!?") or text
        values = numbers_in_word(text)
        doubt = "" if values else doubt_about(text)
        yield Word(text, match.start(), match.end(), values, doubt)


def read_number(word: str) -> float | None:
    """Read a word that is exactly one number, or return None. Fortran's **** and R's NA are NaN."""
    if _DECIMAL.fullmatch(word):
        return float(word.lower().replace("d", "e").replace("q", "e"))
    if re.fullmatch(_BARE_EXPONENT, word):
        return float(f"{word[:-4]}e{word[-4:]}")
    power = _POWER_OF_TEN.fullmatch(word)
    if power:
        return float(f"{power[1]}e{power[2]}")
    if _NAN.fullmatch(word):
        return math.nan
    if _INFINITY.fullmatch(word):
        return -math.inf if word.startswith("-") else math.inf
    if _HEXADECIMAL.fullmatch(word):
        try:
            return float.fromhex(word)
        except (OverflowError, ValueError):
            return None
    return None


def numbers_in_word(word: str) -> tuple[float, ...]:
    """Read a number, fields that touch, or a repeat such as 3*1.5. Anything else gives ()."""
    value = read_number(word)
    if value is not None:
        return (value,)
    repeated = _REPEATED.fullmatch(word)
    if repeated and int(repeated[1]) <= _MAX_REPEATS:
        value = read_number(repeated[2])
        return () if value is None else (value,) * int(repeated[1])
    if _EXPONENT_OR_FIELD.search(word):
        return ()
    values = []
    position = 0
    while position < len(word):
        field = _FIELD.match(word, position)
        value = read_number(field[0]) if field else None
        if field is None or value is None:
            return ()
        values.append(value)
        position = field.end()
    return tuple(values)


def doubt_about(word: str) -> str:
    """Say why a word that `numbers_in_word` cannot read is doubtful. For text, return ""."""
    if not _MAY_BE_NUMBER.search(word) or _CERTAIN_TEXT.fullmatch(word):
        return ""
    doubts = (doubt for pattern, doubt in _DOUBTS if re.fullmatch(pattern, word))
    return next(doubts, "may be a number in an unknown format")


def read_stated_number(text: str) -> float | None:
    """Read text that is known to be a single number, so that a comma in it cannot separate two.

    1,5 and 1,234.5 are read. 1,234 is not, since its comma may be either mark.
    """
    text = re.sub(r"^([-+]) +", r"\1", text)
    if re.fullmatch(SPACED_EXPONENT, text):
        return read_number(text.replace(" ", ""))
    if re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", text):
        return None
    if re.fullmatch(DECIMAL_COMMA, text):
        return read_number(text.replace(",", "."))
    grouped = re.fullmatch(
        r"[-+]?[1-9]\d{0,2}([,.' \u00a0\u2009\u202f])\d{3}(?:\1\d{3})*+(?:(?!\1)[.,]\d+)?", text
    )
    is_touching_fields = "," not in text and text.count(".") > 1
    if grouped and not _DECIMAL.fullmatch(text) and not is_touching_fields:
        return read_number(text.replace(grouped[1], "").replace(",", "."))
    return read_number(text)
