"""`localcov.dashboard`, which needs the dashboard extra."""

from importlib.util import find_spec
from typing import TYPE_CHECKING

from localcov.errors import LocalcovError
from localcov.methods.types import FilePath, RasterLike, ResultLike, StorageOptions

if TYPE_CHECKING:
    from localcov.view.dashboard.app import Dashboard


def dashboard(
    result: ResultLike | RasterLike,
    *,
    source: RasterLike | FilePath | None = None,
    storage_options: StorageOptions | None = None,
) -> "Dashboard":
    """Explore a result in the browser, or try estimators on a raster.

    A store that is still being written fills in as it grows. A raster gives previews, and a button
    that runs the whole on the current dask client. This needs the ``dashboard`` extra.

    Parameters
    ----------
    result : ResultLike or RasterLike
        A result, finished or not, or a raster to try estimators on. Of a large lazy result only the
        part in view is computed, so write it to see the whole.
    source : RasterLike or path, optional
        The result's input, if it has moved. It serves the hillshade and the charts of a place, and
        is found by itself while it stays where it was, or lies beside the result.
    storage_options : mapping, optional
        For fsspec, such as an S3 endpoint.

    Returns
    -------
    Dashboard
        It shows itself in a notebook. In a script, ``.show(port)`` serves it.

    See Also
    --------
    quicklook : One picture, which needs no extra.

    Examples
    --------
    >>> import localcov, panel
    >>> maps = localcov.estimate(localcov.simulate.power_law(64)).compute()
    >>> board = localcov.dashboard(maps[["alpha", "roughness"]])
    >>> print(*panel.panel(board).select(panel.widgets.Select)[0].values)
    alpha roughness

    From a shell::

        localcov dashboard maps.zarr
        localcov dashboard dem.tif --workers 4
    """
    if missing := [name for name in ("panel", "holoviews", "datashader") if not find_spec(name)]:
        raise LocalcovError(
            f"the dashboard needs {', '.join(missing)}: install localcov with its dashboard "
            'extra, as in pip install ".[dashboard]"'
        )
    from localcov.view.dashboard.app import Dashboard

    return Dashboard(result, source, storage_options)
