"""Predictions from scattered points."""

from localcov.methods.krige.function import krige
from localcov.methods.krige.views import VIEWS

__all__ = ["VIEWS", "krige"]
