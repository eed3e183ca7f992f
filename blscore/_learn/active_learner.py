"""The strategy of `learn`: which runs to fit, which points to run next, and how good the fit is.

The learner drops copies of rows and outliers, and fits a `MultiOutputModel` to the other runs. It
raises its error estimate where the runs leave part of the inputs' distribution uncovered, and
that of an output which is absent from a region.
"""

import dataclasses
import functools
import math
from typing import NamedTuple, Self, cast

import numpy as np
from scipy import spatial

from .. import _arguments
from .._arguments import Floats, Ints
from .._errors import Diagnostic
from .._named_outputs import OutputBounds, output_labels
from .._spaces.basis import IndexedBasis
from .._spaces.polynomial import polynomial_space
from .._spaces.products import ProductBasis
from .._spaces.space import Space, basis_of
from .._surrogate.accuracy import (
    ROUNDING_OF_ZERO,
    Accuracy,
    failures_of,
    run_digests,
    sampled_values,
    thinned,
)
from .._surrogate.exceedance import LimitState
from .._surrogate.failure_map import FailureMap
from .._surrogate.limits import Limits, limit_array, read_limits
from .._surrogate.predictive_std import learned_deviations
from .._surrogate.predictor import LinearCombination, Predictor, output_blocks
from .._surrogate.sampling import ExpandedPredictor
from .._surrogate.surrogate import Surrogate, model_of
from .absent_regions import AbsentRegions, find_absent_regions
from .absent_results import gap_diagnostics
from .covering_fit import CoveringFit, FitOfRuns
from .design_gaps import DesignGaps
from .domain_expansion import domain_expansion
from .limit_points import farthest_rows, limit_points
from .multi_output import MultiOutputModel
from .runs import CheckedRuns, Runs, tell_repeats_from_copies, without_copied_values
from .tolerance import ToleranceTest, relative_errors

MAX_ASKED = 100_000  # points in one request
_BATCH_FRACTION = 0.25  # of the runs so far
_BATCH_FRACTION_FOR_LIMITS = 0.15
_MIN_RUNS_FOR_LIMITS = 12  # and two for each input: fewer do not show where the limits may break
_MIN_BATCH = 4
_MAX_CHOSEN = 400  # points from one pool of candidates
_MAX_RUNS_WITHOUT_BUDGET = 2000
_MAX_OUTLIER_ROUNDS = 3  # each takes a new fit
_PROBE_STEP = 0.02  # the fraction of the way from an outlier to a random point
_MAX_NAMED_OUTLIERS = 3

_NEGLIGIBLE = 0.03  # terms that together come to less than this fraction of the error are pruned
_NEGLIGIBLE_AT_RUNS = 0.2  # the most that they may be of the error at the runs, which then grows 2%
# `Accuracy.inflation`, as a prior shrinks all coefficients alike. Set on benchmarks/intervals.py.
_INFLATION = 6.0
_ROUNDING = 1e-12  # the relative error of a fit that counts as exact

# The test for a heavy tail, set on the cases of benchmarks/alarms.py.
_TAIL_FRACTION = 0.05  # of the values
_HEAVY_TAIL_SHARE = 0.4  # of the variance
_MIN_RUNS_FOR_TAIL = 20
_MAX_ERROR_IF_FIT_HAS_TAIL = 0.01  # a tail is reported only if the relative error is larger
_MAX_ERROR_OTHERWISE = 0.1


class _FitState(NamedTuple):
    """The fit to the first `n_runs` runs. It is replaced whole, so Ctrl-C leaves it consistent."""

    model: MultiOutputModel
    outliers: Ints  # rows of the runs
    gaps: DesignGaps
    absent: AbsentRegions
    n_runs: int


