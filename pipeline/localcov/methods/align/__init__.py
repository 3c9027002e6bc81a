"""The shift between two rasters, and the error of their difference, from stable ground."""

from localcov.methods.align.function import align, attrs_of, height_unit, stable_area
from localcov.methods.align.level import Alignment
from localcov.methods.align.model import ErrorModel
from localcov.methods.align.movement import Movement
from localcov.methods.align.sample import Ground, gradients, slopes_of
from localcov.methods.align.stable import ERROR_MODEL, Stable
from localcov.methods.align.views import VIEWS

__all__ = ["ERROR_MODEL", "VIEWS", "Alignment", "ErrorModel", "Ground", "Movement", "Stable"]
__all__ += ["align", "attrs_of", "gradients", "height_unit", "slopes_of", "stable_area"]
