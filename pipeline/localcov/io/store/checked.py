"""See `localcov.io.store.stored`."""

from localcov.io.store.stored import CheckedStore

__all__ = ["CheckedStore"]
