"""The state of every run, as the journal gives it.

A failure is *confirmed* once a run that started after it has succeeded. Until then the simulator
itself may be down, so the failure is kept from the fit, and may yet be taken back. A `session` is
the journal's event for one launch. A run is *stale* if its values are those of an earlier reader,
and it could not be read again. It is then neither done nor failed.
"""

import bisect
import hashlib
import itertools
import json
import math
import uuid
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from blscore._internal import Diagnostic, Floats

from .folder import (
    FORMAT_VERSION,
    Event,
    RunFolder,
    RunOutcome,
    append_events,
    append_events_at_once,
    format_version_of,
    replace_damaged_journal,
)
from .folder_tracker import FolderTracker
from .judging import Criteria, EndedRun, RunJudge

FUNCTION = "the function"  # the part of an identity that is a Python function
READER = "the results"  # the part of a program's identity that says how its runs are read
_MAX_PART_LENGTH = 1000  # of a part of the identity that a run's origin has in full, as JSON
_STALE = "it could not be read again, and its earlier values are in log/earlier"

# The kinds of run, beside the ordinary one, which is "".
GIVEN = "given"  # made elsewhere, and brought by the user
PROBE = "probe"  # placed where runs have worked, to see whether the simulator is down

# The simulator is suspected after a streak of failures that is this unlikely at the rate so far.
_STREAK_PROBABILITY = 0.005
_MIN_STREAK = 3
_MAX_STREAK = 12
_STREAK_WITHOUT_SUCCESS = 8  # if no run has ever worked


@dataclass(eq=False)
class Run:
    """One point, and what has become of it."""

    number: int
    point: dict[str, float | str]  # with labels, since their positions may change
    kind: str = ""
    test: int = 0  # the test of a tolerance that it is for, counted from 1
    n_attempts: int = 0  # that have ended
    n_retries: int = 0  # since it was last reset
    start_line: int | None = None  # in the journal, whose lines serve as a clock
    end_line: int | None = None
    outcome: RunOutcome | None = None  # of the latest attempt
    fault: str = ""  # why it failed
    note: str = ""  # on what it lacks, although it has not failed
    is_confirmed: bool = False  # of a failure
    is_stale: bool = False
    session: Event = field(default_factory=dict)  # in which it last started
    has_earlier_reader: bool = False  # whether an attempt with another reader may still end

    @property
    def status(self) -> str:
        if self.end_line is None:
            return "pending" if self.start_line is None else "running"
        if self.is_stale:
            return "stale"
        return "failed" if self.fault else "done"


class _RunIndex:
    """The runs' numbers in groups, each in order, so that no count needs a pass over the runs."""

    def __init__(self) -> None:
        self.groups: dict[str, list[int]] = defaultdict(list)
        self._groups_of: dict[int, list[str]] = {}

    def place(self, number: int, groups: list[str]) -> None:
        """Put a run into these groups, and take it out of any others."""
        for group in self._groups_of.get(number, ()):
            numbers = self.groups[group]
            del numbers[bisect.bisect_left(numbers, number)]
        for group in groups:
            bisect.insort(self.groups[group], number)
        self._groups_of[number] = groups


