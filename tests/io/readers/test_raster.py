"""Each format gives the values that were put in, wherever the gaps were marked."""

import gzip
import os
import pickle
import zipfile

import h5py
import netCDF4
import numpy as np
import pytest
import rasterio
import rasterio.shutil
import rioxarray  # noqa: F401
import xarray as xr
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from rasterio.enums import ColorInterp

import localcov
from localcov import LocalcovError
from localcov.ground.grid import Grid
from localcov.io.readers.opened import Pixels
from tests.io.readers.made_rasters import UTM, gdal_file, labelled, read, same, surface, with_hole

pytestmark = pytest.mark.filterwarnings(
    "ignore::localcov.LocalcovWarning", "ignore::zarr.errors.ZarrUserWarning"
)
FIELD = surface()
WHOLE = np.round(FIELD - 40)
TYPES = ["u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f4", "f8"]


@pytest.mark.parametrize("endianness", ["little", "big"])
@pytest.mark.parametrize("dtype", TYPES)
def test_geotiff_of_every_type(tmp_path, dtype, endianness):
    stored = with_hole(WHOLE, 1).astype(dtype)
    path = gdal_file(tmp_path / "Relevé à 30 m [1].TIF", stored, nodata=1, endianness=endianness)
    same(path, with_hole(WHOLE))
    raster = localcov.open_raster(path)
    assert (raster.rio.crs, raster.rio.transform()) == ("EPSG:32633", UTM)
    assert raster.encoding["localcov_step"] == 1


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", [">f4", "f2", ">i2", "u1", ">f8"])
def test_npy(tmp_path, dtype, order):
    stack = np.stack([WHOLE, WHOLE[::-1]])
    np.save(tmp_path / "a.npy", np.array(stack, dtype, order=order))
    same(tmp_path / "a.npy", stack)
    part = localcov.open_raster(tmp_path / "a.npy", band=2)[5:20, 7:9]
    np.testing.assert_array_equal(part, stack[1, 5:20, 7:9])


def test_scale_offset_and_nodata(tmp_path):
    def edit(file):
        file.scales, file.offsets = [0.1, 2], [5, -7]

    stored = with_hole(np.stack([WHOLE, WHOLE]), -9999).astype("i2")
    path = gdal_file(tmp_path / "a.tif", stored, nodata=-9999, edit=edit)
    exact = with_hole(WHOLE).astype(float)
    same(path, [exact * 0.1 + 5, exact * 2 - 7])


def test_mask_band_and_nodata_together(tmp_path):
    stored = FIELD.copy()
    stored[0, :3] = -1, np.inf, 0
    mask = ~np.isnan(with_hole(FIELD))
    path = gdal_file(tmp_path / "a.tif", stored, nodata=-1, edit=lambda f: f.write_mask(mask))
    expected = with_hole(FIELD)
    expected[0, :3] = np.nan, np.nan, 0
    same(path, expected)


@pytest.mark.parametrize("bands", [1, 3, 4])
def test_alpha_band_marks_gaps(tmp_path, bands):
    def edit(file):
        file.colorinterp = [ColorInterp.gray] * bands + [ColorInterp.alpha]

    alpha = with_hole(np.full(WHOLE.shape, 255), 0)
    stored = np.stack([WHOLE] * bands + [alpha]).astype("u1")
    path = gdal_file(tmp_path / "a.tif", stored, photometric="minisblack")
    with rasterio.open(path, "r+") as file:
        edit(file)
    values, said = read(path)
    np.testing.assert_array_equal(values, with_hole(stored[:-1].astype(float)).squeeze())
    assert ("--band" in said) == (bands > 1)
    same(path, with_hole(WHOLE), band=1)
    same(path, alpha, band=bands + 1)


@pytest.mark.parametrize(
    ("driver", "name"),
    [("COG", "a.tiff"), ("VRT", "a.vrt"), ("AAIGrid", "a.ASC"), ("HFA", "a.img"), ("ENVI", "a")],
)
def test_other_gdal_formats(tmp_path, driver, name):
    plain = gdal_file(tmp_path / "plain.tif", with_hole(FIELD, -9999), nodata=-9999)
    rasterio.shutil.copy(plain, tmp_path / name, driver=driver)
    same(tmp_path / name, with_hole(FIELD))
    assert Grid.of(localcov.open_raster(tmp_path / name)).transform == UTM


