"""Fill values: numbers such as -1, -9999 or 1e30, which a program writes when a run fails.

The values alone cannot prove that a number is one, so nothing here changes them. The evidence
that is needed depends on the number:

- A *customary* one, such as -1 or -9999, must lie apart from the other values, or be repeated
  in the midst of values that are not, or fill whole rows.
- Any other must be repeated and lie apart. Since the foot of a step does so too, it must also be
  vastly larger than the rest, or its runs must be scattered among the others.

A plateau or a saturation is not apart, as the other values run up to it. A step down to exactly -1
looks like a region of failures, and is reported. A region of runs that failed with 0 looks like a
step, and is not. The constants were set on the tuning cases of benchmarks/fill_cases.py.
"""

import math
import re
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy  # its submodules load on first use
from numpy.typing import NDArray

from .._arguments import Floats, Ints
from .._errors import Diagnostic

Mask = NDArray[np.bool_]

# A stored caveat has no code, so this one is known by its start.
CAVEAT_START = "the fit includes values that look like marks of failed runs"

# A customary number's size, in the six digits that any format keeps.
_CUSTOMARY_SIZE = re.compile(
    r"""99+(\.9+)? | 777+ | 888+ | 999\.25  # as in measured data
    | (1|9\.9+)e\+\d+  # a million, or a higher power of ten
    | 3276[78] | 65535 | 2\.14748e\+09 | 4\.29497e\+09 | 9\.22337e\+18  # the ends of integer types
    | 9\.96921e\+36 | 3\.40282e\+38 | 1\.79769e\+308  # netCDF's, and the largest floats
    """,
    re.VERBOSE,
)
_LARGE = 99.0  # the size from which a customary value need not be repeated
_FAR = 10.0  # but is this many times the size of the others
_VAST = 10.0  # a gap, over the range of the other values, that no step is taken to have
_MIN_OTHERS = 3  # values beside the fill value
_FEW_LEVELS = 8
_EDGE_VALUES = 10  # those nearest to a gap, whose spacing it is compared with
_GAP_CHANCE = 1e-3  # that values which run up to a plateau leave such a gap
_MIN_SPIKE = 4  # runs with the same value, amid other values
_SPIKE_OVER_OTHERS = 4  # their number, over that of any other value
_MAX_FILL_VALUES = 4
_MAX_COMPARED_RUNS = 1000  # in the test for scatter
_MIN_SCATTERED = 10  # runs of each kind, without which a region would not show
_REGION_SIGNIFICANCE = 0.02  # lax, since a region that is missed gives a false alarm


class FillValue(NamedTuple):
    """A number that looks like the mark of a failed run."""

    value: float
    rows: Ints  # where it stands in any of the outputs
    outputs: Ints

    def describe(self, names: Sequence[str], n_rows: int) -> str:
        """Say where the value stands. `names` are those of all the outputs."""
        if len(self.outputs) == len(names) > 1:
            where = "every result"
        else:
            where = ", ".join(names[k] for k in self.outputs[:3])
            if len(self.outputs) > 3:
                where += f" and {len(self.outputs) - 3:,} more"
        verb = "holds" if len(self.rows) == 1 else "hold"
        count = f"{len(self.rows):,} of {n_rows:,} runs {verb}"
        return f"in {where}, {count} {self.value:.9g}, which stands out from the other values"


def fill_value_diagnostics(points: Floats, table: Floats) -> list[Diagnostic]:
    """Report the first fill value in (n, k) values, to a caller who has them as an array."""
    found = find_fill_values(points, table)
    if not found:
        return []
    value, rows, _ = found[0]
    more = f", as do {len(rows) - 1:,} more" if len(rows) > 1 else ""
    message = (
        f"row {rows[0]} has the value {value:.9g}{more}. It stands out from the other values, but "
        "is fitted like them; if it marks a failed run, replace it with NaN"
    )
    return [Diagnostic("fill_value", message)]


def find_fill_values(points: Floats, table: Floats) -> list[FillValue]:
    """Find the fill values among the (n, k) values at some points. NaN is passed over."""
    candidates = _outputs_to_examine(table)
    if not candidates:
        return []
    runs = _DistinctRuns(points, table)
    outputs_by_value = defaultdict(list)
    with np.errstate(over="ignore"):
        for k in candidates:
            for value in _fill_values_of_output(runs, runs.table[:, k]):
                outputs_by_value[value].append(k)
    for value in _values_that_fill_rows(runs):
        outputs_by_value[value] = np.flatnonzero((table == value).any(axis=0)).tolist()
    commonest_first = sorted(outputs_by_value, key=lambda value: -len(outputs_by_value[value]))
    found = []
    for value in commonest_first[:_MAX_FILL_VALUES]:
        outputs = outputs_by_value[value]
        is_value = table == value
        rows = np.flatnonzero(is_value[:, outputs].any(axis=1))
        # It may lie within the range of other outputs, and show there only by its rows.
        is_affected = is_value[rows].all(axis=0)
        is_affected[outputs] = True
        found.append(FillValue(value, rows, np.flatnonzero(is_affected)))
    return found


