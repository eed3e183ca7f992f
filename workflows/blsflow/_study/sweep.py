"""A study's sweep, which is its grid of cells, and the shards among which its trials are shared."""

import itertools
import math
import re
import shlex
import sys
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from blscore._internal import suggestion

from .. import _values
from .._errors import InputError
from .settings import (
    DEFAULTS,
    OPTIONAL_VARIABLES,
    PROBLEM_KEYS,
    RESERVED_NAMES,
    SPACE_SETTINGS,
    Cell,
    checked_setting,
    dimension_name,
    is_list,
    is_taken,
)
from .trial_spec import SOLE_PROBLEM

Labels = Mapping[str, Sequence[Any]]  # of each swept dimension

MAX_CELLS = 100_000
MAX_RECORDS = 10**8  # cells times trials; the driver holds one byte for each
MAX_RECORDED_COORDINATES = 10**9
MAX_SHARDS = 10_000
_MAX_EXACT_INTEGER = 2**53  # that a coordinate of floats holds
_RESERVED_OPTIONS = ("problem", "strategy", "study", "rng", "weights")
_GOLDEN = 0x9E3779B9  # 2³² over the golden ratio, whose multiples spread most evenly


@dataclass(frozen=True)
class Sweep:
    """The values of a study's keys. Iterating gives its cells, and the last key varies fastest."""

    swept: dict[str, list[Any]]
    fixed: dict[str, Any]  # only those that the study states
    options: frozenset[str]  # the keys, swept or fixed, that come from [sweep.options]

    def __len__(self) -> int:
        return math.prod(map(len, self.swept.values()))

    def __iter__(self) -> Iterator[Cell]:
        for values in itertools.product(*self.swept.values()):
            yield dict(zip(self.swept, values, strict=True))

    def values(self, name: str) -> list[Any]:
        """List the values of a setting, whether it is swept, fixed or left to its default."""
        return self.swept[name] if name in self.swept else [(DEFAULTS | self.fixed)[name]]

    def states(self, setting: str) -> bool:
        """Say whether a setting is swept or fixed. A user's option of that name does not count."""
        return setting not in self.options and (setting in self.swept or setting in self.fixed)

    def grouped(self, keys: Collection[str]) -> NDArray[np.intp]:
        """Return the cells' numbers, with a row for each set that differs only in these keys."""
        cells = np.arange(len(self)).reshape([len(values) for values in self.swept.values()])
        is_inner = [key in keys for key in self.swept]
        width = math.prod(itertools.compress(cells.shape, is_inner))
        return cells.transpose(np.argsort(is_inner, kind="stable")).reshape(-1, width)

    def find(self, selection: Mapping[str, Any]) -> Cell:
        """Return the cell that has the selected values, which may be typed as text."""
        keys = {dimension_name(key): key for key in self.swept}
        selection = {keys.get(name, name): value for name, value in selection.items()}
        if selection and not self.swept:
            raise InputError("the study sweeps nothing, so no cell needs to be named")
        required = [key for key, values in self.swept.items() if len(values) > 1]
        _values.table("cell", selection, self.swept, required)
        cell = {}
        for key, values in self.swept.items():
            wanted = selection.get(key, values[0])
            if key == "anisotropy" and self.states(key):
                wanted = checked_setting(key, key, wanted)
            matches = [value for value in values if _matches(value, wanted)]
            if not matches:
                hint = suggestion(wanted, list(map(str, values)))
                raise InputError(f"the study has no cell with {key} = {wanted}; {hint}")
            cell[key] = matches[0]
        return cell


def _matches(value: Any, wanted: Any) -> bool:
    if isinstance(value, bool):
        return str(value).lower() == str(wanted).lower()
    try:
        return value == (str(wanted) if isinstance(value, str) else float(wanted))
    except (TypeError, ValueError):
        return False


