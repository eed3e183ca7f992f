"""What import-linter cannot see: the folders' borders, packaging, and what an import costs."""

import ast
import importlib
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import blscore
from blsflow._runner._version import PACKAGE_FOLDERS, source_digest

FOLDERS = {
    ".".join(file.parent.relative_to(root.parent).parts): file.parent
    for root in PACKAGE_FOLDERS
    for file in root.glob("_*/__init__.py")
}
FILES = [file for root in PACKAGE_FOLDERS for file in root.rglob("*.py")]


def nodes(file, kind):
    return [node for node in ast.walk(ast.parse(file.read_text("utf-8"))) if isinstance(node, kind)]


def modules_after(statement):
    script = (
        f"import sys\ntry:\n    {statement}\nfinally:\n    print(*sys.modules, file=sys.stderr)"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    return set(done.stderr.split())


@pytest.mark.parametrize("name", FOLDERS)
def test_a_folder_is_small_states_its_job_and_is_in_the_wheel(name):
    package = importlib.import_module(name)
    assert package.__doc__
    assert package.__all__
    assert sum(path.is_file() for path in FOLDERS[name].iterdir()) <= 15
    project = tomllib.loads(Path(__file__).parents[1].joinpath("pyproject.toml").read_text())
    assert name in project["tool"]["setuptools"]["packages"]


def test_other_folders_use_only_what_a_folder_lists():
    crossings = 0
    for file in FILES:
        root = next(each for each in PACKAGE_FOLDERS if file.is_relative_to(each))
        for node in nodes(file, ast.ImportFrom):
            if node.module and node.level and file.parents[node.level - 1] == root:
                assert "." not in node.module, file
                if f"{root.name}.{node.module}" in FOLDERS:
                    listed = importlib.import_module(f"{root.name}.{node.module}").__all__
                    assert {alias.name for alias in node.names} <= set(listed), file
                    crossings += 1
    assert crossings > 50


def test_the_core_imports_no_library_that_the_contracts_have_not_heard_of():
    files = list(PACKAGE_FOLDERS[0].rglob("*.py"))
    names = {alias.name for f in files for node in nodes(f, ast.Import) for alias in node.names}
    names |= {node.module for f in files for node in nodes(f, ast.ImportFrom) if not node.level}
    libraries = {name.partition(".")[0] for name in names} - sys.stdlib_module_names
    assert libraries == {"numpy", "scipy", "numba"}


def test_the_workflow_names_only_public_attributes_of_the_core():
    used = {
        node.attr
        for file in PACKAGE_FOLDERS[1].rglob("*.py")
        for node in nodes(file, ast.Attribute)
        if getattr(node.value, "id", "") == "blscore"
    }
    assert {"Design"} <= used - {"__version__", "__file__"} <= set(blscore.__all__)


def test_help_and_workers_import_nothing_that_they_do_not_need():
    assert "numpy" not in modules_after("from blsflow._cli import main; main(['--help'])")
    assert "scipy" not in modules_after("from blsflow._cli import main; main(['list'])")
    assert "numpy" not in modules_after("import blsflow._runner")
    in_a_runner = modules_after("import blsflow._trial")
    assert "threadpoolctl" in in_a_runner
    store = str(Path(__file__).parent / "formats" / "store-1-inputs.zarr")
    for_status = modules_after(f"from blsflow._cli import main; main(['status', {store!r}])")
    assert "zarr" in for_status
    assert not for_status & {"scipy.stats", "dask", "numba", "distributed", "matplotlib"}
    assert not in_a_runner & {"xarray", "zarr", "pandas", "matplotlib", "blsflow._study"}


def test_the_workers_digest_sees_a_change_in_any_folder(tmp_path):
    ignore = shutil.ignore_patterns("__pycache__")
    copies = [
        shutil.copytree(root, tmp_path / root.name, ignore=ignore) for root in PACKAGE_FOLDERS
    ]
    digests = {source_digest(copies)}
    assert digests == {source_digest(PACKAGE_FOLDERS)}
    for name in FOLDERS:
        with tmp_path.joinpath(*name.split("."), "__init__.py").open("a") as file:
            file.write("# changed\n")
        digests.add(source_digest(copies))
    assert len(digests) == len(FOLDERS) + 1
