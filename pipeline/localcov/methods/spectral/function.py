"""`spectral` and `periodogram`, which take a raster or a table of points."""

from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any, Literal, Unpack, cast

import numpy as np
import xarray as xr

from localcov import checks
from localcov.errors import LocalcovError
from localcov.io.tables.reading import Reading, is_table
from localcov.methods import types
from localcov.methods.spectral.mixture import NU_BOUNDS
from localcov.parameters import shared_parameters

#: The options that apply to only one kind of input.
_FOR_RASTERS = {"window", "stride", "chunk", "footprint", "directions", "taper", "bands", "overall"}
_FOR_RASTERS |= {"against", "anisotropy", "anisotropy_ratio", "anisotropy_angle"}
_FOR_TABLES = {"value", "x", "y", "crs", "at", "resolution", "bandwidth", "frequencies", "knots"}
_FOR_TABLES |= {"covariates", "time", "times", "time_bandwidth", *Reading.__optional_keys__}


@shared_parameters
def spectral(
    source: types.RasterLike | types.TableLike,
    *,
    window: types.Length | None = None,
    stride: types.Length | None = None,
    method: Literal["debiased", "classic", "spline"] = "debiased",
    footprint: Literal["point", "area"] | None = None,
    anisotropy: bool = False,
    nu: float | None = None,
    variance: float | None = None,
    range: float | None = None,
    nugget: float | Literal["auto"] | None = None,
    anisotropy_ratio: float | None = None,
    anisotropy_angle: float | None = None,
    log: bool = False,
    chunk: int | None = None,
    value: types.Column | None = None,
    x: types.Column | None = None,
    y: types.Column | None = None,
    at: types.PlacesLike | None = None,
    resolution: float | None = None,
    bandwidth: float | Literal["auto"] | None = None,
    frequencies: int | None = None,
    knots: int | None = None,
    covariates: types.Covariates | None = None,
    crs: types.CRSLike | None = None,
    **reading: Unpack[Reading],
) -> xr.Dataset:
    """Map a Matérn's smoothness, variance, range and nugget.

    The model is fitted in each window of a raster, or around each place among scattered points.
    Whittle's likelihood minimises the sum of ``log f + I / f`` over frequencies, where I is the
    local periodogram, and f is what the model expects of it for those very pixels or points.
    Windows with gaps or an ellipse take Vecchia's likelihood instead.

    Parameters
    ----------
    source : RasterLike or TableLike
        A raster, or a table of scattered points. A raster's result is lazy, and has one cell for
        each window.
    window : int or str, optional
        Window side: 16 to 128 pixels, or such as 2km (default: 32).
    stride : int or str, optional
        Step between windows (default: half the window).
    method : {"debiased", "classic", "spline"}
        Classic is the paper's likelihood; spline is for tables. Classic is biased on a grid, and
        fits only complete windows.
    footprint : {"point", "area"}, optional
        Use area if pixels are means, as a sensor's are. Taken for points, which is the default,
        they add about 0.6 to nu.
    anisotropy : bool
        Also fit an ellipse's ratio and angle. Without it, ridges raise nu.
    nu : float, optional
        Fix the smoothness.
    variance : float, optional
        Fix the variance.
    range : float, optional
        Fix the range, in map units. Those are metres for longitude and latitude, and pixels where
        there are no coordinates.
    nugget : float or "auto", optional
        Fix the variance of the noise.
    anisotropy_ratio : float, optional
        Fix the ellipse's ratio. This implies ``anisotropy``, as does the angle.
    anisotropy_angle : float, optional
        Fix its angle, in degrees clockwise from north.
    log : bool
        Work on logarithms. Values up to 0 become missing.
    $raster: chunk

    Other Parameters
    ----------------
    $table: value, x, y, at, resolution
    bandwidth : float or "auto", optional
        Distance at which a point's weight falls to 1/e. It is the square root of the paper's h, in
        metres for longitude and latitude. By default it follows the density, so that each window's
        weights sum to between 200 and 400.
    frequencies : int, optional
        Frequencies in a window (default: by density). More are slower, and determine nu better.
    knots : int, optional
        Spline cells along the table's longer side.
    covariates : str or sequence of str, optional
        Columns to regress on, with varying coefficients.
    $table: crs, sheet, decimal, nodata, storage_options

    Returns
    -------
    xarray.Dataset
        ``nu``, ``nu_se``, ``variance``, ``range``, ``nugget`` and ``flags``. A raster also gives
        ``microergodic``, the combination of variance and range that a small window does determine.

    See Also
    --------
    periodogram : The local spectra themselves.
    estimate : A power law, which is quicker. Its alpha is 2 × nu.

    Notes
    -----
    The Matérn's argument is 2√nu · distance / range. The other parameters are for tables alone.
    There ``"spline"`` fits smooth surfaces to all windows at once, which is less noisy. A few
    hundred points seldom determine all four parameters, so fix ``nu``.

    Doubling the window halves the error of nu. To find the range and the variance, it should be
    four times the range or more. ``nugget=0`` makes nu up to three times as precise if the data
    hold no noise, and far too low if they do. The default method allows for aliasing and leakage.

    References
    ----------
    Y. Matsuda (2013). Generalized Whittle estimate for nonstationary spatial data. DSSR Discussion
    Paper 9, Tohoku University.

    Examples
    --------
    >>> import localcov
    >>> field = localcov.simulate.matern(256, nu=1.5, range=6, seed=1)
    >>> maps = localcov.spectral(field, window=64, nugget=0).compute()
    >>> print(f"{maps.nu.median():.1f} {maps['range'].median():.0f}")
    1.5 6

    From a shell::

        localcov spectral dem.tif matern.zarr --window 32 --anisotropy
        localcov spectral points.csv matern.csv --x x --y y --value value
    """
    method = "debiased" if method is None else method
    anisotropy, log = bool(anisotropy), bool(log)
    reading = _known(reading, Reading.__optional_keys__ - {"date_format"})
    if _are_for_table(options := SimpleNamespace(**locals())):
        from localcov.methods.spectral.scattered.matern import spectral_points

        return spectral_points(options, _fixed(nu, variance, range, nugget))
    from localcov.methods.spectral.gridded.maps import spectral_raster

    return spectral_raster(options, _fixed(nu, variance, range, nugget))


