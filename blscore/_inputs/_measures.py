"""One input: from what the user gave, to a family of polynomials and a change of variable."""

import functools
import math
import numbers
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import stats

from .. import _arguments
from .._arguments import Floats, bad_value, is_stock, parameters_of, shape_names
from ._continuous import Continuous, far_in_the_tails, has_heavy_tail
from ._discrete import MAX_VALUES, Discrete, atoms
from ._families import Family, Hermite, Legendre
from ._warps import NormalScore, Rank, Table, Warp

_ORTHONORMALITY = 1e-6
_HEAVY_VALUES = 100_000  # of a heavy-tailed discrete input, the rest count as one


@dataclass(frozen=True, eq=False)
class Measure:
    """x = centre + scale * t with t drawn from `family`; or x = warp.backward(t)."""

    family: Family
    centre: float = 0.0
    scale: float = 1.0
    low: float = -math.inf
    high: float = math.inf
    warp: Warp | None = None
    allowed: Any = None  # for a discrete distribution, the function that gives a value's mass
    source: dict[str, Any] | None = field(default=None, repr=False)  # to rebuild it from

    @property
    def placement(self) -> tuple[float, float, float, float]:
        """The affine part, with bounds so that rounding never takes a point off the support."""
        if self.warp:
            return 0.0, 1.0, -math.inf, math.inf
        return self.centre, self.scale, self.low, self.high

    def place(self, t: Floats) -> Floats:
        centre, scale, low, high = self.placement
        return np.clip(centre + scale * t, low, high)

    def usable_degree(self, degree: int) -> int:
        """The highest degree, up to `degree`, to which polynomials exist and are orthonormal."""
        most = int(min(degree, self.family.max_degree, self.family.n_values - 1))
        return _usable_degree(self.family, self.warp, most)


def measure_of(name: str, given: Any, *, as_normal_score: bool = False) -> Measure:
    """`name` is for error messages."""
    kind = getattr(given, "dist", given if hasattr(given, "xk") else None)
    if isinstance(kind, stats.rv_continuous):
        return _continuous(name, given, as_normal_score)
    if isinstance(given, stats.rv_histogram):
        return _continuous(name, given(), as_normal_score)
    if as_normal_score:
        raise bad_value("correlation", f"needs continuous inputs, but {name} is not one")
    if isinstance(kind, stats.rv_discrete):
        return _discrete(name, given if hasattr(given, "dist") else given())
    if isinstance(given, numbers.Real | list | tuple) or hasattr(given, "__array__"):
        data = np.atleast_1d(_arguments.finite_array(name, given))
        if data.ndim != 1 or not data.size:
            raise ValueError(f"{name} must be one column of data, got shape {data.shape}")
        values, counts = np.unique(data, return_counts=True)
        return _on_values(name, values, counts.astype(float), is_exhaustive=False)
    raise TypeError(
        f"{name} must be a frozen scipy.stats distribution, such as stats.norm(0, 1), "
        f"a column of data or a constant, got {given!r}"
    )


def rebuilt(source: dict[str, Any]) -> Any:
    """What `measure_of` takes, from a measure's `source`."""
    if "distribution" in source:
        kind = getattr(stats, source["distribution"])
        if not isinstance(kind, stats.rv_continuous | stats.rv_discrete):
            raise ValueError(f"{source['distribution']!r} is not a distribution")
        return kind(*source["shapes"], **source["placement"])
    if source["is_exhaustive"]:
        return stats.rv_discrete(values=(source["values"], source["masses"]))
    _arguments.integer("the number of observations", int(sum(source["masses"])), 1, 10**8)
    return np.repeat(source["values"], np.array(source["masses"], dtype=int))


def _parameters(name: str, law: Any) -> tuple[str | None, tuple[float, ...], float, float]:
    """scipy's name (None for a class of the user's own), the shapes, loc and scale."""
    kind = law.dist
    shapes, given = shape_names(kind), parameters_of(law)
    stock = kind.name if is_stock(kind) else None
    if any(np.ndim(value) for value in given.values()):
        if np.ndim(law.support()[0]):
            raise ValueError(f"{name} must have scalar parameters; give one distribution per input")
        stock, shapes = None, []  # such as poisson_binom, whose one parameter is a list
    loc, scale = float(given.get("loc", 0)), float(given.get("scale", 1))
    if not (math.isfinite(loc + scale) and scale > 0):
        raise ValueError(
            f"{name} must have a finite location and a positive scale, got {loc} and {scale}"
        )
    if np.isnan(law.support()).any():
        raise ValueError(f"{name} has parameters that {kind.name} does not allow: {given}")
    if scale < 1e-12 * abs(loc):
        raise ValueError(
            f"{name} has scale {scale} at location {loc}, too narrow for double precision; "
            "shift the input nearer to zero"
        )
    return stock, tuple(float(given[key]) for key in shapes), loc, scale


