"""Input decks and command words, filled in Jinja's sandbox. Values are only ever text in them."""

import codecs
import functools
import re
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from blscore._internal import Diagnostic, Floats, Labels, counted, plain_number

from .._errors import InputError
from .template_checks import FORMAT_HINT, ParsedTemplate, in_delimiters, unseen_placeholders
from .template_syntax import BRACES as BRACES
from .template_syntax import Delimiters as Delimiters
from .template_syntax import (
    Doubt,
    Tag,
    TemplateFaultError,
    find_tags,
    new_environment,
    quoted,
    syntax_tree,
)
from .template_trials import WatchedTemplate, trial_values

Values = Mapping[str, float | str]

_MAX_BYTES = 20_000_000  # a template travels with every run; larger parts belong in `files`
_UTF_16 = {codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}
_ALL_INPUTS = "inputs"  # the name of a dict of them all, for an input whose name is no identifier
_TRIAL_RUN = {"seed": 2**31 - 1, "run": 1}  # the names that each run adds, with the widest seed
_CONTROL = re.compile("[\0-\x08\x0e-\x19\x1c-\x1f\x7f]")  # but for white space, Ctrl-Z and escape
_UNDECODED = re.compile("[\ud800-\udfff]")
# How files start that hold lengths or checksums: zip, gzip, HDF5, PNG, NumPy, ELF, netCDF and tar.
_BINARY_FORMAT = re.compile(
    "PK\x03\x04|\x1f\udc8b|\udc89HDF|\udc89PNG|\udc93NUMPY|\x7fELF|CDF[\x01\x02\x05]"
    "|.{0,257}\0ustar",
    re.DOTALL,
)
_BAD_FORMAT = re.compile("string formatting|for format string|format character|incomplete format")
_COPY_ADVICE = "To give each run the file as it is, list it under copy, and not under templates"


def checked_delimiters(key: str, value: Any) -> Delimiters:
    """Check the texts that open and close a placeholder. None stands for Jinja's own."""
    if value is None:
        return BRACES
    is_pair = isinstance(value, list | tuple) and len(value) == 2
    if not is_pair or not all(isinstance(part, str) for part in value):
        raise InputError(f'{key} must be two strings, such as ["<<", ">>"], got {value!r}')
    for part in value:
        if not part.strip() or not part.isprintable():
            raise InputError(f'{key} must be visible marks, such as ["<<", ">>"], got {part!r}')
    return value[0], value[1]


