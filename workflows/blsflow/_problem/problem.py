"""A problem: its inputs, the spaces that they allow, and the function to approximate.

A problem holds its inputs in the plain form of blscore/_inputs/plain_data.py, each with its "name",
as a store keeps them. For a point cloud, those only describe its columns. A problem is
*on a domain* if it has a cloud or constraints.

In the readers, `key` is where the problem's table stands in its file, `folder` is where relative
paths start, and `in_file` asks for advice in TOML rather than Python.
"""

from __future__ import annotations  # evaluating them would import the core

import contextlib
import dataclasses
import functools
import inspect
import json
import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import blscore
from blscore import _internal
from blscore._internal import (
    ArgumentError,
    Diagnostic,
    Floats,
    GivenInput,
    Labels,
    Plain,
    bad_value,
    counted,
    decades_spanned,
    distribution_of,
    given_inputs,
    input_diagnostics,
    observed_labels,
    read_correlation,
    read_input,
    to_spelling,
    warning_on_error,
)

from .. import _values
from .._errors import InputError, located
from .._files.failed_values import checked_failed_values
from .._files.labels import similar_label_diagnostics
from .._files.sheet import has_labels, is_number_or_gap
from .._files.tables import read_table
from .built_in_functions import FUNCTIONS, BuiltIn
from .cloud import Cloud, read_cloud
from .code import Code, code_from
from .constraints import Constraint, core_constraints, describe_constraints, read_constraints
from .data_files import DataFile, declared_files
from .earlier_functions import name_in_store
from .model_function import checked_model
from .program import Program, program_from_table

DOMAIN_KEYS = ("constraints", "points", "rcond", "n_nodes")  # which stores have from format 5
SPACE_KEYS = ["inputs", "correlation", "basis", *DOMAIN_KEYS]
MAX_N_INPUTS = 1000  # that `n_inputs` may ask for
_MAX_DATA = 100_000  # values of one input, which travel with every task, and stand in the store
_MAX_INPUTS_SHOWN = 30
_MAX_LABELS_SHOWN = 12
_DECADES_FOR_LOG = 1.7  # an input that spans more is described with a hint at log = true


