"""`localcov.fill` with other dates, bands and rasters, and with blunders and stray pixels.

    python -m tests.benchmarks.bench_evidence [series] [dineof] [guides] [outliers]

It needs the ``bench`` extra, and the real files in the folder that LOCALCOV_DATA names. Rows with a
star had no part in choosing the constants.
"""

import contextlib
import io
import os
import sys
import time
import warnings
from pathlib import Path
from unittest import mock

import dask
import numpy as np
import xarray as xr
from scipy import ndimage

import localcov
from localcov.io.second import second_raster
from localcov.methods.fill.kernels import outliers as limits
from localcov.methods.fill.validate import scores
from tests.benchmarks.timing import table
from tests.methods.fill import gaps


def path(name=""):
    return Path(os.environ["LOCALCOV_DATA"]) / name


def trial(truth, hidden, values=None, **options):
    """Scores on the hidden pixels, and the CPU time."""
    truth, start = xr.DataArray(truth), time.process_time()
    given = truth if values is None else truth.copy(data=values)
    result = localcov.fill(given.where(~hidden), **options).compute()
    took, hidden = time.process_time() - start, hidden & truth.notnull().values
    error = (result.prediction - truth).values
    assert "along" not in options or np.isfinite(error[hidden]).all()
    hidden &= np.isfinite(error)
    return scores(error[hidden], result.sd.values[hidden]) | {"seconds": took}


def clouds(shape, width, seed=0):
    noise = np.random.default_rng(seed).normal(size=shape)
    smooth = ndimage.gaussian_filter(noise, (0,) * (len(shape) - 2) + (width, width))
    return smooth > np.quantile(smooth, 0.7)


def stacks():
    modis = xr.load_dataset(path("stacks/modis_ndvi.nc"))
    for case in "20", "40", "50", "30 *":
        yield f"MODIS NDVI, hidden{case}", modis.ndvi, modis[f"hidden{case[:2]}"].values > 0, {}
    sea = xr.load_dataset(path("stacks/alboran_sst.nc"))
    order, hidden = np.argsort(-sea.SST.count(("lat", "lon")).values), np.zeros(sea.SST.shape, bool)
    hidden[order[:3]] = sea.SST.isnull().values[order[4:7]]
    inside = sea["mask"].values == 1
    yield "Alboran SST, other days' clouds", sea.SST.where(inside), hidden, {"within": inside}
    for name, what in ("tas", "temperature"), ("pr", "rain"):
        months = localcov.open_raster(path("netcdf/bcsd_obs_1999.nc"), var=name).load()
        yield f"Monthly {what}, made clouds", months, clouds(months.shape, 3), {}


def compared(name, truth, hidden, dim, **options):
    ours, alone = trial(truth, hidden, along=dim, **options), trial(truth, hidden, **options)
    figures = f"{ours['rmse']:.3g}", f"{alone['rmse']:.3g}", f"{ours['coverage']:.1%}"
    return [name, *figures, f"{ours['seconds'] / alone['seconds']:.1f}"]


def bands():
    for name, file, window, star in [
        ("Olinda", "optical/olinda_etm.tif", np.s_[:, :256, :256], ""),
        ("Bahamas", "optical/bahamas_rgb.tif", np.s_[:, 200:456, 250:506], " *"),
    ]:
        scene = localcov.open_raster(path(file))[window].load()
        stripes = gaps.stripes(scene.shape[1:])
        one = stripes & (scene.band.values == 3)[:, None, None]
        yield f"{name}, stripes in one band{star}", scene, one
        yield f"{name}, stripes in all{star}", scene, stripes | one


def series():
    rows = [compared(name, *case, "time", **options) for name, *case, options in stacks()]
    rows += [compared(*case, "band") for case in bands()]
    table(["hidden", "RMSE", "each layer alone", "coverage", "time, over that alone"], rows)


def dineof():
    """It takes logarithms, so the values are raised well above 0, which also suits it best."""
    import pydineof

    rows = []
    for name, truth, hidden, options in stacks():
        ours, lift = trial(truth, hidden, along="time", **options), 10 * float(truth.std())
        plain = xr.DataArray(truth.values, {"time": truth.time.values}, ("time", "y", "x"))
        given = plain.where(~hidden).assign_coords(y=plain.y, x=plain.x) + lift
        modes, start = min(20, len(truth) - 7), time.process_time()
        with contextlib.redirect_stdout(io.StringIO()):
            seen = given.notnull().any("time")
            theirs = pydineof.run_2D(given, seen, nev=modes, ncv=modes + 6, seed=0).values - lift
        took = time.process_time() - start
        rmse = np.sqrt(np.nanmean((theirs - truth.values)[hidden] ** 2))
        rows.append(
            [name, f"{rmse:.3g}", f"{ours['rmse'] / rmse:.2f}", f"{ours['seconds'] / took:.2f}"]
        )
    table(["hidden", "pyDINEOF's RMSE", "our RMSE over that", "our time over its"], rows)


