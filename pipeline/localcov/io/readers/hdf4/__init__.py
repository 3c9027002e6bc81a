"""HDF4 and its HDF-EOS grids, in which MODIS is published."""
