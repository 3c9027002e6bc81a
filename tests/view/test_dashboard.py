"""The dashboard's parts with no browser, where all work is done on the spot."""

import asyncio
import errno
import json
import shlex
import socket
import threading
import time
from dataclasses import replace

import dask.array as da
import geopandas
import numpy as np
import panel as pn
import pytest
import shapely
import xarray as xr

import localcov
from localcov.io.store import stored
from localcov.methods.estimate.views import variogram_at
from localcov.view import style
from localcov.view.dashboard import charts
from localcov.view.dashboard.details import Spot
from localcov.view.dashboard.explorer import Explorer
from localcov.view.dashboard.features import Features
from localcov.view.dashboard.launcher import RUNS, Launcher
from localcov.view.dashboard.page import Page
from localcov.view.dashboard.runs import Run
from localcov.view.opening import open_result, scene_at, scene_of
from localcov.view.tiles import Box
from tests.view.terrain import GAP, interrupt, place


@pytest.fixture(autouse=True)
def no_earlier_runs():
    RUNS.clear()


def huge(read):
    """A lazy raster of 256 chunks with alpha 1. The set ``read`` gathers those that are read."""
    tile = localcov.simulate.power_law(1024, alpha=1).values.astype("float32")

    def chunk(block_id=None):
        read.add(block_id)
        return tile

    values = da.map_blocks(chunk, chunks=((1024,) * 16,) * 2, meta=tile[:0, :0])
    return xr.DataArray(values, dims=("y", "x"))


def chart_of(spot, title):
    return spot.charts()[title].make(spot)


def enter(launcher, action="edit", **given):
    """Send what the browser would, with these fields changed."""
    values = dict(launcher.values)
    titles = {key.rpartition(" ")[0] for key in values}
    if name := given.pop("estimator", None):
        values["estimator"] = next(title for title in titles if title.startswith(name))
    for name, value in given.items():
        key = name if name in values else f"{values['estimator']} {name}"
        values[key] = value if isinstance(value, bool) else str(value)
    launcher.form.sent = [json.dumps({"action": action, "time": time.time(), "values": values})]
    assert not launcher._page.problem.visible, launcher._page.problem.object
    return json.loads(*launcher.form.news)


def options_at(path):
    return json.loads(xr.open_zarr(path).attrs["localcov_options"])


def shown(explorer):
    return explorer.maps.right.source.data["image"][0][::-1]


def test_the_switch_hides_flagged_pixels_and_no_others(dem):
    result = localcov.estimate(localcov.open_raster(dem)[:200, :200]).compute()
    result["flags"][50:70, 20:90] = 4
    explorer = Explorer(Page(), scene_of(result))
    assert np.isfinite(shown(explorer)[50:70, 20:90]).all()
    explorer.hide.value = True
    np.testing.assert_array_equal(np.isnan(shown(explorer)), result["flags"] != 0)


def test_colours_hold_still_unless_fitted_to_the_view(maps):
    explorer = Explorer(Page(), scene_at(maps))
    before = explorer.maps.right.legend.object
    explorer.viewport.box = Box.around(*place(500, 500), 200, 200)
    explorer.refresh()
    assert explorer.maps.right.legend.object == before
    explorer.stretch.value = True
    assert explorer.maps.right.legend.object != before


def test_each_layer_can_be_chosen(dem):
    heights = localcov.open_raster(dem)[:80, :80]
    stack = xr.concat([heights, 3 * heights], "time")
    explorer = Explorer(Page(), scene_of(localcov.estimate(stack)))
    explorer.variable.value = "roughness"
    first = shown(explorer)
    explorer.layers.selects[0].value = 1
    np.testing.assert_allclose(shown(explorer), 3 * first, rtol=1e-3)


