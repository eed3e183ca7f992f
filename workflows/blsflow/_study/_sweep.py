"""The grid of cells that a study covers."""

import itertools
import math
import shlex
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from blscore._arguments import suggestion

from .. import _values
from .._errors import InputError
from .._trial import DEFAULTS, PROBLEM_KEYS, Cell, checked_setting, dimension_name

MAX_CELLS = 100_000
MAX_RECORDS = 10**8  # cells times trials; the driver holds one byte for each
MAX_RECORDED_COORDINATES = 10**9


@dataclass(frozen=True)
class Sweep:
    swept: dict[str, list[Any]]
    fixed: dict[str, Any]  # only those that were given

    def __len__(self) -> int:
        return math.prod(map(len, self.swept.values()))

    def __iter__(self) -> Iterator[Cell]:
        for values in itertools.product(*self.swept.values()):
            yield dict(zip(self.swept, values, strict=True))

    def values(self, name: str) -> list[Any]:
        return self.swept.get(name) or [self.fixed.get(name, DEFAULTS[name])]

    def find(self, given: Mapping[str, Any]) -> Cell:
        """The cell that has the given values, which may be typed as text."""
        names = {dimension_name(key): key for key in self.swept}
        given = {names.get(key, key): value for key, value in given.items()}
        if given and not self.swept:
            raise InputError("the study sweeps nothing, so no cell needs to be named")
        _values.table("cell", given, self.swept, [k for k, v in self.swept.items() if len(v) > 1])
        cell = {}
        for key, values in self.swept.items():
            wanted = given.get(key, values[0])
            matches = [value for value in values if _same(value, wanted)]
            if not matches:
                hint = suggestion(wanted, list(map(str, values)))
                raise InputError(f"the study has no cell with {key} = {wanted}; {hint}")
            cell[key] = matches[0]
        return cell


def parse_sweep(sweep: Any, problem: Mapping[str, Any]) -> Sweep:
    """The sweep, with the settings that [problem] may give in its place."""
    swept, fixed = {}, {}
    for name, value in _values.table("sweep", sweep, DEFAULTS).items():
        key = f"sweep.{name}"
        if name in problem:
            raise InputError(f"{key} is also set as problem.{name}; keep one of the two")
        if not isinstance(value, list | tuple | range | np.ndarray):
            fixed[name] = checked_setting(key, name, value)
            continue
        if not 1 <= len(value) <= MAX_CELLS:
            raise InputError(f"{key} must list 1 to {MAX_CELLS:,} values, got {len(value):,}")
        swept[name] = [checked_setting(key, name, each) for each in value]
        if len(set(swept[name])) < len(value):
            twice = min(str(each) for each, count in Counter(swept[name]).items() if count > 1)
            raise InputError(f"{key} lists {twice} twice")
    for name in problem.keys() & set(PROBLEM_KEYS):
        key, value = f"problem.{name}", problem[name]
        is_list = isinstance(value, list | tuple | np.ndarray)
        if is_list and name == "index_set" and not any(isinstance(row, str) for row in value):
            fixed[name] = [np.atleast_1d(row).tolist() for row in value]
        elif is_list:
            raise InputError(f"{key} takes one value; to sweep it, move it to [sweep]")
        else:
            fixed[name] = checked_setting(key, name, value)
    return Sweep(swept, fixed)


def check_size(swept: Mapping[str, list[Any]], trials: int, numbers_in_points: int) -> None:
    cells = math.prod(map(len, swept.values()))
    if cells > MAX_CELLS:
        raise InputError(f"the sweep has {cells:,} cells, above the limit of {MAX_CELLS:,}")
    if cells * trials > MAX_RECORDS:
        raise InputError(
            f"{cells:,} cells of {trials:,} trials are above the limit of {MAX_RECORDS:,} "
            "trials in one store; split the study"
        )
    if cells * trials * numbers_in_points > MAX_RECORDED_COORDINATES:
        raise InputError(
            f"record: the points would be {cells * trials * numbers_in_points:,} numbers, above "
            f"the limit of {MAX_RECORDED_COORDINATES:,}; use fewer trials, or set a budget"
        )


def cell_text(cell: Mapping[str, Any]) -> str:
    return " ".join(f"{key}={value}" for key, value in cell.items())


def replay_command(source: str | None, cell: Mapping[str, Any]) -> str:
    """`cell` includes the trial."""
    return shlex.join(["bls", "replay", source or "STUDY", *(f"{k}={v}" for k, v in cell.items())])


def _same(value: Any, wanted: Any) -> bool:
    try:
        return value == (str(wanted) if isinstance(value, str) else float(wanted))
    except (TypeError, ValueError):
        return False
