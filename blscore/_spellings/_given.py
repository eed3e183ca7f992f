"""The forms in which inputs are given: one, a list, a dict or a data frame of scipy's objects."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from scipy import stats


class GivenInput(NamedTuple):
    name: Any
    label: str  # what to call it in an error
    law: Any


def given_inputs(inputs: Any) -> list[GivenInput]:
    """Each input with its name. Unnamed ones are x1, x2 and so on."""
    if hasattr(inputs, "columns") and hasattr(inputs, "items"):  # a data frame
        inputs = dict(inputs.items())
    if isinstance(inputs, Mapping):
        return [GivenInput(name, f"inputs[{name!r}]", law) for name, law in inputs.items()]
    is_listed = isinstance(inputs, Sequence) and not isinstance(inputs, str)
    if not is_listed or _is_column(inputs):
        return [GivenInput("x1", "inputs", inputs)]
    return [GivenInput(f"x{k + 1}", f"inputs[{k}]", law) for k, law in enumerate(inputs)]


def shape_names(kind: Any) -> list[str]:
    """Of a scipy distribution that is not frozen, such as ``stats.beta``."""
    return kind.shapes.replace(",", " ").split() if kind.shapes else []


def parameters_of(law: Any) -> dict[str, Any]:
    """What a frozen scipy distribution was given, by name."""
    names = [*shape_names(law.dist), "loc", "scale"]
    return dict(zip(names, law.args, strict=False)) | law.kwds


def is_stock(kind: Any) -> bool:
    """Whether scipy has this distribution under its name, so that a file can refer to it."""
    return type(getattr(stats, kind.name, None)) is type(kind)


def _is_column(listed: Sequence[Any]) -> bool:
    return len(listed) > 0 and all(isinstance(each, numbers.Real) for each in listed)
