"""The driver of a study: it keeps the workers busy, and stores each batch as it arrives.

A *pass* runs all the trials that the store lacks. Another follows only if the store has lost
values in the meantime.
"""

import contextlib
import itertools
import os
import time
from collections.abc import Collection, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass
from typing import NamedTuple

import xarray as xr
from distributed import Client

from blscore._internal import Diagnostic, counted, warn_of

from .._analysis.summary import missed_precision
from .._errors import RunError, printable
from .._progress import Progress, say
from .._store.comparison import ChangedProblemsError
from .._store.growth import admit_study
from .._store.layout import LaunchEntry
from .._store.location import Location, StorePath
from .._store.merge import fill_shard_from_merged, merged_paths
from .._store.results import read_failures, read_results
from .._store.statistic_streams import with_stored_behaviour
from .._store.tally import Tally
from .._store.writer import TrialWriter, open_writer
from .._study.checked import CheckedStudy
from .._study.settings import DONE, FAILED, PENDING
from .._study.study import Study, checked_study
from .._study.work import Records
from .code_check import check_code
from .receipts import NO_RECEIPTS, Receipts
from .trial_queue import TrialQueue
from .trial_source import RemarkLog, ReplayQueue, ReproducibilityCheck, TrialSource
from .window import TaskWindow
from .workers import Workers

_MAX_PASSES = 4
# With no success at all, a launch stops once it has this many failures, from this many cells.
_HOPELESS_FAILURES = 8
_HOPELESS_CELLS = 200
_PAUSE_FACTOR = 3  # the pause between two writes, over the duration of the first
_MAX_PAUSE_SECONDS = 5.0
_SLOW_WRITE_SECONDS = 60.0  # a longer write stops the handing out of work until it ends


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
    overwrite: bool = False,
) -> xr.Dataset:
    """Run the trials of `study` that `store` lacks, and return ``open_results(store)``.

    Warns with `blscore.BlsWarning` if trials failed; `failures` gives their messages.

    Parameters
    ----------
    study
        A `Study`.
    store
        A path or an fsspec URL. The store is created, resumed or extended as needed.
    client, workers, cluster
        Where the trials run: a Dask client, a number of local workers, or the path of a cluster
        file. Give at most one of them. The default is the current Dask client if there is one,
        and otherwise a local worker for each core.
    trials
        The number of trials in each cell. By default, the study's own number.
    retry_failed
        Run failed trials again, with the same random numbers. False by default.
    progress
        Whether to show progress on stderr. True by default.
    overwrite
        Replace what the store holds. False by default. A file or folder that is not a store
        is never replaced.

    Raises
    ------
    ValueError
        If the store holds a different study. If only some of several problems differ, the
        others are run first.
    RuntimeError
        If the work has to stop early. The trials that were finished are stored.

    Examples
    --------
    >>> import blsflow
    >>> study = blsflow.Study.from_file("quickstart")
    >>> dict(blsflow.run(study, "two.zarr", trials=2, progress=False).sizes)
    {'degree': 3, 'method': 4, 'trial': 2}
    """
    checked = checked_study(study).with_trials(trials)
    with Workers(client=client, workers=workers, cluster=cluster) as pool:
        checked, refusal = admit_study(Location(store), checked, overwrite=overwrite)
        if refusal and progress:
            say(left_out_message(refusal.names))
        shortfall = drive(
            checked,
            Location(store),
            pool,
            retry_failed=retry_failed,
            progress=progress,
            overwrite=overwrite,
        )
    results, diagnostics = read_results_after_run(store)
    warn_of(diagnostics)
    advice = f"blsflow.failures({os.fspath(store)!r}) lists them"
    warn_of(shortfall.diagnostics(results, store, advice))
    if refusal := refusal or shortfall.refusal:
        raise refusal
    return results


class Shortfall(NamedTuple):
    """The work that a finished launch could not do."""

    n_failed: int  # of the study's trials
    replay_message: str | None  # on finished trials that could not get an added statistic
    refusal: ChangedProblemsError | None  # of the problems whose edited code failed its check

    def diagnostics(self, results: xr.Dataset, store: StorePath, advice: str) -> list[Diagnostic]:
        """Describe this work, and any missed precision. `advice` says how to list the failures."""
        diagnostics = []
        if self.replay_message:
            diagnostics.append(Diagnostic("failed_replays", f"in {store}, {self.replay_message}"))
        if self.n_failed:
            failures, _ = read_failures(store)  # any damage was diagnosed with `results`
            first = failures["message"].iloc[0]
            trials = counted(self.n_failed, "trial")
            message = f"{trials} failed in {store}; {advice}. The first: {first}"
            diagnostics.append(Diagnostic("failed_trials", message))
        if missed := missed_precision(Tally.of(results)):
            diagnostics.append(Diagnostic("missed_precision", f"in {store}, {missed}"))
        return diagnostics