def _outputs_to_examine(table: Floats) -> list[int]:
    """Select the outputs with a repeated value, or a customary largest one. Most have neither."""
    if len(table) <= _MIN_OTHERS:
        return []
    sizes = np.sort(np.abs(table), axis=0)
    has_repeat = (sizes[1:] == sizes[:-1]).any(axis=0).tolist()
    largest = np.fmax.reduce(sizes, axis=0).tolist()
    return [k for k, size in enumerate(largest) if has_repeat[k] or _is_large_and_customary(size)]


class _DistinctRuns:
    """The runs without their copies, since a point that is run twice repeats any value."""

    def __init__(self, points: Floats, table: Floats) -> None:
        rows = np.column_stack([points, table])
        kept = list({row.tobytes(): k for k, row in enumerate(rows)}.values())
        self.points = points[kept].reshape(len(kept), -1)
        self.table = table[kept]
        self._is_scattered: dict[bytes, bool] = {}

    def is_scattered(self, is_marked: Mask) -> bool:
        """Whether the marked runs are plainly strewn among the others, and fill no region."""
        key = is_marked.tobytes()
        if key not in self._is_scattered:
            step = math.ceil(len(is_marked) / _MAX_COMPARED_RUNS)
            self._is_scattered[key] = _is_scattered(self.points[::step], is_marked[::step])
        return self._is_scattered[key]


def _fill_values_of_output(runs: _DistinctRuns, column: Floats) -> list[float]:
    """Find the fill values of one output, from the ends of its range inward."""
    levels, counts = np.unique(column[np.isfinite(column)], return_counts=True)
    found: list[float] = []
    while len(found) < _MAX_FILL_VALUES and len(levels) > 1:
        suspects = dict.fromkeys([0, len(levels) - 1, int(counts.argmax())])
        k = next((k for k in suspects if _is_fill_value(runs, column, levels, counts, k)), None)
        if k is None:
            break
        found.append(float(levels[k]))
        levels = np.delete(levels, k)
        counts = np.delete(counts, k)
    return found


def _is_fill_value(
    runs: _DistinctRuns, column: Floats, levels: Floats, counts: Ints, k: int
) -> bool:
    """Judge level `k` of an output's sorted, distinct `levels`, which occur `counts` times."""
    value = float(levels[k])
    count = counts[k]
    is_customary = _is_customary(value)
    if count == 1 and not is_customary:
        return False
    others = np.delete(levels, k)
    other_counts = np.delete(counts, k)
    if other_counts.sum() < _MIN_OTHERS:
        return False
    if _is_large_and_customary(value) and _is_far(value, others):
        return True
    if count == 1 or _are_few_levels(len(others), other_counts.sum()):
        return False
    is_spike = count >= max(_MIN_SPIKE, _SPIKE_OVER_OTHERS * other_counts.max())
    if others[0] < value < others[-1]:
        return bool(is_customary and is_spike)
    if is_customary and value < 0 <= others[0]:  # the only negative value
        is_next_whole_number = value == -1 and others[0] <= 1 and (others % 1 == 0).all()
        is_common = count >= max(_MIN_SPIKE, 2 * other_counts[0])
        return bool(is_common or not is_next_whole_number)
    if not _is_apart(value, others):
        return False
    gap = np.abs(others - value).min()
    is_vast = gap / _VAST > np.ptp(others) and _is_far(value, others)
    return is_customary or is_vast or runs.is_scattered(column == value)


def _values_that_fill_rows(runs: _DistinctRuns) -> list[float]:
    """Find the values that stand in every varying output of several rows, and seldom elsewhere."""
    table = runs.table[:, np.fmin.reduce(runs.table) < np.fmax.reduce(runs.table)]
    if table.shape[1] < 2:
        return []
    is_filled = (table == table[:, :1]).all(axis=1)
    others = table[~is_filled]
    others = others[~np.isnan(others).all(axis=1)]
    values, counts = np.unique(table[is_filled, 0], return_counts=True)
    # Outputs that agree at many values are copies of each other.
    if len(values) > _MAX_FILL_VALUES or _are_few_levels(len(np.unique(others)), others.size):
        return []
    found = []
    for value, count in zip(values.tolist(), counts.tolist(), strict=True):
        n_elsewhere = np.count_nonzero((others == value).any(axis=1))
        if count < max(2, _SPIKE_OVER_OTHERS * n_elsewhere):
            continue
        # A saturation is at an end of every output's range. A dead zone is amid it, but at 0.
        is_amid = ((others < value).any(axis=0) & (others > value).any(axis=0)).any()
        is_no_plateau = is_amid and value != 0 and count >= _MIN_SPIKE
        is_marked = is_filled & (table[:, 0] == value)
        if _is_customary(value) or is_no_plateau or runs.is_scattered(is_marked):
            found.append(value)
    return found


