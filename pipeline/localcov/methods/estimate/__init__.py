"""Smoothness, roughness and anisotropy from increments."""

from localcov.methods.estimate.function import estimate

__all__ = ["estimate"]
