"""A digest of what a Python callable computes, the same from one process to the next."""

import dis
import functools
import inspect
import types
from collections import deque
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

import blscore

from ._first_fingerprint import digest_of, first_members, names_in
from ._sources import is_library, own_sources

# What Python keeps in a class for itself. Some of it appears only once the class has been used.
_BOOKKEEPING = {
    *("__module__", "__qualname__", "__dict__", "__weakref__", "__doc__", "__slotnames__"),
    *("__firstlineno__", "__static_attributes__", "__annotations__", "_abc_impl"),
    *("__dataclass_fields__", "__dataclass_params__"),
}


class Fingerprint(NamedTuple):
    digest: str
    first: str | None  # as release 0.1.0 had it; None where that could never be found again
    own_modules: list[types.ModuleType]  # the user's, which it draws on


def fingerprint(function: Any) -> Fingerprint:
    """Covers the code, its defaults, closure and classes, and the user's globals that it names."""
    seen: dict[int, Any] = {}
    digest = digest_of(function, _members, seen)
    is_repeatable = not any(_is_distribution(each) or _is_ours(each) for each in seen.values())
    first = digest_of(function, first_members, {}) if is_repeatable else None
    kinds = types.FunctionType | type | types.ModuleType
    modules = {inspect.getmodule(each) for each in seen.values() if isinstance(each, kinds)}
    return Fingerprint(digest, first, [each for each in modules if each and not is_library(each)])


def _members(value: Any) -> list[Any]:
    if isinstance(value, type) and not is_library(inspect.getmodule(value)):
        own = [item for item in vars(value).items() if item[0] not in _BOOKKEEPING]
        return [value.__bases__, sorted(own, key=lambda item: item[0])]
    if isinstance(value, staticmethod | classmethod):
        return [value.__func__]
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, functools.cached_property):
        return [value.func]
    if isinstance(value, types.FunctionType) and not is_library(inspect.getmodule(value)):
        return [*first_members(value), vars(value), _from_own_modules(value)]
    if _is_distribution(value):
        return _distribution(value)
    if _is_ours(value):
        return _our_object(value)
    if isinstance(value, deque | types.MappingProxyType):
        return list(value.items() if isinstance(value, Mapping) else value)
    if isinstance(value, list | tuple | dict) and type(value) not in (list, tuple, dict):
        return [*first_members(value), type(value), getattr(value, "__dict__", None)]
    return first_members(value)


def _from_own_modules(function: types.FunctionType) -> list[Any]:
    """What it reads from the user's modules, however deep, and the source of those it imports."""
    names, found = sorted(names_in(function.__code__)), []
    cells = [cell.cell_contents for cell in function.__closure__ or ()]
    waiting, opened = [function.__globals__.get(name) for name in names] + cells, set()
    while waiting:
        module = waiting.pop()
        if isinstance(module, types.ModuleType) and not is_library(module) and module not in opened:
            opened.add(module)
            attributes = [vars(module)[name] for name in names if name in vars(module)]
            found += [each for each in attributes if not isinstance(each, types.ModuleType)]
            waiting += attributes
    imported = sorted(_imported_by(function.__code__))
    return found + [sorted(own_sources(name).values()) for name in imported]


def _imported_by(code: types.CodeType) -> set[str]:
    names = {each.argval for each in dis.get_instructions(code) if each.opname == "IMPORT_NAME"}
    inner = [_imported_by(each) for each in code.co_consts if isinstance(each, types.CodeType)]
    return {name.partition(".")[0] for name in names.union(*inner) if name}


def _is_distribution(value: Any) -> bool:
    """One of scipy's, which holds NumPy's global generator, or caches what it has computed."""
    is_scipys = any(kind.__module__.startswith("scipy.stats") for kind in type(value).__mro__)
    return is_scipys and (hasattr(value, "random_state") or hasattr(value, "iccdf"))


def _distribution(value: Any) -> list[Any]:
    if hasattr(value, "iccdf"):
        return [repr(value)]
    state = value.__getstate__() or {}
    return [type(value), {k: v for k, v in state.items() if k not in ("_random_state", "__doc__")}]


def _is_ours(value: Any) -> bool:
    is_in_the_core = type(value).__module__.startswith("blscore.")
    return is_in_the_core and isinstance(value, blscore.Space | blscore.Surrogate)


def _our_object(value: Any) -> list[Any]:
    """By what it computes, since how it is held changes from release to release."""
    if isinstance(value, blscore.Surrogate):
        return [value.coefficients, value.space]
    probes = value.sample_inputs(4, rng=0)
    return [value.input_names, probes.astype(np.float32), value(probes).astype(np.float32)]
