"""How well `align` finds planted shifts, the errors of `zones` after it, and its speed.

python -m tests.benchmarks.bench_align [shifts] [change] [discs] [xdem] [growth]

``shifts``, ``change``, ``discs`` and ``xdem`` need LOCALCOV_DATA. ``xdem`` runs xDEM with the
interpreter that XDEM_PYTHON names, or else with this one. ``growth`` goes to 400 million pixels.
"""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import dask.array as da
import geopandas as gpd
import numpy as np
import shapely
from scipy import ndimage

import localcov
from localcov.io.second import second_raster
from tests.benchmarks.bench_zones import rainier_arrays, told
from tests.benchmarks.timing import seconds, table
from tests.io.readers.made_rasters import labelled
from tests.methods.align import planted as plant
from tests.methods.zones import planted as zoned

#: Each DEM, and how many of its pixels square make one of a survey.
DEMS = {
    "dem/oso_lidar.tif": 4,
    "dem/carrizo_lidar.tif": 3,
    "dem/N44W072.hgt": 4,
    "change/srtm_ref.tif": 3,
    "change/rainier_1970.tif": 3,
}

XDEM = """
import json, sys, time, warnings
import numpy as np, rasterio, xdem
warnings.simplefilter("ignore")
given = np.load(sys.argv[1])
where = {"transform": rasterio.Affine(*given["transform"]), "crs": rasterio.CRS.from_epsg(32633)}
def run(part):
    new, old, stable = (given[name][part] for name in ("new", "old", "stable"))
    start, fit = time.process_time(), xdem.coreg.NuthKaab()
    fit.fit(old, new, stable, random_state=1, **where)
    change = fit.apply(new, **where)[0] - old
    return change, time.process_time() - start
run(np.s_[300:600, 300:600])
change, spent = run(np.s_[:])
np.save(sys.argv[2], np.ma.filled(change, np.nan))
print(json.dumps([xdem.__version__, spent]))
"""


def opened(name):
    return localcov.open_raster(Path(os.environ["LOCALCOV_DATA"], name))


def shifts(trials=30):
    rows = []
    for name, factor in DEMS.items():
        fine = opened(name).values.astype(float)
        for level in 0.1, 0.4:
            rng, errors, scores = np.random.default_rng(0), [], []
            for _ in range(trials):
                new, old, shift = plant.surveys(fine, rng, factor)
                new, old = plant.spoiled(new, old, rng, level)
                found, error = plant.found_in(plant.align(new - 3, old))
                errors.append(found - [*shift, 3])
                scores.append(errors[-1] / error)
            errors, scores = np.array(errors), np.array(scores)
            size = f"{np.sqrt(np.mean(np.sum(errors[:, :2] ** 2, axis=1))):.3f}"
            rows.append([name, level, size, *told(scores[:, :2]), *told(scores[:, 2])])
    header = ["DEM", "noise", "rms distance, pixels", "covered", "rms error/se"]
    table([*header, "up: covered", "rms error/se"], rows)


def change(trials=8):
    """441 discs on a real DEM, mirrored to make room, with errors of short and of long range."""
    fine, rows = np.pad(opened("dem/N44W072.hgt").values, (0, 1000), "symmetric"), []
    for long_sd, long in (0.5, 15), (1, 50), (1, 200):
        found, overall = [], []
        for seed in range(trials):
            rng = np.random.default_rng([long, seed])
            new, old, shapes, means = plant.thinned(fine, 21, rng)
            new += 2 * zoned.field(new.shape, 2, rng) + long_sd * zoned.field(new.shape, long, rng)
            result = zoned.zones(new, shapes, minus=old, tilt=True)
            found.append(zoned.scores(result, means))
            total = (result["area"] * means).sum().item()
            overall.append((result.overall_total - total) / result.overall_total_se)
        each = [zoned.covered(one) for one in found]
        spread = f"{min(each):.1%} to {max(each):.1%}"
        totals = told(np.array(overall))[1]
        rows.append([f"{long_sd} at {long}", *told(np.hstack(found)), spread, totals])
    table(["long-range error", "covered", "rms error/se", "each raster", "total's error/se"], rows)


def discs():
    """Discs of Rainier's stable ground, left out of the fit and taken as zones."""
    new, old, ice, _ = rainier_arrays()
    free, rows = ~ndimage.binary_dilation(ice), []
    usable, (y, x) = free & np.isfinite((new - old).values), np.indices(ice.shape)
    for radius, rounds in (3, 2), (10, 3), (30, 8):
        rng, found, step = np.random.default_rng(radius), [], max(4 * radius, 30)
        clear = ndimage.uniform_filter(usable.astype(float), 2 * radius + 1) > 0.7
        clear &= ndimage.distance_transform_edt(free) > radius + 1
        for _ in range(rounds):
            centres = clear & (y % step == rng.integers(step)) & (x % step == rng.integers(step))
            labels = ndimage.label(ndimage.distance_transform_edt(~centres) <= radius)[0]
            result = zoned.zones(new, labels, minus=old, stable=free & (labels == 0), align=True)
            found.append(zoned.scores(result, 0))
        rows.append([radius, len(np.hstack(found)), *told(np.hstack(found))])
    table(["radius", "discs", "covered", "rms error/se"], rows)


