"""Accuracy and speed of `localcov.spectral` on 32 x 32 windows, on one thread.

    python -m tests.benchmarks.bench_spectral [accuracy] [peers] [gaps] [options] [errors]
        [bridging] [cost] [speed] [N]

``peers`` and ``speed`` need the ``bench`` extra. N is the number of windows for ``peers``, whose
exact likelihood takes a few tenths of a second for each. ``errors``, ``bridging`` and ``cost`` read
the real scenes in LOCALCOV_DATA.
"""

import os
import sys
import warnings
from pathlib import Path

import dask
import numpy as np

import localcov
from tests.benchmarks.timing import seconds, table
from tests.methods.spectral.gridded.matern_truth import (
    chequerboard,
    draw,
    heavy_tailed,
    restricted_fit,
    side_by_side,
    with_gaps,
)

#: Smoothness, range, and nugget over variance.
CASES = (0.5, 10, 0), (1, 10, 0), (1.5, 8, 0), (2.5, 8, 0), (1, 10, 0.05), (1.5, 8, 0.05)
GAPS = "scattered", "clouds", "stripes"
SCENES = {
    "Carrizo lidar": ("dem/carrizo_lidar.tif", {}),
    "Oso lidar": ("dem/oso_lidar.tif", {}),
    "ASTER": ("dem/exploradores_aster.tif", {}),
    "SRTM N44W072": ("dem/N44W072.hgt", {}),
    "SRTM N42E001": ("dem/N42E001.hgt.zip", {}),
    "Olinda, band 4": ("optical/olinda_etm.tif", {"band": 4}),
    "Bahamas, band 2": ("optical/bahamas_rgb.tif", {"band": 2}),
    "Landsat 7, striped": ("optical/landsat7_slc_off_b4.nc", {}),
}


def scene(name, side=1024):
    path, options = SCENES[name]
    raster = localcov.open_raster(Path(os.environ["LOCALCOV_DATA"]) / path, **options)
    return raster[(0,) * (raster.ndim - 2)][:side, :side].load()


def fit(windows, **options):
    size = windows.shape[1]
    maps = localcov.spectral(side_by_side(windows), window=size, stride=size, **options)
    return maps.compute().squeeze()


def rmse(values, truth):
    return f"{np.sqrt(np.nanmean((np.asarray(values) - truth) ** 2)):.3f}"


def covered(maps, name, truth):
    return f"{(abs(maps[name] - truth) <= 1.96 * maps[f'{name}_se']).mean():.1%}"


def accuracy():
    rows = []
    for seed, (nu, reach, nugget) in enumerate(CASES):
        windows = draw(2000, nu, reach, nugget=nugget, seed=seed)
        maps = fit(windows)
        rows.append(
            [
                f"{nu}, {reach}, {nugget}",
                f"{maps.nu.mean() - nu:+.3f}",
                rmse(maps.nu, nu),
                covered(maps, "nu", nu),
                covered(maps, "microergodic", (4 * nu / reach**2) ** nu),
                rmse(fit(windows, nugget=0).nu, nu),
                rmse(fit(windows[:500], method="classic").nu, nu),
            ]
        )
    header = "ν, range, nugget", "bias", "RMSE", "ν covered", "microergodic covered"
    table([*header, "RMSE, `nugget=0`", "RMSE, `classic`"], rows)


def peers():
    """RMSE of ν on the same windows. The exact likelihood starts its search at the truth."""
    count = next((int(word) for word in sys.argv if word.isdigit()), 25)
    rows = []
    for seed, case in enumerate(CASES):
        nu, reach, nugget = case
        windows = draw(count, nu, reach, nugget=nugget, seed=seed)
        exact = [restricted_fit(window, case)[0] for window in windows]
        found = fit(windows).nu, exact, [by_gstools(window) for window in windows]
        rows.append([f"{nu}, {reach}, {nugget}", *(rmse(values, nu) for values in found)])
    table(["ν, range, nugget", "localcov", "exact REML", "GSTools"], rows)


def gaps():
    rows = []
    for seed, (nu, reach, nugget) in enumerate(CASES[1:]):
        whole = fit(draw(300, nu, reach, nugget=nugget, seed=seed))
        row = [f"{nu}, {reach}, {nugget}", f"{np.median(whole.nu):.2f}"]
        for missing in 0.1, 0.5:
            maps = fit(draw(300, nu, reach, nugget=nugget, missing=missing, seed=seed))
            row += [f"{np.median(maps.nu):.2f}", f"{np.median(maps.nugget):.1g}"]
            row += [covered(maps, "nu", nu)]
        rows.append(row)
    columns = [f"{share}: {c}" for share in ("10%", "50%") for c in ("ν", "nugget", "covered")]
    table(["ν, range, nugget", "no gaps: ν", *columns], rows)


def options():
    def spread(values):
        return f"{np.median(values):.2f} ± {np.std(values):.2f}"

    rows = [
        [f"window {n}", spread(fit(draw(500, 1, 10, size=n)).nu.dropna("x"))] for n in (16, 32, 64)
    ]
    means, ridges = draw(500, 1, 10, subpixels=16), draw(300, 1, 10, ratio=2, angle=30)
    ellipse = fit(ridges, anisotropy=True)
    rows += [
        ["pixels are means, taken as points", spread(fit(means).nu)],
        ['the same with `footprint="area"`', spread(fit(means, footprint="area").nu)],
        ["ratio 2 at 30°, taken as isotropic", spread(fit(ridges).nu)],
        ["the same with `anisotropy`", spread(ellipse.nu)],
        ["its ratio", spread(ellipse.anisotropy_ratio)],
        ["its angle", spread(ellipse.anisotropy_angle)],
    ]
    table(["ν = 1, range 10", "median ± sd"], rows)


