"""The plain form of an input: names and numbers that a file can hold.

The plain form is a dict with the key "parameters", which holds one of these:

    scipy's parameters by name    the dict then also has "distribution", with scipy's name
    "formula"                     for one of scipy's newer distributions
    "labels", "probabilities"     for a categorical input
    "values", "probabilities"     for a list of possible values
    "data"                        for observations, sorted; if "counts" says how often each was
                                  seen, no value is repeated

The dict may also have "log": True, and "is_misread": True for a `MisreadShift`.

`to_plain` makes this form from a distribution, and `read_table` from a table that a user wrote,
such as ``{ distribution = "beta", a = 2, b = 5 }``. `to_spelling` turns it into what
`PolynomialSpace` takes. A store keeps the form as it is. A saved surrogate has a layout of its own,
which `to_saved` and `from_saved` translate. Both are stored formats, and must not change.
"""

import math
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy  # its submodules load on first use

from .. import _arguments
from .._arguments import Labels, label_key, label_text
from .scipy_distributions import (
    RandomVariable,
    from_formula,
    is_frozen,
    is_stock,
    parameters_of,
    shape_names,
    stock_names,
)

Plain: TypeAlias = dict[str, Any]

MAX_LABELS = 200
_LEAST_PROBABILITY = 1e-9  # of a label
_OPEN_END = 1e100  # stands for an infinite end of a truncation, which JSON cannot hold
_ALIASES = {
    "normal": "norm",
    "gaussian": "norm",
    "lognormal": "lognorm",
    "log-uniform": "loguniform",
    "triangular": "triang",
}


class Categorical(NamedTuple):
    """The distribution of an input that takes labels."""

    labels: Labels
    probabilities: tuple[float, ...]


@dataclass(frozen=True)
class MisreadShift:
    """A discrete distribution with a fractional loc, less the values where scipy finds no mass.

    Surrogates saved by release 0.1.0 may have their basis in such a distribution.
    """

    distribution: Any

    def lost_mass(self) -> float:
        """Return the probability of the values that are left out."""
        low, high = self.distribution.ppf([1e-12, 1 - 1e-12])
        values = low + np.arange(min(high - low + 1, 10**6))
        return float(1 - self.distribution.pmf(values).sum())


def to_plain(distribution: Any) -> Plain | None:
    """Return the plain form of a distribution or of data, or None if a file cannot name it."""
    if isinstance(distribution, np.ndarray):
        data = np.sort(distribution[~np.isnan(distribution)]) + 0.0  # -0.0 becomes 0.0
        return {"parameters": {"data": data.tolist()}}
    if isinstance(distribution, Categorical):
        return {"parameters": distribution._asdict()}
    if isinstance(distribution, RandomVariable):
        formula = distribution.formula
        return None if formula is None else {"parameters": {"formula": formula}}
    kind = getattr(distribution, "dist", distribution)
    if hasattr(kind, "xk"):  # scipy's list of values
        values = kind.xk + (distribution.support()[0] - kind.xk[0])
        return {"parameters": {"values": values.tolist(), "probabilities": kind.pk.tolist()}}
    if is_frozen(distribution) and is_stock(kind):
        return {"distribution": kind.name, "parameters": parameters_of(distribution)}
    return None


def checked_plain(key: str, distribution: Any) -> Plain:
    """Return `to_plain` with its numbers checked and complete, or say why `key` has none."""
    plain = to_plain(distribution)
    if plain is not None:
        if "distribution" in plain:
            return read_table(key, {"distribution": plain["distribution"], **plain["parameters"]})
        return read_table(key, plain["parameters"]) if "values" in plain["parameters"] else plain
    if isinstance(distribution, RandomVariable):
        raise ValueError(
            f"{key} is {distribution.name}, which a file cannot name; give a sample of it"
        )
    if is_frozen(distribution):
        raise ValueError(f"{key} is not one of scipy's own distributions; give a sample of it")
    example = '{ distribution = "uniform", low = -1, high = 1 }'
    raise ValueError(f"{key} must be a distribution, such as {example}, got {distribution!r}")


def distribution_of(plain: Mapping[str, Any]) -> Any:
    """Return the distribution that a plain form stands for, or its data."""
    parameters = plain["parameters"]
    if "distribution" in plain:
        return getattr(scipy.stats, plain["distribution"])(**parameters)
    if "labels" in parameters:
        return Categorical(tuple(parameters["labels"]), tuple(parameters["probabilities"]))
    if "values" in parameters:
        return scipy.stats.rv_discrete(values=(parameters["values"], parameters["probabilities"]))
    if "formula" in parameters:
        return from_formula(parameters["formula"])
    if "counts" in parameters:
        return np.repeat(parameters["data"], np.array(parameters["counts"], dtype=int))
    return parameters["data"]


