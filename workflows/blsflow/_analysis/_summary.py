"""Statistics of each cell, with confidence intervals."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .. import _statistics, _values
from .._errors import InputError
from .._store import checked_results, counts, precision_of, swept_dimensions, with_strategy
from .._trial import DONE
from ._tables import main_variable, rows_of, shown_counts


def summarize(
    results: xr.Dataset,
    *,
    quantiles: float | Sequence[float] = (0.1, 0.5, 0.9),
    confidence: float = 0.95,
    versus: str | None = None,
) -> xr.Dataset:
    """Statistics over the finished trials of each cell.

    The dataset holds the counts ``done``, ``failed`` and ``pending``; ``p_stable``, which is
    P(Z ≤ δ); and for ``log10_error`` and each recorded variable v:

    - ``v``: its `quantiles`, along the dimension ``quantile``;
    - ``v_mean``: its mean;
    - ``v_diff``: its mean difference from the method `versus` (by default the first), trial by
      trial, over the ``pairs`` trials that both finished.

    If both were recorded, ``error_ratio`` is (``quadrature_error`` / ``best_error``)².
    Each estimate has ``_low`` and ``_high`` companions, the ends of its `confidence` interval.
    An end that the trials cannot fix is infinite. In a study with a precision, the intervals
    are widened to allow for the repeated looks. `overview` gives the few that most people read.

    Parameters
    ----------
    results
        A dataset from `open_results`, or a selection from one.
    quantiles
        (0.1, 0.5, 0.9) by default.
    confidence
        The level of the intervals; 0.95 by default.
    versus
        The method that the differences are from; by default the first.

    Examples
    --------
    >>> import blsflow
    >>> summary = blsflow.summarize(blsflow.open_results("quickstart.zarr"), quantiles=0.5)
    >>> float(summary.p_stable.sel(strategy="s-bls", degree=10))
    1.0
    """
    results = checked_results(results)
    levels = sorted({_values.fraction("quantiles", q) for q in np.atleast_1d(quantiles).tolist()})
    confidence = _values.fraction("confidence", confidence)
    precision = precision_of(results.attrs)
    level = precision.level(confidence) if precision else confidence
    versus = _baseline(results, versus)
    baseline = {"method": versus}  # as a keyword, `method` would be sel's own, and select nothing
    is_done = (results["status"] == DONE).transpose(..., "trial").compute()
    dims = is_done.dims[:-1]
    summary = counts(results).assign_coords(quantile=levels)
    estimates: dict[str, Any] = {}

    def add(name: str, dims: tuple[Hashable, ...], estimate: _statistics.Estimate) -> None:
        for suffix, values in zip(("", "_low", "_high"), estimate, strict=True):
            estimates[name + suffix] = dims, values

    if "z" in results:
        if (is_done & results["z"].isnull()).any():
            raise InputError("the results are damaged: some finished trials have no value of z")
        stable = (is_done & (results["z"] <= results["delta"])).sum("trial").transpose(*dims)
        add("p_stable", dims, _statistics.proportion(stable.values, summary["done"].values, level))
    if versus is not None:
        summary["pairs"] = (is_done & is_done.sel(baseline, drop=True)).sum("trial")
    for name, values in _variables(results, is_done):
        add(name, (*dims, "quantile"), _statistics.quantiles(values.values, levels, level))
        is_asked = precision is not None and precision.is_mean and precision.of == f"{name}_mean"
        mean = _statistics.skewed_mean if is_asked else _statistics.mean
        add(f"{name}_mean", dims, mean(values.values, level))
        if versus is not None:
            paired = values - values.sel(baseline, drop=True)
            add(f"{name}_diff", dims, _statistics.mean(paired.values, level))
    summary = summary.assign(estimates)
    summary.attrs = {"confidence": confidence} | ({"versus": versus} if versus else {})
    return with_strategy(summary)


def overview(results: xr.Dataset, *, confidence: float = 0.95) -> pd.DataFrame:
    """The few statistics that most people read, with a row for each cell.

    The columns are ``m``; ``done``; the medians of ``n``, ``z`` and ``log10_error``; the ``low``
    and ``high`` ends of the interval on the last of those; and ``p_stable``, which is P(Z ≤ δ).
    ``failed`` and ``pending`` appear if there are any. `summarize` has all the rest.

    Parameters
    ----------
    results
        A dataset from `open_results`, or a selection from one.
    confidence
        The level of the interval; 0.95 by default.

    Examples
    --------
    >>> import blsflow
    >>> table = blsflow.overview(blsflow.open_results("quickstart.zarr"))
    >>> list(table)
    ['m', 'done', 'n', 'z', 'log10_error', 'low', 'high', 'p_stable']
    >>> float(table.loc[(5, "c-bls"), "n"])
    48.0
    """
    summary = summarize(results, quantiles=0.5, confidence=confidence)
    main, keys = main_variable(summary), swept_dimensions(results)
    shown = {name: name for name in ("m", *shown_counts(summary))}
    shown |= {f"{name}_q50": name for name in ("n", "z", main)}
    shown |= {f"{main}_q50_low": "low", f"{main}_q50_high": "high", "p_stable": "p_stable"}
    table = pd.DataFrame(rows_of(summary))
    return (table.set_index(keys) if keys else table).filter(shown).rename(columns=shown)


def _baseline(results: xr.Dataset, versus: str | None) -> str | None:
    methods = results["method"].values.tolist() if "method" in results.dims else []
    if versus is None:
        return methods[0] if len(methods) > 1 else None
    if not methods:
        raise InputError("versus needs a study that sweeps method")
    return _values.choice("versus", versus, methods)


def _variables(results: xr.Dataset, is_done: xr.DataArray) -> Any:
    """One at a time, so that only one is ever in memory."""
    if "quadrature_error" in results and "best_error" in results:
        best = results["best_error"].where(results["best_error"] > 0)
        results = results.assign(error_ratio=(results["quadrature_error"] / best) ** 2)
    for name, lazy in sorted(results.data_vars.items(), key=lambda item: str(item[0])):
        if name != "status" and set(lazy.dims) == set(is_done.dims):
            values = lazy.transpose(*is_done.dims).compute().where(is_done)
            yield name, values
            if str(name).endswith("error") and f"log10_{name}" not in results:
                yield f"log10_{name}", values.copy(data=_statistics.log10(values.values))
