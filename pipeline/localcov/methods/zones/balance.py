"""From a zone's mean to its volume, rate and mass balance, with the variance from each source."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from localcov import checks
from localcov.errors import LocalcovError
from localcov.ground.units import UNKNOWN, conversion
from localcov.numerics.arrays import Floats

#: The density of water in kg/m³.
_WATER = 1000.0


class Estimate(NamedTuple):
    """Values, and their variance from each independent source of error."""

    values: Floats
    variances: Mapping[str, Floats]
    long_name: str = ""
    units: str = UNKNOWN

    @property
    def errors(self) -> Floats:
        return np.sqrt(sum(self.variances.values(), 0 * self.values))

    def times(self, factor: Any, long_name: str, units: str) -> Estimate:
        variances = {source: part * factor**2 for source, part in self.variances.items()}
        return Estimate(self.values * factor, variances, long_name, units)

    def plus(self, source: str, sd: Floats) -> Estimate:
        return self._replace(variances={**self.variances, source: sd**2})


@dataclass(frozen=True)
class Balance:
    """The years between two surveys, and the density of what has changed with its error."""

    years: float | None = None
    density: tuple[float, float] | None = None

    @classmethod
    def of(cls, years: Any, density: Any) -> Balance:
        years = None if years is None else checks.positive("years", years)
        if density is None:
            return cls(years)
        given = density.split(",") if isinstance(density, str) else np.ravel(density).tolist()
        if len(given) not in (1, 2):
            raise LocalcovError(f"density is a value and its error, as in 850,60, not {density!r}")
        error = checks.number("the error of density", [*given, 0][1], 0)
        return cls(years, (checks.number("density in kg/m³", given[0], 10, 25_000), error))

    def unit_of(self, unit: str) -> str:
        """The unit of the heights. A mass balance takes them as metres if they declare none."""
        unit = "m" if self.density and unit == UNKNOWN else unit
        if self.density and conversion(unit, "m") is None:
            raise LocalcovError(f"the raster is in {unit}, and no height: leave out --density")
        return unit

    def estimates(self, mean: Estimate) -> dict[str, Estimate]:
        """The rate and the mass balance, as far as they were asked for."""
        found, years, yearly = {}, self.years or 1, " yr-1" * bool(self.years)
        if self.years:
            units = UNKNOWN if mean.units == UNKNOWN else mean.units + yearly
            found["rate"] = mean.times(1 / years, "mean change per year", units)
        if self.density and (metres := conversion(mean.units, "m")):
            density, error = self.density
            factor = metres[0] * density / _WATER / years
            water = mean.times(factor, "mass balance, as a depth of water", "m" + yearly)
            found["mass_balance"] = water.plus("density", water.values * error / density)
        return found
