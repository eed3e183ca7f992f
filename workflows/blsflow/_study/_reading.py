"""A study: what to run, checked in full before any work starts."""

import copy
import dataclasses
import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from . import _options, _shipped, _values
from ._code import Code, code_from
from ._errors import InputError, located
from ._functions import FUNCTIONS
from ._methods import parse_methods
from ._precision import parse_precision
from ._spaces import SPACE_KEYS, parse_spaces
from ._sweep import MAX_RECORDS, Cell, check_size, parse_sweep
from ._text import read_toml
from ._trial import Experiment, Recipe, Trial
from ._variables import OPTIONAL, RESERVED_NAMES

_KEYS = ["name", "description", "seed", "trials", "record"]
_TABLES = ["problem", "sweep", "methods", "precision"]
_PROBLEM_KEYS = ["function", "vectorized", *SPACE_KEYS, *_options.PROBLEM_DEFAULTS]


class Study:
    """A sweep of design methods over one problem, repeated for many trials.

    The arguments are the keys of a study file, with those of its ``[problem]`` table spread
    out. Here `inputs` may also be what `blscore.PolynomialSpace` takes, and a plain callable
    may stand wherever a file has ``"file.py:name"``.

    >>> from scipy import stats
    >>> Study(
    ...     "cubic",
    ...     trials=20,
    ...     function=lambda x: x[:, 0] ** 3,
    ...     inputs=stats.norm(),
    ...     sweep={"degree": [2, 3], "method": ["owls", "s-bls"]},
    ... )
    <Study 'cubic': 4 cells of 20 trials>
    """

    def __init__(
        self,
        name: str = "study",
        *,
        inputs: Any,
        sweep: Mapping[str, Any],
        function: str | Callable[..., Any] | None = None,
        vectorized: bool = True,
        index_set: Any = None,
        correlation: Any = None,
        basis: str | Callable[..., Any] | None = None,
        seed: int = 0,
        trials: int | None = None,
        methods: Mapping[str, Mapping[str, Any]] | None = None,
        record: Sequence[str | Callable[[Trial], float]] = (),
        precision: Mapping[str, Any] | None = None,
        description: str | None = None,
    ) -> None:
        given = {key: value for key, value in locals().items() if value is not None}
        problem = {key: given[key] for key in _PROBLEM_KEYS if key in given}
        document = {key: given[key] for key in _KEYS + _TABLES if key in given}
        self._read(document | {"problem": problem}, Path(), source=None)

    @classmethod
    def from_file(cls, path: str | os.PathLike[str]) -> "Study":
        """The study in a TOML file, or a shipped one by name, such as ``"quickstart"``."""
        file = _shipped.find(os.fspath(path))
        document, study = read_toml(file), cls.__new__(cls)
        with located(path):
            study._read({"name": file.stem} | document, file.parent, source=os.fspath(path))
        return study

    def __repr__(self) -> str:
        trials = f"{'up to ' if self._precision else ''}{self.trials:,} trials"
        return f"<Study {self.name!r}: {len(self._sweep):,} cells of {trials}>"

    @property
    def name(self) -> str:
        return self._name

    @property
    def seed(self) -> int:
        return self._recipe.seed

    @property
    def trials(self) -> int:
        """The trials in each cell; with a precision, the most that a cell may take."""
        return self._trials

    def _read(self, document: dict[str, Any], folder: Path, source: str | None) -> None:
        _check_placement(document)
        _values.table("", document, _KEYS + _TABLES, ["problem"])
        problem = _values.table("problem", document["problem"], _PROBLEM_KEYS, ["inputs"])
        self._name, self._source = _values.text("name", document["name"]), source
        self._description = " ".join(str(document.get("description", "")).split())
        self._sweep = parse_sweep(document.get("sweep", {}), problem)
        spaces = parse_spaces(problem, folder)
        self._recipe = Recipe(
            seed=_values.seed("seed", document.get("seed", 0)),
            spaces=spaces,
            vectorized=_values.boolean("problem.vectorized", problem.get("vectorized", True)),
            function=_function(problem.get("function"), spaces.n_inputs, folder),
            fixed=self._sweep.fixed,
            methods=parse_methods(document.get("methods", {}), self._sweep, folder),
            statistics=_statistics(document.get("record", []), folder),
        )
        most = _options.MAX_TEST_COORDINATES // spaces.n_inputs
        if max(self._sweep.values("n_test")) > most:
            raise InputError(f"n_test must be at most {most:,} with {spaces.n_inputs} inputs")
        has_error = self._recipe.function is not None and 0 not in self._sweep.values("n_test")
        self._precision = parse_precision(
            document.get("precision"), has_error, list(self._recipe.statistics)
        )
        if "trials" not in document:
            raise InputError("trials is missing: how many for each cell, or at most how many")
        self._set_trials(document["trials"])
        sizes = [self._check_cell(cell, problem) for cell in self._sweep]
        self._check_record(sizes)
        self._set_trials(self._trials)  # again, now that the room for points is known

    def _check_record(self, sizes: list[int | None]) -> None:
        recipe = self._recipe
        if by_quadrature := recipe.statistics.keys() & {"quadrature_error", "best_error"}:
            if recipe.function is None:
                raise InputError(f"record: {min(by_quadrature)} needs problem.function")
            with located("record"):
                for space in {Experiment(recipe, cell).space for cell in self._sweep}:
                    space.quadrature()
        if "points" in recipe.statistics:
            if None in sizes:
                raise InputError("record: points needs a budget or n for a method of your own")
            self._recipe = dataclasses.replace(recipe, max_points=max(filter(None, sizes)))

    def _set_trials(self, trials: Any) -> None:
        self._trials = _values.integer("trials", trials, 1, MAX_RECORDS)
        inputs = self._recipe.spaces.n_inputs
        check_size(self._sweep.swept, self._trials, self._recipe.max_points * inputs)

    def _with_trials(self, trials: int | None) -> "Study":
        study = copy.copy(self)
        study._set_trials(self._trials if trials is None else trials)
        return study

    def _check_cell(self, cell: Cell, problem: Mapping[str, Any]) -> int | None:
        """Plan a trial, which applies all of the core's rules, and trace a fault to its key.

        Returns the most points that the cell's designs can have, if that is known.
        """
        label = (_options.DEFAULTS | self._sweep.fixed | cell)["method"]
        method = self._recipe.methods[label]
        try:
            experiment = Experiment(self._recipe, cell)
            plan = experiment.plan(0)
            _values.fraction("delta", experiment.delta)
            if method.code:
                inspect.signature(method.code.load()).bind(None, rng=None, **experiment.options)
            return experiment.options.get("budget", plan.n if plan else experiment.options.get("n"))
        except (TypeError, ValueError) as error:
            name, message = str(error).split()[0].partition("[")[0], str(error)
            if name == "method" and method.name == label:
                labels = [k for k, each in self._recipe.methods.items() if each.name != k]
                hint = _values.suggestion(label, labels)
                if hint.startswith("did") and "did you" not in message:
                    message += f"; {hint}"
                raise InputError(f"sweep.{message}") from None
            if name in problem:
                raise InputError(f"problem.{message}") from None
            if name in method.options or name == "method":
                message = f"methods.{label}.{message}"
            elif name in self._sweep.swept | self._sweep.fixed:
                message = f"sweep.{message}"
            raise InputError(
                f"{message} (in the cell {cell_text(cell)})" if cell else message
            ) from None

    def _describe(self) -> dict[str, Any]:
        """The resolved study, as the store keeps it."""
        recipe, swept = self._recipe, self._sweep.swept
        fixed = _options.DEFAULTS | recipe.fixed
        function = recipe.function
        return {
            "name": self._name,
            "description": self._description,
            "source": self._source,
            "seed": recipe.seed,
            "trials": self._trials,
            "function": function.describe() if isinstance(function, Code) else function,
            "vectorized": recipe.vectorized,
            **recipe.spaces.describe(),
            "sweep": swept,
            "fixed": {key: value for key, value in fixed.items() if key not in swept},
            "methods": {k: recipe.methods[k].describe() for k in self._sweep.values("method")},
            "record": {k: code and code.describe() for k, code in recipe.statistics.items()},
            "max_points": recipe.max_points,
            "precision": self._precision and dataclasses.asdict(self._precision),
        }