def by_xdem(new, old, stable, side):
    """The difference after its `NuthKaab`, its version, and the CPU time to fit and apply."""
    with tempfile.TemporaryDirectory() as folder:
        given, out = f"{folder}/given.npz", f"{folder}/change.npy"
        np.savez(given, new=new, old=old, stable=stable, transform=[side, 0, 5e5, 0, -side, 5e6])
        command = [os.environ.get("XDEM_PYTHON", sys.executable), "-c", XDEM, given, out]
        said = json.loads(subprocess.check_output(command).splitlines()[-1])
        return np.load(out), *said


def nmad(values):
    return 1.4826 * np.median(abs(values - np.median(values)))


def xdem():
    """Both get the same arrays. Half of the stable ground, in squares, is left out of the fit."""
    new, old, ice, _ = rainier_arrays()
    pairs, rows = {"Rainier": (new.values, old.values, ~ice, 30)}, []
    new = opened("change/srtm_blurred_and_shifted.tif")
    old = second_raster(opened("change/srtm_ref.tif"), new, "old")
    pairs["SRTM"] = new.values, old.values, np.ones(new.shape, bool), 90
    for name, (new, old, stable, side) in pairs.items():
        for half in 0, 1:
            fitted = (np.indices(new.shape) // 100).sum(axis=0) % 2 == half
            ours = plant.align(new, old, stable=stable & fitted)["difference"].values
            theirs = by_xdem(new, old, stable & fitted, side)[0]
            left = stable & ~fitted & ~np.isnan(ours + theirs + new)
            sizes = [nmad(change[left]) for change in (new - old, ours, theirs)]
            rows.append([name, *(f"{size:.3f}" for size in [*sizes, sizes[1] / sizes[2]])])
    table(["pair", "NMAD before", "align", "xDEM", "ratio"], rows)
    rng = np.random.default_rng(0)
    ground = np.pad(opened("dem/N44W072.hgt").values, (0, 2920), "symmetric")
    old = ground[10:4106, 10:4106].astype("f4")
    new = ndimage.shift(ground, (1.3, -2.6), order=1)[10:4106, 10:4106] + 3
    new, stable = (new + rng.normal(size=new.shape)).astype("f4"), np.ones(new.shape, bool)
    ours = seconds(lambda: plant.align(new, old, stable=stable).compute())
    _, version, theirs = by_xdem(new, old, stable, 90)
    row = f"{ours:.2f} s", f"{theirs:.2f} s", f"{theirs / ours:.1f}"
    table(["align, 4096²", f"xDEM {version}", "ratio"], [row])


def growth():
    """The commands, from Zarr stores, on two workers of 2 GB. The first run is to compile."""
    tile = np.pad(plant.terrain(1024).astype("f4"), (0, 1024), "symmetric")
    moved = ndimage.shift(tile, (1.3, -2.6), order=1, mode="grid-wrap")
    moved += 0.05 * plant.noise(tile.shape, np.random.default_rng(0))
    rows = []
    for side in 2000, 6325, 20_000:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            for values, path in (moved, "new.zarr"), (tile, "old.zarr"):
                whole = da.tile(da.from_array(values, -1), (10, 10))[:side, :side]
                labelled(whole).to_dataset().to_zarr(path, consolidated=False)
            shapes = zoned.discs(side // 400, np.random.default_rng(0), (10, 150), 400)[0]
            shapes = shapely.transform(shapes, lambda xy: xy * (30, -30))
            gpd.GeoDataFrame(geometry=shapes).to_parquet("ice.parquet")
            rows.append([f"{side**2 / 1e6:.0f} million"])
            for line in (
                "align new.zarr old.zarr change.zarr --unstable ice.parquet",
                "zones new.zarr ice.parquet change.csv --minus old.zarr --align",
            ):
                start, words = time.perf_counter(), f"{line} --workers 2 --memory-limit 2GB --quiet"
                subprocess.run([sys.executable, "-m", "localcov", *words.split()], check=True)
                rows[-1].append(f"{time.perf_counter() - start:.0f} s")
    table(["pixels", "align", "zones --align"], rows[1:])


if __name__ == "__main__":
    for part in shifts, change, discs, xdem, growth:
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
