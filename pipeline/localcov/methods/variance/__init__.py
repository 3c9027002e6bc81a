"""The variance along a series."""

from localcov.methods.variance.function import variance
from localcov.methods.variance.views import VIEWS

__all__ = ["VIEWS", "variance"]