def checked_study(study: Any) -> Study:
    if not isinstance(study, Study):
        raise TypeError(f"study must be a Study, such as Study.from_file(...), got {study!r}")
    return study


def cell_text(cell: Mapping[str, Any]) -> str:
    return " ".join(f"{key}={value}" for key, value in cell.items())


def _check_placement(document: dict[str, Any]) -> None:
    """Catch a right key under the wrong heading, which in TOML is an easy slip."""
    for key in document:
        if key in _PROBLEM_KEYS or key in _options.DEFAULTS:
            home = "sweep" if key in _options.DEFAULTS else "problem"
            raise InputError(f"unknown key {key!r} at the top; it belongs under [{home}]")
    for heading in "problem", "sweep", "precision":
        for key in _values.table(heading, document.get(heading, {})):
            if key in _KEYS:
                raise InputError(f"unknown key '{heading}.{key}'; put it above the first [table]")


def _function(reference: Any, n_inputs: int, folder: Path) -> Code | str | None:
    if reference is None:
        return None
    if isinstance(reference, str) and ":" not in reference and not reference.endswith(".py"):
        expected = FUNCTIONS[_values.choice("problem.function", reference, FUNCTIONS)].n_inputs
        if expected not in (None, n_inputs):
            raise InputError(
                f"problem.inputs has {n_inputs} inputs, but {reference!r} takes {expected}"
            )
        return reference
    with located("problem.function"):
        return code_from(reference, folder)


def _statistics(references: Any, folder: Path) -> dict[str, Code | None]:
    if not isinstance(references, list | tuple):
        raise InputError(f'record must be a list, such as ["file.py:name"], got {references!r}')
    statistics: dict[str, Code | None] = {}
    for reference in references:
        if isinstance(reference, str) and ":" not in reference:
            statistics[_values.choice("record", reference, OPTIONAL)] = None
            continue
        with located("record"):
            code = code_from(reference, folder)
        if not code.name.isidentifier() or code.name.startswith("_"):
            raise InputError(
                f"record: a statistic needs a name to be stored under, got {code.name}"
            )
        if code.name in RESERVED_NAMES | statistics.keys():
            raise InputError(f"record: the name {code.name!r} is taken; rename the function")
        statistics[code.name] = code
    return statistics
