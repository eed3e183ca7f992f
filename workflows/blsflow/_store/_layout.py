"""The arrays of a store, and how they grow without a moment in which it cannot be opened.

zarr has no transactions, but the root's consolidated metadata is one key, and readers take
every shape from it. So arrays are resized behind it, only ever by appending, and rewriting the
root commits the change. Growing again after a crash simply redoes the same steps.
"""

import importlib.metadata
import itertools
import json
import math
import warnings
from typing import Any

import numpy as np
import zarr
from zarr.codecs import ZstdCodec

import blscore

from .._errors import InputError
from .._problem import Spaces
from .._study import Description
from .._trial import MEANINGS, OPTIONAL, dimension_name
from ._extension import is_textual
from ._location import Location

Coordinates = dict[str, tuple[tuple[str, ...], Any]]  # dimensions and values, by name

FORMAT_VERSION = 1
MESSAGE = "log/message"
_CHUNK_VALUES = 2**15  # few enough to rewrite for each batch; 31 files for a million trials
_COMPRESSOR = ZstdCodec(level=1, checksum=True)  # so that damage is an error, never a value
_LIBRARIES = ("numpy", "scipy", "numba", "dask", "xarray", "zarr")


def read_root(location: Location) -> zarr.Group | None:
    """The committed view of a store; None if there is nothing yet but room for one."""
    fs = location.fs
    if not fs.exists(location.path):
        return None
    if not fs.isfile(location / "zarr.json"):
        top = [] if fs.isfile(location.path) else fs.ls(location.path, detail=False)
        is_vacant = fs.isdir(location.path) and all(
            name.endswith(("/log", ".partial")) for name in top
        )
        if is_vacant and all(_is_leftover(file) for file in location.files()):
            return None
        raise InputError(f"{location} exists and is not a result store; it was left as it is")
    try:
        root = zarr.open_group(location.zarr_store(read_only=True), mode="r", zarr_format=3)
    except (ValueError, TypeError, KeyError, AttributeError) as error:
        raise InputError(f"{location}: its zarr.json is damaged, or not ours: {error}") from None
    version = root.attrs.get("format_version")
    if not isinstance(version, int) or "study" not in root.attrs:
        raise InputError(f"{location} is a zarr store, but not one of study results")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{location} has format_version {version}, and this blscore knows up to "
            f"{FORMAT_VERSION}; upgrade blscore"
        )
    return root


def stored_study(attributes: Any) -> Description:
    try:
        study = json.loads(attributes["study"])
        for key in ("name", "seed", "trials", "inputs", "sweep", "fixed", "methods", "record"):
            study[key]
    except (ValueError, KeyError, TypeError):
        raise InputError("the results carry no readable 'study' attribute") from None
    return study


def is_committed(root: zarr.Group) -> bool:
    return root.metadata.consolidated_metadata is not None


def array(group: zarr.Group, name: str) -> "zarr.Array[Any]":
    found = group[name]
    assert isinstance(found, zarr.Array)
    return found


def labels(values: list[Any]) -> list[Any]:
    """A swept list as its coordinate holds it."""
    return list(map(str, values)) if is_textual(values) else values


def grow(location: Location, study: Description, spaces: Spaces) -> dict[str, list[Any]]:
    """Create, extend or repair the store to hold `study`. Returns the values along each axis."""
    store, old = location.zarr_store(read_only=False), read_root(location)
    axes = _axes(study, old if old is not None and is_committed(old) else None)
    if old is None:
        versions = {name: importlib.metadata.version(name) for name in _LIBRARIES}
        attributes = {
            "format_version": FORMAT_VERSION,
            "study": json.dumps(study),
            "versions": json.dumps({"blscore": blscore.__version__, **versions}),
        }
        zarr.create_group(store, attributes=attributes, zarr_format=3)
    elif stored_study(old.attrs) != study:
        # First, so that no label reaches a coordinate before its meaning is on record.
        zarr.open_group(store, mode="r+").update_attributes({"study": json.dumps(study)})
    shape = (*map(len, axes.values()), study["trials"])
    if old is None or not is_committed(old) or array(old, "status").shape != shape:
        _resize(
            zarr.open_group(store, mode="r+", use_consolidated=False),
            study,
            axes,
            _coordinates(study, axes, spaces),
        )
        with warnings.catch_warnings():  # about the lock files, and the format being young
            warnings.simplefilter("ignore", UserWarning)
            zarr.consolidate_metadata(store)
    return axes


