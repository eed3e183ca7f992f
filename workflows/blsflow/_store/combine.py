"""Several stores as one dataset, in memory.

Each store, or dataset from one, is a *source*. `_CombinedStudy` works out the study that the
sources make together: its dimensions, and what its labels stand for. `_CombinedArrays` then
gathers their values.
"""

import json
import math
import os
import shlex
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
import xarray as xr

from blscore._internal import warn, warn_of

from .._errors import InputError
from .._problem.earlier_functions import EARLIER_NAMES, name_in_study
from .._study.checked import Description, estimators_of, problems_of, sharing_rng, space_settings_of
from .._study.settings import (
    DEFAULTS,
    DONE,
    NEWER_KEYS,
    PENDING,
    REPEATABLE_VARIABLES,
    agree,
    dimension_name,
)
from .._study.sweep import MAX_RECORDS, cell_text, shard_of
from .._study.trial_spec import SOLE_PROBLEM
from .._symbols import value_text
from . import layout
from .code_versions import StoreRecord, advice_on_edits, unify_code
from .comparison import (
    CAUSES_OF_DISAGREEMENT,
    Difference,
    StudyPart,
    ambiguous_variable,
    differences,
    with_most_files,
)
from .earlier_formulas import describe_earlier_formulas
from .layout import COORDINATE_KEYS, SweptAxes, cell_at, stored_study
from .location import Location
from .results import open_results
from .statistic_streams import mixed_stream_diagnostics
from .tally import checked_results, with_selected_dimensions, with_strategy
from .unchecked_errors import describe_unchecked
from .warning_flags import TrialWarnings, WarningTable, joined_flags

TrialKey = tuple[int, int]  # a seed, and a trial's number under that seed
_UNSET = "default"  # the label of a key that a study leaves out


def combine(stores: Any) -> xr.Dataset:
    """Join several stores into one dataset in memory, for `summarize`, `rank`, plots and reports.

    A trial that is in several stores counts once. Each setting that differs between the studies
    becomes a dimension, such as ``noise`` or ``problem``. A cell that no store has is pending.

    The trials of studies with different seeds are pooled. The coordinates ``seed`` and
    ``trial_of_seed`` then say where each trial is from.

    Parameters
    ----------
    stores
        A folder of stores, or a list. Each item of the list is a store, a folder of stores, a
        dataset from `open_results`, or a selection from such a dataset.

    Raises
    ------
    ValueError
        If one name stands for two things, such as two versions of a method, or if the stores
        disagree on a trial.

    Examples
    --------
    >>> import blsflow
    >>> blsflow.combine(["quickstart.zarr", "quickstart.zarr"]).sizes["degree"]
    3
    """
    is_listed = isinstance(stores, Iterable) and not isinstance(stores, str | xr.Dataset)
    sources = []
    for number, item in enumerate(stores if is_listed else [stores]):
        if isinstance(item, str | os.PathLike):
            paths = Location(item).stores_inside() or [os.fspath(item)]
            sources += [_CombineSource(path, path, open_results(path)) for path in paths]
        else:
            sources.append(_CombineSource(f"stores[{number}]", None, checked_results(item)))
    if not sources:
        raise InputError("stores must name at least one store")
    studies, diagnostics = unify_code([source.record() for source in sources])
    for source, study in zip(sources, studies, strict=True):
        source.study = study
    results = _combine_sources(sources)
    warn_of(diagnostics)
    partial = sorted(str(k) for k in results if any(k not in source.results for source in sources))
    if partial:
        warn(f"only some of the stores have {', '.join(partial)}; it is NaN in the others")
    warn_of(mixed_stream_diagnostics([source.study for source in sources]))
    if mixed := layout.describe_mixed_revisions(results.attrs):
        warn(f"the combination {mixed}")
    return results


def run_command(study: Description, store: str | None) -> str:
    """Write the `bls run` command that gives a stored study."""
    words = ["bls", "run", study["source"] or "study.toml"]
    if store:
        words += ["-o", store]
    words += ["--trials", str(study["trials"])]
    if shard := shard_of(study):
        words += ["--shard", str(shard)]
    return shlex.join(words)


