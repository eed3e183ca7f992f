"""Finding out whether the user's code draws from a generator that every runner seeds alike.

The driver and each runner load the code apart from each other. A generator is *seeded alike* if a
runner's copy starts as the driver's did, which one seeded from entropy never does. The code draws
from it if its state then moves.
"""

import contextlib
import functools
import gc
import hashlib
import itertools
import json
import random
import sys
import types
from collections import deque
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from blscore._internal import Diagnostic, UnrecordedWarning

from .sources import is_library, is_library_function, is_library_path

_MAX_OBJECTS = 20_000  # that one search visits, the nearest first
_MAX_ITEMS = 2000  # that it takes from one container
_IMPORT_MACHINERY = ("__builtins__", "__loader__", "__spec__")
_LEAVES = (str, bytes, int, float, complex, type(None), np.ndarray, np.generic, types.CodeType)


class _Place(NamedTuple):
    """How the user would name an object: by an expression, and the file or function that has it."""

    expression: str
    owner: str = ""

    def attribute(self, name: str) -> "_Place":
        return self._replace(expression=f"{self.expression}.{name}")

    def __str__(self) -> str:
        return f"{self.expression} in {self.owner}" if self.owner else self.expression


_Reached = tuple[_Place, Any]


class Loaded(NamedTuple):
    """A function as a runner has loaded it."""

    function: Any
    name: str
    in_driver: frozenset[str]  # its `starting_states` there


def starting_states(function: Any, name: str) -> frozenset[str]:
    """Digest how each generator starts that a function, which has just been loaded, can reach."""
    generators = _find_generators(function, name)
    return frozenset(digest for _, generator in generators for digest in _start_of(generator))


class GeneratorWatch:
    """Watches those generators of freshly loaded functions that start as they did in the driver."""

    def __init__(self, functions: Iterable[Loaded]) -> None:
        self._watched: dict[int, tuple[_Place, Any, str]] = {}  # by id, each with its first state
        distinct = {id(loaded.function): loaded for loaded in functions}
        for function, name, in_driver in distinct.values():
            for place, generator in _find_generators(function, name) if in_driver else ():
                if not in_driver.isdisjoint(_start_of(generator)):
                    watched = (place, generator, _state_of(generator))
                    self._watched.setdefault(id(generator), watched)

    def diagnostics(self) -> list[Diagnostic]:
        """Name each watched generator that has been drawn from."""
        watched = self._watched.values()
        moved = {str(place) for place, generator, state in watched if _state_of(generator) != state}
        return [
            Diagnostic(
                "repeated_draws",
                f"your code draws from {name}, which starts from the same state in every runner "
                "and at every launch. Runs therefore repeat their random numbers, and intervals "
                "are too narrow. Give the function a parameter rng without a default, and draw "
                "from rng",
                UnrecordedWarning,
            )
            for name in sorted(moved)
        ]


def _is_generator(value: Any) -> bool:
    of_numpy = np.random.Generator, np.random.RandomState, np.random.BitGenerator
    kind = type(value)  # isinstance would ask a lazy proxy for its class
    is_stateful = issubclass(kind, (*of_numpy, np.random.SeedSequence, random.Random))
    return is_stateful and not issubclass(kind, random.SystemRandom)


def _seed_sequence_of(generator: Any) -> np.random.SeedSequence | None:
    bit_generator = getattr(generator, "bit_generator", generator)
    sequence = getattr(bit_generator, "seed_seq", generator)
    return sequence if isinstance(sequence, np.random.SeedSequence) else None


def _state_of(generator: Any) -> str:
    """Digest all that changes when a generator is drawn from, or spawns another."""
    if isinstance(generator, random.Random):
        return _digest(generator.getstate())
    if isinstance(generator, np.random.RandomState):
        return _digest(generator.get_state(legacy=False))
    sequence = _seed_sequence_of(generator)
    state = getattr(generator, "bit_generator", generator).state
    return _digest([state, sequence.n_children_spawned if sequence else 0])


def _start_of(generator: Any) -> list[str]:
    """Digest a generator's state, and its seed, which stays even if the driver has drawn."""
    digests = [_state_of(generator)]
    if sequence := _seed_sequence_of(generator):
        digests.append(_digest([sequence.entropy, sequence.spawn_key]))
    return digests


