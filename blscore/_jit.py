"""How kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])


def kernel(*, reorder: bool = False, inline: bool = False) -> Callable[[_Function], _Function]:
    """Compile on first use, and cache on disk.

    `reorder` lets sums vectorise. It makes rounding depend on the length of a loop, so it is
    for kernels whose results do not have to be the same in every batch. Numba's cache only
    watches a kernel's own file: keep kernels that call each other together.
    """
    options = {
        "nogil": True,  # a Dask worker must answer heartbeats while a kernel runs
        "error_model": "numpy",
        "fastmath": {"reassoc", "contract", "nsz"} if reorder else False,
        "inline": "always" if inline else "never",
    }

    def compile_later(function: _Function) -> _Function:
        jit: Any = numba.njit
        try:
            return cast(_Function, jit(cache=True, **options)(function))
        except RuntimeError:  # no writable cache directory, not even the user's own
            return cast(_Function, jit(**options)(function))

    return compile_later
