"""The driver: keep the workers busy, and store each batch as it arrives."""

import os
import warnings
from typing import NamedTuple

import xarray as xr
from distributed import Client

import blscore

from .._cluster import Workers
from .._dispatch import Window
from .._errors import RunError
from .._progress import Progress
from .._store import Location, StorePath, open_results, open_writer
from .._study import CheckedStudy, Study, checked_study
from .._trial import FAILED
from ._batches import Batches
from ._ledger import Ledger

# With no success at all, a run stops once it has this many failures, from this many cells.
_HOPELESS_FAILURES, _HOPELESS_CELLS = 8, 200


class Outcome(NamedTuple):
    failed: int
    cells_short_of_precision: int

    def doubts(self) -> list[str]:
        doubts = [f"{self.failed:,} trials failed"] if self.failed else []
        if self.cells_short_of_precision:
            count = self.cells_short_of_precision
            doubts.append(f"{count:,} cells reached the cap on trials before their precision")
        return doubts


def run(
    study: Study,
    store: StorePath,
    *,
    client: Client | None = None,
    workers: int | None = None,
    cluster: str | os.PathLike[str] | None = None,
    trials: int | None = None,
    retry_failed: bool = False,
    progress: bool = True,
) -> xr.Dataset:
    """Run the trials of `study` that `store` lacks, and return ``open_results(store)``.

    Parameters
    ----------
    store
        A path or an fsspec URL. It is created, resumed or extended as needed.
    client, workers, cluster
        At most one of: a Dask client; a number of local workers; a cluster file. With none,
        the current Dask client if there is one, or else a local worker for each core.
    trials
        In place of the study's own number.
    retry_failed
        Run failed trials again, with the same random numbers.
    progress
        Whether to show progress on stderr.

    Warns with `blscore.BlsWarning` if trials failed; `failures` gives their messages.
    """
    checked = checked_study(study).with_trials(trials)
    with Workers(client=client, workers=workers, cluster=cluster) as pool:
        outcome = drive(
            checked, Location(store), pool, retry_failed=retry_failed, progress=progress
        )
    for doubt in outcome.doubts():
        warnings.warn(f"{doubt} in {store}", blscore.BlsWarning, stacklevel=2)
    return open_results(store)


def drive(
    study: CheckedStudy, location: Location, workers: Workers, *, retry_failed: bool, progress: bool
) -> Outcome:
    with open_writer(location, study) as writer, Progress(study.name, enabled=progress) as bar:
        ledger = Ledger(study, writer, retry_failed=retry_failed)
        bar.show(ledger.done, ledger.failed, ledger.left.sum(), None)
        if ledger.left.any():
            with Window(workers.client) as window:
                _loop(Batches(study.recipe, ledger), ledger, window, workers, bar)
        return Outcome(ledger.failed, ledger.cells_short_of_precision())


def _loop(
    batches: Batches, ledger: Ledger, window: Window, workers: Workers, bar: Progress
) -> None:
    is_timed, message = False, ""
    while ledger.left.any():
        try:
            window.fill(lambda: batches.next_job(len(window), window.threads))
            window.collect(timeout=0.5)
        finally:
            # All that arrived goes in one write, so a busy driver spends less on each batch.
            arrived, batches.arrived = batches.arrived, []
            if arrived:
                ledger.store(arrived)
        message = message or next((text for each in arrived for text in each.messages), "")
        if message and _is_hopeless(ledger):
            raise RunError(f"stopped, since all {ledger.failed:,} trials so far failed: {message}")
        workers.tend(window.threads)
        is_timed = is_timed or bool(arrived) or batches.has_searches
        seconds = batches.seconds_left() / window.threads if is_timed and window.threads else None
        bar.show(ledger.done, ledger.failed, ledger.left.sum(), seconds)


def _is_hopeless(ledger: Ledger) -> bool:
    """One impossible cell must not stop the others, so each gets its try first."""
    if ledger.done or ledger.failed < _HOPELESS_FAILURES or not ledger.left.any():
        return False
    return (ledger.status == FAILED).any(axis=1).sum() >= min(len(ledger.cells), _HOPELESS_CELLS)
