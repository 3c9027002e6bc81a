"""An estimator that the runner has never heard of, with a plain reference and a gate.

It is the mean of a square. While the gate file exists, blocks below the first row of chunks wait,
so a test can do harm at a known point. Each block that is computed leaves a line in a log.
"""

import os
import time
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view

import localcov
from localcov.metadata import NO_DATA, Flag
from localcov.rasters import overlap
from localcov.rasters.estimator import Estimator, Output
from localcov.rasters.source import as_raster

NEAR_GAP = Flag(2, "near_gap", "beside a gap")
OUTPUTS = (Output.of("mean", "mean"), Output.of("top", "maximum"), Output.flags(NEAR_GAP))


def maps_of(padded, halo):
    mean = top = padded
    for axis in (0, 1):
        mean = sliding_window_view(mean, 2 * halo + 1, axis).mean(-1, dtype=float)
        top = sliding_window_view(top, 2 * halo + 1, axis).max(-1)
    missing = np.isnan(padded[halo:-halo, halo:-halo])
    flags = np.where(missing, NO_DATA.mask, np.isnan(mean) * NEAR_GAP.mask)
    return {"mean": mean.astype("f4"), "top": top.astype("f4"), "flags": flags.astype("u1")}


def _block(halo, control, block):
    rows, columns = block.cells
    if control:
        while rows.start and Path(control, "gate").exists():
            Path(control, f"waiting-{os.getpid()}").touch()
            time.sleep(0.05)
        with Path(control, "log").open("a") as log:
            log.write(f"{rows.start},{columns.start}\n")
    start, stop = [c[0] - halo for c in block.cells], [c[-1] + 1 + halo for c in block.cells]
    maps = maps_of(block.padded(start, stop), halo)
    return {name: values[:: rows.step, :: rows.step] for name, values in maps.items()}


def estimate(raster, bandwidth=2, *, stride=1, chunk=None, control=None, **_):
    halo, stride = int(bandwidth), int(stride)
    function = partial(_block, halo, control and str(control))
    estimator = Estimator("toy", function, OUTPUTS, halo, stride, options={"bandwidth": halo})
    return overlap.apply(estimator, as_raster(raster), chunk=chunk)


def field(rows=192, columns=192, seed=0):
    """Noise with a hole, on a map."""
    values = np.random.default_rng(seed).normal(size=(rows, columns)).astype("f4")
    values[10:20, 60:70] = np.nan
    coords = {"y": 4e6 - 30.0 * np.arange(rows), "x": 5e5 + 30.0 * np.arange(columns)}
    import rioxarray  # noqa: F401

    return xr.DataArray(values, coords, name="height").rio.write_crs(32633)


def assert_right(out, source, bandwidth=2, **options):
    """A complete store, as plain xarray reads it, holds the maps of the whole array at once."""
    padded = np.pad(np.asarray(source), bandwidth, constant_values=np.nan)
    with xr.open_zarr(out, chunks=None, **options) as stored:
        assert stored.attrs["localcov_complete"]
        for name, expected in maps_of(padded, bandwidth).items():
            np.testing.assert_allclose(stored[name], expected, atol=1e-6)


def assert_copy(out, source):
    with xr.open_zarr(out, chunks=None, decode_coords="all") as stored:
        (copy,) = stored.data_vars.values()
        np.testing.assert_array_equal(copy, source)


def main():
    """The ``localcov`` command, with this estimator in the place of the real one."""
    from localcov.cli.app import main

    localcov.estimate = partial(estimate, control=os.environ["TOY_CONTROL"])
    main()