def left_out_message(problems: Collection[str]) -> str:
    names = ", ".join(sorted(problems))
    return printable(
        f"Left out, as the store holds another version: {names}. The other problems go on."
    )


def read_results_after_run(store: StorePath) -> tuple[xr.Dataset, list[Diagnostic]]:
    """Read a store. Drop the diagnostics on checks and replays, which the driver has given."""
    results, diagnostics = read_results(store)
    repeats = ("trials_disagree", "missing_statistic")
    return results, [diagnostic for diagnostic in diagnostics if diagnostic.code not in repeats]


def drive(
    study: CheckedStudy,
    location: Location,
    workers: Workers,
    *,
    retry_failed: bool,
    progress: bool,
    overwrite: bool,
    receipts: Receipts = NO_RECEIPTS,
) -> Shortfall:
    """Check edited code, replay what lacks an added statistic, and run passes until all is done."""
    is_requeued = receipts.has(location)
    if is_requeued:  # it only resumes: the merged store may hold what its first start erased
        overwrite = retry_failed = False
    uses_merged = study.shard and not (overwrite or is_requeued)
    if not overwrite:
        merged = merged_paths(location.name) if uses_merged else []
        study = with_stored_behaviour(study, [location, *map(Location, merged)])
    workers.output = location.path
    report = check_code(study, location, workers, overwrite=overwrite, progress=progress)
    if report.refusal:
        study = study.without_problems(report.refusal.names)
        say(left_out_message(report.refusal.names))
    if uses_merged and fill_shard_from_merged(study, location):
        report = check_code(study, location, workers, overwrite=False, progress=progress)
    with (
        open_writer(location, study, overwrite=overwrite) as writer,
        Progress(study.name, enabled=progress) as bar,
    ):
        writer.confirm_code(report.passed)
        if retry_failed and receipts.folder:
            writer.reset_failed()  # in the store, so that a requeued job finds them pending
        receipts.add(location)
        replay_message = _replay(study, writer, workers, bar) if writer.added else None
        for n_passes in itertools.count():
            status, n_stored, n_lost = writer.status()
            if retry_failed and n_passes == 0:
                status[status == FAILED] = PENDING
            queue = TrialQueue(study, writer, status)
            if n_passes == 0:
                entry = LaunchEntry(stored_before=n_stored, check=report.summary)
                bar.show(queue.done, queue.failed, queue.left.sum(), None)
            is_wanted = n_passes == 0 and not report.summary
            check = ReproducibilityCheck(study, queue, writer, entry, is_wanted=is_wanted)
            if not (queue.left.any() or check.pending):
                break
            if n_passes == _MAX_PASSES:
                raise RunError(
                    f"{location} keeps losing values; check that no other process writes to it "
                    "or deletes its files"
                )
            if n_lost:
                trials = counted(n_lost, "trial")
                say(f"{location} was damaged: recomputing the {trials} that lost values.")
            this_pass = _Pass(study=study, queue=queue, writer=writer, entry=entry, check=check)
            with this_pass.recorded_in_history():
                this_pass.run(workers, bar)
        return Shortfall(queue.failed, replay_message, report.refusal)


def _replay(
    study: CheckedStudy, writer: TrialWriter, workers: Workers, bar: Progress
) -> str | None:
    """Give finished trials the statistics that they lack, and describe any that still lack them."""
    queue = ReplayQueue(study, writer, writer.lacking_added())
    if not queue.left.any():
        return None
    names = ", ".join(writer.added)
    if bar.enabled:
        say(f"Replaying {counted(queue.left.sum(), 'finished trial')}, to record {names}.")
    entry = LaunchEntry()
    check = ReproducibilityCheck(study, queue, writer, entry, is_wanted=False)
    this_pass = _Pass(study=queue.study, queue=queue, writer=writer, entry=entry, check=check)
    with workers.keeping_jobs():
        this_pass.run(workers, bar)
    writer.lacking_added()  # which also drops completed statistics from `writer.added`
    if not queue.failed:
        return None
    trials_lack = counted(queue.failed, "finished trial", "still lacks", "still lack")
    return (
        f"{trials_lack} {names}; the other stored values are kept. The first such trial is "
        f"{queue.first_fault}"
    )


