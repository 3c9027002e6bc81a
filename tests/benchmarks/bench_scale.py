"""Time and memory of whole runs, Zarr to Zarr, on workers of one thread and 2 GB each.

    python -m tests.benchmarks.bench_scale                        # small sizes
    python -m tests.benchmarks.bench_scale --side 8192            # 67 and 670 million pixels
    python -m tests.benchmarks.bench_scale --parts billions       # 4 billion pixels, strided

Each run is a fresh process, timed from its start to its end. Memory is the peak of the sum over
that process and all its children.
"""

import argparse
import itertools
import math
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import dask
import dask.array as da
import numcodecs
import numpy as np
import psutil
import xarray as xr
import zarr

import localcov
from localcov.io.store import stored
from localcov.io.store.chunks import CODEC_2, round_bits
from localcov.rasters.estimator import Block
from localcov.rasters.overlap import RasterJob
from localcov.run import sizing
from tests.run.processes import Processes

PARTS = ("growth", "lazy", "costs", "further", "billions")
#: Inputs repeat a planted field of this side, since making one takes longer than estimating it.
PERIOD = 2048

COPY = """if True:
    import sys, warnings, xarray, zarr
    from distributed import Client
    if __name__ == "__main__":
        warnings.simplefilter("ignore")
        source, out, codec = sys.argv[1:]
        with Client(n_workers=2, threads_per_worker=1, memory_limit="2GB", host="127.0.0.1",
                    dashboard_address="127.0.0.1:0", silence_logs=50):
            z = xarray.open_zarr(source, chunks=2048, consolidated=False)["z"].drop_encoding()
            maps = xarray.Dataset({f"v{i}": z for i in range(6)} | {"flags": (z > 0).astype("u1")})
            lz4 = {"compressors": [zarr.codecs.BloscCodec(cname="lz4", shuffle="bitshuffle")]}
            maps.to_zarr(out, encoding=dict.fromkeys(maps, lz4) if codec == "lz4" else None)
"""
LAZY = """if True:
    import sys, distributed, localcov
    with distributed.Client(sys.argv[1]):
        localcov.write(localcov.estimate(localcov.simulate.planted(1_000_000)), sys.argv[2])
"""


class Cost(NamedTuple):
    seconds: float
    cpu: float
    memory: float
    size: int

    def __str__(self):
        return (
            f"{self.seconds:.1f} | {self.cpu:.1f} | {self.memory / 1e9:.2f} | {self.size / 1e9:.2f}"
        )


def make_input(path, side, chunk, ocean=False):
    """A store as xarray writes it by default."""
    tile = localcov.simulate.planted(PERIOD, wavelength=PERIOD).values
    if ocean:
        tile = np.full_like(tile, np.nan)
    repeats = math.ceil(side / PERIOD)
    values = da.tile(da.from_array(tile, -1), (repeats, repeats))[:side, :side]
    with dask.config.set(scheduler="threads"):
        xr.Dataset({"z": (("y", "x"), values)}).to_zarr(
            path, encoding={"z": {"chunks": (chunk, chunk)}}, consolidated=False
        )
    os.sync()
    return path


def measure(out, *arguments):
    """Run Python with these arguments, and delete what it wrote to ``out``."""
    start, peak, cpu = time.monotonic(), 0, {}
    process = psutil.Popen([sys.executable, *map(str, arguments)])
    while process.poll() is None:
        memory = 0
        with suppress(psutil.NoSuchProcess):
            for each in (process, *process.children(recursive=True)):
                memory += each.memory_info().rss
                cpu[each.pid] = sum(each.cpu_times()[:2])
        peak = max(peak, memory)
        with suppress(psutil.TimeoutExpired):
            process.wait(0.2)
    seconds = time.monotonic() - start
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, arguments)
    size = sum(path.stat().st_size for path in out.rglob("*") if path.is_file())
    shutil.rmtree(out)
    os.sync()
    return Cost(seconds, sum(cpu.values()), peak, size)


def estimate(source, *more, workers=2):
    out = source.with_name("out.zarr")
    sizes = "--workers", workers, "--memory-limit=2GB"
    return measure(out, "-m", "localcov", "estimate", source, out, *sizes, "--quiet", *more)


def copy(source, codec):
    out = source.with_name("out.zarr")
    return measure(out, "-c", COPY, source, out, codec)


def header():
    print("\n| run | million pixels | s | CPU s | peak memory, GB | stored, GB |")
    print("| --- | --- | --- | --- | --- | --- |")


