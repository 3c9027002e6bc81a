"""The variance function of series that share their positions: arrays in, arrays out."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from localcov.metadata.flags import NO_DATA, Flag
from localcov.methods.variance.kernels.variance import variance_function
from localcov.numerics.arrays import Floats

TOO_FEW = Flag(2, "too_few_samples", "too few samples within the bandwidth")
FLAT = Flag(4, "flat", "the values do not change within the bandwidth")
LONG_RANGE = Flag(
    8,
    "long_correlation",
    "the correlation lasts over a tenth of the series, so trust the shape more than the level",
)
FLAGS = (NO_DATA, TOO_FEW, FLAT, LONG_RANGE)

# The least and the most terms of the mean.
TRENDS = {"auto": (1, 1000), "constant": (1, 1), "linear": (2, 2)}
PER_SAMPLE = ("variance", "sd", "lower", "upper", "local_variogram", "trend", "flags")
PER_SERIES = ("bandwidth", "correlation_range")
_AT_ONCE = 1 << 16


@dataclass(frozen=True, eq=False)
class VarianceFunction:
    """The estimator's settings. ``positions`` are finite, in any order, and may repeat."""

    positions: Floats
    bandwidth: float | None = None
    correlation_range: float | None = None
    trend: str = "auto"
    level: float = 0.95

    def estimate(self, values: NDArray[Any]) -> tuple[NDArray[Any], ...]:
        """Of series along the last axis: `PER_SAMPLE`, and then `PER_SERIES`."""
        ascending = bool((self.positions[1:] >= self.positions[:-1]).all())
        order = slice(None) if ascending else np.argsort(self.positions, kind="stable")
        positions = _for_kernel(self.positions[order])
        rows = values.reshape(-1, len(positions))
        found, fits = np.empty((len(rows), 6, len(positions))), np.empty((len(rows), 4))
        given = [np.nan if v is None else v for v in (self.bandwidth, self.correlation_range)]
        for i, row in enumerate(rows):
            row = _for_kernel(row[order])
            fits[i] = variance_function(
                positions, row, given[0], given[1], TRENDS[self.trend], found[i]
            )
        if not ascending:
            found[:, :3, order] = found[:, :3].copy()

        variance, error, mean, lower, upper, variogram = found.transpose(1, 0, 2)
        bandwidth, theta, offset, length = fits.T
        for start in range(0, len(positions), _AT_ONCE):
            part = np.s_[:, start : start + _AT_ONCE]
            for edge, table in zip((lower, upper), _band(self.level), strict=True):
                edge[part] = variance[part] * np.interp(error[part], *table)
        with np.errstate(divide="ignore"):
            lost = -np.expm1(-(_spacing(positions) + offset) / theta)
        flags = np.zeros(variance.shape, np.uint8)
        if self.correlation_range is None:
            flags[theta > length / 10] = LONG_RANGE.mask
        flags[variance == 0] = FLAT.mask
        missing = np.isnan(variance)
        flags[missing] = np.where(np.isfinite(rows[missing]), TOO_FEW.mask, NO_DATA.mask)

        np.multiply(variance, lost[:, None], out=variogram)
        maps = variance, np.sqrt(variance, out=error), lower, upper, variogram, mean, flags
        return (
            *(each.reshape(values.shape) for each in maps),
            *(each.reshape(values.shape[:-1]) for each in (bandwidth, theta)),
        )


def _for_kernel(values: NDArray[Any]) -> Floats:
    """Always read-only, so that the kernel is compiled once and nothing need be copied."""
    values = np.ascontiguousarray(values, dtype=float).view()
    values.flags.writeable = False
    return values


def _spacing(positions: Floats) -> float:
    """The median gap between distinct positions."""
    parts = (positions[at : at + _AT_ONCE + 1] for at in range(0, len(positions), _AT_ONCE))
    stride = 1 + len(positions) // _AT_ONCE
    gaps = np.concatenate([each[each > 0][::stride].copy() for each in map(np.diff, parts)])
    return float(np.median(gaps)) if len(gaps) else np.nan


@cache
def _band(level: float) -> tuple[tuple[Floats, Floats], ...]:
    """The band's two factors against the relative standard error, from the χ² distribution."""
    errors = np.geomspace(1e-5, 1.5, 400)
    shape = errors**-2
    tails = (1 + level) / 2, (1 - level) / 2
    return tuple((errors, shape / special.gammaincinv(shape, tail)) for tail in tails)
