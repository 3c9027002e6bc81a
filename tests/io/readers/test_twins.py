"""An awkward raster gives the result of its clean twin, under every estimator."""

from functools import cache

import dask.array as da
import numpy as np
import pytest
import rasterio
import rasterio.shutil
import rioxarray
import xarray as xr
import zarr
from affine import Affine
from rasterio.enums import ColorInterp

import localcov
from localcov.ground.grid import Grid
from tests.io.readers.made_rasters import UTM, gdal_file, labelled, surface, with_hole

pytestmark = pytest.mark.filterwarnings(
    "ignore::localcov.LocalcovWarning", "ignore::zarr.errors.ZarrUserWarning"
)
#: Whole numbers that a byte holds, and whose differences overflow it. One is a real 0.
TRUTH = with_hole(np.round((surface((64, 80)) - 100) * 3 + 120))
TRUTH -= np.nanmin(TRUTH)
GAPS = np.isnan(TRUTH)
#: What is compared, and how closely. Stores keep three or four digits.
COMPARED = {
    "estimate": {"alpha": 0.003, "roughness": 0.1, "anisotropy_ratio": 0.01},
    "spectral": {"nu": 0.01},
    "fill": {"prediction": 0.1, "sd": 0.1},
}


def stored(dtype, marker, scale=1, offset=0):
    return np.where(GAPS, marker, (TRUTH - offset) / scale).round().astype(dtype)


def placed(values=TRUTH, **attrs):
    return labelled(values, start=(UTM.f - 15, UTM.c + 15), **attrs)


@cache
def clean(estimator):
    return getattr(localcov, estimator)(placed()).compute()


def assert_twin(result, estimator):
    result = result.squeeze()
    y, x = Grid.of(result["flags"]).dims
    for name, tolerance in COMPARED[estimator].items():
        expected = clean(estimator)[name].values
        assert np.isfinite(expected).mean() > 0.9
        np.testing.assert_allclose(result[name].transpose(y, x), expected, atol=tolerance)


def striped(path):
    return gdal_file(path / "Relevé à 30 m.TIF", TRUTH, blockysize=1), "--chunk", 31


def packed_geotiff(path):
    def edit(file):
        file.scales, file.offsets = [0.1], [50]

    return (gdal_file(path / "a.tif", stored("i2", -9999, 0.1, 50), nodata=-9999, edit=edit),)


def undeclared(path):
    return gdal_file(path / "a.tif", stored("f4", -3.4028235e38)), "--nodata", "-3.4e38"


def five_bands_with_alpha(path):
    bands = np.stack([stored("u1", 7)[::-1], *[stored("u1", 7)] * 3, 255 * ~GAPS]).astype("u1")
    with rasterio.open(gdal_file(path / "a.tif", bands, photometric="minisblack"), "r+") as file:
        file.colorinterp = [ColorInterp.gray] * 4 + [ColorInterp.alpha]
    return path / "a.tif", "--band", 2


def ascii_grid(path):
    plain = gdal_file(path / "a.tif", stored("f4", 1e31), nodata=1e31)
    rasterio.shutil.copy(plain, path / "a.asc", driver="AAIGrid")
    return (path / "a.asc",)


def tiles(path):
    (path / "tiles").mkdir()
    gdal_file(path / "tiles/w.tif", TRUTH[:, :33])
    east = Affine(30, 0, UTM.c + 33 * 30, 0, -30, UTM.f)
    gdal_file(path / "tiles/e.tif", stored("u2", 999)[:, 33:], nodata=999, transform=east)
    return (path / "tiles",)


def packed_netcdf_with_axes_swapped(path):
    packing = {"dtype": "i2", "scale_factor": -0.5, "_FillValue": 1}
    dataset = xr.Dataset({"z": placed().T.expand_dims(time=1), "other": placed() * 0})
    dataset.to_netcdf(path / "a.nc", encoding={"z": packing})
    return path / "a.nc", "--var", "z"


def zarr_2_with_real_zeros(path):
    placed().to_zarr(path / "a.zarr", zarr_format=2, encoding={"height": {"_FillValue": 0.0}})
    zarr.open_array(path / "a.zarr/height")[:] = TRUTH
    return (path / "a.zarr",)