@dataclass(frozen=True)
class Spaces:
    """The inputs, their domain and any basis of the user's, from which spaces are built.

    The first two are JSON texts, which are hashable, so that a process builds each space only once.
    The last two fields are settings, which a study fills in for each cell.
    """

    inputs: str
    correlation: str = "null"
    basis: Code | None = None
    constraints: tuple[Constraint, ...] = ()
    cloud: Cloud | None = None
    rcond: float | None = None
    n_nodes: int | None = None
    anisotropy: tuple[float, ...] | None = None
    index_function: Code | None = None  # the user's function that `index_set` stands for

    @functools.cached_property
    def n_inputs(self) -> int:
        return len(json.loads(self.inputs))

    @property
    def names(self) -> list[str]:
        return [plain["name"] for plain in json.loads(self.inputs)]

    @property
    def labels(self) -> dict[str, Labels]:
        """The labels of each categorical input, by its name."""
        tables = {plain["name"]: plain["parameters"] for plain in json.loads(self.inputs)}
        return {name: tuple(table["labels"]) for name, table in tables.items() if "labels" in table}

    @property
    def has_domain(self) -> bool:
        return bool(self.constraints or self.cloud)

    @property
    def codes(self) -> list[Code]:
        """The user's basis, and the constraints that are functions."""
        return [part for part in (self.basis, *self.constraints) if isinstance(part, Code)]

    @property
    def unsaveable_reason(self) -> str:
        """Why no surrogate in these spaces can be saved, or "" if it can."""
        if not self.codes:
            return ""
        cause = f"{self.codes[0].label} is Python code, which a saved surrogate cannot hold"
        if self.basis:
            return f"the basis {cause}"
        return f'the constraint {cause}; write it as a formula, such as "a + b <= 1"'

    def has_space(self, degree: int | None, index_set: str | list[list[int]]) -> bool:
        """Say whether these settings fix a space. If they do not, the space is to be learned."""
        return degree is not None or self.basis is not None or not isinstance(index_set, str)

    def build(self, degree: int | None, index_set: str | list[list[int]]) -> blscore.Space:
        """Return the space, or that of the constants if it is to be learned.

        The space's constructor gives its warnings, so they come only the first time in a process.
        """
        if not self.has_space(degree, index_set):
            if self.index_function or self.n_nodes:
                return self.of_degree(0)
            degree = 0
        return _cached_space(self, degree, json.dumps(index_set))

    def of_degree(self, degree: int) -> blscore.Space:
        """Return the space of a total degree, whatever a cell says of its index set."""
        plain = dataclasses.replace(self, anisotropy=None, index_function=None, n_nodes=None)
        return plain.build(degree, "total_degree")

    def with_n_inputs(self, count: int) -> Spaces:
        """Return the spaces of the first `count` inputs, or of that many copies of a sole input."""
        return self if count == self.n_inputs else _resized(self, count)

    def distribution_arguments(self) -> dict[str, Any]:
        """Return the keywords `inputs`, `correlation` and `constraints`, as the core takes them."""
        inputs: Any
        if self.cloud:
            inputs = self.cloud.points
        else:
            inputs = {plain["name"]: to_spelling(plain) for plain in json.loads(self.inputs)}
        return {
            "inputs": inputs,
            "correlation": json.loads(self.correlation),
            "constraints": core_constraints(self.constraints),
        }

    def possible_points(self) -> Floats:
        """Return a fixed sample of the inputs, and points at their ends or far in the tails."""
        arguments = self.distribution_arguments()
        joint = _internal.joint_distribution(**arguments)
        sample = joint.draw(2000, np.random.default_rng(0))
        if self.cloud:
            rows = self.cloud.points.points
            ends = rows[[*rows.argmin(axis=0), *rows.argmax(axis=0)]]
            return np.vstack([sample, ends[joint.contains(ends)]])
        independent = _internal.joint_distribution(arguments["inputs"])
        tails = independent.from_uniforms(np.repeat([[1e-6], [1 - 1e-6]], self.n_inputs, axis=1))
        ends = independent.bounds.T
        ends = np.where(np.isfinite(ends), ends, tails)
        return np.vstack([sample, ends[joint.contains(ends)] if self.constraints else ends])

    def describe_inputs(self, problem: str = "") -> str:
        """Tell the user how each input was read, a line for each, under a heading."""
        inputs = json.loads(self.inputs)
        lines = [f"The inputs of {problem}, as read:" if problem else "The inputs, as read:"]
        for plain in inputs[:_MAX_INPUTS_SHOWN]:
            if self.cloud:
                description = _describe_column(plain["parameters"])
            else:
                description = describe_distribution(plain) + _log_remark(plain)
            lines.append(f"  {plain['name']}: {description}")
        if len(inputs) > _MAX_INPUTS_SHOWN:
            lines.append(f"  and {len(inputs) - _MAX_INPUTS_SHOWN:,} more")
        if self.cloud:
            lines.append(f"  only at {self.cloud.describe_rows()}")
        for each in self.constraints:
            condition = each if isinstance(each, str) else f"{each.label} is true"
            lines.append(f"  only where {condition}")
        return "\n".join(lines)

    def describe(self) -> dict[str, Any]:
        """Return the plain data that a store keeps, with no key for an unused newer feature."""
        newer = {
            "constraints": describe_constraints(self.constraints),
            "points": self.cloud.describe() if self.cloud else None,
            "rcond": self.rcond,
            "n_nodes": self.n_nodes,
        }
        return {
            "inputs": json.loads(self.inputs),
            "correlation": json.loads(self.correlation),
            "basis": self.basis.describe() if self.basis else None,
            **{key: value for key, value in newer.items() if value},
        }


def has_domain(problem: Mapping[str, Any]) -> bool:
    """Say whether a problem, as a store describes it, is on a domain."""
    return "constraints" in problem or "points" in problem


@dataclass(frozen=True)
class Problem:
    """One checked problem of a study."""

    spaces: Spaces
    function: Code | str | None  # a text names a built-in function
    vectorized: bool
    files: tuple[DataFile, ...]
    fixed: dict[str, Any]  # the settings that stand in its own table
    takes: frozenset[str]  # the names in [sweep.options] that its function has as arguments
    has_usual_inputs: bool  # whether the inputs are the defaults of a built-in function
    failed_values: tuple[float, ...] = ()  # the numbers by which its function marks a failure

    @property
    def built_in(self) -> BuiltIn | None:
        return FUNCTIONS[self.function] if isinstance(self.function, str) else None

    def describe(self) -> dict[str, Any]:
        """Return the plain data that a store keeps."""
        function = self.function
        stored = function.describe() if isinstance(function, Code) else name_in_store(function)
        description = {
            "function": stored,
            "vectorized": self.vectorized,
            "files": {file.name: file.digest for file in self.files},
            **self.spaces.describe(),
        }
        if self.failed_values:
            description["failed_values"] = list(self.failed_values)
        return description


