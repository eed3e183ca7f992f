"""When the runs of a folder are read again, and what becomes of each.

That happens on request, when a changed reader is accepted, and unasked if there is no good run to
mix up. A folder of release 0.3.0 is read again once, to check its values, and so is one whose
reader in Python was edited. All folders are read before anything is written, and the new values
then reach the journal in one step.
"""

import contextlib
import json
from collections.abc import Sequence
from typing import NamedTuple

from blscore._internal import Diagnostic, counted, replace_file

from .._errors import InputError
from .._problem.code_change import CodeChange
from .._problem.program_code import ProgramCode
from .._readers.results import Result
from .admission import (
    ACCEPT_FLAG,
    REREAD_FLAG,
    ResumeOptions,
    changes,
    code_change,
    criteria_of,
    has_good_runs,
)
from .folder import Event, RunOutcome
from .judging import EndedRun, RunJudge
from .readings import Reading, differing_names, readable_runs, reading_of, reproduces
from .run_log import GIVEN, READER, RunLog, is_of_format_1
from .runs_csv import RunsCsv
from .task import LearningTask

_MAX_SHOWN_RESULTS = 4


class Rereading(NamedTuple):
    """The changes that reading a folder's runs again comes to."""

    outcomes: dict[int, RunOutcome]  # the new ones, by the runs' numbers
    stale: list[int]  # the runs whose old values no longer count
    keeps_values: bool  # whether every value that counted so far still does
    summary: str

    @property
    def numbers(self) -> set[int]:
        """The runs that it changes."""
        return {*self.outcomes, *self.stale}

    def event(self) -> Event:
        outcomes = [
            {"run": number} | outcome.to_json() for number, outcome in self.outcomes.items()
        ]
        return {"event": "reread", "outcomes": outcomes, "stale": self.stale}


def plan_rereading(
    task: LearningTask, log: RunLog, options: ResumeOptions
) -> tuple[Rereading | None, list[Diagnostic]]:
    """Read an admitted folder's runs again if that is due, or refuse to go on. This only reads."""
    if not isinstance(task.code, ProgramCode) or not log.session:
        return None, []
    changed = changes(task, log.session)
    has_new_reader = READER in changed
    has_good = has_good_runs(task, log)
    is_unchecked = is_of_format_1(log.session) and not task.code.reader.is_python
    change = CodeChange.SAME if options.accept_changes else code_change(task, log.session)
    if has_good and not (options.reread or has_new_reader or is_unchecked or change.needs_check):
        return None, []
    reader = _FolderReader(task, task.code, log, options, has_good=has_good)
    if options.reread or (has_new_reader and log.judge.series_advice()):
        return reader.read_on_request()
    if not has_good:
        return reader.read_unasked(has_new_reader=has_new_reader)
    if change.needs_check:
        return reader.check_python_reader(change)
    if has_new_reader:
        return reader.read_accepted(has_new_program=changed != [READER])
    return reader.check_upgrade()


def set_old_values_aside(log: RunLog, inputs: Sequence[str]) -> None:
    """Keep the table and surrogate from before a rereading, where they cannot pass for new ones."""
    folder = log.folder
    stem = f"before-reread-{log.n_rereads + 1}"
    table = RunsCsv(log, inputs).to_bytes()
    replace_file(folder.earlier / f"runs-{stem}.csv", table, scratch=folder.log)
    with contextlib.suppress(FileNotFoundError):
        folder.model.replace(folder.earlier / f"model-{stem}.npz")


def series_refusal(task: LearningTask, judge: RunJudge) -> str:
    """Say how to read a series whose steps differ between runs, or return "" if they do not."""
    if not isinstance(task.code, ProgramCode) or task.code.reader.is_python:
        return ""
    key = judge.series_advice()
    if key is None:
        return ""
    setting = task.code.reader.describe()
    way_out = f"add {key} to the entry of the series' file in results"
    if isinstance(setting, str):
        way_out = (
            f"write\n  results = [{{ file = {json.dumps(setting, ensure_ascii=False)}, {key} }}]"
        )
    return (
        f"the steps of a series differ between the runs. To give them the same results, {way_out}"
    )


