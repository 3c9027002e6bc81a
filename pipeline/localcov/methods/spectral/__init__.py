"""Local spectra, and the Matérn models fitted to them."""

from localcov.methods.spectral.function import periodogram, spectral

__all__ = ["periodogram", "spectral"]
