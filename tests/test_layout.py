"""What import-linter cannot see: packaging, and what an import costs."""

import ast
import collections
import functools
import importlib
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import blscore
from blscore import _internal
from blsflow._runner.version import PACKAGE_FOLDERS, source_digest

FOLDERS = {
    ".".join(file.parent.relative_to(root.parent).parts): file.parent
    for root in PACKAGE_FOLDERS
    for file in root.glob("_*/__init__.py")
}
FILES = [file for root in PACKAGE_FOLDERS for file in root.rglob("*.py")]


@functools.cache
def nodes_by_kind(file):
    found = collections.defaultdict(list)
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        found[type(node)].append(node)
    return found


@pytest.fixture(scope="module", autouse=True)
def _forget_the_syntax_trees():
    """Left in memory, they would slow every later garbage collection."""
    yield
    nodes_by_kind.cache_clear()


def nodes(file, kind):
    return nodes_by_kind(file)[kind]


def modules_after(statement):
    script = (
        f"import sys\ntry:\n    {statement}\nfinally:\n    print(*sys.modules, file=sys.stderr)"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    return set(done.stderr.split())


@pytest.mark.parametrize("name", FOLDERS)
def test_a_folder_states_its_job_and_is_in_the_wheel(name):
    package = importlib.import_module(name)
    assert package.__doc__
    project = tomllib.loads(Path(__file__).parents[1].joinpath("pyproject.toml").read_text())
    assert name in project["tool"]["setuptools"]["packages"]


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


def test_the_internal_module_lists_exactly_what_the_workflow_uses():
    used = set()
    for file in PACKAGE_FOLDERS[1].rglob("*.py"):
        for node in nodes(file, ast.ImportFrom):
            if node.module == "blscore._internal":
                used |= {alias.name for alias in node.names}
        used |= set(re.findall(r"\b_internal[.:](\w+)", file.read_text("utf-8")))
    imports = nodes(Path(_internal.__file__), ast.ImportFrom)
    assert used == {alias.name for node in imports if node.level for alias in node.names}
    assert all(hasattr(_internal, name) for name in used)


def test_no_class_name_means_two_things():
    counts = collections.Counter(node.name for file in FILES for node in nodes(file, ast.ClassDef))
    assert [name for name, count in counts.items() if count > 1] == []


def test_one_function_warns_and_only_runners_mute_our_warnings():
    warning_files = set()
    muting_files = set()
    for file in FILES:
        if not any(name.id == "warnings" for name in nodes(file, ast.Name)):
            continue
        for call in nodes(file, ast.Call):
            text = ast.unparse(call)
            if text.startswith("warnings.warn("):
                warning_files.add(file.name)
            elif text.startswith("warnings.") and re.search("ignore.*BlsWarning|record=True", text):
                muting_files.add(file.name)
    assert warning_files == {"_errors.py"}
    assert muting_files == {"trial_warnings.py"}


def test_the_architecture_page_names_only_files_and_classes_that_exist():
    root = Path(__file__).parents[1]
    page = (root / "docs" / "architecture.md").read_text("utf-8")
    files = re.findall(r"`(_\w+/\w+\.py)`", page)
    classes = re.findall(r"`([A-Z][a-z]\w+)`", page)
    defined = {node.name for file in FILES for node in nodes(file, ast.ClassDef)}
    assert files
    assert classes
    assert [name for name in files if not any((p / name).exists() for p in PACKAGE_FOLDERS)] == []
    assert set(classes) - defined == set()


def test_help_and_workers_import_nothing_that_they_do_not_need():
    assert "numpy" not in modules_after("from blsflow._cli import main; main(['--help'])")
    assert "scipy" not in modules_after("from blsflow._cli import main; main(['list'])")
    assert "numpy" not in modules_after("import blsflow._runner.task")
    in_a_runner = modules_after("import blsflow._study.work")
    assert "threadpoolctl" in in_a_runner
    store = str(Path(__file__).parent / "formats" / "store-1-inputs.zarr")
    for_status = modules_after(f"from blsflow._cli import main; main(['status', {store!r}])")
    assert "zarr" in for_status
    assert not for_status & {"scipy.stats", "dask", "numba", "distributed", "matplotlib"}
    assert not in_a_runner & {"xarray", "zarr", "pandas", "matplotlib", "blsflow._study.reading"}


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
