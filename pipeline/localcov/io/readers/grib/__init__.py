"""GRIB, through ecCodes if the extra is installed, and otherwise through GDAL."""
