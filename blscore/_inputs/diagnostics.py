"""Diagnostics of inputs that are valid, and yet probably not what the user meant.

Some are about a spelling, such as a pair of numbers that looks like a range. The others are about
columns of one table that plainly depend on each other, which a space would silently ignore.
"""

import json
import math
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy  # its submodules load on first use
from numpy.typing import NDArray

from .._arguments import Floats, Ints, plain_number
from .._errors import Diagnostic
from .scipy_distributions import RandomVariable, is_frozen, is_stock, parameters_of
from .spellings import ParsedInput

COPULA_VALUES = 20  # the distinct values that data needs, to count as continuous
_MANY_DECADES = 3.0  # between the 5% and 95% quantiles, from which a logarithm is advised
_FALSE_ALARM_RATE = 1e-4  # of the test of dependence, for all pairs of a table together
_LEAST_CORRELATION = 0.1  # below this, dependence changes little however sure it is
_MOST_ROWS = 20_000  # a longer table is thinned for that test
# The variance below which a combination of standardised columns counts as constant. That allows for
# the parts of a mixture being written with two decimals.
_FLAT_VARIANCE = 5e-3
_CLOUD_ADVICE = (
    "Designs and moments will include combinations of values that no row has. To use only the "
    "rows, give the table as a PointCloud (in a file, problem.points)"
)
# NumPy's generators take a scale or a sigma where scipy takes a location.
_SCALE_IN_NUMPY = {
    "expon": "stats.expon(scale=...)",
    "gamma": "stats.gamma(shape, scale=...)",
    "rayleigh": "stats.rayleigh(scale=...)",
    "weibull_min": "stats.weibull_min(shape, scale=...)",
    "lognorm": "stats.lognorm(sigma, scale=exp(mu))",
}


def input_diagnostics(
    inputs: Sequence[ParsedInput], *, has_correlation: bool, in_file: bool
) -> list[Diagnostic]:
    """Report doubtful spellings, and dependent columns. `in_file` gives the advice in TOML."""
    diagnostics = []
    pairs = [parsed for parsed in inputs if _is_bare_pair(parsed)]
    if pairs:
        diagnostics.append(Diagnostic("pair_as_data", _pair_message(pairs, in_file)))
    for parsed in inputs:
        messages = {
            "positional_location": _location_message(parsed),
            "spans_decades": _decades_message(parsed, in_file),
            "unnamed_distribution": _unnamed_message(parsed),
        }
        diagnostics += [Diagnostic(code, message) for code, message in messages.items() if message]
    if not has_correlation:
        diagnostics += dependence_diagnostics(inputs)
    return diagnostics


def decades_spanned(distribution: Any) -> float:
    """Return log₁₀ of the 95% over the 5% quantile, or 0 unless the support is above 0."""
    if isinstance(distribution, np.ndarray):
        lowest = np.nanmin(distribution)
        low, high = np.nanquantile(distribution, [0.05, 0.95])
    elif isinstance(distribution, RandomVariable) or is_frozen(distribution):
        lowest = distribution.support()[0]
        if np.ndim(lowest) or not lowest > 0:
            return 0.0
        low, high = distribution.ppf([0.05, 0.95])
    else:
        return 0.0
    return math.log10(high / low) if lowest > 0 else 0.0


def _is_bare_pair(parsed: ParsedInput) -> bool:
    """Whether the input is just two numbers, with no key to say that they are data."""
    if isinstance(parsed.given.spelling, Mapping) or parsed.given.name == "values":
        return False
    data = parsed.distribution
    return parsed.is_data and len(data) == 2 and not np.isnan(data).any()


def _pair_message(pairs: list[ParsedInput], in_file: bool) -> str:
    spell = _as_toml if in_file else json.dumps
    a, b = map(plain_number, pairs[0].distribution.tolist())
    others = ", ".join(str(parsed.given.name) for parsed in pairs[1:9])
    if len(pairs) > 9:
        others += ", ..."
    likewise = f" (and likewise {others})" if others else ""
    as_range = spell({"low": min(a, b), "high": max(a, b)})
    as_values = spell({"values": [a, b]})
    return (
        f"the input {pairs[0].given.name} is read as two data values, {a} and {b}, and not as a "
        f"range{likewise}. For a range, write {as_range}; for just those values, {as_values}"
    )


