"""Reading and checking the [precision] table of a study."""

import dataclasses
import itertools
from typing import Any

from .. import _values
from .._errors import InputError
from .events import STABLE, Event
from .intervals import with_derived
from .precision import CELL_CONSTANTS, INSTABILITY, RULES, Precision
from .settings import STANDARD_VARIABLES
from .sweep import Sweep
from .trial_spec import TrialSpec

_KEYS = ["of", "quantile", "within", "relative", "confidence", "rule", "versus"]

Competitors = dict[str, list[Any]]  # the labels of the methods, and of the estimators


def parse_precision(
    table: Any, spec: TrialSpec, sweep: Sweep, competitors: Competitors
) -> Precision | None:
    """Check a study's [precision] table. Return None if it has none."""
    if table is None:
        return None
    table = _values.table("precision", table, _KEYS, ["within"])
    has_error = all(
        problem.function is not None and problem.fixed.get("n_test", n_test) != 0
        for problem, n_test in itertools.product(spec.problems.values(), sweep.values("n_test"))
    )
    of = _values.text("precision.of", table.get("of", "log10_error" if has_error else "z")).strip()
    variables = list(with_derived({*STANDARD_VARIABLES, *spec.statistics} - {"seconds", "points"}))
    quantile = None
    if _is_of_quantile(of, variables, spec, has_quantile="quantile" in table):
        quantile = _values.fraction("precision.quantile", table.get("quantile", 0.5))
    elif "quantile" in table:
        raise InputError(f"precision.quantile has no meaning for {of}; leave it out")
    elif of == f"{INSTABILITY}_mean" and spec.records(INSTABILITY):
        of = INSTABILITY
    precision = Precision(
        of=of,
        quantile=quantile,
        within=_values.positive("precision.within", table["within"]),
        confidence=_values.fraction("precision.confidence", table.get("confidence", 0.95)),
        rule=_values.choice("precision.rule", table.get("rule", "proved"), RULES),
        relative=_values.boolean("precision.relative", table.get("relative", False)),
    )
    if precision.relative and precision.within >= 1:
        raise InputError(
            "precision.within is a share of the estimate when relative is true, so it must be "
            f"below 1, got {precision.within:g}; for 20%, write 0.2"
        )
    precision = _with_baseline(precision, competitors, table.get("versus"))
    _check_variables(precision, variables, spec, has_error=has_error)
    return precision


def _is_of_quantile(of: str, variables: list[str], spec: TrialSpec, *, has_quantile: bool) -> bool:
    """Return whether `of` stands for a variable's quantile, and not for a mean or a probability."""
    if of == INSTABILITY and spec.records(INSTABILITY):
        return has_quantile  # only the mean of its replicates estimates the probability
    if of in variables:
        return True
    if not of.isidentifier() or of == f"p_{STABLE}" or of.endswith(("_mean", "_diff")):
        return False
    is_of_statistic = of.startswith("p_") and spec.statistics.get(of.removeprefix("p_"))
    return has_quantile or not is_of_statistic  # any other name may be a key of a dict


def _with_baseline(precision: Precision, competitors: Competitors, versus: Any) -> Precision:
    """Give a precision on a difference its baseline, and refuse `versus` for any other."""
    if precision.is_mean and precision.of.endswith("_diff"):
        labels = {key: names for key, names in competitors.items() if len(names) > 1}
        if not labels:
            raise InputError(
                "precision.of: a difference needs two methods or estimators in the sweep"
            )
        along, versus = baseline_among("precision.versus", labels, versus)
        return dataclasses.replace(precision, versus=versus, along=along)
    if versus is None:
        return precision
    if precision.is_event:
        raise InputError(
            f"precision.versus is for a difference, such as z_diff, but {precision.of!r} is a "
            "probability; leave versus out"
        )
    raise InputError(
        f"precision.versus is for a difference, such as {precision.variable}_diff; set "
        "precision.of to a difference, or leave versus out"
    )


def _check_variables(
    precision: Precision, variables: list[str], spec: TrialSpec, *, has_error: bool
) -> None:
    """Check that the study's trials will have what the precision reads."""
    names = precision.variables
    if "seconds" in names:
        raise InputError(
            "precision.of cannot be of seconds: times vary, so each launch would stop at another "
            "trial. Leave out [precision], and fix the number of trials"
        )
    if not has_error and {"error", "log10_error"}.intersection(names):
        raise InputError(f"precision.of = {precision.of!r} needs problem.function and test points")
    if set(names) <= set(CELL_CONSTANTS) and precision.is_event:
        raise InputError(
            f"precision.of = {precision.of!r} uses no value that a trial records; use one such as "
            "z, n or error"
        )
    if any(spec.statistics.values()):
        return  # the keys of a statistic that returns dicts are not known until it has run
    if precision.of.isidentifier():
        means = [f"{name}_{kind}" for kind in ("mean", "diff") for name in variables]
        _values.choice("precision.of", precision.of, [*variables, *means, f"p_{STABLE}"])
    else:
        Event("precision.of", precision.of, [*variables, *CELL_CONSTANTS])


def baseline_among(key: str, labels: Competitors, versus: Any) -> tuple[str, str]:
    """Return a baseline's dimension and label. The label is `versus`, or by default the first."""
    choices = list(itertools.chain.from_iterable(labels.values()))
    baseline = choices[0] if versus is None else _values.choice(key, versus, choices)
    dimension = next(name for name in labels if baseline in labels[name])
    return dimension, baseline
