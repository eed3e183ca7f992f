"""What computed a trial, for a store's history."""

import contextlib
import functools
import importlib.metadata
import platform
import re

from .._runner import version

_LIBRARIES = ("numpy", "scipy", "numba")


@functools.cache
def platform_in_words() -> tuple[str, str]:
    """The versions, and the processor."""
    versions = [f"{name} {importlib.metadata.version(name)}" for name in _LIBRARIES]
    processor = platform.processor() or platform.machine()
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as file:
        named = re.search(r"model name\s*: (.*)", file.read(4000))
        processor = named[1] if named else processor
    return ", ".join(
        [f"blscore {version()}", f"Python {platform.python_version()}", *versions]
    ), processor
