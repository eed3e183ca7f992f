"""Planning a trial of each cell, which applies all of the core's rules before any work starts."""

import inspect
from collections.abc import Collection

from blscore import _arguments
from blscore._arguments import ArgumentError, nearest

from .._errors import InputError
from .._trial import Cell, Experiment, Recipe, Settings
from ._sweep import cell_text


def check_cell(recipe: Recipe, cell: Cell, problem_keys: Collection[str]) -> int | None:
    """Trace a fault to its key. Returns the most points that a design can have, if it is known."""
    try:
        experiment = Experiment(recipe, cell)
        plan, method = experiment.plan(0), experiment.method
        _arguments.fraction("delta", experiment.settings.delta)
        if method.code:
            inspect.signature(method.code.load()).bind(None, rng=None, **experiment.options)
    except ArgumentError as error:
        raise InputError(_with_key(error, recipe, cell, problem_keys)) from None
    except (TypeError, ValueError) as error:
        raise InputError(f"{error}{_where(cell)}") from None
    return experiment.options.get("budget", plan.n if plan else experiment.options.get("n"))


def _with_key(
    error: ArgumentError, recipe: Recipe, cell: Cell, problem_keys: Collection[str]
) -> str:
    """The error's message, which starts with an argument's name, behind the table that set it."""
    given = recipe.fixed | cell
    label = Settings(**given).method
    method = recipe.methods[label]
    if error.argument == "method" and method.name == label:
        return f"sweep.{error}{_label_hint(error, label, recipe)}"
    if error.argument in problem_keys:
        return f"problem.{error}"
    if error.argument in method.options or error.argument == "method":
        return f"methods.{label}.{error}{_where(cell)}"
    table = "sweep." if error.argument in given else ""
    return f"{table}{error}{_where(cell)}"


def _label_hint(error: ArgumentError, label: str, recipe: Recipe) -> str:
    """An unknown method may be a slip for one of the study's own labels."""
    labels = [each for each, method in recipe.methods.items() if method.name != each]
    near = nearest(label, labels)
    return f"; did you mean {near!r}?" if near and not error.has_suggestion else ""


def _where(cell: Cell) -> str:
    return f" (in the cell {cell_text(cell)})" if cell else ""
