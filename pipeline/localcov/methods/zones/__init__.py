"""Means and totals over polygons, with errors that allow for spatial correlation."""

from localcov.methods.zones.function import result_in, zones
from localcov.methods.zones.views import VIEWS

__all__ = ["VIEWS", "result_in", "zones"]
