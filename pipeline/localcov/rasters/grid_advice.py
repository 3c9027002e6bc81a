"""What to tell the user about how a raster's axes were understood."""

from functools import lru_cache

import numpy as np
import pyproj
import xarray as xr
from affine import Affine

from localcov.ground.coordinates import mapping_attrs, parse_crs
from localcov.ground.grid import Grid

#: A projection is worth a word once it turns a circle into an ellipse with this ratio.
_NOTICEABLE_STRETCH = 1.15


def grid_advice(raster: xr.DataArray, grid: Grid) -> list[str]:
    """A line for each doubt."""
    advice = [grid.caveat] if grid.caveat else []
    named = raster.attrs.get("grid_mapping")
    if named and not grid.crs_wkt and not mapping_attrs(raster):
        advice.append(
            f"its grid mapping {named!r} is not among its coordinates, so the result has no CRS: "
            "open the file with decode_coords='all', or with localcov.open_raster"
        )
    if grid.transform is None:
        if raster.ndim == 3 and grid.shape[1] <= 4 < min(raster.shape[:2]):
            advice.append(
                f"its shape {raster.shape} is taken as layers, rows and columns: if the last axis "
                "holds colours, move it to the front"
            )
    elif not (grid.crs_wkt or grid.geographic or grid.unit or grid.caveat):
        if _like_degrees(grid.transform, grid.shape):
            advice.append(
                "it has no CRS, so its coordinates count as lengths: if they are degrees, assign "
                "one first (gdal_translate -a_srs EPSG:4326, or rio.write_crs)"
            )
    elif grid.crs_wkt and not grid.geographic:
        stretch = _stretch(grid.crs_wkt, grid.transform, grid.shape)
        if stretch > _NOTICEABLE_STRETCH:
            advice.append(
                "its projection stretches the ground more one way than another, so anisotropy is "
                "that of the map: for that of the ground, warp it to a conformal CRS such as UTM"
            )
    return advice


def _like_degrees(t: Affine, shape: tuple[int, int]) -> bool:
    """Whether this would be a fine grid on the globe, far enough from the equator to matter."""
    ends = np.array([t.f, t.f + t.e * shape[0]])
    fits = abs(ends).max() <= 90.5 and -180.5 <= t.c <= 360 and not (t.b or t.d)
    return bool(fits and abs(t.a) <= 0.25 and abs(ends.mean()) > 20 and abs(ends).min() > 1)


@lru_cache(maxsize=64)
def _stretch(wkt: str, t: Affine, shape: tuple[int, int]) -> float:
    """The median ratio of Tissot's ellipses at nine places, of those that lie on the Earth."""
    crs = parse_crs(wkt)
    if not crs.is_projected:
        return 1.0
    rows, columns = np.meshgrid(*(size * np.array([1, 3, 5]) / 6 for size in shape))
    x, y = t.c + t.a * columns + t.b * rows, t.f + t.d * columns + t.e * rows
    try:
        projection = pyproj.Proj(crs)
        factors = projection.get_factors(*projection(x.ravel(), y.ravel(), inverse=True))
    except (pyproj.exceptions.ProjError, Warning):
        return 1.0
    long, short = np.asarray(factors.tissot_semimajor), np.asarray(factors.tissot_semiminor)
    known = np.isfinite(long) & np.isfinite(short) & (short > 0)
    return float(np.median(long[known] / short[known])) if known.any() else 1.0
