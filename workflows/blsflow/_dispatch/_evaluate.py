"""A simulator's runs, spread over a cluster."""

import os
import warnings
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from distributed import Client
from numpy.typing import ArrayLike

import blscore
from blscore import _arguments
from blscore._arguments import Floats

from .._cluster import Workers
from .._code import Code, code_from
from .._errors import located
from .._trial import Points, Work
from ._jobs import Job, Source, Units
from ._window import Window

_MAX_TASKS = 1000


def evaluate(
    function: str | Callable[..., Any],
    points: ArrayLike,
    *,
    vectorized: bool = True,
    client: Client | None = None,
    workers: int | None = None,
    cluster: str | os.PathLike[str] | None = None,
) -> Floats:
    """The (n,) or (n, k) values of `function` at `points`, computed in parallel.

    Each point is a task of its own, up to 1,000 points, and a repeated point is run once. A run
    that raises or crashes gives NaN, with a warning; the others are kept. If the work is
    interrupted, the exception's attribute ``values`` has what was finished.

    Parameters
    ----------
    function
        A callable, or ``"file.py:name"``.
    points
        (n, d) points.
    vectorized
        True by default; False if the function takes one point, of shape (d,).
    client, workers, cluster
        As for `run`, with the same default.

    Examples
    --------
    >>> import blsflow
    >>> blsflow.evaluate(lambda x: x[0] * x[1], [[1, 2], [3, 4]], vectorized=False)
    array([ 2., 12.])
    """
    with located("function"):
        code = code_from(function, Path())
        code.require_one_argument("the points")
    with located("points"):
        array = _arguments.real_array("points", points)
        if array.ndim not in (1, 2) or not array.size or not np.isfinite(array).all():
            raise ValueError(f"expected finite numbers of shape (n, d), got shape {array.shape}")
    distinct, rows = np.unique(array.reshape(len(array), -1), axis=0, return_inverse=True)
    runs = _Runs(code, distinct, vectorized)
    parts = np.array_split(np.arange(len(distinct)), min(len(distinct), _MAX_TASKS))
    jobs, outcomes = (Job(runs, part) for part in parts), runs.outcomes
    try:
        with (
            Workers(client=client, workers=workers, cluster=cluster) as pool,
            Window(pool) as window,
        ):
            while len(outcomes) < len(distinct):
                window.advance(lambda: next(jobs, None))
    except BaseException as error:
        error.values = _assemble(outcomes, len(distinct))[rows]  # type: ignore[attr-defined]
        raise
    values = _assemble(outcomes, len(distinct))[rows]
    failed = [each for each in outcomes.values() if isinstance(each, str)]
    if failed:
        message = f"{len(failed)} of {len(distinct)} runs failed, and give NaN: {failed[0]}"
        warnings.warn(message, blscore.BlsWarning, stacklevel=2)
    return values


class _Runs(Source):
    """Its units are rows. `outcomes` gets each one's values, or the message of its failure."""

    def __init__(self, code: Code, points: Floats, vectorized: bool) -> None:
        self._code, self._points, self._vectorized = code, points, vectorized
        self.outcomes: dict[int, Floats | str] = {}

    def work(self, units: Units) -> list[Work]:
        return [Points(self._code, units.tolist(), self._points[units], self._vectorized)]

    def receive(self, packed: dict[int, Floats | str]) -> None:
        self.outcomes.update(packed)

    def fail(self, unit: int, message: str) -> None:
        self.outcomes[unit] = message


def _assemble(outcomes: dict[int, Floats | str], n: int) -> Floats:
    """A run with the wrong number of outputs is marked as failed, in place."""
    good = {row: each for row, each in outcomes.items() if not isinstance(each, str)}
    shapes = Counter(each.shape for each in good.values()).most_common(1)
    values = np.full((n, *(shapes[0][0] if shapes else ())), np.nan)
    for row, each in good.items():
        if each.shape == values.shape[1:]:
            values[row] = each
        else:
            outcomes[row] = f"it returned shape {each.shape}, and others {values.shape[1:]}"
    return values
