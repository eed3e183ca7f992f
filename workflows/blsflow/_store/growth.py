"""Whether a store can take a study, and how its arrays grow to hold it.

`plan_growth` decides what the store will hold, and writes nothing. `grow` then does the writing,
without a moment in which the store cannot be opened.

zarr has no transactions, but the root's consolidated metadata is one key, and readers take every
shape from it. So arrays are resized behind it, only ever by appending, and rewriting the root
commits the change. Growing again after a crash simply redoes the same steps. The *committed* view
of a store is the one that readers have, and the *loose* view goes by each array's own metadata.
"""

import functools
import importlib.metadata
import itertools
import json
import math
import uuid
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np
import zarr
from zarr.buffer import default_buffer_prototype
from zarr.codecs import ZstdCodec
from zarr.core.sync import sync

import blscore

from .._errors import InputError, located
from .._problem.code import Code
from .._problem.code_change import was_checked
from .._problem.problem import first_inputs
from .._study.checked import (
    CheckedStudy,
    Description,
    format_version,
    most_inputs,
    recorded_variables,
    space_settings_of,
    variables_of,
)
from .._study.recorder import RECORDS
from .._study.settings import (
    DONE,
    PENDING,
    STANDARD_VARIABLES,
    Cell,
    dimension_name,
    entries_array,
)
from .._study.trial_spec import SOLE_PROBLEM
from . import layout
from .comparison import (
    ChangedProblemsError,
    CodeCheck,
    StudyPart,
    code_checks,
    differences,
    extend_study,
    with_code,
)
from .layout import MESSAGE, coordinate_labels, get_array, read_array, stored_study
from .location import GuardedStore, Location
from .statistic_streams import with_stored_behaviour

DimensionOf = Callable[[Cell], float | None]  # a cell's m: NaN without a space, None if unknown
Coordinates = dict[str, tuple[tuple[str, ...], Any]]  # dimensions and values, by name
_CHUNK_VALUES = 2**15  # few enough to rewrite for each batch; 31 files for a million trials
_COMPRESSOR = ZstdCodec(level=1, checksum=True)  # so that damage is an error, never a value
_LIBRARIES = ("numpy", "scipy", "numba", "dask", "xarray", "zarr")  # whose versions are recorded


class StoreContents(NamedTuple):
    """What a store is asked to take: a study, the user's code in it, and each cell's m."""

    study: Description
    codes: list[Code]
    dimension_of: DimensionOf

    @classmethod
    def of(cls, study: CheckedStudy) -> "StoreContents":
        return cls(study.describe(), study.spec.codes, functools.partial(_space_dimension, study))


class GrowthPlan(NamedTuple):
    """The study that a store will hold, and what becomes of its present contents."""

    study: Description
    replaces: bool  # all that the store holds
    redefined: set[StudyPart]  # parts that have changed, and have no values to lose by it
    checks: list[CodeCheck]  # code that must give the stored trials again, before any is added


class _ArrayLayout(NamedTuple):
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    chunks: tuple[int, ...]


def plan_growth(location: Location, contents: StoreContents, *, overwrite: bool) -> GrowthPlan:
    """Work out what a store will hold once it takes a study, or raise if it cannot take it."""
    location.require_writable()
    root = layout.read_root(location)
    study = contents.study
    if root is None or overwrite or "replacing" in root.attrs:
        return GrowthPlan(study, replaces=root is not None, redefined=set(), checks=[])
    with located(location):
        stored = stored_study(root.attrs)
        for check in code_checks(stored, study):
            if was_checked(check.new, check.old):  # as the sources of a merge may record
                stored = with_code(stored, check.path, check.new)
        changed = {change.part for change in differences(stored, study)}
        if changed and not _has_success(root):
            return GrowthPlan(study, replaces=True, redefined=set(), checks=[])
        redefined = {part for part in changed if part and not _has_values(root, stored, part)}
    # A merge has no code, and so cannot compute a trial.
    union = extend_study(location, stored, study, redefined, can_check=bool(contents.codes))
    checks = [check for check in code_checks(stored, study) if check.part not in redefined]
    return GrowthPlan(union, replaces=False, redefined=redefined, checks=checks)


