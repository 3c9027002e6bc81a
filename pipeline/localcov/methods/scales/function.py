"""`localcov.scales`: smoothness at every octave, and the length at which it changes."""

from dataclasses import asdict, replace
from functools import partial
from typing import Literal

import numpy as np
import xarray as xr

from localcov import checks
from localcov.errors import LocalcovError
from localcov.ground.grid import Grid
from localcov.metadata import NO_DATA, NOT_COMPUTED, Description, Flag, Kind, keys, read_flags
from localcov.methods import types
from localcov.methods.estimate import outputs, with_nugget
from localcov.methods.scales.kernels import fit_bends
from localcov.numerics import Array
from localcov.numerics.increments import nodes
from localcov.numerics.increments.pooled import HIGHEST_ORDER, Piece, Settings, fit_maps, halo
from localcov.numerics.simd import WIDTH
from localcov.parameters import shared_parameters
from localcov.presentation.words import number
from localcov.rasters import overlap
from localcov.rasters.estimator import Block, Estimator, Output
from localcov.rasters.lengths import Lengths
from localcov.rasters.source import as_raster, data_units

_NO_BREAK = Flag(256, "no_break", "no break within the lags, so alpha_fine is alpha_coarse")
_BEND = ("break_scale", "break_scale_se", "alpha_fine", "alpha_coarse")
#: The flags of `localcov.estimate` that mean something else here, or need other advice.
_FLAG_DESCRIPTIONS = {
    nodes.TOO_FEW: "too few pixels nearby for some lag (try a larger --bandwidth)",
    nodes.NOISE_LIKE: "as rough as pure noise at some lag",
    nodes.EXTREME_RATIO: "more directional than can be measured at some lag",
    nodes.UNDER_NUGGET: "mostly nugget at some lag",
    nodes.OUT_OF_RANGE: "alpha_fine or alpha_coarse at its bound, or a roughness too large to hold",
}
_DESCRIPTION = Description(
    typical=("break_scale", "alpha_fine", "alpha_coarse"),
    leading=("break_scale", "alpha_fine", "alpha_coarse", "alpha", "roughness", "anisotropy_ratio"),
    pictured=("break_scale", "alpha_fine", "alpha_coarse"),
    heading=("max_lag", "bandwidth", "order", "stride!=1", "log", "footprint!=point"),
    split=("break_scale", "alpha_fine", "alpha_coarse"),
    split_as=("alpha falls (a landform)", "alpha rises (noise)", "alpha changes"),
)


