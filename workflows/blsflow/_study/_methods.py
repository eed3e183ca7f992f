"""Design methods as a study names them: built in, labelled, or the user's own."""

import inspect
import json
from pathlib import Path
from typing import Any

from .. import _values
from .._code import code_from
from .._errors import InputError, located
from .._trial import DESIGN_KEYS, Method, checked_setting
from ._sweep import Sweep


def parse_methods(tables: Any, sweep: Sweep, folder: Path) -> dict[str, Method]:
    """A method for each label in [methods], and for each other name in the sweep."""
    methods = {}
    for label, table in _values.table("methods", tables).items():
        key = f"methods.{_values.text('a label in methods', label)}"
        methods[label] = _method(key, table, folder)
        both = methods[label].options.keys() & sweep.swept.keys()
        if both:
            name = min(both)
            raise InputError(f"{key}.{name} is also swept as sweep.{name}; keep one of the two")
    for name in sweep.values("method"):
        if name not in methods:
            methods[name] = _method("sweep", {"method": name}, folder)
    return methods


def _method(key: str, table: Any, folder: Path) -> Method:
    options = _values.table(key, table)
    reference = options.pop("method", None)
    if reference is None:
        _values.table(key, table, ["method", *DESIGN_KEYS], ["method"])
    if not callable(reference) and ":" not in _values.text(f"{key}.method", reference):
        _values.table(key, table, ["method", *DESIGN_KEYS])
        return Method(reference, _checked(key, options))
    with located(f"{key}.method"):
        code = code_from(reference, folder)
        signature = inspect.signature(code.load())
    named = list(signature.parameters)[1:]
    takes_any = any(each.kind is each.VAR_KEYWORD for each in signature.parameters.values())
    if not takes_any:
        _values.table(key, table, ["method", *(name for name in named if name != "rng")])
    try:
        signature.bind_partial(None, rng=None)
    except TypeError:
        rule = f"{code.name}(space, *, rng, ...)"
        raise InputError(f"{key}.method must have the signature {rule}, got {signature}") from None
    accepts = frozenset(DESIGN_KEYS if takes_any else named)
    return Method(code.name, _checked(key, options), code, accepts)


def _checked(key: str, options: dict[str, Any]) -> dict[str, Any]:
    checked = {}
    for name, value in options.items():
        if name in DESIGN_KEYS:
            checked[name] = checked_setting(f"{key}.{name}", name, value)
        else:
            with located(f"{key}.{name}"):  # as it will read back from the store
                checked[name] = json.loads(json.dumps(value, allow_nan=False))
    return checked
