"""The runs as work for a `TaskWindow`: their starts, ends and retries, and outages.

An *outage* is a time in which the simulator fails everywhere, as when its licence server is down.
After a streak of failures, *probes* are run where runs have worked. If those fail too, the work
halts, and the failures are taken back, so that they use no budget and do not mislead the fit.
"""

import contextlib
import statistics
from collections.abc import Sequence

import numpy as np

from blscore._internal import Floats, nearest_spelling, suggestion, warn

from .._errors import FatalRunError, printable
from .._execution.jobs import TOO_LONG, Job, StragglerMonitor, Units, WorkSource
from .._files.failed_values import is_failed_value
from .._problem.program_code import ProgramCode
from .._progress import say
from .._study.attempts import Work
from .attempt import Attempt
from .folder import RunOutcome
from .judging import listed_names
from .readings import read_again
from .rereading import series_refusal
from .run_lock import RunFolderLock
from .run_log import GIVEN, PROBE, Run, RunLog, end_event, point_event
from .task import LearningTask

_MAX_SHOWN_FAILURES = 5  # that are said as they happen
_MAX_SHOWN_RESULTS = 6  # of the first run
_MAX_RUNS_WITHOUT_COLUMNS = 30  # in a launch; a measure that one run in five has shows by then
_RECENT_RUNS = 200  # whose mean duration is the usual one