def parse_sweep(table: Any, problems: Mapping[str, Mapping[str, Any]]) -> Sweep:
    """Read [sweep], given the problems' tables. A sole problem's settings count as the sweep's."""
    settings = _values.table("sweep", table, [*DEFAULTS, *SPACE_SETTINGS, "options"])
    options = _values.table("sweep.options", settings.pop("options", {}))
    for name in options.keys() & SPACE_SETTINGS:
        # [problem] could hold n_inputs beside such an option before [sweep] could.
        in_problems = name == "anisotropy" and any(name in each for each in problems.values())
        if name in settings or in_problems:
            raise InputError(f"sweep.options.{name} has the name of a setting in use; rename it")
    swept: dict[str, list[Any]] = {}
    fixed = {}
    if SOLE_PROBLEM in problems:
        fixed = problem_settings("problem", problems[SOLE_PROBLEM])
    else:
        swept["problem"] = list(problems)
    for name, value in [*settings.items(), *options.items()]:
        is_option = name in options
        key = f"sweep.options.{name}" if is_option else f"sweep.{name}"
        check = _checked_option if is_option else checked_setting
        is_swept = is_list(value)
        if is_swept and name == "anisotropy" and not is_option:  # whose one value is a list
            is_swept = any(is_list(item) or isinstance(item, str) for item in value)
        for problem, problem_table in problems.items():
            may_override = not is_swept and problem != SOLE_PROBLEM and name != "n_inputs"
            if not is_option and name in problem_table and not may_override:
                other_key = f"{problem_key(problem)}.{name}"
                raise InputError(f"{key} is also set as {other_key}; keep one of the two")
        if not is_swept:
            fixed[name] = check(key, name, value)
            continue
        if not 1 <= len(value) <= MAX_CELLS:
            raise InputError(f"{key} must list 1 to {MAX_CELLS:,} values, got {len(value):,}")
        swept[name] = [check(key, name, item) for item in value]
        _check_distinct(key, swept[name])
    return Sweep(swept, fixed, frozenset(options))


def problem_settings(heading: str, table: Mapping[str, Any]) -> dict[str, Any]:
    """Return the checked settings that stand in a problem's table."""
    if is_list(table.get("n_inputs")):
        raise InputError(f"{heading}.n_inputs takes one value; to sweep it, move it to [sweep]")
    fixed = {}
    for name in *PROBLEM_KEYS, "anisotropy":
        if name not in table:
            continue
        value = table[name]
        is_listed = isinstance(value, list | tuple | np.ndarray)
        if is_listed and name == "index_set" and not any(isinstance(row, str) for row in value):
            fixed[name] = [np.atleast_1d(row).tolist() for row in value]
        elif is_listed and (name != "anisotropy" or any(map(is_list, value))):
            raise InputError(f"{heading}.{name} takes one value; to sweep it, move it to [sweep]")
        else:
            fixed[name] = checked_setting(f"{heading}.{name}", name, value)
    return fixed


def problem_key(name: str) -> str:
    """Return the heading of a problem's table."""
    return "problem" if name == SOLE_PROBLEM else f"problems.{name}"


def _checked_option(key: str, name: str, value: Any) -> Any:
    if not (isinstance(name, str) and name.isidentifier()) or name.startswith("_"):
        raise InputError(f"{key} must have the name of an argument, and not start with _")
    if name in DEFAULTS:
        raise InputError(f"{key} is one of the sweep's own keys; move it to [sweep], or rename it")
    if is_taken(name, {*RESERVED_NAMES, *OPTIONAL_VARIABLES, *_RESERVED_OPTIONS}):
        raise InputError(f"{key}: that name is taken; rename the argument")
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, str):
        return _values.text(key, value)
    largest = _MAX_EXACT_INTEGER if isinstance(value, int) else sys.float_info.max
    if not (isinstance(value, int | float) and abs(value) <= largest):
        raise InputError(
            f"{key} must be a finite number, text, true or false, or a list of those to sweep, "
            f"got {value!r}"
        )
    return value


def _check_distinct(key: str, values: list[Any]) -> None:
    """Refuse values that are equal, as 1 and 1.0 are, or that print alike, as 1 and "1" do."""
    if len({isinstance(value, bool) for value in values}) > 1:
        raise InputError(f"{key} cannot mix true or false with other values")
    for counts in Counter(values), Counter(map(str, values)):
        repeated = [str(value) for value, count in counts.items() if count > 1]
        if repeated:
            raise InputError(f"{key} lists {min(repeated)} twice")


def check_size(swept: Mapping[str, list[Any]], trials: int, coordinates_per_trial: int) -> None:
    """Refuse a study that is too large for one store."""
    cells = math.prod(map(len, swept.values()))
    if cells > MAX_CELLS:
        raise InputError(
            f"the sweep has {cells:,} cells, above the limit of {MAX_CELLS:,}; split the study"
        )
    if cells * trials > MAX_RECORDS:
        raise InputError(
            f"{cells:,} cells of {trials:,} trials are above the limit of {MAX_RECORDS:,} "
            "trials in one store; split the study"
        )
    coordinates = cells * trials * coordinates_per_trial
    if coordinates > MAX_RECORDED_COORDINATES:
        raise InputError(
            f"record: the points would be {coordinates:,} numbers, above "
            f"the limit of {MAX_RECORDED_COORDINATES:,}; use fewer trials, or set a budget"
        )


def cell_text(cell: Mapping[str, Any]) -> str:
    return " ".join(f"{key}={value}" for key, value in cell.items())


