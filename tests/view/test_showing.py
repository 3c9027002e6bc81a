"""In Chromium, the page shows what is there: the layer, the result and the view that it says."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from playwright.sync_api import expect

import localcov
from tests.view.browser import visit
from tests.view.terrain import SHAPE, TRANSFORM, place

LAPTOP = {"width": 1366, "height": 650}
_VIEW = "[m.x_range.start, m.x_range.end, m.y_range.start, m.y_range.end]"
_REPORTED = f"String(m.tags.slice(1, 5)) == String({_VIEW})"


def test_a_geotiffs_layers_and_a_reload_after_it_is_replaced(browser, months, tmp_path):
    def month():
        return round(np.mean(tab.image("input")[0]) / 100)

    raster, out = localcov.open_raster(months), tmp_path / "maps.tif"
    localcov.write(localcov.estimate(raster, bandwidth=4), out)
    with visit(browser, out) as tab:
        tab.wait_for_map()
        assert month() == 1
        tab.control("Time").select_option("1999-07-01")
        tab.until("input", "m.data.image[0][0] > 200")
        assert month() == 7
        tab.click(315, 235)
        said = tab.page.get_by_role("row").filter(has_text="Input").inner_text()
        assert float(said.split()[1]) == pytest.approx(700, abs=10)
        expect(tab.page.get_by_text("Anisotropy ticks")).to_be_visible()

        localcov.write(localcov.estimate(raster.isel(time=3), bandwidth=6), out, overwrite=True)
        tab.control("Variable").select_option("Roughness")
        tab.page.locator(".problem", has_text="has been replaced").first.wait_for()
        tab.page.reload()
        tab.wait_for("bandwidth 6")
        tab.wait_for_map()
        np.testing.assert_allclose(
            tab.image()[0][::-1], localcov.estimate(raster[3], bandwidth=6)["alpha"], atol=0.01
        )
        tab.click(315, 235)
        said = tab.page.get_by_role("row").filter(has_text="Input").inner_text()
        assert float(said.split()[1]) == pytest.approx(400, abs=10)


def test_quick_notches_of_the_wheel_on_a_laptop(browser, maps):
    with visit(browser, maps) as tab:
        tab.page.set_viewport_size(LAPTOP)
        tab.wait_for_map()
        tab.until("result map", f"m.inner_height < 500 && {_REPORTED}")
        tab.ask(
            "result map",
            "{window.spans = []; m.y_range.change.connect(() => spans.push(m.y_range.span))}",
        )
        before = tab.ask("result map", "m.y_range.span")
        tab.page.mouse.move(*tab.on_screen(*place(315, 406)))
        for pause in (30, 110, 130, 160, 200, 0):  # Answers to the first arrive among the last.
            tab.page.mouse.wheel(0, -100)
            tab.page.wait_for_timeout(pause)
        tab.until("result map", f"m.y_range.span < {0.4 * before} && {_REPORTED}")
        left, right, bottom, top = tab.ask("result map", _VIEW)
        tab.until("result", f"m.data.dw[0] < {1.1 * (right - left)}")
        assert (np.diff(tab.page.evaluate("spans")) <= 0).all()
        width, height = tab.ask("result map", "[m.inner_width, m.inner_height]")
        assert (right - left) / width == pytest.approx((top - bottom) / height, rel=0.02)
        x, y, wide, high = tab.image()[1]
        east, south = place(*np.subtract(SHAPE, 0.5))
        assert x <= max(left, TRANSFORM.c)
        assert y <= max(bottom, south)
        assert x + wide >= min(right, east)
        assert y + high >= min(top, TRANSFORM.f)

        tab.click(*place(280, 380))
        tab.wait_for("alpha = ")
        tab.wait_for("ν = ")
        assert tab.page.evaluate("scrollY") == 0
        figures = tab.page.locator(".bk-Figure")
        expect(figures).to_have_count(4)
        for part in (tab.page.locator(".marks"), tab.page.locator("table"), *figures.all()[:3]):
            box = part.bounding_box()
            assert box["y"] + box["height"] <= LAPTOP["height"], part
        expect(tab.page.get_by_text("no value")).to_have_count(2)


def test_each_series_of_a_table_has_its_axis_and_its_flags_in_words(browser, tmp_path):
    values = np.random.default_rng(0).normal(size=(2, 300)) * [[1], [50]]
    values[1, 100:200] = np.nan
    days = pd.date_range("2020", periods=300)
    series = xr.DataArray(values, {"site": ["calm", "wild"], "time": days})
    localcov.write(localcov.variance(series, dim="time", bandwidth=20), out := tmp_path / "v.csv")
    with visit(browser, out) as tab:
        tab.until("series chart", "m.document.is_idle")
        assert 1 < tab.ask("series chart", "m.y_range.end") < 5
        tab.control("Site").select_option("wild")
        tab.until("series chart", "m.y_range.end > 50")
        tab.wait_for("no input data")


def test_a_simulated_field_can_be_previewed_and_a_refusal_stands_out(browser, cli, tmp_path):
    field = tmp_path / "field.tif"
    assert cli("simulate", field, "--shape", 160).status == 0
    (tmp_path / "field-scales.zarr").write_text("taken")
    with visit(browser, field, folder=tmp_path) as tab:
        tab.wait_for_map()
        tab.control("Estimator").select_option(index=1)
        tab.control("Lag").and_(tab.page.locator("select")).wait_for()
        tab.control("Variable").select_option("Roughness")
        tab.page.locator(".heading", has_text="Roughness").wait_for()
        tab.until("result map", _REPORTED)
        fine = np.nanmedian(tab.image()[0])
        tab.control("Lag").select_option(index=3)
        tab.until("result", f"m.data.image[0].filter(v => v > {fine + 0.5}).length > 200")
        tab.click(80, -80)
        tab.page.locator(".heading", has_text="Alpha by scale").wait_for()
        tab.page.get_by_role("button", name="Run on the whole raster").click()
        refusal = tab.page.locator(".problem", has_text="field-scales.zarr")
        expect(refusal).to_have_css("color", "rgb(140, 29, 24)", timeout=60_000)
