import nbformat
import pytest
from nbclient import NotebookClient

from blsflow._files import shipped_folder


@pytest.mark.parametrize("name", ["analyse-a-sweep", "large-m"])
def test_the_notebook_runs_and_draws(name, tmp_path):
    notebook = nbformat.read(shipped_folder() / f"{name}.ipynb", as_version=4)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 2
    assert "Warning" not in "".join(output.get("text", "") for output in outputs)