class RunSource(WorkSource):
    """Hands runs to the workers, and records what becomes of them. A unit is a run's number.

    Once there is a `halt_reason`, no run starts, and those under way finish.
    """

    def __init__(self, task: LearningTask, log: RunLog, *, verbose: bool) -> None:
        self.timeout = task.timeout
        self.running: dict[int, float] = {}  # the seconds that each run under way has taken
        self.halt_reason = ""
        self._task = task
        self._log = log
        self._first_folder = log.folder
        self._verbose = verbose
        self._stragglers = StragglerMonitor(task.timeout)
        self._n_failures = 0
        self._n_without_columns = 0
        self._function_caveats: set[str] = set()  # that have been given
        self._refusal = ""
        self._series_refusal = ""

    @property
    def is_halted_by_reader(self) -> bool:
        """Whether the work waits for the user to say how the runs are to be read."""
        return bool(self.halt_reason) and self.halt_reason in (self._refusal, self._series_refusal)

    def halt(self, reason: str) -> None:
        """Start no more runs. The first reason stands."""
        if not self.halt_reason:
            self.halt_reason = reason

    def add(self, points: Floats, *, kind: str = "", test: int = 0) -> list[Run]:
        """Record new runs at these points, as pending."""
        log = self._log
        events = [
            point_event(number, self._task.named(point), kind, test)
            for number, point in enumerate(points, log.next_number)
        ]
        log.record(*events)
        return [log.runs[event["run"]] for event in events]

    def start(self, run: Run) -> Job:
        self._log.record({"event": "start", "run": run.number})
        self.running[run.number] = 0.0
        return Job(self, np.array([run.number]))

    def work(self, units: Units) -> list[Work]:
        task = self._task
        run = self._log.runs[int(units[0])]
        self.running[run.number] = 0.0  # again, if a queue job ended under it
        self._announce_wait(run)
        attempt = Attempt(
            code=task.code,
            vectorized=task.vectorized,
            files=task.files,
            timeout=task.timeout,
            folder=self._log.folder,
            folder_id=self._log.id,
            run=run.number,
            stamp=self._log.stamp(run),
            point=task.point_of(run.point),
            origin=self._log.origin(run),
        )
        return [attempt]

    def receive(self, packed: tuple[int, RunOutcome | str]) -> None:
        number, outcome = packed
        del self.running[number]
        self._log.follow_folder()
        has_failed = isinstance(outcome, RunOutcome) and not outcome.result
        if has_failed and self._log.folder != self._first_folder:
            outcome = "the folder was moved"  # which may be why the run has failed
        if isinstance(outcome, str):
            self.halt(outcome)
            self._log.record({"event": "reset", "runs": [number]})
        else:
            self.end(self._log.runs[number], outcome)

    def fail(self, unit: int, message: str) -> None:
        try:
            self._task.code.require_unchanged_files()
        except FatalRunError as error:  # the run was cut short before it could check that itself
            self.receive((unit, str(error)))
            return
        if message.startswith(TOO_LONG):
            reason = (
                f"the jobs of {self._log.folder.of_run(unit).name} keep ending before it does; "
                "raise their walltime or memory, or set a timeout below the walltime"
            )
            self.receive((unit, reason + message.removeprefix(TOO_LONG)))
        else:
            self.receive((unit, RunOutcome(None, message, self.running[unit])))

    def note_seconds(self, unit: int, seconds: float) -> None:
        self.running[unit] = seconds

    def end(self, run: Run, outcome: RunOutcome) -> None:
        """Record the end of an attempt, and act on what it shows. A failed one may be retried."""
        log = self._log
        had_worked = log.has_worked
        earlier_failures = log.unconfirmed_failures
        program = self._task.code
        has_ended_well = outcome.result or outcome.failed_in_reading
        if run.has_earlier_reader and has_ended_well and isinstance(program, ProgramCode):
            outcome = read_again(program, log.folder.of_run(run.number), outcome)
        event = end_event(run.number, outcome)
        may_retry = run.n_retries < self._task.retries and not self.halt_reason
        if may_retry and not self._is_worth_keeping(outcome):
            log.record(event | {"again": True})
            return
        log.record(event)
        where = log.folder.of_run(run.number)
        if outcome.caveat and outcome.caveat not in self._function_caveats:
            # At once, as the launch may go on for days. A function's caveat is about its code.
            if not isinstance(program, ProgramCode):
                self._function_caveats.add(outcome.caveat)
            warn(f"{where}: {outcome.caveat}")
        if outcome.is_refused and not log.has_worked:
            self._refusal = (
                self._refusal or f"the results of {where} were refused: {outcome.reason}"
            )
            self.halt(self._refusal)
        elif outcome.result and not had_worked:
            self.check_columns()
        if outcome.result:
            self._check_series(run)
            self._look_for_columns()
        if run.fault and not self.halt_reason:
            self._show_failure(run)
        elif not run.fault and not had_worked:
            self._show_first_results(run)
            self._check_given_runs()
        if run.kind == PROBE and not run.fault:
            self._after_good_probe(earlier_failures)

    def check_columns(self) -> None:
        """Halt at a column that looks misspelt, and warn of one that later runs may yet give."""
        judge = self._log.judge
        unknown = judge.unknown_columns if judge.names else []
        if not unknown:
            return
        others = [name for name in judge.names if name not in judge.fitted_names]
        misspelt = [name for name in unknown if nearest_spelling(name, others)]
        name = (misspelt or unknown)[0]
        lack = f"it has no result {name!r}; {suggestion(name, others if misspelt else judge.names)}"
        if misspelt or len(unknown) == len(judge.criteria.columns):
            self.halt(f"a run lacks one of the columns: {lack}")
        else:
            warn(f"a run lacks one of the columns, and the work goes on with the others: {lack}")

    def usual_seconds(self, unit: int = 0) -> float:
        recent = self._log.last_done(_RECENT_RUNS)
        times = [run.outcome.seconds for run in recent if run.outcome]
        known = [seconds for seconds in times if seconds >= 0]  # a given run's is NaN
        return statistics.fmean(known) if known else 0.0

    def count_overdue(self) -> int:
        """Count the runs that take far longer than usual, and name them on stderr now and then."""
        usual = self.usual_seconds()
        return sum(
            self._stragglers.is_overdue(str(self._log.folder.of_run(number)), seconds, usual)
            for number, seconds in self.running.items()
        )

    def probes_wanted(self, allowance: float) -> int:
        """Count the probes to add: one, and if that fails, the rest that would show an outage."""
        log = self._log
        if not (log.suspects_outage and log.has_worked):
            return 0
        if _count_probes(log.with_status("pending", "running")):
            return 0
        n_failed = _count_probes(log.unconfirmed_failures)
        return int(min(log.streak_limit - n_failed, max(allowance, 1))) if n_failed else 1

    def look_for_outage(self) -> None:
        """Halt if a whole streak of probes has failed, or if every run so far has."""
        log = self._log
        if self.halt_reason or not log.suspects_outage:
            return
        is_hopeless = not (log.has_worked or self.running)
        if _count_probes(log.unconfirmed_failures) >= log.streak_limit or is_hopeless:
            self.halt(self.describe_outage())

    def describe_outage(self) -> str:
        failures = self._log.unconfirmed_failures
        last = max(failures, key=lambda run: run.end_line or 0)
        if self._log.has_worked:
            what = f"{len(failures)} runs in a row have failed, even where runs worked before"
        else:
            what = f"all {len(failures)} runs so far have failed"
        where = self._log.folder.of_run(last.number)
        return f"{what}. They use no budget. The last was {where}: {last.fault}"

    def end_outage(self) -> None:
        """Take back the failures of an outage, if there was one."""
        log = self._log
        if not log.has_worked:
            failures = log.unconfirmed_failures
            self.take_back([run for run in failures if not self._is_worth_keeping(run.outcome)])
        elif log.suspects_outage:
            self.take_back(log.unconfirmed_failures)

    def take_back(self, failures: Sequence[Run]) -> None:
        """Make failed runs pending again. A probe is dropped, as are all if no run has worked."""
        if not failures:
            return
        has_worked = self._log.has_worked
        repeated = [run.number for run in failures if run.kind != PROBE and has_worked]
        dropped = [run.number for run in failures if run.number not in repeated]
        self._log.record({"event": "reset", "runs": repeated}, {"event": "drop", "runs": dropped})

    def _announce_wait(self, run: Run) -> None:
        """Say what a run will wait for, since its worker's own words may only reach a job's log."""
        folder = self._log.folder
        with contextlib.suppress(OSError), RunFolderLock(folder.lock_of_run(run.number)) as lock:
            if awaited := lock.awaited():
                say(printable(f"{folder.of_run(run.number)} waits for {awaited}."))

    def _check_series(self, run: Run) -> None:
        """Halt at a run that agrees with no other, unless most share their steps.

        A run under way may yet bring that majority, which lifts the halt.
        """
        judge = self._log.judge
        refusal = series_refusal(self._task, judge)
        if not refusal and self.halt_reason == self._series_refusal:
            self.halt_reason = ""
        if refusal and not self.halt_reason and (run.fault or judge.n_done == 1):
            self._series_refusal = (
                f"{refusal}\nIf one run was only cut short, run this again unchanged."
            )
            self.halt(self._series_refusal)

    def _look_for_columns(self) -> None:
        """Halt once many runs have ended, and none has had any of the declared columns."""
        judge = self._log.judge
        if judge.missing_columns and judge.missing_columns == judge.fitted_names:
            self._n_without_columns += 1
            if self._n_without_columns >= _MAX_RUNS_WITHOUT_COLUMNS:
                missing = listed_names(judge.missing_columns)
                self.halt(f"no run so far has {missing}; check the names in --columns")

    def _is_worth_keeping(self, outcome: RunOutcome | None) -> bool:
        """Whether other `columns` or another reader could make a good run of this attempt."""
        if outcome is None or outcome.result is None:
            return outcome is not None and outcome.is_refused
        values = outcome.result.values
        is_usable = np.isfinite(values) & ~is_failed_value(values, self._task.failed_values)
        return outcome.is_refused or bool(is_usable.any())

    def _after_good_probe(self, failures: list[Run]) -> None:
        log = self._log
        if _count_probes(failures):  # the simulator was down, and is up again
            self.take_back(failures)
        elif len(log.runs) > self._task.budget and failures:  # the probe takes a failure's place
            log.record({"event": "drop", "runs": [failures[-1].number]})

    def _check_given_runs(self) -> None:
        """Halt, and drop the user's old runs, if none has the results that the simulator gives."""
        old_runs = [run for run in self._log.runs.values() if run.kind == GIVEN]
        if old_runs and all(run.fault for run in old_runs):
            fault = old_runs[0].fault
            self.halt_reason = f"the old runs do not match the simulator's results: {fault}"
            self._log.record({"event": "drop", "runs": [run.number for run in old_runs]})

    def _show_failure(self, run: Run) -> None:
        self._n_failures += 1
        message = f"{self._log.folder.of_run(run.number)} failed: {run.fault}."
        if self._n_failures == _MAX_SHOWN_FAILURES:
            message += " Further failures are only listed in runs.csv."
        if self._verbose and self._n_failures <= _MAX_SHOWN_FAILURES:
            say(printable(message))

    def _show_first_results(self, run: Run) -> None:
        """Show the first good run's results, so that a number that is none is noticed at once."""
        names = self._log.fitted_names
        pairs = list(zip(names, self._log.values(run, names), strict=True))
        pairs = [(name, value) for name, value in pairs if not np.isnan(value)]
        listed = ", ".join(f"{name} = {value:.6g}" for name, value in pairs[:_MAX_SHOWN_RESULTS])
        if len(pairs) > _MAX_SHOWN_RESULTS:
            listed += f", and {len(pairs) - _MAX_SHOWN_RESULTS:,} more"
        if self._verbose:
            result = run.outcome.result if run.outcome else None
            notes = "; ".join(filter(None, [run.note, *(result.remarks if result else ())]))
            note = f" ({notes})" if notes else ""
            say(printable(f"The first run gave {listed or 'none of the columns'}{note}."))


def _count_probes(runs: list[Run]) -> int:
    return sum(run.kind == PROBE for run in runs)