class ActiveLearner:
    """Fits the runs and chooses new points. It is a `Strategy`, and the inside of a `Learner`.

    It fits only when a result is asked for. It never warns: see `pop_diagnostics` and `caveats`.
    """

    def __init__(
        self,
        runs: Runs,
        rng: np.random.Generator,
        bounds: OutputBounds,
        batch: int | None = None,
        limits: Limits | None = None,
    ) -> None:
        self.runs = runs
        self.pending = runs.points[:0]  # asked for, and not yet told
        self.flaws: list[Diagnostic] = []  # a learned fit has none
        self._rng = rng
        self._bounds = bounds
        self._batch = batch
        self._limits = limits
        self._empty_model = MultiOutputModel(runs.inputs, rng)
        no_rows = np.empty(0, np.int64)
        self._state = _FitState(self._empty_model, no_rows, DesignGaps(), AbsentRegions(), 0)
        self._built: tuple[_FitState, Surrogate, list[Diagnostic]] | None = None
        self._covering = CoveringFit(runs, functools.partial(ActiveLearner, rng=rng, bounds=bounds))
        self._diagnostics: list[Diagnostic] = []
        self._last_equal_rows: list[Diagnostic] = []  # which are reported again only if they change
        self._error_history: list[tuple[int, float]] = []  # numbers of runs, with their errors

    @classmethod
    def for_space(
        cls, space: Space, output_bounds: object, rng: np.random.Generator, limits: object = None
    ) -> Self:
        """Start with no runs, on the inputs of a space. The options are as for `Learner`."""
        bounds = OutputBounds(output_bounds)
        checked = None if limits is None else read_limits(limits)
        return cls(Runs(basis_of(space).inputs), rng, bounds, None, checked)

    @property
    def surrogate(self) -> Surrogate | None:
        """The fit to all runs so far; None until one has succeeded."""
        return self.fit().surrogate

    @property
    def error(self) -> float:
        """The estimated RMS error over the standard deviation; the largest over the outputs."""
        surrogate = self.surrogate
        if surrogate is None:
            return math.inf
        self._diagnostics += model_of(surrogate).error_diagnostics()
        return float(np.max(relative_errors(surrogate)))

    @property
    def rough_error(self) -> float:
        """An estimate of `error` without the cost of building a surrogate."""
        if self.runs.is_outside.any():
            return self.error
        model, _, gaps, absent, _ = self._current_state()
        if not len(model.points):
            return math.inf
        stds = _rough_stds(model)
        errors = np.hypot(model.errors, gaps.hidden_errors(model.output_stds, stds))
        errors = np.hypot(errors, absent.hidden_errors(model.output_stds, stds))
        return float(np.max(errors / stds))

    @property
    def reducible_error(self) -> float:
        """`rough_error` without what more runs would not mend: rare outputs, and absent regions."""
        if self.runs.is_outside.any():
            return self.error
        model, _, gaps, absent, _ = self._current_state()
        if not len(model.points):
            return math.inf
        stds = _rough_stds(model)
        errors = model.errors
        errors[absent.outputs] = np.minimum(errors, model.errors_at_runs)[absent.outputs]
        errors = np.hypot(errors, gaps.hidden_errors(model.output_stds, stds))
        return float(np.max((errors / stds)[~model.is_rare]))

    @property
    def extrapolated_outputs(self) -> list[int]:
        """The outputs that are absent from a region of the inputs."""
        return self._current_state().absent.outputs

    @property
    def outliers(self) -> Ints:
        return (self.fit() if self.runs.is_outside.any() else self._current_state()).outliers

    @property
    def caveats(self) -> list[Diagnostic]:
        """The surrogate's caveats, with the row numbers of any outliers."""
        rows = [f"row {row}" for row in self.outliers]
        listed = ", ".join(rows if len(rows) <= 10 else [*rows[:10], "..."])
        caveats = []
        for caveat in self.fit().caveats:
            prefix = f"{listed}: " if caveat.code == "outliers" else ""
            caveats.append(caveat._replace(message=prefix + caveat.message))
        return caveats

    def failure_diagnostics(self) -> list[Diagnostic]:
        return self.runs.failure_map().diagnostics()

    def pop_diagnostics(self) -> list[Diagnostic]:
        """Return the diagnostics of all fits since the last call."""
        diagnostics = self._diagnostics
        self._diagnostics = []
        return diagnostics

    def ask(self, n: int) -> Floats:
        """Choose `n` points, and keep them as pending."""
        points = self.choose(_arguments.integer("n", n, 0, MAX_ASKED), self.pending)
        self.pending = np.vstack([self.pending, points])
        return points

    def tell(self, new_runs: CheckedRuns) -> None:
        """Add runs, and strike them off the pending points, even if they come back rounded."""
        self.runs.add(new_runs)
        told = new_runs.points
        n_pending = len(self.pending)
        if len(told) and n_pending:
            scale = np.ptp(np.vstack([self.pending, told]), axis=0) + 1e-300
            distances = spatial.KDTree(told / scale).query(self.pending / scale, p=np.inf)[0]
            self.pending = self.pending[distances > 1e-3]
        self.runs.has_unrequested |= len(told) > n_pending - len(self.pending)

    def start_test(self, tolerance: float) -> tuple[ToleranceTest, Floats] | None:
        """Return a test of the surrogate, if there is one, with new points on which to make it."""
        if self.surrogate is None:
            return None
        test = ToleranceTest.of(self.surrogate, tolerance, len(self.runs))
        return test, self.runs.unseen(self.runs.draw_test_points(test.n_required, self._rng))

    def update(self, rows: Ints) -> None:
        """Do nothing: the next fit finds the new rows by itself."""

    def next_points(self, allowance: float) -> Floats:
        no_points = self.runs.points[:0]
        if self.gives_up(allowance):
            return no_points
        if self._batch is not None:
            count: float = self._batch
        elif len(self.runs):
            fraction = _BATCH_FRACTION if self._limits is None else _BATCH_FRACTION_FOR_LIMITS
            count = max(fraction * len(self.runs), _MIN_BATCH)
        else:
            count = min(2 * len(self.runs.inputs) + 2, max(allowance / 3, _MIN_BATCH))
        if self._batch is None and allowance < 1.4 * count:  # leave no small last batch
            count = allowance
        return self.choose(int(min(count, allowance)), no_points)

    def gives_up(self, allowance: float) -> bool:
        """Whether many runs have all failed; or, with no budget, the error has stopped falling."""
        runs = self.runs
        is_hopeless = len(runs) >= max(100, 10 * len(runs.inputs)) and not runs.is_good.any()
        return is_hopeless or (allowance == math.inf and self._has_stalled())

    def choose(self, count: int, pending: Floats) -> Floats:
        """Return up to `count` new points: beside outliers, far from all runs, then by variance."""
        model = self._current_state().model
        runs = self.runs
        failures = runs.failure_map()
        total = len(pending) + count
        chosen = np.vstack([pending, self._outlier_probes(pending)[:count]])
        chosen = np.vstack([chosen, self._limit_points(chosen, total - len(chosen))])
        chosen = np.vstack([chosen, self._distant_points(chosen, total - len(chosen), failures)])
        for _ in range(math.ceil(count / _MAX_CHOSEN) + 8):
            n_wanted = min(total - len(chosen), _MAX_CHOSEN)
            if n_wanted == 0:
                break
            candidates = runs.unseen(model.candidates(n_wanted), chosen)
            is_promising = failures.is_promising(candidates, is_wary=True)
            if is_promising.any():
                candidates = candidates[is_promising]
            if len(candidates):
                # The failed runs will never be known, so their neighbours must not seem to help.
                busy = np.vstack([runs.points[~runs.is_good], chosen])[-_MAX_CHOSEN:]
                best = model.best_candidates(candidates, busy, min(n_wanted, len(candidates)))
                chosen = np.vstack([chosen, best])
        return chosen[len(pending) :]

    def _limit_points(self, pending: Floats, count: int) -> Floats:
        """Return up to `count` points that sharpen the chance of breaking the limits, if any."""
        model = self._state.model
        if self._limits is not None and count and self.runs.is_outside.any():
            return self._limit_points_of_surrogate(self._limits, pending, count)
        if self._limits is None or not len(model.points):
            return pending[:0]
        n_outputs = len(model.output_stds)
        ends = limit_array(self._limits, output_labels(self.runs.output_names, n_outputs))
        if not count or len(model.points) < max(_MIN_RUNS_FOR_LIMITS, 2 * len(model.inputs)):
            return pending[:0]
        predictor = model.predictor()
        nothing = np.zeros(n_outputs)
        deviations = learned_deviations(
            model.summaries(), predictor, model.inputs, model.points, nothing, nothing, None, []
        )
        state = LimitState(predictor, deviations, ends, _values_of(self.runs, model))
        return limit_points(state, self.runs, pending, min(count, _MAX_CHOSEN), self._rng)

    def _limit_points_of_surrogate(self, limits: Limits, pending: Floats, count: int) -> Floats:
        """Do `_limit_points` by the surrogate, which may know runs outside the ranges too."""
        model = model_of(cast(Surrogate, self.surrogate))
        accuracy = model.accuracy
        ends = limit_array(limits, model.output_labels)
        has_few_runs = (accuracy.n_runs or 0) < max(_MIN_RUNS_FOR_LIMITS, 2 * len(model.inputs))
        if has_few_runs or accuracy.deviations is None:
            return pending[:0]
        state = LimitState(model.predictor, accuracy.deviations, ends, accuracy.known_values)
        return limit_points(state, self.runs, pending, min(count, _MAX_CHOSEN), self._rng)

    def _outlier_probes(self, pending: Floats) -> Floats:
        """Return a point beside each outlier that has none. A run there settles if it is one."""
        runs = self.runs
        outliers = runs.points[self._state.outliers]
        if not len(outliers):
            return outliers
        targets = runs.inputs.draw(len(outliers), self._rng)
        taken = np.vstack([runs.points, pending])
        scale = np.ptp(np.vstack([taken, targets]), axis=0) + 1e-300
        distances = spatial.KDTree(taken / scale).query(outliers / scale, [2], p=np.inf)[0][:, 0]
        probes = outliers + _PROBE_STEP * runs.inputs.is_continuous * (targets - outliers)
        is_wanted = (distances > 2 * _PROBE_STEP) & runs.inputs.contains(probes)
        return runs.unseen(probes[is_wanted], pending)

    def _distant_points(self, pending: Floats, count: int, failures: FailureMap) -> Floats:
        """Return points far from all runs, for where a regressor's variance is no guide.

        They are all of `count` if the fit is exact, and half if the runs leave gaps or crowd.
        """
        runs = self.runs
        model, _, gaps, _, _ = self._state
        is_uneven = bool(gaps.descriptions) or gaps.is_lopsided
        if not count or not (model.is_exact or is_uneven):
            return pending[:0]
        n_wanted = min(count if model.is_exact else math.ceil(count / 2), _MAX_CHOSEN)
        pool = runs.unseen(runs.inputs.draw(500 + n_wanted, self._rng), pending)
        pool = pool[failures.is_promising(pool, is_wary=True)]
        if len(pool) < 2:
            return pending[:0]
        scale = pool.std(axis=0) + 1e-300
        taken = np.vstack([runs.points, pending])
        scaled_pool = runs.inputs.one_hot(pool, pool / scale)
        scaled_taken = runs.inputs.one_hot(taken, taken / scale)
        return pool[farthest_rows(scaled_pool, scaled_taken, n_wanted)]

    def _has_stalled(self) -> bool:
        """Record the error, and say whether four times the runs have brought next to nothing."""
        n = len(self.runs)
        error = self.reducible_error
        self._error_history.append((n, error))
        earlier = [old_error for m, old_error in self._error_history if 100 <= m <= n / 4]
        return n >= _MAX_RUNS_WITHOUT_BUDGET or bool(earlier and earlier[-1] < 1.3 * error)

    def fit(self) -> FitOfRuns:
        """Build the surrogate of the current state, unless that has been done."""
        state = self._current_state()
        if len(state.model.points) and (self._built is None or self._built[0] is not state):
            self._built = (state, *_build_surrogate(self.runs, state))
        surrogate, caveats = (None, []) if self._built is None else self._built[1:]
        of_inside = FitOfRuns(surrogate, caveats, state.outliers)
        return self._covering.best_fit(of_inside) if self.runs.is_outside.any() else of_inside

    def _current_state(self) -> _FitState:
        """Fit any runs that are new, and return the state."""
        runs = self.runs
        if self._state.n_runs == len(runs):
            return self._state
        table = runs.values.reshape(len(runs), -1)
        rows = np.flatnonzero(~np.isnan(table).all(axis=1) & ~runs.is_outside)
        if len(rows):
            bounds, of_names = self._bounds.of_outputs(runs.output_names, table.shape[1])
            self._diagnostics += _check_bounds(bounds, table, self._state.n_runs)
            if not len(self._state.model.points):  # the outputs have only now become known
                self._diagnostics += of_names
                self._empty_model = MultiOutputModel(runs.inputs, self._rng, bounds)
                self._state = self._state._replace(model=self._empty_model)
        is_kept, equal_rows = tell_repeats_from_copies(runs.points[rows], table[rows])
        rows = rows[is_kept]
        if runs.is_partial.any():
            table = without_copied_values(runs.points, table)
            rows = rows[~np.isnan(table[rows]).all(axis=1)]
        model, outliers = self._fit_without_outliers(table, rows)
        absent = find_absent_regions(runs)
        self._state = _FitState(model, outliers, runs.design_gaps(), absent, len(runs))
        if equal_rows != self._last_equal_rows:
            self._diagnostics += equal_rows
        self._last_equal_rows = equal_rows
        return self._state

    def _fit_without_outliers(self, table: Floats, rows: Ints) -> tuple[MultiOutputModel, Ints]:
        """Return a model of these rows of the runs, and the outliers that it leaves out."""
        points = self.runs.points
        has_absent = bool(self.runs.is_partial.any())
        last_model = self._state.model
        outliers = self._state.outliers
        if not last_model.agrees_with(table):  # what was taken for a copy is a repeat after all
            last_model = self._empty_model

        def extended(model: MultiOutputModel, left_out: Ints) -> MultiOutputModel:
            new = np.setdiff1d(rows, np.append(model.rows, left_out))
            if not len(new):
                return model
            return model.with_runs(points[new], table[new], new, has_absent=has_absent)

        model = extended(last_model, outliers)
        if model is last_model:
            return model, outliers
        for _ in range(_MAX_OUTLIER_ROUNDS):
            revised = model.outliers(points, table, outliers)
            if np.array_equal(revised, outliers):
                break
            outliers = revised
            # A model cannot forget a run, so go back to the latest that has seen no outlier.
            models = model, last_model, self._empty_model
            clean_model = next(m for m in models if not np.isin(outliers, m.rows).any())
            model = extended(clean_model, outliers)
        return model, outliers


