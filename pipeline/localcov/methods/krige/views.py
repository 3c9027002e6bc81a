"""What a result of `krige` records of its model and its samples, and how those are shown."""

import json
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from localcov._version import __version__
from localcov.metadata import NO_DATA, Description, Kind, Meaning
from localcov.methods.krige import kernels, vecchia
from localcov.methods.krige.kernels import NU, NUGGET, RANGE, SHEAR, STRETCH, Neighbours
from localcov.methods.krige.predict import Kriging
from localcov.methods.krige.results import FLAGS
from localcov.methods.krige.sites import DataSites
from localcov.numerics import Booleans, Floats, matern
from localcov.points.places import Ground, Sample
from localcov.presentation.charts import Chart, Coloured, Curve, aspect_at
from localcov.presentation.hooks import Samples, Views
from localcov.presentation.tables import places_in, with_flags
from localcov.presentation.words import number, options_of, printable

_MODEL, _SAMPLES = "localcov_model", "localcov_samples"
_MOST_RECORDED = 2000
#: What reading a record raises, if a result has none or a damaged one.
_NO_RECORD = KeyError, TypeError, ValueError
_SITES = 500  # At which the local model is read. They are a random choice.
_LAGS, _PARTNERS = 12, 50


def summarise(kriging: Kriging, value: str, names: list[str]) -> tuple[dict[str, Any], list[str]]:
    """The model as an attribute, and in words for a methods section. ``names`` are covariates'."""
    sites, model = kriging.sites, kriging.model
    if (model is None and kriging.given is None) or len(sites) < 2:
        return {}, []
    record: dict[str, Any] = {"of": kriging.transform.wording.format(value)}
    record |= {"neighbours": kriging.search.count, "distance_unit": sites.ground.unit}
    if model is None:
        record |= {"family": "given", "variogram": _variogram(kriging)}
    else:
        points = sites.points[:_SITES]
        shapes = model.shapes(points)
        scales = model.scales(points, kriging.left_out(slice(_SITES))[0])
        record |= {"family": "matern", **_parameters(sites, shapes, scales)}
        errors = np.median([region.coefficient_errors for region in model.regions], axis=0)
        per_unit = sites.unit / sites.steps
        local = shapes[:, kernels.COEFFICIENTS] * per_unit
        record["coefficients"] = {
            name: _quantiles(local[:, k]) | {"se": float(errors[k] * per_unit[k])}
            for k, name in enumerate(names)
        }
        record["variogram"] = _variogram(kriging, (shapes, scales))
    return {_MODEL: json.dumps(record)}, _in_words(record, sites)


def _quantiles(values: Floats) -> dict[str, float]:
    low, median, high = np.quantile(values, [0.1, 0.5, 0.9]).tolist()
    return {"median": median, "low": low, "high": high}


def _parameters(sites: DataSites, shapes: Floats, scales: Floats) -> dict[str, Any]:
    nu, reach, scales = np.exp(shapes[:, NU]), np.exp(shapes[:, RANGE]), scales * sites.unit**2
    sill_share = np.maximum(1 - matern.correlation(1, nu, reach), 1e-15)  # A shape is 1 at 1.
    stretch = shapes[:, STRETCH] + 1j * shapes[:, SHEAR]
    return {
        "nu": _quantiles(nu),
        "range": _quantiles(reach * sites.spacing),
        "sill": _quantiles(scales / sill_share),
        "nugget": _quantiles(scales * np.exp(shapes[:, NUGGET]) * (not sites.exact)),
        "anisotropy_ratio": _quantiles(np.hypot(1, np.abs(stretch)) + np.abs(stretch)),
        "anisotropy_angle": float(-np.angle(stretch.mean(), deg=True) / 2 % 180),
    }


def _variogram(kriging: Kriging, fitted: tuple[Floats, Floats] | None = None) -> dict[str, Any]:
    """Of data and model, at the lags that kriging uses. ``fitted`` are the shapes and scales."""
    sites, ranks = kriging.sites, range(2, min(len(kriging.sites), 2 * _PARTNERS) + 1)
    distances, second = kriging.search.tree.query(sites.points[:_SITES], ranks)
    longest = np.median(distances[:, :_PARTNERS][:, -1])
    first, rank = np.nonzero((distances > 0) & (distances <= longest))
    near = Neighbours(second[first, rank, None].astype(np.int32), np.empty((len(first), 0)))
    at, noise = (sites.xy[first], sites.covariates[first], near), sites.known_noise[first]
    if fitted is None:
        mean, variance, *_ = kriging.predict(*at)
    else:
        mean, variance, _ = vecchia.predict(sites, *at, fitted[0][first], known_noise=noise)
        variance *= fitted[1][first]
    # Predicted from one neighbour, a site's error is their difference, net of the covariates.
    data, model = np.array([(sites.means[first] - mean) ** 2, variance]) * sites.unit**2 / 2
    distances = distances[first, rank] * sites.spacing
    lag = (distances * _LAGS / distances.max(initial=1e-300)).astype(int).clip(0, _LAGS - 1)
    pairs = np.bincount(lag)
    kept = pairs >= 5
    columns = {"distance": distances, "data": data, "model": model}
    return {k: (np.bincount(lag, v)[kept] / pairs[kept]).tolist() for k, v in columns.items()}


