"""Smoothness, roughness and anisotropy at every octave, and the length at which they change."""

from localcov.methods.scales.function import scales
from localcov.methods.scales.views import VIEWS

__all__ = ["VIEWS", "scales"]
