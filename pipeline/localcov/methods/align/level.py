"""The vertical shift and the tilt, from the lattice, and the error that the whole fit leaves.

The fitted plane is a weighted sum B e of the stable ground's errors e. After it is taken off, a
zone's mean has the error a'e - x'B e, where a holds the zone's weights and x its means of the
regressors. The error model gives the variance of that.

The constants for changed ground were chosen on change that was planted in the Oso lidar.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, ndimage

from localcov.ground.boxes import Box, Pixel
from localcov.methods.align.model import ErrorModel
from localcov.methods.align.movement import Movement
from localcov.methods.align.sample import Lattice, is_level
from localcov.methods.align.shift import FEWEST, Shift
from localcov.numerics.arrays import Booleans, Floats
from localcov.numerics.covariance import between_cells, cell_for

#: Tukey's biweight ends at this many robust standard deviations.
_TUKEY = 4.685
#: Ground has changed where the mean of this many points square lies this many of its robust
#: standard deviations from the plane. Gaussian errors hardly ever do.
_WINDOW, _CHANGED = 7, 3.5
#: Slight change draws the level by about this many times its distance from the median of the
#: means round each point.
_SKEW = 2.0
#: Limits on time: the points of the first fit, and the cells across that the weights are summed in.
_FIRST_POINTS, _CELLS = 2**14, 96
#: Cells that coarse cannot show that more of a variance cancels than leaves this share.
_LEAST_LEFT = 0.02


@dataclass(frozen=True, eq=False)
class Level:
    """The plane that fits the lattice's values, as in `Movement.plane`."""

    plane: Floats
    #: Each of its three terms is the sum of the values times one of these.
    weights: Floats
    #: The points that were left out because the ground round them has changed, or is sea.
    changed: Booleans
    residuals: NDArray[Any]
    #: How far change that is too slight to be seen may have drawn the level, judged by the skew.
    bias: float


def nmad(values: NDArray[Any]) -> tuple[float, float]:
    """The median, and the median distance from it, scaled to be the sd of a Gaussian."""
    values = values[~np.isnan(values)]
    middle = np.median(values) if values.size else np.nan
    return float(middle), 1.4826 * float(np.median(abs(values - middle)) if values.size else middle)


