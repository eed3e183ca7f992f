"""Whether a run that has ended is done or has failed, and what it gives to the surrogate.

Only the *modelled* results can fail a run: the user's columns, or else all but the rare ones. A
result that is *absent* leaves a gap, and the run is done. One that is not finite fails the run.
"""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from blscore._internal import Floats, suggestion

from .._files.failed_values import is_failed_value, number_text
from .._readers.results import Result
from .._readers.series import former_name, series_advice
from .folder import RunOutcome
from .result_names import NameTally, positions_among

_MAX_NAMED = 5  # results, in a message


class Criteria(NamedTuple):
    """The settings by which a launch judges the runs."""

    columns: Sequence[str] = ()  # the results to fit, if not all
    failed_values: Sequence[float] = ()
    declared: Sequence[str] = ()  # the names that the reader looks for
    former_names: bool = False  # whether series keep the names that release 0.3.0 gave them

    @classmethod
    def of_session(cls, session: Mapping[str, Any]) -> "Criteria":
        return cls(**{key: session[key] for key in cls._fields if session.get(key)})


class Judgement(NamedTuple):
    """What one run's outcome comes to."""

    fault: str  # why the run has failed, or "" if it is done
    values: (
        Floats  # of the modelled results; NaN for an absent one, and for all if there is a fault
    )
    note: str = ""  # on what a done run lacks
    is_shown: bool = False  # whether its results are fit for runs.csv
    is_odd: bool = False  # whether it has failed because its results are unlike the others'


class EndedRun(NamedTuple):
    """A run as the judge sees it."""

    number: int
    outcome: RunOutcome
    is_given: bool = (
        False  # whether it comes from the user's table, which may spell names otherwise
    )