def test_the_charts_of_a_place_agree_with_their_fits(maps):
    scene = scene_at(maps)
    spots = [Spot(scene, *place(row, 900), {}) for row in (0, 200, 500, 800)]
    variograms = xr.concat([variogram_at(spot)[0].isel(lag=[0, 1]) for spot in spots], "spot")
    assert np.median(variograms.observed / variograms.fitted) == pytest.approx(1, abs=0.08)
    # The planted grain runs at 60°, and increments along it are the smallest for their length.
    per_length = (variograms.observed / variograms.distance**1.5).mean(["spot", "lag"])
    assert per_length.idxmin() == pytest.approx(45)
    spectra = [chart_of(spot, "Local periodogram").parts for spot in spots]
    assert np.median([power.y / model.y for model, power in spectra]) == pytest.approx(1, abs=0.2)
    assert list(spots[0].charts()) == ["Local variogram by direction", "Local periodogram"]
    drawn = charts.rendered(chart_of(spots[0], "Local variogram by direction"))
    assert drawn.yaxis[0].axis_label.endswith("(m²)")


def test_a_profile_takes_the_short_way_across_the_gap(filled):
    scene, title = scene_at(filled), "Profile across the gap"
    band, line, _ = chart_of(Spot(scene, *place(315, 406), {}), title).parts
    inside = band.top > band.y
    np.testing.assert_allclose(line.x[inside], 10 * np.arange(-6, 6))
    np.testing.assert_array_equal(line.y[inside], xr.open_zarr(filled).prediction[315, GAP[1]])
    with pytest.raises(localcov.LocalcovError, match="no gap"):
        chart_of(Spot(scene, *place(900, 900), {}), title)


def test_a_grid_made_from_points_asks_for_no_raster():
    points = localcov.simulate.points(200)
    explorer = Explorer(Page(), scene_of(localcov.krige(points, value="value", resolution=3)))
    explorer.click(15, 15)
    assert "±" in explorer.details.values.object
    assert not explorer.maps.left.view.visible
    assert not explorer.details.charts


@pytest.mark.parametrize(
    ("estimator", "options", "name"),
    [
        ("estimate", {"bandwidth": 10, "order": 3, "lag": 2}, "alpha"),
        ("estimate", {"bandwidth": "100m"}, "alpha"),
        ("spectral", {"window": 16}, "nu"),
        ("fill", {"holes_only": True}, "prediction"),
    ],
)
def test_preview_button_and_command_give_the_same(dem, tmp_path, cli, estimator, options, name):
    left, top = place(270, 370)
    source = localcov.open_raster(dem, bounds=(left, top - 900, left + 1000, top))
    launcher = Launcher(Page(), scene_of(None, source))
    news = enter(launcher, estimator=estimator, out=tmp_path / "it's made.zarr", **options)
    expected = getattr(localcov, estimator)(source, **options)[name].values
    np.testing.assert_allclose(shown(launcher.explorer), expected, rtol=1e-4)

    command = shlex.split(news["command"])
    enter(launcher, "run")
    assert "Wrote" in launcher.status.object
    by_button = xr.open_zarr(command[3])[name].values
    np.testing.assert_allclose(by_button, expected, rtol=2e-3)
    assert cli(*command[1:], "--overwrite").status == 0
    np.testing.assert_array_equal(xr.open_zarr(command[3])[name], by_button)


def test_a_preview_of_a_huge_raster_computes_only_what_is_in_view():
    launcher = Launcher(Page(), scene_of(None, huge(read := set())))
    assert np.nanmean(shown(launcher.explorer)) == pytest.approx(1, abs=0.05)
    assert len(read) < 30
    assert enter(launcher)["command"].startswith("localcov.write(localcov.estimate(raster, ")


def test_a_huge_lazy_result_is_previewed():
    result = localcov.estimate(huge(read := set()))
    page = localcov.dashboard(result).__panel__()
    _, right = (pane.object for pane in page.select(pn.pane.Bokeh) if pane.object)
    (image,) = right.select_one({"name": "result"}).data["image"]
    assert np.nanmean(image) == pytest.approx(1, abs=0.05)
    assert len(read) < 30


def test_a_gap_in_a_preview_has_the_colour_that_its_legend_gives(dem):
    launcher = Launcher(Page(), scene_of(None, localcov.open_raster(dem)[250:380, 350:480]))
    right = launcher.explorer.maps.right
    values, shadows = (renderer.glyph.color_mapper for renderer in right.plot.renderers[:2])
    assert values.nan_color in right.legend.object
    assert shadows.palette[0] == "#00000000"


