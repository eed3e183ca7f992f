"""How plots look: the colours, markers and dashes of methods, and the labels and ticks of axes.

A *look* is a dict of matplotlib keywords that we choose. A *style* is the user's, and overrides it.
"""

import math
from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
import xarray as xr
from matplotlib import cbook, ticker
from matplotlib.artist import Artist
from matplotlib.axis import Axis, XAxis

from .._store.layout import stored_study
from .._study.trial_spec import ADAPTIVE_METHODS

Keywords = dict[str, Any]

# Paul Tol's "muted" scheme, which stays distinct under colour blindness. Markers repeat it.
_METHOD_MARKS = {
    "sls": ("#999933", "v"),
    "sobol": ("#777777", "H"),
    "lhs": ("#994F00", "8"),
    "owls": ("#332288", "o"),
    "bls": ("#88CCEE", "p"),
    "c-bls": ("#117733", "s"),
    "s-bls": ("#CC6677", "D"),
    "x-bls": ("#000000", "*"),
    "volume": ("#6699CC", "d"),
    "barrier": ("#661100", "X"),
    "learn": ("#EE7733", "P"),
    "approximate": ("#0077BB", "h"),
    "gauss": ("#DDCC77", "^"),
    "leja": ("#882255", "<"),
    "fekete": ("#44AA99", ">"),
    "magic": ("#AA4499", "X"),
}
# Users' methods, in their order, are bright where ours are muted, with markers made of strokes.
_USER_MARKS = [
    ("#8B2BFF", "x"),
    ("#00C000", "+"),
    ("#00B8E6", "1"),
    ("#FFB000", "2"),
    ("#FF00CC", "3"),
]
PALETTE = ["#4477AA", "#EE6677", "#228833", "#CCBB44", "#66CCEE", "#AA3377", "#000000", "#999999"]
_DASHES = ["-", "--", ":", "-."]
_AXIS_LABELS = {
    "m": "dimension of the space, m",
    "n": "runs, n",
    "z": "Z = ‖G − I‖₂",
    "delta": "bound on Z, δ",
    "eta": "failure probability, η",
    "noise": "noise, σ",
    "n_resamples": "candidates, M",
    "sample_size": "points drawn",
    "n_drawn": "points drawn",
    "error_ratio": "‖u − Qu‖² / ‖u − Pu‖²",
    "error": "RMS error on test points",
    "relative_error": "relative RMS error",
    "relative_noise": "relative noise",
    "quadrature_error": "RMS error by quadrature",
    "best_error": "least RMS error in the space",
}
_CHARACTERS_ALONG_AXIS = 30  # that fit under a report's panel, with gaps between the names
_WIDE_DECADES = 2.2  # a logarithmic axis that spans more has ticks only at powers of ten
_NARROW_DECADES = 0.9  # one that spans less has evenly spaced ticks


def method_look(results: xr.Dataset, label: str) -> Keywords:
    """A method's colour and marker, which stay the same in any selection from a store."""
    marks = _METHOD_MARKS.get(built_in_method(results, label))
    if marks is None:
        methods = stored_study(results.attrs)["methods"]
        users = [name for name, entry in methods.items() if not isinstance(entry["method"], str)]
        position = users.index(label) if label in users else len(users)
        marks = _USER_MARKS[position % len(_USER_MARKS)]
    return {"color": marks[0], "marker": marks[1]}


def competitor_look(results: xr.Dataset, labels: list[dict[str, str]], k: int) -> Keywords:
    """The look of competitor k of a ranking: its method's colour, and its estimator's dashes.

    If only estimators compete, each has a colour.
    """
    estimators = list(dict.fromkeys(label.get("estimator") for label in labels))
    position = estimators.index(labels[k].get("estimator"))
    if "method" not in labels[k]:
        return {"color": colours_of(estimators)[position], "marker": "osD^v<>p"[position % 8]}
    methods = list(dict.fromkeys(label["method"] for label in labels))
    earlier = methods[: methods.index(labels[k]["method"])]
    look = method_look(results, labels[k]["method"])
    # Two labels may stand for one method.
    repeats = sum(method_look(results, method) == look for method in earlier)
    return look | {"linestyle": dashes(position + repeats * len(estimators))}


def colours_of(values: Sequence[Any], *, are_ordered: bool = False) -> list[Any]:
    """A colour for each value: the palette's for a few names, else dark to light.

    Numbers go by their size, and text by its position. Text that `are_ordered` is no set of names.
    """
    is_text = all(isinstance(value, str) for value in values)
    if is_text and not are_ordered and len(values) <= len(PALETTE):
        return PALETTE[: len(values)]
    ranks = np.arange(len(values)) if is_text else np.argsort(np.argsort(values))
    shades = 0.85 * ranks / max(len(values) - 1, 1)
    return list(map(tuple, matplotlib.colormaps["viridis"](shades)))


