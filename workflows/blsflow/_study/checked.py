"""A study that has passed every check, and the plain data by which a store describes it.

The description of a study of one problem has that problem's keys at the top. Two keys are the
store's own: `entries` has the keys of each statistic that returns dicts, and `added` those that
older trials lack. `sharing_rng` lists, in order, the statistics that draw from one stream.
`index_sets` describes the user's functions among the values of `index_set`. With `n_inputs` in the
sweep, a problem's `inputs` are those from which each cell takes its own.
"""

import dataclasses
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import _values
from .._problem.problem import DOMAIN_KEYS
from .precision import Precision
from .settings import DEFAULTS, LEAST_SQUARES, NEWER_KEYS, SPACE_SETTINGS, dimension_name
from .sweep import MAX_RECORDS, Shard, Sweep, check_size
from .trial_spec import SOLE_PROBLEM, Estimator, StudyMethod, TrialSpec

Description = dict[str, Any]

_PROBLEM_KEYS = (
    "function",
    "vectorized",
    "files",
    "inputs",
    "correlation",
    "basis",
    "arguments",
    "failed_values",
    *DOMAIN_KEYS,
)
_FORMAT_2_KEYS = ("problems", "estimators", "options", "entries", "added", "shard")
_MAX_INPUT_LINES = 32


@dataclass(frozen=True)
class CheckedStudy:
    """The form of a study that the driver and the store are handed."""

    name: str
    description: str
    source: str | None  # its file, as the user named it
    trials: int
    sweep: Sweep
    spec: TrialSpec
    precision: Precision | None
    part: tuple[int, int] | None = None  # K and N, if only shard K of N is to run

    def __post_init__(self) -> None:
        coordinates_per_trial = self.spec.max_points * self.spec.most_inputs
        check_size(self.sweep.swept, self.trials, coordinates_per_trial)

    def with_trials(self, trials: int | None) -> "CheckedStudy":
        if trials is None:
            return self
        return dataclasses.replace(self, trials=checked_trials(trials))

    def as_shard(self, number: int, count: int) -> "CheckedStudy":
        return dataclasses.replace(self, part=(number, count))

    @property
    def shard(self) -> Shard | None:
        if self.part is None:
            return None
        number, count = self.part
        swept = self.sweep.swept
        together = sorted(self.family_keys & swept.keys())
        return Shard(number, count, swept, self.trials, together, is_by_cell=bool(self.precision))

    def share(self) -> NDArray[np.bool_]:
        """Mark the trials that are to run, with a row for each cell."""
        if self.shard is None:
            return np.broadcast_to(True, (len(self.sweep), self.trials))
        labels = {dimension_name(key): values for key, values in self.sweep.swept.items()}
        share = self.shard.share(labels, np.arange(self.trials, dtype=np.int32))
        return share.reshape(-1, self.trials)

    def without_problems(self, names: Collection[str]) -> "CheckedStudy":
        kept = {name: value for name, value in self.spec.problems.items() if name not in names}
        sweep = dataclasses.replace(self.sweep, swept=self.sweep.swept | {"problem": list(kept)})
        spec = dataclasses.replace(self.spec, problems=kept)
        return dataclasses.replace(self, sweep=sweep, spec=spec)

    def with_shared_rng(self, statistics: list[str]) -> "CheckedStudy":
        """Return the study in which these statistics, if it has them, draw from one stream."""
        sharing = tuple(name for name in statistics if self.spec.statistics.get(name))
        return dataclasses.replace(self, spec=dataclasses.replace(self.spec, sharing_rng=sharing))

    @property
    def estimator_keys(self) -> set[str]:
        """The keys in which cells may differ, and still share each trial's design and values."""
        return {"estimator", *(self.sweep.options - self.spec.sampling_options)}

    @property
    def family_keys(self) -> set[str]:
        """The keys in which cells may differ, and still be judged together for a precision."""
        if self.precision and self.precision.along:
            return self.estimator_keys | {self.precision.along}
        return self.estimator_keys

    def describe_inputs(self) -> str:
        """List the inputs for the user. Of several problems, list only those that state them."""
        lines = []
        for name, problem in self.spec.problems.items():
            if name == SOLE_PROBLEM or not problem.has_usual_inputs:
                lines += problem.spaces.describe_inputs(name).splitlines()
        if len(lines) > _MAX_INPUT_LINES:
            lines[_MAX_INPUT_LINES:] = ["  and more, which the report lists"]
        if lines and self.sweep.states("n_inputs"):
            lines.append(
                "Each cell uses the first n_inputs of these, or n_inputs copies if there is one."
            )
        return "\n".join(lines)

    def describe(self) -> Description:
        """Return the study as a store keeps it, with no key for a newer feature that is unused."""
        spec = self.spec
        swept = self.sweep.swept
        settings = DEFAULTS | spec.fixed
        unused = {key for key in NEWER_KEYS if key not in swept and settings[key] == DEFAULTS[key]}
        problems = {}
        for name, problem in spec.problems.items():
            extras = _non_empty(fixed=problem.fixed, arguments=self._fixed_options(problem.takes))
            problems[name] = problem.describe() | extras
        methods = {label: spec.methods[label] for label in self.sweep.values("method")}
        estimators = {} if "estimator" in unused else self._describe_each(spec.estimators)
        return {
            "name": self.name,
            "description": self.description,
            "source": self.source,
            "seed": spec.seed,
            "trials": self.trials,
            "timeout": spec.timeout,
            **problems.get(SOLE_PROBLEM, {"problems": problems}),
            "sweep": swept,
            "fixed": {key: settings[key] for key in settings if key not in {*swept, *unused}},
            "methods": self._describe_each(methods),
            **_non_empty(estimators=estimators, options=sorted(self.sweep.options)),
            **_non_empty(index_sets={k: code.describe() for k, code in spec.index_sets.items()}),
            "record": {k: code.describe() if code else None for k, code in spec.statistics.items()},
            **({"sharing_rng": list(spec.sharing_rng)} if any(spec.statistics.values()) else {}),
            "max_points": spec.max_points,
            "precision": self.precision.describe() if self.precision else None,
            **_non_empty(shard=dataclasses.asdict(self.shard) if self.shard else None),
        }

    def _describe_each(self, parts: dict[str, StudyMethod] | dict[str, Estimator]) -> Description:
        return {k: self._fixed_options(part.takes) | part.describe() for k, part in parts.items()}

    def _fixed_options(self, names: frozenset[str]) -> dict[str, Any]:
        """Return the fixed options among `names`, to be stored with the part that takes them."""
        return {name: value for name, value in self.spec.fixed.items() if name in names}