def _values_of(runs: Runs, model: MultiOutputModel) -> Floats:
    """Return the (n, k) values of the runs that a model has."""
    return runs.values[model.rows].reshape(len(model.rows), -1)


def _rough_stds(model: MultiOutputModel) -> Floats:
    """Estimate each output's standard deviation over the inputs, and keep it above zero."""
    values = model.predictor().values(model.inputs.reference_points)
    return np.maximum(values.std(axis=0), 1e-8 * np.abs(values.mean(axis=0)) + ROUNDING_OF_ZERO)


def _check_bounds(bounds: Floats, table: Floats, n_old: int) -> list[Diagnostic]:
    """Report values outside the bounds, unless the first `n_old` runs already had some."""
    is_outside = (table < bounds[0]) | (table > bounds[1])
    if not is_outside.any() or is_outside[:n_old].any():
        return []
    message = (
        f"values lie outside output_bounds in {is_outside.any(axis=1).sum():,} of "
        f"{len(table):,} runs, such as {table[is_outside][0]:.6g}. These values are fitted "
        "as they are, but predictions stay within the bounds. If the values are right, widen the "
        "bounds"
    )
    return [Diagnostic("values_outside_bounds", message)]


def _build_surrogate(runs: Runs, state: _FitState) -> tuple[Surrogate, list[Diagnostic]]:
    """Turn a model into a surrogate that knows its error. Also return its caveats."""
    model, outliers, gaps, absent, _ = state
    shape = runs.values.shape[1:]
    expansion = _pruned(model, model.expansion())  # first, so that only one is ever unpruned
    unpruned = predictor = model.predictor()
    expanded = None
    variance = np.square(expansion.coefficients[1:]).sum(axis=0)
    if not predictor.is_polynomial or model.inputs.domain is not None:
        predictor = predictor._replace(plain=_pruned(model, predictor.plain))
        if model.inputs.domain is not None:
            sizes = np.abs(expansion.coefficients / model.output_stds).max(axis=1)
            ranked = expansion.indices[np.argsort(-sizes, kind="stable")]
            expansion = domain_expansion(predictor, model.inputs, ranked)
        expanded = ExpandedPredictor.by_sampling(predictor, expansion)
        expansion = expanded.expansion
        variance = expanded.variance

    gap_errors = gaps.hidden_errors(model.output_stds, np.sqrt(variance))
    absence_errors = absent.hidden_errors(model.output_stds, np.sqrt(variance))
    hidden_errors = np.hypot(gap_errors, absence_errors)
    errors = np.hypot(model.errors, hidden_errors)
    coefficient_errors = model.coefficient_errors(expansion.indices)
    coefficient_errors[0] = np.hypot(coefficient_errors[0], hidden_errors / 2)
    caveats = []
    if len(outliers):
        caveats.append(_outlier_diagnostic(runs, outliers, unpruned, model.output_stds))
    if gaps.descriptions:
        caveats.append(gaps.diagnostic(_describe_both_errors(model, errors, variance)))
    if runs.is_partial.any():
        without_region = np.setdiff1d(np.arange(len(errors)), absent.outputs).tolist()
        table = runs.values[runs.is_good].reshape(-1, len(errors))[:, without_region]
        caveats += gap_diagnostics(table, list(map(runs.output_name, without_region)))
    if absent.regions:
        caveats.append(absent.diagnostic(runs, model.errors_at_runs / model.output_stds))

    held_back = None if model.held_back is None else thinned(model.held_back)
    summaries = model.summaries()
    min_stds = _pruning_errors(model, unpruned, predictor if expanded else expansion)
    if not summaries:  # no input or no output varies
        min_stds = np.maximum(min_stds, model.output_stds)
    accuracy = Accuracy(
        error=errors.reshape(shape),
        coefficient_errors=coefficient_errors.reshape(-1, *shape),
        inflation=np.array(_INFLATION),
        held_back=None if held_back is None else held_back[:, :2].reshape(-1, 2, *shape),
        run_digests=np.unique(run_digests(model.points)),
        caveats=tuple(caveat.message for caveat in caveats),
        tail_caveat=_describe_heavy_tail(runs, model, unpruned),
        n_runs=len(model.points),
        run_values=sampled_values(_values_of(runs, model)),
        failures=failures_of(runs.points, ~runs.is_good),
        extrapolated=tuple(absent.outputs),
        find_deviations=functools.partial(
            learned_deviations,
            summaries,
            predictor,
            model.inputs,
            model.points,
            gap_errors,
            min_stds,
            None if held_back is None else held_back[:, 2],
            absent.errors_by_points(absence_errors),
        ),
    )
    space = polynomial_space(cast(IndexedBasis, expansion.basis))
    coefficients = expansion.coefficients.reshape(-1, *shape)
    find_accuracy = functools.partial(dataclasses.replace, accuracy)
    surrogate = Surrogate(space, coefficients, math.inf, (), find_accuracy, expanded)
    return runs.with_output_names(surrogate), caveats


