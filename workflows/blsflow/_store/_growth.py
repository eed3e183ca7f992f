"""How a store's arrays grow, without a moment in which it cannot be opened.

zarr has no transactions, but the root's consolidated metadata is one key, and readers take
every shape from it. So arrays are resized behind it, only ever by appending, and rewriting the
root commits the change. Growing again after a crash simply redoes the same steps.
"""

import functools
import importlib.metadata
import itertools
import json
import math
import uuid
import warnings
from typing import Any, cast

import numpy as np
import zarr
from zarr.buffer import default_buffer_prototype
from zarr.codecs import ZstdCodec
from zarr.core.sync import sync

import blscore

from .._errors import InputError
from .._problem import Spaces
from .._study import Description
from .._trial import MEANINGS, OPTIONAL, PENDING, Cell, dimension_name
from ._guarded import GuardedStore
from ._history import HISTORY
from ._layout import (
    FORMAT_VERSION,
    MESSAGE,
    array,
    has_sound_coordinates,
    is_committed,
    labels,
    labels_in,
    read_root,
    recorded_axes,
    stored_study,
)
from ._location import Location

Coordinates = dict[str, tuple[tuple[str, ...], Any]]  # dimensions and values, by name
_CHUNK_VALUES = 2**15  # few enough to rewrite for each batch; 31 files for a million trials
_COMPRESSOR = ZstdCodec(level=1, checksum=True)  # so that damage is an error, never a value
_LIBRARIES = ("numpy", "scipy", "numba", "dask", "xarray", "zarr")


def grow(
    location: Location, store: GuardedStore, study: Description, spaces: Spaces, *, replace: bool
) -> dict[str, list[Any]]:
    """Create, extend, repair or replace the store, to hold `study`. Returns each axis's values."""
    old = read_root(location)
    if old is None or replace or "replacing" in old.attrs:
        _start_afresh(location, store, study, old)
        old = None
    committed = old if old is not None and is_committed(old) else None
    loose = zarr.open_group(store, mode="r+", use_consolidated=False)
    axes, trusted = _axes(location, study, loose, committed)
    shape = (*map(len, axes.values()), study["trials"])
    order = json.dumps({key: labels(values) for key, values in axes.items()})
    is_sound = committed is not None and has_sound_coordinates(
        committed, stored_study(committed.attrs)
    )
    if "status" in loose:
        _forget_beyond(array(loose, "status"), trusted)
    if old is None or stored_study(old.attrs) != study or old.attrs.get("axes") != order:
        # First, so that no label reaches a coordinate before its meaning is on record.
        attributes = {"study": json.dumps(study), "axes": order}
        zarr.open_group(store, mode="r+").update_attributes(attributes)
    if committed is None or not is_sound or not _has_shape(loose, committed, shape):
        loose = zarr.open_group(store, mode="r+", use_consolidated=False)
        _resize(loose, committed, study, axes, _coordinates(study, axes, spaces), trusted)
        with warnings.catch_warnings():  # about the lock files, and the format being young
            warnings.simplefilter("ignore", UserWarning)
            zarr.consolidate_metadata(store)
    return axes


def _start_afresh(
    location: Location, store: GuardedStore, study: Description, old: zarr.Group | None
) -> None:
    """The new root lists the old arrays until they are gone, so a crash never revives them."""
    versions = {name: importlib.metadata.version(name) for name in _LIBRARIES}
    attributes: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "id": uuid.uuid4().hex,
        "study": json.dumps(study),
        "versions": json.dumps({"blscore": blscore.__version__, **versions}),
    }
    if old is not None:
        before = stored_study(old.attrs)
        names = [*MEANINGS, *before["record"], *map(dimension_name, before["sweep"])]
        names += ["status", "trial", "input", "m", "delta", MESSAGE, HISTORY]
        doomed = sorted({*names, *cast(list[str], old.attrs.get("replacing", []))})
        _write_root(store, attributes | {"replacing": doomed})
        for file in location.files():
            if file in doomed or file.startswith(tuple(f"{name}/" for name in doomed)):
                sync(store.delete(file))
    _write_root(store, attributes)


