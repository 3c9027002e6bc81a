"""The dashboard in a real JupyterLab, with no way to the web."""

import json
import os
import re
import secrets

import nbformat
import numpy as np
import pytest
import xarray as xr

from tests.view.browser import Tab, running
from tests.view.terrain import place

_SETTINGS = {
    "@jupyterlab/apputils-extension:themes": {"theme": "JupyterLab Dark"},
    "@jupyterlab/apputils-extension:notification": {"fetchNews": "false", "checkForUpdates": False},
    "@jupyterlab/notebook-extension:tracker": {"windowingMode": "none"},
}
_COLOURS = """
(field) => ["color", "backgroundColor"].map(
  (part) => getComputedStyle(field)[part].match(/[0-9.]+/g).slice(0, 3).map(Number))
"""


@pytest.fixture
def lab(tmp_path):
    """The address of a JupyterLab that serves ``tmp_path`` and keeps its own files there."""
    for plugin, settings in _SETTINGS.items():
        path = (
            tmp_path
            / ".config/lab/user-settings"
            / f"{plugin.replace(':', '/')}.jupyterlab-settings"
        )
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(settings))
    folders = {"JUPYTER_CONFIG_DIR": ".config", "JUPYTER_DATA_DIR": ".data", "IPYTHONDIR": ".ipy"}
    token = secrets.token_hex()
    environment = os.environ | {name: str(tmp_path / own) for name, own in folders.items()}
    arguments = [
        *("jupyterlab", "--no-browser", "--allow-root", "--ip=127.0.0.1"),
        "--LabApp.extension_manager=readonly",
        "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
        "--LabApp.news_url=",
    ]
    pattern = r"http://127\.0\.0\.1:\d+/lab"
    with running(arguments, pattern, tmp_path, environment | {"JUPYTER_TOKEN": token}) as (_, url):
        yield lambda name: f"{url}/tree/{name}?token={token}"


def executed(browser, lab, folder, cells, height):
    """A tab with a notebook whose cells, each of which shows a map, have been run."""
    kernel = {"kernelspec": {"name": "python3", "display_name": "Python 3"}}
    notebook = nbformat.v4.new_notebook(metadata=kernel)
    notebook.cells = [nbformat.v4.new_code_cell(f"import localcov\n{cell}") for cell in cells]
    nbformat.write(notebook, folder / "look.ipynb")
    tab = Tab(browser, lab("look.ipynb"), (1500, height))
    tab.page.on("dialog", lambda dialog: dialog.accept())  # That there are unsaved changes.
    tab.wait_for("| Idle")
    for cell in tab.page.locator(".jp-Cell").all():
        cell.locator(".cm-content").click()
        tab.page.keyboard.press("Control+Enter")
        cell.get_by_label("Variable", exact=True).wait_for()
        tab.wait_for_map()
    return tab


def save(tab):
    tab.page.locator('[data-command="docmanager:save"]').first.click()
    tab.wait_for("Saving completed")


def test_preview_zoom_click_and_submit(browser, lab, dem, tmp_path):
    tab = executed(browser, lab, tmp_path, [f"localcov.dashboard({str(dem)!r})"], 1500)
    assert np.nanmean(tab.image()[0]) == pytest.approx(1.5, abs=0.05)

    assert tab.page.locator("body").get_attribute("data-jp-theme-light") == "false"
    for label in ("Variable", "Bandwidth", "Output"):
        ink, paper = tab.control(label).evaluate(_COLOURS)
        assert np.mean(paper) - np.mean(ink) > 150, label

    with tab.new_map():
        tab.control("Variable").select_option("Direction of the grain")
    tab.until("result", "m.data.image[0].some(angle => angle > 50)")
    assert np.nanmedian(tab.image()[0]) == pytest.approx(60, abs=3)
    tab.zoom(*place(500, 700), notches=5)
    tab.until("result", "m.data.dw[0] < 10000")
    tab.click(*place(500, 700))
    tab.wait_for("alpha = ")
    tab.wait_for("ν = ")

    def run_at_once(out, bandwidth=None):
        if bandwidth:
            tab.control("Bandwidth").fill(bandwidth)
        tab.control("Output").fill(out)
        tab.page.get_by_role("button", name="Run on the whole raster").click(delay=0)
        tab.wait_for(f"Wrote {out}")
        return json.loads(xr.open_zarr(tmp_path / out).attrs["localcov_options"])["bandwidth"]

    save(tab)
    assert run_at_once("first.zarr", "24") == 24
    assert not (tmp_path / "dem-estimate.zarr").exists()
    assert not tab.faults, tab.faults
    tab.control("Estimator").select_option(index=2)
    tab.wait_for("localcov spectral")
    tab.page.reload()
    tab.wait_for("Wrote first.zarr")
    tab.wait_for_map()
    assert tab.control("Bandwidth").input_value() == "24"
    stored = xr.open_zarr(tmp_path / "first.zarr").alpha
    assert np.nanstd(tab.image()[0]) == pytest.approx(float(stored.std()), rel=0.2)
    with tab.new_map():
        tab.control("Variable").select_option("Direction of the grain")
    assert run_at_once("second.zarr") == 24

    tab.control("Estimator").select_option(index=2)
    tab.control("Output").fill("third.zarr")
    tab.button().click()
    tab.wait_for(re.compile("Starting|chunks|Wrote third"))
    tab.page.reload()
    tab.wait_for("localcov spectral")
    tab.wait_for("Wrote third.zarr")
    tab.wait_for_map()
    assert tab.control("Estimator").input_value().startswith("spectral")
    assert "ν" in tab.control("Variable").inner_text()
    # Until a reloaded output is renewed, it lacks the Bokeh models that the kernel has made since.
    assert all("isn't known" in fault for fault in tab.faults), tab.faults
    tab.page.close()


def test_after_a_reload_each_of_several_dashboards_has_its_own_run(browser, lab, dem, tmp_path):
    tab = executed(browser, lab, tmp_path, [f"localcov.dashboard({str(dem)!r})"] * 3, 4500)
    save(tab)
    cells = {str(20 + at): tab.page.locator(".jp-Cell").nth(at) for at in range(3)}
    for width, cell in cells.items():
        cell.get_by_label("Bandwidth", exact=True).locator("visible=true").fill(width)
        cell.get_by_label("Output", exact=True).fill(f"{width}.zarr")
        cell.get_by_role("button", name="Run on the whole raster").click()
        cell.get_by_text(f"Wrote {width}.zarr").wait_for()
    tab.page.reload()
    for width, cell in cells.items():
        cell.get_by_text(f"Wrote {width}.zarr").wait_for()
        cell.get_by_text(f"--bandwidth {width}").wait_for()
    assert all("isn't known" in fault for fault in tab.faults), tab.faults
    tab.page.close()
