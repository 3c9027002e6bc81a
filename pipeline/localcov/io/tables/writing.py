"""Writing the results of table commands. An output appears only when it is whole."""

import json
import math
import os
import re
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil
import pyogrio
import shapely
import xarray as xr

from localcov._version import __version__
from localcov.errors import LocalcovError
from localcov.ground.polygons import GEOMETRY
from localcov.io import ownership
from localcov.io.folder import folder_at, replacing, require_intact
from localcov.io.location import GEOTIFF, Location, is_url
from localcov.io.report import size_text
from localcov.io.storable import plain_attrs, with_storable_names
from localcov.io.store import stored
from localcov.io.vectors.files import write_geopackage
from localcov.metadata import keys

_SUFFIXES = (".csv", ".tsv", ".parquet", ".gpkg", ".nc", ".zarr")
_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r\n]")
# A spreadsheet set to another separator would start a cell after each of these.
_LATER_FORMULA = re.compile(r"""([;,\t\r\n])(?=[\s"]*[=+\-@＝＋－＠])""")


def check_path(out: Any, *, overwrite: bool = False, inputs: Iterable[object] = ()) -> None:
    """Refuse a path that cannot be written, is one of ``inputs``, or exists unasked."""
    if is_url(str(out)) or not (place := folder_at(out)).local:
        raise LocalcovError("the result of a table goes to a local path: copy it afterwards")
    ownership.refuse_overwriting_inputs(place, inputs)
    ownership.refuse_unwritable(place)
    path = Path(out).expanduser()
    if path.is_dir():
        if path.suffix.lower() != ".zarr":
            raise LocalcovError(f"{out} is a folder and not a result: choose another name")
        ownership.refuse_foreign_store(place)
    if os.path.lexists(path) and not overwrite:
        raise LocalcovError(f"{out} exists: give --overwrite to replace it")
    ownership.refuse_foreign_file(path)


def check_by_product(out: Any, *, overwrite: bool, inputs: Iterable[object]) -> None:
    """As `check_path`, for shapes that are written beside a result."""
    if Path(out).suffix.lower() not in (".gpkg", ".parquet"):
        raise LocalcovError(f"{out} cannot hold polygons: end it in .gpkg or .parquet")
    check_path(out, overwrite=overwrite, inputs=inputs)


def check_suffix(out: Any, grid: bool = False) -> str:
    """The suffix of ``out``, if it names a format that the result can take."""
    suffix = Path(out).suffix.lower()
    if suffix in GEOTIFF and not grid:
        raise LocalcovError(f"{out} can hold only a grid: write .csv or .nc")
    if suffix not in _SUFFIXES + GEOTIFF:
        known = ", ".join(_SUFFIXES + GEOTIFF[:grid])
        raise LocalcovError(f"{out} names no format that can be written: end it in one of {known}")
    return suffix


def check_fits(dataset: xr.Dataset, out: Any) -> None:
    """Refuse a result whose rows memory cannot hold, before any of it is computed."""
    rows, memory = math.prod(dataset.sizes.values()), psutil.virtual_memory().total
    need = rows * sum(v.dtype.itemsize for v in dataset.variables.values() if v.ndim)
    if need > memory and check_suffix(out) not in (".nc", ".zarr"):
        raise LocalcovError(
            f"{out} would have {rows:,} rows, which take {size_text(need)} of memory, and there is "
            f"{size_text(memory)}: write .zarr, .tif or .nc, or ask for fewer cells"
        )


def write_table(dataset: xr.Dataset, out: Any, *, overwrite: bool = False) -> None:
    """Write a result that fits in memory as CSV, TSV, Parquet, GeoPackage, NetCDF or Zarr.

    The first four get one row for each combination of the dimensions, coordinates first. A
    coordinate ``geometry`` of WKB or WKT gives the shapes of a GeoPackage or of GeoParquet.
    """
    suffix = check_suffix(out)
    check_path(out, overwrite=overwrite, inputs=dataset.encoding.get(keys.SOURCES, ()))
    path = Path(folder_at(out).url)
    dataset = dataset.compute()  # Or a fault in reading would be told as one in writing.
    with replacing(path) as draft:
        if suffix in (".nc", ".zarr"):
            _write_dataset(_storable(dataset), draft, suffix)
        else:
            _write_rows(dataset, draft, suffix, path.stem)
        check_path(out, overwrite=overwrite)


def _write_dataset(dataset: xr.Dataset, path: Path, suffix: str) -> None:
    if suffix == ".nc":
        dataset.to_netcdf(path)
    else:
        recipe = json.dumps({"variables": list(dataset.data_vars), "labels": list(dataset.coords)})
        dataset.attrs.update({keys.FORMAT: stored.FORMAT, keys.COMPLETE: 1, keys.RECIPE: recipe})
        with warnings.catch_warnings(action="ignore"):  # That consolidated metadata is new.
            dataset.to_zarr(path)
    found = xr.load_dataset(path, engine="netcdf4" if suffix == ".nc" else "zarr", decode_cf=False)
    require_intact(len(found.variables) == len(dataset.variables))


