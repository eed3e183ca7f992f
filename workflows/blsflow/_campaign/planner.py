"""The planner, which fits the runs and chooses new points, in a runner of the driver's own.

In the driver's process, a fit would hold up the workers. Each request has all the runs, so if the
planner dies, a new one responds as well as the old. The driver imports this module, so the heavy
parts of the core are imported where they are used.

A problem with a degree gets a certified design around the runs that there are, which `bls design`
and `bls fit` use too. Any other problem gets its points from the learner.
Either way, a result is fitted on the runs that have it, and left out if those are too few.
"""

from __future__ import annotations  # evaluating them would import the core

import contextlib
import dataclasses
import functools
import itertools
import math
import pickle
import time
import warnings
import zlib
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

import blscore
from blscore import _internal
from blscore._internal import METHOD, Diagnostic, Floats, ToleranceTest, is_test_due

from .. import _values
from .._analysis.exceedance import Exceedance, exceedance_of, no_estimate_diagnostic
from .._errors import InputError, RunError
from .._runner.runners import Runner, RunnerPool, ServerEndedError
from .._runner.shared import shared_object
from .._runner.version import version
from .._study.problem_file import ProblemFile
from .._study.work import prepare
from .folder import RunFolder
from .partial_runs import absence_diagnostics, rows_to_complete, uncertified_diagnostics

if TYPE_CHECKING:
    from collections.abc import Sequence
    from pathlib import Path

    from blscore._internal import ActiveLearner

# Subsampling stops just below its bound on Z, which a table's rounding could then cross.
_ROOM_FOR_ROUNDING = 0.99
_MAX_TRIES = 3  # of one request, if the planner's process keeps dying
_RUNS_TO_KNOW_NAMES = 5  # good runs, after which a limit on an unseen result is an error
_SETUP = "setup"  # the key under which the planner's process keeps it

# In the planner's process: the latest learner, under the names of its results.
_learners: dict[tuple[str, ...], ActiveLearner] = {}


class PlannerSetup(NamedTuple):
    """What stays the same in all requests of a launch."""

    problem: ProblemFile
    tolerance: float | None
    bounds: Any  # on the outputs, as `Learner` takes them, in place of the problem's
    columns: Sequence[str] | None  # the results that were asked for, which those bounds follow
    folder: RunFolder


class RunsOfTest(NamedTuple):
    """The good runs so far of a test of the tolerance, and how many it requires."""

    n_required: int
    points: Floats
    values: Floats
    untested: list[str]  # the results that were too rare to be tested
    surrogate: blscore.Surrogate | None = None  # the one under test, if no file can hold it


class PlanRequest(NamedTuple):
    """The state of the runs, and what the driver wants."""

    points: Floats  # of the settled runs
    values: Floats  # with a column for each result, and NaN where a run has no value
    is_done: Any  # whether each run has succeeded, so that any NaN in it is an absent result
    names: list[str]
    has_unrequested: bool  # whether some points were not chosen for these inputs by the planner
    pending: Floats  # points that are chosen, and not yet settled
    unconfirmed: Floats  # the points of failures that an outage may explain
    allowance: float  # of the budget, beyond all runs
    may_test: bool  # whether a test of the tolerance may begin
    test: RunsOfTest | None  # if one is under way
    n_points: int = 0  # new ones that are wanted
    n_probes: int = 0
    saves: bool = False  # whether to save the surrogate

    @property
    def is_good(self) -> Any:
        """Whether each run is done, and has any of the results. The others are to be avoided."""
        return self.is_done & ~np.isnan(self.values).all(axis=1)

    @property
    def rare_names(self) -> list[str]:
        is_rare = _internal.is_rare(self.values[self.is_good])
        return list(itertools.compress(self.names, is_rare))


@dataclasses.dataclass
class PlanResponse:
    """New points, and what the planner has found."""

    points: Floats
    probes: Floats
    error: float = math.inf  # estimated, and relative to the standard deviation
    new_test: tuple[int, Floats] | None = None  # how many good runs it requires, and its points
    confirmed_error: float | None = None  # if it is known without a test
    untested: list[str] = dataclasses.field(default_factory=list)  # results that those two omit
    is_refuted: bool = False  # whether the test under way has failed
    passing_error: float | None = None  # of the test under way, if it passes so far
    is_saved: bool = False
    # A surrogate that no file can hold: the one that was to be saved, and that of the new test.
    surrogate: blscore.Surrogate | None = None
    tested_surrogate: blscore.Surrogate | None = None
    outliers: list[int] = dataclasses.field(default_factory=list)  # rows of the request
    diagnostics: list[Diagnostic] = dataclasses.field(default_factory=list)  # of a saved surrogate
    # Of a saved surrogate too: each result's error, and the results that are absent from a region.
    errors: dict[str, float] = dataclasses.field(default_factory=dict)
    extrapolated: list[str] = dataclasses.field(default_factory=list)
    exceedance: Exceedance | None = None  # of a saved surrogate, if the problem has limits


