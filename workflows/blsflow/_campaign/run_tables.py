"""Users' tables of runs, read as points of the inputs and their results.

A column holds an input, a result, the runs' status, a design's own weights, a point's place in a
cloud, or *bookkeeping*, such as a run's number. Reading says on stderr which columns it leaves out,
and returns what is doubtful as diagnostics.
"""

import itertools
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

import blscore
from blscore._internal import (
    LOG_WEIGHT_COLUMN,
    MAX_LABELS,
    Diagnostic,
    Floats,
    Ints,
    JointDistribution,
    basis_of,
    counted,
    usable_outside_runs,
    warning_on_error,
)

from .._errors import InputError, printable
from .._files.failed_values import is_failed_value, number_text
from .._files.names import name_key
from .._files.sheet import (
    Sheet,
    has_labels,
    has_unread_numbers,
    is_number,
    is_number_or_gap,
    may_be_number,
    without_trailing_non_runs,
)
from .._files.tables import read_table
from .._problem.cloud import LINE_COLUMN, ROW_COLUMN, Cloud
from .._progress import say
from .cloud_rows import with_cloud_digits
from .statuses import RunState, Statuses, is_exit_code_name, status_column, without_log_columns
from .table_weights import checked_weights

# Patterns for the names of columns, as `_squeezed` leaves them.
_RUN = r"(?:run|eval|evaluation|case|sample|trial|iter|iteration|job|task|sim|simulation|row|point)"
_NUMBERING = re.compile(rf"{_RUN}?(?:id|idx|index|no|nr|num|number)?|seed|unnamed\d+")
# These may be results, but are no inputs. A plain "time" or "duration" may well be an input.
_ABOUT_THE_RUN = re.compile(
    rf"(?:(?:wall|wallclock|cpu|run|elapsed|solve|compute)time|elapsed|took)(?:s|sec|seconds|min|h)?"
    rf"|{_RUN}(?:name|folder|dir)|timestamp|date|datetime|(?:created|started|finished)(?:at)?"
    r"|host|hostname|user|username|folder|dir|directory|path|filename|uuid|(?:random|rng)seed"
    r"|notes?|comments?|remarks?|message|reason|converged|success|failed|(?:fail|status)reason"
    r"|armname|generation(?:method|node)"  # as Ax writes them
)
_DATE = re.compile(  # or a time of day
    r"\d{4}([-/.])\d\d?\1\d\d?(?:\b|T).*|\d\d?([-/.])\d\d?\2\d{4}\b.*|\d\d?/\d\d?/\d\d \d\d?:.*"
    r"|\d\d?:\d\d.*|\d\d/\d\d/\d\d"
)
_MIN_COUNTING_ROWS = 8  # so many consecutive integers are run numbers, under any name
_MAX_NAMED = 10  # columns in a message
_WIDER_RUNS_ADVICE = (
    "A fit with a degree cannot use runs outside the ranges. To use them, leave out the degree. Or "
    "fit with the wider ranges, and give the narrow ones to bls report --inputs"
)
# What becomes of runs from wider ranges. A learner keeps them, and a certified fit says why not.
WiderRuns = Literal["keep", "explain", "drop"]


class RunTable(NamedTuple):
    """The runs of one or more tables that lie within the inputs, or that a learner can use."""

    points: Floats
    values: Floats  # a column for each result, with NaN for a gap
    weights: Floats  # a design's own, with NaN for a run that has none
    names: list[str]  # of the results
    places: list[str]  # each run's file and line
    diagnostics: list[Diagnostic]  # beyond those of the sheets

    def only(self, is_kept: NDArray[np.bool_]) -> "RunTable":
        """Select some of the results."""
        names = list(itertools.compress(self.names, is_kept))
        return self._replace(values=self.values[:, is_kept], names=names)

    @property
    def is_failed(self) -> NDArray[np.bool_]:
        """Mark the runs that have no result at all."""
        return np.asarray(np.isnan(self.values).all(axis=1))

    @property
    def is_weighted(self) -> bool:
        """Whether any run has a weight of its own."""
        return not np.isnan(self.weights).all()

    @property
    def counts(self) -> NDArray[np.intp]:
        """The number of rows in which each result has a value."""
        return np.count_nonzero(~np.isnan(self.values), axis=0)


