"""The runs so far, and which of their equal rows count.

A *run* is a point with the function's values there. It *fails* if one of its values is NaN,
unless it was told as *partial*: its NaN then stand for absent results. Any other run is *good*.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import spatial
from scipy.stats import qmc

from .. import _arguments
from .._arguments import Floats, Ints, Mask
from .._errors import Diagnostic, counted, warning_on_error
from .._inputs.joint import JointDistribution
from .._spaces.space import Space, basis_of
from .._surrogate.failure_map import FailureMap
from .._surrogate.fill_values import fill_value_diagnostics
from .._surrogate.surrogate import Surrogate
from .design_gaps import DesignGaps, find_design_gaps
from .outside_runs import usable_outside_runs

_SAFE_STEP = 0.2  # the most of the way from one good run to the next that a safe point lies
_MIN_DISTINCT_ROWS = 10  # to take a table for given twice; 10 even counts have a chance of 0.001
_ROUNDING_SPREAD = 1e-3  # of an output's standard deviation, among the values at one point


class CheckedRuns(NamedTuple):
    """Runs that are ready to be added, with the diagnostics of their check."""

    points: Floats
    values: Floats
    output_names: tuple[str, ...]
    diagnostics: list[Diagnostic]
    is_partial: Mask


class Runs:
    """A growing table of points and values."""

    def __init__(self, inputs: JointDistribution, *, keeps_outside: bool = True) -> None:
        """`keeps_outside` is whether to keep the runs that come from wider ranges."""
        self.inputs = inputs
        self._keeps_outside = keeps_outside
        self.points = np.empty((0, len(inputs)))
        self.values = np.empty(0)
        self.is_partial = np.empty(0, bool)
        self.is_outside = np.empty(0, bool)  # the inputs' ranges
        self.output_names: tuple[str, ...] = ()
        self.has_unrequested = False  # whether any point was not chosen by the strategy
        self._row_by_key: dict[bytes, int] = {}

    def __len__(self) -> int:
        return len(self.points)

    @property
    def is_good(self) -> Mask:
        return self.is_partial | ~_in_any_column(np.isnan(self.values))

    @property
    def is_complete(self) -> bool:
        """Whether the inputs are discrete, and every combination of their values has been run."""
        if self.inputs.support_size > len(self._row_by_key):
            return False
        on_grid = self.points[self.inputs.is_drawable(self.points)]
        return len(np.unique(on_grid, axis=0)) == self.inputs.support_size

    @property
    def knows_every_value(self) -> bool:
        """Whether the runs are complete and all good, so that no point is left for a test."""
        return self.is_complete and bool(self.is_good.all())

    def check(
        self, points: Any, values: Any, name: str = "points", *, is_partial: Mask | None = None
    ) -> CheckedRuns:
        """Check a user's runs, and drop unusable ones out of range. An infinite value is a failure.

        `is_partial` marks the rows in which a NaN is an absent result. By default there are none.
        """
        diagnostics = _arguments.row_order_diagnostics(points, values)
        diagnostics += _arguments.column_diagnostics(self.inputs.names, points, name)
        with warning_on_error(diagnostics):
            points = self.inputs.as_points(points, name)
            if not len(points):
                no_rows = self.is_partial[:0]
                return CheckedRuns(points, self.values[:0], self.output_names, diagnostics, no_rows)
            # Before the values are read, as runs out of range may explain an error in those.
            is_kept, of_ranges = self._check_ranges(points, np.ones(len(points), bool), name)
        with warning_on_error(diagnostics + of_ranges):
            names = _arguments.output_names(values)
            if self.output_names:
                diagnostics += _arguments.column_diagnostics(self.output_names, values, "values")
                if len(names) == len(self.output_names):
                    values = _arguments.order_columns(self.output_names, values, "values")
                names = self.output_names
            values = _arguments.real_array("values", values)
            is_infinite = np.isinf(values)
            values = np.where(is_infinite, np.nan, values)
            values = _arguments.values(values, len(points), gaps=True)
        if is_partial is None:
            is_partial = np.zeros(len(points), bool)
        is_partial = is_partial & _in_any_column(np.isnan(values)) & ~_in_any_column(is_infinite)
        is_good = is_partial | ~_in_any_column(np.isnan(values))
        if not is_good.all():
            is_kept, of_ranges = self._check_ranges(points, is_good, name)
        diagnostics += of_ranges
        return CheckedRuns(
            points[is_kept], values[is_kept], names, diagnostics, is_partial[is_kept]
        )

    def add(self, new_runs: CheckedRuns) -> Ints:
        """Append runs, and return their rows."""
        points, values, output_names, _, is_partial = new_runs
        if not len(points):
            return np.empty(0, np.int64)
        shape = (len(points), *self.values.shape[1:])
        if not self.is_good.any():  # failures alone do not tell how many outputs there are
            self.values = np.full((len(self), *values.shape[1:]), np.nan)
        elif np.isnan(values).all() or values[0].size == self.values[0].size == 1:
            values = np.resize(values, shape)
        elif values.shape != shape:
            raise ValueError(
                f"values must have shape {shape}, like those of the earlier runs, got "
                f"{values.shape}"
            )
        rows = len(self) + np.arange(len(points))
        self.output_names = output_names
        self._row_by_key |= zip(_keys(points), rows.tolist(), strict=True)
        self.points = np.concatenate([self.points, points])
        self.values = np.concatenate([self.values, values])
        self.is_partial = np.concatenate([self.is_partial, is_partial])
        is_outside = self.inputs.is_out_of_range(points, of_runs=True).any(axis=1)
        self.is_outside = np.concatenate([self.is_outside, is_outside])
        return rows

    def is_start_of(self, points: Floats, values: Floats, is_partial: Mask) -> bool:
        """Whether a table begins with these runs."""
        n = len(self)
        is_same = np.array_equal(self.points, points[:n])
        is_same = is_same and np.array_equal(self.is_partial, is_partial[:n])
        return is_same and (not n or np.array_equal(self.values, values[:n], equal_nan=True))

    def extend_to(
        self,
        points: Floats,
        values: Floats,
        output_names: list[str],
        *,
        is_partial: Mask,
        has_unrequested: bool,
    ) -> list[Diagnostic]:
        """Add the rest of a table that begins with these runs."""
        n = len(self)
        new_runs = self.check(points[n:], values[n:], is_partial=is_partial[n:])
        self.add(new_runs)
        self.output_names = tuple(output_names)
        self.has_unrequested = has_unrequested
        return new_runs.diagnostics

    def design_gaps(self) -> DesignGaps:
        """Find what the points cannot show. A strategy's own points are taken to leave no gap."""
        if not self.has_unrequested:
            return DesignGaps()
        return find_design_gaps(self.inputs, self.points[~self.is_outside])

    def failure_map(self) -> FailureMap:
        return FailureMap(self.inputs, self.points, ~self.is_good)

    def fill_value_diagnostics(self) -> list[Diagnostic]:
        """Report a value that may be a program's mark of a failed run."""
        if not len(self):
            return []
        return fill_value_diagnostics(self.points, self.values.reshape(len(self), -1))

    def draw_test_points(self, n_required: int, rng: np.random.Generator) -> Floats:
        """Draw Sobol' points where runs may succeed: far more than required, as some may fail."""
        engine = qmc.Sobol(len(self.inputs), seed=rng, bits=52)
        points = self.inputs.from_uniforms(engine.random_base2((8 * n_required - 1).bit_length()))
        return points[self.failure_map().is_promising(points)]

    def output_name(self, k: int) -> str:
        return self.output_names[k] if k < len(self.output_names) else f"output {k}"

    def with_output_names(self, surrogate: Surrogate) -> Surrogate:
        """Give a surrogate the outputs' names, if there is one for each of its outputs."""
        has_all = len(self.output_names) == surrogate.coefficients[0].size
        return dataclasses.replace(surrogate, output_names=self.output_names if has_all else ())

    def unseen(self, points: Floats, pending: Floats | None = None) -> Floats:
        """Return the distinct points that have not been run, and are not `pending`."""
        first_rows = {key: row for row, key in reversed(list(enumerate(_keys(points))))}
        taken = self._row_by_key if pending is None else self._row_by_key.keys() | _keys(pending)
        return points[sorted(row for key, row in first_rows.items() if key not in taken)]

    def rows_of(self, points: Floats) -> Ints:
        return np.array([self._row_by_key[key] for key in _keys(points)], dtype=np.int64)

    def _check_ranges(
        self, points: Floats, is_good: Mask, name: str
    ) -> tuple[Mask, list[Diagnostic]]:
        """Mark the runs to keep, as the ranges and the domain may have narrowed since a run."""
        inputs = self.inputs
        is_inside = ~np.asarray(inputs.is_out_of_range(points, of_runs=True).any(axis=1))
        is_inside &= ~inputs.is_outside_domain(points, of_runs=True)
        is_kept = is_inside.copy()
        if self._keeps_outside and not is_inside.all():
            all_points = np.vstack([self.points, points])
            is_usable = usable_outside_runs(inputs, all_points, np.append(self.is_good, is_good))
            is_kept |= is_usable[len(self) :]
        if not is_kept.any():
            inputs.require_inside(name, points)
        if is_inside.all():
            inputs.require_inside(name, points)
            return is_kept, []
        # A valid point stands in for each of the others, so that a message names the right row.
        valid = inputs.reference_points[0]
        inputs.require_inside(name, np.where(is_inside[:, None], points, valid))
        if is_kept.all():
            return is_kept, []
        dropped = np.where(is_kept[:, None], valid, points)
        where = "the inputs' ranges" if inputs.domain is None else "the domain"
        message = (
            f"runs outside {where} are left out: {(~is_kept).sum():,} of "
            f"{len(points):,}; {inputs.describe_first_outside(dropped, of_runs=True)}"
        )
        return is_kept, [Diagnostic("runs_out_of_range", message)]


