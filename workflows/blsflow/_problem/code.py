"""The user's own functions, packed so that any worker runs exactly what the driver saw.

A function in a file of the user's travels as source, one in an installed module as its name, and a
Python callable as a pickle. Each has digests, by which a store knows it: see `code_change`.
"""

import contextlib
import hashlib
import importlib
import importlib.util
import inspect
import pickle
import sys
import threading
import types
import uuid
from collections.abc import Callable, Collection, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import cloudpickle

from blscore._internal import suggestion

from .._errors import InputError
from .fingerprint import digest_of, fingerprint, older_digests
from .frozen_names import SOURCE_DIGESTS
from .generator_watch import starting_states
from .imported_modules import Imports, imports_of_callable, imports_of_module, noting_imports
from .live_code import digest_of_live_code
from .run_seeds import RunSeeds
from .source_digest import digest_of_reach
from .sources import (
    BUNDLE_PREFIX,
    Bundle,
    ImportedSources,
    find_sources,
    is_beside,
    is_library,
    read_source,
    sibling_sources,
    sources_of,
    user_import_folder,
)

_MAX_HELPERS_NAMED = 20
_import_lock = threading.RLock()
_imported_digests: dict[str, str] = {}  # of each installed module, when it was last imported
_bundles: ContextVar[dict[tuple[Path, str], Bundle] | None] = ContextVar("bundles", default=None)


@dataclass(frozen=True)
class Code:
    """A function with a digest of its source. Subclasses differ in how it travels."""

    label: str  # as the user wrote it
    name: str
    digest: str  # from release 0.3.0
    older_digests: tuple[str | None, str | None]  # from releases 0.1.0 and 0.2.0
    folder: Path | None  # where its data files would be
    takes_rng: bool = field(default=False, kw_only=True)
    seeds: RunSeeds = field(default=RunSeeds(b""), kw_only=True)
    generator_states: frozenset[str] = field(default=frozenset(), kw_only=True, compare=False)
    # The newest digest, and what goes with it, under the keys that `compare_code` reads.
    live_code: dict[str, Any] = field(default_factory=dict, compare=False, kw_only=True)

    def load(self) -> Callable[..., Any]:
        raise NotImplementedError

    @property
    def is_seeded(self) -> bool:
        """Whether each run gets a seed of its own, so that two runs at one point may differ."""
        return self.takes_rng

    def with_seeds(self, seeds: RunSeeds) -> "Code":
        """Return the code whose runs take their seeds from this series."""
        return replace(self, seeds=seeds)

    def require_unchanged_files(self) -> None:
        """Raise `FatalRunError` if a file that the runs share has changed.

        A run checks that itself, so the driver asks only after a run that was cut short.
        """

    def describe(self) -> dict[str, Any]:
        """Return the plain data by which a store knows this code."""
        digest_0_1, digest_0_2 = self.older_digests
        digests = {"sha256": digest_0_1, "digest": digest_0_2, "fingerprint": self.digest}
        return {"label": self.label, "name": self.name, **digests, **self.live_code}

    def keywords(self, after: int) -> frozenset[str]:
        """Return the arguments that can be passed by name, apart from the first `after`."""
        try:
            parameters = list(inspect.signature(self.load()).parameters.values())
        except (TypeError, ValueError):  # as for functions written in C
            return frozenset()
        by_name = inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY
        return frozenset(p.name for p in parameters[after:] if p.kind in by_name)

    def require_one_argument(self, what: str, keywords: Collection[str] = ()) -> None:
        """Check that the function takes one argument, which `what` describes, and `keywords`."""
        function = self.load()
        if not callable(function):
            raise InputError(f"{self.name} must be a function of one argument, {what}")
        try:
            signature = inspect.signature(function, follow_wrapped=False)
        except (TypeError, ValueError):
            return
        try:
            signature.bind(None, **dict.fromkeys(keywords))
        except TypeError:
            raise InputError(f"{self.name}{signature} must take one argument, {what}") from None


@dataclass(frozen=True)
class _SourceCode(Code):
    """Code that travels as source, with the modules and packages beside it that it imports."""

    module: str
    bundle: Bundle

    def load(self) -> Callable[..., Any]:
        return _function_in(self.bundle.module(self.module), self.name, self.label)


