"""Merging shards: copying trials between stores of one study.

Trials are copied a slab at a time, so that memory stays small. As in `bls run`, a slab's values
are written before its status, so a merge may be killed at any time.

The usual place of a shard's store is NAME-shards/K-of-N.zarr, beside the merged store NAME.zarr.
"""

import contextlib
import functools
import itertools
import json
import os
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray

from blscore._internal import Diagnostic, Floats

from .._errors import InputError
from .._study.checked import CheckedStudy, Description, problems_of, sharing_rng, variables_of
from .._study.precision import Precision
from .._study.settings import (
    DONE,
    FAILED,
    PENDING,
    REPEATABLE_VARIABLES,
    STANDARD_VARIABLES,
    Cell,
    agree,
    dimension_name,
    entries_array,
)
from .._study.sweep import Shard, cell_text, shard_of
from .._study.trial_spec import SOLE_PROBLEM
from .._study.trial_warnings import CHECKED_VARIABLES
from . import layout
from .code_versions import StoreRecord, advice_on_edits, unify_code
from .comparison import (
    CAUSES_OF_DISAGREEMENT,
    Difference,
    StudyPart,
    code_checks,
    differences,
    extend_study,
    is_textual,
    list_differences,
    with_code,
    with_most_files,
)
from .growth import StoreContents
from .layout import Region, Status, SweptAxes, cell_at, get_array, read_array, trials_lacking
from .location import Location
from .results import read_results, readable
from .statistic_streams import mixed_stream_diagnostics
from .tally import precision_of
from .warning_flags import Flags, WarningTable, joined_flags, read_flags
from .writer import LockedStore, open_locked

_SHARD_PATH = re.compile(r"(?P<stem>.*)-shards/\d+-of-\d+\.zarr/?", re.DOTALL)
_SLAB_VALUES = 2**17
_PROGRESS = np.zeros(3, np.int8)  # by status. A trial is taken from a store where it got further.
_PROGRESS[[PENDING, FAILED, DONE]] = range(3)


def shard_folder(store: str) -> str:
    return f"{store.rstrip('/').removesuffix('.zarr')}-shards"


def shard_path(store: str, number: int, count: int) -> str:
    before, after = shard_path_around(store, count)
    return f"{before}{number}{after}"


def shard_path_around(store: str, count: int) -> tuple[str, str]:
    """Return what stands before and after the shard's number in `shard_path`."""
    return f"{shard_folder(store)}/", f"-of-{count}.zarr"


def merged_paths(shard: str) -> list[str]:
    """List where a shard's merged store may be: nowhere, unless the shard is in its usual place."""
    match = _SHARD_PATH.fullmatch(shard)
    return [f"{match['stem']}.zarr", match["stem"]] if match and match["stem"] else []


def merge(
    stores: Sequence[str],
    output: Location,
    *,
    overwrite: bool,
    on_opened: Callable[[], None] = lambda: None,
) -> "MergeSummary":
    """Merge stores into a new one, or one that holds the same study. The sources are only read."""
    sources = list(filter(None, map(_open_source, _source_locations(stores, output))))
    if not sources:
        raise InputError(f"there is nothing to merge: {stores[0]} holds no results yet")
    existing = None
    with contextlib.suppress(InputError):  # opening it for writing mends it, or refuses it
        existing = None if overwrite else _open_source(output)
    contents, diagnostics = _common_contents(sources, existing)
    with open_locked(output, contents, overwrite=overwrite) as store:
        on_opened()
        copier = _TrialCopier(store, sources, None)
        copier.survey(_MergeSource(output, store.root), checks_agreement=True)
        summary = MergeSummary(store, [source.shard for source in sources])
        studies = [store.study, *(source.study for source in sources)]
        summary.diagnostics += diagnostics + mixed_stream_diagnostics(studies)
        for region, status in copier.copy():
            summary.add(region, status)
        summary.apply_precision()
    return summary