class _FolderReader:
    """Reads the kept folders, and decides by the occasion what follows from that."""

    def __init__(
        self,
        task: LearningTask,
        program: ProgramCode,
        log: RunLog,
        options: ResumeOptions,
        *,
        has_good: bool,
    ) -> None:
        self._task = task
        self._log = log
        self._options = options
        self._has_good = has_good
        self._program = program
        self._same_model: dict[int, bool] = {}  # by the id of a `session`, as digests take time
        self._readings = [
            reading_of(program, log, run, outcome)
            for run, outcome in readable_runs(log)
            if self._is_of_this_model(run.number, run.session)
        ]
        self._new = {each.run.number: each.new for each in self._readings if each.new}
        runs = [EndedRun(number, outcome) for number, outcome in sorted(self._new.items())]
        self._judge = RunJudge(criteria_of(task, log), runs)
        counting = [each for each in self._readings if each.had_values and self._counts(each)]
        self._compared = [each for each in counting if each.new]
        self._gone = [each.run.number for each in counting if not each.new]

    def read_on_request(self) -> tuple[Rereading | None, list[Diagnostic]]:
        if not (self._new or self._gone):
            return None, []
        self._require_usable()
        return self._rereading()

    def read_unasked(self, *, has_new_reader: bool) -> tuple[Rereading | None, list[Diagnostic]]:
        """Recover the runs of a folder that has no good one. No run is paid for in vain again."""
        had_output = any(each.old.result or each.old.is_refused for each in self._readings)
        is_refused = any(outcome.is_refused for outcome in self._new.values())
        must_read = is_refused or (has_new_reader and had_output and bool(self._new))
        if must_read and not self._options.retry_failed:
            self._require_usable()
        return self._rereading() if self._judge.n_done else (None, [])

    def read_accepted(self, *, has_new_program: bool) -> tuple[Rereading | None, list[Diagnostic]]:
        """Follow a changed reader that the user has accepted, so far as that is sure to be right.

        If the program has changed too, the new reader may be meant only for the new program.
        """
        differing = [each for each in self._compared if not _is_reproduced(each)]
        if not self._compared:
            cause = "no earlier run has the files that the new results setting reads"
        elif differing and (has_new_program or not self._judge.n_done):
            cause = self._describe(differing[0])
        else:
            self._require_usable()
            return self._rereading(warns=True)
        message = (
            f"the earlier runs keep their old values beside the new runs', although {cause}. If "
            "the two do not belong together, go on with --reread, or use another folder"
        )
        return None, [Diagnostic("mixed_readers", message)]

    def check_python_reader(self, change: CodeChange) -> tuple[Rereading | None, list[Diagnostic]]:
        """Refuse a reader that may have been edited, unless it reads the kept runs as before."""
        path = self._log.folder.path
        differing = [each for each in self._compared if not _is_identical(each)]
        if differing or (not self._compared and change is CodeChange.EDITED):
            cause = self._describe(differing[0]) if differing else "no run has its folder left"
            raise InputError(
                f"{path} holds runs from before a change to {READER}, and was left as it is: "
                f"{cause}\nTo read the runs again from their folders, which runs nothing, go on "
                f"with {REREAD_FLAG}. If their values are still valid, go on with {ACCEPT_FLAG}"
            )
        if self._compared:
            return self._rereading() if change is CodeChange.EDITED else (None, [])
        message = (
            f"the runs' folders in {path} are gone, so the function in results cannot be checked "
            "against them. If you have changed what that function returns, use another folder"
        )
        return None, [Diagnostic("unchecked_readings", message)]

    def check_upgrade(self) -> tuple[Rereading | None, list[Diagnostic]]:
        """Refuse a folder of release 0.3.0 whose values are not what its files say."""
        differing = [each for each in self._compared if not _is_identical(each)]
        if differing and self._options.accept_changes:
            self._require_usable()
            return self._rereading(warns=True)
        path = self._log.folder.path
        if differing:
            raise InputError(
                f"{path} was read by an earlier release, which misread some outputs, and was left "
                f"as it is. Today's reading differs in {len(differing):,} of "
                f"{counted(len(self._compared), 'run')}: {self._describe(differing[0])}\nTo read "
                f"the runs again from their folders, which runs nothing, go on with {REREAD_FLAG}"
            )
        if self._compared:
            return None, []
        message = (
            f"{path} was read by an earlier release, which misread some outputs. Its runs' folders "
            "are gone, so compare the values of the old runs in runs.csv with those of the new"
        )
        return None, [Diagnostic("unchecked_readings", message)]

    def _is_of_this_model(self, number: int, session: Event) -> bool:
        """Whether a run was made by today's program, or the user has said that it still holds."""
        is_vouched_for = self._has_good or (self._options.accept_changes and self._options.reread)
        if is_vouched_for and number not in self._log.dropped:
            return set(self._log.session["inputs"]) == set(self._task.inputs)
        if id(session) not in self._same_model:
            self._same_model[id(session)] = changes(self._task, session) in ([], [READER])
        return self._same_model[id(session)]

    def _counts(self, reading: Reading) -> bool:
        """Whether a run has ended and was not taken back."""
        run = reading.run
        is_taken_back = run.number in self._log.dropped or run.end_line is None
        return not is_taken_back or reading.old is not run.outcome

    def _require_usable(self) -> None:
        """Refuse a reader that reads nothing, or that cannot make out a run which was good."""
        folder = self._log.folder
        faults = {number: each.fault for number, each in self._judge.judgements.items()}
        refused = [n for n, outcome in self._new.items() if outcome.is_refused and faults[n]]
        if self._judge.n_done:
            were_good = {each.run.number for each in self._compared if not each.run.fault}
            refused = [number for number in refused if number in were_good]
        if refused:
            cause = f"the results of {folder.of_run(refused[0])} are refused: {faults[refused[0]]}"
        elif refusal := series_refusal(self._task, self._judge):
            cause = refusal
        elif self._judge.n_done:
            return
        elif faults:
            number = min(faults)
            cause = f"no run can be read; in {folder.of_run(number)}, {faults[number]}"
        else:
            files = " or ".join(self._program.reader.files) or "its files"
            cause = f"no run can be read, as none has a folder with {files}"
        advice = "Correct problem.results, and run this again."
        if not (self._has_good or self._options.reread):
            advice += " To make new runs all the same, add --retry-failed."
        raise InputError(f"{cause}\nNothing was run or changed. {advice}")

    def _rereading(self, *, warns: bool = False) -> tuple[Rereading, list[Diagnostic]]:
        """Take the new readings, and decide on the runs that could not be read again."""
        differing = [each for each in self._compared if not _is_reproduced(each)]
        may_differ = READER in changes(self._task, self._log.session)
        may_differ |= is_of_format_1(self._log.session)
        is_unproven = may_differ and not self._compared
        given = [run.number for run in self._log.with_status("done", "failed") if run.kind == GIVEN]
        stale = list(self._gone) if differing or is_unproven else []
        if self._has_good and (is_unproven or any(map(_has_other_values, differing))):
            stale += given
        changed = [each for each in self._readings if self._is_news(each)]
        outcomes = {each.run.number: self._new[each.run.number] for each in changed}
        faults = {number: self._judge.judgements[number].fault for number in outcomes}
        n_recovered = sum(bool(each.run.fault) and not faults[each.run.number] for each in changed)
        n_lost = sum(not each.run.fault and bool(faults[each.run.number]) for each in changed)
        counts = [f"{len(outcomes):,} changed"]
        counts += [f"{n_recovered:,} recovered"] if n_recovered else []
        counts += [f"{n_lost:,} newly failed"] if n_lost else []
        summary = f"Read {counted(len(self._new), 'run')} again: {', '.join(counts)}."
        diagnostics = []
        if warns and differing:
            message = (
                "the earlier runs were read again, as by --reread, since old and new values would "
                f"not belong together: {self._describe(differing[0])}"
            )
            diagnostics.append(Diagnostic("read_again", message))
        n_kept = len(self._gone) + len(given) - len(stale)
        if n_kept and may_differ and self._has_good:
            message = (
                f"{counted(n_kept, 'run')} could not be read again, for lack of a folder. Their "
                "values still count, since the new reading changed no value of the other runs"
            )
            diagnostics.append(Diagnostic("not_read_again", message))
        keeps_values = not (differing or stale)
        return Rereading(outcomes, sorted(stale), keeps_values, summary), diagnostics

    def _is_news(self, reading: Reading) -> bool:
        """Whether a reading changes its run. One that was taken back returns only if it is good."""
        if reading.new is None:
            return False
        if not self._counts(reading):
            return not self._judge.judgements[reading.run.number].fault
        return reading.run.is_stale or reading.new.to_json() != reading.old.to_json()

    def _describe(self, reading: Reading) -> str:
        """Set a run's old values beside what its folder gives today."""
        old = reading.old.result
        assert old is not None
        assert reading.new is not None
        new = reading.new.result
        name = self._log.folder.of_run(reading.run.number).name
        if new is None or reading.new.is_refused:
            return f"{name} gave {_shown(old, [])}, and now cannot be read: {reading.new.reason}"
        first = differing_names(old, new)
        return f"{name} gave {_shown(old, first)}, and now gives {_shown(new, first)}"


def _is_reproduced(reading: Reading) -> bool:
    old = reading.old.result
    return bool(old and reading.new and reproduces(old, reading.new.result))


def _is_identical(reading: Reading) -> bool:
    old = reading.old.result
    new = reading.new.result if reading.new and not reading.new.is_refused else None
    return bool(old and new and reproduces(old, new) and reproduces(new, old))


def _has_other_values(reading: Reading) -> bool:
    """Say whether a reading alters a result, as against adding, removing or renaming some."""
    old = reading.old.result
    new = reading.new.result if reading.new else None
    if old is None or new is None:
        return False
    if old.names and new.names:
        return bool(differing_names(old, new))
    return not reproduces(old._replace(names=()), new._replace(names=()))


def _shown(result: Result, first: Sequence[str]) -> str:
    """Quote a few of a run's results, beginning with those named in `first`."""
    values = result.named()
    names = list(dict.fromkeys([*(name for name in first if name in values), *values]))
    listed = ", ".join(f"{name} = {values[name]:.6g}" for name in names[:_MAX_SHOWN_RESULTS])
    return f"{listed} and more" if len(names) > _MAX_SHOWN_RESULTS else listed
