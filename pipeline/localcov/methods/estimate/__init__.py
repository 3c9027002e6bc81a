"""Smoothness, roughness and anisotropy from increments."""

from localcov.methods.estimate.choices import with_nugget
from localcov.methods.estimate.function import estimate, outputs
from localcov.methods.estimate.views import CONTROLS, VIEWS

__all__ = ["CONTROLS", "VIEWS", "estimate", "outputs", "with_nugget"]
