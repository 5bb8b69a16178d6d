"""Every notebook runs, and is stored with its outputs."""

from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parent.parent / "notebooks").glob("*.ipynb"))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook(path, request, monkeypatch):
    notebook = nbformat.read(path, as_version=4)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    if any("datasets.nhanes" in cell.source for cell in code):
        request.getfixturevalue("nhanes_folder")

    def kinds():
        return [sorted(kind for output in cell.outputs for kind in output.get("data", ())) for cell in code]

    stored = kinds()
    monkeypatch.delenv("MPLBACKEND")
    NotebookClient(notebook, timeout=600).execute()
    assert any(stored) and kinds() == stored
