"""The shift between two rasters, and the error of their difference, from stable ground."""

from localcov.methods.align.fit import Alignment
from localcov.methods.align.function import align, height_unit, stable_area
from localcov.methods.align.model import WHITE_NOISE, ErrorModel
from localcov.methods.align.sample import Ground, slopes_of
from localcov.methods.align.stable import ERROR_MODEL, LAYERS_TOLD, Report, Stable
from localcov.methods.align.views import VIEWS

__all__ = ["ERROR_MODEL", "LAYERS_TOLD", "VIEWS", "WHITE_NOISE", "Alignment", "ErrorModel"]
__all__ += ["Ground", "Report", "Stable", "align", "height_unit", "slopes_of", "stable_area"]
