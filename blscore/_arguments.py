"""Checks on what users pass: single values, tables of settings, labels, and arrays.

A check takes the argument's `name`, or its `key` in a file, and returns the value in a standard
form. Its error message starts with that name. Data frames are recognised without importing their
libraries.

A categorical input takes *labels*. Tables hold the label, and arrays hold its *position* among the
input's labels.
"""

import contextlib
import difflib
import functools
import math
import numbers
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ._errors import Diagnostic

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Mask: TypeAlias = NDArray[np.bool_]
Seed: TypeAlias = int | np.random.SeedSequence | np.random.Generator | None
Labels = tuple[str, ...]

_GAPS_IN_PANDAS = {"NA", "N/A", "n/a", "NaN", "nan", "None", "null", "NULL"}


class ArgumentError(Exception):
    """An error that names the `argument` at fault, so that a caller can find its own key for it."""

    has_suggestion = False  # whether the message already offers another spelling

    def __init__(self, argument: str, message: str) -> None:
        super().__init__(message)
        self.argument = argument

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.argument, str(self)), vars(self)


class ArgumentValueError(ArgumentError, ValueError):
    """An argument has a value that is not allowed."""


class ArgumentTypeError(ArgumentError, TypeError):
    """An argument has the wrong type."""


def bad_value(argument: str, complaint: str) -> ArgumentValueError:
    return ArgumentValueError(argument, f"{argument} {complaint}")


def bad_type(argument: str, complaint: str) -> ArgumentTypeError:
    return ArgumentTypeError(argument, f"{argument} {complaint}")


@contextlib.contextmanager
def at_fault(argument: str, *others: str) -> Iterator[None]:
    """Blame `argument` for any bad value in the block, unless the error blames one of `others`."""
    try:
        yield
    except ArgumentError as error:
        if error.argument not in others:
            error.argument = argument
        raise
    except ValueError as error:
        raise ArgumentValueError(argument, str(error)) from error.__cause__
    except TypeError as error:
        raise ArgumentTypeError(argument, str(error)) from error.__cause__


def nearest_spelling(word: object, choices: Collection[str]) -> str | None:
    """Return the choice that a mistyped word was probably meant to be, if any is close."""
    by_lower_case = {choice.lower(): choice for choice in choices}
    close = difflib.get_close_matches(str(word).lower()[:100], by_lower_case, n=1)
    return by_lower_case[close[0]] if close else None


def suggestion(word: object, choices: Collection[str]) -> str:
    """Offer the nearest valid spelling, or else list the valid ones."""
    spelling = nearest_spelling(word, choices)
    if spelling is not None:
        return f"did you mean {spelling!r}?"
    return f"choose from {', '.join(list(choices)[:30])}" + (", ..." if len(choices) > 30 else "")


# Single values


