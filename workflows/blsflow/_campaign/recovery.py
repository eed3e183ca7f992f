"""Opening a folder of runs, with what its journal has lost made good from the runs' subfolders.

A run's subfolder holds its *origin*: its point, its attempt, and the launch that started it. The
repair is a list of ordinary events. It is made in memory, and reaches the disk with the next event.
"""

import contextlib
import csv
from collections import Counter
from collections.abc import Iterable
from typing import Any, NamedTuple

from blscore._internal import Diagnostic, counted

from .._errors import InputError
from .folder import FORMAT_VERSION, Event, RunFolder, RunOutcome, read_events
from .run_log import GIVEN, READER, Run, RunLog, end_event, point_event, stamp_of

_MAX_ATTEMPTS = 100  # that are tried, to find the stamp of a run without an origin
_SEVERAL_READERS = "several"  # in place of a reader's digest, so that every reader counts as new
_VOID_VERDICT = {"event": "verdict", "error": None, "tested": 0, "at": 0}

TableRows = dict[int, dict[str, str]]  # the cells of runs.csv, by the runs' numbers


class FoundRun(NamedTuple):
    """An attempt that has ended, as its subfolder tells of it."""

    run: Run  # with the number of the attempts before this one; `session` is empty if unknown
    outcome: RunOutcome


def open_log(folder: RunFolder) -> RunLog:
    """Replay a folder's journal, and repair any damage in memory. This only reads."""
    # These come first, since a driver at work writes the journal ahead of them.
    numbers = folder.run_numbers()
    rows = _table_rows(folder)
    events = read_events(folder.journal)
    repair = _Repair(folder, numbers, rows)
    repair.replay(events)
    if repair.is_needed():
        repair.log.damage = [repair.complete()]
    return repair.log


