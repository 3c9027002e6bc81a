"""How often the intervals of `zones` hold, its speed beside xDEM's, and how its time grows.

python -m tests.benchmarks.bench_zones [planted] [exact] [discs] [voids] [maps] [compare]
                                       [xdem] [growth]

``discs``, ``voids``, ``compare`` and ``xdem`` need LOCALCOV_DATA. ``xdem`` runs xDEM with the
interpreter that XDEM_PYTHON names, or else with this one. ``growth`` goes to 400 million pixels.
"""

import json
import os
import resource
import subprocess
import sys
import time
from pathlib import Path

import dask.array as da
import numpy as np
import shapely
from scipy import ndimage

import localcov
from localcov import simulate
from localcov.ground.grid import Grid
from localcov.io.areas import Area
from localcov.io.second import second_raster
from localcov.io.vectors.files import read_shapes
from localcov.methods.zones import sums
from tests.benchmarks.timing import seconds, table
from tests.methods.zones import planted as plant
from tests.methods.zones.planted import covered, scores, zones

#: The model, the sd and the length in pixels at short and at long range, and the voids' share and
#: size.
CASES = [
    ("exponential", 2.0, 2, 0.5, 30, 0.15, 4),
    ("gaussian", 2.0, 1.5, 1.0, 40, 0.3, 8),
    ("spherical", 1.0, 1, 0.1, 25, 0.25, 1),
    ("exponential", 0.3, 1, 0.05, 20, 0.3, 6),
]

XDEM = """
import json, sys, time, warnings
import geoutils, numpy as np, xdem
warnings.simplefilter("ignore")
new, old, outlines = sys.argv[1:]
def run():
    start = time.process_time()
    a = xdem.DEM(new)
    b = xdem.DEM(old).reproject(a, silent=True)
    dh, glaciers = a - b, geoutils.Vector(outlines).reproject(a)
    dh.set_mask(np.abs(dh.data.filled(0)) > 150)
    terrain = xdem.terrain.get_terrain_attribute(b, ["slope", "max_curvature"])
    errors, _, _ = xdem.spatialstats.infer_heteroscedasticity_from_stable(
        dh, terrain, unstable_mask=glaciers)
    middle = time.process_time()
    _, model, _ = xdem.spatialstats.infer_spatial_correlation_from_stable(
        dh, ["Gaussian", "Spherical"], unstable_mask=glaciers, errors=errors, random_state=1)
    fitted = time.process_time()
    areas = [glaciers.ds.iloc[[i]] for i in range(len(glaciers.ds))]
    found = xdem.spatialstats.spatial_error_propagation(areas, errors, model, random_state=1)
    times = [middle - start, fitted - middle, time.process_time() - fitted]
    return {"version": xdem.__version__, "times": times, "errors": [float(v) for v in found]}
print(json.dumps(run()))
"""


def told(found):
    return f"{covered(found):.1%}", f"{np.sqrt(np.mean(found**2)):.2f}"


def rainier():
    folder = Path(os.environ["LOCALCOV_DATA"], "change")
    return [str(folder / f"rainier_{name}") for name in ("2015.tif", "1970.tif", "glaciers.shp")]


def rainier_arrays():
    """Both surfaces and the ice on one grid, and the outlines in its pixels."""
    new, old, outlines = rainier()
    raster = localcov.open_raster(new)
    ice = Area.of(outlines, "ice").on(raster).values > 0
    shapes = read_shapes(outlines, "ice").in_pixels(Grid.of(raster)).polygons
    return raster.compute(), second_raster(old, raster, "old").compute(), ice, shapes


def planted():
    rows = []
    for number, (kind, short_sd, short, long_sd, long, share, size) in enumerate(CASES):
        found, overall = [], []
        for seed in range(3):
            rng = np.random.default_rng([number, seed])
            shapes, side = plant.discs(21, rng)
            truth, shape = plant.change(shapes, side, rng), (side, side)
            values = truth + short_sd * plant.field(shape, short, rng, kind)
            values += long_sd * plant.field(shape, long, rng, kind)
            values[plant.voids(shape, share, size, rng)] = np.nan
            result, means = (
                zones(values, list(shapes), stable="outside"),
                plant.fine_means(truth, shapes),
            )
            found.append(scores(result, means))
            total = (result["area"] * means).where(result["mean"].notnull()).sum().item()
            overall.append((result.overall_total - total) / result.overall_total_se)
        errors = f"{kind}, {short_sd} at {short} and {long_sd} at {long}"
        each = ", ".join(f"{covered(one):.1%}" for one in found)
        totals = ", ".join(f"{score:.1f}" for score in overall)
        rows.append([errors, f"{share:.0%}, size {size}", each, told(np.hstack(found))[1], totals])
    table(["errors", "voids", "covered, 441 zones each", "rms error/se", "total's error/se"], rows)


