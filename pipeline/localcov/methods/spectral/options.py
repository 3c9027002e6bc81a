"""The arguments of `spectral` and `periodogram` in groups, and their limits."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from localcov import checks
from localcov.io.tables.reading import Reading
from localcov.methods import arguments as types

#: The sides of a raster's windows, in pixels, and the largest that a Matérn is fitted to.
SMALLEST_WINDOW, LARGEST_WINDOW, LARGEST_FITTED = 16, 1024, 128
#: Above 5, the mixture of Gaussians is off by more than 1%.
NU_BOUNDS = 0.05, 5.0


class Fixed(NamedTuple):
    """The Matérn's parameters, where they are not to be fitted."""

    nu: float | None
    variance: float | None
    range: float | None
    nugget: Any

    def checked(self) -> "Fixed":
        nu, variance, range, nugget = self
        return Fixed(
            None if nu is None else checks.number("nu", nu, *NU_BOUNDS),
            None if variance is None else checks.positive("variance", variance),
            None if range is None else checks.positive("range", range),
            None if nugget in (None, "auto") else checks.number("nugget", nugget, 0),
        )


class RasterFit(NamedTuple):
    window: types.Length | None
    stride: types.Length | None
    chunk: int | None
    footprint: str | None
    anisotropy: bool
    anisotropy_ratio: float | None
    anisotropy_angle: float | None


class RasterSpectra(NamedTuple):
    window: types.Length | None
    stride: types.Length | None
    chunk: int | None
    directions: int | None
    bands: str | bool | None
    #: None stands for the default, which is Hann's.
    taper: str | None
    overall: bool
    against: types.RasterLike | types.FilePath | None


class Table(NamedTuple):
    """How a table is read, and where its windows lie."""

    value: types.Columns | None
    x: str | None
    y: str | None
    crs: types.CRSLike | None
    at: types.PlacesLike | None
    resolution: float | None
    bandwidth: float | str | None
    frequencies: int | None
    covariates: Any
    reading: Reading
    knots: int | None = None
    time: str | None = None
    times: Sequence[float | str | np.datetime64] | np.ndarray | None = None
    time_bandwidth: types.Distance | None = None


def column_names(names: str | Sequence[str] | None) -> list[str]:
    return [names] if isinstance(names, str) else [] if names is None else list(names)