@shared_parameters
def periodogram(
    source: types.RasterLike | Sequence[types.RasterLike] | types.TableLike,
    *,
    window: types.Length | None = None,
    stride: types.Length | None = None,
    average: Literal["radius", "direction", "polar", "none"] | None = "radius",
    directions: int | None = None,
    taper: Literal["hann", "none"] | None = "hann",
    bands: types.DimensionName | bool | None = None,
    overall: bool = False,
    against: types.RasterLike | types.FilePath | None = None,
    log: bool = False,
    chunk: int | None = None,
    value: types.Columns | None = None,
    x: types.Column | None = None,
    y: types.Column | None = None,
    at: types.PlacesLike | None = None,
    resolution: float | None = None,
    bandwidth: float | Literal["auto"] | None = None,
    frequencies: int | None = None,
    time: types.Column | None = None,
    times: Sequence[float | str | np.datetime64] | np.ndarray | None = None,
    time_bandwidth: types.Distance | None = None,
    covariates: types.Covariates | None = None,
    crs: types.CRSLike | None = None,
    **reading: Unpack[Reading],
) -> xr.Dataset:
    """Give local spectra, or one spectrum with its peaks, and coherence.

    A plane is taken off each window of a raster. The power at the angular frequency ω is then in
    proportion to ``|sum of w(s) z(s) exp(-i ω·s)|²``, where w is the taper. Among scattered points,
    the sines and cosines are first made orthonormal under each window's weights.

    Parameters
    ----------
    source : RasterLike, sequence of RasterLike, or TableLike
        A raster, or a table of scattered points. A raster's result is lazy, and has one cell for
        each window. A list or a Dataset of rasters on one grid are taken as bands.
    window : int or str, optional
        Window side: 16 to 1,024 pixels, or such as 2km (default: 32). It should hold the longest
        wave of interest five times. With ``overall`` the default is as large as fits.
    stride : int or str, optional
        Step between windows (default: half the window). With ``overall`` they lie side by side.
    average : {"radius", "direction", "polar", "none"}
        Average over rings of frequency, sectors, both or neither. A table takes only the first and
        the last, and ``overall`` only the first.
    directions : int, optional
        The number of sectors in 180° (default: 8).
    taper : {"hann", "none"}
        With none, peaks are sharper, but steep spectra leak.
    bands : str or False, optional
        The dimension whose layers are crossed. By default the bands are, if there are several.
        In Python, ``False`` lets each layer stand alone.
    overall : bool
        Give one spectrum for each layer, with its band and its peaks. It is computed at once.
    against : RasterLike or path, optional
        A second raster, on any grid, for the coherence with it.
    log : bool
        Work on logarithms. Values up to 0 become missing.
    $raster: chunk

    Other Parameters
    ----------------
    value : str or sequence of str, optional
        The column of measurements, or several. A table needs it.
    $table: x, y, at, resolution
    bandwidth : float or "auto", optional
        Distance at which a point's weight falls to 1/e. All places share it.
    frequencies : int, optional
        Frequencies in a window (default: by density).
    time : str, optional
        A column of numbers or dates that is a third axis.
    times : sequence of numbers or dates, optional
        The times at which windows are centred. In Python only.
    time_bandwidth : Distance, optional
        Half-width of the windows in time. By default it is a fifth of the span.
    covariates : str or sequence of str, optional
        Columns to regress on first.
    $table: crs, sheet, decimal, date_format, nodata, storage_options

    Returns
    -------
    xarray.Dataset
        ``power``, a density over angular frequency that integrates to the variance. Several bands
        add ``cospectrum``, ``quadrature`` and ``coherence`` along ``band`` and ``other_band``. A
        raster's window with modest gaps gets a spectrum that allows for them, and a flag.
        ``overall`` gives ``power_se``, ``lower``, ``upper``, ``power_law`` and ``slope``. The
        frequency nearest to each peak holds its ``peak_wavelength``, ``peak_direction``,
        ``peak_amplitude`` and ``peak_ratio``. With ``against`` it adds ``other_power``,
        ``coherence``, ``agreement_wavelength``, ``shift_east`` and ``shift_north``.

    See Also
    --------
    spectral : A Matérn model fitted to such spectra.

    References
    ----------
    Y. Matsuda (2013). Generalized Whittle estimate for nonstationary spatial data. DSSR Discussion
    Paper 9, Tohoku University.

    Examples
    --------
    Ridges that lie 8 pixels apart stand out of noise.

    >>> import localcov, numpy as np
    >>> noise = np.random.default_rng(0).normal(size=(64, 64))
    >>> ridges = np.sin(2 * np.pi * np.arange(64) / 8) + noise
    >>> power = localcov.periodogram(ridges, window=64).power.squeeze().compute()
    >>> print(f"{2 * np.pi / power.idxmax():.0f}")
    8
    >>> peaks = localcov.periodogram(ridges, overall=True).dropna("frequency")
    >>> print(f"{peaks.peak_wavelength.item():.1f} {peaks.peak_direction.item():.0f}")
    8.0 90

    From a shell::

        localcov periodogram dem.tif spectra.zarr --window 64 --average polar
        localcov periodogram dem.tif spectrum.csv --overall --against other.tif
    """
    average, log = "none" if average is None else average, bool(log)
    taper = None if taper == "hann" else taper or "none"  # The default is None, as for the others.
    reading = _known(reading, Reading.__optional_keys__)
    if _are_for_table(options := SimpleNamespace(**locals())):
        from localcov.methods.spectral.scattered.spectra import periodogram_points

        return periodogram_points(options)
    from localcov.methods.spectral.gridded.periodogram import periodogram_raster

    return periodogram_raster(options)


