"""`localcov.scales`: smoothness at every octave, and the length at which it changes."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np
import xarray as xr

from localcov import checks
from localcov.errors import LocalcovError
from localcov.ground.grid import Grid
from localcov.metadata import keys
from localcov.methods.estimate import with_nugget
from localcov.methods.scales.description import describe
from localcov.numerics.increments.pooled import HIGHEST_ORDER
from localcov.numerics.increments.settings import Settings
from localcov.presentation.words import number
from localcov.rasters import overlap
from localcov.rasters.lengths import Lengths
from localcov.rasters.source import as_raster, data_units


def scales(
    raster: Any,
    max_lag: int | str = 16,
    *,
    bandwidth: int | str = "auto",
    stride: int | str = "auto",
    order: int = 2,
    nugget: float | str = 0.0,
    robust: bool = False,
    log: bool = False,
    errors: str = "alpha",
    footprint: str = "point",
    chunk: int | None = None,
) -> xr.Dataset:
    """Map smoothness, roughness and anisotropy at every octave, and where smoothness changes.

    This is `localcov.estimate` at the lags 1, 2, 4 and so on, all in one window and one pass. Two
    slopes joined by a bend are then fitted to each cell's alphas. The result is lazy.

    Parameters
    ----------
    raster
        A DataArray, chunked or not, or a plain array whose row 0 is north. NaN is missing. Further
        dimensions, such as time, are mapped over.
    max_lag
        The last lag, rounded down to a power of two. Make it two to four times the break that you
        expect. Like the next two, it is in pixels, or on the ground if it has a unit: ``"500m"``.
    bandwidth
        Half-width of the window. ``"auto"`` is four times the last lag, which gives alpha there an
        error of about 0.3. Doubling it halves both the errors and the detail.
    stride
        Keep every ``stride``-th row and column. ``"auto"`` is an eighth of the bandwidth, which
        loses nothing.
    order, nugget, robust, log, errors, footprint
        As in `localcov.estimate`. Noise and averaged pixels both change alpha at the first lags,
        and pass for a break unless ``nugget`` or ``footprint`` allows for them.
    chunk
        Chunk size in pixels. It does not change the result.

    Returns
    -------
    Along ``lag``, with its ``distance`` on the ground: ``alpha``, ``alpha_se``, ``roughness``,
    ``anisotropy_ratio`` and ``anisotropy_angle``. For each cell: ``break_scale``,
    ``break_scale_se``, ``alpha_fine``, ``alpha_coarse`` and ``flags``.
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
    if bandwidth < order * lags[-1]:
        raise LocalcovError(
            f"increments of order {order} at lag {lags[-1]} are long for bandwidth {bandwidth}: "
            f"use a bandwidth of {order * lags[-1]} or more, or a smaller max lag"
        )
    stride = max(bandwidth // 8, 1) if stride == "auto" else stride
    stride = lengths.pixels("stride", stride, 1, 65536)
    settings = Settings(
        bandwidth,
        order,
        robust=bool(robust),
        log=bool(log),
        errors=checks.choice("errors", errors, ("alpha", "all")),
        footprint=checks.choice("footprint", footprint, ("point", "area")),
    )
    distances = grid.pixel_sides() * lags
    unit, notes = grid.ground_unit, lengths.notes
    span = f" ({number(distances[0], 3)} to {number(distances[-1], 3)} {unit})" * (unit != "pixel")
    notes.append(f"The lags run from 1 to {lags[-1]} pixels{span}.")
    settings = with_nugget(settings, nugget, source, grid.dims, notes)

    options = {key: value for key, value in asdict(settings).items() if key != "lag"}
    used = np.ravel(settings.nugget).tolist()
    attrs = {"bandwidth": bandwidth, "nugget": used if len(used) > 1 else used[0]}
    estimator = replace(
        describe(settings, lags, stride, data_units(source), grid),
        options={"max_lag": lags[-1], "stride": stride} | options,
        attrs=attrs | {keys.NOTE: " ".join(notes)},
    )
    labels = {"long_name": "the lag on the ground", "units": unit}
    result = overlap.apply(estimator, source, chunk=chunk)
    return result.assign_coords(distance=("lag", distances, labels))
