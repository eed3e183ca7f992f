"""The folder of `bls learn`: where its files lie, and its journal.

The journal is the record that counts. It has a line of JSON for each event, which is on disk
before it is acted on. A run also keeps its outcome in its own subfolder, in case no driver is
there to hear of it. A *stamp* tells one attempt at one point from any other.
"""

import contextlib
import hashlib
import json
import math
import os
import re
import time
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from blscore._internal import atomic_write, replace_file

from .._errors import InputError, RunError
from .._readers.results import Result

Event = dict[str, Any]

FORMAT_VERSION = 2  # of the journal, unless a launch has been on a domain
DOMAIN_FORMAT_VERSION = 3  # the newest
_OUTCOME_FILE = "bls-outcome.json"
_RUN_NAME = re.compile(r"run-(\d{4}|[1-9]\d{4,8})")


class RunOutcome(NamedTuple):
    """How one attempt at a run ended: with a result, or with the reason why it has none.

    A refused run has the reader's message as its reason, and any results of its other files.
    """

    result: Result | None
    reason: str = ""
    seconds: float = math.nan
    caveat: str = ""  # why the result is doubtful
    is_refused: bool = False  # the output can be read in several ways
    failed_in_reading: bool = False  # the program ended well, and then the reader raised

    def to_json(self) -> dict[str, Any]:
        """The fields that are stored, as strict JSON has them, with null for what is not finite."""
        fields: dict[str, Any] = {
            "reason": self.reason,
            "doubt": self.caveat,
            "refused": self.is_refused,
            "unread": self.failed_in_reading,
        }
        if self.result:
            fields["names"] = list(self.result.names)
            fields["values"] = list(map(finite_or_none, self.result.values.ravel().tolist()))
            fields["notes"] = list(self.result.notes)
            fields["remarks"] = list(self.result.remarks)
        stored = {key: value for key, value in fields.items() if value}
        return stored | {"seconds": finite_or_none(round(self.seconds, 3))}

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "RunOutcome":
        values = np.array(fields.get("values", ()), float)
        names = tuple(fields.get("names", ()))
        notes = tuple(fields.get("notes", ()))
        remarks = tuple(fields.get("remarks", ()))
        return cls(
            result=Result(values, names, notes, remarks) if len(values) else None,
            reason=fields.get("reason", ""),
            seconds=math.nan if fields["seconds"] is None else fields["seconds"],
            caveat=fields.get("doubt", ""),
            is_refused=fields.get("refused", False),
            failed_in_reading=fields.get("unread", False),
        )


def finite_or_none(value: float) -> float | None:
    return value if math.isfinite(value) else None


@dataclass(frozen=True)
class RunFolder:
    """The paths in a folder of runs, and the outcomes that the runs keep there."""

    path: Path

    @property
    def table(self) -> Path:
        return self.path / "runs.csv"

    @property
    def model(self) -> Path:
        return self.path / "model.npz"

    @property
    def log(self) -> Path:
        """The subfolder for all that users need not see, half-written files included."""
        return self.path / "log"

    @property
    def journal(self) -> Path:
        return self.log / "journal.jsonl"

    @property
    def table_digests(self) -> Path:
        """The digests of the last two versions of the table, by which an edit shows."""
        return self.log / "table-digests"

    @property
    def tested_model(self) -> Path:
        """The surrogate that the current test of the tolerance tries."""
        return self.log / "tested.npz"

    @property
    def earlier(self) -> Path:
        """The subfolder for the runs' earlier attempts, and for what a rereading has replaced."""
        return self.log / "earlier"

    def of_run(self, number: int) -> Path:
        return self.path / f"run-{number:04}"

    def lock_of_run(self, number: int) -> Path:
        return self.log / "claims" / str(number)

    def run_numbers(self) -> list[int]:
        """List the runs that have a subfolder."""
        names = os.listdir(self.path) if self.path.is_dir() else []
        return sorted(int(match[1]) for match in map(_RUN_NAME.fullmatch, names) if match)

    def save_outcome(
        self, number: int, stamp: str, outcome: RunOutcome, origin: Event | None = None
    ) -> None:
        """Keep an outcome in a run's subfolder, unless that is gone, and must not come back."""
        fields = {"stamp": stamp} | outcome.to_json() | ({"origin": origin} if origin else {})
        with atomic_write(self.of_run(number) / _OUTCOME_FILE) as file:
            file.write(json.dumps(fields).encode())

    def saved_fields(self, number: int) -> dict[str, Any] | None:
        """All that `save_outcome` has kept of a run, if it is readable."""
        with contextlib.suppress(OSError, ValueError):
            fields = json.loads((self.of_run(number) / _OUTCOME_FILE).read_bytes())
            return fields if isinstance(fields, dict) else None
        return None

    def saved_outcome(self, number: int, stamp: str) -> RunOutcome | None:
        """The outcome in a run's subfolder, if it is readable and of the attempt with `stamp`."""
        fields = self.saved_fields(number)
        with contextlib.suppress(ValueError, KeyError, TypeError):
            if fields and fields["stamp"] == stamp:
                return RunOutcome.from_json(fields)
        return None

    def has_written_table(self, data: bytes) -> bool:
        """Whether these are the contents of one of the last two versions of the table."""
        return hashlib.sha256(data).hexdigest() in self.table_digests.read_text()


