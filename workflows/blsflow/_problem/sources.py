"""The user's source files: finding those that a function imports, and importing them on a worker.

A *library* is anything installed, our own two packages included; any other module is the user's.
Those of the user's modules that lie beside the function travel with it, in a `Bundle`.
"""

import ast
import atexit
import builtins
import contextlib
import functools
import importlib
import importlib.abc
import importlib.machinery
import importlib.util
import linecache
import os
import pickle
import shutil
import sys
import sysconfig
import tempfile
import threading
import types
from collections import deque
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from .._errors import InputError
from .._files.text import read_text
from .._runner.version import PACKAGE_FOLDERS

Sources = dict[str, str]  # texts by path, relative to the folder that they are imported from

BUNDLE_PREFIX = "_bls_"  # of the package under which a bundle is imported
_MAX_SOURCE_BYTES = 10_000_000  # of one file
_LIBRARY_FOLDERS = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_OUR_PACKAGES = ("blscore", "blsflow")
_OUR_FOLDERS = tuple(os.path.join(folder, "") for folder in PACKAGE_FOLDERS)
_MAX_BUNDLES = 8  # installed in one process; a notebook would otherwise hold every version
# A process that the function spawns inherits sys.path, where a stub installs the bundle.
_STUB = """\
import pickle
__path__ = []
pickle.loads({!r}).install()
"""

_import_lock = threading.RLock()
_installed_bundles: deque["Bundle"] = deque()
_added_to_path: list[str] = []  # the bundles' folders in sys.path, newest first
_stub_folders: list[Path] = []  # at most one


class ImportedSources(NamedTuple):
    """The user's modules that a function imports, directly or in turn."""

    beside: Sources  # in the function's folder, which travel
    elsewhere: Sources  # on the import path, which are only digested


def find_sources(folder: Path, start: Sources) -> ImportedSources:
    """Collect `start`, and all that it imports from `folder`. A package counts as a whole."""
    beside = dict(start)
    elsewhere: Sources = {}
    waiting = list(start)
    seen = top_level_names(start)
    while waiting:
        path = waiting.pop()
        for name in sorted(imported_names(beside[path], path) - seen):
            seen.add(name)
            if is_beside(folder, name):
                sources = sources_of(folder, name)
                beside.update(sources)
                waiting += sources
            else:
                elsewhere.update(user_sources(name))
    if sum(map(len, beside.values())) > 10 * _MAX_SOURCE_BYTES:
        cause = "the source files that the function imports are above the limit of 100 MB"
        raise InputError(f"{cause}; install them as a package, for the driver and the workers")
    return ImportedSources(beside, elsewhere)


def sibling_sources(path: Path) -> list[str]:
    """Return the texts that release 0.1.0 digested: `path`, and single files that it imports."""
    sources: dict[str, str] = {}
    waiting = [path]
    while waiting:
        file = waiting.pop()
        if file.stem in sources or not file.is_file():
            continue
        sources[file.stem] = read_source(file)
        for node in ast.walk(ast.parse(sources[file.stem], str(file))):
            if isinstance(node, ast.Import):
                waiting += [path.with_name(f"{alias.name}.py") for alias in node.names]
            elif isinstance(node, ast.ImportFrom) and node.module:
                waiting.append(path.with_name(f"{node.module}.py"))
    return sorted(sources.values())


def sources_of(folder: Path, name: str) -> Sources:
    """Read the module or the whole package `name` in `folder`, without any hidden file."""
    single = folder / f"{name}.py"
    is_package = (folder / name / "__init__.py").is_file() or not single.is_file()
    files = sorted((folder / name).rglob("*.py")) if is_package else [single]
    paths = [file.relative_to(folder) for file in files]
    visible = [path for path in paths if not any(part.startswith(".") for part in path.parts)]
    return {path.as_posix(): read_source(folder / path) for path in visible}


def user_sources(name: str) -> Sources:
    """Read the top-level module or package `name` from the import path, unless it is a library."""
    folder = user_import_folder(name)
    return sources_of(folder, name) if folder else {}


