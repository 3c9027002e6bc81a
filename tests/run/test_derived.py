"""Results that were selected from, computed with or chained: they resume, in a new process too."""

import os
import subprocess
import sys
from pathlib import Path

import dask
import numpy as np
import pytest
import xarray as xr

import localcov
from localcov import LocalcovError
from localcov.rasters import overlap
from localcov.rasters.estimator import Estimator, Output
from localcov.rasters.source import as_raster
from localcov.run import sizing
from tests.run import toy
from tests.run.test_write import contents, interrupt


def filled_and_estimated(dem, bandwidth):
    filled = localcov.fill(dem, bandwidth, holes_only=True, mask=np.isnan(dem.values))
    return localcov.estimate(filled.prediction, 8, chunk=256)


def of_maps(derive):
    return lambda dem, bandwidth: derive(localcov.estimate(dem, bandwidth, chunk=256))


WAYS = {
    "variable": of_maps(lambda maps: maps.alpha),
    "list": of_maps(lambda maps: maps[["alpha"]]),
    "assign": of_maps(lambda maps: maps.assign(hurst=maps.alpha / 2)),
    "where": of_maps(lambda maps: maps.where(maps.alpha_se < 0.2)),
    "chain": filled_and_estimated,
}
CASES = [(way, kind) for way in WAYS for kind in ("file", "array")]


def surface():
    field = toy.field(70, 600)
    return field.copy(data=np.nancumsum(np.nancumsum(field, 0), 1) + 0 * field.values)


def result_of(folder, way, kind, bandwidth=8):
    dem = localcov.open_raster(folder / "dem.tif") if kind == "file" else surface()
    return WAYS[way](dem, bandwidth)


def other_names():
    """Of the other methods, and of an array that is decoded lazily."""
    large = np.random.default_rng(0).random((1100, 1100), "f4")
    results = [
        localcov.estimate(large, method="classic"),
        localcov.fill(large, holes_only=True, mask=large > 0.9, draws=2),
        localcov.spectral(large),
        localcov.periodogram(large),
    ]
    return " ".join(data.data.name for result in results for data in result.data_vars.values())


@pytest.fixture(scope="module")
def begun(tmp_path_factory):
    """A folder in which another process began each case."""
    folder = tmp_path_factory.mktemp("begun")
    surface().rio.to_raster(folder / "dem.tif")
    command = [sys.executable, "-m", "tests.run.test_derived", folder]
    environment = os.environ | {"PYTHONHASHSEED": "1"}
    subprocess.run(command, check=True, cwd=Path(__file__).parents[2], env=environment)
    return folder


@pytest.mark.parametrize(("way", "kind"), CASES)
def test_it_resumes_in_a_new_process_unless_it_has_changed(begun, tmp_path, way, kind):
    out, changed = begun / f"{way}-{kind}.zarr", surface()
    changed[60, 590] += 1
    for other in result_of(begun, way, kind, bandwidth=9), WAYS[way](changed, 8):
        with pytest.raises(LocalcovError, match="cannot resume"):
            localcov.write(other, out, resume=True)
    result = result_of(begun, way, kind)
    with dask.config.set(scheduler="sync"):
        assert "keeping" in localcov.write(result, out, resume=True)
        localcov.write(result, tmp_path / "whole.zarr")
    assert contents(out) == contents(tmp_path / "whole.zarr")
    alpha = result if way == "variable" else result.alpha
    np.testing.assert_allclose(xr.open_zarr(out).alpha, alpha, atol=2e-3)


def test_names_are_the_same_in_a_new_process(begun):
    assert (begun / "names").read_text() == other_names()


def test_one_variable_is_stored_as_it_is_among_all(tmp_path):
    maps = localcov.estimate(surface(), 8, chunk=256)
    localcov.write(maps, tmp_path / "all.zarr")
    localcov.write(maps.alpha, tmp_path / "one.zarr")
    assert contents(tmp_path / "one.zarr/alpha") == contents(tmp_path / "all.zarr/alpha")
    stored = xr.open_zarr(tmp_path / "one.zarr")
    assert stored.attrs["localcov_options"] == maps.attrs["localcov_options"]
    assert abs(stored.alpha - maps.alpha).max() > 0  # It is rounded.


def test_a_chain_computes_only_its_halo_twice(tmp_path, monkeypatch):
    monkeypatch.setattr(sizing, "REGION_SECONDS", 0)  # The worst case: regions of one chunk.
    field, cells, passes = toy.field(), [], []

    def copy(block):
        cells.append(np.prod(block.shape))
        return {"copy": block.padded(*zip(*((c.start, c.stop) for c in block.cells), strict=True))}

    shared = dask.delayed(lambda: passes.append(1))()
    estimator = Estimator("copy", copy, (Output.of("copy", "copy"),), halo=5, shared=shared)
    first = overlap.apply(estimator, as_raster(field))
    localcov.write(toy.estimate(first["copy"], chunk=64), tmp_path / "out.zarr")
    toy.assert_right(tmp_path / "out.zarr", field)
    assert (sum(cells), len(passes)) == ((192 + 4 * 2) ** 2, 1)


if __name__ == "__main__":
    place = Path(sys.argv[1])
    (place / "names").write_text(other_names())
    for case in CASES:
        interrupt(result_of(place, *case), place / f"{'-'.join(case)}.zarr")
