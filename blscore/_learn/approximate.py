"""`approximate`: least squares in a space that grows, on a design that is kept stable.

A design is *stable* for a space if it has Z ≤ delta. The space that chooses the points always
grows, since a function can hide its detail at any degree. It takes the functions that a learned
fit expects most of, and each step adds the few points that make it stable. The fit uses only as
many of its leading functions as help. With the same weights, a part of a space has no larger Z than
the whole.
"""

import bisect
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, special

from .. import _arguments
from .._arguments import Floats, Ints, Seed
from .._design_options import DELTA
from .._designs.subsample import thin
from .._errors import Diagnostic
from .._spaces.basis import Basis
from .._spaces.dictionary import dictionary_of
from .._spaces.domain_basis import NOTABLE_ERROR
from .._spaces.nodes import error_diagnostics
from .._spaces.polynomial import PolynomialSpace, checked_indices, polynomial_space
from .._spaces.space import basis_of
from .._surrogate.design import aimed_delta, mixture_weights, share_from_inputs
from .._surrogate.failure_map import FailureMap
from .._surrogate.least_squares import fit_least_squares
from .._surrogate.stability import z_of_rows
from .._surrogate.surrogate import Surrogate, model_of
from .loop import AdaptiveLoop, Approximation, Evaluator
from .multi_output import MultiOutputModel
from .runs import Runs, tell_repeats_from_copies
from .tolerance import floored_variance

_GROWTH = 0.4  # the new functions in a step, over the present dimension
_MAX_DIM = 1000
_FIRST_DOMAIN_TERMS = (
    50  # polynomials of any constrained inputs; more are made when they are needed
)
_MAX_RANKING_RUNS = 600  # from which the order of the functions is learned
_MAX_REPAIRS = 8  # rounds of replacements for failed runs, in one step
_LARGE_DIM = 150  # a space that needs more functions converges slowly, and gains from spare points
_RUNS_PER_FUNCTION = 1.5  # in a large space
_PATIENCE = 3  # steps without gain, after which a large space takes yet more spare points
_RUNS_PER_IDLE_FUNCTION = 3
_MIN_RUNS_TO_GIVE_UP = 400  # without a budget
_GROWTH_TO_GIVE_UP = 4  # the runs, over those at the last gain

_EXCHANGE_EFFORT = 150  # the next step uses these points again, so the last few matter little
_CANDIDATES_PER_FUNCTION = 12  # fewer in a large space, where they are slow to search
_MIN_EIGENVALUE = 0.2  # of a pool's Gram matrix, for which a subset with Z ≤ 0.9 is easy to find

_F_TEST_LEVEL = 1e-3  # at which later functions must explain more than noise would
_SPARE_RUNS = 8  # beyond the functions, for an F test
_MAX_KEPT_FRACTION = 0.7  # dropping fewer of the functions gains little, and the test is weak there


def approximate(
    f: Callable[[Floats], ArrayLike],
    inputs: Any,
    *,
    tolerance: float | None = None,
    budget: int | None = None,
    known: tuple[ArrayLike, ArrayLike] | None = None,
    correlation: Any = None,
    constraints: Any = None,
    delta: float = DELTA,
    vectorized: bool = True,
    progress: bool | None = None,
    rng: Seed = None,
) -> Approximation:
    """Approximate `f` in a polynomial space that grows toward the inputs that matter.

    Each step keeps all earlier points, and adds the few that make the larger space stable.
    No point is evaluated twice. Functions that explain no more than noise are left out of the fit.

    Parameters
    ----------
    f
        Maps (n, d) points to (n,) or (n, k) values. NaN marks a failed run, which is
        replaced by one elsewhere. If `f` raises, the exception gets an attribute ``known``;
        pass it as `known` to resume. `f` may have a parameter ``rng``, as for `learn`.
    inputs, correlation, constraints, tolerance, budget, known
        As for `learn`, with the same defaults: give `tolerance`, `budget`, or both.
    delta
        The bound on Z; 0.9 by default.
    vectorized, progress, rng
        As for `learn`; `vectorized` is True by default.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy import stats
    >>> import blscore as bls
    >>> result = bls.approximate(lambda x: np.exp(x[:, 0]), stats.norm(), tolerance=1e-6, rng=0)
    >>> round(float(result.surrogate.mean), 5), result.converged
    (1.64872, True)
    """
    constants = PolynomialSpace(inputs, 0, correlation=correlation, constraints=constraints)
    generator = _arguments.generator(rng)
    runs = Runs(basis_of(constants).inputs, keeps_outside=False)  # they would have no weight
    linear = checked_indices(runs.inputs, 1, "total_degree")
    evaluator = Evaluator(f, runs, vectorized, None, generator)
    loop = AdaptiveLoop(evaluator, tolerance, budget, progress, generator)
    delta = _arguments.fraction("delta", delta)
    return loop.run(AdaptiveLeastSquares(runs, linear, delta, generator), known)


