"""The results of one run, from what a function returns or a program leaves."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from blscore._internal import Floats, real_array

from .._errors import InputError

MAX_RESULTS = 100_000
_MAX_REMARKS = 3
MAX_FILE_BYTES = 50_000_000


class Result(NamedTuple):
    """The numbers that one run gave, and their names if they have any."""

    values: Floats  # one number, or a row
    names: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()  # why some results that the run should have given are absent
    remarks: tuple[str, ...] = ()  # on words that may be numbers, and were not read as results

    def named(self) -> dict[str, float]:
        """Return the values by name. Without names they are y, or y1, y2 and so on."""
        values = self.values.ravel().tolist()
        numbered = [f"y{k + 1}" for k in range(len(values))] if len(values) > 1 else ["y"]
        return dict(zip(self.names or numbered, values, strict=True))

    def ordered_like(self, other: "Result") -> Floats:
        """Return the values in the order of another result that has the same names."""
        if self.names == other.names:
            return self.values
        named = self.named()
        return np.array([named.get(name) for name in other.names]).reshape(other.values.shape)


class Found(NamedTuple):
    """Named results as a reader collects them. There may be none."""

    values: dict[str, float]
    notes: list[str]  # why others are absent

    def as_result(self, remarks: Iterable[str] = ()) -> Result:
        """Return the results. If there are none, the run has failed, and the notes say why."""
        if not self.values:
            raise InputError("; ".join(self.notes[:5]) or "the run gave no result")
        result = result_of_row(np.array(list(self.values.values())), self.values)
        return result._replace(notes=tuple(self.notes), remarks=tuple(remarks))


def left_out_remarks(file: str, texts: Iterable[str]) -> tuple[str, ...]:
    """Say that some texts were not read. Numbers are masked, so that all runs say the same."""
    masked = (re.sub(r"\d[\d.]*(?:[eE][-+]?\d+)?", "#", text.strip()[:60]) for text in texts)
    distinct = list(dict.fromkeys(masked))[:_MAX_REMARKS]
    return tuple(f"{text!r} in {file} is not read as a result" for text in distinct)


class AmbiguousResultsError(InputError):
    """A program's output can be read in several ways. The message shows an entry that settles it.

    `rest` holds the results of the run's other files, if it has any.
    """

    rest: Result | None = None


def typical_result(results: Iterable[Result]) -> Result | None:
    """Return the first result with the commonest names and shape. In a tie, the longer wins."""
    firsts: dict[Any, Result] = {}
    counts: Counter[Any] = Counter()
    for result in results:
        kind = frozenset(result.names), result.values.shape
        firsts.setdefault(kind, result)
        counts[kind] += 1
    best = max(counts, key=lambda kind: (counts[kind], firsts[kind].values.size), default=None)
    return firsts.get(best)


def mismatch(result: Result, typical: Result) -> str | None:
    """Say how a result's names or shape differ from those of the typical one, if they do."""
    lacking = sorted(set(typical.names) - set(result.names))
    extra = sorted(set(result.names) - set(typical.names))
    if result.names and typical.names and (lacking or extra):
        what = f"lack {', '.join(lacking[:3])}" if lacking else f"have {', '.join(extra[:3])} too"
        contrast = f"unlike the {typical.values.size} results of the other runs"
        return f"the run's {result.values.size} results {what}, {contrast}"
    if result.values.shape != typical.values.shape or lacking or extra:
        return f"the run returned shape {result.values.shape}, and others {typical.values.shape}"
    return None


def result_of(value: Any) -> Result:
    """Make a result from a number, a row of numbers, or a dict of those."""
    if isinstance(value, Result):
        return value
    if isinstance(value, Mapping):
        named: dict[str, float] = {}
        for name, number in _named_numbers(value, ""):
            if name in named:
                raise InputError(f"two results would both be named {name!r}; rename one")
            named[name] = number
        return result_of_row(np.array(list(named.values())), named)
    values = np.array(real_array("the results", value))
    if value is None or values.ndim > 1:
        raise ValueError(f"a run must give a number, a row or a dict of them, got {value!r:.100}")
    _require_count(values)
    return Result(values)


def _named_numbers(value: Any, name: str) -> Iterator[tuple[str, float]]:
    """Flatten nested dicts and lists. Text, true and false are no results, and None is NaN."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        for key, item in value.items():
            yield from _named_numbers(item, f"{name}.{key}" if name else str(key))
    elif isinstance(value, list | tuple):
        for k, item in enumerate(value, 1):
            yield from _named_numbers(item, f"{name}_{k}" if len(value) > 1 else name)
    elif value is None:
        yield name, math.nan
    elif isinstance(value, int | float) and not isinstance(value, bool):
        yield name, float(value)


def result_of_row(values: Floats, names: Iterable[str]) -> Result:
    """Make a result in which a row of one value becomes a scalar."""
    _require_count(values)
    return Result(values[0] if len(values) == 1 else values, tuple(names))


def _require_count(values: Floats) -> None:
    if not 1 <= values.size <= MAX_RESULTS:
        raise InputError(f"a run must give 1 to {MAX_RESULTS:,} numbers, got {values.size:,}")