def _pruned(model: MultiOutputModel, function: LinearCombination) -> LinearCombination:
    """Drop a function's negligible polynomial terms, and sort the others by degree."""
    kept = _terms_that_matter(model, function)
    kept = kept[np.argsort(function.indices[kept].sum(axis=1), kind="stable")]
    basis = ProductBasis(model.inputs, function.indices[kept])
    return LinearCombination(basis, function.coefficients[kept], function.kernels)


def _terms_that_matter(model: MultiOutputModel, function: LinearCombination) -> Ints:
    """Select terms so that the rest add up to little, both over the inputs and at the runs.

    Runs that lie close to a surface are predicted far better than other points, by terms that are
    small over the inputs' distribution, and nearly cancel.
    """
    basis, coefficients, _ = function
    blocks = output_blocks(coefficients.shape[1])
    stds = np.hstack([np.linalg.norm(coefficients[1:, outputs], axis=0) for outputs in blocks])
    units = np.maximum(np.minimum(model.errors, stds), 1e-150)
    squares = np.zeros(basis.dim)  # each term's largest, over the outputs
    for outputs in blocks:
        sizes = np.minimum(np.abs(coefficients[:, outputs]), units[outputs]) / units[outputs]
        squares = np.maximum(squares, np.square(sizes).max(axis=1))
    squares[0] = 2  # above all the others, so that the constant stays
    order = np.argsort(squares)
    cumulative = np.cumsum(squares[order])
    points = thinned(model.points)
    allowed = _NEGLIGIBLE_AT_RUNS * model.errors_at_runs + 1e-12 * stds

    def is_enough(kept: Ints, outputs: slice) -> bool:
        dropped = coefficients[:, outputs].copy()
        dropped[kept] = 0
        errors = np.sqrt(np.square(basis.combine(points, dropped)).mean(axis=0))
        return bool((errors <= allowed[outputs]).all())

    for fraction in _NEGLIGIBLE * 0.1 ** np.arange(8):
        kept = order[cumulative > fraction**2]
        if all(is_enough(kept, outputs) for outputs in blocks):
            return np.sort(kept)
    return np.arange(basis.dim)