@dataclass
class _Pass:
    """One pass through all the trials that a queue has left."""

    study: CheckedStudy
    queue: TrialQueue
    writer: TrialWriter
    entry: LaunchEntry
    check: ReproducibilityCheck

    def run(self, workers: Workers, bar: Progress) -> None:
        """Run the driver's loop. It warns at once, since the rest of the launch may take days."""
        queue = self.queue
        methods = {method.name for method in self.study.spec.methods.values()}
        remarks = RemarkLog(self.entry)
        with TaskWindow(workers, methods) as window, BackgroundWriter(queue) as background:
            source = TrialSource(self.study, queue, remarks, self.check, window.batch_seconds)
            while queue.left.any() or self.check.pending:
                try:
                    window.advance(source, background.needs_attention)
                finally:  # the remarks may explain an error
                    warn_of(remarks.pop_diagnostics())
                while source.checked:
                    background.finish()
                    warn_of(self.check.compare(source.checked.pop(0)))
                background.advance()
                self.writer.require_lease()
                if (first := background.first_failure) and _is_hopeless(queue):
                    what = "replays" if isinstance(queue, ReplayQueue) else "trials"
                    raise RunError(
                        f"stopped, since all {queue.failed:,} {what} so far failed: {first}"
                    )
                is_timed = queue.is_any_measured or bool(queue.failed or source.searches)
                threads = workers.threads
                seconds = source.seconds_left() / threads if is_timed and threads else None
                if is_timed or not bar.says_why_it_waits(window.is_compiling):
                    bar.show(queue.done, queue.failed, queue.likely_left, seconds, window.n_overdue)

    @contextlib.contextmanager
    def recorded_in_history(self) -> Iterator[None]:
        """Record the launch in the history before and after the block, if it adds trials."""
        queue = self.queue
        if not queue.left.any():
            yield
            return
        n_before = queue.done + queue.failed
        self.writer.record(self.entry)
        self.writer.note_revisions((queue.status == DONE).any(axis=1), queue.left > 0)
        try:
            yield
        finally:
            self.entry.added = (self.entry.added or 0) + queue.done + queue.failed - n_before
            with contextlib.suppress(RunError):  # which would hide the reason for stopping
                self.writer.record(self.entry)


def _is_hopeless(queue: TrialQueue) -> bool:
    """Return whether all trials seem bound to fail. One impossible cell must not stop the rest."""
    if queue.done or queue.failed < _HOPELESS_FAILURES:
        return False
    if not queue.left.any():
        return isinstance(queue, ReplayQueue)  # new trials would follow, and fail in the same way
    has_failed = (queue.status == FAILED).any(axis=1)
    n_cells = (has_failed | (queue.left > 0)).sum()
    return has_failed.sum() >= min(n_cells, _HOPELESS_CELLS)


class BackgroundWriter:
    """Stores a queue's records in a thread, so that no write keeps a worker waiting.

    There is one write at a time, of all that has arrived. So a busy driver spends less on a batch.
    """

    def __init__(self, queue: TrialQueue) -> None:
        self._queue = queue
        self._thread = ThreadPoolExecutor(1, "bls-writer")
        self._write: Future[list[Records]] | None = None
        self._begun_at = self._due_at = 0.0
        self.first_failure = ""  # the message of the first failed trial that it has stored

    def __enter__(self) -> "BackgroundWriter":
        return self

    def __exit__(self, *exception: object) -> None:
        """Store what has arrived, whatever stops the launch."""
        with self._thread:
            self._flush()

    def needs_attention(self) -> bool:
        """Return whether a write has ended, or one is due to begin."""
        return self._write.done() if self._write else self._is_due()

    def advance(self) -> None:
        """Count the last write if it has ended, and begin the next if it is due."""
        if not self._queue.done and any(records.messages for records in self._queue.unwritten):
            self._flush()  # if every trial is bound to fail, no more should be handed out
        is_slow = time.monotonic() > self._begun_at + _SLOW_WRITE_SECONDS
        if self._write and (self._write.done() or is_slow):
            self.finish()
        if not self._write and self._is_due():
            self._begin()

    def finish(self) -> None:
        """Wait for the write under way, and count it. The store is then the caller's to use."""
        write = self._write
        if write is None:
            return
        wait([write])
        self._write = None
        if write.exception():
            self._queue.unwritten.clear()
        written = write.result()
        now = time.monotonic()
        self._due_at = now + min(_PAUSE_FACTOR * (now - self._begun_at), _MAX_PAUSE_SECONDS)
        if not self.first_failure:
            self.first_failure = next((text for batch in written for text in batch.messages), "")
        self._queue.count_written(written)

    def _flush(self) -> None:
        self.finish()
        if self._queue.unwritten:
            self._begin()
            self.finish()

    def _is_due(self) -> bool:
        """Return whether to write: after the pause, or at once if no more trials are awaited."""
        if not self._queue.unwritten:
            return False
        return time.monotonic() > self._due_at or self._queue.has_all_arrived

    def _begin(self) -> None:
        batches = self._queue.unwritten
        self._queue.unwritten = []
        self._write = self._thread.submit(self._queue.write, batches)
        self._begun_at = time.monotonic()
