"""What a store holds: its root, its arrays and labels, its history, and which trials are intact.

The status and the values are arrays with an axis for each swept key, and a last axis of trials. A
*region* is a slice along each of those axes, and a *slab* is a region small enough to read at once.
A store is *committed* once its root has consolidated metadata, from which readers take all shapes.

A store is *damaged* if a trial is marked as finished, and yet lacks its values. A lost or cut file,
a copy made mid-launch, and a write by a driver that had lost its lease all leave that trace. None
can leave a wrong value, since a trial's values depend only on the study. A statistic that was added
later is the exception: a trial that lacks it is still intact. So is a trial whose count of entries
says that it has no such value, as one with too few points has no error.
"""

import dataclasses
import datetime
import itertools
import json
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray

from .._errors import InputError
from .._study.checked import Description, most_inputs, problems_of, variables_of
from .._study.settings import (
    DEFAULTS,
    DONE,
    FAILED,
    PENDING,
    SPACE_SETTINGS,
    STANDARD_VARIABLES,
    Cell,
    dimension_name,
    entries_array,
)
from .._study.trial_spec import ADAPTIVE_METHODS, SOLE_PROBLEM
from .comparison import is_textual
from .location import GuardedStore, Location, reachable

FORMAT_VERSION = 5  # the newest; a store has the oldest that holds its study
MESSAGE = "log/message"  # the array of the failed trials' messages
WARNING_FLAGS = "log/warnings"  # the array that says which warnings each trial gave
HISTORY = "log/history"
FIRST_REVISION = 1  # of a cell that has trials and no recorded revision, as in the stores of 0.2.0
# The swept keys on which the coordinates m and delta depend.
COORDINATE_KEYS = {"m": ("problem", "degree", "index_set", *SPACE_SETTINGS), "delta": ("method",)}
_LEFTOVER_FILES = r"(zarr\.json|log/lease(-claim)?)\..*\.partial|log/lock|log/lease(-claim)?"
_MOST_HISTORY_ENTRIES = 50
_MOST_NAMED_CELLS = 10
_SLAB_VALUES = 2**20

Status = NDArray[np.int8]
Region = tuple[slice, ...]
SweptAxes = Mapping[str, Sequence[Any]]  # each swept key's labels, in the order of the arrays


def read_root(location: Location, store: GuardedStore | None = None) -> zarr.Group | None:
    """Open a store's root for reading. Return None if there is nothing yet but room for a store."""
    with reachable(location):
        if not location.fs.isfile(location / "zarr.json"):
            if not location.fs.exists(location.path) or _is_vacant(location):
                return None
            raise InputError(
                f"{location} exists and is not a result store; it was left as it is. Give another "
                "path"
            )
    try:
        store = store or GuardedStore(location.zarr_store(read_only=True))
        root = zarr.open_group(store, mode="r", zarr_format=3)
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


def _is_vacant(location: Location) -> bool:
    """Whether a folder holds at most the leftovers of a driver killed before it wrote a root."""
    if not location.fs.isdir(location.path):
        return False
    names = location.fs.ls(location.path, detail=False)
    if not all(name.rstrip("/").endswith(("/log", ".partial")) for name in names):
        return False
    return all(re.fullmatch(_LEFTOVER_FILES, file) for file in location.files())


def is_committed(root: zarr.Group) -> bool:
    return root.metadata.consolidated_metadata is not None


def stored_study(attributes: Any) -> Description:
    """Parse the description of the study from the attributes of a store or a dataset."""
    try:
        study = json.loads(attributes["study"])
        for key in ("name", "seed", "trials", "sweep", "fixed", "methods", "record"):
            study[key]  # raises if the key is missing
        most_inputs(study)
    except (ValueError, KeyError, TypeError):
        raise InputError(
            "the results carry no readable 'study' attribute; use a dataset from open_results, "
            "and keep its attrs"
        ) from None
    return study


def get_array(group: zarr.Group, name: str) -> "zarr.Array[Any]":
    member = group[name]
    assert isinstance(member, zarr.Array)
    return member


def read_array(group: zarr.Group, name: str, index: Any = ...) -> NDArray[Any]:
    return np.asarray(get_array(group, name)[index])


def dimensions_of(group: zarr.Group, name: str) -> tuple[str, ...]:
    return tuple(getattr(get_array(group, name).metadata, "dimension_names", None) or ())


def coordinate_labels(values: list[Any]) -> list[Any]:
    """Return a swept list as its coordinate holds it: all as text, if any value is text."""
    return list(map(str, values)) if is_textual(values) else values


