"""See `localcov.io.export.geotiff`."""

from localcov.io.export.geotiff import Layers, label_text

__all__ = ["Layers", "label_text"]
