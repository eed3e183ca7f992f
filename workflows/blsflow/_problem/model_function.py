"""The user's Python function: the check of its signature, and its calls in a runner."""

import dataclasses
import functools
from collections.abc import Callable, Collection
from typing import Any

from blscore._internal import StochasticFunction, requires_rng

from .code import Code
from .generator_watch import Loaded
from .run_seeds import RunSeeds


def checked_model(code: Code, what: str, options: Collection[str] = ()) -> Code:
    """Check that a function takes one argument, which `what` describes, and the user's `options`.

    Return its code, which is seeded if the function requires an `rng`.
    """
    function = code.load()
    if not requires_rng(function):
        code.require_one_argument(what, options)
        return code
    if not StochasticFunction(function).is_positional:
        code.require_one_argument(f"{what}, besides rng", [*options, "rng"])
    return dataclasses.replace(code, takes_rng=True)


class ModelFunction:
    """A loaded function, to which each call passes the user's `options` and any `rng`."""

    def __init__(self, code: Code, options: dict[str, Any] | None = None) -> None:
        self._code = code
        self._options = options or {}
        self._function = code.load()
        self._stochastic = StochasticFunction(self._function) if code.takes_rng else None
        self.loaded = Loaded(self._function, code.name, code.generator_states)

    def of_run(self, number: int, seeds: RunSeeds | None = None) -> Callable[..., Any]:
        """Return the function of points for one run of a series, by default the code's own."""
        if self._stochastic is None:
            return functools.partial(self._function, **self._options)
        rng = (seeds or self._code.seeds).generator_of_run(number)
        return functools.partial(self._stochastic, rng=rng, **self._options)