def read_source(path: Path) -> str:
    return read_text(path, _MAX_SOURCE_BYTES)


def user_import_folder(name: str) -> Path | None:
    """Return the folder that Python would import the top-level `name` from; None for a library."""
    location = _import_location(name)
    if location is None or name in _OUR_PACKAGES or is_library_path(location):
        return None
    return Path(location).parent


def is_beside(folder: Path, name: str) -> bool:
    """Say whether `name` comes from `folder`. A file there hides a library; a folder does not."""
    if (folder / f"{name}.py").is_file():
        return True
    location = _import_location(name)
    is_installed = name in _OUR_PACKAGES or (location is not None and is_library_path(location))
    return not is_installed and (folder / name).is_dir() and any((folder / name).rglob("*.py"))


def is_library(module: types.ModuleType | None) -> bool:
    """Say whether a module is installed, as opposed to being the user's own script or file."""
    if module is None or module.__name__ == "__main__":
        return False
    if module.__name__.partition(".")[0] in _OUR_PACKAGES:
        return True
    file = getattr(module, "__file__", None)
    if file is None:  # built in, or a package without __init__.py
        return all(map(is_library_path, vars(module).get("__path__", ())))
    return is_library_path(file)


def is_library_function(function: types.FunctionType) -> bool:
    """Judge a function by its code's file, since a decorator takes the name of what it wraps."""
    file = function.__code__.co_filename
    is_installed = file.startswith(("<frozen", *_OUR_FOLDERS)) or is_library_path(file)
    return is_installed and function.__globals__.get("__name__") != "__main__"


def is_library_path(path: str) -> bool:
    return path.startswith(_LIBRARY_FOLDERS) or "site-packages" in path or "dist-packages" in path


def _import_location(name: str) -> str | None:
    """Return the file or folder that importing `name` would load, without importing it."""
    try:
        spec = importlib.util.find_spec(name)
    except (ImportError, ValueError):
        return None
    if spec is None:
        return None
    folders = list(spec.submodule_search_locations or ())
    if folders:
        return folders[0]
    return spec.origin if spec.has_location else _LIBRARY_FOLDERS[0]


def top_level_names(sources: Sources) -> set[str]:
    return {path.partition("/")[0].removesuffix(".py") for path in sources}


def imported_names(text: str, path: str) -> set[str]:
    """Return the top-level names in a file's import statements and calls of import_module."""
    try:
        tree = ast.parse(text, path)
    except SyntaxError:  # which matters only if the file is imported, and is reported then
        return set()
    names = set()
    for node in ast.walk(tree):
        match node:
            case ast.Import(names=aliases):
                names |= {alias.name for alias in aliases}
            case ast.ImportFrom(module=str(name), level=0):
                names.add(name)
            case ast.Call(func=called, args=[ast.Constant(value=str(name)), *_]):
                if ast.unparse(called).endswith(("import_module", "__import__")):
                    names.add(name)
    tops = {name.partition(".")[0] for name in names}
    return set(filter(str.isidentifier, tops))


