"""Running a design method: in one call, or in parts that can run anywhere."""

import functools
import os
from collections.abc import Sequence
from typing import Any, Unpack

import numba
from numpy.typing import ArrayLike

from .. import _arguments
from .._arguments import Seed
from .._design_options import (
    DELTA,
    EFFORT,
    ETA,
    GREEDY,
    METHOD,
    N_RESAMPLES,
    SEARCH,
    DesignArguments,
)
from .._errors import Diagnostic, warn_of, warning_on_error
from .._spaces.polynomial import PolynomialSpace
from .._spaces.space import Space
from .._surrogate.design import Design, uncertain_z_diagnostics
from .interface import BuildState, DesignRequest, reporting_progress
from .methods import design_method
from .request import checked_request


def build_design(
    space: Space,
    method: str = METHOD,
    *,
    n: int | None = None,
    budget: int | None = None,
    n_min: int | None = None,
    delta: float = DELTA,
    eta: float = ETA,
    n_resamples: int = N_RESAMPLES,
    greedy: str = GREEDY,
    effort: int = EFFORT,
    search: str = SEARCH,
    keep: ArrayLike | None = None,
    rng: Seed = None,
) -> Design:
    """Choose where to evaluate a function that is to be approximated in `space`.

    The design is stable if Z = ‖G - I‖₂ is at most `delta`, where G is the weighted Gram matrix of
    the basis at its points. The methods that resample draw a round of candidate samples, and keep
    the one with the least Z.

    Parameters
    ----------
    space
        The space of the fit, such as a `PolynomialSpace`. Its dimension is m.
    method
        One of these; ``"x-bls"`` by default.

        - ``"sls"``: one sample from the inputs' distribution, unweighted.
        - ``"sobol"``, ``"lhs"``: scrambled Sobol' points or a Latin hypercube, unweighted.
        - ``"owls"``: one sample from the optimal measure.
        - ``"bls"``: the best of `n_resamples` such samples.
        - ``"c-bls"``: ``"bls"``, redrawn until Z ≤ `delta`.
        - ``"s-bls"``: ``"c-bls"``, then points are removed while Z ≤ `delta` holds.
        - ``"x-bls"``: like ``"s-bls"``, but points are also exchanged, so that fewer remain.
        - ``"volume"``: volume sampling, whose fit is unbiased, with no guarantee on Z.
        - ``"barrier"``: the method of Dolbeault and Chkifa, which bounds the mean squared error
          for any n ≥ m, but not Z. Its weights are its own, so fit with `Design.fit`.
        - ``"gauss"``, ``"leja"``, ``"fekete"``, ``"magic"``: m interpolation points, with no
          guarantee on Z. In several dimensions they form a sparse grid.
    n
        The size of each candidate sample; by default `sample_size`, or 4 m for ``"barrier"``.
    budget
        Return exactly this many points, stable or not. By default, the method decides.
    n_min
        Return at least this many points; by default m. An error estimate needs about 2 m.
    delta
        δ, the bound on Z = ‖G - I‖₂; 0.9 by default.
    eta
        η, a bound on the probability that a round of the default size misses `delta`; 0.01 by
        default.
    n_resamples
        M, the number of candidate samples in a round; 100 by default.
    greedy
        How ``"s-bls"`` picks the point to remove: ``"fast"``, the default, or ``"exact"``.
    effort
        The swaps that ``"x-bls"`` tries at one size before giving up on it; 1000 by
        default.
    search
        ``"exhaustive"``, the default, draws all M candidates, on every core.
        ``"splitting"`` takes a time that grows like log M, up to M = 10¹⁸, and gives a
        design whose distribution is close to that of the best of M.
    keep
        Points that are already evaluated, for ``"x-bls"`` or ``"s-bls"``; by default none.
        They come first in the design, followed by as few new points as stability needs. `budget`
        and `n_min` count the kept points too.
    rng
        A seed or a ``numpy.random.Generator``. By default, each call draws afresh.

    Raises
    ------
    ConditioningError
        If there is no `budget`, and no candidate has Z ≤ `delta` after at least 10 rounds and
        10,000 candidates.

    Examples
    --------
    >>> import blscore as bls
    >>> space = bls.PolynomialSpace({"low": -1, "high": 1}, 2)
    >>> [len(bls.build_design(space, name, rng=0).points) for name in ("owls", "c-bls", "x-bls")]
    [61, 18, 3]
    """
    design, diagnostics = design_with_diagnostics(
        space,
        METHOD if method is None else method,
        n=n,
        budget=budget,
        n_min=n_min,
        delta=delta,
        eta=eta,
        n_resamples=n_resamples,
        greedy=greedy,
        effort=effort,
        search=search,
        keep=keep,
        rng=rng,
    )
    warn_of(diagnostics)
    return design


