"""The variance along a series."""

from localcov.methods.variance.function import variance

__all__ = ["variance"]
