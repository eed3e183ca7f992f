"""The values that a store keeps of each trial: the built-in records, and the user's statistics.

A new built-in record is one entry of `RECORDS`.

A finished trial may have *no value* of a variable, as it has no error if it has too few points for
a fit. The value is then NaN, and its count of entries is 0, which tells it from one that was lost.
"""

from __future__ import annotations  # evaluating them would import the core

import functools
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from blscore import _internal
from blscore._internal import Diagnostic, Floats, counted, warn_of

from .._errors import FatalRunError, InputError
from .attempts import is_cut_short
from .gram_spectrum import SINGULAR, Spectrum, gram_spectrum
from .outputs import max_norm, predictions_of, std_of_outputs
from .settings import DEFAULTS, OPTIONAL_VARIABLES, RESERVED_NAMES, entries_array, is_taken
from .sweep import cell_text
from .true_errors import TrueErrors

if TYPE_CHECKING:
    from .experiment import Experiment, Trial

MAX_ENTRIES = 500  # of one statistic's dicts, over all trials


@dataclass
class Measurements:
    """What can be measured of one trial. Each method gives a built-in record, or NaN for none."""

    experiment: Experiment
    true_errors: TrueErrors
    trial: Trial

    def relative_error(self) -> float:
        assert self.trial.test_values is not None
        stds = std_of_outputs(self.trial.test_values, self.trial.test_weights)
        return self.trial.error / math.hypot(*stds.flat)

    def max_error(self) -> float:
        trial = self.trial
        assert trial.test_points is not None
        assert trial.test_values is not None
        return max_norm(trial.test_values - self._predict(trial.surrogate, trial.test_points))

    def quadrature_error(self) -> float:
        return self.true_errors.quadrature_error(self.trial, self._predict)

    def best_error(self) -> float:
        return self.true_errors.best_error(self.trial)

    def points(self) -> Floats:
        points = self.trial.design.points
        room = self.experiment.spec.max_points
        if len(points) > room:
            raise ValueError(
                f"the design has {len(points)} points, but the store has room for {room}; to "
                "record points, a method must return no more than its budget or n"
            )
        padded = np.full((room, points.shape[1]), np.nan)
        padded[: len(points)] = points[np.lexsort(points.T[::-1])]
        return padded

    def lambda_min(self) -> float:
        return self._spectrum.least

    def lambda_max(self) -> float:
        return self._spectrum.largest

    def condition(self) -> float:
        return self._spectrum.condition

    def instability(self) -> float:
        design = self.trial.design
        arguments = design.space, len(design.points), design.delta
        warn_of(_internal.instability_diagnostics(*arguments))
        rng = self.experiment.instability_rng(self.trial.number)
        return _internal.instability_replicate(*arguments, rng)

    @functools.cached_property
    def _spectrum(self) -> Spectrum:
        return gram_spectrum(self.trial.design) if self.experiment.has_design else SINGULAR

    def _predict(self, model: Any, points: Floats) -> Floats:
        assert self.trial.values is not None
        return predictions_of(model, points, self.trial.values.shape[1:])


class CellKind(NamedTuple):
    """The cells in which a record means something."""

    text: str
    includes: Callable[[Experiment], bool]


_ANY_CELL = CellKind("any cell", lambda experiment: True)
_WITH_GRAM_MATRIX = CellKind(
    "a given space, which is missing under learn and approximate, and without a degree",
    lambda experiment: experiment.has_space and not experiment.method.is_adaptive,
)
_OF_OPTIMAL_DRAWS = CellKind(
    "the method owls, since it is P(Z > delta) for independent optimal draws",
    lambda experiment: experiment.method.design_method.error_bound == "owls",
)


class BuiltInRecord(NamedTuple):
    """A value that `record` may ask for by name."""

    meaning: str
    measure: Callable[[Measurements], Any]
    needs_function: bool = False
    needs_fit: bool = False
    least_test_points: int = 0
    cells: CellKind = _ANY_CELL