def _as_toml(table: dict[str, Any]) -> str:
    return "{ " + ", ".join(f"{key} = {value}" for key, value in table.items()) + " }"


def _location_message(parsed: ParsedInput) -> str | None:
    """Point out a location given by position, where NumPy would take something else."""
    frozen = parsed.distribution
    if not is_frozen(frozen) or not is_stock(frozen.dist) or "loc" in frozen.kwds:
        return None
    kind = frozen.dist.name
    parameters = parameters_of(frozen)
    loc = parameters.get("loc", 0)
    if np.ndim(loc) or np.ndim(parameters.get("scale", 1)) or not loc:
        return None
    if kind == "uniform" and parameters.get("scale") == -loc:
        return (
            f"the input {parsed.given.name} runs from {loc:g} to 0, since stats.uniform takes a "
            f'start and a width. For a range, write {{"low": {loc:g}, "high": {-loc:g}}}. To keep '
            "the input as it is, pass loc= and scale= by name"
        )
    if kind in _SCALE_IN_NUMPY and "scale" not in parameters:
        return (
            f"the input {parsed.given.name} is shifted by {loc:g}, since the last argument of "
            f"stats.{kind} here is a location. For NumPy's meaning, write "
            f"{_SCALE_IN_NUMPY[kind]}. To keep the shift, pass it as loc="
        )
    return None


def _decades_message(parsed: ParsedInput, in_file: bool) -> str | None:
    """Advise a logarithm for an input that spans many decades, unless the user has chosen."""
    if parsed.log is not None:
        return None
    decades = decades_spanned(parsed.distribution)
    if decades < _MANY_DECADES:
        return None
    if parsed.is_data and len(np.unique(parsed.distribution)) < 10:  # fitted exactly anyway
        return None
    key = "data" if parsed.is_data else "distribution"
    advice = "add log = true to it" if in_file else f'give it as {{"{key}": ..., "log": True}}'
    return (
        f"the input {parsed.given.name} spans {decades:.0f} decades, and polynomials in it cannot "
        f"tell its small values apart. For polynomials in its logarithm, {advice}. To keep "
        "polynomials in the input itself, set log to false"
    )


def _unnamed_message(parsed: ParsedInput) -> str | None:
    variable = parsed.distribution
    if not isinstance(variable, RandomVariable) or variable.formula is not None:
        return None
    return (
        f"the input {parsed.given.name} is {variable.name}, which a file cannot name, so a "
        "surrogate of it cannot be saved; give a sample of it if you need that"
    )


def dependence_diagnostics(inputs: Sequence[ParsedInput]) -> list[Diagnostic]:
    """Report each table of data in which some columns plainly depend on each other."""
    tables = defaultdict(list)
    for parsed in inputs:
        data = parsed.distribution
        if parsed.is_data and len(data) >= 10 and np.nanmin(data) < np.nanmax(data):
            tables[parsed.given.source, len(data)].append(parsed)
    diagnostics = []
    for (source, _), columns in tables.items():
        # Sorted lists side by side are levels, and no table.
        are_levels = source is None and all(_is_sorted(parsed.distribution) for parsed in columns)
        if are_levels or len(columns) < 2:
            continue
        dependence = _describe_dependence(columns)
        if dependence:
            message = f"the inputs are taken as independent, but in their table {dependence}"
            diagnostics.append(Diagnostic("dependent_columns", message))
    return diagnostics