def problem_from_table(
    key: str,
    table: Mapping[str, Any],
    fixed: dict[str, Any],
    options: frozenset[str],
    folder: Path,
    *,
    in_file: bool = False,
    spaces: Spaces | None = None,
    output: Path | None = None,
) -> tuple[Problem, list[Diagnostic]]:
    """Check a problem's table. `options` are the names in [sweep.options].

    Pass `spaces` if they have been read already; their diagnostics are then not repeated. `output`
    is the folder of `bls learn`, which is no part of a listed folder that holds it.
    """
    reference = table.get("function")
    is_program = isinstance(reference, Program) or "command" in table
    function, takes = _read_function(key, None if is_program else reference, options, folder)
    diagnostics: list[Diagnostic] = []
    if spaces is None:
        complete = with_default_inputs(key, table)
        spaces, diagnostics = spaces_from_table(complete, folder, in_file=in_file, key=key)
        if spaces.cloud:
            diagnostics += similar_label_diagnostics(spaces.labels)
    with warning_on_error(diagnostics):
        _check_n_inputs(key, table, function, spaces.n_inputs)
        failed = checked_failed_values(f"{key}.failed_values", table.get("failed_values", []))
        points = functools.cache(spaces.possible_points)
        if is_program and spaces.has_domain:  # or a template would be blamed for a constraint
            with blaming_keys_of(key):
                points()
        program, program_diagnostics = program_from_table(
            f"{key}.", table, spaces.names, folder, spaces.labels, points, output=output
        )
        diagnostics += program_diagnostics
        if program:
            function = dataclasses.replace(program, failed_values=failed)
            files = program.files
        else:
            files = declared_files(f"{key}.files", table.get("files", []), folder)
        vectorized = _values.boolean(f"{key}.vectorized", table.get("vectorized", True))
    problem = Problem(
        spaces=spaces,
        function=function,
        vectorized=vectorized or is_program,
        files=files,
        fixed=fixed,
        takes=takes,
        has_usual_inputs="inputs" not in table and not spaces.has_domain,
        failed_values=failed,
    )
    return problem, diagnostics


def spaces_from_table(
    table: Mapping[str, Any], folder: Path, *, in_file: bool, key: str = "problem"
) -> tuple[Spaces, list[Diagnostic]]:
    """Check the `SPACE_KEYS` in a problem's table."""
    correlation = None
    basis = None
    diagnostics: list[Diagnostic] = []
    with warning_on_error(diagnostics):
        cloud = _read_cloud(key, table, folder, diagnostics)
        if cloud:
            inputs = cloud.columns()
        else:
            inputs = _read_inputs(key, table, folder, diagnostics, in_file=in_file)
        if len(inputs) == 1 and not cloud and table.get("n_inputs") is not None:
            inputs = first_inputs(inputs, checked_n_inputs(f"{key}.n_inputs", table["n_inputs"]))
        if table.get("correlation") is not None:
            names = [plain["name"] for plain in inputs]
            with located(f"{key}.correlation"):
                matrix, correlation_diagnostics = read_correlation(table["correlation"], names)
            correlation = matrix.tolist()
            diagnostics += correlation_diagnostics
        if table.get("basis") is not None:
            with located(f"{key}.basis"):
                basis = code_from(table["basis"], folder)
        constraints = read_constraints(f"{key}.constraints", table.get("constraints", []), folder)
        spaces = Spaces(json.dumps(inputs), json.dumps(correlation), basis, constraints, cloud)
        return _with_numerical_settings(key, table, spaces), diagnostics


@contextlib.contextmanager
def blaming_keys_of(key: str) -> Iterator[None]:
    """Report a bad value in the block as a mistake in a problem's table, by its key if possible."""
    try:
        yield
    except (TypeError, ValueError, OverflowError) as error:
        names_key = isinstance(error, ArgumentError) and error.argument in DOMAIN_KEYS
        raise InputError(f"{key}{'.' if names_key else ': '}{error}") from error.__cause__


