"""Whether the errors of `estimate` and `spectral` hold, and what ``--footprint area`` recovers.

    python -m tests.benchmarks.bench_errors [tails] [scenes] [held_out] [others] [footprint]

``scenes`` and ``held_out`` need the real files.
"""

import os
import sys
import warnings
from pathlib import Path

import dask
import numpy as np

import localcov
from tests.benchmarks.timing import table
from tests.methods.estimate.grounds import averaged, chequerboard, covered, heavy_tailed
from tests.methods.spectral.gridded import matern_truth

ALPHAS, TAILS = (0.4, 1.0, 1.6, 2.6), (0, 0.4, 0.7)
#: The constants of `jackknife.Blend` were chosen on these.
SCENES = {
    "Carrizo lidar": ("dem/carrizo_lidar.tif", 1),
    "Oso lidar": ("dem/oso_lidar.tif", 1),
    "ASTER DEM": ("dem/exploradores_aster.tif", 1),
    "SRTM N44W072": ("dem/N44W072.hgt", 1),
    "SRTM N42E001": ("dem/N42E001.hgt.zip", 1),
    "Rainier 1970": ("change/rainier_1970.tif", 1),
    "Rainier 2015": ("change/rainier_2015.tif", 1),
    "Olinda, band 1": ("optical/olinda_etm.tif", 1),
    "Olinda, band 4": ("optical/olinda_etm.tif", 4),
    "Bahamas, red": ("optical/bahamas_rgb.tif", 1),
    "Landsat 7 with stripes": ("optical/landsat7_slc_off_b4.nc", None),
}
#: These had no part in the choice of the constants of alpha_se or nu_se. Choose none on them.
HELD_OUT = {
    "MODIS land temperature, with clouds": ("heaton/satellite_train.tif", {}),
    "AVHRR sea temperature, with clouds": ("stacks/alboran_sst.nc", {"var": "SST"}),
    "ERA-Interim wind": ("netcdf/eraint_uvz.nc", {"var": "u"}),
    "Landsat 8, 660 m pixels": ("odd/undeclared_nodata.tif", {"nodata": 0}),
    "GOES full disc, JPEG": ("odd/internal_mask.tif", {}),
    "Colour image, 0.15 m pixels": ("odd/rgba_alpha.tif", {}),
    "Sentinel-1 GRD overview": ("odd/gcps_only.tif", {"nodata": 0}),
    "Sentinel-1 power, not in dB": ("sar/sentinel1_rtc_vh.tif", {}),
}


def scene(name):
    path, band = SCENES[name]
    return localcov.open_raster(Path(os.environ["LOCALCOV_DATA"], path), band=band)


def tails():
    rows = []
    for size in TAILS:
        fields = [heavy_tailed(1536, alpha, size, seed) for seed, alpha in enumerate(ALPHAS)]
        for bandwidth in (8, 16, 32):
            fits = (localcov.estimate(f, bandwidth, stride=3).compute() for f in fields)
            scores = ((fit.alpha - a) / fit.alpha_se for fit, a in zip(fits, ALPHAS, strict=True))
            rows.append([size, bandwidth, *(f"{covered(z):.1%}" for z in scores)])
    table(["s", "bandwidth", *(f"alpha {alpha}" for alpha in ALPHAS)], rows)


def scenes():
    rows = [["Gaussian field", f"{covered(chequerboard(heavy_tailed(1536, 1.2, 0))):.1%}"]]
    rows += [[name, f"{covered(chequerboard(scene(name).values)):.1%}"] for name in SCENES]
    table(["scene", "within 1.96 standard errors"], rows)


def held_out():
    """The chequerboard test of alpha_se and of nu_se, on the first layer of each file."""
    rows = []
    for name, (path, options) in HELD_OUT.items():
        raster = localcov.open_raster(Path(os.environ["LOCALCOV_DATA"], path), **options)
        raster = raster[(0,) * (raster.ndim - 2)].load()
        halves = matern_truth.chequerboard(raster)
        black, white = (localcov.spectral(half, stride=32).compute() for half in halves)
        of_nu = ((black.nu - white.nu) / np.hypot(black.nu_se, white.nu_se)).values
        rows.append([name])
        for scores in chequerboard(raster.values), of_nu:
            count = np.isfinite(scores).sum()
            rows[-1] += [f"{covered(scores):.1%}" if count else "no fit", f"{count:,}"]
    table(["scene", "alpha within 1.96 errors", "pairs", "nu within 1.96 errors", "windows"], rows)


def others():
    rows, truth = [], {"roughness": 1, "anisotropy_ratio": 2, "anisotropy_angle": 60}
    for size in TAILS:
        field = heavy_tailed(1536, 1.2, size, ratio=2, angle=60)
        fit = localcov.estimate(field, errors="all", stride=3).compute()
        shares = (covered((fit[name] - value) / fit[f"{name}_se"]) for name, value in truth.items())
        rows.append([size, *(f"{share:.1%}" for share in shares), f"{fit.misfit.mean():.1f}"])
    table(["s", *truth, "mean misfit"], rows)


def footprint():
    rows = []
    for seed, alpha in enumerate(ALPHAS):
        coarse = averaged(heavy_tailed(3072, alpha, 0, seed), 8)
        point, area = (localcov.estimate(coarse, footprint=f).compute() for f in ("point", "area"))
        medians = (
            point.alpha.median(),
            area.alpha.median(),
            area.roughness.median() / 8 ** (alpha / 2),
        )
        share = covered((area.alpha - alpha) / area.alpha_se)
        rows.append([alpha, *(f"{median:.2f}" for median in medians), f"{share:.1%}"])
    table(["alpha", "as points", "as areas", "roughness over the truth", "coverage"], rows)
    if "LOCALCOV_DATA" in os.environ:
        oso, rows = scene("Oso lidar").values[:1024, :1128], []
        for side in (1, 2, 4):
            options = {"bandwidth": 64 // side, "lag": 4 // side}
            fits = [
                localcov.estimate(averaged(oso, side), footprint=f, **options).compute()
                for f in ("point", "area")
            ]
            medians = (fit[name].median() for name in ("alpha", "roughness") for fit in fits)
            rows.append([f"{1.83 * side:.1f} m", *(f"{median:.2f}" for median in medians)])
        table(
            ["Oso's pixels", "alpha as points", "as areas", "roughness as points", "as areas"], rows
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", localcov.LocalcovWarning)
    with dask.config.set(scheduler="synchronous"):
        for part in sys.argv[1:] or ["tails", "scenes", "held_out", "others", "footprint"]:
            globals()[part]()
