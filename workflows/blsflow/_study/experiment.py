"""One trial of a study: draw a design, evaluate, add noise, fit, and measure.

An `Experiment` runs the trials of one cell. Each gives a `Trial`, from which a `Recorder` takes the
numbers that a store keeps. A *cohort* is a group of small trials whose designs are made together.
"""

from __future__ import annotations  # evaluating them would import the core

import dataclasses
import functools
import hashlib
import json
import math
import struct
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

import blscore
from blscore import _internal
from blscore._internal import Diagnostic, Floats, UnrecordedWarning, warn_of

from .._problem.code import Code
from .._problem.generator_watch import Loaded
from .._problem.model_function import ModelFunction
from .._problem.run_seeds import RunSeeds
from .outputs import (
    Function,
    checked_function,
    predictions_of,
    require_same_outputs,
    rms_norm,
    std_of_outputs,
)
from .settings import DEFAULTS, DESIGN_KEYS, PROBLEM_KEYS, Cell, Settings
from .trial_spec import TrialSpec, fit_function

if TYPE_CHECKING:
    from blscore._internal import CohortDesign

Winners = Sequence[tuple[float, int]]  # the least Z of each round of a search, and its candidate

# What a random stream is for. These numbers are part of every stored result: never change them.
_DESIGN, _NOISE, _TEST_POINTS, _PROBLEM, _STATISTICS, _ESTIMATOR = range(6)
_DESIGN_RUNS, _TEST_RUNS, _STATISTICS_RUNS = range(6, 9)  # for the seeds of the function's runs
_INSTABILITY = 9


@dataclass(frozen=True, eq=False)
class Trial:
    """The design, values and fit of one trial. A statistic gets one, and `replay` returns one.

    Attributes
    ----------
    number, cell
        The trial's number, and the values of the swept keys.
    design
        The `blscore.Design`, which also holds the space. The design has no points if the cell
        asks for fewer than m, the dimension of the space, and the method cannot choose so few.
    function
        The study's function, or None if the study has none.
    values
        The function's values at the design's points, with the noise added. Their shape is (n,),
        or (n, k) for k outputs. None without a function.
    surrogate
        The fit that the estimator returned. None without a function, or if there are too few
        points for a fit.
    test_points, test_values
        Where the error is measured, and the function's values there, without noise. Both are
        None if there are no test points.
    test_weights
        The test points' probabilities, if they are all the rows of a point cloud. None if the
        test points are a random sample.
    error
        The absolute RMS error on the test points, in the Euclidean norm if there are several
        outputs. NaN without test points, or without a fit.

    Examples
    --------
    >>> import blsflow
    >>> study = blsflow.Study.from_file("quickstart")
    >>> trial = blsflow.replay(study, 3, degree=5, method="c-bls")
    >>> trial.cell, trial.design.stable
    ({'degree': 5, 'method': 'c-bls'}, True)
    """

    number: int
    cell: Cell
    design: blscore.Design
    function: Callable[[Floats], Floats] | None = field(repr=False)
    values: Floats | None = field(repr=False)
    surrogate: Any = field(repr=False)
    error: float
    _seed: NDArray[np.uint32] = field(repr=False)
    test_points: Floats | None = field(default=None, repr=False)
    test_values: Floats | None = field(default=None, repr=False)
    test_weights: Floats | None = field(default=None, repr=False)

    @functools.cached_property
    def rng(self) -> np.random.Generator:
        """A random generator for a statistic. Each statistic gets its own in each trial."""
        return np.random.default_rng(self._seed)


class TrialData(NamedTuple):
    """What the estimators of one trial share. A study of Z alone has only the design."""

    design: blscore.Design
    function: Function | None = None
    values: Floats | None = None
    test_points: Floats | None = None
    test_values: Floats | None = None
    cohort_design: CohortDesign | None = None  # the design again, if a cohort made it
    adaptive_fit: blscore.Surrogate | None = None  # what an adaptive method learned