def to_spelling(plain: Mapping[str, Any]) -> dict[str, Any]:
    """Return the input as `PolynomialSpace` takes it, in a spelling that has only one reading."""
    if "labels" in plain["parameters"]:
        return plain["parameters"]
    distribution = distribution_of(plain)
    if plain.get("is_misread"):
        distribution = MisreadShift(distribution)
    key = "data" if "data" in plain["parameters"] else "distribution"
    return {key: distribution, "log": plain.get("log", False)}


# The layout in a saved surrogate


def to_saved(plain: Plain) -> dict[str, Any]:
    """Translate a marginal's plain form into the layout of a saved surrogate.

    That layout is flat. A scipy distribution has "shapes" by position, and a "placement" with its
    loc and, if it is continuous, its scale. Listed values and data both have "values" and
    "masses", and "is_exhaustive" is true for listed values.
    """
    parameters = plain["parameters"]
    if "distribution" in plain:
        kind = getattr(scipy.stats, plain["distribution"])
        shapes = [float(parameters[name]) for name in shape_names(kind)]
        placement = {"loc": float(parameters.get("loc", 0))}
        if isinstance(kind, scipy.stats.rv_continuous):
            placement["scale"] = float(parameters.get("scale", 1))
        saved = {"distribution": plain["distribution"], "shapes": shapes, "placement": placement}
    elif "values" in parameters:
        masses = parameters["probabilities"]
        saved = {"values": parameters["values"], "masses": masses, "is_exhaustive": True}
    elif "data" in parameters:
        masses = parameters["counts"]
        saved = {"values": parameters["data"], "masses": masses, "is_exhaustive": False}
    else:
        saved = parameters
    return saved | {flag: True for flag in ("is_misread", "log") if plain.get(flag)}


def from_saved(name: str, saved: dict[str, Any], version: int) -> Plain:
    """Undo `to_saved` for the input `name`, from a file of this `version` that may be damaged."""
    if "labels" in saved:
        return {"parameters": saved}
    plain = {"log": saved.get("log", False)}
    if "formula" in saved:
        formula = _arguments.text(f"inputs[{name!r}].formula", saved["formula"])
        plain["parameters"] = {"formula": formula}
    elif "distribution" in saved:
        if saved["distribution"] not in stock_names():
            raise ValueError(f"{saved['distribution']!r} is not a distribution")
        kind = getattr(scipy.stats, saved["distribution"])
        plain["distribution"] = saved["distribution"]
        plain["parameters"] = parameters_of(kind(*saved["shapes"], **saved["placement"]))
        is_from_first_release = version == 1 and _has_fractional_shift(saved)
        plain["is_misread"] = saved.get("is_misread") or is_from_first_release
    elif saved["is_exhaustive"]:
        plain["parameters"] = {"values": saved["values"], "probabilities": saved["masses"]}
    else:
        _arguments.integer("the number of observations", int(sum(saved["masses"])), 1, 10**8)
        plain["parameters"] = {"data": saved["values"], "counts": saved["masses"]}
    return plain


def least_saved_version(plain: Plain, is_correlated: bool) -> int:
    """Return the oldest format of a saved surrogate that can hold this input."""
    saved = to_saved(plain)
    if "labels" in saved:
        return 4 if all(saved["probabilities"]) else 6
    is_correlated_data = is_correlated and "masses" in saved
    if is_correlated_data or saved.keys() & {"log", "formula"} or _has_fractional_shift(saved):
        return 2
    return 1


def _has_fractional_shift(saved: dict[str, Any]) -> bool:
    """Whether a saved input is discrete, and so has no scale, and has a fractional loc."""
    placement = saved.get("placement", {})
    return placement.keys() == {"loc"} and placement["loc"] % 1 != 0


# Tables that users write. In each function, `key` names the table in error messages.


def read_table(key: str, table: Mapping[str, Any]) -> Plain:
    """Check a user's table for one input, and return its plain form."""
    if table.keys() == {"low", "high"}:
        table = {"distribution": "uniform", **table}
    if "distribution" in table:
        return _read_distribution(key, table)
    if "labels" in table:
        return {"parameters": _read_labels(key, table)}
    if "values" in table:
        return {"parameters": _read_values(key, table)}
    if table.keys() == {"formula"}:
        return {"parameters": {"formula": _arguments.text(f"{key}.formula", table["formula"])}}
    known = ["distribution", "data", "values", "labels", "low", "high", "mean", "std"]
    _arguments.table(key, table, known)
    raise ValueError(f"{key}.distribution is missing")