def fit_level(lattice: Lattice, curvature: float, tilt: bool) -> Level:
    """Fit robustly to a few points, leave out the ground that has changed, and fit to the rest."""
    (top, left, bottom, right), given = lattice.points, lattice.field.values
    rows, columns = lattice.stride * np.mgrid[top:bottom, left:right]
    design = np.array([np.ones(given.shape), tilt * rows, tilt * columns])
    values = given - curvature * np.nan_to_num(lattice.curvature)
    # A sea that is 0 in both rasters says nothing of their levels.
    sea = is_level(*lattice.field[1:3], lattice.curvature) & (lattice.unmoved == 0)
    changed = sea = sea & (np.count_nonzero(~sea & ~np.isnan(values)) >= FEWEST)
    known, values = ~np.isnan(values), np.where(sea, np.nan, values)
    plane = np.array([nmad(values)[0], 0, 0])
    for first in True, False:
        few = np.flatnonzero(known & ~changed)
        few = few[:: 1 + len(few) // _FIRST_POINTS]
        for _ in range(12 if first else 4):
            plane, _, spread = _step(plane, design.reshape(3, -1)[:, few], values.flat[few])
        if first:
            changed = known & (sea | _changed(values - np.tensordot(plane, design, 1), spread))
    kept = np.where(known & ~changed, values, np.inf)
    plane, weights, _ = _step(plane, design.reshape(3, -1), kept.ravel(), spread)
    fitted = np.tensordot(plane, design, 1)
    bias = _SKEW * nmad(_local_means(np.where(changed, np.nan, values - fitted), spread))[0]
    return Level(plane, weights.reshape(design.shape), changed, (given - fitted).astype("f4"), bias)


def _step(
    plane: Floats, design: Floats, values: Floats, spread: float = 0.0
) -> tuple[Floats, Floats, float]:
    """One step of reweighted least squares: the new plane, its weights, and the spread used."""
    residuals = values - plane @ design
    spread = spread or 1.4826 * float(np.median(np.abs(residuals))) or 1e-30
    residuals = residuals.clip(-_TUKEY * spread, _TUKEY * spread)
    weighted = design * (1 - (residuals / (_TUKEY * spread)) ** 2) ** 2
    normal = weighted @ design.T
    sizes = np.sqrt(np.outer(*[np.maximum(np.diag(normal), 1e-100)] * 2))
    weights = np.linalg.pinv(normal / sizes, 1e-12) / sizes @ weighted
    return plane + weights @ residuals, weights, spread


def _local_means(residuals: Floats, spread: float) -> NDArray[Any]:
    """The mean round each point that has a value. One of few points is noisy, and is shrunk."""
    known = ~np.isnan(residuals)
    clipped = np.where(known, residuals.clip(-8 * spread, 8 * spread), 0).astype(np.float32)
    sums, shares = (ndimage.uniform_filter(v, _WINDOW) for v in (clipped, known.astype("f4")))
    return np.where(known, sums / np.sqrt(np.maximum(shares, 1e-3)), np.nan)


def _changed(residuals: Floats, spread: float) -> Booleans:
    """Where the residuals round a point lie far to one side, and the rim of that ground."""
    known, means = ~np.isnan(residuals), _local_means(residuals, spread)
    middle, scatter = nmad(means[known][:: 1 + known.sum() // _FIRST_POINTS])
    far = abs(means - middle) > _CHANGED * max(scatter, spread / _WINDOW)
    wide: Booleans = ndimage.maximum_filter(far, _WINDOW)
    return wide if (wide & known).sum() < known.sum() / 2 else far


@dataclass(frozen=True, eq=False)
class Alignment:
    """The movement that aligns a raster, and what its error adds to that of a sum."""

    movement: Movement
    #: Of the plane's three terms, and of the shift in rows and columns.
    covariance: Floats
    #: The covariance of each of those three terms with a pixel's scaled error, on a coarse grid,
    #: and the rows and columns of that grid.
    shared: NDArray[np.float32]
    nodes: tuple[Floats, Floats]

    @classmethod
    def of(cls, shift: Shift, level: Level, lattice: Lattice, model: ErrorModel) -> Alignment:
        field, stride, gaussians = lattice.field, lattice.stride, model.correlation
        weights, cell = (
            level.weights * model.scale.at(field.slopes),
            cell_for(lattice.points, _CELLS),
        )
        cells, between, around, nodes = weights, [], [], []
        for axis, (start, size, spacing) in enumerate(
            zip(lattice.points[:2], cell, field.pixel, strict=True)
        ):
            firsts = np.arange(0, weights.shape[axis + 1], size)
            cells = np.add.reduceat(cells, firsts, axis + 1)
            profiles = between_cells(gaussians, len(firsts), spacing, size)
            between.append([linalg.toeplitz(profile) for profile in profiles])
            # The grid reaches as far again on either side, where the correlation has died away.
            places = size * np.arange(-len(firsts), 2 * len(firsts) + 1, 1.5)
            lags = (places[:, None] - firsts - (size - 1) / 2).ravel()
            around.append(
                gaussians.profiles(abs(lags), spacing).reshape(-1, len(places), len(firsts))
            )
            nodes.append(stride * (start + places))
        plane, shared = np.zeros((3, 3)), np.zeros((3, *map(len, nodes)), np.float32)
        for k, (width, part) in enumerate(zip(gaussians.widths, gaussians.parts, strict=True)):
            pair = (cells, between[0][k] @ cells @ between[1][k]) if width else (weights, weights)
            plane += part * np.tensordot(*pair, ((1, 2), (1, 2)))
            if width >= max(np.multiply(cell, field.pixel)):  # The rest share next to nothing.
                shared += part * (around[0][k] @ cells @ around[1][k].T)
        # On ground that slopes one way, an error of the shift goes into the plane too.
        slopes = np.nan_to_num(field[1:3]) * np.reshape(field.pixel, (2, 1, 1)) / stride
        carried = np.vstack([np.tensordot(level.weights, slopes, ((1, 2), (1, 2))), np.eye(2)])
        plane[0, 0] += level.bias**2
        covariance = linalg.block_diag(plane, np.zeros((2, 2)))
        covariance += carried @ shift.covariance @ carried.T
        movement = replace(shift.movement, plane=tuple((-level.plane).tolist()))
        return cls(movement, covariance, shared, (nodes[0], nodes[1]))

    def terms(
        self, box: Box, weights: Floats, noise: Floats, gradient: list[NDArray[Any]], pixel: Pixel
    ) -> Floats:
        """What `variances` needs of a sum with ``weights``. The terms of several sums add up.

        ``noise`` is the weights times the sd of each pixel of ``box``.
        """
        rows, columns = np.arange(box.top, box.bottom), np.arange(box.left, box.right)
        plane = weights.sum(), weights.sum(axis=1) @ rows, weights.sum(axis=0) @ columns
        slopes = [-side * np.nansum(weights * g) for side, g in zip(pixel, gradient, strict=True)]
        down, across = (
            np.interp(places, nodes, range(len(nodes))).round().astype(int)
            for places, nodes in zip((rows, columns), self.nodes, strict=True)
        )
        shared = np.sum(self.shared[:, down[:, None], across] * noise, axis=(1, 2))
        return np.array([*plane, *slopes, *shared])

    def variances(self, terms: Floats, measured: Floats) -> tuple[Floats, Floats]:
        """The variance of each sum from measurement, which was ``measured``, and from the fit.

        The error that a sum shares with the stable ground cancels. Both parts are lowered alike.
        """
        means, shared = terms[..., :5], terms[..., 5:]
        fitted = np.einsum("...i,ij,...j", means, self.covariance, means).clip(0)
        cancelled = 2 * np.sum(means[..., :3] * shared, axis=-1)
        left = np.maximum(1 - cancelled / np.maximum(measured + fitted, 1e-300), _LEAST_LEFT)
        return left * measured, left * fitted
