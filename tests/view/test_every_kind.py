"""In Chromium, each kind of result in each format says what it shows, and keeps its guards."""

import warnings

import geopandas
import numpy as np
import pytest
import shapely
import xarray as xr
from playwright.sync_api import expect

import localcov
from tests.view.browser import PATIENCE, visit
from tests.view.terrain import place

WAIT = {"timeout": PATIENCE * 1000}
NAMES = "North <b>field</b>", "Middle", "South"


class Results:
    """Each method makes one kind of result. Another ``seed`` gives other values."""

    def __init__(self, dem, seed=0):
        self.random = np.random.default_rng(seed)
        self.dem = localcov.open_raster(dem)[250:410, 330:490].load() * (1 + seed)
        self.dem.encoding, self.dem.attrs = {}, {"units": "m"}
        dates = np.arange("2020-01", "2020-07", dtype="M8[M]").astype("M8[ns]")
        self.stack = self.dem + xr.DataArray(10.0 * np.arange(6), {"time": dates})
        self.points = localcov.simulate.points(150, seed=seed).rename(columns={"value": "zinc"})
        shapes = [shapely.Point(place(row, 410)).buffer(200) for row in (280, 330, 380)]
        self.fields = geopandas.GeoDataFrame({"name": NAMES}, geometry=shapes, crs="EPSG:32633")

    def date(self):
        return localcov.estimate(self.stack.isel(time=2))

    def draws(self):
        return localcov.fill(self.dem, draws=2)

    def units(self):
        rough = self.random.normal(0, 5, self.dem.shape) * (np.arange(160) > 80)
        return localcov.segment(self.dem + rough, classes=2)

    def alignment(self):
        noisy = self.dem + 3 + self.random.normal(0, 0.1, self.dem.shape)
        return localcov.align(noisy.shift(x=1), self.dem)

    def spectrum(self):
        return localcov.periodogram(self.stack[..., :2].transpose("time", ...), overall=True)

    def zones(self):
        return localcov.zones(self.stack.transpose("time", ...), self.fields, id="name")

    def places(self):
        at = self.points[["x", "y"]][:40] + 0.1
        return localcov.krige(self.points, value="zinc", at=at, quantiles=[0.1, 0.9])

    def grid(self):
        return localcov.krige(self.points, value="zinc", resolution=1, quantiles=[0.1, 0.9])

    def variance(self):
        series = xr.DataArray(
            self.random.normal(size=(2, 300)), {"site": ["a", "b"], "t": range(300)}
        )
        return localcov.variance(series, dim="t", bandwidth=20)

    def directions(self):
        return localcov.autocovariance(
            self.stack[:48, :48, :2].transpose("time", ...), directional=True
        )


#: The formats, a text on the page, a list and its last choice, and the text that this brings.
KINDS = {
    "date": ("zarr tif", "time 2020-03-01", "Variable", "why a value"),
    "draws": ("zarr", "Prediction", "Variable", "why a value"),
    "units": ("zarr tif", "Outlines", "Variable", "why a value"),
    "alignment": ("nc", "Difference after", "Variable", "why a value"),
    "spectrum": ("nc csv", "Spectrum", "Time", "2020-02-01"),
    "zones": ("zarr nc gpkg parquet csv", NAMES[0], "Time", "2020-06-01"),
    "places": ("zarr gpkg csv", "Prediction", "Quantile", "Prediction"),
    "grid": ("zarr", "value zinc", "Quantile", "Prediction"),
    "variance": ("zarr", "Local standard deviation", "Site", "Fitted"),
    "directions": ("nc csv", "By lag vector", "Time", "2020-02-01"),
}


def written(dem, kind, out, seed=0):
    with warnings.catch_warnings(action="ignore"):
        localcov.write(result := getattr(Results(dem, seed), kind)().compute(), out, overwrite=True)
    return result


@pytest.mark.parametrize(
    ("kind", "suffix"), [(kind, suffix) for kind in KINDS for suffix in KINDS[kind][0].split()]
)
def test_a_result_is_shown_until_it_is_replaced_or_the_server_stops(
    browser, dem, tmp_path, kind, suffix
):
    _, first, control, then = KINDS[kind]
    written(dem, kind, out := tmp_path / f"result.{suffix}")
    localcov.quicklook(out)
    with visit(browser, out) as tab:
        tab.wait_for(first)
        choices = tab.control(control)
        choices.select_option(index=choices.locator("option").count() - 1)
        tab.page.locator("div", has_text=then).locator("visible=true").last.wait_for()
        expect(tab.page.locator(".busy")).to_have_count(0, **WAIT)
        expect(tab.problems()).to_have_count(0)
        written(dem, kind, out, seed=1)
        choices.select_option(index=0)
        tab.problems().filter(has_text="has been replaced").first.wait_for()
        assert not tab.faults
        tab.server.kill()
        tab.wait_for("localcov has stopped")
        tab.faults.clear()


@pytest.mark.parametrize("suffix", ["zarr", "gpkg"])
def test_the_map_and_the_table_of_zones_are_linked(browser, dem, tmp_path, suffix):
    result = written(dem, "zones", out := tmp_path / f"zones.{suffix}")
    with visit(browser, out) as tab:
        names = tab.page.locator(".rows td:first-child")
        expect(names).to_have_text(NAMES, **WAIT)
        tab.until("features", "m.data.xs.length == 3")
        np.testing.assert_allclose(
            tab.ask("features", "[...m.data.value]"), result["mean"][:, 0], 1e-6
        )
        tab.click(*place(380, 410), name="places map")
        expect(tab.page.locator(".chosen td").first).to_have_text("South", **WAIT)
        tab.wait_for("with its 95% interval")

        tab.page.locator(".rows th").first.click()
        expect(names).to_have_text(sorted(NAMES))
        tab.control("Search").press_sequentially("MIDD")
        expect(names).to_have_text(["Middle"], **WAIT)
        names.click()
        tab.page.locator(".heading", has_text="Middle").wait_for()
        mean = tab.page.locator("tr:has(td:text('Mean')) td").last
        tab.control("Time").select_option("2020-06-01")
        tab.page.locator(".line", has_text="Middle").filter(has_text="2020-06-01").wait_for()
        said = float(mean.inner_text().split()[0])
        assert said == pytest.approx(float(result["mean"][1, 5]), abs=0.2)
        assert tab.page.locator("b").count() == 0


def test_a_place_follows_the_quantile_of_a_table(browser, dem, tmp_path):
    result = written(dem, "places", out := tmp_path / "places.csv")
    with visit(browser, out) as tab:
        tab.page.locator(".rows td").first.click()
        for quantile in 0.1, 0.9:
            tab.control("Quantile").select_option(str(quantile))
            tab.page.locator(".line", has_text="·").filter(
                has_text=f"quantile {quantile}"
            ).wait_for()
            said = tab.page.locator("tr:has(td:text('Quantiles')) td").last.inner_text()
            expected = result["quantiles"].sel(quantile=quantile).values[0]
            assert float(said) == pytest.approx(expected, rel=0.01)