def admit_study(
    location: Location, study: CheckedStudy, *, overwrite: bool
) -> tuple[CheckedStudy, ChangedProblemsError | None]:
    """Return the study without its changed problems, and the refusal of those. Raise any other."""
    if not overwrite:
        study = with_stored_behaviour(study, [location])
    try:
        plan_growth(location, StoreContents.of(study), overwrite=overwrite)
    except ChangedProblemsError as refusal:
        if refusal.names == study.spec.problems.keys():
            raise
        return study.without_problems(refusal.names), refusal
    return study, None


def cells_of(root: zarr.Group, part: StudyPart) -> tuple[slice, ...]:
    """Return the region of the cells that have a given problem, method or estimator."""
    dims = layout.dimensions_of(root, "status")
    labels = layout.stored_labels(root, part.kind)
    start = labels.index(part.label) if part.label in labels else len(labels)
    return tuple(slice(start, start + 1) if dim == part.kind else slice(None) for dim in dims)


def _space_dimension(study: CheckedStudy, cell: Cell) -> float | None:
    """Return the m of a store's cell, which may have labels that the study no longer lists."""
    problem = study.spec.problems.get(cell.get("problem", SOLE_PROBLEM))
    if problem is None:
        return None
    cell = cell | problem.fixed
    try:
        spaces = study.spec.problem_of(cell).spaces
        if not spaces.has_space(cell["degree"], cell["index_set"]):
            return math.nan
        return spaces.build(cell["degree"], cell["index_set"]).dim
    except ValueError:  # the study has checked its own cells, so this one will not be run
        return None


def _has_values(root: zarr.Group, stored: Description, part: StudyPart) -> bool:
    if part.kind != "record":
        return not np.isnan(read_array(root, "z", cells_of(root, part))).all()
    if part.label not in stored.get("added", ()):
        return True
    names = [name for name in variables_of(stored, part.label) if name in root]
    return any(get_array(root, name).nchunks_initialized for name in names)


def _has_success(root: zarr.Group) -> bool:
    """Whether any trial succeeded. Values count too, in case it is the status that was lost."""
    if "status" not in root or "z" not in root:
        return False
    is_marked = (read_array(root, "status") == DONE).any()
    return bool(is_marked or get_array(root, "z").nchunks_initialized)


def grow(
    location: Location,
    store: GuardedStore,
    study: Description,
    dimension_of: DimensionOf,
    *,
    replace: bool,
) -> dict[str, list[Any]]:
    """Create, extend, repair or replace a store to hold `study`, and return each axis's values."""
    old = layout.read_root(location)
    if old is None or replace or "replacing" in old.attrs:
        _start_afresh(location, store, study, old)
        old = None
    old_study = None if old is None else stored_study(old.attrs)
    committed = old if old is not None and layout.is_committed(old) else None
    loose = zarr.open_group(store, mode="r+", use_consolidated=False)
    axes, n_trusted = _extend_axes(location, study, loose, committed)
    axes_text = json.dumps({key: coordinate_labels(values) for key, values in axes.items()})
    is_sound = False
    if committed is not None:
        is_sound = layout.has_sound_coordinates(committed, stored_study(committed.attrs))
    if "status" in loose:
        _forget_untrusted(get_array(loose, "status"), n_trusted)
    if old is None or old_study != study or old.attrs.get("axes") != axes_text:
        # First, so that no label reaches a coordinate before its meaning is on record.
        attributes = study_attributes(study) | {"axes": axes_text}
        zarr.open_group(store, mode="r+").update_attributes(attributes)
    coordinates = _coordinates(study, axes, dimension_of, committed)
    layouts = _trial_array_layouts(study, axes)
    old_variables = recorded_variables(old_study) if old_study else []
    unused = set(old_variables) - set(recorded_variables(study))  # they hold no values
    if is_sound and not unused and _is_up_to_date(loose, committed, layouts, coordinates):
        return axes
    loose = zarr.open_group(store, mode="r+", use_consolidated=False)
    _resize(loose, committed, study, layouts, coordinates, n_trusted)
    for name in unused:
        sync(store.delete_dir(name))
    with warnings.catch_warnings():  # zarr's, about the lock files and the format being young
        warnings.simplefilter("ignore", UserWarning)
        zarr.consolidate_metadata(store)
    return axes