def _is_leftover(file: str) -> bool:
    is_partial = file.startswith("zarr.json.") and file.endswith(".partial")
    return is_partial or file in ("log/lock", "log/lease")


def _axes(study: Description, committed: zarr.Group | None) -> dict[str, list[Any]]:
    axes = {}
    for key, values in study["sweep"].items():
        by_label = dict(zip(labels(values), values, strict=True))
        name = dimension_name(key)
        kept = [] if committed is None else np.asarray(array(committed, name)[:]).tolist()
        axes[key] = [by_label[label] for label in dict.fromkeys([*kept, *by_label])]
    return axes


def _resize(
    root: zarr.Group, study: Description, axes: dict[str, list[Any]], coordinates: Coordinates
) -> None:
    for name, (dims, values) in coordinates.items():
        dtype = str if values.dtype.kind == "U" else values.dtype
        chunks = (2**20,) if name == "trial" else (1024 if len(dims) < 2 else 64,) * len(dims)
        _require(root, name, dims, values.shape, chunks, dtype, None, {})[...] = values
    dims = (*map(dimension_name, axes), "trial")
    shape = (*map(len, axes.values()), study["trials"])
    chunks = _chunks(shape)
    linked = {"coordinates": " ".join(name for name in coordinates if name not in (*dims, "input"))}
    # Counts are floats too: an unwritten integer would read as 0, and spoil a plain mean.
    for name in [*MEANINGS, *study["record"]]:
        attributes = linked | {"long_name": (MEANINGS | OPTIONAL).get(name, name)}
        layout = dims, shape, chunks
        if name == "points":
            each = study["max_points"], len(study["inputs"])
            trials = max(1, 4 * _CHUNK_VALUES // math.prod(each))
            layout = (*dims, "point", "input"), (*shape, *each), (*[1] * len(axes), trials, *each)
        _require(root, name, *layout, "float64", np.nan, attributes)
    flags = linked | {"flag_values": [0, 1, 2], "flag_meanings": "pending done failed"}
    _require(root, "status", dims, shape, chunks, "int8", 0, flags)
    _require(root, MESSAGE, dims, shape, chunks, str, "", {})


def _coordinates(study: Description, axes: dict[str, list[Any]], spaces: Spaces) -> Coordinates:
    coordinates: Coordinates = {}
    for key, values in axes.items():
        name = dimension_name(key)
        coordinates[name] = (name,), np.array(labels(values))
    coordinates["trial"] = ("trial",), np.arange(study["trials"], dtype=np.int32)
    if "points" in study["record"]:
        coordinates["input"] = ("input",), np.array([each["name"] for each in study["inputs"]])

    def over(keys: tuple[str, ...], value_of: Any) -> tuple[tuple[str, ...], Any]:
        dims = tuple(key for key in axes if key in keys)
        cells = itertools.product(*(axes[key] for key in dims))
        values = [value_of(study["fixed"] | dict(zip(dims, cell, strict=True))) for cell in cells]
        return dims, np.reshape(values, [len(axes[key]) for key in dims])

    methods = study["methods"]
    coordinates["m"] = over(
        ("degree", "index_set"), lambda cell: spaces.build(cell["degree"], cell["index_set"]).dim
    )
    if "delta" not in axes:
        coordinates["delta"] = over(
            ("method",), lambda cell: methods[cell["method"]].get("delta", cell["delta"])
        )
    return coordinates


def _chunks(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Whole cells while trials are few; room to grow along every axis."""
    trials = min(max(shape[-1], 256), _CHUNK_VALUES // 8)
    cells: list[int] = []
    for size in reversed(shape[:-1]):
        room = _CHUNK_VALUES // (trials * math.prod(cells))
        cells.insert(0, max(1, min(max(size, 8), room)))
    return (*cells, _CHUNK_VALUES // math.prod(cells))


def _require(
    root: zarr.Group,
    name: str,
    dims: tuple[str, ...],
    shape: tuple[int, ...],
    chunks: tuple[int, ...],
    dtype: Any,
    fill_value: Any,
    attributes: dict[str, Any],
) -> "zarr.Array[Any]":
    if name not in root:
        return root.create_array(
            name,
            shape=shape,
            chunks=chunks,
            dtype=dtype,
            fill_value=fill_value,
            compressors=_COMPRESSOR,
            dimension_names=dims,
            attributes=attributes,
        )
    existing = array(root, name)
    if existing.shape != shape:
        existing.resize(shape)
    return existing
