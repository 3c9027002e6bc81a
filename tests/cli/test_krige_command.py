"""``localcov krige``, and what the table commands share."""

import numpy as np
import pandas as pd
import pytest
import rasterio
from distributed import LocalCluster

import localcov
from tests.methods.krige.kriging import waves


@pytest.fixture
def files(tmp_path):
    """The start of a command line, and the places."""
    table, points, places = waves(230), tmp_path / "points.csv", tmp_path / "places.xlsx"
    table[:200].to_csv(points, sep=";", decimal=",")
    table[200:].rename(columns=str.upper).to_excel(places)
    return ["krige", points, tmp_path / "out.csv", "--value", "value", "--at", places], table


def test_one_row_for_each_place(cli, files):
    command, table = files
    status, out, err = cli(*command, "--x", "x", "--y", "y")
    assert (status, out) == (0, ""), err
    assert "Used 200 rows" in err
    found = pd.read_csv(command[2])
    assert list(found) == ["x", "y", "prediction", "sd"]
    expected = localcov.krige(table[:200], value="value", at=table[200:])
    for name in found:
        np.testing.assert_allclose(found[name], expected[name], atol=1e-8)


def test_a_cluster_gives_the_same(cli, files):
    command, _ = files
    cli(*command)
    expected = pd.read_csv(command[2])
    options = {"n_workers": 1, "processes": False, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", protocol="tcp", **options) as cluster:
        status, _, err = cli(*command, "--overwrite", "--scheduler", cluster.scheduler_address)
        assert cluster.scheduler.n_tasks
    assert status == 0, err
    pd.testing.assert_frame_equal(pd.read_csv(command[2]), expected)


def test_long_work_shows_progress(cli, files, monkeypatch):
    monkeypatch.setattr("localcov.io.progress.DELAY", 0)
    assert "100%" in cli(*files[0]).err
    assert cli(*files[0], "--overwrite", "--quiet").err == ""


def test_nothing_is_written_over(refused, files):
    command, _ = files
    command[2].write_text("mine")
    assert "--overwrite" in refused(*command)
    assert command[2].read_text() == "mine"
    assert "the input" in refused(*command[:2], command[1], *command[3:], "--overwrite")
    assert "only a grid" in refused(*command[:2], command[2].with_suffix(".tif"), *command[3:])


def test_only_results_are_replaced(cli, refused, files, data, tmp_path):
    command, table = files
    command[2] = store = tmp_path / "out.zarr"
    table.to_xarray().to_zarr(store, consolidated=False)
    assert "never replaced" in refused(*command, "--overwrite")
    assert (store / "value").exists()
    command[2] = store = tmp_path / "ours.zarr"
    raster = ["fill", data / "odd/esri_ascii.asc", store]
    for line in command, command, raster, command:
        status, _, err = cli(*line, "--overwrite")
        assert status == 0, err
    (store / "notes.txt").write_text("mine")
    assert "notes.txt" in refused(*command, "--overwrite")


def test_a_map_of_rainfall(cli, data, tmp_path):
    source, out = data / "points/north_american_rainfall.csv", tmp_path / "rain.tif"
    status, _, err = cli("krige", source, out, "--value", "precip", "--resolution", 0.5)
    assert status == 0, err
    stations = pd.read_csv(source)
    with rasterio.open(out) as file:
        assert (file.crs.to_epsg(), file.descriptions) == (4326, ("prediction", "sd"))
        mapped = np.array(list(file.sample(stations[["longitude", "latitude"]].to_numpy())))
    assert np.corrcoef(mapped[:, 0], stations.precip)[0, 1] > 0.95
