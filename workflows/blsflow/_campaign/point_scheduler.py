"""Which point runs next, and what to request of the planner so that there always is one.

The *reserve* holds points that the planner has chosen, and that are not yet runs. The *allowance*
is what is left of the budget. A run is *settled* once it is done, or its failure is confirmed.
"""

import math
import time
from collections import deque
from typing import NamedTuple

import numpy as np

import blscore
from blscore._internal import (
    Diagnostic,
    Floats,
    Verdict,
    final_error,
    is_retest_due,
    run_counts,
    started_runs_limit,
)

from .partial_runs import unconfirmed_diagnostic
from .planner import Planner, PlanRequest, PlanResponse, RunsOfTest
from .run_log import PROBE, Run, RunLog
from .run_source import RunSource
from .settled_runs import SettledRuns, points_of, values_of
from .task import LearningTask

# The reserve lasts for this many of the planner's responses, but is at most this share of the
# runs, which is about a batch of `blscore.learn`. Set on benchmarks/simulators.py.
_RESERVE_RESPONSES = 2.0
_MAX_RESERVE_SHARE = 0.3
_MIN_SAVING_SECONDS = 10.0  # between surrogates that are saved while points are wanted too
_MAX_REPLACED = 3  # times m, in failed runs of a design that has no budget


class Conclusion(NamedTuple):
    """What a launch reports of its last surrogate."""

    error: float
    is_converged: bool
    diagnostics: list[Diagnostic]  # on results for which a passed test cannot vouch


