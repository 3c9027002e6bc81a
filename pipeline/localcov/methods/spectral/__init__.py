"""Local spectra, and the Matérn models fitted to them."""

from localcov.methods.spectral.function import periodogram, spectral
from localcov.methods.spectral.views import VIEWS

__all__ = ["VIEWS", "periodogram", "spectral"]
