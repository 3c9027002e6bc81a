"""From a normal prediction, of the values or their logarithm, to the variables of a result."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from localcov import checks
from localcov.errors import LocalcovError
from localcov.metadata.flags import Flag
from localcov.numerics.arrays import Floats
from localcov.rasters.estimator import Output

FAR = Flag(2, "far_from_data", "far from all data, so the prediction says little")
OUTSIDE = Flag(4, "outside", "outside the area, and left empty")
NO_COVARIATE = Flag(8, "no_covariate", "a covariate has no value, so left empty")
BEYOND = Flag(16, "covariate_beyond", "a covariate lies far beyond its values at the samples")
FLAGS = FAR, OUTSIDE, NO_COVARIATE, BEYOND


@dataclass(frozen=True)
class Wanted:
    """Which variables a result has. With ``log``, a new measurement is lognormal."""

    log: bool = False
    quantiles: tuple[float, ...] = ()
    exceed: float | None = None
    flags: bool = False

    @classmethod
    def checked(cls, log: bool, quantiles: Any, exceed: Any, flags: bool) -> Wanted:
        if isinstance(quantiles, str):
            quantiles = quantiles.replace(",", " ").split()
        given = () if quantiles is None else np.ravel(quantiles).tolist()
        shares = sorted({checks.number("each quantile", share) for share in given})
        if wrong := [share for share in shares if not 0 < share < 1]:
            raise LocalcovError(
                f"quantiles must lie between 0 and 1, as in 0.05,0.95, and {wrong[0]:g} does not"
            )
        limit = None if exceed is None else checks.number("exceed", exceed)
        return cls(
            bool(log), tuple(shares), limit, bool(flags or log or shares or limit is not None)
        )

    def outputs(self) -> tuple[Output, ...]:
        found = [
            Output.of("prediction", "kriging prediction", dtype=float),
            Output.of("sd", "sd of a new measurement", dtype=float),
        ]
        if self.quantiles:
            attrs = {"long_name": "probability of a lower value", "units": "1"}
            along = {"quantile": xr.Variable("quantile", np.array(self.quantiles), attrs)}
            text = "quantile of a new measurement"
            found.append(Output.of("quantiles", text, dtype=float, extra_dims=along))
        if self.exceed is not None:
            text = f"probability that a new measurement exceeds {self.exceed:.10g}"
            title = f"Chance of over {self.exceed:g}"
            found.append(Output.of("exceedance", text, title=title, dtype=float))
        return (*found, Output.flags(*FLAGS))

    def values(self, mean: Floats, sd: Floats) -> dict[str, Floats]:
        """A row for each place, in the data's unit."""
        found = {"prediction": mean, "sd": sd}
        with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
            if self.log:
                found["prediction"] = np.exp(mean + sd**2 / 2)
                found["sd"] = found["prediction"] * np.sqrt(np.expm1(sd**2))
            if self.quantiles:
                limits = mean[:, None] + sd[:, None] * special.ndtri(self.quantiles)
                found["quantiles"] = np.exp(limits) if self.log else limits
            if self.exceed is not None:
                above = mean - (np.log(max(self.exceed, 0)) if self.log else self.exceed)
                found["exceedance"] = np.where(sd == 0, above > 0, special.ndtr(above / sd))
        return found

    def scores(self, truth: Floats, mean: Floats, sd: Floats) -> dict[str, float]:
        """In the data's unit, from arguments in the unit that was kriged."""
        sd = np.maximum(sd, 1e-150)
        z, predicted = (truth - mean) / sd, self.values(mean, sd)["prediction"]
        if self.log:  # Baran and Lerch (2015) give the lognormal's CRPS.
            truth, tail = np.exp(truth), special.ndtr(z - sd) - special.ndtr(-sd / np.sqrt(2))
            crps = truth * special.erf(z / np.sqrt(2)) - 2 * predicted * tail
        else:
            bell = np.sqrt(2) * np.exp(-(np.minimum(np.abs(z), 40) ** 2) / 2)
            crps = sd * (z * special.erf(z / np.sqrt(2)) + (bell - 1) / np.sqrt(np.pi))
        return {
            "rmse": float(np.sqrt(np.mean((truth - predicted) ** 2))),
            "mae": float(np.abs(truth - predicted).mean()),
            "crps": float(crps.mean()),
            "coverage": float(np.mean(np.abs(z) <= special.ndtri(0.975))),
        }
