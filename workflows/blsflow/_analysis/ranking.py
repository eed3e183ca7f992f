"""Which method or estimator does best, over all problems and other swept keys.

The *competitors* are the methods, the estimators, or their pairs if both are swept. They are
compared trial by trial, within each cell of the other swept keys. This file also finds trials that
stand twice in a dataset, as when stores of one seed are concatenated.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from blscore._internal import Diagnostic, Floats, counted, warn_of

from .. import _values
from .._errors import InputError
from .._store.layout import stored_study
from .._store.tally import checked_results, finished_values, precision_of, swept_dimensions
from .._study.events import has_no_fit, is_error
from .._study.intervals import log10, mean_score, quantiles, values_of, with_derived
from .._study.reading import COMPETING_KEYS
from .._study.settings import FAILED, LEAST_SQUARES, STANDARD_VARIABLES, Cell
from .._symbols import value_text
from .tables import SUFFIXES, BestCell, TextTable, format_number, variable_heading

_UNEQUAL_SIZES = "; n differs between the competitors"


def rank(
    results: xr.Dataset,
    *,
    of: str = "error",
    confidence: float = 0.95,
    higher_is_better: bool = False,
) -> pd.DataFrame:
    """Rank the competitors: the methods, the estimators, or their pairs if both are swept.

    The competitors are compared in each trial of each cell, where a cell is one combination of the
    other swept keys. Every cell has the same weight. The data frame that is returned has a row for
    each competitor, sorted by ``mean_rank``, with these columns:

    - ``win_share``: the share of trials in which the competitor was the best. Ties share a win.
    - ``mean_rank``: the competitor's mean place, where 1 is the best.
    - ``ratio_to_best``: the geometric mean of the competitor's value divided by the best value, or
      the inverse if higher is better. The column is NaN if any value is negative.
    - ``gap_to_best``: the mean distance from the best value. This column appears only if higher is
      better, or if any value is negative.

    Each of these columns has a confidence interval, in columns that end in ``_low`` and ``_high``.
    The intervals cover the randomness of the trials, and say nothing about other problems.

    Three more columns appear when they apply:

    - ``failed`` counts failed trials. Each is a loss.
    - ``no_error`` counts trials in which the competitor had no fit, because n < m, and a rival had
      one. Each is a loss. A trial in which no competitor has a fit is left out.
    - ``n`` is the mean number of points, if that differs between the competitors. A warning is
      then given too.

    Parameters
    ----------
    results
        A dataset from `open_results` or `combine`, or a selection from one.
    of
        The variable to rank by; ``"error"`` by default.
    confidence
        The level of the intervals; 0.95 by default.
    higher_is_better
        True for a score, such as R²; False by default.

    Examples
    --------
    >>> import blsflow
    >>> table = blsflow.rank(blsflow.open_results("quickstart.zarr"), of="n")
    >>> table.index[-1], float(table.win_share.iloc[-1])
    ('owls', 0.0)
    """
    paired = PairedResults(results, of, _values.boolean("higher_is_better", higher_is_better))
    warn_of(duplicate_diagnostics(results) + paired.diagnostics())
    return ranking(paired, results, _values.fraction("confidence", confidence))


class PairedResults:
    """The variable `of`, arranged so that the competitors can be compared trial by trial.

    Arrays have the axes (competitor, cell, trial), where a cell is one of the other swept keys. In
    `values`, lower is better, so a score is negated. A failed trial is infinite there, and a
    pending one is NaN. A trial with `no_fit` is infinite if a rival has a value, and else NaN.
    Ranks and ratios cover only the trials that no competitor lacks, and the cells that have any.
    """

    def __init__(self, results: xr.Dataset, of: str, higher_is_better: bool = False) -> None:
        self.higher_is_better = higher_is_better
        dims = swept_dimensions(checked_results(results))
        competing = [dim for dim in COMPETING_KEYS if results.sizes.get(dim, 1) > 1]
        if not competing:
            raise InputError("a ranking needs two or more methods or estimators in the results")
        self.of = _values.choice("of", of, variable_names(results))
        if self.of not in results:
            self.of = self.of.removeprefix("log10_")  # which ranks alike, and has ratios
        self.keys = [dim for dim in dims if dim not in COMPETING_KEYS]
        self.cells = _grid(results, self.keys)
        competitors = _grid(results, competing)
        order = [dims.index(dim) for dim in (*COMPETING_KEYS, *self.keys) if dim in dims]

        def arrange(array: Any) -> Any:
            return array.transpose(*order, len(dims)).reshape(len(competitors), len(self.cells), -1)

        read = functools.partial(finished_values, results)
        status = results["status"].transpose(..., "trial").values
        failed = arrange(status) == FAILED
        values = arrange(values_of(self.of, read))
        no_fit = arrange(np.broadcast_to(has_no_fit(read), status.shape)) & ~np.isfinite(values)
        is_lost = no_fit & np.isfinite(values).any(axis=0)
        values = np.where(no_fit, np.nan, -values if higher_is_better else values)
        values[failed | is_lost] = np.inf
        has_run = ~np.isnan(values).all(axis=(1, 2))
        study = stored_study(results.attrs) if "study" in results.attrs else {}
        is_kept = has_run & ~_are_redundant(results, study, competitors, has_run)
        self.labels = list(itertools.compress(competitors, is_kept))
        self.names = [" + ".join(map(str, label.values())) for label in self.labels]
        self.values = values[is_kept]
        self.failed = failed[is_kept]
        self.no_fit = no_fit[is_kept]
        self._n = arrange(read("n"))[is_kept] if "n" in results else None
        self._is_shared = ~np.isnan(self.values).any(axis=0)
        self.is_compared = self._is_shared.any(axis=1)  # of each cell
        self.has_no_fits = self.no_fit.all(axis=0).any(axis=1) & ~self.is_compared  # of each cell
        # In combined stores, some pairs were never asked for.
        self._n_absent = 0 if "combined" in study else int((~has_run).sum())
        if len(self.names) < 2 or not self.is_compared.any():
            raise InputError(
                f"no trial has a value of {self.of} for every competitor; finish the study, or "
                "rank by another variable"
            )

    @functools.cached_property
    def paired(self) -> Floats:
        """The values in the compared cells, with NaN for trials that some competitor lacks."""
        return np.where(self._is_shared, self.values, np.nan)[:, self.is_compared]

    def ranks(self) -> Floats:
        """Return each value's rank in its trial, from 1. Equal values share their mean rank."""
        values = self.paired
        ranks = [
            (values < row).sum(axis=0) + ((values == row).sum(axis=0) + 1) / 2 for row in values
        ]
        return np.where(np.isnan(values), np.nan, ranks)

    def wins(self) -> Floats:
        """Return each value's share of the win. Equal values share it, and a failure never wins."""
        values = self.paired
        is_best = (values == values.min(axis=0)) & (values < np.inf)
        return np.where(np.isnan(values), np.nan, is_best / np.maximum(is_best.sum(axis=0), 1))

    @property
    def has_ratios(self) -> bool:
        """Whether ratios mean anything: they do not if the variable is ever negative."""
        variable = -self.paired if self.higher_is_better else self.paired
        return not ((variable < 0) & (self.paired != np.inf)).any()

    def log_ratios(self) -> Floats:
        """Return log10 of the factor between each value and the best of its trial, or else NaN.

        A zero counts as the least positive value of its cell.
        """
        if not self.has_ratios:
            return np.full(self.paired.shape, np.nan)
        sizes = np.abs(self.paired)
        least = np.min(sizes, axis=(0, 2), initial=np.inf, where=sizes > 0)[:, None]
        logs = np.log10(np.maximum(sizes, np.where(least < np.inf, least, 1)))
        signed_logs = -logs if self.higher_is_better else logs
        return _above_the_least(np.where(self.paired == np.inf, np.inf, signed_logs))

    def bounded_log_ratios(self) -> Floats:
        """Return `log_ratios`, with a failure as its cell's worst ratio, and at least tenfold."""
        return _bounded(self.log_ratios(), at_least=1.0)

    def gaps(self) -> Floats:
        """Return each value's distance from the best of its trial. A failure's is infinite."""
        return _above_the_least(self.paired)

    def bounded_gaps(self) -> Floats:
        """Return `gaps`, with a failure as its cell's worst gap, and at least its largest value."""
        values = self.paired
        largest = np.max(np.abs(values), axis=(0, 2), initial=0, where=np.isfinite(values))
        return _bounded(self.gaps(), at_least=largest)

    @functools.cached_property
    def unequal_sizes(self) -> Floats | None:
        """Each competitor's mean n, if n differs between them in any trial."""
        n = self._n
        if n is None or self.of == "n":
            return None
        is_known = self._is_shared & ~np.isnan(n)
        least = n.min(axis=0, initial=np.inf, where=is_known)
        most = n.max(axis=0, initial=0, where=is_known)
        if not (most > least).any():
            return None
        with np.errstate(invalid="ignore"):
            return n.sum(axis=(1, 2), where=is_known) / is_known.sum(axis=(1, 2))

    def diagnostics(self) -> list[Diagnostic]:
        """List what makes the comparison unfair or incomplete."""
        messages = {}
        if (sizes := self.unequal_sizes) is not None:
            messages["unequal_sizes"] = (
                f"n differs between the competitors, with means from {np.nanmin(sizes):.4g} to "
                f"{np.nanmax(sizes):.4g}, so the costs are not equal; set budget to make them equal"
            )
        if n_left_out := int((~self.is_compared & ~self.has_no_fits).sum()):
            messages["cells_left_out"] = (
                f"{n_left_out:,} of {len(self.cells):,} cells are left out of the ranking, as no "
                f"trial in them has a value of {self.of} for every competitor"
            )
        if self._n_absent:
            messages["absent_competitors"] = (
                f"{self._n_absent:,} competitors have no results, and are not ranked"
            )
        return [Diagnostic(code, message) for code, message in messages.items()]


