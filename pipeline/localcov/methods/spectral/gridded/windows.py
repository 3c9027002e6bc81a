"""Square windows of a raster: where they lie, their pixels, and their spectra, seen or expected."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from types import SimpleNamespace
from typing import Any

import numpy as np
import xarray as xr
from scipy import fft, ndimage, sparse

from localcov.ground.grid import Grid
from localcov.ground.units import UNKNOWN, squared
from localcov.metadata import Flag, keys
from localcov.methods.spectral.description import DESCRIPTION
from localcov.methods.spectral.kernels.windows import SUMMARY, detrend
from localcov.methods.spectral.mixture import footprint_rule
from localcov.numerics import Array, Floats, Integers, ellipse, matern
from localcov.presentation.words import options_of
from localcov.rasters.estimator import Block, Estimator, Output
from localcov.rasters.lengths import Lengths
from localcov.rasters.source import as_raster

FLAT = Flag(2, "flat", "flat, or an exact plane")

#: Sides, in pixels.
SMALLEST_WINDOW, LARGEST_WINDOW = 16, 1024
_BATCH_PIXELS = 2**20
#: Without averaging, coherence is taken over this many frequencies a side: that of one is always 1.
_COHERENCE_SPAN = 5


def placement(grid: Grid, given: SimpleNamespace, most: int) -> tuple[int, int, list[str]]:
    """The window and the stride in pixels, and notes on how lengths on the ground were rounded."""
    lengths, window, stride = Lengths(grid), given.window, given.stride
    size = lengths.pixels("window", 32 if window is None else window, SMALLEST_WINDOW, most)
    # Without a stride, windows overlap by half.
    step = size // 2 if stride is None else lengths.pixels("stride", stride, 1, 65536)
    return size, step, lengths.notes


def windowed(
    name: str, function: Any, outputs: tuple[Output, ...], options: dict[str, Any], notes: list[str]
) -> Estimator:
    """An estimator whose cells are windows, of the side and the stride in ``options``."""
    bare = Estimator(name, function, outputs, 0, options["stride"], options["window"], options)
    attrs = {keys.NOTE: "\n".join(notes)} if notes else {}
    return replace(bare, attrs=attrs, description=DESCRIPTION)


class Windows:
    """The windows whose first row and column are ``corners``; with ``log``, of the logarithms."""

    def __init__(self, values: Array, corners: Integers, size: int, log: bool) -> None:
        rounding = float(np.finfo(values.dtype).eps)
        if log:
            (top, left), (bottom, right) = corners.min(axis=0), corners.max(axis=0) + size
            part, corners = values[top:bottom, left:right].astype(float), corners - (top, left)
            values = np.log(part, out=np.full_like(part, np.nan), where=part > 0)
        #: Each window about its plane, divided by its ``scale``; NaN at gaps.
        self.values = np.empty((len(corners), size, size))
        summaries = np.empty(len(corners), SUMMARY)
        relative, absolute = (float(np.finfo(float).eps), rounding) if log else (rounding, 0.0)
        detrend(values, corners, relative, self.values, summaries)
        #: These three are described at `SUMMARY`.
        self.scale = np.where(summaries["scale"] > absolute / 2, summaries["scale"], 0)
        self.valid, self.flat_pixels = summaries["valid"], summaries["flat_pixels"]


def batches(block: Block, size: int, log: bool) -> Iterator[tuple[slice, Floats, list[Windows]]]:
    """A block's cells in row order: a run of them, their pixel axes, and each input's windows."""
    assert block.grid is not None
    rows, columns = (np.asarray(cells) for cells in block.cells)
    axes = block.grid.pixel_axes(rows + (size - 1) / 2)
    if block.grid.geographic:  # To 0.05%, so that neighbouring rows share their tables.
        lengths = np.linalg.norm(axes, axis=2, keepdims=True)
        axes = (axes / lengths).round(9) * np.exp(np.log(lengths).round(3))
    changes = np.flatnonzero((axes[1:] != axes[:-1]).any(axis=(1, 2))) + 1
    length = _BATCH_PIXELS // size**2 // len(block.inputs) or 1
    for first, stop in pairwise(np.r_[0, changes, len(rows)] * len(columns)):
        for start in range(first, stop, length):
            cells = slice(start, min(start + length, stop))
            row, column = np.divmod(np.arange(cells.start, cells.stop), len(columns))
            corners = np.column_stack([rows[row], columns[column]]) - block.origin
            yield cells, axes[row[0]], [Windows(each, corners, size, log) for each in block.inputs]


def taper_weights(name: str, size: int) -> Floats:
    """A square taper whose squares sum to 1."""
    line = np.sin(np.pi * (np.arange(size) + 0.5) / size) ** 2 if name == "hann" else np.ones(size)
    return np.outer(line, line) / (line @ line)


class Averager:
    """How the frequencies of a window are reported. All frequencies are angular."""

    def __init__(self, grid: Grid, shape: tuple[int, int], average: str, directions: int = 8):
        self.shape, self.average, self.directions = shape, average, directions
        axes, t = grid.pixel_axes((grid.shape[0] - 1) / 2)[0], grid.affine
        #: The width of a ring, in radians per unit of length on the ground.
        self.ring = 2 * np.pi / (min(shape) * np.hypot(*axes).max())
        #: A step down a column and along a row, signed, in the unit of the coordinates.
        self.steps = (math.hypot(t.b, t.e), math.hypot(t.a, t.d)) if grid.rotated else (t.e, t.a)
        #: The unit of length that the frequencies and the density refer to.
        self.unit = "degree" if grid.geographic and average == "none" else grid.ground_unit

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

        def axis(name: str, values: Array, long_name: str) -> dict[str, xr.Variable]:
            units = "degree" if name == "direction" else f"rad/{self.unit}"
            return {name: xr.Variable((name,), values, {"long_name": long_name, "units": units})}

        if self.average == "none":
            y, x = (2 * np.pi * fft.fftshift(f) for f in map(fft.fftfreq, self.shape, self.steps))
            down = axis("frequency_y", y, "angular frequency along y")
            return down | axis("frequency_x", x, "angular frequency along x")
        radii = self.ring * np.arange(1, min(self.shape) // 2 + 1)
        angles = np.arange(self.directions) * 180 / self.directions
        rings = axis("frequency", radii, "angular frequency")
        long_name = "direction across the waves' crests, clockwise from north"
        sectors = axis("direction", angles, long_name)
        return {"radius": rings, "direction": sectors, "polar": rings | sectors}[self.average]

    def density(self, products: Array, axes: Floats) -> Array:
        """The densities of a stack of products of transforms, with the windows on the last axis."""
        if self.average == "none":
            area = abs(self.steps[0] * self.steps[1])
            return np.moveaxis(fft.fftshift(products, axes=(1, 2)), 0, -1) * area / (2 * np.pi) ** 2
        members = self.members(axes)
        counts = members.sum(axis=1)[:, None]
        # A ring or sector that holds no frequency is NaN.
        factor = abs(np.linalg.det(axes)) / (2 * np.pi) ** 2 / np.where(counts, counts, np.nan)
        means = members @ products.reshape(len(products), -1).T * factor
        return means.reshape(*(len(axis) for axis in self.coords().values()), -1)

    def smoothed(self, density: Array) -> Array:
        """The density, summed over neighbouring frequencies if need be, for the coherence."""
        if self.average != "none":
            return density
        for axis in 0, 1:
            density = ndimage.convolve1d(density, np.ones(_COHERENCE_SPAN), axis, mode="wrap")
        return density

    def members(self, axes: Floats) -> sparse.csr_array:
        """Which frequencies of the transform each ring or sector holds."""
        cycles = np.stack(np.meshgrid(*map(fft.fftfreq, self.shape[::-1])), -1).reshape(-1, 2)
        east, north = (2 * np.pi * cycles @ np.linalg.inv(axes)).T
        rings = np.floor(np.hypot(east, north) / self.ring + 0.5 + 1e-9).astype(int) - 1
        bearing = np.arctan2(east, north) / np.pi
        sectors = np.floor(bearing * self.directions + 0.5 + 1e-9).astype(int)
        ring_count = min(self.shape) // 2
        # A real field's spectrum at -ω is the conjugate of that at ω, so only half of them count:
        # those whose direction rounds to a sector from north round to south.
        kept = (rings >= 0) & (rings < ring_count) & (sectors >= 0) & (sectors < self.directions)
        kept &= (cycles > 1e-9 - 0.5).all(axis=1)  # Nyquist has no sign, and so no direction.
        labels = {"radius": rings, "direction": sectors, "polar": rings * self.directions + sectors}
        count = math.prod(map(len, self.coords().values()))
        entries = np.ones(kept.sum()), (labels[self.average][kept], np.flatnonzero(kept))
        return sparse.csr_array(entries, shape=(count, len(cycles)))


def window_spectrum(pixels: xr.DataArray, fit: xr.Dataset) -> xr.Dataset:
    """``power`` and ``model`` by ``frequency``, for a window and its cell of a `spectral` result.

    ``model`` is the expectation of ``power``, with the taper, aliasing, the removed plane and any
    gaps, so the two agree if the fit is good. Gaps flatten both alike.
    """
    options, pixels = options_of(fit), as_raster(pixels)
    size, grid = options["window"], Grid.of(pixels)
    rows, columns = np.arange(size), np.arange(size) % grid.shape[1]
    values = np.array(pixels.transpose(*grid.dims).values[np.ix_(rows, columns)], order="C")
    window = Windows(values, np.array([[0, 0]]), size, options["log"])
    axes, averager = grid.pixel_axes(rows.mean())[0], Averager(grid, (size, size), "radius")
    present = np.isfinite(window.values[0])
    power = model = np.full((size, size), np.nan)
    if window.scale[0] > 0:
        weights = taper_weights("hann", size) * present
        weights /= np.linalg.norm(weights)
        power = abs(fft.fft2(np.nan_to_num(window.values[0]) * window.scale[0] * weights)) ** 2
        model = _expected(_covariance(fit, size, axes, options["footprint"]), weights, present)
    spectra = xr.Dataset(coords=averager.coords())
    for name, values in ("power", power), ("model", model):
        spectra[name] = "frequency", averager.density(values[None], axes)[:, 0]
    return averager.with_wavelength(spectra)


def _covariance(cell: xr.Dataset, size: int, axes: Floats, footprint: str) -> Floats:
    """The fitted covariance at all lags of the window, with lag 0 in the middle."""
    ratio, angle = cell.get("anisotropy_ratio", 1), cell.get("anisotropy_angle", 0)
    shape = ellipse.from_ratio_angle(ratio, angle)
    across_step, down_step = axes[0] + 1j * axes[1]
    offsets, shares = footprint_rule(footprint, 2)
    steps = np.add.outer(np.arange(1 - size, size), offsets)
    distance = ellipse.distance(np.add.outer(steps * down_step, steps * across_step), shape)
    correlation = matern.correlation(distance, cell["nu"].item(), cell["range"].item())
    covariance = cell["variance"].item() * np.einsum("iajb,a,b->ij", correlation, shares, shares)
    covariance[size - 1, size - 1] += cell["nugget"].item()
    return covariance


def _expected(covariance: Floats, weights: Floats, present: Floats) -> Floats:
    """The expected squared transform of the weighted residuals from a least-squares plane."""
    from scipy.signal import fftconvolve  # It is slow to import, and only a click needs it.

    size = len(weights)
    folded = np.pad(covariance * fftconvolve(weights, weights[::-1, ::-1]), (1, 0))
    expected = fft.fft2(folded.reshape(2, size, 2, size).sum(axis=(0, 2))).real
    columns = np.concatenate([np.ones((1, size, size)), np.indices((size, size))]) * present
    plane = np.linalg.qr(columns.reshape(3, -1).T).Q.T.reshape(3, size, size)
    spread = fftconvolve(plane, covariance[None], "valid", axes=(1, 2))
    waves, between = fft.fft2(plane * weights), np.einsum("aij,bij->ab", plane, spread)
    expected -= 2 * (waves.conj() * fft.fft2(spread * weights)).real.sum(axis=0)
    return expected + np.einsum("aij,ab,bij->ij", waves.conj(), between, waves).real
