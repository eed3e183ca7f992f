"""Importing source that has travelled, under a package name of its own.

So an edited file never meets its old self in one process, and two models may both be model.py.
"""

import atexit
import builtins
import contextlib
import functools
import importlib
import importlib.abc
import importlib.machinery
import linecache
import pickle
import shutil
import sys
import tempfile
import threading
import types
from collections import deque
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ._sources import Sources, top_names

_KEPT = 8  # bundles in a process; a notebook would otherwise hold every version
_loading = threading.RLock()
_installed: deque["Bundle"] = deque()
_added: list[str] = []  # to sys.path
_stub_folders: list[Path] = []
_STUB = """\
import pickle
__path__ = []
pickle.loads({!r}).install()
"""


@dataclass(frozen=True)
class Bundle(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    package: str
    folder: Path
    sources: Sources = field(repr=False, compare=False)

    def module(self, name: str) -> types.ModuleType:
        with _loading:
            self.install()
            return importlib.import_module(f"{self.package}.{name}")

    def install(self) -> None:
        if self in _installed:
            return
        if len(_installed) >= _KEPT:
            _installed[0].uninstall()
        _installed.append(self)
        sys.meta_path.insert(0, self)
        self._put_on_path()
        if self.package not in sys.modules:
            # A process that the model spawns inherits sys.path, and finds the bundle there.
            with contextlib.suppress(OSError):
                (_stub_folder() / f"{self.package}.py").write_text(_STUB.format(pickle.dumps(self)))

    def uninstall(self) -> None:
        with _loading:
            if self in _installed:
                _installed.remove(self)
                sys.meta_path.remove(self)
                for name in [name for name in sys.modules if name.startswith(self.package)]:
                    del sys.modules[name]

    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> Any:
        package, _, name = fullname.partition(".")
        if package != self.package:
            return None
        stem = name.replace(".", "/")
        is_package = not name or any(each.startswith(f"{stem}/") for each in self.sources)
        is_package &= f"{stem}.py" not in self.sources or f"{stem}/__init__.py" in self.sources
        file = f"{stem}/__init__.py" if is_package else f"{stem}.py"
        if not is_package and file not in self.sources:
            return None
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
            linecache.checkcache(str(self.folder / file))
            exec(compile(self.sources[file], str(self.folder / file), "exec"), vars(module))

    def get_resource_reader(self, fullname: str) -> Any:
        spec = self.find_spec(fullname)
        loader = importlib.machinery.SourceFileLoader(fullname, spec.origin)
        return loader.get_resource_reader(fullname)

    @functools.cached_property
    def _tops(self) -> set[str]:
        return top_names(self.sources)

    def _put_on_path(self) -> None:
        """For what cannot travel, on a shared filesystem. It goes ahead of earlier bundles'."""
        folder = str(self.folder)
        if folder in sys.path and folder not in _added:
            return
        sys.path[:] = [each for each in sys.path if each not in _added]
        _added[:] = [folder, *(each for each in _added[:_KEPT] if each != folder)]
        sys.path.extend(_added)

    def _importlib(self) -> types.ModuleType:
        """A stand-in, whose import_module also finds what has travelled."""

        def import_module(name: str, package: str | None = None) -> types.ModuleType:
            is_ours = name.partition(".")[0] in self._tops
            return self.module(name) if is_ours else importlib.import_module(name, package)

        stand_in = types.ModuleType("importlib")
        vars(stand_in).update(
            import_module=import_module, __getattr__=functools.partial(getattr, importlib)
        )
        return stand_in

    def _import(
        self, name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0
    ) -> types.ModuleType:
        top = name.partition(".")[0]
        if top == "importlib" and not level and (name == top or not fromlist):
            __import__(name, globals, locals, fromlist)
            return self._importlib()
        if level or top not in self._tops:
            return __import__(name, globals, locals, fromlist, level)
        self.install()
        module = __import__(f"{self.package}.{name}", globals, locals, fromlist)
        return module if fromlist else sys.modules[f"{self.package}.{top}"]


def keep_stubs_in(folder: Path) -> None:
    """For a process whose parent removes that folder, however the process ends."""
    if not _stub_folders:
        _stub_folders.append(folder)
        sys.path.append(str(folder))


def _stub_folder() -> Path:
    if not _stub_folders:
        folder = tempfile.mkdtemp(prefix="bls-code-")
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        keep_stubs_in(Path(folder))
    return _stub_folders[0]