@pytest.mark.parametrize(
    "name", ["N60E010.hgt", "n60e010.HGT", "N60E010.SRTMGL3.hgt.ZIP", "N60E010.hgt.gz", "dl.zip"]
)
def test_srtm(tmp_path, name):
    heights = np.resize(WHOLE, (1201, 1201))
    content = with_hole(heights, -32768).astype(">i2").tobytes()
    if name.lower().endswith("zip"):
        with zipfile.ZipFile(tmp_path / name, "w") as archive:
            archive.writestr("N60E010.hgt", content)
    else:
        (tmp_path / name).write_bytes(gzip.compress(content, 1) if "gz" in name else content)
    raster = localcov.open_raster(tmp_path / name)
    np.testing.assert_array_equal(raster, with_hole(heights))
    assert (raster.x[0], raster.y[0]) == pytest.approx((10, 61))
    assert os.listdir(tmp_path) == [name]


@pytest.mark.parametrize("unlimited", [False, True])
@pytest.mark.parametrize(
    "kind", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4"]
)
def test_netcdf_agrees_with_its_library(tmp_path, kind, unlimited):
    path = tmp_path / "mer à boire.NC"
    with netCDF4.Dataset(path, "w", format=kind) as file:
        for dim, size in {"time": 3, "lon": 79, "lat": 59}.items():
            file.createDimension(dim, None if unlimited and dim == "time" else size)
            file.createVariable(dim, "f4", dim)[:] = np.arange(size) / 4
        file["time"].units = "days since 2001-01-01"
        file.createDimension("nv", 2)
        file.createVariable("edges", "f4", ("lat", "nv"))
        file["lat"].bounds = "edges"
        sst = file.createVariable("sst", "i2", ("time", "lon", "lat"), fill_value=-1)
        sst[:] = [with_hole(WHOLE, fill)[1:, 1:].T for fill in (-1, 7, 500)]
        sst.missing_value, sst.valid_range = np.int16(7), np.int16([0, 400])
        sst.scale_factor, sst.add_offset, sst.units = -0.5, 3.0, "K"
        expected = sst[:].filled(np.nan).transpose(0, 2, 1)
    raster = localcov.open_raster(path)
    assert np.isnan(expected).sum() == 3 * 48
    np.testing.assert_array_equal(raster, expected)
    assert raster.dims == ("time", "lat", "lon")
    assert raster.attrs == {"units": "K"}
    assert raster.time[1] == np.datetime64("2001-01-01T06")
    same(path, expected[2], band=3)


@pytest.mark.parametrize(
    "storage",
    [
        {"compression": "zlib", "fletcher32": True},
        {"compression": "zlib", "shuffle": False, "endian": "big"},
        {"compression": "zstd"},
        {"compression": "bzip2"},
        {"compression": "blosc_zstd"},
        {},
    ],
)
def test_netcdf4_chunks_written_and_not(tmp_path, storage):
    field = surface((200, 300)).astype(">f8" if "endian" in storage else "f8")
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("y", 200)
        file.createDimension("x", 300)
        file.createVariable("y", "f8", "y")[:] = np.arange(200)
        group = file.createGroup("survey")
        group.createVariable("z", field.dtype, ("y", "x"), chunksizes=(70, 90), **storage)
        group["z"][:100] = field[:100]
    field[100:] = np.nan
    with xr.open_dataset(tmp_path / "a.nc"):  # Users often have it open already.
        raster = localcov.open_raster(tmp_path / "a.nc")
        np.testing.assert_array_equal(raster, field)
    np.testing.assert_array_equal(raster[65:75, 85:185], field[65:75, 85:185])
    assert raster.y[-1] == 199


