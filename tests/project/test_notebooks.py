"""The notebooks run, and show what is stored with them."""

import nbformat
import pytest
from nbclient import NotebookClient
from paths import ROOT

NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def kinds_of_output(notebook):
    """For each cell: whether it shows a picture, prints, or warns."""
    return [
        {output.get("name") or "image/png" in output.data for output in cell.get("outputs", [])}
        for cell in notebook.cells
    ]


@pytest.mark.optimized
@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_and_has_its_pictures(path, monkeypatch, tmp_path):
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, as_version=4)
    stored = kinds_of_output(notebook)
    assert any(True in kinds for kinds in stored)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    assert [kinds - {"stderr"} for kinds in kinds_of_output(notebook)] == stored
