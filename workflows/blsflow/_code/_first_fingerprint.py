"""The digest of a Python callable that stores of release 0.1.0 hold.

What it covers must not change.

A pickle will not do: it records file names, line numbers and notebook cell numbers.
"""

import functools
import hashlib
import inspect
import types
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ._sources import is_library

_STORED_MODULES = {"_experiment": "_trial"}
Members = Callable[[Any], list[Any]]


def digest_of(value: Any, members: Members, seen: dict[int, Any]) -> str:
    """Of `value` and, in turn, its `members`. `seen` collects every object that was opened."""
    digest = hashlib.sha256()
    for part in _parts(value, members, seen):
        digest.update(part.encode() + b"\0")
    return digest.hexdigest()


def _parts(value: Any, members: Members, seen: dict[int, Any]) -> Iterator[str]:
    if value is None or isinstance(value, bool | int | float | complex | str | bytes | np.generic):
        yield repr(value)
    elif isinstance(value, np.ndarray) and value.dtype != object:
        yield f"{value.dtype}{value.shape}{hashlib.sha256(value.tobytes()).hexdigest()}"
    elif isinstance(value, set | frozenset):
        yield from sorted(digest_of(each, members, {}) for each in value)
    elif id(value) not in seen:
        seen[id(value)] = value  # held, so that no other object can take its id
        yield type(value).__name__
        for member in members(value):
            yield from _parts(member, members, seen)


def first_members(value: Any) -> list[Any]:
    if isinstance(value, list | tuple | np.ndarray):
        return list(value)
    if isinstance(value, dict):
        return list(value.items())
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, types.ModuleType):
        return [value.__name__]
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, types.FunctionType | type) and is_library(inspect.getmodule(value)):
        cells = getattr(value, "__closure__", None) or ()  # a decorator holds the user's function
        return [_module_name(value), value.__qualname__, [cell.cell_contents for cell in cells]]
    if isinstance(value, types.FunctionType):
        names = sorted(names_in(value.__code__))
        used = [value.__globals__[name] for name in names if name in value.__globals__]
        own = [m for m in used if isinstance(m, types.ModuleType) and not is_library(m)]
        used += [vars(module)[name] for module in own for name in names if name in vars(module)]
        closure = [cell.cell_contents for cell in value.__closure__ or ()]
        return [value.__code__, value.__defaults__, value.__kwdefaults__, closure, used]
    if isinstance(value, type):
        return [item for item in vars(value).items() if isinstance(item[1], types.FunctionType)]
    if hasattr(value, "__wrapped__"):  # a numba or cached function: its state is not its meaning
        return [value.__wrapped__]
    try:
        state = value.__reduce_ex__(2)
    except Exception:  # it cannot be pickled either, which is reported when it is sent
        return []
    return [state] if isinstance(state, str) else [type(value), *state[1:3]]


def _module_name(value: Any) -> str:
    """Our own modules without their folders, as the digests in stores have them."""
    parts = value.__module__.split(".")
    if parts[0] not in ("blscore", "blsflow") or len(parts) < 3:
        return value.__module__
    return f"{parts[0]}.{_STORED_MODULES.get(parts[-1], parts[-1])}"


def names_in(code: types.CodeType) -> set[str]:
    inner = [names_in(each) for each in code.co_consts if isinstance(each, types.CodeType)]
    return set(code.co_names).union(*inner)
