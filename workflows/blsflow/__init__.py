"""Many-trial studies of boosted least squares, run on Dask and stored as zarr."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import plot
    from ._analysis import overview, summarize
    from ._dispatch import build_design, evaluate
    from ._driver import run
    from ._report import report
    from ._store import failures, open_results
    from ._study import Study, replay
    from ._trial import Trial

__all__ = [
    "Study",
    "Trial",
    "build_design",
    "evaluate",
    "failures",
    "open_results",
    "overview",
    "plot",
    "replay",
    "report",
    "run",
    "summarize",
]

# Imported on first use: `bls --help` needs none of them, and workers need no xarray or zarr.
_MODULES = {
    "Study": "_study",
    "Trial": "_trial",
    "build_design": "_dispatch",
    "evaluate": "_dispatch",
    "failures": "_store",
    "open_results": "_store",
    "overview": "_analysis",
    "replay": "_study",
    "report": "_report",
    "run": "_driver",
    "summarize": "_analysis",
}


def __dir__() -> list[str]:
    return __all__


if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name == "plot":
            return importlib.import_module(".plot", __name__)
        if name not in _MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f".{_MODULES[name]}", __name__), name)
