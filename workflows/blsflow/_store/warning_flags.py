"""The warnings of a store's trials: how they are stored, joined and counted.

Each trial has an integer of *flags*, with a bit for each kind of warning in the store's
`WarningTable`. Flags are written with a trial's values, and counts are made only on reading. So no
trial counts twice, however often it is computed or copied.
"""

import json
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
import zarr
from numpy.typing import NDArray

from blscore._internal import counted

from .._study.settings import PENDING
from .._study.sweep import cell_text
from .._study.trial_warnings import MARKS, OUR_PREFIX, Warnings
from . import layout
from .layout import WARNING_FLAGS, Region, Status, SweptAxes
from .tally import with_selected_dimensions

Flags = NDArray[np.unsignedinteger[Any]]
TABLE_ATTRIBUTE = "warning_kinds"
_ENCODING_KEY = "trial_warnings"
_KEPT = 1  # the bit that tells a trial without warnings from one whose warnings are unknown
_OTHER = 2  # the bit of every kind for which the table had no room
_FIRST_KIND = 4  # the bit of the table's first kind
_MAX_KINDS = 62
_MAX_FOREIGN_KINDS = 46  # so that users' code with ever new messages leaves room for ours
_MAX_NAMED = 4  # problems or cells, for one kind


class WarningTable:
    """The kinds of warning that flags stand for, in the order of their bits. It only ever grows."""

    def __init__(self, messages: Warnings | None = None) -> None:
        self.messages = messages or {}

    @classmethod
    def of_store(cls, root: zarr.Group) -> "WarningTable":
        return cls(json.loads(str(root.attrs.get(TABLE_ATTRIBUTE, "{}"))))

    def attributes(self) -> dict[str, str]:
        return {TABLE_ATTRIBUTE: json.dumps(self.messages)}

    def bits(self) -> dict[str, int]:
        return {kind: _FIRST_KIND << k for k, kind in enumerate(self.messages)}

    def marks(self, variables: Iterable[str]) -> np.uint64:
        """Return the bits that mark these variables' values as checked, as far as it has them."""
        bits = self.bits()
        return np.uint64(sum(bits.get(MARKS[name], 0) for name in variables))

    def is_marked(self, flags: Flags, variable: str) -> NDArray[np.bool_]:
        """Whether each trial's value of a variable is marked as checked. Few variables can be."""
        return (flags & int(self.marks(MARKS.keys() & {variable}))) != 0

    def extend(self, given: Iterable[Warnings]) -> bool:
        """Add the new kinds for which there is room, and return whether there were any."""
        n_before = len(self.messages)
        for kind, message in sorted({pair for each in given for pair in each.items()}):
            is_ours = kind.startswith(OUR_PREFIX) or kind in MARKS.values()
            room = _MAX_KINDS if is_ours else _MAX_FOREIGN_KINDS
            if len(self.messages) < room:
                self.messages.setdefault(kind, message)
        return len(self.messages) > n_before

    def flags_of(self, trials: NDArray[np.intp], given: Mapping[int, Warnings]) -> Flags:
        """Return the flags of some trials. `given` has the warnings of those that gave any."""
        flags = np.full(len(trials), _KEPT, np.uint64)
        if given:
            bits = self.bits()
            for row, trial in enumerate(trials.tolist()):
                flags[row] += sum({bits.get(kind, _OTHER) for kind in given.get(trial, ())})
        return flags

    def translate(self, flags: Flags, origin: "WarningTable") -> Flags:
        """Rewrite flags of the table `origin` in the bits of this one."""
        flags = flags.astype(np.uint64)
        translated = flags & np.uint64(_KEPT | _OTHER)
        bits = self.bits()
        for kind, bit in origin.bits().items():
            translated[(flags & np.uint64(bit)) != 0] |= np.uint64(bits.get(kind, _OTHER))
        # A driver may have added kinds, and their flags, since `origin` was read.
        is_newer = flags > np.uint64(origin.all_bits)
        translated[is_newer] |= np.uint64(_OTHER)
        return translated

    @property
    def all_bits(self) -> int:
        return (_FIRST_KIND << len(self.messages)) - 1


def read_flags(root: zarr.Group, region: Region) -> Flags:
    """Read the flags of a region. They are 0 for trials that an earlier release wrote.

    Such a release neither grows the array with the store, nor deletes it when it replaces the
    store. But it then drops the table, without which the array is ignored.
    """
    flags = np.zeros([part.stop - part.start for part in region], np.uint64)
    if TABLE_ATTRIBUTE in root.attrs and WARNING_FLAGS in root:
        stored = layout.read_array(root, WARNING_FLAGS, region)
        flags[tuple(map(slice, stored.shape))] = stored
    return flags


def joined_flags(status: Status, copies: Iterable[tuple[Status, Flags]]) -> Flags:
    """Join the flags that several stores, each with its own status, have for the same trials.

    A trial keeps the warnings of every copy that ended as it did. So a success drops those of a
    failure, and the order of the stores does not matter.
    """
    joined = np.zeros(status.shape, np.uint64)
    for their_status, flags in copies:
        joined |= flags * ((their_status == status) & (status != PENDING))
    return joined


class WarningCount(NamedTuple):
    """How many trials gave one kind of warning, and a phrase on where they are."""

    n_trials: int
    message: str
    places: str