def observed_labels(column: Any) -> dict[str, Any] | None:
    """Return a table of a column's labels and their frequencies, or None if it has no words."""
    cells = np.atleast_1d(np.asarray(column, dtype=object))
    texts = [label_text(cell) for cell in cells] if cells.ndim == 1 else []
    tidy = [" ".join(text.split()) for text in texts if text and text.strip()]
    spellings = {label_key(text): text for text in sorted(set(tidy)) if text.isprintable()}
    counts = Counter(spellings.get(label_key(text), label_key(text)) for text in tidy)
    if not any(isinstance(cell, str) for cell in cells.flat) or all(map(_is_number, counts)):
        return None
    labels = sorted(counts)
    return {"labels": labels, "probabilities": [counts[label] / counts.total() for label in labels]}


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _read_labels(key: str, table: Mapping[str, Any]) -> dict[str, Any]:
    _arguments.table(key, table, ["labels", "probabilities"])
    listed = table["labels"]
    if hasattr(listed, "__array__"):
        listed = np.asarray(listed, dtype=object).tolist()
    if not isinstance(listed, list | tuple) or not 1 <= len(listed) <= MAX_LABELS:
        raise ValueError(f"{key}.labels must be a list of 1 to {MAX_LABELS} labels")
    # What cannot be a label is passed on as it is, for the error to show.
    labels = [_arguments.text(f"{key}.labels", label_text(item) or item) for item in listed]
    commonest, count = Counter(map(label_key, labels)).most_common(1)[0]
    if count > 1:
        raise ValueError(f"{key}.labels has {commonest!r} twice")
    stated = table.get("probabilities", [1 / len(labels)] * len(labels))
    probabilities = _arguments.finite_array(f"{key}.probabilities", stated)
    is_allowed = (probabilities >= _LEAST_PROBABILITY) | (probabilities == 0)
    is_valid = probabilities.shape == (len(labels),) and is_allowed.all()
    if not is_valid or abs(probabilities.sum() - 1) > 1e-6:
        raise ValueError(
            f"{key}.probabilities must have 0 or a positive number for each of the {len(labels)} "
            f"labels, and sum to 1, got {probabilities.tolist()}"
        )
    return {"labels": labels, "probabilities": probabilities.tolist()}


def _read_values(key: str, table: Mapping[str, Any]) -> dict[str, Any]:
    _arguments.table(key, table, ["values", "probabilities"])
    values = _read_numbers(f"{key}.values", table["values"])
    stated = table.get("probabilities", [1 / len(values)] * len(values))
    probabilities = _read_numbers(f"{key}.probabilities", stated)
    total = sum(probabilities)
    is_one_each = len(set(values)) == len(values) == len(probabilities)
    if not is_one_each or min(probabilities) < 0 or abs(total - 1) > 1e-6:
        raise ValueError(f"{key} needs distinct values, with one probability each, summing to 1")
    if abs(total - 1) >= 1e-12:
        probabilities = [probability / total for probability in probabilities]
    return {"values": values, "probabilities": probabilities}


def _read_numbers(key: str, values: Any) -> list[float]:
    listed = np.atleast_1d(values).tolist() if hasattr(values, "__array__") else values
    if not isinstance(listed, list | tuple) or not listed:
        raise ValueError(f"{key} must be a list of numbers")
    if any(isinstance(value, str) for value in listed):
        raise ValueError(f"{key} must be a list of numbers; for words, write labels in its place")
    return [_arguments.finite(key, value) for value in listed]


def _read_distribution(key: str, table: Mapping[str, Any]) -> Plain:
    known = [*stock_names(), *_ALIASES]
    name = _arguments.one_of(f"{key}.distribution", table["distribution"], known)
    kind = getattr(scipy.stats, _ALIASES.get(name, name))
    shape_keys = shape_names(kind)
    if kind.name in _CUSTOMARY_PARAMETERS and not table.keys() & set(shape_keys):
        table = _from_customary(key, kind.name, table)
    is_continuous = isinstance(kind, scipy.stats.rv_continuous)
    placement_keys = ["loc", "scale", "low", "high", "mean", "std"] if is_continuous else ["loc"]
    _arguments.table(key, table, ["distribution", *shape_keys, *placement_keys], shape_keys)
    numbers = {k: _read_parameter(key, kind, k, table[k]) for k in table if k != "distribution"}
    shapes = {shape: numbers.pop(shape) for shape in shape_keys}
    standard = kind(**shapes)
    if np.isnan(standard.support()).any():
        raise ValueError(f"{key}: {kind.name} does not allow the parameters {shapes}")
    placement = _loc_and_scale(key, standard, numbers) if is_continuous else numbers
    return {"distribution": kind.name, "parameters": shapes | placement}