def read_run_sheet(file: str, space: blscore.Space) -> Sheet:
    """Read the rows of a table that are runs.

    The sheet's diagnostics may explain why `run_table` refuses it, so warn of them before that.
    """
    sheet = read_table(Path(file), space.input_names, space.input_labels)
    with warning_on_error(sheet.diagnostics):
        return without_trailing_non_runs(without_log_columns(sheet), space.input_names)


def run_table(
    sheets: list[Sheet],
    space: blscore.Space,
    outputs: list[str] | None,
    failed_values: Sequence[float] = (),
    cloud: Cloud | None = None,
    *,
    wider_runs: WiderRuns = "drop",
) -> RunTable:
    """Join the runs of some sheets. By default, the results are the other numeric columns.

    With the problem's `cloud`, the places that `bls design` wrote help to find rounded points.
    """
    inputs = space.input_names
    names = outputs or _result_names(sheets, inputs)
    _check_units(sheets, [*inputs, *names])
    diagnostics: list[Diagnostic] = []
    parts = []
    with warning_on_error(diagnostics):
        for sheet in sheets:
            diagnostics += _unnamed_column_diagnostics(sheet)
            diagnostics += _status_input_diagnostics(sheet, inputs)
            statuses = Statuses(sheet, [*inputs, *names])
            finished = _finished_runs(statuses, inputs, names)
            if len(finished.rows) or not len(sheet.rows):
                of_sheet = _runs_of_sheet(
                    finished, space, names, cloud, diagnostics, failed_values, wider_runs
                )
                parts.append(of_sheet)
            diagnostics += statuses.diagnostics(names)
        if not parts:
            raise InputError(
                f"{sheets[0].path}: no run has finished, according to the status column; if that "
                "column is wrong, delete it"
            )
    points, values, weights, places = zip(*parts, strict=True)
    return RunTable(
        points=np.concatenate(points),
        values=_without_failed_values(np.concatenate(values), failed_values),
        weights=np.concatenate(weights),
        names=names,
        places=list(itertools.chain.from_iterable(places)),
        diagnostics=diagnostics,
    )


def other_names(sheet: Sheet, taken: Sequence[str]) -> list[str]:
    """List the names of a sheet's columns, except the `taken`, the unnamed and a design's own."""
    added = LOG_WEIGHT_COLUMN, LINE_COLUMN, ROW_COLUMN
    own = [column for name in added for column in sheet.own_columns(name, taken)]
    columns = set(sheet.find_all([*taken, *own]))
    return [name for k, name in enumerate(sheet.names) if name_key(name) and k not in columns]


def listed(names: Sequence[str]) -> str:
    """Name the first few of some columns, and count the rest."""
    first = ", ".join(map(repr, names[:_MAX_NAMED]))
    return f"{first} and {len(names) - _MAX_NAMED:,} more" if len(names) > _MAX_NAMED else first


def read_points(sheet: Sheet, space: blscore.Space) -> tuple[Floats, list[Diagnostic]]:
    """Read all of a sheet's points. If the inputs have a domain, name the lines outside it."""
    numbers, rounding, is_used = _read_numbers(sheet, space, [])
    points = numbers[is_used]
    inputs = basis_of(space).inputs
    if inputs.domain is None:
        return points, []
    sheet = sheet.filtered(is_used)
    is_outside = _is_outside(inputs, points)
    if inputs.cloud is not None and is_outside.any():  # rounding may move a point off a flat cloud
        restored, _ = with_cloud_digits(sheet, inputs, points, rounding[is_used], None)
        is_outside &= _is_outside(inputs, restored)
    rows = np.flatnonzero(is_outside)
    if not len(rows):
        return points, []
    count = f"{len(rows):,} of {counted(len(points), 'point')}"
    message = (
        f"{sheet.place_of(rows)}: outside the domain, so the surrogate is extrapolating: {count}. "
        + _why_outside(sheet, inputs, points, rows[0])
    )
    return points, [Diagnostic("extrapolation", message)]