class _CombineSource:
    """The results and the study of one source. `store` is None for a dataset of the user's."""

    def __init__(self, name: str, store: str | None, results: xr.Dataset) -> None:
        self.name = name  # in messages
        self.store = store
        self.study = stored_study(results.attrs)
        dims = {"trial", *map(dimension_name, self.study["sweep"])}
        if not set(results["status"].dims) <= dims or not results.indexes["trial"].is_unique:
            raise InputError(
                f"{name} has extra dimensions or repeated trials, as if it was joined by hand; "
                "give combine the stores themselves"
            )
        self.results = with_selected_dimensions(results)
        self.warnings = TrialWarnings.of_results(results)

    def record(self) -> StoreRecord:
        return StoreRecord(self.name, self.study, lambda: self.results)

    def values_of(self, key: str) -> list[Any]:
        """Return the labels of a swept key, or a list of the one value of a fixed key."""
        if key not in self.study["sweep"]:
            return [self.study["fixed"].get(key, DEFAULTS.get(key))]
        if dimension_name(key) not in self.results.dims:
            raise InputError(f"{self.name} has lost its coordinate {key}; select without drop=True")
        return self.results[dimension_name(key)].values.tolist()

    def trial_keys(self) -> list[TrialKey]:
        if "trial_of_seed" not in self.results.coords:
            return [(self.study["seed"], trial) for trial in self.results["trial"].values.tolist()]
        seeds = self.results["seed"].values.tolist()
        return list(zip(seeds, self.results["trial_of_seed"].values.tolist(), strict=True))

    def commands(self) -> list[str]:
        return self.study.get("combined") or [run_command(self.study, self.store)]


def _combine_sources(sources: list[_CombineSource]) -> xr.Dataset:
    combined = _CombinedStudy(sources)
    keys = [key for source in sources for key in source.trial_keys()]
    seeds = list(dict.fromkeys(seed for seed, _ in keys))
    trials = sorted(set(keys), key=lambda key: (seeds.index(key[0]), key[1]))
    n_trials = len(trials) if len(seeds) > 1 else trials[-1][1] + 1
    study = combined.describe(n_trials, keeps_precision=len(seeds) == 1)
    if name := ambiguous_variable(study):
        raise InputError(
            f"the stores cannot be joined: {name} stands for two different statistics; rename "
            "one, and run its study into a new store"
        )
    warning_table = WarningTable()
    warning_table.extend(source.warnings.table.messages for source in sources)
    arrays = _CombinedArrays(combined.axes, trials, warning_table)
    for source, labels in zip(sources, combined.labels, strict=True):
        arrays.add(source, labels)
    results = arrays.dataset(study["options"], pools_seeds=len(seeds) > 1)
    history = layout.joined_history([source.results.attrs for source in sources])
    results.attrs = {"study": json.dumps(study)} | history
    results = with_strategy(results)
    coordinates = {str(dim): results[dim].values for dim in results["status"].dims}
    warnings = TrialWarnings(warning_table, arrays.warning_flags, coordinates)
    warnings.attach_to(results)
    caveats = {"earlier_formula": describe_earlier_formulas(study)}
    if any("unchecked" in source.results.attrs for source in sources):
        caveats["unchecked"] = describe_unchecked(warnings, results["status"].values, arrays.get)
    results.attrs |= {name: caveat for name, caveat in caveats.items() if caveat}
    return results


