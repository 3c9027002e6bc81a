"""Samples as a laboratory delivers them: with detection limits, zeros and errors."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from localcov.errors import LocalcovError, LocalcovWarning
from localcov.numerics.arrays import Floats, Integers
from localcov.points.places import Sample

#: With a greater share of the samples beyond a limit, the means rest on the law that is assumed.
_MOST_CENSORED = 0.85


@dataclass(frozen=True, kw_only=True)
class Measurements(Sample):
    """``values`` holds the measurement and then the covariates."""

    #: -1 where the measurement is only known to lie below its value, 1 above it, and else 0.
    sides: Integers
    #: The known sd of each measurement, or 0.
    errors: Floats
    notes: list[str] = field(default_factory=list)

    @classmethod
    def read(cls, sample: Sample, error: str | None) -> Measurements:
        """From a sample whose last columns are the error, if there is one, and the side."""
        *columns, sides = sample.values.T
        errors = np.zeros(len(sides)) if error is None else columns.pop()
        values, sides = np.column_stack(columns), sides.astype(np.int64)
        return cls(sample.ground, sample.xy, values, sample.missing, sides=sides, errors=errors)

    @property
    def value(self) -> Floats:
        return self.values[:, 0]

    def with_value(self, value: Floats) -> Measurements:
        return replace(self, values=np.column_stack([value, self.values[:, 1:]]))

    def take(self, rows: Any) -> Measurements:
        names = ("xy", "values", "sides", "errors")
        return replace(self, **{name: getattr(self, name)[rows] for name in names})

    def checked(self, name: str, error: str | None, log: bool) -> Measurements:
        """Refuse what cannot be kriged. With ``log``, zeros lie below the least other value."""
        if count := np.sum(self.errors < 0):
            raise LocalcovError(
                f"an error is a standard deviation, and {count:,} of {error} are negative: "
                "correct them, or mark them as missing with --nodata"
            )
        data, notes = self, []
        for side, word in (-1, "below"), (1, "above"):
            if count := np.sum(self.sides == side):
                notes.append(f"{count:,} samples are only known to lie {word} a detection limit.")
        zeros = (self.value == 0) & log
        if (zeros | (self.sides != 0)).all():
            raise LocalcovError(
                f"all values of {name} are {'0 or ' * bool(zeros.any())}beyond the detection "
                "limit, so they show no pattern to map: choose another column"
            )
        if log and (count := np.sum(self.value < 0)):
            raise LocalcovError(
                f"--log takes no negative values, and {name} has {count:,}: write those below a "
                "detection limit as in <0.5, or use --normal-scores"
            )
        if (share := np.mean(self.sides != 0)) > _MOST_CENSORED:
            message = f"{share:.0%} of {name} is beyond the detection limit, so means may be off by"
            warnings.warn(
                f"{message} far more than their sd: rely on --exceed", LocalcovWarning, stacklevel=3
            )
        if zeros.any():
            least = self.value[~zeros].min()
            notes.append(
                f"{zeros.sum():,} zeros are taken to lie below the least value, {least:g}."
            )
            data = self.with_value(np.where(zeros, least, self.value))
        return replace(data, sides=np.where(zeros, -1, self.sides), notes=notes)
