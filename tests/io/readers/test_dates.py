"""A folder of dates is a stack along time."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from affine import Affine

import localcov
from localcov import LocalcovError
from localcov.ground.grid import Grid
from tests.io.readers.made_rasters import UTM, gdal_file, labelled, read, same, surface

FIELD = surface()
DAYS = pd.to_datetime(["2019-12-31 10:30:21", "2020-02-29 10:30:21", "2021-03-05 10:30:21"])


@pytest.mark.parametrize(
    ("name", "unit"),
    [
        ("LC08_L2SP_042034_%Y%m%d_20220822_02_T1_SR_B4", "D"),
        ("LC8042034%Y%jLGN00_B4", "D"),
        ("S2A_MSIL2A_%Y%m%dT%H%M%S_N0500_R108_T32TMT_20230101T120000", "s"),
        ("s1a-iw-grd-vv-%Y%m%dt%H%M%S-%Y%m%dt103046-030000-036abc-001", "s"),
        ("MOD13Q1.A%Y%j.h18v04.061.2022326033415", "D"),
        ("MOD13Q1.061__250m_16_days_NDVI_doy%Y%j_aid0001", "D"),
        ("HLS.S30.T32TMT.%Y%jT%H%M%S.v2.0.B04", "s"),
        ("OR_ABI-L2-LSTC-M6_G16_s%Y%j%H%M%S6_e20221231200216", "s"),
        ("%Y%m%d%H%M%S-JPL-L4_GHRSST", "s"),
        ("ndvi_%Y-%m-%d_30m", "D"),
        ("ndvi_%Y-%m-%dT%H-%M-%S", "s"),
        ("chirps-v2.0.%Y.%m.%d", "D"),
        ("v20180101_snow_%Y%m%d", "D"),
        ("%Y/%m/%d/B04", "D"),
        ("sst_%Y_%j", "D"),
        ("sst_%d.%m.%Y", "D"),
        ("rain_%Y%m", "M"),
        ("cover_%Y", "Y"),
    ],
)
def test_dates_in_names(tmp_path, name, unit):
    for number, day in enumerate(DAYS):
        (path := tmp_path / f"{day.strftime(name)}.tif").parent.mkdir(parents=True, exist_ok=True)
        gdal_file(path, FIELD + number)
    raster = localcov.open_raster(tmp_path / "**/*.tif")
    assert raster.chunks
    np.testing.assert_array_equal(raster.time, DAYS.values.astype(f"M8[{unit}]"))
    np.testing.assert_array_equal(raster, [FIELD, FIELD + 1, FIELD + 2])
    assert Grid.of(raster).transform == UTM


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
def test_the_files_own_times_come_before_their_names(tmp_path, calendar):
    times = xr.date_range("2020-01-01", periods=6, calendar=calendar)
    cube = (labelled(FIELD) + xr.DataArray(np.arange(6), {"t": times})).rename("sst")
    parts = cube.isel(t=[3, 5]), cube.isel(t=4), cube.isel(t=[0, 1, 2])
    for number, part in enumerate(parts, 1):
        part.to_netcdf(tmp_path / f"made_2023-05-0{number}.nc")
    raster = localcov.open_raster(tmp_path)
    np.testing.assert_array_equal(raster.time, times)
    np.testing.assert_array_equal(raster, cube.transpose("t", ...))
    np.testing.assert_array_equal(raster[4:, 7:9], cube.transpose("t", ...)[4:, 7:9])


def test_scenes_with_bands_whose_frames_shift(tmp_path):
    bands = np.stack([FIELD, -FIELD])
    gdal_file(tmp_path / "b_20200101.tif", bands[..., :75])
    gdal_file(tmp_path / "a_20200117.tif", bands[..., 4:], transform=UTM @ Affine.translation(4, 0))
    expected = np.stack([bands, bands])
    expected[0, ..., 75:] = expected[1, ..., :4] = np.nan
    same(tmp_path, expected)
    assert "2020-01-01 to 2020-01-17" in str(localcov.info(tmp_path))
    same(tmp_path, expected[:, 1, :, 10:], band=2, bounds=(500_300, 0, 9e5, 9e6))


def test_neighbours_of_different_days_stay_a_mosaic(tmp_path):
    gdal_file(tmp_path / "20200101.tif", FIELD[:, :45])
    gdal_file(tmp_path / "20200102.tif", FIELD[:, 35:], transform=UTM @ Affine.translation(35, 0))
    same(tmp_path, FIELD)


def test_dates_in_tags_and_files_with_no_grid(tmp_path):
    for number, day in enumerate(DAYS):
        tags = {"TIFFTAG_DATETIME": day.strftime("%Y:%m:%d %H:%M:%S")}
        path = tmp_path / f"{'cba'[number]}.tif"
        gdal_file(path, FIELD + number, edit=lambda file, tags=tags: file.update_tags(**tags))
        np.save(tmp_path / f"{day:%Y%m%d}.npy", FIELD + number)
    assert "2019-12-31T10:30:21" in read(tmp_path / "*.tif")[1]
    for pattern in "*.tif", "*.npy":
        same(tmp_path / pattern, [FIELD, FIELD + 1, FIELD + 2])


def test_two_quantities_on_each_date(tmp_path):
    for day in DAYS:
        for band in 4, 5:
            gdal_file(tmp_path / f"T32TMT_{day:%Y%m%d}_B0{band}_10m.tif", FIELD * band)
            labelled(FIELD * band).rename(f"v{band}").to_netcdf(
                tmp_path / f"{day:%Y%m%d}{'_' * band}.nc"
            )
    for pattern, names in ("*.tif", "B04, B05"), ("*.nc", "v4, v5"):
        with pytest.raises(LocalcovError, match=f"choose one of {names} with --var"):
            localcov.open_raster(tmp_path / pattern)
        same(tmp_path / pattern, [FIELD * 5] * 3, var=names.split()[1])
