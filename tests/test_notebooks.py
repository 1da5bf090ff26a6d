from pathlib import Path

import pytest

from .support.marks import slow_unless

FOLDER = Path(__file__).parent.parent / "notebooks"
NOTEBOOKS = sorted(path.stem for path in FOLDER.glob("*.ipynb"))


@pytest.mark.extended
@pytest.mark.parametrize("name", slow_unless(["1-quick-start", "5-your-own-model"], NOTEBOOKS))
def test_a_notebook_runs_at_reduced_size(name, monkeypatch):
    import nbclient
    import nbformat

    notebook = nbformat.read(FOLDER / f"{name}.ipynb", as_version=4)
    assert any(cell.get("outputs") for cell in notebook.cells), "commit the notebook with its outputs"
    monkeypatch.setenv("SIP_NUMPYRO_QUICK", "1")
    nbclient.execute(notebook, cwd=str(FOLDER), timeout=1200)