@dataclass(frozen=True)
class Bundle(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Source files that have travelled, and their importer.

    They are imported under a package name of their own. So one process can hold two versions of a
    file, and two functions may both be in a model.py.
    """

    package: str
    folder: Path  # where the driver found the files
    sources: Sources = field(repr=False, compare=False)
    # The top-level names that its modules have imported so far, in this process.
    imported: set[str] = field(default_factory=set, repr=False, compare=False)

    def module(self, name: str) -> types.ModuleType:
        """Import one of the bundle's modules, by the name that the user knows."""
        with _import_lock:
            self.install()
            return importlib.import_module(f"{self.package}.{name}")

    def install(self) -> None:
        """Make the bundle importable, in this process and in any that it spawns."""
        if self in _installed_bundles:
            return
        if len(_installed_bundles) >= _MAX_BUNDLES:
            _installed_bundles[0].uninstall()
        _installed_bundles.append(self)
        sys.meta_path.insert(0, self)
        self._put_folder_on_path()
        if self.package not in sys.modules:
            with contextlib.suppress(OSError):
                stub = _stub_folder() / f"{self.package}.py"
                stub.write_text(_STUB.format(pickle.dumps(self)))

    def uninstall(self) -> None:
        with _import_lock:
            if self in _installed_bundles:
                _installed_bundles.remove(self)
                sys.meta_path.remove(self)
                for name in [name for name in sys.modules if name.startswith(self.package)]:
                    del sys.modules[name]

    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> Any:
        package, _, name = fullname.partition(".")
        if package != self.package:
            return None
        stem = name.replace(".", "/")
        if f"{stem}.py" in self.sources:  # a folder of that name wins only with an __init__.py
            is_package = f"{stem}/__init__.py" in self.sources
        elif not name or any(file.startswith(f"{stem}/") for file in self.sources):
            is_package = True
        else:
            return None
        file = f"{stem}/__init__.py" if is_package else f"{stem}.py"
        origin = str(self.folder / file)
        spec = importlib.machinery.ModuleSpec(fullname, self, origin=origin, loader_state=file)
        spec.has_location = file in self.sources
        if is_package:  # compiled modules are found there
            spec.submodule_search_locations = [str(self.folder / stem)] if name else []
        return spec

    def exec_module(self, module: types.ModuleType) -> None:
        assert module.__spec__ is not None
        file = module.__spec__.loader_state
        vars(module)["__builtins__"] = vars(builtins) | {"__import__": self._import}
        if file in self.sources:
            origin = str(self.folder / file)
            linecache.checkcache(origin)
            exec(compile(self.sources[file], origin, "exec"), vars(module))

    def get_resource_reader(self, fullname: str) -> Any:
        spec = self.find_spec(fullname)
        loader = importlib.machinery.SourceFileLoader(fullname, spec.origin)
        return loader.get_resource_reader(fullname)

    @functools.cached_property
    def _top_names(self) -> set[str]:
        return top_level_names(self.sources)

    def _put_folder_on_path(self) -> None:
        """Let a shared filesystem supply what cannot travel, ahead of earlier bundles' folders."""
        folder = str(self.folder)
        if folder in sys.path and folder not in _added_to_path:
            return
        sys.path[:] = [entry for entry in sys.path if entry not in _added_to_path]
        earlier = [entry for entry in _added_to_path[:_MAX_BUNDLES] if entry != folder]
        _added_to_path[:] = [folder, *earlier]
        sys.path.extend(_added_to_path)

    def _import(
        self, name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0
    ) -> types.ModuleType:
        """Stand in for `__import__` in the bundle's modules, so that they find each other."""
        top = name.partition(".")[0]
        if not level:
            self.imported.add(top)
        if top == "importlib" and not level and (name == top or not fromlist):
            __import__(name, globals, locals, fromlist)
            return self._importlib_stand_in()
        if level or top not in self._top_names:
            return __import__(name, globals, locals, fromlist, level)
        self.install()
        module = __import__(f"{self.package}.{name}", globals, locals, fromlist)
        return module if fromlist else sys.modules[f"{self.package}.{top}"]

    def _importlib_stand_in(self) -> types.ModuleType:
        """Make an importlib whose import_module also finds the bundle's modules."""

        def import_module(name: str, package: str | None = None) -> types.ModuleType:
            top = name.partition(".")[0]
            self.imported.add(top)
            is_bundled = top in self._top_names
            return self.module(name) if is_bundled else importlib.import_module(name, package)

        stand_in = types.ModuleType("importlib")
        vars(stand_in)["import_module"] = import_module
        vars(stand_in)["__getattr__"] = functools.partial(getattr, importlib)
        return stand_in


def keep_stubs_in(folder: Path) -> None:
    """Write bundles' stubs into a folder that someone else removes, however this process ends."""
    if not _stub_folders:
        _stub_folders.append(folder)
        sys.path.append(str(folder))


def _stub_folder() -> Path:
    if not _stub_folders:
        folder = tempfile.mkdtemp(prefix="bls-code-")
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        keep_stubs_in(Path(folder))
    return _stub_folders[0]