class RunLog:
    """The state of a folder. Only events change it, and `open_log` replays the journal's."""

    def __init__(self, folder: RunFolder) -> None:
        self.folder = folder
        self.tracker: FolderTracker | None = None  # by which a driver follows a renamed folder
        self.damage: list[Diagnostic] = []  # of the journal, as it was found
        self.id = ""
        self.n_lines = 0
        self.runs: dict[int, Run] = {}
        self.dropped: dict[int, Run] = {}  # which do not count, but may yet be read again
        self.next_number = 1
        # A run's number is appended at each change to it, so that a view can catch up.
        self.changed_runs: list[int] = []
        self._index = _RunIndex()
        self.judge = RunJudge(Criteria())
        self.n_rereads = 0
        self.is_finished = False
        # The latest event of each of these kinds.
        self.session: Event = {}
        self.fit: Event = {}
        self.finish: Event = {}
        self.test: Event = {}  # with its verdict, once it has one
        self._format_version = FORMAT_VERSION
        self._repaired: list[Event] = []  # the events that are to replace a damaged journal

    def rewrite_as(self, events: list[Event]) -> None:
        """Have the next `record` begin by replacing a damaged journal with these applied events."""
        self._repaired = events

    def follow_folder(self) -> None:
        if self.tracker:
            self.folder = self.tracker.current()

    def record(self, *events: Event, at_once: bool = False) -> None:
        """Write events to the journal, and then apply them as a replay would read them.

        With `at_once`, a kill leaves all of them or none, at the cost of a copy of the journal.
        """
        self.follow_folder()
        if self._repaired:
            replace_damaged_journal(self.folder, self._repaired)
            self._repaired = []
        version = format_version_of(events)
        if not self.n_lines:
            first = {"event": "folder", "format_version": version, "id": uuid.uuid4().hex}
            events = (first, *events)
        if self.n_lines and (at_once or self._format_version < version):
            append_events_at_once(self.folder.journal, events)
            self._format_version = max(self._format_version, version)
        else:
            append_events(self.folder.journal, events)
        for event in events:
            self.apply(json.loads(json.dumps(event)))

    def with_status(self, *statuses: str) -> list[Run]:
        return self._in_groups(*statuses)

    def count(self, *statuses: str) -> int:
        return sum(len(self._index.groups[status]) for status in statuses)

    def first_pending(self) -> Run | None:
        pending = self._index.groups["pending"]
        return self.runs[pending[0]] if pending else None

    def last_done(self, count: int) -> list[Run]:
        return [self.runs[number] for number in self._index.groups["done"][-count:]]

    def runs_of_test(self, test: int) -> list[Run]:
        return self._in_groups(f"test {test}")

    def stamp(self, run: Run) -> str:
        """A digest that tells a run's current attempt from any other, in any folder."""
        return stamp_of(self.id, run.n_attempts, run.point)

    def origin(self, run: Run) -> Event:
        """All that a run's subfolder must hold, beside its outcome, to stand in for the journal."""
        identity = {name: abridged(part) for name, part in self.session["identity"].items()}
        return {
            "folder": self.id,
            "run": run.number,
            "point": run.point,
            "kind": run.kind,
            "test": run.test,
            "attempt": run.n_attempts,
            "session": self.session | {"identity": identity},
        }

    def holds_last_attempt(self, run: Run) -> bool:
        """Whether a run's subfolder is that of its last attempt, which its runner completed."""
        stamp = stamp_of(self.id, run.n_attempts - 1, run.point)
        return self.folder.saved_outcome(run.number, stamp) is not None

    def finished_meanwhile(self) -> list[tuple[Run, RunOutcome]]:
        """Find the runs that have ended in their subfolders, with no driver to hear of it."""
        waiting = self.with_status("running", "pending")
        pairs = [(run, self.folder.saved_outcome(run.number, self.stamp(run))) for run in waiting]
        return [(run, outcome) for run, outcome in pairs if outcome]

    @property
    def fitted_names(self) -> list[str]:
        """The results that are modelled."""
        return self.judge.fitted_names

    def values(self, run: Run, names: list[str]) -> Floats:
        """A run's values of these modelled results: NaN for an absent one, or unless it is done."""
        judgement = self.judge.judgements.get(run.number)
        if judgement is None or judgement.fault:
            return np.full(len(names), np.nan)
        if names == self.fitted_names:
            return judgement.values
        by_name = dict(zip(self.fitted_names, judgement.values.tolist(), strict=True))
        return np.array([by_name.get(name, np.nan) for name in names])

    @property
    def has_worked(self) -> bool:
        """Whether any run of this folder's own has succeeded."""
        return self.judge.n_done > 0

    def ended_runs(self) -> list[EndedRun]:
        """List the runs that are done or have failed, in the order in which they ended."""
        ended = [run for run in self.runs.values() if run.end_line and not run.is_stale]
        ended.sort(key=lambda run: run.end_line or 0)
        return [
            EndedRun(run.number, run.outcome, run.kind == GIVEN) for run in ended if run.outcome
        ]

    @property
    def unconfirmed_failures(self) -> list[Run]:
        return self._in_groups("unconfirmed")

    @property
    def streak_limit(self) -> int:
        """The number of failures in a row at which the simulator is suspected to be down."""
        if not self.has_worked:
            return _STREAK_WITHOUT_SUCCESS
        n_failed = len(self._index.groups["confirmed"])
        rate = (n_failed + 1) / (n_failed + self.judge.n_done + 4)
        streak = math.ceil(math.log(_STREAK_PROBABILITY) / math.log(rate))
        return min(max(streak, _MIN_STREAK), _MAX_STREAK)

    @property
    def suspects_outage(self) -> bool:
        """Whether a streak of unconfirmed failures has reached the limit."""
        failures = set(self.unconfirmed_failures)
        if len(failures) < self.streak_limit:
            return False
        # Runs count in the order of their starts, since a quick failure overtakes a slow success.
        started = [run for run in self.runs.values() if run.start_line]
        started.sort(key=lambda run: run.start_line or 0)
        groups = itertools.groupby(started, lambda run: run in failures)
        longest = max(len(list(streak)) for has_failed, streak in groups if has_failed)
        return longest >= self.streak_limit

    def apply(self, event: Event) -> None:
        """Change the state by an event, and write nothing."""
        self.is_finished = event["event"] == "finished"
        self.n_lines += 1
        match event["event"]:
            case "folder":
                self.id = event["id"]
                self._format_version = event["format_version"]
            case "session":
                self._begin_session(event)
            case "point":
                number = event["run"]
                run = Run(number, event["point"], event.get("kind", ""), event.get("test", 0))
                self.runs[number] = run
                self.next_number = max(self.next_number, number + 1)
                self._note_change(number)
            case "start":
                self.runs[event["run"]].start_line = self.n_lines
                self.runs[event["run"]].session = self.session
                self._note_change(event["run"])
            case "end":
                run = self.runs[event["run"]]
                run.n_attempts = event.get("attempt", run.n_attempts)
                self._end(run, RunOutcome.from_json(event), is_retried=event.get("again", False))
                self._note_change(run.number)
            case "reset":
                self._reset(event["runs"])
            case "drop":
                for number in event["runs"]:
                    self.dropped[number] = self.runs.pop(number)
                self._forget(event["runs"])
            case "reread":
                self._reread(event)
            case "fit":
                self.fit = event
            case "finished":
                self.finish = event
            case "test":
                self.test = event
            case "verdict":
                self.test = self.test | event
            case "repair":
                self.next_number = max(self.next_number, event["next_run"])
                self.runs = dict(sorted(self.runs.items()))
            case other:
                raise ValueError(other)

    def _in_groups(self, *groups: str) -> list[Run]:
        numbers = itertools.chain.from_iterable(self._index.groups[each] for each in groups)
        return [self.runs[number] for number in sorted(numbers)]

    def _note_change(self, number: int) -> None:
        """Index a run anew. Beside its status, its groups are those of its failure and its test."""
        groups = []
        if run := self.runs.get(number):
            groups.append(run.status)
            if run.status == "failed" and run.kind != GIVEN:
                groups.append("confirmed" if run.is_confirmed else "unconfirmed")
            if run.test:
                groups.append(f"test {run.test}")
        self._index.place(number, groups)
        self.changed_runs.append(number)

    def _begin_session(self, session: Event) -> None:
        has_other_reader = _reader_of(session) != _reader_of(self.session)
        self.session = session
        self.n_rereads = max(self.n_rereads, session.get("rereads", 0))
        for run in self.with_status("running", "pending"):
            run.start_line = None
            run.has_earlier_reader |= has_other_reader and bool(run.session)
            self._note_change(run.number)
        done = self.with_status("done")
        self._judge_afresh()
        for run in done:  # no outage explains a failure that only new criteria have brought
            run.is_confirmed = bool(run.fault) or run.kind == GIVEN
            self._note_change(run.number)

    def _end(self, run: Run, outcome: RunOutcome, *, is_retried: bool) -> None:
        """Apply the end of an attempt. A success confirms the failures that started before it."""
        run.n_attempts += 1
        run.outcome = outcome
        run.has_earlier_reader = False
        if is_retried:
            run.start_line = None
            run.n_retries += 1
            run.fault = outcome.reason
            return
        run.end_line = self.n_lines
        run.is_confirmed = run.kind == GIVEN
        if run.kind != GIVEN:
            run.start_line = run.start_line or self.n_lines
        self._take_judgements(self.judge.add(EndedRun(run.number, outcome, run.kind == GIVEN)))
        if run.start_line and not run.fault:
            for failure in self.unconfirmed_failures:
                failure.is_confirmed = (failure.start_line or 0) < run.start_line
                self._note_change(failure.number)

    def _reset(self, numbers: list[int]) -> None:
        for number in numbers:
            run = self.runs[number]
            run.start_line = None
            run.end_line = None
            run.n_retries = 0
            run.note = ""
            run.is_confirmed = False
            run.is_stale = False
        self._forget(numbers)

    def _reread(self, event: Event) -> None:
        """Give runs their new outcomes. The launch that follows judges them."""
        self.n_rereads += 1
        self.fit = {}
        for fields in event["outcomes"]:
            number = fields["run"]
            run = self.dropped.pop(number, None) or self.runs[number]
            self.runs[number] = run
            run.outcome = RunOutcome.from_json(fields)
            run.fault = ""
            run.is_stale = False
            run.start_line = run.start_line or self.n_lines
            run.end_line = run.end_line or self.n_lines
            self._note_change(number)
        self.runs = dict(sorted(self.runs.items()))
        for number in event["stale"]:
            run = self.runs[number]
            run.is_stale = True
            run.fault = ""
            run.note = _STALE
            self._note_change(number)

    def _forget(self, numbers: list[int]) -> None:
        """Judge the other runs without these, which may have helped to name the results."""
        for number in numbers:
            self._note_change(number)
        if any(number in self.judge.judgements for number in numbers):
            self._judge_afresh()

    def _judge_afresh(self) -> None:
        self.judge = RunJudge(Criteria.of_session(self.session), self.ended_runs())
        self._take_judgements(self.judge.judgements)

    def _take_judgements(self, numbers: Iterable[int]) -> None:
        for number in numbers:
            judgement = self.judge.judgements[number]
            self.runs[number].fault = judgement.fault
            self.runs[number].note = judgement.note
            self._note_change(number)


