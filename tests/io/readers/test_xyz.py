import numpy as np
import pandas as pd
import pyproj
import pytest

import localcov
from localcov import LocalcovError
from localcov.ground.grid import Grid
from tests.io.readers.made_rasters import same, surface, with_hole

FIELD = with_hole(surface().astype(float).round(2))
ROW, COLUMN = np.indices(FIELD.shape).reshape(2, -1)
POINTS = pd.DataFrame({"x": 372000.5 + COLUMN, "y": 5812000.5 - ROW, "z": FIELD.ravel()}).dropna()
WRITINGS = {
    "spaces": {"sep": " ", "header": False},
    "tabs from Windows": {"sep": "\t", "lineterminator": "\r\n", "encoding": "utf-8-sig"},
    "commas": {"header": False},
    "decimal commas": {"sep": ";", "decimal": ","},
    "named in another order": {"columns": ["y", "x", "z"]},
}


@pytest.mark.parametrize("name", ["a.xyz", "a.txt", "a.xyz.gz"])
@pytest.mark.parametrize("writing", WRITINGS)
def test_any_order_and_separator(tmp_path, name, writing):
    POINTS.sample(frac=1, random_state=0).to_csv(tmp_path / name, index=False, **WRITINGS[writing])
    raster = localcov.open_raster(tmp_path / name)
    np.testing.assert_array_equal(raster, FIELD)
    assert (raster.x[0], raster.y[0]) == (372000.5, 5812000.5)


def test_tiles_with_their_prj_in_either_direction(tmp_path):
    west = POINTS.x < 372030
    for name, part in ("a", POINTS[west]), ("b", POINTS[~west][::-1]):
        part.to_csv(tmp_path / f"{name}.xyz", sep=" ", header=False, index=False)
        (tmp_path / f"{name}.prj").write_text(pyproj.CRS(25833).to_wkt("WKT1_GDAL"))
    same(tmp_path, FIELD)
    assert pyproj.CRS(Grid.of(localcov.open_raster(tmp_path)).crs_wkt).to_epsg() == 25833


def test_rounded_coordinates(tmp_path):
    places = POINTS.assign(x=(POINTS.x - 372000) / 1200, y=(POINTS.y - 5812000) / 1200)
    np.savetxt(tmp_path / "a.xyz", places, "%.4f")
    same(tmp_path / "a.xyz", FIELD)


def test_what_is_no_grid(tmp_path):
    np.savetxt(
        path := tmp_path / "a.xyz", np.random.default_rng(0).uniform(0, 99, (500, 3)), "%.2f"
    )
    with pytest.raises(LocalcovError, match="krige"):
        localcov.open_raster(path)
    np.savetxt(path := tmp_path / "b.xyz", pd.concat([POINTS, POINTS[:1].assign(z=0)]))
    with pytest.raises(LocalcovError, match="several values for one place"):
        localcov.open_raster(path)