def fill_shard_from_merged(study: CheckedStudy, location: Location) -> bool:
    """Copy into a shard's store what the merged store beside it already has of its share.

    Return whether their code is yet to be checked. The shard then has the merged store's digests.
    """
    contents = StoreContents.of(study)
    for path in merged_paths(location.name):
        try:
            source = _open_source(Location(path))
        except InputError:  # the path holds something else
            continue
        if source is None or differences(source.study, contents.study | {"shard": None}):
            continue
        checks = code_checks(source.study, contents.study)
        for check in checks:
            contents = contents._replace(study=with_code(contents.study, check.path, check.old))
        complete = source.study["record"].keys() - source.study.get("added", ())
        if added := [name for name in contents.study["record"] if name not in complete]:
            contents = contents._replace(study=contents.study | {"added": added})
        with open_locked(location, contents, overwrite=False) as store:
            copier = _TrialCopier(store, [source], study.shard)
            copier.survey(_MergeSource(location, store.root), checks_agreement=False)
            for _ in copier.copy():
                pass
        return bool(checks) and copier.has_new_trials
    return False


def _source_locations(stores: Sequence[str], output: Location) -> list[Location]:
    """Expand folders of stores, and list each store once. The output cannot be among them."""
    output_path = _canonical_path(output)
    by_path = {}
    for store in stores:
        location = Location(store)
        inside = [Location(path) for path in location.stores_inside()]
        # A shard's usual path may lead nowhere: that shard is then missing.
        if not (inside or merged_paths(store) or location.fs.exists(location.path)):
            raise InputError(f"{location}: no such store")
        for source in inside or [location]:
            path = _canonical_path(source)
            if inside and path == output_path:
                continue
            if output_path.startswith(path) or path.startswith(output_path):
                raise InputError(f"a merge never alters its source {source}; give another --output")
            by_path[path] = source
    return list(by_path.values())


def _canonical_path(location: Location) -> str:
    path = os.path.realpath(location.path) if location.folder else location.path
    return f"{location.fs.protocol} {path.rstrip('/')}/"


def _region_shape(region: Region) -> list[int]:
    return [part.stop - part.start for part in region]


def _region_labels(axes: SweptAxes, region: Region) -> dict[str, Any]:
    """Return the labels of a region's cells, by the name of each dimension."""
    pairs = zip(axes.items(), region, strict=False)
    return {dimension_name(key): labels[part] for (key, labels), part in pairs}


