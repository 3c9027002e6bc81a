"""The variables of a fit to increments, and the pooled estimator as the engine runs it."""

from functools import partial
from typing import Any

from numpy.typing import NDArray

from localcov.ground.units import squared
from localcov.metadata.description import Kind
from localcov.metadata.flags import Flag
from localcov.numerics.increments import nodes as bits
from localcov.numerics.increments.pooled import HIGHEST_ORDER, Piece, fit_maps, halo
from localcov.numerics.increments.settings import Settings
from localcov.rasters.estimator import Block, Estimator, Output


def outputs(settings: Settings, units: str, highest_order: int, *more: Flag) -> list[Output]:
    """The six maps, the flags, and any further errors."""
    units = "1" if settings.log else units
    advice = f" (try --order {settings.order + 1})" if settings.order < highest_order else ""
    alpha = Output.of("alpha", "smoothness exponent", title="Smoothness, alpha", keep_bits=12)
    amplitude = partial(Output.of, kind=Kind.AMPLITUDE, keep_bits=10)
    roughness = amplitude("roughness", "root mean square increment at the lag", units)
    ratio = Output.of(
        "anisotropy_ratio",
        "long over short axis of the variogram",
        kind=Kind.RATIO,
        title="Anisotropy",
        keep_bits=10,
    )
    angle = Output.of(
        "anisotropy_angle",
        "long axis, clockwise from north",
        "degree",
        kind=Kind.AXIS,
        title="Direction of the grain",
        of="anisotropy_ratio",
        keep_bits=12,
    )
    flags = Output.flags(
        Flag(bits.TOO_FEW, "too_few_samples", "too few pixels nearby (try a larger --bandwidth)"),
        Flag(bits.FLAT, "flat", "flat, as a lake or a plane is"),
        Flag(bits.TOO_SMOOTH, "too_smooth", f"too smooth for order {settings.order}{advice}"),
        Flag(bits.NOISE_LIKE, "noise_like", "as rough as pure noise (try a larger --lag)"),
        Flag(bits.EXTREME_RATIO, "extreme_ratio", "more directional than can be measured"),
        Flag(bits.UNDER_NUGGET, "under_nugget", "mostly nugget (try a larger --lag)"),
        Flag(bits.OUT_OF_RANGE, "out_of_range", "scale or roughness too large or small to hold"),
        *more,
    )
    scale = amplitude("scale", "generalized covariance at one pixel", squared(units))
    error = alpha.error("Standard error of alpha", keep_bits=7)
    found = [alpha, error, roughness, scale, ratio, angle, flags]
    if settings.errors == "all":
        found += [
            roughness.error("Standard error of roughness", keep_bits=7),
            ratio.error("Standard error of the anisotropy", keep_bits=7),
            angle.error("Standard error of the direction", keep_bits=7),
            amplitude("misfit", "chi-square of the fit, about 4 where the law holds", keep_bits=7),
        ]
    return found


def describe(settings: Settings, stride: int, units: str) -> Estimator:
    return Estimator(
        "estimate",
        partial(_estimate_block, settings),
        tuple(outputs(settings, units, HIGHEST_ORDER)),
        halo=halo(settings.bandwidth, settings.order, settings.lag),
        stride=stride,
        whole_pixels=6144**2,
        scratch_bytes=8 * settings.log + 256 / settings.bandwidth**2,
    )


def _estimate_block(settings: Settings, block: Block) -> dict[str, NDArray[Any]]:
    assert block.grid is not None
    piece = Piece(block.values, block.origin, block.cells, block.grid, block.layer)
    maps = fit_maps(settings, piece)
    flags = maps.pop("flags")
    return {"flags": flags} | {name: map_[: flags.size] for name, map_ in maps.items()}
