"""What a table of runs cannot show, judged from its points alone.

A surrogate's error is estimated on held-back runs, which lie where the other runs do. The estimate
says nothing of a *gap*: a part of the inputs' distribution, or an effect, that no run shows. A
*mass* is a probability under the inputs' distribution.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from .._arguments import Floats, Ints
from .._errors import Diagnostic
from .._inputs.joint import JointDistribution
from .._surrogate.kernels import Matern

_FALSE_ALARM_RATE = 1e-4  # of any one test, on random points of the inputs' own distribution
_MIN_RUNS = 5
_MIN_END_MASS = 0.05  # of a gap at an end of an input
_MIN_HOLE_MASS = 0.3  # of a gap between two of its values
_MIN_CORNER_MASS = 0.1
_MAX_CORNER_INPUTS = 50
_MAX_LEVELS = 8  # of an input that counts as coarse
_MAX_FREE_SHARE = 0.1  # an input is dependent if the others leave less of its variance unexplained
_LOPSIDED_DISTANCE = 0.35  # a Kolmogorov distance, which optimal designs stay below
# A typical function of one input is a Matérn process of this length, in the input's deviations.
_TYPICAL_LENGTH = 2.5
_PROCESS_VARIANCE = 3.0  # over the variance of such a function under the input's distribution
_N_QUANTILES = 2000
_MAX_NAMED = 4

_UNCOVERED = "the runs do not cover {}. The surrogate extrapolates there"
_COARSE = (
    "the runs have some inputs at only a few values ({}), and cannot show what happens between "
    "those values. If an input can have no other values, declare it with a list of its values"
)
_DEPENDENT = "in these runs, some inputs follow from others, or nearly so: {}"
_NEVER_TOGETHER = "no run varies {}, so the runs cannot show how these act together"
_CONSEQUENCE = (
    ". Even if the runs are fitted well, the error is a guess, and moments and indices over the "
    "declared inputs may mean little. Add the missing runs, or change the declared inputs to "
    "match the runs"
)


class DesignGaps(NamedTuple):
    """The gaps that some runs leave. By default there are none."""

    descriptions: tuple[str, ...] = ()
    # The variance that the gaps may hide, over that of the runs. An effect that no run shows is
    # taken to be as large as an average input's.
    hidden_variance: float = 0.0
    is_lopsided: bool = False  # whether the runs crowd into a part of some input's distribution

    def hidden_errors(self, stds_in_runs: Floats, stds_of_fit: Floats) -> Floats:
        """Return the RMS error that the gaps may add to each output."""
        return math.sqrt(self.hidden_variance) * np.maximum(stds_in_runs, stds_of_fit)

    def diagnostic(self, ending: str = "") -> Diagnostic:
        return Diagnostic("design_gaps", ". Also, ".join(self.descriptions) + _CONSEQUENCE + ending)


class _InputColumn(NamedTuple):
    """One input's values in the runs, beside its distribution."""

    name: str
    in_runs: Floats  # its value at each point
    levels: Floats  # those values, distinct and sorted
    quantiles: Floats  # of its distribution, at evenly spaced probabilities
    gaps: Floats  # the mass below each level and above the one before; last, that above all
    is_continuous: bool
    is_bounded: bool
    in_domain: Floats | None  # if it is constrained, its values in a sample of the domain


def find_design_gaps(inputs: JointDistribution, points: Floats) -> DesignGaps:
    """Look for uncovered parts, coarse inputs, dependent inputs, unvaried pairs and corners."""
    points = np.unique(points, axis=0)
    n, d = points.shape
    if n < _MIN_RUNS:
        return DesignGaps()
    columns = _numeric_columns(inputs, points)
    by_input = [_uncovered_parts(column, d) for column in columns.values()]
    by_input += _labels_without_runs(inputs, points)
    uncovered = [description for masses in by_input for description in masses]
    uncovered_mass = sum(sum(masses.values()) for masses in by_input)
    coarse = [column for column in columns.values() if _is_coarse(column)]
    between_levels = sum(_variance_between_levels(column) for column in coarse)

    free = {k: column for k, column in columns.items() if not inputs.is_constrained[k]}
    varying = [k for k, column in free.items() if len(column.levels) > 1]
    working = inputs.to_working(points)[:, varying]
    standard = (working - working.mean(axis=0)) / np.maximum(working.std(axis=0), 1e-300)
    dependent = [inputs.names[varying[j]] for j in _dependent_columns(standard)]
    pairs = [(columns[varying[i]], columns[varying[j]]) for i, j in _never_together(standard)]
    unpaired = [f"{a.name} with {b.name}" for a, b in pairs if a.is_continuous and b.is_continuous]
    hidden_variance = (uncovered_mass + between_levels + len(dependent) + len(unpaired)) / d

    cornered = [
        column for k, column in columns.items() if k not in free or not inputs.is_correlated(k)
    ]
    corner, corner_mass = _largest_empty_corner(cornered[:_MAX_CORNER_INPUTS], n)
    if corner and not (dependent or unpaired) and corner_mass > uncovered_mass:
        uncovered.append(corner)
        hidden_variance += 2 * corner_mass / d
    lists = {
        _UNCOVERED: _listed(uncovered, "; nor "),
        _COARSE: _listed([f"{column.name} at {len(column.levels)}" for column in coarse]),
        _DEPENDENT: _listed(dependent),
        _NEVER_TOGETHER: _listed(unpaired),
    }
    return DesignGaps(
        descriptions=tuple(text.format(listed) for text, listed in lists.items() if listed),
        hidden_variance=min(hidden_variance, 1.0),
        is_lopsided=any(_is_lopsided(column) for column in columns.values()),
    )


