"""Gaps in a raster, filled by local kriging."""

from localcov.methods.fill.function import fill
from localcov.methods.fill.views import VIEWS

__all__ = ["VIEWS", "fill"]
