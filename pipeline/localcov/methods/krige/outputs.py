"""From a normal prediction, of the values or their transform, to the variables of a result."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from localcov import checks
from localcov.metadata.flags import Flag
from localcov.methods.krige.transforms import Transform
from localcov.numerics.arrays import Floats
from localcov.rasters.estimator import Output

#: A limit on memory.
_MOST_DRAWS = 2000
FAR = Flag(2, "far_from_data", "far from all data, so the prediction says little")
OUTSIDE = Flag(4, "outside", "outside the area, and left empty")
NO_COVARIATE = Flag(8, "no_covariate", "a covariate has no value, so left empty")
BEYOND = Flag(16, "covariate_beyond", "a covariate lies far beyond its values at the samples")
OVER = Flag(32, "over_samples", "extrapolated to more than any sample holds")
FLAGS = FAR, OUTSIDE, NO_COVARIATE, BEYOND, OVER


@dataclass(frozen=True)
class Wanted:
    """Which variables a result has."""

    quantiles: tuple[float, ...] = ()
    exceed: float | None = None
    flags: bool = False
    draws: int = 0
    #: What the sd, quantiles, chances and draws are of.
    subject: str = "a new measurement"

    @classmethod
    def checked(cls, quantiles: Any, exceed: Any, flags: bool, draws: Any) -> Wanted:
        shares = checks.quantiles(quantiles)
        limit = None if exceed is None else checks.number("exceed", exceed)
        draws = checks.whole("draws", draws, 0, _MOST_DRAWS)
        return cls(shares, limit, bool(flags or shares or draws or limit is not None), draws)

    def outputs(self) -> tuple[Output, ...]:
        found = [
            Output.of("prediction", "kriging prediction", dtype=float),
            Output.of("sd", f"sd of {self.subject}", dtype=float),
        ]
        if self.quantiles:
            attrs = {"long_name": "probability of a lower value", "units": "1"}
            along = {"quantile": xr.Variable("quantile", np.array(self.quantiles), attrs)}
            text = f"quantile of {self.subject}"
            found.append(Output.of("quantiles", text, dtype=float, extra_dims=along))
        if self.exceed is not None:
            text = f"probability that {self.subject} exceeds {self.exceed:.10g}"
            title = f"Chance of over {self.exceed:g}"
            found.append(Output.of("exceedance", text, title=title, dtype=float))
        if self.draws:
            attrs = {"long_name": "number of the draw", "units": "1"}
            along = {"draw": xr.Variable("draw", np.arange(self.draws), attrs)}
            text = f"conditional simulation of {self.subject}"
            found.append(Output.of("draws", text, dtype=float, extra_dims=along))
        return (*found, Output.flags(*FLAGS))

    @np.errstate(divide="ignore", invalid="ignore")
    def values(self, transform: Transform, mean: Floats, sd: Floats) -> dict[str, Floats]:
        """A row for each place, in the data's unit."""
        found = dict(zip(("prediction", "sd"), transform.moments(mean, sd), strict=True))
        if self.quantiles:
            deviates = special.ndtri(self.quantiles)
            found["quantiles"] = transform.back(mean[:, None] + sd[:, None] * deviates)
        if self.exceed is not None:
            above = mean - transform.forward(self.exceed)
            found["exceedance"] = np.where(sd == 0, above > 0, special.ndtr(above / sd))
        return found
