"""Raster estimators, and the one mechanism that runs them on overlapping chunks."""
