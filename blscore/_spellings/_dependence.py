"""Whether columns of one table are plainly dependent, which a space would silently ignore."""

import json
import math
import re
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import scipy  # its submodules load on first use
from numpy.typing import NDArray

from .._arguments import Floats, Ints
from .._errors import warn
from ._given import Input

_FALSE_ALARMS = 1e-4  # for all pairs of a table together
_LEAST_CORRELATION = 0.1  # below this, dependence changes little however sure it is
_MOST_ROWS = 20_000
COPULA_VALUES = 20  # the distinct values that data needs, to count as continuous


def warn_of_dependence(inputs: Sequence[Input]) -> None:
    tables = defaultdict(list)
    for each in inputs:
        if each.is_data and len(each.law) >= 10 and np.nanmin(each.law) < np.nanmax(each.law):
            tables[each.given.source, len(each.law)].append(each)
    for (source, _), columns in tables.items():
        # Sorted lists side by side are levels, and no table.
        is_table = source is not None or not all(_is_sorted(each.law) for each in columns)
        if is_table and len(columns) > 1:
            _check_table(columns)


def _check_table(columns: list[Input]) -> None:
    names = [str(each.given.name) for each in columns]
    data = np.column_stack([each.law for each in columns])
    data = data[~np.isnan(data).any(axis=1)]
    data = data[:: math.ceil(len(data) / _MOST_ROWS) or 1]
    if len(data) < 10:
        return
    ranks = (scipy.stats.rankdata(data, axis=0) - 0.5) / len(data)
    trend, spread = _standard(ranks), _standard(np.abs(ranks - 0.5))
    d = len(names)
    bar = -scipy.special.ndtri(_FALSE_ALARMS / (4 * d * (d - 1)))
    has_trend = np.triu(_is_plain(trend, trend, bar), 1)
    has_bend = _is_plain(trend, spread, bar) | _is_plain(spread, spread, bar)
    has_bend = np.triu(has_bend | has_bend.T, 1)
    if not (has_trend | has_bend).any():
        return
    opening = "the inputs are taken as independent, but in their table "
    if not has_trend.any():
        i, j = np.argwhere(has_bend)[0]
        warn(
            f"{opening}{names[i]} and {names[j]} depend on each other in a way that no correlation "
            "describes. Moments will not be those of the data; for those, evaluate the surrogate "
            "at its rows"
        )
        return
    scores = _standard(scipy.special.ndtri(ranks))
    correlation = scores.T @ scores / len(data)
    i, j = np.unravel_index(np.abs(correlation * has_trend).argmax(), has_trend.shape)
    involved = np.flatnonzero((has_trend | has_trend.T).any(axis=0))
    is_continuous = all(len(np.unique(data[:, k])) >= COPULA_VALUES for k in involved)
    offer = _offer(names, correlation, involved) if is_continuous else None
    warn(
        f"{opening}{names[i]} and {names[j]} have correlation {correlation[i, j]:.2f}. "
        + (offer or "Moments will not be those of the data; for those, evaluate at its rows")
    )


def _offer(names: list[str], correlation: Floats, involved: Ints) -> str | None:
    """All pairs among the columns involved, since a part of them need not be positive definite."""
    block = correlation[np.ix_(involved, involved)].round(3)
    if np.linalg.eigvalsh(block)[0] < 1e-4:
        return None
    if len(involved) > 12:
        return "To respect that, pass the correlation of the columns' normal scores as correlation"
    pairs = {
        names[k]: {names[involved[b]]: float(block[a, b]) for b in range(a + 1, len(involved))}
        for a, k in enumerate(involved[:-1])
    }
    in_python = json.dumps(pairs, ensure_ascii=False)
    in_file = re.sub(r'("(?:[^"\\]|\\.)*"):', r"\1 =", in_python)
    return f"To respect that, pass correlation={in_python}, or in a file: correlation = {in_file}"


def _is_plain(left: Floats, right: Floats, bar: float) -> NDArray[np.bool_]:
    """For each pair of standardised columns, whether their correlation is beyond chance."""
    n = len(left)
    correlation = np.clip(left.T @ right / n, -0.999, 0.999)
    by_fisher = np.abs(np.arctanh(correlation)) * math.sqrt((n - 3) / 1.06)
    # Rare values that coincide by chance would pass Fisher's test, but not this one.
    squares = np.square(left).T @ np.square(right)
    by_products = n * np.abs(correlation) / np.sqrt(np.maximum(squares, 1e-300))
    has_rare_values = np.add.outer(np.abs(left).max(axis=0) > 2, np.abs(right).max(axis=0) > 2)
    score = np.where(has_rare_values, np.minimum(by_fisher, by_products), by_fisher)
    return (score > bar) & (np.abs(correlation) >= _LEAST_CORRELATION)


def _standard(columns: Floats) -> Floats:
    return (columns - columns.mean(axis=0)) / np.maximum(columns.std(axis=0), 1e-9)


def _is_sorted(column: Floats) -> bool:
    steps = np.diff(column)
    return bool((steps >= 0).all() or (steps <= 0).all())
