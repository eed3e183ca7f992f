"""How methods and users' labels look in plots."""

import itertools
import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import xarray as xr

from .._store import stored_study
from .._trial import ADAPTIVE_METHODS

# Paul Tol's "muted" scheme, which stays distinct under colour blindness. Markers repeat it.
_METHODS = {
    "sls": ("#999933", "v"),
    "owls": ("#332288", "o"),
    "bls": ("#88CCEE", "p"),
    "c-bls": ("#117733", "s"),
    "s-bls": ("#CC6677", "D"),
    "x-bls": ("#000000", "*"),
    "learn": ("#EE7733", "P"),
    "approximate": ("#0077BB", "h"),
    "gauss": ("#DDCC77", "^"),
    "leja": ("#882255", "<"),
    "fekete": ("#44AA99", ">"),
    "magic": ("#AA4499", "X"),
}
# Okabe and Ito's, for the user's own methods.
_OTHERS = [("#E69F00", "8"), ("#56B4E9", "+"), ("#D55E00", "d"), ("#777777", "H")]
_DASHES = ["-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 3))]
MAX_SERIES = 24

_AXIS_LABELS = {
    "m": "dimension of the space, m",
    "n": "evaluations of the function (median)",
    "z": "Z = ‖G − I‖₂",
    "n_resamples": "candidates, M",
    "error": "RMS error on test points",
    "quadrature_error": "RMS error by quadrature",
    "best_error": "least RMS error in the space",
}


class Series(NamedTuple):
    results: xr.Dataset
    label: str
    colour: str
    marker: str
    dashes: Any


def series(results: xr.Dataset, along: set[str]) -> Iterator[Series]:
    """One for each combination of the swept values that are not on an axis."""
    dims = [str(dim) for dim in results["status"].dims if dim not in along | {"trial"}]
    combinations = list(itertools.product(*(results[dim].values.tolist() for dim in dims)))
    if len(combinations) > MAX_SERIES:
        raise ValueError(
            f"results would give {len(combinations)} lines, more than {MAX_SERIES}; "
            f"select along {' or '.join(dims)} first, with results.sel({{...}})"
        )
    used: list[str] = []
    for values in combinations:
        chosen = results.sel(dict(zip(dims, values, strict=True)))
        label, method = method_of(chosen)
        cell = dict(zip(dims, values, strict=True))
        degree = cell.pop("degree", None) if method in ADAPTIVE_METHODS else None
        if degree is not None and degree != results["degree"].values[0]:
            continue  # it changes nothing for them
        colour, marker = _METHODS.get(method) or _OTHERS[zlib.crc32(method.encode()) % len(_OTHERS)]
        rest = [f"{dim} = {v}" for dim, v in cell.items() if dim != "method"]
        dashes = _DASHES[used.count(colour) % len(_DASHES)]
        yield Series(chosen, literal(", ".join([label, *rest])), colour, marker, dashes)
        used.append(colour)


def cost_dimension(results: xr.Dataset) -> str:
    """The swept key along which the number of evaluations grows."""
    methods = stored_study(results.attrs)["methods"].values()
    has_adaptive = any(each["method"] in ADAPTIVE_METHODS for each in methods)
    is_by_budget = "budget" in results.dims and (has_adaptive or "degree" not in results.dims)
    return "budget" if is_by_budget else "degree"


def method_of(results: xr.Dataset) -> tuple[str, str]:
    """The label of a selection's one method, and the method behind that label."""
    study = stored_study(results.attrs)
    label = results["method"].item() if "method" in results.coords else study["fixed"]["method"]
    method = study["methods"][label]["method"]
    return label, method if isinstance(method, str) else method["name"]


def axis_label(name: str) -> str:
    return _AXIS_LABELS.get(name, literal(name))


def literal(text: str) -> str:
    """matplotlib reads $...$ as mathematics, and hides a legend entry that starts with _."""
    return (f" {text}" if text.startswith("_") else text).replace("$", r"\$")