@dataclass(frozen=True)
class Template:
    """A text with placeholders, such as ``{{ load }}``, for the inputs' values."""

    name: str  # in a run's folder
    text: str = field(repr=False)  # its digest is stored, so a file must always give the same text
    encoding: str = "utf-8"
    is_executable: bool = False
    delimiters: Delimiters = BRACES
    is_padded: bool = False  # with one byte, since UTF-16 cannot hold an odd number of them

    @classmethod
    def from_file(cls, path: Path, name: str, delimiters: Delimiters = BRACES) -> "Template":
        """Read a template so that any bytes are written back as they were."""
        try:
            with path.open("rb") as file:
                data = file.read(_MAX_BYTES + 1)
            is_executable = bool(path.stat().st_mode & 0o100)
        except OSError as error:
            raise InputError(f"{path}: cannot be read: {error.strerror}") from None
        if len(data) > _MAX_BYTES:
            limit = f"the limit of {_MAX_BYTES / 1e6:.0f} MB"
            raise InputError(f"{path} is above {limit}. {_COPY_ADVICE}")
        encoding = _UTF_16.get(data[:2], "utf-8")
        is_padded = encoding != "utf-8" and len(data) % 2 == 1
        if is_padded:
            data += b"\xff"
        return cls(
            name=name,
            text=data.decode(encoding, _error_handler(encoding)),
            encoding=encoding,
            is_executable=is_executable,
            delimiters=delimiters,
            is_padded=is_padded,
        )

    def filled(self, values: Values, of_run: Mapping[str, int] | None = None) -> str:
        """Fill in the inputs' values, and those `of_run`, which are its seed and its number."""
        return _compiled(self.text, self.delimiters).render(_context(values, of_run or {}))

    def write(self, folder: Path, values: Values, of_run: Mapping[str, int] | None = None) -> None:
        data = self.filled(values, of_run).encode(self.encoding, _error_handler(self.encoding))
        path = folder / self.name
        for parent in reversed(path.relative_to(folder).parents[:-1]):  # never a deleted `folder`
            (folder / parent).mkdir(exist_ok=True)
        path.write_bytes(data[:-1] if self.is_padded else data)
        if self.is_executable:
            path.chmod(path.stat().st_mode | 0o111)

    def check(
        self,
        inputs: Sequence[str],
        labels: Mapping[str, Labels],
        points: Callable[[], Floats] | None = None,
    ) -> tuple[set[str], list[Diagnostic]]:
        """Return the names that the template uses and the reasons to doubt it, or raise its fault.

        `points` returns points that runs may get. It is not called if all placeholders are names.
        """
        import jinja2

        try:
            parsed = ParsedTemplate(self.text, self.delimiters)
            used = parsed.checked_names(inputs, [*_TRIAL_RUN, _ALL_INPUTS])
            if _ALL_INPUTS in used and _ALL_INPUTS not in inputs:
                used = (used - {_ALL_INPUTS}) | set(inputs)
            doubts = list(parsed.doubts())
            self._refuse_chance_tags(parsed.tags, is_constant=not used, has_doubts=bool(doubts))
            doubts += unseen_placeholders(self.text, self.delimiters, set(inputs) - used)
            bodies = {tag.body.strip() for tag in parsed.tags if tag.kind != "comment"}
            if not all(body.isidentifier() and body in used for body in bodies):
                doubts += self._trial_doubts(parsed, inputs, labels, used, points and points())
        except jinja2.TemplateSyntaxError as error:  # such as an unknown filter
            raise self._refusal(error.lineno, str(error.message)) from None
        except TemplateFaultError as error:
            raise self._refusal(error.line, str(error)) from None
        except RecursionError:
            raise self._refusal(None, "its brackets, blocks or macros nest too deeply") from None
        return used, self._diagnostics(doubts)

    def _trial_doubts(
        self,
        parsed: ParsedTemplate,
        inputs: Sequence[str],
        labels: Mapping[str, Labels],
        used: set[str],
        points: Floats | None,
    ) -> Iterator[Doubt]:
        """Fill the template with every label, and then with values from all over the `points`."""
        watched = WatchedTemplate(self.text, parsed.tags)
        by_label, spread = trial_values(inputs, labels, used, points)
        for k, values in enumerate(by_label + spread):
            is_by_label = k < len(by_label)
            if watched.is_spent and not is_by_label:
                break
            try:
                watched.fill(_context(values, _TRIAL_RUN))
            except (TemplateFaultError, RecursionError):
                raise
            except Exception as error:
                line = _line_of(error)
                fault = self._fault_behind(error, has_labels=bool(labels))
                if fault and is_by_label:
                    raise TemplateFaultError(line, fault) from None
                # A division by 0 at the end of a range is no reason for doubt, nor a stand-in's.
                if fault or (is_by_label and points is not None):
                    cause = (
                        f"some runs will fail, since this line cannot be filled: {fault or error}"
                    )
                    yield Doubt("unfillable", line or 1, cause)
        yield from watched.doubts()

    def _fault_behind(self, error: Exception, *, has_labels: bool) -> str | None:
        """Describe an error of filling, unless other numbers may well avoid it."""
        import jinja2

        if isinstance(error, jinja2.TemplateError):
            return str(error)
        if _BAD_FORMAT.search(str(error)):
            return f"{error}. {in_delimiters(FORMAT_HINT, self.delimiters)}"
        if isinstance(error, TypeError) and has_labels and "str" in str(error):
            return f"{error}; a label is text, not a number"
        return None

    def _refuse_chance_tags(self, tags: list[Tag], *, is_constant: bool, has_doubts: bool) -> None:
        """Refuse a binary file, unless its tags are plainly meant and its format can bear them."""
        if not tags or not self._may_be_binary():
            return
        is_garbled = any(_CONTROL.search(tag.body) for tag in tags)
        is_doubtful = has_doubts and _CONTROL.search(self.text)
        if is_constant or is_garbled or is_doubtful or _BINARY_FORMAT.match(self.text):
            first = quoted(self.text, tags[0].start, tags[0].end)
            raise TemplateFaultError(tags[0].line, f"filling it would change tags such as {first}")

    def _may_be_binary(self) -> bool:
        """Say whether the text has a control character, or is far from valid in its encoding."""
        if _CONTROL.search(self.text):
            return True
        # Half of all random bytes are not valid UTF-8, and a few in a hundred of Latin-1 text.
        return _UNDECODED.subn("", self.text)[1] > len(self.text) / 4

    def _refusal(self, line: int | None, cause: str) -> InputError:
        where = self.name if line is None else f"{self.name}, line {line}"
        if self._may_be_binary():
            cause = f"{cause.rstrip('.')}. The file may be binary. {_COPY_ADVICE}"
        return InputError(f"{where}: {cause}")

    def _diagnostics(self, doubts: list[Doubt]) -> list[Diagnostic]:
        """Give one diagnostic for each kind of doubt, which says where else that kind is."""
        diagnostics = []
        for code in dict.fromkeys(doubt.code for doubt in doubts):
            first, *others = (doubt for doubt in doubts if doubt.code == code)
            message = f"{self.name}, line {first.line}: {first.message}"
            lines = sorted({doubt.line for doubt in others} - {first.line})
            if lines:
                listed = ", ".join(map(str, lines[:10])) + (", ..." if len(lines) > 10 else "")
                message += f". See also {counted(len(lines), 'other line')}: {listed}"
            diagnostics.append(Diagnostic(code, message))
        return diagnostics


def _error_handler(encoding: str) -> str:
    """Name the handler with which invalid bytes come back from their text as they were."""
    return "surrogateescape" if encoding == "utf-8" else "surrogatepass"


def _context(values: Values, of_run: Mapping[str, int]) -> dict[str, Any]:
    """Return what each name stands for. A whole number gets no ".0", so it reads as an integer."""
    plain = {k: v if isinstance(v, str) else plain_number(float(v)) for k, v in values.items()}
    return {_ALL_INPUTS: plain, **of_run, **plain}


def _line_of(error: Exception) -> int | None:
    """Return the line of a template at which filling failed. Jinja puts it in the traceback."""
    frames = traceback.extract_tb(error.__traceback__)
    lines = [frame.lineno for frame in frames if frame.filename == "<template>"]
    return lines[-1] if lines else None


@functools.lru_cache(maxsize=256)
def _compiled(text: str, delimiters: Delimiters) -> Any:
    environment = new_environment(text)
    return environment.from_string(syntax_tree(text, find_tags(text, delimiters), environment))
