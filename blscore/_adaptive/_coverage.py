"""What a table of runs cannot show, from its points alone.

A model's error is judged on runs that were held back, and those lie where the others do.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from .._arguments import Floats, Ints
from .._inputs import Inputs

_CHANCE = 1e-4  # that random points of the inputs' own law would raise any one alarm
_LEAST_UNCOVERED, _LEAST_HOLE = 0.05, 0.3  # of an input's probability: at an end, and in between
_FEWEST_RUNS, _MOST_LEVELS = 5, 8
_DETERMINED = 0.1  # the share of an input's variance that the others leave, if it is not free
_QUANTILES, _MOST_NAMED = 2000, 4
_CONSEQUENCE = "the error can be far larger than estimated, and moments and indices wrong"
_UNCOVERED = f"the runs do not cover {{}}. The surrogate extrapolates there, so {_CONSEQUENCE}"
_COARSE = (
    "the runs have inputs at only a few values ({}), and cannot show what happens between those, "
    f"however well they are fitted: {_CONSEQUENCE}. Add runs in between; or, if an input takes no "
    "other values, declare it by its values"
)
_TIED = (
    "in these runs, some inputs follow from others, or nearly so: {}. The surrogate holds near the "
    "runs; its error, moments and indices over the declared inputs mean little"
)
_APART = (
    "no run varies {}, so the runs cannot show how these act together. Unless their effects simply "
    f"add, {_CONSEQUENCE}; add runs that vary all inputs at once"
)


class _Column(NamedTuple):
    """One input's values in the runs, beside its law."""

    name: str
    values: Floats  # distinct and sorted
    law: Floats  # a sorted sample
    gaps: Floats  # the law's mass below each value and above the one before; last, above all
    is_continuous: bool
    is_bounded: bool


def blind_spots(inputs: Inputs, points: Floats) -> list[str]:
    distinct = np.unique(points, axis=0)
    n, d = distinct.shape
    if n < _FEWEST_RUNS:
        return []
    columns = list(_columns(inputs, distinct))
    uncovered = [part for each in columns for part in _uncovered(each, n, d)]
    coarse = [f"{each.name} at {len(each.values)}" for each in columns if _is_coarse(each, n)]
    varying = [each for each in columns if len(each.values) > 1]
    working = inputs.to_working(distinct)[:, [len(each.values) > 1 for each in columns]]
    standard = (working - working.mean(axis=0)) / np.maximum(working.std(axis=0), 1e-300)
    tied = [varying[k].name for k in _tied(standard)]
    pairs = [(varying[i], varying[j]) for i, j in _never_together(standard)]
    apart = [f"{a.name} with {b.name}" for a, b in pairs if a.is_continuous and b.is_continuous]
    found = {
        _UNCOVERED: _listed(uncovered, "; nor "),
        _COARSE: _listed(coarse),
        _TIED: _listed(tied),
        _APART: _listed(apart),
    }
    return [words.format(listed) for words, listed in found.items() if listed]


def _columns(inputs: Inputs, points: Floats) -> Iterator[_Column]:
    levels = (np.arange(_QUANTILES) + 0.5) / _QUANTILES
    shuffled = np.random.default_rng(0).permuted(np.tile(levels[:, None], len(inputs)), axis=0)
    laws = np.sort(inputs.from_uniforms(shuffled), axis=0)
    for k, (name, measure) in enumerate(zip(inputs.names, inputs.measures, strict=True)):
        values, law = np.unique(points[:, k]), laws[:, k]
        rounding = 1e-12 * np.abs(values)
        ends = np.append(law.searchsorted(values - rounding, "left"), _QUANTILES)
        starts = np.append(0, law.searchsorted(values + rounding, "right"))
        kind = math.isinf(measure.family.n_values), math.isfinite(measure.high - measure.low)
        yield _Column(name, values, law, (ends - starts) / _QUANTILES, *kind)


def _uncovered(column: _Column, n: int, d: int) -> list[str]:
    """A given mass is missed by n random points with probability (1 - mass)ⁿ."""
    name, values, gaps = column.name, column.values, column.gaps
    at_an_end = max(1 - (_CHANCE / (2 * d)) ** (1 / n), _LEAST_UNCOVERED)
    if max(gaps[0], gaps[-1]) > max(at_an_end, 0.98):
        low, high = np.quantile(column.law, [0.01, 0.99])
        return [
            f"{name} from {low:.4g} to {high:.4g}, where 98% of its probability lies (they have "
            f"{values[0]:.4g} to {values[-1]:.4g}: are its units those of its distribution?)"
        ]
    parts = {f"below {values[0]:.4g}": gaps[0], f"above {values[-1]:.4g}": gaps[-1]}
    parts = {where: mass for where, mass in parts.items() if mass > at_an_end}
    # For an input with tails, good designs leave wide gaps in the middle.
    if len(values) > 1 and column.is_bounded and not _is_coarse(column, n):
        k = int(gaps[1:-1].argmax())
        if gaps[k + 1] > max(1 - (_CHANCE / (n * d)) ** (1 / n), _LEAST_HOLE):
            parts[f"between {values[k]:.4g} and {values[k + 1]:.4g}"] = gaps[k + 1]
    return [f"{name} {where}, which has {p:.0%} of its probability" for where, p in parts.items()]


def _is_coarse(column: _Column, n: int) -> bool:
    unseen = column.gaps.sum()
    is_beyond_chance = column.is_continuous or (unseen > _LEAST_HOLE and n * unseen > 20)
    return len(column.values) <= min(_MOST_LEVELS, n / 2) and bool(is_beyond_chance)


def _tied(standard: Floats) -> Ints:
    """The columns that a regression on the others, and their squares, explains beyond chance."""
    n, d = standard.shape
    powers = 2 if n >= 4 * d + 10 else 1
    freedom = n - 1 - powers * (d - 1)
    if d < 2 or freedom < 3:
        return np.empty(0, np.int64)
    features = np.hstack([standard, np.square(standard) - 1][:powers])
    inverse = np.linalg.inv(features.T @ features / n + 1e-10 * np.eye(powers * d))
    left = np.array([np.linalg.inv(inverse[k::d, k::d])[0, 0] for k in range(d)])
    by_chance = special.betaincinv(freedom / 2, powers * (d - 1) / 2, 0.01 * _CHANCE / d)
    return np.flatnonzero(left < min(_DETERMINED, by_chance))


def _never_together(standard: Floats) -> Ints:
    """The pairs of columns whose product is linear in the two, as when one is always at rest."""
    n, squares = len(standard), np.square(standard)
    link, leaning = standard.T @ standard / n, squares.T @ standard / n
    with np.errstate(divide="ignore", invalid="ignore"):
        explained = (leaning**2 + leaning.T**2 - 2 * link * leaning * leaning.T) / (1 - link**2)
    left = squares.T @ squares / n - link**2 - explained
    return np.argwhere(np.triu((left < 1e-9) & (link**2 < 1 - 1e-6), 1))


def _listed(parts: list[str], joint: str = ", ") -> str:
    more = len(parts) - _MOST_NAMED
    return joint.join(parts[:_MOST_NAMED]) + f", and {more} more" * (more > 0)