def row(name, side, cost):
    print(f"| {name} | {side**2 / 1e6:,.0f} | {cost} |", flush=True)
    return cost


def growth(folder, options):
    header()
    ours, ratios = [], []
    for side in options.side, round(options.side * math.sqrt(options.times)):
        source = make_input(folder / "in.zarr", side, options.input_chunk)
        two = row("two workers", side, estimate(source))
        others = {
            "dask copying, Zarr's default codec": lambda s=source: copy(s, "default"),
            "dask copying, the same codec": lambda s=source: copy(s, "lz4"),
            "one worker": lambda s=source: estimate(s, workers=1),
        }
        for name, run in others.items():
            other = row(name, side, run())
            first, second = (other, two) if name == "one worker" else (two, other)
            label = "one worker over two" if name == "one worker" else f"ours over {name}"
            ratios.append((f"{label}, {side**2 / 1e6:,.0f} million", first, second))
        ours.append(two)
        shutil.rmtree(source)
    print("\n| ratio | time | CPU time | peak memory |\n| --- | --- | --- | --- |")
    for name, first, second in (f"{options.times:g} times the pixels", ours[1], ours[0]), *ratios:
        print(f"| {name} |", " | ".join(f"{first[i] / second[i]:.2f}" for i in range(3)), "|")


def lazy(folder, options):
    """A million by a million pixels: how soon the first chunk is stored, and in what memory."""
    out = folder / "out.zarr"
    with Processes(folder) as processes:
        scheduler = processes.scheduler()
        workers = [processes.worker(scheduler) for _ in range(2)]
        start, first, peaks = time.monotonic(), None, np.zeros(3)
        client = processes.start(sys.executable, "-c", LAZY, scheduler.address, out)
        watched = [psutil.Process(each.pid) for each in (client, scheduler, workers[0])]
        while first is None or time.monotonic() < start + first + options.watch:
            assert client.poll() is None, client.output()
            peaks = np.maximum(peaks, [each.memory_info().rss for each in watched])
            if first is None and stored.status(out).done:
                first, cpu = time.monotonic() - start, sum(watched[0].cpu_times()[:2])
            time.sleep(0.1)
        client.send_signal(signal.SIGINT)
        client.wait()
    print("\n| 1,000,000 x 1,000,000 pixels | |\n| --- | --- |")
    print(f"| first chunk stored after | {first:.1f} s (the client's CPU time: {cpu:.1f} s) |")
    for name, peak in zip(("client", "scheduler", "a worker"), peaks, strict=True):
        print(f"| peak memory of {name} | {peak / 1e9:.2f} GB |")
    print(f"| {options.watch:g} s later | {stored.status(out)} |")


def costs(folder, options):
    """CPU time of a chunk in a worker, and of a task in scheduler and client."""
    from distributed import Client

    from localcov.run.forking import WORKER_ENVIRONMENT

    def seconds(processes):
        return np.array([sum(psutil.Process(pid).cpu_times()[:2]) for pid in processes])

    side, chunks = 4 * PERIOD, 16
    print("\n| CPU time of | ms |\n| --- | --- |")
    with Processes(folder) as processes:
        scheduler = processes.scheduler()
        pids = processes.worker(scheduler, **WORKER_ENVIRONMENT).pid, scheduler.pid, None
        with Client(scheduler.address) as client:

            def run(source, **more):
                before = seconds(pids)
                localcov.write(localcov.estimate(source, **more), folder / "o.zarr", overwrite=True)
                return 1000 * (seconds(pids) - before)

            land, ocean = (
                localcov.open_raster(make_input(folder / name, side, options.input_chunk, empty))
                for name, empty in (("land.zarr", False), ("ocean.zarr", True))
            )
            run(land[:64, :64])
            print(f"| a chunk of 2048² pixels | {run(land)[0] / chunks:.0f} |")
            print(f"| the same at stride 8 | {run(land, stride=8)[0] / chunks:.0f} |")
            print(f"| an empty chunk | {run(ocean)[0] / chunks:.0f} |")

            def tasks():
                count = lambda dask_scheduler: dask_scheduler.n_tasks  # noqa: E731
                return client.run_on_scheduler(count)

            sizing.REGION_SECONDS = 0  # One chunk to a task, so that there are many.
            before = tasks()
            spent = run(ocean[:1024, :1024], chunk=64) / (tasks() - before)
            print(f"| a task, in the scheduler | {spent[1]:.1f} |")
            print(f"| a task, in the client | {spent[2]:.1f} |")


