"""Design methods as a study names them: built in, labelled, or the user's own."""

import inspect
import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from . import _options, _values
from ._code import Code, code_from
from ._errors import InputError, located
from ._sweep import Sweep


@dataclass(frozen=True)
class Method:
    name: str  # one of build_design's, or that of the user's function
    options: dict[str, Any] = field(default_factory=dict)
    code: Code | None = None
    accepts: frozenset[str] = frozenset(_options.DESIGN_DEFAULTS)

    def describe(self) -> dict[str, Any]:
        return {"method": self.code.describe() if self.code else self.name, **self.options}


def parse_methods(tables: Any, sweep: Sweep, folder: Path) -> dict[str, Method]:
    """A method for each label in [methods], and for each other name in the sweep."""
    methods = {}
    for label, table in _values.table("methods", tables).items():
        key = f"methods.{_values.text('a label in methods', label)}"
        methods[label] = _method(key, table, folder)
        if both := methods[label].options.keys() & sweep.swept.keys():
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
        _values.table(key, table, ["method", *_options.DESIGN_DEFAULTS], ["method"])
    if not callable(reference) and ":" not in _values.text(f"{key}.method", reference):
        _values.table(key, table, ["method", *_options.DESIGN_DEFAULTS])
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
    accepts = frozenset(_options.DESIGN_DEFAULTS if takes_any else named)
    return Method(code.name, _checked(key, options), code, accepts)


def _checked(key: str, options: dict[str, Any]) -> dict[str, Any]:
    checked = {}
    for name, value in options.items():
        if name in _options.DESIGN_DEFAULTS:
            checked[name] = _options.checked(f"{key}.{name}", name, value)
        else:
            with located(f"{key}.{name}"):  # as it will read back from the store
                checked[name] = json.loads(json.dumps(value, allow_nan=False))
    return checked
