"""Coordinates and attributes of a raster result."""

import json
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from localcov.ground.coordinates import angle_of
from localcov.ground.grid import GRID_MAPPING, Grid
from localcov.metadata import keys
from localcov.metadata.provenance import provenance
from localcov.rasters.estimator import Estimator
from localcov.rasters.tiling import Axis


def result_attrs(estimator: Estimator, source: xr.DataArray) -> dict[str, Any]:
    """A result's attributes: its method, options and input, and its description."""
    inner = {dim: None for output in estimator.outputs for dim in output.extra_dims}
    fingerprints = [
        source.encoding[k] for k in (keys.FINGERPRINT, keys.SAMPLED) if k in source.encoding
    ]
    notes = "\n".join(filter(None, (a.get(keys.NOTE) for a in (source.encoding, estimator.attrs))))
    return {
        **provenance(
            estimator.name, estimator.options, source.encoding.get(keys.INPUT, "an array")
        ),
        keys.INPUT_OPTIONS: json.dumps(source.encoding.get(keys.READ, {})),
        **({keys.INPUT_FINGERPRINT: " ".join(fingerprints)} if fingerprints else {}),
        **replace(estimator.description, inner_dims=tuple(inner)).attrs(),
        **estimator.attrs,
        **({keys.NOTE: notes} if notes else {}),
    }


def result_coords(
    source: xr.DataArray, grid: Grid | None, dims: Sequence[Hashable], axes: Sequence[Axis]
) -> dict[Hashable, xr.Variable]:
    """The source's coordinates at the centres of the result's cells, with fresh encodings."""
    centres = {
        dim: np.arange(axis.cell_count) * axis.stride + (axis.window - 1) / 2
        for dim, axis in zip(dims, axes, strict=True)
        if axis.stride > 1 or axis.window > 1
    }
    coords = {}
    for name, coordinate in source.coords.items():
        variable = coordinate.variable.to_base_variable()
        if grid is not None and {"crs_wkt", "grid_mapping_name", "GeoTransform"} & {
            *variable.attrs
        }:
            continue
        for dim in centres.keys() & set(variable.dims):
            variable = _interpolated(variable, dim, centres[dim], angle_of(name, variable) == "x")
        stale = {"bounds", "actual_range", "_FillValue"}
        variable.attrs = {key: value for key, value in variable.attrs.items() if key not in stale}
        variable.encoding = {}
        coords[name] = variable
    if grid is None or grid.transform is None:
        for dim in centres.keys() - coords.keys():
            attrs = {"long_name": f"pixel index along {dim}", "units": "pixel"}
            coords[dim] = xr.Variable((dim,), centres[dim], attrs)
    if grid is not None:
        rows, columns = axes
        shape = rows.cell_count, columns.cell_count
        mapping = grid.sampled(shape, rows.stride, (rows.window - 1) / 2).grid_mapping()
        if mapping is not None:
            coords[GRID_MAPPING] = mapping
    return coords


def _interpolated(
    variable: xr.Variable, dim: Hashable, positions: np.ndarray, wraps: bool
) -> xr.Variable:
    """A coordinate at fractional pixel positions, extrapolated linearly past its end."""
    size = variable.sizes[dim]
    nearest = np.minimum(positions.astype(int), size - 1)
    if variable.dtype.kind not in "iuf" or size == 1 or np.array_equal(nearest, positions):
        return variable.isel({dim: nearest})
    low = np.minimum(nearest, size - 2)
    left, right = (variable.isel({dim: index}).astype(float) for index in (low, low + 1))
    step = (right - left + 180) % 360 - 180 if wraps and variable.ndim > 1 else right - left
    between = left + step * xr.Variable((dim,), positions - low)
    return xr.Variable(between.dims, between.data, variable.attrs)
