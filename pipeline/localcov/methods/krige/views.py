"""What the results of `krige` say about themselves, and how they are shown."""

import json
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from localcov.metadata.description import Description, Kind, Meaning
from localcov.metadata.flags import NO_DATA
from localcov.methods.krige.coverage import Coverage
from localcov.methods.krige.outputs import FLAGS
from localcov.methods.krige.summary import MODEL
from localcov.presentation.charts import Chart, Coloured, Curve
from localcov.presentation.hooks import Samples, Views
from localcov.presentation.tables import places_in, with_flags
from localcov.presentation.words import options_of, printable


def described(result: xr.Dataset) -> xr.Dataset:
    meanings = {"sd": Meaning(Kind.ERROR, "Standard deviation", "prediction")}
    maps = ("prediction", "sd", "exceedance")
    inner = tuple(dim for dim in ("quantile", "draw") if dim in result.dims)
    heading = "log", "normal_scores"
    description = Description(leading=maps, pictured=maps, inner_dims=inner, heading=heading)
    return description.given_to(result, meanings)


def _from_table(frame: pd.DataFrame) -> xr.Dataset:
    found = places_in(frame, [dim for dim in ("quantile", "draw") if dim in frame])
    return described(with_flags(found, (NO_DATA, *FLAGS)))


def _samples(result: xr.Dataset) -> Samples | None:
    found = Coverage.read(result.attrs)
    return None if found is None else Samples(found.xy, found.ground.crs_wkt, found.far)


def _charts(result: xr.Dataset) -> list[Chart]:
    charts = []
    if found := Coverage.read(result.attrs):
        charts.append(_sample_chart(found, options_of(result)))
    with suppress(KeyError, TypeError, ValueError):
        charts.append(_variogram_chart(json.loads(result.attrs[MODEL])))
    return charts


def _sample_chart(found: Coverage, options: dict[str, Any]) -> Chart:
    (x, y), aspect = found.ground.unwrap(found.xy).T, 1.0
    if found.ground.geographic:
        aspect = 1 / max(float(np.cos(np.radians(y.mean()))), 0.05)
    name, across, up = (printable(options.get(key, key), 40) for key in ("value", "x", "y"))
    values = xr.DataArray(found.values, name=name)
    return Chart([Coloured(x, y, values)], across, up, "Samples", aspect=aspect)


def _variogram_chart(model: dict[str, Any]) -> Chart:
    lags, data, fitted = (
        np.array(model["variogram"][k], float) for k in ("distance", "data", "model")
    )
    unit = printable(model["distance_unit"], 20)
    if unit == "m" and lags.max(initial=0) > 10_000:
        lags, unit = lags / 1000, "km"
    net = ", net of the covariates" * bool(model.get("coefficients"))
    return Chart(
        [Curve(lags, data, "pairs of samples", "dots", "ink"), Curve(lags, fitted, "model")],
        "distance" + f" ({unit})" * (unit != "map unit"),
        "semivariance",
        f"Variogram of {printable(model['of'], 30)}{net}",
        y_limits=(0, 1.15 * max(data.max(initial=0), fitted.max(initial=0)) or None),
    )


VIEWS = Views(charts=_charts, samples=_samples, from_table=_from_table)
