"""The main job on a real elevation model, with no download."""

import os
import warnings
from pathlib import Path

import numpy as np
import rasterio
import xarray as xr
from affine import Affine
from matplotlib.cbook import get_sample_data

from localcov.errors import LocalcovError, LocalcovWarning
from localcov.io.readers.reading import open_raster
from localcov.io.store.stored import open_store
from localcov.methods.estimate import estimate
from localcov.run.write import write
from localcov.view.quicklook import quicklook

DEM, STORE, PICTURE = "dem.tif", "maps.zarr", "maps.png"
_TITLE = "Mountains, a valley and the Jacksboro Fault, Tennessee"


def demo(
    folder: str | os.PathLike[str] = "localcov-demo", *, overwrite: bool = False
) -> xr.Dataset:
    """Map a real elevation model and draw the maps, offline.

    The terrain is that round the Jacksboro Fault in Tennessee, from the US Geological Survey
    heights that matplotlib ships.

    Parameters
    ----------
    folder : str or path-like
        Where to leave the files. They are the heights (``dem.tif``), what `estimate` makes of them
        (``maps.zarr``) and a picture (``maps.png``). Nothing else there is touched.
    overwrite : bool
        Replace the files of an earlier demo.

    Returns
    -------
    xarray.Dataset
        The maps, as they were stored.

    See Also
    --------
    estimate : The same for your own raster.

    Examples
    --------
    >>> import localcov, os
    >>> maps = localcov.demo("first")
    >>> maps.alpha.shape, sorted(os.listdir("first"))
    ((344, 403), ['dem.tif', 'maps.png', 'maps.zarr'])

    From a shell::

        localcov demo
    """
    folder = Path(folder)
    check_folder(folder, overwrite)
    folder.mkdir(parents=True, exist_ok=True)
    _write_sample_dem(folder / DEM)
    with warnings.catch_warnings(action="ignore", category=LocalcovWarning):
        dem = open_raster(folder / DEM)
    # At lag 1 the heights mostly show how they were gridded. The nugget is that of whole metres.
    write(estimate(dem, lag=2, nugget=1 / 12), folder / STORE, overwrite=overwrite)
    maps = open_store(folder / STORE)
    quicklook(maps.assign_attrs(title=_TITLE), folder / PICTURE, source=dem)
    return maps


def check_folder(folder: Path, overwrite: bool) -> None:
    """Refuse a folder in which the demo would replace something unasked."""
    if folder.exists() and not folder.is_dir():
        raise LocalcovError(f"{folder} is a file: name a folder for the demo")
    for name in (STORE, PICTURE, DEM):
        if os.path.lexists(folder / name) and not overwrite:
            remedy = "give --overwrite to replace it, or name another folder"
            raise LocalcovError(f"{folder / name} exists: {remedy}")


def _write_sample_dem(path: Path) -> None:
    """Save matplotlib's sample of US Geological Survey elevations, 3 arc seconds apart."""
    with np.load(get_sample_data("jacksboro_fault_dem.npz", asfileobj=False)) as sample:
        heights = sample["elevation"]
        # The sample calls its northern edge ymin.
        west, north = float(sample["xmin"]), float(max(sample["ymin"], sample["ymax"]))
        transform = Affine(float(sample["dx"]), 0, west, 0, -float(sample["dy"]), north)
    rows, columns = heights.shape
    profile = {"crs": "EPSG:4326", "transform": transform, "dtype": heights.dtype}
    with rasterio.open(path, "w", "GTiff", columns, rows, count=1, **profile) as file:
        file.write(heights, 1)
        file.descriptions, file.units = ("elevation",), ("m",)
