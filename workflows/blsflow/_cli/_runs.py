"""A simulator's runs, from its tables: which columns are points, and which are results."""

import contextlib
import itertools
import re
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

import blscore
from blscore._arguments import Floats

from .._errors import InputError
from .._files import Sheet, has_names, name_key, read_sheet
from .._progress import say

_RUN = r"(?:run|eval|evaluation|case|sample|trial|iter|iteration|job|task|sim|simulation|row|point)"
_NUMBERING = re.compile(rf"{_RUN}?(?:id|idx|index|no|nr|num|number)?|seed|unnamed\d+")
_EXIT_CODE = re.compile(r"(?:exit|return|error)(?:code|status)|status|retcode|rc")
_LEAST_COUNTED = 8  # rows of consecutive integers, which mark a run number under any name


class RunTable(NamedTuple):
    points: Floats
    values: Floats  # a column for each result, with NaN for a gap
    names: list[str]

    def only(self, is_kept: NDArray[np.bool_]) -> "RunTable":
        names = list(itertools.compress(self.names, is_kept))
        return RunTable(self.points, self.values[:, is_kept], names)

    @property
    def counts(self) -> NDArray[np.intp]:
        """The rows that each result has."""
        return np.count_nonzero(~np.isnan(self.values), axis=0)


def read_runs(files: list[str], space: blscore.Space, outputs: list[str] | None) -> RunTable:
    inputs = space.input_names
    sheets = [read_sheet(Path(file), inputs) for file in files]
    names = outputs or _result_names(sheets, inputs)
    parts = [read_points(sheet, inputs, names, space.support) for sheet in sheets]
    points, values = (np.concatenate(each) for each in zip(*parts, strict=True))
    return RunTable(points, values, names)


def _result_names(sheets: list[Sheet], inputs: tuple[str, ...]) -> list[str]:
    sheet, taken = sheets[0], {"", *map(name_key, inputs)}
    others = [name for name in sheet.names if name_key(name) not in taken]
    books = [name for name in others if _is_bookkeeping(sheet, name)]
    if books == others:  # a lone result may well count the rows, but a run number is never one
        books = [name for name in books if _is_telling(name)]
    others = [name for name in others if name not in books]
    names = [name for name in others if any(_holds_numbers(each, name) for each in sheets)]
    if others and not names:
        raise InputError(f"{sheet.path}: there is no number yet in {', '.join(others[:10])}")
    ignored = [name for name in others if name not in names]
    if ignored:
        say(f"Left out, as they hold no number: {', '.join(map(repr, ignored))}")
    if books:
        say(
            f"Left out, as bookkeeping: {', '.join(map(repr, books))}. --columns names the results."
        )
    for each, name in itertools.product(sheets, books):
        if _EXIT_CODE.fullmatch(_bare(name)) and has_names(each.names, [name, *names]):
            _warn_of_exit_codes(each, name, names)
    return names


def _holds_numbers(sheet: Sheet, name: str) -> bool:
    return has_names(sheet.names, [name]) and sheet.holds_numbers(name)


def _bare(name: str) -> str:
    return re.sub(r"[\W_]+", "", name_key(name))


def _is_telling(name: str) -> bool:
    return bool(_NUMBERING.fullmatch(_bare(name)) or _EXIT_CODE.fullmatch(_bare(name)))


def _is_bookkeeping(sheet: Sheet, name: str) -> bool:
    """Whole numbers under a telling name, or ones that count the rows."""
    if not sheet.holds_numbers(name):
        return False
    is_telling = _is_telling(name)
    try:
        column = sheet.numbers([name])[0][:, 0]
    except InputError:  # as for run numbers such as 7 and 7b
        return is_telling
    column = np.sort(column[~np.isnan(column)])
    is_counting = len(column) >= _LEAST_COUNTED and (np.diff(column) == 1).all()
    return bool((column % 1 == 0).all() and (is_telling or is_counting))


def _warn_of_exit_codes(sheet: Sheet, name: str, results: list[str]) -> None:
    with contextlib.suppress(InputError):
        codes = np.nan_to_num(sheet.numbers([name])[0][:, 0])
        has_result = ~np.isnan(sheet.numbers(results)[0]).all(axis=1)
        doubtful = np.flatnonzero((codes != 0) & has_result)
        if 0 < len(doubtful) <= has_result.sum() / 2:
            cause = f"{name} is {codes[doubtful[0]]:g}, yet its results are used"
            _warn(sheet.error(doubtful[0], f"{cause}; if such runs failed, blank their results"))


def _warn(message: object) -> None:
    warnings.warn(str(message), blscore.BlsWarning, stacklevel=2)


def read_points(
    sheet: Sheet,
    inputs: tuple[str, ...],
    outputs: list[str] | None = None,
    support: Floats | None = None,
) -> tuple[Floats, Floats]:
    numbers, rounding = sheet.numbers([*inputs, *(outputs or [])])
    points, values = numbers[:, : len(inputs)], numbers[:, len(inputs) :]
    is_used = np.count_nonzero(~np.isnan(numbers), axis=1) > 0
    gaps = np.argwhere(np.isnan(points) & is_used[:, None])
    if len(gaps):
        row, k = gaps[0]
        raise sheet.error(row, f"{inputs[k]} has no value; fill it in, or delete the row")
    if support is not None:
        inside = np.clip(points, *support.T)
        # Rounding may have put a point just beyond an end that has more digits, such as π.
        allowed = np.minimum(rounding[:, : len(inputs)], 0.01 * np.abs(points)) * (1 + 1e-9)
        outside = np.argwhere(np.abs(points - inside) > allowed)
        if len(outside):
            row, k = outside[0]
            low, high = support[k]
            raise sheet.error(
                row, f"{inputs[k]} is {points[row, k]:.15g}, outside [{low:.15g}, {high:.15g}]"
            )
        points = inside
    if len(outputs or []) > 1:
        for row in np.flatnonzero(~np.isnan(values).all(axis=1)):
            if sheet.lines[row] in sheet.short_lines:
                cause = (
                    "a value is missing, and spaces do not show which; it is taken to be the last"
                )
                _warn(sheet.error(int(row), f"{cause}. Write NaN in its place"))
                break
    if not is_used.any():
        raise InputError(f"{sheet.path}: there are no rows below the header")
    return points[is_used], values[is_used]