def test_bad_options_and_a_taken_output_are_told_in_the_forms_words(dem, maps):
    launcher = Launcher(Page(), scene_of(None, dem))
    enter(launcher, bandwidth=-1)
    assert "problem" in launcher.status.object
    assert "bandwidth" in launcher.status.object
    enter(launcher, bandwidth=8)
    assert "problem" not in launcher.status.object
    before = shown(launcher.explorer)
    enter(launcher, "run", bandwidth=6, out=maps)
    assert "exists: switch on Overwrite" in launcher.status.object
    assert "--" not in launcher.status.object
    assert np.nanstd(shown(launcher.explorer)) > 1.15 * np.nanstd(before)  # As the form has it.
    assert options_at(maps)["bandwidth"] == 16


def test_a_part_of_a_file_gets_no_command_for_the_whole(dem):
    part = localcov.open_raster(dem).isel(x=slice(100), y=slice(100))
    assert enter(Launcher(Page(), scene_of(None, part)))["command"].startswith("localcov.write(")


def test_the_page_does_not_ask_a_lost_scheduler_for_its_link(dem, monkeypatch):
    class Client:
        id, answers = "lost after one answer", iter(["http://127.0.0.1/status"])
        dashboard_link = property(lambda client: next(client.answers))

    monkeypatch.setattr("localcov.view.dashboard.launcher.current_client", Client)
    launcher = Launcher(Page(), scene_of(None, localcov.open_raster(dem)[:64, :64]))
    enter(launcher, bandwidth=8)
    assert "http://127.0.0.1/status" in launcher.status.object


def test_a_garbled_message_is_told(dem):
    launcher = Launcher(page := Page(), scene_of(None, localcov.open_raster(dem)[:64, :64]))
    launcher.form.sent = ['{"action": "run", "values": {"estimator": "none"}}']
    assert "KeyError" in page.problem.object


def test_newer_work_takes_the_place_of_older_and_a_failure_is_told():
    begun, may_end, worked, seen = threading.Event(), threading.Event(), [], []

    def slow():
        begun.set()
        may_end.wait()

    async def ask():
        page, told = Page(), asyncio.Event()
        page.later("topic", slow, seen.append)
        begun.wait()
        assert not page.is_idle("topic")
        page.later("topic", lambda: worked.append("skipped"), seen.append)
        page.later("topic", lambda: 1 / 0, seen.append, lambda why: (seen.append(why), told.set()))
        may_end.set()
        await asyncio.wait_for(told.wait(), 30)

    asyncio.run(ask())
    assert (worked, seen) == ([], ["ZeroDivisionError: division by zero"])


def test_refusals(refused, dem, maps, tmp_path, monkeypatch):
    (table := tmp_path / "points.csv").write_text("x,y,value\n1,2,3\n")
    assert "holds no result" in refused("dashboard", table)
    assert "absent.zarr" in refused("dashboard", tmp_path / "absent.zarr")
    assert "has no source" in refused("dashboard", dem, "--source", dem)
    assert "port" in refused("dashboard", maps, "--port", 70_000)
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "is in use" in refused("dashboard", maps, "--port", taken.getsockname()[1])
    monkeypatch.setattr("localcov.view.dashboard.function.find_spec", lambda name: None)
    assert "dashboard extra" in refused("dashboard", maps)


