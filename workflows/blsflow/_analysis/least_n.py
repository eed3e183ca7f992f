"""The least number of points at which an event reaches a probability, from a sweep of sizes.

The interval assumes only that the probability does not fall as n grows. Its upper end comes from
exact binomial tests, from the largest size down, until one fails to show that the probability is
reached. A wrong end needs a wrong test at the largest size that falls short, so the tests need no
correction for their number. Statisticians call this a fixed-sequence procedure. The lower end is
found likewise, from the smallest size up.
"""

import json
import math
from collections import Counter
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy  # its submodules load on first use
import xarray as xr

from blscore import _internal
from blscore._internal import Diagnostic, Ints, warn_of

from .. import _values
from .._errors import InputError
from .._problem.built_in_functions import FUNCTIONS
from .._problem.problem import Spaces
from .._store.layout import cell_at, stored_study
from .._store.tally import checked_results, precision_of, swept_dimensions
from .._study.checked import Description, problems_of
from .._study.events import STABLE, Event
from .._study.intervals import proportion
from .._study.settings import FAILED
from .._study.sizes import is_size, point_count
from .._study.trial_spec import SOLE_PROBLEM
from .._symbols import value_text
from .probabilities import (
    built_in_variables,
    checked_event,
    event_probability,
    left_out_diagnostics,
)
from .ranking import duplicate_diagnostics
from .tables import TextTable

_OF_THE_DESIGN = {"z", "n", "n_drawn", "rounds", "lambda_min", "lambda_max", "condition"}
ABOVE = "above the swept sizes"
BELOW = "at or below the smallest size"
NOT_MONOTONE = "not monotone in n"
_MAY_BE_JAGGED = "discrete inputs: may be jagged in n"
_NO_TRIALS = "no trials"
_OPEN_END = "an upper end needs more trials or larger sizes"
_WARNINGS = {
    ABOVE: "no swept size reaches the probability, so n is NaN; sweep larger sizes",
    BELOW: "the smallest size already reaches the probability, so n is NaN; sweep smaller sizes",
    NOT_MONOTONE: (
        "the probability falls as n grows, so n and its interval may mean nothing; plot the "
        "probability against n to see where"
    ),
    _MAY_BE_JAGGED: (
        "the inputs are discrete, so the probability may rise and fall between the swept sizes, "
        "and a size below n_low may reach it too"
    ),
    _NO_TRIALS: "no trial has an outcome, so n is NaN; check for pending or failed trials",
}


def least_n(
    results: xr.Dataset, *, event: str = STABLE, probability: float = 0.95, confidence: float = 0.95
) -> pd.DataFrame:
    """Estimate the least number of points at which an event reaches a given probability.

    The results must sweep ``n`` or ``budget``. The data frame that is returned has a row for each
    combination of the other swept keys, with these columns:

    - ``m``: the dimension of the space.
    - ``n``: the estimate, interpolated between two swept sizes, or NaN if it is outside them.
    - ``n_low``, ``n_high``: an exact interval, which assumes only that the probability does not
      fall as n grows. The interval is never narrower than a step of the sweep. If the trials
      cannot fix an end, ``n_low`` is 1 or ``n_high`` is infinite.
    - ``note``: why a row lacks its estimate or its upper end, or is in doubt.

    A warning is given if an answer lies outside the swept sizes, if the probability clearly falls
    as n grows, if the inputs are all discrete, or if trials are left out, as failed trials are.
    A trial that has no fit because n < m counts as having an infinite error.

    Parameters
    ----------
    results
        A dataset from `open_results` or `combine`, or a selection from one.
    event
        ``"stable"``, the default, means Z ≤ δ. You may also give the name of a statistic that
        returns booleans, or a formula such as ``"condition <= 3"``.
    probability
        The probability that the event must reach; 0.95 by default.
    confidence
        The level of the interval; 0.95 by default.

    Examples
    --------
    >>> import blsflow
    >>> sweep = {"degree": 3, "method": "owls", "n": ["m", "4m", "8m", "16m"]}
    >>> study = blsflow.Study(inputs={"low": -1, "high": 1}, sweep=sweep, trials=100)
    >>> table = blsflow.least_n(blsflow.run(study, "sizes.zarr", progress=False), probability=0.8)
    >>> bool(4 < table.n_low[0] <= table.n[0] <= table.n_high[0] <= 64)
    True
    """
    table, diagnostics = compute_least_n(
        checked_results(results),
        event,
        _values.fraction("probability", probability),
        _values.fraction("confidence", confidence),
    )
    warn_of(duplicate_diagnostics(results) + diagnostics)
    return table


