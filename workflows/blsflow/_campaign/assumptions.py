"""The problem that `bls fit` assumes when it has only tables: a distribution for each input."""

import itertools
import json
import math
import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Decimal
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy  # its submodules load on first use

import blscore
from blscore._internal import (
    MAX_INPUTS,
    Diagnostic,
    Floats,
    JointDistribution,
    dependence_diagnostics,
    given_inputs,
    model_of,
    observed_labels,
    plain_number,
    read_input,
    with_distribution_caveat,
)

from .._errors import InputError, located, printable
from .._files.failed_values import is_failed_value, number_text
from .._files.labels import with_commonest_spellings
from .._files.sheet import (
    Mask,
    Sheet,
    has_labels,
    is_blank,
    is_number,
    may_be_number,
    without_trailing_non_runs,
)
from .._files.tables import read_table
from .._files.text import read_toml
from .._progress import say
from .._study.problem_file import problem_file_from_table
from .run_tables import RunTable, listed, other_names, why_no_input
from .statuses import Statuses, failure_label, status_column, without_log_columns
from .tied_columns import tied_columns

InputTable = dict[str, Any]  # an input's distribution, as a problem file has it

_SIGNIFICANCE = 1e-3  # the chance that a sample of the simpler distribution is taken for another
_MAX_LEVELS = 8  # distinct values of an input that is taken to be discrete
_NOTABLE_DISTANCE = 0.1  # a Kolmogorov distance that matters; large tables show smaller ones
_LOG_DECADES = 2.0  # the span of values beyond which a log-uniform distribution is tried
# The surrogate's mean or standard deviation differs from the rows' if they are this many standard
# errors apart, and also this share of the rows' standard deviation.
_STANDARD_ERRORS = 3.0
_NOTABLE_SHIFT = 0.1
_QUICK_ROWS = 12  # by which the columns of a very wide table are first judged
_FEW_INPUTS = 20  # up to which it is no surprise that a table has fewer runs
_RESULTS_AS_INPUTS = (
    "Results are likely being taken for inputs: name every result after --columns, or give a "
    "problem file with the inputs first, which makes all other columns results"
)
_HEADING = """\
# The distributions that bls fit assumed. Moments, quantiles and Sobol indices depend on them.
# Correct them, and delete the line of any column that is not an input.
"""


def is_table(file: str) -> bool:
    """Whether a file is a table, and not a problem file, which may have any name."""
    path = Path(file)
    if path.suffix.lower() == ".toml" or path.is_fifo():  # a pipe can be read only once
        return False
    try:
        return "problem" not in read_toml(path)
    except InputError:
        return True


class AssumedProblem:
    """A problem made from the columns of some tables, which is said on stderr as it is made.

    `path` is where `offer` writes it as a problem file, and `diagnostics` are for the command.
    """

    def __init__(
        self,
        files: list[str],
        results: list[str] | None,
        folder: Path,
        failed_values: Sequence[float] = (),
    ) -> None:
        if not results:
            raise InputError(
                f"{files[0]} is not a problem file. To fit it as a table, name its results: "
                "--columns NAME"
            )
        # The sheets' diagnostics are left for when the runs are read, with the inputs known.
        sheets = [_read_sheet_of_runs(Path(file), results) for file in files]
        statuses = [Statuses(sheet, results) for sheet in sheets]
        inputs, diagnostics = _assume_inputs(sheets, statuses, results, failed_values)
        if not inputs:
            raise InputError(f"{files[0]}: no column beside {', '.join(results)} can be an input")
        document = {"problem": {"inputs": inputs, "failed_values": failed_values}}
        with located(files[0]):
            self.problem, self.diagnostics = problem_file_from_table(document, folder, in_file=True)
        self._first_table = files[0]
        self._text = _problem_text(inputs, failed_values, statuses[0])
        self.path = self._free_path(folder, Path(files[0]).stem)
        say(printable(self.problem.spaces.describe_inputs().replace("as read", "as assumed", 1)))
        self.diagnostics += diagnostics

    def judge(
        self, surrogate: blscore.Surrogate, runs: RunTable
    ) -> tuple[blscore.Surrogate, list[Diagnostic]]:
        """Mark a surrogate's distribution as assumed, and find where the runs contradict it."""
        inputs = model_of(surrogate).inputs
        diagnostics = _dependence_diagnostics(inputs, runs.points, self._first_table)
        caveat = (
            "moments, quantiles and Sobol indices depend on the inputs' distributions, which were "
            f"only assumed from a table, and taken as independent; check them in {self.path.name}"
        )
        if diagnostics:
            caveat += (
                ". The table's columns depend on each other, so these statistics are not the data's"
            )
        diagnostics += _moment_diagnostics(surrogate, runs)
        return with_distribution_caveat(surrogate, caveat), diagnostics

    def offer(self, command: str) -> None:
        """Write the problem file, and suggest editing it and then running `command`."""
        self.path.write_text(self._text, "utf-8")
        say(printable(f"Wrote the assumptions to {self.path}. Edit them, then: {command}"))

    def _free_path(self, folder: Path, stem: str) -> Path:
        """Find a name for the problem file that replaces no file which someone has edited."""
        path = folder / f"{stem}-problem.toml"
        number = 1
        while path.exists() and not (path.is_file() and path.read_bytes() == self._text.encode()):
            number += 1
            path = folder / f"{stem}-problem-{number}.toml"
        return path