@pytest.mark.parametrize(
    ("finished", "action", "fields", "said", "bandwidth"),
    [
        (False, "finish", {}, "keeping", 16),
        (False, "run", {"overwrite": True}, "keeping", 16),
        (False, "again", {}, "Wrote", 16),
        (False, "again", {"bandwidth": 12}, "Wrote", 12),
        (False, "run", {"bandwidth": 12, "overwrite": True}, "Wrote", 12),
        (False, "run", {"bandwidth": 12}, "bandwidth was 16 and is now 12", None),
        (True, "finish", {"overwrite": True}, "keeping", 16),
        (True, "finish", {}, "switch on Overwrite", 8),
        (True, "again", {}, "switch on Overwrite", 8),
        (True, "run", {}, "switch on Overwrite", 8),
    ],
)
def test_what_follows_a_cancelled_run_is_decided_by_the_store(
    dem, tmp_path, monkeypatch, finished, action, fields, said, bandwidth
):
    def cancel_half_way(run, progress):
        if 0 < progress.done < progress.total:
            run.cancelled.set()
        note(run, progress)

    source, note, out = localcov.open_raster(dem)[:512, :512], Run._note, tmp_path / "a.zarr"
    if finished:
        localcov.write(localcov.estimate(source, bandwidth=8), out)
    first = Launcher(Page(), scene_of(None, source))
    with monkeypatch.context() as patch:
        patch.setattr(Run, "_note", cancel_half_way)
        patch.setattr("localcov.run.sizing.choose_chunk", lambda *_: [128])
        assert enter(first, "run", out=out, overwrite=True)["offered"][:2] == ["finish", "again"]
    assert "Cancelled" in first.status.object
    enter(first, "run", bandwidth="wide")  # A refused run loses nothing.

    RUNS.clear()
    again = Launcher(Page(), scene_of(None, source))
    news = enter(again, out=f"{out}/", **fields)
    assert ("finish" in news["offered"]) == ("bandwidth" not in fields)
    if "bandwidth" in fields:  # The command does what the one button that is offered does.
        assert "overwrite=True" in news["command"]
    enter(again, action)
    assert said in again.status.object
    assert ("keeping" in again.status.object) == (said == "keeping")
    assert options_at(out)["bandwidth"] == (bandwidth or 16)
    assert stored.status(out).complete == bool(bandwidth)


def test_a_profile_ends_where_nothing_was_filled():
    values = localcov.simulate.power_law(64, seed=0).values
    values[:, 20:] = np.nan
    scene = scene_of(localcov.fill(values, max_distance=5).compute())
    chart = chart_of(Spot(scene, *scene.frame.centre_of(30, 22), {}), "Profile across the gap")
    assert "5 pixels across" in chart.title


def test_an_unfinished_run_paints_no_input_as_missing(dem, tmp_path, monkeypatch):
    monkeypatch.setattr("localcov.view.scene._MOST_INPUT_PIXELS", 0)
    interrupt(localcov.estimate(localcov.open_raster(dem), chunk=256), out := tmp_path / "a.zarr")
    left = Explorer(Page(), replace(scene_at(out), is_settled=False)).maps.left
    assert "as the run gets there" in left.caption.object
    assert style.GAP not in left.legend.object


def test_a_run_that_lacks_only_its_export_is_finished(dem, tmp_path, monkeypatch):
    def disk_is_full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    launcher = Launcher(Page(), scene_of(None, localcov.open_raster(dem)[:200, :200]))
    with monkeypatch.context() as patch:
        patch.setattr("localcov.io.export.function.write_file", disk_is_full)
        assert enter(launcher, "run", out=tmp_path / "a.tif")["offered"][0] == "finish"
    assert "not yet exported" in launcher.begun.object
    enter(launcher, "finish")
    assert [path.name for path in tmp_path.iterdir()] == ["a.tif"]


def page_of(result, out):
    localcov.write(result, out)
    localcov.quicklook(out)
    shown = Features(page := Page(), open_result(out))
    assert not page.problem.visible, page.problem.object
    return shown, json.loads(shown.table.names[0])["cells"]


def discs(names, rows):
    shapes = [shapely.Point(place(row, 100)).buffer(200) for row in rows]
    return geopandas.GeoDataFrame({"name": names}, geometry=shapes, crs="EPSG:32633")


@pytest.mark.parametrize("suffix", ["zarr", "gpkg", "csv"])
def test_zones_keep_their_names_and_dates_when_names_or_outlines_repeat(dem, tmp_path, suffix):
    dates = xr.DataArray([0.0, 10], {"time": np.array(["2020-01", "2020-02"], "M8[ns]")})
    stack, names = dates + localcov.open_raster(dem)[:200, :200], ["NA", "001", "001"]
    result = localcov.zones(stack, discs(names, [50, 50, 150]), id="name")
    shown, first = page_of(result, tmp_path / f"zones.{suffix}")
    assert first == names
    shown.table.param.watch((sent := []).append, ["names", "columns", "labels"])
    shown.layers.selects[0].value = 1
    assert [event.name for event in sent] == ["columns"]
    np.testing.assert_allclose(shown.map.source.data["value"], result["mean"][:, 1], 1e-6)