def study_attributes(study: Description) -> dict[str, Any]:
    return {"format_version": format_version(study), "study": json.dumps(study)}


def _start_afresh(
    location: Location, store: GuardedStore, study: Description, old: zarr.Group | None
) -> None:
    """Write a new root, and delete any arrays of the `old` one.

    The new root lists the old arrays until they are gone, so a crash never revives them.
    """
    versions = {name: importlib.metadata.version(name) for name in _LIBRARIES}
    attributes = study_attributes(study)
    attributes["id"] = uuid.uuid4().hex
    attributes["versions"] = json.dumps({"blscore": blscore.__version__, **versions})
    if old is not None:
        old_study = stored_study(old.attrs)
        names = [*_trial_arrays(old_study), *map(dimension_name, old_study["sweep"])]
        names += ["trial", "input", "m", "delta", layout.HISTORY]
        obsolete = sorted({*names, *cast(list[str], old.attrs.get("replacing", []))})
        _write_root(store, attributes | {"replacing": obsolete})
        for file in location.files():
            if file in obsolete or file.startswith(tuple(f"{name}/" for name in obsolete)):
                sync(store.delete(file))
    _write_root(store, attributes)


def _write_root(store: GuardedStore, attributes: dict[str, Any]) -> None:
    text = json.dumps({"zarr_format": 3, "node_type": "group", "attributes": attributes})
    sync(store.set("zarr.json", default_buffer_prototype().buffer.from_bytes(text.encode())))


def _extend_axes(
    location: Location, study: Description, loose: zarr.Group, committed: zarr.Group | None
) -> tuple[dict[str, list[Any]], list[int]]:
    """Return each axis's values, old ones first, and how many of its labels can be trusted.

    The root and the coordinate each record the order. One that is lost is restored from the other.
    Where they contradict each other, a driver wrote without its lease, and neither is believed.
    """
    axes = {}
    n_trusted = []
    for key, values in study["sweep"].items():
        by_label = dict(zip(coordinate_labels(values), values, strict=True))
        kept = layout.stored_labels(committed or loose, key)
        recorded = layout.recorded_axes(loose).get(key)
        is_intact = len(set(kept) & set(by_label)) == len(kept)
        if recorded is None and not is_intact and committed is not None:
            raise InputError(
                f"{location} is damaged: its coordinate {key} is lost; use a new store"
            )
        if recorded is not None and not is_intact:
            kept = recorded[: len(kept)]
        elif recorded is not None:
            agrees = [a == b for a, b in zip(kept, recorded, strict=False)]
            n_agreeing = [*agrees, False].index(False)
            kept = kept[:n_agreeing]
        kept = [label for label in kept if label in by_label]
        axes[key] = [by_label[label] for label in dict.fromkeys([*kept, *by_label])]
        n_trusted.append(len(kept))
    return axes, n_trusted


def _forget_untrusted(status: "zarr.Array[Any]", n_trusted: list[int]) -> None:
    """Set back to pending the trials that lie beyond the trusted labels of any axis."""
    for axis, count in enumerate(n_trusted):
        beyond = (*[slice(None)] * axis, slice(count, None))
        if count < status.shape[axis] and np.asarray(status[beyond]).any():
            status[beyond] = PENDING