def _dependence_diagnostics(
    inputs: JointDistribution, points: Floats, file: str
) -> list[Diagnostic]:
    """Report a table's columns that depend on each other, and say how to state a domain."""
    numeric = {inputs.names[k]: points[:, k] for k in np.flatnonzero(~inputs.is_labelled)}
    diagnostics: list[Diagnostic] = []
    if numeric:
        diagnostics = dependence_diagnostics(list(map(read_input, given_inputs(numeric))))
    tied = tied_columns(inputs, points)
    if not (tied or diagnostics):
        return []
    columns = " and ".join(tied) or "the columns"
    message = (
        f"{columns} depend on each other, but the moments and indices are over every combination "
        'of their values. If they obey a rule, state it, as in problem.constraints = ["a < b"]. '
        "For an equation, or for just these rows, replace problem.inputs by problem.points = "
        f"{{ file = {json.dumps(file, ensure_ascii=False)}, columns = [...] }}"
    )
    return [*diagnostics, Diagnostic("tied_columns", message)]


def _moment_diagnostics(surrogate: blscore.Surrogate, runs: RunTable) -> list[Diagnostic]:
    """Report the first result whose rows have other moments than the surrogate has."""
    means = np.ravel(surrogate.mean)
    stds = np.sqrt(np.ravel(surrogate.variance))
    model = model_of(surrogate)
    diagnostics = model.error_diagnostics()
    errors = np.ravel(model.accuracy.error)
    for k, name in enumerate(runs.names):
        rows = runs.values[~np.isnan(runs.values[:, k]), k]
        if _moments_differ(rows, means[k], stds[k], errors[k]):
            message = (
                f"over the assumed distributions, {name} has mean {means[k]:.4g} and std "
                f"{stds[k]:.4g}, but in the rows it has {rows.mean():.4g} and {rows.std():.4g}. "
                "Check the inputs' distributions before you use these statistics"
            )
            return [*diagnostics, Diagnostic("assumed_moments_differ", message)]
    return diagnostics


def _problem_text(
    inputs: dict[str, InputTable], failed_values: Sequence[float], statuses: Statuses
) -> str:
    """Write the problem file. A status gets a line that makes it an input, behind a #."""
    text = _HEADING
    if failed_values:
        text += f"\n[problem]\nfailed_values = [{', '.join(map(number_text, failed_values))}]\n"
    text += "\n[problem.inputs]\n" + "".join(itertools.starmap(_toml_line, inputs.items()))
    for column in statuses.columns:
        labels = sorted(set(column.cells) - {""})
        if 1 < len(labels) <= _MAX_LEVELS and has_labels(column.cells):
            text += "# This was taken as the runs' status. If it is an input, delete the # below.\n"
            text += f"# {_toml_line(column.name, {'labels': labels})}"
    return text