def is_run_folder(path: str | os.PathLike[str]) -> bool:
    folder = RunFolder(Path(path))
    return os.path.isfile(folder.journal) or any(map(folder.saved_fields, folder.run_numbers()))


def read_events(journal: Path) -> list[Event | None]:
    """Return each line's event, or None if it is damaged. A kill may cut the last, which is not."""
    data = journal.read_bytes() if journal.exists() else b""
    *lines, rest = data.split(b"\n")
    events = list(map(_parsed_event, [*lines, rest] if b"\0" in rest else lines))
    version = events[0].get("format_version") if events and events[0] else None
    if isinstance(version, int) and version > DOMAIN_FORMAT_VERSION:
        raise InputError(
            f"{journal.parents[1]} has format_version {version}, and this blscore knows up to "
            f"{DOMAIN_FORMAT_VERSION}; upgrade blscore"
        )
    return events


def format_version_of(events: Sequence[Event]) -> int:
    """Return the format that a journal with these events takes."""
    return max([FORMAT_VERSION, *(event.get("format_version", 0) for event in events)])


def _parsed_event(line: bytes) -> Event | None:
    with contextlib.suppress(ValueError):
        event = json.loads(line)
        if isinstance(event, dict) and "event" in event:
            return event
    return None


def replace_damaged_journal(folder: RunFolder, events: Sequence[Event]) -> None:
    """Write a repaired journal, after copying the damaged one and the table that went with it."""
    with _writing_to(folder.journal):
        now = time.strftime("%Y%m%d-%H%M%S", time.gmtime())
        for path in filter(Path.exists, [folder.journal, folder.table]):
            data = path.read_bytes()
            name = f"{path.stem}-before-repair-{now}-{zlib.crc32(data):08x}{path.suffix}"
            replace_file(folder.earlier / name, data, scratch=folder.log)
        head = events[0] | {"format_version": format_version_of(events)}
        replace_file(folder.journal, _lines([head, *events[1:]]))


def append_events(journal: Path, events: Sequence[Event]) -> None:
    """Put events on disk, in place of any cut line. The caller must hold the folder's lock."""
    with _writing_to(journal):
        if not journal.exists() and journal.parent.is_dir():  # a deleted folder must be an error
            replace_file(journal, b"")  # which puts its name on disk too
        with journal.open("a+b") as file:
            size = file.seek(0, os.SEEK_END)
            file.seek(max(size - 1, 0))
            if file.read(1) not in (b"", b"\n"):
                file.truncate(journal.read_bytes().rfind(b"\n") + 1)
            file.write(_lines(events))
            file.flush()
            os.fsync(file.fileno())


def append_events_at_once(journal: Path, events: Sequence[Event]) -> None:
    """Replace a journal by one with these events too, so that a kill leaves all of them or none.

    It gets the format that they need, at which an older release asks to be upgraded.
    """
    with _writing_to(journal):
        first, _, rest = journal.read_bytes().partition(b"\n")
        head = json.loads(first)
        head["format_version"] = format_version_of([head, *events])
        whole_lines = rest[: rest.rfind(b"\n") + 1]
        replace_file(journal, _lines([head]) + whole_lines + _lines(events))


def missing_folder_error(folder: RunFolder) -> RunError:
    return RunError(
        f"cannot write to {folder.log}, which was deleted, or moved to another disk. Any runs "
        "under way are lost. If the folder was moved, resume under its new name, which keeps the "
        "runs that had ended before"
    )


def _lines(events: Sequence[Event]) -> bytes:
    return "".join(json.dumps(event, allow_nan=False) + "\n" for event in events).encode()


@contextlib.contextmanager
def _writing_to(journal: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if not journal.parent.is_dir():
            raise missing_folder_error(RunFolder(journal.parents[1])) from error
        raise RunError(
            f"cannot write to {journal}: {error.strerror}. Every run so far is safe; fix the "
            "cause, then run the same command to resume"
        ) from error