def sharded_zarr_3_with_a_fill_value(path):
    layout = {"shape": TRUTH.shape, "chunks": (8, 8), "shards": (32, 40), "fill_value": -9999}
    zarr.create_array(path / "a.zarr", dtype="f4", **layout)[:] = stored("f4", -9999)
    return (path / "a.zarr",)


def big_endian_npy(path):
    np.save(path / "a.npy", stored(">f4", np.inf))
    return (path / "a.npy",)


FILES = [
    striped,
    packed_geotiff,
    undeclared,
    five_bands_with_alpha,
    ascii_grid,
    tiles,
    packed_netcdf_with_axes_swapped,
    zarr_2_with_real_zeros,
    sharded_zarr_3_with_a_fill_value,
    big_endian_npy,
]


@pytest.mark.parametrize("make", FILES)
def test_files_by_command(tmp_path, cli, make):
    path, *options = make(tmp_path)
    for estimator in COMPARED:
        out = tmp_path / f"{estimator}.zarr"
        outcome = cli(estimator, path, out, *options, "--quiet")
        assert outcome.status == 0, outcome.err
        assert_twin(xr.open_zarr(out), estimator)


def by_rioxarray(path, **options):
    return rioxarray.open_rasterio(packed_geotiff(path)[0], **options)


def by_xarray(path, **options):
    return xr.open_dataset(packed_netcdf_with_axes_swapped(path)[0], **options)["z"]


ARRAYS = {
    "masked bytes": lambda _: np.ma.masked_array(stored("u1", 9), GAPS),
    "masked, in dask": lambda _: da.ma.masked_equal(da.from_array(stored("i2", -1), 20), -1),
    "float16": lambda _: TRUTH.astype("f2"),
    "big-endian, by columns": lambda _: np.asfortranarray(TRUTH, ">f4"),
    "fill value in attributes": lambda _: placed(stored("u2", 65535), _FillValue=65535).chunk(63),
    "valid range": lambda _: placed(stored("i2", 400), valid_range=[0, 300]),
    "rows of one pixel": lambda _: placed().chunk(y=1),
    "axes swapped and renamed": lambda _: placed().rename(y="Northing", x="Easting").T,
    "dataset": lambda _: placed().to_dataset(),
    "rioxarray, raw": by_rioxarray,
    "rioxarray, masked": lambda path: by_rioxarray(path, masked=True, chunks={}),
    "xarray": by_xarray,
    "xarray, raw": lambda path: by_xarray(path, mask_and_scale=False),
    "xarray, Zarr 2": lambda path: xr.open_zarr(zarr_2(path)),
}


def zarr_2(path):
    placed().to_zarr(path / "a.zarr", zarr_format=2)
    return path / "a.zarr"


@pytest.mark.parametrize("kind", ARRAYS)
def test_arrays_from_python(tmp_path, kind):
    raster = ARRAYS[kind](tmp_path)
    for estimator in COMPARED:
        result = getattr(localcov, estimator)(raster)
        if "xarray" in kind:  # The input's packing and codecs must not reach the store.
            localcov.write(result, tmp_path / f"{estimator}.zarr")
            result = xr.open_zarr(tmp_path / f"{estimator}.zarr")
        assert_twin(result, estimator)


@pytest.mark.parametrize("estimator", COMPARED)
def test_a_stack_keeps_its_dimensions(estimator):
    days = np.array(["2001-01-01", "2001-02-01"], "M8[ns]")
    stack = xr.concat([placed() * np.nan, placed()], xr.Variable("time", days))
    result = getattr(stack.transpose("y", "time", "x").localcov, estimator)().compute()
    np.testing.assert_array_equal(result.time, days)
    assert_twin(result.isel(time=1), estimator)
    assert (result["flags"][0] != 0).all()


def test_a_raster_thinner_than_the_window():
    """It is the same as one that is surrounded by gaps."""
    strip = TRUTH[:5]
    padded = np.pad(strip, ((0, 59), (0, 0)), constant_values=np.nan)
    found, expected = (localcov.estimate(values, 8).alpha[:5] for values in (strip, padded))
    np.testing.assert_allclose(found, expected, atol=1e-3)
    with pytest.raises(localcov.LocalcovError, match=r"window of 32 .* 5 x 80"):
        localcov.spectral(strip)