def _read_cloud(
    key: str, table: Mapping[str, Any], folder: Path, diagnostics: list[Diagnostic]
) -> Cloud | None:
    """Return the cloud in a problem's `points` or `inputs`, if any, and add to `diagnostics`."""
    if "points" in table and "inputs" in table:
        raise InputError(
            f"{key}.points and {key}.inputs are both given, but a point cloud's columns are the "
            "inputs; keep one of the two"
        )
    if "points" not in table and not isinstance(table["inputs"], blscore.PointCloud):
        return None
    if table.get("correlation") is not None:
        raise InputError(
            f"{key}.correlation has no meaning for a point cloud, whose rows already show how "
            "the inputs depend on each other; remove it"
        )
    points = table["points"] if "points" in table else table["inputs"]
    cloud, cloud_diagnostics = read_cloud(f"{key}.points", points, folder)
    diagnostics += cloud_diagnostics
    return cloud


def _with_numerical_settings(key: str, table: Mapping[str, Any], spaces: Spaces) -> Spaces:
    """Add a table's `rcond` and `n_nodes`, and refuse either where it would change nothing."""
    if "rcond" in table:
        if not spaces.basis:
            raise InputError(
                f"{key}.rcond is for a basis of your own; set {key}.basis, or remove it"
            )
        spaces = dataclasses.replace(spaces, rcond=_values.fraction(f"{key}.rcond", table["rcond"]))
    if "n_nodes" in table:
        if spaces.cloud:
            cause = f"{key}.n_nodes is not for a point cloud, whose rows are the nodes"
            raise InputError(f"{cause}; remove it")
        if not (spaces.basis or spaces.constraints):
            raise InputError(
                f"{key}.n_nodes is for a basis of your own, or for constraints. Polynomials on a "
                "box need no nodes, so remove it"
            )
        n_nodes = _values.integer(f"{key}.n_nodes", table["n_nodes"], 1, 2**62)
        spaces = dataclasses.replace(spaces, n_nodes=n_nodes)
    return spaces


def with_default_inputs(key: str, table: Mapping[str, Any]) -> Mapping[str, Any]:
    """Give a problem's table the usual inputs of its built-in function, if it states none."""
    if states_inputs(table):
        return table
    name = table.get("function")
    if not isinstance(name, str) or name not in FUNCTIONS:
        raise InputError(f"{key}.inputs is missing")
    inputs = FUNCTIONS[name].inputs
    if FUNCTIONS[name].n_inputs is None:
        if "n_inputs" not in table:
            reason = "the function takes any number of inputs"
            raise InputError(f"{key}.n_inputs is missing, and {reason}")
        count = checked_n_inputs(f"{key}.n_inputs", table["n_inputs"])
        inputs = {f"x{k + 1}": inputs for k in range(count)}
    return {**table, "inputs": inputs}


def states_inputs(table: Mapping[str, Any]) -> bool:
    return "inputs" in table or "points" in table


def checked_n_inputs(key: str, value: Any) -> int:
    return _values.integer(key, value, 1, MAX_N_INPUTS)


def first_inputs(inputs: list[Plain], count: int) -> list[Plain]:
    """Return the first `count` inputs. A sole input, say x, is repeated as x1, x2 and so on."""
    if count <= len(inputs):
        return inputs[:count]
    if len(inputs) > 1:
        raise bad_value(
            "n_inputs",
            f"is {count}, but the problem lists {len(inputs)} inputs; list more, or list a single "
            "input to be repeated",
        )
    stem = inputs[0]["name"].removesuffix("1")
    return [inputs[0] | {"name": f"{stem}{k + 1}"} for k in range(count)]


@functools.lru_cache(maxsize=256)
def _resized(spaces: Spaces, count: int) -> Spaces:
    inputs = first_inputs(json.loads(spaces.inputs), count)
    matrix = json.loads(spaces.correlation)
    is_correlated = matrix is not None and 1 < count <= len(matrix)
    block = [row[:count] for row in matrix[:count]] if is_correlated else None
    return dataclasses.replace(spaces, inputs=json.dumps(inputs), correlation=json.dumps(block))