def stored_labels(root: zarr.Group, key: str) -> list[Any]:
    """Read the coordinate of a swept key. The list is empty if the store has no such array."""
    name = dimension_name(key)
    return read_array(root, name).tolist() if name in root else []


def recorded_axes(root: zarr.Group) -> dict[str, list[Any]]:
    """Return the root's own copy of each swept key's labels, in the order of the arrays."""
    return json.loads(str(root.attrs.get("axes", "{}")))


def trial_numbers(trial: "zarr.Array[Any]") -> Iterator[tuple[slice, NDArray[np.int32]]]:
    """Yield each chunk of the coordinate `trial`, with the numbers that belong in it."""
    (size,) = trial.shape
    (step,) = trial.chunks
    for start in range(0, size, step):
        yield slice(start, start + step), np.arange(start, min(start + step, size), dtype=np.int32)


def has_sound_coordinates(root: zarr.Group, study: Description) -> bool:
    """Whether the coordinates are undamaged, and agree with the study and the recorded axes."""
    recorded = recorded_axes(root)
    for key, values in study["sweep"].items():
        labels = stored_labels(root, key)
        are_known = len(set(labels) & set(coordinate_labels(values))) == len(labels)
        if not are_known or labels != recorded.get(key, labels)[: len(labels)]:
            return False
    m = read_array(root, "m")
    delta = read_array(root, "delta")
    trial = get_array(root, "trial")
    is_numbered = all(
        np.array_equal(np.asarray(trial[chunk]), numbers) for chunk, numbers in trial_numbers(trial)
    )
    return bool(not (m < 1).any() and (delta > 0).all() and is_numbered)


def cell_at(axes: SweptAxes, index: Iterable[Any]) -> Cell:
    """Return the labels at an index. An index beyond the swept axes, of a trial, is ignored."""
    return {key: labels[i] for (key, labels), i in zip(axes.items(), index, strict=False)}


def full_region(root: zarr.Group) -> Region:
    return tuple(slice(0, size) for size in get_array(root, "status").shape)


