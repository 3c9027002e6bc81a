"""Predictions from scattered points."""

from localcov.methods.krige.function import krige

__all__ = ["krige"]