def _above_the_least(values: Floats) -> Floats:
    """Subtract the least value of each trial. An infinite value stays infinite."""
    with np.errstate(invalid="ignore"):
        distances = values - values.min(axis=0)
    return np.select([values == np.inf, values == -np.inf], [np.inf, 0], distances)


def _bounded(losses: Floats, at_least: Floats | float) -> Floats:
    """Replace each infinite loss by the worst finite one of its cell, or by `at_least`."""
    worst = np.max(losses, axis=(0, 2), initial=0, where=np.isfinite(losses))
    return np.where(np.isinf(losses), np.maximum(worst, at_least)[:, None], losses)


def _grid(results: xr.Dataset, dims: list[str]) -> list[Cell]:
    combinations = itertools.product(*(results[dim].values.tolist() for dim in dims))
    return [dict(zip(dims, labels, strict=True)) for labels in combinations]


def _are_redundant(results: xr.Dataset, study: Any, competitors: list[Cell], has_run: Any) -> Any:
    """Mark the method learn under least squares, if it also ran under the estimator learn.

    That method keeps its own fit under both built-in estimators, and should count once.
    """
    present = list(itertools.compress(competitors, has_run))
    selected = results["method"].values.flat[0] if "method" in results.coords else None
    sole_method = selected or study.get("fixed", {}).get("method")

    def is_redundant(competitor: Cell) -> bool:
        method = study.get("methods", {}).get(competitor.get("method", sole_method), {})
        is_least_squares = competitor.get("estimator") == LEAST_SQUARES
        has_twin = competitor | {"estimator": "learn"} in present
        return method.get("method") == "learn" and is_least_squares and has_twin

    return np.array(list(map(is_redundant, competitors)))


