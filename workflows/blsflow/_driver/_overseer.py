"""What a run notices beside its results: slow trials, data files, and what computed them."""

import json
import warnings

import blscore

from .._errors import printable
from .._progress import duration, say
from .._store import RunEntry
from .._study import CheckedStudy, replay_command
from .._trial import Remarks
from ._ledger import Ledger

_OVERDUE_FACTOR, _LEAST_OVERDUE = 10, 15.0  # times the usual, and seconds
_WITHOUT_A_MEASURE = 600.0  # seconds, while no trial has ended


class Overseer:
    def __init__(self, study: CheckedStudy, ledger: Ledger, entry: RunEntry) -> None:
        self._study, self._ledger, self._entry = study, ledger, entry
        self._files: set[str] = set()
        self._doubts: set[str] = set()
        self._next_notice: dict[tuple[int, int], float] = {}

    def take_note(self, remarks: Remarks) -> None:
        versions, processor = remarks.platform
        self._entry.versions = sorted({*self._entry.versions, versions})
        self._entry.processors = sorted({*self._entry.processors, processor})
        for doubt in sorted(remarks.doubts - self._doubts):
            self._doubts.add(doubt)
            warnings.warn(f"in some trials, {doubt}", blscore.BlsWarning, stacklevel=2)
        if remarks.undeclared and not self._files:
            self._files = remarks.undeclared
            listed = json.dumps(sorted(self._files)[:10], ensure_ascii=False)
            warnings.warn(
                "your code uses files that the study does not declare, so a change to them would "
                f"go unnoticed. Add files = {listed} to [problem], or to Study(...)",
                blscore.BlsWarning,
                stacklevel=2,
            )

    def is_overdue(self, cell: int, trial: int, seconds: float) -> bool:
        """If so, it says which trial: at once, and again each time that the wait has doubled."""
        ledger, usual = self._ledger, self._ledger.seconds_each(cell)
        limit = max(_OVERDUE_FACTOR * usual, _LEAST_OVERDUE)
        if not ledger.is_measured(cell):
            limit = 2 * limit if ledger.has_any_measure else max(limit, _WITHOUT_A_MEASURE)
        if seconds >= max(limit, self._next_notice.get((cell, trial), 0)):
            self._next_notice[cell, trial] = 2 * seconds
            remedy = " To end such trials, set timeout in the study."
            command = replay_command(self._study.source, ledger.cells[cell] | {"trial": trial})
            words = (
                f"Trial {trial} is overdue: it has run for {duration(seconds)}, where "
                f"{usual:.2g} s is usual. The others go on wherever a worker is free."
                f"{'' if self._study.recipe.timeout else remedy}\n  to debug it: {command}"
            )
            say(printable(words))
        return seconds >= limit
