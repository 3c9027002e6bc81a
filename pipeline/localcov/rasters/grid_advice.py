"""See `localcov.rasters.survey`."""

from localcov.rasters.survey import grid_advice

__all__ = ["grid_advice"]