class _CombinedStudy:
    """The study that several sources make together.

    `axes` has the labels of each key that the combined study sweeps. `labels` has, for each source,
    that source's labels along the same keys.
    """

    def __init__(self, sources: list[_CombineSource]) -> None:
        self._sources = sources
        studies = [source.study for source in sources]
        self._options = sorted({name for study in studies for name in study.get("options", ())})
        self._fixed: dict[str, Any] = {}
        self.labels: list[dict[str, list[Any]]] = [{} for _ in sources]
        swept = [key for study in studies for key in study["sweep"] if key != "problem"]
        space_settings = [key for study in studies for key in space_settings_of(study)]
        if clashes := set(space_settings).intersection(self._options):
            raise InputError(
                f"the stores cannot be joined: {min(clashes)} is a setting in one, and a key of "
                "[sweep.options] in another"
            )
        for key in dict.fromkeys([*swept, *DEFAULTS, *space_settings, *self._options]):
            self._sweep_or_fix(key, is_swept=key in swept)
        self._problems, problem_names = self._name_problems()
        if SOLE_PROBLEM not in self._problems:
            pairs = zip(problem_names, self.labels, strict=True)
            self.labels = [{"problem": names} | labels for names, labels in pairs]
        self.axes = {
            key: list(dict.fromkeys(label for labels in self.labels for label in labels[key]))
            for key in self.labels[0]
        }

    def describe(self, trials: int, *, keeps_precision: bool) -> Description:
        studies = [source.study for source in self._sources]
        methods = self._join_parts("method", [study["methods"] for study in studies])
        with_delta = [label for label, method in methods.items() if "delta" in method]
        if with_delta and "delta" in self.axes:
            raise InputError(
                f"delta differs between the stores, and methods.{with_delta[0]} sets its own "
                "delta. Combine only stores with the same delta"
            )
        entries: dict[str, list[str]] = {}
        for study in studies:
            for name, keys in study.get("entries", {}).items():
                entries[name] = list(dict.fromkeys([*entries.get(name, ()), *keys]))
        index_sets = self._join_parts(
            "index_sets", [each.get("index_sets", {}) for each in studies]
        )
        precision = studies[0].get("precision")
        keeps_precision &= all(study.get("precision") == precision for study in studies)
        return {
            "name": " + ".join(dict.fromkeys(study["name"] for study in studies)),
            "source": None,
            "combined": [command for source in self._sources for command in source.commands()],
            "seed": studies[0]["seed"],
            "trials": trials,
            **self._problems.get(SOLE_PROBLEM, {"problems": self._problems}),
            "sweep": self.axes,
            "fixed": self._fixed,
            "methods": methods,
            "estimators": self._join_parts("estimator", list(map(estimators_of, studies))),
            "options": self._options,
            **({"index_sets": index_sets} if index_sets else {}),
            "record": self._join_parts("record", [study["record"] for study in studies]),
            "sharing_rng": list(dict.fromkeys(k for study in studies for k in sharing_rng(study))),
            "entries": entries,
            "booleans": sorted({name for study in studies for name in study.get("booleans", ())}),
            "precision": precision if keeps_precision else None,
        }

    def _sweep_or_fix(self, key: str, *, is_swept: bool) -> None:
        """Fix a key on which all sources agree, and make any other one a dimension."""
        by_source = [source.values_of(key) for source in self._sources]
        stated = [values[0] for values in by_source]
        if key == "degree" or key in self._options:  # a study that leaves it out has no use for it
            stated = [value for value in stated if value is not None]
        if not is_swept and all(value == stated[0] for value in stated):
            value = stated[0] if stated else None
            if key not in NEWER_KEYS or value != DEFAULTS[key]:
                self._fixed[key] = value
            return
        is_numeric = all(isinstance(v, int | float) for values in by_source for v in values)
        for labels, values in zip(self.labels, by_source, strict=True):
            labels[key] = values if is_numeric else list(map(_text_label, values))

    def _name_problems(self) -> tuple[dict[str, Description], list[list[str]]]:
        """Return the problems by name, and the names of each source's problems.

        A sole problem stays unnamed if it can. Otherwise it takes its function's name, or else its
        study's.
        """
        conflict = advice = ""
        for name_of in (lambda _: SOLE_PROBLEM), _function_name, (lambda study: study["name"]):
            versions: dict[str, list[Description]] = {}
            names_by_source = []
            conflicts = []
            for source in self._sources:
                study = source.study
                theirs = {k: self._without_swept_options(v) for k, v in problems_of(study).items()}
                if SOLE_PROBLEM in theirs:
                    theirs = {name_of(study): theirs[SOLE_PROBLEM]}
                names = source.values_of("problem") if "problems" in study else list(theirs)
                names_by_source.append(names)
                for name in names:
                    part = StudyPart("problem", name)
                    if changes := _add_version(versions.setdefault(name, []), theirs[name], part):
                        conflicts.append((source.name, changes))
            if conflicts:
                source_name, changes = conflicts[0]
                conflict = f"in {source_name}, {changes[0].message}"
                advice = advice_on_edits(changes, "combine")
            elif SOLE_PROBLEM not in versions or len(versions) == 1:
                problems = {name: with_most_files(each) for name, each in versions.items()}
                return problems, names_by_source
        reasons = ". ".join(filter(None, [conflict, advice]))
        raise InputError(
            f"the stores hold different problems under one name: {reasons}. To compare them, give "
            "the problems, or their studies, different names"
        )

    def _join_parts(self, kind: str, tables: list[Description]) -> Description:
        """Join the sources' methods, estimators or statistics. A label must mean one thing."""
        versions: dict[str, list[Any]] = {}
        for source, table in zip(self._sources, tables, strict=True):
            for label, described in table.items():
                is_code = kind in ("record", "index_sets")
                meaning = described if is_code else self._without_swept_options(described)
                part = StudyPart(kind, label)
                if changes := _add_version(versions.setdefault(label, []), meaning, part):
                    conflict = f"in {source.name}, {changes[0].message}"
                    reasons = ". ".join(
                        filter(None, [conflict, advice_on_edits(changes, "combine")])
                    )
                    raise InputError(f"the stores cannot be joined: {reasons}")
        return {label: each[0] for label, each in versions.items()}

    def _without_swept_options(self, described: Description) -> Description:
        """Drop from a problem, method or estimator the options that have become dimensions."""
        if "arguments" in described:
            return described | {"arguments": self._without_swept_options(described["arguments"])}
        if "inputs" in described:  # a problem that takes no options
            return described
        swept = self.labels[0].keys() & self._options
        return {key: value for key, value in described.items() if key not in swept}