def why_no_input(sheet: Sheet, name: str, cells: list[str]) -> str | None:
    """Say why a column cannot be an input, judging by its `cells` in the runs with a result."""
    has_words = has_labels(cells)
    distinct = set(cells) - {""}
    if _is_bookkeeping(sheet, name) or _is_about_the_run(name, cells):
        return "bookkeeping"
    if has_words and (is_exit_code_name(name) or len(distinct) > max(0.9 * len(cells), 4)):
        return "bookkeeping"
    n_gaps = cells.count("") if has_words else sum(not may_be_number(cell) for cell in cells)
    if 2 * n_gaps > len(cells):
        return "mostly empty"
    if len(distinct) == 1:
        return "constant"
    if has_words and len(distinct) > MAX_LABELS:
        return f"having over {MAX_LABELS} labels"
    return None


def _finished_runs(statuses: Statuses, inputs: Sequence[str], results: list[str]) -> Sheet:
    """Return the rows that have ended, with blank results where they failed, and say which did."""
    for description in statuses.descriptions():
        say(printable(f"{description}."))
    sheet = statuses.without_results(results)
    is_kept = ~statuses.is_unfinished
    columns = sheet.find_all(inputs)
    for row in np.flatnonzero(statuses.is_failed):  # it may have failed before it had its inputs
        cells = [sheet.rows[row][k] for k in columns]
        is_kept[row] &= all(map(_has_value, cells, [name in sheet.labels for name in inputs]))
    return sheet.filtered(is_kept)


def _has_value(cell: str, is_label: bool) -> bool:
    return bool(cell.strip()) if is_label else is_number(cell) or not is_number_or_gap(cell)


def _without_failed_values(values: Floats, failed_values: Sequence[float]) -> Floats:
    """Replace the values that mark failed runs by NaN, and say in how many rows each one stands."""
    for failed in failed_values:
        is_failed = is_failed_value(values, [failed])
        rows = counted(is_failed.any(axis=1).sum(), "row")
        say(f"{number_text(failed)} marks a failed run, in {rows}.")
        values = np.where(is_failed, np.nan, values)
    return values


def _runs_of_sheet(
    sheet: Sheet,
    space: blscore.Space,
    outputs: list[str],
    cloud: Cloud | None,
    diagnostics: list[Diagnostic],
    failed_values: Sequence[float],
    wider_runs: WiderRuns,
) -> tuple[Floats, Floats, Floats, list[str]]:
    """Return the points, values, weights and places of the runs that `run_table` keeps.

    What is doubtful is added to `diagnostics`.
    """
    # The weights are read with the other columns, since any of them may show the decimal mark.
    of_weights = sheet.own_columns(LOG_WEIGHT_COLUMN, [*space.input_names, *outputs])
    numbers, rounding, is_used = _read_numbers(sheet, space, [*outputs, *of_weights])
    points, values, _ = np.hsplit(numbers, [space.n_inputs, space.n_inputs + len(outputs)])
    weights = np.full(len(points), np.nan)
    if of_weights:
        weights, of_rounding = checked_weights(sheet, numbers[:, -1])
        diagnostics += of_rounding
    if len(outputs) > 1:
        diagnostics += _short_row_diagnostics(sheet, values)
    inputs = basis_of(space).inputs
    rounding = rounding[:, : space.n_inputs]
    is_from_wider = np.zeros(len(points), bool)
    if inputs.cloud is not None:
        restored, of_places = with_cloud_digits(sheet, inputs, points, rounding, cloud)
        diagnostics += of_places
        rows = np.flatnonzero(is_used)
        if n_rounded := np.count_nonzero((restored != points)[rows].any(axis=1)):
            rounded = counted(n_rounded, "row", "is", "are")
            say(printable(f"{sheet.path}: {rounded} rounded. The cloud's exact points are used."))
        points = restored
    else:
        # Rounding may have put a point just beyond an end that has more digits, such as π.
        clipped = np.clip(points, *space.support.T)
        slack = np.minimum(rounding, 0.01 * np.abs(points)) * (1 + 1e-9)
        points = np.where(np.abs(points - clipped) <= slack, clipped, points)
        is_good = is_used & (np.isfinite(values) & ~is_failed_value(values, failed_values)).any(1)
        is_usable = usable_outside_runs(inputs, points, is_good)
        is_from_wider = is_usable & (wider_runs == "keep")
        rows = _rows_in_ranges(sheet, inputs, points, is_used, is_usable, wider_runs, diagnostics)
    if inputs.domain is not None:
        rows = _rows_in_domain(sheet, inputs, points, rows, diagnostics)
    rows = np.union1d(rows, np.flatnonzero(is_from_wider))
    places = [f"{sheet.path}, line {sheet.lines[row]}" for row in rows]
    return points[rows], values[rows], weights[rows], places


