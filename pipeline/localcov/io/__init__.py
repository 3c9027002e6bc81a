"""Rasters and tables in; stores and exports out."""
