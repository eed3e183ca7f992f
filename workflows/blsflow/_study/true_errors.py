"""A trial's `best_error` and `quadrature_error`, which are integrals over the inputs.

The function's values on the quadrature rules are the costly part. A runner keeps them for as long
as memory allows, for all its trials that have the same function and space.
"""

from __future__ import annotations  # evaluating them would import the core

import functools
import math
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any

import blscore
from blscore import _internal
from blscore._internal import Diagnostic, Floats, warn_of

from .trial_warnings import Warnings, mark_as_checked, shared_warnings

if TYPE_CHECKING:
    from blscore._internal import Projection

    from .experiment import Experiment, Trial
    from .outputs import Function

_MAX_KEPT_ENTRIES = 2**24  # of points and values, besides those in use; 128 MB
_MAX_KEPT = 256

_kept: dict[Hashable, _Integrals] = {}  # the least recently used first


class TrueErrors:
    """The errors of one cell's trials. A doubt about one is a warning, which the store keeps."""

    def __init__(self, experiment: Experiment) -> None:
        self._experiment = experiment
        problem = experiment.problem
        stated = experiment.spec.stated_values(experiment.cell)
        options = tuple(repr(stated[name]) for name in sorted(problem.takes))
        # Each batch loads the function anew, so it is known by its place in the study.
        place = (experiment.spec.created_at, experiment.cell.get("problem"), options)
        self._function_key = (place, problem.built_in.function if problem.built_in else None)
        is_drawn = problem.built_in is not None and bool(problem.built_in.draws)
        self._has_one_function = not (is_drawn or experiment.is_stochastic)
        self._of_trial: dict[Hashable, _Integrals] = {}  # those that no other trial can use

    def best_error(self, trial: Trial) -> float:
        """Return the least RMS error of any function in the space of the trial's design."""
        integrals = self._integrals(trial, trial.design.space)
        return _recorded("best_error", *integrals.projection.best_error())

    def quadrature_error(self, trial: Trial, predict: Callable[[Any, Floats], Floats]) -> float:
        """Return the RMS error of the trial's fit. `predict` evaluates a surrogate at points."""
        fit = trial.surrogate
        space = trial.design.space
        values_at: Function = functools.partial(predict, fit)
        if type(fit) is blscore.Surrogate:
            model = _internal.model_of(fit)
            # On a domain, a learned polynomial is not the one of its coefficients.
            is_expansion = model.learned is None or model.inputs.domain is None
            if fit.space is space and model.predictor.is_polynomial and is_expansion:
                projection = self._integrals(trial, space).projection
                return _recorded("quadrature_error", *projection.error_of(fit.coefficients))
            values_at = model.values  # which does not warn of the rules' points in the tails
        experiment = self._experiment
        if experiment.method.is_adaptive:  # any space's rules will do, and the cell's are kept
            space = experiment.space
        integrals = self._integrals(trial, space)
        error, diagnostics = integrals.quadrature.error_of(values_at)
        if experiment.has_space and space is trial.design.space:
            # The fit may lie in the space. Another rule may then put it just below the best.
            best, _ = integrals.projection.best_error()
            if error < best and math.isclose(error, best, rel_tol=2 * _internal.TOLERANCE):
                error = best
        return _recorded("quadrature_error", error, diagnostics)

    def _integrals(self, trial: Trial, space: blscore.Space) -> _Integrals:
        """Return the integrals of a trial's function, and count their warnings as the trial's."""
        experiment = self._experiment
        if experiment.is_stochastic:
            trial = experiment.with_own_streams(trial, "best_error")
        assert trial.function is not None
        if self._has_one_function and space is experiment.space:
            integrals = _kept.pop((self._function_key, space), None)
            integrals = integrals or _Integrals(space, trial.function)
            integrals.function = trial.function  # as this batch has loaded it
            _make_room()
            _kept[self._function_key, space] = integrals
        elif (trial.number, space) in self._of_trial:
            integrals = self._of_trial[trial.number, space]
        else:
            integrals = _Integrals(space, trial.function)
            self._of_trial = {(trial.number, space): integrals}
        with shared_warnings(integrals.warnings):
            return integrals


class _Integrals:
    """The quadrature and the projection of `function`, each made on first use."""

    def __init__(self, space: blscore.Space, function: Function) -> None:
        self._space = space
        self.function = function
        self.warnings: Warnings = {}  # that the function has given
        self.n_entries = 0

    @functools.cached_property
    def quadrature(self) -> _internal.Quadrature:
        return _internal.Quadrature(_internal.basis_of(self._space), self._evaluate)

    @functools.cached_property
    def projection(self) -> Projection:
        return _internal.project(self.quadrature)

    def _evaluate(self, points: Floats) -> Floats:
        with shared_warnings(self.warnings):
            values = self.function(points)
        self.n_entries += points.size + values.size
        return values


def _make_room() -> None:
    """Forget the integrals that were used longest ago, until the rest are within the limits."""
    n_entries = sum(integrals.n_entries for integrals in _kept.values())
    while n_entries > _MAX_KEPT_ENTRIES or len(_kept) >= _MAX_KEPT:
        n_entries -= _kept.pop(next(iter(_kept))).n_entries


def _recorded(variable: str, error: float, diagnostics: list[Diagnostic]) -> float:
    warn_of(diagnostics)
    mark_as_checked(variable)
    return error