def _known(reading: Reading, readable: frozenset[str]) -> Reading:
    """The further keywords that were given a value, which must be among the ``readable``."""
    given = {name: value for name, value in reading.items() if value is not None}
    if unknown := given.keys() - readable:
        raise LocalcovError(f"there is no option {min(unknown)!r}: check its spelling")
    return cast(Reading, given)


def _are_for_table(options: SimpleNamespace) -> bool:
    """Whether the source is a table. The options for the other kind of input must be unset."""
    tabular, values = is_table(options.source), vars(options) | options.reading
    given = {name for name, value in values.items() if value is not None and value is not False}
    if misplaced := given & (_FOR_RASTERS if tabular else _FOR_TABLES):
        meant, found = ("a raster", "a table") if tabular else ("a table", "a raster")
        raise LocalcovError(f"{min(misplaced)} applies only to {meant}, not {found}: leave it out")
    if tabular and options.value is None:
        raise LocalcovError("name the table's column of measurements with --value")
    return tabular


def _fixed(*given: Any) -> dict[str, Any]:
    """The Matérn's parameters, checked and by name. Those that are to be fitted are None."""
    nu, variance, range, nugget = (None if value == "auto" else value for value in given)
    return {
        "nu": None if nu is None else checks.number("nu", nu, *NU_BOUNDS),
        "variance": None if variance is None else checks.positive("variance", variance),
        "range": None if range is None else checks.positive("range", range),
        "nugget": None if nugget is None else checks.number("nugget", nugget, 0),
    }