def errors():
    """Coverage with known truth, and how often the two halves of a chequerboard agree."""
    rows = []
    for seed, (nu, reach, nugget) in enumerate(CASES):
        row = [f"{nu}, {reach}, {nugget}"]
        for strength in 0.4, 0.7:
            field = heavy_tailed(1024, nu, reach, strength, nugget=nugget, seed=seed)
            for values in field, with_gaps(field, "scattered"):
                row.append(covered(localcov.spectral(values, stride=32).compute(), "nu", nu))
        rows.append(row)
    columns = [f"s = {s}{gaps}" for s in (0.4, 0.7) for gaps in ("", ", 10% missing")]
    table(["ν, range, nugget", *columns], rows)
    rows = []
    for name in SCENES:
        rows.append([name])
        for window in 32, 64:
            halves = chequerboard(scene(name, 640))
            a, b = (localcov.spectral(h, window=window, stride=32).compute() for h in halves)
            z = ((a.nu - b.nu) / np.hypot(a.nu_se, b.nu_se)).values
            rows[-1].append(f"{np.mean(abs(z[np.isfinite(z)]) < 1.96):.1%}")
    table(["scene", "window 32", "window 64"], rows)


def bridging():
    """What 15% of gaps do to the slope of the periodogram, in the mean over the windows."""
    fields = {f"ν = {nu}": side_by_side(draw(100, nu, 8)) for nu in (0.5, 2.5)}
    fields |= {
        name: scene(name, 320).values for name in ("Carrizo lidar", "ASTER", "Olinda, band 4")
    }
    rows = []
    for name, values in fields.items():
        whole = localcov.periodogram(values, stride=32).power.compute()
        rows.append([name])
        for kind in GAPS:
            holed = localcov.periodogram(with_gaps(values, kind, 0.15), stride=32).power
            change = np.log(holed / whole).mean(["y", "x"])
            rows[-1].append(f"{np.polyfit(np.log(whole.frequency), change, 1)[0]:+.3f}")
    table(["field", *GAPS], rows)


def per_window(values, **given):
    count = localcov.spectral(values, **given).nu.size
    return seconds(lambda: localcov.spectral(values, **given).compute(), 2) / count


def cost():
    """CPU time per window, over that of complete windows."""
    fields = {
        f"ν = 1, nugget {nugget}": heavy_tailed(1024, 1, 10, 0, nugget=nugget)
        for nugget in (0, 0.05)
    }
    fields["SRTM N44W072"] = scene("SRTM N44W072").values
    rows = []
    for name, values in fields.items():
        values = values.astype("f4")
        part = values[:400, :400]
        one = part.copy()
        one[5::32, 9::32] = np.nan
        complete = per_window(values)
        times = [per_window(v) for v in (one, *(with_gaps(part, kind) for kind in GAPS))]
        times.append(per_window(part, anisotropy=True))
        rows.append([name, f"{complete * 1e6:.0f} µs", *(f"{t / complete:.1f}×" for t in times)])
    table(["field", "complete", "one pixel", *(f"10%, {kind}" for kind in GAPS), "ellipse"], rows)


def by_gstools(window):
    import gstools

    rows, columns = np.nonzero(np.isfinite(window))
    edges = np.linspace(0, len(window) / 2, 16)
    centres, variogram = gstools.vario_estimate((rows, columns), window[rows, columns], edges)
    model = gstools.Matern(dim=2)
    try:
        model.fit_variogram(centres, variogram, nugget=True)
    except RuntimeError:  # Its search did not converge.
        return np.nan
    return model.nu


def speed():
    """The whole call is timed, with its graph and its maps."""
    field = localcov.simulate.matern(2048, nu=1, range=10).values.astype("f4")
    gappy = np.where(np.random.default_rng(0).random((512, 512)) < 0.1, np.nan, field[:512, :512])
    rows = []
    for name, values, given in (
        ("complete", field, {}),
        ("10% missing", gappy, {}),
        ("`anisotropy`", field[:512, :512], {"anisotropy": True}),
        ("both", gappy, {"anisotropy": True}),
    ):
        windows = [values[:32, left : left + 32].astype(float) for left in range(0, 512, 32)]
        by_gstools(windows[0])
        peer = len(windows) / seconds(lambda w=windows: list(map(by_gstools, w)), 2)
        count = localcov.spectral(values, **given).compute().nu.size
        ours = count / seconds(lambda v=values, g=given: localcov.spectral(v, **g).compute())
        rows.append([name, f"{ours:,.0f}", f"{peer:.0f}", f"{ours / peer:,.0f}×"])
    table(["windows a second", "localcov", "GSTools", "ratio"], rows)


if __name__ == "__main__":
    with dask.config.set(scheduler="synchronous"), warnings.catch_warnings(action="ignore"):
        parts = [word for word in sys.argv[1:] if not word.isdigit()]
        for part in parts or [
            "accuracy",
            "peers",
            "gaps",
            "options",
            "errors",
            "bridging",
            "cost",
            "speed",
        ]:
            globals()[part]()
