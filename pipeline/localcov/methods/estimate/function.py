"""`localcov.estimate`: maps of smoothness, roughness and anisotropy from increments."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Hashable, Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import Any, Literal

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from localcov import checks
from localcov.errors import LocalcovError, LocalcovWarning
from localcov.ground.grid import Grid
from localcov.metadata import keys
from localcov.metadata.description import Description
from localcov.methods.arguments import Dimensions, Length, RasterLike
from localcov.methods.estimate import bandwidth_choice, classic, pooled
from localcov.methods.estimate.nugget_choice import with_nugget
from localcov.numerics.increments.pooled import HIGHEST_ORDER
from localcov.numerics.increments.settings import Settings
from localcov.parameters import shared_parameters
from localcov.rasters import overlap, sampling
from localcov.rasters.estimator import Estimator
from localcov.rasters.lengths import Lengths
from localcov.rasters.source import as_raster, data_units

#: The largest bandwidth for 1, 2 and 3 dimensions.
_LARGEST_BANDWIDTH = (65536, 1024, 64)
_DESCRIPTION = Description(
    typical=("alpha", "roughness"),
    leading=("alpha", "alpha_se", "anisotropy_ratio", "roughness", "scale", "anisotropy_angle"),
    pictured=("roughness", "alpha", "anisotropy_ratio"),
    heading=(
        "method!=pooled",
        "bandwidth",
        "order",
        "lag!=1",
        "stride!=1",
        "log",
        "footprint!=point",
    ),
)


@shared_parameters
def estimate(
    raster: RasterLike,
    bandwidth: Length | Literal["auto"] = 16,
    *,
    order: int = 2,
    lag: Length = 1,
    stride: Length = 1,
    method: Literal["pooled", "classic"] = "pooled",
    nugget: float | Literal["auto"] = 0.0,
    robust: bool = False,
    log: bool = False,
    errors: Literal["alpha", "all"] = "alpha",
    footprint: Literal["point", "area"] = "point",
    dims: Dimensions | None = None,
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
    order : int
        Order of the increments; 3 for very smooth data.
    lag : int or str
        The shorter of the two lags. Raise it to look at a coarser scale.
    stride : int or str
        Keep every Nth row and column. The maps hold no detail below half a bandwidth, so a stride
        up to that loses nothing.
    method : {"pooled", "classic"}
        Classic is the published estimator.
    nugget : float or "auto"
        Variance of the noise, to correct for. ``"auto"`` estimates one for each image, and at least
        that of rounding.
    robust : bool
        Let spikes count for less. Absolute increments are used in place of squared ones.
    log : bool
        Work on logarithms, as for radar. Values up to 0 become missing.
    errors : {"alpha", "all"}
        With all, add errors of roughness and ellipse, and misfit.
    footprint : {"point", "area"}
        With area, a pixel is the mean over its square. The maps then describe the ground behind the
        pixels, whatever the resolution.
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
    settings = Settings(
        order=checks.whole(
            "order", order, 1, HIGHEST_ORDER if is_pooled else classic.HIGHEST_ORDER
        ),
        lag=lengths.pixels("lag", lag, 1, 256),
        robust=bool(robust),
        log=bool(log),
        errors=checks.choice("errors", errors, ("alpha", "all")),
        footprint=checks.choice("footprint", footprint, ("point", "area")),
    )
    options: dict[str, Any] = {"method": method, "stride": stride}
    describe: Callable[[Settings, int, str], Estimator] = pooled.describe
    if not is_pooled:
        if (errors, footprint) != ("alpha", "point"):
            raise LocalcovError(
                "errors and footprint belong to the pooled method: leave out --method classic"
            )
        step = _direction(direction, len(along))
        describe = partial(classic.describe, dims=along, direction=step, details=bool(details))
        options |= {"direction": step, "details": bool(details), "dims": list(map(str, along))}
    elif direction is not None or details:
        raise LocalcovError(
            "direction and details belong to the classic method: add --method classic"
        )
    if bandwidth != "auto":
        largest = _LARGEST_BANDWIDTH[len(along) - 1]
        settings = replace(settings, bandwidth=lengths.pixels("bandwidth", bandwidth, 2, largest))
        _check_reach(settings)

    notes = lengths.notes
    settings = with_nugget(settings, nugget, source, along, notes)
    if bandwidth == "auto":
        chosen = _auto_bandwidth(source, along, settings, describe, is_pooled)
        settings = replace(settings, bandwidth=chosen)
        notes.append(f"Chose bandwidth {chosen}.")

    used = np.ravel(settings.nugget).tolist()
    attrs = {"bandwidth": settings.bandwidth, "nugget": used if len(used) > 1 else used[0]}
    estimator = replace(
        describe(settings, stride, data_units(source)),
        options=options | asdict(settings),
        description=_DESCRIPTION,
        dims=None if spatial else along,
        attrs=attrs | ({keys.NOTE: " ".join(notes)} if notes else {}),
    )
    return overlap.apply(estimator, source, chunk=chunk)


def _dimensions(
    source: xr.DataArray, dims: Any, is_pooled: bool
) -> tuple[tuple[Hashable, ...], bool]:
    """The dimensions to run along, and whether they are the spatial two."""
    if dims is None and (source.ndim > 1 or is_pooled):
        if source.ndim == 1:
            raise LocalcovError("the pooled method needs two dimensions: use method='classic'")
        return Grid.of(source).dims, True
    if isinstance(dims, int) and dims not in source.dims and 1 <= dims <= source.ndim:
        dims = source.dims[-dims:]
    names = (
        source.dims if dims is None else tuple(dims) if isinstance(dims, list | tuple) else (dims,)
    )
    if not (set(names) <= set(source.dims) and 1 <= len(set(names)) == len(names) <= 3):
        known = ", ".join(map(str, source.dims))
        raise LocalcovError(f"dims must name one to three of the dimensions {known}, not {dims!r}")
    if len(names) == 2 and (grid := Grid.of(source)).dims in (names, names[::-1]):
        return grid.dims, True
    if is_pooled:
        raise LocalcovError(
            "the pooled method runs along the two spatial dimensions: use method='classic'"
        )
    return names, False


def _direction(direction: Sequence[int] | None, ndim: int) -> tuple[int, ...]:
    if direction is None:
        return (0,) * (ndim - 1) + (1,)
    step = tuple(checks.whole("direction", part, -8, 8) for part in np.ravel(direction).tolist())
    if len(step) != ndim or not any(step):
        raise LocalcovError(
            f"direction must be {ndim} whole steps, not all 0, such as {_direction(None, ndim)}"
        )
    return step


def _comfortable_bandwidth(settings: Settings) -> int:
    """From this bandwidth on, no pixel affects anything more than two bandwidths away."""
    return 2 * (settings.order * settings.lag - 1)


def _check_reach(settings: Settings) -> None:
    advice = (
        f"increments of order {settings.order} at lag {settings.lag} are long for bandwidth "
        f"{settings.bandwidth}: use a bandwidth of {_comfortable_bandwidth(settings)} or more"
    )
    if settings.order * settings.lag > 2 * settings.bandwidth:
        raise LocalcovError(advice)
    if settings.bandwidth < _comfortable_bandwidth(settings):
        warnings.warn(advice, LocalcovWarning, stacklevel=3)


def _auto_bandwidth(
    source: xr.DataArray,
    along: Sequence[Hashable],
    settings: Settings,
    describe: Callable[[Settings, int, str], Estimator],
    is_pooled: bool,
) -> int:
    settings = replace(settings, nugget=float(np.median(settings.nugget)))

    def fit(patch: NDArray[np.float64], bandwidth: int, stride: int) -> tuple[Any, Any]:
        estimator = describe(replace(settings, bandwidth=bandwidth), stride, "1")
        array = as_raster(patch)
        maps = overlap.apply(replace(estimator, dims=None if is_pooled else array.dims), array)
        maps = maps[["alpha", "alpha_se"]].compute(scheduler="synchronous")
        return maps["alpha"].values, maps["alpha_se"].values

    side = bandwidth_choice.PATCH_SIDES[len(along) - 1]
    sample = sampling.patches(source, along, side, 9 if is_pooled else 2)
    smallest = max(_comfortable_bandwidth(settings), 6 * settings.lag if is_pooled else 2)
    return bandwidth_choice.choose_bandwidth(sample, fit, smallest, interpolated=is_pooled)
