"""Computing one stored trial again, to see that what is added belongs with what is there."""

import math
import warnings

import numpy as np

import blscore

from .. import _trial
from .._dispatch import Death, Job
from .._store import RunEntry, Writer
from .._study import CheckedStudy, cell_text
from .._trial import DONE, BatchResult, Running, Segment
from ._ledger import Ledger

_SEARCHED_CELLS = 50
_TOLERANCE, _ROUNDING = 1e-6, 1e-11  # relative; and an error too small to be repeatable


class Check:
    """It takes a quick trial, and if it can, not of a method whose path depends on rounding."""

    def __init__(
        self, study: CheckedStudy, ledger: Ledger, writer: Writer, entry: RunEntry
    ) -> None:
        self._study, self._ledger, self._writer, self._entry = study, ledger, writer, entry
        cells = np.flatnonzero((ledger.status == DONE).any(axis=1))[:_SEARCHED_CELLS].tolist()
        trials = [(cell, int(np.argmax(ledger.status[cell] == DONE))) for cell in cells]
        light = [each for each in trials if not ledger.is_heavy_cell(each[0])]
        self._chosen = min(light, key=self._cost, default=None)
        self.is_pending = self._chosen is not None

    def job(self) -> Job | None:
        if self._chosen is None:
            return None
        cell, trial = self._chosen
        segment = Segment(cell, self._ledger.cells[cell], np.array([trial]))
        patience = 60 + 10 * self._stored("seconds", cell, trial)

        def is_overdue(running: Running) -> bool:
            self.is_pending &= running.seconds < patience
            return not self.is_pending

        arguments = self._study.recipe, [segment], 0
        return Job(_trial.run_batch, arguments, self._compare, self._give_up, is_overdue=is_overdue)

    def _cost(self, trial: tuple[int, int]) -> tuple[bool, float]:
        return self._may_wander(trial[0]), self._stored("seconds", *trial)

    def _may_wander(self, cell: int) -> bool:
        method = self._ledger.experiment(cell).method
        return method.name == "x-bls" or method.is_adaptive

    def _has_wandered(self, cell: int, pairs: dict[str, tuple[float, float]]) -> bool:
        if self._ledger.experiment(cell).method.is_adaptive:  # its points follow the values
            low, high = sorted(pairs["error"])
            return not high > 10 * low
        return self._may_wander(cell) and not _agree(*pairs["z"])

    def _stored(self, name: str, cell: int, trial: int) -> float:
        return float(self._writer.read_cell(name, cell, trial + 1, trial)[0])

    def _give_up(self, death: Death) -> None:
        self.is_pending = False

    def _compare(self, result: BatchResult) -> None:
        self.is_pending = False
        (records,) = result.records
        cell, trial = records.cell, int(records.trials[0])
        which = cell_text(self._ledger.cells[cell] | {"trial": trial})
        if records.messages:
            self._entry.check = f"{which} failed when computed again"
            return
        names = [name for name in records.columns if name not in ("seconds", "points")]
        pairs = {
            name: (self._stored(name, cell, trial), records.columns[name][0]) for name in names
        }
        differing = [name for name in names if not _agree(*pairs[name])]
        if not differing:
            self._entry.check = f"{which} came out the same"
        elif self._has_wandered(cell, pairs):
            self._entry.check = f"{which} took another path in its search, so it shows nothing"
        else:
            old, new = pairs[differing[0]]
            self._entry.check = (
                f"{which} had {differing[0]} = {old:.7g}, and gave {new:.7g} when computed again"
            )
            self._entry.differs = True
            self._writer.record(self._entry)
            warnings.warn(
                f"the new trials differ from the stored ones: {self._entry.check}. The model, a "
                "file that it reads, or a library has changed, unless the model draws random "
                "numbers of its own. To start again, use --overwrite (in Python, overwrite=True)",
                blscore.BlsWarning,
                stacklevel=2,
            )


def _agree(old: float, new: float) -> bool:
    is_absent = math.isnan(old) and math.isnan(new)
    return is_absent or math.isclose(old, new, rel_tol=_TOLERANCE, abs_tol=_ROUNDING)