@dataclass(frozen=True)
class _InstalledCode(Code):
    """Code that is imported where it runs, and checked against the driver's copy."""

    module: str
    source_digest: str

    def load(self) -> Callable[..., Any]:
        with _import_lock:
            if _module_digest(self.module) != self.source_digest:
                cause = f"{self.module} differs from the copy that the driver read"
                raise ImportError(f"{cause}; install the same version for the driver and workers")
            module = importlib.import_module(self.module)
            if _imported_digests.setdefault(self.module, self.digest) != self.digest:
                module = importlib.reload(module)
                _imported_digests[self.module] = self.digest
            return _function_in(module, self.name, self.label)


@dataclass(frozen=True)
class _PickledCode(Code):
    """A Python callable, which travels as a pickle."""

    payload: bytes = field(repr=False)

    def load(self) -> Callable[..., Any]:
        return pickle.loads(self.payload)


def code_from(reference: Any, folder: Path) -> Code:
    """Pack a callable, a regressor, ``"file.py:name"`` or ``"package.module:name"``."""
    if callable(reference) or is_regressor(reference):
        return _with_generator_states(_from_callable(reference))
    where, _, name = str(reference).rpartition(":")
    if not isinstance(reference, str) or not where or not name.isidentifier():
        raise InputError(f"expected 'file.py:name' or 'package.module:name', got {reference!r}")
    stem = where.replace("\\", "/").removesuffix(".py")
    path = folder / Path(f"{stem}.py").expanduser()
    if where.endswith(".py") and not path.is_file():
        raise InputError(f"there is no file {path}")
    try:
        if path.is_file():
            code = _from_file(reference, name, path.resolve())
        else:
            code = _from_module(reference, name, where, folder.resolve())
        code.load()
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        raise InputError(f"importing {where} raised {type(error).__name__}: {error}") from error
    return _with_generator_states(code)


def _with_generator_states(code: Code) -> Code:
    """Note how the code's generators start, before anything in this process draws from them."""
    return replace(code, generator_states=starting_states(code.load(), code.name))


@contextlib.contextmanager
def importing_once() -> Iterator[None]:
    """Make all functions that are packed from one file, within the block, share one import."""
    token = _bundles.set({})
    try:
        yield
    finally:
        _bundles.reset(token)


def is_regressor(value: Any) -> bool:
    """Say whether a value is a regressor in scikit-learn's manner, or the class of one."""
    base = sys.modules.get("sklearn.base")
    if base and isinstance(value, base.BaseEstimator) and not hasattr(value, "predict"):
        # A stack, and whatever ends in one, hides its predict until it has been fitted.
        return hasattr(type(value), "predict") and base.is_regressor(value)
    return hasattr(value, "fit") and hasattr(value, "predict")


def _from_file(label: str, name: str, path: Path) -> Code:
    module = path.stem.replace(".", "_")  # a dot would mean a package
    sources = find_sources(path.parent, {f"{module}.py": read_source(path)})
    digest_0_1 = _digest_of_texts(*sibling_sources(path))
    return _from_sources(label, name, digest_0_1, path.parent, module, sources)


def _from_module(label: str, name: str, module: str, folder: Path) -> Code:
    """Pack a module of the user's, from `folder` or the import path; or else an installed one."""
    top = module.partition(".")[0]
    stem = Path(*module.split("."))
    roots = [folder if is_beside(folder, top) else None, user_import_folder(top)]
    for root in filter(None, roots):
        for file in root / stem / "__init__.py", root / stem.with_suffix(".py"):
            if file.is_file():
                digest_0_1 = hashlib.sha256(file.read_bytes()).hexdigest()
                sources = find_sources(root, sources_of(root, top))
                return _from_sources(label, name, digest_0_1, root, module, sources)
    source_digest = _module_digest(module)
    digest_0_1, digest_0_2, digest_0_3 = SOURCE_DIGESTS.get(module, [source_digest] * 3)
    return _InstalledCode(
        label=label,
        name=name,
        digest=digest_of([module, digest_0_3]),
        older_digests=(digest_0_1, digest_0_2),
        folder=None,
        live_code={"live_code": digest_of([module, digest_0_3])},
        module=module,
        source_digest=source_digest,
    )


