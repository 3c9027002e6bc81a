"""Many GeoTIFF tiles, and tiles whose step in longitude changes."""

import numpy as np
import pytest
from affine import Affine

import localcov
from localcov import LocalcovError
from localcov.ground.grid import Grid
from localcov.io.changes import refuse_changed
from localcov.run.recipe import input_fingerprints
from tests.io.readers.made_rasters import UTM, gdal_file, labelled, read, same, surface, with_hole

FIELD = surface().round()


def test_each_tile_is_decoded_by_its_own_header(tmp_path):
    def masked(file):
        file.write_mask(~np.isnan(with_hole(FIELD)))

    def halved(file):
        file.scales = [0.5]

    tiles = [
        (with_hole(FIELD, -9999), {"nodata": -9999}),
        (with_hole(FIELD, -1), {"nodata": -1}),
        (with_hole(FIELD, -9999), {"nodata": -9999, "compress": "lzw"}),
        (with_hole(FIELD * 2, -9999), {"nodata": -9999, "edit": halved}),
        (FIELD, {"edit": masked}),
        (FIELD, {"edit": masked, "profile": "BASELINE"}),  # Placed by a file beside it.
    ]
    for n, (values, profile) in enumerate(tiles):
        gdal_file(
            tmp_path / f"{n}.tif", values, transform=UTM @ UTM.translation(80 * n, 0), **profile
        )
    same(tmp_path, np.tile(with_hole(FIELD), 6))
    (tmp_path / "2.tif").write_bytes((tmp_path / "2.tif").read_bytes()[:-50])
    with pytest.raises(LocalcovError, match=r"2\.tif is truncated"):
        localcov.open_raster(tmp_path)


def ground(lon, lat):
    return 900 * np.sin(3 * lon) + 100 * lat


def test_copernicus_tiles(tmp_path):
    """Centres lie on whole degrees, and the step widens by half at 50 N."""
    for north, width in (50, 60), (51, 40):
        for west in 10, 11:
            lon, lat = np.meshgrid(west + np.arange(width) / width, north - np.arange(60) / 60)
            place = Affine(1 / width, 0, west - 0.5 / width, 0, -1 / 60, north + 1 / 120)
            path = tmp_path / f"N{north - 1}_E{west}_DEM.tif"
            gdal_file(path, ground(lon, lat), transform=place, crs="EPSG:4326")
    assert "resampled" in read(tmp_path)[1]
    raster = localcov.open_raster(tmp_path)
    np.testing.assert_allclose(raster.x, 10 + np.arange(80) / 40)
    truth = ground(*np.meshgrid(raster.x, 51 - np.arange(120) / 60))
    np.testing.assert_allclose(raster[:, :-1], truth[:, :-1], atol=1e-3)
    np.testing.assert_allclose(raster[:, -1], truth[:, -1], atol=0.3)  # Linear, at the edge.
    np.testing.assert_array_equal(raster[50:70, 39:42], raster.values[50:70, 39:42])
    south = localcov.open_raster(tmp_path, bounds=(10, 49, 12, 50))
    assert Grid.of(south).transform.a == pytest.approx(1 / 60)
    np.testing.assert_allclose(south, ground(*np.meshgrid(south.x, south.y)))


@pytest.mark.parametrize("profile", [{}, {"bigtiff": True, "tiled": True}, {"endianness": "big"}])
def test_tiles_alike_but_for_size_place_and_sidecars(tmp_path, profile):
    def point(file):
        file.update_tags(AREA_OR_POINT="Point")

    for n, (start, stop) in enumerate([(30, 50), (0, 30), (50, 57), (57, 80)]):
        place = UTM @ UTM.translation(start, 0)
        gdal_file(
            tmp_path / f"{n}.tif", FIELD[:, start:stop], transform=place, edit=point, **profile
        )
    (tmp_path / "3.tif.aux.xml").write_text(
        '<PAMDataset><PAMRasterBand band="1"><Scale>2</Scale></PAMRasterBand></PAMDataset>'
    )
    same(tmp_path, FIELD * np.where(np.arange(80) < 57, 1, 2))
    assert Grid.of(localcov.open_raster(tmp_path)).transform == UTM


def test_a_tile_that_is_turned_upside_down_is_watched_for_changes_too(tmp_path):
    labelled(FIELD).to_zarr(tmp_path / "a.zarr", zarr_format=2)
    labelled(FIELD, start=(0, 30 * 80))[::-1].to_zarr(tmp_path / "b.zarr", zarr_format=2)
    raster = localcov.open_raster(tmp_path)
    np.testing.assert_array_equal(raster, np.hstack([FIELD, FIELD]))
    (tmp_path / "b.zarr/height/0.0").unlink()
    with pytest.raises(LocalcovError, match=r"b\.zarr changed"):
        refuse_changed(input_fingerprints([raster.variable]))