def variable_names(results: xr.Dataset) -> list[str]:
    """List the stored and the derived variables that have a number for each trial."""
    dims = set(results["status"].dims)
    stored = [str(k) for k, v in results.data_vars.items() if set(v.dims) == dims and k != "status"]
    return list(with_derived(stored))


def main_error(results: xr.Dataset) -> str:
    """Name the variable by which a study's competitors are best compared."""
    for name in "relative_error", "error", "quadrature_error":
        if name in results and results[name].notnull().any():
            return name
    return "z"


def ranking(paired: PairedResults, results: xr.Dataset, confidence: float) -> pd.DataFrame:
    """Compute the data frame that `rank` returns."""
    precision = precision_of(results.attrs)
    level = precision.level(confidence) if precision else confidence
    n_competitors = len(paired.names)
    estimates = {
        "win_share": np.array(mean_score(paired.wins(), 1, 1, level)),
        "mean_rank": 1 + np.array(mean_score(paired.ranks() - 1, 1, n_competitors - 1, level)),
        "ratio_to_best": np.full((3, n_competitors), np.nan),
    }
    if paired.has_ratios:
        ratios = paired.bounded_log_ratios()
        logs = np.array(mean_score(ratios, _typical_loss(ratios), np.inf, level))
        with np.errstate(over="ignore"):
            estimates["ratio_to_best"] = 10**logs
    if paired.higher_is_better or not paired.has_ratios:
        gaps = paired.bounded_gaps()
        estimates["gap_to_best"] = np.array(mean_score(gaps, _typical_loss(gaps), np.inf, level))
    columns = {
        name + suffix: values
        for name, estimate in estimates.items()
        for suffix, values in zip(SUFFIXES, estimate, strict=True)
    }
    if paired.failed.any():
        columns["failed"] = paired.failed.sum(axis=(1, 2))
    if (no_error := paired.no_fit & (paired.values == np.inf)).any():
        columns["no_error"] = no_error.sum(axis=(1, 2))
    if paired.unequal_sizes is not None:
        columns["n"] = paired.unequal_sizes
    table = pd.DataFrame(columns, pd.Index(paired.names, name="competitor"))
    tie_breaker = "ratio_to_best" if paired.has_ratios else "gap_to_best"
    return table.sort_values(["mean_rank", tie_breaker], kind="stable")