def _from_sources(
    label: str, name: str, digest_0_1: str, folder: Path, module: str, sources: ImportedSources
) -> Code:
    digest_0_2 = _digest_of_texts(*sorted([*sources.beside.values(), *sources.elsewhere.values()]))
    stem = module.replace(".", "/")
    entry = f"{stem}/__init__.py" if f"{stem}/__init__.py" in sources.beside else f"{stem}.py"
    # A new name for each study, since a module may have read a data file that has changed since.
    bundle = Bundle(f"{BUNDLE_PREFIX}{uuid.uuid4().hex[:16]}", folder, sources.beside)
    shared_bundles = _bundles.get()
    if shared_bundles is not None:
        bundle = shared_bundles.setdefault((folder, module), bundle)
    with noting_imports(bundle.folder / entry):
        loaded = bundle.module(module)
    imports = imports_of_module(loaded, name, bundle)
    live_digest = digest_of_live_code(imports.sources, [name], entry)
    return _SourceCode(
        label=label,
        name=name,
        digest=digest_of_reach(sources.elsewhere | sources.beside, entry, name),
        older_digests=(digest_0_1, digest_0_2),
        folder=folder,
        module=module,
        bundle=bundle,
        live_code=_describe_live_code(live_digest, imports, sources.beside | sources.elsewhere),
    )


def _from_callable(function: Callable[..., Any]) -> Code:
    name = getattr(function, "__name__", type(function).__name__)
    digest, user_modules, reached, identifiers = fingerprint(function)
    home = inspect.getmodule(getattr(function, "func", function))
    try:
        payload = _pickle(function, by_value=user_modules)
    except Exception:  # a helper may hold what cannot travel, and yet be installed on the workers
        try:
            payload = _pickle(function, by_value=[m for m in user_modules if m is home])
        except Exception as error:
            advice = "Create any open file, lock or connection inside the function"
            raise InputError(f"{name} cannot be sent to workers: {error}. {advice}") from None
    file = None if is_library(home) else getattr(home, "__file__", None)
    folder = Path(file).resolve().parent if file else None
    older = older_digests(function)
    imports = imports_of_callable(reached, identifiers)
    live_digest = _digest_of_texts(digest, digest_of_live_code(imports.sources, identifiers))
    live_code = _describe_live_code(live_digest, imports, ())
    return _PickledCode(name, name, digest, older, folder, payload, live_code=live_code)


def _describe_live_code(digest: str, imports: Imports, known: Collection[str]) -> dict[str, Any]:
    """Return the newest part of a description. `known` has the files that older digests cover."""
    helpers = sorted(imports.sources.keys() - set(known))[:_MAX_HELPERS_NAMED]
    parts = {"live_code": digest, "helpers": helpers, "late_imports": imports.has_late_imports}
    return {key: value for key, value in parts.items() if value}


def _pickle(function: Callable[..., Any], by_value: list[types.ModuleType]) -> bytes:
    """Pickle a function with the contents of some modules, which workers may lack or have stale."""
    registered = cloudpickle.list_registry_pickle_by_value()
    with contextlib.ExitStack() as stack:
        for module in by_value:
            if module.__name__ not in registered and module.__name__ in sys.modules:
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        return cloudpickle.dumps(function)


def _function_in(module: types.ModuleType, name: str, label: str) -> Callable[..., Any]:
    function: Any = getattr(module, name, None)
    if not (callable(function) or is_regressor(function)):
        defined = [key for key, value in vars(module).items() if callable(value)]
        hint = f"; {suggestion(name, defined)}" if defined else ""
        raise InputError(f"{label.rpartition(':')[0]} has no function {name!r}{hint}")
    return function


def _module_digest(module: str) -> str:
    spec = importlib.util.find_spec(module)
    if spec is None:
        raise ModuleNotFoundError(f"No module named {module!r}")
    if not spec.has_location or spec.origin is None:
        return _digest_of_texts(module)
    return hashlib.sha256(Path(spec.origin).read_bytes()).hexdigest()


def _digest_of_texts(*texts: str) -> str:
    return hashlib.sha256("\0".join(texts).encode()).hexdigest()
