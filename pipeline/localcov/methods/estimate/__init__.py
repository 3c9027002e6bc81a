"""Smoothness, roughness and anisotropy from increments."""

from localcov.methods.estimate.function import estimate
from localcov.methods.estimate.views import VIEWS

__all__ = ["VIEWS", "estimate"]
