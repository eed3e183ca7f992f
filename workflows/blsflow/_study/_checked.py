"""A study that has passed every check: what the driver and the store are handed."""

import dataclasses
from dataclasses import dataclass
from typing import Any

from .. import _values
from .._code import Code
from .._statistics import Precision
from .._trial import DEFAULTS, Recipe
from ._sweep import MAX_RECORDS, Sweep, check_size

Description = dict[str, Any]


@dataclass(frozen=True)
class CheckedStudy:
    name: str
    description: str
    source: str | None  # its file, as the user named it
    trials: int
    sweep: Sweep
    recipe: Recipe
    precision: Precision | None

    def __post_init__(self) -> None:
        numbers_in_points = self.recipe.max_points * self.recipe.spaces.n_inputs
        check_size(self.sweep.swept, self.trials, numbers_in_points)

    def with_trials(self, trials: int | None) -> "CheckedStudy":
        if trials is None:
            return self
        return dataclasses.replace(self, trials=checked_trials(trials))

    def describe(self) -> Description:
        """The resolved study, as the store keeps it."""
        recipe, swept = self.recipe, self.sweep.swept
        fixed = DEFAULTS | recipe.fixed
        function = recipe.function
        return {
            "name": self.name,
            "description": self.description,
            "source": self.source,
            "seed": recipe.seed,
            "trials": self.trials,
            "function": function.describe() if isinstance(function, Code) else function,
            "vectorized": recipe.vectorized,
            "files": {each.name: each.digest for each in recipe.files},
            "timeout": recipe.timeout,
            **recipe.spaces.describe(),
            "sweep": swept,
            "fixed": {key: value for key, value in fixed.items() if key not in swept},
            "methods": {k: recipe.methods[k].describe() for k in self.sweep.values("method")},
            "record": {k: code and code.describe() for k, code in recipe.statistics.items()},
            "max_points": recipe.max_points,
            "precision": self.precision and dataclasses.asdict(self.precision),
        }


def checked_trials(trials: Any) -> int:
    return _values.integer("trials", trials, 1, MAX_RECORDS)
