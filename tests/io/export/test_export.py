"""GeoTIFF and NetCDF out, read back by GDAL and xarray."""

import shutil

import numpy as np
import pytest
import rasterio
import xarray as xr
from affine import Affine

import localcov
from localcov.io.export import geotiff
from tests.io.readers.made_rasters import UTM, gdal_file, labelled, surface, with_hole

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


def test_progress_is_told_as_by_write(store, tmp_path):
    told = []
    localcov.export(store, tmp_path / "a.nc", progress=told.append)
    assert told[-1].done == told[-1].total
    assert told[-1].seconds_left == 0


def test_each_layer_is_a_band(tmp_path):
    result = maps_of(tmp_path, np.stack([surface(seed=seed) for seed in (1, 2)])).compute()
    localcov.export(result, tmp_path / "a.tif", variables=["alpha", "roughness"])
    with rasterio.open(tmp_path / "a.tif") as file:
        assert file.descriptions[1:3] == ("alpha band=2", "roughness band=1")
        np.testing.assert_array_equal(file.read(2), result.alpha[1])


def test_a_failed_export_leaves_the_old_file(store, refused, tmp_path, monkeypatch):
    def full_disk(*_):
        raise OSError(28, "No space left on device")

    localcov.export(labelled(surface()), old := tmp_path / "a.tif")
    earlier = old.read_bytes()
    assert "--overwrite" in refused("export", store, old)
    assert "alpha_se" in refused("export", store, old, "--overwrite", "--variables", "alfa")
    assert ".tif or .nc" in refused("export", store, tmp_path / "a.png")
    monkeypatch.setattr(geotiff, "_write_overviews", full_disk)
    assert "No space" in refused("export", store, old, "--overwrite", "--quiet")
    assert list(tmp_path.iterdir()) == [old]
    assert old.read_bytes() == earlier


def test_the_input_is_never_replaced(cli, refused, tmp_path):
    field, maps = tmp_path / "field.tif", tmp_path / "maps.zarr"
    assert cli("simulate", field, "--shape", 64).status == cli("estimate", field, maps).status == 0
    assert "overwrite the input" in refused("export", maps, field, "--overwrite")


@pytest.mark.parametrize("name", ["theirs.tif", "theirs.nc"])
def test_overwrite_replaces_results_and_no_other_raster(store, cli, refused, tmp_path, name):
    out, source = tmp_path / name, gdal_file(tmp_path / "in.tif", surface())
    gdal_file(out, surface()) if name.endswith(".tif") else labelled(surface()).to_netcdf(out)
    before = out.read_bytes()
    for command in ("export", store), ("estimate", source):
        assert "no localcov result" in refused(*command, out, "--overwrite")
    assert out.read_bytes() == before
    out.unlink()
    localcov.export(labelled(surface()), out)
    assert cli("estimate", source, out, "--overwrite").status == 0


@pytest.mark.parametrize("suffix", [".zarr", ".nc"])
@pytest.mark.parametrize("transform", [UTM, UTM @ Affine.rotation(30)])
def test_a_sliced_result_gets_its_own_transform(tmp_path, suffix, transform):
    part = maps_of(tmp_path, surface(), transform=transform).isel(x=slice(9, None, 3))
    localcov.write(part, out := tmp_path / f"a{suffix}")
    with xr.open_dataset(out) as found:
        stored = Affine.from_gdal(*map(float, found.spatial_ref.GeoTransform.split()))
    assert stored.almost_equals(transform @ Affine(3, 0, 8, 0, 1, 0))


@pytest.mark.parametrize("suffix", [".zarr", ".nc", ".tif"])
def test_times_that_xarray_cannot_decode(cli, tmp_path, suffix):
    stack = labelled(surface()).expand_dims(time=[0, 1])
    stack["time"].attrs["units"] = "months since 1960-01-01"
    stack.to_netcdf(tmp_path / "in.nc")
    out, picture = tmp_path / f"a{suffix}", tmp_path / "a.png"
    assert cli("estimate", tmp_path / "in.nc", out, "--quicklook", picture).status == 0
    assert "alpha" in cli("info", out).out


def test_netcdf_with_rising_y_gives_a_geotiff_as_gdal_shows_it(cli, tmp_path):
    rising = labelled(with_hole(surface()), step=(30.0, 30.0))
    rising.x.attrs["axis"], rising.y.attrs["axis"] = "X", "Y"
    rising.to_netcdf(tmp_path / "in.nc")
    assert cli("estimate", tmp_path / "in.nc", tmp_path / "a.tif").status == 0
    with rasterio.open(tmp_path / "in.nc") as source, rasterio.open(tmp_path / "a.tif") as file:
        assert file.transform.almost_equals(source.transform)
        np.testing.assert_array_equal(np.isnan(file.read(1)), np.isnan(source.read(1)))


@pytest.mark.parametrize("chunks", [None, {}])
def test_a_store_that_xarray_opened_is_checked_unless_it_is_loaded(store, tmp_path, chunks):
    copy = shutil.copytree(store, tmp_path / "copy.zarr")
    lazy, loaded = xr.open_zarr(copy, chunks=chunks), xr.open_zarr(copy, chunks=chunks).load()
    (copy / "alpha/0/0").unlink()
    with pytest.raises(localcov.LocalcovError, match="damaged"):
        localcov.export(lazy, tmp_path / "a.nc")
    localcov.export(loaded, tmp_path / "a.nc")
    np.testing.assert_array_equal(xr.load_dataset(tmp_path / "a.nc").alpha, loaded.alpha)
