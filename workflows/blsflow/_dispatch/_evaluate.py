"""A simulator's runs, spread over a cluster."""

import functools
import math
import os
import warnings
from collections import Counter, deque
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from distributed import Client
from numpy.typing import ArrayLike

import blscore
from blscore import _arguments
from blscore._arguments import Floats

from .. import _trial
from .._cluster import Workers
from .._code import code_from
from .._errors import located
from ._window import Job, Window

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
    """The (n,) or (n, k) values of `function` at (n, d) `points`, computed in parallel.

    `function` is a callable or ``"file.py:name"``. With ``vectorized=False`` it takes one point,
    of shape (d,). Each point is a task of its own, up to 1,000 points, and a repeated point is
    run once. A run that raises or kills its worker gives NaN, with a warning; the others are
    kept. `client`, `workers` and `cluster` are as for `run`.

    If the work is interrupted, the exception's attribute ``values`` has what was finished.
    """
    with located("function"):
        code = code_from(function, Path())
    with located("points"):
        array = _arguments.real_array("points", points)
        if array.ndim not in (1, 2) or not array.size or not np.isfinite(array).all():
            raise ValueError(f"expected finite numbers of shape (n, d), got shape {array.shape}")
    distinct, rows = np.unique(array.reshape(len(array), -1), axis=0, return_inverse=True)
    outcomes: dict[int, Floats | str] = {}
    size = math.ceil(len(distinct) / _MAX_TASKS)
    waiting = deque(np.split(np.arange(len(distinct)), range(size, len(distinct), size)))
    suspects: deque[int] = deque()

    def job(chosen: Any, on_death: Callable[[], None]) -> Job:
        def keep(results: list[Floats | str]) -> None:
            outcomes.update(zip(chosen.tolist(), results, strict=True))

        return Job(_trial.evaluate_points, (code, distinct[chosen], vectorized), keep, on_death)

    try:
        with (
            Workers(client=client, workers=workers, cluster=cluster) as pool,
            Window(pool.client) as window,
        ):
            while len(outcomes) < len(distinct):
                while waiting and window.has_room:
                    chosen = waiting.popleft()
                    window.submit(job(chosen, functools.partial(suspects.extend, chosen.tolist())))
                if suspects and not waiting and not len(window):  # alone, so that blame is sure
                    row = suspects.popleft()
                    blame = functools.partial(outcomes.update, {row: "the run killed its worker"})
                    window.submit(job(np.array([row]), blame))
                window.collect(timeout=0.5)
                pool.tend(window.threads)
    except BaseException as error:
        error.values = _assemble(outcomes, len(distinct))[rows]  # type: ignore[attr-defined]
        raise
    values = _assemble(outcomes, len(distinct))[rows]
    failed = [each for each in outcomes.values() if isinstance(each, str)]
    if failed:
        message = f"{len(failed)} of {len(distinct)} runs failed, and give NaN: {failed[0]}"
        warnings.warn(message, blscore.BlsWarning, stacklevel=2)
    return values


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