def _rows_in_ranges(
    sheet: Sheet,
    inputs: JointDistribution,
    points: Floats,
    is_used: NDArray[np.bool_],
    is_usable: NDArray[np.bool_],
    wider_runs: WiderRuns,
    diagnostics: list[Diagnostic],
) -> Ints:
    """Return the used rows that lie within the ranges, and add a diagnostic of any left out.

    `is_usable` marks the runs from wider ranges, which the caller may keep.
    """
    is_outside = inputs.is_out_of_range(points, of_runs=True)
    rows = np.flatnonzero(is_used & ~is_outside.any(axis=1))
    is_kept = is_usable & (wider_runs == "keep")
    if is_kept.any():
        count = f"{is_kept.sum():,} of {counted(is_used.sum(), 'row')}"
        say(printable(f"{sheet.path}: {count} are outside the inputs' ranges, and are kept."))
    is_outside[is_kept] = False
    if is_outside.any():
        row, k = np.argwhere(is_outside)[0]
        if inputs.labels[k]:
            cause = f"{inputs.labels[k][int(points[row, k])]!r}, whose probability is 0"
        else:
            cause = "{:.15g}, outside [{:.15g}, {:.15g}]".format(points[row, k], *inputs.bounds[k])
        cause = f"{inputs.names[k]} is {cause}"
        advice = f". {_WIDER_RUNS_ADVICE}" if is_usable.any() and wider_runs == "explain" else ""
        if not (len(rows) or is_kept.any()):
            advice = advice or "; check the ranges and units"
            raise sheet.error(row, f"{cause}, and no row is inside{advice}")
        count = f"{is_outside.any(axis=1).sum():,} of {is_used.sum():,}"
        message = f"{cause}. Rows outside the ranges are left out: {count}{advice}"
        diagnostics.append(sheet.diagnostic("rows_outside_ranges", row, message))
    return rows


def _rows_in_domain(
    sheet: Sheet,
    inputs: JointDistribution,
    points: Floats,
    rows: Ints,
    diagnostics: list[Diagnostic],
) -> Ints:
    """Return those of the `rows` that lie in the domain, and add a diagnostic of the others."""
    is_outside = _is_outside(inputs, points[rows])
    outside = rows[is_outside]
    if not len(outside):
        return rows
    cause = _why_outside(sheet, inputs, points, outside[0])
    if is_outside.all():
        raise InputError(f"{sheet.path}: no row is inside the domain. {cause}; check the units")
    count = f"{len(outside):,} of {counted(len(rows), 'row')}"
    message = f"{sheet.place_of(outside)}: outside the domain, and so left out: {count}. {cause}"
    diagnostics.append(Diagnostic("rows_outside_domain", message))
    return rows[~is_outside]


def _is_outside(inputs: JointDistribution, points: Floats) -> NDArray[np.bool_]:
    """Mark the points that the inputs cannot take, even with an allowance for rounding."""
    is_outside = inputs.is_out_of_range(points, of_runs=True).any(axis=1)
    for marginal, column in zip(inputs.marginals, points.T, strict=True):
        if marginal.is_value:
            is_outside |= ~marginal.is_value(column)
    return is_outside | inputs.is_outside_domain(points, of_runs=True)


