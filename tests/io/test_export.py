"""GeoTIFF and NetCDF out, read back by GDAL and xarray."""

import numpy as np
import pytest
import rasterio
import xarray as xr
from affine import Affine

import localcov
from localcov.io import export_geotiff
from tests.io.made_rasters import UTM, gdal_file, labelled, surface, with_hole

NAMES = ["alpha", "alpha_se", "roughness", "scale", "anisotropy_ratio", "anisotropy_angle", "flags"]


def maps_of(folder, values, *, stride=1, **profile):
    path = gdal_file(folder / "in.tif", values, **profile)
    return localcov.estimate(localcov.open_raster(path), bandwidth=8, stride=stride)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    folder = tmp_path_factory.mktemp("export")
    localcov.write(maps_of(folder, with_hole(surface((300, 1100)))), folder / "maps.zarr")
    return folder / "maps.zarr"


def test_geotiff_is_cloud_optimised_named_and_placed(store, cli, tmp_path):
    assert cli("export", store, tmp_path / "a.tif").status == 0
    with rasterio.open(tmp_path / "a.tif") as file, xr.open_zarr(store) as stored:
        assert file.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
        assert list(file.descriptions) == NAMES
        assert (file.transform, file.crs.to_epsg()) == (UTM, 32633)
        assert np.isnan(file.nodata)
        assert file.overviews(1) == [2, 4, 8]
        for index, name in enumerate(NAMES, 1):
            np.testing.assert_array_equal(file.read(index), stored[name])
    assert [path.name for path in tmp_path.iterdir()] == ["a.tif"]


def test_netcdf_has_the_values_and_the_crs(store, cli, tmp_path):
    options = "--variables", "alpha,flags", "--quiet"
    assert cli("export", store, tmp_path / "a.nc", *options) == (0, "", "")
    with xr.open_dataset(tmp_path / "a.nc", decode_coords="all") as found:
        assert list(found.data_vars) == ["alpha", "flags"]
        assert found.alpha.rio.crs.to_epsg() == 32633
        assert found.flags.dtype.kind == "u"
        np.testing.assert_array_equal(found.alpha, xr.open_zarr(store).alpha)
    with rasterio.open(f"NETCDF:{tmp_path / 'a.nc'}:alpha") as file:
        assert file.transform.almost_equals(UTM)
        assert file.crs.to_epsg() == 32633


def test_overviews_average_angles_as_axes(tmp_path):
    angles = labelled(np.tile(np.float32([4, 178]), (600, 300))).rename("anisotropy_angle")
    localcov.export(angles, tmp_path / "a.tif")
    for level in (0, 1):
        with rasterio.open(tmp_path / "a.tif", overview_level=level) as file:
            np.testing.assert_allclose(file.read(1), 1, atol=1e-3)


@pytest.mark.parametrize("transform", [UTM @ Affine.rotation(30), Affine(2, 0, 10, 0, 3, 20)])
def test_a_strided_cell_lies_on_its_pixel(tmp_path, transform):
    localcov.write(maps_of(tmp_path, surface(), stride=3, transform=transform), tmp_path / "a.tif")
    with rasterio.open(tmp_path / "a.tif") as file:
        np.testing.assert_allclose(file.xy(5, 7), transform @ (21.5, 15.5), atol=1e-6)


def test_each_layer_is_a_band(tmp_path):
    result = maps_of(tmp_path, np.stack([surface(seed=seed) for seed in (1, 2)])).compute()
    localcov.export(result, tmp_path / "a.tif", variables=["alpha", "roughness"])
    with rasterio.open(tmp_path / "a.tif") as file:
        assert file.descriptions[1:3] == ("alpha band=2", "roughness band=1")
        np.testing.assert_array_equal(file.read(2), result.alpha[1])


def test_a_failed_export_leaves_the_old_file(store, refused, tmp_path, monkeypatch):
    def full_disk(*_):
        raise OSError(28, "No space left on device")

    (old := tmp_path / "a.tif").write_bytes(b"earlier")
    assert "--overwrite" in refused("export", store, old)
    assert "alpha_se" in refused("export", store, old, "--overwrite", "--variables", "alfa")
    assert ".tif or .nc" in refused("export", store, tmp_path / "a.png")
    monkeypatch.setattr(export_geotiff, "_write_overviews", full_disk)
    assert "No space" in refused("export", store, old, "--overwrite", "--quiet")
    assert list(tmp_path.iterdir()) == [old]
    assert old.read_bytes() == b"earlier"


def test_the_input_is_never_replaced(store, refused):
    assert "input" in refused("export", store, store.with_name("in.tif"), "--overwrite")
