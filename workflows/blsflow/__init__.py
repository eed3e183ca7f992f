"""Many-trial studies of boosted least squares, run on Dask and stored as zarr."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import plot
    from ._evaluate import evaluate
    from ._replay import replay
    from ._report import report
    from ._results import failures, open_results
    from ._run import run
    from ._split import build_design
    from ._study import Study
    from ._summary import summarize
    from ._trial import Trial

__all__ = [
    "Study",
    "Trial",
    "build_design",
    "evaluate",
    "failures",
    "open_results",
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
    "build_design": "_split",
    "evaluate": "_evaluate",
    "failures": "_results",
    "open_results": "_results",
    "replay": "_replay",
    "report": "_report",
    "run": "_run",
    "summarize": "_summary",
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
