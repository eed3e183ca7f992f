"""`learn` and `Learner`, the public forms of `ActiveLearner`. They warn of its diagnostics."""

from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike

from .. import _arguments
from .._arguments import Floats, Ints, Seed
from .._errors import counted, warn_of
from .._named_outputs import OutputBounds
from .._spaces.polynomial import PolynomialSpace
from .._spaces.space import basis_of
from .._surrogate.limits import read_limits
from .._surrogate.surrogate import Surrogate
from .active_learner import MAX_ASKED, ActiveLearner
from .loop import AdaptiveLoop, Approximation, Evaluator
from .runs import Runs

Bounds = tuple[ArrayLike | None, ArrayLike | None]


class Learner:
    """Proposes the points that should help most, and fits the runs that you give it.

    A run is one evaluation of your function at one point. The learner finds from the runs how the
    coefficients of a large polynomial basis decay, and mixes that fit with Gaussian processes. It
    needs no degree, and can work with fewer runs than basis functions. Its `error` is an estimate,
    not a bound.

    Parameters
    ----------
    inputs, correlation, constraints
        As for `PolynomialSpace`; by default the inputs are independent, and unconstrained.
    output_bounds
        A pair, (low, high), within which all predictions and quantiles stay. Each end is None, a
        number, or one number for each output, in their order or by name. By default there are none.
    limits
        Limits on the outputs, as for `Surrogate.exceedance`. Most runs then go where they improve
        the estimated probability of breaking a limit, and the fit elsewhere is less accurate. By
        default there are none.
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

    def __init__(
        self,
        inputs: Any,
        *,
        correlation: Any = None,
        constraints: Any = None,
        output_bounds: Bounds | None = None,
        limits: Any = None,
        rng: Seed = None,
    ) -> None:
        constants = PolynomialSpace(inputs, 0, correlation=correlation, constraints=constraints)
        generator = _arguments.generator(rng)
        self._learner = ActiveLearner.for_space(constants, output_bounds, generator, limits)
        self._runs = self._learner.runs
        self._n_runs_at_warning = 0

    def __repr__(self) -> str:
        runs = counted(len(self._runs), "run")
        return f"<Learner: {runs}, {len(self._learner.pending)} asked for and not yet told>"

    def ask(self, n: int = 1) -> Floats:
        """Return (n, d) new points, chosen to complement any whose values are still awaited.

        Fewer than n come back only if the inputs are discrete, and few combinations are left.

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
        points = self._learner.ask(n)
        warn_of(self._learner.pop_diagnostics())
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
        new_runs = self._runs.check(points, values)
        warn_of(new_runs.diagnostics)
        self._learner.tell(new_runs)

    @property
    def surrogate(self) -> Surrogate:
        """The fit to all runs so far.

        Its `z` is infinite, since it has no certificate. Its `loo_error` is the estimated RMS error
        in the output's own units.
        """
        surrogate = self._learner.surrogate
        warn_of(self._learner.pop_diagnostics())
        if surrogate is None:
            raise RuntimeError(
                "there is no surrogate yet: tell the learner of a run that succeeded"
            )
        self._warn_of_caveats()
        return surrogate

    @property
    def error(self) -> float:
        """The estimated RMS error, with any noise, divided by the output's standard deviation.

        The estimate comes from how well runs were predicted before they were fitted. It is raised
        if the runs leave part of the inputs' distribution uncovered. With several outputs, it is
        the largest of their errors.
        """
        self._warn_of_caveats()
        error = self._learner.error
        warn_of(self._learner.pop_diagnostics())
        return error

    @property
    def outliers(self) -> Ints:
        """The rows of `points` that the fit leaves out, since no nearby run supports them."""
        outliers = self._learner.outliers
        warn_of(self._learner.pop_diagnostics())
        return _arguments.read_only(outliers)

    @property
    def points(self) -> Floats:
        """The points of every run so far, failed ones too."""
        return _arguments.read_only(self._runs.points)

    @property
    def values(self) -> Floats:
        """The values of every run so far, with NaN for a failure."""
        return _arguments.read_only(self._runs.values)

    def _warn_of_caveats(self) -> None:
        """Warn of what the fit cannot show, once for each state of the runs."""
        if self._n_runs_at_warning == len(self._runs):
            return
        caveats = self._learner.caveats
        failures = self._runs.failure_map()
        self._n_runs_at_warning = len(self._runs)
        warn_of(self._learner.pop_diagnostics() + caveats + self._runs.fill_value_diagnostics())
        if failures.has_edge:
            warn_of(failures.diagnostics())


def learn(
    f: Callable[[Floats], ArrayLike],
    inputs: Any,
    *,
    budget: int | None = None,
    tolerance: float | None = None,
    known: tuple[ArrayLike, ArrayLike] | None = None,
    batch: int | None = None,
    correlation: Any = None,
    constraints: Any = None,
    output_bounds: Bounds | None = None,
    limits: Any = None,
    vectorized: bool = True,
    progress: bool | None = None,
    rng: Seed = None,
) -> Approximation:
    """Fit a surrogate of `f` from few runs, at points that a `Learner` chooses.

    A run is one evaluation of `f` at one point.

    Parameters
    ----------
    f
        Maps (n, d) points to (n,) or (n, k) values. NaN marks a failed run, and regions
        that keep failing are avoided. If `f` raises, or at Ctrl-C, the exception gets an
        attribute ``known``; pass it as `known` to resume. If `f` has a parameter ``rng`` without
        a default, each call gets a generator of its own.
    inputs, correlation, constraints
        As for `PolynomialSpace`; by default the inputs are independent, and unconstrained.
    budget
        The most runs to make, not counting those in `known`. Without a tolerance, the whole budget
        is spent. By default there is no budget, and the loop stops at about 2,000 runs.
    tolerance
        Stop once the RMS error is at most this share of the standard deviation, first by the
        estimate and then on at least 64 fresh points. By default there is none. Give `tolerance`,
        `budget`, or both.
    known
        Earlier runs, as a pair (points, values); by default none.
    batch
        The points in one call of `f`. By default, a quarter of the runs so far.
    output_bounds
        A pair, (low, high), within which all predictions and quantiles stay. Each end is None, a
        number, or one number for each output, in their order or by name. By default there are none.
    limits
        Limits on the outputs, as for `Surrogate.exceedance`. Most runs then go where they improve
        the estimated probability of breaking a limit, and the fit elsewhere is less accurate. By
        default there are none.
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
    constants = PolynomialSpace(inputs, 0, correlation=correlation, constraints=constraints)
    runs = Runs(basis_of(constants).inputs)
    generator = _arguments.generator(rng)
    batch = None if batch is None else _arguments.integer("batch", batch, 1, MAX_ASKED)
    bounds = OutputBounds(output_bounds)
    evaluator = Evaluator(f, runs, vectorized, batch, generator)
    loop = AdaptiveLoop(evaluator, tolerance, budget, progress, generator)
    checked_limits = None if limits is None else read_limits(limits)
    return loop.run(ActiveLearner(runs, generator, bounds, batch, checked_limits), known)
