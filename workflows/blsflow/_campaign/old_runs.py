"""Runs that the user brings, and which of them a folder has already.

A table may have been saved with fewer digits. So a row is a *copy* of a run if each of its inputs
and results could be that run's, rounded. Each run has at most one copy in a table, so that a noisy
simulator's repeats stay.
"""

import math
from collections import defaultdict
from decimal import Decimal
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from blscore._internal import Diagnostic, Floats, counted

from .._readers.results import Result
from .folder import Event, RunOutcome
from .result_names import positions_among
from .run_log import GIVEN, Run, RunLog, end_event, point_event
from .settled_runs import points_of
from .task import LearningTask

_N_CANDIDATES = 8  # the nearest runs, with which a row is compared
_MAX_SEARCH_COLUMNS = 4  # a k-d tree is no faster than brute force in many dimensions
# With few digits, a row may look like a run by chance. If that chance is above the first number,
# the row counts as a copy only if such a share of its table, or of the runs, is matched.
_MAX_CHANCE = 1e-3
_MIN_COPIED_SHARE = 0.9


class OldRuns(NamedTuple):
    """Runs that the user has made elsewhere."""

    points: Floats
    values: Floats  # with a column for each result
    names: tuple[str, ...]
    tables: tuple[str, ...] = ()  # that each run comes from, if there may be several


class NewRuns(NamedTuple):
    """What old runs add to a folder."""

    events: list[Event]
    n_copies: int
    diagnostics: list[Diagnostic]


def new_runs(task: LearningTask, log: RunLog, old: OldRuns, *, accept_changes: bool) -> NewRuns:
    """Make events for those old runs that neither the folder nor an earlier table has.

    A row takes the place of a stale run if it has new values, or if the user accepts the old ones.
    """
    if not len(old.points):
        return NewRuns([], 0, [])
    runs = list(log.runs.values())
    known = np.hstack([points_of(task, runs), _values_by_columns(log, runs, old)])
    values = np.where(np.isfinite(old.values), old.values, np.nan)
    rows = np.hstack([old.points, values])
    is_label = np.isin(task.inputs, list(task.problem.space.input_labels))
    tables = np.array(old.tables or [""] * len(rows))
    added = []
    replaced = []
    n_at_known_points = 0
    n_left_out = 0
    for table in dict.fromkeys(tables):
        part = rows[tables == table]
        copies = find_copies(part, known, is_label)
        is_new = copies < 0
        for row in np.flatnonzero(~is_new & (copies < len(runs))):
            run = runs[copies[row]]
            if run.is_stale and _may_replace(run, part[row, len(is_label) :], accept_changes):
                replaced.append(run.number)
                is_new[row] = True
        is_repeat = _is_repeat(part, known[: len(runs)], copies, is_label)
        n_at_known_points += int(is_repeat.sum())
        if log.n_rereads:
            is_new &= ~is_repeat
            n_left_out += int(is_repeat.sum())
        added += list(part[is_new])
        known = np.vstack([known, part[is_new]])
    events: list[Event] = [{"event": "drop", "runs": replaced}] if replaced else []
    for number, numbers in enumerate(added, log.next_number):
        point, results = np.split(numbers, [len(is_label)])
        events.append(point_event(number, task.named(point), kind=GIVEN))
        events.append(end_event(number, RunOutcome(Result(results, old.names))))
    diagnostics = _repeat_diagnostics(n_at_known_points, is_left_out=bool(n_left_out))
    return NewRuns(events, len(rows) - len(added) - n_left_out, diagnostics)


def find_copies(rows: Floats, known: Floats, is_label: NDArray[np.bool_]) -> NDArray[np.intp]:
    """Return for each row the position of the known run that it is a copy of, or -1.

    The first columns are the inputs, which `is_label` describes. The rest are results, where NaN
    agrees with anything.
    """
    if not (len(rows) and len(known)):
        return np.full(len(rows), -1)
    n_inputs = len(is_label)
    is_exact = np.pad(is_label, (0, rows.shape[1] - n_inputs))
    row_errors = np.where(is_exact, 0, rounding_errors(rows))
    known_errors = np.where(is_exact, 0, rounding_errors(known))
    copies = _identical_runs(rows, known)
    n_distinct = [len(np.unique(column)) for column in known.T[:n_inputs]]
    inputs = np.argsort(n_distinct)[::-1][:_MAX_SEARCH_COLUMNS].tolist()
    first_result = [n_inputs] if rows.shape[1] > n_inputs else []
    units = np.maximum(np.median(row_errors, axis=0), np.median(known_errors, axis=0))
    is_taken = np.isin(np.arange(len(known)), copies)
    for columns in inputs + first_result, inputs:  # a result tells the repeats at one point apart
        has_progress = True
        while has_progress:
            i, j = _near_pairs(rows, known, copies < 0, ~is_taken, columns, units)
            differs = _differs(rows[i], known[j], row_errors[i], known_errors[j])
            agrees = ~(differs.any(axis=1) | np.isnan(known[j, :n_inputs]).any(axis=1))
            has_progress = bool(agrees.any())
            for row, run in zip(i[agrees].tolist(), j[agrees].tolist(), strict=True):
                if copies[row] < 0 and not is_taken[run]:
                    copies[row] = run
                    is_taken[run] = True
    if is_taken.sum() < max(_MIN_COPIED_SHARE * min(len(rows), len(known)), 3):
        errors = np.maximum(row_errors, known_errors[copies])[:, :n_inputs]
        is_chance = _chance_of_match(errors, known[:, :n_inputs]) > _MAX_CHANCE
        is_elsewhere = (rows[:, :n_inputs] != known[copies, :n_inputs]).any(axis=1)
        copies[is_chance & is_elsewhere] = -1
    return copies