class _MergeSource:
    """A store, read in the layout of another. What it does not hold is pending, or NaN.

    The methods take the other store's `axes`, and a `region` of that store.
    """

    def __init__(self, location: Location, root: zarr.Group) -> None:
        self.location = location
        self.root = root
        with readable(location):
            self.study = layout.stored_study(root.attrs)
            if not layout.has_sound_coordinates(root, self.study):
                raise InputError(f"{location} is damaged; to mend it, run its study again")
            self._label_positions = {
                key: {label: i for i, label in enumerate(layout.stored_labels(root, key))}
                for key in self.study["sweep"]
            }
            self.warning_table = WarningTable.of_store(root)
        self.shard = shard_of(self.study)

    def record(self) -> StoreRecord:
        """Return the store's record, with a study that omits what belongs to this store alone."""
        own_keys = ("shard", "entries", "booleans")
        study = {key: value for key, value in self.study.items() if key not in own_keys}
        return StoreRecord(self.location, study, lambda: read_results(self.location.name)[0])

    @property
    def has_values(self) -> bool:
        return bool(get_array(self.root, "z").nchunks_initialized)

    @property
    def plain_statistics(self) -> set[str]:
        """The statistics that have returned numbers, as opposed to dicts."""
        names = self.study["record"].keys() - self.study.get("entries", {}).keys()
        return {k for k in names if k in self.root and get_array(self.root, k).nchunks_initialized}

    def dimension_of(self, cell: Cell) -> float | None:
        """Return the m of a cell, or None if this store does not have it."""
        keys = layout.dimensions_of(self.root, "m")
        index = tuple(self._position(key, cell[key]) for key in keys)
        return None if -1 in index else self._m[index].item()

    def status(self, axes: SweptAxes, region: Region, *, verify: bool) -> Status:
        """Read the status. With `verify`, a trial that has lost values is pending."""
        box = self._bounding_box(axes, region)
        if box is None or not verify:
            return self.values("status", axes, region, PENDING)
        with readable(self.location):
            status, _ = layout.verified_status(self.root, self.study, box)
            return self._rearrange(status, axes, region, PENDING)

    def has_statistic(self, name: str, axes: SweptAxes, region: Region) -> NDArray[np.bool_]:
        """Mark the trials that are done, and have all of a statistic's values."""
        box = self._bounding_box(axes, region)
        if box is None or name not in self.study["record"]:
            return np.zeros(_region_shape(region), bool)
        with readable(self.location):
            status = read_array(self.root, "status", box)
            is_lacking = trials_lacking(self.root, self.study, name, status, box)
        return self._rearrange((status == DONE) & ~is_lacking, axes, region, False)

    def values(self, name: str, axes: SweptAxes, region: Region, fill: Any) -> NDArray[Any]:
        box = self._bounding_box(axes, region)
        if box is None or name not in self.root:
            return np.full(_region_shape(region), fill)
        with readable(self.location):
            return self._rearrange(read_array(self.root, name, box), axes, region, fill)

    def warning_flags(self, axes: SweptAxes, region: Region, table: WarningTable) -> Flags:
        """Read the flags of the trials' warnings, in the bits of the other store's `table`."""
        box = self._bounding_box(axes, region)
        if box is None:
            return np.zeros(_region_shape(region), np.uint64)
        with readable(self.location):
            flags = table.translate(read_flags(self.root, box), self.warning_table)
        return self._rearrange(flags, axes, region, 0)

    @functools.cached_property
    def _m(self) -> NDArray[Any]:
        return read_array(self.root, "m")

    def _position(self, key: str, label: Any) -> int:
        positions = self._label_positions[key]
        return positions.get(label, positions.get(str(label), -1))

    def _positions(self, axes: SweptAxes, region: Region) -> dict[str, NDArray[np.intp]]:
        """Return, by key, where this store has each of the region's labels; -1 if nowhere."""
        return {
            key: np.array([self._position(key, label) for label in labels[part]])
            for (key, labels), part in zip(axes.items(), region, strict=False)
        }

    def _bounding_box(self, axes: SweptAxes, region: Region) -> Region | None:
        """Return the least region of this store that holds all that it has of `region`."""
        positions = self._positions(axes, region)
        held = [positions[key][positions[key] >= 0] for key in self._label_positions]
        start = region[-1].start
        stop = min(region[-1].stop, get_array(self.root, "status").shape[-1])
        if stop <= start or not all(map(len, held)):
            return None
        return *(slice(int(p.min()), int(p.max()) + 1) for p in held), slice(start, stop)

    def _rearrange(self, boxed: Any, axes: SweptAxes, region: Region, fill: Any) -> NDArray[Any]:
        """Move the values of a bounding box to their places in `region`, and fill the rest."""
        order = [list(self._label_positions).index(key) for key in axes]
        boxed = boxed.transpose(*order, *range(len(order), boxed.ndim))
        n_trials, *extra_shape = boxed.shape[len(order) :]
        positions = self._positions(axes, region).values()
        in_region = np.ix_(*(np.flatnonzero(p >= 0) for p in positions))
        in_box = np.ix_(*(p[p >= 0] - p[p >= 0].min() for p in positions))
        arranged: Any = np.full(_region_shape(region) + extra_shape, fill, boxed.dtype)
        arranged[*in_region, :n_trials] = boxed[in_box]
        return arranged


def _open_source(location: Location) -> _MergeSource | None:
    """Open a store, or return None if it has not been set up yet."""
    root = layout.read_root(location)
    return _MergeSource(location, root) if root is not None and layout.is_committed(root) else None


