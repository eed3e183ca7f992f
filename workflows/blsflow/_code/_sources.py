"""Finding the user's own source files: those that a model imports, in turn."""

import ast
import importlib.util
import os
import sysconfig
import types
from pathlib import Path
from typing import NamedTuple

from .._errors import InputError
from .._files import read_text
from .._runner import PACKAGE_FOLDERS

MAX_SOURCE_BYTES = 10_000_000
LIBRARY_FOLDERS = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_OURS = ("blscore", "blsflow")
_OUR_FOLDERS = tuple(os.path.join(folder, "") for folder in PACKAGE_FOLDERS)

Sources = dict[str, str]  # by path, relative to the folder that they are imported from


class Found(NamedTuple):
    beside: Sources  # which travel
    elsewhere: Sources  # own modules on the import path, which are only digested


def is_library(module: types.ModuleType | None) -> bool:
    """Whether a module is installed, as opposed to being the user's own script or file."""
    if module is None or module.__name__ == "__main__":
        return False
    if module.__name__.partition(".")[0] in _OURS:
        return True
    file = getattr(module, "__file__", None)
    if file is None:  # built in, or a package without __init__.py
        return all(map(is_library_path, vars(module).get("__path__", ())))
    return is_library_path(file)


def is_library_function(function: types.FunctionType) -> bool:
    """By its code, since a decorator takes the name of what it wraps."""
    file = function.__code__.co_filename
    is_installed = file.startswith(("<frozen", *_OUR_FOLDERS)) or is_library_path(file)
    return is_installed and function.__globals__.get("__name__") != "__main__"


def is_library_path(path: str) -> bool:
    return path.startswith(LIBRARY_FOLDERS) or "site-packages" in path or "dist-packages" in path


def find_sources(folder: Path, start: Sources) -> Found:
    """`start`, and all that it imports from `folder`. A package counts as a whole."""
    found = Found(dict(start), {})
    waiting, seen = list(start), top_names(start)
    while waiting:
        path = waiting.pop()
        for name in sorted(_imports(found.beside[path], path) - seen):
            seen.add(name)
            if is_beside(folder, name):
                sources = sources_of(folder, name)
                found.beside.update(sources)
                waiting += sources
            else:
                found.elsewhere.update(own_sources(name))
    if sum(map(len, found.beside.values())) > 10 * MAX_SOURCE_BYTES:
        raise InputError("the source that it imports is above the limit of 100 MB; install it")
    return found


def top_names(sources: Sources) -> set[str]:
    return {path.partition("/")[0].removesuffix(".py") for path in sources}


def own_folder(name: str) -> Path | None:
    """The folder from which Python would import the top-level `name`, unless it is a library."""
    place = _place(name)
    return None if place is None or name in _OURS or is_library_path(place) else Path(place).parent


def own_sources(name: str) -> Sources:
    folder = own_folder(name)
    return sources_of(folder, name) if folder else {}


def first_sources(path: Path) -> list[str]:
    """The texts that release 0.1.0 digested: single files beside `path`, and no package."""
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
    return sorted(sources.values())


def _place(name: str) -> str | None:
    try:
        spec = importlib.util.find_spec(name)
    except (ImportError, ValueError):
        return None
    if spec is None:
        return None
    folders = list(spec.submodule_search_locations or ())
    if folders:
        return folders[0]
    return spec.origin if spec.has_location else LIBRARY_FOLDERS[0]


def is_beside(folder: Path, name: str) -> bool:
    """A file beside the model hides an installed module, but a folder does not."""
    if (folder / f"{name}.py").is_file():
        return True
    place = _place(name)
    is_installed = name in _OURS or (place is not None and is_library_path(place))
    return not is_installed and (folder / name).is_dir() and any((folder / name).rglob("*.py"))


def sources_of(folder: Path, name: str) -> Sources:
    single = folder / f"{name}.py"
    is_package = (folder / name / "__init__.py").is_file() or not single.is_file()
    files = sorted((folder / name).rglob("*.py")) if is_package else [single]
    paths = [file.relative_to(folder) for file in files]
    visible = [path for path in paths if not any(part.startswith(".") for part in path.parts)]
    return {path.as_posix(): read_text(folder / path, MAX_SOURCE_BYTES) for path in visible}


def _imports(text: str, path: str) -> set[str]:
    """The top-level names in its import statements, and in its calls of import_module."""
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
    return {top for top, _, _ in (name.partition(".") for name in names) if top.isidentifier()}