def _identical_runs(rows: Floats, known: Floats) -> NDArray[np.intp]:
    """Do `find_copies` for the rows that have all their digits."""
    runs = defaultdict(list)
    for run in reversed(range(len(known))):
        runs[known[run].tobytes()].append(run)
    twins = (runs[row.tobytes()] for row in rows)
    return np.array([each.pop() if each else -1 for each in twins])


def _differs(a: Floats, b: Floats, a_errors: Floats, b_errors: Floats) -> NDArray[np.bool_]:
    """Mark the pairs of numbers of which neither is the other, rounded.

    Two round numbers, such as 0.1 and 0.12, come from two grids more often than from one run. So
    if both have few digits, they must share three.
    """
    allowed = np.maximum(a_errors, b_errors)
    are_round = np.minimum(a_errors, b_errors) > 1e-3 * allowed
    size = np.maximum(np.abs(a), np.abs(b))
    allowed = np.where(are_round, np.minimum(allowed, 5e-3 * size), allowed)
    return np.asarray(np.abs(a - b) > allowed + 4 * np.spacing(size))


def rounding_errors(numbers: Floats) -> Floats:
    """Return the most by which each number may have been rounded, judging by its digits."""
    errors = np.array([_half_of_last_place(number) for number in numbers.ravel().tolist()])
    with np.errstate(over="ignore", invalid="ignore"):
        singles = numbers.astype(np.float32)
        single_errors = np.nan_to_num(np.spacing(np.abs(singles)) / 2, posinf=0)
    return np.maximum(errors.reshape(numbers.shape), np.where(singles == numbers, single_errors, 0))


def _half_of_last_place(number: float) -> float:
    if not math.isfinite(number):
        return 0.0
    return 0.5 * 10.0 ** int(Decimal(repr(number)).normalize().as_tuple().exponent)


def _near_pairs(
    rows: Floats,
    known: Floats,
    is_open_row: NDArray[np.bool_],
    is_open_run: NDArray[np.bool_],
    columns: list[int],
    units: Floats,
) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Pair each open row with the open runs that are nearest in these columns, closest first."""
    from scipy.spatial import KDTree

    scales = np.where(units > 0, units, 1e-3)[columns]  # a label's positions are whole numbers
    with np.errstate(over="ignore"):
        scaled_rows = rows[:, columns] / scales
        scaled_runs = known[:, columns] / scales
    row_numbers = np.flatnonzero(is_open_row & np.isfinite(scaled_rows).all(axis=1))
    run_numbers = np.flatnonzero(is_open_run & np.isfinite(scaled_runs).all(axis=1))
    if not (len(row_numbers) and len(run_numbers)):
        return row_numbers[:0], run_numbers[:0]
    ranks = list(range(1, min(_N_CANDIDATES, len(run_numbers)) + 1))
    tree = KDTree(scaled_runs[run_numbers])
    distances, nearest = tree.query(scaled_rows[row_numbers], ranks, p=np.inf)
    order = np.argsort(distances, axis=None, kind="stable")
    return row_numbers[order // len(ranks)], run_numbers[nearest.ravel()[order]]


def _chance_of_match(errors: Floats, points: Floats) -> Floats:
    """Estimate how many of the points would lie within each row's rounding by chance."""
    spreads = np.ptp(np.nan_to_num(points), axis=0)
    spreads = np.where(spreads > 0, spreads, np.abs(points[0]))
    is_spread = (spreads > 0) & errors.any(axis=0)
    shares = np.minimum(2 * errors[:, is_spread] / spreads[is_spread], 1)
    return np.asarray(len(points) * shares.prod(axis=1))


def _is_repeat(
    rows: Floats, runs: Floats, copies: NDArray[np.intp], is_label: NDArray[np.bool_]
) -> NDArray[np.bool_]:
    """Mark the rows that are no copies, but lie at the point of a run that has no copy either."""
    n_inputs = len(is_label)
    others = runs[~np.isin(np.arange(len(runs)), copies), :n_inputs]
    is_repeat = copies < 0
    is_repeat[copies < 0] = find_copies(rows[copies < 0, :n_inputs], others, is_label) >= 0
    return is_repeat


def _repeat_diagnostics(count: int, *, is_left_out: bool) -> list[Diagnostic]:
    if not count:
        return []
    fate = "Both count, as repeats of a noisy simulator"
    if is_left_out:
        fate = "Such old runs are left out, as their values may be from before a --reread"
    runs_have = counted(count, "old run", "has", "have")
    message = f"{runs_have} the point of a run in the folder, but other results. {fate}"
    return [Diagnostic("repeated_points", message)]


def _values_by_columns(log: RunLog, runs: list[Run], old: OldRuns) -> Floats:
    """Return the runs' values of the results that the old runs have, with NaN for any they lack."""
    names = log.judge.names
    n_results = old.values.shape[1]
    positions: list[int | None] = [None] * n_results
    if old.names:
        positions = positions_among(names, old.names)
    if n_results == len(names) and set(positions) == {None}:
        positions = list(range(n_results))
    values = np.full((len(runs), len(names) + 1), np.nan)
    for row, run in enumerate(runs):
        values[row, :-1] = log.judge.all_values(run.number)
    return values[:, [-1 if position is None else position for position in positions]]


def _may_replace(stale: Run, row: Floats, accept_changes: bool) -> bool:
    """Say whether a table's row has values, and other ones than a stale run's unless accepted."""
    values = row[~np.isnan(row)]
    old = stale.outcome.result if stale.outcome else None
    if old is None or accept_changes:
        return bool(len(values))
    allowed = np.maximum(rounding_errors(values), 1e-7 * np.abs(values))
    differences = np.abs(values[:, None] - old.values.ravel())
    return not (differences <= allowed[:, None]).any(axis=1).all()