def _common_contents(
    sources: Sequence[_MergeSource], output: _MergeSource | None
) -> tuple[StoreContents, list[Diagnostic]]:
    """Work out the whole study. The sources may differ in their trials and their swept values.

    `output` reads what the output already holds, whose code and files count as a source's do.
    """
    stores = [*sources, output] if output else sources
    studies, diagnostics = unify_code([store.record() for store in stores])
    distinct: list[tuple[Location, Description]] = []
    for source, study in zip(sources, studies, strict=False):
        if all(study != other for _, other in distinct):
            distinct.append((source.location, study))
    distinct = [(location, _with_most_files(study, studies)) for location, study in distinct]
    distinct.sort(key=lambda pair: _precedence(pair[1]), reverse=True)
    # Every pair, since two stores can differ in what a third does not record.
    for (first, study), (second, other) in itertools.combinations(distinct, 2):
        _require_same_study(first, second, differences(study, other, either_way=True))
    _, study = distinct[0]
    for location, other in distinct[1:]:
        longer = other if other["trials"] > study["trials"] else study
        study = extend_study(location, study, other, ())
        study |= {key: longer.get(key) for key in ("name", "description", "source", "timeout")}
    if output and output.has_values:
        for location, other in distinct:
            changes = differences(studies[-1], other)
            edits = [change for change in changes if change.needs_check]
            _require_same_study(output.location, location, edits)

    def dimension_of(cell: Cell) -> float | None:
        dimensions = (source.dimension_of(cell) for source in sources)
        return next((m for m in dimensions if m is not None), None)

    return StoreContents(study, [], dimension_of), diagnostics


def _precedence(study: Description) -> tuple[int, list[str]]:
    """Rank a study by what the first of a merge fixes for the others.

    A swept list with text can take numbers, but not the other way round. And a store's statistics
    keep the random streams that they began with.
    """
    return sum(map(is_textual, study["sweep"].values())), sorted(sharing_rng(study))


def _require_same_study(first: Location, second: Location, changes: list[Difference]) -> None:
    if changes:
        advice = advice_on_edits(changes, "merge") or (
            "Run that shard again, or leave it out. To set different studies side by side, use "
            "blsflow.combine"
        )
        raise InputError(
            f"{second} is not of the same study as {first}, so nothing was merged:"
            f"{list_differences(changes)}\n{advice}."
        )


def _with_most_files(study: Description, studies: list[Description]) -> Description:
    """Give each problem the longest list of files, among the studies', that includes its own."""
    for name, problem in problems_of(study).items():
        lists = [problems_of(other).get(name, {}).get("files", {}) for other in studies]
        candidates = [problem | {"files": files} for files in lists if files]
        part = StudyPart("problem", name)
        longer = [other for other in candidates if not differences(problem, other, part)]
        if longer and name == SOLE_PROBLEM:
            study = study | with_most_files(longer)
        elif longer:
            study = study | {"problems": study["problems"] | {name: with_most_files(longer)}}
    return study


