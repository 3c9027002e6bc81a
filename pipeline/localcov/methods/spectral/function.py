"""`spectral` and `periodogram`, which take a raster or a table of points."""

import inspect
from collections.abc import Callable
from typing import Any

import xarray as xr

from localcov.errors import LocalcovError
from localcov.io.tables.reading import is_table
from localcov.methods.spectral.description import described


def spectral(
    source: Any,
    *,
    window: int | str | None = None,
    stride: int | str | None = None,
    method: str = "debiased",
    footprint: str | None = None,
    anisotropy: bool = False,
    nu: float | None = None,
    variance: float | None = None,
    range: float | None = None,
    nugget: float | str | None = None,
    anisotropy_ratio: float | None = None,
    anisotropy_angle: float | None = None,
    log: bool = False,
    chunk: int | None = None,
    **table_options: Any,
) -> xr.Dataset:
    """Fit a Matérn covariance with a nugget in each window of a raster, or around places.

    Parameters
    ----------
    source
        A raster (a DataArray or a plain array), for which the result is lazy and has one cell per
        window; or a table of points (a frame, or the path of one).
    window
        Side of the square window, from 16 to 128 pixels (default 32). Doubling it halves the error
        of ``nu``. For ``range`` and ``variance`` it should be four times the range or more.
    stride
        Pixels from one window to the next (default: half the window). This and ``window`` may be
        lengths on the ground, such as ``"500m"`` or ``"2km"``.
    method
        ``"debiased"`` allows for aliasing and leakage. ``"classic"`` is Matsuda's literal
        likelihood, for comparison: on a grid it is biased. Tables also take ``"spline"``.
    footprint
        ``"point"`` (default), or ``"area"`` if a pixel is the mean over its ground, as a sensor's
        is. Means that are taken for points add about 0.6 to ``nu``.
    anisotropy
        Also fit the ratio and direction of an ellipse. Without it, ridges raise ``nu``.
    nu, variance, range, nugget
        A number fixes that parameter. ``range`` is in map units: metres for longitude and
        latitude, pixels where there are no coordinates. ``nugget=0`` makes ``nu`` up to three
        times as precise if the data hold no noise, and far too low if they do.
    anisotropy_ratio, anisotropy_angle
        A number fixes that parameter, and implies ``anisotropy``.
    log
        Analyse the natural logarithm. Values of 0 or less count as missing.
    chunk
        Chunk size in pixels. The result does not depend on it.
    **table_options
        For a table: the columns ``x``, ``y`` and ``value``; the places ``at`` or a grid's
        ``resolution``; ``bandwidth``, ``frequencies``, ``knots``, ``covariates``, ``crs``,
        ``sheet``, ``decimal`` and ``nodata``.

    Returns
    -------
    ``nu``, ``nu_se``, ``variance``, ``range``, ``nugget`` and ``flags``. A raster also gives
    ``microergodic``, the combination of variance and range that a small window does determine.
    """
    options = {
        **{"window": window, "stride": stride, "method": method, "footprint": footprint},
        **{"nu": nu, "variance": variance, "range": range, "nugget": nugget},
        **{"anisotropy_ratio": anisotropy_ratio, "anisotropy_angle": anisotropy_angle},
        **{"anisotropy": anisotropy or None, "log": log, "chunk": chunk, **table_options},
    }
    from localcov.methods.spectral.gridded.matern import spectral_raster

    return _send(source, options, spectral_raster, "spectral_points")


def periodogram(
    source: Any,
    *,
    window: int | str | None = None,
    stride: int | str | None = None,
    average: str | None = "radius",
    directions: int | None = None,
    taper: str | None = "hann",
    bands: str | bool | None = None,
    log: bool = False,
    chunk: int | None = None,
    **table_options: Any,
) -> xr.Dataset:
    """The local spectrum of a raster or of scattered points; of several, also their coherence.

    Parameters
    ----------
    source
        A raster, for which the result is lazy and has one cell per window; a list or a Dataset of
        rasters on one grid; or a table of points.
    window, stride
        Side of the square window, from 16 to 128 pixels (default 32), and pixels from one window
        to the next (default: half the window). Either may be a length such as ``"2km"``.
    average
        ``"radius"`` (default) averages over rings of frequency, ``"direction"`` over sectors,
        ``"polar"`` over the sectors of each ring, and ``"none"`` keeps every frequency.
    directions
        The number of sectors in 180° (default 8).
    taper
        ``"hann"`` (default), or ``"none"``, which is sharper but lets steep spectra leak.
    bands
        The dimension whose layers are crossed. By default it is ``band``, if there are several.
        With ``False`` each layer stands alone.
    log
        Analyse the natural logarithm. Values of 0 or less count as missing.
    chunk
        Chunk size in pixels. The result does not depend on it.
    **table_options
        For a table: the columns ``x``, ``y``, ``value`` (one or several) and ``time``; the places
        ``at`` or a grid's ``resolution``; ``bandwidth``, ``time_bandwidth``, ``frequencies``,
        ``covariates``, ``crs`` and the reader's options.

    Returns
    -------
    ``power``, a density over angular frequency that integrates to the variance. Several bands add
    ``cospectrum``, ``quadrature`` and ``coherence`` along ``band`` and ``other_band``. A raster's
    window with modest gaps gets a spectrum that allows for them, and a flag.
    """
    options = {
        **{"window": window, "stride": stride, "directions": directions, "bands": bands},
        "average": "none" if average is None else average,
        "taper": None if taper == "hann" else "none" if taper is None else taper,
        **{"log": log, "chunk": chunk, **table_options},
    }
    from localcov.methods.spectral.gridded.periodogram import periodogram_raster

    return _send(source, options, periodogram_raster, "periodogram_points")


def _send(
    source: Any, options: dict[str, Any], for_raster: Callable[..., xr.Dataset], for_table: str
) -> xr.Dataset:
    """Call the function for this kind of input, with the options that were given."""
    given = {name: value for name, value in options.items() if value is not None}
    table = is_table(source)
    if not table and not given.keys() - inspect.signature(for_raster).parameters.keys():
        return for_raster(source, **given)

    from localcov.methods.spectral.scattered import tables

    function, other = getattr(tables, for_table), for_raster
    kinds = "a table", "a raster"
    if not table:
        function, other, kinds = other, function, kinds[::-1]
    for name in sorted(given.keys() - inspect.signature(function).parameters.keys()):
        if name not in inspect.signature(other).parameters:
            raise LocalcovError(f"there is no option {name!r}: check its spelling")
        raise LocalcovError(
            f"{name} applies only to {kinds[1]}, and this is {kinds[0]}: leave it out"
        )
    if "value" not in given:
        raise LocalcovError("name the table's column of measurements with value=")
    return described(function(source, **given))