def _pruning_errors(
    model: MultiOutputModel, unpruned: Predictor, pruned: Predictor | LinearCombination
) -> Floats:
    """Return the RMS error from pruning and rounding, which is a floor on predictive deviations."""
    points = thinned(model.points)
    dropped = (pruned.values(points) - unpruned.values(points)) / model.output_stds
    errors = model.output_stds * np.sqrt(np.square(dropped).mean(axis=0) + _ROUNDING**2)
    return np.where(np.isfinite(model.errors), errors, np.inf)


def _describe_both_errors(model: MultiOutputModel, errors: Floats, variance: Floats) -> str:
    """Compare the error near the runs with that over all inputs, if the former is known."""
    at_runs = np.max(model.errors_at_runs / model.output_stds)
    if not math.isfinite(at_runs):
        return ""
    overall = np.max(errors / np.maximum(np.sqrt(variance), 1e-8 * model.output_stds))
    return (
        f". At points like those of the runs, the error is {at_runs:.2g} of the standard "
        "deviation. Over all the declared inputs it is estimated at "
        f"{overall:.2g}, which is the error that is reported"
    )


def _outlier_diagnostic(runs: Runs, rows: Ints, predictor: Predictor, stds: Floats) -> Diagnostic:
    """Describe the first few outliers, each by the output that is furthest from the fit."""
    values = runs.values[rows].reshape(len(rows), -1)
    predicted = predictor.values(runs.points[rows])
    worst_outputs = np.nanargmax(np.abs(values - predicted) / stds, axis=1)
    parts = []
    for i, k in enumerate(worst_outputs[:_MAX_NAMED_OUTLIERS]):
        name = f"{runs.output_name(k)} = " if values.shape[1] > 1 else ""
        point = runs.inputs.describe_point(runs.points[rows[i]], 4)
        place = f"{name}{values[i, k]:.6g} at ({point})"
        parts.append(f"{place}, where the other runs predict {predicted[i, k]:.4g}")
    if len(rows) > _MAX_NAMED_OUTLIERS:
        parts.append(f"and {len(rows) - _MAX_NAMED_OUTLIERS} more")
    message = (
        f"set aside as an outlier, since no nearby run supports its value: {'; '.join(parts)}. If "
        "the value is real, the surrogate misses a peak. Add a run close to it; if the two agree, "
        "both are fitted"
    )
    return Diagnostic("outliers", message)


