"""Tapered Fourier transforms of windows, and their means over rings and sectors of frequency."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import fft, ndimage, sparse

from localcov.ground.grid import Grid
from localcov.ground.units import UNKNOWN, squared
from localcov.numerics.arrays import Floats

#: Without averaging, coherence is taken over this many frequencies a side: that of one is always 1.
_COHERENCE_SPAN = 5


def taper_weights(name: str, size: int) -> Floats:
    """A square taper whose squares sum to 1."""
    line = np.sin(np.pi * (np.arange(size) + 0.5) / size) ** 2 if name == "hann" else np.ones(size)
    return np.outer(line, line) / (line @ line)


@dataclass(frozen=True)
class Averager:
    """How the frequencies of a window are reported. All frequencies are angular."""

    shape: tuple[int, int]
    average: str
    directions: int
    #: The width of a ring, in radians per unit of length on the ground.
    ring: float
    length_unit: str
    #: A step down a column and along a row, signed, in the unit of the coordinates.
    steps: tuple[float, float]
    step_unit: str

    @classmethod
    def of(
        cls, grid: Grid, shape: tuple[int, int], average: str, directions: int = 8
    ) -> "Averager":
        axes = grid.pixel_axes((grid.shape[0] - 1) / 2)[0]
        ring = 2 * np.pi / (min(shape) * np.hypot(*axes).max())
        t, unit = grid.transform, "degree" if grid.geographic else grid.ground_unit
        if t is None:
            steps = 1.0, 1.0
        else:
            steps = (t.e, t.a) if t.b == t.d == 0 else (math.hypot(t.b, t.e), math.hypot(t.a, t.d))
        return cls(shape, average, directions, ring, grid.ground_unit, steps, unit)

    @property
    def unit(self) -> str:
        """The unit of length that the frequencies and the density refer to."""
        return self.step_unit if self.average == "none" else self.length_unit

    def density_unit(self, unit: str) -> str:
        """That of the spectrum of values in ``unit``."""
        area = squared(self.unit)
        return {"1": area, UNKNOWN: UNKNOWN}.get(unit, f"{squared(unit)} {area}")

    def with_wavelength(self, result: xr.Dataset) -> xr.Dataset:
        if "frequency" in result.dims:
            attrs = {"long_name": "wavelength", "units": self.unit}
            result.coords["wavelength"] = "frequency", 2 * np.pi / result["frequency"].values, attrs
        return result

    def coords(self) -> dict[str, xr.Variable]:
        """The dimensions of one window's spectrum."""

        def axis(name: str, values: NDArray[Any], long_name: str) -> dict[str, xr.Variable]:
            units = "degree" if name == "direction" else f"rad/{self.unit}"
            return {name: xr.Variable((name,), values, {"long_name": long_name, "units": units})}

        if self.average == "none":
            down, across = (
                2 * np.pi * fft.fftshift(f) for f in map(fft.fftfreq, self.shape, self.steps)
            )
            return axis("frequency_y", down, "angular frequency along y") | axis(
                "frequency_x", across, "angular frequency along x"
            )
        rings = axis(
            "frequency", self.ring * np.arange(1, min(self.shape) // 2 + 1), "angular frequency"
        )
        sectors = axis(
            "direction",
            np.arange(self.directions) * 180 / self.directions,
            "direction across the waves' crests, clockwise from north",
        )
        return {"radius": rings, "direction": sectors, "polar": rings | sectors}[self.average]

    def density(self, products: NDArray[Any], axes: Floats) -> NDArray[Any]:
        """From a stack of products of transforms to densities, with the windows on the last axis.

        A ring or sector that holds no frequency is NaN.
        """
        if self.average == "none":
            area = abs(self.steps[0] * self.steps[1])
            return np.moveaxis(fft.fftshift(products, axes=(1, 2)), 0, -1) * area / (2 * np.pi) ** 2
        members = self._members(axes)
        counts = members.sum(axis=1)[:, None]
        factor = abs(np.linalg.det(axes)) / (2 * np.pi) ** 2 / np.where(counts, counts, np.nan)
        means = members @ products.reshape(len(products), -1).T * factor
        return means.reshape(*(len(axis) for axis in self.coords().values()), -1)

    def counts(self, axes: Floats) -> NDArray[Any]:
        """How many frequencies each ring or sector holds."""
        return self._members(axes).sum(axis=1)

    def smoothed(self, density: NDArray[Any]) -> NDArray[Any]:
        """The density, summed over neighbouring frequencies if need be, for the coherence."""
        if self.average != "none":
            return density
        for axis in 0, 1:
            density = ndimage.convolve1d(density, np.ones(_COHERENCE_SPAN), axis, mode="wrap")
        return density

    def _members(self, axes: Floats) -> sparse.csr_array:
        """Which frequencies of the transform each ring or sector holds.

        A real field's spectrum at -ω is the conjugate of that at ω, so only half of them count:
        those whose direction rounds to a sector from north round to south.
        """
        cycles = np.stack(np.meshgrid(*map(fft.fftfreq, self.shape[::-1])), -1).reshape(-1, 2)
        east, north = (2 * np.pi * cycles @ np.linalg.inv(axes)).T
        rings = np.floor(np.hypot(east, north) / self.ring + 0.5 + 1e-9).astype(int) - 1
        bearing = np.arctan2(east, north) / np.pi
        sectors = np.floor(bearing * self.directions + 0.5 + 1e-9).astype(int)
        ring_count = min(self.shape) // 2
        kept = (rings >= 0) & (rings < ring_count) & (sectors >= 0) & (sectors < self.directions)
        kept &= (cycles > 1e-9 - 0.5).all(axis=1)  # Nyquist has no sign, and so no direction.
        labels, count = {
            "radius": (rings, ring_count),
            "direction": (sectors, self.directions),
            "polar": (rings * self.directions + sectors, ring_count * self.directions),
        }[self.average]
        entries = np.ones(kept.sum()), (labels[kept], np.flatnonzero(kept))
        return sparse.csr_array(entries, shape=(count, len(cycles)))
