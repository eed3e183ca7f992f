"""The functions that run as Dask tasks. Each takes a `Ticket` first."""

from __future__ import annotations  # evaluating them would import the core

import contextlib
import copy
import functools
import gc
import itertools
import mmap
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import psutil
from numpy.typing import NDArray

import blscore
from blscore._arguments import Floats

from .._code import Code, forget_bundles
from ._attempts import Outcome, Runner, Work
from ._board import Board
from ._experiment import Winners
from ._platform import platform_in_words
from ._process import FOR_TRIALS, saying_if_it_compiles, warm_up
from ._recipe import Recipe
from ._sandbox import Sandbox
from ._settings import Cell
from ._version import require_version, version
from ._work import Points, Trials


class Ticket(NamedTuple):
    task: str
    driver_version: str
    topic: str  # of the events that the driver hears
    is_guarded: bool  # whether to run the user's code in a sandbox, and report the start


class Segment(NamedTuple):
    """Some trials of one cell."""

    cell: int
    values: Cell
    trials: NDArray[np.intp]
    winners: Winners = ()  # of a single trial, whose search was spread over other tasks
    search_seconds: float = 0.0


@dataclass(frozen=True)
class Records:
    """The outcome of the first trials of a segment; usually all of them."""

    cell: int
    trials: NDArray[np.intp]
    failed: NDArray[np.bool_]
    columns: dict[str, Floats]  # for the trials that did not fail
    messages: list[str]  # for those that did
    seconds: float

    def only(self, is_kept: NDArray[np.bool_]) -> Records:
        is_done = is_kept[~self.failed]
        columns = {name: values[is_done] for name, values in self.columns.items() if is_done.any()}
        messages = list(itertools.compress(self.messages, is_kept[self.failed]))
        seconds = self.seconds * is_kept.mean()
        return Records(
            self.cell, self.trials[is_kept], self.failed[is_kept], columns, messages, seconds
        )


class BatchResult(NamedTuple):
    records: list[Records]
    undeclared: set[str]  # data files that the user's code opened
    doubts: set[str]
    platform: tuple[str, str]


class _Worker:
    """What this process remembers from task to task."""

    tasks = 0
    has_run_out_of_memory = False  # after which the user's code runs only in a sandbox


@functools.cache
def _reserve() -> mmap.mmap:
    """Address space, never touched, with which to start that sandbox when the rest is gone."""
    return mmap.mmap(-1, 2**28)


def run_batch(
    ticket: Ticket, recipe: Recipe, segments: Sequence[Segment], time_limit: float
) -> BatchResult:
    """Run trials in order, and return early if they turn out slower than expected."""
    _begin(ticket)
    _load_kernels(ticket, recipe)
    result = BatchResult([], set(), set(), platform_in_words())
    with Board(ticket.task) as board, FOR_TRIALS:
        deadline = time.perf_counter() + time_limit
        for segment in segments:
            numbers, outcomes = segment.trials.tolist(), []
            work = Trials(recipe, segment.values, segment.winners, numbers)
            with _Attempts(work, ticket.is_guarded, recipe.timeout) as attempts:
                for number in numbers:
                    board.show(segment.cell, number)
                    outcomes.append(attempts.attempt(number))
                    if time.perf_counter() > deadline:
                        break
                result.undeclared.update(attempts.undeclared())
            result.doubts.update(each.doubt for each in outcomes if each.doubt)
            result.records.append(_records(segment, outcomes))
            if time.perf_counter() > deadline:
                break
    return result


def search_piece(
    ticket: Ticket, plan: blscore.DesignPlan, round_number: int, start: int, stop: int
) -> tuple[tuple[float, int], float]:
    """The best of some candidates, and the seconds that it took."""
    _begin(ticket)
    with FOR_TRIALS:
        begun = time.perf_counter()
        return plan.search(round_number, start, stop), time.perf_counter() - begun


def evaluate_points(
    ticket: Ticket, code: Code, points: Floats, vectorized: bool
) -> list[Floats | str]:
    """For each point, its values, or the message of its failure."""
    _begin(ticket)
    with _Attempts(Points(code, points, vectorized), ticket.is_guarded, None) as attempts:
        outcomes = [attempts.attempt(row) for row in range(len(points))]
    return [each.message or each.result for each in outcomes]


def failure(cell: int, trial: int, message: str) -> Records:
    return Records(cell, np.array([trial]), np.array([True]), {}, [message], 0.0)


def _begin(ticket: Ticket) -> None:
    require_version(version(), ticket.driver_version)
    if ticket.is_guarded:
        from distributed import get_worker

        age = time.time() - psutil.Process().create_time()
        start = {"task": ticket.task, "age": age, "is_first": not _Worker.tasks}
        get_worker().log_event(ticket.topic, start)
    _Worker.tasks += 1


def _load_kernels(ticket: Ticket, recipe: Recipe) -> None:
    from distributed import get_worker

    def tell(is_compiling: bool) -> None:
        get_worker().log_event(ticket.topic, {"is_compiling": is_compiling})

    with saying_if_it_compiles(tell):
        for method in {each.name for each in recipe.methods.values()}:
            warm_up(method)


def _records(segment: Segment, outcomes: list[Outcome]) -> Records:
    done = [each for each in outcomes if each.message is None]
    names = done[0].result if done else ()
    columns = {name: np.array([each.result[name] for each in done], float) for name in names}
    if done:
        columns["seconds"] += np.array([each.seconds for each in done]) + segment.search_seconds
    failed = np.array([each.message is not None for each in outcomes])
    messages = [each.message for each in outcomes if each.message is not None]
    seconds = sum(each.seconds for each in outcomes) + segment.search_seconds
    return Records(segment.cell, segment.trials[: len(failed)], failed, columns, messages, seconds)


class _Attempts:
    """Runs work in the worker's own process, unless there is reason to keep it out."""

    def __init__(self, work: Work, is_guarded: bool, timeout: float | None) -> None:
        self._work = work
        is_apart = is_guarded or timeout or _Worker.has_run_out_of_memory
        with contextlib.suppress(OSError):
            _reserve()
        self._runner = Sandbox(work, timeout) if is_apart else Runner(copy.copy(work))

    def __enter__(self) -> _Attempts:
        return self

    def __exit__(self, *exception: object) -> None:
        self._runner.close()

    def attempt(self, number: int) -> Outcome:
        outcome = self._runner.attempt(number)
        if outcome.is_out_of_memory and isinstance(self._runner, Runner):
            # Earlier attempts may be what holds the memory, so this one gets a fresh process.
            _Worker.has_run_out_of_memory = True
            with contextlib.suppress(OSError):
                _reserve().close()
            self._runner.close()
            self._runner = Sandbox(self._work, None)
            forget_bundles()
            gc.collect()
            return self._runner.attempt(number)
        return outcome

    def undeclared(self) -> set[str]:
        return self._runner.undeclared()
