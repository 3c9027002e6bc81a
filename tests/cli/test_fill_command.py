"""``localcov fill`` on real files."""

import numpy as np
import pytest
import rasterio
import xarray as xr

import localcov
from tests.methods.fill import gaps


def test_voids_of_a_dem_to_geotiff(cli, data, tmp_path):
    source, out = data / "dem/exploradores_aster.tif", tmp_path / "filled.tif"
    status, _, err = cli("fill", source, out, "--validate")
    assert status == 0, err
    assert all(word in err for word in ("RMSE", "MAE", "CRPS", "coverage"))
    with rasterio.open(source) as before, rasterio.open(out) as after:
        assert (after.crs, after.transform) == (before.crs, before.transform)
        assert after.descriptions == ("prediction", "sd", "flags")
        heights, (prediction, sd, flags) = before.read(1, masked=True), after.read()
    np.testing.assert_array_equal(prediction[~heights.mask], heights.compressed())
    np.testing.assert_array_equal(sd > 0, heights.mask)
    assert heights.min() - 100 < prediction.min() < prediction.max() < heights.max() + 100
    assert not flags.any()


def test_what_is_left_is_counted(cli, data, tmp_path):
    out = tmp_path / "filled.zarr"
    status, _, err = cli("fill", data / "heaton/satellite_train.tif", out, "--max-distance", 5)
    assert status == 0, err
    left = xr.open_zarr(out).prediction.isnull()
    assert int(left.sum()) == 14_854
    assert "9.9%" in err
    assert "no data within the largest distance" in " ".join(err.split())


def test_a_time_series_with_draws_keeps_the_sea_empty(cli, data, tmp_path):
    source, out = data / "netcdf/oisst_reduced.nc", tmp_path / "filled.nc"
    status, _, err = cli("fill", source, out, "--var", "sst", "--holes-only", "--draws", 2)
    assert status == 0, err
    with xr.open_dataset(out) as result:
        assert result.sizes["draw"] == 2
        assert result.prediction.sel(lat=-85).isnull().all()  # Antarctica is open to the edge.
        assert 15 < result.prediction.sel(lat=-25, lon=134).item() < 32  # Australia is a hole.


def test_a_mask_file_for_all_bands(cli, refused, data, tmp_path):
    source, mask, out = data / "optical/olinda_etm.tif", tmp_path / "m.tif", tmp_path / "f.zarr"
    with rasterio.open(source) as scene:
        cloud = gaps.disc(scene.shape, 100, 120, 10)
        with rasterio.open(mask, "w", **scene.profile | {"count": 1, "nodata": 0}) as file:
            file.write(cloud.astype(np.uint8), 1)
    status, _, err = cli("fill", source, out, "--mask", mask)
    assert status == 0, err
    np.testing.assert_array_equal(xr.open_zarr(out).sd > 0, [cloud] * 6)
    other = data / "dem/carrizo_lidar.tif"
    assert "the mask" in refused("fill", other, tmp_path / "g.zarr", "--mask", mask)
    localcov.export(localcov.open_raster(mask), ours := tmp_path / "ours.tif")
    assert "input" in refused("fill", source, ours, "--mask", ours, "--overwrite")
    before = mask.read_bytes()
    assert "the input" in refused("fill", source, mask, "--mask", mask, "--overwrite")
    assert mask.read_bytes() == before


@pytest.mark.parametrize("name", ["south_up_tiny.tif", "esri_ascii.asc", "curvilinear.nc"])
def test_awkward_files(cli, data, tmp_path, name):
    status, _, err = cli("fill", data / "odd" / name, tmp_path / "filled.zarr")
    assert status == 0, err
    result = xr.open_zarr(tmp_path / "filled.zarr")
    assert np.isfinite(result.prediction).all()
    assert (result.sd > 0).any()


def test_bands_borrow_from_one_another_and_keep_their_names(cli, data, tmp_path):
    source, out = tmp_path / "scene.tif", tmp_path / "filled.tif"
    with rasterio.open(data / "optical/olinda_etm.tif") as scene:
        truth = scene.read([2, 3, 4], window=((0, 96), (0, 96)))
        profile = scene.profile | {"count": 3, "nodata": 0, "width": 96, "height": 96}
    hidden = gaps.stripes((96, 96))
    with rasterio.open(source, "w", **profile) as file:
        file.write(truth * ~(hidden & (np.arange(3) == 1)[:, None, None]))
        file.descriptions = "green", "red", "nir"
    status, _, err = cli("fill", source, out, "--along", "band")
    assert status == 0, err
    with rasterio.open(out) as filled:
        assert filled.descriptions[1::3] == tuple(
            f"{v} band=2 (red)" for v in ("prediction", "sd", "flags")
        )
        assert (filled.read(2) - truth[1])[hidden].std() < 0.4 * truth[1][hidden].std()


def test_an_older_dem_on_another_grid_guides_the_glaciers(cli, data, tmp_path):
    folder, out = data / "change", tmp_path / "filled.zarr"
    part = localcov.open_raster(folder / "rainier_2015.tif")[300:460, 320:480]
    bounds = [float(end(part[axis])) for end in (np.min, np.max) for axis in "xy"]
    options = "--guide", folder / "rainier_1970.tif", "--within", folder / "rainier_glaciers.shp"
    options += "--bounds", *bounds, "--max-distance", "2km", "--validate"
    status, _, err = cli("fill", folder / "rainier_2015.tif", out, *options)
    assert status == 0, err
    assert "67 pixels" in err
    assert "with the guides" in " ".join(err.split())
    assert set(np.unique(xr.open_zarr(out).flags)) <= {0, 2}
