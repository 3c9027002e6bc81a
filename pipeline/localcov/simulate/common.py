"""What the simulators share: checks, geometry, and the labelled result."""

import json
import math
from typing import Any

import numpy as np
import xarray as xr

from localcov import checks
from localcov.errors import LocalcovError
from localcov.numerics import Floats, ellipse

Sizes = tuple[int, ...]
Shape = int | Sizes

#: The most pixels of a field that is made in memory, and of one made from its covariance matrix.
MOST_PIXELS = 8192**2
MOST_DENSE = 10_000


def checked_shape(shape: Any, most: float = MOST_PIXELS, ndims: Sizes = (1, 2, 3)) -> Sizes:
    """The shape as a tuple. One number stands for a square."""
    sizes = tuple(shape) if isinstance(shape, tuple | list) else (shape, shape)
    sizes = tuple(checks.whole("shape", size, 1, 10**8) for size in sizes)
    if len(sizes) not in ndims:
        allowed = " or ".join(map(str, ndims))
        raise LocalcovError(f"shape must have {allowed} sizes, not {len(sizes)}")
    if math.prod(sizes) > most:
        raise LocalcovError(
            f"this kind of field can have at most {most:,} pixels, not {math.prod(sizes):,}: "
            "use a smaller shape, or the planted kind, which can have any size"
        )
    return sizes


def generator(seed: Any) -> np.random.Generator:
    return np.random.default_rng(checks.whole("seed", seed, 0))


def stretch(ratio: float, angle: float, ndim: int) -> Floats:
    """The matrix of determinant ±1 that takes a lag in array order to isotropic coordinates."""
    ratio, angle = checks.number("ratio", ratio, 1, 20), checks.number("angle", angle)
    if ndim != 2:
        if ratio != 1:
            raise LocalcovError("a ratio needs a field of two dimensions: leave it at 1")
        return np.eye(ndim)
    w = ellipse.from_ratio_angle(ratio, angle)
    steps = np.array([-1j, 1])
    images = (steps - w * steps.conj()) / np.sqrt(1 - abs(w) ** 2)
    return np.array([images.real, images.imag])


def mapped_length(matrix: Floats, axes: list[Floats]) -> Floats:
    """The length of ``matrix @ v`` for each ``v`` of the grid that ``axes`` span."""
    parts = np.ix_(*axes)
    images = (sum(m * part for m, part in zip(row, parts, strict=True)) for row in matrix)
    return np.sqrt(sum(image**2 for image in images))


def with_noise(values: Floats, nugget: float, rng: np.random.Generator) -> Floats:
    nugget = checks.number("nugget", nugget, 0)
    return values + math.sqrt(nugget) * rng.standard_normal(values.shape) if nugget else values


def labelled(values: Any, kind: str, **truth: Any) -> xr.DataArray:
    """The field as a DataArray that records the truth behind it."""
    attrs = {"long_name": f"simulated {kind} field", "units": "1"}
    attrs["truth"] = json.dumps({"kind": kind, **truth}, default=_plain)
    return xr.DataArray(values, dims=("z", "y", "x")[-values.ndim :], name="field", attrs=attrs)


def _plain(value: Any) -> Any:
    small = isinstance(value, np.ndarray | np.generic) and value.size <= 4
    return value.tolist() if small else "varying"


def correlated_noise(covariance: Floats, rng: np.random.Generator) -> Floats:
    """One draw with the given covariance matrix, which may be singular."""
    noise = rng.standard_normal(len(covariance))
    try:
        return np.linalg.cholesky(covariance) @ noise
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(covariance)
        return vectors @ (np.sqrt(np.maximum(values, 0)) * noise)