def _is_customary(value: float) -> bool:
    """Whether programs are known to use a number as a fill value."""
    return value in (-1, -9) or _is_large_and_customary(value)


def _is_large_and_customary(value: float) -> bool:
    return abs(value) >= _LARGE and bool(_CUSTOMARY_SIZE.fullmatch(f"{abs(value):.6g}"))


def _are_few_levels(n_levels: int, n_values: int) -> bool:
    return n_levels < _MIN_OTHERS or n_levels <= min(_FEW_LEVELS, n_values / 2)


def _is_far(value: float, others: Floats) -> bool:
    """Whether a value is far larger than the other levels, but for a few customary ones."""
    near = others[np.abs(others) >= abs(value) / _FAR]
    is_few = len(near) < min(_MAX_FILL_VALUES, len(others))
    return is_few and all(map(_is_large_and_customary, near.tolist()))


def _is_apart(value: float, others: Floats) -> bool:
    """Whether there is a gap between a value and the other levels, which are on one side of it."""
    if not _starts_with_gap(np.abs(others - value)):
        return False
    if (np.sign(others) != np.sign(value)).any():
        return True
    # Values that span decades thin out towards their top, so the gap must hold in the logarithm.
    return _starts_with_gap(np.abs(np.log(np.abs(others)) - math.log(abs(value))))


def _starts_with_gap(distances: Floats) -> bool:
    """Whether the least of some distances is a gap, judging by the spacing of the next ones.

    A sample's spacings are about exponential, so one exceeds c times the sum of k others with a
    chance of (1 + c)⁻ᵏ.
    """
    distances = np.sort(distances)
    k = min(_EDGE_VALUES, len(distances) - 1)
    factor = _GAP_CHANCE ** (-1 / k) - 1
    return bool(distances[0] / factor > distances[k] - distances[0])


def _is_scattered(points: Floats, is_marked: Mask) -> bool:
    """Whether there are enough runs to show a region of marked ones, and no test finds one."""
    n_rarer = min(np.count_nonzero(is_marked), np.count_nonzero(~is_marked))
    if n_rarer < max(_MIN_SCATTERED, 3 * points.shape[1]):
        return False
    ranks = (scipy.stats.rankdata(points, axis=0) - 0.5) / len(points) - 0.5
    tests = _trend_p_value, _interaction_p_value, _neighbours_p_value
    return all(test(ranks, is_marked) > _REGION_SIGNIFICANCE for test in tests)


def _trend_p_value(ranks: Floats, is_marked: Mask) -> float:
    """Test whether the marks follow a parabola in each input, by the F-test of that regression."""
    features = np.column_stack([ranks, ranks**2])
    features -= features.mean(axis=0)
    marks = is_marked - is_marked.mean()
    slopes, _, rank, _ = np.linalg.lstsq(features, marks)
    explained = min(np.square(features @ slopes).sum() / np.square(marks).sum(), 1)
    return float(scipy.stats.beta.sf(explained, rank / 2, (len(marks) - rank - 1) / 2))


def _interaction_p_value(ranks: Floats, is_marked: Mask) -> float:
    """Test whether the marks follow the product of any two inputs, with Bonferroni's correction."""
    marks = (is_marked - is_marked.mean()) / is_marked.std()
    sums = ranks.T @ (ranks * marks[:, None])
    deviations = np.sqrt(np.square(ranks).T @ np.square(ranks)) + 1e-300
    scores = np.abs(sums / deviations)[np.triu_indices(ranks.shape[1])]
    return float(2 * len(scores) * scipy.special.ndtr(-scores.max()))


def _neighbours_p_value(ranks: Floats, is_marked: Mask) -> float:
    """Test whether a marked run's nearest neighbour is marked more often than by chance."""
    distances = scipy.spatial.distance.cdist(ranks[is_marked], ranks)
    n_marked = len(distances)
    distances[np.arange(n_marked), np.flatnonzero(is_marked)] = np.inf
    n_alike = np.count_nonzero(is_marked[distances.argmin(axis=1)])
    chance = (n_marked - 1) / (len(ranks) - 1)
    return float(scipy.stats.binom.sf(n_alike - 1, n_marked, chance))
