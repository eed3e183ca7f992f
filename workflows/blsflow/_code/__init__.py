"""The user's own functions: found, digested, and packed for workers."""

from ._bundle import forget_bundles
from ._code import Code, code_from
from ._data_files import DataFile, Watch, declared_files
from ._sources import is_library_path

__all__ = [
    "Code",
    "DataFile",
    "Watch",
    "code_from",
    "declared_files",
    "forget_bundles",
    "is_library_path",
]
