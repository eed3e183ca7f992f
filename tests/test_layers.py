"""The core stands alone, and the workflow uses only what the core exports."""

import ast
import sys
from pathlib import Path

import blscore
import blsflow


def nodes(package):
    files = list(Path(package.__file__).parent.glob("*.py"))
    assert len(files) > 10
    return [node for file in files for node in ast.walk(ast.parse(file.read_text("utf-8")))]


def imported(package):
    plain = {a.name for n in nodes(package) if isinstance(n, ast.Import) for a in n.names}
    return plain | {
        n.module for n in nodes(package) if isinstance(n, ast.ImportFrom) and not n.level
    }


def test_the_core_imports_only_numpy_scipy_and_numba():
    outside = {name.partition(".")[0] for name in imported(blscore)} - sys.stdlib_module_names
    assert outside == {"numpy", "scipy", "numba"}


def test_the_workflow_uses_only_public_names_of_the_core():
    assert {name for name in imported(blsflow) if name.startswith("blscore")} == {"blscore"}
    used = {
        node.attr
        for node in nodes(blsflow)
        if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "blscore"
    }
    assert used - {"__version__", "__file__"} <= set(blscore.__all__)