def size_dimension(results: xr.Dataset) -> str | None:
    """Name the dimension of the swept sizes: that of budget, or else that of n."""
    return next((dim for dim in ("budget", "sample_size") if results.sizes.get(dim, 1) > 1), None)


def compute_least_n(
    results: xr.Dataset, event: str = STABLE, probability: float = 0.95, confidence: float = 0.95
) -> tuple[pd.DataFrame, list[Diagnostic]]:
    """Compute the data frame of `least_n`, and the diagnostics that it warns of."""
    along = size_dimension(results)
    if along is None:
        raise InputError("the least n needs results that sweep n or budget over two or more sizes")
    checked = checked_event("event", event, results)
    keys = [dim for dim in swept_dimensions(results) if dim != along]
    estimates = event_probability(results, checked).transpose(*keys, along)
    counts = estimates["count"].values
    trials = estimates["trials"].values
    m_of_cells = estimates["m"].variable if "m" in estimates.coords else xr.Variable((), np.nan)
    m_of_cells = m_of_cells.set_dims(dict(estimates["p"].sizes)).values
    labels = {key: results[key].values.tolist() for key in keys}
    size_labels = results[along].values.tolist()
    precision = precision_of(results.attrs)
    level = precision.level(confidence) if precision else confidence
    may_pool = not precision and _are_sizes_independent(results, checked)
    discrete_problems = _discrete_problems(results)
    rows = []
    for index in np.ndindex(counts.shape[:-1]):
        cell = cell_at(labels, index)
        m = m_of_cells[index][0].item()
        curve = _curve_of(size_labels, m, counts[index], trials[index])
        found = find_least_n(curve, probability, level, may_pool=may_pool)
        problem = cell.get("problem") or _selected_problem(results)
        if problem in discrete_problems and found.note not in _WARNINGS:
            found = found._replace(note=_MAY_BE_JAGGED)
        rows.append(cell | {"m": m} | found._asdict())
    table = pd.DataFrame(rows)
    n_failed = int((results["status"] == FAILED).sum())
    diagnostics = left_out_diagnostics(checked.text, int(estimates["left_out"].sum()), n_failed)
    for note, count in Counter(table["note"]).items():
        if note in _WARNINGS:
            where = f"in {count:,} of {len(table):,} rows of the least n, " if keys else ""
            diagnostics.append(Diagnostic("least_n", where + _WARNINGS[note]))
    return table.set_index(keys) if keys else table, diagnostics


class SuccessCurve(NamedTuple):
    """How often an event happened at each of some rising sizes, and in how many trials."""

    sizes: Ints
    counts: Ints
    trials: Ints


class LeastSize(NamedTuple):
    """One row of `least_n`."""

    n: float
    n_low: float
    n_high: float
    note: str


def find_least_n(
    curve: SuccessCurve, probability: float, confidence: float, *, may_pool: bool
) -> LeastSize:
    """Estimate where a curve reaches a probability. `may_pool` says that sizes are independent."""
    sizes, counts, trials = curve
    if not len(sizes):
        return LeastSize(math.nan, 1.0, math.inf, _NO_TRIALS)
    tail = (1 - confidence) / 2
    n_short = _count_shown_above(trials - counts, trials, 1 - probability, tail, may_pool)
    n_enough = _count_shown_above(counts[::-1], trials[::-1], probability, tail, may_pool)
    low = float(sizes[n_short - 1] + 1) if n_short else 1.0
    high = float(sizes[-n_enough]) if n_enough else math.inf
    shares = scipy.optimize.isotonic_regression(counts / trials, weights=trials).x
    first = int(np.searchsorted(shares, probability))  # the first size that reaches it
    n = math.nan
    if first == len(sizes):
        note = ABOVE
    elif first == 0:
        note = BELOW
    else:
        pair = slice(first - 1, first + 1)
        n = _crossing(sizes[pair], shares[pair], trials[pair], probability)
        n = min(max(n, low), high)
        note = "" if n_enough else _OPEN_END
    return LeastSize(n, low, high, NOT_MONOTONE if _falls(curve, confidence) else note)