def _digest(state: Any) -> str:
    text = json.dumps(state, default=lambda value: np.asarray(value).tolist())
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _find_generators(function: Any, name: str) -> list[_Reached]:
    """List the two global generators, and those that a function can reach, breadth first."""
    found: list[_Reached] = []
    waiting = deque(
        [
            (_Place("NumPy's global generator (np.random.seed)"), np.random.rand.__self__),  # type: ignore[attr-defined]
            (_Place("Python's global generator (random.seed)"), random.random.__self__),  # type: ignore[attr-defined]
            (_Place(name), function),
        ]
    )
    seen = {
        id(value): value for _, value in waiting
    }  # the values are held, so that no id is reused
    while waiting:
        place, value = waiting.popleft()
        parts: list[_Reached] = []
        with contextlib.suppress(Exception):  # an object that hides its state must not stop a study
            if _is_generator(value):
                _start_of(value)
                found.append((place, value))
            elif len(seen) < _MAX_OBJECTS:
                parts.extend(_parts_of(place, value, is_root=value is function))
        for part_place, part in parts:
            if id(part) not in seen and not issubclass(type(part), _LEAVES):
                seen[id(part)] = part
                waiting.append((part_place, part))
    return found


def _parts_of(place: _Place, value: Any, *, is_root: bool) -> Iterator[_Reached]:
    """Yield what an object holds, without running any of its code."""
    kind = type(value)
    if kind is types.FunctionType:
        yield from _parts_of_function(value, is_followed=is_root or not is_library_function(value))
    elif issubclass(kind, types.ModuleType):
        namespace = object.__getattribute__(value, "__dict__")
        file = namespace.get("__file__")
        is_followed = not is_library_path(file) if file else not is_library(value)
        yield from _variables_of(namespace, file or value.__name__, is_followed=is_followed)
    elif issubclass(kind, type):
        if _is_users_class(value):
            yield from _attributes_of(_Place(value.__name__), vars(value).items())
            yield from ((place, base) for base in value.__bases__)
    else:
        if _is_users_class(kind) and kind.__dictoffset__:
            yield from _attributes_of(place, object.__getattribute__(value, "__dict__").items())
        # Items, slots, a method's object, a partial's arguments, and all in a library's object.
        yield from ((place, part) for part in gc.get_referents(value)[:_MAX_ITEMS])


def _parts_of_function(function: types.FunctionType, *, is_followed: bool) -> Iterator[_Reached]:
    code = function.__code__
    cells = zip(code.co_freevars, function.__closure__ or (), strict=True)
    positional = code.co_varnames[: code.co_argcount]
    defaults = zip(reversed(positional), reversed(function.__defaults__ or ()), strict=False)
    held = [(name, value) for name, cell in cells for value in gc.get_referents(cell)]
    held += [*defaults, *(function.__kwdefaults__ or {}).items()]
    yield from ((_Place(name, f"{function.__name__}()"), value) for name, value in held)
    yield from _attributes_of(_Place(function.__name__), vars(function).items())
    yield from _variables_of(function.__globals__, code.co_filename, is_followed=is_followed)


def _variables_of(namespace: dict[str, Any], file: str, *, is_followed: bool) -> Iterator[_Reached]:
    """Yield a module's variables. Of a library, take only generators: the rest leads everywhere."""
    owner = Path(file).name
    for name, value in list(namespace.items()):
        if name not in _IMPORT_MACHINERY and (is_followed or _is_generator(value)):
            yield _Place(name, owner), value


def _attributes_of(place: _Place, attributes: Iterable[tuple[str, Any]]) -> list[_Reached]:
    taken = itertools.islice(attributes, _MAX_ITEMS)
    return [(place.attribute(name), value) for name, value in taken]


def _is_users_class(kind: type) -> bool:
    """Judge a class by its module. One that has travelled as a pickle may have none here."""
    return not _is_library_name(str(kind.__module__))


@functools.cache
def _is_library_name(module: str) -> bool:
    return is_library(sys.modules.get(module))
