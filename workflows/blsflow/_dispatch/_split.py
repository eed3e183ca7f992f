"""One design's candidates, spread over many tasks."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from distributed import Client

import blscore

from .._cluster import Workers
from .._errors import RunError
from .._trial import Outcome, Piece, Work
from . import _cost
from ._jobs import Job, Source, Units
from ._window import Window


class SplitSearch(Source):
    """Hands out the pieces of each round, and reduces their results to the round's winner.

    A unit is the first candidate of a piece.
    """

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
        self._best: tuple[float, int]
        self._unreported: int
        self._begin_round()

    @property
    def fraction_left(self) -> float:
        """Of the current round."""
        return self._unreported / self._plan.n_candidates

    def next_job(self) -> Job | None:
        start = None if self.has_ended else next(self._starts, None)
        return None if start is None else Job(self, np.array([start]))

    def work(self, units: Units) -> list[Work]:
        start = int(units[0])
        stop = min(start + self._piece_size, self._plan.n_candidates)
        return [Piece(self._plan, len(self.winners), start, stop)]

    def receive(self, packed: tuple[int, Outcome]) -> None:
        count, outcome = packed
        if outcome.message:
            self.fail(0, outcome.message)
            return
        self._best = min(
            self._best, outcome.result
        )  # a tie goes to the lower index, as in the core
        self.seconds += outcome.seconds
        self._unreported -= count
        if self._unreported == 0:
            self.winners.append(self._best)
            if self._plan.needs_round(self.winners):
                self._begin_round()
            else:
                self._end()

    def fail(self, unit: int, message: str) -> None:
        if not self.has_ended:
            self.failure = message
            self._end()

    def _begin_round(self) -> None:
        self._starts = iter(range(0, self._plan.n_candidates, self._piece_size))
        self._best, self._unreported = (math.inf, 0), self._plan.n_candidates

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
    with Workers(client=client) as workers, Window(workers, ["bls"]) as window:
        while not search.has_ended:
            window.advance(search.next_job)
    if search.failure:
        raise RunError(search.failure)
    return plan.build(search.winners)
