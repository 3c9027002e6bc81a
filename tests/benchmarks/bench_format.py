"""Codec, rounding and sharding of a stored result: the measurements behind docs/format.md.

python -m tests.benchmarks.bench_format [RASTER]
"""

import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import xarray as xr
import zarr
from numcodecs import Blosc, Zstd
from zarr.codecs import BloscCodec

import localcov
from localcov.io.store.chunks import CODEC, checksums_of, round_bits
from localcov.io.store.stored import open_store
from localcov.rasters.overlap import RasterJob

SIDE = 1024
CODECS = {
    "Zstandard (Zarr's default)": Zstd(0),
    **{
        f"Blosc {name} {level}, {kind} shuffle": Blosc(name, level, shuffle)
        for name, level in (("lz4", 1), ("lz4", 5), ("zstd", 1))
        for kind, shuffle in (("byte", Blosc.SHUFFLE), ("bit", Blosc.BITSHUFFLE))
    },
}


def cpu_seconds(action):
    """The best of three, and what the action returned."""
    times = []
    for _ in range(3):
        start = time.process_time()
        found = action()
        times.append(time.process_time() - start)
    return min(times), found


def codecs(exact, rounded):
    print("| codec | bytes a cell | rounded | write, ns a cell | read, ns a cell |")
    print("| --- | --- | --- | --- | --- |")
    cells = next(iter(exact.values())).size
    for name, codec in CODECS.items():
        plain = sum(len(codec.encode(values)) for values in exact.values())
        write, packed = cpu_seconds(lambda c=codec: [c.encode(v) for v in rounded.values()])
        read, _ = cpu_seconds(lambda c=codec, p=packed: [c.decode(each) for each in p])
        figures = plain, sum(map(len, packed)), write * 1e9, read * 1e9
        print(f"| {name} |", " | ".join(f"{figure / cells:.1f}" for figure in figures), "|")


def rounding(exact, rounded, bits):
    print("\n| variable | mantissa bits | largest change |\n| --- | --- | --- |")
    for name, keep in bits.items():
        if keep is not None:
            change = np.abs(rounded[name] - exact[name])
            text = f"{np.nanmax(change / exact[name]):.3%}"
            if f"{name}_se" in exact:
                text += f", {np.nanmax(change / exact[f'{name}_se']):.2%} of its standard error"
            print(f"| `{name}` | {keep} | {text} |")


def sharding(values):
    values = np.tile(values, (4, 4))
    print("\n| chunk | shard | files | write, ms | read 1024², ms | read one cell, ms |")
    print("| --- | --- | --- | --- | --- | --- |")
    for chunk, shard in (
        (256, None),
        (512, None),
        (1024, None),
        (2048, None),
        (256, 2048),
        (1024, 2048),
    ):
        with tempfile.TemporaryDirectory() as folder:
            array = zarr.create_array(
                folder,
                shape=values.shape,
                dtype=values.dtype,
                chunks=(chunk, chunk),
                shards=shard and (shard, shard),
                compressors=BloscCodec(**CODEC),
            )
            times = [
                cpu_seconds(lambda a=array: a.set_basic_selection(..., values))[0],
                cpu_seconds(lambda a=array: a[700:1724, 700:1724])[0],
                cpu_seconds(lambda a=array: a[700, 700])[0],
            ]
            files = sum(path.is_file() for path in Path(folder, "c").rglob("*"))
        figures = " | ".join(f"{1000 * seconds:.0f}" for seconds in times)
        print(f"| {chunk} | {shard or 'none'} | {files} | {figures} |")


def checksums(result):
    """What the record costs, as shares of storing these maps and of reading them with no check."""
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder, "maps.zarr")
        write, _ = cpu_seconds(lambda: localcov.write(result, out, overwrite=True))
        files = {str(path): path.read_bytes() for path in out.rglob("*") if path.is_file()}
        hashing, _ = cpu_seconds(lambda: checksums_of(files))
        plain, _ = cpu_seconds(lambda: xr.open_zarr(out, chunks=None).load())
        checked, _ = cpu_seconds(lambda: open_store(out).load())
        verifying, _ = cpu_seconds(lambda: localcov.info(out, verify=True))
    print(f"\nHashing takes {hashing / write:.1%} of the CPU time of storing maps from memory.")
    print(f"A checked read takes {checked / plain:.2f} times as long as xarray's.")
    print(f"Verifying takes {verifying / plain:.2f} times as long as that read.")


def main():
    warnings.simplefilter("ignore", localcov.LocalcovWarning)
    source = localcov.open_raster(sys.argv[1]) if sys.argv[1:] else localcov.simulate.planted(SIDE)
    result = localcov.estimate(source.squeeze()[:SIDE, :SIDE])
    bits = {output.name: output.keep_bits for output in RasterJob.behind(result).estimator.outputs}
    exact = {name: data.values for name, data in result.compute().data_vars.items()}
    rounded = {name: round_bits(values, bits[name]) for name, values in exact.items()}
    codecs(exact, rounded)
    rounding(exact, rounded, bits)
    sharding(rounded["alpha"])
    checksums(xr.Dataset({n: (("y", "x"), np.tile(v, (4, 4))) for n, v in rounded.items()}))


if __name__ == "__main__":
    main()