def _in_any_column(marks: Mask) -> Mask:
    return np.asarray(marks if marks.ndim == 1 else marks.any(axis=1))


def _keys(points: Floats) -> list[bytes]:
    return [row.tobytes() for row in points + 0.0]  # adding zero turns -0.0 into 0.0


def tell_repeats_from_copies(points: Floats, values: Floats) -> tuple[Mask, list[Diagnostic]]:
    """Mark the rows of (n, k) values that count, and say what was assumed of any equal rows.

    Equal rows are repeats, which measure the noise, only if some point also has values that differ:
    then the output is random, and may well give the same count twice. Otherwise they are copies of
    one run. But if every row of a random output occurs a multiple of k times, and chance is
    unlikely to have done that, the table was given k times.
    """
    point_ids = np.unique(points, axis=0, return_inverse=True)[1].ravel()
    table = np.column_stack([point_ids, np.nan_to_num(values, nan=np.inf)])
    _, first_rows, row_ids, counts = np.unique(
        table, axis=0, return_index=True, return_inverse=True, return_counts=True
    )
    if counts.max(initial=1) == 1:
        return np.ones(len(points), bool), []
    order = np.argsort(row_ids.ravel(), kind="stable")
    n_earlier = np.empty(len(points), np.int64)  # the number of equal rows before each row
    n_earlier[order] = np.arange(len(points)) - np.repeat(counts.cumsum() - counts, counts)
    is_random = _differs_at_a_point(point_ids[first_rows], values[first_rows])
    times = math.gcd(*counts.tolist()) if len(counts) >= _MIN_DISTINCT_ROWS else 1
    is_kept = n_earlier < (counts[row_ids.ravel()] // times if is_random else 1)
    n_copies = np.count_nonzero(~is_kept)
    n_repeats = np.count_nonzero(is_kept) - len(counts)
    clauses = []
    if n_copies:
        why = "an earlier row has the same point and values"
        if is_random:
            why = f"every row is there {times} times over"
        taken = counted(n_copies, "row", "is taken for a copy", "are taken for copies")
        clauses.append(f"{taken}, and left out, since {why}")
    if n_repeats:
        singular = "that equals an earlier one is taken for a repeat"
        taken = counted(n_repeats, "row", singular, "that equal earlier ones are taken for repeats")
        clauses.append(f"{taken} of a random output, since values at the same point can differ")
    return is_kept, [Diagnostic("equal_rows", "; and ".join(clauses))]


def without_copied_values(points: Floats, values: Floats) -> Floats:
    """Blank those of (n, k) values that an earlier run at the same point has given.

    A point that is run again for a result that it lacked must not count twice for the others. If
    the values at some point differ, the output is random, and every value counts.
    """
    point_ids = np.unique(points, axis=0, return_inverse=True)[1].ravel()
    stds = np.ma.masked_invalid(values).std(axis=0).filled(0)
    blanked = values.copy()
    for point_id in np.flatnonzero(np.bincount(point_ids) > 1):
        rows = np.flatnonzero(point_ids == point_id)
        spreads = np.fmax.reduce(values[rows]) - np.fmin.reduce(values[rows])
        if (spreads > _ROUNDING_SPREAD * stds).any():
            return values
        is_first = np.cumsum(~np.isnan(values[rows]), axis=0) == 1
        blanked[rows] = np.where(is_first, values[rows], np.nan)
    return blanked


def _differs_at_a_point(point_ids: NDArray[np.intp], values: Floats) -> bool:
    """Whether two of these distinct rows share a point, and differ by more than rounding."""
    order = np.argsort(point_ids, kind="stable")
    steps = np.abs(np.diff(values[order], axis=0))[np.diff(point_ids[order]) == 0]
    stds = np.ma.masked_invalid(values).std(axis=0).filled(0)
    return bool((steps > _ROUNDING_SPREAD * stds).any())


def safe_points(
    space: Space, good: Floats, bad: Floats, count: int, rng: np.random.Generator
) -> Floats:
    """Return new points beside the `good` ones that are furthest from any `bad` one.

    Discrete inputs keep their values. Where a step would leave the domain, the good point stands.
    """
    inputs = basis_of(space).inputs
    sample = inputs.draw(count + 100, rng)
    scale = sample.std(axis=0) + 1e-300
    clearance = spatial.KDTree(bad / scale).query(good / scale)[0]
    starts = good[np.resize(np.argsort(-clearance), count)]
    if len(good) > 1:
        nearest_other = spatial.KDTree(good / scale).query(starts / scale, [2])[1][:, 0]
        ends = good[nearest_other]
    else:
        ends = starts + _SAFE_STEP * (sample[:count] - starts)
    steps = _SAFE_STEP * rng.uniform(0.5, 1, (count, 1)) * inputs.is_continuous
    points = starts + steps * (ends - starts)
    return np.where(inputs.contains(points)[:, None], points, starts)
