"""Whether stores that hold several versions of some code may be joined.

A merge or a combination cannot run code, so it goes by the record. One version *stands for* another
if reading shows them to be the same, if a launch has checked one against the other, or if their
stores share trials that agree. The stores then get one description of the code. Versions that are
left apart are differences between the studies, for the caller to refuse.
"""

import functools
import itertools
import json
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from blscore._internal import Diagnostic

from .._problem.code_change import CodeChange, compare_code, digests_of, was_checked
from .._study.checked import Description, variables_of
from .._study.settings import DEFAULTS, DONE, STANDARD_VARIABLES, agree, dimension_name
from .comparison import LABEL_TABLES, Difference, codes_in, with_checked, with_code
from .layout import cell_at
from .tally import with_selected_dimensions

_MAX_COMPARED = 16  # trials of a cell, in all their values; callers compare the rest in a few
CodePath = tuple[str, ...]  # the keys that lead to some code in a study's description
CellKey = frozenset[tuple[str, str]]  # every setting of a cell, swept or fixed, and the seed


class StoreRecord:
    """What one store has recorded. Its results are read only if its code has been edited."""

    def __init__(self, name: object, study: Description, read: Callable[[], xr.Dataset]) -> None:
        self.name = name
        self.study = study
        self._read = read

    @functools.cached_property
    def results(self) -> xr.Dataset:
        return with_selected_dimensions(self._read())

    def checksums(self) -> dict[tuple[int, str], float]:
        """Return the history's checksums of the function's values, by seed and trial."""
        history = json.loads(self.results.attrs.get("history", "[]"))
        tables = [table for entry in history for table in entry.get("checksums", {}).values()]
        return {(self.study["seed"], key): table[key] for table in tables for key in table}

    def cells_that_ran(self, path: CodePath) -> Iterator[tuple[CellKey, xr.Dataset]]:
        """Yield each cell that has run some code, and those of its results that could show it."""
        study = self.study
        results = self.results
        if "trial_of_seed" in results.coords:  # pooled seeds, whose trials match no other store's
            study = study | {"seed": id(self)}
        names = [str(name) for name in results.data_vars if name not in ("seconds", "points")]
        if path[0] == "record":
            names = [name for name in names if name in ("status", *variables_of(study, path[1]))]
        axes = {key: results[dimension_name(key)].values.tolist() for key in study["sweep"]}
        dims = list(map(dimension_name, axes))
        has_trials = (results["status"] == DONE).any("trial").transpose(*dims)
        part_key = {table: key for key, table in LABEL_TABLES.items()}.get(path[0])
        for index in np.argwhere(has_trials.values):
            cell = DEFAULTS | study["fixed"] | cell_at(axes, index) | {"seed": study["seed"]}
            if part_key is None or cell.get(part_key) == path[1]:
                key = frozenset((name, json.dumps(value)) for name, value in cell.items())
                yield key, results[names].isel(dict(zip(dims, index, strict=True)))


@dataclass
class _Version:
    """Descriptions of code that are known to be the same, and the stores that hold them."""

    path: CodePath
    codes: list[Description]  # the first is the one that all will get
    stores: list[StoreRecord]

    def changes(self, other: "_Version") -> set[CodeChange]:
        return {compare_code(*pair) for pair in itertools.product(self.codes, other.codes)}

    def reads_like(self, other: "_Version") -> bool:
        return CodeChange.SAME in self.changes(other)

    def stands_for(self, other: "_Version") -> bool:
        """Whether the record shows that this version would have given the other's trials."""
        changes = self.changes(other)
        pairs = itertools.product(self.codes, other.codes)
        is_checked = any(was_checked(a, b) or was_checked(b, a) for a, b in pairs)
        if CodeChange.OTHER in changes or not (is_checked or CodeChange.EDITED in changes):
            return False
        ours = self.results_by_cell()
        theirs = other.results_by_cell()
        # An edit may matter for only some values of an option, which the check may not have met.
        if is_checked and other.option_values(theirs) <= self.option_values(ours):
            return True
        if not theirs or not self._has_same_checksums(other):
            return False
        return all(_share_and_agree(ours[cell], theirs[cell]) for cell in theirs)

    def _has_same_checksums(self, other: "_Version") -> bool:
        ours = {key: value for store in self.stores for key, value in store.checksums().items()}
        theirs = [pair for store in other.stores for pair in store.checksums().items()]
        return all(agree(ours[key], value) for key, value in theirs if key in ours)

    def results_by_cell(self) -> dict[CellKey, list[xr.Dataset]]:
        by_cell = defaultdict(list)
        for store in self.stores:
            for cell, results in store.cells_that_ran(self.path):
                by_cell[cell].append(results)
        return by_cell

    def option_values(self, cells: dict[CellKey, Any]) -> set[tuple[str, str]]:
        options = {name for store in self.stores for name in store.study.get("options", ())}
        return {(name, value) for cell in cells for name, value in cell if name in options}


