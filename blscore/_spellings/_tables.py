"""Input distributions, between the table in a file and a frozen scipy.stats distribution."""

import math
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

from blscore._arguments import given_inputs, is_stock, parameters_of, shape_names

from .. import _values
from .._errors import InputError, located
from .._files import read_sheet

MAX_DATA = 100_000  # they travel with every task, and stand in the store
_ALIASES = {"normal": "norm", "gaussian": "norm", "lognormal": "lognorm"}
_KINDS = stats.rv_continuous | stats.rv_discrete


def _lognormal(mean: float, std: float) -> dict[str, float]:
    ratio = 1 + (std / _values.positive("mean", mean)) ** 2
    return {"s": math.sqrt(math.log(ratio)), "scale": mean / math.sqrt(ratio)}


def _truncated(mean: float, std: float, low: float, high: float) -> dict[str, float]:
    return {"a": (low - mean) / std, "b": (high - mean) / std, "loc": mean, "scale": std}


def _gamma(mean: float, std: float) -> dict[str, float]:
    return {"a": (_values.positive("mean", mean) / std) ** 2, "scale": std**2 / mean}


# Where people state the moments, and not scipy's shape parameters.
_NATURAL: dict[str, tuple[list[str], Callable[..., dict[str, float]]]] = {
    "lognorm": (["mean", "std"], _lognormal),
    "gamma": (["mean", "std"], _gamma),
    "truncnorm": (["mean", "std", "low", "high"], _truncated),
}


def describe_inputs(inputs: Any, folder: Path) -> list[dict[str, Any]]:
    """Each input as plain data: its name, and a distribution with scipy's parameters, or data."""
    described = []
    for each in given_inputs(inputs):
        name = _values.text("an input's name", each.name)
        described.append({"name": name, **_describe(f"problem.inputs.{name}", each.law, folder)})
    return described