class PointScheduler:
    """Picks each next run, keeps the reserve filled, and has the surrogate saved now and then."""

    def __init__(
        self, task: LearningTask, log: RunLog, source: RunSource, planner: Planner
    ) -> None:
        self.tests = ToleranceTestLog(task, log)
        self.response: PlanResponse | None = None  # the latest
        self.error: float = log.fit.get("error") or math.inf
        # These five describe the latest request.
        self.settled = SettledRuns(task, log)
        self._is_test_complete = False
        self._n_tested = 0
        self._last_state: tuple[int, bool, bool] | None = None
        self._last_demand: tuple[int, int, int] | None = None
        self._task = task
        self._log = log
        self._source = source
        self._planner = planner
        self._reserve: deque[Floats] = deque()
        self._design_state: tuple[int, int] | None = None
        self._tested_surrogate: blscore.Surrogate | None = None  # if no file can hold it
        self._n_ended_at_save = 0
        self._saved_at = time.monotonic()

    @property
    def allowance(self) -> float:
        return max(self._task.budget - len(self._log.runs), 0)

    def has_next(self) -> bool:
        return self._peek() is not None

    def next_run(self) -> Run | None:
        """Return the run to start next, if any may start, and record it if it is new."""
        upcoming = self._peek()
        if upcoming is None or isinstance(upcoming, Run):
            return upcoming
        if self.tests.is_under_way:
            return self._source.add(upcoming[None], test=self._log.test["number"])[0]
        return self._source.add(self._reserve.popleft()[None])[0]

    def advance(self, threads: int) -> None:
        """Take the planner's response, and send the next request, if there is one of either."""
        self.take_response()
        if self._planner.request is None and not self._source.halt_reason:
            self._send_request(threads)

    def take_response(self) -> bool:
        """Act on the planner's response, and return whether it had one."""
        request = self._planner.request
        response = self._planner.receive()
        if request and response:
            self._apply(request, response)
        return response is not None

    def request_final_model(self) -> None:
        self._planner.send(self._request(is_over=True)._replace(saves=True))

    def conclusion(self, response: PlanResponse) -> Conclusion:
        """Combine a surrogate's errors with any test, which only speaks for what it has tried."""
        confirmed_error = self.tests.confirmed_error
        error = final_error(response.error, confirmed_error)
        if confirmed_error is None or self._task.tolerance is None:
            return Conclusion(error, is_converged=False, diagnostics=[])
        doubtful = {*self.tests.untested, *response.extrapolated}
        errors = {name: each for name, each in response.errors.items() if name in doubtful}
        if not errors:
            return Conclusion(error, is_converged=True, diagnostics=[])
        diagnostic = unconfirmed_diagnostic(self._task.tolerance, errors)
        return Conclusion(
            max(error, *errors.values()), is_converged=False, diagnostics=[diagnostic]
        )

    def _peek(self) -> Run | Floats | None:
        """The pending run or the new point that is next, if any may start."""
        log = self._log
        if self._source.halt_reason or self.tests.confirmed_error is not None:
            return None
        if log.suspects_outage:
            return next((run for run in log.with_status("pending") if run.kind == PROBE), None)
        if pending := log.first_pending():
            return pending if len(log.runs) - log.count("pending") < self._task.budget else None
        if not self.allowance:
            return None
        if self.tests.is_under_way:
            return self.tests.next_point(len(self._source.running))
        return self._reserve[0] if self._reserve else None

    def _send_request(self, threads: int) -> None:
        """Send a request if anything has changed since the last, or to have the surrogate saved."""
        log = self._log
        is_idle = not (self._source.running or self.has_next())
        n_points = self._points_wanted(threads)
        n_probes = self._source.probes_wanted(self.allowance)
        n_ended = log.count("done", "failed")
        state = n_ended, is_idle, self.tests.is_under_way
        demand = None
        if n_points or n_probes:
            demand = len(log.runs) + len(self._reserve), n_points, n_probes
        # No demand is made twice, or a planner that has no more points would be asked for ever.
        is_new = state != self._last_state or demand not in (None, self._last_demand)
        saving_interval = max(_MIN_SAVING_SECONDS, 4 * self._planner.seconds)
        is_saving_due = time.monotonic() > self._saved_at + saving_interval
        saves = n_ended != self._n_ended_at_save and not is_idle and (is_saving_due or not is_new)
        if not (is_new or saves):
            return
        self._last_state = state
        self._last_demand = demand
        if saves:
            self._n_ended_at_save = n_ended
        request = self._request(is_over=is_idle and not log.suspects_outage, n_points=n_points)
        self._planner.send(request._replace(n_probes=n_probes, saves=saves))

    def _points_wanted(self, threads: int) -> int:
        """Count the new points to ask for. For a design, 1 stands for all that it lacks."""
        log = self._log
        if log.suspects_outage or self.tests.is_under_way or self.tests.confirmed_error is not None:
            return 0
        if not self._task.problem.is_learned:
            return int(self._design_may_lack_points())
        usual = self._source.usual_seconds()
        ahead = _RESERVE_RESPONSES * threads * self._planner.seconds / usual if usual else threads
        max_ahead = max(2 * threads, int(_MAX_RESERVE_SHARE * len(log.runs)))
        n_free_threads = max(threads - len(self._source.running), 0)
        wanted = min(math.ceil(ahead), max_ahead) + n_free_threads - log.count("pending")
        return int(max(min(wanted, self.allowance) - len(self._reserve), 0))

    def _design_may_lack_points(self) -> bool:
        """Whether, since the last call, a failure was confirmed or the work ran out or resumed."""
        log = self._log
        n_failed = log.count("failed")
        is_idle = not log.count("pending", "running")
        state = n_failed - len(log.unconfirmed_failures), len(log.runs) if is_idle else 0
        has_changed = state != self._design_state
        self._design_state = state
        max_failed = _MAX_REPLACED * self._task.problem.space.dim + 20
        if not has_changed or self.allowance <= 0:
            return False
        if math.isfinite(self._task.budget):
            return True
        n_empty = np.isnan(values_of(log, log.with_status("done"))).all(axis=1).sum()
        return bool(n_failed + n_empty <= max_failed)

    def _request(self, *, is_over: bool, n_points: int = 0) -> PlanRequest:
        """Describe the runs to the planner. Once the work `is_over`, every failure is settled."""
        log = self._log
        task = self._task
        settled = self.settled
        settled.update(is_over=is_over)
        unsettled = []
        # A design's many pending runs matter only to the choice of more.
        if n_points or task.problem.is_learned:
            unsettled = log.with_status("pending", "running")
        if not is_over:
            unsettled += log.unconfirmed_failures
        test = None
        if self.tests.is_under_way:
            self._is_test_complete = self.tests.is_complete(self.allowance)
            good = self.tests.runs("done")
            test = RunsOfTest(
                n_required=log.test["wanted"],
                points=points_of(task, good),
                values=values_of(log, good),
                untested=self.tests.untested,
                surrogate=self._tested_surrogate,
            )
            self._n_tested = self.tests.n_good
        return PlanRequest(
            points=settled.points,
            values=settled.values,
            is_done=settled.is_done,
            names=log.fitted_names,
            has_unrequested=log.session["has_moved"] or settled.has_given,
            pending=np.vstack([points_of(task, unsettled), *self._reserve]),
            unconfirmed=points_of(task, log.unconfirmed_failures),
            allowance=self.allowance,
            may_test=self.tests.is_due and self.allowance > 0 and not log.suspects_outage,
            test=test,
            n_points=n_points,
        )

    def _record_fit(self, response: PlanResponse, n_runs: int) -> None:
        """Record the error, and the chance of breaking the limits, for `bls status`."""
        event = {"event": "fit", **self._log.fit}
        if math.isfinite(response.error) and response.error != self.error:
            self.error = response.error
            event |= {"error": response.error, "runs": n_runs}
        if response.is_saved:
            event.pop("exceedance", None)
        if response.exceedance:
            event["exceedance"] = response.exceedance._asdict()
        if event != {"event": "fit", **self._log.fit}:
            self._log.record(event)

    def _apply(self, request: PlanRequest, response: PlanResponse) -> None:
        log = self._log
        self.response = response
        if self._task.problem.is_learned:
            self._reserve.extend(response.points)
        elif len(response.points):
            self._source.add(response.points)
        if len(response.probes) and log.suspects_outage:
            self._source.add(response.probes, kind=PROBE)
        self._record_fit(response, len(request.points))
        if response.is_saved:
            self._saved_at = time.monotonic()
        if response.new_test:
            self._tested_surrogate = response.tested_surrogate
            self.tests.begin(*response.new_test, response.untested)
            self._reserve.clear()
        elif response.confirmed_error is not None:  # the journal gets a test that has no points
            self.tests.begin(0, response.points, response.untested)
            self._reserve.clear()
            self.tests.end(Verdict(response.confirmed_error, 0))
        if request.test:
            self.tests.judge(response, self._n_tested, is_complete=self._is_test_complete)