def test_unsigned_bytes_and_a_range_in_unpacked_units(tmp_path):
    stored = np.uint8([[200, 255, 10], [0, 100, 251]])
    attrs = {"_Unsigned": "true", "scale_factor": 0.5, "valid_range": [0.0, 125.0]}
    labelled(stored.view("i1"), **attrs).to_netcdf(tmp_path / "a.nc", format="NETCDF3_CLASSIC")
    same(tmp_path / "a.nc", [[100, np.nan, 5], [0, 50, np.nan]])


@pytest.mark.parametrize("product", [None, "HDFEOS"])
def test_plain_hdf5(tmp_path, product):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        stored = with_hole(WHOLE, -5).astype("i2")
        file.create_dataset("grids/z", data=stored, compression="gzip")
        file["grids/z"].attrs.update({"_FillValue": np.int16(-5), "scale_factor": 0.5})
        file["grids/quality"] = WHOLE
        if product:
            file.create_group(product)
    with pytest.raises(LocalcovError, match="grids/quality, grids/z with --var"):
        localcov.open_raster(tmp_path / "a.h5")
    for var in "z", "/grids/z":
        same(tmp_path / "a.h5", with_hole(WHOLE) / 2, var=var)


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_zarr_with_groups(tmp_path, zarr_format):
    path = tmp_path / "a.zarr"
    dem = labelled(with_hole(FIELD)).rio.write_crs("EPSG:32633", grid_mapping_name="projection")
    dem.encoding["_FillValue"] = -5.5
    dem.to_zarr(path, group="survey/2020", zarr_format=zarr_format)
    for where in path, path / "survey/2020", path / "survey/2020/height":
        raster = localcov.open_raster(where)
        np.testing.assert_array_equal(raster, dem)
        assert raster.rio.crs == "EPSG:32633"
        assert raster.x[1] == 30
    (dem + 1).to_zarr(path, group="survey/2021", zarr_format=zarr_format)
    with pytest.raises(LocalcovError, match="survey/2020/height, survey/2021/height with --var"):
        localcov.open_raster(path)
    same(path, dem + 1, var="2021/height")
    same(path / "survey/2021", dem + 1)


def test_zarr_in_a_zip_and_as_gdal_writes_it(tmp_path):
    plain = gdal_file(tmp_path / "a.tif", with_hole(FIELD, -9999), nodata=-9999)
    rasterio.shutil.copy(plain, tmp_path / "a.zarr", driver="Zarr")
    with zipfile.ZipFile(tmp_path / "a.zarr.zip", "w") as archive:
        for file in (tmp_path / "a.zarr").rglob("*"):
            archive.write(file, file.relative_to(tmp_path))
    for name in "a.zarr", "a.zarr.zip":
        raster = pickle.loads(pickle.dumps(localcov.open_raster(tmp_path / name)))
        np.testing.assert_array_equal(raster, with_hole(FIELD))
        assert (raster.rio.crs, Grid.of(raster).transform) == ("EPSG:32633", UTM)


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_zarr_fill_values(tmp_path, zarr_format):
    def store(name, fill):
        options = {"shape": FIELD.shape, "chunks": (20, 40), "dtype": "f4", "fill_value": fill}
        zarr.create_array(tmp_path / name, zarr_format=zarr_format, **options)[:40] = FIELD[:40]
        return tmp_path / name

    zeros, gaps = FIELD.copy(), FIELD.copy()
    zeros[40:], gaps[40:] = 0, np.nan
    values, said = read(store("zero.zarr", 0))
    np.testing.assert_array_equal(values, zeros)
    assert "fill value is 0" in said
    assert "--nodata 0" in said
    same(tmp_path / "zero.zarr", gaps, nodata=0)
    same(store("marked.zarr", -9999), gaps)
    assert "--nodata nan" in read(store("one.zarr", 1))[1]


def test_nodata_adds_to_the_declared_and_nan_sets_that_aside(tmp_path):
    path = gdal_file(tmp_path / "a.tif", np.int16([[0, 1, 2]]), nodata=0)
    same(path, [[np.nan, 1, np.nan]], nodata=2)
    same(path, [[0, 1, 2]], nodata=np.nan)
    same(path, [[np.nan, 1, 2]], nodata=1e9)