class AdaptiveLeastSquares:
    """The `Strategy` of `approximate`. It starts from the multi-indices of a linear fit."""

    def __init__(self, runs: Runs, linear: Ints, delta: float, rng: np.random.Generator) -> None:
        self.surrogate: Surrogate | None = None
        self.error = math.inf
        self.outliers = np.empty(0, np.int64)
        self._runs = runs
        self._delta = delta
        self._rng = rng
        self._diagnostics: list[Diagnostic] = []
        self._design = np.empty(0, np.int64)  # rows of the runs; with discrete inputs, they repeat
        self._input_share = 0.0  # of the inputs' distribution in the weights: see `mixture_weights`

        self._dictionary = dictionary_of(runs.inputs, _FIRST_DOMAIN_TERMS)
        linear = self._dictionary.in_order(linear)
        self._linear = linear
        self._box_ranking = linear  # the box's polynomials, the most promising first
        self._ranking = linear  # the dictionary's functions, likewise
        self._indices = linear  # of the space that the design is to be stable for
        self._stable_indices: Ints | None = None  # of the last space that it was stable for
        self._fitted_indices = linear  # of the surrogate
        self._ranking_model = MultiOutputModel(runs.inputs, rng, only_smooth=True)
        self._n_ranking_runs = 0

        self._n_repairs = 0
        self._n_idle_steps = 0  # since the surrogate last gained functions
        self._n_runs_at_gain = 0
        self._n_unsupported = 0  # leading functions for which failures allow no stable design
        self._is_short_step = False  # whether the last step was smaller than a full one

    @property
    def rough_error(self) -> float:
        return self.error

    @property
    def caveats(self) -> list[Diagnostic]:
        gaps = self._runs.design_gaps()
        error = self._dictionary.basis(self._fitted_indices).orthonormality_error
        of_nodes = error_diagnostics(error, NOTABLE_ERROR, "Z is uncertain by about as much")
        return [gaps.diagnostic(), *of_nodes] if gaps.descriptions else of_nodes

    @property
    def flaws(self) -> list[Diagnostic]:
        if self.surrogate is None or self.surrogate.z <= self._delta:
            return []
        message = (
            "no stable design was found among the points where f works. The surrogate is only a "
            f"linear fit, with Z = {self.surrogate.z:.3g}, and may be far off. Narrow the inputs "
            "to where f works"
        )
        return [Diagnostic("no_stable_design", message)]

    def pop_diagnostics(self) -> list[Diagnostic]:
        diagnostics = self._diagnostics
        self._diagnostics = []
        return diagnostics

    def next_points(self, allowance: float) -> Floats:
        """Replace the last step's failed runs; or else grow the space; or else add spare points."""
        no_points = self._runs.points[:0]
        failures = self._runs.failure_map()
        if self._stable_indices is None:
            return self._first_points(allowance, failures)
        if len(self._indices) > len(self._stable_indices) and self._n_repairs <= _MAX_REPAIRS:
            points = self._stabilising_points(self._pool(self._indices, failures), 1, allowance)
            if points is not None:
                return points
        self._indices = self._stable_indices
        self._n_repairs = 0
        if allowance == math.inf and self._has_stalled():
            return no_points
        points = self._grow(allowance, failures)
        if points is not None:
            return points
        if self._runs.is_complete or (allowance == math.inf and len(self._indices) >= _MAX_DIM):
            return no_points
        return self._spare_points(allowance, failures)

    def update(self, rows: Ints) -> None:
        """Add the good ones of these runs to the design, and fit the functions that help."""
        runs = self._runs
        new_rows = rows[runs.is_good[rows]]
        self._design = np.concatenate([self._design, new_rows])
        if not len(self._design):
            self._n_repairs += 1
            return
        n_promising = self._rank_functions()
        basis = self._dictionary.basis(self._indices)
        points = runs.points[self._design]
        matrix, weights = _weighted_rows(basis, points, self._input_share)
        if z_of_rows(matrix) > self._goal(basis):  # as after a test, or with known runs
            input_share = share_from_inputs(basis.weights(points))
            matrix, weights = _weighted_rows(basis, points, input_share)
        n_stable = _count_stable_columns(matrix, self._goal(basis))
        self._n_repairs = 0 if n_stable == basis.dim else self._n_repairs + 1
        if self._stable_indices is None and n_stable < len(self._linear):
            self.surrogate = self._fit(matrix, weights, len(self._linear))
            return
        if self._stable_indices is not None and n_stable < len(self._fitted_indices):
            if self.surrogate is not None and len(new_rows):  # it stays, but may prove worse
                relative_mse = self._relative_mse(self.surrogate, new_rows)
                self.error = max(self.error, math.sqrt(np.max(relative_mse)))
            return
        n_distinct = len(np.unique(self._design))
        values = runs.values[self._design].reshape(len(points), -1)
        targets = (values.T * np.sqrt(weights)).T
        n_useful, residual_mse = _count_useful_columns(matrix[:, :n_stable], targets, n_distinct)
        is_exact = runs.is_complete and n_stable == n_distinct
        size = n_stable if is_exact else max(min(n_useful, n_promising), len(self._linear))
        surrogate = self._fit(matrix, weights, size)
        if n_stable == basis.dim:
            self._stable_indices = self._indices
        self._adopt(surrogate, new_rows, residual_mse)
        if is_exact:
            self.error = 0.0

    def _goal(self, basis: Basis) -> float:
        return aimed_delta(basis, self._delta, may_change=False)

    def _fit(self, matrix: Floats, weights: Floats, size: int) -> Surrogate:
        """Fit the first `size` functions. `matrix` holds the weighted rows of all of them."""
        space = polynomial_space(self._dictionary.basis(self._indices[:size]))
        points = self._runs.points[self._design]
        values = self._runs.values[self._design]
        z = z_of_rows(matrix[:, :size])
        surrogate, diagnostics = fit_least_squares(space, points, weights, values, z, math.inf)
        self._diagnostics += diagnostics
        return surrogate

    def _adopt(self, new: Surrogate, new_rows: Ints, residual_mse: Floats) -> None:
        """Replace the surrogate, and estimate the error of the new one.

        The estimate is the largest of the change, the residual, and the old error at the new runs.
        """
        old = self.surrogate
        self.surrogate = new
        self._fitted_indices = self._indices[: new.space.dim]
        if old is None:
            return
        if new.space.dim > old.space.dim:
            self._n_idle_steps = 0
            self._n_runs_at_gain = len(self._runs)
        else:
            self._n_idle_steps += 1
        mse = np.maximum(_squared_distances(old, new), residual_mse)
        if len(new_rows):
            mse = np.maximum(mse, self._relative_mse(old, new_rows) * floored_variance(old))
        estimate = math.sqrt(np.max(mse / floored_variance(new)))
        # A step that the budget cut short has seen too little to lower the estimate.
        self.error = max(estimate, self.error) if self._is_short_step else estimate

    def _relative_mse(self, surrogate: Surrogate, rows: Ints) -> Floats:
        """Return the weighted mean squared error at these runs, over each output's variance."""
        points = self._runs.points[rows]
        weights = self._dictionary.basis(self._indices).weights(points)
        predicted = basis_of(surrogate.space).combine(points, surrogate.coefficients)
        residuals = (self._runs.values[rows] - predicted).reshape(len(rows), -1)
        return weights @ np.square(residuals) / len(rows) / floored_variance(surrogate)

    def _rank_functions(self) -> int:
        """Sort the functions by what a learned fit expects of them, and count the promising."""
        runs = self._runs
        if self._n_ranking_runs >= _MAX_RANKING_RUNS:
            return len(self._indices)
        good = np.flatnonzero(runs.is_good)
        table = runs.values.reshape(len(runs), -1)
        rows = self._rng.permutation(good[self._n_ranking_runs :])
        rows = rows[: _MAX_RANKING_RUNS - self._n_ranking_runs]
        self._n_ranking_runs += len(rows)
        is_kept, _ = tell_repeats_from_copies(runs.points[good], table[good])
        rows = rows[np.isin(rows, good[is_kept])]
        model = self._ranking_model
        if len(rows):
            self._ranking_model = model = model.with_runs(runs.points[rows], table[rows], rows)
        indices, n_useful = model.ranking()
        is_nonlinear = runs.inputs.degrees(indices).sum(axis=1) > 1
        self._box_ranking = np.vstack([self._linear, indices[is_nonlinear]])
        self._ranking = self._dictionary.in_order(self._box_ranking)
        promising = self._box_ranking[: len(self._linear) + is_nonlinear[:n_useful].sum()]
        rank_of = {bytes(index): rank for rank, index in enumerate(self._ranking)}
        ranks = np.array([rank_of.get(bytes(index), len(rank_of)) for index in self._indices])
        self._indices = self._indices[np.argsort(ranks, kind="stable")]
        return int(np.count_nonzero(ranks < len(self._dictionary.in_order(promising))))

    def _first_points(self, allowance: float, failures: FailureMap) -> Floats:
        """Return points toward a stable linear fit."""
        if self._n_repairs > _MAX_REPAIRS:
            return self._runs.points[:0]
        pool = self._pool(self._indices, failures)
        points = self._stabilising_points(pool, 1, allowance)
        if points is not None:
            return points
        if not len(self._runs):
            raise ValueError(
                f"budget must allow a linear fit, which needs {len(self._linear)} runs and "
                "perhaps a few more"
            )
        return pool.points[: int(min(allowance, len(self._linear)))]

    def _grow(self, allowance: float, failures: FailureMap) -> Floats | None:
        """Enlarge the space, and return the points that make it stable; None if it cannot grow."""
        self._dictionary = self._dictionary.with_room(self._indices, _MAX_DIM)
        self._ranking = self._dictionary.in_order(self._box_ranking)
        m = len(self._indices)
        n = len(self._design)
        full_step = max(3, math.ceil(_GROWTH * m))
        step = int(min(full_step, _MAX_DIM - m, max(allowance, n - 2 * m)))
        is_idle = self._n_idle_steps >= _PATIENCE and m + step > _LARGE_DIM
        if is_idle and n < _RUNS_PER_IDLE_FUNCTION * (m + step):
            return None
        while step > 0:
            indices = self._ranking[: m + step + self._n_unsupported]
            pool = self._pool(indices, failures)
            supported = pool.supported_functions(len(self._linear))
            self._n_unsupported = min(len(indices) - len(supported), 2 * m)
            if len(supported) < len(indices) or len(indices) > m + step:
                indices = indices[supported[: m + step]]
                pool = self._pool(indices, failures)
            if len(indices) <= m:
                return None
            # Each step takes a few new points, even if it needs none: they test the last fit.
            min_count = 2.0
            if len(indices) > _LARGE_DIM:
                min_count = max(min_count, _RUNS_PER_FUNCTION * len(indices) - n)
            points = self._stabilising_points(pool, int(min(min_count, allowance)), allowance)
            if points is not None:
                self._indices = indices
                self._is_short_step = step < full_step
                return points
            step //= 2
        return None

    def _spare_points(self, allowance: float, failures: FailureMap) -> Floats:
        """Return more points for the space as it is, where they average out noise."""
        count = int(min(allowance, max(4, len(self._design) // 3)))
        self._is_short_step = count < 4
        pool = self._pool(self._indices, failures)
        points = self._stabilising_points(pool, count, allowance)
        if points is not None and len(self._runs.unseen(points)):
            return points
        return self._runs.unseen(pool.points)[:count]

    def _pool(self, indices: Ints, failures: FailureMap) -> "CandidatePool":
        basis = self._dictionary.basis(indices)
        return CandidatePool(basis, len(self._design), failures, self._rng)

    def _stabilising_points(
        self, pool: "CandidatePool", min_count: int, allowance: float
    ) -> Floats | None:
        """Choose points that make the design stable, if the pool and the allowance permit."""
        kept = self._runs.points[self._design]
        input_share = share_from_inputs(pool.basis.weights(kept))
        input_share *= len(kept) / (len(kept) + min_count + pool.basis.dim / 2)
        points = pool.complete(kept, min_count, input_share, self._goal(pool.basis))
        if points is None or len(self._runs.unseen(points)) > allowance:
            return None
        self._input_share = input_share
        return points

    def _has_stalled(self) -> bool:
        enough = max(_MIN_RUNS_TO_GIVE_UP, _GROWTH_TO_GIVE_UP * self._n_runs_at_gain)
        return self._n_idle_steps >= _PATIENCE and len(self._design) >= enough


class CandidatePool:
    """Draws from a basis's optimal measure, except where the function is likely to fail."""

    def __init__(
        self, basis: Basis, n_kept: int, failures: FailureMap, rng: np.random.Generator
    ) -> None:
        for_basis = min(_CANDIDATES_PER_FUNCTION * basis.dim, 2000 + 3 * basis.dim)
        self._n_drawn = max(for_basis, min(2 * n_kept, 4000), 400)
        drawn = basis.draw_optimal(self._n_drawn, rng)
        self.points = drawn[failures.is_promising(drawn)]
        self.basis = basis
        self._rng = rng

    def supported_functions(self, n_forced: int) -> Ints:
        """Return the first `n_forced` functions, and the later ones that failures leave stable."""
        m = self.basis.dim
        if len(self.points) == self._n_drawn or not len(self.points):
            return np.arange(m)
        rows = self.basis.rows(self.points)
        # Eliminating in order shows whether each function keeps the least eigenvalue high enough.
        gap = rows.T @ rows / len(rows) - _MIN_EIGENVALUE * np.eye(m)
        chosen = []
        for j in range(m):
            if gap[j, j] > 1e-9:
                gap[j + 1 :, j + 1 :] -= np.outer(gap[j + 1 :, j], gap[j, j + 1 :]) / gap[j, j]
            if gap[j, j] > 1e-9 or j < n_forced:
                chosen.append(j)
        return np.array(chosen)

    def complete(
        self, kept: Floats, min_count: int, input_share: float, delta: float
    ) -> Floats | None:
        """Choose `min_count` or more points that bring `kept` to Z ≤ delta, if any do."""
        m = self.basis.dim
        n_min = max(len(kept) + min_count, m)
        points = np.concatenate([kept, self.points])
        if len(points) <= n_min:
            return None
        rows, _ = _weighted_rows(self.basis, points, input_share)
        if z_of_rows(rows[:n_min]) > delta or n_min < 3 * m:
            effort = _EXCHANGE_EFFORT if n_min < 1.4 * m else _EXCHANGE_EFFORT // 10
            chosen = thin(rows, "exchange", n_min, delta, effort, self._rng, len(kept))
        else:
            chosen = np.arange(n_min)
        return points[chosen[len(kept) :]] if z_of_rows(rows[chosen]) <= delta else None


def _squared_distances(old: Surrogate, new: Surrogate) -> Floats:
    """Return the mean squared difference of two fits, for each output."""
    before = model_of(old).predictor.plain
    after = model_of(new).predictor.plain
    inputs = after.basis.inputs
    if inputs.domain is not None:  # their bases may have been made on different nodes
        points = inputs.reference_points
        return np.square(after.values(points) - before.values(points)).mean(axis=0)
    both = np.vstack([before.indices, after.indices])
    positions = np.unique(both, axis=0, return_inverse=True)[1].ravel()
    change = np.zeros((len(both), after.coefficients.shape[1]))
    change[positions[old.space.dim :]] += after.coefficients
    change[positions[: old.space.dim]] -= before.coefficients
    return np.square(change).sum(axis=0)


def _weighted_rows(basis: Basis, points: Floats, input_share: float) -> tuple[Floats, Floats]:
    """Return the basis's values times the roots of the weights, and the weights."""
    weights = mixture_weights(basis.weights(points), input_share)
    return basis.values(points) * np.sqrt(weights)[:, None], weights


def _count_stable_columns(rows: Floats, delta: float) -> int:
    """Return how many leading columns have Z ≤ delta. Fewer columns never have a larger Z."""
    m = rows.shape[1]
    if z_of_rows(rows) <= delta:
        return m
    return bisect.bisect(range(1, m), delta, key=lambda size: z_of_rows(rows[:, :size]))


def _count_useful_columns(rows: Floats, targets: Floats, n_distinct: int) -> tuple[int, Floats]:
    """Find the fewest leading columns that no more of them improve on, by F tests.

    Also return that fit's mean squared residual for each output, or 0 if no run is spare.
    """
    m = rows.shape[1]
    q = linalg.qr(rows, mode="economic")[0]
    projections = q.T @ targets
    rounding = 1e-28 * np.square(targets).sum(axis=0)
    with_all = np.square(targets - q @ projections).sum(axis=0) + rounding
    later_squares = np.pad(np.square(projections)[::-1].cumsum(axis=0)[::-1], [(0, 1), (0, 0)])
    squares = with_all + 1e-300 + later_squares  # row k: the squared residuals with k columns
    sizes = range(1, min(int(_MAX_KEPT_FRACTION * m), n_distinct - _SPARE_RUNS) + 1)
    size = next((k for k in sizes if not _more_columns_help(squares, k, n_distinct)), m)
    freedom = n_distinct - size
    return size, squares[size] / freedom if freedom > 0 else 0 * with_all


def _more_columns_help(squares: Floats, k: int, n_runs: int) -> bool:
    """Whether an F test prefers any fit with more than k columns, for any output."""
    sizes = np.arange(k + 1, min(len(squares), n_runs))
    n_added = (sizes - k)[:, None]
    freedom = (n_runs - sizes)[:, None]
    f_ratios = (squares[k] - squares[sizes]) / n_added / (squares[sizes] / freedom)
    p_values = special.fdtrc(n_added, freedom, f_ratios)
    return bool((p_values < _F_TEST_LEVEL / squares.shape[1]).any())