def _write_root(store: GuardedStore, attributes: dict[str, Any]) -> None:
    text = json.dumps({"zarr_format": 3, "node_type": "group", "attributes": attributes})
    sync(store.set("zarr.json", default_buffer_prototype().buffer.from_bytes(text.encode())))


def _axes(
    location: Location, study: Description, loose: zarr.Group, committed: zarr.Group | None
) -> tuple[dict[str, list[Any]], list[int]]:
    """Each axis's values, old ones first; and how many of them the stored trials surely belong to.

    The root and the coordinate each record the order. One that is lost is restored from the other.
    Where they contradict each other, a driver wrote without its lease, and neither is believed.
    """
    axes, trusted = {}, []
    for key, values in study["sweep"].items():
        by_label = dict(zip(labels(values), values, strict=True))
        kept = labels_in(committed or loose, key)
        recorded = recorded_axes(loose).get(key)
        is_whole = len(set(kept) & set(by_label)) == len(kept)
        if recorded is None and not is_whole and committed is not None:
            raise InputError(
                f"{location} is damaged: its coordinate {key} is lost; use a new store"
            )
        if recorded is not None and not is_whole:
            kept = recorded[: len(kept)]
        elif recorded is not None:
            agree = [a == b for a, b in zip(kept, recorded, strict=False)]
            kept = kept[: [*agree, False].index(False)]
        kept = [label for label in kept if label in by_label]
        axes[key] = [by_label[label] for label in dict.fromkeys([*kept, *by_label])]
        trusted.append(len(kept))
    return axes, trusted


def _forget_beyond(status: "zarr.Array[Any]", trusted: list[int]) -> None:
    for axis, count in enumerate(trusted):
        beyond = (*[slice(None)] * axis, slice(count, None))
        if count < status.shape[axis] and np.asarray(status[beyond]).any():
            status[beyond] = PENDING


def _has_shape(loose: zarr.Group, committed: zarr.Group, shape: tuple[int, ...]) -> bool:
    """Whether nothing is to grow, and every array's own metadata agrees with the root's."""
    names = [*committed.array_keys(), MESSAGE]
    return array(committed, "status").shape == shape and all(
        name in loose
        and name in committed
        and array(loose, name).shape == array(committed, name).shape
        for name in names
    )


def _resize(
    loose: zarr.Group,
    committed: zarr.Group | None,
    study: Description,
    axes: dict[str, list[Any]],
    coordinates: Coordinates,
    trusted: list[int],
) -> None:
    require = functools.partial(_require, loose, committed)
    for name, (dims, values) in coordinates.items():
        dtype = str if values.dtype.kind == "U" else values.dtype
        chunks = (2**20,) if name == "trial" else (1024 if len(dims) < 2 else 64,) * len(dims)
        require(name, dims, values.shape, chunks, dtype, None, {})[...] = values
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
        require(name, *layout, "float64", np.nan, attributes)
    flags = linked | {"flag_values": [0, 1, 2], "flag_meanings": "pending done failed"}
    _forget_beyond(require("status", dims, shape, chunks, "int8", 0, flags), trusted)
    loose.require_group("log")  # which zarr may write after the array in it
    require(MESSAGE, dims, shape, chunks, str, "", {})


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

    def dimension(cell: Cell) -> float:
        space = cell["degree"], cell["index_set"]
        return spaces.build(*space).dim if spaces.has_space(*space) else math.nan

    coordinates["m"] = over(("degree", "index_set"), dimension)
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
    committed: zarr.Group | None,
    name: str,
    dims: tuple[str, ...],
    shape: tuple[int, ...],
    chunks: tuple[int, ...],
    dtype: Any,
    fill_value: Any,
    attributes: dict[str, Any],
) -> "zarr.Array[Any]":
    if name not in root:
        if committed is not None and name in committed:  # only its own metadata was lost
            chunks = array(committed, name).chunks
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
