"""``localcov spectral TABLE``."""

import numpy as np
import pandas as pd
import pytest
import rasterio

import localcov

COLUMNS = "nu nu_se variance variance_se range range_se nugget nugget_se".split()  # noqa: SIM905


@pytest.fixture
def points(tmp_path, monkeypatch, cli):
    monkeypatch.chdir(tmp_path)
    assert (
        cli(
            "simulate", "points.csv", "--kind", "points", "--n", 200, "--extent", 4, "--range", 1
        ).status
        == 0
    )
    table = pd.read_csv("points.csv")
    table.assign(one=1.0, twice=2 * table["nu"], word="a", minus=-1).to_csv("points.csv")
    pd.DataFrame({"x": [3.0, 1, 3], "y": [2.0, 1, 2]}).to_csv("places.csv", index=False)
    return table


def test_one_row_for_each_place_as_the_function_gives_them(points, cli):
    arguments = "points.csv", "out.csv", "--x", "x", "--y", "y", "--value", "value"
    status, out, err = cli("spectral", *arguments, "--at", "places.csv", "--bandwidth", 2)
    assert (status, out) == (0, "")
    assert "Used 200 rows" in err
    written = pd.read_csv("out.csv")
    assert list(written) == ["x", "y", *COLUMNS, "bandwidth", "flags"]
    expected = localcov.spectral(points, value="value", at=[[3, 2], [1, 1], [3, 2]], bandwidth=2)
    np.testing.assert_allclose(written, expected.to_dataframe()[list(written)], rtol=1e-5)


def test_a_grid_goes_to_a_geotiff(points, cli):
    options = "--value", "value", "--method", "spline", "--resolution", 0.5, "--quiet"
    assert cli("spectral", "points.csv", "out.tif", *options) == (0, "", "")
    with rasterio.open("out.tif") as raster:
        assert tuple(raster.bounds) == (0, 0, 4, 4)
        assert np.isfinite(raster.read(raster.descriptions.index("nu") + 1)).all()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("", "--value"),
        ("--value depth", "depth"),
        ("--value minus --log", "above 0"),
        ("--value value --bandwidth 0", "bandwidth"),
        ("--value value --frequencies 3", "frequencies"),
        ("--value value --method best", "spline"),
        ("--value value --knots 4", "--method spline"),
        ("--value value --nu 20", "nu must"),
        ("--value value --window 32", "raster"),
        ("--value value --covariates one", "constant"),
        ("--value value --covariates nu,twice", "follows from"),
        ("--value value --covariates word", "word"),
        ("--value value --covariates value", "twice"),
        ("--value value --at places.csv --resolution 1", "either"),
    ],
)
def test_bad_options_get_one_line(points, refused, tmp_path, options, words):
    assert words in refused("spectral", "points.csv", "out.csv", *options.split())
    assert not (tmp_path / "out.csv").exists()


def test_too_few_points_are_counted(points, refused):
    points[:12].to_csv("few.csv")
    assert "12 distinct places" in refused("spectral", "few.csv", "out.csv", "--value", "value")


def test_zinc_falls_away_from_the_meuse(data, cli, tmp_path):
    meuse, out = data / "points" / "meuse.csv", tmp_path / "out.csv"
    options = "--value", "zinc", "--log", "--covariates", "dist,elev", "--method", "spline"
    assert cli("spectral", meuse, out, *options, "--at", meuse).status == 0
    result = pd.read_csv(out)
    assert len(result) == 155
    for name in ("beta_dist", "beta_elev"):
        assert (result[name] + 2 * result[f"{name}_se"] < 0).mean() > 0.8


def test_rainfall_is_rougher_in_the_mountains_than_on_the_plains(data):
    stations = data / "points" / "north_american_rainfall.csv"
    result = localcov.spectral(stations, value="precip", log=True, at=[[-115, 42], [-90, 41]])
    assert result["variance"][0] > 3 * result["variance"][1]
    assert ((result["range"] > 1e5) & (result["range"] < 5e6)).all()


def test_the_nugget_of_house_prices_is_their_scatter_at_one_place(data):
    houses = pd.read_csv(data / "points" / "california_housing.csv")
    result = localcov.spectral(houses, value="median_house_value", log=True, at=[[-118.2, 34]])
    near = houses[np.hypot(houses["longitude"] + 118.2, houses["latitude"] - 34) < 0.12]
    groups = np.log(near["median_house_value"]).groupby([near["longitude"], near["latitude"]])
    scatter = np.average(groups.var().fillna(0), weights=groups.size() - 1)
    assert float(result["nugget"][0]) == pytest.approx(scatter, rel=0.2)
    assert result.attrs["rows_repeated"] == 20_640 - 12_590