def _in_words(record: dict[str, Any], sites: DataSites) -> list[str]:
    def told(found: dict[str, float], word: Any = lambda value: number(value, 3)) -> str:
        low, median, high = found["low"], found["median"], found["high"]
        return word(median) + f" ({word(low)} to {word(high)})" * (high - low > abs(median) / 10)

    of, drifts = record["of"], record.get("coefficients", {})
    kind = f"Kriging of {of} with external drift" if drifts else f"Ordinary kriging of {of}"
    kind += f" from the {record['neighbours']} nearest samples"
    if record["family"] == "given":
        return [f"{kind}, under the given covariance (localcov {__version__})."]
    level = "no sill within the extent of the data"
    corners = np.quantile(sites.points[:_SITES], [0.01, 0.99], axis=0)
    if record["range"]["median"] <= np.linalg.norm(np.ptp(corners, axis=0)) * sites.spacing:
        reach = told(record["range"], sites.ground.length)
        level = f"range {reach}, partial sill {told(record['sill'])}"
    return [
        f"{kind} (localcov {__version__}),",
        "  under a local Matérn variogram fitted by Vecchia's likelihood.",
        "  Its medians over the samples, with the middle 80% where they vary, are",
        f"  smoothness {told(record['nu'])}, {level}, nugget {told(record['nugget'])},",
        f"  anisotropy ratio {told(record['anisotropy_ratio'])} with the long axis at "
        f"{round(record['anisotropy_angle']) % 180}° from north.",
        *(
            f"  Coefficient of {name}: {told(found)}, standard error {number(found['se'], 2)}."
            for name, found in drifts.items()
        ),
    ]


def sample_attrs(kriging: Kriging) -> dict[str, Any]:
    """For pictures: all the samples, or of many those that stand furthest apart."""
    sites = kriging.sites
    rows = np.argsort(-kriging.search.isolation, kind="stable")[:_MOST_RECORDED]
    x, y = sites.xy[rows].T
    values = kriging.transform.back(sites.offset + sites.unit * sites.means[rows])
    record: dict[str, Any] = {"crs": sites.ground.crs_wkt}
    for name, column, digits in ("x", x, 10), ("y", y, 10), ("value", values, 5):
        record[name] = [float(f"{value:.{digits}g}") for value in column]
    text = json.dumps(record, separators=(",", ":"))
    return {"far_distance": kriging.far_distance, _SAMPLES: text}


def _recorded(result: xr.Dataset) -> Sample:
    """The samples of `sample_attrs`."""
    record = json.loads(result.attrs[_SAMPLES])
    rows = np.array([record["x"], record["y"], record["value"]], float).T
    return Sample(Ground(crs_wkt=record["crs"]), rows[:, :2], rows[:, 2])


def described(result: xr.Dataset) -> xr.Dataset:
    meanings = {"sd": Meaning(Kind.ERROR, "Standard deviation", "prediction")}
    meanings["draws"] = Meaning(title="One draw")
    maps = ("prediction", "sd", "exceedance")
    inner = tuple(dim for dim in ("quantile", "draw") if dim in result.dims)
    heading = "log", "normal_scores"
    description = Description(leading=maps, pictured=maps, inner_dims=inner, heading=heading)
    return description.given_to(result, meanings)


def _from_table(frame: pd.DataFrame) -> xr.Dataset:
    found = places_in(frame, [dim for dim in ("quantile", "draw") if dim in frame])
    return described(with_flags(found, (NO_DATA, *FLAGS)))


def _samples(result: xr.Dataset) -> Samples | None:
    try:
        sample, far_distance = _recorded(result), float(result.attrs["far_distance"])
    except _NO_RECORD:
        return None

    def far(xy: Floats) -> Booleans:
        known, found = np.isfinite(xy).all(axis=1), np.zeros(len(xy), bool)
        tree = KDTree(sample.ground.embed(sample.xy))
        found[known] = tree.query(sample.ground.embed(xy[known]))[0] > far_distance
        return found

    return Samples(sample.xy, sample.ground.crs_wkt, far)


def _charts(result: xr.Dataset) -> list[Chart]:
    charts = []
    with suppress(*_NO_RECORD):
        charts.append(_sample_chart(_recorded(result), options_of(result)))
    with suppress(*_NO_RECORD):
        charts.append(_variogram_chart(json.loads(result.attrs[_MODEL])))
    return charts


def _sample_chart(found: Sample, options: dict[str, Any]) -> Chart:
    x, y = found.ground.unwrap(found.xy).T
    aspect = aspect_at(y.mean()) if found.ground.geographic else 1
    name, across, up = (printable(options.get(key, key), 40) for key in ("value", "x", "y"))
    values = xr.DataArray(found.values, name=name)
    return Chart([Coloured(x, y, values)], across, up, "Samples", aspect=aspect)


def _variogram_chart(model: dict[str, Any]) -> Chart:
    variogram = model["variogram"]
    lags, data, fitted = (np.array(variogram[k], float) for k in ("distance", "data", "model"))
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