def slabs(array: "zarr.Array[Any]", region: Region, size: int = _SLAB_VALUES) -> Iterator[Region]:
    """Cut a region into slabs of about `size` values. Whole chunks let each be read only once."""
    steps = list(array.chunks[: len(region)])
    steps[-1] *= max(1, size // math.prod(array.chunks))
    cuts = []
    for axis, step in zip(region, steps, strict=True):
        starts = range(axis.start - axis.start % step, axis.stop, step)
        cuts.append([slice(max(k, axis.start), min(k + step, axis.stop)) for k in starts])
    return itertools.product(*cuts)


def relative_to(region: Region, slab: Region) -> Region:
    """Return the index of a slab in an array that holds only `region`."""
    pairs = zip(region, slab, strict=True)
    return tuple(slice(part.start - outer.start, part.stop - outer.start) for outer, part in pairs)


def verified_status(
    root: zarr.Group, study: Description, region: Region | None = None
) -> tuple[Status, int]:
    """Return the status, with the trials that lost values set back to pending, and their number."""
    region = region or full_region(root)
    status = read_array(root, "status", region)  # before the values, which are written first
    n_finished = np.count_nonzero(status)
    for name in [*STANDARD_VARIABLES, *study["record"]]:
        if name not in study.get("added", ()):
            status[trials_lacking(root, study, name, status, region)] = PENDING
    if MESSAGE in root:
        for slab in slabs(get_array(root, MESSAGE), region):
            part = status[relative_to(region, slab)]
            if (part == FAILED).any():
                part[(part == FAILED) & (read_array(root, MESSAGE, slab) == "")] = PENDING
    return status, int(n_finished - np.count_nonzero(status))


def trials_lacking(
    root: zarr.Group, study: Description, name: str, status: Status, region: Region | None = None
) -> NDArray[np.bool_]:
    """Mark the trials that are done, and lack some of what a variable or statistic should store."""
    region = region or full_region(root)
    is_lacking = status == DONE
    if name == "error":
        is_lacking &= cells_with_error(root, study)[region[:-1]][..., None]
    is_counted = name in study.get("entries", {})
    variables = variables_of(study, name)
    if is_counted or name in study.get("added", ()):  # its arrays may not exist, after a kill
        variables = [variable for variable in variables if variable in root]
    arrays = [get_array(root, variable) for variable in variables]
    has_counts = is_counted and entries_array(name) in root
    for slab in slabs(arrays[0] if arrays else get_array(root, "status"), region):
        part = is_lacking[relative_to(region, slab)]
        if part.any():
            index: Any = (*slab, 0, 0) if name == "points" else slab
            n_stored = sum(~np.isnan(np.asarray(array[index])) for array in arrays)
            n_expected = read_array(root, entries_array(name), slab) if has_counts else 1
            part &= n_stored != np.nan_to_num(n_expected, nan=1)
    return is_lacking


def cells_with_error(root: zarr.Group, study: Description) -> NDArray[np.bool_]:
    """Mark the cells whose trials measure an error: those with a function and test points."""
    dims = dimensions_of(root, "status")[:-1]

    def along(axis: str, flags: list[bool]) -> NDArray[np.bool_]:
        return np.reshape(flags, [-1 if dim == axis else 1 for dim in dims])

    def is_measured(problem: Description) -> bool:
        settings = DEFAULTS | study["fixed"] | problem.get("fixed", {})
        return problem.get("function") is not None and settings["n_test"] != 0

    problems = problems_of(study)
    names = [SOLE_PROBLEM] if SOLE_PROBLEM in problems else stored_labels(root, "problem")
    has_error = np.ones(get_array(root, "status").shape[:-1], bool)
    has_error &= along("problem", [is_measured(problems[name]) for name in names])
    if "n_test" in dims:
        has_error &= along("n_test", [count != 0 for count in stored_labels(root, "n_test")])
    return has_error


@dataclass
class LaunchEntry:
    """The history's record of a launch that had work to do. Its field names are stored."""

    started: str = field(
        default_factory=lambda: datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%d %H:%M UTC")
    )
    stored_before: int = 0
    added: int | None = None  # None until the launch ends
    versions: list[str] = field(default_factory=list)
    processors: list[str] = field(default_factory=list)
    check: str = ""  # what came of computing stored trials again
    differs: bool = False
    # Of the function's values in a few trials: by problem, and then by `trial_key`.
    checksums: dict[str, dict[str, float]] = field(default_factory=dict)


def trial_key(cell: Mapping[str, Any], trial: int) -> str:
    """Name a trial for the history, whatever the order of the study's swept keys."""
    return json.dumps([sorted(cell.items()), trial])


def read_history(location: Location) -> list[LaunchEntry]:
    """Read a store's history. Nothing depends on it, so a damaged one counts as empty."""
    try:
        entries = [LaunchEntry(**fields) for fields in json.loads(location.read(HISTORY) or "[]")]
    except (ValueError, TypeError):
        return []
    for entry, following in itertools.pairwise(entries):
        if entry.added is None:  # the launch was killed
            entry.added = max(following.stored_before - entry.stored_before, 0)
    return entries


def history_text(entries: list[LaunchEntry]) -> str:
    """Write a history as JSON, with the first launch, the latest, and any whose check differed."""
    most = _MOST_HISTORY_ENTRIES
    differing = [entry for entry in entries[1:-most] if entry.differs]
    kept = entries[:1] + differing[:most] + entries[1:][-most:]
    return json.dumps([dataclasses.asdict(entry) for entry in kept])


def recorded_revisions(attributes: Mapping[Any, Any]) -> dict[str, list[int]]:
    """Return the revisions of `learn` or `approximate` that wrote each cell, by the cell's text."""
    return json.loads(attributes.get("revisions", "{}"))


def joined_history(stores: list[Mapping[Any, Any]]) -> dict[str, str]:
    """Join the attributes `history` and `revisions` of several stores."""
    entries = []
    revisions: set[int] = set()
    for attributes in stores:
        entries += json.loads(attributes.get("history", "[]"))
        methods = json.loads(attributes["study"])["methods"].values()
        if recorded := recorded_revisions(attributes):
            revisions.update(*recorded.values())
        elif any(method["method"] in ADAPTIVE_METHODS for method in methods):
            revisions.add(FIRST_REVISION)
    by_cell = {"those that learn": sorted(revisions)} if revisions else {}
    return {"history": json.dumps(entries), "revisions": json.dumps(by_cell)}


def describe_mixed_revisions(attributes: Mapping[Any, Any]) -> str | None:
    """Name the cells that hold trials of several revisions, in a sentence without its subject."""
    by_cell = recorded_revisions(attributes)
    cells = [cell for cell, revisions in by_cell.items() if len(revisions) > 1]
    if not cells:
        return None
    named = "; ".join(cell or "its only one" for cell in cells[:_MOST_NAMED_CELLS])
    if len(cells) > _MOST_NAMED_CELLS:
        named += f"; and {len(cells) - _MOST_NAMED_CELLS:,} more"
    return (
        f"holds trials of two revisions of a method in these cells: {named}. The revisions give "
        "different numbers. To get one revision alone, run the study into a new store"
    )
