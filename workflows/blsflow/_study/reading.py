"""Reading a study from the keys of its file, and checking it in full before any work starts.

The file's layout is read first, then its methods and estimators, then its [precision]. Last, a
trial of each cell is planned, which applies all of the core's rules.
"""

import dataclasses
import inspect
import json
import os
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from blscore import _internal
from blscore._internal import ArgumentError, Diagnostic, nearest_spelling, warning_on_error

from .. import _values
from .._errors import InputError, located
from .._files.key_lines import located_by_line
from .._files.shipped import find_study
from .._files.text import read_toml
from .._problem.built_in_functions import FUNCTIONS
from .._problem.code import Code, code_from, importing_once, is_regressor
from .._problem.problem import DOMAIN_KEYS, SPACE_KEYS, Problem, problem_from_table, states_inputs
from .._problem.program import PROGRAM_KEYS
from .._problem.program_code import ProgramCode
from .checked import CheckedStudy, checked_trials
from .experiment import Experiment
from .index_functions import IndexFunctions
from .object_labels import object_label
from .precision_reading import parse_precision
from .recorder import RECORDS, record_diagnostics, require_inputs_of_records
from .settings import (
    DEFAULTS,
    DESIGN_KEYS,
    MAX_TEST_COORDINATES,
    PROBLEM_KEYS,
    RESERVED_NAMES,
    Cell,
    checked_setting,
)
from .sweep import Sweep, cell_text, parse_sweep, problem_key, problem_settings
from .trial_spec import (
    ADAPTIVE_METHODS,
    ESTIMATORS,
    SOLE_PROBLEM,
    Estimator,
    StudyMethod,
    TrialSpec,
)

Table = dict[str, Any]  # of a TOML file

COMPETING_KEYS = ("method", "estimator")  # whose values are compared with each other
_TOP_KEYS = ["name", "description", "seed", "trials", "timeout", "record"]
_TABLES = ["problem", "problems", "sweep", "methods", "precision"]
_PROBLEM_TABLE_KEYS = ["function", "vectorized", "files", "n_inputs", "failed_values"]
_PROBLEM_TABLE_KEYS += [*PROGRAM_KEYS, *SPACE_KEYS, *PROBLEM_KEYS, "anisotropy"]
_MAX_PROBLEMS = 1000
_MAX_TIMEOUT = 1e8  # seconds


def load_study_file(path: str | os.PathLike[str]) -> tuple[CheckedStudy, list[Diagnostic]]:
    """Read and check a study file, or a shipped study by its name."""
    file = find_study(os.fspath(path))
    document = {"name": file.stem} | read_toml(file)
    with located_by_line(path, file, DOMAIN_KEYS):
        return study_from_table(document, file.parent, source=os.fspath(path))


def study_from_table(
    document: Table, folder: Path, source: str | None
) -> tuple[CheckedStudy, list[Diagnostic]]:
    """Check the keys of a study, whose paths are relative to `folder`."""
    _check_placement(document)
    _values.table("", document, _TOP_KEYS + _TABLES)
    tables = _problem_tables(document)
    name = _values.text("name", document["name"])
    with importing_once():
        sweep, spec, diagnostics = _load_parts(document, tables, folder, in_file=source is not None)
    with warning_on_error(diagnostics):
        _check_options_are_used(spec, sweep)
        competitors = {key: sweep.values(key) for key in COMPETING_KEYS}
        precision = parse_precision(document.get("precision"), spec, sweep, competitors)
        if "trials" not in document:
            raise InputError(
                "trials is missing; give the number of trials in each cell, such as trials = 100. "
                "With a precision, it is the most that a cell may have"
            )
        study = CheckedStudy(
            name=name,
            description=" ".join(str(document.get("description", "")).split()),
            source=source,
            trials=checked_trials(document["trials"]),
            sweep=sweep,
            spec=spec,
            precision=precision,
        )
        max_points, cell_diagnostics = _check_cells(spec, sweep, tables)
        diagnostics += cell_diagnostics
        if spec.records("points"):
            if max_points is None:
                raise InputError("record: points needs a budget or n for a method of your own")
            spec = dataclasses.replace(spec, max_points=max_points)
            study = dataclasses.replace(study, spec=spec)
    return study, diagnostics


