"""What particular products and conventions mean by their scales, dates, keys and longitudes."""

import bz2
import pickle
import shutil
import tarfile
import tempfile

import h5py
import laspy
import numpy as np
import pyproj
import pytest
import rioxarray
import xarray as xr
import zarr
from laspy.vlrs.known import GeoKeyDirectoryVlr, GeoKeyEntryStruct

import localcov
from localcov.ground.grid import Grid
from localcov.io.location import Location
from localcov.io.tables.geometry import cloud_frame
from localcov.rasters.source import as_raster
from tests.io.readers.made_agency_files import SINUSOIDAL, hdf_eos, message
from tests.io.readers.made_rasters import advice, gdal_file, labelled, read, same, surface

pytestmark = pytest.mark.filterwarnings("ignore::localcov.LocalcovWarning")
STORED = surface().astype("i2")


@pytest.mark.parametrize(
    ("cut", "joined"),
    [
        (np.r_[0:31, 340:360], np.r_[-20:31]),
        (np.r_[-180:-150, 150:180], np.r_[150:210]),
        (np.r_[0:100, 200:360], np.r_[-160:100]),
        (np.r_[359:339:-1, 30:-1:-1], np.r_[30:-21:-1]),
    ],
)
def test_a_region_cut_across_the_seam(tmp_path, cut, joined):
    raster = xr.DataArray(np.tile(cut % 360.0, (3, 1)), {"lat": [2.0, 1, 0], "lon": cut}, name="z")
    raster.T.to_netcdf(tmp_path / "a.nc")
    for found in as_raster(raster), localcov.open_raster(tmp_path / "a.nc"):
        np.testing.assert_array_equal(found.lon, joined)
        np.testing.assert_array_equal(found[1], joined % 360)
        assert abs(Grid.of(found).transform.a) == 1


@pytest.mark.parametrize("edition", [1, 2])
@pytest.mark.parametrize("pole", [90, -90])
def test_polar_grib_lies_on_its_own_pole(tmp_path, edition, pole):
    earth = 6367470 if edition == 1 else 6371229
    plane = pyproj.Proj(proj="stere", lat_0=pole, lat_ts=pole / 1.5, lon_0=100, R=earth)
    lon, lat = plane(-4e6, -3e6, inverse=True)
    grid = {
        "latitudeOfFirstGridPointInDegrees": lat,
        "longitudeOfFirstGridPointInDegrees": lon % 360,
        "orientationOfTheGridInDegrees": 100.0,
        "DxInMetres": 100_000,
        "DyInMetres": 100_000,
        "jScansPositively": 1,
        "projectionCentreFlag": 128 * (pole < 0),
    } | ({"LaDInDegrees": pole / 1.5, "shapeOfTheEarth": 6} if edition == 2 else {})
    sample = f"polar_stereographic_sfc_grib{edition}"
    (tmp_path / "a.grb").write_bytes(message(surface(), sample, grid))
    raster = localcov.open_raster(tmp_path / "a.grb")
    found = pyproj.Proj(Grid.of(raster).crs_wkt)(raster.x[-1], raster.y[0], inverse=True)
    np.testing.assert_allclose(found, plane(3.9e6, 2.9e6, inverse=True), atol=0.01)


@pytest.mark.parametrize(
    ("name", "scale", "factor", "words"),
    [
        ("MOD13Q1.NDVI", 1e4, 1e-4, "taken as a divisor"),
        ("VJ113A1.angle", 100.0, 0.01, "taken as a divisor"),
        ("ndvi", 1e4, 1e4, "if that is a divisor"),
        ("pressure", 100.0, 100, ""),
    ],
)
def test_a_scale_that_divides_in_converted_files(tmp_path, name, scale, factor, words):
    tiff, netcdf = tmp_path / f"{name}.tif", tmp_path / f"{name}.nc"
    gdal_file(tiff, STORED, edit=lambda file: setattr(file, "scales", [scale]))
    labelled(STORED, scale_factor=scale).to_netcdf(netcdf)
    with advice() as lines, rioxarray.open_rasterio(tiff) as file:
        held = as_raster(file[0]).values
    for values, said in read(tiff), read(netcdf), (held, " ".join(lines)):
        np.testing.assert_allclose(values, STORED * float(factor))
        assert words in said
        assert ("divisor" in said) == bool(words)


@pytest.mark.parametrize("attrs", [{"scale_factor": [1e4]}, {"Scale": [1e-4], "Offset": [0.0]}])
def test_viirs(tmp_path, attrs):
    path, name = tmp_path / "VNP13A1.h5", "500 m 16 days NDVI"
    placing = SINUSOIDAL.replace("=GCTP", "=HE5_GCTP").replace("=HDFE", "=HE5_HDFE")
    text = f'GridName="VI"\nXDim=80\nYDim=60\n{placing}\nDataFieldName="{name}"\nEND\n'
    with h5py.File(path, "w") as file:
        file["HDFEOS INFORMATION/StructMetadata.0"] = np.bytes_(text)
        for field in name, "other":
            file.create_dataset(f"HDFEOS/GRIDS/VI/Data Fields/{field}", data=STORED)
        file[f"HDFEOS/GRIDS/VI/Data Fields/{name}"].attrs.update(attrs)
    for var in name, name.replace(" ", "_"):
        raster = localcov.open_raster(path, var=var)
        np.testing.assert_allclose(raster, STORED / 1e4)
        assert Grid.of(raster).transform.f == 5559752.598333


