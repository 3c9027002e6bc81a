"""All methods' commands store their results in one way, whether those are maps or tables."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.io.readers.made_rasters import UTM, gdal_file

LINES = [
    "estimate dem.tif {}.zarr",
    "variance dem.tif {}.zarr --dim x",
    "variance points.csv {}.csv --value value",
    "autocovariance dem.tif {}.nc --bootstrap 0",
    "krige points.csv {}.csv --value value --at points.csv",
    "krige points.csv {}.tif --value value --resolution 200",
    "zones dem.tif units.tif {}.csv",
]
each_line = pytest.mark.parametrize("line", LINES)


@pytest.fixture(autouse=True)
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    gdal_file(tmp_path / "dem.tif", rng.normal(size=(40, 48)).astype("f4"))
    gdal_file(tmp_path / "units.tif", np.ones((40, 48), "u1"))
    x, y = rng.uniform(0, 9, (2, 60))
    value = np.sin(x) + rng.normal(0, 0.1, 60)
    pd.DataFrame({"x": UTM.c + 100 * x, "y": UTM.f - 100 * y, "value": value}).to_csv("points.csv")


@each_line
def test_a_dry_run_writes_nothing_and_checks_the_folder(cli, refused, line):
    before = set(Path().iterdir())
    status, out, err = cli(*line.format("out").split(), "--dry-run", "--quicklook", "out.png")
    assert (status, out.startswith("Dry run for out.")) == (0, True), err
    assert "absent" in refused(*line.format("absent/out").split(), "--dry-run")
    assert set(Path().iterdir()) == before


@each_line
def test_resume_begins_an_output_and_then_leaves_it_alone(cli, refused, line):
    words = line.format("out").split()
    status, _, err = cli(*words, "--resume")
    assert (status, "Wrote out." in err) == (0, True), err
    status, _, err = cli(*words, "--resume")
    assert (status, "complete already" in err) == (0, True), err
    assert "--overwrite" in refused(*words)


@each_line
def test_storage_options_reach_the_output(cli, tmp_path, line):
    (tmp_path / "bucket").mkdir()
    pairs = f"path={tmp_path}/bucket", "target_protocol=file", 'target_options={"auto_mkdir": 1}'
    storage = [f"--output-storage-option={pair}" for pair in pairs]
    status, _, err = cli(*line.format("dir://out").split(), *storage)
    assert status == 0, err
    name = next(word for word in line.split() if "{}" in word).format("out")
    assert Path("bucket", name).exists()


@each_line
def test_a_wrong_storage_option_is_refused(refused, line):
    assert "KEY=VALUE" in refused(*line.format("out").split(), "--storage-option", "anon")


@pytest.mark.parametrize(
    "line",
    [
        "variance {0}/dem.tif out.zarr --dim x",
        "autocovariance {0}/dem.tif out.zarr --bootstrap 0",
        "variance {0}/points.csv out.zarr --value value",
        "autocovariance {0}/points.csv out.zarr --value value --bootstrap 0",
        "spectral {0}/points.csv out.zarr --value value --at {0}/points.csv --nu 1",
        "krige {0}/points.csv out.zarr --value value --at {0}/points.csv",
        "krige {0}/points.csv out.zarr --value value --at {0}/units.tif --covariates {0}/dem.tif",
        "zones {0}/dem.tif {0}/units.tif out.zarr --band 1",
        "fill dem.tif out.zarr --guide {0}/dem.tif --mask {0}/units.tif --within {0}/units.tif",
    ],
)
def test_storage_options_reach_the_inputs(cli, tmp_path, line):
    """The protocol dir:// finds nothing unless the option path tells it where to look."""
    storage = "--input-storage-option", f"path={tmp_path}"
    status, _, err = cli(*line.format("dir:/").split(), *storage)
    assert status == 0, err
    attrs = xr.open_zarr("out.zarr").attrs
    assert attrs["localcov_complete"]
    assert str(tmp_path) not in attrs["localcov_options"]