def _continuous(name: str, law: Any, as_normal_score: bool) -> Measure:
    stock, shapes, loc, scale = _parameters(name, law)
    if stock == "vonmises":  # periodic on the whole line in scipy, so take one period of it
        return _continuous(name, stats.vonmises_line(*shapes, loc, scale), as_normal_score)
    low, high = map(float, law.support())
    placement = {"loc": loc, "scale": scale}
    source = {"distribution": stock, "shapes": shapes, "placement": placement} if stock else None
    measure = functools.partial(Measure, low=low, high=high, source=source)
    if stock not in ("norm", "uniform"):
        with far_in_the_tails():
            first, last = law.ppf([0.1, 0.9])
        if not last - first > 1e-12 * abs(first) + 1e-300:
            raise ValueError(
                f"{name} has most of its mass between {first} and {last}, too narrow for double "
                "precision; check its parameters, or make it a constant"
            )
    if as_normal_score:
        return measure(Hermite(), warp=NormalScore(law))
    if stock == "norm":
        return measure(Hermite(), loc, scale)
    if stock == "uniform":
        return measure(Legendre(), loc + scale / 2, scale / 2)
    family = _stock_family(stock, shapes) if stock else _family(law.dist(*shapes), None, shapes)
    if family is not None:
        return measure(family, loc, scale)
    with far_in_the_tails():
        has_variance = np.isfinite(law.var())
    scored = measure(Hermite(), warp=NormalScore(law))
    if has_variance and scored.usable_degree(4) == 4:
        return scored
    return measure(Legendre(), warp=Rank(law))


@functools.lru_cache(maxsize=256)
def _stock_family(name: str, shapes: tuple[float, ...]) -> Family | None:
    return _family(getattr(stats, name)(*shapes), name, shapes)


def _family(standard: Any, name: str | None, shapes: tuple[float, ...]) -> Family | None:
    """None if polynomials in the input itself are not complete, or cannot be trusted."""
    if has_heavy_tail(standard):
        return None
    family = Continuous(standard, name, shapes)
    return family if _usable_degree(family, None, 2) == 2 else None


def _discrete(name: str, law: Any) -> Measure:
    stock, shapes, loc, _ = _parameters(name, law)
    if hasattr(law.dist, "xk"):
        felt = law.dist.pk > 0
        return _on_values(name, law.dist.xk[felt] + loc, law.dist.pk[felt], is_exhaustive=True)
    low, high = map(float, law.support())
    source = {"distribution": stock, "shapes": shapes, "placement": {"loc": loc}} if stock else None
    measure = functools.partial(Measure, low=low, high=high, allowed=law.logpmf, source=source)
    if has_heavy_tail(law) and math.isfinite(low):
        values = low + np.arange(_HEAVY_VALUES)
        values = values[law.pmf(values) > 1e-14]
        masses = law.pmf(values)
        masses[-1] += max(1 - masses.sum(), 0)
        ranks = np.cumsum(masses) - masses / 2
        return measure(Discrete(ranks, masses), warp=Table(values, ranks))
    found = atoms(law)
    if found is None:
        raise ValueError(
            f"{name} takes more than {MAX_VALUES:,} values; describe it as a continuous input"
        )
    return measure(Discrete(found[0] - loc, found[1], stock, shapes), loc)


def _on_values(name: str, values: Floats, masses: Floats, *, is_exhaustive: bool) -> Measure:
    """Observed data is a sample, so values between its own are allowed; a list of values is not."""
    if len(values) > MAX_VALUES:
        raise ValueError(
            f"{name} has {len(values):,} distinct values, above the limit of {MAX_VALUES:,}; "
            "use a sample of them"
        )
    source = {"values": values.tolist(), "masses": masses.tolist(), "is_exhaustive": is_exhaustive}
    allowed = stats.rv_discrete(values=(values, masses))().logpmf if is_exhaustive else None
    low, high = float(values[0]), float(values[-1])
    return Measure(Discrete(values, masses), low=low, high=high, allowed=allowed, source=source)


@functools.lru_cache(maxsize=256)
def _usable_degree(family: Family, warp: Warp | None, degree: int) -> int:
    nodes, weights = family.rule(2 * degree + 40) if warp else family.test_rule(degree)
    with far_in_the_tails():
        if warp:  # there and back, since far in a tail x may not tell two t apart
            nodes = warp.forward(warp.backward(nodes))
        rows = np.array(list(family.polynomials(degree, nodes, np.sqrt(weights))))
        is_off = ~(np.abs(rows @ rows.T - np.eye(degree + 1)) <= _ORTHONORMALITY)
    failed = np.tril(is_off).any(axis=1)
    return int(failed.argmax()) - 1 if failed.any() else degree
