"""What wrote each part of a store: one entry for each run that had work to do."""

import dataclasses
import datetime
import itertools
import json
from dataclasses import dataclass, field

from ._location import Location

HISTORY = "log/history"
_MOST_ENTRIES = 50  # the first, the latest, and any whose check differed


@dataclass
class RunEntry:
    started: str = field(
        default_factory=lambda: datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%d %H:%M UTC")
    )
    stored_before: int = 0
    added: int | None = None  # None until the run ends
    versions: list[str] = field(default_factory=list)
    processors: list[str] = field(default_factory=list)
    check: str = ""  # what came of computing one stored trial again
    differs: bool = False


def read_history(location: Location) -> list[RunEntry]:
    """It is only a record, so a damaged one counts as empty."""
    try:
        entries = [RunEntry(**each) for each in json.loads(location.read(HISTORY) or "[]")]
    except (ValueError, TypeError):
        return []
    for entry, following in itertools.pairwise(entries):
        if entry.added is None:  # it was killed
            entry.added = max(following.stored_before - entry.stored_before, 0)
    return entries


def history_text(entries: list[RunEntry]) -> str:
    notable = [each for each in entries[1:-_MOST_ENTRIES] if each.differs][:_MOST_ENTRIES]
    kept = entries[:1] + notable + entries[1:][-_MOST_ENTRIES:]
    return json.dumps([dataclasses.asdict(each) for each in kept])
