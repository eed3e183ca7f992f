"""The user's modules that some code imports from anywhere, found once that code has been loaded.

By then the code has made its changes to `sys.path`. A module counts if it was really imported, or
if an import statement names it, even within a function. Files are known by their paths below the
folder that they are imported from, so a project may move.

A *late import* is one that only running the code reveals, as when a function changes `sys.path`.
"""

import ast
import contextlib
import importlib.machinery
import sys
import types
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from .._errors import InputError
from .fingerprint import packages_imported_by, with_nested_code
from .live_code import REFLECTION, find_live_code, identifiers_in
from .sources import (
    BUNDLE_PREFIX,
    Bundle,
    Sources,
    imported_names,
    is_library,
    is_library_function,
    is_library_path,
    read_source,
    sources_of,
    top_level_names,
    user_import_folder,
)

Namespace = dict[str, Any]  # the globals of a module

_IMPORT_BY_NAME = {"import_module", "__import__"}
_IMPORT_BY_PATH = {"spec_from_file_location", "SourceFileLoader", "addsitedir"}
_RUN_WITHOUT_MODULE = {"exec", "run_path", "run_module"}  # which leave no module to be found
_NEVER_THE_USERS = {"__main__", "blscore", "blsflow", *sys.builtin_module_names}

# By a function's file. Python imports a module once, so loading the file again would show none.
_imported_on_loading: dict[Path, set[str]] = {}


class Imports(NamedTuple):
    """The user's files that some code draws on, and whether there may be others."""

    sources: Sources
    has_late_imports: bool


@contextlib.contextmanager
def noting_imports(file: Path) -> Iterator[None]:
    """Remember the modules that are imported within the block, in which `file` is loaded."""
    before = set(sys.modules)
    try:
        yield
    finally:
        _imported_on_loading.setdefault(file, set()).update(set(sys.modules) - before)


def imports_of_module(module: types.ModuleType, name: str, bundle: Bundle) -> Imports:
    """Find the files that the function `name` draws on, in a module that `bundle` has loaded."""
    noted = _imported_on_loading.get(Path(module.__file__ or ""), ())
    modules = [module, *filter(None, map(sys.modules.get, noted))]
    search = _Search(bundle.sources)
    for imported in bundle.imported:
        search.add_name(imported)
    for namespace in _user_namespaces(modules):
        search.add_namespace(namespace)
    return search.finish([name])


def imports_of_callable(reached: Iterable[Any], identifiers: Collection[str]) -> Imports:
    """Find the files that a callable draws on, apart from what its fingerprint holds by value.

    `reached` has the objects that the fingerprint met, and `identifiers` the names.
    """
    search = _Search({})
    uses_reflection = not REFLECTION.isdisjoint(identifiers)
    for value in reached:
        if isinstance(value, types.FunctionType) and not is_library_function(value):
            search.add_function(value)
        elif isinstance(value, types.ModuleType) and uses_reflection and not is_library(value):
            search.add_namespace(vars(value))
    return search.finish(identifiers)


