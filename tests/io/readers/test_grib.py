import bz2
import sys
import zipfile

import eccodes
import numpy as np
import pyproj
import pytest
import rasterio

import localcov
from localcov import LocalcovError
from localcov.ground.grid import Grid
from tests.io.readers.made_agency_files import EUROPE, message
from tests.io.readers.made_rasters import read, same, surface, with_hole

FIELD = (surface() + 170).round()
FIRST = "latitudeOfFirstGridPointInDegrees", "longitudeOfFirstGridPointInDegrees"
LAST = "latitudeOfLastGridPointInDegrees", "longitudeOfLastGridPointInDegrees"
STEPS = {"DxInMetres": 9000, "DyInMetres": 9000, "jScansPositively": 1, FIRST[0]: 40, FIRST[1]: 250}
GLOBE = EUROPE | {FIRST[1]: 0, LAST[1]: 355.5, "iDirectionIncrementInDegrees": 4.5}
POLE = {"latitudeOfSouthernPoleInDegrees": -20, "longitudeOfSouthernPoleInDegrees": 10}
CONE = {"Latin1InDegrees": 38.5, "Latin2InDegrees": 38.5, "LoVInDegrees": 262.5}
GRIDS = {
    "plain": ("regular_ll", EUROPE),
    "globe": ("regular_ll", GLOBE),
    "northward": ("regular_ll", EUROPE | {FIRST[0]: 30.5, LAST[0]: 60, "jScansPositively": 1}),
    "westward": ("regular_ll", EUROPE | {FIRST[1]: 49.5, LAST[1]: 10, "iScansNegatively": 1}),
    "by columns": ("regular_ll", EUROPE | {"jPointsAreConsecutive": 1}),
    "rotated": ("rotated_ll", EUROPE | POLE),
    "lambert": ("lambert", STEPS | CONE | {"LaDInDegrees": 38.5}),
    "polar": ("polar_stereographic", STEPS | {"orientationOfTheGridInDegrees": 255}),
}


def written(path, *messages):
    path.write_bytes(b"".join(messages))
    return path


@pytest.fixture
def without_eccodes(monkeypatch):
    monkeypatch.setitem(sys.modules, "cfgrib.messages", None)


@pytest.mark.parametrize("edition", [1, 2])
@pytest.mark.parametrize("case", GRIDS)
def test_each_value_lies_where_eccodes_puts_it(tmp_path, case, edition):
    kind, grid = GRIDS[case]
    if edition == 1:
        grid = {key: value for key, value in grid.items() if key != "LaDInDegrees"}
    numbers = np.arange(FIELD.size).reshape(FIELD.shape)
    content = message(numbers, f"regular_ll_sfc_grib{edition}", grid, gridType=kind)
    handle = eccodes.codes_new_from_message(content)
    lon, lat = (eccodes.codes_get_array(handle, key) for key in ("longitudes", "latitudes"))
    raster = localcov.open_raster(written(tmp_path / "a", content))
    crs = pyproj.CRS(Grid.of(raster).crs_wkt)
    to_globe = pyproj.Transformer.from_crs(crs, crs.source_crs or crs, always_xy=True)
    ours = to_globe.transform(*np.meshgrid(raster.x, raster.y))
    number = raster.values.round().astype(int)
    np.testing.assert_allclose((ours[0] - lon[number] + 180) % 360, 180, atol=2e-3)
    np.testing.assert_allclose(ours[1], lat[number], atol=2e-3)


@pytest.mark.parametrize("edition", [1, 2])
def test_the_globe_is_laid_out_as_gdal_lays_it_out(tmp_path, edition):
    path = written(
        tmp_path / "a", message(FIELD, f"regular_ll_sfc_grib{edition}", GLOBE, paramId=134)
    )
    with rasterio.open(path) as file:
        same(path, file.read(1))
        assert Grid.of(localcov.open_raster(path)).transform.almost_equals(file.transform)


