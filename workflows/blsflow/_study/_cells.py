"""Planning a trial of each cell, which applies all of the core's rules before any work starts."""

import inspect
from collections.abc import Collection

from blscore import _arguments
from blscore._arguments import ArgumentError, nearest

from .._errors import InputError
from .._problem import FUNCTIONS
from .._trial import ADAPTIVE_METHODS, Cell, Experiment, Recipe, Settings
from ._sweep import cell_text


def check_cell(recipe: Recipe, cell: Cell, problem_keys: Collection[str]) -> int | None:
    """Trace a fault to its key. Returns the most points that a design can have, if it is known."""
    try:
        experiment = Experiment(recipe, cell)
        _check_space(experiment)
        plan, method = experiment.plan(0), experiment.method
        _arguments.fraction("delta", experiment.settings.delta)
        if method.code:
            inspect.signature(method.code.load()).bind(None, rng=None, **experiment.options)
    except ArgumentError as error:
        raise InputError(_with_key(error, recipe, cell, problem_keys)) from None
    except (TypeError, ValueError) as error:
        raise InputError(f"{error}{_where(cell)}") from None
    return experiment.options.get("budget", plan.n if plan else experiment.options.get("n"))


def _check_space(experiment: Experiment) -> None:
    recipe, settings, name = experiment.recipe, experiment.settings, experiment.method.name
    has_space = recipe.spaces.has_space(settings.degree, settings.index_set)
    if not experiment.method.is_adaptive:
        if not has_space:
            raise ValueError(f"sweep.degree is missing, which {name!r} needs")
        return
    is_random = isinstance(recipe.function, str) and FUNCTIONS[recipe.function].is_random
    if recipe.function is None or is_random or recipe.spaces.basis:
        raise ValueError(
            f"the method {name!r} needs a problem.function, in polynomials of its inputs"
        )
    if settings.budget is None or (isinstance(settings.budget, str) and not has_space):
        raise ValueError(f"the method {name!r} needs a budget, as a number of runs")
    least = recipe.spaces.of_degree(1).dim if name == "approximate" else 1
    _arguments.integer("budget", experiment.options["budget"], least)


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
    labels += ADAPTIVE_METHODS
    near = nearest(label, labels)
    return f"; did you mean {near!r}?" if near and not error.has_suggestion else ""


def _where(cell: Cell) -> str:
    return f" (in the cell {cell_text(cell)})" if cell else ""