def _write_rows(dataset: xr.Dataset, path: Path, suffix: str, layer: str) -> None:
    if suffix == ".gpkg":
        shapes, frame, crs = _with_shapes(dataset)
        columns = {name: plain_attrs(dataset[name].attrs) for name in frame if name in dataset}
        attrs = dataset.attrs | {keys.COLUMNS: json.dumps(columns, default=lambda a: a.tolist())}
        write_geopackage(path, shapes, frame, crs, layer=layer, attrs=attrs)
        # GDAL adds the index and the metadata as it closes the file.
        require_intact(pyogrio.read_info(path)["capabilities"]["fast_spatial_filter"])
        require_intact(len(pyogrio.read_dataframe(path)) == len(frame))
        require_intact(ownership.result_attrs_of(Location.of(path)))
    elif suffix == ".parquet":
        if GEOMETRY in dataset.coords:
            import geopandas

            shapes, frame, crs = _with_shapes(dataset)
            with_shapes = geopandas.GeoDataFrame(frame, geometry=shapes, crs=crs)
            with_shapes.to_parquet(path, index=False, schema_version="1.0.0")
        else:
            _as_frame(dataset).to_parquet(path, index=False)
        require_intact(len(pd.read_parquet(path)) == math.prod(dataset.sizes.values()))
    else:
        frame = _as_frame(dataset.drop_vars(GEOMETRY, errors="ignore"))
        frame = frame.rename(columns=_escape_formula)
        for name in frame.columns:
            if frame[name].dtype.kind not in "biufcmM":
                frame[name] = frame[name].map(_escape_formula)
        frame.to_csv(path, sep="," if suffix == ".csv" else "\t", index=False, encoding="utf-8")
        with path.open("rb") as lines:
            require_intact(sum(1 for _ in lines) > math.prod(dataset.sizes.values()))


def _with_shapes(dataset: xr.Dataset) -> tuple[Any, pd.DataFrame, str | None]:
    """The geometries, attributes and CRS of a result. With no geometry, x and y give points."""
    frame = _as_frame(dataset)
    holders = (dataset, *dataset.coords.values())
    crs = next((held.attrs["crs_wkt"] for held in holders if held.attrs.get("crs_wkt")), None)
    if GEOMETRY in dataset.coords:
        return _parse_shapes(frame.pop(GEOMETRY)), frame, crs
    axes = {found.attrs.get("axis"): name for name, found in dataset.coords.items()}
    if not {"X", "Y"} <= axes.keys():
        raise LocalcovError("this result is at no places, so GeoPackage cannot hold it: write .csv")
    return shapely.points(frame[axes["X"]], frame[axes["Y"]]), frame, crs


def _parse_shapes(cells: Iterable[Any]) -> Any:
    shapes = np.array([cell or "POLYGON EMPTY" for cell in cells], object)
    for kind, parse in (bytes, shapely.from_wkb), (str, shapely.from_wkt):
        chosen = [isinstance(cell, kind) for cell in shapes]
        shapes[chosen] = parse(shapes[chosen])
    return shapes


def _escape_formula(cell: Any) -> Any:
    """Text that a spreadsheet will not run as a formula."""
    if not isinstance(cell, str):
        return cell
    return "'" * bool(_FORMULA.match(cell)) + _LATER_FORMULA.sub(r"\1'", cell)


def _as_frame(dataset: xr.Dataset) -> pd.DataFrame:
    """One row per place, lag or time; x stands before y."""
    dataset = dataset.drop_vars([name for name, c in dataset.coords.items() if c.ndim == 0])
    for name, labels in list(dataset.coords.items()):
        # No table format has a type for the dates of a model's calendar, such as 30 February.
        if labels.dtype == object and labels.size and hasattr(labels.values.flat[0], "calendar"):
            dataset.coords[name] = labels.variable.copy(data=labels.values.astype(str))
    if not dataset.sizes:
        return pd.DataFrame({name: [value.item()] for name, value in dataset.items()})
    widest = max(dataset.variables.values(), key=lambda variable: variable.ndim).dims
    dims = [*(dim for dim in dataset.sizes if dim not in widest), *widest]
    order: dict[Any, int] = {"X": 0, "Y": 1}
    coords = sorted(dataset.coords, key=lambda name: order.get(dataset[name].attrs.get("axis"), 2))
    labelled = {coordinate.dims for coordinate in dataset.coords.values()}
    unlabelled = [dim for dim in dims if len(dims) > 1 and (dim,) not in labelled]
    frame = dataset.to_dataframe(dims).reset_index()
    return frame[[*coords, *unlabelled, *dataset.data_vars]]


def _storable(dataset: xr.Dataset) -> xr.Dataset:
    """Without what NetCDF and Zarr refuse: some characters in names, and some attributes."""
    if GEOMETRY in dataset.coords:
        held = dataset[GEOMETRY].variable
        text = shapely.to_wkt(_parse_shapes(held.values), rounding_precision=-1)
        dataset = dataset.assign_coords({GEOMETRY: held.copy(data=text)})
    dataset = with_storable_names(dataset).copy().assign_attrs({keys.VERSION: __version__})
    holders: list[xr.Dataset | xr.Variable] = [dataset, *dataset.variables.values()]
    for holder in holders:
        given = {key: value for key, value in holder.attrs.items() if value is not None}
        holder.attrs = {k: int(v) if isinstance(v, bool) else v for k, v in given.items()}
    return dataset
