"""Reading a study from the keys of its file, and checking it in full before any work starts."""

import dataclasses
import os
import time
from pathlib import Path
from typing import Any

from .. import _values
from .._code import Code, code_from, declared_files
from .._errors import InputError, located
from .._files import find_study, read_toml
from .._problem import FUNCTIONS, SPACE_KEYS, Spaces, parse_spaces
from .._statistics import RULES, Precision
from .._trial import (
    DEFAULTS,
    MAX_TEST_COORDINATES,
    MEANINGS,
    OPTIONAL,
    PROBLEM_KEYS,
    RESERVED_NAMES,
    Experiment,
    Recipe,
)
from ._cells import check_cell
from ._checked import CheckedStudy, checked_trials
from ._methods import parse_methods
from ._sweep import Sweep, parse_sweep

_KEYS = ["name", "description", "seed", "trials", "timeout", "record"]
_TABLES = ["problem", "sweep", "methods", "precision"]
_PROBLEM_KEYS = ["function", "vectorized", "files", *SPACE_KEYS, *PROBLEM_KEYS]


def read_study_file(path: str | os.PathLike[str]) -> CheckedStudy:
    file = find_study(os.fspath(path))
    document = read_toml(file)
    with located(path):
        return read_study({"name": file.stem} | document, file.parent, source=os.fspath(path))


def read_study(document: dict[str, Any], folder: Path, source: str | None) -> CheckedStudy:
    """Paths in `document` are relative to `folder`."""
    _check_placement(document)
    _values.table("", document, _KEYS + _TABLES, ["problem"])
    problem = _values.table("problem", document["problem"], _PROBLEM_KEYS, ["inputs"])
    name = _values.text("name", document["name"])
    sweep = parse_sweep(document.get("sweep", {}), problem)
    spaces = parse_spaces(problem, folder, in_file=source is not None)
    recipe = _recipe(document, problem, spaces, sweep, folder)
    has_error = recipe.function is not None and 0 not in sweep.values("n_test")
    precision = _precision(document.get("precision"), has_error, list(recipe.statistics))
    if "trials" not in document:
        raise InputError("trials is missing: how many for each cell, or at most how many")
    study = CheckedStudy(
        name=name,
        description=" ".join(str(document.get("description", "")).split()),
        source=source,
        trials=checked_trials(document["trials"]),
        sweep=sweep,
        recipe=recipe,
        precision=precision,
    )
    sizes = [check_cell(recipe, cell, problem) for cell in sweep]
    _check_quadrature(recipe, sweep)
    return _with_room_for_points(study, sizes)


def _recipe(
    document: dict[str, Any], problem: dict[str, Any], spaces: Spaces, sweep: Sweep, folder: Path
) -> Recipe:
    timeout = document.get("timeout")
    recipe = Recipe(
        seed=_values.seed("seed", document.get("seed", 0)),
        spaces=spaces,
        vectorized=_values.boolean("problem.vectorized", problem.get("vectorized", True)),
        function=_function(problem.get("function"), spaces.n_inputs, folder),
        fixed=sweep.fixed,
        methods=parse_methods(document.get("methods", {}), sweep, folder),
        statistics=_recorded(document.get("record", []), folder),
        files=declared_files(problem.get("files", []), folder),
        timeout=None if timeout is None else min(_values.positive("timeout", timeout), 1e8),
        folder=folder.resolve(),
        made=time.time(),
    )
    most = MAX_TEST_COORDINATES // spaces.n_inputs
    if max(sweep.values("n_test")) > most:
        raise InputError(f"n_test must be at most {most:,} with {spaces.n_inputs} inputs")
    return recipe


def _check_quadrature(recipe: Recipe, sweep: Sweep) -> None:
    by_quadrature = recipe.statistics.keys() & {"quadrature_error", "best_error"}
    if not by_quadrature:
        return
    if recipe.function is None:
        raise InputError(f"record: {min(by_quadrature)} needs problem.function")
    with located("record"):
        for space in {Experiment(recipe, cell).space for cell in sweep}:
            space.quadrature()


def _with_room_for_points(study: CheckedStudy, sizes: list[int | None]) -> CheckedStudy:
    if "points" not in study.recipe.statistics:
        return study
    if None in sizes:
        raise InputError("record: points needs a budget or n for a method of your own")
    recipe = dataclasses.replace(study.recipe, max_points=max(filter(None, sizes)))
    return dataclasses.replace(study, recipe=recipe)


def _precision(table: Any, has_error: bool, recorded: list[str]) -> Precision | None:
    if table is None:
        return None
    keys = ["of", "quantile", "within", "confidence", "rule"]
    given = _values.table("precision", table, keys, ["within"])
    # Not seconds: a rule that read the clock would not give the same store twice.
    variables = ["log10_error", *MEANINGS, *recorded]
    choices = [name for name in variables if name not in ("seconds", "points")]
    default = "log10_error" if has_error else "z"
    others = [*(f"{name}_mean" for name in choices), "p_stable"]
    of = _values.choice("precision.of", given.get("of", default), [*choices, *others])
    if of not in choices and "quantile" in given:
        raise InputError(f"precision.quantile has no meaning for {of}; leave it out")
    if of.removesuffix("_mean") in ("error", "log10_error") and not has_error:
        raise InputError(f"precision.of = {of!r} needs problem.function and test points")
    return Precision(
        of,
        _values.fraction("precision.quantile", given.get("quantile", 0.5))
        if of in choices
        else None,
        _values.positive("precision.within", given["within"]),
        _values.fraction("precision.confidence", given.get("confidence", 0.95)),
        _values.choice("precision.rule", given.get("rule", "proved"), RULES),
    )


def _check_placement(document: dict[str, Any]) -> None:
    """Catch a right key under the wrong heading, which in TOML is an easy slip."""
    for key in document:
        if key in _PROBLEM_KEYS or key in DEFAULTS:
            home = "sweep" if key in DEFAULTS else "problem"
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
        code = code_from(reference, folder)
        code.require_one_argument("the points, with input k in x[:, k]")
    return code


def _recorded(references: Any, folder: Path) -> dict[str, Code | None]:
    if not isinstance(references, list | tuple):
        raise InputError(f'record must be a list, such as ["file.py:name"], got {references!r}')
    statistics: dict[str, Code | None] = {}
    for reference in references:
        if isinstance(reference, str) and ":" not in reference:
            statistics[_values.choice("record", reference, OPTIONAL)] = None
            continue
        with located("record"):
            code = code_from(reference, folder)
            code.require_one_argument("the trial")
        if not code.name.isidentifier() or code.name.startswith("_"):
            raise InputError(
                f"record: a statistic needs a name to be stored under, got {code.name}"
            )
        if code.name in RESERVED_NAMES | statistics.keys():
            raise InputError(f"record: the name {code.name!r} is taken; rename the function")
        statistics[code.name] = code
    return statistics