def _read_sheet_of_runs(path: Path, results: list[str]) -> Sheet:
    """Read the rows of a table that are runs, before it is known which columns are inputs."""
    sheet = without_log_columns(read_table(path, results))
    others = other_names(sheet, results)
    if len(others) > MAX_INPUTS:  # which should not have to wait until every cell is judged
        sample = sheet.sliced(slice(None, None, max(len(sheet.rows) // _QUICK_ROWS, 1)))
        varying = (name for name in others if not why_no_input(sample, name, sample.texts(name)))
        if len(list(itertools.islice(varying, MAX_INPUTS + 1))) > MAX_INPUTS:
            raise _too_many_inputs(path, others)
    numeric = [name for name in others if sheet.holds_numbers(name)]
    numeric = [name for name in numeric if not has_labels(sheet.texts(name))]
    inputs = [name for name in numeric if not why_no_input(sheet, name, sheet.texts(name))]
    sheet = without_trailing_non_runs(sheet, inputs)
    # A row of dashes, or a lone remark, is no failed run.
    min_filled = 1 if len(sheet.names) - len(results) == 1 else 2
    n_filled = np.array([sum(not is_blank(cell) for cell in row) for row in sheet.rows])
    return sheet.filtered(sheet.has_number_in(results) | (n_filled >= min_filled))


def _too_many_inputs(path: Path, names: list[str]) -> InputError:
    return InputError(
        f"{path}: {len(names):,} columns, from {names[0]!r} to {names[-1]!r}, may be inputs, and "
        f"the limit is {MAX_INPUTS:,} inputs. {_RESULTS_AS_INPUTS}"
    )


def _assume_inputs(
    sheets: list[Sheet],
    statuses: list[Statuses],
    results: list[str],
    failed_values: Sequence[float],
) -> tuple[dict[str, InputTable], list[Diagnostic]]:
    """Return the columns that can be inputs. The others are named on stderr, with the reason."""
    sheets = [each.without_results(results) for each in statuses]
    has_result = np.concatenate([sheet.has_number_in(results) for sheet in sheets])
    if not has_result.any():
        causes = [sentence for each in statuses for sentence in each.descriptions()]
        error = f"{sheets[0].path}: there is no number yet in {results[0]}"
        raise InputError(". ".join([error, *causes]))
    names = other_names(sheets[0], results)
    reasons = _reasons_to_leave_out(sheets, names, has_result)
    names = [name for name in names if not reasons[name]]
    if len(names) > MAX_INPUTS:
        raise _too_many_inputs(sheets[0].path, names)
    numeric = [name for name in names if not has_labels(_cells(sheets, name))]
    # The columns are read together, since any of them may show the decimal mark.
    numbers = np.vstack([sheet.numbers([*numeric, *results])[0] for sheet in sheets])
    columns = dict(zip(numeric, numbers.T, strict=False))
    for name in _marked_like_results(columns, numbers[:, len(numeric) :], failed_values):
        reasons[name] = "a result, since it marks the same failed runs"
    inputs = {}
    unfitting = []
    left_out = defaultdict(list)
    for name, reason in reasons.items():
        if reason:
            left_out[reason].append(name)
        elif name not in columns:
            inputs[name] = _distribution_of_labels(_cells(sheets, name))
        else:
            column = columns[name][~np.isnan(columns[name])]
            if np.ptp(column) <= 1e-13 * np.abs(column).max():
                left_out["constant"].append(name)
                continue
            inputs[name], fits = distribution_of_numbers(column)
            if not fits:
                unfitting.append(name)
    for reason, left_out_names in left_out.items():
        say(printable(f"Left out, as {reason}: {listed(left_out_names)}"))
    diagnostics = _label_diagnostics(inputs)
    if unfitting:
        message = (
            f"no simple distribution fits the values of {listed(unfitting)}, so their range is "
            "used. Moments and indices depend on that choice; correct it in the problem file"
        )
        diagnostics.append(Diagnostic("no_simple_distribution", message))
    if len(inputs) > max(has_result.sum(), _FEW_INPUTS):
        counts = f"{len(inputs):,} inputs, and only {has_result.sum():,} runs"
        message = f"there are {counts}. {_RESULTS_AS_INPUTS}"
        diagnostics.append(Diagnostic("more_inputs_than_runs", message))
    return inputs, diagnostics


def _reasons_to_leave_out(
    sheets: list[Sheet], names: list[str], has_result: Mask
) -> dict[str, str | None]:
    """Say why each column is no input, or give None for one that may be."""
    reasons: dict[str, str | None] = {}
    for name in names:
        if all(sheet.has(name) for sheet in sheets):
            cells = list(itertools.compress(_cells(sheets, name), has_result))
            if has_labels(cells):
                cells = with_commonest_spellings(cells)
            # A status may show itself in only one of the tables.
            is_status = any(status_column(sheet, sheet.find(name)) for sheet in sheets)
            reasons[name] = (
                "the runs' status" if is_status else why_no_input(sheets[0], name, cells)
            )
        else:
            reasons[name] = "not in every table"
    # A failed run still has its inputs, so a column that failed runs lack is another result.
    candidates = [name for name in names if not reasons[name]]
    is_filled = np.zeros((len(candidates), len(has_result)), bool)
    for k, name in enumerate(candidates):
        cells = _cells(sheets, name)
        is_filled[k] = list(map(bool if has_labels(cells) else may_be_number, cells))
    is_failed = ~has_result & is_filled.any(axis=0)
    is_result = (is_filled == has_result).all(axis=1) & is_failed.any()
    for name in itertools.compress(candidates, is_result):
        reasons[name] = "a result, since failed runs lack it too"
    return reasons


def _marked_like_results(
    columns: dict[str, Floats], values: Floats, failed_values: Sequence[float]
) -> list[str]:
    """Name the columns that hold a failed value in just those rows where all the results do.

    A column of few levels is passed over, as it may be an input that always fails at that level.
    """
    is_failed = is_failed_value(values, failed_values).all(axis=1)
    if is_failed.sum() < 2:
        return []
    return [
        name
        for name, column in columns.items()
        if np.array_equal(is_failed_value(column, failed_values), is_failed)
        and len(np.unique(column)) > 2 * _MAX_LEVELS
    ]


def _label_diagnostics(inputs: dict[str, InputTable]) -> list[Diagnostic]:
    """Name the inputs whose labels may be a status after all, or may be numbers."""
    diagnostics = []
    for name, table in inputs.items():
        labels = table.get("labels", [])
        if failure := failure_label(labels):
            message = (
                f"{name} is taken as an input, with the label {failure!r}; if it tells which runs "
                "failed, call the column status"
            )
            diagnostics.append(Diagnostic("status_as_input", message))
        unread = [label for label in labels if may_be_number(label) and not is_number(label)]
        if unread and any(map(is_number, labels)):
            message = (
                f"{name} has {unread[0]!r} among numbers, so all its values are taken as labels; "
                "if that is a number, write it like the others"
            )
            diagnostics.append(Diagnostic("numbers_as_labels", message))
    return diagnostics


def _cells(sheets: list[Sheet], name: str) -> list[str]:
    return [cell for sheet in sheets for cell in sheet.texts(name)]


def _distribution_of_labels(cells: list[str]) -> InputTable:
    """Tabulate a column of labels, each in its commonest spelling."""
    cells = with_commonest_spellings([cell for cell in cells if cell])
    observed = observed_labels(cells) or {"labels": sorted(set(cells))}
    shares = np.array(observed.get("probabilities", [1.0]))
    return {"labels": observed["labels"]} | _unequal_probabilities(shares * len(cells))


def distribution_of_numbers(column: Floats) -> tuple[InputTable, bool]:
    """Choose a simple distribution for a column, and say whether it could be a sample of that."""
    values, counts = np.unique(column, return_counts=True)
    if len(values) <= min(_MAX_LEVELS, len(column) / 2):
        levels = {"values": list(map(plain_number, values.tolist()))}
        return levels | _unequal_probabilities(counts.astype(float)), True

    def distance(candidate: _Candidate) -> float:
        return scipy.stats.kstest(column, candidate.cdf).statistic

    simplest = _uniform(values)
    if values[0] > 0 and math.log10(values[-1] / values[0]) > _LOG_DECADES:
        logarithmic = _log_uniform(values)
        if distance(logarithmic) < distance(simplest) / 2:
            simplest = logarithmic
    critical = max(scipy.stats.kstwo.isf(_SIGNIFICANCE, len(column)), _NOTABLE_DISTANCE)
    allowed = critical + 1 / len(values)  # evenly spaced levels are a step from a uniform CDF
    fits = distance(simplest) <= allowed
    if fits or not _is_scattered(values):
        return simplest.table, fits
    others = [_normal(column)]
    if values[0] > 0:
        others += [_log_normal(column), _log_uniform(values)]
    distances = list(map(distance, others))
    best = 0 if distances[0] <= 1.5 * min(distances) else int(np.argmin(distances))
    # Their parameters were fitted to these values, which shortens the distance by a third.
    fits = distances[best] <= max(2 * allowed / 3, _NOTABLE_DISTANCE)
    return (others[best] if fits else simplest).table, fits


def _unequal_probabilities(counts: Floats) -> InputTable:
    """Return the entry for the values' probabilities, or nothing if those may well be equal."""
    if len(counts) < 2 or scipy.stats.chisquare(counts).pvalue > _SIGNIFICANCE:
        return {}
    shares = (counts / counts.sum()).round(7)
    shares[shares.argmax()] += 1 - shares.sum()
    return {"probabilities": shares.round(7).tolist()}


class _Candidate(NamedTuple):
    """A distribution fitted to a column: its entry with round parameters, and its CDF."""

    table: InputTable
    cdf: Callable[[Floats], Floats]


def _uniform(values: Floats) -> _Candidate:
    margin = 3 * np.ptp(values) / len(values) if _is_scattered(values) else 0.0
    low = _roundest(values[0], -margin)
    high = _roundest(values[-1], margin)
    return _Candidate({"low": low, "high": high}, scipy.stats.uniform(low, high - low).cdf)


def _log_uniform(values: Floats) -> _Candidate:
    logs = np.log(values)
    factor = math.exp(min(3 * np.ptp(logs) / len(values), 1)) if _is_scattered(logs) else 1.0
    low = _roundest(values[0], values[0] * (1 / factor - 1))
    high = _roundest(values[-1], values[-1] * (factor - 1))
    table = {"distribution": "loguniform", "low": low, "high": high, "log": True}
    return _Candidate(table, scipy.stats.loguniform(low, high).cdf)


def _normal(column: Floats) -> _Candidate:
    mean = column.mean()
    std = column.std()
    parameters = {"mean": _roundest(mean, std / 50), "std": _roundest(std, std / 50)}
    return _Candidate({"distribution": "norm", **parameters}, scipy.stats.norm(mean, std).cdf)


def _log_normal(column: Floats) -> _Candidate:
    s = np.log(column).std()
    median = math.exp(np.log(column).mean())
    parameters = {"s": _roundest(s, s / 50), "scale": _roundest(median, median * s / 50)}
    table = {"distribution": "lognorm", **parameters, "log": True}
    return _Candidate(table, scipy.stats.lognorm(s, scale=median).cdf)


def _is_scattered(values: Floats) -> bool:
    """Whether sorted values look like a sample, which falls short of the ends of its range.

    A grid, or numbers that were typed, reach the ends.
    """
    steps = np.diff(values)
    return len(values) > 2 * _MAX_LEVELS and steps.max() > 1.5 * steps.min()


def _roundest(x: float, margin: float) -> float:
    """The number from x to x + margin that has the fewest digits."""
    exact = Decimal(repr(float(x)))
    direction = ROUND_CEILING if margin > 0 else ROUND_FLOOR
    for power in range(exact.adjusted() + 1, exact.adjusted() - 16, -1):
        rounded = float(exact.quantize(Decimal(1).scaleb(power), direction))
        if abs(rounded - x) <= abs(margin):
            return plain_number(rounded)
    return float(x)


def _moments_differ(rows: Floats, mean: float, std: float, error: float) -> bool:
    """Whether a result's values in the rows contradict the surrogate's mean or standard deviation.

    The `error` includes any noise, which is in the rows' deviation and not in the surrogate's.
    """
    rows_std = rows.std() + 1e-300
    kurtosis = np.mean(((rows - rows.mean()) / rows_std) ** 4)

    def margin(relative_variance: float) -> float:
        standard_error = math.sqrt(relative_variance / len(rows))
        return rows_std * max(_STANDARD_ERRORS * standard_error, _NOTABLE_SHIFT)

    std_margin = margin(kurtosis / 4)
    is_std_within = std - std_margin <= rows_std <= math.hypot(std, error) + std_margin
    return bool(abs(mean - rows.mean()) > margin(1) or not is_std_within)


def _toml_line(name: str, table: InputTable) -> str:
    """Write an input as an inline table. JSON's numbers, lists and printable strings are TOML's."""
    if not re.fullmatch(r"[\w-]+", name, re.ASCII):
        name = json.dumps(name, ensure_ascii=False)
    pairs = (f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in table.items())
    return f"{name} = {{ {', '.join(pairs)} }}\n"