class _TrialCopier:
    """Copies the sources' trials into a store. With a `shard`, only that shard's share is copied.

    The sources are read twice, by `survey` and by `copy`. A disagreement in the last slab must
    stop the merge before the first is written, and the history must be on record before any trial.
    Keeping what the survey read would take memory in proportion to the trials, so it reads little:
    the status, and the values only in slabs where stores overlap.
    """

    def __init__(
        self, store: LockedStore, sources: Sequence[_MergeSource], shard: Shard | None
    ) -> None:
        self._store = store
        self._sources = sources
        self._shard = shard
        self._axes = store.axes
        self._entry = layout.LaunchEntry(added=0)
        self.has_new_trials = False
        plain = {name for source in sources for name in source.plain_statistics}
        store.make_room([source.study.get("entries", {}) for source in sources], plain)
        store.add_booleans(name for source in sources for name in source.study.get("booleans", ()))

    def survey(self, output: _MergeSource, *, checks_agreement: bool) -> None:
        """Refuse stores that disagree, and record where the trials are from, before any is copied.

        `output` reads the store that is copied into.
        """
        stores = [output, *self._sources]
        has_trials = {}  # of each store, by cell; only revisions need it
        if any(layout.recorded_revisions(store.root.attrs) for store in stores):
            cells_shape = list(map(len, self._axes.values()))
            has_trials = {store: np.zeros(cells_shape, bool) for store in stores}
        for region in self._slabs():
            times_done = np.zeros(_region_shape(region), int)
            for store in stores:
                status = store.status(self._axes, region, verify=False)
                if store is output:
                    before = status
                    self._entry.stored_before += int(np.count_nonzero(status))
                else:
                    status = np.where(self._share(region), status, PENDING)
                    self.has_new_trials |= bool((_PROGRESS[status] > _PROGRESS[before]).any())
                times_done += status == DONE
                if has_trials:
                    has_trials[store][region[:-1]] |= (status == DONE).any(axis=-1)
            if checks_agreement and (times_done > 1).any():
                self._require_agreement(stores, region)
        if self.has_new_trials:
            self._record_revisions(has_trials)
            self._record_history()

    def copy(self) -> Iterator[tuple[Region, Status]]:
        """Copy the trials, and yield each slab with its status once it is written."""
        store = self._store
        store.add_warning_kinds(source.warning_table.messages for source in self._sources)
        still_lacking = set()
        for region in self._slabs():
            status = self._copy_slab(region)
            for name in store.added:
                if trials_lacking(store.root, store.study, name, status, region).any():
                    still_lacking.add(name)
            yield region, status
        store.set_added([name for name in store.added if name in still_lacking])
        if self.has_new_trials:
            store.record(self._entry)

    def _slabs(self) -> Iterator[Region]:
        store = self._store
        return layout.slabs(store.array("status"), layout.full_region(store.root), _SLAB_VALUES)

    def _share(self, region: Region) -> NDArray[np.bool_] | bool:
        """Mark the trials of a region that are to be copied."""
        if self._shard is None:
            return True
        trials = np.arange(region[-1].start, region[-1].stop)
        return self._shard.share(_region_labels(self._axes, region), trials)

    def _copy_slab(self, region: Region) -> Status:
        store = self._store
        share = self._share(region)
        before, _ = layout.verified_status(store.root, store.study, region)
        status = before.copy()
        origin = np.full(before.shape, -1)
        for number, source in enumerate(self._sources):
            if not ((status != DONE) & share).any():
                break
            theirs = source.status(self._axes, region, verify=True)
            is_taken = (_PROGRESS[theirs] > _PROGRESS[status]) & share
            status[is_taken] = theirs[is_taken]
            origin[is_taken] = number
        with store.writing():
            counts = map(entries_array, store.study.get("entries", ()))
            for name in [*STANDARD_VARIABLES, *store.variables, *counts]:
                self._copy_values(name, region, np.where(status == DONE, origin, -1), np.nan)
            self._copy_values(layout.MESSAGE, region, np.where(status == FAILED, origin, -1), "")
            self._copy_warnings(region, before, status)
            if (origin >= 0).any():
                store.array("status")[region] = status
            for name in store.added:
                self._copy_added_statistic(name, region, status)
        n_added = int(np.count_nonzero(status) - np.count_nonzero(before))
        self._entry.added = (self._entry.added or 0) + n_added
        return status

    def _copy_values(self, name: str, region: Region, origin: NDArray[Any], fill: Any) -> None:
        """Copy one array. `origin` has the number of each trial's source, or -1 to leave it.

        The chunks of points hold far fewer trials than the others, so each array is cut by its own.
        """
        for part in layout.slabs(self._store.array(name), region, _SLAB_VALUES):
            self._copy_part(name, part, origin[layout.relative_to(region, part)], fill)

    def _copy_part(self, name: str, region: Region, origin: NDArray[Any], fill: Any) -> None:
        is_copied = origin >= 0
        if not is_copied.any():
            return
        array = self._store.array(name)
        values = np.asarray(array[region])
        values[is_copied] = fill
        for number in np.unique(origin[is_copied]):
            theirs = self._sources[number].values(name, self._axes, region, fill)
            if theirs.ndim == values.ndim:  # if not, the source lacks the points
                shared_sizes = map(min, theirs.shape[origin.ndim :], values.shape[origin.ndim :])
                index: Any = (origin == number, *map(slice, shared_sizes))
                values[index] = theirs[index]
        array[region] = values

    def _copy_warnings(self, region: Region, before: Status, status: Status) -> None:
        """Join the warnings of all stores, also of trials that the output already had.

        An error keeps the mark of its own store, so a checked one first replaces an unchecked one.
        """
        store = self._store
        stored = read_flags(store.root, region)

        def copies() -> Iterator[tuple[Status, Flags]]:
            yield before, stored
            for source in self._sources:
                theirs = source.status(self._axes, region, verify=False)
                if theirs.any():
                    yield theirs, source.warning_flags(self._axes, region, store.warning_table)

        marks = store.warning_table.marks(CHECKED_VARIABLES)
        flags = joined_flags(status, copies()) & ~marks
        for name in store.study["record"].keys() & CHECKED_VARIABLES:
            was_checked = (before == DONE) & store.warning_table.is_marked(stored, name)
            was_checked &= ~np.isnan(read_array(store.root, name, region))
            is_copied = self._copy_checked(name, region, (status == DONE) & ~was_checked)
            flags[was_checked | is_copied] |= store.warning_table.marks([name])
        if not np.array_equal(flags, stored):
            store.array(layout.WARNING_FLAGS)[region] = flags

    def _copy_checked(
        self, name: str, region: Region, is_wanted: NDArray[np.bool_]
    ) -> NDArray[np.bool_]:
        """Give these trials a checked error, where a source has one, and mark those that got it."""
        table = self._store.warning_table
        origin = np.full(is_wanted.shape, -1)
        for number, source in enumerate(self._sources):
            if not (is_wanted & (origin < 0)).any():
                break
            is_taken = table.is_marked(source.warning_flags(self._axes, region, table), name)
            is_taken &= is_wanted & (source.status(self._axes, region, verify=False) == DONE)
            is_taken &= ~np.isnan(source.values(name, self._axes, region, np.nan))
            origin[is_taken] = number
        self._copy_values(name, region, origin, np.nan)
        return origin >= 0

    def _copy_added_statistic(self, name: str, region: Region, status: Status) -> None:
        """Give a statistic to the trials that were stored before it was added to `record`."""
        study = self._store.study
        is_lacking = trials_lacking(self._store.root, study, name, status, region)
        if not is_lacking.any():
            return
        origin = np.full(status.shape, -1)
        for number, source in enumerate(self._sources):
            origin[is_lacking & source.has_statistic(name, self._axes, region)] = number
        if name in study.get("entries", ()):
            self._copy_values(entries_array(name), region, origin, np.nan)
        for variable in variables_of(study, name):
            self._copy_values(variable, region, origin, np.nan)

    def _require_agreement(self, stores: list[_MergeSource], region: Region) -> None:
        # By variable, and by its mark: an unchecked error may well differ from a checked one.
        seen: dict[tuple[str, bool], Any] = defaultdict(lambda: np.nan)
        for store in stores:
            is_done = store.status(self._axes, region, verify=False) == DONE
            if not is_done.any():
                continue
            flags = store.warning_flags(self._axes, region, store.warning_table)
            for name, is_marked in itertools.product(REPEATABLE_VARIABLES, (False, True)):
                is_compared = is_done & (store.warning_table.is_marked(flags, name) == is_marked)
                if not is_compared.any():
                    continue
                old = seen[name, is_marked]
                new = np.where(is_compared, store.values(name, self._axes, region, np.nan), np.nan)
                differs = ~(np.isnan(old) | np.isnan(new) | agree(old, new))
                if differs.any():
                    index = np.argwhere(differs)[0] + [part.start for part in region]
                    cell = cell_at(self._axes, index) | {"trial": index[-1]}
                    raise InputError(
                        f"{store.location} has another {name} for {cell_text(cell)} than "
                        f"{stores[0].location} or an earlier source, so nothing was merged. "
                        f"{CAUSES_OF_DISAGREEMENT}"
                    )
                seen[name, is_marked] = np.fmax(old, new)

    def _record_revisions(self, has_trials: dict[_MergeSource, NDArray[np.bool_]]) -> None:
        """Join the stores' revisions, in each cell for which any store has recorded one."""
        by_cell: dict[str, set[int]] = {}
        recorded_cells = set(layout.recorded_revisions(self._store.root.attrs))
        for store, is_held in has_trials.items():
            theirs = layout.recorded_revisions(store.root.attrs)
            for index in np.argwhere(is_held):
                cell = cell_at(self._axes, index)
                text = cell_text(cell)
                their_text = cell_text({key: cell[key] for key in store.study["sweep"]})
                revisions = theirs.get(their_text, [layout.FIRST_REVISION])
                by_cell.setdefault(text, set()).update(revisions)
                if their_text in theirs:
                    recorded_cells.add(text)
        if joined := {text: sorted(by_cell[text]) for text in by_cell if text in recorded_cells}:
            self._store.update_root({"revisions": json.dumps(joined)})

    def _record_history(self) -> None:
        entry = self._entry
        histories = (layout.read_history(source.location) for source in self._sources)
        launches = list(itertools.chain.from_iterable(histories))
        entry.versions = sorted({version for each in launches for version in each.versions})
        entry.processors = sorted({processor for each in launches for processor in each.processors})
        for launch in launches:
            for problem, checksums in launch.checksums.items():
                entry.checksums.setdefault(problem, checksums)
        if differing := next((launch for launch in launches if launch.differs), None):
            entry.differs = True
            entry.check = differing.check
        self._store.record(entry)