class DesignPlan:
    """The work of `build_design`, checked and seeded, in parts that can run anywhere.

    A round is one search among the candidate samples. Dividing a round into parts does not change
    the design.

    Parameters
    ----------
    space, method, **options
        As for `build_design`, with the same defaults.

    Attributes
    ----------
    n
        The size of each candidate.
    n_candidates
        The number of candidates in a round: 1 for a method that does not resample, and for a
        search by splitting, which cannot be cut into parts.

    Examples
    --------
    >>> import blscore as bls
    >>> space = bls.PolynomialSpace({"low": -1, "high": 1}, 2)
    >>> plan = bls.DesignPlan(space, "c-bls", n=5, rng=0)
    >>> winners = []
    >>> while plan.needs_round(winners):
    ...     halves = plan.search(len(winners), 0, 50), plan.search(len(winners), 50, 100)
    ...     winners.append(min(halves))
    >>> plan.build(winners).z == plan.build().z
    True
    """

    def __init__(
        self, space: Space, method: str | None = None, **options: Unpack[DesignArguments]
    ) -> None:
        self._request = checked_request(space, METHOD if method is None else method, options)
        self.n = self._request.n
        self.n_candidates = 1 if self._request.uses_splitting else self._request.n_candidates

    def search(self, round_number: int, start: int, stop: int) -> tuple[float, int]:
        """Return the Z and the index of the best of a round's candidates start to stop - 1.

        Parameters
        ----------
        round_number
            Counted from 0.
        start, stop
            Between 0 and `n_candidates`.

        Examples
        --------
        >>> import blscore as bls
        >>> plan = bls.DesignPlan(bls.PolynomialSpace({"low": 0, "high": 1}, 2), "c-bls", rng=0)
        >>> plan.search(0, 0, 100) == min(plan.search(0, 0, 30), plan.search(0, 30, 100))
        True
        """
        round_number = _arguments.integer("round_number", round_number, 0)
        stop = _arguments.integer("stop", stop, 1, self.n_candidates)
        start = _arguments.integer("start", start, 0, stop - 1)
        state = BuildState()
        winner = self._request.method.search(self._request, state, round_number, range(start, stop))
        warn_of(state.diagnostics)
        return winner

    def needs_round(self, winners: Sequence[tuple[float, int]]) -> bool:
        """Return whether another round must be searched.

        Parameters
        ----------
        winners
            The best result of `search` in each round so far.

        Examples
        --------
        >>> import blscore as bls
        >>> plan = bls.DesignPlan(bls.PolynomialSpace({"low": 0, "high": 1}, 2), "c-bls", rng=0)
        >>> plan.needs_round([]), plan.needs_round([plan.search(0, 0, 100)])
        (True, False)
        """
        return self._request.method.needs_round(self._request, winners)

    def build(self, winners: Sequence[tuple[float, int]] = ()) -> Design:
        """Return the design.

        Parameters
        ----------
        winners
            As for `needs_round`; by default none. Rounds that they do not cover are searched
            here.

        Examples
        --------
        >>> import blscore as bls
        >>> plan = bls.DesignPlan(bls.PolynomialSpace({"low": 0, "high": 1}, 2), "c-bls", rng=0)
        >>> plan.build().stable
        True
        """
        design, diagnostics = _build(self._request, BuildState(list(winners)))
        warn_of(diagnostics)
        return design


def design_with_diagnostics(
    space: Space, method: str, **options: Unpack[DesignArguments]
) -> tuple[Design, list[Diagnostic]]:
    """Do as `build_design` does, but return the diagnostics in place of warning of them."""
    request = checked_request(space, method, options)
    with reporting_progress():
        return _build(request, BuildState(threads=_available_threads()))


def short_design(
    space: Space, method: str, n: int, delta: float, rng: Seed
) -> tuple[Design, list[Diagnostic]]:
    """Build a design of n < m points, by a method that allows it. No such design is stable."""
    request = checked_request(space, method, DesignArguments(n=space.dim, delta=delta, rng=rng))
    return _build(request._replace(n=n, min_size=n), BuildState())


def warm_up(method: str) -> None:
    """Compile and import what a method's first call would, or else what all methods share."""
    _build_small_designs(method if design_method(method).needs_warm_up else "owls")


@functools.cache
def _build_small_designs(method: str) -> None:
    for degree in 2, 12:
        space = PolynomialSpace({"low": 0, "high": 1}, degree)
        build_design(space, method, n_resamples=2, effort=3, rng=0)
    if design_method(method).resamples:  # a long search has a kernel of its own
        build_design(space, "bls", n=200, n_resamples=600, rng=0)


def _build(request: DesignRequest, state: BuildState) -> tuple[Design, list[Diagnostic]]:
    with warning_on_error(state.diagnostics):  # one may explain why conditioning failed
        design = request.method.build(request, state)
    return design, state.diagnostics + uncertain_z_diagnostics(design)


def _available_threads() -> int:
    """Count the cores of this process, or fewer if a Dask worker or the user has set a limit."""
    numba_config: Any = numba.config
    setting = os.environ.get("OMP_NUM_THREADS", "")
    limit = int(setting) if setting.isdecimal() else 64
    return max(min(numba_config.NUMBA_NUM_THREADS, limit), 1)