def _numeric_columns(inputs: JointDistribution, points: Floats) -> dict[int, _InputColumn]:
    """Return the column of each input that has no labels, by the input's position."""
    grid = (np.arange(_N_QUANTILES) + 0.5) / _N_QUANTILES
    uniforms = np.random.default_rng(0).permuted(np.tile(grid[:, None], len(inputs)), axis=0)
    sample = inputs.from_uniforms(uniforms)
    columns = {}
    for k in np.flatnonzero(~inputs.is_labelled).tolist():
        levels = np.unique(points[:, k])
        quantiles = np.sort(sample[:, k])
        rounding = 1e-12 * np.abs(levels)
        ends = np.append(quantiles.searchsorted(levels - rounding, "left"), _N_QUANTILES)
        starts = np.append(0, quantiles.searchsorted(levels + rounding, "right"))
        columns[k] = _InputColumn(
            name=inputs.names[k],
            in_runs=points[:, k],
            levels=levels,
            quantiles=quantiles,
            gaps=(ends - starts) / _N_QUANTILES,
            is_continuous=bool(inputs.is_continuous[k]),
            is_bounded=bool(inputs.is_bounded[k]),
            in_domain=sample[:, k] if inputs.is_constrained[k] else None,
        )
    return columns


def _uncovered_parts(column: _InputColumn, d: int) -> dict[str, float]:
    """Describe each part of an input that the runs leave out beyond chance, and give its mass.

    A part is missed by n random points with the chance (1 - mass)ⁿ.
    """
    name, in_runs, levels, quantiles, gaps, _, is_bounded, _ = column
    n = len(in_runs)
    min_end_mass = max(1 - (_FALSE_ALARM_RATE / (2 * d)) ** (1 / n), _MIN_END_MASS)
    if max(gaps[0], gaps[-1]) > max(min_end_mass, 0.98):
        low, high = np.quantile(quantiles, [0.01, 0.99])
        return {
            f"{name} from {low:.4g} to {high:.4g}, where 98% of its probability lies (the runs "
            f"have {levels[0]:.4g} to {levels[-1]:.4g}; check the units)": 1.0
        }
    ends = {f"below {levels[0]:.4g}": gaps[0], f"above {levels[-1]:.4g}": gaps[-1]}
    parts = {where: mass for where, mass in ends.items() if mass > min_end_mass}
    # For an input with tails, good designs leave wide gaps in the middle.
    if len(levels) > 1 and is_bounded and not _is_coarse(column):
        k = int(gaps[1:-1].argmax())
        if gaps[k + 1] > max(1 - (_FALSE_ALARM_RATE / (n * d)) ** (1 / n), _MIN_HOLE_MASS):
            parts[f"between {levels[k]:.4g} and {levels[k + 1]:.4g}"] = gaps[k + 1]
    return {f"{name} {at}, which has {p:.0%} of its probability": p for at, p in parts.items()}


def _labels_without_runs(inputs: JointDistribution, points: Floats) -> Iterator[dict[str, float]]:
    """Describe every label that no run has, with its mass: other labels say nothing of it."""
    for k in np.flatnonzero(inputs.is_labelled).tolist():
        masses = zip(inputs.labels[k], inputs.label_probabilities(k), strict=True)
        yield {
            f"{inputs.names[k]} = {label}, which has {mass:.1%} of its probability": mass
            for position, (label, mass) in enumerate(masses)
            if mass and position not in points[:, k]
        }


def _is_coarse(column: _InputColumn) -> bool:
    """Whether the runs have an input at only a few of its values, as a grid does."""
    n = len(column.in_runs)
    missing_mass = column.gaps.sum()
    lacks_values = column.is_continuous or (missing_mass > _MIN_HOLE_MASS and n * missing_mass > 20)
    return len(column.levels) <= min(_MAX_LEVELS, n / 2) and bool(lacks_values)


def _is_lopsided(column: _InputColumn) -> bool:
    """Whether the Kolmogorov distance is large, and beyond a chance of one in a thousand."""
    n = len(column.in_runs)
    empirical = np.sort(column.in_runs).searchsorted(column.quantiles, "right") / n
    expected = column.quantiles.searchsorted(column.quantiles, "right") / _N_QUANTILES
    return bool(np.abs(empirical - expected).max() > max(_LOPSIDED_DISTANCE, 1.95 / math.sqrt(n)))