@pytest.mark.parametrize("suffix", ["zarr", "gpkg"])
def test_bands_of_height_colour_their_zone_by_its_mean(dem, tmp_path, suffix):
    old, areas = localcov.open_raster(dem)[:200, :200], discs(["a", "b"], [50, 150])
    result = localcov.zones(1.5 * old, areas, minus=old, height_step=5, id="name")
    shown, _ = page_of(result, tmp_path / f"bands.{suffix}")
    whole = localcov.zones(0.5 * old, areas, id="name")["mean"].sel(zone=result["zone"].values)
    np.testing.assert_allclose(shown.map.source.data["value"], whole, 1e-4)


@pytest.mark.parametrize("suffix", ["zarr", "gpkg", "csv"])
def test_a_band_of_height_is_not_taken_for_its_whole_zone(dem, tmp_path, suffix):
    old, areas = localcov.open_raster(dem)[:200, :200], discs(["a", "b"], [50, 150])
    result = localcov.zones(1.5 * old, areas, minus=old, height_step=5, id="name")
    shown, _ = page_of(result, tmp_path / f"bands.{suffix}")
    assert json.loads(shown.table.names[1])["cells"] == result["height"].values.tolist()
    shown.table.row = 1
    assert f"a  ·  height {result['height'].values[1]:g}" in shown.details.values.object
    assert shown.details.charts["By height"].plot.visible


@pytest.mark.parametrize("suffix", ["zarr", "gpkg"])
def test_zones_keep_their_units_and_their_zero(dem, tmp_path, suffix):
    old = localcov.open_raster(dem)[:200, :200].assign_attrs(units="m")
    result = localcov.zones(old + 2, discs(["a", "b"], [50, 150]), minus=old, id="name")
    shown, _ = page_of(result, tmp_path / f"change.{suffix}")
    assert json.loads(shown.table.columns[0])["title"] == "Mean (m)"
    assert shown.map._map.colours.low == -shown.map._map.colours.high


def test_a_small_store_is_read_anew_as_it_fills(dem, tmp_path):
    result = localcov.estimate(localcov.open_raster(dem), stride=8, chunk=256)
    interrupt(result, out := tmp_path / "a.zarr")
    scene = scene_at(out)
    before = np.isfinite(scene.sample("alpha", {})).mean()
    with pytest.raises(InterruptedError):
        localcov.write(result, out, resume=True, progress=stop_at_the_end)
    assert before < 0.8 < np.isfinite(scene.sample("alpha", {})).mean()


def stop_at_the_end(progress):
    if progress.total and progress.done == progress.total:
        raise InterruptedError


def test_a_click_on_a_stack_gives_the_series_and_says_how_far_the_data_are():
    field = localcov.simulate.power_law(48, seed=0).values
    dates = np.array(["2020-01", "2020-02", "2020-03"], "M8[ns]")
    stack = xr.DataArray([field, field + 1, field + 5], {"time": dates}, ("time", "y", "x"))
    stack[0, :20] = np.nan
    explorer = Explorer(Page(), scene_of(localcov.fill(stack).compute(), stack))
    spot = Spot(explorer.scene, *explorer.scene.frame.centre_of(10, 24), {"time": 0})
    np.testing.assert_allclose(spot.series("prediction", "time").parts[1].y[1:], stack[1:, 10, 24])
    assert variogram_at(spot)[1].endswith("10 pixels away")
    explorer.click(*explorer.scene.frame.centre_of(10, 24))
    assert explorer.details.charts["Through time"].plot.visible


@pytest.mark.parametrize("suffix", ["zarr", "gpkg", "csv"])
def test_kriged_polygons_are_known_by_their_names(tmp_path, suffix):
    boxes = shapely.box([2, 15], 2, [12, 25], 12)
    fields = geopandas.GeoDataFrame({"name": ["West", "East"]}, geometry=boxes)
    result = localcov.krige(localcov.simulate.points(80), value="value", at=fields)
    assert page_of(result, tmp_path / f"fields.{suffix}")[1] == ["West", "East"]


@pytest.mark.parametrize("name", ["a.csv", "a.parquet", "a.gpkg", "a.tif", "a.zarr"])
def test_a_missing_file_is_called_missing(tmp_path, name):
    with pytest.raises(localcov.LocalcovError, match="does not exist"):
        localcov.dashboard(tmp_path / name)
