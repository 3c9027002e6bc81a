"""Spectra and Matérn fits in the windows of a raster."""