class _Search:
    """Collects the user's files, and follows their imports."""

    def __init__(self, sources: Sources) -> None:
        self._sources = dict(sources)
        self._seen = top_level_names(sources) | _NEVER_THE_USERS
        self._loose_files: set[str] = set()  # loaded by their paths
        self._loaded_files: set[Path] = set()
        self._has_late_imports = False

    def add_namespace(self, namespace: Namespace) -> None:
        """Add the file of a loaded module, and the rest of its package."""
        name = str(namespace.get("__name__"))
        file = namespace.get("__file__")
        if file:
            self._loaded_files.add(Path(file))
        if name.startswith(BUNDLE_PREFIX):
            return
        top = name.partition(".")[0]
        if _user_folder(top) and getattr(sys.modules.get(name), "__dict__", None) is namespace:
            self.add_name(top)
        elif file and file.endswith(".py"):
            self._loose_files.add(file)

    def add_function(self, function: types.FunctionType) -> None:
        """Add the modules that a function imports when it is called."""
        imported = packages_imported_by(function.__code__)
        for code in with_nested_code(function.__code__):
            names = set(code.co_names)
            if names & _IMPORT_BY_NAME:
                texts = [each for each in code.co_consts if isinstance(each, str)]
                modules = set(filter(_user_folder, (text.partition(".")[0] for text in texts)))
                imported |= modules
                self._has_late_imports |= not modules
            changes_path = {"sys", "path"} <= names
            if changes_path or names & (_IMPORT_BY_PATH | _RUN_WITHOUT_MODULE):
                self._has_late_imports = True
        for name in imported:
            self.add_name(name)

    def finish(self, used: Collection[str]) -> Imports:
        """Follow the import statements of all files so far. `used` names what the caller needs."""
        for number, file in enumerate(sorted(self._loose_files)):
            with self._reading():
                self._sources[f"{number}/{Path(file).name}"] = read_source(Path(file))
        followed: set[str] = set()
        while waiting := self._sources.keys() - followed:
            followed |= waiting
            for path in waiting:
                for name in imported_names(self._sources[path], path):
                    self.add_name(name)
        for path, nodes in find_live_code(self._sources, used).statements.items():
            is_loaded = any(file.match(_without_number(path)) for file in self._loaded_files)
            self._has_late_imports |= any(_imports_late(node, is_loaded) for node in nodes)
        return Imports(self._sources, self._has_late_imports)

    def add_name(self, name: str) -> None:
        """Add a top-level module or package, unless it is a library."""
        if name not in self._seen:
            self._seen.add(name)
            if folder := _user_folder(name):
                with self._reading():
                    self._sources |= sources_of(folder, name)

    @contextlib.contextmanager
    def _reading(self) -> Iterator[None]:
        """Count a file that cannot be read as a late import, since no digest covers it."""
        try:
            yield
        except (InputError, OSError):
            self._has_late_imports = True


def _without_number(path: str) -> str:
    """Return a source's path without the number that sets a loose file apart from its namesakes."""
    first, _, rest = path.partition("/")
    return rest if first.isdigit() else path


def _user_folder(name: str) -> Path | None:
    """Return the folder that a new process would import `name` from; None for a library.

    The path comes before `sys.modules`, which may hold another project's module of that name.
    """
    if name in _NEVER_THE_USERS or not name.isidentifier():
        return None
    spec = importlib.machinery.PathFinder.find_spec(name)
    if spec and spec.origin and not is_library_path(spec.origin):
        folder = Path(spec.origin).parent
        return folder.parent if spec.submodule_search_locations else folder
    return user_import_folder(name)


def _user_namespaces(modules: Iterable[Any]) -> Iterator[Namespace]:
    """Yield the globals of the user's modules among these, and in turn of those that they hold."""
    waiting = list(filter(None, map(_home_of, modules)))
    seen = set()
    while waiting:
        namespace = waiting.pop()
        if id(namespace) not in seen and namespace.get("__name__") != "__main__":
            seen.add(id(namespace))
            yield namespace
            waiting += filter(None, map(_home_of, list(namespace.values())))


def _home_of(value: Any) -> Namespace | None:
    """Return the globals of a module, or of the one that defines a value, if it is the user's."""
    kind = type(value)  # not isinstance, which a lazy proxy answers by importing
    if kind is types.FunctionType:
        file = value.__globals__.get("__file__")
        return value.__globals__ if file and not is_library_function(value) else None
    if not issubclass(kind, types.ModuleType):
        owner = value if issubclass(kind, type) else kind
        value = sys.modules.get(str(getattr(owner, "__module__", "")))
    is_plain_module = type(value) is types.ModuleType
    return vars(value) if is_plain_module and not is_library(value) else None


def _imports_late(statement: ast.stmt, is_loaded: bool) -> bool:
    """Say whether a statement may find modules in a way that loading the code has not shown."""
    if identifiers_in(statement) & _RUN_WITHOUT_MODULE:
        return True
    functions = ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda
    yet_to_run: list[ast.AST] = [statement]
    if is_loaded:
        yet_to_run = [part for part in ast.walk(statement) if isinstance(part, functions)]
    return any(_finds_modules(part) for node in yet_to_run for part in ast.walk(node))


def _finds_modules(node: ast.AST) -> bool:
    """Say whether a node uses the import path, or imports by a path or a computed name."""
    match node:
        case ast.Attribute(value=ast.Name(id="sys"), attr="path"):
            return True
        case ast.Call(func=ast.Name(id=called) | ast.Attribute(attr=called), args=arguments):
            is_spelled_out = bool(arguments) and isinstance(arguments[0], ast.Constant)
            return called in _IMPORT_BY_PATH or (called in _IMPORT_BY_NAME and not is_spelled_out)
    return False
