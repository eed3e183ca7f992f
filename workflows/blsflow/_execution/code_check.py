"""The check of code that reading cannot show to be the same as a store's.

Some stored trials are computed again, before the driver writes anything. If any differs, the launch
is refused. Otherwise the driver may record the code's new digests.
"""

import dataclasses
import enum
from collections import defaultdict, deque
from typing import Any, NamedTuple

import numpy as np

from blscore._internal import Floats, counted

from .._errors import printable
from .._problem.code_change import CodeChange
from .._progress import Progress, say
from .._store import layout
from .._store.check_sample import CHECKSUM, CheckSampler, StoredTrial
from .._store.comparison import ChangedProblemsError, CodeCheck, Difference, refusal_of
from .._store.growth import GrowthPlan, StoreContents, plan_growth
from .._store.location import Location
from .._store.lock import WriterLock
from .._study.attempts import Work
from .._study.checked import CheckedStudy, Description, variables_of
from .._study.experiment import Experiment
from .._study.settings import STANDARD_VARIABLES, agree
from .._study.trial_spec import SOLE_PROBLEM, TrialSpec
from .._study.work import Records, Remarks, TrialWork, failed_record
from .jobs import Job, Units, WorkSource
from .window import TaskWindow
from .workers import Workers


class CheckReport(NamedTuple):
    """What a check has found."""

    passed: list[CodeCheck]  # the code whose new digests may be recorded
    summary: str = ""  # for the store's history
    refusal: ChangedProblemsError | None = None  # of some problems, while the others may run


class _Verdict(enum.Enum):
    SAME = enum.auto()
    DIFFERS = enum.auto()
    RANDOM = enum.auto()  # it differs from itself too
    ROUNDING = enum.auto()  # another machine's rounding may have sent its search another way


class _Finding(NamedTuple):
    trial: StoredTrial
    verdict: _Verdict
    text: str = ""  # how it differs


def check_code(
    study: CheckedStudy, location: Location, workers: Workers, *, overwrite: bool, progress: bool
) -> CheckReport:
    """Check a study's code against a store's trials, and say what came of it. This only reads."""
    plan = plan_growth(location, StoreContents.of(study), overwrite=overwrite)
    root = layout.read_root(location)
    if root is None or not plan.checks:
        return CheckReport([])
    if not all(name in root for name in ("status", *STANDARD_VARIABLES)):  # it has no trial yet
        return CheckReport([check._replace(has_trials=False) for check in plan.checks])
    history = layout.read_history(location)
    sampler = CheckSampler(root, study, history)
    # Code that no finished trial has run has no values that it could be mixed with.
    checks = [check for check in plan.checks if sampler.has_trials(check)]
    passed = [check._replace(has_trials=False) for check in plan.checks if check not in checks]
    findings = []
    if trials := sampler.sample(checks):
        spec = _with_stored_statistics(study.spec, sampler.stored, plan)
        # Only the holder of the lock may start workers, which clears away a dead launch's jobs.
        with (
            WriterLock(location),
            workers.keeping_jobs(),
            Progress("check", enabled=progress) as bar,
        ):
            say(_describe_check(checks, trials))
            findings = _Recomputation(spec, history, workers, bar).findings(trials)
    changes = []
    for check in checks:
        own = [finding for finding in findings if _bears_on(finding.trial, check, sampler)]
        doubt = _find_doubt(own)
        if doubt is None:
            passed.append(check)
        elif check.change is CodeChange.EDITED or any(f.verdict is _Verdict.DIFFERS for f in own):
            changes.append(Difference(f"{check.key}: {check.reason}, and {doubt}", check.part))
        else:
            say(printable(f"Going on unchecked: {check.reason}, and {doubt}."))
    refusal = refusal_of(location, changes) if changes else None
    if refusal is not None:
        # Code that the problems share may be the cause, and then none of them may go on.
        are_all_problems = all(check.part and check.part.kind == "problem" for check in checks)
        if not (isinstance(refusal, ChangedProblemsError) and are_all_problems):
            raise refusal
        if study.shard or refusal.names == study.spec.problems.keys():
            raise refusal
    confirmed = [check for check in checks if check in passed]
    return CheckReport(passed, _announce(confirmed, findings, sampler), refusal)


def say_if_check_is_due(study: CheckedStudy, location: Location, *, overwrite: bool) -> None:
    """Print each check of edited code that a launch would make first, for --dry-run."""
    for check in plan_growth(location, StoreContents.of(study), overwrite=overwrite).checks:
        say(printable(f"bls would first compute stored trials again, since {check.reason}."))


def _with_stored_statistics(spec: TrialSpec, stored: Description, plan: GrowthPlan) -> TrialSpec:
    """Drop the statistics that have no stored values, whose failure would say nothing."""
    redefined = {part.label for part in plan.redefined if part.kind == "record"}
    kept = stored["record"].keys() - redefined
    statistics = {name: code for name, code in spec.statistics.items() if name in kept}
    return dataclasses.replace(spec, statistics=statistics)


