"""A digest of what a Python callable computes, the same from one process to the next.

A pickle will not do: it records file names, line numbers and notebook cell numbers.
"""

import functools
import hashlib
import inspect
import sysconfig
import types
from collections.abc import Iterator
from typing import Any

import numpy as np

_STORED_MODULES = {"_experiment": "_trial"}
_LIBRARY_FOLDERS = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


def fingerprint(function: Any) -> str:
    """Covers the code, its defaults, its closure, and the user's globals that it names."""
    digest = hashlib.sha256()
    for part in _parts(function, {}):
        digest.update(part.encode() + b"\0")
    return digest.hexdigest()


def is_library(module: types.ModuleType | None) -> bool:
    """Whether a module is installed, as opposed to being the user's own script or file."""
    if module is None or module.__name__ == "__main__":
        return False
    if module.__name__.partition(".")[0] in ("blscore", "blsflow"):
        return True
    file = getattr(module, "__file__", None)
    return file is None or file.startswith(_LIBRARY_FOLDERS)


def _parts(value: Any, seen: dict[int, Any]) -> Iterator[str]:
    if value is None or isinstance(value, bool | int | float | complex | str | bytes | np.generic):
        yield repr(value)
    elif isinstance(value, np.ndarray) and value.dtype != object:
        yield f"{value.dtype}{value.shape}{hashlib.sha256(value.tobytes()).hexdigest()}"
    elif isinstance(value, set | frozenset):
        yield from sorted(map(fingerprint, value))
    elif id(value) not in seen:
        seen[id(value)] = value  # held, so that no other object can take its id
        yield type(value).__name__
        for member in _members(value):
            yield from _parts(member, seen)


def _members(value: Any) -> list[Any]:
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
        names = sorted(_names(value.__code__))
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


def _names(code: types.CodeType) -> set[str]:
    inner = [_names(each) for each in code.co_consts if isinstance(each, types.CodeType)]
    return set(code.co_names).union(*inner)
