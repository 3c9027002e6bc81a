"""Chunks of several layers, and estimators that run along a dimension of layers."""

from functools import partial

import dask
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import localcov
from localcov.rasters import overlap
from localcov.rasters.estimator import Along, Estimator, Output
from localcov.rasters.source import as_raster

OUTPUTS = (
    Output.of("total", "sum", dtype=float),
    Output.of("pair", "both signs", extra_dims={"draw": xr.Variable("draw", [1, -1])}),
)


def nearby(reach, count, wanted):
    return sorted({0, *range(max(wanted.start - reach, 0), min(wanted.stop + reach, count))})


def sum_block(reach, block):
    """Over 3 x 3 pixels and the dates in reach, plus the first date, times a second input."""
    start, stop = [c[0] - 1 for c in block.cells], [c[-1] + 2 for c in block.cells]
    boxes = ndimage.convolve(np.nan_to_num(block.padded(start, stop)), np.ones((1, 3, 3)))
    near = abs(np.subtract.outer(block.wanted, block.layers)) <= reach
    total = np.tensordot(near, boxes, 1) + boxes[0] + 1000 * sum(block.layer) + block.wanted.start
    if len(block.inputs) > 1:
        assert block.inputs[1].ndim == 2
        total *= block.padded(start, stop, 1)
    total = total[:, 1:-1, 1:-1]
    return {"total": total, "pair": np.stack([total, -total], 1)}


def summing(count, group, reach):
    along = Along("time", group, partial(nearby, reach, count))
    return Estimator("sum", partial(sum_block, reach), OUTPUTS, 1, along=along)


def expected(values, group, reach):
    """For dimensions of time, band, y and x."""
    boxes = ndimage.convolve(np.nan_to_num(values), np.ones((1, 1, 3, 3)), mode="constant")
    total = ndimage.convolve1d(boxes, np.ones(2 * reach + 1), 0, mode="constant") + boxes[0]
    dates, bands = np.indices(values.shape)[:2]
    return total + 1000 * bands + dates // group * group


def stack(*shape):
    values = np.random.default_rng(0).integers(0, 99, shape).astype(float)
    return xr.DataArray(values, dims=("time", "band", "y", "x"))


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    count=st.integers(1, 11),
    group=st.integers(1, 5),
    reach=st.integers(0, 2),
    chunk=st.sampled_from([5, 12, 40]),
    own=st.sampled_from([None, 3, 7]),
    order=st.permutations(["time", "band", "y", "x"]),
)
def test_along_gives_the_plain_answer_under_any_chunking(count, group, reach, chunk, own, order):
    raster = stack(count, 2, 7, 6)
    source, weights = raster.transpose(*order), raster[0, 0] + 1
    source = source.chunk(own) if own else source
    result = overlap.apply(summing(count, group, reach), source, weights, chunk=chunk)
    result = result.compute(scheduler="synchronous").transpose("time", "band", ..., "y", "x")
    truth = expected(raster.values, group, reach) * weights.values
    np.testing.assert_array_equal(result.total, truth)
    np.testing.assert_array_equal(result.pair.sel(draw=-1), -truth)


@pytest.mark.parametrize("chunk", [None, 8])
def test_a_chain_along_time_is_stored(tmp_path, chunk):
    raster = stack(11, 2, 12, 9)
    first = overlap.apply(summing(11, 4, 1), raster)
    second = overlap.apply(summing(11, 3, 2), as_raster(first.total), chunk=chunk)
    assert len(overlap.RasterJob.behind(second).chain()) == 2
    localcov.write(second, tmp_path / "out.zarr")
    truth = expected(expected(raster.values, 4, 1), 3, 2)
    with xr.open_zarr(tmp_path / "out.zarr") as stored:
        np.testing.assert_array_equal(stored.total, truth)
        np.testing.assert_array_equal(stored.pair.sel(draw=-1), -truth)


def test_overviews_along_time_hold_the_wanted_layers_of_the_input(tmp_path):
    raster = stack(7, 1, 4, 1100)
    localcov.write(overlap.apply(summing(7, 3, 1), raster), tmp_path / "out.zarr")
    with xr.open_zarr(tmp_path / "out.zarr", group="overviews/4") as level:
        np.testing.assert_allclose(level.input, raster.coarsen(y=4, x=4).mean())


def test_a_region_reads_no_more_of_a_longer_series():
    read = []

    def layer(block_id=None):
        read.append(block_id[0])
        return np.ones((1, 8, 8))

    data = dask.array.map_blocks(layer, chunks=((1,) * 9000, 8, 8), meta=np.ones((0, 0, 0)))
    result = overlap.apply(summing(9000, 4, 1), xr.DataArray(data, dims=("time", "y", "x")))
    region = overlap.RasterJob.behind(result).region([range(500, 502), range(1), range(1)])
    region["total"].compute(scheduler="synchronous")
    assert sorted(read) == [0, *range(1999, 2009)]


def test_along_is_part_of_the_name():
    raster = stack(6, 1, 4, 4)
    names = [overlap.apply(summing(6, group, 1), raster).total.data.name for group in (2, 3, 2)]
    assert names[0] == names[2] != names[1]