class RunJudge:
    """Judges runs by their outcomes. A new run may change the judgement of the earlier ones."""

    def __init__(self, criteria: Criteria, runs: Iterable[EndedRun] = ()) -> None:
        self.criteria = criteria
        self.judgements: dict[int, Judgement] = {}
        self.names: list[str] = []  # of all results that some run has
        self.fitted_names: list[str] = []  # of the modelled ones, as the user's columns spell them
        # The columns, and the declared names, that no run has.
        self.missing_columns: list[str] = []
        self.missing_declared: list[str] = []
        self._runs: dict[int, EndedRun] = {}
        self._own_tally = NameTally(criteria.declared, criteria.columns)
        self._given_tally = NameTally(criteria.declared, criteria.columns)
        self._fitted: list[int] = []  # the positions of `fitted_names` in `names`
        self._given_positions: dict[tuple[str, ...], list[int | None]] = {}
        # The results of the folder's own runs that are done, and that are odd.
        self._done: dict[int, Result] = {}
        self._odd: dict[int, Result] = {}
        for run in runs:
            self._count(run)
        self._name_results()
        for number in self._runs:
            self._judge(number)

    def add(self, run: EndedRun) -> list[int]:
        """Judge one more run, and return the numbers of all that had to be judged for that."""
        before = self._basis()
        if self._count(run):
            self._name_results()
        numbers = [run.number] if self._basis() == before else list(self._runs)
        for number in numbers:
            self._judge(number)
        return numbers

    @property
    def n_done(self) -> int:
        """The number of the folder's own runs that are done."""
        return len(self._done)

    @property
    def unknown_columns(self) -> list[str]:
        """The columns that no run has, and that the reader does not look for either."""
        positions = positions_among(self.missing_declared, self.missing_columns)
        pairs = zip(self.missing_columns, positions, strict=True)
        return [name for name, position in pairs if position is None]

    def all_values(self, number: int) -> Floats:
        """Return a run's values in the order of `names`, with NaN for any that is not shown."""
        judgement = self.judgements.get(number)
        if judgement is None or not judgement.is_shown:
            return np.full(len(self.names), np.nan)
        values, _ = self._row(self._runs[number])
        return values

    def series_advice(self) -> str | None:
        """Return the key of `results` that is needed, if most runs do not share their steps."""
        if not self._odd or len(self._done) > len(self._odd):
            return None
        latest = next(reversed(self._odd.values()))
        other = next(itertools.chain(self._done.values(), self._odd.values()))
        return series_advice(other, latest)

    def _basis(self) -> tuple[Any, ...]:
        """Return all that a run's judgement depends on, beside the run itself."""
        example = self._own_tally.example
        shape = example and (None if example.names else example.values.shape)
        return example is None, shape, self.fitted_names, [self.names[k] for k in self._fitted]

    def _count(self, run: EndedRun) -> bool:
        """Take in a run, and return whether the results' names may have changed."""
        result = run.outcome.result
        if result and self.criteria.former_names:
            result = result._replace(names=tuple(map(former_name, result.names)))
            run = run._replace(outcome=run.outcome._replace(result=result))
        self._runs[run.number] = run
        # The rest of a refused run says nothing about which results there are to fit.
        if result is None or (run.outcome.is_refused and not self.criteria.columns):
            return False
        return (self._given_tally if run.is_given else self._own_tally).add(result)

    def _name_results(self) -> None:
        tally = self._own_tally if self._own_tally.example else self._given_tally
        if tally.example is None or tally.example.names:
            self.names, common = tally.names()
        else:
            self.names = common = self._names_for_row(tally.example)
        self._given_positions.clear()
        self.missing_declared = self._own_tally.missing_declared(self.names)
        wanted = list(self.criteria.columns or common)
        # A declared name takes part although no run has it, or Cl could be taken for CL.
        positions = positions_among([*self.names, *self.missing_declared], wanted)
        pairs = zip(wanted, positions, strict=True)
        found = {name: k for name, k in pairs if k is not None and k < len(self.names)}
        self.missing_columns = [name for name in wanted if name not in found]
        self.fitted_names = list(found) or wanted
        self._fitted = list(found.values())

    def _names_for_row(self, example: Result) -> list[str]:
        """Name results that have no names after the user's columns or old runs, if those fit."""
        given = self._given_tally.example
        for names in self.criteria.columns, given.names if given else ():
            if len(names) == example.values.size:
                return list(names)
        return list(example.named())

    def _row(self, run: EndedRun) -> tuple[Floats, NDArray[np.bool_]]:
        """Return a run's values in the order of `names`, and which of them it has."""
        result = run.outcome.result
        assert result is not None
        values = result.values.ravel()
        positions: Sequence[int | None] = [None] * len(self.names)
        if not result.names or list(result.names) == self.names:
            if len(values) == len(self.names):
                positions = range(len(values))
        elif run.is_given:
            if result.names not in self._given_positions:
                self._given_positions[result.names] = positions_among(result.names, self.names)
            positions = self._given_positions[result.names]
        else:
            by_name = {name: k for k, name in enumerate(result.names)}
            positions = [by_name.get(name) for name in self.names]
        indices = np.array([-1 if k is None else k for k in positions], int)
        row = np.where(indices >= 0, values[indices], np.nan)
        # A table cannot tell an absent result from one that is not finite.
        return row, ~np.isnan(row) if run.is_given else indices >= 0

    def _judge(self, number: int) -> None:
        run = self._runs[number]
        judgement = self._judgement(run)
        self.judgements[number] = judgement
        self._done.pop(number, None)
        self._odd.pop(number, None)
        if run.is_given or run.outcome.result is None:
            return
        if not judgement.fault:
            self._done[number] = run.outcome.result
        elif judgement.is_odd:
            self._odd[number] = run.outcome.result

    def _judgement(self, run: EndedRun) -> Judgement:
        outcome = run.outcome
        result = outcome.result
        failed = Judgement(outcome.reason, np.full(len(self.fitted_names), np.nan))
        if result is None:
            return failed
        row, is_present = self._row(run)
        names = [self.names[k] for k in self._fitted]
        values = row[self._fitted]
        absent = list(itertools.compress(names, ~is_present[self._fitted]))
        if outcome.is_refused and (absent or self.missing_columns or not names):
            return failed
        if not run.is_given and (fault := self._difference(result, absent)):
            return failed._replace(fault=fault, is_odd=True)
        if len(absent) == len(names) and not self._lacks_only_declared(run, absent):
            fault = self._describe_lack(run)
            return failed._replace(fault=fault, is_shown=True, is_odd=bool(names))
        not_finite = list(itertools.compress(names, np.isnan(values) & is_present[self._fitted]))
        if not_finite:
            fault = f"it has no finite value of {listed_names(not_finite)}"
            return failed._replace(fault=fault, is_shown=True)
        marked = np.flatnonzero(is_failed_value(values, self.criteria.failed_values))
        if len(marked):
            stated = f"{names[marked[0]]} = {number_text(values[marked[0]])}"
            return failed._replace(fault=f"it gave {stated}, which is one of failed_values")
        notes = [outcome.reason, *result.notes]
        if absent and not result.notes:
            notes.append(f"it has no {listed_names(absent)}")
        values = values if names else failed.values
        return Judgement("", values, "; ".join(filter(None, notes)), is_shown=True)

    def _difference(self, result: Result, absent: list[str]) -> str:
        """Say how a run's results differ from the usual ones so that they cannot be matched up."""
        tally = self._own_tally
        usual = tally.example
        assert usual is not None
        if not (result.names and usual.names):
            if result.values.shape != usual.values.shape:
                return f"it returned shape {result.values.shape}, and others {usual.values.shape}"
            if result.names or usual.names:
                return f"its results have {'' if result.names else 'no '}names, unlike the others'"
            return ""
        if not absent and (self.criteria.columns or list(result.names) == self.fitted_names):
            return ""
        items = tally.items_of(result)
        lacking = [name for name in absent if tally.item_of(name) in items]
        if lacking:
            return f"its series has other steps than most, and lacks {listed_names(lacking)}"
        if self.criteria.columns:
            return ""
        modelled = set(self.fitted_names)
        for steps in items.values():
            extra = [name for name in steps if name not in modelled]
            if 0 < len(extra) < len(steps):
                return f"its series has more steps than most, such as {listed_names(extra)}"
        return ""

    def _lacks_only_declared(self, run: EndedRun, absent: list[str]) -> bool:
        """Tell a run without the measures that are modelled from one with the wrong results."""
        if run.is_given or self.unknown_columns:
            return False
        declared = set(self.criteria.declared)
        return bool(declared) and declared.issuperset(absent)

    def _describe_lack(self, run: EndedRun) -> str:
        """Give the reason of a run that has none of the modelled results."""
        if unknown := self.unknown_columns:
            return f"it has no result {unknown[0]!r}; {suggestion(unknown[0], self.names)}"
        result = run.outcome.result
        assert result is not None
        if run.is_given:
            return f"it has no finite value of {listed_names(self.fitted_names)}"
        lack = f"it has no {listed_names(self.fitted_names)}, but only {listed_names(result.names)}"
        return "; ".join([lack, *result.notes])


def listed_names(names: Sequence[str]) -> str:
    """Join the first few names, and count the rest."""
    n_more = len(names) - _MAX_NAMED
    return ", ".join(names[:_MAX_NAMED]) + (f" and {n_more:,} more" if n_more > 0 else "")
