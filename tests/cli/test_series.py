"""``localcov variance`` and ``localcov autocovariance``."""

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from matplotlib.image import imread

import localcov


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = localcov.simulate.points(300, extent=20, nu=0.5, variance=1, range=2, nugget=0.1)
    frame = frame[["x", "y", "value"]].assign(
        day=pd.date_range("2021-01-01", periods=300), one=1.0, word="a"
    )
    frame.to_csv("in.csv", index=False)
    frame[:4].to_csv("few.csv", index=False)
    return frame


def drawn(path):
    return imread(path)[..., :3].std() > 0.05


def test_variance_along_dates_as_people_save_them(cli, table):
    shuffled = table.sample(frac=1, random_state=0)
    shuffled.to_csv("euro.csv", sep=";", decimal=",", date_format="%d.%m.%Y", index=False)
    options = "--x day --value value --bandwidth 4w --quicklook out.png"
    status, out, err = cli("variance", "euro.csv", "out.csv", *options.split())
    assert (status, out) == (0, "")
    assert "Bandwidth 28 days" in err
    found = pd.read_csv("out.csv", parse_dates=["day"])
    assert list(found)[:3] == ["day", "variance", "sd"]
    assert (found["day"] == table["day"]).all()
    expected = localcov.variance(table, x="day", value="value", bandwidth=28)
    np.testing.assert_allclose(found["sd"], expected["sd"])
    assert drawn("out.png")


def test_every_row_of_a_raster_gets_its_variance(cli):
    values = np.random.default_rng(0).normal(size=(6, 400)) * np.arange(1, 7)[:, None]
    profile = {"crs": "EPSG:32633", "transform": rasterio.Affine(30, 0, 5e5, 0, -30, 4e6)}
    with rasterio.open("in.tif", "w", "GTiff", 400, 6, 1, dtype="float64", **profile) as file:
        file.write(values, 1)
    assert cli("variance", "in.tif", "out.zarr", "--dim", "x", "--quicklook", "out.png").status == 0
    found = xr.open_zarr("out.zarr", decode_coords="all")
    np.testing.assert_allclose(found["sd"].mean("x"), np.arange(1, 7), rtol=0.15)
    assert found.rio.crs == profile["crs"]
    assert drawn("out.png")


def test_waves_vary_most_in_winter(data):
    found = localcov.variance(data / "series" / "wave_c44137.csv", value="wave_height_m")
    assert 2 < found["sd"].max() / found["sd"].min() < 5
    assert np.corrcoef(found["sd"], found["trend"])[0, 1] > 0.7


@pytest.mark.parametrize(
    ("out", "extra"), [("c.csv", []), ("c.zarr", []), ("c.csv", ["--directional"]), ("c.nc", [])]
)
def test_a_covariance_goes_on_to_krige_and_simulate(cli, table, out, extra):
    options = "--x x --y y --value value --max-lag 5 --bootstrap 19 --test --quicklook c.png"
    status, verdicts, _ = cli("autocovariance", "in.csv", out, *options.split(), *extra)
    assert status == 0
    assert verdicts.count("stays inside the band") == 2
    assert drawn("c.png")
    expected = localcov.autocovariance(
        table, value="value", max_lag=5, bootstrap=0, directional=bool(extra)
    )
    assert localcov.covariance_function(out).variance == pytest.approx(
        float(expected["covariance"].max()), rel=1e-3
    )
    given = "--covariance", out
    assert (
        cli("krige", "in.csv", "k.csv", "--value", "value", "--at", "few.csv", *given).status == 0
    )
    np.testing.assert_allclose(pd.read_csv("k.csv")["prediction"], table["value"][:4], atol=0.7)
    assert cli("simulate", "s.tif", "--shape", 32, *given).status == 0
    assert cli("simulate", "s.csv", "--kind", "points", "--n", 50, *given).status == 0


def test_the_covariance_of_a_series_has_lags_in_days(cli):
    options = "--x day --value value --max-lag 2w"
    assert cli("autocovariance", "in.csv", "c.csv", *options.split()).status == 0
    found = pd.read_csv("c.csv")
    assert list(found)[:4] == ["lag", "covariance", "lower", "upper"]
    np.testing.assert_allclose(found["lag"], np.arange(15))


def test_the_competitions_exponential_field_is_recognised(cli, data):
    raster = data / "heaton" / "simulated_train.tif"
    assert cli("autocovariance", raster, "c.csv", "--test", "--bootstrap", 19).status == 0
    assert pd.read_csv("c.csv")["matern_nu"][0] == pytest.approx(0.5, abs=0.15)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("variance in.csv", "--value"),
        ("variance in.csv --x x --value depth", "depth"),
        ("variance in.csv --x word --value value", "word"),
        ("variance in.csv --x x --value x", "two columns"),
        ("variance few.csv --x x --value value", "at least 5"),
        ("variance in.csv --x x --value value --bandwidth 0", "bandwidth"),
        ("variance in.csv --x x --value value --bandwidth 3d", "not dates"),
        ("variance in.csv --x day --value value --bandwidth 1h", "widen"),
        ("variance in.csv --x x --value value --correlation-range -1", "correlation"),
        ("variance in.csv --x x --value value --trend cubic", "linear"),
        ("variance in.csv --x x --value value --level 95", "level"),
        ("autocovariance in.csv", "--value"),
        ("autocovariance few.csv --value value", "at least 10"),
        ("autocovariance in.csv --value one", "same value"),
        ("autocovariance in.csv --x one --value value", "one place"),
        ("autocovariance in.csv --value value --max-lag 0.0001", "--max-lag"),
        ("autocovariance in.csv --value value --taper 3,1", "smaller lag first"),
        ("autocovariance in.csv --value value --bandwidth 9 --max-lag 2", "does not suit"),
        ("autocovariance in.csv --value value --test --bootstrap 0", "at least 19"),
        ("autocovariance in.csv --value value --band 2", "rasters"),
    ],
)
def test_bad_input_gets_one_line(refused, tmp_path, line, words):
    command, source, *options = line.split()
    assert words in refused(command, source, "out.csv", *options)
    assert not (tmp_path / "out.csv").exists()


@pytest.mark.parametrize(
    ("name", "options"), [("variance", {}), ("autocovariance", {"bootstrap": 0})]
)
def test_the_functions_take_a_rasters_path_as_the_commands_do(tmp_path, name, options):
    field = localcov.simulate.matern(64, range=3)
    localcov.write(field, path := tmp_path / "field.nc")
    by_path, by_array = (getattr(localcov, name)(given, **options) for given in (path, field))
    first = next(iter(by_array.data_vars))
    np.testing.assert_allclose(by_path[first], by_array[first], rtol=1e-5)
