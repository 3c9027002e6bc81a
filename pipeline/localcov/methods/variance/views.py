"""How the results of `variance` are shown."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from localcov.metadata import keys
from localcov.methods.variance.function import FLAGS, PER_SERIES, described
from localcov.presentation.charts import Chart, Coloured, Curve, band, positions
from localcov.presentation.hooks import Views
from localcov.presentation.tables import series_in, with_flags
from localcov.presentation.words import axis_label, number, printable

_MOST_SERIES = 48  # Along each of two further dimensions: a lazy result computes only these.
_TITLE = "Local standard deviation"


def _from_table(frame: pd.DataFrame) -> xr.Dataset:
    return described(with_flags(series_in(frame, "variance", PER_SERIES), FLAGS))


def _along(result: xr.Dataset) -> Hashable:
    dim = result.attrs.get(keys.DIM)
    return dim if dim in result.dims else result["sd"].dims[-1]


def _series(one: xr.Dataset) -> Chart:
    dim = _along(one)
    x, sd = positions(one, dim), one["sd"].values
    low, high = (one[edge].values ** 0.5 for edge in ("lower", "upper"))
    name = printable(one["lower"].attrs.get("long_name", "band")).rpartition("'s ")[2]
    parts = [band(x, low, high, name), Curve(x, sd, "estimate", size=1.6 if len(x) < 5000 else 0.7)]
    top = np.nanmax(sd, initial=0)  # The band flares at the ends, so it is cut at twice this.
    limits = (0, 1.05 * min(np.nanmax(high, initial=top), 2 * top)) if top > 0 else None
    labels = axis_label(dim, one[dim]), axis_label("standard deviation", one["sd"])
    return Chart(parts, *labels, _TITLE, y_limits=limits, width=10)


def _charts(result: xr.Dataset) -> list[Chart]:
    dim = _along(result)
    result = result.squeeze([d for d in result.dims if d != dim and result.sizes[d] == 1])
    if others := [d for d in result["sd"].dims if d != dim]:
        return _many_series(result["sd"], dim, others)
    result = result.load().sortby(dim) if dim in result.coords else result.load()
    fitted = ", ".join(
        axis_label(f"{key.replace('_', ' ')} {number(float(result[key]), 3)}", result[key])
        for key in PER_SERIES
    )
    main, trend = replace(_series(result), title=f"{_TITLE}: {fitted}"), result["trend"].values
    if not np.nanmax(trend) > np.nanmin(trend):
        return [main]
    mean = [Curve(positions(result, dim), trend, colour="faint")]
    return [replace(main, x=""), Chart(mean, main.x, title="The mean that was removed", under=True)]


def _many_series(sd: xr.DataArray, dim: Hashable, others: list[Hashable]) -> list[Chart]:
    sd = sd.isel({d: 0 for d in others[:-2]})
    others = others[-2:]
    most = _MOST_SERIES if len(others) == 2 else 600
    steps = {d: slice(None, None, -(-sd.sizes[d] // most)) for d in others}
    steps[dim] = slice(None, None, -(-sd.sizes[dim] // 1500))
    sd = sd.assign_coords({d: positions(sd, d) for d in sd.dims}).isel(steps).load()
    sd = sd.sortby(list(sd.dims))
    label = axis_label("standard deviation", sd)

    shown = sd.mean([dim]) if len(others) == 2 else sd
    y, x = (shown[d] for d in shown.dims)
    finite = shown.values[np.isfinite(shown.values)]
    least, top = np.percentile(finite, [0, 99]) if finite.size else (0, 1)
    image = Coloured(x.values, y.values, shown, label, ("magma_r", least, top))
    title = f"Mean along {printable(dim, 30)}" if len(others) == 2 else "Each series"

    sd = sd.dropna(dim, how="all")
    low, middle, high = sd.quantile([0.1, 0.5, 0.9], others).values if sd.size else np.empty((3, 0))
    at = sd[dim]
    parts = [band(at, low, high, "10% to 90% of series"), Curve(at.values, middle, "median")]
    return [
        Chart([image], axis_label(x.name, x), axis_label(y.name, y), title),
        Chart(parts, axis_label(dim, at), label, _TITLE, y_limits=(0, None)),
    ]


VIEWS = Views(_charts, along=lambda one: (_along(one),), series=_series, from_table=_from_table)