def _typical_loss(ratios: np.ndarray) -> np.ndarray:
    """Return Σr² / Σr of each competitor's losses r; if it never lost, of the runner-up's."""
    losses = np.nan_to_num(ratios)
    has_lost = losses.any(axis=(1, 2), keepdims=True)
    losses = np.where(has_lost, losses, np.sort(losses, axis=0)[1])
    return (losses**2).sum(axis=(1, 2)) / np.maximum(losses.sum(axis=(1, 2)), 1e-300)


def ranking_table(
    paired: PairedResults, ranked: pd.DataFrame, name: str, confidence: float
) -> TextTable:
    """Format the data frame of `ranking`. `name` is the study's."""
    two_decimals: Callable[[float], str] = "{:.2f}".format
    formats = {"win_share": two_decimals, "mean_rank": two_decimals}
    header = ["competitor", "share of wins", "mean rank"]
    if paired.has_ratios:
        formats["ratio_to_best"] = _format_ratio
        header.append("factor below the best" if paired.higher_is_better else "ratio to the best")
    if "gap_to_best" in ranked:
        formats["gap_to_best"] = "{:.3g}".format
        header.append("gap to the best")
    counts = [column for column in ("n", "failed", "no_error") if column in ranked]
    header += [column.replace("_", " ") for column in counts]
    rows = []
    for competitor, row in ranked.iterrows():
        cells = [str(competitor)]
        for column, to_text in formats.items():
            value, low, high = (to_text(row[column + suffix]) for suffix in SUFFIXES)
            cells.append(f"{value} [{low}, {high}]")
        rows.append(cells + [format_number("n", row[column]) for column in counts])
    title = f"{name}: ranking by {variable_heading(paired.of)}"
    if (n_cells := int(paired.is_compared.sum())) > 1:
        title += f" over {n_cells:,} cells"
    title += f", with {100 * confidence:g}% confidence intervals{_direction(paired)}"
    if paired.unequal_sizes is not None:
        title += _UNEQUAL_SIZES
    if n_cells := int(paired.has_no_fits.sum()):
        title += f"; without {counted(n_cells, 'cell')} where n < m"
    return TextTable(title, header, rows, label=f"{name} ranking", n_keys=1)


