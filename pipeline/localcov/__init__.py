"""Local roughness, smoothness and anisotropy of rasters, and gap filling by local kriging.

The names in ``__all__`` are the public interface. Each is imported on first use, so that
importing the package loads no plotting library and compiles nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from localcov._version import __version__
from localcov.accessor import register as _register_accessor
from localcov.errors import LocalcovError, LocalcovWarning

if TYPE_CHECKING:
    from localcov import simulate
    from localcov.api.autocovariance import autocovariance, covariance_function
    from localcov.api.dashboard import dashboard
    from localcov.api.demo import demo
    from localcov.api.krige import krige
    from localcov.api.spectral import periodogram, spectral
    from localcov.api.variance import variance
    from localcov.io.export import export
    from localcov.io.info import info
    from localcov.io.raster import open_raster
    from localcov.rasters.estimate import estimate
    from localcov.rasters.fill import fill
    from localcov.run.ingest import ingest
    from localcov.run.write import write
    from localcov.view.quicklook import quicklook

_HOMES = {
    "autocovariance": "api.autocovariance",
    "covariance_function": "api.autocovariance",
    "dashboard": "api.dashboard",
    "demo": "api.demo",
    "estimate": "rasters.estimate",
    "export": "io.export",
    "fill": "rasters.fill",
    "info": "io.info",
    "ingest": "run.ingest",
    "krige": "api.krige",
    "open_raster": "io.raster",
    "periodogram": "api.spectral",
    "quicklook": "view.quicklook",
    "spectral": "api.spectral",
    "variance": "api.variance",
    "write": "run.write",
}

__all__ = [
    "LocalcovError",
    "LocalcovWarning",
    "__version__",
    "autocovariance",
    "covariance_function",
    "dashboard",
    "demo",
    "estimate",
    "export",
    "fill",
    "info",
    "ingest",
    "krige",
    "open_raster",
    "periodogram",
    "quicklook",
    "simulate",
    "spectral",
    "variance",
    "write",
]
_register_accessor()


def __getattr__(name: str) -> Any:
    if name == "simulate":
        return import_module("localcov.simulate")
    if name in _HOMES:
        return getattr(import_module(f"localcov.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'localcov' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