def _read_function(
    key: str, reference: Any, options: frozenset[str], folder: Path
) -> tuple[Code | str | None, frozenset[str]]:
    """Return the function's code or its built-in name, and those of `options` that it takes."""
    if reference is None:
        return None, frozenset()
    if isinstance(reference, str) and ":" not in reference and not reference.endswith(".py"):
        return _values.choice(f"{key}.function", reference, FUNCTIONS), frozenset()
    with located(f"{key}.function"):
        code = code_from(reference, folder)
        takes = options & code.keywords(after=1)
        code = checked_model(code, "the points, with input k in x[:, k]", takes)
    return code, takes


def _check_n_inputs(key: str, table: Mapping[str, Any], function: Any, n_inputs: int) -> None:
    """Check the number of inputs against a built-in function's, and against the stated one."""
    n_needed = FUNCTIONS[function].n_inputs if isinstance(function, str) else None
    count = counted(n_inputs, "input")
    if n_needed not in (None, n_inputs):
        stated = "points" if "points" in table else "inputs"
        raise InputError(f"{key}.{stated} has {count}, but {function!r} takes {n_needed}")
    if table.get("n_inputs") not in (None, n_inputs):
        raise InputError(f"{key}.n_inputs is {table['n_inputs']!r}, but the problem has {count}")


@_values.for_files
def _read_inputs(
    key: str, table: Mapping[str, Any], folder: Path, diagnostics: list[Diagnostic], in_file: bool
) -> list[Plain]:
    """Return the plain form of each input in a problem's table, and add to `diagnostics`."""
    parsed_inputs = []
    for given in given_inputs(table["inputs"]):
        name = _values.text("an input's name", given.name)
        keyed = dataclasses.replace(given, key=f"{key}.inputs.{name}")
        parsed_inputs.append(read_input(_with_file_data(keyed, folder, diagnostics)))
    inputs = []
    for parsed in parsed_inputs:
        plain = parsed.as_plain()
        for name in "data", "values":
            if len(plain["parameters"].get(name, ())) > _MAX_DATA:
                limit = f"a list of 1 to {_MAX_DATA:,} numbers"
                raise InputError(f"{parsed.given.key}.{name} must be {limit}")
        inputs.append({"name": parsed.given.name, **plain})
    is_correlated = table.get("correlation") is not None
    diagnostics += input_diagnostics(parsed_inputs, has_correlation=is_correlated, in_file=in_file)
    return inputs


def _with_file_data(given: GivenInput, folder: Path, diagnostics: list[Diagnostic]) -> GivenInput:
    """Replace the file name in an input such as ``{ data = "loads.csv" }`` by its column."""
    key = given.key
    table = given.spelling
    if not isinstance(table, Mapping) or "data" not in table or "distribution" in table:
        return given
    table = _values.table(key, table, ["data", "column", "log"])
    column = _values.text(f"{key}.column", table.pop("column", given.name))
    if not isinstance(table["data"], str):
        return dataclasses.replace(given, spelling=table)
    path = folder / table["data"].replace("\\", "/")
    with located(key):
        sheet = read_table(path, [column])
        diagnostics += sheet.diagnostics
        cells = sheet.texts(column)
        if has_labels(cells) and not all(map(is_number_or_gap, cells)):
            return dataclasses.replace(given, spelling=observed_labels(cells))
        values, _ = sheet.numbers([column])
    spelling = table | {"data": np.ma.masked_invalid(values[:, 0])}
    return dataclasses.replace(given, spelling=spelling, source=path)


@functools.lru_cache(maxsize=256)
def _cached_space(spaces: Spaces, degree: int | None, index_set_json: str) -> blscore.Space:
    arguments = spaces.distribution_arguments()
    if spaces.n_nodes:
        arguments["n_nodes"] = spaces.n_nodes
    if spaces.basis is None:
        code = spaces.index_function
        index_set = _index_function(code) if code else json.loads(index_set_json)
        return blscore.PolynomialSpace(
            degree=degree, index_set=index_set, anisotropy=spaces.anisotropy, **arguments
        )
    if spaces.anisotropy or spaces.index_function:
        key = "anisotropy" if spaces.anisotropy else "index_set"
        raise bad_value(key, "is for polynomials, and has no meaning with a basis of your own")
    functions = functools.partial(_evaluate_basis, spaces.basis, degree)
    try:
        return blscore.FunctionSpace(functions=functions, rcond=spaces.rcond, **arguments)
    except Exception as error:
        if isinstance(error, ArgumentError) and error.argument == "constraints":
            raise
        cause = f"{type(error).__name__}: {error}"
        raise bad_value("basis", f"{spaces.basis.label}: {cause}") from error


