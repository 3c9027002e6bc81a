"""How the results of `fill` are shown."""

import numpy as np
import xarray as xr

from localcov.errors import LocalcovError
from localcov.methods.fill.block import interval
from localcov.presentation.charts import Chart, Curve, band
from localcov.presentation.hooks import Click, Control, Offer, PlaceChart, Views
from localcov.presentation.words import label_of

#: How far along a row or a column a profile looks for a gap, in pixels.
_REACH = 400
_MAPS = ("prediction", "sd")


def _profile(click: Click) -> Chart:
    """The prediction with its band, the short way across the nearest gap."""
    crossings = [found for axis in (1, 0) if (found := _crossing(click, axis))]
    if not crossings:
        raise LocalcovError("no gap in this row or column nearby: click on one")
    _, width, axis, line = min(crossings, key=lambda crossing: crossing[:2])
    x, value, sd = (line[name].values for name in ("distance", *_MAPS))
    rises = np.nanmean(value[: len(x) // 2]) < np.nanmean(value) if (sd == 0).any() else True
    draws = line["draws"].values.reshape(-1, len(x))[:3] if "draws" in line else ()
    return Chart(
        [
            band(x, *interval(value, sd, bool(click.options.get("log"))), "95% band", colour=1),
            *(Curve(x, draw, "draws" * (not i), size=0.7) for i, draw in enumerate(draws)),
            Curve(x, value, "fill", colour=1),
            Curve(x[sd == 0], value[sd == 0], "known", "dots", "ink", size=3),
        ],
        label_of("distance from the click", {"units": click.grid.ground_unit}),
        label_of("value", {"units": line["prediction"].attrs.get("units", "")}),
        f"along the {('column', 'row')[axis]}, {width:,} pixels across",
        legend="top_left" if rises else "top_right",
    )


def _crossing(click: Click, axis: int) -> tuple[int, int, int, xr.Dataset] | None:
    """How far the nearest gap along an axis is, how wide, and the line through it."""
    grid, at = click.grid, click.index[axis]
    spans = [range(index, index + 1) for index in click.index]
    span = spans[axis] = range(max(at - _REACH, 0), min(at + _REACH + 1, grid.shape[axis]))
    line = click.window([*_MAPS, *{"draws"} & {*click.cell}], spans[0], spans[1])
    line = line.isel({grid.dims[1 - axis]: 0}).rename({grid.dims[axis]: "distance"})
    missing = line["sd"].values > 0
    if not missing.any():
        return None
    gaps, known = np.flatnonzero(missing), np.flatnonzero(~missing)
    nearest = gaps[np.argmin(abs(gaps + span.start - at))]
    start = known[known < nearest].max(initial=-1) + 1
    stop = known[known > nearest].min(initial=len(span))
    margin = max(stop - start, 24) // 2
    step = np.hypot(*grid.pixel_axes(click.index[0])[0][:, 1 - axis])
    line = line.assign_coords(distance=(np.array(span) - at) * step)
    shown = line.isel(distance=slice(max(start - margin, 0), stop + margin))
    return abs(nearest + span.start - at), stop - start, axis, shown


VIEWS = Views(
    clicked=(PlaceChart("Profile across the gap", _profile, needs=_MAPS),),
    offer=Offer(
        "gaps",
        {
            "holes_only": Control(False),
            "along": Control(None, "Borrow along", names_layers=True, for_stacks=True),
            "max_cloud": Control(None, for_stacks=True),
            "max_distance": Control(128),
            "limits": Control(None),
            "draws": Control(0),
            "log": Control(False, "Logarithm"),
        },
        chunk=512,
    ),
)