class Planner(contextlib.ExitStack):
    """The driver's end of the planner, which works on one request at a time."""

    def __init__(self, setup: PlannerSetup) -> None:
        super().__init__()
        self.request: PlanRequest | None = None  # that awaits its response
        self.seconds = 0.0  # that a slow response has lately taken
        self._setup = {_SETUP: pickle.dumps(setup)}  # which a domain makes large
        self._runners = RunnerPool(is_local=True)
        self._runners.preload("blscore._internal:ActiveLearner")
        self.callback(self._runners.close)
        self._runner: Runner | None = None
        self._sent_at = 0.0
        self._n_tries = 0

    def send(self, request: PlanRequest) -> None:
        self._n_tries = 0
        self._try_to_send(request)

    def has_response(self, within: float = 0.0) -> bool:
        """Whether a response is ready, or becomes so `within` these seconds."""
        if self._runner is None:
            return False
        self._runner.forward_stderr()
        return self._runner.connection.poll(within)

    def receive(self) -> PlanResponse | None:
        """Return the response if it is ready. If the planner has died, start another."""
        if self._runner is None or not self.has_response():
            return None
        try:
            response = self._runner.connection.recv()
        except (EOFError, ConnectionError):
            self._runners.end(self._runner)
            assert self.request is not None
            self._try_to_send(self.request)
            return None
        self._runners.give_back(self._runner)
        self._runner = None
        self.request = None
        self.seconds = max(time.monotonic() - self._sent_at, 0.8 * self.seconds)
        if isinstance(response, RunError):
            raise response
        return response

    def _try_to_send(self, request: PlanRequest) -> None:
        self._runner = None
        self.request = None  # if no runner starts, the driver must not wait for a response
        self._n_tries += 1
        if self._n_tries > _MAX_TRIES:
            raise RunError("the process that fits the runs keeps dying; it may lack memory")
        preparation = pickle.dumps(functools.partial(prepare, version(), []))
        try:
            runner = self._runners.take_idle("")
            if runner is None:
                runner = self._runners.start("", preparation, lambda: None)
        except ServerEndedError:
            self._try_to_send(request)
            return
        self._runner = runner
        self.request = request
        self._sent_at = time.monotonic()
        with contextlib.suppress(EOFError, ConnectionError):  # which `receive` then meets
            runner.send(pickle.dumps(functools.partial(_respond, request)), self._setup)


def _respond(request: PlanRequest, link: Any) -> PlanResponse | RunError:
    """Work out the response, in the planner's process. Every runner's call is given a `link`."""
    setup: PlannerSetup = shared_object(_SETUP)
    problem = setup.problem
    rng = np.random.default_rng([problem.seed, len(request.points) + len(request.pending)])
    response = PlanResponse(points=request.points[:0], probes=request.points[:0])
    try:
        # Other libraries' warnings from inside a fit would tell the user nothing.
        with warnings.catch_warnings(action="ignore"):
            warnings.simplefilter("default", blscore.BlsWarning)
            _limits(setup, request)  # so that a mistyped name stops the work early
            if request.n_probes:
                response.probes = _probes(problem.space, request, rng)
            if problem.is_learned:
                _plan_by_learning(setup, request, response, rng)
            else:
                _plan_by_design(setup, request, response)
    except Exception as error:
        return RunError(f"the runs could not be fitted: {error}")
    return response


def _probes(space: blscore.Space, request: PlanRequest, rng: np.random.Generator) -> Floats:
    """Choose points at which a run should work, unless there is an outage."""
    inputs = _internal.basis_of(space).inputs
    good = request.points[request.is_done]
    good = good[~inputs.is_out_of_range(good, of_runs=True).any(axis=1)]
    good = good[inputs.contains(good)]  # an old run may be outside by its rounding
    if not len(good):  # all lie in an earlier domain
        return inputs.draw(request.n_probes, rng)
    bad = np.vstack([request.points[~request.is_done], request.unconfirmed])
    return _internal.safe_points(space, good, bad, request.n_probes, rng)