def exact():
    rng = np.random.default_rng(0)
    values = plant.field((1400, 1400), 2, rng) + 0.4 * plant.field((1400, 1400), 40, rng)
    small = list(plant.discs(4, rng, (0.4, 22))[0])
    result = zones(values, small, stable="outside")
    record, ratios = json.loads(result.error_model), []
    for shape, error in zip(small, result["mean_se"].values, strict=True):
        weights = plant.fine_cover(shape, 64)[1]
        ratios.append(error**2 / plant.double_sum(record["sd"] * weights / weights.sum(), record))
    rows = [["16 small zones, against the double sum", f"{np.abs(np.log(ratios)).max():.3%}"]]
    large = [shapely.Point(900, 900).buffer(400), shapely.box(100, 1080, 1300, 1096)]
    large.append(shapely.LineString([(0, 30), (1399, 1300)]).buffer(2, cap_style="flat"))
    cut = zones(values, large, stable="outside")["mean_se"]
    sums.WHOLE, before = 2000, sums.WHOLE
    whole = zones(values, large, stable="outside")["mean_se"]
    sums.WHOLE = before
    rows.append(["3 zones cut by tiles, against whole", f"{abs((cut / whole) ** 2 - 1).max():.3%}"])
    table(["variance of the mean", "largest difference"], rows)


def discs():
    """Each round takes discs out of the stable ground, and makes them the zones."""
    new, old, ice, _ = rainier_arrays()
    free, rows, t = ~ndimage.binary_dilation(ice), [], Grid.of(new).transform
    usable, (y, x) = free & np.isfinite((new - old).values), np.indices(ice.shape)
    for radius, rounds in (3, 2), (10, 3), (30, 10):
        rng, found, raw = np.random.default_rng(radius), [], []
        clear = ndimage.distance_transform_edt(np.pad(free, 1))[1:-1, 1:-1] > radius + 1
        clear &= ndimage.uniform_filter(usable.astype(float), 2 * radius + 1) > 0.7
        for _ in range(rounds):
            step = max(4 * radius, 30)
            places = (
                np.argwhere(
                    clear
                    & ((y - rng.integers(step)) % step == 0)
                    & ((x - rng.integers(step)) % step == 0)
                )
                + 0.5
            )
            centres = shapely.points(t.c + t.a * places[:, 1], t.f + t.e * places[:, 0])
            shapes = list(shapely.buffer(centres, radius * t.a))
            stable = free & (Area.of(shapes, "discs").on(new).values == 0)
            result = zones(new, shapes, minus=old, stable=stable)
            mean = json.loads(result.error_model)["mean"]
            raw.append([scores(result, 0), scores(result, mean)])
            found.append(scores(zones(new - mean, shapes, minus=old, stable=stable), 0))
        found, raw = np.hstack(found), np.hstack(raw)
        rows.append([radius, len(found), *told(found), *(told(one)[0] for one in raw)])
    table(["radius", "discs", "covered", "rms error/se", "offset left in", "less the offset"], rows)


def voids():
    """Real glaciers with planted voids, against their own means without."""
    new, old, _, shapes = rainier_arrays()
    shapes, rows = list(shapes[shapely.area(shapes) > 100]), []
    for name, values in ("change", (new - old).values), ("height", old.values):
        truth = zones(values, shapes)["mean"]
        for share, size in (0.2, 1), (0.2, 4), (0.4, 10):
            found, errors, plain = [], [], []
            for seed in range(8):
                hidden = plant.voids(values.shape, share, size, np.random.default_rng(seed))
                result = zones(np.where(hidden, np.nan, values), shapes)
                some = result["observed"] < 0.98
                found.append(scores(result.where(some), truth))
                errors.append((result["mean"] - truth)[some])
                kept = zones(np.where(hidden, 0, values), shapes, keep_blunders=True)
                plain.append((kept["mean"] / result["observed"] - truth)[some])
            sizes = (f"{np.sqrt(np.nanmean(np.hstack(e) ** 2)):.2f}" for e in (errors, plain))
            rows.append([name, f"{share:.0%}, size {size}", *told(np.hstack(found)), *sizes])
    table(["raster", "voids", "covered", "rms error/se", "rmse, m", "of the plain mean"], rows)


