"""Cubic B-spline surfaces over a survey, and the penalty that keeps them smooth."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse
from scipy.interpolate import BSpline

from localcov.numerics.arrays import Floats
from localcov.points.ground import Ground

#: A limit on the cost.
MOST_KNOTS = 24


@dataclass(frozen=True)
class Surfaces:
    """A basis with square cells, in the plane that touches the ground at ``centre``."""

    ground: Ground
    centre: Floats
    corner: Floats
    spacing: float
    cells: tuple[int, int]

    @classmethod
    def over(cls, ground: Ground, xy: Floats, knots: int | None, bandwidth: float) -> Surfaces:
        """``knots`` cells along the longer side, or else the paper's cells of 1.25 bandwidths."""
        centre = ground.centre(xy)
        flat = ground.offsets(xy, centre)
        extent = np.ptp(flat, axis=0)
        knots = knots or int(np.clip(round(extent.max() / (1.25 * bandwidth)), 3, 14))
        spacing = extent.max() / knots
        cells = np.ceil(extent / spacing - 1e-6).clip(1).astype(int)
        corner = flat.min(axis=0) + (extent - cells * spacing) / 2
        return cls(ground, centre, corner, spacing, (int(cells[0]), int(cells[1])))

    @property
    def size(self) -> int:
        return (self.cells[0] + 3) * (self.cells[1] + 3)

    def basis(self, xy: Floats) -> sparse.csr_array:
        """A row for each place. Beyond the cells, a surface stays as it is on their edge."""
        position = (self.ground.offsets(xy, self.centre) - self.corner) / self.spacing
        east, north = (
            BSpline.design_matrix(along.clip(0, cells), np.arange(-3.0, cells + 4), 3)
            for along, cells in zip(position.T, self.cells, strict=True)
        )
        values = east.data.reshape(-1, 4, 1) * north.data.reshape(-1, 1, 4)
        columns = east.indices.reshape(-1, 4, 1) * north.shape[1] + north.indices.reshape(-1, 1, 4)
        rows = np.arange(len(xy) + 1) * 16
        return sparse.csr_array((values.ravel(), columns.ravel(), rows), (len(xy), self.size))

    @cached_property
    def roughness(self) -> Floats:
        """The quadratic form of a surface's bending and, less, its slope. A constant is free."""
        (x0, x1, x2), (y0, y1, y2) = (
            [(d := np.diff(np.eye(cells + 3), order, axis=0)).T @ d for order in range(3)]
            for cells in self.cells
        )
        bending = np.kron(x2, y0) + 2 * np.kron(x1, y1) + np.kron(x0, y2)
        return bending + 0.1 * (np.kron(x1, y0) + np.kron(x0, y1))

    def penalty(self, smoothing: Floats) -> Floats:
        """The penalty on several surfaces, whose coefficients follow one another."""
        return linalg.block_diag(*(each * self.roughness for each in smoothing))

    def updated_smoothing(
        self, smoothing: Floats, coefficients: Floats, covariance: Floats
    ) -> Floats:
        """A step of Wood and Fasiolo (2017) towards the smoothing of best marginal likelihood."""
        count = len(smoothing)
        blocks = covariance.reshape(count, self.size, count, self.size)
        freedom = self.size - 1 - smoothing * np.einsum("aiaj,ij->a", blocks, self.roughness)
        surfaces = coefficients.reshape(count, -1)
        surfaces = surfaces - surfaces.mean(axis=1, keepdims=True)
        bent = np.einsum("ai,ai->a", surfaces @ self.roughness, surfaces)
        return (freedom.clip(1e-6) / bent.clip(1e-200)).clip(smoothing / 10, smoothing * 10)


def variance_along(basis: sparse.csr_array, covariance: Floats) -> Floats:
    """The variance of a surface at each row of ``basis``, from that of its coefficients."""
    parts = (basis[start : start + 4096] for start in range(0, basis.shape[0], 4096))
    return np.concatenate([(part * (part @ covariance)).sum(axis=1) for part in parts]).clip(0)