def _read_parameter(key: str, kind: Any, name: str, value: Any) -> float:
    if kind.name == "truncnorm" and name in ("a", "b") and value in (math.inf, -math.inf):
        return math.copysign(_OPEN_END, value)
    return _arguments.finite(f"{key}.{name}", value)


def _loc_and_scale(key: str, standard: Any, pair: dict[str, float]) -> dict[str, float]:
    """Return the loc and scale that give `standard` this range, or this mean and std."""
    if pair.keys() <= {"loc", "scale"}:
        loc = pair.get("loc", 0.0)
        scale = _arguments.positive(f"{key}.scale", pair.get("scale", 1))
    elif pair.keys() == {"low", "high"}:
        low, high = standard.support()
        if not math.isfinite(high - low):
            raise ValueError(f"{key}: {standard.dist.name} is unbounded; give mean and std")
        if pair["high"] <= pair["low"]:
            raise ValueError(f"{key}.high must be above low = {pair['low']}, got {pair['high']}")
        scale = (pair["high"] - pair["low"]) / (high - low)
        loc = pair["low"] - scale * low
    elif pair.keys() == {"mean", "std"}:
        if not math.isfinite(standard.std()):
            raise ValueError(f"{key}: {standard.dist.name} has no variance; give loc and scale")
        scale = _arguments.positive(f"{key}.std", pair["std"]) / standard.std()
        loc = pair["mean"] - scale * standard.mean()
    else:
        raise ValueError(
            f"{key} takes low and high, or mean and std, or loc and scale, got {', '.join(pair)}"
        )
    return {"loc": float(loc), "scale": float(scale)}


def _from_customary(key: str, name: str, table: Mapping[str, Any]) -> Mapping[str, Any]:
    """Return scipy's parameters for a table that has customary ones, and else the table itself."""
    keys, convert = _CUSTOMARY_PARAMETERS[name]
    if not table.keys() & set(keys):
        return table
    _arguments.table(key, table, ["distribution", *keys], keys)
    if "std" in keys:
        _arguments.positive(f"{key}.std", table["std"])
    try:
        return convert(*(_arguments.finite(k, table[k]) for k in keys))
    except (ValueError, OverflowError) as error:
        raise ValueError(f"{key}: {error}") from None


def _lognormal(mean: float, std: float) -> dict[str, float]:
    ratio = 1 + (std / _arguments.positive("mean", mean)) ** 2
    return {"s": math.sqrt(math.log(ratio)), "scale": mean / math.sqrt(ratio)}


def _truncated_normal(mean: float, std: float, low: float, high: float) -> dict[str, float]:
    return {"a": (low - mean) / std, "b": (high - mean) / std, "loc": mean, "scale": std}


def _gamma(mean: float, std: float) -> dict[str, float]:
    return {"a": (_arguments.positive("mean", mean) / std) ** 2, "scale": std**2 / mean}


def _log_uniform(low: float, high: float) -> dict[str, float]:
    if not _arguments.positive("low", low) < high:
        raise ValueError(f"high must be above low = {low}, got {high}")
    return {"a": low, "b": high}


def _triangular(low: float, mode: float, high: float) -> dict[str, float]:
    if not low <= mode <= high or low == high:
        raise ValueError(f"mode must lie between low = {low} and high = {high}, got {mode}")
    return {"c": (mode - low) / (high - low), "loc": low, "scale": high - low}


# The parameters that people state in place of scipy's shapes, and their conversion to scipy's.
_CUSTOMARY_PARAMETERS: dict[str, tuple[list[str], Callable[..., dict[str, float]]]] = {
    "lognorm": (["mean", "std"], _lognormal),
    "gamma": (["mean", "std"], _gamma),
    "truncnorm": (["mean", "std", "low", "high"], _truncated_normal),
    "loguniform": (["low", "high"], _log_uniform),
    "reciprocal": (["low", "high"], _log_uniform),
    "triang": (["low", "mode", "high"], _triangular),
}
