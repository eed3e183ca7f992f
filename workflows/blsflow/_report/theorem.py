"""What the theorem of Haberstich, Nouy and Perrin says of stability in each cell of a sweep.

It bounds P(Z > δ) for one sample from the optimal measure, and so for the best of M samples. Each
function gives NaN in a cell whose designs are made in any other way.
"""

import math
from collections.abc import Callable

import numpy as np
import xarray as xr

import blscore
from blscore import _internal

from .._store.layout import stored_study
from .cells import setting_of

COVERED_METHODS = "owls, and bls or c-bls with a full search"


def failure_bound(cells: xr.Dataset, n: xr.DataArray) -> xr.DataArray:
    """Return the bound on P(Z > δ) for designs of n points."""

    def bound(m: int, delta: float, n_candidates: int, n: float) -> float:
        return blscore.bounds.failure_probability(m, int(n), delta=delta, n_resamples=n_candidates)

    return _where_covered(cells, bound, n)


def sufficient_size(cells: xr.Dataset, probability: float) -> xr.DataArray:
    """Return the n from which P(Z ≤ δ) is proved to reach a probability."""

    def size(m: int, delta: float, n_candidates: int, eta: float) -> float:
        return blscore.sample_size(m, delta=delta, eta=eta, n_resamples=n_candidates)

    return _where_covered(cells, size, xr.DataArray(1 - probability))


def _where_covered(
    cells: xr.Dataset, formula: Callable[[int, float, int, float], float], argument: xr.DataArray
) -> xr.DataArray:
    """Evaluate a formula of m, δ, the number of candidates and one more argument, in each cell."""
    methods = stored_study(cells.attrs)["methods"]

    def of_cell(label: str, search: str, count: int, m: float, delta: float, value: float) -> float:
        name = methods.get(label, {"method": label})["method"]
        if not isinstance(name, str) or math.isnan(m + delta + value):
            return math.nan
        method = _internal.design_method(name)
        if method.error_bound == "owls":
            return formula(int(m), delta, 1, value)
        # Splitting only comes close to the distribution of the best candidate.
        if method.resamples and not method.removes_points and search == "exhaustive":
            return formula(int(m), delta, int(count), value)
        return math.nan

    settings = [setting_of(cells, key) for key in ("search", "n_resamples")]
    arguments = [setting_of(cells, "method"), *settings, cells["m"], cells["delta"], argument]
    return xr.apply_ufunc(np.vectorize(of_cell, [float]), *arguments)
