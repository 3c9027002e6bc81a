"""A covariance with no model."""

from localcov.methods.autocovariance.function import autocovariance, covariance_function

__all__ = ["autocovariance", "covariance_function"]