def _check_placement(document: Table) -> None:
    """Catch a right key under the wrong heading, which in TOML is an easy slip."""
    for key in document:
        is_of_sweep = key in DEFAULTS or key == "options"
        if is_of_sweep or key in _PROBLEM_TABLE_KEYS:
            heading = "sweep" if is_of_sweep else "problem"
            raise InputError(f"unknown key {key!r} at the top; it belongs under [{heading}]")
    tables = {heading: document.get(heading, {}) for heading in ("problem", "sweep", "precision")}
    for name, table in _values.table("problems", document.get("problems", {})).items():
        if isinstance(table, Mapping):
            tables[f"problems.{name}"] = table
    for heading, table in tables.items():
        for key in _values.table(heading, table):
            if key in _TOP_KEYS:
                raise InputError(f"unknown key '{heading}.{key}'; put it above the first [table]")


def _problem_tables(document: Table) -> dict[str, Table]:
    """Return the table of each problem, by its name."""
    if "problems" not in document:
        _values.table("", document, None, ["problem"])
        return {SOLE_PROBLEM: _values.table("problem", document["problem"], _PROBLEM_TABLE_KEYS)}
    if "problem" in document:
        raise InputError("a study has one [problem], or several [problems.NAME], and not both")
    named = _values.table("problems", document["problems"])
    if not 1 <= len(named) <= _MAX_PROBLEMS:
        raise InputError(f"problems must hold 1 to {_MAX_PROBLEMS:,} tables, got {len(named):,}")
    tables = {}
    for name, table in named.items():
        key = problem_key(_values.text("a name in problems", name))
        if name in _PROBLEM_TABLE_KEYS and not isinstance(table, Mapping):
            raise InputError(f"{key} belongs to one problem; put it under [problems.NAME]")
        tables[name] = _values.table(key, table, _PROBLEM_TABLE_KEYS)
    return tables


def _load_parts(
    document: Table, tables: dict[str, Table], folder: Path, *, in_file: bool
) -> tuple[Sweep, TrialSpec, list[Diagnostic]]:
    """Read the parts of a study that may import the user's code."""
    sweep_table, method_objects = _with_labels(document.get("sweep", {}), "method")
    sweep_table, estimator_objects = _with_labels(sweep_table, "estimator")
    index_functions = IndexFunctions(folder)
    sweep_table = index_functions.labelled("sweep", sweep_table)
    tables = {name: index_functions.labelled(problem_key(name), tables[name]) for name in tables}
    sweep = parse_sweep(sweep_table, tables)
    input_counts = sweep.values("n_inputs") if sweep.states("n_inputs") else []
    seed = _values.seed("seed", document.get("seed", 0))
    problems = {}
    diagnostics: list[Diagnostic] = []
    with warning_on_error(diagnostics):
        for name, table in tables.items():
            key = problem_key(name)
            fixed = {} if name == SOLE_PROBLEM else problem_settings(key, table)
            if input_counts and _takes_any_number_of_inputs(table):
                table = table | {"n_inputs": 1}  # each cell repeats that input
            problems[name], problem_diagnostics = problem_from_table(
                key, table, fixed, sweep.options, folder, in_file=in_file
            )
            diagnostics += problem_diagnostics
            _check_input_counts(key, problems[name], input_counts)
        methods = _parse_methods(document.get("methods", {}), method_objects, sweep, folder)
        estimators = {
            label: _parse_estimator(estimator_objects.get(label, label), sweep.options, folder)
            for label in sweep.values("estimator")
        }
        statistics = _parse_statistics(document.get("record", []), sweep, folder)
        timeout = document.get("timeout")
        if timeout is not None:
            timeout = min(_values.positive("timeout", timeout), _MAX_TIMEOUT)
    spec = TrialSpec(
        seed=seed,
        problems=problems,
        fixed=sweep.fixed,
        methods=methods,
        estimators=estimators,
        statistics=statistics,
        timeout=timeout,
        folder=folder.resolve(),
        created_at=time.time(),
        index_sets=index_functions.codes,
        options=sweep.options,
        largest_n_inputs=max(input_counts, default=None),
    )
    return sweep, spec, diagnostics


def _takes_any_number_of_inputs(table: Table) -> bool:
    """Say whether a problem is a built-in function of any dimension, with its usual inputs."""
    name = table.get("function")
    built_in = FUNCTIONS.get(name) if isinstance(name, str) else None
    return built_in is not None and built_in.n_inputs is None and not states_inputs(table)


