"""`localcov.dashboard`, which needs the dashboard extra."""

from collections.abc import Mapping
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from localcov.errors import LocalcovError

if TYPE_CHECKING:
    from localcov.view.dashboard.app import Dashboard

_NEEDED = ("panel", "holoviews", "datashader")


def dashboard(
    result: Any, *, source: Any = None, storage_options: Mapping[str, Any] | None = None
) -> "Dashboard":
    """Explore a result, watch one being made, or try the estimators on a raster.

    What is returned shows itself in a notebook. In a script, ``.show(port)`` serves it.

    Parameters
    ----------
    result
        What any localcov function returned, or where it was written, finished or not. Of a large
        lazy result only the part in view is computed, so write it to see the whole. A raster, or
        its path, gives previews and a button that runs the whole on the current dask client.
    source
        The input raster or its path, for the hillshade and the charts of a place. It is found by
        itself while it stays where it was, or lies beside the result.
    storage_options
        For fsspec, such as an S3 endpoint.
    """
    if missing := [name for name in _NEEDED if find_spec(name) is None]:
        raise LocalcovError(
            f"the dashboard needs {', '.join(missing)}: install localcov with its dashboard "
            'extra, as in pip install ".[dashboard]"'
        )
    from localcov.view.dashboard.app import Dashboard

    return Dashboard(result, source, storage_options)
