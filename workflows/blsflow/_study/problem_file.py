"""The problem file of `bls learn`, `design` and `fit`: a space, and options for its designs."""

from __future__ import annotations  # evaluating them would import the core

import dataclasses
import json
import math
from pathlib import Path
from typing import Any, NamedTuple

import blscore
from blscore import _internal
from blscore._internal import Diagnostic, warning_on_error

from .. import _values
from .._errors import InputError
from .._files.failed_values import checked_failed_values
from .._files.key_lines import located_by_line
from .._files.labels import similar_label_diagnostics
from .._files.names import NameIndex
from .._files.text import read_toml
from .._problem.problem import (
    DOMAIN_KEYS,
    SPACE_KEYS,
    Spaces,
    blaming_keys_of,
    spaces_from_table,
    with_default_inputs,
)
from .._problem.program import PROGRAM_KEYS
from .index_functions import IndexFunctions
from .settings import DESIGN_KEYS, Settings, checked_setting
from .sweep import problem_settings

Ends = tuple[float, float]  # low and high

_LIMIT_KEYS = ["timeout", "retries"]
_INDEX_KEYS = ["index_set", "anisotropy"]
_TOP_KEYS = ["name", "description", "seed", *_LIMIT_KEYS, "problem", "design"]
_PROBLEM_KEYS = [*SPACE_KEYS, "n_inputs", "degree", *_INDEX_KEYS, "output_bounds", "failed_values"]
_PROBLEM_KEYS += ["limits", "function", "vectorized", "files", *PROGRAM_KEYS]


class ProblemFile(NamedTuple):
    """A checked problem file, without its function or program, which only `bls learn` reads."""

    space: blscore.Space
    seed: int
    settings: Settings
    spaces: Spaces
    bounds: dict[str | None, Ends]  # by a result's name; None stands for all
    failed_values: tuple[float, ...] = ()  # the numbers that mark a failed run
    limits: _internal.Limits | None = None  # on the results, which a run should keep within

    @property
    def design_method(self) -> _internal.DesignMethod:
        return _internal.design_method(self.settings.method)

    @property
    def is_learned(self) -> bool:
        """Whether the file leaves the space to the learner."""
        return not self.spaces.has_space(self.settings.degree, self.settings.index_set)

    def output_bounds(
        self, results: list[str]
    ) -> tuple[tuple[list[float], list[float]], list[Diagnostic]]:
        """Return the results' low and high ends, and a diagnostic for each bound that is unused."""
        ends = [self.bounds.get(None, (-math.inf, math.inf))] * len(results)
        names = [name for name in self.bounds if name is not None]
        diagnostics = []
        for name, position in zip(names, NameIndex(results).positions(names), strict=True):
            if position is not None:
                ends[position] = self.bounds[name]
            else:
                listed = ", ".join(map(repr, results[:10]))
                message = (
                    f"problem.output_bounds.{name} is not used, as the results are {listed}; "
                    "correct the name, or remove it"
                )
                diagnostics.append(Diagnostic("unused_bounds", message))
        return ([low for low, _ in ends], [high for _, high in ends]), diagnostics

    def limits_by_name(self, results: list[str]) -> _internal.Limits:
        """Return the limits under the names of these results. Refuse any that is for another."""
        if not self.limits:
            return {}
        try:
            ends = _internal.limit_array(self.limits, results).T.tolist()
        except ValueError as error:
            raise InputError(f"problem.{error}") from None
        pairs = zip(results, ends, strict=True)
        return {name: (low, high) for name, (low, high) in pairs if min(-low, high) < math.inf}


def is_problem_file(document: dict[str, Any]) -> bool:
    """Tell a problem file from a study."""
    return "problem" in document and not document.keys() & {"trials", "sweep", "methods", "record"}


def load_problem_file(path: Path) -> tuple[ProblemFile, list[Diagnostic]]:
    document = read_toml(path)
    with located_by_line(path, path, DOMAIN_KEYS):
        return problem_file_from_table(document, path.parent, in_file=True)


