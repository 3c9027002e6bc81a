"""Accuracy and speed of `localcov.fill` with default options, on one thread.

    python -m tests.benchmarks.bench_fill [cuts] [modis] [heaton] [pictures]

It needs the ``bench`` extra, and the real files in the folder that LOCALCOV_DATA names.
``pictures`` writes to docs/images.
"""

import os
import sys
import warnings
from pathlib import Path

import dask
import numpy as np
import pandas as pd
from matplotlib.colors import LightSource
from matplotlib.figure import Figure
from PIL import Image
from rasterio.fill import fillnodata
from skimage.restoration import inpaint_biharmonic

import localcov
from localcov.methods.fill.validate import scores
from tests.benchmarks.timing import seconds, table
from tests.methods.fill import gaps

IMAGES = Path(__file__).parents[2] / "docs" / "images"


def read(*scene):
    return gaps.read(Path(os.environ["LOCALCOV_DATA"]), *scene)


def ours(values, **options):
    return localcov.fill(values, **options).compute()


def gdal(values):
    return fillnodata(np.nan_to_num(values), np.isfinite(values).astype(np.uint8))


def biharmonic(values):
    return inpaint_biharmonic(np.nan_to_num(values), np.isnan(values))


def trial(truth, hidden, *peers):
    """Our scores on the hidden pixels, and each peer's RMSE."""
    values, hidden = np.where(hidden, np.nan, truth), hidden & np.isfinite(truth)
    result = ours(values)
    found = scores((result.prediction.values - truth)[hidden], result.sd.values[hidden])
    return found, [np.sqrt(np.mean((peer(values) - truth)[hidden] ** 2)) for peer in peers]


def cuts():
    print("Stripes / discs cut from real scenes. RMSE is in the scene's unit.\n")
    rows = []
    groups = {"terrain": gaps.DEMS, "images": gaps.IMAGES, "other terrain": gaps.OTHER_DEMS}
    for group, scenes in groups.items():
        shares = []
        for name, scene in scenes.items():
            truth, figures, errors = read(*scene), [], []
            for shape in gaps.stripes, gaps.discs:
                found, peers = trial(truth, shape(truth.shape), gdal, biharmonic)
                figures.append([*(found["rmse"] / np.array(peers)), 100 * found["coverage"]])
                errors.append(f"{found['rmse']:.3g}")
            striped = np.where(gaps.stripes(truth.shape), np.nan, truth)
            mine, theirs = (seconds(lambda f=f, v=striped: f(v), 2) for f in (ours, biharmonic))
            shares.append(figures)
            time = f"{mine / theirs:.2f} ({mine:.2f} s)"
            rows.append([name, " / ".join(errors), *pairs(figures), time])
        rows.append([f"**mean, {group}**", "", *pairs(np.mean(shares, axis=0)), ""])
    peers = "RMSE over GDAL's", "RMSE over biharmonic's"
    table(["scene", "RMSE", *peers, "coverage, %", "time over biharmonic's"], rows)


def pairs(figures):
    stripes, discs = figures
    return [f"{a:.{n}f} / {b:.{n}f}" for a, b, n in zip(stripes, discs, (2, 2, 1), strict=True)]


def modis():
    satellite = read("heaton/satellite_train.tif")
    clouds, rows = np.isnan(satellite), []
    for name, truth, hidden in [
        ("simulated field, the real clouds", read("heaton/simulated_truth.tif"), clouds),
        ("satellite, clouds flipped north to south", satellite, clouds[::-1]),
        ("satellite, clouds flipped east to west", satellite, clouds[:, ::-1]),
        ("satellite, clouds turned half round", satellite, clouds[::-1, ::-1]),
        ("satellite, clouds moved 20 pixels south", satellite, np.roll(clouds, 20, 0)),
    ]:
        found, (peer,) = trial(truth, hidden | clouds, gdal)
        figures = [f"{x:.2f}" for x in (found["rmse"], found["mae"], found["crps"])]
        rows.append([name, *figures, f"{found['coverage']:.1%}", f"{peer:.2f}"])
    table(["hidden, in °C", "RMSE", "MAE", "CRPS", "coverage", "GDAL's RMSE"], rows)


def competition():
    """The withheld cells of Heaton et al. (2019). No constant may be chosen on these."""
    given, truth = (read(f"heaton/satellite_{part}.tif") for part in ("train", "truth"))
    return trial(truth, np.isnan(given), gdal)


def published():
    return pd.read_csv(Path(os.environ["LOCALCOV_DATA"], "heaton/published_scores.csv"))


def heaton():
    found, (peer,) = competition()
    best = published().nsmallest(3, "rmse")
    rows = [["localcov", *(found[name] for name in ("rmse", "mae", "crps", "coverage"))]]
    rows += best[["method", "rmse", "mae", "crps", "coverage"]].values.tolist()
    rows = [[name, *(f"{x:.2f}" for x in figures)] for name, *figures in rows]
    table(
        ["method", "RMSE", "MAE", "CRPS", "coverage"], [*rows, ["GDAL", f"{peer:.2f}", *[""] * 3]]
    )


def pictures():
    landsat = read("optical/landsat7_slc_off_b4.nc", 1, np.s_[150:550, 150:550])
    low, high = np.nanpercentile(landsat, (1, 99))
    picture("landsat", landsat, np.s_[100:260, 100:300], lambda v: (v - low) / (high - low))
    aster = read("dem/exploradores_aster.tif")
    shade = LightSource().hillshade
    picture("aster", aster, np.s_[68:188, 344:494], lambda v: shade(v, dx=30, dy=30))


def picture(name, values, window, brightness):
    result, peer = ours(values, draws=1), gdal(values)
    panels = {
        "input, gaps in red": np.where(np.isnan(values), np.nan, brightness(peer)),
        "GDAL fillnodata": brightness(peer),
        "localcov: prediction": brightness(result.prediction.values),
        "localcov: one draw": brightness(result.draws.values[0]),
    }
    figure = Figure((9, 7.7), dpi=100, layout="constrained")
    for axes, (title, image) in zip(figure.subplots(2, 2).flat, panels.items(), strict=True):
        axes.imshow(image[window], cmap="gray", vmin=0, vmax=1, interpolation="nearest")
        axes.set(title=title, xticks=[], yticks=[], facecolor="firebrick")
    path = IMAGES / f"fill-{name}.png"
    figure.savefig(path)
    Image.open(path).convert("RGB").quantize(64).save(path, optimize=True)


if __name__ == "__main__":
    dask.config.set(scheduler="synchronous")
    warnings.simplefilter("ignore")
    for part in sys.argv[1:] or ["cuts", "modis", "heaton"]:
        globals()[part]()
