"""Each notebook runs, and finds what its text says."""

import re
from pathlib import Path

import nbclient
import nbformat
import pytest

from tests.view.browser import PATIENCE

NOTEBOOKS = sorted((Path(__file__).parents[2] / "notebooks").glob("*.ipynb"))
_LIVE = "application/vnd.holoviews_exec.v0+json"
CLAIMS = {
    "1-landforms": "errors_apart > 3 and breaks"
    " and len({int(units.unit.sel(x=x, y=y, method='nearest')) for x, y in places.values()}) == 2",
    "2-voids-and-volume": "0.88 < coverage < 0.99"
    " and all(abs(balance['mean'] - [-20, -8]) < 3 * balance.mean_se) and all(balance.mean_se < 1)",
    "3-clouds": "error.std() < np.nanstd(line_error) and 0.92 < coverage < 0.985"
    " and field_rmse < 0.015",
    "4-samples": "held >= 14 and abs(area - true_area) < 2.5 * error < true_area / 2",
    "5-cluster": "rmse < 0.08 and 0.8 < stated / rmse < 1.25",
}


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook(path, tmp_path, monkeypatch):
    notebook = nbformat.read(path, as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells), "commit it without outputs"
    notebook.cells.append(nbformat.v4.new_code_cell(f"assert {CLAIMS[path.stem]}"))
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=int(2 * PATIENCE))

    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert not any("LocalcovWarning" in output.get("text", "") for output in outputs)
    shown = [output["data"] for output in outputs if "data" in output]
    pages = [data["text/html"] for data in shown if _LIVE in data]
    assert len(pages) == sum("localcov.dashboard(" in cell.source for cell in notebook.cells)
    for page in pages:
        assert "https://cdn." not in page
        assert not re.search("problem&quot;&gt;(?!&lt;)", page), "the dashboard shows an error"