def dashes(number: int) -> Any:
    """A line style that is different for each number from 0."""
    if number < len(_DASHES):
        return _DASHES[number]
    dash = (4 + 4 * (number % 2), 1.5)
    dots = (1, 1.5) * (number // 2)
    return 0, dash + dots


def styled(look: Keywords, style: Keywords, kind: type[Artist]) -> Keywords:
    """Override a look with the user's style, which may use short spellings such as ``lw``."""
    return look | cbook.normalize_kwargs(style, kind)


def cost_dimension(results: xr.Dataset) -> str:
    """The swept key along which the number of runs grows."""
    methods = stored_study(results.attrs)["methods"].values()
    has_adaptive = any(entry["method"] in ADAPTIVE_METHODS for entry in methods)
    is_by_budget = "budget" in results.dims and (has_adaptive or "degree" not in results.dims)
    return "budget" if is_by_budget else "degree"


def built_in_method(results: xr.Dataset, label: str) -> str:
    """The name of the built-in method that a label stands for, or "" for a user's method."""
    method = stored_study(results.attrs)["methods"].get(label, {"method": label})["method"]
    return method if isinstance(method, str) else ""


def method_label(results: xr.Dataset) -> str:
    """The label of a selection's only method, or "" if the selection dropped that coordinate."""
    if "method" in results.coords:
        return str(results["method"].item())
    return stored_study(results.attrs)["fixed"].get("method", "")


def axis_label(name: str) -> str:
    return _AXIS_LABELS.get(name, literal(name))


def literal(text: str) -> str:
    """Escape a label: matplotlib reads $...$ as mathematics, and hides one that starts with _."""
    if text.startswith("_"):
        text = f" {text}"
    return text.replace("$", r"\$")


def label_categories(axis: Axis, labels: list[str]) -> None:
    """Name the positions 0, 1, 2... of an axis, at a slant if the names would run together."""
    # The positions are evenly spaced, so each must have room for the longest name.
    width = len(labels) * max(map(len, labels), default=0)
    is_crowded = isinstance(axis, XAxis) and width > _CHARACTERS_ALONG_AXIS
    slant: Keywords = {"rotation": 30, "ha": "right"} if is_crowded else {}
    axis.set_ticks(range(len(labels)), labels, **slant)


def round_ticks(*, integer: bool) -> ticker.Locator:
    """A locator of ticks whose step is 1, 2 or 5 times a power of ten."""
    return ticker.MaxNLocator("auto", steps=[1, 2, 5, 10], integer=integer)


def set_log_ticks(axis: Axis, wide_decades: float = _WIDE_DECADES) -> None:
    """Give a logarithmic axis a few full labels, whatever range it ends up showing.

    matplotlib's defaults may show no label at all, or move their scale into a corner.
    """
    axis.set_major_locator(_LogLocator(wide_decades))
    axis.set_major_formatter(_LogFormatter())
    axis.set_minor_locator(ticker.NullLocator())


class _LogLocator(ticker.LogLocator):
    """Ticks at powers of ten, with more between them as the range narrows."""

    def __init__(self, wide_decades: float) -> None:
        super().__init__()
        self._wide_decades = wide_decades

    def tick_values(self, vmin: float, vmax: float) -> Sequence[float]:
        decades = math.inf if min(vmin, vmax) <= 0 else abs(math.log10(vmax) - math.log10(vmin))
        if decades > self._wide_decades:
            return super().tick_values(vmin, vmax)
        if decades > _NARROW_DECADES:
            return ticker.LogLocator(subs=(1, 2, 5), numticks=9).tick_values(vmin, vmax)
        even = ticker.MaxNLocator(5, steps=[1, 2, 5, 10], min_n_ticks=3).tick_values(vmin, vmax)
        return [tick for tick in even if tick > 0]


class _LogFormatter(ticker.Formatter):
    """Labels as plain decimals where the whole range allows, and else with powers of ten."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        assert self.axis is not None
        low, high = sorted(self.axis.get_view_interval())
        if low >= 5e-4 and high < 2e4:
            return f"{x:.10g}"
        mantissa, _, exponent = f"{x:.9e}".partition("e")
        factor = "" if float(mantissa) == 1 else rf"{float(mantissa):.10g}\times"
        return rf"$\mathdefault{{{factor}10^{{{int(exponent)}}}}}$"
