"""Smoothness, roughness and anisotropy from increments."""

from localcov.methods.estimate.function import estimate
from localcov.methods.estimate.nugget_choice import with_nugget
from localcov.methods.estimate.pooled import outputs
from localcov.methods.estimate.views import CONTROLS, VIEWS

__all__ = ["CONTROLS", "VIEWS", "estimate", "outputs", "with_nugget"]