def _plan_by_learning(
    setup: PlannerSetup, request: PlanRequest, response: PlanResponse, rng: np.random.Generator
) -> None:
    """Fill in the response for a problem without a degree."""
    is_modelled = _internal.has_enough_runs(request.values[request.is_good])
    learner, diagnostics = _updated_learner(setup, request, is_modelled, rng)
    response.error = learner.rough_error
    diagnostics += learner.pop_diagnostics()
    if request.test:
        diagnostics += _judge_test(setup, request, response)
    else:
        has_stalled = request.n_points > 0 and learner.gives_up(request.allowance)
        _consider_test(setup, request, response, learner, has_stalled=has_stalled)
        is_testing = response.new_test or response.confirmed_error is not None
        if request.n_points and not has_stalled and not is_testing:
            response.points = learner.choose(request.n_points, request.pending)
    surrogate = learner.surrogate if request.saves else None
    if surrogate:
        response.error = learner.error
    diagnostics += learner.pop_diagnostics()  # always, or a later surrogate would inherit them
    if surrogate:
        response.outliers = learner.outliers.tolist()
        accuracy = _internal.model_of(surrogate).accuracy
        caveats = [Diagnostic("runs", text) for text in accuracy.caveats]
        absences = absence_diagnostics(request.values[request.is_done], request.names, is_modelled)
        response.diagnostics = [*learner.failure_diagnostics(), *absences, *caveats, *diagnostics]
        names = learner.runs.output_names
        errors = _internal.relative_errors(surrogate).tolist()
        response.errors = dict(zip(names, errors, strict=True))
        response.extrapolated = [names[k] for k in learner.extrapolated_outputs]
        _save_model(setup, request, response, surrogate)


def _updated_learner(
    setup: PlannerSetup, request: PlanRequest, is_modelled: Any, rng: np.random.Generator
) -> tuple[ActiveLearner, list[Diagnostic]]:
    """Give the request's new runs to the last learner; or all to a new one, if old runs differ."""
    names = list(itertools.compress(request.names, is_modelled))
    values = request.values[:, is_modelled]
    is_partial = request.is_good & np.isnan(values).any(axis=1)
    values = _without_lone_axis(values)
    diagnostics: list[Diagnostic] = []
    learner = _learners.get(tuple(names))
    if learner is None or not learner.runs.is_start_of(request.points, values, is_partial):
        bounds, diagnostics = _output_bounds(setup, request.names, names)
        limits = {name: ends for name, ends in _limits(setup, request).items() if name in names}
        _learners.clear()
        learner = _internal.ActiveLearner.for_space(
            setup.problem.space, bounds, rng, limits or None
        )
        _learners[tuple(names)] = learner
    diagnostics += learner.runs.extend_to(
        request.points,
        values,
        names,
        is_partial=is_partial,
        has_unrequested=request.has_unrequested,
    )
    return learner, diagnostics


def _output_bounds(
    setup: PlannerSetup, names: list[str], modelled: list[str]
) -> tuple[Floats | None, list[Diagnostic]]:
    """Return the bounds of those of the runs' results that are modelled."""
    if not modelled:
        return None, []
    given = setup.bounds or None
    diagnostics: list[Diagnostic] = []
    if given is not None:
        names = list(setup.columns or names)
    else:
        given, diagnostics = setup.problem.output_bounds(names)
    try:
        bounds, of_names = _internal.OutputBounds(given).of_outputs(names, len(names))
    except ValueError as error:
        raise ValueError(
            f"{error}. If some runs lack a result, name every result in columns"
        ) from None
    diagnostics += of_names
    positions = {name: k for k, name in enumerate(names)}
    return bounds[:, [positions[name] for name in modelled]], diagnostics


def _consider_test(
    setup: PlannerSetup,
    request: PlanRequest,
    response: PlanResponse,
    learner: ActiveLearner,
    *,
    has_stalled: bool,
) -> None:
    """Propose a test of the tolerance if one is due, and save the surrogate that it tests."""
    tolerance = setup.tolerance
    if tolerance is None:
        return
    estimate = learner.reducible_error
    if not is_test_due(estimate, tolerance, request.allowance, has_stalled=has_stalled):
        return
    if learner.runs.knows_every_value:
        response.confirmed_error = learner.error
        has_gaps = _internal.run_counts(request.values) < len(request.values)
        response.untested = list(itertools.compress(request.names, has_gaps))
        return
    response.untested = request.rare_names
    is_model_whole = set(request.names) <= {*learner.runs.output_names, *response.untested}
    if request.may_test and is_model_whole and (started := learner.start_test(tolerance)):
        test, points = started
        response.tested_surrogate = _save(setup, test.surrogate, setup.folder.tested_model)
        response.new_test = test.n_required, points


