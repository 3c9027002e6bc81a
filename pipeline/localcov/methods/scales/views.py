"""How the results of `scales` are shown: alpha and roughness against distance."""

import warnings

import numpy as np
import xarray as xr

from localcov.methods.estimate import CONTROLS
from localcov.methods.scales.kernels import MIDDLE, MODEL_ERROR, STEEPNESS
from localcov.presentation.charts import Chart, Curve, band
from localcov.presentation.hooks import Click, Control, Offer, PlaceChart, Views
from localcov.presentation.words import axis_label, estimate_of, unit_of

_BEND = ("break_scale", "alpha_fine", "alpha_coarse")


def _typical_curves(result: xr.Dataset) -> list[Chart]:
    """The median over the map of the first layer, and the band that holds most cells."""
    if "distance" not in result.coords or result["distance"].ndim != 1:
        return []
    distance, charts = result["distance"], []
    for name, x, is_log in ("alpha", distance * MIDDLE, False), ("roughness", distance, True):
        if name not in result:
            continue
        curves = result[name]
        first = {dim: 0 for dim in curves.dims[:-2] if dim != "lag"}
        values = curves.isel(first).transpose("lag", ...).values.reshape(len(x), -1)
        if np.isnan(values).all():
            continue
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # An empty octave.
            low, middle, high = np.nanquantile(values, [0.1, 0.5, 0.9], axis=1)
        parts = [
            band(x, low, high, "80% of cells"),
            Curve(x.values, middle, "median"),
            Curve(x.values, middle, mark="dots"),
        ]
        labels = axis_label("distance", distance), axis_label(name, curves)
        charts.append(Chart(parts, *labels, f"Typical {name} by scale", log=(True, is_log)))
    return charts


def _curve_at(click: Click) -> Chart:
    """A place's alphas with their errors, each in the middle of its octave, and the fitted bend."""
    rows, columns = (range(index, index + 1) for index in click.index)
    curve, cell = click.window(["alpha", "alpha_se"], rows, columns), click.cell
    alpha, error = (curve[name].values.ravel() for name in ("alpha", "alpha_se"))
    grid = click.grid
    side = grid.pixel_sides(click.index[0])[0] / click.options["stride"]
    x, unit = side * MIDDLE * 2.0 ** np.arange(len(alpha)), unit_of({"units": grid.ground_unit})
    x, alpha, error = (values[np.isfinite(alpha)] for values in (x, alpha, error))
    parts = [band(x, alpha - 1.96 * error, alpha + 1.96 * error), Curve(x, alpha, "", "dots")]
    note = "bands are 95% intervals"
    if len(x) and {*_BEND} <= {*cell.data_vars}:
        length, fine, coarse = (float(cell[name]) for name in _BEND)

        def bent(at: np.ndarray, steepness: float) -> np.ndarray:
            shares = np.nan_to_num(1 / (1 + np.exp(steepness * np.log2(at / length))))
            return coarse + (fine - coarse) * shares

        trials = np.linspace(*STEEPNESS, 8)  # The result does not record the bend's own.
        misfits = [np.sum((bent(x, s) - alpha) ** 2 / (error + MODEL_ERROR) ** 2) for s in trials]
        along = np.geomspace(x[0], x[-1], 50)
        parts.append(Curve(along, bent(along, trials[np.argmin(misfits)]), colour=1))
        note = "no break within the lags"
        if np.isfinite(length):
            parts.append(Curve(np.full(2, length), np.array([fine, coarse]), "", "dotted", "faint"))
            change = "falls" if fine > coarse else "rises"
            slopes = f"alpha {change} from {fine:.2f} to {coarse:.2f}"
            note = f"{slopes}, breaking at {estimate_of(cell, 'break_scale')} {unit}"
    return Chart(parts, f"distance ({unit})", "alpha", note, log=(True, False))


_CONTROLS = {
    "max_lag": Control(16, choices=[4, 8, 16, 32, 64], spelled=True),
    "bandwidth": Control("auto"),
    **{name: CONTROLS[name] for name in ("order", "nugget", "footprint", "errors")},
}
VIEWS = Views(
    charts=_typical_curves,
    clicked=(PlaceChart("Alpha by scale", _curve_at, needs=("alpha", "alpha_se")),),
    offer=Offer("alpha by scale", _CONTROLS, side=3072, chunk=1024),
)
