"""How the results of `spectral` and `periodogram` are drawn: in the quicklook, and on a click."""

from typing import Any

import dask.threaded
import numpy as np
import pandas as pd
import xarray as xr

from localcov.errors import LocalcovError
from localcov.metadata import keys
from localcov.methods.spectral.description import described
from localcov.methods.spectral.function import spectral
from localcov.presentation.charts import Chart, Coloured, Curve, band
from localcov.presentation.hooks import Click, Control, Offer, PlaceChart, Views, fit_in_words
from localcov.presentation.tables import places_in, series_in, with_flags
from localcov.presentation.words import axis_label, label_of, layer_of, number, options_of, unit_of

_OWN_DIMS = ("frequency_y", "frequency_x", "frequency", "direction", "wave")
#: The most values that are read for a chart of typical spectra.
_MOST_VALUES = 2**22
_WINDOW = 32


def _charts(result: xr.Dataset) -> list[Chart]:
    """The first layer's spectrum, and its coherence with a second raster or band."""
    if options_of(result).get("overall"):
        try:
            return _overall(result)
        except KeyError as error:
            raise LocalcovError("only a whole spectrum can be drawn: keep all variables") from error
    result = result.isel(dict.fromkeys({"band", "time", "frequency_time"} & {*result.dims}, 0))
    charts = []
    if "power" in result:
        charts.append(_typical(result["power"], "Typical spectrum", is_log=True))
    if "coherence" in result:
        pair = result["coherence"].isel(other_band=1)
        charts.append(_typical(pair, "Typical coherence of the first two", is_log=False))
    return charts


def _typical(spectra: xr.DataArray, title: str, is_log: bool) -> Chart:
    """The median of a sample of the windows, and the band that holds most of them."""
    own = [dim for dim in _OWN_DIMS if dim in spectra.dims]
    places = [dim for dim in spectra.dims if dim not in own]
    step = int(np.ceil((spectra.size / _MOST_VALUES) ** (1 / min(len(places), 2))))
    first = spectra.isel(dict.fromkeys(places, 0))
    sample = spectra.isel(dict.fromkeys(places[:-2], 0)).thin(dict.fromkeys(places[-2:], step))
    ordered = np.sort(sample.transpose(..., *first.dims).values.reshape(-1, *first.shape), axis=0)
    ranks = np.multiply.outer([0.1, 0.5, 0.9], np.isfinite(ordered).sum(axis=0)).astype(int)
    low, middle, high = np.take_along_axis(ordered, ranks, 0)  # `nanquantile` loops over them.
    return _chart(first.copy(data=middle), title, is_log, (low, high, "80% of windows"), [])


def _chart(
    values: xr.DataArray, title: str, is_log: bool, spread: tuple | None, more: list[Curve]
) -> Chart:
    """A curve against wavelength or direction, with its ``spread``; or else an image."""
    label, by_wavelength = axis_label(values.name, values), "frequency" in values.coords
    if by_wavelength:
        unit = str(values["frequency"].attrs.get("units", "")).removeprefix("rad/")
        along = (2 * np.pi / values["frequency"]).rename("wavelength").assign_attrs(units=unit)
    else:
        along = values["direction" if "direction" in values.dims else "frequency_x"]
    x, x_label = along.values, axis_label(along.name, along)
    if values.ndim == 2:
        (dim,) = {*values.dims} - {*along.dims}
        image = Coloured(x, values[dim].values, values.transpose(dim, ...), label)
        return Chart([image], x_label, axis_label(dim, values[dim]), title, (by_wavelength, False))
    parts = [Curve(x, values.values, mark="dots" if "wave" in values.dims else "line"), *more]
    if spread and "wave" not in values.dims:
        parts.insert(0, band(x, *spread))
    log = by_wavelength, is_log and bool((values > 0).any())
    return Chart(parts, x_label, label, title, log, None if is_log else (0, 1.02), "top_left")


def _told(value: xr.DataArray) -> str:
    return f"{number(value.item(), 3)} {unit_of(value.attrs)}".strip()


