"""The user's own functions, packed so that any worker runs exactly what the driver saw."""

import ast
import builtins
import hashlib
import importlib
import importlib.util
import inspect
import pickle
import sys
import threading
import types
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import cloudpickle

from blscore._arguments import suggestion

from .._errors import InputError
from .._files import read_text
from ._fingerprint import fingerprint, is_library

MAX_SOURCE_BYTES = 10_000_000
_loading = threading.RLock()
_imported_digests: dict[str, str] = {}


@dataclass(frozen=True)
class Code:
    """A function with a digest of its source. Subclasses differ in how it travels."""

    label: str  # as the user wrote it
    name: str
    digest: str

    def load(self) -> Callable[..., Any]:
        raise NotImplementedError

    def describe(self) -> dict[str, str]:
        return {"label": self.label, "name": self.name, "sha256": self.digest}


def code_from(reference: Any, folder: Path) -> Code:
    """The code for a callable, ``"file.py:name"`` or ``"package.module:name"``."""
    if callable(reference):
        return _from_callable(reference)
    where, _, name = str(reference).rpartition(":")
    if not isinstance(reference, str) or not where or not name.isidentifier():
        raise InputError(f"expected 'file.py:name' or 'package.module:name', got {reference!r}")
    path = folder / Path(where.replace("\\", "/").removesuffix(".py") + ".py").expanduser()
    if where.endswith(".py") and not path.is_file():
        raise InputError(f"there is no file {path}")
    try:
        code: Code
        if path.is_file():
            sources = _with_neighbours(path)
            digest = _digest(*sorted(sources.values()))
            code = _File(reference, name, digest, path.resolve().parent, path.stem, sources)
        else:
            code = _Installed(reference, name, _module_digest(where), where)
        code.load()
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        raise InputError(f"importing {where} raised {type(error).__name__}: {error}") from error
    return code


@dataclass(frozen=True)
class _File(Code):
    """Travels as source, along with the modules beside it that it imports."""

    folder: Path
    module: str
    sources: dict[str, str] = field(repr=False, compare=False)  # the digest stands for them

    def load(self) -> Callable[..., Any]:
        with _loading:
            if str(self.folder) not in sys.path:  # for packages beside it, on a shared filesystem
                sys.path.append(str(self.folder))
            return _member(self._module(self.module), self.name, self.label)

    def _module(self, name: str) -> types.ModuleType:
        # Named by content, so that an edited file never meets its old self on a worker.
        unique = f"_bls_{_digest(self.digest, str(self.folder))[:16]}_{name}"
        with _loading:
            if unique not in sys.modules:
                module = sys.modules[unique] = types.ModuleType(unique)
                module.__file__ = str(self.folder / f"{name}.py")
                vars(module)["__builtins__"] = vars(builtins) | {"__import__": self._import}
                try:
                    exec(compile(self.sources[name], module.__file__, "exec"), vars(module))
                except BaseException:
                    del sys.modules[unique]
                    raise
            return sys.modules[unique]

    def _import(self, name: str, *args: Any, **kwargs: Any) -> types.ModuleType:
        return self._module(name) if name in self.sources else __import__(name, *args, **kwargs)


@dataclass(frozen=True)
class _Installed(Code):
    """Imported where it runs, and checked against the driver's copy."""

    module: str

    def load(self) -> Callable[..., Any]:
        with _loading:
            if _module_digest(self.module) != self.digest:
                raise ImportError(
                    f"{self.module} differs from the copy that the study was made with"
                )
            module = importlib.import_module(self.module)
            if _imported_digests.setdefault(self.module, self.digest) != self.digest:
                module = importlib.reload(module)
                _imported_digests[self.module] = self.digest
            return _member(module, self.name, self.label)


@dataclass(frozen=True)
class _Pickled(Code):
    payload: bytes = field(repr=False)

    def load(self) -> Callable[..., Any]:
        return pickle.loads(self.payload)


def _from_callable(function: Callable[..., Any]) -> Code:
    name = getattr(function, "__name__", type(function).__name__)
    module = inspect.getmodule(getattr(function, "func", function))
    # By default a function from the user's module travels as a name that workers may not have.
    by_value = (
        module is not None
        and not is_library(module)
        and module.__name__ not in cloudpickle.list_registry_pickle_by_value()
    )
    if by_value:
        cloudpickle.register_pickle_by_value(module)
    try:
        payload = cloudpickle.dumps(function)
    except Exception as error:
        raise InputError(f"{name} cannot be sent to workers: {error}") from None
    finally:
        if by_value:
            cloudpickle.unregister_pickle_by_value(module)
    return _Pickled(name, name, fingerprint(function), payload)


def _member(module: types.ModuleType, name: str, label: str) -> Callable[..., Any]:
    if not callable(getattr(module, name, None)):
        defined = [key for key, value in vars(module).items() if callable(value)]
        hint = f"; {suggestion(name, defined)}" if defined else ""
        raise InputError(f"{label.rpartition(':')[0]} has no function {name!r}{hint}")
    return getattr(module, name)


def _with_neighbours(path: Path) -> dict[str, str]:
    sources: dict[str, str] = {}
    waiting = [path]
    while waiting:
        file = waiting.pop()
        if file.stem in sources or not file.is_file():
            continue
        sources[file.stem] = read_text(file, MAX_SOURCE_BYTES)
        for node in ast.walk(ast.parse(sources[file.stem], str(file))):
            if isinstance(node, ast.Import):
                waiting += [path.with_name(f"{alias.name}.py") for alias in node.names]
            elif isinstance(node, ast.ImportFrom) and node.module:
                waiting.append(path.with_name(f"{node.module}.py"))
    return sources


def _module_digest(module: str) -> str:
    spec = importlib.util.find_spec(module)
    if spec is None:
        raise ModuleNotFoundError(f"No module named {module!r}")
    if not spec.has_location or spec.origin is None:
        return _digest(module)
    return hashlib.sha256(Path(spec.origin).read_bytes()).hexdigest()


def _digest(*texts: str) -> str:
    return hashlib.sha256("\0".join(texts).encode()).hexdigest()
