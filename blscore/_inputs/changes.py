"""Other distributions for the same inputs, in which each column and each label keeps its place."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .. import _arguments
from .._arguments import Floats, Labels
from .._errors import Diagnostic
from .constraints import Constraint
from .diagnostics import input_diagnostics
from .joint import JointDistribution
from .marginals import Marginal, marginal_of
from .plain_data import Categorical, to_saved, to_spelling
from .restricted import constrained
from .spellings import GivenInput, ParsedInput, read_input
from .transforms import LogTransform


def changed_distribution(inputs: JointDistribution, changes: Any) -> JointDistribution:
    """Give some inputs the spellings in `changes`. Correlations and constraints stay.

    The result's `diagnostics` are the reasons to doubt those spellings.
    """
    _require_no_cloud(inputs)
    if not isinstance(changes, Mapping):
        example = f"{{{inputs.names[0]!r}: ...}}"
        raise TypeError(f"changes must be a dict by name, such as {example}, got {changes!r}")
    marginals = list(inputs.marginals)
    correlation = inputs.correlation
    parsed_inputs = {}
    diagnostics = []
    for name, spelling in _arguments.table("changes", changes, inputs.names).items():
        k = inputs.names.index(name)
        given = GivenInput(name, f"changes[{name!r}]", spelling)
        parsed_inputs[k] = _read_change(given, inputs.labels[k])
        marginals[k] = _marginal_like(inputs.marginals[k], parsed_inputs[k])
        is_fixed = marginals[k].low == marginals[k].high
        if is_fixed and correlation is not None and inputs.is_correlated(k):
            correlation = _without_input(correlation, k)
            diagnostics.append(_lost_correlation(name))
    for k in filter(inputs.is_correlated, range(len(inputs))):
        is_correlated = correlation is not None and int(np.count_nonzero(correlation[k])) > 1
        plain = marginals[k].plain
        if k in parsed_inputs:
            marginals[k] = marginal_of(parsed_inputs[k], as_normal_score=is_correlated)
        elif not is_correlated and plain:  # a file would give it its own polynomials back
            given = GivenInput(inputs.names[k], inputs.names[k], to_spelling(plain))
            marginals[k] = marginal_of(read_input(given), as_normal_score=False)
    declared = JointDistribution(inputs.names, marginals, correlation)
    declared.diagnostics = diagnostics
    parsed = list(parsed_inputs.values())
    diagnostics += input_diagnostics(parsed, has_correlation=False, in_file=False)
    return constrained(declared, _spellings(inputs.constraints))


def aligned_distribution(inputs: JointDistribution, other: JointDistribution) -> JointDistribution:
    """Return the `other` distribution with its columns and its labels where `inputs` has them."""
    _require_no_cloud(inputs)
    _require_no_cloud(other)
    if set(other.names) != set(inputs.names):
        differing = sorted(set(other.names) ^ set(inputs.names))
        raise ValueError(
            "the new inputs must have the surrogate's names, but only one side has "
            f"{', '.join(differing)}. To fix an input, keep it and give it a constant"
        )
    order = [other.names.index(name) for name in inputs.names]
    marginals = []
    for name, old, k in zip(inputs.names, inputs.marginals, order, strict=True):
        marginal = other.marginals[k]
        assert marginal.plain is not None
        spelling = to_spelling(marginal.plain)
        if not spelling.get("log"):  # so that the surrogate's own choice stands
            spelling = {key: value for key, value in spelling.items() if key != "log"}
        parsed = _read_change(GivenInput(name, name, spelling), old.labels)
        marginals.append(marginal if other.is_correlated(k) else _marginal_like(old, parsed))
    if order != sorted(order) and any(each.text is None for each in other.constraints):
        raise ValueError(
            "a constraint that is a function gets the inputs by position, so list them in the "
            f"surrogate's order: {', '.join(inputs.names)}"
        )
    correlation = None if other.correlation is None else other.correlation[np.ix_(order, order)]
    declared = JointDistribution(inputs.names, marginals, correlation)
    return constrained(declared, _spellings(other.constraints))


def differences(before: JointDistribution, after: JointDistribution) -> list[str]:
    """Name the inputs whose distributions differ, and any change in what ties them."""
    triples = zip(before.names, before.marginals, after.marginals, strict=True)
    names = [name for name, old, new in triples if not _is_same(old, new)]
    if not np.array_equal(np.asarray(before.correlation), np.asarray(after.correlation)):
        names.append("the correlation")
    texts = [{each.describe() for each in inputs.constraints} for inputs in (before, after)]
    if texts[0] != texts[1]:
        names.append("the constraints")
    return names


def _spellings(constraints: tuple[Constraint, ...]) -> list[Any]:
    return [each.text or each.condition for each in constraints]


def _is_same(old: Marginal, new: Marginal) -> bool:
    if old.plain is None or new.plain is None:
        return old is new
    return to_saved(old.plain) | {"log": False} == to_saved(new.plain) | {"log": False}


def _require_no_cloud(inputs: JointDistribution) -> None:
    if inputs.cloud is not None:
        raise ValueError(
            "the inputs of a PointCloud have no distributions to change; call the surrogate on "
            "other rows, and take statistics of its values"
        )


def _read_change(given: GivenInput, labels: Labels) -> ParsedInput:
    """Read an input's new spelling. Any of its `labels` that it omits gets the probability 0."""
    key = given.key
    is_one_label = _arguments.label_text(given.spelling) is not None
    if labels and is_one_label:
        given = GivenInput(given.name, key, {"labels": [given.spelling]})
    parsed = read_input(given)
    stated = parsed.distribution
    if not labels and isinstance(stated, Categorical | str):
        raise ValueError(f"{key} must be a distribution or a number, as that input has no labels")
    if not labels:
        return parsed
    if not isinstance(stated, Categorical):
        raise ValueError(
            f'{key} must be a label, such as {labels[0]!r}, or {{"labels": [...], '
            '"probabilities": [...]}'
        )
    probabilities = [0.0] * len(labels)
    for label, probability in zip(*stated, strict=True):
        position = _arguments.position_of(labels, label)
        if position is None:
            raise ValueError(_arguments.unknown_label_message(given.name, labels, label))
        probabilities[position] += probability
    return ParsedInput(given, Categorical(labels, tuple(probabilities)), None, None)


def _marginal_like(old: Marginal, parsed: ParsedInput) -> Marginal:
    """Choose an input's polynomials, in its logarithm if the `old` ones were and that can be."""
    marginal = marginal_of(parsed, as_normal_score=False)
    if isinstance(old.transform, LogTransform) and parsed.log is None and marginal.low > 0:
        in_logarithm = ParsedInput(parsed.given, parsed.distribution, True, parsed.table)
        return marginal_of(in_logarithm, as_normal_score=False)
    return marginal


def _without_input(correlation: Floats, k: int) -> Floats | None:
    """Make input k independent. Return None if that leaves no correlation."""
    identity = np.eye(len(correlation))
    remaining = correlation.copy()
    remaining[k] = remaining[:, k] = identity[k]
    return None if np.array_equal(remaining, identity) else remaining


def _lost_correlation(name: str) -> Diagnostic:
    message = (
        f"{name} is fixed, so its correlations are dropped. The other inputs keep their own "
        "distributions, and are not conditioned on its value"
    )
    return Diagnostic("lost_correlation", message)
