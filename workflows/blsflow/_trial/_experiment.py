"""One trial: draw a design, evaluate, add noise, fit, and measure."""

from __future__ import annotations  # evaluating them would import the core

import functools
import hashlib
import json
import math
import struct
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

import blscore
from blscore import _arguments
from blscore._arguments import Floats

from .._code import Code
from .._problem import FUNCTIONS
from ._recipe import Recipe
from ._settings import DEFAULTS, DESIGN_KEYS, PROBLEM_KEYS, Cell, Settings

if TYPE_CHECKING:
    from blscore._cohort import Member

Winners = Sequence[tuple[float, int]]
_Seed = NDArray[np.uint32]

# What a stream is for. These numbers are part of every stored result: never change them.
_DESIGN, _NOISE, _TEST_POINTS, _PROBLEM, _STATISTICS = range(5)


@dataclass(frozen=True, eq=False)
class Trial:
    """Everything that one trial made: what a statistic is given, and what `replay` returns.

    Attributes
    ----------
    number, cell
        The trial's number, and the values of the swept keys.
    design
        The `blscore.Design`, which also holds the space.
    function, values, surrogate
        The function, its values at the design's points with the noise added, and the fit.
        All three are None in a study of Z alone.
    error
        The absolute RMS error on the test points; NaN if there are none.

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
    surrogate: blscore.Surrogate | None = field(repr=False)
    error: float
    _seed: _Seed = field(repr=False)

    @functools.cached_property
    def rng(self) -> np.random.Generator:
        """A stream of this trial's own, for a statistic that needs random numbers."""
        return np.random.default_rng(self._seed)


