"""The overlap mechanism, run with a box sum whose answer SciPy knows."""

from functools import partial

import dask
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.lib.stride_tricks import sliding_window_view

from localcov import LocalcovError
from localcov.rasters import overlap
from localcov.rasters.estimator import Estimator, Output
from localcov.rasters.source import as_raster


def box_sum(block, halo, window):
    start = [cells[0] - halo for cells in block.cells]
    stop = [cells[-1] + window + halo for cells in block.cells]
    step = block.cells[0].step
    boxes = sliding_window_view(block.padded(start, stop), [window + 2 * halo] * 2)
    total = np.nansum(boxes[::step, ::step], axis=(2, 3)) + (block.shared or 0)
    return {"total": total, "pair": np.stack([total, -total])}


def summing(halo, stride=1, window=1, **more):
    outputs = (
        Output.of("total", "sum", dtype=float),
        Output.of("pair", "both signs", extra_dims={"sign": xr.Variable("sign", [1, -1])}),
    )
    function = partial(box_sum, halo=halo, window=window)
    return Estimator("box", function, outputs, halo, stride, window, **more)


def expected(values, halo, stride=1, window=1, wraps=False):
    values = np.pad(values, [(halo, halo), (0, 0)])
    after = halo + (window - 1 if wraps else 0)
    values = np.pad(values, [(0, 0), (halo, after)], "wrap" if wraps else "constant")
    return sliding_window_view(values, [window + 2 * halo] * 2)[::stride, ::stride].sum(axis=(2, 3))


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    shape=st.tuples(st.integers(4, 24), st.integers(4, 24)),
    halo=st.integers(0, 9),
    stride=st.integers(1, 5),
    window=st.integers(1, 4),
    chunk=st.integers(5, 30),
    given_chunks=st.integers(3, 30),
    wraps=st.booleans(),
)
def test_any_chunking_gives_the_plain_answer(
    shape, halo, stride, window, chunk, given_chunks, wraps
):
    values = np.random.default_rng(0).integers(0, 99, shape).astype(float)
    longitude = np.arange(shape[1]) * (360 / shape[1] if wraps else 1)
    raster = xr.DataArray(values, {"lat": np.arange(shape[0]), "lon": longitude})
    result = overlap.apply(summing(halo, stride, window), raster.chunk(given_chunks), chunk=chunk)
    truth = expected(values, halo, stride, window, wraps)
    assert all(len(set(sizes[:-1])) <= 1 and sizes[-1] <= sizes[0] for sizes in result.total.chunks)
    job = overlap.RasterJob.behind(result)
    last = job.region([range(count - 1, count) for count in job.chunk_counts])["total"]
    first = job.region([range(1), range(1)])["total"]
    result, last, first = dask.compute(result, last, first, scheduler="synchronous")
    np.testing.assert_array_equal(result.total, truth)
    np.testing.assert_array_equal(result.pair.sel(sign=-1), -truth)
    np.testing.assert_array_equal(last, truth[-last.shape[0] :, -last.shape[1] :])
    np.testing.assert_array_equal(first, truth[: first.shape[0], : first.shape[1]])
    np.testing.assert_allclose(result.lat, np.arange(len(truth)) * stride + (window - 1) / 2)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    shape=st.tuples(st.integers(12, 36), st.sampled_from([12, 24, 36])),
    halos=st.tuples(st.integers(0, 7), st.integers(0, 7)),
    stride=st.integers(1, 3),
    window=st.integers(1, 3),
    chunks=st.tuples(st.integers(6, 30), st.integers(3, 12)),
    wraps=st.booleans(),
    place=st.tuples(st.integers(0, 9), st.integers(0, 9)),
)
def test_any_region_of_a_chain_gives_the_plain_answer(
    shape, halos, stride, window, chunks, wraps, place
):
    values = np.random.default_rng(0).integers(0, 99, shape).astype(float)
    longitude = np.arange(shape[1]) * (360 / shape[1] if wraps else 1)
    raster = xr.DataArray(values, {"lat": np.arange(shape[0]), "lon": longitude})
    first = overlap.apply(summing(halos[0], stride, window), raster, chunk=chunks[0])
    second = overlap.apply(
        summing(halos[1]), as_raster(first.pair.rename(sign="layer")), chunk=chunks[1]
    )
    job = overlap.RasterJob.behind(second)
    assert len(job.chain()) == 2
    truth = expected(-expected(values, halos[0], stride, window, wraps), halos[1], wraps=wraps)
    at = [i % axis.chunk_count for i, axis in zip(place, job.axes, strict=True)]
    box = [range(i, min(i + 2, axis.chunk_count)) for i, axis in zip(at, job.axes, strict=True)]
    found = job.region([range(1, 2), *box])["total"][0].compute(scheduler="synchronous")
    rows, columns = (
        slice(axis.cells(span[0]).start, axis.cells(span[-1]).stop)
        for axis, span in zip(job.axes, box, strict=True)
    )
    np.testing.assert_array_equal(found, truth[rows, columns])