def _variance_between_levels(column: _InputColumn) -> float:
    """Return the share of a typical function's variance that its values at the levels leave."""
    length = _TYPICAL_LENGTH * column.quantiles.std() + 1e-300
    kernel = Matern(np.zeros((1, 1)))
    levels = column.levels[:, None] / length
    cross = kernel.matrix(levels, column.quantiles[5::10, None] / length)
    gram = kernel.matrix(levels, levels)
    explained = cross * np.linalg.solve(gram + 1e-6 * np.eye(len(gram)), cross)
    return min(_PROCESS_VARIANCE * (1 - float(explained.sum(axis=0).mean())), 1.0)


def _largest_empty_corner(columns: list[_InputColumn], n: int) -> tuple[str, float]:
    """Describe the largest empty corner of two inputs, as a constraint leaves, and give its mass.

    The mass is 0 if no corner is beyond chance.
    """
    d = len(columns)
    if d < 2:
        return "", 0.0
    # Sides 2k and 2k + 1 are the masses of input k below each run's value, and above it.
    sides = [side for column in columns for side in _masses_beside(column, column.in_runs)]
    masses = np.column_stack(sides)
    domain_sides = {
        2 * k + j: side
        for k, column in enumerate(columns)
        if column.in_domain is not None
        for j, side in enumerate(_masses_beside(column, column.in_domain))
    }

    def describe(side: int, run: int) -> str:
        column = columns[side // 2]
        return f"{column.name} {'above' if side % 2 else 'below'} {column.in_runs[run]:.4g}"

    largest = max(1 - (_FALSE_ALARM_RATE / (200 * d * d)) ** (1 / n), _MIN_CORNER_MASS)
    corner = "", 0.0
    for i, side in enumerate(sides):
        order = np.argsort(side)
        widths = side[order[1:]]
        heights = np.minimum.accumulate(masses[order[:-1]])
        areas = widths[:, None] * heights
        for j in domain_sides if i in domain_sides else ():
            areas[:, j] = _corner_masses(domain_sides[i], domain_sides[j], widths, heights[:, j])
        areas[:, [i, i ^ 1]] = 0  # the two sides of this same input
        place, j = map(int, np.unravel_index(areas.argmax(), areas.shape))
        if areas[place, j] > largest:
            largest = float(areas[place, j])
            earlier = order[: place + 1]
            first = describe(i, order[place + 1])
            second = describe(j, earlier[sides[j][earlier].argmin()])
            where = f"{first} together with {second}"
            corner = f"{where}, which has {largest:.0%} of the probability", largest
    return corner


def _masses_beside(column: _InputColumn, x: Floats) -> tuple[Floats, Floats]:
    """Return an input's mass below each of these values, and its mass above each."""
    rounding = 1e-12 * np.abs(x)
    below = column.quantiles.searchsorted(x - rounding) / _N_QUANTILES
    return below, 1 - column.quantiles.searchsorted(x + rounding, "right") / _N_QUANTILES


def _corner_masses(first: Floats, second: Floats, widths: Floats, heights: Floats) -> Floats:
    """Count a domain's sample in corners, whose masses are not products as they are in a box.

    Only the widest corner of each height is counted. The others get 0.
    """
    masses = np.zeros(len(widths))
    for k in np.flatnonzero(np.diff(heights, append=-1)):
        masses[k] = np.mean((first < widths[k]) & (second < heights[k]))
    return masses


def _dependent_columns(standard: Floats) -> Ints:
    """Find the columns that a regression on the others, and their squares, explains well."""
    n, d = standard.shape
    powers = 2 if n >= 4 * d + 10 else 1
    freedom = n - 1 - powers * (d - 1)
    if d < 2 or freedom < 3:
        return np.empty(0, np.int64)
    features = np.hstack([standard, np.square(standard) - 1][:powers])
    inverse = np.linalg.inv(features.T @ features / n + 1e-10 * np.eye(powers * d))
    unexplained = np.array([np.linalg.inv(inverse[k::d, k::d])[0, 0] for k in range(d)])
    by_chance = special.betaincinv(freedom / 2, powers * (d - 1) / 2, 0.01 * _FALSE_ALARM_RATE / d)
    return np.flatnonzero(unexplained < min(_MAX_FREE_SHARE, by_chance))


def _never_together(standard: Floats) -> Ints:
    """Find the pairs of columns whose product is linear in both, as if one varies at a time."""
    n = len(standard)
    squares = np.square(standard)
    r = standard.T @ standard / n
    skew = squares.T @ standard / n  # entry (i, j) is the mean of xᵢ² xⱼ
    with np.errstate(divide="ignore", invalid="ignore"):
        explained = (skew**2 + skew.T**2 - 2 * r * skew * skew.T) / (1 - r**2)
    unexplained = squares.T @ squares / n - r**2 - explained
    return np.argwhere(np.triu((unexplained < 1e-9) & (r**2 < 1 - 1e-6), 1))


def _listed(parts: list[str], separator: str = ", ") -> str:
    named = separator.join(parts[:_MAX_NAMED])
    return f"{named}, and {len(parts) - _MAX_NAMED} more" if len(parts) > _MAX_NAMED else named
