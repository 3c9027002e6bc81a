"""The served dashboard, in Chromium. Every page must end with no console error and no request
for the web."""

import shlex
import signal
from urllib.parse import urlsplit

import numpy as np
import pandas as pd
import psutil
import pytest
import xarray as xr
from distributed import Client, Event, LocalCluster
from playwright.sync_api import expect

import localcov
from tests.view.browser import PATIENCE, visit
from tests.view.terrain import SHAPE, interrupt, place

MARKUP = "</title><img src=x onerror=window.ran=1><b>$$x$$ {y}</b>"


def stored_under(box, path, name):
    """A store's cells within an image's box, read with xarray alone."""
    left, bottom, width, height = box
    window = {"x": slice(left, left + width), "y": slice(bottom + height, bottom)}
    return xr.open_zarr(path)[name].sel(window).values


def test_load_zoom_change_variable_and_click(browser, maps):
    with visit(browser, maps) as tab:
        tab.wait_for_map()
        tab.wait_for("Hillshade")
        whole, _ = tab.image()
        assert whole.size < np.prod(SHAPE) / 3
        assert np.nanmean(whole) == pytest.approx(1.5, abs=0.05)

        with tab.new_map():
            tab.zoom(*place(500, 700), notches=5)
        while (shown := tab.image())[1][2] > 4000:
            with tab.new_map():
                tab.zoom(*place(500, 700))
        np.testing.assert_array_equal(shown[0], stored_under(shown[1], maps, "alpha"))
        assert tab.image("input relief")[1] == shown[1]
        metres = (
            "{const f = Bokeh.index.find_one(m).frame.bbox;"
            " return [m.x_range.span / f.width, m.y_range.span / f.height]}"
        )
        across, down = tab.ask("result map", metres)
        assert across == pytest.approx(down, rel=0.02)

        with tab.new_map():
            tab.control("Variable").select_option("Direction of the grain")
        angles, box = tab.image()
        np.testing.assert_array_equal(angles, stored_under(box, maps, "anisotropy_angle"))

        tab.click(*place(500, 700), name="input map")
        tab.wait_for("ν = ")
        x, y = tab.ask("pin", "[m.data.x[0], m.data.y[0]]")
        cell = xr.open_zarr(maps).sel(x=x, y=y, method="nearest").compute()
        said = tab.wait_for("alpha = ").removeprefix("alpha = ").split(" ± ")
        np.testing.assert_allclose(np.array(said, float), [cell.alpha, cell.alpha_se], atol=0.005)
        expect(tab.page.locator(".bk-Figure")).to_have_count(4)


def test_a_fill_has_a_profile_and_the_server_is_private(browser, filled):
    with visit(browser, filled) as tab:
        tab.wait_for_map()
        tab.click(*place(315, 406))
        tab.wait_for("along the row, 12 pixels across")
        tab.wait_for("alpha = ")
        sockets = psutil.Process(tab.server.pid).net_connections()
        listening = {tuple(s.laddr) for s in sockets if s.status == psutil.CONN_LISTEN}
        assert listening == {("127.0.0.1", urlsplit(tab.page.url).port)}
        tab.wait_for("ν = ")
        tab.page.goto("about:blank")
        tab.server.send_signal(signal.SIGINT)
        assert tab.server.wait(PATIENCE) == 0, tab.server.said()


def test_preview_submit_cancel_and_finish_on_a_cluster(browser, dem, tmp_path, cli):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
        visit(browser, dem, "--scheduler", cluster.scheduler_address, folder=tmp_path) as tab,
    ):
        tab.wait_for_map()
        with tab.new_map():
            tab.control("Bandwidth").fill("24")
            tab.control("Bandwidth").press("Enter")
        said = tab.wait_for("--bandwidth 24")
        tab.page.context.grant_permissions(["clipboard-read", "clipboard-write"])
        tab.button("Copy").click()
        tab.page.wait_for_function("getSelection().toString()")
        assert tab.page.evaluate("navigator.clipboard.readText()") == said
        command = shlex.split(said)
        link = tab.page.get_by_role("link", name="dask's own dashboard")
        assert link.get_attribute("href") == cluster.dashboard_link
        assert not list(tmp_path.iterdir())

        free = Event(client=client)
        holding = client.submit(Event.wait, free)  # This keeps the only worker busy.
        try:
            tab.page.get_by_role("button", name="Run on the whole raster").click()
            tab.page.locator("progress").wait_for()
            tab.page.get_by_role("button", name="Cancel").click()
            tab.wait_for("Cancelled")
        finally:
            free.set()
        holding.result()
        tab.page.get_by_role("button", name="Run on the whole raster").click()
        tab.wait_for("Wrote ")
        assert cluster.scheduler.n_tasks > 1

        command[3] = tmp_path / "by-command.zarr"
        assert cli(*command[1:]).status == 0
    made = xr.open_zarr(tmp_path / "dem-estimate.zarr")
    assert '"bandwidth": 24' in made.attrs["localcov_options"]
    xr.testing.assert_allclose(made, xr.open_zarr(command[3]))