def _describe_check(checks: list[CodeCheck], trials: list[StoredTrial]) -> str:
    n_cells = len({str(trial.cell) for trial in trials})
    extent = f"{counted(len(trials), 'stored trial')} of {counted(n_cells, 'cell')}"
    reasons = list(dict.fromkeys(check.reason for check in checks))
    more = f" (and {len(reasons) - 1} more)" if len(reasons) > 1 else ""
    return printable(f"Computing {extent} again, since {reasons[0]}{more}.")


def _bears_on(trial: StoredTrial, check: CodeCheck, sampler: CheckSampler) -> bool:
    """Say whether a trial has run the code, and so can show a change in it."""
    if check.part and check.part.kind == "record":
        return not trial.values.keys().isdisjoint(variables_of(sampler.stored, check.part.label))
    return sampler.runs(check, trial.cell)


def _find_doubt(findings: list[_Finding]) -> str | None:
    """Say why these trials do not show their code to be the same, or return None if they do."""
    first = {finding.verdict: finding for finding in reversed(findings)}
    if found := first.get(_Verdict.DIFFERS):
        return f"{found.trial} {found.text}"
    if found := first.get(_Verdict.RANDOM):
        return (
            f"it cannot be checked: {found.trial} comes out differently each time, so your code "
            "draws random numbers of its own. Code that draws from its argument rng can be checked"
        )
    if _Verdict.SAME in first:
        return None
    if found := first.get(_Verdict.ROUNDING):
        return (
            f"it cannot be checked here: {found.trial} {found.text}, which another processor or "
            "other libraries may explain"
        )
    return (
        "it cannot be checked: its stored trials are all of problems, methods or estimators that "
        "the study no longer lists, or of an earlier revision of their method"
    )


def _announce(confirmed: list[CodeCheck], findings: list[_Finding], sampler: CheckSampler) -> str:
    """Tell the user which code has passed, and return the words for the store's history."""
    if not confirmed:
        return ""
    trials = [finding.trial for finding in findings if finding.verdict is _Verdict.SAME]
    n_same = sum(any(_bears_on(trial, check, sampler) for check in confirmed) for trial in trials)
    summary = f"{counted(n_same, 'stored trial')} came out the same"
    labels = ", ".join(dict.fromkeys(check.new["label"] for check in confirmed))
    message = f"{summary}, so the store accepts the present version of {labels}."
    has_function = any(check.path[-1] == "function" for check in confirmed)
    if has_function and not any(CHECKSUM in trial.values for trial in trials):
        message += (
            " The store has no checksum of the function's values, so only the stored "
            "variables were compared."
        )
    if sampler.n_failed:
        failed = counted(sampler.n_failed, "failed trial")
        message += f" The check left out the {failed}, which --retry-failed runs again."
    say(printable(message))
    return summary


class _Recomputation:
    """Computes stored trials again, and judges each."""

    def __init__(
        self, spec: TrialSpec, history: list[layout.LaunchEntry], workers: Workers, bar: Progress
    ) -> None:
        self._spec = spec
        self._history = history
        self._workers = workers
        self._bar = bar

    def findings(self, trials: list[StoredTrial]) -> list[_Finding]:
        methods = {method.name for method in self._spec.methods.values()}
        with TaskWindow(self._workers, methods) as window:
            source = self._compute(window, trials, repeats=1)
            findings = []
            suspects: dict[str, tuple[StoredTrial, set[str]]] = {}  # one for each mix of code
            for unit, trial in enumerate(trials):
                records = source.records[unit]
                changed = _changed_variables(trial.values, records, source.scales[unit])
                if not changed:
                    findings.append(_Finding(trial, _Verdict.SAME))
                    continue
                text = _describe_change(trial, records, changed[0])
                if self._may_be_rounding(trial, records, source.platforms[unit], changed):
                    findings.append(_Finding(trial, _Verdict.ROUNDING, text))
                    continue
                findings.append(_Finding(trial, _Verdict.DIFFERS, text))
                suspects.setdefault(_code_labels(trial), (trial, set(changed)))
            random = self._random_among(window, suspects)
        for position, finding in enumerate(findings):
            if finding.verdict is _Verdict.DIFFERS and _code_labels(finding.trial) in random:
                findings[position] = finding._replace(verdict=_Verdict.RANDOM)
        return findings

    def _random_among(
        self, window: TaskWindow, suspects: dict[str, tuple[StoredTrial, set[str]]]
    ) -> set[str]:
        """Compute each trial twice in one process, and name those whose change is only chance."""
        source = self._compute(window, [trial for trial, _ in suspects.values()], repeats=2)
        random = set()
        for position, (labels, (_, changed)) in enumerate(suspects.items()):
            first = source.records[2 * position]
            second = source.records[2 * position + 1]
            values = {name: column[0] for name, column in first.columns.items()}
            unsteady = set(_changed_variables(values, second, source.scales[2 * position]))
            # Every statistic may depend on the standard variables.
            if changed <= unsteady or not unsteady.isdisjoint([*STANDARD_VARIABLES, CHECKSUM]):
                random.add(labels)
        return random

    def _compute(
        self, window: TaskWindow, trials: list[StoredTrial], repeats: int
    ) -> "_CheckSource":
        source = _CheckSource(self._spec, trials, repeats)
        n_units = repeats * len(trials)
        while len(source.records) < n_units:
            window.advance(source)
            self._bar.show(len(source.records), 0, n_units - len(source.records), None)
        return source

    def _may_be_rounding(
        self, trial: StoredTrial, records: Records, platform: tuple[str, str], changed: list[str]
    ) -> bool:
        """Say whether a trial's search depends on rounding, and the platform may have changed."""
        learns = self._spec.revision(trial.cell) is not None
        method = Experiment(self._spec, trial.cell).method.design_method
        if records.messages or not (learns or (method.depends_on_rounding and "z" in changed)):
            return False
        versions, processor = platform
        processors = {each for entry in self._history for each in entry.processors}
        # The first version is our own, which changes no number within a revision.
        libraries = {each.partition(",")[2] for entry in self._history for each in entry.versions}
        return processors != {processor} or libraries != {versions.partition(",")[2]}


