"""Files of points and polygons."""
