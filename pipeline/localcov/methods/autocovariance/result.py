"""One field's covariance, from the choice of lags to a labelled result."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from localcov.errors import LocalcovError, LocalcovWarning
from localcov.ground.units import squared
from localcov.io.tables.series import DAYS, format_length
from localcov.metadata import keys
from localcov.methods.autocovariance import band as autocov_band
from localcov.methods.autocovariance import estimator, models
from localcov.methods.autocovariance.band import Band
from localcov.methods.autocovariance.estimator import Profile, Taper
from localcov.methods.autocovariance.inputs import Field
from localcov.methods.autocovariance.lags import Lags
from localcov.methods.autocovariance.tuning import tune
from localcov.numerics.arrays import Floats
from localcov.numerics.tabulated import lag_names

LEAST_POINTS = 10

#: A length of more than this many times the data's extent is a mistake.
_LONGEST = 100


@dataclass(frozen=True)
class CovarianceSettings:
    """The options, checked, with lengths as numbers."""

    max_lag: float | None
    bandwidth: float | None
    taper: Taper | None
    directional: bool
    normal_scores: bool
    bootstrap: int
    level: float
    seed: int
    test: bool


def fault(field: Field) -> str | None:
    """Why no covariance can be estimated, if none can."""
    if len(field.values) < LEAST_POINTS:
        return f"has {len(field.values)} values, and at least {LEAST_POINTS} are needed"
    if field.sites.diameter == 0:
        return "has all its values at one place"
    return "has the same value everywhere" if np.ptp(field.values) == 0 else None


def analyse(
    field: Field, settings: CovarianceSettings, unit: str, lags: Lags | None = None
) -> tuple[xr.Dataset, Lags]:
    """``unit`` is that of the values. Pass on ``lags`` for another layer to have the same ones."""
    values = estimator.normal_scores(field.values) if settings.normal_scores else field.values
    unit = "1" if settings.normal_scores else squared(unit)
    lags, taper = _choose(field, values, settings, lags)
    profile = Profile.of(field.sites, values, lags, taper)
    if not profile.sums.pairs.any():
        raise LocalcovError(
            f"no two points are within {format_length(lags.reach, field.unit)} of each other: "
            "give a larger --max-lag, in the coordinates' unit"
        )
    fitted, variance = profile.projected(), float(values.var())
    correlation, below, above = fitted(lags.vectors), np.nan, np.nan
    if settings.bootstrap:
        below, above = autocov_band.widths(
            profile, values, settings.level, settings.bootstrap, settings.seed
        )
        _warn_if_skewed(values, below, settings.normal_scores)
    band = Band.of(profile, fitted.nugget, below, above)
    raw = np.where(profile.sums.pairs > 0, profile.sums.product[..., 0], np.nan)
    pairs = profile.sums.pairs.copy()
    if not profile.has_nugget:
        raw[lags.origin], pairs[lags.origin] = 1, len(values)

    edge = f"edge of the {settings.level * 100:g}% band for all lags at once"
    curves = {
        "covariance": (correlation, "covariance, without the nugget"),
        "lower": (correlation - band.below, f"lower {edge}"),
        "upper": (correlation + band.above, f"upper {edge}"),
        "raw": (raw, "kernel estimate before the taper and the projection"),
    }
    result = _frame(lags, field.unit)
    dims = result["lag"].dims
    for name, (curve, meaning) in curves.items():
        result[name] = dims, variance * curve.T, _attrs(meaning, unit)
    result["pairs"] = dims, pairs.T, _attrs("kernel-weighted number of pairs used")
    result["nugget"] = (), variance * fitted.nugget, _attrs("variance of uncorrelated noise", unit)
    along = result["lag"].attrs["units"]
    result["bandwidth"] = (), lags.bandwidth, _attrs("half-width of the kernel", along)
    result["taper_start"] = (), taper.start, _attrs("lag at which the taper starts", along)
    result["taper_end"] = (), taper.end, _attrs("lag at which the taper reaches 0", along)
    notes = [
        f"Variance {variance:.4g}, of which the nugget is {fitted.nugget:.0%}",
        f"Bandwidth {format_length(lags.bandwidth, field.unit)}, taper from "
        f"{format_length(taper.start, field.unit)} to {format_length(taper.end, field.unit)}",
    ]
    if settings.bootstrap:
        caveat = ": the data hold few independent values, so it rules out little" * (below > 0.6)
        notes.append(f"The band is −{below:.1%} to +{above:.1%} of the variance{caveat}")
    for name in models.MODELS if settings.test else ():
        fit = models.fit(name, lags, correlation, band, profile.has_nugget)
        result[name] = dims, variance * fit.curve.T, _attrs(f"fitted {name} covariance", unit)
        result = result.assign(_verdict(name, fit, variance, unit, along))
    result.attrs = {keys.NOTE: "\n".join(notes), **field.counts}
    return result, lags


def _choose(
    field: Field, values: Floats, settings: CovarianceSettings, lags: Lags | None
) -> tuple[Lags, Taper]:
    sites, taper, bandwidth = field.sites, settings.taper, settings.bandwidth
    directional = settings.directional and sites.ndim > 1
    given = {"max_lag": settings.max_lag, "bandwidth": bandwidth, "taper": taper and taper.end}
    for name, length in given.items():
        if length and length > _LONGEST * sites.diameter:
            raise LocalcovError(
                f"{name} is {length:g}, and no two places are more than {sites.diameter:.4g} "
                "apart: give a shorter one, in the coordinates' unit"
            )
    scale = np.inf
    if taper is None or bandwidth is None:
        tuning = tune(sites, estimator.standardised(values), directional)
        bandwidth, scale = bandwidth or tuning.bandwidth, tuning.scale
        if taper is None:
            start = tuning.noise_lag or sites.diameter / 4
            taper = Taper(start, 2 * start)
            if tuning.noise_lag is None:
                _warn(
                    "the covariance does not die out within the data, as with a trend or a cycle: "
                    f"it is tapered from {format_length(start, field.unit)}; remove the trend "
                    "first, or give --taper"
                )
    if lags is None:
        least = 0 if sites.lattice is None else np.linalg.norm(sites.lattice, axis=0).max()
        usual = max(
            min(1.25 * taper.end, (16 if directional else 32) * scale), 8 * max(bandwidth, least)
        )
        reach = settings.max_lag or max(min(usual, sites.diameter / 2), 2 * least, bandwidth)
        exact = settings.bandwidth is not None
        bandwidth = bandwidth if exact else min(bandwidth, reach / 4)
        lags = Lags.covering(sites, reach, bandwidth, directional, exact=exact, scale=scale)
    return lags, taper


def _warn(message: str) -> None:
    warnings.warn(message, LocalcovWarning, stacklevel=5)


def _warn_if_skewed(values: Floats, half_width: float, are_scores: bool) -> None:
    """Warn of skewed or heavy-tailed values.

    Few independent values can look skewed by chance, so the threshold grows with the band's width.
    The thresholds are empirical: what they were chosen on is not recorded.
    """
    scaled = estimator.standardised(values)
    skewness, kurtosis = np.mean(scaled**3), np.mean(scaled**4) - 3
    if abs(skewness) > np.clip(2.4 * half_width, 0.4, 0.7) or kurtosis > 3:
        remedy = "many are equal" if are_scores else "take logarithms or give --normal-scores"
        _warn(
            f"the values are skewed or heavy-tailed (skewness {skewness:.1f}, excess kurtosis "
            f"{kurtosis:.1f}), so the band may be too narrow: {remedy}"
        )


def _attrs(long_name: str, units: str = "1") -> dict[str, str]:
    return {"long_name": long_name, "units": units}


def _frame(lags: Lags, unit: str) -> xr.Dataset:
    """The coordinates. Axes are reversed, so that a map of the lags is (lag_y, lag_x)."""
    unit = "day" if unit == DAYS else unit  # xarray would read "days" back as durations.
    length = _attrs("distance between two points", unit)
    if not lags.directional:
        return xr.Dataset(coords={"lag": ("lag", lags.distance, length)})
    names = lag_names(len(lags.steps))
    coords: dict[str, Any] = {
        name: (name, axis, _attrs(f"lag along {name[4:]}", unit))
        for name, axis in zip(names, lags.axes, strict=True)
    }
    bearing = np.degrees(np.arctan2(lags.vectors[..., 0], lags.vectors[..., 1])) % 360
    coords["lag"] = names[::-1], lags.distance.T, length
    coords["direction"] = names[::-1], bearing.T, _attrs("clockwise from north", "degree")
    return xr.Dataset(coords=coords)


def _verdict(name: str, fit: models.Fit, variance: float, unit: str, along: str) -> dict[str, Any]:
    found = {
        "inside": (np.int8(fit.excess <= 1), f"1 if the {name} model stays inside the band", "1"),
        "variance": (variance * fit.variance, f"variance of the {name} model", unit),
        "range": (fit.range, f"ρ in the {name} model's argument 2√ν·distance/ρ", along),
    }
    if name == "matern":
        found["nu"] = fit.nu, "smoothness of the Matérn model", "1"
    return {f"{name}_{key}": ((), value, _attrs(*rest)) for key, (value, *rest) in found.items()}


def verdicts(result: xr.Dataset) -> list[str]:
    """What the test of the models found, in words."""
    lines = []
    for name, title in (("exponential", "Exponential"), ("matern", "Matérn")):
        inside = result[f"{name}_inside"]
        if inside.ndim:
            lines.append(f"{title} model: inside the band in {int(inside.sum())} of {inside.size}")
            continue
        names = [key for key in ("variance", "range", "nu") if f"{name}_{key}" in result]
        fitted = ", ".join(f"{key} {float(result[f'{name}_{key}']):.3g}" for key in names)
        verdict = "stays inside the band" if inside else "leaves the band, and is rejected"
        lines.append(f"{title} model ({fitted}): {verdict}")
    return lines
