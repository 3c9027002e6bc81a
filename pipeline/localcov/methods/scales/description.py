"""The variables of `localcov.scales`, and how they come from one block."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from localcov.ground.grid import Grid
from localcov.metadata.description import Description, Kind
from localcov.metadata.flags import NO_DATA, NOT_COMPUTED, Flag, read_flags
from localcov.methods.estimate import outputs
from localcov.methods.scales.kernels import bend
from localcov.numerics.increments import nodes as bits
from localcov.numerics.increments.pooled import HIGHEST_ORDER, Piece, fit_maps, halo
from localcov.numerics.increments.settings import Settings
from localcov.numerics.simd import WIDTH
from localcov.rasters.estimator import Block, Estimator, Output

NO_BREAK = Flag(256, "no_break", "no break within the lags, so alpha_fine is alpha_coarse")
_BEND = ("break_scale", "break_scale_se", "alpha_fine", "alpha_coarse")
#: The flags of `localcov.estimate` that mean something else here, or need other advice.
_FLAG_DESCRIPTIONS = {
    bits.TOO_FEW: "too few pixels nearby for some lag (try a larger --bandwidth)",
    bits.NOISE_LIKE: "as rough as pure noise at some lag",
    bits.EXTREME_RATIO: "more directional than can be measured at some lag",
    bits.UNDER_NUGGET: "mostly nugget at some lag",
    bits.OUT_OF_RANGE: "alpha_fine or alpha_coarse at its bound, or a roughness too large to hold",
}
_DESCRIPTION = Description(
    typical=("break_scale", "alpha_fine", "alpha_coarse"),
    leading=("break_scale", "alpha_fine", "alpha_coarse", "alpha", "roughness", "anisotropy_ratio"),
    pictured=("break_scale", "alpha_fine", "alpha_coarse"),
    heading=("max_lag", "bandwidth", "order", "stride!=1", "log", "footprint!=point"),
    split=("break_scale", "alpha_fine", "alpha_coarse"),
    split_as=("alpha falls (a landform)", "alpha rises (noise)", "alpha changes"),
)


def describe(settings: Settings, lags: list[int], stride: int, units: str, grid: Grid) -> Estimator:
    attrs = {"long_name": "shorter lag of the octave", "units": "pixel"}
    along = {"lag": xr.Variable("lag", np.array(lags, np.int32), attrs)}
    single = {output.name: output for output in outputs(settings, units, HIGHEST_ORDER)}
    del single["scale"]
    flags = [
        flag._replace(description=_FLAG_DESCRIPTIONS.get(flag.mask, flag.description))
        for flag in read_flags(single.pop("flags").attrs)
        if flag not in (NO_DATA, NOT_COMPUTED)
    ]
    curves = [replace(output, extra_dims=along) for output in single.values()]
    length = Output.of(
        "break_scale",
        "distance at which alpha changes",
        grid.ground_unit,
        kind=Kind.LENGTH,
        title="Break scale",
        keep_bits=10,
    )
    slope = partial(Output.of, keep_bits=12)
    maps = (
        length,
        length.error("Standard error of the break scale", keep_bits=7),
        slope("alpha_fine", "smoothness exponent below the break", title="Alpha, fine"),
        slope("alpha_coarse", "smoothness exponent above the break", title="Alpha, coarse"),
        Output.flags(*flags, NO_BREAK),
    )
    usual = list(single).index("anisotropy_angle") + 1
    return Estimator(
        "scales",
        partial(_scales_of_block, settings, len(lags)),
        (*curves[:usual], *maps, *curves[usual:]),
        halo=halo(settings.bandwidth, settings.order, lags[-1]),
        stride=stride,
        whole_pixels=6144**2,
        scratch_bytes=8 * settings.log + 256 * len(lags) / settings.bandwidth**2 + 12 / stride**2,
        description=_DESCRIPTION,
    )


def _scales_of_block(settings: Settings, octaves: int, block: Block) -> dict[str, NDArray[Any]]:
    assert block.grid is not None
    piece = Piece(block.values, block.origin, block.cells, block.grid, block.layer)
    curves = fit_maps(settings, piece, octaves, scale=False)
    flags = curves.pop("flags")
    found = np.empty((len(_BEND) + 1, flags.size + WIDTH), np.float32)
    highest = 2.0 * settings.order
    bend.fit_bends(curves["alpha"], curves["alpha_se"], flags.size, highest, bend.BEND, found)
    length, error, fine, coarse, at_bound = (row[:-WIDTH].reshape(flags.shape) for row in found)
    sides = block.grid.pixel_sides(block.cells[0]).astype(np.float32)[:, None]
    length *= sides
    error *= sides
    flags |= (np.isnan(length) & ~np.isnan(fine)) * np.uint16(NO_BREAK.mask)
    flags |= (at_bound > 0) * np.uint16(bits.OUT_OF_RANGE)
    maps = dict(zip(_BEND, (length, error, fine, coarse), strict=True))
    return {name: curve[:-WIDTH] for name, curve in curves.items()} | maps | {"flags": flags}
