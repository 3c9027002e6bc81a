"""`localcov.fill` on long series: accuracy against peers, speed, and a tile on small workers.

    python -m tests.benchmarks.bench_series [clouds] [dates] [speed] [tile] [plan] [memory]

It needs the ``bench`` extra, and the real files in the folder that LOCALCOV_DATA names. If
LOCALCOV_PEER is the Python of an environment with an earlier version, ``speed`` times that too.
"""

import json
import math
import os
import sys
import tempfile
import time
import warnings
from pathlib import Path
from unittest import mock

import dask
import numpy as np
import psutil
import rasterio
import xarray as xr

import localcov
from localcov.io.readers.opened import Pixels
from localcov.rasters.overlap import RasterJob
from localcov.run.plan import Plan
from localcov.run.sizing import Capacity, RegionQueue
from tests.benchmarks.bench_evidence import clouds as made_clouds
from tests.benchmarks.bench_evidence import path, trial
from tests.benchmarks.timing import output_of, table
from tests.methods.fill.farmland import Farmland, smooth

JOB = "fill items.json ndvi.zarr --var nd(B08,B04) --along time --mask items.json:SCL "
JOB += "--mask-values 3,8,9,10 --mask-buffer 20m --limits -1,1 --workers 2 --memory-limit 2GB"
REGULAR = " --max-cloud 0.8 --every 10D"
TIMED = """import sys, time, dask, localcov, xarray as xr
dask.config.set(scheduler="synchronous")
stack = xr.load_dataarray(sys.argv[1])
localcov.fill(stack[:6, :128, :128], along="time").compute()
start = time.process_time()
localcov.fill(stack, along="time").compute()
print(time.process_time() - start)"""


def real_series():
    fields = xr.load_dataset(path("stacks/sentinel2_fields.nc")).NDVI.rename(t="time")
    yield "Sentinel-2 NDVI, fields", fields, 8
    yield "MODIS NDVI", xr.load_dataset(path("stacks/modis_ndvi.nc")).ndvi, 10
    yield "Landsat NDVI, seasons", localcov.open_raster(path("stacks/landsat_seasons")).load(), 15


def whittaker(stack, smoothing):
    from whittaker_eilers import WhittakerSmoother

    days = (stack.time - stack.time[0]).values / np.timedelta64(1, "D")
    series = stack.values.reshape(len(stack), -1).T
    smoother = WhittakerSmoother(
        smoothing, 2, len(days), (days / np.median(np.diff(days))).tolist()
    )
    found = np.full(series.shape, np.nan)
    for at in np.flatnonzero(np.isfinite(series).sum(axis=1) > 2):
        smoother.update_weights(np.isfinite(series[at]).astype(float).tolist())
        found[at] = smoother.smooth(np.nan_to_num(series[at]).tolist())
    return found.T.reshape(stack.shape)


def clouds():
    """Whittaker's smoother gets the lambda that is best for the hidden pixels themselves."""
    rows = []
    for name, truth, width in real_series():
        hidden = made_clouds(truth.shape, width, seed=7) & truth.notnull().values
        ours, theirs = trial(truth, hidden, along="time"), []
        for smoothing in 10.0 ** np.arange(-3, 4):
            start = time.process_time()
            errors = (whittaker(truth.where(~hidden), smoothing) - truth.values)[hidden]
            theirs.append((np.sqrt(np.nanmean(errors**2)), time.process_time() - start))
        rmse, took = min(theirs)
        shares = ours["rmse"] / rmse, ours["seconds"] / took
        rows.append([name, *(f"{share:.2f}" for share in shares), f"{ours['coverage']:.1%}"])
    table(["made clouds", "RMSE over Whittaker's", "time over its", "coverage"], rows)


def dates():
    """Every third date is hidden, in three turns."""
    rows = []
    for name, truth, _ in real_series():
        ours, line, held, means = [], [], [], []
        for first in 1, 2, 3:
            hidden = np.arange(first, len(truth) - 1, 3)
            given = truth.copy()
            given[hidden] = np.nan
            result = localcov.fill(given, along="time").compute()
            straight = (given.interpolate_na("time") - truth).values[hidden]
            errors, scored = (result.prediction - truth).values[hidden], np.isfinite(straight)
            ours += [errors[scored]]
            line += [straight[scored]]
            held += [(abs(errors) < 1.96 * result.sd.values[hidden])[scored]]
            seen = truth.notnull().any("time")
            zone = localcov.zones(result, seen.astype("u1")).isel(zone=0, time=hidden)
            clear = (truth.count(seen.dims) > 0.95 * seen.sum()).values[hidden]
            off = abs(zone.prediction - truth[hidden].mean(seen.dims)) < 1.96 * zone.prediction_se
            means += [off.values[clear]]
        ours, line, held, means = map(np.concatenate, (ours, line, held, means))
        share = np.sqrt(np.mean(ours**2) / np.mean(line**2))
        rows.append([name, f"{share:.2f}", f"{held.mean():.1%}", f"{means.sum()} of {len(means)}"])
    table(["hidden dates", "RMSE over a line's", "coverage", "scene means covered"], rows)