def integer(name: str, value: Any, low: int | None = None, high: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise bad_type(name, f"must be an integer, got {value!r}")
    if low is not None and int(value) < low:
        raise bad_value(name, f"must be at least {low:,}, got {value}")
    if high is not None and int(value) > high:
        raise bad_value(name, f"must be at most {high:,}, got {value}")
    return int(value)


def point_count(name: str, value: Any, m: int) -> int:
    """Check a number of points for a space of dimension m."""
    count = integer(name, value, 1)
    if count < m:
        raise bad_value(name, f"must be at least the dimension of the space, {m}, got {count}")
    return count


def finite(name: str, value: Any) -> float:
    if not _is_real(value) or not math.isfinite(value):
        raise bad_value(name, f"must be a finite number, got {value!r}")
    return float(value) + 0.0  # -0.0 becomes 0.0


def positive(key: str, value: Any) -> float:
    if finite(key, value) <= 0:
        raise bad_value(key, f"must be positive, got {value}")
    return float(value)


def fraction(name: str, value: Any) -> float:
    if not _is_real(value):
        raise bad_type(name, f"must be a number, got {value!r}")
    if not 0 < value < 1:
        raise bad_value(name, f"must lie strictly between 0 and 1, got {value}")
    return float(value)


def _is_real(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def plain_number(x: float) -> float:
    """Return a whole number as an int, which is written without ".0", and any other as it is."""
    return int(x) if x.is_integer() and abs(x) < 1e15 else x


def boolean(key: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise bad_value(key, f"must be true or false, got {value!r}")
    return bool(value)


def text(key: str, value: Any) -> str:
    if not isinstance(value, str) or not value.strip() or not value.isprintable():
        raise bad_value(key, f"must be one line of text, got {value!r}")
    if len(value) > 1000:
        raise bad_value(key, f"must be at most 1,000 characters long, got {len(value):,}")
    return str(value)


def choice(name: str, value: Any, choices: Collection[str]) -> str:
    """Check that a value is one of a few choices. The error lists them all."""
    if isinstance(value, str) and value in choices:
        return value
    complaint = f"must be one of {', '.join(map(repr, choices))}, got {value!r}"
    if not isinstance(value, str):
        raise bad_type(name, complaint)
    spelling = nearest_spelling(value, choices)
    error = bad_value(name, f"{complaint}; did you mean {spelling!r}?" if spelling else complaint)
    error.has_suggestion = bool(spelling)
    raise error


def one_of(key: str, value: Any, choices: Collection[str]) -> str:
    """Check that a value is one of choices that may be too many to list."""
    if text(key, value) not in choices:
        raise bad_value(key, f"cannot be {value!r}; {suggestion(value, choices)}")
    return str(value)


def generator(rng: Seed) -> np.random.Generator:
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        rule = "a non-negative integer, a numpy.random.Generator or None"
        raise type(error)(f"rng must be {rule}, got {rng!r}") from None


def table(
    key: str, value: Any, known: Collection[str] | None = None, required: Collection[str] = ()
) -> dict[str, Any]:
    """Check that a mapping has only `known` keys and all the `required` ones, and copy it."""
    if not isinstance(value, Mapping):
        raise bad_value(key, f"must be a table of keys and values, got {value!r}")
    prefix = f"{key}." if key else ""
    for name in value:
        if known is not None and name not in known:
            message = f"unknown key {prefix + str(name)!r}; {suggestion(name, known)}"
            raise ArgumentValueError(key, message)
    for name in required:
        if name not in value:
            raise bad_value(f"{prefix}{name}", "is missing")
    return dict(value)


# Labels


def label_text(value: Any) -> str | None:
    """Return a text, a boolean or a finite number as a label, and None for anything else."""
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    if isinstance(value, str):
        return str(value)
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    if isinstance(value, numbers.Real) and math.isfinite(value):
        return str(value).removesuffix(".0")
    return None


def label_key(label: str) -> str:
    """Normalise a label's Unicode and spaces, and drop invisible characters. Its case is kept."""
    normalised = unicodedata.normalize("NFKC", label)
    visible = "".join(c for c in normalised if unicodedata.category(c) != "Cf")
    return " ".join(visible.split())


def _loose_label_key(label: str) -> str | float:
    """Return a key that survives a spreadsheet, which may change a label's case, or 01 to 1."""
    key = label_key(label).casefold()
    try:
        number = float(key.replace(",", "."))
    except ValueError:
        return key
    return number if math.isfinite(number) else key


def position_of(labels: Labels, value: Any) -> int | None:
    """Return the position of a value among the labels. An inexact match counts if it is unique."""
    text = label_text(value)
    if text is None:
        return None
    if text in labels:
        return labels.index(text)
    for key_of in label_key, _loose_label_key:
        matches = [k for k, label in enumerate(labels) if key_of(label) == key_of(text)]
        if len(matches) == 1:
            return matches[0]
    return None


def unknown_label_message(name: str, labels: Labels, value: Any) -> str:
    """Say why a value of the input `name` is none of its labels."""
    text = label_text(value)
    gap_like = [label for label in labels if label in _GAPS_IN_PANDAS]
    if text is None and gap_like:
        hint = f"pandas reads {gap_like[0]!r} as a gap, unless keep_default_na=False"
        return f"{name} has no label; {hint}"
    if text is None or not text.strip():
        return f"{name} has no label"
    return f"{name} is {text[:100]!r}, which is not one of its labels; {suggestion(text, labels)}"


def label_positions(name: str, input_name: str, labels: Labels, column: Any) -> Floats:
    """Return the positions of a column of labels, which belongs to the argument `name`."""
    cells = np.asarray(column, dtype=object).ravel().tolist()
    cached_position = functools.cache(functools.partial(position_of, labels))
    positions = [cached_position(label_text(cell)) for cell in cells]
    if None in positions:
        row = positions.index(None)
        reason = unknown_label_message(input_name, labels, cells[row])
        raise ValueError(f"in row {row} of {name}, {reason}")
    return np.array(positions, float)


def _with_positions(value: Any, names: Sequence[str], labels: Sequence[Labels], name: str) -> Any:
    """Replace labels by positions, in rows whose columns are in the order of the inputs."""
    if isinstance(value, np.ndarray) and value.dtype.kind not in "OUS":
        return value
    cells = np.array(value, dtype=object)
    if len(names) == 1 and cells.ndim < 2:
        cells = cells.reshape(-1, 1)
    if cells.ndim != 2 or cells.shape[1] != len(names):
        return np.zeros(cells.shape)  # for the caller to refuse by its shape
    is_frame = hasattr(value, "columns")  # which holds labels even where they are numbers
    for k, input_labels in enumerate(labels):
        if input_labels and (is_frame or any(isinstance(cell, str) for cell in cells[:, k])):
            cells[:, k] = label_positions(name, names[k], input_labels, cells[:, k])
    return cells


def point_by_name(names: Sequence[str], labels: Mapping[str, Labels], point: Any) -> dict[str, Any]:
    """Return a point as tables and templates have it: by name, and with labels for positions."""
    pairs = zip(names, map(float, point), strict=True)
    return {name: labels[name][int(x)] if name in labels else x for name, x in pairs}


# Data with named columns


def named_columns(value: Any) -> dict[Any, Any] | None:
    """Return the columns of a data frame, dict, record array, list of dicts or labelled array."""
    if type(value) is np.ndarray and value.dtype.names is None:
        return None
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, list | tuple):
        if not value or not all(isinstance(row, Mapping) for row in value):
            return None
        return {key: [row.get(key) for row in value] for key in value[0]}
    if hasattr(value, "column_names"):  # Arrow
        return {key: value[key] for key in value.column_names}
    if hasattr(value, "columns"):  # pandas and Polars
        keys = list(value.columns)
        return {key: value[key] for key in keys} if len(set(keys)) == len(keys) else None
    fields = getattr(getattr(value, "dtype", None), "names", None)
    if fields:
        return {key: value[key] for key in fields}
    if hasattr(value, "dims") and value.ndim == 2:  # xarray, with the names along either axis
        for dim in reversed(value.dims):
            keys = value[dim].values.tolist()
            if all(isinstance(key, str) for key in keys):
                return {key: value.isel({dim: k}) for k, key in enumerate(keys)}
    return None


def named_entries(value: Any) -> list[tuple[str, Any]] | None:
    """Return the entries of a Series, or of a labelled array with one axis, if text names them."""
    if getattr(value, "ndim", None) != 1:
        return None
    if hasattr(value, "iloc"):
        keys = value.index
    elif hasattr(value, "dims"):
        keys = value[value.dims[0]].values
    else:
        return None
    if not len(keys) or not all(isinstance(key, str) for key in keys):
        return None
    return list(zip(map(str, keys), value.values, strict=True))


def output_names(values: Any) -> tuple[str, ...]:
    """Return the names of the columns of `values`, or none unless all are text."""
    columns = named_columns(values) or {}
    return tuple(columns) if all(isinstance(name, str) for name in columns) else ()


def order_columns(
    names: Sequence[str], value: Any, name: str, labels: Sequence[Labels] = ()
) -> Any:
    """Put the columns of the argument `name` in the order of `names`, if they match by name.

    If they do not, their order stays. `labels` has the labels of each name, which become positions.
    """
    columns = named_columns(value)
    if columns is None:
        row = dict(named_entries(value) or ())  # perhaps one row of a data frame
        if row and len(matches_by_name(names, row)) == len(names):
            columns = row
    if columns is not None:
        keys = matching_keys(names, list(columns))
        if keys is not None:
            ordered = [columns[key] for key in keys]
            for k, column_labels in enumerate(labels):
                if column_labels:
                    ordered[k] = label_positions(name, names[k], column_labels, ordered[k])
            return _stack_columns(ordered)
        if _must_match_by_name(value):
            raise ValueError(f"{name} must have the keys {list(names)}, got {list(columns)}")
    return _with_positions(value, names, labels, name) if any(labels) else value


def _must_match_by_name(value: Any) -> bool:
    """Say whether named columns are a dict or records, which are never taken by position."""
    return isinstance(value, Mapping | list | tuple) or getattr(value, "ndim", 2) == 1


def _stack_columns(columns: list[Any]) -> Any:
    """Put columns side by side. A single number fills its column, and masked entries are NaN."""
    arrays = [np.ma.atleast_1d(column) for column in columns]
    filled = [
        np.ma.filled(a * 1.0, np.nan) if np.ma.is_masked(a) else np.asarray(a) for a in arrays
    ]
    return np.column_stack(np.broadcast_arrays(*filled))


def matches_by_name(names: Sequence[str], keys: Collection[Any]) -> dict[str, Any]:
    """Match names to keys: exactly, or else to the one that differs in case or outer spaces."""
    spare_keys = defaultdict(list)
    name_set = set(names)
    key_set = set(keys)
    for key in keys:
        if key not in name_set:
            spare_keys[str(key).strip().casefold()].append(key)
    matches = {}
    for name in names:
        similar = spare_keys[name.strip().casefold()]
        if name in key_set:
            matches[name] = name
        elif len(similar) == 1:
            matches[name] = similar.pop()
    return matches


def matching_keys(names: Sequence[str], keys: list[Any]) -> list[Any] | None:
    """Return the key that matches each of the names, or None if some name has none."""
    matches = matches_by_name(names, keys)
    return [matches[name] for name in names] if len(matches) == len(names) else None


def column_diagnostics(names: Sequence[str], value: Any, name: str) -> list[Diagnostic]:
    """Report columns that are taken by position, because only some of them match the `names`."""
    columns = named_columns(value)
    if columns and _must_match_by_name(value):  # `order_columns` refuses those that do not match
        return []
    columns = columns or dict(named_entries(value) or ())
    if len(columns) != len(names):
        return []
    keys = list(columns)
    matches = matches_by_name(names, keys)
    # Columns x0, x1, ... overlap the default names x1, x2, ... only by accident.
    is_counted_from_zero = [*keys, f"x{len(names)}"] == ["x0", *names]
    if len(matches) in (0, len(names)) or is_counted_from_zero:
        return []
    unmatched = ", ".join(wanted for wanted in names if wanted not in matches)
    message = (
        f"{name} has the columns {keys}, with none for {unmatched}, so they are taken by "
        f"position, as {list(names)}; rename them to match by name"
    )
    return [Diagnostic("column_names", message)]


def row_order_diagnostics(points: Any, values: Any) -> list[Diagnostic]:
    """Report rows that pandas would align by their labels, but that are paired by position."""
    if not (hasattr(points, "iloc") and hasattr(values, "iloc")):
        return []
    if list(points.index) == list(values.index) or set(points.index) != set(values.index):
        return []
    message = (
        "points and values have the same row labels in different orders, and are paired by "
        "position; to pair them by label, pass values.loc[points.index]"
    )
    return [Diagnostic("shuffled_rows", message)]


# Arrays


def real_array(name: str, value: Any) -> Floats:
    """Convert a value to an array of floats, in which masked or missing entries are NaN."""
    if type(value) is np.ndarray and value.dtype == np.float64:
        return value
    try:
        if isinstance(value, list | tuple) and any(map(np.ma.isMaskedArray, value)):
            value = np.ma.stack(value)
        if np.iscomplexobj(value):
            raise TypeError("they are complex; use the real and imaginary parts as two columns")
        if np.ma.isMaskedArray(value):
            return np.asarray(np.ma.filled(value.astype(np.float64), np.nan))
        if hasattr(value, "fillna") and hasattr(value, "iloc"):  # pandas' NA is no number
            value = value.astype(object).where(value.notna(), np.nan)
        return np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be an array of real numbers: {error}") from None


def finite_array(name: str, value: ArrayLike) -> Floats:
    array = real_array(name, value)
    # The extremes reveal any NaN or infinity without a temporary the size of the array.
    if array.size and not (np.isfinite(array.min()) and np.isfinite(array.max())):
        index = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0]
        entry = np.atleast_1d(array)[tuple(index)]
        shown = "a masked value" if np.ma.is_masked(value) and np.isnan(entry) else entry
        raise ValueError(f"{name} must be finite, got {shown} in row {index[0]}")
    return array


def points(value: Any, input_names: Sequence[str], labels: Sequence[Labels], name: str) -> Floats:
    """Check points, and return them as an (n, d) array. `labels` has those of each input."""
    n_inputs = len(input_names)
    array = finite_array(name, order_columns(input_names, value, name, labels))
    if n_inputs == 1 and array.ndim < 2:
        array = array.reshape(-1, 1)
    if array.shape == (0,):
        array = array.reshape(0, n_inputs)
    if array.ndim != 2 or array.shape[1] != n_inputs:
        hint = ""
        if array.shape == (n_inputs,):
            hint = "; put a single point in a list"
        elif array.ndim == 2 and len(array) == n_inputs:
            hint = "; if each row is an input, transpose it"
        raise ValueError(
            f"{name} must have shape (n, {n_inputs}), one column per input, got {array.shape}{hint}"
        )
    for k, choices in enumerate(labels):
        if not choices:
            continue
        invalid = np.setdiff1d(array[:, k], np.arange(len(choices)))
        if len(invalid):
            raise ValueError(
                f"{name} has {input_names[k]} = {invalid[0]:g}, but an array holds the position of "
                f"its label, from 0 for {choices[0]!r} to {len(choices) - 1} for {choices[-1]!r}"
            )
    return array


def values(value: ArrayLike, n: int, *, gaps: bool = False) -> Floats:
    """Check a function's values at n points. With `gaps`, NaN may stand for a failed run."""
    array = real_array("values", value)
    if not np.isfinite(array).all():
        finite_array("values", np.where(np.isnan(array), 0, array) if gaps else array)
    if array.ndim not in (1, 2) or len(array) != n or not array.size:
        raise ValueError(
            f"values must have shape ({n},) or ({n}, k), one row per point, got {array.shape}"
        )
    return array


def rounded_bounds(low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """Widen ranges by what rounding explains, as when a range ends at 2/3 and a run has 0.667."""
    most = 3e-3 * (high - low)
    return low - np.minimum(1e-3 * abs(low), most), high + np.minimum(1e-3 * abs(high), most)


def independent_qr(name: str, matrix: Floats, advice: str = "") -> tuple[Floats, Floats]:
    """Return the Q and R that Gram-Schmidt would give, and refuse linearly dependent columns."""
    q, r = np.linalg.qr(matrix)
    is_independent = np.abs(r.diagonal()) > 1e-10 * np.linalg.norm(matrix, axis=0)
    if not is_independent.all():
        raise ValueError(
            f"{name} must be linearly independent, but column {is_independent.argmin()} "
            f"follows from those before it{advice}"
        )
    signs = np.sign(r.diagonal())
    return q * signs, r * signs[:, None]


def evenly_spaced(n: int, most: int) -> Ints:
    """Return at most `most` evenly spaced indices from 0 to n - 1, with both ends."""
    return np.linspace(0, n - 1, min(n, most)).round().astype(int)


def read_only(array: NDArray[Any]) -> NDArray[Any]:
    """Return a copy that neither the caller's later edits nor the user's can change."""
    copy = np.array(array, order="C")
    copy.setflags(write=False)
    return copy
