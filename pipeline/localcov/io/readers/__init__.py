"""One reader for each family of raster formats, and what they share."""