RECORDS = {
    "relative_error": BuiltInRecord(
        "RMS error over the standard deviation, both on the test points",
        Measurements.relative_error,
        needs_function=True,
        needs_fit=True,
        least_test_points=2,
    ),
    "max_error": BuiltInRecord(
        "largest absolute error on the test points",
        Measurements.max_error,
        needs_function=True,
        needs_fit=True,
        least_test_points=1,
    ),
    "best_error": BuiltInRecord(
        "least RMS error in the space", Measurements.best_error, needs_function=True
    ),
    "quadrature_error": BuiltInRecord(
        "absolute RMS error by quadrature",
        Measurements.quadrature_error,
        needs_function=True,
        needs_fit=True,
    ),
    "points": BuiltInRecord("the design's points, sorted", Measurements.points),
    "lambda_min": BuiltInRecord(
        "least eigenvalue of G", Measurements.lambda_min, cells=_WITH_GRAM_MATRIX
    ),
    "lambda_max": BuiltInRecord(
        "largest eigenvalue of G", Measurements.lambda_max, cells=_WITH_GRAM_MATRIX
    ),
    "condition": BuiltInRecord(
        "condition number of G", Measurements.condition, cells=_WITH_GRAM_MATRIX
    ),
    "instability": BuiltInRecord(
        "unbiased estimate of P(Z > delta) for n optimal draws",
        Measurements.instability,
        cells=_OF_OPTIMAL_DRAWS,
    ),
}


def require_inputs_of_records(experiment: Experiment) -> None:
    """Raise unless a cell has the function and the test points that the study's records need."""
    for name in filter(experiment.spec.records, RECORDS):
        if RECORDS[name].needs_function and experiment.problem.function is None:
            raise ValueError(f"record: {name} needs problem.function")
        least = RECORDS[name].least_test_points
        if experiment.settings.n_test < least:
            raise ValueError(f"record: {name} needs test points; set n_test to {least} or more")


def record_diagnostics(experiments: Iterable[Experiment]) -> list[Diagnostic]:
    """Name the cells that will lack a value unexpectedly. Raise if a record suits no cell."""
    cells = list(experiments)
    diagnostics = []
    recorded = list(filter(cells[0].spec.records, RECORDS))
    for kind in dict.fromkeys(RECORDS[name].cells for name in recorded):
        names = ", ".join(name for name in recorded if RECORDS[name].cells is kind)
        others = [experiment for experiment in cells if not kind.includes(experiment)]
        rule = f"record: {names} can be stored only for {kind.text}"
        if len(others) == len(cells):
            raise InputError(rule)
        if others:
            diagnostics.append(
                Diagnostic("no_value", f"{rule}. The store will have NaN {_in_cells(others)}")
            )
    empty = [each for each in cells if not (each.has_design or each.estimator.is_least_squares)]
    if empty:
        message = (
            f"{empty[0].method.name} cannot choose {empty[0].size} points, fewer than m = "
            f"{empty[0].space.dim}. There will be no points and no error {_in_cells(empty)}"
        )
        diagnostics.append(Diagnostic("no_design", message))
    return diagnostics


def _in_cells(experiments: list[Experiment]) -> str:
    example = cell_text(experiments[0].cell)
    return f"in {counted(len(experiments), 'cell')}" + (f", such as {example}" if example else "")