def bare_seconds(path, stride, chunks=4):
    """CPU time of only reading a chunk, estimating, and rounding and compressing its maps."""
    array = zarr.open_array(path / "z")
    job = RasterJob.behind(localcov.estimate(localcov.open_raster(path), stride=stride))
    estimator, codec = job.settled().estimator, numcodecs.get_codec(CODEC_2)
    start = time.process_time()
    for row, column in itertools.islice(np.ndindex(4, 4), chunks):
        corner = row * PERIOD, column * PERIOD
        values = array[tuple(slice(at, at + PERIOD) for at in corner)]
        cells = tuple(range(at, at + PERIOD, stride) for at in corner)
        maps = estimator.function(Block((values,), corner, cells, (), job.grid, estimator.shared))
        for output in estimator.outputs:
            codec.encode(round_bits(maps[output.name], output.keep_bits))
    return (time.process_time() - start) / chunks


@contextmanager
def taking_part(folder, count):
    """The processes that take part in a run, and a way to call a function where chunks are done.

    With no workers, this process does all on one thread, and sizes its regions by CPU time. That
    suits a busy machine, on which a cluster's idling would be counted.
    """
    from distributed import Client

    from localcov.run.forking import WORKER_ENVIRONMENT

    if not count:
        with dask.config.set(scheduler="sync"), mock.patch("time.perf_counter", time.process_time):
            yield [psutil.Process()], lambda function: function()
        return
    with Processes(folder) as processes:
        scheduler = processes.scheduler()
        started = [processes.worker(scheduler, **WORKER_ENVIRONMENT) for _ in range(count)]
        watched = [psutil.Process(), *(psutil.Process(p.pid) for p in (scheduler, *started))]
        with Client(scheduler.address) as client:
            yield watched, lambda function: np.mean([*client.run(function).values()])


def further(folder, options):
    """CPU time of each further chunk, in all processes, against the least that it could cost."""
    sides = 4 * PERIOD, 8 * PERIOD
    small, large = (make_input(folder / f"{n}.zarr", n, options.input_chunk) for n in sides)
    more = (sides[1] ** 2 - sides[0] ** 2) / PERIOD**2
    print("\n| stride | a further chunk, ms | of it in the system | the least, ms | ratio |")
    print("| --- | --- | --- | --- | --- |")
    with taking_part(folder, options.workers) as (watched, call):

        def run(path, stride):
            shutil.rmtree(folder / "out.zarr", ignore_errors=True)
            before = np.sum([each.cpu_times()[:2] for each in watched], 0)
            result = localcov.estimate(localcov.open_raster(path), stride=stride)
            localcov.write(result, folder / "out.zarr")
            return np.sum([each.cpu_times()[:2] for each in watched], 0) - before

        for stride in options.strides:
            run(small, stride)
            ours, least = [], []
            for _ in range(options.repeats):
                ours.append(1000 * (run(large, stride) - run(small, stride)) / more)
                least.append(1000 * call(partial(bare_seconds, small, stride, 8)))
            (user, system), least = np.median(ours, 0), np.median(least)
            figures = f"{user + system:.0f} | {system:.0f} | {least:.0f}"
            print(f"| {stride} | {figures} | {(user + system) / least:.2f} |", flush=True)


def billions(folder, options):
    side = options.largest
    source = make_input(folder / "in.zarr", side, options.input_chunk)
    header()
    row("two workers, stride 4", side, estimate(source, "--stride=4"))


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS[:1])
    parser.add_argument("--side", type=int, default=2048, help="of the smaller raster")
    parser.add_argument("--times", type=float, default=10, help="as many pixels in the larger")
    parser.add_argument("--largest", type=int, default=65536, help="side of the strided raster")
    parser.add_argument("--input-chunk", type=int, default=1024, help="a divisor of 2048")
    parser.add_argument("--workers", type=int, default=2, help="for further chunks; may be 0")
    parser.add_argument("--strides", nargs="+", type=int, default=[1, 8], help="of further chunks")
    parser.add_argument("--repeats", type=int, default=3, help="of those runs")
    parser.add_argument("--watch", type=float, default=20, help="seconds of the lazy run")
    parser.add_argument("--folder", help="where to write: --side 8192 needs 20 GB for a while")
    options = parser.parse_args()
    localcov.estimate(localcov.simulate.planted(64)).compute()  # Fills the cache of kernels.
    for part in options.parts:
        with tempfile.TemporaryDirectory(dir=options.folder) as folder:
            globals()[part](Path(folder), options)


if __name__ == "__main__":
    main()
