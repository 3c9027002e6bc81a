"""A covariance with no model."""

from localcov.methods.autocovariance.function import autocovariance, covariance_function
from localcov.methods.autocovariance.views import VIEWS, findings

__all__ = ["VIEWS", "autocovariance", "covariance_function", "findings"]