def test_strips_get_chunks_of_our_own(tmp_path):
    narrow = gdal_file(tmp_path / "a.tif", np.zeros((300, 3000), "u1"), blockysize=1)
    assert localcov.open_raster(narrow).data.chunksize == (300, 3000)
    wide = gdal_file(tmp_path / "b.tif", np.zeros((600, 9000), "u1"), compress="lzw")
    assert localcov.open_raster(wide).data.chunksize == (512, 9000)


def test_a_million_pixels_a_side(tmp_path, no_compute, monkeypatch):
    side = 1_000_000
    store = zarr.create_array(
        tmp_path / "a.zarr", shape=(side, side), chunks=(500, 500), dtype="f4", fill_value=np.nan
    )
    store[700_000:700_060, :80] = FIELD
    gdal_file(tmp_path / "tile.tif", FIELD)
    (tmp_path / "a.vrt").write_text(
        f"""<VRTDataset rasterXSize="{side}" rasterYSize="{side}">
        <GeoTransform>0, 1, 0, 0, 0, -1</GeoTransform>
        <VRTRasterBand dataType="Float32" band="1"><NoDataValue>nan</NoDataValue><SimpleSource>
        <SourceFilename relativeToVRT="1">tile.tif</SourceFilename>
        <SrcRect xOff="0" yOff="0" xSize="80" ySize="60"/>
        <DstRect xOff="0" yOff="700000" xSize="80" ySize="60"/>
        </SimpleSource></VRTRasterBand></VRTDataset>"""
    )
    sizes, getitem = [], Pixels.__getitem__

    def counted(self, key):
        sizes.append((found := getitem(self, key)).size)
        return found

    monkeypatch.setattr(Pixels, "__getitem__", counted)
    for name, chunk in ("a.zarr", 2000), ("a.vrt", 2048):
        with no_compute():
            raster = localcov.open_raster(tmp_path / name)
        assert sum(sizes) < 3e6
        assert raster.data.chunksize == (chunk, chunk)
        assert len(pickle.dumps(raster.data)) < 100_000
        sizes.clear()
        np.testing.assert_array_equal(raster[700_000:700_060, :80], FIELD)
        assert sizes == [FIELD.size]


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    values = np.stack([FIELD[:9, :11], -FIELD[:9, :11]])
    path = gdal_file(tmp_path_factory.mktemp("stack") / "a.tif", values)
    return localcov.open_raster(path).data, values


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(
    st.integers(-2, 1) | st.just(slice(None)),
    st.slices(9),
    st.slices(11) | st.just([7, 2, 2]),
)
def test_any_slice_is_numpys(stack, band, rows, columns):
    lazy, values = stack
    found = lazy[:, rows][:, :, columns][band]
    np.testing.assert_array_equal(found, values[:, rows][:, :, columns][band])


def test_fingerprint_follows_the_input(tmp_path):
    def fingerprints():
        names = "a.vrt", "a.zarr", "a.nc"
        return [localcov.open_raster(tmp_path / n).encoding["localcov_fingerprint"] for n in names]

    rasterio.shutil.copy(gdal_file(tmp_path / "a.tif", FIELD), tmp_path / "a.vrt", driver="VRT")
    labelled(FIELD).to_zarr(tmp_path / "a.zarr")
    labelled(FIELD).to_netcdf(tmp_path / "a.nc")
    before = fingerprints()
    assert fingerprints() == before
    gdal_file(tmp_path / "a.tif", FIELD + 1)
    zarr.open_array(tmp_path / "a.zarr/height")[0, 0] = 1
    labelled(FIELD + 1).to_netcdf(tmp_path / "a.nc")
    assert not set(before) & set(fingerprints())


def test_relative_paths_survive_a_change_of_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    raster = localcov.open_raster(gdal_file("a.tif", FIELD))
    monkeypatch.chdir(tmp_path.parent)
    np.testing.assert_array_equal(raster, FIELD)
    assert raster.encoding["localcov_input"] == str(tmp_path / "a.tif")