def distributions(described: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """What `PolynomialSpace` takes, from what `describe_inputs` returned."""
    return {each["name"]: _law(each) for each in described}


def _law(described: Mapping[str, Any]) -> Any:
    parameters = described["parameters"]
    if "distribution" in described:
        return getattr(stats, described["distribution"])(**parameters)
    if "values" in parameters:
        return stats.rv_discrete(values=(parameters["values"], parameters["probabilities"]))
    return parameters["data"]


def _numbers(key: str, values: Any) -> list[float]:
    listed = np.atleast_1d(values).tolist() if hasattr(values, "__array__") else values
    if not isinstance(listed, list | tuple) or not 1 <= len(listed) <= MAX_DATA:
        raise InputError(f"{key} must be a list of 1 to {MAX_DATA:,} numbers")
    return [_values.number(key, value) for value in listed]


def _listed(key: str, given: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """Observed data, in place or in a file; or values with their probabilities."""
    if "values" in given:
        _values.table(key, given, ["values", "probabilities"])
        values = _numbers(f"{key}.values", given["values"])
        chances = _numbers(
            f"{key}.probabilities", given.get("probabilities", [1 / len(values)] * len(values))
        )
        if (
            len(set(values)) != len(chances)
            or len(values) != len(chances)
            or min(chances) < 0
            or abs(sum(chances) - 1) > 1e-6
        ):
            raise InputError(
                f"{key} needs distinct values, and a probability for each; they sum to 1"
            )
        total = sum(chances)
        return {
            "values": values,
            "probabilities": chances if abs(total - 1) < 1e-12 else [p / total for p in chances],
        }
    data = _values.table(key, given, ["data", "column"])["data"]
    if isinstance(data, str):
        column = _values.text(
            f"{key}.column", given.get("column", key.removeprefix("problem.inputs."))
        )
        with located(key):
            data = read_sheet(folder / data.replace("\\", "/"), [column]).numbers([column])[0][:, 0]
        data = data[~np.isnan(data)]
    return {"data": sorted(_numbers(f"{key}.data", data))}


def _describe(key: str, given: Any, folder: Path) -> dict[str, Any]:
    listed = getattr(given, "dist", given)
    if hasattr(listed, "xk"):
        given = {
            "values": listed.xk + (given.support()[0] - listed.xk[0]),
            "probabilities": listed.pk,
        }
    elif isinstance(given, Real | list | tuple) or hasattr(given, "__array__"):
        given = {"data": [given] if isinstance(given, Real) else given}
    if (
        isinstance(given, Mapping)
        and "distribution" not in given
        and given.keys() & {"data", "values"}
    ):
        return {"parameters": _listed(key, given, folder)}
    if hasattr(given, "dist") and isinstance(given.dist, _KINDS):
        if not is_stock(given.dist):
            raise InputError(f"{key} is not one of scipy's own distributions; give a sample of it")
        given = {"distribution": given.dist.name, **parameters_of(given)}
    if not isinstance(given, Mapping):
        example = '{ distribution = "uniform", low = -1, high = 1 }'
        raise InputError(f"{key} must be a distribution, such as {example}, got {given!r}")
    if "distribution" not in given:
        _values.table(
            key,
            given,
            ["distribution", "data", "values", "low", "high", "mean", "std"],
            ["distribution"],
        )
    known = [name for name in dir(stats) if isinstance(getattr(stats, name), _KINDS)]
    name = _values.choice(f"{key}.distribution", given["distribution"], [*known, *_ALIASES])
    kind = getattr(stats, _ALIASES.get(name, name))
    shapes = shape_names(kind)
    if kind.name in _NATURAL and given.keys() & {"mean", "std"} and not given.keys() & set(shapes):
        keys, convert = _NATURAL[kind.name]
        _values.table(key, given, ["distribution", *keys], keys)
        _values.positive(f"{key}.std", given["std"])
        with located(key):
            given = convert(*(_values.number(name, given[name]) for name in keys))
    continuous = isinstance(kind, stats.rv_continuous)
    placing = ["loc", "scale", "low", "high", "mean", "std"] if continuous else ["loc"]
    _values.table(key, given, ["distribution", *shapes, *placing], shapes)
    numbers = {
        k: _parameter(f"{key}.{k}", v, kind) for k, v in given.items() if k != "distribution"
    }
    parameters = {shape: numbers.pop(shape) for shape in shapes}
    if np.isnan(kind(**parameters).support()).any():
        raise InputError(f"{key}: {kind.name} does not allow the parameters {parameters}")
    placement = _placement(key, kind(**parameters), numbers) if continuous else numbers
    return {"distribution": kind.name, "parameters": parameters | placement}


def _parameter(key: str, value: Any, kind: Any) -> float:
    """A truncation may be open on one side, which JSON can hold only as a large number."""
    is_open = (
        kind.name == "truncnorm" and value in (math.inf, -math.inf) and key.endswith((".a", ".b"))
    )
    return math.copysign(1e100, value) if is_open else _values.number(key, value)


def _placement(key: str, standard: Any, given: dict[str, float]) -> dict[str, float]:
    """scipy's loc and scale, from whichever pair of parameters was given."""
    if given.keys() <= {"loc", "scale"}:
        loc, scale = given.get("loc", 0.0), _values.positive(f"{key}.scale", given.get("scale", 1))
    elif given.keys() == {"low", "high"}:
        low, high = standard.support()
        if not math.isfinite(high - low):
            raise InputError(f"{key}: {standard.dist.name} is unbounded; give mean and std")
        if given["high"] <= given["low"]:
            raise InputError(f"{key}.high must be above low = {given['low']}, got {given['high']}")
        scale = (given["high"] - given["low"]) / (high - low)
        loc = given["low"] - scale * low
    elif given.keys() == {"mean", "std"}:
        if not math.isfinite(standard.std()):
            raise InputError(f"{key}: {standard.dist.name} has no variance; give loc and scale")
        scale = _values.positive(f"{key}.std", given["std"]) / standard.std()
        loc = given["mean"] - scale * standard.mean()
    else:
        raise InputError(
            f"{key} takes low and high, or mean and std, or loc and scale, got {', '.join(given)}"
        )
    return {"loc": float(loc), "scale": float(scale)}
