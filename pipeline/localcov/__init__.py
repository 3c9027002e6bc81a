"""Local roughness, smoothness and anisotropy of rasters, and gap filling by local kriging.

The names in ``__all__`` are the public interface. Each is imported on first use, so that
importing the package loads no plotting library and compiles nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from localcov._version import __version__
from localcov.accessor import register as _register_accessor
from localcov.errors import LocalcovError, LocalcovWarning
from localcov.methods import METHODS as _METHODS

if TYPE_CHECKING:
    from localcov import simulate as simulate
    from localcov.example import demo as demo
    from localcov.io.export.function import export as export
    from localcov.io.info import info as info
    from localcov.io.readers.reading import open_raster as open_raster
    from localcov.metadata import flagged as flagged
    from localcov.methods.align import align as align
    from localcov.methods.autocovariance import autocovariance as autocovariance
    from localcov.methods.autocovariance import covariance_function as covariance_function
    from localcov.methods.estimate import estimate as estimate
    from localcov.methods.fill import fill as fill
    from localcov.methods.krige import krige as krige
    from localcov.methods.scales import scales as scales
    from localcov.methods.segment import segment as segment
    from localcov.methods.spectral import periodogram as periodogram
    from localcov.methods.spectral import spectral as spectral
    from localcov.methods.variance import variance as variance
    from localcov.methods.zones import zones as zones
    from localcov.run.ingest import ingest as ingest
    from localcov.run.write import write as write
    from localcov.view.dashboard.function import dashboard as dashboard
    from localcov.view.quicklook import quicklook as quicklook

_HOMES = {
    "dashboard": "view.dashboard.function",
    "demo": "example",
    "export": "io.export.function",
    "flagged": "metadata",
    "info": "io.info",
    "ingest": "run.ingest",
    "open_raster": "io.readers.reading",
    "quicklook": "view.quicklook",
    "write": "run.write",
    **{name: f"methods.{method.name}" for method in _METHODS for name in method.functions},
}

__all__ = ["LocalcovError", "LocalcovWarning", "__version__", "simulate"]
__all__ += sorted(_HOMES)
_register_accessor()


def __getattr__(name: str) -> Any:
    if name == "simulate":
        return import_module("localcov.simulate")
    if name in _HOMES:
        return getattr(import_module(f"localcov.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'localcov' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