def test_variables_with_their_names_units_times_and_levels(tmp_path):
    aloft = [
        message(FIELD + hour + level, "regular_ll_pl_grib2", level=level, step=hour, paramId=130)
        for hour, level in [(6, 850), (0, 850), (0, 500)]
    ]
    screen = message(with_hole(FIELD), paramId=167, dataDate=20200229, dataTime=1230)
    path = written(tmp_path / "a.grib", b"HEADING\r\r\n", *aloft, screen)
    for name in "t2m", "2t":
        raster = localcov.open_raster(path, var=name)
        np.testing.assert_array_equal(raster, with_hole(FIELD))
        assert (raster.units, raster.time) == ("K", np.datetime64("2020-02-29T12:30"))
    t = localcov.open_raster(path, var="t")
    assert t.dims == ("time", "level", "y", "x")
    np.testing.assert_array_equal(t[:, :, 3, 4] - FIELD[3, 4], [[500, 850], [np.nan, 856]])
    same(path, FIELD + 850, band=2)
    values, said = read(path)
    assert values.shape == (4, 60, 80)
    assert "t, t2m" in said
    for name in "TMP", "wind":
        with pytest.raises(LocalcovError, match="choose one of t, t2m"):
            localcov.open_raster(path, var=name)
    assert [file.name for file in tmp_path.iterdir()] == ["a.grib"]


def test_forecasts_that_reach_the_same_time(tmp_path):
    runs = [(0, 0), (0, 6), (6, 0), (6, 6)]
    messages = [message(FIELD + n, dataTime=h * 100, step=s) for n, (h, s) in enumerate(runs)]
    raster = localcov.open_raster(written(tmp_path / "a", *messages))
    assert raster.dims == ("time", "step", "y", "x")
    np.testing.assert_array_equal(raster[..., 0, 0] - FIELD[0, 0], [[0, 1], [2, 3]])


def test_a_message_of_two_fields(tmp_path):
    both = eccodes.codes_grib_multi_new()
    for sign, number in (1, 131), (-1, 132):
        content = message(sign * FIELD, "regular_ll_pl_grib2", paramId=number)
        eccodes.codes_grib_multi_append(eccodes.codes_new_from_message(content), 4, both)
    with open(path := tmp_path / "wind", "wb") as file:
        eccodes.codes_grib_multi_write(both, file)
    same(path, -FIELD, var="v")
    same(path, -FIELD, var="VGRD")
    same(path, FIELD, var="u")


def two_grids(path, edition=2):
    east = EUROPE | {FIRST[1]: 0, LAST[1]: 39.5}
    sample = f"regular_ll_sfc_grib{edition}"
    return written(path, *(message(FIELD, sample, grid, paramId=167) for grid in (EUROPE, east)))


def test_messages_on_two_grids(tmp_path):
    path = two_grids(tmp_path / "a")
    assert localcov.open_raster(path, band=2).x[0] == 0
    assert localcov.open_raster(path, var="grid1/t2m").x[0] == -10
    with pytest.raises(LocalcovError, match="grid1/t2m, grid2/t2m"):
        localcov.open_raster(path)


@pytest.mark.parametrize("edition", [1, 2])
def test_without_the_extra_another_grid_is_refused(tmp_path, without_eccodes, edition):
    path = two_grids(tmp_path / "a", edition)
    assert localcov.open_raster(path, band=1).x[0] == -10
    for band in None, 2:
        with pytest.raises(LocalcovError, match=r"different grids.*'formats'"):
            localcov.open_raster(path, band=band)


def test_without_the_extra_the_unit_is_stated(tmp_path, without_eccodes):
    fields = [(FIELD, 167), (FIELD * 400, 134), (FIELD + 1, 167)]
    path = written(tmp_path / "a", *(message(values, paramId=n) for values, n in fields))
    raster = localcov.open_raster(path, var="TMP")
    np.testing.assert_allclose(raster + 273.15, [FIELD, FIELD + 1], atol=1e-3)
    assert raster.units == "degC"
    assert "Pa, degC" in read(path)[1]


def test_packed_grib_files_of_dates(tmp_path):
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        for hour in 0, 6:
            content = message(FIELD + hour, step=hour)
            (tmp_path / f"f{hour}.grib2.bz2").write_bytes(bz2.compress(content))
            archive.writestr(f"gfs.f{hour:03}", content)
    for name in "*.bz2", "all.zip":
        same(tmp_path / name, [FIELD, FIELD + 6])


def test_what_is_no_raster_and_what_is_cut_short(tmp_path):
    reduced = eccodes.codes_get_message(
        eccodes.codes_grib_new_from_samples("reduced_gg_pl_32_grib2")
    )
    with pytest.raises(LocalcovError, match="reduced grid"):
        localcov.open_raster(written(tmp_path / "a", reduced))
    with pytest.raises(LocalcovError, match="truncated"):
        localcov.open_raster(written(tmp_path / "b", message(FIELD), message(FIELD)[:-99]))
