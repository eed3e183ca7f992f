"""The user's functions among the values of `index_set`, which a study knows by their labels."""

from pathlib import Path
from typing import Any

from blscore import _internal

from .. import _values
from .._errors import InputError, located
from .._problem.code import Code, code_from
from .object_labels import object_label


class IndexFunctions:
    """Collects in `codes` the index functions of a study's tables. Paths start at `folder`."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._references: dict[str, Any] = {}
        self.codes: dict[str, Code] = {}

    def labelled(self, heading: str, table: Any) -> dict[str, Any]:
        """Pack the functions in a table's `index_set`, and return the table with their labels."""
        table = _values.table(heading, table)
        key = f"{heading}.index_set"
        value = table.get("index_set")
        if isinstance(value, list | tuple):
            table["index_set"] = [self._label(key, item) for item in value]
        elif value is not None:
            table["index_set"] = self._label(key, value)
        return table

    def _label(self, key: str, reference: Any) -> Any:
        """Return the label of a callable or of "file.py:name". Any other value stays."""
        is_path = isinstance(reference, str) and (":" in reference or reference.endswith(".py"))
        if not (is_path or callable(reference)):
            return reference
        label = reference if is_path else object_label(reference)
        if label in _internal.NAMED_INDEX_SETS:  # a store must be able to tell the two apart
            label += "()"
        if self._references.setdefault(label, reference) != reference:
            raise InputError(f"{key} has two functions called {label}; give each its own name")
        if label not in self.codes:
            with located(key):
                self.codes[label] = code_from(reference, self._folder)
        return label