def _judge_test(
    setup: PlannerSetup, request: PlanRequest, response: PlanResponse
) -> list[Diagnostic]:
    """Try the surrogate under test on the test's runs, and return the diagnostics of its file."""
    runs = request.test
    assert setup.tolerance is not None
    assert runs is not None
    if not len(runs.points):
        return []
    surrogate = runs.surrogate
    diagnostics: list[Diagnostic] = []
    if surrogate is None:
        surrogate, diagnostics = _internal.read_surrogate(setup.folder.tested_model)
    test = ToleranceTest(surrogate, setup.tolerance, runs.n_required)
    values = np.where(np.isin(request.names, runs.untested), np.nan, runs.values)
    if surrogate.output_names:
        values = values[:, np.isin(request.names, surrogate.output_names)]
    values = _without_lone_axis(values)
    is_too_narrow = not set(runs.untested) <= set(request.rare_names)  # it was rare by chance
    response.is_refuted = is_too_narrow or test.is_refuted(runs.points, values)
    response.passing_error = test.passing_error(runs.points, values)
    return diagnostics


def _plan_by_design(setup: PlannerSetup, request: PlanRequest, response: PlanResponse) -> None:
    """Fill in the response for a problem with a degree."""
    problem = setup.problem
    is_good = request.is_good
    if request.n_points:
        response.points = _next_design_points(problem, request)
    good_values = request.values[is_good]
    is_modelled = _internal.run_counts(good_values) >= problem.space.dim
    if not request.saves or not is_modelled.any():
        return
    names = list(itertools.compress(request.names, is_modelled))
    values = good_values[:, is_modelled]
    design, design_diagnostics = design_of_runs(problem, request.points[is_good])
    surrogate, fit_diagnostics = _internal.fit_design(design, _without_lone_axis(values))
    surrogate = dataclasses.replace(surrogate, output_names=tuple(names))
    surrogate = _internal.with_extrapolated_outputs(surrogate, design.points, values)
    _save_model(setup, request, response, surrogate)
    response.error = float(np.max(_internal.relative_errors(surrogate)))
    if not request.is_done.all():
        n_failed = (~request.is_done).sum()
        message = f"{n_failed} of {len(is_good)} runs failed; runs.csv has the reasons"
        response.diagnostics.append(Diagnostic("failed_runs", message))
    response.diagnostics += absence_diagnostics(
        request.values[request.is_done], request.names, is_modelled
    )
    response.diagnostics += uncertified_diagnostics(design, values, names)
    response.diagnostics += design_diagnostics
    response.diagnostics += [each for each in fit_diagnostics if each.code != "missing_values"]


def _next_design_points(problem: ProblemFile, request: PlanRequest) -> Floats:
    """Choose what makes the design stable; then each result's own; then the rest of any budget."""
    kept = np.vstack([request.points[request.is_good], request.pending])
    tried = np.vstack([request.points, request.pending])
    allowance = request.allowance
    max_size = len(kept) + allowance
    removes_points = problem.design_method.removes_points

    def missing(budget: int | None, kept: Floats = kept) -> Floats:
        changes: dict[str, Any] = {"budget": budget}
        if budget:
            changes["n_min"] = None
        if len(tried):
            changes["n"] = None
            if not removes_points:  # only a subsampling method can keep existing points
                changes["method"] = METHOD
        changed = problem._replace(settings=dataclasses.replace(problem.settings, **changes))
        good = kept if len(kept) else None
        design, _ = complete_design(changed, good, tried if len(tried) else None)
        return design.points[len(kept) :]

    if allowance <= 0:
        return kept[:0]
    has_budget = math.isfinite(allowance)
    if has_budget and not len(tried) and not removes_points:
        return missing(int(allowance))
    new = missing(None)
    has_all_run = not len(new) and not len(request.pending)
    good_values = request.values[request.is_good]
    if has_all_run and np.isnan(good_values).any():
        rows = rows_to_complete(design_of_runs(problem, kept)[0], good_values)
        if rows is not None:
            replacements = missing(None, kept[rows])
            # The results that every run has must keep a stable design, within the budget.
            balance = missing(None, np.vstack([kept, replacements]))
            if 0 < len(replacements) <= allowance - len(balance):
                return np.vstack([replacements, balance])
    has_spare_budget = has_budget and has_all_run
    if has_spare_budget and (rest := _rest_of_cloud(problem, kept, tried, allowance)) is not None:
        return rest
    if (has_spare_budget or len(new) > allowance) and max_size >= problem.space.dim:
        return missing(int(max_size))
    return new[: int(min(len(new), allowance))]