def _check_input_counts(key: str, problem: Problem, counts: list[int]) -> None:
    """Refuse a sweep of `n_inputs` for a cloud, a function or a program whose inputs are fixed."""
    if problem.spaces.cloud and set(counts) - {problem.spaces.n_inputs}:
        raise InputError(
            f"sweep.n_inputs has no meaning for {key}, whose inputs are the columns of a point "
            "cloud; give each choice of columns a table [problems.NAME] of its own"
        )
    is_program = isinstance(problem.function, ProgramCode)
    if is_program or (problem.built_in and problem.built_in.n_inputs):
        own = problem.spaces.n_inputs
        if others := [count for count in counts if count != own]:
            what = "program" if is_program else f"function {problem.function!r}"
            raise InputError(f"sweep.n_inputs is {others[0]}, but the {what} of {key} takes {own}")


def _check_options_are_used(spec: TrialSpec, sweep: Sweep) -> None:
    """Refuse an option that nothing takes, which is probably misspelt and would change nothing."""
    of_estimators = [estimator.takes for estimator in spec.estimators.values()]
    unused = sweep.options.difference(spec.sampling_options, *of_estimators)
    if unused:
        raise InputError(
            f"sweep.options.{min(unused)} is not named in the signature of any function, method "
            "or estimator of the study; correct its spelling, or remove it"
        )


def _parse_statistics(references: Any, sweep: Sweep, folder: Path) -> dict[str, Code | None]:
    """Read `record`: the code of each statistic by its name, or None for a built-in one."""
    if not isinstance(references, list | tuple):
        raise InputError(f'record must be a list, such as ["file.py:name"], got {references!r}')
    statistics: dict[str, Code | None] = {}
    built_in = list(filter(_is_built_in_name, references))
    for reference in references:
        if _is_built_in_name(reference):
            statistics[_values.choice("record", reference, RECORDS)] = None
            if reference in sweep.swept:
                raise InputError(f"record: {reference!r} is also swept; rename that option")
            continue
        with located("record"):
            code = code_from(reference, folder)
            code.require_one_argument("the trial")
        if not code.name.isidentifier() or code.name.startswith("_"):
            raise InputError(
                f"record: a statistic needs a name to be stored under, got {code.name}; define it "
                "with def, and with a name that does not start with _"
            )
        if code.name in {*RESERVED_NAMES, *statistics, *built_in, *sweep.swept}:
            raise InputError(f"record: the name {code.name!r} is taken; rename the function")
        statistics[code.name] = code
    return statistics


def _is_built_in_name(reference: Any) -> bool:
    return isinstance(reference, str) and ":" not in reference


def _with_labels(table: Any, key: str) -> tuple[Table, dict[str, Any]]:
    """Replace each Python object in sweep[key] by a label. Return the table, and the objects."""
    table = _values.table("sweep", table)
    objects = {}

    def label(value: Any) -> Any:
        if not (callable(value) or is_regressor(value)):
            return value
        name = object_label(value)
        if name in objects:
            raise InputError(f"sweep.{key} has two entries called {name}; give each its own name")
        objects[name] = value
        return name

    if key in table:
        is_list = isinstance(table[key], list | tuple)
        table[key] = list(map(label, table[key])) if is_list else label(table[key])
    return table, objects


def _parse_methods(
    tables: Any, objects: dict[str, Any], sweep: Sweep, folder: Path
) -> dict[str, StudyMethod]:
    """Return a method for each label in [methods], and for each other name in the sweep."""
    methods = {}
    for label, table in _values.table("methods", tables).items():
        key = f"methods.{_values.text('a label in methods', label)}"
        if label in objects:
            raise InputError(f"{key} has the name of a function in sweep.method; rename one")
        methods[label] = _parse_method(key, table, sweep.options, folder)
        if also_swept := methods[label].options.keys() & sweep.swept.keys():
            name = min(also_swept)
            where = "sweep.options" if name in sweep.options else "sweep"
            raise InputError(f"{key}.{name} is also swept as {where}.{name}; keep one of the two")
    for name in sweep.values("method"):
        if name not in methods:
            table = {"method": objects.get(name, name)}
            methods[name] = _parse_method("sweep", table, sweep.options, folder)
    return methods


