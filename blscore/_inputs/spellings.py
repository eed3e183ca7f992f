"""Reading the arguments `inputs` and `correlation`, in all the ways that users spell them.

`given_inputs` splits `inputs` into a name and a spelling for each input, and `read_input` turns a
spelling into a distribution. A *spelling* is whatever the user gave for one input: a scipy
distribution, a table such as ``{"low": 0, "high": 1}``, a column of data, or a constant.
"""

import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _arguments
from .._arguments import Floats
from .._errors import Diagnostic
from .plain_data import Plain, checked_plain, distribution_of, observed_labels, read_table
from .scipy_distributions import from_random_variable, is_random_variable


@dataclass(frozen=True, eq=False)
class GivenInput:
    """One input as the user gave it, not yet checked."""

    name: Any
    key: str  # what an error calls the input, such as "inputs['a']"
    spelling: Any
    source: object = None  # equal for the columns of one table of data


@dataclass(frozen=True, eq=False)
class ParsedInput:
    """One input whose spelling has been read."""

    given: GivenInput
    distribution: Any  # of scipy, or a RandomVariable, a Categorical, or data with gaps as NaN
    log: bool | None  # whether polynomials are to be in its logarithm; None if that was not said
    table: Plain | None  # the plain form, if the input was written as a table

    @property
    def is_data(self) -> bool:
        return isinstance(self.distribution, np.ndarray)

    def as_plain(self) -> Plain:
        """Return the plain form that a store keeps, or raise a ValueError if there is none."""
        plain = self.table
        if plain is None:
            plain = checked_plain(self.given.key, self.distribution)
        return plain | {"log": True} if self.log else plain


def given_inputs(inputs: Any) -> list[GivenInput]:
    """Split the argument `inputs` into single inputs. Unnamed ones are x1, x2 and so on."""
    if isinstance(inputs, Mapping) and _is_salib_problem(inputs):
        inputs = _salib_tables(inputs)
    if isinstance(inputs, Mapping) and _is_one_table(inputs):
        return [GivenInput("x1", "inputs", inputs)]
    if isinstance(inputs, Sequence) and not isinstance(inputs, str) and not _is_column(inputs):
        return [GivenInput(f"x{k + 1}", f"inputs[{k}]", item) for k, item in enumerate(inputs)]
    columns = _arguments.named_columns(inputs)
    if columns is None:
        return [GivenInput("x1", "inputs", inputs)]
    source = None if isinstance(inputs, dict) else "frame"
    return [GivenInput(name, f"inputs[{name!r}]", item, source) for name, item in columns.items()]


def read_input(given: GivenInput) -> ParsedInput:
    """Find the distribution that an input's spelling stands for."""
    key = given.key
    spelling = given.spelling
    # A column of words, bare or under "data", stands for a table of labels.
    is_one_key = isinstance(spelling, Mapping) and len(spelling) == 1
    column = spelling.get("data") if is_one_key else spelling
    labels = observed_labels(column) if _may_hold_words(column) else None
    if labels is not None:
        spelling = labels
    log = plain = None
    if isinstance(spelling, Mapping):
        table = dict(spelling)
        log = _pop_log(key, table)
        if table.keys() == {"data"}:
            distribution = _read_data(f"{key}.data", table["data"])
        elif table.keys() == {"distribution"} and not isinstance(table["distribution"], str):
            distribution = table["distribution"]
        else:
            plain = read_table(key, table)
            distribution = distribution_of(plain)
    elif isinstance(spelling, numbers.Real | list | tuple) or hasattr(spelling, "__array__"):
        distribution = _read_data(key, spelling)
    else:
        distribution = spelling
    if is_random_variable(distribution):
        distribution = from_random_variable(key, distribution)
    return ParsedInput(given, distribution, log, plain)


def _pop_log(key: str, table: dict[str, Any]) -> bool | None:
    """Remove "log" from an input's table, and return its checked value."""
    if "log" not in table:
        return None
    log = _arguments.boolean(f"{key}.log", table.pop("log"))
    if log and table.keys() == {"low", "high"}:
        raise ValueError(
            f'{key} needs distribution = "loguniform" or "uniform", since log = true changes only '
            "the polynomials and does not choose the distribution"
        )
    if log and "labels" in table:
        raise ValueError(f"{key} has labels, which have no logarithm; leave log out")
    return log


def _read_data(key: str, column: Any) -> Floats:
    """Check a column of data. Masked entries are gaps, and become NaN."""
    data = np.atleast_1d(_arguments.real_array(key, column))
    present = data[~np.ma.getmaskarray(column)] if np.ma.isMaskedArray(column) else data
    _arguments.finite_array(key, present)
    if data.ndim != 1 or not present.size:
        message = f"{key} must be one column of data, got shape {data.shape}"
        if data.ndim == 2:
            message += (
                '; give ranges as [{"low": a, "high": b}, ...], independent data as a list of '
                "columns, and a table of possible points as a PointCloud"
            )
        raise ValueError(message)
    return data


def _may_hold_words(column: Any) -> bool:
    if hasattr(column, "__array__"):
        return np.asarray(column).dtype.kind in "OUT"
    return isinstance(column, list | tuple)