class ToleranceTestLog:
    """The tests of a tolerance as the journal keeps them, so that a test survives its driver.

    The rules are those of `blscore._learn.tolerance`, and the planner does the arithmetic.
    """

    def __init__(self, task: LearningTask, log: RunLog) -> None:
        self._task = task
        self._log = log
        self._n_judged = 0  # good runs of the current test that the planner has seen

    @property
    def is_under_way(self) -> bool:
        test = self._log.test
        is_same = test.get("tolerance") == self._task.tolerance and self._is_of_these_results
        return bool(test) and is_same and "tested" not in test

    @property
    def is_due(self) -> bool:
        """Whether there are enough new runs for another test."""
        baseline = self._log.test.get("at", 0)
        return self.confirmed_error is None and is_retest_due(len(self._log.runs), baseline)

    @property
    def confirmed_error(self) -> float | None:
        """The error in a test that has confirmed this tolerance, or a stricter one."""
        test = self._log.test
        tolerance = self._task.tolerance
        is_as_strict = tolerance is not None and test.get("tolerance", 1) <= tolerance
        return test.get("error") if is_as_strict and self._is_of_these_results else None

    @property
    def untested(self) -> list[str]:
        """The results that the latest test does not judge."""
        return self._log.test.get("untested", [])

    @property
    def n_good(self) -> int:
        """The number of the current test's runs that have the scarcest of the tested results."""
        names = self._log.fitted_names
        values = [self._log.values(run, names) for run in self.runs("done")]
        counts = run_counts(np.reshape(values, (-1, len(names))))
        return int(counts[~np.isin(names, self.untested)].min())

    def runs(self, *statuses: str) -> list[Run]:
        """The current test's runs that have one of these statuses."""
        runs = self._log.runs_of_test(self._log.test["number"])
        return [run for run in runs if run.status in statuses]

    def next_point(self, n_running: int) -> Floats | None:
        """The test's next point. They come a few at a time, so that a test can fail early."""
        test = self._log.test
        n_started = len(self.runs("done", "failed", "running"))
        limit = started_runs_limit(self._n_judged, n_running, test["wanted"])
        if self.n_good + len(self.runs("running")) >= limit or n_started >= len(test["points"]):
            return None
        return np.array([test["points"][n_started][name] for name in self._task.inputs])

    def is_complete(self, allowance: float) -> bool:
        """Whether no further run of the test will end."""
        test = self._log.test
        can_go_on = len(self.runs("done", "failed")) < len(test["points"]) and allowance > 0
        needs_more = self.n_good < test["wanted"]
        return not ((needs_more and can_go_on) or self.runs("pending", "running"))

    def begin(self, n_required: int, points: Floats, untested: list[str]) -> None:
        self._n_judged = 0
        event = {
            "event": "test",
            "number": self._log.test.get("number", 0) + 1,
            "tolerance": self._task.tolerance,
            "names": self._log.fitted_names,
            "wanted": n_required,
            "points": [dict(zip(self._task.inputs, x, strict=True)) for x in points.tolist()],
        }
        if untested:
            event["untested"] = untested
        self._log.record(event)

    def judge(self, response: PlanResponse, n_good: int, *, is_complete: bool) -> None:
        """End the test if it is complete, or if the response about its good runs refutes it."""
        self._n_judged = n_good
        if response.is_refuted or is_complete:
            error = None if response.is_refuted else response.passing_error
            self.end(Verdict.of(error, n_good, self._log.test["wanted"]))

    def end(self, verdict: Verdict) -> None:
        event = {
            "event": "verdict",
            "error": verdict.confirmed_error,
            "tested": verdict.n_passed,
            "at": verdict.retest_baseline(len(self._log.runs)),
        }
        self._log.record(event)

    @property
    def _is_of_these_results(self) -> bool:
        """Whether the latest test was of the results that are modelled now."""
        return self._log.test.get("names") == self._log.fitted_names
