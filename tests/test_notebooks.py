"""Each notebook runs from a plain clone, warns of nothing, and draws."""

import shutil
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(path.name for path in (ROOT / "notebooks").glob("*.ipynb")))
def test_a_notebook_runs(name, tmp_path, monkeypatch):
    nbclient = pytest.importorskip("nbclient", reason="the notebooks need the extra 'notebooks'")
    import nbformat

    for folder in ("examples", "notebooks"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    # Notebooks compute more than they compile, so they get the compiler that users have.
    monkeypatch.delenv("XLA_FLAGS")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    path = tmp_path / "notebooks" / name
    notebook = nbformat.read(path, as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells), "Commit it without outputs."
    nbclient.execute(notebook, cwd=str(path.parent), timeout=600)
    nbformat.write(notebook, path)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert [each.text for each in outputs if "Warning" in each.get("text", "")] == []
    assert any("image/png" in each.get("data", ()) for each in outputs)
