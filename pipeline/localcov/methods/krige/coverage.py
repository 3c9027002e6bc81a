"""Where the samples are: which places are far from them all, and a record of them for pictures."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from localcov.methods.krige.predict import Kriging
from localcov.numerics.arrays import Floats
from localcov.points.ground import Ground

SAMPLES = "localcov_samples"
_MOST_RECORDED = 2000


def far_distance(kriging: Kriging) -> float:
    """On the ground: 2.5 times a wide gap between neighbours, or a twentieth of the data's extent.

    The first keeps the gaps of a sparse survey, and the second those between lines or clusters.
    It decides only a flag and what pictures leave out.
    """
    sites = kriging.sites
    if len(sites) < 2:
        return 0.0
    some = sites.points[:20_000]
    gaps = kriging.search.tree.query(some, list(range(2, min(len(sites), 6) + 1)))[0]
    nearest = np.where(gaps > 0, gaps, gaps[:, -1:]).min(axis=1)  # A place may be several sites.
    extent = np.linalg.norm(np.ptp(np.quantile(some, [0.01, 0.99], axis=0), axis=0))
    return float(f"{max(2.5 * np.quantile(nearest, 0.95), extent / 20) * sites.spacing:.2g}")


@dataclass(frozen=True)
class Coverage:
    """All the samples, or of many those that stand furthest apart."""

    ground: Ground
    xy: Floats
    values: Floats
    far_distance: float

    @classmethod
    def of(cls, kriging: Kriging, far_distance: float) -> Coverage:
        sites = kriging.sites
        rows = np.argsort(-kriging.search.isolation, kind="stable")[:_MOST_RECORDED]
        values = sites.offset + sites.unit * sites.means[rows]
        return cls(sites.ground, sites.xy[rows], kriging.transform.back(values), far_distance)

    def far(self, xy: Floats) -> NDArray[np.bool_]:
        known, found = np.isfinite(xy).all(axis=1), np.zeros(len(xy), bool)
        tree = KDTree(self.ground.embed(self.xy))
        found[known] = tree.query(self.ground.embed(xy[known]))[0] > self.far_distance
        return found

    def attrs(self) -> dict[str, Any]:
        def short(values: Floats, digits: int) -> list[float]:
            return [float(f"{value:.{digits}g}") for value in values]

        x, y = (short(column, 10) for column in self.xy.T)
        record = {"crs": self.ground.crs_wkt, "x": x, "y": y, "value": short(self.values, 5)}
        return {
            "far_distance": self.far_distance,
            SAMPLES: json.dumps(record, separators=(",", ":")),
        }

    @classmethod
    def read(cls, attrs: Mapping[Any, Any]) -> Coverage | None:
        """None if a result has no such record."""
        try:
            record = json.loads(attrs[SAMPLES])
            x, y, values = np.array([record["x"], record["y"], record["value"]], float)
            ground, xy = Ground(crs_wkt=record["crs"]), np.column_stack([x, y])
            return cls(ground, xy, values, float(attrs["far_distance"]))
        except (KeyError, TypeError, ValueError):
            return None
