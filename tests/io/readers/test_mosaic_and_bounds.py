import numpy as np
import pytest
from affine import Affine

import localcov
from localcov import LocalcovError
from localcov.ground.grid import Grid
from tests.io.readers.made_rasters import UTM, gdal_file, labelled, read, same, surface

FIELD = surface()


def tile(path, rows, columns, values=FIELD, **profile):
    transform = Affine(30, 0, UTM.c + 30 * columns.start, 0, -30, UTM.f - 30 * rows.start)
    return gdal_file(path, values[..., rows, columns], **{"transform": transform} | profile)


def test_tiles_that_overlap_and_leave_a_gap(tmp_path):
    stack = np.stack([FIELD, -FIELD])
    collared = stack.copy()
    collared[..., 33:36] = -9999
    tile(tmp_path / "a.tif", slice(0, 25), slice(33, 80), collared, nodata=-9999)
    tile(tmp_path / "b.TIF", slice(0, 25), slice(0, 41), stack)
    tile(tmp_path / "c.tif", slice(25, 60), slice(0, 41), stack)
    (tmp_path / "a.tif.aux.xml").write_text("<PAMDataset/>")
    (tmp_path / "preview.png").write_text("not a tile")
    stack[:, 25:, 41:] = np.nan
    for path in tmp_path, tmp_path / "[abc].*":
        raster = localcov.open_raster(path)
        np.testing.assert_array_equal(raster, stack)
        np.testing.assert_array_equal(raster[1, 20:30, 30:50], stack[1, 20:30, 30:50])
        assert Grid.of(raster).transform == UTM
    assert str(tmp_path / "c.tif") in raster.encoding["localcov_files"]


def test_netcdf_tiles_across_the_date_line(tmp_path):
    for name, west, part in ("w", 170.125, FIELD[:, :40]), ("e", -179.875, FIELD[:, 40:]):
        array = labelled(part, (0.25, 0.25), (10, west), ("lat", "lon"))
        array.to_netcdf(tmp_path / f"{name}.nc")
    raster = localcov.open_raster(tmp_path)
    np.testing.assert_array_equal(raster, FIELD)
    np.testing.assert_allclose(raster.lon, 170.125 + np.arange(80) / 4)


@pytest.mark.parametrize(
    ("profile", "words"),
    [
        ({"crs": "EPSG:32634"}, "another CRS"),
        ({"transform": Affine(20, 0, UTM.c, 0, -20, UTM.f)}, "another pixel size"),
        ({"transform": Affine(30, 0, UTM.c + 15, 0, -30, UTM.f)}, "do not line up"),
        ({"transform": UTM}, "same ground"),
        ({"transform": None, "crs": None}, "no even grid"),
    ],
)
def test_tiles_that_do_not_fit(tmp_path, profile, words):
    tile(tmp_path / "a.tif", slice(0, 30), slice(0, 80))
    tile(tmp_path / "b.tif", slice(30, 60), slice(0, 80), **profile)
    with pytest.raises(LocalcovError, match=f"b.tif .*{words}"):
        localcov.open_raster(tmp_path)


def test_a_tile_that_goes_missing_is_named(tmp_path):
    tile(tmp_path / "a.tif", slice(0, 30), slice(0, 80))
    second = tile(tmp_path / "b.tif", slice(30, 60), slice(0, 80))
    raster = localcov.open_raster(tmp_path)
    second.unlink()
    with pytest.raises(LocalcovError, match=r"cannot read .*b\.tif"):
        raster.compute()


def test_bounds_keep_the_pixels_whose_centres_are_inside(tmp_path):
    path = gdal_file(tmp_path / "a.tif", FIELD)
    part = localcov.open_raster(path, bounds=(500_290, 3_999_400, 9e5, 3_999_860))
    np.testing.assert_array_equal(part, FIELD[5:20, 10:])
    assert Grid.of(part).transform == Affine(30, 0, 500_300, 0, -30, 3_999_850)
    np.save(tmp_path / "a.npy", FIELD)
    same(tmp_path / "a.npy", FIELD[5:20, 10:30], bounds=(10, 5, 30, 20))


def test_bounds_on_a_rotated_grid(tmp_path):
    path = gdal_file(tmp_path / "a.tif", FIELD, transform=Affine(0, 2, 0, 3, 0, 0))
    part = localcov.open_raster(path, bounds=(10, 30, 40, 90))
    np.testing.assert_array_equal(part, FIELD[5:20, 10:30])
    assert Grid.of(part).transform == Affine(0, 2, 10, 3, 0, 30)


def test_bounds_on_the_globe_in_either_convention(tmp_path):
    globe = labelled(FIELD[:36, :72], (5, 5), (-87.5, 2.5), ("lat", "lon"))
    globe.to_netcdf(path := tmp_path / "a.nc")
    atlantic = localcov.open_raster(path, bounds=(-20, 0, 10, 30))
    np.testing.assert_array_equal(atlantic, FIELD[18:24, [68, 69, 70, 71, 0, 1]])
    np.testing.assert_allclose(atlantic.lon, np.arange(-17.5, 10, 5))
    same(path, FIELD[18:24, 34:38], bounds=(170, 0, -170, 30))
    same(path, FIELD[18:24, 60:64], bounds=(-60, 0, -40, 30))


def test_tiles_of_different_dates_or_variables_draw_a_warning(tmp_path):
    for number, name in enumerate("ab"):
        tile = labelled(surface(), start=(0, 2400 * number)).expand_dims(time=[number])
        tile.rename(name).to_netcdf(tmp_path / f"{name}.nc")
    values, said = read(tmp_path)
    assert values.shape == (1, 60, 160)
    assert "in their time" in said
    assert "in their variable" in said


def test_a_folder_of_tiles_with_other_things_in_it(tmp_path, cli, refused):
    gdal_file(tmp_path / "a.tif", surface())
    gdal_file(tmp_path / "b.tif", surface(), transform=UTM @ Affine.translation(80, 0))
    assert read(tmp_path)[1] == ""
    assert "one of the tiles" in refused("estimate", tmp_path, tmp_path / "maps.tif")
    out, picture = tmp_path / "maps.zarr", tmp_path / "maps.png"
    assert cli("estimate", tmp_path, out, "--quicklook", picture).status == 0
    anew = "estimate", tmp_path / "a.tif", tmp_path / "new.zarr", "--resume"
    assert "--overwrite" in refused(*anew, "--quicklook", picture)
    (tmp_path / "more").mkdir()
    gdal_file(tmp_path / "more" / "c.tif", surface())
    assert "subfolders" in read(tmp_path)[1]
