"""Gaps in a raster, filled by local kriging."""

from localcov.methods.fill.function import fill

__all__ = ["fill"]