def _direction(paired: PairedResults) -> str:
    """Say which way is better, unless that is plain, as it is for an error."""
    if paired.higher_is_better:
        return "; higher is better"
    return "" if is_error(paired.of) or paired.of in STANDARD_VARIABLES else "; lower is better"


def _format_ratio(value: float) -> str:
    rounded = float(f"{value:.3g}")
    return f"{value:.2f}" if rounded < 10 else f"{rounded:.5g}"


def side_by_side_table(paired: PairedResults, name: str) -> TextTable:
    """Tabulate the medians, with a row for each cell and a column for each competitor."""
    is_logarithmic = paired.of.endswith("error") and not paired.higher_is_better
    variable = f"log10_{paired.of}" if is_logarithmic else paired.of
    values = log10(paired.values) if is_logarithmic else paired.values
    medians, _, _ = quantiles(values, [0.5], 0.95)
    sign = -1 if paired.higher_is_better else 1
    rows = []
    for cell, row in zip(paired.cells, medians[..., 0].T, strict=True):
        best = row.min(initial=np.inf, where=np.isfinite(row))
        texts = [format_number(variable, sign * x) if np.isfinite(x) else "-" for x in row]
        best_text = format_number(variable, sign * best)
        marked = [BestCell(text) if text == best_text else text for text in texts]
        rows.append([*map(value_text, cell.values()), *marked])
    title = f"{name}: median {variable_heading(variable)}, with the best of each row marked"
    title += _direction(paired)
    if paired.unequal_sizes is not None:
        title += _UNEQUAL_SIZES
    if paired.failed.any():
        title += "; a failed trial counts as the worst"
    if paired.no_fit.any():
        title += "; least squares has no fit where n < m"
    header = [*paired.keys, *paired.names]
    return TextTable(title, header, rows, label=f"{name} side by side", n_keys=len(paired.keys))


def duplicate_diagnostics(results: xr.Dataset) -> list[Diagnostic]:
    """Report the trials that stand twice in a dataset that the user joined by hand."""
    numbers = results["trial"].values
    n_asked = stored_study(results.attrs)["trials"] if "study" in results.attrs else np.inf
    # One store has no duplicates, although its trials can tie by chance, as on discrete inputs.
    was_joined = len(numbers) > n_asked or len(np.unique(numbers)) < len(numbers)
    count = _count_duplicates(results) if was_joined else 0
    if not count:
        return []
    message = (
        f"{counted(count, 'trial', 'is a duplicate', 'are duplicates')} of others, so the "
        "intervals are too narrow; join stores with blsflow.combine, which counts each trial once"
    )
    return [Diagnostic("duplicate_trials", message)]


def _count_duplicates(results: xr.Dataset) -> int:
    """Count trials whose Z and error are another's to the last bit, in cells where these vary."""
    candidates = [finished_values(results, name) for name in ("z", "error", "quadrature_error")]
    variables = [values for values in candidates if values is not None]
    if not variables:
        return 0
    no_fit = has_no_fit(functools.partial(finished_values, results))  # where Z is often exactly 1
    variables = [np.where(no_fit, np.nan, values) for values in variables]
    count = 0
    for cell in np.stack(variables, axis=-1).reshape(-1, results.sizes["trial"], len(variables)):
        rows = np.nan_to_num(cell[np.isfinite(cell).any(axis=1)])
        n_distinct = len(np.unique(rows, axis=0))
        if n_distinct > 1:
            count += len(rows) - n_distinct
    return count
