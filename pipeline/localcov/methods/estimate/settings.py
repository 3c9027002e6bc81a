"""The settings and outputs that the two increment estimators share."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from localcov.description import Kind
from localcov.flags import Flag
from localcov.numerics.increments import nodes as bits
from localcov.rasters.estimator import Block, Output
from localcov.units import squared


@dataclass(frozen=True)
class Settings:
    """Checked options of `localcov.estimate`."""

    bandwidth: int = 16
    order: int = 2
    lag: int = 1
    robust: bool = False
    log: bool = False
    #: One variance for all layers, or nested lists with one for each.
    nugget: Any = 0.0

    def nugget_of(self, block: Block) -> float:
        nugget = np.asarray(self.nugget)
        return float(nugget[block.layer] if nugget.ndim else nugget)

    def prepared(self, values: NDArray[Any]) -> NDArray[Any]:
        """The values to take increments of. Whatever is not finite is missing."""
        if not self.log:
            return values
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log(values)


def outputs(settings: Settings, units: str, highest_order: int, *more: Flag) -> list[Output]:
    """The six maps, and the flags."""
    units = "1" if settings.log else units
    advice = f" (try --order {settings.order + 1})" if settings.order < highest_order else ""
    alpha = Output.of("alpha", "smoothness exponent", title="Smoothness, alpha", keep_bits=12)
    amplitude = partial(Output.of, kind=Kind.AMPLITUDE, keep_bits=10)
    return [
        alpha,
        alpha.error("Standard error of alpha", keep_bits=7),
        amplitude("roughness", "root mean square increment at the lag", units),
        amplitude("scale", "generalized covariance at one pixel", squared(units)),
        Output.of(
            "anisotropy_ratio",
            "long over short axis of the variogram",
            kind=Kind.RATIO,
            title="Anisotropy",
            keep_bits=10,
        ),
        Output.of(
            "anisotropy_angle",
            "long axis, clockwise from north",
            "degree",
            kind=Kind.AXIS,
            title="Direction of the grain",
            of="anisotropy_ratio",
            keep_bits=12,
        ),
        Output.flags(
            Flag(
                bits.TOO_FEW, "too_few_samples", "too few pixels nearby (try a larger --bandwidth)"
            ),
            Flag(bits.FLAT, "flat", "flat, as a lake or a plane is"),
            Flag(bits.TOO_SMOOTH, "too_smooth", f"too smooth for order {settings.order}{advice}"),
            Flag(bits.NOISE_LIKE, "noise_like", "as rough as pure noise (try a larger --lag)"),
            Flag(bits.EXTREME_RATIO, "extreme_ratio", "more directional than can be measured"),
            Flag(bits.UNDER_NUGGET, "under_nugget", "mostly nugget (try a larger --lag)"),
            *more,
        ),
    ]
