"""The peaks, band, coherence and speed of `periodogram` with ``overall``, against planted truth.

Run ``python -m tests.benchmarks.bench_peaks [RUNS [PART ...]]`` with LOCALCOV_DATA set.
"""

import os
import sys
import tracemalloc
import warnings
from functools import partial
from itertools import cycle, islice, product
from pathlib import Path

import dask
import dask.array as da
import numpy as np

import localcov
from tests.benchmarks.timing import seconds, table
from tests.methods.spectral import planted

SCENES = (
    *("dem/exploradores_aster.tif", "change/rainier_1970.tif", "change/rainier_2015.tif"),
    *("dem/N44W072.hgt", "dem/N42E001.hgt.zip"),
)
overall = partial(localcov.periodogram, overall=True)


def span(values, digits=2):
    return f"{min(values, default=np.nan):.{digits}f} to {max(values, default=np.nan):.{digits}f}"


def stripes(runs, random):
    yield "scene", "amplitude", "found", "wavelengths", "degrees off", "amplitudes", "other peaks"
    for name, size in product(SCENES, (2, 1)):
        dem = localcov.open_raster(Path(os.environ["LOCALCOV_DATA"], name)).squeeze().load()
        found, others, angles = [], 0, [0, 90, *random.uniform(0, 180, runs // 10)]
        for angle in angles:
            peaks = planted.peaks_of(overall(dem + size * planted.stripes(dem, 300, angle)))
            peaks[:, 1] = planted.turn(peaks[:, 1], angle)
            right = [peak for peak in peaks if abs(peak[0] - 300) < 15 and peak[1] < 5][:1]
            found, others = found + right, max(others, len(peaks) - len(right))
        spans = map(span, np.reshape(found, (-1, 3)).T)
        yield name, size, f"{len(found)} of {len(angles)}", *spans, others


def false_peaks(runs, random):
    yield "noise", "side", "runs with a peak", "rings that the band covers", "error of slope"
    sides = {64: runs, 256: runs, 600: runs // 5, 1100: runs // 20}
    for tails, (side, count) in product(planted.TAILS, sides.items()):
        false, covered, errors = 0, [], []
        for alpha in islice(cycle((0.5, 1, 1.5, 2, 3)), count):
            found = overall(planted.power_law((side, side), alpha, random, tails))
            false += len(planted.peaks_of(found)) > 0
            truth = planted.density(found.frequency, alpha)
            covered.append(((found.lower < truth) & (truth < found.upper)).mean())
            errors.append(found.slope - alpha - 2)
        error = f"{np.mean(errors):+.2f} ± {np.std(errors):.2f}"
        yield tails, side, f"{false} of {count}", f"{np.mean(covered):.0%}", error


def ridges(runs, random):
    yield "form", "wavelength", "spread", "one peak", "wavelengths", "degrees off", "amplitudes"
    for form, length, spread in product(("ridges", "hummocks"), (10, 40), (0.05, 0.15, 0.3)):
        found, count = [], runs // 10
        for _ in range(count):
            angle = random.uniform(0, 180) if form == "ridges" else None
            ground = planted.power_law((512, 512), 1.5, random)
            size = length**0.75 * (0.2 if form == "ridges" else 0.4)
            field = ground + size * planted.ridges(ground.shape, length, angle, spread, random)
            if len(peaks := planted.peaks_of(overall(field))) == 1:
                peaks[:, 1] = planted.turn(peaks[:, 1], angle or 0)
                found.append(peaks[0] / [length, 1, size])
        spans = map(span, np.reshape(found, (-1, 3)).T)
        yield form, length, f"{spread:.0%}", f"{len(found)} of {count}", *spans


def agreement(runs, random):
    yield "wavelength at which the noise equals the signal", "found"
    for length in 5, 20, 60:
        fields = (planted.power_law((512, 512), 1.5, random) for _ in range(runs // 10))
        pairs = ((field, planted.with_noise(field, 1.5, length, random)) for field in fields)
        yield length, span([overall(a, against=b).agreement_wavelength.item() for a, b in pairs], 1)


def speed(_, random):
    yield "side", "CPU time, s", "CPU time over that of estimate", "memory on two threads, MB"
    tile = da.from_array(planted.power_law((1024, 1024), 1.5, random).astype("f4"))
    for count in 4, 8:
        field = da.tile(tile, (count, count))
        with dask.config.set(num_workers=2):
            own = seconds(partial(overall, field), 1)
            other = seconds(localcov.estimate(field).alpha.mean().compute, 2)
            tracemalloc.start()
            overall(field)
        yield (
            len(field),
            f"{own:.0f}",
            f"{own / other:.1f}",
            tracemalloc.get_traced_memory()[1] >> 20,
        )
        tracemalloc.stop()


if __name__ == "__main__":
    warnings.simplefilter("ignore", localcov.LocalcovWarning)
    for part in stripes, false_peaks, ridges, agreement, speed:
        if part.__name__ in (sys.argv[2:] or [part.__name__]):
            rows = part(int(sys.argv[1]) if sys.argv[1:] else 100, np.random.default_rng(7))
            table(next(rows), rows)