def _is_one_table(inputs: Mapping[Any, Any]) -> bool:
    """Whether a dict is the table of one input, and not inputs that happen to have such names."""
    is_range = inputs.keys() == {"low", "high"} and _is_column(list(inputs.values()))
    is_listing = inputs.keys() == {"values", "probabilities"}
    if inputs.keys() - {"probabilities"} == {"labels"} and _may_hold_words(inputs["labels"]):
        is_listing = observed_labels(inputs["labels"]) is not None
    has_flag = isinstance(inputs.get("log"), bool)
    return is_range or is_listing or has_flag or isinstance(inputs.get("distribution"), str)


def _is_column(items: Sequence[Any]) -> bool:
    return len(items) > 0 and all(isinstance(item, numbers.Real) for item in items)


def read_correlation(value: Any, names: Sequence[str]) -> tuple[Floats, list[Diagnostic]]:
    """Return a correlation matrix in the order of `names`, and diagnostics of its column names.

    `value` is an array, a data frame, or a dict of pairs by name. Its entries are not checked.
    """
    if isinstance(value, Mapping):
        return _correlation_from_pairs(value, names), []
    matrix = _arguments.real_array("correlation", value)
    columns = _arguments.named_columns(value)
    if columns is None or matrix.shape != (len(columns), len(columns)):
        return matrix, []
    column_keys = list(columns)
    keys = _arguments.matching_keys(names, column_keys)
    if keys is None:
        return matrix, _arguments.column_diagnostics(names, value, "correlation")
    row_keys = list(getattr(value, "index", column_keys))
    if set(row_keys) != set(column_keys):
        row_keys = column_keys
    row_order = [row_keys.index(key) for key in keys]
    column_order = [column_keys.index(key) for key in keys]
    return matrix[np.ix_(row_order, column_order)], []


def _correlation_from_pairs(pairs: Mapping[str, Any], names: Sequence[str]) -> Floats:
    """Fill a matrix from a dict of dicts. Pairs that are left out have no correlation."""
    stated = np.full((len(names), len(names)), np.nan)
    for first, row in _arguments.table("correlation", pairs, names).items():
        key = f"correlation.{first}"
        for second, value in _arguments.table(key, row, names).items():
            entry = _arguments.finite(f"{key}.{second}", value)
            stated[names.index(first), names.index(second)] = entry
    stated = np.where(np.isnan(stated), stated.T, stated)
    return np.where(np.isnan(stated), np.eye(len(names)), stated)


def _is_salib_problem(inputs: Mapping[Any, Any]) -> bool:
    """Whether "bounds" is a list of lists, which an input of that name could not be."""
    bounds = inputs.get("bounds")
    if not isinstance(bounds, list | tuple | np.ndarray) or not np.iterable(bounds):
        return False
    return len(bounds) > 0 and all(isinstance(row, list | tuple | np.ndarray) for row in bounds)


def _salib_tables(problem: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """Translate a SALib problem into a table for each input, by name."""
    bounds = problem["bounds"]
    d = len(bounds)
    names = _salib_list(problem, "names", [f"x{k + 1}" for k in range(d)])
    kinds = _salib_list(problem, "dists", ["unif"] * d)
    if not len(set(names)) == len(names) == len(kinds) == problem.get("num_vars", d) == d:
        raise ValueError(
            "inputs is a SALib problem whose num_vars, distinct names, bounds and dists "
            "differ in number"
        )
    tables = {}
    for name, kind, row in zip(names, kinds, bounds, strict=True):
        _arguments.choice(f"the distribution of {name}", kind, _SALIB_TABLES)
        try:
            tables[name] = _SALIB_TABLES[kind](*row)
        except (TypeError, ValueError):
            raise ValueError(f"the bounds of {name} do not suit {kind!r}: {list(row)}") from None
    return tables


def _salib_list(problem: Mapping[str, Any], key: str, default: list[str]) -> list[str]:
    return default if problem.get(key) is None else [str(item) for item in problem[key]]


def _salib_triangular(*bounds: float) -> dict[str, Any]:
    low, high, peak = (0, *bounds) if len(bounds) == 2 else bounds
    return {"distribution": "triang", "c": peak, "low": low, "high": high}


def _salib_truncated(low: float, high: float, mean: float, std: float) -> dict[str, Any]:
    return {"distribution": "truncnorm", "low": low, "high": high, "mean": mean, "std": std}


def _salib_weibull(shape: float, scale: float, loc: float = 0) -> dict[str, Any]:
    return {"distribution": "weibull_min", "c": shape, "scale": scale, "loc": loc}


# From a row of SALib's "bounds", whose meaning depends on the distribution, to a table of ours.
_SALIB_TABLES: dict[str, Callable[..., dict[str, Any]]] = {
    "unif": lambda low, high: {"low": low, "high": high},
    "logunif": lambda low, high: {"distribution": "loguniform", "low": low, "high": high},
    "norm": lambda mean, std: {"distribution": "norm", "mean": mean, "std": std},
    "lognorm": lambda mu, sigma: {"distribution": "lognorm", "s": sigma, "scale": math.exp(mu)},
    "triang": _salib_triangular,
    "truncnorm": _salib_truncated,
    "weibull": _salib_weibull,
}
