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
    from localcov.io.export.function import export
    from localcov.io.info import info
    from localcov.io.rasters.reading import open_raster
    from localcov.methods.autocovariance import autocovariance, covariance_function
    from localcov.methods.estimate import estimate
    from localcov.methods.fill import fill
    from localcov.methods.krige import krige
    from localcov.methods.spectral import periodogram, spectral
    from localcov.methods.variance import variance
    from localcov.run.ingest import ingest
    from localcov.run.write import write
    from localcov.view.dashboard.function import dashboard
    from localcov.view.demo import demo
    from localcov.view.quicklook import quicklook

_HOMES = {
    "autocovariance": "methods.autocovariance",
    "covariance_function": "methods.autocovariance",
    "dashboard": "view.dashboard.function",
    "demo": "view.demo",
    "estimate": "methods.estimate",
    "export": "io.export.function",
    "fill": "methods.fill",
    "info": "io.info",
    "ingest": "run.ingest",
    "krige": "methods.krige",
    "open_raster": "io.rasters.reading",
    "periodogram": "methods.spectral",
    "quicklook": "view.quicklook",
    "spectral": "methods.spectral",
    "variance": "methods.variance",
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