def _count_shown_above(
    counts: Ints, trials: Ints, probability: float, tail: float, may_pool: bool
) -> int:
    """Count the leading cells whose probability is shown to be above the given one.

    The true probabilities must not rise from one cell to the next. A cell with too few trials to
    pass its test may therefore borrow those of the next cells. If it cannot, it is skipped.
    """
    fewest = math.log(tail) / math.log(probability)  # trials that pass if all are successes
    n_shown = 0
    for first in range(len(trials)):
        stop = first + 1
        while may_pool and stop < len(trials) and trials[first:stop].sum() < fewest:
            stop += 1
        n_trials = trials[first:stop].sum()
        if n_trials < fewest:
            continue
        _, least_plausible, _ = proportion(counts[first:stop].sum(), n_trials, 1 - 2 * tail)
        if least_plausible < probability:
            break
        n_shown = first + 1
    return n_shown


def _crossing(sizes: Ints, shares: np.ndarray, trials: Ints, probability: float) -> float:
    """Interpolate between two sizes in the log odds, as failures become rare exponentially in n."""
    half_a_trial = 0.5 / (trials + 1)  # keeps the odds of 0 and 1 finite
    log_odds = scipy.special.logit(np.clip(shares, half_a_trial, 1 - half_a_trial))
    size = np.interp(scipy.special.logit(probability), log_odds, sizes)
    return float(max(math.ceil(size), sizes[0] + 1))


def _falls(curve: SuccessCurve, confidence: float) -> bool:
    """Return whether some size is worse than a smaller one, by intervals that all hold at once."""
    level = 1 - (1 - confidence) / len(curve.sizes)
    _, low, high = proportion(curve.counts, curve.trials, level)
    return bool((high < np.maximum.accumulate(low)).any())


def _curve_of(labels: list[int | str], m: float, counts: Ints, trials: Ints) -> SuccessCurve:
    """Order the sizes that have trials. Two labels of one size have the same trials: keep one."""
    position_of_size = {}
    for position in np.argsort(trials, kind="stable").tolist():
        label = labels[position]
        if trials[position] and is_size(label):
            # With no space, m is NaN, and the sizes are plain numbers.
            position_of_size[point_count(label, int(np.nan_to_num(m)))] = position
    sizes = sorted(position_of_size)
    positions = [position_of_size[size] for size in sizes]
    return SuccessCurve(np.array(sizes), counts[positions], trials[positions])


def _are_sizes_independent(results: xr.Dataset, event: Event) -> bool:
    """Return whether the event's outcomes at two sizes come from separate random numbers.

    Each cell draws its own designs. But the cells of one trial share test points, and any random
    function or space.
    """
    of_the_design = _OF_THE_DESIGN & built_in_variables(results)
    if not set(event.names) <= {*of_the_design, *results.coords}:
        return False
    functions = [problem.get("function") for problem in _problems(results).values()]
    random_spaces = [name for name, f in FUNCTIONS.items() if f.draws == "space and function"]
    return not any(function in random_spaces for function in functions)


def _problems(results: xr.Dataset) -> dict[str, Description]:
    return problems_of(stored_study(results.attrs)) if "study" in results.attrs else {}


def _selected_problem(results: xr.Dataset) -> str:
    """Name the problem of results that have no dimension for it."""
    return str(results["problem"].item()) if "problem" in results.coords else SOLE_PROBLEM


def _discrete_problems(results: xr.Dataset) -> set[str]:
    """Name the problems whose inputs are all discrete, so that whole counts of points decide Z."""
    discrete = set()
    for name, problem in _problems(results).items():
        if "points" in problem or _are_discrete(problem["inputs"]):
            discrete.add(name)
    return discrete


def _are_discrete(inputs: list[Description]) -> bool:
    constants = Spaces(json.dumps(inputs)).of_degree(0)
    return _internal.basis_of(constants).inputs.is_discrete


def least_n_table(
    table: pd.DataFrame, event: str, probability: float, confidence: float
) -> TextTable:
    """Format the data frame of `least_n`."""
    keys = [name for name in table.index.names if name]
    if table["m"].notna().any():
        keys.append("m")
    notes = ["note"] if (table["note"] != "").any() else []
    rows = []
    for row in table.reset_index().to_dict("records"):
        n = "-" if math.isnan(row["n"]) else f"{row['n']:.0f}"
        interval = f"[{row['n_low']:.0f}, {row['n_high']:.0f}]"
        labels = [value_text(row[key]) for key in keys]
        rows.append([*labels, n, interval, *(row[note] for note in notes)])
    title = (
        f"The least n at which P({event}) reaches {probability:.12g}, with {100 * confidence:g}% "
        "confidence intervals"
    )
    header = [*keys, "n", "interval", *notes]
    return TextTable(title, header, rows, label="least n", n_keys=len(keys))
