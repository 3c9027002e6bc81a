"""The types of the public functions' arguments.

The name of a type also tells the command line how such an option is typed: see ``FORMS`` in
``cli/options.py``.
"""

import datetime
import os
from collections.abc import Hashable, Mapping, Sequence

import dask.array as da
import numpy as np
import pandas as pd
import pyproj
import shapely
import xarray as xr

from localcov.numerics.tabulated import Tabulated

#: A path or a URL.
FilePath = str | os.PathLike[str]
#: An array with NaN in its gaps, or a Dataset that holds one. A plain array's row 0 is north.
RasterLike = xr.DataArray | xr.Dataset | np.ndarray | da.Array
#: One raster or several. A path may end in ``:NAME``, which picks a variable or band.
Rasters = RasterLike | FilePath | Sequence[RasterLike | FilePath]
#: A GeoPandas frame or series, or shapes in the raster's coordinates.
Polygons = pd.DataFrame | pd.Series | shapely.Geometry | Sequence[shapely.Geometry]
#: Polygons or a raster, or the file of either.
AreaLike = Polygons | RasterLike | FilePath
#: A table's file, or its columns by name.
TableLike = FilePath | pd.DataFrame | xr.Dataset | Mapping[str, np.ndarray | Sequence[object]]
#: A table of places, or a row of x and y for each.
PlacesLike = TableLike | np.ndarray | Sequence[Sequence[float]]
#: What a function of localcov returned, or where that was written.
ResultLike = xr.Dataset | FilePath
#: A result of `localcov.autocovariance` in any form.
CovarianceLike = ResultLike | pd.DataFrame | Tabulated
#: Columns or rasters to regress on.
Covariates = str | xr.DataArray | Sequence[FilePath | xr.DataArray]

#: A number of pixels, or a length on the ground such as ``"500m"``.
Length = int | str
#: In the unit of the coordinates. Along dates, days or a duration such as ``"36h"``.
Distance = float | str | datetime.timedelta | np.timedelta64
#: One number or several, which may be a text with commas.
Numbers = float | str | Sequence[float]
Column = str
Columns = str | Sequence[str]
DimensionName = str
Dimensions = Hashable | Sequence[Hashable]
#: Anything that pyproj takes, or ``"plane"``.
CRSLike = str | int | pyproj.CRS
#: For fsspec, such as an S3 endpoint.
StorageOptions = Mapping[str, object]
