"""A SALib problem, as tables of ours. Its ``bounds`` mean something else for each distribution."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .. import _arguments


def _triangular(*bounds: float) -> dict[str, Any]:
    low, high, peak = (0, *bounds) if len(bounds) == 2 else bounds
    return {"distribution": "triang", "c": peak, "low": low, "high": high}


def _truncated(low: float, high: float, mean: float, std: float) -> dict[str, Any]:
    return {"distribution": "truncnorm", "low": low, "high": high, "mean": mean, "std": std}


def _weibull(shape: float, scale: float, loc: float = 0) -> dict[str, Any]:
    return {"distribution": "weibull_min", "c": shape, "scale": scale, "loc": loc}


_TABLES: dict[str, Callable[..., dict[str, Any]]] = {
    "unif": lambda low, high: {"low": low, "high": high},
    "logunif": lambda low, high: {"distribution": "loguniform", "low": low, "high": high},
    "norm": lambda mean, std: {"distribution": "norm", "mean": mean, "std": std},
    "lognorm": lambda mu, sigma: {"distribution": "lognorm", "s": sigma, "scale": math.exp(mu)},
    "triang": _triangular,
    "truncnorm": _truncated,
    "weibull": _weibull,
}


def is_salib_problem(inputs: Mapping[Any, Any]) -> bool:
    """An input of ours could be called `bounds`, but could not be a list of lists."""
    bounds = inputs.get("bounds")
    if not isinstance(bounds, list | tuple | np.ndarray) or not np.iterable(bounds):
        return False
    return len(bounds) > 0 and all(isinstance(row, list | tuple | np.ndarray) for row in bounds)


def salib_tables(problem: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    bounds = problem["bounds"]
    d = len(bounds)
    names = _listed(problem, "names", [f"x{k + 1}" for k in range(d)])
    kinds = _listed(problem, "dists", ["unif"] * d)
    if not len(set(names)) == len(names) == len(kinds) == problem.get("num_vars", d) == d:
        raise ValueError(
            "inputs is a SALib problem whose num_vars, distinct names, bounds and dists "
            "differ in number"
        )
    tables = {}
    for name, kind, row in zip(names, kinds, bounds, strict=True):
        convert = _TABLES[_arguments.choice(f"the distribution of {name}", kind, _TABLES)]
        try:
            tables[name] = convert(*row)
        except (TypeError, ValueError):
            raise ValueError(f"the bounds of {name} do not suit {kind!r}: {list(row)}") from None
    return tables


def _listed(problem: Mapping[str, Any], key: str, default: list[str]) -> list[str]:
    return default if problem.get(key) is None else [str(each) for each in problem[key]]