def _add_version(versions: list[Any], described: Any, part: StudyPart) -> list[Difference]:
    """Add a description of a part to those so far, and return how it differs from any of them."""
    if described in versions:
        return []
    changes = [c for old in versions for c in differences(old, described, part, either_way=True)]
    versions.append(described)
    return changes


def _text_label(value: Any) -> str:
    if value is None:
        return _UNSET
    if isinstance(value, list):
        return json.dumps(value)
    return str(value) if isinstance(value, int) else value_text(value)


def _function_name(study: Description) -> str:
    """Return the name by which the study's file asked for its function."""
    function = name_in_study(study["function"]) or "none"
    if not isinstance(function, str):
        return function["name"]
    return next((name for name in EARLIER_NAMES if EARLIER_NAMES[name] == function), function)


class _CombinedArrays:
    """Arrays over all axes and trials of a combined study, filled one source at a time."""

    def __init__(
        self, axes: SweptAxes, trials: list[TrialKey], warning_table: WarningTable
    ) -> None:
        self._axes = axes
        self._trials = trials
        self._dims = [*map(dimension_name, axes), "trial"]
        self._shape = (*map(len, axes.values()), len(trials))
        if math.prod(self._shape) > MAX_RECORDS:
            raise InputError(
                f"together the stores span {math.prod(self._shape):,} trials, above the limit of "
                f"{MAX_RECORDS:,}; select from them first"
            )
        self._status = np.full(self._shape, PENDING, np.int8)
        self._warning_table = warning_table
        self.warning_flags = np.zeros(self._shape, np.min_scalar_type(warning_table.all_bits))
        self._by_cell = {name: np.full(self._shape[:-1], np.nan) for name in COORDINATE_KEYS}
        self._attributes: dict[str, Any] = {}
        self._values: dict[str, Any] = {}

    def add(self, source: _CombineSource, labels: SweptAxes) -> None:
        """Take what the arrays lack from a source, whose cells have these labels."""
        results = source.results
        trials = source.trial_keys()
        cell_positions = [_positions(axis, labels[key]) for key, axis in self._axes.items()]
        positions = [*cell_positions, _positions(self._trials, trials)]
        where = np.ix_(*positions)
        sizes = dict(zip(self._dims, map(len, positions), strict=True))
        status = results["status"].variable.set_dims(sizes).values
        before = self._status[where]
        table = self._warning_table
        ours = self.warning_flags[where]
        theirs = table.translate(source.warnings.flags, source.warnings.table)
        theirs = xr.Variable(list(source.warnings.labels), theirs).set_dims(sizes).values
        for name, variable in results.data_vars.items():
            if name == "status" or "trial" not in variable.dims:
                continue
            # Recorded points have two more dimensions.
            extra = {dim: size for dim, size in variable.sizes.items() if dim not in sizes}
            new = variable.variable.set_dims({**sizes, **extra}).values
            array = self._make_room(str(name), variable, tuple(extra.values()))
            index: Any = (*where, *map(slice, extra.values()))
            old = array[index]
            was_checked = table.is_marked(ours, str(name)) & (before == DONE)
            is_checked = table.is_marked(theirs, str(name))
            if name in REPEATABLE_VARIABLES:
                is_in_both = (before == DONE) & (status == DONE) & ~np.isnan(old + new)
                is_in_both &= was_checked == is_checked  # an unchecked error may well differ
                if (differs := is_in_both & ~agree(old, new)).any():
                    first = np.argwhere(differs)[0]
                    cell = cell_at(labels, first) | {"trial": trials[first[-1]][1]}
                    raise InputError(
                        f"the stores cannot be joined: {source.name} has another {name} than an "
                        f"earlier store for {cell_text(cell)}. {CAUSES_OF_DISAGREEMENT}"
                    )
            is_done = (status == DONE).reshape(status.shape + (1,) * len(extra))
            is_better = (is_checked & ~was_checked).reshape(is_done.shape)
            array[index] = np.where((np.isnan(old) | is_better) & is_done, new, old)
        after = np.where((before != DONE) & (status != PENDING), status, before)
        self._status[where] = after
        self.warning_flags[where] = joined_flags(after, [(before, ours), (status, theirs)])
        self._attributes["status"] = results["status"].attrs
        del sizes["trial"]
        cells = np.ix_(*cell_positions)
        for name, array in self._by_cell.items():
            array[cells] = np.fmax(array[cells], results[name].variable.set_dims(sizes).values)

    def get(self, name: str) -> Any:
        """Return a variable's values, or None if no source has it."""
        return self._values.get(name)

    def dataset(self, options: Collection[str], *, pools_seeds: bool) -> xr.Dataset:
        dims = self._dims
        coordinates: dict[str, Any] = {
            dimension_name(key): np.array(labels, object if isinstance(labels[0], str) else None)
            for key, labels in self._axes.items()
        }
        seeds, numbers = np.array(self._trials).T
        coordinates["trial"] = np.arange(len(numbers)) if pools_seeds else numbers
        if pools_seeds:
            coordinates |= {"seed": ("trial", seeds), "trial_of_seed": ("trial", numbers)}
        for name, settings in COORDINATE_KEYS.items():
            keys = set(settings).difference(options)
            if name not in dims:
                other_axes = tuple(axis for axis, dim in enumerate(dims[:-1]) if dim not in keys)
                values = np.fmax.reduce(self._by_cell[name], axis=other_axes)
                coordinates[name] = [dim for dim in dims if dim in keys], values
        variables = {
            name: ([*dims, "point", "input"][: values.ndim], values, self._attributes[name])
            for name, values in (self._values | {"status": self._status}).items()
        }
        return xr.Dataset(variables, coordinates)

    def _make_room(self, name: str, variable: xr.DataArray, extra: tuple[int, ...]) -> Any:
        """Return a variable's array, made or padded so that its last axes hold `extra` values."""
        if name not in self._values:
            self._values[name] = np.full(self._shape + extra, np.nan)
            self._attributes[name] = variable.attrs
        shortfall = np.maximum(np.subtract(self._shape + extra, self._values[name].shape), 0)
        if shortfall.any():
            padding = [(0, count) for count in shortfall]
            self._values[name] = np.pad(self._values[name], padding, constant_values=np.nan)
        return self._values[name]


def _positions(axis: Iterable[Any], labels: Iterable[Any]) -> list[int]:
    position = {label: i for i, label in enumerate(axis)}
    return [position[label] for label in labels]
