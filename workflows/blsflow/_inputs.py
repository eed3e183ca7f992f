"""Input distributions, between the table in a file and a frozen scipy.stats distribution."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from scipy import stats

from . import _values
from ._errors import InputError

_ALIASES = {"normal": "norm", "gaussian": "norm"}
_KINDS = stats.rv_continuous | stats.rv_discrete


def describe_inputs(inputs: Any) -> list[dict[str, Any]]:
    """Each input as plain data: its name, its scipy.stats name, and scipy's own parameters."""
    if not isinstance(inputs, Mapping):
        listed = (
            inputs if isinstance(inputs, Sequence) and not isinstance(inputs, str) else [inputs]
        )
        inputs = {f"x{k + 1}": each for k, each in enumerate(listed)}
    return [
        {"name": _values.text("an input's name", name), **_describe(f"problem.inputs.{name}", each)}
        for name, each in inputs.items()
    ]


def distributions(described: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """What `PolynomialSpace` takes, from what `describe_inputs` returned."""
    return {
        each["name"]: getattr(stats, each["distribution"])(**each["parameters"])
        for each in described
    }


def _describe(key: str, given: Any) -> dict[str, Any]:
    if isinstance(getattr(given, "dist", None), _KINDS):
        names = [*_shapes(given.dist), "loc", "scale"]
        parameters = dict(zip(names, given.args, strict=False)) | given.kwds
        given = {"distribution": given.dist.name, **parameters}
    if not isinstance(given, Mapping):
        example = '{ distribution = "uniform", low = -1, high = 1 }'
        raise InputError(f"{key} must be a distribution, such as {example}, got {given!r}")
    if "distribution" not in given:
        _values.table(key, given, ["distribution", "low", "high", "mean", "std"], ["distribution"])
    known = [name for name in dir(stats) if isinstance(getattr(stats, name), _KINDS)]
    name = _values.choice(f"{key}.distribution", given["distribution"], [*known, *_ALIASES])
    kind = getattr(stats, _ALIASES.get(name, name))
    shapes = _shapes(kind)
    continuous = isinstance(kind, stats.rv_continuous)
    placing = ["loc", "scale", "low", "high", "mean", "std"] if continuous else ["loc"]
    _values.table(key, given, ["distribution", *shapes, *placing], shapes)
    numbers = {k: _values.number(f"{key}.{k}", v) for k, v in given.items() if k != "distribution"}
    parameters = {shape: numbers.pop(shape) for shape in shapes}
    placement = _placement(key, kind(**parameters), numbers) if continuous else numbers
    return {"distribution": kind.name, "parameters": parameters | placement}


def _shapes(kind: Any) -> list[str]:
    return kind.shapes.replace(",", " ").split() if kind.shapes else []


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
