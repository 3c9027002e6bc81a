"""Grids: a raster's own, an area's, lazy ones, and their pictures."""

import geopandas
import numpy as np
import pyproj
import pytest
import shapely
import xarray as xr
from distributed import LocalCluster
from scipy.spatial.distance import cdist

import localcov
from localcov import LocalcovError
from localcov.methods.krige import results
from tests.methods.krige.kriging import waves
from tests.methods.krige.test_krige import krige

TABLE = waves(100)
CORNER = TABLE[TABLE.x + TABLE.y < 10]  # Its box has a corner that is far from all of it.


def cells(result):
    return np.stack(np.meshgrid(result.x, result.y), axis=-1).reshape(-1, 2)


@pytest.fixture
def lazy(monkeypatch):
    monkeypatch.setattr(results, "MOST_IN_MEMORY", 100)


def test_a_raster_in_another_crs_gives_its_grid_where_it_has_values():
    table = TABLE * [100, 100, 1] + [5e5, 5e6, 0]
    lon, lat = 9 + np.arange(12) / 1e3, 45.162 - np.arange(8) / 1e3
    raster = xr.DataArray(np.zeros((8, 12)), {"lat": lat, "lon": lon})
    raster[2:4] = np.nan
    result = localcov.krige(table, value="value", crs=32632, at=raster)
    xy = pyproj.Transformer.from_crs(4326, 32632).transform(*np.meshgrid(lat, lon, indexing="ij"))
    expected = krige(table, np.reshape(xy, (2, -1)).T)[0].reshape(8, 12) + raster
    np.testing.assert_allclose(result.prediction, expected, atol=1e-6)
    assert ((result.flags == 4) == raster.isnull()).all()


def test_an_area_is_covered_and_nothing_else():
    disc = shapely.Point(9, 5).buffer(3.01)
    area = geopandas.GeoDataFrame(geometry=[disc])
    result = localcov.krige(TABLE, value="value", resolution=0.5, within=area)
    inside = shapely.contains_xy(disc, *cells(result).T)
    assert inside.sum() == pytest.approx(4 * disc.area, rel=0.05)
    expected = np.where(inside, krige(TABLE, cells(result))[0], np.nan)
    np.testing.assert_allclose(result.prediction.values.ravel(), expected)
    np.testing.assert_allclose(krige(TABLE, cells(result), within=area)[0], expected)
    with pytest.raises(LocalcovError, match="no place lies"):
        krige(TABLE, [[0, 0]], within=area)
    with pytest.raises(LocalcovError, match="give theirs with --crs"):
        krige(TABLE + 5e5, None, resolution=1, within=area)


def test_far_cells_are_flagged_and_not_drawn(tmp_path):
    flagged = localcov.krige(CORNER, value="value", resolution=0.25, flags=True)
    far = cdist(cells(flagged), CORNER[["x", "y"]]).min(axis=1) > flagged.far_distance
    assert 0.02 < far.mean() < 0.3
    np.testing.assert_array_equal(flagged.flags.values.ravel() == 2, far)
    plain = localcov.krige(CORNER, value="value", resolution=0.25)
    assert list(plain) == ["prediction", "sd"]
    assert plain.prediction.notnull().all()
    assert f"{far.sum():,} of them" in plain.localcov_note
    localcov.write(plain, tmp_path / "map.tif")
    figure = localcov.quicklook(tmp_path / "map.tif")
    drawn = np.ma.masked_invalid(figure.axes[0].images[0].get_array())[::-1]
    np.testing.assert_array_equal(drawn.mask.ravel(), far)
    dots = figure.axes[0].collections[0].get_offsets()
    np.testing.assert_allclose(np.sort(dots[:, 0]), np.sort(CORNER.x), atol=1e-6)
    assert "Variogram of value" in [axes.get_title("left") for axes in figure.axes]


def test_a_large_grid_is_lazy_and_any_part_can_be_had():
    result = localcov.krige(TABLE, value="value", resolution=0.002, quantiles=[0.5], neighbours=8)
    assert result.prediction.size > 2e7
    part = result.isel(x=slice(-3, None), y=slice(-2, None)).compute()
    expected = krige(TABLE, cells(part), neighbours=8)[0]
    np.testing.assert_allclose(part.quantiles.values.ravel(), expected)


@pytest.mark.usefixtures("lazy")
def test_a_run_resumes_on_the_same_samples_only(tmp_path):
    def grid(table):
        return localcov.krige(table[:12], value="value", resolution=0.02, exceed=0)

    def stop(progress):
        if 0 < progress.done < progress.total:
            raise KeyboardInterrupt

    out = tmp_path / "map.zarr"
    with pytest.raises(KeyboardInterrupt):
        localcov.write(grid(TABLE), out, progress=stop)
    with pytest.raises(LocalcovError, match="input has changed"):
        localcov.write(grid(TABLE.assign(value=-TABLE.value)), out, resume=True)
    assert "keeping" in localcov.write(grid(TABLE), out, resume=True)
    stored = xr.open_zarr(out).isel(x=slice(None, None, 50), y=slice(None, None, 50))
    expected = krige(TABLE[:12], cells(stored))[0]
    np.testing.assert_allclose(stored.prediction.values.ravel(), expected)


@pytest.mark.usefixtures("lazy")
def test_a_cluster_writes_a_grid_and_shows_progress(cli, tmp_path, monkeypatch):
    monkeypatch.setattr("localcov.io.progress.DELAY", 0)
    TABLE.to_csv(points := tmp_path / "points.csv")
    options = {"n_workers": 1, "processes": False, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", protocol="tcp", **options) as cluster:
        command = ["--value", "value", "--scheduler", cluster.scheduler_address]
        listed = cli("krige", points, tmp_path / "out.csv", *command, "--at", points)
        command += ["--resolution", 0.5, "--resume", "--quicklook", tmp_path / "map.png"]
        mapped, again = (cli("krige", points, tmp_path / "map.zarr", *command) for _ in "12")
    for outcome in listed, mapped:
        assert outcome.status == 0, outcome.err
        assert "100%" in outcome.err
        assert "Matérn variogram" in outcome.err
    assert "complete already" in again.err
    stored = xr.open_zarr(tmp_path / "map.zarr")
    np.testing.assert_allclose(stored.sd.values.ravel(), krige(TABLE, cells(stored))[1])


def test_the_meuse_exercise(cli, refused, data, tmp_path):
    area = tmp_path / "area.tif"
    localcov.write(localcov.open_raster(data / "odd/esri_ascii.asc"), area)
    command = ["krige", data / "points/meuse.csv", tmp_path / "zinc.nc", "--value", "zinc", "--log"]
    more = ["--quantiles", "0.025,0.975", "--exceed", 500]
    status, _, err = cli(*command, "--at", data / "odd/esri_ascii.asc", *more)
    assert status == 0, err
    with xr.open_dataset(command[2]) as result:
        assert (result.flags == 0).sum() == result.prediction.count() == 3103
        assert 20 < result.quantiles.min() < 113  # The least that was measured.
        assert 0.15 < result.exceedance.mean() < 0.35
    command[2] = area
    assert "the input" in refused(*command, "--at", area, "--overwrite")
    assert "the input" in refused(*command, "--resolution", 99, "--within", area, "--overwrite")