class Recorder:
    """Computes the values that a store keeps of each trial of a loaded experiment.

    `entries` collects, in order, the keys of each statistic that returns dicts. It also lists,
    with no keys, whatever a trial had no value of. `booleans` collects the variables for which a
    statistic has returned True or False.
    """

    def __init__(self, experiment: Experiment) -> None:
        self._experiment = experiment
        spec = experiment.spec
        statistics = experiment.statistics
        self._built_in = {name: RECORDS[name] for name in filter(spec.records, RECORDS)}
        self._true_errors = TrueErrors(experiment)
        # Those that share a stream draw from it in the order that the store has on record.
        self._statistics = {name: statistics[name] for name in [*spec.sharing_rng, *statistics]}
        self._taken = {"strategy", *RESERVED_NAMES, *OPTIONAL_VARIABLES, *DEFAULTS}
        self._taken.update(experiment.cell, spec.statistics)
        self.entries: dict[str, dict[str, None]] = {}
        self.booleans: set[str] = set()

    def record(self, trial: Trial) -> dict[str, Any]:
        experiment = self._experiment
        design = trial.design
        record: dict[str, Any] = {
            "z": design.z,
            "n": len(design.points) if experiment.has_design else experiment.size,
            "n_drawn": design.n_drawn,
            "rounds": design.rounds,
            "error": trial.error,
        }
        lacks_fit = experiment.has_too_few_points(design)
        if lacks_fit:
            record |= self._no_value("error")
        if self._built_in:
            record |= self._built_in_values(trial, lacks_fit)
        for name in self._statistics:
            record |= self._values_of_statistic(name, trial, lacks_fit, record)
        return record

    def _built_in_values(self, trial: Trial, lacks_fit: bool) -> dict[str, Any]:
        measurements = Measurements(self._experiment, self._true_errors, trial)
        values: dict[str, Any] = {}
        for name, built_in in self._built_in.items():
            applies = built_in.cells.includes(self._experiment)
            is_measurable = applies and not (built_in.needs_fit and lacks_fit)
            values[name] = built_in.measure(measurements) if is_measurable else math.nan
            if np.isnan(values[name]).all():
                values |= self._no_value(name)
        return values

    def _values_of_statistic(
        self, name: str, trial: Trial, lacks_fit: bool, record: dict[str, Any]
    ) -> dict[str, float]:
        """Call one of the user's statistics. Without a fit, it may give no value."""
        experiment = self._experiment
        if not experiment.has_design:
            return self._no_value(name)
        if name not in experiment.spec.sharing_rng:
            trial = experiment.with_own_streams(trial, name)
        try:
            value = self._statistics[name](trial)
        except Exception as error:
            # Whatever needs the fit, or the inverse of G, raises here. A bug shows in other cells.
            if not lacks_fit or isinstance(error, FatalRunError) or is_cut_short(error):
                raise
            return self._no_value(name)
        if lacks_fit and isinstance(value, Mapping):
            value = {key: item for key, item in value.items() if not _is_blank(item)} or None
        if lacks_fit and _is_blank(value):
            return self._no_value(name)
        if isinstance(value, Mapping):
            return self._checked_entries(name, value, record)
        return {name: self._checked_number(name, name, value)}

    def _no_value(self, name: str) -> dict[str, float]:
        """Return the count of entries which says that a trial has no value of `name`."""
        self.entries.setdefault(name, {})
        return {entries_array(name): 0}

    def _checked_entries(
        self, name: str, entries: Mapping[Any, Any], record: dict[str, Any]
    ) -> dict[str, float]:
        """Check the dict that a statistic returned, and add the count of its entries."""
        if not 1 <= len(entries) <= MAX_ENTRIES:
            raise ValueError(f"{name} must return 1 to {MAX_ENTRIES} entries, got {len(entries)}")
        names = {*self._taken, *record, *entries}
        for key in entries:
            if not (isinstance(key, str) and key.isidentifier()) or key.startswith("_"):
                raise ValueError(f"a key of {name} must be a name, such as peak_error, got {key!r}")
            is_used = key in record or (key in self._taken and key != name)
            if is_used or is_taken(key, names - {key}):
                raise ValueError(f"the key {key!r} of {name} is taken; rename it")
        checked = {k: self._checked_number(k, f"{name}[{k!r}]", entries[k]) for k in entries}
        self.entries.setdefault(name, {}).update(dict.fromkeys(checked))
        return checked | {entries_array(name): len(checked)}

    def _checked_number(self, variable: str, label: str, value: Any) -> float:
        """Check a statistic's value, and note if it is a boolean. Messages call it `label`."""
        kind = "" if np.ndim(value) else np.asarray(value).dtype.kind
        if kind not in ("b", "i", "u", "f") or np.ma.is_masked(value) or np.isnan(value):
            raise ValueError(f"the statistic {label} must return a number, got {value!r}")
        if kind == "b":
            self.booleans.add(variable)
        return float(value)


def _is_blank(value: Any) -> bool:
    return value is None or (isinstance(value, float | np.floating) and math.isnan(value))
