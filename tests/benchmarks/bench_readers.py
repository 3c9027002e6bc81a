"""localcov's own readers of .npy, NetCDF 3 and HDF5 chunks, against each format's library.

Run as ``python -m tests.benchmarks.bench_readers``. Each reader gets windows such as the engine
asks for, and opens the file for each, as a task on any worker must. The libraries
let one thread in at a time, so the CPU time spent under a lock is what more threads cannot shorten.
"""

import io
import multiprocessing
import os
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from unittest import mock

import netCDF4
import numpy as np

import localcov
from localcov.io.location import Location
from localcov.io.readers import hdf5, raw
from localcov.io.readers.opened import Request
from localcov.rasters.dask_arrays import CHUNK
from tests.benchmarks.timing import seconds, table

SHAPE = (4 * CHUNK, 2 * CHUNK)
WINDOWS = [np.s_[top : top + CHUNK, 0:CHUNK] for top in range(0, SHAPE[0], CHUNK)]
SENT = multiprocessing.Value("q")
LOCKED = []
NETCDF_LOCK = threading.Lock()


class Ranges(SimpleHTTPRequestHandler):
    def do_GET(self):
        with open(self.translate_path(self.path), "rb") as file:
            size = os.fstat(file.fileno()).st_size
            wanted = self.headers.get("Range", f"0-{size - 1}").removeprefix("bytes=")
            first, last = map(int, wanted.split("-"))
            file.seek(first)
            content = file.read(last + 1 - first)
        with SENT.get_lock():
            SENT.value += len(content)
        self.send_response(206 if "Range" in self.headers else 200)
        self.send_header("Content-Length", str(len(content)))
        self.send_header("Content-Range", f"bytes {first}-{first + len(content) - 1}/{size}")
        self.end_headers()
        self.wfile.write(content)

    def end_headers(self):
        self.send_header("Accept-Ranges", "bytes")
        super().end_headers()

    def log_message(self, *_):
        pass


@contextmanager
def served(folder):
    """The server has a process of its own, so that its CPU time is not counted."""
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Ranges, directory=folder)) as server:
        child = multiprocessing.get_context("fork").Process(target=server.serve_forever)
        child.start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            child.terminate()


@contextmanager
def timed(lock):
    with lock as held:
        start = time.thread_time()
        yield held
        LOCKED.append(time.thread_time() - start)


def with_numpy(location, window):
    if location.local:
        return np.load(location.url, mmap_mode="r")[window].copy()
    return np.load(io.BytesIO(location.fs.cat_file(location.path)))[window]


def with_netcdf4(location, window):
    name = location.url + ("" if location.local else "#mode=bytes")
    with timed(NETCDF_LOCK), netCDF4.Dataset(name) as file:
        file.set_auto_maskandscale(False)
        return file["z"][window]


def with_h5py(location, window):
    with hdf5._file(location) as file:
        return file["z"][window]


def write(folder):
    """A rough surface in steps of a centimetre, which compresses about as a DEM does."""
    steps = np.random.default_rng(0).normal(size=SHAPE)
    field = (steps.cumsum(0).cumsum(1) / 50).round(2).astype("f4")
    np.save(folder / "a.npy", field)
    packed = {"compression": "zlib", "chunksizes": (512, 512)}
    for name, kind, storage in ("3.nc", "NETCDF3_CLASSIC", {}), ("4.nc", "NETCDF4", packed):
        with netCDF4.Dataset(folder / name, "w", format=kind) as file:
            for dim, size in zip("yx", SHAPE, strict=True):
                file.createDimension(dim, size)
            file.createVariable("z", "f4", ("y", "x"), **storage)[:] = field
    return field


def measure(read, threads, field):
    """CPU time, the part of it under a lock, and time on the clock, in ms; and MB fetched."""
    runs = []
    while len(runs) < 9 and sum(run[2] for run in runs) < 2000:
        LOCKED.clear()
        SENT.value, cpu, clock = 0, time.process_time(), time.perf_counter()
        with ThreadPoolExecutor(threads) as pool:
            found = list(pool.map(read, WINDOWS))
        spent = time.process_time() - cpu, sum(LOCKED), time.perf_counter() - clock
        runs.append([*np.multiply(spent, 1000), SENT.value / 1e6])
        np.testing.assert_array_equal(np.vstack(found), field[:, :CHUNK])
    return np.min(runs, axis=0) / len(WINDOWS)


def main():
    formats = (
        (".npy", "a.npy", raw.open_npy, with_numpy),
        ("NetCDF 3", "3.nc", raw.open_classic, with_netcdf4),
        ("NetCDF-4, zlib", "4.nc", hdf5.open_hdf5, with_h5py),
    )
    rows, opened = [], hdf5._file
    with (
        tempfile.TemporaryDirectory() as folder,
        served(folder) as url,
        mock.patch.object(hdf5, "_file", lambda location: timed(opened(location))),
    ):
        field = write(Path(folder))
        for title, name, open_ours, theirs in formats:
            for place, root in ("disk", folder), ("HTTP", url):
                location = Location.of(f"{root}/{name}")
                readers = open_ours(location, Request()).read, partial(theirs, location)
                for threads in 1, 2:
                    both = zip(*(measure(read, threads, field) for read in readers), strict=True)
                    rows.append([title, place, threads, *(f"{a:.0f} / {b:.0f}" for a, b in both)])
    print(f"For each window of {CHUNK} x {CHUNK} in {SHAPE[0]} x {SHAPE[1]}: ours / the library\n")
    table(["format", "from", "threads", "CPU ms", "under a lock", "clock ms", "MB fetched"], rows)
    spent = seconds(lambda: localcov.estimate(field[:, :CHUNK].copy()).compute()) / len(WINDOWS)
    print(f"For comparison, `estimate` takes {1000 * spent:.0f} ms of CPU for a window.")


if __name__ == "__main__":
    main()
