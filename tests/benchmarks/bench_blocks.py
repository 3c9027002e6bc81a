"""`krige`'s block means, draws and censored values against known fields, on one thread.

    python -m tests.benchmarks.bench_blocks [planted] [real] [areas] [draws] [censored] [speed]

``real`` needs LOCALCOV_DATA, and ``speed`` the ``bench`` extra.
"""

import os
import sys
import warnings
from pathlib import Path

import dask
import numpy as np

import localcov
from tests.benchmarks.timing import seconds, table
from tests.methods.krige.planted import KINDS, blocks, field, grid_of, sampled, variogram


def _block_errors(values, count, side, seed, **options):
    """Each block's error in its sd, its error, and that of averaging a map."""
    samples, (squares, means) = sampled(values, count, seed), blocks(values, side)
    found = localcov.krige(samples, value="v", at=squares, **options)
    step = max(side // 10, 1)
    at = grid_of(values)[step // 2 :: step, step // 2 :: step]
    plain = localcov.krige(samples, value="v", at=at, **options).prediction.values
    error = found.prediction.values - means
    return error / found.sd.values, error, blocks(plain, side // step)[1] - means


def _scores(runs):
    z, error, plain = np.concatenate(runs, axis=1)
    return f"{np.mean(abs(z) < 1.96):.1%}", f"{np.sqrt((error @ error) / (plain @ plain)):.3f}"


def planted(fields=12):
    rows = []
    for kind in KINDS:
        for count, side in (150, 40), (500, 20):
            runs = [
                _block_errors(field(200, seed, kind), count, side, seed, log=kind == "lognormal")
                for seed in range(fields)
            ]
            rows.append([kind, count, side, *_scores(runs)])
    table(["field", "samples", "block's side", "coverage", "RMSE over a map's"], rows)


def real():
    rows, folder = [], Path(os.environ["LOCALCOV_DATA"])
    for name, options in {
        "dem/N44W072.hgt": {},
        "dem/oso_lidar.tif": {},
        "optical/olinda_etm.tif": {"log": True},
        "sar/sentinel1_rtc_vh.tif": {"log": True},
    }.items():
        values = localcov.open_raster(folder / name).values.astype(float)
        values = values.reshape(-1, *values.shape[-2:])[0]
        step = max(min(values.shape) // 300, 1)
        side = min(*values.shape, 300) // 30 * 30
        values = values[::step, ::step][:side, :side]
        values = np.where(np.isnan(values), np.nanmedian(values), values)
        runs = [_block_errors(values, 400, 30, seed, **options) for seed in range(4)]
        rows.append([name, *_scores(runs)])
    table(["field", "coverage", "RMSE over a map's"], rows)


def areas(fields=100):
    rows = []
    for option in "log", "normal_scores":
        held = []
        for seed in range(fields):
            values = field(60, seed, "lognormal")
            at, samples = grid_of(values), sampled(values, 150, seed)
            drawn = localcov.krige(samples, value="v", at=at, draws=100, **{option: True})
            found = localcov.zones(drawn, blocks(values, 60)[0], exceed=1.5)
            held.append(abs(found.area_over - np.sum(values > 1.5)) < 1.96 * found.area_over_se)
        rows.append([option, f"{np.mean(held):.0%}"])
    table(["transform", "fields whose area over a limit is in the interval"], rows)


def draws():
    rows, lags = [], [1, 2, 4, 8, 16, 32]
    for nu, nugget in (0.5, 0), (0.5, 0.3), (1.5, 0.05):
        own, true, z = [], [], []
        for seed in range(4):
            values = field(200, seed, nu=nu, nugget=nugget, range=32)
            found = localcov.krige(
                sampled(values, 1000, seed), value="v", at=grid_of(values), draws=40
            )
            own.append(variogram(found.draws.values, lags))
            true.append(variogram(values, lags))
            z.append(((found.draws - found.prediction) / found.sd).values)
        ratios = np.mean(own, axis=(0, 2)) / np.mean(true, axis=(0, 2))
        rows.append([nu, nugget, *np.round(ratios, 2), f"{np.mean(z):.3f} ± {np.std(z):.3f}"])
    table(["ν", "nugget", *(f"lag {lag}" for lag in lags), "draw less prediction, in sd"], rows)


def censored():
    rows = []
    for option in "log", "normal_scores":
        misses, covered = [], []
        for seed in range(20):
            values = field(100, seed, "lognormal")
            samples, at = sampled(values, 300, seed), grid_of(values)[::2, ::2]
            limit = samples.v.median()
            samples["v"] = [f"<{limit}" if v < limit else v for v in samples.v]
            options = {option: True, "exceed": 1.2 * limit, "quantiles": (0.025, 0.975)}
            found = localcov.krige(samples, value="v", at=at, **options)
            misses.append(found.exceedance.mean() - np.mean(values > 1.2 * limit))
            covered.append(((found.quantiles[0] <= at) & (at <= found.quantiles[1])).mean())
        misses = 100 * np.array(misses)
        rows.append(
            [option, f"{misses.mean():+.1f}", f"{abs(misses).max():.1f}", f"{np.mean(covered):.1%}"]
        )
    table(["transform", "mean miss of the share, in points", "worst", "coverage of cells"], rows)


def speed():
    import gstools

    values = field(500, 0)
    samples, at = sampled(values, 2000, 0), grid_of(values)

    def peer():
        """On a fiftieth of the cells, since all of them take it hours."""
        model = gstools.Exponential(dim=2, var=1, len_scale=500 / 6 / 2**0.5, nugget=0.1)
        random = gstools.CondSRF(gstools.krige.Ordinary(model, [samples.x, samples.y], samples.v))
        random.set_pos([at.x.values, at.y.values[:10]], "structured")
        for seed in range(20):
            random(seed=seed, store=[False, False, True], krige_store=True)

    ours = seconds(lambda: localcov.krige(samples, value="v", at=at, draws=20), 2)
    theirs = seconds(peer, 1)
    table(
        ["localcov, 250,000 cells", "GSTools, 5,000 cells", "ratio for one cell"],
        [[f"{ours:.1f} s", f"{theirs:.0f} s", f"{50 * theirs / ours:.0f}"]],
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", localcov.LocalcovWarning)
    with dask.config.set(scheduler="synchronous"):
        for part in sys.argv[1:] or ["planted", "real", "areas", "draws", "censored", "speed"]:
            globals()[part]()
