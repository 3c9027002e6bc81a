"""Where alpha/2 of `localcov.estimate` and ν of `localcov.spectral` agree, and why not elsewhere.

    python -m tests.benchmarks.bench_choosing [planted] [real] [picture]

``real`` and ``picture`` need LOCALCOV_DATA. ``picture`` draws docs/images/choosing.png.
"""

import os
import sys
from functools import cache
from pathlib import Path

import dask
import numpy as np
import xarray as xr

import localcov
from localcov import simulate
from tests.benchmarks.timing import table
from tests.methods.spectral.gridded.matern_truth import correlation

SCENES = {
    "Lidar DEM": ("dem/carrizo_lidar.tif", np.s_[:, :]),
    "Landsat image": ("optical/landsat7_slc_off_b4.nc", np.s_[50:950, 1750:2255]),
}
KINDS = "long range, little nugget", "short range", "nugget"
#: A short range in pixels, and the share of the second increments' variance that a nugget takes.
SHORT, NOISY = 10, 0.1


def planted():
    def spread(values):
        return f"{np.nanmedian(values):.2f} ± {np.nanstd(values):.2f}"

    rows = []
    for nu, reach, nugget in (1, 60, 0), (1, 4, 0), (1, 60, 0.002), (2.5, 60, 0):
        field = simulate.matern(1024, nu=nu, range=reach, nugget=nugget).values
        options = {}, {"order": 3}, {"lag": 4}, {"nugget": "auto"}
        halves = [localcov.estimate(field, stride=8, **given).alpha / 2 for given in options]
        nus = [localcov.spectral(field, **given).nu for given in ({}, {"nugget": 0})]
        rows.append([f"{nu}, {reach}, {nugget}", *(spread(v.values) for v in (*halves, *nus))])
    header = "alpha/2", "`order=3`", "`lag=4`", '`nugget="auto"`', "ν", "`nugget=0`"
    table(["ν, range, nugget", *header], rows)


def increment_variance(fit, reach, distance):
    """Of second differences under the fitted Matérn and nugget. Lengths are in pixels."""
    near, far = (correlation(d, fit.nu.values, reach) for d in (distance, 2 * distance))
    return fit.variance.values * (6 - 8 * near + 2 * far) + 6 * fit.nugget.values


@cache
def compared(name):
    """The raster, and per window both estimates and the alpha/2 that the Matérn implies."""
    path, part = SCENES[name]
    raster = localcov.open_raster(Path(os.environ["LOCALCOV_DATA"], path)).squeeze()
    raster = raster.sortby("y", ascending=False)[part].load()
    fit = localcov.spectral(raster).compute().astype(float)
    half = localcov.estimate(raster).alpha.sel(x=fit.x, y=fit.y, method="nearest").values / 2
    reach = fit["range"].values / abs(float(raster.x[1] - raster.x[0]))
    slopes = [
        np.log2(increment_variance(fit, reach, 2 * d) / increment_variance(fit, reach, d))
        for d in (1, np.sqrt(2))  # Along the axes and the diagonals.
    ]
    noisy = 6 * fit.nugget.values > NOISY * increment_variance(fit, reach, 1)
    kind = np.select([np.isnan(half + reach), noisy, reach < SHORT], [np.nan, 2, 1], 0)
    found = {"half": half, "nu": fit.nu.values, "implied": np.mean(slopes, axis=0) / 2}
    return raster, xr.Dataset({k: (fit.nu.dims, v) for k, v in (found | {"kind": kind}).items()})


def real():
    rows = []
    for name in SCENES:
        cells = compared(name)[1]
        for kind, label in enumerate(KINDS):
            some = cells.where(cells.kind == kind)
            medians = [f"{float(some[v].median()):.2f}" for v in ("half", "nu", "implied")]
            apart = [f"{float(abs(some[v] - some.half).median()):.2f}" for v in ("nu", "implied")]
            rows.append([name, label, int(some.kind.count()), *medians, *apart])
    distances = "median distance of alpha/2 from ν", "from the implied"
    table(["", "windows with", "count", "alpha/2", "ν", "implied alpha/2", *distances], rows)


def picture():
    import matplotlib.pyplot as plt
    from matplotlib.colors import LightSource, ListedColormap

    colours = ListedColormap(["#0072b2", "#e69f00", "#cc79a7"])
    widths = {"width_ratios": [1, 1, 1, 1, 1.75, 1.75]}
    figure, grid = plt.subplots(2, 6, figsize=(14, 6.6), layout="constrained", gridspec_kw=widths)
    for name, axes in zip(SCENES, grid, strict=True):
        raster, cells = compared(name)
        shown = LightSource().hillshade(raster.values) if "DEM" in name else raster.values
        axes[0].imshow(shown, "gray")
        axes[1].imshow(localcov.estimate(raster).alpha[8:-8, 8:-8] / 2, vmin=0, vmax=2.5)
        image = axes[2].imshow(cells.nu, vmin=0, vmax=2.5)
        axes[3].imshow(cells.kind, colours, vmin=0, vmax=2, interpolation="nearest")
        for axis, title in zip(axes, (name, "alpha/2", "ν", "kind of window"), strict=False):
            axis.set(title=title, xticks=[], yticks=[])
        labels = {"nu": "ν", "implied": "alpha/2 implied by the Matérn fit"}
        for axis, (variable, label) in zip(axes[4:], labels.items(), strict=True):
            for kind, title in enumerate(KINDS):
                some = cells.where(cells.kind == kind)
                axis.scatter(some[variable], some.half, 4, color=colours(kind), lw=0, label=title)
            axis.axline((0, 0), slope=1, color="k", lw=0.7)
            axis.set(xlabel=label, ylabel="alpha/2", xlim=(0, 3), ylim=(0, 3), aspect=1)
    figure.colorbar(image, ax=grid[1, 1:3], location="bottom", extend="max", pad=0.02)
    grid[0, 4].legend(loc="upper left", frameon=False, markerscale=3, handletextpad=0, borderpad=0)
    figure.savefig(Path(__file__).parents[2] / "docs/images/choosing.png", dpi=90)


if __name__ == "__main__":
    with dask.config.set(scheduler="synchronous"):
        for part in sys.argv[1:] or ["planted", "real"]:
            globals()[part]()
