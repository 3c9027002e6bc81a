"""How the results of `spectral` are shown."""

from typing import Any

import dask.threaded
import pandas as pd
import xarray as xr

from localcov.methods.spectral.charts import spectrum_charts
from localcov.methods.spectral.description import described
from localcov.methods.spectral.function import spectral
from localcov.presentation.charts import Chart, Curve
from localcov.presentation.hooks import (
    Click,
    Control,
    Offer,
    PlaceChart,
    Views,
    fit_in_words,
    spread_over,
)
from localcov.presentation.tables import places_in, with_flags
from localcov.presentation.words import label_of

_WINDOW = 32


def _spectrum(click: Click) -> Chart:
    """The periodogram of the window on the place, with the fitted Matérn."""
    from localcov.methods.spectral.gridded.window_spectrum import window_spectrum
    from localcov.methods.spectral.gridded.windows import LARGEST_FITTED

    own = click.estimator == "spectral"
    size: Any = min(click.options.get("window", _WINDOW), LARGEST_FITTED)
    patch, fit = click.patch(size // 2, size - size // 2, whole=True), click.cell
    options = click.options if own else {"anisotropy": True, "log": bool(click.options.get("log"))}
    ellipse = ("anisotropy_ratio", "anisotropy_angle") if options.get("anisotropy") else ()
    stored = own and all(name in fit for name in ("nu", "variance", "range", "nugget", *ellipse))
    if not stored:
        fit = spectral(patch, **options | {"window": size}).squeeze()
        fit = fit.compute(scheduler=dask.threaded.get)
    found = window_spectrum(patch, spread_over(patch, fit), 0, 0)
    x = found["wavelength"]
    parts = [
        Curve(x.values, found["model"].values, "Matérn"),
        Curve(x.values, found["power"].values, "periodogram", "dots", "ink"),
    ]
    note = fit_in_words(fit, "nu", "ν", stored)
    return Chart(parts, label_of(x.name, x.attrs), "power", note, (True, True), legend="top_left")


def _from_table(frame: pd.DataFrame) -> xr.Dataset:
    from localcov.methods.spectral.scattered.local_fit import FLAGS

    return described(with_flags(places_in(frame), FLAGS))


_CONTROLS = {
    "window": Control(_WINDOW, spelled=True),
    "anisotropy": Control(False, "Fit anisotropy"),
}
VIEWS = Views(
    charts=spectrum_charts,
    along=lambda result: tuple(dim for dim in result.dims if dim not in result["slope"].dims),
    clicked=(PlaceChart("Local periodogram", _spectrum, everywhere=True),),
    offer=Offer("Matérn", _CONTROLS),
    from_table=_from_table,
)
