"""Units of one texture, with their outlines."""

from localcov.methods.segment.function import segment
from localcov.methods.segment.polygons import write_polygons
from localcov.presentation.hooks import Control, Offer, Views

#: For each option that names a further output, what writes it from the result.
BY_PRODUCTS = {"polygons": write_polygons}
_CONTROLS = {"classes": Control(5, spelled=True), "lag": Control(1), "bandwidth": Control("auto")}
VIEWS = Views(offer=Offer("units of one texture", _CONTROLS, side=3072, chunk=1024))

__all__ = ["BY_PRODUCTS", "VIEWS", "segment"]