def problem_file_from_table(
    document: dict[str, Any], folder: Path, *, in_file: bool
) -> tuple[ProblemFile, list[Diagnostic]]:
    """Check the keys of a problem file, whose paths are relative to `folder`."""
    _values.table("", document, _TOP_KEYS, ["problem"])
    for heading in "problem", "design":
        for key in _values.table(heading, document.get(heading, {})).keys() & _LIMIT_KEYS:
            raise InputError(f"unknown key '{heading}.{key}'; put it above the first [table]")
    table = _values.table("problem", document["problem"], _PROBLEM_KEYS)
    table_with_inputs = with_default_inputs("problem", table)
    inputs = table_with_inputs.get("inputs")
    if isinstance(inputs, dict) and len(inputs) > _internal.MAX_INPUTS:
        raise InputError(
            f"problem.inputs has {len(inputs):,} entries, and the limit is "
            f"{_internal.MAX_INPUTS:,} inputs; if some are results, delete those"
        )
    spaces, diagnostics = spaces_from_table(table_with_inputs, folder, in_file=in_file)
    with warning_on_error(diagnostics):
        space, settings = _space_and_settings(table, spaces, folder)
        if None in NameIndex(space.input_names).positions(space.input_names):
            raise InputError("problem.inputs has names that differ only in spaces; rename one")
        diagnostics += similar_label_diagnostics(space.input_labels)
        design = _values.table("design", document.get("design", {}), ["method", *DESIGN_KEYS])
        options = {key: checked_setting(f"design.{key}", key, design[key]) for key in design}
        seed = _values.seed("seed", document.get("seed", 0))
        settings = dataclasses.replace(settings, **options)
        failed = checked_failed_values("problem.failed_values", table.get("failed_values", []))
        bounds = _checked_bounds(table)
        problem = ProblemFile(space, seed, settings, spaces, bounds, failed, _result_limits(table))
        keys_needing_space = (options.keys() - {"budget"}) | (
            table.keys() & {*_INDEX_KEYS, "n_nodes"}
        )
        if problem.is_learned and keys_needing_space:
            raise InputError(f"problem.degree is missing, which {min(keys_needing_space)} needs")
        if problem.bounds and not problem.is_learned:
            raise InputError(
                "problem.output_bounds is for a learned surrogate, and not for a given space; "
                "remove problem.degree, or remove the bounds"
            )
    return problem, diagnostics


def _space_and_settings(
    table: dict[str, Any], spaces: Spaces, folder: Path
) -> tuple[blscore.Space, Settings]:
    """Build a problem's space. If weights or a function shape it, the settings list its rows."""
    functions = IndexFunctions(folder)
    stated = problem_settings("problem", functions.labelled("problem", table))
    weights = stated.pop("anisotropy", None)
    settings = Settings(**stated)
    shaped = dataclasses.replace(
        spaces,
        anisotropy=tuple(json.loads(weights)) if weights else None,
        index_function=next(iter(functions.codes.values()), None),
    )
    with blaming_keys_of("problem"):
        space = shaped.build(settings.degree, settings.index_set)
    if shaped != spaces and settings.degree is not None:
        assert isinstance(space, blscore.PolynomialSpace)
        settings = dataclasses.replace(settings, index_set=space.indices.tolist())
    return space, settings


def _checked_bounds(problem: dict[str, Any]) -> dict[str | None, Ends]:
    """Read `output_bounds`, which is one pair of ends, or a table of them by result."""
    key = "problem.output_bounds"
    bounds = problem.get("output_bounds", {})
    if isinstance(bounds, dict) and (not bounds or not bounds.keys() <= {"low", "high"}):
        return {name: _checked_ends(f"{key}.{name}", ends) for name, ends in bounds.items()}
    return {None: _checked_ends(key, bounds)}


def _result_limits(problem: dict[str, Any]) -> _internal.Limits | None:
    """Read `limits`. As in `output_bounds`, a table of `low` and `high` may stand for a pair."""
    if "limits" not in problem:
        return None

    def as_pair(ends: Any) -> Any:
        is_table = isinstance(ends, dict) and ends and ends.keys() <= {"low", "high"}
        if is_table and all(type(end) in (int, float) for end in ends.values()):
            return [ends.get("low"), ends.get("high")]
        return ends

    limits = as_pair(problem["limits"])
    if isinstance(limits, dict):
        limits = {name: as_pair(ends) for name, ends in limits.items()}
    try:
        return _internal.read_limits(limits)
    except (TypeError, ValueError) as error:
        raise InputError(f"problem.{error}".replace("(None, 1.2)", "[-inf, 1.2]")) from None


def _checked_ends(key: str, value: Any) -> Ends:
    ends = value
    if isinstance(value, dict):
        table = _values.table(key, value, ["low", "high"])
        ends = [table.get("low", -math.inf), table.get("high", math.inf)]
    is_pair = isinstance(ends, list) and len(ends) == 2
    if not (is_pair and all(type(end) in (int, float) for end in ends) and ends[0] < ends[1]):
        raise InputError(
            f"{key} must be a low end and a higher one, such as [0, 1], [0, inf] or "
            f"{{ low = 0 }}, got {value!r}"
        )
    return ends[0], ends[1]