def _overall(result: xr.Dataset) -> list[Chart]:
    slope = result["slope"]
    first = dict(zip(slope.dims, np.argwhere(slope.notnull().values)[0].tolist(), strict=True))
    one = result.isel(first).compute()
    x, law = one["wavelength"].values, f"power law, slope {number(one['slope'].item(), 3)}"
    curves = [Curve(x, one["power_law"].values, law, "dashed", "faint", 1)]
    if "other_power" in one:
        curves.append(Curve(x, one["other_power"].values, "second raster", colour=1, size=1))
    for index, ring in enumerate(np.flatnonzero(one["peak_wavelength"].notnull())):
        peak = one.isel(frequency=[ring])
        wavelength, amplitude = _told(peak["peak_wavelength"]), _told(peak["peak_amplitude"])
        label = f"peak at {wavelength}, amplitude {amplitude}"
        if peak["peak_direction"].notnull():
            label += f", direction {round(peak['peak_direction'].item()) % 180}°"
        at = peak["peak_wavelength"].values, peak["power"].values
        curves.append(Curve(*at, label, "dots", 2 + index, 7))
    title = ", ".join(filter(None, ["Spectrum", layer_of(result, first)]))
    charts = [_chart(one["power"], title, True, (one["lower"], one["upper"], "95% band"), curves)]
    if "coherence" in one:
        title, marks = "Coherence", []
        if (parting := one["agreement_wavelength"]) > 0:
            title += f": they agree down to {_told(parting)}"
            marks = [Curve(np.full(2, parting), np.array([0, 1]), "", "dotted", "faint")]
        charts.append(_chart(one["coherence"], title, False, None, marks))
    return charts


def _clicked(click: Click) -> Chart:
    """The periodogram of the window on the place, with the fitted Matérn."""
    from localcov.methods.spectral.gridded.fit import LARGEST_FITTED
    from localcov.methods.spectral.gridded.windows import window_spectrum

    own = click.estimator == "spectral"
    size: Any = min(click.options.get("window", _WINDOW), LARGEST_FITTED)
    patch, fit = click.patch(size // 2, size - size // 2, whole=True), click.cell
    options = click.options if own else {"anisotropy": True, "log": bool(click.options.get("log"))}
    ellipse = ("anisotropy_ratio", "anisotropy_angle") if options.get("anisotropy") else ()
    stored = own and all(name in fit for name in ("nu", "variance", "range", "nugget", *ellipse))
    if not stored:
        fit = spectral(patch, **options | {"window": size}).squeeze()
        fit = fit.compute(scheduler=dask.threaded.get)
    found = window_spectrum(patch, fit)
    x = found["wavelength"]
    parts = [
        Curve(x.values, found["model"].values, "Matérn"),
        Curve(x.values, found["power"].values, "periodogram", "dots", "ink"),
    ]
    note = fit_in_words(fit, "nu", "ν", stored)
    return Chart(parts, label_of(x.name, x.attrs), "power", note, (True, True), legend="top_left")


def _from_table(frame: pd.DataFrame) -> xr.Dataset:
    from localcov.methods.spectral.scattered.local_fit import FLAGS

    if "power_law" not in frame:
        return described(with_flags(places_in(frame), FLAGS))
    once = "slope", "agreement_wavelength", "shift_east", "shift_north", "flags"
    attrs = {keys.ESTIMATOR: "periodogram", keys.OPTIONS: '{"overall": true}'}
    return described(series_in(frame, "power", once, "frequency").assign_attrs(attrs))


_CONTROLS = dict(window=Control(_WINDOW, spelled=True), anisotropy=Control(False, "Fit anisotropy"))
VIEWS = Views(
    charts=_charts,
    along=lambda result: tuple(dim for dim in result.dims if dim not in result["slope"].dims),
    clicked=(PlaceChart("Local periodogram", _clicked, everywhere=True),),
    offer=Offer("Matérn", _CONTROLS),
    from_table=_from_table,
)
