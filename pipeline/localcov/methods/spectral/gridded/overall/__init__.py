"""One spectrum of a whole raster, its peaks, and its agreement with a second raster."""