def _why_outside(sheet: Sheet, inputs: JointDistribution, points: Floats, row: int) -> str:
    """Say why a row is outside the domain, by its line in the file."""
    cause = str(inputs.describe_first_outside(points[[row]], of_runs=True))
    return f"Line {sheet.lines[row]}{cause.removeprefix('row 0')}"


def _read_numbers(
    sheet: Sheet, space: blscore.Space, outputs: list[str]
) -> tuple[Floats, Floats, NDArray[np.bool_]]:
    """Read the inputs' and then the outputs' columns, their rounding, and which rows have any."""
    inputs = space.input_names
    numbers, rounding = sheet.numbers([*inputs, *outputs])
    is_used = np.count_nonzero(~np.isnan(numbers), axis=1) > 0
    if not is_used.any():
        raise InputError(f"{sheet.path}: there are no rows below the header")
    gaps = np.argwhere(np.isnan(numbers[:, : len(inputs)]) & is_used[:, None])
    if len(gaps):
        row, k = gaps[0]
        raise sheet.error(row, f"{inputs[k]} has no value; fill it in, or delete the row")
    _check_percentages(sheet, space, outputs, numbers[is_used])
    return numbers, rounding, is_used


def _check_percentages(
    sheet: Sheet, space: blscore.Space, outputs: list[str], numbers: Floats
) -> None:
    """Say that percentages are read as fractions, and refuse an input declared from 0 to 100."""
    names = [name for name in (*space.input_names, *outputs) if sheet.has_percentages(name)]
    for k, name in enumerate(space.input_names):
        if name in names:
            typical = np.median(np.abs(space.sample_inputs(100, rng=0)[:, k]))
            if typical > max(10 * np.abs(numbers[:, k]).max(), 1):
                raise InputError(
                    f"{sheet.path}: {name} has percentages, and 50% is read as 0.5, but its values "
                    f"are declared to be near {typical:.2g}; declare it as a fraction, or remove "
                    "the % signs"
                )
    if names:
        say(printable(f"Read as fractions, so that 50% is 0.5: {', '.join(names[:10])}"))


def _check_units(sheets: list[Sheet], names: list[str]) -> None:
    """Say which units the sheets state, and refuse a column on whose unit they disagree."""
    stated = []
    for name in names:
        units = {sheet.unit_of(name): sheet.path for sheet in sheets if sheet.unit_of(name)}
        if len(units) > 1:
            where = " and ".join(f"in {unit} in {path}" for unit, path in units.items())
            raise InputError(f"{name} is {where}; convert one, as units are not converted here")
        stated += [f"{name} in {unit}" for unit in units]
    if stated:
        listed = ", ".join(stated[:10]) + (", ..." if len(stated) > 10 else "")
        advice = "Nothing is converted, so state the problem in these units"
        say(printable(f"The table has {listed}. {advice}."))


def _result_names(sheets: list[Sheet], inputs: tuple[str, ...]) -> list[str]:
    """Pick the first sheet's columns that hold numbers, and are neither inputs nor bookkeeping."""
    first = sheets[0]
    others = other_names(first, inputs)
    statuses = {column.name for column in Statuses(first, inputs).columns if column.is_certain}
    others = [name for name in others if name not in statuses]
    bookkeeping = [name for name in others if _is_bookkeeping(first, name)]
    if bookkeeping == others:  # a lone result may well count the rows, but a run number is none
        bookkeeping = list(filter(_is_bookkeeping_name, bookkeeping))
    others = _without(others, bookkeeping)
    names = [name for name in others if any(_may_be_result(sheet, name) for sheet in sheets)]
    if others and not names:
        empty = ", ".join(others[:10])
        raise InputError(f"{first.path}: there is no number yet in {empty}; fill in the results")
    if ignored := _without(others, names):
        say(printable(f"Left out, as they hold no number: {listed(ignored)}"))
    if bookkeeping:
        advice = "To choose the results yourself, use --columns"
        say(printable(f"Left out, as bookkeeping: {listed(bookkeeping)}. {advice}."))
    for sheet in sheets[1:]:
        others = other_names(sheet, [*inputs, *filter(sheet.has, names)])
        extra = [name for name in others if not first.has(name)]
        if extra:
            say(printable(f"Left out, as {first.path} lacks them: {listed(extra)}"))
    return names


