"""Chunks and regions for rasters of many layers, and for thin ones."""

import re

import dask
import dask.array as da
import numpy as np
import pytest
import rasterio
import xarray as xr

import localcov
from localcov.io.readers import gdal
from localcov.rasters.estimator import Along, Estimator, Output
from localcov.rasters.overlap import RasterJob, apply
from localcov.rasters.source import as_raster
from localcov.run import sizing
from localcov.run.plan import Plan
from tests.run import toy


def files_in(folder):
    return sum(path.is_file() for path in folder.rglob("*"))


@pytest.mark.parametrize("changed", [False, True])
def test_small_layers_share_files(tmp_path, changed):
    values = np.random.default_rng(0).normal(size=(3, 101, 8, 9)).astype("f4")
    values[1, 5:70] = np.nan
    result = toy.estimate(values)
    localcov.write(result.compute() if changed else result, tmp_path / "out.zarr")
    assert files_in(tmp_path / "out.zarr") < 20
    with xr.open_zarr(tmp_path / "out.zarr") as stored:
        for layer in (0, 0), (1, 5), (1, 70), (2, 100):
            for name, truth in toy.maps_of(
                np.pad(values[layer], 2, constant_values=np.nan), 2
            ).items():
                np.testing.assert_allclose(stored[name][layer], truth, atol=1e-6)


@pytest.mark.parametrize("shape", [(6, 150_000), (150_000, 6)])
def test_a_thin_strip_makes_few_files(tmp_path, shape):
    values = np.random.default_rng(0).normal(size=shape).astype("f4")
    localcov.write(toy.estimate(values), tmp_path / "out.zarr")
    toy.assert_right(tmp_path / "out.zarr", values)
    assert files_in(tmp_path / "out.zarr") < 200


def test_interleaved_bands_are_decoded_once(tmp_path, monkeypatch):
    values = np.random.default_rng(0).normal(size=(40, 30, 30)).astype("f4")
    grid = {"crs": "EPSG:32633", "transform": rasterio.Affine.scale(30, -30)}
    with rasterio.open(
        tmp_path / "in.tif", "w", "GTiff", 30, 30, 40, dtype="float32", **grid
    ) as file:
        file.write(values)
    raster, boxes, read = localcov.open_raster(tmp_path / "in.tif"), [], gdal._BandReader.__call__
    monkeypatch.setattr(gdal._BandReader, "__call__", lambda r, b: boxes.append(b) or read(r, b))
    with dask.config.set(scheduler="synchronous"):
        localcov.ingest(raster, tmp_path / "out.zarr", chunk=64)
    assert len(boxes) == 1
    toy.assert_copy(tmp_path / "out.zarr", values)


@pytest.mark.parametrize("threads", [1, 3, 50])
@pytest.mark.parametrize(
    ("shape", "pieces"),
    [
        ((200, 9000, 9000), (200, 256, 256)),
        ((200, 5000, 5000), (200, 16, 5000)),
        ((7000, 700, 900), (7000, 48, 48)),
        ((3, 30_000, 30_000), (3, 2048, 2048)),
        ((1, 40_000, 50_000), (1, 1000, 1000)),
    ],
)
def test_regions_hold_each_tile_once_in_bounded_memory(shape, pieces, threads):
    result = toy.estimate(dask.array.zeros(shape, chunks=pieces, dtype="f4"), 20)
    capacity = sizing.Capacity(threads, 1, 2e9)
    plan = Plan.of(result, RasterJob.behind(result), capacity)
    assert plan.memory <= capacity.budget
    queue, taken = sizing.RegionQueue(plan.layout.tiles, plan.regions), []
    while region := queue.take(threads):
        taken += region
        queue.timed(0.1)
    assert sorted(taken) == list(np.ndindex(*plan.layout.tiles.counts))


@pytest.mark.parametrize("cost", [1e-8, 1e-4])
def test_a_dry_run_weighs_costly_and_empty_parts(tmp_path, monkeypatch, cost):
    """A clock that only the estimator moves: by ``cost`` a pixel, times the pixel's value."""
    clock = [0.0]

    def function(block):
        clock[0] += cost * np.nansum(block.values)
        return {"copy": block.values}

    values = np.ones((3, 1536, 1536), "f4")
    values[:, :500], values[:, :, 1000:] = 4, np.nan
    estimator = Estimator("copy", function, (Output.of("copy", "copy"),), 0)
    monkeypatch.setattr("time.perf_counter", lambda: clock[0])
    monkeypatch.setattr("localcov.run.forecast.duration", lambda seconds: f"{seconds:.9f}s")
    with dask.config.set(scheduler="synchronous"):
        text = localcov.write(
            apply(estimator, as_raster(values)), tmp_path / "o.zarr", dry_run=True
        )
    foretold = float(re.search(r"time +about ([\d.]+)s", text)[1])
    assert 0.6 < foretold / (cost * np.nansum(values)) < 1.6
    if cost > 1e-6:
        assert clock[0] < foretold / 10


def test_a_chunk_gets_narrower_than_four_halos_if_workers_could_not_hold_it():
    stack = xr.DataArray(
        da.zeros((100, 11_000, 11_000), chunks=(1, 1024, 1024), dtype="f4"), dims=("time", "y", "x")
    )
    job = RasterJob.behind(localcov.fill(stack, along="time"))
    sides = [sizing.choose_chunk(job, sizing.Capacity(1, 1, memory))[0] for memory in (5e8, 5e11)]
    assert sides[0] < 4 * job.estimator.halo < sides[1]


@pytest.mark.parametrize("dates", [16, 64, 200])
@pytest.mark.parametrize("memory", [2e9, 64e9, 1e15])
def test_the_chunk_of_a_series_is_capped_whatever_the_memory(dates, memory):
    stack = da.zeros((dates, 8192, 8192), chunks=(1, 1024, 1024), dtype="f4")
    outputs, along = (Output.of("copy", "copy"),), Along("time", dates, tuple)
    estimator = Estimator("copy", dict, outputs, halo=2, along=along)
    job = RasterJob.behind(apply(estimator, xr.DataArray(stack, dims=("time", "y", "x"))))
    _, *shape = sizing.choose_chunk(job, sizing.Capacity(1, 1, memory))
    assert shape[0] == dates
    assert np.prod(shape) <= sizing.MAX_CHUNK_VALUES
    if memory > 2e9:  # Only the cap is left to keep it from the next size.
        assert 4 * np.prod(shape) > sizing.MAX_CHUNK_VALUES