def replay_command(source: str | None, cell: Mapping[str, Any]) -> str:
    """Return the command that replays a trial, whose number is among the keys of `cell`."""
    return shlex.join(["bls", "replay", source or "STUDY", *(f"{k}={v}" for k, v in cell.items())])


@dataclass(frozen=True)
class Shard:
    """One of `count` shares of a study's trials, which runs on its own. A store keeps its fields.

    A cell deals its trials to the shards in turn, so more trials move none that were dealt. Cells
    begin at different shards, but those that differ only in the keys `together` begin at the same
    one. If `is_by_cell`, that one gets all their trials.
    """

    number: int  # from 1
    count: int
    sweep: dict[str, list[Any]]
    trials: int
    together: list[str]
    is_by_cell: bool

    def __str__(self) -> str:
        return f"{self.number}/{self.count}"

    def share(self, labels: Labels, trials: NDArray[np.integer]) -> NDArray[np.bool_]:
        """Mark which of these cells' trials fall to this shard."""
        firsts = self._first_shards(labels)
        turns = np.where(firsts < 0, -1, (self.number - 1 - firsts) % self.count).astype(np.int16)
        return (turns[..., None] == self._turns(trials)) & (trials < self.trials)

    def owners(
        self, labels: Labels, trials: NDArray[np.integer], is_chosen: NDArray[np.bool_]
    ) -> set[int]:
        """Return the numbers of the shards to which the chosen trials fall."""
        firsts = self._first_shards(labels)[..., None]
        numbers = (firsts.astype(np.int16) + self._turns(trials)) % self.count + 1
        is_dealt = is_chosen & (firsts >= 0) & (trials < self.trials)
        return set(np.unique(numbers[is_dealt]).tolist())

    def sizes(self) -> dict[int, int]:
        """Count the trials of each shard that has any. With a precision, it may run fewer."""
        firsts = self._first_shards({dimension_name(key): self.sweep[key] for key in self.sweep})
        starting_cells = np.bincount(firsts.ravel(), minlength=self.count)
        sizes = starting_cells * self.trials
        if not self.is_by_cell:
            # A cell's last `rest` trials go to its first shard and to those after it, cyclically.
            full_rounds, rest = divmod(self.trials, self.count)
            running = np.cumsum(np.tile(starting_cells, 2))
            extra = running[self.count :] - running[self.count - rest : 2 * self.count - rest]
            sizes = firsts.size * full_rounds + extra
        return {k + 1: size for k, size in enumerate(sizes.tolist()) if size}

    def _turns(self, trials: NDArray[np.integer]) -> NDArray[np.int16]:
        """Return how many shards after its cell's first one each trial falls."""
        return (trials % (1 if self.is_by_cell else self.count)).astype(np.int16)

    def _first_shards(self, labels: Labels) -> NDArray[np.intp]:
        """Return the shard, from 0, of each cell's trial 0; or -1 for a cell outside the sweep."""
        shape = [len(values) for values in labels.values()]
        is_inside = np.ones(shape, bool)
        group = np.zeros(shape, np.intp)  # cells that begin together have one number
        n_groups = 1
        for key, values in self.sweep.items():
            name = dimension_name(key)
            index = {label: k for k, value in enumerate(values) for label in (value, str(value))}
            positions = np.array([index.get(label, -1) for label in labels[name]])
            positions = positions.reshape([-1 if other == name else 1 for other in labels])
            is_inside &= positions >= 0
            if key not in self.together:
                group = group * len(values) + positions
                n_groups *= len(values)
        # Each round of `count` groups covers the shards evenly. It starts elsewhere than the last
        # one, or a shard could get the same method in every round.
        round_number, position = np.divmod(group, self.count)
        round_size = np.clip(n_groups - round_number * self.count, 1, self.count)
        start = (round_number * _GOLDEN % 2**32) * self.count >> 32
        return np.where(is_inside, (start + position * self.count // round_size) % self.count, -1)


def parse_shard(text: str) -> tuple[int, int]:
    """Read "K/N" as a shard's number and count."""
    match = re.fullmatch(r"\s*(\d{1,9})\s*/\s*(\d{1,9})\s*", text, re.ASCII)
    if not (match and 1 <= int(match[1]) <= int(match[2]) <= MAX_SHARDS):
        raise InputError(
            f"--shard must be K/N, such as 2/8, with K from 1 to N and N up to {MAX_SHARDS:,}, "
            f"got {text!r}"
        )
    return int(match[1]), int(match[2])


def shard_of(study: Mapping[str, Any]) -> Shard | None:
    """Return the shard that a store's description names, if any."""
    return Shard(**study["shard"]) if study.get("shard") else None