class Experiment:
    """The trials of one cell. Call `load` once, and then `sample` and `run` for each trial."""

    def __init__(self, spec: TrialSpec, cell: Cell) -> None:
        self.spec = spec
        self.cell = cell
        self.problem = spec.problem_of(cell)
        self._stated = spec.stated_values(cell)
        self.method = spec.methods[self._stated.get("method", DEFAULTS["method"])]
        of_study = {key: value for key, value in self._stated.items() if key in DEFAULTS}
        of_method = {key: value for key, value in self.method.options.items() if key in DESIGN_KEYS}
        self.settings = settings = Settings(**(of_study | of_method))
        self.estimator = spec.estimators[settings.estimator]
        self.space = self.problem.spaces.build(settings.degree, settings.index_set)
        self.has_space = self.problem.spaces.has_space(settings.degree, settings.index_set)
        self.space_diagnostics = list(_internal.basis_of(self.space).diagnostics)
        self.design_options = settings.design_options(self.space.dim)
        # A method of the user's is called with `options`, which hold only what the study states.
        passed_keys = (self._stated.keys() & self.method.accepts) | of_method.keys()
        self.options = self._user_options(self.method.takes) | self.method.options
        self.options |= {k: value for k, value in self.design_options.items() if k in passed_keys}
        self.size: int | None = self.options.get("budget", self.options.get("n"))
        # A short cell asks for fewer than m points, which suits any estimator but least squares.
        # A method that chooses its points for their stability then has nothing to choose.
        self.is_short = 0 < (self.size or 0) < self.space.dim and not self.method.is_adaptive
        allows_short = self.method.code is not None or self.method.design_method.allows_fewer_than_m
        self.has_design = allows_short or not self.is_short
        built_in = self.problem.built_in
        self._draws_problem = built_in is not None and bool(built_in.draws)
        self.draws_space = built_in is not None and built_in.draws == "space and function"
        function = self.problem.function
        self._seeded_code = function if isinstance(function, Code) and function.is_seeded else None
        self._is_planned = not (self.method.code or self.method.is_adaptive or self.is_short)
        self._key = self._cell_key()

    @property
    def is_stochastic(self) -> bool:
        """Whether the function takes random numbers from the trial."""
        return self._seeded_code is not None

    @property
    def keeps_own_fit(self) -> bool:
        """Whether the surrogate is the one that an adaptive method fitted as it went."""
        is_same = self.estimator.code is None and self.estimator.name == self.method.name
        return self.method.is_adaptive and (self.estimator.is_least_squares or is_same)

    def has_too_few_points(self, design: blscore.Design) -> bool:
        """Return whether a trial with this design can have no fit, and so no error."""
        if not self.has_design:
            return True
        needs_m_points = self.estimator.is_least_squares and not self.method.is_adaptive
        return needs_m_points and len(design.points) < design.space.dim

    def plan(self, trial: int) -> blscore.DesignPlan | None:
        """Plan a trial's design, or return None if it is adaptive, short, or the user's."""
        space = self._draw_problem(trial)[0] if self.draws_space else self.space
        if not self.has_design:  # the method's name and its other options must still be right
            options = self.design_options | {"n": None, "budget": space.dim, "n_min": None}
            blscore.DesignPlan(space, self.method.name, **options, rng=0)
        return self._plan(space, trial) if self._is_planned else None

    def load(self) -> None:
        """Import the user's code now: a failure here is the worker's, and no trial's."""
        self.cohort_size = 0
        if self._is_planned and not self.draws_space:
            self._cohorts = _internal.Cohorts(self.space, self.method.name, self.design_options)
            self.cohort_size = self._cohorts.size
        self.loaded: list[Loaded] = []  # all the user's code
        self._function = self._load_function()
        self._test_rows: Floats | None = None
        self._test_weights: Floats | None = None
        if whole_cloud := self._whole_cloud():
            self._test_rows, self._test_weights = whole_cloud
        self._user_method = self._load(self.method.code) if self.method.code else None
        self._fit = None  # for least squares, and for an adaptive method's own fit
        if not (self.estimator.is_least_squares or self.keeps_own_fit):
            options = self._user_options(self.estimator.takes)
            loaded = self._load(self.estimator.code) if self.estimator.code else None
            self._fit = fit_function(loaded, self.problem.spaces, options)
        self.statistics = {k: self._load(code) for k, code in self.spec.statistics.items() if code}

    def cohort(self, numbers: Sequence[int]) -> list[CohortDesign | None]:
        """Make the designs of these trials together, to be passed to `sample`."""
        return self._cohorts.members([self._rng(_DESIGN, number, self._key) for number in numbers])

    def sample(
        self, number: int, winners: Winners = (), cohort_design: CohortDesign | None = None
    ) -> TrialData:
        """Make a trial's design, its noisy values and its test points."""
        space = self.space
        function = self._function
        if self._draws_problem:
            space, function = self._draw_problem(number)
        if not self.has_design:
            return TrialData(_empty_design(space, self.settings.delta), function)
        if function is None:
            return TrialData(self._design(space, number, winners, cohort_design))
        test_points = test_values = None
        if self.settings.relative_noise:
            test_points, test_values = self._test_set(space, function, number)
        design_function = self._seeded(_DESIGN_RUNS, number, self._key) or function
        noisy_function = self._with_noise(design_function, test_values, number)
        adaptive_fit = None
        if self.method.is_adaptive:
            design, values, adaptive_fit = self._adapt(noisy_function, number)
        else:
            design = self._design(space, number, winners, cohort_design)
            values = noisy_function(design.points)
        if test_points is None and self.settings.n_test:
            test_points, test_values = self._test_set(design.space, function, number)
        _require_row_for_each_point(function, design.points, values, test_values)
        return TrialData(
            design=design,
            function=function,
            values=values,
            test_points=test_points,
            test_values=test_values,
            cohort_design=cohort_design,
            adaptive_fit=adaptive_fit,
        )

    def run(self, number: int, data: TrialData) -> Trial:
        """Fit a trial's data with this cell's estimator, and measure the error."""
        design = data.design
        values = model = None
        error = math.nan
        if data.values is not None:
            values = data.values.copy()
            if self._fit and self.method.is_adaptive:
                # Another estimator gets an adaptive method's points, and nothing that it learned.
                weights = np.ones(len(design.points))
                design = dataclasses.replace(design, space=self.space, weights=weights, z=math.inf)
            if not self.has_too_few_points(design):
                model = self._fit_model(number, data, design, values)
                error = self._test_error(model, data)
            elif not self.is_short:  # the cell's other trials may have an error
                warn_of([_too_few_points_diagnostic(self.method.name, design)])
        return Trial(
            number=number,
            cell=self.cell,
            design=design,
            function=self._seeded(_STATISTICS_RUNS, number, self._key) or data.function,
            values=values,
            surrogate=model,
            error=error,
            _seed=self._seed(_STATISTICS, number, self._key),
            test_points=data.test_points,
            test_values=data.test_values,
            test_weights=self._test_weights,
        )

    def with_own_streams(self, trial: Trial, statistic: str) -> Trial:
        """Return the trial with an `rng`, and seeds for its function, that are one statistic's."""
        key = hashlib.sha256(self._key + statistic.encode()).digest()[:16]
        function = self._seeded(_STATISTICS_RUNS, trial.number, key) or trial.function
        seed = self._seed(_STATISTICS, trial.number, key)
        return dataclasses.replace(trial, function=function, _seed=seed)

    def instability_rng(self, number: int) -> np.random.Generator:
        """Return the stream for a trial's estimate of P(Z > δ), which nothing else draws from."""
        return self._rng(_INSTABILITY, number, self._key)

    def _load(self, code: Code) -> Callable[..., Any]:
        function = code.load()
        self.loaded.append(Loaded(function, code.name, code.generator_states))
        return function

    def _load_function(self) -> Function | None:
        problem = self.problem
        if not isinstance(problem.function, Code):
            built_in = problem.built_in
            return self._checked(built_in.function) if built_in else None
        self._model = ModelFunction(problem.function, self._user_options(problem.takes))
        self.loaded.append(self._model.loaded)
        return self._of_points(self._model.of_run(1))

    def _of_points(self, function: Callable[[Floats], Any]) -> Function:
        """Return the user's function as a checked one of many points."""
        if self.problem.vectorized:
            return self._checked(function)
        return self._checked(lambda x: [function(row) for row in x])

    def _seeded(self, purpose: int, trial: int, cell_key: bytes = b"") -> Function | None:
        """Return the function with a series of seeds for one purpose, or None if it takes none."""
        if self._seeded_code is None:
            return None
        seeds = RunSeeds(self._seed(purpose, trial, cell_key).tobytes())
        if self._seeded_code.takes_rng:  # one generator serves all calls of the series
            return self._of_points(self._model.of_run(1, seeds))
        return self._of_points(self._seeded_code.with_seeds(seeds).load())

    def _checked(self, function: Callable[[Floats], Any]) -> Function:
        return checked_function(function, self.problem.failed_values)

    def _draw_problem(self, number: int) -> tuple[blscore.Space, Function]:
        """Draw a trial's function, and perhaps its space, for a built-in random problem."""
        built_in = self.problem.built_in
        assert built_in is not None
        # No cell in this seed: every method and degree meets the same random problem.
        rng = self._rng(_PROBLEM, number)
        space = self.space
        if self.draws_space:
            space, function = built_in.function(self.problem.spaces.of_degree, space.dim, rng)
        else:
            function = built_in.function(self.problem.spaces.n_inputs, rng)
        return space, self._checked(function)

    def _design(
        self,
        space: blscore.Space,
        number: int,
        winners: Winners,
        cohort_design: CohortDesign | None,
    ) -> blscore.Design:
        if cohort_design:
            return cohort_design.design
        if self._is_planned:
            design = self._plan(space, number).build(winners)
        else:
            design = self._unplanned_design(space, number)
        # Without a space, the constants stand in for one, and their Z would certify nothing.
        return design if self.has_space else dataclasses.replace(design, z=math.inf)

    def _plan(self, space: blscore.Space, number: int) -> blscore.DesignPlan:
        rng = self._rng(_DESIGN, number, self._key)
        return blscore.DesignPlan(space, self.method.name, **self.design_options, rng=rng)

    def _unplanned_design(self, space: blscore.Space, number: int) -> blscore.Design:
        """Make a short design, or the user's. Both warn as the core's public functions would."""
        rng = self._rng(_DESIGN, number, self._key)
        delta = self.settings.delta
        if self._user_method is None:
            assert self.size is not None
            design, diagnostics = _internal.short_design(
                space, self.method.name, self.size, delta, rng
            )
        else:
            result = self._user_method(space, rng=rng, **self.options)
            if isinstance(result, blscore.Design):
                return result
            points, weights = result if isinstance(result, tuple) else (result, "optimal")
            design, diagnostics = _internal.design_from_points(
                space, points, weights, delta, least=1
            )
        warn_of(diagnostics)
        return design

    def _adapt(
        self, function: Function, number: int
    ) -> tuple[blscore.Design, Floats, blscore.Surrogate]:
        """Run an adaptive method, and return its points as a design, their values, and its fit."""
        options = self.problem.spaces.distribution_arguments()
        options |= {"budget": self.options["budget"], "progress": False}
        rng = self._rng(_DESIGN, number, self._key)
        delta = self.settings.delta
        if self.method.name == "learn":
            result = blscore.learn(function, **options, rng=rng)
        else:
            result = blscore.approximate(function, **options, delta=delta, rng=rng)
        fit = result.surrogate
        points = result.points
        weights = fit.space.weight(points)
        design = blscore.Design(fit.space, points, weights, fit.z, delta, len(points), rounds=1)
        return design, result.values, fit

    def _with_noise(self, function: Function, test_values: Floats | None, number: int) -> Function:
        """Add independent noise to each output. Relative noise scales with that output's spread."""
        settings = self.settings
        if not (settings.noise or settings.relative_noise):
            return function
        noise: Any = settings.noise
        if test_values is not None:
            relative = settings.relative_noise * std_of_outputs(test_values, self._test_weights)
            # Stored results have the rounding of math.hypot, which NumPy's need not share.
            noise = np.vectorize(math.hypot)(settings.noise, relative)
        rng = self._rng(_NOISE, number, self._key)

        def noisy_function(points: Floats) -> Floats:
            values = function(points)
            if test_values is not None:
                require_same_outputs(test_values.shape[1:], values.shape[1:])
            return values + noise * rng.standard_normal(values.shape)

        return noisy_function

    def _fit_model(
        self, number: int, data: TrialData, design: blscore.Design, values: Floats
    ) -> Any:
        if self._fit:  # the estimator gets copies, which it may change
            points = np.array(design.points)
            weights = np.array(design.weights)
            rng = self._rng(_ESTIMATOR, number, self._key)
            return self._fit(design.space, points, values.copy(), weights=weights, rng=rng)
        if data.adaptive_fit:
            return data.adaptive_fit
        if data.cohort_design and values.ndim == 1:
            return data.cohort_design.fit(values)
        return design.fit(values)

    def _whole_cloud(self) -> tuple[Floats, Floats] | None:
        """Return a cloud's rows and their weights, if testing on all costs no more than n_test."""
        inputs = _internal.basis_of(self.space).inputs
        if inputs.cloud is None or inputs.support_size > self.settings.n_test:
            return None
        return inputs.exact_rule()

    def _test_set(
        self, space: blscore.Space, function: Function, number: int
    ) -> tuple[Floats, Floats]:
        """Return the test points and the function's values there."""
        # No cell in this seed: every method meets the same test points, and the same values there.
        if self._test_rows is None:
            points = space.sample_inputs(self.settings.n_test, self._rng(_TEST_POINTS, number))
        else:
            points = self._test_rows.copy()
        function = self._seeded(_TEST_RUNS, number) or function
        values = function(points)
        points.flags.writeable = values.flags.writeable = False  # the estimators share them
        return points, values

    def _test_error(self, model: Any, data: TrialData) -> float:
        points = data.test_points
        if points is None or data.test_values is None:
            return math.nan
        if self._fit:
            predicted = predictions_of(model, points, data.test_values.shape[1:])
        elif data.cohort_design:  # the trial is so small that checking the points would slow it
            predicted = _internal.basis_of(model.space).combine(points, model.coefficients)
        else:
            predicted = model(points)
        return rms_norm(data.test_values - predicted, self._test_weights)

    def _user_options(self, names: frozenset[str]) -> dict[str, Any]:
        return {name: self._stated[name] for name in names}

    def _rng(self, purpose: int, trial: int, cell_key: bytes = b"") -> np.random.Generator:
        return np.random.default_rng(self._seed(purpose, trial, cell_key))

    def _seed(self, purpose: int, trial: int, cell_key: bytes = b"") -> NDArray[np.uint32]:
        # Fields of fixed width, so that no two seeds run together into the same words.
        fields = struct.pack("<QII16s", self.spec.seed, purpose, trial, cell_key)
        return np.frombuffer(fields, dtype="<u4")

    def _cell_key(self) -> bytes:
        """Digest the cell's values, for the seeds of its streams.

        Defaults are left out, so that a new option changes no old stream. So are the problem and
        the estimator, so that each gives what it would in a study of its own.
        """
        values = {name: getattr(self.settings, name) for name in PROBLEM_KEYS} | self.options
        if self.method.is_adaptive:  # the same trial, whatever space the other methods have
            values = {name: values.get(name) for name in ("budget", "noise", "relative_noise")}
        changed = {name: value for name, value in values.items() if value != DEFAULTS.get(name)}
        text = json.dumps(changed | {"method": self.method.name}, sort_keys=True)
        return hashlib.sha256(text.encode()).digest()[:16]


def _empty_design(space: blscore.Space, delta: float) -> blscore.Design:
    points = np.empty((0, space.n_inputs))
    return blscore.Design(space, points, np.empty(0), z=math.inf, delta=delta, n_drawn=0, rounds=0)


def _too_few_points_diagnostic(method: str, design: blscore.Design) -> Diagnostic:
    message = (
        f"the method {method} returned {len(design.points)} points for m = {design.space.dim}, too "
        "few for least squares, so the trial has no error"
    )
    return Diagnostic("too_few_points", message, UnrecordedWarning)


def _require_row_for_each_point(
    function: Function, points: Floats, values: Floats, test_values: Floats | None
) -> None:
    """Raise unless the values at the design's points and at the test points have the same outputs.

    A square array could be transposed. If there is no other, one more point settles that.
    """
    output_shape = values.shape[1:]
    if test_values is not None:
        require_same_outputs(output_shape, test_values.shape[1:])
    if output_shape == (len(points),) and (test_values is None or len(test_values) == len(points)):
        require_same_outputs(output_shape, function(points[:1]).shape[1:])