def _parse_method(key: str, table: Any, user_options: frozenset[str], folder: Path) -> StudyMethod:
    options = _values.table(key, table)
    reference = options.pop("method", None)
    if reference is None:  # report a misspelt key first, or else the missing one
        _values.table(key, table, ["method", *DESIGN_KEYS], ["method"])
    if not callable(reference) and ":" not in _values.text(f"{key}.method", reference):
        _values.table(key, table, ["method", *DESIGN_KEYS])
        return StudyMethod(reference, _checked_method_options(key, options))
    with located(f"{key}.method"):
        code = code_from(reference, folder)
        signature = inspect.signature(code.load())
    keywords = list(signature.parameters)[1:]
    kinds = [parameter.kind for parameter in signature.parameters.values()]
    takes_any = inspect.Parameter.VAR_KEYWORD in kinds
    if not takes_any:
        _values.table(key, table, ["method", *(name for name in keywords if name != "rng")])
    try:
        signature.bind_partial(None, rng=None)
    except TypeError:
        rule = f"{code.name}(space, *, rng, ...)"
        raise InputError(f"{key}.method must have the signature {rule}, got {signature}") from None
    accepts = frozenset(DESIGN_KEYS if takes_any else keywords)
    takes = user_options & code.keywords(after=1)
    return StudyMethod(code.name, _checked_method_options(key, options), code, accepts, takes)


def _checked_method_options(key: str, options: dict[str, Any]) -> dict[str, Any]:
    checked = {}
    for name, value in options.items():
        if name in DESIGN_KEYS:
            checked[name] = checked_setting(f"{key}.{name}", name, value)
        else:
            with located(f"{key}.{name}"):  # as it will read back from the store
                checked[name] = json.loads(json.dumps(value, allow_nan=False))
    return checked


def _parse_estimator(reference: Any, user_options: frozenset[str], folder: Path) -> Estimator:
    """Read a built-in name, a function, or a regressor as an instance or a class."""
    if _is_built_in_name(reference):
        return Estimator(_values.choice("sweep.estimator", reference, ESTIMATORS))
    with located("sweep.estimator"):
        code = code_from(reference, folder)
        loaded = code.load()
        if is_regressor(loaded) and not isinstance(loaded, type):
            parameters = loaded.get_params() if hasattr(loaded, "get_params") else ()
            return Estimator(code.name, code, user_options.intersection(parameters))
        signature = inspect.signature(loaded)
    is_class = is_regressor(loaded)
    takes = user_options & code.keywords(after=0 if is_class else 3)
    try:
        if is_class:
            signature.bind(**dict.fromkeys(takes))
        else:
            signature.bind(None, None, None, weights=None, rng=None, **dict.fromkeys(takes))
    except TypeError as error:
        rule = "no arguments" if is_class else "(space, points, values, *, weights, rng)"
        raise InputError(
            f"sweep.estimator: {code.name} must take {rule}, besides those in [sweep.options], but "
            f"takes {signature}: {error}"
        ) from None
    return Estimator(code.name, code, takes)


def _check_cells(
    spec: TrialSpec, sweep: Sweep, problem_tables: dict[str, Table]
) -> tuple[int | None, list[Diagnostic]]:
    """Check every cell. Return the most points that a design can have, or None if unknown."""
    sizes = []
    experiments = []
    for cell in sweep:
        try:
            experiment = Experiment(spec, cell)
            _check_function(experiment)
            _check_space(experiment)
            sizes.append(_checked_design_size(experiment))
        except ArgumentError as error:
            raise InputError(_located_message(error, spec, cell, problem_tables)) from None
        except (TypeError, ValueError) as error:
            raise InputError(f"{error}{_cell_suffix(cell)}") from None
        experiments.append(experiment)
    diagnostics = record_diagnostics(experiments)
    if all(each.is_short and each.estimator.is_least_squares for each in experiments):
        first = experiments[0]
        message = (
            f"every cell has fewer points than m, such as {first.size} for m = {first.space.dim}"
            f"{_cell_suffix(first.cell)}, so no trial will be stable or have an error. Raise n or "
            "budget, or lower the degree"
        )
        diagnostics.append(Diagnostic("short_designs", message))
    max_points = None if None in sizes else max(filter(None, sizes), default=0)
    return max_points, diagnostics