def _describe_heavy_tail(runs: Runs, model: MultiOutputModel, predictor: Predictor) -> str | None:
    """Say so if a few runs carry much of the variance, since a peak may be higher between them.

    The learner seeks out extremes, so a few runs may stand out where there is no peak. A close fit
    tells which it is, by its own tails over the inputs' distribution.
    """
    n_runs = model.n_runs_by_output
    stds = model.output_stds
    n_tail, shares = _tail_shares(_values_of(runs, model) / stds, n_runs)
    shares *= n_runs >= _MIN_RUNS_FOR_TAIL
    if shares.max() < _HEAVY_TAIL_SHARE:
        return None
    fit_shares = np.empty(len(stds))
    for outputs, block in predictor.blocks():
        values = block.values(model.inputs.reference_points)
        counts = np.full(values.shape[1], len(values))
        _, fit_shares[outputs] = _tail_shares(values / stds[outputs], counts)
    fit_has_tail = fit_shares >= _HEAVY_TAIL_SHARE
    max_errors = np.where(fit_has_tail, _MAX_ERROR_IF_FIT_HAS_TAIL, _MAX_ERROR_OTHERWISE)
    shares *= model.errors / stds > max_errors
    if shares.max() < _HEAVY_TAIL_SHARE:
        return None
    k = int(shares.argmax())
    of_output = f" of {runs.output_name(k)}" if len(stds) > 1 else ""
    return (
        f"{n_tail[k]} of the {n_runs[k]:,} runs carry {shares[k]:.0%} of the variance{of_output}. "
        "A peak may be higher than any run has shown, and then the error and the variance are far "
        "above their estimates. Add runs near the extreme values to check"
    )


def _tail_shares(values: Floats, n_runs: Ints) -> tuple[Ints, Floats]:
    """Return how many values make each output's tail, and their share of its variance."""
    n_tail = np.maximum(np.ceil(_TAIL_FRACTION * n_runs).astype(np.int64), 2)
    present = np.ma.masked_invalid(values)
    squares = np.square((present - present.mean(axis=0)).filled(0))
    is_in_tail = np.arange(len(values))[:, None] >= len(values) - n_tail
    in_tail = (np.sort(squares, axis=0) * is_in_tail).sum(axis=0)
    return n_tail, in_tail / np.maximum(squares.sum(axis=0), 1e-9)