def stamp_of(folder_id: str, attempt: int, point: dict[str, float | str]) -> str:
    key = json.dumps([folder_id, attempt, sorted(point.items())])
    return hashlib.sha256(key.encode()).hexdigest()[:32]


def abridged(part: Any) -> Any:
    """Return a part of a task's identity, or its digest if it is long, as with an input's data."""
    text = json.dumps(part, sort_keys=True)
    return part if len(text) <= _MAX_PART_LENGTH else hashlib.sha256(text.encode()).hexdigest()


def is_of_format_1(session: Event) -> bool:
    """Say whether a launch was one of release 0.3.0, whose readers misread some outputs."""
    return bool(session) and "format_version" not in session


def model_of(session: Event) -> str:
    """Return the name of a launch's simulator, which stays the same until a change is accepted."""
    parts = session.get("identity", {}) | {"the inputs": None}
    text = json.dumps(parts, sort_keys=True)
    return session.get("model") or hashlib.sha256(text.encode()).hexdigest()[:16]


def _reader_of(session: Event) -> tuple[str | None, str | None, bool]:
    digest = session.get("identity", {}).get(READER)
    live_code = session.get("code", {}).get("live_code") if digest else None
    return digest, live_code, is_of_format_1(session)


def point_event(number: int, point: dict[str, float | str], kind: str = "", test: int = 0) -> Event:
    """The event that adds a run."""
    optional: dict[str, Any] = {"kind": kind, "test": test}
    event = {"event": "point", "run": number, "point": point}
    return event | {key: value for key, value in optional.items() if value}


def end_event(number: int, outcome: RunOutcome) -> Event:
    return {"event": "end", "run": number} | outcome.to_json()
