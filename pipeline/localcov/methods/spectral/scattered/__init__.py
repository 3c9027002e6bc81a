"""Spectra and Matérn fits of scattered points."""
