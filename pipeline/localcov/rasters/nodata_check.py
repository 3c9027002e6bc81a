"""See `localcov.rasters.survey`."""

from localcov.rasters.survey import SENTINELS, NodataCheck

__all__ = ["SENTINELS", "NodataCheck"]
