"""One design's candidates, spread over many tasks."""

import functools
import math
from collections.abc import Callable
from typing import Any

from distributed import Client

import blscore

from .. import _trial
from .._cluster import Workers
from .._errors import RunError
from . import _cost
from ._deaths import Death
from ._window import Job, Window

_MAX_DEATHS = 8  # of one piece; none of the user's code runs in it


class SplitSearch:
    """Hands out the pieces of each round, and reduces their results to the round's winner."""

    def __init__(
        self,
        plan: blscore.DesignPlan,
        space: blscore.Space,
        on_end: Callable[["SplitSearch"], None],
    ) -> None:
        self._plan, self._on_end = plan, on_end
        pieces = math.ceil(_cost.search_seconds(plan, space) / _cost.BATCH_SECONDS)
        self._piece_size = math.ceil(plan.n_candidates / pieces)
        self.winners: list[tuple[float, int]] = []
        self.seconds = 0.0
        self.has_ended = not plan.needs_round([])
        self.failure: str | None = None
        self._begin_round()

    @property
    def fraction_left(self) -> float:
        """Of the current round."""
        return self._unreported / self._plan.n_candidates

    def next_job(self) -> Job | None:
        if self.has_ended:
            return None
        if self._lost:
            start, deaths = self._lost.pop()
        elif self._next < self._plan.n_candidates:
            start, deaths = self._next, 0
            self._next += self._piece_size
        else:
            return None
        stop = min(start + self._piece_size, self._plan.n_candidates)
        return Job(
            _trial.search_piece,
            (self._plan, len(self.winners), start, stop),
            functools.partial(self._reduce, stop - start),
            functools.partial(self._requeue, start, deaths + 1),
        )

    def _begin_round(self) -> None:
        self._next, self._unreported = 0, self._plan.n_candidates
        self._best = (math.inf, 0)
        self._lost: list[tuple[int, int]] = []

    def _reduce(self, count: int, result: tuple[tuple[float, int], float]) -> None:
        self._best = min(self._best, result[0])  # a tie goes to the lower index, as in the core
        self.seconds += result[1]
        self._unreported -= count
        if self._unreported == 0:
            self.winners.append(self._best)
            if self._plan.needs_round(self.winners):
                self._begin_round()
            else:
                self._end()

    def _requeue(self, start: int, deaths: int, death: Death) -> None:
        self._lost.append((start, deaths))
        if deaths >= _MAX_DEATHS and not self.has_ended:
            self.failure = "KilledWorker: the search kept killing its worker; it may lack memory"
            self._end()

    def _end(self) -> None:
        self.has_ended = True
        self._on_end(self)


def build_design(
    space: blscore.Space, method: str | None = None, *, client: Client | None = None, **options: Any
) -> blscore.Design:
    """`blscore.build_design`, with the candidates spread over a cluster.

    Parameters
    ----------
    space, method, **options
        The same, with the same defaults. A seed gives the same design.
    client
        A Dask client. By default, the current one; or else local workers, if the search is
        long enough to be worth them.

    Examples
    --------
    >>> import blscore, blsflow
    >>> space = blscore.PolynomialSpace({"low": -1, "high": 1}, 5)
    >>> blsflow.build_design(space, "c-bls", n=10, n_resamples=10**5, rng=0).stable
    True
    """
    plan = blscore.DesignPlan(space, method, **options)
    if not _cost.is_heavy(plan, space):
        return plan.build()
    search = SplitSearch(plan, space, on_end=lambda search: None)
    with Workers(client=client) as workers, Window(workers.client) as window:
        while not search.has_ended:
            window.fill(search.next_job)
            window.collect(timeout=0.5)
            workers.tend(window.threads)
    if search.failure:
        raise RunError(search.failure)
    return plan.build(search.winners)
