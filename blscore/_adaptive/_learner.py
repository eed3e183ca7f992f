"""The least error for the runs spent, when the degree is not known."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import spatial

from .. import _arguments
from .._arguments import Floats, Ints, Seed
from .._errors import warn
from .._fits import Accuracy, Surrogate, run_digests, some_of
from .._learning import Model
from .._spaces import PolynomialSpace, ProductBasis, basis_of, polynomial_space
from ._coverage import blind_spots
from ._evaluator import Evaluator
from ._failures import FailureMap
from ._loop import Approximation, Loop, variance_of
from ._repeats import told_from_copies
from ._runs import Runs

_GROWTH, _LEAST_BATCH, _MOST_BATCH = 0.25, 4, 400
_MOST_ASKED = 100_000
_NEGLIGIBLE = 0.03  # of the error: terms that together come to less are left out of the surrogate
_AT_THE_RUNS = 0.2  # the same, of the error with which runs were predicted; it adds 2% to that
_INFLATION = 6.0  # a prior shrinks all coefficients alike; set by simulating the intervals
_GIVING_UP = 2000  # runs, if there is no budget


class Learner:
    """Asks for the points that should help most, and fits whatever runs it is told of.

    It learns from the runs how the coefficients of a large polynomial basis decay. So it needs no
    degree, and works from fewer runs than it has terms. It has no certificate: see `error`.

    Parameters
    ----------
    inputs, correlation
        As for `PolynomialSpace`; by default the inputs are independent.
    rng
        A seed or a ``numpy.random.Generator``. By default, each call draws afresh.

    Examples
    --------
    >>> import blscore as bls
    >>> learner = bls.Learner([{"low": 0, "high": 1}] * 2, rng=0)
    >>> for _ in range(3):
    ...     x = learner.ask(8)
    ...     learner.tell(x, x[:, 0] ** 3 + x[:, 1])
    >>> round(float(learner.surrogate.mean), 6), learner.error < 1e-6
    (0.75, True)
    """

    def __init__(self, inputs: Any, *, correlation: Any = None, rng: Seed = None) -> None:
        joint = basis_of(PolynomialSpace(inputs, 0, correlation=correlation)).inputs
        self._runs = Runs(joint)
        self._student = Student(self._runs, _arguments.generator(rng), None)
        self._pending, self._judged = self._runs.points, 0

    def __repr__(self) -> str:
        return f"<Learner: {len(self._runs)} runs, {len(self._pending)} asked for and not yet told>"

    def ask(self, n: int = 1) -> Floats:
        """(n, d) new points. They allow for those asked for before, and not yet told.

        There are fewer only if the inputs are discrete, and few of their values are left.

        Parameters
        ----------
        n
            How many; 1 by default.

        Examples
        --------
        >>> import blscore as bls
        >>> learner = bls.Learner([{"low": 0, "high": 1}] * 2, rng=0)
        >>> learner.ask(5).shape
        (5, 2)
        """
        count = _arguments.integer("n", n, 0, _MOST_ASKED)
        points = self._student.choose(count, self._pending)
        self._pending = np.vstack([self._pending, points])
        return points

    def tell(self, points: ArrayLike, values: ArrayLike) -> None:
        """Add runs, from `ask` or from anywhere.

        Parameters
        ----------
        points
            (n, d) points.
        values
            Their (n,) or (n, k) values, with NaN for a failure.

        Examples
        --------
        >>> import blscore as bls
        >>> learner = bls.Learner([{"low": 0, "high": 1}] * 2, rng=0)
        >>> learner.tell([[0.1, 0.2], [0.5, 0.9]], [1.0, 2.5])
        >>> len(learner.points)
        2
        """
        rows = self._runs.add(points, values, "points")
        told = self._runs.points[rows]
        if len(told) and len(self._pending):  # they may come back rounded
            spread = np.ptp(np.vstack([self._pending, told]), axis=0) + 1e-300
            gaps = spatial.KDTree(told / spread).query(self._pending / spread, p=np.inf)[0]
            self._pending = self._pending[gaps > 1e-3]

    @property
    def surrogate(self) -> Surrogate:
        """The fit to all runs so far.

        Its `z` is infinite, and its `loo_error` is `error`, unscaled.
        """
        surrogate = self._student.surrogate
        if surrogate is None:
            raise RuntimeError(
                "there is no surrogate yet: tell the learner of a run that succeeded"
            )
        self._warn_of_blind_spots()
        return surrogate

    @property
    def error(self) -> float:
        """The estimate of the RMS error over the standard deviation, with any noise in the values.

        It rests on how well runs were predicted before they were fitted. Of several outputs, it
        is the largest.
        """
        self._warn_of_blind_spots()
        return self._student.error

    @property
    def points(self) -> Floats:
        """Those of every run so far, failed ones too."""
        return _arguments.read_only(self._runs.points)

    @property
    def values(self) -> Floats:
        """Their values."""
        return _arguments.read_only(self._runs.values)

    def _warn_of_blind_spots(self) -> None:
        runs, judged = self._runs, self._judged
        self._judged = len(runs)
        for words in blind_spots(runs.inputs, runs.points) if judged < len(runs) else ():
            warn(words)


class Student:
    """The strategy of `learn`. It fits only when something is asked of it."""

    flaw = None

    def __init__(self, runs: Runs, rng: np.random.Generator, batch: int | None) -> None:
        self._runs, self._batch = runs, batch
        self._model, self._seen = Model(runs.inputs, rng), 0
        self._fit: tuple[Surrogate, float] | None = None
        self._fitted = np.empty(0, np.int64)  # rows of the runs
        self._assumed: str | None = None
        self._errors: list[tuple[int, float]] = []

    @property
    def surrogate(self) -> Surrogate | None:
        fit = self._current()
        return fit[0] if fit else None

    @property
    def error(self) -> float:
        fit = self._current()
        return fit[1] if fit else math.inf

    def next_points(self, allowance: float) -> Floats:
        n, d = len(self._runs), len(self._runs.inputs)
        is_hopeless = n >= max(100, 10 * d) and not self._runs.is_good.any()
        if is_hopeless or (allowance == math.inf and self._has_stalled()):
            return self._runs.points[:0]
        count = (
            max(_GROWTH * n, _LEAST_BATCH)
            if n
            else min(2 * d + 2, max(allowance / 3, _LEAST_BATCH))
        )
        count = allowance if allowance < 1.4 * count else count
        return self.choose(int(min(self._batch or count, allowance)), self._runs.points[:0])

    def take(self, rows: Ints) -> None:
        pass

    def choose(self, count: int, pending: Floats) -> Floats:
        self._catch_up()
        runs, chosen, failures = self._runs, [pending], FailureMap(self._runs)
        for _ in range(math.ceil(count / _MOST_BATCH) + 8):
            waiting = np.vstack(chosen)
            wanted = min(count + len(pending) - len(waiting), _MOST_BATCH)
            if wanted == 0:
                break
            candidates = runs.unseen(self._model.candidates(wanted), waiting)
            is_promising = failures.is_promising(candidates, is_wary=True)
            candidates = candidates[is_promising] if is_promising.any() else candidates
            if len(candidates):
                # The failed runs will never be known, so their neighbours must not seem to help.
                busy = np.vstack([runs.points[~runs.is_good], waiting])[-_MOST_BATCH:]
                chosen.append(self._model.best_of(candidates, busy, min(wanted, len(candidates))))
        return np.vstack(chosen)[len(pending) :]

    def _has_stalled(self) -> bool:
        """Whether four times the runs have brought next to nothing."""
        n, now = len(self._runs), self.error
        self._errors.append((n, now))
        earlier = [error for m, error in self._errors if 100 <= m <= n / 4]
        return n >= _GIVING_UP or bool(earlier and earlier[-1] < 1.3 * now)

    def _current(self) -> tuple[Surrogate, float] | None:
        self._catch_up()
        if self._fit is None and len(self._model.points):
            self._fit = self._surrogate_of(self._model)
        return self._fit

    def _catch_up(self) -> None:
        runs = self._runs
        if self._seen == len(runs):
            return
        table = runs.values.reshape(len(runs), -1)
        finished = np.flatnonzero(~np.isnan(table).all(axis=1))
        counts, assumed = told_from_copies(runs.points[finished], table[finished])
        rows = np.setdiff1d(finished[counts], self._fitted)
        if len(rows):
            model = self._model.copy()  # so that Ctrl-C leaves the last one whole
            model.add(runs.points[rows], table[rows])
            self._model, self._fit, self._fitted = model, None, np.append(self._fitted, rows)
        self._seen, is_news = len(runs), assumed != self._assumed
        self._assumed = assumed
        if assumed and is_news:
            warn(assumed)

    def _surrogate_of(self, model: Model) -> tuple[Surrogate, float]:
        indices, coefficients, _ = model.expansion()
        errors, shape = model.errors, self._runs.values.shape[1:]
        kept = _terms_that_matter(model, ProductBasis(self._runs.inputs, indices), coefficients)
        kept = kept[np.argsort(indices[kept].sum(axis=1), kind="stable")]
        space = polynomial_space(self._runs.inputs, indices[kept])
        accuracy = functools.partial(dataclasses.replace, _accuracy(model, indices[kept], shape))
        surrogate = Surrogate(space, coefficients[kept].reshape(-1, *shape), math.inf, (), accuracy)
        error = float(np.max(errors.reshape(shape) / np.sqrt(variance_of(surrogate))))
        return self._runs.named(surrogate), error


def _terms_that_matter(model: Model, basis: ProductBasis, coefficients: Floats) -> Ints:
    """The others add up to little, both over the inputs' law and at the runs.

    Runs that lie close to a surface are predicted far better than the rest of the law, by terms
    that are small over it, and nearly cancel.
    """
    sizes = np.linalg.norm(coefficients[1:], axis=0)
    squares = np.square(coefficients / np.maximum(np.minimum(model.errors, sizes), 1e-100)).max(
        axis=1
    )
    squares[0] = np.inf
    order = np.argsort(squares)
    running, points = np.cumsum(np.minimum(squares[order], 1)), some_of(model.points)
    allowed = _AT_THE_RUNS * model.errors_at_runs + 1e-12 * sizes
    for share in _NEGLIGIBLE * 0.1 ** np.arange(8):
        dropped = coefficients.copy()
        dropped[order[running > share**2]] = 0
        if (np.sqrt(np.square(basis.combine(points, dropped)).mean(axis=0)) <= allowed).all():
            return np.sort(order[running > share**2])
    return np.arange(basis.dim)


def _accuracy(model: Model, indices: Ints, outputs: tuple[int, ...]) -> Accuracy:
    held_back = model.held_back
    return Accuracy(
        error=model.errors.reshape(outputs),
        coefficient_errors=model.coefficient_errors(indices).reshape(-1, *outputs),
        inflation=np.array(_INFLATION),
        held_back=None if held_back is None else some_of(held_back).reshape(-1, 2, *outputs),
        run_digests=np.unique(run_digests(model.points)),
    )


def learn(
    f: Callable[[Floats], ArrayLike],
    inputs: Any,
    *,
    budget: int | None = None,
    tolerance: float | None = None,
    known: tuple[ArrayLike, ArrayLike] | None = None,
    batch: int | None = None,
    correlation: Any = None,
    vectorized: bool = True,
    progress: bool | None = None,
    rng: Seed = None,
) -> Approximation:
    """Approximate `f` with the least error for the evaluations spent: the loop around a `Learner`.

    Parameters
    ----------
    f
        Maps (n, d) points to (n,) or (n, k) values. NaN marks a failed run, and regions
        that keep failing are avoided. If it raises, or at Ctrl-C, the exception gets an
        attribute ``known``, with which to resume.
    inputs, correlation
        As for `PolynomialSpace`; by default the inputs are independent.
    budget
        Evaluate at most this many new points; without a tolerance, exactly this many. By
        default there is no limit.
    tolerance
        Stop once the RMS error is this share of the standard deviation, by the estimate and
        then on at least 64 fresh points. By default there is none; give this, `budget`, or
        both.
    known
        A pair of points and values that were evaluated before; by default none.
    batch
        The points in one call of `f`. By default, a quarter of the runs so far.
    vectorized
        True by default; False if `f` takes one point, of shape (d,).
    progress
        Whether to report on stderr. By default, only to a terminal or a notebook.
    rng
        A seed or a ``numpy.random.Generator``. By default, each call draws afresh.

    Examples
    --------
    >>> import numpy as np
    >>> import blscore as bls
    >>> inputs = [{"low": 0, "high": 1}] * 3
    >>> result = bls.learn(lambda x: np.exp(x.sum(axis=1)), inputs, budget=60, rng=0)
    >>> round(float(result.surrogate.mean), 3), result.error < 1e-3
    (5.073, True)
    """
    runs = Runs(basis_of(PolynomialSpace(inputs, 0, correlation=correlation)).inputs)
    generator = _arguments.generator(rng)
    batch = None if batch is None else _arguments.integer("batch", batch, 1, _MOST_ASKED)
    loop = Loop(Evaluator(f, runs, vectorized, batch), runs, tolerance, budget, progress, generator)
    return loop.run(Student(runs, generator, batch), known)
