import subprocess
import sys

import numpy as np
import pyproj
import pytest
from distributed import Client

import localcov
from localcov import LocalcovError
from localcov.ground.grid import Grid
from tests.io.readers.made_agency_files import SINUSOIDAL, hdf_eos, message
from tests.io.readers.made_rasters import read, same, surface, with_hole

STORED = surface().astype("i2")
FLOATS = STORED.astype(float)


def corner(raster):
    """Longitude and latitude of the upper left corner."""
    grid = Grid.of(raster)
    to_globe = pyproj.Transformer.from_crs(grid.crs_wkt, "EPSG:4326", always_xy=True)
    return to_globe.transform(grid.transform.c, grid.transform.f)


@pytest.mark.parametrize(
    ("product", "scale", "offset", "expected"),
    [
        ("MOD13A2", 10000.0, 0.0, FLOATS / 10000),
        ("MOD09A1", 0.0001, 0.0, FLOATS / 10000),
        ("MOD09GA", 25.0, 0.0, FLOATS * 25),
        ("MOD11A1", 0.002, 0.49, FLOATS * 0.002 + 0.49),
        ("MYD11A1", 1.0, -65.0, FLOATS - 65),
        ("MOD08_M3", 0.01, -15000.0, (FLOATS + 15000) * 0.01),
    ],
)
def test_each_product_has_its_own_scaling(tmp_path, product, scale, offset, expected):
    stored = with_hole(STORED, -3000)
    stored[0, 0] = 10001
    attrs = {"scale_factor": scale, "add_offset": offset, "valid_range": [-2000, 10000]}
    fields = {"1 km value": (stored, attrs | {"_FillValue": -3000})}
    values, said = read(hdf_eos(tmp_path / "a.hdf", {"Grid": (SINUSOIDAL, fields)}, product))
    expected = with_hole(expected)
    expected[0, 0] = np.nan
    np.testing.assert_allclose(values, expected)
    assert "taken as" not in said


def test_each_field_lies_on_its_own_grid(tmp_path):
    degrees = (
        "UpperLeftPointMtrs=(-179030000.0,89030036.0)\nLowerRightMtrs=(0,0)\nProjection=GCTP_GEO"
    )
    polar = (
        "UpperLeftPointMtrs=(0,-1000000)\nLowerRightMtrs=(80000,-1060000)\nProjection=GCTP_PS\n"
        "ProjParams=(6378273,-0.006694,0,0,-45000000,70000000,0,0,0,0,0,0,0)"
    )
    cube = np.dstack([STORED[:30, :40]] * 3)
    grids = {
        "Tile": (SINUSOIDAL, {"NDVI": (STORED, {})}),
        "CMG": (degrees, {"NDVI": (STORED + 1, {})}),
        "Ice": (polar, {"cube": (cube, {})}),
    }
    path = hdf_eos(tmp_path / "a.hdf", grids)
    with pytest.raises(LocalcovError, match="Tile/NDVI, CMG/NDVI, cube"):
        localcov.open_raster(path)
    tile, globe, ice = (
        localcov.open_raster(path, var=v) for v in ("Tile/NDVI", "CMG/NDVI", "cube")
    )
    assert list(localcov.info(path)["variables"]) == ["Tile/NDVI", "CMG/NDVI", "cube"]
    np.testing.assert_allclose(corner(tile), (0, 50), atol=1e-6)
    np.testing.assert_allclose(corner(globe), (-179.5, 89.51))
    np.testing.assert_allclose(corner(ice), (-45, 80.79), atol=0.01)
    np.testing.assert_array_equal(globe[5:9, 7:], STORED[5:9, 7:] + 1)
    np.testing.assert_array_equal(ice, cube.transpose(2, 0, 1))


def test_a_folder_of_tiles_and_dates(tmp_path):
    east = SINUSOIDAL.replace("(1111950.519667", "(2223901.039333").replace("(0.0", "(1111950.52")
    for day in 1, 17:
        for name, placing in ("h18", SINUSOIDAL), ("h19", east):
            fields = {"NDVI": (STORED + day, {}), "EVI": (STORED, {})}
            path = tmp_path / f"MOD13A2.A2020{day:03}.{name}v04.061.2020326033415.hdf"
            hdf_eos(path, {"Grid": (placing, fields)}, date=f"2020-01-{day:02}")
    (tmp_path / "BROWSE.jpg").write_text("a preview")
    same(tmp_path, np.tile([STORED + 1, STORED + 17], 2), var="NDVI")
    assert localcov.open_raster(tmp_path, var="EVI").time.dt.day.values.tolist() == [1, 17]


def test_the_missing_extra_is_named(tmp_path, monkeypatch):
    path = hdf_eos(tmp_path / "a.hdf", {"Grid": (SINUSOIDAL, {"z": (STORED, {})})})
    monkeypatch.setitem(sys.modules, "pyhdf.SD", None)
    with pytest.raises(LocalcovError, match=r"HDF4.*'formats'"):
        localcov.open_raster(path)


@pytest.mark.parametrize("order", [1, -1])
def test_the_libraries_share_a_process(tmp_path, order):
    """Several bring their own PROJ or their own NetCDF symbols."""
    modules = ["eccodes", "pyhdf.SD", "laspy", "netCDF4", "h5py", "rasterio.warp", "pyproj"][
        ::order
    ]
    script = f"""import {", ".join(modules)}
netCDF4.Dataset("a.nc", "w", format="NETCDF3_CLASSIC").close()
pyhdf.SD.SD("a.hdf", pyhdf.SD.SDC.WRITE | pyhdf.SD.SDC.CREATE).end()
eccodes.codes_get_array(eccodes.codes_grib_new_from_samples("rotated_ll_sfc_grib2"), "latitudes")
print(round(pyproj.Proj("EPSG:32633")(15, 0)[0]))
print(round(rasterio.warp.transform("EPSG:4326", "EPSG:32633", [15], [0])[0][0]))"""
    run = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True)
    assert (run.returncode, run.stdout.split()) == (0, [b"500000"] * 2), run.stderr


def test_workers_read_hdf4_and_grib(tmp_path):
    hdf_eos(tmp_path / "a.hdf", {"Grid": (SINUSOIDAL, {"z": (STORED, {})})})
    (tmp_path / "a.grib").write_bytes(message(FLOATS))
    with Client(n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None):
        for name in "a.hdf", "a.grib":
            same(tmp_path / name, STORED)
