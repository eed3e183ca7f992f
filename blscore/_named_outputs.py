"""Arguments with a number for each output, which are matched by name if they have names."""

import math
import numbers
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from . import _arguments
from ._arguments import Floats, bad_value
from ._errors import Diagnostic


class OutputNumbers(NamedTuple):
    """Numbers that broadcast against the outputs, and which of the outputs were given one."""

    numbers: Floats
    is_given: Any
    diagnostics: list[Diagnostic]


def by_output(
    name: str, value: Any, default: float, output_names: Sequence[str], shape: tuple[int, ...]
) -> OutputNumbers:
    """Put the argument `name` in the order of the outputs, which have this `shape`.

    An output that is left out, or is given None, gets the `default`. Unnamed outputs are known as
    y1, y2 and so on, and a dict may also give any output's position.
    """
    if value is None:
        return OutputNumbers(np.array(default), np.False_, [])
    entries = _entries(name, value)
    if entries is None:
        return OutputNumbers(_arguments.real_array(name, value), np.True_, [])
    count = math.prod(shape)
    labels = output_labels(output_names, count)
    positions = {label: k for k, label in enumerate(labels)}
    outputs = {
        key: positions[label] for label, key in _arguments.matches_by_name(labels, entries).items()
    }
    if not outputs and not isinstance(value, Mapping | list | tuple):
        if count == 1 and len(entries) > 1:  # the names are those of several cases
            return OutputNumbers(_arguments.real_array(name, value), np.True_, [])
        if labels == output_labels((), count):
            message = (
                f"{name} has the names {list(entries)[:10]}, but the outputs have none, so it is "
                "taken by position; to name the outputs, fit values that are a data frame"
            )
            diagnostics = [Diagnostic("column_names", message)] if count > 1 else []
            return OutputNumbers(_arguments.real_array(name, value), np.True_, diagnostics)

    columns: dict[int, Floats] = {}
    for key, entry in entries.items():
        output = outputs[key] if key in outputs else _position(name, key, labels)
        if output in columns:
            raise bad_value(name, f"gives {labels[output]} twice")
        if entry is not None:
            columns[output] = _arguments.real_array(f"{name}[{key!r}]", entry)
    try:
        rows = np.broadcast_shapes(*{column.shape for column in columns.values()})
    except ValueError:
        raise bad_value(name, "must have equally many numbers for each output") from None
    ordered = np.full((*rows, count), default)
    for output, column in columns.items():
        ordered[..., output] = column
    is_given = np.isin(np.arange(count), list(columns)).reshape(shape)
    return OutputNumbers(ordered.reshape((*rows, *shape)), is_given, [])


def output_labels(names: Sequence[str], count: int) -> list[str]:
    """Return the outputs' names or, if they have none, "y" for one and "y1", "y2"... for more."""
    if len(names):
        return list(names)
    return ["y"] if count == 1 else [f"y{k + 1}" for k in range(count)]


def _entries(name: str, value: Any) -> dict[Any, Any] | None:
    """Return an argument's entries or columns by their keys, or None if it goes by position."""
    if isinstance(value, Mapping):
        return dict(value)
    pairs = _arguments.named_entries(value)
    if pairs is None and hasattr(value, "iloc") and value.ndim == 2:
        pairs = [(key, value.iloc[:, k]) for k, key in enumerate(value.columns)]
    if pairs is None and hasattr(value, "dims") and value.ndim > 2:
        last = value.dims[-1]
        pairs = [(key, value[..., k]) for k, key in enumerate(value[last].values.tolist())]
    if pairs is None:
        pairs = list((_arguments.named_columns(value) or {}).items())
    if not pairs or not all(isinstance(key, str) for key, _ in pairs):
        return None
    key, times = Counter(key for key, _ in pairs).most_common(1)[0]
    if times > 1:
        raise bad_value(name, f"gives {key} twice")
    return dict(pairs)


def _position(name: str, key: Any, labels: list[str]) -> int:
    if isinstance(key, numbers.Integral):
        return _arguments.integer(f"an output's position in {name}", key, 0, len(labels) - 1)
    raise bad_value(name, f"has {key!r}, which is no output; {_arguments.suggestion(key, labels)}")


class OutputBounds:
    """The argument `output_bounds`, checked as far as it can be before the outputs are known."""

    def __init__(self, value: Any) -> None:
        ends = value.tolist() if isinstance(value, np.ndarray) else value
        if ends is None:
            ends = (None, None)
        if not isinstance(ends, tuple | list) or len(ends) != 2:
            raise TypeError(f"output_bounds must be a pair, such as (0, None), got {value!r}")
        self._value = value
        self._ends = _replace_none(ends[0], -np.inf), _replace_none(ends[1], np.inf)
        if all(_entries("output_bounds", end) is None for end in self._ends):
            self._stacked(*(_arguments.real_array("output_bounds", end) for end in self._ends))

    def of_outputs(self, names: Sequence[str], count: int) -> tuple[Floats, list[Diagnostic]]:
        """Return the (2, count) bounds of outputs with these names, if any. None is an infinity."""
        low = by_output("output_bounds", self._ends[0], -np.inf, names, (count,))
        high = by_output("output_bounds", self._ends[1], np.inf, names, (count,))
        bounds = self._stacked(low.numbers, high.numbers)
        if bounds.shape[1] not in (1, count):
            raise ValueError(
                f"output_bounds must have one number at each end, or one for each of the "
                f"{count} outputs, got {bounds.shape[1]}"
            )
        return np.broadcast_to(bounds, (2, count)), low.diagnostics or high.diagnostics

    def _stacked(self, low: Floats, high: Floats) -> Floats:
        low, high = np.atleast_1d(low, high)
        are_lists = all(end.ndim == 1 and end.size for end in (low, high))
        lengths_agree = len(low) == len(high) or 1 in (len(low), len(high))
        if not (are_lists and lengths_agree):
            raise ValueError(
                "output_bounds must have at each end a number, or one for each output, got "
                f"{self._value!r}"
            )
        if not (low < high).all():
            raise ValueError(f"output_bounds must have low below high, got {self._value!r}")
        return np.array(np.broadcast_arrays(low, high))


def _replace_none(value: Any, default: float) -> Any:
    if isinstance(value, list | tuple):
        return [_replace_none(item, default) for item in value]
    return default if value is None else value