def _non_empty(**parts: Any) -> Description:
    return {key: value for key, value in parts.items() if value}


def checked_trials(trials: Any) -> int:
    return _values.integer("trials", trials, 1, MAX_RECORDS)


def problems_of(study: Description) -> dict[str, Description]:
    if study.get("problems"):
        return study["problems"]
    return {SOLE_PROBLEM: {key: study[key] for key in _PROBLEM_KEYS if key in study}}


def estimators_of(study: Description) -> dict[str, Description]:
    return study.get("estimators") or {LEAST_SQUARES: {"estimator": LEAST_SQUARES}}


def space_settings_of(study: Description) -> list[str]:
    """List the `SPACE_SETTINGS` that a study sweeps or fixes, other than as a user's option."""
    stated = {*study["sweep"], *study["fixed"]}.difference(study.get("options", ()))
    return [key for key in SPACE_SETTINGS if key in stated]


def most_inputs(study: Description) -> int:
    if "n_inputs" in space_settings_of(study):
        counts = study["sweep"].get("n_inputs") or [study["fixed"]["n_inputs"]]
        if all(isinstance(count, int) for count in counts):  # a combination may have "default"
            return max(counts)
    return max(len(problem["inputs"]) for problem in problems_of(study).values())


def variables_of(study: Description, statistic: str) -> list[str]:
    """Name the variables that a statistic fills: the keys of its dicts, or else its own name."""
    return study.get("entries", {}).get(statistic, [statistic])


def recorded_variables(study: Description) -> list[str]:
    return [name for statistic in study["record"] for name in variables_of(study, statistic)]


def sharing_rng(study: Description) -> list[str]:
    """List the statistics that draw from one stream. Before that was on record, all of them did."""
    return study.get("sharing_rng", _users_statistics(study))


def _users_statistics(study: Description) -> list[str]:
    return [name for name, code in study["record"].items() if code]


def format_version(study: Description) -> int:
    """Return the oldest format that holds a study. An older reader would misread the rest."""
    if any(problem.keys() & DOMAIN_KEYS for problem in problems_of(study).values()):
        return 5
    if _needs_format_4(study):
        return 4
    if sharing_rng(study) != _users_statistics(study):
        return 3
    has_newer_key = any(study.get(key) for key in _FORMAT_2_KEYS)
    has_baseline = "versus" in (study.get("precision") or {})
    has_newer_setting = any(key in study["fixed"] or key in study["sweep"] for key in NEWER_KEYS)
    return 2 if has_newer_key or has_baseline or has_newer_setting else 1


def _needs_format_4(study: Description) -> bool:
    has_weights = any("anisotropy" in each.get("fixed", ()) for each in problems_of(study).values())
    shapes_spaces = has_weights or bool(space_settings_of(study)) or "index_sets" in study
    has_trials_without_error = "error" in study.get("entries", {})
    precision = study.get("precision")
    has_newer_precision = precision is not None and Precision(**precision).needs_format_4
    return shapes_spaces or has_trials_without_error or has_newer_precision
