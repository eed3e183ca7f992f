"""The commands for a simulator outside Python: design, fit and predict."""

import dataclasses
import math
import shlex
import warnings
import zlib
from argparse import Namespace
from pathlib import Path

import numpy as np

import blscore

from .. import _files, _values
from .._analysis import Table
from .._errors import InputError, RunError, located
from .._problem import Floats
from .._progress import say
from .._study import read_problem
from .._trial import Size, checked_setting

# Subsampling stops just below its bound on Z, which a table's rounding could then cross.
_ROOM_FOR_ROUNDING = 0.99


def design(arguments: Namespace) -> int:
    _files.require_new(arguments.output)
    space, seed, settings = read_problem(Path(arguments.problem))
    if arguments.budget is not None:
        settings = dataclasses.replace(settings, budget=_size("--budget", arguments.budget))
    if arguments.n_min is not None:
        settings = dataclasses.replace(settings, n_min=_size("--n-min", arguments.n_min))
    seed = seed if arguments.seed is None else _values.seed("--seed", arguments.seed)
    entropy, keep = [seed], None
    if arguments.have:
        points, values, _ = _read_runs(arguments.have, space, arguments.outputs)
        keep = _in_order(points[~np.isnan(values).any(axis=1)])
        # Another stream than before, or the run that failed would be proposed again.
        entropy.append(zlib.crc32(_in_order(points).tobytes()) + 1)
    have = 0 if keep is None else len(keep)
    with located(arguments.problem):
        delta = _values.fraction("design.delta", settings.delta)
        is_enough = (
            keep is not None and have >= space.dim and blscore.stability(space, keep) <= delta
        )
        options = settings.design_options(space.dim)
        if settings.method in ("x-bls", "s-bls") and not is_enough:
            options["delta"] = _ROOM_FOR_ROUNDING * delta
        rng = np.random.default_rng(entropy)
        try:
            made = blscore.build_design(space, settings.method, **options, keep=keep, rng=rng)
        except blscore.ConditioningError as error:
            raise RunError(str(error)) from None
    new = made.points[have:]
    verdict = _verdict(space, made.z, delta)
    if not len(new):
        say(f"No more points are needed: the {have} runs give {verdict}.")
        return 0
    _files.write_table(arguments.output, space.input_names, new.tolist())
    addition = f", to add to {have} runs" if have else ""
    where = "stdout" if arguments.output == "-" else arguments.output
    say(f"Wrote {len(new)} points to {where}{addition}; {verdict}.")
    repeats = len(made.points) - len(np.unique(made.points, axis=0))
    if repeats:
        say(f"{repeats} rows are repeats. Keep them, as weights, and copy their results.")
    files = shlex.join([arguments.problem, *(arguments.have or []), where])
    say(f"Add a column for each result, then: bls fit {files}")
    return 0


def fit(arguments: Namespace) -> int:
    try:
        blscore.load(arguments.output)  # an earlier model may be replaced
    except (ValueError, OSError):
        _files.require_new(arguments.output)
    space, _, settings = read_problem(Path(arguments.problem))
    points, values, names = _read_runs(arguments.results, space, arguments.outputs)
    if not names:
        raise InputError(f"{arguments.results[0]}: no column beside the inputs holds a number")
    usable = int((~np.isnan(values).any(axis=1)).sum())
    more = shlex.join(
        ["bls", "design", arguments.problem, "--have", *arguments.results, "-o", "more.csv"]
    )
    if usable < space.dim:
        raise InputError(
            f"{usable} rows have all their results, but the space has m = {space.dim} functions. "
            f"Lower the degree, or get the missing points with: {more}"
        )
    with located(arguments.results[0]):
        weights = "uniform" if settings.method == "sls" else "optimal"
        delta = settings.delta
        made = blscore.Design.from_points(space, points, weights=weights, delta=delta)
        surrogate = made.fit(values)
    surrogate = dataclasses.replace(surrogate, output_names=tuple(names))
    print(f"{usable} runs, {_verdict(space, surrogate.z, delta)}")
    print(*(f"\n{table}" for table in _findings(surrogate)), sep="\n", flush=True)
    if surrogate.z > delta:
        say(f"To get the points that make it stable: {more}")
    with located(arguments.output):
        surrogate.save(arguments.output)
    say(f"Saved the model to {arguments.output}")
    return 0