def seconds(count, side, python=sys.executable):
    """CPU seconds for made fields with a third under wide clouds."""
    land, random = Farmland(side, count), np.random.default_rng(0)
    values = [land.ndvi(date) + random.normal(0, 0.01, (side, side)) for date in land.dates]
    values = [np.where(smooth(random, side, 24) > 0.43, np.nan, own) for own in values]
    with tempfile.TemporaryDirectory() as folder:
        stack = xr.DataArray(np.array(values, "f4"), {"time": land.dates}, ("time", "y", "x"))
        stack.to_netcdf(file := f"{folder}/stack.nc")
        return float(output_of(python, TIMED, file))


def speed():
    base, small = seconds(24, 512), seconds(24, 256)
    rows = [["24 dates of 512², million values a second", f"{24 * 512**2 / base / 1e6:.1f}"]]
    if peer := os.environ.get("LOCALCOV_PEER"):
        rows.append(["the same, time over the peer's", f"{base / seconds(24, 512, peer):.3f}"])
    rows.append(["ten times the pixels, time", f"{seconds(24, 1620) / base:.1f}"])
    rows.append(["ten times the dates, of 256², time", f"{seconds(240, 256) / small:.1f}"])
    table(["case", "figure"], rows)


def command(line, folder):
    """Its wall time, and the most memory that one of its processes held."""
    start, peak = time.monotonic(), 0
    process = psutil.Popen([sys.executable, "-m", "localcov", *line.split()], cwd=folder)
    while process.poll() is None:
        try:
            peak = max(peak, *(p.memory_info().rss for p in [process, *process.children(True)]))
        except psutil.Error:
            continue
        time.sleep(0.05)
    assert process.returncode == 0
    return f"{time.monotonic() - start:.0f}", f"{peak / 1e9:.2f}"


def tile(folder=None):
    with tempfile.TemporaryDirectory() as scratch:
        if folder is None:
            Farmland(2048).write(folder := scratch)
        lines = {"all dates": JOB, "regular dates": JOB + REGULAR}
        rows = []
        for name, line in lines.items():
            planned = command(f"{line} --dry-run", folder)[0]
            rows.append([name, planned, *command(f"{line} --overwrite", folder)])
        print("Times read:", reads(folder))
    table(["73 dates of 2048²", "dry run, s", "run, s", "largest process, GB"], rows)


def memory():
    """The job's memory and time as the dates, or the pixels, grow tenfold."""
    rows = []
    for side, count in (1024, 48), (1024, 480), (3240, 48):
        with tempfile.TemporaryDirectory() as folder:
            Farmland(side, count).write(folder)
            for limit in "2GB", "1GB":
                line = f"{JOB.replace('2GB', limit)} --quiet --overwrite"
                rows.append([f"{count} dates of {side}²", limit, *command(line, folder)])
    table(["series", "a worker may take", "run, s", "largest process, GB"], rows)


def reads(folder):
    """The pixels that the job asks of its files on workers of 2 GB, over those that they hold."""
    asked, read = [], Pixels.__getitem__

    def counted(pixels, box):
        asked.append(math.prod((values := read(pixels, box)).shape) * (pixels.shape == shape))
        return values

    shape, items = None, f"{folder}/items.json"
    with mock.patch.object(Pixels, "__getitem__", counted):
        shape = localcov.open_raster(items, var="B04").shape
        asked.clear()
        options = {"mask_values": [3, 8, 9, 10], "max_cloud": 0.8, "every": "10D"}
        raster = localcov.open_raster(items, var="B04")
        result = localcov.fill(raster, along="time", mask=f"{items}:SCL", **options)
        plan = Plan.of(result, RasterJob.behind(result), Capacity(2, 1, 2e9))
    regions = RegionQueue(plan.layout.tiles, plan.regions)
    while tiles := regions.take(2):
        box = [range(min(axis), max(axis) + 1) for axis in zip(*tiles, strict=True)]
        spans = zip(plan.job.axes, box[1:], strict=True)
        cuts = [axis.cuts(span)[0] for axis, span in spans]
        asked.append(shape[0] * math.prod(min(c[-1], shape[1]) - c[0] for c in cuts))
    return f"{sum(asked) / math.prod(shape):.2f}"


def plan():
    """The dry run of a whole tile. Its dates share the files of eight, to save the disk."""
    with tempfile.TemporaryDirectory() as folder:
        Farmland(1098, 73).write(folder)
        items = json.loads(Path(folder, "items.json").read_text())
        for index, item in enumerate(items["features"]):
            for name, asset in item["assets"].items():
                if not (whole := Path(folder, f"{index % 8}{name}.tif")).exists():
                    with rasterio.open(Path(folder, asset["href"])) as file:
                        values, profile = np.tile(file.read(), (1, 10, 10)), file.profile
                    size = dict.fromkeys(("height", "width"), values.shape[1])
                    with rasterio.open(whole, "w", **profile | size, zstd_level=1) as file:
                        file.write(values)
                asset |= {
                    "href": f"./{whole.name}",
                    "proj:shape": [10 * asset["proj:shape"][0]] * 2,
                }
        Path(folder, "items.json").write_text(json.dumps(items))
        table(
            ["dry run of 10,980², s", "largest process, GB", "times read"],
            [[*command(f"{JOB}{REGULAR} --dry-run", folder), reads(folder)]],
        )


if __name__ == "__main__":
    dask.config.set(scheduler="synchronous")
    warnings.simplefilter("ignore")
    for part in sys.argv[1:] or ["clouds", "dates", "speed", "tile", "plan"]:
        globals()[part]()
