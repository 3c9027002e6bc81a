"""What a method gets by declaring it: charts under its maps, and curves of a clicked place."""

import numpy as np
import pytest
import shapely
import xarray as xr

import localcov
from localcov.metadata import Description
from localcov.presentation.charts import Chart, Coloured, Curve, band
from localcov.presentation.hooks import PlaceChart, Views
from localcov.view.dashboard.explorer import Explorer
from localcov.view.dashboard.page import Page
from localcov.view.opening import scene_of

LAGS = np.array([1, 2, 4])


@pytest.fixture
def declare(monkeypatch):
    """Give a listed method other views, and return a result of it with maps along ``lag``."""

    def declared(**views):
        monkeypatch.setattr("localcov.methods.fill.VIEWS", Views(**views))
        rows = xr.DataArray(np.indices((600, 500))[0] + 1.0, dims=("y", "x"))
        result = xr.Dataset({"curve": xr.DataArray(LAGS, {"lag": LAGS}) * rows, "knee": rows})
        description = Description(inner_dims=("lag",), pictured=("knee",))
        return description.given_to(result.assign_attrs(localcov_estimator="fill"), {})

    return declared


def test_charts_stand_under_the_maps(declare, tmp_path):
    def charts(sample):
        assert sample["knee"].size <= 256**2
        typical = sample["curve"].median(["y", "x"])
        values = xr.DataArray([1.0, 2.0], name="depth")
        triangles = shapely.polygons([[(0, 0), (1, 0), (0, 1)], [(2, 0), (3, 0), (2, 1)]])
        return [
            Chart([Curve(sample["lag"].values, typical.values)], title="Curve", log=(True, True)),
            Chart([Coloured(triangles, None, values)], title="Polygons", aspect=1),
            Chart([Coloured(np.arange(2), np.arange(2), values)], title="Dots"),
        ]

    figure = localcov.quicklook(declare(charts=charts), tmp_path / "picture.png")
    found = {title: axes for axes in figure.axes if (title := axes.get_title("left"))}
    assert list(found) == ["Knee", "Curve", "Polygons", "Dots"]
    np.testing.assert_allclose(found["Curve"].lines[0].get_ydata(), 300 * LAGS, rtol=0.01)
    assert found["Curve"].bbox.y1 < found["Knee"].bbox.y0
    assert found["Polygons"].get_xlim()[1] >= 3


def test_a_click_gives_the_whole_curve_of_a_place(declare):
    def curve(click):
        cell = click.window(["curve"], *(range(i, i + 1) for i in click.index)).squeeze()
        return Chart([Curve(cell["lag"].values, cell["curve"].values)], title="as stored")

    scene = scene_of(declare(clicked=(PlaceChart("Its curve", curve),)))
    explorer = Explorer(Page(), scene)
    explorer.click(*scene.frame.centre_of(9, 20))
    chart = explorer.details.charts["Its curve"]
    drawn = chart.plot.object.renderers[0].data_source.data
    assert (list(drawn["x"]), list(drawn["y"])) == ([1, 2, 4], [10, 20, 40])
    assert "as stored" in chart.caption.object


def test_a_thinned_band_keeps_its_extremes():
    low, high = np.zeros(1000), np.ones(1000)
    low[333], high[777] = -5, 9
    whole = band(np.arange(1000), low, high)
    thin, near = whole.thinned(50), whole.thinned(50, (320, 350))
    assert (len(thin.x), thin.y.min(), thin.top.max()) == (50, -5, 9)
    np.testing.assert_array_equal(near.x, np.arange(319, 351))