def predict(arguments: Namespace) -> int:
    _files.require_new(arguments.output)
    try:
        surrogate = blscore.load(arguments.model)
    except OSError as error:
        raise InputError(f"{arguments.model}: cannot be read: {error.strerror}") from None
    except ValueError as error:
        raise InputError(str(error)) from None
    inputs = surrogate.space.input_names
    points, _ = _read_points(_files.read_sheet(Path(arguments.points), inputs), inputs)
    count = surrogate.coefficients[0].size
    names = surrogate.output_names or [f"y{k + 1}" if count > 1 else "y" for k in range(count)]
    rows = np.column_stack([points, surrogate(points)])
    _files.write_table(arguments.output, [*inputs, *names], rows.tolist())
    return 0


def _size(flag: str, text: str) -> Size:
    return checked_setting(flag, "budget", int(text) if text.isdecimal() else text)


def _verdict(space: blscore.Space, z: float, delta: float) -> str:
    return f"m = {space.dim}, Z = {z:.4g}: {'stable' if z <= delta else 'NOT stable'}"


def _findings(surrogate: blscore.Surrogate) -> list[Table]:
    with warnings.catch_warnings():  # said below, in the command's own terms
        warnings.simplefilter("ignore", blscore.BlsWarning)
        errors = surrogate.loo_error
    if np.isnan(errors).any():
        say("No error estimate: no run can be spared. bls design --have ... --n-min 2m adds some.")
    columns = zip(
        surrogate.output_names, surrogate.mean, np.sqrt(surrogate.variance), errors, strict=True
    )
    rows = [
        [name, f"{mean:.6g}", f"{std:.6g}", "-" if math.isnan(error) else f"{error:.3g}"]
        for name, mean, std, error in columns
    ]
    tables = [Table("Moments", ["result", "mean", "std", "leave-one-out RMS error"], rows)]
    try:
        sobol = surrogate.sobol_indices()
    except ValueError as error:
        say(str(error))
        return tables
    for k, name in enumerate(surrogate.output_names):
        shares = zip(sobol.names, sobol.first_order[:, k], sobol.total_order[:, k], strict=True)
        rows = [[each, f"{first:.4f}", f"{total:.4f}"] for each, first, total in shares]
        tables.append(Table(f"Sobol indices of {name}", ["input", "first order", "total"], rows))
    return tables


def _read_runs(
    files: list[str], space: blscore.Space, outputs: list[str] | None
) -> tuple[Floats, Floats, list[str]]:
    """The points, results and result names of one or more tables."""
    inputs = space.input_names
    sheets = [_files.read_sheet(Path(file), inputs) for file in files]
    names = outputs or _result_names(sheets[0], inputs)
    parts = [_read_points(sheet, inputs, names, space.support) for sheet in sheets]
    points, values = (np.concatenate(each) for each in zip(*parts, strict=True))
    return points, values, names


def _result_names(sheet: _files.Sheet, inputs: tuple[str, ...]) -> list[str]:
    taken = {"", *map(_files.name_key, inputs)}
    others = [name for name in sheet.names if _files.name_key(name) not in taken]
    names = [name for name in others if sheet.holds_numbers(name)]
    if others and not names:
        raise InputError(f"{sheet.path}: there is no number yet in {', '.join(others[:10])}")
    ignored = [name for name in others if name not in names]
    if ignored:
        say(f"Left out, as they hold no number: {', '.join(map(repr, ignored))}")
    return names


def _read_points(
    sheet: _files.Sheet,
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
    if not is_used.any():
        raise InputError(f"{sheet.path}: there are no rows below the header")
    return points[is_used], values[is_used]


def _in_order(points: Floats) -> Floats:
    """So that the order of a table's rows changes nothing."""
    return points[np.lexsort(points.T)]