class MergeSummary:
    """What a merged store holds and still lacks, counted as its slabs go by.

    `missing` has the numbers of the shards, out of `count`, that owe the store trials. With a
    precision, `pending` counts cells, and `missed` those that reached the cap on trials first.
    """

    def __init__(self, store: LockedStore, shards: Sequence[Shard | None]) -> None:
        self._store = store
        self.sources = len(shards)
        self.precision = precision_of(store.root.attrs)
        # The study may have been split into shards more than once. Take the split of which most is
        # here, and of its shards the one with the most trials, and then the longest sweep.
        splits = Counter(shard.count for shard in shards if shard)
        self.count = max(splits, key=lambda count: (splits[count] / count, count), default=0)
        of_split = [shard for shard in shards if shard and shard.count == self.count]
        self._shard = max(of_split, key=lambda s: (s.trials, len(str(s.sweep))), default=None)
        *cells_shape, self._cap = store.array("status").shape
        self._first_pending = np.full(cells_shape, self._cap)
        self.done = self.failed = self.pending = self.missed = 0
        self.missing: set[int] = set()
        self.diagnostics: list[Diagnostic] = []

    def add(self, region: Region, status: Status) -> None:
        self.done += int((status == DONE).sum())
        self.failed += int((status == FAILED).sum())
        is_pending = status == PENDING
        trials = np.arange(region[-1].start, region[-1].stop)
        first = np.where(is_pending, trials, self._cap).min(axis=-1)
        self._first_pending[region[:-1]] = np.minimum(self._first_pending[region[:-1]], first)
        if self.precision is None:
            self.pending += int(is_pending.sum())
            if self._shard:
                labels = _region_labels(self._store.axes, region)
                self.missing |= self._shard.owners(labels, trials, is_pending)

    def apply_precision(self) -> None:
        """After the last slab, find the cells that want more trials, reading one at a time."""
        precision = self.precision
        if precision is None:
            return
        shape = self._first_pending.shape
        baselines = precision.baselines(self._store.axes)
        is_open = np.zeros(shape, bool)
        for cell, index in enumerate(np.ndindex(shape)):
            n_trials = int(self._first_pending[index])
            baseline_values = None
            if baselines is not None:
                if baselines[cell] == cell:
                    continue  # a baseline has no precision of its own
                baseline = tuple(map(int, np.unravel_index(baselines[cell], shape)))
                n_trials = min(n_trials, int(self._first_pending[baseline]))
                baseline_values = self._read_cell(precision, baseline, n_trials)
            values = self._read_cell(precision, index, n_trials)
            delta = self._coordinate("delta", index)
            verdict = precision.verdict(values, baseline_values, self._cap, delta)
            is_open[index] = verdict.is_open
            self.missed += verdict.is_missed
        self.pending = int(is_open.sum())
        if self._shard:
            labels = _region_labels(self._store.axes, layout.full_region(self._store.root))
            self.missing = self._shard.owners(labels, np.arange(1), is_open[..., None])

    def _coordinate(self, name: str, index: tuple[int, ...]) -> float:
        root = self._store.root
        positions = dict(zip(map(dimension_name, self._store.axes), index, strict=True))
        where = tuple(positions[dim] for dim in layout.dimensions_of(root, name))
        return float(read_array(root, name, where))

    def _read_cell(self, precision: Precision, index: tuple[int, ...], n_trials: int) -> Floats:
        """Read what a precision is about in a cell's first trials; NaN for those not done."""
        store = self._store
        where: Any = (*index, slice(n_trials))

        def read(name: str) -> Floats | None:
            if name in layout.COORDINATE_KEYS:
                return np.array([self._coordinate(name, index)])
            return np.asarray(store.array(name)[where]) if name in store.root else None

        values = precision.values_from(read)
        return np.where(read("status") == DONE, np.nan if values is None else values, np.nan)
