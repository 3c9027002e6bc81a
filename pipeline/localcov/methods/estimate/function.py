"""`localcov.estimate`: its options, its variables, and its two estimators for the engine."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import Any, Literal

import numpy as np
import xarray as xr

from localcov import checks
from localcov.errors import LocalcovError, warn
from localcov.ground.grid import Grid
from localcov.ground.units import squared
from localcov.metadata import Description, Flag, Kind, keys
from localcov.methods import types
from localcov.methods.estimate import classic
from localcov.methods.estimate.choices import Describe, Dims, choose_bandwidth, with_nugget
from localcov.numerics import Array
from localcov.numerics.increments import nodes
from localcov.numerics.increments.pooled import HIGHEST_ORDER, Piece, Settings, fit_maps, halo
from localcov.parameters import shared_parameters
from localcov.rasters import overlap
from localcov.rasters.estimator import Block, Estimator, Output
from localcov.rasters.lengths import Lengths
from localcov.rasters.source import as_raster, data_units

#: The largest bandwidth for 1, 2 and 3 dimensions.
_LARGEST_BANDWIDTH = (65536, 1024, 64)
#: The options that a summary's heading shows.
_SHOWN = ("method!=pooled", "bandwidth", "order", "lag!=1", "stride!=1", "log", "footprint!=point")
_DESCRIPTION = Description(
    typical=("alpha", "roughness"),
    leading=("alpha", "alpha_se", "anisotropy_ratio", "roughness", "scale", "anisotropy_angle"),
    pictured=("roughness", "alpha", "anisotropy_ratio"),
    heading=_SHOWN,
)


@shared_parameters
def estimate(
    raster: types.RasterLike,
    bandwidth: types.Length | Literal["auto"] = 16,
    *,
    order: int = 2,
    lag: types.Length = 1,
    stride: types.Length = 1,
    method: Literal["pooled", "classic"] = "pooled",
    nugget: float | Literal["auto"] = 0.0,
    robust: bool = False,
    log: bool = False,
    errors: Literal["alpha", "all"] = "alpha",
    footprint: Literal["point", "area"] = "point",
    dims: types.Dimensions | None = None,
    direction: Sequence[int] | None = None,
    details: bool = False,
    chunk: int | None = None,
) -> xr.Dataset:
    """Map smoothness (alpha), roughness and anisotropy, with errors.

    Near each pixel, the variance of increments at lag h is fitted by ``c * |A h| ** alpha``, where
    the matrix A describes an ellipse. Alpha is thus log2 of the ratio of the variances at twice
    the lag and at the lag. The result is lazy; only an ``"auto"`` reads a sample at once.

    Parameters
    ----------
    $raster: raster
    bandwidth : int or str
        Half-width of the window, such as 16 or 500m. ``"auto"`` weighs error against detail.
    $increments: order
    lag : int or str
        The shorter of the two lags. Raise it to look at a coarser scale.
    stride : int or str
        Keep every Nth row and column. The maps hold no detail below half a bandwidth, so a stride
        up to that loses nothing.
    method : {"pooled", "classic"}
        Classic is the published estimator.
    $increments: nugget, robust, log, errors, footprint
    dims : hashable or sequence of hashable, optional
        The dimensions to run along, if not the two spatial ones. Pixels then count as square. The
        classic method also runs along one or three. In Python only.
    direction : sequence of int, optional
        For ``"classic"``, the step along each dimension in which alpha, roughness and scale are
        measured. By default it is one pixel along the last. In Python only.
    details : bool
        Classic only: add ``psi``, ``covariance`` and ``beta``.
    $raster: chunk

    Returns
    -------
    xarray.Dataset
        ``alpha``, ``alpha_se``, ``roughness``, ``scale``, ``anisotropy_ratio``,
        ``anisotropy_angle`` and ``flags``. The attributes ``bandwidth`` and ``nugget`` hold the
        values that were used.

    See Also
    --------
    scales : The same at every octave.
    spectral : A Matérn model, which also has a range and a nugget.

    Notes
    -----
    The bandwidth, lag and stride are in pixels, or on the ground if they have a unit. A speckled
    map of alpha, whose changes are within ``alpha_se``, calls for a wider bandwidth. If much is
    flagged ``too_smooth``, raise the order, and if much is ``noise_like``, the lag.

    Doubling the bandwidth halves both the error and the detail. Alpha can be measured up to about 2
    × order − 1, and noise lowers it unless ``nugget`` is given. The classic method is noisier and
    slower than the pooled one, which fits four directions together.

    References
    ----------
    T. Hsing, T. Brown and B. Thelen (2016). Local intrinsic stationarity and its inference.
    T. A. Brown (2014). Analyzing Spatial Processes Locally. Dissertation, University of Michigan.

    Examples
    --------
    >>> import localcov
    >>> field = localcov.simulate.power_law(256, alpha=1.2, ratio=2, angle=30, seed=1)
    >>> maps = localcov.estimate(field, bandwidth=32).compute()
    >>> print(f"{maps.alpha.median():.1f} {maps.anisotropy_ratio.median():.1f}")
    1.2 2.0

    From a shell::

        localcov estimate dem.tif maps.zarr --bandwidth 16 --quicklook maps.png
    """
    source = as_raster(raster)
    is_pooled = checks.choice("method", method, ("pooled", "classic")) == "pooled"
    along, spatial = _dimensions(source, dims, is_pooled)
    lengths = Lengths(Grid.of(source) if spatial else None)
    stride = lengths.pixels("stride", stride, 1, 65536)
    order = checks.whole("order", order, 1, HIGHEST_ORDER if is_pooled else classic.HIGHEST_ORDER)
    lag = lengths.pixels("lag", lag, 1, 256)
    settings = Settings(
        order=order, lag=lag, robust=bool(robust), log=bool(log), errors=errors, footprint=footprint
    )
    options: dict[str, Any] = {"method": method, "stride": stride}
    describe: Describe = _pooled
    if not is_pooled:
        if (errors, footprint) != ("alpha", "point"):
            raise LocalcovError("errors and footprint need the pooled method: leave out --method")
        step = _direction(direction, len(along))
        describe = partial(_classic, dims=along, direction=step, details=bool(details))
        options |= {"direction": step, "details": bool(details), "dims": list(map(str, along))}
    elif direction is not None or details:
        raise LocalcovError("direction and details need the classic method: add --method classic")
    # From this bandwidth on, no pixel affects anything more than two bandwidths away.
    comfortable = 2 * (order * lag - 1)
    if bandwidth != "auto":
        width = lengths.pixels("bandwidth", bandwidth, 2, _LARGEST_BANDWIDTH[len(along) - 1])
        cause = f"increments of order {order} at lag {lag} are long for bandwidth {width}"
        advice = f"{cause}: use a bandwidth of {comfortable} or more"
        if order * lag > 2 * width:
            raise LocalcovError(advice)
        if width < comfortable:
            warn(advice)
        settings = replace(settings, bandwidth=width)

    notes = lengths.notes
    settings = with_nugget(settings, nugget, source, along, notes)
    if bandwidth == "auto":
        smallest = max(comfortable, 6 * lag if is_pooled else 2)
        chosen = choose_bandwidth(source, along, describe, settings, smallest, is_pooled)
        settings = replace(settings, bandwidth=chosen)
        notes.append(f"Chose bandwidth {chosen}.")

    estimator = replace(
        describe(settings, stride, data_units(source)),
        options=options | asdict(settings),
        description=_DESCRIPTION,
        dims=None if spatial else along,
        attrs=settings.attrs | ({keys.NOTE: " ".join(notes)} if notes else {}),
    )
    return overlap.apply(estimator, source, chunk=chunk)


def _dimensions(source: xr.DataArray, dims: Any, is_pooled: bool) -> tuple[Dims, bool]:
    """The dimensions to run along, and whether they are the spatial two."""
    if dims is None and source.ndim != 1:
        return Grid.of(source).dims, True
    if dims is None:
        dims = source.dims
    elif isinstance(dims, int) and dims not in source.dims and 1 <= dims <= source.ndim:
        dims = source.dims[-dims:]
    names = tuple(dims) if isinstance(dims, list | tuple) else (dims,)
    if not (set(names) <= set(source.dims) and 1 <= len(set(names)) == len(names) <= 3):
        known = ", ".join(map(str, source.dims))
        raise LocalcovError(f"dims must name one to three of the dimensions {known}, not {dims!r}")
    if len(names) == 2 and (grid := Grid.of(source)).dims in (names, names[::-1]):
        return grid.dims, True
    if is_pooled:
        raise LocalcovError("the pooled method needs two spatial dimensions: use method='classic'")
    return names, False


def _direction(direction: Sequence[int] | None, ndim: int) -> tuple[int, ...]:
    usual = (0,) * (ndim - 1) + (1,)
    given = usual if direction is None else np.ravel(direction).tolist()
    step = tuple(checks.whole("direction", part, -8, 8) for part in given)
    if len(step) != ndim or not any(step):
        raise LocalcovError(f"direction must be {ndim} whole steps, not all 0, such as {usual}")
    return step


def outputs(settings: Settings, units: str, highest_order: int, *more: Flag) -> list[Output]:
    """The six maps, the flags, and any further errors."""
    units = "1" if settings.log else units
    advice = f" (try --order {settings.order + 1})" if settings.order < highest_order else ""
    alpha = Output.of("alpha", "smoothness exponent", title="Smoothness, alpha", keep_bits=12)
    amplitude = partial(Output.of, kind=Kind.AMPLITUDE, keep_bits=10)
    roughness = amplitude("roughness", "root mean square increment at the lag", units)
    quotient = partial(Output.of, kind=Kind.RATIO, title="Anisotropy", keep_bits=10)
    ratio = quotient("anisotropy_ratio", "long over short axis of the variogram")
    bearing = partial(Output.of, kind=Kind.AXIS, title="Direction of the grain", of=ratio.name)
    angle = bearing("anisotropy_angle", "long axis, clockwise from north", "degree", keep_bits=12)
    flags = Output.flags(
        Flag(nodes.TOO_FEW, "too_few_samples", "too few pixels nearby (try a larger --bandwidth)"),
        Flag(nodes.FLAT, "flat", "flat, as a lake or a plane is"),
        Flag(nodes.TOO_SMOOTH, "too_smooth", f"too smooth for order {settings.order}{advice}"),
        Flag(nodes.NOISE_LIKE, "noise_like", "as rough as pure noise (try a larger --lag)"),
        Flag(nodes.EXTREME_RATIO, "extreme_ratio", "more directional than can be measured"),
        Flag(nodes.UNDER_NUGGET, "under_nugget", "mostly nugget (try a larger --lag)"),
        Flag(nodes.OUT_OF_RANGE, "out_of_range", "scale or roughness too large or small to hold"),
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


def _pooled(settings: Settings, stride: int, units: str) -> Estimator:
    return Estimator(
        "estimate",
        partial(_pooled_block, settings),
        tuple(outputs(settings, units, HIGHEST_ORDER)),
        halo=halo(settings.bandwidth, settings.order, settings.lag),
        stride=stride,
        whole_pixels=6144**2,
        scratch_bytes=8 * settings.log + 256 / settings.bandwidth**2,
    )


def _pooled_block(settings: Settings, block: Block) -> dict[str, Array]:
    assert block.grid is not None
    piece = Piece(block.values, block.origin, block.cells, block.grid, block.layer)
    maps = fit_maps(settings, piece)
    flags = maps.pop("flags")
    return {"flags": flags} | {name: map_[: flags.size] for name, map_ in maps.items()}


def _classic(
    settings: Settings, stride: int, units: str, dims: Dims, direction: classic.Step, details: bool
) -> Estimator:
    """``direction`` is the step, along each of ``dims``, that alpha is measured in."""
    found = outputs(settings, units, classic.HIGHEST_ORDER, classic.NEGATIVE)
    unit = found[3].attrs["units"]
    if len(dims) != 2:
        found = [output for output in found if not output.name.startswith("anisotropy")]
    if details:
        names = [",".join(map(str, step)) for step in classic.directions(len(dims))]
        step = {"long_name": f"step along {', '.join(map(str, dims))}", "units": "pixel"}
        term = {"long_name": "level, or the dimension of a slope", "units": "1"}
        by = {"direction": xr.Variable("direction", names, step)}
        terms = {"term": xr.Variable("term", ["level", *map(str, dims)], term)}
        beta = "increment variance, and its change per pixel"
        found += [
            Output.of("psi", "direction factor, over that of alpha's direction", extra_dims=by),
            Output.of("covariance", "generalized covariance at one pixel", unit, extra_dims=by),
            Output.of("beta", beta, unit, extra_dims=terms),
        ]
    return Estimator(
        "estimate",
        partial(classic.fit_block, settings, direction, details),
        tuple(o if o.name == "flags" else replace(o, dtype=float, keep_bits=None) for o in found),
        halo=settings.bandwidth + settings.order * settings.lag * max(map(abs, direction)),
        stride=stride,
        scratch_bytes=60 * (len(dims) + 1) ** 2,
    )
