"""The fitted model as attributes of a result, and in words for a methods section."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from localcov._version import __version__
from localcov.methods.krige.kernels.drift import COEFFICIENTS
from localcov.methods.krige.kernels.kriging import NU, NUGGET, RANGE, SHEAR, STRETCH
from localcov.methods.krige.predict import Kriging
from localcov.methods.krige.regions import Regions
from localcov.methods.krige.sites import DataSites, Neighbours
from localcov.methods.krige.vecchia import predict
from localcov.numerics.arrays import Floats, Integers
from localcov.presentation.words import number

MODEL = "localcov_model"
_SITES = 500  # At which the local model is read. They are a random choice.
_LAGS, _PARTNERS = 12, 50


def summarise(kriging: Kriging, of: str, names: Sequence[str]) -> tuple[dict[str, Any], list[str]]:
    """``of`` is what was kriged, and ``names`` are the covariates'."""
    sites, model = kriging.sites, kriging.model
    if model is None or len(sites) < 2:
        return {}, []
    points = sites.points[:_SITES]
    extent = float(np.linalg.norm(np.ptp(np.quantile(points, [0.01, 0.99], axis=0), axis=0)))
    record: dict[str, Any] = {"of": of, "neighbours": kriging.search.count}
    record["distance_unit"] = sites.ground.unit
    first, near, distances = _pairs(kriging)
    if isinstance(model, Regions):
        shapes = model.shapes(points)
        scales = model.scales(points, kriging.left_out(slice(_SITES))[1].mean)
        record |= {"family": "matern", **_parameters(sites, shapes, scales)}
        errors = np.median([region.model.coefficient_errors for region in model.regions], axis=0)
        per_unit = sites.unit / sites.steps
        local = shapes[:, COEFFICIENTS] * per_unit
        record["coefficients"] = {
            name: _quantiles(local[:, k]) | {"se": float(errors[k] * per_unit[k])}
            for k, name in enumerate(names)
        }
        mean, variance, _ = predict(
            sites,
            sites.xy[first],
            near,
            shapes[first],
            covariates=sites.covariates[first],
            known_noise=sites.known_noise[first],
        )
        variance *= scales[first]
    else:
        record["family"] = "given"
        mean, variance, *_ = model.predict(sites, sites.xy[first], near)
    # Predicted from one neighbour, a site's error is their difference, net of the covariates.
    halves = np.array([(sites.means[first] - mean) ** 2, variance]) * sites.unit**2 / 2
    record["variogram"] = _by_lag(distances * sites.spacing, *halves)
    return {MODEL: json.dumps(record)}, _in_words(record, sites, extent * sites.spacing)


def _quantiles(values: Floats) -> dict[str, float]:
    low, median, high = np.quantile(values, [0.1, 0.5, 0.9]).tolist()
    return {"median": median, "low": low, "high": high}


def _parameters(sites: DataSites, shapes: Floats, scales: Floats) -> dict[str, Any]:
    nu, reach, scales = np.exp(shapes[:, NU]), np.exp(shapes[:, RANGE]), scales * sites.unit**2
    x = 2 * np.sqrt(nu) / reach  # A shape is 1 at distance 1.
    sill_share = np.maximum(
        1 - 2 ** (1 - nu) / special.gamma(nu) * x**nu * special.kv(nu, x), 1e-15
    )
    stretch = shapes[:, STRETCH] + 1j * shapes[:, SHEAR]
    return {
        "nu": _quantiles(nu),
        "range": _quantiles(reach * sites.spacing),
        "sill": _quantiles(scales / sill_share),
        "nugget": _quantiles(scales * np.exp(shapes[:, NUGGET]) * (not sites.exact)),
        "anisotropy_ratio": _quantiles(np.hypot(1, np.abs(stretch)) + np.abs(stretch)),
        "anisotropy_angle": float(-np.angle(stretch.mean(), deg=True) / 2 % 180),
    }


def _pairs(kriging: Kriging) -> tuple[Integers, Neighbours, Floats]:
    """Some sites, a partner for each, and their distances, which are those that kriging uses."""
    ranks = list(range(2, min(len(kriging.sites), 2 * _PARTNERS) + 1))
    distances, second = kriging.search.tree.query(kriging.sites.points[:_SITES], ranks)
    longest = np.median(distances[:, :_PARTNERS][:, -1])
    first, rank = np.nonzero((distances > 0) & (distances <= longest))
    near = Neighbours(second[first, rank, None].astype(np.int32), np.empty((len(first), 0)))
    return first, near, distances[first, rank]


def _by_lag(distances: Floats, data: Floats, model: Floats) -> dict[str, Any]:
    lag = (distances * _LAGS / distances.max(initial=1e-300)).astype(int).clip(0, _LAGS - 1)
    pairs = np.bincount(lag)
    kept = pairs >= 5
    columns = {"distance": distances, "data": data, "model": model}
    return {k: (np.bincount(lag, v)[kept] / pairs[kept]).tolist() for k, v in columns.items()}


def _in_words(record: dict[str, Any], sites: DataSites, extent: float) -> list[str]:
    def told(found: dict[str, float], word: Any = lambda value: number(value, 3)) -> str:
        span = f" ({word(found['low'])} to {word(found['high'])})"
        return word(found["median"]) + span * (
            found["high"] - found["low"] > abs(found["median"]) / 10
        )

    drifts = record.get("coefficients", {})
    kind = (
        f"Kriging of {record['of']} with external drift"
        if drifts
        else f"Ordinary kriging of {record['of']}"
    )
    kind += f" from the {record['neighbours']} nearest samples"
    if record["family"] == "given":
        return [f"{kind}, under the given covariance (localcov {__version__})."]
    level = "no sill within the extent of the data"
    if record["range"]["median"] <= extent:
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
