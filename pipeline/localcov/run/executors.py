"""See `localcov.run.cluster`."""

from localcov.run.cluster import current_client

__all__ = ["current_client"]