class _Repair:
    """Replays what is left of a journal, and adds what the subfolders know beyond that."""

    def __init__(self, folder: RunFolder, numbers: list[int], rows: TableRows) -> None:
        self.log = RunLog(folder)
        self._folder = folder
        self._numbers = numbers  # of the subfolders
        self._rows = rows
        self._events: list[Event] = []  # of the repaired journal
        self._bad_lines: list[int] = []
        self._is_test_outdated = False
        self._has_mixed_readings = False

    def replay(self, events: list[Event | None]) -> None:
        has_first_line = events and events[0] and events[0]["event"] == "folder"
        if not (has_first_line or self._restore_first_line(is_empty=not events)):
            return
        for line, event in enumerate(events, 1):
            try:
                if event is None:
                    raise ValueError(line)
                self._add(self._without_lost_parts(event))
            except (LookupError, TypeError, ValueError, AttributeError):
                self._bad_lines.append(line)

    def is_needed(self) -> bool:
        """Whether a line is damaged, or the folder shows work that the journal has not heard of."""
        log = self.log
        if not log.n_lines:
            return False
        if self._bad_lines or self._highest_number() >= log.next_number:
            return True
        if self._has_mixed_readings and log.session["identity"].get(READER) != _SEVERAL_READERS:
            return True
        done = {run.number for run in log.with_status("done")}
        for found in self._found_runs(number for number in self._numbers if number not in done):
            run = log.runs.get(found.run.number)
            has_only_ended_meanwhile = (
                run is not None
                and run.status in ("running", "pending")
                and bool(run.session)
                and run.n_attempts == found.run.n_attempts
                and _position(found.run.session) <= _position(log.session)
            )
            if self._is_news(found) and not has_only_ended_meanwhile:
                return True
        return False

    def complete(self) -> Diagnostic:
        """Add the lost launches and runs, and describe the damage."""
        log = self.log
        first_lost = log.next_number
        found_runs = self._found_runs(self._numbers)
        found_runs.sort(key=lambda found: _position(found.run.session))
        changed: list[str] = []
        recovered = []
        for found in found_runs:
            session = found.run.session
            if session and _position(session) > _position(log.session):
                changed += session["changed"] if log.has_worked else []
                self._restore_session(session)
            if log.session and self._is_news(found):
                self._restore_run(found)
                recovered.append(found.run)
        if not log.session and (log.runs or self._highest_number()):
            raise self._beyond_repair()
        self._finish()
        log.rewrite_as(self._events)
        known = log.runs.keys() | log.dropped.keys()
        seen = {*self._numbers, *self._rows}
        lost = [n for n in seen - known if n >= first_lost or self._bad_lines]
        lost += [n for n in self._rows if n in log.dropped and log.dropped[n].kind == GIVEN]
        return Diagnostic("damaged_journal", self._describe(recovered, len(lost), changed))

    def _add(self, event: Event) -> None:
        log = self.log
        n_rereads = log.n_rereads
        log.apply(event)
        self._events.append(event)
        if event["event"] == "session":
            self._has_mixed_readings |= log.n_rereads > n_rereads and bool(log.runs)
            self._is_test_outdated |= bool(event["changed"]) or log.n_rereads > n_rereads
        elif event["event"] == "test":
            self._is_test_outdated = False
        elif event["event"] == "repair":  # which has dealt with all before it
            self._has_mixed_readings = False

    def _restore_first_line(self, *, is_empty: bool) -> bool:
        """Take the folder's id from its runs, and return whether it has any."""
        saved = [fields for fields in map(self._folder.saved_fields, self._numbers) if fields]
        ids: Counter[str] = Counter()
        for fields in saved:
            with contextlib.suppress(KeyError, TypeError):
                ids[fields["origin"]["folder"]] += 1
        if not ids and (saved or not is_empty):
            raise self._beyond_repair()
        if ids:
            folder_id, _ = ids.most_common(1)[0]
            self._add({"event": "folder", "format_version": FORMAT_VERSION, "id": folder_id})
        return bool(ids)

    def _without_lost_parts(self, event: Event) -> Event:
        """Take out of an event what it says of runs or of a test whose own lines are lost."""
        log = self.log
        if not self._bad_lines:
            return event
        match event["event"]:
            case "reset" | "drop":
                return event | {"runs": [n for n in event["runs"] if n in log.runs]}
            case "reread":
                known = log.runs.keys() | log.dropped.keys()
                outcomes = [fields for fields in event["outcomes"] if fields["run"] in known]
                stale = [number for number in event["stale"] if number in log.runs]
                return event | {"outcomes": outcomes, "stale": stale}
            case "point" if event.get("test", 0) > log.test.get("number", 0):
                return event | {"test": 0}
            case "verdict" if not log.test or "tested" in log.test:
                return _VOID_VERDICT
        return event

    def _highest_number(self) -> int:
        return max([*self._numbers, *self._rows], default=0)

    def _found_runs(self, numbers: Iterable[int]) -> list[FoundRun]:
        """Read those of these subfolders whose stamps show that they are this folder's."""
        found = []
        for number in numbers:
            with contextlib.suppress(KeyError, TypeError, ValueError, AttributeError):
                fields = self._folder.saved_fields(number) or {}
                for run in self._possible_runs(number, fields):
                    if stamp_of(self.log.id, run.n_attempts, run.point) == fields["stamp"]:
                        found.append(FoundRun(run, RunOutcome.from_json(fields)))
                        break
        return found

    def _possible_runs(self, number: int, fields: dict[str, Any]) -> Iterable[Run]:
        """Yield what a subfolder may be of. One of release 0.3.0 has a stamp, but no origin."""
        if origin := fields.get("origin"):
            if origin["run"] == number:  # or else it is the user's copy of another subfolder
                yield Run(
                    number=number,
                    point=origin["point"],
                    kind=origin["kind"],
                    test=origin["test"],
                    n_attempts=origin["attempt"],
                    session=origin["session"],
                )
        elif fields:
            known = self.log.runs.get(number) or self.log.dropped.get(number)
            point = known.point if known else self._point_in_table(number)
            yield from (Run(number, point, n_attempts=k) for k in range(_MAX_ATTEMPTS))

    def _point_in_table(self, number: int) -> dict[str, float | str]:
        point: dict[str, float | str] = {}
        example = next(iter(self.log.runs.values()), Run(0, {})).point
        for name in self.log.session["inputs"]:
            cell = self._rows[number][name]
            point[name] = cell.removeprefix("'")  # which keeps a label from being a formula
            if not isinstance(example.get(name), str):
                with contextlib.suppress(ValueError):
                    point[name] = float(cell)
        return point

    def _is_news(self, found: FoundRun) -> bool:
        """Whether the journal lacks the end of this attempt, and the run could count."""
        log = self.log
        number = found.run.number
        if number in log.dropped or set(found.run.point) != set(log.session.get("inputs", ())):
            return False
        run = log.runs.get(number)
        if run is None:
            return True
        if self._bad_lines and run.status == "done":  # a lost retry leaves its count too low
            return False
        return run.point == found.run.point and found.run.n_attempts >= run.n_attempts

    def _restore_session(self, session: Event) -> None:
        """Restore a lost launch. As at that time, failures are dropped if no run has worked."""
        log = self.log
        dropped = []
        if log.session and set(session["inputs"]) != set(log.session["inputs"]):
            dropped = list(log.runs)
        elif not log.has_worked:
            is_other_model = session["changed"] not in ([], [READER])
            for run in log.unconfirmed_failures:
                if is_other_model or not (run.outcome and run.outcome.result):
                    dropped.append(run.number)
        self._add({"event": "drop", "runs": dropped})
        self._add(session)

    def _restore_run(self, found: FoundRun) -> None:
        log = self.log
        run = found.run
        if run.number not in log.runs:
            test = run.test if run.test == log.test.get("number") else 0
            self._add(point_event(run.number, run.point, run.kind, test))
        elif log.runs[run.number].end_line:
            self._add({"event": "reset", "runs": [run.number]})
        self._add({"event": "start", "run": run.number})
        self._add(end_event(run.number, found.outcome) | {"attempt": run.n_attempts})
        self._has_mixed_readings |= run.session.get("rereads", 0) < log.n_rereads

    def _finish(self) -> None:
        """Retire every number that was given out, and withdraw what is no longer sure."""
        log = self.log
        without_values = [run.number for run in log.with_status("pending") if run.kind == GIVEN]
        self._add({"event": "drop", "runs": without_values})
        if log.test and self._is_test_outdated:
            self._add(_VOID_VERDICT)
        has_mixed_readings = self._has_mixed_readings
        if has_mixed_readings:
            identity = log.session["identity"] | {READER: _SEVERAL_READERS}
            session = {key: value for key, value in log.session.items() if key != "code"}
            self._add(session | {"identity": identity, "changed": []})
        self._add({"event": "repair", "next_run": self._highest_number() + 1})
        self._has_mixed_readings = has_mixed_readings

    def _describe(self, recovered: list[Run], n_lost: int, changed: list[str]) -> str:
        folder = self._folder
        state = "has lost events" if folder.journal.exists() else "is missing"
        if self._bad_lines:
            state = f"is damaged at line {self._bad_lines[0]}"
        runs_are = counted(len(recovered), "finished run", "is", "are")
        sentences = [f"{folder.journal} {state}. {runs_are} recovered from the runs' folders"]
        if n_lost:
            sentences.append(
                f"{counted(n_lost, 'other run')} left no outcome there; to bring back any that "
                "were done, give the copy of runs.csv to --have"
            )
        if changed:
            parts = " and ".join(dict.fromkeys(changed))
            sentences.append(f"Some runs are from after a change to {parts}, which was accepted")
        if n_unknown := sum(not run.session for run in recovered):
            sentences.append(
                f"Release 0.3.0 made {n_unknown:,} of them, and did not record their simulator. If "
                "you accepted a change before those runs, they are from the changed simulator"
            )
        if self._has_mixed_readings:
            sentences.append("The folders hold values from before a --reread, so repeat --reread")
        sentences.append(f"bls learn first copies the journal and runs.csv to {folder.earlier}")
        return ". ".join(sentences)

    def _beyond_repair(self) -> InputError:
        folder = self._folder
        return InputError(
            f"{folder.journal} is damaged or missing, and the runs' folders do not say which "
            "simulator made them. Nothing was changed. To go on, use a new folder, with --have "
            f"{folder.table}"
        )


def _position(session: Event) -> int:
    """A launch's number in its folder: 0 for those of release 0.3.0, and -1 if there is none."""
    return int(session.get("number", 0)) if session else -1


def _table_rows(folder: RunFolder) -> TableRows:
    """Read runs.csv, unless it is someone else's or has been edited."""
    with contextlib.suppress(OSError, ValueError, csv.Error):
        data = folder.table.read_bytes()
        if folder.has_written_table(data):
            header, *rows = csv.reader(data.decode("utf-8-sig").splitlines(keepends=True))
            return {int(row[0]): dict(zip(header, row, strict=True)) for row in rows}
    return {}