@pytest.mark.parametrize("largest_graph", [1, 1000])
def test_a_chain_keeps_each_shared_value(largest_graph, monkeypatch):
    monkeypatch.setattr(overlap, "LARGEST_GRAPH", largest_graph)
    values = np.random.default_rng(1).random((12, 9))
    first = overlap.apply(summing(1, shared=dask.delayed(sum)([3, 4])), as_raster(values), chunk=5)
    second = overlap.apply(summing(2, shared=100), as_raster(first.total), chunk=5)
    truth = expected(expected(values, 1) + 7, 2) + 100
    np.testing.assert_allclose(second.total, truth)
    np.testing.assert_allclose(overlap.RasterJob.behind(second).settled().dataset().total, truth)


@pytest.mark.parametrize("largest_graph", [1, 1000])
def test_layers_are_mapped_over_and_shared_values_stay_lazy(largest_graph, monkeypatch, no_compute):
    monkeypatch.setattr(overlap, "LARGEST_GRAPH", largest_graph)
    values = np.random.default_rng(1).random((12, 2, 9))
    raster = xr.DataArray(values, dims=("x", "time", "y"))
    with no_compute():
        result = overlap.apply(summing(2, shared=dask.delayed(sum)([3, 4])), raster, chunk=5)
    assert result.pair.dims == ("time", "sign", "y", "x")
    np.testing.assert_allclose(result.total[1], expected(values[:, 1].T, 2) + 7)


def test_a_trillion_pixels_need_no_large_graph():
    raster = as_raster(dask.array.ones((10**6, 10**6), chunks=4096, dtype="f4"))
    job = overlap.RasterJob.behind(overlap.apply(summing(2), raster))
    region = job.region([range(100, 102), range(100, 102)])["total"]
    assert len(dask.optimize(region)[0].dask) < 200


def test_a_changed_result_no_longer_passes_for_its_job():
    result = overlap.apply(summing(1), as_raster(np.ones((8, 8))))
    assert overlap.RasterJob.behind(result[["total"]]) is not None
    assert overlap.RasterJob.behind(result.total.to_dataset()) is not None
    assert overlap.RasterJob.behind(result.rename(total="other")) is None
    assert overlap.RasterJob.behind(result.compute()) is None
    assert overlap.RasterJob.behind(result.isel(x=slice(4))) is None
    assert overlap.RasterJob.behind(result.assign(total=result.total * 2)) is None


def test_a_window_larger_than_the_raster_is_named():
    with pytest.raises(LocalcovError, match=r"window of 8 .* 5 x 100"):
        overlap.apply(summing(0, window=8), as_raster(np.ones((5, 100))))


def test_one_chunk_is_handed_over_unless_something_else_holds_it():
    made = []

    def function(block):
        made.append(block.values * 2)
        return {"twice": made[-1], "same": block.values}

    values = np.arange(20.0).reshape(4, 5)
    outputs = tuple(Output.of(name, name, dtype=float) for name in ("twice", "same"))
    estimator = Estimator("two", function, outputs, 0)
    result = overlap.apply(estimator, xr.DataArray(dask.array.from_array(values), dims=("y", "x")))
    for lazy in (result, result.persist()):
        for name, data in lazy.compute().items():
            if lazy is result and name == "twice":
                assert np.shares_memory(data.values, made[-1])
            data.values[:] = -1
        np.testing.assert_array_equal(lazy.same, np.arange(20).reshape(4, 5))
        np.testing.assert_array_equal(lazy.twice, 2 * values)
    plain, own = dask.array.ones((4, 5)), result.twice.data
    mixed = np.where(plain > 0, plain + own, own) * np.add(own, plain) - np.stack([plain, own])[0]
    np.testing.assert_array_equal(mixed.compute(), (2 * values + 1) ** 2 - 1)
    assert overlap.apply(estimator, as_raster(values * np.nan)).twice.values.flags.writeable