def test_a_run_is_watched_as_it_fills_in(browser, dem, tmp_path):
    out = tmp_path / "growing.zarr"
    result = localcov.estimate(localcov.open_raster(dem), chunk=256)
    interrupt(result, out)
    with visit(browser, out) as tab:
        tab.wait_for("nothing is writing this")
        tab.wait_for_map()
        assert 0 < np.isfinite(tab.image()[0]).mean() < 0.9
        localcov.write(result, out, resume=True)
        tab.wait_for("The run is complete")
        tab.until("result", "m.data.image[0].filter(isNaN).length < 0.02 * m.data.image[0].length")


def test_names_from_a_file_stay_text(browser, dem, tmp_path):
    heights = localcov.open_raster(dem)[:96, :96].expand_dims(day=[MARKUP, "<i>"])
    result = localcov.estimate(heights.assign_attrs(units=MARKUP)).compute()
    result["alpha"].attrs |= {"long_name": MARKUP, "units": MARKUP}
    result["flags"].attrs["flag_meanings"] = "<img/src=x/onerror=window.ran=1> " * 8
    result["a<u>b"] = result["alpha"].assign_attrs(localcov_title="")
    result["alpha"].attrs["localcov_title"] = MARKUP
    result.attrs = {**result.attrs, "title": MARKUP, "localcov_input": ""}
    result.to_netcdf(tmp_path / "named.nc")
    with visit(browser, tmp_path / "named.nc") as tab:
        tab.wait_for_map()
        assert tab.page.title() == MARKUP
        expect(tab.page.locator(".title")).to_have_text(MARKUP)
        tab.click(*place(40, 40))
        tab.page.get_by_role("cell", name="A<u>b").wait_for()
        tab.wait_for("this needs the input raster")
        tab.control("Day").select_option("<i>")
        tab.control("Variable").select_option("Flags")
        tab.wait_for("<img/src=x")
        assert tab.page.locator("img, b, u, mjx-container").count() == 0
        assert tab.page.evaluate("window.ran") is None


@pytest.mark.parametrize("count", [300, 30_000])
def test_places_are_dots_or_binned(browser, tmp_path, count):
    x, y = np.random.default_rng(0).uniform(0, 100, (2, count))
    x[0], y[0] = 110, 50
    table = pd.DataFrame({MARKUP: x, "y": y, "prediction": 2 * x, "sd": 0.5})
    table.to_csv(tmp_path / "kriged.csv", index=False)
    with visit(browser, tmp_path / "kriged.csv") as tab:
        tab.until("places map", "m.document.is_idle")
        tab.until(
            *(
                ("features", "m.data.x.length == 300")
                if count == 300
                else ("places", "m.data.image.length")
            )
        )
        tab.page.locator(".heading", has_text="Prediction").wait_for()
        tab.click(110, 50, name="places map")
        tab.wait_for("220.00 ± 0.50")
        tab.control("Variable").select_option("Standard deviation")
        tab.page.locator(".heading", has_text="Standard deviation").wait_for()
        assert tab.page.locator("img, b, mjx-container").count() == 0


def test_a_series_gains_detail_when_zoomed(browser, tmp_path):
    time = pd.date_range("2020-01-01", periods=20_000, freq="h")
    variance = 2 + np.sin(np.arange(len(time)) / 50)
    columns = {"variance": variance, "sd": variance**0.5, "lower": variance / 2}
    table = pd.DataFrame({"time": time, **columns, "upper": 2 * variance, "bandwidth": 3.0})
    table.to_csv(tmp_path / "variance.csv", index=False)
    with visit(browser, tmp_path / "variance.csv") as tab:
        tab.wait_for("Local standard deviation")
        tab.until("series chart", "m.document.is_idle")
        hours = "(x => (x[1] - x[0]) / 3600e3)(m.renderers.at(-1).data_source.data.x)"
        assert tab.ask("series chart", hours) == 7
        tab.zoom(time[9000].timestamp() * 1000, 1, notches=5, name="series chart")
        tab.until("series chart", f"{hours} < 7")