def _rest_of_cloud(
    problem: ProblemFile, kept: Floats, tried: Floats, allowance: float
) -> Floats | None:
    """Return all untried rows of a cloud, if the budget covers them and the design stays stable.

    A larger design would instead pay for some rows many times.
    """
    inputs = _internal.basis_of(problem.space).inputs
    if inputs.cloud is None or inputs.support_size > len(tried) + allowance:
        return None
    rule = inputs.exact_rule()
    assert rule is not None
    rows, _ = rule
    known = set(map(tuple, tried.tolist()))
    untried = rows[[tuple(row) not in known for row in rows.tolist()]]
    if len(untried) > allowance:
        return None
    design, _ = design_of_runs(problem, np.vstack([kept, untried]))
    return untried if design.stable else None


def complete_design(
    problem: ProblemFile, good: Floats | None, tried: Floats | None
) -> tuple[blscore.Design, list[Diagnostic]]:
    """Build a stable design that begins with the `good` points. `tried` has the failed ones too."""
    space = problem.space
    settings = problem.settings
    keep = None if good is None else _sorted_rows(good)
    entropy = [problem.seed]
    if tried is not None:  # another stream than before, or a failed run would be proposed again
        entropy.append(zlib.crc32(_sorted_rows(tried).tobytes()) + 1)
    delta = _values.fraction("design.delta", settings.delta)
    is_stable = False
    if keep is not None and len(keep) >= space.dim:
        is_stable = blscore.stability(space, keep) <= delta
    options = settings.design_options(space.dim)
    if problem.design_method.removes_points and not is_stable:
        options["delta"] = _ROOM_FOR_ROUNDING * delta
    rng = np.random.default_rng(entropy)
    try:
        design, diagnostics = _internal.design_with_diagnostics(
            space, settings.method, **options, keep=keep, rng=rng
        )
    except blscore.ConditioningError as error:
        raise RunError(str(error)) from None
    # The fit will not use this design's weights, but those of `design_of_runs`.
    return design, [entry for entry in diagnostics if entry.code != "unsuited_weights"]


def design_of_runs(problem: ProblemFile, points: Floats) -> tuple[blscore.Design, list[Diagnostic]]:
    """Make a design of the runs' points, with weights that suit them and the problem's method."""
    weights = problem.design_method.fit_weights
    return _internal.design_from_points(problem.space, points, weights, problem.settings.delta)


def _sorted_rows(points: Floats) -> Floats:
    """Sort points, so that the order of a table's rows changes nothing."""
    return points[np.lexsort(points.T)]


def _without_lone_axis(values: Floats) -> Floats:
    """Drop the axis of the results if there is only one, as the core expects."""
    return values[:, 0] if values.shape[1] == 1 else values


def _limits(setup: PlannerSetup, request: PlanRequest) -> _internal.Limits:
    """Return the limits by name. The first few runs may all lack a result that has one."""
    try:
        return setup.problem.limits_by_name(request.names) if request.names else {}
    except InputError as error:
        if np.count_nonzero(request.is_good) < _RUNS_TO_KNOW_NAMES:
            return {}
        raise RunError(f"{error} (if only some runs give it, name it in --columns)") from None


def _save_model(
    setup: PlannerSetup, request: PlanRequest, response: PlanResponse, surrogate: blscore.Surrogate
) -> None:
    """Save the folder's surrogate, and estimate the chance of breaking any limits."""
    limits = _limits(setup, request)
    if limits and limits.keys() <= set(surrogate.output_names):
        surrogate = _internal.with_limits(surrogate, limits)
        response.exceedance, _ = exceedance_of(_internal.model_of(surrogate))
    elif setup.problem.limits:
        reason = "a result that has a limit is not in the surrogate"
        response.diagnostics.append(no_estimate_diagnostic(reason))
    response.surrogate = _save(setup, surrogate, setup.folder.model)
    response.is_saved = True


def _save(
    setup: PlannerSetup, surrogate: blscore.Surrogate, path: Path
) -> blscore.Surrogate | None:
    """Save a surrogate; or return it, for the driver to keep, if no file can hold it."""
    if setup.problem.spaces.unsaveable_reason:
        return surrogate
    # By way of the log, a kill leaves nothing half written in sight.
    _internal.write_model(_internal.model_of(surrogate), path, scratch=setup.folder.log)
    return None