def coarser(values, factor):
    cells = values.reshape(len(values) // factor, factor, -1, factor).mean((1, 3))
    return ndimage.zoom(cells, factor, grid_mode=True, mode="nearest")


def guided():
    new = localcov.open_raster(path("change/rainier_2015.tif"))[200:584, 200:584].load()
    old = second_raster(path("change/rainier_1970.tif"), new, "the guide").values
    pairs = {"Rainier 2015, that of 1970": (new.where(abs(new - old) < 150).values, old)}
    for name in "SRTM, White Mountains", "Lidar, Carrizo":
        truth = gaps.read(path(), *gaps.DEMS[name])[:384, :384]
        pairs[f"{name}, 6 times coarser *"] = truth, coarser(truth, 6)
    return pairs


def guided_gaps(shape):
    wide = gaps.disc(shape, 190, 190, 70) | gaps.disc(shape, 60, 300, 30)
    return {"stripes": gaps.stripes(shape), "discs": gaps.discs(shape), "wide gaps": wide}


def guides():
    rows = []
    for name, (truth, guide) in guided().items():
        cells = []
        for hidden in guided_gaps(truth.shape).values():
            ours, alone = trial(truth, hidden, guide=guide), trial(truth, hidden)["rmse"]
            useless = trial(truth, hidden, guide=guide[::-1].T)["rmse"] / alone
            shares = ours["rmse"] / alone, ours["rmse"] / trial(truth - guide, hidden)["rmse"]
            cells.append(
                [f"{x:.2f}" for x in (*shares, useless)] + [f"{100 * ours['coverage']:.0f}"]
            )
        rows.append([name, *map(" / ".join, zip(*cells, strict=True))])
    table(["DEM and guide", "no guide", "subtracting it", "useless guide", "coverage, %"], rows)


def outliers():
    rows, random = [], np.random.default_rng(0)
    for name, scene in gaps.DEMS.items():
        truth = gaps.read(path(), *scene)
        hidden = gaps.stripes(truth.shape)
        raised = ((random.random(truth.shape) < 3e-4) & ~hidden) * random.uniform(
            500, 3000, truth.shape
        )
        spoilt, clean = trial(truth, hidden, truth + raised), trial(truth, hidden)
        rows.append([name, f"{spoilt['rmse'] / clean['rmse']:.3f}", f"{spoilt['coverage']:.1%}"])
    table(["0.03% raised by 500 to 3,000 m", "RMSE over that without", "coverage"], rows)
    heat = gaps.read(path(), "heaton/satellite_train.tif")
    cloud = np.isnan(heat)
    closed = heat[tuple(ndimage.distance_transform_edt(cloud, return_indices=True)[1])]
    off = heat - ndimage.zoom(ndimage.median_filter(closed[::4, ::4], 9), 4, order=1)
    lakes, rows = ndimage.binary_dilation(off < np.nanquantile(off, 0.004)), []
    for name, moves in [
        ("moved clouds", [cloud[::-1], cloud[::-1, ::-1], np.roll(cloud, 130, 0)]),
        (
            "other moves *",
            [np.roll(cloud, (dy, dx), (0, 1)) for dy, dx in [(150, 60), (200, -40), (110, -170)]],
        ),
    ]:
        for what, left in ("", False), (", lakes left in", lakes):
            ours = [trial(heat, move & ~np.array(left)) for move in moves]
            with mock.patch.multiple(limits, BLUNDER=1e30, STRAY=1e30):
                trusting = [trial(heat, move & ~np.array(left)) for move in moves]
            means = [
                np.mean([s[k] for s in own]) for k in ("rmse", "mae") for own in (ours, trusting)
            ]
            covered = np.mean([s["coverage"] for s in ours])
            rows.append([name + what, *(f"{x:.3f}" for x in means), f"{covered:.1%}"])
    table(["MODIS temperatures", "RMSE", "trusting all", "MAE", "trusting all", "coverage"], rows)


if __name__ == "__main__":
    dask.config.set(scheduler="synchronous")
    warnings.simplefilter("ignore")
    warm = np.random.default_rng(0).normal(size=(6, 64, 64))
    trial(xr.DataArray(warm, dims=("time", "y", "x")), clouds(warm.shape, 9), along="time")
    for part in sys.argv[1:] or ["series", "dineof", "guides", "outliers"]:
        globals()[part]()
