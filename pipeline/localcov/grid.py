"""`Grid`, under the name by which scripts import it."""

from localcov.ground.grid import Grid

__all__ = ["Grid"]