def _without(names: list[str], unwanted: Iterable[str]) -> list[str]:
    unwanted = set(unwanted)
    return [name for name in names if name not in unwanted]


def _may_be_result(sheet: Sheet, name: str) -> bool:
    """Whether a column holds numbers, even in a form such as (2.45), which reading then refuses."""
    if not sheet.has(name):
        return False
    if sheet.holds_numbers(name):
        return True
    cells = sheet.texts(name)
    return has_unread_numbers(cells) and not _is_about_the_run(name, cells)


def _unnamed_column_diagnostics(sheet: Sheet) -> list[Diagnostic]:
    """Name the first number in a column without a name, unless it may be a data frame's index."""
    for k, name in enumerate(sheet.names):
        if name_key(name):
            continue
        rows = [i for i, row in enumerate(sheet.rows) if is_number(row[k])]
        is_index = k == 0 and all(re.fullmatch(r"\d+", sheet.rows[i][k].strip()) for i in rows)
        if 2 * len(rows) > len(sheet.rows) and not is_index:
            message = (
                f"column {k + 1} holds numbers but has no name, so it is left out; to use it, "
                "name it in the header"
            )
            return [sheet.diagnostic("unnamed_column", rows[0], message)]
    return []


def _status_input_diagnostics(sheet: Sheet, inputs: Sequence[str]) -> list[Diagnostic]:
    """Name an input of the problem that is a status both by its name and by its values."""
    for name in inputs:
        if name in sheet.labels and "status" in name.lower():
            column = status_column(sheet, sheet.find(name))
            if column and column.has(RunState.FAILED).any() and column.has(RunState.DONE).any():
                message = (
                    f"{name} is an input of the problem, but looks like the runs' status; if it "
                    "tells which runs failed, delete it from the problem's inputs"
                )
                return [Diagnostic("status_as_input", message)]
    return []


def _short_row_diagnostics(sheet: Sheet, values: Floats) -> list[Diagnostic]:
    """Name the first run that lacks a cell, in a table that is split by spaces."""
    for row in np.flatnonzero(~np.isnan(values).all(axis=1)):
        if sheet.lines[row] in sheet.short_lines:
            message = (
                "a value is missing, and spaces do not show which, so the last column is taken to "
                "be empty. Write NaN in place of the missing value"
            )
            return [sheet.diagnostic("short_row", int(row), message)]
    return []


def _is_bookkeeping(sheet: Sheet, name: str) -> bool:
    """Whether a column has whole numbers that count the rows, or that its name gives away."""
    if not sheet.holds_numbers(name):  # as for run numbers such as 7a and 7b
        return _is_bookkeeping_name(name) and has_unread_numbers(sheet.texts(name))
    try:
        column = sheet.numbers([name])[0][:, 0]
    except InputError:  # as for run numbers such as 7 and 7b
        return _is_bookkeeping_name(name)
    column = np.sort(column[~np.isnan(column)])
    is_counting = len(column) >= _MIN_COUNTING_ROWS and (np.diff(column) == 1).all()
    return bool((column % 1 == 0).all() and (_is_bookkeeping_name(name) or is_counting))


def _is_bookkeeping_name(name: str) -> bool:
    return bool(_NUMBERING.fullmatch(_squeezed(name))) or is_exit_code_name(name)


def _is_about_the_run(name: str, cells: list[str]) -> bool:
    """Whether a column holds dates, or has a name such as "wall time [s]" or "notes"."""
    distinct = set(cells) - {""}
    is_dates = bool(distinct) and all(map(_DATE.fullmatch, distinct))
    without_unit = re.sub(r"[\[(].*", "", name)
    return is_dates or bool(_ABOUT_THE_RUN.fullmatch(_squeezed(without_unit)))


def _squeezed(name: str) -> str:
    """Reduce a column's name to its letters and digits, in lower case."""
    return re.sub(r"[\W_]+", "", name_key(name))
