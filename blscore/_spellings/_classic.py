"""What can be read from scipy's classic distributions, such as ``stats.beta(2, 5)``."""

import functools
from typing import Any

import scipy  # its submodules load on first use


def _is_classic(kind: Any) -> bool:
    return isinstance(kind, scipy.stats.rv_continuous | scipy.stats.rv_discrete)


@functools.cache
def stock_names() -> list[str]:
    return [name for name in dir(scipy.stats) if _is_classic(getattr(scipy.stats, name))]


def is_frozen(law: Any) -> bool:
    return _is_classic(getattr(law, "dist", None))


def shape_names(kind: Any) -> list[str]:
    """Of a distribution that is not frozen, such as ``stats.beta``."""
    return kind.shapes.replace(",", " ").split() if kind.shapes else []


def parameters_of(law: Any) -> dict[str, Any]:
    """What a frozen distribution was given, by name."""
    names = [*shape_names(law.dist), "loc", "scale"]
    return dict(zip(names, law.args, strict=False)) | law.kwds


def is_stock(kind: Any) -> bool:
    """Whether scipy has this distribution under its name, so that a file can refer to it."""
    return type(getattr(scipy.stats, kind.name, None)) is type(kind)
