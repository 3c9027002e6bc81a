"""The arguments of `spectral` and `periodogram` in groups, as the user gave them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from localcov.io.tables.reading import Reading
from localcov.methods import arguments as types


class Fixed(NamedTuple):
    """The Matérn's parameters, where they are not to be fitted."""

    nu: float | None
    variance: float | None
    range: float | None
    nugget: float | str | None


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