@shared_parameters
def scales(
    raster: types.RasterLike,
    max_lag: types.Length = 16,
    *,
    bandwidth: types.Length | Literal["auto"] = "auto",
    stride: types.Length | Literal["auto"] = "auto",
    order: int = 2,
    nugget: float | Literal["auto"] = 0.0,
    robust: bool = False,
    log: bool = False,
    errors: Literal["alpha", "all"] = "alpha",
    footprint: Literal["point", "area"] = "point",
    chunk: int | None = None,
) -> xr.Dataset:
    """Map alpha at every octave, and the length at which it changes.

    This is `localcov.estimate` at the lags 1, 2, 4 and so on, all in one window and one pass. A
    logistic step in the logarithm of the lag, from ``alpha_fine`` to ``alpha_coarse``, is then
    fitted to each cell's alphas. Its middle is the ``break_scale``. The result is lazy.

    Parameters
    ----------
    $raster: raster
    max_lag : int or str
        The last of the lags 1, 2, 4, ..., such as 16 or 500m. It is rounded down to a power of two.
        Make it two to four times the break that you expect.
    bandwidth : int or str
        Half-width of the window; auto is 4 × the last lag. It must be at least order × the last
        lag. Doubling it halves the errors and the detail.
    stride : int or str
        Keep every Nth row and column; auto is bandwidth / 8. The maps hold no finer detail.
    $increments: order, nugget, robust, log, errors, footprint
    $raster: chunk

    Returns
    -------
    xarray.Dataset
        Along ``lag``, with its ``distance`` on the ground: ``alpha``, ``alpha_se``, ``roughness``,
        ``anisotropy_ratio`` and ``anisotropy_angle``. For each cell: ``break_scale``,
        ``break_scale_se``, ``alpha_fine``, ``alpha_coarse`` and ``flags``.

    See Also
    --------
    estimate : One lag.

    Notes
    -----
    Lengths are in pixels, or on the ground if they have a unit. Noise and averaged pixels both
    change alpha at the first lags, and pass for a break unless ``nugget`` or ``footprint`` allows
    for them.

    The automatic bandwidth gives alpha at the last lag an error of about 0.3.

    References
    ----------
    T. Hsing, T. Brown and B. Thelen (2016). Local intrinsic stationarity and its inference.

    Examples
    --------
    A power law has the same alpha at every lag.

    >>> import localcov
    >>> field = localcov.simulate.power_law(384, alpha=1.4, seed=1)
    >>> maps = localcov.scales(field, max_lag=4, bandwidth=32).compute()
    >>> print(*(f"{alpha:.1f}" for alpha in maps.alpha.median(["y", "x"])))
    1.4 1.4 1.4

    From a shell::

        localcov scales dem.tif scales.zarr --max-lag 32 --quicklook scales.png
    """
    source = as_raster(raster)
    grid = Grid.of(source)
    if clash := {"lag", "distance"} & {*map(str, source.dims)}:
        raise LocalcovError(f"the result has its own {clash.pop()!r}: rename that dimension")
    lengths = Lengths(grid)
    lags = [2**octave for octave in range(lengths.pixels("max_lag", max_lag, 2, 256).bit_length())]
    order = checks.whole("order", order, 1, HIGHEST_ORDER)
    bandwidth = max(4 * lags[-1], 16) if bandwidth == "auto" else bandwidth
    bandwidth = lengths.pixels("bandwidth", bandwidth, 2, 1024)
    if bandwidth < (least := order * lags[-1]):
        cause = f"increments of order {order} at lag {lags[-1]} are long for bandwidth {bandwidth}"
        raise LocalcovError(f"{cause}: use a bandwidth of {least} or more, or a smaller max lag")
    stride = max(bandwidth // 8, 1) if stride == "auto" else stride
    stride = lengths.pixels("stride", stride, 1, 65536)
    settings = Settings(
        bandwidth, order, robust=bool(robust), log=bool(log), errors=errors, footprint=footprint
    )
    distances = grid.pixel_sides() * lags
    unit, notes = grid.ground_unit, lengths.notes
    span = f" ({number(distances[0], 3)} to {number(distances[-1], 3)} {unit})" * (unit != "pixel")
    notes.append(f"The lags run from 1 to {lags[-1]} pixels{span}.")
    settings = with_nugget(settings, nugget, source, grid.dims, notes)

    options = {key: value for key, value in asdict(settings).items() if key != "lag"}
    estimator = Estimator(
        "scales",
        partial(_scales_of_block, settings, len(lags)),
        _outputs(settings, lags, data_units(source), grid),
        halo(bandwidth, order, lags[-1]),
        stride,
        options={"max_lag": lags[-1], "stride": stride} | options,
        whole_pixels=6144**2,
        scratch_bytes=8 * settings.log + 256 * len(lags) / bandwidth**2 + 12 / stride**2,
        attrs=settings.attrs | {keys.NOTE: " ".join(notes)},
        description=_DESCRIPTION,
    )
    labels = {"long_name": "the lag on the ground", "units": unit}
    result = overlap.apply(estimator, source, chunk=chunk)
    return result.assign_coords(distance=("lag", distances, labels))


def _outputs(settings: Settings, lags: list[int], units: str, grid: Grid) -> tuple[Output, ...]:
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
    distance = partial(Output.of, kind=Kind.LENGTH, title="Break scale", keep_bits=10)
    length = distance("break_scale", "distance at which alpha changes", grid.ground_unit)
    slope = partial(Output.of, keep_bits=12)
    maps = (
        length,
        length.error("Standard error of the break scale", keep_bits=7),
        slope("alpha_fine", "smoothness exponent below the break", title="Alpha, fine"),
        slope("alpha_coarse", "smoothness exponent above the break", title="Alpha, coarse"),
        Output.flags(*flags, _NO_BREAK),
    )
    usual = list(single).index("anisotropy_angle") + 1
    return *curves[:usual], *maps, *curves[usual:]


def _scales_of_block(settings: Settings, octaves: int, block: Block) -> dict[str, Array]:
    assert block.grid is not None
    piece = Piece(block.values, block.origin, block.cells, block.grid, block.layer)
    curves = fit_maps(settings, piece, octaves, scale=False)
    flags = curves.pop("flags")
    found = np.empty((len(_BEND) + 1, flags.size + WIDTH), np.float32)
    fit_bends(curves["alpha"], curves["alpha_se"], flags.size, 2.0 * settings.order, found)
    length, error, fine, coarse, at_bound = (row[:-WIDTH].reshape(flags.shape) for row in found)
    sides = block.grid.pixel_sides(block.cells[0]).astype(np.float32)[:, None]
    length *= sides
    error *= sides
    flags |= (np.isnan(length) & ~np.isnan(fine)) * np.uint16(_NO_BREAK.mask)
    flags |= (at_bound > 0) * np.uint16(nodes.OUT_OF_RANGE)
    maps = dict(zip(_BEND, (length, error, fine, coarse), strict=True))
    return {name: curve[:-WIDTH] for name, curve in curves.items()} | maps | {"flags": flags}