class Experiment:
    """The trials of one cell."""

    def __init__(self, recipe: Recipe, cell: Cell) -> None:
        self.recipe, self.cell = recipe, cell
        given = recipe.fixed | cell
        self.method = recipe.methods[Settings(**given).method]
        pinned = {k: v for k, v in self.method.options.items() if k in DESIGN_KEYS}
        self.settings = Settings(**given | pinned)
        self.space = recipe.spaces.build(self.settings.degree, self.settings.index_set)
        self._design_options = self.settings.design_options(self.space.dim)
        # What a method of the user's is called with: only what the study states.
        stated = (given.keys() & self.method.accepts) | pinned.keys()
        sized = {k: v for k, v in self._design_options.items() if k in stated}
        self.options: dict[str, Any] = self.method.options | sized
        self._key = self._cell_key()
        self._built_in = FUNCTIONS[recipe.function] if isinstance(recipe.function, str) else None
        self._function = self._built_in.function if self._built_in else None
        self._best: tuple[blscore.Space, blscore.BestApproximation] | None = None

    def plan(self, trial: int) -> blscore.DesignPlan | None:
        """None for a method that cannot be split: an adaptive one, or the user's."""
        return self._plan(self._problem(trial)[0], trial)

    def load(self) -> None:
        """Import the user's code now: a failure here is the worker's, and no trial's."""
        from blscore._cohort import Cohorts
        from blscore._inside import predictions

        function, code = self.recipe.function, self.method.code
        is_random = self._built_in is not None and self._built_in.is_random
        self._predict, self.cohort_size = predictions, 0
        if not (is_random or self.method.is_adaptive or code):
            self._cohorts = Cohorts(self.space, self.method.name, self._design_options)
            self.cohort_size = self._cohorts.size
        if isinstance(function, Code):
            loaded = function.load()
            self._function = (
                loaded if self.recipe.vectorized else lambda x: [loaded(row) for row in x]
            )
        self._own_method = code.load() if code else None
        self._statistics = {k: v.load() for k, v in self.recipe.statistics.items() if v}

    def cohort(self, numbers: Sequence[int]) -> list[Member | None]:
        """What `run` may be given for each of these trials, to spare it the design's work."""
        seeds = [self._seed(_DESIGN, number, self._key) for number in numbers]
        return self._cohorts.members([np.random.default_rng(seed) for seed in seeds])

    def run(self, number: int, winners: Winners = (), member: Member | None = None) -> Trial:
        space, unchecked = self._problem(number)
        seed = self._seed(_STATISTICS, number, self._key)
        if unchecked is None:
            design = member.design if member else self._design(space, number, winners)
            return Trial(number, self.cell, design, None, None, None, math.nan, seed)
        function = functools.partial(_checked_values, unchecked)
        measure = self._with_noise(function, number)
        if self.method.is_adaptive:
            design, values, surrogate = self._adapt(measure, number)
        else:
            design = member.design if member else self._design(space, number, winners)
            values = measure(design.points)
            surrogate = (member or design).fit(values)
        error, n_test = math.nan, self.settings.n_test
        if n_test:
            # No cell in this seed: every method meets the same test points.
            rng = np.random.default_rng(self._seed(_TEST_POINTS, number))
            x = design.space.sample_inputs(n_test, rng)
            missed = function(x) - (self._predict(surrogate, x) if member else surrogate(x))
            error = math.sqrt(missed @ missed) / math.sqrt(n_test)
            error = math.inf if math.isnan(error) else error  # in a store, NaN means lost
        return Trial(number, self.cell, design, function, values, surrogate, error, seed)

    def record(self, trial: Trial) -> dict[str, Any]:
        """The numbers that go into the store."""
        design = trial.design
        record: dict[str, Any] = {
            "z": design.z,
            "n": len(design.points),
            "n_drawn": design.n_drawn,
            "rounds": design.rounds,
            "error": trial.error,
        }
        wanted = self.recipe.statistics
        if "best_error" in wanted:
            record["best_error"] = self._best_for(trial).error
        if "quadrature_error" in wanted and trial.surrogate is not None:
            record["quadrature_error"] = self._best_for(trial).error_of(trial.surrogate)
        if "points" in wanted:
            record["points"] = _sorted_and_padded(design.points, self.recipe.max_points)
        for name, statistic in self._statistics.items():
            value = statistic(trial)
            is_real = not np.ndim(value) and np.asarray(value).dtype.kind in "biuf"
            if not is_real or np.ma.is_masked(value) or np.isnan(value):
                raise ValueError(f"the statistic {name} must return a number, got {value!r}")
            record[name] = float(value)
        return record

    def _with_noise(
        self, function: Callable[[Floats], Floats], number: int
    ) -> Callable[[Floats], Floats]:
        noise = self.settings.noise
        if not noise:
            return function
        rng = np.random.default_rng(self._seed(_NOISE, number, self._key))
        return lambda x: function(x) + noise * rng.standard_normal(len(x))

    def _adapt(
        self, measure: Callable[[Floats], Floats], number: int
    ) -> tuple[blscore.Design, Floats, blscore.Surrogate]:
        laws, correlation = self.recipe.spaces.laws()
        options = {"budget": self.options["budget"], "correlation": correlation, "progress": False}
        rng, delta = (
            np.random.default_rng(self._seed(_DESIGN, number, self._key)),
            self.settings.delta,
        )
        if self.method.name == "learn":
            result = blscore.learn(measure, laws, **options, rng=rng)
        else:
            result = blscore.approximate(measure, laws, **options, delta=delta, rng=rng)
        surrogate, n = result.surrogate, len(result.points)
        weights = surrogate.space.weight(result.points)
        design = blscore.Design(surrogate.space, result.points, weights, surrogate.z, delta, n, 1)
        return design, result.values, surrogate

    def _problem(self, number: int) -> tuple[blscore.Space, Callable[..., Any] | None]:
        if not (self._built_in and self._built_in.is_random):
            return self.space, self._function
        # No cell in this seed: every method and degree meets the same random problem.
        rng = np.random.default_rng(self._seed(_PROBLEM, number))
        return self._built_in.function(self.recipe.spaces.of_degree, self.space.dim, rng)

    def _best_for(self, trial: Trial) -> blscore.BestApproximation:
        space = trial.design.space
        if self._best is None or self._best[0] is not space:
            assert trial.function is not None
            self._best = space, blscore.best_approximation(space, trial.function)
        return self._best[1]

    def _plan(self, space: blscore.Space, number: int) -> blscore.DesignPlan | None:
        if self.method.code is not None or self.method.is_adaptive:
            return None
        rng = np.random.default_rng(self._seed(_DESIGN, number, self._key))
        return blscore.DesignPlan(space, self.method.name, **self._design_options, rng=rng)

    def _design(self, space: blscore.Space, number: int, winners: Winners) -> blscore.Design:
        plan = self._plan(space, number)
        if plan:
            return plan.build(winners)
        assert self._own_method is not None
        rng = np.random.default_rng(self._seed(_DESIGN, number, self._key))
        made = self._own_method(space, rng=rng, **self.options)
        if isinstance(made, blscore.Design):
            return made
        points, weights = made if isinstance(made, tuple) else (made, "optimal")
        return blscore.Design.from_points(space, points, weights=weights, delta=self.settings.delta)

    def _seed(self, purpose: int, trial: int, cell_key: bytes = b"") -> _Seed:
        # Fields of fixed width, so that no two seeds run together into the same words.
        fields = struct.pack("<QII16s", self.recipe.seed, purpose, trial, cell_key)
        return np.frombuffer(fields, dtype="<u4")

    def _cell_key(self) -> bytes:
        """From the cell's values. Defaults are left out, so a new option changes no old stream."""
        values = {name: getattr(self.settings, name) for name in PROBLEM_KEYS} | self.options
        if self.method.is_adaptive:  # the same trial, whatever space the other methods have
            values = {name: values.get(name) for name in ("budget", "noise")}
        named = {k: v for k, v in values.items() if v != DEFAULTS.get(k)}
        text = json.dumps(named | {"method": self.method.name}, sort_keys=True)
        return hashlib.sha256(text.encode()).digest()[:16]


def _checked_values(function: Callable[[Floats], Any], points: Floats) -> Floats:
    """The function's values, checked. It gets a copy of the points, which it may change."""
    result = function(np.array(points))
    n = len(points)
    is_plain = type(result) is np.ndarray and result.dtype == float and result.shape == (n,)
    if is_plain and np.isfinite(result).all():
        return result.copy()
    values = result if np.ma.isMaskedArray(result) else np.asarray(result)
    if values.shape not in ((n,), (n, 1)) or values.dtype.kind not in "biuf":
        got = "None" if result is None else f"shape {values.shape} of {values.dtype}"
        raise ValueError(
            f"the function must return {n} real values for points of shape {points.shape}, "
            f"got {got}{'; return its real part, or its modulus' * (values.dtype.kind == 'c')}"
        )
    values = np.array(_arguments.real_array("its values", values)).reshape(n)
    if not np.isfinite(values).all():
        row = np.argmin(np.isfinite(values))
        raise ValueError(f"the function returned {values[row]} at x = {points[row].tolist()}")
    return values


def _sorted_and_padded(points: Floats, size: int) -> Floats:
    if len(points) > size:
        raise ValueError(f"the design has {len(points)} points, but the store has room for {size}")
    padded = np.full((size, points.shape[1]), np.nan)
    padded[: len(points)] = points[np.lexsort(points.T[::-1])]
    return padded
