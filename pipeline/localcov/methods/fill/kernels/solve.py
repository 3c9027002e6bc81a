"""The solver of `localcov.numerics.linalg`, as tests/papers/test_prediction.py imports it."""

from localcov.numerics.linalg import back_substitute, eliminate

__all__ = ["back_substitute", "eliminate"]