def _is_up_to_date(
    loose: zarr.Group,
    committed: zarr.Group | None,
    layouts: dict[str, _ArrayLayout],
    coordinates: Coordinates,
) -> bool:
    """Whether nothing is to grow, and every array's own metadata agrees with the root's."""
    if committed is None or not all(name in committed for name in layouts):
        return False
    names = [*committed.array_keys(), *layouts]
    shapes = {name: get_array(committed, name).shape for name in names}
    _, m = coordinates["m"]
    return (
        all(shapes[name] == layouts[name].shape for name in layouts)
        and all(name in loose and get_array(loose, name).shape == shapes[name] for name in shapes)
        and np.array_equal(read_array(committed, "m"), m, equal_nan=True)
    )


def _trial_arrays(study: Description) -> list[str]:
    """Name the arrays that have a value for each trial."""
    logs = [MESSAGE, layout.WARNING_FLAGS, *map(entries_array, study.get("entries", ()))]
    return [*STANDARD_VARIABLES, *recorded_variables(study), "status", *logs]


def _trial_array_layouts(study: Description, axes: layout.SweptAxes) -> dict[str, _ArrayLayout]:
    dims = (*map(dimension_name, axes), "trial")
    shape = (*map(len, axes.values()), study["trials"])
    layouts = dict.fromkeys(_trial_arrays(study), _ArrayLayout(dims, shape, _chunks(shape)))
    if "points" in layouts:
        per_trial = (study["max_points"], most_inputs(study))
        n_trials = max(1, 4 * _CHUNK_VALUES // math.prod(per_trial))
        chunks = (*[1] * len(axes), n_trials, *per_trial)
        layouts["points"] = _ArrayLayout((*dims, "point", "input"), shape + per_trial, chunks)
    return layouts


def _chunks(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Choose chunks that hold whole cells while trials are few, with room along every axis."""
    n_trials = min(max(shape[-1], 256), _CHUNK_VALUES // 8)
    cells: list[int] = []
    for size in reversed(shape[:-1]):
        room = _CHUNK_VALUES // (n_trials * math.prod(cells))
        cells.insert(0, max(1, min(max(size, 8), room)))
    return (*cells, _CHUNK_VALUES // math.prod(cells))


def _resize(
    loose: zarr.Group,
    committed: zarr.Group | None,
    study: Description,
    layouts: dict[str, _ArrayLayout],
    coordinates: Coordinates,
    n_trusted: list[int],
) -> None:
    """Write the coordinates, and create or resize every other array, behind the committed root."""

    def require(
        name: str, wanted: _ArrayLayout, dtype: Any, fill_value: Any = None, **attributes: Any
    ) -> "zarr.Array[Any]":
        if name in loose:
            array = get_array(loose, name)
            if array.shape != wanted.shape:
                array.resize(wanted.shape)
            return array
        if committed is not None and name in committed:  # only its own metadata was lost
            chunks = get_array(committed, name).chunks
            if len(chunks) == len(wanted.shape):  # if not, it was left from a replaced store
                wanted = wanted._replace(chunks=chunks)
        return loose.create_array(
            name,
            shape=wanted.shape,
            chunks=wanted.chunks,
            dtype=dtype,
            fill_value=fill_value,
            compressors=_COMPRESSOR,
            dimension_names=wanted.dims,
            attributes=attributes,
        )

    for name, (dims, values) in coordinates.items():
        dtype = str if values.dtype.kind == "U" else values.dtype
        chunks = (1024 if len(dims) < 2 else 64,) * len(dims)
        require(name, _ArrayLayout(dims, values.shape, chunks), dtype)[...] = values
    trial = require("trial", _ArrayLayout(("trial",), (study["trials"],), (2**20,)), np.int32)
    for chunk, numbers in layout.trial_numbers(trial):
        trial[chunk] = numbers
    all_dims = (*layouts["status"].dims, "input")
    linked = " ".join(name for name in coordinates if name not in all_dims)
    built_in = [name for name, code in study["record"].items() if code is None]
    meanings = STANDARD_VARIABLES | {name: RECORDS[name].meaning for name in built_in}
    # Counts are floats too: an unwritten integer would read as 0, and spoil a plain mean.
    for name in [*STANDARD_VARIABLES, *recorded_variables(study)]:
        meaning = meanings.get(name, name)
        require(name, layouts[name], "float64", np.nan, coordinates=linked, long_name=meaning)
    flags = {"flag_values": [0, 1, 2], "flag_meanings": "pending done failed"}
    status = require("status", layouts["status"], "int8", PENDING, coordinates=linked, **flags)
    _forget_untrusted(status, n_trusted)
    loose.require_group("log")  # which zarr may write after the array in it
    require(MESSAGE, layouts[MESSAGE], str, "")
    require(layout.WARNING_FLAGS, layouts[layout.WARNING_FLAGS], "uint64", 0)
    for name in map(entries_array, study.get("entries", ())):
        require(name, layouts[name], "float64", np.nan)


def _coordinates(
    study: Description,
    axes: dict[str, list[Any]],
    dimension_of: DimensionOf,
    committed: zarr.Group | None,
) -> Coordinates:
    """Work out every coordinate but `trial`."""
    coordinates: Coordinates = {}
    for key, values in axes.items():
        labels = np.array(coordinate_labels(values))
        if key in study.get("options", ()) and labels.dtype.kind == "i":
            labels = labels.astype(float)  # a later value of the user's option need not be whole
        coordinates[dimension_name(key)] = (dimension_name(key),), labels
    if "points" in study["record"]:
        inputs = first_inputs(study["inputs"], most_inputs(study)) if "inputs" in study else []
        names = [table["name"] for table in inputs]
        numbered = [f"x{k + 1}" for k in range(most_inputs(study))]
        coordinates["input"] = ("input",), np.array(names or numbered)

    def tabulate(name: str, value_of: Callable[[Cell], Any]) -> tuple[tuple[str, ...], Any]:
        options = study.get("options", ())  # one may have the name of a newer setting
        fixed = {key: value for key, value in study["fixed"].items() if key not in options}
        dims = tuple(k for k in axes if k in layout.COORDINATE_KEYS[name] and k not in options)
        cells = itertools.product(*(axes[key] for key in dims))
        values = [value_of(fixed | dict(zip(dims, cell, strict=True))) for cell in cells]
        return dims, np.reshape(values, [len(axes[key]) for key in dims])

    def delta_of(cell: Cell) -> float:
        return study["methods"][cell["method"]].get("delta", cell["delta"])

    dims, m = tabulate("m", dimension_of)
    may_have_gaps = "problem" in axes or "index_sets" in study or space_settings_of(study)
    if may_have_gaps or m.dtype == object:
        m = _fill_unknown_dimensions(m, committed)
    coordinates["m"] = dims, m
    if "delta" not in axes:
        coordinates["delta"] = tabulate("delta", delta_of)
    return coordinates


def _fill_unknown_dimensions(m: Any, committed: zarr.Group | None) -> Any:
    """Return m as floats. Where it is None, since its cell is not run, keep the stored m."""
    filled = m.astype(float)
    if committed is not None:
        stored = read_array(committed, "m")
        shared = tuple(slice(min(sizes)) for sizes in zip(m.shape, stored.shape, strict=True))
        is_unknown = np.equal(m[shared], np.array(None))
        filled[shared] = np.where(is_unknown, stored[shared], filled[shared])
        if stored.dtype.kind == "i" and np.isnan(filled).any():
            raise InputError(
                "the stores' swept values combine into cells that no store has, so they cannot be "
                "merged. Run the study with all of those values instead"
            )
    return filled