def _check_function(experiment: Experiment) -> None:
    """Check that a cell has the function and the test points that its measurements need."""
    settings = experiment.settings
    n_inputs = experiment.problem.spaces.n_inputs
    max_test_points = MAX_TEST_COORDINATES // n_inputs
    if settings.n_test > max_test_points:
        raise ValueError(f"n_test must be at most {max_test_points:,} with {n_inputs} inputs")
    require_inputs_of_records(experiment)
    if experiment.problem.function is None:
        if settings.relative_noise:
            raise ValueError("relative_noise needs problem.function")
        if not experiment.estimator.is_least_squares:
            raise ValueError("sweep.estimator needs problem.function")
    if settings.relative_noise and settings.n_test < 2:
        raise ValueError(
            "relative_noise needs test points, for the function's standard deviation; set n_test "
            "to 2 or more"
        )


def _check_space(experiment: Experiment) -> None:
    """Check that a cell has the space, or else the budget, that its method and estimator need."""
    problem = experiment.problem
    settings = experiment.settings
    method = experiment.method
    name = method.name
    if method.is_adaptive:
        if problem.function is None or experiment.draws_space or problem.spaces.basis:
            raise ValueError(
                f"the method {name!r} needs a problem.function, and chooses its own polynomials, "
                "so it cannot be used with problem.basis or 'rotated_series'"
            )
        is_multiple_of_m = isinstance(settings.budget, str)
        if settings.budget is None or (is_multiple_of_m and not experiment.has_space):
            raise ValueError(f"the method {name!r} needs a budget, as a number of runs")
        least = problem.spaces.of_degree(1).dim if name == "approximate" else 1
        _internal.integer("budget", experiment.options["budget"], least)
    elif not experiment.has_space:
        if experiment.draws_space or (method.code is None and method.design_method.needs_space):
            raise ValueError(f"sweep.degree is missing, which {name!r} needs")
        if experiment.estimator.is_least_squares:
            raise ValueError(
                f"sweep.degree is missing, which {name!r} needs for the estimator least_squares; "
                'give one, or set sweep.estimator, such as to "learn"'
            )
        is_multiple_of_m = isinstance(settings.budget, str) or isinstance(settings.n, str)
        if is_multiple_of_m or not (experiment.size or method.code):
            raise ValueError(f"with no degree, {name!r} needs a budget, as a number of runs")
    n = experiment.design_options["n"]
    budget = experiment.design_options["budget"]
    if experiment.is_short and experiment.has_design and budget and n not in (None, budget):
        raise ValueError(f"n must equal the budget, or be left out, for {name!r}")


def _checked_design_size(experiment: Experiment) -> int | None:
    """Check a cell's design options, and return the most points of a design, if that is known."""
    plan = experiment.plan(0)
    _internal.fraction("delta", experiment.settings.delta)
    if experiment.method.code:
        signature = inspect.signature(experiment.method.code.load())
        signature.bind(None, rng=None, **experiment.options)
    return experiment.options.get("budget", plan.n if plan else experiment.options.get("n"))


def _located_message(
    error: ArgumentError, spec: TrialSpec, cell: Cell, problem_tables: dict[str, Table]
) -> str:
    """Prefix the message, which starts with an argument's name, by the table that set it."""
    label = spec.value(cell, "method")
    method = spec.methods[label]
    problem = cell.get("problem", SOLE_PROBLEM)
    if error.argument == "method" and method.name == label:
        # The core knows neither the study's labels nor the adaptive methods.
        labels = [key for key, other in spec.methods.items() if other.name != key]
        near = nearest_spelling(label, [*labels, *ADAPTIVE_METHODS])
        hint = f"; did you mean {near!r}?" if near and not error.has_suggestion else ""
        return f"sweep.{error}{hint}"
    if error.argument in problem_tables[problem]:
        depends_on_cell = error.argument in DOMAIN_KEYS and cell.keys() & {"n_inputs", "degree"}
        return f"{problem_key(problem)}.{error}{_cell_suffix(cell) if depends_on_cell else ''}"
    if error.argument in method.options or error.argument == "method":
        return f"methods.{label}.{error}{_cell_suffix(cell)}"
    table = "sweep." if error.argument in spec.stated_values(cell) else ""
    return f"{table}{error}{_cell_suffix(cell)}"


def _cell_suffix(cell: Cell) -> str:
    return f" (in the cell {cell_text(cell)})" if cell else ""