def unify_code(stores: Sequence[StoreRecord]) -> tuple[list[Description], list[Diagnostic]]:
    """Return the stores' studies, with one description for versions that stand for each other.

    The outcome does not depend on the order of the stores.
    """
    studies = {store: store.study for store in stores}
    diagnostics = []
    for versions in _versions_of_each_code(stores):
        _absorb(versions, _Version.reads_like)
        _absorb(versions, _Version.stands_for)
        for version in versions:
            common = with_checked(version.codes[0], version.codes[1:])
            for store in version.stores:
                label = dict(codes_in(store.study))[version.path]["label"]
                studies[store] = with_code(studies[store], version.path, common | {"label": label})
        for one, other in itertools.combinations(versions, 2):
            if one.changes(other) == {CodeChange.UNCONFIRMED}:
                message = (
                    f"the digests cannot show that {one.stores[0].name} and {other.stores[0].name} "
                    f"ran the same {one.codes[0]['label']}. To check the code, run the study again "
                    "on each of these stores"
                )
                diagnostics.append(Diagnostic("unconfirmed_code", message))
    return list(studies.values()), diagnostics


def advice_on_edits(changes: Sequence[Difference], again: str) -> str:
    """Say how to get edited code checked, or return "" if the studies differ in more than that."""
    if not all(change.needs_check for change in changes):
        return ""
    return (
        "Nothing in the stores shows that the edit left the results as they were. To check it, run "
        "the study again on each store that is older than the edit (bls run STUDY -o STORE, with "
        f"--shard K/N for a shard). That recomputes a few trials; if they agree, {again} again. If "
        "they do not, the edit has changed the results, and the stores cannot be joined"
    )


def _versions_of_each_code(stores: Sequence[StoreRecord]) -> Iterator[list[_Version]]:
    """Group the stores by their digests, for each place in the studies. The newest come first."""
    by_path: dict[CodePath, dict[str, _Version]] = defaultdict(dict)
    for store in stores:
        for path, code in codes_in(store.study):
            text = json.dumps(digests_of(code), sort_keys=True)
            version = by_path[path].setdefault(text, _Version(path, [], []))
            version.stores.append(store)
            if code not in version.codes:
                version.codes.append(code)
    for by_text in by_path.values():
        versions = [by_text[text] for text in sorted(by_text)]
        for version in versions:
            version.codes.sort(key=_newness, reverse=True)
        yield sorted(versions, key=lambda version: _newness(version.codes[0]), reverse=True)


def _newness(code: Description) -> tuple[bool, int]:
    return "live_code" in code, len(code.get("checked", ()))


def _absorb(versions: list[_Version], stands_for: Callable[[_Version, _Version], bool]) -> None:
    """Join versions, in place, for as long as any stands for another."""
    while pair := next((p for p in itertools.permutations(versions, 2) if stands_for(*p)), None):
        kept, absorbed = pair
        kept.codes += absorbed.codes
        kept.stores += absorbed.stores
        versions.remove(absorbed)


def _share_and_agree(ours: list[xr.Dataset], theirs: list[xr.Dataset]) -> bool:
    """Whether two versions share trials of a cell, and the first of those have the same values."""
    trials = np.intersect1d(_done_trials(ours), _done_trials(theirs))[:_MAX_COMPARED]
    if not len(trials):
        return False
    our_values = _values_of(ours, trials)
    their_values = _values_of(theirs, trials)
    has_evidence = False
    for name in our_values.keys() & their_values.keys():
        old = their_values[name]
        new = our_values[name]
        # A statistic may have been added to one store later, or be a key that a dict may lack.
        is_in_both = ~(np.isnan(old) | np.isnan(new)) | (name in STANDARD_VARIABLES)
        if not agree(old[is_in_both], new[is_in_both]).all():
            return False
        has_evidence |= bool(is_in_both.any())
    return has_evidence


def _done_trials(cells: list[xr.Dataset]) -> NDArray[Any]:
    trials = [cell["trial"].values[cell["status"].values == DONE] for cell in cells]
    return np.concatenate([np.empty(0, int), *trials])


def _values_of(cells: list[xr.Dataset], trials: NDArray[Any]) -> dict[str, NDArray[Any]]:
    """Gather each variable in some trials of a cell, from the stores that have them."""
    values: dict[str, NDArray[Any]] = defaultdict(lambda: np.full(len(trials), np.nan))
    for cell in cells:
        is_held = np.isin(trials, _done_trials([cell]))
        if is_held.any():
            for name, variable in cell.drop_vars("status").sel(trial=trials[is_held]).items():
                values[str(name)][is_held] = variable.values
    return values