class WarningSummary(NamedTuple):
    """The warnings of some finished trials, commonest first."""

    counts: list[WarningCount]
    n_warned: int  # trials that gave any
    n_unknown: int  # trials whose warnings were not kept

    @property
    def heading(self) -> str:
        return (
            f"{counted(self.n_warned, 'trial')} gave warnings. Messages that differ only in their "
            "numbers are counted together."
        )

    @property
    def note_on_unknown(self) -> str:
        return f"The warnings of {counted(self.n_unknown, 'earlier trial')}, if any, were not kept."


class TrialWarnings(NamedTuple):
    """Flags in memory, with their table and the labels along each dimension, `trial` last."""

    table: WarningTable
    flags: Flags
    labels: Mapping[str, Any]

    @classmethod
    def of_store(cls, root: zarr.Group) -> "TrialWarnings":
        """Read all flags, into the smallest type of integer that holds them."""
        table = WarningTable.of_store(root)
        status = layout.get_array(root, "status")
        flags = np.zeros(status.shape, np.min_scalar_type(table.all_bits))
        for slab in layout.slabs(status, layout.full_region(root)):
            flags[slab] = table.translate(read_flags(root, slab), table)
        *swept, _ = layout.dimensions_of(root, "status")
        labels = {dim: layout.read_array(root, dim).tolist() for dim in swept}
        return cls(table, flags, labels | {"trial": range(status.shape[-1])})

    @classmethod
    def of_results(cls, results: xr.Dataset) -> "TrialWarnings":
        """Return the flags of a dataset or a selection, in the layout of `_status_of`."""
        status = _status_of(results)
        labels = {str(dim): status[dim].values for dim in status.dims}
        whole = results.encoding.get(_ENCODING_KEY)
        is_joined_by_hand = not results.indexes["trial"].is_unique
        if whole is None or is_joined_by_hand or whole.labels.keys() != set(status.dims):
            return cls(WarningTable(), np.zeros(status.shape, np.uint8), labels)
        flags = xr.DataArray(whole.flags, coords=dict(whole.labels), dims=list(whole.labels))
        selected = flags.reindex(labels, fill_value=0).transpose(*status.dims)
        return cls(whole.table, selected.values, labels)

    def attach_to(self, results: xr.Dataset) -> None:
        """Keep the flags in a dataset's encoding, which follows selections and adds no variable."""
        results.encoding[_ENCODING_KEY] = self

    def summary(self, status: Status) -> WarningSummary:
        """Count the warnings of the trials that are finished."""
        is_finished = status != PENDING
        not_marks = self.table.all_bits - int(self.table.marks(MARKS))
        flags = np.where(is_finished, self.flags & not_marks, 0)
        axes = {dim: labels for dim, labels in self.labels.items() if dim != "trial"}
        messages = {bit: self.table.messages[kind] for kind, bit in self.table.bits().items()}
        messages[_OTHER] = "warnings of other kinds, too many to keep apart"
        counts = []
        for bit, message in messages.items():
            by_cell = np.asarray(np.count_nonzero(flags & bit, axis=-1))
            if by_cell.any():
                places = describe_places(axes, by_cell)
                counts.append(WarningCount(int(by_cell.sum()), message, places))
        return WarningSummary(
            counts=sorted(counts, key=lambda count: (-count.n_trials, count.message)),
            n_warned=int(np.count_nonzero(flags > _KEPT)),
            n_unknown=int(np.count_nonzero(is_finished & (flags == 0))),
        )


def summarize_warnings(results: xr.Dataset) -> WarningSummary:
    return TrialWarnings.of_results(results).summary(_status_of(results).values)


def _status_of(results: xr.Dataset) -> xr.DataArray:
    """Return a dataset's status, with a dimension for each swept key, and its trials last."""
    return with_selected_dimensions(results[["status"]])["status"].transpose(..., "trial")


def describe_places(axes: SweptAxes, by_cell: NDArray[np.intp]) -> str:
    """Say which problems and which cells have the most of these counts, if there are several."""
    phrases = []
    if len(axes.get("problem", ())) > 1:
        others = tuple(axis for axis, dim in enumerate(axes) if dim != "problem")
        by_problem = by_cell.sum(axis=others)
        phrases.append(_commonest({"problem": axes["problem"]}, by_problem, "problems"))
    if by_cell.size > len(axes.get("problem", [None])):
        phrases.append(_commonest(axes, by_cell, "cells"))
    return "; ".join(phrases)


def _commonest(axes: SweptAxes, counts: NDArray[np.intp], noun: str) -> str:
    n_places = np.count_nonzero(counts)
    named = []
    for position in np.argsort(-counts, axis=None, kind="stable")[: min(n_places, _MAX_NAMED)]:
        index = np.unravel_index(position, counts.shape)
        cell = layout.cell_at(axes, index)
        cell = {dim: label for dim, label in cell.items() if len(axes[dim]) > 1}
        named.append(f"{cell_text(cell)} ({counts[index]:,})")
    if n_places > _MAX_NAMED:
        named.append(f"and {n_places - _MAX_NAMED:,} more")
    return f"in {n_places:,} of {counts.size:,} {noun}: {', '.join(named)}"