def maps():
    """On a field that is the same everywhere, against the mean of the whole map."""
    rows, rng = [], np.random.default_rng(0)
    shapes, side = plant.discs(16, rng, (10, 60), 128)
    rough = simulate.power_law(side, alpha=1.2, ratio=2, angle=175, seed=1)
    smooth = simulate.matern(side, nu=1, range=6, seed=1)
    hidden = plant.voids((side, side), 0.15, 4, rng)
    results = {
        "estimate": lambda: localcov.estimate(rough),
        "estimate, bandwidth 8, stride 4": lambda: localcov.estimate(rough, 8, stride=4),
        "estimate, all errors": lambda: localcov.estimate(rough, stride=2, errors="all"),
        "scales": lambda: localcov.scales(rough, max_lag=4, bandwidth=24, stride=4),
        "spectral, nugget 0": lambda: localcov.spectral(smooth, nugget=0),
        "spectral": lambda: localcov.spectral(smooth),
        "fill": lambda: localcov.fill(rough.where(~hidden)),
    }
    for title, make in results.items():
        made = make().compute()
        result = zones(made, [*shapes, shapely.box(0, 0, side, side)])
        for name in [name for name in result.data_vars if f"{name}_se" in result]:
            found, truth = result.isel(zone=slice(-1)), result[name].isel(zone=-1, drop=True)
            if title == "fill":
                truth = zones(rough, list(shapes), keep_blunders=True)["mean"]
            if name.endswith("angle"):
                truth = found[name] - (found[name] - truth + 90) % 180 + 90
            rows.append([title, name, *told(scores(found, truth, name))])
    table(["result", "map", "covered", "rms error/se"], rows)


def xdem():
    new, old, outlines = rainier()
    result = zones(new, outlines, minus=old, stable="outside", id="Name")
    ours = seconds(lambda: zones(new, outlines, minus=old, stable="outside"))
    command = [os.environ.get("XDEM_PYTHON", sys.executable), "-c", XDEM, new, old, outlines]
    theirs = json.loads(subprocess.check_output(command).splitlines()[-1])
    _, fit, spread = theirs["times"]
    header = ["zones, all of it", f"xDEM {theirs['version']}, variogram", "propagation", "ratio"]
    times = [f"{value:.2f} s" for value in (ours, fit, spread)]
    table(header, [[*times, f"{(fit + spread) / ours:.0f}"]])
    area, errors, rows = result["area"].values / 1e6, np.array(theirs["errors"]), []
    for low, high in (0, 0.03), (0.03, 0.3), (0.3, 3), (3, 30):
        own = (area > low) & (area <= high)
        medians = (f"{np.nanmedian(e[own]):.1f}" for e in (result["mean_se"].values, errors))
        rows.append([f"{low} to {high}", own.sum(), *medians])
    table(["area, km²", "glaciers", "median error, m: zones", "xDEM"], rows)


def at_size(across):
    """Discs 200 pixels apart, on a lazy raster whose chunks are shifted copies of one."""
    rng, side = np.random.default_rng(0), 200 * across
    tile = plant.field((2048, 2048), 2, rng) + 0.4 * plant.field((2048, 2048), 40, rng)
    tile[plant.voids(tile.shape, 0.05, 4, rng)] = np.nan

    def chunk(like, block_id):
        moved = np.roll(tile, np.random.default_rng(block_id).integers(2048, size=2), (0, 1))
        return moved[: like.shape[0], : like.shape[1]]

    raster = da.empty((side, side), dtype="f4", chunks=2048).map_blocks(chunk, dtype="f4")
    shapes = list(plant.discs(across, rng, (6, 90), 200)[0])
    zones(tile[:300, :300], shapes[:1], stable="outside")
    start = time.process_time()
    zones(raster, shapes, stable="outside")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(json.dumps([len(shapes), side**2, time.process_time() - start, peak]))


def compare():
    grounds = {"uniform planted field": simulate.power_law(1024, alpha=1.2, seed=0).values}
    varied = np.exp(0.3 * simulate.matern(1024, nu=1.5, range=60, seed=1).values)
    grounds["planted, with patchy roughness"] = grounds["uniform planted field"] * varied
    for name in "dem/oso_lidar.tif", "dem/N44W072.hgt", "change/rainier_1970.tif":
        path = Path(os.environ["LOCALCOV_DATA"]) / name
        grounds[path.name] = localcov.open_raster(path).values[:1200, :1200]
    rows = []
    for name, ground in grounds.items():
        result = localcov.estimate(ground, 8, stride=2).compute()
        for side in 64, 160:
            halves = plant.halves(ground.shape, side)
            both = zones(result, halves), zones(result, halves, compare=True)
            shares = (plant.differing(f, n) for n in ("alpha", "roughness") for f in both)
            rows.append([name, side, len(halves) // 2, *(f"{share:.0%}" for share in shares)])
    table(["ground", "side", "units", "alpha", "compared", "roughness", "compared"], rows)


def growth():
    rows = []
    for across in 32, 100:
        code = f"from tests.benchmarks.bench_zones import at_size; at_size({across})"
        count, pixels, spent, peak = json.loads(
            subprocess.check_output([sys.executable, "-c", code])
        )
        rows.append(
            [f"{count:,}", f"{pixels / 1e6:.0f} million", f"{spent:.1f} s", f"{peak:.2f} GB"]
        )
    table(["zones", "pixels", "CPU time", "peak memory"], rows)


if __name__ == "__main__":
    parts = [planted, exact, discs, voids, maps, compare, xdem, growth]
    for part in parts:
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
