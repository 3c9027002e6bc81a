"""A covariance with no model."""

from localcov.methods.autocovariance.function import autocovariance, covariance_function, findings
from localcov.methods.autocovariance.views import VIEWS

__all__ = ["VIEWS", "autocovariance", "covariance_function", "findings"]