def _index_function(code: Code) -> Callable[..., Any]:
    """Load the user's function for an index set, so that its errors name it.

    Each process calls it for itself, so one that gives other rows on a second call is refused.
    """
    function = code.load()

    @functools.wraps(function, updated=())
    def checked(*arguments: Any, **keywords: Any) -> Any:
        try:
            rows = _internal.collected_rows(function(*arguments, **keywords))
            again = _internal.collected_rows(function(*arguments, **keywords))
        except Exception as error:
            cause = f"{type(error).__name__}: {error}"
            raise bad_value("index_set", f"{code.label}: {cause}") from error
        if not np.array_equal(np.array(rows, object), np.array(again, object)):
            raise bad_value("index_set", f"{code.label} must return the same rows on every call")
        return rows

    return checked


def _evaluate_basis(code: Code, degree: int | None, x: Floats) -> Any:
    """Call the user's basis by way of its code, so that a space can travel to any worker."""
    return _loaded_basis(code, degree)(x)


@functools.lru_cache(maxsize=256)
def _loaded_basis(code: Code, degree: int | None) -> Callable[..., Any]:
    function = code.load()
    takes_degree = degree is not None and "degree" in inspect.signature(function).parameters
    return functools.partial(function, degree=degree) if takes_degree else function


def describe_distribution(plain: Plain | None) -> str:
    """Put an input's plain form in words. None stands for a distribution that no file can name."""
    if plain is None:
        return "a distribution of the user's own"
    parameters = plain["parameters"]
    if "formula" in parameters:
        return parameters["formula"]
    if "labels" in parameters:
        return _describe_labels(parameters["labels"], parameters["probabilities"])
    if "distribution" in plain:
        return _describe_scipy_distribution(plain["distribution"], distribution_of(plain))
    if "data" in parameters:
        return _describe_values("data", parameters["data"])
    return _describe_values("listed", sorted(parameters["values"]))


def _describe_column(parameters: Mapping[str, Any]) -> str:
    if "labels" in parameters:
        return _list_labels(list(map(repr, parameters["labels"])))
    return f"numbers from {parameters['low']:g} to {parameters['high']:g}"


def _describe_values(kind: str, values: Sequence[float]) -> str:
    if len(values) == 1:
        return f"the constant {values[0]:g}"
    if len(values) <= 5:
        return f"only the {len(values)} {kind} values {', '.join(f'{x:g}' for x in values)}"
    return f"{len(values):,} {kind} values, from {values[0]:g} to {values[-1]:g}"


def _describe_scipy_distribution(name: str, distribution: Any) -> str:
    # The plain form has a huge number for the open end of a truncation.
    low, high = (x if abs(x) < 1e90 else math.copysign(math.inf, x) for x in distribution.support())
    text = name
    if math.isfinite(low) or math.isfinite(high):
        text += f" from {low:g} to {high:g}"
    if name == "uniform":
        return text
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # scipy's, about moments that do not exist
        mean = distribution.mean()
        std = distribution.std()
    if math.isfinite(std):
        return f"{text}, with mean {mean:.6g} and std {std:.6g}"
    return f"{text}, with median {distribution.median():.6g} and no variance"


def _describe_labels(labels: Sequence[str], probabilities: Sequence[float]) -> str:
    is_uniform = max(probabilities) - min(probabilities) < 1e-9
    if is_uniform:
        return f"{_list_labels(list(map(repr, labels)))}, equally likely"
    pairs = zip(labels, probabilities, strict=True)
    return _list_labels([f"{label!r} ({100 * share:.3g}%)" for label, share in pairs])


def _list_labels(texts: list[str]) -> str:
    n_more = len(texts) - _MAX_LABELS_SHOWN
    more = f" and {n_more} more" if n_more > 0 else ""
    return f"the labels {', '.join(texts[:_MAX_LABELS_SHOWN])}{more}"


def _log_remark(plain: Plain) -> str:
    """Return the clause that says an input is on a log scale, or suggests it; usually none."""
    if plain.get("log"):
        return "; fitted with polynomials in its logarithm"
    distribution = distribution_of(plain)
    if isinstance(distribution, list):
        distribution = np.array(distribution)
    if decades_spanned(distribution) > _DECADES_FOR_LOG:
        return "; it spans decades, so log = true may fit better"
    return ""