@pytest.mark.parametrize(
    ("name", "day"),
    [("A2020060.061", "2020-02-29"), ("renamed", "2020-02-29"), ("A2020052.005", "2020-02-21")],
)
def test_the_day_of_mcd43(tmp_path, name, day):
    grids = {"Grid": (SINUSOIDAL, {"z": (STORED, {})})}
    path = hdf_eos(tmp_path / f"{name}.hdf", grids, "MCD43A4", "2020-02-21")
    assert localcov.open_raster(path).time == np.datetime64(day)


@pytest.mark.parametrize(
    ("name", "parts", "days"),
    [
        ("chirps-v2.0.2020.01.{}", "1 2 3", "2020-01-01 2020-01-11 2020-01-21"),
        ("chirps-v2.0.2020.01.{}", "1 2 6", "2020-01-01 2020-01-06 2020-01-26"),
        ("rain.2020.01.{}", "1 2", "2020-01-01 2020-01-02"),
        ("VNL_npp_{}2300.average", "2021_c20220530 2022_c20230306", "2021-01-01 2022-01-01"),
        ("cover_{}_made_20230401", "2020 2021", "2020-01-01 2021-01-01"),
        ("cover_{}", "2020_v20210401 2021_v20220501", "2021-04-01 2022-05-01"),
    ],
)
def test_days_that_may_be_something_else_draw_a_warning(tmp_path, name, parts, days):
    for part in parts.split():
        gdal_file(tmp_path / f"{name.format(part)}.tif", STORED)
    np.testing.assert_array_equal(localcov.open_raster(tmp_path).time, np.array(days.split(), "M8"))
    assert "by their names" in read(tmp_path)[1]


def test_geozarr_arrays_override_their_groups(tmp_path):
    def opened(group, own, dims=("y", "x"), path="z"):
        root = zarr.open_group(tmp_path / "a.zarr", mode="w", attributes=group)
        root.create_array(path, data=STORED, dimension_names=dims, attributes=own)
        return localcov.open_raster(tmp_path / "a.zarr")

    t = [30, 0, 500_000, 0, -30, 5e6]
    group = {"proj:wkt2": pyproj.CRS(32632).to_wkt(), "spatial:transform": [1, 0, 0, 0, -1, 0]}
    grid = Grid.of(opened(group, {"proj:code": "EPSG:32633", "proj:transform": t}))
    assert (pyproj.CRS(grid.crs_wkt).to_epsg(), list(grid.transform[:6])) == (32633, t)
    turned = opened({"spatial:transform": t, "spatial:dimensions": ["j", "i"]}, {}, ("i", "j"))
    np.testing.assert_array_equal(turned, STORED.T)
    layout = {"layout": [{"asset": "0", "spatial:transform": t}]}
    level = opened({"spatial:registration": "node", "multiscales": layout}, {}, path="0/z")
    assert level.x[0] == 500_000


@pytest.mark.parametrize(
    ("code", "origin"), [(3031, -90), (3413, 90), (5041, 90), (24200, 18), (32633, 0)]
)
def test_the_grid_mapping_has_the_origin_that_cf_needs(code, origin):
    mapping = Grid(("y", "x"), (2, 2), crs_wkt=pyproj.CRS(code).to_wkt()).grid_mapping()
    assert mapping.attrs["latitude_of_projection_origin"] == origin


def test_las_noise_and_feet(tmp_path):
    def frame(keys):
        header, directory = laspy.LasHeader(version="1.2", point_format=1), GeoKeyDirectoryVlr()
        directory.geo_keys = [GeoKeyEntryStruct(key, 0, 1, value) for key, value in keys.items()]
        directory.geo_keys_header.number_of_keys = len(keys)
        header.vlrs.append(directory)
        cloud = laspy.LasData(header)
        cloud.x = cloud.y = cloud.z = np.arange(4.0)
        cloud.classification = np.uint8([2, 7, 18, 5])
        cloud.write(tmp_path / "a.las")
        with pytest.warns(localcov.LocalcovWarning, match="2 of its 4 points are noise"):
            return cloud_frame(Location.of(tmp_path / "a.las"), ["x", "y", "z"], "a.las")

    feet = frame({1024: 1, 3072: 32148, 3076: 9003})
    assert feet.z.tolist() == [0, 3]
    to_metres = pyproj.Transformer.from_crs(feet.attrs["crs_wkt"], 32148)
    np.testing.assert_allclose(to_metres.transform(3937e3, 3937), (1200e3, 1200), atol=1e-3)
    assert frame({1024: 1, 2048: 4269, 3072: 32767}).attrs["crs_wkt"] is None


@pytest.mark.parametrize("name", ["a.tif.bz2", "a.hdf.bz2", "a.tgz"])
def test_a_worker_unpacks_into_its_own_temporary_folder(tmp_path, monkeypatch, name):
    gdal_file(tmp_path / "a.tif", STORED)
    hdf_eos(tmp_path / "a.hdf", {"Grid": (SINUSOIDAL, {"z": (STORED, {})})})
    for plain in "a.tif", "a.hdf":
        (tmp_path / f"{plain}.bz2").write_bytes(bz2.compress((tmp_path / plain).read_bytes()))
    with tarfile.open(tmp_path / "a.tgz", "w:gz") as archive:
        archive.add(tmp_path / "a.tif", "a.tif")
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "client"))
    same(tmp_path / name, STORED)
    task = pickle.dumps(localcov.open_raster(tmp_path / name).data)
    shutil.rmtree(tmp_path / "client")
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "worker"))
    np.testing.assert_array_equal(pickle.loads(task), STORED)
    assert not (tmp_path / "client").exists()