def _describe_dependence(columns: list[ParsedInput]) -> str | None:
    """Name a dependent pair among the columns of one table, if there is one, and give advice.

    Correlated ranks show a monotone dependence. Correlations with the ranks' distance from the
    median show other kinds, such as a parabola or a ring.
    """
    names = [str(parsed.given.name) for parsed in columns]
    data = np.column_stack([parsed.distribution for parsed in columns])
    data = data[~np.isnan(data).any(axis=1)]
    data = data[:: max(math.ceil(len(data) / _MOST_ROWS), 1)]
    if len(data) < 10:
        return None
    related = _linearly_related(data)
    if len(related):
        listed = ", ".join(names[k] for k in related[:12]) + (", ..." if len(related) > 12 else "")
        return f"{listed} obey a linear relation. {_CLOUD_ADVICE}"
    ranks = (scipy.stats.rankdata(data, axis=0) - 0.5) / len(data)
    trend = _standardised(ranks)
    spread = _standardised(np.abs(ranks - 0.5))
    d = len(names)
    z_limit = -scipy.special.ndtri(_FALSE_ALARM_RATE / (4 * d * (d - 1)))  # Bonferroni
    has_trend = np.triu(_is_significant(trend, trend, z_limit), 1)
    if not has_trend.any():
        is_bent = _is_significant(trend, spread, z_limit) | _is_significant(spread, spread, z_limit)
        bent_pairs = np.argwhere(np.triu(is_bent | is_bent.T, 1))
        if not len(bent_pairs):
            return None
        i, j = bent_pairs[0]
        return (
            f"{names[i]} and {names[j]} depend on each other in a way that no correlation "
            f"describes. {_CLOUD_ADVICE}"
        )
    scores = _standardised(scipy.special.ndtri(ranks))
    correlation = scores.T @ scores / len(data)
    i, j = np.unravel_index(np.abs(correlation * has_trend).argmax(), has_trend.shape)
    involved = np.flatnonzero((has_trend | has_trend.T).any(axis=0))
    is_continuous = all(len(np.unique(data[:, k])) >= COPULA_VALUES for k in involved)
    advice = _copula_advice(names, correlation, involved) if is_continuous else None
    advice = _CLOUD_ADVICE if advice is None else f"{_CLOUD_ADVICE}. {advice}"
    return f"{names[i]} and {names[j]} have correlation {correlation[i, j]:.2f}. {advice}"


def _linearly_related(data: Floats) -> Ints:
    """Return the columns of a linear relation that all rows obey, as the parts of a mixture do."""
    varying = np.flatnonzero(np.ptp(data, axis=0))
    if len(varying) < 3 or len(data) < 4 * len(varying):
        return varying[:0]
    standard = _standardised(data[:, varying])
    variances, directions = np.linalg.eigh(standard.T @ standard / len(data))
    loadings = np.abs(directions[:, 0])
    related = varying[loadings > 0.1 * loadings.max()]
    # Two columns show in their correlation, for which a copula may do.
    return related if variances[0] < _FLAT_VARIANCE and len(related) > 2 else varying[:0]


def _copula_advice(names: list[str], correlation: Floats, involved: Ints) -> str | None:
    """Spell out a `correlation` for the columns involved, unless it would be nearly singular.

    It has all pairs of those columns, since a part of them need not be positive definite.
    """
    block = correlation[np.ix_(involved, involved)].round(3)
    if np.linalg.eigvalsh(block)[0] < 1e-4:
        return None
    if len(involved) > 12:
        return "For a Gaussian copula, pass the correlation of the columns' normal scores"
    pairs = {
        names[k]: {names[involved[b]]: float(block[a, b]) for b in range(a + 1, len(involved))}
        for a, k in enumerate(involved[:-1])
    }
    in_python = json.dumps(pairs, ensure_ascii=False)
    in_toml = re.sub(r'("(?:[^"\\]|\\.)*"):', r"\1 =", in_python)
    return f"For a copula, pass correlation={in_python}, or in a file: correlation = {in_toml}"


def _is_significant(left: Floats, right: Floats, z_limit: float) -> NDArray[np.bool_]:
    """Whether each pair of standardised columns is correlated, by a z-score above `z_limit`."""
    n = len(left)
    correlation = np.clip(left.T @ right / n, -0.999, 0.999)
    by_fisher = np.abs(np.arctanh(correlation)) * math.sqrt((n - 3) / 1.06)
    # Rare values that coincide by chance would pass Fisher's test, but not this one.
    squares = np.square(left).T @ np.square(right)
    by_products = n * np.abs(correlation) / np.sqrt(np.maximum(squares, 1e-300))
    has_rare_values = np.add.outer(np.abs(left).max(axis=0) > 2, np.abs(right).max(axis=0) > 2)
    z_scores = np.where(has_rare_values, np.minimum(by_fisher, by_products), by_fisher)
    return (z_scores > z_limit) & (np.abs(correlation) >= _LEAST_CORRELATION)


def _standardised(columns: Floats) -> Floats:
    return (columns - columns.mean(axis=0)) / np.maximum(columns.std(axis=0), 1e-9)


def _is_sorted(column: Floats) -> bool:
    steps = np.diff(column)
    return bool((steps >= 0).all() or (steps <= 0).all())
