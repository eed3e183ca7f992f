"""What runs on a worker."""

import contextlib
import functools
import threading
import time
import traceback
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import stats
from threadpoolctl import threadpool_limits

import blscore
from blscore import _arguments
from blscore._arguments import ArgumentError, Floats

from .._code import Code
from .._errors import RunError
from ._experiment import Experiment, Winners
from ._recipe import Recipe
from ._settings import Cell
from ._version import PACKAGE_FOLDERS, require_version, version

MAX_MESSAGE_LENGTH = 1000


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


def run_batch(
    driver_version: str, recipe: Recipe, segments: Sequence[Segment], time_limit: float
) -> list[Records]:
    """Run trials in order, and return early if they turn out slower than expected."""
    with _task(driver_version):
        deadline, batch = time.perf_counter() + time_limit, []
        for segment in segments:
            batch.append(_run_segment(recipe, segment, deadline))
            if time.perf_counter() > deadline:
                break
        return batch


def search_piece(
    driver_version: str, plan: blscore.DesignPlan, round_number: int, start: int, stop: int
) -> tuple[tuple[float, int], float]:
    """The best of some candidates, and the seconds that it took."""
    with _task(driver_version):
        begun = time.perf_counter()
        return plan.search(round_number, start, stop), time.perf_counter() - begun


def evaluate_points(
    driver_version: str, code: Code, points: Floats, vectorized: bool
) -> list[Floats | str]:
    """For each point, its values, or the message of its failure."""
    require_version(version(), driver_version)
    with _loading():
        function = code.load()
    outcomes: list[Floats | str] = []
    for point in points:  # one at a time, so that one failure costs no other run
        try:
            result = function(np.array([point] if vectorized else point))
            values = np.array(_arguments.real_array("the function's values", result))
            if (
                result is None
                or values.ndim > 1 + vectorized
                or (vectorized and values.shape[:1] != (1,))
            ):
                raise ValueError(f"the function returned {result!r} for one point")
            outcomes.append(values[0] if vectorized else values)
        except (Exception, SystemExit) as error:
            outcomes.append(_message(error))
    return outcomes


def failure(cell: int, trial: int, message: str) -> Records:
    return Records(cell, np.array([trial]), np.array([True]), {}, [message], 0.0)


def _run_segment(recipe: Recipe, segment: Segment, deadline: float) -> Records:
    with _loading():
        experiment = Experiment(recipe, segment.values)
        experiment.load()
    rows: list[dict[str, Any]] = []
    failed, messages, begun = [], [], time.perf_counter()
    for number in segment.trials.tolist():
        start = time.perf_counter()
        try:
            row = experiment.record(experiment.run(number, segment.winners))
        except (Exception, SystemExit) as error:
            messages.append(_message(error))
            failed.append(True)
        else:
            rows.append(row | {"seconds": time.perf_counter() - start + segment.search_seconds})
            failed.append(False)
        if time.perf_counter() > deadline:
            break
    names = rows[0] if rows else ()
    columns = {name: np.array([row[name] for row in rows], float) for name in names}
    seconds = time.perf_counter() - begun + segment.search_seconds
    trials = segment.trials[: len(failed)]
    return Records(segment.cell, trials, np.array(failed), columns, messages, seconds)


@contextlib.contextmanager
def _loading() -> Iterator[None]:
    try:
        yield
    except (Exception, SystemExit) as error:
        raise RunError(f"a worker could not load your code: {_message(error)}") from None


def _message(error: BaseException) -> str:
    """The error, and the last line of the user's own code that it passed through."""
    ours = tuple(map(str, PACKAGE_FOLDERS))
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if not frame.filename.startswith(ours) and "site-packages" not in frame.filename
    ]
    place = f" ({Path(frames[-1].filename).name}, line {frames[-1].lineno})" if frames else ""
    kind = next(each for each in type(error).__mro__ if not issubclass(each, ArgumentError))
    text = f"{kind.__name__}: {error}"[:MAX_MESSAGE_LENGTH] + place
    return text.encode(errors="backslashreplace").decode()


_guard, _settings = threading.Lock(), contextlib.ExitStack()
_running = 0


@contextlib.contextmanager
def _task(driver_version: str) -> Iterator[None]:
    """One BLAS thread, and no warning for each unstable fit, since Z is recorded.

    Both settings belong to the process, so the first task in sets them and the last one out
    puts them back.
    """
    global _running
    require_version(version(), driver_version)
    with _guard:
        _warm_up()
        if not _running:
            _settings.enter_context(threadpool_limits(1))
            _settings.enter_context(warnings.catch_warnings())
            warnings.simplefilter("ignore", blscore.BlsWarning)
        _running += 1
    try:
        yield
    finally:
        with _guard:
            _running -= 1
            if not _running:
                _settings.close()


@functools.cache
def _warm_up() -> None:
    """Load the kernels, so that no trial's time includes compiling them."""
    for degree, method in (2, "s-bls"), (12, "x-bls"):
        blscore.build_design(blscore.PolynomialSpace(stats.uniform(), degree), method, rng=0)