def _code_labels(trial: StoredTrial) -> str:
    return str([trial.cell.get(key) for key in ("problem", "method", "estimator")])


def _changed_variables(stored: dict[str, Floats], records: Records, scale: float) -> list[str]:
    """Name the stored variables that a trial does not give again; all of them, if it failed.

    `scale` is the size of the function's values. A small one narrows the absolute tolerance.
    """
    names = [name for name in stored if name != "seconds"]
    if records.messages:
        return names
    changed = []
    for name in names:
        old = stored[name]
        new = records.columns.get(name, np.array([np.nan]))[0]
        if name == "points" and np.ndim(new):  # the store pads them to its largest design
            old = old[~np.isnan(old)]
            new = np.ravel(new[~np.isnan(new)])
        unit = 1.0 if name == "z" else min(scale, 1.0) or 1.0
        if np.shape(old) != np.shape(new) or not agree(old / unit, new / unit).all():
            changed.append(name)
    return changed


def _describe_change(trial: StoredTrial, records: Records, name: str) -> str:
    if records.messages:
        return f"failed when computed again: {records.messages[0]}"
    if name == "points":
        return "had other points when computed again"
    if name == CHECKSUM:
        return "had other values of the function when computed again"
    new = records.columns.get(name, np.array([np.nan]))[0]
    return f"had {name} = {trial.values[name]:.7g}, and gave {new:.7g} when computed again"


class _CheckSource(WorkSource):
    """Stored trials as jobs. Each trial has `repeats` units in a row, which share a job."""

    task_prefix = "check"

    def __init__(self, spec: TrialSpec, trials: list[StoredTrial], repeats: int) -> None:
        self._spec = spec
        self._trials = [trial for trial in trials for _ in range(repeats)]
        self._repeats = repeats
        self._waiting = deque(np.arange(len(self._trials)).reshape(-1, repeats))
        if spec.timeout and trials:  # a search that was split among workers now has only one
            self.timeout = spec.timeout + max(float(trial.values["seconds"]) for trial in trials)
        self.records: dict[int, Records] = {}  # by unit
        self.scales: defaultdict[int, float] = defaultdict(float)
        self.platforms: dict[int, tuple[str, str]] = {}

    def next_job(self) -> Job | None:
        return Job(self, self._waiting.popleft()) if self._waiting else None

    def tasks_left(self) -> float:
        return len(self._waiting)

    def shared_objects(self) -> list[Any]:
        return self._spec.clouds

    def ties(self, units: Units) -> Units:
        return units // self._repeats

    def work(self, units: Units) -> list[Work]:
        work: list[Work] = []
        for unit in units.tolist():
            cell, number, _ = self._trials[unit]
            spec = self._spec.for_problem(cell.get("problem", SOLE_PROBLEM))
            work.append(TrialWork(spec, {unit: cell}, np.array([unit]), np.array([number])))
        return work

    def receive(self, packed: tuple[list[Records], Remarks]) -> None:
        (records,), remarks = packed
        if remarks.checksum:
            records.columns[CHECKSUM] = np.array([remarks.checksum.value])
            self.scales[records.cell] = remarks.checksum.scale
        self.records[records.cell] = records
        self.platforms[records.cell] = remarks.platform

    def fail(self, unit: int, message: str) -> None:
        self.records[unit] = failed_record(unit, self._trials[unit].number, message)
        self.platforms[unit] = ("", "")
