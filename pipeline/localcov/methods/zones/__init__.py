"""Means and totals over polygons, with errors that allow for spatial correlation."""

from localcov.methods.zones.function import is_result, zones
from localcov.methods.zones.views import VIEWS

__all__ = ["VIEWS", "is_result", "zones"]
